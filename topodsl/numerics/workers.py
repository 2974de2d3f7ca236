"""Run jobs in this process or on an executor. A job that a worker loses is run here instead.

`run_all` serves a list of jobs that is known in advance. `Workers` serves a search, which chooses
each job from the answers so far. Every job runs with BLAS on one thread, so that the place where it
runs changes no rounding.
"""

from __future__ import annotations

import math
import os
import platform
import time
from collections.abc import Callable, Iterable
from concurrent import futures
from contextlib import closing
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from topodsl.errors import warn
from topodsl.numerics import sdp
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.machine import single_threaded
from topodsl.numerics.sdp import Outcome, Program

Job = TypeVar("Job")
Answer = TypeVar("Answer")

_LONGEST_SILENCE = 600.0
"""An executor is given up if it is silent for this many seconds, plus an allowance for its jobs."""

_PATIENCE_IN_JOBS = 10
"""That allowance is this many times the longest job so far, so that slow jobs are not given up."""

_CANCELLATION_CHECK = 0.2
"""The seconds between two looks at whether the executor has cancelled a job."""

_GRACE = 2.0
"""For this many seconds past the deadline, a job of `run_all` may hand back its best so far."""


def run_all(
    function: Callable[[Job, Deadline], Answer],
    jobs: Iterable[Job],
    executor: futures.Executor | None,
    deadline: Deadline = NO_DEADLINE,
) -> list[Answer | None]:
    """Return ``function(job, deadline)`` for each job, in order, with BLAS on one thread.

    The function gets the deadline by the clock of the machine where it runs, and should return by
    then. A job that has not started or not answered by the deadline gives None.
    """
    listed = list(jobs)
    answers: list[Answer | None] = [None] * len(listed)
    workers: Workers[Answer] = Workers(executor, deadline, _GRACE)
    started = 0
    with single_threaded(), closing(workers):
        while True:
            if started < len(listed) and workers.has_free_worker and not deadline.passed:
                workers.submit(started, partial(function, listed[started]))
                started += 1
            elif workers.busy:
                ticket, answer = workers.collect()
                answers[ticket] = answer
            else:
                return answers


def sdp_job(program: Program, solver: str, **options: Any) -> Callable[[Deadline], Outcome]:
    """The job of solving one SDP, with the ``options`` of `sdp.solve`."""
    return partial(_solve, program, solver, options)


def _solve(program: Program, solver: str, options: dict[str, Any], deadline: Deadline) -> Outcome:
    return sdp.solve(program, solver, deadline=deadline, **options)


class _Submission(NamedTuple):
    """A job that is yet to be collected."""

    job: Callable[[Deadline], Any]
    future: futures.Future | None  # None if the job is to run in this process
    submitted_at: float


class Workers(Generic[Answer]):
    """Runs up to ``width`` jobs at a time. The caller knows each job by a ticket of its choice.

    A job is a picklable function of its deadline. The wait for its answer ends ``grace`` seconds
    after the deadline.
    """

    def __init__(
        self, executor: futures.Executor | None, deadline: Deadline, grace: float = 0.0
    ) -> None:
        self._executor = executor
        self._deadline = deadline
        self._grace = grace
        self.width = 1 if executor is None else _width(executor)
        self._open: dict[Any, _Submission] = {}
        self._longest_job_seconds = 0.0
        self.has_failed = False
        """Whether the executor has lost a job, of which the user has then been warned."""

    @property
    def busy(self) -> bool:
        """Whether a job is yet to be collected."""
        return bool(self._open)

    @property
    def has_free_worker(self) -> bool:
        """Whether another job would start at once."""
        return len(self._open) < self.width

    def submit(self, ticket: Any, job: Callable[[Deadline], Answer]) -> None:
        """Send a job to the executor. If there is none, the job runs when it is collected."""
        future = None
        if self._executor is not None:
            seconds_left = self._deadline.seconds_left
            try:
                future = self._executor.submit(
                    _run_on_worker, job, seconds_left, platform.node(), time.time()
                )
            except Exception as error:
                self._give_up(error)
        self._open[ticket] = _Submission(job=job, future=future, submitted_at=time.monotonic())

    def collect(self) -> tuple[Any, Answer | None]:
        """Wait for the next job to finish. Return its ticket, and its answer or None if late."""
        self._wait_for_executor()
        ticket = self._next_ticket()
        job, future, submitted_at = self._open.pop(ticket)
        if future is None:
            answer = _run(job, self._deadline)
        elif future.done():
            answer = self._answer(job, future)
            _ = self._deadline.passed  # This notes here that the worker may have run out of time.
        else:
            future.cancel()
            if self._deadline.passed:
                return ticket, None
            self._give_up(TimeoutError("no answer came"))
            answer = _run(job, self._deadline)
        self._longest_job_seconds = max(self._longest_job_seconds, time.monotonic() - submitted_at)
        return ticket, answer

    def close(self) -> None:
        """Drop the jobs that are not collected."""
        for submission in self._open.values():
            if submission.future is not None:
                submission.future.cancel()
        self._open.clear()

    def _wait_for_executor(self) -> None:
        """Wait until a worker answers or time runs out, unless a job is waiting to run here."""
        remote = [sent.future for sent in self._open.values() if sent.future is not None]
        if self._executor is None or len(remote) < len(self._open):
            return
        seconds_left = max(self._deadline.seconds_left + self._grace, 0)
        longest_silence = _LONGEST_SILENCE + _PATIENCE_IN_JOBS * self._longest_job_seconds
        patience = Deadline.after(min(longest_silence, seconds_left))
        # A job that the executor cancels as it shuts down wakes no waiter, so it is looked for.
        for _ in range(math.ceil(longest_silence / _CANCELLATION_CHECK)):
            seconds = min(max(patience.seconds_left, 0), _CANCELLATION_CHECK)
            futures.wait(remote, seconds, futures.FIRST_COMPLETED)
            if any(future.done() for future in remote) or seconds < _CANCELLATION_CHECK:
                return

    def _next_ticket(self) -> Any:
        """The oldest job that is done or that runs here. If there is none, the oldest of all."""
        for ticket, submission in self._open.items():
            if submission.future is None or submission.future.done():
                return ticket
        return next(iter(self._open))

    def _answer(self, job: Callable[[Deadline], Answer], future: futures.Future) -> Answer:
        """The answer of a finished future. If it failed, the job is run again in this process."""
        try:
            return future.result()
        except Exception as error:
            failure = error
        answer = _run(job, self._deadline)  # If the job itself is at fault, it raises here.
        self._warn(failure)
        return answer

    def _give_up(self, error: Exception) -> None:
        """Do without the executor for all later jobs."""
        self._executor = None
        self.width = 1
        self._warn(error)

    def _warn(self, error: Exception) -> None:
        if not self.has_failed:
            self.has_failed = True
            warn(f"The executor failed ({error!r}): what it loses is solved in this process.")


def _run(job: Callable[[Deadline], Answer], deadline: Deadline) -> Answer:
    with single_threaded():
        return job(deadline)


def _run_on_worker(
    job: Callable[[Deadline], Answer], seconds_left: float, sender: str, sent_at: float
) -> Answer:
    """Run a job on a worker. Its time in transit counts if the worker shares the sender's clock."""
    if sender == platform.node():
        seconds_left -= max(time.time() - sent_at, 0)
    return _run(job, Deadline.after(seconds_left))


def _width(executor: futures.Executor) -> int:
    """How many jobs it runs at once. The Executor interface has no way to ask."""
    dask_client = getattr(executor, "_client", None)
    if dask_client is not None:
        return max(sum(dask_client.nthreads().values()), 1)
    pool_size = getattr(executor, "_max_workers", None)
    if pool_size:
        return int(pool_size)
    return os.cpu_count() or 2
