"""The plants and the problem of the paper's study, shared by the examples.

The branch lists are those of the IEEE test cases in the University of Washington's Power Systems
Test Case Archive, as PYPOWER distributes them. Buses count from 0 and parallel branches are merged.
"""

from __future__ import annotations

import networkx as nx
import numpy as np
from scipy import linalg

from topodsl import (
    Data,
    H2Bound,
    Plant,
    Problem,
    Stabilize,
    Structure,
    Topology,
    gross,
    swing_plant,
)

BRANCHES = {
    14: """
        0-1 0-4 1-2 1-3 1-4 2-3 3-4 3-6 3-8 4-5 5-10 5-11 5-12 6-7 6-8 8-9 8-13 9-10 11-12 12-13
    """,
    57: """
        0-1 0-14 0-15 0-16 1-2 2-3 2-14 3-4 3-5 3-17 4-5 5-6 5-7 6-7 6-28 7-8 8-9 8-10 8-11 8-12
        8-54 9-11 9-50 10-12 10-40 10-42 11-12 11-15 11-16 12-13 12-14 12-48 13-14 13-45 14-44 17-18
        18-19 19-20 20-21 21-22 21-37 22-23 23-24 23-25 24-29 25-26 26-27 27-28 28-51 29-30 30-31
        31-32 31-33 33-34 34-35 35-36 35-39 36-37 36-38 37-43 37-47 37-48 38-56 39-55 40-41 40-42
        40-55 41-55 43-44 45-46 46-47 47-48 48-49 49-50 51-52 52-53 53-54 55-56
    """,
    118: """
        0-1 0-2 1-11 2-4 2-11 3-4 3-10 4-5 4-7 4-10 5-6 6-11 7-8 7-29 8-9 10-11 10-12 11-13 11-15
        11-116 12-14 13-14 14-16 14-18 14-32 15-16 16-17 16-29 16-30 16-112 17-18 18-19 18-33 19-20
        20-21 21-22 22-23 22-24 22-31 23-69 23-71 24-25 24-26 25-29 26-27 26-31 26-114 27-28 28-30
        29-37 30-31 31-112 31-113 32-36 33-35 33-36 33-42 34-35 34-36 36-37 36-38 36-39 37-64 38-39
        39-40 39-41 40-41 41-48 42-43 43-44 44-45 44-48 45-46 45-47 46-48 46-68 47-48 48-49 48-50
        48-53 48-65 48-68 49-56 50-51 50-57 51-52 52-53 53-54 53-55 53-58 54-55 54-58 55-56 55-57
        55-58 58-59 58-60 58-62 59-60 59-61 60-61 60-63 61-65 61-66 62-63 63-64 64-65 64-67 65-66
        67-68 67-80 67-115 68-69 68-74 68-76 69-70 69-73 69-74 70-71 70-72 73-74 74-76 74-117 75-76
        75-117 76-77 76-79 76-81 77-78 78-79 79-80 79-95 79-96 79-97 79-98 81-82 81-95 82-83 82-84
        83-84 84-85 84-87 84-88 85-86 87-88 88-89 88-91 89-90 90-91 91-92 91-93 91-99 91-101 92-93
        93-94 93-95 93-99 94-95 95-96 97-99 98-99 99-100 99-102 99-103 99-105 100-101 102-103
        102-104 102-109 103-104 104-105 104-106 104-107 105-106 107-108 108-109 109-110 109-111
        113-114
    """,
}
REFERENCE_SEED = 5
"""The draw that the manual's figures are for. On 14 buses its spectral radius is 1.078."""


def chain(n: int, seed: int = 0) -> Plant:
    """``n`` machines in a row, drawn from ``seed``. Four with seed 0 are the paper's chain."""
    if (n, seed) != (4, 0):
        return swing_plant(nx.path_graph(n), seed=seed)
    return swing_plant(
        nx.path_graph(4),
        inertia=[1.4, 0.5, 0.6, 1.0],
        damping=[1.1, 0.8, 0.9, 1.4],
        coupling=[1.25, 2.25, 0.5],
    )


def ieee_graph(buses: int) -> nx.Graph:
    """The lines of the IEEE test grid of 14, 57 or 118 ``buses``."""
    if buses not in BRANCHES:
        raise ValueError(f"The IEEE grids here have 14, 57 or 118 buses; got {buses!r}.")
    graph = nx.empty_graph(buses)
    graph.add_edges_from(tuple(map(int, line.split("-"))) for line in BRANCHES[buses].split())
    return graph


def ieee(buses: int, seed: int | None = None) -> Plant:
    """A machine at each of the ``buses``, drawn from ``seed`` or else the reference draw."""
    return swing_plant(ieee_graph(buses), seed=REFERENCE_SEED if seed is None else seed)


def masses(n: int, seed: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A and B, in continuous time, of ``n`` masses on unit springs between two walls.

    Each has its position and velocity as states, and a force as input. The masses are 1, or drawn
    from ``seed``.
    """
    weights = np.ones(n) if seed is None else np.random.default_rng(seed).uniform(0.5, 2, n)
    springs = (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)) / weights[:, None]
    A = np.kron(np.eye(n), [[0, 1], [0, 0]]) + np.kron(springs, [[0, 0], [1, 0]])
    return A, np.kron(np.diag(1 / weights), [[0], [1]])


def sampled(A: np.ndarray, B: np.ndarray, step: float) -> list[np.ndarray]:
    """A and B with a zero-order hold."""
    held = linalg.expm(step * np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))))
    return np.hsplit(held[: len(A)], [len(A)])


def fixed_mode_plant() -> Plant:
    """Three agents that measure their two states. The link (1, 0) removes a fixed mode at 1."""
    A = np.array(
        [
            [0.8, 0.3, 0.0, 0.0, 0.0, 0.0],
            [0.0, 1.1, 0.0, 0.0, 0.0, 0.0],
            [0.5, 0.0, 1.0, 0.0, 0.0, 0.0],
            [0.0, 0.0, 0.0, 0.7, 0.0, 0.0],
            [0.3, 0.0, 0.0, 0.2, 0.9, 0.4],
            [0.0, 0.2, 0.0, 0.0, -0.3, 0.9],
        ]
    )
    B = np.eye(6)[:, 1::2]
    return Plant.from_state_space(A, B, np.eye(6), inputs=[1, 1, 1], outputs=[2, 2, 2])


def within_hops(graph: nx.Graph, hops: int) -> nx.Graph:
    """The graph that joins the nodes at most ``hops`` edges apart in ``graph``."""
    return nx.power(graph, hops) if hops else nx.empty_graph(graph.nodes)


def paper_problem(plant: Plant, topology: Topology, data: Data | None = None) -> Problem:
    """The paper's constraints and weights. With ``data``, the design rests on the data alone."""
    problem = Problem(plant=plant, data=data, topology=topology)
    return problem.add(Stabilize(extended=True), Structure(gross), H2Bound())
