"""The answer: links, a gain, and what was proved of them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from topodsl.certificates.certificate import Certificate, Verification
from topodsl.certificates.promise import CHECKING, Promise, drawn_costs, quantile_bound
from topodsl.console import printable
from topodsl.constraints.performance import H2Bound
from topodsl.declarations.keywords import keywords_checked
from topodsl.declarations.layout import Agent, Layout, Link
from topodsl.declarations.plant import Plant
from topodsl.errors import DeclarationError, NoControllerError
from topodsl.numerics.lyapunov import stationary_cost
from topodsl.plots.gain import plot_gain
from topodsl.plots.links import plot_links
from topodsl.plots.response import plot_response
from topodsl.plots.setpoint import plot_setpoint
from topodsl.results.actuators import Limits
from topodsl.results.controller import AgentController, Controller
from topodsl.results.summary import summary
from topodsl.running.result import Status, relative_gap
from topodsl.storage.designs import read_design, write_design
from topodsl.storage.document import FilePath
from topodsl.uncertainty.cross_checks import CrossCheck
from topodsl.uncertainty.exact_loop import exact_loop
from topodsl.uncertainty.region import UncertaintySet

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design:
    """What `Problem.solve` returns.

    ``status``, ``objective``, ``lower_bound`` and ``gap`` speak of the problem that the method
    solves. ``control_cost`` is the certified bound for ``K``, or ``None`` with no performance
    objective. Under `Posterior` it is the cost that most plausible plants keep. Refinement
    lowers it alone, and keeps the earlier value as ``unrefined_cost``.
    """

    status: Status
    method: str
    layout: Layout
    delta: np.ndarray
    """The links as a Boolean matrix indexed [receiver, sender], with a False diagonal."""
    gain: np.ndarray | None = None
    certificate: Certificate | None = None
    control_cost: float | None = None
    link_cost: float = 0.0
    objective: float = math.inf
    lower_bound: float = -math.inf
    unrefined_cost: float | None = None
    sdp_solves: int = 0
    offset: tuple[np.ndarray, np.ndarray] | None = None
    """The operating point (u₀, y₀) that was removed from the data."""
    reason: str = ""
    """Why there is no controller, or why the status is not ``"optimal"``."""
    cost_weights: tuple[np.ndarray, np.ndarray] | None = None
    """Ce and De of the objective's H2 terms, on the ξ of the certificate."""
    promise: Promise | None = None
    """Under `Posterior`, how the gain was checked."""
    cross_checks: tuple[CrossCheck, ...] = ()
    """From noisy data, the cost on other fits to the recording."""

    @property
    def K(self) -> np.ndarray:
        """The gain in u = Kξ, exactly zero off the links."""
        if self.gain is None:
            raise NoControllerError(
                f"This design has no controller: its status is {self.status!r}. {self.reason}"
            )
        return self.gain

    @property
    def links(self) -> list[Link]:
        """The (sender, receiver) pairs."""
        return self.layout.links(self.delta)

    @property
    def graph(self) -> nx.DiGraph:
        """Every agent as a node and every link as an edge."""
        graph = nx.DiGraph()
        graph.add_nodes_from(map(self.layout.label, range(self.layout.agents)))
        graph.add_edges_from(self.links)
        return graph

    @property
    def gap(self) -> float:
        """How far the objective may be above the optimum, relative to its size."""
        return relative_gap(self.objective, self.lower_bound)

    @property
    def total_cost(self) -> float:
        """The control cost of K plus the link cost, whatever the method minimised."""
        return math.inf if self.gain is None else (self.control_cost or 0.0) + self.link_cost

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the guarantee rests on."""
        return () if self.certificate is None else self.certificate.uncertainty.assumptions

    @cached_property
    def nominal_cost(self) -> float | None:
        """The H2 cost of K on the fitted or given plant, or ``None`` with no certificate."""
        return None if self.certificate is None else self._cost(self._region, self.K)

    @cached_property
    def open_loop_cost(self) -> float | None:
        """The same with no control. It is infinite for an unstable plant, and with integrators."""
        return None if self.certificate is None else self._cost(self._region, 0 * self.K)

    def verify(self) -> Verification:
        """Check the certificate against the whole uncertainty set, in NumPy alone.

        Under `Posterior` that set is the fit, and the plausible plants are drawn again.
        """
        K = self.K
        if self.certificate is None:
            return Verification({"a certificate": False})
        region = self._region
        K = region.layout.padded(K)
        checks = dict(self.certificate.check(K, self.delta).checks)
        if "exact zeros" not in checks:
            return Verification(checks)
        claimed = math.inf if self.control_cost is None else self.control_cost
        weights = self._weights_on(region.layout)
        if region.plausible is not None:
            promise = self.promise or Promise(0, 0.0, 0.0)
            costs = drawn_costs(region, K, weights, CHECKING, promise.draws)
            bound = quantile_bound(costs, region.plausible.level)
            checks["plausible plants"] = math.isfinite(bound)
            if self.cost_weights is not None:
                checks["control cost"] = bound + promise.other_cost <= claimed
                return Verification(checks)
        if self.control_cost is not None:
            checks["control cost"] = claimed >= self.certificate.cost
            if self.cost_weights is not None or not self.certificate.cost:
                checks["control cost"] &= self.certificate.covers(K, *np.hsplit(weights, [-len(K)]))
        return Verification(checks)

    def without_gain(self, reason: str) -> Design:
        """What is left when the gain fails a later check. Not part of the stable interface."""
        return Design(
            status="unknown",
            method=self.method,
            layout=self.layout,
            delta=np.zeros_like(self.delta),
            lower_bound=self.lower_bound if self.lower_bound < math.inf else -math.inf,
            sdp_solves=self.sdp_solves,
            reason=reason,
        )

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Ce and De of the objective's H2 terms stacked, or those of ``H2Bound()`` if none."""
        weights = self._weights_on(self.layout)
        return weights[:, : self.layout.size], weights[:, self.layout.size :]

    @keywords_checked
    def true_cost(self, plant: Plant) -> float:
        """The H2 cost that K reaches on the model of ``plant``; infinite if that loop is unstable.

        It is for the model's own noise if it declares any, and else for the design's disturbance.
        """
        K = self.K
        region = self._plant(plant, "true_cost")
        assert plant.model is not None
        if self.layout.lags is not None and len(plant.model.unseen_modes()):
            return math.inf
        return self._cost(region, K)

    @overload
    def controller(self, agent: None = None, *, limits: Limits = None) -> Controller: ...

    @overload
    def controller(self, agent: Agent, *, limits: Limits = None) -> AgentController: ...

    @keywords_checked
    def controller(
        self, agent: Agent | None = None, *, limits: Limits = None
    ) -> Controller | AgentController:
        """A new controller at zero history: of the whole plant, or of the one ``agent`` given.

        ``limits`` = (low, high) bounds the whole plant's u, in the recording's units. The
        certificate does not cover a saturated input.
        """
        if agent is None:
            return Controller(self.K, self.layout, self.offset, limits)
        index = self.layout.index(agent)
        return AgentController(self.K, self.layout, self.offset, self.delta, index, limits)

    @keywords_checked
    def controllers(self, *, limits: Limits = None) -> dict[Agent, AgentController]:
        """A new controller for each agent, by name or position, with ``limits`` as `controller`."""
        agents = range(self.layout.agents)
        return {self.layout.label(i): self.controller(i, limits=limits) for i in agents}

    @keywords_checked
    def to_control(self, dt: float | bool = True) -> Any:
        """The controller as a python-control system of sampling time ``dt``, from y(k) to u(k).

        Close the loop with ``sign=1``. `Controller.to_control` has the conventions.
        """
        return self.controller().to_control(dt)

    @keywords_checked
    def save(self, path: FilePath) -> None:
        """Write the design and its certificate to ``path`` as JSON, whole or not at all."""
        write_design(path, {item.name: getattr(self, item.name) for item in fields(self)})

    @classmethod
    @keywords_checked
    def load(cls, path: FilePath) -> Design:
        """The design that `save` wrote to ``path``, with every number as it was."""
        return cls(**read_design(path))

    @keywords_checked
    def plot(self, ax: Axes | None = None, *, positions: Mapping[Any, Any] | None = None) -> Axes:
        """Draw the links over the physical coupling √η of the set's centre, on ``ax`` if given.

        ``positions`` maps each agent to a point (x, y). By default coupled agents are put close.
        """
        _ = self.K  # Without a controller there are no links to show, and this says why.
        region = self._region if self.certificate and not self._region.layout.hidden else None
        return plot_links(self.layout, self.delta, region, self.control_cost, positions, ax)

    @keywords_checked
    def plot_gain(self, ax: Axes | None = None) -> Axes:
        """Draw |K| with its columns gathered by agent and its zeros blank, on ``ax`` if given."""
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
        """Draw the closed loop on the model of ``plant``, or on the centre of the uncertainty set.

        ``signal`` is ``"y"`` or ``"u"``. ``disturbance`` is a number for one pulse at sample 0, of
        that many deviations of the disturbance that the cost is for, or else the d that adds to
        the outputs: a vector for a pulse, or a row for each sample. ``steps`` is by default long
        enough to settle. It draws on ``ax`` if that is given.
        """
        layout, K, region = self._loop(plant, "plot_response")
        return plot_response(
            layout, K, region.centre, signal, disturbance, steps, ax, region.disturbance
        )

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
        """Draw a step from the operating point to ``setpoint``, in the recording's units.

        ``plant``, ``signal``, ``steps`` and ``ax`` are as in `plot_response`, and ``limits`` as in
        `controller`.
        """
        layout, K, region = self._loop(plant, "plot_setpoint")
        step = self.controller(limits=limits).step
        return plot_setpoint(
            layout, K, region.centre, step, self.offset, setpoint, signal, steps, ax
        )

    def _loop(self, plant: Plant | None, purpose: str) -> tuple[Layout, np.ndarray, UncertaintySet]:
        """The layout and gain with any hidden entries, and ``plant`` or else the design's own."""
        K, own = self.K, plant is None and self.certificate is not None
        region = self._region if own else self._plant(plant, purpose)
        layout = replace(self.layout, hidden=region.layout.hidden)
        return layout, layout.padded(K), region

    @property
    def _region(self) -> UncertaintySet:
        assert self.certificate is not None
        return self.certificate.uncertainty

    def _cost(self, region: UncertaintySet, K: np.ndarray) -> float:
        """On the centre of ``region``."""
        (A, B, _), K = region.dynamics, region.layout.padded(K)
        C = self._weights_on(region.layout) @ np.vstack([np.eye(len(A)), K])
        return stationary_cost(A + B @ K, region.noise, C)

    def _weights_on(self, layout: Layout) -> np.ndarray:
        """[Ce De] on this design's ξ with any hidden entries.

        A weight on the outputs free of sensor noise stays on those, or goes to the measured ones.
        """
        Ce, De = self.cost_weights or H2Bound().weights(self.layout)
        seen = self.layout.size
        if Ce.shape[1] == layout.size:
            return np.hstack([Ce, De])
        moved = layout.padded(Ce[:, :seen])
        if Ce.shape[1] > seen:
            moved += Ce[:, -layout.p :] @ layout.newest
        return np.hstack([moved, De])

    def _plant(self, plant: Plant | None, purpose: str) -> UncertaintySet:
        """The model of ``plant`` on this design's ξ, under its own noise or else the design's."""
        layout = self.layout
        if not isinstance(plant, Plant):
            raise DeclarationError(f"`plant` must come from Plant.from_state_space; got {plant!r}.")
        if (sum(plant.inputs), sum(plant.outputs)) != (layout.m, layout.p):
            raise DeclarationError(
                f"The plant has {sum(plant.inputs)} inputs and {sum(plant.outputs)} outputs, and "
                f"the design has {layout.m} and {layout.p}: pass the plant that it was made for."
            )
        model = plant.numeric_model(purpose)
        if model.has_noise:
            return exact_loop(model, layout)
        disturbance = self._region.disturbance if self.certificate else None
        if not (self.certificate and (hidden := self._region.layout.hidden)):
            return UncertaintySet.point(layout, model.predictor(layout), disturbance=disturbance)
        if (loop := exact_loop(model, layout)).layout.hidden != hidden:
            raise DeclarationError(
                f"The design is for noise on {hidden - layout.p} states, and this plant has "
                f"{len(model.A)}: declare its own `process_cov` or `sensor_cov`."
            )
        return replace(loop, disturbance=disturbance)

    def __repr__(self) -> str:
        return printable(summary(self))
