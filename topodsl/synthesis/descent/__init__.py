"""Descend on the certified cost itself, with no relaxation of the structure and no MISDP.

Start with `run`, which finds the best gain with every link, searches over the links, and certifies
the best designs. `refinement` does the same for links that are given, and `patches/` cuts a very
large plant into parts that `run` designs one by one. The other modules form four layers.

The function that is minimised:
    `goals` sorts the constraints by how they are enforced. `operating_point` evaluates the cost of
    one `scaled_plant`, with its `penalties` and its `inner_sdp`, whose solver is `central_path`.
    `objective` returns a `point`, and with several operating points takes their `scenario_mean`.
    `low_precision` and `frequency_grid` are quicker approximations, and `effort` counts the
    evaluations.

A gain on one set of links:
    `lbfgs` finds a local minimum within one of the `spaces` of gains. Each step comes from a
    `step_model` on an `inverse_hessian`, and `following` says what it must evaluate of the
    measures. `feasibility` finds a point to start from, and `polish` converges fully.
    `centralized` does all that with every link, and gives the lower bound.

The choice of links:
    `both_ends` decides whether thinning or growth gets the effort. `link_search` tries the
    `link_moves` that the `second_order` estimate and the `link_prices` favour, and
    `measure_search` meets the measures near its best links. They keep what they find in an
    `archive`, and the `incumbents` are the cheapest gains that have met the measures on the way.

The result:
    `certify` turns a point into a gain with a certificate that has passed its check.
"""

from collections.abc import Sequence

from topodsl.lmi.task import Task
from topodsl.synthesis.descent import run
from topodsl.synthesis.descent.patches import descend_in_patches
from topodsl.synthesis.descent.refinement import (
    centralized_cost,
    centralized_design,
    certify_gain,
    certify_measures,
    least_control_cost,
    needs_one_lyapunov_matrix,
    refine_gain,
    refine_solution,
    uncertified_centralized_gain,
)
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import INTERRUPTED_WITHOUT_GAIN, Result
from topodsl.synthesis.settings import Settings

__all__ = [
    "centralized_cost",
    "centralized_design",
    "certify_gain",
    "certify_measures",
    "descend",
    "least_control_cost",
    "needs_one_lyapunov_matrix",
    "refine_gain",
    "refine_solution",
    "uncertified_centralized_gain",
]


def descend(tasks: Sequence[Task], settings: Settings, progress: Progress) -> list[Result]:
    """The best certified design found for each task. The tasks differ only in their link costs.

    A large and sparse plant is designed patch by patch, and any other as a whole.
    """
    try:
        results = descend_in_patches(tasks, settings, progress, run.descend)
        if results is not None:
            return results
        return run.descend(tasks, settings, progress)
    except KeyboardInterrupt:
        # Once a run is set up it keeps what it has found, so this one has found nothing.
        settings.deadline.interrupt()
        return [Result(reason=INTERRUPTED_WITHOUT_GAIN, interrupted=True)] * len(tasks)
