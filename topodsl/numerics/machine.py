"""The memory and the BLAS threads of the machine that solves."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

_COMPILER_BYTES = 200 << 20  # the address space that loading numba takes
_BUFFER_BYTES = 100 << 20  # the work space of OpenBLAS, which ends the process if it gets none


def memory_needed(variables: int, block_sizes: Sequence[int], solver: str) -> int:
    """An estimate of the peak bytes of one solve, most of them for the Schur complement."""
    squares = sum(n * n for n in block_sizes)
    if solver.lower() == "qics":  # it also keeps dense copies of the denser coefficients
        return 8 * (5 * variables**2 + variables * squares + 60 * squares)
    return 8 * (2 * variables**2 + 24 * variables * sum(block_sizes) + 60 * squares)


def available_memory() -> int:
    """The bytes that this process can still take, within its own limits and its control groups'."""
    free = psutil.virtual_memory().available
    return max(min([free, *_process_headroom(), *_cgroup_headroom(Path("/"))]), 0)


def _process_headroom() -> Iterator[int]:
    """Limit less use, under ``ulimit -v`` and ``ulimit -d``."""
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        code = 0 if "numba" in sys.modules else _COMPILER_BYTES
        for kind, taken in (psutil.RLIMIT_AS, used.vms + code), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken - _BUFFER_BYTES


def _cgroup_headroom(root: Path) -> Iterator[int]:
    """Limit less use, at each level of cgroup v2 and v1. Idle page cache counts as free."""
    groups = {Path()}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {group, *group.parents}
    for mount, limit, used, idle in (
        ("", "memory.max", "memory.current", "inactive_file"),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    ):
        for group in groups:
            folder = root / "sys/fs/cgroup" / mount / group
            try:
                room = int((folder / limit).read_text()) - int((folder / used).read_text())
            except (OSError, ValueError):  # no such level, or its limit is "max"
                continue
            with suppress(OSError, ValueError, KeyError):
                lines = (folder / "memory.stat").read_text().splitlines()
                room += int(dict(line.split() for line in lines)[idle])
            yield room


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _set_threads(counts: Sequence[int]) -> None:
    # Leaving a limit frees OpenBLAS, which threadpoolctl reserves for the thread that set it.
    for library, count in zip(_blas().lib_controllers, counts, strict=True):
        library.set_num_threads(count)
    with _blas().limit():
        pass


_lock = threading.Lock()
_users = 0
_saved: list[int] = []


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run NumPy's and SciPy's BLAS on one thread, which is faster on small matrices.

    OpenBLAS has one setting for the process, so the last thread to leave restores it. MKL has one
    for each thread.
    """
    global _users
    with _lock:
        if not _users:
            _saved[:] = [library.num_threads for library in _blas().lib_controllers]
            _set_threads([1] * len(_saved))
        _users += 1
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set_threads(_saved)
