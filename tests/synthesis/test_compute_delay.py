"""With compute_delay=0, u(k) uses y(k). Riccati equations and simulation give the true answers."""

import functools

import control
import numpy as np
import pytest
from controller.test_controller import step_all
from scipy import linalg

from topodsl import (
    Data,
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
    record,
)

METHODS = ["codesign", "control_aware", "min_links", "descent"]
SIZES = {"inputs": [1, 1], "outputs": [1, 1]}
A, B, R = np.array([[0.9, 0], [0.5, 0.8]]), np.diag([0.5, 0.4]), 0.1
COST, BOTH = H2Bound.lqr(1, R), [(0, 1), (1, 0)]
TRUTH = Plant.from_state_space(A, B, np.eye(2), **SIZES)
LQR = np.trace(linalg.solve_discrete_are(A, B, np.eye(2), R * np.eye(2)))
"""The least cost if u(k) may use y(k) = x(k), for a unit disturbance on each state."""


def simulated_cost(design, A=A, B=B, C=TRUTH.model.C, process_cov=1.0, sensor_cov=0.0):
    """The energy of the responses to a pulse of each noise, with u(k) computed from y(k)."""
    n, total = len(A), 0.0
    for pulse in np.diag(np.sqrt([process_cov] * n + [sensor_cov] * len(C))):
        agents, (x, error) = design.controllers(), np.split(pulse, [n])
        for _ in range(60 * pulse.any()):
            u = step_all(agents, C @ x + error)
            total, x, error = total + np.sum((C @ x) ** 2) + R * u @ u, A @ x + B @ u, 0
    return total


@functools.cache
def log_of(kind):
    if kind == "noise-free":
        return record(TRUTH, 40)
    noise = Posterior(0.95) if kind == "posterior" else EnergyBound(0.02)
    data = record(TRUTH, 300, process_noise=0.02, noise=noise)
    ((u, y),) = data.episodes
    error = y[1:] - y[:-1] @ A.T - u[:-1] @ B.T
    assert np.linalg.norm(error, 2) ** 2 < 0.02
    return data


def from_log(kind, topology, **options):
    plant = Plant(**SIZES, lag=1, compute_delay=0, disturbance_cov=1, **options)
    return Problem(plant, log_of(kind), topology).add(COST, Structure(gross))


@pytest.mark.parametrize("method", METHODS)
def test_a_noisy_model_reaches_lqg_with_the_current_estimate(method):
    A = np.array([[0.9, 0, 0.2], [0.5, 0.7, 0], [0, 0.1, 0.5]])
    B, C, V = np.array([[0.5, 0], [0, 0.4], [0.2, 0.1]]), np.eye(2, 3), 0.2
    P = linalg.solve_discrete_are(A, B, C.T @ C, R * np.eye(2))
    regret = A.T @ P @ A + C.T @ C - P
    predicted = linalg.solve_discrete_are(A.T, C.T, np.eye(3), V * np.eye(2))
    current = np.linalg.inv(np.linalg.inv(predicted) + C.T @ C / V)
    lqg, lqg_late = (np.trace(P + regret @ error) for error in (current, predicted))

    noise = {"process_cov": 1, "sensor_cov": V}
    plant = Plant.from_state_space(A, B, C, **SIZES, **noise, compute_delay=0)
    design = Problem(plant, topology=Topology.fixed(BOTH)).add(COST).solve(method)
    assert design.verify()
    assert lqg <= design.control_cost <= 1.011 * lqg < 0.8 * lqg_late
    assert simulated_cost(design, A, B, C, **noise) == pytest.approx(design.control_cost, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_model_with_no_noise_of_its_own_reaches_lqr(method):
    plant = Plant.from_state_space(A, B, np.eye(2), **SIZES, compute_delay=0)
    design = Problem(plant, topology=Topology.fixed(BOTH)).add(COST).solve(method)
    assert design.verify()
    assert design.control_cost == pytest.approx(LQR, rel=1e-3)
    assert simulated_cost(design) == pytest.approx(LQR, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["noise-free", "posterior", "energy bound"])
def test_a_log_reaches_lqr(kind, method):
    design = from_log(kind, Topology.fixed(BOTH)).solve(method)
    cost = simulated_cost(design)
    assert design.verify()
    assert cost == pytest.approx(LQR, rel=1e-3 if kind == "noise-free" else 0.02)
    assert cost <= design.control_cost * (1 + 1e-6)
    assert design.true_cost(TRUTH) == pytest.approx(cost, rel=1e-3)


@pytest.mark.parametrize("method", ["codesign", "descent"])
@pytest.mark.parametrize("delay", [0, 1])
def test_chosen_links_cost_on_the_plant_what_the_design_says(delay, method):
    topology = Topology(cost=1e-3, delay=delay)
    design = from_log("noise-free", topology, prior=Neighbours([(0, 1)])).solve(method, refine=True)
    alone = from_log("noise-free", Topology.fixed([])).solve("descent")
    assert design.verify() and design.links
    assert simulated_cost(design) == pytest.approx(design.control_cost, rel=1e-3)
    assert LQR * (1 + 0.01 * delay) <= design.control_cost < alone.control_cost


@pytest.mark.parametrize("method", ["codesign", "descent"])
def test_integral_action_and_a_margin_hold_on_the_plant_after_saving(method, tmp_path):
    problem = from_log("noise-free", Topology.fixed([(0, 1)])).add(Integral(1))
    assert problem.solve("descent").margins(TRUTH).disk < 0.95
    problem.add(DiskMargin(1)).solve(method).save(tmp_path / "design.json")
    design = Design.load(tmp_path / "design.json")
    assert design.verify()

    controller, y = design.controller(), np.zeros(2)
    for _ in range(200):
        y = A @ y + B @ (controller.step(y, setpoint=[1, -1]) + 0.3)
    np.testing.assert_allclose(y, [1, -1], atol=1e-4)

    # A disk margin of 1 allows each input any gain between 1/3 and 3.
    law = design.to_control()[:, :2]
    assert np.abs(law.D).max() > 0.1
    for gains in (0.34, 0.34), (0.34, 2.99), (2.99, 0.34), (2.99, 2.99):
        plant = control.ss(A, B * gains, np.eye(2), 0, dt=True)
        assert np.abs(control.feedback(plant, law, sign=1).poles()).max() < 1


def test_no_equation_of_the_fit_spans_two_episodes():
    data = record(TRUTH, 6, episodes=8, initial_state=1)
    plant = Plant(**SIZES, lag=1, compute_delay=0)
    design = Problem(plant, data, Topology.fixed(BOTH)).add(COST).solve("descent")
    assert simulated_cost(design) == pytest.approx(LQR, rel=1e-3)


@pytest.mark.parametrize("value", [2, -1, 0.5, "0", None])
def test_a_compute_delay_is_0_or_1(value):
    with pytest.raises(DeclarationError, match="`compute_delay` must be 0 or 1"):
        Plant(**SIZES, lag=1, compute_delay=value)


def test_an_input_cannot_act_on_the_output_that_it_is_computed_from():
    with pytest.raises(DeclarationError, match="compute_delay=0.*feedthrough"):
        Plant(**SIZES, lag=1, compute_delay=0, feedthrough=True)
    with pytest.raises(DeclarationError, match="compute_delay=0"):
        Plant.from_state_space(A, B, np.eye(2), np.eye(2), **SIZES, compute_delay=0)


def test_a_log_that_was_taken_under_a_controller_with_no_compute_delay_reaches_lqr():
    rng, u, y = np.random.default_rng(0), np.zeros((600, 2)), np.zeros((601, 2))
    for k in range(600):
        u[k] = -0.5 * y[k] + rng.standard_normal(2)
        y[k + 1] = A @ y[k] + B @ u[k] + 0.1 * rng.standard_normal(2)
    plant = Plant(**SIZES, lag="auto", compute_delay=0, disturbance_cov=1)
    design = Problem(plant, Data(u, y[:-1], Posterior(0.95))).add(COST).solve("descent")
    assert simulated_cost(design) == pytest.approx(LQR, rel=0.01)
