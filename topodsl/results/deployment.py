"""The methods of a design that turn its gain into running controllers."""

from __future__ import annotations

from pathlib import Path
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from topodsl.checks import keywords_checked
from topodsl.controller.actuators import Limits
from topodsl.controller.c.export import export_c
from topodsl.controller.c.names import check_name
from topodsl.controller.c.precision import FLOAT32, checked_precision
from topodsl.controller.c.rounding import check_rounding
from topodsl.controller.controller import AgentController, Controller
from topodsl.controller.law import Law
from topodsl.controller.settings import (
    Levels,
    Settings,
    checked_limits,
    checked_rates,
    checked_timeout,
    checked_valid,
)
from topodsl.data.json_files import FilePath
from topodsl.plant.layout import Agent
from topodsl.results.gain import LOOP_MATRICES, LinkedGain


class Deployment(LinkedGain):
    """The part of `Design` that runs the gain, in Python or elsewhere."""

    @overload
    def controller(
        self,
        agent: None = None,
        *,
        limits: Limits = None,
        rate: ArrayLike | None = None,
        on_missing: str = "raise",
        timeout: int | None = None,
        valid: Limits = None,
    ) -> Controller: ...

    @overload
    def controller(
        self,
        agent: Agent,
        *,
        limits: Limits = None,
        rate: ArrayLike | None = None,
        on_missing: str = "raise",
        timeout: int | None = None,
        valid: Limits = None,
    ) -> AgentController: ...

    @keywords_checked
    def controller(
        self,
        agent: Agent | None = None,
        *,
        limits: Limits = None,
        rate: ArrayLike | None = None,
        on_missing: str = "raise",
        timeout: int | None = None,
        valid: Limits = None,
    ) -> Controller | AgentController:
        """Make a controller that starts at rest at the design's offset.

        The certificate does not cover an input at a limit, or a value that is held.

        Parameters
        ----------
        agent : int or str, optional
            The agent whose controller is wanted. By default it is that of the whole plant.
        limits : (low, high), optional
            The range of the whole plant's inputs, in the recording's units. Each side is a
            number, a vector with an entry for each input, or ``None``.
        rate : float or array_like, optional
            The most that each of the whole plant's inputs may move in a sample.
        on_missing : {"raise", "hold"}, optional
            What a missing message or a reading of NaN does. It either raises `DataError`, or
            leaves the signal at its last value and lists its agent in the controller's ``down``.
        timeout : int, optional
            Under ``"hold"``, a value that has been held for so many samples fades to rest. If it
            is an agent's own output, that agent's inputs fade to rest, or stand still where they
            have integral action. By default a value is held for ever.
        valid : (low, high), optional
            The range of the whole plant's outputs, given like ``limits``. A reading outside it
            counts as missing, and so does a message that holds one. To bound the measured signals
            too, list them after the outputs.

        Returns
        -------
        Controller or AgentController
            Call its ``step`` once in each sample.

        Examples
        --------
        >>> from topodsl import H2Bound, Integral, Plant, Problem
        >>> heater = Plant.from_state_space([[0.9]], [[0.1]], inputs=[1], outputs=[1])
        >>> design = Problem(heater).add(H2Bound.lqr(1, 1), Integral(1)).solve("descent")
        >>> controller = design.controller(limits=(0, 100), rate=2)
        >>> controller.reset(u=10, y=21)
        >>> [controller.step(21, setpoint=50).item() for _ in range(3)]
        [10.0, 12.0, 14.0]
        """
        settings = self._settings(limits, rate, timeout, valid)
        if agent is None:
            return Controller(Law(settings, None), self.layout, on_missing)
        index = self.layout.index(agent)
        return AgentController(Law(settings, index), self.layout, on_missing, index)

    @keywords_checked
    def controllers(
        self,
        *,
        limits: Limits = None,
        rate: ArrayLike | None = None,
        on_missing: str = "raise",
        timeout: int | None = None,
        valid: Limits = None,
    ) -> dict[Agent, AgentController]:
        """Make a controller for each agent. Together they act as the whole controller.

        Parameters
        ----------
        limits, rate, on_missing, timeout, valid
            As in `controller`.

        Returns
        -------
        dict
            The `AgentController` of each agent, by its name or else its position.

        Examples
        --------
        >>> from topodsl import H2Bound, Plant, Problem, Topology
        >>> A, B = [[0.9, 0], [0.5, 0.9]], [[1, 0], [0, 1]]
        >>> plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1])
        >>> problem = Problem(plant, topology=Topology.fixed([(0, 1)])).add(H2Bound())
        >>> first, second = problem.solve("descent").controllers(on_missing="hold").values()
        >>> u = second.step(0.2, {0: first.message(1.0)})
        >>> u = second.step(0.1, {})
        >>> second.down
        (0,)
        """
        settings = self._settings(limits, rate, timeout, valid)
        controllers = {}
        for agent in range(self.layout.agents):
            controller = AgentController(Law(settings, agent), self.layout, on_missing, agent)
            controllers[self.layout.label(agent)] = controller
        return controllers

    @keywords_checked
    def to_control(self, dt: float | bool = True) -> Any:
        """The whole controller as a linear system of python-control, from y(k) to u(k).

        Parameters
        ----------
        dt : float or True, optional
            The sampling time, such as ``design.dt``, or True to leave it open.

        Returns
        -------
        control.StateSpace
            Close the loop with ``sign=1``. `Controller.to_control` names its signals.
        """
        return self.controller().to_control(dt)

    @keywords_checked
    def export_c(
        self,
        folder: FilePath,
        name: str = "controller",
        limits: Limits = None,
        rate: ArrayLike | None = None,
        *,
        timeout: int | None = None,
        valid: Limits = None,
        dtype: str = "float64",
    ) -> list[Path]:
        """Write C99 source of the whole controller and of each agent's.

        The code does what the Python controllers do under ``on_missing="hold"``. It uses no heap,
        no global variable and no library, and it also compiles as C++. Each header says how to
        call its functions. Each source comes with a self-test to run on the target.

        Parameters
        ----------
        folder : str or path
            Where the files go. It is made if need be, and each file is written whole or not at all.
        name : str, optional
            A C identifier with which the name of every file, type and function starts.
        limits, rate, timeout, valid
            As in `controller`. They become constants in the source.
        dtype : {"float64", "float32"}, optional
            Whether the code computes in ``double`` or in ``float``. The latter is refused if its
            rounding would change the variance of any input or output by more than 1 %, at any of
            the design's operating points.

        Returns
        -------
        list of Path
            The files: a header that all share, a header and a source for each controller, and
            then their self-tests. An agent's are named by its position.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> from topodsl import H2Bound, Plant, Problem
        >>> heater = Plant.from_state_space([[0.9]], [[0.1]], inputs=[1], outputs=[1])
        >>> design = Problem(heater).add(H2Bound()).solve("descent")
        >>> with TemporaryDirectory() as folder:
        ...     files = design.export_c(folder, "oven", limits=(-1, 1))
        >>> [file.name for file in files if "agent0" in file.name]
        ['oven_agent0.h', 'oven_agent0.c', 'oven_agent0_self_test.c']
        """
        settings = self._settings(limits, rate, timeout, valid)
        check_name(name)
        precision = checked_precision(dtype)
        if precision is FLOAT32:
            self._check_room(LOOP_MATRICES, "export_c")
            points = () if self.certificate is None else self.certificate.operating_points
            check_rounding(settings, [point.uncertainty for point in points], precision)
        return export_c(folder, name, settings, precision)

    def _settings(
        self, limits: Limits, rate: ArrayLike | None, timeout: int | None, valid: Limits
    ) -> Settings:
        """The design with these options, from which each of its controllers is made."""
        K = self.K
        layout = self.layout
        u0, y0 = self._operating_point
        w0 = np.zeros(layout.q) if self.measured_offset is None else self.measured_offset
        return Settings(
            K=K,
            layout=layout,
            delta=self.delta,
            dt_source=self.dt_source,
            levels=Levels(u=u0, y=y0, measured=w0),
            limits=checked_limits(limits, u0),
            rate=checked_rates(rate, layout.m),
            valid=checked_valid(valid, layout),
            timeout=checked_timeout(timeout),
        )

    @property
    def _operating_point(self) -> tuple[np.ndarray, np.ndarray]:
        """(u₀, y₀), which is zero if none was removed from the data."""
        if self.offset is None:
            return np.zeros(self.layout.m), np.zeros(self.layout.p)
        return self.offset
