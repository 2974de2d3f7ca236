"""Units, weights and the sampling rate do not decide whether a design is found."""

import runpy
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from cases import chain4, h2_problem, noisy_data, random_plant
from scipy import linalg

from topodsl import (
    DecayRate,
    H2Bound,
    Plant,
    Problem,
    Structure,
    Topology,
    block_diagonal,
    gross,
    swing_plant,
)
from topodsl.numerics import sdp

HARD = runpy.run_path(Path(__file__).parents[2] / "examples" / "measure" / "hard_numerics.py")
PAIR = {"inputs": [1, 1], "outputs": [1, 1]}


def lqr_problem(plant, topology, Q=1, R=1, relaxation=gross):
    return Problem(plant, topology=topology).add(Structure(relaxation), H2Bound.lqr(Q, R))


def riccati_cost(plant):
    layout = plant.layout
    return HARD["error_costs"](plant, np.eye(layout.p), np.eye(layout.m)).sum()


@pytest.mark.parametrize("seed", range(20))
def test_small_plants_in_awkward_units(seed):
    given = HARD["case"](seed)
    for method, links in HARD["TRIALS"]:
        assert HARD["fault"](given, method, links) is None


@pytest.mark.parametrize("links", ["all", [(0, 1)], []])
def test_the_unit_of_a_state_changes_nothing(links):
    A, costs = np.array([[0.5, 0.2], [0.3, 0.4]]), []
    for unit in np.array([[1, 1], [1, 1e7], [1, 1e-7]]):
        W = np.diag(unit**2)
        plant = Plant.from_state_space(unit[:, None] * A / unit, W**0.5, **PAIR, process_cov=W)
        design = lqr_problem(plant, Topology.fixed(links), np.linalg.inv(W)).solve()
        assert design.status == "optimal" and design.verify()
        costs.append(design.control_cost)
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-5)


@pytest.mark.parametrize("size", [1e-10, 1e8])
def test_the_size_of_the_disturbance_only_scales_a_robust_cost(size):
    data, costs = noisy_data(random_plant(0, (1, 1), (1, 1))), []
    for cov in 1, size:
        plant = Plant([1, 1], [1, 1], 1, disturbance_cov=cov)
        design = h2_problem(plant, Topology.fixed([(0, 1)]), data).solve()
        assert design.status == "optimal"
        costs.append(design.control_cost / cov)
    assert costs[1] == pytest.approx(costs[0], rel=1e-4)


@pytest.mark.parametrize("dt", [0.05, 0.01, 0.001])
def test_fast_sampling(dt):
    plant = swing_plant(nx.path_graph(2), inertia=1, dt=dt)
    whole, one, none = (
        lqr_problem(plant, Topology.fixed(links)).solve() for links in ("all", [(0, 1)], [])
    )
    assert whole.status == "optimal"
    assert whole.control_cost == pytest.approx(riccati_cost(plant), rel=2e-4)
    assert whole.control_cost < one.control_cost < none.control_cost
    for design in one, none:
        assert design.gap < 0.01 and design.verify()
        assert design.true_cost(plant) <= design.control_cost


@pytest.mark.parametrize("topology", [Topology.fixed("all"), Topology.fixed([]), Topology(cost=1)])
def test_a_cost_of_zero_is_optimal(topology):
    plant = Plant.from_state_space([[0.5, 0.1], [0.1, 0.5]], np.eye(2), **PAIR)
    design = lqr_problem(plant, topology, Q=0).solve()
    assert (design.status, design.objective, design.lower_bound) == ("optimal", 0, 0)


@pytest.mark.parametrize("method", ["codesign", "control_aware", "min_links"])
def test_every_link_takes_no_sdp(method, monkeypatch):
    monkeypatch.setattr(sdp, "solve", None)
    monkeypatch.setattr("topodsl.synthesis.methods.Misdp", None)
    plant = swing_plant(nx.path_graph(12))
    design = lqr_problem(plant, Topology.fixed("all", cost=2)).solve(method)
    assert (design.status, design.sdp_solves, design.link_cost) == ("optimal", 0, 264)
    assert design.control_cost == pytest.approx(riccati_cost(plant), rel=1e-6) and design.verify()


def test_the_riccati_gain_is_not_reported_under_a_relaxation_that_it_breaks():
    plant = random_plant(0, (1, 1), (1, 1), radius=0.9)
    design = lqr_problem(plant, Topology.fixed("all"), relaxation=block_diagonal).solve()
    assert design.status == "optimal" and design.objective > 1.001 * riccati_cost(plant)


def test_a_stable_plant_is_never_infeasible():
    """The first agent's own block is unstable, and it has no input, which defeats `gross`."""
    A = np.array([[1.2, 1], [-1, -0.8]])
    plant = Plant.from_state_space(A, [[0], [1]], inputs=[0, 1], outputs=[1, 1])
    problem = lqr_problem(plant, Topology.fixed([]), relaxation=block_diagonal)
    design = problem.solve()
    assert design.status == "feasible" and "K = 0" in design.reason and design.verify()
    assert design.objective == pytest.approx(np.trace(linalg.solve_discrete_lyapunov(A, np.eye(2))))
    assert design.lower_bound == pytest.approx(riccati_cost(plant))
    assert (
        not Problem(plant, topology=Topology.fixed([]))
        .add(Structure(block_diagonal))
        .solve("min_links")
        .K.any()
    )
    assert problem.add(DecayRate(0.1)).solve().status == "infeasible"


def test_a_decay_rate_that_a_deadbeat_gain_meets_is_not_infeasible():
    design = h2_problem(chain4()).add(DecayRate(0.01)).solve()
    assert design.status != "infeasible" and 461 < design.lower_bound < np.inf


def test_a_failed_solver_leaves_the_riccati_bound(monkeypatch):
    monkeypatch.setattr(sdp, "solve", lambda *_, **__: sdp.Outcome("failed", bound=-1e7))
    plant = chain4()
    design = lqr_problem(plant, Topology.fixed([(0, 1), (1, 0)])).solve()
    assert design.lower_bound == pytest.approx(riccati_cost(plant))
    assert design.status == "feasible" and "no point of the MISDP" in design.reason
    assert design.verify() and design.links == [(0, 1), (1, 0)]
