"""A primal-dual interior-point method on the homogeneous self-dual embedding.

It seeks S, Z in the cone and τ, κ ≥ 0, with ⟨S, Z⟩ + τκ = 0, such that

    S = A x + τ F₀,    AᵀZ = τ c,    κ = −cᵀx − ⟨F₀, Z⟩.

If τ > 0 then x / τ is optimal. If κ > 0 then Z proves infeasibility, or x unboundedness.

It uses Nesterov-Todd scaling and repeated Mehrotra correctors, followed on large programs by
Gondzio's. One extra solve with the factored system removes the residual from any iterate, which is
called *repairing* it here. So checked points and bounds exist well before the optimum, and a node
of a search can stop as soon as it is clear whether it can beat the incumbent.

A node's SDP is an earlier one with fewer variables, so it can start from an iterate of that one.
Each solve hands back such an iterate as its *waypoint*.
"""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np

from topodsl.numerics.sdp.check import RADIUS, ROUNDING, Referee
from topodsl.numerics.sdp.products import product_with
from topodsl.numerics.sdp.program import Conic
from topodsl.numerics.sdp.scaling import Scaling
from topodsl.numerics.sdp.schur import Schur
from topodsl.numerics.sdp.sparsity import Sparsity, discover

MAX_ITERATIONS = 100
WARM_ITERATIONS = 40
"""A warm start that has settled nothing after this many iterations is given up for a cold one."""
START = 100.0, 1.0
"""A cold start takes these multiples of I as S and Z. A large S becomes feasible sooner."""
WAYPOINT = 0.12
"""The last iterate whose relative gap exceeds this is kept as a warm start. A later one would be
nearer to this optimum, but too close to the edge of the cone for another program."""
PUSH = 0.01, 0.002
"""A warm start adds these shares of the mean eigenvalue to S and to Z, to move into the cone."""
RAY = 1e3
"""A proof of infeasibility is sought once Z rules out the points up to this norm."""
LARGE = 1500
"""From this many factored variables on, further correctors cost less than further iterations."""
BAND = 0.3
"""Gondzio's corrector leaves the eigenvalues of SZ alone between μ·BAND and μ / BAND."""
REFINEMENTS = 4
"""The rounds of conjugate gradients once the factored system has lost accuracy."""
RIDGE_REFINEMENTS = 60
"""The rounds once it needs a ridge, as the nearly equal samples of a slow plant make it."""
ROUNDED_REFINEMENTS = 10
"""The rounds that bring a dual from single precision to double."""


class Step(NamedTuple):
    """A direction: x moves by u + δ x, τ by δ τ, and the scaled S and Z by ``S`` and ``Z``."""

    u: np.ndarray
    delta: float
    S: np.ndarray
    Z: np.ndarray
    kappa: float
    share: float  # of each residual that a whole step removes


class Prospect(NamedTuple):
    """x, τ and the scaled S and Z of an iterate or its successor, with their bound and gap."""

    x: np.ndarray
    tau: float
    S: np.ndarray
    Z: np.ndarray
    bound: float
    gap: float
    spread: float  # the gap relative to the value alone, unlike the tolerance


class SelfDualIterate:
    """A point of the embedding, with its residuals and its factored Newton system."""

    def __init__(self, conic: Conic, structure: Sparsity) -> None:
        self.conic = conic
        self._apply, self._adjoint = product_with(conic.matrix), product_with(conic.adjoint)
        self.schur = Schur(structure)
        self.scaling = Scaling(conic)
        self.x, self.tau, self.kappa = np.zeros(len(conic.cost)), 1.0, 1.0
        self._large = len(structure.main) >= LARGE
        self._inaccurate = False
        self._remembered: tuple[Scaling, np.ndarray, float] | None = None

    def begin(self, waypoint: np.ndarray | None) -> None:
        """Take multiples of I as S and Z, or another program's pair, pushed into the cone."""
        scaling, identity = self.scaling, self.scaling.point
        if waypoint is None:
            S, Z = np.outer(START, identity)
        else:
            means = waypoint[:, scaling.diagonal].mean(axis=1)
            S, Z = waypoint + np.outer(means * PUSH, identity)
        scaling.advance(S - identity, Z - identity)
        self.kappa = S @ Z / scaling.degree
        self._measure()

    def remember(self) -> None:
        self._remembered = copy(self.scaling), self.Z, self.tau

    def waypoint(self) -> np.ndarray | None:
        """S and Z of the iterate last remembered."""
        if self._remembered is None:
            return None
        scaling, Z, tau = self._remembered
        return np.array([scaling.primal(), Z]) / tau

    def _measure(self) -> None:
        conic, scaling = self.conic, self.scaling
        self.Z = scaling.unscale(scaling.point)
        self.slack = scaling.scale(self._apply(self.x) + self.tau * conic.constant)
        self.image = self._adjoint(self.Z)
        self.primal_residual = self.slack - scaling.point
        self.dual_residual = self.image - self.tau * conic.cost
        self.value, self.bound = conic.cost @ self.x, -(conic.constant @ self.Z)
        product = scaling.eigenvalues @ scaling.eigenvalues
        self.mu = (product + self.tau * self.kappa) / (scaling.degree + 1)
        self.here = self._prospect(self.x, self.tau, scaling.point, scaling.point, self.bound)

    def _prospect(
        self, x: np.ndarray, tau: float, S: np.ndarray, Z: np.ndarray, bound: float
    ) -> Prospect:
        value = self.conic.cost @ x
        gap = max(abs(value - bound), S @ Z / tau)
        return Prospect(x, tau, S, Z, bound / tau, gap / max(abs(value), tau), gap / abs(value))

    def after(self, step: Step, length: float) -> Prospect:
        """Where a step would lead. It keeps the present scaling, so the factors can repair it."""
        S, Z = self.scaling.point + length * step.S, self.scaling.point + length * step.Z
        x = self.x + length * (step.u + step.delta * self.x)
        bound = -(self.conic.constant @ self.scaling.unscale(Z))
        return self._prospect(x, self.tau * (1 + length * step.delta), S, Z, bound)

    def factor(self) -> None:
        self.schur.factor(self.scaling.roots, self.scaling.weights**2)

    def _project(self, Z: np.ndarray, b: np.ndarray, refine: bool) -> tuple[np.ndarray, np.ndarray]:
        """With Ã the scaled A, the u for which Ãᵀ(Z − Ã u) = b, and that Z − Ã u."""
        scaling = self.scaling
        u = self.schur.solve(self._adjoint(scaling.unscale(Z)) - b)
        Z = Z - scaling.scale(self._apply(u))
        return self._refined(u, Z, b) if refine else (u, Z)

    def _refined(
        self, u: np.ndarray, Z: np.ndarray, b: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A projection, improved by conjugate gradients."""
        scaling, direction, before = self.scaling, 0 * u, np.inf
        rounds, enough = RIDGE_REFINEMENTS if self.schur.ridge else REFINEMENTS, 1e-16 * self.mu
        if self.schur.rounded:
            rounds, enough = ROUNDED_REFINEMENTS, 1e-21 * self.mu
        for _ in range(rounds):
            defect = self._adjoint(scaling.unscale(Z)) - b
            correction = self.schur.solve(defect)
            error = defect @ correction
            if not error > enough:
                break
            direction = correction + error / before * direction
            moved = scaling.scale(self._apply(direction))
            length = (defect @ direction) / (moved @ moved)
            u, Z, before = u + length * direction, Z - length * moved, error
        return u, Z

    def repaired_point(self, at: Prospect) -> np.ndarray:
        """The point whose slack is nearest to S, which is feasible sooner than x / τ."""
        slack = self.scaling.scale(self._apply(at.x) + at.tau * self.conic.constant)
        u = self.schur.solve(self._adjoint(self.scaling.unscale(at.S - slack)))
        return (at.x + u) / at.tau

    def fit_point(self) -> None:
        """Take the repaired point as x. The path stays the same, and the gap becomes meaningful."""
        self.x = self.tau * self.repaired_point(self.here)
        self._measure()

    def repaired_dual(self, at: Prospect, inside: bool) -> np.ndarray | None:
        """The nearest dual with no residual, unless it must be ``inside`` the cone and is not."""
        b = at.tau * self.conic.cost
        u, Z = self._project(at.Z, b, refine=False)
        if inside and not self.scaling.contains(Z):
            return None
        return self.scaling.unscale(self._refined(u, Z, b)[1]) / at.tau

    def ray_along(self, step: Step) -> np.ndarray:
        """The Z on the step's line with the least AᵀZ. It may lie just outside the cone."""
        change = self.scaling.unscale(step.Z)
        image = self._adjoint(change)
        return self.Z - (self.image @ image) / (image @ image) * change

    def next_step(self) -> tuple[Step, float]:
        """Mehrotra's step, corrected again and again while that helps, and its length."""
        scaling, cost, tau, kappa = self.scaling, self.conic.cost, self.tau, self.kappa
        refine = self._inaccurate or self.schur.ridge > 0
        # Moving x along with τ puts the scaled slack in the place of F₀, which scales badly.
        u_tau, Z_tau = self._project(-self.slack, tau * cost, refine)
        curvature = Z_tau @ Z_tau + tau * kappa
        drift = self.x @ self.dual_residual - tau * (self.bound - self.value - kappa)

        def direction(target: np.ndarray, scalar: float, share: float) -> tuple[Step, float]:
            """Remove ``share`` of each residual, with dS + dZ = target and d(τκ) = scalar.

            Returns the step, and the multiple of it that reaches the edge of the cone.
            """
            free = target - share * self.primal_residual
            u, Z = self._project(free, -share * self.dual_residual, refine)
            delta = (share * drift + scalar + tau * (cost @ u) + self.slack @ Z) / curvature
            Z = Z + delta * Z_tau
            step = Step(
                u + delta * u_tau, delta, target - Z, Z, scalar / tau - kappa * delta, share
            )
            if not np.isfinite(delta):
                raise np.linalg.LinAlgError("the step is not finite")
            limit = -1 / min(delta, step.kappa / kappa, -0.98)
            return step, scaling.rough_reach(step.S, scaling.rough_reach(Z, limit))

        step, reach = direction(-scaling.point, -tau * kappa, 1.0)
        sigma = (1 - min(reach, 1)) ** (5 if self._large else 3)
        centre = -scaling.point
        centre[scaling.diagonal] += sigma * self.mu / scaling.eigenvalues
        reach = 0.0
        for _ in range(12 if self._large else 6):
            target = centre - scaling.quotient(step.S, step.Z)
            scalar = sigma * self.mu - tau * kappa - tau * step.delta * step.kappa
            corrected, further = direction(target, scalar, 1 - sigma)
            if further < reach:
                break
            step, reach = corrected, further
            if reach > 1:
                break
        for _ in range(2 if self._large and reach < 1 else 0):
            corrected, further = direction(*self._recentred(step, reach, sigma), 1 - sigma)
            if further < reach:
                break
            step, reach = corrected, further
        reach = scaling.reach(step.S, scaling.reach(step.Z, 0.995 * reach))
        return step, min((0.9 + 0.094 * min(reach, 1)) * reach, 1)

    def advance(self, step: Step, length: float) -> None:
        self.scaling.advance(length * step.S, length * step.Z)
        self.x = self.x + length * (step.u + step.delta * self.x)
        self.tau, self.kappa = (
            self.tau * (1 + length * step.delta),
            self.kappa + length * step.kappa,
        )
        expected = (1 - length * step.share) * self.dual_residual
        self._measure()
        missed = self.dual_residual - expected
        if not self.schur.rounded:
            self._inaccurate |= bool(missed @ missed > 1e-6 * (expected @ expected))

    def _recentred(self, step: Step, reach: float, sigma: float) -> tuple[np.ndarray, float]:
        """Gondzio's targets: the step's own, moved to centre a point beyond its reach."""
        scaling, tau, kappa, aim = self.scaling, self.tau, self.kappa, min(reach + 0.25, 1)
        mu = (1 - aim * (1 - sigma)) * self.mu
        S, Z = scaling.point + aim * step.S, scaling.point + aim * step.Z
        target = step.S + step.Z + scaling.recentring(S, Z, BAND * mu, mu / BAND)
        product = tau * (1 + aim * step.delta) * (kappa + aim * step.kappa)
        return target, tau * (step.kappa + kappa * step.delta) + max(BAND * mu - product, 0)


def run(referee: Referee) -> str:
    """Follow the central path from the warm start if there is one, and from cold if that fails."""
    conic, notes = referee.posed, []
    structure = discover(conic)
    fits = referee.start is not None and referee.start.shape == (2, len(conic.constant))
    for start in (referee.start, None) if fits else (None,):
        if referee.status(stalled=True) or referee.deadline.passed:
            break
        iterate = SelfDualIterate(conic, structure)
        notes.append(_follow(iterate, referee, start))
        referee.waypoint = iterate.waypoint()
    return "; afresh, ".join(notes) or "0 iterations"


def _follow(iterate: SelfDualIterate, referee: Referee, start: np.ndarray | None) -> str:
    count = short_steps = idle = 0
    gap, most = np.inf, MAX_ITERATIONS if start is None else WARM_ITERATIONS
    try:
        iterate.begin(start)
        while not _offer_as_is(iterate, referee):
            if count == 1 or (count and iterate.here.spread > WAYPOINT):
                iterate.remember()
            iterate.factor()
            if start is not None and not count:
                iterate.fit_point()
            stuck = short_steps == 3 or idle == 5 or count == most or not iterate.mu > 1e-22
            if _offer_repaired(iterate, referee, last=stuck or referee.deadline.passed):
                break
            if stuck:
                return f"{count} iterations, no more progress"
            # With a ridge, or inside the tolerance, rounding is what keeps the gap open.
            if referee.x is not None and (
                iterate.schur.ridge or iterate.here.gap < referee.tolerance
            ):
                idle = 0 if referee.gap < gap / 2 else idle + 1
                gap = gap if idle else referee.gap
            step, length = iterate.next_step()
            count += 1
            if referee.x is None and iterate.bound > RAY * np.linalg.norm(iterate.image):
                referee.offer(dual=iterate.ray_along(step))
            ahead = iterate.after(step, length)
            if referee.infeasible or _offer_ahead(iterate, ahead, referee):
                break
            if referee.deadline.passed:  # these factors must do, since new ones take long
                referee.offer(iterate.repaired_point(ahead), iterate.repaired_dual(ahead, False))
                break
            iterate.advance(step, length)
            short_steps = short_steps + 1 if length < 0.02 else 0
    except np.linalg.LinAlgError as error:
        return f"{count} iterations, {error}"
    return f"{count} iterations"


def _offer_as_is(iterate: SelfDualIterate, referee: Referee) -> bool:
    """Offer the iterate where it might pass the check with no repair."""
    excess = np.linalg.norm(iterate.image) - ROUNDING * iterate.Z[iterate.conic.diagonal].sum()
    if referee.any_point or iterate.here.gap < 1e-5 or iterate.bound > RADIUS * max(excess, 0):
        return referee.offer(iterate.x / iterate.tau, iterate.Z / iterate.tau)
    return False


def _offer_repaired(iterate: SelfDualIterate, referee: Referee, last: bool) -> bool:
    """Offer the repairs that might end the solve. Each costs a solve with the factored system."""
    at = iterate.here
    near = last or at.gap < 2 * referee.tolerance or iterate.schur.ridge > 0
    passed = at.bound >= referee.cutoff
    close = not passed and at.spread < 2 * referee.rough
    done = referee.offer(iterate.repaired_point(at) if near or close or referee.any_point else None)
    if near or passed or (close and referee.x is not None):
        return referee.offer(dual=iterate.repaired_dual(at, inside=not near))
    return done


def _offer_ahead(iterate: SelfDualIterate, at: Prospect, referee: Referee) -> bool:
    """Offer the next iterate, repaired with this one's factors, which often saves iterations."""
    close = at.spread < 3 * referee.rough or at.gap < 2 * referee.tolerance
    if not close and at.bound < referee.cutoff:
        return False
    dual = iterate.repaired_dual(at, inside=True)
    if dual is None:
        return False
    referee.offer(dual=dual)
    if close and not referee.status():
        referee.offer(iterate.repaired_point(at))
    return referee.status() is not None
