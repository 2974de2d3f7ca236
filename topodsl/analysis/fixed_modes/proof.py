"""Fixed modes as a proof that the stability LMI has no solution, with no tolerance anywhere.

K = LG⁻¹ has the zeros that those of L and G imply, and the LMI needs (A + BK)_SS to be stable for
all of ξ and for each closed set S (see `scan`). Each of those matrices is split into its strongly
connected components, and a component is proved unstable in one of two ways.

1. No gain acts on it. It is then a block of A exactly as stored, with n rows. That block is
   unstable if some power has

       |trace Aᵏ| > n

   by more than a bound on the rounding. Failing that, a small block gets the Schur–Cohn test in
   rational arithmetic.
2. Gains act on it, and a value λ with |λ| ≥ 1 is repeated on its diagonal, as integrators repeat 1.
   Then det(A + BK − λI) is zero for every K if the zeros of

       [ A − λI   B ]
       [   K     −I ]

   leave its determinant without a term. λ is a mode at least as often as that matrix falls short of
   full structural rank.

Modes that rest on cancellation are left to the SDP.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from itertools import chain, islice

import numpy as np
from scipy import sparse

from topodsl.analysis.fixed_modes.graph import (
    Component,
    GainPattern,
    Wiring,
    closed_sets,
    product,
    reach,
)
from topodsl.analysis.fixed_modes.numeric import unstable_modes
from topodsl.analysis.fixed_modes.report import Cause, classic_cause
from topodsl.analysis.fixed_modes.scan import ComponentModes
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.plant.plant_set import UncertaintySet

_MOST_SCREENED_SETS = 64
"""How many closed sets the screen tries. More would spare more SDPs, at a cost for each topology.
"""

_LARGEST_EXACT_BLOCK = 12
"""The largest block that is tested in rational arithmetic, whose time grows quickly with size."""

_MOST_SQUARINGS = 40
"""How often a block is squared in search of a large trace. Each squaring halves the distance from
the unit circle at which a mode shows, and lets the bound on the rounding grow."""

_LARGEST_ENTRY = 1e100
"""The squaring stops once an entry or its error is this large, so that no product overflows."""

_RADIUS_ROUNDING = 1e-6
"""How far a computed eigenvalue is taken to fall short of its true magnitude. No proof rests on it:
it chooses the blocks for which one is tried, and the modes that are named afterwards."""

_NAMING_TOLERANCE = 1e-9
"""The tolerance to which the modes of a block are cleaned of rounding, once it is proved unstable.
"""


def proved_classic_modes(
    uncertainty: UncertaintySet, delta: np.ndarray, deadline: Deadline = NO_DEADLINE
) -> list[Cause]:
    """The unstable modes of the set's centre that the zeros of A, B and K fix on the links δ.

    Any one of them proves that no gain on these links stabilises the set. An empty list proves
    nothing, since modes that rest on cancellation are left out, and so are those not yet found at
    the ``deadline``.
    """
    layout = uncertainty.layout
    A, B, _ = uncertainty.dynamics
    wiring = Wiring(A, B)
    gains = GainPattern(layout.pattern(delta))
    all_states = np.arange(len(A))
    causes = []
    for component in wiring.components(wiring.closed_loop(gains), gains, all_states):
        if deadline.passed:
            continue
        modes = _proved_modes(A, wiring, component)
        if modes:
            finding = ComponentModes(modes=modes, component=component, within=all_states)
            causes.append(classic_cause(layout, wiring, finding))
    return causes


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
        A, B, _ = uncertainty.dynamics
        self._A = A
        self._layout = uncertainty.layout
        self._wiring = Wiring(A, B)
        self._zeros = zeros
        self._deadline = deadline
        self._block_is_unstable: dict[bytes, bool] = {}

    def __call__(self, delta: np.ndarray) -> bool:
        wiring = self._wiring
        if self._zeros is None:
            inverse = np.ones_like(wiring.A)
            gains = GainPattern(np.ones_like(wiring.B.T))
        else:
            zero_in_G, zero_in_L = self._zeros(delta)
            inverse = reach(~zero_in_G)
            # About a centre G and L are full, and K is still zero off the links.
            gains = GainPattern(product(~zero_in_L, inverse) & self._layout.pattern(delta))
        graph = wiring.closed_loop(gains)
        all_states = np.arange(len(graph))
        smallest_sets = islice(closed_sets(inverse, graph), _MOST_SCREENED_SETS)
        for states in chain([all_states], smallest_sets):
            if self._deadline.passed:
                return False
            for component in wiring.components(graph, gains, states):
                if self._is_unstable(component):
                    return True
        return False

    def _is_unstable(self, component: Component) -> bool:
        if component.free.any():
            return bool(_proved_modes(self._A, self._wiring, component))
        # A block that no gain acts on is the same on every topology.
        key = component.states.tobytes()
        if key not in self._block_is_unstable:
            self._block_is_unstable[key] = bool(_proved_modes(self._A, self._wiring, component))
        return self._block_is_unstable[key]


def _proved_modes(A: np.ndarray, wiring: Wiring, component: Component) -> list[complex]:
    """Modes of the component, on or outside the circle, that its zeros alone keep in place."""
    if component.free.any():
        return _repeated_modes(A, wiring, component)
    block = A[np.ix_(component.states, component.states)]
    if not surely_unstable(block):
        return []
    values = np.linalg.eigvals(block)
    least_radius = min(abs(values).max(), 1) - _RADIUS_ROUNDING
    return unstable_modes(values, _NAMING_TOLERANCE, least_radius)


def _repeated_modes(A: np.ndarray, wiring: Wiring, component: Component) -> list[complex]:
    """The second proof: values that the diagonal repeats exactly, and that stay for every K."""
    states = component.states
    K = component.free
    diagonal = A.diagonal()[states].tolist()
    repeats = Counter(entry for entry in diagonal if abs(entry) >= 1)
    modes: list[complex] = []
    for value, count in repeats.items():
        if count == 1:
            continue
        shifted = A[np.ix_(states, states)] != value * np.eye(len(states))
        pattern = np.block([[shifted, wiring.B[states]], [K, np.eye(len(K), dtype=bool)]])
        rank = sparse.csgraph.structural_rank(sparse.csr_matrix(pattern))
        modes += [value] * (len(pattern) - rank)
    return modes


def surely_unstable(A: np.ndarray) -> bool:
    """True only if A, read as exact rationals, has an eigenvalue on or outside the unit circle."""
    if len(A) == 1:
        return bool(abs(A[0, 0]) >= 1)
    if abs(np.linalg.eigvals(A)).max() < 1 - _RADIUS_ROUNDING:
        return False
    if _trace_grows(A):
        return True
    return len(A) <= _LARGEST_EXACT_BLOCK and not _schur_stable(A)


def _trace_grows(A: np.ndarray) -> bool:
    """Whether some power has |trace Aᵏ| > n, which no stable A has.

    A is squared repeatedly. If the computed power P is within Δ of the true one, entry by entry,
    then its computed square is within |P|(Δ + γ|P|) + Δ(|P| + Δ), where γ bounds the rounding.
    """
    n = len(A)
    rounding = 4 * (n + 2) * np.finfo(float).eps
    power = A
    error = np.zeros_like(A)
    for _ in range(_MOST_SQUARINGS):
        size = abs(power)
        if not (size + error).max() < _LARGEST_ENTRY:
            break
        trace_error = np.trace(error) + rounding * np.trace(size)
        if abs(np.trace(power)) > (n + trace_error) * (1 + rounding):
            return True
        power = power @ power
        error = size @ (error + rounding * size) + error @ (size + error)
        error = error * (1 + rounding) + 1e-300  # for the bound's own rounding and underflow
    return False


def _schur_stable(A: np.ndarray) -> bool:
    """The Schur–Cohn test on the exact characteristic polynomial p.

    With r as p's last coefficient over its first, p is stable if and only if |r| < 1 and
    (p − r·reversed p) / z is stable.
    """
    polynomial = _characteristic_polynomial(A)
    while len(polynomial) > 1:
        reflection = polynomial[-1] / polynomial[0]
        if abs(reflection) >= 1:
            return False
        pairs = zip(polynomial[:-1], reversed(polynomial[1:]), strict=True)
        polynomial = [term - reflection * mirrored for term, mirrored in pairs]
    return True


def _characteristic_polynomial(A: np.ndarray) -> list[Fraction]:
    """The exact coefficients of det(zI − A), the highest power first."""
    # Importing SymPy is slow, and few solves come this far.
    from sympy import ZZ
    from sympy.polys.matrices import DomainMatrix

    exact = [[Fraction(entry) for entry in row] for row in A.tolist()]
    # The denominators are powers of 2, so the largest is a multiple of all.
    scale = max(entry.denominator for row in exact for entry in row)
    integers = [[ZZ(int(entry * scale)) for entry in row] for row in exact]
    coefficients = DomainMatrix(integers, A.shape, ZZ).charpoly()
    return [Fraction(int(term), scale**k) for k, term in enumerate(coefficients)]
