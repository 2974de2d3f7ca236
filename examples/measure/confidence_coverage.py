"""How often Confidence(0.95) holds the true plant, with and without its assumption.

python examples/measure/confidence_coverage.py [--trials 1000]
"""

import argparse
from typing import NamedTuple

import numpy as np
from paper_study import grids
from trials import table, white_error, with_warnings

from topodsl import Confidence, Data, Plant, Problem

EPISODE = 50


class Shares(NamedTuple):
    """Of the trials: the set holds the true plant, a warning came, and neither."""

    covered: float
    warned: float
    unwarned_misses: float


def one_output() -> Plant:
    """A damped oscillator with poles at 0.8 ± 0.3i."""
    A = [[0.8, 0.3], [-0.3, 0.8]]
    B = [[0.0], [0.3]]
    C = [[1.0, 0.0]]
    return Plant.from_state_space(A, B, C, inputs=[1], outputs=[1])


def measure(plant: Plant, episodes: int, sensor: bool, trials: int) -> Shares:
    """The noise has deviation 0.01, in the equation for y(k) or else on its ``sensor``."""
    rng = np.random.default_rng(0)
    truth = plant.model.predictor(plant.layout)
    counts = []
    for _ in range(trials):
        runs = white_error(plant, episodes, EPISODE, rng, 0 if sensor else 0.01)
        if sensor:
            runs = [(u, y + 0.01 * rng.standard_normal(y.shape)) for u, y in runs]
        problem = Problem(plant, Data.from_episodes(runs, Confidence(0.95)))
        region, warned = with_warnings(lambda problem=problem: problem.uncertainty)
        covered = region.contains(truth)
        counts.append((covered, bool(warned), not (covered or warned)))
    return Shares(*np.mean(counts, axis=0).tolist())


def rows(trials: int):
    plants = {1: one_output(), 4: grids.chain(4), 14: grids.ieee(14)}
    cases = [(False, outputs, episodes) for outputs in plants for episodes in (4, 20)]
    for sensor, outputs, episodes in [*cases, (True, 1, 4), (True, 1, 20)]:
        shares = measure(plants[outputs], episodes, sensor, trials)
        noise = "sensor noise" if sensor else "white equation error"
        yield [noise, outputs, episodes * EPISODE, *(f"{100 * share:.1f} %" for share in shares)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=1000)
    head = "noise | outputs | samples | covered | warned | missed, no warning"
    table(head, rows(parser.parse_args().trials))
