"""How a run may use the machine: its solver, its deadline, its workers and its files."""

from __future__ import annotations

import math
import os
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from topodsl.checks import flag, real_number
from topodsl.data.json_files import check_replaceable
from topodsl.errors import DeclarationError
from topodsl.numerics import sdp
from topodsl.numerics.deadline import NO_DEADLINE, Deadline


class Start(NamedTuple):
    """A gain of the user's on the controller's ξ, and its links."""

    K: np.ndarray
    delta: np.ndarray


@dataclass(frozen=True)
class Settings:
    """The options of `Problem.solve` that do not change which problem is solved."""

    solver: str
    deadline: Deadline = NO_DEADLINE
    executor: Executor | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    restarts: bool = True
    """Whether descent restarts its search over links after improving on its first design."""
    start: Start | None = None
    """Where a method looks first. It need not meet the constraints."""

    @classmethod
    def checked(
        cls, time_limit: Any, solver: Any, executor: Any, checkpoint: Any, progress: Any
    ) -> Settings:
        """Check the options that a user passed, and start the clock of the time limit."""
        deadline = _deadline(time_limit)
        if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
            raise DeclarationError(f"`checkpoint` must be the path of a file; got {checkpoint!r}.")
        if checkpoint is not None:
            check_replaceable(checkpoint)
        return cls(
            solver=sdp.choose_solver(solver),
            deadline=deadline,
            executor=None if executor is None else _executor(executor),
            checkpoint=checkpoint,
            progress=None if progress is None else flag("progress", progress),
        )

    def within(self, share: float) -> Settings:
        """The same settings, with only that ``share`` of the time that is left."""
        return replace(self, deadline=self.deadline.share(share))

    def without_checkpoint(self) -> Settings:
        """The settings for a retry. A checkpoint belongs to the first problem that was searched."""
        return replace(self, checkpoint=None)


def _deadline(time_limit: Any) -> Deadline:
    if time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf):
        return Deadline(math.inf)
    return Deadline.after(real_number("time_limit", time_limit, zero=True))


def _executor(given: Any) -> Executor:
    """The executor that was given, or that of a dask client."""
    executor = given.get_executor() if hasattr(given, "get_executor") else given
    if not isinstance(executor, Executor):
        raise DeclarationError(
            "`executor` must be a concurrent.futures.Executor, such as ProcessPoolExecutor(2); "
            f"got {given!r}."
        )
    dask_client = getattr(executor, "_client", None)
    if getattr(dask_client, "status", None) in ("closing", "closed"):
        raise DeclarationError(
            "`executor` is a dask client that has been closed. Open a new client, or leave "
            "`executor` out to solve in this process."
        )
    return executor
