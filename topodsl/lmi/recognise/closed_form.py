"""Recognise the constraints that need no SDP once K is fixed.

In such a constraint every variable has a least feasible value, which a Lyapunov or Riccati equation
gives. Descent can then evaluate the constraint and its gradient directly. The steps are these.

1. Each LMI in G or L must be a `Contraction` or a `Quadratic`, and each variable must be bounded
   from below by one LMI alone. That LMI gives its least value.
2. The objective must rise with each of its variables, so that the least values are the best. A term
   in a Lyapunov matrix or a slack Γ is then a `Variance`, and one in a level t a squared H∞ norm.
3. Each other LMI must be a scalar, which counts as a row, or say only that X ≻ 0.
4. Each row must limit one variable from above, which is a limit on a `Variance`, or say only that a
   scalar is positive.

A constraint that fails a step is `Unrecognised`, and descent holds it by its measure or by an SDP.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from topodsl.lmi.recognise.forms import (
    SLACK_AND_GAIN,
    Contraction,
    Quadratic,
    Unrecognised,
    Written,
    root_of,
    schur_form,
    whitened,
)
from topodsl.lmi.recognise.formula import Formula

_NOISE_ROUNDING = 1e-13
"""A disturbance that exceeds that of `Stabilize` by this share is the same one, up to rounding."""
_MULTIPLE_TOLERANCE = 1e-12
"""Two weights are multiples of each other if each entry agrees to this share."""


@dataclass(eq=False)
class Variance:
    """A cost or a limited quantity: trace C X Cᵀ, with C = ``root``·[I; K].

    X is the matrix that ``lyapunov`` names. If ``spectral`` is set, the largest eigenvalue of
    C X Cᵀ takes the place of its trace.
    """

    lyapunov: str
    root: np.ndarray
    limit: float = math.inf
    spectral: bool = False


@dataclass(eq=False)
class ClosedForm:
    """A constraint as functions of K.

    Each of the ``contractions`` has a Lyapunov matrix, which is the least solution of its
    inequality unless it is the shared X. The ``caps`` are variances with a limit. The objective is
    the sum of the ``costs``, of each squared H∞ norm times its entry in ``level_prices``, and of
    ``offset``. If the LMIs can be scaled freely, ``fixed`` holds the variable that is set to 1.
    """

    contractions: list[Contraction] = field(default_factory=list)
    quadratics: list[Quadratic] = field(default_factory=list)
    costs: list[Variance] = field(default_factory=list)
    caps: list[Variance] = field(default_factory=list)
    level_prices: dict[str, float] = field(default_factory=dict)
    offset: float = 0.0
    fixed: dict[str, np.ndarray] = field(default_factory=dict)

    def noise_levels(self, E: np.ndarray) -> dict[str, float]:
        """For each Lyapunov matrix, its multiple of the covariance under E, or 0 if it is none."""
        levels = {
            contraction.lyapunov: contraction.noise_level(E) for contraction in self.contractions
        }
        return levels | {"X": 1.0}


def closed_form(
    lmis: Sequence[Written],
    rows: Sequence[Formula],
    objective: Formula,
    shapes: Mapping[str, tuple[int, ...]],
    symmetric: Collection[str],
    scale_free: bool,
    E: np.ndarray,
) -> ClosedForm:
    """The closed form of one constraint's LMIs, rows and objective, without the terms in δ.

    It raises `Unrecognised` if the constraint has none.
    """
    form = ClosedForm(fixed=_fixed_scale(lmis, shapes, scale_free))
    default_lyapunov = "own X" if "own X" in shapes else "X"
    without_gain = []
    for lmi in lmis:
        if not lmi.symbols & SLACK_AND_GAIN:
            without_gain.append(lmi)
            continue
        recognised = schur_form(lmi, shapes, symmetric, form.fixed, default_lyapunov)
        if isinstance(recognised, Quadratic):
            form.quadratics.append(recognised)
        else:
            form.contractions.append(recognised)
    least = _LeastValues(form, E, inputs=shapes["L"][0])

    for bound in form.quadratics:
        if bound.lyapunov not in least.covariances:
            raise Unrecognised
        if not bound.slack:
            # R ≻ C X Cᵀ limits the largest eigenvalue of R^(−½) C X Cᵀ R^(−½) to 1.
            root = whitened(bound.constant, bound.root)
            form.caps.append(Variance(bound.lyapunov, root, limit=1.0, spectral=True))
    _add_objective(form, objective, least)

    rows = list(rows)
    for lmi in without_gain:
        if lmi.offset.size == 1:
            rows.append(lmi.blocks[0][0])
        elif not _says_positive(lmi, least.lyapunovs, shapes):
            raise Unrecognised
    for row in rows:
        _add_row(form, row, least)
    return form


def _fixed_scale(
    lmis: Sequence[Written], shapes: Mapping[str, tuple[int, ...]], scale_free: bool
) -> dict[str, np.ndarray]:
    """LMIs that can be scaled freely lose nothing if their only scalar variable is set to 1."""
    used = {symbol for lmi in lmis for symbol in lmi.symbols}
    scalars = [s for s in used - SLACK_AND_GAIN - {"X", "own X"} if shapes[s] == (1, 1)]
    if scale_free and len(scalars) == 1:
        return {scalars[0]: np.ones((1, 1))}
    return {}


class _LeastValues:
    """The variables of a constraint, sorted by what their least values are.

    It raises `Unrecognised` unless each has one LMI that bounds it from below.

    Attributes
    ----------
    lyapunovs : list of str
        The shared X, and the Lyapunov matrix of each contraction that has its own.
    covariances : set of str
        Those of them that a disturbance drives. The others can be as small as one likes.
    levels : list of str
        The scalars that bound a squared H∞ norm.
    """

    def __init__(self, form: ClosedForm, E: np.ndarray, inputs: int) -> None:
        self._inputs = inputs
        self._bound_of = {bound.slack: bound for bound in form.quadratics if bound.slack}
        self.lyapunovs = ["X"]
        self.covariances = {"X"}
        self.levels: list[str] = []
        for contraction in form.contractions:
            if contraction.lyapunov != "X":
                self.lyapunovs.append(contraction.lyapunov)
            elif not 0 < contraction.noise_level(E) <= 1 + _NOISE_ROUNDING:
                # `Stabilize` sets the shared X, so a contraction on it must follow from stability.
                raise Unrecognised
            if contraction.noise.any():
                self.covariances.add(contraction.lyapunov)
            if contraction.level:
                self.levels.append(contraction.level)
        slacks = [bound.slack for bound in form.quadratics if bound.slack]
        bounded = [*self.lyapunovs, *self.levels, *slacks]
        if len(set(bounded)) < len(bounded):
            raise Unrecognised

    def variance(self, symbol: str, slope: np.ndarray) -> tuple[Variance, float]:
        """⟨slope, the variable⟩ at the variable's least value, as a variance and a constant."""
        if symbol not in self.covariances and symbol not in self._bound_of:
            raise Unrecognised
        root = root_of(slope)
        if symbol in self.covariances:
            return Variance(symbol, np.pad(root, ((0, 0), (0, self._inputs)))), 0.0
        # The least slack is Γ = C X Cᵀ − room.
        bound = self._bound_of[symbol]
        return Variance(bound.lyapunov, root @ bound.root), -float(np.vdot(slope, bound.constant))


def _add_objective(form: ClosedForm, objective: Formula, least: _LeastValues) -> None:
    """Add the objective's terms. Each level must have a price, or nothing would hold it down."""
    form.offset = objective.offset.item()
    for symbol, slope in objective.slopes().items():
        if symbol in least.levels and slope.item() > 0:
            form.level_prices[symbol] = slope.item()
        elif symbol != "delta":
            cost, constant = least.variance(symbol, slope)
            form.costs.append(cost)
            form.offset += constant
    if len(form.level_prices) < len(least.levels):
        raise Unrecognised


def _add_row(form: ClosedForm, row: Formula, least: _LeastValues) -> None:
    """Add the limit that each entry of ``row`` ≥ 0 sets."""
    for i, j in np.ndindex(row.shape):
        slopes = row.slopes((i, j))
        offset = row.offset[i, j]
        if len(slopes) != 1:
            raise Unrecognised
        ((symbol, slope),) = slopes.items()
        is_positive_scalar = symbol in least.levels or symbol in form.fixed
        if is_positive_scalar and slope.item() > 0 and offset >= 0:
            continue
        cap, constant = least.variance(symbol, -slope)
        cap.limit = offset - constant
        if cap.limit <= 0:
            raise Unrecognised
        _add_cap(form, cap)


def _add_cap(form: ClosedForm, cap: Variance) -> None:
    """Add a limit on a variance. If a cost is a multiple of it, that cost gets the limit."""
    for cost in form.costs:
        if cost.lyapunov == cap.lyapunov and cost.root.shape == cap.root.shape and cap.root.any():
            ratio = np.linalg.norm(cost.root) / np.linalg.norm(cap.root)
            if np.allclose(cost.root, ratio * cap.root, rtol=_MULTIPLE_TOLERANCE, atol=0):
                cost.limit = min(cost.limit, ratio**2 * cap.limit)
                return
    form.caps.append(cap)


def _says_positive(
    lmi: Written, lyapunovs: Sequence[str], shapes: Mapping[str, tuple[int, ...]]
) -> bool:
    """Whether the LMI is X ≻ 0 for one of the Lyapunov matrices, which its contraction implies."""
    if len(lmi.symbols) != 1:
        return False
    (symbol,) = lmi.symbols
    if symbol not in lyapunovs or lmi.offset.any():
        return False
    X = np.random.default_rng(0).standard_normal(shapes[symbol])
    X = X + X.T
    value = lmi.at({symbol: X})
    return value.shape == X.shape and np.allclose(value, X)
