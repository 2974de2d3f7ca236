"""The typical size of each signal in closed loop, so that the user's units never reach a solver.

Every estimate changes in proportion when an input is rescaled along with its weight.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy import linalg

from topodsl.declarations.layout import Layout


def open_loop_scales(layout: Layout, psi: np.ndarray) -> np.ndarray:
    """For each of [u; y]: how far a unit disturbance soon moves y, and the u that does as much."""
    A, B, E = layout.dynamics(psi)
    response, steps = np.hstack([B, E]), []
    for _ in range(layout.lag + 1):
        steps.append(E.T @ response)
        response = A @ response
    squares = np.sum(np.square(steps), axis=0)
    outputs = np.sqrt(np.maximum(squares[:, layout.m :].sum(axis=1), 1))
    effect = np.sqrt(outputs**-2.0 @ squares[:, : layout.m])
    return np.concatenate([1 / np.where(effect > 0, effect, 1), outputs])


def closed_loop_scales(layout: Layout, psi: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """For each of [u; y]: its deviation under the centralized LQR for ``weights`` = [Ce De]."""
    m, size = layout.m, layout.size
    guess = open_loop_scales(layout, psi)
    xi, u = guess[layout.channel], guess[:m]
    cost = np.eye(size + m)
    if weights is not None and weights.any():
        scaled = weights * np.concatenate([xi, u])
        cost = scaled.T @ scaled
        on_outputs = np.diag(cost)[:size][layout.channel >= m].max()
        cost = cost / (on_outputs or cost.max()) + 1e-6 * np.eye(size + m)
        # An input that costs far more than it achieves stays small.
        dear = np.maximum(np.sqrt(np.diag(cost)[size:]) / 100, 1)
        u, xi = u / dear, xi / np.append(dear, np.ones(layout.p))[layout.channel]
        shrink = np.concatenate([xi, u]) / np.concatenate([guess[layout.channel], guess[:m]])
        cost, guess = cost * np.outer(shrink, shrink), np.append(u, guess[m:])
    A, B, E = layout.dynamics(psi)
    A, B, E = A * xi / xi[:, None], B * u / xi[:, None], E / xi[:, None]
    Q, S, R = cost[:size, :size], cost[:size, size:], cost[size:, size:]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            P = linalg.solve_discrete_are(A, B, Q, R, s=S)
            K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
            gramian = linalg.solve_discrete_lyapunov(A + B @ K, E @ E.T)
    except (np.linalg.LinAlgError, ValueError):
        return guess
    variance = np.append(np.diag(K @ gramian @ K.T), np.zeros(layout.p))
    variance[layout.channel] = np.diag(gramian)
    if not np.all(np.isfinite(variance)) or variance.max() > 1e12:
        return guess
    return guess * np.sqrt(np.maximum(variance, 0.01))
