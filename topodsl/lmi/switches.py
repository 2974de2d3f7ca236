"""Implications as exact zeros: which variables each choice of links leaves out of the SDP.

Variables that the same implications set to zero form a *cell*. Under the built-in relaxations a
cell is a block of G or L between two agents, or under link delay a part of such a block.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from topodsl.errors import ExtensionError
from topodsl.lmi.affine import Coordinates, eliminate, stacked
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.innovations import uses_innovations
from topodsl.lmi.lowered import Implication, LoweredConstraint
from topodsl.numerics.bitsets import bits_of, mask_of
from topodsl.plant.layout import Layout, mixing_pattern

Condition = tuple[int, int]
"""Bit masks of choices: those that must be off, and those that must be on."""

FREE, ZERO = -1, -2
"""In place of a cell's number: an entry that is never zero, and one that always is."""


@dataclass(frozen=True, eq=False)
class Cell:
    """Variables that are zero together, whenever one of the conditions holds."""

    conditions: tuple[Condition, ...]
    variables: np.ndarray


def zero_cells(cells: Sequence[Cell], on: int, off: int) -> int:
    """The bit mask of the cells that these choices force to zero."""
    found = 0
    for k, cell in enumerate(cells):
        for absent, present in cell.conditions:
            if not (absent & ~off or present & ~on):
                found |= 1 << k
                break
    return found


class Switches:
    """The variables x = T·[y; b; 1] that meet every equality, and the cells of y.

    b holds the topology's yes-or-no choices. ``link_equalities`` binds [b; 1] alone. If an
    implication is not a plain zero of variables, it is left out and named in ``inexact``.
    """

    def __init__(self, shared: SharedVariables, parts: Sequence[LoweredConstraint]) -> None:
        self.coordinates = coordinates = Coordinates(shared.kinds)
        self._shared = shared
        self.mixed = uses_innovations(shared, parts)
        """Whether the LMIs get G·S and L·S, with the S of `innovations`."""
        self.choices = choices = shared.choices
        self._option, self._always = (
            choices.option,
            choices.required | np.eye(shared.layout.agents, dtype=bool),
        )
        self._options = self._option.tolist()
        embed = self._embedding(shared)
        continuous = embed.shape[1] - choices.count - 1

        equalities = [coordinates.stack(part.equalities, part.name) for part in parts]
        # Implications on one block share its array of entries.
        blocks: dict[int, tuple[Implication, str, set[Condition]]] = {}
        for part in parts:
            for item in part.implications:
                if (condition := self._condition(item)) is not None:
                    blocks.setdefault(id(item.entries), (item, part.name, set()))[2].add(condition)
        matrices = {
            id(item.matrix): coordinates.of(item.matrix, name) for item, name, _ in blocks.values()
        }
        certain: dict[int, list[np.ndarray]] = defaultdict(list)
        for item, _, conditions in blocks.values():
            if (0, 0) in conditions:
                certain[id(item.matrix)].append(item.entries)
        equalities += [matrices[key][np.unique(np.concatenate(certain[key]))] for key in certain]
        system = sparse.csr_array(stacked(equalities, embed.shape[0]) @ embed)
        T, leftover = eliminate(system, continuous)
        self.T = sparse.csr_array(embed @ T)
        self.size = T.shape[1] - choices.count - 1
        self.link_equalities = leftover[:, self.size :]

        targets = {key: self._targets(entries) for key, entries in matrices.items()}
        switched = [
            (targets[id(item.matrix)][item.entries], owner, conditions)
            for item, owner, conditions in blocks.values()
            if (0, 0) not in conditions
        ]
        self.inexact = [owner for variables, owner, _ in switched if (variables == -2).any()]
        self.cells = _cells([(variables, conditions) for variables, _, conditions in switched])
        self.homes = np.full(self.size, FREE)
        """The cell of each entry of y."""
        for k, cell in enumerate(self.cells):
            self.homes[cell.variables] = k

    def kept(self, zeros: int) -> np.ndarray:
        """Which entries of y remain when the cells of the mask are zero."""
        return ~np.append(bits_of(zeros, len(self.cells)), False)[self.homes]

    def forced_zeros(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Boolean arrays, true where the links δ force a zero in the G and L that the LMIs get."""
        G, L = self.zero_variables(delta)
        if not self.mixed:
            return G, L
        pattern = mixing_pattern(self._shared.layout)
        return ~(~G @ pattern), ~(~L @ pattern)

    def zero_variables(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for the variables G and L themselves, which differ only if ``mixed``."""
        chosen = self.choices.per_option(delta * 1.0) > 0
        zeros = zero_cells(self.cells, mask_of(chosen), mask_of(~chosen))
        alive = np.concatenate([self.kept(zeros), chosen, [1.0]])
        n = self._shared.layout.size
        G, L = ((uses @ alive == 0).reshape(-1, n, order="F") for uses in self._uses)
        return G, L

    def cells_of_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Arrays shaped like G and L, with the cell of each entry's first variable."""
        homes = np.append(self.homes, np.full(self.choices.count + 1, FREE))
        n, found = self._shared.layout.size, []
        for uses in self._uses:
            first = homes[np.append(uses.indices, 0)[uses.indptr[:-1]]]
            found.append(np.where(np.diff(uses.indptr) > 0, first, ZERO).reshape(-1, n, order="F"))
        return found[0], found[1]

    def independent(self) -> bool:
        """Whether each entry of X, G and L is free, and of the others too, until a cell is zero."""
        continuous = [item for name, item in self._shared.variables.items() if name != "delta"]
        rows = stacked([self.T[self.coordinates.span(v)] for v in continuous], self.T.shape[1])
        own = np.unique(rows.indices[rows.indices < self.size])
        return bool(np.all(np.diff(rows.indptr) == 1)) and len(own) == rows.shape[0]

    @cached_property
    def _uses(self) -> list[sparse.csr_array]:
        names = "G" if self._shared.extended else "X", "L"
        return [abs(self.coordinates.of(self._shared.get(name)) @ self.T) for name in names]

    def require_exact(self) -> None:
        if self.inexact:
            raise ExtensionError(
                f"{self.inexact[0]}.lower passes ctx.zero sums of variables under a condition on "
                "the links, which cannot be left out of an SDP. Zero plain variables, fix the "
                "topology, or solve with big_m=."
            )

    def _embedding(self, shared: SharedVariables) -> sparse.csr_array:
        """The map from [continuous variables; b; 1] to all variables."""
        total, count = self.coordinates.size, self.choices.count
        source = np.arange(total + 1)
        source[-1] += count
        if "delta" in shared.variables:
            fixed = np.where(self._always, total + count, -1)
            links = np.where(self._option >= 0, total + self._option, fixed)
            source[self.coordinates.span(shared.variables["delta"])] = links.ravel(order="F")
        rows = np.flatnonzero(source >= 0)
        whole = sparse.csc_array(
            (np.ones(len(rows)), (rows, source[rows])), (total + 1, total + count + 1)
        )
        return sparse.csr_array(whole[:, np.union1d(source[rows], total + np.arange(count))])

    def _condition(self, implication: Implication) -> Condition | None:
        """What is still open of its condition, or ``None`` if the topology rules it out."""
        masks = [0, 0]
        for wanted, links in enumerate((implication.absent, implication.present)):
            for sender, receiver in links:
                if (option := self._options[receiver][sender]) >= 0:
                    masks[wanted] |= 1 << option
                elif self._always[receiver, sender] != wanted:
                    return None
        return None if masks[0] & masks[1] else (masks[0], masks[1])

    def _targets(self, entries: sparse.csr_array) -> np.ndarray:
        """For each entry, the variable that it is a multiple of; −1 if zero, −2 if neither."""
        entries = sparse.csr_array(entries @ self.T)
        entries.eliminate_zeros()
        terms = np.diff(entries.indptr)
        first = np.append(entries.indices, 0)[entries.indptr[:-1]]
        return np.where(terms == 0, -1, np.where((terms == 1) & (first < self.size), first, -2))


def _cells(blocks: Sequence[tuple[np.ndarray, set[Condition]]]) -> list[Cell]:
    """Group the variables of the blocks by the conditions that zero them."""
    homes: dict[int, tuple[int, ...]] = defaultdict(tuple)
    for k, (variables, _) in enumerate(blocks):
        for variable in variables[variables >= 0].tolist():
            homes[variable] += (k,)
    conditions = {
        home: tuple(sorted(set().union(*(blocks[k][1] for k in home))))
        for home in set(homes.values())
    }
    members: dict[tuple[Condition, ...], list[int]] = {key: [] for key in conditions.values()}
    lists = {home: members[key] for home, key in conditions.items()}
    for variable in sorted(homes):
        lists[homes[variable]].append(variable)
    return [Cell(key, np.array(members[key])) for key in sorted(members, key=members.__getitem__)]


def state_groups(layout: Layout) -> np.ndarray:
    """A label for each entry of ξ. Entries with one label reach the same agents over any links.

    With no link delay, these are the states of one agent. The labels rise with the agent.
    """
    if layout.delays is None:
        return layout.owner
    # An agent's newer samples are out of reach of more receivers, so counting those is enough.
    return layout.owner * (layout.agents + 1) + layout.unavailable.sum(axis=0)
