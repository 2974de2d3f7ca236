"""Set points, limits and applied inputs, for any gain: the arithmetic, the agents, bad input."""

import json
from dataclasses import replace

import numpy as np
import pytest

from controller.test_controller import random_design, step_all
from topodsl import DataError, DeclarationError, Design, TopodslWarning
from topodsl.plant.layout import Layout


def design_of(layout, K, links=(), offset=None):
    delta = np.zeros((layout.agents, layout.agents), bool)
    for sender, receiver in links:
        delta[receiver, sender] = True
    gain = np.array(K, float)
    return Design(
        status="feasible", method="", layout=layout, delta=delta, gain=gain, offset=offset
    )


def integrating():
    """Two agents at the operating point (50, 20). Each integrates, and the second hears both."""
    layout = Layout((1, 1), (1, 1), (1, 1), integrators=(0, 1))
    K = [[0.3, 0, -2, 0, -0.5, 0], [0.1, 0.3, 1, -2, 0.1, -0.5]]
    return design_of(layout, K, [(0, 1)], (np.full(2, 50.0), np.full(2, 20.0)))


@pytest.mark.parametrize("lags", [None, (1, 2, 2)])
def test_step_is_the_gain_on_the_layouts_own_state(lags):
    layout, rng = Layout((1, 1), (2, 1), lags, None, 4, (2, 0)), np.random.default_rng(0)
    K, u0, y0 = 0.2 * rng.standard_normal((2, layout.size)), np.array([5.0, 6]), np.arange(3.0)
    controller = design_of(layout, K, offset=(u0, y0)).controller()
    (A, B, E), xi, u, aim = layout.shift, np.zeros(layout.size), np.zeros(2), np.zeros(3)
    for k, y in enumerate(rng.standard_normal((12, 3))):
        xi = A @ xi + B @ u + E @ y
        xi[-2:] -= aim[[2, 0]]
        u, aim = K @ xi, np.array([1.0, 0, -2]) if k >= 3 else aim
        given = controller.step(y + y0, setpoint=aim + y0 if k == 3 else None)
        np.testing.assert_allclose(given, u + u0, atol=1e-12)
    np.testing.assert_array_equal(controller.setpoint, aim + y0)
    controller.reset()
    np.testing.assert_array_equal(np.r_[controller.step(y0), controller.setpoint], np.r_[u0, y0])


@pytest.mark.filterwarnings("error", "ignore:.*no integrator")
@pytest.mark.parametrize("seed", range(12))
def test_the_agents_equal_the_whole_under_limits_set_points_and_applied_inputs(seed):
    design, rng = (
        random_design(seed, [(), (3, 0), (0, 1, 2, 3)][seed // 4]),
        np.random.default_rng(0),
    )
    limits = design.offset[0] - rng.random(4), design.offset[0] + rng.random(4)
    whole, agents = design.controller(limits=limits), design.controllers(limits=limits)
    u, saturated = design.offset[0], 0
    for k, (y, aim, slip) in enumerate(3 * rng.standard_normal((40, 3, 4))):
        extras = aim if k % 7 == 2 else None, u + slip / 10 if k % 3 == 0 else None
        u = whole.step(y, *extras)
        np.testing.assert_allclose(step_all(agents, y, *extras), u, atol=1e-10)
        assert np.all((limits[0] <= u) & (u <= limits[1]))
        saturated += np.isin(u, limits).sum()
    assert 10 < saturated < 160


def test_applied_inputs_act_as_the_limits_that_they_came_from():
    told, limited = integrating().controller(), integrating().controller(limits=(45, 60))
    applied, seen = None, set()
    for y in 20 + 8 * np.sin(np.arange(60) / 5)[:, None] * [1, -1]:
        applied = np.clip(told.step(y, [22, 19], applied), 45, 60)
        np.testing.assert_allclose(applied, limited.step(y, [22, 19]), atol=1e-10)
        seen.update(applied)
    assert {45, 60} < seen


def test_an_actuator_that_rounds_does_not_stall_the_integrator():
    design = design_of(Layout((1,), (1,), None, integrators=(0,)), [[0, -0.01]])
    controller, x, applied = design.controller(limits=(0, 100)), 0.0, None
    for _ in range(1500):
        applied = np.round(controller.step(x, 10, applied))
        x = 0.5 * x + 0.5 * applied
    assert x == pytest.approx(10)


def test_a_one_way_link_from_a_sensor_does_not_wind_up():
    design = design_of(Layout((0, 1), (1, 0), None, integrators=(0,)), [[-2, -0.3]], [(0, 1)])
    agents, x, xs = design.controllers(limits=(-1, 1)), np.zeros(1), []
    for aim in [5.0] * 500 + [0.5] * 60:
        x = 0.9 * x + 0.1 * step_all(agents, x, np.array([aim]))
        xs.append(x[0])
    assert xs[499] == pytest.approx(1) and xs[505] < 0.9 and xs[-1] == pytest.approx(0.5, abs=0.01)


def test_an_unstable_controller_stays_bounded_at_its_limits():
    controller = design_of(Layout((1,), (1,), (1,)), [[-3, -1]]).controller(limits=(-1, 2))
    assert {controller.step(5)[0] for _ in range(2000)} == {-1}
    assert controller.step(2.5) == 0.5


def test_with_no_integrator_a_set_point_warns_and_only_an_integrating_plant_reaches_it():
    for pole, settled in (0.9, 0.5 / 0.6), (1.0, 1.0):
        controller, x = design_of(Layout((1,), (1,), None), [[-0.5]]).controller(), 0.0
        controller.step(x, setpoint=0)
        with pytest.warns(TopodslWarning, match=r"outputs \[0\].*no integrator.*Integral"):
            controller.step(x, setpoint=2)
        for _ in range(100):
            x = pole * x + controller.step(x, setpoint=1)
        assert x == pytest.approx(settled)


def test_messages_survive_json_and_must_hold_the_integrators():
    sender, receiver = integrating().controllers().values()
    twin = integrating().controller(1)
    (
        sender.step(21),
        receiver.step(20, {0: (50, 21, 0, 20, 0)}),
        twin.step(20, {0: (50, 21, 0, 20, 0)}),
    )
    message = sender.message(22)
    assert message.integrals == 1
    for short in message[:2], message[:3]:
        with pytest.raises(DataError, match="lacks the values of its integrators"):
            receiver.step(20, {0: short})
    wire = json.loads(json.dumps([np.asarray(item).tolist() for item in message]))
    assert receiver.step(20, {0: wire}) == twin.step(20, {0: message})
    assert len(random_design(1).controller(0).message([1, 2])) == 3


def test_an_applied_input_that_the_message_lacks_warns():
    heard, unheard = integrating().controllers().values()
    unheard.step(20, {0: heard.message(20)}, applied=40)
    with pytest.warns(TopodslWarning, match=r"message\(y, applied="):
        heard.step(20, applied=40)


@pytest.mark.parametrize("keyword", ["setpoint", "applied"])
@pytest.mark.parametrize("bad", [[1, 2, 3], [np.nan], [np.inf, 1], "hot"])
@pytest.mark.parametrize("agent", [None, 0])
def test_a_bad_set_point_or_applied_input_leaves_the_history(agent, bad, keyword):
    controller, twin = (integrating().controller(agent, limits=(0, 51)) for _ in range(2))
    y = np.full(len(controller.K), 19.0)
    controller.step(y, setpoint=y + 5), twin.step(y, setpoint=y + 5)
    with pytest.raises(DataError, match=f"`{keyword}`"):
        controller.step(y + 1, **{"setpoint": y, "applied": y, keyword: bad})
    for _ in range(3):
        np.testing.assert_array_equal(controller.step(y + 4), twin.step(y + 4))


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        (([0, 90], 80), "input 1 are crossed: low is 90 and high is 80"),
        ((-1, 1), "input 0, -1 to 1, exclude its operating point 50"),
        ((np.inf, None), "exclude its operating point"),
        (([0, 0, 0], 100), "shape 3.*2 inputs"),
        ((0, [100, np.nan]), "no NaN"),
        ((0, "full"), "must hold numbers"),
        (100, r"a pair \(low, high\)"),
        (np.array(100), r"a pair \(low, high\)"),
    ],
)
def test_bad_limits_are_named(limits, message):
    for make in integrating().controller, integrating().controllers:
        with pytest.raises(DeclarationError, match=message):
            make(limits=limits)


def test_a_side_may_be_open_and_may_touch_the_operating_point():
    design = replace(integrating(), offset=None)
    free = design.controller().step([5, 5])
    assert free.tolist() == [-10, -5]
    for limits, u in ((None, 0), free), ((-np.inf, None), free), (([None, 0], 9), [-10, 0]):
        np.testing.assert_array_equal(design.controller(limits=limits).step([5, 5]), u)
