"""Descend to a local minimum within one space of gains.

L-BFGS runs on K and the logarithms of the multipliers. In K it is preconditioned by the
Gauss-Newton Hessian (R + BᵀPB) ⊗ X, restricted to the gains that the space allows. Here R is the
weight on the inputs, P is the cost to go and X is the covariance of ξ. The code writes H for
R + BᵀPB, and calls H ⊗ X the metric. In the logarithms, the preconditioner is diagonal.

The line search shortens a step until the value falls enough, and lengthens it while the slope stays
steep. If it finds no step, L-BFGS forgets its history and tries again. Progress is judged by the
pace, which is the larger of the decrease that the gradient predicts for the next step and the
decrease over the last few steps.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from topodsl.synthesis.descent.frequency_grid import on_frequency_grid
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import Solve, Space, dither, safe_inverse

Pair = tuple[np.ndarray, np.ndarray, float]

MEMORY, REFRESH = 20, 3
"""The steps that L-BFGS remembers, and the steps between two factorisations of the metric."""

MEMORY_OF_KINKS = 200
"""A measure has kinks where its worst pole or frequency changes. L-BFGS follows those only if it
remembers long, on a metric that stays fixed."""

NORMALS = 100
"""The most penalties whose curvature joins the metric. Each takes one more solve a step."""


def minimise(
    objective: Objective,
    space: Space,
    point: Point,
    *,
    tolerance: float,
    steps: int,
    target: float = math.inf,
) -> Point:
    """Descend from ``point`` until the pace is below the share ``tolerance`` of the value.

    The descent takes at most ``steps`` steps, and gives up early if its pace is too slow to reach
    the value ``target``. At the deadline or on Ctrl-C, it returns the point that it has reached.
    """
    if not objective.effort.stopped and (grid := on_frequency_grid(objective, point)):
        start = grid.at(point.K, point.logs) or point
        least = minimise(
            grid, space, start, tolerance=max(tolerance, 1e-6), steps=steps, target=target
        )
        return objective.at(least.K, least.logs, point, point.value) or point
    kinked = bool(objective.has_measures)
    pairs: deque[Pair] = deque(maxlen=MEMORY_OF_KINKS if kinked else MEMORY)
    values, tolerance = [point.value], max(tolerance, objective.resolution)
    try:
        for step in range(steps):
            if objective.effort.stopped:
                break
            if kinked and step == 0:
                damping = dither(objective.plant.stability.dynamics, point.K, point.H, point.X)
                solve = space.solver(point.H, point.X + damping)
            elif not kinked and step % REFRESH == 0:
                solve = space.solver(point.H, point.X)
            direction = _direction(point, _with_normals(solve, point.normals), pairs)
            promise = -float(direction @ point.gradient)
            pace = max(promise, values[-min(10 if kinked else 4, len(values))] - point.value)
            if pace <= tolerance * point.value or promise <= 1e-3 * tolerance * point.value:
                break
            if step >= (8 if kinked else 3) and point.value - target > 6 * pace:
                break
            found = _line_search(
                objective, point, direction, promise, 1e-2 * tolerance * point.value
            )
            if found is None:
                if not pairs or promise <= tolerance * point.value:
                    break
                pairs.clear()
                continue
            moved, change = found[1] * direction, found[0].gradient - point.gradient
            if (bend := float(moved @ change)) > 1e-8 * found[1] * promise:
                pairs.append((moved, change, bend))
            point = found[0]
            values.append(point.value)
    except KeyboardInterrupt:
        objective.effort.interrupted = True
    return point


def _with_normals(solve: Solve, normals: tuple[np.ndarray, ...]) -> Solve:
    """The metric with the curvature of the active penalties, by Woodbury's identity.

    Without it, a stiff penalty would take L-BFGS many short steps to learn.
    """
    if not normals:
        return solve
    N = np.array(sorted(normals, key=lambda item: -np.linalg.norm(item))[:NORMALS])
    moved = np.array([solve(normal) for normal in N])
    N, flat = N.reshape(len(N), -1), moved.reshape(len(N), -1)
    inner = safe_inverse(2 * np.eye(len(N)) + N @ flat.T)

    def stiffened(G: np.ndarray) -> np.ndarray:
        return solve(G) - np.tensordot(inner @ (flat @ G.ravel()), moved, axes=1)

    return stiffened


def _direction(point: Point, solve: Solve, pairs: deque[Pair]) -> np.ndarray:
    """The search direction, from the two-loop recursion of L-BFGS."""
    size = point.K.size

    def metric(vector: np.ndarray) -> np.ndarray:
        in_K = solve(vector[:size].reshape(point.K.shape)).ravel() / 2
        return np.concatenate([in_K, vector[size:] / (point.curvature + 1e-300)])

    rest, shares = -point.gradient, []
    for moved, change, bend in reversed(pairs):
        shares.append(moved @ rest / bend)
        rest -= shares[-1] * change
    direction = metric(rest)
    if pairs:
        _, change, bend = pairs[-1]
        direction *= bend / max(change @ metric(change), 1e-3 * bend)
    for (moved, change, bend), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - change @ direction / bend) * moved
    return direction


def _line_search(
    objective: Objective, point: Point, direction: np.ndarray, promise: float, slight: float
) -> tuple[Point, float] | None:
    """A point of sufficient decrease, and its step. The step grows while the slope stays steep."""
    in_K = direction[: point.K.size].reshape(point.K.shape)
    in_logs = direction[point.K.size :].reshape(point.logs.shape)
    longest = 3 / max(np.abs(in_logs).max(initial=0), 0.03)
    step, best, shrunk = min(1.0, longest), None, False
    for _ in range(14):
        ceiling = best[0].value if best else point.value - 1e-4 * step * promise
        logs = np.clip(point.logs + step * in_logs, -60, 60)
        found = objective.at(point.K + step * in_K, logs, point, ceiling)
        if found is not None:
            best = found, step
            if shrunk or 3 * step > longest or found.gradient @ direction > -0.9 * promise:
                break
            step *= 3
        elif best or objective.effort.stopped or step * promise < slight:
            break
        else:
            step, shrunk = step * 0.35, True
    return best
