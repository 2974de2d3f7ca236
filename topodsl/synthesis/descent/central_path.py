"""One point of an SDP's central path, with its dual. Unlike the optimum, it moves smoothly.

The point minimises cost·v + ridge·v² / 2 − μ Σ log det S, where each S is a pencil at v. With a
dual Z for each S, it solves

    S = pencil(v),    SZ = μI,    cost + ridge·v = Σ adjoint(Z).

Newton's method solves these from any positive definite S and Z. While the duality gap Σ⟨S, Z⟩ is
far above its final size, each step is Mehrotra's: a predictor that aims at μ = 0 shows how far the
gap can fall, and a corrector aims there. The last steps aim at μ itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from topodsl.numerics.deadline import Deadline

MOST_ITERATIONS = 60
"""The most Newton steps from one start."""

SHARE_TO_BOUNDARY = 0.95
"""A step goes at most this share of the way to where an S or a Z becomes singular."""

SMALL_RESIDUAL = 1e-3
"""Once only this share of the first residuals is left, the cost less the gap counts as a bound."""

SMALL_STEP = 0.02
"""The point is centred once a full step has a `_Newton.size` below this."""

MOST_FULL_STEPS = 4
"""Where rounding keeps the step from vanishing, a few full ones are all that can be had."""

RIDGE_SHARES = (0, 1e-15, 1e-13, 1e-11)
"""The shares by which the diagonal of Newton's matrix is raised, in turn, until it factorises."""


class Pencil(NamedTuple):
    """A stack of matrices ``constant`` + Σ v[``used``[i]]·``terms``[i]. A row is a 1 × 1 matrix."""

    constant: np.ndarray
    terms: np.ndarray
    used: np.ndarray

    def linear(self, v: np.ndarray) -> np.ndarray:
        return (v[self.used] @ self.terms.reshape(len(self.used), -1)).reshape(self.constant.shape)

    def adjoint(self, Z: np.ndarray) -> np.ndarray:
        return self.terms.reshape(len(self.used), -1) @ Z.ravel()


class Iterate(NamedTuple):
    """The variables, and the slack S and the dual Z of each pencil. A step has the same form."""

    v: np.ndarray
    S: list[np.ndarray]
    Z: list[np.ndarray]

    @property
    def gap(self) -> float:
        return sum(map(np.vdot, self.S, self.Z))


class Outcome(NamedTuple):
    minimiser: Iterate | None
    """It is ``None`` if the cost is sure to exceed the ceiling."""
    warm_start: Iterate
    """An iterate on the way, which is a good start for a similar problem."""


def centred(
    cost: np.ndarray,
    ridge: np.ndarray,
    pencils: Sequence[Pencil],
    mu: float,
    start: Iterate,
    *,
    warm_start_gap: float,
    ceiling: float,
    deadline: Deadline,
) -> Outcome | None:
    """The point of the central path at μ, or ``None`` if the method fails or runs out of time.

    The outcome's warm start is the last iterate whose duality gap was above ``warm_start_gap``.
    """
    point = start
    warm_start = start
    residuals_left = np.ones(2)  # The shares that are left of the primal and of the dual residual.
    order = sum(S.shape[0] * S.shape[1] for S in start.S)
    near_gap = 3 * mu * order
    full_steps = 0
    for _ in range(MOST_ITERATIONS):
        if deadline.passed:
            return None
        gap = point.gap
        if gap > warm_start_gap:
            warm_start = point
        if residuals_left.max() < SMALL_RESIDUAL and cost @ point.v - gap > ceiling:
            return Outcome(minimiser=None, warm_start=warm_start)

        try:
            newton = _Newton(cost, ridge, pencils, point)
            if gap > near_gap:
                predictor = newton.step(0.0)
                predicted = _moved(point, predictor, *newton.lengths(predictor, 1.0))
                target = gap / order * (predicted.gap / gap) ** 2
                step = newton.step(max(mu, target), predictor)
            else:
                step = newton.step(mu)
            primal, dual = newton.lengths(step, SHARE_TO_BOUNDARY)
        except np.linalg.LinAlgError:
            return None
        point = _moved(point, step, primal, dual)
        residuals_left = residuals_left * [1 - primal, 1 - dual]

        if gap <= near_gap and primal == dual == 1:
            full_steps += 1
            if newton.size(step) < SMALL_STEP or full_steps >= MOST_FULL_STEPS:
                return Outcome(minimiser=point, warm_start=warm_start)

    # The last iterate will do if it is primal feasible, and not far from the path.
    if not residuals_left[0] and gap < 10 * mu * order:
        return Outcome(minimiser=point, warm_start=warm_start)
    return None


class _Newton:
    """The three conditions of the module's docstring, linearised at one ``point``.

    The changes of S and Z are eliminated, which leaves one positive definite system for that of v.
    """

    def __init__(
        self, cost: np.ndarray, ridge: np.ndarray, pencils: Sequence[Pencil], point: Iterate
    ) -> None:
        self.pencils = pencils
        self.point = point
        self.slope = cost + ridge * point.v
        Z_roots = [np.linalg.cholesky(Z) for Z in point.Z]
        self.S_inverse_roots = [np.linalg.inv(np.linalg.cholesky(S)) for S in point.S]
        self.Z_inverse_roots = [np.linalg.inv(root) for root in Z_roots]
        self.S_inverses = [U.mT @ U for U in self.S_inverse_roots]
        self.residuals = [
            pencil.constant + pencil.linear(point.v) - S
            for pencil, S in zip(pencils, point.S, strict=True)
        ]

        matrix = np.diag(ridge)
        for pencil, U, Z_root in zip(pencils, self.S_inverse_roots, Z_roots, strict=True):
            half = (U @ pencil.terms @ Z_root).reshape(len(pencil.used), -1)
            matrix[np.ix_(pencil.used, pencil.used)] += half @ half.T
        self.factor = _cholesky_factor(matrix)

    def step(self, target: float, predictor: Iterate | None = None) -> Iterate:
        """The step towards SZ = ``target``·I, with the second-order term of a ``predictor``."""
        right_side = -self.slope
        aims = []  # Each is the next Z, if its S did not change.
        for k, (pencil, S_inverse) in enumerate(zip(self.pencils, self.S_inverses, strict=True)):
            aim = target * S_inverse
            if predictor is not None:
                aim = aim - S_inverse @ predictor.S[k] @ predictor.Z[k]
            aims.append(aim)
            right_side[pencil.used] += pencil.adjoint(
                aim - S_inverse @ self.residuals[k] @ self.point.Z[k]
            )
        dv = lapack.dpotrs(self.factor, right_side)[0]

        dS = []
        dZ = []
        for k, (pencil, Z) in enumerate(zip(self.pencils, self.point.Z, strict=True)):
            dS.append(pencil.linear(dv) + self.residuals[k])
            unsymmetric = aims[k] - self.S_inverses[k] @ dS[k] @ Z - Z
            dZ.append((unsymmetric + unsymmetric.mT) / 2)
        return Iterate(v=dv, S=dS, Z=dZ)

    def lengths(self, step: Iterate, share: float) -> tuple[float, float]:
        """The primal and dual step, each up to 1, that go this ``share`` of the way to the edge."""
        primal = _length(self.S_inverse_roots, step.S, share)
        dual = _length(self.Z_inverse_roots, step.Z, share)
        return primal, dual

    def size(self, step: Iterate) -> float:
        """The step's squared length, relative to the point."""
        pairs = zip(self.S_inverse_roots + self.Z_inverse_roots, step.S + step.Z, strict=True)
        return sum(float(np.sum((U @ change @ U.mT) ** 2)) for U, change in pairs)


def _cholesky_factor(matrix: np.ndarray) -> np.ndarray:
    for share in RIDGE_SHARES:
        factor, failed = lapack.dpotrf(matrix + np.diag(share * np.diag(matrix)))
        if not failed:
            return factor
    raise np.linalg.LinAlgError


def _length(inverse_roots: list[np.ndarray], changes: list[np.ndarray], share: float) -> float:
    pairs = zip(inverse_roots, changes, strict=True)
    least = min(np.linalg.eigvalsh(U @ change @ U.mT).min() for U, change in pairs)
    return share / max(-least, share)


def _moved(point: Iterate, step: Iterate, primal: float, dual: float) -> Iterate:
    return Iterate(
        v=point.v + primal * step.v,
        S=[S + primal * change for S, change in zip(point.S, step.S, strict=True)],
        Z=[Z + dual * change for Z, change in zip(point.Z, step.Z, strict=True)],
    )
