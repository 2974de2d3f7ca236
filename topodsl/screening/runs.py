"""Stretches of consecutive samples."""

from __future__ import annotations

import numpy as np


def stretches(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each stretch of True starts, and one past where it ends."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]
