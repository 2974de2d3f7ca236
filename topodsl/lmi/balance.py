"""Scale variables and LMI rows, so that every SDP reaches the solver in units near one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from topodsl.lmi.context import SharedVariables
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.lmi.switches import Switches

_DIAGONAL = 10.0
"""The size of a balanced LMI's diagonal. The solver's fixed margin then costs about 1e-7 of the
objective, and still survives rounding when a certificate is 1e5 times its typical size."""


def cost_weights(parts: Sequence[LoweredConstraint]) -> np.ndarray | None:
    """Each [Ce De] of the objective, or failing that of any constraint, stacked."""
    outputs = [output for part in parts if part.objective for output in part.outputs]
    outputs = outputs or [output for part in parts for output in part.outputs]
    return np.vstack(outputs) if outputs else None


def known_scales(
    shared: SharedVariables, switches: Switches, xi: np.ndarray, u: np.ndarray, tau: float = 1.0
) -> np.ndarray:
    """The typical size of each of [y; b; 1], or NaN for a variable that a constraint added.

    ``xi``, ``u`` and ``tau`` are the sizes of the signals and of the multipliers.
    """
    coordinates = switches.coordinates
    sizes = np.zeros(coordinates.size + 1)
    for variable, kind in shared.kinds.items():
        if kind in ("state", "gain"):
            entries = np.outer(xi if kind == "state" else u, xi).ravel(order="F")
            where = coordinates.of(variable).tocoo()
            sizes[where.col] = entries[where.row]
        elif kind == "multiplier":
            sizes[coordinates.span(variable)] = tau
    known = sizes > 0
    largest = _column_peaks(sparse.diags_array(1 / sizes[known]) @ switches.T[known])
    scales = 1 / np.where(largest > 0, largest, np.nan)
    scales[switches.size :] = 1
    return scales


def balance(
    lmis: Sequence[sparse.csr_array], rows: sparse.csr_array, scales: np.ndarray
) -> tuple[list[sparse.csr_array], np.ndarray]:
    """Scale the LMIs so that their diagonals are even. Return them and every variable's scale.

    A diagonal entry whose terms have known sizes takes the largest of those. Any other diagonal
    entry takes the size that it needs to dominate the rest of its row, and that sets the scale of
    the variables in it. Scales that are found in one LMI are then used in the others.
    """
    scales = scales.copy()
    congruences: list[np.ndarray | None] = [None] * len(lmis)
    for attempt in range(len(lmis) + 1):
        peaks = np.zeros(len(scales))
        for k, lmi in enumerate(lmis):
            if congruences[k] is None:
                diagonal = _diagonal_sizes(lmi, np.nan_to_num(scales))
                if diagonal.any() or attempt == len(lmis):
                    root = np.where(diagonal > 0, diagonal, 1) ** -0.5
                    congruences[k] = factor = np.outer(root, root).ravel()
                    peaks = np.maximum(peaks, _column_peaks(sparse.diags_array(factor) @ lmi))
        found = np.isnan(scales) & (peaks > 0)
        scales[found] = 1 / peaks[found]
    while np.isnan(scales).any():
        sizes = abs(rows) @ np.nan_to_num(scales)
        peaks = _column_peaks(sparse.diags_array(1 / sizes[sizes > 0]) @ rows[sizes > 0])
        found = np.isnan(scales) & (peaks > 0)
        scales[found] = 1 / peaks[found]
        if not found.any():
            scales[np.isnan(scales)] = 1
    columns = _DIAGONAL * sparse.diags_array(scales)
    pairs = zip(congruences, lmis, strict=True)
    return [sparse.diags_array(factor) @ lmi @ columns for factor, lmi in pairs], scales


def unit_rows(rows: sparse.csr_array) -> sparse.csr_array:
    """The rows with largest coefficient 1. The last column, their constant, does not count."""
    peaks = _column_peaks(rows[:, :-1].T)
    return sparse.csr_array(sparse.diags_array(1 / np.where(peaks > 0, peaks, 1)) @ rows)


def _diagonal_sizes(lmi: sparse.csr_array, scales: np.ndarray) -> np.ndarray:
    n = round(lmi.shape[0] ** 0.5)
    sizes = _column_peaks((lmi @ sparse.diags_array(scales)).T).reshape(n, n)
    diagonal = np.diag(sizes).copy()
    known = diagonal > 0
    diagonal[~known] = sizes[np.ix_(~known, known)] ** 2 @ (1 / diagonal[known])
    return diagonal


def _column_peaks(matrix: sparse.sparray) -> np.ndarray:
    if not matrix.shape[0] or not matrix.shape[1]:
        return np.zeros(matrix.shape[1])
    return np.ravel(abs(sparse.csc_array(matrix)).max(axis=0).toarray())
