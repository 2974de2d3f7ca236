"""Three real recordings, each from its file to a verified controller or the reason for none.

python examples/recordings.py FOLDER

FOLDER holds tclab_mimo_3s.csv and tclab_mimo_1s.csv (Temperature Control Lab,
github.com/APMonitor/arduino) and CD_player_arm.dat (DaISy, KU Leuven). Each has two agents with an
input and an output.
"""

import argparse
import warnings
from pathlib import Path

from topodsl import (
    Confidence,
    Data,
    DataWarning,
    Design,
    H2Bound,
    Plant,
    Problem,
    Structure,
    Topology,
    gross,
)

LEVEL = 0.95
# Input columns, output columns, operating point, and a link cost on the scale of the control cost.
RECORDINGS = {
    "tclab_mimo_3s.csv": ([1, 2], [3, 4], (None, "first"), 1000),
    "tclab_mimo_1s.csv": ([1, 2], [3, 4], (None, "first"), 1000),
    "CD_player_arm.dat": ([0, 1], [2, 3], "mean", 10),
}


def declare(path: Path, lag: int | str) -> Problem:
    inputs, outputs, offset, link_cost = RECORDINGS[path.name]
    data = Data.from_file(path, inputs, outputs, noise=Confidence(LEVEL), offset=offset)
    plant = Plant(inputs=[1, 1], outputs=[1, 1], lag=lag)
    return Problem(plant, data, Topology("all", cost=link_cost)).add(Structure(gross), H2Bound())


def solve(problem: Problem) -> Design:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The design repeats it under "assumes".
        design = problem.solve("codesign")
    print(design)
    if design.gain is not None:
        print("  verified     ", bool(design.verify()))
    return design


def study(path: Path) -> list[Design]:
    """The design at lag="auto", and if it has no controller, one at the longest lag that does."""
    print(f"\n=== {path.name}")
    problem = declare(path, "auto")
    print(problem.report())
    designs = [solve(problem)]
    for lag in range(problem.layout.lag - 1, 0, -1):
        if designs[-1].gain is not None:
            break
        shorter = declare(path, lag)
        if not shorter.report().problems:
            print(f"A shorter lag leaves fewer unknowns and a less white residual. At lag {lag}:")
            designs.append(solve(shorter))
    return designs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if missing := [name for name in RECORDINGS if not (folder / name).is_file()]:
        parser.error(f"{folder} lacks {', '.join(missing)}")
    for name in RECORDINGS:
        study(folder / name)


if __name__ == "__main__":
    main()
