"""Lower part of a problem, with no dynamics: the zeros of G, or the rules on the links."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from topodsl.lmi.affine import stacked
from topodsl.lmi.auxiliary import AuxiliaryRules
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.misdp import link_rows
from topodsl.lmi.protocols import Constraint, lower_all
from topodsl.lmi.recognise.reading import Reading, blank_set
from topodsl.lmi.switches import Switches
from topodsl.plant.layout import Layout
from topodsl.plant.topology import LinkChoices


class ForcedZeros:
    """Which entries of G and L the ``structures`` force to zero, for any of the ``choices``.

    It works entry by entry, so the zeros may cover only some of an agent's states, as those of link
    delay do.
    """

    def __init__(
        self, layout: Layout, choices: LinkChoices, structures: Sequence[Constraint], extended: bool
    ) -> None:
        shared = _only_G_and_L(layout, choices, extended)
        self.switches = Switches(shared, lower_all(shared, structures))
        self.basis = shared.basis
        self.mixed = self.switches.mixed

    def zero_variables(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The zeros of the variables G and L themselves, before any mixing by S."""
        return self.switches.zero_variables(delta)

    def __call__(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Boolean arrays shaped like G and L, true where the links δ force a zero."""
        return self.switches.forced_zeros(delta)


class ZerosOnFixedLinks:
    """The same for a fixed topology with the links δ, and for each other one that is tested.

    Structures that read `Context.fixed_links` are lowered again on each. Any others write the same
    implications on all links, so they are lowered once.
    """

    def __init__(
        self, layout: Layout, delta: np.ndarray, structures: Sequence[Constraint], extended: bool
    ) -> None:
        self._layout = layout
        self._delta = delta
        self._structures = structures
        self._extended = extended
        shared = _only_G_and_L(layout, _fixed(delta), extended)
        parts = lower_all(shared, structures)
        self._holds_on_any_links = not shared.links_were_read
        if self._holds_on_any_links:
            shared.choices = free_choice(layout)
        self._switches = Switches(shared, parts)
        self.basis = shared.basis
        self.mixed = self._switches.mixed

    def zero_variables(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The zeros of the variables G and L, if the topology were fixed at the links δ."""
        if self._holds_on_any_links or np.array_equal(delta, self._delta):
            return self._switches.zero_variables(delta)
        zeros = ForcedZeros(self._layout, _fixed(delta), self._structures, self._extended)
        return zeros.zero_variables(delta)


def free_choice(layout: Layout) -> LinkChoices:
    """Every link as a candidate, at no cost."""
    every_link = ~np.eye(layout.agents, dtype=bool)
    no_link = np.zeros_like(every_link)
    return LinkChoices(candidates=every_link, required=no_link, cost=0.0 * every_link)


def _fixed(delta: np.ndarray) -> LinkChoices:
    return LinkChoices(candidates=delta, required=delta, cost=0.0 * delta)


def _only_G_and_L(layout: Layout, choices: LinkChoices, extended: bool) -> SharedVariables:
    """Variables on a plant of zeros. `Switches` needs G and L, even if nothing uses them."""
    shared = SharedVariables(layout, blank_set(layout), choices, extended)
    shared.get("G" if extended else "X")
    shared.get("L")
    return shared


def auxiliary_rules(
    layout: Layout, choices: LinkChoices, readings: Sequence[Reading]
) -> AuxiliaryRules | None:
    """The rules of every constraint's auxiliary variables on the choices b, if there are any."""
    rules = [reading.auxiliary.rules for reading in readings if reading.auxiliary is not None]
    if not rules:
        return None
    return AuxiliaryRules.joined(rules).substituted(_only_delta(layout, choices).T)


def _only_delta(layout: Layout, choices: LinkChoices) -> Switches:
    """With δ as the only variable, their T takes [b; 1] to [vec δ; 1]."""
    shared = SharedVariables(layout, blank_set(layout), choices, extended=True)
    shared.get("delta")
    return Switches(shared, [])


def rules_on_choices(
    layout: Layout, choices: LinkChoices, readings: Sequence[Reading]
) -> sparse.csr_array:
    """R with R @ [b; 1] ≥ 0 for the budget and every constraint's rows on δ alone."""
    rows = stacked([reading.link_rows for reading in readings], layout.agents**2 + 1)
    if not rows.shape[0]:
        shared = SharedVariables(layout, blank_set(layout), choices, extended=True)
        return link_rows(Switches(shared, []), stacked([], choices.count + 1))
    switches = _only_delta(layout, choices)
    return link_rows(switches, sparse.csr_array(rows @ switches.T))
