"""Which solver a run uses, and what happens when MOSEK fails during the run."""

from __future__ import annotations

from typing import Any

from topodsl.errors import DeclarationError, SolverError, warn
from topodsl.solvers import mosek_backend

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
