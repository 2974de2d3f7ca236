"""The second moments of a loop whose links lose messages, and their gradient in K.

A link loses each message with probability p, and its receiver then repeats the last sample. So of
the sender's newest signals s, the receiver sees

    v(k) = p·v(k−1) + (1 − p)·s(k) + w(k),    w(k) = (lost(k) − p)·g(k),    g(k) = v(k−1) − s(k).

The first two terms are a filter, which gives the *mean loop*. The *loss noise* w is white and
uncorrelated with all that came before, and its covariance is N = p(1 − p)·cov(g).

The filter is the same for every signal, so it can follow the gain. The mean loop then needs no copy
of the sender in each receiver. Its state x holds

- ξ;
- for each input and each p among its links, what those links will add to it in the next samples;
- for each signal that is sent and each p, the part of g that the filter alone leaves.

With ν for what the gain puts into the inputs and into those sums,

    x⁺ = Ax + Bν + Ed,    ν = Lx + Σ Jw,    F = A + BL,

where L and each link's J hold entries of K. The rest of g is the link's own earlier noise, so

    X = FXFᵀ + EEᵀ + B (Σ JNJᵀ) Bᵀ,
    N = p(1 − p)·[SXSᵀ + ZN + NZᵀ + N / (1 − p²)],    Z = pᵈ·S (I − pF)⁻¹ BJ,

where S picks the link's part of g from x, and d is its delay. The steps are these.

1. Square F, which shows whether it is stable, and serves every Lyapunov equation that follows.
2. The second equation reads N = N₀ + M(N), where M rests on a `CovarianceMap`. Solve it by GMRES.
   M keeps matrices semidefinite, so its spectral radius is below 1 just if the solution is positive
   definite. The loop is then stable in the mean square.
3. For a gradient, solve the adjoint equations in the same way.

`loss_proof` checks the result on another model, in which each receiver has its own copies.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, gmres

from topodsl.analysis.closed_loop import ClosedLoop, Term
from topodsl.analysis.covariance_map import CovarianceMap
from topodsl.analysis.loss_wiring import Wiring
from topodsl.numerics.lyapunov import gramian, squares, stationary_cost
from topodsl.plant.plant_set import UncertaintySet

INFLATION = 1e-6
"""The share by which each variance in N is raised. It makes N a strict bound, which `loss_proof`
can confirm despite rounding, and it raises a cost by about as much."""

NOISE_TOLERANCE = 1e-10
"""The relative residual at which GMRES has found N. It must be well below `INFLATION`."""

ADJOINT_TOLERANCE = 1e-7
"""The same for the adjoint, which gives only a gradient."""

MOST_ITERATIONS = 200
"""The most steps of one GMRES. A loop that needs more is at the edge of stability."""

ACCEPTED_RESIDUAL = 1e-5
"""A loop counts as unstable if N misses its equation by more than this share."""

NEGLIGIBLE_POWER = 1e-14
"""The squared norm of the first power of the balanced F that is left out."""

LEAST_VARIANCE = 1e-100
"""A signal that no disturbance reaches is given this variance, so that its loop is tested too."""


class LossyLoop:
    """The plant ξ⁺ = Aξ + Bu + ``noise``·d, under the gain and the losses of a ``wiring``.

    Attributes
    ----------
    loss_noise : ndarray or None
        N for each of the wiring's links, or ``None`` if the loop is unstable in the mean square.
    """

    def __init__(self, wiring: Wiring, A: np.ndarray, B: np.ndarray, noise: np.ndarray) -> None:
        self.wiring = wiring
        open_loop, self._B, self._E = wiring.mean_plant(A, B, noise)
        self._F = open_loop + self._B @ wiring.L
        self._C = wiring.signals_on_state + wiring.signals_on_injection @ wiring.L
        self._p = wiring.link_loss[:, None, None]
        self._powers: list[np.ndarray] = []
        with np.errstate(all="ignore"):
            self.loss_noise = self._solve()

    @classmethod
    def of(cls, loop: ClosedLoop, loss: np.ndarray) -> LossyLoop:
        """A closed loop under this ``loss``, which is indexed [receiver, sender]."""
        wiring = Wiring(loop.layout, loss, loop.K)
        return cls(wiring, loop.A - loop.B @ loop.K, loop.B, loop.E)

    @property
    def is_stable(self) -> bool:
        """Whether the loop is stable in the mean square."""
        return self.loss_noise is not None

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of [ξ; u] in a stable loop."""
        assert self.loss_noise is not None
        D = self.wiring.signals_on_injection
        return self._C @ self._X @ self._C.T + D @ _injected(self.wiring.J, self.loss_noise) @ D.T

    def cost(self, weights: np.ndarray) -> float:
        """The mean of ‖``weights``·[ξ; u]‖². It is infinite if the loop is unstable."""
        if not self.is_stable:
            return math.inf
        return max(float(np.vdot(weights @ self.covariance, weights)), 0.0)

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """The gradient in K of the `cost` of a stable loop."""
        N = self.loss_noise
        assert N is not None
        wiring = self.wiring
        J = wiring.J
        C = weights @ self._C
        D = weights @ wiring.signals_on_injection

        # P is the cost to go of x, and Ψ is the price of the bracket in the equation of N.
        P = gramian(self._powers, C.T @ C, transposed=True)
        H = D.T @ D + self._B.T @ P @ self._B
        Psi = np.zeros(N.shape)
        if wiring.has_links:
            first = J.mT @ H @ J
            prices, _ = _fixed_point(self._adjoint_step, first, 1 / self._scales, ADJOINT_TOLERANCE)
            Psi = self._scaled_and_inflated(prices)
            stage_cost = np.zeros(P.shape)
            stage_cost[wiring.gap_states, wiring.gap_states] = self._on_gaps(Psi)
            P = P + gramian(self._powers, stage_cost, transposed=True)
        BP = self._B.T @ P
        H = D.T @ D + BP @ self._B
        slope_in_L = 2 * (D.T @ C + BP @ self._F) @ self._X

        # Z depends on J, and on L through (I − pF)⁻¹.
        through_Z = self._gap_responses.mT @ Psi @ N
        slope_in_J = 2 * (H @ J @ N + through_Z)
        for p, response in self._responses.items():
            links = wiring.link_loss == p
            slope_in_L += 2 * p * _sum_of_products(through_Z[links], J[links]) @ response.T
        return wiring.slope_in_K(slope_in_L, slope_in_J)

    def _solve(self) -> np.ndarray | None:
        """Steps 1 and 2 of the module's docstring."""
        powers = _squares_in_any_units(self._F)
        if powers is None:
            return None
        self._powers = powers
        gaps = self.wiring.gap_states
        self._disturbed = gramian(powers, self._E @ self._E.T)
        if not self.wiring.has_links:
            return np.zeros(self._Z.shape)
        first = self._scaled_and_inflated(self._link_blocks(self._disturbed[gaps, gaps]))
        first += LEAST_VARIANCE * np.eye(first.shape[1])

        # GMRES counts each entry in units of what the disturbance and one round of losses cause.
        variances = np.einsum("lii->li", first + self._step(first))
        if not np.all((variances > 0) & np.isfinite(variances)):
            return None
        self._scales = np.sqrt(variances[:, :, None] * variances[:, None])
        N, residual = _fixed_point(self._step, first, self._scales, NOISE_TOLERANCE)
        if not residual <= ACCEPTED_RESIDUAL:
            return None
        return N if np.all(np.linalg.eigvalsh(N / self._scales) > 0) else None

    @cached_property
    def _X(self) -> np.ndarray:
        assert self.loss_noise is not None
        injected = self._B @ _injected(self.wiring.J, self.loss_noise) @ self._B.T
        return self._disturbed + gramian(self._powers, injected)

    # The map M, and its adjoint. Loss noise enters only the rows of ν that belong to the sums.

    def _step(self, N: np.ndarray) -> np.ndarray:
        """M(N)."""
        gap_covariance = self._to_gaps(_injected(self._J_of_sums, N))
        cross = self._Z @ N
        bracket = self._link_blocks(gap_covariance) + cross + cross.mT + N / (1 - self._p**2)
        return self._scaled_and_inflated(bracket)

    def _adjoint_step(self, noise_prices: np.ndarray) -> np.ndarray:
        Psi = self._scaled_and_inflated(noise_prices)
        J = self._J_of_sums
        H = self._to_gaps.adjoint(self._on_gaps(Psi))
        cross = Psi @ self._Z
        return J.mT @ H @ J + cross + cross.mT + Psi / (1 - self._p**2)

    @cached_property
    def _to_gaps(self) -> CovarianceMap:
        inputs = self.wiring.layout.m
        return CovarianceMap(self._powers, self._B[:, inputs:], self.wiring.gap_states)

    @property
    def _J_of_sums(self) -> np.ndarray:
        return self.wiring.J[:, self.wiring.layout.m :]

    def _scaled_and_inflated(self, blocks: np.ndarray) -> np.ndarray:
        """p(1 − p) times each link's block, with its diagonal raised by `INFLATION`."""
        return self._p * (1 - self._p) * blocks * (1 + INFLATION * np.eye(blocks.shape[1]))

    def _link_blocks(self, gap_covariance: np.ndarray) -> np.ndarray:
        """SXSᵀ for each link, from the block of X on the gaps."""
        gaps = self.wiring.gaps
        return gap_covariance[gaps[:, :, None], gaps[:, None]]

    def _on_gaps(self, Psi: np.ndarray) -> np.ndarray:
        """The block of Σ SᵀΨS on the gaps."""
        gaps = self.wiring.gaps
        count = len(self._F) - self.wiring.gap_states.start
        total = np.zeros((count, count))
        np.add.at(total, (gaps[:, :, None], gaps[:, None]), Psi)
        return total

    # The parts of Z.

    @cached_property
    def _responses(self) -> dict[float, np.ndarray]:
        """(I − pF)⁻¹B for each p, from (I − pF)⁻¹ = (I + pF)(I + p²F²)(I + p⁴F⁴)⋯."""
        responses = {}
        for p in np.unique(self.wiring.link_loss).tolist():
            response = self._B
            for doublings, power in enumerate(self._powers):
                response = response + p ** (2**doublings) * (power @ response)
            responses[p] = response
        return responses

    @cached_property
    def _gap_responses(self) -> np.ndarray:
        """pᵈ·S (I − pF)⁻¹B for each link."""
        wiring = self.wiring
        rows = np.zeros((*wiring.gaps.shape, self._B.shape[1]))
        for p, response in self._responses.items():
            links = wiring.link_loss == p
            rows[links] = response[wiring.gap_states][wiring.gaps[links]]
        return rows * self._p ** wiring.link_delay[:, None, None]

    @cached_property
    def _Z(self) -> np.ndarray:
        return self._gap_responses @ self.wiring.J


def mean_cost(plant_set: UncertaintySet, K: np.ndarray, weights: np.ndarray) -> float:
    """The H2 cost of K for ``weights`` = [Ce De] at the centre of a set, under any declared loss.

    It is infinite if the loop is unstable in the mean square.
    """
    A, B, _ = plant_set.dynamics
    layout = plant_set.layout
    if layout.loss is not None:
        wiring = Wiring(layout, layout.loss, K)
        if wiring.has_links:
            return LossyLoop(wiring, A, B, plant_set.noise).cost(weights)
    Ce, De = np.hsplit(weights, [len(A)])
    return stationary_cost(A + B @ K, plant_set.noise, Ce + De @ K)


def cost_without_loss(loop: ClosedLoop, weights: np.ndarray) -> Term:
    """The H2 cost of a loop that loses nothing, and its gradient in K."""
    powers = _squares_in_any_units(loop.A)
    if powers is None:
        return math.inf, np.zeros(loop.K.shape)
    De = weights[:, len(loop.A) :]
    C = weights[:, : len(loop.A)] + De @ loop.K
    X = gramian(powers, loop.E @ loop.E.T)
    P = gramian(powers, C.T @ C, transposed=True)
    return float(np.vdot(C @ X, C)), 2 * (De.T @ C + loop.B.T @ P @ loop.A) @ X


def _squares_in_any_units(F: np.ndarray) -> list[np.ndarray] | None:
    """The `squares` of F, which are tested in the units that balance it."""
    if not np.isfinite(F).all():
        return None
    balanced, _, _, units, _ = lapack.dgebal(F, scale=1, permute=0)
    powers = squares(balanced, NEGLIGIBLE_POWER)
    if powers is None:
        return None
    return [power * units[:, None] / units for power in powers]


def _fixed_point(
    step: Callable[[np.ndarray], np.ndarray],
    first: np.ndarray,
    scales: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, float]:
    """The solution of Y = ``first`` + ``step``(Y) for a linear step, and its relative residual.

    Each entry is counted in units of its entry of ``scales``.
    """
    if not first.any():
        return first, 0.0

    def less_step(flat: np.ndarray) -> np.ndarray:
        Y = flat.reshape(first.shape) * scales
        return ((Y - step(Y)) / scales).ravel()

    operator = LinearOperator((first.size, first.size), matvec=less_step, dtype=float)
    right_side = (first / scales).ravel()
    flat, _ = gmres(operator, right_side, rtol=tolerance, restart=MOST_ITERATIONS, maxiter=1)
    residual = np.linalg.norm(right_side - less_step(flat)) / np.linalg.norm(flat)
    return flat.reshape(first.shape) * scales, float(residual)


def _injected(J: np.ndarray, N: np.ndarray) -> np.ndarray:
    """Σ JNJᵀ."""
    return _sum_of_products(J @ N, J)


def _sum_of_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ leftₗ·rightₗᵀ over two stacks of matrices."""
    return np.tensordot(left, right, axes=([0, 2], [0, 2]))
