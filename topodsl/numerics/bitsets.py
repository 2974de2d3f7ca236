"""Sets of small integers as the bits of one Python integer."""

from __future__ import annotations

import numpy as np


def mask_of(chosen: np.ndarray) -> int:
    """A Boolean vector as a bit mask."""
    return int.from_bytes(
        np.packbits(np.asarray(chosen, dtype=bool), bitorder="little").tobytes(), "little"
    )


def bits_of(mask: int, count: int) -> np.ndarray:
    """A bit mask as a Boolean vector."""
    raw = np.frombuffer(mask.to_bytes(count // 8 + 1, "little"), dtype=np.uint8)
    return np.unpackbits(raw, count=count, bitorder="little").astype(bool)
