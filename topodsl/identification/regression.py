"""Least squares, rank and exactness, in any units.

Z has a row for each equation and a column for each regressor. Unstable plants make ZᵀZ singular to
rounding, so it is never formed. The fit of Y ≈ ZΨᵀ comes from one QR factorisation instead:

    [Z Y] = Q [R₁₁ R₁₂; 0 R₂₂],    Ψ̂ᵀ = R₁₁⁻¹ R₁₂,    T = R₁₁⁻ᵀ.

T is the *whitener*: ZTᵀ has orthonormal columns, and TᵀT = (ZᵀZ)⁻¹.

Rank is judged after each column is scaled to unit length, so that no choice of units sways it. The
rows of a run that grows can be weighted first, by `sample_weights`.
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
"""Singular values of Z with unit columns below this share of the largest count as zero."""
EXACT_TOLERANCE = 1e-9
"""A relative residual below this is rounding, not noise."""
LARGEST_SIZE = 1e145
"""The squares of many samples of this size can still be summed."""
TINY = 1e-300
"""A floor that keeps a divisor from being zero."""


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
        """The degrees of freedom: the equations less the regressors."""
        return self.count - self.Z.shape[1]

    @cached_property
    def whitener(self) -> np.ndarray:
        """T with TᵀT = (ZᵀZ)⁻¹."""
        return linalg.solve_triangular(self.factor, np.eye(len(self.factor)), trans="T")


# What the recording declares.


def declared_noise_free(data: Data) -> bool:
    """Whether the data has no noise model, or a bound of zero."""
    if not data.noise:
        return True
    bounds = [model.d for model in data.noise if not isinstance(model, Confidence | Posterior)]
    return any(not np.any(d) for d in bounds)


def posterior_level(data: Data) -> float | None:
    """The level of `Posterior`, if that is the data's noise model."""
    return next((model.level for model in data.noise if isinstance(model, Posterior)), None)


def check_columns(inputs: int, outputs: int, data: Data) -> None:
    """Refuse a recording whose columns are not the plant's signals."""
    u, y = data.episodes[0]
    for name, kind, array, count in (("u", "inputs", u, inputs), ("y", "outputs", y, outputs)):
        if array.shape[1] == count:
            continue
        if len(array) == count:
            fix = f"samples go in rows, so pass `{name}.T`"
        else:
            fix = f"pass one column for each, or correct Plant({kind}=...)"
        raise DataError(f"`{name}` is {shape_of(array)} and the plant has {count} {kind}: {fix}.")


def check_units(data: Data) -> None:
    """Refuse a noisy input or output whose variance, or its inverse, floating point cannot hold."""
    if not data.noise:
        return
    for name, episodes in zip(("u", "y"), zip(*data.episodes, strict=True), strict=True):
        highest = np.max([signal.max(axis=0) for signal in episodes], axis=0)
        lowest = np.min([signal.min(axis=0) for signal in episodes], axis=0)
        for column, size in enumerate(np.maximum(highest, -lowest)):
            if size > LARGEST_SIZE or 0 < size < 1 / LARGEST_SIZE:
                raise DataError(
                    f"Column {column} of `{name}` reaches a size of {size:.3g}, whose square is at "
                    "the limit of floating point. Change its units, or if the plant is unstable, "
                    "record it in short episodes."
                )


# The fit.


def least_squares(Z: np.ndarray, Y: np.ndarray, count: int) -> Fit:
    """The fit for a Z of full column rank, whose rows stand for ``count`` equations."""
    width = Z.shape[1]
    R = np.linalg.qr(np.hstack([Z, Y]), mode="r")
    factor, projected = np.hsplit(R[:width], [width])
    psi = linalg.solve_triangular(factor, projected).T
    return Fit(Z=Z, Y=Y, psi=psi, factor=factor, count=count)


def exact_predictor(fit: Fit) -> np.ndarray | None:
    """Ψ if the samples satisfy Y = ZΨᵀ to rounding, or else ``None``.

    Entries below their own rounding error are set to zero, so the plant's structure survives.
    """
    output_norms = np.linalg.norm(fit.Y, axis=0)
    residual_norms = np.linalg.norm(fit.residual, axis=0)
    if np.any(residual_norms > EXACT_TOLERANCE * output_norms):
        return None
    return np.where(np.abs(fit.psi) > rounding_error(fit), fit.psi, 0.0)


def rounding_error(fit: Fit) -> np.ndarray:
    """For each entry of an exact Ψ, a generous bound on its error, some ten times the usual.

    It is three standard errors, for a noise that is the larger of what the residual shows and what
    double precision leaves in the sum of an equation's terms.
    """
    term_sizes = np.abs(fit.psi) @ np.linalg.norm(fit.Z, axis=0)
    per_equation = min(2 / np.sqrt(max(fit.freedom, 1)), 1)
    residual_noise = np.linalg.norm(fit.residual, axis=0) * per_equation
    noise = np.maximum(residual_noise, 2e-16 * term_sizes)
    return 3 * np.outer(noise, np.linalg.norm(fit.whitener, axis=0))


# Scaling.


def early_sizes(Z: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Each column's size in the first rows that move, or else its peak, or else 1."""
    first_moving = np.flatnonzero(Z.any(axis=1))[: 2 * Z.shape[1]]
    early = np.abs(Z[first_moving]).max(axis=0, initial=0)
    fallback = np.where(peaks > 0, peaks, 1)
    return np.where(early > 0, early, fallback)


def sample_weights(Z: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
    """A weight for each row that evens out growth beyond the ``units``, or the `early_sizes`."""
    sizes = np.abs(Z)
    if units is None:
        units = early_sizes(Z, sizes.max(axis=0, initial=0))
    return 1 / (sizes / units).max(axis=1, initial=1)


def unit_columns(Z: np.ndarray) -> np.ndarray:
    """Z with columns of length 1, or 0."""
    # Dividing by the peak first keeps the squares in the norm from overflowing.
    peak = np.abs(Z).max(axis=0, initial=0)
    Z = Z / np.where(peak > 0, peak, 1)
    return Z / np.maximum(np.linalg.norm(Z, axis=0), 1)


# Rank.


def singular_values(Z: np.ndarray) -> np.ndarray:
    """The singular values of Z with unit columns, largest first."""
    return linalg.svdvals(unit_columns(Z))


def rank(Z: np.ndarray) -> int:
    """The numerical rank of Z with unit columns."""
    if not Z.size:
        return 0
    values = singular_values(Z)
    return int((values > RANK_TOLERANCE * values[0]).sum())


def triangle(columns: np.ndarray) -> np.ndarray:
    """R of the QR factorisation, once the columns have unit length."""
    return np.asarray(np.linalg.qr(unit_columns(columns), mode="r"))


def basis(columns: np.ndarray, beyond: np.ndarray | None = None) -> np.ndarray:
    """An orthonormal basis of the span of ``columns``, without directions that are only rounding.

    If ``beyond`` is an orthonormal basis, the columns first lose their part along it.
    """
    vectors = unit_columns(columns)
    if beyond is not None:
        vectors = vectors - beyond @ (beyond.T @ vectors)
    U, values, _ = np.linalg.svd(vectors, full_matrices=False)
    return U[:, values > EXACT_TOLERANCE]


def independent(columns: np.ndarray) -> np.ndarray:
    """For each column, whether it adds to the rank of those before it."""
    if not columns.size:
        return np.zeros(columns.shape[1], dtype=bool)
    rows = triangle(columns).T
    span = Span(rows.shape[1])
    return np.array([span.add(row) for row in rows])
