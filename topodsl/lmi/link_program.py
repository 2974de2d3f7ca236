"""The cheapest yes-or-no choices b that meet the rows R @ [b; 1] ≥ 0, and any auxiliary rules."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse

from topodsl.lmi.auxiliary import AuxiliaryRules
from topodsl.numerics.deadline import NO_DEADLINE, Deadline

ROW_TOLERANCE = 1e-9
"""By how much a row, whose largest coefficient is 1, may be missed."""
_SOLVER_SCALE = 1e3
"""The factor on the prices and rows that brings the solver's absolute tolerances down to the rows'
own."""
_QUICK_GAP = 1e-3
"""The share by which the price may exceed the least, where a quick answer will do."""
_QUICK_NODES = 2000
"""The most nodes for a quick answer. More would take longer, and may find cheaper choices."""

# Two statuses of scipy.optimize.milp.
_OPTIMAL = 0
_INFEASIBLE = 2


class Cheapest(NamedTuple):
    """``chosen`` meets the rows, or is ``None``. Only ``impossible`` proves that nothing does."""

    chosen: np.ndarray | None
    impossible: bool = False


def meets(rows: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether the choices meet every row."""
    return bool(np.all(rows[:, :-1] @ chosen + rows[:, -1] >= -ROW_TOLERANCE))


def cheapest_choices(
    prices: np.ndarray,
    rows: np.ndarray,
    on: ArrayLike = False,
    off: ArrayLike = False,
    *,
    exact: bool = True,
    deadline: Deadline = NO_DEADLINE,
    auxiliary: AuxiliaryRules | None = None,
) -> Cheapest:
    """Minimise ``prices @ b`` with the choices ``on`` and ``off`` fixed.

    Unless ``exact``, the effort is limited and the price may be a little above the least. The
    integer program is given up at the ``deadline``. The ``auxiliary`` rules add their variables to
    it, with their rows and their cost.
    """

    def is_allowed(chosen: np.ndarray) -> bool:
        return meets(rows, chosen) and (auxiliary is None or auxiliary.at(chosen) is not None)

    low = np.broadcast_to(on, prices.shape)
    high = ~np.broadcast_to(off, prices.shape)
    cheapest_without_rows = low | ((prices < 0) & high)
    has_further_cost = auxiliary is not None and auxiliary.cost.any()
    if not has_further_cost and is_allowed(cheapest_without_rows):
        return Cheapest(cheapest_without_rows)
    if auxiliary is None and np.array_equal(low, high):
        return Cheapest(None, impossible=True)
    seconds_left = deadline.seconds_left
    if seconds_left <= 0:
        return Cheapest(None)

    quick = {"mip_rel_gap": _QUICK_GAP, "node_limit": _QUICK_NODES}
    effort = {"mip_rel_gap": 0} if exact else quick
    count = len(prices)
    matrix = _SOLVER_SCALE * rows[:, :-1]
    offsets = _SOLVER_SCALE * rows[:, -1]
    if auxiliary is not None:
        A, B, cost, _ = auxiliary.scaled
        matrix = sparse.block_array([[sparse.csr_array(matrix), None], [B[:, :-1], A]])
        offsets = np.append(offsets, B[:, [-1]].toarray())
        prices = np.append(prices, cost)
    unlimited = np.full(len(prices) - count, np.inf)
    largest_price = np.abs(prices).max()
    price_unit = largest_price if largest_price else 1
    result = optimize.milp(
        prices / price_unit * _SOLVER_SCALE,
        integrality=np.arange(len(prices)) < count,
        bounds=optimize.Bounds(np.append(low, -unlimited), np.append(high, unlimited)),
        constraints=optimize.LinearConstraint(matrix, -offsets),
        options={**effort, "time_limit": seconds_left},
    )
    good_enough = result.status == _OPTIMAL or not exact
    if good_enough and result.x is not None:
        chosen = result.x[:count] > 0.5
        if is_allowed(chosen):
            return Cheapest(chosen)
    return Cheapest(None, impossible=result.status == _INFEASIBLE)
