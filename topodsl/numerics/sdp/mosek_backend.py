"""MOSEK, through its Optimizer API. Only its last iterate is offered to the check."""

from __future__ import annotations

import os
import sys
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from topodsl.numerics.deadline import Deadline
from topodsl.numerics.sdp.check import Referee
from topodsl.numerics.sdp.program import Conic

TOLERANCE = 1e-10
"""MOSEK's tolerance on its residuals and its gap. It lies well below the check's margin, because
MOSEK gets only one offer."""


def ready() -> bool:
    """Whether MOSEK can run.

    Importing it reserves 1 GB of address space, so it is imported only if there is a sign of a
    licence.
    """
    named = any(name in os.environ for name in ("MOSEKLM_LICENSE_FILE", "LM_LICENSE_FILE"))
    saved = os.path.exists(os.path.expanduser("~/mosek/mosek.lic"))
    imported = sys.modules.get("mosek") is not None
    if not (named or saved or imported):
        return False
    return not obstacle()


@cache
def obstacle() -> str | None:
    """Why MOSEK cannot run here, or ``None`` if it can."""
    try:
        import mosek
    except ImportError:
        return 'it is not installed (`pip install ".[mosek]"`)'
    try:
        with mosek.Env() as env:
            env.checkoutlicense(mosek.feature.pts)
            env.checkoutlicense(mosek.feature.pton)
    except mosek.MosekException as error:
        return f"its licence does not check out ({str(error).strip(': ')})"
    return None


def run(referee: Referee) -> str:
    """Pose the dual, MOSEK's standard form: maximise −⟨F₀, Z⟩ subject to AᵀZ = c.

    MOSEK minimises ⟨F₀, Z⟩, so the multiplier y of the equalities has F₀ − A y ⪰ 0, and x = −y.
    """
    import mosek

    conic = referee.posed
    with mosek.Task() as task:
        _pose(task, conic)
        _set_options(task, referee.deadline)
        task.optimize()
        dual = _read_dual(task, conic)
        x = -np.array(task.gety(mosek.soltype.itr))
        referee.offer(x, dual)
        return str(task.getsolsta(mosek.soltype.itr))


def _pose(task: Any, conic: Conic) -> None:
    """Give MOSEK one equality for each of our variables, and the parts of Z as its variables.

    The nonnegative rows of Z are its scalar variables, and the blocks are its "bar" variables.
    """
    import mosek

    variables = len(conic.cost)
    rows = conic.rows.stop - conic.rows.start
    task.appendcons(variables)
    task.putconboundslice(0, variables, [mosek.boundkey.fx] * variables, conic.cost, conic.cost)
    if rows:
        task.appendvars(rows)
        task.putvarboundsliceconst(0, rows, mosek.boundkey.lo, 0.0, np.inf)
        task.putcslice(0, rows, conic.constant[conic.rows])
        entries = conic.matrix[conic.rows].tocoo()
        task.putaijlist(entries.col.tolist(), entries.row.tolist(), entries.data)
    if conic.sizes:
        task.appendbarvars(list(conic.sizes))
        task.putbarablocktriplet(*_lower_triangles(conic, conic.matrix))
        # F₀ goes in as a matrix of one column, and the objective takes no list of columns.
        constant_column = sparse.csr_array(conic.constant[:, None])
        task.putbarcblocktriplet(*_lower_triangles(conic, constant_column)[1:])
    task.putobjsense(mosek.objsense.minimize)


def _set_options(task: Any, deadline: Deadline) -> None:
    import mosek

    task.putintparam(mosek.iparam.num_threads, 1)
    for name in ("pfeas", "dfeas", "rel_gap"):
        task.putdouparam(getattr(mosek.dparam, f"intpnt_co_tol_{name}"), TOLERANCE)
    if deadline.is_set:
        task.putdouparam(mosek.dparam.optimizer_max_time, max(deadline.seconds_left, 0.0))


def _read_dual(task: Any, conic: Conic) -> np.ndarray:
    """Z as a vector of the cone, from MOSEK's interior-point solution."""
    import mosek

    interior = mosek.soltype.itr
    dual = np.zeros(len(conic.constant))
    if conic.rows.stop > conic.rows.start:
        dual[conic.rows] = task.getxx(interior)
    for j, block in enumerate(conic.blocks(dual)):
        # MOSEK gives the lower triangle by columns, which is the upper triangle by rows.
        upper = np.triu_indices(len(block))
        triangle = task.getbarxj(interior, j)
        block[upper] = triangle
        block.T[upper] = triangle
    return dual


class _Entries(NamedTuple):
    """Entries of symmetric matrices, as the parallel lists that MOSEK takes, in its order."""

    variables: list[int]
    blocks: list[int]
    rows: list[int]
    columns: list[int]
    values: list[float]


def _lower_triangles(conic: Conic, matrix: sparse.csr_array) -> _Entries:
    """The lower triangles of the blocks in each column of ``matrix``, a vector of the cone."""
    fields_by_block = []
    for j, (span, n) in enumerate(zip(conic.spans, conic.sizes, strict=True)):
        entries = matrix[span].tocoo()
        row, column = np.divmod(entries.row, n)
        fields = (entries.col, np.full(entries.nnz, j), row, column, entries.data)
        fields_by_block.append([field[row >= column] for field in fields])
    joined = [np.concatenate(field).tolist() for field in zip(*fields_by_block, strict=True)]
    return _Entries(*joined)
