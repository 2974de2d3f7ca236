"""Descent patch by patch, on small plants with the size limits lowered."""

import itertools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
from cases import task_of
from scipy import linalg

import topodsl
from topodsl import H2Bound, Integral, Plant, Problem, Topology
from topodsl.synthesis.descent import run as whole
from topodsl.synthesis.descent.patches import partition, subproblem

AGENTS = 24
CHAIN = nx.path_graph(AGENTS)
NEAR = nx.power(CHAIN, 2)


@pytest.fixture(autouse=True)
def sizes(shrink, monkeypatch):
    return solved_sizes(shrink, monkeypatch, patch_work_share=0.6, core_states=6)


def solved_sizes(shrink, monkeypatch, **limits):
    """The number of agents in each problem that descent solves, in patches within these limits."""
    shrink(patches_from_states=0, descent_evaluations=40, **limits)
    seen, descend = [], whole.descend

    def counted(tasks, *rest):
        seen.append(tasks[0].layout.agents)
        return descend(tasks, *rest)

    monkeypatch.setattr(whole, "descend", counted)
    return seen


def network(graph=CHAIN, pole=0.7, unit=1.0):
    """An unstable plant with one state for each agent."""
    n, rng = len(graph), np.random.default_rng(0)
    ties = nx.to_numpy_array(graph, range(n)) * rng.uniform(0.15, 0.35, (n, n))
    unit = np.broadcast_to(unit, n)
    A = (pole * np.eye(n) + ties) * unit[:, None] / unit
    return Plant.from_state_space(
        A, np.diag(unit), inputs=[1] * n, outputs=[1] * n, disturbance_cov=np.diag(unit**2)
    )


def lqr(topology, plant=None, data=None):
    return Problem(plant or network(), data, topology).add(H2Bound.lqr(1, 1))


def as_one(problem, shrink):
    shrink(patches_from_states=math.inf)
    design = problem.solve("descent")
    shrink(patches_from_states=0)
    return design


@pytest.mark.parametrize(
    "topology",
    [
        Topology(NEAR, 0.03),
        Topology("all", 0.03),
        Topology(NEAR, 0.03, bidirectional=True),
        Topology(NEAR, 0.2, required=[(5, 7), (0, 23)]),
        Topology.fixed(CHAIN),
    ],
)
def test_patches_reach_the_objective_of_the_whole_problem(topology, sizes, shrink):
    problem = lqr(topology)
    design = problem.solve("descent")
    assert len(sizes) == 4 and max(sizes) == 12
    A, K = problem.plant.model.A, design.K
    X = linalg.solve_discrete_lyapunov(A + K, np.eye(AGENTS))
    assert design.verify()
    assert design.control_cost == pytest.approx(np.trace(X + K @ X @ K.T), rel=1e-5)
    assert design.objective == pytest.approx(as_one(problem, shrink).objective, rel=2e-3)
    best = np.trace(linalg.solve_discrete_are(A, *[np.eye(AGENTS)] * 3))
    assert design.lower_bound <= best
    assert set(topology.required) <= set(design.links)
    assert not topology.bidirectional or np.array_equal(design.delta, design.delta.T)


def test_past_samples_integrators_and_late_links_keep_their_places(sizes, shrink):
    shrink(core_states=48)
    plant = topodsl.swing_plant(CHAIN, inertia=1)
    problem = Problem(plant, topology=Topology.fixed(CHAIN, delay=1))
    problem = problem.add(H2Bound(), Integral(0.1, outputs=range(0, AGENTS, 2)))
    design = problem.solve("descent")
    assert max(sizes) < AGENTS and design.verify()
    assert design.objective == pytest.approx(as_one(problem, shrink).objective, rel=5e-3)


@pytest.mark.parametrize("noise", [topodsl.Posterior(0.95), topodsl.Confidence(0.95)])
def test_a_design_from_data_holds_on_the_true_plant(noise, sizes, shrink):
    shrink(core_states=12)
    true = network()
    data = topodsl.record(true, 6, episodes=200, process_noise=0.05, initial_state=1, noise=noise)
    plant = Plant([1] * AGENTS, [1] * AGENTS, lag=1, prior=topodsl.Neighbours(CHAIN))
    problem = lqr(Topology.fixed(CHAIN), plant, data)
    design = problem.solve("descent")
    assert max(sizes) < AGENTS and design.verify()
    A, B, _ = design.layout.dynamics(true.model.predictor(design.layout))
    assert np.abs(np.linalg.eigvals(A + B @ design.K)).max() < 1
    assert design.objective == pytest.approx(as_one(problem, shrink).objective, rel=5e-3)


def test_a_sweep_shares_its_patches(sizes):
    designs = lqr(Topology(NEAR)).sweep([1e-4, 0.03, 10], "descent").designs
    assert len(sizes) == 4 and all(design.verify() for design in designs)
    assert len(designs[0].links) > len(designs[1].links) > len(designs[2].links) == 0


def test_the_result_does_not_depend_on_the_workers_or_on_a_generous_limit(shrink, monkeypatch):
    class Pickling(ThreadPoolExecutor):
        def submit(self, function, job, *rest):
            sent.append(job)
            return super().submit(function, pickle.loads(pickle.dumps(job)), *rest)

    monkeypatch.undo()  # The counting wrapper does not pickle.
    shrink(patches_from_states=0, patch_work_share=1, core_states=6)
    problem, sent = lqr(Topology(NEAR, 0.03)), []
    alone = problem.solve("descent")
    with Pickling(3) as executor:
        assert np.array_equal(problem.solve("descent", executor=executor).K, alone.K)
    assert len(sent) == 4
    assert np.array_equal(problem.solve("descent", time_limit=1e4).K, alone.K)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: lqr(Topology(NEAR, 1, budget=10)),
        lambda: lqr(Topology(NEAR, 0.03)).add(topodsl.MaxIncoming(1)),
        lambda: lqr(Topology(NEAR, 0.03)).add(topodsl.InputVariance(0.6)),
        lambda: lqr(Topology.fixed(CHAIN)).add(topodsl.DecayRate(0.9)),
        lambda: lqr(Topology.fixed("all")),
        lambda: lqr(Topology(CHAIN, 0.03), network(nx.wheel_graph(AGENTS), pole=0.1)),
    ],
)
def test_what_ties_the_patches_together_is_solved_as_one(problem, sizes):
    assert problem().solve("descent").verify()
    assert set(sizes) <= {AGENTS}


def test_a_limit_that_the_stitched_gain_misses_goes_to_the_whole_problem(sizes):
    topology = Topology(NEAR, 0.2)
    limit = 0.97 * lqr(topology).solve("descent").control_cost
    design = (
        Problem(network(), topology=topology).add(H2Bound.lqr(1, 1, limit**0.5)).solve("descent")
    )
    assert sizes[-1] == AGENTS and design.verify() and design.control_cost <= limit


def test_a_loop_that_costs_more_than_predicted_gets_wider_rims(sizes, shrink):
    shrink(patch_reaches=(0, 3))
    problem = lqr(Topology(NEAR, 0.03))
    shrink(patch_excess_cost=1e-3)
    design = problem.solve("descent")
    assert sizes[0] < sizes[-1] and max(sizes) < AGENTS
    assert design.objective == pytest.approx(as_one(problem, shrink).objective, rel=2e-3)


def test_a_fixed_mode_is_still_proved():
    A, B = network().model.A.copy(), np.eye(AGENTS)
    A[10], B[10] = 1.2 * B[10], 0
    plant = Plant.from_state_space(A, B, inputs=[1] * AGENTS, outputs=[1] * AGENTS)
    assert lqr(Topology(NEAR, 0.03), plant).solve("descent").status == "infeasible"


def test_every_deadline_ends_well_and_an_early_one_leaves_a_gain(clock):
    problem = lqr(Topology(NEAR, 0.03))
    clock.tick = 1
    best = problem.solve("descent", time_limit=1e9)
    length, found = clock.now, []
    for limit in np.linspace(0, length, 7):
        start = clock.now
        found.append(design := problem.solve("descent", time_limit=limit))
        assert design.verify() if design.status == "feasible" else "time limit" in design.reason
        assert clock.now - start < limit + 0.05 * length
    assert found[0].status == "unknown"
    assert any(best.objective < design.objective < 1.1 * best.objective for design in found)


def test_ctrl_c_keeps_the_finished_patches_and_drafts_the_rest(monkeypatch):
    problem, calls, tasks = (
        lqr(Topology(NEAR, 0.03)),
        itertools.count(),
        subproblem.Subproblem.tasks,
    )
    best = problem.solve("descent")

    def interrupted(self, choices):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return tasks(self, choices)

    monkeypatch.setattr(subproblem.Subproblem, "tasks", interrupted)
    design = problem.solve("descent")
    assert design.verify()
    assert np.all(design.K == best.K, axis=1).sum() == AGENTS // 2


def test_neighbours_do_not_depend_on_units_or_on_the_traces_of_sampling():
    unit = 10 ** np.random.default_rng(1).uniform(-3, 3, AGENTS)
    A = linalg.expm(0.02 * (network().model.A - np.eye(AGENTS)))
    sampled = Plant.from_state_space(A, np.eye(AGENTS), inputs=[1] * AGENTS, outputs=[1] * AGENTS)
    formation = nx.laplacian_matrix(CHAIN).toarray() + np.eye(AGENTS)
    cases = (
        (network(unit=unit), np.diag(unit**-2)),
        (sampled, 1),
        (network(nx.empty_graph(AGENTS)), formation),
    )
    for plant, Q in cases:
        task = task_of(Problem(plant).add(H2Bound.lqr(Q, 1)))
        assert np.array_equal(partition.neighbours(task, task.weights()), nx.to_numpy_array(CHAIN))


@pytest.mark.parametrize("seed", range(3))
def test_each_agent_is_in_one_core_and_its_hops_are_shortest_paths(seed):
    graph = nx.gnm_random_graph(40, 45, seed=seed)
    matrix = nx.to_numpy_array(graph) > 0
    cores = partition.cores(task_of(lqr(Topology(), network(graph))), matrix, 3)
    assert sorted(np.concatenate(cores)) == list(range(40)) and max(map(len, cores)) <= 6
    for core in cores:
        patch = partition.around(core, matrix, 3)
        hops = nx.multi_source_dijkstra_path_length(graph, set(core.tolist()), 3)
        assert patch.hops.tolist() == [hops[agent] for agent in patch.agents]
        assert {agent for agent in hops if hops[agent] < 3} <= set(patch.agents)
