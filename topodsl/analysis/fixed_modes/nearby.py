"""Find a sparse plant that noisy data cannot tell from the centre of its uncertainty set.

Noise fills in every zero of Ψ, so the centre hardly ever has a fixed mode, even if the true plant
does. Setting the least significant entries back to zero brings the mode out again.

1. The members of the set are Ψ = centre + ΘT. So entry (i, j) can move by a half-width of about
   rᵢ‖Tⱼ‖, where rᵢ is how long row i of Θ can be and Tⱼ is column j of T. The entry's significance
   is its magnitude over that half-width.
2. For a given level, the entries of that significance or less are dropped: each row of Θ is the
   shortest that makes them zero. The other entries move with it.
3. Bisection finds the highest level below 1 at which the result is still in the set.
"""

from __future__ import annotations

from bisect import bisect_left

import numpy as np

from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet

_WIDEST_MARGIN = 0.05
"""However noisy the data, a mode that lies further inside the unit circle is not suspected."""

_ZERO_SHARE = 1e-6
"""A dropped entry has reached zero if it is within this share of its half-width. A T of low rank
may not let it get there."""


def sparsest_member(
    plant_set: UncertaintySet, deadline: Deadline = NO_DEADLINE
) -> tuple[np.ndarray, float] | None:
    """A member Ψ with many zeros, and how far noise may move a mode. None if no entry can go."""
    if not plant_set.multipliers:
        return None
    centre = plant_set.centre
    T = plant_set.whitener
    norms = np.linalg.norm(T, axis=0)
    half_widths = np.outer(_row_radii(plant_set), norms)
    significance = np.full_like(half_widths, np.inf)
    np.divide(abs(centre), half_widths, out=significance, where=half_widths > 0)
    norms[norms == 0] = 1  # those coefficients are known, and never dropped
    directions = T / norms
    targets = -centre / norms

    def member(level: float) -> np.ndarray | None:
        """The nearest Ψ without the entries up to this significance, if it is in the set."""
        if deadline.passed:
            return None
        dropped = significance <= level
        theta = np.array(
            [
                np.linalg.lstsq(directions[:, columns].T, target[columns], rcond=1e-15)[0]
                for columns, target in zip(dropped, targets, strict=True)
            ]
        )
        psi = centre + theta @ T
        is_zero = abs(psi) <= _ZERO_SHARE * half_widths
        if is_zero[dropped].all() and plant_set.admits(theta):
            return np.where(dropped, 0.0, psi)
        return None

    levels = np.sort(significance[significance < 1])
    first_outside = bisect_left(levels, True, key=lambda level: member(level) is None)
    if first_outside == 0:
        return None
    psi = member(levels[first_outside - 1])
    if psi is None:
        return None
    return psi, _mode_margin(plant_set.layout, half_widths)


def _mode_margin(layout: Layout, half_widths: np.ndarray) -> float:
    """The largest half-width of the coefficient of an output on its own past, which has no unit."""
    E = layout.shift[2]
    predicted = E.argmax(axis=0)  # the entry of ξ that each row of Ψ predicts
    own_past = layout.channel == layout.channel[predicted][:, None]
    own_past[~np.any(E, axis=0)] = False
    widest = half_widths[:, : layout.size][own_past].max(initial=0)
    return min(float(widest), _WIDEST_MARGIN)


def _row_radii(plant_set: UncertaintySet) -> np.ndarray:
    """For each row of Θ, roughly how long it can be within the set."""
    rows = len(plant_set.whitener)
    radii = []
    for form in plant_set.forms:
        curvature = np.linalg.eigvalsh(-form[:rows, :rows])[0]
        if curvature > 0:
            radii.append(np.sqrt(abs(np.diag(form)[rows:]) / curvature))
    if len(plant_set.samples):
        # Moving a row by this much changes the typical sample's error by the whole bound.
        typical = np.sqrt(np.mean(plant_set.samples[:, :rows] ** 2))
        radii.append(np.full(len(plant_set.centre), plant_set.radius / typical))
    return np.min(radii, axis=0) if radii else np.zeros(len(plant_set.centre))
