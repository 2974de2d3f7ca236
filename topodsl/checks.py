"""Checked, read-only copies of the numbers that users pass in.

The wrapper on public functions that turns a bad call into an error that says what to do.
"""

from __future__ import annotations

import difflib
import functools
import inspect
import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse

from topodsl.errors import DeclarationError, KeywordError, TooLargeError, out_of_memory

LONGEST = 20_000
"""The most entries of ξ. One matrix over so many takes 3 GB, and every method holds dozens."""


def check_count(count: int, what: str) -> None:
    """Refuse more agents, signals or states than any method could hold a matrix over."""
    if count > LONGEST:
        raise TooLargeError(
            f"The plant has {count:,} {what}, and the most is {LONGEST:,}: the methods hold dozens "
            "of square matrices over them. Reduce the model, or design for one part at a time."
        )


def settle(declaration: object, **checked: Any) -> None:
    """In a frozen dataclass's ``__post_init__``, replace fields by their checked forms."""
    for name, value in checked.items():
        object.__setattr__(declaration, name, value)


def shape_of(array: np.ndarray) -> str:
    return " × ".join(map(str, array.shape)) or "a number"


def real_array(
    name: str, value: Any, error: type[DeclarationError] = DeclarationError
) -> np.ndarray:
    """A read-only float copy of ``value``, which must be real and finite."""
    if sparse.issparse(value) and math.prod(value.shape) > LONGEST**2:
        raise TooLargeError(
            f"`{name}` is {shape_of(value)}, which takes {8e-9 * math.prod(value.shape):.3g} GB as "
            "the dense matrix that topodsl needs. Reduce the model, or design one part at a time."
        )
    try:
        raw = np.asarray(value.toarray() if sparse.issparse(value) else value)
        if raw.dtype.kind in "cMm" or value is None:
            raise TypeError(f"got {raw.dtype if value is not None else None}")
        array = np.array(raw, dtype=float, order="C")
    except (TypeError, ValueError) as cause:
        raise error(f"`{name}` must be a rectangular array of real numbers: {cause}.") from None
    bad = ~np.isfinite(array)
    if np.ma.is_masked(value):
        bad |= np.ma.getmaskarray(value)
    if bad.any():
        first = tuple(int(i) for i in np.argwhere(bad)[0])
        place = ", ".join(f"{axis} {i}" for axis, i in zip(("row", "column"), first, strict=False))
        kind = "infinity" if np.isinf(array[first]) else "NaN"
        raise error(
            f"`{name}` holds {kind}{' at ' + place if place else ''} ({int(bad.sum())} of its "
            f"{array.size} entries are not finite). Every entry must be a finite number."
        )
    array.flags.writeable = False
    return array


def real_matrix(name: str, value: Any) -> np.ndarray:
    """Like `real_array`, but with two axes. A number becomes 1 × 1, and a vector one row."""
    array = np.atleast_2d(real_array(name, value))
    if array.ndim != 2:
        raise DeclarationError(f"`{name}` must be a matrix, but it is {shape_of(array)}.")
    return array


def real_number(name: str, value: Any, *, zero: bool = False) -> float:
    """A finite number above zero, or from zero up if ``zero`` is set."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero and number == 0)):
            return number
    wanted = "zero or more, never negative" if zero else "positive"
    raise DeclarationError(f"`{name}` must be a finite number, {wanted}; got {value!r}.")


def is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DeclarationError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)


def semidefinite(name: str, value: Any) -> np.ndarray:
    """A symmetric positive semidefinite matrix, judged after scaling its diagonal to one."""
    matrix = real_matrix(name, value)
    if matrix.shape[0] != matrix.shape[1]:
        raise DeclarationError(f"`{name}` must be square, but it is {shape_of(matrix)}.")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    unit = matrix / np.outer(scale, scale)
    if not np.allclose(unit, unit.T, rtol=0, atol=1e-9):
        raise DeclarationError(f"`{name}` must be symmetric: pass ({name} + {name}.T) / 2.")
    if unit.size and np.linalg.eigvalsh(unit)[0] < -1e-9:
        raise DeclarationError(
            f"`{name}` must be positive semidefinite, but it has the negative eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:.4g}."
        )
    return matrix


def covariance(name: str, value: Any, size: int, what: str) -> np.ndarray:
    """Check a covariance of ``size`` signals, which an error calls ``what``.

    A number stands for that multiple of the identity.
    """
    matrix = real_array(name, value)
    if matrix.shape not in ((), (size, size)) and not matrix.size == size == 1:
        raise DeclarationError(
            f"`{name}` is {shape_of(matrix)} and the plant has {size} {what}: it must be "
            f"{size} × {size}, or a number. For variances, pass np.diag(variances)."
        )
    return semidefinite(name, matrix * np.eye(size) if matrix.ndim == 0 else matrix)


def root(matrix: np.ndarray) -> np.ndarray:
    """A matrix F of full column rank with FFᵀ = ``matrix``.

    The diagonal is first scaled to one, so that a signal in small units is not taken for zero.
    """
    scale = np.sqrt(np.abs(np.diag(matrix)))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(matrix / np.outer(safe, safe))
    keep = values > 1e-14
    return scale[:, None] * vectors[:, keep] * np.sqrt(values[keep])


Target = TypeVar("Target", bound=Callable[..., Any])


def choose_from(word: object, known: Iterable[object]) -> str:
    """The end of an error message, which suggests the nearest known word and lists them all."""
    words = [str(item) for item in known]
    near = difflib.get_close_matches(str(word), words, n=1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return f"{hint}Choose from: {', '.join(words[:20])}{', …' if len(words) > 20 else ''}."


def keywords_checked(target: Target) -> Target:
    """Make a function, or a class's constructor, raise `KeywordError` for a bad call.

    Every public entry point has this wrapper, so it is also where a bare `MemoryError` becomes a
    `TooLargeError`.
    """
    function: Any = vars(target)["__init__"] if inspect.isclass(target) else target
    signature = inspect.signature(function)
    known = [name for name in signature.parameters if name not in ("self", "cls")]
    open_ended = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            unknown = [] if open_ended else [word for word in kwargs if word not in known]
            problem = (
                f"has no keyword {unknown[0]!r}. {choose_from(unknown[0], known)}"
                if unknown
                else f"cannot be called so: {error}. It takes {', '.join(known)}."
            )
            raise KeywordError(f"{target.__qualname__} {problem}") from None
        try:
            return function(*args, **kwargs)
        except TooLargeError:
            raise
        except MemoryError as error:
            raise out_of_memory(error) from error

    if inspect.isclass(target):
        cast(Any, target).__init__ = checked
        return target
    return cast(Target, checked)
