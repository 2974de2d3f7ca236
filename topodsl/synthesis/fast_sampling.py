"""Fall back on the exact loop of a model whose predictor is lost to rounding.

With no noise declared, the plant is its predictor of the shortest lag, which differentiates the
outputs. Under fast sampling the past samples are nearly alike, so that no gain may be certifiable
on it in floating point, and its poles may not be the model's. The exact loop has neither fault, but
it needs a noise: unit white noise on each input and each measurement stands in.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from topodsl.errors import warn
from topodsl.numerics.lyapunov import stationary_cost
from topodsl.numerics.products import product
from topodsl.plant.exact_loop import exact_loop
from topodsl.plant.layout import Layout
from topodsl.plant.model import Model
from topodsl.synthesis import descent
from topodsl.synthesis.memory import h2_alone, with_lqg
from topodsl.synthesis.methods import Run
from topodsl.synthesis.reduction import Reduction, Solve
from topodsl.synthesis.result import Result, Status

STAND_IN = (
    "At this sampling rate the model's predictor is too ill conditioned to design on. So the cost "
    "and every bound are for unit white noise on each input and each measurement, on the exact "
    "loop. Declare `process_cov` and `sensor_cov` to design for the plant's own noise."
)


class ModelAsPredictor(Reduction):
    """Check the gains on the model itself, and design again if rounding spoilt the predictor.

    ``solve_anew`` solves a run by a chain of its own.
    """

    def __init__(self, model: Model, solve_anew: Callable[[Run], list[Result]]) -> None:
        self._solve_anew = solve_anew
        self._noisy = replace(
            model, process_cov=model.B @ model.B.T, sensor_cov=np.eye(len(model.C))
        )

    def invert(self, run: Run, results: list[Result], solve: Solve) -> list[Result]:
        first, gains = run.tasks[0], [found.solution.K for found in results if found.solution]
        if not gains and (run.settings.deadline.passed or results[0].interrupted):
            return results
        layout = first.layout.controller
        unstable = not all(_stabilises(self._noisy, layout, K) for K in gains)
        if not unstable and (gains or _serves(run)):
            return results
        loop = exact_loop(self._noisy, layout)
        loop = replace(loop, assumptions=(loop.assumptions[0], STAND_IN))
        task = with_lqg(replace(first, uncertainty=loop))
        if task.start is None and not unstable:
            return results  # Not even LQG stabilises this plant, so the predictor is not to blame.
        warn(STAND_IN)
        again = replace(run.of(task), settings=replace(run.settings, checkpoint=None))
        return [_unproved(found) for found in self._solve_anew(again)]


def _unproved(found: Result) -> Result:
    """What is proved for another noise is not proved for the declared problem."""
    status: Status = "unknown" if found.solution is None else "feasible"
    return replace(found, status=status, lower_bound=-math.inf, reason=found.reason or STAND_IN)


def _stabilises(model: Model, layout: Layout, K: np.ndarray) -> bool:
    """Whether the loop of ξ and the model's own state is stable."""
    model = model if layout.compute_delay else model.one_sample_ahead()
    (A, B, E), K = layout.shift, K[:, : layout.size]
    sensed = product(E[:, : layout.p], np.hstack([model.C, model.D]))
    on_state, on_input = np.hsplit(sensed, [len(model.A)])
    F = np.block([[A + product(B + on_input, K), on_state], [product(model.B, K), model.A]])
    return math.isfinite(stationary_cost(F, np.zeros((len(F), 1)), np.zeros((1, len(F)))))


def _serves(run: Run) -> bool:
    """Whether a gain with all links is certified on the predictor, or time ran out before that."""
    found, _ = descent.centralized_design(h2_alone(run.tasks[0].operating_points[0]), run.settings)
    return found is not None or run.settings.deadline.passed
