"""What `Design.simulate` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from topodsl.canvas import counted
from topodsl.checks import keywords_checked
from topodsl.console import printable
from topodsl.plant.layout import Layout
from topodsl.results.plots.signals import check_signal, draw_setpoints, draw_signals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    """One run of a design's agents. Each array has a row for each sample that was run.

    Attributes
    ----------
    u : ndarray
        The inputs u(k) that the agents gave the plant, after filters and limits and without the
        load, in the recording's units.
    y, measured : ndarray
        The outputs y(k) and the measured signals as the sensors read them, noise included.
    setpoint : ndarray or None
        The set points, if any were given.
    held : ndarray
        For each agent, whether it lacked a message or a reading in that sample.
    cost : float
        The mean of the design's H2 cost over these samples. Outputs count from their set points,
        and all else from rest. It is infinite if the loop diverged.
    reason : str
        Why the run ended early, or that it diverges. It is empty if all went well.
    error : Exception or None
        What ended the run, such as the exception of your simulator, with its traceback.
    dt : float or None
        The seconds that a sample takes, if they are known.
    """

    u: np.ndarray
    y: np.ndarray
    measured: np.ndarray
    setpoint: np.ndarray | None
    held: np.ndarray
    cost: float
    reason: str
    error: BaseException | None
    dt: float | None
    _layout: Layout

    @keywords_checked
    def plot(self, ax: Axes | None = None, *, signal: str = "y") -> Axes:
        """Draw the outputs with their set points, or the inputs, against time.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        signal : {"y", "u"}
            Whether to draw the outputs or the inputs.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.
        """
        check_signal(signal)
        title = f"Simulation ({self._outcome})"
        if signal == "u":
            return draw_signals(self._layout, self.u, signal, title, "input", ax, self.dt)
        ax = draw_signals(self._layout, self.y, signal, title, "output", ax, self.dt)
        if self.setpoint is not None:
            draw_setpoints(ax, self.setpoint)
        return ax

    @property
    def _outcome(self) -> str:
        if np.isinf(self.cost):
            return "diverged"
        cost = f"mean cost {self.cost:.4g}"
        return f"cut short, {cost}" if self.reason else cost

    def __repr__(self) -> str:
        lines = [f"Simulation: {counted(len(self.u), 'sample')}, {self._outcome}"]
        if self.held.any():
            share = self.held.any(axis=1).mean()
            lines.append(f"  Some agent lacked a message or a reading in {share:.1%} of them.")
        if self.reason:
            lines.append(f"  {self.reason}")
        return printable("\n".join(lines))
