"""How often screening raises a false alarm on a clean log, and how often it finds a fault.

python examples/measure/dirty_logs.py [LOGS]

Each seed draws a plant, a kind of experiment, a sensor and a length. The faults are then put into
one output of logs with noisy sensors and inputs that keep moving.
"""

import sys
import warnings
from collections import Counter

import numpy as np

from topodsl import Data, DataWarning

PLANTS = "slow", "fast", "oscillating", "integrating", "unstable", "delay", "nonlinear"
INPUTS = "white", "held", "binary", "steps", "pulses", "limited", "sines", "in turn", "feedback"
SENSORS = "noisy", "exact", "quantised", "quantised and noisy", "printed", "heavy-tailed"
FAULTS = "interpolated", "held", "dropout", "spike", "stuck", "clipped"


def dynamics(rng, kind, size):
    """A and B of a plant whose outputs are its first ``size`` states."""
    if kind == "oscillating":
        radius = rng.uniform(0.7, 0.995, size)
        angle = rng.uniform(0.05, 2.5, size)
        cos = np.diag(radius * np.cos(angle))
        sin = np.diag(radius * np.sin(angle))
        return np.block([[cos, sin], [-sin, cos]]), rng.normal(size=(2 * size, size))
    low, high = {
        "fast": (-0.3, 0.4),
        "integrating": (1, 1),
        "unstable": (1.02, 1.6),
        "delay": (0, 0),
    }.get(kind, (0.7, 0.99))
    poles = rng.uniform(low, high, size) * (rng.choice([1, 1, -1]) if kind == "unstable" else 1)
    coupled = rng.choice([0, 0.3])
    basis, B = np.eye(size) + coupled * rng.uniform(-1, 1, (2, size, size))
    return basis @ np.diag(poles) @ np.linalg.inv(basis), B


def experiment(rng, kind, samples, size):
    """The inputs, or under feedback the signal that is added to them."""
    hold = rng.choice([2, 5, 10, 30])
    time = np.arange(samples)[:, None]
    held = np.repeat(rng.uniform(-1, 1, (samples, size)), hold, axis=0)[:samples]
    white = rng.uniform(-1, 1, (samples, size))
    if kind == "steps":
        times = rng.integers(samples, size=(rng.integers(1, 8), 1, size))
        return np.sum((time >= times) * rng.choice([-1, 0.5, 1], times.shape), axis=0)
    return {
        "held": held,
        "binary": np.sign(held) + rng.choice([0, 1]),
        "pulses": 1.0 * (rng.random((samples, size)) < 0.01) + rng.choice([0, 0.01]) * white,
        "limited": np.clip(np.cumsum(0.2 * white, axis=0), 0, 1),
        "sines": np.sin(2 * np.pi * time / rng.choice([8, 20, 50, 77.7, 300], size)),
        "in turn": white * (time * (size + 1) // samples == np.arange(size)),
    }.get(kind, white)


def clean_log(seed, plants=PLANTS, inputs=INPUTS, sensors=SENSORS, lengths=(40, 200, 600, 2000)):
    """Episodes (u, y), and the kinds of plant, inputs and sensor that were drawn."""
    rng = np.random.default_rng(seed)
    plant, drive, sensor = (str(rng.choice(kinds)) for kinds in (plants, inputs, sensors))
    size = rng.integers(1, 4)
    samples = rng.choice(lengths)
    count = 1
    if plant == "unstable" or (samples < 500 and rng.random() < 0.4):
        samples = rng.choice([5, 12, 30])
        count = rng.integers(1, 30)
    A, B = dynamics(rng, plant, size)
    noisy = "noisy" in sensor or sensor == "heavy-tailed"
    load = noisy * rng.choice([0, 0.03, 0.3])
    start = rng.choice([0, 0, 1, 10])
    dead = rng.choice([0, 0, 1, 7])
    gain = (drive == "feedback" and not dead) * 0.5 * np.linalg.pinv(B) @ A
    u = np.array([experiment(rng, drive, samples, size) for _ in range(count)], dtype=float)
    y = np.zeros_like(u)
    x = start * rng.normal(size=(count, len(A)))
    loads = load * rng.normal(size=u.shape)
    for k in range(samples):
        y[:, k] = x[:, :size]
        u[:, k] -= x @ gain.T
        acting = loads[:, k] + (u[:, k - dead] if k >= dead else 0)
        x = x @ A.T + (np.tanh(2 * acting) if plant == "nonlinear" else acting) @ B.T
    spread = y.std(axis=(0, 1)) + (np.ptp(y, axis=(0, 1)) == 0)
    noise = rng.laplace(size=y.shape) if sensor == "heavy-tailed" else rng.normal(size=y.shape)
    y += noisy * rng.choice([0.001, 0.01, 0.1]) * spread * noise + rng.choice([0, 50]) * spread
    if "quantised" in sensor:
        step = rng.choice([0.003, 0.03, 0.1, 0.5]) * spread
        y = step * np.round(y / step)
    if sensor == "printed":
        y = np.char.mod(str(rng.choice(["%.6g", "%.4f"])), y).astype(float)
    return list(zip(u, y, strict=True)), (plant, drive, sensor)


def spoilt(x, fault, rng):
    """A copy of the signal ``x`` with the fault in it."""
    x, time, n = x.copy(), np.arange(len(x)), rng.choice([2, 3, 5, 12])
    rows = rng.choice(len(x), 6, replace=False)
    first = rng.integers(len(x) // 2)
    if fault == "interpolated":
        return np.interp(time, time[first % n :: n], x[first % n :: n])
    if fault == "held":
        return x[np.maximum(time - (time - first) % n, 0)]
    if fault == "clipped":
        return np.minimum(x, np.quantile(x, rng.choice([0.7, 0.95])))
    if fault == "dropout":
        x += 50 * x.std() - x.mean()
        x[rows] = 0
    elif fault == "spike":
        x[rows] += 20 * x.std() * rng.choice([-1, 1], 6)
    else:
        x[first : first + rng.choice([30, len(x) // 3])] = x[first]
    return x


def findings(episodes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return Data.from_episodes(episodes).findings


def false_alarms(seeds):
    """For each clean log that raises an alarm: its seed, what it is, and the findings."""
    logs = ((seed, *clean_log(seed)) for seed in seeds)
    return [(seed, kinds, found) for seed, log, kinds in logs if (found := findings(log))]


def detections(seeds):
    """For each fault, in how many of the logs it is found under its own name."""
    counts = Counter()
    for seed in seeds:
        [(u, y)], _ = clean_log(
            seed,
            plants=("slow", "fast", "oscillating", "integrating", "nonlinear"),
            inputs=("white", "held", "binary", "feedback"),
            sensors=("noisy", "quantised and noisy"),
            lengths=(600, 2000),
        )
        for fault in FAULTS:
            dirty = y.copy()
            dirty[:, 0] = spoilt(y[:, 0], fault, np.random.default_rng(seed))
            counts[fault] += fault in {finding.kind for finding in findings([(u, dirty)])}
    return counts


def main():
    logs = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    seeds = range(100_000, 100_000 + logs)  # The thresholds were set on other seeds.
    alarms = false_alarms(seeds)
    for alarm in alarms:
        print(*alarm)
    print(f"false alarms: {len(alarms)} of {logs} clean logs")
    for fault, count in detections(seeds[: logs // 10]).items():
        print(f"{fault}: found in {count} of {logs // 10}")


if __name__ == "__main__":
    main()
