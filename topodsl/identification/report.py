"""What a recording can support, before any design."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, replace

from topodsl.console import printable
from topodsl.data.data import Data
from topodsl.data.sampling import Sampling
from topodsl.data.screening.findings import Finding, messages
from topodsl.errors import DataError, DeclarationError
from topodsl.identification import excitation, regression
from topodsl.identification.advice import USUAL, advice
from topodsl.identification.assumptions import failed_tests, spelled
from topodsl.identification.equations import Equations
from topodsl.identification.experiment import Experiment
from topodsl.identification.noise_limits import Limit, NoiseLimits
from topodsl.identification.plant_sets import equations_for, set_from
from topodsl.identification.trial_design import long_layout, passed_over, posterior_limit, suggested
from topodsl.identification.whiteness import WHITE_ABOVE, whiteness
from topodsl.identification.worst_case import least_sample_bound, rounded_up
from topodsl.numerics.sdp import choose_solver
from topodsl.plant.layout import Layout
from topodsl.plant.noise import Confidence, EnergyBound

LARGEST = 600
"""The limits are worked out while ξ has at most this many entries."""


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
        rows = [("samples", f"{self.samples} in {self.episodes} episode(s)")]
        if self.sampling:
            rows.append(("time", str(self.sampling)))
        if self.lag:
            rows.append(("lag", _lags(self.lag, self.input_lag)))
        if self.suggested_lag:
            suggested = _lags(self.suggested_lag, self.suggested_input_lag)
            rows.append(("suggested lag", f"{suggested}, by {self.criterion}"))
        elif self.criterion and self.criterion not in self.problems:
            rows.append(("suggested lag", self.criterion))
        if self.long_lag:
            rows.append(
                ("long fit", f"lag {self.long_lag}, by AIC. The residual's tests are its own.")
            )
        if self.rank is not None:
            rank = f"{self.rank} of {self.rank_needed} needed, from {self.equations} equations"
            rows.append(("rank", rank))
        if self.condition is not None:
            rows.append(("condition number", f"{self.condition:.3g}"))
        if self.least_energy is not None:
            rows += self._noise_rows(self.least_energy, self.least_sample_bound or 0.0)
        rows += [("suspect samples", message) for message in messages(self.findings)]
        rows += [("note", note) for note in self.notes]
        rows += [("problem", problem) for problem in self.problems]
        if self.advice:
            rows.append(("advice", self.advice))
        lines = [
            textwrap.fill(text, 100, initial_indent=f"  {name:<21}", subsequent_indent=" " * 23)
            for name, text in rows
        ]
        return printable("\n".join(["Data report", *lines]))

    def _noise_rows(self, energy: float, sample: float) -> list[tuple[str, str]]:
        if self.exact:
            rows = [("residual", "none: a linear plant fits to rounding")]
        else:
            rows = [
                ("least EnergyBound", rounded_up(energy)),
                ("least SampleBound", rounded_up(sample)),
            ]
        if self.whiteness is not None:
            verdict = "white" if self.whiteness >= WHITE_ABOVE else "not white"
            rows.append(("residual", f"{verdict} (p = {self.whiteness:.2g})"))
        limit = "none"
        if self.largest_energy is not None:
            limit = f"{_rounded_down(self.largest_energy):.4g}, with all links"
            if self.infeasible_energy is not None:
                limit += f"; proved infeasible from {rounded_up(self.infeasible_energy)}"
        rows.append(("largest EnergyBound", limit))
        if self.exact:
            return rows
        levels = {"Confidence": self.largest_confidence, "Posterior": self.largest_posterior}
        return rows + [(f"largest {name}", _level(level)) for name, level in levels.items()]


def examine(experiment: Experiment, solver: str | None) -> DataReport:
    """The report on a recording. What would stop a design is reported, not raised.

    ``solver`` runs the SDPs that a `NormBound` calls for. Without one there are none.
    """
    plant, data = experiment.plant, experiment.recorded
    if solver is not None:
        solver = choose_solver(solver)
    samples = sum(len(u) for u, _ in data.episodes)
    found = DataReport(samples, len(data.episodes), data.sampling, findings=data.findings)
    try:
        regression.check_columns(sum(plant.inputs), sum(plant.outputs), experiment.data)
    except DataError as error:
        return replace(found, problems=(str(error),))
    layout = None if plant.lag == "auto" else plant.layout
    if plant.lag is not None:
        try:
            best, criterion = suggested(experiment)
        except DataError as error:
            found = replace(found, criterion=str(error))
        else:
            layout = layout or best
            found = replace(
                found,
                suggested_lag=best.lags,
                suggested_input_lag=best.lag,
                criterion=criterion,
            )
    if layout is None:
        return replace(found, problems=(found.criterion,))
    found = replace(found, lag=layout.lags, input_lag=layout.lag or None)
    return _at_lag(found, experiment, layout, solver)


def _at_lag(
    found: DataReport, experiment: Experiment, layout: Layout, solver: str | None
) -> DataReport:
    try:
        fit, remark = equations_for(experiment, layout)
    except DataError as error:
        return replace(_with_rank(found, experiment.equations(layout)), problems=(str(error),))
    tested = fit
    if experiment.plant.lag == "auto" and (longer := long_layout(experiment)) is not None:
        tested, remark = equations_for(experiment, longer)
        found = replace(found, long_lag=max(longer.lags or ()))
    found = replace(
        _with_rank(found, fit), feedback=bool(remark), notes=(remark,) if remark else ()
    )
    if experiment.plant.lag == "auto" and (note := passed_over(experiment)):
        found = replace(found, notes=(*found.notes, note))
    try:
        excitation.check_excitation(fit)
    except DataError as error:
        return replace(found, problems=(str(error),))
    found = replace(found, condition=excitation.condition(fit), exact=fit.exact is not None)
    try:
        warned = set_from(experiment, fit)[1]
        if found.exact:  # A noisy fit's warnings come below, with one remedy for them all.
            found = replace(found, notes=(*found.notes, *warned))
    except DeclarationError as error:
        found = replace(found, problems=(str(error),))
    try:
        excitation.check_growth(fit)
    except DataError as error:
        if str(error) in found.problems:
            return found
        return replace(found, notes=(*found.notes, str(error)))

    found = replace(found, least_energy=fit.least_energy, least_sample_bound=0.0)
    if layout.size <= LARGEST:
        found = _with_limits(found, experiment, fit, solver)
    else:
        skipped = f"ξ has over {LARGEST} entries, so no largest bound or level was looked for."
        found = replace(found, notes=(*found.notes, skipped))
    if found.exact:
        return found
    raised, white = failed_tests(experiment, tested), whiteness(tested)
    if layout.size > LARGEST:
        change = raised[0].remedy if raised else ""
    else:
        change = advice(
            experiment,
            fit,
            raised,
            ruled_out=bool(found.problems),
            coloured=white < WHITE_ABOVE,
            reached=found.largest_posterior or 0,
        )
    return replace(
        found,
        least_sample_bound=least_sample_bound(fit)[0],
        whiteness=white,
        notes=(*found.notes, *(failure.finding for failure in raised)),
        advice=change,
    )


def _with_rank(found: DataReport, fit: Equations) -> DataReport:
    """That of the group which lacks the most, or else of the widest."""
    ranks = [(regression.rank(fit.evened(group)[0]), len(group.columns)) for group in fit.groups]
    rank, needed = max(ranks, key=lambda pair: (pair[1] - pair[0], pair[1]))
    return replace(found, equations=fit.count, rank=rank, rank_needed=needed)


def _with_limits(
    found: DataReport, experiment: Experiment, fit: Equations, solver: str | None
) -> DataReport:
    limits, wanted = (
        NoiseLimits(experiment.plant, fit, solver),
        regression.posterior_level(fit.data) or USUAL,
    )
    energy, level = limits.energy(), Limit() if found.exact else limits.confidence()
    named = {"EnergyBound": energy, "Confidence": level}
    notes = [f"Under {name}, {limit.reason}." for name, limit in named.items() if limit.reason]
    if limits.norms and not limits.uses_prior:
        notes.append("The largest bounds leave the prior out, and it may raise them.")
    return replace(
        found,
        largest_energy=energy.feasible,
        infeasible_energy=energy.infeasible if energy.infeasible < math.inf else None,
        largest_confidence=level.feasible,
        infeasible_confidence=level.infeasible if level.infeasible < math.inf else None,
        largest_posterior=posterior_limit(experiment, fit.layout, wanted),
        notes=(*found.notes, *notes),
        problems=found.problems or _too_much_noise(fit.data, energy, level),
    )


def _too_much_noise(data: Data, energy: Limit, level: Limit) -> tuple[str, ...]:
    """The limits settle one noise model with a scalar bound. Several together may do better."""
    match data.noise:
        case (EnergyBound(d=float(d)),) if d >= energy.infeasible:
            declared = f"EnergyBound({d:g})"
        case (Confidence(level=share),) if share >= level.infeasible:
            declared = f"Confidence({share:g})"
        case _:
            return ()
    return (f"No controller can be certified under {declared}, even with all links.",)


def _lags(lags: tuple[int, ...], input_lag: int | None) -> str:
    further = f" with input_lag={input_lag}" if (input_lag or 0) > max(lags) else ""
    return spelled(lags) + further


def _level(level: float | None) -> str:
    if level is None:
        return "none"
    shown = "above 0.9999" if level > 0.9999 else f"{_rounded_down(level):.4g}"
    return f"{shown}, with all links"


def _rounded_down(value: float) -> float:
    """Four digits, never above the value."""
    step = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.floor(value / step) * step
