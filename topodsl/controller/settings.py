"""What all the controllers of one design are made from: its gain, and the user's options."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from topodsl.checks import is_whole, shape_of
from topodsl.controller.actuators import Limits
from topodsl.data.dt_source import DtSource
from topodsl.errors import DeclarationError
from topodsl.plant.layout import Kind, Layout

_LEVEL_ROUNDING = 1e-12
"""An operating point may lie this share of its value outside the limits, which is rounding."""

_LONGEST_TIMEOUT = 10**9
"""The C counts held samples in 32 bits."""


class Levels(NamedTuple):
    """Steady values of some inputs, outputs and measured signals."""

    u: np.ndarray
    y: np.ndarray
    measured: np.ndarray


class Range(NamedTuple):
    """The least and the greatest value of each of some signals. An open side is infinite."""

    low: np.ndarray
    high: np.ndarray

    def part(self, positions: np.ndarray) -> Range:
        """The range of the signals at these positions."""
        return Range(low=self.low[positions], high=self.high[positions])

    def excludes(self, values: np.ndarray) -> np.ndarray:
        """Which of the values lie outside. NaN does not."""
        return (values < self.low) | (values > self.high)


@dataclass(frozen=True, eq=False)
class Settings:
    """A design's gain, state table, links and operating point, with the checked options.

    ``limits`` and ``rate`` are of the whole plant's inputs. ``valid`` is of its outputs, and then
    of its measured signals.
    """

    K: np.ndarray
    layout: Layout
    delta: np.ndarray
    dt_source: DtSource | None
    levels: Levels
    limits: Range
    rate: np.ndarray
    valid: Range
    timeout: int | None

    @cached_property
    def identity(self) -> int:
        """A CRC-32 of all that gives a message its meaning, by which agents know their own design.

        The options and the agents' names are no part of it, so each agent may have its own limits.
        Agents in the field compare it, so what it sums must never change.
        """
        layout = self.layout
        delays = np.zeros(self.delta.shape) if layout.delays is None else layout.delays
        parts = [layout.inputs, layout.outputs, layout.states, self.delta, delays, self.K]
        parts += self.levels
        if layout.filters:
            parts += layout.input_filter
        checksum = 0
        for part in parts:
            numbers = np.asarray(part, dtype=float) + 0.0  # The sum turns −0 into 0.
            checksum = zlib.crc32(numbers.astype("<f8").tobytes(), checksum)
        return checksum

    @cached_property
    def command_radius(self) -> float:
        """The largest pole of the commands' own dynamics, when every other signal stands still."""
        layout = self.layout
        stored = np.flatnonzero(layout.kind == Kind.INPUT)
        known = layout.shift
        recursion = known.A[np.ix_(stored, stored)] + known.B[stored] @ self.K[:, stored]
        return float(np.abs(np.linalg.eigvals(recursion)).max(initial=0))


def checked_rates(rate: Any, count: int) -> np.ndarray:
    """The most that each of ``count`` inputs may move in a sample."""
    most = _per_signal("`rate`", rate, np.inf, count, "input")
    at = _first(most <= 0)
    if at is not None:
        raise DeclarationError(
            f"The `rate` of input {at} is {most[at]:g}, and it must be positive: it is the most "
            "that the input may move in a sample, up or down. Pass None for no limit."
        )
    return most


def checked_limits(limits: Limits, rest: np.ndarray) -> Range:
    """The least and greatest value of each input, between which the point of ``rest`` must lie."""
    low, high = _range("limits", _sides("limits", limits, "input"), len(rest), "input")
    rounding = _LEVEL_ROUNDING * np.abs(rest)
    at = _first((rest + rounding < low) | (rest - rounding > high))
    if at is not None:
        raise DeclarationError(
            f"The `limits` of input {at}, {low[at]:g} to {high[at]:g}, exclude its operating point "
            f"{rest[at]:g}. Limits are in the recording's units if it has an `offset`, and "
            "otherwise in deviations from the operating point."
        )
    return Range(low=low, high=high)


def checked_valid(valid: Limits, layout: Layout) -> Range:
    """The range of each output, and then of each measured signal, that is open unless listed."""
    sides = _sides("valid", valid, "output")
    readings = layout.p + layout.q
    if any(np.array(side, dtype=object).shape == (readings,) for side in sides):
        return _range("valid", sides, readings, "output")
    low, high = _range("valid", sides, layout.p, "output")
    open_side = np.full(layout.q, np.inf)
    return Range(low=np.append(low, -open_side), high=np.append(high, open_side))


def checked_timeout(timeout: Any) -> int | None:
    """The samples for which a value is held before it fades, or ``None`` if it never does."""
    if timeout is None:
        return None
    if not is_whole(timeout) or not 1 <= timeout <= _LONGEST_TIMEOUT:
        raise DeclarationError(
            f"`timeout` counts samples, and not seconds, so it is a whole number from 1 to "
            f"{_LONGEST_TIMEOUT:,}, or None to hold a value for ever; got {timeout!r}."
        )
    return int(timeout)


def _sides(name: str, given: Any, noun: str) -> Any:
    """The low and the high side of the argument ``name``, unchecked."""
    pair = (None, None) if given is None else given
    if not isinstance(pair, tuple | list | np.ndarray) or not np.iterable(pair) or len(pair) != 2:
        raise DeclarationError(
            f"`{name}` is a pair (low, high), each a number, a vector with an entry for each "
            f"{noun}, or None for an open side; got {given!r}."
        )
    return pair


def _range(name: str, sides: Any, count: int, noun: str) -> Range:
    """The two ``sides`` as the range of ``count`` signals, which an error calls by ``noun``."""
    low = _per_signal(f"The low side of `{name}`", sides[0], -np.inf, count, noun)
    high = _per_signal(f"The high side of `{name}`", sides[1], np.inf, count, noun)
    at = _first(low > high)
    if at is not None:
        bounds = "`limits`" if name == "limits" else f"sides of `{name}`"
        raise DeclarationError(
            f"The {bounds} of {noun} {at} are crossed: low is {low[at]:g} and high is "
            f"{high[at]:g}. Pass (low, high), each with an entry for each {noun} or one for all."
        )
    return Range(low=low, high=high)


def _first(is_faulty: np.ndarray) -> int | None:
    """The position of the first signal that is at fault, if any is."""
    return int(np.argmax(is_faulty)) if is_faulty.any() else None


def _per_signal(name: str, given: Any, default: float, count: int, noun: str) -> np.ndarray:
    """One number, or one for each signal, as a vector. ``None`` stands for the ``default``."""
    cells = np.array(given, dtype=object)
    try:
        values = np.array([default if cell is None else cell for cell in cells.flat], dtype=float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    except OverflowError:
        raise DeclarationError(
            f"{name} holds a number beyond floating point. Pass None or infinity where it is open."
        ) from None
    if np.isnan(values).any():
        raise DeclarationError(
            f"{name} must hold numbers, with None or infinity where it is "
            f"open, and no NaN; got {given!r}."
        )
    if cells.shape not in ((), (count,)):
        raise DeclarationError(
            f"{name} has the shape {shape_of(cells)}, and the plant has "
            f"{count} {noun}s: pass one number, or one for each {noun} of the whole plant."
        )
    return np.broadcast_to(values, count)
