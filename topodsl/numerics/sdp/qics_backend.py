"""QICS, a general interior-point solver, with every iterate shown to the referee."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from topodsl.numerics.sdp.check import Referee
from topodsl.numerics.sdp.qics_loading import qics, serial_loops

MAX_ITERATIONS = 100


@serial_loops()
def run(referee: Referee) -> str:
    conic = referee.posed
    cones = [qics.cones.PosSemidefinite(n) for n in conic.sizes]
    if rows := conic.rows.stop - conic.rows.start:
        cones.append(qics.cones.NonNegOrthant(rows))
    # QICS takes a square G with unit diagonal for −I. One idle row keeps G from being square.
    cones.append(qics.cones.NonNegOrthant(idle := 1 + (len(conic.constant) + 1 == len(conic.cost))))
    G = sparse.vstack([-conic.matrix, sparse.csr_array((idle, len(conic.cost)))])
    h = np.append(conic.constant, np.ones(idle))
    model = qics.Model(
        c=conic.cost[:, None].copy(), G=sparse.csr_matrix(G), h=h[:, None], cones=cones
    )
    # The referee decides when to stop, so QICS's own tolerances are out of reach.
    solver = qics.Solver(
        model, max_iter=MAX_ITERATIONS, max_time=np.inf, verbose=0,
        tol_gap=1e-13, tol_feas=1e-13, tol_infeas=1e-14, tol_ip=1e-15,
    )  # fmt: skip
    if referee.deadline.passed:
        return "0 iterations"
    step = solver.step_and_check

    def checked_step() -> bool:
        ended = step()
        point = solver.point
        x = (point.x / model.c_scale / point.tau).ravel()
        dual = (point.z.vec / model.h_scale / point.tau).ravel()
        if referee.offer(x, dual[:-idle]):
            solver.exit_status = "solved"
            solver.solution_status = "unknown"
            return True
        return bool(ended)

    solver.step_and_check = checked_step
    report = solver.solve()
    return f"{report['num_iter']} iterations, {report['exit_status']}"
