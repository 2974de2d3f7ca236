"""The answer: links, a gain, and what was proved of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from topodsl.certificates.certificate import Certificate, Verification
from topodsl.certificates.promise import CHECKING, Promise, drawn_costs, quantile_bound
from topodsl.console import printable
from topodsl.constraints.performance import H2Bound
from topodsl.controllers.actuators import Limits
from topodsl.declarations.keywords import keywords_checked
from topodsl.declarations.layout import Kind, Layout
from topodsl.declarations.plant import Plant
from topodsl.numerics.lyapunov import stationary_cost
from topodsl.plots.gain import plot_gain
from topodsl.plots.links import plot_links
from topodsl.plots.response import plot_response
from topodsl.plots.setpoint import plot_setpoint
from topodsl.results.deployment import Deployment
from topodsl.results.robustness import Robustness
from topodsl.results.summary import summary
from topodsl.running.result import relative_gap
from topodsl.storage.designs import read_design, write_design
from topodsl.storage.document import FilePath
from topodsl.uncertainty.cross_checks import CrossCheck
from topodsl.uncertainty.region import UncertaintySet

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Deployment, Robustness):
    """What `Problem.solve` returns.

    ``status``, ``objective``, ``lower_bound`` and ``gap`` speak of the problem that the method
    solves. ``control_cost`` is the certified bound for ``K``, or ``None`` with no performance
    objective. Under `Posterior` it is the cost that most plausible plants keep. Refinement
    lowers it alone, and keeps the earlier value as ``unrefined_cost``.
    """

    method: str
    control_cost: float | None = None
    link_cost: float = 0.0
    objective: float = math.inf
    lower_bound: float = -math.inf
    unrefined_cost: float | None = None
    scenario_costs: tuple[float, ...] = ()
    """The control cost of each operating point, the main plant's first."""
    sdp_solves: int = 0
    cost_weights: tuple[np.ndarray, np.ndarray] | None = None
    """Ce and De of the objective's H2 terms, on the ξ of the certificate."""
    promise: Promise | None = None
    """Under `Posterior`, how the gain was checked."""
    cross_checks: tuple[CrossCheck, ...] = ()
    """From noisy data, the cost on other fits to the recording."""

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
        main, *others = self.certificate.loops
        costs = self.scenario_costs if others and self.scenario_costs else ()
        checks = self._check(main, K, self.promise, costs[0] if costs else self.control_cost)
        if "exact zeros" not in checks:
            return Verification(checks)
        for number, loop in enumerate(others, 1):
            claimed = costs[number] if number < len(costs) else None
            found = self._check(loop, K, loop.promise, claimed)
            checks |= {f"{name} in scenario {number}": held for name, held in found.items()}
        if others and self.control_cost is not None:
            listed = len(costs) == len(others) + 1
            checks["mean cost"] = listed and self.control_cost >= np.mean(costs) * (1 - 1e-12)
        return Verification(checks)

    def _check(
        self, loop: Certificate, K: np.ndarray, promise: Promise | None, claimed: float | None
    ) -> dict[str, bool]:
        """The checks of one loop, whose control cost is ``claimed`` to be at most so much."""
        region = loop.uncertainty
        K = region.layout.padded(K)
        checks = dict(loop.check(K, self.delta).checks)
        if "exact zeros" not in checks:
            return checks
        weights = self._weights_on(region.layout)
        if region.plausible is not None:
            promise = promise or Promise(0, 0.0, 0.0)
            costs = drawn_costs(region, K, weights, CHECKING, promise.draws)
            bound = quantile_bound(costs, region.plausible.level)
            checks["plausible plants"] = math.isfinite(bound)
            if self.cost_weights is not None:
                checks["control cost"] = claimed is None or bound + promise.other_cost <= claimed
                return checks
        if claimed is not None:
            checks["control cost"] = claimed >= loop.cost
            # A scenario may weigh its true outputs where the main plant has only measured ones.
            same = region is self._region or Kind.TRUE_OUTPUT not in region.layout.kind
            same = same or Kind.TRUE_OUTPUT in self._region.layout.kind
            if same and (self.cost_weights is not None or not loop.cost):
                checks["control cost"] &= loop.covers(K, *np.hsplit(weights, [-len(K)]))
        return checks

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
        if self.layout.lags is not None and len(plant.model.seen_part.unseen_modes()):
            return math.inf
        return self._cost(region, K)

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
        region = (
            self._region if self.certificate and self._region.layout.rows == self.layout.p else None
        )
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
        step: Callable[..., np.ndarray] = self.controller(limits=limits).step
        if layout.q:
            step = partial(step, measured=self.measured_offset)
        return plot_setpoint(
            layout, K, region.centre, step, self.offset, setpoint, signal, steps, ax
        )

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
        own = self.layout if Ce.shape[1] == self.layout.size else self._region.layout
        moved = own.moved(Ce, layout)
        if Kind.TRUE_OUTPUT in own.kind and Kind.TRUE_OUTPUT not in layout.kind:
            moved += Ce[:, -layout.p :] @ layout.newest
        return np.hstack([moved, De])

    def __repr__(self) -> str:
        return printable(summary(self))
