"""The most loss on all links at once that a loop bears in the mean square.

Stability need not be monotone in the loss. So the losses of `SCANNED` are tried in turn, and the
edge is found by bisection below the first that fails. A fragile loop fails the very first, and is
then tried at ever smaller losses. `lossy_loop` decides each case.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.loss_wiring import Wiring
from topodsl.analysis.lossy_loop import LossyLoop
from topodsl.numerics.bisection import bisect

SCANNED = (0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 0.99)
"""A loop that bears all of these is said to bear any loss."""

PRECISION = 1e-3
"""The margin is at most this far below the edge."""

RELATIVE_PRECISION = 0.02
"""It is also within this share of the edge, which matters for a small margin."""

STEP_DOWN = 4
"""The factor by which the loss falls until a fragile loop bears it."""

LEAST_LOSS = 1e-7
"""A loop that does not bear this is said to bear none."""


def loss_margin(loop: ClosedLoop) -> float:
    """The loss up to which a stable ``loop`` is stable in the mean square, or 1 if it bears any."""
    layout = loop.layout
    every_link = ~np.eye(layout.agents, dtype=bool)
    A, B, _ = loop.region.dynamics
    # No disturbance moves the margin, and one on every entry of ξ shows each mode.
    units = lapack.dgebal(loop.A, scale=1, permute=0)[3]

    def bears(loss: float) -> bool:
        wiring = Wiring(layout, loss * every_link, loop.K)
        return not wiring.has_links or LossyLoop(wiring, A, B, np.diag(units)).is_stable

    borne = 0.0
    for loss in SCANNED:
        if not bears(loss):
            return _edge(bears, borne, loss)
        borne = loss
    return 1.0


def _edge(bears: Callable[[float], bool], borne: float, too_much: float) -> float:
    """The most loss that passes ``bears``, between one that is ``borne`` and one that is not."""
    while not borne:
        less = too_much / STEP_DOWN
        if less < LEAST_LOSS:
            return 0.0
        if bears(less):
            borne = less
        else:
            too_much = less
    margin, _ = bisect(bears, borne, too_much, min(PRECISION, RELATIVE_PRECISION * borne))
    return margin
