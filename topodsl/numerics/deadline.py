"""The moment at which work must stop. All code that obeys a time limit asks a `Deadline`."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

Point = TypeVar("Point")

POINTS_FINISHED_LATE = 20
"""So many operating points are still set up after the deadline. A problem with no more than these
then returns the gain that it has, a little late, and one with far more does not run on for long."""


class OutOfTimeError(Exception):
    """The deadline passed in a step that is of no use half done. It never reaches the user."""


@dataclass(order=True, unsafe_hash=True)
class Deadline:
    """A reading of `time.monotonic`, which is infinite if there is no time limit.

    The reading means nothing on another machine, so a worker is sent `seconds_left` instead.
    """

    moment: float
    whole: Deadline | None = field(default=None, compare=False, repr=False)
    """The deadline of which this one is a part."""
    has_stopped_work: bool = field(default=False, compare=False, repr=False)
    """Whether a step has found that this deadline, or a part of it, had passed."""
    _interrupted: bool = field(default=False, compare=False, repr=False)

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
        """Whether work must stop. If so, that is noted here and in each whole above."""
        if self.interrupted:
            return True
        if not self.is_set or time.monotonic() < self.moment:
            return False
        deadline: Deadline | None = self
        while deadline is not None:
            deadline.has_stopped_work = True
            deadline = deadline.whole
        return True

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C has ended the solve that this deadline belongs to."""
        return self._interrupted if self.whole is None else self.whole.interrupted

    def interrupt(self) -> None:
        """Note a Ctrl-C. The deadline of the whole solve, and each part of it, has then passed."""
        if self.whole is not None:
            self.whole.interrupt()
        elif self is not NO_DEADLINE:
            self._interrupted = True

    @property
    def seconds_left(self) -> float:
        """The time until the deadline, which is negative once it has passed."""
        if self.interrupted:
            return -math.inf
        return self.moment - time.monotonic()

    def share(self, share: float) -> Deadline:
        """The deadline of a step that may use this ``share`` of the time that is left."""
        now = time.monotonic()
        return self._part(min(now + share * (self.moment - now), self.moment))

    def earlier_by(self, seconds: float) -> Deadline:
        """The deadline of a step that must leave this many ``seconds`` for what follows it."""
        return self._part(self.moment - seconds)

    def each_point(self, points: Sequence[Point]) -> Iterator[Point]:
        """The operating ``points``, or `OutOfTimeError` if many are left at the deadline."""
        for done, point in enumerate(points):
            if len(points) - done > POINTS_FINISHED_LATE and self.passed:
                raise OutOfTimeError
            yield point

    def _part(self, moment: float) -> Deadline:
        return Deadline(moment if self.is_set else math.inf, whole=self)


NO_DEADLINE = Deadline(math.inf)
"""The deadline of work that belongs to no solve. Ctrl-C leaves no mark on it."""
