"""What `Design.poles` returns, and how it prints."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from topodsl.analysis.poles import VANISHING_RADIUS, damping_ratios
from topodsl.console import printable
from topodsl.data.dt_source import DtSource, dt_in_words

MOST_SHOWN = 12
"""The most poles that are printed."""

REAL_POLE_ANGLE = 2e-5
"""A pole whose angle is below this counts as real. Rounding splits a repeated real pole, such as
that of a chain of integrators, by about so much."""


@dataclass(frozen=True, eq=False)
class Modes:
    """The oscillating poles of one loop, one of each complex pair, the least damped first.

    A negative real pole oscillates at half the sampling rate. Poles with |z| ≤ 0.02 are gone
    within a sample, and are left out.

    Attributes
    ----------
    frequency : ndarray
        |Im s| / 2π for each pole z = exp(s·dt), in Hz, or in cycles a sample if ``dt`` is unknown.
    damping : ndarray
        The damping ratios −Re s / |s|. A negative one is unstable.
    z : ndarray
        The poles themselves.
    radius : float
        The largest magnitude of any pole, real ones included.
    """

    frequency: np.ndarray
    damping: np.ndarray
    z: np.ndarray
    radius: float

    @classmethod
    def of(cls, poles: np.ndarray, dt: float | None) -> Modes:
        """The modes among the eigenvalues ``poles`` of a real matrix."""
        oscillates = np.abs(np.angle(poles)) > REAL_POLE_ANGLE
        lasts = abs(poles) > VANISHING_RADIUS
        z = poles[(poles.imag >= 0) & oscillates & lasts]
        z = z[np.argsort(damping_ratios(z), kind="stable")]
        sample_time = dt or 1
        return cls(
            frequency=np.abs(np.angle(z)) / (2 * np.pi * sample_time),
            damping=damping_ratios(z),
            z=z,
            radius=float(np.abs(poles).max()),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Poles:
    """The oscillating poles with and without control. It prints as a table.

    Attributes
    ----------
    closed, open : Modes
        The poles with control and without it. Each has the arrays ``frequency``, ``damping`` and
        ``z``, with the least damped pole first, and the spectral ``radius``.
    frequency, damping : ndarray
        Those of ``closed``.
    dt : float or None
        The seconds that a sample takes. Without them, frequencies are in cycles a sample.
    dt_source : str or None
        Where those seconds came from, as in ``Design.dt_source``.
    """

    closed: Modes
    open: Modes
    dt: float | None
    dt_source: DtSource | None = None

    @property
    def frequency(self) -> np.ndarray:
        return self.closed.frequency

    @property
    def damping(self) -> np.ndarray:
        return self.closed.damping

    @property
    def unit(self) -> str:
        """The unit of the frequencies."""
        return "cycles a sample" if self.dt is None else "Hz"

    def __repr__(self) -> str:
        left = ["with control", *_column(self.closed)]
        right = ["without control", *_column(self.open)]
        lines = [f"Oscillating poles, the least damped first (frequencies in {self.unit})"]
        for with_control, without_control in zip_longest(left, right, fillvalue=""):
            lines.append(f"  {with_control:<30}{without_control}".rstrip())
        if self.dt is not None:
            lines.append(f"  A sample takes {dt_in_words(self.dt, self.dt_source)}.")
        return printable("\n".join(lines))


def _column(modes: Modes) -> list[str]:
    """The lines of one side of the table of poles."""
    radius = f"spectral radius {modes.radius:.5g}"
    if not len(modes.z):
        return [radius, "none oscillates"]
    lines = [radius, "frequency   damping"]
    for frequency, damping in zip(modes.frequency[:MOST_SHOWN], modes.damping, strict=False):
        lines.append(f"{frequency:>9.4g} {100 * damping:>7.1f} %")
    if len(modes.z) > MOST_SHOWN:
        lines.append(f"… ({len(modes.z)} in all)")
    return lines
