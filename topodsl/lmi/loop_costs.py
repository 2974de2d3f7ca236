"""Costs that are no LMI: call a constraint's ``loop_cost``, and put its value into a certificate.

Such a cost adds to whatever the constraint's ``lower`` minimises. It is never negative, so a lower
bound for the problem without it is one for the problem with it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from topodsl.analysis.certificate import Certificate, Claim, Snapshot
from topodsl.analysis.closed_loop import ClosedLoop, Term
from topodsl.errors import ExtensionError, TopodslError
from topodsl.lmi.protocols import OptionalMembers
from topodsl.lmi.recognise.reading import Reading

_MUST_RETURN = "It must return one pair: a real number, and its gradient in loop.K."


def loop_cost_of(reading: Reading, loop: ClosedLoop) -> Term:
    """Call a constraint's ``loop_cost`` and check its result. Any error names the constraint.

    The value is infinite for a gain that the cost rules out, or whose matrices it cannot factor.
    """
    name = f"{reading.name}.loop_cost"
    ruled_out = (math.inf, np.zeros(loop.K.shape))
    try:
        returned = reading.constraint.loop_cost(loop)
    except np.linalg.LinAlgError:
        return ruled_out
    except (TopodslError, MemoryError):
        raise
    except Exception as error:
        raise ExtensionError(f"{name} raised {type(error).__name__}: {error}") from error

    value, gradient = _pair_of(name, returned)
    if value < 0:
        raise ExtensionError(
            f"{name} returned the value {value:.6g}, and a cost must not be negative, since the "
            "lower bound counts it as 0. Add a constant to it."
        )
    if math.isnan(value):
        raise ExtensionError(
            f"{name} returned NaN. For a gain at which the cost has no value, return math.inf."
        )
    if math.isinf(value):
        return ruled_out
    if gradient.shape != loop.K.shape:
        raise ExtensionError(
            f"{name} returned a gradient of shape {gradient.shape}, and it must have the shape "
            f"{loop.K.shape} of loop.K."
        )
    if not np.isfinite(gradient).all():
        raise ExtensionError(
            f"{name} returned the value {value:.6g} with a gradient that is not finite. Smooth the "
            "cost there, or return math.inf to rule that gain out."
        )
    return value, gradient


def _pair_of(name: str, returned: object) -> tuple[float, np.ndarray]:
    """The number and the array that the method ``name`` has ``returned``."""
    if not isinstance(returned, tuple | list):
        raise ExtensionError(f"{name} returned a {type(returned).__name__}. {_MUST_RETURN}")
    if len(returned) != 2:
        raise ExtensionError(f"{name} returned {len(returned)} item(s). {_MUST_RETURN}")
    value = _real_array(returned[0])
    if value is None or value.size != 1:
        raise ExtensionError(f"{name} returned a value that is no real number. {_MUST_RETURN}")
    gradient = _real_array(returned[1])
    if gradient is None:
        raise ExtensionError(f"{name} returned a gradient that is no real matrix. {_MUST_RETURN}")
    return value.item(), gradient


def _real_array(given: object) -> np.ndarray | None:
    try:
        array = np.asarray(given)
    except ValueError:  # Its rows differ in length.
        return None
    return array.astype(float) if array.dtype.kind in "fiu" else None


def with_loop_costs(
    readings: Sequence[Reading], certificate: Certificate, K: np.ndarray, delta: np.ndarray
) -> Certificate | None:
    """Add each of these costs to its constraint's claim. The result is ``None`` if one fails.

    Until then such a claim is a snapshot, since the constraint's ``verify`` expects the whole cost.
    """
    if not readings:
        return certificate
    loop = ClosedLoop(certificate.uncertainty, K, delta)
    claims = {claim.name: claim for claim in certificate.claims}
    for reading in readings:
        value, _ = loop_cost_of(reading, loop)
        if math.isinf(value):
            return None
        no_lmis = Claim(reading.name, Snapshot(K, (), np.zeros(0)))
        claim = claims.get(reading.name, no_lmis)
        snapshot = replace(claim.constraint, delta=loop.delta)
        cost = claim.cost + value
        if OptionalMembers(reading.constraint).verify is None:
            claims[reading.name] = Claim(reading.name, snapshot, cost=cost)
        else:
            claims[reading.name] = Claim(
                reading.name, reading.constraint, claim.values, cost, snapshot
            )
    completed = tuple(claims[reading.name] for reading in readings)
    if not replace(certificate, claims=completed).check(K, delta):
        return None
    return replace(certificate, claims=tuple(claims.values()))
