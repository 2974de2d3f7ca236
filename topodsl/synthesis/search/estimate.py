"""Estimate the control cost of an SDP from its zero cells, and learn from each solved SDP.

The estimate only chooses what to solve next, so a wrong one costs time and never a result. It
guides the local search, the choice of the link to branch on, which SDPs to skip, and warm starts.

Let c₀ be the cost with no zero cell. The *strain* 1 − √(c₀ / cost) runs from 0 up to 1, where
feasibility ends. It is close to a weighted sum over the blocks of G and L that are zero, with one
more term for each pair of facing blocks of G that are both zero. The weights start from how much
the states on the two sides of a block matter to each other, and a Kalman filter corrects them after
each SDP.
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

_SHARES = 0.3, 0.4, 0.1
"""The prior strain from all blocks of G, from all pairs of them, and from all blocks of L."""
_PRIOR_DEVIATION = 0.5
"""The relative deviation of each weight, and of each group of weights, before any SDP."""
_MISFIT = 0.05
"""The relative error that is left in a strain once the weights are known."""


class CostEstimate:
    """The weights of the strain, with their covariance.

    Its methods take zero cells as a Boolean array with a row for each SDP and a column for each
    cell.
    """

    def __init__(self, misdp: Misdp) -> None:
        layout, self._cells = misdp.shared.layout, len(misdp.switches.cells)
        # A block lies between two groups of states, or between an agent's inputs and a group.
        group = state_groups(layout)
        labels, first = np.unique(group[: layout.visible], return_index=True)
        states = group[:, None] == labels
        inputs = layout.input_owner[:, None] == np.arange(layout.agents)
        owns = np.arange(layout.agents)[:, None] == layout.owner[first]
        of_G, of_L = misdp.switches.cells_of_entries()
        of_G, of_L = of_G[np.ix_(first, first)], of_L[np.ix_(inputs.argmax(axis=0), first)]
        of_L = np.where(np.any(inputs, axis=0)[:, None], of_L, FREE)
        paired = np.triu((of_G != FREE) & (of_G.T != FREE) & ((of_G >= 0) | (of_G.T >= 0)))
        self._pairs = of_G[paired], of_G.T[paired]

        def on_cells(blocks: np.ndarray, weights: np.ndarray) -> np.ndarray:
            size = self._cells + paired.sum()
            return np.bincount(blocks[blocks >= 0], weights[blocks >= 0], size)

        groups = []
        for weights in _couplings(misdp, states):
            both = np.append(np.zeros(self._cells), (weights + weights.T)[paired])
            parts = on_cells(of_G, weights), both, on_cells(of_L, owns @ weights)
            groups += [share / 3 * part for share, part in zip(_SHARES, parts, strict=True)]
        self.weights = np.sum(groups, axis=0)
        own = self.weights + 0.1 / max(len(self.weights), 1)
        self._covariance = _PRIOR_DEVIATION**2 * (
            np.diag(own**2)
            + np.outer(self.weights, self.weights)
            + 3 * np.transpose(groups) @ groups
        )
        self._least: float | None = None
        self._read = 0

    def strain(self, zeros: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The strain of each SDP, under the estimated weights unless others are given."""
        weights = self.weights.clip(0) if weights is None else weights
        return np.einsum("ij,j", self._features(zeros), weights)

    def cost(self, strain: np.ndarray) -> np.ndarray:
        """The cost at a strain. It keeps rising past 1, to lead a search back to feasibility."""
        ratio = np.maximum(1 - strain, 0.03) ** -2 + 1e5 * (strain - 0.97).clip(0)
        return (self._least or 1.0) * ratio

    def cell_weights(self) -> np.ndarray:
        """The strain from each cell, with half of that from its pair."""
        weights, total = self.weights.clip(0), np.zeros(self._cells - ZERO)
        for side in self._pairs:
            np.add.at(total, side, weights[self._cells :] / 2)
        return weights[: self._cells] + total[: self._cells]

    def drawn(self, rng: np.random.Generator, boldness: float) -> np.ndarray:
        """Random weights from the filter's distribution, with its spread times ``boldness``."""
        size = len(self.weights)
        root = np.linalg.cholesky(self._covariance + 1e-12 * np.eye(size))
        return (self.weights + boldness * root @ rng.standard_normal(size)).clip(0)

    def update(self, history: Sequence[Record], deadline: Deadline = NO_DEADLINE) -> None:
        """Learn from the records that were added to ``history`` since the last call."""
        while self._read < len(history) and not deadline.passed:
            self._learn(history[self._read])
            self._read += 1

    def _learn(self, record: Record) -> None:
        """Correct the weights by an SDP's value, or by its bound if that is above the estimate."""
        features = self._features(bits_of(record.key.zeros, self._cells)[None])[0]
        guess, bound, value = float(features @ self.weights), record.bound, record.value
        settled = 0 < value < 2 * bound
        if settled and self._least is None:
            self._least = value * (1 - np.clip(guess, 0, 0.9)) ** 2
        if bound == math.inf:
            seen = max(guess, 1.1)
        elif settled:
            seen = self._strain_at((bound + value) / 2)
        elif math.isfinite(value):  # all that it shows is that it is feasible
            seen = min(guess, 0.8)
        elif bound > 0 and self._least:
            seen = max(guess, self._strain_at(1.02 * bound))
        else:
            return
        spread = self._covariance @ features
        variance = features @ spread + (_MISFIT * (seen + 0.05)) ** 2
        self.weights = self.weights + spread * (seen - guess) / variance
        self._covariance -= np.outer(spread, spread / variance)

    def _strain_at(self, cost: float) -> float:
        return 1 - math.sqrt((self._least or cost) / cost)

    def _features(self, zeros: np.ndarray) -> np.ndarray:
        """Which cells are zero, then which pairs of facing blocks are both zero.

        The rows of padding let the index `ZERO` stand for a block that is always zero.
        """
        padded = np.vstack([zeros.T, np.ones((-ZERO, len(zeros)), dtype=bool)])
        return np.vstack([zeros.T, padded[self._pairs[0]] & padded[self._pairs[1]]]).T


def _couplings(misdp: Misdp, states: np.ndarray) -> list[np.ndarray]:
    """Three measures of how much two groups of ``states`` matter to each other. Each sums to 1.

    The first two are what one group's state costs through the other's dynamics, in each direction.
    The third is what their correlation costs.
    """
    A, X, P = misdp.shared.uncertainty.dynamics[0], misdp.loop.X, misdp.loop.prices
    own, apart = states @ states.T, 1 - np.eye(states.shape[1])
    found = []
    for terms in (P * own) @ A * (A @ (X * own)), P * X:
        sizes = np.sqrt(np.abs(states.T @ terms @ states)) * apart
        sizes = sizes if sizes.any() else apart
        found.append(sizes / (sizes.sum() or 1))
    return [found[0], found[0].T, found[1]]
