"""The fields of a design as JSON, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from topodsl.data.dt_source import DtSource
from topodsl.data.json_files import Envelope, Field, FilePath, packed_array, packed_number
from topodsl.identification.cross_checks import CrossCheck
from topodsl.results.files.certificate import (
    LARGEST_COUNT,
    packed_certificate,
    packed_promise,
    read_certificate,
    read_promise,
)
from topodsl.results.files.layout import packed_layout, packed_links, read_layout, read_links
from topodsl.results.files.recordings import packed_recordings, read_recordings
from topodsl.results.files.upgrades import (
    upgrade_from_1,
    upgrade_from_2,
    upgrade_from_3,
    weights_of_claims,
)
from topodsl.synthesis.finish import Status

DESIGN = Envelope(
    "topodsl design",
    newest=4,
    expected="a saved design: Design.load reads what design.save wrote",
    advice="Restore it from a copy, or solve and save the design again.",
)

_TEXTS = ("status", "method", "reason", "bound_holds_under")
_NUMBERS = ("link_cost", "objective", "lower_bound")
_OPTIONAL_NUMBERS = ("control_cost", "unrefined_cost")


def write_design(path: FilePath, fields: Mapping[str, Any]) -> None:
    """Save the ``fields`` of a `Design`."""
    K = fields["gain"]
    delta = fields["delta"]
    content = {key: fields[key] for key in _TEXTS}
    content |= {key: packed_number(fields[key]) for key in _NUMBERS + _OPTIONAL_NUMBERS}
    content |= {
        "sdp_solves": int(fields["sdp_solves"]),
        "dt_source": fields["dt_source"],
        "layout": packed_layout(fields["layout"]),
        "measured_offset": packed_array(fields["measured_offset"]),
        "scenario_costs": [packed_number(cost) for cost in fields["scenario_costs"]],
        "links": packed_links(delta),
        "K": packed_array(K),
        "offset": _packed_pair(fields["offset"]),
        "cost_weights": _packed_pair(fields["cost_weights"]),
        "promise": packed_promise(fields["promise"]),
        "cross_checks": [_packed_cross_check(check) for check in fields["cross_checks"]],
        "recordings": packed_recordings(fields["recordings"]),
        "certificate": None,
    }
    if K is not None and fields["certificate"] is not None:
        content["certificate"] = packed_certificate(fields["certificate"], K, delta)
    DESIGN.write(path, content)


def read_design(path: FilePath) -> dict[str, Any]:
    """The fields of the `Design` in a file. One that is left out has its default."""
    version, root = DESIGN.read(path)
    if version == 1:
        upgrade_from_1(root)
    if version <= 2:
        upgrade_from_2(root)
    if version <= 3:
        upgrade_from_3(root)

    fields = _read_texts_and_numbers(root)
    layout = read_layout(root["layout"])
    fields["layout"] = layout
    if not root["K"].is_null:
        fields["gain"] = root["K"].array(layout.m, layout.size)
    if not root["offset"].is_null:
        u0, y0 = root["offset"].entries(2)
        fields["offset"] = (u0.array(layout.m), y0.array(layout.p))
    if not root["measured_offset"].is_null:
        fields["measured_offset"] = root["measured_offset"].array(layout.q)
    fields["scenario_costs"] = tuple(cost.number() for cost in root["scenario_costs"].entries())

    weighted_states = layout.shaped.size
    if not root["certificate"].is_null:
        certificate = read_certificate(root["certificate"], layout)
        fields["certificate"] = certificate
        weighted_states = certificate.uncertainty.layout.size
        if fields["scenario_costs"]:  # There must then be one for each operating point.
            root["scenario_costs"].entries(len(certificate.operating_points))
        if version == 1:
            fields["cost_weights"] = weights_of_claims(certificate)
    if not root["cost_weights"].is_null:
        fields["cost_weights"] = _read_weights(root["cost_weights"], weighted_states, layout.m)

    fields["promise"] = read_promise(root["promise"])
    fields["cross_checks"] = tuple(map(_read_cross_check, root["cross_checks"].entries()))
    fields["recordings"] = read_recordings(root["recordings"])
    fields["delta"] = read_links(root["links"], layout.agents)
    fields["sdp_solves"] = root["sdp_solves"].whole_number(0, LARGEST_COUNT)
    return fields


def _packed_pair(arrays: tuple[np.ndarray, np.ndarray] | None) -> list[Any] | None:
    if arrays is None:
        return None
    return [packed_array(array) for array in arrays]


def _packed_cross_check(check: CrossCheck) -> dict[str, Any]:
    return {"fit": check.fit, "cost": packed_number(check.cost), "trusted": bool(check.trusted)}


def _read_texts_and_numbers(root: Field) -> dict[str, Any]:
    fields: dict[str, Any] = {key: root[key].of_type(str) for key in _TEXTS}
    if fields["status"] not in get_args(Status):
        root["status"].fail(f"is {fields['status']!r}, and must be one of {get_args(Status)}")
    fields["dt_source"] = root["dt_source"].of_type(str, type(None))
    if fields["dt_source"] not in (*get_args(DtSource), None):
        root["dt_source"].fail(f"is {fields['dt_source']!r}, which is no source of a sampling time")
    for key in _NUMBERS:
        fields[key] = root[key].number()
    for key in _OPTIONAL_NUMBERS:
        fields[key] = None if root[key].is_null else root[key].number()
    return fields


def _read_weights(field: Field, states: int, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    on_states, on_inputs = field.entries(2)
    Ce = on_states.array(None, states)
    De = on_inputs.array(len(Ce), inputs)
    return Ce, De


def _read_cross_check(field: Field) -> CrossCheck:
    return CrossCheck(
        fit=field["fit"].of_type(str),
        cost=field["cost"].number(),
        trusted=field["trusted"].of_type(bool),
    )
