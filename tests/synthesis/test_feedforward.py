"""Agents act on measured signals and pass them over links.

Agent 0 reads a disturbance w that acts on agent 1 alone, and that fades by a known factor in each
sample. The regulator of the plant with w as one more state gives the true answers.
"""

import numpy as np
import pytest
from scipy import linalg

from topodsl import (
    Data,
    DataError,
    DeclarationError,
    Design,
    DiskMargin,
    EnergyBound,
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

METHODS = ["codesign", "control_aware", "min_links", "descent"]
SIZES = {"inputs": [1, 1], "outputs": [1, 1]}
A, B, R = np.diag([0.7, 0.8]), np.diag([0.5, 0.4]), 0.1
ONTO_Y, FADING = np.array([0, 0.5]), 0.8
TRUTH = Plant.from_state_space(A, B, np.eye(2), **SIZES)
BOTH = [(0, 1), (1, 0)]
NOISES = {"noise-free": None, "posterior": Posterior(0.95), "energy bound": EnergyBound(0.02)}


def signals(noise, samples=400):
    rng = np.random.default_rng(0)
    u, y, w = rng.standard_normal((samples, 2)), np.zeros((samples, 2)), np.zeros(samples)
    errors = noise * rng.standard_normal((samples, 2))
    assert np.linalg.norm(errors, 2) ** 2 < 0.02
    for k in range(samples - 1):
        y[k + 1] = A @ y[k] + B @ u[k] + ONTO_Y * w[k] + errors[k]
        w[k + 1] = FADING * w[k] + rng.standard_normal()
    return u, y, w


def problem_of(kind, topology, data=None, **options):
    u, y, w = signals(0 if kind == "noise-free" else 0.005)
    options = {"feedforward": [1, 0], "compute_delay": 0, "disturbance_cov": 1e-2} | options
    data = data or Data(u, y, NOISES[kind], measured=w)
    problem = Problem(Plant(**SIZES, lag=1, **options), data, topology)
    return problem.add(H2Bound.lqr(1, R), Structure(gross))


def least_cost(late):
    """The least energy after a unit pulse of w, if the inputs learn of it ``late`` samples on."""
    whole = np.block([[A, ONTO_Y[:, None]], [0, 0, FADING]])
    Q, state, total = np.diag([1.0, 1, 0]), np.array([0, 0, 1.0]), 0.0
    for _ in range(late):
        total, state = total + state @ Q @ state, whole @ state
    P = linalg.solve_discrete_are(whole, np.vstack([B, [0, 0]]), Q, R * np.eye(2))
    return total + state @ P @ state


def run(design, w):
    """The inputs and outputs of the agents on the true plant, under the disturbance ``w``."""
    agents, y, waiting, rows = design.controllers(), np.zeros(2), np.zeros(2), []
    for value in w:
        reads = {0: value, 1: None}
        sent = {i: agent.message(y[i], measured=reads[i]) for i, agent in agents.items()}
        u = np.hstack(
            [
                agent.step(y[i], {j: sent[j] for j in agent.senders}, measured=reads[i])
                for i, agent in agents.items()
            ]
        )
        u, waiting = (waiting, u) if design.layout.compute_delay else (u, u)
        rows.append((u, y))
        y = A @ y + B @ u + ONTO_Y * value
    return np.array(rows).transpose(1, 0, 2)


def pulse_cost(design):
    u, y = run(design, FADING ** np.arange(50))
    return np.sum(y**2) + R * np.sum(u**2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", NOISES)
def test_feedforward_reaches_the_regulator_that_knows_the_disturbance(kind, method):
    design = problem_of(kind, Topology.fixed(BOTH)).solve(method)
    assert design.verify()
    assert pulse_cost(design) == pytest.approx(least_cost(0), rel=0.01)


@pytest.mark.parametrize("compute_delay", [0, 1])
@pytest.mark.parametrize("delay", [0, 1])
def test_a_disturbance_is_acted_on_as_soon_as_it_may_be_known(delay, compute_delay):
    topology = Topology.fixed([(0, 1)], delay=delay)
    design = problem_of("noise-free", topology, compute_delay=compute_delay).solve("descent")
    assert design.verify()
    assert pulse_cost(design) == pytest.approx(least_cost(delay + compute_delay), rel=0.02)


@pytest.mark.parametrize("method", ["codesign", "descent"])
@pytest.mark.parametrize("kind", NOISES)
def test_the_agent_that_reads_a_disturbance_is_linked_to_the_one_that_must_act(kind, method):
    design = problem_of(kind, Topology(cost=0.02)).solve(method)
    assert design.links == [(0, 1)] and design.verify()
    assert pulse_cost(design) < 0.7 * least_cost(1)
    assert problem_of(kind, Topology(cost=0.02), feedforward=[0, 1]).solve(method).links == []


def test_an_agent_may_do_nothing_but_read_a_disturbance():
    u, y, w = signals(0.005)
    names = ["left", "right", "meter"]
    plant = Plant([1, 1, 0], [1, 1, 0], 1, names=names, feedforward=[0, 0, 1], compute_delay=0)
    data = Data(u, y, Posterior(0.95), measured=w)
    design = Problem(plant, data, Topology(cost=0.02)).add(H2Bound.lqr(1, R)).solve("descent")
    assert design.links == [("meter", "right")]


@pytest.mark.parametrize("method", ["codesign", "descent"])
def test_a_prior_on_neighbours_lets_the_disturbance_act_on_any_agent(method):
    design = problem_of("posterior", Topology(cost=0.02), prior=Neighbours([])).solve(method)
    assert design.links == [(0, 1)]
    assert pulse_cost(design) == pytest.approx(least_cost(0), rel=0.01)


def test_a_measured_signal_that_no_agent_reads_is_left_to_the_fit():
    u, y, w = signals(0)
    other = np.random.default_rng(1).standard_normal(len(w))
    for k in range(len(w) - 1):
        y[k + 1, 0] = A[0] @ y[k] + B[0] @ u[k] + other[k]
    data = Data(u, y, measured=np.column_stack([w, other]))
    design = problem_of("noise-free", Topology.fixed(BOTH), data).solve("descent")
    assert pulse_cost(design) == pytest.approx(least_cost(0), rel=0.01)


@pytest.mark.parametrize("method", ["codesign", "descent"])
def test_integral_action_and_a_margin_hold_on_the_plant_after_saving(method, tmp_path):
    problem = problem_of("noise-free", Topology.fixed([(0, 1)])).add(Integral(1))
    assert problem.solve("descent").margins(TRUTH).disk < 0.95
    first = problem.add(DiskMargin(1)).solve(method)
    first.save(tmp_path / "design.json")
    design = Design.load(tmp_path / "design.json")
    assert design.verify() and design.margins(TRUTH).disk >= 0.999

    u, y = run(design, np.ones(150))
    np.testing.assert_array_equal(u, run(first, np.ones(150))[0])
    assert u[0, 1] < -0.5  # It acts before any output has moved.
    np.testing.assert_allclose(y[-1], 0, atol=1e-4)


def test_the_controller_takes_the_measured_signal_in_the_units_of_the_log():
    u, y, w = signals(0)
    data = Data(u + 40, y + 180, offset=(40, 180, 7), measured=w + 7)
    shifted = problem_of("noise-free", Topology.fixed(BOTH), data).solve("descent").controller()
    plain = problem_of("noise-free", Topology.fixed(BOTH)).solve("descent").controller()
    np.testing.assert_allclose(shifted.step([180, 180], measured=7), 40)
    moved = shifted.step([180, 180], measured=8) - 40
    np.testing.assert_allclose(moved, plain.step([0, 0], measured=1), atol=1e-4)


@pytest.mark.parametrize("counts", [[1], [1, 0, 0], [-1, 2], [0.5, 0], [0, 0], 1, "10"])
def test_feedforward_is_a_count_for_each_agent(counts):
    with pytest.raises(DeclarationError, match="`feedforward`"):
        Plant(**SIZES, lag=1, feedforward=counts)


def test_the_log_must_hold_the_signals_that_agents_read():
    u, y, w = signals(0)
    with pytest.raises(DataError, match=r"adds up to 1.*0 measured.*measured=w"):
        problem_of("noise-free", Topology(), Data(u, y)).solve("descent")
    with pytest.raises(DataError, match="adds up to 2.*1 measured"):
        problem_of("noise-free", Topology(), feedforward=[1, 1]).solve("descent")


def test_the_controller_needs_its_measured_signals():
    controller = problem_of("noise-free", Topology.fixed(BOTH)).solve("descent").controller()
    for measured in None, [1, 2], np.nan:
        with pytest.raises(DataError, match="measured"):
            controller.step([0, 0], measured=measured)
    assert not controller.step([0, 0], measured=0).any()
