"""Turning data frames and series into arrays. Only their methods are used, not pandas itself."""

import contextlib
import itertools
import math
from typing import Any

import numpy as np

from topodsl.data.files.cells import described, number
from topodsl.data.sampling import jumps, usual_step
from topodsl.errors import DataError


def is_frame(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("iloc", "index", "to_numpy"))


def frame_values(name: str, frame: Any) -> np.ndarray:
    """The frame's finite numbers. `name` is what messages call it."""
    series = [frame] if frame.ndim == 1 else [frame.iloc[:, at] for at in range(frame.shape[1])]
    values = np.empty((len(frame), len(series)))
    for at, column in enumerate(series):
        label = f"column {at if column.name is None else column.name!r}"
        kind = getattr(column.dtype, "kind", "O")
        if kind in "mMc":
            raise DataError(
                f"{name} has {label} of type {column.dtype}: pass only the columns that hold "
                f"signals, as real numbers."
            )
        if kind in "biuf":
            values[:, at] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            values[:, at] = [_float(cell) for cell in column.to_numpy(dtype=object)]
        if len(bad := np.flatnonzero(~np.isfinite(values[:, at]))):
            row, cell = bad[0], column.iloc[bad[0]]
            fix = "Cut the recording at the bad rows and pass the pieces to Data.from_episodes."
            if isinstance(cell, str) and number(cell, ",") is not None:
                fix = "If that is a decimal comma, read the file with decimal=','."
            raise DataError(
                f"{name} {described(cell)} at row {row} (index {frame.index[row]}), {label}, "
                f"where {len(bad)} of {len(frame)} entries are not finite numbers. {fix}"
            )
    return values


def index_remark(signals: dict[str, Any], where: str) -> str:
    """A warning if the indices of these signals show that they are not one unbroken run."""
    frames = {name: value for name, value in signals.items() if is_frame(value)}
    for name, frame in frames.items():
        index = frame.index
        kind = getattr(index.dtype, "kind", "O")
        if kind not in "iufmM" or len(index) < 3:
            continue
        if kind in "mM":
            times = np.asarray((index - index[0]).total_seconds())
        else:
            times = index.to_numpy(dtype=float, na_value=np.nan)
        if usual_step(times) < 0:
            return (
                f"The index of `{name}`{where} falls from {index[0]} to {index[-1]}, yet rows are "
                f"taken as oldest first. If the newest row is first, use .sort_index()."
            )
        if len(breaks := jumps(times, usual_step(times))):
            row = breaks[0]
            return (
                f"The index of `{name}`{where} goes from {index[row - 1]} to {index[row]} at row "
                f"{row}, yet rows are taken as consecutive samples. If some are missing there, "
                f"pass the pieces to Data.from_episodes; if not, use .reset_index(drop=True)."
            )
    for one, other in itertools.pairwise(frames):
        if not frames[one].index.equals(frames[other].index):
            return (
                f"`{one}` and `{other}`{where} have different indices, and their rows are paired "
                f"by position. Align them, or use .reset_index(drop=True) if that pairing is meant."
            )
    return ""


def _float(cell: Any) -> float:
    if isinstance(cell, str):
        value = None if "," in cell else number(cell, ".")
        return math.nan if value is None else value
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        return float(cell)
    return math.nan
