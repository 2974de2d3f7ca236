"""Find a sparse plant that noisy data cannot tell from the centre of its uncertainty set.

Noise fills in every zero of Ψ, so the centre hardly ever has a fixed mode, even if the true plant
does. Setting the least significant entries back to zero brings the mode out again.
"""

from __future__ import annotations

from bisect import bisect_left

import numpy as np

from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.plant.plant_set import UncertaintySet

_WIDEST_MARGIN = 0.05
"""However noisy the data, a mode that lies further inside the unit circle is not suspected."""


def sparsest_member(
    uncertainty: UncertaintySet, deadline: Deadline = NO_DEADLINE
) -> tuple[np.ndarray, float] | None:
    """A member Ψ with many zeros, and how far the noise may move a mode. None if no entry can go.

    Entries are dropped in order of significance, and the others refitted, for as long as the
    result stays in the set. The distance is the largest half-width of the coefficient of an output
    on its own past, which has no unit.
    """
    if not uncertainty.multipliers:
        return None
    layout, centre, T = uncertainty.layout, uncertainty.centre, uncertainty.whitener
    norms = np.linalg.norm(T, axis=0)
    widths = np.outer(_row_radii(uncertainty), norms)
    significance = np.divide(
        abs(centre), widths, out=np.full_like(widths, np.inf), where=widths > 0
    )
    norms[norms == 0] = 1  # those coefficients are known, and never dropped
    directions, targets = T / norms, -centre / norms

    def member(level: float) -> np.ndarray | None:
        """The nearest Ψ without the entries up to this significance, if it is in the set."""
        if deadline.passed:
            return None
        dropped = significance <= level
        theta = np.array(
            [
                np.linalg.lstsq(directions[:, row].T, target[row], rcond=1e-15)[0]
                for row, target in zip(dropped, targets, strict=True)
            ]
        )
        psi = centre + theta @ T
        reached = (abs(psi) <= 1e-6 * widths)[dropped].all()  # a T of low rank may not allow it
        return np.where(dropped, 0.0, psi) if reached and uncertainty.admits(theta) else None

    levels = np.sort(significance[significance < 1])
    count = bisect_left(levels, True, key=lambda level: member(level) is None)
    if not count or (psi := member(levels[count - 1])) is None:
        return None
    newest = layout.shift[2].argmax(axis=0)  # the entry of ξ that each row of Ψ predicts
    own = layout.channel == layout.channel[newest][:, None]
    own[~np.any(layout.shift[2], axis=0)] = False
    return psi, min(float(widths[:, : layout.size][own].max(initial=0)), _WIDEST_MARGIN)


def _row_radii(uncertainty: UncertaintySet) -> np.ndarray:
    """For each row of Θ, roughly how long it can be within the set."""
    rows, radii = len(uncertainty.whitener), []
    for form in uncertainty.forms:
        curvature = np.linalg.eigvalsh(-form[:rows, :rows])[0]
        if curvature > 0:
            radii.append(np.sqrt(abs(np.diag(form)[rows:]) / curvature))
    if len(uncertainty.samples):
        # Moving a row by this much changes the typical sample's error by the whole bound.
        typical = np.sqrt(np.mean(uncertainty.samples[:, :rows] ** 2))
        radii.append(np.full(len(uncertainty.centre), uncertainty.radius / typical))
    return np.min(radii, axis=0) if radii else np.zeros(len(uncertainty.centre))
