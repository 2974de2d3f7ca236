"""The impulse response hₖ = CFᵏB of a stable loop, from few and large matrix products.

The squares F, F², F⁴, … are formed until the next, Fᴺ, has a norm below some γ. With q near √N and
k = qi + j, each of the first N terms is a product of two factors,

    hₖ = (CF^(qi)) (FʲB),

and doubling gives all the factors of each kind. Every later term has a power of Fᴺ between the same
two factors. So the norms of all the later terms add up to at most

    Σᵢ‖CF^(qi)‖ · Σⱼ‖FʲB‖ · γ / (1 − γ).

The same squares give (I − wF)⁻¹ for |w| ≤ 1, as (I + wF)(I + w²F²)(I + w⁴F⁴) ⋯, to a share γ.
"""

from __future__ import annotations

import numpy as np

from topodsl.numerics.lyapunov import squares

LARGEST_SQUARED_NORM = 1e8
"""If a power of F has a larger squared norm, its square may have lost too many digits."""


class Powers:
    """The squares of F, for responses of ``length`` terms. Fᴺ has the norm ``remainder``."""

    def __init__(self, powers: list[np.ndarray], remainder: float) -> None:
        self._all = powers
        half = (len(powers) + 1) // 2
        self._short = powers[:half]
        self._long = powers[half:]
        self.length = 2 ** len(powers)
        self.remainder = remainder

    @classmethod
    def of(cls, F: np.ndarray, remainder: float, longest: float) -> Powers | None:
        """The powers of a balanced F, or ``None`` if it is too slow or too far from normal."""
        powers = squares(F, tail=remainder**2)
        if powers is None or 2 ** len(powers) > longest:
            return None
        if any(np.vdot(power, power) > LARGEST_SQUARED_NORM for power in powers):
            return None
        last = powers[-1] @ powers[-1] if powers else F
        return cls(powers, float(np.linalg.norm(last)))

    def left_factors(self, C: np.ndarray) -> np.ndarray:
        """CF^(qi), by [i, row of C, state]."""
        return _doubled(C, self._long)

    def right_factors(self, B: np.ndarray) -> np.ndarray:
        """FʲB, by [j, column of B, state]."""
        return _doubled(B.T, [power.T for power in self._short])

    def solved(self, vector: np.ndarray, w: np.ndarray, transposed: bool = False) -> np.ndarray:
        """(I − wF)⁻¹ or its transpose times a ``vector``, with a column for each complex w."""
        columns = np.outer(vector, np.ones(len(w), dtype=complex))
        for power in self._all:
            matrix = power.T if transposed else power
            # Seen as pairs of real columns, they need no complex copy of the matrix.
            columns += w * (matrix @ columns.view(float)).view(complex)
            w = w * w
        return columns


def _doubled(rows: np.ndarray, powers: list[np.ndarray]) -> np.ndarray:
    """The ``rows`` times I, G, G², G³, …, as a stack, where the ``powers`` are the squares of G."""
    products = np.empty((len(rows) * 2 ** len(powers), rows.shape[1]))
    filled = len(rows)
    products[:filled] = rows
    for power in powers:
        np.matmul(products[:filled], power, out=products[filled : 2 * filled])
        filled *= 2
    return products.reshape(2 ** len(powers), *rows.shape)
