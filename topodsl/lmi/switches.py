"""Implications as exact zeros: which variables each choice of links leaves out of the SDP.

An implication, from `Context.zero`, sets a block of a matrix to zero under a condition on the
links. `Switches` turns the implications and the equalities of all constraints into a table.

1. δ is written in terms of b, the topology's yes-or-no choices, and so is each condition. A
   condition that the topology rules out is dropped. One that always holds gives equalities.
2. G and L are replaced by any expressions that a relaxation has given for them, and the equalities
   are solved. All variables are then x = T·[y; b; 1], where y is free.
3. Each entry of a block that may be zero is traced to the entry of y that it is a multiple of.
4. Entries of y that the same conditions set to zero form a *cell*. Under the built-in relaxations a
   cell is a block of G or L between two agents, or under link delay a part of such a block.

The SDP for some links is then the MISDP without the columns of the cells that those links zero.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from topodsl.errors import ExtensionError
from topodsl.lmi.affine import Coordinates, eliminate, stacked, transposed
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.lowered import Implication, LoweredConstraint
from topodsl.lmi.parametrisation import Parametrisation
from topodsl.numerics.bitsets import bits_of, mask_of
from topodsl.plant.layout import Layout

Condition = tuple[int, int]
"""Bit masks of choices: those that must be off, and those that must be on."""

_ALWAYS: Condition = (0, 0)
"""The condition that asks nothing of the choices."""

FREE = -1
"""In place of a cell's number: an entry that is never zero. As an index, it picks the last item."""
ZERO = -2
"""In place of a cell's number: an entry that is always zero."""

_NO_VARIABLE = -1
"""In place of a position in y: an entry that is zero already."""
_NOT_PLAIN = -2
"""In place of a position in y: an entry that is not a multiple of one entry of y."""


@dataclass(frozen=True, eq=False)
class Cell:
    """Variables that are zero together, whenever one of the conditions holds."""

    conditions: tuple[Condition, ...]
    variables: np.ndarray


def zero_cells(cells: Sequence[Cell], on: int, off: int) -> int:
    """The bit mask of the cells that these choices force to zero."""
    zeros = 0
    for k, cell in enumerate(cells):
        for absent, present in cell.conditions:
            if not (absent & ~off or present & ~on):
                zeros |= 1 << k
                break
    return zeros


class _Block(NamedTuple):
    """The ``entries`` of a matrix that the constraint ``owner`` zeroes under any condition."""

    matrix: Any
    entries: np.ndarray
    owner: str
    conditions: set[Condition]


class Switches:
    """The variables x = T·[y; b; 1] that meet every equality, and the cells of y.

    Attributes
    ----------
    size : int
        The length of y. b holds the topology's yes-or-no ``choices``.
    link_equalities : sparse array
        The equalities that bind [b; 1] alone.
    cell_of : ndarray
        For each entry of y, its position in ``cells``, or `FREE`.
    inexact : list of str
        The constraint of each block that is not a plain zero of variables. The cells leave out such
        entries, so only Big-M rows can hold them.
    parametrisation : Parametrisation
        The S by which the LMIs multiply G and L. T gives the variables before that.
    mixed : bool
        Whether that is the S of `innovations`.
    """

    def __init__(self, shared: SharedVariables, parts: Sequence[LoweredConstraint]) -> None:
        self._shared = shared
        self.coordinates = Coordinates(shared.kinds)
        self.parametrisation = Parametrisation(shared, parts)
        self.mixed = self.parametrisation.by_innovations
        self.choices = shared.choices
        self._always_on = self.choices.required | np.eye(shared.layout.agents, dtype=bool)
        self._options = self.choices.option.tolist()  # quicker to index than an array

        equalities = [self._equalities_of(part) for part in parts]
        equalities += self._symmetry_of_expressions()
        blocks = self._blocks(parts)
        maps = {
            id(block.matrix): self.coordinates.of(block.matrix, block.owner) for block in blocks
        }
        equalities += _unconditional_zeros(blocks, maps)

        embedding = self._with_expressions(self._embedding())
        continuous = embedding.shape[1] - self.choices.count - 1
        system = sparse.csr_array(stacked(equalities, embedding.shape[0]) @ embedding)
        solution, unsolved = eliminate(system, continuous)
        self.T = sparse.csr_array(embedding @ solution)
        self.size = solution.shape[1] - self.choices.count - 1
        self.link_equalities = unsolved[:, self.size :]

        positions = {key: self._positions_in_y(entries) for key, entries in maps.items()}
        self.inexact: list[str] = []
        switched = []
        for block in blocks:
            if _ALWAYS in block.conditions:
                continue
            variables = positions[id(block.matrix)][block.entries]
            switched.append((variables, block.conditions))
            if (variables == _NOT_PLAIN).any():
                self.inexact.append(block.owner)
        self.cells = _cells(switched)
        self.cell_of = np.full(self.size, FREE)
        for k, cell in enumerate(self.cells):
            self.cell_of[cell.variables] = k

    def kept(self, zeros: int) -> np.ndarray:
        """Which entries of y remain when the cells of the mask are zero."""
        is_zero = np.append(bits_of(zeros, len(self.cells)), False)  # the last is for FREE
        return ~is_zero[self.cell_of]

    def forced_zeros(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Boolean arrays, true where the links δ force a zero in the G and L that the LMIs get."""
        G_zeros, L_zeros = self._zeros_before_factor(delta)
        if not self.parametrisation.has_factor:
            return G_zeros, L_zeros
        S_pattern = self.parametrisation.pattern
        return ~(~G_zeros @ S_pattern), ~(~L_zeros @ S_pattern)

    def zero_variables(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, but if ``mixed`` it is for G and L before they are multiplied by that S."""
        return self._zeros_before_factor(delta) if self.mixed else self.forced_zeros(delta)

    def _zeros_before_factor(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chosen = self.choices.per_option(delta * 1.0) > 0
        zeros = zero_cells(self.cells, mask_of(chosen), mask_of(~chosen))
        nonzero = np.concatenate([self.kept(zeros), chosen, [1.0]])
        G_terms, L_terms = self._terms_of_G_and_L
        return self._as_matrix(G_terms @ nonzero == 0), self._as_matrix(L_terms @ nonzero == 0)

    def cells_of_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Arrays shaped like G and L, with the cell of each entry's first variable."""
        cell_of = np.append(self.cell_of, np.full(self.choices.count + 1, FREE))

        def cells_of(terms: sparse.csr_array) -> np.ndarray:
            has_terms = np.diff(terms.indptr) > 0
            return self._as_matrix(np.where(has_terms, cell_of[_first_columns(terms)], ZERO))

        G_terms, L_terms = self._terms_of_G_and_L
        return cells_of(G_terms), cells_of(L_terms)

    def independent(self) -> bool:
        """Whether each entry of X, G and L is free, and of the others too, until a cell is zero."""
        if self._shared.expressions:
            return False  # Only an SDP shows whether a relaxation's own zeros keep K on the links.
        spans = [
            self.coordinates.span(variable)
            for name, variable in self._shared.variables.items()
            if name != "delta"
        ]
        rows = stacked([self.T[span] for span in spans], self.T.shape[1])
        one_term_each = bool(np.all(np.diff(rows.indptr) == 1))
        entries_of_y = np.unique(rows.indices[rows.indices < self.size])
        return one_term_each and len(entries_of_y) == rows.shape[0]

    def require_exact(self) -> None:
        """Raise an error unless leaving out cells enforces every implication."""
        if self.inexact:
            raise ExtensionError(
                f"{self.inexact[0]}.lower passes ctx.zero sums of variables under a condition on "
                "the links, which cannot be left out of an SDP. Zero plain variables, fix the "
                "topology, or solve with big_m=."
            )

    @cached_property
    def _terms_of_G_and_L(self) -> list[sparse.csr_array]:
        """For G and for L, the sizes of each entry's coefficients on [y; b; 1]."""
        slack = "G" if self._shared.extended else "X"
        return [abs(self.coordinates.of(self._shared.get(name)) @ self.T) for name in (slack, "L")]

    def _as_matrix(self, entries: np.ndarray) -> np.ndarray:
        """Undo the vec of a matrix that has a column for each entry of ξ."""
        return entries.reshape(-1, self._shared.layout.size, order="F")

    def _equalities_of(self, part: LoweredConstraint) -> sparse.csr_array:
        rows = self.coordinates.stack(part.equalities, part.name)
        if part.equalities and self.parametrisation.multiplies_equalities_of(part):
            return sparse.csr_array(rows @ self.parametrisation.substitution(self.coordinates))
        return rows

    def _symmetry_of_expressions(self) -> list[sparse.csr_array]:
        """The equalities that make the expression for G symmetric, where G is X."""
        X = self._shared.variables.get("X")
        if X not in self._shared.expressions:
            return []
        entries = self.coordinates.of(self._shared.expressions[X])
        asymmetry = sparse.csr_array(entries - transposed(entries))
        asymmetry.eliminate_zeros()
        return [asymmetry]

    def _with_expressions(self, embedding: sparse.csr_array) -> sparse.csr_array:
        """The embedding with G and L as a relaxation gives them, and without their own columns."""
        expressions = self._shared.expressions
        if not expressions:
            return embedding
        coordinates = self.coordinates
        blocks = []
        is_replaced = np.zeros(embedding.shape[1], dtype=bool)
        for variable in coordinates.start:
            copies = embedding[coordinates.span(variable)]
            if variable in expressions:
                is_replaced[copies.indices] = True
                entries = coordinates.of(expressions[variable], "Structure") @ embedding
                blocks.append(coordinates.packing(variable) @ entries)
            else:
                blocks.append(copies)
        the_one = embedding[[-1]]
        return stacked([*blocks, the_one], embedding.shape[1])[:, np.flatnonzero(~is_replaced)]

    def _blocks(self, parts: Sequence[LoweredConstraint]) -> list[_Block]:
        """The blocks that some choice of links sets to zero, each with all its conditions."""
        blocks: dict[int, _Block] = {}
        for part in parts:
            for implication in part.implications:
                condition = self._condition(implication)
                if condition is None:
                    continue
                key = id(implication.entries)  # implications on one block share this array
                if key not in blocks:
                    blocks[key] = _Block(
                        matrix=implication.matrix,
                        entries=implication.entries,
                        owner=part.name,
                        conditions=set(),
                    )
                blocks[key].conditions.add(condition)
        return list(blocks.values())

    def _condition(self, implication: Implication) -> Condition | None:
        """What is still open of its condition, or ``None`` if the topology rules it out."""
        off = 0
        for sender, receiver in implication.absent:
            option = self._options[receiver][sender]
            if option >= 0:
                off |= 1 << option
            elif self._always_on[receiver, sender]:
                return None
        on = 0
        for sender, receiver in implication.present:
            option = self._options[receiver][sender]
            if option >= 0:
                on |= 1 << option
            elif not self._always_on[receiver, sender]:
                return None
        return None if off & on else (off, on)

    def _embedding(self) -> sparse.csr_array:
        """The map from [continuous variables; b; 1] to all variables.

        Each variable copies one entry of [all variables; b; 1], its source. A continuous variable
        is its own source. An entry of δ copies its choice, or the 1, or nothing if it is always 0.
        The columns of δ itself are then unused, and are dropped.
        """
        first_choice = self.coordinates.size
        count = self.choices.count
        one = first_choice + count
        source = np.append(np.arange(first_choice), one)
        if "delta" in self._shared.variables:
            option = self.choices.option
            if_settled = np.where(self._always_on, one, -1)
            links = np.where(option >= 0, first_choice + option, if_settled)
            source[self.coordinates.span(self._shared.variables["delta"])] = links.ravel(order="F")
        rows = np.flatnonzero(source >= 0)
        copies = sparse.csc_array(
            (np.ones(len(rows)), (rows, source[rows])), (len(source), one + 1)
        )
        used = np.union1d(source[rows], first_choice + np.arange(count))
        return sparse.csr_array(copies[:, used])

    def _positions_in_y(self, entries: sparse.csr_array) -> np.ndarray:
        """For each entry of a matrix, the entry of y that it is a multiple of."""
        entries = sparse.csr_array(entries @ self.T)
        entries.eliminate_zeros()
        term_counts = np.diff(entries.indptr)
        first = _first_columns(entries)
        is_plain = (term_counts == 1) & (first < self.size)
        positions = np.where(is_plain, first, _NOT_PLAIN)
        positions[term_counts == 0] = _NO_VARIABLE
        return positions


def _unconditional_zeros(
    blocks: Sequence[_Block], maps: dict[int, sparse.csr_array]
) -> list[sparse.csr_array]:
    """The equalities of the blocks that are zero on any links. ``maps`` is by the matrix's id."""
    entries_of: dict[int, list[np.ndarray]] = defaultdict(list)
    for block in blocks:
        if _ALWAYS in block.conditions:
            entries_of[id(block.matrix)].append(block.entries)
    return [maps[key][np.unique(np.concatenate(entries))] for key, entries in entries_of.items()]


def _first_columns(matrix: sparse.csr_array) -> np.ndarray:
    """The column of each row's first term. For an empty row it is a valid index of no meaning."""
    return np.append(matrix.indices, 0)[matrix.indptr[:-1]]


def _cells(blocks: Sequence[tuple[np.ndarray, set[Condition]]]) -> list[Cell]:
    """Group the variables of the blocks by the conditions that zero them.

    The cells come in the order of their first variables.
    """
    blocks_of: dict[int, tuple[int, ...]] = defaultdict(tuple)
    for k, (variables, _) in enumerate(blocks):
        for variable in variables[variables >= 0].tolist():
            blocks_of[variable] += (k,)

    # Variables in different blocks may still have the same conditions, and then share one list.
    members: dict[tuple[Condition, ...], list[int]] = {}
    members_by_blocks: dict[tuple[int, ...], list[int]] = {}
    for variable in sorted(blocks_of):
        numbers = blocks_of[variable]
        if numbers not in members_by_blocks:
            conditions = set().union(*(blocks[k][1] for k in numbers))
            members_by_blocks[numbers] = members.setdefault(tuple(sorted(conditions)), [])
        members_by_blocks[numbers].append(variable)
    return [Cell(conditions, np.array(variables)) for conditions, variables in members.items()]


def state_groups(layout: Layout) -> np.ndarray:
    """A label for each entry of ξ. Entries with one label reach the same agents over any links.

    With no link delay, these are the states of one agent. The labels rise with the agent.
    """
    if layout.delays is None:
        return layout.owner
    # An agent's newer samples are out of reach of more receivers, so counting those is enough.
    return layout.owner * (layout.agents + 1) + layout.unavailable.sum(axis=0)
