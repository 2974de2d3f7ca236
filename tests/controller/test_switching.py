"""Switching on away from the operating point, leaving manual, and limits on the inputs' rates."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from controller.test_network import messages_of, networked_design
from controller.test_tracking import design_of, integrating
from topodsl import (
    Data,
    DataError,
    DeclarationError,
    H2Bound,
    Integral,
    Plant,
    Posterior,
    Problem,
    record,
)
from topodsl.plant.layout import Layout

A = np.array([[0.9, 0.05], [0.05, 0.9]])


def run(controller, actuator, steps, aim=(24, 22)):
    """Commands, applied inputs and outputs of two coupled lags about (50, 20), from rest."""
    y, applied, rows = np.full(2, 20.0), np.full(2, 50.0), []
    for k in range(steps):
        u = controller.step(y, aim, applied)
        y, applied = 20 + A @ (y - 20) + 0.1 * (applied - 50), actuator(k, u, applied)
        rows.append((u, applied, y))
    return np.array(rows).transpose(1, 0, 2)


def test_a_heater_that_is_switched_on_cold_stays_at_rest_and_then_follows_its_set_point():
    heater = Plant.from_state_space([[0.95]], [[0.03]], [[1]], inputs=[1], outputs=[1])
    log = record(heater, 500, process_noise=0.02)
    data = Data(log.u + 40, log.y + 45, Posterior(0.95), offset=(40, 45))
    problem = Problem(Plant([1], [1], 1), data).add(H2Bound.lqr(1, 0.01), Integral(0.05))
    controller = problem.solve("descent").controller(limits=(0, 100))
    assert controller.step(21, setpoint=21) == 100
    controller.reset(u=0, y=21)
    y, u = 21.0, 0.0
    for k in range(300):
        y, u = 21 + 0.95 * (y - 21) + 0.03 * u, controller.step(y, 21 if k < 50 else 30)[0]
        assert k > 50 or (y, u) == (21, 0)
    assert y == pytest.approx(30)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_any_controller_rests_where_it_was_reset(seed):
    design, rng = networked_design(seed), np.random.default_rng(seed)
    u, y, w = 9 * rng.standard_normal(4), 9 * rng.standard_normal(4), 9 * rng.standard_normal(3)
    whole, agents = design.controller(), design.controllers(on_missing="hold")
    whole.step(w[[0, 1, 2, 0]], measured=y[:3]), whole.reset(u, y)
    for a in agents.values():
        a.reset(u=u[a.inputs], y=y[a.outputs])
    for k in range(12):
        np.testing.assert_array_equal(whole.step(y, y, measured=w), u)
        sent = messages_of(agents, y, w)
        for a in agents.values():
            heard = {j: sent[j] for j in a.senders if k > 2 * (seed % 3)}
            np.testing.assert_array_equal(a.step(y[a.outputs], heard), u[a.inputs])
    whole.reset(u, y, measured=w)
    assert np.any(whole.step(y, measured=w + 1) != u)


@pytest.mark.parametrize("bad", [{"u": [1, 2, 3]}, {"y": [20, np.nan]}, {"measured": 1}])
def test_a_bad_reset_leaves_the_history(bad):
    controller, twin = (integrating().controller(on_missing="hold") for _ in range(2))
    controller.step([25, 25]), twin.step([25, 25])
    with pytest.raises(DataError, match=f"`{next(iter(bad))}`"):
        controller.reset(**bad)
    np.testing.assert_array_equal(controller.step([21, 21]), twin.step([21, 21]))


OPERATORS = {
    "freezes it": lambda k, before: before,
    "lowers it": lambda k, before: 30,
    "raises it": lambda k, before: 80,
    "ramps it": lambda k, before: before + 0.5 * (k < 40) - 9 * (k == 0),
    "holds and nudges it": lambda k, before: 30 if k < 5 else before + 0.1,
}


@pytest.mark.parametrize(("start", "limits"), [(0, None), (4, (0, 100)), (4, None), (100, None)])
@pytest.mark.parametrize("operator", OPERATORS)
def test_an_input_leaves_manual_with_no_more_than_one_step_of_its_integrators(
    operator, start, limits
):
    def actuator(k, u, before):
        held = start <= k < start + 100
        return np.array([OPERATORS[operator](k - start, before[0]), u[1]]) if held else u

    u, applied, y = run(integrating().controller(limits=limits), actuator, start + 300)
    last = start + 99
    step = 0.5 * abs(y[last - 2, 0] - 24) + 0.1
    assert abs(u[last + 1, 0] - applied[last, 0]) < step + (1 if limits else 0)
    np.testing.assert_allclose(y[-1], [24, 22], atol=1e-3)


def test_within_declared_limits_a_stop_is_saturation_and_a_rounded_input_can_be_in_manual():
    def stop(_, u, __):
        return np.minimum(u, 55)

    design = integrating()
    told = run(design.controller(limits=(0, 100)), stop, 100, (26, 20))[0]
    assert np.sum(told[:, 0] > 55) > 50 and np.all(told[-1, 0] > 56)

    def rounding(k, u, before):
        return before if 6 <= k < 100 else np.round(u, 1)

    u, applied, y = run(design.controller(limits=(0, 100)), rounding, 101, (25.03, 22))
    assert abs(u[100, 0] - applied[99, 0]) < 1 + 0.5 * abs(y[97, 0] - 25.03) + 0.1


def test_with_no_integrator_the_input_fades_from_manual_back_to_the_gain():
    design = design_of(Layout((1, 1), (1, 1), None), -2 * np.eye(2), offset=integrating().offset)
    u, _, y = run(design.controller(), lambda k, u, _: u if k > 99 else np.full(2, 60.0), 400, None)
    asked = 50 - 2 * (y[99] - 20)
    assert np.all(asked < 15) and np.all(np.abs(u[100] - 60) < 0.06 * (60 - asked))
    np.testing.assert_allclose(u[-1], 50, atol=1e-4)


@pytest.mark.parametrize("limits", [None, (0, 100)])
@pytest.mark.parametrize("step", [1, 5])
def test_an_actuator_that_rounds_is_not_taken_for_an_operator(step, limits):
    design = design_of(Layout((1,), (1,), None), [[-2]], offset=(np.full(1, 50.0), np.zeros(1)))
    controller, applied = design.controller(limits=limits), None
    for y in 9 * np.sin(np.arange(300) / 20):
        u = controller.step(y, applied=applied)
        assert u == pytest.approx(50 - 2 * y)
        applied = step * np.round(u / step)


def test_a_rate_acts_as_a_limiter_that_is_reported_and_does_not_wind_up():
    def limiter(_, u, before):
        return np.clip(u, before - [0.05, 0.1], before + [0.05, 0.1])

    design, aim = integrating(), (30, 25)
    u, _, y = run(design.controller(rate=[0.05, 0.1]), lambda k, u, _: u, 600, aim)
    np.testing.assert_allclose(u, run(design.controller(), limiter, 600, aim)[1], atol=1e-9)
    assert np.abs(np.diff(u, axis=0)).max(axis=0) == pytest.approx([0.05, 0.1])
    np.testing.assert_allclose(y[-1], aim, atol=1e-3)

    untold = design.controller()
    wound = run(SimpleNamespace(step=lambda y, aim, _: untold.step(y, aim)), limiter, 600, aim)[2]
    assert (y - aim).max() < 0.3 * (wound - aim).max()


def test_the_range_comes_before_the_rate():
    controller = replace(integrating(), offset=None).controller(limits=(-1, 1), rate=0.1)
    controller.reset(u=[5, 0], y=[0, 0])
    assert controller.step([0, 0]).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (0, "input 0 is 0, and it must be positive"),
        ([1, -1], "input 1 is -1"),
        ([1, 1, 1], "shape 3.*2 inputs"),
        (np.nan, "no NaN"),
        ("slow", "must hold numbers"),
    ],
)
def test_a_bad_rate_is_named(rate, message):
    with pytest.raises(DeclarationError, match=message):
        integrating().controllers(rate=rate)
