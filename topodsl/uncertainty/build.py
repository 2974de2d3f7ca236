"""From a model, or from data with its noise models and priors, to the uncertainty set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from topodsl.declarations.arrays import root
from topodsl.declarations.data import Data
from topodsl.declarations.layout import Layout
from topodsl.declarations.noise import Confidence, NormBound, Posterior
from topodsl.declarations.plant import Plant
from topodsl.errors import DataError, DataWarning, DeclarationError, warn
from topodsl.uncertainty import excitation
from topodsl.uncertainty.assumptions import order, residual_findings, structure
from topodsl.uncertainty.equations import Equations, equations
from topodsl.uncertainty.feedback import direct_term
from topodsl.uncertainty.posterior import Plausible, RowFit
from topodsl.uncertainty.region import UncertaintySet
from topodsl.uncertainty.regression import declared_noise_free, posterior_level
from topodsl.uncertainty.residual_tests import failed_tests
from topodsl.uncertainty.worst_case import rounded_up, worst_case


def uncertainty_set(plant: Plant, layout: Layout, data: Data | None) -> UncertaintySet:
    """The plants that agree with everything declared. Data, if there is any, overrules a model."""
    if data is None:
        psi = plant.numeric_model("A design without data").predictor(layout)
        return _with_disturbance(plant, _single(plant, layout, psi, "The model is exact."), None)
    found, remark = equations_for(plant, layout, data)
    excitation.check_excitation(found)
    region, warnings = set_from(plant, found)
    for message in filter(None, [remark, *warnings]):
        warn(message, DataWarning)
    return region


def equations_for(plant: Plant, layout: Layout, data: Data) -> tuple[Equations, str]:
    """The equations that every noise model fits, and a warning if feedback shows in them."""
    direct = direct_term(plant, layout, data)
    return excitation.narrowed(equations(plant, layout, data, direct.kept)), direct.warning


def set_from(plant: Plant, found: Equations) -> tuple[UncertaintySet, list[str]]:
    """The set for equations that determine the plant, and what to warn of."""
    data = found.data
    noise_free = declared_noise_free(data)
    statistical = [model for model in data.noise if isinstance(model, Confidence | Posterior)]
    if not noise_free:
        for model in statistical:
            check_spare(found, model)
    if (noise_free or statistical) and found.exact is not None:
        return _exact(plant, found, found.exact)
    if noise_free:
        raise DataError(_not_exact(plant, found))
    excitation.check_growth(found)
    norms = [prior for prior in plant.prior if isinstance(prior, NormBound)]
    if isinstance(first := data.noise[0], Posterior):
        region = _posterior(plant, found, first, norms)
    else:
        region = worst_case(found, norms)
    region = replace(
        region, assumptions=(*structure(found, "The plant is linear,"), *region.assumptions)
    )
    region = _with_disturbance(plant, region, found)
    if not statistical:
        return region, []
    findings, warnings = residual_findings(plant, found, statistical[0])
    *claims, last = region.assumptions
    return replace(region, assumptions=(*claims, " ".join([last, *findings]))), warnings


def check_spare(found: Equations, model: Confidence | Posterior) -> None:
    """Σ̂ needs an equation for each output, and the posterior's mean of Σ two more."""
    extra, purpose = 2 if isinstance(model, Posterior) else 0, f" for {type(model).__name__}"
    group = max(found.groups, key=lambda group: len(group.columns) + len(group.rows))
    if len(found.Z) > len(group.columns) and found.exact is not None:
        return
    excitation.check_samples(found, group, len(group.rows) + extra, purpose)


def plausible_set(found: Equations, level: float, disturbance: np.ndarray | None) -> UncertaintySet:
    """The fit, and its posterior. With no ``disturbance``, each plant's cost is for its own."""
    fits = []
    for group, fit in zip(found.groups, found.fits, strict=True):
        columns = group.columns[group.columns < found.width]
        whitener = fit.whitener[:, : len(columns)]
        if len(whitener) > len(columns):
            whitener = np.asarray(np.linalg.qr(whitener, mode="r"))
        fits.append(RowFit(group.rows, columns, whitener, fit.scatter, fit.freedom))
    plausible = Plausible(level, tuple(fits), disturbance is None)
    disturbance = residual_root(found) if disturbance is None else disturbance
    psi = found.coefficients[:, : found.width]
    point = UncertaintySet.point(found.layout, psi, disturbance=disturbance)
    return replace(point, plausible=plausible)


def residual_root(found: Equations) -> np.ndarray:
    """A root of the residual's covariance Σ̂."""
    freedom = np.ones(found.layout.p)
    for group, fit in zip(found.groups, found.fits, strict=True):
        freedom[group.rows] = max(fit.freedom, 1)
    scaled = found.residual / np.sqrt(freedom)
    return root(scaled.T @ scaled)


def uses_residual(plant: Plant, data: Data) -> bool:
    """Whether costs are for the disturbance that the fit leaves."""
    if plant.disturbance_cov is None:
        return posterior_level(data) is not None
    return isinstance(plant.disturbance_cov, str)


def _posterior(
    plant: Plant, found: Equations, model: Posterior, norms: Sequence[NormBound]
) -> UncertaintySet:
    if norms:
        raise DeclarationError(
            f"Posterior takes no {norms[0]!r}: its plants are drawn from the data alone. Drop that "
            "prior, or use Confidence."
        )
    own = uses_residual(plant, found.data)
    region = plausible_set(found, model.level, None if own else root(plant.disturbance_cov))
    claims = (
        "Every other constraint, such as a gamma or a decay rate, holds on the fitted plant alone.",
        f"Stability and the control cost hold for at least {100 * model.level:g} % of the plants "
        "that the data makes plausible, if the equation error is white, and not in the worst case.",
    )
    return replace(region, assumptions=claims)


def _exact(plant: Plant, found: Equations, psi: np.ndarray) -> tuple[UncertaintySet, list[str]]:
    excitation.check_accuracy(found)
    claims, warnings = structure(found, "The data is noise-free, from a linear plant"), []
    if min(fit.freedom for fit in found.fits) == 0:
        warnings.append(
            f"The {len(found.Z)} equations only just determine the plant, so no noise would show. "
            "Record more to have that checked."
        )
    if plant.disturbance_cov is None and uses_residual(plant, found.data):
        warnings.append(
            "The data fits exactly, so under Posterior one plant is plausible and no residual "
            "gives the cost its units. The cost is for a unit disturbance: pass "
            "Plant(disturbance_cov=...) for another."
        )
    return _with_disturbance(plant, _single(plant, found.layout, psi, *claims), None), warnings


def _not_exact(plant: Plant, found: Equations) -> str:
    causes = " ".join(map(str, failed_tests(plant, found)[:1])) or (
        "The lag is too short, an `offset` is missing, or it was saved with too few digits."
    )
    return (
        f"The data is declared noise-free, but no linear plant {order(found.layout)} fits it: the "
        f"residual has energy {rounded_up(found.least_energy)}. If it is noisy, pass "
        "noise=Posterior(0.95), or for a worst-case design Confidence(0.95) or an EnergyBound of "
        f"at least that. If not: {causes}"
    )


def _single(plant: Plant, layout: Layout, psi: np.ndarray, *claims: str) -> UncertaintySet:
    for prior in plant.prior:
        if not isinstance(prior, NormBound):
            continue
        if (least := np.linalg.norm(psi, 2) ** 2) > prior.psi * (1 + 1e-9):
            raise DataError(
                f"The prior NormBound({prior.psi:g}) excludes the only plant that fits. The least "
                f"bound that it allows is {rounded_up(float(least))}: raise the prior, or drop it."
            )
    return UncertaintySet.point(layout, psi, *claims)


def _with_disturbance(
    plant: Plant, region: UncertaintySet, noisy: Equations | None
) -> UncertaintySet:
    """The set with the disturbance that its costs are for, which is said after its first claim."""
    declared, disturbance, size = plant.disturbance_cov, None, "unit variance"
    if noisy is not None and uses_residual(plant, noisy.data) and noisy.exact is None:
        disturbance, size = residual_root(noisy), "the covariance of the fit's residual"
    elif isinstance(declared, str):
        raise DeclarationError(
            'disturbance_cov="residual" needs noisy data, and this plant is known exactly, so it '
            "leaves no residual. Pass a number or a matrix, or leave it out."
        )
    elif declared is not None:
        disturbance, size = root(declared), "the declared disturbance_cov"
    where = "state" if region.layout.lags is None else "output"
    claim = f"The cost is the mean for a white error on each {where}'s equation, with {size}."
    first, *rest = region.assumptions
    return replace(region, disturbance=disturbance, assumptions=(first, claim, *rest))
