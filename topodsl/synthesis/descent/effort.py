"""What a descent has spent and when it must stop, and the sizes of plant that get less effort."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from topodsl.numerics.deadline import Deadline

MEDIUM_STATES = 56
"""Up to this length of ξ a search gets all its evaluations, which then take a few seconds."""

LARGE_STATES = 120
"""From this length of ξ on, evaluations are few and each gain is settled less exactly."""


@dataclass
class Effort:
    """The evaluations so far, and whether the deadline or Ctrl-C has ended the run."""

    deadline: Deadline
    evaluations: int = 0
    interrupted: bool = False
    blocked_descents: int = 0
    """The descents that could not take one step, although their slope promised a real decrease."""

    @property
    def stopped(self) -> bool:
        return self.interrupted or self.deadline.passed

    def interrupt(self) -> None:
        """Note a Ctrl-C, here and on the deadline, from which the whole solve learns of it."""
        self.interrupted = True
        self.deadline.interrupt()

    @contextmanager
    def until_ctrl_c(self) -> Iterator[None]:
        """Leave the block on Ctrl-C, and note it."""
        try:
            yield
        except KeyboardInterrupt:
            self.interrupt()
