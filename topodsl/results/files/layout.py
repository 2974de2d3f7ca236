"""The agents, the state table and the links of a design as JSON, and back."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from topodsl.checks import LONGEST
from topodsl.data.json_files import Field, packed_array
from topodsl.errors import TopodslError
from topodsl.plant.layout import Kind, Layout, State
from topodsl.plant.plant import Plant

_COUNTED = Kind.MEASURED, Kind.HIDDEN
"""The kinds whose signals only the table itself counts, so their numbers must leave no gap."""

_OF_PLANT = Kind.HIDDEN, Kind.TRUE_OUTPUT


def packed_states(states: Sequence[State]) -> list[list[Any]]:
    return [[Kind(s.kind).name.lower(), int(s.signal), int(s.age), int(s.owner)] for s in states]


def check_agents(field: Field, lag: Any, **options: Any) -> None:
    """Refuse a layout that `Plant` would refuse with this ``lag`` and these ``options``."""
    inputs, outputs = field["inputs"].tuple_of(int), field["outputs"].tuple_of(int)
    try:
        Plant(inputs, outputs, lag, **options)
    except TopodslError as error:
        field.fail(f"is not valid ({str(error).rstrip('.')})")


def packed_layout(layout: Layout) -> dict[str, Any]:
    return {
        "inputs": list(map(int, layout.inputs)),
        "outputs": list(map(int, layout.outputs)),
        "names": layout.names,
        "states": packed_states(layout.states),
        "delays": packed_array(layout.delays),
        "dt": layout.dt,
    }


def read_layout(field: Field) -> Layout:
    """The agents, and the table of the states that the controller holds."""
    inputs, outputs = field["inputs"].tuple_of(int), field["outputs"].tuple_of(int)
    check_agents(field, 1, dt=(dt := None if field["dt"].null else field["dt"].number()))
    # An earlier release allowed any character in a name, so a file may still hold one.
    names = None if field["names"].null else field["names"].tuple_of(str)
    if names is not None and not len(set(names)) == len(names) == len(inputs):
        field.fail(f"is not valid (`names` must list {len(inputs)} different strings)")
    delays = _delays(field["delays"], len(inputs))
    empty = Layout(inputs, outputs, names=names, states=(), delays=delays, dt=dt)
    layout = _with_states(field["states"], empty, hidden=False)
    if fault := _fault_of_controller(layout):
        field["states"].fail(fault)
    return layout


def with_hidden_states(field: Field, controller: Layout) -> Layout:
    """The table of one loop: the states of the ``controller``, then the plant's in ``field``."""
    layout = _with_states(field, controller, hidden=True)
    if np.count_nonzero(layout.kind == Kind.TRUE_OUTPUT) not in (0, layout.p):
        field.fail("lists the true value of some outputs, and must list all or none")
    if (layout.q, layout.compute_delay) != (controller.q, controller.compute_delay):
        field.fail("lists a sample that is newer than the controller's")
    return layout


def _delays(field: Field, agents: int) -> np.ndarray | None:
    if field.null:
        return None
    delays = field.array(agents, agents)
    if np.any(delays % 1 != 0) or not 0 <= delays.min() <= delays.max() <= LONGEST:
        field.fail("must hold whole numbers of samples")
    if delays.diagonal().any():
        field.fail("delays an agent's own signals")
    return delays.astype(int)


def _state(row: Field, layout: Layout, hidden: bool) -> State:
    """One row of the state table, which is a state of the plant if ``hidden`` is set."""
    name, signal, age, owner = row.each(4)
    kinds = {k.name.lower(): k for k in Kind if k < Kind.INTEGRATOR or hidden == (k in _OF_PLANT)}
    if name.of(str) not in kinds:
        name.fail(f"is {name.value!r}, and must be one of {', '.join(kinds)}")
    kind = kinds[name.value]
    owners = layout.input_owner if kind == Kind.INPUT else layout.output_owner
    number = signal.whole(0, LONGEST if kind in _COUNTED else len(owners) - 1)
    if hidden:
        agent = owner.whole(layout.agents, layout.agents)
    elif kind in _COUNTED:
        agent = owner.whole(0, layout.agents - 1)
    elif (agent := owner.of(int)) != owners[number]:
        owner.fail(f"is {agent}, which is not the agent of that signal")
    return State(kind, number, age.whole(0, 0 if kind in _OF_PLANT else LONGEST), agent)


def _with_states(field: Field, layout: Layout, hidden: bool) -> Layout:
    """``layout`` with more rows in its table. A signal's samples must follow one another."""
    states = (*layout.states, *(_state(row, layout, hidden) for row in field.each()))
    if not 0 < len(states) <= LONGEST:
        field.fail(f"makes {len(states)} states, and must make from 1 to {LONGEST}")
    longer = replace(layout, states=states)
    keys = {
        (s.kind, s.signal, d) for s, d in zip(longer.states, longer.depth.tolist(), strict=True)
    }
    newer = {(kind, signal, depth - 1) for kind, signal, depth in keys if depth}
    before = {(kind, signal - 1, 0) for kind, signal, _ in keys if signal and kind in _COUNTED}
    if not newer | before <= keys or len(keys) < len(states) or longer.states != states:
        field.fail("has a gap, a repeat or a wrong order")
    return longer


def _fault_of_controller(layout: Layout) -> str:
    """Why no controller has this table, or ``""`` if one does."""
    counts = Counter((s.kind, s.signal, s.owner) for s in layout.states)
    sensed = {signal for kind, signal, _ in counts if kind == Kind.OUTPUT}
    if len({key[:2] for key in counts}) < len(counts):
        return "gives one signal to two agents"
    if np.count_nonzero(layout.kind == Kind.INPUT) != layout.m * layout.lag:
        return "must hold as many samples of one input as of another"
    if not sensed or not sensed >= set(layout.integrators):
        return "holds no sample of an output that it needs"
    if not layout.lag and (len(sensed) < layout.p or layout.compute_delay or layout.q):
        return "holds no input, and so must hold the whole of the present state"
    if min(counts.values()) <= layout.longest_delay:
        return f"holds too few samples for a delay of {layout.longest_delay}"
    return ""


def packed_links(delta: np.ndarray) -> list[list[int]]:
    return [[j, i] for j, i in np.argwhere(delta.T).tolist() if i != j]


def read_links(field: Field, agents: int) -> np.ndarray:
    delta = np.zeros((agents, agents), dtype=bool)
    for link in field.each():
        sender, receiver = (end.of(int) for end in link.each(2))
        if sender == receiver or not (0 <= sender < agents and 0 <= receiver < agents):
            link.fail(f"is {link.value}, and must join two of the {agents} agents")
        delta[receiver, sender] = True
    return delta
