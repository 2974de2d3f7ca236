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

    ``x``, whatever the status, is a checked feasible point or ``None``, and ``value`` its cost.
    ``bound``, whatever the status, is a checked lower bound: ``inf`` when infeasible, ``-inf``
    when nothing is known. ``"stopped"`` means that the caller's cutoff or its wish for any
    feasible point or a rough answer was met before the optimum; ``"failed"`` that the solver gave
    up or ran out of time. ``waypoint`` is an unchecked iterate, the slack above the dual, from
    which a program with the same blocks and fewer variables can start.
    """

    status: Literal["optimal", "infeasible", "stopped", "failed"]
    x: np.ndarray | None = None
    value: float = np.inf
    bound: float = -np.inf
    detail: str = ""
    waypoint: np.ndarray | None = None
