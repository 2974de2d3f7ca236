"""The problem that a user declares, and everything that can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np
import picos
from numpy.typing import ArrayLike

from topodsl.analysis.fixed_modes import FixedModes
from topodsl.checks import keywords_checked, real_matrix, real_number, set_frozen_fields
from topodsl.console import printable
from topodsl.data.data import Data
from topodsl.errors import DeclarationError
from topodsl.identification.report import DataReport
from topodsl.lmi.cbf import write_cbf
from topodsl.lmi.protocols import Constraint
from topodsl.numerics.machine import single_threaded
from topodsl.numerics.memory import memory_errors_named
from topodsl.numerics.sdp import choose_solver
from topodsl.plant.layout import Layout
from topodsl.plant.plant import Plant, layout_at
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import LinkChoices, Links, Topology, link_matrix
from topodsl.results import problem_text
from topodsl.results.design import Design
from topodsl.results.from_run import designs_of
from topodsl.results.price_range import price_range
from topodsl.results.sweep import Sweep
from topodsl.synthesis.coupling import coupling_of
from topodsl.synthesis.declared import MATRICES_TO_RESOLVE, Declared
from topodsl.synthesis.fixed_modes import fixed_modes_of
from topodsl.synthesis.own_gain import GivenGain
from topodsl.synthesis.run import CERTIFY, LEAST_GAP, Method, checked_coupling
from topodsl.synthesis.settings import Settings
from topodsl.synthesis.solve import prepare, solve, starting_from
from topodsl.synthesis.written_misdp import picos_misdp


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
        topology = Topology.fixed("all") if self.topology is None else self.topology
        _check_type("plant", self.plant, Plant)
        if self.data is not None:
            _check_type("data", self.data, Data)
        _check_type("topology", topology, Topology)
        declared = Declared.checked(
            self.plant, self.data, topology, self.constraints, self.scenarios
        )
        set_frozen_fields(
            self,
            topology=topology,
            constraints=declared.constraints,
            scenarios=tuple(self.scenarios),
            _declared=declared,
        )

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
        set_frozen_fields(
            problem, _declared=replace(self._declared, constraints=problem.constraints)
        )
        return problem

    @property
    @memory_errors_named()
    def layout(self) -> Layout:
        """Where each signal sits in ξ, with the lag and memory chosen and any integrators added."""
        return self._declared.layout

    @property
    @memory_errors_named()
    def uncertainty(self) -> UncertaintySet:
        """The plants that a design must hold for, apart from those of the scenarios."""
        return self._declared.plant_set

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
        start: Design | ArrayLike | None = None,
        coupling: ArrayLike | None = None,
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
        start : Design or array_like, optional
            A design, or a gain as in `certify`, whose links the method tries first. Descent also
            starts from its gain. If it meets the constraints, the result is no worse than it.
        coupling : array_like, optional
            Your own η for ``"control_aware"``, indexed [receiver, sender], in place of `coupling`.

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
        settings = Settings.checked(
            time_limit=time_limit,
            solver=solver,
            executor=executor,
            progress=progress,
            checkpoint=checkpoint,
        )
        checked_method = Method.checked(method, settings, refine, gap, big_m)
        own_coupling = checked_coupling(coupling, checked_method, len(self.plant.inputs))
        given = None if start is None else _given_gain("start", start)
        priced = [self._declared.choices]
        (design,) = self._designs(priced, checked_method, settings, given, own_coupling)
        return design

    @keywords_checked
    def certify(self, K: Design | ArrayLike) -> Design:
        """Check a gain of your own against this problem, and make a design of it.

        The gain is not changed, and no relaxation restricts it. On a known plant, the control cost
        is its exact cost. Its links are those that it uses, and those that are required.

        Parameters
        ----------
        K : array_like or Design
            The gain in u = Kξ, with a column for each entry of ``layout.states``. A design's gain
            is moved to this problem's ξ, so its memory may be shorter.

        Returns
        -------
        Design
            It is ``"feasible"``, with margins, report and export as any other. If the gain breaks a
            constraint, it is ``"unknown"`` and has no gain, and its ``reason`` names the cause.

        Examples
        --------
        >>> from topodsl import H2Bound, Plant, Problem
        >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
        >>> problem = Problem(plant).add(H2Bound.lqr(Q=1, R=1))
        >>> round(problem.certify([[-0.4]]).control_cost, 3)
        1.547
        >>> problem.certify([[0.4]]).reason.split(":")[0]
        'The gain does not stabilise the plant'
        """
        method = Method(CERTIFY, refine=False, gap=LEAST_GAP, big_m=None)
        settings = Settings(choose_solver(None))
        (design,) = self._designs([self._declared.choices], method, settings, _given_gain("K", K))
        return design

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
        settings = Settings.checked(
            time_limit=time_limit,
            solver=solver,
            executor=executor,
            checkpoint=None,
            progress=progress,
        )
        choices = self._declared.choices
        if choices.budget is not None:
            raise DeclarationError(
                "With a budget, link cost is no part of the objective, so there is nothing to "
                "sweep. Drop the budget, or solve once for each budget."
            )
        checked_method = Method.checked(method, settings, refine, gap, big_m=None)
        has_one_cost = isinstance(self.topology.cost, float)
        unit_costs = choices.candidates if has_one_cost else choices.cost

        def designs_at(link_costs: Sequence[float], time_share: float) -> list[Design]:
            priced = [replace(choices, cost=cost * unit_costs) for cost in link_costs]
            return self._designs(priced, checked_method, settings.within(time_share))

        if costs is None:
            optional_costs = unit_costs * ~choices.required
            by_cost = price_range(designs_at, optional_costs, method, self.coupling)
            return Sweep(tuple(by_cost), tuple(by_cost.values()))
        link_costs = _checked_costs(costs)
        return Sweep(link_costs, tuple(designs_at(link_costs, 1)))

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
            The links are its variable ``delta``, which is binary if there is any link to choose. On
            a fixed topology it is real and settled, so PICOS solves the problem as it is.
        """
        return picos_misdp(self._declared, method, big_m)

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
        return coupling_of(self._declared)

    @keywords_checked
    def fixed_modes(self, links: Links | None = None) -> FixedModes:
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
        self._declared.check_room(MATRICES_TO_RESOLVE, "The test for fixed modes")
        if links is None:
            delta = self._declared.choices.required
        else:
            delta = link_matrix(links, layout_at(self.plant, None))
        return fixed_modes_of(self._declared, delta)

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
        fit = self._declared.main.fit
        if fit is None:
            raise DeclarationError("A report describes data, and this problem has none.")
        return fit.report(solver)

    @memory_errors_named()
    def __repr__(self) -> str:
        return printable(problem_text.text(problem_text.summarise(self._declared)))

    @memory_errors_named()
    def _repr_latex_(self) -> str:
        return problem_text.latex(problem_text.summarise(self._declared))

    def _designs(
        self,
        priced: Sequence[LinkChoices],
        method: Method,
        settings: Settings,
        start: GivenGain | None = None,
        coupling: np.ndarray | None = None,
    ) -> list[Design]:
        """A design for each of the ``priced`` topologies, which differ in their link costs."""
        with single_threaded():
            run = replace(prepare(self._declared, priced, method, settings), coupling=coupling)
            if start is not None:
                run = starting_from(run, start)
            return designs_of(run, solve(run))


def _given_gain(argument: str, gain: Design | ArrayLike) -> GivenGain:
    if isinstance(gain, Design):
        return GivenGain(argument, gain.K, layout=gain.layout, delta=gain.delta)
    return GivenGain(argument, real_matrix(argument, gain))


def _check_type(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise DeclarationError(
            f"`{name}` must be a {kind.__name__}, not a {type(value).__name__}: wrap it as "
            f"{kind.__name__}(...)."
        )


def _checked_costs(costs: Iterable[float]) -> tuple[float, ...]:
    listed = list(costs) if np.iterable(costs) else []
    if not listed:
        raise DeclarationError(f"`costs` must list link costs, such as [2, 20]; got {costs!r}.")
    return tuple(real_number("costs", cost, zero=True) for cost in listed)
