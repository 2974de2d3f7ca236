"""The fields of a design as JSON, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, get_args

from topodsl.data.json_files import Envelope, FilePath, packed_array, packed_number
from topodsl.identification.cross_checks import CrossCheck
from topodsl.results.files.certificate import packed_certificate, read_certificate, read_promise
from topodsl.results.files.layout import packed_layout, packed_links, read_layout, read_links
from topodsl.results.files.upgrades import upgrade_from_1, upgrade_from_2, weights_of_claims
from topodsl.synthesis.finish import Status

DESIGN = Envelope(
    "topodsl design",
    newest=3,
    expected="a saved design: Design.load reads what design.save wrote",
    advice="Restore it from a copy, or solve and save the design again.",
)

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
    content["layout"] = packed_layout(layout)
    content["measured_offset"] = packed_array(fields["measured_offset"])
    content["scenario_costs"] = list(map(packed_number, fields["scenario_costs"]))
    content["links"] = packed_links(delta)
    content["K"] = packed_array(K)
    for key in _PAIRS:
        content[key] = None if fields[key] is None else list(map(packed_array, fields[key]))
    content["promise"] = fields["promise"] and asdict(fields["promise"])
    content["cross_checks"] = [
        {"fit": check.fit, "cost": packed_number(check.cost), "trusted": bool(check.trusted)}
        for check in fields["cross_checks"]
    ]
    proved = K is not None and fields["certificate"] is not None
    content["certificate"] = packed_certificate(fields["certificate"], K, delta) if proved else None
    DESIGN.write(path, content)


def read_design(path: FilePath) -> dict[str, Any]:
    """The fields of the `Design` in a file."""
    version, root = DESIGN.read(path)
    if version == 1:
        upgrade_from_1(root)
    if version <= 2:
        upgrade_from_2(root)
    fields: dict[str, Any] = {key: root[key].of(str) for key in _TEXTS}
    if fields["status"] not in get_args(Status):
        root["status"].fail(f"is {fields['status']!r}, and must be one of {get_args(Status)}")
    fields |= {key: root[key].number() for key in _NUMBERS}
    fields |= {key: None if root[key].null else root[key].number() for key in _OPTIONAL_NUMBERS}
    layout = read_layout(root["layout"])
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
        fields["certificate"] = certificate = read_certificate(root["certificate"], layout)
        size = certificate.uncertainty.layout.size
        if fields["scenario_costs"]:
            root["scenario_costs"].each(len(certificate.operating_points))
        if version == 1:
            fields["cost_weights"] = weights_of_claims(certificate)
    if not root["cost_weights"].null:
        on_state, on_input = root["cost_weights"].each(2)
        Ce = on_state.array(None, size)
        fields["cost_weights"] = Ce, on_input.array(len(Ce), layout.m)
    fields["promise"] = read_promise(root["promise"])
    fields["cross_checks"] = tuple(
        CrossCheck(check["fit"].of(str), check["cost"].number(), check["trusted"].of(bool))
        for check in root["cross_checks"].each()
    )
    delta = read_links(root["links"], layout.agents)
    solves = root["sdp_solves"].whole(0, 2**62)
    return fields | {"layout": layout, "delta": delta, "sdp_solves": solves}
