"""Designs for the weak Kundur grid, run by their agents through faults on a nonlinear simulator.

python examples/measure/ride_through.py FOLDER stabilisers | models | outages
python examples/measure/ride_through.py FOLDER logs | damping [--seeds 10]

It needs the extra `tops`, and the folder of power_grids.py. The scores come from
weak_grid.py, SciPy and python-control. Costs are in units of 1e-8.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from power_grids import BAND, COST, STEP, cost, damping, log, operating_points
from trials import table
from weak_grid import EVENTS, SAMPLES, STABILISERS, START, Grid, Score, with_stabilisers

from topodsl import (
    Damping,
    Data,
    DiskMargin,
    H2Bound,
    Plant,
    Posterior,
    Problem,
    SurviveOutage,
    TopodslWarning,
    Topology,
    Washout,
)

LIMITS = (0.05, 0.1)
SCORES = "settling at ±0.05 | at ±0.1 | worst voltage offset"
LATE_LINKS = Topology.fixed("all", delay=2)
DEMANDS = (DiskMargin(0.6), Damping(0.25, band=BAND), SurviveOutage())


def with_agents(design, event: str, limit: float, **network) -> Score:
    grid = Grid(event, limit)
    design.simulate(SAMPLES, grid, limits=(-limit, limit), **network)
    return grid.score()


def through_events(score_of) -> list[str]:
    """The settling at each limit, summed over the events, and the worst offset."""
    scores = np.array([[score_of(event, limit) for event in EVENTS] for limit in LIMITS])
    settling = [f"{seconds:.1f} s" for seconds in scores[..., 0].sum(axis=1)]
    return [*settling, f"{scores[..., 1].max():.2f} %"]


def design_row(design, plants: list[Plant]) -> list:
    if design.gain is None:
        return [design.reason]
    law = design.to_control(STEP)
    return [
        bool(design.verify()),
        f"{np.mean([cost(law, plant) for plant in plants]):.2f}",
        f"{min(damping(law, plant) for plant in plants):.1%}",
        *through_events(lambda event, limit: with_agents(design, event, limit)),
    ]


def from_models(plants: list[Plant], *constraints):
    problem = Problem(plants[0], topology=LATE_LINKS, scenarios=plants[1:])
    return problem.add(*constraints, *DEMANDS).solve("descent")


def from_log(plant: Plant, E: np.ndarray, seed: int, *constraints):
    agents = Plant(plant.inputs, plant.outputs, "auto", memory=4, dt=STEP)
    data = Data(*log(plant, E, 12_000, seed), Posterior(0.95))
    return Problem(agents, data, LATE_LINKS).add(COST, *constraints).solve("descent")


def stabiliser_rows():
    for name in STABILISERS:
        yield [name, *through_events(partial(with_stabilisers, name))]


def model_rows(plants: list[Plant]):
    # The second cost weighs the speeds' differences ten times as much as their mean.
    swings = H2Bound.lqr(np.eye(4) - 0.225, 3e-5)
    for name, objective in ("the speeds", COST), ("their differences", swings):
        yield [name, *design_row(from_models(plants, objective, Washout(10)), plants)]


def outage_rows(plants: list[Plant]):
    """A fault at B5 that also takes one link for good."""
    design = from_models(plants, COST, Washout(3))
    for link in design.links:
        scores = [with_agents(design, "fault at B5", limit, down={link: START}) for limit in LIMITS]
        settling = [f"{score.settling:.1f} s" for score in scores]
        yield [link, *settling, f"{max(score.offset for score in scores):.2f} %"]


def log_rows(plants: list[Plant], E: np.ndarray, seeds: int):
    demands = [Washout(10), DiskMargin(0.9), DiskMargin(0.9, at="outputs")]
    for seed in range(seeds):
        yield [seed, *design_row(from_log(plants[0], E, seed, *demands), plants)]


def damping_rows(plant: Plant, E: np.ndarray, seeds: int):
    for seed in range(seeds):
        design = from_log(plant, E, seed, Damping(0.2, band=BAND))
        if design.gain is None:
            yield [seed, design.reason]
        else:
            yield [seed, bool(design.verify()), f"{damping(design.to_control(STEP), plant):.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("case", choices=["stabilisers", "models", "outages", "logs", "damping"])
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    warnings.simplefilter("ignore", TopodslWarning)
    plants, E = operating_points(given.folder / "kundur_weak.json", lag=4)
    of_design = f"verified | mean cost | least damping | {SCORES}"
    if given.case == "stabilisers":
        table(f"stabilisers | {SCORES}", stabiliser_rows())
    elif given.case == "models":
        table(f"cost on | {of_design}", model_rows(plants))
    elif given.case == "outages":
        table(f"link | {SCORES}", outage_rows(plants))
    elif given.case == "logs":
        table(f"seed | {of_design}", log_rows(plants, E, given.seeds))
    else:
        table("seed | verified | true damping", damping_rows(plants[0], E, given.seeds))


if __name__ == "__main__":
    main()
