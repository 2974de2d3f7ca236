"""Filters and frequency weights in patches, on a small plant with the size limits lowered."""

import math

import networkx as nx
import numpy as np
import pytest
from plain_loops import closed_loop, covariance, noisy_truth
from scipy import signal

from synthesis.descent.test_patches import network, solved_sizes
from topodsl import Filter, H2Bound, Problem, Topology

control = pytest.importorskip("control", "0.10.2")

AGENTS = 16
CHAIN = nx.path_graph(AGENTS)
SMOOTHING = control.tf([0.7, 0], [1, -0.3], True)
MOVES = ([2, -1.5], [1, -0.5])


@pytest.fixture(autouse=True)
def sizes(shrink, monkeypatch):
    return solved_sizes(shrink, monkeypatch, patch_work_share=1.5, core_states=10)


def problem_with(R):
    terms = H2Bound.lqr(1, 0), H2Bound.lqr(0, R, weight=control.tf(*MOVES, True))
    problem = Problem(network(CHAIN), topology=Topology.fixed(CHAIN))
    return problem.add(*terms, Filter(SMOOTHING, inputs=range(0, AGENTS, 2)))


def test_patches_reach_the_cost_of_the_whole_problem(sizes, shrink):
    problem = problem_with(np.diag(np.linspace(0.5, 1, AGENTS)))
    design = problem.solve("descent")
    assert len(sizes) > 1 and max(sizes) < AGENTS

    eye = np.eye(AGENTS)
    truth = noisy_truth(problem.plant.model.A, eye, eye, 0 * eye, eye, eye[:, :0], 0 * eye, True)
    A, B, C, D = closed_loop(design, truth)
    u = control.ss(A, B, C[AGENTS:], D[AGENTS:], True)
    moves = control.ss(*(np.kron(eye, M) for M in signal.tf2ss(*MOVES)), True) * u
    cost = np.trace(covariance((A, B, C[:AGENTS], D[:AGENTS])))
    cost += np.linspace(0.5, 1, AGENTS) @ np.diag(covariance(control.ssdata(moves)))
    assert design.verify()
    assert design.control_cost == pytest.approx(cost, rel=1e-4)
    shrink(patches_from_states=math.inf)
    assert cost == pytest.approx(problem.solve("descent").control_cost, rel=0.01)


def test_a_weight_that_mixes_agents_keeps_the_problem_whole(sizes):
    assert problem_with(np.eye(AGENTS) + 0.01).solve("descent").verify()
    assert sizes == [AGENTS]
