"""Whether the data calls for a longer lag than a given one, and for which.

Where sensor noise matters, the best predictor has a long memory. A fit that stops short of it is
biased, and its posterior is tight about the wrong plant. So longer lags are scored by the AIC of
`criteria`, without its price on a long ξ.

1. Take the equations at some long lag, the *reach*, and order their columns by the lag at which
   each joins the fit.
2. Factor [Z Y] = QR. The residual of the fit on the first n columns has the same scatter as the
   rows of R from n on, in the columns of Y. So one factor scores every lag, on the same samples.
3. Take the shortest lag whose score is nearly the least. Keep it only if it is clearly better than
   the given lag.
4. If that lag is beyond a third of the reach, triple the reach and start again. AIC can stay level
   over many lags before it falls again, which is why the reach looks so far past the best lag.
"""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from topodsl.identification.criteria import (
    AIC_WEIGHT,
    log_determinant,
    needed_equations,
    oldest_ages,
    penalty,
)
from topodsl.identification.equations import Equations, Group, once
from topodsl.identification.experiment import FIRST_WINDOW_LAG, SPARE_LAGS, Experiment
from topodsl.identification.regression import triangle
from topodsl.plant.layout import Layout
from topodsl.plant.past_outputs import RANK_TOLERANCE
from topodsl.plant.plant import layout_at

MAX_STATES = 450
"""The most outputs × lag. A design on the long fit closes loops of so many states."""
MAX_REGRESSORS = 1200
"""The most regressors of one output, which bounds the time of a fit with many inputs."""
MIN_EQUATIONS_PER_UNKNOWN = 4
"""The equations that each unknown needs, so that each half of the log still gives a fit."""
MIN_EQUATION_SHARE = 2 / 3
"""The share of the equations that a longer lag must leave, where the episodes are short."""
MIN_AIC_DROP = 50
"""By how much a longer lag must lower AIC. Chance alone seldom gives a tenth of this."""
MIN_VARIANCE_DROP = 0.005
"""The share by which it must lower the variance of the prediction error, for the mean output. A
very long log makes smaller gains significant, which would cost time and change no design."""
VARIANCE_TIE = 0.001
"""The shortest lag is taken whose prediction error is within this share of the least."""
ECHO_REACH = 60
"""Under "auto" the first reach is this long where that is cheap, which finds a late echo."""
MAX_ECHO_WORK = 2e8
"""That reach counts as cheap while its samples × columns² is at most this."""
DECLARED_LAG_EQUATIONS = 30_000
"""The equations on which a declared lag is tested. More would name no very different lag."""

logger = logging.getLogger(__name__)


class LongerFit(NamedTuple):
    """A longer ``layout``, and the share by which it lowers the prediction error's variance."""

    layout: Layout
    variance_drop: float


@once
def longer_fit(experiment: Experiment, layout: Layout, direct: bool) -> LongerFit | None:
    """The layout that the data supports, if it predicts clearly better than this one."""
    if layout.lags is None:
        return None
    lag = max(layout.lags)
    equations = experiment.equations(layout, direct)
    largest = _largest_lag(experiment, equations)
    reach = _first_reach(experiment, equations, lag)
    best = None
    while largest > lag and not experiment.expired():
        reach = min(reach, largest)
        logger.info("Scoring the lags up to %d.", reach)
        try:
            longer = _best_within(experiment, layout, reach, direct)
        except TimeoutError:
            break
        if longer is None:
            break
        best = longer
        if reach == largest or 3 * max(longer.layout.lags or ()) <= reach:
            break
        reach *= 3
    return best


def _first_reach(experiment: Experiment, equations: Equations, lag: int) -> int:
    reach = max(FIRST_WINDOW_LAG, 5 * lag // 2)
    echo_columns = ECHO_REACH * (len(equations.windows.signals) - 1)
    if experiment.plant.lag == "auto" and equations.count * echo_columns**2 <= MAX_ECHO_WORK:
        return max(reach, ECHO_REACH)
    return reach


def _input_lead(layout: Layout) -> int:
    """How much further back than the outputs dead time has put the inputs. Longer lags keep it."""
    return layout.lag - max(layout.lags or ())


def _largest_lag(experiment: Experiment, equations: Equations) -> int:
    """The longest lag that the samples bear, and that leaves a plant small enough to design on."""
    layout = equations.layout
    lead = _input_lead(layout)
    lag = max(layout.lags or ())
    while layout.p * (lag + 1 + lead) <= MAX_STATES:
        input_lag = lag + 1 + lead
        needed = needed_equations(equations, np.full(layout.p, lag + 1), input_lag)
        least = max(MIN_EQUATIONS_PER_UNKNOWN * needed, MIN_EQUATION_SHARE * equations.count)
        if needed > MAX_REGRESSORS or experiment.equation_count(input_lag) < least:
            break
        lag += 1
    return lag


def _best_within(
    experiment: Experiment, layout: Layout, reach: int, direct: bool
) -> LongerFit | None:
    """The best lag up to ``reach``. It raises `TimeoutError` at the experiment's deadline."""
    lags = np.array(layout.lags)
    m = layout.m
    lead = _input_lead(layout)
    longest_lags = np.where(lags > 0, reach, 0)
    widest = layout_at(experiment.plant, longest_lags.tolist(), lead + reach)
    equations = experiment.equations(widest, direct)
    if experiment.plant.lag != "auto":
        equations = equations.thinned(DECLARED_LAG_EQUATIONS)

    # For each column, the lag at which it joins, or 0 if the given layout has it already.
    joins_at = np.maximum(equations.ages - lead * equations.is_input, lags.max())
    joins_at[equations.ages <= oldest_ages(equations, layout)] = 0
    factors = [_factored(experiment, equations, group, joins_at) for group in equations.groups]
    is_dependent = np.zeros(len(joins_at), dtype=bool)
    for group, R in factors:
        is_dependent[group.columns] |= (
            np.abs(np.diag(R)[: len(group.columns)]) <= 10 * RANK_TOLERANCE
        )
    if np.any(is_dependent & (joins_at == 0)):
        return None

    # An output stops where its samples add nothing new, as one without noise does. Any other
    # column that adds nothing ends the search.
    stops = is_dependent & equations.is_output
    np.minimum.at(longest_lags, equations.channel[stops] - m, equations.ages[stops] - 1)
    longest_by_column = np.pad(longest_lags, (m, 1))[equations.channel]
    kept = ~equations.is_output | (equations.ages <= longest_by_column)
    first_dependent_lag = joins_at[is_dependent & kept].min(initial=reach + 1)
    tried = np.array([0, *range(lags.max(), first_dependent_lag)])  # 0 is the given layout.
    scores = _scores(factors, kept, joins_at, tried, equations.count)

    # If every output's variance changes by a small share, the score changes by so many times that.
    per_share = equations.count * len(equations.outputs)
    best = int(np.argmax(scores <= scores.min() + VARIANCE_TIE * per_share))
    if scores[0] - scores[best] < max(MIN_AIC_DROP, MIN_VARIANCE_DROP * per_share):
        return None
    lag = int(tried[best])
    return LongerFit(
        layout=layout_at(experiment.plant, np.minimum(longest_lags, lag).tolist(), lead + lag),
        variance_drop=-float(np.expm1((scores[best] - scores[0]) / per_share)),
    )


def _factored(
    experiment: Experiment, equations: Equations, group: Group, joins_at: np.ndarray
) -> tuple[Group, np.ndarray]:
    """The group with its columns in the order in which they join, and R of its [Z Y]."""
    order = np.argsort(joins_at[group.columns], kind="stable")
    ordered = Group(group.rows, group.columns[order])
    columns = equations.columns(ordered)
    equations.windows.prepare(equations.samples, columns, SPARE_LAGS, experiment.expired)
    if experiment.expired():
        raise TimeoutError
    return ordered, triangle(equations.condensed(columns))


def _scores(
    factors: list[tuple[Group, np.ndarray]],
    kept: np.ndarray,
    joins_at: np.ndarray,
    lags: np.ndarray,
    count: int,
) -> np.ndarray:
    """AIC at each of the ``lags``, for the fit on those ``kept`` columns that have joined by it."""
    scores = np.zeros(len(lags))
    for group, R in factors:
        p = len(group.rows)
        is_kept = kept[group.columns]
        if not is_kept.all():
            R = triangle(R[:, np.append(is_kept, [True] * p)])
        widths = np.searchsorted(joins_at[group.columns[is_kept]], lags, side="right")
        for k, width in enumerate(widths):
            log_det = log_determinant(R[width:, -p:])
            scores[k] += count * log_det + penalty(count, p, width, AIC_WEIGHT)
    return scores
