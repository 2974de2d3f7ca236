"""Recognise the LMIs that are a Schur form of R ≻ F X Fᵀ, by evaluating them.

With K fixed and G = X, the least X that such an LMI accepts solves a Riccati equation, and no SDP
is needed. `schur_form` looks for a constant plus this matrix, up to the order of its rows:

    [ r·X     0     a·AG + M₁[G; L] ]      the state rows
    [  ·     D(Γ)       M₂[G; L]    ]      the output rows
    [  ·      ·           c·X       ]      the pivot rows

r, a and c are numbers, M₁ and M₂ are matrices, and D is linear in at most one more variable Γ. The
paper's G + Gᵀ − X is such a pivot, since G = X. The Schur complement of the pivot is a
`Contraction`, or a `Quadratic` if there are no state rows.

1. Each symmetric variable of the LMI is tried as X. The diagonal at G = X = I shows which rows hold
   it. Those are the pivot rows and the state rows, in either order.
2. The coefficients are read off a few evaluations at unit matrices.
3. That guess is checked at random values of all variables.
4. The constant is read, and the rows are scaled so that r = c = 1.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from topodsl.lmi.recognise.formula import Formula
from topodsl.numerics.products import product

SLACK_AND_GAIN = frozenset({"G", "L", "AG"})
"""The symbols through which an LMI depends on K."""

_GAIN_ROUNDING = 1e-14
"""A factor on A + BK that is within this of 1 is 1."""
_NOISE_ROUNDING = 1e-13
"""A covariance is a multiple of EEᵀ if each entry agrees to this share of its typical size."""
_GUESS_TOLERANCE = 1e-11
"""At random values, an LMI may differ from a guess by this share of the largest entry in a row.
A smaller share would take rounding for a wrong guess, and a larger one would miss a small term."""
_ASYMMETRY = 1e-9
"""The share by which facing entries of an LMI's constant may differ."""
_NEGATIVE_EIGENVALUE = 1e-12
"""With a unit diagonal, a matrix is semidefinite if no eigenvalue is further below 0 than this."""
_ZERO_EIGENVALUE = 1e-14
"""With a unit diagonal, an eigenvalue up to this is rounding, and adds no row to a root."""


class Unrecognised(Exception):
    """The constraint has no closed form."""


@dataclass(frozen=True, eq=False)
class Written:
    """An LMI as a constraint wrote it."""

    name: str
    blocks: Sequence[Sequence[Formula]]

    @cached_property
    def symbols(self) -> set[str]:
        return {symbol for row in self.blocks for block in row for symbol in block.symbols}

    @property
    def offset(self) -> np.ndarray:
        """The LMI's constant, as one matrix."""
        return np.block([[block.offset for block in row] for row in self.blocks])

    def at(
        self,
        values: Mapping[str, np.ndarray],
        rows: np.ndarray | None = None,
        columns: np.ndarray | None = None,
        *,
        offset: bool = False,
    ) -> np.ndarray:
        """Those ``rows`` and ``columns`` at these ``values``, with the constant if ``offset``.

        Only the blocks that they touch are evaluated, since a large plant's LMI fills the memory.
        """
        starts = np.cumsum([0, *(row[0].shape[0] for row in self.blocks)])
        if rows is None:
            rows = np.arange(starts[-1])
        if columns is None:
            columns = np.arange(starts[-1])
        result = np.zeros((len(rows), len(columns)))
        for i, (result_rows, block_rows) in enumerate(_by_block(rows, starts)):
            for j, (result_columns, block_columns) in enumerate(_by_block(columns, starts)):
                if not (len(result_rows) and len(result_columns)):
                    continue
                block = self.blocks[i][j]
                in_result = _window(result_rows, result_columns)
                in_block = _window(block_rows, block_columns)
                if block.symbols & values.keys():
                    result[in_result] = block.at(values)[in_block]
                if offset:
                    result[in_result] += block.offset[in_block]
        return result

    def diagonal(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The diagonal at these ``values``, without the constant."""
        return np.concatenate([np.diag(row[k].at(values)) for k, row in enumerate(self.blocks)])


def _by_block(indices: np.ndarray, starts: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each block: which of the ``indices`` fall in it, and where in it they fall."""
    for start, end in pairwise(starts):
        inside = np.flatnonzero((start <= indices) & (indices < end))
        yield inside, indices[inside] - start


def _window(rows: np.ndarray, columns: np.ndarray) -> tuple[Any, ...]:
    """An index for these rows and columns. It is a pair of slices if it can be, to copy nothing."""
    if np.all(np.diff(rows) == 1) and np.all(np.diff(columns) == 1):
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    return np.ix_(rows, columns)


@dataclass(frozen=True, eq=False)
class Contraction:
    """diag(X − ``noise``, t·I) ≻ F X Fᵀ, with F = [``gain``·[A B] + ``shift``; ``outputs``] [I; K].

    X is the variable ``lyapunov``, and t the variable ``level``, or 1. The multipliers of the LMI
    as written are ``tau_scale`` times those of this form.
    """

    name: str
    lyapunov: str
    gain: float
    shift: np.ndarray
    noise: np.ndarray
    outputs: np.ndarray
    level: str | None
    tau_scale: float

    def noise_level(self, E: np.ndarray) -> float:
        """The c for which this is stability under the disturbance c·EEᵀ, or 0 if there is none."""
        is_scaled_or_shifted = abs(self.gain - 1) > _GAIN_ROUNDING or self.shift.any()
        if is_scaled_or_shifted or len(self.outputs) or not E.any():
            return 0.0
        ratio = np.trace(self.noise) / np.vdot(E, E)
        deviations = np.linalg.norm(E, axis=1)
        tolerance = _NOISE_ROUNDING * ratio * np.outer(deviations, deviations)
        same = np.abs(self.noise - ratio * E @ E.T) <= tolerance
        return float(ratio) if same.all() else 0.0


@dataclass(frozen=True, eq=False)
class Quadratic:
    """``constant`` + Γ ≻ C X Cᵀ with C = ``root``·[I; K]. Γ is the variable ``slack``, or 0."""

    lyapunov: str
    root: np.ndarray
    constant: np.ndarray
    slack: str | None


def schur_form(
    lmi: Written,
    shapes: Mapping[str, tuple[int, ...]],
    symmetric: Collection[str],
    fixed: Mapping[str, np.ndarray],
    default: str,
) -> Contraction | Quadratic:
    """What an LMI says of K. G stands for a ``symmetric`` variable in it, or for ``default``."""
    n = shapes["L"][1]
    variables = lmi.symbols - SLACK_AND_GAIN - fixed.keys()
    like_X = sorted(s for s in variables if s in symmetric and shapes[s] == (n, n))
    for lyapunov in [*like_X, default]:
        others = variables - {lyapunov}
        if len(others) > 1 or not all(s in symmetric or shapes[s] == (1, 1) for s in others):
            continue
        slack = min(others, default=None)
        diagonal = lmi.diagonal(dict.fromkeys(("G", lyapunov), np.eye(n)))
        for rows in _ways_to_split(diagonal, n):
            guess = _Guess(lmi, rows, diagonal, lyapunov, slack, shapes)
            if guess.is_right():
                return guess.form(fixed)
    raise Unrecognised


class _Rows(NamedTuple):
    """The positions in an LMI of its three kinds of row. There are n state rows, or none."""

    state: np.ndarray
    output: np.ndarray
    pivot: np.ndarray


def _ways_to_split(diagonal: np.ndarray, n: int) -> Iterator[_Rows]:
    """From the ``diagonal`` at G = X = I: the rows with the pivot last, and then with it first."""
    with_X = np.flatnonzero(diagonal)
    if len(with_X) not in (n, 2 * n):
        return
    output = np.setdiff1d(np.arange(len(diagonal)), with_X)
    yield _Rows(state=with_X[:-n], output=output, pivot=with_X[-n:])
    yield _Rows(state=with_X[n:], output=output, pivot=with_X[:n])


class _Guess:
    """The guess that an LMI is a constant plus the matrix at the top of this module.

    X is the variable ``lyapunov``, and Γ the variable ``slack``, if any. ``M`` is [M₁; M₂], and
    ``D`` is D(I).
    """

    def __init__(
        self,
        lmi: Written,
        rows: _Rows,
        diagonal: np.ndarray,
        lyapunov: str,
        slack: str | None,
        shapes: Mapping[str, tuple[int, ...]],
    ) -> None:
        self.lmi = lmi
        self.lyapunov = lyapunov
        self.slack = slack
        self.slack_size = shapes[slack][0] if slack else 0
        self.m, self.n = shapes["L"]
        self.state_count = len(rows.state)
        self.top = np.concatenate([rows.state, rows.output])
        self.pivot = rows.pivot

        self.c = diagonal[rows.pivot[-1]]
        self.M = self._read_M()
        if self.state_count:
            self.r = diagonal[rows.state[0]]
            self.a = lmi.at({"AG": np.eye(self.n)}, rows.state[:1], rows.pivot[:1]).item()
        else:
            self.r = 1.0
            self.a = 0.0
        unit_slack = {slack: np.eye(self.slack_size)} if slack else {}
        self.D = lmi.at(unit_slack, rows.output, rows.output)

    def _read_M(self) -> np.ndarray:
        """G = I shows the first n columns of M, and each shifted identity for L up to n more."""
        m = self.m
        n = self.n
        probes = [dict.fromkeys(("G", self.lyapunov), np.eye(n))]
        probes += [{"L": np.eye(m, n, -k)} for k in range(0, m, n)]
        padded = np.hstack([self.lmi.at(probe, self.top, self.pivot) for probe in probes])
        return padded[:, : n + m].copy()

    def is_right(self) -> bool:
        """Whether the LMI is as guessed at random values of its variables."""
        is_matrix_slack = self.slack_size > 1
        if self.c <= 0 or self.r <= 0 or (is_matrix_slack and self.slack_size != len(self.D)):
            return False
        rng = np.random.default_rng(0)
        X = _random_symmetric(rng, self.n)
        Gamma = _random_symmetric(rng, self.slack_size)
        L = rng.standard_normal((self.m, self.n))
        AG = rng.standard_normal((self.n, self.n))
        values = {"G": X, self.lyapunov: X, "L": L, "AG": AG}
        if self.slack:
            values[self.slack] = Gamma

        k = self.state_count
        column = product(self.M, np.vstack([X, L]))
        column[:k] += self.a * AG[:k]
        D_of_Gamma = Gamma * self.D[0, 0] if is_matrix_slack else self.D * Gamma.sum()
        corner = linalg.block_diag(self.r * X[:k, :k], D_of_Gamma)
        expected = [
            [corner, column],
            [column.T, self.c * X],
        ]
        return self._matches(values, expected)

    def _matches(self, values: Mapping[str, np.ndarray], expected: list[list[np.ndarray]]) -> bool:
        """Whether the LMI at these values has the 2 × 2 blocks of its top rows and pivot rows."""
        tolerances = [
            _GUESS_TOLERANCE * np.maximum(_row_peaks(left), _row_peaks(right))
            for left, right in expected
        ]
        rows = (self.top, self.pivot)
        for i, j in np.ndindex(2, 2):
            error = self.lmi.at(values, rows[i], rows[j])
            error -= expected[i][j]
            np.abs(error, out=error)
            if not (np.all(error <= tolerances[i][:, None]) and np.all(error <= tolerances[j])):
                return False
        return True

    def form(self, fixed: Mapping[str, np.ndarray]) -> Contraction | Quadratic:
        """What the LMI says, where the variables that set its scale are ``fixed``."""
        M = self.M / math.sqrt(self.c)
        D = self.D
        R = self._constant(fixed)
        # Rows that hold no variable, as those of a block E beside a block I, only add a constant.
        # A Schur complement removes them.
        k = self.state_count
        idle_outputs = ~(M[k:].any(axis=1) | D.any(axis=1))
        idle = np.append(np.zeros(k, dtype=bool), idle_outputs)
        if idle.any() and not idle.all():
            coupling = whitened(R[np.ix_(idle, idle)], R[np.ix_(idle, ~idle)])
            R = R[np.ix_(~idle, ~idle)] - coupling.T @ coupling
            M = M[~idle]
            D = D[np.ix_(~idle_outputs, ~idle_outputs)]
        return self._contraction(R, M, D) if k else self._quadratic(R, M, D)

    def _constant(self, fixed: Mapping[str, np.ndarray]) -> np.ndarray:
        """The LMI's constant in its top rows. It must be symmetric, and zero everywhere else."""

        def constant(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return self.lmi.at(fixed, rows, columns, offset=True)

        every_row = np.concatenate([self.top, self.pivot])
        if constant(self.pivot, every_row).any() or constant(self.top, self.pivot).any():
            raise Unrecognised
        R = constant(self.top, self.top)
        if not np.allclose(R, R.T, rtol=_ASYMMETRY, atol=0):
            raise Unrecognised
        return R

    def _quadratic(self, R: np.ndarray, M: np.ndarray, D: np.ndarray) -> Quadratic:
        """R + D(Γ) ≻ C X Cᵀ with C = M[I; K], divided so that Γ has the factor 1."""
        if self.slack is None:
            return Quadratic(lyapunov=self.lyapunov, root=M, constant=R, slack=None)
        if self.slack_size != len(D) or D[0, 0] <= 0:
            raise Unrecognised
        factor = D[0, 0]
        return Quadratic(
            lyapunov=self.lyapunov,
            root=M / math.sqrt(factor),
            constant=R / factor,
            slack=self.slack,
        )

    def _contraction(self, R: np.ndarray, M: np.ndarray, D: np.ndarray) -> Contraction:
        """R + diag(r·X, D(Γ)) ≻ F X Fᵀ, scaled so that X has the factor 1 and the outputs t·I."""
        n = self.n
        if not self.a or R[:n, n:].any():
            raise Unrecognised
        # The outputs are bounded by a scalar variable, or by a constant, and not by both.
        if self.slack and (self.slack_size > 1 or R[n:].any()):
            raise Unrecognised
        outputs = whitened(D if self.slack else R[n:, n:], M[n:])
        noise = -R[:n, :n] / self.r
        noise_rank = len(root_of(noise))  # this also refuses a noise that is no covariance
        if not noise_rank and len(outputs):
            raise Unrecognised
        gain = self.a / math.sqrt(self.r * self.c)
        shift = M[:n] / math.sqrt(self.r)
        # F X Fᵀ is the same with the sign of the state rows turned, so the gain is made positive.
        return Contraction(
            name=self.lmi.name,
            lyapunov=self.lyapunov,
            gain=abs(gain),
            shift=math.copysign(1, gain) * shift,
            noise=noise,
            outputs=outputs,
            level=self.slack,
            tau_scale=self.r / self.a**2,
        )


def _random_symmetric(rng: np.random.Generator, size: int) -> np.ndarray:
    matrix = rng.standard_normal((size, size))
    return matrix + matrix.T


def _row_peaks(matrix: np.ndarray) -> np.ndarray:
    return np.abs(matrix).max(axis=1, initial=0)


def whitened(R: np.ndarray, C: np.ndarray) -> np.ndarray:
    """R^(−½)·C, where R^½ is the Cholesky factor. R must be definite."""
    if not len(R):
        return C
    try:
        return linalg.solve_triangular(np.linalg.cholesky(R), C, lower=True)
    except np.linalg.LinAlgError:
        raise Unrecognised from None


def root_of(form: np.ndarray) -> np.ndarray:
    """A matrix F of full row rank with FᵀF = ``form``, which must be semidefinite."""
    diagonal = np.diag(form)
    form = (form + form.T) / 2
    used = diagonal > 0
    if form[~used].any():
        raise Unrecognised
    sizes = np.sqrt(diagonal[used])
    is_diagonal = np.count_nonzero(form) <= len(sizes)
    if is_diagonal:
        root_of_used = np.diag(sizes)
    else:
        values, vectors = np.linalg.eigh(form[np.ix_(used, used)] / np.outer(sizes, sizes))
        if values[0] < -_NEGATIVE_EIGENVALUE:
            raise Unrecognised
        root_of_used = (vectors * np.sqrt(np.abs(values)))[:, values > _ZERO_EIGENVALUE].T * sizes
    root = np.zeros((len(root_of_used), len(form)))
    root[:, used] = root_of_used
    return root
