"""Turn a point that descent has found into a `Solution` whose certificate has passed its check.

Descent works with the least Lyapunov matrices, at which the LMIs are singular. A certificate needs
them strict. So at each operating point:

1. Solve each contraction again, with a small margin added to its disturbance.
2. Give each variable of a closed-form constraint its least value, and evaluate its LMIs and rows.
   The general constraints take their variables from the inner SDP, and auxiliary variables come
   from their linear program.
3. Check the certificate. If it fails, or the margin costs too much, try another margin.
4. Evaluate the measures and the costs that are no LMI, and add their claims.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from topodsl.analysis.certificate import Certificate, Claim, Snapshot, project_gain
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.proof import s_procedure_matrix
from topodsl.lmi.extract import claims_of
from topodsl.lmi.loop_costs import with_loop_costs
from topodsl.lmi.recognise.closed_form import Variance
from topodsl.lmi.recognise.forms import Contraction
from topodsl.lmi.recognise.reading import Reading
from topodsl.lmi.task import Task
from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.numerics.products import congruence, product
from topodsl.numerics.riccati import Covariance, worst_covariance
from topodsl.plant.plant_set import UncertaintySet
from topodsl.synthesis.descent.effort import LARGE_STATES
from topodsl.synthesis.descent.goals import STABILITY, Goals
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.operating_point import (
    Conditions,
    OperatingPointObjective,
    RiccatiEquation,
)
from topodsl.synthesis.descent.penalties import measure_terms
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.result import Solution

MARGINS = {1e-10: 2e-8, 1e-12: 1e-6, 1e-13: 2e-5, 2e-14: 5e-5, 5e-15: math.inf}
"""The margins that are tried for the LMIs, relative to each signal's variance. Each maps to the
share by which it may raise the cost before the next smaller margin is tried. A larger margin makes
it surer that the check also passes on another machine."""

LARGE_PLANT_COST_RISE = 1e-4
"""The share that takes the place of all those from `LARGE_STATES` on, where each try is slow."""

FALLBACK_MARGINS = (1e-8, 1e-6, 1e-4)
"""The larger margins that are tried if none of those passes the check."""

LEVEL_RISES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
"""The shares by which the level of an H∞ cost may rise to make room for its certificate."""

FINAL_BARRIER = 1e-7
"""The barrier of the last inner SDP, as a share of the cost."""

MOST_CORRECTIONS = 3
"""How often a Lyapunov matrix is corrected for the residual of its equation."""


class _Lyapunov(NamedTuple):
    """A solution of one contraction, in the plant's units."""

    X: np.ndarray
    multipliers: np.ndarray
    level: float


def certify(
    objective: Objective, point: Point, delta: np.ndarray, K: np.ndarray | None = None
) -> Solution | None:
    """The solution at ``point`` on the links δ, or ``None`` if no certificate passes its check.

    Pass ``K``, the point's gain in the plant's units, if rounding must not change it.
    """
    goals = objective.goals
    if K is None:
        K = objective.plant.unscaled(point.K)
        if goals.basis is not None:
            K = project_gain(K, goals.basis)
    free = goals.free_entries(delta)
    if not point.meets_constraints or (free is not None and K[~free].any()):
        return None
    if not goals.allows(delta):
        return None

    certificates = []
    for operating_point, evaluation in objective.split(point):
        task = operating_point.goals.task
        gain = task.layout.padded(K[:, : objective.layout.visible])
        certificate = _tightest(operating_point, objective.conditions, evaluation, gain, delta)
        if certificate is not None:
            certificate = with_measure_claims(task, certificate, gain, delta)
        if certificate is None:
            return None
        certificates.append(certificate)
    main, *scenarios = certificates
    return Solution(delta, K, replace(main, scenarios=tuple(scenarios)))


def certificate_from(
    goals: Goals, X: np.ndarray, K: np.ndarray, delta: np.ndarray
) -> Certificate | None:
    """The certificate of a known plant whose constraints all rest on this X, if it passes."""
    solutions = [_Lyapunov(X=X, multipliers=np.zeros(0), level=1.0)]
    claims: list[Claim] = []
    for reading in goals.closed_form:
        claims += _closed_form_claims(goals, reading, solutions, K, delta, spare=1e-9)
    certificate = Certificate(goals.task.uncertainty, X, tuple(claims))
    if not _passes(certificate, K, delta):
        return None
    return with_measure_claims(goals.task, certificate, K, delta)


def with_measure_claims(
    task: Task, certificate: Certificate, K: np.ndarray, delta: np.ndarray
) -> Certificate | None:
    """Add each measure and each loop cost to its constraint's claim. ``None`` if one fails."""
    measured = _with_measures(task, certificate, K, delta)
    return None if measured is None else with_loop_costs(task.loop_costs, measured, K, delta)


def _with_measures(
    task: Task, certificate: Certificate, K: np.ndarray, delta: np.ndarray
) -> Certificate | None:
    readings = task.held_by_measure
    if not readings:
        return certificate
    loop = ClosedLoop(certificate.uncertainty, K, delta)
    claims = {claim.name: claim for claim in certificate.claims}
    for reading in readings:
        slacks = [-term if term <= 0 else -1.0 for term, _ in measure_terms(reading, loop)]
        snapshot = Snapshot(loop.K, (), np.array(slacks), loop.delta)
        claims[reading.name] = _extended(claims.get(reading.name), reading, snapshot, {}, 0.0)
    with_measures = tuple(claims[reading.name] for reading in readings)
    if not _passes(replace(certificate, claims=with_measures), K, delta):
        return None
    return replace(certificate, claims=tuple(claims.values()))


def _extended(
    claim: Claim | None,
    reading: Reading,
    more: Snapshot,
    values: Mapping[str, np.ndarray],
    cost: float,
) -> Claim:
    """A constraint's ``claim``, if it has one, with more slacks, ``values`` and ``cost``."""
    if claim is not None:
        values = {**claim.values, **values}
        cost += claim.cost
        known = _snapshot_of(claim)
        if known is not None:
            more = replace(known, slacks=np.append(known.slacks, more.slacks), delta=more.delta)
    (extended,) = claims_of(reading.name, reading.constraint, values, cost, more)
    return extended


def _snapshot_of(claim: Claim) -> Snapshot | None:
    """The claim's snapshot, which stands in the constraint's place if that has no ``verify``."""
    return claim.constraint if isinstance(claim.constraint, Snapshot) else claim.snapshot


def _passes(certificate: Certificate, K: np.ndarray, delta: np.ndarray) -> bool:
    """Check the snapshots too, since a constraint's own ``verify`` may check less than it wrote."""
    snapshots = (claim.snapshot for claim in certificate.claims if claim.snapshot)
    return all(snapshot.holds for snapshot in snapshots) and bool(certificate.check(K, delta))


def _tightest(
    objective: OperatingPointObjective,
    conditions: Conditions,
    point: Point,
    K: np.ndarray,
    delta: np.ndarray,
) -> Certificate | None:
    """The certificate without the measures, at a margin that passes and costs little."""
    if objective.inner_sdp and not conditions.effort.stopped:
        barrier = FINAL_BARRIER * conditions.penalties.cost_scale
        inner = objective.solve_inner_sdp(point.K, conditions, point, barrier)
        if inner is not None and inner.meets_constraints:
            point = replace(point, inner=inner)

    exact_cost = point.costs.sum() + objective.goals.fixed_cost(delta)
    is_large = len(objective.plant.state_scale) >= LARGE_STATES
    best = None
    for margin in (*MARGINS, *FALLBACK_MARGINS):
        if best is not None and margin in FALLBACK_MARGINS:
            break
        certificate = _certificate(objective, conditions, point, K, delta, margin)
        if certificate is None or not _passes(certificate, K, delta):
            continue
        best = certificate
        allowed_rise = LARGE_PLANT_COST_RISE if is_large else MARGINS.get(margin, math.inf)
        if certificate.cost <= exact_cost + allowed_rise * abs(exact_cost):
            break
    return best


def _certificate(
    objective: OperatingPointObjective,
    conditions: Conditions,
    point: Point,
    K: np.ndarray,
    delta: np.ndarray,
    margin: float,
) -> Certificate | None:
    """Each contraction's least X with this ``margin`` to spare, and the claims that follow."""
    goals = objective.goals
    solutions = []
    for index in range(len(objective.plant.contractions)):
        solution = _solved_with_margin(objective, conditions, point, index, margin)
        if solution is None:
            return None
        solutions.append(solution)

    spare = max(10 * margin, 1e-11)
    claims_by_name = {
        reading.name: _closed_form_claims(goals, reading, solutions, K, delta, spare)
        for reading in goals.closed_form
    }
    X = solutions[STABILITY].X
    if goals.general:
        assert objective.inner_sdp is not None and point.inner is not None
        general_claims, X_of_sdp = objective.inner_sdp.claims(point.inner, K, delta)
        claims_by_name |= general_claims
        if X_of_sdp is not None:
            X = X_of_sdp

    claims: list[Claim] = []
    for reading in goals.task.readings:
        claim = next(iter(claims_by_name.get(reading.name, ())), None)
        if reading.auxiliary is not None:
            cheapest = reading.auxiliary.at(delta)
            if cheapest is None:
                return None
            snapshot = Snapshot(K, (), cheapest.slacks, delta)
            values = reading.auxiliary.values(cheapest.z)
            claim = _extended(claim, reading, snapshot, values, cheapest.cost)
        if claim is not None:
            claims.append(claim)
    return Certificate(objective.plant.plant_set, X, tuple(claims), goals.basis)


def _solved_with_margin(
    objective: OperatingPointObjective,
    conditions: Conditions,
    point: Point,
    index: int,
    margin: float,
) -> _Lyapunov | None:
    """The least solution of the contraction at ``index`` that leaves this ``margin``."""
    plant = objective.plant
    contraction = plant.contractions[index]
    n = len(plant.state_scale)
    logs = point.logs[index]
    level = point.levels[index]
    if contraction.level_price:  # The room raises the norm, which the level may barely exceed.
        level *= 1 + 0.01 * margin**0.5

    # A signal gets more room if large terms cancel in its variance. Rounding grows with those.
    variances = point.variances[index]
    terms = (contraction.dynamics[:, :n] + contraction.dynamics[:, n:] @ point.K) ** 2 @ variances
    room = margin * np.maximum(variances, 1e-3 * terms) + 1e-15 * terms
    room += max(1e-3 * margin, 1e-11) * plant.noise_floor

    def equation_at(level: float) -> RiccatiEquation:
        return objective.equation(contraction, point.K, logs, level, room, conditions)

    def solved_at(level: float) -> Covariance | None:
        guess = point.worst_perturbations[index]
        return worst_covariance(*equation_at(level), guess=guess, tolerance=1e-18)

    covariance = solved_at(level)
    if covariance is None and contraction.level_price:
        # The level is so close to the norm that no room fits. Twice the least rise is safe.
        least_rise = next((rise for rise in LEVEL_RISES if solved_at(level * (1 + rise))), 0.0)
        level = level * (1 + 2 * least_rise)
        covariance = solved_at(level)
    if covariance is None:
        return None

    X = _corrected(equation_at(level), covariance, room)
    if X is None:
        return None
    X = X * np.outer(plant.state_scale, plant.state_scale)
    return _Lyapunov(X=X, multipliers=np.exp(logs), level=level)


def _corrected(
    equation: RiccatiEquation, covariance: Covariance, room: np.ndarray
) -> np.ndarray | None:
    """X after iterative refinement. With slow modes, doubling leaves a residual above the room."""
    X = covariance.X
    worst = covariance.perturbation
    F = equation.F + worst @ equation.W
    cross = worst @ (equation.V - worst @ equation.N / 2).T
    for _ in range(MOST_CORRECTIONS):
        residual = equation.Q + cross + cross.T + congruence(F, X) - X
        if np.linalg.norm(residual / np.sqrt(np.outer(room, room))) < 0.3:
            break
        correction = stationary_covariance(F, (residual + residual.T) / 2)
        if correction is None:
            return None
        X = X + correction
    return X


def _closed_form_claims(
    goals: Goals,
    reading: Reading,
    solutions: list[_Lyapunov],
    K: np.ndarray,
    delta: np.ndarray,
    spare: float,
) -> tuple[Claim, ...]:
    """Give each variable of a closed form its least value, and evaluate what it must meet.

    A variable that bounds a variance exceeds it by the share ``spare``.
    """
    form = reading.form
    assert form is not None
    by_symbol = {"X": solutions[STABILITY].X, **form.fixed}
    multipliers = {}
    lmis = []

    for contraction in form.contractions:
        index, factor = goals.lyapunov_matrices[reading.name, contraction.lyapunov]
        X = factor * solutions[index].X
        tau = factor * solutions[index].multipliers
        level = solutions[index].level
        by_symbol[contraction.lyapunov] = X
        if contraction.level:
            by_symbol[contraction.level] = np.full((1, 1), level)
        multipliers[contraction.name] = contraction.tau_scale * tau
        lmis += [X, _contraction_lmi(goals.task.uncertainty, contraction, K, X, tau, level)]

    for quadratic in form.quadratics:
        C = _under_gain(quadratic.root, K)
        X = by_symbol[quadratic.lyapunov]
        covariance = congruence(C, X)
        covariance = (covariance + covariance.T) / 2
        if quadratic.slack:
            # Rounding is relative to the terms that cancel in a variance.
            extra = spare * np.abs(np.diag(covariance)) + 1e-15 * (C**2 @ np.diag(X))
            by_symbol[quadratic.slack] = covariance + np.diag(extra) - quadratic.constant
        else:
            lmis.append(quadratic.constant - covariance)

    slacks = [
        _slack_of_limit(variance, K, by_symbol[variance.lyapunov], spare)
        for variance in (*form.costs, *form.caps)
        if variance.limit < math.inf and not variance.spectral
    ]
    links = (delta | np.eye(len(delta), dtype=bool)) * 1.0
    by_symbol["delta"] = links
    slacks += list(reading.link_rows @ np.append(links.T, 1))
    uses_links = reading.link_rows.shape[0] > 0 or "delta" in reading.slopes
    snapshot = Snapshot(K, tuple(lmis), np.array(slacks), delta if uses_links else None)

    by_name = {
        name: by_symbol.get(symbol, np.zeros(reading.shapes[symbol]))
        for name, symbol in reading.names.items()
    }
    terms = (np.vdot(slope, by_symbol[symbol]) for symbol, slope in reading.slopes.items())
    cost = float(reading.offset + sum(terms))
    return claims_of(reading.name, reading.constraint, by_name | multipliers, cost, snapshot)


def _contraction_lmi(
    plant_set: UncertaintySet,
    contraction: Contraction,
    K: np.ndarray,
    X: np.ndarray,
    tau: np.ndarray,
    level: float,
) -> np.ndarray:
    """The matrix that is positive definite if the contraction holds for every plant of the set."""
    room = linalg.block_diag(X - contraction.noise, level * np.eye(len(contraction.outputs)))
    F = _under_gain(contraction.gain * np.hstack(plant_set.dynamics[:2]) + contraction.shift, K)
    F = np.vstack([F, _under_gain(contraction.outputs, K)])
    margin = s_procedure_matrix(plant_set, K, F, X, room, tau, contraction.gain)[0]
    return (margin + margin.T) / 2


def _slack_of_limit(variance: Variance, K: np.ndarray, X: np.ndarray, spare: float) -> float:
    """The share of its limit that a variance leaves unused, or at most −1 if it exceeds that."""
    C = _under_gain(variance.root, K)
    used = np.vdot(C @ X, C) * (1 + 2 * spare) / variance.limit
    return 1 - used if used <= 1 else -used


def _under_gain(matrix: np.ndarray, K: np.ndarray) -> np.ndarray:
    """``matrix``·[I; K]."""
    n = K.shape[1]
    return matrix[:, :n] + product(matrix[:, n:], K)
