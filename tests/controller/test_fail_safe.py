"""Agents on a bad day: late links, random loss, timeouts, readings out of range, and restarts."""

import json

import numpy as np
import pytest

from controller.test_filters import filtered
from controller.test_network import listener, networked_design
from controller.test_tracking import design_of, integrating
from topodsl import DataError, DeclarationError, H2Bound, Plant, Problem, TopodslError, Topology
from topodsl.plant.layout import Layout

A = np.array([[0.9, 0.6], [-0.6, 0.75]])
"""Two agents that swing against each other, and need their links to damp it."""


@pytest.fixture(scope="module")
def swinging():
    sizes = {"inputs": [1, 1], "outputs": [1, 1]}
    plant = Plant.from_state_space(
        A, np.eye(2), np.eye(2), **sizes, lag=2, sensor_cov=0.1, process_cov=1
    )
    links = Topology.fixed([(0, 1), (1, 0)], delay=1)
    return Problem(plant, topology=links).add(H2Bound.lqr(1, 1)).solve("descent")


def run_pair(design, disturbances, latency, restart_at=None):
    """The outputs of the swinging plant, with each message on its way for ``latency`` samples."""
    agents = design.controllers(on_missing="hold")
    y = np.zeros(2)
    u = np.zeros(2)
    sent = []
    outputs = []
    for k, disturbance in enumerate(disturbances):
        if k == restart_at:
            agents[0] = design.controller(0, on_missing="hold")
            agents[0].reset(step=k)
        sent.append([agents[i].message(y[i]).to_bytes() for i in range(2)])
        arrived = sent[k - latency] if k >= latency else [None, None]
        coming = A @ y + u + disturbance
        u = np.concatenate([agents[i].step(y[i], {1 - i: arrived[1 - i]}) for i in range(2)])
        y = coming
        outputs.append(y)
    return np.array(outputs), agents


def linear_loop(design, disturbances, further_delay):
    """The same from K alone, with the part of u that comes over links so many samples later."""
    layout = design.layout
    remote = design.K * (layout.input_owner[:, None] != layout.owner)
    shift = layout.shift
    xi = np.zeros(layout.size)
    y = np.zeros(2)
    u = np.zeros(2)
    from_links = [np.zeros(2)] * further_delay
    outputs = []
    for disturbance in disturbances:
        xi = shift.A @ xi + shift.B @ u + shift.E @ y
        y = A @ y + u + disturbance
        from_links.append(remote @ xi)
        u = (design.K - remote) @ xi + from_links.pop(0)
        outputs.append(y)
    return np.array(outputs)


@pytest.mark.parametrize("further_delay", [0, 1, 2, 5, 12])
def test_a_link_that_is_always_late_is_the_linear_loop_with_that_delay(swinging, further_delay):
    disturbances = np.random.default_rng(0).standard_normal((50, 2))
    found, agents = run_pair(swinging, disturbances, latency=1 + further_delay)
    expected = linear_loop(swinging, disturbances, further_delay)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    assert agents[0].down == ()
    assert agents[0].late == ((1,) if further_delay else ())


def test_the_agents_bear_the_link_delay_of_the_margins_and_no_more(swinging):
    margin = swinging.margins().link_delay
    pulse = np.eye(300, 2)
    borne, _ = run_pair(swinging, pulse, latency=1 + margin)
    too_late, _ = run_pair(swinging, pulse, latency=2 + margin)
    assert np.abs(borne[-50:]).max() < np.abs(borne[:50]).max() < np.abs(too_late[-50:]).max()


@pytest.mark.parametrize("loss", [0.3, 0.8])
def test_under_random_loss_a_receiver_shifts_in_the_fresh_sample_or_repeats_the_last(loss):
    rng = np.random.default_rng(1)
    gains = rng.standard_normal(3)
    _, actuator = listener(gains, on_missing="hold")
    copy = np.zeros(3)
    lost = np.append([False, True, False], rng.random(400) < loss)
    for y, is_lost in zip(rng.standard_normal(len(lost)), lost, strict=True):
        copy = np.append(copy[0] if is_lost else y, copy[:-1])
        assert actuator.step(messages={} if is_lost else {0: ((), y)}) == pytest.approx(
            gains @ copy
        )
    assert np.convolve(lost, np.ones(4)).max() == 4


@pytest.mark.parametrize(("gap", "first_input"), [(200, 160), (201, 2)])
def test_even_a_lossy_link_starts_afresh_after_a_very_long_gap(gap, first_input):
    _, actuator = listener([80, -79], on_missing="hold")
    for given in [{}, {0: ((), 0)}] + [{}] * gap:
        actuator.step(messages=given)
    assert actuator.step(messages={0: ((), 2)}) == first_input


def test_a_value_is_held_for_the_timeout_then_fades_and_returns_with_no_kick():
    _, actuator = listener([80, -79], on_missing="hold", timeout=2)
    for _ in range(3):
        actuator.step(messages={0: ((), 2)})
    found = [(actuator.step()[0], actuator.timed_out) for _ in range(5)]
    np.testing.assert_allclose([u for u, _ in found], 2 * 0.95 ** np.array([0, 0, 1, 2, 3]))
    assert [timed_out for _, timed_out in found] == [(), (), (0,), (0,), (0,)]
    assert actuator.step(messages={0: ((), 3)}) == pytest.approx(3)
    assert actuator.timed_out == ()


@pytest.mark.parametrize("name", [None, "washout", "lag"])
def test_an_agent_that_loses_its_sensor_fades_to_rest_whatever_it_hears(name):
    layout = Layout((1, 0), (1, 1), (1, 1))
    levels = np.full(1, 50.0), np.zeros(2)
    design = filtered(design_of(layout, [[1.02, -1, 2]], [(1, 0)], levels), name)
    agent = design.controller(0, limits=(0, 100), on_missing="hold", timeout=3)
    inputs = [agent.step(1 if k < 5 else np.nan, {1: ((), 2)})[0] for k in range(200)]
    assert inputs[7] > 55
    np.testing.assert_allclose(inputs[7:], 50 + (inputs[7] - 50) * 0.95 ** np.arange(193))
    assert agent.timed_out == agent.down == (0,)


@pytest.mark.parametrize("name", [None, "lag"])
def test_an_agent_with_integral_action_that_loses_its_sensor_stands_still(name):
    design = filtered(integrating(), name, name)
    options = {"on_missing": "hold", "timeout": 4}
    whole = design.controller(**options)
    sender, agent = design.controllers(**options).values()
    inputs = []
    for k in range(61):
        y = [22 + np.sin(k / 9), np.nan if 10 <= k < 60 else 21]
        inputs.append(agent.step(y[1], {0: sender.message(y[0])})[0])
        np.testing.assert_allclose([sender.step(y[0])[0], inputs[-1]], whole.step(y))
        assert agent.timed_out == whole.timed_out == ((1,) if 14 <= k < 60 else ())
    assert len(set(inputs[13:60])) == 1
    assert abs(inputs[60] - inputs[59]) < abs(inputs[13] - inputs[12]) + 0.2


def test_a_link_that_times_out_does_not_move_an_input_with_integral_action():
    runs = []
    for timeout in None, 5:
        sender, agent = integrating().controllers(on_missing="hold", timeout=timeout).values()
        inputs = []
        for k in range(40):
            inputs.append(agent.step(20, {0: sender.message(25)} if k < 5 else {}))
            sender.step(25)
        runs.append(inputs)
    np.testing.assert_allclose(*runs)
    assert agent.timed_out == (0,)


@pytest.mark.filterwarnings("ignore:.*no integrator")
@pytest.mark.parametrize("valid", [(-9, 9), ([-9] * 7, 9)])
def test_a_reading_outside_valid_is_a_bad_reading(valid):
    design = networked_design(1)
    guarded = design.controller(on_missing="hold", valid=valid)
    plain = design.controller(on_missing="hold")
    rng = np.random.default_rng(0)
    for readings in rng.choice([-9, -1, 2, 9, 9.9e37, -10], (20, 7)):
        bad = np.abs(readings) > 9
        bad[np.size(valid[0]) if np.ndim(valid[0]) else 4 :] = False
        marked = np.where(bad, np.nan, readings)
        u = guarded.step(readings[:4], measured=readings[4:])
        np.testing.assert_array_equal(u, plain.step(marked[:4], measured=marked[4:]))
        assert guarded.down == plain.down


@pytest.mark.parametrize("as_bytes", [False, True])
def test_a_message_outside_valid_is_missing_wherever_its_sender_rests(as_bytes):
    sensor, _ = listener([1])
    _, actuator = listener([1], on_missing="hold", valid=(100, 110))
    sensor.reset(y=100)
    found = []
    for y in 110, 111, 5, 101:
        message = sensor.message(y)
        sensor.step(y)
        u = actuator.step(messages={0: message.to_bytes() if as_bytes else message})
        found.append((u[0], actuator.down))
    assert found == [(10, ()), (10, (0,)), (10, (0,)), (1, ())]


def test_without_hold_a_value_outside_valid_raises():
    sensor, actuator = listener([1], valid=(0, 5))
    with pytest.raises(DataError, match=r"reading 6 of y\[0\] is outside `valid`, 0 to 5"):
        sensor.step(6)
    with pytest.raises(DataError, match="agent 0 holds the reading 6, which is outside `valid`"):
        actuator.step(messages={0: ((), 6)})


def test_saturated_tells_which_input_met_its_range_or_its_rate():
    design = design_of(Layout((3,), (3,), None), np.eye(3))
    controller = design.controller(limits=(-1, 1), rate=[9, 0.1, 9])
    assert not controller.saturated.any()
    controller.step([2, 0.5, 1])
    assert controller.saturated.tolist() == [True, True, False]


def test_an_agent_that_restarts_alone_is_soon_on_the_undisturbed_path(swinging):
    disturbances = np.random.default_rng(2).standard_normal((100, 2))
    undisturbed, _ = run_pair(swinging, disturbances, latency=1)
    restarted, agents = run_pair(swinging, disturbances, latency=1, restart_at=50)
    error = np.abs(restarted - undisturbed).max(axis=1)
    assert error[50:55].max() > 0.1
    assert np.sum(restarted[60:] ** 2) == pytest.approx(np.sum(undisturbed[60:] ** 2), rel=0.02)
    assert error[-1] < 1e-3
    assert agents[0].down == agents[1].down == ()


@pytest.mark.parametrize("restarted", [0, 1])
@pytest.mark.parametrize("form", ["bytes", "json"])
def test_an_agent_that_loses_its_integrator_in_a_restart_bumps_nobody(restarted, form):
    design = integrating()
    agents = design.controllers(on_missing="hold")
    lags = np.array([[0.9, 0.05], [0.05, 0.9]])
    setpoint = np.array([30.0, 20])
    y = np.full(2, 20.0)
    inputs = [np.full(2, 50.0)]
    for k in range(230):
        if k == 200:
            agents[restarted] = design.controller(restarted, on_missing="hold")
            agents[restarted].reset(inputs[-1][restarted], setpoint[restarted], step=k)
        message = agents[0].message(y[0])
        heard = {0: message.to_bytes() if form == "bytes" else json.loads(message.to_json())}
        u = [agents[0].step(y[0], {}, setpoint[0]), agents[1].step(y[1], heard, setpoint[1])]
        y = 20 + lags @ (y - 20) + 0.1 * (inputs[-1] - 50)
        inputs.append(np.concatenate(u))
    assert np.abs(inputs[199] - 50).min() > 4
    assert np.ptp(inputs[199:], axis=0).max() < 0.01


def test_agents_that_are_reset_together_at_any_step_equal_the_whole():
    design = integrating()
    whole = design.controller()
    sender, receiver = design.controllers().values()
    for agent in sender, receiver:
        agent.reset(step=2**32 - 3)
    for y in 20 + np.random.default_rng(0).standard_normal((8, 2)):
        u = receiver.step(y[1], {0: sender.message(y[0]).to_bytes()})
        np.testing.assert_allclose([sender.step(y[0])[0], u[0]], whole.step(y))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timeout": 0}, "whole number from 1"),
        ({"timeout": 0.5}, "counts samples, and not seconds"),
        ({"timeout": True}, "whole number from 1"),
        ({"timeout": 5, "on_missing": "raise"}, 'Pass on_missing="hold" as well'),
        ({"valid": 5}, r"`valid` is a pair \(low, high\)"),
        ({"valid": (5, [9, 1])}, "`valid` of output 1 are crossed"),
        ({"valid": ([0, 0, 0], None)}, "shape 3.*2 outputs"),
        ({"valid": (0, [1, 10**400])}, "floating point"),
        ({"limits": (0, [100, 10**400])}, "floating point"),
        ({"rate": [1, 10**400]}, "floating point"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(DeclarationError, match=message):
        integrating().controllers(**{"on_missing": "hold"} | options)


@pytest.mark.parametrize("step", [-1, 0.5, "3", True, np.nan, [1, 2]])
def test_a_bad_step_leaves_the_history(step):
    agent = integrating().controller(0)
    agent.step(25)
    with pytest.raises(DataError, match="`step` is the number of the present sample"):
        agent.reset(step=step)
    assert agent.message(25).step == 1


@pytest.mark.parametrize("on_missing", ["raise", "hold"])
def test_a_number_beyond_floating_point_is_named(on_missing):
    agent = integrating().controller(1, on_missing=on_missing)
    for y, heard in ([10**400], (50, 20, 0, 20, 0)), (20, (50, 20, 10**400, 20, 0)):
        with pytest.raises(TopodslError):
            agent.step(y, {0: heard})


def test_an_agent_with_an_input_and_nothing_to_act_on_has_no_linear_system():
    design = design_of(Layout((1, 1), (1, 0), (1,)), [[0.5, 0, -1], [0, 0.5, 0]])
    with pytest.raises(DeclarationError, match="no signal to act on"):
        design.controller(1).to_control()
