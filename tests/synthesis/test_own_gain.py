"""A gain of the user's is certified at its exact cost, or refused with the reason."""

import itertools

import control
import numpy as np
import pytest
from cases import chain4, h2_problem, noisy_data, random_plant, zones
from scipy import linalg

from topodsl import (
    DecayRate,
    DeclarationError,
    Design,
    DiskMargin,
    H2Bound,
    Integral,
    MaxIncoming,
    Plant,
    Posterior,
    Problem,
    Structure,
    Topology,
    gross,
)

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.MarginWarning")
METHODS = ["codesign", "control_aware", "min_links", "descent"]
A = np.array([[1.1, 0.3, 0], [0.2, 0.8, 0.1], [0, 0.4, 0.9]])
THREE = {"inputs": [1, 1, 1], "outputs": [1, 1, 1]}
STATE = Plant.from_state_space(A, np.eye(3), **THREE)
COST = H2Bound.lqr(1, 1)
GAIN = np.array([[-0.7, -0.2, 0], [0, -0.4, 0], [0, 0, -0.5]])


def lyapunov_cost(K):
    return np.trace((np.eye(3) + K.T @ K) @ linalg.solve_discrete_lyapunov(A + K, np.eye(3)))


@pytest.mark.parametrize("seed", range(5))
def test_any_stable_gain_is_certified_at_its_exact_cost_on_its_own_links(seed, tmp_path):
    rng = np.random.default_rng(seed)
    K = -0.6 * np.eye(3) + 0.1 * rng.standard_normal((3, 3)) * (rng.random((3, 3)) < 0.5)
    problem = Problem(STATE, topology=Topology("all", cost=2)).add(Structure(gross), COST)
    problem.certify(K).save(tmp_path / "own.json")
    design = Design.load(tmp_path / "own.json")
    used = [(j, i) for j, i in itertools.permutations(range(3), 2) if K[i, j]]
    assert (design.status, design.method, design.links) == ("feasible", "certify", used)
    assert np.array_equal(design.K, K) and design.verify()
    assert design.control_cost == pytest.approx(lyapunov_cost(K), rel=1e-6)
    assert design.objective == pytest.approx(lyapunov_cost(K) + 2 * len(used), rel=1e-6)
    lqr_cost = np.trace(linalg.solve_discrete_are(A, np.eye(3), np.eye(3), np.eye(3)))
    assert design.lower_bound == pytest.approx(lqr_cost, rel=1e-5)
    assert design.margins().disk > 0


@pytest.mark.parametrize(
    ("topology", "constraints", "K", "reason"),
    [
        (None, [], -GAIN, "does not stabilise the plant: the loop has a pole of magnitude 1.9"),
        (Topology.fixed([(0, 1)]), [], GAIN, "uses the link 1 → 0, which the topology does not"),
        (Topology("all", cost=2, budget=1), [], GAIN, "links cost 2, and the budget is 1"),
        (Topology("all"), [MaxIncoming(0)], GAIN, "break a rule of MaxIncoming"),
        (None, [DiskMargin(1.9)], GAIN, "reaches a disk margin of"),
        (None, [DecayRate(0.3)], GAIN, "no certificate was found that it meets DecayRate"),
        (None, [H2Bound(gamma=1)], GAIN, "meets H2Bound_2"),
    ],
)
def test_a_gain_that_breaks_a_constraint_gives_no_design(topology, constraints, K, reason):
    design = Problem(STATE, topology=topology).add(COST, *constraints).certify(K)
    assert design.status == "unknown" and design.gain is None
    assert reason in design.reason


def test_a_gain_is_tried_in_every_scenario():
    weak = Plant.from_state_space(A, 0.05 * np.eye(3), **THREE)
    assert "in scenario 1" in Problem(STATE, scenarios=[weak]).add(COST).certify(GAIN).reason


def test_a_sample_that_a_late_link_has_not_brought_is_refused():
    problem = Problem(STATE, topology=Topology("all", delay=1)).add(COST)
    instant = Problem(STATE).add(COST).certify(GAIN)
    assert "newer than the delay of the link 1 → 0" in problem.certify(instant).reason


@pytest.mark.parametrize(
    ("K", "words"), [(GAIN[:2], "2 × 3, and it must be 3 × 3"), (GAIN * np.nan, "NaN")]
)
def test_a_malformed_gain_is_an_error(K, words):
    with pytest.raises(DeclarationError, match=words):
        Problem(STATE).add(COST).certify(K)


def test_a_design_moves_to_a_longer_memory_but_not_to_a_shorter_one():
    def problem(lag):
        noise = {"process_cov": 1, "sensor_cov": 1}
        plant = Plant.from_state_space(A, np.eye(3), np.eye(3), **THREE, **noise, lag=lag)
        return Problem(plant).add(COST)

    design = problem(2).solve("descent")
    assert problem(3).certify(design).control_cost == pytest.approx(design.control_cost, rel=1e-6)
    with pytest.raises(DeclarationError, match="memory=2"):
        problem(1).certify(design)


def test_a_pi_controller_is_laid_out_as_the_manual_says():
    plant = Plant.from_state_space(
        [[0.9]], [[0.1]], [[1]], inputs=[1], outputs=[1], lag=1, compute_delay=0, load_cov=1, dt=1
    )
    design = Problem(plant).add(COST, Integral(0.1)).certify([[0, -2, -0.3]])
    z = np.exp(0.7j)
    assert design.to_control(1)(z)[0, 0] == pytest.approx(control.tf([-2, 2 - 0.3], [1, -1], 1)(z))


def test_on_a_set_of_plants_the_bound_covers_the_true_one():
    plant = random_plant(1, inputs=(1, 1, 1), outputs=(1, 1, 1))
    problem = h2_problem(plant, data=noisy_data(plant))
    solved = problem.solve("descent")
    design = problem.certify(solved.K)
    assert design.verify() and design.control_cost == pytest.approx(solved.control_cost, rel=1e-3)
    assert design.true_cost(plant) <= design.control_cost


def test_under_posterior_the_gain_gets_a_promise_with_no_regularisation():
    _, data = zones(noise=Posterior(0.95))
    problem = Problem(Plant([1, 1], [1, 1], lag=1), data).add(COST)
    solved = problem.solve("descent")
    design = problem.certify(solved)
    assert design.promise.caution == 0 and design.verify()
    assert design.control_cost == pytest.approx(solved.control_cost, rel=1e-9)


@pytest.fixture(scope="module")
def descended():
    return h2_problem(chain4(), Topology("all", cost=60)).solve("descent")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("time_limit", [0, None])
def test_no_method_ends_worse_than_its_start(method, time_limit, descended):
    problem = h2_problem(chain4(), Topology("all", cost=60))
    design = problem.solve(method, start=descended, time_limit=time_limit)
    assert design.verify() and design.lower_bound <= design.objective
    if method in ("codesign", "descent"):
        assert design.objective <= descended.objective * (1 + 1e-6)
    else:
        assert design.link_cost <= descended.link_cost
    if method == "codesign":
        assert design.status == "feasible" and "is the start" in design.reason


def test_descent_improves_on_a_start_and_says_if_it_was_not_allowed():
    problem = Problem(STATE, topology=Topology("all", cost=0.01)).add(COST)
    assert problem.solve("descent", start=GAIN).objective < 0.99 * lyapunov_cost(GAIN)
    design = problem.solve("descent", start=-GAIN)
    assert design.verify() and "The start is not allowed" in design.reason


def test_the_users_coupling_decides_the_links():
    problem = Problem(STATE, topology=Topology("all", cost=1)).add(Structure(gross), COST)
    coupling = np.zeros((3, 3))
    coupling[0, 2] = 1.5
    design = problem.solve("control_aware", coupling=coupling)
    assert design.links == [(2, 0)] and design.objective == pytest.approx(-0.5)
    with pytest.raises(DeclarationError, match="3 × 3"):
        problem.solve("control_aware", coupling=np.eye(2))
    with pytest.raises(DeclarationError, match="Only method"):
        problem.solve("descent", coupling=coupling)
