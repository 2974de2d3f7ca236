"""Small plants in awkward units, against the Riccati solution in their natural ones.

    python examples/measure/hard_numerics.py [seeds] [--first SEED]

Each seed draws a plant (stable, unstable, integrating, with poles at 0.999, or sampled fast), units
up to 1e8 apart, and weights from 1e-4 to 1e5. It prints every fault that it finds.
"""

import argparse
import warnings
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from topodsl import H2Bound, MarginWarning, Plant, Problem, Structure, Topology, gross

KINDS = "stable", "unstable", "integrating", "slow", "fast"


@dataclass(frozen=True)
class Case:
    """Two agents with an input each. ``riccati`` is the least cost of any gain.

    ``natural`` is the plant in its natural units, with no noise declared.
    """

    label: str
    plant: Plant
    cost: H2Bound
    riccati: float
    stable: bool
    natural: Plant

    def solve(self, method, links="all"):
        problem = Problem(self.plant, topology=Topology.fixed(links))
        return problem.add(Structure(gross), self.cost).solve(method)


def dynamics(kind, n, rng):
    A = rng.standard_normal((n, n))
    B = rng.standard_normal((n, 2))
    if kind == "fast":
        step = 10 ** rng.uniform(-3, -1.5)
        both = linalg.expm(step * np.block([[A - np.eye(n), B], [np.zeros((2, n + 2))]]))
        return both[:n, :n], both[:n, n:]
    if kind in ("stable", "unstable"):
        return A * (0.8 if kind == "stable" else 1.3) / max(abs(np.linalg.eigvals(A))), B
    poles = rng.uniform(-0.5, 0.9, n)
    poles[: rng.integers(1, 3)] = 1 if kind == "integrating" else 0.999
    frame = np.linalg.qr(A)[0] @ (np.eye(n) + np.triu(rng.uniform(-0.5, 0.5, (n, n)), 1))
    return frame * poles @ np.linalg.inv(frame), B


def error_costs(plant, Q, R):
    """The least cost of a unit error on each output equation, or on each state's."""
    A = plant.model.A
    B = plant.model.B
    C = plant.model.C
    if plant.layout.lags is None:
        return np.diag(linalg.solve_discrete_are(A, B, Q, R))
    # The error reaches the state through the deadbeat observer.
    powers = [np.linalg.matrix_power(A, k) for k in range(len(A) // len(C) + 1)]
    observer = (powers[-1] @ np.linalg.inv(np.vstack(C @ powers[:-1])))[:, -len(C) :]
    P = linalg.solve_discrete_are(A, B, C.T @ Q @ C, R)
    return np.diag(Q + observer.T @ P @ observer)


def case(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % 5]
    feedback = ("state", "output")[seed // 5 % 2]
    own_noise = seed // 10 % 2 == 1
    n = int(rng.choice([2, 4]))
    p = 2 if feedback == "output" and not own_noise else n
    A, B = dynamics(kind, n, rng)
    C = np.eye(p, n) + (p < n) * 0.3 * rng.standard_normal((p, n))
    of_y = 10 ** rng.uniform(-4, 4, p)
    of_u = 10 ** rng.uniform(-4, 4, 2)
    Q, R = (np.diag(10 ** rng.uniform(-4, 5, size)) for size in (p, 2))
    sizes = {"inputs": [1, 1], "outputs": [p // 2] * 2}
    natural = Plant.from_state_space(A, B, None if feedback == "state" else C, **sizes)

    if own_noise:  # of any rank and size; an output is seen a step late
        noise = rng.standard_normal((n, rng.integers(1, n + 1))) * 10 ** rng.uniform(-5, 3)
        W = noise @ noise.T
        P = linalg.solve_discrete_are(A, B, Q, R)
        riccati = np.vdot(P, W) if feedback == "state" else np.vdot(Q + A.T @ P @ A, W)
        sizes["process_cov"] = W * np.outer(of_y, of_y)
    else:  # a unit error on each output equation, in the awkward units
        riccati = error_costs(natural, Q, R) @ of_y**-2.0

    of_x = of_y if p == n else np.ones(n)
    seen = None if feedback == "state" else of_y[:, None] * C / of_x
    plant = Plant.from_state_space(
        of_x[:, None] * A / of_x, of_x[:, None] * B / of_u, seen, **sizes
    )
    cost = H2Bound.lqr(Q / np.outer(of_y, of_y), R / np.outer(of_u, of_u))
    label = f"{kind}, {feedback} feedback" + (", its own noise" if own_noise else "")
    stable = max(abs(np.linalg.eigvals(A))) < 1 - 1e-9
    return Case(label, plant, cost, float(riccati), stable, natural)


def fault(given, method, links="all"):
    """What is wrong with a method's design on these links, or ``None``."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", MarginWarning)
            design = given.solve(method, links)
    except Exception as error:
        return f"raised {error!r}"
    if design.lower_bound < 0:
        return f"a negative bound, {design.lower_bound:.3g}"
    if design.gain is None:
        # A sparse topology of an unstable plant may truly have no certificate.
        needed = links == "all" or given.stable or design.status == "unknown"
        plain = replace(given, plant=given.natural, cost=H2Bound.lqr(1, 1))
        if needed or plain.solve(method, links).status == "optimal":
            return f"{design.status}: {design.reason}"
        return None
    ratio = design.control_cost / given.riccati
    if not design.verify():
        return "not verified"
    if ratio < 0.999 or (links == "all" and ratio > 1.02):
        return f"{ratio:.4g} times the Riccati cost"
    return None


TRIALS = ("codesign", "all"), ("descent", "all"), ("codesign", [(0, 1)])

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", type=int, nargs="?", default=2000)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    counts = Counter()
    for seed in range(options.first, options.first + options.seeds):
        given = case(seed)
        for method, links in TRIALS:
            if problem := fault(given, method, links):
                counts[f"{method} on {links}"] += 1
                print(f"seed {seed} ({given.label}), {method} on {links}: {problem}", flush=True)
    print(f"Faults in {options.seeds} seeds: {dict(counts) or 'none'}")
