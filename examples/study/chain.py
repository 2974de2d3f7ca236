"""The chain of four, noise-free: each method against all 64 bidirectional topologies."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from statistics import median

import networkx as nx
from fronts import Score, front, score, subgraphs, thresholds
from grids import chain, paper_problem
from output import GREY, STYLES, figure, log_scale, parser, print_table

from topodsl import Data, Design, Plant, Topology, record

COSTS = [0.1, 1, 5, 10, 20, 60, 200, 500, 1000, 3000, 10000]
QUICK_COSTS = [200, 10000]


def compare(plant: Plant, data: Data, quick: bool, path: Path) -> None:
    """Design for ``plant`` from ``data``, and score on the true chain.

    At the ``quick`` size only neighbours may be linked, which leaves 8 bidirectional topologies.
    """
    truth = chain(4)
    pairs = nx.path_graph(4) if quick else nx.complete_graph(4)
    costs = QUICK_COSTS if quick else COSTS

    def fixed(links: Iterable[tuple[int, int]] | nx.Graph, refine: bool = False) -> Design:
        return paper_problem(plant, Topology.fixed(links), data).solve(refine=refine)

    by_count = defaultdict(list)
    for links in subgraphs(pairs):
        by_count[2 * links.number_of_edges()].append(fixed(links))
    rows = []
    scores = {}
    for count, designs in by_count.items():
        feasible = [design for design in designs if design.gain is not None]
        scores[count] = some = [score(design, truth) for design in feasible]
        row = [count, len(designs), len(feasible), sum(d.status == "infeasible" for d in designs)]
        if not feasible:
            rows.append([*row, None, None, None])
            continue
        least = min(s.bound for s in some), min(s.realised for s in some)
        ratio = median(s.bound / s.realised for s in some)
        best = min(feasible, key=lambda design: design.control_cost)
        rows.append([*row, least, f"{ratio:.2f}", score(fixed(best.links, refine=True), truth)])
    print_table(
        "Bidirectional topologies (bound / realised cost)",
        ["links", "topologies", "feasible", "infeasible", "least", "median ratio", "best, refined"],
        rows,
    )

    problem = paper_problem(plant, Topology(pairs), data)
    levels = thresholds(problem)
    fronts = {
        "co-design": front(problem.sweep(costs), truth),
        "control-aware": front(problem.sweep(levels, "control_aware"), truth),
        "descent": front(problem.sweep(costs, "descent"), truth),
    }
    print_table(
        "Designed topologies (bound / realised cost)",
        ["links", *fronts],
        [
            [count, *(found.get(count) for found in fronts.values())]
            for count in sorted(set().union(*fronts.values()))
        ],
    )
    _draw(scores, fronts, path)


def _draw(scores: dict[int, list[Score]], fronts: dict[str, dict[int, Score]], path: Path) -> None:
    panels = {
        "certified bound": lambda s: s.bound,
        "realised cost": lambda s: s.realised,
        "bound / realised cost": lambda s: s.bound / s.realised,
    }
    for row in figure(path, [1, 1, 1], (9.6, 3.7)):
        for ax, (title, value) in zip(row, panels.items(), strict=True):
            points = [(count, value(s)) for count, some in scores.items() for s in some]
            ax.plot(*zip(*points, strict=True), ".", color=GREY, label="bidirectional")
            for name, found in fronts.items():
                values = list(map(value, found.values()))
                ax.plot(list(found), values, label=name, markersize=4, lw=1.2, **STYLES[name])
            ax.set(title=title, xlabel="links", xticks=list(scores))
            log_scale(ax)
        keys = row[0].get_legend_handles_labels()
        row[0].figure.legend(*keys, loc="outside lower center", ncols=4, frameon=False)


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    unknown = Plant(inputs=[1] * 4, outputs=[1] * 4, lag=2)
    compare(unknown, record(chain(4), 100), options.quick, options.out / "chain.png")
