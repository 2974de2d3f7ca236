"""What a recording can support, before any design, and the one change that is most worth making.

`examine` fills the report in steps. A step that fails adds a problem, and what it would have led to
stays ``None``.

1. Count the samples, and check that the columns are the plant's signals.
2. Find the lag that "auto" would take. The rest is at the declared lag, or else at that one.
3. Check the rank of the equations, and that they give a set of plants as the noise is declared.
4. Find the least noise bounds that admit a plant, and the largest that admit a controller.
5. Find the largest level of `Posterior`, and test the residual. Both are those of the long fit if
   there is one, since a design rests on that.
6. Advise one change. Another noise model or lag is advised only after a trial design has borne it
   out.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace

from topodsl.console import printable
from topodsl.data.data import Data
from topodsl.data.sampling import Sampling
from topodsl.data.screening.findings import Finding, warning_texts
from topodsl.errors import DataError, DeclarationError
from topodsl.identification import excitation, regression
from topodsl.identification.assumptions import failed_tests, lags_text
from topodsl.identification.equations import Equations
from topodsl.identification.experiment import Experiment
from topodsl.identification.feedback import direct_term
from topodsl.identification.noise_limits import Limit, NoiseLimits
from topodsl.identification.plant_sets import equations_for, set_from
from topodsl.identification.residual_tests import P_WHITE, FailedTest, whiteness
from topodsl.identification.trial_design import (
    auto_layout,
    long_layout,
    posterior_limit,
    rejected_long_fit_note,
)
from topodsl.identification.worst_case import least_sample_bound, rounded_up
from topodsl.numerics.sdp import choose_solver
from topodsl.plant.layout import Layout
from topodsl.plant.noise import Confidence, EnergyBound, NormBound

MAX_STATES_FOR_LIMITS = 600
"""The limits are worked out while ξ has at most this many entries."""
MAX_LONG_STATES_FOR_LEVEL = 200
"""The largest level is worked out on a long fit of up to so many entries, which takes seconds."""
USUAL_LEVEL = 0.95
"""The level of `Posterior` that a report speaks of, unless another is declared."""
MIN_ADVISED_LEVEL = 0.6
"""A lower level is advised as a stopgap only if the trial design bore at least this one."""

RECORD_MORE = "Record more, with stronger and more varied inputs."


@dataclass(frozen=True, repr=False)
class DataReport:
    """Facts about a recording at the plant's lag. What the data cannot tell is ``None``.

    The limits are for stability with all links. Fewer links or a `gamma` can only lower them.
    """

    samples: int
    episodes: int
    sampling: Sampling | None = None
    """The steps of the time column, if the data came with one."""
    lag: tuple[int, ...] | None = None
    """The lag of each output at which the rest was found. State feedback has none."""
    suggested_lag: tuple[int, ...] | None = None
    criterion: str = ""
    """How ``suggested_lag`` was chosen, or why there is none."""
    equations: int | None = None
    rank: int | None = None
    rank_needed: int | None = None
    condition: float | None = None
    """The condition number of Z with columns of unit length."""
    exact: bool = False
    """Whether a linear plant fits to rounding."""
    least_energy: float | None = None
    """The least d at which `EnergyBound(d)` admits a plant."""
    least_sample_bound: float | None = None
    """The least d found at which `SampleBound(d)` admits a plant."""
    whiteness: float | None = None
    """The p-value of a test that the residual is white. Below 0.01 it is not."""
    largest_energy: float | None = None
    """The largest d at which a controller was certified under `EnergyBound(d)`."""
    infeasible_energy: float | None = None
    """The least d at which it was proved that none can be."""
    largest_confidence: float | None = None
    """The largest level at which a controller was certified under `Confidence`."""
    infeasible_confidence: float | None = None
    """The least level at which it was proved that none can be."""
    notes: tuple[str, ...] = ()
    """Why a limit is ``None``, and what casts doubt on a guarantee."""
    problems: tuple[str, ...] = ()
    """What rules out a design from the data as it is declared."""
    input_lag: int | None = None
    """How far back the inputs reach, at ``lag``."""
    suggested_input_lag: int | None = None
    feedback: bool = False
    """Whether feedback shows in the recording, beside a significant direct term."""
    largest_posterior: float | None = None
    """The largest level of `Posterior` that drawn plants bore out for a trial design."""
    advice: str = ""
    """The one change that is most worth making, if any is."""
    long_lag: int | None = None
    """The lag of the longer fit that a design rests on, where ``lag="auto"`` takes one."""
    findings: tuple[Finding, ...] = ()
    """The suspect samples, as in ``data.findings``."""

    def __repr__(self) -> str:
        rows = self._fit_rows()
        if self.least_energy is not None:
            rows += self._noise_rows(self.least_energy, self.least_sample_bound or 0.0)
        rows += [("suspect samples", message) for message in warning_texts(self.findings)]
        rows += [("note", note) for note in self.notes]
        rows += [("problem", problem) for problem in self.problems]
        if self.advice:
            rows.append(("advice", self.advice))
        lines = [
            textwrap.fill(text, 100, initial_indent=f"  {name:<21}", subsequent_indent=" " * 23)
            for name, text in rows
        ]
        return printable("\n".join(["Data report", *lines]))

    def _fit_rows(self) -> list[tuple[str, str]]:
        rows = [("samples", f"{self.samples} in {self.episodes} episode(s)")]
        if self.sampling:
            rows.append(("time", f"{self.sampling}, {self.sampling.origin}"))
        if self.lag:
            rows.append(("lag", _lags_with_input_lag(self.lag, self.input_lag)))
        if self.suggested_lag:
            suggested = _lags_with_input_lag(self.suggested_lag, self.suggested_input_lag)
            rows.append(("suggested lag", f"{suggested}, by {self.criterion}"))
        elif self.criterion and self.criterion not in self.problems:
            rows.append(("suggested lag", self.criterion))
        if self.long_lag:
            long_fit = f"lag {self.long_lag}, by AIC. The residual's tests are its own."
            rows.append(("long fit", long_fit))
        if self.rank is not None:
            rank = f"{self.rank} of {self.rank_needed} needed, from {self.equations} equations"
            rows.append(("rank", rank))
        if self.condition is not None:
            rows.append(("condition number", f"{self.condition:.3g}"))
        return rows

    def _noise_rows(self, least_energy: float, least_sample: float) -> list[tuple[str, str]]:
        if self.exact:
            rows = [("residual", "none: a linear plant fits to rounding")]
        else:
            rows = [
                ("least EnergyBound", rounded_up(least_energy)),
                ("least SampleBound", rounded_up(least_sample)),
            ]
        if self.whiteness is not None:
            verdict = "white" if self.whiteness >= P_WHITE else "not white"
            rows.append(("residual", f"{verdict} (p = {self.whiteness:.2g})"))
        limit = "none"
        if self.largest_energy is not None:
            limit = f"{_rounded_down(self.largest_energy):.4g}, with all links"
            if self.infeasible_energy is not None:
                limit += f"; proved infeasible from {rounded_up(self.infeasible_energy)}"
        rows.append(("largest EnergyBound", limit))
        if not self.exact:
            rows.append(("largest Confidence", _level_text(self.largest_confidence)))
            rows.append(("largest Posterior", _level_text(self.largest_posterior)))
        return rows


def _lags_with_input_lag(lags: tuple[int, ...], input_lag: int | None) -> str:
    if input_lag is not None and input_lag > max(lags):
        return f"{lags_text(lags)} with input_lag={input_lag}"
    return lags_text(lags)


def _level_text(level: float | None) -> str:
    if level is None:
        return "none"
    shown = "above 0.9999" if level > 0.9999 else f"{_rounded_down(level):.4g}"
    return f"{shown}, with all links"


def _rounded_down(value: float) -> float:
    """Four digits, never above the value."""
    step = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.floor(value / step) * step


# The steps.


def examine(experiment: Experiment, solver: str | None) -> DataReport:
    """The report on a recording. What would stop a design is reported, not raised.

    ``solver`` runs the SDPs that a `NormBound` calls for. Without such a prior there are none.
    """
    plant = experiment.plant
    data = experiment.recorded
    if solver is not None:
        solver = choose_solver(solver)
    report = DataReport(
        samples=sum(len(u) for u, _ in data.episodes),
        episodes=len(data.episodes),
        sampling=data.sampling,
        findings=data.findings,
    )
    try:
        regression.check_columns(sum(plant.inputs), sum(plant.outputs), experiment.data)
    except DataError as error:
        return _with_problem(report, error)

    layout = None if plant.lag == "auto" else plant.layout
    if plant.lag is not None:
        try:
            suggested, criterion = auto_layout(experiment)
        except DataError as error:
            report = replace(report, criterion=str(error))
        else:
            report = replace(
                report,
                suggested_lag=suggested.lags,
                suggested_input_lag=suggested.lag,
                criterion=criterion,
            )
            if layout is None:
                layout = suggested
    if layout is None:
        return replace(report, problems=(report.criterion,))
    input_lag = layout.lag if layout.lag > 0 else None
    report = replace(report, lag=layout.lags, input_lag=input_lag)
    return _at_lag(report, experiment, layout, solver)


def _at_lag(
    report: DataReport, experiment: Experiment, layout: Layout, solver: str | None
) -> DataReport:
    """The report with everything that the equations on ``layout`` tell."""
    try:
        equations = equations_for(experiment, layout)
    except DataError as error:
        return _with_problem(_with_rank(report, experiment.equations(layout)), error)

    is_auto = experiment.plant.lag == "auto"
    long = long_layout(experiment) if is_auto else None
    tested = equations
    if long is not None:
        tested = equations_for(experiment, long)
        report = replace(report, long_lag=max(long.lags or ()))
    report = _with_rank(report, equations)
    feedback_warning = direct_term(experiment, tested.layout).warning
    if feedback_warning:
        report = _with_notes(replace(report, feedback=True), feedback_warning)
    rejection = rejected_long_fit_note(experiment) if is_auto else ""
    if rejection:
        report = _with_notes(report, rejection)

    try:
        excitation.check_excitation(equations)
    except DataError as error:
        return _with_problem(report, error)
    condition = excitation.condition(equations)
    report = replace(report, condition=condition, exact=equations.exact is not None)
    try:
        _, warnings = set_from(experiment, equations)
    except DeclarationError as error:
        report = _with_problem(report, error)
    else:
        if report.exact:  # A noisy fit's warnings come below, with one remedy for them all.
            report = _with_notes(report, *warnings)
    try:
        excitation.check_growth(equations)
    except DataError as error:
        return report if str(error) in report.problems else _with_notes(report, str(error))

    report = _with_limits(report, experiment, equations, solver)
    report = _with_posterior_limit(report, experiment, equations, tested)
    if report.exact:
        return report
    return _with_residual(report, experiment, equations, tested)


def _with_problem(report: DataReport, error: Exception) -> DataReport:
    return replace(report, problems=(str(error),))


def _with_notes(report: DataReport, *notes: str) -> DataReport:
    return replace(report, notes=(*report.notes, *notes))


def _with_rank(report: DataReport, equations: Equations) -> DataReport:
    """The report with the rank of the group that lacks the most, or else of the widest."""
    shortfalls = []
    for group in equations.groups:
        needed = len(group.columns)
        lacking = needed - regression.rank(equations.weighted_sides(group)[0])
        shortfalls.append((lacking, needed))
    lacking, needed = max(shortfalls)
    return replace(report, equations=equations.count, rank=needed - lacking, rank_needed=needed)


def _with_limits(
    report: DataReport, experiment: Experiment, equations: Equations, solver: str | None
) -> DataReport:
    """The report with the least energy, and with the most noise that admits a controller."""
    # The least SampleBound of an exact fit stays at zero.
    report = replace(report, least_energy=equations.least_energy, least_sample_bound=0.0)
    if equations.layout.size > MAX_STATES_FOR_LIMITS:
        return _with_notes(
            report,
            f"ξ has over {MAX_STATES_FOR_LIMITS} entries, so no largest bound or level was looked "
            "for.",
        )

    limits = NoiseLimits(experiment.plant, equations, solver)
    energy = limits.energy()
    confidence = Limit() if report.exact else limits.confidence()
    for name, limit in (("EnergyBound", energy), ("Confidence", confidence)):
        if limit.reason:
            report = _with_notes(report, f"Under {name}, {limit.reason}.")
    if limits.norm_bounds and not limits.uses_prior:
        note = "The largest bounds leave the prior out, and it may raise them."
        report = _with_notes(report, note)
    report = replace(
        report,
        largest_energy=energy.feasible,
        infeasible_energy=energy.infeasible if energy.infeasible < math.inf else None,
        largest_confidence=confidence.feasible,
        infeasible_confidence=confidence.infeasible if confidence.infeasible < math.inf else None,
    )
    if report.problems:
        return report
    return replace(report, problems=_too_much_noise(equations.data, energy, confidence))


def _with_posterior_limit(
    report: DataReport, experiment: Experiment, equations: Equations, tested: Equations
) -> DataReport:
    """The report with the largest level of `Posterior`, on the fit that a design rests on."""
    if equations.layout.size > MAX_STATES_FOR_LIMITS:
        return report
    layout = tested.layout
    if layout != equations.layout and layout.size > MAX_LONG_STATES_FOR_LEVEL:
        layout = equations.layout
        report = _with_notes(
            report,
            "The long fit is too large for a quick trial, so the largest level of Posterior is the "
            "short fit's. A design rests on the long fit, and may bear less.",
        )
    level = _level(equations.data)
    return replace(report, largest_posterior=posterior_limit(experiment, layout, level))


def _level(data: Data) -> float:
    """The level of `Posterior` that the report speaks of."""
    declared = regression.posterior_level(data)
    return USUAL_LEVEL if declared is None else declared


def _too_much_noise(data: Data, energy: Limit, confidence: Limit) -> tuple[str, ...]:
    """The limits settle one noise model with a scalar bound. Several together may do better."""
    match data.noise:
        case (EnergyBound(d=float(d)),) if d >= energy.infeasible:
            declared = f"EnergyBound({d:g})"
        case (Confidence(level=level),) if level >= confidence.infeasible:
            declared = f"Confidence({level:g})"
        case _:
            return ()
    return (f"No controller can be certified under {declared}, even with all links.",)


def _with_residual(
    report: DataReport, experiment: Experiment, equations: Equations, tested: Equations
) -> DataReport:
    """The report of a noisy fit, with what the residual of ``tested`` shows, and the advice."""
    failures = failed_tests(experiment, tested)
    report = replace(report, whiteness=whiteness(tested))
    report = _with_notes(report, *(failure.finding for failure in failures))
    if equations.layout.size > MAX_STATES_FOR_LIMITS:
        advice = _first_remedy(failures)
    else:
        advice = _advice(report, experiment, equations, failures)
    return replace(report, least_sample_bound=least_sample_bound(equations)[0], advice=advice)


# The advice.


def _advice(
    report: DataReport, experiment: Experiment, equations: Equations, failures: Sequence[FailedTest]
) -> str:
    """The first of these that applies.

    1. Mend a graph that the data contradicts.
    2. Take `Posterior` with ``lag="auto"``, if the declaration is in doubt and that would work.
    3. Mend the first failed test, if a controller can be had as things are declared.
    4. Record more, and until then lower the level.
    """
    by_option = {failure.option: failure for failure in failures}
    if "prior" in by_option:
        return by_option["prior"].remedy

    level = regression.posterior_level(equations.data)
    borne_level = 0.0 if report.largest_posterior is None else report.largest_posterior
    no_controller = bool(report.problems) if level is None else borne_level < level
    noise = equations.data.noise
    assumes_white = level is not None or any(isinstance(model, Confidence) for model in noise)
    not_white = report.whiteness is not None and report.whiteness < P_WHITE
    in_doubt = no_controller or (assumes_white and not_white) or "input_lag" in by_option
    changes = _changes_that_work(experiment, equations, borne_level) if in_doubt else []
    if changes:
        if "offset" in by_option:  # It moves no coefficient of a fit under Posterior.
            changes.append('offset="mean"')
        arguments = " and ".join(changes)
        if any(isinstance(prior, NormBound) for prior in experiment.plant.prior):
            arguments += ", without the NormBound"
        return f"Pass {arguments}: with all links, that gives a controller."

    if not no_controller:
        return _first_remedy(failures)
    if borne_level < MIN_ADVISED_LEVEL:
        return RECORD_MORE
    # This is a multiple of 0.05 that lies at least 0.025 below what was borne out.
    lower_level = math.floor(20 * borne_level - 0.5) / 20
    return f"{RECORD_MORE} Until then, noise=Posterior({lower_level:g}) gives a controller."


def _first_remedy(failures: Sequence[FailedTest]) -> str:
    return failures[0].remedy if failures else ""


def _changes_that_work(
    experiment: Experiment, equations: Equations, borne_level: float
) -> list[str]:
    """The arguments that lead to `Posterior` with a lag that gives a controller, if there is one.

    ``borne_level`` is the largest level that the trial design bore at the lag of ``equations``.
    """
    plant = experiment.plant
    is_posterior = regression.posterior_level(equations.data) is not None
    level = _level(equations.data)
    changes = [] if is_posterior else [f"noise=Posterior({level:g})"]
    at_this_lag = changes if borne_level >= level else []
    if plant.lag is None or (is_posterior and plant.lag == "auto"):
        return at_this_lag

    try:
        layout = auto_layout(experiment.under_posterior(level)).layout
    except DataError:
        return at_this_lag
    if layout == equations.layout:
        return at_this_lag
    limit = posterior_limit(experiment, layout, level)
    auto_works = limit is not None and limit >= level
    if plant.lag == "auto":
        # A change of noise model would bring the other lag with it.
        return changes if auto_works else []
    return [*changes, 'lag="auto"'] if auto_works else at_this_lag
