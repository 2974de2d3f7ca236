"""What a method hands back."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from topodsl.certificates.certificate import Certificate

Status = Literal["optimal", "feasible", "infeasible", "unknown"]


@dataclass(frozen=True, eq=False)
class Solution:
    """Links, with a False diagonal, and a gain whose certificate has passed its check."""

    delta: np.ndarray
    K: np.ndarray
    certificate: Certificate


@dataclass(frozen=True, eq=False)
class RunResult:
    """The best solution, if any, its objective, and a proved bound on the optimum.

    ``stand_in`` names the problem that was solved instead of the declared one, for as long as the
    result speaks of that. ``unrefined`` is the solution before ``refine=True`` improved it.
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

    def without_gain(self, reason: str) -> RunResult:
        """What is left when the gain fails a later check."""
        bound = self.lower_bound if self.lower_bound < math.inf else -math.inf
        return RunResult("unknown", None, math.inf, bound, self.sdp_solves, reason)


def relative_gap(objective: float, bound: float) -> float:
    if bound >= objective:
        return 0.0
    if math.isinf(objective - bound):
        return math.inf
    return (objective - bound) / (abs(objective) or abs(bound))
