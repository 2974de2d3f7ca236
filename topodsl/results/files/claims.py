"""A certificate's claims as JSON, and back.

A built-in constraint is saved as its name in `CATALOGUE` and its arguments. Any other is saved as a
`Snapshot` of its LMIs' values, since loading a file must run no code that the file names.
"""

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
from topodsl.plant.systems import System
from topodsl.results.files.systems import packed_system, read_saved_system

_MATRICES_PER_WEIGHT = 4
"""A weight's rows become those of an LMI, so it needs room for about so many square matrices."""

_DEEPEST_TUPLE = 3
"""No argument nests tuples more deeply than a list of groups of links does."""


def portable_claims(certificate: Certificate, K: np.ndarray, delta: np.ndarray) -> list[Claim]:
    """The claims to save, with a `Snapshot` in place of each constraint that a file cannot name.

    Such a constraint's ``verify`` cannot run where the file is read, so it runs here. If it fails,
    the snapshot gains a violated row, so that the loaded design fails too.
    """
    claims: list[Claim] = []
    for claim in certificate.claims:
        if claim.snapshot is None or described(claim.constraint):
            claims.append(claim)
            continue
        # That method may read the links, whether or not `lower` does.
        snapshot = replace(claim.snapshot, delta=delta)
        this_claim_alone = replace(certificate, claims=(claim,))
        if claim.name in this_claim_alone.check(K, delta).failed:
            snapshot = replace(snapshot, slacks=np.append(snapshot.slacks, -1.0))
        claims.append(Claim(name=claim.name, constraint=snapshot, cost=claim.cost))
    return claims


def packed_claim(claim: Claim) -> dict[str, Any]:
    """One of the `portable_claims`."""
    description = described(claim.constraint)
    if description is None:
        description = ("Snapshot", vars(claim.constraint))
    type_name, arguments = description
    return {
        "name": claim.name,
        "type": type_name,
        "arguments": {name: _packed_argument(value) for name, value in arguments.items()},
        "values": {name: packed_array(value) for name, value in claim.values.items()},
        "cost": packed_number(claim.cost),
    }


def _packed_argument(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_packed_argument(entry) for entry in value]
    if isinstance(value, np.ndarray):
        return packed_array(value)
    if isinstance(value, System):
        return packed_system(value)
    return value


def read_claims(field: Field, plant_set: UncertaintySet) -> tuple[Claim, ...]:
    """Every claim of a certificate. The first is that of stability."""
    entries = field.entries()
    claims = tuple(_read_claim(entry, plant_set) for entry in entries)
    if not entries or entries[0]["type"].value not in ("Stabilize", "Snapshot"):
        field.fail("holds no claim of stability")
    return claims


def _read_claim(field: Field, plant_set: UncertaintySet) -> Claim:
    type_field = field["type"]
    arguments = field["arguments"]
    values_field = field["values"]
    values = {name: values_field[name].array() for name in values_field.of_type(dict)}
    name = field["name"].of_type(str)
    cost = field["cost"].number()
    type_name = type_field.of_type(str)

    if type_name == "Snapshot":
        snapshot = _read_snapshot(arguments, plant_set)
        return Claim(name=name, constraint=snapshot, values=values, cost=cost)
    if type_name not in CATALOGUE:
        type_field.fail(f"is {type_name!r}, and must be one of {', '.join(CATALOGUE)}, Snapshot")
    try:
        constraint = _read_constraint(CATALOGUE[type_name], arguments)
        claim = Claim(name=name, constraint=constraint, values=values, cost=cost)
        _try_claim(claim, plant_set)
    except FileError:
        raise
    except DeclarationError as error:
        arguments.fail(f"is not valid ({str(error).rstrip('.')})")
    except (LookupError, TypeError, ValueError) as error:
        values_field.fail(f"does not fit a claim of {type_name} ({error!r})")
    return claim


def _try_claim(claim: Claim, plant_set: UncertaintySet) -> None:
    """Run the claim's check on a zero gain, which raises if its shapes do not fit the layout."""
    if not claim.values and OptionalMembers(claim.constraint).measure is not None:
        return  # It is held by its measure, and has no variables.
    layout = plant_set.layout
    trial = Proof(
        K=np.zeros((layout.m, layout.size)),
        delta=np.zeros((layout.agents, layout.agents), dtype=bool),
        X=np.eye(layout.size),
        values=claim.values,
        cost=claim.cost,
        uncertainty=plant_set,
    )
    claim.constraint.verify(trial)


def _read_constraint(constraint_class: Any, arguments: Field) -> Any:
    names = [parameter.name for parameter in fields(constraint_class)]
    return constraint_class(**{name: _read_argument(arguments[name]) for name in names})


def _read_argument(field: Field) -> Any:
    """A tuple, a system, a matrix, or a plain value."""
    if isinstance(field.value, list):
        return _read_tuple(field, _DEEPEST_TUPLE)
    if isinstance(field.value, dict) and "continuous" in field.value:
        return read_saved_system(field)
    if isinstance(field.value, dict):
        matrix = field.array(None, None)
        field.check_room(_MATRICES_PER_WEIGHT * max(matrix.shape) ** 2)
        return matrix
    return field.value


def _read_tuple(field: Field, depth: int) -> tuple[Any, ...]:
    """A tuple of numbers and names, which may hold further tuples to this ``depth``."""
    entries = []
    for entry in field.entries():
        if isinstance(entry.value, list) and depth > 1:
            entries.append(_read_tuple(entry, depth - 1))
        else:
            entries.append(entry.of_type(float, int, str))
    return tuple(entries)


def _read_snapshot(arguments: Field, plant_set: UncertaintySet) -> Snapshot:
    layout = plant_set.layout
    delta = None
    if "delta" in arguments.of_type(dict) and not arguments["delta"].is_null:  # Format 1 has none.
        delta = arguments["delta"].array(layout.agents, layout.agents) != 0
    return Snapshot(
        K=arguments["K"].array(layout.m, layout.size),
        matrices=tuple(_read_square(matrix) for matrix in arguments["matrices"].entries()),
        slacks=arguments["slacks"].array(None),
        delta=delta,
    )


def _read_square(field: Field) -> np.ndarray:
    matrix = field.array(None, None)
    if not matrix.size or matrix.shape[0] != matrix.shape[1]:
        field.fail(f"has the shape {list(matrix.shape)}, and must be square")
    return matrix
