"""Bounds on the norm from the disturbance d to the signal e = Ce·ξ + De·u.

In the LMIs, AG stands for AG + BL and CG for Ce·G + De·L. With L = KG these are (A + BK)G and CG,
where C = Ce + De·K. Since G + Gᵀ − X ⪯ GᵀX⁻¹G, a Schur complement of the last block turns each LMI
into the inequality in K that the constraint's ``verify`` checks.

A filter and a frequency weight change only Ce and De, which then act on their states too.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import picos
from numpy.typing import ArrayLike
from scipy import linalg

from topodsl.analysis.proof import Proof
from topodsl.checks import (
    keywords_checked,
    real_matrix,
    real_number,
    semidefinite,
    semidefinite_root,
    set_frozen_fields,
    shape_of,
)
from topodsl.console import printable
from topodsl.errors import DeclarationError
from topodsl.lmi.context import Context, checked_output
from topodsl.lmi.robust import constant
from topodsl.plant.layout import Layout
from topodsl.plant.systems import WeightedSignal, read_system


@keywords_checked
@dataclass(frozen=True, eq=False, repr=False)
class H2Bound:
    """Minimise the variance of a signal e = Ce·ξ + De·u, which is the squared H2 norm.

    The control cost gains trace Γ, a bound on that variance for every plant of the set. With no
    weights, e holds every past output in ξ and the input, as in the paper. Most users want `lqr`.

    Parameters
    ----------
    Ce, De : matrix, optional
        The weights on ξ and on u, each with a row for each entry of e.
    gamma : float, optional
        A limit on the H2 norm, so that trace Γ ≤ gamma².
    Q, R : float or matrix, optional
        In place of ``Ce`` and ``De``, the weights of `lqr`.
    weight : system, optional
        A stable frequency weight that each entry of e passes through. It is a python-control system
        with one input and one output, or a pair (numerator, denominator) of polynomials in s.

    Examples
    --------
    >>> from topodsl import H2Bound, Plant, Problem
    >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
    >>> cost = H2Bound(Ce=[[1], [0]], De=[[0], [1]])
    >>> round(Problem(plant).add(cost).solve().control_cost, 2)
    1.48
    """

    Ce: ArrayLike | None = None
    De: ArrayLike | None = None
    gamma: float | None = None
    _: KW_ONLY
    Q: ArrayLike | None = None
    R: ArrayLike | None = None
    weight: Any = None

    def __post_init__(self) -> None:
        _check_signal(self)
        if self.gamma is not None:
            set_frozen_fields(self, gamma=real_number("gamma", self.gamma))
        if self.Q is None and self.R is None:
            return
        if self.Ce is not None:
            raise DeclarationError("Pass `Ce` and `De`, or `Q` and `R`, and not both pairs.")
        set_frozen_fields(self, Q=semidefinite("Q", self.Q), R=semidefinite("R", self.R))

    @classmethod
    @keywords_checked
    def lqr(
        cls, Q: ArrayLike, R: ArrayLike, gamma: float | None = None, *, weight: Any = None
    ) -> H2Bound:
        """Minimise the mean of yᵀQy + uᵀRu.

        Here y is the newest output in ξ, or the state under state feedback.

        Parameters
        ----------
        Q, R : float or matrix
            The weights on the outputs and on the inputs. A number is that multiple of the identity.
        gamma : float, optional
            As in `H2Bound`.
        weight : system, optional
            A frequency weight on both terms, as in `H2Bound`. Costs add, so ``lqr(Q, 0)`` with
            ``lqr(0, R, weight=W)`` weighs the inputs alone.

        Returns
        -------
        H2Bound

        Examples
        --------
        >>> from topodsl import H2Bound
        >>> H2Bound.lqr(Q=[[1, 0], [0, 10]], R=0.01)
        H2Bound.lqr(Q: 2 × 2, R: 1 × 1)
        >>> H2Bound.lqr(Q=0, R=1, weight=([10, 1], [1, 1]))
        H2Bound.lqr(Q: 1 × 1, R: 1 × 1, weight=(10s + 1) / (s + 1))
        """
        return cls(gamma=gamma, Q=semidefinite("Q", Q), R=R, weight=weight)

    @keywords_checked
    def weights(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """Write this cost's signal as e = Ce·ξ + De·u, for use in a constraint of your own.

        Parameters
        ----------
        layout : Layout
            The entries of ξ, from ``ctx.layout``, ``problem.layout`` or ``design.layout``.

        Returns
        -------
        Ce, De : ndarray
            With ``ctx.layout`` they include any filter and weight, so that e = (Ce + De·K) ξ.
        """
        if self.Q is None or self.R is None:
            return _weights(layout, self)
        newest = layout.unshaped.newest
        on_y = _root("Q", self.Q, layout.p, "outputs")
        not_in_state = ~newest.any(axis=1)
        if on_y[:, not_in_state].any():
            raise DeclarationError(
                f"`Q` weighs output {np.flatnonzero(not_in_state)[0]}, whose lag is 0, so ξ "
                "holds no sample of it. Give it zero weight, or pass Ce and De."
            )
        if self.weight is not None:
            return _split(layout, layout.after_weight(*self.weighted(layout)))
        on_u = _root("R", self.R, layout.m, "inputs")
        Ce_De = linalg.block_diag(on_y @ newest, on_u)
        if not len(Ce_De):  # both weights are zero, and e needs at least one entry
            Ce_De = np.zeros((1, Ce_De.shape[1]))
        return _split(layout, layout.through_filters(Ce_De))

    def weighted(self, layout: Layout) -> list[WeightedSignal]:
        """The signal e with its frequency weight, if it has one."""
        if self.weight is None or self.Q is None or self.R is None:
            return _weighted(layout, self)
        on_y = _root("Q", self.Q, layout.p, "outputs")
        on_u = _root("R", self.R, layout.m, "inputs")
        rows = linalg.block_diag(np.zeros((0, layout.visible)), on_y, on_u)
        return [_weighted_signal(layout, self, rows)]

    def lower(self, ctx: Context) -> None:
        """Write the LMI of the paper's Lemma 1, which gives Γ ≻ C X Cᵀ, and minimise trace Γ."""
        X = ctx.X
        G = ctx.G
        Ce, De = self.weights(ctx.layout)
        CG = _output_block(ctx, Ce, De)
        size = CG.shape[0]
        Gamma = ctx.variable("Γ", (size, size), symmetric=True)
        ctx.lmi(
            "H2",
            [
                [Gamma, CG],
                [None, G + G.T - X],
            ],
        )
        ctx.minimize(picos.trace(Gamma))
        if self.gamma is not None:
            ctx.lmi("H2 limit", [[self.gamma**2 - picos.trace(Gamma)]])

    def verify(self, proof: Proof) -> bool:
        """Whether trace C X Cᵀ is within the cost that is claimed, and that within gamma²."""
        Ce, De = self.weights(proof.layout)
        C = Ce + De @ proof.K
        limit = np.inf if self.gamma is None else self.gamma**2
        variance = np.sum((C @ proof.X) * C)
        return bool(variance <= proof.cost <= limit)

    def __repr__(self) -> str:
        if self.Q is not None and self.R is not None:
            return _shown("H2Bound.lqr", self.gamma, self.weight, Q=self.Q, R=self.R)
        return _shown("H2Bound", self.gamma, self.weight, Ce=self.Ce, De=self.De)


@keywords_checked
@dataclass(frozen=True, eq=False, repr=False)
class HInfBound:
    """Keep the H∞ norm from the disturbance to e = Ce·ξ + De·u below a limit, on the whole set.

    The LMI is the bounded real lemma. It is scaled by a free s > 0, because `Stabilize` has
    already fixed the scale of G.

    Parameters
    ----------
    Ce, De : matrix or None
        As in `H2Bound`. Both may be ``None``, for the same default signal.
    gamma : float
        The limit on the norm.
    weight : system, optional
        A frequency weight on each entry of e, as in `H2Bound`.

    Examples
    --------
    With no control, the state's response to a disturbance peaks at 10.

    >>> from topodsl import H2Bound, HInfBound, Plant, Problem
    >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
    >>> peak = HInfBound(Ce=[[1]], De=[[0]], gamma=2)
    >>> bool(Problem(plant).add(H2Bound.lqr(1, 100), peak).solve().K[0, 0] < -0.4)
    True
    """

    Ce: ArrayLike | None
    De: ArrayLike | None
    gamma: float
    _: KW_ONLY
    weight: Any = None

    def __post_init__(self) -> None:
        _check_signal(self)
        set_frozen_fields(self, gamma=real_number("gamma", self.gamma))

    def weighted(self, layout: Layout) -> list[WeightedSignal]:
        """The signal e with its frequency weight, if it has one."""
        return _weighted(layout, self)

    def lower(self, ctx: Context) -> None:
        """Write the bounded real lemma, scaled by s."""
        X = ctx.lyapunov()
        G = ctx.G
        W = constant("E·Eᵀ", ctx.E @ ctx.E.T)
        Ce, De = _weights(ctx.layout, self)
        CG = _output_block(ctx, Ce, De)
        s = ctx.variable("s")
        ctx.lmi(
            "H∞",
            [
                [X - s * W, None, ctx.AG],
                [None, self.gamma**2 * s * picos.I(CG.shape[0]), CG],
                [None, None, G + G.T - X],
            ],
        )

    def verify(self, proof: Proof) -> bool:
        """Whether diag(X − s·EEᵀ, gamma²·s·I) ≻ F X Fᵀ on the set, with F = [A + BK; C]."""
        Ce, De = _weights(proof.layout, self)
        X = proof.values["X"]
        s = proof.values["s"].item()
        E = proof.E
        room = linalg.block_diag(X - s * E @ E.T, self.gamma**2 * s * np.eye(len(Ce)))
        return proof.contracts("H∞", X, room, Ce + De @ proof.K)

    def __repr__(self) -> str:
        return _shown("HInfBound", self.gamma, self.weight, Ce=self.Ce, De=self.De)


@keywords_checked
@dataclass(frozen=True, eq=False, repr=False)
class HInfCost:
    """Minimise the squared H∞ norm from the disturbance to e = Ce·ξ + De·u.

    The control cost gains a bound on that squared norm for every plant of the set.

    Parameters
    ----------
    Ce, De : matrix, optional
        As in `H2Bound`.
    weight : system, optional
        A frequency weight on each entry of e, as in `H2Bound`.

    Examples
    --------
    >>> from topodsl import HInfCost, Plant, Problem
    >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
    >>> design = Problem(plant).add(HInfCost()).solve("descent")
    >>> bool(design.verify()), design.control_cost > design.nominal_cost
    (True, True)
    """

    Ce: ArrayLike | None = None
    De: ArrayLike | None = None
    _: KW_ONLY
    weight: Any = None

    def __post_init__(self) -> None:
        _check_signal(self)

    def weighted(self, layout: Layout) -> list[WeightedSignal]:
        """The signal e with its frequency weight, if it has one."""
        return _weighted(layout, self)

    def lower(self, ctx: Context) -> None:
        """Write the bounded real lemma with t for the squared norm, and minimise t."""
        X = ctx.lyapunov()
        G = ctx.G
        W = constant("E·Eᵀ", ctx.E @ ctx.E.T)
        Ce, De = _weights(ctx.layout, self)
        CG = _output_block(ctx, Ce, De)
        t = ctx.variable("t")
        ctx.lmi(
            "H∞",
            [
                [X - W, None, ctx.AG],
                [None, t * picos.I(CG.shape[0]), CG],
                [None, None, G + G.T - X],
            ],
        )
        ctx.minimize(t)

    def verify(self, proof: Proof) -> bool:
        """Whether diag(X − EEᵀ, cost·I) ≻ F X Fᵀ on the set, with F = [A + BK; C]."""
        Ce, De = _weights(proof.layout, self)
        X = proof.values["X"]
        room = linalg.block_diag(X - proof.E @ proof.E.T, proof.cost * np.eye(len(Ce)))
        return proof.contracts("H∞", X, room, Ce + De @ proof.K)

    def __repr__(self) -> str:
        return _shown("HInfCost", None, self.weight, Ce=self.Ce, De=self.De)


_Norm = H2Bound | HInfBound | HInfCost


def _check_signal(constraint: _Norm) -> None:
    """Check ``Ce``, ``De`` and ``weight``, and store them as matrices and as a system."""
    if constraint.weight is not None:
        set_frozen_fields(constraint, weight=read_system("weight", constraint.weight))
    Ce = constraint.Ce
    De = constraint.De
    if Ce is None and De is None:
        return
    if Ce is None or De is None:
        raise DeclarationError("Pass both `Ce` and `De`, with zeros where a signal has no weight.")
    C = real_matrix("Ce", Ce)
    D = real_matrix("De", De)
    if len(C) != len(D):
        raise DeclarationError(
            f"`Ce` is {shape_of(C)} and `De` is {shape_of(D)}: in e = Ce·ξ + De·u both need a row "
            "for each entry of e. Pad with zero rows, or use H2Bound.lqr(Q, R)."
        )
    set_frozen_fields(constraint, Ce=C, De=D)


def _weights(layout: Layout, constraint: _Norm) -> tuple[np.ndarray, np.ndarray]:
    """Ce and De of the constraint's signal on this ξ, through any filters and weight."""
    if constraint.weight is not None:
        return _split(layout, layout.after_weight(*constraint.weighted(layout)))
    if constraint.Ce is not None and np.shape(constraint.Ce)[1] == layout.size:
        # With a column for every state of a filter or a weight, it is written on the commands.
        return checked_output(layout, constraint.Ce, constraint.De)
    return _split(layout, layout.through_filters(_declared_signal(layout.unshaped, constraint)))


def _declared_signal(layout: Layout, constraint: _Norm) -> np.ndarray:
    """[Ce De] to fit the layout. Without them, e holds every past output in ξ, and u."""
    if constraint.Ce is not None:
        return np.hstack(checked_output(layout, constraint.Ce, constraint.De))
    in_signal = np.append(layout.is_output, [True] * layout.m)
    return np.eye(layout.size + layout.m)[in_signal]


def _weighted(layout: Layout, constraint: _Norm) -> list[WeightedSignal]:
    """The signal of ``Ce`` and ``De`` on the controller's ξ, if the constraint has a weight."""
    if constraint.weight is None:
        return []
    Ce, De = np.hsplit(_declared_signal(layout.controller, constraint), [layout.visible])
    on_newest_outputs = np.zeros((len(Ce), layout.p))
    return [_weighted_signal(layout, constraint, np.hstack([Ce, on_newest_outputs, De]))]


def _weighted_signal(layout: Layout, constraint: _Norm, rows: np.ndarray) -> WeightedSignal:
    """The signal of these ``rows``, without those of zeros, whose states nothing would move."""
    name = f"The `weight` of {type(constraint).__name__}"
    if not rows.any():
        raise DeclarationError(f"{name} is on a signal that is zero. Leave that term out.")
    return WeightedSignal(constraint.weight.sampled(layout.dt, name), rows[rows.any(axis=1)])


def _split(layout: Layout, Ce_De: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return Ce_De[:, : layout.size], Ce_De[:, layout.size :]


def _output_block(ctx: Context, Ce: np.ndarray, De: np.ndarray) -> Any:
    """Ce·G + De·L without its zero rows, which would only enlarge the LMI. One row always stays."""
    used = Ce.any(axis=1) | De.any(axis=1)
    if not used.any():
        return ctx.output(Ce[:1], De[:1])
    return ctx.output(Ce[used], De[used])


def _root(name: str, weight: Any, size: int, signals: str) -> np.ndarray:
    """F with FᵀF = weight, where a number stands for that multiple of the identity."""
    if weight.size == 1:
        weight = weight.item() * np.eye(size)
    if len(weight) != size:
        raise DeclarationError(
            f"`{name}` is {shape_of(weight)} and the plant has {size} {signals}: it must be "
            f"{size} × {size}, or a number."
        )
    return semidefinite_root(weight).T


def _shown(name: str, gamma: float | None, weight: Any, **matrices: Any) -> str:
    """A constraint's repr, which gives the shape of each matrix in place of its entries."""
    arguments = [f"{key}: {shape_of(M)}" for key, M in matrices.items() if M is not None]
    if gamma is not None:
        arguments.append(f"gamma={gamma:g}")
    if weight is not None:
        arguments.append(f"weight={weight}")
    return printable(f"{name}({', '.join(arguments)})")
