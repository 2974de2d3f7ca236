"""The objective of a task with several loops: the mean of theirs, as a function of one gain."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from topodsl.lmi.task import Task
from topodsl.numerics.deadline import Deadline
from topodsl.synthesis.descent.goals import Goals
from topodsl.synthesis.descent.objective import Objective, one_product
from topodsl.synthesis.descent.point import Point

_SHARED = (
    "effort",
    "delta",
    "floor",
    "discount",
    "barrier",
    "scale",
    "firmness",
    "leeway",
    "input_noise",
)


def objective_of(task: Task, deadline: Deadline) -> Objective:
    """What a local method minimises for ``task``."""
    main = Objective.of(Goals(task), deadline)
    if not task.scenarios:
        return main
    others = (Objective.of(Goals(loop), deadline, main) for loop in task.scenarios)
    own = {item.name: getattr(main, item.name) for item in fields(main)}
    return MeanObjective(**own, each=(main, *others))


def affordable(objective: Objective) -> Objective:
    """The objective without its general constraints, if their SDP is too slow for a search.

    The objective is returned unchanged if it is `cheap`, or if no cost would be left.
    """
    if objective.cheap:
        return objective
    task = objective.goals.task.keeping(lambda reading: reading.form or reading.held_by_measure)
    if not len(Goals(task).limits):
        return objective
    return replace(objective_of(task, objective.effort.deadline), effort=objective.effort)


@dataclass(frozen=True, eq=False)
class MeanObjective(Objective):
    """The mean of the objectives in ``each``. Its other fields are those of the main loop.

    K has the main loop's hidden columns. The logarithms of all loops are stacked, and padded to
    the same width with entries that have no slope.
    """

    each: tuple[Objective, ...] = field(kw_only=True)

    @cached_property
    def members(self) -> tuple[Objective, ...]:
        shared = {name: getattr(self, name) for name in _SHARED}
        return tuple(replace(member, **shared) for member in self.each)

    @property
    def bare(self) -> bool:
        return all(member.bare for member in self.each)

    @property
    def plain(self) -> bool:
        return False

    @property
    def limits(self) -> np.ndarray:
        """The cost is one term, the mean. Each loop holds its own limits as caps."""
        return np.array([np.inf])

    @property
    def sdp_solves(self) -> int:
        return sum(member.sdp_solves for member in self.each)

    def discounted(self, gap: float) -> MeanObjective:
        each = tuple(member.discounted(gap) for member in self.each)
        return replace(super().discounted(gap), each=each)  # type: ignore[call-arg, return-value]

    def without_measures(self) -> MeanObjective:
        return replace(self, measures=(), each=tuple(m.without_measures() for m in self.each))

    def with_barrier(self, share: float, point: Point) -> Objective:
        pairs = zip(self.each, point.parts, strict=True)
        each = tuple(replace(member, datum=part.inner) for member, part in pairs)
        return replace(super().with_barrier(share, point), each=each)  # type: ignore[call-arg]

    def at(
        self,
        K: np.ndarray,
        logs: np.ndarray,
        near: Point | None = None,
        ceiling: float = math.inf,
    ) -> Point | None:
        seen, count, parts = self.plant_set.layout.visible, len(self.each), list[Point]()
        in_logs, curvature, row, total = np.zeros(logs.shape), np.ones(logs.shape), 0, 0.0
        for k, member in enumerate(self.members):
            own = slice(row, row + len(member.loops)), slice(member.plant_set.multipliers)
            gain, row = member.plant_set.layout.padded(K[:, :seen]), own[0].stop
            part = member.at(
                gain, logs[own], near.parts[k] if near else None, count * ceiling - total
            )
            if part is None:
                return None
            in_logs[own] = part.gradient[gain.size :].reshape(part.logs.shape) / count
            curvature[own] = part.curvature.reshape(part.logs.shape) / count
            total += part.value
            parts.append(part)

        padded, X = self.plant_set.layout.padded, parts[0].X.copy()
        H, X[:seen, :seen] = one_product(
            [part.H / count for part in parts], [part.X[:seen, :seen] for part in parts]
        )
        X[:seen, seen:], X[seen:, :seen] = 0, 0
        slope = padded(np.mean([part.slope[:, :seen] for part in parts], axis=0))
        normals = (padded(N[:, :seen]) / count**0.5 for part in parts for N in part.normals)
        return replace(
            parts[0],
            logs=logs,
            value=total / count,
            costs=np.array([sum(part.costs.sum() for part in parts) / count]),
            gradient=np.append(slope, in_logs),
            H=H,
            X=X,
            curvature=curvature.ravel(),
            kept=all(part.kept for part in parts),
            normals=tuple(normals),
            parts=tuple(parts),
        )
