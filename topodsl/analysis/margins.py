"""What `Design.margins` and `Design.poles` return, and how they print.

`margins_of` gathers the margins of a loop. They are computed in `disk_margin`, `delay_margin` and
`outages`.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from topodsl.analysis.broken_loop import at_inputs, at_links, stored_inputs
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.delay_margin import delay_margin
from topodsl.analysis.disk_margin import disk_margin
from topodsl.analysis.outages import is_stable, survives
from topodsl.analysis.poles import VANISHING_RADIUS, damping_ratios
from topodsl.console import printable
from topodsl.plant.layout import Agent, Link

logger = logging.getLogger(__name__)

MOST_SHOWN = 12
"""The most links or poles that are printed."""

REAL_POLE_ANGLE = 2e-5
"""A pole whose angle is below this counts as real. Rounding splits a repeated real pole, such as
that of a chain of integrators, by about so much."""

NEGLIGIBLE_GAIN = 1e-9
"""If the gain may fall to this factor, the margin is 2 up to rounding, and it may rise freely."""


def gain_range(disk: float) -> tuple[float, float]:
    """The factors (2 − α)/(2 + α) and (2 + α)/(2 − α) on the gain that a disk margin α allows."""
    low = max(2 - disk, 0) / (2 + disk)
    high = 1 / low if low > NEGLIGIBLE_GAIN else math.inf
    return low, high


def phase_range(disk: float) -> float:
    """The phase 2·atan(α/2) that a disk margin α allows, in degrees."""
    return math.degrees(2 * math.atan(disk / 2))


def distinct_digits(reached: float, wanted: float) -> str:
    """The value ``reached`` to three digits, or to as many more as tell it from ``wanted``."""
    for digits in range(3, 8):
        text = f"{reached:.{digits}g}"
        if text != f"{wanted:.{digits}g}":
            return text
    return f"{reached:.8g}"


@dataclass(frozen=True, repr=False)
class Margins:
    """What a loop can bear before it goes unstable. It prints as a table.

    Attributes
    ----------
    stable : bool
        Whether the loop is stable as it stands. If it is not, every margin is 0.
    disk : float
        The balanced disk margin α at all of the plant's inputs at once, as `DiskMargin` defines
        it, to about four digits. It is at most 2.
    gain : (float, float)
        The factors between which each input's gain may lie, each on its own, by the disk margin.
    phase : float
        The degrees by which each input's phase may change, each on its own, by the disk margin.
    input_delay : int or float
        The most further samples of delay on all inputs at once, unknown to the controller, up to
        which the loop stays stable. It is ``math.inf`` if no delay destabilises it.
    link_delay : int or float
        The same for all links at once, where each agent uses a late message as if it were on time.
        It is ``math.inf`` with no links.
    outages : list of (sender, receiver)
        The links whose loss, one at a time, leaves the loop unstable.
    controller_stable : bool
        Whether the controller is stable by itself, its integrators aside. One that is not runs
        away in manual mode or at a limit, unless it is told the input that was applied.
    dt : float or None
        The seconds that a sample takes, if they are known.
    """

    stable: bool
    disk: float
    input_delay: float
    link_delay: float
    outages: list[Link]
    controller_stable: bool
    dt: float | None = None

    @property
    def gain(self) -> tuple[float, float]:
        return gain_range(self.disk)

    @property
    def phase(self) -> float:
        return phase_range(self.disk)

    def _delay_text(self, samples: float) -> str:
        if math.isinf(samples):
            return "any"
        if not samples:
            return "none: one more sample destabilises the loop"
        noun = "samples" if samples > 1 else "sample"
        seconds = "" if self.dt is None else f" ({samples * self.dt:.4g} s)"
        return f"up to {samples} more {noun}{seconds}"

    def _outages_text(self) -> str:
        if not self.outages:
            return "any one link may fail"
        links = [f"{sender} → {receiver}" for sender, receiver in self.outages[:MOST_SHOWN]]
        if len(self.outages) > MOST_SHOWN:
            links.append(f"… ({len(self.outages)} in all)")
        return f"UNSTABLE without any one of {', '.join(links)}"

    def __repr__(self) -> str:
        controller = "stable by itself" if self.controller_stable else "UNSTABLE by itself"
        if not self.stable:
            return _table("Margins: none, since the loop is UNSTABLE", [("controller", controller)])
        low, high = self.gain
        rows = [
            ("disk margin", f"{self.disk:.3g}, at all inputs at once"),
            ("gain", f"{low:.3g} to {high:.3g} times"),
            ("phase", f"±{self.phase:.3g}°"),
            ("input delay", self._delay_text(self.input_delay)),
            ("link delay", self._delay_text(self.link_delay)),
            ("outages", self._outages_text()),
            ("controller", controller),
        ]
        return _table("Margins", rows)


def _table(head: str, rows: list[tuple[str, str]]) -> str:
    lines = [f"  {name:<13} {text}" for name, text in rows]
    return printable("\n".join([head, *lines]))


def margins_of(loop: ClosedLoop, label: Callable[[int], Agent], dt: float | None) -> Margins:
    """The margins of ``loop``, with each agent named by ``label``."""
    layout = loop.layout
    logger.info("Finding the outages that destabilise a loop of %d states.", len(loop.A))
    outages = [
        (label(layout.index(sender)), label(layout.index(receiver)))
        for sender, receiver in loop.links
        if not survives(loop, [(sender, receiver)])
    ]
    controller_stable = _controller_is_stable(loop)
    if not is_stable(loop):
        return Margins(
            stable=False,
            disk=0.0,
            input_delay=0,
            link_delay=0,
            outages=outages,
            controller_stable=controller_stable,
            dt=dt,
        )
    logger.info("Finding its disk margin and its delay margins.")
    input_delay = delay_margin(at_inputs(loop.region, loop.K), layout.lag)
    link_delay = delay_margin(at_links(loop.region, loop.K), layout.lag)
    return Margins(
        stable=True,
        disk=disk_margin(loop),
        input_delay=input_delay,
        link_delay=link_delay,
        outages=outages,
        controller_stable=controller_stable,
        dt=dt,
    )


def _controller_is_stable(loop: ClosedLoop) -> bool:
    """With its sensors held, all that feeds back in the controller is its memory of u."""
    stored = stored_inputs(loop.layout)
    poles = np.linalg.eigvals(loop.A[np.ix_(stored, stored)])
    return bool(np.all(np.abs(poles) < 1))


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
    """

    closed: Modes
    open: Modes
    dt: float | None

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
