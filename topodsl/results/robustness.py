"""How much a design's loop can bear: its margins and poles.

`Robustness` holds the methods that a user calls. The disk margin is also reported unasked, in a
printed design and in the warning after a solve. The functions below the class do that, and they
find it only roughly, so that it takes little time.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.disk_margin import disk_margin
from topodsl.analysis.disk_probe import margin_at_most
from topodsl.analysis.margins import Margins, gain_range, margins_of, phase_range
from topodsl.analysis.modes import Modes, Poles
from topodsl.analysis.supported_poles import supported_poles
from topodsl.canvas import counted
from topodsl.checks import is_whole, keywords_checked
from topodsl.data.dt_source import DtSource
from topodsl.errors import DeclarationError, MarginWarning, warn
from topodsl.lmi.protocols import OptionalMembers
from topodsl.plant.exact_loop import exact_loop
from topodsl.plant.layout import Link
from topodsl.plant.plant import Plant, numeric_model
from topodsl.plant.plant_set import UncertaintySet
from topodsl.results.gain import LOOP_MATRICES, LinkedGain
from topodsl.results.plots.poles import PolePoints, plot_poles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

THIN_MARGIN = 0.3
"""A disk margin below this is warned of. It allows a gain error of 26 %, or 17° of phase."""

_MOST_THIN_MARGIN_SHOWN = THIN_MARGIN - 0.01
"""The warning shows no more than this, so that a thin margin is never rounded up to the limit."""

MOST_STATES = 200
"""If its controller has more states, a design does not find its disk margin unasked, since that
would add over a tenth to the time of a solve. It only looks at a few frequencies for a thin one."""

MOST_INPUTS = 32
"""The same for the inputs."""

MOST_HIDDEN_STATES = 400
"""The same for the states that belong to the plant alone, which slow a solve far more."""

_ROUGH_MARGIN_ERROR = 3e-3
"""The relative error of the disk margin that is printed or warned of, to two digits."""

_MOST_GAIN_SHOWN = 1e3
"""A margin that allows a larger factor than this is said to allow any gain."""

_SAME_DT_TOLERANCE = 0.01
"""Two sample times count as one within this share, since a recording's clock is never exact."""

_MATRICES_HELD_BY = {"margins": 25, "poles": 3}
"""About so many matrices over a loop's states are held at once by each of these methods."""


class Robustness(LinkedGain):
    """The part of `Design` that reports margins and poles."""

    @keywords_checked
    def margins(self, plant: Plant | None = None, *, scenario: int | None = None) -> Margins:
        """What the loop can bear: errors of gain and phase, delays, and links that fail.

        The work grows with the cube of the number of states. For 500 states it takes from two
        seconds, if the loop bears hardly any delay, to about a quarter of a minute.

        Parameters
        ----------
        plant : Plant, optional
            A plant with a model, such as the true one or another operating point. By default it is
            the model or the fit that the design was made for.
        scenario : int, optional
            In place of ``plant``, one of the design's own operating points, numbered as in
            ``scenario_costs``: 0 is the main plant, and 1 the first scenario.

        Returns
        -------
        Margins
            It prints as a table. It has ``stable``; ``disk``, ``gain`` and ``phase`` at the inputs,
            and ``output_disk``; ``input_delay`` and ``link_delay``; the unstable ``outages``,
            ``site_outages`` and ``group_outages``; and of the controller alone,
            ``controller_stable``, ``controller_radius`` and ``dc_gain``. A delay is ``math.inf``
            if none destabilises the loop. An unstable loop has margins of 0.

        Examples
        --------
        >>> from topodsl import H2Bound, Plant, Problem
        >>> plant = Plant.from_state_space([[1.0]], [[0.1]], inputs=[1], outputs=[1])
        >>> margins = Problem(plant=plant).add(H2Bound()).solve("descent").margins()
        >>> round(margins.disk, 2), margins.input_delay
        (1.82, 16)
        """
        if plant is None and scenario is None and self.certificate is not None:
            return self._own_margins
        return self._margins_on(plant, scenario)

    @keywords_checked
    def poles(self, plant: Plant | None = None, *, scenario: int | None = None) -> Poles:
        """The frequency and damping of the oscillating poles, with and without control.

        On a fit whose lag is above 10, they are those that the data supports, and any unstable one.

        Parameters
        ----------
        plant : Plant, optional
            As in `margins`.
        scenario : int, optional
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
        loop = self._closed_loop(plant, "poles", scenario)
        dt = self._dt_with(plant)
        uncontrolled = ClosedLoop(loop.region.unshaped, 0 * self.K, loop.delta)
        return Poles(
            closed=Modes.of(supported_poles(loop), dt),
            open=Modes.of(supported_poles(uncontrolled), dt),
            dt=dt,
            dt_source=self._source_of_dt,
        )

    @keywords_checked
    def plot_poles(
        self, plant: Plant | None = None, *, scenario: int | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the damping of the oscillating poles against frequency, with and without control.

        Parameters
        ----------
        plant : Plant, optional
            As in `margins`.
        scenario : int, optional
            As in `margins`.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.
        """
        poles = self.poles(plant, scenario=scenario)
        controlled = PolePoints(poles.closed.frequency, poles.closed.damping)
        uncontrolled = PolePoints(poles.open.frequency, poles.open.damping)
        return plot_poles(controlled, uncontrolled, poles.unit, ax)

    @cached_property
    def _own_margins(self) -> Margins:
        return self._margins_on(None, None)

    def _margins_on(self, plant: Plant | None, scenario: int | None) -> Margins:
        loop = self._closed_loop(plant, "margins", scenario)
        dt = self._dt_with(plant)
        return margins_of(loop, self.layout.label, dt, self._declared_groups(), self._source_of_dt)

    def _declared_groups(self) -> list[list[Link]]:
        """The groups of links that the constraints say may fail together, by agents' positions."""
        index = self.layout.index
        groups = []
        for claim in self.certificate.claims if self.certificate else ():
            failing_together = OptionalMembers(claim.constraint).failing_together
            for links in failing_together(self.layout, self.delta) if failing_together else ():
                group: list[Link] = [(index(sender), index(receiver)) for sender, receiver in links]
                if group not in groups:
                    groups.append(group)
        return groups

    @cached_property
    def _rough_disk_margin(self) -> float:
        return _rough_margin_below(math.inf, self._plant_set, self.K, self.delta)

    def _disk_margin_to_print(self) -> float:
        """The disk margin if it is known or quick to find, and otherwise infinity."""
        if self.gain is None or self.certificate is None:
            return math.inf
        if "_own_margins" in vars(self):  # The user has called `margins`, which cached them.
            return self._own_margins.disk
        if _is_large(self._plant_set):
            return math.inf
        return self._rough_disk_margin

    def _closed_loop(
        self, plant: Plant | None, purpose: str, scenario: int | None = None
    ) -> ClosedLoop:
        """The loop on one of the design's own plants, or on the states of the model of ``plant``.

        Noise moves no margin, so a model is taken as it is, whatever lag a predictor would need.
        """
        self._check_room(_MATRICES_HELD_BY.get(purpose, LOOP_MATRICES), purpose, plant)
        K = self.K
        is_output_feedback = self.layout.lags is not None
        if scenario is not None:
            if plant is not None:
                raise DeclarationError("Pass either `plant` or `scenario`, and not both.")
            plant_set = self._plant_set_of_scenario(scenario)
        elif is_output_feedback and isinstance(plant, Plant) and self._has_signals_of(plant):
            plant_set = exact_loop(numeric_model(plant, purpose).seen_part, self.layout)
        else:  # This also refuses a plant that does not fit the design.
            plant_set = self._given_or_own_plant(plant, purpose)
        return ClosedLoop(plant_set, K, self.delta)

    def _plant_set_of_scenario(self, scenario: int) -> UncertaintySet:
        points = self.certificate.operating_points if self.certificate else ()
        if not is_whole(scenario) or not 0 <= scenario < len(points):
            raise DeclarationError(
                f"`scenario` must be a whole number below {len(points)}, which is how many "
                f"operating points the design has; got {scenario!r}. The main plant is 0."
            )
        return points[scenario].uncertainty

    @property
    def _source_of_dt(self) -> DtSource | None:
        """Where `_dt_with` has its seconds from. A passed plant has declared its own."""
        return self.dt_source if self.dt else "declared"

    def _dt_with(self, plant: Plant | None) -> float | None:
        """The seconds a sample, which the design or the passed plant may know."""
        plant_dt = None if plant is None else plant.dt
        if not self.dt:
            return plant_dt
        if plant_dt and not math.isclose(self.dt, plant_dt, rel_tol=_SAME_DT_TOLERANCE):
            raise DeclarationError(
                f"The plant has dt = {plant_dt:g} s, and the design runs at {self.dt:g} s: sample "
                "the plant at the design's rate."
            )
        return self.dt


def margin_summary(design: LinkedGain, disk: float = math.inf) -> list[tuple[str, str]]:
    """The rows that a printed design shows of its ``disk`` margin, which is infinite if unknown."""
    if design.gain is None or design.certificate is None:
        return []
    if math.isinf(disk):
        return [("disk margin", "design.margins() computes it, which takes a while here")]
    plant_set = design.certificate.uncertainty
    is_noisy_fit = plant_set.multipliers > 0 or plant_set.plausible is not None
    where = " on the fit" if is_noisy_fit else ""
    return [("disk margin", f"{disk:.2g}{where} ({_errors_allowed_by(disk)})")]


def warn_of_thin_margin(design: LinkedGain) -> None:
    """Warn if a design's disk margin is thin, unless one of its constraints sets that margin."""
    certificate = design.certificate
    if design.gain is None or certificate is None:
        return
    if any(OptionalMembers(claim.constraint).sets_margin for claim in certificate.claims):
        return
    disk = _rough_margin_below(THIN_MARGIN, certificate.uncertainty, design.K, design.delta)
    if disk < THIN_MARGIN:
        links = counted(int(np.count_nonzero(design.delta)), "link")
        at_most = "at most " if _is_large(certificate.uncertainty) else ""
        shown = min(disk, _MOST_THIN_MARGIN_SHOWN)
        warn(
            f"The design with {links} has a disk margin of {at_most}{shown:.2g}, which is below "
            f"{THIN_MARGIN}: it is only sure to bear {_errors_allowed_by(disk)} at the plant's "
            "inputs. Ask for more with problem.add(DiskMargin(0.5)), and see design.margins().",
            MarginWarning,
        )


def _is_large(plant_set: UncertaintySet) -> bool:
    """Whether the disk margin of a loop on this plant takes too long to find unasked."""
    layout = plant_set.layout
    return (
        layout.visible > MOST_STATES or layout.hidden > MOST_HIDDEN_STATES or layout.m > MOST_INPUTS
    )


def _rough_margin_below(
    level: float, plant_set: UncertaintySet, K: np.ndarray, delta: np.ndarray
) -> float:
    """The disk margin, roughly, or infinity if it is not below ``level`` or cannot be found.

    For a large loop it is only an upper bound, from a few frequencies.
    """
    try:
        loop = ClosedLoop(plant_set, K, delta)
        with np.errstate(all="ignore"):
            if _is_large(plant_set):
                return margin_at_most(loop, level)
            return disk_margin(loop, _ROUGH_MARGIN_ERROR, below=level)
    except (ValueError, RuntimeError, MemoryError):
        return math.inf


def _errors_allowed_by(disk: float) -> str:
    """The errors of gain and phase that a disk margin allows, in words."""
    low, high = gain_range(disk)
    gains = "any gain" if high > _MOST_GAIN_SHOWN else f"gains from {low:.2f} to {high:.3g}"
    return f"{gains} or {phase_range(disk):.0f}° of phase"
