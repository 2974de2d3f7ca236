"""Recognise the constraints that need no SDP once K is fixed.

In such a constraint every variable has a least feasible value, which a Lyapunov or Riccati equation
gives. Descent can then evaluate the constraint and its gradient directly.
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

    Each of the ``contractions`` has a Lyapunov matrix, which is the least solution of that loop's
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
    form, used = ClosedForm(), {symbol for lmi in lmis for symbol in lmi.symbols}
    scalars = [s for s in used - SLACK_AND_GAIN if shapes[s] == (1, 1) and s not in ("X", "own X")]
    if scale_free and len(scalars) == 1:
        form.fixed = {scalars[0]: np.ones((1, 1))}
    default, plain = "own X" if "own X" in shapes else "X", []
    for lmi in lmis:
        if not lmi.symbols & SLACK_AND_GAIN:
            plain.append(lmi)
        elif isinstance(
            found := schur_form(lmi, shapes, symmetric, form.fixed, default), Quadratic
        ):
            form.quadratics.append(found)
        else:
            form.contractions.append(found)

    own = [loop.lyapunov for loop in form.contractions if loop.lyapunov != "X"]
    driven = {"X"} | {loop.lyapunov for loop in form.contractions if loop.noise.any()}
    slacks = {bound.slack: bound for bound in form.quadratics if bound.slack}
    levels = [loop.level for loop in form.contractions if loop.level]
    settled = ["X", *own, *levels, *(bound.slack for bound in form.quadratics if bound.slack)]
    implied = all(
        0 < loop.noise_level(E) <= 1 + 1e-13 for loop in form.contractions if loop.lyapunov == "X"
    )
    if not implied or len(set(settled)) < len(settled):
        raise Unrecognised

    def variance(symbol: str, slope: np.ndarray) -> tuple[Variance, float]:
        """⟨slope, the variable⟩ at the variable's least value, as a variance and a constant."""
        root = root_of(slope)
        if symbol in driven:
            return Variance(symbol, np.pad(root, ((0, 0), (0, shapes["L"][0])))), 0.0
        if symbol not in slacks:
            raise Unrecognised
        bound = slacks[symbol]
        return Variance(bound.lyapunov, root @ bound.root), -float(np.vdot(slope, bound.room))

    for bound in form.quadratics:
        if bound.lyapunov not in driven:
            raise Unrecognised
        if not bound.slack:
            form.caps.append(Variance(bound.lyapunov, whitened(bound.room, bound.root), 1.0, True))
    form.offset = objective.offset.item()
    for symbol, slope in objective.slopes().items():
        if symbol in levels and slope.item() > 0:
            form.level_prices[symbol] = slope.item()
        elif symbol != "delta":
            cost, constant = variance(symbol, slope)
            form.costs.append(cost)
            form.offset += constant
    if len(form.level_prices) < len(levels):
        raise Unrecognised

    rows = list(rows)
    for lmi in plain:
        if lmi.offset.size == 1:
            rows.append(lmi.blocks[0][0])
        elif not _says_positive(lmi, ["X", *own], shapes):
            raise Unrecognised
    for row in rows:
        for entry in np.ndindex(row.shape):
            slopes, room = row.slopes((entry[0], entry[1])), row.offset[entry]
            if len(slopes) != 1:
                raise Unrecognised
            ((symbol, slope),) = slopes.items()
            if symbol in (*levels, *form.fixed) and slope.item() > 0 and room >= 0:
                continue
            cap, constant = variance(symbol, -slope)
            cap.limit = room - constant
            if cap.limit <= 0:
                raise Unrecognised
            _add_cap(form, cap)
    return form


def _add_cap(form: ClosedForm, cap: Variance) -> None:
    """Add a limit on a variance. If a cost is a multiple of it, that cost gets the limit."""
    for cost in form.costs:
        if cost.lyapunov == cap.lyapunov and cost.root.shape == cap.root.shape and cap.root.any():
            ratio = np.linalg.norm(cost.root) / np.linalg.norm(cap.root)
            if np.allclose(cost.root, ratio * cap.root, rtol=1e-12, atol=0):
                cost.limit = min(cost.limit, ratio**2 * cap.limit)
                return
    form.caps.append(cap)


def _says_positive(
    lmi: Written, lyapunovs: Sequence[str], shapes: Mapping[str, tuple[int, ...]]
) -> bool:
    """Whether the LMI is X ≻ 0 for one of the Lyapunov matrices, which their loops imply."""
    if len(lmi.symbols) != 1 or (symbol := min(lmi.symbols)) not in lyapunovs or lmi.offset.any():
        return False
    X = np.random.default_rng(0).standard_normal(shapes[symbol])
    found = lmi.at({symbol: X + X.T})
    return found.shape == X.shape and np.allclose(found, X + X.T)
