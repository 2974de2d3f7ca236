"""Time against chain length, noise-free, with a time limit on each solve."""

from __future__ import annotations

import time
from statistics import mean

from grids import chain, paper_problem
from output import GREY, STYLES, figure, log_scale, parser, print_table

from topodsl import Topology, record

METHODS = {
    "co-design": ("codesign", [200, 20, 2]),
    "control-aware": ("control_aware", [1e-2, 1e-3, 1e-4]),
    "descent": ("descent", [200, 20, 2]),
}
"""Each method with its link costs. Control-aware design weighs them against η, hence their size."""


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--time-limit", type=float, default=60, help="seconds for each solve")
    arguments.add_argument("--lengths", type=int, nargs="+", help="default: 4 7 9 14")
    options = arguments.parse_args()
    lengths = options.lengths or ([2, 3] if options.quick else [4, 7, 9, 14])
    paper_problem(chain(2), Topology("all")).solve()  # Loading the solver is not timed.

    rows = []
    seconds = {name: [] for name in METHODS}
    for n in lengths:
        plant = chain(n)
        # A light machine makes a drawn chain grow up to tenfold a step, so the runs are short.
        data = record(plant, 5, episodes=5 * n, initial_state=1.0)
        for name, (method, costs) in METHODS.items():
            times = []
            # Separate solves, not a sweep, so that none is timed with the work of another in hand.
            for cost in costs[: 1 if options.quick else None]:
                problem = paper_problem(plant, Topology("all", cost=cost), data)
                start = time.perf_counter()
                design = problem.solve(method, time_limit=options.time_limit)
                times.append(time.perf_counter() - start)
                found = design.gain is not None
                rows.append(
                    [n, name, f"{cost:g}", design.status, len(design.links) if found else None]
                    + [design.control_cost, f"{design.gap:.2%}" if found else None]
                    + [design.sdp_solves, f"{times[-1]:.2f}"]
                )
            seconds[name].append(mean(times))
    print_table(
        f"Each solve, stopped after {options.time_limit:g} s",
        ["agents", "method", "link cost", "status", "links", "bound", "gap", "SDPs", "seconds"],
        rows,
    )
    print_table(
        "Mean seconds",
        ["agents", *seconds],
        [[n, *(f"{times[k]:.2f}" for times in seconds.values())] for k, n in enumerate(lengths)],
    )

    for (ax,) in figure(options.out / "scaling.png", [1], (6.0, 3.4)):
        for name, times in seconds.items():
            ax.plot(lengths, times, label=name, **STYLES[name])
        ax.axhline(options.time_limit, color=GREY, linestyle=":", label="time limit")
        ax.set(xlabel="agents in the chain", ylabel="mean seconds", xticks=lengths)
        log_scale(ax)
        ax.legend(frameon=False)


if __name__ == "__main__":
    main()
