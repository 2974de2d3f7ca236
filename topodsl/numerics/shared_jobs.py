"""Many short jobs on an executor, which all use one large object that each worker is sent once.

An executor cannot address its workers. So a job first travels with only a token for the object. A
worker that does not know the token says so, and the job is sent again with the object, which that
worker then keeps. Threads, and a job that runs in this process, use the object as it is.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, Generic, TypeVar

from topodsl.numerics.deadline import Deadline
from topodsl.numerics.workers import Workers

Shared = TypeVar("Shared")
Answer = TypeVar("Answer")

MOST_KEPT = 2
"""A worker keeps the latest so many objects. It is not told when a run has ended."""

_KEPT: dict[str, Any] = {}


class SharedJobs(Generic[Shared]):
    """Runs jobs on an ``executor``. Each is a picklable function of the ``shared`` object."""

    def __init__(self, shared: Shared, executor: Executor, deadline: Deadline) -> None:
        self.shared = shared
        self._token = uuid.uuid4().hex
        self._deadline = deadline
        self._workers: Workers[tuple[Any, ...]] = Workers(executor, deadline)

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """What is sent to a worker has no workers of its own."""
        return type(None), ()

    @property
    def is_usable(self) -> bool:
        """Whether there are several workers, none has failed, and there is time to wait for one."""
        workers = self._workers
        return workers.width > 1 and not workers.has_failed and not self._deadline.passed

    def answers(self, jobs: Sequence[Callable[[Shared], Answer]]) -> Generator[Answer, None, None]:
        """The answer to each job in turn. Closing the generator drops the jobs that are left."""
        done: dict[int, Answer] = {}
        try:
            for number, job in enumerate(jobs):
                self._submit(number, job, with_object=False)
            for number in range(len(jobs)):
                while number not in done:
                    self._collect(jobs, done)
                yield done.pop(number)
        finally:
            self._workers.close()

    def _submit(self, number: int, job: Callable[[Shared], Any], with_object: bool) -> None:
        parcel = _Parcel(self._token, self.shared, with_object)
        self._workers.submit(number, partial(_run, parcel, job))

    def _collect(self, jobs: Sequence[Callable[[Shared], Answer]], done: dict[int, Answer]) -> None:
        number, reply = self._workers.collect()
        if reply is None:  # The deadline has passed, and the caller still needs the answer.
            done[number] = jobs[number](self.shared)
        elif reply:
            (done[number],) = reply
        else:
            self._submit(number, jobs[number], with_object=True)


class _Parcel:
    """The shared object, which a pickle leaves out unless it is to go ``with_object``."""

    def __init__(self, token: str, shared: Any, with_object: bool) -> None:
        self.token = token
        self.shared = shared
        self._with_object = with_object

    def __reduce__(self) -> tuple[Callable[[str, Any], _Parcel], tuple[str, Any]]:
        return _unpacked, (self.token, self.shared if self._with_object else None)


def _unpacked(token: str, shared: Any) -> _Parcel:
    """The parcel as it arrives at a worker, with the object that the worker has for its token."""
    if shared is not None:
        _KEPT.setdefault(token, shared)
        for old_token in list(_KEPT)[:-MOST_KEPT]:
            _KEPT.pop(old_token, None)
    return _Parcel(token, _KEPT.get(token), with_object=shared is not None)


def _run(parcel: _Parcel, job: Callable[[Any], Answer], _: Deadline) -> tuple[Answer, ...]:
    """A tuple of the job's answer, which is empty if this worker lacks the object."""
    return () if parcel.shared is None else (job(parcel.shared),)
