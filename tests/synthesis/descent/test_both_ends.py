"""Descent searches from both ends, and never ends worse for more candidates or for more time."""

import itertools
import logging

import networkx as nx
import numpy as np
import pytest

from topodsl import (
    DiskMargin,
    H2Bound,
    Plant,
    Problem,
    SurviveOutage,
    Topology,
    swing_plant,
)
from topodsl.synthesis.descent import both_ends
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.polish import ABOUT_THE_SAME

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.TopodslWarning")
COST = H2Bound.lqr(1, 0.1)


def coupled_pair(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((3, 3))
    A *= rng.uniform(0.8, 1.05) / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.standard_normal((3, 2)), rng.standard_normal((2, 3))
    sizes = {"inputs": [1, 1], "outputs": [1, 1]}
    return Plant.from_state_space(A, B, C, **sizes, lag=1, process_cov=1, sensor_cov=0.1)


def demands_of(seed):
    return [DiskMargin(0.8), SurviveOutage()] if seed % 2 else []


AS_IF_LARGE = {"always_both_ends_to_states": 0, "followed_from_states": 0, "large_from_states": 6}
"""With these limits a pair takes the paths of a loop with many hidden states."""

EACH_SIZE = pytest.mark.parametrize("limits", [{}, AS_IF_LARGE], ids=["small", "large"])


@EACH_SIZE
@pytest.mark.parametrize("seed", range(5))
def test_free_links_are_never_worse_than_the_required_ones_alone(seed, limits, shrink):
    shrink(descent_evaluations=60, **limits)
    plant = coupled_pair(seed)
    required = [(0, 1)] if seed % 3 == 0 else []
    constraints = [COST, *demands_of(seed)]
    alone = Problem(plant, topology=Topology.fixed(required)).add(*constraints).solve("descent")
    free = Problem(plant, topology=Topology("all", required=required)).add(*constraints)
    for cost, design in zip([0.01, 3], free.sweep([0.01, 3], "descent"), strict=True):
        assert design.objective <= (alone.objective + cost * len(required)) * (1 + 1e-9)
        assert design.verify()


@pytest.fixture
def counted_time(clock, monkeypatch):
    """Make each evaluation of the objective take one second."""
    evaluate = Objective.at

    def ticking(objective, *arguments, **options):
        clock.now += 1
        return evaluate(objective, *arguments, **options)

    monkeypatch.setattr(Objective, "at", ticking)
    return clock


@EACH_SIZE
@pytest.mark.parametrize("seed", range(4))
def test_a_longer_time_limit_never_gives_a_worse_design(seed, limits, counted_time, shrink):
    shrink(descent_evaluations=60, **limits)
    problem = Problem(coupled_pair(seed), topology=Topology("all", cost=0.05))
    problem = problem.add(COST, *demands_of(seed))
    whole = problem.solve("descent")
    times = np.unique(np.geomspace(2, counted_time.now, 9).round())
    objectives = [problem.solve("descent", time_limit=limit).objective for limit in times]
    objectives.append(whole.objective)
    assert objectives[-1] < objectives[0]
    for shorter, longer in itertools.combinations(objectives, 2):
        assert longer <= shorter * (1 + ABOUT_THE_SAME)


def damped_chain(agents):
    model = swing_plant(nx.path_graph(agents), seed=1).model
    sizes = {"inputs": [1] * agents, "outputs": [1] * agents}
    noise = {"process_cov": 1e-2, "sensor_cov": 1e-3}
    return Plant.from_state_space(0.95 * model.A, model.B, model.C, **sizes, **noise, lag=1)


@pytest.mark.parametrize("demands", [[], [DiskMargin(1.0)]], ids=["free", "margin"])
def test_growth_alone_finds_the_links_that_enumeration_does(demands, monkeypatch):
    plant = damped_chain(3)
    candidates = [(1, 0), (0, 1), (1, 2)]

    def problem(topology):
        return Problem(plant, topology=topology).add(COST, *demands)

    costs = {
        links: problem(Topology.fixed(links)).solve("descent").objective
        for count in range(4)
        for links in itertools.combinations(candidates, count)
    }
    price = (costs[()] - min(costs.values())) / 3.1
    best = min(costs, key=lambda links: costs[links] + price * len(links))
    assert 0 < len(best) < 3

    monkeypatch.setattr(both_ends.BothEnds, "_from_dense_end", lambda *_: None)
    grown = problem(Topology(candidates, cost=price)).solve("descent")
    assert set(grown.links) == set(best) and grown.verify()
    assert grown.objective == pytest.approx(costs[best] + price * len(best), rel=5e-3)


def test_growth_keeps_to_a_budget(monkeypatch):
    monkeypatch.setattr(both_ends.BothEnds, "_from_dense_end", lambda *_: None)
    topology = Topology("all", cost=1, budget=2)
    assert len(Problem(damped_chain(4), topology=topology).add(COST).solve("descent").links) == 2


def test_a_large_loop_whose_sparse_end_leads_is_not_thinned(shrink, caplog):
    shrink(large_from_states=4)
    problem = Problem(damped_chain(3), topology=Topology("all", cost=1)).add(COST, DiskMargin(1.0))
    with caplog.at_level(logging.INFO, "topodsl"):
        design = problem.solve("descent")
    assert design.verify() and not design.links
    assert "The required links give" in caplog.text and "on the best links" not in caplog.text


def test_thinning_serves_where_no_sparse_design_exists():
    plant = Plant.from_state_space(
        [[1.2, 0], [0, 0.5]], [[0, 1], [0, 0]], inputs=[1, 1], outputs=[1, 1]
    )
    design = Problem(plant, topology=Topology("all", cost=100)).add(COST, DiskMargin(0.5))
    assert design.solve("descent").links == [(0, 1)]


def test_a_demand_far_out_of_reach_gets_no_search_over_links(caplog, shrink):
    shrink(descent_evaluations=100)
    A = 2 * np.eye(3) + np.diag([0.3, 0.3], 1)
    plant = Plant.from_state_space(A, np.eye(3), inputs=[1] * 3, outputs=[1] * 3)
    problem = Problem(plant, topology=Topology("all", cost=0.01)).add(COST, DiskMargin(1.9))
    with caplog.at_level(logging.DEBUG, "topodsl"):
        design = problem.solve("descent")
    assert design.status == "unknown" and "reached a disk margin of 0.5" in design.reason
    assert caplog.text.count("and the penalty") <= 3
