"""Design each patch by descent, stitch the gains of the cores together, and certify the whole loop.

A patch predicts what its core will cost. If the whole loop costs about the sum of those shares,
holding the other signals at rest did no harm. If it costs much more, or has no certificate, the
rims are widened, and after that the whole problem is solved as one.

The patches give no gain at all until each of them has one. So under a time limit, every core first
gets a draft: a gain on the links between neighbours, from a patch with a rim of one hop. After
Ctrl-C the cores that are left get theirs. No step depends on who runs a patch, or on when it ends.
"""

from __future__ import annotations

import contextlib
import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from topodsl.lmi.task import Task
from topodsl.numerics.deadline import Deadline
from topodsl.numerics.workers import Workers
from topodsl.plant.topology import Choices
from topodsl.synthesis.descent.goals import Goals
from topodsl.synthesis.descent.patches.partition import Patch, around, cores, neighbours
from topodsl.synthesis.descent.patches.stitch import stitched
from topodsl.synthesis.descent.patches.subproblem import (
    Rows,
    Subproblem,
    choices_within,
    neighbours_within,
    restricts_to_patches,
)
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import Result, Solution
from topodsl.synthesis.settings import Settings

logger = logging.getLogger(__name__)

Descend = Callable[[Sequence[Task], Settings, Progress], list[Result]]

SMALLEST = 640
"""The shortest ξ that is cut into patches. A shorter one takes seconds as a whole."""

REACHES = (3, 5)
"""The hops of a rim, at the first try and at the second. Two hops cost a mesh 2.6 %."""

WORK = 0.4
"""Patches pay while the cubes of their sizes sum to at most this share of the whole plant's."""

SURPRISE = 0.03
"""A loop that costs this share more than its patches predict was cut too closely."""

AFFORDABLE = 2000
"""The longest ξ for which a certified but surprising loop is worth solving the whole problem."""


def descend_in_patches(
    tasks: Sequence[Task], settings: Settings, progress: Progress, descend: Descend
) -> list[Result] | None:
    """The best certified design for each task, or ``None`` if patches do not suit the problem.

    Parameters
    ----------
    tasks : sequence of Task
        They differ only in their link costs.
    settings : Settings
        Its executor runs the patches.
    progress : Progress
        It counts the patches that are done.
    descend : callable
        Descent on a whole problem. It designs each patch, and the whole plant if that fails.

    Returns
    -------
    list of RunResult or None
        The lower bounds are true but weak, since no centralized design is computed.
    """
    if tasks[0].layout.size < SMALLEST or not _separable(tasks):
        return None
    run = _Run(tasks, settings, progress, descend)
    try:
        if not run.stopped and not run.design():
            return None
    except KeyboardInterrupt:
        run.interrupted = True
        with contextlib.suppress(KeyboardInterrupt):
            run.salvage()
    return [run.found(k) for k in range(len(tasks))]


def _separable(tasks: Sequence[Task]) -> bool:
    """Whether the objective is H2 terms, and no constraint, rule or budget ties the patches."""
    task, choices = tasks[0], tasks[0].choices
    if task.layout.hidden or task.scenarios or task.held_by_measure:
        return False
    if choices.budget is not None or not restricts_to_patches(task.uncertainty):
        return False
    complete = np.count_nonzero(choices.candidates) == choices.candidates.size - task.layout.agents
    if complete and not any(each.choices.cost[~choices.required].any() for each in tasks):
        return False  # One Riccati equation settles it.
    goals = Goals(task)
    rules = any(reading.link_rows.shape[0] for reading in task.readings)
    return goals.one_lyapunov and not (rules or goals.demands[0].caps) and goals.basis is None


@dataclass(frozen=True, eq=False)
class _Job:
    """One patch, with its links for each task. It pickles, so that any executor can run it."""

    subproblem: Subproblem
    choices: list[Choices]
    solver: str
    descend: Descend

    def __call__(self, deadline: Deadline) -> list[Rows | None] | KeyboardInterrupt | None:
        """The core's rows for each task. A search that the deadline cut short gives none."""
        # Restarts would double a patch's time, and gain a mesh less than 0.01 %.
        settings = Settings(self.solver, deadline, restarts=False)
        found = self.descend(self.subproblem.tasks(self.choices), settings, Progress(False))
        if any(result.interrupted for result in found):
            return KeyboardInterrupt()
        if settings.deadline.passed and self.choices[0].count:
            return None
        return [self.subproblem.rows(each.solution) if each.solution else None for each in found]


class _Run:
    def __init__(
        self, tasks: Sequence[Task], settings: Settings, progress: Progress, descend: Descend
    ) -> None:
        self.tasks, self.task = tasks, tasks[0]
        self.settings, self.progress, self.descend = settings, progress, descend
        self.interrupted, self.patches_done, self.check_seconds = False, 0, 0.0
        self.cores: list[np.ndarray] = []
        self.drafts: dict[int, list[Rows | None]] = {}
        self.designed: dict[int, list[Rows | None]] = {}
        """For each core that is done, its rows for each task."""
        self.checked: dict[tuple[Rows, ...], Solution | None] = {}
        self.whole: dict[int, Result] = {}

    @property
    def stopped(self) -> bool:
        return self.interrupted or self.settings.deadline.passed

    def design(self) -> bool:
        """Design and certify. It returns false, having done neither, if patches do not pay."""
        weights = self.task.weights()
        if weights is None:
            return False
        self.weights, self.graph = weights, neighbours(self.task, weights)
        parts = cores(self.task, self.graph, REACHES[0])
        if not (patches := self._patches(parts, REACHES[0])):
            return False
        self.cores = parts
        if self.settings.deadline.is_set:
            self._draft(self.settings.deadline)
            self._certified([self.drafts.get(c, [None])[0] for c in range(len(parts))])
        doubtful = self._round(patches)
        for reach in REACHES[1:]:
            if doubtful and not self.stopped and (patches := self._patches(parts, reach)):
                doubtful = self._round(patches)
        if self.task.layout.size > AFFORDABLE:
            doubtful = [k for k in doubtful if self._best(k)[1] is None]
        if doubtful and not self.stopped:
            logger.info("The patches do not fit together, so the whole plant is designed as one.")
            found = self.descend([self.tasks[k] for k in doubtful], self.settings, self.progress)
            self.interrupted = found[0].interrupted
            self.whole = dict(zip(doubtful, found, strict=True))
        return True

    def salvage(self) -> None:
        """After Ctrl-C, give each core that has no gain yet its draft, and certify one design."""
        if self.cores:
            self._draft(self.settings.deadline)
            self._certified(self._rows(0))

    def found(self, k: int) -> Result:
        whole, (total, solution) = self.whole.get(k), self._best(k)
        if whole and (solution is None or whole.objective <= total):
            return whole
        bound = whole.lower_bound if whole else 0.0
        if solution is not None:
            found = Result(solution=solution, objective=total, lower_bound=min(bound, total))
            return replace(found, interrupted=self.interrupted)
        cause = "Interrupted" if self.interrupted else "The time limit passed"
        reason = f"{cause} before any gain was certified."
        return Result(lower_bound=bound, reason=reason, interrupted=self.interrupted)

    def _patches(self, parts: list[np.ndarray], reach: int) -> list[Patch]:
        """The patch of each core, or none if they are too large or would cut a required link."""
        layout, required = self.task.layout, self.task.choices.required
        patches = [around(core, self.graph, reach) for core in parts]
        states = np.bincount(layout.owner, minlength=layout.agents) / layout.size
        work = sum(states[patch.agents].sum() ** 3 for patch in patches)
        kept = sum(np.count_nonzero(required[np.ix_(p.core, p.agents)]) for p in patches)
        cut = sum(np.count_nonzero(required[core]) for core in parts) - kept
        return patches if work <= WORK and cut <= 0.1 * layout.agents else []

    def _draft(self, deadline: Deadline) -> None:
        waiting = [c for c in range(len(self.cores)) if not all(self.designed.get(c, [None]))]
        patches = {c: around(self.cores[c], self.graph, 1) for c in waiting if c not in self.drafts}
        links = partial(neighbours_within, choices=self.task.choices, graph=self.graph)
        self._solve(patches, lambda patch: [links(patch)], deadline, self.drafts)

    def _round(self, patches: list[Patch]) -> list[int]:
        """Design and certify on these patches. It returns the tasks for which that fell short."""
        largest = max(len(patch.agents) for patch in patches)
        logger.info("Designing %d patches of up to %d agents.", len(patches), largest)
        start = time.monotonic()
        left = self.settings.deadline.seconds_left
        reserve = min(self.check_seconds * len(self.tasks), max(left / 2, self.check_seconds))
        deadline = self.settings.deadline.earlier_by(reserve)
        self._solve(
            dict(enumerate(patches)),
            lambda patch: [choices_within(patch, t.choices, self.graph) for t in self.tasks],
            deadline,
            self.designed,
        )
        seconds = time.monotonic() - start
        logger.info("The patches took %.1f s.", seconds, extra={"patch_seconds": seconds})
        doubtful = []
        for k in range(len(self.tasks)):
            if k and self.stopped and any(self.checked.values()):
                break
            solution = self._certified(rows := self._rows(k))
            predicted = sum(part.cost for part in rows if part)
            cost = solution.certificate.cost if solution else math.inf
            logger.info("The loop costs %.6g, and its patches predict %.6g.", cost, predicted)
            drafted = any(part and part.patch.reach < patches[0].reach for part in rows)
            if drafted or cost > predicted * (1 + SURPRISE):
                doubtful.append(k)
        out_of_time = deadline.passed
        return [k for k in doubtful if not (out_of_time and self._best(k)[1])]

    def _solve(
        self,
        patches: dict[int, Patch],
        links: Callable[[Patch], list[Choices]],
        deadline: Deadline,
        done: dict[int, list[Rows | None]],
    ) -> None:
        """Put each patch's rows into ``done`` as they come, so that Ctrl-C loses none of them.

        The largest patches go first, which leaves no worker with a long one at the end.
        """
        waiting = sorted(patches, key=lambda c: len(patches[c].agents))
        workers: Workers = Workers(self.settings.executor, deadline)
        with contextlib.closing(workers):
            while workers.busy or (waiting and not deadline.passed):
                if waiting and workers.idle and not deadline.passed:
                    patch = patches[c := waiting.pop()]
                    subproblem = Subproblem.of(patch, self.task.uncertainty, self.weights)
                    job = _Job(subproblem, links(patch), self.settings.solver, self.descend)
                    workers.submit(c, job)
                elif workers.busy:
                    c, answer = workers.collect()
                    if isinstance(answer, KeyboardInterrupt):
                        raise answer
                    if answer is not None:
                        done[c] = answer
                    self.patches_done += 1
                    self.progress.update(self.patches_done, self._best(0)[0], 0.0)

    def _rows(self, k: int) -> list[Rows | None]:
        """Each core's rows for task k, or else its draft."""
        return [
            (self.designed[c][k] if c in self.designed else None) or self.drafts.get(c, [None])[0]
            for c in range(len(self.cores))
        ]

    def _certified(self, rows: list[Rows | None]) -> Solution | None:
        """The stitched gain with its certificate, if every core has rows and the check passes."""
        parts = tuple(part for part in rows if part)
        if len(parts) < len(rows):
            return None
        if parts not in self.checked:
            start = time.monotonic()
            self.checked[parts] = stitched(self.task, parts, self.settings)
            self.check_seconds = time.monotonic() - start
        return self.checked[parts]

    def _best(self, k: int) -> tuple[float, Solution | None]:
        """A gain does not depend on the link costs, so each task takes the best of all."""
        cost = self.tasks[k].choices.cost
        offers = [
            (solution.certificate.cost + float(cost[solution.delta].sum()), solution)
            for solution in self.checked.values()
            if solution
        ]
        return min(offers, key=lambda offer: offer[0], default=(math.inf, None))
