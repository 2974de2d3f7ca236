"""The wrapper on public functions that turns a bad call into an error that says what to do."""

from __future__ import annotations

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

from topodsl.errors import KeywordError, TooLargeError, out_of_memory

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
