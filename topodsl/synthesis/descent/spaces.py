"""The gains that a descent may use, and the Gauss-Newton metric H ⊗ X on them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from topodsl.plant.layout import Layout

DENSE = 300
"""Up to this many free entries of K, the metric is inverted whole. Beyond, it is split by agent."""

BATCH = 4_000_000
"""The most entries of an array that serves a batch of agents."""

DITHER, ECHOES = 0.1, 8
"""`dither` adds to each input a noise that costs the share `DITHER` of a typical input's own cost,
and follows its effect for `ECHOES` steps."""

Solve = Callable[[np.ndarray], np.ndarray]


class Space(Protocol):
    def solver(self, H: np.ndarray, X: np.ndarray) -> Solve:
        """G ↦ the D of this space that about minimises ⟨D, HDX⟩ / 2 − ⟨G, D⟩."""

    def nearest(self, K: np.ndarray, H: np.ndarray, X: np.ndarray) -> np.ndarray:
        """The gain of this space that differs least from K in the metric."""


class Pattern:
    """The gains that are zero off the links δ. The metric takes ``damping`` on top of X."""

    def __init__(self, layout: Layout, delta: np.ndarray, damping: np.ndarray | float = 0) -> None:
        self.layout, self.free, self.damping = layout, layout.pattern(delta), damping

    def solver(self, H: np.ndarray, X: np.ndarray) -> Solve:
        free, X = self.free, X + self.damping
        if (free == (heard := free[0])).all():
            left, right = safe_inverse(H), np.zeros(X.shape)
            right[np.ix_(heard, heard)] = safe_inverse(X[np.ix_(heard, heard)])
            return lambda G: left @ G @ right
        if np.count_nonzero(free) > DENSE:
            return self._by_agent(H, X)
        rows, columns = np.nonzero(free)
        factor = _factor(H[rows][:, rows] * X[columns][:, columns])

        def solve(G: np.ndarray) -> np.ndarray:
            D = np.zeros(G.shape)
            D[free] = lapack.dpotrs(factor, G[free], lower=True)[0] if len(factor) else 0
            return D

        return solve

    def nearest(self, K: np.ndarray, H: np.ndarray, X: np.ndarray) -> np.ndarray:
        if np.count_nonzero(self.free) > DENSE:
            H = H * (self.layout.input_owner[:, None] == self.layout.input_owner)
        lost = np.where(self.free, 0, K)
        if not lost.any():
            return K
        return K - lost + self.solver(H, X)(H @ lost @ (X + self.damping))

    def _by_agent(self, H: np.ndarray, X: np.ndarray) -> Solve:
        """Without the blocks of H between agents, each agent's rows stand alone."""
        owner = self.layout.input_owner
        left = safe_inverse(H * (owner[:, None] == owner))
        groups = [
            (rows[:, None], heard, inverses(X[heard[:, :, None], heard[:, None]]))
            for rows, heard in alike(self.free, len(X))
        ]

        def solve(G: np.ndarray) -> np.ndarray:
            D = np.zeros(G.shape)
            for rows, heard, right in groups:
                D[rows, heard] = (G[rows, heard][:, None] @ right)[:, 0]
            return left @ D

        return solve


class Subspace:
    """The gains spanned by a ``basis`` of matrices."""

    def __init__(self, basis: np.ndarray) -> None:
        self.basis, self.flat = basis, basis.reshape(len(basis), -1)

    def solver(self, H: np.ndarray, X: np.ndarray) -> Solve:
        metric = safe_inverse(self.flat @ (H @ self.basis @ X).reshape(self.flat.shape).T)
        return lambda G: (metric @ (self.flat @ G.ravel()) @ self.flat).reshape(G.shape)

    def nearest(self, K: np.ndarray, H: np.ndarray, X: np.ndarray) -> np.ndarray:
        return self.solver(H, X)(H @ K @ X)


def dither(dynamics: np.ndarray, K: np.ndarray, H: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The covariance of ξ that a little noise on the inputs causes within a few steps.

    The metric H ⊗ X rates a change of K by the signal that it adds to u. A change that adds little
    can still close a strong loop around its own input, and destabilise it. Adding this covariance
    to X makes such a change expensive too.
    """
    n, prices = len(X), np.diag(H)
    cost = DITHER * np.median(prices * np.einsum("ij,ij->i", K @ X, K))
    F = dynamics[:, :n] + dynamics[:, n:] @ K
    responses = [dynamics[:, n:] * np.sqrt(abs(cost) / np.where(prices > 0, prices, np.inf))]
    for _ in range(ECHOES):
        responses.append(F @ responses[-1])
    Z = np.hstack(responses)
    return Z @ Z.T


def alike(mask: np.ndarray, entries: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Group the rows of ``mask`` by their number of true entries, and skip the empty rows.

    Each batch is the indices of its rows and of their true columns. It is small enough for an array
    that has ``entries`` numbers for each of those columns.
    """
    counts = np.count_nonzero(mask, axis=1)
    for count in np.unique(counts[counts > 0]):
        rows, most = np.flatnonzero(counts == count), max(BATCH // (count * entries), 1)
        for start in range(0, len(rows), most):
            batch = rows[start : start + most]
            yield batch, mask[batch].nonzero()[1].reshape(len(batch), count)


def inverses(stack: np.ndarray) -> np.ndarray:
    """`safe_inverse` of each matrix. Small ones go in one call, for they take no time."""
    if stack.shape[1] <= 24:
        size = np.sqrt(np.abs(np.diagonal(stack, axis1=1, axis2=2))) + 1e-150
        scale = size[:, None] * size[:, :, None]
        with contextlib.suppress(np.linalg.LinAlgError):
            factors = np.linalg.cholesky(stack / scale + 1e-10 * np.eye(stack.shape[1]))
            roots = np.linalg.inv(factors)
            return roots.mT @ roots / scale
    return np.array([safe_inverse(matrix) for matrix in stack])


def safe_inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a semidefinite matrix, with its diagonal raised as far as that takes."""
    if not len(matrix):
        return matrix
    root = lapack.dtrtri(_factor(matrix), lower=True)[0]
    return root.T @ root


def _factor(matrix: np.ndarray) -> np.ndarray:
    diagonal = np.abs(np.diag(matrix)) + 1e-300
    for ridge in (1e-10, 1e-7, 1e-4, 1e-1):
        raised = matrix.copy()
        raised.flat[:: len(matrix) + 1] += ridge * diagonal
        factor, failed = lapack.dpotrf(raised.T, lower=True, overwrite_a=True)
        if not failed:
            return factor
    return np.diag(np.sqrt(diagonal))
