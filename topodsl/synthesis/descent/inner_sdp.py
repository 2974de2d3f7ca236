"""The general constraints, which have no closed form, as a smooth function of K.

With K fixed they are an SDP, which is solved within each evaluation of the objective:

1. Each constraint is lowered once, with a slack G and a product L of its own, into a `Misdp` whose
   variables are z.
2. At a gain K, each L is replaced by KG, and the links are fixed. Then z = lift·[v; 1], where v are
   the variables that are left.
3. Every LMI and row may be missed by t ≥ 0 at a steep price, so that any gain has a value.
4. `central_path` minimises the cost, plus price·t, less μ Σ log det S over the slack matrices S.
   Unlike the optimum, that value is smooth in K.
5. The dual variables give the gradient in L, and L = KG turns that into the gradient in K.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from topodsl.analysis.certificate import Claim
from topodsl.lmi.context import Context, SharedVariables
from topodsl.lmi.extract import claims_at
from topodsl.lmi.link_program import meets
from topodsl.lmi.lowered import Inequality, LoweredConstraint
from topodsl.lmi.misdp import Misdp
from topodsl.lmi.protocols import call_extension
from topodsl.lmi.recognise.reading import Reading
from topodsl.lmi.switches import zero_cells
from topodsl.lmi.task import Task
from topodsl.numerics.bitsets import mask_of
from topodsl.numerics.deadline import Deadline
from topodsl.synthesis.descent.central_path import Iterate, Pencil, centred

VIOLATION_PRICE = 1e3
"""The price of t, as a multiple of the cost."""

FREE_VARIABLE_SIZE = 1e3
"""A balanced variable that nothing else holds back settles at about this size."""

LEAST_LYAPUNOV = 1e-3
"""The least balanced Lyapunov matrix of a constraint that has no scale."""

POSITIVE = "X ≻ 0"
"""The name of the LMI that is added for a constraint's own Lyapunov matrix."""


@dataclass(frozen=True, eq=False)
class InnerSolution:
    """The inner SDP at one gain."""

    value: float
    """The ``cost``, plus the barrier and the price of t."""
    cost: float
    log_det: float
    """The sum of log det S over all the slack matrices S."""
    slope: np.ndarray
    """The gradient of the value in K, in the plant's units."""
    meets_constraints: bool
    """Whether ``z`` meets every LMI and row."""
    z: np.ndarray
    """The point in the `Misdp`."""
    warm_start: Iterate
    """Where the SDP of a nearby gain should start."""


class InnerSetting(NamedTuple):
    """All that a solve of the inner SDP depends on, besides K."""

    delta: np.ndarray
    barrier: float
    """The barrier's weight."""
    cost_scale: float
    reference: InnerSolution | None
    """The solution where the barrier was set. The barrier's height is counted from there."""
    deadline: Deadline


class _Product(NamedTuple):
    """Where one L = KG lies within z."""

    columns: np.ndarray
    """The entries of z that L depends on."""
    L_to_z: np.ndarray
    """The map from the entries of L to those entries of z."""
    z_to_G: np.ndarray


class InnerSdp:
    """The one SDP that holds all these ``readings``. ``solves`` counts its solves."""

    def __init__(self, task: Task, readings: Sequence[Reading]) -> None:
        self.task = task
        self.readings = readings
        self.solves = 0

    def __getstate__(self) -> dict[str, Any]:
        """PICOS does not pickle, so a worker lowers the constraints again."""
        return {"task": self.task, "readings": self.readings, "solves": self.solves}

    @cached_property
    def misdp(self) -> Misdp:
        task = self.task
        choices = replace(task.choices, budget=None)  # The search over the links keeps the budget.
        shared = SharedVariables(task.layout, task.uncertainty, choices, True, local=True)
        return Misdp(shared, [_lowered(reading, shared) for reading in self.readings])

    @cached_property
    def typical_cost(self) -> float:
        return float(np.abs(self.misdp.cost).sum())

    @cached_property
    def work(self) -> int:
        """About the floating-point operations of one iteration."""
        count = self.misdp.continuous_count
        return sum(count * lmi.shape[0] * (count + 4 * _side(lmi)) for lmi in self.misdp.lmis)

    def at(
        self, K: np.ndarray, setting: InnerSetting, near: InnerSolution | None, ceiling: float
    ) -> InnerSolution | None:
        """A point of the central path, or ``None`` once its value is sure to exceed ``ceiling``."""
        if setting.deadline.passed:
            return None
        self.solves += 1
        misdp = self.misdp
        lift = self._lift(K, setting.delta)

        # The duality gap on the central path is μ·order, which is kept to 15 barrier weights.
        order = sum(map(_side, misdp.lmis)) + misdp.rows.shape[0] + 1
        mu = setting.barrier * min(0.2, 15 / order)
        price = VIOLATION_PRICE * max(setting.cost_scale, 0.1 * self.typical_cost)
        # On the central path, each row that has no room to spare adds μ / price to t.
        allowed_violation = (10 + self._written_rows) * mu / price
        scale_free_share = max(20 * setting.barrier / setting.cost_scale, 1e-4)
        pencils = self._pencils(self._stacked @ lift, allowed_violation, scale_free_share)

        # In the pencils and in these vectors, t takes the place of the 1 in [v; 1].
        lifted_cost = misdp.cost @ lift
        constant_cost = lifted_cost[-1]
        cost = np.append(lifted_cost[:-1], price)
        ridge = np.append(np.full(len(cost) - 1, mu / FREE_VARIABLE_SIZE**2), 0)

        starts = [_cold_start(cost, pencils, price)]
        if near is not None and len(near.warm_start.v) == len(cost):
            starts.insert(0, near.warm_start)
        for start in starts:
            outcome = centred(
                cost,
                ridge,
                pencils,
                mu,
                start,
                warm_start_gap=3 * setting.cost_scale,
                ceiling=ceiling - constant_cost + 3 * mu * order,
                deadline=setting.deadline,
            )
            if outcome is not None:
                break
        if outcome is None or outcome.minimiser is None:
            return None

        v, S, Z = outcome.minimiser
        z = lift @ np.append(v[:-1], 1)
        log_det = sum(np.linalg.slogdet(slack)[1].sum() for slack in S)
        value = cost @ v + constant_cost + ridge @ v**2 / 2
        reference = setting.reference
        if reference is not None:
            # The last term keeps the value above zero, even where the objective is below it.
            value += mu * (order + reference.log_det - log_det) + 3 * max(-reference.cost, 0)
        return InnerSolution(
            value=value,
            cost=float(misdp.cost @ z),
            log_det=log_det,
            slope=self._slope(K, z, Z),
            meets_constraints=bool(v[-1] < allowed_violation) and self._meets_link_rows(z),
            z=z,
            warm_start=outcome.warm_start,
        )

    def claims(
        self, solution: InnerSolution, K: np.ndarray, delta: np.ndarray
    ) -> tuple[dict[str, tuple[Claim, ...]], np.ndarray | None]:
        """The claims by constraint, and the shared X if it is among the variables."""
        misdp = self.misdp
        x = misdp.T @ solution.z
        claims = {part.name: claims_at(misdp, part, x, K, delta) for part in misdp.parts}
        X = misdp.shared.variables.get("X")
        if X is None:
            return claims, None
        return claims, misdp.switches.coordinates.value(X, x)

    @cached_property
    def _written_rows(self) -> int:
        """The number of rows that the constraints wrote, which leaves out those of τ ≥ 0."""
        kinds = self.misdp.shared.kinds
        multipliers = sum(variable.dim for variable in kinds if kinds[variable] == "multiplier")
        return max(self.misdp.rows.shape[0] - multipliers, 0)

    def _meets_link_rows(self, z: np.ndarray) -> bool:
        """Whether z meets the rows that the equalities leave on the links alone."""
        misdp = self.misdp
        return meets(misdp.link_rows.toarray(), z[misdp.continuous_count : -1])

    @cached_property
    def _products(self) -> list[_Product]:
        misdp = self.misdp
        products = []
        for part in misdp.parts:
            if not part.G_and_L:
                continue
            G, L = part.G_and_L
            z_to_G = misdp.switches.coordinates.of(G) @ misdp.T
            z_to_L = misdp.switches.coordinates.of(L) @ misdp.T
            columns = np.unique(z_to_L.nonzero()[1])
            L_to_z = np.linalg.inv(z_to_L[:, columns].toarray())
            products.append(_Product(columns=columns, L_to_z=L_to_z, z_to_G=z_to_G.toarray()))
        return products

    @cached_property
    def _stacked(self) -> sparse.csr_array:
        """The map from z to the entries of every LMI, and then to the rows."""
        return sparse.csr_array(sparse.vstack([*self.misdp.lmis, self.misdp.rows]))

    def _lift(self, K: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """The map to z from the variables that are left, and 1."""
        switches = self.misdp.switches
        n = K.shape[1]
        chosen = switches.choices.per_option(delta * 1.0) > 0
        is_left = switches.kept(zero_cells(switches.cells, mask_of(chosen), mask_of(~chosen)))
        for product in self._products:
            is_left[product.columns] = False

        count = np.count_nonzero(is_left)
        lift = np.zeros((self._stacked.shape[1], count + 1))
        lift[np.flatnonzero(is_left), np.arange(count)] = 1
        lift[len(is_left) :, -1] = np.append(chosen, 1)
        for columns, L_to_z, z_to_G in self._products:
            KG = K @ (z_to_G @ lift).reshape(n, n, -1)
            lift[columns] = L_to_z @ KG.reshape(len(columns), -1)
        return lift

    def _pencils(
        self, entries: np.ndarray, allowed_violation: float, scale_free_share: float
    ) -> list[Pencil]:
        """The LMIs and rows as pencils in v and t. ``entries`` maps [v; 1] to their entries.

        Each LMI gets a margin, so that it holds as written while t is below ``allowed_violation``.
        The Lyapunov matrix of a constraint that has no scale is kept from shrinking away. Its LMIs
        get only the ``scale_free_share`` of t, so that they harden as the barrier fades.
        """
        misdp = self.misdp
        inequalities = [
            (reading, inequality)
            for reading, part in zip(self.readings, misdp.parts, strict=True)
            for inequality in part.inequalities
        ]
        entries = np.vstack([entries, np.zeros(entries.shape[1])])  # This row becomes t ≥ 0.
        ends = np.cumsum([lmi.shape[0] for lmi in misdp.lmis], dtype=int)
        *lmis, rows = np.split(entries, ends)

        pencils = []
        for (reading, inequality), lmi in zip(inequalities, lmis, strict=True):
            share_of_t = scale_free_share if reading.scale_free else 1.0
            margin = share_of_t * allowed_violation
            if reading.scale_free and inequality.name == POSITIVE:
                margin = LEAST_LYAPUNOV
            pencils.append(_pencil(lmi, _side(lmi), share_of_t, margin))
        pencils.append(_pencil(rows, side=1, share_of_t=1.0, margin=0.0))
        return pencils

    def _slope(self, K: np.ndarray, z: np.ndarray, Z: list[np.ndarray]) -> np.ndarray:
        """The gradient in K of the Lagrangian with the duals Z."""
        m, n = K.shape
        duals = np.concatenate([dual.ravel() for dual in Z])[:-1]  # The last is that of t ≥ 0.
        slope_in_z = self.misdp.cost - duals @ self._stacked
        slope = np.zeros(K.shape)
        for columns, L_to_z, z_to_G in self._products:
            slope_in_L = (slope_in_z[columns] @ L_to_z).reshape(n, m).T
            slope += slope_in_L @ (z_to_G @ z).reshape(n, n)
        return slope


def _lowered(reading: Reading, shared: SharedVariables) -> LoweredConstraint:
    """Lower one constraint so that its L stays a plain variable."""
    part = LoweredConstraint(reading.name, reading.constraint)
    ctx = Context(shared, part)
    if reading.own_lyapunov:
        X = ctx.lyapunov()
        part.inequalities.append(Inequality(POSITIVE, X, [[X.string]]))
    call_extension(f"{part.name}.lower", part.constraint.lower, ctx)
    if reading.auxiliary is not None:
        # The search over the links holds these variables, so here they are zero and have no rows.
        auxiliary = [part.variables[name] for name in reading.auxiliary.shapes]
        part.rows = [row for row in part.rows if row.variables.isdisjoint(auxiliary)]
        part.equalities = [row for row in part.equalities if row.variables.isdisjoint(auxiliary)]
        part.equalities += auxiliary
    if not part.G_and_L:
        return part

    # L is about to become KG, so nothing may be solved for it. An equality on it becomes two rows.
    L = part.G_and_L[1]
    part.implications = [zero for zero in part.implications if zero.matrix is not L]
    on_L = [equality for equality in part.equalities if L in equality.variables]
    part.rows += [sign * equality for equality in on_L for sign in (1, -1)]
    part.equalities = [equality for equality in part.equalities if L not in equality.variables]
    return part


def _pencil(entries: np.ndarray, side: int, share_of_t: float, margin: float) -> Pencil:
    """The square matrices of these ``entries``, plus (``share_of_t``·t − ``margin``)·I."""
    terms = entries.T.reshape(entries.shape[1], -1, side, side).copy()
    constant = terms[-1] - margin * np.eye(side)
    terms[-1] = share_of_t * np.eye(side)
    used = np.flatnonzero(terms.any(axis=(1, 2, 3)))
    return Pencil(constant=constant, terms=terms[used], used=used)


def _cold_start(cost: np.ndarray, pencils: list[Pencil], price: float) -> Iterate:
    shapes = [pencil.constant.shape for pencil in pencils]
    identities = [np.broadcast_to(np.eye(shape[1]), shape) for shape in shapes]
    return Iterate(
        v=0 * cost,
        S=[FREE_VARIABLE_SIZE * identity for identity in identities],
        Z=[price * identity for identity in identities],
    )


def _side(lmi: Any) -> int:
    """The number of rows of an LMI, from the map that gives all its entries."""
    return math.isqrt(lmi.shape[0])
