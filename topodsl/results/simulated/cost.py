"""The H2 cost of a run: the mean of ‖e(k)‖², where e = Ce·ξ + De·u.

ξ is built again from the run's own signals, by the known dynamics of its state table:

    ξ ← A′ξ + B′u + E·row.

So it holds the inputs that the controller gave, without the load, and the outputs less their set
points, which its integrators then sum. The table has the states of the frequency weights. It has
no filter, since u is what comes out of those.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from topodsl.plant.layout import Kind, Layout


def rows_from_readings(layout: Layout, deviations: np.ndarray) -> np.ndarray:
    """The rows of Ψ as far as readings tell them. A bad reading counts as the last good one."""
    samples, sensed = deviations.shape
    rows = np.zeros((samples, layout.rows))
    sample_if_good = np.where(np.isnan(deviations), 0, np.arange(samples)[:, None])
    last_good = np.maximum.accumulate(sample_if_good)
    rows[:, :sensed] = np.take_along_axis(deviations, last_good, axis=0)
    if Kind.TRUE_OUTPUT in layout.kind:
        rows[:, -layout.p :] = rows[:, : layout.p]
    return rows


def cost_of_run(
    layout: Layout, weights: np.ndarray, u: np.ndarray, rows: np.ndarray, setpoint: np.ndarray
) -> float:
    """The cost under ``weights`` = [Ce De]. The signals are deviations, a row for each sample."""
    if not len(u):
        return math.nan
    errors = rows.copy()
    errors[:, : layout.p] -= setpoint
    if Kind.TRUE_OUTPUT in layout.kind:
        errors[:, -layout.p :] -= setpoint

    shift = sparse.csr_array(np.hstack(layout.shift))
    sparse_weights = sparse.csr_array(weights)
    xi = np.zeros(layout.size)
    if not layout.compute_delay:  # Then ξ(k) holds the row of sample k itself.
        xi = layout.shift.E @ errors[0]
        errors = np.roll(errors, -1, axis=0)

    total = 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for inputs, row in zip(u, errors, strict=True):
            regressors = np.concatenate([xi, inputs])
            e = sparse_weights @ regressors
            total += e @ e
            xi = shift @ np.concatenate([regressors, row])
    return float(total / len(u))
