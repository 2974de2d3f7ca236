"""The cheapest gain that has met the measures on each set of links, at any step of any descent.

Descent minimises the cost plus penalties, so a later step may cost more than an earlier one, or
miss a measure that the earlier one met. A run returns no design that is worse than these gains.
They only improve as the run goes on, so a longer time limit gives no worse a design.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from topodsl.synthesis.descent.penalties import Penalties
from topodsl.synthesis.descent.point import Point


class Incumbent(NamedTuple):
    delta: np.ndarray
    point: Point
    penalties: Penalties
    """Those under which the point was evaluated."""


class Incumbents:
    """One `Incumbent` for each set of links."""

    def __init__(self) -> None:
        self._by_links: dict[bytes, Incumbent] = {}

    def __iter__(self) -> Iterator[Incumbent]:
        return iter(self._by_links.values())

    def note(self, delta: np.ndarray, point: Point, penalties: Penalties) -> None:
        """Keep a ``point`` that meets the measures, if it is the cheapest on these links so far."""
        known = self._by_links.get(delta.tobytes())
        if known is None or point.costs.sum() < known.point.costs.sum():
            self._by_links[delta.tobytes()] = Incumbent(delta, _without_planes(point), penalties)


def _without_planes(point: Point) -> Point:
    """The point without its largest part, which no certificate needs."""
    parts = tuple(_without_planes(part) for part in point.per_operating_point)
    return replace(point, planes=(), per_operating_point=parts)
