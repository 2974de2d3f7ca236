"""The set of every plant that meets the bounds on the noise, and the priors.

Under a graph, the set is one ellipsoid around those of the groups. A hard bound is also kept as
declared, which takes a second multiplier. The least bounds are then those of the least-squares fit.
Without a graph, the least `SampleBound` comes from an iteration that aims at 0.1 %, from above.

The bounds are on the plant's own equations. The rows of an exogenous signal are held at its
autoregression, by an ellipsoid that has no width in them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from topodsl.checks import shape_of
from topodsl.errors import DataError
from topodsl.identification import regression
from topodsl.identification.equations import Equations
from topodsl.identification.significance import largest_root
from topodsl.plant.member import find_member
from topodsl.plant.noise import Confidence, EnergyBound, Noise, NormBound, SampleBound
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.scales import impulse_scales

WRITTEN_OUT = 2e6
"""The least `SampleBound` is sought on all equations at once while Z has up to so many entries."""
ROUNDS, ADDED = 6, 1000
"""Beyond that, each of so many rounds adds the so many equations that have the largest errors."""


def rounded_up(value: float) -> str:
    """Four digits, never below the value, so that a bound copied from a message is accepted."""
    step = 10.0 ** (math.floor(math.log10(value)) - 3) if value > 0 else 1
    return f"{math.ceil(value / step) * step:.4g}"


def own_part(found: Equations, psi: np.ndarray) -> np.ndarray:
    """Ψ with zeros in the rows and columns of the exogenous signals, which no prior speaks of."""
    own = psi * ~found.is_exogenous[: found.width]
    own[found.exogenous.rows] = 0
    return own


def whitener_of(found: Equations) -> np.ndarray:
    """T with TᵀT = Σ TᵢᵀTᵢ over the groups, with a column for each of Z.

    Errors ΘᵢTᵢ with ΘᵢΘᵢᵀ ⪯ Sᵢ stack to some ΘT with ΘΘᵀ ⪯ blockdiag(Sᵢ), so one ellipsoid holds
    those of all groups.
    """
    found.windows.check_memory(3 * sum(len(g.columns) for g in found.groups) * len(found.ages))
    parts = [np.zeros((len(group.columns), len(found.ages))) for group in found.groups]
    for part, group, fit in zip(parts, found.groups, found.fits, strict=True):
        part[:, group.columns] = fit.whitener
    stack = np.vstack(parts)
    if len(parts) == 1:
        return stack
    used = np.flatnonzero(stack.any(axis=0))
    whitener = np.zeros((len(used), stack.shape[1]))
    whitener[:, used] = np.linalg.qr(stack[:, used], mode="r")
    return whitener


def ellipsoid(found: Equations, model: Noise, alone: bool = True) -> np.ndarray:
    """S such that each plant which meets ``model`` is the fit plus ΘT with ΘΘᵀ ⪯ S.

    A `Confidence` shares its risk evenly among the groups. ``alone`` it need not hold the effect of
    the measured signals, which another noise model would bound as well.
    """
    p = found.layout.p
    shape = np.zeros((p, p))
    for group, fit in zip(found.groups, found.fits, strict=True):
        block = np.ix_(group.rows, group.rows)
        if isinstance(model, EnergyBound):
            shape[block] = _energy(model, found)[block] - fit.scatter
        elif isinstance(model, SampleBound):
            shape[block] = found.count * model.d**2 * np.eye(len(group.rows)) - fit.scatter
        else:
            level = 1 - (1 - model.level) / len(found.groups)
            unknowns = int(np.sum(group.columns < found.width)) if alone else len(group.columns)
            shape[block] = largest_root(level, len(group.rows), unknowns, fit.freedom) * fit.scatter
    return shape


def worst_case(found: Equations, priors: Sequence[NormBound]) -> UncertaintySet:
    """Each ellipsoid is (Ψ − Ψ̂) ZZᵀ (Ψ − Ψ̂)ᵀ ⪯ S, which reads ΘΘᵀ ⪯ S once whitened.

    Under a graph the ellipsoids only enclose the groups' own, so a hard bound is kept as declared
    too, and the graph never enlarges its set.
    """
    layout, noise, width = found.layout, found.data.noise, found.width
    whitener, psi, p = whitener_of(found), found.coefficients[:, :width], layout.p
    rows, apart = len(whitener), len(found.groups) > 1
    energies = [model for model in noise if isinstance(model, EnergyBound)]
    for model in energies:
        _check_energy(model, found)
    radius = min((model.d for model in noise if isinstance(model, SampleBound)), default=0.0)
    enclosed = apart or found.exogenous.rows.size > 0
    shaped = [model for model in noise if enclosed or not isinstance(model, SampleBound)]
    shapes = [ellipsoid(found, model, len(noise) == 1) for model in shaped]

    # Θ and T share the size of the set evenly, which leaves the multipliers near 1.
    scales = impulse_scales(layout, psi)
    outputs = np.outer(scales[layout.m :], scales[layout.m :])
    reach = np.linalg.norm(whitener[:, :width] * scales[found.channel[:width]], 2)
    extents = [*shapes, rows * radius**2 * np.eye(p)] if radius else shapes
    extent = min(np.linalg.norm(shape / outputs, 2) for shape in extents)
    share = math.sqrt(max(math.sqrt(extent), 1e-8 / reach) / reach)
    whitener = share * whitener

    def within(bound: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """The form of [Θ I] FFᵀ [Θ I]ᵀ ⪯ bound."""
        return linalg.block_diag(np.zeros((rows, rows)), bound) - factor @ factor.T

    def errors_of(Z: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """The rows that [Θ I] takes to the equations' errors."""
        left = Z @ found.coefficients.T - Y
        left[:, found.exogenous.rows] = 0
        return np.hstack([Z @ whitener.T, left])

    forms = [linalg.block_diag(-np.eye(rows), shape / share**2) for shape in shapes]
    if apart and energies:
        errors = errors_of(*found.sides(found.whole))
        forms += [within(_energy(model, found), errors.T) for model in energies]
    if priors:
        own = np.vstack([whitener[:, :width] * ~found.is_exogenous[:width], own_part(found, psi)])
        forms += [within(prior.psi * np.eye(p), own) for prior in priors]
    forms = [
        form / max(np.abs(form[:rows, :rows]).max(), np.abs(form[rows:, rows:] / outputs).max())
        for form in forms
    ]

    samples, start, weight, least = np.zeros((0, rows + p)), np.zeros((p, rows)), 0.0, 0.0
    if radius:
        errors = errors_of(*found.written_out(found.whole))
        weight = math.sqrt(len(errors)) / float(np.linalg.norm(errors[:, :rows]))
        samples = weight * errors
    if 0 < radius < np.linalg.norm(found.residual, axis=1).max():
        least, best = least_sample_bound(found)
        start = np.linalg.lstsq(whitener.T, (best - found.coefficients).T, rcond=0)[0].T
    stacked = np.reshape(forms, (len(forms), rows + p, rows + p))
    plant_set = UncertaintySet(layout, psi, whitener[:, :width], stacked, samples, weight * radius)
    if (member := find_member(plant_set, start)) is not None:
        plant_set = plant_set.recentred(member) if member.any() else plant_set
        declared: list[Noise | NormBound] = [*noise, *priors]
        bounds = sorted(declared, key=lambda model: isinstance(model, Confidence))
        return replace(plant_set, assumptions=tuple(map(_claim, bounds)))
    if least > radius:
        raise DataError(
            f"SampleBound({radius:g}) is below what the data allows, so no plant fits. The least "
            f"bound is {rounded_up(least)}: raise it, or try another lag."
        )
    norm = rounded_up(float(np.linalg.norm(own_part(found, psi), 2) ** 2))
    advice = f" The least-squares fit needs NormBound({norm})." if priors else ""
    raise DataError(
        f"No plant was found that meets {' and '.join(map(repr, [*noise, *priors]))} "
        f"together, so a certificate would be vacuous. Loosen or drop one of them.{advice}"
    )


def least_sample_bound(found: Equations) -> tuple[float, np.ndarray]:
    """The least max‖d(k)‖ that was found, and the coefficients that reach it."""
    sizes = np.linalg.norm(found.residual, axis=1)
    if len(found.groups) > 1:
        return float(sizes.max()), found.coefficients
    (group,), (fit,) = found.groups, found.fits
    least, best = float(sizes.max()), fit.psi
    chosen = np.full(found.count, found.count * len(group.columns) <= WRITTEN_OUT)
    for _ in range(ROUNDS):
        chosen[np.argsort(sizes)[-ADDED:]] = True
        Z, Y = replace(found, samples=found.samples[chosen]).written_out(group)
        reached, psi = regression.least_sample_bound(replace(fit, Z=Z, Y=Y))
        sizes = np.linalg.norm(found.errors(group, psi), axis=1)
        if sizes.max() <= least:
            least, best = float(sizes.max()), psi
        if sizes.max() <= 1.001 * reached or chosen.all():
            break
    return least, found.completed([best])


def _claim(model: Noise | NormBound) -> str:
    if isinstance(model, NormBound):
        return f"The dynamics have a squared norm of at most {model.psi:g}."
    if isinstance(model, SampleBound):
        return f"Each sample's disturbance has a norm of at most {model.d:g}."
    if isinstance(model, EnergyBound):
        bound = "the declared matrix" if np.ndim(model.d) else f"{model.d:g}·I"
        return f"The recording's disturbance has energy at most {bound}."
    assert isinstance(model, Confidence)
    return (
        f"The guarantee is statistical: it holds with confidence {model.level:g}, asymptotically, "
        "if the equation error is white."
    )


def _energy(model: EnergyBound, found: Equations) -> np.ndarray:
    """The bound as a matrix over all outputs, with zeros for the exogenous signals."""
    outputs = len(found.outputs)
    bound = np.asarray(model.d) if np.ndim(model.d) else model.d * np.eye(outputs)
    if bound.shape != (outputs, outputs):
        raise DataError(
            f"The EnergyBound is {shape_of(bound)} and the plant has {outputs} outputs: pass a "
            f"number or a {outputs} × {outputs} matrix."
        )
    whole = np.zeros((found.layout.p, found.layout.p))
    whole[np.ix_(found.outputs, found.outputs)] = bound
    return whole


def _check_energy(model: EnergyBound, found: Equations) -> None:
    """d̄ − RRᵀ is not semidefinite if no plant fits."""
    bound = _energy(model, found)

    def excess(spent: np.ndarray, rows: np.ndarray) -> float:
        allowed = bound[np.ix_(rows, rows)]
        floor = np.diag(1e-12 * np.diag(allowed + spent) + 1e-300)
        return float(linalg.eigvalsh(spent, allowed + floor)[-1])

    pairs = zip(found.fits, found.groups, strict=True)
    if max(excess(fit.scatter, group.rows) for fit, group in pairs) <= 1 + 1e-9:
        return
    factor = excess(found.scatter[np.ix_(found.outputs, found.outputs)], found.outputs)
    name = "The EnergyBound matrix" if np.ndim(model.d) else f"EnergyBound({model.d:g})"
    scalable = np.ndim(model.d) and np.linalg.matrix_rank(bound) == len(found.outputs)
    scaled = f", or this matrix times {rounded_up(factor)}" if scalable else ""
    raise DataError(
        f"{name} is below what the data allows, so no plant fits and a certificate would be "
        f"vacuous. The least bound is {rounded_up(found.least_energy)}{scaled}: raise it, try "
        "another lag, or use Posterior(0.95)."
    )
