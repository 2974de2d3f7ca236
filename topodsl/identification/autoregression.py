"""A stable model of the signals that the plant does not act on, such as a feed or the weather.

The model is w(k) = Σₐ Φₐ w(k − a) + e(k), with a white innovation e. No gain can move such a
signal, so one unstable pole in its model would rule out every design.

1. Take the least-squares Φₐ. If their spectral radius ρ is at most `MAX_POLE`, they are the model,
   and the covariance of e is that of their residual.
2. Otherwise multiply each Φₐ by (MAX_POLE / ρ)ᵃ, which shrinks every pole by the same factor.
3. A ramp or a sinusoid is predicted almost exactly, and would die out in the shrunk model. So scale
   e until the model's stationary signal is as large as the recorded one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from topodsl.identification.regression import Fit
from topodsl.numerics.lyapunov import stationary_covariance

MAX_POLE = 0.999
"""The largest pole of the model. Nearer to 1, Lyapunov equations grow slow and inexact."""
MIN_INNOVATION = 1e-8
"""The least variance of an innovation, as a share of its signal's mean square."""


class Autoregression(NamedTuple):
    """The coefficients ``psi``, and the innovation that drives them.

    Its covariance is ``errors``ᵀ ``errors`` + diag(``floor``), and ``errors`` has a row for each
    equation, so that its correlation with the plant's residual is known too.
    """

    psi: np.ndarray
    errors: np.ndarray
    floor: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.errors.T @ self.errors + np.diag(self.floor)


def autoregression(
    fit: Fit, signal: np.ndarray, ages: np.ndarray, errors: Callable[[np.ndarray], np.ndarray]
) -> Autoregression:
    """The stable model nearest to a ``fit`` whose columns hold ``signal`` at ``ages``.

    The constant has age 0. ``errors`` gives what any coefficients leave in each equation.
    """
    power = np.sum(fit.Y**2, axis=0) / fit.count
    floor = np.where(power > 0, MIN_INNOVATION * power, 1)
    root_freedom = np.sqrt(max(fit.freedom, 1))
    radius = np.abs(np.linalg.eigvals(_companion(fit.psi, signal, ages))).max()
    if radius <= MAX_POLE:
        return Autoregression(psi=fit.psi, errors=errors(fit.psi) / root_freedom, floor=floor)

    psi = fit.psi * (MAX_POLE / radius) ** ages
    residual = errors(psi)
    if np.any(ages == 0):
        # A constant accounts for the mean, so the model need only match the variance.
        residual = residual - residual.mean(axis=0)
        power = errors(0 * psi).var(axis=0)
    shrunk = Autoregression(psi=psi, errors=residual / root_freedom, floor=floor)
    A = _companion(psi, signal, ages)
    X = stationary_covariance(A, np.pad(shrunk.covariance, (0, len(A) - len(psi))))
    if X is None:  # Rounding has split a repeated pole.
        return _first_order(fit, signal, ages, errors)
    scale = np.maximum(power, floor) / np.diag(X)[: len(psi)]
    return Autoregression(psi=psi, errors=shrunk.errors * np.sqrt(scale), floor=floor * scale)


def _companion(psi: np.ndarray, signal: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The model's transition matrix, for the state [w(k−1); w(k−2); …]."""
    signals = len(psi)
    is_past = ages > 0
    A = np.eye(signals * ages.max(initial=1), k=-signals)
    A[:signals, (ages[is_past] - 1) * signals + signal[is_past]] = psi[:, is_past]
    return A


def _first_order(
    fit: Fit, signal: np.ndarray, ages: np.ndarray, errors: Callable[[np.ndarray], np.ndarray]
) -> Autoregression:
    """The model on the constant and the newest sample alone, with zeros for the older ones."""
    kept = ages <= 1
    Z = fit.Z[:, kept]
    short_fit = replace(fit, Z=Z, psi=np.linalg.lstsq(Z, fit.Y)[0].T)
    pad = np.eye(len(ages))[kept]
    model = autoregression(short_fit, signal[kept], ages[kept], lambda psi: errors(psi @ pad))
    return model._replace(psi=model.psi @ pad)
