"""The moment at which work must stop. All code that obeys a time limit asks a `Deadline`."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class Deadline:
    """A reading of `time.monotonic`, which is infinite if there is no time limit.

    The reading means nothing on another machine, so a worker is sent `seconds_left` instead.
    """

    moment: float

    @classmethod
    def after(cls, seconds: float) -> Deadline:
        """The deadline that comes this many ``seconds`` from now."""
        return cls(time.monotonic() + seconds)

    @property
    def is_set(self) -> bool:
        """Whether there is a time limit at all."""
        return self.moment < math.inf

    @property
    def passed(self) -> bool:
        return self.is_set and time.monotonic() >= self.moment

    @property
    def seconds_left(self) -> float:
        """The time until the deadline, which is negative once it has passed."""
        return self.moment - time.monotonic()

    def share(self, share: float) -> Deadline:
        """The deadline of a step that may use this ``share`` of the time that is left."""
        now = time.monotonic()
        return min(Deadline(now + share * (self.moment - now)), self)

    def earlier_by(self, seconds: float) -> Deadline:
        """The deadline of a step that must leave this many ``seconds`` for what follows it."""
        return Deadline(self.moment - seconds)


NO_DEADLINE = Deadline(math.inf)

PAST_DEADLINE = Deadline(-math.inf)
"""The deadline after Ctrl-C, under which each step returns what it has at once."""
