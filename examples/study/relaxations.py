"""The relaxations side by side, on the chain of four and the links that descent chooses."""

from __future__ import annotations

import sys
import warnings
from itertools import combinations
from pathlib import Path

import networkx as nx
from grids import chain
from output import parser, print_table

from topodsl import (
    Design,
    H2Bound,
    MarginWarning,
    Problem,
    Structure,
    Topology,
    block_diagonal,
    gross,
)

sys.path.append(str(Path(__file__).parents[1]))
from sparsity_invariance import SparsityInvariance

LINK_COSTS = [2, 20, 60, 200]
QUICK_LINK_COSTS = [60]
ROUNDS = 6
"""How often the relaxation is centred again on its own result."""


def problem_on(topology: Topology) -> Problem:
    return Problem(chain(4), topology=topology).add(H2Bound())


def cost(design: Design) -> float | str:
    """The certified cost, or the status of a design that has no gain."""
    return design.status if design.control_cost is None else design.control_cost


def best_invariant(problem: Problem, links: list[tuple[int, int]]) -> Design:
    """Sparsity invariance with the best pattern T among all subsets of the links."""
    subsets = [subset for size in range(len(links) + 1) for subset in combinations(links, size)]
    designs = [problem.add(Structure(SparsityInvariance(frozenset(T)))).solve() for T in subsets]
    return min(designs, key=lambda design: design.objective)


def recentred(problem: Problem, design: Design) -> Design:
    for _ in range(ROUNDS):
        design = problem.add(Structure(gross, centre=design)).solve()
    return design


def column(descended: Design) -> dict[str, float | str]:
    """The cost under each relaxation on the links of a design by descent."""
    problem = problem_on(Topology.fixed(descended.links))
    centralized = problem_on(Topology.fixed("all")).solve()
    plain = problem.add(Structure(gross)).solve()
    designs = {
        "block_diagonal": problem.add(Structure(block_diagonal)).solve(),
        "gross": plain,
        "sparsity invariance": best_invariant(problem, plain.links),
        "about the centralized gain": problem.add(Structure(gross, centre=centralized)).solve(),
        f"about itself, {ROUNDS} times": recentred(problem, plain),
        "about descent's design": problem.add(Structure(gross, centre=descended)).solve(),
    }
    return {name: cost(design) for name, design in designs.items()}


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    warnings.simplefilter("ignore", MarginWarning)  # Most of these designs are only compared.
    columns = {}
    for link_cost in QUICK_LINK_COSTS if options.quick else LINK_COSTS:
        descended = problem_on(Topology("all", cost=link_cost)).solve("descent")
        columns[f"{len(descended.links)} links"] = column(descended)
    if not options.quick:
        neighbours = Topology.fixed(nx.path_graph(4))
        descended = problem_on(neighbours).solve("descent")
        columns["neighbours"] = column(descended)
    names = next(iter(columns.values()))
    print_table(
        "The certified cost under each relaxation",
        ["relaxation", *columns],
        [[name, *(costs[name] for costs in columns.values())] for name in names],
    )
