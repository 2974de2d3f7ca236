"""Rules on the links that are written with auxiliary variables, such as flows along the links.

The variables z never touch the gain. So on given links b they are a linear program:

    minimise cost·z    subject to    A·z + B·[b; 1] ≥ 0.

The rules allow b if that program has a point, and its value is then part of the cost. Its dual
variables y ≥ 0 give a search over the links two linear guides.

- If it has a point, −yᵀB is a slope of its value in b.
- If it has none, the least t with A·z + B·[b; 1] + t ≥ 0 has a y with yᵀA = 0. Then
  yᵀB·[b; 1] ≥ 0 is a *cut*: every allowed b meets that row, and this b does not.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from topodsl.analysis.certificate import SLACK_TOLERANCE
from topodsl.lmi.affine import stacked

_SOLVER_OPTIONS = {"primal_feasibility_tolerance": SLACK_TOLERANCE / 100}
"""The solver's tolerance is well within that of the check which its point must then pass."""
_BOUND_ROUNDING = 1e-7
"""The share by which the solver's least cost is lowered, so that rounding leaves it a bound."""

# Two statuses of scipy.optimize.linprog.
_OPTIMAL = 0
_INFEASIBLE = 2


class AuxiliaryPoint(NamedTuple):
    """The cheapest z on some links, which has passed its check."""

    z: np.ndarray
    cost: float
    slope: np.ndarray
    """A slope of the least cost in b."""
    slacks: np.ndarray
    """Each row's value over the size of its terms."""


class ScaledRows(NamedTuple):
    """The rows and the cost with z in multiples of ``unit``. Each row of A peaks at 1."""

    A: sparse.csr_array
    B: sparse.csr_array
    cost: np.ndarray
    unit: float


@dataclass(frozen=True, eq=False)
class AuxiliaryRules:
    """The linear program of the module's docstring. An equality is two of its rows."""

    A: sparse.csr_array
    B: sparse.csr_array
    cost: np.ndarray

    @classmethod
    def joined(cls, rules: Sequence[AuxiliaryRules]) -> AuxiliaryRules:
        """The rules of several constraints, each with its own variables, on the same links."""
        # Each keeps its own unit, since the sizes of one say nothing of another's.
        parts = [rule.scaled for rule in rules]
        return cls(
            A=sparse.csr_array(sparse.block_diag([part.A for part in parts])),
            B=stacked([part.B for part in parts], parts[0].B.shape[1]),
            cost=np.concatenate([part.cost for part in parts]),
        )

    def substituted(self, T: sparse.csr_array) -> AuxiliaryRules:
        """The same rules on other links b′, where [b; 1] = T·[b′; 1]."""
        return replace(self, B=sparse.csr_array(self.B @ T))

    @cached_property
    def scaled(self) -> ScaledRows:
        """The program in numbers near 1. The unit of z is the typical constant of the rows."""
        peaks = abs(self.A).max(axis=1).toarray().ravel() if self.A.shape[0] else np.zeros(0)
        by_peak = sparse.diags_array(1 / np.where(peaks > 0, peaks, 1))
        A = sparse.csr_array(by_peak @ self.A)
        B = sparse.csr_array(by_peak @ self.B)
        B.eliminate_zeros()
        constants = B[:, [-1]].data
        sizes = np.abs(constants if constants.size else B.data)
        unit = float(np.median(sizes)) if sizes.size else 1.0
        return ScaledRows(A=A, B=B / unit, cost=self.cost * unit, unit=unit)

    def at(self, links: np.ndarray) -> AuxiliaryPoint | None:
        """The cheapest z on these ``links``, or ``None`` if none is found."""
        A, B, cost, unit = self.scaled
        links_and_one = np.append(links, 1.0)
        offsets = B @ links_and_one
        result = _linear_program(cost, A, offsets, (None, None))
        if result.status != _OPTIMAL:
            return None
        sizes = abs(A) @ np.maximum(np.abs(result.x), 1) + abs(B) @ links_and_one
        slacks = (A @ result.x + offsets) / np.where(sizes > 0, sizes, 1)
        if np.any(slacks < -SLACK_TOLERANCE):
            return None
        return AuxiliaryPoint(
            z=unit * result.x,
            cost=float(cost @ result.x),
            slope=_cost_unit(cost) * (result.ineqlin.marginals @ B)[:-1],
            slacks=slacks,
        )

    def cut(self, links: np.ndarray) -> np.ndarray | None:
        """A cut on [b; 1] that rules out these ``links``, with a largest coefficient of 1."""
        A, B, _, _ = self.scaled
        links_and_one = np.append(links, 1.0)
        with_t = sparse.hstack([A, np.ones((A.shape[0], 1))], "csr")
        only_t = np.append(np.zeros(A.shape[1]), 1)
        bounds = [(None, None)] * A.shape[1] + [(0, None)]
        result = _linear_program(only_t, with_t, B @ links_and_one, bounds)
        if result.status != _OPTIMAL or result.fun <= SLACK_TOLERANCE:
            return None
        row = -result.ineqlin.marginals @ B
        return row / np.abs(row).max()

    @cached_property
    def least_cost(self) -> float:
        """A cost that no links beat, from 0 ≤ b ≤ 1. It is −∞ if the cost has no lower bound."""
        A, B, cost, _ = self.scaled
        if not cost.any():
            return 0.0
        count = B.shape[1] - 1
        with_links = sparse.hstack([A, B[:, :-1]], "csr")
        bounds = [(None, None)] * A.shape[1] + [(0, 1)] * count
        offsets = B[:, [-1]].toarray().ravel()
        result = _linear_program(np.pad(cost, (0, count)), with_links, offsets, bounds)
        if result.status == _INFEASIBLE:
            return 0.0  # No links are allowed, so any number is a bound.
        if result.status != _OPTIMAL:
            return -math.inf
        least = _cost_unit(cost) * result.fun
        return least - _BOUND_ROUNDING * abs(least)


def _cost_unit(cost: np.ndarray) -> float:
    largest = float(np.abs(cost).max())
    return largest if largest else 1.0


def _linear_program(
    cost: np.ndarray, rows: sparse.csr_array, offsets: np.ndarray, bounds: object
) -> optimize.OptimizeResult:
    """Minimise cost·x over rows·x + offsets ≥ 0. The value and the duals are in `_cost_unit`."""
    return optimize.linprog(
        cost / _cost_unit(cost), A_ub=-rows, b_ub=offsets, bounds=bounds, options=_SOLVER_OPTIONS
    )
