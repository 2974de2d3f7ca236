"""Other fits to the same recording, on which a design is cross-checked.

There is a fit to each half of the equations, and one of a longer lag. Where a direct term may be a
controller in disguise, there is also one without it. A fit that its samples do not determine is
left out. An unstable loop is trusted if it grows faster than on each of 99 plants that are drawn
around the design's fit with the other fit's sampling error. Large loops get fewer draws, down to 9.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from topodsl.errors import DataWarning, warn
from topodsl.identification.equations import Equations
from topodsl.identification.excitation import determined
from topodsl.identification.experiment import SPARE, Experiment
from topodsl.identification.feedback import direct_term
from topodsl.identification.plant_sets import (
    declared_root,
    equations_for,
    plausible_set,
    uses_residual,
)
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.lyapunov import stationary_cost
from topodsl.plant.layout import Layout
from topodsl.plant.plant import layout_at
from topodsl.plant.plant_set import UncertaintySet

LONGER = (4, 2, 1)
"""The samples that a longer lag adds: the first of these that the data bears."""
MUCH_LONGER = (SPARE, *LONGER)
"""The same beyond a long fit, which four more samples would hardly change."""
ADDED = 200
"""The most entries that those may add to ξ, unless they are a single sample."""

DRAWS = 99
"""The most draws that test an instability, so chance raises one alarm in a hundred at most."""
WORK = 2e9
"""What those may take of draws × (states of the loop)³."""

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
    """One other fit with its posterior.

    ``agreed`` is the design's own Ψ on this fit's ξ, or ``None`` if this fit is of another form.
    """

    name: str
    plant_set: UncertaintySet
    agreed: np.ndarray | None

    def check(
        self, layout: Layout, K: np.ndarray, weights: np.ndarray, deadline: Deadline = NO_DEADLINE
    ) -> CrossCheck:
        """For a gain and ``weights`` = [Ce De] on a controller's ``layout``."""
        plant_set = self.plant_set.beside(layout)
        A, B, _ = plant_set.dynamics
        C = plant_set.layout.padded(weights[:, : layout.size] + weights[:, layout.size :] @ K)
        loop = A + B @ plant_set.layout.padded(K)
        cost = stationary_cost(loop, plant_set.noise, C)
        trusted = math.isfinite(cost) or self._telling(layout, K, _radius(loop), deadline)
        return CrossCheck(self.name, cost, trusted)

    def _telling(self, layout: Layout, K: np.ndarray, seen: float, deadline: Deadline) -> bool:
        """Whether the loop grows faster than on any fit that this one's error would give by chance.

        Were the design's plant the true one, that would happen about once in the number of draws.
        An instability that no draw has explained by the ``deadline`` stands.
        """
        if self.agreed is None:
            return True
        plant_set = replace(self.plant_set, centre=self.agreed).beside(layout)
        count = int(np.clip(WORK / plant_set.layout.size**3, 9, DRAWS))
        for radius in islice(drawn_radii(plant_set, K), count):
            if radius >= seen:
                return False
            if deadline.passed:
                break
        return True


def drawn_radii(plant_set: UncertaintySet, K: np.ndarray) -> Iterator[float]:
    """The spectral radius of a controller's loop with one plausible plant after another."""
    assert plant_set.plausible is not None
    rng, unit = np.random.RandomState(0), np.eye(len(plant_set.centre))
    while True:
        psi = plant_set.plausible.draw(plant_set.centre, unit, rng, 1)[0][0]
        A, B, _ = plant_set.layout.dynamics(psi)
        yield _radius(A + B @ plant_set.layout.padded(K))


def _radius(F: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(F)).max())


def warn_of_alarms(checks: Iterable[CrossCheck]) -> None:
    if not (fits := list(dict.fromkeys(check.fit for check in checks if check.alarming))):
        return
    cause = "The plant may have changed, be nonlinear, or need a longer lag"
    if NO_FEEDTHROUGH in fits:
        cause = "If it was taken under feedback, pass Plant(feedthrough=False). If not"
    warn(
        f"The gain is unstable on another fit to the same recording ({', '.join(fits)}). {cause}: "
        "see design.cross_checks before you use it.",
        DataWarning,
    )


def other_fits(
    experiment: Experiment, plant_set: UncertaintySet, longer: Iterable[int]
) -> Iterator[CrossCheckFit]:
    """The other fits that a noisy recording determines, beside the design's ``plant_set``."""
    if not plant_set.multipliers and plant_set.plausible is None:
        return
    layout, disturbance = plant_set.layout, None
    whole, direct = equations_for(experiment, layout)[0], direct_term(experiment, layout)
    if not uses_residual(experiment.plant, experiment.data):
        declared = declared_root(experiment.plant, whole)
        disturbance = np.eye(layout.p) if declared is None else declared

    def named(name: str, found: Equations) -> CrossCheckFit:
        agreed = layout.moved(plant_set.centre, found.layout)
        return CrossCheckFit(name, plausible_set(found, 0.5, disturbance), agreed)

    halves = np.split(whole.samples, [whole.count // 2])
    for name, samples in zip(("first half", "second half"), halves, strict=True):
        if determined(half := replace(whole, samples=samples)):
            yield named(name, half)
    for more in longer if layout.lags else ():
        if 1 < more <= SPARE and more * (layout.m + layout.p) > ADDED:
            continue
        lags = [lag + more if lag else 0 for lag in layout.lags or ()]
        wider = layout_at(experiment.plant, lags, layout.lag + more)
        if determined(found := experiment.equations(wider, direct.kept)):
            yield named(f"lag {wider.lag}", found)
            break
    if direct.undecided and determined(found := experiment.equations(layout, False)):
        yield replace(named(NO_FEEDTHROUGH, found), agreed=None)
