"""Give the fixed-mode test what it needs of a declared problem: a plant, and the forced zeros."""

from __future__ import annotations

import numpy as np

from topodsl.analysis.fixed_modes import FixedModes, fixed_modes
from topodsl.constraints.stability import with_stabilize_first
from topodsl.constraints.structure import relaxation_name
from topodsl.errors import DeclarationError
from topodsl.lmi.link_rules import ForcedZeros, ZerosOnFixedLinks, free_choice
from topodsl.lmi.recognise.reading import read_without_dynamics
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.plant.layout import Layout
from topodsl.plant.model import Model
from topodsl.plant.plant import layout_at
from topodsl.plant.plant_set import UncertaintySet
from topodsl.synthesis.declared import Declared

NEAR_FILTER_ZERO = 1e-3
"""A mode this near a filter's zero may lie on it. Rounding splits a repeated mode by so much."""


def fixed_modes_of(
    declared: Declared, delta: np.ndarray, deadline: Deadline = NO_DEADLINE
) -> FixedModes:
    """The modes of the main plant that no gain on the links δ can move."""
    model = declared.main.shifted_model()
    layout, plant_set = _behind_filters(*_layout_and_plants(declared, model), model)
    choices = declared.choices
    every_link = ~np.eye(layout.agents, dtype=bool)

    links_read = every_link if choices.count else delta
    readings = read_without_dynamics(layout, declared.constraints, links_read)
    structures = [reading for reading in readings if reading.forces_zeros]
    constraints = [reading.constraint for reading in structures]
    _, extended = with_stabilize_first(declared.constraints)
    # A gain subspace is declared for one topology, so its zeros are known on δ alone.
    has_subspace = any(reading.basis is not None for reading in structures)
    zeros: ForcedZeros | ZerosOnFixedLinks | None = None
    if constraints and (has_subspace or not choices.count):
        zeros = ZerosOnFixedLinks(layout, delta, constraints, extended)
    elif constraints:
        zeros = ForcedZeros(layout, free_choice(layout), constraints, extended)
    relaxation = " and ".join(relaxation_name(constraint) for constraint in constraints)

    return fixed_modes(
        layout,
        delta,
        model=model,
        uncertainty=plant_set,
        zeros=zeros,
        relaxation=relaxation if extended else f"{relaxation} with extended=False",
        candidates=choices.candidates if choices.count else every_link,
        bidirectional=choices.bidirectional,
        deadline=deadline,
    )


def _behind_filters(
    layout: Layout, plant_set: UncertaintySet | None, model: Model | None
) -> tuple[Layout, UncertaintySet | None]:
    """The same with the filters' states if a filter may block a mode, and else without them.

    A stable filter changes no fixed mode, except at its own zeros. A weight changes none.
    """
    blocked = layout.blocked_modes
    if not len(blocked):
        return layout, None if plant_set is None else plant_set.unshaped
    if model is None or not model.symbolic:
        return layout.shaped, plant_set
    modes = np.append(np.linalg.eigvals(model.A), [1.0] * len(layout.integrators))
    if np.any(np.abs(modes[:, None] - blocked) < NEAR_FILTER_ZERO):
        raise DeclarationError(
            "A Washout or Filter has a zero at a mode of this symbolic plant, and filters are not "
            "tested in exact arithmetic. Put in numbers with plant.subs, or leave the filter out."
        )
    return layout, None


def _layout_and_plants(
    declared: Declared, model: Model | None
) -> tuple[Layout, UncertaintySet | None]:
    """A layout with no hidden states, and the set of plants on it if there is a recording.

    No mode depends on the noise, nor a classic one on the controller's memory. So where the
    declared controller leaves states hidden, one with a long enough memory is tested instead.
    """
    main = declared.main
    if main.fit is None:
        if model is not None and main.has_hidden_states:
            return declared.complete_layout(layout_at(main.plant, model.shortest_lags())), None
        return declared.layout, None
    if declared.plant_set.unshaped.layout.hidden:
        layout = declared.complete_layout(main.layout_of_whole_fit())
        return layout, main.plant_set(layout)
    return declared.layout, declared.plant_set
