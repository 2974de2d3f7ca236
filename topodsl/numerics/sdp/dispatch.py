"""Solve one SDP: run a backend under the NumPy check, and try others if it settles nothing.

`solve` takes these steps:

1. Answer at once if the program is not finite, or if an entry without variables rules it out.
2. Drop the variables that no constraint holds.
3. Run the chosen backend, then the native solver, then QICS, until the check is satisfied.
4. If there is still no feasible point, give the last two the program of `MarginReferee`, which
   always has a solution.

`choose_solver` picks the first backend for a whole run. Its `Solver` also decides what happens when
MOSEK fails during that run.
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
from topodsl.numerics.machine import available_memory
from topodsl.numerics.memory import memory_needed
from topodsl.numerics.sdp import mosek_backend
from topodsl.numerics.sdp.check import MARGIN, ROW_SLACK, MarginReferee, Referee
from topodsl.numerics.sdp.program import Conic, Outcome, Program

BACKENDS = {"native": "native", "qics": "qics_backend", "mosek": "mosek_backend"}
"""The module of each solver. Each has ``run(referee) -> str``, and is imported on first use."""

FALLBACKS = ("native", "qics")
"""The backends that take over, in this order. Neither needs a licence."""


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
        The ``warm_start`` of a similar program's outcome.

    Returns
    -------
    Outcome
    """
    solver = choose_solver(solver)
    whole = Conic.stack(program)
    if not _is_finite(whole):
        return Outcome("failed", detail="the program holds NaN or infinity")
    if _constant_entry_fails(whole):
        return Outcome("infeasible", bound=np.inf, detail="a constant row or diagonal entry fails")

    used = np.bincount(whole.matrix.indices, minlength=len(whole.cost)) > 0
    # If an unused variable has a cost, the only question left is whether there is a point.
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
        outcome = _run_in_turn(referee, solver.first)
        solver.note_failure(outcome.mosek_failure)
    else:
        outcome = _check_constant_program(referee)

    if outcome.x is not None:
        x = np.zeros(len(used))
        x[used] = outcome.x
        outcome = replace(outcome, x=x, value=float(whole.cost @ x))
    if unbounded and outcome.status != "infeasible":
        got_wanted_point = any_point and outcome.x is not None
        outcome = replace(
            outcome,
            status="stopped" if got_wanted_point else "failed",
            bound=-np.inf,
            detail="unbounded if feasible: a variable has a cost and no constraint",
        )
    return outcome


def _is_finite(conic: Conic) -> bool:
    arrays = (conic.cost, conic.constant, conic.matrix.data)
    return all(np.isfinite(array).all() for array in arrays)


def _constant_entry_fails(conic: Conic) -> bool:
    """Whether a row or a diagonal entry that holds no variable rules out every point."""
    least_allowed = np.full(len(conic.constant), -np.inf)
    least_allowed[conic.diagonal] = MARGIN / 2
    least_allowed[conic.rows] = -ROW_SLACK
    is_constant = np.diff(conic.matrix.indptr) == 0
    return bool((is_constant & (conic.constant < least_allowed)).any())


def _check_constant_program(referee: Referee) -> Outcome:
    """Settle a program with no variables. Its one point is feasible, or nothing is."""
    referee.offer(np.zeros(0))
    referee.infeasible = referee.x is None
    return referee.outcome("no variables")


def _backend(name: str) -> ModuleType:
    return import_module(f"topodsl.numerics.sdp.{BACKENDS[name]}")


def _run_in_turn(referee: Referee, first: str) -> Outcome:
    """Try the backends in turn. The outcome's detail holds a note from each that had a turn."""
    backends = [first] + [name for name in FALLBACKS if name != first]
    attempts = [(name, False) for name in backends] + [(name, True) for name in FALLBACKS]
    notes: list[str] = []
    crashed = set()
    if not referee.deadline.passed:
        _backend(first)  # If the one that was asked for does not load, the caller gets the error.
    started_at = time.monotonic()
    for name, on_margin in attempts:
        if referee.status(stalled=True) or (on_margin and referee.x is not None):
            break
        if referee.deadline.passed:
            break
        is_fallback = bool(notes)
        if is_fallback:
            reason = _reason_to_skip(name, referee, started_at)
            if reason is not None:
                notes.append(f"{name}: {reason}")
                continue
        try:
            with np.errstate(all="ignore"):
                note = _backend(name).run(MarginReferee(referee) if on_margin else referee)
        except Exception as error:  # A crash proves nothing, and the next backend may do better.
            note = f"{type(error).__name__}: {error}"
            crashed.add(name)
        label = f"{name} on the margin" if on_margin else name
        notes.append(f"{label}: {note}")

    mosek_failure = ""
    if first == "mosek":
        mosek_failure = _mosek_failure(referee, notes, crashed="mosek" in crashed)
    if referee.deadline.passed and not referee.status():
        notes.append("out of time")
    return replace(referee.outcome("; ".join(notes)), mosek_failure=mosek_failure)


def _reason_to_skip(name: str, referee: Referee, started_at: float) -> str | None:
    """Why a backend should not take over, if there is a reason."""
    conic = referee.conic
    if memory_needed(len(conic.cost), conic.sizes, name) > available_memory():
        return "too large"
    # One iteration of QICS, with its set-up, can take as long as a whole native solve.
    if name == "qics" and referee.deadline.seconds_left < time.monotonic() - started_at:
        return "too little time"
    return None


def _mosek_failure(referee: Referee, notes: list[str], crashed: bool) -> str:
    """How MOSEK failed, or "" if it did not. It had the first turn, so the first note is its own.

    MOSEK has failed if it raised an error, or if another backend settled what it could not.
    """
    if crashed:
        return notes[0].removeprefix("mosek: ")
    if len(notes) > 1 and referee.status(stalled=True):
        return f"its answer, {notes[0].removeprefix('mosek: ')}, did not pass the check"
    return ""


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
        if self._silent:
            return
        if self.by_name:
            remedy = "The native solver takes over each SDP that it fails on."
        else:
            remedy = "It was the default because it is licensed. The native solver does the rest."
        warn(
            f"MOSEK failed on an SDP ({failure}). {remedy} The result is checked as always. "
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
    obstacle = mosek_backend.obstacle() if name.lower() == "mosek" else None
    if obstacle:
        raise SolverError(
            f"MOSEK cannot run: {obstacle}. Get a licence at https://www.mosek.com/license/request/"
            ' and save it as ~/mosek/mosek.lic, or pass solver="qics", or leave `solver` out for '
            "the built-in one. Neither of those needs a licence."
        )
    return Solver(name.lower())
