"""What `Posterior` would make of a recording with all links, before any cost is declared.

The trial design is the Riccati gain for signals of unit spread, with Q = I and R = 0.1·I. It says
which level the recording can bear, and whether a lag suits a controller. A long lag can turn a slow
drift into a mode near 1 that no input moves. If too many plausible plants are then unstable, the
outputs' lags are cut by a quarter at a time.

A long fit can have the same fault. It is passed over if the short fit suits a controller and no
gain that is tried keeps the long fit's plausible plants stable. The gains are zero, the short fit's
trial design and the long fit's own, the cheapest first. A fit that is passed over becomes a
cross-check.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import special

from topodsl.analysis import promise
from topodsl.errors import DataError
from topodsl.identification.assumptions import spelled
from topodsl.identification.cross_checks import drawn_radii
from topodsl.identification.equations import once
from topodsl.identification.excitation import check_excitation, determined
from topodsl.identification.experiment import Experiment
from topodsl.identification.feedback import direct_term
from topodsl.identification.lags import suggest_lags
from topodsl.identification.long_fit import longer_fit
from topodsl.identification.plant_sets import check_spare, equations_for, plausible_set
from topodsl.identification.regression import posterior_level
from topodsl.identification.regularisation import Regularisation
from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.plant.layout import Layout
from topodsl.plant.noise import Posterior
from topodsl.plant.plant import layout_at
from topodsl.plant.plant_set import UncertaintySet

MILD = 2
"""A lag suits a controller if one of so many least regularisation weights keeps it stable."""
SMALL = 100
"""A lag gets a trial design while ξ has at most this many entries."""
LARGE = 500
"""A long fit gets a trial design of its own up to so many entries, and beyond that is trusted."""
DRAWS = 20, 250
"""The fewest and the most plants of a long fit that a gain is run on."""
WORK = 3e8
"""What those may take of draws × (states of the loop)³, which is about a second."""


def posterior_limit(experiment: Experiment, layout: Layout, level: float) -> float | None:
    """The largest level that the draws bear out for a gain that was chosen to keep ``level``."""
    regularisation = _regularisation(experiment, layout, level)
    if regularisation is None or (K := regularisation.gain(regularisation.first_step())) is None:
        return None
    count = max(regularisation.affordable, promise.fewest_draws(level))
    stable = int(np.isfinite(regularisation.costs(K, promise.CHECKING, count)).sum())
    return float(special.betaincinv(stable, count - stable + 1, promise.RISK)) if stable else None


@once
def suggested(experiment: Experiment) -> tuple[Layout, str]:
    """What ``lag="auto"`` picks, and in words how."""
    found = suggest_lags(experiment)
    layout, how = _shortened(experiment, found.layout), found.criterion
    if layout != found.layout:
        how += f", and then cut from {spelled(found.lags)} to suit a controller"
    return layout, how


@once
def long_layout(experiment: Experiment) -> Layout | None:
    """The `better_layout`, unless it suits no controller where the shorter one does."""
    if (longer := better_layout(experiment)) is None:
        return None
    layout, level = suggested(experiment)[0], posterior_level(experiment.data)
    assert level is not None
    if layout.size > SMALL or longer.size > LARGE or experiment.expired():
        return longer
    short = _regularisation(experiment, layout, level)
    if short is None or (K := _mild_gain(short)) is None:
        return longer
    plant_set = plausible_set(equations_for(experiment, longer)[0], level, None)

    def trials() -> Iterator[tuple[UncertaintySet, np.ndarray]]:
        least = layout_at(experiment.plant, [min(lag, 1) for lag in layout.lags or ()])
        yield plant_set.beside(least), np.zeros((least.m, least.size))
        yield plant_set.beside(layout), K
        own = _regularisation(experiment, longer, level)
        if own is not None and (gain := own.gain(MILD - 1)) is not None:
            yield plant_set, gain

    return longer if any(_mostly_stable(experiment, *trial, level) for trial in trials()) else None


def _mostly_stable(
    experiment: Experiment, plant_set: UncertaintySet, K: np.ndarray, level: float
) -> bool:
    """Whether the gain fails on at most half of the draws that the level allows it to."""
    count = int(np.clip(WORK / plant_set.layout.size**3, *DRAWS))
    spared = int((1 - level) * count / 2)
    for radius in islice(drawn_radii(plant_set, K), count):
        if (spared := spared - (radius >= 1)) < 0:
            return False
        if experiment.expired():
            break
    return True


def passed_over(experiment: Experiment) -> str:
    """The assumption that a design makes if it does not rest on the `better_layout`, or nothing."""
    if (longer := better_layout(experiment)) is None or long_layout(experiment) is not None:
        return ""
    return (
        f"A fit of lag {spelled(longer.lags)} predicts clearly better, but no gain was found that "
        "keeps its plausible plants stable, so it serves only as a cross-check."
    )


@once
def better_layout(experiment: Experiment) -> Layout | None:
    """Under `Posterior`, the layout of a fit that is clearly better than the `suggested` one."""
    layout, best = suggested(experiment)[0], suggest_lags(experiment)
    if posterior_level(experiment.data) is None or best.exact or layout != best.layout:
        return None
    if (longer := longer_fit(experiment, layout, direct_term(experiment, layout).kept)) is None:
        return None
    try:
        found = equations_for(experiment, longer.layout)[0]
    except DataError:
        return None
    return longer.layout if determined(found) else None


def _shortened(experiment: Experiment, layout: Layout) -> Layout:
    """Under `Posterior`, shorter lags if the best predictor's ``layout`` suits no controller.

    A shorter lag is taken only if its gain stabilises the best predictor too.
    """
    plant, level = experiment.plant, posterior_level(experiment.data)
    if level is None or layout.lags is None or layout.size > SMALL or experiment.expired():
        return layout
    best = _regularisation(experiment, layout, level)
    if best is None or _mild_gain(best) is not None:
        return layout
    (A, B, _), longest = best.plant_set.dynamics, max(layout.lags)
    while longest > 1 and not experiment.expired():
        longest = math.floor(0.75 * longest)
        shorter = layout_at(plant, [min(lag, longest) for lag in layout.lags], layout.input_lag)
        regularisation = _regularisation(experiment, shorter, level)
        if regularisation is None or (K := _mild_gain(regularisation)) is None:
            continue
        if stationary_covariance(A + B @ K @ shorter.within(layout), np.eye(len(A))) is not None:
            return shorter
    return layout


def _mild_gain(regularisation: Regularisation) -> np.ndarray | None:
    gains = (regularisation.gain(step) for step in range(MILD))
    return next((K for K in gains if K is not None and not regularisation.score(K).excess), None)


@once
def _regularisation(experiment: Experiment, layout: Layout, level: float) -> Regularisation | None:
    """Each signal is weighed by its spread in the recording, and the inputs a tenth as much."""
    try:
        found = equations_for(experiment.under_posterior(level), layout)[0]
        check_excitation(found)
        check_spare(found, Posterior(level))
    except DataError:
        return None
    if found.exact is not None:
        return None
    outputs = layout.newest[found.outputs].sum(axis=0)
    weight = np.append(outputs, np.full(layout.m, 0.1))
    weighed = np.flatnonzero(weight)
    spread = found.windows.written_out(found.samples, found.regressors.at(weighed)).std(axis=0)
    scale = np.sqrt(weight[weighed]) / np.where(spread > 0, spread, 1)
    weights = scale[:, None] * (weighed[:, None] == np.arange(found.width))
    return Regularisation(plausible_set(found, level, None), weights)
