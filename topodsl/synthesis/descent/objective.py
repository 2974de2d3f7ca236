"""The certified cost as a smooth function of K and the multipliers' logarithms.

With K and the multipliers fixed, the least X that a contraction accepts solves a Riccati equation,
or a Lyapunov equation if the plant is known. A cost or a cap is ⟨CᵀC, X⟩, and its gradient takes
one adjoint Lyapunov equation. Everything here is in scaled signals.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.lmi.recognise.closed_form import Variance
from topodsl.lmi.recognise.reading import Reading
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.lyapunov import gramian
from topodsl.numerics.riccati import Covariance, closed, worst_covariance
from topodsl.plant.plant_set import UncertaintySet, multiplier_blocks, multiplier_prices
from topodsl.synthesis.descent.effort import LARGE, Effort
from topodsl.synthesis.descent.general_constraints import GeneralConstraints, Inner, Setting
from topodsl.synthesis.descent.goals import Goals
from topodsl.synthesis.descent.loops import Loop, scaled_loop, set_point_noise, signal_scales
from topodsl.synthesis.descent.measures import measured_terms
from topodsl.synthesis.descent.point import Point

SDP_EVALUATIONS = 2
"""One SDP of the `GeneralConstraints` counts as at least this many evaluations."""

CHEAP = 1_000_000_000
"""A whole search is affordable if an iteration of that SDP takes at most this many operations."""


@dataclass(frozen=True, eq=False)
class Objective:
    """The function that descent minimises: the control cost, plus penalties and barriers.

    Caps and measures are enforced by squared penalties. A Lyapunov matrix that no H2 cost keeps
    bounded gets a barrier, whose weight is ``barrier``.

    ``floor`` is added to the weights and to the disturbance on every signal, so that no mode
    reaches the unit circle unseen. ``discount`` multiplies every closed loop, and a small enough
    one makes any gain feasible. ``xi`` and ``u`` are the scales of the signals. ``guide`` is a
    quadratic form on [ξ; u] that resembles the cost, ``unit`` is a typical entry of it, and
    ``scale`` is a typical cost.
    """

    goals: Goals
    xi: np.ndarray
    u: np.ndarray
    E: np.ndarray
    """Where the uncertainty enters ξ."""
    noise: np.ndarray
    """Where the disturbance enters ξ."""
    loops: tuple[Loop, ...]
    general: GeneralConstraints | None
    guide: np.ndarray
    unit: float
    noise_floor: np.ndarray
    """The share of ``floor`` that disturbs each entry of ξ: less where that would cost much."""
    effort: Effort
    delta: np.ndarray
    """The links, for a constraint that depends on them."""
    floor: float = 1e-10
    discount: float = 1.0
    barrier: float = 0.0
    scale: float = 0.0
    datum: Inner | None = None
    """The general constraints where the barrier was set, from which their value is measured."""
    measures: tuple[Reading, ...] = ()
    firmness: float = 1.0
    """Scales the penalties on the measures, so that a descent can raise them by degrees."""
    leeway: float = 0.0
    """How far outside their limits the penalties on the measures set in."""
    input_noise: np.ndarray | None = None
    """The variance of a white noise on each command, which only steers: no certificate has it."""

    @classmethod
    def of(cls, goals: Goals, deadline: Deadline, beside: Objective | None = None) -> Objective:
        """For the task's first loop. A scenario takes K's scales from the loop ``beside`` it."""
        task, plant_set, layout = goals.task, goals.task.uncertainty, goals.task.layout
        both, noise_floor = signal_scales(task)
        if beside is not None:
            both[: layout.visible], both[layout.size :] = beside.xi[: layout.visible], beside.u
        xi, u = both[: layout.size], both[layout.size :]
        several = len(goals.limits) > 1 or beside is not None or bool(task.scenarios)
        noise = np.hstack([plant_set.noise, set_point_noise(plant_set)]) / xi[:, None]
        loops = tuple(scaled_loop(plant_set, item, both, noise, several) for item in goals.demands)
        errors = [loop.outputs[len(plant_set.whitener) :] * loop.price**0.5 for loop in loops]
        guide = np.sum([loop.total for loop in loops] + [C.T @ C for C in errors], axis=0)
        if goals.rest and (root := task.weights()) is not None:
            guide = (root * both).T @ (root * both)
        guide = guide if guide.any() else np.eye(len(both))
        diagonal = np.diag(guide)
        unit = diagonal[: len(xi)][layout.channel >= layout.m].max() or diagonal[diagonal > 0].min()
        E = plant_set.dynamics[2] / xi[:, None]
        general = GeneralConstraints(task, goals.rest) if goals.rest else None
        effort, delta = Effort(deadline), task.choices.candidates
        parts = goals, xi, u, E, noise, loops, general, guide, unit, noise_floor, effort, delta
        return cls(*parts, measures=tuple(goals.held_by_measure))

    @property
    def members(self) -> tuple[Objective, ...]:
        """The objective of each of the task's loops."""
        return (self,)

    def worst_term(self, point: Point) -> float:
        """The largest term of any measure, in any loop."""
        pairs = zip(self.members, point.parts or (point,), strict=True)
        loops = [(member.measures, member.closed_loop(part.K)) for member, part in pairs]
        terms = (term for own, loop in loops for item in own for term in measured_terms(item, loop))
        return max((value for value, _ in terms), default=-math.inf)

    def closed_loop(self, K: np.ndarray) -> ClosedLoop:
        """The closed loop in the plant's units, under the scaled gain K."""
        return ClosedLoop(self.plant_set, self.unscaled(K), self.delta)

    @property
    def plant_set(self) -> UncertaintySet:
        return self.goals.task.uncertainty

    @property
    def dynamics(self) -> np.ndarray:
        return self.loops[0].dynamics

    @property
    def weights(self) -> np.ndarray:
        """The quadratic forms on [ξ; u] of the costs that rest on the X of stability."""
        return self.loops[0].weights

    @property
    def bare(self) -> bool:
        """Whether the value is a sum of H2 bounds and nothing else."""
        first, *others = self.loops
        return len(first.weights) > 0 and not (
            others or first.caps or self.general or self.measures
        )

    @property
    def plain(self) -> bool:
        """Whether it is `bare`, the plant is known, and only missing links put zeros in K."""
        return self.bare and not self.plant_set.multipliers and self._free is None

    @property
    def cheap(self) -> bool:
        """Whether thousands of evaluations are affordable."""
        return self.general is None or self.general.work <= CHEAP

    @property
    def steps(self) -> int:
        """How many steps one descent to full accuracy may take."""
        if not self.cheap:
            return 6
        if self.large:
            return 12
        # With hidden states, an H∞ norm can fall for ever as the gain grows ill conditioned.
        creeping = self.plant_set.layout.plant_states and any(loop.price for loop in self.loops)
        return 60 if self.general or self.measures or creeping or len(self.xi) >= LARGE else 300

    @property
    def large(self) -> bool:
        """Whether K is so large that a gain is settled in few steps."""
        return self.plant_set.layout.visible >= LARGE

    @property
    def resolution(self) -> float:
        """The share of the value that is not worth an SDP to gain."""
        return 0.05 * self.barrier / self.scale if self.general and self.scale else 0.0

    @property
    def limits(self) -> np.ndarray:
        """The most that each of a point's ``costs`` may be."""
        return self.goals.limits

    @property
    def sdp_solves(self) -> int:
        return self.general.solves if self.general else 0

    @cached_property
    def _free(self) -> np.ndarray | None:
        return self.goals.free_entries(self.delta)

    def scaled(self, K: np.ndarray) -> np.ndarray:
        return K * self.xi / self.u[:, None]

    def unscaled(self, K: np.ndarray) -> np.ndarray:
        return K / self.xi * self.u[:, None]

    def on(self, delta: np.ndarray) -> Objective:
        """The objective for gains on the links δ."""
        return replace(self, delta=delta) if self.goals.depend_on_links or self.measures else self

    def discounted(self, gap: float) -> Objective:
        """With every loop divided by 1 + ``gap``, and with nothing but the loops to be met."""
        loops = tuple(replace(loop, caps=()) if loop.caps else loop for loop in self.loops)
        return replace(self, discount=1 / (1 + gap), loops=loops, general=None, measures=())

    def without_measures(self) -> Objective:
        return replace(self, measures=()) if self.measures else self

    def with_barrier(self, share: float, point: Point) -> Objective:
        """With a barrier that weighs ``share`` of the cost at ``point``."""
        if self.bare:
            return self
        typical = 0.01 * self.general.typical_cost if self.general else 0.0
        scale = max(float(np.abs(point.costs).sum()), typical) or self.unit
        return replace(self, barrier=share * scale, scale=scale, datum=point.inner)

    def equation(
        self, loop: Loop, K: np.ndarray, logs: np.ndarray, level: float, margin: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """What `worst_covariance` takes for a loop's least X, with ``margin`` to spare."""
        n, rows = len(self.xi), len(self.plant_set.whitener)
        F, W = (self.discount * (M[:, :n] + M[:, n:] @ K) for M in (loop.dynamics, loop.outputs))
        V, N, Q = np.zeros((n, len(W))), level * np.eye(len(W)), loop.noise.copy()
        if len(logs):
            spread, V[:, :rows], N[:rows, :rows] = multiplier_blocks(
                self.plant_set, np.exp(logs), self.E
            )
            Q += spread
        if self.input_noise is not None and loop is self.loops[0]:
            Q += loop.dynamics[:, n:] * self.input_noise @ loop.dynamics[:, n:].T
        Q.flat[:: n + 1] += margin
        return F, W, Q, V, N

    def at(
        self,
        K: np.ndarray,
        logs: np.ndarray,
        near: Point | None = None,
        ceiling: float = math.inf,
    ) -> Point | None:
        """The point, or ``None`` if a loop does not contract or the value exceeds ``ceiling``."""
        self.effort.evaluations += 1
        K = K if self._free is None else K * self._free
        value, kept = 0.0, True
        solved, costs, levels = [], [], []
        for k, loop in enumerate(self.loops):
            guess = None if near is None else near.worst[k]
            weights, level, barrier, pull = loop.total.copy(), 1.0, self.barrier, 1.0
            limit = None
            if len(loop.weights):
                weights.flat[:: len(weights) + 1] += self.floor * self.unit
                limit = closed(weights, K), ceiling - value
            if loop.price:
                barrier = barrier**0.75 * self.scale**0.25
                start = near.levels[k] if near else 0.0
                found, level, pull = self._levelled(loop, K, logs[k], barrier, start, guess)
            else:
                equation = self.equation(loop, K, logs[k], level, self.floor * self.noise_floor)
                found = worst_covariance(*equation, guess=guess, limit=limit)
            if found is None:
                return None
            if limit:
                costs += [np.vdot(form, _joint(K, found.X)) for form in loop.weights]
                value += float(np.vdot(limit[0], found.X))
            if loop.price or not limit:
                height, form, _ = self._barrier(loop, K, found.X, level)
                value += barrier * height + loop.price * level
                weights += pull * barrier * form
            for cap in loop.caps:
                penalty, held = self._capped(cap, K, found.X, weights)
                value, kept = value + penalty, kept and held
            if not 0 <= value <= ceiling:
                return None
            solved.append((loop, found, weights, logs[k]))
            levels.append(level)
        costs += [loop.price * t for loop, t in zip(self.loops, levels, strict=True) if loop.price]
        slopes, Hs, in_logs, curvatures = map(
            list, zip(*(self._adjoint(K, *item) for item in solved), strict=True)
        )
        inner = None
        if self.general:
            inner = self.inner(K, near, self.barrier, ceiling - value)
            if inner is None or not value + inner.value <= ceiling:
                return None
            value, kept, first = value + inner.value, kept and inner.kept, solved[0][1]
            slopes.append(inner.slope * self.u[:, None] / self.xi)
            # The SDP gives no curvature, so it is taken to bend as an H2 cost of its size does.
            guide = self.guide * abs(inner.value) / np.vdot(self.guide, _joint(K, first.X))
            Hs[0] = Hs[0] + self._adjoint(K, self.loops[0], first, guide, logs[0])[1]
        if self.goals.rest:
            costs.append(inner.cost if inner else 0.0)
        normals: tuple[np.ndarray, ...] = ()
        if self.measures:
            penalty, pull_in_K, normals, held = self._measured(K)
            value, kept = value + penalty, kept and held
            if not value <= ceiling or math.isinf(value):
                return None
            slopes.append(pull_in_K)
        slope = np.sum(slopes, axis=0) * (1 if self._free is None else self._free)
        H, X = one_product(Hs, [found.inflated for _, found, _, _ in solved])
        return Point(
            K,
            logs,
            value,
            np.array(costs),
            np.concatenate([slope.ravel(), *in_logs]),
            H,
            X,
            np.concatenate(curvatures),
            tuple(found.worst for _, found, _, _ in solved),
            np.array([np.diag(found.X) for _, found, _, _ in solved]),
            tuple(levels),
            kept,
            inner,
            normals,
        )

    def inner(
        self, K: np.ndarray, near: Point | None, barrier: float, ceiling: float = math.inf
    ) -> Inner | None:
        """Solve the SDP of the general constraints at K. It is rough until a barrier is set."""
        assert self.general is not None
        self.effort.evaluations += SDP_EVALUATIONS + min(self.general.work, CHEAP) // 40_000_000
        # A small SDP always finishes, so that the gain in hand can still be certified.
        deadline = NO_DEADLINE if self.cheap else self.effort.deadline
        scale = self.scale or self.general.typical_cost or self.unit
        setting = Setting(self.delta, barrier or 1e-2 * scale, scale, self.datum, deadline)
        return self.general.at(self.unscaled(K), setting, near.inner if near else None, ceiling)

    def _barrier(
        self, loop: Loop, K: np.ndarray, X: np.ndarray, level: float
    ) -> tuple[float, np.ndarray, float]:
        """The barrier's height, its slope in X as a form on [ξ; u], and its rate of fall in t.

        For an H∞ norm it is the entropy −log det(I − CXCᵀ/t), and otherwise log(1 + trace X).
        """
        n, root = len(X), self.discount * loop.outputs[len(self.plant_set.whitener) :]
        if not len(root):
            size = 1 + max(np.trace(X), 0)
            return math.log(size), np.diag(np.arange(root.shape[1]) < n) / size, 0.0
        C = root[:, :n] + root[:, n:] @ K
        shares, directions = np.linalg.eigh(C @ X @ C.T / level)
        left, root = np.clip(1 - shares, 1e-16, 1), directions.T @ root
        return -np.log(left).sum(), root.T / (level * left) @ root, np.sum(1 / left - 1) / level

    def _penalty_shape(self) -> tuple[float, float]:
        """How far inside its limit a squared penalty sets in, and its stiffness.

        It sets in closer and steeper as the barrier fades.
        """
        if not self.barrier:
            return 0.0, 0.0
        clearance = min(2 * self.barrier / self.scale, 0.02)
        return clearance, 0.3 * self.scale / clearance**1.5

    def _measured(self, K: np.ndarray) -> tuple[float, np.ndarray, tuple[np.ndarray, ...], bool]:
        """The penalty on the measures, its slope, its normals, and whether they all hold."""
        loop, (clearance, stiffness) = self.closed_loop(K), self._penalty_shape()
        terms = [term for reading in self.measures for term in measured_terms(reading, loop)]
        penalty, slope, normals = 0.0, np.zeros(K.shape), []
        stiffness *= self.firmness
        for value, gradient in sorted(terms, key=lambda term: -term[0]):
            if (excess := value + clearance - self.leeway) > 0:
                gradient = gradient * self.u[:, None] / self.xi
                penalty += stiffness * excess**2 if excess < math.inf else math.inf
                slope += 2 * stiffness * excess * gradient
                normals.append(math.sqrt(2 * stiffness) * gradient)
        return penalty, slope, tuple(normals), all(value <= 0 for value, _ in terms)

    def _capped(
        self, cap: Variance, K: np.ndarray, X: np.ndarray, weights: np.ndarray
    ) -> tuple[float, bool]:
        """The penalty, and whether the cap holds. The penalty's slope in X joins ``weights``."""
        C = cap.root[:, : len(X)] + cap.root[:, len(X) :] @ K
        if cap.spectral:
            sizes, directions = np.linalg.eigh(C @ X @ C.T)
        else:
            sizes, directions = np.array([np.vdot(C @ X, C)]), np.eye(len(C))
        clearance, stiffness = self._penalty_shape()
        sizes = np.maximum(sizes, 0.5)
        excess = np.maximum(np.log(sizes) + clearance, 0)
        if not (clearance and excess.any()):
            return 0.0, bool(sizes.max() < 1)
        root = directions.T @ cap.root
        weights += root.T * (2 * stiffness * excess / sizes) @ root
        return stiffness * float(excess @ excess), bool(sizes.max() < 1)

    def _levelled(
        self,
        loop: Loop,
        K: np.ndarray,
        logs: np.ndarray,
        barrier: float,
        level: float,
        guess: np.ndarray | None,
    ) -> tuple[Covariance | None, float, float]:
        """X at the level t that minimises price·t + barrier·entropy, t, and a correction.

        Just above the squared norm t₀, X falls like −√(t − t₀). So the square of the price over the
        barrier's slope is nearly linear in t, and the secant method brings it to 1. What is left of
        that ratio corrects the gradient.
        """
        rows = len(self.plant_set.whitener)
        level = level or float(np.sum(loop.outputs[rows:] ** 2))
        low, high, rise = 0.0, math.inf, 0.01
        best: tuple[Covariance | None, float, float] = None, level, 1.0
        for _ in range(25):
            equation = self.equation(loop, K, logs, level, self.floor * self.noise_floor)
            found = worst_covariance(*equation, guess=guess)
            if found is None:
                if rise > 1e8:
                    break
                low, rise = level, 4 * rise
                level = level * (1 + rise) if math.isinf(high) else (low + high) / 2
                continue
            self.effort.evaluations += best[0] is not None
            if not barrier:
                return found, level, 1.0
            _, form, fall = self._barrier(loop, K, found.X, level)
            P = gramian(found.powers, closed(form, K), transposed=True)
            guess, worst = found.worst, found.worst[:, rows:]
            ratio = loop.price / (
                barrier * (fall + np.vdot(worst, P @ worst)) + 1e-100 * loop.price
            )
            reach = (barrier / loop.price) ** 2 / (4 * level)
            if best[0] is not None and (ratio**2 - best[2] ** 2) * (level - best[1]) > 0:
                reach = (level - best[1]) / (ratio**2 - best[2] ** 2)
            best = found, level, ratio
            if abs(ratio - 1) < 0.01:
                break
            low, high = (low, level) if ratio > 1 else (level, high)
            level = max(level + reach * (1 - ratio**2), level / 4)
            level = level if low < level < high else (low + high) / 2
        return best[0], best[1], min(best[2], 2.0)

    def _adjoint(
        self, K: np.ndarray, loop: Loop, found: Covariance, weights: np.ndarray, logs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The gradient in K, H, and the gradient and curvature in the logarithms."""
        n, rows = len(self.xi), len(self.plant_set.whitener)
        P = gramian(found.powers, closed(weights, K), transposed=True)
        worst = loop.dynamics + found.worst @ loop.outputs if len(loop.outputs) else loop.dynamics
        worst = worst * self.discount
        ahead = weights[n:] + worst[:, n:].T @ P @ worst
        slope = 2 * (ahead[:, :n] + ahead[:, n:] @ K) @ found.X
        if not len(logs):
            return slope, ahead[:, n:], logs, logs
        price, size = multiplier_prices(self.plant_set, found.worst[:, :rows], self.E, P)
        return slope, ahead[:, n:], price * np.exp(logs), size * np.exp(logs)


def _joint(K: np.ndarray, X: np.ndarray) -> np.ndarray:
    """[I; K] X [I; K]ᵀ."""
    KX = K @ X
    return np.vstack([np.hstack([X, KX.T]), np.hstack([KX, KX @ K.T])])


def one_product(Hs: list[np.ndarray], Xs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """H and X with H ⊗ X near Σ Hₖ ⊗ Xₖ."""
    if len(Hs) == 1:
        return Hs[0], Xs[0]
    H = np.sum([H * np.trace(X) for H, X in zip(Hs, Xs, strict=True)], axis=0)
    X = np.sum([X * np.trace(H) for H, X in zip(Hs, Xs, strict=True)], axis=0)
    return H / (np.trace(H) or 1), X
