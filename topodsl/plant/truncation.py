"""A long fit with only the states that its data supports, by balanced truncation of its predictor.

A fit of lag ℓ has ℓ poles for each output, whatever the plant's order. Most of them only stand in
for the long memory of the best predictor, and another recording would put them elsewhere.

With s = [u; y], the fit is y(k) = D u(k) + Σₐ Mₐ s(k − a) + e(k), for a from 1 to ℓ. The
predictor's state h has a block for each j < ℓ: what the past adds to the prediction of y(k + j).

    hⱼ(k) = Σₐ Mⱼ₊ₐ s(k − a),    hⱼ(k + 1) = hⱼ₊₁(k) + Mⱼ₊₁ s(k),    y(k) = h₀(k) + D u(k) + e(k).

1. Write h = Hz for the regressors z, where H is the block Hankel matrix of the Mₐ.
2. Whiten both sides. With ZZᵀ = UᵀU, and the residual's scatter CCᵀ, take the singular values of
   (I ⊗ C⁻¹) H Uᵀ. They are the predictor's Hankel singular values under the recorded signals. So no
   units matter, the inputs need not be white, and the fit need not be stable.
3. Form the same matrix from errors that are drawn from the posterior. With the first n singular
   directions taken out on both sides, its norm is what value n + 1 would be by chance, were the
   order n. The *order* is the least n at which the fit's own value is not clearly above that.
4. Project h on the first n left singular vectors, and feed the predicted y back into it.

Outputs that were fitted apart are truncated apart. A saved design is verified on its truncation,
so the draws and the threshold of step 3 belong to the file format.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.posterior import RowFit
from topodsl.plant.realisation import Matrices

LONGEST_SHORT_LAG = 10
"""A fit is long if it reaches further back than this in some output. Up to here, the lag is taken
to be the plant's own."""
CHANCE_DRAWS = 4
"""The drawn errors whose norms are averaged. They differ little, since the matrices are large."""
CHANCE_SEED = 2
"""The seed of those draws."""
CHANCE_FACTOR = 1.2
"""A singular value counts if it is this many times what chance gives. A lower factor lets noise in
as lightly damped poles, and a higher one loses the plant's weaker modes."""


class _Terms(NamedTuple):
    """For each coefficient of a fit, the position of its ``signal`` in s, and its ``age`` a ≥ 0."""

    signal: np.ndarray
    age: np.ndarray
    signal_count: int

    @property
    def lag(self) -> int:
        return int(self.age.max())

    def by_age(self, coefficients: np.ndarray) -> np.ndarray:
        """Mₐ for a from 0 to ℓ, where M₀ holds D."""
        M = np.zeros((self.lag + 1, len(coefficients), self.signal_count))
        M[self.age, :, self.signal] = coefficients.T
        return M

    def hankel(self, coefficients: np.ndarray) -> np.ndarray:
        """H, with a column for each term. Those of u(k) are zero."""
        M = np.pad(self.by_age(coefficients), ((0, self.lag), (0, 0), (0, 0)))
        blocks = [M[j + self.age, :, self.signal].T for j in range(self.lag)]
        return np.vstack(blocks) * (self.age > 0)


def is_long_fit(plant_set: UncertaintySet) -> bool:
    """Whether the set is a fit with a posterior, and of a long lag."""
    fitted = plant_set.unshaped
    if fitted.plausible is None:
        return False
    for fit in fitted.plausible.fits:
        terms = _terms(fitted, fit)
        output_ages = terms.age[terms.signal >= fitted.layout.m]
        if output_ages.max(initial=0) > LONGEST_SHORT_LAG:
            return True
    return False


def truncated(plant_set: UncertaintySet, order: int | None = None) -> UncertaintySet:
    """The fit of a posterior as one plant with few hidden states, beside the same controller.

    Each group of outputs gets ``order`` states, or by default as many as its data supports. A
    signal for feedforward has no posterior, and is taken to be white.
    """
    fitted = plant_set.unshaped
    assert fitted.plausible is not None
    layout = fitted.layout
    fits = fitted.plausible.fits
    predictors = [_remembered_predictor(fitted, fit, order) for fit in fits]
    A = linalg.block_diag(*(predictor.A for predictor in predictors))
    B = np.vstack([predictor.B for predictor in predictors])
    C = linalg.block_diag(*(predictor.C for predictor in predictors))
    D = np.vstack([predictor.D for predictor in predictors])
    from_inputs, from_outputs = np.hsplit(B, [layout.m])

    # These are rows on the hidden states and u(k).
    sensed = layout.p + layout.q
    prediction = np.zeros((sensed, len(A) + layout.m))
    prediction[np.concatenate([fit.rows for fit in fits])] = np.hstack([C, D])
    next_state = np.hstack([A, from_inputs]) + from_outputs @ prediction
    psi = np.pad(np.vstack([prediction, next_state]), ((0, 0), (layout.visible, 0)))

    error = np.eye(sensed) if fitted.disturbance is None else fitted.disturbance[:sensed]
    disturbance = np.vstack([error, from_outputs @ error])
    table = layout.controller.with_hidden(len(A))
    claim = f"The plant is its fit, truncated to {len(A)} states."
    return UncertaintySet.point(table, psi, claim, disturbance=disturbance).shaped()


def _terms(fitted: UncertaintySet, fit: RowFit) -> _Terms:
    """In observer form, a term is as much older than its column as it lies down the chain."""
    layout = fitted.layout
    sensed = layout.p + layout.q
    signals = np.append(layout.channel, np.arange(layout.m))
    ages = np.append(layout.depth + 1, np.zeros(layout.m, dtype=int))
    return _Terms(
        signal=signals[fit.columns],
        age=ages[fit.columns] + fit.offsets // sensed,
        signal_count=layout.m + sensed,
    )


def _remembered_predictor(fitted: UncertaintySet, fit: RowFit, order: int | None) -> Matrices:
    """`_truncated_predictor`, which is the same beside every controller, worked out once."""
    key = ("truncation", order, fitted.centre[fit.entries].tobytes())
    if key not in fit.memo:
        fit.memo[key] = _truncated_predictor(fitted, fit, order)
    return fit.memo[key]


def _truncated_predictor(fitted: UncertaintySet, fit: RowFit, order: int | None) -> Matrices:
    """The system from s to the prediction of one group of outputs. Its D acts on u alone."""
    terms = _terms(fitted, fit)
    coefficients = fitted.centre[fit.entries]
    root, inverse_root = fit.scatter_root
    block_size = len(inverse_root)

    def whitened_hankel(coefficients: np.ndarray) -> np.ndarray:
        return terms.hankel(inverse_root @ coefficients) @ fit.regressor_root.T

    left, values, right = np.linalg.svd(whitened_hankel(coefficients), full_matrices=False)
    if order is None:
        errors, _ = fit.draw(np.random.RandomState(CHANCE_SEED), CHANCE_DRAWS)
        by_chance = [left.T @ whitened_hankel(error) for error in errors]
        order = _supported_order(values, right, by_chance)

    V = left[:, :order]
    M = terms.by_age(inverse_root @ coefficients)
    return Matrices(
        A=V[:-block_size].T @ V[block_size:],
        B=V.T @ M[1:].reshape(-1, terms.signal_count),
        C=root @ V[:block_size],
        D=terms.by_age(coefficients)[0, :, : fitted.layout.m],
    )


def _supported_order(values: np.ndarray, right: np.ndarray, errors: Sequence[np.ndarray]) -> int:
    """Step 3. The rows of ``errors`` are along the left singular vectors, as ``values`` are.

    The norm by chance falls as the order rises, so every value above it can be accepted at once.
    """
    order = 0
    while order < len(values):
        norms = [_norm_beyond(error[order:], right[:order]) for error in errors]
        above_chance = int(np.count_nonzero(values > CHANCE_FACTOR * np.mean(norms)))
        if above_chance <= order:
            break
        order = above_chance
    return order


def _norm_beyond(matrix: np.ndarray, directions: np.ndarray) -> float:
    """The norm of a matrix whose rows have lost their parts along orthonormal ``directions``."""
    rest = matrix - matrix @ directions.T @ directions
    return float(np.sqrt(np.linalg.eigvalsh(rest @ rest.T)[-1]))
