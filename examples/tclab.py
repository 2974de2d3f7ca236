"""Co-design on a real recording: two heaters and two temperatures of the Temperature Control Lab.

Usage: python examples/tclab.py path/to/tclab_mimo_3s.csv [link cost]

The columns are time, the two heaters in percent, and the two temperatures. Such recordings are at
github.com/APMonitor/arduino.
"""

import argparse

from topodsl import (
    Confidence,
    Data,
    H2Bound,
    Plant,
    Problem,
    Stabilize,
    Structure,
    TopodslError,
    Topology,
    gross,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("cost", nargs="?", type=float, default=1000)
    arguments = parser.parse_args()
    try:
        data = Data.from_file(
            arguments.path,
            inputs=[1, 2],
            outputs=[3, 4],
            time=0,
            noise=Confidence(0.95),
            offset=(None, "first"),
        )
        plant = Plant(inputs=[1, 1], outputs=[1, 1], lag=1)
        problem = Problem(plant=plant, data=data, topology=Topology("all", cost=arguments.cost))
        design = problem.add(Stabilize(extended=True), Structure(gross), H2Bound()).solve(
            "codesign"
        )
    except TopodslError as error:
        parser.exit(1, f"{error}\n")
    print(f"sampling: {data.sampling}")
    print(design)
    if design.status in ("optimal", "feasible"):
        print(f"links {design.links}, objective {design.objective:.2f}")
        print(design.verify())


if __name__ == "__main__":
    main()
