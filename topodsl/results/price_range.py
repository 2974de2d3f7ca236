"""Find the link prices over which a design goes from all links to the fewest."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from topodsl.results.design import Design

POINTS = 8
"""How many prices are tried between the two ends."""

PROHIBITIVE = 1e3
"""A link price of this many times the control cost with all links leaves only essential links."""

Solve = Callable[[Sequence[float], float], list[Design]]
"""A function that returns a design for each price, within the given share of the remaining time."""


def price_range(
    solve: Solve, unit: np.ndarray, method: str, coupling: Callable[[], np.ndarray]
) -> dict[float, Design]:
    """One design for each set of links that was found, under the lowest price that gave it.

    A price multiplies the matrix ``unit``, which is zero for the links that are not optional. For a
    method that weighs the control cost, the two ends come first: free links and prohibitive ones.
    The cost that is lost between them sets the range of `POINTS` further prices, which are spaced
    geometrically.
    """
    if method == "min_links" or not unit.any():
        return _at(solve, [1.0], 1)
    if method == "control_aware":
        # A link is wanted while its η is above its price.
        edges = np.unique(np.append(coupling()[unit > 0] / unit[unit > 0], 0))
        between = np.append((edges[:-1] + edges[1:]) / 2, 2 * edges[-1] or 1.0)
        picks = np.unique(np.linspace(0, len(between) - 1, POINTS).round().astype(int))
        return _distinct(_at(solve, [0.0, *between[picks]], 1))
    found = _at(solve, [0.0], 0.2)
    if (most := found[0.0]).gain is None:
        return found
    least = unit[unit > 0].min()
    top = PROHIBITIVE * (most.objective or 1.0) / least
    (fewest,) = solve([top], 0.3)
    found[top] = fewest
    saved = unit[most.delta].sum() - unit[fewest.delta].sum()
    lost = fewest.objective - fewest.link_cost - most.objective
    if fewest.gain is not None and saved > 0 and lost > 0:
        # No link is worth more than all of them together, and most are worth far below the mean.
        found |= _at(solve, np.geomspace(lost / saved / 30, 1.5 * lost / least, POINTS).tolist(), 1)
    return _distinct(found)


def _at(solve: Solve, prices: Sequence[float], share: float) -> dict[float, Design]:
    rounded = list(dict.fromkeys(float(f"{price:.3g}") for price in prices))
    return dict(zip(rounded, solve(rounded, share), strict=True))


def _distinct(found: dict[float, Design]) -> dict[float, Design]:
    first: dict[bytes | None, float] = {}
    for price in sorted(found):
        design = found[price]
        first.setdefault(None if design.gain is None else design.delta.tobytes(), price)
    return {price: found[price] for price in first.values()}
