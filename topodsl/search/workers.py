"""Solve SDPs here or on an executor. A worker that fails costs time, never a result."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from concurrent import futures
from functools import partial
from typing import Any

from topodsl import solvers
from topodsl.errors import warn
from topodsl.solvers import Outcome, Program

_PATIENCE = 600.0
"""Seconds of silence, beyond ten times the longest SDP, after which an executor is given up."""


def _solve(program: Program, solver: str, left: float, **options: Any) -> Outcome:
    limit = max(left, 1e-3) if math.isfinite(left) else None
    with solvers.single_threaded():
        return solvers.solve(program, solver, time_limit=limit, **options)


class Workers:
    """Up to ``width`` SDPs at a time, each known by its ticket."""

    def __init__(self, solver: str, executor: futures.Executor | None, deadline: float) -> None:
        self._solver, self._executor, self._deadline = solver, executor, deadline
        self.width = 1 if executor is None else _width(executor)
        self._jobs: dict[
            object, tuple[Callable[[float], Outcome], futures.Future | None, float]
        ] = {}
        self._longest, self._warned = 0.0, False

    def submit(self, ticket: object, program: Program, **options: Any) -> None:
        """Start an SDP, with the ``options`` of `solvers.solve`."""
        job, future = partial(_solve, program, self._solver, **options), None
        if self._executor is not None:
            try:
                future = self._executor.submit(job, self._deadline - time.monotonic())
            except Exception as error:
                self._executor, self.width = None, 1
                self._warn(error)
        self._jobs[ticket] = job, future, time.monotonic()

    def collect(self) -> tuple[object, Outcome]:
        """The next SDP to finish."""
        remote = [future for _, future, _ in self._jobs.values() if future is not None]
        if self._executor is not None and len(remote) == len(self._jobs):
            wait = min(_PATIENCE + 10 * self._longest, max(self._deadline - time.monotonic(), 0))
            futures.wait(remote, wait, futures.FIRST_COMPLETED)
        ready = (key for key, (_, future, _) in self._jobs.items() if not future or future.done())
        ticket = next(ready, next(iter(self._jobs)))
        job, future, start = self._jobs.pop(ticket)
        outcome = None
        if future is not None and future.done():
            try:
                outcome = future.result()
            except Exception as error:
                self._warn(error)
        elif future is not None:
            future.cancel()
            if time.monotonic() >= self._deadline:
                return ticket, Outcome("failed")
            self._executor, self.width = None, 1
            self._warn(TimeoutError("no answer came"))
        if outcome is None:
            start = time.monotonic()
            outcome = job(self._deadline - start)
        self._longest = max(self._longest, time.monotonic() - start)
        return ticket, outcome

    def cancel(self) -> None:
        for _, future, _ in self._jobs.values():
            if future is not None:
                future.cancel()
        self._jobs.clear()

    def _warn(self, error: Exception) -> None:
        if not self._warned:
            self._warned = True
            message = f"The executor failed ({error!r}): what it loses is solved in this process."
            warn(message)


def _width(executor: futures.Executor) -> int:
    """How many tasks it runs at once. The Executor interface has no way to ask."""
    if (client := getattr(executor, "_client", None)) is not None:
        return max(sum(client.nthreads().values()), 1)
    return int(getattr(executor, "_max_workers", None) or os.cpu_count() or 2)
