"""The offsets of a recording: how the user declares them, and the levels that they stand for."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from topodsl.checks import real_array, shape_of
from topodsl.errors import DataError


class Offset(NamedTuple):
    """The offset of u, of y or of w, as it was declared."""

    value: str | np.ndarray | None
    """A word, the numbers, or None for zero."""
    rule: str | None
    """The word, or "given" for numbers, or "assumed" where the user left it out, or None."""


def declared_offsets(offset: Any) -> list[Offset]:
    """The offsets of u, y and w, from the argument ``offset`` of `Data`."""
    if offset is None or isinstance(offset, str):
        offset = (offset,) * 3
    if not isinstance(offset, tuple | list) or len(offset) not in (2, 3):
        raise DataError(
            '`offset` takes "first", "mean", a pair (u0, y0), or (u0, y0, w0) with the level of '
            f"the measured signals; got {offset!r}."
        )
    offsets = [_declared(entry) for entry in offset]
    if len(offsets) == 2:
        offsets.append(_assumed_for_measured(*offsets))
    return offsets


def level_of(name: str, value: str | np.ndarray | None, samples: np.ndarray) -> np.ndarray:
    """The level of each column of the signal ``name``, from the ``value`` of its offset."""
    if isinstance(value, str):
        if value not in ("first", "mean"):
            raise DataError(f'An `offset` is "first", "mean", None or numbers; got {value!r}.')
        value = samples[0] if value == "first" else samples.mean(axis=0)
    level = real_array("offset", 0 if value is None else value, DataError)
    if level.shape not in ((), samples.shape[1:]):
        raise DataError(
            f"The offset of `{name}` has shape {shape_of(level)}, but `{name}` has "
            f"{samples.shape[1]} columns: pass one number, or one for each column."
        )
    return real_array("offset", np.broadcast_to(level, samples.shape[1:]))


def _declared(entry: Any) -> Offset:
    if entry is None or isinstance(entry, str):
        return Offset(value=entry, rule=entry)
    return Offset(value=real_array("offset", entry, DataError), rule="given")


def _assumed_for_measured(of_u: Offset, of_y: Offset) -> Offset:
    if of_u.rule is None and of_y.rule is None:
        return Offset(value=None, rule=None)
    return Offset(value="first" if of_y.rule == "first" else "mean", rule="assumed")
