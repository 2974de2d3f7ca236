"""What `Design.margins` and `Design.poles` return.

Every margin of a loop.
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
from topodsl.analysis.poles import VANISHING, damping_ratios
from topodsl.console import printable
from topodsl.plant.layout import Agent, Link

MOST_SHOWN = 12
"""The most links or poles that are printed."""

REAL = 2e-5
"""A pole whose angle is below this counts as real. Rounding splits a repeated real pole, such as
that of a chain of integrators, by about so much."""


def gain_range(disk: float) -> tuple[float, float]:
    """The least and the largest factor on the gain that a disk margin allows."""
    low = max(2 - disk, 0) / (2 + disk)
    return low, 1 / low if low > 1e-9 else math.inf


def phase_range(disk: float) -> float:
    """The degrees of phase that a disk margin allows."""
    return math.degrees(2 * math.atan(disk / 2))


def shown_beside(reached: float, wanted: float) -> str:
    """The value ``reached`` to three digits, or to as many more as tell it from ``wanted``."""
    digits = next((k for k in range(3, 8) if f"{reached:.{k}g}" != f"{wanted:.{k}g}"), 8)
    return f"{reached:.{digits}g}"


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

    def _delay(self, samples: float) -> str:
        if math.isinf(samples):
            return "any"
        if not samples:
            return "none: one more sample destabilises the loop"
        seconds = "" if self.dt is None else f" ({samples * self.dt:.4g} s)"
        return f"up to {samples} more sample{'s' * (samples > 1)}{seconds}"

    def __repr__(self) -> str:
        own = "controller", "stable by itself" if self.controller_stable else "UNSTABLE by itself"
        if not self.stable:
            return _table("Margins: none, since the loop is UNSTABLE", [own])
        lost = ", ".join(f"{sender} → {receiver}" for sender, receiver in self.outages[:MOST_SHOWN])
        lost += f", … ({len(self.outages)} in all)" * (len(self.outages) > MOST_SHOWN)
        rows = [
            ("disk margin", f"{self.disk:.3g}, at all inputs at once"),
            ("gain", "{:.3g} to {:.3g} times".format(*self.gain)),
            ("phase", f"±{self.phase:.3g}°"),
            ("input delay", self._delay(self.input_delay)),
            ("link delay", self._delay(self.link_delay)),
            ("outages", f"UNSTABLE without any one of {lost}" if lost else "any one link may fail"),
        ]
        return _table("Margins", [*rows, own])


def _table(head: str, rows: list[tuple[str, str]]) -> str:
    return printable("\n".join([head, *(f"  {name:<13} {text}" for name, text in rows)]))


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
        z = poles[(poles.imag >= 0) & (np.abs(np.angle(poles)) > REAL) & (abs(poles) > VANISHING)]
        z = z[np.argsort(damping_ratios(z), kind="stable")]
        frequency = np.abs(np.angle(z)) / (2 * np.pi * (dt or 1))
        return cls(frequency, damping_ratios(z), z, float(np.abs(poles).max()))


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
        rows = zip_longest(_column(self.closed), _column(self.open), fillvalue="")
        head = f"Oscillating poles, the least damped first (frequencies in {self.unit})"
        lines = [f"  {a:<30}{b}".rstrip() for a, b in [("with control", "without control"), *rows]]
        return printable("\n".join([head, *lines]))


def _column(modes: Modes) -> list[str]:
    pairs = zip(modes.frequency[:MOST_SHOWN], modes.damping, strict=False)
    lines = [f"{frequency:>9.4g} {100 * damping:>7.1f} %" for frequency, damping in pairs]
    lines += [f"… ({len(modes.z)} in all)"] * (len(modes.z) > MOST_SHOWN)
    radius = f"spectral radius {modes.radius:.5g}"
    return [radius, "frequency   damping", *lines] if lines else [radius, "none oscillates"]


logger = logging.getLogger(__name__)


def margins_of(loop: ClosedLoop, label: Callable[[int], Agent], dt: float | None) -> Margins:
    """The margins of ``loop``, with each agent named by ``label``."""
    logger.info("Finding the outages that destabilise a loop of %d states.", len(loop.A))
    lost = [link for link in loop.links if not survives(loop, [link])]
    outages = [(label(loop.layout.index(a)), label(loop.layout.index(b))) for a, b in lost]
    # With its sensors held, all that feeds back in the controller is its memory of u.
    stored = stored_inputs(loop.layout)
    alone = bool(np.all(np.abs(np.linalg.eigvals(loop.A[np.ix_(stored, stored)])) < 1))
    if not is_stable(loop):
        return Margins(False, 0.0, 0, 0, outages, alone, dt)
    logger.info("Finding its disk margin and its delay margins.")
    inputs, links = (
        delay_margin(broken(loop.region, loop.K), loop.layout.lag)
        for broken in (at_inputs, at_links)
    )
    return Margins(True, disk_margin(loop), inputs, links, outages, alone, dt)
