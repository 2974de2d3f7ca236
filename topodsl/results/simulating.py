"""The method of a design that runs its agents on a plant. Its parts are in `simulated`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from topodsl.checks import is_whole, keywords_checked, real_number
from topodsl.controller.actuators import Limits
from topodsl.errors import DeclarationError, warn
from topodsl.numerics.memory import check_room
from topodsl.plant.layout import Layout
from topodsl.plant.plant import Plant
from topodsl.results.deployment import Deployment
from topodsl.results.robustness import Robustness
from topodsl.results.simulated.cost import cost_of_run, rows_from_readings
from topodsl.results.simulated.loop import Trace, run_loop
from topodsl.results.simulated.network import Links, Network
from topodsl.results.simulated.plants import LinearPlant, UserPlant, undisturbed, white_noise
from topodsl.results.simulated.result import Simulation
from topodsl.results.simulated.signals import Rest, checked_rest, over_time
from topodsl.simulation import random_source

if TYPE_CHECKING:
    from topodsl.results.design import Design

Signal = ArrayLike | Callable[[int], ArrayLike] | None

_COPIES_OF_SIGNALS = 4
"""A run holds about so many copies of each signal at once."""

_NUMBERS_PER_SAMPLE = 30
"""A sample takes the memory of about so many numbers beside its signals."""


class Simulating(Deployment, Robustness):
    """The part of `Design` that tries its agents in a simulation."""

    @keywords_checked
    def simulate(
        self,
        steps: int,
        plant: Plant | Callable[[np.ndarray], ArrayLike] | None = None,
        *,
        setpoint: Signal = None,
        load: Signal = None,
        measured: Signal = None,
        noise: float | None = None,
        rest: tuple[ArrayLike | None, ...] | None = None,
        loss: Any = None,
        latency: Any = None,
        jitter: int = 0,
        down: Iterable[Any] | Mapping[Any, Any] = (),
        seed: int | np.random.Generator | None = 0,
        limits: Limits = None,
        rate: ArrayLike | None = None,
        on_missing: str | None = None,
        timeout: int | None = None,
        valid: Limits = None,
    ) -> Simulation:
        """Run the agents of `controllers` on a plant, over a network that may fail.

        All signals are in the recording's units. If the loop diverges, your simulator fails or you
        press Ctrl-C, you get a warning and the samples so far, and their ``reason`` says why.

        Parameters
        ----------
        steps : int
            How many samples to run.
        plant : Plant or callable, optional
            By default it is the model or the fit that the design is for. A function, such as your
            nonlinear simulator, takes u(k), holds it for one sample, and returns y(k+1). It is the
            same function for any ``compute_delay``, which is added for you. With feedforward it
            returns the pair (y, w), unless you pass ``measured``.
        setpoint : float, array_like or callable, optional
            The wanted outputs: one sample for the whole run, a row for each sample, or a function
            of the sample's number k.
        load : float, array_like or callable, optional
            What adds to the inputs at the plant, unknown to the agents, in those forms.
        measured : float, array_like or callable, optional
            The signals that agents read for feedforward, in those forms. They act on a fit.
        noise : float, optional
            The size of the white noise on a model or a fit, as a multiple of the noise that its
            cost is for. The default is 1, or 0 if ``setpoint``, ``load`` or ``measured`` is given.
        rest : (u, y) or (u, y, measured), optional
            Where the plant rests before the run, which gives y(0) and resets the agents. By default
            it is the design's offset.
        loss : float, matrix or dict, optional
            The probability that a message is lost: one for all links, a matrix indexed [receiver,
            sender], or a dict for some links or agents. By default it is the declared ``loss``.
        latency : int, matrix or dict, optional
            The samples that a message takes, in those forms. By default it is the declared
            ``delay``.
        jitter : int, default 0
            Each message takes up to so many samples more, drawn uniformly.
        down : list or dict, optional
            The links (sender, receiver) that carry nothing. An agent stands for all of its links. A
            dict gives each the sample at which it fails, or a pair (that sample, the one at which
            it is back).
        seed : int or numpy.random.Generator, default 0
            The source of the noise and the losses. One seed gives the same noise on any network.
        limits, rate, timeout, valid
            As in `controller`.
        on_missing : {"raise", "hold"}, optional
            As in `controller`. By default the agents hold a missing message, and a NaN from your
            function ends the run. With ``"hold"`` it is a bad reading.

        Returns
        -------
        Simulation
            It has the rows ``u`` and ``y``, their mean ``cost``, and ``plot()``. Under the design's
            own noise, the cost of a long run tends to ``nominal_cost``.

        Examples
        --------
        >>> import numpy as np
        >>> from topodsl import H2Bound, Integral, Plant, Problem
        >>> heater = Plant.from_state_space([[0.9]], [[0.1]], inputs=[1], outputs=[1])
        >>> design = Problem(heater).add(H2Bound.lqr(1, 1), Integral(0.1)).solve("descent")
        >>> run = design.simulate(200, setpoint=2, load=-1, limits=(0, 5))
        >>> run.y[-1].round(2), run.u[-1].round(2)
        (array([2.]), array([3.]))

        The same on a heater that radiates:

        >>> state = np.zeros(1)
        >>> def radiating(u):
        ...     state[:] = 0.9 * state + 0.1 * u - 0.005 * state**4
        ...     return state
        >>> design.simulate(200, radiating, setpoint=2).u[-1].round(2)
        array([2.8])
        """
        layout = self.layout
        agents = self.controllers(
            limits=limits,
            rate=rate,
            on_missing="hold" if on_missing is None else on_missing,
            timeout=timeout,
            valid=valid,
        )
        steps = self._checked_steps(steps, plant, least=1)
        setpoints = over_time("setpoint", setpoint, steps, layout.p, "outputs")
        loads = over_time("load", load, steps, layout.m, "inputs")
        if measured is not None and not layout.q:
            raise DeclarationError(
                "The design reads no measured signal, so leave `measured` out. To disturb the "
                "plant's inputs, pass `load`."
            )
        measured_rows = over_time("measured", measured, steps, layout.q, "measured signals")
        dt = self._dt_with(plant if isinstance(plant, Plant) else None)
        levels = checked_rest(rest, self._rest)
        noise_source, network_source = random_source(seed).spawn(2)

        links = Links(layout, self.delta, loss=loss, latency=latency, jitter=jitter, down=down)
        network = Network(agents.values(), links, network_source)
        if rest is not None:
            network.reset(levels)

        simulated: LinearPlant | UserPlant
        if plant is None or isinstance(plant, Plant):
            is_driven = any(signal is not None for signal in (setpoint, load, measured))
            noise_size = _noise_size(noise, default=0 if is_driven else 1)
            simulated = self._linear_plant(plant, levels, measured_rows, noise_size, noise_source)
        else:
            _check_function(plant, _noise_size(noise, default=0))
            simulated = UserPlant(plant, levels, measured_rows, gaps=on_missing == "hold")

        trace = run_loop(
            network.step,
            simulated,
            steps=steps,
            compute_delay=layout.compute_delay,
            rest=levels,
            setpoint=setpoints,
            load=loads,
        )
        result = self._result_of(trace, simulated, network, levels, setpoints, dt)
        if result.reason:
            warn(f"{result.reason} The result holds {len(result.u)} of the {steps} samples.")
        return result

    @property
    def _design(self) -> Design:
        """This object as the whole `Design`, which it always is."""
        return cast("Design", self)

    @property
    def _rest(self) -> Rest:
        """The offset of the inputs, the outputs and the measured signals."""
        u0, y0 = self._operating_point
        w0 = np.zeros(self.layout.q) if self.measured_offset is None else self.measured_offset
        return Rest(u=u0, y=y0, measured=w0)

    def _checked_steps(self, steps: Any, plant: Any, least: int) -> int:
        """The argument ``steps``, if so many samples fit in memory."""
        if not is_whole(steps) or steps < least:
            raise DeclarationError(
                f"`steps` must be a whole number from {least} up; got {steps!r}."
            )
        signals = self.layout.m + self.layout.rows + self._states_of_loop(plant)
        per_sample = _COPIES_OF_SIGNALS * signals + _NUMBERS_PER_SAMPLE
        check_room(int(steps) * per_sample, "A run of so many `steps`", "Run fewer samples.")
        return int(steps)

    def _linear_plant(
        self,
        plant: Plant | None,
        rest: Rest,
        measured: np.ndarray | None,
        noise_size: float,
        rng: np.random.Generator,
    ) -> LinearPlant:
        """The model of ``plant``, or the design's own plant, under so much of its noise."""
        if noise_size:
            plant_set = self._given_or_own_plant(plant, "simulate")
            return LinearPlant(plant_set, rest, white_noise(plant_set, noise_size, rng), measured)
        # With no noise, a model of any order will do.
        return LinearPlant(self._closed_loop(plant, "simulate").region, rest, undisturbed, measured)

    def _result_of(
        self,
        trace: Trace,
        plant: LinearPlant | UserPlant,
        network: Network,
        rest: Rest,
        setpoints: np.ndarray | None,
        dt: float | None,
    ) -> Simulation:
        """The samples that were run, with their cost."""
        layout = self.layout
        kept = len(trace.u)
        if setpoints is not None:
            setpoints = setpoints[:kept].copy()
        reason = trace.ending.reason
        try:
            cost = self._cost_of(trace, plant, rest, setpoints)
        except KeyboardInterrupt:
            cost = math.nan
            reason = f"{reason} The sum of the cost was interrupted.".lstrip()
        return Simulation(
            u=trace.u,
            y=trace.readings[:, : layout.p],
            measured=trace.readings[:, layout.p :],
            setpoint=setpoints,
            held=np.array(network.held[:kept], dtype=bool).reshape(kept, layout.agents),
            cost=cost,
            reason=reason,
            error=trace.ending.error,
            dt=dt,
            _layout=layout,
        )

    def _cost_of(
        self, trace: Trace, plant: LinearPlant | UserPlant, rest: Rest, setpoints: np.ndarray | None
    ) -> float:
        """The mean cost of a run, on the true outputs of a plant that tells them."""
        if trace.ending.diverged:
            return math.inf
        kept = len(trace.u)
        if isinstance(plant, LinearPlant):
            layout = plant.layout
            rows = np.reshape(plant.rows[:kept], (kept, layout.rows))
        else:
            layout = self.layout if self.certificate is None else self._plant_set.layout
            rows = rows_from_readings(layout, trace.readings - rest.reading)
        wanted = np.zeros(layout.p) if setpoints is None else setpoints - rest.y
        table = layout.without_filters().shaped
        weights = self._weights_on_plant_inputs(layout)
        return cost_of_run(table, weights, trace.u - rest.u, rows, wanted)

    def _weights_on_plant_inputs(self, layout: Layout) -> np.ndarray:
        """The cost's weights [Ce De] on the ξ of ``layout.without_filters().shaped``."""
        shaped = layout.shaped
        on_plant_inputs = shaped.on_plant_inputs(self._design._weights_on(shaped))
        return shaped.moved(on_plant_inputs, layout.without_filters().shaped)


def _noise_size(noise: Any, default: float) -> float:
    """The argument ``noise`` as a number. True and False are 1 and 0."""
    if noise is None:
        return default
    if isinstance(noise, bool | np.bool_):
        return float(noise)
    return real_number("noise", noise, zero=True)


def _check_function(plant: Any, noise_size: float) -> None:
    # A system of python-control can be called too, for its frequency response.
    if not callable(plant) or hasattr(plant, "ninputs"):
        raise DeclarationError(
            "`plant` must come from Plant.from_state_space or Plant.from_control, or be a function "
            f"from u(k) to y(k+1); got a {type(plant).__name__}."
        )
    if noise_size:
        raise DeclarationError(
            "`noise` acts on a model or a fit. Add noise inside the function `plant`, or pass it "
            "as `load`."
        )
