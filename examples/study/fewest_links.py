"""The fewest links that certify stability of the chain of four, as the noise bound grows."""

from __future__ import annotations

from statistics import mean

from grids import paper_problem
from noisy_chain import PLANT, recording
from output import GREY, STYLES, figure, parser, print_table

from topodsl import Problem, Structure, Topology, gross

ENERGIES = [0.001, 0.005, 0.0075, 0.01, 0.0125, 0.015, 0.0175, 0.02, 0.0225, 0.025, 0.05]
QUICK_ENERGIES = [0.005, 0.01, 0.05]
RECORDINGS = 5
PROHIBITIVE = Topology("all", cost=1e8)
"""Links so dear that descent keeps only those without which it certifies nothing."""


def main() -> None:
    options = parser(__doc__).parse_args()
    designs = {
        energy: Problem(PLANT, recording(energy), Topology("all"))
        .add(Structure(gross))
        .solve("min_links")
        for energy in (QUICK_ENERGIES if options.quick else ENERGIES)
    }
    counts = {e: len(design.links) for e, design in designs.items() if design.gain is not None}
    local = {}
    for energy in filter(counts.get, counts):
        design = paper_problem(PLANT, PROHIBITIVE, recording(energy)).solve("descent")
        if design.gain is not None and design.verify():
            local[energy] = len(design.links)
    print_table(
        "Fewest links against the noise bound",
        ["noise bound", "status", "links", "links by descent"],
        [[f"{e:g}", d.status, counts.get(e), local.get(e)] for e, d in designs.items()],
    )

    seeds = range(1 if options.quick else RECORDINGS)
    reports = [Problem(PLANT, recording(0.05, seed)).report() for seed in seeds]
    print_table(
        "Noise bounds that each recording allows, with all links",
        ["seed", "least consistent", "largest certified"],
        [
            [seed, f"{report.least_energy:.5f}", f"{report.largest_energy:.4f}"]
            for seed, report in zip(seeds, reports, strict=True)
        ],
    )

    for (ax,) in figure(options.out / "fewest-links.png", [1], (6.0, 3.0)):
        limit = reports[0].largest_energy
        end = 1.04 * max(designs)
        for name, found, style in (
            ("proved under gross", counts, STYLES["co-design"]),
            ("found by descent", local, STYLES["descent"]),
        ):
            ax.plot(list(found), list(found.values()), linestyle=":", label=name, **style)
        ax.axvspan(limit, end, color=GREY, alpha=0.25, linewidth=0)
        ax.text((limit + end) / 2, mean(ax.get_ylim()), "no topology is feasible", ha="center")
        ax.set(xlabel="noise bound", ylabel="fewest links", xlim=(0, end))
        ax.locator_params(axis="y", integer=True)
        ax.legend(frameon=False, loc="upper left")


if __name__ == "__main__":
    main()
