"""Models with their own noise, against Riccati and Lyapunov solutions and simulation."""

import dataclasses
import json

import control
import networkx as nx
import numpy as np
import pytest
from cases import shared_file
from scipy import linalg, signal

from topodsl import (
    DecayRate,
    DeclarationError,
    Design,
    H2Bound,
    HInfBound,
    Plant,
    Problem,
    Structure,
    TopodslWarning,
    Topology,
    gross,
    record,
    swing_plant,
)

METHODS = ["codesign", "control_aware", "min_links", "descent"]


def drawn(seed, n=4, radius=1.05):
    """A, B, C, D, a singular W, and V."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    A *= radius / max(abs(np.linalg.eigvals(A)))
    B, C, G = rng.standard_normal((n, 2)), rng.standard_normal((2, n)), rng.standard_normal((n, 2))
    return A, B, C, rng.standard_normal((2, 2)) * (seed % 2), G @ G.T, np.diag([0.3, 0.05])


def plant_of(A, B, C, D, W, V, **options):
    sizes = {"inputs": [1, 1], "outputs": [1, 1]}
    return Plant.from_state_space(A, B, C, D, **sizes, process_cov=W, sensor_cov=V, **options)


def lqg(A, B, C, D, W, V):
    """The least mean of ‖Cx + Du‖² + ‖u‖² with u(k) from y up to k − 1."""
    R = np.eye(B.shape[1]) + D.T @ D
    P = linalg.solve_discrete_are(A, B, C.T @ C, R, s=C.T @ D)
    error = linalg.solve_discrete_are(A.T, C.T, W, V)
    return np.trace(P @ W) + np.trace((A.T @ P @ A + C.T @ C - P) @ error)


def closed(A, B, C, D, W, V, design):
    """The loop with the exported controller: its matrix, its noise's root, and [Cx + Du; u]."""
    law = design.to_control()
    F = np.block([[A, B @ law.C], [law.B @ C, law.A + law.B @ D @ law.C]])
    values, vectors = np.linalg.eigh(W)
    noise = linalg.block_diag(vectors * np.sqrt(values.clip(0)), law.B @ np.sqrt(V))
    return F, noise, np.block([[C, D @ law.C], [0 * B.T, law.C]])


def loop_cost(*arguments):
    F, noise, signals = closed(*arguments)
    assert max(abs(np.linalg.eigvals(F))) < 1
    return np.trace(signals @ linalg.solve_discrete_lyapunov(F, noise @ noise.T) @ signals.T)


@pytest.mark.parametrize("seed", range(6))
def test_with_the_lag_left_out_descent_comes_close_to_lqg(seed):
    model = drawn(seed)
    plant = plant_of(*model)
    design = Problem(plant).add(H2Bound.lqr(1, 1)).solve("descent")
    cost = loop_cost(*model, design)
    assert design.verify() and lqg(*model) <= cost * (1 + 1e-9) <= 1.02 * lqg(*model)
    assert design.lower_bound == pytest.approx(lqg(*model), rel=1e-5)
    assert design.true_cost(plant) == pytest.approx(cost) == design.nominal_cost
    assert cost <= design.control_cost <= 1.001 * cost


@pytest.mark.parametrize("method", METHODS)
def test_every_method_certifies_the_exact_loop(method, tmp_path):
    model = drawn(2, radius=0.95)
    problem = Problem(plant_of(*model, lag=2), topology=Topology("all", cost=0.05))
    design = problem.add(Structure(gross), H2Bound.lqr(1, 1)).solve(method)
    assert design.layout.lags == (2, 2) and design.K.shape == (2, 8)
    assert design.control_cost == pytest.approx(loop_cost(*model, design), rel=1e-3)
    assert design.verify() and design.control_cost <= design.open_loop_cost * (1 + 1e-6)
    assert "process and sensor noise" in str(design)
    design.save(tmp_path / "d.json")
    again = Design.load(tmp_path / "d.json")
    assert again.verify() and again.nominal_cost == design.nominal_cost
    assert not dataclasses.replace(again, gain=1.3 * again.K + 0.1 * (again.K != 0)).verify()


def test_the_cost_is_what_a_simulation_of_the_controller_sees():
    A, B, C, D, W, V = model = drawn(1, radius=0.8)
    design = Problem(plant_of(*model)).add(H2Bound.lqr(1, 1)).solve(refine=True)
    rng, steps = np.random.default_rng(0), 10_000
    w, v = (rng.multivariate_normal(np.zeros(len(cov)), cov, steps) for cov in (W, V))
    controller, x, u, total = design.controller(), np.zeros(4), np.zeros(2), 0.0
    for k in range(steps):
        y = C @ x + D @ u
        total += y @ y + u @ u
        x, u = A @ x + B @ u + w[k], controller.step(y + v[k])
    assert total / steps == pytest.approx(design.control_cost, rel=0.05)


@pytest.mark.parametrize("method", ["codesign", "descent"])
def test_other_constraints_hold_on_the_exact_loop(method):
    model = drawn(4)
    problem = Problem(plant_of(*model, lag=2)).add(H2Bound.lqr(1, 1))
    F, noise, signals = closed(*model, problem.solve("descent"))
    rate = 0.85 * max(abs(np.linalg.eigvals(F)))
    design = problem.add(DecayRate(rate)).solve(method)
    assert design.verify() and max(abs(np.linalg.eigvals(closed(*model, design)[0]))) < rate

    def peak(F, noise, signals):
        z = np.exp(1j * np.linspace(0, np.pi, 2000))[:, None, None]
        return np.linalg.norm(
            signals[2:] @ np.linalg.solve(z * np.eye(len(F)) - F, noise), 2, (1, 2)
        ).max()

    gamma = 0.9 * peak(F, noise, signals)
    design = problem.add(HInfBound(np.zeros((2, 8)), np.eye(2), gamma)).solve(method)
    assert design.verify() and peak(*closed(*model, design)) < gamma


def test_with_no_objective_the_fewest_links_stabilise_the_exact_loop():
    model = drawn(4)
    problem = Problem(plant_of(*model), topology=Topology("all")).add(Structure(gross))
    design = problem.solve("min_links")
    assert design.verify() and design.control_cost is None and loop_cost(*model, design) < np.inf


@pytest.mark.parametrize("method", ["codesign", "descent"])
def test_under_state_feedback_a_singular_covariance_gives_riccatis_cost(method):
    A, B, _, _, W, _ = drawn(3)
    plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[2, 2], process_cov=1e-6 * W)
    design = Problem(plant).add(H2Bound.lqr(1, 1)).solve(method)
    best = 1e-6 * np.trace(linalg.solve_discrete_are(A, B, np.eye(4), np.eye(2)) @ W)
    assert design.verify() and design.control_cost == pytest.approx(best, rel=1e-3)
    assert design.true_cost(plant) == pytest.approx(best, rel=1e-3)


def test_a_plant_with_no_noise_of_its_own_is_scored_under_the_designs():
    A, B, C, D, W, V = drawn(0, radius=0.9)
    design = Problem(plant_of(A, B, C, D, W, V)).add(H2Bound.lqr(1, 1)).solve("descent")
    cost = design.true_cost(plant_of(0.9 * A, B, C, D, None, None))
    assert cost == pytest.approx(loop_cost(0.9 * A, B, C, D, W, V, design))
    with pytest.raises(DeclarationError, match="noise on 4 states, and this plant has 3"):
        design.true_cost(plant_of(*drawn(0, n=3)[:4], None, None))


def test_a_declared_disturbance_weighs_the_output_equations():
    plant = swing_plant(nx.path_graph(2))
    A, B, E = plant.layout.dynamics(plant.model.predictor(plant.layout))
    Ce, De = H2Bound().weights(plant.layout)
    cov = np.array([[4.0, 1.0], [1.0, 0.5]])
    best = np.trace(E.T @ linalg.solve_discrete_are(A, B, Ce.T @ Ce, De.T @ De) @ E @ cov)
    design = Problem(dataclasses.replace(plant, disturbance_cov=cov)).add(H2Bound()).solve()
    assert design.control_cost == pytest.approx(best, rel=1e-3) == design.true_cost(plant)


def test_a_recording_of_the_model_has_its_noise():
    A, B, C, D, W, V = model = drawn(1, radius=0.6)
    y = record(plant_of(*model), 20_000).y
    X = linalg.solve_discrete_lyapunov(A, W + B @ B.T / 3)
    assert np.var(y, axis=0) == pytest.approx(np.diag(C @ X @ C.T + V + D @ D.T / 3), rel=0.04)


def beam(step):
    """Five lightly damped modes, seen by one sensor."""
    A = linalg.block_diag(*([[0, 1], [-(k**4), -0.02 * k**2]] for k in range(1, 6)))
    B = np.tile([0, 1.0], 5)[:, None] * np.repeat([1, -0.3, -0.9, 0.6, 0.7], 2)[:, None]
    return signal.cont2discrete((A, B, B.T, 0), step)[:3]


@pytest.mark.parametrize("method", ["codesign", "descent"])
def test_fast_sampling_with_no_declared_noise_still_gives_a_design(method):
    A, B, C = beam(0.01)
    plant = Plant.from_state_space(A, B, C, inputs=[1], outputs=[1])
    with pytest.warns(TopodslWarning, match="process_cov"):
        design = Problem(plant).add(H2Bound.lqr(1, 1)).solve(method)
    cost = loop_cost(A, B, C, np.zeros((1, 1)), B @ B.T, np.eye(1), design)
    assert design.verify() and design.control_cost == pytest.approx(cost, rel=1e-3)
    assert cost <= design.open_loop_cost and "each input" in " ".join(design.assumptions)


@pytest.mark.parametrize("step", [1, 0.01, 1e-4])
def test_the_sampling_rate_neither_hides_a_mode_nor_shows_one(step):
    A, B, C = beam(step)
    noise = {"inputs": [1], "outputs": [1], "process_cov": 1}
    assert len(Plant.from_state_space(1.05 * A, B, C, **noise).model.unseen_modes(0)) == 0
    A, B, C = linalg.block_diag(A, 1.001), np.vstack([B, 1]), np.append(C, 0)
    problem = Problem(Plant.from_state_space(A, B, C, **noise, lag=1)).add(H2Bound())
    design = problem.solve("descent")
    assert design.status == "infeasible" and "magnitude 1.001" in design.reason


def test_an_unseen_unstable_mode_is_infeasible_and_costs_infinity():
    def plant(pole):
        return Plant.from_state_space(np.diag([0.5, pole]), [1, 1], [1, 0], inputs=[1], outputs=[1])

    assert "Add a sensor" in Problem(plant(1.2)).add(H2Bound()).solve().reason
    design = Problem(plant(0.2)).add(H2Bound()).solve()
    assert design.true_cost(plant(0.2)) < design.true_cost(plant(1.2)) == np.inf


@pytest.mark.parametrize("form", [control.ss, control.tf])
def test_a_continuous_system_is_sampled_with_a_zero_order_hold(form):
    A, B, C = np.array([[0, 1, 0], [-4, -1, 1], [0, 0, -30.0]]), np.eye(3)[:, 1:], np.eye(3)[::2]
    system = control.ss(A, B, C, 0)
    model = Plant.from_control(form(system), inputs=[1, 1], outputs=[1, 1], dt=0.1).model
    held = control.c2d(system, 0.1)
    assert len(model.A) == 3
    for k in range(6):
        ours, theirs = (m.C @ np.linalg.matrix_power(m.A, k) @ m.B for m in (model, held))
        assert ours == pytest.approx(theirs, abs=1e-8)


def test_a_ce_of_ones_own_settles_a_lag_that_was_left_out():
    problem = Problem(plant_of(*drawn(0)))
    assert problem.add(H2Bound(np.eye(12), np.eye(12, 2))).layout.lags == (3, 3)
    with pytest.raises(DeclarationError, match="lag was left out"):
        problem.add(H2Bound(np.eye(5), np.eye(5, 2))).solve()


I2, SIZES = np.eye(2), {"inputs": [2], "outputs": [2]}
FIRST_ORDER = control.tf(1, [1, 1])


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Plant.from_state_space(I2, I2, **SIZES, process_cov=np.eye(3)), "3 × 3.*2 states"),
        (lambda: Plant.from_state_space(I2, I2, **SIZES, process_cov=[1, 2]), "np.diag"),
        (lambda: Plant.from_state_space(I2, I2, **SIZES, process_cov=-I2), "semidefinite"),
        (lambda: Plant.from_state_space(I2, I2, **SIZES, process_cov=0), "no noise at all"),
        (lambda: Plant.from_state_space(I2, I2, **SIZES, sensor_cov=1), "State feedback"),
        (
            lambda: Plant.from_state_space(I2, I2, I2, **SIZES, sensor_cov=[[1, 2], [2, 1]]),
            "semidefinite",
        ),
        (lambda: Plant([2], [2], 1, disturbance_cov=[[1, 1], [0, 1]]), "symmetric"),
        (lambda: Plant([2], [2], 1, disturbance_cov="fit"), '"residual"'),
        (lambda: Plant([2], [2], 3, input_lag=2), "from 3 up"),
        (lambda: Plant.from_control(FIRST_ORDER, inputs=[1], outputs=[1]), "Pass dt="),
        (lambda: Plant.from_control(FIRST_ORDER, inputs=[1], outputs=[1], dt=-1), "`dt`"),
        (
            lambda: Plant.from_control(FIRST_ORDER, inputs=[1], outputs=[1], dt=1, process_cov=1),
            "has none",
        ),
        (
            lambda: Plant.from_control(FIRST_ORDER.sample(1), inputs=[1], outputs=[1], dt=2),
            "every 1",
        ),
        (lambda: Problem(plant_of(*drawn(0), disturbance_cov=1)).layout, "own noise"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(DeclarationError, match=message):
        make()


@pytest.mark.parametrize("name", ["AC18", "EB1", "NN4"])
def test_plants_of_compleib_come_within_five_percent_of_lqg(name):
    entry = json.loads(shared_file("cases/compleib.json").read_text())[name]
    A, B, B1, C = (np.array(entry[key]) for key in ("A", "B", "B1", "C"))
    A, both = signal.cont2discrete((A, np.hstack([B, B1]), C, 0), 0.1)[:2]
    B, B1 = np.hsplit(both, [B.shape[1]])
    noise = {"process_cov": B1 @ B1.T, "sensor_cov": entry["sensor_variance"]}
    plant = Plant.from_state_space(A, B, C, inputs=[B.shape[1]], outputs=[len(C)], **noise)
    design = Problem(plant).add(H2Bound.lqr(1, 1)).solve("descent")
    assert design.verify() and 0.9999 <= design.control_cost / entry["lqg"] <= 1.05
