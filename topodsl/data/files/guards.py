"""Clear errors for a file that is too large, is damaged, or needs a library that is missing.

Each check of a size runs before the work that it guards. A file within both limits is read in less
than 2 GB of memory.
"""

import contextlib
import importlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from topodsl.errors import FileError, MissingExtraError, TooLargeError, TopodslError

MAX_BYTES = 200_000_000
"""The most bytes in a file, also once it is unpacked. The whole file is held in memory."""
MAX_CELLS = 10_000_000
"""The most cells in a table. A short cell takes far more memory once read than in its file."""

SIZE_ADVICE = "Save only the columns and the stretch that you need, or pass arrays to `Data(u, y)`."


class FileTooLargeError(FileError, TooLargeError):
    """A file exceeds the limits. Users catch it as a `FileError` or as a `TooLargeError`."""


def check_bytes(source: str, size: int, *, unpacked: bool = False) -> None:
    if size > MAX_BYTES:
        verb = "unpacks to" if unpacked else "holds"
        raise FileTooLargeError(
            f"{source} {verb} at least {size:,} bytes, and the limit is "
            f"{MAX_BYTES / 1e6:g} MB. {SIZE_ADVICE}"
        )


def check_cells(source: str, count: int) -> None:
    if count > MAX_CELLS:
        raise FileTooLargeError(
            f"{source} has at least {count:,} cells, and the limit is {MAX_CELLS:,}. {SIZE_ADVICE}"
        )


def file_bytes(source: str) -> bytes:
    try:
        with open(os.path.expanduser(source), "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            check_bytes(source, size)
            # A pipe has no size, so it is read until it is known to be too large.
            content = stream.read(size if size else MAX_BYTES + 1)
    except FileError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        hint = "" if Path(source).is_absolute() else f" A relative path starts at {Path.cwd()}."
        raise FileError(f"Cannot read {source}: {reason}.{hint}") from error
    check_bytes(source, len(content))
    return content


def optional_module(source: str, module: str, extra: str) -> Any:
    """Import a library that the file `source` needs, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f'Reading {source} needs {package}, the extra "{extra}": '
            f'pip install ".[{extra}]", or save the recording as CSV.'
        ) from error


@contextlib.contextmanager
def parsing(failure: str) -> Iterator[None]:
    """Report any error of a parser as `failure`. Parsers raise many types on a damaged file."""
    try:
        yield
    except (TopodslError, MemoryError):
        raise
    except Exception as error:
        raise FileError(f"{failure} ({error}): save it again.") from error
