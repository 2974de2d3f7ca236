"""What a method has found and proved. `finish.status_of` says which status that earns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from topodsl.analysis.certificate import Certificate

INTERRUPTED = "The search was interrupted."
INTERRUPTED_WITHOUT_GAIN = "Interrupted before any gain was certified."
OUT_OF_TIME = "The time limit was reached."
QUICKER_WAYS = (
    'method="descent" finds a good design far sooner. To look for better links from there, pass it '
    "as Structure(gross, centre=design)."
)
OUT_OF_TIME_WITHOUT_GAIN = "The time limit passed before any gain was certified."


@dataclass(frozen=True, eq=False)
class Solution:
    """The chosen links δ, with a False diagonal, and a gain whose certificate has been checked."""

    delta: np.ndarray
    K: np.ndarray
    certificate: Certificate


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The best solution if there is one, its objective, and a proved bound on the optimum."""

    solution: Solution | None = None
    objective: float = math.inf
    lower_bound: float = -math.inf

    bound_is_of_misdp: bool = False
    """Whether the bound comes from a search, and so holds only for the gains of the relaxation."""

    proved_infeasible: bool = False
    may_be_optimal: bool = False
    """Whether a small gap to the lower bound proves the solution optimal.

    It does not for descent, which claims no optimum, or where the objective counts links alone and
    the best gain on those links is still to be found.
    """

    reason: str = ""
    """Why no gain exists, or why the method ended where it did."""
    remark: str = ""
    """What the reason says whatever the status: that ``refine=True`` gave less than it should."""
    interrupted: bool = False
    """Whether Ctrl-C ended the work."""
    sdp_solves: int = 0
    unrefined: Solution | None = None
    """The solution as it was before ``refine=True`` improved it."""

    @classmethod
    def infeasible(cls, reason: str, sdp_solves: int = 0) -> Result:
        """The result of a proof that no gain meets the constraints."""
        return cls(
            lower_bound=math.inf, proved_infeasible=True, reason=reason, sdp_solves=sdp_solves
        )


def relative_gap(objective: float, bound: float) -> float:
    """The share of the ``objective`` by which it exceeds the lower ``bound``."""
    if bound >= objective:
        return 0.0
    if math.isinf(objective - bound):
        return math.inf
    size = abs(objective) if objective else abs(bound)
    return (objective - bound) / size


def total_objective(link_price: float, control_cost: float, counts_control_cost: bool) -> float:
    """A method's objective, or a bound on it. An infinite control cost means there is no gain."""
    if counts_control_cost or control_cost == math.inf:
        return link_price + control_cost
    return link_price
