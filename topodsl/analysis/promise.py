"""What a gain is promised to cost on most plausible plants, from seeded draws of them.

1. N plants are drawn from the posterior, each with the covariance of its disturbance.
2. The H2 cost of the gain is computed on each. It is infinite where the loop is unstable. If
   links lose messages, it is the larger of the mean over the losses and the cost with none.
3. The costs are sorted. The number of them below the true quantile of level q is binomial, so the
   k-th smallest is below that quantile with probability P(Binomial(N, q) ≥ k). The promise is the
   smallest cost for which this probability is at most `QUANTILE_RISK`.

A saved design is verified by drawing the same plants again. So the seeds, the size of a batch and
the order of the draws are part of the file format, and a change to any of them needs a new format.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from topodsl.analysis.loss_wiring import Wiring
from topodsl.analysis.lossy_loop import LossyLoop
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.lyapunov import stationary_costs
from topodsl.plant.plant_set import UncertaintySet

QUANTILE_RISK = 0.01
"""The chance, over the draws, that the promised cost lies below the true quantile."""

CHECKING_SEED = 0
"""The seed of the draws that check a gain."""

CHOOSING_SEED = 1
"""The seed of the draws that help to choose a gain. The check must be independent of them."""

COST_ROUNDING = 1e-9
"""The share by which a promised cost is raised, so that it holds when drawn on another machine."""

BATCH_ENTRIES = 200_000
"""The most entries in the closed-loop matrices of one batch of plants, which bounds its memory."""

LARGEST_BATCH = 125
"""The most plants in a batch, however small they are. A batch is always drawn whole."""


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
    layout = plant_set.layout
    n = K.shape[1]
    # The part of the closed loop that only moves stored samples along is the same for all plants.
    A_shift, B_shift, E = layout.shift
    known = A_shift + B_shift @ K
    C = weights[:, :n] + weights[:, n:] @ K
    predicted_entries, psi_rows = np.nonzero(E)
    fitted_root = np.eye(layout.rows) if plant_set.disturbance is None else plant_set.disturbance
    wiring = None if layout.loss is None else Wiring(layout, layout.loss, K)

    batch = min(max(BATCH_ENTRIES // n**2, 1), LARGEST_BATCH)
    costs = [np.zeros(0)]
    for first in range(0, count, batch)[share]:
        if deadline.passed:
            break
        rng = np.random.RandomState([seed, first])
        whole_psi, roots = plant_set.plausible.draw(plant_set.centre, fitted_root, rng, batch)
        remaining = count - first
        psi = whole_psi[:remaining, psi_rows]
        roots = roots[:remaining]
        loops = np.tile(known, (len(psi), 1, 1))
        loops[:, predicted_entries] += psi[..., :n] + psi[..., n:] @ K
        batch_costs = stationary_costs(loops, E @ roots, C)
        if wiring is not None and wiring.has_links:
            for draw in np.flatnonzero(np.isfinite(batch_costs)):
                A, B, _ = layout.dynamics(whole_psi[draw])
                under_loss = LossyLoop(wiring, A, B, E @ roots[draw]).cost(weights)
                batch_costs[draw] = max(batch_costs[draw], under_loss)
        costs.append(batch_costs)
    return np.concatenate(costs)


def quantile_bound(costs: np.ndarray, level: float, risk: float = QUANTILE_RISK) -> float:
    """An upper bound on the ``level`` quantile that is wrong with probability at most ``risk``.

    It is the least of the ``costs`` that serves, or infinity if there are too few of them.
    """
    count = len(costs)
    # Entry k is the chance that more than k of the draws lie below the quantile.
    chance_too_low = special.bdtrc(np.arange(count), count, level)
    safe = chance_too_low <= risk
    if not safe.any():
        return math.inf
    return float(np.sort(costs)[safe.argmax()])


def fewest_draws(level: float, risk: float = QUANTILE_RISK) -> int:
    """How many draws it takes for the costliest of them to bound the ``level`` quantile.

    All of N draws lie below the quantile with probability ``level``ᴺ, which must be below ``risk``.
    """
    return math.floor(math.log(risk) / math.log(level)) + 1
