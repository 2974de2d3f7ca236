"""The coupling estimate ηᵢⱼ = ‖Θᵢⱼ‖² / ‖Θᵢᵢ‖², from a one-step predictor Θ."""

from __future__ import annotations

import numpy as np

from topodsl.errors import DataError
from topodsl.identification.excitation import check_excitation
from topodsl.identification.experiment import Experiment
from topodsl.identification.plant_sets import equations_for
from topodsl.identification.regression import least_squares
from topodsl.identification.windows import SHORT
from topodsl.plant.layout import Layout


def fitted_predictor(experiment: Experiment, layout: Layout) -> np.ndarray:
    """Θ by least squares, or by robust regression if the episodes repeat one input sequence.

    Robust regression is Θ = ȲΠ̄ᵀ(Π̄Π̄ᵀ + Ŵ)⁻¹, with Ȳ and Π̄ the means over the episodes and Ŵ the
    covariance of Π. That is least squares on every episode, with Ȳ in place of its own outputs.
    """
    found = equations_for(experiment, layout)[0]
    check_excitation(found)
    # Noise-free episodes differ by their initial states, which are no noise to be robust to.
    if found.exact is not None:
        return found.exact
    (first, _), *others = experiment.data.episodes
    if not others or not all(np.array_equal(u, first) for u, _ in others):
        return found.coefficients[:, : found.width]
    windows, parts = found.windows, []
    outputs = windows.signals[layout.m : layout.m + layout.p]
    means = outputs.reshape(layout.p, -1, len(first)).mean(axis=1).T
    for group in found.groups:
        columns, targets = found.regressors.at(group.columns), means[:, group.rows]
        blocks = (
            np.hstack([windows.written_out(part, columns), targets[windows.step[part]]])
            for part in np.array_split(found.samples, 1 + found.count // SHORT)
        )
        R = windows.triangle(blocks, len(group.columns) + len(group.rows))
        Z, Y = np.hsplit(R, [len(group.columns)])
        parts.append(least_squares(Z, Y, found.count).psi)
    return found.completed(parts)[:, : found.width]


def coupling(layout: Layout, theta: np.ndarray) -> np.ndarray:
    """η, indexed [receiver, sender]. An agent with no output has a row of zeros."""
    columns = np.append(layout.owner, layout.input_owner)
    strength = np.zeros((layout.agents, layout.agents))
    for i, j in np.ndindex(strength.shape):
        block = theta[np.ix_(layout.output_owner == i, columns == j)]
        strength[i, j] = np.linalg.norm(block, 2) ** 2 if block.any() else 0
    own = np.diag(strength)
    if (lacking := np.flatnonzero((own == 0) & strength.any(axis=1))).size:
        raise DataError(
            f"The outputs of agent {layout.label(lacking[0])!r} do not depend on its own signals, "
            'so η, which divides by that dependence, is undefined. Use "min_links" or "codesign".'
        )
    return strength / np.where(own > 0, own, 1)[:, None]
