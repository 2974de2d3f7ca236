"""The poles of a loop that its data supports.

A long fit has many lightly damped poles that the plant lacks, and that no gain moves far. So on
such a fit, the poles that count are those of the same controller around the fit's truncation, from
`plant.truncation`. That plant does not depend on K, so its poles are continuous in K, and it is
small, so they are cheap. On any other plant every pole counts.

Stability is never judged on the truncation: an unstable pole of the whole loop always counts.
"""

from __future__ import annotations

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from topodsl.analysis.closed_loop import ClosedLoop, Term
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.truncation import is_long_fit, truncated

_TRUNCATIONS: WeakKeyDictionary[UncertaintySet, UncertaintySet | None] = WeakKeyDictionary()
"""The truncation of each set that is in use, or ``None`` if it is no long fit."""


def supported_loop(loop: ClosedLoop) -> ClosedLoop:
    """The loop around the truncation of a long fit, or on any other plant the loop itself."""
    plant_set = loop.region
    if plant_set not in _TRUNCATIONS:
        _TRUNCATIONS[plant_set] = truncated(plant_set) if is_long_fit(plant_set) else None
    truncation = _TRUNCATIONS[plant_set]
    if truncation is None:
        return loop
    return ClosedLoop(truncation, loop.K[:, : loop.layout.visible], loop.delta)


def supported_poles(loop: ClosedLoop) -> np.ndarray:
    """The poles of `supported_loop`, with the whole loop's unstable ones if it has any."""
    supported = supported_loop(loop)
    unstable = loop.poles[np.abs(loop.poles) >= 1]
    if supported is loop or not len(unstable):
        return supported.poles
    return np.append(unstable, supported.poles[np.abs(supported.poles) < 1])


def supported_terms(loop: ClosedLoop, measure: Callable[[ClosedLoop], list[Term]]) -> list[Term]:
    """The terms of a ``measure`` on `supported_loop`, with gradients in the gain of ``loop``."""
    supported = supported_loop(loop)
    if supported is loop:
        return measure(loop)
    layout = loop.layout
    return [
        (term, layout.padded(gradient[:, : layout.visible]))
        for term, gradient in measure(supported)
    ]
