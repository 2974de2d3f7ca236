"""The most noise under which any controller can be certified, with all links."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from topodsl import solvers
from topodsl.analysis.game import ROOM, Game
from topodsl.constraints.stability import Stabilize
from topodsl.declarations.data import Data
from topodsl.declarations.layout import Layout
from topodsl.declarations.noise import Confidence, EnergyBound, Noise
from topodsl.declarations.plant import Plant
from topodsl.declarations.topology import Topology
from topodsl.errors import DataError, DataWarning
from topodsl.lowering.task import Task
from topodsl.uncertainty.build import rounded_up, uncertainty_set
from topodsl.uncertainty.region import UncertaintySet
from topodsl.uncertainty.regression import Fit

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


class NoiseLimits:
    """Bisection on the Riccati game, and then on SDPs for what a prior adds."""

    def __init__(
        self, plant: Plant, layout: Layout, data: Data, fit: Fit, solver: str | None
    ) -> None:
        self.plant, self.layout, self.data, self.fit, self.solver = plant, layout, data, fit, solver
        self.game, self.spent = Game(layout, fit), fit.residual.T @ fit.residual
        self.uses_prior = bool(plant.prior) and layout.size <= PRIOR_SIZE

    def energy(self) -> Limit:
        """The limit on d in `EnergyBound(d)`, whose ellipsoid has S = dI − RRᵀ."""
        least, identity = self.fit.least_energy, np.eye(self.layout.p)
        hopeless = least + 1.001 * self.game.hopeless
        return self._limit(
            lambda d: d * identity - self.spent,
            EnergyBound,
            (max(least, 1e-30 * hopeless), hopeless, 1e6 * hopeless),
            f"the least bound that the data allows, {rounded_up(least)}",
        )

    def confidence(self) -> Limit:
        """The limit on the level of `Confidence`, whose ellipsoid has S = χ²·Σ̂."""
        (count, width), freedom = self.fit.Z.shape, self.fit.psi.size
        if count == width:
            return Limit(reason="no sample is spare to estimate the noise from")

        def level(quantile: float) -> float:
            return float(special.chdtr(freedom, quantile))

        low, high = special.chdtri(freedom, 1 - np.array(LEVELS))
        found = self._limit(
            lambda quantile: quantile * self.spent / (count - width),
            lambda quantile: Confidence(level(quantile)),
            (low, high, high),
            f"a level of {LEVELS[0]:g}",
        )
        return Limit(
            None if found.feasible is None else level(found.feasible),
            level(found.infeasible) if found.infeasible < math.inf else math.inf,
            found.reason,
        )

    def _limit(
        self,
        shape: Callable[[float], np.ndarray],
        model: Callable[[float], Noise],
        span: tuple[float, float, float],
        lowest: str,
    ) -> Limit:
        """``span`` is where the search starts, where it ends, and where it ends with a prior."""
        low, high, highest = span
        tolerance = 1e-4 if self.layout.size <= 100 else 1e-2
        good, bad = _bracket(lambda x: self.game.certifiable(shape(x)), low, high, tolerance)
        bad *= 1 + ROOM
        if self.uses_prior:
            more, bad = _bracket(lambda x: self._by_sdp(model(x)), good or low, highest, 1e-2)
            good = more or good
        elif self.plant.prior:
            bad = math.inf
        if good is None:
            verdict = "can be certified" if bad <= low * (1 + ROOM) else "was found"
            return Limit(None, bad, f"no controller {verdict} even at {lowest}")
        if self.plant.prior and self._region(model(good)) is None:
            return Limit(None, bad, "wherever a controller exists, the prior leaves no plant")
        return Limit(float(good), float(bad))

    def _region(self, noise: Noise) -> UncertaintySet | None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            try:
                data = Data.from_episodes(self.data.deviations, noise)
                return uncertainty_set(self.plant, self.layout, data)
            except DataError:
                return None

    def _by_sdp(self, noise: Noise) -> bool | None:
        """An empty set counts as certified here, as every larger bound is still open."""
        if (region := self._region(noise)) is None:
            return True
        choices = Topology.fixed("all").choices(self.layout)
        task = Task(region, choices, (Stabilize(extended=False),), False)
        program = task.master().restrict(0).program
        outcome = solvers.solve(program, solvers.choose_solver(self.solver), any_point=True)
        return False if outcome.status == "infeasible" else outcome.x is not None or None


def _bracket(
    test: Callable[[float], bool | None], low: float, high: float, tolerance: float
) -> tuple[float | None, float]:
    """The largest value found to pass, and the least proved to fail, of a test that is monotone."""
    verdict = functools.cache(test)

    def edge(left: float, right: float, below: Callable[[float], bool]) -> tuple[float, float]:
        while right > left * (1 + tolerance):
            middle = math.sqrt(left) * math.sqrt(right)
            left, right = (middle, right) if below(middle) else (left, middle)
        return left, right

    if verdict(low) is False:
        return None, low
    if verdict(high):
        return high, math.inf
    good, bad = edge(low, high, lambda x: bool(verdict(x))) if verdict(low) else (None, low)
    if verdict(bad) is None:
        proved = verdict(high) is False
        bad = edge(bad, high, lambda x: verdict(x) is not False)[1] if proved else math.inf
    return good, bad
