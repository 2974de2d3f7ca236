"""Scale variables and LMI rows, so that every SDP reaches the solver in units near one.

Each variable is divided by its typical size, its *scale*. Each LMI M becomes a multiple of DMD,
where the diagonal matrix D gives all diagonal entries about the same size. The steps are these.

1. The scales of X, G and L follow from the sizes of the signals: entry (i, j) of X or G has the
   size of ξᵢξⱼ, and that of L the size of uᵢξⱼ. The multipliers have a given size.
2. A diagonal entry of M that holds variables of known scale takes the size of its largest term.
   Any other entry Mᵢᵢ takes Σⱼ Mᵢⱼ² / Mⱼⱼ over the known Mⱼⱼ, which is what it needs to dominate
   its row. Then Dᵢᵢ = 1 / √Mᵢᵢ.
3. A variable of unknown scale takes the scale that makes its largest coefficient in DMD equal to 1.
   Steps 2 and 3 are repeated, so that scales found in one LMI are used in the others.
4. A variable that is in no LMI takes its scale from the linear rows, or else 1.

Checkpoints are recognised by the scaled matrices, so a change to this arithmetic keeps saved
checkpoints from opening.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from topodsl.lmi.affine import side_of
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.switches import Switches

_DIAGONAL_SIZE = 10.0
"""The size of a balanced LMI's diagonal. The solver's fixed margin then costs about 1e-7 of the
objective, and still survives rounding when a certificate is 1e5 times its typical size."""


def known_scales(
    shared: SharedVariables,
    switches: Switches,
    state_sizes: np.ndarray,
    input_sizes: np.ndarray,
    multiplier_size: float = 1.0,
) -> np.ndarray:
    """The typical size of each of [y; b; 1], or NaN for a variable that a constraint added."""
    coordinates = switches.coordinates
    sizes = np.zeros(coordinates.size + 1)
    for variable, kind in shared.kinds.items():
        if kind in ("state", "gain"):
            row_sizes = state_sizes if kind == "state" else input_sizes
            entry_sizes = np.outer(row_sizes, state_sizes).ravel(order="F")
            entries = coordinates.of(variable).tocoo()
            sizes[entries.col] = entry_sizes[entries.row]
        elif kind == "multiplier":
            sizes[coordinates.span(variable)] = multiplier_size
    # An entry of y may stand for several variables. It may not make any of them too large.
    known = sizes > 0
    peaks = _column_peaks(sparse.diags_array(1 / sizes[known]) @ switches.T[known])
    scales = 1 / np.where(peaks > 0, peaks, np.nan)
    scales[switches.size :] = 1
    return scales


def balance(
    lmis: Sequence[sparse.csr_array], rows: sparse.csr_array, scales: np.ndarray
) -> tuple[list[sparse.csr_array], np.ndarray]:
    """Scale the LMIs so that their diagonals are even. Return them and every variable's scale.

    ``scales`` holds the scales that are known, and NaN for the others.
    """
    scales = scales.copy()
    congruences = _find_congruences(lmis, scales)
    _fill_from_rows(scales, rows)
    columns = _DIAGONAL_SIZE * sparse.diags_array(scales)
    balanced = [sparse.diags_array(congruences[k]) @ lmi @ columns for k, lmi in enumerate(lmis)]
    return balanced, scales


def unit_rows(rows: sparse.csr_array) -> sparse.csr_array:
    """The rows with largest coefficient 1. The last column, their constant, does not count."""
    peaks = _column_peaks(rows[:, :-1].T)
    return sparse.csr_array(sparse.diags_array(1 / np.where(peaks > 0, peaks, 1)) @ rows)


def _find_congruences(
    lmis: Sequence[sparse.csr_array], scales: np.ndarray
) -> dict[int, np.ndarray]:
    """For each LMI, by number, the factor DᵢᵢDⱼⱼ on each entry. It fills in ``scales`` as it goes.

    An LMI with no diagonal entry of known size waits for the others, until the last pass.
    """
    congruences: dict[int, np.ndarray] = {}
    last_pass = len(lmis)
    for this_pass in range(last_pass + 1):
        peaks = np.zeros(len(scales))
        for k, lmi in enumerate(lmis):
            if k in congruences:
                continue
            diagonal = _diagonal_sizes(lmi, np.nan_to_num(scales))
            if diagonal.any() or this_pass == last_pass:
                D = np.where(diagonal > 0, diagonal, 1) ** -0.5
                congruences[k] = np.outer(D, D).ravel()
                peaks = np.maximum(peaks, _column_peaks(sparse.diags_array(congruences[k]) @ lmi))
        _fill_from_peaks(scales, peaks)
    return congruences


def _fill_from_rows(scales: np.ndarray, rows: sparse.csr_array) -> None:
    """Scale each unknown variable to match the known terms of its rows, or else by 1."""
    while np.isnan(scales).any():
        sizes = abs(rows) @ np.nan_to_num(scales)
        known = sizes > 0
        peaks = _column_peaks(sparse.diags_array(1 / sizes[known]) @ rows[known])
        filled = _fill_from_peaks(scales, peaks)
        if not filled.any():
            scales[np.isnan(scales)] = 1


def _fill_from_peaks(scales: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Set each unknown scale to 1 / its peak, if it has one. Return which were set."""
    filled = np.isnan(scales) & (peaks > 0)
    scales[filled] = 1 / peaks[filled]
    return filled


def _diagonal_sizes(lmi: sparse.csr_array, scales: np.ndarray) -> np.ndarray:
    """The size of each diagonal entry, by step 2. A variable of scale 0 does not count."""
    n = side_of(lmi)
    sizes = _column_peaks((lmi @ sparse.diags_array(scales)).T).reshape(n, n)
    diagonal = np.diag(sizes).copy()
    known = diagonal > 0
    diagonal[~known] = sizes[np.ix_(~known, known)] ** 2 @ (1 / diagonal[known])
    return diagonal


def _column_peaks(matrix: sparse.sparray) -> np.ndarray:
    """The largest magnitude in each column."""
    if not matrix.shape[0] or not matrix.shape[1]:
        return np.zeros(matrix.shape[1])
    return np.ravel(abs(sparse.csc_array(matrix)).max(axis=0).toarray())
