"""The process plants, from a log or a transfer function to a closed loop on their simulators."""

import functools
import warnings

import control
import numpy as np
import pytest
from process_control import SIZES, design_from, score_of, true_margins
from process_plants import CASES, Trial

from topodsl import Data, H2Bound, Integral, MarginWarning, Plant, Posterior, Problem, Topology

TANK = "tank, minimum phase"


@functools.cache
def designed(name):
    return design_from(*CASES[name].record(seed=0)[:2])


@pytest.mark.parametrize("name", CASES)
def test_the_linear_model_follows_its_simulator_through_a_small_step(name):
    plant = CASES[name].plant()
    (A, B, C), step = plant.linear(), np.array([1e-3, -2e-3])
    x = np.zeros(len(A))
    for _ in range(30):
        plant.step(plant.u0 + step)
        x = A @ x + B @ step
    np.testing.assert_allclose(plant.read() - plant.y0, C @ x, rtol=0.01)


@pytest.mark.parametrize("name", CASES)
def test_the_margin_of_pi_is_that_of_python_control(name):
    pytest.importorskip("slycot")
    plant, pi = CASES[name].plant(), CASES[name].pi
    gain = np.diag(pi.gain) @ np.eye(2)[list(pi.pairing)]
    summed = plant.dt / np.array(pi.integral_time)[:, None] * gain
    law = control.ss(np.eye(2), np.eye(2), summed, gain + summed, dt=1)
    loop = law * control.ss(*plant.linear(), 0, dt=1)
    expected = control.disk_margins(loop, np.geomspace(1e-3, np.pi, 300))[0]
    assert pi.disk_margin(plant) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("name", [TANK, "Wood-Berry", "Skogestad's column"])
def test_a_design_from_a_noisy_log_beats_pi_with_a_margin(name):
    case, design = CASES[name], designed(name)
    plant = case.plant()
    assert true_margins(design, plant).disk >= 0.6
    assert score_of(design, case).iae < case.score(case.pi.law(plant)).iae


def test_the_tank_behind_a_rate_limit_needs_the_controller_to_know_of_it():
    case = CASES[TANK]
    plant = case.plant()

    def behind_the_limit(law):
        trial = Trial(case)
        u = plant.u0
        y = plant.y0
        for r in trial.setpoints:
            u = np.clip(law(y, r), u - 0.2, u + 0.2)
            y = trial.advance(u)
        return trial.score().iae

    unaware = designed(TANK).controller(limits=plant.limits)
    unaware.reset(u=plant.u0, y=plant.y0)
    told = score_of(designed(TANK), case, rate=0.2).iae
    assert told < 0.8 * behind_the_limit(case.pi.law(plant))
    assert behind_the_limit(unaware.step) > 5 * told


def test_feedforward_halves_the_error_of_wood_berry_under_a_step_of_its_feed():
    case = CASES["Wood-Berry"]
    u, y, feed = case.record(seed=0, load_swing=0.2)
    data, per_y = Data(u, y, Posterior(0.95), offset="mean", measured=feed), 1 / y.var(axis=0)
    costs = H2Bound.lqr(np.diag(per_y), np.diag(1 / u.var(axis=0))), Integral(0.1 * per_y)
    errors = []
    for feedforward in None, [1, 0]:
        plant = Plant(**SIZES, lag="auto", memory=3, compute_delay=0, feedforward=feedforward)
        design = Problem(plant, data, Topology.fixed([(0, 1), (1, 0)])).add(*costs).solve("descent")
        errors.append(score_of(design, case).load_iae)
    assert errors[1] <= errors[0] / 2


def wood_berry_design(**noise):
    """With no links, from the transfer function with its dead times as powers of z."""
    gains, taus, deads = [12.8, -18.9, 6.6, -19.4], [16.7, 21, 10.9, 14.4], [1, 3, 7, 3]
    poles = np.exp(-1 / np.array(taus))
    num = [[gain * (1 - pole)] for gain, pole in zip(gains, poles, strict=True)]
    den = [[1, -pole, *[0] * dead] for pole, dead in zip(poles, deads, strict=True)]
    system = control.tf([num[:2], num[2:]], [den[:2], den[2:]], dt=60)
    problem = Problem(Plant.from_control(system, **SIZES, **noise), topology=Topology.fixed([]))
    return problem.add(H2Bound.lqr(1, 10), Integral(0.1)).solve("descent")


def test_wood_berry_as_a_transfer_function_warns_of_its_thin_margin():
    with pytest.warns(MarginWarning, match="DiskMargin"):
        design = wood_berry_design()
    assert true_margins(design, CASES["Wood-Berry"].plant()).disk < 0.3


def test_a_load_on_the_inputs_gives_wood_berry_a_margin():
    with warnings.catch_warnings():
        warnings.simplefilter("error", MarginWarning)
        design = wood_berry_design(load_cov=1e-4, sensor_cov=1e-4)
    assert true_margins(design, CASES["Wood-Berry"].plant()).disk == pytest.approx(0.43, abs=0.05)
