"""Stability, and stability with a margin.

Each LMI here has the form below, where AG stands for AG + BL = (A + BK)G.

    [ R   AG − c·G   ]
    [ ·   G + Gᵀ − X ]  ≻ 0

Since G + Gᵀ − X ⪯ GᵀX⁻¹G, it implies R ≻ F X Fᵀ with F = A + BK − c·I. `Stabilize` has R = X − EEᵀ
and c = 0. R = ρ²X keeps the poles in the disc of radius ρ around c, for `DecayRate` and `Damping`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from topodsl.analysis.closed_loop import ClosedLoop, Followed, Term
from topodsl.analysis.disk_proof import has_lyapunov_matrix
from topodsl.analysis.margins import distinct_digits
from topodsl.analysis.poles import damping_ratios, damping_terms, in_band, is_near_limit
from topodsl.analysis.proof import Proof
from topodsl.analysis.supported_poles import supported_poles, supported_terms
from topodsl.checks import flag, keywords_checked, real_array, real_number, set_frozen_fields
from topodsl.errors import DeclarationError
from topodsl.lmi.context import Context
from topodsl.lmi.robust import constant

_NYQUIST_ROUNDING = 1e-12
"""A band that ends within this share of half the sampling rate includes the negative real poles."""


@keywords_checked
@dataclass(frozen=True)
class Stabilize:
    """(A + BK) X (A + BK)ᵀ − X + EEᵀ ≺ 0 for every plant of the set.

    Every problem has this constraint, so it need only be declared to choose its form.

    Parameters
    ----------
    extended : bool, default True
        Whether the structure is put on a slack matrix G, which leaves X free and is less
        conservative. Otherwise G = X.

    Examples
    --------
    >>> from topodsl import H2Bound, Plant, Problem, Stabilize
    >>> plant = Plant.from_state_space([[2.0]], [[1.0]], inputs=[1], outputs=[1])
    >>> design = Problem(plant=plant).add(Stabilize(), H2Bound()).solve("descent")
    >>> design.poles().closed.radius < 1
    True
    """

    extended: bool = True

    def __post_init__(self) -> None:
        set_frozen_fields(self, extended=flag("extended", self.extended))

    def lower(self, ctx: Context) -> None:
        """Write the stability LMI of the paper's Theorem 1."""
        X = ctx.X
        G = ctx.G
        W = constant("E·Eᵀ", ctx.E @ ctx.E.T)
        ctx.lmi(
            "stability",
            [
                [X - W, ctx.AG],
                [None, G + G.T - X],
            ],
        )

    def verify(self, proof: Proof) -> bool:
        """Whether X − EEᵀ ≻ (A + BK) X (A + BK)ᵀ for every plant of the set."""
        return proof.contracts("stability", proof.X, proof.X - proof.E @ proof.E.T)


def with_stabilize_first(constraints: Sequence[Any]) -> tuple[tuple[Any, ...], bool]:
    """The constraints with one `Stabilize` first, declared or implied, and its ``extended``."""
    declared = [constraint for constraint in constraints if isinstance(constraint, Stabilize)]
    if len({stabilize.extended for stabilize in declared}) > 1:
        raise DeclarationError("Stabilize is declared with extended=True and False: keep one.")
    first = declared[0] if declared else Stabilize()
    others = [constraint for constraint in constraints if not isinstance(constraint, Stabilize)]
    return (first, *others), first.extended


@keywords_checked
@dataclass(frozen=True)
class DecayRate:
    """The spectral radius of A + BK is below ``rho`` for every plant of the set.

    Parameters
    ----------
    rho : float
        The factor, between 0 and 1, by which the slowest mode must shrink in each sample.

    Examples
    --------
    >>> from topodsl import DecayRate, H2Bound, Plant, Problem
    >>> plant = Plant.from_state_space([[2.0]], [[1.0]], inputs=[1], outputs=[1])
    >>> design = Problem(plant=plant).add(H2Bound(), DecayRate(0.2)).solve("descent")
    >>> design.poles().closed.radius < 0.2
    True
    """

    rho: float

    def __post_init__(self) -> None:
        set_frozen_fields(self, rho=real_number("rho", self.rho))
        if self.rho > 1:
            raise DeclarationError(
                f"`rho` bounds the spectral radius of a stable loop, so it is at most 1; got "
                f"{self.rho:g}."
            )

    def lower(self, ctx: Context) -> None:
        """Write the LMI of the disc of radius ρ around 0."""
        X = ctx.lyapunov()
        G = ctx.G
        ctx.lmi(
            "decay",
            [
                [self.rho**2 * X, _AG_of_loop(ctx)],
                [None, G + G.T - X],
            ],
        )

    def verify(self, proof: Proof) -> bool:
        """Whether ρ²X ≻ (A + BK) X (A + BK)ᵀ for every plant of the set."""
        X = proof.values["X"]
        return _of_loop(proof).contracts("decay", X, self.rho**2 * X)


@keywords_checked
@dataclass(frozen=True)
class Damping:
    """Each pole z = exp(s·dt) has a damping ratio −Re s / |s| above ``ratio``.

    Such poles fill a heart-shaped region, which is not convex. So the MISDP keeps the poles of
    every plant of the set in a disc that touches the region's edge. That disc holds 0 and stops
    short of 1, so it also bounds the spectral radius. On a known plant, descent and refinement
    hold the poles themselves to the ratio.

    A negative real pole oscillates at half the sampling rate, with s = log z. A pole with
    |z| ≤ 0.02 is gone within a sample, and counts as fully damped. On a fit whose lag is above
    10, only the poles that the data supports count, which are those that `Design.poles` lists.

    Parameters
    ----------
    ratio : float
        The least damping ratio, between 0 and 1.
    band : (float, float), optional
        Only the poles whose frequency |Im s| / 2π lies between these two, in Hz, count. The plant
        must have a ``dt``. The MISDP cannot hold a band, so descent and refinement meet it, on the
        model or the fit.

    Examples
    --------
    >>> from topodsl import Damping
    >>> Damping(0.1, band=(0.1, 2.5)).maths
    '−Re s / |s| > 0.1 for each pole exp(s·dt) of A + BK from 0.1 to 2.5 Hz'
    """

    ratio: float
    band: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        set_frozen_fields(self, ratio=real_number("ratio", self.ratio))
        if self.ratio >= 1:
            raise DeclarationError(f"`ratio` must be below 1; got {self.ratio:g}.")
        if self.band is not None:
            edges = real_array("band", self.band)
            if edges.shape != (2,) or not 0 <= edges[0] < edges[1]:
                raise DeclarationError(
                    f"`band` must be (low, high) in Hz, with 0 ≤ low < high; got {self.band!r}."
                )
            set_frozen_fields(self, band=tuple(edges.tolist()))

    def __repr__(self) -> str:
        band = "" if self.band is None else f", band={self.band}"
        return f"{type(self).__qualname__}(ratio={self.ratio}{band})"

    @property
    def maths(self) -> str:
        """The constraint as one line."""
        return (
            f"−Re s / |s| > {self.ratio:g} for each pole exp(s·dt) of A + BK{self._band_in_words}"
        )

    @property
    def _band_in_words(self) -> str:
        if self.band is None:
            return ""
        low, high = self.band
        return f" from {low:g} to {high:g} Hz"

    @property
    def _slope(self) -> float:
        """The edge of the region is the spiral |z| = exp(−θ·slope)."""
        return self.ratio / math.sqrt(1 - self.ratio**2)

    def _angles(self, dt: float | None) -> tuple[float, float]:
        """The band in radians a sample."""
        if self.band is None:
            return 0.0, math.inf
        if dt is None:
            raise DeclarationError(
                "`band` is in Hz, so the plant needs its seconds a sample: pass `dt`, as in "
                "Plant(..., dt=0.05) or Plant.from_state_space(..., dt=0.05)."
            )
        low = 2 * math.pi * dt * self.band[0]
        high = 2 * math.pi * dt * self.band[1]
        if low >= math.pi:
            raise DeclarationError(
                f"`band` starts at {self.band[0]:g} Hz, and with dt = {dt:g} s no pole is above "
                f"{0.5 / dt:g} Hz. Give the band in Hz, not in rad/s."
            )
        if high < math.pi * (1 - _NYQUIST_ROUNDING):
            return low, high
        return low, math.inf

    def disc(self) -> tuple[float, float]:
        """The centre and the radius of the disc that the MISDP keeps the poles in.

        Returns
        -------
        centre, radius : float
        """
        # The centre lies below the spiral's highest point, which is at the angle arccos(ratio).
        top = np.exp((1j - self._slope) * math.acos(self.ratio))
        centre = top.real
        to_negative_axis = centre + math.exp(-math.pi * self._slope)
        return float(centre), float(min(top.imag, to_negative_axis))

    def lower(self, ctx: Context) -> None:
        """Write the LMI of the disc. With a band, only check that the plant's ``dt`` suits it."""
        if self.band is not None:
            self._angles(ctx.layout.dt)
            return
        X = ctx.lyapunov()
        G = ctx.G
        centre, radius = self.disc()
        ctx.lmi(
            "damping",
            [
                [radius**2 * X, _AG_of_loop(ctx) - centre * G],
                [None, G + G.T - X],
            ],
        )

    def measure(self, loop: ClosedLoop) -> list[Term]:
        """The term 1 − reached / wanted of each pole that counts, with its gradient in K."""
        angles = self._angles(loop.dt)
        return supported_terms(loop, partial(damping_terms, ratio=self.ratio, angles=angles))

    def measure_near_limits(self, loop: ClosedLoop) -> Followed:
        """The terms of `measure`, and that measure again unless every pole is amply damped."""
        terms = self.measure(loop)
        angles = self._angles(loop.dt)
        is_near = bool(terms) or is_near_limit(supported_poles(loop), self.ratio, angles)
        return Followed(terms, self.measure if is_near else None)

    def reached(self, loop: ClosedLoop) -> str:
        """The least damping of ``loop`` beside the one that is wanted."""
        poles = in_band(supported_poles(loop), self._angles(loop.dt))
        least = damping_ratios(poles).min(initial=1)
        shown = distinct_digits(least, self.ratio)
        return f"a damping ratio of {shown}{self._band_in_words}, where {self.ratio:g} is wanted"

    def verify(self, proof: Proof) -> bool:
        """Whether the disc's LMI holds or, where there is none, the poles are inside the spiral."""
        if self.band is None and "X" in proof.values:
            X = proof.values["X"]
            centre, radius = self.disc()
            return _of_loop(proof).contracts("damping", X, radius**2 * X, centre=centre)
        A, B, _ = proof.uncertainty.dynamics
        F = A + B @ proof.K
        if not has_lyapunov_matrix(F):
            return False
        loop = ClosedLoop(proof.uncertainty, proof.K, proof.delta)
        if self._are_damped(loop.poles, loop.dt):
            return True  # Even the poles that a long fit's data does not support are.
        return self._are_damped(supported_poles(loop), loop.dt)

    def _are_damped(self, all_poles: np.ndarray, dt: float | None) -> bool:
        poles = in_band(all_poles, self._angles(dt))
        spiral = np.exp(-np.abs(np.angle(poles)) * self._slope)
        return bool(np.all(np.abs(poles) < spiral))


def _AG_of_loop(ctx: Context) -> Any:
    """AG with the poles of any frequency weights moved to 0, since they are none of the loop's."""
    layout = ctx.layout
    if not layout.weight_states:
        return ctx.AG
    return ctx.AG - constant("Aw", layout.shift.A - layout.without_weight_poles.shift.A) * ctx.G


def _of_loop(proof: Proof) -> Proof:
    """The proof on the plants of `_AG_of_loop`."""
    if not proof.layout.weight_states:
        return proof
    plant_set = replace(proof.uncertainty, layout=proof.layout.without_weight_poles)
    return replace(proof, uncertainty=plant_set)
