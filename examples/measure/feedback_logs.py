"""Designs from logs taken under feedback, and false alarms on logs taken in open loop.

python examples/measure/feedback_logs.py [--trials 10]
"""

import argparse
from collections import Counter

import numpy as np
from scipy import signal
from trials import run, table, with_warnings, zones

from topodsl import Confidence, Data, DataError, H2Bound, Plant, Posterior, Problem

PLANT = Plant(inputs=[1, 1], outputs=[1, 1], lag="auto")
OUTCOMES = "refused", "no controller", "stable", "unstable, warned", "unstable, silent"


def logged(added: float, integral: float, seed: int, samples: int = 2000):
    """Under u(k) = −3·y(k) − integral·Σy + added·r(k), with r standard normal."""
    rng = np.random.default_rng(seed)
    total = np.zeros(2)

    def law(y):
        total[:] += y
        return -3 * y - integral * total

    return run(zones(process_cov=0.02**2), added * rng.standard_normal((samples, 2)), rng, law)


def outcome(u, y, noise) -> tuple[str, bool]:
    """What came of the log, and whether a warning named `feedthrough`."""
    problem = Problem(PLANT, Data(u, y, noise)).add(H2Bound.lqr(1, 0.01))
    try:
        design, warned = with_warnings(lambda: problem.solve("descent"))
    except DataError:
        return "refused", False
    named = "feedthrough" in warned
    if design.gain is None:
        return "no controller", named
    if design.true_cost(zones(process_cov=1)) < np.inf:
        return "stable", named
    return "unstable, warned" if named else "unstable, silent", named


def closed_loop(added: float, trials: int) -> tuple[Counter, int]:
    """Each seed is run under P and PI control, and designed under both noise models."""
    logs = [logged(added, integral, seed) for integral in (0, 0.5) for seed in range(trials)]
    found = [outcome(*log, noise) for log in logs for noise in (Confidence(0.95), Posterior(0.95))]
    return Counter(kind for kind, _ in found), sum(named for _, named in found)


def open_loop(shape: str, direct: float, seed: int) -> tuple[bool, float]:
    """Whether the detector fired on 500 samples with sensor noise, and the direct term fitted."""
    rng = np.random.default_rng(seed)
    drive = rng.standard_normal((500, 2))
    if shape == "steps":
        drive = np.repeat(drive[::10], 10, axis=0)
    elif shape == "smooth":
        drive = signal.lfilter([0.1, 0.1], [1, -0.9], drive, axis=0)
    u, y = run(zones(direct, process_cov=0.02**2, sensor_cov=0.02**2), drive, rng)
    problem = Problem(PLANT, Data(u, y, Posterior(0.95)))
    region, warned = with_warnings(lambda: problem.uncertainty)
    return "feedthrough" in warned, region.centre[0, -2]


def closed_rows(trials: int):
    for added in 0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1:
        counts, named = closed_loop(added, trials)
        yield [added, named, *(counts[kind] for kind in OUTCOMES)]


def open_rows(trials: int):
    for shape in "white", "steps", "smooth":
        for direct in 0, 0.5:
            fired, fitted = np.array([open_loop(shape, direct, seed) for seed in range(trials)]).T
            yield [shape, direct, f"{fired.sum():.0f} of {trials}", f"{np.median(fitted):.3f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=10)
    count = parser.parse_args().trials
    table(" | ".join(["added signal", "warned", *OUTCOMES]), closed_rows(count))
    table("input | true direct term | detector fired | median fitted", open_rows(20 * count))
