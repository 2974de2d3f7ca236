"""The result that a method returns, before it becomes a `Design`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from topodsl.analysis.certificate import Certificate

Status = Literal["optimal", "feasible", "infeasible", "unknown"]


@dataclass(frozen=True, eq=False)
class Solution:
    """The chosen links δ, with a False diagonal, and a gain whose certificate has been checked."""

    delta: np.ndarray
    K: np.ndarray
    certificate: Certificate


@dataclass(frozen=True, eq=False)
class Result:
    """The best solution if there is one, its objective, and a proved bound on the optimum.

    While the result is of a simpler problem than the declared one, ``stand_in`` names that
    problem. ``unrefined`` is the solution as it was before ``refine=True`` improved it.
    """

    status: Status
    solution: Solution | None = None
    objective: float = math.inf
    lower_bound: float = -math.inf
    sdp_solves: int = 0
    reason: str = ""
    interrupted: bool = False
    stand_in: str = ""
    unrefined: Solution | None = None

    def without_gain(self, reason: str) -> Result:
        """This result with its gain taken out, because the gain failed a later check."""
        bound = self.lower_bound if self.lower_bound < math.inf else -math.inf
        return Result("unknown", None, math.inf, bound, self.sdp_solves, reason)


def relative_gap(objective: float, bound: float) -> float:
    if bound >= objective:
        return 0.0
    if math.isinf(objective - bound):
        return math.inf
    return (objective - bound) / (abs(objective) or abs(bound))
