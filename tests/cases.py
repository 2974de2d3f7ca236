"""Plants that several test files use."""

import itertools
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from topodsl import (
    Data,
    EnergyBound,
    H2Bound,
    Plant,
    Problem,
    Stabilize,
    Structure,
    gross,
    record,
    swing_plant,
)


def chain4():
    """The paper's chain of four."""
    return swing_plant(
        nx.path_graph(4),
        inertia=[1.4, 0.5, 0.6, 1],
        damping=[1.1, 0.8, 0.9, 1.4],
        coupling=[1.25, 2.25, 0.5],
    )


def fixed_mode3():
    """Three agents with a decentralized fixed mode at 1, which the link (1, 0) removes."""
    A = np.diag([0.8, 1.1, 1.0, 0.7, 0.9, 0.9])
    A[0, 1], A[2, 0], A[4, 0], A[4, 3], A[4, 5], A[5, 1], A[5, 4] = (
        0.3,
        0.5,
        0.3,
        0.2,
        0.4,
        0.2,
        -0.3,
    )
    B = np.eye(6)[:, 1::2]
    return Plant.from_state_space(A, B, np.eye(6), inputs=[1, 1, 1], outputs=[2, 2, 2])


def random_plant(seed, inputs=(1, 2, 0), outputs=(1, 1, 2), radius=1.05):
    """A plant of lag 1 with uneven agents and the given spectral radius."""
    rng = np.random.default_rng(seed)
    n = sum(outputs)
    A = rng.standard_normal((n, n)) * 0.4 + np.eye(n) * 0.5
    A *= radius / max(abs(np.linalg.eigvals(A)))
    B = rng.standard_normal((n, sum(inputs)))
    return Plant.from_state_space(A, B, np.eye(n), inputs=inputs, outputs=outputs)


def h2_problem(plant, topology=None, data=None, relaxation=gross, extended=True):
    """The paper's problem: stability, structure, and its weights."""
    problem = Problem(plant=plant, data=data, topology=topology)
    return problem.add(Stabilize(extended=extended), Structure(relaxation), H2Bound())


def all_links(agents):
    return list(itertools.permutations(range(agents), 2))


def subsets(links):
    return [list(s) for k in range(len(links) + 1) for s in itertools.combinations(links, k)]


def noisy_data(plant, seed=0, samples=60, size=0.02, noise=None):
    """A recording with sensor noise, declared with four times the least energy that it allows."""
    runs = record(plant, samples // 4, episodes=4, sensor_noise=size, initial_state=1, seed=seed)
    if noise is None:
        parts = [plant.layout.regressors(u, y) for u, y in runs.episodes]
        Z, Y = (np.vstack(side) for side in zip(*parts, strict=True))
        noise = EnergyBound(4 * np.linalg.norm(Y - Z @ np.linalg.lstsq(Z, Y)[0], 2) ** 2)
    return Data.from_episodes(runs.episodes, noise=noise)


def edge_loops(design, count=30, seed=0):
    """A + BK and E for plants drawn from the edge of the design's uncertainty set."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        A, B, E = design.layout.dynamics(design.certificate.uncertainty.draw(rng))
        yield A + B @ design.K, E


def shared_file(name):
    """A file of the reference folder beside the repository. The test is skipped without it."""
    path = Path(__file__).parents[2] / "shared" / name
    if not path.exists():
        pytest.skip(f"{name} is not at hand")
    return path


def zones(seed=0, samples=600, noise=None):
    """Two coupled zones with process noise of deviation 0.02: the model, and a recording of it."""
    A, B = np.array([[0.9, 0.05], [0.05, 0.9]]), 0.1 * np.eye(2)
    rng = np.random.default_rng(seed)
    u, y = rng.standard_normal((samples, 2)), np.zeros((samples, 2))
    for k in range(samples - 1):
        y[k + 1] = A @ y[k] + B @ u[k] + 0.02 * rng.standard_normal(2)
    sizes = {"inputs": [1, 1], "outputs": [1, 1]}
    return Plant.from_state_space(A, B, np.eye(2), **sizes, process_cov=4e-4), Data(u, y, noise)


def task_of(problem):
    """The resolved problem that the methods work on, for the tests of their parts."""
    return problem._declared.task
