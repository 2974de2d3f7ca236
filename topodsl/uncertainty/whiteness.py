"""Whether a residual is white, as a confidence region assumes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

WHITE_ABOVE = 0.01
"""A p-value below this rejects whiteness."""


def whiteness(residual: np.ndarray, lengths: Sequence[int], Z: np.ndarray | None = None) -> float:
    """The p-value of a portmanteau test on up to ten shifts within each episode.

    With the residual decorrelated, let Cₕ be the covariance of samples that lie h apart. Each of
    its entries, less its mean and over its deviation, is standard normal if the error is white,
    so their squares sum to a χ². Fitting the regressors ``Z`` colours even a white error, and the
    mean and deviation allow for that: otherwise large plants would always fail the test.
    """
    norms = np.linalg.norm(residual, axis=0)
    left, values, _ = np.linalg.svd(residual / np.where(norms > 0, norms, 1), full_matrices=False)
    unit = left[:, values > 1e-8]
    Q = np.zeros((len(unit), 0)) if Z is None else np.linalg.qr(Z)[0]
    spare = len(Q) - Q.shape[1]
    episode = np.repeat(np.arange(len(lengths)), lengths)
    statistic, freedom = 0.0, 0
    for shift in range(1, min(10, spare // 5) + 1):
        early = np.flatnonzero(episode[shift:] == episode[:-shift])
        # With M = I − QQᵀ and S the shift: trace(MS) / spare, and ‖MSM − mean·M‖².
        before, after = Q[early], Q[early + shift]
        overlap = after.T @ before
        mean = -np.trace(overlap) / spare
        spread = len(early) - np.sum(before**2) - np.sum(after**2) + np.sum(overlap**2)
        spread -= spare * mean**2
        if spread >= 4:
            covariance = unit[early + shift].T @ unit[early] - mean * np.eye(unit.shape[1])
            statistic += np.sum(covariance**2) * spare**2 / spread
            freedom += unit.shape[1] ** 2
    return float(special.chdtrc(freedom, statistic)) if freedom else 1.0
