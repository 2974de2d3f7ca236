"""Confirm a delay margin by the poles of the delayed loops, with no regard to any locus.

A loop that is broken as S = I + C(zI − A)⁻¹B, and delayed there by d samples, is

    x(k+1) = (A − BC) x(k) + BC x(k − d).

If a shift register for the delayed signals leaves it small, its poles are found as eigenvalues.
Otherwise those outside the unit circle are counted by the argument principle. They are the zeros of

    f(z) = det(I + (1 − z⁻ᵈ)(S(z) − I)),

which has no pole there. So the phase of f falls by π for each of them, from z = 1 to z = −1.

A margin d is confirmed if the shortest delays and d itself are stable, and d + 1 is not. Where the
poles disagree with it, the margin moves to where they change. A long delay in a large loop is too
much work for both tests, and is left as it was counted.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from topodsl.analysis.broken_loop import BrokenLoop
from topodsl.analysis.outages import MARGINAL_GAP
from topodsl.numerics.frequency import Resolvent

ANGLES_AT_ONCE = 16
"""How many frequencies are held in memory at once."""

FIRST_DELAYS = 2
"""So many delays are tested before any locus is sampled. Each takes about a twentieth as long as
the loci of a large loop, and a loop that was designed for no margin often fails one."""

SHORT_DELAYS_WORK = 4e6
"""The delays 1, 2, … are all tested until the cubes of their loops' sizes add up to this. That
takes a few hundredths of a second."""

MOST_SHORT_DELAYS = 30
"""No more of them are tested, however small the loop is."""

FEW_STATES = 150
"""The eigenvalues are found if a delay leaves so few states, or at most doubles their number."""

SAMPLES_PER_TURN = 8
"""The phase of f is sampled so many times for each turn that the delay can give it."""

LONGEST_LOG_STEP = 1.0
"""Where log f changes by more than this between two samples, a zero is near, and more are added."""

MOST_HALVINGS = 30
"""The most rounds of adding samples, which resolve a pole at about 1e-12 from the unit circle."""

MOST_SAMPLES = 50_000
"""The phase of f is not followed if that takes more samples than this, which is about a second."""

MOST_SAMPLING_WORK = 3e9
"""Nor is it if the samples times the multiplications for each exceed this."""

MOST_FURTHER_DELAYS = 8
"""If the delay after a margin is stable too, the margin is raised by at most so many samples."""


class DelayedLoops:
    """A stable ``broken`` loop under each delay. ``poles`` are those of the loop with no delay."""

    def __init__(self, broken: BrokenLoop) -> None:
        self._broken = broken
        self._is_stable_by_poles: dict[int, bool] = {}

    @cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(self._broken.A, self._broken.B)

    @cached_property
    def _output(self) -> np.ndarray:
        return self._broken.C @ self._resolvent.basis

    @property
    def poles(self) -> np.ndarray:
        return self._resolvent.poles

    def short_margin(self) -> int | None:
        """The margin if one of the `FIRST_DELAYS` is unstable, which needs no frequency."""
        for delay in range(1, FIRST_DELAYS + 1):
            if self._is_small(delay) and not self._has_stable_poles(delay):
                return delay - 1
        return None

    def batches(self, angles: np.ndarray) -> Iterator[np.ndarray]:
        """S − I at these angles, in stacks of a few."""
        for start in range(0, len(angles), ANGLES_AT_ONCE):
            points = np.exp(1j * angles[start : start + ANGLES_AT_ONCE])
            yield self._output @ self._resolvent(points)

    def confirmed(self, margin: float, angles: np.ndarray) -> float:
        """``margin``, or what the poles put in its place. The ``angles`` resolve S."""
        delays = [delay for delay in self._short_delays() if delay < margin]
        if 0 < margin < math.inf:
            delays.append(int(margin))
        last_stable = 0
        for delay in delays:
            if not self._can_test(delay):
                return margin
            if not self.is_stable(delay, angles):
                return self._last_stable_between(last_stable, delay, angles)
            last_stable = delay
        if math.isinf(margin):
            return margin
        for delay in range(last_stable + 1, last_stable + 1 + MOST_FURTHER_DELAYS):
            if not (self._can_test(delay) and self.is_stable(delay, angles)):
                break
            last_stable = delay
        return last_stable

    def is_stable(self, delay: int, angles: np.ndarray) -> bool:
        """Whether no pole lies outside the unit circle under this delay."""
        if self._is_small(delay):
            return self._has_stable_poles(delay)
        return self.unstable_poles(delay, angles) == 0

    def unstable_poles(self, delay: int, angles: np.ndarray) -> int:
        """How many poles lie outside the unit circle under this delay, by the phase of f."""
        angles = np.union1d(angles, np.linspace(0, np.pi, self._samples(delay)))
        logs = self._log_f(delay, angles)
        for _ in range(MOST_HALVINGS):
            is_long = np.abs(_steps(logs)) > LONGEST_LOG_STEP
            # A double zero turns f once round, so it may show only in the intervals beside its own.
            is_near_zero = np.convolve(is_long, np.ones(3), "same") > 0
            if not is_near_zero.any():
                break
            middles = (angles[:-1] + angles[1:])[is_near_zero] / 2
            angles, order = np.unique(np.append(angles, middles), return_index=True)
            logs = np.append(logs, self._log_f(delay, middles))[order]
        return round(-_steps(logs).imag.sum() / np.pi)

    def _has_stable_poles(self, delay: int) -> bool:
        if delay not in self._is_stable_by_poles:
            poles = np.linalg.eigvals(self._with_register(delay))
            self._is_stable_by_poles[delay] = bool(np.abs(poles).max() < 1 - MARGINAL_GAP)
        return self._is_stable_by_poles[delay]

    def _last_stable_between(self, stable: int, unstable: int, angles: np.ndarray) -> int:
        """By bisection, a stable delay whose successor is unstable."""
        while unstable - stable > 1:
            middle = (stable + unstable) // 2
            if self.is_stable(middle, angles):
                stable = middle
            else:
                unstable = middle
        return stable

    def _short_delays(self) -> list[int]:
        delays = np.arange(1, MOST_SHORT_DELAYS + 1)
        work = np.cumsum([self._states(delay) ** 3 for delay in delays.tolist()])
        return delays[(work <= SHORT_DELAYS_WORK) | (delays == 1)].tolist()

    def _states(self, delay: int) -> int:
        states, channels = self._broken.B.shape
        return states + delay * channels

    def _samples(self, delay: int) -> int:
        """From z = 1 to z = −1, each sample of delay turns each channel half round."""
        return SAMPLES_PER_TURN * delay * len(self._broken.C) // 2 + 1

    def _is_small(self, delay: int) -> bool:
        return self._states(delay) <= max(FEW_STATES, 2 * self._states(0))

    def _can_test(self, delay: int) -> bool:
        states, channels = self._broken.B.shape
        affordable = min(MOST_SAMPLES, MOST_SAMPLING_WORK / (states**2 * channels))
        return self._is_small(delay) or self._samples(delay) <= affordable

    def _with_register(self, delay: int) -> np.ndarray:
        """The delayed loop's matrix. The register follows x, with its newest signals first."""
        A, B, C = self._broken
        states, channels = B.shape
        delayed = np.eye(self._states(delay), k=-channels)
        delayed[: states + channels] = 0
        delayed[:states, :states] = A - B @ C
        delayed[:states, -channels:] = B
        delayed[states : states + channels, :states] = C
        return delayed

    def _log_f(self, delay: int, angles: np.ndarray) -> np.ndarray:
        eye = np.eye(len(self._broken.C))
        factors = 1 - np.exp(-1j * delay * angles)
        logs = np.empty(len(angles), dtype=complex)
        for number, batch in enumerate(self.batches(angles)):
            rows = slice(number * ANGLES_AT_ONCE, (number + 1) * ANGLES_AT_ONCE)
            signs, magnitudes = np.linalg.slogdet(eye + factors[rows, None, None] * batch)
            logs[rows] = magnitudes + 1j * np.angle(signs)
        return logs


def _steps(logs: np.ndarray) -> np.ndarray:
    """The changes of a complex logarithm, with those of its phase between −π and π."""
    return np.diff(logs.real) + 1j * np.diff(np.unwrap(logs.imag))
