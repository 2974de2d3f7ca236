"""A stand-in for `time.monotonic`, so that no test of a time limit depends on real speed."""

import math
import sys
from collections import defaultdict

FAR_FUTURE = 1e9


class FakeClock:
    """It reads ``now``, which a test may set, and which moves on by ``tick`` at each reading.

    ``places`` lists, for each place in the code that asked, the numbers of its readings.
    """

    def __init__(self):
        self.now = 0.0
        self.tick = 0.0
        self._seconds = lambda: self.now
        self.restart()

    def restart(self, jump_after=math.inf):
        """Count the readings anew. All but the first ``jump_after`` are past any deadline."""
        self.readings = 0
        self.jump_after = jump_after
        self.places = defaultdict(list)

    def follow(self, seconds):
        """Read the function ``seconds`` in place of ``now``, such as a count of evaluations."""
        self._seconds = seconds

    @property
    def has_jumped(self):
        return self.readings > self.jump_after

    def read(self):
        self.places[_place(sys._getframe(1))].append(self.readings)
        self.readings += 1
        reading = FAR_FUTURE if self.has_jumped else float(self._seconds())
        self.now += self.tick
        return reading


def _place(frame):
    """The function that asked a deadline or the clock, and the line that called that function."""
    while frame.f_globals["__name__"] == "topodsl.numerics.deadline":
        frame = frame.f_back
    caller = frame.f_back or frame
    return frame.f_code, caller.f_code, caller.f_lineno
