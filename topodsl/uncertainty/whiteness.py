"""Whether a residual is white, as a confidence region assumes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

WHITE_ABOVE = 0.01
"""A p-value below this rejects whiteness."""


def whiteness(residual: np.ndarray, lengths: Sequence[int]) -> float:
    """The p-value of Hosking's portmanteau test on up to ten shifts within each episode.

    With the residual decorrelated, Σₕ nₕ‖Cₕ‖² is χ² with p² degrees of freedom for each shift h,
    where Cₕ is the covariance of the nₕ pairs of samples that lie h apart.
    """
    norms = np.linalg.norm(residual, axis=0)
    left, values, _ = np.linalg.svd(residual / np.where(norms > 0, norms, 1), full_matrices=False)
    unit = left[:, values > 1e-8] * np.sqrt(len(residual))
    episode = np.repeat(np.arange(len(lengths)), lengths)
    statistic, freedom = 0.0, 0
    for shift in range(1, min(10, len(residual) // 5) + 1):
        paired = episode[shift:] == episode[:-shift]
        if paired.sum() >= 5:
            statistic += (
                np.sum((unit[shift:][paired].T @ unit[:-shift][paired]) ** 2) / paired.sum()
            )
            freedom += unit.shape[1] ** 2
    return float(special.chdtrc(freedom, statistic)) if freedom else 1.0
