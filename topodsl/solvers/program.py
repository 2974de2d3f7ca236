"""A semidefinite program as plain numbers, and what a solver may say about it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Block:
    """The strict LMI ``constant + mat(coefficients @ x) ≻ 0``.

    ``coefficients`` is n² × k: column i is the whole symmetric matrix that multiplies ``x[i]``.
    """

    name: str
    constant: np.ndarray
    coefficients: sparse.csc_array

    @property
    def size(self) -> int:
        return len(self.constant)

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.constant + (self.coefficients @ x).reshape(self.constant.shape)


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ``cost @ x`` subject to every block and ``rows @ x + offsets ≥ 0``.

    Programs arrive balanced: typical entries of x and of each block's diagonal are 1 to 1e4.
    Tolerances are stated in those units.
    """

    cost: np.ndarray
    blocks: tuple[Block, ...]
    rows: sparse.csr_array
    offsets: np.ndarray


@dataclass(frozen=True, eq=False)
class Outcome:
    """A solver's answer after it was checked in NumPy.

    Attributes
    ----------
    status : str
        ``"stopped"`` means that the caller got what it asked for before the optimum: a bound at
        its cutoff, any feasible point, or a rough answer. ``"failed"`` means that the solvers gave
        up or ran out of time.
    x, value
        Whatever the status, a checked feasible point or ``None``, and its cost.
    bound : float
        Whatever the status, a checked lower bound. It is ``inf`` for an infeasible program, and
        ``-inf`` if nothing is known.
    detail : str
        What each backend said.
    waypoint : ndarray or None
        An unchecked iterate, with the slack in one row and the dual in the other. A program with
        the same blocks and fewer variables can use it as a warm start.
    mosek_failure : str
        How MOSEK failed, if it did.
    """

    status: Literal["optimal", "infeasible", "stopped", "failed"]
    x: np.ndarray | None = None
    value: float = np.inf
    bound: float = -np.inf
    detail: str = ""
    waypoint: np.ndarray | None = None
    mosek_failure: str = ""
