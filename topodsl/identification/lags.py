"""Choose the lags from data: by rank if it is noise-free, and else by an information criterion.

Where the data fits exactly, past outputs are taken newest first while they add rank, at the
shortest largest lag that determines y(k). An output that repeats others gets lag 0. An exact fit is
refused if a longer lag could be hiding behind it. Under a graph, an output reaches as far back as
any neighbour's equation needs. Where either of two outputs could keep a sample, the first does,
unless the other choice couples the outputs at least four times less. Data shows only the modes that
moved, so it can give shorter lags than the model does.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from topodsl.data.data import Data
from topodsl.errors import DataError
from topodsl.identification import excitation, regression
from topodsl.identification.criteria import by_criterion
from topodsl.identification.equations import Equations, Group, once
from topodsl.identification.excitation import growth_advice
from topodsl.identification.experiment import Experiment
from topodsl.identification.feedback import direct_term
from topodsl.plant.layout import Layout
from topodsl.plant.past_outputs import TOLERANCE, Lags, exact_lags, newest_first
from topodsl.plant.plant import layout_at

LARGEST_EXACT = 30
"""The longest lag that is tried on noise-free data."""
LARGEST_NOISY = 10
"""The longest on noisy data, where the controller may have to keep as much. A long fit goes on."""
SUREST = 2
"""The lags up to this one are tried even after the deadline."""
CLIFF = 1e-3
"""A fit is exact only if its last lag cut the residual this much. Noise lets it creep down."""
WIDEST = 1200
"""Lags beyond 4 are tried only while a window of ℓ + 1 samples holds at most this many numbers."""


@dataclass(frozen=True)
class Suggestion:
    """A layout, and in words how its lags were chosen."""

    layout: Layout
    exact: bool
    criterion: str
    obstacle: str = ""
    """What kept a longer lag from being tested for an exact fit, if the data did."""

    @property
    def lags(self) -> Lags:
        return self.layout.lags or ()


@dataclass
class _Scan:
    """The lags that fit exactly, or else those at which each ℓ gives independent regressors."""

    exact: Lags | None = None
    independent: list[Lags] = field(default_factory=list)
    obstacle: str = ""
    stuck: str = ""
    """Why no lag can be chosen although one fits exactly."""


def check_exact(experiment: Experiment) -> None:
    """Refuse data that is declared noise-free, if no lag fits it exactly."""
    found, data = suggest_lags(experiment), experiment.data
    if not found.exact and regression.declared_noise_free(data):
        cause = found.obstacle or "It may have been saved with too few digits."
        raise DataError(
            "The data is declared noise-free, but none of the lags tried fits it exactly. If it "
            "is noisy, pass noise=Posterior(0.95), or for a worst-case design Confidence(0.95) or "
            f"an EnergyBound. If not: {growth_advice(data) or cause}"
        )


@once
def suggest_lags(experiment: Experiment) -> Suggestion:
    """The shortest lags that fit exactly, or else the best for the declared noise model."""
    plant, data = experiment.plant, experiment.data
    m, p, direct = sum(plant.inputs), sum(plant.outputs), plant.feedthrough is not False
    largest = LARGEST_EXACT if regression.declared_noise_free(data) else LARGEST_NOISY
    lags = range(1, min(largest, max(WIDEST // (m + p) - 1, 4)) + 1)
    scan = _scan if experiment.acts_on.all() else _scan_groups
    found = scan(experiment, lags, direct)
    if found.exact is not None:
        layout = layout_at(plant, found.exact)
        _check_evidence(experiment.equations(layout, direct))
        return Suggestion(layout, True, "rank: the shortest that fit exactly")
    candidates = [
        each for lag, each in enumerate(found.independent[:LARGEST_NOISY], 1) if max(each) == lag
    ]
    if found.stuck or not candidates:
        direct_term(experiment, layout_at(plant, 1))  # Its refusals name a likelier cause.
        if found.independent and not found.stuck:
            raise DataError(_undetermined(data, 1, found.independent[0]))
        raise DataError(found.stuck or f"No lag can be chosen. {found.obstacle}")
    layout, criterion = by_criterion(experiment, candidates, direct)
    if direct and not direct_term(experiment, layout).kept:
        layout, criterion = by_criterion(experiment, candidates, False)
    drowned = found.obstacle and (advice := growth_advice(data)) and advice in found.obstacle
    if drowned and max(layout.lags or ()) == len(found.independent):
        raise DataError(f"No lag can be chosen, as none longer can be tried. {growth_advice(data)}")
    return Suggestion(layout, False, criterion, found.obstacle)


def _out_of_time(experiment: Experiment, lag: int) -> bool:
    """Noise-free data has no answer but the exact one, so its scan goes on."""
    noisy = not regression.declared_noise_free(experiment.data)
    return lag > SUREST and noisy and experiment.expired()


def _scan(experiment: Experiment, tried: range, direct: bool) -> _Scan:
    scan, before, data = _Scan(), 1.0, experiment.data
    for lag in tried:
        if _out_of_time(experiment, lag):
            break
        found = experiment.equations(layout_at(experiment.plant, lag), direct)
        order, p = found.newest_first(found.groups[0]), len(found.outputs)
        count, inputs = found.count, len(order) - p * lag
        if count <= inputs + 1:
            scan.obstacle = _too_few(found, len(order) + 1)
            break
        windows = np.hstack(found.evened(Group(found.outputs, order)))
        triangle = regression.triangle(windows)
        if (rank := int(np.sum(np.abs(np.diag(triangle))[:inputs] > TOLERANCE))) < inputs:
            advice = excitation.collinear_advice(found, found.groups[0]) or growth_advice(data)
            scan.obstacle = advice or (
                f"The input is too poor: its last {found.layout.lag + direct} samples have rank "
                f"{rank} of {inputs}. Drive every input with its own random signal."
            )
            break
        rows = np.roll(triangle[inputs:, inputs:].T.reshape(lag + 1, p, -1), 1, axis=0)
        lags, span = newest_first(rows)
        if count <= inputs + span.rank:
            scan.obstacle = _too_few(found, len(order) + 1)
            break
        miss = np.linalg.norm(span.rest(rows[0]), axis=1).max()
        if miss > TOLERANCE:
            scan.independent.append(experiment.all_lags(lags))
            before = miss
            continue
        if miss > CLIFF * before:
            break
        sizes = np.roll(np.linalg.norm(windows[:, inputs:], axis=0).reshape(-1, p), 1, axis=0)
        if (exact := exact_lags(rows, sizes)) is not None:
            return _Scan(experiment.all_lags(exact))
        # A delay can leave no independent choice until the lag is longer than it need be.
        scan.stuck = scan.stuck or _undetermined(data, lag, lags)
    return scan


def _scan_groups(experiment: Experiment, tried: range, direct: bool) -> _Scan:
    """Under a graph, an output reaches as far back as any exact equation needs it to."""
    scan = _Scan()
    for lag in tried:
        if _out_of_time(experiment, lag):
            break
        found = experiment.equations(layout_at(experiment.plant, lag), direct)
        if found.count <= (widest := max(len(group.columns) for group in found.groups)):
            scan.obstacle = scan.obstacle or _too_few(found, widest + 1)
            break
        sides = (found.evened(group) for group in found.groups)
        exact = all(excitation.fits_exactly(Z, Y) for Z, Y in sides)
        if exact:
            found = excitation.narrowed(found)
        try:
            excitation.check_excitation(found)
        except DataError as error:
            scan.obstacle = scan.obstacle or str(error)
            continue
        if exact and found.exact is not None:
            used = np.flatnonzero(found.exact.any(axis=0) & found.is_output[: found.width])
            lags = np.ones(found.layout.p, dtype=int)
            np.maximum.at(lags, found.channel[used] - found.layout.m, found.ages[used])
            if lags.max() < lag:
                lags[:] = lag
            return _Scan(experiment.all_lags(lags[found.outputs].tolist()))
        if len(scan.independent) == lag - 1:
            scan.independent.append(found.layout.lags or ())
    return scan


def _too_few(found: Equations, needed: int) -> str:
    return (
        f"Too few samples: at lag {found.layout.lag} the {found.windows.total} recorded give "
        f"{found.count} equations, and testing it takes {needed}. Record more, in episodes longer "
        "than the lag."
    )


def _undetermined(data: Data, lag: int, lags: Lags) -> str:
    if advice := growth_advice(data):
        return f"No lag can be chosen. {advice}"
    return (
        f"No lag can be chosen: {lag} past sample(s) determine the outputs, but the inputs leave "
        f"only the lags {list(lags)} independent. Either the plant has no dynamics, the input "
        "follows from the outputs, or the episodes are too short to move every state. Add a random "
        "signal to every input, and record longer episodes."
    )


def _check_evidence(found: Equations) -> None:
    """Refuse an exact fit that a plant of longer lag would have given too."""
    layout, data = found.layout, found.data
    lags, longest = list(layout.lags or ()), found.windows.longest
    if growth_advice(data):
        excitation.check_accuracy(excitation.narrowed(found))
    signals = found.windows.signals[:, found.windows.step == 0]
    starts = signals[np.append(np.arange(layout.m), layout.m + found.outputs)].T
    at_rest = regression.rank(starts) == regression.rank(starts[:, : layout.m])
    if at_rest and longest < 2 * layout.lag + 2:
        raise DataError(
            f"The lags {lags} fit exactly, but episodes of {longest} samples from rest cannot show "
            f"a longer lag. Record {2 * layout.lag + 2} or more in each, or pass the lag."
        )
    if found.local:
        return
    # The last equation's regressors, and then the inputs that come next.
    columns = found.regressors.at(np.arange(found.width)).delayed(1, 1 + found.first_step)
    later = replace(
        found,
        samples=np.flatnonzero(found.windows.step > found.first_step),
        regressors=columns.beside(found.inputs(np.arange(layout.m), [0])),
    )
    if later.count < found.width + layout.m:
        return
    ahead = later.evened(Group(found.outputs, np.arange(found.width + layout.m)))[0]
    if (new := regression.rank(ahead) - regression.rank(ahead[:, : -layout.m])) < layout.m:
        raise DataError(
            f"The lags {lags} fit exactly, but the input is too poor to show a longer lag: only "
            f"{new} of the {layout.m} inputs do not follow from the past, as under feedback or "
            "with a few sinusoids. Add a random signal to every input, or pass the lag."
        )
