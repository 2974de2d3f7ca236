"""A design's controller on a plant, closed and scored in plain NumPy and SciPy.

A plant here is a `Truth`. A controller is either the matrices of ``to_control`` or the running
agents, whose response to each source of noise is summed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg


@dataclass
class Truth:
    """x(k+1) = Ax + Bu + Ed and y = Cx + Du + Fd, where d is white with unit covariance.

    The cost weighs y less ``sensor``·d. With ``at_once``, u(k) is computed from y(k).
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    E: np.ndarray
    F: np.ndarray
    sensor: np.ndarray
    at_once: bool


def noisy_truth(A, B, C, D, process, load, sensor, at_once):
    """A model under process, load and sensor noise, each given by a square root."""
    n, p = len(A), len(C)
    E = np.hstack([process, B @ load, np.zeros((n, sensor.shape[1]))])
    on_sensor = np.hstack([np.zeros((p, process.shape[1] + load.shape[1])), sensor])
    on_load = np.hstack([np.zeros((p, process.shape[1])), D @ load, 0 * sensor])
    return Truth(A, B, C, D, E, on_sensor + on_load, on_sensor, at_once)


def arx_matrices(on_y, on_u):
    """A, B and C in observer form of y(k) = Σ on_y[i] y(k − 1 − i) + on_u[i] u(k − 1 − i)."""
    p = len(on_y[0])
    A = np.eye(p * len(on_y), k=p)
    A[:, :p] = np.vstack(on_y)
    return A, np.vstack(on_u), np.eye(p, len(A))


def arx_truth(on_y, on_u, root, at_once):
    """That plant under an error in each equation, whose covariance has this square ``root``."""
    A, B, C = arx_matrices(on_y, on_u)
    return Truth(A, B, C, np.zeros((len(C), B.shape[1])), C.T @ root, 0 * root, 0 * root, at_once)


def closed_loop(design, truth):
    """A, B, C and D from d to [y without its sensor's noise; u], under ``design.to_control()``."""
    law = design.to_control()
    reads = [k for k, label in enumerate(law.input_labels) if label.startswith("y")]
    m = truth.B.shape[1]
    Bc, Dc = law.B[:, reads], law.D[:m, reads]
    assert not (Dc @ truth.D).any()
    n, states = len(truth.A), law.nstates
    x, own, d = np.vsplit(np.eye(n + states + truth.E.shape[1]), [n, n + states])
    u = law.C[:m] @ own + Dc @ (truth.C @ x + truth.F @ d)
    y = truth.C @ x + truth.D @ u + truth.F @ d
    step = np.vstack([truth.A @ x + truth.B @ u + truth.E @ d, law.A @ own + Bc @ y])
    signals = np.vstack([y - truth.sensor @ d, u])
    return *np.hsplit(step, [len(step)]), *np.hsplit(signals, [len(step)])


def covariance(loop):
    """The stationary covariance of the outputs of a stable system under unit white noise."""
    A, B, C, D = loop
    A, (units, _) = linalg.matrix_balance(A, permute=False, separate=True)
    assert np.abs(np.linalg.eigvals(A)).max() < 1
    B, C = B / units[:, None], C * units
    return C @ linalg.solve_discrete_lyapunov(A, B @ B.T) @ C.T + D @ D.T


def response(loop, angles):
    """The frequency response of a system, stacked by angle."""
    A, B, C, D = loop
    return C @ np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A, B) + D


def pulse_responses(design, truth, steps):
    """For each source in d, the rows [y without its sensor's noise, u] under the running agents."""
    layout = design.layout
    for pulse in np.eye(truth.E.shape[1]):
        agents = design.controllers()
        x, last_y, rows = np.zeros(len(truth.A)), np.zeros(layout.p), []
        for k in range(steps):
            d = pulse * (k == 0)
            before_input = truth.C @ x + truth.F @ d
            u = step_of_agents(agents, layout, before_input if truth.at_once else last_y)
            last_y = before_input + truth.D @ u
            x = truth.A @ x + truth.B @ u + truth.E @ d
            rows.append(np.append(last_y - truth.sensor @ d, u))
        yield np.array(rows)


def step_of_agents(agents, layout, y):
    """One sample of every agent, with all measured signals at rest and no message lost."""
    own = {}
    for i, name in enumerate(agents):
        own[name] = {"y": y[layout.output_owner == i]}
        if np.any(layout.measured_owner == i):
            own[name]["measured"] = np.zeros(np.count_nonzero(layout.measured_owner == i))
    sent = {name: agent.message(**own[name]) for name, agent in agents.items()}
    return np.concatenate(
        [
            agent.step(messages={j: sent[j] for j in agent.senders}, **own[name])
            for name, agent in agents.items()
        ]
    )
