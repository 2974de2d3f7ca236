"""Filters after the gain: their arithmetic, and what they do at a reset, a limit and in manual."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from controller.test_network import networked_design
from controller.test_switching import run
from controller.test_tracking import design_of, integrating
from topodsl import Filter, H2Bound, Plant, Problem, Topology, Washout
from topodsl.plant.layout import InputFilter, Layout
from topodsl.plant.systems import System

pytestmark = pytest.mark.filterwarnings("ignore:.*no integrator")

FILTERS = {
    "washout": ([0.95, -0.95], [1, -0.9]),
    "lag": ([0.6], [1, -0.7]),
    "notch": ([1, -1.2, 0.95], [1, -0.9, 0.5]),
    "inverting lead": ([-3, 2.5], [1, -0.5]),
}
"""Each as its numerator and its denominator in z."""


def filtered(design, *names):
    """The design with these filters on its first inputs. ``None`` leaves an input without."""
    filters = [
        InputFilter(i, System(*signal.tf2ss(*FILTERS[name])))
        for i, name in enumerate(names)
        if name is not None
    ]
    return replace(design, layout=replace(design.layout, filters=filters))


def filtered_network(seed):
    return filtered(networked_design(seed), "washout", "notch", None, "lag")


def step_over_bytes(agents, y, w, setpoint):
    sent = {name: a.message(y[a.outputs], measured=w[a.measured]) for name, a in agents.items()}
    inputs = []
    for agent in agents.values():
        heard = {sender: sent[sender].to_bytes() for sender in agent.senders}
        inputs.append(agent.step(y[agent.outputs], heard, setpoint[agent.outputs]))
    return np.concatenate(inputs)


@pytest.mark.parametrize("seed", range(3))
def test_the_inputs_are_the_filtered_inputs_of_the_same_gain_without_filters(seed):
    design = filtered_network(seed)
    u0 = design.offset[0]
    y, setpoint, w = np.random.default_rng(seed).standard_normal((3, 25, 4))
    runs = []
    for controller in design.controller(), networked_design(seed).controller():
        runs.append([controller.step(y[k], setpoint[k], measured=w[k, :3]) for k in range(25)])
    found, commands = np.array(runs) - u0
    for i, name in (0, "washout"), (1, "notch"), (3, "lag"):
        expected = signal.dlsim((*FILTERS[name], 1), commands[:, i])[1]
        np.testing.assert_allclose(found[:, i], expected[:, 0], atol=1e-10)
    np.testing.assert_allclose(found[:, 2], commands[:, 2], atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_the_agents_equal_the_whole_at_their_limits_and_rest_where_they_were_reset(seed):
    design = filtered_network(seed)
    rng = np.random.default_rng(seed)
    u0, y0 = design.offset
    options = {"limits": (u0 - 0.5, u0 + 0.5), "rate": 0.3}
    whole = design.controller(**options)
    agents = design.controllers(**options)
    whole.reset(u0 + 0.2, y0 + 5)
    for agent in agents.values():
        agent.reset(u0[agent.inputs] + 0.2, y0[agent.outputs] + 5)
    saturated = 0
    for k in range(30):
        y, setpoint = y0 + 5 + (k >= 5) * rng.standard_normal((2, 4))
        w = 7 + (k >= 5) * rng.standard_normal(3)
        u = whole.step(y, setpoint, measured=w)
        np.testing.assert_allclose(step_over_bytes(agents, y, w, setpoint), u, atol=1e-10)
        assert k >= 5 or np.array_equal(u, u0 + 0.2)
        saturated += whole.saturated.sum()
    assert saturated > 10


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_linear_systems_have_the_filters(seed):
    control = pytest.importorskip("control")
    design = replace(filtered_network(seed), offset=None, measured_offset=None)
    y, r, w = np.random.default_rng(seed).standard_normal((3, 12, 4))
    r[:, 1:3] = 0
    controller = design.controller()
    u = np.array([controller.step(y[k], r[k], measured=w[k, :3]) for k in range(12)])
    if design.layout.compute_delay:
        u = np.vstack([np.zeros(4), u[:-1]])
    columns = {"y": y, "r": r, "w": w}
    given = {f"{letter}[{j}]": columns[letter][:, j] for letter in columns for j in range(4)}
    parts = [agent.to_control() for agent in design.controllers().values() if agent.K.size]
    taken = [name for name in given if any(name in part.input_labels for part in parts)]
    made = [f"u[{i}]" for i in range(4)]
    joined = control.interconnect(parts, inputs=taken, outputs=made, check_unused=False)
    for system in design.to_control(), joined:
        response = control.forced_response(
            system, np.arange(12), [given[name] for name in system.input_labels]
        )
        np.testing.assert_allclose(response.outputs.T, u, atol=1e-10)


def test_agents_with_filters_cost_what_was_certified():
    A = np.array([[0.9, 0.3], [-0.3, 0.8]])
    plant = Plant.from_state_space(A, np.eye(2), inputs=[1, 1], outputs=[1, 1], dt=0.1)
    problem = Problem(plant, topology=Topology.fixed([(0, 1), (1, 0)], delay=1))
    shapes = Washout(2, inputs=[0]), Filter(([1], [0.2, 1]))
    design = problem.add(H2Bound.lqr(1, 0.1), *shapes).solve("descent")
    cost = 0.0
    for x in np.eye(2):
        agents = design.controllers()
        for _ in range(500):
            u = step_over_bytes(agents, x, np.zeros(0), np.zeros(2))
            cost += x @ x + 0.1 * u @ u
            x = A @ x + u
    assert cost == pytest.approx(design.nominal_cost, rel=1e-5)
    assert cost <= design.control_cost


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("pole", [-3, -1.05, 0.999, 1.05, 3])
def test_what_a_limit_leaves_in_the_controller_does_not_grow_with_its_duration(name, pole):
    design = filtered(design_of(Layout((1,), (1,), (1,)), [[pole, -1]]), name)
    controller = design.controller(limits=(-1, 2))
    commands = []
    for k in range(400):
        controller.step(5 + np.sin(k))
        commands.append(controller._register.command.v[0])
    assert np.abs(commands[200:]).max() < 1.5 * np.abs(commands[:200]).max() < 500


@pytest.mark.parametrize("name", ["lag", "notch", "inverting lead"])
def test_integrators_behind_a_filter_do_not_wind_up(name):
    steady_gain = np.sum(FILTERS[name][0]) / np.sum(FILTERS[name][1])
    K = np.array([[0, -0.5, -0.05]]) / steady_gain
    design = filtered(design_of(Layout((1,), (1,), (1,), integrators=(0,)), K), name)
    controller = design.controller(limits=(-1, 1))
    outputs = [0.0]
    for setpoint in [3.0] * 400 + [0.5] * 200:
        outputs.append(0.9 * outputs[-1] + 0.1 * controller.step(outputs[-1], setpoint)[0])
    assert outputs[400] == pytest.approx(1)
    assert outputs[440] < 0.8
    assert outputs[-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("name", ["lag", "notch"])
def test_an_input_with_a_filter_leaves_manual_with_one_step_of_its_integrator(name):
    def operator(k, u, _):
        return np.array([30, u[1]]) if 5 <= k < 105 else u

    design = filtered(replace(integrating(), gain=0.3 * integrating().K), name)
    u, _, y = run(design.controller(), operator, 107)
    steady_gain = np.sum(FILTERS[name][0]) / np.sum(FILTERS[name][1])
    assert abs(u[105, 0] - 30) < 1.1 * steady_gain * 0.15 * abs(y[103, 0] - 24)


def test_an_input_with_a_washout_fades_from_manual_back_to_the_gain():
    design = filtered(design_of(Layout((1,), (1,), (1,)), [[0.5, -1]]), "washout")
    controller = design.controller()
    untouched = design.controller()
    for y in np.sin(np.arange(200) / 30):
        u = controller.step(y, applied=10)
        free = untouched.step(y)
    assert u == pytest.approx(10, abs=0.6)
    for _ in range(200):
        u = controller.step(y)
        free = untouched.step(y)
    assert u == pytest.approx(free, abs=1e-3)
