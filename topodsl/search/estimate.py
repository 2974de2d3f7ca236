"""Guess the control cost of an SDP from its zero cells, and learn from each one that is solved.

The guess only chooses what to solve next, so a wrong one costs time and never a result.

With c₀ the cost with no zero cell, the strain 1 − √(c₀ / cost) runs from 0 to 1, where feasibility
ends. It is close to linear in the coupling that the zeros cut, counted once for each block of G or
L that is zero, and again where both blocks of G between two agents are. A Kalman filter keeps those
weights.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import numpy as np

from topodsl.lowering.master import Master
from topodsl.lowering.switches import FREE, ZERO, bits_of
from topodsl.search.pool import Record

_SHARES = 0.3, 0.4, 0.1
"""The first guess at the strain from all blocks of G, all pairs of them, and all blocks of L."""
_DOUBT = 0.5
"""The relative deviation of each weight, and of each group of weights, before any SDP."""
_MISFIT = 0.05
"""The relative error that is left in a strain once the weights are known."""


class CostEstimate:
    """Zero cells come as Boolean arrays with a row for each SDP and a column for each cell."""

    def __init__(self, master: Master) -> None:
        layout, self._cells = master.shared.layout, len(master.switches.cells)
        states, inputs = (
            owner[:, None] == np.arange(layout.agents)
            for owner in (layout.owner, layout.input_owner)
        )
        first = states.argmax(axis=0)
        of_G, of_L = master.switches.cells_of_entries()
        of_G = np.where(np.outer(*[states.any(axis=0)] * 2), of_G[np.ix_(first, first)], FREE)
        of_L = of_L[np.ix_(inputs.argmax(axis=0), first)]
        of_L = np.where(np.outer(inputs.any(axis=0), states.any(axis=0)), of_L, FREE)
        paired = np.triu((of_G != FREE) & (of_G.T != FREE) & ((of_G >= 0) | (of_G.T >= 0)))
        self._pairs = of_G[paired], of_G.T[paired]

        def on_cells(blocks: np.ndarray, weights: np.ndarray) -> np.ndarray:
            size = self._cells + paired.sum()
            return np.bincount(blocks[blocks >= 0], weights[blocks >= 0], size)

        groups = []
        for weights in _couplings(master, states):
            both = np.append(np.zeros(self._cells), (weights + weights.T)[paired])
            parts = on_cells(of_G, weights), both, on_cells(of_L, weights)
            groups += [share / 3 * part for share, part in zip(_SHARES, parts, strict=True)]
        self.weights = np.sum(groups, axis=0)
        own = self.weights + 0.1 / max(len(self.weights), 1)
        self._covariance = _DOUBT**2 * (
            np.diag(own**2)
            + np.outer(self.weights, self.weights)
            + 3 * np.transpose(groups) @ groups
        )
        self._least: float | None = None
        self._read = 0

    def strain(self, zeros: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The strain under the best ``weights``, unless others are given."""
        weights = self.weights.clip(0) if weights is None else weights
        return np.einsum("ij,j", self._features(zeros), weights)

    def cost(self, strain: np.ndarray) -> np.ndarray:
        """The cost at a strain. It goes on rising past the end of feasibility, to show the way."""
        ratio = np.maximum(1 - strain, 0.03) ** -2 + 1e5 * (strain - 0.97).clip(0)
        return (self._least or 1.0) * ratio

    def cell_weights(self) -> np.ndarray:
        """The strain from each cell, with half of that from its pair."""
        weights, total = self.weights.clip(0), np.zeros(self._cells - ZERO)
        for side in self._pairs:
            np.add.at(total, side, weights[self._cells :] / 2)
        return weights[: self._cells] + total[: self._cells]

    def drawn(self, rng: np.random.Generator, boldness: float) -> np.ndarray:
        """Weights that the SDPs so far leave plausible."""
        size = len(self.weights)
        root = np.linalg.cholesky(self._covariance + 1e-12 * np.eye(size))
        return (self.weights + boldness * root @ rng.standard_normal(size)).clip(0)

    def update(self, history: Sequence[Record], deadline: float = math.inf) -> None:
        """Learn from the records that were added to ``history`` since the last call."""
        while self._read < len(history) and time.monotonic() < deadline:
            self._learn(history[self._read])
            self._read += 1

    def _learn(self, record: Record) -> None:
        """Take in an SDP's value, or its bound if that is above the guess."""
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
        """The cells, then the pairs. The last rows of the padding stand for a block of `ZERO`."""
        padded = np.vstack([zeros.T, np.ones((-ZERO, len(zeros)), dtype=bool)])
        return np.vstack([zeros.T, padded[self._pairs[0]] & padded[self._pairs[1]]]).T


def _couplings(master: Master, states: np.ndarray) -> list[np.ndarray]:
    """Three measures of how much two agents matter to each other, each with a sum of 1.

    They are what one's state costs through the other's dynamics, either way round, and what their
    correlation costs.
    """
    A, X, P = master.shared.uncertainty.dynamics[0], master.loop.X, master.loop.prices
    own, apart = states @ states.T, 1 - np.eye(states.shape[1])
    found = []
    for terms in (P * own) @ A * (A @ (X * own)), P * X:
        sizes = np.sqrt(np.abs(states.T @ terms @ states)) * apart
        sizes = sizes if sizes.any() else apart
        found.append(sizes / (sizes.sum() or 1))
    return [found[0], found[0].T, found[1]]
