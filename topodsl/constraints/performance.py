"""Bounds on the norm from the disturbance d to the signal e = Ce·ξ + De·u."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import picos
from numpy.typing import ArrayLike
from scipy import linalg

from topodsl.analysis.proof import Proof
from topodsl.checks import keywords_checked, real_matrix, real_number, root, semidefinite, shape_of
from topodsl.console import printable
from topodsl.errors import DeclarationError
from topodsl.lmi.context import Context, checked_output
from topodsl.lmi.robust import constant
from topodsl.plant.layout import Layout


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

    def __post_init__(self) -> None:
        _check_signal(self)
        if self.gamma is not None:
            object.__setattr__(self, "gamma", real_number("gamma", self.gamma))
        if self.Q is None and self.R is None:
            return
        if self.Ce is not None:
            raise DeclarationError("Pass `Ce` and `De`, or `Q` and `R`, and not both pairs.")
        object.__setattr__(self, "Q", semidefinite("Q", self.Q))
        object.__setattr__(self, "R", semidefinite("R", self.R))

    @classmethod
    @keywords_checked
    def lqr(cls, Q: ArrayLike, R: ArrayLike, gamma: float | None = None) -> H2Bound:
        """Minimise the mean of yᵀQy + uᵀRu.

        Here y is the newest output in ξ, or the state under state feedback.

        Parameters
        ----------
        Q, R : float or matrix
            The weights on the outputs and on the inputs. A number is that multiple of the identity.
        gamma : float, optional
            As in `H2Bound`.

        Returns
        -------
        H2Bound

        Examples
        --------
        >>> from topodsl import H2Bound
        >>> H2Bound.lqr(Q=[[1, 0], [0, 10]], R=0.01)
        H2Bound.lqr(Q: 2 × 2, R: 1 × 1)
        """
        return cls(gamma=gamma, Q=semidefinite("Q", Q), R=R)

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
        """
        if self.Q is None or self.R is None:
            return _weights(layout, self.Ce, self.De)
        newest = layout.newest
        on_y = _root("Q", self.Q, layout.p, "outputs")
        if on_y[:, ~newest.any(axis=1)].any():
            raise DeclarationError(
                f"`Q` weighs output {np.flatnonzero(~newest.any(axis=1))[0]}, whose lag is 0, so ξ "
                "holds no sample of it. Give it zero weight, or pass Ce and De."
            )
        both = linalg.block_diag(on_y @ newest, _root("R", self.R, layout.m, "inputs"))
        both = both if len(both) else np.zeros((1, both.shape[1]))
        return both[:, : layout.size], both[:, layout.size :]

    def lower(self, ctx: Context) -> None:
        X, G, CG = ctx.X, ctx.G, ctx.output(*_compact(*self.weights(ctx.layout)))
        Gamma = ctx.variable("Γ", (CG.shape[0],) * 2, symmetric=True)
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
        Ce, De = self.weights(proof.layout)
        C = Ce + De @ proof.K
        limit = np.inf if self.gamma is None else self.gamma**2
        return bool(np.sum((C @ proof.X) * C) <= proof.cost <= limit)

    def __repr__(self) -> str:
        if self.Q is not None and self.R is not None:
            return _shown("H2Bound.lqr", self.gamma, Q=self.Q, R=self.R)
        return _shown("H2Bound", self.gamma, Ce=self.Ce, De=self.De)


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

    def __post_init__(self) -> None:
        _check_signal(self)
        object.__setattr__(self, "gamma", real_number("gamma", self.gamma))

    def lower(self, ctx: Context) -> None:
        X, G, W = ctx.lyapunov(), ctx.G, constant("E·Eᵀ", ctx.E @ ctx.E.T)
        CG, s = ctx.output(*_compact(*_weights(ctx.layout, self.Ce, self.De))), ctx.variable("s")
        ctx.lmi(
            "H∞",
            [
                [X - s * W, None, ctx.AG],
                [None, self.gamma**2 * s * picos.I(CG.shape[0]), CG],
                [None, None, G + G.T - X],
            ],
        )

    def verify(self, proof: Proof) -> bool:
        Ce, De = _weights(proof.layout, self.Ce, self.De)
        X, s, E = proof.values["X"], proof.values["s"].item(), proof.E
        room = linalg.block_diag(X - s * E @ E.T, self.gamma**2 * s * np.eye(len(Ce)))
        return proof.contracts("H∞", X, room, Ce + De @ proof.K)

    def __repr__(self) -> str:
        return _shown("HInfBound", self.gamma, Ce=self.Ce, De=self.De)


@keywords_checked
@dataclass(frozen=True, eq=False, repr=False)
class HInfCost:
    """Minimise the squared H∞ norm from the disturbance to e = Ce·ξ + De·u.

    The control cost gains a bound on that squared norm for every plant of the set.

    Parameters
    ----------
    Ce, De : matrix, optional
        As in `H2Bound`.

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

    def __post_init__(self) -> None:
        _check_signal(self)

    def lower(self, ctx: Context) -> None:
        X, G, W = ctx.lyapunov(), ctx.G, constant("E·Eᵀ", ctx.E @ ctx.E.T)
        CG, t = ctx.output(*_compact(*_weights(ctx.layout, self.Ce, self.De))), ctx.variable("t")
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
        Ce, De = _weights(proof.layout, self.Ce, self.De)
        X = proof.values["X"]
        room = linalg.block_diag(X - proof.E @ proof.E.T, proof.cost * np.eye(len(Ce)))
        return proof.contracts("H∞", X, room, Ce + De @ proof.K)

    def __repr__(self) -> str:
        return _shown("HInfCost", None, Ce=self.Ce, De=self.De)


def _check_signal(constraint: H2Bound | HInfBound | HInfCost) -> None:
    Ce, De = constraint.Ce, constraint.De
    if Ce is None and De is None:
        return
    if Ce is None or De is None:
        raise DeclarationError("Pass both `Ce` and `De`, with zeros where a signal has no weight.")
    C, D = real_matrix("Ce", Ce), real_matrix("De", De)
    if len(C) != len(D):
        raise DeclarationError(
            f"`Ce` is {shape_of(C)} and `De` is {shape_of(D)}: in e = Ce·ξ + De·u both need a row "
            "for each entry of e. Pad with zero rows, or use H2Bound.lqr(Q, R)."
        )
    object.__setattr__(constraint, "Ce", C)
    object.__setattr__(constraint, "De", D)


def _weights(layout: Layout, Ce: Any, De: Any) -> tuple[np.ndarray, np.ndarray]:
    if Ce is not None:
        return checked_output(layout, Ce, De)
    both = np.eye(layout.size + layout.m)[np.append(layout.is_output, [True] * layout.m)]
    return both[:, : layout.size], both[:, layout.size :]


def _compact(Ce: np.ndarray, De: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ce and De without their zero rows, which would only enlarge the LMI."""
    used = Ce.any(axis=1) | De.any(axis=1)
    return (Ce[used], De[used]) if used.any() else (Ce[:1], De[:1])


def _root(name: str, weight: Any, size: int, what: str) -> np.ndarray:
    """F with FᵀF = weight, where a number stands for that multiple of the identity."""
    weight = weight.item() * np.eye(size) if weight.size == 1 else weight
    if len(weight) != size:
        raise DeclarationError(
            f"`{name}` is {shape_of(weight)} and the plant has {size} {what}: it must be "
            f"{size} × {size}, or a number."
        )
    return root(weight).T


def _shown(name: str, gamma: float | None, **matrices: Any) -> str:
    parts = [f"{key}: {shape_of(value)}" for key, value in matrices.items() if value is not None]
    return printable(
        f"{name}({', '.join(parts + ([] if gamma is None else [f'gamma={gamma:g}']))})"
    )
