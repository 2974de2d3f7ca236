"""Find the link prices over which a design goes from all links to the fewest.

Under "control_aware" a link is wanted while its coupling η is above its price, so the prices are
taken between the values of η. For a method that weighs the control cost:

1. Solve with free links, and then with prohibitive ones. These are the two ends of the range.
2. Let ΔJ be the control cost that is lost from the first end to the second. No link is worth more
   than ΔJ, and the mean worth of a link is ΔJ over the links that were dropped.
3. Solve at prices that are spaced geometrically, from far below that mean to above ΔJ.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from topodsl.results.design import Design

_PRICES_BETWEEN_ENDS = 8
"""How many prices are tried between the two ends. Each costs a solve."""

_PROHIBITIVE_PRICE = 1e3
"""A link price of this many times the control cost with all links leaves only essential links."""

_MEAN_WORTH_PER_LOWEST_PRICE = 30
"""The lowest price is this many times below a link's mean worth, as most are worth far less."""

_HIGHEST_PRICE_PER_LOST_COST = 1.5
"""The highest price is this many times the most that a link can be worth."""

_TIME_SHARE_OF_FREE_END = 0.2
"""The share of a time limit that the solve with free links may take."""

_TIME_SHARE_OF_PROHIBITIVE_END = 0.3
"""The share of the remaining time for the other end. The prices in between get all that is left."""

Solve = Callable[[Sequence[float], float], list[Design]]
"""A function that returns a design for each price, within the given share of the remaining time."""


def price_range(
    solve: Solve, unit: np.ndarray, method: str, coupling: Callable[[], np.ndarray]
) -> dict[float, Design]:
    """One design for each set of links that was found, under the lowest price that gave it.

    A price multiplies the matrix ``unit``, which is zero for the links that are not optional.
    """
    if method == "min_links" or not unit.any():
        return _designs_at(solve, [1.0])
    if method == "control_aware":
        designs = _designs_at(solve, _prices_between_couplings(coupling(), unit))
    else:
        designs = _designs_between_ends(solve, unit)
    return _without_repeated_links(designs)


def _prices_between_couplings(eta: np.ndarray, unit: np.ndarray) -> list[float]:
    """0, and prices spread over the intervals within which the wanted links stay the same."""
    is_optional = unit > 0
    break_even = np.unique(np.append(eta[is_optional] / unit[is_optional], 0))
    midpoints = (break_even[:-1] + break_even[1:]) / 2
    above_all = 2 * break_even[-1] if break_even[-1] else 1.0
    prices = np.append(midpoints, above_all)
    places = np.linspace(0, len(prices) - 1, _PRICES_BETWEEN_ENDS).round().astype(int)
    return [0.0, *prices[np.unique(places)]]


def _designs_between_ends(solve: Solve, unit: np.ndarray) -> dict[float, Design]:
    designs = _designs_at(solve, [0.0], _TIME_SHARE_OF_FREE_END)
    most_links = designs[0.0]
    if most_links.gain is None:
        return designs

    least_unit = unit[unit > 0].min()
    cost_scale = most_links.objective if most_links.objective else 1.0
    prohibitive = _PROHIBITIVE_PRICE * cost_scale / least_unit
    (fewest_links,) = solve([prohibitive], _TIME_SHARE_OF_PROHIBITIVE_END)
    designs[prohibitive] = fewest_links

    units_dropped = unit[most_links.delta].sum() - unit[fewest_links.delta].sum()
    lost_cost = fewest_links.objective - fewest_links.link_cost - most_links.objective
    if fewest_links.gain is not None and units_dropped > 0 and lost_cost > 0:
        lowest = lost_cost / units_dropped / _MEAN_WORTH_PER_LOWEST_PRICE
        highest = _HIGHEST_PRICE_PER_LOST_COST * lost_cost / least_unit
        designs |= _designs_at(solve, np.geomspace(lowest, highest, _PRICES_BETWEEN_ENDS).tolist())
    return designs


def _designs_at(
    solve: Solve, prices: Sequence[float], time_share: float = 1
) -> dict[float, Design]:
    """The design at each price, once that is rounded to the three digits that a user would type."""
    rounded = [float(f"{price:.3g}") for price in prices]
    distinct = list(dict.fromkeys(rounded))
    return dict(zip(distinct, solve(distinct, time_share), strict=True))


def _without_repeated_links(designs: dict[float, Design]) -> dict[float, Design]:
    """In order of price, the first design with each set of links, and the first with no gain."""
    kept = {}
    links_seen: set[bytes | None] = set()
    for price in sorted(designs):
        design = designs[price]
        links = None if design.gain is None else design.delta.tobytes()
        if links not in links_seen:
            links_seen.add(links)
            kept[price] = design
    return kept
