"""From a model, or from data with its noise models and priors, to the set of plants.

1. A model gives one plant. So does data that fits exactly, unless all its noise models are hard
   bounds above zero.
2. Under `Posterior`, the set is the fit Ψ̂ together with its posterior.
3. Under any other noise model, it is every plant that the bounds admit: see `worst_case`.
4. The set then gets the disturbance that its costs are for, and its assumptions in words. Under a
   statistical noise model, these include what the residual says against that model.

The posterior is that of least squares with a flat prior and a white Gaussian error, for each group
by itself. Let S be the scatter of the group's residual, ν its degrees of freedom, and T its
whitener, with TᵀT = (ZᵀZ)⁻¹. A plausible plant is drawn in two steps:

    Σ ~ inverse-Wishart(S, ν),    Ψ = Ψ̂ + Σ^½ Θ T,    with Θ standard normal.

The effect Γ of the measured signals is integrated out, by keeping only the columns of T that belong
to [ξ; u]. The estimate of the error's covariance is Σ̂ = S / ν.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from topodsl.checks import semidefinite_root
from topodsl.data.data import Data
from topodsl.errors import DataError, DeclarationError
from topodsl.identification import excitation
from topodsl.identification.assumptions import (
    failed_tests,
    lag_clause,
    residual_findings,
    structural_assumptions,
)
from topodsl.identification.equations import Equations, once
from topodsl.identification.experiment import Experiment
from topodsl.identification.feedback import direct_term
from topodsl.identification.regression import declared_noise_free, posterior_level
from topodsl.identification.residual_tests import offset_test
from topodsl.identification.worst_case import BOUND_SLACK, rounded_up, without_exogenous, worst_case
from topodsl.plant.layout import Layout
from topodsl.plant.noise import Confidence, NormBound, Posterior
from topodsl.plant.plant import Plant, numeric_model
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.posterior import Plausible, RowFit
from topodsl.plant.truncation import is_long_fit


def model_set(plant: Plant, layout: Layout) -> UncertaintySet:
    """The one plant that a model with no noise of its own gives."""
    psi = numeric_model(plant, "A design without data").predictor(layout)
    _check_priors(plant, psi)
    return _with_disturbance(plant, UncertaintySet.point(layout, psi, "The model is exact."))


def fitted_set(experiment: Experiment, layout: Layout) -> tuple[UncertaintySet, list[str]]:
    """The plants on ``layout`` that agree with the data and all that is declared, and warnings."""
    equations = equations_for(experiment, layout)
    excitation.check_excitation(equations)
    plant_set, warnings = set_from(experiment, equations)
    feedback_warning = direct_term(experiment, layout).warning
    return plant_set, [warning for warning in (feedback_warning, *warnings) if warning]


@once
def equations_for(experiment: Experiment, layout: Layout) -> Equations:
    """The equations that every noise model fits: with u(k) only if `direct_term` keeps it."""
    direct = direct_term(experiment, layout).kept
    return excitation.without_redundant_lags(experiment.equations(layout, direct))


@once
def set_from(experiment: Experiment, equations: Equations) -> tuple[UncertaintySet, list[str]]:
    """The set for equations that determine the plant, and what to warn of."""
    plant = experiment.plant
    data = equations.data
    noise_free = declared_noise_free(data)
    statistical = [model for model in data.noise if isinstance(model, Confidence | Posterior)]
    if not noise_free:
        for model in statistical:
            check_spare(equations, model)
    if (noise_free or statistical) and equations.exact is not None:
        return _exact_set(experiment, equations, equations.exact)
    if noise_free:
        raise DataError(_not_exact_message(experiment, equations))

    excitation.check_growth(equations)
    norm_bounds = [prior for prior in plant.prior if isinstance(prior, NormBound)]
    if isinstance(data.noise[0], Posterior):
        plant_set = _posterior_set(plant, equations, data.noise[0], norm_bounds)
    else:
        plant_set = worst_case(equations, norm_bounds)
    structure = structural_assumptions(experiment, equations, "The plant is linear,")
    plant_set = replace(plant_set, assumptions=(*structure, *plant_set.assumptions))
    plant_set = _with_disturbance(plant, plant_set, equations)
    if not statistical:
        return plant_set, []

    # The last assumption is that the error is white, and the findings comment on it.
    findings, warnings = residual_findings(experiment, equations, statistical[0])
    *earlier, last = plant_set.assumptions
    commented = " ".join([last, *findings])
    return replace(plant_set, assumptions=(*earlier, commented)), warnings


def check_spare(equations: Equations, model: Confidence | Posterior) -> None:
    """Refuse too few equations beyond the unknowns to estimate the noise, unless the fit is exact.

    Σ̂ needs one for each output, and the posterior's mean of Σ needs two more.
    """
    widest = max(equations.groups, key=lambda group: len(group.columns) + len(group.rows))
    if equations.count > len(widest.columns) and equations.exact is not None:
        return
    spare = len(widest.rows)
    if isinstance(model, Posterior):
        spare += 2
    excitation.check_samples(equations, widest, spare, purpose=f" for {type(model).__name__}")


# One plant.


def _exact_set(
    experiment: Experiment, equations: Equations, psi: np.ndarray
) -> tuple[UncertaintySet, list[str]]:
    plant = experiment.plant
    excitation.check_accuracy(equations)
    opening = "The data is noise-free, from a linear plant"
    assumptions = structural_assumptions(experiment, equations, opening)
    warnings = []
    if min(fit.freedom for fit in equations.fits) == 0:
        warnings.append(
            f"The {equations.count} equations only just determine the plant, so no noise would "
            "show. Record more to have that checked."
        )
    offset_failure = offset_test(equations) if experiment.fits_constant else None
    if offset_failure is not None:
        warnings.append(str(offset_failure))
    if plant.disturbance_cov is None and uses_residual(plant, equations.data):
        warnings.append(
            "The data fits exactly, so under Posterior one plant is plausible and no residual "
            "gives the cost its units. The cost is for a unit disturbance: pass "
            "Plant(disturbance_cov=...) for another."
        )
    _check_priors(plant, without_exogenous(equations, psi))
    plant_set = UncertaintySet.point(equations.layout, psi, *assumptions)
    return _with_disturbance(plant, plant_set, equations), warnings


def _not_exact_message(experiment: Experiment, equations: Equations) -> str:
    failures = failed_tests(experiment, equations)
    if failures:
        cause = str(failures[0])
    else:
        cause = "The lag is too short, an `offset` is missing, or it was saved with too few digits."
    return (
        f"The data is declared noise-free, but no linear plant {lag_clause(equations.layout)} fits "
        f"it: the residual has energy {rounded_up(equations.least_energy)}. If it is noisy, pass "
        "noise=Posterior(0.95), or for a worst-case design Confidence(0.95) or an EnergyBound of "
        f"at least that. If not: {cause}"
    )


def _check_priors(plant: Plant, psi: np.ndarray) -> None:
    """Refuse a `NormBound` that excludes the only plant."""
    for prior in plant.prior:
        if not isinstance(prior, NormBound):
            continue
        least = np.linalg.norm(psi, 2) ** 2
        if least > prior.psi * (1 + BOUND_SLACK):
            raise DataError(
                f"The prior NormBound({prior.psi:g}) excludes the only plant that fits. The least "
                f"bound that it allows is {rounded_up(float(least))}: raise the prior, or drop it."
            )


# The posterior.


def _posterior_set(
    plant: Plant, equations: Equations, model: Posterior, norm_bounds: Sequence[NormBound]
) -> UncertaintySet:
    if norm_bounds:
        raise DeclarationError(
            f"Posterior takes no {norm_bounds[0]!r}: its plants are drawn from the data alone. "
            "Drop that prior, or use Confidence."
        )
    disturbance = None if uses_residual(plant, equations.data) else declared_root(plant, equations)
    plant_set = plausible_set(equations, model.level, disturbance)
    assumptions = [
        "Every other constraint, such as a gamma or a decay rate, holds on the fitted plant alone."
    ]
    if is_long_fit(plant_set):
        assumptions.append(
            "Damping and poles() see the fit with only the states that the data supports. A mode "
            "that is too weak to show in the recording is not covered."
        )
    return replace(plant_set, assumptions=(*assumptions, _promise_in_words(model.level)))


def _promise_in_words(level: float) -> str:
    return (
        f"Stability and the control cost hold for at least {100 * level:g} % of the plants "
        "that the data makes plausible, if the equation error is white, and not in the worst case."
    )


def without_promise(plant_set: UncertaintySet) -> UncertaintySet:
    """The same fit and posterior, for a gain that was not checked on drawn plants."""
    plant_set = plant_set.unshaped
    assert plant_set.plausible is not None
    promised = _promise_in_words(plant_set.plausible.level)
    unchecked = (
        "Stability and the control cost hold on the fitted plant alone, and were not checked on "
        "the other plants that a white equation error makes plausible."
    )
    assumptions = tuple(sentence.replace(promised, unchecked) for sentence in plant_set.assumptions)
    plausible = replace(plant_set.plausible, level=0.0)
    return replace(plant_set, assumptions=assumptions, plausible=plausible).shaped()


def plausible_set(
    equations: Equations, level: float, disturbance: np.ndarray | None
) -> UncertaintySet:
    """The fit, and its posterior. With no ``disturbance``, each plant's cost is for its own Σ."""
    row_fits = []
    for group, fit in zip(equations.groups, equations.fits, strict=True):
        columns = group.columns[group.columns < equations.width]
        whitener = fit.whitener[:, : len(columns)]
        if len(whitener) > len(columns):
            # A square T with the same TᵀT.
            whitener = np.asarray(np.linalg.qr(whitener, mode="r"))
        row_fits.append(RowFit(group.rows, columns, whitener, fit.scatter, fit.freedom))
    plausible = Plausible(level, tuple(row_fits), own_disturbance=disturbance is None)
    if disturbance is None:
        disturbance = residual_root(equations)
    point = UncertaintySet.point(equations.layout, equations.psi, disturbance=disturbance)
    return replace(point, plausible=plausible)


# The disturbance that costs are for.


def uses_residual(plant: Plant, data: Data) -> bool:
    """Whether costs are for the disturbance that the fit leaves."""
    if plant.disturbance_cov is None:
        return posterior_level(data) is not None
    return isinstance(plant.disturbance_cov, str)


def residual_root(equations: Equations) -> np.ndarray:
    """A root of the residual's covariance Σ̂, with the innovation of the exogenous signals."""
    freedom = np.ones(equations.layout.p)
    for group, fit in zip(equations.groups, equations.fits, strict=True):
        freedom[group.rows] = max(fit.freedom, 1)
    scale = 1 / np.sqrt(freedom)
    covariance = equations.scatter * scale * scale[:, None]
    exogenous = equations.exogenous.rows
    if exogenous.size:
        innovation = equations.autoregression
        covariance[exogenous] = innovation.errors.T @ equations.residual * scale
        covariance[:, exogenous] = covariance[exogenous].T
        covariance[np.ix_(exogenous, exogenous)] = innovation.covariance
    return semidefinite_root(covariance)


def declared_root(plant: Plant, equations: Equations | None) -> np.ndarray | None:
    """A root of the declared disturbance, or ``None`` for I. Exogenous signals keep their own."""
    declared = plant.disturbance_cov
    if equations is None or not equations.exogenous.rows.size:
        return None if declared is None else semidefinite_root(declared)
    exogenous = equations.exogenous.rows
    covariance = np.eye(equations.layout.p) if declared is None else declared.copy()
    covariance[exogenous] = 0
    covariance[:, exogenous] = 0
    covariance[np.ix_(exogenous, exogenous)] = equations.autoregression.covariance
    return semidefinite_root(covariance)


def _with_disturbance(
    plant: Plant, plant_set: UncertaintySet, equations: Equations | None = None
) -> UncertaintySet:
    """The set with the disturbance that its costs are for, which is its second assumption."""
    declared = plant.disturbance_cov
    disturbance: np.ndarray | None
    if equations is not None and uses_residual(plant, equations.data) and equations.exact is None:
        disturbance = residual_root(equations)
        size = "the covariance of the fit's residual"
    elif isinstance(declared, str):
        raise DeclarationError(
            'disturbance_cov="residual" needs noisy data, and this plant is known exactly, so it '
            "leaves no residual. Pass a number or a matrix, or leave it out."
        )
    else:
        disturbance = declared_root(plant, equations)
        size = "unit variance" if declared is None else "the declared disturbance_cov"
    signal = "state" if plant_set.layout.lags is None else "output"
    assumption = f"The cost is the mean for a white error on each {signal}'s equation, with {size}."
    first, *later = plant_set.assumptions
    return replace(plant_set, disturbance=disturbance, assumptions=(first, assumption, *later))
