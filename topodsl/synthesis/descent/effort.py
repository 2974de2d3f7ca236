"""What a descent has spent and when it must stop, and the sizes of plant that get less effort."""

from __future__ import annotations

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

    @property
    def stopped(self) -> bool:
        return self.interrupted or self.deadline.passed
