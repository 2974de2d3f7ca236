"""Whether a recording determines the plant, and why it may not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from topodsl.data.data import Data
from topodsl.errors import DataError
from topodsl.identification import regression
from topodsl.identification.equations import Equations, Group, once
from topodsl.identification.regression import basis, rank
from topodsl.identification.windows import Columns

ACCURACY = 1e-6
"""The relative error in Ψ up to which noise-free data counts as giving one plant."""


def check_samples(found: Equations, group: Group, spare: int = 0, purpose: str = "") -> None:
    """Refuse fewer equations than the group's unknowns and ``spare`` more."""
    count, unknowns, lost = found.count, len(group.columns), max(found.layout.lag, 1)
    if count >= unknowns + spare:
        return
    why = f", besides {spare} to estimate the noise from" if spare else ""
    graph = "" if found.local else " On a network, Plant(prior=Neighbours(graph)) needs fewer."
    raise DataError(
        f"Too few samples{purpose}: {found.windows.total} recorded give {count} equations, as each "
        f"episode spends {lost} on its start, and each output{found.place(group)} has {unknowns} "
        f"unknowns{why}. Record at least {unknowns + spare + lost} samples in one episode, or add "
        f"episodes.{graph}"
    )


@once
def check_excitation(found: Equations) -> None:
    """Refuse a recording that does not determine Ψ, and say why."""
    check_samples(found, max(found.groups, key=lambda group: len(group.columns)))
    for group in found.groups:
        even = found.evened(group)[0]
        if (have := rank(even)) < len(group.columns):
            raise DataError(
                f"The data does not excite the plant{found.place(group)}: Z has rank {have} and "
                f"needs {len(group.columns)}. {_cause(found, group, even)}"
            )


def _cause(found: Equations, group: Group, even: np.ndarray) -> str:
    Z, direct = found.sides(group)[0], found.is_direct[group.columns]
    inputs = Z[:, found.is_input[group.columns]]
    if (input_rank := rank(inputs)) < inputs.shape[1]:
        return (
            f"The input is too poor: its last {found.layout.lag + direct.any()} sample(s) have "
            f"rank {input_rank} of {inputs.shape[1]}. Drive every input with its own random signal."
        )
    if advice := collinear_advice(found, group):
        return advice
    if advice := growth_advice(found.data):
        return advice
    if rank(even) - rank(even[:, ~direct]) < direct.sum():
        return (
            "The input is too poor: it follows from the past, as under feedback or with a few "
            "sinusoids. Add a random signal to every input."
        )
    outputs, recorded = found.is_output[group.columns], ~found.is_measured[group.columns]
    if found.has_measured and rank(even[:, recorded]) == recorded.sum():
        return "A `measured` signal follows from the outputs: leave it out."
    if found.layout.lags is None:
        return "The input is rich enough, but some states never move. Start from varied states."
    return (
        f"The input is rich enough, so the lag is too long: only "
        f"{rank(even) - rank(even[:, ~outputs])} of the {outputs.sum()} past outputs in ξ are "
        'independent. Pass a shorter lag, or lag="auto". If the lag is right, an output repeats '
        "others or a mode never moved: start episodes from varied states."
    )


def collinear_advice(found: Equations, group: Group) -> str:
    """What to do if samples of the inputs follow from those of the measured signals."""
    if not found.has_measured:
        return ""
    now = np.zeros(1, dtype=int)
    parts = [group.columns[part[group.columns]] for part in (found.is_input, found.is_measured)]
    columns = Columns(now + found.windows.constant, now, now).beside(
        *map(found.regressors.at, parts)
    )
    level, inputs, measured = np.hsplit(found.condensed(columns), [1, 1 + len(parts[0])])
    varying = basis(inputs, basis(level))
    if basis(varying, basis(np.hstack([level, measured]))).shape[1] == varying.shape[1]:
        return ""
    return (
        "A `measured` signal is collinear with an input, so their effects cannot be told apart. "
        "Leave that signal out, or add a random signal to the input."
    )


def growth_advice(data: Data) -> str:
    """What to do if the outputs grow enough to drown the inputs, or else nothing."""
    halves = [np.abs(y[: (len(y) + 1) // 2]).max(axis=0) for _, y in data.deviations]
    early, peak = np.max(halves, axis=0), np.abs(data.y).max(axis=0)
    if (factor := (peak[early > 0] / early[early > 0]).max(initial=1)) < 1e4:
        return ""
    return (
        f"The outputs grow by a factor of {factor:.1e} in half an episode, which drowns the "
        "inputs. Record an unstable plant in shorter episodes and use Data.from_episodes."
    )


@once
def condition(found: Equations) -> float:
    """The largest condition number of a group's regressors, each of unit length."""
    values = [regression.singular_values(fit.factor) for fit in found.fits]
    return max(float(each[0] / max(each[-1], 1e-300)) for each in values)


def check_growth(found: Equations) -> None:
    """Refuse a noisy run that has grown until its early samples are lost in rounding."""
    if condition(found) > 1e13:
        factor = 1 / regression.sample_weights(found.thinned().written_out(found.whole)[0]).min()
        raise DataError(
            f"The signals grow by a factor of {factor:.1e}, "
            "and Z is singular to rounding. Record an unstable plant in short episodes and use "
            "Data.from_episodes."
        )


def determined(found: Equations) -> bool:
    """Whether noisy equations give a fit with a posterior."""
    if any(found.count < len(group.columns) + len(group.rows) + 2 for group in found.groups):
        return False
    try:
        check_excitation(found)
        check_growth(found)
    except DataError:
        return False
    return True


def check_accuracy(found: Equations) -> None:
    """Refuse an exact fit that rounding leaves too uncertain to be certified as a single plant.

    An entry's error counts against the output that it predicts, and an input's also against that
    input's largest effect.
    """
    layout, errors, effects = found.layout, [], []
    fits = [found.even_fit(group) for group in found.groups]
    for fit in fits:
        outputs = np.linalg.norm(fit.Y, axis=0)
        unit = np.linalg.norm(fit.Z, axis=0) / np.where(outputs > 0, outputs, 1)[:, None]
        errors.append(regression.rounding_error(fit) * unit)
        effects.append(np.abs(fit.psi) * unit)
    error, effect = (found.assembled(parts)[:, : found.width] for parts in (errors, effects))
    channel = found.channel[: found.width]
    seen = np.where(effect > error, effect, 0).max(axis=0)
    inputs = np.array([seen[channel == i].max() for i in range(layout.m)])
    if not inputs.any():
        raise DataError(
            "No input has an effect on the outputs that rises above rounding. Use stronger inputs, "
            "and record an unstable plant in short episodes, before its growth drowns them."
        )
    inputs[inputs == 0] = inputs[inputs > 0].min()
    strength = np.minimum(np.append(inputs, np.ones(layout.p)), 1)
    if (worst := (error / strength[channel]).max() / 5) > ACCURACY:
        spread = max(np.linalg.cond(regression.unit_columns(fit.factor)) for fit in fits)
        raise DataError(
            f"The data fits exactly, but fixes the plant only to a relative error of {worst:.1e}, "
            f"where a certificate needs {ACCURACY:g}: Z has condition number {spread:.1e}. Use "
            "stronger and more varied inputs, short episodes from varied states, a longer sampling "
            "step or more digits, or declare an EnergyBound."
        )


def fits_exactly(Z: np.ndarray, Y: np.ndarray) -> bool:
    """Whether Y follows from Z of any rank, with an equation to spare."""
    return len(Z) > Z.shape[1] and not basis(Y, basis(Z)).size


def narrowed(found: Equations) -> Equations:
    """Under a graph, each group that fits exactly keeps only the newest samples that it needs.

    An agent of low order must reach as far back as its neighbours need it to, which is too far for
    its own equation.
    """
    if not found.local or found.layout.lags is None:
        return found
    return replace(found, groups=tuple(_narrowed(found, group) for group in found.groups))


def _narrowed(found: Equations, group: Group) -> Group:
    order = found.newest_first(group)
    (Z, Y), ages = found.evened(Group(group.rows, order)), found.ages[order]
    if not fits_exactly(Z, Y):
        return group
    direct = found.is_direct[order]
    if basis(Z[:, direct], basis(Z[:, ~direct])).shape[1] < direct.sum():
        return group  # Under feedback with no added signal, a shorter equation could be any.
    lag = next(a for a in range(1, found.layout.lag + 1) if fits_exactly(Z[:, ages <= a], Y))
    Z, order = Z[:, ages <= lag], order[ages <= lag]
    kept = regression.independent(Z) | ~found.is_output[order] | (found.ages[order] == 1)
    return Group(group.rows, np.sort(order[kept]))
