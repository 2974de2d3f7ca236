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

import numpy as np

from topodsl.lmi.task import Task
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.lyapunov import covariance_bound
from topodsl.numerics.products import product
from topodsl.numerics.workers import Workers
from topodsl.plant.topology import LinkChoices
from topodsl.synthesis.descent.certify import certificate_from
from topodsl.synthesis.descent.goals import STABILITY, Goals
from topodsl.synthesis.descent.patches.partition import Patch, around, cores, neighbours
from topodsl.synthesis.descent.patches.subproblem import (
    CoreDesign,
    Subproblem,
    choices_within,
    neighbours_within,
    restricts_to_patches,
)
from topodsl.synthesis.descent.refinement import certify_gain
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import (
    INTERRUPTED_WITHOUT_GAIN,
    OUT_OF_TIME_WITHOUT_GAIN,
    Result,
    Solution,
)
from topodsl.synthesis.settings import Settings

logger = logging.getLogger(__name__)

Descend = Callable[[Sequence[Task], Settings, Progress], list[Result]]

DesignsByCore = dict[int, list[CoreDesign | None]]
"""For the index of each core that is done, its design for each task, if one was found."""

FEWEST_STATES = 640
"""The shortest ξ that is cut into patches. A shorter one takes seconds as a whole."""

REACHES = (3, 5)
"""The hops of a rim, at the first try and at the second. Two hops cost a mesh 2.6 %."""

MOST_WORK_SHARE = 0.4
"""Patches pay while the cubes of their sizes sum to at most this share of the whole plant's."""

MOST_CUT_LINKS = 0.1
"""The required links, for each agent of the plant, that may reach a core from outside its patch."""

MOST_EXCESS_COST = 0.03
"""A loop that costs this share more than its patches predict was cut too closely."""

MOST_STATES_TO_SOLVE_WHOLE = 2000
"""The longest ξ for which a certified loop with such an excess is worth solving the whole
problem."""

STABILITY_MARGIN = 1e-7
"""The room in the LMI of stability, relative to each variance. It costs a mesh 0.001 %."""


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
    list of Result or None
        The lower bounds are true but weak, since no centralized design is computed.
    """
    if tasks[0].layout.size < FEWEST_STATES or not _suits_patches(tasks):
        return None
    run = _Run(tasks, settings, progress, descend)
    try:
        if not run.stopped:
            patches = run.partition()
            if not patches:
                return None
            run.design(patches)
    except KeyboardInterrupt:
        run.interrupted = True
        with contextlib.suppress(KeyboardInterrupt):
            run.salvage()
    return [run.result(index) for index in range(len(tasks))]


def _suits_patches(tasks: Sequence[Task]) -> bool:
    """Whether the objective is H2 terms, and no constraint, rule or budget ties the patches."""
    task = tasks[0]
    choices = task.choices
    has_state_of_no_agent = np.any(task.layout.location == task.layout.agents)
    if has_state_of_no_agent or task.scenarios or task.held_by_measure:
        return False
    if choices.budget is not None or not restricts_to_patches(task.uncertainty):
        return False

    possible_links = choices.candidates.size - task.layout.agents
    if np.count_nonzero(choices.candidates) == possible_links and task.layout.loss is None:
        optional_costs = (priced.choices.cost[~choices.required] for priced in tasks)
        if not any(costs.any() for costs in optional_costs):
            return False  # Every link is allowed and free, so one Riccati equation settles it.

    goals = Goals(task.without_loss())  # A patch has the losses of its own links.
    if (
        not goals.needs_one_lyapunov_matrix
        or goals.demands[STABILITY].caps
        or goals.basis is not None
    ):
        return False
    return not any(reading.link_rows.shape[0] for reading in task.readings)


@dataclass(frozen=True, eq=False)
class _Job:
    """One patch, with its links for each task. It pickles, so that any executor can run it."""

    subproblem: Subproblem
    choices: list[LinkChoices]
    solver: str
    descend: Descend

    def __call__(self, deadline: Deadline) -> list[CoreDesign | None] | KeyboardInterrupt | None:
        """The core's design for each task. A search that the deadline cut short gives none."""
        # Restarts would double a patch's time, and gain a mesh less than 0.01 %.
        settings = Settings(self.solver, deadline, restarts=False)
        results = self.descend(self.subproblem.tasks(self.choices), settings, Progress(False))
        if any(result.interrupted for result in results):
            return KeyboardInterrupt()
        if settings.deadline.passed and self.choices[0].count:
            return None
        return [
            None if result.solution is None else self.subproblem.core_design(result.solution)
            for result in results
        ]


class _Run:
    """The state of one call of `descend_in_patches`. Tasks and cores are known by their indices."""

    weights: np.ndarray
    """The root of the H2 cost on [ξ; u]. `partition` sets it, and ``graph`` too."""
    graph: np.ndarray
    """Which agents are neighbours."""

    def __init__(
        self, tasks: Sequence[Task], settings: Settings, progress: Progress, descend: Descend
    ) -> None:
        self.tasks = tasks
        self.task = tasks[0]
        self.settings = settings
        self.progress = progress
        self.descend = descend
        self.interrupted = False
        self.patches_done = 0
        self.seconds_per_certificate = 0.0

        self.cores: list[np.ndarray] = []
        self.drafts: DesignsByCore = {}
        """One draft serves all the tasks, so each list has one entry."""
        self.designs: DesignsByCore = {}
        self.stitched: dict[tuple[CoreDesign, ...], Solution | None] = {}
        """The outcome for each set of core designs that has been stitched together."""
        self.whole_results: dict[int, Result] = {}
        """The result for each task that was solved as one problem."""

    @property
    def stopped(self) -> bool:
        return self.interrupted or self.settings.deadline.passed

    def partition(self) -> list[Patch]:
        """Choose the cores, and return their first patches, or none if patches do not pay."""
        weights = self.task.weights()
        if weights is None:
            return []
        self.weights = weights
        self.graph = neighbours(self.task, weights)
        proposed = cores(self.task, self.graph, REACHES[0])
        patches = self._patches(proposed, REACHES[0])
        if patches:
            self.cores = proposed
        return patches

    def design(self, patches: list[Patch]) -> None:
        """Design and certify on these ``patches``, and then on wider ones or as a whole."""
        if self.settings.deadline.is_set:
            self._draft()
            self._stitch([self._draft_of(core) for core in range(len(self.cores))])

        doubtful = self._design_round(patches)
        for reach in REACHES[1:]:
            if doubtful and not self.stopped:
                patches = self._patches(self.cores, reach)
                if patches:
                    doubtful = self._design_round(patches)

        if self.task.layout.size > MOST_STATES_TO_SOLVE_WHOLE and self._has_solution():
            return
        if doubtful and not self.stopped:
            logger.info("The patches do not fit together, so the whole plant is designed as one.")
            tasks = [self.tasks[index] for index in doubtful]
            results = self.descend(tasks, self.settings, self.progress)
            self.interrupted = results[0].interrupted
            self.whole_results = dict(zip(doubtful, results, strict=True))

    def salvage(self) -> None:
        """After Ctrl-C, give each core that has no gain yet its draft, and certify one design."""
        if self.cores:
            # Ctrl-C has made the solve's own deadline pass, and the drafts still need their time.
            deadline = Deadline(self.settings.deadline.moment)
            self.settings = replace(self.settings, deadline=deadline)
            self._draft()
            self._stitch(self._core_designs(0))

    def result(self, index: int) -> Result:
        whole = self.whole_results.get(index)
        total, solution = self._best(index)
        if whole is not None and (solution is None or whole.objective <= total):
            return replace(whole, interrupted=self.interrupted)
        bound = 0.0 if whole is None else whole.lower_bound
        if solution is not None:
            return Result(
                solution=solution,
                objective=total,
                lower_bound=min(bound, total),
                interrupted=self.interrupted,
            )
        reason = INTERRUPTED_WITHOUT_GAIN if self.interrupted else OUT_OF_TIME_WITHOUT_GAIN
        return Result(lower_bound=bound, reason=reason, interrupted=self.interrupted)

    def _patches(self, cores: list[np.ndarray], reach: int) -> list[Patch]:
        """The patch of each core, or none if they are too large or cut too many required links."""
        layout = self.task.layout
        required = self.task.choices.required
        patches = [around(core, self.graph, reach) for core in cores]
        share_of_states = np.bincount(layout.location, minlength=layout.agents) / layout.size
        work = sum(share_of_states[patch.agents].sum() ** 3 for patch in patches)

        into_cores = sum(required[patch.core].sum() for patch in patches)
        within_patches = sum(required[np.ix_(patch.core, patch.agents)].sum() for patch in patches)
        cut_links = into_cores - within_patches
        if work <= MOST_WORK_SHARE and cut_links <= MOST_CUT_LINKS * layout.agents:
            return patches
        return []

    def _draft(self) -> None:
        """Give a draft to each core that has none, and lacks a design for some task."""
        patches = {}
        for core, agents in enumerate(self.cores):
            is_designed = core in self.designs and all(self.designs[core])
            if not is_designed and core not in self.drafts:
                patches[core] = around(agents, self.graph, reach=1)

        def links(patch: Patch) -> list[LinkChoices]:
            return [neighbours_within(patch, self.task.choices, self.graph)]

        self._solve(patches, links, self.settings.deadline, self.drafts)

    def _design_round(self, patches: list[Patch]) -> list[int]:
        """Design and certify on these patches. It returns the tasks for which that fell short."""
        largest = max(len(patch.agents) for patch in patches)
        logger.info("Designing %d patches of up to %d agents.", len(patches), largest)
        start = time.monotonic()
        deadline = self._deadline_of_patches()

        def links(patch: Patch) -> list[LinkChoices]:
            return [choices_within(patch, task.choices, self.graph) for task in self.tasks]

        self._solve(dict(enumerate(patches)), links, deadline, self.designs)
        seconds = time.monotonic() - start
        logger.info("The patches took %.1f s.", seconds, extra={"patch_seconds": seconds})

        doubtful = []
        for index in range(len(self.tasks)):
            if index > 0 and self.stopped and self._has_solution():
                break
            if not self._stitches_as_predicted(index, patches[0].reach):
                doubtful.append(index)
        if deadline.passed and self._has_solution():
            return []
        return doubtful

    def _deadline_of_patches(self) -> Deadline:
        """It leaves time to certify every task, within half of what is left, and at least one."""
        deadline = self.settings.deadline
        for_one = self.seconds_per_certificate
        most = max(deadline.seconds_left / 2, for_one)
        return deadline.earlier_by(min(for_one * len(self.tasks), most))

    def _stitches_as_predicted(self, index: int, reach: int) -> bool:
        """Certify one task's gain, and say whether it needs no wider patches than of this reach."""
        designs = self._core_designs(index)
        solution = self._stitch(designs)
        present = [design for design in designs if design is not None]
        predicted = sum(design.cost for design in present)
        cost = math.inf if solution is None else solution.certificate.cost
        logger.info("The loop costs %.6g, and its patches predict %.6g.", cost, predicted)
        has_draft = any(design.patch.reach < reach for design in present)
        return not (has_draft or cost > predicted * (1 + MOST_EXCESS_COST))

    def _solve(
        self,
        patches: dict[int, Patch],
        links: Callable[[Patch], list[LinkChoices]],
        deadline: Deadline,
        done: DesignsByCore,
    ) -> None:
        """Put each core's designs into ``done`` as they come, so that Ctrl-C loses none of them.

        The largest patches go first, which leaves no worker with a long one at the end.
        """
        waiting = sorted(patches, key=lambda core: len(patches[core].agents))
        workers: Workers = Workers(self.settings.executor, deadline)
        with contextlib.closing(workers):
            while workers.busy or (waiting and not deadline.passed):
                if waiting and workers.has_free_worker and not deadline.passed:
                    core = waiting.pop()
                    job = _Job(
                        subproblem=Subproblem.of(
                            patches[core], self.task.uncertainty, self.weights
                        ),
                        choices=links(patches[core]),
                        solver=self.settings.solver,
                        descend=self.descend,
                    )
                    workers.submit(core, job)
                elif workers.busy:
                    core, answer = workers.collect()
                    if isinstance(answer, KeyboardInterrupt):
                        raise answer
                    if answer is not None:
                        done[core] = answer
                    self.patches_done += 1
                    incumbent, _ = self._best(0)
                    self.progress.update(self.patches_done, incumbent, 0.0)

    def _draft_of(self, core: int) -> CoreDesign | None:
        return self.drafts[core][0] if core in self.drafts else None

    def _core_designs(self, index: int) -> list[CoreDesign | None]:
        """Each core's design for the task at ``index``, or else its draft."""
        designs = []
        for core in range(len(self.cores)):
            design = self.designs[core][index] if core in self.designs else None
            designs.append(self._draft_of(core) if design is None else design)
        return designs

    def _stitch(self, designs: list[CoreDesign | None]) -> Solution | None:
        """The stitched gain with its certificate, if every core has a design and that passes."""
        present = tuple(design for design in designs if design is not None)
        if len(present) < len(designs):
            return None
        if present not in self.stitched:
            start = time.monotonic()
            self.stitched[present] = _stitched_solution(self.task, present, self.settings)
            self.seconds_per_certificate = time.monotonic() - start
        return self.stitched[present]

    def _has_solution(self) -> bool:
        return any(solution is not None for solution in self.stitched.values())

    def _best(self, index: int) -> tuple[float, Solution | None]:
        """A gain does not depend on the link costs, so each task takes the best of all."""
        link_costs = self.tasks[index].choices.cost
        offers = [
            (solution.certificate.cost + float(link_costs[solution.delta].sum()), solution)
            for solution in self.stitched.values()
            if solution is not None
        ]
        return min(offers, key=lambda offer: offer[0], default=(math.inf, None))


def _stitched_solution(
    task: Task, designs: Sequence[CoreDesign], settings: Settings
) -> Solution | None:
    """The gain of all the cores with its certificate, if it has one. No deadline applies.

    The closed loop of a known plant is sparse, so its covariance comes from steps of that loop. If
    those would be too many, or the plant is uncertain, the gain is certified as any given gain is.
    """
    layout = task.layout
    plant_set = task.uncertainty
    K = np.zeros((layout.m, layout.size))
    delta = task.choices.required.copy()
    variances = np.zeros(layout.size)
    for design in designs:
        K[np.ix_(design.inputs, design.entries)] = design.K
        delta[np.ix_(design.patch.core, design.patch.agents)] |= design.delta
        variances[np.isin(layout.location, design.patch.core)] = design.variances
    if task.choices.bidirectional:
        delta = delta | delta.T
    logger.info("Certifying the stitched gain, with %d links.", np.count_nonzero(delta))

    if not plant_set.multipliers and variances.all():
        A, B, _ = plant_set.dynamics
        noise = plant_set.noise
        room = STABILITY_MARGIN * variances
        with np.errstate(all="ignore"):
            X = covariance_bound(A + product(B, K), product(noise, noise.T), room)
        certificate = None if X is None else certificate_from(Goals(task), X, K, delta)
        if certificate is not None:
            return Solution(delta, K, certificate)
    return certify_gain(task, K, delta, replace(settings, deadline=NO_DEADLINE))
