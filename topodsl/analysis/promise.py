"""What a gain is promised to cost on most plausible plants, from seeded draws of them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.lyapunov import stationary_costs
from topodsl.plant.plant_set import UncertaintySet

RISK = 0.01
"""The chance, over the draws, that the promised cost lies below the true quantile."""

CHECKING, CHOOSING = 0, 1
"""The seeds of the draws that check a gain, and of those that helped to choose it."""

ROUNDING = 1e-9
"""The share by which a promised cost is raised, so that it holds when drawn on another machine."""


@dataclass(frozen=True)
class Promise:
    """The record of a check on ``draws`` plants, of which the share ``stable`` was stable.

    ``caution`` is the regularisation weight κ that it was designed with. ``other_cost`` is the
    part of the control cost that is no H2 term, and so holds on the fitted plant alone.
    """

    draws: int
    stable: float
    caution: float
    other_cost: float = 0.0


def drawn_costs(
    plant_set: UncertaintySet,
    K: np.ndarray,
    weights: np.ndarray,
    seed: int,
    count: int,
    share: slice = slice(None),
    deadline: Deadline = NO_DEADLINE,
) -> np.ndarray:
    """The cost of K for ``weights`` = [Ce De] on ``count`` drawn plants; infinite if unstable.

    The plants are drawn in batches, and the slice ``share`` selects the batches to run. A batch
    depends only on the seed and on its position, and NumPy's legacy random stream never changes. So
    a saved design is checked on the same plants again.
    """
    assert plant_set.plausible is not None
    layout, n, (A, B, E) = plant_set.layout, K.shape[1], plant_set.layout.shift
    known, C = A + B @ K, weights[:, :n] + weights[:, n:] @ K
    entries, outputs = np.nonzero(E)
    fitted = np.eye(layout.rows) if plant_set.disturbance is None else plant_set.disturbance
    batch, costs = min(max(200_000 // n**2, 1), 125), [np.zeros(0)]
    for first in range(0, count, batch)[share]:
        if deadline.passed:
            break
        rng = np.random.RandomState([seed, first])
        psi, roots = plant_set.plausible.draw(plant_set.centre, fitted, rng, batch)
        psi, roots = psi[: count - first, outputs], roots[: count - first]
        loops = np.tile(known, (len(psi), 1, 1))
        loops[:, entries] += psi[..., :n] + psi[..., n:] @ K
        costs.append(stationary_costs(loops, E @ roots, C))
    return np.concatenate(costs)


def quantile_bound(costs: np.ndarray, level: float, risk: float = RISK) -> float:
    """An upper bound on the ``level`` quantile that is wrong with probability at most ``risk``.

    It is the least of the ``costs`` that serves, or infinity if there are too few of them.
    """
    safe = special.bdtrc(np.arange(len(costs)), len(costs), level) <= risk
    return float(np.sort(costs)[safe.argmax()]) if safe.any() else math.inf


def fewest_draws(level: float, risk: float = RISK) -> int:
    """How many draws it takes for the costliest of them to bound the ``level`` quantile."""
    return math.floor(math.log(risk) / math.log(level)) + 1
