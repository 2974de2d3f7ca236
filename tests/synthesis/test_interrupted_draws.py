"""Ctrl-C while a gain is tried on drawn plants keeps the gain, and invents no promise."""

import numpy as np
import pytest

from topodsl import Design, H2Bound, Plant, Posterior, Problem, Structure, Topology, gross, record
from topodsl.analysis import promise
from topodsl.identification.regularisation import Score
from topodsl.synthesis import solve
from topodsl.synthesis.posterior import PosteriorDraws

A = np.array([[0.6, 0.2], [0.15, 0.55]])
SIZES = {"inputs": [1, 1], "outputs": [1, 1]}


@pytest.fixture(scope="module")
def problem():
    truth = Plant.from_state_space(A, np.eye(2), np.eye(2), **SIZES)
    data = record(truth, 200, process_noise=0.1, noise=Posterior(0.9))
    return Problem(Plant(**SIZES, lag=1), data, Topology("all", cost=1e-4)).add(H2Bound.lqr(1, 1))


def interrupt_draws(monkeypatch, seed, after=0):
    """Press Ctrl-C in the draws of this ``seed``, once so many sets of them are done."""
    drawn_costs = promise.drawn_costs
    calls = []

    def interrupted(plant_set, K, weights, drawn_seed, *arguments):
        calls.append(drawn_seed)
        if drawn_seed == seed and calls.count(seed) > after:
            raise KeyboardInterrupt
        return drawn_costs(plant_set, K, weights, drawn_seed, *arguments)

    monkeypatch.setattr(promise, "drawn_costs", interrupted)


@pytest.mark.parametrize("method", ["descent", "codesign"])
def test_a_gain_whose_last_draws_are_ended_holds_on_the_fit_alone(
    problem, method, monkeypatch, tmp_path
):
    problem = problem.add(Structure(gross))
    whole = problem.solve(method)
    interrupt_draws(monkeypatch, promise.CHECKING_SEED)
    design = problem.solve(method)
    assert design.status == "feasible" and design.promise is None
    assert np.array_equal(design.delta, whole.delta)
    assert "interrupted" in design.reason and "not checked on drawn plants" in design.reason
    assert "90 %" in repr(whole) and "90 %" not in repr(design)
    assert design.nominal_cost <= design.control_cost

    design.save(tmp_path / "design.json")
    verification = Design.load(tmp_path / "design.json").verify()
    assert verification and "plausible plants" not in verification.checks


def test_a_sweep_keeps_the_promises_that_were_checked(problem, monkeypatch):
    interrupt_draws(monkeypatch, promise.CHECKING_SEED, after=1)
    designs = list(problem.sweep([0, 1e-4, 1], method="descent"))
    assert [design.promise is None for design in designs] == [False, True, True]
    assert all(design.verify() for design in designs)


@pytest.mark.parametrize("after", [0, 2])
def test_ctrl_c_in_the_draws_that_choose_the_weight_promises_only_what_is_checked(
    problem, after, monkeypatch
):
    """Two sets of draws choose the first weight, and the third scores the method's gain."""
    interrupt_draws(monkeypatch, promise.CHOOSING_SEED, after)
    design = problem.solve("descent")
    assert "interrupted" in design.reason.lower()
    if after or design.gain is not None:
        assert design.verify().checks["plausible plants"] and design.verify()


def test_ctrl_c_in_a_retry_keeps_the_first_gain_with_its_promise(problem, monkeypatch):
    attempt = solve._attempt
    attempts = []

    def first_attempt_only(run):
        attempts.append(run)
        if len(attempts) > 1:
            raise KeyboardInterrupt
        return attempt(run)

    whole = problem.solve("descent")
    monkeypatch.setattr(PosteriorDraws, "score", lambda *arguments: Score(0.1, 1.0))
    monkeypatch.setattr(solve, "_attempt", first_attempt_only)
    design = problem.solve("descent")
    assert design.verify() and design.control_cost == whole.control_cost
    assert "interrupted" in design.reason
