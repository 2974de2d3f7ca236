"""What a fit assumes, in the words that a design prints."""

from __future__ import annotations

from topodsl.declarations.layout import Layout
from topodsl.declarations.noise import Confidence, Posterior
from topodsl.declarations.plant import Plant
from topodsl.uncertainty.equations import Equations, fits_constant
from topodsl.uncertainty.residual_tests import failed_tests, whiteness_of
from topodsl.uncertainty.whiteness import WHITE_ABOVE


def residual_findings(
    plant: Plant, found: Equations, model: Confidence | Posterior
) -> tuple[list[str], list[str]]:
    """What the residual says against a statistical model, and warnings of what can be mended."""
    raised = failed_tests(plant, found)
    findings, warnings = (
        [failure.finding for failure in raised],
        [str(failure) for failure in raised],
    )
    if (p_value := whiteness_of(found)) < WHITE_ABOVE:
        coloured = f"The residual is not white (p = {p_value:.2g})"
        findings.insert(0, f"{coloured}, which casts doubt on that.")
        remedy = 'Pass lag="auto".' if plant.lag != "auto" and found.layout.lags else ""
        if isinstance(model, Confidence):
            remedy = 'Posterior with lag="auto" can afford the longer lag that absorbs this.'
        if remedy and not raised:
            warnings.append(
                f"{coloured}, so {type(model).__name__}({model.level:g}) may hold the true plant "
                f"less often than it says. Sensor noise or too short a lag can cause this. {remedy}"
            )
    return findings, warnings


def structure(found: Equations, opening: str) -> list[str]:
    """What the form of the equations assumes, the first of it after that ``opening``."""
    claims = [f"{opening} {order(found.layout)}."]
    if found.local:
        claims.append("Each agent's outputs depend only on its own signals and its neighbours'.")
    if not any(found.is_direct[group.columns].any() for group in found.groups):
        claims.append("There is no feedthrough: u(k) does not act on y(k).")
    if count := found.data.measured[0].shape[1]:
        claims.append(
            f"The {count} measured signal(s) enter the fit and are never commanded. Their effect "
            "is not in the cost."
        )
    if fits_constant(found.data):
        claims.append(
            "A constant is fitted too. A steady error is not in the cost: Integral removes it."
        )
    return claims


def order(layout: Layout) -> str:
    if layout.lags is None:
        return "whose whole state is measured"
    lags = layout.lags[0] if len(set(layout.lags)) == 1 else list(layout.lags)
    inputs = f" and input lag {layout.input_lag}" if layout.input_lag else ""
    return f"of lag {lags}{inputs}"
