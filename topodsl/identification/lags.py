"""Choose the lags from data: by rank if it is noise-free, and else by an information criterion.

The scan tries the largest lag ℓ = 1, 2, … in turn.

1. Factor [measured signals, inputs, y(k−1), …, y(k−ℓ), y(k)] = QR, with unit columns. The last
   block of R is what the inputs leave open of each output's samples.
2. Take the past outputs newest first, while they add rank. That gives each output its lag, and an
   output that repeats others gets lag 0.
3. If those samples determine y(k), the fit is exact and the scan ends. Where either of two outputs
   could keep a sample, the first does, unless the other choice couples the outputs at least four
   times less. An exact fit is refused if a longer lag could be hiding behind it.
4. Otherwise the lags are a candidate. The scan goes on until the samples or the inputs can test no
   longer lag, and `criteria` then chooses among the candidates.

Under a graph each group is tested by itself, and an output reaches as far back as any neighbour's
equation needs. Data shows only the modes that moved, so it can give shorter lags than a model does.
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
from topodsl.plant.past_outputs import RANK_TOLERANCE, Lags, exact_lags, newest_first
from topodsl.plant.plant import layout_at

MAX_EXACT_LAG = 30
"""The longest lag that is tried on noise-free data."""
MAX_NOISY_LAG = 10
"""The longest on noisy data, where the controller may have to keep as much. A long fit goes on."""
LAG_DESPITE_DEADLINE = 2
"""The lags up to this one are tried even after the deadline."""
LAG_DESPITE_WIDTH = 4
"""The lags up to this one are tried however many signals there are."""
MAX_WINDOW_COLUMNS = 1200
"""A longer lag ℓ is tried only while ℓ + 1 samples of all signals are at most so many numbers."""
EXACT_FIT_DROP = 1e-3
"""A fit is exact only if its last lag cut the residual this much. Noise lets it creep down."""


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
    """What a scan over the largest lag ℓ has shown."""

    exact: Lags | None = None
    """The lags that fit exactly, if some do."""
    independent: list[Lags] = field(default_factory=list)
    """Otherwise, for ℓ = 1, 2, …, the lags whose regressors are independent."""
    obstacle: str = ""
    """Why the data could test no longer lag."""
    undetermined: str = ""
    """Why no lag can be chosen although one fits exactly."""


def check_exact(experiment: Experiment) -> None:
    """Refuse data that is declared noise-free, if no lag fits it exactly."""
    suggestion = suggest_lags(experiment)
    data = experiment.data
    if suggestion.exact or not regression.declared_noise_free(data):
        return
    cause = (
        growth_advice(data) or suggestion.obstacle or "It may have been saved with too few digits."
    )
    raise DataError(
        "The data is declared noise-free, but none of the lags tried fits it exactly. If it "
        "is noisy, pass noise=Posterior(0.95), or for a worst-case design Confidence(0.95) or "
        f"an EnergyBound. If not: {cause}"
    )


@once
def suggest_lags(experiment: Experiment) -> Suggestion:
    """The shortest lags that fit exactly, or else the best for the declared noise model."""
    direct = experiment.plant.feedthrough is not False
    lags = _lags_to_try(experiment)
    if experiment.acts_on.all():
        scan = _scan(experiment, lags, direct)
    else:
        scan = _scan_groups(experiment, lags, direct)
    if scan.exact is None:
        return _best_inexact(experiment, scan, direct)
    layout = layout_at(experiment.plant, scan.exact)
    _check_no_longer_lag_hides(experiment.equations(layout, direct))
    return Suggestion(layout, exact=True, criterion="rank: the shortest that fit exactly")


def _lags_to_try(experiment: Experiment) -> range:
    noise_free = regression.declared_noise_free(experiment.data)
    longest = MAX_EXACT_LAG if noise_free else MAX_NOISY_LAG
    signals = sum(experiment.plant.inputs) + sum(experiment.plant.outputs)
    affordable = max(MAX_WINDOW_COLUMNS // signals - 1, LAG_DESPITE_WIDTH)
    return range(1, min(longest, affordable) + 1)


def _best_inexact(experiment: Experiment, scan: _Scan, direct: bool) -> Suggestion:
    """The best of a scan's lags by an information criterion."""
    data = experiment.data
    # Lags that stop short of their own ℓ offer nothing that a smaller ℓ did not.
    numbered = enumerate(scan.independent[:MAX_NOISY_LAG], start=1)
    candidates = [lags for largest, lags in numbered if max(lags) == largest]
    if scan.undetermined or not candidates:
        direct_term(
            experiment, layout_at(experiment.plant, 1)
        )  # Its refusals name likelier causes.
        if scan.undetermined:
            raise DataError(scan.undetermined)
        if scan.independent:
            raise DataError(_undetermined(data, 1, scan.independent[0]))
        raise DataError(f"No lag can be chosen. {scan.obstacle}")

    layout, criterion = by_criterion(experiment, candidates, direct)
    if direct and not direct_term(experiment, layout).kept:
        layout, criterion = by_criterion(experiment, candidates, direct=False)

    if scan.obstacle:
        advice = growth_advice(data)
        stopped_by_growth = bool(advice) and advice in scan.obstacle
        if stopped_by_growth and max(layout.lags or ()) == len(scan.independent):
            raise DataError(f"No lag can be chosen, as none longer can be tried. {advice}")
    return Suggestion(layout, exact=False, criterion=criterion, obstacle=scan.obstacle)


def _out_of_time(experiment: Experiment, lag: int) -> bool:
    """Whether to stop before this lag. Noise-free data has only its exact answer, so it goes on."""
    noisy = not regression.declared_noise_free(experiment.data)
    return lag > LAG_DESPITE_DEADLINE and noisy and experiment.expired()


def _scan(experiment: Experiment, lags_to_try: range, direct: bool) -> _Scan:
    """The scan with no graph, where all outputs are one group."""
    scan = _Scan()
    previous_residual = 1.0
    for lag in lags_to_try:
        if _out_of_time(experiment, lag):
            break
        equations = experiment.equations(layout_at(experiment.plant, lag), direct)
        columns = equations.newest_first(equations.groups[0])
        p = len(equations.outputs)
        inputs = len(columns) - p * lag  # The measured signals count among these first columns.
        if equations.count <= inputs + 1:
            scan.obstacle = _too_few_samples(equations, len(columns) + 1)
            break

        ZY = np.hstack(equations.weighted_sides(Group(equations.outputs, columns)))
        R = regression.triangle(ZY)
        input_rank = int(np.sum(np.abs(np.diag(R))[:inputs] > RANK_TOLERANCE))
        if input_rank < inputs:
            scan.obstacle = _poor_inputs(equations, direct, input_rank, inputs)
            break

        # rows[age, j] is what the inputs leave open of yⱼ(k − age). The roll puts y(k) first.
        rows = np.roll(R[inputs:, inputs:].T.reshape(lag + 1, p, -1), 1, axis=0)
        lags, span = newest_first(rows)
        if equations.count <= inputs + span.rank:
            scan.obstacle = _too_few_samples(equations, len(columns) + 1)
            break
        residual = np.linalg.norm(span.residual(rows[0]), axis=1).max()
        if residual > RANK_TOLERANCE:
            scan.independent.append(experiment.all_lags(lags))
            previous_residual = residual
            continue
        if residual > EXACT_FIT_DROP * previous_residual:
            break

        sizes = np.roll(np.linalg.norm(ZY[:, inputs:], axis=0).reshape(-1, p), 1, axis=0)
        exact = exact_lags(rows, sizes)
        if exact is not None:
            return _Scan(exact=experiment.all_lags(exact))
        # A delay can leave no independent choice until the lag is longer than it need be.
        if not scan.undetermined:
            scan.undetermined = _undetermined(experiment.data, lag, lags)
    return scan


def _scan_groups(experiment: Experiment, lags_to_try: range, direct: bool) -> _Scan:
    """The scan under a graph. It keeps the first obstacle that it meets."""
    scan = _Scan()
    for lag in lags_to_try:
        if _out_of_time(experiment, lag):
            break
        equations = experiment.equations(layout_at(experiment.plant, lag), direct)
        unknowns = max(len(group.columns) for group in equations.groups)
        if equations.count <= unknowns:
            if not scan.obstacle:
                scan.obstacle = _too_few_samples(equations, unknowns + 1)
            break

        sides = map(equations.weighted_sides, equations.groups)
        exact = all(excitation.fits_exactly(Z, Y) for Z, Y in sides)
        if exact:
            equations = excitation.without_redundant_lags(equations)
        try:
            excitation.check_excitation(equations)
        except DataError as error:
            if not scan.obstacle:
                scan.obstacle = str(error)
            continue
        if exact and equations.exact is not None:
            return _Scan(exact=experiment.all_lags(_lags_in_use(equations, equations.exact, lag)))
        no_lag_was_skipped = len(scan.independent) == lag - 1
        if no_lag_was_skipped:
            scan.independent.append(equations.layout.lags or ())
    return scan


def _lags_in_use(equations: Equations, psi: np.ndarray, lag: int) -> list[int]:
    """For each of the plant's own outputs, the age of its oldest sample that an exact Ψ uses."""
    used = np.flatnonzero(psi.any(axis=0) & equations.is_output[: equations.width])
    lags = np.ones(equations.layout.p, dtype=int)
    np.maximum.at(lags, equations.channel[used] - equations.layout.m, equations.ages[used])
    if lags.max() < lag:
        # The inputs need this lag, and they reach back only as far as the outputs do.
        lags[:] = lag
    return lags[equations.outputs].tolist()


def _too_few_samples(equations: Equations, needed: int) -> str:
    return (
        f"Too few samples: at lag {equations.layout.lag} the {equations.windows.total} recorded "
        f"give {equations.count} equations, and testing it takes {needed}. Record more, in "
        "episodes longer than the lag."
    )


def _poor_inputs(equations: Equations, direct: bool, rank: int, needed: int) -> str:
    advice = excitation.collinear_advice(equations, equations.groups[0])
    if not advice:
        advice = growth_advice(equations.data)
    if advice:
        return advice
    return (
        f"The input is too poor: its last {equations.layout.lag + direct} samples have rank "
        f"{rank} of {needed}. Drive every input with its own random signal."
    )


def _undetermined(data: Data, lag: int, lags: Lags) -> str:
    advice = growth_advice(data)
    if advice:
        return f"No lag can be chosen. {advice}"
    return (
        f"No lag can be chosen: {lag} past sample(s) determine the outputs, but the inputs leave "
        f"only the lags {list(lags)} independent. Either the plant has no dynamics, the input "
        "follows from the outputs, or the episodes are too short to move every state. Add a random "
        "signal to every input, and record longer episodes."
    )


def _check_no_longer_lag_hides(equations: Equations) -> None:
    """Refuse an exact fit that a plant of longer lag would have given too."""
    if growth_advice(equations.data):
        excitation.check_accuracy(excitation.without_redundant_lags(equations))
    _check_episode_length(equations)
    if not equations.has_graph:
        _check_next_inputs(equations)


def _check_episode_length(equations: Equations) -> None:
    """Refuse episodes that start from rest, and end before a longer lag would show."""
    layout = equations.layout
    windows = equations.windows
    first_samples = windows.signals[:, windows.step == 0][equations.plant_signals].T
    # From rest, the first outputs follow from the first inputs.
    at_rest = regression.rank(first_samples) == regression.rank(first_samples[:, : layout.m])
    needed = 2 * layout.lag + 2
    if at_rest and windows.longest_episode < needed:
        raise DataError(
            f"The lags {list(layout.lags or ())} fit exactly, but episodes of "
            f"{windows.longest_episode} samples from rest cannot show a longer lag. Record "
            f"{needed} or more in each, or pass the lag."
        )


def _check_next_inputs(equations: Equations) -> None:
    """Refuse inputs that follow from the regressors of the equation before them."""
    layout = equations.layout
    m = layout.m
    width = equations.width
    previous = equations.regressors.at(np.arange(width)).delayed(1, 1 + equations.first_step)
    extended = replace(
        equations,
        samples=np.flatnonzero(equations.windows.step > equations.first_step),
        regressors=previous.beside(equations.input_columns(np.arange(m), [0])),
    )
    if extended.count < width + m:
        return
    Z = extended.weighted_sides(Group(equations.outputs, np.arange(width + m)))[0]
    new_inputs = regression.rank(Z) - regression.rank(Z[:, :-m])
    if new_inputs < m:
        raise DataError(
            f"The lags {list(layout.lags or ())} fit exactly, but the input is too poor to show a "
            f"longer lag: only {new_inputs} of the {m} inputs do not follow from the past, as "
            "under feedback or with a few sinusoids. Add a random signal to every input, or pass "
            "the lag."
        )
