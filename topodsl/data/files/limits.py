"""How large a recording may be. Each check runs before the work that it guards."""

from topodsl.errors import FileError, TooLargeError

MAX_BYTES = 200_000_000
MAX_CELLS = 10_000_000
"""A file within both limits is read in less than 2 GB of memory."""

ADVICE = "Save only the columns and the stretch that you need, or pass arrays to `Data(u, y)`."


class FileTooLargeError(FileError, TooLargeError):
    """A file exceeds the limits. Users catch it as a `FileError` or as a `TooLargeError`."""


def check_bytes(source: str, size: int, *, unpacked: bool = False) -> None:
    if size > MAX_BYTES:
        verb = "unpacks to" if unpacked else "holds"
        raise FileTooLargeError(
            f"{source} {verb} at least {size:,} bytes, and the limit is "
            f"{MAX_BYTES / 1e6:g} MB. {ADVICE}"
        )


def check_cells(source: str, count: int) -> None:
    if count > MAX_CELLS:
        raise FileTooLargeError(
            f"{source} has at least {count:,} cells, and the limit is {MAX_CELLS:,}. {ADVICE}"
        )
