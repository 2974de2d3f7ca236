"""Links against control cost on the IEEE 14-bus grid, from noise-free data."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from fronts import Score, front, thresholds
from grids import REFERENCE_SEED, ieee, ieee_graph, paper_problem
from output import GREY, STYLES, figure, log_scale, parser, print_table

from topodsl import Design, Topology, record, swing_plant

LINKS = [0, 5, 10, 15, 20, 30, 40]
COSTS = [2, 5, 10, 20, 50, 100, 200, 1000]
PICTURED_COST = 20
POSITIONS = {
    0: (0.0, 1.9),
    1: (0.7, 0.2),
    2: (3.9, 0.0),
    3: (3.3, 1.3),
    4: (1.6, 1.6),
    5: (1.5, 2.9),
    6: (4.7, 1.7),
    7: (5.7, 0.9),
    8: (4.8, 3.0),
    9: (3.7, 3.1),
    10: (2.6, 3.1),
    11: (0.3, 4.0),
    12: (2.0, 4.4),
    13: (3.9, 4.3),
}


def main() -> None:
    options = parser(__doc__).parse_args()
    plant = ieee(14)
    counts = LINKS
    costs = COSTS
    if options.quick:  # The first five buses and their seven lines.
        plant = swing_plant(ieee_graph(14).subgraph(range(5)), seed=REFERENCE_SEED)
        counts = [0, 14]
        costs = [PICTURED_COST, 10000]
    data = record(plant, 850)
    problem = paper_problem(plant, Topology("all"), data)
    levels = [level for count, level in enumerate(thresholds(problem)) if count in counts]

    centralized = paper_problem(plant, Topology.fixed("all"), data).solve().control_cost
    print(f"With all links the bound is {centralized:.1f}.\n")
    plain = front(problem.sweep(levels, "control_aware"), plant)
    refined = front(problem.sweep(levels, "control_aware", refine=True), plant)
    print_table(
        "Control-aware design (bound / realised cost)",
        ["links", "as in the paper", "refined"],
        [[count, plain[count], refined[count]] for count in plain],
    )

    sweep = problem.sweep(costs, "descent")
    descent = front(sweep, plant)
    print_table(
        "Descent (bound / realised cost)",
        ["link cost", "links", "control cost", "objective"],
        [
            [f"{cost:g}", len(design.links), *front([design], plant).values(), design.objective]
            for cost, design in zip(costs, sweep, strict=True)
        ],
    )

    fronts = {"control-aware": plain, "control-aware, refined": refined, "descent": descent}
    _draw(sweep[costs.index(PICTURED_COST)], fronts, centralized, options.out)


def _draw(
    design: Design, fronts: dict[str, dict[int, Score]], centralized: float, out: Path
) -> None:
    for (ax,) in figure(out / "ieee14.png", [1], (6.4, 4.0)):
        plain = fronts["control-aware"]
        bounds = [s.bound for s in plain.values()]
        style = STYLES["control-aware"] | {"linestyle": "--", "fillstyle": "none"}
        ax.plot(list(plain), bounds, label="control-aware, certified bound", ms=4, **style)
        _trade_off(ax, fronts, centralized)

    for left, right in figure(out / "links.png", [1.15, 1], (9.0, 4.2)):
        design.plot(left, positions={bus: POSITIONS[bus] for bus in design.graph})
        count = len(design.links)
        left.set_title(f"{count} links for {len(design.graph)} buses, chosen from data")
        right.plot(count, design.control_cost, "ko", ms=11, fillstyle="none", label="shown at left")
        _trade_off(right, fronts, centralized)
        right.set_title("Control cost against links")


def _trade_off(ax: Any, fronts: dict[str, dict[int, Score]], centralized: float) -> None:
    for name, found in fronts.items():
        ax.plot(list(found), [s.realised for s in found.values()], label=name, ms=4, **STYLES[name])
    ax.axhline(centralized, color=GREY, linestyle=":", label="all links", zorder=0)
    ax.set(xlabel="links", ylabel="control cost (squared H2 norm)")
    log_scale(ax)
    ax.legend(frameon=False, loc="upper right", fontsize="small")


if __name__ == "__main__":
    main()
