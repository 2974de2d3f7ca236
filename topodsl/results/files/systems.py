"""The filters and the frequency weights of a design as JSON, and back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from topodsl.checks import MOST_STATES
from topodsl.data.json_files import Field, packed_array
from topodsl.errors import DeclarationError
from topodsl.plant.layout import Layout
from topodsl.plant.systems import InputFilter, System, WeightedSignal, read_system


def packed_system(system: System) -> dict[str, Any]:
    matrices = {name: packed_array(M) for name, M in system.matrices._asdict().items()}
    return matrices | {"continuous": system.continuous, "dt": system.dt}


def packed_filters(layout: Layout) -> list[dict[str, Any]]:
    return [{"input": int(i), "system": packed_system(system)} for i, system in layout.filters]


def packed_weighted(layout: Layout) -> list[dict[str, Any]]:
    return [
        {"rows": packed_array(signal.rows), "system": packed_system(signal.system)}
        for signal in layout.weighted
    ]


def read_saved_system(field: Field) -> System:
    """A stable system with one input and one output."""
    B = field["B"].array(None, 1)
    order = len(B)
    if not 0 < order <= MOST_STATES:
        field["B"].fail(f"has {order} rows, and must have from 1 to {MOST_STATES}")
    system = System(
        A=field["A"].array(order, order),
        B=B,
        C=field["C"].array(1, order),
        D=field["D"].array(1, 1),
        continuous=field["continuous"].of_type(bool),
        dt=None if field["dt"].is_null else field["dt"].number(),
    )
    try:
        return read_system("system", system)
    except DeclarationError as error:
        field.fail(f"is not valid ({str(error).rstrip('.')})")


def with_filters_and_weights(field: Field, layout: Layout) -> Layout:
    """The controller's table, naming the filters and the weighted signals in ``field``."""
    filters = [
        InputFilter(entry["input"].whole_number(0, layout.m - 1), _read_sampled(entry["system"]))
        for entry in field["filters"].entries()
    ]
    columns = layout.size + layout.p + layout.m
    weighted = [
        WeightedSignal(_read_sampled(entry["system"]), entry["rows"].array(None, columns))
        for entry in field["weighted"].entries()
    ]
    if len(set(weighted)) < len(weighted) or not all(len(signal.rows) for signal in weighted):
        field["weighted"].fail("lists a signal twice, or one with no entry")
    states = layout.size + sum(stage.system.order for stage in filters)
    states += sum(signal.system.order * len(signal.rows) for signal in weighted)
    if states > MOST_STATES:
        field.fail(f"makes {states} states, and may make at most {MOST_STATES}")
    return replace(layout, filters=tuple(filters), weighted=tuple(weighted))


def _read_sampled(field: Field) -> System:
    """A system as the controller runs it, one step to a sample."""
    system = read_saved_system(field)
    if system.continuous or system.dt is not None:
        field.fail("has a time of its own, and must run at the design's")
    return system
