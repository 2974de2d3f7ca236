"""Turn a point that descent has found into a `Solution` whose certificate has passed its check."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from topodsl.analysis.certificate import Certificate, Claim, Snapshot, project
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.proof import contraction_margin
from topodsl.lmi.claims import claims_of
from topodsl.lmi.recognise.reading import Reading
from topodsl.lmi.task import Task
from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.numerics.products import congruence, product
from topodsl.numerics.riccati import Covariance, worst_covariance
from topodsl.synthesis.descent.effort import LARGE_STATES
from topodsl.synthesis.descent.goals import Goals
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.operating_point import Conditions, OperatingPointObjective
from topodsl.synthesis.descent.penalties import measure_terms
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.result import Solution

TIGHTER = {1e-10: 2e-8, 1e-12: 1e-6, 1e-13: 2e-5, 2e-14: 5e-5, 5e-15: math.inf}
"""The margins that are tried for the LMIs, relative to each signal's variance. Each maps to the
share by which it may raise the cost before the next smaller margin is tried. A larger margin makes
it surer that the check also passes on another machine."""

LOOSER = (1e-8, 1e-6, 1e-4)
"""The larger margins that are tried if none of those passes the check."""

RISES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
"""The shares by which the level of an H∞ cost may rise to make room for its certificate."""

Least = tuple[np.ndarray, np.ndarray, float]
"""A loop's least X in the plant's units, its multipliers and its level."""


def certify(
    objective: Objective, point: Point, delta: np.ndarray, K: np.ndarray | None = None
) -> Solution | None:
    """The solution at ``point`` on the links δ, or ``None`` if no certificate passes its check.

    Pass ``K``, the point's gain in the plant's units, if rounding must not change it.
    """
    basis, free = objective.goals.basis, objective.goals.free_entries(delta)
    if K is None:
        K = (
            objective.plant.unscaled(point.K)
            if basis is None
            else project(objective.plant.unscaled(point.K), basis)
        )
    if not point.meets_constraints or (free is not None and K[~free].any()):
        return None
    seen, loops = objective.layout.visible, []
    for member, part in objective.split(point):
        gain = member.plant.plant_set.layout.padded(K[:, :seen])
        certificate = _tightest(member, objective.conditions, part, gain, delta)
        if certificate is None or not (
            certificate := measured(member.goals.task, certificate, gain, delta)
        ):
            return None
        loops.append(certificate)
    return Solution(delta, K, replace(loops[0], scenarios=tuple(loops[1:])))


def certificate_from(
    goals: Goals, X: np.ndarray, K: np.ndarray, delta: np.ndarray
) -> Certificate | None:
    """The certificate of a known plant whose constraints all rest on this X, if it passes."""
    least = [(X, np.zeros(0), 1.0)]
    claims = (claim for own in goals.closed for claim in _claims(goals, own, least, K, delta, 1e-9))
    certificate = Certificate(goals.task.uncertainty, X, tuple(claims))
    return certificate if _holds(certificate, K, delta) else None


def measured(
    task: Task, certificate: Certificate, K: np.ndarray, delta: np.ndarray
) -> Certificate | None:
    """Add a claim for each measured constraint that has none. Return ``None`` if one fails."""
    claimed = {claim.name for claim in certificate.claims}
    if not (
        lacking := [reading for reading in task.held_by_measure if reading.name not in claimed]
    ):
        return certificate
    claims = measured_claims(lacking, ClosedLoop(certificate.uncertainty, K, delta))
    added = tuple(claim for own in claims.values() for claim in own)
    if not _holds(replace(certificate, claims=added), K, delta):
        return None
    return replace(certificate, claims=certificate.claims + added)


def measured_claims(readings: Sequence[Reading], loop: ClosedLoop) -> dict[str, tuple[Claim, ...]]:
    """The claim of each constraint, whose snapshot holds the terms of its measure."""
    claims = {}
    for reading in readings:
        slacks = [-value if value <= 0 else -1.0 for value, _ in measure_terms(reading, loop)]
        snapshot = Snapshot(loop.K, (), np.array(slacks), loop.delta)
        claims[reading.name] = claims_of(reading.name, reading.constraint, {}, 0.0, snapshot)
    return claims


def _tightest(
    objective: OperatingPointObjective,
    conditions: Conditions,
    point: Point,
    K: np.ndarray,
    delta: np.ndarray,
) -> Certificate | None:
    """One loop's certificate without its measures, at a margin that passes and costs little."""
    if objective.inner_sdp and not conditions.effort.stopped:
        tight = objective.solve_inner_sdp(
            point.K, conditions, point, 1e-7 * conditions.penalties.cost_scale
        )
        point = replace(point, inner=tight) if tight and tight.meets_constraints else point
    exact, best = point.costs.sum() + objective.goals.fixed_cost(delta), None
    for margin in (*TIGHTER, *LOOSER):
        if best is not None and margin in LOOSER:
            break
        certificate = _certificate(objective, conditions, point, K, delta, margin)
        if certificate is not None and _holds(certificate, K, delta):
            best = certificate
            share = (
                1e-4
                if len(objective.plant.state_scale) >= LARGE_STATES
                else TIGHTER.get(margin, math.inf)
            )
            if certificate.cost <= exact + share * abs(exact):
                break
    return best


def _holds(certificate: Certificate, K: np.ndarray, delta: np.ndarray) -> bool:
    """Check the snapshots too, since a constraint's own ``verify`` may check less than it wrote."""
    snapshots = (claim.snapshot for claim in certificate.claims if claim.snapshot)
    return all(snapshot.holds for snapshot in snapshots) and bool(certificate.check(K, delta))


def _certificate(
    objective: OperatingPointObjective,
    conditions: Conditions,
    point: Point,
    K: np.ndarray,
    delta: np.ndarray,
    margin: float,
) -> Certificate | None:
    """Each loop's least X, with room to spare, and the claims that follow."""
    least: list[Least] = []
    for k in range(len(objective.plant.contractions)):
        if (found := _least(objective, conditions, point, k, margin)) is None:
            return None
        least.append(found)
    claims = {
        reading.name: _claims(objective.goals, reading, least, K, delta, max(10 * margin, 1e-11))
        for reading in objective.goals.closed
    }
    X = None
    if objective.goals.general:
        assert objective.inner_sdp is not None and point.inner is not None
        others, X = objective.inner_sdp.claims(point.inner, K, delta)
        claims |= others
    ordered = tuple(
        claim for item in objective.goals.task.readings for claim in claims.get(item.name, ())
    )
    return Certificate(
        objective.plant.plant_set, least[0][0] if X is None else X, ordered, objective.goals.basis
    )


def _least(
    objective: OperatingPointObjective, conditions: Conditions, point: Point, k: int, margin: float
) -> Least | None:
    """The least X of loop k that leaves this ``margin``, with its multipliers and its level.

    A signal gets more room if large terms cancel in its variance, since rounding grows with those.
    """
    loop, logs, level, n = (
        objective.plant.contractions[k],
        point.logs[k],
        point.levels[k],
        len(objective.plant.state_scale),
    )
    if loop.level_price:  # The room raises the norm, which the level may barely exceed.
        level *= 1 + 0.01 * margin**0.5
    terms = (loop.dynamics[:, :n] + loop.dynamics[:, n:] @ point.K) ** 2 @ point.variances[k]
    room = margin * np.maximum(point.variances[k], 1e-3 * terms) + 1e-15 * terms
    room += max(1e-3 * margin, 1e-11) * objective.plant.noise_floor

    def solved(level: float) -> Covariance | None:
        equation = objective.equation(loop, point.K, logs, level, room, conditions)
        return worst_covariance(*equation, guess=point.worst_perturbations[k], tolerance=1e-18)

    found = solved(level)
    if found is None and loop.level_price:
        # The level is so close to the norm that no room fits. Twice the least rise is safe.
        rise = next((rise for rise in RISES if solved(level * (1 + rise))), 0.0)
        found = solved(level := level * (1 + 2 * rise))
    if found is None:
        return None
    F, W, Q, V, N = objective.equation(loop, point.K, logs, level, room, conditions)
    # Doubling leaves a residual that slow modes make larger than the room.
    X, F, cross = found.X, F + found.worst @ W, found.worst @ (V - found.worst @ N / 2).T
    for _ in range(3):
        residual = Q + cross + cross.T + congruence(F, X) - X
        if np.linalg.norm(residual / np.sqrt(np.outer(room, room))) < 0.3:
            break
        if (correction := stationary_covariance(F, (residual + residual.T) / 2)) is None:
            return None
        X = X + correction
    return (
        X * np.outer(objective.plant.state_scale, objective.plant.state_scale),
        np.exp(logs),
        level,
    )


def _claims(
    goals: Goals,
    reading: Reading,
    least: list[Least],
    K: np.ndarray,
    delta: np.ndarray,
    spare: float,
) -> tuple[Claim, ...]:
    """Give each variable of a closed form its least value, and evaluate what it must meet."""
    form, plant_set, n = reading.form, goals.task.uncertainty, K.shape[1]
    assert form is not None
    found = {"X": least[0][0], **form.fixed}
    matrices, multipliers = [], {}

    def closed(matrix: np.ndarray) -> np.ndarray:
        return matrix[:, :n] + product(matrix[:, n:], K)

    for loop in form.contractions:
        home, factor = goals.homes[reading.name, loop.lyapunov]
        X, tau, level = factor * least[home][0], factor * least[home][1], least[home][2]
        found |= {loop.lyapunov: X, loop.level or "": np.full((1, 1), level)}
        multipliers[loop.name] = loop.tau_scale * tau
        room = linalg.block_diag(X - loop.noise, level * np.eye(len(loop.outputs)))
        F = closed(loop.gain * np.hstack(plant_set.dynamics[:2]) + loop.shift)
        F = np.vstack([F, closed(loop.outputs)])
        margin = contraction_margin(plant_set, K, F, X, room, tau, loop.gain)[0]
        matrices += [X, (margin + margin.T) / 2]
    for bound in form.quadratics:
        C, X = closed(bound.root), found[bound.lyapunov]
        spread = congruence(C, X)
        spread = (spread + spread.T) / 2
        if bound.slack:
            # Rounding is relative to the terms that cancel in a variance.
            extra = spare * np.abs(np.diag(spread)) + 1e-15 * (C**2 @ np.diag(X))
            found[bound.slack] = spread + np.diag(extra) - bound.room
        else:
            matrices.append(bound.room - spread)
    slacks = []
    for item in (*form.costs, *form.caps):
        if item.limit < math.inf and not item.spectral:
            C = closed(item.root)
            used = np.vdot(C @ found[item.lyapunov], C) * (1 + 2 * spare) / item.limit
            slacks.append(1 - used if used <= 1 else -used)
    found["delta"] = links = (delta | np.eye(len(delta), dtype=bool)) * 1.0
    slacks += list(reading.link_rows @ np.append(links.T, 1))
    on_links = reading.link_rows.shape[0] or "delta" in reading.slopes
    snapshot = Snapshot(K, tuple(matrices), np.array(slacks), delta if on_links else None)
    values = {
        name: found.get(symbol, np.zeros(reading.shapes[symbol]))
        for name, symbol in reading.names.items()
    }
    cost = reading.offset + sum(np.vdot(slope, found[s]) for s, slope in reading.slopes.items())
    return claims_of(reading.name, reading.constraint, values | multipliers, float(cost), snapshot)
