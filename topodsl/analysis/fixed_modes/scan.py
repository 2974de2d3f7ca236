"""Go through the closed sets of one topology, and collect the modes that each leaves fixed.

The stability LMI makes the Hermitian part of (I − z(A + BK))G positive definite for |z| ≤ 1. If the
columns of G in a set S are zero outside the rows in S, the S block of that product is

    (I − z(A + BK)_SS) G_SS.

So (A + BK)_SS must be stable by itself, and any of its unstable modes that no gain moves rules out
a design. The scan takes these steps.

1. The zeros that the relaxation forces on G and L give the pattern of G⁻¹, and that of K = LG⁻¹.
2. All of ξ is tested, and then each closed set S from small to large, up to a limit.
3. (A + BK)_SS is split into its strongly connected components, and the plant finds the fixed modes
   of each. The same component recurs in many sets and topologies, so its modes are remembered.

The classic modes come from step 3 alone, on all of ξ and with every gain that the links allow.

The sets are sets of entries of ξ, not of agents. Under link delay, a set can hold an agent's newest
samples without its older ones. In the extended form the argument then applies to the innovations of
those samples (see `lmi.innovations`), whose dynamics depend on the weights of the cost. Only the
modes that do not involve them are reported, since those are fixed whatever the weights.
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

MOST_CLOSED_SETS = 128
"""How many closed sets a topology is tested on. Seven agents with no link delay have no more."""

MOST_SCAN_WORK = 400_000
"""A scan ends after this much work, where the modes of a component of n states count n + n²/8.
Counting work in place of time gives the same report on every machine."""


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
        self.layout = layout
        self.plant = plant
        self.zeros = zeros
        self.limit = limit
        """The most closed sets that one topology is tested on."""
        self.deadline = deadline
        self.work = 0
        """The work of all scans so far, in the units of `MOST_SCAN_WORK`."""
        self.cut_short = False
        """Whether the latest run of `design_dependent` left closed sets untested."""
        self.closed_set_components: list[Component] = []
        """The components that were first met since `classic` last ran."""
        self._modes_by_component: dict[object, list[Any]] = {}
        self._all_states = np.arange(layout.size)

    def with_plant(self, plant: ModeFinder) -> Scanner:
        """A new scanner with the same settings, for another plant."""
        return Scanner(self.layout, plant, self.zeros, self.limit, self.deadline)

    def classic(self, delta: np.ndarray) -> list[ComponentModes]:
        """The modes that every gain on the links δ leaves in place."""
        gains = GainPattern(self.layout.pattern(delta))
        findings = self._findings(self.plant.wiring.closed_loop(gains), gains, self._all_states)
        self.closed_set_components = []
        return findings

    def design_dependent(
        self, delta: np.ndarray, suspects: Sequence[np.ndarray] = ()
    ) -> Iterator[list[ComponentModes]]:
        """Yield the fixed modes of each closed set that has any.

        Those of the ``suspects`` that are closed are tried first, then all of ξ, and then the other
        sets from small to large.
        """
        self.cut_short = False
        if self.zeros is None:
            return
        inverse, gains = self._patterns(self.zeros, delta)
        graph = self.plant.wiring.closed_loop(gains)
        # A caller who asks for more closed sets is allowed more work too.
        work_limit = (self.work + MOST_SCAN_WORK) * max(self.limit / MOST_CLOSED_SETS, 1)
        self.work += 4 * self.layout.size  # for the patterns and the graph

        for states in [*suspects, self._all_states]:
            closure_size = inverse[:, states].any(axis=1).sum()
            if closure_size != len(states):
                continue
            findings = self._findings(graph, gains, states)
            if findings:
                yield findings
        for count, states in enumerate(closed_sets(inverse, graph)):
            if count >= self.limit or self.work > work_limit or self.deadline.passed:
                self.cut_short = True
                return
            findings = self._findings(graph, gains, states)
            if findings:
                yield findings

    def _patterns(self, zeros: ForcedZeros, delta: np.ndarray) -> tuple[np.ndarray, GainPattern]:
        """Step 1: the pattern of G⁻¹, and the gains that the relaxation allows on the links δ."""
        zero_in_G, zero_in_L = zeros.zero_variables(delta)
        free_in_G = ~zero_in_G
        if zeros.mixed:
            free_in_G = free_in_G | mixing_pattern(self.layout).T
        inverse = reach(free_in_G)
        free_in_K = product(~zero_in_L, inverse) & self.layout.pattern(delta)
        basis = zeros.basis
        if basis is not None:
            free_in_K = free_in_K & basis.any(axis=0)
        return inverse, GainPattern(free_in_K, basis)

    def _depend_on_innovations(self, states: np.ndarray) -> np.ndarray:
        """Which entries of ξ have dynamics on this closed set that depend on the innovations.

        They are the set's entries from the agents that also have entries outside it.
        """
        layout = self.layout
        inside = np.zeros(layout.size, dtype=bool)
        if self.zeros is None or not self.zeros.mixed:
            return inside
        inside[states] = True
        held = slice(layout.visible)
        agents_outside = layout.owner[held][~inside[held]]
        return inside & np.isin(layout.owner, agents_outside)

    def _findings(
        self, graph: np.ndarray, gains: GainPattern, states: np.ndarray
    ) -> list[ComponentModes]:
        """Step 3: the components of (A + BK)[states, states] that have fixed modes."""
        self.work += len(states)
        unknown = self._depend_on_innovations(states)
        if unknown.any():
            # Any of an agent's unknown entries may act on any other.
            owner = self.layout.owner
            graph = graph | (np.outer(unknown, unknown) & (owner[:, None] == owner))
        findings = []
        for component in self.plant.wiring.components(graph, gains, states):
            if unknown[component.states].any():
                continue
            key = component.key
            if key not in self._modes_by_component:
                self._modes_by_component[key] = self.plant.fixed(component)
                self.closed_set_components.append(component)
                size = len(component.states)
                self.work += size + size**2 // 8
            modes = self._modes_by_component[key]
            if modes:
                findings.append(ComponentModes(modes=modes, component=component, within=states))
        return findings
