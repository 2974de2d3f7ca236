"""Descent follows what is near its limit, checks the rest, and may use workers for scenarios."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from scoring import damping, disk_margin, machines, outage_radius, radius

from topodsl import Damping, DiskMargin, H2Bound, Plant, Problem, SurviveOutage, Topology, Washout
from topodsl.numerics.shared_jobs import SharedJobs

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.MarginWarning")
COST = H2Bound.lqr(1, 0.01)
PLANTS = [machines(tie) for tie in (4, 2, 7)]


def problem(*demands, topology=None):
    topology = topology or Topology.fixed("all")
    return Problem(PLANTS[0], topology=topology, scenarios=PLANTS[1:]).add(COST, *demands)


@pytest.fixture
def following(shrink):
    shrink(followed_from_states=0, descent_evaluations=40)


def test_a_design_meets_every_demand_at_about_the_cost_without_following(following, shrink):
    demands = DiskMargin(0.45), Damping(0.2, band=(0.1, 1)), SurviveOutage(every_scenario=True)
    design = problem(*demands).solve("descent")
    assert design.verify()
    assert 0.45 <= min(disk_margin(design, plant) for plant in PLANTS) < 0.48
    for plant in PLANTS:
        assert damping(design, plant, (0.1, 1)) >= 0.2 and outage_radius(design, plant) < 1

    shrink(followed_from_states=np.inf)
    assert design.objective <= 1.02 * problem(*demands).solve("descent").objective


def test_a_scenario_that_is_far_from_its_limit_is_seldom_measured(following, monkeypatch):
    calls = Counter()
    measure = Damping.measure

    def counted(constraint, loop):
        calls[id(loop.region)] += 1
        return measure(constraint, loop)

    monkeypatch.setattr(Damping, "measure", counted)
    design = problem(Damping(0.3, band=(0.1, 1))).solve("descent")
    ratios = [damping(design, plant, (0.1, 1)) for plant in PLANTS]
    assert 0.3 <= min(ratios) < 0.31 and max(ratios) > 0.35
    assert min(calls.values()) < 0.7 * max(calls.values())


@dataclass(frozen=True)
class Careless(DiskMargin):
    """It follows nothing until its limit is crossed, so its checks must catch the descent."""

    def measure_near_limits(self, loop):
        terms = self.measure(loop)
        return terms, self.measure if any(term > -0.02 for term, _ in terms) else None


def test_a_limit_that_is_crossed_between_two_checks_is_still_met(following):
    design = problem(Careless(0.45)).solve("descent")
    assert design.verify() and min(disk_margin(design, plant) for plant in PLANTS) >= 0.45
    assert design.objective <= 1.03 * problem(DiskMargin(0.45)).solve("descent").objective


@pytest.mark.parametrize("pool", [ProcessPoolExecutor, ThreadPoolExecutor])
def test_workers_take_the_scenarios_and_give_the_same_design(pool, following, shrink, monkeypatch):
    shrink(workers_from_states=0)
    batches = []
    answers = SharedJobs.answers

    def counted(workers, jobs):
        batches.append(len(jobs))
        return answers(workers, jobs)

    monkeypatch.setattr(SharedJobs, "answers", counted)
    priced = problem(DiskMargin(0.35), SurviveOutage(), topology=Topology([(0, 1)], cost=0.01))
    alone = priced.solve("descent")
    assert not batches
    with pool(2) as executor:
        shared = priced.solve("descent", executor=executor)
    assert set(batches) == {3} and shared.verify()
    assert shared.links == alone.links and np.array_equal(shared.K, alone.K)


@pytest.mark.parametrize("followed_from_states", [0, np.inf])
def test_under_a_washout_an_outage_keeps_half_the_decay(followed_from_states, shrink):
    shrink(followed_from_states=followed_from_states)
    A = [[0.99, 0.3], [-0.2, 0.9]]
    B = [[0.1, 1], [1, 0.1]]
    sizes = {"inputs": [1, 1], "outputs": [1, 1], "lag": 1, "dt": 0.1}
    plant = Plant.from_state_space(A, B, np.eye(2), **sizes, load_cov=1, sensor_cov=0.01)
    design = Problem(plant).add(COST, Washout(10), SurviveOutage()).solve("descent")
    share = np.log(outage_radius(design, plant)) / np.log(radius(design, plant))
    assert design.verify() and 0.5 <= share < 0.6
