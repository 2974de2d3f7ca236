"""Values that were computed elsewhere, by enumeration with other solvers."""

import warnings

import numpy as np
import pytest
from cases import chain4, fixed_mode3, h2_problem, shared_file

from topodsl import (
    BigMWarning,
    Data,
    EnergyBound,
    H2Bound,
    NoControllerError,
    Plant,
    Problem,
    Stabilize,
    Structure,
    Topology,
    block_diagonal,
    gross,
    record,
)

NEIGHBOURS = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2)]
CHAIN_OPTIMA = {2: (485.974, 12), 20: (615.489, 6), 60: (808.892, 4), 200: (1175.041, 2)}


def noisy_chain(energy, topology):
    table = np.loadtxt(shared_file("cases/chain4_noisy.csv"), delimiter=",", skiprows=1)
    data = Data(table[:, :4], table[:, 4:], noise=EnergyBound(energy))
    return h2_problem(Plant([1] * 4, [1] * 4, lag=2), topology, data)


@pytest.mark.parametrize("cost", CHAIN_OPTIMA)
def test_codesign_proves_the_optimum_of_the_chain_from_data(cost):
    plant = Plant([1] * 4, [1] * 4, lag=2)
    design = h2_problem(plant, Topology("all", cost), record(chain4(), 100)).solve("codesign")
    objective, links = CHAIN_OPTIMA[cost]
    assert (design.status, len(design.links)) == ("optimal", links)
    assert design.objective == pytest.approx(objective, rel=1e-5)
    assert design.objective == pytest.approx(design.control_cost + design.link_cost)
    assert design.lower_bound <= design.objective and design.gap <= 1e-4
    assert design.sdp_solves <= 80
    assert design.verify()
    assert design.true_cost(chain4()) <= design.control_cost


def test_a_sweep_finds_the_same_optima_with_fewer_sdps():
    problem = h2_problem(chain4(), Topology("all"))
    sweep = problem.sweep([20, 60, 200])
    for cost, design in zip(sweep.costs, sweep, strict=True):
        assert design.status == "optimal"
        assert design.objective == pytest.approx(CHAIN_OPTIMA[cost][0], rel=1e-5)
        assert design.link_cost == cost * len(design.links)
    alone = h2_problem(chain4(), Topology("all", 200)).solve()
    assert sweep[2].sdp_solves < alone.sdp_solves


@pytest.mark.parametrize(("budget", "bound"), [(0, 3417.044), (1, 1102.42), (2.5, 775.041)])
def test_a_budget_gives_the_best_topology_of_that_size(budget, bound):
    design = h2_problem(chain4(), Topology("all", cost=1, budget=budget)).solve("codesign")
    assert design.status == "optimal" and design.link_cost <= budget
    assert design.objective == design.control_cost == pytest.approx(bound, rel=1e-5)


def test_the_big_m_search_agrees_where_m_does_not_bind():
    topology = Topology([(0, 1), (1, 2), (0, 2)], cost=60, bidirectional=True)
    problem = h2_problem(chain4(), topology)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        paper = problem.solve("codesign", big_m=1e4)
    exact = problem.solve("codesign")
    assert (paper.status, paper.links) == ("optimal", exact.links)
    assert paper.objective == pytest.approx(495.489 + 360, rel=1e-5)
    assert paper.verify()


def test_a_big_m_that_binds_is_reported():
    problem = h2_problem(chain4(), Topology.fixed([]))
    with pytest.warns(BigMWarning, match="binds"):
        assert problem.solve(big_m=3000).control_cost > 3417.044 * 1.001
    with pytest.warns(BigMWarning, match="infeasible"):
        design = problem.solve(big_m=100)
    assert design.status == "infeasible" and "big_m=100" in design.reason


def test_a_big_m_that_cuts_off_the_fewest_links_is_reported():
    problem = h2_problem(chain4(), Topology([(1, 2), (2, 1)], cost=1e4, bidirectional=True))
    with pytest.warns(BigMWarning, match="fewest links reach 3417") as caught:
        assert len(problem.solve(big_m=1000).links) == 2
    assert caught[0].filename == __file__


def test_noise_that_only_defeats_the_relaxation_is_told_apart():
    design = noisy_chain(0.01, Topology.fixed([])).solve()
    assert design.status == "infeasible"
    assert "for Structure(gross)" in design.reason and "descent" in design.reason


@pytest.mark.parametrize(
    ("energy", "links", "bound"),
    [
        (0.002, "all", 706.173),
        (0.002, NEIGHBOURS, 1488.491),
        (0.002, [], 9378.643),
        (0.005, [], 55014.053),
        (0.01, NEIGHBOURS, 6427.915),
        (0.02, "all", 15119.382),
    ],
)
def test_bounds_under_noise(energy, links, bound):
    design = noisy_chain(energy, Topology.fixed(links)).solve()
    assert design.control_cost == pytest.approx(bound, rel=1e-5)
    assert design.verify()


@pytest.mark.parametrize(("energy", "links"), [(0.005, 0), (0.01, 1), (0.015, 2)])
def test_more_noise_needs_more_links(energy, links):
    design = noisy_chain(energy, Topology("all", cost=1)).solve("min_links")
    assert (design.status, len(design.links), design.objective) == ("optimal", links, links)
    assert design.verify()


def test_too_much_noise_is_a_status():
    design = noisy_chain(0.05, Topology("all", cost=1)).solve("min_links")
    assert design.status == "infeasible" and design.lower_bound == np.inf
    with pytest.raises(NoControllerError, match="Too much noise"):
        _ = design.K


@pytest.mark.parametrize("method", ["codesign", "control_aware", "min_links", "descent"])
def test_every_method_removes_the_fixed_mode(method):
    design = h2_problem(fixed_mode3(), Topology("all", cost=100)).solve(method)
    assert design.links == [(1, 0)] and design.verify()


@pytest.mark.parametrize("cost", [0.5, 2, 10, 50])
def test_codesign_with_a_fixed_mode(cost):
    bounds = {1: 81.131, 2: 54.945, 3: 54.873, 4: 46.652, 5: 46.639, 6: 44.308}
    design = h2_problem(fixed_mode3(), Topology("all", cost=cost)).solve("codesign")
    best = min(bound + cost * count for count, bound in bounds.items())
    assert design.status == "optimal" and design.objective == pytest.approx(best, rel=1e-4)


def test_a_relaxation_can_be_to_blame():
    plant = Plant.from_state_space([[1.2, 1], [1, 0]], [[0], [1]], inputs=[0, 1], outputs=[1, 1])
    problem = Problem(plant, topology=Topology.fixed([(0, 1)])).add(H2Bound.lqr(1, 1))
    assert problem.add(Structure(gross)).solve().verify()
    design = problem.add(Structure(block_diagonal)).solve()
    assert design.status == "infeasible"
    assert "1.2" in design.reason and "block_diagonal" in design.reason


@pytest.mark.parametrize(
    ("relaxation", "extended", "refine", "bound"),
    [
        (None, True, False, 4.6386),
        (gross, True, False, 8.8767),
        (block_diagonal, True, False, 9.0534),
        (block_diagonal, False, False, 12.7152),
        (gross, True, True, 7.3791),
    ],
)
def test_sensors_and_actuators_as_separate_agents(relaxation, extended, refine, bound):
    A = [[-0.4095, 0.4036, -0.0874], [0.5154, -0.0815, 0.1069], [1.6715, 0.7718, -0.3376]]
    B = [[0, 0], [-0.6359, -0.1098], [-0.0325, 2.2795]]
    plant = Plant.from_state_space(A, B, inputs=[0, 0, 0, 1, 1], outputs=[1, 1, 1, 0, 0])
    topology = Topology.fixed([(0, 3), (1, 3), (1, 4), (2, 4)]) if relaxation else None
    problem = Problem(plant, topology=topology)
    problem = problem.add(Stabilize(extended), H2Bound.lqr(np.eye(3), np.eye(2)))
    design = (problem.add(Structure(relaxation)) if relaxation else problem).solve(refine=refine)
    assert design.control_cost == pytest.approx(bound, rel=1e-4) and design.verify()
