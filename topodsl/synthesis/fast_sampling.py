"""Fall back on the exact loop of a model whose predictor is lost to rounding.

With no noise declared, the plant is its predictor of the shortest lag, which differentiates the
outputs. Under fast sampling the past samples are nearly alike, so that no gain may be certifiable
on it in floating point, and its poles may not be the model's. The exact loop has neither fault, but
it needs a noise: unit white noise on each input and each measurement stands in.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from topodsl.lmi.task import Task
from topodsl.numerics.lyapunov import stationary_cost
from topodsl.numerics.products import product
from topodsl.plant.exact_loop import exact_loop
from topodsl.plant.layout import Layout
from topodsl.plant.model import Model
from topodsl.synthesis import descent
from topodsl.synthesis.controller_memory import h2_alone, with_lqg
from topodsl.synthesis.result import Result
from topodsl.synthesis.run import Run

UNIT_NOISE = (
    "At this sampling rate the model's predictor is too ill conditioned to design on. So the cost "
    "and every bound are for unit white noise on each input and each measurement, on the exact "
    "loop. Declare `process_cov` and `sensor_cov` to design for the plant's own noise."
)


def task_on_exact_loop(run: Run, results: list[Result]) -> Task | None:
    """The task to solve instead, if the ``results`` show that rounding spoilt the predictor."""
    task = run.tasks[0]
    model = run.declared.main.model
    if model is None or model.has_noise or not task.layout.lags:
        return None
    gains = [result.solution.K for result in results if result.solution is not None]
    if not gains and (run.settings.deadline.passed or results[0].interrupted):
        return None
    layout = task.layout.controller
    noisy_model = replace(model, process_cov=model.B @ model.B.T, sensor_cov=np.eye(len(model.C)))
    gains_are_sound = all(_stabilises(noisy_model, layout, K) for K in gains)
    if gains_are_sound and (gains or _predictor_serves(run)):
        return None

    plant_set = exact_loop(noisy_model, layout)
    plant_set = replace(plant_set, assumptions=(plant_set.assumptions[0], UNIT_NOISE))
    exact_task = with_lqg(replace(task, uncertainty=plant_set))
    if exact_task.start is None and gains_are_sound:
        return None  # Not even LQG stabilises this plant, so the predictor is not at fault.
    return exact_task


def without_proofs(result: Result) -> Result:
    """What is proved for another noise is not proved for the declared problem."""
    return replace(
        result, lower_bound=-math.inf, proved_infeasible=False, reason=result.reason or UNIT_NOISE
    )


def _stabilises(model: Model, layout: Layout, K: np.ndarray) -> bool:
    """Whether the closed loop of ξ and the model's own state is stable."""
    if not layout.compute_delay:
        model = model.one_sample_ahead()
    shaped = layout.shaped
    K = shaped.padded(K[:, : layout.size])
    A, B, E = shaped.shift
    on_states, on_commands = np.hsplit(shaped.plant_input, [shaped.size])
    to_input = on_states + product(on_commands, K)
    sensed = product(E[:, : layout.p], np.hstack([model.C, model.D]))
    from_state, from_input = np.hsplit(sensed, [len(model.A)])
    F = np.block(
        [
            [A + product(B, K) + product(from_input, to_input), from_state],
            [product(model.B, to_input), model.A],
        ]
    )
    no_noise = np.zeros((len(F), 1))
    return math.isfinite(stationary_cost(F, no_noise, no_noise.T))


def _predictor_serves(run: Run) -> bool:
    """Whether a gain with all links is certified on the predictor, or time ran out before that."""
    main = run.tasks[0].operating_points[0]
    solution, _ = descent.centralized_design(h2_alone(main), run.settings)
    return solution is not None or run.settings.deadline.passed
