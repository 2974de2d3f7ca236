"""The most noise under which any controller can be certified, with all links."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from topodsl.constraints.stability import Stabilize
from topodsl.errors import DataError
from topodsl.identification.equations import Equations
from topodsl.identification.experiment import Experiment
from topodsl.identification.min_max_riccati import MinMaxRiccati
from topodsl.identification.plant_sets import check_spare, equations_for
from topodsl.identification.residual_tests import offset_test
from topodsl.identification.worst_case import ellipsoid, rounded_up, whitener_of, worst_case
from topodsl.lmi.task import Task
from topodsl.numerics import sdp
from topodsl.numerics.bisection import bisect
from topodsl.numerics.riccati import lqr
from topodsl.plant.noise import Confidence, EnergyBound, Noise, NormBound
from topodsl.plant.plant import Plant
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import Topology, link_choices

PRIOR_SIZE = 30
"""A prior takes SDPs, which a report solves only while ξ has at most this many entries."""
LEVELS = (1e-6, 1 - 1e-12)
"""The range of confidence levels that is searched."""


@dataclass(frozen=True)
class Limit:
    """A controller was checked at ``feasible``, and proved impossible from ``infeasible`` up."""

    feasible: float | None = None
    infeasible: float = math.inf
    reason: str = ""
    """Why ``feasible`` is ``None``, if it is."""


def noise_obstacle(experiment: Experiment, plant_set: UncertaintySet) -> str:
    """Why no gain is certified over ``plant_set`` on any links, if that can be proved, or nothing.

    ``plant_set`` has no integrators. They cannot help, as no dynamic gain beats a static one here.
    """
    if plant_set.multipliers != 1 or not len(plant_set.forms):
        return ""
    rows, (A, B, _) = len(plant_set.whitener), plant_set.dynamics
    found = equations_for(experiment, plant_set.layout)[0]
    shape = -plant_set.forms[0, rows:, rows:] / plant_set.forms[0, 0, 0]
    min_max = MinMaxRiccati(found, plant_set.centre, plant_set.whitener)
    if min_max.certifiable(shape) is not False or lqr(A, B, np.eye(sum(B.shape))) is None:
        return ""
    advice = (
        "Pass noise=Posterior(0.95) to design for most plausible plants, not for the worst. "
        "Problem.report() says which noise models can give a controller."
    )
    if failure := offset_test(found):
        advice = f"{failure} If that is not enough: {advice}"
    return (
        "Too much noise: the best-fitting plant can be stabilised, but no one gain is certified "
        f"for every plant that {found.data.noise[0]!r} admits, even with all links. {advice}"
    )


class NoiseLimits:
    """Bisection on the min-max Riccati test, and then on SDPs for what a `NormBound` adds."""

    def __init__(self, plant: Plant, found: Equations, solver: str | None) -> None:
        self.found, self.layout, self.solver = found, found.layout, solver
        psi = found.coefficients[:, : found.width]
        self.min_max = MinMaxRiccati(found, psi, whitener_of(found)[:, : found.width])
        self.norms = [prior for prior in plant.prior if isinstance(prior, NormBound)]
        self.uses_prior = bool(self.norms) and self.layout.size <= PRIOR_SIZE

    def energy(self) -> Limit:
        """The limit on d in `EnergyBound(d)`."""
        least = self.found.least_energy
        hopeless = least + 1.001 * self.min_max.hopeless
        return self._limit(
            EnergyBound,
            (max(least, 1e-30 * hopeless), hopeless, 1e6 * hopeless),
            f"the least bound that the data allows, {rounded_up(least)}",
            len(self.found.groups) > 1,
        )

    def confidence(self) -> Limit:
        """The limit on the level of `Confidence`, searched by its odds."""
        try:
            check_spare(self.found, Confidence(0.5))
        except DataError:
            return Limit(reason="too few samples are spare to estimate the noise from")

        def level(odds: float) -> float:
            return odds / (1 + odds) if odds < math.inf else math.inf

        low, high = (each / (1 - each) for each in LEVELS)
        limit = self._limit(
            lambda odds: Confidence(level(odds)), (low, high, high), f"a level of {LEVELS[0]:g}"
        )
        return Limit(
            limit.feasible and level(limit.feasible), level(limit.infeasible), limit.reason
        )

    def _limit(
        self,
        model: Callable[[float], Noise],
        span: tuple[float, float, float],
        lowest: str,
        encloses: bool = False,
    ) -> Limit:
        """``span`` is where the search starts, where it ends, and where it ends with a prior.

        If the tested ellipsoid only ``encloses`` the set, a failed test proves nothing.
        """
        low, high, highest = span
        tolerance = 1e-4 if self.layout.size <= 100 else 1e-2
        good, bad = _bracket(
            lambda x: self.min_max.certifiable(ellipsoid(self.found, model(x))),
            low,
            high,
            tolerance,
        )
        if self.uses_prior:
            more, bad = _bracket(lambda x: self._by_sdp(model(x)), good or low, highest, 1e-2)
            good = more or good
        elif self.norms or encloses:
            bad = math.inf
        if good is None:
            verdict = "can be certified" if bad <= low else "was found"
            return Limit(None, bad, f"no controller {verdict} even at {lowest}")
        if self.norms and self._plant_set(model(good)) is None:
            return Limit(None, bad, "wherever a controller exists, the prior leaves no plant")
        return Limit(float(good), float(bad))

    def _plant_set(self, noise: Noise) -> UncertaintySet | None:
        try:
            return worst_case(replace(self.found, data=self.found.data.under(noise)), self.norms)
        except DataError:
            return None

    def _by_sdp(self, noise: Noise) -> bool | None:
        """An empty set counts as certified here, as every larger bound is still open."""
        if (plant_set := self._plant_set(noise)) is None:
            return True
        choices = link_choices(Topology.fixed("all"), self.layout)
        task = Task(plant_set, choices, (Stabilize(extended=False),), False)
        program = task.misdp().restrict(0).program
        outcome = sdp.solve(program, sdp.choose_solver(self.solver), any_point=True)
        return False if outcome.status == "infeasible" else outcome.x is not None or None


def _bracket(
    test: Callable[[float], bool | None], low: float, high: float, tolerance: float
) -> tuple[float | None, float]:
    """The largest value found to pass, and the least proved to fail, of a test that is monotone."""
    verdict = functools.cache(test)

    if verdict(low) is False:
        return None, low
    if verdict(high):
        return high, math.inf
    good, bad = None, low
    if verdict(low):
        good, bad = bisect(verdict, low, high, tolerance, geometric=True)
    if verdict(bad) is False:
        return good, bad
    if verdict(high) is None:
        return good, math.inf
    return good, bisect(lambda x: verdict(x) is False, high, bad, tolerance, geometric=True)[0]
