"""Parameters that are SymPy expressions, and how values are put in for a model's symbols.

A float is read as the decimal that it prints as, so that terms which cancel on paper cancel here.
SymPy is slow to import, so that happens only once a symbol has been met.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from topodsl.checks import real_array, real_number
from topodsl.errors import DeclarationError
from topodsl.plant.model import Model, read_model

_MOST_SYMBOLS_LISTED = 20
"""An error names at most so many of a model's symbols."""


def has_symbols(value: Any) -> bool:
    """Whether a value, or any entry of a list or array, is a SymPy expression with symbols."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(has_symbols(entry) for entry in value.flat)
    if isinstance(value, list | tuple):
        return any(has_symbols(entry) for entry in value)
    return bool(getattr(value, "free_symbols", None))


def exact_array(name: str, values: Any) -> np.ndarray:
    """The argument ``name`` as an array of SymPy expressions."""
    array = np.array(values, dtype=object)
    for index, value in np.ndenumerate(array):
        array[index] = exact_value(f"`{name}`", value)
    return array


def with_exact_dt(model: Model, dt: Any) -> Model:
    """The model with a sampling time that is written in its symbols."""
    dt = exact_value("`dt`", dt)
    if not dt.free_symbols <= _symbols_of(model) or dt.is_positive is False:
        raise DeclarationError(
            f"`dt` must be positive, and may hold only the model's own symbols; got {dt}."
        )
    return replace(model, exact_dt=dt)


def substituted(model: Model | None, values: Any) -> tuple[Model, float | None]:
    """The model with ``values`` for its symbols, and its sampling time if they determine that."""
    if model is None or model.exact is None or not model.symbolic:
        raise DeclarationError(
            "This plant has no symbols to put values in for. Give Plant.from_state_space or "
            "swing_plant sympy symbols."
        )
    by_symbol = _checked_values(values, _symbols_of(model))
    matrices = []
    for name, matrix in zip("ABCD", model.exact, strict=True):
        entries = np.zeros(matrix.shape, dtype=object)
        for (i, j), entry in matrix.todok().items():
            entries[i, j] = _evaluated(f"{name}[{i}, {j}]", entry, by_symbol)
        matrices.append(entries)
    if not has_symbols(matrices):
        matrices = [real_array(name, matrix) for name, matrix in zip("ABCD", matrices, strict=True)]
    new = read_model(*matrices)
    result = replace(model, A=new.A, B=new.B, C=new.C, D=new.D, exact=new.exact, exact_dt=None)
    if model.exact_dt is None:
        return result, None
    dt = _evaluated("dt", model.exact_dt, by_symbol)
    if has_symbols(dt):
        return with_exact_dt(result, dt), None
    return result, real_number("dt", float(dt))


def _symbols_of(model: Model) -> set[Any]:
    return {symbol for matrix in model.exact or () for symbol in matrix.free_symbols}


def exact_value(subject: str, value: Any) -> Any:
    """A finite real number or an expression, in SymPy. An error begins with the ``subject``."""
    import sympy

    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real | sympy.Expr) and not isinstance(value, bool):
        expression = sympy.sympify(value)
        if isinstance(expression, sympy.Expr) and not expression.is_Matrix and _is_real(expression):
            floats = expression.atoms(sympy.Float)
            return expression.xreplace({x: sympy.Rational(str(_shortest(x))) for x in floats})
    raise DeclarationError(
        f"{subject} must be a finite real number or a sympy expression; got {value!r}."
    )


def _shortest(number: Any) -> Any:
    """The Python float of a SymPy float, which prints shortest, unless it would overflow."""
    return float(number) if np.isfinite(float(number)) else number


def _is_real(expression: Any) -> bool:
    """False if an expression is plainly infinite, undefined or complex."""
    import sympy

    if expression.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
        return False
    return bool(expression.free_symbols) or expression.is_real is not False


def _checked_values(values: Any, symbols: Collection[Any]) -> dict[Any, Any]:
    """The argument of `Plant.subs`, as an expression for each of the model's own symbols."""
    if not isinstance(values, Mapping):
        raise DeclarationError(
            f'`values` must be a dict by symbol or name, such as {{"a": 1}}; got {values!r}.'
        )
    by_symbol = {}
    for key, given in values.items():
        symbol = _symbol_for(key, symbols)
        if symbol in by_symbol:
            raise DeclarationError(f"`values` gives {symbol} twice. Keep one of the two.")
        value = exact_value(f"The value of {symbol}", given)
        for fact in "positive", "negative", "nonnegative", "nonpositive", "nonzero", "integer":
            if getattr(symbol, f"is_{fact}") and getattr(value, f"is_{fact}") is False:
                raise DeclarationError(
                    f"The symbol {symbol} was declared {fact}, and its value {given} is not. Give "
                    "another value, or declare the symbol without that assumption."
                )
        by_symbol[symbol] = value
    return by_symbol


def _symbol_for(key: Any, symbols: Collection[Any]) -> Any:
    """The model's symbol that is ``key``, or else the one that has its name."""
    if key in symbols:
        return key
    name = getattr(key, "name", key)
    matches = [symbol for symbol in symbols if symbol.name == name]
    if len(matches) > 1:
        raise DeclarationError(
            f"{len(matches)} different symbols of the model are named {name!r}. Pass the symbol "
            "itself, with its assumptions."
        )
    if not matches:
        names = sorted(symbol.name for symbol in symbols)
        if len(names) > _MOST_SYMBOLS_LISTED:
            names[_MOST_SYMBOLS_LISTED:] = ["…"]
        raise DeclarationError(f"The model has no symbol {key!r}. It has {', '.join(names)}.")
    return matches[0]


def _evaluated(place: str, entry: Any, values: dict[Any, Any]) -> Any:
    """One entry with the values put in, which must leave it finite and real."""
    import sympy

    used = {symbol: values[symbol] for symbol in entry.free_symbols if symbol in values}
    # An exact power of two long decimals can take SymPy minutes, so those are taken in floats.
    rounded = {
        symbol: value.evalf() if value.is_number else value for symbol, value in used.items()
    }
    powers = [power for power in entry.atoms(sympy.Pow) if not power.exp.is_Integer]
    replacements = used | {power: power.xreplace(rounded) for power in powers}
    result = exact_value(place, entry).xreplace(replacements) if used else entry
    if not _is_real(result):
        given = ", ".join(f"{symbol} = {used[symbol]}" for symbol in sorted(used, key=str))
        raise DeclarationError(
            f"With {given}, {place} = {entry} is no finite real number. Give other values."
        )
    return result
