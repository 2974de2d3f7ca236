"""The model of the objective from which a step is found. It keeps the measures' limits in view.

A quadratic model cannot see a stiff penalty that sets in a little way ahead. Its step runs into
that limit, and a line search then creeps up to it and stops. So, as in sequential quadratic
programming, each term of a measure that is at or near its limit stays in the model as a `Plane`.

Let g be the gradient without those terms and W the inverse Hessian, and let the planes have the
normals N and the excesses e. The step d of length t minimises

    t·gᵀd + dᵀW⁻¹d / 2 + ‖max(e + Nd, 0)‖² / 2,

where the positive excesses are multiplied by t too, so that the step vanishes with t. The solution
is d = −W(tg + Nᵀλ), for the λ ≥ 0 that minimises λᵀ(I + NWNᵀ)λ / 2 − λᵀ(e − tNWg). With no planes
it is the step of L-BFGS. W learns the curvature of the Lagrangian, whose gradient is g + Nᵀλ/t.

A measure has kinks, as where two poles meet and one of them then runs off. No gradient on this side
shows what lies beyond. So the terms that spoil a trial step join the model too, as *cuts*. The next
trial then goes along the kink, and not merely less far into it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from topodsl.synthesis.descent.inverse_hessian import InverseHessian
from topodsl.synthesis.descent.point import Plane, Point

CUTS_PER_TRIAL = 10
"""The most cuts that one trial adds. Each takes one solve with the metric."""

SAME_TERM = 0.7
"""Terms have no names. A plane is taken to be of the same term as the nearest one of another point,
if their normals differ by less than this share."""

RIDGE = 1e-10
"""This share is added to the diagonal of I + NWNᵀ, since steep planes may be nearly parallel."""


class Step(NamedTuple):
    """A ``move`` of K and the logarithms, as one vector."""

    move: np.ndarray
    predicted: float
    """The decrease that the gradient predicts for it."""
    multipliers: np.ndarray
    """λ/t, for the point's own planes and then for the cuts."""


class StepModel:
    """The model at one ``point``, with the ``cuts`` that earlier steps have left."""

    def __init__(
        self, point: Point, inverse_hessian: InverseHessian, cuts: Sequence[Plane] = ()
    ) -> None:
        self._point = point
        self._inverse_hessian = inverse_hessian
        self._gradient = _gradient_without_planes(point)
        (self._straight,) = inverse_hessian(-self._gradient[None])
        """−Wg, which is the step of length 1 if no plane is in its way."""

        self._normals = np.zeros((0, len(self._gradient)))
        self._responses = self._normals
        """NW"""
        self._coupling = np.zeros((0, 0))
        """NWNᵀ"""
        self._excesses = np.zeros(0)
        self._add([*point.planes, *cuts])

    def step(self, length: float) -> Step:
        """The step of this ``length``, which is always one of descent."""
        move = length * self._straight
        multipliers = np.zeros(0)
        if len(self._excesses):
            excesses = np.minimum(self._excesses, min(length, 1) * self._excesses)
            matrix = np.eye(len(excesses)) + self._coupling
            multipliers = _nonnegative_minimum(matrix, excesses + self._normals @ move)
            move = move - multipliers @ self._responses
        predicted = -float(move @ self._point.gradient)
        return Step(move=move, predicted=predicted, multipliers=multipliers / length)

    def restoring_move(self) -> np.ndarray:
        """The step of length 1 with g = 0, which only lowers the planes' penalties."""
        matrix = np.eye(len(self._excesses)) + self._coupling
        return -_nonnegative_minimum(matrix, self._excesses) @ self._responses

    def cut_off(self, step: Step, crossed: Iterable[Plane]) -> bool:
        """Take cuts from the rejected trial at the end of ``step``, and say whether it gave any.

        A term that has a penalty here already counts only by how much it has risen.
        """
        active = [plane for plane in crossed if plane.is_active]
        if not active:
            return False
        rises = np.array([plane.excess for plane in active])
        own = len(self._point.planes)
        if own:
            nearest, is_same_term = _matches(self._as_rows(active), self._normals[:own])
            rises -= is_same_term * np.maximum(self._excesses[nearest], 0)
        highest = np.argsort(-rises, kind="stable")[:CUTS_PER_TRIAL]
        highest = highest[rises[highest] > 0]
        cuts = [_seen_from(Plane(rises[k], active[k].normal), -step.move) for k in highest]
        self._add(cuts)
        return bool(cuts)

    def cuts_after(self, step: Step) -> list[Plane]:
        """The cuts that bent ``step``, as they lie from its end."""
        K = self._point.K
        cuts = []
        for index in np.flatnonzero(step.multipliers):
            if index >= len(self._point.planes):
                normal = self._normals[index, : K.size].reshape(K.shape).copy()
                cuts.append(_seen_from(Plane(self._excesses[index], normal), step.move))
        return cuts

    def gradient_change(self, step: Step, end: Point) -> np.ndarray:
        """The change in the gradient of the Lagrangian, over a ``step`` to the point ``end``."""
        change = _gradient_without_planes(end) - self._gradient
        binding = np.flatnonzero(step.multipliers[: len(self._point.planes)])
        if not len(binding) or not end.planes:
            return change
        before = self._normals[binding]
        after = self._as_rows(end.planes)
        nearest, is_same_term = _matches(before, after)
        return change + (step.multipliers[binding] * is_same_term) @ (after[nearest] - before)

    def _add(self, planes: Sequence[Plane]) -> None:
        if not planes:
            return
        normals = self._as_rows(planes)
        responses = self._inverse_hessian(normals)
        across = self._normals @ responses.T
        self._coupling = np.block([[self._coupling, across], [across.T, normals @ responses.T]])
        self._normals = np.vstack([self._normals, normals])
        self._responses = np.vstack([self._responses, responses])
        self._excesses = np.append(self._excesses, [plane.excess for plane in planes])

    def _as_rows(self, planes: Sequence[Plane]) -> np.ndarray:
        """The normals, with zeros for the logarithms, which move no measure."""
        rows = np.zeros((len(planes), len(self._gradient)))
        for row, plane in zip(rows, planes, strict=True):
            row[: plane.normal.size] = plane.normal.ravel()
        return rows


def _gradient_without_planes(point: Point) -> np.ndarray:
    if not point.planes:
        return point.gradient
    gradient = point.gradient.copy()
    for plane in point.planes:
        if plane.is_active:
            gradient[: point.K.size] -= plane.excess * plane.normal.ravel()
    return gradient


def _matches(normals: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of ``normals``, the nearest of the ``others``, and whether that is its term."""
    squares = np.vecdot(normals, normals)
    squared_distances = squares[:, None] - 2 * normals @ others.T + np.vecdot(others, others)
    is_same_term = squared_distances.min(axis=1) < SAME_TERM**2 * squares
    return squared_distances.argmin(axis=1), is_same_term


def _seen_from(plane: Plane, move: np.ndarray) -> Plane:
    """A cut as it lies from the gain that is this ``move`` away.

    If it would cut off that gain, it is moved back to pass through it. The gain's own planes hold
    any penalty that it has.
    """
    excess = plane.excess + plane.normal.ravel() @ move[: plane.normal.size]
    return Plane(min(float(excess), 0.0), plane.normal)


def _nonnegative_minimum(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The λ ≥ 0 of least λᵀ·``matrix``·λ / 2 − λᵀ·``vector``, or zero if rounding prevents that."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    balanced = matrix / scale / scale[:, None] + RIDGE * np.eye(len(matrix))
    try:
        root = linalg.cholesky(balanced, lower=True)
        target = linalg.solve_triangular(root, vector / scale, lower=True)
        return optimize.nnls(root.T, target)[0] / scale
    except (np.linalg.LinAlgError, ValueError, RuntimeError):
        return np.zeros(len(vector))
