"""A certificate's claims as JSON, and back."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import numpy as np

from topodsl.analysis.certificate import Certificate, Claim, Snapshot
from topodsl.analysis.proof import Proof
from topodsl.constraints.catalogue import CATALOGUE, described
from topodsl.data.json_files import Field, packed_array, packed_number
from topodsl.errors import DeclarationError, FileError
from topodsl.lmi.protocols import OptionalMembers
from topodsl.plant.plant_set import UncertaintySet


def portable_claims(certificate: Certificate, K: np.ndarray, delta: np.ndarray) -> list[Claim]:
    """The claims to save, with a `Snapshot` in place of each constraint that a file cannot name.

    Such a constraint's ``verify`` cannot run where the file is read, so it runs now. If it fails,
    the snapshot gains a violated row, so that the loaded design fails too.
    """
    claims: list[Claim] = []
    for claim in certificate.claims:
        if claim.snapshot is None or described(claim.constraint):
            claims.append(claim)
            continue
        # That method may read the links, whether or not `lower` does.
        snapshot = replace(claim.snapshot, delta=delta)
        if claim.name in replace(certificate, claims=(claim,)).check(K, delta).failed:
            snapshot = replace(snapshot, slacks=np.append(snapshot.slacks, -1.0))
        claims.append(Claim(claim.name, snapshot, cost=claim.cost))
    return claims


def packed_claim(claim: Claim) -> dict[str, Any]:
    kind, arguments = described(claim.constraint) or ("Snapshot", vars(claim.constraint))
    return {
        "name": claim.name,
        "type": kind,
        "arguments": {key: _packed(value) for key, value in arguments.items()},
        "values": {name: packed_array(value) for name, value in claim.values.items()},
        "cost": packed_number(claim.cost),
    }


def read_claims(field: Field, plant_set: UncertaintySet) -> tuple[Claim, ...]:
    """Every claim of a certificate. The first is that of stability."""
    listed = field.each()
    claims = tuple(read_claim(claim, plant_set) for claim in listed)
    if not listed or listed[0]["type"].value not in ("Stabilize", "Snapshot"):
        field.fail("holds no claim of stability")
    return claims


def read_claim(field: Field, plant_set: UncertaintySet) -> Claim:
    kind, given, stored, layout = (
        field["type"],
        field["arguments"],
        field["values"],
        plant_set.layout,
    )
    values = {name: stored[name].array() for name in stored.of(dict)}
    name, cost = field["name"].of(str), field["cost"].number()
    if kind.of(str) == "Snapshot":
        return Claim(name, _snapshot(given, plant_set), values, cost)
    if kind.value not in CATALOGUE:
        kind.fail(f"is {kind.value!r}, and must be one of {', '.join(CATALOGUE)}, Snapshot")
    shipped = CATALOGUE[kind.value]
    K, delta = np.zeros((layout.m, layout.size)), np.zeros((layout.agents,) * 2, dtype=bool)
    try:
        constraint = shipped(**{key.name: _unpacked(given[key.name]) for key in fields(shipped)})
        # A trial shows whether the arguments and the values fit the layout.
        if values or OptionalMembers(constraint).measure is None:
            constraint.verify(Proof(K, delta, np.eye(layout.size), values, cost, plant_set))
    except FileError:
        raise
    except DeclarationError as error:
        given.fail(f"is not valid ({str(error).rstrip('.')})")
    except (LookupError, TypeError, ValueError) as error:
        stored.fail(f"does not fit a claim of {kind.value} ({error!r})")
    return Claim(name, constraint, values, cost)


def _packed(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_packed(item) for item in value]
    return packed_array(value) if isinstance(value, np.ndarray) else value


def _unpacked(field: Field) -> Any:
    if isinstance(field.value, list):
        return tuple(item.of(float, int) for item in field.each())
    if not isinstance(field.value, dict):
        return field.value
    matrix = field.array(None, None)
    field.check_room(4 * max(matrix.shape) ** 2)  # A weight's rows become those of an LMI.
    return matrix


def _snapshot(given: Field, plant_set: UncertaintySet) -> Snapshot:
    layout, delta = plant_set.layout, None
    if "delta" in given.of(dict) and not given["delta"].null:  # Format 1 has none.
        delta = given["delta"].array(layout.agents, layout.agents) != 0
    K, matrices = given["K"].array(layout.m, layout.size), given["matrices"].each()
    return Snapshot(K, tuple(map(_square, matrices)), given["slacks"].array(None), delta)


def _square(field: Field) -> np.ndarray:
    matrix = field.array(None, None)
    if not matrix.size or matrix.shape[0] != matrix.shape[1]:
        field.fail(f"has the shape {list(matrix.shape)}, and must be square")
    return matrix
