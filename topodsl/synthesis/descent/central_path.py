"""One point of an SDP's central path, with its dual. Unlike the optimum, it moves smoothly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from topodsl.numerics.deadline import Deadline

ITERATIONS = 60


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
    """The variables, and the slack S and the dual Z of each pencil."""

    v: np.ndarray
    S: list[np.ndarray]
    Z: list[np.ndarray]


def centred(
    cost: np.ndarray,
    ridge: np.ndarray,
    pencils: Sequence[Pencil],
    mu: float,
    start: Iterate,
    halfway: float,
    enough: float,
    deadline: Deadline,
) -> tuple[Iterate | None, Iterate] | None:
    """Minimise cost·v + ridge·v² / 2 − μ Σ log det S, by Mehrotra's method from any ``start``.

    It returns two iterates. The first is the minimiser, or ``None`` if the cost is sure to exceed
    ``enough``. The second is the last iterate whose duality gap was above ``halfway``, which is a
    good start for a similar problem. The whole result is ``None`` if the method fails or the
    ``deadline`` passes.
    """
    point, waypoint, left = start, start, np.ones(2)  # of the primal and the dual residual
    order, full = sum(S.shape[0] * S.shape[1] for S in start.S), 0
    for _ in range(ITERATIONS):
        if deadline.passed:
            return None
        gap = sum(map(np.vdot, point.S, point.Z))
        if gap > halfway:
            waypoint = point
        if left.max() < 1e-3 and cost @ point.v - gap > enough:
            return None, waypoint
        try:
            newton = _Newton(cost, ridge, pencils, point)
            if gap > 3 * mu * order:
                trial = newton.step(0.0)
                ahead = _moved(point, trial, *newton.lengths(trial, 1.0))
                target = gap / order * (sum(map(np.vdot, ahead.S, ahead.Z)) / gap) ** 2
                step = newton.step(max(mu, target), trial)
            else:
                step = newton.step(mu)
            primal, dual = newton.lengths(step, 0.95)
        except np.linalg.LinAlgError:
            return None
        point, left = _moved(point, step, primal, dual), left * [1 - primal, 1 - dual]
        # Where rounding keeps the step from vanishing, a few full ones are all that can be had.
        if gap <= 3 * mu * order and primal == dual == 1:
            full += 1
            if newton.size(step) < 0.02 or full > 3:
                return point, waypoint
    return (point, waypoint) if not left[0] and gap < 10 * mu * order else None


class _Newton:
    """The linearised conditions S = pencil(v), SZ = νI and cost + ridge·v = adjoint(Z)."""

    def __init__(
        self, cost: np.ndarray, ridge: np.ndarray, pencils: Sequence[Pencil], point: Iterate
    ) -> None:
        self.pencils, self.point, self.slope = pencils, point, cost + ridge * point.v
        roots = [np.linalg.cholesky(Z) for Z in point.Z]
        self.of_S = [np.linalg.inv(np.linalg.cholesky(S)) for S in point.S]
        self.of_Z = [np.linalg.inv(root) for root in roots]
        self.inverses = [U.mT @ U for U in self.of_S]
        self.residuals = [
            p.constant + p.linear(point.v) - S for p, S in zip(pencils, point.S, strict=True)
        ]
        matrix = np.diag(ridge)
        for pencil, U, root in zip(pencils, self.of_S, roots, strict=True):
            half = (U @ pencil.terms @ root).reshape(len(pencil.used), -1)
            matrix[np.ix_(pencil.used, pencil.used)] += half @ half.T
        for ridge_share in (0, 1e-15, 1e-13, 1e-11):
            self.factor, failed = lapack.dpotrf(matrix + np.diag(ridge_share * np.diag(matrix)))
            if not failed:
                return
        raise np.linalg.LinAlgError

    def step(self, target: float, trial: Iterate | None = None) -> Iterate:
        right, aims = -self.slope, []
        for k, (pencil, inverse) in enumerate(zip(self.pencils, self.inverses, strict=True)):
            aims.append(target * inverse - (inverse @ trial.S[k] @ trial.Z[k] if trial else 0))
            pull = aims[k] - inverse @ self.residuals[k] @ self.point.Z[k]
            right[pencil.used] += pencil.adjoint(pull)
        dv = lapack.dpotrs(self.factor, right)[0]
        dS = [p.linear(dv) + r for p, r in zip(self.pencils, self.residuals, strict=True)]
        parts = zip(aims, self.inverses, dS, self.point.Z, strict=True)
        dZ = [aim - inverse @ change @ Z - Z for aim, inverse, change, Z in parts]
        return Iterate(dv, dS, [(M + M.mT) / 2 for M in dZ])

    def lengths(self, step: Iterate, share: float) -> tuple[float, float]:
        """The primal and dual step, each up to 1, that go this ``share`` of the way to the edge."""
        primal, dual = (
            min(np.linalg.eigvalsh(U @ M @ U.mT).min() for U, M in zip(*side, strict=True))
            for side in ((self.of_S, step.S), (self.of_Z, step.Z))
        )
        return share / max(-primal, share), share / max(-dual, share)

    def size(self, step: Iterate) -> float:
        """The step's squared length, relative to the point."""
        pairs = zip(self.of_S + self.of_Z, step.S + step.Z, strict=True)
        return sum(float(np.sum((U @ M @ U.mT) ** 2)) for U, M in pairs)


def _moved(point: Iterate, step: Iterate, primal: float, dual: float) -> Iterate:
    S = [M + primal * change for M, change in zip(point.S, step.S, strict=True)]
    Z = [M + dual * change for M, change in zip(point.Z, step.Z, strict=True)]
    return Iterate(point.v + primal * step.v, S, Z)
