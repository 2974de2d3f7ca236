"""A primal-dual interior-point method on the homogeneous self-dual embedding.

The program is to minimise cᵀx with F₀ + A x in the cone. The method seeks S, Z in the cone and
τ, κ ≥ 0, with ⟨S, Z⟩ + τκ = 0, such that

    S = A x + τ F₀,    AᵀZ = τ c,    κ = −cᵀx − ⟨F₀, Z⟩.

If τ > 0 then x / τ is optimal. If κ > 0 then Z proves infeasibility, or x unboundedness. The
iterates stay inside the cone, near the central path S Z = μ I, τκ = μ. The mean complementarity μ
and the residuals of the three equations fall together. One iteration takes these steps:

1. Factor the Schur complement, in the Nesterov-Todd scaling that makes S and Z one diagonal Λ.
2. Predict: solve the Newton equations of `NewtonSystem` for μ = 0. If a step α fits in the cone,
   the iteration aims at σμ, where σ is a power of 1 − α.
3. Correct, as Mehrotra does: solve again for σμ, allowing for the product dS dZ of the last
   direction. Repeat this for as long as the step that fits gets longer.
4. On a large program, add Gondzio's correctors. They move the outlying eigenvalues of S Z towards
   the others, at a point beyond the step that fits.
5. Go most of the way to the edge of the cone, and update the scaling.

The method never decides that it has finished. It offers points and duals to the `Referee`. One
extra solve with the factored system removes the residual from any iterate, which is called
*repairing* it here. So checked points and bounds exist well before the optimum, and a node of a
search can stop as soon as it is clear whether it can beat the incumbent.

A node's SDP is an earlier one with fewer variables, so it can start from an iterate of that one.
Each solve hands back such an iterate as a warm start for the next.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from topodsl.numerics.sdp.check import RADIUS, ROUNDING, Referee
from topodsl.numerics.sdp.kernels import product_with
from topodsl.numerics.sdp.program import Conic
from topodsl.numerics.sdp.scaling import Scaling
from topodsl.numerics.sdp.schur import Schur
from topodsl.numerics.sdp.sparsity import Sparsity, find_sparsity

# The start.

COLD_START_S = 100.0
"""A cold start takes this multiple of I as S. A large S becomes feasible sooner."""

COLD_START_Z = 1.0
"""It takes this multiple of I as Z."""

WARM_SHIFT_S = 0.01
"""A warm start adds this share of its mean eigenvalue to S, to move into the cone."""

WARM_SHIFT_Z = 0.002
"""It adds this share to Z. A larger shift leaves more room, and loses more of the start."""

WARM_START_GAP = 0.12
"""The last iterate whose relative gap exceeds this is kept as a warm start. A later one would be
nearer to this optimum, but too close to the edge of the cone for another program."""

# The step.

MORE_CORRECTORS_FROM = 1500
"""From this many factored variables on, further correctors cost less than further iterations."""


class Effort(NamedTuple):
    """How much work goes into one step. Each corrector costs a solve with the factored system."""

    centring_power: int  # σ = (1 − α) to this power, so a higher one aims at a smaller μ
    mehrotra_correctors: int
    gondzio_correctors: int


SMALL_PROGRAM_EFFORT = Effort(centring_power=3, mehrotra_correctors=6, gondzio_correctors=0)
LARGE_PROGRAM_EFFORT = Effort(centring_power=5, mehrotra_correctors=12, gondzio_correctors=2)

GONDZIO_BAND = 0.3
"""Gondzio's corrector leaves the eigenvalues of S Z alone between μ times this and μ over this."""

GONDZIO_EXTENSION = 0.25
"""It centres the point that lies this much beyond the longest step that fits."""

INVERSE_LONGEST_STEP = 0.98
"""No step longer than 1 over this is looked for, since at most a whole step is taken."""

ESTIMATE_DISCOUNT = 0.995
"""The longest step is checked from this share of its estimate, which most blocks pass at once."""

LEAST_STEP_SHARE = 0.9
"""A short step goes this share of the way to the edge of the cone, to leave room for the next."""

EXTRA_STEP_SHARE = 0.094
"""The share rises with the step that fits, by this much for a whole one."""

# Conjugate gradients, which make up for inaccurate factors.

LOST_ACCURACY = 1e-6
"""The factors have lost accuracy once a step misses the dual residual that it should leave by this
share, in squared norms."""

REFINEMENTS = 4
"""The rounds of conjugate gradients once the factored system has lost accuracy."""

RIDGE_REFINEMENTS = 60
"""The rounds once it needs a ridge, as the nearly equal samples of a slow plant make it."""

REFINED_ERROR = 1e-16
"""The rounds end early once the squared error of the scaled Z is below this share of μ."""

SINGLE_PRECISION_REFINEMENTS = 10
"""The rounds that bring a dual from single precision to double."""

SINGLE_PRECISION_REFINED_ERROR = 1e-21
"""`REFINED_ERROR`, for those rounds."""

# Offers to the referee. Each costs a check, so it is made only if it might pass.

UNREPAIRED_GAP = 1e-5
"""Below this gap, an iterate is offered as it is."""

NEAR_FACTOR = 2
"""An iterate is repaired once its gap is within this multiple of what the caller asks for."""

NEAR_FACTOR_AHEAD = 3
"""The multiple for a rough answer from the next iterate, which may save a factorisation."""

RAY_SEARCH_RADIUS = 1e3
"""A proof of infeasibility is sought once Z rules out the points up to this norm."""

# Giving up, after which another start or another backend has its turn.

MAX_ITERATIONS = 100
"""A cold start that has settled nothing after this many iterations is given up."""

MAX_WARM_ITERATIONS = 40
"""A warm start that has settled nothing after this many iterations is given up for a cold one."""

SHORT_STEP = 0.02
"""A step that is shorter than this makes next to no progress."""

MAX_SHORT_STEPS = 3
"""A start is given up after this many short steps in a row."""

MAX_IDLE_ITERATIONS = 5
"""Where rounding keeps the gap open, it is given up if this many iterations do not halve it."""

LEAST_MU = 1e-22
"""It is also given up once μ is this small, where rounding is all that is left."""


class Step(NamedTuple):
    """A direction: x moves by u + δ x, τ by δ τ, and the others by ``S``, ``Z`` and ``kappa``."""

    u: np.ndarray
    delta: float
    S: np.ndarray  # scaled
    Z: np.ndarray  # scaled
    kappa: float
    share: float  # of each residual that a whole step removes
    max_length: float  # an estimate of the multiple of the step that reaches the edge of the cone


class Candidate(NamedTuple):
    """The iterate or its successor, with what it would show if it had no residuals."""

    x: np.ndarray
    tau: float
    S: np.ndarray  # scaled
    Z: np.ndarray  # scaled
    bound: float
    gap: float  # relative to the value or to 1, whichever is more, as the tolerance is
    relative_gap: float  # relative to the value alone


class _Snapshot(NamedTuple):
    """An iterate that may become the warm start. Its S is worked out only if it does."""

    scaling: Scaling
    Z: np.ndarray
    tau: float


class SelfDualIterate:
    """A point of the embedding, with its residuals and its factored Schur complement.

    Attributes
    ----------
    x, tau, kappa, scaling
        The point. The scaling stands for S and Z.
    Z, Z_image : ndarray
        The unscaled Z, and AᵀZ.
    slack : ndarray
        A x + τ F₀, scaled.
    primal_residual, dual_residual : ndarray
        ``slack`` less the scaled S, and AᵀZ − τ c.
    primal_objective, dual_objective : float
        cᵀx and −⟨F₀, Z⟩, neither divided by τ.
    mu : float
        The mean complementarity.
    current : Candidate
        The point as a candidate for repair.
    """

    def __init__(self, conic: Conic, structure: Sparsity) -> None:
        self.conic = conic
        self.schur = Schur(structure)
        self.scaling = Scaling(conic)
        self.x = np.zeros(len(conic.cost))
        self.tau = 1.0
        self.kappa = 1.0
        is_large = len(structure.main) >= MORE_CORRECTORS_FROM
        self.effort = LARGE_PROGRAM_EFFORT if is_large else SMALL_PROGRAM_EFFORT
        self._apply = product_with(conic.matrix)
        self._adjoint = product_with(conic.adjoint)
        self._lost_accuracy = False
        self._snapshot: _Snapshot | None = None

    def begin(self, warm_start: np.ndarray | None) -> None:
        """Take multiples of I as S and Z, or another program's pair, shifted into the cone."""
        scaling = self.scaling
        identity = scaling.point
        if warm_start is None:
            S, Z = np.outer((COLD_START_S, COLD_START_Z), identity)
        else:
            mean_eigenvalues = warm_start[:, scaling.diagonal].mean(axis=1)
            S, Z = warm_start + np.outer(mean_eigenvalues * [WARM_SHIFT_S, WARM_SHIFT_Z], identity)
        scaling.advance(S - identity, Z - identity)
        self.kappa = S @ Z / scaling.degree
        self._evaluate()

    def factor(self) -> None:
        self.schur.factor(self.scaling.roots, self.scaling.weights**2)

    def advance(self, step: Step, length: float) -> None:
        """Take the step, and note if its outcome shows that the factors have lost accuracy."""
        self.scaling.advance(length * step.S, length * step.Z)
        self.x = self.x + length * (step.u + step.delta * self.x)
        self.tau = self.tau * (1 + length * step.delta)
        self.kappa = self.kappa + length * step.kappa
        expected = (1 - length * step.share) * self.dual_residual
        self._evaluate()
        if self.schur.single_precision is None:
            miss = self.dual_residual - expected
            if miss @ miss > LOST_ACCURACY * (expected @ expected):
                self._lost_accuracy = True

    def after(self, step: Step, length: float) -> Candidate:
        """Where a step would lead. It keeps the present scaling, so the factors can repair it."""
        S = self.scaling.point + length * step.S
        Z = self.scaling.point + length * step.Z
        x = self.x + length * (step.u + step.delta * self.x)
        tau = self.tau * (1 + length * step.delta)
        dual_objective = -(self.conic.constant @ self.scaling.unscale(Z))
        return self._candidate(x, tau, S, Z, dual_objective)

    def _evaluate(self) -> None:
        """Work out the residuals, the objectives and μ at a new point."""
        conic = self.conic
        scaling = self.scaling
        self.Z = scaling.unscale(scaling.point)
        self.slack = scaling.scale(self._apply(self.x) + self.tau * conic.constant)
        self.Z_image = self._adjoint(self.Z)
        self.primal_residual = self.slack - scaling.point
        self.dual_residual = self.Z_image - self.tau * conic.cost
        self.primal_objective = conic.cost @ self.x
        self.dual_objective = -(conic.constant @ self.Z)
        complementarity = scaling.eigenvalues @ scaling.eigenvalues  # ⟨S, Z⟩
        self.mu = (complementarity + self.tau * self.kappa) / (scaling.degree + 1)
        self.current = self._candidate(
            self.x, self.tau, scaling.point, scaling.point, self.dual_objective
        )

    def _candidate(
        self, x: np.ndarray, tau: float, S: np.ndarray, Z: np.ndarray, dual_objective: float
    ) -> Candidate:
        primal_objective = self.conic.cost @ x
        gap = max(abs(primal_objective - dual_objective), S @ Z / tau)
        return Candidate(
            x=x,
            tau=tau,
            S=S,
            Z=Z,
            bound=dual_objective / tau,
            gap=gap / max(abs(primal_objective), tau),
            relative_gap=gap / abs(primal_objective),
        )

    # The warm start.

    def keep_as_warm_start(self) -> None:
        self._snapshot = _Snapshot(scaling=copy(self.scaling), Z=self.Z, tau=self.tau)

    def warm_start(self) -> np.ndarray | None:
        """S and Z of the iterate that was last kept, divided by its τ."""
        if self._snapshot is None:
            return None
        scaling, Z, tau = self._snapshot
        return np.array([scaling.primal(), Z]) / tau

    # Solves with the factored system.

    @property
    def needs_refinement(self) -> bool:
        """Whether the factors alone are too inaccurate for a step."""
        return self._lost_accuracy or self.schur.ridge > 0

    def project(self, Z: np.ndarray, b: np.ndarray, refine: bool) -> tuple[np.ndarray, np.ndarray]:
        """With Ã the scaled A, the u for which Ãᵀ(Z − Ã u) = b, and that Z − Ã u.

        The Schur complement is ÃᵀÃ, so this takes one solve with it.
        """
        scaling = self.scaling
        u = self.schur.solve(self._adjoint(scaling.unscale(Z)) - b)
        Z = Z - scaling.scale(self._apply(u))
        if refine:
            return self._refined(u, Z, b)
        return u, Z

    def _refined(
        self, u: np.ndarray, Z: np.ndarray, b: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A projection, improved by conjugate gradients with the factors as the preconditioner."""
        if self.schur.single_precision is not None:
            rounds = SINGLE_PRECISION_REFINEMENTS
            allowed_error = SINGLE_PRECISION_REFINED_ERROR * self.mu
        else:
            rounds = RIDGE_REFINEMENTS if self.schur.ridge else REFINEMENTS
            allowed_error = REFINED_ERROR * self.mu
        scaling = self.scaling
        direction = 0 * u
        previous_error = np.inf
        for _ in range(rounds):
            residual = self._adjoint(scaling.unscale(Z)) - b
            correction = self.schur.solve(residual)
            error = residual @ correction
            if not error > allowed_error:
                break
            direction = correction + error / previous_error * direction
            image = scaling.scale(self._apply(direction))
            length = (residual @ direction) / (image @ image)
            u = u + length * direction
            Z = Z - length * image
            previous_error = error
        return u, Z

    # Points and duals to offer.

    def repaired_point(self, candidate: Candidate) -> np.ndarray:
        """The point whose slack is nearest to S, which is feasible sooner than x / τ."""
        slack = self.scaling.scale(self._apply(candidate.x) + candidate.tau * self.conic.constant)
        u = self.schur.solve(self._adjoint(self.scaling.unscale(candidate.S - slack)))
        return (candidate.x + u) / candidate.tau

    def move_to_repaired_point(self) -> None:
        """Take the repaired point as x. The path stays the same, and the gap becomes meaningful."""
        self.x = self.tau * self.repaired_point(self.current)
        self._evaluate()

    def repaired_dual(self, candidate: Candidate, inside: bool) -> np.ndarray | None:
        """The nearest dual with no residual, unless it must be ``inside`` the cone and is not."""
        b = candidate.tau * self.conic.cost
        u, Z = self.project(candidate.Z, b, refine=False)
        if inside and not self.scaling.contains(Z):
            return None
        _, Z = self._refined(u, Z, b)
        return self.scaling.unscale(Z) / candidate.tau

    def ray_along(self, step: Step) -> np.ndarray:
        """The Z on the step's line with the least AᵀZ. It may lie just outside the cone."""
        change = self.scaling.unscale(step.Z)
        image = self._adjoint(change)
        return self.Z - (self.Z_image @ image) / (image @ image) * change


class NewtonSystem:
    """The Newton equations at an iterate whose Schur complement is factored.

    Let Ã be the scaled A, and s the scaled slack. A step that removes the share η of each residual
    moves x by u + δ x and τ by δ τ, and solves

        dS = Ã u + δ s + η · primal residual,
        Ãᵀ dZ = δ τ c − η · dual residual,
        dκ + cᵀdx + ⟨F₀, dZ⟩ = −η (κ + cᵀx + ⟨F₀, Z⟩),
        dS + dZ = target,
        τ dκ + κ dτ = scalar target.

    Moving x along with τ puts s in the place of F₀, which scales badly. For a given δ, the first,
    second and fourth equations are one projection, which is linear in δ. Its part for δ = 1 serves
    all the targets, and the third equation then gives δ.
    """

    def __init__(self, iterate: SelfDualIterate) -> None:
        self.iterate = iterate
        tau = iterate.tau
        kappa = iterate.kappa
        self._refine = iterate.needs_refinement
        self._u_per_delta, self._Z_per_delta = iterate.project(
            -iterate.slack, tau * iterate.conic.cost, self._refine
        )
        # In the third equation times τ: what multiplies δ, and what multiplies η.
        self._delta_coefficient = self._Z_per_delta @ self._Z_per_delta + tau * kappa
        duality_residual = iterate.dual_objective - iterate.primal_objective - kappa
        self._share_coefficient = iterate.x @ iterate.dual_residual - tau * duality_residual

    def best_step(self) -> tuple[Step, float]:
        """Mehrotra's step, corrected again and again while that helps, and the length to take."""
        iterate = self.iterate
        step = self._solve(-iterate.scaling.point, -iterate.tau * iterate.kappa, share=1.0)
        sigma = (1 - min(step.max_length, 1)) ** iterate.effort.centring_power

        # The predictor is never taken, so the first corrector need not be longer than it.
        step = step._replace(max_length=0.0)
        centring = -iterate.scaling.point  # σμ Λ⁻¹ − Λ
        centring[iterate.scaling.diagonal] += sigma * iterate.mu / iterate.scaling.eigenvalues
        for _ in range(iterate.effort.mehrotra_correctors):
            corrected = self._mehrotra_corrected(step, centring, sigma)
            if corrected.max_length < step.max_length:
                break
            step = corrected
            if step.max_length > 1:
                break

        if step.max_length < 1:
            for _ in range(iterate.effort.gondzio_correctors):
                corrected = self._gondzio_corrected(step, sigma)
                if corrected.max_length < step.max_length:
                    break
                step = corrected
        return step, self._length_to_take(step)

    def _solve(self, target: np.ndarray, scalar_target: float, share: float) -> Step:
        """The step for these targets that removes this ``share`` of each residual."""
        iterate = self.iterate
        tau = iterate.tau
        kappa = iterate.kappa
        u, dZ = iterate.project(
            target - share * iterate.primal_residual, -share * iterate.dual_residual, self._refine
        )
        delta = (
            share * self._share_coefficient
            + scalar_target
            + tau * (iterate.conic.cost @ u)
            + iterate.slack @ dZ
        ) / self._delta_coefficient
        if not np.isfinite(delta):
            raise np.linalg.LinAlgError("the step is not finite")
        dZ = dZ + delta * self._Z_per_delta
        dS = target - dZ
        dkappa = scalar_target / tau - kappa * delta

        max_length = -1 / min(
            delta, dkappa / kappa, -INVERSE_LONGEST_STEP
        )  # so far, for τ and κ alone
        max_length = iterate.scaling.estimated_max_step(dZ, max_length)
        max_length = iterate.scaling.estimated_max_step(dS, max_length)
        return Step(
            u=u + delta * self._u_per_delta,
            delta=delta,
            S=dS,
            Z=dZ,
            kappa=dkappa,
            share=share,
            max_length=max_length,
        )

    def _mehrotra_corrected(self, step: Step, centring: np.ndarray, sigma: float) -> Step:
        """The step to σμ that allows for the second-order terms dS dZ and dτ dκ of this one."""
        iterate = self.iterate
        tau = iterate.tau
        target = centring - iterate.scaling.quotient(step.S, step.Z)
        scalar_target = sigma * iterate.mu - tau * iterate.kappa - tau * step.delta * step.kappa
        return self._solve(target, scalar_target, share=1 - sigma)

    def _gondzio_corrected(self, step: Step, sigma: float) -> Step:
        """The step whose targets are this one's, moved to centre a point beyond its longest."""
        scaling = self.iterate.scaling
        tau = self.iterate.tau
        kappa = self.iterate.kappa
        length = min(step.max_length + GONDZIO_EXTENSION, 1)
        mu = (1 - length * (1 - sigma)) * self.iterate.mu
        low = GONDZIO_BAND * mu
        high = mu / GONDZIO_BAND
        target = scaling.recentring(
            scaling.point + length * step.S, scaling.point + length * step.Z, low, high
        )
        target += step.S + step.Z
        tau_kappa = tau * (1 + length * step.delta) * (kappa + length * step.kappa)
        scalar_target = tau * (step.kappa + kappa * step.delta) + max(low - tau_kappa, 0)
        return self._solve(target, scalar_target, share=1 - sigma)

    def _length_to_take(self, step: Step) -> float:
        """Most of the way to the edge of the cone, which is found exactly, and at most 1."""
        scaling = self.iterate.scaling
        max_length = scaling.max_step(step.Z, ESTIMATE_DISCOUNT * step.max_length)
        max_length = scaling.max_step(step.S, max_length)
        share = LEAST_STEP_SHARE + EXTRA_STEP_SHARE * min(max_length, 1)
        return min(share * max_length, 1)


def run(referee: Referee) -> str:
    """Follow the central path from the warm start if there is one, and from cold if that fails."""
    conic = referee.posed
    structure = find_sparsity(conic)
    starts: list[np.ndarray | None] = [None]
    if referee.start is not None and referee.start.shape == (2, len(conic.constant)):
        starts = [referee.start, None]
    notes = []
    for start in starts:
        if referee.status(stalled=True) or referee.deadline.passed:
            break
        iterate = SelfDualIterate(conic, structure)
        notes.append(_follow_path(iterate, referee, start))
        referee.warm_start = iterate.warm_start()
    if not notes:
        return "0 iterations"
    return "; afresh, ".join(notes)


@dataclass
class _Progress:
    """The counts that tell when to give up on a start."""

    max_iterations: int
    iterations: int = 0
    short_steps: int = 0  # in a row
    idle_iterations: int = 0  # since the checked gap last halved
    gap_to_halve: float = np.inf

    def is_stuck(self, mu: float) -> bool:
        return (
            self.short_steps == MAX_SHORT_STEPS
            or self.idle_iterations == MAX_IDLE_ITERATIONS
            or self.iterations == self.max_iterations
            or not mu > LEAST_MU
        )

    def note_gap(self, gap: float) -> None:
        if gap < self.gap_to_halve / 2:
            self.gap_to_halve = gap
            self.idle_iterations = 0
        else:
            self.idle_iterations += 1

    def note_step(self, length: float) -> None:
        if length < SHORT_STEP:
            self.short_steps += 1
        else:
            self.short_steps = 0


def _follow_path(iterate: SelfDualIterate, referee: Referee, start: np.ndarray | None) -> str:
    """Iterate until the referee calls a stop or progress ends, and say how it went."""
    is_warm = start is not None
    progress = _Progress(max_iterations=MAX_WARM_ITERATIONS if is_warm else MAX_ITERATIONS)
    try:
        iterate.begin(start)
        while not _offer_as_is(iterate, referee):
            is_far_from_optimum = iterate.current.relative_gap > WARM_START_GAP
            if progress.iterations == 1 or (progress.iterations > 1 and is_far_from_optimum):
                iterate.keep_as_warm_start()
            iterate.factor()
            if is_warm and progress.iterations == 0:  # A warm start holds no x.
                iterate.move_to_repaired_point()

            stuck = progress.is_stuck(iterate.mu)
            if _offer_repaired(iterate, referee, last=stuck or referee.deadline.passed):
                break
            if stuck:
                return f"{progress.iterations} iterations, no more progress"
            # With a ridge, or inside the tolerance, rounding is what keeps the gap open.
            limited_by_rounding = iterate.schur.ridge > 0 or iterate.current.gap < referee.tolerance
            if referee.x is not None and limited_by_rounding:
                progress.note_gap(referee.gap)

            step, length = NewtonSystem(iterate).best_step()
            progress.iterations += 1
            if _offer_along_step(iterate, step, length, referee):
                break
            iterate.advance(step, length)
            progress.note_step(length)
    except np.linalg.LinAlgError as error:
        return f"{progress.iterations} iterations, {error}"
    return f"{progress.iterations} iterations"


# Each of the following makes the offers that might pass, and returns whether to stop.


def _offer_as_is(iterate: SelfDualIterate, referee: Referee) -> bool:
    """Offer the iterate where it might pass the check with no repair."""
    trace = iterate.Z[iterate.conic.diagonal].sum()
    image_norm = np.linalg.norm(iterate.Z_image) - ROUNDING * trace
    looks_infeasible = iterate.dual_objective > RADIUS * max(image_norm, 0)
    if referee.any_point or iterate.current.gap < UNREPAIRED_GAP or looks_infeasible:
        return referee.offer(iterate.x / iterate.tau, iterate.Z / iterate.tau)
    return False


def _offer_repaired(iterate: SelfDualIterate, referee: Referee, last: bool) -> bool:
    """Offer the repairs that might end the solve. Each costs a solve with the factored system."""
    current = iterate.current
    near_the_end = last or current.gap < NEAR_FACTOR * referee.tolerance or iterate.schur.ridge > 0
    past_cutoff = current.bound >= referee.cutoff
    near_rough_answer = not past_cutoff and current.relative_gap < NEAR_FACTOR * referee.rough

    point = None
    if near_the_end or near_rough_answer or referee.any_point:
        point = iterate.repaired_point(current)
    should_stop = referee.offer(point)
    if near_the_end or past_cutoff or (near_rough_answer and referee.x is not None):
        return referee.offer(dual=iterate.repaired_dual(current, inside=not near_the_end))
    return should_stop


def _offer_along_step(
    iterate: SelfDualIterate, step: Step, length: float, referee: Referee
) -> bool:
    """Offer what the step shows before it is taken, while the present factors can repair it."""
    if referee.x is None:
        rules_out_much = iterate.dual_objective > RAY_SEARCH_RADIUS * np.linalg.norm(
            iterate.Z_image
        )
        if rules_out_much:
            referee.offer(dual=iterate.ray_along(step))
    if referee.infeasible:
        return True
    ahead = iterate.after(step, length)
    if _offer_ahead(iterate, ahead, referee):
        return True
    if referee.deadline.passed:  # These factors must do, since new ones take long.
        referee.offer(iterate.repaired_point(ahead), iterate.repaired_dual(ahead, inside=False))
        return True
    return False


def _offer_ahead(iterate: SelfDualIterate, ahead: Candidate, referee: Referee) -> bool:
    """Offer the next iterate, repaired with this one's factors, which often saves iterations."""
    near_an_answer = (
        ahead.relative_gap < NEAR_FACTOR_AHEAD * referee.rough
        or ahead.gap < NEAR_FACTOR * referee.tolerance
    )
    if not near_an_answer and ahead.bound < referee.cutoff:
        return False
    dual = iterate.repaired_dual(ahead, inside=True)
    if dual is None:
        return False
    referee.offer(dual=dual)
    if near_an_answer and not referee.status():
        referee.offer(iterate.repaired_point(ahead))
    return referee.status() is not None
