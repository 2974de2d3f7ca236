"""The agents, the state table and the links of a design as JSON, and back.

A row of the state table is saved as [kind, signal, age, owner]. The design's own table holds the
controller's states, and each operating point adds the hidden states of its plant. The states of
filters and weights are not listed, since they follow from the systems that the table names.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from topodsl.checks import MOST_STATES
from topodsl.data.json_files import Field, packed_array
from topodsl.errors import TopodslError
from topodsl.plant.layout import Kind, Layout, State
from topodsl.plant.plant import Plant
from topodsl.results.files.systems import packed_filters, packed_weighted, with_filters_and_weights

_CONTROLLER_KINDS = (Kind.INPUT, Kind.OUTPUT, Kind.MEASURED, Kind.INTEGRATOR)
"""The kinds of state that a controller holds."""

_HIDDEN_KINDS = (Kind.INPUT, Kind.OUTPUT, Kind.MEASURED, Kind.HIDDEN, Kind.TRUE_OUTPUT)
"""The kinds that a plant may add. Its samples of signals are older than the controller's."""

_KINDS_WITHOUT_AGE = (Kind.HIDDEN, Kind.TRUE_OUTPUT)
"""The kinds that have a present value and no past samples."""

_KINDS_COUNTED_BY_TABLE = (Kind.MEASURED, Kind.HIDDEN)
"""The kinds whose signals only the table itself counts, so their numbers must leave no gap."""


def packed_layout(layout: Layout) -> dict[str, Any]:
    return {
        "inputs": [int(count) for count in layout.inputs],
        "outputs": [int(count) for count in layout.outputs],
        "names": layout.names,
        "states": packed_states(layout.states),
        "delays": packed_array(layout.delays),
        "loss": packed_array(layout.loss),
        "dt": layout.dt,
        "filters": packed_filters(layout),
        "weighted": packed_weighted(layout),
    }


def packed_states(states: Sequence[State]) -> list[list[Any]]:
    return [
        [Kind(state.kind).name.lower(), int(state.signal), int(state.age), int(state.owner)]
        for state in states
    ]


def packed_hidden_states(layout: Layout) -> list[list[Any]]:
    return packed_states(layout.states[layout.visible :])


def packed_links(delta: np.ndarray) -> list[list[int]]:
    """The links as [sender, receiver], in the order of the senders."""
    pairs = np.argwhere(delta.T).tolist()
    return [[sender, receiver] for sender, receiver in pairs if sender != receiver]


def read_layout(field: Field) -> Layout:
    """The agents, and the table of the states that the controller holds."""
    inputs = field["inputs"].tuple_of(int)
    outputs = field["outputs"].tuple_of(int)
    agents = len(inputs)
    dt = None if field["dt"].is_null else field["dt"].number()
    check_agents(field, lag=1, dt=dt)

    # `Plant` does not check the names, since a file may hold characters that it would refuse.
    names = None if field["names"].is_null else field["names"].tuple_of(str)
    if names is not None and not len(set(names)) == len(names) == agents:
        field.fail(f"is not valid (`names` must list {agents} different strings)")

    delays = _read_delays(field["delays"], agents)
    loss = _read_loss(field["loss"], agents)
    without_states = Layout(
        inputs, outputs, names=names, states=(), delays=delays, loss=loss, dt=dt
    )
    layout = _with_states(field["states"], without_states, hidden=False)
    fault = _fault_of_controller(layout)
    if fault:
        field["states"].fail(fault)
    return with_filters_and_weights(field, layout)


def with_hidden_states(field: Field, controller: Layout) -> Layout:
    """The table of an operating point: the ``controller``'s states, then those in ``field``."""
    layout = _with_states(field, controller, hidden=True)
    if np.count_nonzero(layout.kind == Kind.TRUE_OUTPUT) not in (0, layout.p):
        field.fail("lists the true value of some outputs, and must list all or none")
    if layout.q != controller.q or layout.compute_delay != controller.compute_delay:
        field.fail("lists a sample that is newer than the controller's")
    return layout


def read_links(field: Field, agents: int) -> np.ndarray:
    delta = np.zeros((agents, agents), dtype=bool)
    for link in field.entries():
        sender, receiver = (end.of_type(int) for end in link.entries(2))
        if sender == receiver or not (0 <= sender < agents and 0 <= receiver < agents):
            link.fail(f"is {link.value}, and must join two of the {agents} agents")
        delta[receiver, sender] = True
    return delta


def check_agents(field: Field, lag: Any, **options: Any) -> None:
    """Refuse a layout that `Plant` would refuse with this ``lag`` and these ``options``."""
    inputs = field["inputs"].tuple_of(int)
    outputs = field["outputs"].tuple_of(int)
    try:
        Plant(inputs, outputs, lag, **options)
    except TopodslError as error:
        field.fail(f"is not valid ({str(error).rstrip('.')})")


def _read_delays(field: Field, agents: int) -> np.ndarray | None:
    if field.is_null:
        return None
    delays = field.array(agents, agents)
    if np.any(delays % 1 != 0) or not 0 <= delays.min() <= delays.max() <= MOST_STATES:
        field.fail("must hold whole numbers of samples")
    if delays.diagonal().any():
        field.fail("delays an agent's own signals")
    return delays.astype(int)


def _read_loss(field: Field, agents: int) -> np.ndarray | None:
    if field.is_null:
        return None
    loss = field.array(agents, agents)
    if not 0 <= loss.min() <= loss.max() < 1:
        field.fail("must hold probabilities below 1")
    if loss.diagonal().any():
        field.fail("loses an agent's own signals")
    return loss


def _with_states(field: Field, layout: Layout, hidden: bool) -> Layout:
    """``layout`` with more rows in its table, which are the plant's if ``hidden`` is set."""
    added = [_read_state(row, layout, hidden) for row in field.entries()]
    states = (*layout.states, *added)
    if not 0 < len(states) <= MOST_STATES:
        field.fail(f"makes {len(states)} states, and must make from 1 to {MOST_STATES}")
    longer = replace(layout, states=states)
    if _has_gap_or_repeat(longer) or longer.states != states:
        field.fail("has a gap, a repeat or a wrong order")
    return longer


def _read_state(row: Field, layout: Layout, hidden: bool) -> State:
    kind_field, signal_field, age_field, owner_field = row.entries(4)
    kind = _read_kind(kind_field, _HIDDEN_KINDS if hidden else _CONTROLLER_KINDS)

    owners = layout.input_owner if kind == Kind.INPUT else layout.output_owner
    last_signal = MOST_STATES if kind in _KINDS_COUNTED_BY_TABLE else len(owners) - 1
    signal = signal_field.whole_number(0, last_signal)

    if hidden:  # No agent holds it, which the number after the last agent's stands for.
        owner = owner_field.whole_number(layout.agents, layout.agents)
    elif kind in _KINDS_COUNTED_BY_TABLE:
        owner = owner_field.whole_number(0, layout.agents - 1)
    else:
        owner = owner_field.of_type(int)
        if owner != owners[signal]:
            owner_field.fail(f"is {owner}, which is not the agent of that signal")

    oldest = 0 if kind in _KINDS_WITHOUT_AGE else MOST_STATES
    return State(kind=kind, signal=signal, age=age_field.whole_number(0, oldest), owner=owner)


def _read_kind(field: Field, allowed: Sequence[Kind]) -> Kind:
    kinds = {kind.name.lower(): kind for kind in allowed}
    name = field.of_type(str)
    if name not in kinds:
        field.fail(f"is {name!r}, and must be one of {', '.join(kinds)}")
    return kinds[name]


def _has_gap_or_repeat(layout: Layout) -> bool:
    """Whether a sample is listed twice, or lacks the next newer one or the signal before it."""
    samples = set()
    for state, depth in zip(layout.states, layout.depth.tolist(), strict=True):
        samples.add((state.kind, state.signal, depth))
    if len(samples) < len(layout.states):
        return True
    for kind, signal, depth in samples:
        if depth and (kind, signal, depth - 1) not in samples:
            return True
        if signal and kind in _KINDS_COUNTED_BY_TABLE and (kind, signal - 1, 0) not in samples:
            return True
    return False


def _fault_of_controller(layout: Layout) -> str:
    """Why no controller has this table, or ``""`` if one does."""
    sample_counts = Counter((state.kind, state.signal, state.owner) for state in layout.states)
    signals = {(kind, signal) for kind, signal, _ in sample_counts}
    outputs = {signal for kind, signal in signals if kind == Kind.OUTPUT}
    if len(signals) < len(sample_counts):
        return "gives one signal to two agents"
    if np.count_nonzero(layout.kind == Kind.INPUT) != layout.m * layout.lag:
        return "must hold as many samples of one input as of another"
    if not outputs or not outputs.issuperset(layout.integrators):
        return "holds no sample of an output that it needs"
    if not layout.lag and (len(outputs) < layout.p or layout.compute_delay or layout.q):
        return "holds no input, and so must hold the whole of the present state"
    if min(sample_counts.values()) <= layout.longest_delay:
        return f"holds too few samples for a delay of {layout.longest_delay}"
    return ""
