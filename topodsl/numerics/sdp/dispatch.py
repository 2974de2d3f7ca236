"""Solve one SDP: run a backend under the NumPy check, and try others if it settles nothing.

The chosen backend goes first, then the native solver, then QICS. If there is still no feasible
point, the last two try the program of `margin`, which always has a solution.

Which solver a run uses, and what happens when MOSEK fails during the run.
"""

from __future__ import annotations

import time
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from topodsl.errors import DeclarationError, SolverError, warn
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.machine import available_memory, memory_needed
from topodsl.numerics.sdp import mosek_backend
from topodsl.numerics.sdp.check import MARGIN, SLACK, Referee
from topodsl.numerics.sdp.feasibility import MarginReferee
from topodsl.numerics.sdp.program import Conic, Outcome, Program


def solve(
    program: Program,
    solver: str = "native",
    *,
    cutoff: float = np.inf,
    any_point: bool = False,
    deadline: Deadline = NO_DEADLINE,
    tolerance: float = 1e-6,
    rough: float = 0.0,
    start: np.ndarray | None = None,
) -> Outcome:
    """Solve a program, and report only what NumPy confirms.

    Parameters
    ----------
    program : Program
    solver : str
        The backend that gets the first try.
    cutoff : float
        The solve ends as ``"stopped"`` once a checked lower bound reaches this value.
    any_point : bool
        End as ``"stopped"`` at the first checked point. With no cost, that point is optimal.
    deadline : Deadline
        Every iteration looks at it, and the best point and bound so far are kept.
    tolerance : float
        The largest (value − bound) / max(|value|, 1) that counts as optimal.
    rough : float
        Also stop at a point that is clearly below ``cutoff``, once the bound is within this share
        of its value.
    start : ndarray, optional
        The ``waypoint`` of a similar program's outcome, as a warm start.

    Returns
    -------
    Outcome
    """
    solver = choose_solver(solver)
    whole = Conic.stack(program)
    if not all(np.isfinite(part).all() for part in (whole.cost, whole.constant, whole.matrix.data)):
        return Outcome("failed", detail="the program holds NaN or infinity")
    if _constant_entry_fails(whole):
        return Outcome("infeasible", bound=np.inf, detail="a constant row or diagonal entry fails")

    used = np.bincount(whole.matrix.indices, minlength=len(whole.cost)) > 0
    unbounded = bool(whole.cost[~used].any())
    conic = whole
    if not used.all():
        cost = np.zeros(used.sum()) if unbounded else whole.cost[used]
        conic = replace(whole, cost=cost, matrix=whole.matrix[:, used])
    referee = Referee(
        conic,
        cutoff=np.inf if unbounded else cutoff,
        any_point=any_point,
        deadline=deadline,
        tolerance=tolerance,
        rough=0.0 if unbounded else rough,
        start=start,
    )
    if used.any():
        detail, failure = _run_in_turn(referee, solver.first)
        outcome = replace(referee.outcome(detail), mosek_failure=failure)
        solver.note_failure(failure)
    else:
        referee.offer(np.zeros(0))
        referee.infeasible = referee.x is None
        outcome = referee.outcome("no variables")

    if outcome.x is not None:
        x = np.zeros(len(used))
        x[used] = outcome.x
        outcome = replace(outcome, x=x, value=float(whole.cost @ x))
    if unbounded and outcome.status != "infeasible":
        found = any_point and outcome.x is not None
        detail = "unbounded if feasible: a variable has a cost and no constraint"
        outcome = replace(
            outcome, status="stopped" if found else "failed", bound=-np.inf, detail=detail
        )
    return outcome


def _constant_entry_fails(conic: Conic) -> bool:
    """Whether a row or a diagonal entry that holds no variable rules out every point."""
    least = np.full(len(conic.constant), -np.inf)
    least[conic.diagonal], least[conic.rows] = MARGIN / 2, -SLACK
    return bool(((conic.constant < least) & (np.diff(conic.matrix.indptr) == 0)).any())


def _backend(name: str) -> ModuleType:
    return import_module(f"topodsl.numerics.sdp.{BACKENDS[name]}")


def _run_in_turn(referee: Referee, solver: str) -> tuple[str, str]:
    """Try the backends in turn. Return what each said, and how MOSEK failed if it did.

    MOSEK has failed if it raised an error, or if another backend settled what it could not.
    """
    notes: list[str] = []
    crashed = set()
    backends = list(dict.fromkeys([solver, "native", "qics"]))
    attempts = [(name, False) for name in backends] + [("native", True), ("qics", True)]
    if not referee.deadline.passed:
        _backend(solver)  # if the one that was asked for does not load, say so
    start = time.monotonic()
    for name, margin in attempts:
        if referee.status(stalled=True) or (margin and referee.x is not None):
            break
        if referee.deadline.passed:
            break
        size = len(referee.conic.cost), referee.conic.sizes
        if notes and memory_needed(*size, name) > available_memory():
            notes.append(f"{name}: too large")
            continue
        # One iteration of QICS, with its set-up, can take as long as a whole native solve.
        if notes and name == "qics" and referee.deadline.seconds_left < time.monotonic() - start:
            notes.append(f"{name}: too little time")
            continue
        try:
            with np.errstate(all="ignore"):
                note = _backend(name).run(MarginReferee(referee) if margin else referee)
        except Exception as error:  # a crash proves nothing, and the next backend may do better
            note = f"{type(error).__name__}: {error}"
            crashed.add(name)
        notes.append(f"{name}{' on the margin' if margin else ''}: {note}")
    failure = ""
    if "mosek" in crashed:
        failure = notes[0].removeprefix("mosek: ")
    elif solver == "mosek" and len(notes) > 1 and referee.status(stalled=True):
        failure = f"its answer, {notes[0].removeprefix('mosek: ')}, did not pass the check"
    if referee.deadline.passed and not referee.status():
        notes.append("out of time")
    return "; ".join(notes), failure


BACKENDS = {"native": "native", "qics": "qics_backend", "mosek": "mosek_backend"}
"""The module of each solver. Each has ``run(referee) -> str``, and is imported on first use."""


class Solver(str):
    """The name of the solver of one run. It remembers whether MOSEK has failed in that run.

    The native solver takes over each SDP that MOSEK fails on, so that no work is lost, and the run
    warns once. If MOSEK was only the default, the run then does without it. If the user asked for
    it by name, it still gets the first try at each SDP.
    """

    by_name = True
    failed = False
    _silent = False

    @property
    def first(self) -> str:
        """The backend that gets the first try at the next SDP."""
        return "native" if self.failed and not self.by_name else str(self)

    def note_failure(self, failure: str) -> None:
        """Take note of an outcome's ``mosek_failure``, which is empty if there was none."""
        if not failure or self.failed:
            return
        self.failed = True
        if not self._silent:
            sequel = (
                "The native solver takes over each SDP that it fails on."
                if self.by_name
                else "It was the default because it is licensed. The native solver does the rest."
            )
            warn(
                f"MOSEK failed on an SDP ({failure}). {sequel} The result is checked as always. "
                'Pass solver="native" to leave MOSEK out.'
            )

    def __getstate__(self) -> dict[str, Any]:
        """A copy on a worker stays silent, since the run warns when the outcome comes back."""
        return vars(self) | {"_silent": True}


def choose_solver(name: str | None) -> Solver:
    """The solver for a run. ``None`` gives MOSEK where it is licensed, and else the native one."""
    if isinstance(name, Solver):
        return name
    if name is None:
        default = Solver("mosek" if mosek_backend.ready() else "native")
        default.by_name = False
        return default
    if not isinstance(name, str) or name.lower() not in BACKENDS:
        names = ", ".join(map(repr, BACKENDS))
        raise DeclarationError(f"Unknown solver {name!r}: choose one of {names}, or leave it out.")
    if name.lower() == "mosek" and (obstacle := mosek_backend.obstacle()):
        raise SolverError(
            f"MOSEK cannot run: {obstacle}. Get a licence at https://www.mosek.com/license/request/"
            ' and save it as ~/mosek/mosek.lic, or pass solver="qics", or leave `solver` out for '
            "the built-in one. Neither of those needs a licence."
        )
    return Solver(name.lower())
