"""Follow only those parts of the measures that are near their limits, and check the rest at times.

Most scenarios, outages and frequencies are far from their limits, and add nothing to the objective.
An evaluation of the whole objective notes which are near. The next few steps evaluate those alone.
Then the whole objective is evaluated again:

- If it agrees, twice as many steps are taken before the next check.
- If some other part has reached its limit, that part is followed from now on, and the next check
  comes soon.
- If the point is then worse than at the last check, the descent goes back there, and takes a few
  steps on the whole objective.

Only points that have been checked become incumbents, or are returned.
"""

from __future__ import annotations

from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point

FIRST_CHECK = 3
"""The steps before the first check. The first steps of a descent are its longest."""

RAREST_CHECK = 12
"""The most steps between two checks. A check takes about as long as a step, and one that fails
loses all the steps since the last."""

AGREEMENT = 1e-5
"""The whole objective agrees if it is higher by less than this share."""


class Following:
    """The ``objective`` for the next step of a descent on the ``whole`` one, from ``start``."""

    def __init__(self, whole: Objective, start: Point) -> None:
        self._whole = whole
        self._steps_between_checks = FIRST_CHECK
        self._steps_on_whole = 0
        self._unchecked_steps = 0
        self._accept(start)

    def after_step(self, point: Point) -> Point:
        """The point to go on from, after a step on `objective` to ``point``."""
        if self.objective is self._whole:
            self._steps_on_whole -= 1
            return self._accept(point)
        self._unchecked_steps += 1
        return point if self._unchecked_steps < self._steps_between_checks else self.check(point)

    def check(self, point: Point) -> Point:
        """The latest ``point`` under the whole objective, or else the last one that was checked."""
        if not self._unchecked_steps or self._whole.effort.stopped:
            return self.checked
        whole = self._whole.at(point.K, point.logs, point, self.checked.value)
        if whole is None:
            self._steps_between_checks = FIRST_CHECK
            self._steps_on_whole = FIRST_CHECK
            return self._accept(self.checked)
        if agree(point, whole):
            self._steps_between_checks = min(2 * self._steps_between_checks, RAREST_CHECK)
        else:
            self._steps_between_checks = FIRST_CHECK
        return self._accept(whole)

    def _accept(self, point: Point) -> Point:
        self.checked = point
        """The latest point of the whole objective."""
        self._unchecked_steps = 0
        self._whole.note(point)
        self.objective = self._whole if self._steps_on_whole > 0 else self._whole.following(point)
        return point


def agree(followed: Point, checked: Point) -> bool:
    """Whether a check has found no penalty that the descent did not know of."""
    return checked.value - followed.value <= AGREEMENT * abs(followed.value)
