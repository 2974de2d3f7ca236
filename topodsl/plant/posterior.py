"""The plants that a recording makes plausible: the posterior of the least-squares fit.

Take a fit Ψ̂ on the regressors Z, with the residual R and ν degrees of freedom, so that its noise
covariance is Σ̂ = RRᵀ / ν. Let TᵀT = (ZZᵀ)⁻¹. A plant is drawn in two steps:

1. Its noise covariance Σ is inverse-Wishart, with ν degrees of freedom and the scale RRᵀ. With
   CCᵀ = RRᵀ, and the triangular factor B of Bartlett's decomposition, Σ^½ = CB⁻ᵀ.
2. Its predictor is Ψ = Ψ̂ + Σ^½ΘT, where the entries of Θ are standard normal.

Rows of Ψ that have different regressors are fitted apart, and are drawn independently.

A saved design is verified on seeded draws. So the order and the arithmetic of the draws belong to
the file format, and they use `RandomState`, whose stream NumPy does not change.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from topodsl.checks import semidefinite_root, set_frozen_fields
from topodsl.plant.layout import Layout

_CHOLESKY_RIDGE = 1e-14
"""Added to the diagonal of the residuals' correlation, so that rounding leaves it definite."""


@dataclass(frozen=True, eq=False)
class RowFit:
    """The ``rows`` of Ψ that were fitted together, on the ``columns`` of [ξ; u].

    With R their residual, ``scatter`` is RRᵀ, and ``freedom`` counts the equations less the
    regressors. The ``whitener`` T has a column for each of ``columns``, and TᵀT is their block of
    (ZZᵀ)⁻¹. In observer form, an older term enters a hidden state instead of its output, and
    ``offsets`` says for each column how many rows of Ψ further down that is.
    """

    rows: np.ndarray
    columns: np.ndarray
    whitener: np.ndarray
    scatter: np.ndarray
    freedom: int
    offsets: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.offsets is None:
            set_frozen_fields(self, offsets=np.zeros(len(self.columns), dtype=int))

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The index of this fit's coefficients in Ψ."""
        return self.rows[:, None] + self.offsets, self.columns

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """What has been worked out of this fit, and holds wherever in Ψ it is `placed`."""
        return {}

    def placed(self, places: np.ndarray, offsets: np.ndarray) -> RowFit:
        """The same fit, with each column of Ψ at its place and down by its offset."""
        moved = replace(self, columns=places[self.columns], offsets=offsets[self.columns])
        set_frozen_fields(moved, memo=self.memo)
        return moved

    @property
    def regressor_root(self) -> np.ndarray:
        """A matrix U with UᵀU = ZZᵀ, which is T⁺ᵀ."""
        if "regressor_root" not in self.memo:
            # The columns of T are brought to unit size to invert it.
            sizes = np.linalg.norm(self.whitener, axis=0)
            self.memo["regressor_root"] = np.linalg.pinv(self.whitener / sizes).T / sizes
        return self.memo["regressor_root"]

    @cached_property
    def _regressor_factor(self) -> np.ndarray:
        """The triangular U with UᵀU = ZZᵀ, with the terms that the controller holds first."""
        held_first = np.argsort(self.offsets > 0, kind="stable")
        return np.asarray(np.linalg.qr(self.regressor_root[:, held_first], mode="r"))

    @cached_property
    def short_whitener(self) -> np.ndarray:
        """The whitener of the terms that the controller holds, scaled up to stand for all terms."""
        held = int(np.count_nonzero(self.offsets == 0))
        if held == len(self.offsets):
            return self.whitener
        U = self._regressor_factor
        inverse = linalg.solve_triangular(U[:held, :held], np.eye(held), trans="T")
        return np.sqrt(len(self.offsets) / held) * inverse

    def shortened(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fit on the terms that the controller holds, and the variance that it leaves over."""
        U = self._regressor_factor
        is_held = self.offsets == 0
        held = np.count_nonzero(is_held)
        older = psi[:, ~is_held].T
        # The held terms take over what they can predict of the older ones. The remainder is noise.
        taken_over = linalg.solve_triangular(U[:held, :held], U[:held, held:] @ older)
        added_variance = np.sum((U[held:, held:] @ older) ** 2, axis=0) / self.freedom
        return psi[:, is_held] + taken_over.T, added_variance

    @cached_property
    def scatter_root(self) -> tuple[np.ndarray, np.ndarray]:
        """C with CCᵀ = RRᵀ, and a left inverse of it.

        C is triangular where it can be. It is then unique, so a seed gives the same plants with any
        linear algebra library.
        """
        sizes = np.sqrt(np.diag(self.scatter))
        sizes = np.where(sizes > 0, sizes, 1)[:, None]
        correlation = self.scatter / sizes / sizes.T
        C = semidefinite_root(correlation)
        if C.shape[1] == len(C):
            C = np.linalg.cholesky(correlation + _CHOLESKY_RIDGE * np.eye(len(C)))
        return sizes * C, np.linalg.pinv(C) / sizes.T

    def draw(self, rng: np.random.RandomState, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw ``count`` errors of the coefficients, and as many factors on the noise.

        The error is Σ^½ΘT, and the factor is S with Σ = S Σ̂ Sᵀ.
        """
        C, C_inverse = self.scatter_root
        rank = C.shape[1]
        diagonal = np.arange(rank)
        bartlett = np.tril(rng.standard_normal((count, rank, rank)), -1)
        chi_squared = rng.chisquare(self.freedom - diagonal, (count, rank))
        bartlett[:, diagonal, diagonal] = np.sqrt(chi_squared)
        noise_root = C @ np.linalg.inv(bartlett).mT
        theta = rng.standard_normal((count, rank, len(self.whitener)))
        error = noise_root @ theta @ self.whitener
        noise_factor = np.sqrt(self.freedom) * noise_root @ C_inverse
        return error, noise_factor


@dataclass(frozen=True, eq=False)
class Plausible:
    """The distribution of plants around the fit. A design holds for the share ``level`` of them.

    If ``own_disturbance`` is true, each drawn plant is driven by the noise covariance Σ that was
    drawn with it. Otherwise it is driven by the declared disturbance. A ``level`` of 0 promises
    nothing, and belongs to a gain that was never checked on drawn plants.
    """

    level: float
    fits: tuple[RowFit, ...]
    own_disturbance: bool
    shaped: Layout | None = None
    """The table of a shaped set. The ``fits`` keep the columns of the unshaped one."""

    def draw(
        self, centre: np.ndarray, disturbance: np.ndarray, rng: np.random.RandomState, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw ``count`` predictors Ψ, each with a square root of its disturbance's covariance."""
        width = (
            centre.shape[1] if self.shaped is None else self.shaped.unshaped.size + self.shaped.m
        )
        errors = np.zeros((count, len(centre), width))
        roots = np.tile(disturbance, (count, 1, 1))
        for fit in self.fits:
            error, noise_factor = fit.draw(rng, count)
            errors[:, *fit.entries] = error
            if self.own_disturbance:
                roots[:, fit.rows] = noise_factor @ disturbance[fit.rows]
        if self.shaped is not None:
            errors = self.shaped.through_filters(errors)
        return centre + errors, roots

    def placed(self, places: np.ndarray, offsets: np.ndarray) -> Plausible:
        """The same distribution, with each column of Ψ at its place and down by its offset."""
        return replace(self, fits=tuple(fit.placed(places, offsets) for fit in self.fits))

    def expected_loss(self, value: np.ndarray, width: int) -> np.ndarray:
        """F such that ‖F [ξ; u]‖² is the mean of eᵀ·``value``·e for the error e = (Ψ − Ψ̂)[ξ; u].

        FᵀF is the sum of trace(valueᵢᵢ Σ̂ᵢ) TᵢᵀTᵢ over the fits. ``width`` is the length of [ξ; u].
        Under filters, F acts on the plant's inputs, as the weights of an `H2Bound` do.
        """
        blocks = []
        for fit in self.fits:
            weight = np.vdot(value[np.ix_(fit.rows, fit.rows)], fit.scatter) / fit.freedom
            block = np.zeros((len(fit.short_whitener), width))
            block[:, fit.columns[fit.offsets == 0]] = np.sqrt(max(weight, 0)) * fit.short_whitener
            blocks.append(block)
        F = np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))
        if self.shaped is None:
            return F
        unshaped = self.shaped.unshaped
        return unshaped.moved(F[:, : unshaped.size + unshaped.m], self.shaped)
