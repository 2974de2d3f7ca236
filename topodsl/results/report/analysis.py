"""The figures of a report that several of its sections use, each worked out once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from topodsl.analysis.certificate import Verification
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.margins import Margins
from topodsl.analysis.modes import Modes, Poles
from topodsl.analysis.outages import survives
from topodsl.errors import DeclarationError
from topodsl.plant.layout import Layout
from topodsl.results.report.markup import legible

if TYPE_CHECKING:
    from topodsl.results.design import Design

Band = tuple[float, float]


class Mode(NamedTuple):
    """One oscillating pole."""

    damping: float
    frequency: float


@dataclass(frozen=True, eq=False)
class Point:
    """The loop at one operating point."""

    name: str
    loop: ClosedLoop
    margins: Margins
    poles: Poles
    survives_blackout: bool
    """Whether the loop is stable with all links down."""


@dataclass(frozen=True, eq=False)
class Analysis:
    """A design, with its loop at each operating point. With no certificate, it has no points."""

    design: Design
    layout: Layout
    """The design's state table, with names that a picture can hold."""
    point_names: Sequence[str]
    points: list[Point]
    verification: Verification | None
    band: Band | None
    """The frequencies in which damping was asked for, if it was asked for in one band."""

    @classmethod
    def of(cls, design: Design, point_names: Any) -> Analysis:
        layout = design.layout
        if layout.names is not None:
            layout = replace(layout, names=tuple(map(legible, layout.names)))
        certificate = None if design.gain is None else design.certificate
        if certificate is None:
            names = _checked_names(point_names, count=None)
            return cls(design, layout, names, points=[], verification=None, band=None)

        names = _checked_names(point_names, count=len(certificate.operating_points))
        bands = {_band_of(claim.constraint) for claim in certificate.claims} - {None}
        return cls(
            design,
            layout,
            names,
            points=[_point(design, number, name) for number, name in enumerate(names)],
            verification=design.verify(),
            band=bands.pop() if len(bands) == 1 else None,
        )

    def name_of_point(self, number: int) -> str:
        """The name of an operating point, also for a design that holds no loop there."""
        return self.point_names[number] if number < len(self.point_names) else _default_name(number)


def least_damped(modes: Modes, band: Band | None = None) -> Mode | None:
    """The least damped of the ``modes`` in a band, or ``None`` if none oscillates there."""
    low, high = band or (0, np.inf)
    for damping, frequency in zip(modes.damping, modes.frequency, strict=True):
        if low <= frequency <= high:
            return Mode(float(damping), float(frequency))
    return None


def _point(design: Design, number: int, name: str) -> Point:
    loop = design._closed_loop(None, "write_report", number)
    return Point(
        name=name,
        loop=loop,
        margins=design.margins(scenario=number) if number else design.margins(),
        poles=design.poles(scenario=number),
        survives_blackout=survives(loop, loop.links),
    )


def _band_of(constraint: Any) -> Band | None:
    band = getattr(constraint, "band", None)
    is_band = isinstance(band, tuple) and len(band) == 2 and all(isinstance(f, float) for f in band)
    return band if is_band else None


def _checked_names(given: Any, count: int | None) -> list[str]:
    """The argument ``point_names``, for ``count`` operating points if their number is known."""
    if given is None:
        return [_default_name(number) for number in range(count or 0)]
    is_text = isinstance(given, tuple | list) and all(isinstance(name, str) for name in given)
    if not is_text or count not in (None, len(given)):
        how_many = "" if count is None else f" {count}"
        raise DeclarationError(
            f"`point_names` must be a list of{how_many} strings: one for the main plant, and then "
            f"one for each scenario. Got {given!r}."
        )
    return [legible(name) for name in given]


def _default_name(number: int) -> str:
    return f"scenario {number}" if number else "main plant"
