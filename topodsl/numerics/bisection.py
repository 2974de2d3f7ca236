"""Bisection, to find the threshold between the values that pass a test and those that fail."""

from __future__ import annotations

import math
from collections.abc import Callable


def bisect(
    holds: Callable[[float], object],
    good: float,
    bad: float,
    width: float,
    *,
    geometric: bool = False,
) -> tuple[float, float]:
    """The last value that passed and the last that failed, once they are within ``width``.

    Either end may be the larger, and neither is tested. A ``geometric`` search halves the ratio of
    two positive ends, and its ``width`` is a share of the smaller.
    """
    while abs(good - bad) > (width * min(good, bad) if geometric else width):
        middle = math.sqrt(good) * math.sqrt(bad) if geometric else (good + bad) / 2
        if middle in (good, bad):  # No floating-point number is left between the ends.
            break
        if holds(middle):
            good = middle
        else:
            bad = middle
    return good, bad
