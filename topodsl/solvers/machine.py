"""The memory and the BLAS threads of the machine that solves."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
import scipy.linalg


def memory_needed(variables: int, block_sizes: Sequence[int], solver: str) -> int:
    """An estimate of the peak bytes of one solve, most of them for the Schur complement."""
    squares = sum(n * n for n in block_sizes)
    if solver.lower() == "qics":  # it also keeps dense copies of the denser coefficients
        return 8 * (5 * variables**2 + variables * squares + 60 * squares)
    return 8 * (2 * variables**2 + 24 * variables * sum(block_sizes) + 60 * squares)


def available_memory() -> int:
    """The bytes that this process can still take, within the limits of its control groups."""
    return max(min([_free_memory(), *_cgroup_headroom(Path("/"))]), 0)


def _free_memory() -> int:
    with suppress(OSError, ValueError, KeyError):
        return 1024 * _table(Path("/proc/meminfo"))["MemAvailable:"]
    with suppress(OSError, ValueError, AttributeError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which opens with its own length
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            return status[2]
    return 8 << 30


def _table(path: Path) -> dict[str, int]:
    return {words[0]: int(words[1]) for words in map(str.split, path.read_text().splitlines())}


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
                room += _table(folder / "memory.stat")[idle]
            yield room


@cache
def _blas_controls() -> list[tuple[Callable[[], int], Callable[[int], None]]]:
    """The thread count's getter and setter in each OpenBLAS or MKL of NumPy and SciPy."""
    paths: set[Path] = set()
    for package in (np, scipy):
        home = Path(str(package.__file__)).parent
        for folder in (home.with_name(home.name + ".libs"), home / ".dylibs"):
            paths.update(folder.glob("*openblas*"))
    with suppress(OSError):
        mapped = {
            line.split(maxsplit=5)[-1] for line in Path("/proc/self/maps").read_text().splitlines()
        }
        paths.update(Path(name) for name in mapped if "openblas" in name or "mkl_rt" in name)
    names = [("MKL_Get_Max_Threads", "MKL_Set_Num_Threads")] + [
        (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
        for prefix in ("scipy_", "")
        for suffix in ("", "64_")
    ]
    controls: list[tuple[Callable[[], int], Callable[[int], None]]] = []
    for path in sorted({path.resolve() for path in paths}):
        with suppress(OSError):
            library = ctypes.CDLL(str(path))
            controls += [(library[g], library[s]) for g, s in names if hasattr(library, g)]
    return controls


_lock = threading.Lock()
_users = 0
_saved: list[int] = []


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run NumPy's and SciPy's BLAS on one thread, which is faster on small matrices.

    The setting belongs to the process, so the last thread to leave restores it. Nothing happens
    with a BLAS that is neither OpenBLAS nor MKL.
    """
    global _users
    controls = _blas_controls()
    with _lock:
        if not _users:
            _saved[:] = [get() for get, _ in controls]
            for _, put in controls:
                put(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                for (_, put), count in zip(controls, _saved, strict=True):
                    put(count)
