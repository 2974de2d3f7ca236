"""What a fit assumes, and what its residual says against that, as a design prints them."""

from __future__ import annotations

from collections.abc import Sequence

from topodsl.data.data import screening_note
from topodsl.identification.equations import Equations
from topodsl.identification.experiment import Experiment
from topodsl.identification.long_fit import longer_fit
from topodsl.identification.residual_tests import (
    FailedTest,
    dead_time_test,
    graph_test,
    offset_test,
)
from topodsl.identification.whiteness import WHITE_ABOVE, whiteness
from topodsl.plant.layout import Layout
from topodsl.plant.noise import Confidence, Posterior


def failed_tests(experiment: Experiment, found: Equations) -> list[FailedTest]:
    """Those with a remedy, the most basic first. ``lag="auto"`` has weighed the lags already."""
    raised = [offset_test(found), graph_test(found)]
    if experiment.plant.lag != "auto":
        raised.append(dead_time_test(found))
        # A longer lag would also make up for any of those faults, but is not their remedy.
        if not any(raised[experiment.fits_constant :]):
            raised.append(_lag_test(experiment, found))
    return [failure for failure in raised if failure is not None]


def _lag_test(experiment: Experiment, found: Equations) -> FailedTest | None:
    """A statistical promise is for the wrong plant if a longer lag predicts clearly better."""
    noise = found.data.noise
    if not any(isinstance(model, Confidence | Posterior) for model in noise):
        return None
    if (longer := longer_fit(experiment, found.layout, found.has_direct)) is None:
        return None
    lags = f"lag={spelled(longer.layout.lags)}"
    if longer.layout.input_lag:
        lags += f" with input_lag={longer.layout.input_lag}"
    remedy = f'Pass lag="auto", or {lags} and a short `memory` for the controller.'
    if not isinstance(noise[0], Posterior):
        remedy = f'Pass {lags}, or take Posterior with lag="auto", which can afford a long lag.'
    return FailedTest(
        "lag",
        f"The lag is too short to trust: {lags} lowers the variance of the prediction error by "
        f"{100 * longer.saves:.2g} %, so this fit is biased.",
        remedy,
    )


def residual_findings(
    experiment: Experiment, found: Equations, model: Confidence | Posterior
) -> tuple[list[str], list[str]]:
    """What the residual says against a statistical model, and warnings of what can be mended."""
    raised = failed_tests(experiment, found)
    findings, warnings = [failure.finding for failure in raised], list(map(str, raised))
    if (p_value := whiteness(found)) >= WHITE_ABOVE:
        return findings, warnings
    coloured = f"The residual is not white (p = {p_value:.2g})"
    findings.insert(0, f"{coloured}, which casts doubt on that.")
    consequence = (
        f"{coloured}, so {type(model).__name__}({model.level:g}) may hold the true plant less "
        "often than it says. Sensor noise or too short a lag can cause this."
    )
    remedy = 'Pass lag="auto".' if experiment.plant.lag != "auto" and found.layout.lags else ""
    if isinstance(model, Confidence):
        remedy = 'Posterior with lag="auto" can afford the longer lag that absorbs this.'
    if raised and raised[-1].option == "lag":
        warnings[-1] = f"{consequence} {warnings[-1]}"
    elif remedy and not raised:
        warnings.append(f"{consequence} {remedy}")
    return findings, warnings


def structure(experiment: Experiment, found: Equations, opening: str) -> list[str]:
    """What the form of the equations assumes, the first of it after that ``opening``."""
    claims = [f"{opening} {order(found.layout)}."]
    if note := screening_note(experiment.recorded, found.first_step):
        claims.append(note)
    if found.local:
        claims.append("Each agent's outputs depend only on its own signals and its neighbours'.")
    if not found.has_direct:
        claims.append("There is no feedthrough: u(k) does not act on y(k).")
    if count := found.data.measured[0].shape[1]:
        claims.append(
            f"The {count} measured signal(s) enter the fit and are never commanded. Their effect "
            "is not in the cost."
        )
    if count := len(found.exogenous.rows):
        claims.append(
            f"The {count} signal(s) for feedforward depend only on their own past, and go on as "
            "they did in the recording. Their effect is in the cost."
        )
    if experiment.fits_constant:
        claims.append(
            "A constant is fitted too. A steady error is not in the cost: Integral removes it."
        )
    return claims


def order(layout: Layout) -> str:
    """The words that follow "a linear plant"."""
    if layout.lags is None:
        return "whose whole state is measured"
    inputs = f" and input lag {layout.input_lag}" if layout.input_lag else ""
    return f"of lag {spelled(layout.lags)}{inputs}"


def spelled(lags: Sequence[int] | None) -> str:
    """The lags as `Plant` takes them: one number if they all agree, or else the list."""
    lags = list(lags or ())
    return str(lags[0] if len(set(lags)) == 1 else lags)
