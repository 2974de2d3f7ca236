"""The covariance of a few states of x⁺ = Fx + Bw, as a linear map of the covariance R of w.

With S for the rows that pick those states, the map is R ↦ Σ hₜ R hₜᵀ, where hₜ = SFᵗB is the
impulse response. An iteration that uses it many times on one loop has two ways to do so:

- Solve a Lyapunov equation for each use.
- Sum the products hₜ ⊗ hₜ once, which gives the map as a matrix. The response is found as SFᵃ times
  FᵇB, for short steps a and long steps b, and each of those factors by doubling.

The second is quicker unless the loop is very slow, or has many inputs and outputs.
"""

from __future__ import annotations

import numpy as np

from topodsl.numerics.lyapunov import gramian

TYPICAL_USES = 10
"""The matrix is formed if that takes less work than so many Lyapunov equations."""

MOST_ENTRIES = 10_000_000
"""It is not formed if it or the impulse response would hold more numbers than this."""


class CovarianceMap:
    """The map for the `squares` of a stable F, the input matrix B, and the ``states`` of x."""

    def __init__(self, powers: list[np.ndarray], B: np.ndarray, states: slice) -> None:
        self._powers = powers
        self._B = B
        self._S = np.eye(len(B))[states]
        self._states = states
        self._matrix = self._summed_products() if self._matrix_pays() else None

    def __call__(self, R: np.ndarray) -> np.ndarray:
        """The covariance of the states."""
        if self._matrix is not None:
            return np.tensordot(self._matrix, R, axes=2)
        X = gramian(self._powers, self._B @ R @ self._B.T)
        return X[self._states, self._states]

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """The matrix H for which ⟨H, R⟩ is the inner product of ``weights`` with the map of R."""
        if self._matrix is not None:
            return np.tensordot(weights, self._matrix, axes=2)
        P = gramian(self._powers, self._S.T @ weights @ self._S, transposed=True)
        return self._B.T @ P @ self._B

    def _matrix_pays(self) -> bool:
        n, inputs = self._B.shape
        steps = 2 ** len(self._powers)
        entries_per_step = len(self._S) * inputs
        if entries_per_step * max(steps, entries_per_step) > MOST_ENTRIES:
            return False
        work_of_factors = steps**0.5 * (len(self._S) + inputs) * n**2
        work_of_products = steps * entries_per_step * (n + entries_per_step / 2)
        work_of_equation = 2 * len(self._powers) * n**3
        return work_of_factors + work_of_products < TYPICAL_USES * work_of_equation

    def _summed_products(self) -> np.ndarray:
        """Σ hₜ ⊗ hₜ, indexed [state, state, input, input]."""
        states = len(self._S)
        inputs = self._B.shape[1]
        half = len(self._powers) // 2
        left = self._S
        for power in self._powers[:half]:
            left = np.vstack([left, left @ power])
        right = self._B
        for power in self._powers[half:]:
            right = np.hstack([right, power @ right])

        by_steps = (left @ right).reshape(2**half, states, -1, inputs)
        response = by_steps.transpose(0, 2, 1, 3).reshape(-1, states * inputs)
        products = (response.T @ response).reshape(states, inputs, states, inputs)
        return np.ascontiguousarray(products.transpose(0, 2, 1, 3))
