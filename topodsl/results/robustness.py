"""The methods of a design that say how much its loop can bear."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.disk_margin import disk_margin
from topodsl.analysis.disk_probe import margin_at_most
from topodsl.analysis.margins import Margins, Modes, Poles, gain_range, margins_of, phase_range
from topodsl.canvas import counted
from topodsl.checks import keywords_checked
from topodsl.errors import DeclarationError, MarginWarning, warn
from topodsl.lmi.protocols import OptionalMembers
from topodsl.plant.exact_loop import exact_loop
from topodsl.plant.plant import Plant, numeric_model
from topodsl.results.gain import LinkedGain
from topodsl.results.plots.poles import plot_poles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

THIN = 0.3
"""A disk margin below this is warned of. It allows a gain error of 26 %, or 17° of phase."""

MOST_STATES, MOST_INPUTS = 200, 32
"""If its controller has more of either, a design does not find its disk margin unasked, since that
would add over a tenth to the time of a solve. It only looks at a few frequencies for a thin one."""

MOST_HIDDEN = 400
"""The same for the states that belong to the plant alone, which slow a solve far more."""

ROUGH = 3e-3
"""The relative error of the disk margin that is printed or warned of, to two digits."""


SAME_STEP = 0.01
"""Two sample times count as one within this share, since a recording's clock is never exact."""


class Robustness(LinkedGain):
    """The part of `Design` that reports margins and poles."""

    @keywords_checked
    def margins(self, plant: Plant | None = None) -> Margins:
        """What the loop can bear: errors of gain and phase, delays, and links that fail.

        The work grows with the cube of the number of states, and with the number of links. It
        takes about half a minute for 500 states and 350 links.

        Parameters
        ----------
        plant : Plant, optional
            A plant with a model, such as the true one or another operating point. By default it is
            the model or the fit that the design was made for.

        Returns
        -------
        Margins
            It has ``disk``, ``gain``, ``phase``, ``input_delay``, ``link_delay``, ``outages``,
            ``controller_stable`` and ``stable``, and it prints as a table. A delay is ``math.inf``
            if none destabilises the loop. An unstable loop has margins of 0.

        Examples
        --------
        >>> from topodsl import H2Bound, Plant, Problem
        >>> plant = Plant.from_state_space([[1.0]], [[0.1]], inputs=[1], outputs=[1])
        >>> margins = Problem(plant=plant).add(H2Bound()).solve("descent").margins()
        >>> round(margins.disk, 2), margins.input_delay
        (1.82, 16)
        """
        if plant is None and self.certificate is not None:
            return self._own_margins
        loop = self._closed_loop(plant, "margins")
        return margins_of(loop, self.layout.label, self._seconds(plant))

    @keywords_checked
    def poles(self, plant: Plant | None = None) -> Poles:
        """The frequency and damping of the oscillating poles, with and without control.

        Parameters
        ----------
        plant : Plant, optional
            As in `margins`.

        Returns
        -------
        Poles
            Its ``closed`` and ``open`` each have the arrays ``frequency``, ``damping`` and ``z``,
            with the least damped pole first. Frequencies are in Hz, or in cycles a sample if no
            ``dt`` is known. It prints as a table.

        Examples
        --------
        >>> from topodsl import H2Bound, Plant, Problem
        >>> A, B = [[0.8, 0.6], [-0.6, 0.8]], [[0.0], [1.0]]
        >>> plant = Plant.from_state_space(A, B, inputs=[1], outputs=[2], dt=0.1)
        >>> poles = Problem(plant=plant).add(H2Bound()).solve("descent").poles()
        >>> poles.open.frequency.round(2), poles.closed.damping.round(1)
        (array([1.02]), array([0.7]))
        """
        loop, dt = self._closed_loop(plant, "poles"), self._seconds(plant)
        uncontrolled = ClosedLoop(loop.region, 0 * loop.K, loop.delta)
        return Poles(Modes.of(loop.poles, dt), Modes.of(uncontrolled.poles, dt), dt)

    @keywords_checked
    def plot_poles(self, plant: Plant | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the damping of the oscillating poles against frequency, with and without control.

        Parameters
        ----------
        plant : Plant, optional
            As in `margins`.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.
        """
        poles = self.poles(plant)
        closed, opened = ((modes.frequency, modes.damping) for modes in (poles.closed, poles.open))
        return plot_poles(closed, opened, poles.unit, ax)

    @property
    def _is_large(self) -> bool:
        layout = self._plant_set.layout
        return layout.visible > MOST_STATES or layout.hidden > MOST_HIDDEN or layout.m > MOST_INPUTS

    @cached_property
    def _own_margins(self) -> Margins:
        return margins_of(self._closed_loop(None, "margins"), self.layout.label, self.dt)

    @cached_property
    def _rough_margin(self) -> float:
        return self._margin_below(math.inf)

    def _margin_below(self, level: float) -> float:
        """The disk margin, roughly, or infinity if it is not below ``level`` or cannot be found."""
        try:
            loop = ClosedLoop(self._plant_set, self.K, self.delta)
            with np.errstate(all="ignore"):
                if self._is_large:
                    return margin_at_most(loop, level)
                return disk_margin(loop, ROUGH, below=level)
        except (ValueError, RuntimeError, MemoryError):
            return math.inf

    def _closed_loop(self, plant: Plant | None, purpose: str) -> ClosedLoop:
        """The loop on the design's own plant, or on the states of the model of ``plant``.

        Noise moves no margin, so a model is taken as it is, whatever lag a predictor would need.
        """
        K, layout = self.K, self.layout
        fits = isinstance(plant, Plant) and (layout.m, layout.p) == (
            sum(plant.inputs),
            sum(plant.outputs),
        )
        if plant is not None and fits and layout.lags is not None:
            plant_set = exact_loop(numeric_model(plant, purpose).seen_part, layout)
        else:
            plant_set = self._loop(plant, purpose)[2]
        return ClosedLoop(plant_set, K, self.delta)

    def _seconds(self, plant: Plant | None) -> float | None:
        """The seconds a sample, which the design or the passed plant may know."""
        other = None if plant is None else plant.dt
        if self.dt and other and not math.isclose(self.dt, other, rel_tol=SAME_STEP):
            raise DeclarationError(
                f"The plant has dt = {other:g} s, and the design runs at {self.dt:g} s: sample the "
                "plant at the design's rate."
            )
        return self.dt or other


def _allowed(disk: float) -> str:
    low, high = gain_range(disk)
    gains = "any gain" if high > 1e3 else f"gains from {low:.2f} to {high:.3g}"
    return f"{gains} or {phase_range(disk):.0f}° of phase"


def margin_summary(design: Robustness) -> list[tuple[str, str]]:
    """The rows that a printed design shows of its margins."""
    if design.gain is None or design.certificate is None:
        return []
    known = vars(design).get("_own_margins")
    disk = known.disk if known else math.inf if design._is_large else design._rough_margin
    if math.isinf(disk):
        return [("disk margin", "design.margins() computes it, which takes a while here")]
    fitted = design._plant_set.multipliers or design._plant_set.plausible is not None
    return [("disk margin", f"{disk:.2g}{' on the fit' if fitted else ''} ({_allowed(disk)})")]


def warn_of_thin_margin(design: Robustness) -> None:
    """Called once a solve has returned this design."""
    if design.gain is None or design.certificate is None:
        return
    if any(OptionalMembers(c.constraint).sets_margin for c in design.certificate.claims):
        return
    if (disk := design._margin_below(THIN)) < THIN:
        links = counted(int(np.count_nonzero(design.delta)), "link")
        warn(
            f"The design with {links} has a disk margin of {'at most ' * design._is_large}"
            f"{min(disk, THIN - 0.01):.2g}, which is below {THIN}: it is only sure to bear "
            f"{_allowed(disk)} at the plant's inputs. Ask for more with "
            "problem.add(DiskMargin(0.5)), and see design.margins().",
            MarginWarning,
        )
