"""Finish a method's results on the whole task.

A gain that was found for a simpler problem is tuned on the declared one, on the same links. If that
fails, descent starts afresh. The gain is then refined if the user asked for that. Last, it is
compared with K = 0 on the cheapest links.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from topodsl.errors import DeclarationError
from topodsl.lmi.link_program import cheapest_choices
from topodsl.lmi.link_rules import rules_on_choices
from topodsl.lmi.task import Task
from topodsl.numerics.deadline import PAST_DEADLINE
from topodsl.numerics.lyapunov import stationary_cost
from topodsl.synthesis import descent
from topodsl.synthesis.baselines import NEAR, OUTSIDE
from topodsl.synthesis.methods import Run
from topodsl.synthesis.reduction import Reduction, Solve
from topodsl.synthesis.result import Result, Solution, relative_gap
from topodsl.synthesis.settings import Settings

logger = logging.getLogger(__name__)

METHOD_SHARE = 0.8
"""The share of a time limit that a method gets if its gains are still to be refined."""


class Completion(Reduction):
    """The step that turns results for a simpler problem into results for the task it was given.

    ``exact_below`` says that every later reduction in the chain is exact.
    """

    def __init__(self, exact_below: bool) -> None:
        self._exact_below = exact_below

    def apply(self, run: Run) -> Run:
        if run.method == "descent" or (self._exact_below and not run.refine):
            return run
        return replace(run, settings=run.settings.within(METHOD_SHARE))

    def invert(self, run: Run, results: list[Result], solve: Solve) -> list[Result]:
        finisher, finished = _Finisher(run), []
        stopped = any(found.interrupted for found in results)
        for done, (task, found) in enumerate(zip(run.tasks, results, strict=True)):
            settings = run.settings.within(1 / (len(results) - done))
            try:
                found = finisher.finish(task, found, _expired(settings) if stopped else settings)
            except KeyboardInterrupt:
                stopped = True
                if found.stand_in:
                    found = Result("unknown", reason="Interrupted before any gain was certified.")
            finished.append(replace(found, interrupted=stopped))
        return finished


def check_refinable(run: Run) -> None:
    if run.refine and run.method != "descent" and not run.tasks[0].has_objective:
        raise DeclarationError(
            "refine=True lowers the control cost, and there is none: add an H2Bound."
        )


class _Finisher:
    """Holds what the tasks of one run share, since they differ in link cost alone."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def finish(self, task: Task, found: Result, settings: Settings) -> Result:
        if found.stand_in:
            found = self._on_whole_task(task, found, settings)
        if self.run.refine and self.run.method != "descent":
            found = self._refined(task, found, settings)
        return self._or_no_control(task, found, settings)

    def _on_whole_task(self, task: Task, found: Result, settings: Settings) -> Result:
        """Keep the links chosen for the simpler problem, and tune the gain on the task itself."""
        why = f"The search on {found.stand_in} gave no gain"
        if (first := found.solution) is not None:
            logger.info("Tuning the gain of %s on the whole problem.", found.stand_in)
            K = task.layout.padded(first.K[:, : task.layout.visible])
            tuned, solves = descent.refine_gain(task, K, first.delta, settings, restarts=False)
            # The stand-in may overrate a link, so the cheapest links get their chance too.
            cheapest = self._cheapest(task) if tuned and self.run.minimises_control_cost else None
            if tuned and cheapest is not None and not settings.deadline.passed:
                prices = self.run.prices(task)
                saved = prices[tuned.delta].sum() - prices[cheapest].sum()
                if saved > NEAR * self._total(task, tuned):
                    other, more = descent.refine_gain(
                        task, tuned.K, cheapest, settings, restarts=False
                    )
                    offers, solves = filter(None, [tuned, other]), solves + more
                    tuned = min(offers, key=lambda item: self._total(task, item))
            found = replace(found, sdp_solves=found.sdp_solves + solves)
            if tuned is not None:
                reason = (
                    f"The links were chosen for {found.stand_in}, which proves nothing of the "
                    "declared problem. The gain was then tuned on that."
                )
                return self._stated(task, tuned, found, reason)
            why = f"The links that were chosen for {found.stand_in} failed on the whole problem"
        if not task.has_objective:
            advice = 'which proves nothing of the plant. Add an H2Bound, and use method="descent".'
            reason = f"{why}, {advice} {found.reason}".strip()
            return Result("unknown", sdp_solves=found.sdp_solves, reason=reason)
        logger.info("%s, so descent takes over.", why)
        fresh = replace(settings, checkpoint=None)
        (again,) = replace(self.run, tasks=[task], method="descent", settings=fresh).results()
        reason = f"{why}, so descent took over. {again.reason}".strip()
        again = replace(again, reason=reason, sdp_solves=again.sdp_solves + found.sdp_solves)
        if again.solution is None:
            keeps = self.run.minimises_control_cost or again.status == "infeasible"
            return again if keeps else replace(again, lower_bound=-math.inf)
        return self._stated(task, again.solution, again, reason)

    def _refined(self, task: Task, found: Result, settings: Settings) -> Result:
        if found.solution is None or found.unrefined is not None or settings.deadline.passed:
            return found
        logger.info("Refining the gain on its %d links.", found.solution.delta.sum())
        better, solves = descent.refine(task, found.solution, settings)
        solves += found.sdp_solves
        return replace(found, solution=better, unrefined=found.solution, sdp_solves=solves)

    def _or_no_control(self, task: Task, found: Result, settings: Settings) -> Result:
        """K = 0 on the cheapest links, if that meets the constraints and beats what was found."""
        run, best = self.run, math.inf
        searched = run.method != "descent"
        if (
            run.big_m is not None
            or found.interrupted
            or (found.status == "infeasible" and not searched)
        ):
            return found
        if found.status == "optimal" and not task.choices.count:
            return found  # With no link to save, the optimum of the declared relaxation stands.
        if found.solution is not None:
            best = self._total(task, found.solution)
            best -= abs(best) * (NEAR if searched else 0)
        idle = self._open_loop_cost if run.minimises_control_cost else 0.0
        if math.isinf(self._open_loop_cost) or (delta := self._cheapest(task)) is None:
            return found
        if idle + run.prices(task)[delta].sum() >= best:
            return found
        K = np.zeros((task.layout.m, task.layout.size))
        solution = descent.certified(task, K, delta, settings)
        if solution is None or self._total(task, solution) >= best:
            return found
        cause = found.reason
        if found.status == "infeasible":
            cause = "The SDPs found no certificate within their range."
        reason = f"{cause} The gain returned is K = 0. {OUTSIDE if searched else ''}".strip()
        stated = self._stated(task, solution, found, reason)
        if relative_gap(solution.certificate.cost, self._floor) > run.gap or not searched:
            stated = replace(stated, status="feasible", reason=reason)
        return replace(stated, unrefined=solution) if run.refine and searched else stated

    def _stated(self, task: Task, solution: Solution, found: Result, reason: str) -> Result:
        """The result of ``solution`` on ``task``, with a lower bound that rests on no search."""
        total, bound = self._total(task, solution), -math.inf
        if (delta := self._cheapest(task)) is not None:
            bound = float(self.run.prices(task)[delta].sum())
            bound += self._floor if self.run.minimises_control_cost else 0.0
        if relative_gap(total, bound) <= self.run.gap:
            return Result("optimal", solution, total, min(bound, total), found.sdp_solves)
        return Result("feasible", solution, total, bound, found.sdp_solves, reason)

    def _total(self, task: Task, solution: Solution) -> float:
        control = solution.certificate.cost if self.run.minimises_control_cost else 0.0
        return float(self.run.prices(task)[solution.delta].sum()) + control

    def _cheapest(self, task: Task) -> np.ndarray | None:
        """The allowed links of the least price."""
        choices = task.choices
        rules = rules_on_choices(task.layout, choices, task.readings).toarray()
        chosen = cheapest_choices(choices.per_option(self.run.prices(task)), rules).chosen
        return None if chosen is None else choices.delta(chosen)

    @cached_property
    def _floor(self) -> float:
        task = self.run.tasks[0]
        return descent.control_floor(task, self.run.settings) if task.has_objective else -math.inf

    @cached_property
    def _open_loop_cost(self) -> float:
        """The mean H2 cost with no control, on the centre of each set."""
        costs = []
        for loop in self.run.tasks[0].operating_points:
            if loop.layout.integrators:
                return math.inf
            A, weights = loop.uncertainty.dynamics[0], loop.weights()
            C = np.zeros((1, len(A))) if weights is None else weights[:, : len(A)]
            costs.append(stationary_cost(A, loop.uncertainty.noise, C))
        return float(np.mean(costs))


def _expired(settings: Settings) -> Settings:
    return replace(settings, deadline=PAST_DEADLINE)
