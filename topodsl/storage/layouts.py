"""The agents, the state table and the links of a design as JSON, and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from topodsl.declarations.layout import Kind, Layout, State
from topodsl.declarations.plant import LONGEST, Plant
from topodsl.errors import TopodslError
from topodsl.storage.document import (
    Field,
)


def packed_states(states: Sequence[State]) -> list[list[Any]]:
    return [[Kind(s.kind).name.lower(), int(s.signal), int(s.age), int(s.owner)] for s in states]


def check_agents(field: Field, lag: Any, **options: Any) -> None:
    inputs, outputs = field["inputs"].tuple_of(int), field["outputs"].tuple_of(int)
    try:
        Plant(inputs, outputs, lag, **options)
    except TopodslError as error:
        field.fail(f"is not valid ({str(error).rstrip('.')})")


def read_layout(field: Field) -> Layout:
    inputs, outputs = field["inputs"].tuple_of(int), field["outputs"].tuple_of(int)
    check_agents(field, 1, dt=None if field["dt"].null else field["dt"].number())
    # An earlier release allowed any character in a name, so a file may still hold one.
    names = None if field["names"].null else field["names"].tuple_of(str)
    if names is not None and not len(set(names)) == len(names) == len(inputs):
        field.fail(f"is not valid (`names` must list {len(inputs)} different strings)")
    delays = None if field["delays"].null else field["delays"].array(len(inputs), len(inputs))
    if delays is not None:
        if np.any(delays % 1 != 0) or not 0 <= delays.min() <= delays.max() <= LONGEST:
            field["delays"].fail("must hold whole numbers of samples")
        delays = delays.astype(int)
    empty = Layout(inputs, outputs, names=names, states=(), delays=delays, dt=field["dt"].value)
    if (layout := with_states(field["states"], empty)).hidden:
        field["states"].fail("lists a state that no agent holds")
    return layout


def with_states(field: Field, layout: Layout) -> Layout:
    """With more rows of the state table. Each signal's samples must follow one another."""
    states, kinds = list(layout.states), {kind.name.lower(): kind for kind in Kind}
    for row in field.each():
        kind, signal, age, owner = row.each(4)
        if kind.of(str) not in kinds:
            kind.fail(f"is {kind.value!r}, and must be one of {', '.join(kinds)}")
        owners = {Kind.INPUT: layout.input_owner, Kind.MEASURED: None, Kind.HIDDEN: None}
        own = owners.get(kinds[kind.value], layout.output_owner)
        number = signal.whole(0, LONGEST if own is None else len(own) - 1)
        if own is not None and owner.value not in (own[number], layout.agents):
            owner.fail(f"is {owner.value!r}, which is not the agent of that signal")
        age_and_owner = age.whole(0, LONGEST), owner.whole(0, layout.agents)
        states.append(State(kinds[kind.value], number, *age_and_owner))
    if not 0 < len(states) <= LONGEST:
        field.fail(f"makes {len(states)} states, and must make from 1 to {LONGEST}")
    longer = replace(layout, states=tuple(states))
    keys = list(
        zip(longer.kind.tolist(), longer.signal.tolist(), longer.depth.tolist(), strict=True)
    )
    known = set(keys)
    counted = (Kind.MEASURED, Kind.HIDDEN)
    whole = all(
        depth == 0 or (kind, signal, depth - 1) in known for kind, signal, depth in keys
    ) and all(
        not signal or (kind, signal - 1, 0) in known for kind, signal, _ in keys if kind in counted
    )
    if not whole or len(known) < len(keys) or list(longer.states) != states:
        field.fail("has a gap, a repeat or a wrong order")
    return longer


def read_links(field: Field, agents: int) -> np.ndarray:
    delta = np.zeros((agents, agents), dtype=bool)
    for link in field.each():
        sender, receiver = (end.of(int) for end in link.each(2))
        if sender == receiver or not (0 <= sender < agents and 0 <= receiver < agents):
            link.fail(f"is {link.value}, and must join two of the {agents} agents")
        delta[receiver, sender] = True
    return delta
