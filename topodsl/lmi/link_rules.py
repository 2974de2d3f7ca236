"""Lower part of a problem, with no dynamics: the zeros of G, or the rules on the links."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from topodsl.lmi.affine import stacked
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
        shared = SharedVariables(layout, blank_set(layout), choices, extended)
        # G and L must exist before `Switches` lays out the variables, even if nothing uses them.
        shared.get("G" if extended else "X")
        shared.get("L")
        self.switches = Switches(shared, lower_all(shared, structures))
        self.basis = shared.basis
        self.mixed = self.switches.mixed

    def zero_variables(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The zeros of the variables G and L themselves, before any mixing by S."""
        return self.switches.zero_variables(delta)

    def __call__(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Boolean arrays shaped like G and L, true where the links δ force a zero."""
        return self.switches.forced_zeros(delta)


def rules_on_choices(
    layout: Layout, choices: LinkChoices, readings: Sequence[Reading]
) -> sparse.csr_array:
    """R with R @ [b; 1] ≥ 0 for the budget and every constraint's rows on δ alone."""
    shared = SharedVariables(layout, blank_set(layout), choices, extended=True)
    rows = stacked([reading.link_rows for reading in readings], layout.agents**2 + 1)
    if not rows.shape[0]:
        return link_rows(Switches(shared, []), stacked([], choices.count + 1))
    # With δ as the only variable, T takes [b; 1] to [vec δ; 1].
    shared.get("delta")
    switches = Switches(shared, [])
    return link_rows(switches, sparse.csr_array(rows @ switches.T))
