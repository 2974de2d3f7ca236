"""Real recordings, each from its untouched file to links and a controller for each agent.

python examples/measure/recordings.py FOLDER [--method codesign | --margin] [FILE ...]

The files are other people's, and docs/evidence.md says where each is published. All get the same
treatment: lag="auto", Posterior(0.95), the mean as operating point, and weights and a link cost
that follow from the recording alone.
"""

import argparse
import math
import warnings
from pathlib import Path

import numpy as np
from scipy import linalg
from trials import table

from topodsl import (
    Data,
    DataWarning,
    Design,
    DiskMargin,
    H2Bound,
    MarginWarning,
    Plant,
    Posterior,
    Problem,
    Structure,
    Topology,
    gross,
)

ZONES = [f"T{zone:02}" for zone in range(1, 10)]
# The inputs and outputs of each agent, and the columns that hold them.
RECORDINGS = {
    "tclab_mimo_3s.csv": ([1, 1], [1, 1], {"inputs": [1, 2], "outputs": [3, 4]}),
    "tclab_mimo_1s.csv": ([1, 1], [1, 1], {"inputs": [1, 2], "outputs": [3, 4]}),
    "tclabsp_data.mat": (
        [1, 1],
        [1, 1],
        {"inputs": "tclabsp.InputData", "outputs": "tclabsp.OutputData"},
    ),
    "CD_player_arm.dat": ([1, 1], [1, 1], {"inputs": [0, 1], "outputs": [2, 3]}),
    "winding.mat": ([3, 2], [1, 1], {"inputs": [0, 1, 3, 2, 4], "outputs": [5, 6]}),
    "dryer2.dat": ([1] * 3, [1] * 3, {"inputs": [1, 2, 3], "outputs": [4, 5, 6], "time": 0}),
    "evaporator.dat": ([1] * 3, [1] * 3, {"inputs": [0, 1, 2], "outputs": [3, 4, 5]}),
    "steamgen.mat": (
        [1, 1, 1],
        [2, 1, 1],
        {"inputs": [1, 2, 3], "outputs": [5, 8, 6, 7], "measured": [4], "time": 0},
    ),
    "FRAC2.csv": (
        [1, 1, 2],
        [1, 1, 1],
        {
            "inputs": ["FIC-2001", "FIC-2002", "FIC-2004", "TIC-2003"],
            "outputs": ["AI-2020", "AI-2021", "AI-2022"],
            "measured": ["FI-2005"],
            "missing": [-9999],
            "gaps": "split",
        },
    ),
    "house_data.csv": (
        [1] * 9,
        [1] * 9,
        {
            "inputs": [f"{zone}_Wh" for zone in ZONES],
            "outputs": [f"{zone}_TEMP" for zone in ZONES],
            "measured": ["Text", "GHI"],
        },
    ),
}


def declare(path: Path) -> Problem:
    """With all links. Each signal counts by its variance, and the inputs a tenth as much."""
    inputs, outputs, columns = RECORDINGS[path.name]
    data = Data.from_file(path, **columns, noise=Posterior(0.95), offset="mean")
    cost = H2Bound.lqr(np.diag(1 / data.y.var(axis=0)), np.diag(0.1 / data.u.var(axis=0)))
    return Problem(Plant(inputs, outputs, lag="auto"), data).add(cost)


def over_lqr(design: Design) -> float:
    """The cost on the fit, over that of SciPy's LQR on the fit."""
    fit = design.certificate.uncertainty
    Ce, De = design.cost_weights
    A, B, _ = fit.dynamics
    P = linalg.solve_discrete_are(A, B, Ce.T @ Ce, De.T @ De)
    return design.nominal_cost / np.trace(fit.noise.T @ P @ fit.noise)


def choose_links(problem: Problem, full: Design, method: str) -> Design:
    """All links together cost 2 % of the control cost that they give."""
    topology = Topology("all", cost=0.02 * full.control_cost / len(full.links))
    sparse = Problem(problem.plant, problem.data, topology, constraints=problem.constraints)
    if method == "descent":
        return sparse.solve(method, time_limit=100)
    return sparse.add(Structure(gross)).solve(method, refine=True, time_limit=100)


def row(path: Path, method: str = "descent") -> list[str]:
    problem = declare(path)
    full = problem.solve("descent")
    layout = full.layout
    older = problem.uncertainty.layout.hidden // full.layout.p
    cells = [f"`{path.name}`", f"{layout.lag + older}, {layout.lag}"]
    design = full if full.gain is None else choose_links(problem, full, method)
    if design.gain is None:
        return [*cells, design.reason]
    checks = [
        f"{check.cost:.2g}" if check.cost < math.inf else "unstable" if check.trusted else "open"
        for check in design.cross_checks
    ]
    return [
        *cells,
        f"{over_lqr(full):.2f}",
        f"{len(design.links)} of {len(full.links)}",
        *(f"{cost:.3g}" for cost in (design.open_loop_cost, design.nominal_cost)),
        f"{design.control_cost:.3g}",
        " / ".join(checks),
        f"{len(design.controllers())}, verified" if design.verify() else "not verified",
    ]


def margin_row(path: Path) -> list[str]:
    """With all links: the disk margin as it comes, and what a margin of 0.5 costs."""
    problem = declare(path)
    free = problem.solve("descent")
    held = problem.add(DiskMargin(0.5)).solve("descent")
    cells = [f"`{path.name}`", f"{free.margins().disk:.2f}"]
    if held.gain is None:
        return [*cells, held.reason]
    more = f"{held.control_cost / free.control_cost - 1:+.1%}"
    return [*cells, f"{held.margins().disk:.2f}", more if held.verify() else "not verified"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("files", nargs="*", default=list(RECORDINGS))
    parser.add_argument("--method", default="descent")
    parser.add_argument("--margin", action="store_true", help="ask for DiskMargin(0.5) instead")
    given = parser.parse_args()
    if missing := [
        f for f in given.files if f not in RECORDINGS or not (given.folder / f).exists()
    ]:
        parser.error(f"unknown, or not in {given.folder}: {', '.join(missing)}")
    warnings.simplefilter("ignore", DataWarning)  # The cross-checks are in the table.
    warnings.simplefilter("ignore", MarginWarning)
    if given.margin:
        rows = (margin_row(given.folder / name) for name in given.files)
        return table("recording | margin as it comes | with DiskMargin(0.5) | promised cost", rows)
    print(
        "| recording | lag, memory | all links over LQR | links | no control | fitted "
        "| promised | halves / longer lag | controllers |\n" + "|---" * 9 + "|"
    )
    for name in given.files:
        print("|", " | ".join(row(given.folder / name, given.method)), "|", flush=True)


if __name__ == "__main__":
    main()
