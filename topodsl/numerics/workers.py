"""Run jobs in this process or on an executor. A job that a worker loses is run here instead."""

from __future__ import annotations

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

_PATIENCE = 600.0
"""An executor is given up if it is silent for this many seconds plus ten times its longest job."""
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
            if started < len(listed) and workers.idle and not deadline.passed:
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
    job: Callable[[Deadline], Any]
    future: futures.Future | None
    start: float


class Workers(Generic[Answer]):
    """Runs up to ``width`` jobs at a time. The caller knows each job by a ticket of its choice.

    A job is a picklable function of its deadline. The wait for its answer ends ``grace`` seconds
    after the deadline.
    """

    def __init__(
        self, executor: futures.Executor | None, deadline: Deadline, grace: float = 0.0
    ) -> None:
        self._executor, self._deadline, self._grace = executor, deadline, grace
        self.width = 1 if executor is None else _width(executor)
        self._open: dict[Any, _Submission] = {}
        self._longest, self._warned = 0.0, False

    @property
    def busy(self) -> bool:
        """Whether a job is yet to be collected."""
        return bool(self._open)

    @property
    def idle(self) -> bool:
        """Whether another job would start at once."""
        return len(self._open) < self.width

    def submit(self, ticket: Any, job: Callable[[Deadline], Answer]) -> None:
        future = None
        if self._executor is not None:
            left = self._deadline.seconds_left
            try:
                future = self._executor.submit(_run_there, job, left, platform.node(), time.time())
            except Exception as error:
                self._give_up(error)
        self._open[ticket] = _Submission(job, future, time.monotonic())

    def collect(self) -> tuple[Any, Answer | None]:
        """Wait for the next job to finish. Return its ticket, and its answer or None if late."""
        remote = [entry.future for entry in self._open.values() if entry.future is not None]
        if self._executor is not None and len(remote) == len(self._open):
            left = max(self._deadline.seconds_left + self._grace, 0)
            futures.wait(remote, min(_PATIENCE + 10 * self._longest, left), futures.FIRST_COMPLETED)
        ready = (
            key for key, entry in self._open.items() if not entry.future or entry.future.done()
        )
        ticket = next(ready, next(iter(self._open)))
        job, future, start = self._open.pop(ticket)
        if future is None:
            answer = _run(job, self._deadline)
        elif future.done():
            answer = self._answer(job, future)
        else:
            future.cancel()
            if self._deadline.passed:
                return ticket, None
            self._give_up(TimeoutError("no answer came"))
            answer = _run(job, self._deadline)
        self._longest = max(self._longest, time.monotonic() - start)
        return ticket, answer

    def close(self) -> None:
        """Drop the jobs that are not collected."""
        for entry in self._open.values():
            if entry.future is not None:
                entry.future.cancel()
        self._open.clear()

    def _answer(self, job: Callable[[Deadline], Answer], future: futures.Future) -> Answer:
        try:
            return future.result()
        except Exception as error:
            failure = error
        answer = _run(job, self._deadline)  # If the job itself is at fault, it raises here.
        self._warn(failure)
        return answer

    def _give_up(self, error: Exception) -> None:
        self._executor, self.width = None, 1
        self._warn(error)

    def _warn(self, error: Exception) -> None:
        if not self._warned:
            self._warned = True
            warn(f"The executor failed ({error!r}): what it loses is solved in this process.")


def _run(job: Callable[[Deadline], Answer], deadline: Deadline) -> Answer:
    with single_threaded():
        return job(deadline)


def _run_there(job: Callable[[Deadline], Answer], left: float, host: str, sent: float) -> Answer:
    """Run a job on a worker. Its time in transit counts if the worker shares the sender's clock."""
    if host == platform.node():
        left -= max(time.time() - sent, 0)
    return _run(job, Deadline.after(left))


def _width(executor: futures.Executor) -> int:
    """How many jobs it runs at once. The Executor interface has no way to ask."""
    if (client := getattr(executor, "_client", None)) is not None:
        return max(sum(client.nthreads().values()), 1)
    return int(getattr(executor, "_max_workers", None) or os.cpu_count() or 2)
