"""The few zeros that a long real polynomial f(w) = Σ cₖwᵏ has inside the unit circle.

1. An FFT samples f on the upper half of the circle, at steps of Δ. Between two samples, f is within
   Δ²/8 · Σ k²|cₖ| of the straight line that joins them. If no such line comes that near to 0, the
   phase of the samples rises by exactly π for each zero inside.
2. The sum of the p-th powers of those zeros is ∮ wᵖ d(log f) / 2πi. These sums fill two Hankel
   matrices, and the eigenvalues of their pencil are the zeros, roughly.
3. Newton's method refines them. They are accepted if they settle inside the circle and are
   distinct, since they are then as many as were counted.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

SAMPLES_PER_TERM = (1, 8)
"""The half circle gets so many samples for each coefficient, and more only if that is too few."""

MOST_ZEROS = 12
"""More zeros than this are not located, since their power sums hardly tell them apart."""

MOST_NEWTON_STEPS = 25
"""The most steps of Newton's method. About four are usual."""

SETTLED_STEP = 1e-12
"""A zero has settled once its step is this short."""

LEAST_SEPARATION = 1e-6
"""Zeros that are closer than this may be one zero that was found twice."""


def zeros_inside(coefficients: np.ndarray, error: float) -> np.ndarray | None:
    """All the zeros inside the unit circle, or ``None`` if they cannot be counted and located.

    Their number is the same for any analytic function that is within ``error`` of f on the circle.
    """
    orders = np.arange(len(coefficients))
    curvature = np.abs(coefficients) @ orders.astype(float) ** 2
    for density in SAMPLES_PER_TERM:
        steps = density * (len(coefficients) - 1)
        samples = np.fft.rfft(coefficients, 2 * steps).conj()
        if _distance_from_zero(samples) > error + curvature * (np.pi / steps) ** 2 / 8:
            break
    else:
        return None

    log_steps = np.log(samples[1:] / samples[:-1])
    count = round(log_steps.imag.sum() / np.pi)
    if count == 0:
        return np.zeros(0, dtype=complex)
    if count > MOST_ZEROS:
        return None
    with np.errstate(all="ignore"):
        return _refined(coefficients, _estimates(log_steps, count))


def _distance_from_zero(corners: np.ndarray) -> float:
    """How near to 0 the straight lines between these complex ``corners`` come."""
    sides = np.diff(corners)
    shares = -(corners[:-1] * sides.conj()).real / (np.abs(sides) ** 2 + 1e-300)
    return float(np.abs(corners[:-1] + np.clip(shares, 0, 1) * sides).min())


def _estimates(log_steps: np.ndarray, count: int) -> np.ndarray:
    """Step 2, from the changes of log f along the upper half of the circle."""
    middles = np.exp(1j * np.pi * (np.arange(len(log_steps)) + 0.5) / len(log_steps))
    sums = (log_steps @ np.vander(middles, 2 * count, increasing=True)).imag / np.pi
    orders = np.add.outer(np.arange(count), np.arange(count))
    return linalg.eigvals(sums[orders + 1], sums[orders], check_finite=False)


def _refined(coefficients: np.ndarray, zeros: np.ndarray) -> np.ndarray | None:
    """Step 3. The steps are Aberth's, in which each zero is repelled by the others."""
    derivative = coefficients[1:] * np.arange(1, len(coefficients))
    is_other = ~np.eye(len(zeros), dtype=bool)
    for _ in range(MOST_NEWTON_STEPS):
        zeros = zeros / np.maximum(np.abs(zeros), 1)
        powers = np.vander(zeros, len(coefficients), increasing=True)
        newton = (powers @ coefficients) / (powers[:, :-1] @ derivative)
        gaps = np.where(is_other, zeros[:, None] - zeros, np.inf)
        steps = newton / (1 - newton * (1 / gaps).sum(axis=1))
        zeros = zeros - steps
        if np.abs(newton).max() < SETTLED_STEP:
            are_distinct = np.abs(gaps).min() > LEAST_SEPARATION
            return zeros if are_distinct and np.abs(zeros).max() < 1 else None
    return None
