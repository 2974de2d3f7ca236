"""Checks of what a running controller is given: a sample of some signals, and a step's number."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from topodsl.checks import real_array, shape_of
from topodsl.errors import DataError

_LAST_STEP = 2**63
"""No clock counts so far, so a larger number is no step."""


def as_step(given: Any) -> int | None:
    """The number of a step, or ``None`` if ``given`` is no whole number from 0 up."""
    step: Any = np.array(given, object).squeeze()[()]  # It may come as an array of one entry.
    if not isinstance(step, Real) or step < 0 or not step < _LAST_STEP or step % 1:
        return None
    return int(step)  # type: ignore[call-overload]


def checked_sample(name: str, value: Any, count: int, what: str, gaps: bool = False) -> np.ndarray:
    """The argument ``name`` as one sample of ``count`` signals, from a vector, a row or a column.

    ``what`` describes the signals in an error. With ``gaps``, an entry that is NaN, infinite,
    masked or ``None`` comes back as NaN.
    """
    array = _with_gaps(name, value) if gaps else real_array(name, value, DataError)
    if array.size != count or np.squeeze(array).ndim > 1:
        shape = f"has length {array.size}" if array.ndim == 1 else f"is {shape_of(array)}"
        raise DataError(
            f"`{name}` {shape}: pass one sample, a vector with an entry for each of the {count} "
            f"{what}."
        )
    return array.ravel()


def _with_gaps(name: str, value: Any) -> np.ndarray:
    """``value`` as floats, with NaN for each bad reading."""
    try:
        raw = np.asarray(value)
        numbers = raw.astype(float) if raw.dtype.kind in "fO" else None
    except (TypeError, ValueError, OverflowError):
        numbers = None
    if numbers is None:  # It is either whole numbers, or something that `real_array` refuses.
        return real_array(name, value, DataError)
    return np.where(np.isfinite(numbers) & ~np.ma.getmask(value), numbers, np.nan)
