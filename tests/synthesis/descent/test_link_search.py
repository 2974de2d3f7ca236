"""The parts of descent's search, its effort, and the executors that it runs on."""

import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from cases import chain4, h2_problem, noisy_data, random_plant, task_of
from scipy import linalg

from topodsl import H2Bound, Plant, Problem, Topology, swing_plant
from topodsl.numerics.deadline import NO_DEADLINE
from topodsl.synthesis.descent import link_search, low_precision
from topodsl.synthesis.descent.centralized import centralized
from topodsl.synthesis.descent.effort import Effort
from topodsl.synthesis.descent.objective import Objective, objective_of
from topodsl.synthesis.descent.second_order import second_order_estimate
from topodsl.synthesis.descent.spaces import Pattern


def rooted(problem):
    return centralized(objective_of(task_of(problem), NO_DEADLINE))


def masses(count, topology):
    springs = np.eye(count, k=1) - 2 * np.eye(count) + np.eye(count, k=-1)
    A = np.kron(np.eye(count), [[0, 1], [0, 0]]) + np.kron(springs, [[0, 0], [1, 0]])
    B = np.kron(np.eye(count), [[0], [0.05]])
    plant = Plant.from_state_space(
        linalg.expm(0.05 * A), B, inputs=[1] * count, outputs=[2] * count
    )
    return Problem(plant, topology=topology).add(H2Bound.lqr(1, 10))


@pytest.fixture
def evaluations(monkeypatch):
    """A list that gains an entry at each evaluation in this process."""
    calls = []
    at = Objective.at
    monkeypatch.setattr(Objective, "at", lambda *a, **k: calls.append(1) or at(*a, **k))
    return calls


@pytest.mark.parametrize("lightest", [1.0, 0.015])
def test_low_precision_keeps_the_value_and_the_slope(lightest):
    plant = swing_plant(nx.cycle_graph(16), inertia=[lightest] + [1.0] * 15)
    objective, root = rooted(h2_problem(plant))
    quick = low_precision.in_low_precision(objective, root)
    assert quick is not objective
    space = Pattern(plant.layout, nx.to_numpy_array(nx.power(nx.cycle_graph(16), 2)) > 0)
    K = 1.00001 * space.nearest(root.K, root.H, root.X + 1e-3 * np.diag(np.diag(root.X)))
    for gap in 0, 0.1:
        exact, rough = (item.discounted(gap).at(K, root.logs) for item in (objective, quick))
        assert rough.value == pytest.approx(exact.value, rel=1e-4)
        for name in "gradient", "H", "X":
            ours, theirs = getattr(rough, name), getattr(exact, name)
            assert np.linalg.norm(ours - theirs) < 1e-2 * np.linalg.norm(theirs)
    assert quick.at(0 * K, root.logs) is None
    assert quick.at(K, root.logs, ceiling=root.value) is None


def test_the_forecast_is_the_quadratic_model_for_agents_of_any_size():
    plant = random_plant(3, (2, 0, 1, 1), (1, 2, 1, 3))
    root, layout = rooted(h2_problem(plant))[1], plant.layout
    owner, every = layout.input_owner, ~np.eye(4, dtype=bool)
    H, X = root.H * (owner[:, None] == owner), root.X + np.eye(layout.size)

    def fitted(delta):
        K = np.zeros(root.K.shape)
        for row, free in enumerate(layout.pattern(delta)):
            K[row, free] = np.linalg.solve(X[np.ix_(free, free)], X[free] @ root.K[row])
        return K, np.vdot(H @ (K - root.K), (K - root.K) @ X)

    delta = every & (np.random.default_rng(0).random((4, 4)) < 0.5)
    K, loss = fitted(delta)
    point = replace(root, K=K, H=H, X=X, gradient=(2 * H @ (K - root.K) @ X).ravel())
    changes = second_order_estimate(layout, point, delta, every, Effort(NO_DEADLINE))
    for link in zip(*np.nonzero(every), strict=True):
        flipped = delta.copy()
        flipped[link] ^= True
        assert changes[link] == pytest.approx(fitted(flipped)[1] - loss, rel=1e-5, abs=1e-9)


def test_a_long_chain_gets_its_nearest_neighbours_in_few_evaluations(evaluations):
    design = masses(36, Topology("all", 1, budget=70)).solve("descent")
    assert len(evaluations) < 400
    band = masses(36, Topology.fixed(nx.path_graph(36))).solve("descent")
    assert design.links == band.links
    assert design.objective == pytest.approx(band.objective, rel=1e-5)
    assert design.verify()


def test_a_sweep_of_a_long_chain_runs_from_every_link_to_none(evaluations):
    designs = masses(32, Topology("all")).sweep([0, 0.01, 0.1, 1, 1e6], "descent").designs
    counts = [len(design.links) for design in designs]
    assert counts[0] == 32 * 31 and counts[-1] == 0
    assert all(more > fewer for more, fewer in itertools.pairwise(counts))
    assert designs[0].objective == pytest.approx(designs[0].lower_bound, rel=1e-6)
    assert all(design.verify() for design in designs)
    assert len(evaluations) < 1500


def test_nothing_is_searched_where_the_riccati_gain_is_allowed_and_free(evaluations):
    design = h2_problem(chain4(), Topology("all", 0)).solve("descent")
    assert design.objective == pytest.approx(design.lower_bound, rel=1e-6)
    assert len(evaluations) < 20


@pytest.mark.parametrize("limit", [*range(10, 130, 17), 333])
def test_a_time_limit_is_kept_to_one_evaluation_and_loses_no_design(
    monkeypatch, clock, evaluations, limit
):
    clock.follow(lambda: len(evaluations))
    met, add = [], link_search.Archive._add
    monkeypatch.setattr(
        link_search.Archive, "_add", lambda own, node: met.append(node) or add(own, node)
    )
    design = h2_problem(chain4(), Topology("all", 20)).solve("descent", time_limit=limit)
    assert limit <= len(evaluations) <= limit + 1
    best = min(node.point.value + 20 * node.chosen.sum() for node in met)
    assert design.objective == pytest.approx(best, rel=1e-6)
    assert design.verify()


def designs_on(executor):
    plant = random_plant(1)
    noisy = h2_problem(plant, Topology("all", 1), noisy_data(plant, 1))
    grid = h2_problem(swing_plant(nx.cycle_graph(12), seed=1), Topology("all", 20))
    swept = noisy.sweep([0.1, 1, 10], "descent", executor=executor).designs
    return [*swept, grid.solve("descent", executor=executor)]


def share_kept(executor, evaluations, shrink):
    """Assert that the designs are the same, and return the share of the work that stayed here."""
    shrink(descent_evaluations=450)
    alone, count = designs_on(None), len(evaluations)
    for here, there in zip(alone, designs_on(executor), strict=True):
        assert np.array_equal(here.K, there.K)
    return (len(evaluations) - count) / count


def test_a_process_pool_takes_the_restarts_and_gives_the_same_designs(evaluations, shrink):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert share_kept(pool, evaluations, shrink) < 0.7


def test_a_dask_cluster_takes_the_restarts_and_gives_the_same_designs(evaluations, shrink):
    distributed = pytest.importorskip("dask.distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        assert share_kept(client, evaluations, shrink) < 0.7
