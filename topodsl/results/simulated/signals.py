"""The signals that drive a simulation, and the levels from which it starts."""

from __future__ import annotations

from typing import Any

import numpy as np

from topodsl.checks import real_array, shape_of
from topodsl.controller.settings import Levels
from topodsl.errors import DeclarationError


class Rest(Levels):
    """The inputs, outputs and measured signals before sample 0, in the recording's units."""

    @property
    def reading(self) -> np.ndarray:
        """What the sensors read at rest: the outputs, and then the measured signals."""
        return np.concatenate([self.y, self.measured])


def checked_rest(given: Any, operating_point: Rest) -> Rest:
    """The argument ``rest``. What it leaves out is at the ``operating_point``."""
    if given is None:
        return operating_point
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise DeclarationError(
            "`rest` is a pair (u, y) of the inputs and outputs at rest, or (u, y, measured) for a "
            f"design with feedforward; got {given!r}."
        )
    nouns = "inputs", "outputs", "measured signals"
    levels = list(operating_point)
    for k, level in enumerate(given):
        if level is not None:
            levels[k] = one_sample(f"rest[{k}]", level, len(levels[k]), nouns[k])
    return Rest(*levels)


def one_sample(name: str, given: Any, count: int, signals: str) -> np.ndarray:
    """One number, or one for each of ``count`` signals, as a vector."""
    values = real_array(name, given)
    if not _is_one_sample(values, count):
        raise DeclarationError(
            f"`{name}` {_size_of(values)}: pass one number, or one for each of the {count} "
            f"{signals}."
        )
    return np.broadcast_to(values.ravel(), count)


def over_time(name: str, given: Any, steps: int, count: int, signals: str) -> np.ndarray | None:
    """A row for each of ``steps`` samples, from one sample, such rows, or a function of k."""
    if given is None:
        return None
    if callable(given):
        return np.array(
            [one_sample(f"{name}({k})", given(k), count, signals) for k in range(steps)]
        )
    values = real_array(name, given)
    if _is_one_sample(values, count):
        return np.broadcast_to(values.ravel(), (steps, count))
    is_only_signal = count == 1 and values.shape == (steps,)
    if values.shape == (steps, count) or is_only_signal:
        return values.reshape(steps, count)
    advice = f"Pass one sample, {steps} rows of {count}, or a function of the sample's number."
    if values.shape == (count, steps):
        advice = f"Samples go in rows, so pass `{name}.T`."
    raise DeclarationError(
        f"`{name}` {_size_of(values)}, and the run has {steps} samples of {count} {signals}. "
        f"{advice}"
    )


def _is_one_sample(values: np.ndarray, count: int) -> bool:
    return values.ndim == 0 or (values.size == count and values.squeeze().ndim <= 1)


def _size_of(values: np.ndarray) -> str:
    return f"has length {len(values)}" if values.ndim == 1 else f"is {shape_of(values)}"
