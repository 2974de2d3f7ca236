"""The terms that lossy links add to a task. `Task` makes them from the declared constraints.

Those constraints hold for the loop that loses nothing, so a design stays sound on a link that turns
out better than declared. Beside them,

- `MessageLoss` charges what the losses add to the H2 cost, and is infinite for a loop that is
  unstable in the mean square;
- a `LimitUnderLoss` repeats each limit on a variance for the mean over the losses.

So the H2 cost that is minimised is the larger of the two, with and without loss. Both terms steer
by `analysis/lossy_loop.py`, and are verified by `analysis/loss_proof.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from topodsl.analysis.closed_loop import NEGLIGIBLE_TERM, ClosedLoop, Term
from topodsl.analysis.loss_proof import proved_cost, proved_covariance
from topodsl.analysis.lossy_loop import LossyLoop, cost_without_loss
from topodsl.analysis.margins import distinct_digits
from topodsl.analysis.proof import Proof
from topodsl.lmi.context import Context
from topodsl.lmi.protocols import Constraint
from topodsl.lmi.recognise.reading import Reading, h2_weights
from topodsl.numerics.lyapunov import stationary_cost

ROUNDING = 1e-6
"""The share by which the two models of a lossy loop may disagree on a cost."""

_SOLVED: WeakKeyDictionary[ClosedLoop, LossyLoop] = WeakKeyDictionary()
"""The terms that are given the same closed loop share its second moments."""


@dataclass(frozen=True, eq=False, repr=False)
class MessageLoss:
    """What lost messages add to the H2 cost whose ``weights`` on [ξ; u] are given."""

    weights: np.ndarray

    maths = "the loop is stable in the mean square, and the H2 cost is the mean over the losses"

    def lower(self, ctx: Context) -> None:
        """It has no LMI."""

    def loop_cost(self, loop: ClosedLoop) -> Term:
        """The mean cost less that with no loss, or 0 if the losses lower it."""
        lossy = _under_loss(loop)
        lossless_cost, lossless_gradient = cost_without_loss(loop, self.weights)
        no_slope = np.zeros(loop.K.shape)
        if not lossy.is_stable or math.isinf(lossless_cost):
            return math.inf, no_slope
        rise = lossy.cost(self.weights) - lossless_cost
        if not lossy.wiring.has_links:
            rise = 0.0  # The gradient still tells what a lossy link would bring.
        if rise < 0:
            return 0.0, no_slope
        return rise, lossy.gradient(self.weights) - lossless_gradient

    def verify(self, proof: Proof) -> bool:
        """Whether the loop is stable in the mean square, and the claim covers the rise in cost."""
        if proof.layout.loss is None:
            return False
        A, B, _ = proof.uncertainty.dynamics
        Ce, De = np.hsplit(self.weights, [len(A)])
        lossless = stationary_cost(A + B @ proof.K, proof.E, Ce + De @ proof.K)
        lossy = proved_cost(proof.uncertainty, proof.K, self.weights)
        return lossy <= (lossless + proof.cost) * (1 + ROUNDING) < math.inf

    def __repr__(self) -> str:
        return "MessageLoss"


@dataclass(frozen=True, eq=False, repr=False)
class LimitUnderLoss:
    """The variance of ``root``·[ξ; u], as a mean over the losses, is at most 1.

    If ``spectral`` is set, that holds in each direction, and otherwise for the sum.
    """

    root: np.ndarray
    spectral: bool
    constraint: str
    """The name of the constraint that sets the limit."""

    @property
    def maths(self) -> str:
        """The constraint as one line."""
        return f"the limit of {self.constraint} also holds for the mean over the lost messages"

    def lower(self, ctx: Context) -> None:
        """It has no LMI."""

    def measure(self, loop: ClosedLoop) -> list[Term]:
        """The logarithm of each variance that is near its limit, with its gradient in K."""
        lossy = _under_loss(loop)
        if not lossy.is_stable:
            return [(math.inf, np.zeros(loop.K.shape))]
        terms = []
        for variance, root in self._variances(lossy.covariance):
            if variance > math.exp(NEGLIGIBLE_TERM):
                terms.append((math.log(variance), lossy.gradient(root) / variance))
        return terms

    def reached(self, loop: ClosedLoop) -> str:
        """The variance of ``loop`` beside its limit."""
        lossy = _under_loss(loop)
        share = self._largest(lossy.covariance) if lossy.is_stable else math.inf
        shown = distinct_digits(share, 1.0)
        return f"{shown} times the variance that {self.constraint} allows, under lost messages"

    def verify(self, proof: Proof) -> bool:
        """Whether the loop is stable in the mean square, with the variance within its limit."""
        if proof.layout.loss is None:
            return False
        covariance = proved_covariance(proof.uncertainty, proof.K)
        return covariance is not None and self._largest(covariance) <= 1 + ROUNDING

    def _variances(self, covariance: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """Each variance that is limited, with its own root, for a ``covariance`` of [ξ; u]."""
        limited = self.root @ covariance @ self.root.T
        if not self.spectral:
            return [(float(np.trace(limited)), self.root)]
        variances, directions = np.linalg.eigh(limited)
        roots = directions.T @ self.root
        return list(zip(variances.tolist(), roots[:, None], strict=True))

    def _largest(self, covariance: np.ndarray) -> float:
        return max(variance for variance, _ in self._variances(covariance))

    def __repr__(self) -> str:
        return f"LimitUnderLoss({self.constraint})"


def loss_terms(readings: Sequence[Reading], E: np.ndarray) -> list[Constraint]:
    """The terms that lossy links add to these constraints, where E is the disturbance."""
    weights = h2_weights(readings, E)
    terms: list[Constraint] = [] if weights is None else [MessageLoss(weights)]
    for reading in readings:
        form = reading.form
        if form is None:
            continue
        noise_levels = form.noise_levels(E)
        for variance in (*form.costs, *form.caps):
            scale = math.sqrt(noise_levels[variance.lyapunov] / variance.limit)
            if scale:
                terms.append(LimitUnderLoss(variance.root * scale, variance.spectral, reading.name))
    return terms


def _under_loss(loop: ClosedLoop) -> LossyLoop:
    if loop not in _SOLVED:
        assert loop.layout.loss is not None
        _SOLVED[loop] = LossyLoop.of(loop, loop.layout.loss)
    return _SOLVED[loop]
