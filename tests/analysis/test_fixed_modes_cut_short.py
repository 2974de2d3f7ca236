"""A remedy is called one only if the test with its links went through every closed set."""

import numpy as np
from cases import fixed_mode3

from topodsl import Structure, gross
from topodsl.analysis.fixed_modes import fixed_modes
from topodsl.lmi.link_rules import ForcedZeros, free_choice
from topodsl.plant.topology import link_matrix


def test_a_remedy_whose_test_was_cut_short_is_not_promised():
    plant = fixed_mode3()
    choices = free_choice(plant.layout)
    zeros = ForcedZeros(plant.layout, choices, [Structure(gross)], extended=True)

    def report_on(delta, **limit):
        return fixed_modes(
            plant.layout,
            delta,
            model=plant.model,
            uncertainty=None,
            zeros=zeros,
            relaxation="gross",
            candidates=choices.candidates,
            **limit,
        )

    no_links = np.zeros((3, 3), dtype=bool)
    whole = report_on(no_links)
    assert "To remove the obstruction" in str(whole) and not whole.cut_short
    for remedy in whole.remedies:
        assert not report_on(link_matrix(remedy, plant.layout)).obstructed

    partial = report_on(no_links, limit=0)
    assert partial.remedies and partial.cut_short
    assert "To remove the obstruction" not in str(partial) and "may remain" in str(partial)
