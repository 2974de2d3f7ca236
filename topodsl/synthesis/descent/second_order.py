"""What dropping or adding each link would do to the value, to second order."""

from __future__ import annotations

import numpy as np

from topodsl.plant.layout import Layout
from topodsl.synthesis.descent.effort import Effort
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import alike, inverses


def second_order_estimate(
    layout: Layout, point: Point, delta: np.ndarray, candidates: np.ndarray, effort: Effort
) -> np.ndarray:
    """The change when a candidate is flipped and its receiver adapts, indexed [receiver, sender].

    Let agent i hear the signals S, and Z = X_SS⁻¹. Dropping the sender j costs
    ⟨H_ii, K_ij Z_jj⁻¹ K_ijᵀ⟩. Adding it gains ⟨H_ii⁻¹, g C⁻¹ gᵀ⟩ / 4, where C is the covariance of
    the part of j's signals that S does not explain, and g the gradient along that part.
    """
    # Every agent gets the same number of slots. The spare ones hold an unrelated signal.
    n, m, agents = layout.visible, layout.m, layout.agents
    slots, rows = _slots(layout.owner[:n], agents), _slots(layout.input_owner, agents)
    # So does a second set of slots, which stand in for the samples that a late link withholds.
    total = slots.size if layout.delays is None else 2 * slots.size
    X, H = _padded(point.X[:n, :n], total), _padded(point.H, rows.size)
    K, G = np.zeros((2, total, rows.size))
    K[:n, :m], G[:n, :m] = point.K[:, :n].T, point.slope[:, :n].T
    H, width = H[rows[:, :, None], rows[:, None]], slots.shape[1]
    H_inverse = inverses(H)

    def received(receivers: np.ndarray, senders: np.ndarray) -> np.ndarray:
        if layout.delays is None:
            return slots[senders]
        late = np.pad(layout.unavailable[:, :n], ((0, 0), (0, slots.size - n)))
        return slots[senders] + slots.size * late[receivers[:, None, None], slots[senders]]

    hears, change = delta | np.eye(agents, dtype=bool), np.zeros(delta.shape)
    unheard = candidates & ~hears
    acting = np.array(layout.inputs)[:, None] > 0
    for group, heard in alike(hears & acting, width * slots.size):
        if effort.stopped:
            break
        count, each, to = len(group), np.arange(heard.shape[1]), rows[group, None]
        S = received(group, heard).reshape(count, -1)
        Z = inverses(X[S[:, :, None], S[:, None]])
        blocks = Z.reshape(count, len(each), width, len(each), width)[:, each, :, each]
        gains = K[S[:, :, None], to].reshape(count, len(each), width, -1)
        change[group[:, None], heard] = _sizes(blocks.swapaxes(0, 1), gains, H[group])

        if not (most := unheard[group].sum(axis=1).max()):
            continue
        others = np.argsort(~unheard[group], axis=1, kind="stable")[:, :most]
        T, shape = received(group, others), (count, most, width, -1)
        own = X[T[..., None], T[:, :, None]] * (1 + 1e-9 * np.eye(width))
        T = T.reshape(count, -1)
        cross = X[T[:, :, None], S[:, None]]
        explained = cross @ Z
        blocks = own - explained.reshape(shape) @ cross.reshape(shape).mT
        slopes = G[T[:, :, None], to] - explained @ G[S[:, :, None], to]
        real = unheard[group[:, None], others]
        blocks[~real] = np.eye(width)
        change[group[:, None], others] -= (
            _sizes(blocks, slopes.reshape(shape), H_inverse[group]) * real / 4
        )
    return change * candidates


def _slots(owner: np.ndarray, agents: int) -> np.ndarray:
    """A row for each agent: the positions that it owns, then spare ones after the last."""
    counts = np.bincount(owner, minlength=agents)
    used = np.arange(counts.max()) < counts[:, None]
    slots = np.zeros(used.shape, dtype=int)
    slots[used], slots[~used] = np.argsort(owner, kind="stable"), np.arange(len(owner), used.size)
    return slots


def _padded(matrix: np.ndarray, size: int) -> np.ndarray:
    if len(matrix) == size:
        return matrix
    padded = np.eye(size)
    padded[: len(matrix), : len(matrix)] = matrix
    return padded


def _sizes(blocks: np.ndarray, columns: np.ndarray, metrics: np.ndarray) -> np.ndarray:
    """⟨metric, columnsᵀ block⁻¹ columns⟩ for each receiver's metric and each of its senders."""
    try:
        solved = np.linalg.solve(blocks, columns)
    except np.linalg.LinAlgError:
        solved = np.linalg.pinv(np.nan_to_num(blocks)) @ columns
    return np.abs(np.nan_to_num(np.sum(solved * (columns @ metrics[:, None]), axis=(2, 3))))
