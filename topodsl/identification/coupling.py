"""The paper's estimate η of how strongly one agent acts on another.

1. Fit the one-step predictor y(k) = Θ [ξ(k); u(k)] by least squares. If noisy episodes all repeat
   one input sequence, use robust regression instead:

       Θ = ȲΠ̄ᵀ (Π̄Π̄ᵀ + Ŵ)⁻¹.

   Ȳ and Π̄ are the means of the outputs and of the regressors Π over the episodes, and Ŵ is the
   covariance of Π. That is least squares on every episode, with Ȳ in place of its own outputs.
2. With Θᵢⱼ the block that takes the signals of agent j to the outputs of agent i,

       ηᵢⱼ = ‖Θᵢⱼ‖² / ‖Θᵢᵢ‖².
"""

from __future__ import annotations

import numpy as np

from topodsl.errors import DataError
from topodsl.identification.equations import Equations
from topodsl.identification.excitation import check_excitation
from topodsl.identification.experiment import Experiment
from topodsl.identification.plant_sets import equations_for
from topodsl.identification.regression import least_squares
from topodsl.identification.windows import SHORT_LOG_ROWS
from topodsl.plant.layout import Layout


def fitted_predictor(experiment: Experiment, layout: Layout) -> np.ndarray:
    """Θ by least squares, or by robust regression if the episodes repeat one input sequence."""
    equations = equations_for(experiment, layout)
    check_excitation(equations)
    # Noise-free episodes differ by their initial states, which are no noise to be robust to.
    if equations.exact is not None:
        return equations.exact
    first_input, *other_inputs = (u for u, _ in experiment.data.episodes)
    if other_inputs and all(np.array_equal(u, first_input) for u in other_inputs):
        return _robust_regression(equations, len(first_input))
    return equations.psi


def _robust_regression(equations: Equations, episode_length: int) -> np.ndarray:
    """Least squares with each output replaced by its mean over the episodes."""
    layout = equations.layout
    windows = equations.windows
    outputs = windows.signals[layout.m : layout.m + layout.p]
    mean_outputs = outputs.reshape(layout.p, -1, episode_length).mean(axis=1).T
    block_count = 1 + equations.count // SHORT_LOG_ROWS
    predictors = []
    for group in equations.groups:
        columns = equations.regressors.at(group.columns)
        targets = mean_outputs[:, group.rows]
        blocks = (
            np.hstack([windows.written_out(samples, columns), targets[windows.step[samples]]])
            for samples in np.array_split(equations.samples, block_count)
        )
        R = windows.triangle(blocks, len(group.columns) + len(group.rows))
        Z, Y = np.hsplit(R, [len(group.columns)])
        predictors.append(least_squares(Z, Y, equations.count).psi)
    return equations.completed(predictors)[:, : equations.width]


def coupling(layout: Layout, theta: np.ndarray) -> np.ndarray:
    """η, indexed [receiver, sender]. An agent with no output has a row of zeros."""
    column_owner = np.append(layout.owner, layout.input_owner)
    strength = np.zeros((layout.agents, layout.agents))
    for i, j in np.ndindex(strength.shape):
        block = theta[np.ix_(layout.output_owner == i, column_owner == j)]
        if block.any():
            strength[i, j] = np.linalg.norm(block, 2) ** 2
    self_coupling = np.diag(strength)
    undefined = np.flatnonzero((self_coupling == 0) & strength.any(axis=1))
    if undefined.size:
        agent = layout.label(undefined[0])
        raise DataError(
            f"The outputs of agent {agent!r} do not depend on its own signals, "
            'so η, which divides by that dependence, is undefined. Use "min_links" or "codesign".'
        )
    return strength / np.where(self_coupling > 0, self_coupling, 1)[:, None]
