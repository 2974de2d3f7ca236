"""The fields of a design as JSON, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, get_args

import numpy as np

from topodsl.certificates.certificate import Certificate
from topodsl.certificates.promise import Promise
from topodsl.declarations.layout import Layout
from topodsl.declarations.plant import LONGEST, Plant
from topodsl.declarations.topology import Topology
from topodsl.errors import FileError, TopodslError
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
    newest=2,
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
        "lags": None if layout.lags is None else list(map(int, layout.lags)),
        "names": layout.names,
        "input_lag": int(layout.input_lag),
        "integrators": list(map(int, layout.integrators)),
    }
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
    if not (promise := root["promise"]).null:
        draws = _whole(promise["draws"], 1, _MOST_DRAWS)
        fields["promise"] = Promise(
            draws, *(promise[key].number() for key in ("stable", "caution", "other_cost"))
        )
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
    K = region.layout.padded(K)
    return {
        "uncertainty": {
            "assumptions": region.assumptions,
            "centre": packed_array(region.centre),
            "whitener": packed_array(region.whitener),
            "forms": list(map(packed_array, region.forms)),
            "samples": packed_array(region.samples),
            "radius": packed_number(region.radius),
            "hidden": int(region.layout.hidden),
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


def _layout(field: Field) -> Layout:
    inputs, outputs = field["inputs"].tuple_of(int), field["outputs"].tuple_of(int)
    lags = None if field["lags"].null else field["lags"].tuple_of(int)
    names = None if field["names"].null else field["names"].tuple_of(str)
    try:
        reach = field["input_lag"].of(int) or None
        Plant(inputs, outputs, 1 if lags is None else lags, names=names, input_lag=reach)
    except FileError:
        raise
    except TopodslError as error:
        field.fail(f"is not valid ({str(error).rstrip('.')})")
    integrators = tuple(_positions(field["integrators"], sum(outputs)).tolist())
    return Layout(inputs, outputs, lags, names, reach or 0, integrators)


def _delta(field: Field, agents: int) -> np.ndarray:
    delta = np.zeros((agents, agents), dtype=bool)
    for link in field.each():
        sender, receiver = (end.of(int) for end in link.each(2))
        if sender == receiver or not (0 <= sender < agents and 0 <= receiver < agents):
            link.fail(f"is {link.value}, and must join two of the {agents} agents")
        delta[receiver, sender] = True
    return delta


def _certificate(field: Field, layout: Layout) -> Certificate:
    hidden = _whole(field["uncertainty"]["hidden"], 0, LONGEST)
    region = _region(
        field["uncertainty"], layout.with_hidden(hidden - layout.p, True) if hidden else layout
    )
    n = region.layout.size
    claims = read_claims(field["claims"], region)
    basis = None if field["basis"].null else field["basis"].array(None, layout.m, n)
    return Certificate(region, field["X"].array(n, n), claims, basis)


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
        rows = _positions(fit["rows"], layout.p)
        columns = _positions(fit["columns"], layout.size + layout.m)
        whitener = fit["whitener"].array(None, len(columns))
        scatter = fit["scatter"].array(len(rows), len(rows))
        fits.append(
            RowFit(rows, columns, whitener, scatter, _whole(fit["freedom"], len(rows), 2**62))
        )
    return Plausible(level, tuple(fits), field["own_disturbance"].of(bool))
