"""Loops of every layout for the tests of margins, each with an independent state-space form."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from topodsl import ClosedLoop, Proof
from topodsl.plant.layout import Kind, Layout
from topodsl.plant.plant_set import UncertaintySet

KINDS = ("state", "lagged", "integral", "hidden", "instant", "late")


def random_loop(kind, seed=0, inputs=(1, 2, 1), dt=0.1):
    """A random plant of that kind of layout, under a stabilising gain with all links."""
    rng, agents = np.random.default_rng(seed), len(inputs)
    layout = Layout(inputs, [1] * agents, None if kind == "state" else [2] * agents, dt=dt)
    if kind == "integral":
        layout = layout.with_integrators((0, agents - 1))
    if kind == "instant":
        layout = layout.with_compute_delay(0).with_measured([1] + [0] * (agents - 1), 2)
    if kind == "late":
        layout = layout.with_delays(1 - np.eye(agents, dtype=int))
    if kind == "hidden":
        layout = layout.with_hidden(4, true_outputs=True)
    delta = ~np.eye(agents, dtype=bool)
    while True:
        psi = rng.standard_normal((layout.rows, layout.size + layout.m)) / np.sqrt(layout.size)
        psi[:, np.flatnonzero(layout.kind == Kind.INTEGRATOR)] = 0
        plant_set = UncertaintySet.point(layout, 0.8 * psi)
        A, B, _ = plant_set.dynamics
        P = linalg.solve_discrete_are(A, B, np.eye(len(A)), np.eye(layout.m))
        K = -np.linalg.solve(np.eye(layout.m) + B.T @ P @ B, B.T @ P @ A)
        K = K * (1 + 0.3 * rng.standard_normal(K.shape)) * layout.pattern(delta)
        if (loop := ClosedLoop(plant_set, K, delta)).radius < 0.99:
            return loop


def in_other_units(loop, spread=1e7, seed=0):
    """The same loop with each signal in a unit of its own."""
    layout, rng = loop.layout, np.random.default_rng(seed)
    signals = spread ** rng.permutation(np.linspace(-0.5, 0.5, layout.channel.max() + 1))
    states, inputs = signals[layout.channel], signals[: layout.m]
    sums = layout.kind == Kind.INTEGRATOR
    states[sums] = signals[layout.m + layout.signal[sums]]
    rows = layout.shift[2].T @ states
    centre = rows[:, None] * loop.region.centre / np.append(states, inputs)
    K = inputs[:, None] * loop.K / states
    return ClosedLoop(replace(loop.region, centre=centre), K, loop.delta)


def broken_at_inputs(loop):
    """A, B and C from what the plant receives to the u of a controller with its own memory of u."""
    layout, (A, B, _) = loop.layout, loop.region.dynamics
    own = np.flatnonzero(layout.kind == Kind.INPUT)
    C = np.hstack([loop.K * (layout.kind != Kind.INPUT), loop.K[:, own]])
    whole = linalg.block_diag(A, A[np.ix_(own, own)])
    whole[len(A) :] += B[own] @ C
    return whole, np.vstack([B, 0 * B[own]]), C


def proof_of(loop):
    return Proof(loop.K, loop.delta, np.eye(len(loop.A)), {}, 0.0, loop.region)


def with_gain(loop, K):
    return ClosedLoop(loop.region, K, loop.delta)


def penalty(constraint, loop):
    """The sum of squares that descent adds, and its gradient."""
    active = [(term + 0.02, slope) for term, slope in constraint.measure(loop) if term > -0.02]
    return sum(t**2 for t, _ in active), sum((2 * t * slope for t, slope in active), 0 * loop.K)
