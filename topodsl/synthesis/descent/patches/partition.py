"""Cut the agents of a plant into cores, and put a rim of neighbours around each core.

Two agents are neighbours if the dynamics or the cost couple them. The graph of neighbours is halved
again and again along its Fiedler vector, which gives compact cores of about equal size. A rim holds
the agents within a few hops of its core. Where the outermost of those are very many, as in a small
world, only the ones that are most strongly tied to the core are kept.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from topodsl.lmi.task import Task
from topodsl.numerics.products import compressed, sparse_if_quicker
from topodsl.plant.scales import open_loop_scales

CORE_STATES = 64
"""The entries of ξ in a core. More make each patch slow, and fewer make the patches many."""

SMALL_CORE_SAVING = 0.25
"""Smaller cores have less exact rims, so they must save this share of the estimated time."""

WEAK_DYNAMICS = 0.02
"""A coupling below this share of an agent's strongest makes no neighbour. Sampling makes many."""

WEAK_COST = 0.1
"""A cross term of the cost below this share of the two agents' own terms makes no neighbour."""

MOST_OUTERMOST = 1.5
"""The outermost hop of a rim holds at most this many times the agents of the core."""

CUT_ANGLES = 12
"""The mixtures of the two lowest modes of the graph along which a cut is tried."""


@dataclass(frozen=True, eq=False)
class Patch:
    """The ``agents`` of a core and its rim, in order, and how many ``hops`` each is from the core.

    The agents that are ``reach`` hops away are the outermost.
    """

    agents: np.ndarray
    hops: np.ndarray
    reach: int

    @property
    def core(self) -> np.ndarray:
        return self.agents[self.hops == 0]


def neighbours(task: Task, weights: np.ndarray) -> np.ndarray:
    """Which agents the dynamics couple, or the cost with these ``weights`` on [ξ; u] does.

    Each signal is divided by its typical size, and inputs are compared only with inputs. So the
    answer is the same in any units.
    """
    plant_set = task.uncertainty
    layout = task.layout
    channel_scales = open_loop_scales(layout, plant_set.centre, plant_set.disturbance)
    channel = np.append(layout.channel, np.arange(layout.m))
    scales = channel_scales[channel]
    # Each agent has two groups of signals in [ξ; u]: its inputs, and all the others.
    group = 2 * np.append(layout.location, layout.input_owner) + (channel < layout.m)
    in_group = compressed(group[:, None] == np.arange(2 * layout.agents))

    coupled = _coupled_by_dynamics(task, scales, channel_scales[layout.m :], in_group)
    coupled |= _coupled_by_cost(weights * scales, in_group, layout.agents)
    np.fill_diagonal(coupled, False)
    return coupled | coupled.T


def _coupled_by_dynamics(
    task: Task, scales: np.ndarray, output_scales: np.ndarray, in_group: Any
) -> np.ndarray:
    """Whether a group of one agent's signals has a strong effect on another agent's outputs."""
    layout = task.layout
    agents = np.arange(layout.agents)
    row_owner = np.append(layout.output_owner, layout.measured_owner)
    psi = task.uncertainty.centre * scales / output_scales[: len(row_owner), None]
    owns_row = compressed(agents[:, None] == row_owner)
    effect = np.sqrt(owns_row @ (psi**2 @ in_group)).reshape(layout.agents, layout.agents, 2)
    # An agent's own past is no yardstick for its couplings, which fast sampling makes small.
    effect[agents, agents, 0] *= 1e-6
    return (effect > WEAK_DYNAMICS * effect.max(axis=1, keepdims=True)).any(axis=2)


def _coupled_by_cost(scaled_weights: np.ndarray, in_group: Any, agents: int) -> np.ndarray:
    """Whether the cost has a strong cross term between groups of signals of two agents."""
    root = sparse_if_quicker(scaled_weights)
    cost = np.sqrt(sparse.csr_array(in_group.T @ (root.T @ root) ** 2 @ in_group).toarray())
    is_strong = cost > WEAK_COST * np.sqrt(np.outer(np.diag(cost), np.diag(cost)))
    return is_strong.reshape(agents, 2, agents, 2).any(axis=(1, 3))


def cores(task: Task, graph: np.ndarray, reach: int) -> list[np.ndarray]:
    """The agents of each core. A core with no input has no gain to design, and is left out.

    Where a rim of ``reach`` hops grows in step with its core, cores of half the size are quicker.
    """
    layout = task.layout

    def split_into(count: int) -> list[np.ndarray]:
        return _split(graph * 1.0, np.arange(layout.agents), min(count, layout.agents))

    def work(partition: list[np.ndarray]) -> int:
        return sum(len(around(core, graph, reach).agents) ** 2 for core in partition)

    usual = split_into(math.ceil(layout.size / CORE_STATES))
    small = split_into(math.ceil(2 * layout.size / CORE_STATES))
    partition = small if work(small) < (1 - SMALL_CORE_SAVING) * work(usual) else usual
    inputs = np.array(layout.inputs)
    return [core for core in partition if inputs[core].any()]


def _split(graph: np.ndarray, agents: np.ndarray, count: int) -> list[np.ndarray]:
    """These ``agents`` in so many parts of about equal size, with few edges between the parts."""
    if count == 1:
        return [np.sort(agents)]
    first_count = count // 2
    cut = len(agents) * first_count // count

    # Faint ties between all agents keep the parts of a graph that is not connected in one piece.
    laplacian = csgraph.laplacian(graph[np.ix_(agents, agents)] + 1e-6 / len(agents))
    _, modes = linalg.eigh(laplacian, subset_by_index=(1, min(2, len(agents) - 1)))
    # On a square mesh the two lowest modes have one eigenvalue, so mixtures of them are tried too.
    angles = np.linspace(0, np.pi, CUT_ANGLES, endpoint=False)
    mixtures = modes @ np.array([np.cos(angles), np.sin(angles)])[: modes.shape[1]]
    directions = np.hstack([mixtures, -mixtures]).T
    orders = [agents[np.argsort(direction, kind="stable")] for direction in directions]

    def edges_cut(order: np.ndarray) -> float:
        return graph[np.ix_(order[:cut], order[cut:])].sum()

    best = min(orders, key=edges_cut)
    return _split(graph, best[:cut], first_count) + _split(graph, best[cut:], count - first_count)


def around(core: np.ndarray, graph: np.ndarray, reach: int) -> Patch:
    """The patch of the agents within ``reach`` hops of the ``core``."""
    outside = reach + 1
    hops = np.full(len(graph), outside)
    hops[core] = 0
    # An agent's tie is the chance that a random walk from it takes a shortest way to the core.
    tie = np.zeros(len(graph))
    tie[core] = 1
    degree = np.maximum(graph.sum(axis=1), 1)
    for hop in range(1, reach + 1):
        previous = hops == hop - 1
        reached = (hops == outside) & graph[previous].any(axis=0)
        hops[reached] = hop
        tie[reached] = (tie[previous] @ graph[previous] / degree)[reached]

    outermost = np.flatnonzero(hops == reach)
    strongest_first = outermost[np.argsort(-tie[outermost], kind="stable")]
    hops[strongest_first[math.ceil(MOST_OUTERMOST * len(core)) :]] = outside
    agents = np.flatnonzero(hops <= reach)
    return Patch(agents=agents, hops=hops[agents], reach=reach)
