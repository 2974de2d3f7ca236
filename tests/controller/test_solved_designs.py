"""Solved designs with late links, no compute delay and feedforward, run on their plants."""

import networked_agents
import numpy as np
import pytest

from controller.test_controller import step_all
from topodsl import Data, H2Bound, Integral, Plant, Posterior, Problem, Topology

A, B = np.array([[0.9, 0.05], [0.3, 0.8]]), 0.1 * np.eye(2)
SIZES = {"inputs": [1, 1], "outputs": [1, 1]}


@pytest.mark.parametrize("compute_delay", [0, 1])
@pytest.mark.parametrize("delay", [0, 2])
def test_the_agents_on_the_plant_cost_what_the_design_says(delay, compute_delay):
    plant = Plant.from_state_space(A, B, np.eye(2), **SIZES, compute_delay=compute_delay)
    links = Topology.fixed([(0, 1), (1, 0)], delay=delay)
    design = Problem(plant, topology=links).add(H2Bound.lqr(1, 0.1)).solve("descent")
    total = 0.0
    for y in np.eye(2):
        agents, waiting = design.controllers(), np.zeros(2)
        for _ in range(120):
            u = step_all(agents, y)
            u, waiting = (waiting, u) if compute_delay else (u, u)
            total, y = total + y @ y + 0.1 * u @ u, A @ y + B @ u
    assert total == pytest.approx(design.control_cost, rel=1e-3)


@pytest.fixture(scope="module")
def fed_forward():
    """A design from a log in which agent 0 reads a feed, about 5, that upsets agent 1's output."""
    rng = np.random.default_rng(0)
    u, w, y = rng.standard_normal((600, 2)), rng.standard_normal((600, 1)), np.zeros((600, 2))
    for k in range(599):
        y[k + 1] = A @ y[k] + B @ u[k] + [0, 0.2 * w[k, 0]] + 0.01 * rng.standard_normal(2)
    data = Data(u + 40, y + 20, Posterior(0.95), offset=(40, 20, 5), measured=w + 5)
    plant = Plant(**SIZES, lag=1, compute_delay=0, feedforward=[1, 0])
    problem = Problem(plant, data, Topology.fixed([(0, 1)]))
    return problem.add(H2Bound.lqr(1, 0.001), Integral(0.01)).solve("descent")


def test_a_measured_signal_crosses_a_link_and_cancels_most_of_its_upset(fed_forward):
    def upset(reading):
        first, second = fed_forward.controllers().values()
        y, total = np.zeros(2), 0.0
        for _ in range(100):
            heard = {0: first.message(y[0] + 20, measured=reading)}
            u = np.append(first.step(y[0] + 20), second.step(y[1] + 20, heard))
            total, y = total + np.abs(y).sum(), A @ y + B @ (u - 40) + [0, 0.2]
        return total

    assert upset(reading=6) < 0.5 * upset(reading=5)


def test_the_pictures_show_measured_signals_and_no_compute_delay(fed_forward):
    plt = pytest.importorskip("matplotlib.pyplot")
    above = fed_forward.plot_gain().child_axes[0]
    assert {"u0(k−1)", "y1(k)", "w0(k)", "Σy1"} <= {t.get_text() for t in above.get_xticklabels()}
    ax = fed_forward.plot_response(signal="u", disturbance=[0, 0, 1], steps=5)
    first = fed_forward.controller().step([20, 20], measured=6) - 40
    np.testing.assert_allclose([line.get_ydata()[0] for line in ax.lines], first, atol=1e-9)
    assert first[1] < -1
    ax = fed_forward.plot_setpoint([21, 19], steps=400)
    np.testing.assert_allclose([line.get_ydata()[-1] for line in ax.lines[:2]], [21, 19], atol=1e-3)
    plt.close("all")


def test_agents_in_their_own_processes_equal_the_whole_and_survive_losses():
    design = networked_agents.design_for_late_links()
    whole = design.controller(limits=(0, 100), rate=5)
    whole.reset(u=np.zeros(3), y=np.full(3, networked_agents.ROOM))
    y, u, down = networked_agents.run_oven(design, loss=0, outage=())
    expected = [whole.step(row, networked_agents.SETPOINT) for row in y]
    np.testing.assert_allclose(u, expected, atol=1e-9)
    assert not any(map(any, down))
    y, u, down = networked_agents.run_oven(design)
    assert all(0 in down[k + 1][1] for k in networked_agents.OUTAGE)
    np.testing.assert_allclose(y[-1], networked_agents.SETPOINT, atol=0.01)
