"""From a model, or from data with its noise models and priors, to the uncertainty set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from topodsl.checks import root
from topodsl.data.data import Data
from topodsl.errors import DataError, DeclarationError
from topodsl.identification import excitation
from topodsl.identification.assumptions import failed_tests, order, residual_findings, structure
from topodsl.identification.equations import Equations, once
from topodsl.identification.experiment import Experiment
from topodsl.identification.feedback import direct_term
from topodsl.identification.regression import declared_noise_free, posterior_level
from topodsl.identification.residual_tests import offset_test
from topodsl.identification.worst_case import own_part, rounded_up, worst_case
from topodsl.plant.layout import Layout
from topodsl.plant.noise import Confidence, NormBound, Posterior
from topodsl.plant.plant import Plant, numeric_model
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.posterior import Plausible, RowFit


def uncertainty_set(plant: Plant, layout: Layout) -> UncertaintySet:
    """The one plant that a model with no noise of its own gives."""
    psi = numeric_model(plant, "A design without data").predictor(layout)
    _check_priors(plant, psi)
    return _with_disturbance(plant, UncertaintySet.point(layout, psi, "The model is exact."))


def fitted_set(experiment: Experiment, layout: Layout) -> tuple[UncertaintySet, list[str]]:
    """The plants on ``layout`` that agree with the data and all that is declared, and warnings."""
    found, remark = equations_for(experiment, layout)
    excitation.check_excitation(found)
    plant_set, warnings = set_from(experiment, found)
    return plant_set, list(filter(None, [remark, *warnings]))


@once
def equations_for(experiment: Experiment, layout: Layout) -> tuple[Equations, str]:
    """The equations that every noise model fits, and a warning if feedback shows in them."""
    direct = direct_term(experiment, layout)
    return excitation.narrowed(experiment.equations(layout, direct.kept)), direct.warning


@once
def set_from(experiment: Experiment, found: Equations) -> tuple[UncertaintySet, list[str]]:
    """The set for equations that determine the plant, and what to warn of."""
    plant, data = experiment.plant, found.data
    noise_free = declared_noise_free(data)
    statistical = [model for model in data.noise if isinstance(model, Confidence | Posterior)]
    if not noise_free:
        for model in statistical:
            check_spare(found, model)
    if (noise_free or statistical) and found.exact is not None:
        return _exact(experiment, found, found.exact)
    if noise_free:
        raise DataError(_not_exact(experiment, found))
    excitation.check_growth(found)
    norms = [prior for prior in plant.prior if isinstance(prior, NormBound)]
    if isinstance(first := data.noise[0], Posterior):
        plant_set = _posterior(plant, found, first, norms)
    else:
        plant_set = worst_case(found, norms)
    plant_set = replace(
        plant_set,
        assumptions=(*structure(experiment, found, "The plant is linear,"), *plant_set.assumptions),
    )
    plant_set = _with_disturbance(plant, plant_set, found)
    if not statistical:
        return plant_set, []
    findings, warnings = residual_findings(experiment, found, statistical[0])
    *claims, last = plant_set.assumptions
    return replace(plant_set, assumptions=(*claims, " ".join([last, *findings]))), warnings


def check_spare(found: Equations, model: Confidence | Posterior) -> None:
    """Σ̂ needs an equation for each output, and the posterior's mean of Σ two more."""
    extra, purpose = 2 if isinstance(model, Posterior) else 0, f" for {type(model).__name__}"
    group = max(found.groups, key=lambda group: len(group.columns) + len(group.rows))
    if found.count > len(group.columns) and found.exact is not None:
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
    scale = 1 / np.sqrt(freedom)
    covariance = found.scatter * scale * scale[:, None]
    if (rows := found.exogenous.rows).size:
        innovation = found.autoregression
        covariance[rows] = innovation.errors.T @ found.residual * scale
        covariance[:, rows] = covariance[rows].T
        covariance[np.ix_(rows, rows)] = innovation.covariance
    return root(covariance)


def declared_root(plant: Plant, found: Equations | None) -> np.ndarray | None:
    """A root of the declared disturbance, or ``None`` for I. Exogenous signals keep their own."""
    declared = plant.disturbance_cov
    if found is None or not (rows := found.exogenous.rows).size:
        return None if declared is None else root(declared)
    covariance = np.eye(found.layout.p) if declared is None else declared.copy()
    covariance[rows], covariance[:, rows] = 0, 0
    covariance[np.ix_(rows, rows)] = found.autoregression.covariance
    return root(covariance)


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
    plant_set = plausible_set(found, model.level, None if own else declared_root(plant, found))
    claims = (
        "Every other constraint, such as a gamma or a decay rate, holds on the fitted plant alone.",
        f"Stability and the control cost hold for at least {100 * model.level:g} % of the plants "
        "that the data makes plausible, if the equation error is white, and not in the worst case.",
    )
    return replace(plant_set, assumptions=claims)


def _exact(
    experiment: Experiment, found: Equations, psi: np.ndarray
) -> tuple[UncertaintySet, list[str]]:
    plant = experiment.plant
    excitation.check_accuracy(found)
    claims = structure(experiment, found, "The data is noise-free, from a linear plant")
    warnings = []
    if min(fit.freedom for fit in found.fits) == 0:
        warnings.append(
            f"The {found.count} equations only just determine the plant, so no noise would show. "
            "Record more to have that checked."
        )
    if experiment.fits_constant and (failure := offset_test(found)):
        warnings.append(str(failure))
    if plant.disturbance_cov is None and uses_residual(plant, found.data):
        warnings.append(
            "The data fits exactly, so under Posterior one plant is plausible and no residual "
            "gives the cost its units. The cost is for a unit disturbance: pass "
            "Plant(disturbance_cov=...) for another."
        )
    _check_priors(plant, own_part(found, psi))
    plant_set = UncertaintySet.point(found.layout, psi, *claims)
    return _with_disturbance(plant, plant_set, found), warnings


def _not_exact(experiment: Experiment, found: Equations) -> str:
    causes = " ".join(map(str, failed_tests(experiment, found)[:1])) or (
        "The lag is too short, an `offset` is missing, or it was saved with too few digits."
    )
    return (
        f"The data is declared noise-free, but no linear plant {order(found.layout)} fits it: the "
        f"residual has energy {rounded_up(found.least_energy)}. If it is noisy, pass "
        "noise=Posterior(0.95), or for a worst-case design Confidence(0.95) or an EnergyBound of "
        f"at least that. If not: {causes}"
    )


def _check_priors(plant: Plant, psi: np.ndarray) -> None:
    for prior in plant.prior:
        if not isinstance(prior, NormBound):
            continue
        if (least := np.linalg.norm(psi, 2) ** 2) > prior.psi * (1 + 1e-9):
            raise DataError(
                f"The prior NormBound({prior.psi:g}) excludes the only plant that fits. The least "
                f"bound that it allows is {rounded_up(float(least))}: raise the prior, or drop it."
            )


def _with_disturbance(
    plant: Plant, plant_set: UncertaintySet, found: Equations | None = None
) -> UncertaintySet:
    """The set with the disturbance that its costs are for, which is said after its first claim."""
    declared = plant.disturbance_cov
    disturbance: np.ndarray | None
    if found is not None and uses_residual(plant, found.data) and found.exact is None:
        disturbance, size = residual_root(found), "the covariance of the fit's residual"
    elif isinstance(declared, str):
        raise DeclarationError(
            'disturbance_cov="residual" needs noisy data, and this plant is known exactly, so it '
            "leaves no residual. Pass a number or a matrix, or leave it out."
        )
    else:
        disturbance = declared_root(plant, found)
        size = "unit variance" if declared is None else "the declared disturbance_cov"
    where = "state" if plant_set.layout.lags is None else "output"
    claim = f"The cost is the mean for a white error on each {where}'s equation, with {size}."
    first, *rest = plant_set.assumptions
    return replace(plant_set, disturbance=disturbance, assumptions=(first, claim, *rest))
