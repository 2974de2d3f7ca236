"""The cheapest yes-or-no choices b that meet the rows R @ [b; 1] ≥ 0."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from topodsl.numerics.deadline import NO_DEADLINE, Deadline

SLACK = 1e-9
"""By how much a row, whose largest coefficient is 1, may be missed."""


class Cheapest(NamedTuple):
    """``chosen`` meets the rows, or is ``None``. Only ``impossible`` proves that nothing does."""

    chosen: np.ndarray | None
    impossible: bool = False


def meets(rows: np.ndarray, chosen: np.ndarray) -> bool:
    return bool(np.all(rows[:, :-1] @ chosen + rows[:, -1] >= -SLACK))


def cheapest_choices(
    prices: np.ndarray,
    rows: np.ndarray,
    on: ArrayLike = False,
    off: ArrayLike = False,
    *,
    exact: bool = True,
    deadline: Deadline = NO_DEADLINE,
) -> Cheapest:
    """Minimise ``prices @ b`` with the choices ``on`` and ``off`` fixed.

    Unless ``exact``, the effort is limited and the price may be a little above the least. The
    integer program is given up at the ``deadline``.
    """
    low, high = np.broadcast_to(on, prices.shape), ~np.broadcast_to(off, prices.shape)
    if meets(rows, greedy := low | (prices < 0) & high):
        return Cheapest(greedy)
    if np.array_equal(low, high):
        return Cheapest(None, impossible=True)
    seconds_left = deadline.seconds_left
    if seconds_left <= 0:
        return Cheapest(None)
    effort = {"mip_rel_gap": 0} if exact else {"mip_rel_gap": 1e-3, "node_limit": 2000}
    # The factor 1e3 brings the solver's absolute tolerances down to the rows' own.
    result = optimize.milp(
        prices / (np.abs(prices).max() or 1) * 1e3,
        integrality=np.ones(len(prices)),
        bounds=optimize.Bounds(low, high),
        constraints=optimize.LinearConstraint(1e3 * rows[:, :-1], -1e3 * rows[:, -1]),
        options={**effort, "time_limit": seconds_left},
    )
    finished = result.status == 0 or not exact
    if finished and result.x is not None and meets(rows, result.x > 0.5):
        return Cheapest(result.x > 0.5)
    return Cheapest(None, impossible=result.status == 2)
