"""What `Posterior` would make of a recording with all links, before any cost is declared."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from topodsl.analysis.regularisation import Regularisation
from topodsl.certificates import promise
from topodsl.declarations.data import Data
from topodsl.declarations.layout import Layout
from topodsl.declarations.noise import Posterior
from topodsl.declarations.plant import Plant
from topodsl.errors import DataError
from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.uncertainty.build import check_spare, equations_for, plausible_set
from topodsl.uncertainty.excitation import check_excitation
from topodsl.uncertainty.lags import spelled, suggest_lags
from topodsl.uncertainty.regression import posterior_level

MILD = 2
"""A lag suits a controller if one of so many lowest rungs keeps the plausible plants stable."""
SMALL = 100
"""A lag is rehearsed while ξ has at most this many entries."""


def posterior_limit(plant: Plant, layout: Layout, data: Data, level: float) -> float | None:
    """The largest level that the draws bear out for a gain that was chosen to keep ``level``."""
    regularisation = _regularisation(plant, layout, data, level)
    if regularisation is None or (K := regularisation.gain(regularisation.first_step())) is None:
        return None
    count = max(regularisation.affordable, promise.fewest_draws(level))
    stable = int(np.isfinite(regularisation.costs(K, promise.CHECKING, count)).sum())
    return float(special.betaincinv(stable, count - stable + 1, promise.RISK)) if stable else None


def suggested(plant: Plant, data: Data) -> tuple[Layout, str]:
    """What ``lag="auto"`` picks, and in words how."""
    found = suggest_lags(plant, data)
    layout, how = shortened(plant, found.layout, data), found.criterion
    if layout != found.layout:
        how += f", and then cut from {spelled(found.lags)} to suit a controller"
    return layout, how


def shortened(plant: Plant, layout: Layout, data: Data) -> Layout:
    """Under `Posterior`, shorter lags if the best predictor's ``layout`` suits no controller.

    A long lag can turn a slow drift into a mode near 1 that no input moves. A shorter one is taken
    only if its gain stabilises the best predictor too.
    """
    level = posterior_level(data)
    if level is None or layout.lags is None or layout.size > SMALL:
        return layout
    best = _regularisation(plant, layout, data, level)
    if best is None or _mild_gain(best) is not None:
        return layout
    (A, B, _), longest = best.region.dynamics, max(layout.lags)
    while longest > 1:
        longest = math.floor(0.75 * longest)
        shorter = plant.layout_at([min(lag, longest) for lag in layout.lags], layout.input_lag)
        regularisation = _regularisation(plant, shorter, data, level)
        if regularisation is None or (K := _mild_gain(regularisation)) is None:
            continue
        if stationary_covariance(A + B @ K @ shorter.within(layout), np.eye(len(A))) is not None:
            return shorter
    return layout


def _mild_gain(regularisation: Regularisation) -> np.ndarray | None:
    gains = (regularisation.gain(step) for step in range(MILD))
    return next((K for K in gains if K is not None and not regularisation.score(K).excess), None)


def _regularisation(
    plant: Plant, layout: Layout, data: Data, level: float
) -> Regularisation | None:
    """Each signal is weighed by its spread in the recording, and the inputs a tenth as much."""
    try:
        found = equations_for(plant, layout, data.under(Posterior(level)))[0]
        check_excitation(found)
        check_spare(found, Posterior(level))
    except DataError:
        return None
    if found.exact is not None:
        return None
    spread = found.Z[:, : found.width].std(axis=0)
    weight = np.append(layout.newest.sum(axis=0), np.full(layout.m, 0.1))
    weights = np.diag(np.sqrt(weight) / np.where(spread > 0, spread, 1))[weight > 0]
    return Regularisation(plausible_set(found, level, None), weights)
