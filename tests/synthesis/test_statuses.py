"""Statuses and bounds speak of the declared problem, and descent finds sound gains."""

import json
from dataclasses import replace
from fractions import Fraction

import control
import numpy as np
import pytest
from cases import shared_file
from scipy import linalg

from topodsl import (
    Damping,
    H2Bound,
    HInfCost,
    InputVariance,
    Integral,
    Plant,
    Problem,
    Structure,
    Topology,
    gross,
)

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.MarginWarning")
TWO = {"inputs": [1, 1], "outputs": [1, 1]}


def masses(walls=1.0, damping=0.1, dt=0.1):
    """Two masses on a spring. With no ``walls``, their common position is a mode at 1."""
    stiffness = walls * np.eye(2) + [[1, -1], [-1, 1]]
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-stiffness, -damping * np.eye(2)]])
    sampled = control.ss(A, np.eye(4)[:, 2:], np.eye(4), 0).sample(dt)
    return sampled.A, sampled.B


def loop_cost(design, A, B, C, W, V, R):
    """By SciPy, from the exported controller."""
    law = design.to_control()
    F = np.block([[A, B @ law.C], [law.B @ C, law.A]])
    X = linalg.solve_discrete_lyapunov(F, linalg.block_diag(W, V * law.B @ law.B.T))
    assert max(abs(np.linalg.eigvals(F))) < 1
    return np.trace(linalg.block_diag(C.T @ C, R * law.C.T @ law.C) @ X)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("price", [1e-3, 3e-3])
def test_a_search_on_the_predictor_reports_the_plants_own_objective(price, refine):
    (A, B), C, W = masses(), np.eye(4)[:2], np.diag([0, 0, 1e-2, 1e-2])
    plant = Plant.from_state_space(A, B, C, **TWO, process_cov=W, sensor_cov=1e-4, lag=2)
    problem = Problem(plant, topology=Topology("all", cost=price))
    problem = problem.add(Structure(gross), H2Bound.lqr(1, 0.1))
    design, other = problem.solve("codesign", refine=refine), problem.solve("descent")
    assert design.status == "feasible" and "predictor" in design.reason and design.verify()
    assert design.control_cost == pytest.approx(loop_cost(design, A, B, C, W, 1e-4, 0.1), rel=1e-4)
    before = design.unrefined_cost if refine else design.control_cost
    assert design.objective == pytest.approx(before + design.link_cost)
    assert design.lower_bound == pytest.approx(other.lower_bound, rel=1e-5)
    assert design.lower_bound < other.objective <= design.total_cost * (1 + 1e-4)


@pytest.mark.parametrize("sensors", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_no_design_is_worse_than_no_links_and_no_control(seed, sensors):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((3, 3))
    A *= 0.9 / max(abs(np.linalg.eigvals(A)))
    options = {"C": np.eye(3), "sensor_cov": 0.1, "lag": 1} if sensors else {}
    plant = Plant.from_state_space(
        A, np.eye(3), inputs=[1] * 3, outputs=[1] * 3, process_cov=1, **options
    )
    problem = Problem(plant, topology=Topology("all", cost=0.2))
    design = problem.add(Structure(gross), H2Bound.lqr(1, 1), InputVariance(1e-4)).solve()
    idle = np.trace(linalg.solve_discrete_lyapunov(A, np.eye(3)))
    assert design.verify() and design.lower_bound <= design.total_cost <= idle * 1.011


def riccati_cost(A, B, K):
    """trace P for unit weights, by policy iteration from K in rational numbers."""

    def rounded(M):
        return np.vectorize(lambda x: Fraction(round(Fraction(x) * 2**200), 2**200))(M)

    A, B, K = map(rounded, (A, B, K))
    for _ in range(4):
        F, P = A + B @ K, np.eye(len(A), dtype=int) + K.T @ K
        for _ in range(8):
            P, F = rounded(P + F.T @ P @ F), rounded(F @ F)
        system = np.hstack([np.eye(len(K), dtype=int) + B.T @ P @ B, -B.T @ P @ A])
        for k in range(len(K)):
            system[k] /= system[k, k]
            system -= np.outer(system[:, k] * (np.arange(len(K)) != k), system[k])
        K = rounded(system[:, len(K) :])
    return float(np.trace(P))


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_is_riccatis_cost_with_states_in_far_apart_units(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((4, 4)), rng.standard_normal((4, 3))
    A *= 1.2 / max(abs(np.linalg.eigvals(A)))
    units = 1e7 ** (np.arange(4) <= seed % 3)
    A, B = A * units[:, None] / units, B * units[:, None]
    plant = Plant.from_state_space(A, B, inputs=[1, 1, 1], outputs=[2, 1, 1])
    design = Problem(plant).add(H2Bound.lqr(1, 1)).solve()
    best = riccati_cost(A, B, design.K)
    assert design.status == "optimal" and design.verify()
    assert design.lower_bound <= best <= design.control_cost <= best * (1 + 1e-4)


@pytest.mark.parametrize("method", ["codesign", "descent"])
@pytest.mark.parametrize("noise", [{"load_cov": 1, "sensor_cov": 1e-2, "lag": 2}, {}])
def test_a_common_angle_that_nothing_sees_is_no_obstacle(method, noise):
    (A, B), C = masses(walls=0, damping=0.5, dt=0.5), np.eye(4)[2:]
    T = np.array([[1, -1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
    whole = Plant.from_state_space(A, B, C, **TWO, **noise)
    without = Plant.from_state_space(T @ A @ T.T / [2, 1, 1], T @ B, C @ T.T, **TWO, **noise)
    design, wanted = (Problem(p).add(H2Bound.lqr(1, 1)).solve(method) for p in (whole, without))
    assert design.verify() and "common angle" in " ".join(design.assumptions)
    assert design.control_cost == pytest.approx(wanted.control_cost, rel=1e-3)
    assert design.true_cost(whole) == pytest.approx(design.true_cost(without), rel=1e-6)


def test_a_marginal_mode_that_the_outputs_see_is_kept_and_stabilised():
    A, B = masses(walls=0, damping=0.5, dt=0.5)
    plant = Plant.from_state_space(A, B, np.eye(4)[:2], **TWO, load_cov=1, sensor_cov=0.01, lag=2)
    design = Problem(plant).add(H2Bound.lqr(1, 1)).solve("descent")
    cost = loop_cost(design, A, B, np.eye(4)[:2], B @ B.T, 0.01, 1)
    assert design.control_cost == pytest.approx(cost, rel=1e-4) and len(design.assumptions) == 2


@pytest.mark.parametrize("seed", range(2))
def test_a_longer_memory_is_no_worse_than_a_shorter_one(seed):
    rng = np.random.default_rng(seed)
    modes = [[[0, 1], [-(w**2), -0.02 * w]] for w in rng.uniform(0.5, 3, 3)]
    B = np.kron(rng.standard_normal((3, 2)), [[0], [1]])
    sampled = control.ss(linalg.block_diag(*modes), B, B.T, 0).sample(0.3)
    costs = []
    for lag in 1, 2, 4:
        plant = Plant.from_control(sampled, **TWO, load_cov=1, sensor_cov=1e-4, lag=lag)
        problem = Problem(plant, topology=Topology.fixed([])).add(H2Bound.lqr(1, 0.01))
        costs.append(problem.solve("descent").control_cost)
    assert costs[2] <= costs[1] * 1.001 <= costs[0] * 1.002


def column():
    """Skogestad's distillation column with a sample of dead time. Its inputs are nearly alike."""
    pole, gain = np.exp(-1 / 75), np.array([[87.8, -86.4], [108.2, -109.6]])
    A = np.block([[pole * np.eye(2), (1 - pole) * gain], [np.zeros((2, 4))]])
    return A, np.eye(4)[:, 2:], np.eye(4)[:2]


@pytest.mark.parametrize("lag", [None, 1])
def test_the_gain_survives_rounding_and_a_limit(lag):
    A, B, C = column()
    plant = Plant.from_state_space(A, B, C, **TWO, load_cov=1e-4, sensor_cov=1e-6, lag=lag)
    design = Problem(plant).add(H2Bound.lqr(1, 1), Integral(0.01)).solve("descent")
    assert design.verify() and design.control_cost < 1.01 * design.lower_bound
    assert abs(design.K).max() < (1 if lag is None else 10)
    rounded = np.vectorize(lambda entry: float(f"{entry:.3e}"))(design.K)
    cost = replace(design, gain=rounded).true_cost(plant)
    assert cost < 1.001 * design.control_cost
    if lag is None:
        controller, x, u, error = design.controller(limits=(-0.2, 0.2)), np.zeros(4), [0, 0], 0
        for _ in range(800):
            error += abs(C @ x - [0.1, 0]).sum()
            x, u = A @ x + B @ u, controller.step(C @ x, setpoint=[0.1, 0])
        assert error < 6


def test_descent_certifies_an_h_infinity_cost_with_no_sensor_noise():
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    plant = Plant.from_state_space(A, B, [1, 0], inputs=[1], outputs=[1], load_cov=1)
    design = Problem(plant).add(HInfCost()).solve("descent")
    assert design.verify() and design.control_cost < 1.57


@pytest.mark.parametrize("method", ["codesign", "descent"])
def test_a_fast_sampled_plant_is_held_to_its_poles_and_not_to_a_disc(method):
    A, B = masses(dt=0.02)
    plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[2, 2])
    free = Problem(plant).add(H2Bound.lqr(1, 1))
    design, best = free.add(Damping(0.05)).solve(method), free.solve().control_cost
    assert design.verify() and design.control_cost == pytest.approx(best, rel=1e-3)
    assert design.lower_bound <= best


def test_kundurs_weak_grid_needs_no_links_with_its_common_angle_left_in():
    case = json.loads(shared_file("cases/kundur_weak.json").read_text())
    A, B, C, Bd = (np.array(case["points"][0][key]) for key in ("A", "B", "C", "Bd"))
    sampled = control.ss(A, np.hstack([B, 0.01 * Bd]), C, 0).sample(0.05)
    B, E = np.hsplit(sampled.B, [B.shape[1]])
    agents = {key: case[key] for key in ("inputs", "outputs")}
    noise = {"process_cov": E @ E.T, "sensor_cov": 1e-10}
    plant = Plant.from_state_space(sampled.A, B, C, **agents, **noise, lag=4)
    design = Problem(plant, topology=Topology.fixed([])).add(H2Bound.lqr(1, 1e-4)).solve("descent")
    assert design.verify() and design.control_cost <= 7.8e-8
