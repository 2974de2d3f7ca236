"""The set of every plant that meets the bounds on the noise, and the priors.

Write a plant as Ψ = Ψ̂ + ΘT, where T is the whitener, with TᵀT = (ZᵀZ)⁻¹. The residual is orthogonal
to Z, so that plant's equation errors D have the energy DᵀD = S + ΘΘᵀ, with S the residual's
scatter. For N equations, each declaration then bounds Θ:

    EnergyBound(d̄)     ΘΘᵀ ⪯ d̄ − S
    Confidence(level)  ΘΘᵀ ⪯ λS, with λ that quantile of Roy's largest root
    SampleBound(r)     ‖d(k)‖ ≤ r for each k, which implies ΘΘᵀ ⪯ N r² I − S
    NormBound(ψ)       (Ψ̂ + ΘT)(Ψ̂ + ΘT)ᵀ ⪯ ψI

1. Refuse an `EnergyBound` that even the least-squares fit exceeds.
2. Move a scalar factor between Θ and T, so that the LMIs' multipliers come out near 1.
3. Write each matrix bound as a *form* Π with [Θ I] Π [Θ I]ᵀ ⪰ 0. A `SampleBound` gives a row v for
   each equation instead, with d(k) = −[Θ I] v.
4. Find a member of the set, and make it the centre. The search starts from the fit, or from the
   minimax fit if the fit breaks a `SampleBound`. A set with no known member is refused, as any
   certificate for it would be vacuous.

Under a graph each group has its own ellipsoid, and one ellipsoid encloses them all. A hard bound is
then also kept as declared, so that the graph never enlarges its set. That takes a second
multiplier. The least bounds that are reported under a graph are those of the least-squares fit.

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
from topodsl.identification.equations import Equations
from topodsl.identification.regression import TINY, Fit
from topodsl.identification.significance import largest_root
from topodsl.plant.member import find_member
from topodsl.plant.noise import Confidence, EnergyBound, Noise, NormBound, SampleBound
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.scales import impulse_scales

BOUND_SLACK = 1e-9
"""A fit may exceed a declared bound by this share, which is rounding."""
MIN_SET_SIZE = 1e-8
"""A smaller set is scaled as if it had this relative size, so that T does not vanish."""

MINIMAX_GAP = 1.001
"""The search for the least `SampleBound` stops within this factor of a lower bound on it."""
MINIMAX_WORK = 1e11
"""What its steps may take of steps × equations × regressors², within 10 to 1000 steps."""
MINIMAX_ENTRIES = 2e6
"""It works on all equations at once while Z has up to so many entries."""
MINIMAX_ROUNDS = 6
"""Beyond that, it works on a growing choice of them, for at most so many rounds."""
EQUATIONS_PER_ROUND = 1000
"""Each round adds so many equations: those that have the largest errors."""


def worst_case(equations: Equations, priors: Sequence[NormBound]) -> UncertaintySet:
    """The plants that meet all the data's noise models, and the ``priors``."""
    layout = equations.layout
    noise = equations.data.noise
    whitener = whitener_of(equations)
    psi = equations.psi
    for model in noise:
        if isinstance(model, EnergyBound):
            _check_energy(model, equations)
    radius = min((model.d for model in noise if isinstance(model, SampleBound)), default=0.0)
    shapes = _ellipsoids(equations)

    scales = impulse_scales(layout, psi)
    output_scales = np.outer(scales[layout.m :], scales[layout.m :])
    factor = _balancing_factor(equations, whitener, shapes, radius, scales, output_scales)
    whitener = factor * whitener
    shapes = [shape / factor**2 for shape in shapes]
    forms = _forms(equations, whitener, shapes, priors, output_scales)

    samples = np.zeros((0, len(whitener) + layout.p))
    weight = 0.0
    if radius:
        samples = _error_rows(equations, whitener, *equations.written_out(equations.whole))
        weight = math.sqrt(len(samples)) / float(np.linalg.norm(samples[:, : len(whitener)]))
        samples = weight * samples
    plant_set = UncertaintySet(
        layout=layout,
        centre=psi,
        whitener=whitener[:, : equations.width],
        forms=forms,
        samples=samples,
        radius=weight * radius,
    )

    start = np.zeros((layout.p, len(whitener)))
    least_radius = 0.0
    if 0 < radius < np.linalg.norm(equations.residual, axis=1).max():
        least_radius, minimax = least_sample_bound(equations)
        start = np.linalg.lstsq(whitener.T, (minimax - equations.coefficients).T, rcond=0)[0].T
    member = find_member(plant_set, start)
    if member is None:
        raise _empty_set_error(equations, priors, radius, least_radius)
    if member.any():
        plant_set = plant_set.recentred(member)
    # A `Confidence` comes last, where the tests of the residual will comment on it.
    declared: list[Noise | NormBound] = [*noise, *priors]
    declared.sort(key=lambda model: isinstance(model, Confidence))
    return replace(plant_set, assumptions=tuple(map(_assumption, declared)))


def whitener_of(equations: Equations) -> np.ndarray:
    """T with TᵀT = Σ TᵢᵀTᵢ over the groups, with a column for each of Z.

    Errors ΘᵢTᵢ with ΘᵢΘᵢᵀ ⪯ Sᵢ stack to some ΘT with ΘΘᵀ ⪯ blockdiag(Sᵢ), so one ellipsoid holds
    those of all groups.
    """
    columns = len(equations.ages)
    rows = sum(len(group.columns) for group in equations.groups)
    equations.windows.check_memory(3 * rows * columns)
    blocks = []
    for group, fit in zip(equations.groups, equations.fits, strict=True):
        block = np.zeros((len(group.columns), columns))
        block[:, group.columns] = fit.whitener
        blocks.append(block)
    stack = np.vstack(blocks)
    if len(blocks) == 1:
        return stack
    used = np.flatnonzero(stack.any(axis=0))
    whitener = np.zeros((len(used), columns))
    whitener[:, used] = np.linalg.qr(stack[:, used], mode="r")
    return whitener


def ellipsoid(equations: Equations, model: Noise, alone: bool = True) -> np.ndarray:
    """The *shape* such that each plant which meets ``model`` is the fit plus ΘT with ΘΘᵀ ⪯ shape.

    A `Confidence` shares its risk evenly among the groups. If it is ``alone``, it need not hold the
    effect of the measured signals, which another noise model would bound as well.
    """
    p = equations.layout.p
    shape = np.zeros((p, p))
    for group, fit in zip(equations.groups, equations.fits, strict=True):
        block = np.ix_(group.rows, group.rows)
        outputs = len(group.rows)
        if isinstance(model, EnergyBound):
            shape[block] = _energy_matrix(model, equations)[block] - fit.scatter
        elif isinstance(model, SampleBound):
            shape[block] = equations.count * model.d**2 * np.eye(outputs) - fit.scatter
        else:
            level = 1 - (1 - model.level) / len(equations.groups)
            unknowns = int(np.sum(group.columns < equations.width)) if alone else len(group.columns)
            shape[block] = largest_root(level, outputs, unknowns, fit.freedom) * fit.scatter
    return shape


def without_exogenous(equations: Equations, psi: np.ndarray) -> np.ndarray:
    """Ψ with zeros in the rows and columns of the exogenous signals, which no prior speaks of."""
    psi = psi * ~equations.is_exogenous[: equations.width]
    psi[equations.exogenous.rows] = 0
    return psi


def _ellipsoids(equations: Equations) -> list[np.ndarray]:
    """The shapes that the noise models give.

    The rows of a `SampleBound` imply its ellipsoid. It is needed only to impose a graph, or to hold
    the rows of exogenous signals.
    """
    noise = equations.data.noise
    has_structure = len(equations.groups) > 1 or equations.exogenous.rows.size > 0
    models = [model for model in noise if has_structure or not isinstance(model, SampleBound)]
    return [ellipsoid(equations, model, alone=len(noise) == 1) for model in models]


def _balancing_factor(
    equations: Equations,
    whitener: np.ndarray,
    shapes: list[np.ndarray],
    radius: float,
    scales: np.ndarray,
    output_scales: np.ndarray,
) -> float:
    """The c that gives cT and the largest Θ / c the same norm, with signals in these ``scales``."""
    width = equations.width
    whitener_norm = np.linalg.norm(whitener[:, :width] * scales[equations.channel[:width]], 2)
    if radius:
        shapes = [*shapes, len(whitener) * radius**2 * np.eye(equations.layout.p)]
    theta_norm = math.sqrt(min(np.linalg.norm(shape / output_scales, 2) for shape in shapes))
    return math.sqrt(max(theta_norm, MIN_SET_SIZE / whitener_norm) / whitener_norm)


def _forms(
    equations: Equations,
    whitener: np.ndarray,
    shapes: list[np.ndarray],
    priors: Sequence[NormBound],
    output_scales: np.ndarray,
) -> np.ndarray:
    """The stacked forms Π of the ellipsoids, the declared energies and the priors, of unit size."""
    rows = len(whitener)
    p = equations.layout.p
    width = equations.width

    def bounded(F: np.ndarray, bound: np.ndarray) -> np.ndarray:
        """The form of [Θ I] FFᵀ [Θ I]ᵀ ⪯ bound."""
        return linalg.block_diag(np.zeros((rows, rows)), bound) - F @ F.T

    def normalised(form: np.ndarray) -> np.ndarray:
        on_theta = np.abs(form[:rows, :rows]).max()
        on_outputs = np.abs(form[rows:, rows:] / output_scales).max()
        return form / max(on_theta, on_outputs)

    forms = [linalg.block_diag(-np.eye(rows), shape) for shape in shapes]
    energies = [model for model in equations.data.noise if isinstance(model, EnergyBound)]
    if energies and len(equations.groups) > 1:
        to_errors = _error_rows(equations, whitener, *equations.sides(equations.whole)).T
        forms += [bounded(to_errors, _energy_matrix(model, equations)) for model in energies]
    if priors:
        plant_whitener = whitener[:, :width] * ~equations.is_exogenous[:width]
        to_psi = np.vstack([plant_whitener, without_exogenous(equations, equations.psi)])
        forms += [bounded(to_psi, prior.psi * np.eye(p)) for prior in priors]
    forms = [normalised(form) for form in forms]
    return np.reshape(forms, (len(forms), rows + p, rows + p))


def _error_rows(
    equations: Equations, whitener: np.ndarray, Z: np.ndarray, Y: np.ndarray
) -> np.ndarray:
    """For each equation, the row v for which [Θ I] v is its prediction less its output."""
    fit_errors = Z @ equations.coefficients.T - Y
    fit_errors[:, equations.exogenous.rows] = 0
    return np.hstack([Z @ whitener.T, fit_errors])


def _energy_matrix(model: EnergyBound, equations: Equations) -> np.ndarray:
    """The bound as a matrix over all outputs, with zeros for the exogenous signals."""
    outputs = len(equations.outputs)
    bound = np.asarray(model.d) if np.ndim(model.d) else model.d * np.eye(outputs)
    if bound.shape != (outputs, outputs):
        raise DataError(
            f"The EnergyBound is {shape_of(bound)} and the plant has {outputs} outputs: pass a "
            f"number or a {outputs} × {outputs} matrix."
        )
    padded = np.zeros((equations.layout.p, equations.layout.p))
    padded[np.ix_(equations.outputs, equations.outputs)] = bound
    return padded


# The least `SampleBound`.


def least_sample_bound(equations: Equations) -> tuple[float, np.ndarray]:
    """The least max‖d(k)‖ that was found, and the coefficients that reach it."""
    error_norms = np.linalg.norm(equations.residual, axis=1)
    least = float(error_norms.max())
    if len(equations.groups) > 1:
        return least, equations.coefficients
    (group,) = equations.groups
    (fit,) = equations.fits
    best = fit.psi
    all_at_once = equations.count * len(group.columns) <= MINIMAX_ENTRIES
    chosen = np.full(equations.count, all_at_once)
    for _ in range(MINIMAX_ROUNDS):
        chosen[np.argsort(error_norms)[-EQUATIONS_PER_ROUND:]] = True
        Z, Y = replace(equations, samples=equations.samples[chosen]).written_out(group)
        bound_on_chosen, psi = minimax_fit(replace(fit, Z=Z, Y=Y))
        error_norms = np.linalg.norm(equations.errors(group, psi), axis=1)
        if error_norms.max() <= least:
            least = float(error_norms.max())
            best = psi
        if error_norms.max() <= MINIMAX_GAP * bound_on_chosen or chosen.all():
            break
    return least, equations.completed([best])


def minimax_fit(fit: Fit) -> tuple[float, np.ndarray]:
    """The least max‖d(k)‖ that a predictor reaches, from above, and that predictor.

    This is Lawson's algorithm. Each step is a least-squares fit with weights that sum to 1. Its
    largest error is an upper bound, and its weighted root mean square is a lower bound. Each weight
    is then multiplied by a power of its equation's error. The power grows while the lower bound
    rises, and else goes back to 1.
    """
    # In whitened regressors Q, the normal equations are well conditioned.
    Q = linalg.solve_triangular(fit.factor, fit.Z.T, trans="T").T
    residual = fit.residual
    weights = np.full(len(Q), 1 / len(Q))
    upper = np.inf
    lower = 0.0
    best_shift = np.zeros((Q.shape[1], residual.shape[1]))
    power = 1.0
    steps = int(np.clip(MINIMAX_WORK / (Q.size * Q.shape[1]), 10, 1000))
    for _ in range(steps):
        active = weights > 1e-12  # Equations whose weight has died out are skipped.
        weighted = Q[active].T * weights[active]
        gram = weighted @ Q[active]
        gram = gram + 1e-14 * np.trace(gram) * np.eye(len(gram))
        shift = np.linalg.solve(gram, weighted @ residual[active])
        error_norms = np.linalg.norm(residual - Q @ shift, axis=1)
        if error_norms.max() < upper:
            upper = float(error_norms.max())
            best_shift = shift
        root_mean_square = np.sqrt(weights @ error_norms**2)
        if root_mean_square >= lower:
            lower = root_mean_square
            power = min(1.2 * power, 1.8)
        else:
            power = 1.0
        if upper <= MINIMAX_GAP * lower:
            break
        weights = weights * (error_norms / error_norms.max()) ** power
        weights = np.maximum(weights / weights.sum(), 1e-14)  # The floor lets a weight return.
    return upper, fit.psi + linalg.solve_triangular(fit.factor, best_shift).T


# Refusals and assumptions.


def rounded_up(value: float) -> str:
    """Four digits, never below the value, so that a bound copied from a message is accepted."""
    step = 10.0 ** (math.floor(math.log10(value)) - 3) if value > 0 else 1
    return f"{math.ceil(value / step) * step:.4g}"


def _check_energy(model: EnergyBound, equations: Equations) -> None:
    """Refuse a bound d̄ for which some group's d̄ − S is not semidefinite, so that no plant fits."""
    bound = _energy_matrix(model, equations)

    def needed_factor(scatter: np.ndarray, rows: np.ndarray) -> float:
        """The least factor on the bound at which it admits this scatter of these outputs."""
        allowed = bound[np.ix_(rows, rows)]
        floor = np.diag(1e-12 * np.diag(allowed + scatter) + TINY)  # The bound may be singular.
        return float(linalg.eigvalsh(scatter, allowed + floor)[-1])

    pairs = zip(equations.fits, equations.groups, strict=True)
    if max(needed_factor(fit.scatter, group.rows) for fit, group in pairs) <= 1 + BOUND_SLACK:
        return
    outputs = equations.outputs
    factor = needed_factor(equations.scatter[np.ix_(outputs, outputs)], outputs)
    is_matrix = np.ndim(model.d) > 0
    name = "The EnergyBound matrix" if is_matrix else f"EnergyBound({model.d:g})"
    least = rounded_up(equations.least_energy)
    if is_matrix and np.linalg.matrix_rank(bound) == len(outputs):
        least += f", or this matrix times {rounded_up(factor)}"
    raise DataError(
        f"{name} is below what the data allows, so no plant fits and a certificate would be "
        f"vacuous. The least bound is {least}: raise it, try another lag, or use Posterior(0.95)."
    )


def _empty_set_error(
    equations: Equations, priors: Sequence[NormBound], radius: float, least_radius: float
) -> DataError:
    if least_radius > radius:
        return DataError(
            f"SampleBound({radius:g}) is below what the data allows, so no plant fits. The least "
            f"bound is {rounded_up(least_radius)}: raise it, or try another lag."
        )
    squared_norm = np.linalg.norm(without_exogenous(equations, equations.psi), 2) ** 2
    needed = rounded_up(float(squared_norm))
    advice = f" The least-squares fit needs NormBound({needed})." if priors else ""
    declared = " and ".join(map(repr, [*equations.data.noise, *priors]))
    return DataError(
        f"No plant was found that meets {declared} "
        f"together, so a certificate would be vacuous. Loosen or drop one of them.{advice}"
    )


def _assumption(model: Noise | NormBound) -> str:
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
