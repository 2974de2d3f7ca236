"""Put the rows of the cores together into one gain, and certify it on the whole loop."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from topodsl.lmi.task import Task
from topodsl.numerics.deadline import NO_DEADLINE
from topodsl.numerics.lyapunov import covariance_bound
from topodsl.numerics.products import product
from topodsl.synthesis.descent.certify import certificate_from
from topodsl.synthesis.descent.goals import Goals
from topodsl.synthesis.descent.patches.subproblem import Rows
from topodsl.synthesis.descent.refinement import certified
from topodsl.synthesis.result import Solution
from topodsl.synthesis.settings import Settings

logger = logging.getLogger(__name__)

ROOM = 1e-7
"""The room in the LMI of stability, relative to each variance. It costs a mesh 0.001 %."""


def stitched(task: Task, parts: Sequence[Rows], settings: Settings) -> Solution | None:
    """The gain of these ``parts`` with its certificate, if it has one. No deadline applies.

    The loop of a known plant is sparse, so its covariance comes from steps of the loop. If those
    would be too many, or the plant is uncertain, the gain is certified as any given gain is.
    """
    layout, choices, plant_set = task.layout, task.choices, task.uncertainty
    K, delta = np.zeros((layout.m, layout.size)), choices.required.copy()
    variances = np.zeros(layout.size)
    for part in parts:
        K[np.ix_(part.inputs, part.entries)] = part.K
        delta[np.ix_(part.patch.core, part.patch.agents)] |= part.delta
        variances[np.isin(layout.owner, part.patch.core)] = part.variances
    delta = delta | delta.T if choices.bidirectional else delta
    logger.info("Certifying the stitched gain, with %d links.", np.count_nonzero(delta))
    if not plant_set.multipliers and variances.all():
        (A, B, _), noise = plant_set.dynamics, plant_set.noise
        with np.errstate(all="ignore"):
            X = covariance_bound(A + product(B, K), product(noise, noise.T), ROOM * variances)
        if X is not None and (certificate := certificate_from(Goals(task), X, K, delta)):
            return Solution(delta, K, certificate)
    return certified(task, K, delta, replace(settings, deadline=NO_DEADLINE))
