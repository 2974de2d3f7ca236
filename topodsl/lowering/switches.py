"""Implications as exact zeros: which variables each choice of links leaves out."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from topodsl.errors import ExtensionError
from topodsl.lowering.affine import Coordinates, eliminate, stacked
from topodsl.lowering.context import Shared
from topodsl.lowering.parts import Implication, Part

Condition = tuple[int, int]
"""Bit masks of choices: those that must be off, and those that must be on."""


@dataclass(frozen=True, eq=False)
class Cell:
    """Variables that are zero together, whenever one of the conditions holds."""

    conditions: tuple[Condition, ...]
    variables: np.ndarray

    def is_zero(self, on: int, off: int) -> bool:
        return any(not (absent & ~off or present & ~on) for absent, present in self.conditions)


class Switches:
    """The variables x = T·[y; b; 1] that meet every equality, and the cells of y.

    b holds the topology's yes-or-no choices. ``link_equalities`` binds [b; 1] alone. If an
    implication is not a plain zero of variables, it is left out and named in ``inexact``.
    """

    def __init__(self, shared: Shared, parts: Sequence[Part]) -> None:
        self.coordinates = coordinates = Coordinates(shared.kinds)
        self.choices = choices = shared.choices
        self._option, self._always = (
            choices.option,
            choices.required | np.eye(shared.layout.agents, dtype=bool),
        )
        embed = self._embedding(shared)
        continuous = embed.shape[1] - choices.count - 1

        equalities = [coordinates.stack(part.equalities, part.name) for part in parts]
        grouped: dict[int, list[tuple[Implication, Condition, str]]] = defaultdict(list)
        for part in parts:
            for implication in part.implications:
                if (condition := self._condition(implication)) is not None:
                    grouped[id(implication.matrix)].append((implication, condition, part.name))
        for group in grouped.values():
            if certain := [item.entries for item, condition, _ in group if condition == (0, 0)]:
                entries = coordinates.of(group[0][0].matrix, group[0][2])
                equalities.append(entries[np.unique(np.concatenate(certain))])
        T, leftover = eliminate(
            sparse.csr_array(stacked(equalities, embed.shape[0]) @ embed), continuous
        )
        self.T = sparse.csr_array(embed @ T)
        self.size = T.shape[1] - choices.count - 1
        self.link_equalities = leftover[:, self.size :]

        self.inexact: list[str] = []
        switching: dict[Condition, list[np.ndarray]] = defaultdict(list)
        for group in grouped.values():
            target = self._targets(coordinates.of(group[0][0].matrix, group[0][2]))
            for implication, condition, owner in group:
                variables = target[implication.entries]
                if condition != (0, 0):
                    switching[condition].append(variables[variables >= 0])
                    self.inexact += [owner] * bool((variables == -2).any())
        self.cells = _cells(switching)

    def zeros(self, on: int, off: int) -> int:
        """The bit mask of the cells that these choices force to zero."""
        return sum(1 << k for k, cell in enumerate(self.cells) if cell.is_zero(on, off))

    def kept(self, zeros: int) -> np.ndarray:
        """Which entries of y remain when the cells of the mask are zero."""
        keep = np.ones(self.size, dtype=bool)
        for k, cell in enumerate(self.cells):
            if zeros >> k & 1:
                keep[cell.variables] = False
        return keep

    def require_exact(self) -> None:
        if self.inexact:
            raise ExtensionError(
                f"{self.inexact[0]}.lower passes ctx.zero sums of variables under a condition on "
                "the links, which cannot be left out of an SDP. Zero plain variables, fix the "
                "topology, or solve with big_m=."
            )

    def _embedding(self, shared: Shared) -> sparse.csr_array:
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
                if (option := int(self._option[receiver, sender])) >= 0:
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


def _cells(switching: dict[Condition, list[np.ndarray]]) -> list[Cell]:
    conditions: dict[int, list[Condition]] = defaultdict(list)
    for condition in sorted(switching):
        for variable in np.unique(np.concatenate(switching[condition])).tolist():
            conditions[variable].append(condition)
    members: dict[tuple[Condition, ...], list[int]] = defaultdict(list)
    for variable in sorted(conditions):
        members[tuple(conditions[variable])].append(variable)
    return [Cell(key, np.array(variables)) for key, variables in members.items()]


def mask_of(chosen: np.ndarray) -> int:
    """A Boolean vector as a bit mask."""
    return int.from_bytes(
        np.packbits(np.asarray(chosen, dtype=bool), bitorder="little").tobytes(), "little"
    )


def bits_of(mask: int, count: int) -> np.ndarray:
    """A bit mask as a Boolean vector."""
    raw = np.frombuffer(mask.to_bytes(count // 8 + 1, "little"), dtype=np.uint8)
    return np.unpackbits(raw, count=count, bitorder="little").astype(bool)
