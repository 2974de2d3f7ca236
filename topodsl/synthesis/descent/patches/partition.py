"""Cut the agents of a plant into cores, and put a rim of neighbours around each core.

Two agents are neighbours if the dynamics or the cost couple them. The graph of neighbours is halved
again and again along its Fiedler vector, which gives compact cores of about equal size. A rim holds
the agents within a few hops of its core. Where the outermost of those are very many, as in a small
world, only the ones that are most strongly tied to the core are kept.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from topodsl.lmi.task import Task
from topodsl.numerics.products import compressed, thinned
from topodsl.plant.scales import open_loop_scales

CORE = 64
"""The entries of ξ in a core. More make each patch slow, and fewer make the patches many."""

SAVING = 0.25
"""Smaller cores have less exact rims, so they must save this share of the estimated time."""

WEAK_DYNAMICS = 0.02
"""A coupling below this share of an agent's strongest makes no neighbour. Sampling makes many."""

WEAK_COST = 0.1
"""A cross term of the cost below this share of the two agents' own terms makes no neighbour."""

OUTERMOST = 1.5
"""The outermost hop of a rim holds at most this many times the agents of the core."""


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

    Each signal is measured against its typical size, and inputs are compared only with inputs. So
    the answer is the same in any units.
    """
    plant_set, layout, agents = task.uncertainty, task.layout, task.layout.agents
    signal = open_loop_scales(layout, plant_set.centre, plant_set.disturbance)
    channel = np.append(layout.channel, np.arange(layout.m))
    # Each agent has two groups of signals in [ξ; u]: its inputs, and all the others.
    group = 2 * np.append(layout.owner, layout.input_owner) + (channel < layout.m)
    members = compressed(group[:, None] == np.arange(2 * agents))

    predicted = np.append(layout.output_owner, layout.measured_owner)
    psi = plant_set.centre * signal[channel] / signal[layout.m :][: len(predicted), None]
    receivers = compressed(np.arange(agents)[:, None] == predicted)
    effect = np.sqrt(receivers @ (psi**2 @ members)).reshape(agents, agents, 2)
    # An agent's own past is no measure of its couplings, which fast sampling makes small.
    effect[np.arange(agents), np.arange(agents), 0] *= 1e-6
    coupled = (effect > WEAK_DYNAMICS * effect.max(axis=1, keepdims=True)).any(axis=2)

    root = thinned(weights * signal[channel])
    cost = np.sqrt(sparse.csr_array(members.T @ (root.T @ root) ** 2 @ members).toarray())
    crossed = cost > WEAK_COST * np.sqrt(np.outer(np.diag(cost), np.diag(cost)))
    coupled |= crossed.reshape(agents, 2, agents, 2).any(axis=(1, 3))
    np.fill_diagonal(coupled, False)
    return coupled | coupled.T


def cores(task: Task, graph: np.ndarray, reach: int) -> list[np.ndarray]:
    """The agents of each core. A core with no input has no gain to design, and is left out.

    Where a rim of ``reach`` hops grows in step with its core, cores of half the size are quicker.
    """
    layout = task.layout
    usual, small = (
        _split(graph * 1.0, np.arange(layout.agents), min(count, layout.agents))
        for count in (math.ceil(layout.size / CORE), math.ceil(2 * layout.size / CORE))
    )

    def work(parts: list[np.ndarray]) -> int:
        return sum(len(around(part, graph, reach).agents) ** 2 for part in parts)

    parts = small if work(small) < (1 - SAVING) * work(usual) else usual
    return [part for part in parts if np.array(layout.inputs)[part].any()]


def _split(graph: np.ndarray, agents: np.ndarray, count: int) -> list[np.ndarray]:
    if count == 1:
        return [np.sort(agents)]
    # Faint ties between all agents keep the parts of a graph that is not connected in one piece.
    laplacian = csgraph.laplacian(graph[np.ix_(agents, agents)] + 1e-6 / len(agents))
    vectors = linalg.eigh(laplacian, subset_by_index=(1, min(2, len(agents) - 1)))[1]
    first, cut = count // 2, len(agents) * (count // 2) // count
    # On a square mesh the two lowest modes have one eigenvalue, so mixtures of them are tried too.
    angles = np.linspace(0, np.pi, 12, endpoint=False)
    mixtures = vectors @ np.array([np.cos(angles), np.sin(angles)])[: vectors.shape[1]]
    orders = [
        agents[np.argsort(side, kind="stable")] for side in np.hstack([mixtures, -mixtures]).T
    ]
    order = min(orders, key=lambda order: graph[np.ix_(order[:cut], order[cut:])].sum())
    return _split(graph, order[:cut], first) + _split(graph, order[cut:], count - first)


def around(core: np.ndarray, graph: np.ndarray, reach: int) -> Patch:
    """The patch of the agents within ``reach`` hops of the ``core``."""
    hops, tie = np.full(len(graph), reach + 1), np.zeros(len(graph))
    hops[core], tie[core] = 0, 1
    degree = np.maximum(graph.sum(axis=1), 1)
    for hop in range(1, reach + 1):
        # The tie is the chance that a random walk takes a shortest way to the core.
        inner = hops == hop - 1
        reached = (hops > reach) & graph[inner].any(axis=0)
        hops[reached], tie[reached] = hop, (tie[inner] @ graph[inner] / degree)[reached]
    outermost = np.flatnonzero(hops == reach)
    weakest = np.argsort(-tie[outermost], kind="stable")[math.ceil(OUTERMOST * len(core)) :]
    hops[outermost[weakest]] = reach + 1
    agents = np.flatnonzero(hops <= reach)
    return Patch(agents, hops[agents], reach)
