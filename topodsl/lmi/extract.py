"""Turn a point of the MISDP into a gain and its certificate.

The gain is K = LG⁻¹. Inverting G would leave rounding errors off the links, so each row of KG = L
is solved on the entries of ξ that its input hears. L is then replaced by KG, so that the
certificate is about the gain that is returned.

The certificate has one claim for each constraint. A claim holds the values of the constraint's
variables, for its ``verify`` method to check. It also holds a snapshot of the constraint's LMIs and
rows as numbers, which is all that can be checked of a constraint that has no such method.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from topodsl.analysis.certificate import Certificate, Claim, Snapshot, project_gain
from topodsl.errors import ExtensionError
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.lmi.misdp import Misdp
from topodsl.lmi.protocols import OptionalMembers

_RESIDUAL_OFF_LINKS = 1e-6
"""Off the links, KG − L may be this share of its row of L. More than that is not rounding, and
shows that the relaxation does not keep the zeros of L in K."""


def extract(misdp: Misdp, z: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, Certificate]:
    """The gain at a point of the MISDP, with its certificate.

    Parameters
    ----------
    misdp : Misdp
        The MISDP.
    z : ndarray
        The point, in the MISDP's scaled variables.
    delta : ndarray
        The links, indexed [receiver, sender].

    Returns
    -------
    K : ndarray
        The gain, which is exactly zero off the links.
    certificate : Certificate
        What each constraint claims for K. The caller must still check it.
    """
    shared = misdp.shared
    coordinates = misdp.switches.coordinates
    x = misdp.T @ z
    G = coordinates.value(shared.get("G" if shared.extended else "X"), x)
    L = coordinates.value(shared.get("L"), x)
    K = _gain(misdp, G, L, delta)
    x[coordinates.span(shared.get("L"))] = (K @ G).ravel(order="F")
    return K, certificate_at(misdp, x, K, delta)


def _gain(misdp: Misdp, G: np.ndarray, L: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """Solve KG = L for each input on the signals that it hears, so that the zeros are exact."""
    layout = misdp.shared.layout
    # Work in units of ξ that give G a unit diagonal.
    scale = np.sqrt(np.abs(np.diag(G)))
    G = G / np.outer(scale, scale)
    L = L / scale
    K = np.zeros(L.shape)
    pattern = layout.pattern(delta)
    for row, heard in enumerate(pattern):
        K[row, heard] = np.linalg.solve(G[np.ix_(heard, heard)].T, L[row, heard])
    # On the links, KG − L is the rounding of that solve. Off them it is a fault of the zeros.
    off_links = (np.abs(K @ G - L) * ~pattern).max(axis=1)
    if np.any(off_links > _RESIDUAL_OFF_LINKS * np.abs(L).max(axis=1)):
        names = " and ".join(repr(part.constraint) for part in misdp.parts if part.is_structure)
        raise ExtensionError(
            f"In {names or 'the structure'}, restrict is too weak: on the links "
            f"{layout.links(delta)}, K = LG⁻¹ is not zero off the links. Where an "
            "agent hears z and not j, the block (z, j) of G must be zero, and so must that agent's "
            "block j of L."
        )
    K = K / scale
    basis = misdp.shared.basis
    return K if basis is None else project_gain(K, basis)


_ENLARGEMENT = 4
"""The factor by which X grows in each step until it allows for the disturbance. A larger factor
takes fewer checks and leaves a looser bound on the covariance."""
_MAX_ENLARGEMENTS = 80
"""The most such steps. They end by this count only if no multiple of X passes the check."""


def certificate_at(misdp: Misdp, x: np.ndarray, K: np.ndarray, delta: np.ndarray) -> Certificate:
    """The certificate at the point ``x`` of the PICOS variables, with L = KG. It is unchecked."""
    shared = misdp.shared
    X = misdp.switches.coordinates.value(shared.get("X"), x)
    claims = [claim for part in misdp.parts for claim in claims_at(misdp, part, x, K, delta)]
    if shared.noise_level is not None:
        stability = Certificate(shared.uncertainty, X, (claims[0],))
        stability = _enlarged_for_disturbance(stability, K, delta)
        X = stability.X
        claims[0] = stability.claims[0]
    return Certificate(shared.uncertainty, X, tuple(claims), shared.basis)


def _enlarged_for_disturbance(
    stability: Certificate, K: np.ndarray, delta: np.ndarray
) -> Certificate:
    """Scale up a certificate of stability with no disturbance, until it allows for one."""
    for _ in range(_MAX_ENLARGEMENTS):
        (claim,) = stability.claims
        if claim.name not in stability.check(K, delta).failed:
            break
        values = {name: _ENLARGEMENT * value for name, value in claim.values.items()}
        claim = replace(claim, values=values)
        stability = replace(stability, X=_ENLARGEMENT * stability.X, claims=(claim,))
    return stability


def claims_at(
    misdp: Misdp, part: LoweredConstraint, x: np.ndarray, K: np.ndarray, delta: np.ndarray
) -> tuple[Claim, ...]:
    """The claim of one constraint at the point ``x``, or none if it leaves nothing to check."""
    coordinates = misdp.switches.coordinates
    values = {name: coordinates.value(variable, x) for name, variable in part.variables.items()}
    matrices = []
    for inequality in part.inequalities:
        entries = misdp.entries(part, inequality) @ x
        matrices.append(entries.reshape(inequality.matrix.shape))
        if inequality.multipliers is not None:
            # A solver may leave a multiplier slightly below zero, where it proves nothing.
            values[inequality.name] = np.maximum(values[inequality.name].ravel(), 0)
    slacks = _relative_slacks(misdp, part, x)
    links = delta.copy() if _depends_on_links(misdp, part) else None
    snapshot = Snapshot(K.copy(), tuple(matrices), slacks, links)
    cost = float(np.sum(coordinates.stack(part.objective, part.name) @ x))
    return claims_of(part.name, part.constraint, values, cost, snapshot)


def claims_of(
    name: str, constraint: Any, values: Mapping[str, np.ndarray], cost: float, snapshot: Snapshot
) -> tuple[Claim, ...]:
    """The claim of a constraint in a tuple, which is empty if there is nothing to check."""
    members = OptionalMembers(constraint)
    if members.loop_cost is not None:  # `with_loop_costs` completes this claim.
        return (Claim(name, snapshot, values, cost),)
    if members.verify is not None:
        return (Claim(name, constraint, values, cost, snapshot),)
    if snapshot.matrices or snapshot.slacks.size or snapshot.delta is not None or cost:
        return (Claim(name, snapshot, cost=cost),)
    return ()


def _relative_slacks(misdp: Misdp, part: LoweredConstraint, x: np.ndarray) -> np.ndarray:
    """Each row's value over the size of its terms. A variable counts with at least its scale."""
    rows = misdp.switches.coordinates.stack(part.rows, part.name)
    variable_sizes = np.maximum(np.abs(x), abs(misdp.T).sum(axis=1))
    row_sizes = abs(rows) @ variable_sizes
    return (rows @ x) / np.where(row_sizes > 0, row_sizes, 1)


def _depends_on_links(misdp: Misdp, part: LoweredConstraint) -> bool:
    """Whether δ appears in the constraint's rows, equalities, objective or LMIs."""
    expressions = [*part.rows, *part.equalities, *part.objective]
    expressions += [inequality.matrix for inequality in part.inequalities]
    delta = misdp.shared.variables.get("delta")
    return any(delta in expression.variables for expression in expressions)
