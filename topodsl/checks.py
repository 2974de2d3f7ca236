"""Checks of what users pass in, with errors that say what is wrong and what to do.

Most functions here take the ``name`` of an argument and its value, and return the value in a
checked form. An array comes back as a read-only copy, so that a declaration cannot change after it
was checked. `keywords_checked` checks the call itself, and wraps every public entry point.
"""

from __future__ import annotations

import difflib
import functools
import inspect
import math
import sys
from collections.abc import Callable, Iterable
from fractions import Fraction
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse

from topodsl.errors import (
    DeclarationError,
    KeywordError,
    TooLargeError,
    TopodslError,
    out_of_memory,
)

Target = TypeVar("Target", bound=Callable[..., Any])

MOST_STATES = 20_000
"""The most entries of ξ. One matrix over so many takes 3 GB, and every method holds dozens."""

SEMIDEFINITE_TOLERANCE = 1e-9
"""With its diagonal scaled to one, a matrix may be this far from symmetric and from semidefinite.
That lets the rounding in a user's own products through."""

RANK_TOLERANCE = 1e-14
"""With the diagonal scaled to one, `semidefinite_root` takes an eigenvalue up to this for a
rounded zero."""

MOST_ENTRIES_SEARCHED = 16
"""A longer list is an array, whose entries `real_array` checks far more quickly."""

MOST_CHOICES_SHOWN = 20
"""An error lists at most this many of the words to choose from, so that it stays readable."""

_LARGEST_FLOAT = sys.float_info.max
_BEYOND_FLOATS = "holds a number beyond 1.8e308, the largest that floating point can hold."


def check_count(count: int, what: str) -> None:
    """Refuse more agents, signals or states than any method could hold a matrix over."""
    if count > MOST_STATES:
        raise TooLargeError(
            f"The plant has {count:,} {what}, and the most is {MOST_STATES:,}: the methods hold "
            "dozens of square matrices over them. Reduce the model, or design for one part at a "
            "time."
        )


def set_frozen_fields(declaration: object, **checked: Any) -> None:
    """In a frozen dataclass's ``__post_init__``, replace fields by their checked forms."""
    for name, value in checked.items():
        object.__setattr__(declaration, name, value)


def shape_of(array: np.ndarray) -> str:
    """The shape as an error message gives it, such as "3 × 4"."""
    if not array.shape:
        return "a number"
    return " × ".join(map(str, array.shape))


def real_array(
    name: str, value: Any, error: type[DeclarationError] = DeclarationError
) -> np.ndarray:
    """A read-only float copy of ``value``, which must be real and finite."""
    if sparse.issparse(value) and math.prod(value.shape) > MOST_STATES**2:
        raise TooLargeError(
            f"`{name}` is {shape_of(value)}, which takes {8e-9 * math.prod(value.shape):.3g} GB as "
            "the dense matrix that topodsl needs. Reduce the model, or design one part at a time."
        )
    try:
        raw = np.asarray(value.toarray() if sparse.issparse(value) else value)
        # NumPy would convert None, complex numbers, dates and durations to floats.
        if value is None:
            raise TypeError("got None")
        if raw.dtype.kind in "cMm":
            raise TypeError(f"got {raw.dtype}")
        array = np.array(raw, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError) as cause:
        raise error(f"`{name}` must be a rectangular array of real numbers: {cause}.") from None
    bad = ~np.isfinite(array)
    if np.ma.is_masked(value):
        bad |= np.ma.getmaskarray(value)
    if bad.any():
        raise error(
            f"`{name}` holds {_first_bad_entry(array, bad)} ({int(bad.sum())} of its "
            f"{array.size} entries are not finite). Every entry must be a finite number."
        )
    array.flags.writeable = False
    return array


def _first_bad_entry(array: np.ndarray, bad: np.ndarray) -> str:
    """What the first ``bad`` entry is and where it lies, such as "NaN at row 2, column 0"."""
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    kind = "infinity" if np.isinf(array[index]) else "NaN"
    if not index:
        return kind
    place = ", ".join(f"{axis} {i}" for axis, i in zip(("row", "column"), index, strict=False))
    return f"{kind} at {place}"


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
    if _is_beyond_floats(value):
        raise DeclarationError(f"`{name}` {_BEYOND_FLOATS}")
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero and number == 0)):
            return number
    wanted = "zero or more, never negative" if zero else "positive"
    raise DeclarationError(f"`{name}` must be a finite number, {wanted}; got {value!r}.")


def _is_beyond_floats(value: Any) -> bool:
    """Whether an integer or a fraction is too large to become a float."""
    return isinstance(value, int | Fraction) and not -_LARGEST_FLOAT <= value <= _LARGEST_FLOAT


def is_whole(value: Any) -> bool:
    """Whether ``value`` is an integer. True and False do not count."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def flag(name: str, value: Any) -> bool:
    """True or False. Other values are refused, even if Python gives them a truth value."""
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
    scaled = matrix / np.outer(scale, scale)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=SEMIDEFINITE_TOLERANCE):
        raise DeclarationError(f"`{name}` must be symmetric: pass ({name} + {name}.T) / 2.")
    if scaled.size and np.linalg.eigvalsh(scaled)[0] < -SEMIDEFINITE_TOLERANCE:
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
    is_number = matrix.ndim == 0
    is_single_variance = size == 1 and matrix.size == 1
    if not (is_number or is_single_variance or matrix.shape == (size, size)):
        raise DeclarationError(
            f"`{name}` is {shape_of(matrix)} and the plant has {size} {what}: it must be "
            f"{size} × {size}, or a number. For variances, pass np.diag(variances)."
        )
    return semidefinite(name, matrix * np.eye(size) if is_number else matrix)


def semidefinite_root(matrix: np.ndarray) -> np.ndarray:
    """A matrix F of full column rank with FFᵀ = ``matrix``.

    The diagonal is first scaled to one, so that a signal in small units is not taken for zero.
    """
    scale = np.sqrt(np.abs(np.diag(matrix)))
    divisor = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(matrix / np.outer(divisor, divisor))
    keep = values > RANK_TOLERANCE
    return scale[:, None] * vectors[:, keep] * np.sqrt(values[keep])


def choose_from(word: object, known: Iterable[object]) -> str:
    """The end of an error message, which suggests the nearest known word and lists them all."""
    choices = [str(choice) for choice in known]
    nearest = difflib.get_close_matches(str(word), choices, n=1)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    listing = ", ".join(choices[:MOST_CHOICES_SHOWN])
    if len(choices) > MOST_CHOICES_SHOWN:
        listing += ", …"
    return f"{hint}Choose from: {listing}."


def keywords_checked(target: Target) -> Target:
    """Make a function, or a class's constructor, raise `KeywordError` for a bad call.

    Every public entry point has this wrapper, so it is also where the overflow of a huge number
    names its argument, and where a bare `MemoryError` becomes a `TooLargeError`.
    """
    function: Any = vars(target)["__init__"] if inspect.isclass(target) else target
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        try:
            arguments = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            fault = _fault_of_call(signature, kwargs, error)
            raise KeywordError(f"{_called_name(target, signature, args)} {fault}") from None
        try:
            return function(*args, **kwargs)
        except TopodslError:
            raise
        except (OverflowError, ValueError):  # Python refuses even to print the longest integers.
            for name, value in arguments.items():
                if _holds_number_beyond_floats(value):
                    raise DeclarationError(f"`{name}` {_BEYOND_FLOATS}") from None
            raise
        except MemoryError as error:
            raise out_of_memory(error) from error

    if inspect.isclass(target):
        cast(Any, target).__init__ = checked
        return target
    return cast(Target, checked)


def _holds_number_beyond_floats(value: Any) -> bool:
    """Whether an argument is such a number, or has one in a short tuple, list or dictionary."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, tuple | list) and len(value) <= MOST_ENTRIES_SEARCHED:
        return any(map(_is_beyond_floats, value))
    return _is_beyond_floats(value)


def _called_name(target: Any, signature: inspect.Signature, args: tuple[Any, ...]) -> str:
    """The name that the user knows. A method goes by its object's class, not by a base class."""
    is_method = not inspect.isclass(target) and "self" in signature.parameters
    if is_method and args:
        return f"{type(args[0]).__name__}.{target.__name__}"
    return str(target.__qualname__)


def _fault_of_call(signature: inspect.Signature, keywords: Iterable[str], error: TypeError) -> str:
    """Why a call does not fit the ``signature``, as the words that follow the function's name."""
    parameters = signature.parameters
    known = [name for name in parameters if name not in ("self", "cls")]
    takes_any_keyword = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    unknown = [keyword for keyword in keywords if keyword not in known]
    if unknown and not takes_any_keyword:
        return f"has no keyword {unknown[0]!r}. {choose_from(unknown[0], known)}"
    return f"cannot be called so: {error}. It takes {', '.join(known)}."
