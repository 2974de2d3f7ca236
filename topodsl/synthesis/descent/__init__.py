"""Local methods: descend on the certified cost itself, with no relaxation of the structure.

Start with `run`, which finds the best gain with every link (`centralized`), searches over the links
(`links`), and certifies the best designs (`certify`). On each set of links, `minimise` finds a
local minimum of the function in `objective`.
"""

from collections.abc import Sequence

from topodsl.lmi.task import Task
from topodsl.synthesis.descent import run
from topodsl.synthesis.descent.patches import descend_in_patches
from topodsl.synthesis.descent.refinement import (
    centralized_design,
    centralized_gain,
    certified,
    control_floor,
    one_lyapunov,
    refine,
    refine_gain,
    with_measures,
)
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import Result
from topodsl.synthesis.settings import Settings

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


def descend(tasks: Sequence[Task], settings: Settings, progress: Progress) -> list[Result]:
    """The best certified design found for each task. The tasks differ only in their link costs.

    A large and sparse plant is designed patch by patch, and any other as a whole.
    """
    found = descend_in_patches(tasks, settings, progress, run.descend)
    return run.descend(tasks, settings, progress) if found is None else found
