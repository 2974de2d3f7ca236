"""Local methods: descend on the certified cost itself, with no relaxation of the structure.

Start with `run`, which finds the best gain with every link (`centralized`), searches over the links
(`links`), and certifies the best designs (`certify`). On each set of links, `minimise` finds a
local minimum of the function in `objective`.
"""

from collections.abc import Sequence

from topodsl.descent import run
from topodsl.descent.patches import descend_in_patches
from topodsl.descent.refinement import (
    centralized_design,
    centralized_gain,
    certified,
    control_floor,
    one_lyapunov,
    refine,
    refine_gain,
    with_measures,
)
from topodsl.lowering.task import Task
from topodsl.running.progress import Progress
from topodsl.running.result import RunResult
from topodsl.running.settings import Settings

__all__ = [
    "centralized_design",
    "centralized_gain",
    "certified",
    "control_floor",
    "descend",
    "one_lyapunov",
    "refine",
    "refine_gain",
    "with_measures",
]


def descend(tasks: Sequence[Task], settings: Settings, progress: Progress) -> list[RunResult]:
    """The best certified design found for each task. The tasks differ only in their link costs.

    A large and sparse plant is designed patch by patch, and any other as a whole.
    """
    found = descend_in_patches(tasks, settings, progress, run.descend)
    return run.descend(tasks, settings, progress) if found is None else found
