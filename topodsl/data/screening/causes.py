"""Whether the inputs and measured signals account for what an output does.

A pulse into a fast plant looks like a spike. An integrator under held inputs looks interpolated.
A sensor without noise on a plant at rest looks stuck. These are told from faults by a sparse fit

    target(k) ≈ Σ weight(j, d) · move of signal j at row k − d,

where the target is the output's first or second difference, and the signals are the inputs and the
measured signals. Orthogonal matching pursuit chooses the terms (j, d): it adds the one that best
matches the residual, fits all weights again, and stops when no term helps. What the fit leaves at
the suspect rows is not the inputs' doing.

The fit is made only for a column that looks suspect, and on a bounded number of rows.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

MAX_DELAY = 20
"""The most samples by which a move of an output is taken to follow its cause. A longer delay
allows for more dead time, and lets more faults pass as the effect of a step."""
_MAX_REGRESSORS = 1200
"""The most pairs of a signal and a delay to choose from. Many signals get fewer delays each."""
_MIN_DELAYS = 3
"""Each signal gets at least this many delays, from 0 up, however many signals there are."""
_MAX_FIT_ROWS = 3000
"""The most rows that the fit takes at random, and the most suspect rows that it adds to them. More
rows cost time and memory."""
_MAX_TERMS = 12
"""The most terms in the fit. More explain a slower response, and each costs a least squares."""
_MIN_TERM_SHARE = 0.05
"""A further term must remove this share of what is left. A lower value lets the fit take noise."""
_NEGLIGIBLE_ENERGY = 1e-20
"""It must also remove this much, so that an exact fit does not go on to fit rounding errors."""
_EXTRA_EARLY_ROWS = 3
"""The rows at an episode's start that are skipped beyond the delay. A difference looks back too."""
_BUSY_SHARE = 0.4
"""An input is busy in a stretch if it varies there by this share of its standard deviation."""
_MIN_BUSY_ROWS = 10
"""The fewest rows on which an input is judged to be busy."""
_REST_RATIO = 10
"""A signal has come to rest if its range has shrunk by more than this factor."""


class Causes:
    """The inputs ``u`` and measured signals ``w`` of a recording. ``edges`` is as in `Column`."""

    def __init__(self, u: np.ndarray, w: np.ndarray, edges: np.ndarray) -> None:
        self._u = u
        self._w = w
        self._edges = edges

    def residual(self, target: np.ndarray, rows: np.ndarray, min_delay: int = 0) -> np.ndarray:
        """What is left of ``target`` at ``rows``, after the effect of moves ``min_delay`` or older.

        The fit is made on the random rows, whose regressors are kept, and on these ``rows``.
        """
        stride = 1 + len(rows) // _MAX_FIT_ROWS
        extra_rows = np.setdiff1d(rows[::stride], self.random_rows, assume_unique=True)
        scale = np.abs(target[rows]).max()
        if scale == 0:
            scale = 1.0
        scaled_target = np.append(target[self.random_rows], target[extra_rows]) / scale
        terms, weights = self._matching_pursuit(scaled_target, extra_rows, min_delay)
        return target[rows] - scale * (self._regressors(rows, terms) @ weights)

    def busy(self, first: int, end: int) -> bool:
        """Whether every input that is ever moved keeps moving in this stretch of rows.

        The last rows do not count, because their effect may be still to come.
        """
        if end - first < MAX_DELAY + _MIN_BUSY_ROWS or not self._input_spread.any():
            return False
        spread_in_stretch = self._u[first : end - MAX_DELAY].std(axis=0)
        return bool(np.all(spread_in_stretch >= _BUSY_SHARE * self._input_spread))

    def came_to_rest(self, first: int, end: int) -> bool:
        """Whether some signal moved shortly before this stretch, and rests in its first half."""
        before = self._signals[max(first - MAX_DELAY, 0) : first + 1]
        during = self._signals[first : (first + end) // 2]
        return bool(np.any(np.ptp(before, axis=0) > _REST_RATIO * np.ptp(during, axis=0)))

    @cached_property
    def largest_relative_move(self) -> float:
        """The largest move of the smoothest signal that moves at all, as a share of its range."""
        largest = np.abs(self._moves).max(axis=0)
        if not largest.any():
            return 0.0
        return float(largest[largest > 0].min())

    @cached_property
    def is_late(self) -> np.ndarray:
        """For each row, whether it is too late in its episode to show causes from before it."""
        bounds = np.flatnonzero(self._edges)
        lengths = np.diff(bounds)
        first_late = bounds[:-1] + np.minimum(MAX_DELAY, lengths // 2) + _EXTRA_EARLY_ROWS
        return np.arange(len(self._u)) >= np.repeat(first_late, lengths)

    @cached_property
    def random_rows(self) -> np.ndarray:
        """Late rows that stand for the recording. Even spacing could miss an input's moves."""
        late_rows = np.flatnonzero(self.is_late)
        count = min(len(late_rows), _MAX_FIT_ROWS)
        return np.sort(np.random.default_rng(0).choice(late_rows, count, replace=False))

    def _matching_pursuit(
        self, target: np.ndarray, extra_rows: np.ndarray, min_delay: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The terms and weights that fit ``target``, given at the random and the extra rows."""
        # The two blocks of regressors are kept apart, so that the large one is never copied.
        random_block = self._random_regressors
        extra_block = self._regressors(extra_rows, np.arange(random_block.shape[1]))
        energy = self._random_energy + np.sum(extra_block**2, axis=0)
        # A term that is too recent, or is zero in every row, gets no chance to be chosen.
        energy[: min_delay * self._signals.shape[1]] = np.inf
        energy[energy == 0] = np.inf

        terms: list[int] = []
        weights = np.zeros(0)
        residual = target
        while len(terms) < _MAX_TERMS:
            at_random, at_extra = np.split(residual, [len(self.random_rows)])
            removed = (at_random @ random_block + at_extra @ extra_block) ** 2 / energy
            if not removed.max() > _MIN_TERM_SHARE * (residual @ residual) + _NEGLIGIBLE_ENERGY:
                break
            terms.append(int(removed.argmax()))
            regressors = np.vstack([random_block[:, terms], extra_block[:, terms]])
            weights = np.linalg.lstsq(regressors, target, rcond=None)[0]
            residual = target - regressors @ weights
        return np.array(terms, int), weights

    def _regressors(self, rows: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """A column for each term. Term number d·width + j is the move of signal j, d rows back.

        A row before the episode is replaced by its first, where every move is zero.
        """
        delay, signal = np.divmod(terms, self._signals.shape[1])
        bounds = np.flatnonzero(self._edges)
        episode_start = bounds[np.searchsorted(bounds, rows, side="right") - 1]
        earlier_rows = np.maximum(rows[:, None] - delay, episode_start[:, None])
        return self._moves[earlier_rows, signal]

    @cached_property
    def _signals(self) -> np.ndarray:
        return np.hstack([self._u, self._w]) if self._w.size else self._u

    @cached_property
    def _input_spread(self) -> np.ndarray:
        """The standard deviation of each input, which is exactly zero for a constant one."""
        return np.where(np.ptp(self._u, axis=0) > 0, self._u.std(axis=0), 0)

    @cached_property
    def _moves(self) -> np.ndarray:
        """The moves of each signal, as shares of its range."""
        moves = np.diff(self._signals, axis=0, prepend=self._signals[:1])
        moves[self._edges[:-1]] = 0
        ranges = np.ptp(self._signals, axis=0)
        moves /= np.where(ranges > 0, ranges, 1)
        return moves

    @cached_property
    def _random_regressors(self) -> np.ndarray:
        width = self._signals.shape[1]
        affordable_delays = max(_MAX_REGRESSORS // width, _MIN_DELAYS)
        delays = min(MAX_DELAY + 1, affordable_delays)
        return self._regressors(self.random_rows, np.arange(delays * width))

    @cached_property
    def _random_energy(self) -> np.ndarray:
        return np.sum(self._random_regressors**2, axis=0)
