"""Other fits to the same recording, on which a design is cross-checked.

1. Fit each half of the equations, and fit a longer lag. Where a direct term may be a controller in
   disguise, also fit without it. A fit that its samples do not determine is left out.
2. Close the design's loop around each fit, and work out its cost.
3. If a loop is unstable, ask whether that fit's sampling error could be the cause. Draw 99 plants
   around the design's own fit, with the other fit's sampling error. The instability is trusted only
   if the loop grows faster than on every one of them. Large loops get fewer draws, down to 9.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from topodsl.analysis.lossy_loop import mean_cost
from topodsl.errors import DataWarning, warn
from topodsl.identification.equations import Equations
from topodsl.identification.excitation import has_posterior
from topodsl.identification.experiment import SPARE_LAGS, Experiment
from topodsl.identification.feedback import direct_term
from topodsl.identification.plant_sets import (
    declared_root,
    equations_for,
    plausible_set,
    uses_residual,
)
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.lyapunov import is_stable
from topodsl.plant.layout import Layout
from topodsl.plant.plant import layout_at
from topodsl.plant.plant_set import UncertaintySet

EXTRA_LAGS = (4, 2, 1)
"""The samples that a longer lag adds: the first of these that the data bears."""
EXTRA_LAGS_AFTER_LONG_FIT = (SPARE_LAGS, *EXTRA_LAGS)
"""The same beyond a long fit, which four more samples would hardly change."""
MAX_EXTRA_STATES = 200
"""The most entries that those may add to ξ, unless they are a single sample."""

MAX_DRAWS = 99
"""The most draws that test an instability, so chance raises one alarm in a hundred."""
MIN_DRAWS = 9
"""The fewest, for a large loop, at which chance raises one alarm in ten."""
MAX_DRAW_WORK = 2e9
"""What the draws may take of draws × (states of the loop)³."""

NO_FEEDTHROUGH = "feedthrough=False"


@dataclass(frozen=True)
class CrossCheck:
    """A design's cost on another fit to its recording.

    Parameters
    ----------
    fit : str
        Which fit it is, such as "first half" or "lag 7".
    cost : float
        The control cost on that fit. It is infinite if the loop is unstable.
    trusted : bool
        False if the fit's own sampling error could account for an instability.
    """

    fit: str
    cost: float
    trusted: bool

    @property
    def alarming(self) -> bool:
        """Whether the loop is unstable on a fit that is good enough to judge by."""
        return self.trusted and math.isinf(self.cost)


@dataclass(frozen=True, eq=False)
class CrossCheckFit:
    """One other fit with its posterior."""

    name: str
    plant_set: UncertaintySet
    design_psi: np.ndarray | None
    """The design's own Ψ on this fit's ξ, or ``None`` if this fit is of another form."""

    def check(
        self, layout: Layout, K: np.ndarray, weights: np.ndarray, deadline: Deadline = NO_DEADLINE
    ) -> CrossCheck:
        """Run a gain on this fit, for ``weights`` = [Ce De] on ``layout.shaped``."""
        plant_set = self.plant_set.beside(layout)
        cost = cost_on_fit(plant_set, layout, K, weights)
        if math.isfinite(cost):
            return CrossCheck(fit=self.name, cost=cost, trusted=True)
        A, B, _ = plant_set.dynamics
        loop = A + B @ plant_set.layout.padded(K)
        trusted = self._beyond_chance(layout, K, _spectral_radius(loop), deadline)
        return CrossCheck(fit=self.name, cost=cost, trusted=trusted)

    def _beyond_chance(
        self, layout: Layout, K: np.ndarray, radius: float, deadline: Deadline
    ) -> bool:
        """Whether this spectral ``radius`` exceeds all that the fit's error gives by chance.

        Were the design's plant the true one, that would happen about once in the number of draws.
        An instability that no draw has explained by the ``deadline`` stands.
        """
        if self.design_psi is None:
            return True
        plant_set = replace(self.plant_set, centre=self.design_psi).beside(layout)
        count = int(np.clip(MAX_DRAW_WORK / plant_set.layout.size**3, MIN_DRAWS, MAX_DRAWS))
        for loop in islice(drawn_loops(plant_set, K), count):
            if not is_stable(loop / radius):
                return False
            if deadline.passed:
                break
        return True


def other_fits(
    experiment: Experiment, plant_set: UncertaintySet, extra_lags: Iterable[int]
) -> Iterator[CrossCheckFit]:
    """The other fits that a noisy recording determines, beside the design's ``plant_set``."""
    is_one_plant = not plant_set.multipliers and plant_set.plausible is None
    if is_one_plant:
        return
    layout = plant_set.layout
    whole = equations_for(experiment, layout)
    direct = direct_term(experiment, layout)
    disturbance = None
    if not uses_residual(experiment.plant, experiment.data):
        declared = declared_root(experiment.plant, whole)
        disturbance = np.eye(layout.p) if declared is None else declared

    def fitted(name: str, equations: Equations) -> CrossCheckFit:
        design_psi = layout.moved(plant_set.centre, equations.layout)
        # Only draws are taken from this posterior, so its level does not matter.
        return CrossCheckFit(name, plausible_set(equations, 0.5, disturbance), design_psi)

    halves = np.split(whole.samples, [whole.count // 2])
    for name, samples in zip(("first half", "second half"), halves, strict=True):
        half = replace(whole, samples=samples)
        if has_posterior(half):
            yield fitted(name, half)
    longer = _longer_equations(experiment, layout, extra_lags, direct.kept)
    if longer is not None:
        yield fitted(f"lag {longer.layout.lag}", longer)
    if direct.undecided:
        without_direct = experiment.equations(layout, direct=False)
        if has_posterior(without_direct):
            yield replace(fitted(NO_FEEDTHROUGH, without_direct), design_psi=None)


def _longer_equations(
    experiment: Experiment, layout: Layout, extra_lags: Iterable[int], direct: bool
) -> Equations | None:
    """The equations with the first of the ``extra_lags`` that the data bears."""
    if not layout.lags:
        return None
    for extra in extra_lags:
        # More than SPARE_LAGS is a rejected long fit, whose size has been bounded already.
        if 1 < extra <= SPARE_LAGS and extra * (layout.m + layout.p) > MAX_EXTRA_STATES:
            continue
        lags = [lag + extra if lag else 0 for lag in layout.lags]
        longer = layout_at(experiment.plant, lags, layout.lag + extra)
        equations = experiment.equations(longer, direct)
        if has_posterior(equations):
            return equations
    return None


def cost_on_fit(
    plant_set: UncertaintySet, layout: Layout, K: np.ndarray, weights: np.ndarray
) -> float:
    """The cost on a fit of a controller's gain, for ``weights`` = [Ce De] on ``layout.shaped``."""
    on_fit = layout.shaped.moved(weights, plant_set.layout)
    return mean_cost(plant_set, plant_set.layout.padded(K), on_fit)


def drawn_loops(plant_set: UncertaintySet, K: np.ndarray) -> Iterator[np.ndarray]:
    """A + BK of a controller's loop with one plausible plant after another."""
    assert plant_set.plausible is not None
    rng = np.random.RandomState(0)
    unit_disturbance = np.eye(len(plant_set.centre))
    while True:
        (psi,), _ = plant_set.plausible.draw(plant_set.centre, unit_disturbance, rng, 1)
        A, B, _ = plant_set.layout.dynamics(psi)
        yield A + B @ plant_set.layout.padded(K)


def _spectral_radius(F: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(F)).max())


def warn_of_alarms(checks: Iterable[CrossCheck]) -> None:
    """Give one warning that names each fit on which the loop is unstable, if there is any."""
    fits = list(dict.fromkeys(check.fit for check in checks if check.alarming))
    if not fits:
        return
    if NO_FEEDTHROUGH in fits:
        cause = "If it was taken under feedback, pass Plant(feedthrough=False). If not"
    else:
        cause = "The plant may have changed, be nonlinear, or need a longer lag"
    warn(
        f"The gain is unstable on another fit to the same recording ({', '.join(fits)}). {cause}: "
        "see design.cross_checks before you use it.",
        DataWarning,
    )
