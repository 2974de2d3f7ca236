"""The fields of a design as JSON, and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, get_args

import numpy as np

from topodsl.certificates.certificate import Certificate
from topodsl.certificates.promise import Promise
from topodsl.declarations.layout import Kind, Layout, State
from topodsl.declarations.plant import LONGEST, Plant
from topodsl.declarations.topology import Topology
from topodsl.errors import TopodslError
from topodsl.lowering.task import Task
from topodsl.running.result import Status
from topodsl.storage.claims import packed_claim, portable_claims, read_claims
from topodsl.storage.document import (
    Field,
    FilePath,
    packed_array,
    packed_number,
)
from topodsl.storage.envelope import Envelope
from topodsl.uncertainty.cross_checks import CrossCheck
from topodsl.uncertainty.posterior import Plausible, RowFit
from topodsl.uncertainty.region import UncertaintySet

DESIGN = Envelope(
    "topodsl design",
    newest=3,
    expected="a saved design: Design.load reads what design.save wrote",
    advice="Restore it from a copy, or solve and save the design again.",
)

_MOST_DRAWS = 10**6

_TEXTS = "status", "method", "reason"
_NUMBERS = "link_cost", "objective", "lower_bound"
_OPTIONAL_NUMBERS = "control_cost", "unrefined_cost"
_PAIRS = "offset", "cost_weights"


def write_design(path: FilePath, fields: Mapping[str, Any]) -> None:
    """Save the ``fields`` of a `Design`."""
    layout, K, delta = fields["layout"], fields["gain"], fields["delta"]
    content = {key: fields[key] for key in _TEXTS}
    content |= {key: packed_number(fields[key]) for key in _NUMBERS + _OPTIONAL_NUMBERS}
    content["sdp_solves"] = int(fields["sdp_solves"])
    content["layout"] = {
        "inputs": list(map(int, layout.inputs)),
        "outputs": list(map(int, layout.outputs)),
        "names": layout.names,
        "states": _packed_states(layout.states),
        "delays": packed_array(layout.delays),
        "dt": layout.dt,
    }
    content["measured_offset"] = packed_array(fields["measured_offset"])
    content["scenario_costs"] = list(map(packed_number, fields["scenario_costs"]))
    content["links"] = [[j, i] for j, i in np.argwhere(delta.T).tolist() if i != j]
    content["K"] = packed_array(K)
    for key in _PAIRS:
        content[key] = None if fields[key] is None else list(map(packed_array, fields[key]))
    content["promise"] = fields["promise"] and asdict(fields["promise"])
    content["cross_checks"] = [
        {"fit": check.fit, "cost": packed_number(check.cost), "trusted": bool(check.trusted)}
        for check in fields["cross_checks"]
    ]
    proved = K is not None and fields["certificate"] is not None
    content["certificate"] = _packed(fields["certificate"], K, delta) if proved else None
    DESIGN.write(path, content)


def read_design(path: FilePath) -> dict[str, Any]:
    """The fields of the `Design` in a file."""
    version, root = DESIGN.read(path)
    if version == 1:
        _upgrade_from_1(root)
    if version <= 2:
        _upgrade_from_2(root)
    fields: dict[str, Any] = {key: root[key].of(str) for key in _TEXTS}
    if fields["status"] not in get_args(Status):
        root["status"].fail(f"is {fields['status']!r}, and must be one of {get_args(Status)}")
    fields |= {key: root[key].number() for key in _NUMBERS}
    fields |= {key: None if root[key].null else root[key].number() for key in _OPTIONAL_NUMBERS}
    layout = _layout(root["layout"])
    if not root["K"].null:
        fields["gain"] = root["K"].array(layout.m, layout.size)
    if not root["offset"].null:
        u, y = root["offset"].each(2)
        fields["offset"] = u.array(layout.m), y.array(layout.p)
    if not root["measured_offset"].null:
        fields["measured_offset"] = root["measured_offset"].array(layout.q)
    fields["scenario_costs"] = tuple(cost.number() for cost in root["scenario_costs"].each())
    size = layout.size
    if not root["certificate"].null:
        fields["certificate"] = certificate = _certificate(root["certificate"], layout)
        size = certificate.uncertainty.layout.size
        if version == 1:
            fields["cost_weights"] = _weights_of_claims(certificate)
    if not root["cost_weights"].null:
        on_state, on_input = root["cost_weights"].each(2)
        Ce = on_state.array(None, size)
        fields["cost_weights"] = Ce, on_input.array(len(Ce), layout.m)
    fields["promise"] = _promise(root["promise"])
    fields["cross_checks"] = tuple(
        CrossCheck(check["fit"].of(str), check["cost"].number(), check["trusted"].of(bool))
        for check in root["cross_checks"].each()
    )
    delta = _delta(root["links"], layout.agents)
    return fields | {"layout": layout, "delta": delta, "sdp_solves": root["sdp_solves"].of(int)}


def _upgrade_from_1(root: Field) -> None:
    """Add the keys of format 2, with the values that every design of format 1 had."""
    root.value.update(promise=None, cross_checks=[])
    root["layout"].of(dict).update(input_lag=0, integrators=[])
    if not root["certificate"].null:
        root["certificate"]["uncertainty"].of(dict).update(
            hidden=0, disturbance=None, plausible=None
        )


def _upgrade_from_2(root: Field) -> None:
    """Format 2 gave the lags in place of the state table, and had one loop."""
    field, cost = root["layout"], root["control_cost"].value
    inputs, outputs = field["inputs"].tuple_of(int), field["outputs"].tuple_of(int)
    lags = None if field["lags"].null else field["lags"].tuple_of(int)
    reach = field["input_lag"].of(int)
    _check_agents(field, 1 if lags is None else lags, input_lag=reach or None)
    integrators = _positions(field["integrators"], sum(outputs)).tolist()
    layout = Layout(inputs, outputs, lags, None, reach, integrators)
    field.value.update(states=_packed_states(layout.states), delays=None, dt=None)
    root.value.update(measured_offset=None, scenario_costs=[] if cost is None else [cost])
    if (certificate := root["certificate"]).null:
        return
    region = certificate["uncertainty"]
    if hidden := _whole(region["hidden"], 0, LONGEST):
        layout = layout.with_hidden(hidden - layout.p, true_outputs=True)
    region.value.update(hidden=_packed_states(layout.states[layout.visible :]))
    certificate.value.update(scenarios=[], promise=None, promised_cost=None)
    for fit in [] if region["plausible"].null else region["plausible"]["fits"].each():
        fit.of(dict).update(offsets=[0] * len(fit["columns"].each()))
    for claim in certificate["claims"].each():
        if claim["type"].value == "Damping":
            claim["arguments"].of(dict).update(band=None)


def _promise(field: Field) -> Promise | None:
    if field.null:
        return None
    draws = _whole(field["draws"], 1, _MOST_DRAWS)
    return Promise(draws, *(field[key].number() for key in ("stable", "caution", "other_cost")))


def _weights_of_claims(certificate: Certificate) -> tuple[np.ndarray, np.ndarray] | None:
    """Format 1 left the weights of the cost in its claims."""
    region = certificate.uncertainty
    choices = Topology.fixed("all").choices(region.layout)
    constraints = [claim.constraint for claim in certificate.claims]
    lowerable = tuple(item for item in constraints if hasattr(item, "lower"))
    if (weights := Task(region, choices, lowerable, True).weights()) is None:
        return None
    return weights[:, : region.layout.size], weights[:, region.layout.size :]


def _packed(certificate: Certificate, K: np.ndarray, delta: np.ndarray) -> dict[str, Any]:
    region = certificate.uncertainty
    scenarios, K = (
        [_packed(loop, K, delta) for loop in certificate.scenarios],
        region.layout.padded(K),
    )
    return {
        "scenarios": scenarios,
        "promise": certificate.promise and asdict(certificate.promise),
        "promised_cost": packed_number(certificate.promised_cost),
        "uncertainty": {
            "assumptions": region.assumptions,
            "centre": packed_array(region.centre),
            "whitener": packed_array(region.whitener),
            "forms": list(map(packed_array, region.forms)),
            "samples": packed_array(region.samples),
            "radius": packed_number(region.radius),
            "hidden": _packed_states(region.layout.states[region.layout.visible :]),
            "disturbance": packed_array(region.disturbance),
            "plausible": region.plausible and _packed_plausible(region.plausible),
        },
        "X": packed_array(certificate.X),
        "basis": packed_array(certificate.basis),
        "claims": list(map(packed_claim, portable_claims(certificate, K, delta))),
    }


def _packed_plausible(plausible: Plausible) -> dict[str, Any]:
    return {
        "level": plausible.level,
        "own_disturbance": bool(plausible.own_disturbance),
        "fits": [
            {
                "rows": fit.rows.tolist(),
                "columns": fit.columns.tolist(),
                "offsets": fit.offsets.tolist(),
                "whitener": packed_array(fit.whitener),
                "scatter": packed_array(fit.scatter),
                "freedom": int(fit.freedom),
            }
            for fit in plausible.fits
        ],
    }


def _whole(field: Field, least: int, most: int) -> int:
    if not least <= field.of(int) <= most:
        field.fail(f"is {field.value}, and must be from {least} to {most}")
    return field.value


def _positions(field: Field, count: int) -> np.ndarray:
    found = [_whole(entry, 0, count - 1) for entry in field.each()]
    if len(set(found)) < len(found):
        field.fail("lists a position twice")
    return np.array(found, dtype=int)


def _packed_states(states: Sequence[State]) -> list[list[Any]]:
    return [[Kind(s.kind).name.lower(), int(s.signal), int(s.age), int(s.owner)] for s in states]


def _check_agents(field: Field, lag: Any, **options: Any) -> None:
    inputs, outputs = field["inputs"].tuple_of(int), field["outputs"].tuple_of(int)
    try:
        Plant(inputs, outputs, lag, **options)
    except TopodslError as error:
        field.fail(f"is not valid ({str(error).rstrip('.')})")


def _layout(field: Field) -> Layout:
    inputs, outputs = field["inputs"].tuple_of(int), field["outputs"].tuple_of(int)
    _check_agents(field, 1, dt=None if field["dt"].null else field["dt"].number())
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
    if (layout := _with_states(field["states"], empty)).hidden:
        field["states"].fail("lists a state that no agent holds")
    return layout


def _with_states(field: Field, layout: Layout) -> Layout:
    """With more rows of the state table. Each signal's samples must follow one another."""
    states, kinds = list(layout.states), {kind.name.lower(): kind for kind in Kind}
    for row in field.each():
        kind, signal, age, owner = row.each(4)
        if kind.of(str) not in kinds:
            kind.fail(f"is {kind.value!r}, and must be one of {', '.join(kinds)}")
        owners = {Kind.INPUT: layout.input_owner, Kind.MEASURED: None, Kind.HIDDEN: None}
        own = owners.get(kinds[kind.value], layout.output_owner)
        number = _whole(signal, 0, LONGEST if own is None else len(own) - 1)
        if own is not None and owner.value not in (own[number], layout.agents):
            owner.fail(f"is {owner.value!r}, which is not the agent of that signal")
        age_and_owner = _whole(age, 0, LONGEST), _whole(owner, 0, layout.agents)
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


def _delta(field: Field, agents: int) -> np.ndarray:
    delta = np.zeros((agents, agents), dtype=bool)
    for link in field.each():
        sender, receiver = (end.of(int) for end in link.each(2))
        if sender == receiver or not (0 <= sender < agents and 0 <= receiver < agents):
            link.fail(f"is {link.value}, and must join two of the {agents} agents")
        delta[receiver, sender] = True
    return delta


def _certificate(field: Field, layout: Layout) -> Certificate:
    region = _region(field["uncertainty"], _with_states(field["uncertainty"]["hidden"], layout))
    n = region.layout.size
    claims = read_claims(field["claims"], region)
    basis = None if field["basis"].null else field["basis"].array(None, layout.m, n)
    scenarios = tuple(_certificate(loop, layout) for loop in field["scenarios"].each())
    promise, cost = _promise(field["promise"]), field["promised_cost"]
    promised = None if cost.null else cost.number()
    return Certificate(region, field["X"].array(n, n), claims, basis, scenarios, promise, promised)


def _region(field: Field, layout: Layout) -> UncertaintySet:
    rows, columns = layout.rows, layout.size + layout.m
    whitener = field["whitener"].array(None, columns)
    side = len(whitener) + rows
    forms = [form.array(side, side) for form in field["forms"].each()]
    samples = field["samples"].array(None, None)
    return UncertaintySet(
        layout,
        field["centre"].array(rows, columns),
        whitener,
        np.reshape(forms, (len(forms), side, side)),
        field["samples"].array(None, side) if len(samples) else samples,
        field["radius"].number(),
        field["assumptions"].tuple_of(str),
        None if field["disturbance"].null else field["disturbance"].array(rows, None),
        None if field["plausible"].null else _plausible(field["plausible"], layout),
    )


def _plausible(field: Field, layout: Layout) -> Plausible:
    if not 0 < (level := field["level"].number()) < 1:
        field["level"].fail(f"is {level}, and must lie between 0 and 1")
    fits = []
    for fit in field["fits"].each():
        rows = _positions(fit["rows"], layout.p + layout.q)
        columns = np.array(
            [_whole(k, 0, layout.size + layout.m - 1) for k in fit["columns"].each()], dtype=int
        )
        most = layout.rows - layout.p - layout.q
        offsets = np.array(
            [_whole(k, 0, most) for k in fit["offsets"].each(len(columns))], dtype=int
        )
        if len(set(zip(columns.tolist(), offsets.tolist(), strict=True))) < len(columns):
            fit["columns"].fail("lists a position twice")
        whitener = fit["whitener"].array(None, len(columns))
        scatter = fit["scatter"].array(len(rows), len(rows))
        fits.append(
            RowFit(
                rows, columns, whitener, scatter, _whole(fit["freedom"], len(rows), 2**62), offsets
            )
        )
    return Plausible(level, tuple(fits), field["own_disturbance"].of(bool))
