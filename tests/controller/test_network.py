"""Agents over links that are late, reorder and lose messages, with every kind of state in ξ."""

import json
from dataclasses import replace

import numpy as np
import pytest

from controller.test_controller import random_design
from controller.test_tracking import design_of, integrating
from topodsl import DataError, DeclarationError
from topodsl.plant.layout import Kind, Layout

pytestmark = pytest.mark.filterwarnings("ignore:.*no integrator")


def networked_design(seed):
    """`random_design` with late links, measured signals, integrators, and either compute delay."""
    design, rng = random_design(seed, (3, 0)), np.random.default_rng(seed)
    layout = design.layout.with_measured([0, 1, 2, 0, 0], 2)
    if seed % 2:
        layout = layout.with_compute_delay(0)
    layout = layout.with_delays(rng.integers(0, 4, (5, 5)) * ~np.eye(5, dtype=bool))
    K = 0.1 * rng.standard_normal((4, layout.size)) * layout.pattern(design.delta)
    return replace(design, layout=layout, gain=K, measured_offset=rng.standard_normal(3))


def messages_of(agents, y, w):
    return {name: a.message(y[a.outputs], measured=w[a.measured]) for name, a in agents.items()}


@pytest.mark.parametrize("seed", range(6))
def test_step_is_the_gain_on_the_signals_that_the_table_names(seed):
    design, rng = networked_design(seed), np.random.default_rng(seed)
    layout, controller, (u0, y0) = design.layout, design.controller(), design.offset
    y, w = rng.standard_normal((15, 4)), rng.standard_normal((15, 3))
    u, z = np.zeros((15, 4)), np.cumsum(y, axis=0) - y
    given = {Kind.OUTPUT: y, Kind.MEASURED: w, Kind.INTEGRATOR: z, Kind.INPUT: u}
    for k in range(15):
        steps = k - layout.depth - (layout.kind == Kind.INPUT)
        xi = [
            given[s.kind][at, s.signal] * (at >= 0)
            for s, at in zip(layout.states, steps, strict=True)
        ]
        u[k] = design.K @ xi
        found = controller.step(y[k] + y0, measured=w[k] + design.measured_offset)
        np.testing.assert_allclose(found, u[k] + u0, atol=1e-12)


@pytest.mark.parametrize("on_missing", ["raise", "hold"])
@pytest.mark.parametrize("seed", range(6))
def test_the_agents_equal_the_whole_in_whatever_order_their_json_arrives(seed, on_missing):
    design, rng = networked_design(seed), np.random.default_rng(seed)
    u0, y0 = design.offset
    options = {"limits": (u0 - 1, u0 + 1), "rate": 0.5, "on_missing": on_missing}
    whole, agents = design.controller(**options), design.controllers(**options)
    if seed > 2:
        whole.reset(u0 + 0.3, y0 - 2)
        for a in agents.values():
            a.reset(u0[a.inputs] + 0.3, y0[a.outputs] - 2)
    post = {(k, i, j): [] for k in range(40) for i, a in agents.items() for j in a.senders}
    for k in range(30):
        y, aim, w = rng.standard_normal(4), rng.standard_normal(4), rng.standard_normal(3)
        sent, u = messages_of(agents, y, w), whole.step(y, aim, measured=w)
        for i, a in agents.items():
            for j in a.senders:
                delay = design.layout.delays[design.layout.index(i), design.layout.index(j)]
                for travel in rng.integers(delay + 1), rng.integers(7):
                    post[k + travel, i, j].insert(0, json.loads(sent[j].to_json()))
            found = a.step(y[a.outputs], {j: post[k, i, j] for j in a.senders}, aim[a.outputs])
            np.testing.assert_allclose(found, u[a.inputs], atol=1e-10)
            assert a.down == ()


@pytest.mark.parametrize("seed", range(6))
def test_the_linear_systems_have_the_delays_and_the_feedforward(seed):
    control = pytest.importorskip("control")
    design = replace(networked_design(seed), offset=None, measured_offset=None)
    y, r, w = np.random.default_rng(seed).standard_normal((3, 12, 4))
    r[:, 1:3], controller = 0, design.controller()
    u = np.array([controller.step(y[k], r[k], measured=w[k, :3]) for k in range(12)])
    if design.layout.compute_delay:
        u = np.vstack([np.zeros(4), u[:-1]])
    given = {
        f"{name}[{j}]": x[:, j] for name, x in (("y", y), ("r", r), ("w", w)) for j in range(4)
    }
    parts = [agent.to_control() for agent in design.controllers().values() if agent.K.size]
    taken = [name for name in given if any(name in part.input_labels for part in parts)]
    made = [name for part in parts for name in part.output_labels if name.startswith("u")]
    joined = control.interconnect(parts, inputs=taken, outputs=made, check_unused=False)
    for system in design.to_control(), joined:
        inputs = [given[name] for name in system.input_labels]
        response = control.forced_response(system, np.arange(12), inputs)
        rows = [int(name[2]) for name in system.output_labels]
        np.testing.assert_allclose(response.outputs.T, u[:, rows], atol=1e-10)


def listener(gains, delay=0, **options):
    """A sensor, and an actuator with these gains on the samples that it hears, the newest first."""
    layout = Layout((0, 1), (1, 0), (len(gains),)).with_delays(np.array([[0, 0], [delay, 0]]))
    K = np.zeros((1, layout.size))
    K[0, layout.is_output & (layout.depth >= delay)] = gains[::-1]
    return design_of(layout, K, [(0, 1)]).controllers(**options).values()


def test_a_message_is_used_at_its_declared_age_or_later_if_it_is_the_newest():
    sensor, actuator = listener([1], delay=2, on_missing="hold")
    sent = []
    for y in range(1, 9):
        sent.append(sensor.message(y)), sensor.step(y)
    arrivals = [sent[1], sent[0], sent[0], sent[7], None, sent[2], sent[4], [], sent[3], None]
    found = [(actuator.step(messages={0: given})[0], actuator.down) for given in arrivals]
    assert [u for u, _ in found] == [0, 0, 1, 2, 2, 3, 5, 5, 5, 8]
    assert [k for k, (_, down) in enumerate(found) if down == (0,)] == [4, 7, 8]


def test_without_hold_a_message_that_is_due_and_absent_raises_and_can_still_be_given():
    sensor, actuator = listener([1], delay=1)
    first = sensor.message(7)
    actuator.step()
    with pytest.raises(DataError, match=r'lacks a message from \[0\].*on_missing="hold"'):
        actuator.step()
    with pytest.raises(DataError, match="made after 50 steps"):
        actuator.step(messages={0: [first, first._replace(step=50)]})
    assert actuator.step(messages={0: first}) == 7


def test_a_link_returns_with_the_static_gain_and_no_false_derivative():
    _, actuator = listener([80, -79], on_missing="hold")
    heard = [{0: ((), 0)}] * 3 + [{}] * 20 + [{0: ((), 2)}] * 3
    assert [actuator.step(messages=given)[0] for given in heard] == [0] * 23 + [2] * 3


def close_loop(agents, aims, lost):
    """The inputs and outputs of two coupled lags under the agents of `integrating`."""
    A, y, us, ys = np.array([[0.9, 0.05], [0.05, 0.9]]), np.full(2, 20.0), [np.full(2, 50.0)], []
    for k, aim in enumerate(aims):
        heard = {} if lost(k) else {0: agents[0].message(y[0])}
        u = np.append(agents[0].step(y[0], {}, aim[0]), agents[1].step(y[1], heard, aim[1]))
        y = 20 + A @ (y - 20) + 0.1 * (us[-1] - 50)
        us.append(u), ys.append(y)
    return np.array(us[1:]), np.array(ys)


def test_after_an_outage_an_input_with_integral_action_takes_no_kick():
    agents = integrating().controllers(on_missing="hold")
    u, y = close_loop(agents, [(20, 20)] * 10 + [(30, 20)] * 390, lambda k: 5 <= k < 300)
    assert np.abs(np.diff(u[295:], axis=0)).max() < 1e-6 and abs(u[-1, 1] - 50) > 4
    np.testing.assert_allclose(y[-1], [30, 20], atol=1e-6)


def test_scattered_losses_are_caught_up_and_leave_no_trace():
    design = replace(integrating(), gain=integrating().K * [[1] * 6, [1, 1, 1, 1, 1, 0]])
    runs = [
        close_loop(design.controllers(on_missing="hold"), [(30, 20)] * 400, lost)[0]
        for lost in (lambda k: False, lambda k: k % 4 > 0)
    ]
    assert np.abs(runs[0] - runs[1]).max() > 0.1
    np.testing.assert_allclose(runs[0][-1], runs[1][-1], atol=1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf, None])
def test_a_bad_reading_is_held_by_its_agent_and_by_those_who_hear_it(bad):
    design = integrating()
    whole, agents = design.controller(on_missing="hold"), design.controllers(on_missing="hold")
    us = []
    for y in [[23, 20]] * 2 + [[bad, 20]] * 60 + [[29, 20]]:
        wire = json.loads(agents[0].message(y[:1]).to_json())
        us.append(whole.step(y))
        found = np.append(agents[0].step(y[:1]), agents[1].step(y[1:], {0: wire}))
        np.testing.assert_allclose(found, us[-1], atol=1e-10)
        assert whole.down == agents[0].down == agents[1].down == (0,) * (y[0] is bad)
    # The integrator has stood still at two errors of 3, and the fresh reading gives no kick.
    assert us[-2][0] == pytest.approx(50 + (-2 * 3 - 0.5 * 6) / 0.7)
    np.testing.assert_allclose(us[-1], us[-2], atol=1e-9)


def test_a_bad_read_back_or_measured_signal_is_held_and_a_bad_set_point_is_refused():
    design = networked_design(1)
    controller, twin = (design.controller(on_missing="hold") for _ in range(2))
    y, w = np.ones(4), np.arange(3.0)
    controller.step(y, measured=w), twin.step(y, measured=w)
    with pytest.raises(DataError, match="`setpoint` holds NaN"):
        controller.step(y, [np.nan] * 4, measured=w)
    u = controller.step(
        y, applied=[np.nan] * 4, measured=np.ma.masked_array([9.0, 1, 2], [1, 0, 0])
    )
    np.testing.assert_array_equal(u, twin.step(y, measured=w))
    assert controller.down == ("b",)


def test_measured_signals_must_be_given_and_must_reach_the_receiver():
    layout = Layout((0, 1), (1, 0), (1,)).with_measured([1, 0], 1)
    design = replace(design_of(layout, [[0, 0, 3]], [(0, 1)]), measured_offset=np.array([5.0]))
    sensor, actuator = design.controllers().values()
    for call in design.controller().step, sensor.message, sensor.step:
        with pytest.raises(DataError, match="pass their latest sample as `measured`"):
            call(0)
    message = sensor.message(0, measured=7)
    with pytest.raises(DataError, match="lacks the values of its measured signals"):
        actuator.step(messages={0: message[:5]})
    assert actuator.step(messages={0: message}) == 6
    with pytest.raises(DataError, match="each of the 0 measured signals"):
        actuator.step(messages={0: message}, measured=7)


@pytest.mark.parametrize("step", [-1, 0.5, "0", np.nan, [0, 1], np.inf])
def test_a_message_with_a_bad_step_is_named(step):
    _, actuator = listener([1], on_missing="hold")
    with pytest.raises(DataError, match="a step is a whole number"):
        actuator.step(messages={0: ((), 1, step)})


def test_an_unknown_policy_is_named():
    with pytest.raises(DeclarationError, match="Did you mean 'hold'"):
        integrating().controllers(on_missing="held")
