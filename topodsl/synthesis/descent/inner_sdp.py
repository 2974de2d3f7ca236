"""The constraints that have no closed form, as a smooth function of K.

With K fixed they are an SDP. Its value on the central path is smooth in K, and its dual gives the
gradient. Every LMI and row may be missed by t at a steep price, so that any gain has a value.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from topodsl.analysis.certificate import Claim
from topodsl.lmi.claims import claims_at
from topodsl.lmi.context import Context, SharedVariables
from topodsl.lmi.lowered import Inequality, LoweredConstraint
from topodsl.lmi.misdp import Misdp
from topodsl.lmi.protocols import call
from topodsl.lmi.recognise.reading import Reading
from topodsl.lmi.switches import zero_cells
from topodsl.lmi.task import Task
from topodsl.numerics.bitsets import mask_of
from topodsl.numerics.deadline import Deadline
from topodsl.synthesis.descent.central_path import Iterate, Pencil, centred

STEEPNESS = 1e3
"""The price of t, as a multiple of the cost."""

RADIUS = 1e3
"""A balanced variable that nothing else holds back settles at about this size."""

POSITIVE = "X ≻ 0"

FLOOR = 1e-3
"""The least balanced Lyapunov matrix of a constraint that has no scale."""


@dataclass(frozen=True, eq=False)
class InnerSolution:
    """The SDP at one gain. ``value`` is its ``cost`` plus barrier and penalty, with ``slope`` in K.

    ``z`` is its point in the `Misdp`, which meets every LMI and row if ``meets_constraints``.
    """

    value: float
    cost: float
    room: float
    """The sum of log det S over all the slack matrices S."""
    slope: np.ndarray
    meets_constraints: bool
    z: np.ndarray
    waypoint: Iterate


class InnerSetting(NamedTuple):
    """The links, the barrier's weight, a typical cost, a reference solve, and the deadline.

    ``reference`` is the SDP's solution where the barrier was set. It is counted from there.
    """

    delta: np.ndarray
    barrier: float
    cost_scale: float
    reference: InnerSolution | None
    deadline: Deadline


class InnerSdp:
    """The one SDP that holds all these ``readings``. ``solves`` counts its solves."""

    def __init__(self, task: Task, readings: Sequence[Reading]) -> None:
        self.task, self.readings, self.solves = task, readings, 0

    def __getstate__(self) -> dict[str, Any]:
        """PICOS does not pickle, so a worker lowers the constraints again."""
        return {key: getattr(self, key) for key in ("task", "readings", "solves")}

    @cached_property
    def misdp(self) -> Misdp:
        task, parts = self.task, []
        shared = SharedVariables(task.layout, task.uncertainty, task.choices, True, local=True)
        for reading in self.readings:
            parts.append(part := LoweredConstraint(reading.name, reading.constraint))
            ctx = Context(shared, part)
            if reading.own_lyapunov:
                own = ctx.lyapunov()
                part.inequalities.append(Inequality(POSITIVE, own, [[own.string]]))
            call(f"{part.name}.lower", part.constraint.lower, ctx)
            if part.slack:  # L is about to become KG, so nothing may be solved for it.
                L = part.slack[1]
                part.implications = [item for item in part.implications if item.matrix is not L]
                part.rows += [s * e for e in part.equalities if L in e.variables for s in (1, -1)]
                part.equalities = [e for e in part.equalities if L not in e.variables]
        return Misdp(shared, parts)

    @cached_property
    def typical_cost(self) -> float:
        return float(np.abs(self.misdp.cost).sum())

    @cached_property
    def work(self) -> int:
        """About the floating-point operations of one iteration."""
        count = self.misdp.size
        return sum(count * lmi.shape[0] * (count + 4 * _side(lmi)) for lmi in self.misdp.lmis)

    @cached_property
    def _products(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each L: its columns of z, the map from its entries to them, and that from z to G."""
        misdp, found = self.misdp, []
        for G, L in (part.slack for part in misdp.parts if part.slack):
            of_G, of_L = (misdp.switches.coordinates.of(item) @ misdp.T for item in (G, L))
            columns = np.unique(of_L.nonzero()[1])
            found.append((columns, np.linalg.inv(of_L[:, columns].toarray()), of_G.toarray()))
        return found

    @cached_property
    def _whole(self) -> sparse.csr_array:
        """The map from z to the entries of every LMI, and then to the rows."""
        return sparse.csr_array(sparse.vstack([*self.misdp.lmis, self.misdp.rows]))

    def at(
        self, K: np.ndarray, setting: InnerSetting, near: InnerSolution | None, ceiling: float
    ) -> InnerSolution | None:
        """A point of the central path, or ``None`` once its value is sure to exceed ``ceiling``."""
        if setting.deadline.passed:
            return None
        self.solves += 1
        delta, barrier, scale, reference, deadline = setting
        misdp, lift = self.misdp, self._lift(K, delta)
        order = sum(map(_side, misdp.lmis)) + misdp.rows.shape[0] + 1
        mu = barrier * min(0.2, 15 / order)
        price = STEEPNESS * max(scale, 0.1 * self.typical_cost)
        allowed = 10 * mu / price
        pencils = self._pencils(self._whole @ lift, allowed, max(20 * barrier / scale, 1e-4))
        priced = misdp.cost @ lift
        cost = np.append(priced[:-1], price)
        ridge = np.append(np.full(len(cost) - 1, mu / RADIUS**2), 0)
        cold = [np.broadcast_to(np.eye(p.constant.shape[1]), p.constant.shape) for p in pencils]
        starts = [Iterate(0 * cost, [RADIUS * M for M in cold], [price * M for M in cold])]
        if near is not None and len(near.waypoint.v) == len(cost):
            starts.insert(0, near.waypoint)
        enough = ceiling - priced[-1] + 3 * mu * order
        runs = (
            centred(cost, ridge, pencils, mu, start, 3 * scale, enough, deadline)
            for start in starts
        )
        found, waypoint = next(filter(None, runs), (None, starts[0]))
        if found is None:
            return None
        v, S, Z = found
        z = lift @ np.append(v[:-1], 1)
        room = sum(np.linalg.slogdet(M)[1].sum() for M in S)
        value = cost @ v + priced[-1] + ridge @ v**2 / 2
        if reference is not None:  # The value stays above zero, even where the objective does not.
            value += mu * (order + reference.room - room) + 3 * max(-reference.cost, 0)
        on_z = misdp.cost - np.concatenate([M.ravel() for M in Z])[:-1] @ self._whole
        slope, (m, n) = np.zeros(K.shape), K.shape
        for columns, to_z, of_G in self._products:
            slope += (on_z[columns] @ to_z).reshape(n, m).T @ (of_G @ z).reshape(n, n)
        return InnerSolution(
            value, float(misdp.cost @ z), room, slope, bool(v[-1] < allowed), z, waypoint
        )

    def claims(
        self, inner: InnerSolution, K: np.ndarray, delta: np.ndarray
    ) -> tuple[dict[str, tuple[Claim, ...]], np.ndarray | None]:
        """The claims by constraint, and the shared X if it is among the variables."""
        misdp, x = self.misdp, self.misdp.T @ inner.z
        claims = {part.name: claims_at(misdp, part, x, K, delta) for part in misdp.parts}
        X = misdp.shared.variables.get("X")
        return claims, None if X is None else misdp.switches.coordinates.value(X, x)

    def _lift(self, K: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """The map to z from the variables that are left, and 1."""
        switches, n = self.misdp.switches, K.shape[1]
        chosen = switches.choices.per_option(delta * 1.0) > 0
        left = switches.kept(zero_cells(switches.cells, mask_of(chosen), mask_of(~chosen)))
        for columns, _, _ in self._products:
            left[columns] = False
        lift = np.zeros((self._whole.shape[1], np.count_nonzero(left) + 1))
        lift[np.flatnonzero(left), np.arange(lift.shape[1] - 1)] = 1
        lift[len(left) :, -1] = np.append(chosen, 1)
        for columns, to_z, of_G in self._products:
            lift[columns] = to_z @ (K @ (of_G @ lift).reshape(n, n, -1)).reshape(len(columns), -1)
        return lift

    def _pencils(self, entries: np.ndarray, allowed: float, share: float) -> list[Pencil]:
        """The LMIs and rows as pencils in the variables and t. They hold if t is below ``allowed``.

        The Lyapunov matrix of a constraint that has no scale is kept from shrinking away. Its
        LMIs get only a ``share`` of t, so that they harden as the barrier fades.
        """
        misdp, pencils = self.misdp, []
        kinds = [
            (reading.scale_free, inequality.name == POSITIVE)
            for reading, part in zip(self.readings, misdp.parts, strict=True)
            for inequality in part.inequalities
        ]
        entries = np.vstack([entries, np.zeros(entries.shape[1])])  # for t ≥ 0
        parts = np.split(entries, np.cumsum([lmi.shape[0] for lmi in misdp.lmis], dtype=int))
        for kind, part in zip([*kinds, None], parts, strict=True):
            side, give, margin = 1, 1.0, 0.0
            if kind is not None:
                side, give = _side(part), share if kind[0] else 1.0
                margin = FLOOR if all(kind) else give * allowed
            terms = part.T.reshape(entries.shape[1], -1, side, side).copy()
            constant = terms[-1] - margin * np.eye(side)
            terms[-1] = give * np.eye(side)
            used = np.flatnonzero(terms.any(axis=(1, 2, 3)))
            pencils.append(Pencil(constant, terms[used], used))
        return pencils


def _side(lmi: Any) -> int:
    return math.isqrt(lmi.shape[0])
