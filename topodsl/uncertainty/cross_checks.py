"""Other fits to the same recording, on which a design is cross-checked."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from topodsl.declarations.data import Data
from topodsl.declarations.layout import Layout
from topodsl.declarations.plant import Plant
from topodsl.errors import DataError, DataWarning, warn
from topodsl.numerics.lyapunov import stationary_cost
from topodsl.uncertainty import excitation
from topodsl.uncertainty.build import plausible_set, uses_residual
from topodsl.uncertainty.equations import Equations, equations
from topodsl.uncertainty.feedback import direct_term
from topodsl.uncertainty.region import UncertaintySet

LONGER, ADDED = (4, 2, 1), 200
"""The samples that a longer lag adds: the most that the data bears, within so many entries of ξ."""

DRAWS, WORK = 99, 2e9
"""The most draws that test an instability, and what they may take of draws × (entries of ξ)³."""

NO_FEEDTHROUGH = "feedthrough=False"


@dataclass(frozen=True)
class CrossCheck:
    """A design's ``cost`` on another ``fit`` to its recording, infinite if that loop is unstable.

    The fit is ``trusted`` unless its own sampling error could account for an instability.
    """

    fit: str
    cost: float
    trusted: bool

    @property
    def alarming(self) -> bool:
        return self.trusted and math.isinf(self.cost)


@dataclass(frozen=True, eq=False)
class CrossCheckFit:
    """One other fit with its posterior, on a ξ that holds the design's.

    ``agreed`` is the design's own Ψ on that ξ, or ``None`` if this fit is of another form.
    """

    name: str
    region: UncertaintySet
    agreed: np.ndarray | None

    def check(self, layout: Layout, K: np.ndarray, weights: np.ndarray) -> CrossCheck:
        """For a gain and ``weights`` = [Ce De] on the design's ``layout``."""
        region = self.region.with_integrators(layout.integrators)
        pick = layout.within(region.layout)
        A, B, _ = region.dynamics
        C = weights @ np.vstack([pick, K @ pick])
        cost = stationary_cost(A + B @ K @ pick, region.noise, C)
        return CrossCheck(self.name, cost, math.isfinite(cost) or self._telling(region, K @ pick))

    def _telling(self, region: UncertaintySet, K: np.ndarray) -> bool:
        """Whether the loop grows faster than on any fit that this one's error would give by chance.

        Were the design's plant the true one, that would happen about once in the number of draws.
        """
        if self.agreed is None or region.plausible is None:
            return True
        layout, rng = region.layout, np.random.RandomState(0)

        def radius(psi: np.ndarray) -> float:
            A, B, _ = layout.dynamics(psi)
            return float(np.abs(np.linalg.eigvals(A + B @ K)).max())

        seen, agreed, unit = (
            radius(region.centre),
            self.region.layout.moved(self.agreed, layout),
            np.eye(layout.p),
        )
        count = int(np.clip(WORK / layout.size**3, 9, DRAWS))
        draws = (region.plausible.draw(agreed, unit, rng, 1)[0][0] for _ in range(count))
        return all(radius(psi) < seen for psi in draws)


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


def cross_check_fits(plant: Plant, data: Data, region: UncertaintySet) -> tuple[CrossCheckFit, ...]:
    """The other fits that a noisy recording determines, beside the design's ``region``."""
    if not region.multipliers and region.plausible is None:
        return ()
    layout, disturbance = region.layout, region.disturbance
    if uses_residual(plant, data):
        disturbance = None
    elif disturbance is None:
        disturbance = np.eye(layout.p)
    direct, found = direct_term(plant, layout, data), []
    on_xi, on_u = np.hsplit(region.centre, [layout.size])
    for name, other in _others(plant, data, layout, direct.kept):
        agreed = np.hstack([on_xi @ layout.within(other.layout), on_u])
        found.append(CrossCheckFit(name, plausible_set(other, 0.5, disturbance), agreed))
    if direct.undecided and _determined(other := equations(plant, layout, data, False)):
        found.append(CrossCheckFit(NO_FEEDTHROUGH, plausible_set(other, 0.5, disturbance), None))
    return tuple(found)


def _others(
    plant: Plant, data: Data, layout: Layout, direct: bool
) -> Iterator[tuple[str, Equations]]:
    whole = excitation.narrowed(equations(plant, layout, data, direct))
    middle = len(whole.Z) // 2
    for name, rows in ("first half", slice(middle)), ("second half", slice(middle, None)):
        if _determined(half := replace(whole, Z=whole.Z[rows], Y=whole.Y[rows])):
            yield name, half
    if layout.lags is None:
        return
    for more in LONGER:
        if more > 1 and more * (layout.m + layout.p) > ADDED:
            continue
        lags = tuple(lag + more if lag else 0 for lag in layout.lags)
        longer = equations(plant, plant.layout_at(lags, layout.lag + more), data, direct)
        if _determined(longer):
            yield f"lag {longer.layout.lag}", longer
            return


def _determined(found: Equations) -> bool:
    if any(len(found.Z) < len(group.columns) + len(group.rows) + 2 for group in found.groups):
        return False
    try:
        excitation.check_excitation(found)
        excitation.check_growth(found)
    except DataError:
        return False
    return True
