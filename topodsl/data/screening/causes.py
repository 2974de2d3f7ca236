"""Whether the inputs and measured signals account for what an output does.

A pulse into a fast plant looks like a spike. An integrator under held inputs looks interpolated.
A sensor without noise on a plant at rest looks stuck. These are told from faults by a sparse fit of
the output's moves to the recent moves of the inputs. It is made only for a column that looks
suspect, and on a bounded number of rows.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

REACH = 20
"""The most samples by which a move of an output is taken to follow its cause. A longer reach
allows for more dead time, and lets more faults pass as the effect of a step."""
REGRESSORS = 1200
"""The most pairs of an input and a delay to choose from. With many inputs, the reach shrinks."""
ROWS = 3000
"""The most rows that the fit takes at random, and the most suspect rows that it adds to them."""
TERMS = 12
"""The most terms in the fit."""
GAIN = 0.05
"""A further term must remove this share of what is left. A lower value lets the fit take noise."""
BUSY = 0.4
"""An input is busy in a stretch if it varies there by this share of its standard deviation."""


class Causes:
    """The inputs ``u`` and measured signals ``w`` of a recording. ``edges`` is as in `Column`."""

    def __init__(self, u: np.ndarray, w: np.ndarray, edges: np.ndarray) -> None:
        self._u, self._w, self._edges = u, w, edges

    def residual(self, target: np.ndarray, rows: np.ndarray, delay: int = 0) -> np.ndarray:
        """What is left of ``target`` at ``rows``, after the effect of moves at least ``delay`` old.

        The terms are chosen one at a time, by orthogonal matching pursuit.
        """
        extra = np.setdiff1d(rows[:: 1 + len(rows) // ROWS], self.sample, assume_unique=True)
        blocks = self._sampled, self._regressors(extra, np.arange(self._sampled.shape[1]))
        unit = np.abs(target[rows]).max() or 1.0
        wanted = np.append(target[self.sample], target[extra]) / unit
        energy = self._energy + np.sum(blocks[1] ** 2, axis=0)
        energy[: delay * self._signals.shape[1]] = 0
        energy[energy == 0] = np.inf
        chosen: list[int] = []
        left, weights = wanted, np.zeros(0)
        while len(chosen) < TERMS:
            parts = np.split(left, [len(self.sample)])
            gains = (parts[0] @ blocks[0] + parts[1] @ blocks[1]) ** 2 / energy
            if not gains.max() > GAIN * (left @ left) + 1e-20:
                break
            chosen.append(int(gains.argmax()))
            terms = np.vstack([block[:, chosen] for block in blocks])
            weights = np.linalg.lstsq(terms, wanted, rcond=None)[0]
            left = wanted - terms @ weights
        return target[rows] - unit * (self._regressors(rows, np.array(chosen, int)) @ weights)

    def busy(self, first: int, end: int) -> bool:
        """Whether every input that is ever moved keeps moving in this stretch of rows.

        The last rows do not count, because their effect may be still to come.
        """
        if end - first < REACH + 10 or not self._spread.any():
            return False
        return bool(np.all(self._u[first : end - REACH].std(axis=0) >= BUSY * self._spread))

    def came_to_rest(self, first: int, end: int) -> bool:
        """Whether some signal moved shortly before this stretch, and rests in its first half."""
        before = self._signals[max(first - REACH, 0) : first + 1]
        during = self._signals[first : (first + end) // 2]
        return bool(np.any(np.ptp(before, axis=0) > 10 * np.ptp(during, axis=0)))

    @cached_property
    def abruptness(self) -> float:
        """The largest move of each signal as a share of its range, at its least over signals."""
        largest = np.abs(self._moves).max(axis=0)
        return float(largest[largest > 0].min()) if largest.any() else 0.0

    @cached_property
    def late(self) -> np.ndarray:
        """For each row, whether it is too late in its episode to show causes from before it."""
        bounds = np.flatnonzero(self._edges)
        lengths = np.diff(bounds)
        first = bounds[:-1] + np.minimum(REACH, lengths // 2) + 3
        return np.arange(len(self._u)) >= np.repeat(first, lengths)

    @cached_property
    def sample(self) -> np.ndarray:
        """Late rows that stand for the recording. Even spacing could miss an input's moves."""
        rows = np.flatnonzero(self.late)
        return np.sort(np.random.default_rng(0).choice(rows, min(len(rows), ROWS), replace=False))

    @cached_property
    def _signals(self) -> np.ndarray:
        return np.hstack([self._u, self._w]) if self._w.size else self._u

    @cached_property
    def _spread(self) -> np.ndarray:
        return np.where(np.ptp(self._u, axis=0) > 0, self._u.std(axis=0), 0)

    @cached_property
    def _moves(self) -> np.ndarray:
        """The moves of each signal, as shares of its range."""
        moves = np.diff(self._signals, axis=0, prepend=self._signals[:1])
        moves[self._edges[:-1]] = 0
        span = np.ptp(self._signals, axis=0)
        moves /= np.where(span > 0, span, 1)
        return moves

    @cached_property
    def _sampled(self) -> np.ndarray:
        width = self._signals.shape[1]
        delays = min(REACH + 1, max(REGRESSORS // width, 3))
        return self._regressors(self.sample, np.arange(delays * width))

    @cached_property
    def _energy(self) -> np.ndarray:
        return np.sum(self._sampled**2, axis=0)

    def _regressors(self, rows: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """A column for each term. Term number d·width + j is the move of signal j, d rows back."""
        delay, signal = np.divmod(terms, self._signals.shape[1])
        bounds = np.flatnonzero(self._edges)
        start = bounds[np.searchsorted(bounds, rows, side="right") - 1]
        return self._moves[np.maximum(rows[:, None] - delay, start[:, None]), signal]
