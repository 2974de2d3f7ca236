"""The scales of the signals in a checkpoint of format 1, which the file does not state.

This function must always give the same digits, so it shares no code with the current scaling.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy import linalg

from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.scales import impulse_scales


def format1_scales(plant_set: UncertaintySet, weights: np.ndarray | None) -> np.ndarray:
    """For each of [u; y]: its deviation under the centralized LQR for ``weights`` = [Ce De]."""
    layout, m, size = plant_set.layout, plant_set.layout.m, plant_set.layout.size
    guess = impulse_scales(layout, plant_set.centre)
    xi, u = guess[layout.channel], guess[:m]
    cost = np.eye(size + m)
    if weights is not None and weights.any():
        scaled = weights * np.concatenate([xi, u])
        cost = scaled.T @ scaled
        on_outputs = np.diag(cost)[:size][layout.channel >= m].max()
        cost = cost / (on_outputs or cost.max()) + 1e-6 * np.eye(size + m)
        # An input that costs far more than it achieves stays small.
        dear = np.maximum(np.sqrt(np.diag(cost)[size:]) / 100, 1)
        u, xi = u / dear, xi / np.append(dear, np.ones(len(guess) - m))[layout.channel]
        shrink = np.concatenate([xi, u]) / np.concatenate([guess[layout.channel], guess[:m]])
        cost, guess = cost * np.outer(shrink, shrink), np.append(u, guess[m:])
    A, B, E = plant_set.dynamics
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
    variance = np.append(np.diag(K @ gramian @ K.T), np.zeros(len(guess) - m))
    variance[layout.channel] = np.diag(gramian)
    if not np.all(np.isfinite(variance)) or variance.max() > 1e12:
        return guess
    return guess * np.sqrt(np.maximum(variance, 0.01))
