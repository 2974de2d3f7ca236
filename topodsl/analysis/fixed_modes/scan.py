"""Go through the closed sets of one topology, and collect the modes that each leaves fixed.

The stability LMI makes the Hermitian part of (I − z(A + BK))G positive definite for |z| ≤ 1. If the
columns of G in a set S are zero outside the rows in S, the S block of that product is (I − z(A +
BK)_SS) G_SS. So (A + BK)_SS must be stable by itself.

The sets are sets of entries of ξ, not of agents. Under link delay, a set can hold an agent's newest
samples without its older ones. In the extended form the argument then applies to the innovations of
those samples (see `lowering.innovations`), whose dynamics depend on the weights of the cost. Only
the modes that do not involve them are reported, since those are fixed whatever the weights.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from topodsl.analysis.fixed_modes.graph import (
    Component,
    GainPattern,
    Wiring,
    closed_sets,
    product,
    reach,
)
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.plant.layout import Layout, mixing_pattern

CLOSED_SETS = 128
"""How many closed sets a topology is tested on. Seven agents with no link delay have no more."""
WORK = 400_000
"""A scan ends after this much work, where the modes of a component of n states count n + n²/8."""


class ModeFinder(Protocol):
    """A plant that finds the fixed modes of its components, in floats or exactly."""

    wiring: Wiring
    unseen: list[Any]
    """Modes that no output sees, which ξ therefore lacks."""

    def fixed(self, component: Component) -> list[Any]:
        """The modes of the component that no gain moves, less those known to be stable."""

    def same(self, first: Any, second: Any) -> bool:
        """Whether two modes are equal."""

    def conditional(self, mode: Any) -> bool:
        """Whether symbols decide if the mode is stable."""


@dataclass(frozen=True, eq=False)
class ComponentModes:
    """The fixed ``modes`` of one ``component`` of the system truncated to the states ``within``."""

    modes: list[Any]
    component: Component
    within: np.ndarray


class ForcedZeros(Protocol):
    """The zeros that a relaxation forces, which the caller works out from the constraints."""

    @property
    def basis(self) -> np.ndarray | None:
        """The matrices that span the allowed gains, if the relaxation names any."""

    @property
    def mixed(self) -> bool:
        """Whether the LMIs are given G·S and L·S, as they are under late links."""

    def zero_variables(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Boolean arrays shaped like the variables G and L, true where the links δ force a zero."""


class Scanner:
    """Tests topologies of one plant. It remembers the modes of every component that it has met."""

    def __init__(
        self,
        layout: Layout,
        plant: ModeFinder,
        zeros: ForcedZeros | None,
        limit: int,
        deadline: Deadline = NO_DEADLINE,
    ) -> None:
        self.deadline = deadline
        self.layout, self.plant, self.zeros, self.limit = layout, plant, zeros, limit
        self.work = 0
        self.cut_short = False
        """Whether the latest run of `design_dependent` left closed sets untested."""
        self._modes: dict[object, list[Any]] = {}
        self._whole = np.arange(layout.size)

    def classic(self, delta: np.ndarray) -> list[ComponentModes]:
        """The modes that every gain on the links δ leaves in place."""
        gains = GainPattern(self.layout.pattern(delta))
        return self._findings(self.plant.wiring.closed(gains), gains, self._whole)

    def design_dependent(
        self, delta: np.ndarray, suspects: Sequence[np.ndarray] = ()
    ) -> Iterator[list[ComponentModes]]:
        """Yield the fixed modes of each closed set that has any.

        The ``suspects`` are tried first, then all of ξ, and then the other sets from small to
        large.
        """
        self.cut_short = False
        if self.zeros is None:
            return
        G, L = self.zeros.zero_variables(delta)
        mixed = self.zeros.mixed
        inverse = reach(~G | mixing_pattern(self.layout).T if mixed else ~G)
        free, basis = product(~L, inverse) & self.layout.pattern(delta), self.zeros.basis
        gains = GainPattern(free if basis is None else free & basis.any(axis=0), basis)
        graph, stop = self.plant.wiring.closed(gains), self.work + WORK
        self.work += 4 * self.layout.size
        for states in [*suspects, self._whole]:
            closed = inverse[:, states].any(axis=1).sum() == len(states)
            if closed and (found := self._findings(graph, gains, states)):
                yield found
        for count, states in enumerate(closed_sets(inverse, graph)):
            spent = self.work > stop * max(self.limit / CLOSED_SETS, 1)
            if count >= self.limit or spent or self.deadline.passed:
                self.cut_short = True
                return
            if found := self._findings(graph, gains, states):
                yield found

    def _rewired(self, states: np.ndarray) -> np.ndarray:
        """Which entries of ξ have dynamics on this closed set that depend on the innovations."""
        layout, inside = self.layout, np.zeros(self.layout.size, dtype=bool)
        if self.zeros is None or not self.zeros.mixed:
            return inside
        inside[states] = True
        return inside & np.isin(
            layout.owner, layout.owner[: layout.visible][~inside[: layout.visible]]
        )

    def _findings(
        self, graph: np.ndarray, gains: GainPattern, states: np.ndarray
    ) -> list[ComponentModes]:
        found = []
        self.work += len(states)
        unknown = self._rewired(states)
        if unknown.any():
            owner = self.layout.owner
            graph = graph | np.outer(unknown, unknown) & (owner[:, None] == owner)
        for component in self.plant.wiring.components(graph, gains, states):
            if unknown[component.states].any():
                continue
            if (key := component.key) not in self._modes:
                self._modes[key] = self.plant.fixed(component)
                self.work += len(component.states) + len(component.states) ** 2 // 8
            if self._modes[key]:
                found.append(ComponentModes(self._modes[key], component, states))
        return found
