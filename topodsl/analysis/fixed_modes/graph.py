"""The graphs of the fixed-mode tests: the diagonal blocks of A + BK, and the closed sets of G.

A Boolean matrix M is read as a graph on the entries of ξ, with an edge j → i where M[i, j] is true.

Ordering ξ by the strongly connected components of the graph of A + BK makes that matrix block
triangular. So its modes are those of the components, and each depends only on the entries of K that
lead from the component back into it.

A set S of entries is *closed* if the columns of G in S are zero outside the rows in S. The smallest
closed set around an entry j is the pattern of column j of G⁻¹, and every closed set is a union of
those.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from topodsl.numerics.bitsets import bits_of, mask_of

_LARGEST_DENSE_GRAPH = 100
"""Up to this many states, powers of a graph cost less than a call to SciPy."""


@dataclass(frozen=True, eq=False)
class GainPattern:
    """The gains that are zero off ``free``, or the span of ``basis`` if there is one."""

    free: np.ndarray
    basis: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Component:
    """A strongly connected component of A + BK, with the gains that act on it from within."""

    states: np.ndarray
    free: np.ndarray
    """Which entries of K[:, states] may be nonzero and act on these states."""
    basis: np.ndarray | None

    @property
    def key(self) -> tuple[bytes, bytes, bool]:
        """What the component's fixed modes depend on, for a cache of them."""
        return self.states.tobytes(), self.free.tobytes(), self.basis is None


class Wiring:
    """Which entries of A and B are nonzero."""

    def __init__(self, A: np.ndarray, B: np.ndarray) -> None:
        self.A = A != 0
        self.B = B != 0

    def closed_loop(self, gains: GainPattern) -> np.ndarray:
        """The graph of A + BK."""
        return self.A | product(self.B, gains.free)

    def components(
        self, graph: np.ndarray, gains: GainPattern, states: np.ndarray
    ) -> Iterator[Component]:
        """The nonzero diagonal blocks of (A + BK)[states, states] in triangular form."""
        truncated = graph[states][:, states]
        labels = _component_labels(truncated)
        on_a_cycle = (truncated & (labels[:, None] == labels)).any(axis=0)
        for label in sorted(set(labels[on_a_cycle].tolist())):
            block = states[labels == label]
            driving_inputs = self.B[block].any(axis=0)
            free = gains.free[:, block] & driving_inputs[:, None]
            yield Component(states=block, free=free, basis=gains.basis)


def _component_labels(graph: np.ndarray) -> np.ndarray:
    """For each node, the first node of its strongly connected component."""
    if len(graph) <= _LARGEST_DENSE_GRAPH:
        paths = reach(graph)
        return (paths & paths.T).argmax(axis=0)
    _, numbers = sparse.csgraph.connected_components(sparse.csr_array(graph), connection="strong")
    _, first_nodes = np.unique(numbers, return_index=True)
    return first_nodes[numbers]


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The pattern of a matrix product."""
    return left.astype(np.float32) @ right.astype(np.float32) > 0


def reach(graph: np.ndarray) -> np.ndarray:
    """True at [i, j] if a path, perhaps empty, leads from j to i: the pattern of an inverse."""
    paths = graph.astype(np.float32)
    np.fill_diagonal(paths, 1)
    # Each squaring doubles the length of the paths, and none needs more than n − 1 edges.
    squarings = max(len(graph) - 2, 0).bit_length()
    for _ in range(squarings):
        paths = np.sign(paths @ paths)
    return paths > 0


def closed_sets(inverse: np.ndarray, graph: np.ndarray) -> Iterator[np.ndarray]:
    """The closed sets other than all of ξ, smallest first. ``inverse`` is the pattern of G⁻¹.

    A mode of the loop truncated to a set S lies in one strongly connected component of ``graph``,
    and the smallest closed set around that component has the mode too. So it is enough to grow S
    along the edges that lie on a cycle.
    """
    size = len(graph)
    cycle_edges = graph & reach(graph).T
    # Sets are held as bit masks. The closure of an entry is the smallest closed set around it, and
    # the successors of a set are the entries that an edge on a cycle leads to from it.
    closures = [mask_of(column) for column in inverse.T]
    one_edge_on = product(cycle_edges, inverse)
    successors_of = {closure: mask_of(one_edge_on[:, j]) for j, closure in enumerate(closures)}

    seen = set(closures)
    heap = sorted((members.bit_count(), members, successors_of[members]) for members in seen)
    while heap:
        count, members, successors = heapq.heappop(heap)
        if count == size:
            return
        yield np.flatnonzero(bits_of(members, size))
        untried = successors & ~members
        while untried:
            j = untried.bit_length() - 1
            untried ^= 1 << j
            grown = members | closures[j]
            if grown not in seen:
                seen.add(grown)
                grown_successors = successors | successors_of[closures[j]]
                heapq.heappush(heap, (grown.bit_count(), grown, grown_successors))
