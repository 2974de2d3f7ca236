"""Sets of small integers as the bits of one Python integer."""

from __future__ import annotations

import numpy as np


def mask_of(chosen: np.ndarray) -> int:
    """A Boolean vector as a bit mask, in which bit i is entry i."""
    packed = np.packbits(np.asarray(chosen, dtype=bool), bitorder="little")
    return int.from_bytes(packed.tobytes(), "little")


def bits_of(mask: int, count: int) -> np.ndarray:
    """A bit mask as a Boolean vector of ``count`` entries."""
    packed = np.frombuffer(mask.to_bytes(count // 8 + 1, "little"), dtype=np.uint8)
    return np.unpackbits(packed, count=count, bitorder="little").astype(bool)
