"""MOSEK, through its Optimizer API. Only its last iterate is offered to the check."""

from __future__ import annotations

import os
import sys
from functools import cache

import numpy as np
from scipy import sparse

from topodsl.numerics.sdp.check import Referee


def ready() -> bool:
    """Whether MOSEK can run.

    Importing it reserves 1 GB of address space, so it is imported only if there is a sign of a
    licence.
    """
    named = any(name in os.environ for name in ("MOSEKLM_LICENSE_FILE", "LM_LICENSE_FILE"))
    saved = os.path.exists(os.path.expanduser("~/mosek/mosek.lic"))
    return (named or saved or sys.modules.get("mosek") is not None) and not obstacle()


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
    k, rows = len(conic.cost), conic.rows.stop - conic.rows.start
    with mosek.Task() as task:
        task.appendcons(k)
        task.putconboundslice(0, k, [mosek.boundkey.fx] * k, conic.cost, conic.cost)
        if rows:
            task.appendvars(rows)
            task.putvarboundsliceconst(0, rows, mosek.boundkey.lo, 0.0, np.inf)
            task.putcslice(0, rows, conic.constant[conic.rows])
            entries = conic.matrix[conic.rows].tocoo()
            task.putaijlist(entries.col.tolist(), entries.row.tolist(), entries.data)
        if conic.sizes:
            task.appendbarvars(list(conic.sizes))
            task.putbarablocktriplet(*_lower_triangles(referee, constant=False))
            task.putbarcblocktriplet(*_lower_triangles(referee, constant=True)[1:])
        task.putobjsense(mosek.objsense.minimize)
        task.putintparam(mosek.iparam.num_threads, 1)
        for name in ("pfeas", "dfeas", "rel_gap"):
            task.putdouparam(getattr(mosek.dparam, f"intpnt_co_tol_{name}"), 1e-10)
        if referee.deadline.is_set:
            task.putdouparam(
                mosek.dparam.optimizer_max_time, max(referee.deadline.seconds_left, 0.0)
            )
        task.optimize()

        interior = mosek.soltype.itr
        dual = np.zeros(len(conic.constant))
        if rows:
            dual[conic.rows] = task.getxx(interior)
        for j, block in enumerate(conic.blocks(dual)):
            # The lower triangle by columns is the upper triangle by rows.
            upper = np.triu_indices(len(block))
            block[upper] = block.T[upper] = task.getbarxj(interior, j)
        referee.offer(-np.array(task.gety(interior)), dual)
        return str(task.getsolsta(interior))


def _lower_triangles(referee: Referee, constant: bool) -> list[list]:
    """Lists of variable, block, row, column and value, for A or for F₀."""
    conic = referee.posed
    source = sparse.csr_array(conic.constant[:, None]) if constant else conic.matrix
    parts = []
    for j, (span, n) in enumerate(zip(conic.spans, conic.sizes, strict=True)):
        entries = source[span].tocoo()
        row, column = np.divmod(entries.row, n)
        fields = (entries.col, np.full(entries.nnz, j), row, column, entries.data)
        parts.append([field[row >= column] for field in fields])
    return [np.concatenate(field).tolist() for field in zip(*parts, strict=True)]
