"""Fixed modes as a proof that the stability LMI has no solution, with no tolerance anywhere.

K = LG⁻¹ has the zeros that those of L and G imply. There are two proofs.

- The zeros of A, B and K cut a diagonal block of (A + BK)_SS off from every gain, for a closed set
  S. It is then a block of A exactly as stored, and the LMI needs it to be stable. That it is not is
  shown by the trace of its powers with bounded rounding error, or by the Schur–Cohn test in
  rational arithmetic.
- A value λ with |λ| ≥ 1 is repeated on the diagonal of A, as integrators repeat 1, and the zeros of
  A − λI, B and K leave det(A + BK − λI) without a term. Then λ is a mode for every K.

Modes that rest on cancellation are left to the SDP.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from itertools import chain, islice, takewhile

import numpy as np
from scipy import sparse

from topodsl.analysis.fixed_modes.causes import classic_cause
from topodsl.analysis.fixed_modes.graph import (
    Component,
    GainPattern,
    Wiring,
    closed_sets,
    product,
    reach,
)
from topodsl.analysis.fixed_modes.numeric import unstable_modes
from topodsl.analysis.fixed_modes.report import Cause
from topodsl.analysis.fixed_modes.scan import ComponentModes
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.plant.plant_set import UncertaintySet

_CLOSED_SETS = 64
"""How many closed sets the screen tries. More would spare more SDPs, at a cost for each topology.
"""
_EXACT_SIZE = 12
"""The largest block that is tested in rational arithmetic, whose time grows quickly with size."""


def proved_classic_modes(
    uncertainty: UncertaintySet, delta: np.ndarray, deadline: Deadline = NO_DEADLINE
) -> list[Cause]:
    """The unstable modes of the set's centre that the zeros of A, B and K fix on the links δ.

    Any one of them proves that no gain on these links stabilises the set. An empty list proves
    nothing, since modes that rest on cancellation are left out, and so are those not yet found at
    the ``deadline``.
    """
    layout, (A, B, _) = uncertainty.layout, uncertainty.dynamics
    wiring, gains, whole = Wiring(A, B), GainPattern(layout.pattern(delta)), np.arange(len(A))
    return [
        classic_cause(layout, wiring, ComponentModes(modes, component, whole))
        for component in wiring.components(wiring.closed(gains), gains, whole)
        if not deadline.passed and (modes := _proved(A, wiring, component))
    ]


class Screen:
    """``screen(δ)`` is true only if no X, G and L stabilise the centre of the set on the links δ.

    False proves nothing, and is the answer after the ``deadline``. ``zeros(δ)`` gives the entries
    of G and L that the links force to zero. Without it, every entry of K is free.
    """

    def __init__(
        self,
        uncertainty: UncertaintySet,
        zeros: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None,
        deadline: Deadline = NO_DEADLINE,
    ) -> None:
        self._deadline = deadline
        self._A, B, _ = uncertainty.dynamics
        self._wiring, self._zeros = Wiring(self._A, B), zeros
        self._unstable: dict[bytes, bool] = {}

    def __call__(self, delta: np.ndarray) -> bool:
        wiring = self._wiring
        if self._zeros is None:
            inverse, gains = np.ones_like(wiring.A), GainPattern(np.ones_like(wiring.B.T))
        else:
            G, L = self._zeros(delta)
            inverse = reach(~G)
            gains = GainPattern(product(~L, inverse))
        graph = wiring.closed(gains)
        sets = chain([np.arange(len(graph))], islice(closed_sets(inverse, graph), _CLOSED_SETS))
        return any(
            self._is_unstable(component)
            for states in takewhile(lambda _: not self._deadline.passed, sets)
            for component in wiring.components(graph, gains, states)
        )

    def _is_unstable(self, component: Component) -> bool:
        if not component.free.any():
            if (key := component.states.tobytes()) not in self._unstable:
                self._unstable[key] = bool(_proved(self._A, self._wiring, component))
            return self._unstable[key]
        return bool(_proved(self._A, self._wiring, component))


def _proved(A: np.ndarray, wiring: Wiring, component: Component) -> list[complex]:
    """Modes of the component, on or outside the circle, that its zeros alone keep in place."""
    states, free = component.states, component.free
    if not free.any():
        block = A[np.ix_(states, states)]
        if not surely_unstable(block):
            return []
        values = np.linalg.eigvals(block)
        return unstable_modes(values, 1e-9, min(abs(values).max(), 1) - 1e-6)
    # Only values that the diagonal repeats exactly are tried, as integrators repeat 1.
    diagonal = A.diagonal()[states].tolist()
    modes: list[complex] = []
    for value, count in Counter(entry for entry in diagonal if abs(entry) >= 1).items():
        if count > 1:
            shifted = A[np.ix_(states, states)] != value * np.eye(len(states))
            pencil = np.block([[shifted, wiring.B[states]], [free, np.eye(len(free), dtype=bool)]])
            rank = sparse.csgraph.structural_rank(sparse.csr_matrix(pencil))
            modes += [value] * (len(pencil) - rank)
    return modes


def surely_unstable(A: np.ndarray) -> bool:
    """True only if A, read as exact rationals, has an eigenvalue on or outside the unit circle."""
    if len(A) == 1:
        return bool(abs(A[0, 0]) >= 1)
    if abs(np.linalg.eigvals(A)).max() < 1 - 1e-6:
        return False
    return _trace_grows(A) or (len(A) <= _EXACT_SIZE and not _schur_stable(A))


def _trace_grows(A: np.ndarray) -> bool:
    """Whether some power has |trace Aᵏ| > n, which no stable A has.

    A is squared repeatedly, with a bound on the rounding error of each entry.
    """
    n = len(A)
    rounding = 4 * (n + 2) * np.finfo(float).eps
    power, error = A, np.zeros_like(A)
    for _ in range(40):
        size = abs(power)
        if not (size + error).max() < 1e100:
            break
        failure = np.trace(error) + rounding * np.trace(size)
        if abs(np.trace(power)) > (n + failure) * (1 + rounding):
            return True
        error = size @ (error + rounding * size) + error @ (size + error)
        power, error = power @ power, error * (1 + rounding) + 1e-300
    return False


def _schur_stable(A: np.ndarray) -> bool:
    """The Schur–Cohn test on the exact characteristic polynomial."""
    from sympy import ZZ
    from sympy.polys.matrices import DomainMatrix

    exact = [[Fraction(entry) for entry in row] for row in A.tolist()]
    scale = max(entry.denominator for row in exact for entry in row)
    whole = DomainMatrix([[ZZ(int(entry * scale)) for entry in row] for row in exact], A.shape, ZZ)
    poly = [Fraction(int(term), scale**k) for k, term in enumerate(whole.charpoly())]
    while len(poly) > 1:
        reflection = poly[-1] / poly[0]
        if abs(reflection) >= 1:
            return False
        poly = [a - reflection * b for a, b in zip(poly[:-1], poly[:0:-1], strict=True)]
    return True
