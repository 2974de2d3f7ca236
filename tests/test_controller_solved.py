"""Solved designs with late links, no compute delay and feedforward, run on their plants."""

import networked_agents
import numpy as np
import pytest
from test_controller import step_all

from topodsl import H2Bound, Plant, Problem, Topology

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
