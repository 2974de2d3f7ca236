"""Refinement: lower certified costs on the same links, under every declared constraint."""

import math
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
import pytest
from cases import chain4, edge_loops, h2_problem, noisy_data, random_plant, shared_file, task_of
from scipy import linalg

from topodsl import (
    Data,
    DecayRate,
    EnergyBound,
    H2Bound,
    HInfBound,
    NormBound,
    Plant,
    Problem,
    SampleBound,
    Structure,
    Topology,
    ferrante,
)
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.synthesis.descent import certify_gain, refine_solution
from topodsl.synthesis.descent.centralized import centralized
from topodsl.synthesis.descent.objective import objective_of
from topodsl.synthesis.result import Solution
from topodsl.synthesis.settings import Settings

NEIGHBOURS = Topology.fixed(nx.path_graph(4))


@dataclass(frozen=True)
class InputPeak:
    peak: float

    def lower(self, ctx):
        ctx.lmi("peak", [[self.peak**2, ctx.L[0, :]], [None, ctx.G + ctx.G.T - ctx.X]])


class Custom:
    def __init__(self, lower):
        self.lower = lower


def several_multipliers():
    plant = random_plant(1)
    (energy,) = noisy_data(plant).noise
    data = noisy_data(plant, noise=[energy, SampleBound(0.12)])
    sizes = Plant(plant.inputs, plant.outputs, 1, prior=NormBound(40))
    return h2_problem(sizes, Topology.fixed([(2, 0), (2, 1), (0, 1)]), data)


def test_the_small_state_feedback_case_reaches_its_known_minimum():
    A = [[-0.4095, 0.4036, -0.0874], [0.5154, -0.0815, 0.1069], [1.6715, 0.7718, -0.3376]]
    B = [[0, 0], [-0.6359, -0.1098], [-0.0325, 2.2795]]
    plant = Plant.from_state_space(A, B, inputs=[0, 0, 0, 1, 1], outputs=[1, 1, 1, 0, 0])
    design = h2_problem(plant, Topology.fixed([(0, 3), (1, 3), (1, 4), (2, 4)])).solve(refine=True)
    assert design.unrefined_cost == pytest.approx(8.8767, rel=1e-3)
    assert design.control_cost == pytest.approx(7.3791, rel=1e-4)
    assert design.true_cost(plant) == pytest.approx(design.control_cost, rel=1e-7)
    assert design.K[0, 2] == design.K[1, 0] == 0
    assert design.verify()


@pytest.mark.parametrize(
    ("energy", "links", "known"),
    [(0.002, nx.path_graph(4), 710.45), (0.002, [], 1211.95), (0.005, [], 2055.44)],
)
def test_the_noisy_chain_matches_or_beats_the_known_minima(energy, links, known):
    samples = np.loadtxt(shared_file("cases/chain4_noisy.csv"), delimiter=",", skiprows=1)
    data = Data(samples[:, :4], samples[:, 4:], noise=EnergyBound(energy))
    design = h2_problem(chain4(), Topology.fixed(links), data).solve(refine=True)
    assert design.true_cost(chain4()) < design.control_cost <= known * 1.0001
    assert design.verify()


def test_with_several_multipliers_an_sdp_finds_no_better_bound_for_the_refined_gain():
    problem = several_multipliers()
    design = problem.solve(refine=True)
    assert problem.uncertainty.multipliers > 50
    assert design.control_cost < 0.99 * design.unrefined_cost
    # A row that binds nothing, but has no closed form, takes all of X into the SDP.
    by_sdp = task_of(problem.add(Custom(lambda ctx: ctx.require(ctx.X[0, 1] <= 1e3))))
    best = certify_gain(by_sdp, design.K, design.delta, Settings("native")).certificate.cost
    assert design.control_cost == pytest.approx(best, rel=1e-3)
    Ce, De = design.weights()
    C = Ce + De @ design.K
    for F, E in edge_loops(design):
        assert np.sum(C @ linalg.solve_discrete_lyapunov(F, E @ E.T) * C) <= design.control_cost


def test_the_gradient_matches_finite_differences():
    problem = several_multipliers().add(DecayRate(0.95), HInfBound(None, None, 30))
    objective, root = centralized(objective_of(task_of(problem), NO_DEADLINE))
    rng = np.random.default_rng(0)
    point = objective.at(0.97 * root.K, root.logs + 0.2)
    for in_K in True, False:
        dK, dlogs = (
            rng.normal(size=root.K.shape) * in_K,
            rng.normal(size=root.logs.shape) * (not in_K),
        )
        up, down = (objective.at(point.K + h * dK, point.logs + h * dlogs) for h in (1e-4, -1e-4))
        slope = point.gradient @ np.append(dK, dlogs)
        assert (up.value - down.value) / 2e-4 == pytest.approx(slope, rel=1e-3)


def test_a_binding_decay_rate_is_kept_and_used_up():
    design = h2_problem(chain4(), NEIGHBOURS).add(DecayRate(0.8)).solve(refine=True)
    F, _ = next(edge_loops(design))
    assert 0.79 < np.abs(np.linalg.eigvals(F)).max() < 0.8
    assert design.control_cost < 480 < design.unrefined_cost
    assert design.verify()


def test_a_binding_hinf_bound_is_kept_and_used_up():
    design = h2_problem(chain4(), NEIGHBOURS).add(HInfBound(None, None, 45)).solve(refine=True)
    (F, E), (Ce, De) = next(edge_loops(design)), design.weights()
    z = np.exp(1j * np.linspace(0, np.pi, 1000))[:, None, None]
    responses = (Ce + De @ design.K) @ np.linalg.solve(z * np.eye(len(F)) - F, E[None])
    assert 44 < np.linalg.norm(responses, 2, axis=(1, 2)).max() < 45
    assert design.control_cost < 480 < design.unrefined_cost
    assert design.verify()


def test_a_users_constraint_is_kept_and_used_up():
    plant = random_plant(1)
    problem = h2_problem(plant, Topology.fixed([(2, 0), (0, 1)]))

    def peak(design):
        F, E = next(edge_loops(design))
        return math.sqrt(design.K[0] @ linalg.solve_discrete_lyapunov(F, E @ E.T) @ design.K[0])

    limit = 0.8 * peak(problem.solve(refine=True))
    design = problem.add(InputPeak(limit)).solve(refine=True)
    assert 0.999 * limit < peak(design) < limit
    assert design.control_cost < design.unrefined_cost
    assert design.sdp_solves == 1
    assert design.verify()


def test_each_of_several_h2_bounds_keeps_its_gamma():
    topology = Topology.fixed([(2, 0), (2, 1), (0, 1)])
    problem = Problem(random_plant(1), topology=topology).add(Structure(), H2Bound.lqr(1, 0))
    free = problem.add(H2Bound.lqr(0, 1)).solve(refine=True)
    limit = 0.9 * free.certificate.claims[-1].cost
    design = problem.add(H2Bound.lqr(0, 1, gamma=limit**0.5)).solve(refine=True)
    assert 0.99 * limit < design.certificate.claims[-1].cost <= limit
    assert free.control_cost < design.control_cost < design.unrefined_cost
    assert design.verify()


def test_tied_gains_stay_exactly_tied():
    A, B = [[1.1, 0.3], [0.1, 0.7]], np.diag([1, 0.5])
    plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1])
    design = h2_problem(plant, Topology.fixed([]), None, ferrante([np.eye(2)])).solve(refine=True)
    costs = [
        (1 + k * k) * np.trace(linalg.solve_discrete_lyapunov(A + k * B, np.eye(2)))
        for k in np.linspace(-1.5, -0.4, 500)
    ]
    assert design.K[0, 0] == design.K[1, 1]
    assert design.control_cost == pytest.approx(min(costs), rel=1e-5)
    assert design.control_cost < design.unrefined_cost
    assert design.verify()


def test_the_input_comes_back_when_nothing_is_better_or_time_is_up():
    problem = h2_problem(chain4(), NEIGHBOURS)
    design = problem.solve()
    start = Solution(design.delta, design.K, design.certificate)
    late, _ = refine_solution(task_of(problem), start, Settings("native", Deadline.after(0)))
    assert late.certificate.cost <= start.certificate.cost
    claims = tuple(replace(claim, cost=claim.cost / 10) for claim in start.certificate.claims)
    unbeatable = replace(start, certificate=replace(start.certificate, claims=claims))
    assert refine_solution(task_of(problem), unbeatable, Settings("native")) == (unbeatable, 0)
