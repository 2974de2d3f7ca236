"""Turn a point of the MISDP into a certificate, with one claim for each constraint."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from topodsl.analysis.certificate import Certificate, Claim, Snapshot
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.lmi.misdp import Misdp
from topodsl.lmi.protocols import OptionalMembers


def certificate_at(misdp: Misdp, x: np.ndarray, K: np.ndarray, delta: np.ndarray) -> Certificate:
    """The certificate at the point ``x`` of the PICOS variables, with L = KG. It is unchecked."""
    shared = misdp.shared
    X = misdp.switches.coordinates.value(shared.get("X"), x)
    claims = [claim for part in misdp.parts for claim in claims_at(misdp, part, x, K, delta)]
    if shared.noise_level is not None:
        # Stability was lowered with no disturbance, so X is scaled up until it allows for one.
        first = Certificate(shared.uncertainty, X, (claims[0],))
        for _ in range(80):
            if claims[0].name not in first.check(K, delta).failed:
                break
            values = {name: 4 * value for name, value in first.claims[0].values.items()}
            first = replace(first, X=4 * first.X, claims=(replace(claims[0], values=values),))
        X, claims[0] = first.X, first.claims[0]
    return Certificate(shared.uncertainty, X, tuple(claims), shared.basis)


def claims_at(
    misdp: Misdp, part: LoweredConstraint, x: np.ndarray, K: np.ndarray, delta: np.ndarray
) -> tuple[Claim, ...]:
    """The claim of one constraint at the point ``x``, or none if it leaves nothing to check."""
    coordinates = misdp.switches.coordinates
    values = {name: coordinates.value(variable, x) for name, variable in part.variables.items()}
    matrices = []
    for inequality in part.inequalities:
        matrices.append((misdp.entries(part, inequality) @ x).reshape(inequality.matrix.shape))
        if inequality.multipliers is not None:
            values[inequality.name] = np.maximum(values[inequality.name].ravel(), 0)
    rows = coordinates.stack(part.rows, part.name)
    sizes = abs(rows) @ np.maximum(np.abs(x), abs(misdp.T).sum(axis=1))
    slacks = (rows @ x) / np.where(sizes > 0, sizes, 1)
    written = [*part.rows, *part.equalities, *part.objective]
    written += [inequality.matrix for inequality in part.inequalities]
    links = misdp.shared.variables.get("delta")
    on_links = any(links in expression.variables for expression in written)
    snapshot = Snapshot(K.copy(), tuple(matrices), slacks, delta.copy() if on_links else None)
    cost = float(np.sum(coordinates.stack(part.objective, part.name) @ x))
    return claims_of(part.name, part.constraint, values, cost, snapshot)


def claims_of(
    name: str, constraint: Any, values: Mapping[str, np.ndarray], cost: float, snapshot: Snapshot
) -> tuple[Claim, ...]:
    """The claim of a constraint in a tuple, which is empty if there is nothing to check."""
    if OptionalMembers(constraint).verify is not None:
        return (Claim(name, constraint, values, cost, snapshot),)
    if snapshot.matrices or snapshot.slacks.size or snapshot.delta is not None or cost:
        return (Claim(name, snapshot, cost=cost),)
    return ()
