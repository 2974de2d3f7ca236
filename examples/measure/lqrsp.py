"""What a few links lose against LQR, on two of the plants that LQRSP is known for.

Usage: python examples/measure/lqrsp.py [new_england.json]

The 50 masses are built here. The New England grid of Dörfler, Jovanović, Chertkov and Bullo is read
from a JSON file with A, B, Q and R in continuous time, and each generator's number of "states" and
"inputs". The disturbance enters with the input. Each gain is designed on a sampled plant. Its loss
is against LQR on that plant, and then in continuous time, where LQRSP's gains are scored.
"""

import json
import sys
from pathlib import Path

import numpy as np
from paper_study import grids
from scipy import linalg

from topodsl import H2Bound, Plant, Problem, Topology


def report(name, A, B, Q, R, inputs, states, budget, step):
    Ad, Bd = grids.sampled(A, B, step)
    plant = Plant.from_state_space(Ad, Bd, inputs=inputs, outputs=states, process_cov=Bd @ Bd.T)
    problem = Problem(plant, topology=Topology("all", 1, budget=budget)).add(H2Bound.lqr(Q, R))
    design = problem.solve("descent")
    K = design.K
    sampled = np.inf
    continuous = np.inf
    if design.verify():
        ours = linalg.solve_discrete_lyapunov((Ad + Bd @ K).T, Q + K.T @ R @ K)
        sampled = loss(Bd, ours, linalg.solve_discrete_are(Ad, Bd, Q, R))
    if np.linalg.eigvals(A + B @ K).real.max() < 0:
        ours = linalg.solve_continuous_lyapunov((A + B @ K).T, -Q - K.T @ R @ K)
        continuous = loss(B, ours, linalg.solve_continuous_are(A, B, Q, R))
    print(
        f"{name}, step {step}, {len(design.links)} of {budget} links: loses {sampled:.3%} "
        f"sampled, {continuous:.3%} in continuous time"
    )


def loss(B, ours, best):
    return np.trace(B.T @ ours @ B) / np.trace(B.T @ best @ B) - 1


def main():
    chain = *grids.masses(50), np.eye(100), 10 * np.eye(50), [1] * 50, [2] * 50
    for budget in 0, 98, 194:
        report("50 masses", *chain, budget, 0.01)
    for path in sys.argv[1:]:
        grid = json.loads(Path(path).read_text())
        matrices = [np.array(grid[name]) for name in "ABQR"]
        # Its fastest poles are too fast for a gain of the longer step to suit continuous time.
        for step in 0.01, 0.001:
            report("New England", *matrices, grid["inputs"], grid["states"], 1, step)


if __name__ == "__main__":
    main()
