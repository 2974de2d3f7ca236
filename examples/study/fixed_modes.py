"""Three agents with a decentralized fixed mode: designs from data beside those from the model."""

from __future__ import annotations

from collections import Counter

import networkx as nx
from fronts import front, subgraphs, thresholds
from grids import fixed_mode_plant, paper_problem
from output import STYLES, figure, parser, print_table

from topodsl import Topology, record

COSTS = [0.1, 2, 10, 100]


def main() -> None:
    options = parser(__doc__).parse_args()
    plant = fixed_mode_plant()
    data = record(plant, 100)
    problem = paper_problem(plant, Topology("all"), data)
    print(f"{problem.fixed_modes([])}\n")

    fronts = {
        "control-aware": front(problem.sweep(thresholds(problem), "control_aware"), plant),
        "co-design": front(problem.sweep(COSTS), plant),
        "co-design, model": front(paper_problem(plant, Topology("all")).sweep(COSTS), plant),
        "descent": front(problem.sweep(COSTS, "descent"), plant),
    }
    print_table(
        "Certified bound",
        ["links", *fronts],
        [
            [count, *(found[count].bound if count in found else None for found in fronts.values())]
            for count in sorted(set().union(*fronts.values()), reverse=True)
        ],
    )

    tally: Counter[tuple[str, str]] = Counter()
    candidates = nx.DiGraph([(0, 1), (1, 0), (1, 2)] if options.quick else nx.complete_graph(3))
    for links in subgraphs(candidates):
        fixed = paper_problem(plant, Topology.fixed(links), data)
        modes = fixed.fixed_modes()
        kind = "classic" if modes.classic else "design-dependent" if modes.obstructed else "none"
        tally[kind, fixed.solve().status] += 1
    print_table(
        "Topologies by their unstable fixed modes",
        ["fixed mode", "status", "topologies"],
        [[*key, count] for key, count in sorted(tally.items())],
    )

    for (ax,) in figure(options.out / "fixed-modes.png", [1], (6.0, 3.0)):
        for name, found in fronts.items():
            style = STYLES.get(name, {"color": "black", "marker": "x", "linestyle": "none"})
            ax.plot(list(found), [s.bound for s in found.values()], label=name, **style)
        ax.set(xlabel="links", ylabel="certified bound")
        ax.legend(frameon=False)


if __name__ == "__main__":
    main()
