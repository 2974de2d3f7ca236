"""Designs from dirty logs, scored on the true plant against LQG."""

import numpy as np
import pytest
from scipy import linalg
from trials import run, with_warnings, zones

from data.test_screening import TIME
from topodsl import Confidence, Data, H2Bound, Plant, Posterior, Problem

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.DataWarning")

TRUE = zones(process_cov=0.03**2, sensor_cov=0.01**2)
ROWS = [150, 420, 777, 1100, 1490, 1801]


def dirty_log(fault, seed=0):
    rng = np.random.default_rng(seed)
    u, y = run(TRUE, np.repeat(rng.uniform(-1, 1, (200, 2)), 10, axis=0), rng)
    y += 50
    if fault == "dropout":
        y[ROWS, 0] = 0
    elif fault == "spike":
        y[ROWS, 0] += 20
    elif fault == "stuck":
        y[600:1300, 0] = y[600, 0]
    elif fault == "held":
        y = np.repeat(y[::5], 5, axis=0)
    elif fault == "interpolated":
        y = np.column_stack([np.interp(TIME, TIME[::5], x[::5]) for x in y.T])
    return u, y


def problem(data, lag="auto"):
    return Problem(Plant([1, 1], [1, 1], lag=lag), data).add(H2Bound.lqr(1, 0.01))


def over_lqg(design, plant=TRUE):
    """The controller reads y up to the sample before, so LQG has a predictor."""
    model, unit = plant.model, np.eye(2)
    A, B, W, V = model.A, model.B, model.process_cov, model.sensor_cov
    P = linalg.solve_discrete_are(A, B, unit, 0.01 * unit)
    S = linalg.solve_discrete_are(A.T, unit, W, V)
    best = np.trace(P @ W) + np.trace(S @ (A.T @ P @ A + unit - P)) + np.trace(V)
    return design.true_cost(plant) / best


@pytest.mark.parametrize("fault", ["dropout", "spike", "stuck"])
def test_bad_samples_cost_next_to_nothing_and_are_reported(fault):
    data = Data(*dirty_log(fault), Posterior(0.95), "mean")
    design = problem(data).solve("descent")
    assert design.verify() and 1 <= over_lqg(design) <= 1.05
    assert "equations are left out" in " ".join(design.assumptions)
    assert np.allclose(
        design.offset[1],
        50 + np.linalg.solve(np.eye(2) - TRUE.model.A, 0.1 * design.offset[0]),
        atol=0.05,
    )
    assert data.findings[0].description in " ".join(str(problem(data).report()).split())


def test_without_screening_the_same_spikes_do_harm():
    design = problem(Data(*dirty_log("spike"), Posterior(0.95), "mean", screen=False)).solve(
        "descent"
    )
    assert over_lqg(design) > 1.3
    assert "Suspect samples were kept" in " ".join(design.assumptions)


def test_a_confidence_region_leaves_out_the_equations_of_its_lag():
    design = problem(Data(*dirty_log("spike"), Confidence(0.95), "mean"), lag=2).solve()
    assert "18 of the 1998 equations are left out" in " ".join(design.assumptions)
    assert design.verify() and over_lqg(design) < 1.5


@pytest.mark.parametrize("fault", ["interpolated", "held"])
def test_every_mends_a_log_that_was_filled_in(fault):
    data = Data(*dirty_log(fault), Posterior(0.95), "mean")
    assert "data.every(5)" in data.findings[0].advice
    powers = [np.linalg.matrix_power(TRUE.model.A, k) for k in range(6)]
    slow = Plant.from_state_space(
        powers[5],
        0.1 * sum(powers[:5]),
        np.eye(2),
        inputs=[1, 1],
        outputs=[1, 1],
        process_cov=0.03**2 * sum(power @ power.T for power in powers[:5]),
        sensor_cov=0.01**2,
    )
    design = problem(data.every(5)).solve("descent")
    assert not data.every(5).findings
    assert design.verify() and 1 <= over_lqg(design, slow) <= 1.05


def test_an_exact_operating_point_with_a_measured_feed_draws_no_warning():
    u, y = dirty_log(None)
    feed = np.column_stack([TIME > 1333, 0 * TIME])
    y += run(zones(), feed, None)[1]
    _, text = with_warnings(
        lambda: problem(Data(u, y, Posterior(0.95), (0, 50, 0), measured=feed[:, 0])).solve(
            "descent"
        )
    )
    assert text == ""
