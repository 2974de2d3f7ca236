"""Designs on a ξ that omits the older samples of some outputs."""

import numpy as np
import pytest
from cases import h2_problem
from scipy import linalg

from topodsl import (
    Confidence,
    DecayRate,
    Design,
    H2Bound,
    Plant,
    Problem,
    Structure,
    Topology,
    block_diagonal,
    ferrante,
    gross,
    record,
)


def uneven_plant(seed, states=(2, 2, 1), repeat=False):
    """Weakly coupled unstable agents, each with one input and a sensor on its first state."""
    rng, n = np.random.default_rng(seed), sum(states)
    blocks = [0.7 * np.eye(k) + 0.5 * np.eye(k, k=1) for k in states]
    A = linalg.block_diag(*blocks) + 0.06 * rng.standard_normal((n, n))
    A *= 1.08 / max(abs(np.linalg.eigvals(A)))
    ends, outputs = np.cumsum(states), [1] * len(states)
    C = np.eye(n)[ends - states]
    if repeat:
        C, outputs[-1] = np.vstack([C, 2 * C[-1]]), 2
    B = np.eye(n)[:, ends - 1]
    return Plant.from_state_space(A, B, C, inputs=[1] * len(states), outputs=outputs)


def from_data(plant, **options):
    data = record(plant, 20, episodes=10, initial_state=1, **options)
    return Plant(plant.inputs, plant.outputs, "auto"), data


def shrinkage(plant, design, steps=300):
    """‖x‖ at the end over ‖x‖ at the start, with each agent given only what it may hear."""
    model, agents = plant.model, design.controllers().values()
    x, y = np.ones(len(model.A)), np.zeros(len(model.C))
    for _ in range(steps):
        sent = {agent.agent: agent.message(y[agent.outputs]) for agent in agents}
        u = np.concatenate(
            [agent.step(y[agent.outputs], {j: sent[j] for j in agent.senders}) for agent in agents]
        )
        x, y = model.A @ x + model.B @ u, model.C @ x + model.D @ u
    return np.linalg.norm(x) / np.sqrt(len(x))


@pytest.mark.parametrize(
    ("seed", "states"), [(0, (2, 2, 1)), (1, (2, 1)), (2, (1, 2)), (3, (1, 1, 2)), (4, (2, 1, 2))]
)
def test_agents_stabilise_the_plant_from_data_alone(seed, states):
    plant = uneven_plant(seed, states)
    sizes, data = from_data(plant, seed=seed)
    problem = h2_problem(sizes, Topology("all", cost=5), data)
    assert problem.layout.lags == states
    design = problem.solve("min_links")
    assert design.verify() and len(design.links) < len(states) * (len(states) - 1)
    assert shrinkage(plant, design) < 1e-3
    assert design.true_cost(plant) <= design.control_cost


@pytest.mark.filterwarnings("ignore::topodsl.DataWarning")
def test_agents_stabilise_the_plant_from_noisy_data():
    plant = uneven_plant(0)
    sizes, data = from_data(plant, process_noise=0.01, sensor_noise=1e-3, noise=Confidence(0.95))
    design = h2_problem(sizes, Topology.fixed([(0, 1), (1, 2)]), data).solve()
    assert len(set(design.layout.lags)) > 1
    assert design.verify() and shrinkage(plant, design) < 1e-3


@pytest.mark.parametrize("method", ["codesign", "control_aware", "min_links", "descent"])
def test_every_method_gives_from_data_what_it_gives_from_the_model(method):
    plant, topology = uneven_plant(1, (2, 1)), Topology("all", cost=0.5)
    sizes, data = from_data(plant)
    design = h2_problem(sizes, topology, data).solve(method, refine=True)
    known = h2_problem(plant, topology).solve(method, refine=True)
    assert design.K.shape == (2, 7) and design.verify() and shrinkage(plant, design) < 1e-3
    assert design.links == known.links
    assert design.control_cost == pytest.approx(known.control_cost, rel=1e-3)
    assert not design.K[~design.layout.pattern(design.delta)].any()


def test_relaxations_keep_their_order():
    plant, topology = uneven_plant(0), Topology.fixed([(0, 1), (1, 2), (2, 1)])
    costs = []
    for options in (gross, True), (ferrante, True), (block_diagonal, True), (gross, False):
        design = h2_problem(plant, topology, None, *options).solve()
        assert design.verify() and shrinkage(plant, design) < 1e-3
        costs.append(design.control_cost)
    assert costs[1] == pytest.approx(costs[0], rel=1e-4)
    assert min(costs[2:]) >= costs[0] * (1 - 1e-4)


def test_lqr_weighs_the_newest_outputs():
    plant, Q, R = uneven_plant(0), np.diag([1.0, 5, 25]), np.diag([1.0, 2, 3])
    design = Problem(*from_data(plant)).add(H2Bound.lqr(Q, R)).solve()
    A, B, E = plant.layout.dynamics(plant.model.predictor(plant.layout))
    newest = linalg.block_diag(np.zeros((8, 8)), Q)  # u(k−2), u(k−1), y₀,₁(k−2), then y(k−1)
    P = linalg.solve_discrete_are(A, B, newest, R)
    assert design.control_cost == pytest.approx(np.trace(E.T @ P @ E), rel=1e-3)


def test_a_repeated_sensor_has_lag_zero_and_changes_nothing(tmp_path):
    plant, single = uneven_plant(1, (2, 1), repeat=True), uneven_plant(1, (2, 1))
    sizes, data = from_data(plant)
    parts = Structure(gross), H2Bound(), DecayRate(0.95)
    design = Problem(sizes, data, Topology("all", cost=1)).add(*parts).solve()
    known = Problem(single, topology=Topology("all", cost=1)).add(*parts).solve()
    assert design.layout.lags == (2, 1, 0)
    assert design.objective == pytest.approx(known.objective, rel=1e-3)
    design.save(tmp_path / "design.json")
    loaded = Design.load(tmp_path / "design.json")
    assert loaded.verify() and shrinkage(plant, loaded) < 1e-3


def test_fixed_modes_on_the_shorter_state():
    """Agent 1 moves the mode at 1.2, and only agent 0 sees it."""
    A, B = [[0.5, 1, 0], [0, 1.2, 0], [0, 0, 0.3]], [[1, 0], [0, 1], [0, 1]]
    plant = Plant.from_state_space(A, B, [[1, 0, 0], [0, 0, 1]], inputs=[1, 1], outputs=[1, 1])
    assert plant.lag == (2, 1)
    for problem in Problem(plant), Problem(*from_data(plant)):
        assert list(problem.fixed_modes([]).classic) == pytest.approx([1.2])
        assert not problem.fixed_modes([(0, 1)]).obstructed
