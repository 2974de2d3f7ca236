"""Estimate the control cost of an SDP from its zero cells, and learn from each solved SDP.

The estimate only chooses what to solve next, so a wrong one costs time and never a result. It
guides the local search, the choice of the link to branch on, which SDPs to skip, and warm starts.

Let c₀ be the cost with no zero cell. The *performance loss* of an SDP with the cost c is

    s = 1 − √(c₀ / c),    so that    c = c₀ / (1 − s)².

It runs from 0 up to 1, where feasibility ends. Unlike the cost, it is close to a linear function

    s ≈ fᵀw.

The *features* f are 0 or 1. There is one for each cell, which is 1 if the cell is zero, and one for
each pair of facing blocks Gᵢⱼ and Gⱼᵢ, which is 1 if both are zero. The weights w are estimated in
three steps.

1. Their prior comes from how much the states on the two sides of a block matter to each other,
   in a typical closed loop. `_couplings` gives three measures of that.
2. Each solved SDP gives an observed loss s. If it gave only a bound or only a point, s is the
   value nearest to fᵀw that agrees with that. The first SDP that gives a cost also fixes c₀.
3. A Kalman filter corrects w and its covariance Σ, with r the variance of the model's error:

       w ← w + Σf (s − fᵀw) / (fᵀΣf + r),    Σ ← Σ − Σf fᵀΣ / (fᵀΣf + r).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from topodsl.lmi.misdp import Misdp
from topodsl.lmi.switches import FREE, ZERO, state_groups
from topodsl.numerics.bitsets import bits_of
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.synthesis.search.pool import Record

_PRIOR_LOSS_OF_G = 0.3
"""The loss that the prior expects from zeroing all blocks of G, counted one at a time."""

_PRIOR_LOSS_OF_PAIRS = 0.4
"""The further loss that it expects because those blocks are then zero in facing pairs."""

_PRIOR_LOSS_OF_L = 0.1
"""The loss that it expects from zeroing all blocks of L."""

_PRIOR_DEVIATION = 0.5
"""The relative deviation of each weight, and of each group of weights, before any SDP. A larger one
lets the first SDPs move the weights further."""

_PRIOR_FLOOR = 0.1
"""This loss is spread evenly over the weights' deviations, so that a weight of 0 can still move."""

_MODEL_ERROR = 0.05
"""The relative error that is left in a loss once the weights are known."""

_MODEL_ERROR_OFFSET = 0.05
"""That error is relative to the loss plus this, so that a loss of 0 is not taken as exact."""

_MOST_VALUE_PER_BOUND = 2
"""An SDP tells its cost if its value is less than this many times its bound."""

_MOST_FIRST_LOSS = 0.9
"""c₀ is inferred from the first cost with at most this loss, which keeps it away from 0."""

_LEAST_INFEASIBLE_LOSS = 1.1
"""An infeasible SDP is taken to show a loss of at least this."""

_MOST_FEASIBLE_LOSS = 0.8
"""An SDP with a point and no useful bound is taken to show a loss of at most this."""

_LEAST_COST_PER_BOUND = 1.02
"""An SDP with a bound and no point is taken to cost at least this many times its bound."""

_EDGE_LOSS = 0.97
"""Beyond this loss the estimated cost rises along a line, where the formula has its pole at 1."""

_LEAST_DISTANCE_TO_POLE = 0.03
"""The value of 1 − s at `_EDGE_LOSS`, at which the formula is held."""

_SLOPE_PAST_EDGE = 1e5
"""The slope of that line in units of c₀, which is about that of the formula at `_EDGE_LOSS`."""

_CHOLESKY_SHIFT = 1e-12
"""This is added to the covariance's diagonal, since rounding can leave it slightly indefinite."""

_PADDING = -ZERO
"""So many entries after the last cell let the negative numbers `FREE` and `ZERO` be indices."""


class CostEstimate:
    """The weights w of the performance loss, with their covariance.

    Its methods take zero cells as a Boolean array with a row for each SDP and a column for each
    cell. The weights of the cells come first in w, and then those of the pairs.
    """

    def __init__(self, misdp: Misdp) -> None:
        layout = misdp.shared.layout
        self._cell_count = len(misdp.switches.cells)
        self._least_cost: float | None = None  # c₀
        self._records_learnt = 0

        # A block lies between two groups of states, or between an agent's inputs and a group.
        group_of_state = state_groups(layout)
        groups, first_states = np.unique(group_of_state[: layout.visible], return_index=True)
        state_in_group = group_of_state[:, None] == groups
        agent_owns_group = np.arange(layout.agents)[:, None] == layout.owner[first_states]
        G_cells, L_cells = _cells_of_blocks(misdp, first_states)

        both_can_be_zero = (G_cells != FREE) & (G_cells.T != FREE)
        one_is_a_cell = (G_cells >= 0) | (G_cells.T >= 0)
        is_pair = np.triu(both_can_be_zero & one_is_a_cell)
        self._pairs = (G_cells[is_pair], G_cells.T[is_pair])
        feature_count = self._cell_count + is_pair.sum()

        def summed_by_cell(cells: np.ndarray, block_weights: np.ndarray) -> np.ndarray:
            is_cell = cells >= 0
            return np.bincount(cells[is_cell], block_weights[is_cell], feature_count)

        couplings = _couplings(misdp, state_in_group)
        terms = []
        for coupling in couplings:
            on_G = summed_by_cell(G_cells, coupling)
            on_pairs = np.append(np.zeros(self._cell_count), (coupling + coupling.T)[is_pair])
            on_L = summed_by_cell(L_cells, agent_owns_group @ coupling)
            terms.append(_PRIOR_LOSS_OF_G / len(couplings) * on_G)
            terms.append(_PRIOR_LOSS_OF_PAIRS / len(couplings) * on_pairs)
            terms.append(_PRIOR_LOSS_OF_L / len(couplings) * on_L)
        self.weights = np.sum(terms, axis=0)

        # The prior may be wrong in each weight alone, in the size of all, and in that of each term.
        floored = self.weights + _PRIOR_FLOOR / max(len(self.weights), 1)
        self._covariance = _PRIOR_DEVIATION**2 * (
            np.diag(floored**2)
            + np.outer(self.weights, self.weights)
            + len(couplings) * np.transpose(terms) @ terms
        )

    def loss(self, zeros: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The performance loss of each SDP, under the estimated weights unless others are given."""
        if weights is None:
            weights = self.weights.clip(0)
        return np.einsum("ij,j", self._features(zeros), weights)

    def cost(self, loss: np.ndarray) -> np.ndarray:
        """The cost at a loss. It keeps rising past 1, to lead a search back to feasibility."""
        up_to_edge = np.maximum(1 - loss, _LEAST_DISTANCE_TO_POLE) ** -2
        past_edge = _SLOPE_PAST_EDGE * (loss - _EDGE_LOSS).clip(0)
        least_cost = 1.0 if self._least_cost is None else self._least_cost
        return least_cost * (up_to_edge + past_edge)

    def cell_weights(self) -> np.ndarray:
        """The loss from each cell, with half of that from its pair."""
        cells = self._cell_count
        weights = self.weights.clip(0)
        from_pairs = np.zeros(cells + _PADDING)
        for side in self._pairs:
            np.add.at(from_pairs, side, weights[cells:] / 2)
        return weights[:cells] + from_pairs[:cells]

    def draw_weights(self, rng: np.random.Generator, spread: float) -> np.ndarray:
        """Random weights from the filter's distribution, with its deviations times ``spread``."""
        size = len(self.weights)
        root = np.linalg.cholesky(self._covariance + _CHOLESKY_SHIFT * np.eye(size))
        return (self.weights + spread * root @ rng.standard_normal(size)).clip(0)

    def update(self, history: Sequence[Record], deadline: Deadline = NO_DEADLINE) -> None:
        """Learn from the records that were added to ``history`` since the last call."""
        while self._records_learnt < len(history) and not deadline.passed:
            self._learn(history[self._records_learnt])
            self._records_learnt += 1

    def _learn(self, record: Record) -> None:
        """One step of the Kalman filter."""
        zeros = bits_of(record.key.zeros, self._cell_count)
        features = self._features(zeros[None])[0]
        predicted = float(features @ self.weights)
        if self._least_cost is None and _tells_cost(record):
            self._least_cost = record.value * (1 - np.clip(predicted, 0, _MOST_FIRST_LOSS)) ** 2
        observed = self._observed_loss(record, predicted)
        if observed is None:
            return
        cross_covariance = self._covariance @ features
        error_variance = (_MODEL_ERROR * (observed + _MODEL_ERROR_OFFSET)) ** 2
        variance = features @ cross_covariance + error_variance
        self.weights = self.weights + cross_covariance * (observed - predicted) / variance
        self._covariance -= np.outer(cross_covariance, cross_covariance / variance)

    def _observed_loss(self, record: Record, predicted: float) -> float | None:
        """The loss that an SDP shows. If it shows only a limit, ``predicted`` is held to that."""
        if record.bound == math.inf:
            return max(predicted, _LEAST_INFEASIBLE_LOSS)
        if _tells_cost(record):
            return self._loss_at((record.bound + record.value) / 2)
        if math.isfinite(record.value):
            return min(predicted, _MOST_FEASIBLE_LOSS)
        if record.bound > 0 and self._least_cost is not None:
            return max(predicted, self._loss_at(_LEAST_COST_PER_BOUND * record.bound))
        return None

    def _loss_at(self, cost: float) -> float:
        assert self._least_cost is not None
        return 1 - math.sqrt(self._least_cost / cost)

    def _features(self, zeros: np.ndarray) -> np.ndarray:
        """Which cells are zero, then which pairs of facing blocks are both zero.

        The rows of padding let the index `ZERO` stand for a block that is always zero.
        """
        padded = np.vstack([zeros.T, np.ones((_PADDING, len(zeros)), dtype=bool)])
        above_diagonal, below_diagonal = self._pairs
        return np.vstack([zeros.T, padded[above_diagonal] & padded[below_diagonal]]).T


def _tells_cost(record: Record) -> bool:
    return 0 < record.value < _MOST_VALUE_PER_BOUND * record.bound


def _cells_of_blocks(misdp: Misdp, first_states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each block of G, indexed [group, group], and of L, indexed [agent, group].

    ``first_states`` holds the first state of each group. A block's first entry stands for it.
    """
    layout = misdp.shared.layout
    input_of_agent = layout.input_owner[:, None] == np.arange(layout.agents)
    first_inputs = input_of_agent.argmax(axis=0)
    has_inputs = np.any(input_of_agent, axis=0)
    G_entries, L_entries = misdp.switches.cells_of_entries()
    G_cells = G_entries[np.ix_(first_states, first_states)]
    L_cells = L_entries[np.ix_(first_inputs, first_states)]
    return G_cells, np.where(has_inputs[:, None], L_cells, FREE)


def _couplings(misdp: Misdp, state_in_group: np.ndarray) -> list[np.ndarray]:
    """Three measures of how much two groups of states matter to each other. Each sums to 1.

    The first two are what one group's state costs through the other's dynamics, in each direction.
    The third is what their correlation costs. X is the covariance of ξ in a typical closed loop,
    and a disturbance of covariance D adds ⟨P, D⟩ to its cost.
    """
    A = misdp.shared.uncertainty.dynamics[0]
    X = misdp.typical_loop.X
    P = misdp.typical_loop.prices
    same_group = state_in_group @ state_in_group.T
    off_diagonal = 1 - np.eye(state_in_group.shape[1])

    def shares_by_group(costs: np.ndarray) -> np.ndarray:
        sizes = np.sqrt(np.abs(state_in_group.T @ costs @ state_in_group)) * off_diagonal
        if not sizes.any():
            sizes = off_diagonal
        total = sizes.sum()
        return sizes / total if total else sizes

    through_dynamics = shares_by_group(((P * same_group) @ A) * (A @ (X * same_group)))
    through_correlation = shares_by_group(P * X)
    return [through_dynamics, through_dynamics.T, through_correlation]
