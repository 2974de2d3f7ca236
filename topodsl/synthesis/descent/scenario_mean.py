"""The objective of several operating points, which is the mean of theirs under one gain.

Each operating point is evaluated under the visible columns of K, by a job of its own. The jobs run
here one after another, or side by side on an executor. Their answers are taken in order, and the
first that puts the mean above its ceiling ends the evaluation. So the result, and the count of
evaluations, do not depend on where the jobs run.

The rows of ``logs`` of all the operating points are stacked. They are padded to the same width with
entries that have no slope.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from topodsl.plant.layout import Layout
from topodsl.synthesis.descent.effort import Effort
from topodsl.synthesis.descent.operating_point import (
    Conditions,
    OperatingPointObjective,
    one_kronecker_product,
)
from topodsl.synthesis.descent.penalties import chief_planes
from topodsl.synthesis.descent.point import Plane, Point

OperatingPoints = Sequence[OperatingPointObjective]

FALL_PER_SLOPE = 2
"""In a trial step, an operating point's value is taken to fall by at most this many times what its
gradient predicts. So a bad step is rejected before all of them are evaluated."""

FURTHER_FALL = 1e-3
"""It may also fall by this share, whatever its gradient."""


class _Answer(NamedTuple):
    point: Point | None
    crossed: list[Plane]
    evaluations: int


@dataclass(frozen=True, eq=False)
class _Job:
    """The evaluation of the operating point at ``index``, with ``changes`` to its fields."""

    index: int
    changes: dict[str, Any]
    K: np.ndarray
    logs: np.ndarray
    conditions: Conditions
    near: Point | None
    ceiling: float

    def __call__(self, operating_points: OperatingPoints) -> _Answer:
        operating_point = operating_points[self.index]
        if self.changes:
            operating_point = replace(operating_point, **self.changes)
        effort = Effort(self.conditions.effort.deadline)
        conditions = replace(self.conditions, effort=effort)
        crossed: list[Plane] = []
        with np.errstate(all="ignore"):
            point = operating_point.at(
                self.K, self.logs, conditions, self.near, self.ceiling, crossed
            )
        return _Answer(point=point, crossed=crossed, evaluations=effort.evaluations)


def mean_at(
    operating_points: OperatingPoints,
    K: np.ndarray,
    logs: np.ndarray,
    conditions: Conditions,
    near: Point | None,
    ceiling: float,
    crossed: list[Plane] | None,
) -> Point | None:
    """Do what `Objective.at` does."""
    count = len(operating_points)
    layout = operating_points[0].plant.plant_set.layout
    blocks = _blocks_of_logs(operating_points)
    least_values = np.zeros(count)
    if crossed is not None and near is not None and not logs.size:
        least_values = _least_values(near, K, layout)
    room = count * ceiling - least_values.sum()

    job_conditions = replace(conditions, incumbents=None)
    jobs = [
        _Job(
            index=index,
            changes={},
            K=operating_point.plant.plant_set.layout.padded(K[:, : layout.visible]),
            logs=logs[blocks[index]],
            conditions=job_conditions,
            near=near.per_operating_point[index] if near else None,
            ceiling=room + least_values[index],
        )
        for index, operating_point in enumerate(operating_points)
    ]
    points: list[Point] = []
    planes: list[Plane] = []
    with closing(_answers(jobs, operating_points, conditions.effort)) as answers:
        for answer, least_value in zip(answers, least_values, strict=True):
            conditions.effort.evaluations += answer.evaluations
            point = answer.point
            planes += _of_mean(answer.crossed if point is None else point.planes, layout, count)
            if point is not None:
                room -= point.value - least_value
            if point is None or not room >= 0:
                if crossed is not None:
                    crossed += planes
                return None
            points.append(replace(point, planes=()) if point.planes else point)
    return replace(_mean(points, logs, blocks, layout), planes=chief_planes(planes))


def _blocks_of_logs(operating_points: OperatingPoints) -> list[tuple[slice, slice]]:
    """The rows and columns of the stacked logarithms that each operating point has."""
    blocks = []
    first_row = 0
    for operating_point in operating_points:
        plant = operating_point.plant
        end_row = first_row + len(plant.contractions)
        blocks.append((slice(first_row, end_row), slice(plant.plant_set.multipliers)))
        first_row = end_row
    return blocks


def _least_values(start: Point, K: np.ndarray, layout: Layout) -> np.ndarray:
    """About the least that each operating point's value can be, after a step from ``start``."""
    move = (K - start.K)[:, : layout.visible]
    values = []
    for point in start.per_operating_point:
        predicted_fall = max(-np.vdot(point.slope[:, : layout.visible], move), 0.0)
        values.append((1 - FURTHER_FALL) * point.value - FALL_PER_SLOPE * predicted_fall)
    return np.maximum(values, 0)


def _answers(
    jobs: list[_Job], operating_points: OperatingPoints, effort: Effort
) -> Generator[_Answer, None, None]:
    workers = effort.workers
    if workers is None or not workers.is_usable:
        return (job(operating_points) for job in jobs)
    triples = zip(jobs, operating_points, workers.shared, strict=True)
    return workers.answers([_for_worker(*triple) for triple in triples])


def _for_worker(job: _Job, wanted: OperatingPointObjective, kept: OperatingPointObjective) -> _Job:
    """The job for a worker that has ``kept`` another form of its operating point."""
    changes = {
        field.name: getattr(wanted, field.name)
        for field in fields(wanted)
        if getattr(wanted, field.name) is not getattr(kept, field.name)
    }
    # An evaluation does not read the covariance of the point that it starts near.
    near = None if job.near is None else replace(job.near, X=np.zeros(0))
    return replace(job, changes=changes, near=near)


def _of_mean(planes: Iterable[Plane], layout: Layout, count: int) -> list[Plane]:
    """The ``planes`` of one of ``count`` operating points, as those of their mean."""
    scale = count**-0.5
    return [
        Plane(scale * excess, layout.padded(scale * normal[:, : layout.visible]))
        for excess, normal in planes
    ]


def _mean(
    points: list[Point], logs: np.ndarray, blocks: list[tuple[slice, slice]], layout: Layout
) -> Point:
    count = len(points)
    slope_in_logs = np.zeros(logs.shape)
    curvature = np.ones(logs.shape)
    for point, block in zip(points, blocks, strict=True):
        slope_in_logs[block] = point.gradient[point.K.size :].reshape(point.logs.shape) / count
        curvature[block] = point.curvature.reshape(point.logs.shape) / count
    slopes = [point.slope[:, : layout.visible] for point in points]
    H, X = _mean_metric(points, layout.visible)
    return replace(
        points[0],
        logs=logs,
        value=sum(point.value for point in points) / count,
        costs=np.array([sum(point.costs.sum() for point in points) / count]),
        gradient=np.append(layout.padded(np.mean(slopes, axis=0)), slope_in_logs),
        H=H,
        X=X,
        curvature=curvature.ravel(),
        meets_constraints=all(point.meets_constraints for point in points),
        per_operating_point=tuple(points),
    )


def _mean_metric(points: list[Point], visible: int) -> tuple[np.ndarray, np.ndarray]:
    """H and X for the mean of these ``points``. The hidden block of X is that of the first."""
    Hs = [point.H / len(points) for point in points]
    Xs = [point.X[:visible, :visible] for point in points]
    X = points[0].X.copy()
    H, X[:visible, :visible] = one_kronecker_product(Hs, Xs)
    X[:visible, visible:] = 0
    X[visible:, :visible] = 0
    return H, X
