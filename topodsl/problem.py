"""The problem that a user declares, and everything that can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import picos

from topodsl.analysis import fixed_modes as modes
from topodsl.checks import choose_from, flag, keywords_checked, real_number, settle
from topodsl.console import printable
from topodsl.constraints.stability import led_by_stability
from topodsl.data.data import Data
from topodsl.errors import DeclarationError
from topodsl.identification import coupling
from topodsl.identification.report import DataReport
from topodsl.lmi.big_m import big_m_problem
from topodsl.lmi.cbf import write_cbf
from topodsl.lmi.link_rules import ForcedZeros
from topodsl.lmi.protocols import Constraint, check_protocol
from topodsl.lmi.recognise.reading import read_without_dynamics
from topodsl.lmi.task import Task
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.machine import single_threaded
from topodsl.numerics.memory import check_matrices, check_room, memory_errors_named
from topodsl.plant.layout import Layout
from topodsl.plant.plant import Plant, layout_at, numeric_model
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import Choices, Links, Topology, link_choices, link_delays, link_matrix
from topodsl.results import printing
from topodsl.results.design import Design
from topodsl.results.price_range import price_range
from topodsl.results.sweep import Sweep
from topodsl.synthesis import solve as chain
from topodsl.synthesis.declared import Declared, scenario_sources
from topodsl.synthesis.methods import Run
from topodsl.synthesis.objectives import METHODS, check_parts, link_prices
from topodsl.synthesis.operating_points import OperatingPoint
from topodsl.synthesis.settings import Settings

_LEAST_GAP = 1e-5
"""The SDPs are solved to a tenth of this, so no smaller gap can be proved."""

_TO_DECLARE, _TO_RESOLVE, _TO_SOLVE, _TO_LOWER = 6, 3, 10, 50
"""The fewest square matrices that each step holds at once: over the agents for the first, and over
the loop's states for the others. A higher count would refuse problems that fit."""


@keywords_checked
@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A plant, what is known of it, the links that may be built, and what the loop must achieve.

    A problem never changes. `add` makes a new one with more constraints, and `solve` returns a
    `Design`. Printing a problem shows the LMIs that it will solve.

    Parameters
    ----------
    plant : Plant
        The agents, with a model if one is known.
    data : Data, optional
        A recording, which is needed if the plant has no model. With both a model and data, the
        design rests on the data alone.
    topology : Topology, optional
        The candidate links and their costs. By default every link exists.
    constraints : tuple of Constraint, optional
        What `add` would add. ``Stabilize()`` is implied.
    scenarios : list of Plant or Data, optional
        Other operating points, each a `Plant` with a model or a `Data`, with the same agents and
        sampling time. One gain serves them all. The control cost is the mean over the main plant
        and the scenarios, and every constraint but `SurviveOutage` holds in each.

    Examples
    --------
    One gain for a heater whose own gain is 1 at one operating point and 3 at another:

    >>> from topodsl import H2Bound, Plant, Problem
    >>> low = Plant.from_state_space([[0.9]], [[1]], inputs=[1], outputs=[1])
    >>> high = Plant.from_state_space([[0.9]], [[3]], inputs=[1], outputs=[1])
    >>> design = Problem(low, scenarios=[high]).add(H2Bound()).solve("descent")
    >>> [round(cost, 1) for cost in design.scenario_costs]
    [1.6, 1.1]
    """

    plant: Plant
    data: Data | None = None
    topology: Topology = None  # type: ignore[assignment]
    _: KW_ONLY
    constraints: tuple[Constraint, ...] = ()
    scenarios: Sequence[Plant | Data] = ()
    _declared: Declared = field(init=False)

    def __post_init__(self) -> None:
        plant, data = self.plant, self.data
        topology = Topology.fixed("all") if self.topology is None else self.topology
        for name, value, kind in (
            ("plant", plant, Plant),
            ("data", data, Data),
            ("topology", topology, Topology),
        ):
            if not isinstance(value, kind) and not (name == "data" and value is None):
                raise DeclarationError(
                    f"`{name}` must be a {kind.__name__}, not a {type(value).__name__}: wrap it as "
                    f"{kind.__name__}(...)."
                )
        count = len(plant.inputs)
        check_room(_TO_DECLARE * count**2, f"Listing the links of {count:,} agents", "Use fewer.")
        main, agents = OperatingPoint.of(plant, data), layout_at(plant, None)
        sources = (main, *scenario_sources(main, self.scenarios))
        constraints = tuple(self.constraints)
        for constraint in constraints:
            check_protocol(constraint, "constraint", "lower")
        declared = Declared(
            sources, link_choices(topology, agents), link_delays(topology, agents), constraints
        )
        settle(self, topology=topology, constraints=constraints, scenarios=tuple(self.scenarios))
        settle(self, _declared=declared)
        led_by_stability(self.constraints)  # which refuses two that disagree

    @keywords_checked
    def add(self, *constraints: Constraint) -> Problem:
        """Make a new problem that has these constraints as well. This one is left as it is.

        Parameters
        ----------
        *constraints : Constraint
            Objectives, bounds and rules, such as `H2Bound`, `DiskMargin` and `Structure`.

        Returns
        -------
        Problem
            It shares this problem's fit to the data, so that is not computed again.

        Examples
        --------
        >>> from topodsl import DecayRate, H2Bound, Plant, Problem
        >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
        >>> len(Problem(plant).add(H2Bound()).add(DecayRate(0.5)).constraints)
        2
        """
        problem = replace(self, constraints=(*self.constraints, *constraints))
        settle(problem, _declared=replace(self._declared, constraints=problem.constraints))
        return problem

    @cached_property
    @memory_errors_named()
    def layout(self) -> Layout:
        """Where each signal sits in ξ, with the lag and memory chosen and any integrators added."""
        if self._source.chooses_memory:
            return self._task.layout.controller
        return self._declared.layout(self._source.layout())

    @cached_property
    @memory_errors_named()
    def uncertainty(self) -> UncertaintySet:
        """The plants that a design must hold for, apart from those of the scenarios."""
        if self._source.chooses_memory:
            return self._task.uncertainty
        self._check_room(_TO_RESOLVE, "The uncertainty set")
        return self._source.loop(self.layout)

    @cached_property
    def _task(self) -> Task:
        """The problem with its data and topology resolved."""
        self._check_room(_TO_RESOLVE, "This problem")
        return self._declared.task(Settings("native"))

    @keywords_checked
    def solve(
        self,
        method: str = "codesign",
        *,
        refine: bool = False,
        time_limit: float | None = None,
        gap: float = 1e-4,
        solver: str | None = None,
        big_m: float | None = None,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> Design:
        """Choose the links and a gain.

        Parameters
        ----------
        method : {"codesign", "control_aware", "min_links", "descent"}
            ``"codesign"`` minimises the control cost plus the link cost. ``"control_aware"`` weighs
            each link's cost against the physical `coupling` that it spans, and ``"min_links"``
            minimises the link cost alone. These three search by branch and bound. ``"descent"``
            has the objective of co-design and scales to large plants, but finds a local optimum.
        refine : bool, default False
            Whether to lower the control cost further on the chosen links, free of the relaxation.
        time_limit : float, optional
            The seconds after which the best design so far is returned, as it is on Ctrl-C.
        gap : float, default 1e-4
            The relative gap that counts as optimal. A value below 1e-5 counts as 1e-5.
        solver : {"native", "qics", "mosek"}, optional
            The SDP solver. The default is MOSEK if it is licensed, and else the native solver.
        big_m : float, optional
            Search the paper's Big-M formulation with this M, in place of exact zeros.
        executor : concurrent.futures.Executor or dask Client, optional
            Workers for the SDPs of a search, the restarts and patches of descent, and the draws of
            `Posterior`.
        checkpoint : str or path, optional
            A file that the search is saved to, and that it resumes from.
        progress : bool, optional
            Whether to show a status line. The default is to do so in a terminal or a notebook.

        Returns
        -------
        Design
            If no controller was found, its ``status`` and ``reason`` say why.

        Examples
        --------
        >>> from topodsl import H2Bound, Plant, Problem, Structure, Topology, gross
        >>> A, B = [[1.1, 0.0], [0.5, 0.9]], [[1, 0], [0, 1]]
        >>> plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1])
        >>> problem = Problem(plant, topology=Topology("all", cost=0.1))
        >>> design = problem.add(Structure(gross), H2Bound()).solve("codesign")
        >>> design.status, design.links
        ('optimal', [(0, 1)])
        """
        settings = Settings.checked(time_limit, solver, executor, checkpoint, progress)
        return self._run([self._links], method, settings, refine, gap, big_m)[0]

    @keywords_checked
    def sweep(
        self,
        costs: Iterable[float] | None = None,
        method: str = "codesign",
        *,
        refine: bool = False,
        time_limit: float | None = None,
        gap: float = 1e-4,
        solver: str | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Sweep:
        """Solve at several link costs, to show what each further link buys.

        Each solve reuses the work of the others.

        Parameters
        ----------
        costs : list of float, optional
            The costs of one link. If the topology prices its links one by one, each cost multiplies
            those prices. By default the sweep finds the range from all links to the fewest, and
            keeps one design for each set of links.
        time_limit : float, optional
            The seconds that the whole sweep may take.
        method, refine, gap, solver, executor, progress
            As in `solve`.

        Returns
        -------
        Sweep
            The designs, in the order of the costs.

        Examples
        --------
        >>> from topodsl import H2Bound, Plant, Problem, Topology
        >>> A, B = [[1.1, 0.0], [0.5, 0.9]], [[1, 0], [0, 1]]
        >>> plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1])
        >>> problem = Problem(plant, topology=Topology("all")).add(H2Bound())
        >>> [design.links for design in problem.sweep([0.1, 10], "descent")]
        [[(0, 1)], []]
        """
        settings = Settings.checked(time_limit, solver, executor, None, progress)
        choices = self._links
        if choices.budget is not None:
            raise DeclarationError(
                "With a budget, link cost is no part of the objective, so there is nothing to "
                "sweep. Drop the budget, or solve once for each budget."
            )
        unit = choices.candidates if isinstance(self.topology.cost, float) else choices.cost

        def solve(prices: Sequence[float], share: float) -> list[Design]:
            priced = [replace(choices, cost=price * unit) for price in prices]
            return self._run(priced, method, settings.within(share), refine, gap, None)

        if costs is None:
            found = price_range(solve, unit * ~choices.required, method, self.coupling)
            return Sweep(tuple(found), tuple(found.values()))
        if not (listed := list(costs) if np.iterable(costs) else []):
            raise DeclarationError(f"`costs` must list link costs, such as [2, 20]; got {costs!r}.")
        values = tuple(real_number("costs", cost, zero=True) for cost in listed)
        return Sweep(values, tuple(solve(values, 1)))

    @keywords_checked
    def lower(self, big_m: float | None = None, *, method: str | None = None) -> picos.Problem:
        """Write the problem as a mixed-integer SDP in PICOS, with Big-M rows for the links.

        Parameters
        ----------
        big_m : float, optional
            The bound M on the entries that a link switches on. A fixed topology needs none.
        method : {"codesign", "control_aware", "min_links"}, optional
            The method whose objective is used. The default is co-design, or ``"min_links"`` if
            there is no control cost.

        Returns
        -------
        picos.Problem
            The links are its binary variable ``delta``.
        """
        self._check_room(_TO_LOWER, "Writing the mixed-integer SDP")
        task = self._misdp_task()
        shared, parts = task.lower()
        if method is None:
            method = "codesign" if self._task.has_objective else "min_links"
        check_parts(task, parts, _method(method, METHODS[:-1]))
        prices = link_prices(method, task.choices, self.coupling)
        return big_m_problem(shared, parts, _big_m(big_m), prices, method == "codesign")

    @keywords_checked
    def export(
        self, path: str | os.PathLike[str], big_m: float | None = None, *, method: str | None = None
    ) -> None:
        """Write the mixed-integer SDP of `lower` as a CBF file, which SCIP-SDP and Pajarito read.

        Parameters
        ----------
        path : str or path
            The file to write. Its comments name the variables.
        big_m, method
            As in `lower`.
        """
        write_cbf(path, self.lower(big_m, method=method), self.layout)

    @memory_errors_named()
    def coupling(self) -> np.ndarray:
        """Measure how strongly the outputs of each agent depend on each other agent.

        Returns
        -------
        ndarray
            The coupling η of the model or the fit, indexed [receiver, sender].
        """
        self._check_room(_TO_RESOLVE, "The coupling")
        source, agents = self._source, len(self.plant.inputs)
        if source.fit is not None:
            return coupling.coupling(source.fit.layout, source.fit.predictor)[:agents, :agents]
        if source.has_hidden_states:
            plant_set = self._misdp_task().uncertainty
            return coupling.coupling(plant_set.layout, plant_set.centre)
        layout = source.layout()
        return coupling.coupling(layout, numeric_model(self.plant, "coupling").predictor(layout))

    @keywords_checked
    def fixed_modes(self, links: Links | None = None) -> modes.FixedModes:
        """Find the unstable modes that no gain on some links can move, and why. It solves no SDP.

        Parameters
        ----------
        links : "all", list of (sender, receiver), or networkx graph, optional
            The links to test. By default they are those that the topology requires.

        Returns
        -------
        FixedModes
            A report that prints the modes, their cause, and links that would free them.

        Examples
        --------
        Agent 0 measures an unstable state on which only agent 1 can act.

        >>> from topodsl import Plant, Problem
        >>> A, B = [[1.2, 0], [0, 0.5]], [[0, 1], [0, 0]]
        >>> problem = Problem(Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1]))
        >>> problem.fixed_modes([]).obstructed, problem.fixed_modes([(0, 1)]).obstructed
        (True, False)
        """
        self._check_room(_TO_RESOLVE, "The test for fixed modes")
        return self._fixed_modes(
            self._links.required
            if links is None
            else link_matrix(links, layout_at(self.plant, None))
        )

    @keywords_checked
    def report(self, *, solver: str | None = None) -> DataReport:
        """Say what the recording supports, whatever noise model it declares.

        Parameters
        ----------
        solver : str, optional
            As in `solve`.

        Returns
        -------
        DataReport
            It prints the lag, the noise models that can give a controller, and what to do if none
            can.

        Examples
        --------
        >>> from topodsl import Plant, Posterior, Problem, record
        >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
        >>> data = record(plant, 300, process_noise=0.1, noise=Posterior(0.95))
        >>> bool(Problem(Plant(inputs=[1], outputs=[1], lag="auto"), data).report().problems)
        False
        """
        if self._source.fit is None:
            raise DeclarationError("A report describes data, and this problem has none.")
        return self._source.fit.report(solver)

    @memory_errors_named()
    def __repr__(self) -> str:
        return printable(printing.text(self._summary()))

    @memory_errors_named()
    def _repr_latex_(self) -> str:
        return printing.latex(self._summary())

    @property
    def _source(self) -> OperatingPoint:
        return self._declared.sources[0]

    @property
    def _links(self) -> Choices:
        return self._declared.choices

    def _check_room(self, matrices: int, work: str) -> None:
        """Refuse ``work`` if so many matrices over the smallest possible loop would not fit.

        This comes before any fit, so a lag that is still to be chosen counts as 1.
        """
        plant, delay = self.plant, int(self._declared.delays.max())
        inputs, outputs = sum(plant.inputs) + sum(plant.feedforward or ()), sum(plant.outputs)
        if plant.lag is None:
            states = (1 + delay) * outputs
        else:
            lag = plant.memory or (1 if isinstance(plant.lag, str) else plant.lag)
            reach = plant.memory or plant.input_lag or int(np.max(lag))
            past_outputs = int(np.broadcast_to(lag, outputs).sum())
            states = (reach + delay) * inputs + past_outputs + delay * outputs
            models = [item.plant.model for item in self._declared.sources if item.fit is None]
            states += max((len(m.A) + outputs for m in models if m and m.has_noise), default=0)
        check_matrices(matrices, states, work)

    def _misdp_task(self) -> Task:
        """The task that the SDP methods solve, which may stand in for the declared one."""
        settings, modes = Settings("native"), self._fixed_modes
        run = Run([self._task], "min_links", settings, False, 0, None, self.coupling, modes)
        return chain.misdp_task(run)

    def _resolved(self, settings: Settings) -> tuple[Declared, Task]:
        """The declarations and their task, with the lag and memory chosen in half the time limit.

        A choice that the limit cut short is not kept for later solves. With a checkpoint the
        choice is never cut short, because a resumed search must meet the same task.
        """
        declared = self._declared
        if "_task" in vars(self) or not settings.deadline.is_set or settings.checkpoint:
            return declared, self._task
        half = settings.within(0.5)
        sources = tuple(source.by(half.deadline) for source in declared.sources)
        declared = replace(declared, sources=sources)
        task = declared.task(half)
        if sources == self._declared.sources and not half.deadline.passed:
            settle(self, _task=task)
        return declared, task

    def _summary(self) -> printing.Summary:
        def resolve() -> tuple[Task, Task]:
            return (
                self._task,
                self._task if self.layout.size > printing.LARGEST else self._misdp_task(),
            )

        self._check_room(_TO_RESOLVE, "This problem")
        return printing.summarise(self.plant, self.data, self._links, self.constraints, resolve)

    def _fixed_modes(self, delta: np.ndarray, deadline: Deadline = NO_DEADLINE) -> modes.FixedModes:
        source, links = self._source, self._links
        model, plant_set = source.shifted_model(), None if self.data is None else self.uncertainty
        # No mode depends on the noise, nor a classic one on the controller's memory.
        if model is not None and source.has_hidden_states:
            layout = self._declared.layout(layout_at(self.plant, model.shortest_lags()))
        elif plant_set is not None and plant_set.layout.hidden:
            layout = self._declared.layout(source.whole_fit())
            plant_set = source.loop(layout)
        else:
            layout = self.layout
        readings = [item for item in read_without_dynamics(layout, self.constraints) if item.zeros]
        zeroing = [item.constraint for item in readings]
        tied = any(item.basis is not None for item in readings)
        every = ~np.eye(layout.agents, dtype=bool)
        reach = (
            Choices(delta, delta, links.cost)
            if tied
            else Choices(every, ~every & every, links.cost)
        )
        _, extended = led_by_stability(self.constraints)
        name = " and ".join(repr(c).removeprefix("Structure(")[:-1] for c in zeroing)
        return modes.fixed_modes(
            layout,
            delta,
            model=model,
            uncertainty=plant_set,
            zeros=ForcedZeros(layout, reach, zeroing, extended) if zeroing else None,
            relaxation=name if extended else f"{name} with extended=False",
            candidates=links.candidates if links.count else every,
            bidirectional=links.bidirectional,
            deadline=deadline,
        )

    def _run(
        self,
        priced: Sequence[Choices],
        method: str,
        settings: Settings,
        refine: bool,
        gap: float,
        big_m: float | None,
    ) -> list[Design]:
        if _method(method, METHODS) == "descent":
            for name, value in ("big_m", big_m), ("checkpoint", settings.checkpoint):
                if value is not None:
                    raise DeclarationError(
                        f'"descent" has no branch and bound: leave `{name}` out.'
                    )
        refine, big_m = flag("refine", refine), _big_m(big_m)
        gap = max(real_number("gap", gap, zero=True), _LEAST_GAP)
        self._check_room(_TO_SOLVE, "Solving this problem")
        with single_threaded():
            declared, task = self._resolved(settings)
            tasks = [replace(task, choices=choices) for choices in priced]
            run = Run(
                tasks,
                method,
                settings,
                refine,
                gap,
                big_m,
                cache(self.coupling),
                partial(self._fixed_modes, deadline=settings.deadline),
            )
            return chain.designs(declared.sources, run)


def _method(method: Any, known: Sequence[str]) -> str:
    if not isinstance(method, str) or method not in known:
        raise DeclarationError(f"Unknown method {method!r}. {choose_from(method, known)}")
    return method


def _big_m(big_m: float | None) -> float | None:
    return None if big_m is None else real_number("big_m", big_m)
