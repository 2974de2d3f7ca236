"""From a noisy recording to agents that hold a set point on the true plant, within limits."""

import functools

import numpy as np
import pytest
from scipy import signal

from controller.test_controller import step_all
from topodsl import Data, H2Bound, Integral, Plant, Posterior, Problem, Topology, record

U0, Y0 = 40.0, 20.0


def sampled(A, B, C):
    return signal.cont2discrete((A, B, C, 0 * C @ B), 10)[:3]


def oven():
    """Three zones in a row, each with a heater that lags by 30 s."""
    one, walls = np.eye(3), np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    A = np.block([[-(one + 0.6 * walls) / 200, one / 200], [0 * one, -one / 30]])
    return sampled(A, np.vstack([0 * one, one / 15]), np.eye(3, 6))


def tanks(levels, gains, shares):
    """Johansson's quadruple tank about these levels, with the lower two measured."""
    areas, holes = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    rates = holes / areas * np.sqrt(981 / 2 / np.array(levels))
    flows = np.vstack([np.diag(shares), np.diag(1 - np.array(shares))[::-1]]) * gains
    return sampled(np.diag(rates[2:], 2) - np.diag(rates), flows / areas[:, None], np.eye(2, 4))


LOWER = tanks([12.4, 12.7, 1.8, 1.4], [3.33, 3.35], [0.7, 0.6])
UPPER = tanks([12.6, 13, 4.8, 4.9], [3.14, 3.29], [0.43, 0.34])
CASES = {
    "oven, no links": (oven(), [], [3, 3, 3]),
    "oven, one way": (oven(), [(0, 1), (1, 2)], [3, 2, 3]),
    "tanks, minimum phase": (LOWER, [(0, 1)], [2, 2]),
    "tanks, non-minimum phase": (UPPER, [(0, 1), (1, 0)], [2, 2]),
}


@functools.cache
def designed(case):
    (A, B, C), links, _ = CASES[case]
    sizes = {"inputs": [1] * len(C), "outputs": [1] * len(C)}
    truth = Plant.from_state_space(A, B, C, **sizes)
    ((u, y),) = record(truth, 1000, process_noise=0.01, sensor_noise=0.02).episodes
    data = Data(u + U0, y + Y0, Posterior(0.95), offset=(U0, Y0))
    problem = Problem(Plant(**sizes, lag=3), data, Topology.fixed(links))
    design = problem.add(H2Bound.lqr(1, 0.1), Integral(0.3)).solve("descent")
    assert design.verify()
    return design


def run(case, aims, limits=None, load=0.0, clip=(-np.inf, np.inf)):
    """Inputs and outputs less the operating point. The agents are not told of ``clip``."""
    (A, B, C), agents = CASES[case][0], designed(case).controllers(limits=limits)
    x, u, us, ys = np.zeros(len(A)), np.zeros(len(C)), [], []
    for aim in aims:
        us.append(u), ys.append(C @ x)
        x, u = A @ x + B @ (u + load), step_all(agents, ys[-1] + Y0, aim + Y0)
        u = np.clip(u, *clip) - U0
    return np.array(us), np.array(ys)


def tight(case):
    """Limits 15 % beyond the largest input that the set point needs in the end."""
    (A, B, C), _, aim = CASES[case]
    most = 1.15 * np.abs(np.linalg.solve(C @ np.linalg.solve(np.eye(len(A)) - A, B), aim)).max()
    return U0 - most, U0 + most


@pytest.mark.parametrize("case", CASES)
def test_the_set_point_is_held_under_a_constant_load(case):
    aim = np.array(CASES[case][2], float)
    _, y = run(case, [aim] * 500, load=np.linspace(-1, 0.5, len(aim)))
    np.testing.assert_allclose(y[-1], aim, atol=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_a_step_that_saturates_overshoots_little_more(case):
    aim, limits = np.array(CASES[case][2], float), tight(case)
    runs = [run(case, [aim] * 200, **how) for how in ({}, {"limits": limits}, {"clip": limits})]
    free, limited, wound = ((y / aim).max() - 1 for _, y in runs)
    print(f"{case}: overshoot {free:.1%} free, {limited:.1%} with limits, {wound:.1%} clipped")
    assert np.isclose(runs[1][0].max(axis=1), limits[1] - U0).sum() > 10
    assert limited < free + 0.02
    # Agents that are not told of the limits overshoot, or never arrive.
    assert abs(wound) > limited + 0.05
    np.testing.assert_allclose(runs[1][1][-1], aim, rtol=0.01)


@pytest.mark.parametrize("case", CASES)
def test_a_set_point_out_of_reach_leaves_nothing_behind(case):
    aim = np.array(CASES[case][2], float)
    far = 20 * (-1.0) ** np.arange(len(aim))
    _, y = run(case, [far] * 200 + [aim / 2] * 400, tight(case))
    np.testing.assert_allclose(y[-1], aim / 2, atol=0.02)
