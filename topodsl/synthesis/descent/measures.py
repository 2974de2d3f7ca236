"""Constraints that are evaluated directly on the closed loop, such as a disk margin.

A constraint's measure is what its ``measure`` method returns: a list of terms, each a number and
its gradient in K. The constraint holds if no term is positive.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from topodsl.analysis.certificate import Claim, Snapshot
from topodsl.analysis.closed_loop import ClosedLoop, Term
from topodsl.errors import DeclarationError, ExtensionError
from topodsl.lmi.claims import claims_of
from topodsl.lmi.protocols import OptionalMembers
from topodsl.lmi.recognise.reading import Reading


def measured_terms(reading: Reading, loop: ClosedLoop) -> list[Term]:
    """Call a constraint's ``measure`` and check its terms. Any error names the constraint."""
    name = f"{reading.name}.measure"
    try:
        terms = [
            (float(v), np.asarray(g, dtype=float)) for v, g in reading.constraint.measure(loop)
        ]
    except np.linalg.LinAlgError:
        return [(np.inf, 0 * loop.K)]
    except (DeclarationError, MemoryError):
        raise
    except Exception as error:
        raise ExtensionError(
            f"{name} raised {type(error).__name__}: {error}. It must return pairs of a number and "
            "its gradient in K."
        ) from error
    for _, gradient in terms:
        if gradient.shape != loop.K.shape:
            raise ExtensionError(
                f"{name} returned a gradient of shape {gradient.shape}, and it must have the shape "
                f"{loop.K.shape} of loop.K."
            )
    return [(np.inf if np.isnan(value) else value, gradient) for value, gradient in terms]


def measured_claims(readings: Sequence[Reading], loop: ClosedLoop) -> dict[str, tuple[Claim, ...]]:
    """The claim of each constraint, whose snapshot holds the terms of its measure."""
    claims = {}
    for reading in readings:
        slacks = [-value if value <= 0 else -1.0 for value, _ in measured_terms(reading, loop)]
        snapshot = Snapshot(loop.K, (), np.array(slacks), loop.delta)
        claims[reading.name] = claims_of(reading.name, reading.constraint, {}, 0.0, snapshot)
    return claims


def shortfalls(readings: Sequence[Reading], loop: ClosedLoop) -> list[str]:
    """In words, what the loop reaches of each constraint that it misses."""
    found = []
    for reading in readings:
        if (worst := max((value for value, _ in measured_terms(reading, loop)), default=0)) > 0:
            reached = OptionalMembers(reading.constraint).reached
            found.append(reached(loop) if reached else f"a term of {worst:.3g} in {reading.name}")
    return found
