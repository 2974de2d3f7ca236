"""Turning the arrays, frames and series that the user passes into checked episodes.

A frame or a series is known by its methods, so pandas itself is never imported.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from topodsl.checks import is_whole, real_array, shape_of
from topodsl.data.files.cells import described, parse_number
from topodsl.data.sampling import jumps, usual_step
from topodsl.errors import DataError, DataWarning, warn

SIGNAL_NAMES = ("u", "y", "measured")
"""What messages call the three signals."""

_CUT_ADVICE = "Cut the recording at the bad rows and pass the pieces to Data.from_episodes."


class Signals(NamedTuple):
    """Inputs, outputs and measured signals, with samples in rows. ``w`` may have no columns."""

    u: np.ndarray
    y: np.ndarray
    w: np.ndarray


def checked_episodes(given: Sequence[Any], numbered: bool = True) -> list[Signals]:
    """Copies of the episodes as arrays. If they are ``numbered``, errors name the episode."""
    episodes: list[Signals] = []
    for number, signals in enumerate(given):
        if not isinstance(signals, tuple | list) or len(signals) not in (2, 3):
            raise DataError(
                f"Episode {number} is not a pair: pass [(u, y), (u, y), ...], or "
                "[(u, y, w), ...] with measured signals w."
            )
        where = f" of episode {number}" if numbered else ""
        episodes.append(_checked_episode(where, *signals))
        _check_same_columns(episodes[0], episodes[-1], number)
    if not episodes:
        raise DataError("`episodes` is empty: pass at least one pair (u, y).")
    return episodes


def check_measured_are_distinct(signals: Signals) -> None:
    """Refuse a measured signal that varies and is a copy of an input or an output."""
    for column in np.flatnonzero((signals.w != signals.w[0]).any(axis=0)):
        for name, others in ("u", signals.u), ("y", signals.y):
            copies = np.flatnonzero((others == signals.w[:, [column]]).all(axis=0))
            if len(copies):
                raise DataError(
                    f"Column {column} of `measured` is the same as column {copies[0]} of `{name}`. "
                    "A signal is an input, an output or measured: leave it out of one of them."
                )


def column_names(signals: Sequence[Any], widths: Sequence[int]) -> list[str]:
    """The name of each column of an episode that came in a frame or series, and otherwise ""."""
    names: list[Any] = []
    for signal, width in itertools.zip_longest(signals, widths):
        if not _is_frame(signal):
            names += [None] * width
        elif signal.ndim == 1:
            names.append(signal.name)
        else:
            names += list(signal.columns)
    # pandas numbers the columns that have no name.
    return ["" if name is None or is_whole(name) else str(name) for name in names]


def _checked_episode(where: str, u: ArrayLike, y: ArrayLike, w: ArrayLike | None = None) -> Signals:
    """One episode. ``where`` follows a signal's name in messages, as in "`u` of episode 2"."""
    inputs = _checked_signal("u", u, where)
    outputs = _checked_signal("y", y, where)
    if len(inputs) != len(outputs):
        raise DataError(
            f"`u`{where} is {shape_of(inputs)} and `y` is {shape_of(outputs)}. "
            f"{_length_advice(inputs, outputs)}"
        )
    measured = _checked_measured(w, len(inputs), where)
    remark = _index_remark({"u": u, "y": y, "measured": w}, where)
    if remark:
        warn(remark, DataWarning)
    return Signals(u=inputs, y=outputs, w=measured)


def _length_advice(u: np.ndarray, y: np.ndarray) -> str:
    """What to do about inputs and outputs that differ in their number of rows."""
    u_rows, u_columns = u.shape
    y_rows, y_columns = y.shape
    if u_columns == y_columns > max(u_rows, y_rows):
        return "Samples go in rows, so pass `u.T` and `y.T`."
    if u_columns == y_rows > u_rows:
        return "Samples go in rows, so pass `u.T`."
    if y_columns == u_rows:
        return "Samples go in rows, so pass `y.T`."
    return "Both need one row for each sample."


def _checked_measured(w: ArrayLike | None, samples: int, where: str) -> np.ndarray:
    if w is None or getattr(w, "shape", None) == (samples, 0):
        return np.zeros((samples, 0))
    measured = _checked_signal("measured", w, where)
    if len(measured) != samples:
        advice = "It needs one row for each."
        if measured.shape[1] == samples:
            advice = "Samples go in rows, so pass its transpose, or np.column_stack of its signals."
        raise DataError(
            f"`measured`{where} is {shape_of(measured)}, but `u` and `y` have {samples} samples. "
            f"{advice}"
        )
    return measured


def _checked_signal(name: str, value: ArrayLike, where: str) -> np.ndarray:
    """A copy of the signal as a matrix of finite numbers. A vector becomes one column."""
    subject = f"`{name}`{where}"
    if _is_frame(value):
        value = _frame_values(subject, value)
    try:
        array = real_array(name, value, DataError)
    except DataError as error:
        message = str(error).replace(f"`{name}`", subject, 1)
        if "not finite" in message:
            message += f" {_CUT_ADVICE}"
        raise DataError(message) from None
    if array.ndim not in (1, 2) or array.size == 0:
        raise DataError(
            f"{subject} is {shape_of(array)}: it needs a row for each sample and a column "
            "for each signal. For several runs use Data.from_episodes."
        )
    return array.reshape(len(array), -1)


def _check_same_columns(first: Signals, later: Signals, number: int) -> None:
    """Refuse a ``later`` episode, which has this ``number``, if its columns are not the first's."""
    if bool(first.w.size) != bool(later.w.size):
        having = 0 if first.w.size else number
        lacking = number if first.w.size else 0
        raise DataError(
            f"Episode {having} has measured signals and episode {lacking} has none: pass "
            "(u, y, w) for every episode, or (u, y) for every episode."
        )
    for name, in_first, in_later in zip(SIGNAL_NAMES, first, later, strict=True):
        if in_first.shape[1] != in_later.shape[1]:
            raise DataError(
                f"`{name}` is {shape_of(in_first)} in episode 0 and {shape_of(in_later)} in "
                f"episode {number}: all need the same columns, with samples in rows."
            )


# Frames and series.


def _is_frame(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("iloc", "index", "to_numpy"))


def _frame_values(subject: str, frame: Any) -> np.ndarray:
    """The frame's numbers, which must be finite. ``subject`` is what messages call it."""
    if frame.ndim == 1:
        columns = [frame]
    else:
        columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    values = np.empty((len(frame), len(columns)))
    for position, column in enumerate(columns):
        name = position if column.name is None else column.name
        values[:, position] = _column_values(subject, f"column {name!r}", column)
    return values


def _column_values(subject: str, label: str, column: Any) -> np.ndarray:
    dtype_kind = getattr(column.dtype, "kind", "O")
    if dtype_kind in "mMc":
        raise DataError(
            f"{subject} has {label} of type {column.dtype}: pass only the columns that hold "
            f"signals, as real numbers."
        )
    if dtype_kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = np.array([_number_or_nan(cell) for cell in column.to_numpy(dtype=object)])

    bad_rows = np.flatnonzero(~np.isfinite(values))
    if len(bad_rows):
        row = bad_rows[0]
        cell = column.iloc[row]
        advice = _CUT_ADVICE
        if isinstance(cell, str) and parse_number(cell, ",") is not None:
            advice = "If that is a decimal comma, read the file with decimal=','."
        raise DataError(
            f"{subject} {described(cell)} at row {row} (index {column.index[row]}), {label}, "
            f"where {len(bad_rows)} of {len(column)} entries are not finite numbers. {advice}"
        )
    return values


def _number_or_nan(cell: Any) -> float:
    if isinstance(cell, str):
        # A comma may be a decimal mark or may group thousands, and no guess is made.
        value = None if "," in cell else parse_number(cell, ".")
        return math.nan if value is None else value
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        return float(cell)
    return math.nan


def _index_remark(signals: dict[str, Any], where: str) -> str:
    """A warning if the indices of these signals show that they are not one unbroken run, or ""."""
    indices = {name: value.index for name, value in signals.items() if _is_frame(value)}
    for name, index in indices.items():
        fault = _index_fault(index)
        if fault:
            return f"The index of `{name}`{where} {fault}"
    for one, other in itertools.pairwise(indices):
        if not indices[one].equals(indices[other]):
            return (
                f"`{one}` and `{other}`{where} have different indices, and their rows are paired "
                f"by position. Align them, or use .reset_index(drop=True) if that pairing is meant."
            )
    return ""


def _index_fault(index: Any) -> str:
    """How an index of numbers or times falls or jumps, or "" if it does neither."""
    dtype_kind = getattr(index.dtype, "kind", "O")
    if dtype_kind not in "iufmM" or len(index) < 3:
        return ""
    if dtype_kind in "mM":
        times = np.asarray((index - index[0]).total_seconds())
    else:
        times = index.to_numpy(dtype=float, na_value=np.nan)

    step = usual_step(times)
    if step < 0:
        return (
            f"falls from {index[0]} to {index[-1]}, yet rows are taken as oldest first. If the "
            f"newest row is first, use .sort_index()."
        )
    breaks = jumps(times, step)
    if len(breaks):
        row = breaks[0]
        return (
            f"goes from {index[row - 1]} to {index[row]} at row {row}, yet rows are taken as "
            f"consecutive samples. If some are missing there, pass the pieces to "
            f"Data.from_episodes; if not, use .reset_index(drop=True)."
        )
    return ""
