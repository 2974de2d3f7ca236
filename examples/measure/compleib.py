"""Output feedback on COMPleib's plants under their own noise, against LQG.

Usage: python examples/measure/compleib.py FILE [--step 0.1] [--noise 1] [--method descent]
           [NAME ...]

FILE is JSON, with an object for each plant under its name: the matrices A, B, B1 and C of COMPleib
1.1 (Leibfritz), whether it is "continuous", and a "sensor_variance". The cost is the mean of
‖Cx‖² + ‖u‖², with u(k) from y up to k − 1. LQG and the loop's cost are worked out here, by SciPy.
"""

import argparse
import contextlib
import json
import statistics
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import linalg, signal

from topodsl import H2Bound, MarginWarning, Plant, Problem


def sampled(entry, step, noise):
    """A, B, C and the covariances W and V."""
    A, B, B1, C = (np.array(entry[key]) for key in ("A", "B", "B1", "C"))
    if entry["continuous"]:
        A, both = signal.cont2discrete((A, np.hstack([B, B1]), C, 0), step)[:2]
        B, B1 = np.hsplit(both, [B.shape[1]])
    return A, B, C, B1 @ B1.T, noise * entry["sensor_variance"] * np.eye(len(C))


def riccati(A, B, Q, R):
    """A mode on the unit circle that Q misses needs a trace of weight."""
    for floor in 0, 1e-14, 1e-12, 1e-10:
        with contextlib.suppress(ValueError):
            return linalg.solve_discrete_are(A, B, Q + floor * Q.max() * np.eye(len(A)), R)
    raise ValueError("SciPy finds no solution")


def lqg_cost(A, B, C, W, V):
    P = riccati(A, B, C.T @ C, np.eye(B.shape[1]))
    error = riccati(A.T, C.T, W, V)
    return np.trace(P @ W) + np.trace((A.T @ P @ A + C.T @ C - P) @ error)


def loop_cost(A, B, C, W, V, design):
    """Of the plant in a loop with the controller that the design hands over."""
    law = design.to_control()
    F = np.block([[A, B @ law.C], [law.B @ C, law.A]])
    if np.abs(np.linalg.eigvals(F)).max() >= 1:
        return np.inf
    F, (scale, _) = linalg.matrix_balance(F, permute=False, separate=True)
    noise = linalg.block_diag(W, law.B @ V @ law.B.T) / np.outer(scale, scale)
    X = linalg.solve_discrete_lyapunov(F, noise, "bilinear")
    signals = linalg.block_diag(C, law.C) * scale
    return np.trace(signals @ X @ signals.T)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--step", type=float, default=0.1)
    parser.add_argument("--noise", type=float, default=1.0, help="multiplies the sensor variance")
    parser.add_argument("--method", default="descent")
    options = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", MarginWarning)  # LQG itself has no margin to speak of.
    plants = json.loads(options.file.read_text())
    ratios = []
    times = []
    harmful = 0
    for name in options.names or plants:
        A, B, C, W, V = model = sampled(plants[name], options.step, options.noise)
        sizes = {"inputs": [B.shape[1]], "outputs": [len(C)]}
        start = time.process_time()
        plant = Plant.from_state_space(A, B, C, **sizes, process_cov=W, sensor_cov=V)
        design = Problem(plant).add(H2Bound.lqr(1, 1)).solve(options.method, refine=True)
        times.append(time.process_time() - start)
        try:
            ideal = lqg_cost(*model)
        except ValueError:
            print(f"{name:6} SciPy finds no LQG controller; ours is {design.status}")
            continue
        works = design.gain is not None and design.verify()
        cost = loop_cost(*model, design) if works else np.inf
        harmful += bool(works and cost > design.open_loop_cost * (1 + 1e-6))
        ratios.append(cost / ideal)
        print(f"{name:6} lag {design.layout.lag:2}  {ratios[-1]:7.3f} × LQG  {times[-1]:5.1f} s")
    near = sum(abs(ratio - 1) <= 0.05 for ratio in ratios)
    print(
        f"{near} of {len(ratios)} within 5 % of LQG, median "
        f"{statistics.median(ratios):.3f}; {harmful} worse than no control; at most "
        f"{max(times):.1f} s of CPU each, {sum(times):.0f} s in all"
    )


if __name__ == "__main__":
    main()
