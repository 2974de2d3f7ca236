"""Least squares, rank and exactness, in any units.

Unstable plants make ZZᵀ singular to rounding, so it is never formed: everything comes from a QR
factorisation of Z.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from topodsl.checks import shape_of
from topodsl.data.data import Data
from topodsl.errors import DataError
from topodsl.plant.noise import Confidence, Posterior
from topodsl.plant.past_outputs import Span

RANK_TOLERANCE = 1e-10
"""Singular values of the balanced Z below this share of the largest count as zero."""
EXACT_TOLERANCE = 1e-9
"""A relative residual below this is rounding, not noise."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Y = ZΨ̂ᵀ + residual over ``count`` equations, and ZᵀZ = factorᵀ factor.

    Z and Y have a row for each equation, or fewer rows that give the same inner products.
    """

    Z: np.ndarray
    Y: np.ndarray
    psi: np.ndarray
    factor: np.ndarray
    count: int

    @cached_property
    def residual(self) -> np.ndarray:
        return self.Y - self.Z @ self.psi.T

    @cached_property
    def scatter(self) -> np.ndarray:
        """The residual's sum of squares and products."""
        return self.residual.T @ self.residual

    @property
    def freedom(self) -> int:
        """The equations less the regressors."""
        return self.count - self.Z.shape[1]

    @cached_property
    def whitener(self) -> np.ndarray:
        """T with TᵀT = (ZᵀZ)⁻¹."""
        return linalg.solve_triangular(self.factor, np.eye(len(self.factor)), trans="T")


def declared_noise_free(data: Data) -> bool:
    """Whether the data has no noise model, or a bound of zero."""
    bounds = [model.d for model in data.noise if not isinstance(model, Confidence | Posterior)]
    return not data.noise or not all(np.any(d) for d in bounds)


def posterior_level(data: Data) -> float | None:
    """The level of `Posterior`, if that is the data's noise model."""
    return next((model.level for model in data.noise if isinstance(model, Posterior)), None)


def check_columns(inputs: int, outputs: int, data: Data) -> None:
    """Refuse a recording whose columns are not the plant's signals."""
    for name, kind, array, count in zip(
        "uy", ("inputs", "outputs"), data.episodes[0], (inputs, outputs), strict=True
    ):
        if array.shape[1] != count:
            fix = (
                f"samples go in rows, so pass `{name}.T`"
                if len(array) == count
                else f"pass one column for each, or correct Plant({kind}=...)"
            )
            raise DataError(
                f"`{name}` is {shape_of(array)} and the plant has {count} {kind}: {fix}."
            )


def least_squares(Z: np.ndarray, Y: np.ndarray, count: int) -> Fit:
    """The fit for a Z of full column rank, whose rows stand for ``count`` equations."""
    width = Z.shape[1]
    factor, projected = np.hsplit(np.linalg.qr(np.hstack([Z, Y]), mode="r")[:width], [width])
    return Fit(Z, Y, linalg.solve_triangular(factor, projected).T, factor, count)


def early_sizes(Z: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Each column's size in the first rows that move, or else its peak."""
    early = np.abs(Z[np.flatnonzero(Z.any(axis=1))[: 2 * Z.shape[1]]]).max(axis=0, initial=0)
    return np.where(early > 0, early, np.where(peaks > 0, peaks, 1))


def sample_weights(Z: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
    """A weight for each row that evens out growth beyond the ``units``, or the `early_sizes`."""
    sizes = np.abs(Z)
    if units is None:
        units = early_sizes(Z, sizes.max(axis=0, initial=0))
    return 1 / (sizes / units).max(axis=1, initial=1)


def unit_columns(Z: np.ndarray) -> np.ndarray:
    """Z with columns of length 1, or 0."""
    peak = np.abs(Z).max(axis=0, initial=0)
    Z = Z / np.where(peak > 0, peak, 1)
    return Z / np.maximum(np.linalg.norm(Z, axis=0), 1)


def singular_values(Z: np.ndarray) -> np.ndarray:
    """Those of Z with unit columns, largest first: a measure of rank that no unit can sway."""
    return linalg.svdvals(unit_columns(Z))


def rank(Z: np.ndarray) -> int:
    values = singular_values(Z) if Z.size else np.zeros(1)
    return int((values > RANK_TOLERANCE * values[0]).sum())


def triangle(columns: np.ndarray) -> np.ndarray:
    """R of the QR factorisation, once the columns have unit length."""
    return np.asarray(np.linalg.qr(unit_columns(columns), mode="r"))


def basis(columns: np.ndarray, beyond: np.ndarray | None = None) -> np.ndarray:
    """An orthonormal basis of what ``columns`` hold ``beyond`` another, but for rounding."""
    rest = unit_columns(columns)
    if beyond is not None:
        rest = rest - beyond @ (beyond.T @ rest)
    left, values, _ = np.linalg.svd(rest, full_matrices=False)
    return left[:, values > EXACT_TOLERANCE]


def independent(columns: np.ndarray) -> np.ndarray:
    """For each column, whether it adds to the rank of those before it."""
    if not columns.size:
        return np.zeros(columns.shape[1], dtype=bool)
    rows = triangle(columns).T
    span = Span(rows.shape[1])
    return np.array([span.add(row) for row in rows])


def exact_predictor(fit: Fit) -> np.ndarray | None:
    """Ψ if the samples satisfy Y = ZΨᵀ to rounding, or else ``None``.

    Entries below their own rounding error are set to zero, so the plant's structure survives.
    """
    size, miss = np.linalg.norm(fit.Y, axis=0), np.linalg.norm(fit.residual, axis=0)
    if np.any(miss > EXACT_TOLERANCE * size):
        return None
    return np.where(np.abs(fit.psi) > rounding_error(fit), fit.psi, 0.0)


def rounding_error(fit: Fit) -> np.ndarray:
    """For each entry of an exact Ψ, a generous bound on its error, some ten times the usual."""
    terms = np.abs(fit.psi) @ np.linalg.norm(fit.Z, axis=0)
    miss = np.linalg.norm(fit.residual, axis=0) * min(2 / np.sqrt(max(fit.freedom, 1)), 1)
    return 3 * np.outer(np.maximum(miss, 2e-16 * terms), np.linalg.norm(fit.whitener, axis=0))


def least_sample_bound(fit: Fit) -> tuple[float, np.ndarray]:
    """The least max‖d(k)‖ that a predictor reaches, from above, and that predictor.

    Lawson's reweighting brackets the minimax fit, and stops within 0.1 %. Its steps grow while the
    lower end rises. Samples whose weight has died out are skipped. Large fits get fewer steps.
    """
    Q = linalg.solve_triangular(fit.factor, fit.Z.T, trans="T").T
    residual, weights = fit.residual, np.full(len(Q), 1 / len(Q))
    best, shift = np.inf, np.zeros((Q.shape[1], residual.shape[1]))
    floor, power = 0.0, 1.0
    for _ in range(int(np.clip(1e11 / (Q.size * Q.shape[1]), 10, 1000))):
        alive = weights > 1e-12
        weighted = Q[alive].T * weights[alive]
        gram = weighted @ Q[alive]
        step = np.linalg.solve(
            gram + 1e-14 * np.trace(gram) * np.eye(len(gram)), weighted @ residual[alive]
        )
        sizes = np.linalg.norm(residual - Q @ step, axis=1)
        if sizes.max() < best:
            best, shift = float(sizes.max()), step
        reached = np.sqrt(weights @ sizes**2)
        floor, power = max(floor, reached), min(1.2 * power, 1.8) if reached >= floor else 1.0
        if best <= 1.001 * floor:
            break
        weights = weights * (sizes / sizes.max()) ** power
        weights = np.maximum(weights / weights.sum(), 1e-14)
    return best, fit.psi + linalg.solve_triangular(fit.factor, shift).T
