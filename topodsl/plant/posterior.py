"""The plants that a recording makes plausible: the posterior of the least-squares fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from topodsl.checks import root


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
            object.__setattr__(self, "offsets", np.zeros(len(self.columns), dtype=int))

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The index of this fit's coefficients in Ψ."""
        return self.rows[:, None] + self.offsets, self.columns

    @cached_property
    def _factor(self) -> np.ndarray:
        """The triangular R with RᵀR = ZZᵀ, with the terms that the controller holds first."""
        order = np.argsort(self.offsets > 0, kind="stable")
        size = np.linalg.norm(self.whitener, axis=0)
        return np.asarray(
            np.linalg.qr((np.linalg.pinv(self.whitener / size).T / size)[:, order], "r")
        )

    @cached_property
    def short_whitener(self) -> np.ndarray:
        """The whitener of the terms that the controller holds, scaled up to stand for all terms."""
        if (count := int(np.count_nonzero(self.offsets == 0))) == len(self.offsets):
            return self.whitener
        inverse = linalg.solve_triangular(self._factor[:count, :count], np.eye(count), trans="T")
        return np.sqrt(len(self.offsets) / count) * inverse

    def shortened(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fit on the terms that the controller holds, and the variance that it leaves over."""
        short, R = self.offsets == 0, self._factor
        count, older = np.count_nonzero(short), psi[:, ~short].T
        moved = linalg.solve_triangular(R[:count, :count], R[:count, count:] @ older)
        missed = np.sum((R[count:, count:] @ older) ** 2, axis=0) / self.freedom
        return psi[:, short] + moved.T, missed

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """C with CCᵀ = RRᵀ, and a left inverse of it.

        C is triangular where it can be. It is then unique, so a seed gives the same plants with any
        linear algebra library.
        """
        size = np.sqrt(np.diag(self.scatter))
        size = np.where(size > 0, size, 1)[:, None]
        unit = self.scatter / size / size.T
        C = root(unit)
        if C.shape[1] == len(C):
            C = np.linalg.cholesky(unit + 1e-14 * np.eye(len(C)))
        return size * C, np.linalg.pinv(C) / size.T

    def draw(self, rng: np.random.RandomState, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw ``count`` errors of the coefficients, and as many factors on the noise.

        Each draw takes Σ from the inverse-Wishart distribution with ``freedom`` degrees of freedom
        and the scale RRᵀ. The error is Σ^½ΘT for a standard normal Θ, and the factor is S with
        Σ = S Σ̂ Sᵀ.
        """
        C, inverse = self._factors
        rank = np.arange(C.shape[1])
        bartlett = np.tril(rng.standard_normal((count, len(rank), len(rank))), -1)
        bartlett[:, rank, rank] = np.sqrt(rng.chisquare(self.freedom - rank, (count, len(rank))))
        spread = C @ np.linalg.inv(bartlett).mT
        theta = rng.standard_normal((count, len(rank), len(self.whitener)))
        return spread @ theta @ self.whitener, np.sqrt(self.freedom) * spread @ inverse


@dataclass(frozen=True, eq=False)
class Plausible:
    """The distribution of plants around the fit. A design holds for the share ``level`` of them.

    If ``own_disturbance`` is true, each drawn plant is driven by the noise covariance Σ that was
    drawn with it. Otherwise it is driven by the declared disturbance.
    """

    level: float
    fits: tuple[RowFit, ...]
    own_disturbance: bool

    def draw(
        self, centre: np.ndarray, disturbance: np.ndarray, rng: np.random.RandomState, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw ``count`` predictors Ψ, each with a square root of its disturbance's covariance."""
        psi, roots = (np.tile(matrix, (count, 1, 1)) for matrix in (centre, disturbance))
        for fit in self.fits:
            error, stretch = fit.draw(rng, count)
            psi[:, *fit.entries] += error
            if self.own_disturbance:
                roots[:, fit.rows] = stretch @ disturbance[fit.rows]
        return psi, roots

    def placed(self, places: np.ndarray, offsets: np.ndarray) -> Plausible:
        """With each column of Ψ moved to one of the ``places``, and down by its offset."""
        fits = (
            replace(fit, columns=places[fit.columns], offsets=offsets[fit.columns])
            for fit in self.fits
        )
        return replace(self, fits=tuple(fits))

    def expected_loss(self, value: np.ndarray, width: int) -> np.ndarray:
        """F such that ‖F [ξ; u]‖² is the mean of eᵀ·``value``·e for the error e = (Ψ − Ψ̂)[ξ; u].

        That is Σᵢ trace(valueᵢᵢ Σ̂ᵢ) TᵢᵀTᵢ over the fits. ``width`` is the length of [ξ; u].
        """
        stack = []
        for fit in self.fits:
            weight = np.vdot(value[np.ix_(fit.rows, fit.rows)], fit.scatter) / fit.freedom
            stack.append(np.zeros((len(fit.short_whitener), width)))
            stack[-1][:, fit.columns[fit.offsets == 0]] = (
                np.sqrt(max(weight, 0)) * fit.short_whitener
            )
        return np.asarray(np.linalg.qr(np.vstack(stack), mode="r"))
