"""How often Confidence(0.95) holds the true plant, with and without its assumption.

python examples/confidence_coverage.py [--trials 1000]
"""

import argparse
import warnings
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import stats

from topodsl import Confidence, Data, DataWarning, Plant, Problem, swing_plant

LEVEL = 0.95
DEVIATION = 0.01
EPISODE = 50


class Shares(NamedTuple):
    """Shares of the trials."""

    covered: float
    """The set holds the true plant."""
    ellipsoid: float
    """The χ² ellipsoid inside the set does. With one output the two are the same."""
    warned: float
    """The whiteness test warned."""
    unwarned_misses: float


def one_output() -> Plant:
    """A damped oscillator with poles at 0.8 ± 0.3i."""
    A, B, C = [[0.8, 0.3], [-0.3, 0.8]], [[0.0], [0.3]], [[1.0, 0.0]]
    return Plant.from_state_space(A, B, C, inputs=[1], outputs=[1])


def chain() -> Plant:
    """The paper's chain of four."""
    return swing_plant(
        nx.path_graph(4),
        inertia=[1.4, 0.5, 0.6, 1],
        damping=[1.1, 0.8, 0.9, 1.4],
        coupling=[1.25, 2.25, 0.5],
    )


def simulate(plant: Plant, episodes: int, sensor: bool, rng: np.random.Generator) -> Data:
    """Episodes from rest, with Gaussian noise in the equation for y(k) or on its measurement."""
    layout = plant.layout
    A, B, E = layout.dynamics(plant.model.predictor(layout))
    u = rng.uniform(-1, 1, (episodes, EPISODE, layout.m))
    noise = DEVIATION * rng.standard_normal((episodes, EPISODE, layout.p))
    y, xi = np.zeros_like(noise), np.zeros((episodes, layout.size))
    for k in range(EPISODE):
        xi = xi @ A.T + u[:, k] @ B.T + (0 if sensor else noise[:, k] @ E.T)
        y[:, k] = xi @ E + (noise[:, k] if sensor else 0)
    return Data.from_episodes(list(zip(u, y, strict=True)), noise=Confidence(LEVEL))


def in_ellipsoid(plant: Plant, data: Data, truth: np.ndarray) -> bool:
    """trace Σ̂⁻¹(Ψ − Ψ̂)ZZᵀ(Ψ − Ψ̂)ᵀ ≤ χ². The set bounds the largest eigenvalue instead."""
    parts = [plant.layout.regressors(u, y) for u, y in data.episodes]
    Z, Y = (np.vstack(side) for side in zip(*parts, strict=True))
    fitted = Z @ np.linalg.lstsq(Z, Y)[0]
    residual, error = Y - fitted, Z @ truth.T - fitted
    covariance = residual.T @ residual / (len(Z) - Z.shape[1])
    return np.trace(np.linalg.solve(covariance, error.T @ error)) <= stats.chi2.ppf(
        LEVEL, truth.size
    )


def measure(plant: Plant, episodes: int, sensor: bool, trials: int, seed: int = 0) -> Shares:
    rng, truth, counts = np.random.default_rng(seed), plant.model.predictor(plant.layout), []
    for _ in range(trials):
        data = simulate(plant, episodes, sensor, rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            covered = Problem(plant, data).uncertainty.contains(truth)
        warned = any(warning.category is DataWarning for warning in caught)
        counts.append((covered, in_ellipsoid(plant, data, truth), warned, not (covered or warned)))
    return Shares(*np.mean(counts, axis=0).tolist())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=1000)
    trials = parser.parse_args().trials
    print("| noise | plant | samples | covered | χ² ellipsoid | warned | missed, no warning |")
    print("|---|---|---|---|---|---|---|")
    for noise, sensor in ("white equation error", False), ("sensor noise", True):
        for name, plant in ("one output", one_output()), ("chain of 4", chain()):
            for episodes in 4, 40:
                shares = [f"{100 * x:.1f} %" for x in measure(plant, episodes, sensor, trials)]
                print("|", " | ".join([noise, name, str(episodes * EPISODE), *shares]), "|")


if __name__ == "__main__":
    main()
