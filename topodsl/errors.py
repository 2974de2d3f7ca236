"""The errors and warnings of topodsl. Each also subclasses the built-in class that fits it."""

import inspect
import traceback
import warnings

from topodsl.console import printable


class TopodslError(Exception):
    """Base of every error that topodsl raises on purpose."""

    def __str__(self) -> str:
        return printable(super().__str__())


class DeclarationError(TopodslError, ValueError):
    """A plant, topology, constraint or option is malformed, or they do not fit together."""


class KeywordError(DeclarationError, TypeError):
    """A call has an unknown keyword or lacks an argument."""


class DataError(DeclarationError):
    """The recording is malformed, or cannot support the declared lag or noise bound."""


class FileError(DataError, OSError):
    """A recording, design or checkpoint cannot be read or written."""


class ExtensionError(DeclarationError, TypeError):
    """A user's constraint or relaxation breaks its protocol."""


class SolverError(TopodslError, RuntimeError):
    """The solver that was asked for cannot run."""


class TooLargeError(SolverError, MemoryError):
    """The work would not fit in memory. The message says how much it needs, and what to do."""


class NoControllerError(TopodslError, AttributeError):
    """A gain or a controller was asked of a design that has none. Its ``reason`` says why."""


class MissingExtraError(TopodslError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class TopodslWarning(UserWarning):
    """Base of every warning that topodsl gives."""

    def __str__(self) -> str:
        return printable(super().__str__())


class DataWarning(TopodslWarning):
    """The recording may break an assumption that the guarantee rests on."""


class BigMWarning(TopodslWarning):
    """A Big-M row binds, so the formulation may have cut off a better design."""


class MarginWarning(TopodslWarning):
    """A design has a disk margin below 0.3, and no `DiskMargin` was declared."""


def out_of_memory(error: MemoryError) -> TooLargeError:
    """The error to raise for a failed allocation that no estimate foresaw."""
    cause = str(error) or "an allocation failed"
    return TooLargeError(
        f"This problem ran out of memory ({cause}). Use a "
        'shorter lag, fewer samples or method="descent", or allow the process more memory.'
    )


def warn(message: str, category: type[TopodslWarning] = TopodslWarning) -> None:
    """Give a warning that points at the user's line, the one that called into the package."""
    stack = traceback.walk_stack(inspect.currentframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in stack]
    package_depths = [depth for depth, name in enumerate(modules) if name.startswith("topodsl.")]
    user_depth = package_depths[-1] + 1
    # The package's decorators put frames of these two modules between it and the user.
    while user_depth < len(modules) and modules[user_depth] in ("contextlib", "functools"):
        user_depth += 1
    warnings.warn(message, category, stacklevel=user_depth + 1)
