"""The controllers against u = Kξ written out, against each other, and in closed loop."""

import pickle

import numpy as np
import pytest
from cases import chain4, h2_problem

from topodsl import (
    Data,
    DataError,
    DeclarationError,
    Design,
    KeywordError,
    NoControllerError,
    Plant,
    Topology,
    record,
)
from topodsl.plant.layout import Layout


def random_design(seed, integrators=()):
    """Any gain on uneven agents, lags and links. Every third is state feedback."""
    rng = np.random.default_rng(seed)
    inputs, outputs = (1, 2, 0, 1, 0), (2, 0, 1, 1, 0)
    lags = tuple(rng.permutation([0, 1, 2, 3]).tolist()) if seed % 3 else None
    layout = Layout(inputs, outputs, lags, tuple("abcde") if seed % 2 else None, 0, integrators)
    delta = (rng.random((5, 5)) < 0.5) & ~np.eye(5, dtype=bool)
    K = 0.2 * rng.standard_normal((4, layout.size)) * layout.pattern(delta)
    offset = rng.standard_normal(4), rng.standard_normal(4)
    return Design(status="feasible", method="", layout=layout, delta=delta, gain=K, offset=offset)


def step_all(agents, y, setpoint=None, applied=None):
    def part(vector, own):
        return None if vector is None else vector[own]

    sent = {name: a.message(y[a.outputs], part(applied, a.inputs)) for name, a in agents.items()}
    return np.concatenate(
        [
            a.step(y[a.outputs], {j: sent[j] for j in a.senders}, part(setpoint, a.outputs))
            for a in agents.values()
        ]
    )


@pytest.fixture(scope="module")
def chain():
    return h2_problem(chain4(), Topology.fixed([(0, 1), (2, 1), (1, 2)])).solve()


@pytest.mark.parametrize("seed", range(6))
def test_step_is_the_gain_on_the_stacked_past(seed):
    design, rng = random_design(seed), np.random.default_rng(seed)
    (u0, y0), lags, controller = design.offset, design.layout.lags, design.controller()
    us, ys = [np.zeros(4)] * 4, [np.zeros(4)] * 3
    for y in rng.standard_normal((10, 4)):
        ys.append(y - y0)
        xi = ys[-1]
        if lags is not None:
            past_y = [ys[-age][j] for age in (3, 2, 1) for j in range(4) if age <= lags[j]]
            xi = np.concatenate([*us[-3:], past_y])
        us.append(design.K @ xi)
        np.testing.assert_allclose(controller.step(y), us[-1] + u0, atol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_the_agents_together_equal_the_whole(seed):
    design = random_design(seed)
    whole, agents = design.controller(), design.controllers()
    assert list(agents) == list(design.graph)
    for y in np.random.default_rng(seed).standard_normal((15, 4)):
        np.testing.assert_allclose(step_all(agents, y), whole.step(y), atol=1e-12)
    for name, agent in agents.items():
        assert set(agent.senders) == set(design.graph.predecessors(name))


def test_an_agent_holds_only_its_own_part_of_the_gain(chain):
    agent = chain.controller(2)
    np.testing.assert_array_equal(agent.K, chain.K[2:3, np.isin(chain.layout.owner, [1, 2])])
    stored = pickle.dumps(agent)
    held = [entry.tobytes() in stored for entry in chain.K[chain.K != 0]]
    assert sum(held) == agent.K.size == 8


def test_a_pulse_costs_the_h2_norm(chain):
    """The default weights count each output twice, once for each of its ages in ξ."""
    model, total = chain4().model, 0.0
    for output in range(4):
        # An equation error in θ(0) alone is the state that θ(−1) = 0, θ(0) = 1 leaves.
        x = np.linalg.solve(
            np.vstack([model.C @ np.linalg.inv(model.A), model.C]), np.eye(8)[4 + output]
        )
        controller, u = chain.controller(), np.zeros(4)
        for _ in range(400):
            y = model.C @ x
            total += 2 * y @ y + u @ u
            x, u = model.A @ x + model.B @ u, controller.step(y)
    assert total == pytest.approx(chain.true_cost(chain4()), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_agents_with_uneven_lags_return_to_the_operating_point_from_data_alone(seed):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in [(5, 5), (5, 3), (3, 5)])
    A *= 1.05 / max(abs(np.linalg.eigvals(A)))
    truth = Plant.from_state_space(A, B, C, inputs=[1, 1, 1], outputs=[1, 1, 1])
    u0, y0 = np.array([40.0, 30, 20]), np.array([21.0, -3, 7])
    runs = [(u + u0, y + y0) for u, y in record(truth, 20, episodes=4, seed=seed).episodes]
    data = Data.from_episodes(runs, offset=(u0, y0))
    design = h2_problem(Plant([1, 1, 1], [1, 1, 1], "auto"), Topology("all", cost=1), data).solve()
    assert sorted(design.layout.lags) == [1, 2, 2]
    agents, x, u = design.controllers(), np.ones(5), u0
    for _ in range(400):
        x, u = A @ x + B @ (u - u0), step_all(agents, C @ x + y0)
    np.testing.assert_allclose(np.append(x, u), np.append(np.zeros(5), u0), atol=1e-6)


def test_reset_and_new_controllers_start_from_zero_history(chain):
    controller = chain.controller()
    first = controller.step([1, 2, 3, 4])
    expected, first[:] = first.copy(), 0
    twin = chain.controller()
    np.testing.assert_array_equal(twin.step([[1], [2], [3], [4]]), expected)
    np.testing.assert_array_equal(controller.step(np.ones(4)), twin.step(np.ones(4)))
    controller.reset()
    np.testing.assert_array_equal(controller.step([1, 2, 3, 4]), expected)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1, 2, 3], "has length 3.*4 outputs"),
        (np.ones((2, 2)), "is 2 × 2"),
        (1.0, "is a number"),
        ([1, np.nan, 3, 4], "NaN"),
        ([1, 2, np.inf, 4], "infinity"),
        ([1j, 0, 0, 0], "real numbers"),
        (None, "real numbers"),
        ([1e308] * 4, "overflows"),
    ],
)
def test_a_bad_measurement_leaves_the_history_untouched(chain, y, message):
    controller, twin = chain.controller(), chain.controller()
    controller.step(np.ones(4)), twin.step(np.ones(4))
    with pytest.raises(DataError, match=message):
        controller.step(y)
    np.testing.assert_array_equal(controller.step(np.ones(4)), twin.step(np.ones(4)))


@pytest.mark.parametrize(
    ("messages", "message"),
    [
        (None, r"hears \[0, 2\].*lacks a message from \[0, 2\]"),
        ({0: (0, 1), 2: (0, 1), 3: (0, 1)}, r"no link from \[3\]"),
        ([(0, 1), (0, 1)], "not a dict"),
        ({0: np.ones(2), 2: (0, 1)}, r"a pair \(u, y\)"),
        ({0: (0, 1), 2: (np.nan, 1)}, r"messages\[2\].u.*NaN"),
        ({0: (0, [1, 2]), 2: (0, 1)}, "outputs of agent 0"),
    ],
)
def test_bad_messages_leave_the_history_untouched(chain, messages, message):
    agent, good = chain.controller(1), {0: (0.5, 1), 2: ([0.2], [3])}
    with pytest.raises(DataError, match=message):
        agent.step(1.0, messages)
    np.testing.assert_array_equal(agent.step(1.0, good), chain.controller(1).step(1.0, good))


def test_a_message_made_after_the_step_is_refused(chain):
    sender, receiver = chain.controller(1), chain.controller(2)
    sender.step(1.0, {0: (0, 1), 2: (0, 1)})
    with pytest.raises(DataError, match="before any agent steps"):
        receiver.step(1.0, {1: sender.message(1.0)})


def test_agents_go_by_name_or_position():
    design = random_design(1)
    assert design.controller(1).agent == design.controller("b").agent == "b"
    with pytest.raises(DeclarationError, match="Unknown agent 'z'"):
        design.controller("z")
    with pytest.raises(KeywordError, match="agent"):
        design.controller(agnet=0)


def test_a_design_without_a_gain_says_why(chain):
    design = Design(
        status="infeasible", method="", layout=chain.layout, delta=chain.delta, reason="Why."
    )
    for ask in design.controller, design.controllers, design.to_control:
        with pytest.raises(NoControllerError, match="Why."):
            ask()
