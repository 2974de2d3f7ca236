"""Calling the libraries that parse files, so that their failures become clear errors."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

from topodsl.errors import FileError, MissingExtraError, TopodslError


def optional_module(source: str, module: str, extra: str) -> Any:
    """Import a library that the file `source` needs, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'Reading {source} needs {module.partition(".")[0]}, the extra "{extra}": '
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
