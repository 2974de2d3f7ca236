"""The most noise under which any controller can be certified, with all links.

One ellipsoid of plants is Ψ = Ψ̂ + S^½ Θ T with ‖Θ‖ ≤ 1, where S is its shape. The stability LMI has
a solution with all links exactly if some K brings the H∞ norm from w to z below 1 in

    ξ(k+1) = Aξ + Bu + E S^½ w,    z = T [ξ; u].

That needs no SDP. It is a game in which u minimises Σ ‖z‖² − ‖w‖² and w maximises it.

1. Change coordinates so that ‖z‖² = xᵀQx + ‖v‖², for a state x and an input v. Let E stand for
   E S^½ in those coordinates.
2. Iterate the min-max Riccati equation P ← Q + AᵀP (I + (BBᵀ − EEᵀ) P)⁻¹ A, by doubling.
3. If P settles, check the bounded-real inequality for its gain: the ellipsoid can be certified. If
   P falls, or EᵀPE reaches I, it cannot. Rounding may leave the question open.
4. Bisect on the size of the noise model, for the largest value that passes and the least that is
   proved to fail.

A `NormBound` cuts the ellipsoid down, and so may raise the limit. On a small plant a second
bisection finds by how much, with an SDP at each step.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy import linalg

from topodsl.constraints.stability import Stabilize
from topodsl.errors import DataError
from topodsl.identification.equations import Equations
from topodsl.identification.experiment import Experiment
from topodsl.identification.plant_sets import check_spare, equations_for
from topodsl.identification.regression import TINY
from topodsl.identification.residual_tests import offset_test
from topodsl.identification.worst_case import ellipsoid, rounded_up, whitener_of, worst_case
from topodsl.lmi.task import Task
from topodsl.numerics import sdp
from topodsl.numerics.bisection import bisect
from topodsl.numerics.riccati import doublings, lqr
from topodsl.plant.layout import Layout
from topodsl.plant.noise import Confidence, EnergyBound, Noise, NormBound
from topodsl.plant.plant import Plant
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import Topology, link_choices

MAX_STATES_WITH_PRIOR = 30
"""A prior takes SDPs, which a report solves only while ξ has at most this many entries."""
LOWEST_LEVEL = 1e-6
"""The least confidence level that is searched."""
HIGHEST_LEVEL = 1 - 1e-12
"""The greatest."""
FINE_TOLERANCE = 1e-4
"""The relative accuracy of a limit where each test is quick."""
COARSE_TOLERANCE = 1e-2
"""The accuracy where each test is an SDP or a large Riccati equation, which spares some tests."""
MAX_STATES_FOR_FINE = 100
"""A Riccati equation counts as quick while ξ has at most this many entries."""

STRICTNESS = 1e-5
"""The equation is solved for a set larger by this share, which makes it strictly feasible."""
MIN_STATE_COST = 1e-9
"""The least cost of a state, relative to the greatest. A mode that grew in the data costs less."""
MAX_DOUBLINGS = 50
"""After so many doublings of the horizon, the question is left open."""
FALL_TOLERANCE = 1e-6
"""A fall of P by less than this share of its largest entry may be rounding, and proves nothing."""
MAX_VALUE_RATIO = 1e12
"""Once P is so many times Q, rounding hides whether it settles."""
SETTLED_TRANSITION = 1e-10
"""P has settled once every entry of the transition over the horizon is below this."""


def noise_obstacle(experiment: Experiment, plant_set: UncertaintySet) -> str:
    """Why no gain is certified over ``plant_set`` on any links, if that can be proved, or nothing.

    ``plant_set`` has no integrators. They cannot help, as no dynamic gain beats a static one here.
    """
    is_one_ellipsoid = plant_set.multipliers == 1 and len(plant_set.forms) == 1
    if not is_one_ellipsoid:
        return ""
    A, B, _ = plant_set.dynamics
    equations = equations_for(experiment, plant_set.layout)
    # The form is a positive multiple of blockdiag(−I, S).
    (form,) = plant_set.forms
    rows = len(plant_set.whitener)
    shape = -form[rows:, rows:] / form[0, 0]
    game = MinMaxRiccati(equations, plant_set.centre, plant_set.whitener)
    if game.certifiable(shape) is not False:
        return ""
    if lqr(A, B, np.eye(sum(B.shape))) is None:
        return ""  # The fit itself cannot be stabilised, so noise is not the cause.
    advice = (
        "Pass noise=Posterior(0.95) to design for most plausible plants, not for the worst. "
        "Problem.report() says which noise models can give a controller."
    )
    offset_failure = offset_test(equations)
    if offset_failure is not None:
        advice = f"{offset_failure} If that is not enough: {advice}"
    return (
        "Too much noise: the best-fitting plant can be stabilised, but no one gain is certified "
        f"for every plant that {equations.data.noise[0]!r} admits, even with all links. {advice}"
    )


# The search for a limit.


@dataclass(frozen=True)
class Limit:
    """A controller was checked at ``feasible``, and proved impossible from ``infeasible`` up."""

    feasible: float | None = None
    infeasible: float = math.inf
    reason: str = ""
    """Why ``feasible`` is ``None``, if it is."""


class NoiseLimits:
    """Bisection on the min-max Riccati test, and then on SDPs for what a `NormBound` adds."""

    def __init__(self, plant: Plant, equations: Equations, solver: str | None) -> None:
        self.equations = equations
        self.layout = equations.layout
        self.solver = solver
        psi = equations.psi
        self.game = MinMaxRiccati(equations, psi, whitener_of(equations)[:, : equations.width])
        self.norm_bounds = [prior for prior in plant.prior if isinstance(prior, NormBound)]
        self.uses_prior = bool(self.norm_bounds) and self.layout.size <= MAX_STATES_WITH_PRIOR

    def energy(self) -> Limit:
        """The limit on d in `EnergyBound(d)`."""
        least = self.equations.least_energy
        surely_too_much = least + 1.001 * self.game.one_step_limit
        return self._limit(
            EnergyBound,
            low=max(least, 1e-30 * surely_too_much),  # The bisection is geometric, so not from 0.
            high=surely_too_much,
            high_with_prior=1e6 * surely_too_much,
            low_in_words=f"the least bound that the data allows, {rounded_up(least)}",
            only_encloses=len(self.equations.groups) > 1,
        )

    def confidence(self) -> Limit:
        """The limit on the level of `Confidence`, searched by its odds."""
        try:
            check_spare(self.equations, Confidence(0.5))
        except DataError:
            return Limit(reason="too few samples are spare to estimate the noise from")

        def level(odds: float) -> float:
            return odds / (1 + odds) if odds < math.inf else math.inf

        highest_odds = HIGHEST_LEVEL / (1 - HIGHEST_LEVEL)
        in_odds = self._limit(
            lambda odds: Confidence(level(odds)),
            low=LOWEST_LEVEL / (1 - LOWEST_LEVEL),
            high=highest_odds,
            high_with_prior=highest_odds,
            low_in_words=f"a level of {LOWEST_LEVEL:g}",
        )
        feasible = None if in_odds.feasible is None else level(in_odds.feasible)
        return Limit(feasible, level(in_odds.infeasible), in_odds.reason)

    def _limit(
        self,
        model: Callable[[float], Noise],
        low: float,
        high: float,
        high_with_prior: float,
        low_in_words: str,
        only_encloses: bool = False,
    ) -> Limit:
        """The limit on the argument of ``model``, from ``low`` to ``high``.

        If the tested ellipsoid ``only_encloses`` the set, a failed test proves nothing.
        """

        def by_riccati(value: float) -> bool | None:
            return self.game.certifiable(ellipsoid(self.equations, model(value)))

        def by_sdp(value: float) -> bool | None:
            return self._certifiable_by_sdp(model(value))

        tolerance = FINE_TOLERANCE if self.layout.size <= MAX_STATES_FOR_FINE else COARSE_TOLERANCE
        feasible, infeasible = _bracket(by_riccati, low, high, tolerance)
        if self.uses_prior:
            start = low if feasible is None else feasible
            with_prior, infeasible = _bracket(by_sdp, start, high_with_prior, COARSE_TOLERANCE)
            if with_prior is not None:
                feasible = with_prior
        elif self.norm_bounds or only_encloses:
            infeasible = math.inf

        if feasible is None:
            verdict = "can be certified" if infeasible <= low else "was found"
            reason = f"no controller {verdict} even at {low_in_words}"
            return Limit(infeasible=infeasible, reason=reason)
        if self.norm_bounds and self._plant_set(model(feasible)) is None:
            reason = "wherever a controller exists, the prior leaves no plant"
            return Limit(infeasible=infeasible, reason=reason)
        return Limit(feasible=float(feasible), infeasible=float(infeasible))

    def _plant_set(self, noise: Noise) -> UncertaintySet | None:
        """The set under this noise model and the priors, or ``None`` if it has no known member."""
        try:
            redeclared = replace(self.equations, data=self.equations.data.under(noise))
            return worst_case(redeclared, self.norm_bounds)
        except DataError:
            return None

    def _certifiable_by_sdp(self, noise: Noise) -> bool | None:
        """An empty set counts as certified here, as every larger bound is still open."""
        plant_set = self._plant_set(noise)
        if plant_set is None:
            return True
        choices = link_choices(Topology.fixed("all"), self.layout)
        task = Task(plant_set, choices, (Stabilize(extended=False),), False)
        program = task.misdp().restrict(0).program
        outcome = sdp.solve(program, sdp.choose_solver(self.solver), any_point=True)
        if outcome.status == "infeasible":
            return False
        return None if outcome.x is None else True


def _bracket(
    test: Callable[[float], bool | None], low: float, high: float, tolerance: float
) -> tuple[float | None, float]:
    """The largest value found to pass, and the least proved to fail, of a test that is monotone.

    The test returns ``None`` where it cannot tell, and such values lie between the two results.
    """
    verdict = functools.cache(test)

    def fails(value: float) -> bool:
        return verdict(value) is False

    if fails(low):
        return None, low
    if verdict(high):
        return high, math.inf
    passing = None
    not_passing = low
    if verdict(low):
        passing, not_passing = bisect(verdict, low, high, tolerance, geometric=True)
    if fails(not_passing):
        return passing, not_passing
    if not fails(high):
        return passing, math.inf
    failing, _ = bisect(fails, high, not_passing, tolerance, geometric=True)
    return passing, failing


# The test of one ellipsoid.


class MinMaxRiccati:
    """The game on the plant ``psi``, with the stage cost xᵀQx + ‖v‖² − ‖w‖², whatever the units.

    x is ξ whitened by the samples with their growth evened out, and v is the part of z that u sets.
    """

    def __init__(self, equations: Equations, psi: np.ndarray, whitener: np.ndarray) -> None:
        layout = equations.layout
        n = layout.size
        m = layout.m
        to_xi = _state_basis(equations)
        T = whitener if whitener[:, n:].any() else _undelayed(layout, whitener)

        # With z = T [u; x] and T = QR, v = R₁₁u + R₁₂x, and R₂₂x is what no input changes.
        T = np.hstack([T[:, n:], T[:, :n] @ to_xi])
        # An input that is known to act on nothing may cost anything.
        idle_input_costs = np.eye(m, m + n) * ~T.any(axis=0)
        R = np.asarray(np.linalg.qr(np.vstack([T, idle_input_costs]), mode="r"))
        R11 = R[:m, :m]
        R12 = R[:m, m:]
        R22 = R[m:, m:]

        A, B, E = layout.dynamics(psi)
        B = linalg.solve_triangular(R11, B.T, trans="T").T
        to_next_xi = np.hstack([A @ to_xi - B @ R12, B, E])
        to_next_x = linalg.solve_triangular(to_xi, to_next_xi, lower=True)
        self.A, self.B, self.E = np.split(to_next_x, [n, n + m], axis=1)
        self.Q = R22.T @ R22
        self.one_step_limit = float(np.linalg.norm(R22 @ self.E, 2) ** -2)
        """With S above this times I, no gain is certified even over a single step."""

    def certifiable(self, shape: np.ndarray) -> bool | None:
        """``True`` if a checked gain serves S = ``shape``, ``False`` if none can, else ``None``."""
        sizes = np.sqrt(np.maximum(np.diag(shape), TINY))
        values, vectors = np.linalg.eigh(shape / sizes / sizes[:, None])
        E = self.E * sizes @ vectors * np.sqrt(np.maximum(values, 0))
        P = self._value(E * np.sqrt(1 + STRICTNESS))
        if isinstance(P, np.ndarray):
            return True if self._is_bounded_real((1 + STRICTNESS) * P, E) else None
        # The larger set has failed, and that proves nothing unless the set itself fails too.
        if P is False and self._value(E) is False:
            return False
        return None

    def _value(self, E: np.ndarray) -> np.ndarray | bool | None:
        """The min-max value P, ``False`` if there is none, or ``None`` if rounding hides that.

        Doubling gives the value over 1, 2, 4, … steps. Any certificate keeps those values rising
        and EᵀPE below I, so a horizon at which they do not is a proof.
        """
        state_identity = np.eye(len(E))
        noise_identity = np.eye(E.shape[1])
        Q = self.Q + MIN_STATE_COST * self.Q.max() * state_identity
        if not _definite(noise_identity - E.T @ Q @ E):
            return False
        horizons = doublings(self.A, self.B @ self.B.T - E @ E.T, Q)
        for transition, rise, P in islice(horizons, MAX_DOUBLINGS):
            allowed_fall = FALL_TOLERANCE * (P - rise).max()
            if not _definite(rise + allowed_fall * state_identity):
                return False
            if not P.max() < MAX_VALUE_RATIO * self.Q.max():  # This also catches NaN.
                return None
            if np.abs(transition).max() < SETTLED_TRANSITION:
                return P
            if not _definite(noise_identity - E.T @ P @ E):
                return False
        return None

    def _is_bounded_real(self, P: np.ndarray, E: np.ndarray) -> bool:
        """Whether P ≻ (A + BK)ᵀ P̃ (A + BK) + Q + KᵀK, for the best gain K.

        P̃ = P + PE (I − EᵀPE)⁻¹ EᵀP is the cost to go under the worst w.
        """
        A = self.A
        B = self.B
        margin = np.eye(E.shape[1]) - E.T @ P @ E
        if not (_definite(P) and _definite(margin)):
            return False
        P_worst = P + P @ E @ np.linalg.solve(margin, E.T @ P)
        K = -np.linalg.solve(np.eye(B.shape[1]) + B.T @ P_worst @ B, B.T @ P_worst @ A)
        loop = A + B @ K
        return _definite(P - loop.T @ P_worst @ loop - self.Q - K.T @ K)


def _state_basis(equations: Equations) -> np.ndarray:
    """The lower triangular map from x to ξ, for an x whose recorded samples are white.

    Under a graph or with exogenous signals ξ need not have full rank, and the map only scales it.
    """
    n = equations.layout.size
    if equations.has_graph or equations.exogenous.rows.size:
        states = equations.thinned().weighted_sides(equations.whole)[0][:, :n]
        sizes = np.linalg.norm(states, axis=0)
        return np.diag(np.where(sizes > 0, sizes, 1))
    states = equations.weighted_sides(equations.whole)[0][:, :n]
    return np.asarray(np.linalg.qr(states, mode="r")).T


def _undelayed(layout: Layout, whitener: np.ndarray) -> np.ndarray:
    """A whitener with the same Σ‖z‖² in which u(k) has a cost, for a fit with no feedthrough.

    There z misses u(k). Half of the cost that falls on u(k−1) alone is counted a step sooner.
    """
    n = layout.size
    m = layout.m
    last_input = np.flatnonzero((layout.channel < m) & (layout.age == 1))
    # With u(k−1) as the last columns of a triangle, the last m rows hold nothing else.
    order = np.append(np.delete(np.arange(n), last_input), last_input)
    T = np.zeros((n + m, n + m))
    T[:n, order] = np.linalg.qr(np.vstack([whitener[:, order], np.zeros((n, n))]), mode="r")
    T[n - m : n] /= np.sqrt(2)
    T[n:, n:] = T[n - m : n, last_input]
    return T


def _definite(matrix: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False
