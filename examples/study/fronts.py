"""Trade-offs between links and control cost, as the study's scripts compare them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import networkx as nx
import numpy as np

from topodsl import Design, Plant, Problem


class Score(NamedTuple):
    """A design's certified bound, and the squared H2 norm that it reaches on the true plant."""

    bound: float
    realised: float


def score(design: Design, plant: Plant) -> Score:
    """The costs of ``design``, whose certificate is checked first."""
    if not (verification := design.verify()):
        raise RuntimeError(f"A design failed its check.\n{design}\n{verification}")
    return Score(design.control_cost, design.true_cost(plant))


def front(designs: Iterable[Design], plant: Plant) -> dict[int, Score]:
    """For each number of links, the score of the design with the least bound."""
    scores = [(len(d.links), score(d, plant)) for d in designs if d.gain is not None]
    return dict(sorted(dict(sorted(scores, reverse=True)).items()))


def thresholds(problem: Problem) -> list[float]:
    """Link costs c that the 0, 1, 2, … strongest couplings η exceed, down to the last real one.

    Control-aware design builds the links with η > c, and others only if stability needs them.
    """
    eta = problem.coupling()
    between = eta[~np.eye(len(eta), dtype=bool)]
    strong = np.sort(between[between > 1e-12])[::-1]
    edges = np.concatenate([[4 * strong[0]], strong, [strong[-1] / 4]])
    return list(np.sqrt(edges[:-1] * edges[1:]))


def subgraphs(graph: nx.Graph) -> Iterator[nx.Graph]:
    """Every subset of the edges of ``graph``, the smallest first."""
    for count in range(graph.number_of_edges() + 1):
        for edges in combinations(graph.edges, count):
            yield type(graph)(edges)
