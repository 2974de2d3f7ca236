"""Find a plant that meets several bounds at once: a certificate over an empty set is vacuous.

The search minimises the sum of the bounds' squared violations over Θ, by L-BFGS. A form Π is
violated by the eigenvalues of [Θ I] Π [Θ I]ᵀ that lie below a margin, and a sample by how far
‖d(k)‖² / radius² exceeds one less that margin. The sum is convex in Θ, so descent finds a member
if the set, tightened by the margin, has one.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from topodsl.plant.plant_set import MEMBER_TOLERANCE, UncertaintySet

_MARGINS = (1e-2, 1e-4, 1e-7)
"""The shares by which the bounds are tightened, in turn. A wide margin leads well inside the set,
and a narrow one still finds a member of a thin set."""

_LBFGS_OPTIONS = {"maxiter": 2000, "ftol": 0, "gtol": 1e-14}
"""Squared violations are tiny near a member, so a small decrease must not stop the descent."""


def find_member(plant_set: UncertaintySet, start: np.ndarray) -> np.ndarray | None:
    """A Θ that the set admits, or ``None`` if descent from ``start`` finds none."""
    if plant_set.admits(start, MEMBER_TOLERANCE):
        return start

    # Each bound is scaled to size 1, and Θ is counted in units of the tightest.
    rows = len(plant_set.whitener)
    form_sizes = np.linalg.norm(plant_set.forms[:, rows:, rows:], 2, axis=(1, 2)) + 1e-300
    radius = plant_set.radius
    samples = plant_set.samples.reshape(-1, rows + len(start)) / (radius if radius else 1)
    unit = min([*np.sqrt(form_sizes), radius if radius else np.inf])

    def violation(scaled_theta: np.ndarray, margin: float) -> tuple[float, np.ndarray]:
        """The sum of the squared violations, and its gradient."""
        frame = np.hstack([unit * scaled_theta.reshape(start.shape), np.eye(len(start))])
        errors = samples @ frame.T
        excess = np.maximum(np.sum(errors**2, axis=1) - 1 + margin, 0)
        total = excess @ excess
        gradient = 4 * (errors.T * excess) @ samples
        for form in plant_set.forms / form_sizes[:, None, None]:
            values, vectors = np.linalg.eigh(frame @ form @ frame.T)
            shortfall = np.minimum(values - margin, 0)
            total += shortfall @ shortfall
            gradient += 4 * (vectors * shortfall) @ vectors.T @ frame @ form
        return float(total), unit * gradient[:, :rows].ravel()

    scaled_theta = start.ravel() / unit
    for margin in _MARGINS:
        scaled_theta = optimize.minimize(
            violation,
            scaled_theta,
            args=(margin,),
            method="L-BFGS-B",
            jac=True,
            options=_LBFGS_OPTIONS,
        ).x
        theta = unit * scaled_theta.reshape(start.shape)
        if plant_set.admits(theta):
            return theta
    return None
