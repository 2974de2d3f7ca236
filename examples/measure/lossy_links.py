"""Designs for links that lose messages, beside designs that do not know of the loss.

python examples/measure/lossy_links.py chain [--steps 40000]
python examples/measure/lossy_links.py grid --folder FOLDER [--loss 0.2 --delay 0 --seeds 1]

`chain` designs for the paper's chain of four from its model. `grid` designs for Kundur's two-area
system from a log, with the folder and the units of power_grids.py, and scores on the true plant.
Each simulated cost is that of the agents, with its standard error over `BATCHES` parts of the run.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
from power_grids import COST, R, log, operating_points
from trials import table

from topodsl import Data, H2Bound, Plant, Posterior, Problem, TopodslWarning, Topology, swing_plant

BATCHES = 20
CHAIN_R = 0.01


def under(loss: float, design):
    """The design with its gain unchanged, on links that lose this share of their messages."""
    every_link = 1 - np.eye(design.layout.agents)
    return replace(design, layout=replace(design.layout, loss=loss * every_link))


def simulated(design, plant: Plant, steps: int, input_weight: float, unit: float = 1.0) -> str:
    run = design.simulate(steps, plant)
    if run.reason:
        return "diverges"
    stage_costs = np.sum(run.y**2, axis=1) + input_weight * np.sum(run.u**2, axis=1)
    batches = [batch.mean() for batch in np.array_split(stage_costs, BATCHES)]
    error = np.std(batches, ddof=1) / BATCHES**0.5
    return f"{run.cost / unit:.4g} ± {error / unit:.2g}"


def chain_rows(steps: int):
    graph = nx.path_graph(4)
    swing = swing_plant(
        graph, inertia=[1.4, 0.5, 0.6, 1], damping=[1.1, 0.8, 0.9, 1.4], coupling=[1.25, 2.25, 0.5]
    )
    A, B, C = swing.model.A, swing.model.B, swing.model.C
    sizes = {"inputs": swing.inputs, "outputs": swing.outputs}
    plant = Plant.from_state_space(A, B, C, **sizes, process_cov=B @ B.T, sensor_cov=1e-4, lag=3)

    def solved(loss: float):
        problem = Problem(plant, topology=Topology.fixed(graph, loss=loss))
        return problem.add(H2Bound.lqr(1, CHAIN_R)).solve("descent")

    unaware = solved(0)
    print(f"The gain for perfect links bears a loss of {unaware.margins().loss:.2f}.")
    for loss in 0.1, 0.3, 0.5, 0.7:
        start = time.process_time()
        design = solved(loss)
        seconds = time.process_time() - start
        yield [
            loss,
            f"{under(loss, unaware).true_cost(plant):.4f}",
            f"{design.control_cost:.4f}",
            simulated(design, plant, steps, CHAIN_R),
            bool(design.verify()),
            f"{seconds:.0f}",
        ]


def grid_rows(folder: Path, loss: float, delay: int, seeds: int, steps: int):
    plants, E = operating_points(folder / "kundur.json")
    plant = plants[0]
    for seed in range(seeds):
        data = Data(*log(plant, E, 12_000, seed), Posterior(0.95))
        for designed_for in 0, loss:
            start = time.process_time()
            topology = Topology.fixed("all", delay=delay, loss=designed_for)
            problem = Problem(Plant(plant.inputs, plant.outputs, "auto"), data, topology)
            design = problem.add(COST).solve("descent")
            seconds = time.process_time() - start
            if design.gain is None:
                yield [seed, designed_for, design.reason]
                continue
            lossy = under(loss, design)
            yield [
                seed,
                designed_for,
                f"{1e8 * design.control_cost:.2f}",
                f"{design.margins().loss:.2g}, {design.margins(plant).loss:.2g}",
                f"{1e8 * under(0, design).true_cost(plant):.2f}",
                f"{1e8 * lossy.true_cost(plant):.2f}",
                simulated(lossy, plant, steps, R, unit=1e-8),
                f"{1e8 * replace(design, gain=0 * design.K).true_cost(plant):.2f}",
                f"{seconds:.0f}",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=["chain", "grid"])
    parser.add_argument("--folder", type=Path, default=Path())
    parser.add_argument("--loss", type=float, default=0.2)
    parser.add_argument("--delay", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--steps", type=int, default=40_000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", TopodslWarning)
    if given.case == "chain":
        head = "loss | gain for perfect links | designed for it | simulated | verified | seconds"
        table(head, chain_rows(given.steps))
        return
    head = (
        "seed | designed for | promised | loss margin on the fit, and true | true cost with no "
        "loss | under loss | simulated | no control | seconds"
    )
    table(head, grid_rows(given.folder, given.loss, given.delay, given.seeds, given.steps))


if __name__ == "__main__":
    main()
