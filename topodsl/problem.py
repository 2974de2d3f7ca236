"""The problem that a user declares, and everything that can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import picos

from topodsl import modes, solvers
from topodsl.analysis import printing
from topodsl.analysis.report import DataReport, report
from topodsl.console import printable
from topodsl.constraints.stability import led_by_stability
from topodsl.declarations.arrays import flag, real_number, settle
from topodsl.declarations.data import Data
from topodsl.declarations.keywords import choose_from, keywords_checked
from topodsl.declarations.layout import Layout
from topodsl.declarations.plant import Plant
from topodsl.declarations.topology import Choices, Links, Topology, link_matrix
from topodsl.errors import DeclarationError
from topodsl.lowering.big_m import misdp
from topodsl.lowering.link_logic import ForcedZeros
from topodsl.lowering.protocols import Constraint, check_protocol
from topodsl.lowering.reading import read_without_dynamics
from topodsl.lowering.size import memory_errors_named
from topodsl.lowering.task import Task
from topodsl.methods import METHODS, Run, check_parts, link_prices
from topodsl.methods.price_range import price_range
from topodsl.reductions import chain
from topodsl.reductions.memory import choose_memory, with_lqg
from topodsl.reductions.source import Source
from topodsl.reductions.timing import within
from topodsl.results.design import Design
from topodsl.results.sweep import Sweep
from topodsl.running.settings import Settings
from topodsl.storage.cbf import write_cbf
from topodsl.uncertainty import coupling
from topodsl.uncertainty.region import UncertaintySet
from topodsl.uncertainty.regression import check_columns

_LEAST_GAP = 1e-5
"""The SDPs are solved to a tenth of this, so no smaller gap can be proved."""


@keywords_checked
@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A ``plant``, its recorded ``data`` unless it has a model, and a ``topology``.

    With no topology every link exists. With both a model and data, the design rests on the data
    alone. ``constraints`` are what `add` adds, and `Stabilize()` is implied.
    """

    plant: Plant
    data: Data | None = None
    topology: Topology = None  # type: ignore[assignment]
    _: KW_ONLY
    constraints: tuple[Constraint, ...] = ()
    _links: Choices = field(init=False)
    _source: Source = field(init=False)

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
        if data is not None:
            check_columns(sum(plant.inputs), sum(plant.outputs), data)
        elif plant.model is None:
            raise DeclarationError(
                "This plant has only sizes, so its dynamics must come from data: pass "
                "data=Data(u, y), or make the plant with Plant.from_state_space."
            )
        for constraint in self.constraints:
            check_protocol(constraint, "constraint", "lower")
        settle(
            self,
            topology=topology,
            constraints=tuple(self.constraints),
            _links=topology.choices(plant.layout_at(None)),
            _source=Source(plant, data),
        )
        led_by_stability(self.constraints)  # which refuses two that disagree

    @keywords_checked
    def add(self, *constraints: Constraint) -> Problem:
        """A new problem with these ``constraints`` as well."""
        problem = replace(self, constraints=(*self.constraints, *constraints))
        settle(problem, _source=self._source)
        return problem

    @cached_property
    def layout(self) -> Layout:
        """Where each signal sits in ξ, with ``lag="auto"`` resolved and the integrators in."""
        if self._chooses_memory:
            return self.uncertainty.layout.controller
        return self._with_integrators(self._source.layout)

    @cached_property
    def uncertainty(self) -> UncertaintySet:
        """The plants that a design must hold for."""
        if self._chooses_memory:
            return self.task.uncertainty
        if self._source.needs_exact_loop:
            return self._loop(self._source.layout)
        return self._source.region.beside(self.layout)

    @cached_property
    def task(self) -> Task:
        """The problem with its data and topology resolved. Not part of the stable interface."""
        if self._chooses_memory:
            return choose_memory(lambda lag: self._task(self._loop(self.plant.layout_at(lag))))
        task = self._task(self.uncertainty)
        return with_lqg(task) if task.layout.hidden else task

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
        """Choose links and a gain.

        Args:
            method: ``"codesign"``, ``"control_aware"``, ``"min_links"`` or ``"descent"``.
            refine: Then lower the H2 cost on the chosen links, free of the relaxation.
            time_limit: Seconds after which the best design so far is returned, as on Ctrl-C.
            gap: The relative gap that counts as optimal; 1e-5 at the least.
            solver: ``"native"``, ``"qics"`` or ``"mosek"``. The default is MOSEK if it is
                licensed, or else the native solver.
            big_m: Search the paper's Big-M formulation with this M, in place of exact zeros.
            executor: Runs a search's SDPs, descent's restarts and the draws of `Posterior`.
            checkpoint: A file that the search is saved to, and resumed from.
            progress: Show a status line. The default is to do so in a terminal or notebook.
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
        """A design for each of the link ``costs``, each reusing the work of the others.

        With no costs, it finds the range from all links to the fewest, and keeps one design for
        each set of links. If the topology prices its links one by one, each cost multiplies those.
        ``time_limit`` covers the whole sweep. ``method``, ``refine``, ``gap``, ``solver``,
        ``executor`` and ``progress`` are as in `solve`.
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
            return self._run(priced, method, within(settings, share), refine, gap, None)

        if costs is None:
            found = price_range(solve, unit * ~choices.required, method, self.coupling)
            return Sweep(tuple(found), tuple(found.values()))
        if not (listed := list(costs) if np.iterable(costs) else []):
            raise DeclarationError(f"`costs` must list link costs, such as [2, 20]; got {costs!r}.")
        values = tuple(real_number("costs", cost, zero=True) for cost in listed)
        return Sweep(values, tuple(solve(values, 1)))

    @keywords_checked
    @memory_errors_named()
    def lower(self, big_m: float | None = None, *, method: str | None = None) -> picos.Problem:
        """The whole MISDP, with the binary variable ``delta`` and Big-M rows for ``big_m``.

        Its objective is that of ``method``: by default co-design, or with no performance objective
        the link cost. A fixed topology needs no ``big_m``.
        """
        task = chain.misdp_task(self._source, self.task)
        shared, parts = task.lower()
        if method is None:
            method = "codesign" if self.task.has_objective else "min_links"
        check_parts(task, parts, _method(method, METHODS[:-1]))
        prices = link_prices(method, task.choices, self.coupling)
        return misdp(shared, parts, _big_m(big_m), prices, method == "codesign")

    @keywords_checked
    @memory_errors_named()
    def export(
        self, path: str | os.PathLike[str], big_m: float | None = None, *, method: str | None = None
    ) -> None:
        """Write the MISDP of `lower` to ``path`` as CBF, which SCIP-SDP and Pajarito read.

        ``big_m`` and ``method`` are as in `lower`. The file's comments name its variables.
        """
        write_cbf(path, self.lower(big_m, method=method), self.layout)

    def coupling(self) -> np.ndarray:
        """η, indexed [receiver, sender]: how much an agent's outputs depend on another agent."""
        source = self._source
        if source.needs_exact_loop:
            region = chain.misdp_task(source, self.task).uncertainty
            return coupling.coupling(region.layout, region.centre)
        if self.data is None:
            theta = self.plant.numeric_model("coupling").predictor(source.layout)
        else:
            theta = coupling.predictor(source.layout, self.data, self.plant)
        return coupling.coupling(source.layout, theta)

    @keywords_checked
    @memory_errors_named()
    def fixed_modes(self, links: Links | None = None) -> modes.FixedModes:
        """The unstable modes that no gain on ``links`` can move, and why. It solves no SDP.

        ``links`` defaults to those that the topology requires.
        """
        return self._fixed_modes(
            self._links.required
            if links is None
            else link_matrix(links, self.plant.layout_at(None))
        )

    @keywords_checked
    @memory_errors_named()
    def report(self, *, solver: str | None = None) -> DataReport:
        """What the data allows, whatever noise is declared. ``solver`` is as in `solve`."""
        if self.data is None:
            raise DeclarationError("A report describes data, and this problem has none.")
        return report(self.plant, self.data, solver=solver)

    def __repr__(self) -> str:
        return printable(printing.text(self._summary()))

    def _repr_latex_(self) -> str:
        return printing.latex(self._summary())

    @property
    def _chooses_memory(self) -> bool:
        return self._source.needs_exact_loop and self.plant.lag == "auto"

    def _task(self, region: UncertaintySet) -> Task:
        return Task(region, self._links, *led_by_stability(self.constraints))

    def _loop(self, layout: Layout) -> UncertaintySet:
        return self._source.region_on(self._with_integrators(layout))

    def _with_integrators(self, layout: Layout) -> Layout:
        hooks = [item.integrated for item in self.constraints if hasattr(item, "integrated")]
        outputs = tuple(sorted({int(output) for hook in hooks for output in hook(layout)}))
        if unheard := [j for j in outputs if layout.lags is not None and not layout.lags[j]]:
            raise DeclarationError(
                f"Output {unheard[0]} has lag 0, so ξ holds no sample of it to integrate. Leave it "
                "out of Integral(outputs=...), or give it a lag."
            )
        return layout.with_delays(self.topology.delays(layout)).with_integrators(outputs)

    def _summary(self) -> printing.Summary:
        def resolve() -> Task:
            if self.layout.size > printing.LARGEST:
                return self.task
            return chain.misdp_task(self._source, self.task)

        return printing.summarise(self.plant, self.data, self._links, self.constraints, resolve)

    def _fixed_modes(self, delta: np.ndarray) -> modes.FixedModes:
        model, links = self._source.model, self._links
        if model is not None and self._source.needs_exact_loop:
            # No mode depends on the noise, nor a classic one on the controller's memory.
            layout = self._with_integrators(self.plant.layout_at(model.shortest_lags()))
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
            uncertainty=None if self.data is None else self.uncertainty,
            zeros=ForcedZeros(layout, reach, zeroing, extended) if zeroing else None,
            relaxation=name if extended else f"{name} with extended=False",
            candidates=links.candidates if links.count else every,
            bidirectional=links.bidirectional,
        )

    @memory_errors_named()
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
        with solvers.single_threaded():
            tasks = [replace(self.task, choices=choices) for choices in priced]
            run = Run(
                tasks, method, settings, refine, gap, big_m, cache(self.coupling), self._fixed_modes
            )
            return chain.designs(self._source, run)


def _method(method: Any, known: Sequence[str]) -> str:
    if not isinstance(method, str) or method not in known:
        raise DeclarationError(f"Unknown method {method!r}. {choose_from(method, known)}")
    return method


def _big_m(big_m: float | None) -> float | None:
    return None if big_m is None else real_number("big_m", big_m)
