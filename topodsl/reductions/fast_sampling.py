"""Design for a model whose exact predictor is lost to rounding.

With no noise declared, the plant is its predictor of the shortest lag, which differentiates the
outputs. Under fast sampling the past samples are nearly alike, so that no gain may be certifiable
on it in floating point, and its poles may not be the model's. The exact loop has neither fault, but
it needs a noise: unit white noise on each input and each measurement stands in.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from topodsl import descent
from topodsl.declarations.model import Model
from topodsl.errors import warn
from topodsl.methods import Run
from topodsl.numerics.lyapunov import stationary_cost
from topodsl.reductions.memory import h2_alone, own_noise_designs, with_lqg
from topodsl.results.design import Design
from topodsl.uncertainty.exact_loop import exact_loop
from topodsl.uncertainty.region import UncertaintySet

STAND_IN = (
    "At this sampling rate the model's predictor is too ill conditioned to design on. So the cost "
    "and every bound are for unit white noise on each input and each measurement, on the exact "
    "loop. Declare `process_cov` and `sensor_cov` to design for the plant's own noise."
)


def model_designs(run: Run, model: Model) -> list[Design]:
    """The designs of ``run`` if they stabilise the model itself, or else on its exact loop."""
    designs, first = run.designs(), run.tasks[0]
    noisy = replace(model, process_cov=model.B @ model.B.T, sensor_cov=np.eye(len(model.C)))
    loop = exact_loop(noisy, first.layout)
    unstable = [d.gain is not None and not _stabilises(loop, d.K) for d in designs]
    if not any(unstable) and (all(d.gain is not None for d in designs) or _serves(run)):
        return designs
    loop = replace(loop, assumptions=(loop.assumptions[0], STAND_IN))
    task = with_lqg(replace(first, uncertainty=loop))
    if task.start is None and not any(unstable):
        return designs  # Not even LQG stabilises this plant, so the predictor is not to blame.
    warn(STAND_IN)
    tasks = [replace(task, choices=other.choices) for other in run.tasks]
    settings = replace(run.settings, checkpoint=None)
    return own_noise_designs(replace(run, tasks=tasks, settings=settings), noisy)


def _stabilises(loop: UncertaintySet, K: np.ndarray) -> bool:
    (A, B, _), K = loop.dynamics, loop.layout.padded(K)
    return math.isfinite(stationary_cost(A + B @ K, loop.noise, K))


def _serves(run: Run) -> bool:
    """Whether some gain with all links is certified on the predictor, or time is up to tell."""
    found, _ = descent.centralized_design(h2_alone(run.tasks[0]), run.settings)
    return found is not None or time.monotonic() >= run.settings.deadline
