"""The result of a solve: the links, the gain, and what was proved of them.

`Design` has many methods, so they are written in six classes, with a file for each.

- `gain.LinkedGain` holds the links, the gain and the certificate. The others build on it.
- `deployment.Deployment` makes running controllers: ``controller``, ``to_control``, ``export_c``.
- `robustness.Robustness` analyses the loop: ``margins``, ``poles``.
- `simulating.Simulating` runs the controllers on a plant: ``simulate``.
- `pictures.Pictures` shows the design: the ``plot`` methods and ``write_report``.
- `Design` inherits those, and adds the costs, ``verify`` and files.

No class overrides a method of another, and users see only `Design`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property

import networkx as nx
import numpy as np

from topodsl.analysis.certificate import Certificate, Snapshot, Verification
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.lossy_loop import mean_cost
from topodsl.analysis.promise import CHECKING_SEED, Promise, drawn_costs, quantile_bound
from topodsl.checks import keywords_checked
from topodsl.console import printable
from topodsl.constraints.catalogue import described
from topodsl.constraints.performance import H2Bound
from topodsl.data.json_files import FilePath
from topodsl.identification.cross_checks import CrossCheck
from topodsl.numerics.memory import memory_errors_named
from topodsl.plant.layout import Kind, Layout
from topodsl.plant.plant import Plant
from topodsl.plant.plant_set import UncertaintySet
from topodsl.results.design_text import summary
from topodsl.results.files.design import read_design, write_design
from topodsl.results.gain import LOOP_MATRICES
from topodsl.results.pictures import Pictures
from topodsl.results.recordings import RecordingSummary
from topodsl.synthesis.result import relative_gap

_MEAN_COST_TOLERANCE = 1e-12
"""The control cost may lie this share below the mean of the scenarios' costs, for rounding."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Pictures):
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
    bound_holds_under : str
        The relaxation, and any Big-M, for whose gains alone ``lower_bound`` and ``"optimal"`` hold.
        It is empty if the bound rests on neither.
    sdp_solves : int
        How many SDPs were solved.
    layout : Layout
        Where each signal sits in ξ, and so in the columns of `K`.
    dt, dt_source : float or None, and str or None
        The sampling time in seconds, and where it came from. The source is ``"declared"`` for the
        plant's own ``dt``, and otherwise the recording's ``sampling.basis``, which is ``"size"`` or
        ``"assumed"`` if the unit was only guessed.
    offset : (ndarray, ndarray) or None
        The levels (u₀, y₀) that were removed from the data.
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
    bound_holds_under: str = ""
    unrefined_cost: float | None = None
    scenario_costs: tuple[float, ...] = ()
    sdp_solves: int = 0
    cost_weights: tuple[np.ndarray, np.ndarray] | None = None
    """Ce and De of the objective's H2 terms, on the ξ of the certificate."""
    promise: Promise | None = None
    cross_checks: tuple[CrossCheck, ...] = ()
    recordings: tuple[RecordingSummary, ...] | None = None
    """The size and the findings of each recording, or ``None`` if an old file did not keep them."""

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
        if self.gain is None:
            return math.inf
        control_cost = 0.0 if self.control_cost is None else self.control_cost
        return control_cost + self.link_cost

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the guarantee rests on, in sentences, with what each scenario adds to that."""
        if self.certificate is None:
            return ()
        main, *scenarios = self.certificate.operating_points
        of_main = main.assumptions_on(self.delta)
        sentences = list(of_main)
        for number, scenario in enumerate(scenarios, 1):
            for sentence in scenario.assumptions_on(self.delta):
                if sentence not in of_main:
                    sentences.append(f"In scenario {number}: {sentence}")
        return tuple(sentences)

    @cached_property
    def nominal_cost(self) -> float | None:
        """The H2 cost of K on the fitted or given plant, or ``None`` with no certificate.

        If links lose messages, it is the mean over the losses.
        """
        if self.certificate is None:
            return None
        return self._h2_cost(self._plant_set, self.K)

    @cached_property
    def open_loop_cost(self) -> float | None:
        """The H2 cost with no control: infinite for an unstable plant, or with integrators."""
        if self.certificate is None:
            return None
        return self._h2_cost(self._plant_set, 0 * self.K)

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
        _ = self.K  # Without a controller there is nothing to verify, and this says why.
        if self.certificate is None:
            return Verification({"a certificate": False})
        self._check_room(LOOP_MATRICES, "verify")
        main, *scenarios = self.certificate.operating_points
        costs = self.scenario_costs

        main_cost = costs[0] if costs else self.control_cost
        if costs and not scenarios and self.control_cost is not None:
            # Both then state the same cost, so the lower one must hold.
            main_cost = min(costs[0], self.control_cost)
        outcomes = list(self._checks(main, self.promise, main_cost))

        for number, scenario in enumerate(scenarios, 1):
            stated_cost = costs[number] if number < len(costs) else None
            for name, passed in self._checks(scenario, scenario.promise, stated_cost):
                outcomes.append((f"{name} in scenario {number}", passed))

        if scenarios and self.control_cost is not None:
            has_every_cost = len(costs) == len(scenarios) + 1
            least_share = 1 - _MEAN_COST_TOLERANCE
            covers_mean = has_every_cost and self.control_cost >= np.mean(costs) * least_share
            outcomes.append(("mean cost", covers_mean))
        return Verification.of(outcomes)

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the signal e = Ce·ξ + De·u whose variance is the H2 cost.

        Returns
        -------
        Ce, De : ndarray
            The rows of all H2 terms of the objective, or those of ``H2Bound()`` if it has none.
            Under a filter, the inputs in u and in ξ are those that the plant receives. Under
            frequency weights, Ce has a further column for each of their states.
        """
        weights = self._weights_on_plant_inputs(self.layout)
        return weights[:, : -self.layout.m], weights[:, -self.layout.m :]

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
            The cost, which is infinite if the loop is unstable. If links lose messages, it is the
            mean over the losses, and stability is in the mean square.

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
        plant_set = self._plant_set_of(plant, "true_cost")
        assert plant.model is not None
        is_output_feedback = self.layout.lags is not None
        if is_output_feedback and len(plant.model.seen_part.unseen_modes()):
            return math.inf
        return self._h2_cost(plant_set, K)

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
        write_design(path, {field.name: getattr(self, field.name) for field in fields(self)})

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

    @memory_errors_named()
    def __repr__(self) -> str:
        return printable(summary(self, self._disk_margin_to_print()))

    def _checks(
        self, certificate: Certificate, promise: Promise | None, stated_cost: float | None
    ) -> Iterator[tuple[str, bool]]:
        """The name and the outcome of each check at one operating point.

        ``stated_cost`` is the design's bound on the control cost there.
        """
        plant_set = certificate.uncertainty
        K = plant_set.layout.padded(self.K)
        checks = certificate.check(K, self.delta).checks
        yield from checks.items()
        if "exact zeros" not in checks:  # The gain is not finite, or has the wrong shape.
            return
        claims = certificate.claims
        if claims and isinstance(claims[0].constraint, Snapshot):
            # A snapshot is only numbers, so nothing has tied this claim of stability to the plant.
            yield claims[0].name, ClosedLoop(plant_set, K, self.delta).radius < 1

        weights = self._weights_on(plant_set.layout)
        if plant_set.plausible is not None and plant_set.plausible.level > 0:
            if promise is None:
                promise = Promise(draws=0, stable=0.0, caution=0.0)
            costs = drawn_costs(plant_set, K, weights, CHECKING_SEED, promise.draws)
            h2_bound = quantile_bound(costs, plant_set.plausible.level)
            yield "plausible plants", math.isfinite(h2_bound)
            if self.cost_weights is not None:  # The stated cost then rests on the draws alone.
                is_kept = stated_cost is None or h2_bound + promise.other_cost <= stated_cost
                yield "control cost", is_kept
                return

        if stated_cost is None:
            return
        yield "control cost", stated_cost >= certificate.cost
        # The claims must cover the H2 cost too. That is skipped for a cost with no H2 weights.
        # A user's loop cost can be exactly 0, which no built-in cost is.
        has_users_claim = any(described(claim.constraint) is None for claim in claims[1:])
        has_claimed_cost = certificate.cost != 0 or (stated_cost == 0 and has_users_claim)
        has_other_cost_only = self.cost_weights is None and has_claimed_cost
        if not has_other_cost_only and self._weighs_outputs_as_main_plant(plant_set):
            Ce, De = np.hsplit(weights, [-len(K)])
            yield "control cost", certificate.covers(K, Ce, De)

    def _weighs_outputs_as_main_plant(self, plant_set: UncertaintySet) -> bool:
        """A scenario may weigh its true outputs where the main plant has only noisy ones."""
        has_true_outputs = Kind.TRUE_OUTPUT in plant_set.layout.kind
        return not has_true_outputs or Kind.TRUE_OUTPUT in self._plant_set.layout.kind

    @memory_errors_named()
    def _h2_cost(self, plant_set: UncertaintySet, K: np.ndarray) -> float:
        """The H2 cost of the gain ``K`` on the plant at the centre of ``plant_set``."""
        layout = plant_set.layout
        return mean_cost(plant_set, layout.padded(K), self._weights_on(layout))

    def _weights_on(self, layout: Layout) -> np.ndarray:
        """The weights [Ce De], with their columns moved to the ξ of another state table.

        A weight on the outputs without their sensor noise goes to the noisy outputs if that table
        has no others.
        """
        if self.cost_weights is None:
            Ce, De = H2Bound().weights(self.layout.shaped)
        else:
            Ce, De = self.cost_weights
        layout_of_Ce = self.layout.shaped
        if Ce.shape[1] != layout_of_Ce.size:
            layout_of_Ce = self._plant_set.layout
        moved_Ce = layout_of_Ce.moved(Ce, layout)
        if Kind.TRUE_OUTPUT in layout_of_Ce.kind and Kind.TRUE_OUTPUT not in layout.kind:
            moved_Ce += Ce[:, layout_of_Ce.kind == Kind.TRUE_OUTPUT] @ layout.newest
        return np.hstack([moved_Ce, De])
