"""Lower the certified cost of a gain on its own links, or certify a gain as it is."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from topodsl.analysis.certificate import Certificate
from topodsl.lmi.task import Task
from topodsl.synthesis.descent.centralized import (
    BARRIER,
    centralized,
    first_logs,
    least_cost,
    nominal_gain,
    settled,
)
from topodsl.synthesis.descent.certify import certify, measured
from topodsl.synthesis.descent.effort import MEDIUM_STATES
from topodsl.synthesis.descent.goals import Goals
from topodsl.synthesis.descent.lbfgs import minimise
from topodsl.synthesis.descent.objective import Objective, objective_of
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.polish import cancellation_surcharge, polish, to_full_accuracy
from topodsl.synthesis.descent.spaces import Pattern, Solve, Space, Subspace
from topodsl.synthesis.descent.starts import carried, enter, shaken
from topodsl.synthesis.descent.tighten import tightened
from topodsl.synthesis.result import Solution
from topodsl.synthesis.settings import Settings

SHAKING = 600
"""Evaluations spent on looking for other local minima, for a ξ of up to `MEDIUM_STATES` entries."""


def refine(task: Task, solution: Solution, settings: Settings) -> tuple[Solution, int]:
    """A solution on the same links that costs less, or else ``solution``, and the SDPs it took."""
    objective = objective_of(task, settings.deadline)
    return refined(objective, solution), objective.sdp_solves


def refined(objective: Objective, solution: Solution) -> Solution:
    """Do what `refine` does, on an objective that is already built."""
    found = best_from(objective, solution.K, solution.delta, _logs(objective, solution.certificate))
    return found if found and found.certificate.cost < solution.certificate.cost else solution


def refine_gain(
    task: Task, K: np.ndarray, delta: np.ndarray, settings: Settings, *, restarts: bool = True
) -> tuple[Solution | None, int]:
    """The best solution on the links δ that is found from K, and the SDPs it took.

    K need not be stable. Without ``restarts`` it is the local minimum below K.
    """
    objective = objective_of(task, settings.deadline)
    K = K * task.layout.pattern(delta)
    return best_from(objective, K, delta, first_logs(objective), restarts), objective.sdp_solves


def certified(task: Task, K: np.ndarray, delta: np.ndarray, settings: Settings) -> Solution | None:
    """A solution with that very gain, if it meets every constraint."""
    return certified_on(objective_of(task, settings.deadline), K, delta)


def certified_on(objective: Objective, K: np.ndarray, delta: np.ndarray) -> Solution | None:
    """Do what `certified` does, on an objective that is already built."""
    # No multiplier moves a measure, so those wait for the certificate.
    objective, logs, held = (
        objective.without_measures().with_links(delta),
        first_logs(objective),
        _Held(),
    )
    with np.errstate(all="ignore"):
        point = enter(objective, held, objective.plant.scaled(K), logs, 15 if logs.size else 0)
        if point and not objective.is_nominal_h2:
            objective, point = settled(objective, held, point, 1e-6, objective.max_steps)
            point = point and to_full_accuracy(objective, held, point, objective.max_steps)
        return certify(objective, point, delta, K) if point else None


def with_measures(task: Task, solution: Solution) -> Solution | None:
    """A solution of the task's LMIs, with the claims of its other constraints if it meets those."""
    certificate = measured(task, solution.certificate, solution.K, solution.delta)
    return None if certificate is None else replace(solution, certificate=certificate)


def control_floor(task: Task, settings: Settings) -> float:
    """A control cost that no gain beats, on any links. It spends no time on a descent."""
    objective = objective_of(task, settings.deadline)
    with np.errstate(all="ignore"):
        return least_cost(objective, None)


def centralized_design(task: Task, settings: Settings) -> tuple[Solution | None, float]:
    """The best solution with every link that takes no SDP, and a cost that no gain beats."""
    objective = objective_of(task, settings.deadline)
    delta, root = ~np.eye(task.layout.agents, dtype=bool), None
    with np.errstate(all="ignore"):
        if not objective.main.inner_sdp and objective.goals.basis is None:
            objective, root = centralized(objective.with_links(delta), task.start)
        bound = least_cost(objective, root)
        if root and not (task.layout.fully_available and objective.is_nominal_h2):
            root = polish(objective, Pattern(task.layout, delta), root, objective.max_steps)
        return certify(objective, root, delta) if root else None, bound


def centralized_cost(task: Task, settings: Settings) -> tuple[np.ndarray, float] | None:
    """A gain with every link and its cost, with a surcharge if its terms cancel."""
    objective, every = objective_of(task, settings.deadline), np.ones_like(task.choices.required)
    with np.errstate(all="ignore"):
        objective, root = centralized(objective, task.start)
        if root is None:
            return None
        if objective.max_steps > 100:  # Otherwise the loop is large, and the rough minimum must do.
            root = polish(objective, Pattern(task.layout, every), root, objective.max_steps)
        return objective.plant.unscaled(root.K), root.costs.sum() * (
            1 + cancellation_surcharge(root)
        )


def centralized_gain(task: Task, settings: Settings) -> np.ndarray | None:
    """A gain with every link that meets the constraints in floating point, certified or not.

    A fast decay needs a Lyapunov matrix so ill conditioned that the objective cannot be evaluated.
    For one known plant with no H∞ norm, cap or limit, the Riccati gain is then judged by its poles.
    """
    objective = objective_of(task, settings.deadline)
    if objective.main.inner_sdp or objective.goals.basis is not None:
        return None
    with np.errstate(all="ignore"):
        if (root := centralized(objective, task.start)[1]) and root.meets_constraints:
            return (
                objective.plant.unscaled(root.K)
                if np.all(root.costs <= objective.goals.limits)
                else None
            )
        poles_alone = not any(
            len(loop.outputs) or loop.caps for loop in objective.plant.contractions
        )
        poles_alone = poles_alone and task.layout.fully_available and not objective.has_measures
        if not poles_alone or np.isfinite(objective.goals.limits).any():
            return None
        K = nominal_gain(objective)
        frame = np.vstack([np.eye(K.shape[1]), K])
        radius = max(
            np.abs(np.linalg.eigvals(loop.dynamics @ frame)).max()
            for loop in objective.plant.contractions
        )
    return objective.plant.unscaled(K) if radius < 1 else None


def one_lyapunov(task: Task) -> bool:
    """Whether the objective is H2 terms, and every LMI is on the X of stability."""
    return Goals(task).one_lyapunov


def best_from(
    objective: Objective, K: np.ndarray, delta: np.ndarray, logs: np.ndarray, restarts: bool = True
) -> Solution | None:
    """The best of the minima that has a certificate. K is in the plant's units."""
    objective, basis = objective.with_links(delta), objective.goals.basis
    if (quick := objective.affordable()) is not objective:
        # Dear SDPs need not steer unless they bind.
        free = best_from(quick, K, delta, first_logs(quick), restarts)
        found = certified_on(objective, free.K, delta) if free else None
        if (
            free
            and found
            and math.isclose(found.certificate.cost, free.certificate.cost, rel_tol=1e-3)
        ):
            return found
    space = (
        Pattern(objective.layout, delta)
        if basis is None
        else Subspace(objective.plant.scaled(basis))
    )
    points: list[Point] = []
    with np.errstate(all="ignore"):
        with contextlib.suppress(KeyboardInterrupt):
            minima = _minima(objective, space, objective.plant.scaled(K), logs)
            for point in islice(minima, None if restarts and objective.is_cheap else 1):
                points.append(point)
        with contextlib.suppress(KeyboardInterrupt):
            for point in sorted(points, key=lambda item: item.costs.sum()):
                if found := certify(objective, point, delta):
                    return found
    return None


class _Held:
    """The space of one gain, in which only the multipliers move."""

    def solver(self, H: np.ndarray, X: np.ndarray) -> Solve:
        return np.zeros_like

    def nearest(self, K: np.ndarray, H: np.ndarray, X: np.ndarray) -> np.ndarray:
        return K


def _minima(objective: Objective, space: Space, K: np.ndarray, logs: np.ndarray) -> Iterator[Point]:
    """Yield the local minimum below K, and then each better one that is found.

    The further starts are the centralized gain, projected on the space, and then random
    perturbations of the best gain so far.
    """
    effort, rng, steps = objective.effort, np.random.default_rng(0), objective.max_steps
    best = objective.at(K, logs)
    if best is None and not objective.layout.fully_available:
        best = objective.at(0 * K, logs)
    if best := best or enter(objective, space, K, logs, 30):
        objective, best = settled(objective, space, best, 1e-6, steps)
    if best:
        yield polish(objective, space, best, steps)
    if effort.stopped:
        return
    central, root = centralized(objective.without_measures(), objective.goals.task.start)
    if root is None:
        return
    if best is None:
        objective = objective.with_barrier(BARRIER, root) if objective.has_measures else central
    shaking = SHAKING / 5 if objective.has_measures else SHAKING
    end = effort.evaluations + shaking * min(
        1, (MEDIUM_STATES / len(objective.plant.state_scale)) ** 2
    )
    start, repeats = carried(objective, space, root, 20), 0
    while start or best:
        if start:
            target = best.value if best else math.inf
            start = tightened(objective, space, start)
            point = minimise(objective, space, start, tolerance=1e-6, steps=steps, target=target)
            repeats = repeats + 1 if abs(point.value - target) < 1e-3 * point.value else 0
            if point.value < target * (1 - 1e-5):
                yield polish(objective, space, best := point, steps)
        if best is None or effort.stopped or effort.evaluations > end or repeats > 5:
            return
        start = shaken(objective, space, best, rng)


def _logs(objective: Objective, certificate: Certificate) -> np.ndarray:
    """The certificate's multipliers, in the scale of each loop.

    A loop whose claim does not hold them starts from those of stability.
    """
    logs, goals = first_logs(objective), objective.goals
    if certificate.scenarios:
        return logs
    values = {claim.name: claim.values for claim in certificate.claims}
    for reading in goals.closed:
        assert reading.form is not None
        named, symbols = values.get(reading.name, {}), {s: n for n, s in reading.names.items()}
        for loop in reading.form.contractions:
            tau, home = named.get(loop.name), goals.homes[reading.name, loop.lyapunov][0]
            if tau is None or not tau.any() or (not home and loop.lyapunov != "X"):
                continue
            tau = tau / loop.tau_scale
            for symbol in reading.form.fixed:
                tau = tau / named[symbols[symbol]].item()
            if not loop.noise.any():
                tau = tau * np.exp(logs[0]).sum() / tau.sum()
            logs[home if home else slice(None)] = np.log(np.maximum(tau, 1e-9 * tau.max()))
    return logs
