"""The gains that a descent may use, and the Gauss-Newton metric H ⊗ X on them.

In that metric a change D of the gain has the squared length ⟨D, HDX⟩. X is the covariance of ξ, and
H is what a signal that is added to u costs. So the length rates D by the signal Dξ that it adds.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from topodsl.plant.layout import Layout

MOST_DENSE_ENTRIES = 300
"""Up to this many free entries of K, the metric is inverted whole. Beyond, it is split by agent."""

MOST_BATCH_ENTRIES = 4_000_000
"""The most entries of an array that serves a batch of agents. It trades memory for fewer calls."""

LARGEST_BATCHED_INVERSE = 24
"""Matrices of up to so many rows are inverted in one call, for each takes no time."""

DITHER_SHARE = 0.1
"""`dither` adds to each input a noise that costs this share of a typical input's own cost."""

DITHER_STEPS = 8
"""`dither` follows the effect of that noise for so many steps."""

RIDGE_SHARES = (1e-10, 1e-7, 1e-4, 1e-1)
"""The shares by which the diagonal of a metric is raised, in turn, until it factorises."""

Solve = Callable[[np.ndarray], np.ndarray]


class Space(Protocol):
    def solver(self, H: np.ndarray, X: np.ndarray) -> Solve:
        """G ↦ the D of this space that about minimises ⟨D, HDX⟩ / 2 − ⟨G, D⟩. G may be a stack."""

    def nearest(self, K: np.ndarray, H: np.ndarray, X: np.ndarray) -> np.ndarray:
        """The gain of this space that differs least from K in the metric."""


class Pattern:
    """The gains that are zero off the links δ. The metric takes ``damping`` on top of X."""

    def __init__(self, layout: Layout, delta: np.ndarray, damping: np.ndarray | float = 0) -> None:
        self.layout = layout
        self.free = layout.pattern(delta)
        self.damping = damping

    @property
    def has_links(self) -> bool:
        """Whether some input may use another agent's signals."""
        layout = self.layout
        return bool(self.free[layout.input_owner[:, None] != layout.owner].any())

    def without(self, entries: np.ndarray) -> Pattern:
        """The gains of this space that use none of these ``entries`` of ξ."""
        smaller = copy.copy(self)
        smaller.free = self.free.copy()
        smaller.free[:, entries] = False
        return smaller

    def solver(self, H: np.ndarray, X: np.ndarray) -> Solve:
        X = X + self.damping
        if (self.free == self.free[0]).all():
            return self._solver_for_equal_rows(H, X)
        if np.count_nonzero(self.free) > MOST_DENSE_ENTRIES:
            return self._solver_by_agent(H, X)
        return self._dense_solver(H, X)

    def nearest(self, K: np.ndarray, H: np.ndarray, X: np.ndarray) -> np.ndarray:
        if np.count_nonzero(self.free) > MOST_DENSE_ENTRIES:
            H = within_agents(self.layout, H)
        lost = np.where(self.free, 0, K)
        if not lost.any():
            return K
        return K - lost + self.solver(H, X)(H @ lost @ (X + self.damping))

    def _solver_for_equal_rows(self, H: np.ndarray, X: np.ndarray) -> Solve:
        """If every input hears the same signals, the inverse is a Kronecker product too."""
        heard = np.ix_(self.free[0], self.free[0])
        H_inverse = safe_inverse(H)
        X_inverse = np.zeros(X.shape)
        X_inverse[heard] = safe_inverse(X[heard])
        return lambda G: H_inverse @ G @ X_inverse

    def _dense_solver(self, H: np.ndarray, X: np.ndarray) -> Solve:
        """Factorise the rows and columns of H ⊗ X that belong to the free entries."""
        free = self.free
        rows, columns = np.nonzero(free)
        factor = _safe_cholesky(H[rows][:, rows] * X[columns][:, columns])

        def solve(G: np.ndarray) -> np.ndarray:
            D = np.zeros(G.shape)
            if len(factor):
                D[..., free] = lapack.dpotrs(factor, G[..., free].T, lower=True)[0].T
            return D

        return solve

    def _solver_by_agent(self, H: np.ndarray, X: np.ndarray) -> Solve:
        """Without the blocks of H between agents, each agent's rows stand alone."""
        H_inverse = safe_inverse(within_agents(self.layout, H))
        batches = []
        for rows, heard in row_batches(self.free, len(X)):
            X_inverses = safe_inverses(X[heard[:, :, None], heard[:, None]])
            batches.append(((..., rows[:, None], heard), X_inverses))

        def solve(G: np.ndarray) -> np.ndarray:
            D = np.zeros(G.shape)
            for entries, X_inverses in batches:
                D[entries] = (G[entries][..., None, :] @ X_inverses)[..., 0, :]
            return H_inverse @ D

        return solve


class Subspace:
    """The gains spanned by a ``basis`` of matrices."""

    def __init__(self, basis: np.ndarray) -> None:
        self.basis = basis
        self.flat_basis = basis.reshape(len(basis), -1)

    def solver(self, H: np.ndarray, X: np.ndarray) -> Solve:
        flat = self.flat_basis
        inverse = safe_inverse(flat @ (H @ self.basis @ X).reshape(flat.shape).T)
        return lambda G: (G.reshape(-1, flat.shape[1]) @ flat.T @ inverse @ flat).reshape(G.shape)

    def nearest(self, K: np.ndarray, H: np.ndarray, X: np.ndarray) -> np.ndarray:
        return self.solver(H, X)(H @ K @ X)


class FixedGain:
    """The space of one gain, in which only the multipliers move."""

    def solver(self, H: np.ndarray, X: np.ndarray) -> Solve:
        return np.zeros_like

    def nearest(self, K: np.ndarray, H: np.ndarray, X: np.ndarray) -> np.ndarray:
        return K


def within_agents(layout: Layout, H: np.ndarray) -> np.ndarray:
    """H without the blocks that couple the inputs of different agents."""
    owner = layout.input_owner
    return H * (owner[:, None] == owner)


def dither(dynamics: np.ndarray, K: np.ndarray, H: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The covariance of ξ that a little noise on the inputs causes within a few steps.

    The metric H ⊗ X rates a change of K by the signal that it adds to u. A change that adds little
    can still close a strong loop around its own input, and destabilise it. Adding this covariance
    to X makes such a change expensive too.
    """
    n = len(X)
    A = dynamics[:, :n]
    B = dynamics[:, n:]
    prices = np.diag(H)
    input_variances = np.einsum("ij,ij->i", K @ X, K)
    noise_cost = DITHER_SHARE * np.median(prices * input_variances)
    deviations = np.sqrt(abs(noise_cost) / np.where(prices > 0, prices, np.inf))

    F = A + B @ K
    responses = [B * deviations]
    for _ in range(DITHER_STEPS):
        responses.append(F @ responses[-1])
    Z = np.hstack(responses)
    return Z @ Z.T


def row_batches(mask: np.ndarray, entries: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Group the rows of ``mask`` by their number of true entries, and skip the empty rows.

    Each batch is the indices of its rows and of their true columns. It is small enough for an array
    that has ``entries`` numbers for each of those columns.
    """
    counts = np.count_nonzero(mask, axis=1)
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        most_rows = max(MOST_BATCH_ENTRIES // (count * entries), 1)
        for start in range(0, len(rows), most_rows):
            batch = rows[start : start + most_rows]
            yield batch, mask[batch].nonzero()[1].reshape(len(batch), count)


def safe_inverses(stack: np.ndarray) -> np.ndarray:
    """`safe_inverse` of each matrix."""
    side = stack.shape[1]
    if side <= LARGEST_BATCHED_INVERSE:
        deviations = np.sqrt(np.abs(np.diagonal(stack, axis1=1, axis2=2))) + 1e-150
        scale = deviations[:, None] * deviations[:, :, None]
        with contextlib.suppress(np.linalg.LinAlgError):
            factors = np.linalg.cholesky(stack / scale + RIDGE_SHARES[0] * np.eye(side))
            roots = np.linalg.inv(factors)
            return roots.mT @ roots / scale
    return np.array([safe_inverse(matrix) for matrix in stack])


def safe_inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a semidefinite matrix, with its diagonal raised as far as that takes."""
    if not len(matrix):
        return matrix
    root = lapack.dtrtri(_safe_cholesky(matrix), lower=True)[0]
    return root.T @ root


def _safe_cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor of the matrix with a raised diagonal, or at worst of its diagonal alone."""
    diagonal = np.abs(np.diag(matrix)) + 1e-300
    for share in RIDGE_SHARES:
        raised = matrix.copy()
        raised.flat[:: len(matrix) + 1] += share * diagonal
        factor, failed = lapack.dpotrf(raised.T, lower=True, overwrite_a=True)
        if not failed:
            return factor
    return np.diag(np.sqrt(diagonal))
