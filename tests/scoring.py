"""A design's exported controller on a model, scored by SciPy and python-control alone."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from topodsl import Plant

control = pytest.importorskip("control", "0.10.2")
pytest.importorskip("slycot")


def machines(tie=4.0, strength=(0.2, 1), noise=True, **options):
    """Two machines on a tie line, each measuring its angle. The first is unstable by itself."""
    stiffness = np.array([[-0.3, 0], [0, 1]]) + tie * np.array([[1, -1], [-1, 1]])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-stiffness, -0.1 * np.eye(2)]])
    B = np.vstack([np.zeros((2, 2)), np.diag(strength)])
    sampled = control.ss(A, B, np.eye(2, 4), 0).sample(0.25)
    options = ({"load_cov": 1, "sensor_cov": 1e-4} if noise else {}) | {"lag": 2} | options
    return Plant.from_control(sampled, inputs=[1, 1], outputs=[1, 1], **options)


def controller_of(design):
    """A, B, C and D from y to u."""
    law = design.to_control()
    reads = [k for k, label in enumerate(law.input_labels) if label.startswith("y")]
    return law.A, law.B[:, reads], law.C[: design.layout.m], law.D[: design.layout.m, reads]


def closed_loop(design, plant):
    """From a load on the inputs and the sensors' noise, to y without that noise and then u."""
    A, B, C, D = (getattr(plant.model, name) for name in "ABCD")
    Ac, Bc, Cc, Dc = controller_of(design)
    assert not (Dc @ D).any()
    m, states = D.shape[1], len(Ac)
    # Each signal is a row block on [x; the controller's state; load; noise].
    u = np.hstack([Dc @ C, Cc, np.zeros((m, m)), Dc])
    x, own, load, noise = np.vsplit(np.eye(u.shape[1]), np.cumsum([len(A), states, m]))
    y = C @ x + D @ (u + load)
    step = np.vstack([A @ x + B @ (u + load), Ac @ own + Bc @ (y + noise)])
    return *np.hsplit(step, [len(step)]), *np.hsplit(np.vstack([y, u]), [len(step)])


def radius(design, plant):
    return np.abs(np.linalg.eigvals(closed_loop(design, plant)[0])).max()


def cost(design, plant, Q, R, load, sensor):
    """The mean of Q·|y|² + R·|u|² under white noise of those covariances."""
    A, B, C, D = closed_loop(design, plant)
    p, m = plant.model.D.shape
    assert radius(design, plant) < 1
    W = linalg.block_diag(np.dot(load, np.eye(m)), np.dot(sensor, np.eye(p)))
    X = linalg.solve_discrete_lyapunov(A, B @ W @ B.T)
    return np.diag(C @ X @ C.T + D @ W @ D.T) @ ([Q] * p + [R] * m)


def disk_margin(design, plant):
    """At the plant's inputs, on a grid of frequencies, so that it errs on the high side."""
    assert radius(design, plant) < 1 + 1e-9  # A grid's common angle stays at 1.
    system = control.ss(*(getattr(plant.model, name) for name in "ABCD"), dt=1)
    loop = -control.ss(*controller_of(design), dt=1) * system
    angles = np.append(np.geomspace(1e-3, 0.1, 20), np.linspace(0.1, 3.14, 150)[1:])
    return control.disk_margins(loop, angles)[0]


def damping(design, plant, band=(0, np.inf)):
    """The least damping ratio of the poles between those frequencies, in Hz."""
    z = np.linalg.eigvals(closed_loop(design, plant)[0]).astype(complex)
    s = np.log(z[np.abs(z) > 0.02]) / plant.dt
    hertz = np.abs(s.imag) / (2 * np.pi)
    return (-s.real / np.abs(s))[(band[0] <= hertz) & (hertz <= band[1])].min(initial=1)


def without(design, links):
    """The design with each receiver deaf to its sender."""
    layout, K = design.layout, design.K.copy()
    for sender, receiver in links:
        K[np.ix_(layout.input_owner == receiver, layout.owner == sender)] = 0
    return replace(design, gain=K)


def outage_radius(design, plant):
    """The largest spectral radius with at most one link down."""
    outages = [[], *([link] for link in design.links)]
    return max(radius(without(design, links), plant) for links in outages)
