"""Finish what a method has found, and decide its status.

A method returns its best solution and a lower bound. `finish` takes each through these steps, of
which descent needs only the last two:

1. Raise the bound to the price of the cheapest links plus the centralized gain's cost.
2. If the search has fallen short, offer the centralized gain. Under Big-M, warn where M mattered.
3. If no gain exists, find the cause.
4. If the MISDP held a simpler task than the declared one, tune the gain on the declared task. If
   that fails, descent starts afresh.
5. Refine the gain, if the user asked for that.
6. Offer the user's start, if there is one. `Problem.certify` takes this step alone.
7. Offer K = 0 on the cheapest links.

No step sets a status. Each changes only the solution, the bound and the reason, and `status_of`
reads the status off those. After Ctrl-C the remaining steps run with no time left.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from topodsl.errors import TopodslError
from topodsl.lmi.task import Task
from topodsl.numerics.deadline import Deadline, OutOfTimeError
from topodsl.synthesis import descent
from topodsl.synthesis.baselines import CentralizedGain, cheapest_links, open_loop_cost
from topodsl.synthesis.infeasibility import Diagnosis
from topodsl.synthesis.methods import Searches, descend
from topodsl.synthesis.own_gain import Verdict
from topodsl.synthesis.result import (
    INTERRUPTED,
    INTERRUPTED_WITHOUT_GAIN,
    OUT_OF_TIME,
    OUT_OF_TIME_WITHOUT_GAIN,
    QUICKER_WAYS,
    Result,
    Solution,
    relative_gap,
)
from topodsl.synthesis.run import CERTIFY, Method, Run
from topodsl.synthesis.search.big_m_warnings import warn_of_big_m
from topodsl.synthesis.settings import Settings

logger = logging.getLogger(__name__)

Status = Literal["optimal", "feasible", "infeasible", "unknown"]

NEGLIGIBLE_SAVING = 0.01
"""The links and gain of a search stand unless others may lower the objective by this share. The
user asked for the optimum of the MISDP, and gives that up only for a real saving."""

WIDE_GAP = 0.1
"""A search that its time limit ends with a larger gap than this names the quicker ways."""

_OUTSIDE_MISDP = "It meets every constraint, but is no point of the MISDP."
_OUT_OF_RANGE = "The SDPs found no certificate within their range."
_TOO_FINE = (
    "A gain with every link meets the constraints, but any certificate of that is too ill "
    "conditioned to check in floating point. Loosen the tightest bound."
)


def status_of(result: Result, gap: float) -> Status:
    """The status that a result has earned, where a relative ``gap`` counts as optimal."""
    if result.solution is None:
        return "infeasible" if result.proved_infeasible else "unknown"
    if result.may_be_optimal and relative_gap(result.objective, result.lower_bound) <= gap:
        return "optimal"
    return "feasible"


def cause_of_early_end(result: Result, status: Status, deadline: Deadline) -> str:
    """A sentence if Ctrl-C or the time limit ended the work before it was done, or else ""."""
    if status in ("optimal", "infeasible"):
        return ""
    if result.interrupted or deadline.interrupted:
        return INTERRUPTED
    return OUT_OF_TIME if deadline.has_stopped_work else ""


def reason_of(result: Result, status: Status, task: Task, method: Method, early_end: str) -> str:
    """The ``reason`` that a design of this status shows, which tells of any ``early_end``."""
    sentences = [result.reason]
    if early_end == INTERRUPTED:  # To a method, an earlier Ctrl-C looks like the time limit.
        sentences = [result.reason.replace(OUT_OF_TIME_WITHOUT_GAIN, INTERRUPTED_WITHOUT_GAIN)]
    tells_of_it = (early_end, INTERRUPTED_WITHOUT_GAIN, OUT_OF_TIME_WITHOUT_GAIN)
    if not any(sentence in result.reason for sentence in tells_of_it):
        sentences.insert(0, early_end)
    if early_end and not result.reason:
        sentences.append("This is the best design that was found by then.")
    gap = relative_gap(result.objective, result.lower_bound)
    if early_end == OUT_OF_TIME and method.searches and task.has_objective and gap > WIDE_GAP:
        wide_gap = "" if result.solution is None else "The gap is still wide. "
        sentences.append(wide_gap + QUICKER_WAYS)
    sentences.append(result.remark)
    if status == "unknown" and task.uncertainty.multipliers:
        sentences.append(
            "A worst-case design is hard near the most noise that it can bear: try Posterior."
        )
    return " ".join(filter(None, sentences))


def finish(
    run: Run, results: list[Result], start: Verdict | None = None, searches: Searches | None = None
) -> list[Result]:
    """Finish the ``results`` of the run's tasks, which come from ``searches`` or from descent.

    ``start`` is the verdict on a gain of the user's, if one was given.
    """
    shared = _SharedFacts(run)
    deadline = run.settings.deadline
    if any(result.interrupted for result in results):
        deadline.interrupt()
    finished = []
    for index, result in enumerate(results):
        steps = _Steps(run, index, shared, run.settings.within(1 / (len(results) - index)))
        for step in steps.after(searches, start):
            try:
                result = step(result)
            except KeyboardInterrupt:
                deadline.interrupt()
            except OutOfTimeError:
                logger.info("No time is left for a step of finishing.")
            if result.interrupted:
                deadline.interrupt()
            if steps.is_optimal(result):
                result = replace(result, reason="")
        finished.append(replace(result, interrupted=deadline.interrupted))
    return finished


class _SharedFacts:
    """What is the same for every task of a run, since they differ in link cost alone."""

    def __init__(self, run: Run) -> None:
        self._task = run.tasks[0]
        self._deadline = run.settings.deadline
        self.centralized = CentralizedGain(self._task, run.settings, run.method.gap)
        """That of the declared task, which gives the least control cost."""
        self.cause_of_infeasibility = ""

    @cached_property
    def open_loop_cost(self) -> float:
        return open_loop_cost(self._task, self._deadline)


class _Steps:
    """The steps of the module's docstring, for the task at one ``index`` of a run."""

    def __init__(self, run: Run, index: int, shared: _SharedFacts, settings: Settings) -> None:
        self._run = run
        self._method = run.method
        self._index = index
        self._task = run.tasks[index]
        self._shared = shared
        self._settings = settings

    def after(
        self, searches: Searches | None, start: Verdict | None
    ) -> list[Callable[[Result], Result]]:
        """The steps that follow these ``searches``, or with ``None`` those that follow descent."""
        if start is not None and self._method.name == CERTIFY:
            return [partial(self._only_start, start)]
        or_start: list[Callable[[Result], Result]] = []
        if start is not None:
            or_start = [partial(self._or_start, start), self._refined]
        if searches is None:
            return [*or_start, self._or_no_control]
        return [
            partial(self._with_centralized_bound, searches),
            partial(self._or_centralized_gain, searches),
            partial(self._with_big_m_warnings, searches),
            partial(self._with_cause, searches),
            partial(self._on_declared_task, searches),
            self._refined,
            *or_start,
            self._or_no_control,
        ]

    def is_optimal(self, result: Result) -> bool:
        return status_of(result, self._method.gap) == "optimal"

    def _with_centralized_bound(self, searches: Searches, result: Result) -> Result:
        if not self._method.minimises_control_cost:
            return result
        if self.is_optimal(result) or result.proved_infeasible:
            return result
        bound = self._centralized_bound(searches)
        if bound <= result.lower_bound:
            return result
        return replace(result, lower_bound=min(bound, result.objective), bound_is_of_misdp=False)

    def _or_centralized_gain(self, searches: Searches, result: Result) -> Result:
        """The gain with every candidate link, where the SDP solver failed or missed a point."""
        if self._method.big_m is not None or self.is_optimal(result):
            return result
        cut_short = self._settings.deadline.interrupted or searches.ran_out_of_time[self._index]
        if cut_short and not result.proved_infeasible:
            return result
        gap = relative_gap(result.objective, result.lower_bound)
        if result.solution is not None and gap < NEGLIGIBLE_SAVING:
            return result
        delta = searches.all_links
        gain_is_free = searches.all_links_leave_gain_free
        # A relaxation that forces zeros is one of the user's constraints, so its proof stands.
        if delta is None or (result.proved_infeasible and not gain_is_free):
            return result

        centralized = searches.centralized
        offer = centralized.on_links(delta, gain_is_free)
        if offer is not None:
            solution, description = offer
            objective = self._run.objective_of(self._task, solution)
            if objective < result.objective:
                cost_gap = relative_gap(solution.certificate.cost, centralized.least_cost)
                return Result(
                    solution=solution,
                    objective=objective,
                    lower_bound=self._centralized_bound(searches),
                    may_be_optimal=cost_gap <= self._method.gap,
                    reason=f"{_shortfall(result)} The gain returned is {description}. "
                    f"{_OUTSIDE_MISDP}",
                    sdp_solves=result.sdp_solves,
                )
        if result.proved_infeasible and centralized.meets_constraints():
            bound = self._centralized_bound(searches)
            return Result(lower_bound=bound, reason=_TOO_FINE, sdp_solves=result.sdp_solves)
        return result

    def _with_big_m_warnings(self, searches: Searches, result: Result) -> Result:
        if self._method.big_m is None:
            return result
        # A sweep takes no big_m, so the latest search is this task's.
        assert searches.latest_state is not None
        sdp_solves = warn_of_big_m(
            searches.run.tasks[self._index],
            searches.latest_state,
            status_of(result, self._method.gap),
            searches.run.settings,
        )
        return replace(result, sdp_solves=result.sdp_solves + sdp_solves)

    def _with_cause(self, searches: Searches, result: Result) -> Result:
        if not result.proved_infeasible:
            return result
        if self._shared.cause_of_infeasibility:
            return replace(result, reason=self._shared.cause_of_infeasibility)
        deadline = searches.run.settings.deadline
        diagnosis = Diagnosis(
            searches.run.tasks[self._index], self._run.declared, self._settings.solver, deadline
        )
        try:
            cause = diagnosis.reason(searches.misdp)
        except TopodslError as error:  # Infeasibility stays a status, and never becomes an error.
            cause = f"{result.reason} The cause could not be looked into: {error}"
        self._shared.cause_of_infeasibility = cause
        return replace(result, reason=cause, sdp_solves=result.sdp_solves + diagnosis.solves)

    def _on_declared_task(self, searches: Searches, result: Result) -> Result:
        """Turn the result for the MISDP's task into one for the declared task."""
        held = searches.held
        try:
            if held.stand_in:
                return self._from_stand_in(result, held.stand_in)
            if not held.omits_measures or result.solution is None:
                return result
            solution = descent.certify_measures(self._task, result.solution)
            if solution is None:
                return self._from_stand_in(result, "the problem's LMIs alone")
            return replace(result, solution=solution, unrefined=None)
        except KeyboardInterrupt:
            # The gain in hand is certified for the simpler task alone.
            return Result(reason=INTERRUPTED_WITHOUT_GAIN, interrupted=True)
        except OutOfTimeError:
            return Result(reason=OUT_OF_TIME_WITHOUT_GAIN)

    def _from_stand_in(self, result: Result, stand_in: str) -> Result:
        """Keep the links that were chosen for a simpler problem, and tune the gain."""
        if result.solution is None:
            return self._by_descent(result, f"The search on {stand_in} gave no gain")
        logger.info("Tuning the gain of %s on the whole problem.", stand_in)
        start = result.solution
        tuned, sdp_solves = self._tuned(start)
        result = replace(result, sdp_solves=result.sdp_solves + sdp_solves)
        if tuned is None:
            failure = f"The links that were chosen for {stand_in} failed on the whole problem"
            return self._by_descent(result, failure)
        held = slice(self._task.layout.visible)
        outcome = "The gain was then tuned on that."
        if np.allclose(tuned.K[:, held], start.K[:, held], rtol=1e-12, atol=0):
            outcome = "Its gain holds on that too, and descent found no better one."
        reason = (
            f"The links were chosen for {stand_in}, which proves nothing of the declared problem. "
            f"{outcome}"
        )
        return self._result_of(tuned, reason, result.sdp_solves)

    def _tuned(self, start: Solution) -> tuple[Solution | None, int]:
        """The local optimum below a stand-in's gain, and the number of SDPs that it took."""
        run = self._run
        task = self._task
        settings = self._settings
        K = task.layout.padded(start.K[:, : task.layout.visible])
        tuned, sdp_solves = descent.refine_gain(task, K, start.delta, settings, restarts=False)
        if tuned is None or not self._method.minimises_control_cost:
            return tuned, sdp_solves

        # The stand-in may overrate a link, so the cheapest links get their chance too.
        cheapest = self._cheapest_links
        if cheapest is None or settings.deadline.passed:
            return tuned, sdp_solves
        objective = run.objective_of(task, tuned)
        saving = run.price_of(task, tuned.delta) - run.price_of(task, cheapest)
        if saving <= NEGLIGIBLE_SAVING * objective:
            return tuned, sdp_solves
        sparser, more_solves = descent.refine_gain(
            task, tuned.K, cheapest, settings, restarts=False
        )
        if sparser is not None and run.objective_of(task, sparser) < objective:
            tuned = sparser
        return tuned, sdp_solves + more_solves

    def _by_descent(self, searched: Result, failure: str) -> Result:
        """What descent finds, after the search on a stand-in has ended in this ``failure``."""
        if not self._task.has_objective:
            advice = 'which proves nothing of the plant. Add an H2Bound, and use method="descent".'
            reason = f"{failure}, {advice} {searched.reason}".strip()
            return Result(reason=reason, sdp_solves=searched.sdp_solves)
        logger.info("%s, so descent takes over.", failure)
        settings = self._settings.without_checkpoint()
        (descended,) = descend(replace(self._run, tasks=[self._task], settings=settings))
        reason = f"{failure}, so descent took over. {descended.reason}".strip()
        sdp_solves = descended.sdp_solves + searched.sdp_solves
        if descended.solution is not None:
            result = self._result_of(descended.solution, reason, sdp_solves)
            return replace(result, interrupted=descended.interrupted)
        result = replace(descended, reason=reason, sdp_solves=sdp_solves)
        if self._method.minimises_control_cost or result.proved_infeasible:
            return result
        # Descent's bound is on the control cost, which is no part of this method's objective.
        return replace(result, lower_bound=-math.inf)

    def _refined(self, result: Result) -> Result:
        if not self._method.refines or result.solution is None or result.unrefined is not None:
            return result
        if self._settings.deadline.passed:
            return replace(result, remark="No time was left to refine the gain.")
        logger.info("Refining the gain on its %d links.", result.solution.delta.sum())
        refined, sdp_solves = descent.refine_solution(self._task, result.solution, self._settings)
        remark = ""
        if self._settings.deadline.passed:
            remark = "Refinement was cut short."
        elif refined is result.solution:
            remark = "Refinement found no better gain than its start, which is the search's own."
        return replace(
            result,
            remark=remark,
            solution=refined,
            unrefined=result.solution,
            sdp_solves=result.sdp_solves + sdp_solves,
        )

    def _only_start(self, start: Verdict, result: Result) -> Result:
        if start.solution is None:
            return replace(result, reason=start.reason)
        return replace(self._result_of(start.solution, "", sdp_solves=0), may_be_optimal=False)

    def _or_start(self, start: Verdict, result: Result) -> Result:
        """The user's own gain, if it meets the constraints and beats the result."""
        if start.solution is None:
            remark = f"The start is not allowed, so the result may be worse than it. {start.reason}"
            return replace(result, remark=f"{result.remark} {remark}".strip())
        if result.solution is not None and self._rank(result.solution) <= self._rank(
            start.solution
        ):
            return result

        reason = "The gain returned is the start, since nothing better was found."
        if (
            result.solution is not None
            and self._run.objective_of(self._task, start.solution) == result.objective
        ):
            # The search's proof stands, because the two differ in their control cost alone.
            return replace(result, solution=start.solution, unrefined=None, remark=reason)
        if self._method.searches:
            reason += f" {_OUTSIDE_MISDP}"
        from_start = self._result_of(start.solution, reason, result.sdp_solves)
        return replace(from_start, may_be_optimal=False)

    def _rank(self, solution: Solution) -> tuple[float, float]:
        """The objective, and then the control cost, which decides between equally dear links."""
        return self._run.objective_of(self._task, solution), solution.certificate.cost

    def _or_no_control(self, result: Result) -> Result:
        """K = 0 on the cheapest links, if that meets the constraints and beats the result."""
        method = self._method
        if method.big_m is not None or self._settings.deadline.interrupted:
            return result
        if result.proved_infeasible and not method.searches:
            return result
        if self.is_optimal(result) and not self._task.choices.count:
            return result  # With no link to save, the optimum of the declared relaxation stands.
        to_beat = math.inf
        if result.solution is not None:
            to_beat = self._run.objective_of(self._task, result.solution)
            if method.searches:
                to_beat -= abs(to_beat) * NEGLIGIBLE_SAVING
        solution = self._zero_gain_below(to_beat)
        if solution is None:
            return result

        reason = f"{_shortfall(result)} The gain returned is K = 0."
        if method.searches:
            reason += f" {_OUTSIDE_MISDP}"
        cost_gap = relative_gap(solution.certificate.cost, self._shared.centralized.least_cost)
        return replace(
            self._result_of(solution, reason.strip(), result.sdp_solves),
            may_be_optimal=method.searches and cost_gap <= method.gap,
            unrefined=solution if method.refines else None,
        )

    def _zero_gain_below(self, to_beat: float) -> Solution | None:
        """K = 0 with its certificate, if it has one and its objective is below ``to_beat``."""
        task = self._task
        if math.isinf(self._shared.open_loop_cost):
            return None
        delta = self._cheapest_links
        if delta is None:
            return None
        price = self._run.price_of(task, delta)
        if self._method.objective(price, self._shared.open_loop_cost) >= to_beat:
            return None
        K = np.zeros((task.layout.m, task.layout.size))
        solution = descent.certify_gain(task, K, delta, self._settings)
        if solution is None or self._run.objective_of(task, solution) >= to_beat:
            return None
        return solution

    def _result_of(self, solution: Solution, reason: str, sdp_solves: int) -> Result:
        """The result of a solution of the declared task, with a bound that rests on no search."""
        objective = self._run.objective_of(self._task, solution)
        bound = -math.inf
        if self._cheapest_links is not None:
            bound = self._run.price_of(self._task, self._cheapest_links)
            if self._method.minimises_control_cost:
                bound += self._shared.centralized.least_cost
        return Result(
            solution=solution,
            objective=objective,
            lower_bound=min(bound, objective),
            may_be_optimal=True,
            reason=reason,
            sdp_solves=sdp_solves,
        )

    def _centralized_bound(self, searches: Searches) -> float:
        """The MISDP's objective if the cheapest links did as well as all links."""
        least_price = searches.least_price(self._index)
        return self._method.objective(least_price, searches.centralized.least_cost)

    @cached_property
    def _cheapest_links(self) -> np.ndarray | None:
        return cheapest_links(self._task, self._run.prices(self._task))


def _shortfall(result: Result) -> str:
    """Why the method's own result gave way to a baseline gain."""
    return _OUT_OF_RANGE if result.proved_infeasible else result.reason
