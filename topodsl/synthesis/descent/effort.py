"""What a descent has spent and when it must stop, and the sizes of plant that get less effort."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.shared_jobs import SharedJobs

MEDIUM_STATES = 56
"""Up to this length of ξ a search gets all its evaluations, which then take a few seconds."""

LARGE_STATES = 120
"""From this length of ξ on, evaluations are few and each gain is settled less exactly."""


@dataclass
class Effort:
    """The evaluations so far, and the deadline by which a time limit or Ctrl-C ends the run."""

    deadline: Deadline
    evaluations: int = 0
    blocked_descents: int = 0
    """The descents that could not take one step, although their slope promised a real decrease."""
    workers: SharedJobs[Any] | None = None
    """Those that evaluate the operating points, if the run has any."""

    def __post_init__(self) -> None:
        if self.deadline is NO_DEADLINE:  # That one would not remember a Ctrl-C.
            self.deadline = Deadline(math.inf)

    @property
    def stopped(self) -> bool:
        return self.deadline.passed

    @property
    def interrupted(self) -> bool:
        return self.deadline.interrupted

    @contextmanager
    def until_ctrl_c(self) -> Iterator[None]:
        """Leave the block on Ctrl-C, and note it."""
        try:
            yield
        except KeyboardInterrupt:
            self.deadline.interrupt()
