"""Units in which a matrix's rows and columns are alike, so that less is lost to rounding."""

from __future__ import annotations

import numpy as np
from scipy import linalg


def balanced_with_scale(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """D⁻¹AD for a diagonal D of powers of 2, and the diagonal of D."""
    # SciPy casts each factor to an integer that it does not use, and warns if one is too large.
    with np.errstate(invalid="ignore"):
        balanced, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    return balanced, scale
