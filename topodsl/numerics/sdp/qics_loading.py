"""Load QICS so that it runs in a read-only install, on several threads, and after a fork.

Its parallel loops start numba's threading layer. One such layer aborts Python when two threads use
it, and another in a forked child. So our solves run serial copies of those loops.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import FunctionType, ModuleType
from typing import Any

import numba

from topodsl.numerics.sdp.kernels import compiled

_PARALLEL_LOOPS = {
    "qics._utils.linalg": "dense_dot_sparse",
    "qics.cones.symmetric.possemidefinite": "_sparse_congr",
}
_serial = ContextVar("serial", default=False)


@contextmanager
def serial_loops() -> Iterator[None]:
    """Within it, this thread uses the serial copies. Other callers of QICS do not."""
    token = _serial.set(True)
    try:
        yield
    finally:
        _serial.reset(token)


def _imported() -> ModuleType:
    try:
        return import_module("qics")
    except RuntimeError:  # it asks numba for a cache, and there is nowhere to write one
        njit = numba.njit
        numba.njit = lambda *args, **options: njit(*args, **options | {"cache": False})
        try:
            return import_module("qics")
        finally:
            numba.njit = njit


def _add_serial_copy(module: ModuleType, name: str) -> None:
    parallel = getattr(module, name)
    copy = FunctionType(parallel.py_func.__code__, vars(module))
    copy.__qualname__ = f"{name}_serial"  # numba's cache goes by this name
    serial = compiled(copy)

    def either(*args: Any) -> Any:
        return serial(*args) if _serial.get() else parallel(*args)

    setattr(module, name, either)


qics = _imported()
for _module, _name in _PARALLEL_LOOPS.items():
    _add_serial_copy(import_module(_module), _name)
