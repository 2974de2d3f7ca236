"""The result of a solve: the links, the gain, and what was proved of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from topodsl.analysis.certificate import Certificate, Snapshot, Verification
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.promise import CHECKING, Promise, drawn_costs, quantile_bound
from topodsl.checks import keywords_checked
from topodsl.console import printable
from topodsl.constraints.performance import H2Bound
from topodsl.controller.actuators import Limits
from topodsl.data.json_files import FilePath
from topodsl.identification.cross_checks import CrossCheck
from topodsl.numerics.lyapunov import stationary_cost
from topodsl.numerics.memory import memory_errors_named
from topodsl.plant.layout import Kind, Layout
from topodsl.plant.plant import Plant
from topodsl.plant.plant_set import UncertaintySet
from topodsl.results.deployment import Deployment
from topodsl.results.files.design import read_design, write_design
from topodsl.results.gain import LOOP_MATRICES
from topodsl.results.plots.gain import plot_gain
from topodsl.results.plots.links import plot_links
from topodsl.results.plots.response import plot_response
from topodsl.results.plots.setpoint import plot_setpoint
from topodsl.results.robustness import Robustness
from topodsl.results.summary import summary
from topodsl.synthesis.result import relative_gap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CLOSED_LOOP_MATRICES = {"margins": 25, "poles": 3}
"""About so many matrices over a loop's states are held at once by each of these methods."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Deployment, Robustness):
    """The links and the gain that `Problem.solve` chose, and what was proved of them.

    Printing a design shows its links, costs, disk margin and assumptions.

    Attributes
    ----------
    status : {"optimal", "feasible", "infeasible", "unknown"}
        ``"optimal"`` and ``"infeasible"`` are proved. ``"feasible"`` is a certified gain that may
        not be the best, and ``"unknown"`` means that neither a gain nor a proof was found.
    reason : str
        Why there is no controller, or why the status is not ``"optimal"``.
    method : str
        The method that was asked for.
    control_cost : float or None
        The certified bound on the control cost of `K`, or ``None`` if there is no such objective.
        Under `Posterior` it is the cost that most plausible plants keep. With scenarios it is the
        mean of ``scenario_costs``.
    scenario_costs : tuple of float
        The control cost at each operating point, with the main plant's first.
    unrefined_cost : float or None
        The control cost before ``refine=True`` lowered it.
    link_cost : float
        The cost of the links that were built.
    objective, lower_bound : float
        The value of what the method minimises, and a proved bound on its optimum. Both are of the
        declared problem, before ``refine=True``. Under `Posterior` they are of the fit with its
        regularisation term.
    sdp_solves : int
        How many SDPs were solved.
    layout : Layout
        Where each signal sits in ξ, and so in the columns of `K`.
    offset : (ndarray, ndarray) or None
        The operating point (u₀, y₀) that was removed from the data.
    measured_offset : ndarray or None
        The level w₀ of the measured signals that are read for feedforward.
    promise : Promise or None
        Under `Posterior`, the number of ``draws``, the share of them that was ``stable``, and the
        regularisation weight ``caution``.
    cross_checks : tuple of CrossCheck
        From noisy data, the cost of `K` on other fits to the same recording.

    Examples
    --------
    >>> from topodsl import H2Bound, Plant, Problem
    >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
    >>> design = Problem(plant).add(H2Bound.lqr(Q=1, R=1)).solve()
    >>> design.status, design.K.round(2)
    ('optimal', array([[-0.54]]))
    >>> round(design.control_cost, 2), round(design.open_loop_cost, 2)
    (1.48, 5.26)
    """

    method: str
    control_cost: float | None = None
    link_cost: float = 0.0
    objective: float = math.inf
    lower_bound: float = -math.inf
    unrefined_cost: float | None = None
    scenario_costs: tuple[float, ...] = ()
    sdp_solves: int = 0
    cost_weights: tuple[np.ndarray, np.ndarray] | None = None
    """Ce and De of the objective's H2 terms, on the ξ of the certificate."""
    promise: Promise | None = None
    cross_checks: tuple[CrossCheck, ...] = ()

    @property
    def graph(self) -> nx.DiGraph:
        """A networkx graph with a node for each agent, and an edge from sender to receiver."""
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
        """What the guarantee rests on, in sentences, with what each scenario adds to that."""
        if self.certificate is None:
            return ()
        own, *others = (loop.uncertainty.assumptions for loop in self.certificate.operating_points)
        further = (
            f"In scenario {number}: {line}"
            for number, lines in enumerate(others, 1)
            for line in lines
            if line not in own
        )
        return (*own, *further)

    @cached_property
    def nominal_cost(self) -> float | None:
        """The H2 cost of K on the fitted or given plant, or ``None`` with no certificate."""
        return None if self.certificate is None else self._cost(self._plant_set, self.K)

    @cached_property
    def open_loop_cost(self) -> float | None:
        """The H2 cost with no control: infinite for an unstable plant, or with integrators."""
        return None if self.certificate is None else self._cost(self._plant_set, 0 * self.K)

    @keywords_checked
    def verify(self) -> Verification:
        """Check the certificate again, against the whole uncertainty set and in every scenario.

        The check uses NumPy alone, and no solver. Under `Posterior` the set is the fit, and the
        plausible plants are drawn again.

        Returns
        -------
        Verification
            It is true if every check passed. Its ``checks`` maps each check's name to its outcome,
            and ``failed`` lists those that did not pass.

        Examples
        --------
        >>> from topodsl import H2Bound, Plant, Problem
        >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
        >>> Problem(plant).add(H2Bound()).solve("descent").verify()
        verified: exact zeros, Stabilize, H2Bound, control cost
        """
        K = self.K
        if self.certificate is None:
            return Verification({"a certificate": False})
        self._check_room(LOOP_MATRICES, "verify")
        main, *others = self.certificate.operating_points
        costs, claimed = self.scenario_costs, self.control_cost
        if costs:
            claimed = costs[0] if others or claimed is None else min(costs[0], claimed)
        outcomes = list(self._checks(main, K, self.promise, claimed))
        for number, loop in enumerate(others, 1):
            claimed = costs[number] if number < len(costs) else None
            found = self._checks(loop, K, loop.promise, claimed)
            outcomes += [(f"{name} in scenario {number}", held) for name, held in found]
        if others and self.control_cost is not None:
            listed = len(costs) == len(others) + 1
            outcomes += [
                ("mean cost", listed and self.control_cost >= np.mean(costs) * (1 - 1e-12))
            ]
        return Verification.of(outcomes)

    def _checks(
        self, loop: Certificate, K: np.ndarray, promise: Promise | None, claimed: float | None
    ) -> Iterator[tuple[str, bool]]:
        """The checks of one loop, for which ``claimed`` is the stated bound on the control cost."""
        plant_set = loop.uncertainty
        K = plant_set.layout.padded(K)
        checks = loop.check(K, self.delta).checks
        yield from checks.items()
        if "exact zeros" not in checks:  # The gain is not finite, or has the wrong shape.
            return
        if loop.claims and isinstance(loop.claims[0].constraint, Snapshot):
            # A snapshot is only numbers, so nothing has tied this claim of stability to the plant.
            yield loop.claims[0].name, ClosedLoop(plant_set, K, self.delta).radius < 1
        weights = self._weights_on(plant_set.layout)
        if plant_set.plausible is not None:
            promise = promise or Promise(0, 0.0, 0.0)
            costs = drawn_costs(plant_set, K, weights, CHECKING, promise.draws)
            bound = quantile_bound(costs, plant_set.plausible.level)
            yield "plausible plants", math.isfinite(bound)
            if self.cost_weights is not None:
                yield "control cost", claimed is None or bound + promise.other_cost <= claimed
                return
        if claimed is not None:
            yield "control cost", claimed >= loop.cost
            # A scenario may weigh its true outputs where the main plant has only measured ones.
            same = plant_set is self._plant_set or Kind.TRUE_OUTPUT not in plant_set.layout.kind
            same = same or Kind.TRUE_OUTPUT in self._plant_set.layout.kind
            if same and (self.cost_weights is not None or not loop.cost):
                yield "control cost", loop.covers(K, *np.hsplit(weights, [-len(K)]))

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the signal e = Ce·ξ + De·u whose variance is the H2 cost.

        Returns
        -------
        Ce, De : ndarray
            The rows of all H2 terms of the objective, or those of ``H2Bound()`` if it has none.
        """
        weights = self._weights_on(self.layout)
        return weights[:, : self.layout.size], weights[:, self.layout.size :]

    @keywords_checked
    def true_cost(self, plant: Plant) -> float:
        """Compute the H2 cost that the gain reaches on another model, such as the true plant.

        Parameters
        ----------
        plant : Plant
            A plant with a model. The cost is for that model's own noise if it declares any, and
            else for the disturbance that the design was made for.

        Returns
        -------
        float
            The cost, which is infinite if the loop is unstable.

        Examples
        --------
        >>> from topodsl import H2Bound, Plant, Problem
        >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
        >>> design = Problem(plant).add(H2Bound()).solve("descent")
        >>> worn = Plant.from_state_space([[0.9]], [[0.5]], inputs=[1], outputs=[1])
        >>> round(design.true_cost(plant), 2), round(design.true_cost(worn), 2)
        (1.48, 2.14)
        """
        K = self.K
        plant_set = self._plant(plant, "true_cost")
        assert plant.model is not None
        if self.layout.lags is not None and len(plant.model.seen_part.unseen_modes()):
            return math.inf
        return self._cost(plant_set, K)

    @keywords_checked
    def save(self, path: FilePath) -> None:
        """Write the design and its certificate as a JSON file.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, a file that was there before is left as it was.

        Examples
        --------
        >>> from topodsl import Design, H2Bound, Plant, Problem
        >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
        >>> Problem(plant).add(H2Bound()).solve("descent").save("heater.json")
        >>> bool(Design.load("heater.json").verify())
        True
        """
        write_design(path, {item.name: getattr(self, item.name) for item in fields(self)})

    @classmethod
    @keywords_checked
    def load(cls, path: FilePath) -> Design:
        """Read a design that `save` wrote, in this release or an earlier one.

        Loading runs and imports nothing that the file names.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        Design
            Every number is exactly as it was saved.

        Raises
        ------
        FileError
            If the file is damaged, is no design, or comes from a newer release.
        """
        return cls(**read_design(path))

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
        plant_set = (
            self._plant_set
            if self.certificate and self._plant_set.layout.rows == self.layout.p
            else None
        )
        return plot_links(self.layout, self.delta, plant_set, self.control_cost, positions, ax)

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
        layout, K, plant_set = self._loop(plant, "plot_response")
        return plot_response(
            layout, K, plant_set.centre, signal, disturbance, steps, ax, plant_set.disturbance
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
        layout, K, plant_set = self._loop(plant, "plot_setpoint")
        step: Callable[..., np.ndarray] = self.controller(limits=limits).step
        if layout.q:
            step = partial(step, measured=self.measured_offset)
        return plot_setpoint(
            layout, K, plant_set.centre, step, self.offset, setpoint, signal, steps, ax
        )

    def _closed_loop(self, plant: Plant | None, purpose: str) -> ClosedLoop:
        self._check_room(_CLOSED_LOOP_MATRICES.get(purpose, LOOP_MATRICES), purpose, plant)
        return super()._closed_loop(plant, purpose)

    @memory_errors_named()
    def _cost(self, plant_set: UncertaintySet, K: np.ndarray) -> float:
        """The H2 cost of the gain ``K`` on the plant at the centre of ``plant_set``."""
        (A, B, _), K = plant_set.dynamics, plant_set.layout.padded(K)
        C = self._weights_on(plant_set.layout) @ np.vstack([np.eye(len(A)), K])
        return stationary_cost(A + B @ K, plant_set.noise, C)

    def _weights_on(self, layout: Layout) -> np.ndarray:
        """The weights [Ce De], with their columns moved to the ξ of another state table.

        A weight on the outputs without their sensor noise goes to the measured outputs if that
        table has no others.
        """
        Ce, De = self.cost_weights or H2Bound().weights(self.layout)
        own = self.layout if Ce.shape[1] == self.layout.size else self._plant_set.layout
        moved = own.moved(Ce, layout)
        if Kind.TRUE_OUTPUT in own.kind and Kind.TRUE_OUTPUT not in layout.kind:
            moved += Ce[:, -layout.p :] @ layout.newest
        return np.hstack([moved, De])

    @memory_errors_named()
    def __repr__(self) -> str:
        return printable(summary(self))
