"""A short controller on a long fit, against the true plant and against the fit's own lag."""

from dataclasses import replace

import numpy as np
import pytest
from cases import task_of, zones
from posterior_promise import R, lqg, structure
from trials import run

from topodsl import (
    Confidence,
    Data,
    DataError,
    DeclarationError,
    Design,
    H2Bound,
    Integral,
    Neighbours,
    Plant,
    Posterior,
    Problem,
    Structure,
    Topology,
    gross,
)
from topodsl.analysis.promise import drawn_costs
from topodsl.numerics.deadline import NO_DEADLINE
from topodsl.synthesis.descent.centralized import initial_log_multipliers
from topodsl.synthesis.descent.frequency_grid import on_frequency_grid
from topodsl.synthesis.descent.objective import objective_of

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.TopodslWarning")
TWO, COST = {"inputs": [1, 1], "outputs": [1, 1]}, H2Bound.lqr(1, R)


def logged(seed, samples=6000):
    truth, rng = structure(seed), np.random.default_rng(seed)
    return truth, Data(*run(truth, rng.uniform(-1, 1, (samples, 2)), rng), Posterior(0.95))


def test_a_plant_of_high_order_keeps_the_promise_of_a_short_controller(tmp_path):
    truth, data = logged(0)
    design = Problem(Plant(**TWO, lag="auto"), data).add(COST).solve("descent")
    assert design.layout.lag <= 8 and design.certificate.uncertainty.layout.hidden > 30
    assert design.true_cost(truth) < min(design.control_cost, 1.1 * lqg(truth))
    design.save(tmp_path / "d.json")
    again = Design.load(tmp_path / "d.json")
    assert again.verify() and not replace(again, gain=-again.K).verify()


@pytest.mark.parametrize("method", ["codesign", "control_aware", "min_links", "descent"])
def test_every_method_takes_a_memory_below_the_lag(method):
    truth, data = zones(0, 1500, Posterior(0.9))
    w = np.random.default_rng(1).standard_normal(1500)
    data = Data(data.u, data.y, Posterior(0.9), measured=w)
    plant = Plant(**TWO, lag=5, memory=1, prior=Neighbours([(0, 1), (1, 0)]))
    problem = Problem(plant, data, Topology("all", cost=1e-5))
    design = problem.add(Structure(gross), COST, Integral(0.01)).solve(method)
    assert design.K.shape == (2, 6) and design.verify()
    assert design.true_cost(truth) < design.control_cost and "of lag 5" in design.assumptions[0]
    # A step in the set point must move each input the right way.
    assert np.all(np.diag(design.K[:, -2:]) < 0)


@pytest.mark.parametrize("seed", range(4))
def test_the_observer_form_is_the_same_plant_with_the_same_draws(seed):
    rng, data = np.random.default_rng(seed), zones(seed, 400, Posterior(0.9))[1]
    long = Problem(Plant(**TWO, lag=list(rng.integers(3, 7, 2)), input_lag=7), data).uncertainty
    short = Plant(**TWO, lag=list(rng.integers(1, 4, 2))).layout
    beside, K = long.beside(short), 0.05 * rng.standard_normal((2, short.size))
    costs = [
        drawn_costs(r, short.moved(K, r.layout), np.pad(r.layout.newest, ((0, 0), (0, 2))), 0, 5)
        for r in (long, beside)
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9) and np.isfinite(costs[0]).all()


def test_a_shortened_fit_is_least_squares_on_the_short_lag():
    data = zones(0, 500, Posterior(0.9))[1]
    long = Problem(Plant(**TWO, lag=6, memory=2, feedthrough=True), data).uncertainty
    Z, Y = Plant(**TWO, lag=2).layout.regressors(data.u[4:], data.y[4:])
    psi = np.linalg.lstsq(np.column_stack([Z, np.ones(len(Z))]), Y, rcond=None)[0][:-1].T
    assert long.shortened().centre == pytest.approx(psi, abs=1e-9)


def test_a_worst_case_set_keeps_its_proof_under_a_short_memory():
    truth, data = zones(0, 600, Confidence(0.9))
    problem = Problem(Plant(**TWO, lag=2, memory=1), data).add(Structure(gross), COST)
    design, free = problem.solve(), problem.solve("descent")
    assert design.status == "optimal" and design.K.shape == (2, 4) and design.verify()
    assert free.verify() and free.control_cost <= design.control_cost * (1 + 1e-4)
    assert np.isfinite(design.true_cost(truth))


def test_the_frequency_grid_agrees_with_the_lyapunov_equation():
    data = logged(1, 3000)[1]
    task = task_of(Problem(Plant(**TWO, lag=65, memory=2), data).add(COST))
    exact, rng = objective_of(task, NO_DEADLINE), np.random.default_rng(0)
    logs, verdicts = initial_log_multipliers(exact), set()
    grid = on_frequency_grid(exact, exact.at(0 * task.start, logs))
    for size in np.geomspace(0.01, 3, 12):
        K = task.layout.padded(size * rng.standard_normal((2, 8)))
        wanted, found = exact.at(K, logs), grid.at(K, logs)
        verdicts.add(wanted is None)
        assert (found is None) == (wanted is None)
        if wanted is not None:
            assert found.value == pytest.approx(wanted.value, rel=1e-4)
            for ours, theirs in (found.slope[:, :8], wanted.slope[:, :8]), (found.H, wanted.H):
                assert ours == pytest.approx(theirs, abs=1e-3 * np.abs(theirs).max())
    assert verdicts == {False, True}


@pytest.mark.parametrize("memory", [0, 1.5, "auto", True])
def test_a_bad_memory_is_named(memory):
    with pytest.raises(DeclarationError, match="`memory` must be a whole number"):
        Plant(**TWO, lag=3, memory=memory)


def test_a_feedforward_signal_that_never_moves_is_refused():
    data = zones(0, 200)[1]
    with pytest.raises(DataError, match="signal 0 never moves"):
        Problem(
            Plant(**TWO, lag=1, feedforward=[1, 0]), Data(data.u, data.y, measured=np.ones(200))
        )


@pytest.mark.filterwarnings("error::topodsl.DataWarning")
def test_a_log_under_a_pi_block_draws_no_warning_without_compute_delay():
    rng = np.random.default_rng(0)
    truth = Plant.from_state_space(
        0.9 * np.eye(2), np.eye(2) / 2, np.eye(2), **TWO, process_cov=0.01
    )
    data = Data(
        *run(truth, rng.uniform(-0.3, 0.3, (2000, 2)), rng, lambda y: -y / 2), Posterior(0.9)
    )
    plant = Plant(**TWO, lag="auto", compute_delay=0)
    design = Problem(plant, data).add(COST).solve("descent")
    assert design.true_cost(truth) < design.control_cost


@pytest.mark.parametrize("noise", [Posterior(0.95), Confidence(0.95)])
def test_fixed_modes_are_those_of_the_fit_whatever_the_memory(noise):
    """Agent 0 measures an unstable state on which only agent 1 acts."""
    truth = Plant.from_state_space([[1.1, 0], [0, 0.5]], [[0, 1], [0, 0]], **TWO, process_cov=1e-4)
    rng = np.random.default_rng(0)
    episodes = [run(truth, rng.uniform(-1, 1, (20, 2)), rng) for _ in range(20)]
    known = [Neighbours([(1, 0)])]
    reports = [
        Problem(
            Plant(**TWO, lag=3, memory=memory, prior=known), Data.from_episodes(episodes, noise)
        ).fixed_modes([])
        for memory in (None, 1)
    ]
    assert str(reports[0]) == str(reports[1])


def test_fixed_modes_are_tested_on_the_long_fit():
    problem = Problem(Plant(**TWO, lag="auto", memory=2), logged(0)[1]).add(Structure(gross), COST)
    assert problem.uncertainty.layout.hidden > 30 and not problem.fixed_modes([]).obstructed
