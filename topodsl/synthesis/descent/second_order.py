"""What dropping or adding each link would do to the value, to second order.

The estimate lets the link's receiver adapt its other gains, and holds all other agents fixed. Let
agent i hear the signals S, and let Z = X_SS⁻¹.

- Dropping the sender j costs ⟨H_ii, K_ij Z_jj⁻¹ K_ijᵀ⟩.
- Adding it saves ⟨H_ii⁻¹, g C⁻¹ gᵀ⟩ / 4. Here C is the covariance of the part of j's signals that S
  does not explain, and g is the gradient along that part.

The receivers that hear equally many senders are worked on together, as stacks of matrices.
"""

from __future__ import annotations

import numpy as np

from topodsl.plant.layout import Layout
from topodsl.synthesis.descent.effort import Effort
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import row_batches, safe_inverses


def second_order_estimate(
    layout: Layout, point: Point, delta: np.ndarray, candidates: np.ndarray, effort: Effort
) -> np.ndarray:
    """The change in value from flipping each of the ``candidates``, indexed [receiver, sender]."""
    model = _PaddedModel(layout, point)
    hears = delta | np.eye(layout.agents, dtype=bool)
    addable = candidates & ~hears
    has_inputs = np.array(layout.inputs)[:, None] > 0
    change = np.zeros(delta.shape)
    for receivers, senders in row_batches(hears & has_inputs, model.width * model.slots.size):
        if effort.stopped:
            break
        S = model.received(receivers, senders).reshape(len(receivers), -1)
        Z = safe_inverses(model.X[S[:, :, None], S[:, None]])
        change[receivers[:, None], senders] = model.losses(receivers, S, Z)

        most_addable = addable[receivers].sum(axis=1).max()
        if not most_addable:
            continue
        # Each row lists the senders that may be added, and is filled up with some that may not.
        others = np.argsort(~addable[receivers], axis=1, kind="stable")[:, :most_addable]
        is_addable = addable[receivers[:, None], others]
        change[receivers[:, None], others] -= model.savings(receivers, S, Z, others, is_addable)
    return change * candidates


class _PaddedModel:
    """A point's quadratic model, padded so that all agents have equally many signals and inputs.

    Each agent has ``width`` slots for its entries of ξ. A spare slot holds a signal that is
    unrelated to all others. So does a second set of slots, which stand in for the samples that a
    late link withholds.
    """

    def __init__(self, layout: Layout, point: Point) -> None:
        n = layout.visible
        m = layout.m
        self.layout = layout
        self.slots = _slots(layout.owner[:n], layout.agents)
        self.input_slots = _slots(layout.input_owner, layout.agents)
        self.width = self.slots.shape[1]

        signals = self.slots.size if layout.delays is None else 2 * self.slots.size
        self.X = _padded(point.X[:n, :n], signals)
        # The gain and the gradient are transposed: [signal, input].
        self.K = np.zeros((signals, self.input_slots.size))
        self.K[:n, :m] = point.K[:, :n].T
        self.slope = np.zeros(self.K.shape)
        self.slope[:n, :m] = point.slope[:, :n].T

        H = _padded(point.H, self.input_slots.size)
        self.H_blocks = H[self.input_slots[:, :, None], self.input_slots[:, None]]
        self.H_inverses = safe_inverses(self.H_blocks)

    def received(self, receivers: np.ndarray, senders: np.ndarray) -> np.ndarray:
        """The slots that each receiver gets from each of its senders: [receiver, sender, slot]."""
        slots = self.slots[senders]
        if self.layout.delays is None:
            return slots
        n = self.layout.visible
        is_late = np.pad(self.layout.unavailable[:, :n], ((0, 0), (0, self.slots.size - n)))
        return slots + self.slots.size * is_late[receivers[:, None, None], slots]

    def losses(self, receivers: np.ndarray, S: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """What each receiver loses by dropping each sender of its signals S."""
        count = len(receivers)
        width = self.width
        senders = S.shape[1] // width
        diagonal = np.arange(senders)
        Z_blocks = Z.reshape(count, senders, width, senders, width)[:, diagonal, :, diagonal]
        inputs = self.input_slots[receivers, None]
        gains = self.K[S[:, :, None], inputs].reshape(count, senders, width, -1)
        return _weighted_squares(Z_blocks.swapaxes(0, 1), gains, self.H_blocks[receivers])

    def savings(
        self,
        receivers: np.ndarray,
        S: np.ndarray,
        Z: np.ndarray,
        senders: np.ndarray,
        is_addable: np.ndarray,
    ) -> np.ndarray:
        """What each receiver saves by adding each of its ``senders``, or 0 where it may not."""
        by_sender = (*senders.shape, self.width, -1)
        T = self.received(receivers, senders)
        covariances = self.X[T[..., None], T[:, :, None]] * (1 + 1e-9 * np.eye(self.width))
        T = T.reshape(len(receivers), -1)

        # Regress the new signals T on the signals S that are heard already.
        cross = self.X[T[:, :, None], S[:, None]]
        regression = cross @ Z
        C = covariances - regression.reshape(by_sender) @ cross.reshape(by_sender).mT
        C[~is_addable] = np.eye(self.width)
        inputs = self.input_slots[receivers, None]
        g = self.slope[T[:, :, None], inputs] - regression @ self.slope[S[:, :, None], inputs]
        squares = _weighted_squares(C, g.reshape(by_sender), self.H_inverses[receivers])
        return squares * is_addable / 4


def _slots(owner: np.ndarray, agents: int) -> np.ndarray:
    """A row for each agent: the positions that it owns, then spare ones after the last."""
    counts = np.bincount(owner, minlength=agents)
    used = np.arange(counts.max()) < counts[:, None]
    slots = np.zeros(used.shape, dtype=int)
    slots[used] = np.argsort(owner, kind="stable")
    slots[~used] = np.arange(len(owner), used.size)
    return slots


def _padded(matrix: np.ndarray, size: int) -> np.ndarray:
    """The matrix, continued by the identity up to this ``size``."""
    if len(matrix) == size:
        return matrix
    padded = np.eye(size)
    padded[: len(matrix), : len(matrix)] = matrix
    return padded


def _weighted_squares(blocks: np.ndarray, columns: np.ndarray, metrics: np.ndarray) -> np.ndarray:
    """⟨metric, columnsᵀ block⁻¹ columns⟩ for each receiver's metric and each of its senders."""
    try:
        solved = np.linalg.solve(blocks, columns)
    except np.linalg.LinAlgError:
        solved = np.linalg.pinv(np.nan_to_num(blocks)) @ columns
    return np.abs(np.nan_to_num(np.sum(solved * (columns @ metrics[:, None]), axis=(2, 3))))
