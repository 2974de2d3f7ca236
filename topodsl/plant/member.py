"""Find a plant that meets several bounds at once: a certificate over an empty set is vacuous."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from topodsl.plant.plant_set import UncertaintySet


def find_member(plant_set: UncertaintySet, start: np.ndarray) -> np.ndarray | None:
    """A Θ that the set admits, or ``None``.

    The squared violations are convex in Θ, so descent finds a member if a slightly tightened set
    has one.
    """
    if plant_set.admits(start, 1e-9):
        return start
    rows = len(plant_set.whitener)
    sizes = np.linalg.norm(plant_set.forms[:, rows:, rows:], 2, axis=(1, 2)) + 1e-300
    samples = plant_set.samples.reshape(-1, rows + len(start)) / (plant_set.radius or 1)
    unit = min([*np.sqrt(sizes), plant_set.radius or np.inf])

    def violation(flat: np.ndarray, room: float) -> tuple[float, np.ndarray]:
        frame = np.hstack([unit * flat.reshape(start.shape), np.eye(len(start))])
        errors = samples @ frame.T
        excess = np.maximum(np.sum(errors**2, axis=1) - 1 + room, 0)
        total, slope = excess @ excess, 4 * (errors.T * excess) @ samples
        for form in plant_set.forms / sizes[:, None, None]:
            values, vectors = np.linalg.eigh(frame @ form @ frame.T)
            short = np.minimum(values - room, 0)
            total += short @ short
            slope += 4 * (vectors * short) @ vectors.T @ frame @ form
        return float(total), unit * slope[:, :rows].ravel()

    flat = start.ravel() / unit
    for room in (1e-2, 1e-4, 1e-7):
        options = {"maxiter": 2000, "ftol": 0, "gtol": 1e-14}
        flat = optimize.minimize(violation, flat, (room,), "L-BFGS-B", True, options=options).x
        if plant_set.admits(theta := unit * flat.reshape(start.shape)):
            return theta
    return None
