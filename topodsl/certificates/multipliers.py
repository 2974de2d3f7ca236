"""The S-procedure's multiplier Π = Σ τₖΠₖ, by which an LMI holds for every plant of a set.

The first rows and columns of Π belong to the rows of the whitener T, and the last to the outputs.
"""

from __future__ import annotations

import numpy as np

from topodsl.uncertainty.region import UncertaintySet


def multiplier_blocks(
    region: UncertaintySet, tau: np.ndarray, U: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """UΠ₂₂Uᵀ, UΠ₂₁ and −Π₁₁, for an uncertainty that enters as UΘ."""
    rows = len(region.whitener)
    if not region.multipliers:
        return np.zeros((len(U), len(U))), np.zeros((len(U), rows)), np.eye(rows)
    Pi = region.multiplier(tau)
    return U @ Pi[rows:, rows:] @ U.T, U @ Pi[rows:, :rows], -Pi[:rows, :rows]


def multiplier_terms(region: UncertaintySet, V: np.ndarray, U: np.ndarray) -> np.ndarray:
    """[V U] Πₖ [V U]ᵀ for each k, stacked."""
    frame = np.hstack([V, U])
    v = region.samples.reshape(-1, frame.shape[1]) @ frame.T
    balls = region.radius**2 * U @ U.T - v[:, :, None] * v[:, None]
    return np.concatenate([frame @ region.forms @ frame.T, balls])


def multiplier_prices(
    region: UncertaintySet, V: np.ndarray, U: np.ndarray, P: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inner product of P with each of the `multiplier_terms`.

    Each product is a difference of two terms. The second result is the sum of their magnitudes,
    which tells whether a product is small only by comparison.
    """
    frame, rows = np.hstack([V, U]), V.shape[1]
    M = frame.T @ P @ frame
    terms = region.forms * M
    price, room = terms.sum(axis=(1, 2)), terms[:, rows:, rows:].sum(axis=(1, 2))
    if len(region.samples):
        ball = np.full(len(region.samples), region.radius**2 * np.trace(M[rows:, rows:]))
        used = np.einsum("ij,ij->i", region.samples @ M, region.samples)
        price, room = np.append(price, ball - used), np.append(room, ball)
    return price, np.abs(room) + np.abs(room - price)


def first_multipliers(region: UncertaintySet, U: np.ndarray) -> np.ndarray:
    """A first guess at τ: near 1 for the tightest description of the set, and else small."""
    if not region.multipliers:
        return np.zeros(0)
    rows, count, forms = len(region.whitener), len(region.samples), list(region.forms)
    each = rows / max(count, 1)
    if count:
        forms.append(region.multiplier(np.append(np.zeros(len(forms)), np.full(count, each))))
    spread = [np.vdot(U.T @ U, form[rows:, rows:]) for form in forms]
    tight = np.array([-np.trace(form[:rows, :rows]) for form in forms])
    tight = tight / np.maximum(spread, 1e-12 * tight + 1e-300)
    tau = np.maximum(tight / tight.max(), 1e-4) ** 2
    return np.append(tau[:-1], np.full(count, tau[-1] * each)) if count else tau
