"""QICS, a general interior-point solver, with every iterate shown to the referee.

Importing this module loads QICS so that it runs in a read-only install, on several threads, and
after a fork. Its parallel loops start numba's threading layer. One such layer aborts Python when
two threads use it, and another in a forked child. So our solves run serial copies of those loops.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from scipy import sparse

from topodsl.numerics.sdp.check import Referee
from topodsl.numerics.sdp.kernels import compiled
from topodsl.numerics.sdp.program import Conic

MAX_ITERATIONS = 100
"""QICS is given up if it has settled nothing after this many iterations."""

_PARALLEL_FUNCTIONS = {
    "qics._utils.linalg": "dense_dot_sparse",
    "qics.cones.symmetric.possemidefinite": "_sparse_congr",
}
"""The functions of QICS that need a serial copy, by their module."""

_use_serial_copies = ContextVar("serial", default=False)


def _import_qics() -> ModuleType:
    try:
        return import_module("qics")
    except RuntimeError:  # It asks numba for a cache, and there is nowhere to write one.
        njit = numba.njit
        numba.njit = lambda *args, **options: njit(*args, **options | {"cache": False})
        try:
            return import_module("qics")
        finally:
            numba.njit = njit


def _add_serial_copy(module: ModuleType, name: str) -> None:
    """Replace a parallel function of QICS by one that obeys `_serial_copies`."""
    parallel = getattr(module, name)
    copy = FunctionType(parallel.py_func.__code__, vars(module))
    copy.__qualname__ = f"{name}_serial"  # numba's cache goes by this name
    serial = compiled(copy)

    def either(*args: Any) -> Any:
        return serial(*args) if _use_serial_copies.get() else parallel(*args)

    setattr(module, name, either)


qics = _import_qics()
for _module, _name in _PARALLEL_FUNCTIONS.items():
    _add_serial_copy(import_module(_module), _name)


@contextmanager
def _serial_copies() -> Iterator[None]:
    """Within it, this thread uses the serial copies. Other callers of QICS do not."""
    token = _use_serial_copies.set(True)
    try:
        yield
    finally:
        _use_serial_copies.reset(token)


@_serial_copies()
def run(referee: Referee) -> str:
    """Run QICS until the referee is satisfied or QICS gives up, and say how it ended."""
    conic = referee.posed
    model = _model(conic)
    # The referee decides when to stop, so QICS's own tolerances are out of reach.
    solver = qics.Solver(
        model,
        max_iter=MAX_ITERATIONS,
        max_time=np.inf,
        verbose=0,
        tol_gap=1e-13,
        tol_feas=1e-13,
        tol_infeas=1e-14,
        tol_ip=1e-15,
    )
    if referee.deadline.passed:
        return "0 iterations"
    unchecked_step = solver.step_and_check

    def checked_step() -> bool:
        """Take one step, offer the iterate, and return whether to stop."""
        ended = unchecked_step()
        point = solver.point
        x = (point.x / model.c_scale / point.tau).ravel()
        padded_dual = (point.z.vec / model.h_scale / point.tau).ravel()
        if referee.offer(x, padded_dual[: len(conic.constant)]):
            solver.exit_status = "solved"
            solver.solution_status = "unknown"
            return True
        return bool(ended)

    solver.step_and_check = checked_step
    report = solver.solve()
    return f"{report['num_iter']} iterations, {report['exit_status']}"


def _model(conic: Conic) -> Any:
    """The program in QICS's form, which is to minimise cᵀx with h − Gx in the cones.

    QICS takes a square G with unit diagonal for −I. So G is padded with a row that says 1 ≥ 0, or
    with two if one would make it square.
    """
    variables = len(conic.cost)
    rows = conic.rows.stop - conic.rows.start
    padding = 2 if len(conic.constant) + 1 == variables else 1
    cones = [qics.cones.PosSemidefinite(n) for n in conic.sizes]
    if rows:
        cones.append(qics.cones.NonNegOrthant(rows))
    cones.append(qics.cones.NonNegOrthant(padding))
    G = sparse.vstack([-conic.matrix, sparse.csr_array((padding, variables))])
    h = np.append(conic.constant, np.ones(padding))
    return qics.Model(
        c=conic.cost[:, None].copy(), G=sparse.csr_matrix(G), h=h[:, None], cones=cones
    )
