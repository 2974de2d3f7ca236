"""Descent: links and gain together, certified, and honest about what it proves."""

import itertools
from dataclasses import dataclass

import networkx as nx
import numpy as np
import picos
import pytest
from cases import (
    all_links,
    chain4,
    edge_loops,
    fixed_mode3,
    h2_problem,
    noisy_data,
    random_plant,
    subsets,
)
from scipy import linalg

from topodsl import (
    DecayRate,
    DeclarationError,
    H2Bound,
    MaxIncoming,
    Plant,
    Problem,
    Topology,
    ferrante,
    record,
    swing_plant,
)
from topodsl.synthesis.descent.objective import Objective


@pytest.fixture(autouse=True)
def short_searches(shrink):
    shrink(descent_evaluations=700)


@dataclass(frozen=True)
class AtLeast:
    count: int

    def lower(self, ctx):
        ctx.require(picos.sum(ctx.delta) - ctx.layout.agents >= self.count)


@dataclass(frozen=True)
class Variance:
    limit: float
    priced: bool = False

    def lower(self, ctx):
        ctx.require(ctx.X[3, 3] <= self.limit)
        if self.priced:
            ctx.minimize(ctx.X[3, 3])


def solved(plant, topology, *more, data=None, **options):
    return h2_problem(plant, topology, data).add(*more).solve("descent", **options)


def riccati_cost(design):
    (A, B, E), (Ce, De) = design.certificate.uncertainty.dynamics, design.weights()
    return np.trace(E.T @ linalg.solve_discrete_are(A, B, Ce.T @ Ce, De.T @ De, s=Ce.T @ De) @ E)


# The best of all 4096 topologies, each refined.
@pytest.mark.parametrize(("cost", "best"), [(2, 476.61), (20, 540.64), (60, 645.51)])
def test_the_chain_of_four_matches_enumeration(monkeypatch, cost, best):
    monkeypatch.undo()
    design = solved(chain4(), Topology("all", cost))
    assert design.status == "feasible"
    assert design.objective == pytest.approx(best, rel=1e-4)
    assert design.objective == pytest.approx(design.true_cost(chain4()) + cost * len(design.links))
    assert design.lower_bound == pytest.approx(riccati_cost(design))
    assert design.sdp_solves == 0
    assert design.verify()


@pytest.mark.parametrize("seed", range(3))
def test_uneven_agents_noise_and_prices_do_as_well_as_refined_codesign(seed):
    plant = random_plant(seed)
    prices = np.random.default_rng(seed).uniform(0.2, 3, (3, 3))
    problem = h2_problem(plant, Topology("all", prices), noisy_data(plant, seed))
    design = problem.solve("descent")
    assert design.objective <= problem.solve("codesign", refine=True).total_cost * (1 + 1e-4)
    assert not design.K[~design.layout.pattern(design.delta)].any()
    central = h2_problem(plant, data=problem.data).solve().control_cost
    assert central * 0.995 < design.lower_bound <= central
    Ce, De = design.weights()
    C = Ce + De @ design.K
    for F, E in edge_loops(design):
        assert np.abs(np.linalg.eigvals(F)).max() < 1
        assert np.sum(C @ linalg.solve_discrete_lyapunov(F, E @ E.T) * C) <= design.control_cost


def test_a_budget_with_uneven_prices_matches_enumeration(shrink):
    plant, links = random_plant(4, (1, 1, 1), (1, 1, 1)), all_links(3)
    prices = dict(zip(links, [1, 2, 3, 1, 2, 2.5], strict=True))
    design = solved(plant, Topology("all", prices, budget=4))
    shrink(descent_evaluations=50)
    affordable = [s for s in subsets(links) if 3 <= sum(map(prices.get, s)) <= 4]
    best = min(solved(plant, Topology.fixed(s)).objective for s in affordable)
    assert design.link_cost <= 4
    assert design.objective == design.control_cost <= best * (1 + 1e-6)


def test_candidates_required_links_and_pairs_are_honoured():
    topology = Topology(nx.path_graph(4), 20, bidirectional=True, required=[(0, 3)])
    design = solved(chain4(), topology)
    assert {(0, 3), (3, 0)} < set(design.links) < set(nx.cycle_graph(4).to_directed().edges)
    assert np.array_equal(design.delta, design.delta.T)
    assert design.objective == pytest.approx(design.control_cost + 20 * len(design.links))


def test_rules_on_the_links_are_honoured():
    capped = solved(chain4(), Topology("all", 0.1), MaxIncoming(1))
    assert capped.delta.sum(axis=1).tolist() == [1, 1, 1, 1]
    assert capped.verify()
    assert len(solved(chain4(), Topology("all", 200), AtLeast(5)).links) == 5
    assert solved(chain4(), Topology("all"), AtLeast(5), MaxIncoming(1)).status == "infeasible"
    assert solved(chain4(), Topology("all", 2, required=[(0, 1)], budget=1)).status == "infeasible"


def test_a_fixed_mode_keeps_its_link_and_is_named_without_it():
    assert solved(fixed_mode3(), Topology("all", 1000)).links == [(1, 0)]
    stuck = solved(fixed_mode3(), Topology.fixed([]))
    assert stuck.status == "infeasible"
    assert "Classic fixed mode: 1" in stuck.reason


def test_gamma_buys_links_and_is_infeasible_only_below_the_centralized_cost():
    def within(limit):
        problem = Problem(chain4(), topology=Topology("all", 200))
        return problem.add(H2Bound(gamma=limit**0.5)).solve("descent")

    design = within(490)
    assert design.control_cost <= 490
    assert len(design.links) == 3
    assert within(461).status == "infeasible"


def test_a_decay_rate_holds_on_the_whole_set():
    plant = random_plant(1)
    data = noisy_data(plant, 1, size=0.005)
    free, design = (
        solved(plant, Topology("all", 1), *c, data=data) for c in ([], [DecayRate(0.4)])
    )
    radii = [max(abs(np.linalg.eigvals(F)).max() for F, _ in edge_loops(d)) for d in (design, free)]
    assert radii[0] < 0.4 < radii[1]
    assert design.verify()


def test_a_users_constraint_is_met_or_named():
    plant, topology = random_plant(1), Topology([(2, 0), (2, 1), (0, 1)], 0.1)

    def variance(design):
        F, E = next(edge_loops(design))
        return linalg.solve_discrete_lyapunov(F, E @ E.T)[3, 3]

    limit = 0.97 * variance(solved(plant, topology))
    design = solved(plant, topology, Variance(limit))
    assert variance(design) <= limit
    assert design.sdp_solves == 0
    assert design.verify()
    hopeless = solved(plant, topology, Variance(0.5))
    assert hopeless.status == "unknown"
    assert "Variance" in hopeless.reason
    priced = solved(plant, topology, Variance(limit, priced=True))
    assert variance(priced) < variance(design) and priced.verify()


def test_it_needs_an_h2_bound():
    with pytest.raises(DeclarationError, match="Add an H2Bound"):
        Problem(chain4()).solve("descent")


@pytest.mark.parametrize("kind", ["cross terms", "free inputs", "free outputs"])
def test_cross_terms_and_singular_weights_reach_the_riccati_cost(kind):
    plant, rng = random_plant(2), np.random.default_rng(0)
    Ce, De = rng.normal(size=(6, plant.layout.size)), rng.normal(size=(6, 3))
    Ce[0] = De[0] = 0
    Ce, De = Ce * (kind != "free outputs"), De * (kind != "free inputs")
    design = Problem(plant).add(H2Bound(Ce, De)).solve("descent")
    assert design.control_cost == pytest.approx(riccati_cost(design), rel=1e-5)
    assert design.control_cost * (1 - 1e-5) < design.lower_bound <= design.control_cost
    assert design.verify()


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_units_of_an_input_change_nothing(factor):
    def design(scale):
        model, units = chain4().model, np.array([1, scale, 1, 1])
        plant = Plant.from_state_space(
            model.A, model.B / units, model.C, inputs=[1] * 4, outputs=[1] * 4
        )
        problem = Problem(plant, topology=Topology("all", 10))
        return problem.add(H2Bound.lqr(1, np.diag(units**-2.0))).solve("descent")

    plain, rescaled = design(1), design(factor)
    assert rescaled.links == plain.links
    assert rescaled.objective == pytest.approx(plain.objective, rel=1e-6)
    assert rescaled.verify()


def test_a_gain_subspace_is_kept():
    plant = Plant.from_state_space(np.diag([1.2, 0.5]), np.eye(2), inputs=[1, 1], outputs=[1, 1])
    design = h2_problem(plant, Topology.fixed([]), None, ferrante([np.eye(2)])).solve("descent")
    assert design.K[0, 0] == design.K[1, 1] < -0.2
    assert design.verify()


def test_a_sweep_shares_work_and_no_design_beats_another_at_its_cost(monkeypatch):
    calls, at, costs = [], Objective.at, [1, 5, 20, 60, 200]
    monkeypatch.setattr(Objective, "at", lambda *a, **k: calls.append(1) or at(*a, **k))
    problem = h2_problem(chain4(), Topology("all", 20))
    designs = problem.sweep(costs, "descent").designs
    swept = len(calls)
    for cost, design in zip(costs, designs, strict=True):
        cross_check_fits = [other.control_cost + cost * len(other.links) for other in designs]
        assert design.objective == pytest.approx(min(cross_check_fits), rel=1e-12)
    first, second = problem.solve("descent"), problem.solve("descent")
    assert swept < 0.6 * len(costs) * (len(calls) - swept) / 2
    assert np.array_equal(first.K, second.K)


@pytest.mark.parametrize("after", [5, 60, 400])
def test_ctrl_c_returns_the_best_design_so_far(monkeypatch, after):
    at, calls = Objective.at, itertools.count()

    def interrupted(objective, *arguments, **keywords):
        if (call := next(calls)) == after:
            raise KeyboardInterrupt
        assert call < after + 20
        return at(objective, *arguments, **keywords)

    monkeypatch.setattr(Objective, "at", interrupted)
    design = solved(chain4(), Topology("all", 20))
    assert next(calls) > after
    assert design.status == "feasible"
    assert design.verify()


def test_no_time_means_no_design_and_a_reason():
    design = solved(chain4(), Topology("all", 20), time_limit=0)
    assert design.status == "unknown"
    assert "time limit" in design.reason


def test_thirty_agents_from_recorded_episodes(shrink):
    shrink(descent_evaluations=300)
    graph = nx.connected_watts_strogatz_graph(30, 2, 0.3, seed=0)
    plant, near = swing_plant(graph), nx.power(graph, 2)
    data = record(plant, 6, episodes=60, initial_state=1)
    design = solved(plant, Topology(near, 5), data=data)
    assert all(near.has_edge(*link) for link in design.links)
    assert len(design.links) < near.number_of_edges()
    assert design.true_cost(plant) == pytest.approx(design.control_cost)
    assert design.control_cost < 1.05 * design.lower_bound
    assert design.verify()
