"""Whether the data calls for a longer lag than a given one, and for which.

Where sensor noise matters, the best predictor has a long memory. A fit that stops short of it is
biased, and its posterior is tight about the wrong plant. So longer lags are scored by AIC.

The columns are ordered by the lag at which they join, and one QR factorisation then scores every
lag up to some reach, on the same samples. The reach starts small and is tripled for as long as the
best lag is both clearly better than the given one and beyond a third of the reach. AIC can stay
level over many lags before it falls again, which is why the reach looks so far past the best lag.
"""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from topodsl.identification.criteria import log_determinant, needed_equations, penalty
from topodsl.identification.equations import Equations, Group, once
from topodsl.identification.experiment import FIRST_WINDOW, SPARE, Experiment
from topodsl.identification.regression import triangle
from topodsl.plant.layout import Layout
from topodsl.plant.past_outputs import TOLERANCE
from topodsl.plant.plant import layout_at

STATES = 450
"""The most outputs × lag. A design on the long fit closes loops of so many states."""
WIDEST = 1200
"""The most regressors of one output, which bounds the time of a fit with many inputs."""
SAMPLES_EACH = 4
"""The equations that each unknown needs, so that each half of the log still gives a fit."""
KEPT = 2 / 3
"""The share of the equations that a longer lag must leave, where the episodes are short."""
CLEAR = 50
"""By how much a longer lag must lower AIC. Chance alone seldom gives a tenth of this."""
WORTH = 0.005
"""The share by which it must lower the variance of the prediction error, for the mean output. A
very long log makes smaller gains significant, which would cost time and change no design."""
LEVEL = 0.001
"""The shortest lag is taken whose prediction error is within this share of the least."""
FAR, CHEAP = 60, 2e8
"""Under "auto" the first reach is FAR, which finds a late echo, if samples × columns² is CHEAP."""
ENOUGH = 30_000
"""The equations on which a declared lag is tested. More would name no very different lag."""

logger = logging.getLogger(__name__)


class Longer(NamedTuple):
    """A longer ``layout``, and the share of the prediction error's variance that it ``saves``."""

    layout: Layout
    saves: float


@once
def longer_fit(experiment: Experiment, layout: Layout, direct: bool) -> Longer | None:
    """The layout that the data supports, if it predicts clearly better than this one."""
    if layout.lags is None:
        return None
    lag, first = max(layout.lags), experiment.equations(layout, direct)
    largest = _largest(experiment, first)
    reach = max(FIRST_WINDOW, 5 * lag // 2)
    columns = FAR * (len(first.windows.signals) - 1)
    if experiment.plant.lag == "auto" and first.count * columns**2 <= CHEAP:
        reach = max(reach, FAR)
    best = None
    while largest > lag and not experiment.expired():
        reach = min(reach, largest)
        logger.info("Scoring the lags up to %d.", reach)
        try:
            found = _best_within(experiment, layout, reach, direct)
        except TimeoutError:
            break
        best = found or best
        if found is None or reach == largest or 3 * max(found.layout.lags or ()) <= reach:
            break
        reach *= 3
    return best


def lengthened(experiment: Experiment, layout: Layout, lag: int) -> Layout:
    """``layout`` at this lag. The inputs stay as far ahead of the outputs as dead time put them."""
    lags = layout.lags or ()
    return layout_at(
        experiment.plant, [lag * (own > 0) for own in lags], layout.lag - max(lags) + lag
    )


def _largest(experiment: Experiment, first: Equations) -> int:
    """The longest lag that the samples bear, and that leaves a plant small enough to design on."""
    layout, lag = first.layout, max(first.layout.lags or ())
    late = layout.lag - lag
    while layout.p * (lag + 1 + late) <= STATES:
        needed = needed_equations(first, np.full(layout.p, lag + 1), lag + 1 + late)
        count = experiment.count(lag + 1 + late)
        if needed > WIDEST or count < max(SAMPLES_EACH * needed, KEPT * first.count):
            break
        lag += 1
    return lag


def _best_within(experiment: Experiment, layout: Layout, reach: int, direct: bool) -> Longer | None:
    """The best lag up to ``reach``. It raises `TimeoutError` at the experiment's deadline."""
    lags, m = np.array(layout.lags), layout.m
    found = experiment.equations(lengthened(experiment, layout, reach), direct)
    if experiment.plant.lag != "auto":
        found = found.thinned(ENOUGH)
    # For each column, the lag at which it joins, or 0 if the given layout has it already.
    held = np.array([*[layout.lag] * m, *lags, lags.max()])[found.channel]
    joins = np.maximum(found.ages - (layout.lag - lags.max()) * found.is_input, lags.max())
    joins[found.ages <= held] = 0

    factors, idle = [], np.zeros(len(joins), dtype=bool)
    for group in found.groups:
        order = group.columns[np.argsort(joins[group.columns], kind="stable")]
        columns = found.columns(Group(group.rows, order))
        found.windows.prepare(found.samples, columns, SPARE, experiment.expired)
        if experiment.expired():
            raise TimeoutError
        factors.append((order, R := triangle(found.condensed(columns))))
        idle[order] |= np.abs(np.diag(R)[: len(order)]) <= 10 * TOLERANCE

    # An output stops where its samples add nothing new, as one without noise does. Any other
    # column that adds nothing ends the search.
    if np.any(idle & (joins == 0)):
        return None
    oldest = np.where(lags > 0, reach, 0)
    stops = idle & found.is_output
    np.minimum.at(oldest, found.channel[stops] - m, found.ages[stops] - 1)
    kept = ~found.is_output | (found.ages <= np.pad(oldest, (m, 1))[found.channel])
    tried = np.array([0, *range(lags.max(), joins[idle & kept].min(initial=reach + 1))])

    scores = np.zeros(len(tried))
    for group, (order, R) in zip(found.groups, factors, strict=True):
        p = len(group.rows)
        if not kept[order].all():
            R = triangle(R[:, np.append(kept[order], [True] * p)])
        for k, width in enumerate(np.searchsorted(joins[order[kept[order]]], tried, "right")):
            error = log_determinant(R[width:, -p:])
            scores[k] += found.count * error + penalty(found.count, p, width, 2)
    unit = found.count * len(found.outputs)
    best = int(np.argmax(scores <= scores.min() + LEVEL * unit))
    if scores[0] - scores[best] < max(CLEAR, WORTH * unit):
        return None
    lag = int(tried[best])
    longer = layout_at(
        experiment.plant, np.minimum(oldest, lag).tolist(), layout.lag - lags.max() + lag
    )
    return Longer(longer, -float(np.expm1((scores[best] - scores[0]) / unit)))
