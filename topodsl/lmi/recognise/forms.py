"""Recognise the LMIs that are a Schur form of R ≻ F X Fᵀ, by evaluating them.

With K fixed and G = X, the least X that such an LMI accepts solves a Riccati equation, and no SDP
is needed. Each guess is read off a few evaluations, and then checked on random values.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from topodsl.lmi.recognise.formula import Formula
from topodsl.numerics.products import product

SLACK_AND_GAIN = frozenset({"G", "L", "AG"})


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
        down, across = (np.arange(starts[-1]) if each is None else each for each in (rows, columns))
        result = np.zeros((len(down), len(across)))
        for i, (to_rows, own_rows) in enumerate(_by_block(down, starts)):
            for j, (to_columns, own_columns) in enumerate(_by_block(across, starts)):
                block = self.blocks[i][j]
                if not (len(to_rows) and len(to_columns)):
                    continue
                to, own = _window(to_rows, to_columns), _window(own_rows, own_columns)
                if block.symbols & values.keys():
                    result[to] = block.at(values)[own]
                if offset:
                    result[to] += block.offset[own]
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
        if abs(self.gain - 1) > 1e-14 or self.shift.any() or len(self.outputs) or not E.any():
            return 0.0
        ratio, size = np.trace(self.noise) / np.vdot(E, E), np.linalg.norm(E, axis=1)
        same = np.abs(self.noise - ratio * E @ E.T) <= 1e-13 * ratio * np.outer(size, size)
        return float(ratio) if same.all() else 0.0


@dataclass(frozen=True, eq=False)
class Quadratic:
    """``room`` + Γ ≻ C X Cᵀ with C = ``root``·[I; K], where Γ is the variable ``slack``, or 0."""

    lyapunov: str
    root: np.ndarray
    room: np.ndarray
    slack: str | None


def schur_form(
    lmi: Written,
    shapes: Mapping[str, tuple[int, ...]],
    symmetric: Collection[str],
    fixed: Mapping[str, np.ndarray],
    default: str,
) -> Contraction | Quadratic:
    """What an LMI says of K. G stands for a ``symmetric`` variable in it, or for ``default``."""
    (m, n), own = shapes["L"], lmi.symbols - SLACK_AND_GAIN - fixed.keys()
    for lyapunov in sorted(s for s in own if s in symmetric and shapes[s] == (n, n)) + [default]:
        slack = own - {lyapunov}
        if len(slack) > 1 or not all(s in symmetric or shapes[s] == (1, 1) for s in slack):
            continue
        on_X = lmi.diagonal(dict.fromkeys(("G", lyapunov), np.eye(n)))
        rows = np.flatnonzero(on_X)
        if len(rows) not in (n, 2 * n):
            continue
        for pivot, state in (rows[-n:], rows[:-n]), (rows[:n], rows[n:]):
            order = np.concatenate([state, np.setdiff1d(np.arange(len(on_X)), rows), pivot])
            guess = _Guess(lmi, order, (m, n), len(state), on_X, lyapunov, slack, shapes)
            if guess.is_right():
                return guess.form(fixed)
    raise Unrecognised


class _Guess:
    """The guess that the LMI, in this ``order``, is a constant plus this matrix, with Z = [G; L]:

    [ r·X          a·AG + M₁Z ]
    [      D(Γ)    M₂Z        ]
    [  ·    ·      c·X        ]
    """

    def __init__(
        self,
        lmi: Written,
        order: np.ndarray,
        gain_shape: tuple[int, int],
        states: int,
        on_X: np.ndarray,
        lyapunov: str,
        slack: set[str],
        shapes: Mapping[str, tuple[int, ...]],
    ) -> None:
        self.lmi, self.order, self.states, self.lyapunov = lmi, order, states, lyapunov
        self.m, self.n = m, n = gain_shape
        self.slack = min(slack, default=None)
        self.size = shapes[self.slack][0] if self.slack else 0
        self.top, self.pivot, middle = order[:-n], order[-n:], order[states:-n]
        self.r, self.c = on_X[order[0]] if states else 1.0, on_X[order[-1]]
        units = [dict.fromkeys(("G", lyapunov), np.eye(n))]
        units += [{"L": np.eye(m, n, -k)} for k in range(0, m, n)]
        self.M = np.hstack([lmi.at(unit, self.top, self.pivot) for unit in units])[
            :, : n + m
        ].copy()
        self.a = lmi.at({"AG": np.eye(n)}, order[:1], self.pivot[:1]).item() if states else 0.0
        self.D = lmi.at({self.slack: np.eye(self.size)} if self.slack else {}, middle, middle)

    def is_right(self) -> bool:
        """Whether the LMI is as guessed at random values of its variables."""
        n, states, rng = self.n, self.states, np.random.default_rng(0)
        if self.c <= 0 or self.r <= 0 or (self.size > 1 and self.size != len(self.D)):
            return False
        X, Gamma = (M + M.T for M in (rng.standard_normal((k, k)) for k in (n, self.size)))
        L, AG = rng.standard_normal((self.m, n)), rng.standard_normal((n, n))
        values = {"G": X, self.lyapunov: X, "L": L, "AG": AG, self.slack or "": Gamma}
        column = product(self.M, np.vstack([X, L]))
        column[:states] += self.a * AG[:states]
        middle = Gamma * self.D[0, 0] if self.size > 1 else self.D * Gamma.sum()
        corner = linalg.block_diag(self.r * X[:states, :states], middle)
        expected, sides = [[corner, column], [column.T, self.c * X]], (self.top, self.pivot)
        peaks = [
            1e-11 * np.maximum(*(np.abs(part).max(axis=1, initial=0) for part in row))
            for row in expected
        ]
        for i, j in np.ndindex(2, 2):
            error = self.lmi.at(values, sides[i], sides[j])
            error -= expected[i][j]
            np.abs(error, out=error)
            if not (np.all(error <= peaks[i][:, None]) and np.all(error <= peaks[j])):
                return False
        return True

    def form(self, fixed: Mapping[str, np.ndarray]) -> Contraction | Quadratic:
        """What the LMI says, where the variables that set its scale are ``fixed``."""
        n, M, D, k = self.n, self.M / math.sqrt(self.c), self.D, self.states
        constant = partial(self.lmi.at, fixed, offset=True)
        if constant(self.pivot, self.order).any() or constant(self.top, self.pivot).any():
            raise Unrecognised
        room = constant(self.top, self.top)
        if not np.allclose(room, room.T, rtol=1e-9, atol=0):
            raise Unrecognised
        # Rows that hold no variable, as those of a block E beside a block I, only add a constant.
        idle = np.append(np.zeros(k, dtype=bool), ~(M[k:].any(axis=1) | D.any(axis=1)))
        if idle.any() and not idle.all():
            moved = whitened(room[np.ix_(idle, idle)], room[np.ix_(idle, ~idle)])
            room, M = room[np.ix_(~idle, ~idle)] - moved.T @ moved, M[~idle]
            D = D[np.ix_(~idle[k:], ~idle[k:])]
        if not k:
            if self.slack is None:
                return Quadratic(self.lyapunov, M, room, None)
            if self.size != len(D) or D[0, 0] <= 0:
                raise Unrecognised
            return Quadratic(self.lyapunov, M / math.sqrt(D[0, 0]), room / D[0, 0], self.slack)
        if not self.a or room[:n, n:].any() or (self.slack and (self.size > 1 or room[n:].any())):
            raise Unrecognised
        outputs, noise = whitened(D if self.slack else room[n:, n:], M[n:]), -room[:n, :n] / self.r
        if not len(root_of(noise)) and len(outputs):
            raise Unrecognised
        gain, shift = self.a / math.sqrt(self.r * self.c), M[:n] / math.sqrt(self.r)
        sign, tau_scale = math.copysign(1, gain), self.r / self.a**2
        return Contraction(
            self.lmi.name,
            self.lyapunov,
            abs(gain),
            sign * shift,
            noise,
            outputs,
            self.slack,
            tau_scale,
        )


def whitened(room: np.ndarray, C: np.ndarray) -> np.ndarray:
    """R^(−½)·C for the definite R = ``room``."""
    if not len(room):
        return C
    try:
        return linalg.solve_triangular(np.linalg.cholesky(room), C, lower=True)
    except np.linalg.LinAlgError:
        raise Unrecognised from None


def root_of(form: np.ndarray) -> np.ndarray:
    """A matrix F of full row rank with FᵀF = ``form``, which must be semidefinite."""
    form, diagonal = (form + form.T) / 2, np.diag(form)
    used = diagonal > 0
    if form[~used].any():
        raise Unrecognised
    size = np.sqrt(diagonal[used])
    unit = np.diag(size)
    if np.count_nonzero(form) > len(size):
        values, vectors = np.linalg.eigh(form[np.ix_(used, used)] / np.outer(size, size))
        if values[0] < -1e-12:
            raise Unrecognised
        unit = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-14].T * size
    root = np.zeros((len(unit), len(form)))
    root[:, used] = unit
    return root
