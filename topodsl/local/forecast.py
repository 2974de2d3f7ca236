"""What dropping or adding each link would do to the value, to second order."""

from __future__ import annotations

import numpy as np

from topodsl.declarations.layout import Layout
from topodsl.local.landscape import Point
from topodsl.local.spaces import safe_inverse


def forecast(layout: Layout, point: Point, delta: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """The change when a candidate is flipped and its receiver adapts, indexed [receiver, sender].

    Let agent i hear the signals S, and Z = X_SS⁻¹. Dropping the sender j costs
    ⟨H_ii, K_ij Z_jj⁻¹ K_ijᵀ⟩. Adding it gains ⟨H_ii⁻¹, g C⁻¹ gᵀ⟩ / 4, where C is the covariance of
    the part of j's signals that S does not explain, and g the gradient along that part.
    """
    # Every agent gets the same number of slots. The spare ones hold an unrelated signal.
    n, agents = layout.size, layout.agents
    counts = np.bincount(layout.owner, minlength=agents)
    width = int(counts.max())
    used = np.arange(width) < counts[:, None]
    slots = np.zeros(used.shape, dtype=int)
    slots[used], slots[~used] = np.argsort(layout.owner, kind="stable"), np.arange(n, used.size)
    X, K, G = np.eye(used.size), np.zeros((layout.m, used.size)), np.zeros((layout.m, used.size))
    X[:n, :n], K[:, :n], G[:, :n] = point.X, point.K, point.slope
    X.flat[:: len(X) + 1] *= 1 + 1e-9
    own = X[slots[:, :, None], slots[:, None]]

    change, hears = np.zeros(delta.shape), delta | np.eye(agents, dtype=bool)
    for i in np.flatnonzero(layout.inputs):
        rows = np.flatnonzero(layout.input_owner == i)
        H = point.H[rows][:, rows]
        heard, unheard = np.flatnonzero(hears[i]), np.flatnonzero(candidates[i] & ~hears[i])
        S, T, each = slots[heard].ravel(), slots[unheard].ravel(), np.arange(len(heard))
        Z = safe_inverse(X[S][:, S])
        blocks = Z.reshape(len(heard), width, len(heard), width)[each, :, each]
        change[i, heard] = _weighed(H, K[rows][:, S], blocks)
        if len(unheard):
            cross = X[T][:, S]
            explained = cross @ Z
            shape = len(unheard), width, len(S)
            C = own[unheard] - explained.reshape(shape) @ cross.reshape(shape).mT
            g = G[rows][:, T] - G[rows][:, S] @ explained.T
            change[i, unheard] = -_weighed(safe_inverse(H), g, C) / 4
    return np.nan_to_num(change * candidates)


def _weighed(H: np.ndarray, rows: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """|⟨H, Rⱼ Bⱼ⁻¹ Rⱼᵀ⟩| for each block Bⱼ and its columns Rⱼ of ``rows``."""
    R = rows.T.reshape(*blocks.shape[:2], len(H))
    try:
        solved = np.linalg.solve(blocks, R)
    except np.linalg.LinAlgError:
        solved = np.linalg.pinv(blocks) @ R
    return np.abs(np.sum(solved * (R @ H), axis=(1, 2)))
