"""What the machine that solves has to offer: its free memory, and the threads of its BLAS."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil
import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

_COMPILER_BYTES = 200 << 20
"""The address space that loading numba takes."""

_BLAS_BUFFER_BYTES = 100 << 20
"""The work space that is kept free for OpenBLAS, which ends the process if it gets none."""


class _CgroupFiles(NamedTuple):
    """Where one version of Linux's control groups states a group's memory."""

    mount: str  # the folder under /sys/fs/cgroup
    limit: str
    usage: str
    idle_cache_key: str  # the line of memory.stat that counts the idle page cache


_CGROUP_V2 = _CgroupFiles(
    mount="", limit="memory.max", usage="memory.current", idle_cache_key="inactive_file"
)
_CGROUP_V1 = _CgroupFiles(
    mount="memory",
    limit="memory.limit_in_bytes",
    usage="memory.usage_in_bytes",
    idle_cache_key="total_inactive_file",
)


def available_memory() -> int:
    """The bytes that this process can still take, within its own limits and its control groups'."""
    free = psutil.virtual_memory().available
    headrooms = [free, *_process_headroom(), *_cgroup_headroom(Path("/"))]
    return max(min(headrooms), 0)


def _process_headroom() -> Iterator[int]:
    """The bytes that are left under ``ulimit -v`` and under ``ulimit -d``, where they are set."""
    if sys.platform != "linux":
        return
    process = psutil.Process()
    usage = process.memory_info()
    address_space = usage.vms
    if "numba" not in sys.modules:
        address_space += _COMPILER_BYTES
    for resource, taken in (psutil.RLIMIT_AS, address_space), (psutil.RLIMIT_DATA, usage.data):
        soft_limit, _ = process.rlimit(resource)
        if soft_limit != psutil.RLIM_INFINITY:
            yield soft_limit - taken - _BLAS_BUFFER_BYTES


def _cgroup_headroom(root: Path) -> Iterator[int]:
    """The bytes that are left in each control group that limits this process.

    Idle page cache counts as free. ``root`` is the root of the file system.
    """
    groups = _enclosing_cgroups(root)
    for files in (_CGROUP_V2, _CGROUP_V1):
        for group in groups:
            folder = root / "sys/fs/cgroup" / files.mount / group
            try:
                limit = int((folder / files.limit).read_text())
                usage = int((folder / files.usage).read_text())
            except (OSError, ValueError):  # There is no such group, or its limit is "max".
                continue
            yield limit - usage + _idle_cache(folder, files.idle_cache_key)


def _enclosing_cgroups(root: Path) -> set[Path]:
    """The control groups of this process, and all the groups above them."""
    groups = {Path()}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))  # A line is "id:controllers:path".
            groups |= {group, *group.parents}
    return groups


def _idle_cache(folder: Path, key: str) -> int:
    """The bytes of a control group's idle page cache, or 0 if it does not state them."""
    try:
        lines = (folder / "memory.stat").read_text().splitlines()
        statistics = dict(line.split() for line in lines)
        return int(statistics[key])
    except (OSError, ValueError, KeyError):
        return 0


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _set_threads(counts: Sequence[int]) -> None:
    """Give each BLAS library its count of threads."""
    for library, count in zip(_blas().lib_controllers, counts, strict=True):
        library.set_num_threads(count)
    # Leaving a limit frees OpenBLAS, which threadpoolctl reserves for the thread that set it.
    with _blas().limit():
        pass


# How many `single_threaded` blocks are open in the process, and the counts of threads that the
# libraries had before the first of them. The lock guards both.
_lock = threading.Lock()
_open_blocks = 0
_saved_counts: list[int] = []


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run NumPy's and SciPy's BLAS on one thread, which is faster on small matrices.

    OpenBLAS has one setting for the process, so the last thread to leave restores it. MKL has one
    for each thread.
    """
    global _open_blocks
    with _lock:
        if not _open_blocks:
            _saved_counts[:] = [library.num_threads for library in _blas().lib_controllers]
            _set_threads([1] * len(_saved_counts))
        _open_blocks += 1
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        with _lock:
            _open_blocks -= 1
            if not _open_blocks:
                _set_threads(_saved_counts)
