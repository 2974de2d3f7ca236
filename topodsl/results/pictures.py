"""The methods of a design that show it. They gather the numbers, which `plots` draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.checks import keywords_checked
from topodsl.controller.actuators import Limits
from topodsl.data.json_files import FilePath, check_replaceable, write_atomically
from topodsl.plant.plant import Plant
from topodsl.plant.plant_set import UncertaintySet
from topodsl.results.frequency_gains import frequency_gains
from topodsl.results.plots.frequency import plot_frequency
from topodsl.results.plots.gain import plot_gain
from topodsl.results.plots.links import plot_links
from topodsl.results.plots.signals import SIGNAL_NAMES, check_signal, draw_setpoints, draw_signals
from topodsl.results.report.page import page
from topodsl.results.simulated.responses import (
    SLOWDOWN_BY_LIMITS,
    disturbance_rows,
    response,
    settling_steps,
    until_settled,
)
from topodsl.results.simulated.signals import one_sample
from topodsl.results.simulating import Simulating

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Pictures(Simulating):
    """The part of `Design` that draws it and writes its report."""

    @keywords_checked
    def plot(self, ax: Axes | None = None, *, positions: Mapping[Any, Any] | None = None) -> Axes:
        """Draw the links as arrows, over bands that show the physical coupling √η.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        positions : dict, optional
            A point (x, y) for each agent. By default, coupled agents are placed close together.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.
        """
        _ = self.K  # Without a controller there are no links to show, and this says why.
        plant_set = self._coupled_plant
        return plot_links(
            self.layout, self.delta, plant_set, self._design.control_cost, positions, ax
        )

    @keywords_checked
    def plot_gain(self, ax: Axes | None = None) -> Axes:
        """Draw the magnitudes in K, with its columns gathered by agent and its zeros left blank.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.
        """
        return plot_gain(self.layout, self.K, ax)

    @keywords_checked
    def plot_response(
        self,
        plant: Plant | None = None,
        *,
        signal: str = "y",
        disturbance: ArrayLike = 1.0,
        steps: int | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the closed loop's response to a disturbance.

        Parameters
        ----------
        plant : Plant, optional
            A plant with a model. By default it is the model or the fit that the design is for.
        signal : {"y", "u"}
            Whether to draw the outputs or the inputs.
        disturbance : float or array_like, default 1
            A number is one pulse at sample 0, of that many standard deviations of the disturbance
            that the cost is for. A vector is a pulse d that adds to the outputs, and a matrix has
            such a row for each sample.
        steps : int, optional
            How many samples to draw. The default is long enough for the loop to settle.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.
        """
        check_signal(signal)
        plant_set = self._given_or_own_plant(plant, "plot_response")
        radius = ClosedLoop(plant_set, self.K, self.delta).radius
        d = disturbance_rows(disturbance, plant_set)
        if steps is None:
            steps = len(d) + settling_steps(radius)
        steps = self._checked_steps(steps, plant, least=2)
        rest = self._rest
        trace = response(self.controller().step, plant_set, rest, steps, disturbance=d)

        values = trace.u - rest.u
        if signal == "y":
            values = trace.readings[:, : self.layout.p] - rest.y
        unstable = "" if radius < 1 else "unstable, "
        title = f"Closed-loop response ({unstable}spectral radius {radius:.4g})"
        y_label = f"{SIGNAL_NAMES[signal]}, from the operating point"
        return draw_signals(self.layout, values, signal, title, y_label, ax)

    @keywords_checked
    def plot_setpoint(
        self,
        setpoint: ArrayLike,
        plant: Plant | None = None,
        *,
        limits: Limits = None,
        signal: str = "y",
        steps: int | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the closed loop's response to a step from the operating point to a set point.

        Parameters
        ----------
        setpoint : float or array_like
            The wanted outputs, in the recording's units.
        limits : (low, high), optional
            As in `controller`.
        plant, signal, steps, ax
            As in `plot_response`.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.
        """
        check_signal(signal)
        layout = self.layout
        wanted = one_sample("setpoint", setpoint, layout.p, "outputs")
        controller = self.controller(limits=limits)
        loop = self._closed_loop(plant, "plot_setpoint")
        is_stable = loop.radius < 1
        runs_until_settled = steps is None and is_stable
        if steps is None:
            steps = (SLOWDOWN_BY_LIMITS if is_stable else 1) * settling_steps(loop.radius)
        steps = self._checked_steps(steps, plant, least=2)
        trace = response(controller.step, loop.region, self._rest, steps, setpoint=wanted)
        if runs_until_settled:
            trace = until_settled(trace)

        title = "Set-point step"
        if not is_stable:
            title += f" (unstable, radius {loop.radius:.4g})"
        if signal == "u":
            return draw_signals(layout, trace.u, signal, title, "input", ax)
        outputs = trace.readings[:, : layout.p]
        ax = draw_signals(layout, outputs, signal, title, "output", ax)
        draw_setpoints(ax, np.broadcast_to(wanted, outputs.shape))
        return ax

    @keywords_checked
    def plot_frequency(
        self, plant: Plant | None = None, *, scenario: int | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the controller's gain and the loop's sensitivity against frequency.

        Each curve is a largest singular value, in the signals' own units. The controller's is from
        the outputs to the plant's inputs, with its filters. The sensitivity is drawn at the inputs
        and at the outputs. Frequencies are in Hz, or in cycles a sample if no ``dt`` is known.

        Parameters
        ----------
        plant, scenario
            As in `margins`.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> from topodsl import H2Bound, Plant, Problem
        >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1], dt=0.1)
        >>> ax = Problem(plant).add(H2Bound()).solve("descent").plot_frequency()
        >>> ax.get_xlabel()
        'frequency (Hz)'
        """
        loop = self._closed_loop(plant, "plot_frequency", scenario)
        gains = frequency_gains(loop, self.layout, self.K, self._dt_with(plant))
        return plot_frequency(gains, loop.radius < 1, ax)

    @keywords_checked
    def write_report(
        self,
        path: FilePath,
        *,
        title: str = "Design report",
        point_names: Sequence[str] | None = None,
    ) -> None:
        """Write one HTML page for a design review, which needs no other file and no network.

        It shows the links, what is promised and assumed, the margins, damping and outages at each
        operating point, the responses against frequency and time, and the data's findings. It runs
        `verify`, and `margins` at each operating point, and takes about as long as they do. For a
        design with no controller, the page says why there is none.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, a file that was there before is left as it was.
        title : str, optional
            The page's heading.
        point_names : list of str, optional
            A name for the main plant, and then one for each scenario.

        Examples
        --------
        >>> from topodsl import H2Bound, Plant, Problem
        >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
        >>> design = Problem(plant).add(H2Bound()).solve("descent")
        >>> design.write_report("heater.html", title="Heater 3")
        """
        check_replaceable(path)
        write_atomically(path, page(self._design, title, point_names))

    @property
    def _coupled_plant(self) -> UncertaintySet | None:
        """The plant whose coupling is drawn. Only a Ψ with one row for each output tells that."""
        if self.certificate is None or self._plant_set.layout.rows != self.layout.p:
            return None
        return self._plant_set.unshaped
