"""Whether a residual is white, as a confidence region assumes."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import special

from topodsl.identification.equations import Equations, Group, once
from topodsl.identification.regression import Fit
from topodsl.identification.significance import any_of
from topodsl.identification.windows import SHORT

WHITE_ABOVE = 0.01
"""A p-value below this rejects whiteness."""
SHIFTS = 10
"""The residual is compared with itself up to so many samples earlier."""


@once
def whiteness(found: Equations) -> float:
    """The p-value of a portmanteau test that the residual is white, over all groups."""
    pairs = zip(found.groups, found.fits, strict=True)
    return any_of([_portmanteau(found, group, fit) for group, fit in pairs])


def _portmanteau(found: Equations, group: Group, fit: Fit) -> float:
    """The test pairs samples only within an episode.

    With the residual decorrelated, let Cₕ be the covariance of samples that lie h apart. Each of
    its entries, less its mean and over its deviation, is standard normal if the error is white,
    so their squares sum to a χ². Fitting the regressors colours even a white error, and the mean
    and deviation allow for that: otherwise large plants would always fail the test.
    """
    norms = np.sqrt(np.diag(fit.scatter))
    scale = 1 / np.where(norms > 1e-13 * np.linalg.norm(fit.Y, axis=0), norms, np.inf)
    _, values, right = np.linalg.svd(fit.residual * scale, full_matrices=False)
    decorrelating = scale[:, None] * right[values > 1e-8].T / values[values > 1e-8]
    width, size, spare = len(group.columns), decorrelating.shape[1], fit.freedom
    # This takes [Z Y] to an orthonormal basis Q of Z, and then to the decorrelated residual.
    turn = np.zeros((width + len(group.rows), width + size))
    turn[:width, :width] = fit.whitener.T
    turn[:width, width:], turn[width:, width:] = -fit.psi.T @ decorrelating, decorrelating

    columns, steps = found.columns(group), found.windows.step[found.samples]
    turned = np.hstack([fit.Z, fit.Y]) @ turn if found.count <= SHORT else None

    def pairs(shift: int, paired: np.ndarray) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """Blocks of the turned equations ``paired``, each with those ``shift`` samples before."""
        if turned is not None:
            return [(turned[paired], turned[paired - shift])]
        first = found.first_step + shift
        both = columns.delayed(0, first).beside(columns.delayed(shift, first))
        found.windows.prepare(found.samples, both)
        return ((M[:, : len(turn)] @ turn, M[:, len(turn) :] @ turn) for M in found.pieces(both))

    statistic, freedom = 0.0, 0
    for shift in range(min(SHIFTS, spare // 5), 0, -1):
        paired = np.flatnonzero(steps >= found.first_step + shift)
        overlap, used = np.zeros((width + size, width + size)), 0.0
        for after, before in pairs(shift, paired):
            overlap += after.T @ before
            used += np.sum(before[:, :width] ** 2) + np.sum(after[:, :width] ** 2)
        # With M = I − QQᵀ and S the shift: trace(MS) / spare, and ‖MSM − mean·M‖².
        mean = -np.trace(overlap[:width, :width]) / spare
        spread = len(paired) - used + np.sum(overlap[:width, :width] ** 2)
        spread -= spare * mean**2
        if spread >= 4:
            covariance = overlap[width:, width:] - mean * np.eye(size)
            statistic += np.sum(covariance**2) * spare**2 / spread
            freedom += size**2
    return float(special.chdtrc(freedom, statistic)) if freedom else 1.0
