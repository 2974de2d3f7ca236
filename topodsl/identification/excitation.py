"""Whether a recording determines the plant, and why it may not.

Each check refuses the recording with a `DataError` that names the likeliest cause.

1. `check_samples`: each group has at least as many equations as unknowns.
2. `check_excitation`: each group's Z has full column rank, once growth is evened out.
3. `check_growth`, for noisy data, whose rows cannot be weighted: Z is not singular to rounding.
4. `check_accuracy`, for an exact fit: rounding leaves Ψ so certain that it counts as one plant.

Under a graph, a group that fits exactly may have more past samples than it needs, and then lacks
rank for no fault of the recording. `without_redundant_lags` removes those before the checks.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from topodsl.data.data import Data
from topodsl.errors import DataError
from topodsl.identification import regression
from topodsl.identification.equations import Equations, Group, once
from topodsl.identification.regression import TINY, basis, rank

MAX_RELATIVE_ERROR = 1e-6
"""The relative error in Ψ up to which noise-free data counts as giving one plant."""
ERROR_BOUND_MARGIN = 5
"""`rounding_error` is a generous bound. Divided by this, it is taken as the error itself."""
MAX_CONDITION = 1e13
"""Beyond this condition number, a noisy Z with unit columns counts as singular to rounding."""
DROWNING_GROWTH = 1e4
"""If the outputs grow by this factor in half an episode, a refusal names growth as its cause."""


def check_samples(equations: Equations, group: Group, spare: int = 0, purpose: str = "") -> None:
    """Refuse fewer equations than the group's unknowns and ``spare`` more."""
    count = equations.count
    unknowns = len(group.columns)
    if count >= unknowns + spare:
        return
    lost = max(equations.layout.lag, 1)
    for_noise = f", besides {spare} to estimate the noise from" if spare else ""
    hint = ""
    if not equations.has_graph:
        hint = " On a network, Plant(prior=Neighbours(graph)) needs fewer."
    raise DataError(
        f"Too few samples{purpose}: {equations.windows.total} recorded give {count} equations, as "
        f"each episode spends {lost} on its start, and each output{equations.around_agent(group)} "
        f"has {unknowns} unknowns{for_noise}. Record at least {unknowns + spare + lost} samples in "
        f"one episode, or add episodes.{hint}"
    )


@once
def check_excitation(equations: Equations) -> None:
    """Refuse a recording that does not determine Ψ, and say why."""
    widest = max(equations.groups, key=lambda group: len(group.columns))
    check_samples(equations, widest)
    for group in equations.groups:
        weighted_Z = equations.weighted_sides(group)[0]
        actual_rank = rank(weighted_Z)
        if actual_rank < len(group.columns):
            cause = _cause_of_low_rank(equations, group, weighted_Z)
            raise DataError(
                f"The data does not excite the plant{equations.around_agent(group)}: Z has rank "
                f"{actual_rank} and needs {len(group.columns)}. {cause}"
            )


def _cause_of_low_rank(equations: Equations, group: Group, weighted_Z: np.ndarray) -> str:
    """The first cause that the samples show, from the inputs to the lag, with its remedy."""
    Z = equations.sides(group)[0]
    is_direct = equations.is_direct[group.columns]
    inputs = Z[:, equations.is_input[group.columns]]
    input_rank = rank(inputs)
    if input_rank < inputs.shape[1]:
        input_samples = equations.layout.lag + is_direct.any()
        return (
            f"The input is too poor: its last {input_samples} sample(s) have "
            f"rank {input_rank} of {inputs.shape[1]}. Drive every input with its own random signal."
        )
    advice = collinear_advice(equations, group) or growth_advice(equations.data)
    if advice:
        return advice
    whole_rank = rank(weighted_Z)
    if whole_rank - rank(weighted_Z[:, ~is_direct]) < is_direct.sum():
        return (
            "The input is too poor: it follows from the past, as under feedback or with a few "
            "sinusoids. Add a random signal to every input."
        )
    is_plant_signal = ~equations.is_measured[group.columns]
    if equations.has_measured and rank(weighted_Z[:, is_plant_signal]) == is_plant_signal.sum():
        return "A `measured` signal follows from the outputs: leave it out."
    if equations.layout.lags is None:
        return "The input is rich enough, but some states never move. Start from varied states."
    is_output = equations.is_output[group.columns]
    independent_outputs = whole_rank - rank(weighted_Z[:, ~is_output])
    return (
        f"The input is rich enough, so the lag is too long: only "
        f"{independent_outputs} of the {is_output.sum()} past outputs in ξ are "
        'independent. Pass a shorter lag, or lag="auto". If the lag is right, an output repeats '
        "others or a mode never moved: start episodes from varied states."
    )


def collinear_advice(equations: Equations, group: Group) -> str:
    """What to do if samples of the inputs follow from those of the measured signals, or nothing."""
    if not equations.has_measured:
        return ""
    input_columns = group.columns[equations.is_input[group.columns]]
    measured_columns = group.columns[equations.is_measured[group.columns]]
    columns = equations.windows.constant_column().beside(
        equations.regressors.at(input_columns), equations.regressors.at(measured_columns)
    )
    ones, inputs, measured = np.hsplit(equations.condensed(columns), [1, 1 + len(input_columns)])
    varying = basis(inputs, basis(ones))
    beyond_measured = basis(varying, basis(np.hstack([ones, measured])))
    if beyond_measured.shape[1] == varying.shape[1]:
        return ""
    return (
        "A `measured` signal is collinear with an input, so their effects cannot be told apart. "
        "Leave that signal out, or add a random signal to the input."
    )


def growth_advice(data: Data) -> str:
    """What to do if the outputs grow enough to drown the inputs, or else nothing."""
    first_half_peaks = [np.abs(y[: (len(y) + 1) // 2]).max(axis=0) for _, y in data.deviations]
    early_peak = np.max(first_half_peaks, axis=0)
    peak = np.abs(data.y).max(axis=0)
    moves_early = early_peak > 0
    growth = (peak[moves_early] / early_peak[moves_early]).max(initial=1)
    if growth < DROWNING_GROWTH:
        return ""
    return (
        f"The outputs grow by a factor of {growth:.1e} in half an episode, which drowns the "
        "inputs. Record an unstable plant in shorter episodes and use Data.from_episodes."
    )


@once
def condition(equations: Equations) -> float:
    """The largest condition number of a group's regressors, each of unit length."""
    spectra = [regression.singular_values(fit.factor) for fit in equations.fits]
    return max(float(values[0] / max(values[-1], TINY)) for values in spectra)


def check_growth(equations: Equations) -> None:
    """Refuse a noisy run that has grown until its early samples are lost in rounding."""
    if condition(equations) > MAX_CONDITION:
        Z = equations.thinned().written_out(equations.whole)[0]
        growth = 1 / regression.sample_weights(Z).min()
        raise DataError(
            f"The signals grow by a factor of {growth:.1e}, "
            "and Z is singular to rounding. Record an unstable plant in short episodes and use "
            "Data.from_episodes."
        )


def has_posterior(equations: Equations) -> bool:
    """Whether noisy equations determine a fit, with enough to spare for its posterior."""
    for group in equations.groups:
        if equations.count < len(group.columns) + len(group.rows) + 2:
            return False
    try:
        check_excitation(equations)
        check_growth(equations)
    except DataError:
        return False
    return True


def check_accuracy(equations: Equations) -> None:
    """Refuse an exact fit that rounding leaves too uncertain to be certified as a single plant.

    An entry's error counts against the output that it predicts, and an input's also against that
    input's largest effect.
    """
    layout = equations.layout
    width = equations.width
    fits = [equations.weighted_fit(group) for group in equations.groups]
    errors = []
    effects = []
    for fit in fits:
        # This turns an entry of Ψ into the share of its output that its term makes up.
        output_norms = np.linalg.norm(fit.Y, axis=0)
        output_norms = np.where(output_norms > 0, output_norms, 1)
        to_share = np.linalg.norm(fit.Z, axis=0) / output_norms[:, None]
        errors.append(regression.rounding_error(fit) * to_share)
        effects.append(np.abs(fit.psi) * to_share)
    error = equations.assembled(errors)[:, :width]
    effect = equations.assembled(effects)[:, :width]

    channel = equations.channel[:width]
    column_effects = np.where(effect > error, effect, 0).max(axis=0)
    input_effects = np.array([column_effects[channel == i].max() for i in range(layout.m)])
    if not input_effects.any():
        raise DataError(
            "No input has an effect on the outputs that rises above rounding. Use stronger inputs, "
            "and record an unstable plant in short episodes, before its growth drowns them."
        )
    # An input that shows no effect is judged as the weakest that does.
    input_effects[input_effects == 0] = input_effects[input_effects > 0].min()
    reference = np.minimum(np.append(input_effects, np.ones(layout.p)), 1)
    worst = (error / reference[channel]).max() / ERROR_BOUND_MARGIN
    if worst > MAX_RELATIVE_ERROR:
        condition_number = max(np.linalg.cond(regression.unit_columns(fit.factor)) for fit in fits)
        raise DataError(
            f"The data fits exactly, but fixes the plant only to a relative error of {worst:.1e}, "
            f"where a certificate needs {MAX_RELATIVE_ERROR:g}: Z has condition number "
            f"{condition_number:.1e}. Use stronger and more varied inputs, short episodes from "
            "varied states, a longer sampling step or more digits, or declare an EnergyBound."
        )


def fits_exactly(Z: np.ndarray, Y: np.ndarray) -> bool:
    """Whether Y follows from Z of any rank, with an equation to spare."""
    return len(Z) > Z.shape[1] and not basis(Y, basis(Z)).size


def without_redundant_lags(equations: Equations) -> Equations:
    """Under a graph, each group that fits exactly keeps only the newest samples that it needs.

    An agent of low order must reach as far back as its neighbours need it to, which is too far for
    its own equation.
    """
    if not equations.has_graph or equations.layout.lags is None:
        return equations
    groups = tuple(_shortest_exact_group(equations, group) for group in equations.groups)
    return replace(equations, groups=groups)


def _shortest_exact_group(equations: Equations, group: Group) -> Group:
    """The group at the least lag that fits exactly, or as it is if none does."""
    columns = equations.newest_first(group)
    Z, Y = equations.weighted_sides(Group(group.rows, columns))
    if not fits_exactly(Z, Y):
        return group
    is_direct = equations.is_direct[columns]
    if basis(Z[:, is_direct], basis(Z[:, ~is_direct])).shape[1] < is_direct.sum():
        return group  # Under feedback with no added signal, a shorter equation could be any.

    ages = equations.ages[columns]
    lags = range(1, equations.layout.lag + 1)
    shortest = next(lag for lag in lags if fits_exactly(Z[:, ages <= lag], Y))
    Z = Z[:, ages <= shortest]
    columns = columns[ages <= shortest]
    # Only an output's older samples may go, and only those that add no rank.
    always_kept = ~equations.is_output[columns] | (equations.ages[columns] == 1)
    kept = regression.independent(Z) | always_kept
    return Group(group.rows, np.sort(columns[kept]))
