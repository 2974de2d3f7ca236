"""A semidefinite program as plain numbers, and what a solver may say about it.

A caller states a `Program`, whose LMIs are `Block`s, and gets an `Outcome`. In between, the program
is stacked into a `Conic`, the one form that every backend and the check read.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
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
        """The LMI's matrix at the point x."""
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
    warm_start : ndarray or None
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
    warm_start: np.ndarray | None = None
    mosek_failure: str = ""


@dataclass(frozen=True, eq=False)
class Conic:
    """Minimise ``cost @ x`` subject to ``constant + matrix @ x`` in a cone.

    A vector of the cone holds each positive semidefinite block, whole and flattened, and then the
    nonnegative rows. The dual maximises ``-constant @ z`` over the same cone, subject to
    ``matrix.T @ z = cost``.
    """

    cost: np.ndarray
    matrix: sparse.csr_array
    constant: np.ndarray
    sizes: tuple[int, ...]

    @classmethod
    def stack(cls, program: Program) -> Conic:
        """The conic form of a program, without its empty blocks."""
        blocks = [block for block in program.blocks if block.size]
        coefficients = [block.coefficients.tocsr() for block in blocks] + [program.rows.tocsr()]
        matrix = sparse.csr_array(sparse.vstack(coefficients, format="csr"), dtype=float)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        constant = np.concatenate([block.constant.ravel() for block in blocks] + [program.offsets])
        return cls(
            cost=np.asarray(program.cost, dtype=float),
            matrix=matrix,
            constant=constant.astype(float),
            sizes=tuple(block.size for block in blocks),
        )

    @cached_property
    def spans(self) -> list[slice]:
        """Where each block lies in a vector of the cone."""
        ends = np.cumsum([n * n for n in self.sizes], dtype=int).tolist()
        return [slice(end - n * n, end) for n, end in zip(self.sizes, ends, strict=True)]

    @cached_property
    def rows(self) -> slice:
        """Where the nonnegative rows lie in a vector of the cone."""
        return slice(sum(n * n for n in self.sizes), len(self.constant))

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Where the diagonals of the blocks lie in a vector of the cone."""
        pairs = zip(self.spans, self.sizes, strict=True)
        places = [np.arange(span.start, span.stop, n + 1) for span, n in pairs]
        return np.concatenate([np.zeros(0, dtype=int), *places])

    @cached_property
    def adjoint(self) -> sparse.csr_array:
        """The transpose of ``matrix``, with one row for each variable."""
        return self.matrix.T.tocsr()

    @cached_property
    def lone_bounds(self) -> np.ndarray:
        """Where the rows lie that are the only bound on one variable, such as τ ≥ 0."""
        indptr = self.matrix.indptr
        variables_in_row = np.diff(indptr[self.rows.start :])
        bounds = self.rows.start + np.flatnonzero(variables_in_row == 1)
        bounded_variables = self.matrix.indices[indptr[bounds]]
        bounds_on_variable = np.bincount(bounded_variables)
        return bounds[bounds_on_variable[bounded_variables] == 1]

    def clip(self, x: np.ndarray) -> np.ndarray:
        """A copy of x, moved onto the lone bounds that it violates."""
        entries = self.matrix.indptr[self.lone_bounds]
        variables = self.matrix.indices[entries]
        slopes = self.matrix.data[entries]
        limits = -self.constant[self.lone_bounds] / slopes
        violated = slopes * (x[variables] - limits) < 0
        x = x.copy()
        x[variables] = np.where(violated, limits, x[variables])
        return x

    def blocks(self, vector: np.ndarray) -> list[np.ndarray]:
        """The blocks of a vector of the cone, as square views."""
        return [vector[span].reshape(n, n) for span, n in zip(self.spans, self.sizes, strict=True)]

    def shifted(self, margin: float, slack: float) -> Conic:
        """Tighten each block by ``margin`` · I and loosen each row by ``slack``.

        Loosening gives an interior to rows that pinch to an equality. The only bound on a variable
        pinches nothing and stays as it is, so that multipliers come out nonnegative.
        """
        constant = self.constant.copy()
        constant[self.diagonal] -= margin
        constant[self.rows] += slack
        constant[self.lone_bounds] = self.constant[self.lone_bounds]
        return replace(self, constant=constant)
