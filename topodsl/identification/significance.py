"""The distributions of multivariate regression that the tests and confidence regions use."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from topodsl.identification.regression import basis

SURE = 1e-4
"""A test on the residual fails only below this p-value, with every test of its kind counted."""
MATTERS = 0.05
"""It also needs this share of the residual's variance to be explained."""

TRACY_WIDOM = 46.446, 0.186054, 9.84801
"""Shape, scale and shift of the gamma law that matches three moments of Tracy-Widom's first."""


def largest_root(level: float, outputs: int, regressors: int, freedom: int) -> float:
    """The ``level`` quantile of Roy's largest root, that of (RRᵀ)⁻¹ (Ψ − Ψ̂) ZZᵀ (Ψ − Ψ̂)ᵀ.

    With one output or one regressor it is exact. Otherwise its logarithm follows the Tracy-Widom
    law closely, once centred and scaled as for the Jacobi ensemble.
    """
    few, many = sorted((outputs, regressors))
    if few <= 1:
        rest = special.betaincinv((freedom - outputs + 1) / 2, many / 2, 1 - level)
        return float(1 / rest - 1)
    total = freedom + regressors - 1
    gamma, phi = (2 * math.asin(math.sqrt((size - 0.5) / total)) for size in (few, many))
    centre = 2 * math.log(math.tan((phi + gamma) / 2))
    spread = (16 / (total * math.sin(phi + gamma)) ** 2 / math.sin(phi) / math.sin(gamma)) ** (
        1 / 3
    )
    shape, scale, shift = TRACY_WIDOM
    quantile = scale * special.gammainccinv(shape, 1 - level) - shift
    return math.exp(min(centre + spread * quantile, 200))


def wilks(left: ArrayLike, targets: int, added: ArrayLike, freedom: int) -> np.ndarray:
    """The p-value of Wilks's Λ = ``left``, by Rao's F.

    Λ is the share of the determinant of the ``targets``' scatter that is left by so many ``added``
    regressors, and ``freedom`` is what that scatter had before.
    """
    added = np.maximum(added, 1)
    squares = targets**2 + added**2 - 5
    power = np.sqrt(np.where(squares > 0, ((targets * added) ** 2 - 4) / np.maximum(squares, 1), 1))
    spare = (freedom - (targets + added + 1) / 2) * power - targets * added / 2 + 1
    testable = freedom - added >= targets
    share = np.clip(left, 0, 1) ** (1 / power)
    value = special.betainc(np.where(testable, spare, 1) / 2, targets * added / 2, share)
    return np.where(testable, value, 1.0)


def association(target: np.ndarray, extra: np.ndarray, known: np.ndarray, count: int) -> float:
    """The p-value of the test that ``extra`` tells nothing of ``target`` beyond a known basis.

    The rows stand for ``count`` equations.
    """
    target, extra = basis(target, known), basis(extra, known)
    if not (target.size and extra.size):
        return 1.0
    left = np.prod(np.maximum(1 - np.linalg.svd(target.T @ extra, compute_uv=False) ** 2, 0))
    return float(wilks(left, target.shape[1], extra.shape[1], count - known.shape[1]))


def screen(
    residual: np.ndarray, known: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each of many blocks of regressors: the p-value of adding it alone, and Wilks's Λ.

    ``residual`` and ``known`` are orthonormal bases, orthogonal to each other. ``candidates`` is
    indexed [row, block, column], and each block is one too, padded with zeros.
    """
    count, blocks, width = candidates.shape
    both = np.hstack([residual, known]).T @ candidates.reshape(count, -1)
    seen, spent = np.split(both.reshape(-1, blocks, width).swapaxes(0, 1), [residual.shape[1]], 1)
    used = np.einsum("kbc,kbc->bc", candidates, candidates)[:, None] * np.eye(width)
    values, vectors = np.linalg.eigh(used - spent.mT @ spent)
    new = values > 1e-10
    overlap = seen @ vectors / np.sqrt(np.where(new, values, np.inf))[:, None]
    left = np.linalg.det(np.eye(width) - overlap.mT @ overlap)
    return wilks(left, residual.shape[1], new.sum(axis=1), count - known.shape[1]), left


def any_of(p_values: Sequence[float]) -> float:
    """One p-value for several tests, however they depend on each other."""
    return min(len(p_values) * min(p_values), 1.0) if p_values else 1.0
