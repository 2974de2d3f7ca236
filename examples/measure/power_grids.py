"""Designs for published power grids, scored on the true plant by SciPy and python-control alone.

python examples/measure/power_grids.py FOLDER logs [--grid kundur --samples 12000 --seeds 20]
python examples/measure/power_grids.py FOLDER robust | links | local | wide

The folder holds kundur.json, kundur_weak.json and ieee39.json: each grid's `inputs` and `outputs`
for each agent, and its `points`, with A, B, C and the loads' Bd in continuous time. They are other
people's, and docs/evidence.md says where they come from. Costs are in units of 1e-8.
"""

import argparse
import json
import time
import warnings
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
from scipy import linalg
from trials import table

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
)

STEP = 0.05
SENSOR = 1e-5
LOADS = 0.01
R = 1e-4
BAND = (0.1, 2.5)
COST = H2Bound.lqr(1, R)
DEMANDS_OF_IEEE39 = (DiskMargin(0.45), Damping(0.08, band=BAND))


def operating_points(path: Path, lag: int | None = None) -> tuple[list[Plant], np.ndarray]:
    """The grid at each point, and how the loads enter at the first.

    The common angle is left out, so that SciPy can score the loop.
    """
    case = json.loads(path.read_text())
    plants = []
    entering = []
    for point in case["points"]:
        A, B, C, loads = (np.array(point[key]) for key in ("A", "B", "C", "Bd"))
        poles, modes = np.linalg.eig(A)
        T = linalg.null_space(modes[:, [np.abs(poles).argmin()]].real.T)
        both = control.ss(T.T @ A @ T, T.T @ np.hstack([B, LOADS * loads]), C @ T, 0).sample(STEP)
        B, E = np.hsplit(both.B, [B.shape[1]])
        options = {"process_cov": E @ E.T, "sensor_cov": SENSOR**2, "lag": lag, "dt": STEP}
        agents = {key: case[key] for key in ("inputs", "outputs")}
        plants.append(Plant.from_state_space(both.A, B, both.C, **agents, **options))
        entering.append(E)
    return plants, entering[0]


def closed(law: control.StateSpace, plant: Plant) -> np.ndarray:
    model = plant.model
    return np.block([[model.A, model.B @ law.C], [law.B @ model.C, law.A]])


def cost(law: control.StateSpace, plant: Plant) -> float:
    model = plant.model
    F = closed(law, plant)
    if np.abs(np.linalg.eigvals(F)).max() >= 1:
        return np.inf
    noise = linalg.block_diag(model.process_cov, SENSOR**2 * law.B @ law.B.T)
    weights = linalg.block_diag(model.C.T @ model.C, R * law.C.T @ law.C)
    return 1e8 * np.trace(weights @ linalg.solve_discrete_lyapunov(F, noise))


def damping(law: control.StateSpace, plant: Plant) -> float:
    poles = np.linalg.eigvals(closed(law, plant))
    s = np.log(poles[np.abs(poles) > 0.02] + 0j) / STEP
    s = s[(s.imag >= 2 * np.pi * BAND[0]) & (s.imag <= 2 * np.pi * BAND[1])]
    return np.min(-s.real / np.abs(s))


def disk_margin(law: control.StateSpace, plant: Plant) -> float:
    grid = control.ss(plant.model.A, plant.model.B, plant.model.C, 0, STEP)
    frequencies = np.geomspace(1e-3, np.pi / STEP, 1500)
    return control.disk_margins(-law * grid, frequencies)[0]


def scores(design, plants: list[Plant]) -> list[str]:
    if design.gain is None:
        return [design.reason]
    law = design.to_control(STEP)
    fatal = 0
    for sender, receiver in design.links:
        down = np.outer(design.layout.input_owner == receiver, design.layout.owner == sender)
        broken = replace(design, gain=design.K * ~down).to_control(STEP)
        fatal += np.isinf(cost(broken, plants[0]))
    return [
        len(design.links),
        f"{np.mean([cost(law, plant) for plant in plants]):.2f}",
        f"{min(damping(law, plant) for plant in plants):.1%}",
        f"{min(disk_margin(law, plant) for plant in plants):.2f}",
        fatal,
        bool(design.verify()),
    ]


def log(plant: Plant, E: np.ndarray, samples: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Under white probing of deviation 0.01, after 500 samples in which the grid settles."""
    model = plant.model
    rng = np.random.default_rng(seed)
    u = 0.01 * rng.standard_normal((samples + 500, model.B.shape[1]))
    v, w = np.hsplit(rng.standard_normal((len(u), len(model.C) + E.shape[1])), [len(model.C)])
    grid = control.ss(model.A, np.hstack([model.B, E]), model.C, 0, STEP)
    y = control.forced_response(grid, inputs=np.hstack([u, w]).T).outputs.T + SENSOR * v
    return u[500:], y[500:]


def log_rows(plant: Plant, E: np.ndarray, samples: int, seeds: int):
    """A design with all links from each log."""
    for seed in range(seeds):
        u, y = log(plant, E, samples, seed)
        start = time.process_time()
        data = Data(u, y, Posterior(0.95))
        design = (
            Problem(Plant(plant.inputs, plant.outputs, "auto"), data).add(COST).solve("descent")
        )
        seconds = f"{time.process_time() - start:.0f}"
        if design.gain is None:
            yield [seed, design.reason]
            continue
        # The promise is of the measured outputs, so the sensors' own noise counts.
        true = cost(design.to_control(STEP), plant) + 1e8 * SENSOR**2 * y.shape[1]
        yield [seed, design.layout.lag, f"{1e8 * design.control_cost:.2f}", f"{true:.2f}", seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("case", choices=["logs", "robust", "links", "local", "wide"])
    parser.add_argument("--grid", default="kundur")
    parser.add_argument("--samples", type=int, default=12_000)
    parser.add_argument("--seeds", type=int, default=20)
    given = parser.parse_args()
    warnings.simplefilter("ignore", TopodslWarning)
    if given.case == "logs":
        plants, E = operating_points(given.folder / f"{given.grid}.json")
        rows = log_rows(plants[0], E, given.samples, given.seeds)
        return table("seed | memory | promised | true | seconds", rows)
    if given.case == "local":
        plants, _ = operating_points(given.folder / "ieee39.json", lag=3)
        topology = Topology.fixed([])
        demands = list(DEMANDS_OF_IEEE39)
    elif given.case == "wide":
        from topodsl import Washout  # The benchmark also imports this file into older revisions.

        plants, _ = operating_points(given.folder / "ieee39.json", lag=3)
        topology = Topology("all", delay=2)
        demands = [*DEMANDS_OF_IEEE39, SurviveOutage(), Washout(10)]
    else:
        plants, _ = operating_points(given.folder / "kundur_weak.json", lag=4)
        topology = (Topology.fixed if given.case == "robust" else Topology)("all", delay=2)
        demands = [DiskMargin(0.6), Damping(0.25, band=BAND), SurviveOutage()]
    problem = Problem(plants[0], topology=topology, scenarios=plants[1:]).add(COST, *demands)
    start = time.process_time()
    if given.case == "links":
        designs = problem.sweep([2e-10, 1e-9, 2e-9, 4e-9, 8e-9, 3e-8], "descent")
    elif given.case == "wide":
        designs = problem.sweep([1e-9, 3e-9, 1e-8, 1e-6], "descent")
    else:
        designs = [problem.solve("descent")]
    print(f"{time.process_time() - start:.0f} s")
    head = "links | mean cost | least damping | least disk margin | fatal outages | verified"
    table(head, (scores(design, plants) for design in designs))


if __name__ == "__main__":
    main()
