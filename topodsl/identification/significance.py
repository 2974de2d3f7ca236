"""The distributions of multivariate regression that the tests and confidence regions use.

*Do some added regressors help to predict the targets?* Let S₀ be the scatter of the targets'
residual without them, and S₁ the scatter with them. Wilks's statistic is

    Λ = det S₁ / det S₀ = ∏ᵢ (1 − ρᵢ²),

where the ρᵢ are the canonical correlations of the targets and the added regressors, once both have
lost their part along the regressors that were there before. Rao's F turns Λ into a p-value.

*How far can the true Ψ lie from the fit?* With S the scatter of the fit's residual, Roy's statistic
is the largest eigenvalue of S⁻¹ (Ψ − Ψ̂) ZᵀZ (Ψ − Ψ̂)ᵀ. Its quantile sizes a confidence region.

Both assume an equation error that is white and Gaussian.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from topodsl.identification.regression import basis

# The gamma law that matches three moments of Tracy and Widom's first distribution.
TRACY_WIDOM_SHAPE = 46.446
TRACY_WIDOM_SCALE = 0.186054
TRACY_WIDOM_SHIFT = 9.84801

MAX_LOG_ROOT = 200
"""The logarithm of Roy's root is capped at this, so that its exponential cannot overflow."""
MIN_NEW_SHARE = 1e-10
"""An added regressor is new only if more than this share of its square lies beyond the others."""


def largest_root(level: float, outputs: int, regressors: int, freedom: int) -> float:
    """The ``level`` quantile of Roy's largest root.

    With one output or one regressor it is exact. Otherwise its logarithm follows the Tracy-Widom
    law closely, once centred and scaled as for the Jacobi ensemble. That law needs more degrees of
    freedom than outputs. With just as many, the result is an upper bound on the quantile.
    """
    few, many = sorted((outputs, regressors))
    if few <= 1:
        # Then 1 / (1 + root) is Wilks's Λ, which has a beta distribution.
        wilks_lambda = special.betaincinv((freedom - outputs + 1) / 2, many / 2, 1 - level)
        return float(1 / wilks_lambda - 1)
    if freedom <= outputs:
        # The largest root is at most the sum of each regressor's own, and these share the risk.
        shared_level = 1 - (1 - level) / regressors
        return regressors * largest_root(shared_level, outputs, 1, freedom)
    total = freedom + regressors - 1
    gamma = 2 * math.asin(math.sqrt((few - 0.5) / total))
    phi = 2 * math.asin(math.sqrt((many - 0.5) / total))
    centre = 2 * math.log(math.tan((phi + gamma) / 2))
    spread_cubed = 16 / (total * math.sin(phi + gamma)) ** 2 / math.sin(phi) / math.sin(gamma)
    spread = spread_cubed ** (1 / 3)
    gamma_quantile = special.gammainccinv(TRACY_WIDOM_SHAPE, 1 - level)
    quantile = TRACY_WIDOM_SCALE * gamma_quantile - TRACY_WIDOM_SHIFT
    return math.exp(min(centre + spread * quantile, MAX_LOG_ROOT))


def wilks(wilks_lambda: ArrayLike, targets: int, added: ArrayLike, freedom: int) -> np.ndarray:
    """The p-value of Wilks's Λ, by Rao's F. It is 1 if there are too few equations for a test.

    ``targets`` and ``added`` count the targets and the added regressors. ``freedom`` is the degrees
    of freedom of the residual before they were added. Λ^(1/t) then has nearly a beta distribution,
    with t² = (targets²·added² − 4) / (targets² + added² − 5).
    """
    added = np.maximum(added, 1)
    denominator = targets**2 + added**2 - 5
    numerator = (targets * added) ** 2 - 4
    t = np.sqrt(np.where(denominator > 0, numerator / np.maximum(denominator, 1), 1))
    error_freedom = (freedom - (targets + added + 1) / 2) * t - targets * added / 2 + 1
    testable = freedom - added >= targets
    statistic = np.clip(wilks_lambda, 0, 1) ** (1 / t)
    p_value = special.betainc(
        np.where(testable, error_freedom, 1) / 2, targets * added / 2, statistic
    )
    return np.where(testable, p_value, 1.0)


def association(target: np.ndarray, extra: np.ndarray, known: np.ndarray, count: int) -> float:
    """The p-value of the test that ``extra`` tells nothing of ``target`` beyond what is ``known``.

    ``known`` is an orthonormal basis. The rows stand for ``count`` equations.
    """
    target = basis(target, known)
    extra = basis(extra, known)
    if not (target.size and extra.size):
        return 1.0
    correlations = np.linalg.svd(target.T @ extra, compute_uv=False)
    wilks_lambda = np.prod(np.maximum(1 - correlations**2, 0))
    return float(wilks(wilks_lambda, target.shape[1], extra.shape[1], count - known.shape[1]))


def block_associations(
    residual: np.ndarray, known: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each of many blocks of regressors: the p-value of adding it alone, and Wilks's Λ.

    ``residual`` and ``known`` are orthonormal bases, orthogonal to each other. ``candidates`` is
    indexed [row, block, column], and each block is an orthonormal basis too, padded with zeros.
    """
    count, blocks, width = candidates.shape
    targets = residual.shape[1]
    products = np.hstack([residual, known]).T @ candidates.reshape(count, -1)
    by_block = products.reshape(-1, blocks, width).swapaxes(0, 1)
    on_residual, on_known = np.split(by_block, [targets], axis=1)

    # Each block's Gram matrix, less its part along `known`, gives a basis of what is new in it.
    gram = np.einsum("kbc,kbc->bc", candidates, candidates)[:, None] * np.eye(width)
    values, vectors = np.linalg.eigh(gram - on_known.mT @ on_known)
    is_new = values > MIN_NEW_SHARE
    overlap = on_residual @ vectors / np.sqrt(np.where(is_new, values, np.inf))[:, None]
    wilks_lambda = np.linalg.det(np.eye(width) - overlap.mT @ overlap)
    p_values = wilks(wilks_lambda, targets, is_new.sum(axis=1), count - known.shape[1])
    return p_values, wilks_lambda


def bonferroni(p_values: Sequence[float]) -> float:
    """One p-value for several tests, however they depend on each other."""
    if not p_values:
        return 1.0
    return min(len(p_values) * min(p_values), 1.0)
