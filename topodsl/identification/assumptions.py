"""What a fit assumes, and what its residual says against that, as a design prints them."""

from __future__ import annotations

from collections.abc import Sequence

from topodsl.data.data import screening_note
from topodsl.identification.equations import Equations
from topodsl.identification.experiment import Experiment
from topodsl.identification.long_fit import longer_fit
from topodsl.identification.residual_tests import (
    P_WHITE,
    FailedTest,
    dead_time_test,
    graph_test,
    offset_test,
    whiteness,
)
from topodsl.plant.layout import Layout
from topodsl.plant.noise import Confidence, Posterior


def structural_assumptions(experiment: Experiment, equations: Equations, opening: str) -> list[str]:
    """What the form of the equations assumes. The first sentence starts with ``opening``."""
    assumptions = [f"{opening} {lag_clause(equations.layout)}."]
    note = screening_note(experiment.recorded, equations.first_step)
    if note:
        assumptions.append(note)
    if equations.has_graph:
        assumptions.append(
            "Each agent's outputs depend only on its own signals and its neighbours'."
        )
    if not equations.has_direct:
        assumptions.append("There is no feedthrough: u(k) does not act on y(k).")
    measured = equations.data.measured[0].shape[1]
    if measured:
        assumptions.append(
            f"The {measured} measured signal(s) enter the fit and are never commanded. Their "
            "effect is not in the cost."
        )
    exogenous = len(equations.exogenous.rows)
    if exogenous:
        assumptions.append(
            f"The {exogenous} signal(s) for feedforward depend only on their own past, and go on "
            "as they did in the recording. Their effect is in the cost."
        )
    if experiment.fits_constant:
        assumptions.append(
            "A constant is fitted too. A steady error is not in the cost: Integral removes it."
        )
    return assumptions


def failed_tests(experiment: Experiment, equations: Equations) -> list[FailedTest]:
    """The tests with a remedy that the residual fails, the most basic first."""
    offset = offset_test(equations)
    graph = graph_test(equations)
    outcomes = [offset, graph]
    if experiment.plant.lag != "auto":  # "auto" has weighed the lags already.
        dead_time = dead_time_test(equations)
        outcomes.append(dead_time)
        # A longer lag would also make up for any of those faults, but is not their remedy. An
        # offset leaves no fault in a fit that has a constant.
        unfitted_offset = offset is not None and not experiment.fits_constant
        if not unfitted_offset and graph is None and dead_time is None:
            outcomes.append(_lag_test(experiment, equations))
    return [failure for failure in outcomes if failure is not None]


def _lag_test(experiment: Experiment, equations: Equations) -> FailedTest | None:
    """A statistical promise is for the wrong plant if a longer lag predicts clearly better."""
    noise = equations.data.noise
    if not any(isinstance(model, Confidence | Posterior) for model in noise):
        return None
    longer = longer_fit(experiment, equations.layout, equations.has_direct)
    if longer is None:
        return None
    lags = f"lag={lags_text(longer.layout.lags)}"
    if longer.layout.input_lag:
        lags += f" with input_lag={longer.layout.input_lag}"
    if isinstance(noise[0], Posterior):
        remedy = f'Pass lag="auto", or {lags} and a short `memory` for the controller.'
    else:
        remedy = f'Pass {lags}, or take Posterior with lag="auto", which can afford a long lag.'
    finding = (
        f"The lag is too short to trust: {lags} lowers the variance of the prediction error by "
        f"{100 * longer.variance_drop:.2g} %, so this fit is biased."
    )
    return FailedTest(option="lag", finding=finding, remedy=remedy)


def residual_findings(
    experiment: Experiment, equations: Equations, model: Confidence | Posterior
) -> tuple[list[str], list[str]]:
    """What the residual says against a statistical model, and warnings of what can be mended."""
    failures = failed_tests(experiment, equations)
    findings = [failure.finding for failure in failures]
    warnings = [str(failure) for failure in failures]
    p_value = whiteness(equations)
    if p_value >= P_WHITE:
        return findings, warnings

    not_white = f"The residual is not white (p = {p_value:.2g})"
    findings.insert(0, f"{not_white}, which casts doubt on that.")
    consequence = (
        f"{not_white}, so {type(model).__name__}({model.level:g}) may hold the true plant less "
        "often than it says. Sensor noise or too short a lag can cause this."
    )
    if failures:
        # Their remedies stand, and colour is warned of only together with too short a lag.
        if failures[-1].option == "lag":
            warnings[-1] = f"{consequence} {warnings[-1]}"
    elif isinstance(model, Confidence):
        remedy = 'Posterior with lag="auto" can afford the longer lag that absorbs this.'
        warnings.append(f"{consequence} {remedy}")
    elif experiment.plant.lag != "auto" and equations.layout.lags:
        warnings.append(f'{consequence} Pass lag="auto".')
    return findings, warnings


def lag_clause(layout: Layout) -> str:
    """The words that follow "a linear plant"."""
    if layout.lags is None:
        return "whose whole state is measured"
    inputs = f" and input lag {layout.input_lag}" if layout.input_lag else ""
    return f"of lag {lags_text(layout.lags)}{inputs}"


def lags_text(lags: Sequence[int] | None) -> str:
    """The lags as `Plant` takes them: one number if they all agree, or else the list."""
    lags = list(lags or ())
    return str(lags[0] if len(set(lags)) == 1 else lags)
