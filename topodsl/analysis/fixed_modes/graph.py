"""The graph conditions: the closed sets of G, and the feedback loops within them.

A Boolean matrix M is read as a graph on the entries of ξ, with an edge j → i where M[i, j] is true.
A set S of entries is *closed* if the columns of G in S are zero outside the rows in S.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from topodsl.numerics.bitsets import bits_of, mask_of

_DENSE = 100
"""Up to this many states, powers of a graph cost less than a call to SciPy."""


@dataclass(frozen=True, eq=False)
class GainPattern:
    """The gains that are zero off ``free``, or the span of ``basis`` if there is one."""

    free: np.ndarray
    basis: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Component:
    """A strongly connected part of A + BK, with the gains that act on it from within."""

    states: np.ndarray
    free: np.ndarray
    """Which entries of K[:, states] may be nonzero and act on these states."""
    basis: np.ndarray | None

    @property
    def key(self) -> tuple[bytes, bytes, bool]:
        return self.states.tobytes(), self.free.tobytes(), self.basis is None


class Wiring:
    """Which entries of A and B are nonzero."""

    def __init__(self, A: np.ndarray, B: np.ndarray) -> None:
        self.A, self.B = A != 0, B != 0

    def closed(self, gains: GainPattern) -> np.ndarray:
        """The graph of A + BK."""
        return self.A | product(self.B, gains.free)

    def components(
        self, graph: np.ndarray, gains: GainPattern, states: np.ndarray
    ) -> Iterator[Component]:
        """The nonzero diagonal blocks of (A + BK)[states, states] in triangular form."""
        inner = graph[states][:, states]
        leader = _leaders(inner)
        cyclic = (inner & (leader[:, None] == leader)).any(axis=0)
        for first in sorted(set(leader[cyclic].tolist())):
            block = states[leader == first]
            free = gains.free[:, block] & self.B[block].any(axis=0)[:, None]
            yield Component(block, free, gains.basis)


def _leaders(graph: np.ndarray) -> np.ndarray:
    """For each node, the first node of its strongly connected part."""
    if len(graph) <= _DENSE:
        paths = reach(graph)
        return (paths & paths.T).argmax(axis=0)
    _, part = sparse.csgraph.connected_components(sparse.csr_array(graph), connection="strong")
    return np.unique(part, return_index=True)[1][part]


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The pattern of a matrix product."""
    return left.astype(np.float32) @ right.astype(np.float32) > 0


def reach(graph: np.ndarray) -> np.ndarray:
    """True at [i, j] if a path, perhaps empty, leads from j to i: the pattern of an inverse."""
    paths = graph.astype(np.float32)
    np.fill_diagonal(paths, 1)
    for _ in range(max(len(graph) - 2, 0).bit_length()):
        paths = np.sign(paths @ paths)
    return paths > 0


def closed_sets(inverse: np.ndarray, graph: np.ndarray) -> Iterator[np.ndarray]:
    """The closed sets other than all of ξ, smallest first. ``inverse`` is the pattern of G⁻¹.

    A mode of the loop truncated to a set S lies in one strongly connected part of ``graph``, and
    the smallest closed set around that part has the mode too. So it is enough to grow S along the
    edges that lie on a cycle.
    """
    size = len(graph)
    cycles = graph & reach(graph).T
    closure = [mask_of(column) for column in inverse.T]
    ahead = product(cycles, inverse)
    successors = {mask: mask_of(ahead[:, j]) for j, mask in enumerate(closure)}
    seen = set(closure)
    heap = sorted((mask.bit_count(), mask, successors[mask]) for mask in seen)
    while heap:
        count, mask, following = heapq.heappop(heap)
        if count == size:
            return
        yield np.flatnonzero(bits_of(mask, size))
        rest = following & ~mask
        while rest:
            j = rest.bit_length() - 1
            rest ^= 1 << j
            if (grown := mask | closure[j]) not in seen:
                seen.add(grown)
                heapq.heappush(heap, (grown.bit_count(), grown, following | successors[closure[j]]))
