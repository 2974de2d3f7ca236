"""The search against enumeration, and its designs against Lyapunov and Riccati solutions."""

import functools
import itertools
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from cases import (
    all_links,
    chain4,
    edge_loops,
    h2_problem,
    noisy_data,
    random_plant,
    subsets,
    task_of,
)
from scipy import linalg

from topodsl import (
    Data,
    EnergyBound,
    H2Bound,
    MaxIncoming,
    Plant,
    Problem,
    Structure,
    Topology,
    gross,
    record,
    swing_plant,
)
from topodsl.lmi.link_program import cheapest_choices
from topodsl.numerics import sdp
from topodsl.numerics.bitsets import mask_of
from topodsl.numerics.sdp import Outcome
from topodsl.synthesis.search.logic import Logic
from topodsl.synthesis.search.pool import Key, Pool, Record

SIZES = [((1, 1, 0), (1, 1, 1)), ((1, 2, 1), (2, 0, 1)), ((1, 1, 1), (1, 1, 1))]


@functools.cache
def enumerated(seed):
    """A random case, and the bound of each of its 64 topologies with no search and no screen."""
    plant = random_plant(seed, *SIZES[seed % 3], radius=1.3)
    data = noisy_data(plant, seed) if seed % 2 else None
    bounds = {}
    for links in subsets(all_links(3)):
        node = task_of(h2_problem(plant, Topology.fixed(links), data)).misdp().restrict(0)
        outcome = sdp.solve(node.program)
        assert outcome.status in ("optimal", "infeasible")
        bounds[frozenset(links)] = outcome.value * node.unit
    least = min(bounds.values())
    return plant, data, bounds, np.random.default_rng(seed).uniform(0, least / 4, (3, 3))


def price(links, cost):
    return sum(cost[receiver, sender] for sender, receiver in links)


@pytest.mark.parametrize("seed", range(4))
def test_every_search_equals_enumeration(seed):
    plant, data, bounds, cost = enumerated(seed)
    feasible = [links for links, bound in bounds.items() if bound < np.inf]
    problem = h2_problem(plant, Topology("all", cost), data)
    eta = problem.coupling()
    for method, objective in {
        "codesign": lambda links: bounds[links] + price(links, cost),
        "min_links": lambda links: price(links, cost),
        "control_aware": lambda links: price(links, cost - eta),
    }.items():
        design = problem.solve(method)
        best = min(map(objective, feasible))
        assert design.status == "optimal" and design.verify()
        assert design.objective == pytest.approx(best, rel=2e-4, abs=1e-12)
        assert design.lower_bound <= best + 1e-6 * abs(best)
        assert design.control_cost == pytest.approx(bounds[frozenset(design.links)], rel=2e-4)
        assert not design.K[~design.layout.pattern(design.delta)].any()

    cheap = 0.5 * np.median(eta) * np.ones((3, 3))
    for budget in 0.3 * cost.sum(), 0.6 * cost.sum():
        allowed = [links for links in feasible if price(links, cost) <= budget]
        problem = h2_problem(plant, Topology("all", cost, budget=budget), data)
        best = min((bounds[links] for links in allowed), default=np.inf)
        assert problem.solve("codesign").objective == pytest.approx(best, rel=2e-4)
        best = min((-price(links, eta) for links in allowed), default=np.inf)
        assert problem.solve("control_aware").objective == pytest.approx(best, rel=2e-4)
    design = h2_problem(plant, Topology("all", cheap), data).solve("control_aware")
    assert design.objective == pytest.approx(min(price(k, cheap - eta) for k in feasible), rel=2e-4)

    def check(topology, admits, *rules, **options):
        design = h2_problem(plant, topology, data).add(*rules).solve("codesign", **options)
        values = [bounds[links] + price(links, cost) for links in feasible if admits(links)]
        assert design.status == ("optimal" if values else "infeasible")
        assert design.objective == pytest.approx(min(values, default=np.inf), rel=2e-4)
        assert not values or admits(frozenset(design.links))

    check(Topology("all", cost, bidirectional=True), lambda k: all(e[::-1] in k for e in k))
    check(Topology("all", cost, required=[(2, 0)]), lambda k: (2, 0) in k)
    check(Topology(nx.path_graph(3), cost), lambda k: not k & {(0, 2), (2, 0)})
    check(Topology("all", cost), lambda k: len({i for _, i in k}) == len(k), MaxIncoming(1))
    check(Topology("all", cost), lambda k: True, big_m=1e5)

    limit = np.median([bounds[links] for links in feasible]) * 1.01
    problem = Problem(plant, data, Topology("all", cost))
    design = problem.add(Structure(gross), H2Bound(gamma=limit**0.5)).solve("min_links")
    best = min(price(links, cost) for links in feasible if bounds[links] <= limit)
    assert design.objective == pytest.approx(best) and design.control_cost <= limit


@pytest.mark.parametrize("seed", range(4))
def test_plants_on_the_edge_of_the_set_meet_the_bound(seed):
    plant = random_plant(seed)
    design = h2_problem(plant, Topology("all", 1), noisy_data(plant, seed)).solve("codesign")
    Ce, De = H2Bound().weights(design.layout)
    C, costs = Ce + De @ design.K, []
    for loop, E in edge_loops(design):
        assert max(abs(np.linalg.eigvals(loop))) < 1
        costs.append(np.trace(C @ linalg.solve_discrete_lyapunov(loop, E @ E.T) @ C.T))
    assert 1.001 * min(costs) < max(costs) <= design.control_cost


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("solver", ["native", "qics"])
def test_all_links_and_no_noise_give_the_riccati_cost(seed, solver):
    plant, rng = random_plant(seed), np.random.default_rng(seed)
    A, B, E = plant.layout.dynamics(plant.model.predictor(plant.layout))
    Ce, De = rng.standard_normal((12, len(A))), rng.standard_normal((12, B.shape[1]))
    P = linalg.solve_discrete_are(A, B, Ce.T @ Ce, De.T @ De, s=Ce.T @ De)
    problem = Problem(plant, record(plant, 40)).add(H2Bound(Ce, De))
    design, node = problem.solve(solver=solver), task_of(problem).misdp().restrict(0)
    value = sdp.solve(node.program, solver).value * node.unit
    assert value == pytest.approx(design.control_cost, rel=1e-5)
    assert design.control_cost == pytest.approx(np.trace(E.T @ P @ E), rel=1e-5)
    assert design.true_cost(plant) == pytest.approx(design.control_cost, rel=1e-5)


@pytest.mark.parametrize("noisy", [False, True])
def test_the_units_of_an_input_change_nothing(noisy):
    disturbed = {"process_noise": 0.02, "sensor_noise": 0.001} if noisy else {}
    recording, plant = record(chain4(), 200, **disturbed), Plant([1] * 4, [1] * 4, 2)
    topology, designs = Topology(nx.path_graph(4), 60, bidirectional=True), []
    for factor in 1, 1e6, 1e-6:
        unit = np.array([1, factor, 1, 1 / factor])
        data = Data(recording.u * unit, recording.y, EnergyBound(0.001) if noisy else None)
        Ce, De = H2Bound().weights(plant.layout)
        problem = Problem(plant, data, topology).add(Structure(gross), H2Bound(Ce, De / unit))
        designs.append(problem.solve("codesign"))
    for design in designs:
        assert (design.status, design.links) == ("optimal", designs[0].links) and design.verify()
        assert design.objective == pytest.approx(designs[0].objective, rel=1e-5)


def test_verify_catches_each_kind_of_tampering():
    plant = random_plant(0, *SIZES[2])
    design = h2_problem(plant, Topology.fixed([(0, 1)]), noisy_data(plant)).solve()
    leak = design.K.copy()
    leak[0, 2] = 1e-300
    plant_set = design.certificate.uncertainty
    wider = replace(
        design.certificate, uncertainty=replace(plant_set, whitener=1.1 * plant_set.whitener)
    )
    assert design.verify()
    assert replace(design, gain=leak).verify().failed == ["exact zeros"]
    assert "Stabilize" in replace(design, gain=1.05 * design.K).verify().failed
    assert replace(design, certificate=wider).verify().failed == ["Stabilize"]
    assert not replace(design, control_cost=0.99 * design.control_cost).verify()


def test_a_control_aware_sweep_builds_the_links_whose_coupling_exceeds_their_cost():
    A = [[0.5, 0.4, 1e-3], [2e-3, 0.5, 0], [0, 0, 0.5]]
    plant = Plant.from_state_space(A, np.eye(3), inputs=[1] * 3, outputs=[1] * 3)
    problem, costs = h2_problem(plant, Topology("all")), [1e-2, 2e-6, 1e-7]
    for cost, design in zip(costs, problem.sweep(costs, "control_aware"), strict=True):
        assert design.links == plant.layout.links(problem.coupling() > cost)


def test_min_links_counts_links_that_cost_nothing():
    plant = Plant.from_state_space([[1.2, 1], [0, 0.5]], [[0], [1]], inputs=[0, 1], outputs=[1, 1])
    design = Problem(plant, topology=Topology()).add(Structure(gross)).solve("min_links")
    assert (design.links, design.objective, design.link_cost) == ([(0, 1)], 1, 0)
    assert design.control_cost is None and design.verify()


def test_a_solver_failure_proves_nothing(monkeypatch):
    monkeypatch.setattr(sdp, "solve", lambda *_, **__: Outcome("failed"))
    for method, least in ("codesign", 461.974), ("min_links", 0):
        design = h2_problem(chain4(), Topology("all", 1)).solve(method)
        assert design.status == "feasible" and "could not settle" in design.reason
        assert design.sdp_solves <= 40 and design.verify()
        assert design.lower_bound < least + 12 * 0.9 and design.gap > 1e-4


def test_failures_on_some_nodes_leave_a_true_bound(monkeypatch):
    plant, data, bounds, cost = enumerated(2)
    best = min(bound + price(links, cost) for links, bound in bounds.items())
    real, rng = sdp.solve, np.random.default_rng(0)

    def flaky(*arguments, **options):
        return Outcome("failed") if rng.random() < 0.4 else real(*arguments, **options)

    monkeypatch.setattr(sdp, "solve", flaky)
    for _ in range(5):
        design = h2_problem(plant, Topology("all", cost), data).solve("codesign")
        assert design.lower_bound <= best * (1 + 1e-6) <= design.objective * (1 + 2e-6)
        assert (design.status == "optimal") == (design.gap <= 1e-4)


def test_a_point_that_fails_the_check_is_never_returned(monkeypatch):
    real = sdp.solve

    def lying(*arguments, **options):
        outcome = real(*arguments, **options)
        return replace(outcome, x=0.9 * outcome.x, value=0.9 * outcome.value)

    monkeypatch.setattr(sdp, "solve", lying)
    design = h2_problem(random_plant(0), Topology.fixed([(2, 0), (2, 1)])).solve()
    assert design.status in ("feasible", "unknown") and "did not pass the check" in design.reason
    assert design.status == "unknown" or ("local optimum" in design.reason and design.verify())


def test_many_topologies_at_once_have_the_zeros_and_bounds_of_each():
    misdp, rng = task_of(h2_problem(chain4(), Topology("all"))).misdp(), np.random.default_rng(0)
    logic = Logic(misdp.switches.cells, misdp.link_rows, np.ones(12))
    chosen, pool = rng.random((130, 12)) < 0.7, Pool(len(logic.conditions))
    zeros = logic.zero_cells_of_each(chosen, ~chosen)
    assert [mask_of(row) for row in zeros] == [logic.zero_cells(mask_of(row)) for row in chosen]
    for row in zeros[:70]:
        pool.add(Record(Key(mask_of(row)), "optimal", rng.random()))
    assert list(pool.bounds(zeros[90:])) == [pool.bound(mask_of(row)) for row in zeros[90:]]


@pytest.mark.parametrize("seed", range(12))
def test_the_cheapest_choices_are_those_of_enumeration(seed):
    rng = np.random.default_rng(seed)
    prices, rows, fixed = rng.normal(size=6), rng.uniform(-1, 1, (3, 7)), rng.integers(5, size=6)
    every = np.array(list(itertools.product([False, True], repeat=6)))
    allowed = every[every[:, fixed == 1].all(axis=1) & ~every[:, fixed == 0].any(axis=1)]
    allowed = allowed[(allowed @ rows[:, :-1].T + rows[:, -1] >= 0).all(axis=1)]
    found = cheapest_choices(prices, rows, fixed == 1, fixed == 0)
    assert found.impossible == (not len(allowed))
    assert found.impossible or found.chosen @ prices == pytest.approx((allowed @ prices).min())


def test_a_large_search_tries_cliques_first(monkeypatch):
    tried = []

    def evaluate(search_state, chosen, rough=0.0):
        tried.append(search_state.delta(chosen))
        raise KeyboardInterrupt

    monkeypatch.setattr("topodsl.synthesis.search.state.SearchState.evaluate", evaluate)
    plant = swing_plant(nx.path_graph(7), seed=3)
    assert h2_problem(plant, Topology("all", 20)).solve().verify()
    hears = tried[0] | np.eye(7, dtype=bool)
    assert 0 < tried[0].sum() < 42 and np.array_equal(hears, hears.T)
    assert np.array_equal(hears @ hears, hears)
