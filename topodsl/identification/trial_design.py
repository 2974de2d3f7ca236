"""What `Posterior` would make of a recording with all links, before any cost is declared.

The *trial design* is the regularised Riccati gain for signals of unit spread, with Q = I and
R = 0.1·I. A fit *suits a controller* if that gain, at one of the least regularisation weights,
keeps nearly all of its plausible plants stable. The lag that predicts best need not suit one: a
long lag can turn a slow drift into a mode near 1 that no input moves.

1. `auto_layout` starts from the lags that the information criterion chose. If they suit no
   controller, it cuts the outputs' lags by a quarter at a time. It takes the first that suit one,
   and whose gain also stabilises the uncut fit. If there are none, the lags stay as they were.
2. `long_layout_candidate` asks whether a much longer fit predicts clearly better.
3. `long_layout` rejects that fit if the short one suits a controller, and neither fit's trial
   design keeps the long fit's plausible plants stable. A rejected fit becomes a cross-check.
4. If those plants are stable with no control, a gain that is cautious enough keeps them so, but it
   may be of no use. Such a long fit is kept if its own trial design, at the best weight, promises
   less than no control costs. It is also kept if the short fit's gain does harm on it, since the
   short fit is then no safe place to fall back to.

For the report, `posterior_limit` says which level the trial design bears. If s of n drawn plants
are stable, that is the lower confidence bound of Clopper and Pearson on the stable share: the
quantile `promise.QUANTILE_RISK` of Beta(s, n − s + 1).
"""

from __future__ import annotations

import math
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from topodsl.analysis import promise
from topodsl.errors import DataError
from topodsl.identification.assumptions import lags_text
from topodsl.identification.cross_checks import cost_on_fit, drawn_loops
from topodsl.identification.equations import Equations, once
from topodsl.identification.excitation import check_excitation, has_posterior
from topodsl.identification.experiment import Experiment
from topodsl.identification.feedback import direct_term
from topodsl.identification.lags import suggest_lags
from topodsl.identification.long_fit import longer_fit
from topodsl.identification.plant_sets import check_spare, equations_for, plausible_set
from topodsl.identification.regression import posterior_level
from topodsl.identification.regularisation import SCHEDULE, Regularisation
from topodsl.numerics.lyapunov import is_stable, stationary_covariance
from topodsl.plant.layout import Layout
from topodsl.plant.noise import Posterior
from topodsl.plant.plant import layout_at
from topodsl.plant.plant_set import UncertaintySet

INPUT_WEIGHT = 0.1
"""The trial design's R, against Q = I, for signals of unit spread."""
TRIAL_STEPS = 2
"""A lag suits a controller if one of so many least regularisation weights keeps it stable."""
LONG_FIT_STEPS = 4
"""The weights that are tried on a long fit. Its trial gain keeps every sample, so at larger weights
it avoids errors of the fit that a design with a short memory cannot avoid."""
LAG_CUT = 0.75
"""The share of the longest lag that each cut keeps. Finer cuts take more trial designs."""
MAX_SHORT_FIT_STATES = 100
"""A lag gets a trial design while ξ has at most this many entries."""
MAX_LONG_FIT_STATES = 500
"""A long fit gets a trial design of its own up to so many entries, and beyond that is trusted."""
MIN_DRAWS = 20
"""The fewest plants of a long fit that a gain is run on."""
MAX_DRAWS = 250
"""The most of them."""
MAX_DRAW_WORK = 3e8
"""What those may take of draws × (states of the loop)³, which is about a second."""


class AutoLayout(NamedTuple):
    """What ``lag="auto"`` picks, and in words how."""

    layout: Layout
    criterion: str


@once
def auto_layout(experiment: Experiment) -> AutoLayout:
    """The lags that predict best, cut if that makes them suit a controller."""
    suggestion = suggest_lags(experiment)
    layout = _cut_to_suit_a_controller(experiment, suggestion.layout)
    criterion = suggestion.criterion
    if layout != suggestion.layout:
        criterion += f", and then cut from {lags_text(suggestion.lags)} to suit a controller"
    return AutoLayout(layout, criterion)


@once
def long_layout_candidate(experiment: Experiment) -> Layout | None:
    """Under `Posterior`, the layout of a fit that predicts clearly better than `auto_layout`."""
    layout = auto_layout(experiment).layout
    suggestion = suggest_lags(experiment)
    was_cut = layout != suggestion.layout
    if posterior_level(experiment.data) is None or suggestion.exact or was_cut:
        return None
    longer = longer_fit(experiment, layout, direct_term(experiment, layout).kept)
    if longer is None:
        return None
    try:
        equations = equations_for(experiment, longer.layout)
    except DataError:
        return None
    return longer.layout if has_posterior(equations) else None


@once
def long_layout(experiment: Experiment) -> Layout | None:
    """The `long_layout_candidate`, unless it suits no controller where the shorter fit does."""
    long = long_layout_candidate(experiment)
    if long is None:
        return None
    short = auto_layout(experiment).layout
    level = posterior_level(experiment.data)
    assert level is not None
    if short.size > MAX_SHORT_FIT_STATES or long.size > MAX_LONG_FIT_STATES or experiment.expired():
        return long
    short_gain = _suitable_gain(experiment, short, level)
    if short_gain is None:
        return long
    long_set = plausible_set(equations_for(experiment, long), level, None)
    beside_short = long_set.beside(short)

    smallest = layout_at(experiment.plant, [min(lag, 1) for lag in short.lags or ()])
    no_control = np.zeros((smallest.m, smallest.size))
    is_stable_alone = _mostly_stable(experiment, long_set.beside(smallest), no_control, level)
    if is_stable_alone and not _helps(experiment, beside_short, short, short_gain):
        return long
    if _mostly_stable(experiment, beside_short, short_gain, level):
        return long

    trial = _trial_design(experiment, long, level)
    if trial is None:
        return long if is_stable_alone else None
    long_gain = trial.gain(TRIAL_STEPS - 1)
    if long_gain is not None and _mostly_stable(experiment, long_set, long_gain, level):
        return long
    if is_stable_alone and _promises_a_saving(experiment, trial):
        return long
    return None


def rejected_long_fit_note(experiment: Experiment) -> str:
    """What a design's assumptions say if `long_layout` rejected its candidate, or else nothing."""
    candidate = long_layout_candidate(experiment)
    if candidate is None or long_layout(experiment) is not None:
        return ""
    return (
        f"A fit of lag {lags_text(candidate.lags)} predicts clearly better, but no useful gain was "
        "found that keeps its plausible plants stable, so it serves only as a cross-check. The "
        "shorter lag is assumed to be right, and nothing is promised of the longer fit's plants."
    )


def posterior_limit(experiment: Experiment, layout: Layout, level: float) -> float | None:
    """The largest level that the draws bear out for a gain that was chosen to keep ``level``."""
    trial = _trial_design(experiment, layout, level)
    if trial is None:
        return None
    is_long = experiment.plant.lag == "auto" and layout == long_layout(experiment)
    K = trial.gain(trial.best_step(steps=LONG_FIT_STEPS if is_long else len(SCHEDULE)))
    if K is None:
        return None
    count = max(trial.affordable_draws, promise.fewest_draws(level))
    stable = int(np.isfinite(trial.costs(K, promise.CHECKING_SEED, count)).sum())
    if not stable:
        return None
    return float(special.betaincinv(stable, count - stable + 1, promise.QUANTILE_RISK))


def _cut_to_suit_a_controller(experiment: Experiment, layout: Layout) -> Layout:
    """Under `Posterior`, shorter lags if the best predictor's ``layout`` suits no controller."""
    level = posterior_level(experiment.data)
    if level is None or layout.lags is None:
        return layout
    if layout.size > MAX_SHORT_FIT_STATES or experiment.expired():
        return layout
    uncut = _trial_design(experiment, layout, level)
    if uncut is None or _suitable_gain(experiment, layout, level) is not None:
        return layout

    A, B, _ = uncut.plant_set.dynamics
    longest = max(layout.lags)
    while longest > 1 and not experiment.expired():
        longest = math.floor(LAG_CUT * longest)
        lags = [min(lag, longest) for lag in layout.lags]
        shorter = layout_at(experiment.plant, lags, layout.input_lag)
        K = _suitable_gain(experiment, shorter, level)
        if K is None:
            continue
        uncut_loop = A + B @ K @ shorter.within(layout)
        if stationary_covariance(uncut_loop, np.eye(len(A))) is not None:
            return shorter
    return layout


def _suitable_gain(experiment: Experiment, layout: Layout, level: float) -> np.ndarray | None:
    """The trial gain by which the fit on ``layout`` suits a controller, if it does."""
    trial = _trial_design(experiment, layout, level)
    if trial is None:
        return None
    for step in range(TRIAL_STEPS):
        K = trial.gain(step)
        if K is not None and trial.score(K).excess_unstable == 0:
            return K
    return None


def _helps(experiment: Experiment, plant_set: UncertaintySet, short: Layout, K: np.ndarray) -> bool:
    """Whether the trial gain of the ``short`` fit costs less than no control on another fit."""
    weights = _trial_weights(equations_for(experiment, short))
    no_control = cost_on_fit(plant_set, short, np.zeros_like(K), weights)
    return cost_on_fit(plant_set, short, K, weights) < no_control


def _promises_a_saving(experiment: Experiment, trial: Regularisation) -> bool:
    """Whether the best trial gain costs less, on nearly all plausible plants, than no control."""
    K = trial.gain(trial.best_step(experiment.deadline, LONG_FIT_STEPS))
    if K is None:
        return False
    score = trial.score(K, experiment.deadline)
    if experiment.expired():
        return True  # As elsewhere, a long fit that there is no time to test is trusted.
    fit = trial.plant_set
    return score.cost < cost_on_fit(fit, fit.layout, np.zeros_like(K), trial.weights)


def _mostly_stable(
    experiment: Experiment, plant_set: UncertaintySet, K: np.ndarray, level: float
) -> bool:
    """Whether the gain fails on at most half of the draws that the level allows it to."""
    count = int(np.clip(MAX_DRAW_WORK / plant_set.layout.size**3, MIN_DRAWS, MAX_DRAWS))
    tolerated = int((1 - level) * count / 2)
    unstable = 0
    for loop in islice(drawn_loops(plant_set, K), count):
        if not is_stable(loop):
            unstable += 1
        if unstable > tolerated:
            return False
        if experiment.expired():
            break
    return True


@once
def _trial_design(experiment: Experiment, layout: Layout, level: float) -> Regularisation | None:
    """The trial design's gains, or ``None`` if the fit on ``layout`` has no posterior."""
    try:
        equations = equations_for(experiment.under_posterior(level), layout)
        check_excitation(equations)
        check_spare(equations, Posterior(level))
    except DataError:
        return None
    if equations.exact is not None:
        return None
    weights = _trial_weights(equations)
    return Regularisation(plausible_set(equations, level, None), weights)


def _trial_weights(equations: Equations) -> np.ndarray:
    """[Ce De] on the newest outputs and the inputs, each over its spread in the recording."""
    layout = equations.layout
    on_outputs = layout.newest[equations.outputs].sum(axis=0)
    weight = np.append(on_outputs, np.full(layout.m, INPUT_WEIGHT))
    columns = np.flatnonzero(weight)
    signals = equations.regressors.at(columns)
    spread = equations.windows.written_out(equations.samples, signals).std(axis=0)
    scale = np.sqrt(weight[columns]) / np.where(spread > 0, spread, 1)
    return scale[:, None] * (columns[:, None] == np.arange(equations.width))
