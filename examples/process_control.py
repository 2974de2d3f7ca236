"""Four process plants, each from a noisy log to a closed loop, beside its PI controller.

Every plant gets the same recipe, which reads nothing but the log. The simulator only records that
log and scores the result. Run `python examples/process_control.py`, and add seeds, such as
`0 1 2 3 4`, to repeat it on other logs. docs/process-control.md explains the recipe and the table.
"""

import sys
import warnings

import numpy as np
from process_plants import CASES, Trial

from topodsl import (
    Data,
    DiskMargin,
    H2Bound,
    Integral,
    MarginWarning,
    Plant,
    Posterior,
    Problem,
    Topology,
)

SIZES = {"inputs": [1, 1], "outputs": [1, 1]}

MARGIN = 0.7
"""The disk margin that is asked of the fit. The true plant's comes out a little different."""

LATE = 2
"""The samples that a message takes on a slow network."""


def design_from(u, y, measured=None, *, feedforward=None, delay=0):
    """A controller with both links, from a log of the inputs u and the outputs y."""
    data = Data(u, y, Posterior(0.95), offset="mean", measured=measured)
    plant = Plant(**SIZES, lag="auto", memory=3, compute_delay=0, feedforward=feedforward)
    problem = Problem(plant, data, Topology.fixed([(0, 1), (1, 0)], delay=delay))

    # Dividing by each signal's variance in the log takes the units out of the weights.
    per_y = 1 / y.var(axis=0)
    per_u = 1 / u.var(axis=0)
    problem = problem.add(H2Bound.lqr(np.diag(per_y), np.diag(per_u)))

    # More integral action is faster and less robust. Raise it until the margin is used up.
    for weight in 0.01, 0.1, 1, 10, 100:
        trial = problem.add(Integral(weight * per_y))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MarginWarning)
            if trial.solve("descent").margins().disk < MARGIN:
                break
    return trial.add(DiskMargin(MARGIN)).solve("descent")


def score_of(design, case, **options):
    """Run the agents through the case's test on its simulator, with further ``options``."""
    trial = Trial(case)
    plant = trial.plant
    reads_load = design.layout.q > 0
    design.simulate(
        len(trial.setpoints),
        trial.advance,
        setpoint=trial.setpoints,
        measured=trial.loads if reads_load else None,
        rest=(plant.u0, plant.y0, 0),
        limits=plant.limits,
        **options,
    )
    return trial.score()


def true_margins(design, plant):
    return design.margins(Plant.from_state_space(*plant.linear(), **SIZES))


def compare(name, seed):
    """A row of the table. PI's figures are in brackets."""
    case = CASES[name]
    plant = case.plant()
    u, y, _ = case.record(seed)
    design = design_from(u, y)
    for_late_links = design_from(u, y, delay=LATE)
    ours = score_of(design, case)
    pi = case.score(case.pi.law(plant))
    margins = true_margins(design, plant)
    run_late = "unstable"
    if margins.link_delay >= LATE:
        run_late = f"{score_of(design, case, latency=LATE).iae:.3g}"
    return (
        name,
        f"{ours.iae:.3g} ({pi.iae:.3g})",
        f"{ours.travel:.1f} ({pi.travel:.1f})",
        f"{margins.disk:.2f} ({case.pi.disk_margin(plant):.2f})",
        run_late,
        f"{score_of(for_late_links, case).iae:.3g}",
    )


def feed_step_iae(seed, feedforward):
    """Wood-Berry's IAE under a step of its feed, from a log in which the feed moves too."""
    case = CASES["Wood-Berry"]
    design = design_from(*case.record(seed, load_swing=0.2), feedforward=feedforward)
    return score_of(design, case).load_iae


if __name__ == "__main__":
    ROW = "{:<24}{:>14}{:>14}{:>14}{:>17}{:>19}"
    for seed in map(int, sys.argv[1:] or [0]):
        head = "IAE (PI)", "travel", "disk margin", "IAE, run late", "designed for it"
        print(ROW.format(f"log {seed}", *head))
        for name in CASES:
            print(ROW.format(*compare(name, seed)), flush=True)
        without = feed_step_iae(seed, None)
        read = feed_step_iae(seed, [1, 0])
        print(f"Wood-Berry's feed step: IAE {without:.3g}, and {read:.3g} with feedforward\n")
