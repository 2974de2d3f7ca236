"""A stable model of the signals that the plant does not act on, such as a feed or the weather.

No gain can move such a signal, so one unstable pole in its model would rule out every design. The
least-squares autoregression is therefore shrunk until it is stable. A ramp or a sinusoid is
predicted almost exactly, and would then die out in the model, so the innovation of a shrunk model
is scaled until the model's signal is as large as the recorded one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from topodsl.identification.regression import Fit
from topodsl.numerics.lyapunov import stationary_covariance

SLOWEST = 0.999
"""The largest pole of the model. Nearer to 1, Lyapunov equations grow slow and inexact."""
FLOOR = 1e-8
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
    past, size = ages > 0, np.sum(fit.Y**2, axis=0) / fit.count
    floor = np.where(size > 0, FLOOR * size, 1)

    def companion(psi: np.ndarray) -> np.ndarray:
        A = np.eye(len(psi) * ages.max(initial=1), k=-len(psi))
        A[: len(psi), (ages[past] - 1) * len(psi) + signal[past]] = psi[:, past]
        return A

    radius = np.abs(np.linalg.eigvals(companion(fit.psi))).max()
    if radius <= SLOWEST:
        return Autoregression(fit.psi, errors(fit.psi) / np.sqrt(max(fit.freedom, 1)), floor)
    psi = fit.psi * (SLOWEST / radius) ** ages
    left = errors(psi)
    if not past.all():
        left = left - left.mean(axis=0)
        size = errors(0 * psi).var(axis=0)
    model = Autoregression(psi, left / np.sqrt(max(fit.freedom, 1)), floor)
    A = companion(psi)
    X = stationary_covariance(A, np.pad(model.covariance, (0, len(A) - len(psi))))
    if X is None:  # Rounding has split a repeated pole, and the newest sample alone must serve.
        kept = ages <= 1
        Z = fit.Z[:, kept]
        simple = Fit(Z, fit.Y, np.linalg.lstsq(Z, fit.Y)[0].T, fit.factor, fit.count)
        pick = np.eye(len(ages))[kept]
        model = autoregression(simple, signal[kept], ages[kept], lambda psi: errors(psi @ pick))
        return model._replace(psi=model.psi @ pick)
    scale = np.maximum(size, floor) / np.diag(X)[: len(psi)]
    return Autoregression(psi, model.errors * np.sqrt(scale), floor * scale)
