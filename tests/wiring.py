"""A model and the agents' own linear systems, wired together in plain NumPy.

Nothing here reads a design's gain or its state table, so it is a second opinion on the margins.
"""

import math

import numpy as np
from scipy import linalg

from topodsl import DeclarationError

ANGLES = np.union1d(np.geomspace(1e-5, 0.3, 250), np.linspace(0.3, np.pi, 300))


class Wiring:
    """The plant and some controllers as one system. A wire joins the ports of one name."""

    def __init__(self, plant, controllers):
        model = plant.model
        self.m = sum(plant.inputs)
        self.p = sum(plant.outputs)
        blocks = [(model.A, model.B, model.C, model.D)]
        # A port is a signal's name and its agent. The plant's own ports come first.
        ins = [(f"u[{i}]", agent) for i, agent in enumerate(_owners(plant.inputs))]
        outs = [(f"y[{j}]", agent) for j, agent in enumerate(_owners(plant.outputs))]
        for agent, system in controllers.items():
            blocks.append((system.A, system.B, system.C, system.D))
            ins += [(name, agent) for name in system.input_labels]
            outs += [(name, agent) for name in system.output_labels]
        self.system = [linalg.block_diag(*parts) for parts in zip(*blocks, strict=True)]
        self.wires = np.array([[float(name == sent) for sent, _ in outs] for name, _ in ins])
        self.receiver = np.array([agent for _, agent in ins])[:, None]
        self.sender = np.array([agent for _, agent in outs])[None, :]
        self.into_plant = self.wires * (np.arange(len(ins)) < self.m)[:, None]
        self.over_links = self.wires * (self.receiver != self.sender)

    @classmethod
    def of_whole_controller(cls, design, plant):
        return cls(plant, {-1: design.controller().to_control()})

    @classmethod
    def of_agents(cls, design, plant):
        systems = {}
        for position, agent in enumerate(design.controllers().values()):
            try:
                systems[position] = agent.to_control()
            except DeclarationError:  # It only passes its readings on.
                continue
        return cls(plant, systems)

    def closed(self, late=None, delay=0, down=()):
        """A, B and C between all ports, with the wires ``late`` delayed and some links ``down``."""
        A, B, C, D = self.system
        wires = self.wires.copy()
        for sender, receiver in down:
            wires[(self.receiver == receiver) & (self.sender == sender)] = 0
        if delay:
            used = np.flatnonzero(late.any(axis=0))
            size = delay * len(used)
            A = linalg.block_diag(A, np.eye(size, k=-len(used)))
            B = linalg.block_diag(B, np.eye(size, len(used)))
            C = linalg.block_diag(C, np.eye(len(used), size, k=size - len(used)))
            D = linalg.block_diag(D, np.zeros((len(used), len(used))))
            into_register = np.eye(wires.shape[1])[used]
            unwired = np.zeros((len(used), len(used)))
            wires = np.block([[wires - late, late[:, used]], [into_register, unwired]])
        C = np.linalg.solve(np.eye(len(D)) - D @ wires, C)
        B = B @ np.linalg.inv(np.eye(len(wires)) - wires @ D)
        return A + B @ wires @ (C - D @ wires @ C), B, C

    def is_stable(self, **faults):
        return np.abs(np.linalg.eigvals(self.closed(**faults)[0])).max() < 1 - 1e-9

    def first_unstable_delay(self, late, most):
        if not late.any():
            return math.inf
        delays = range(1, most + 1)
        return next((d for d in delays if not self.is_stable(late=late, delay=d)), math.inf)

    def sensitivity(self, side, angles):
        A, B, C = self.closed()
        if side == "inputs":
            B = B[:, : self.m]
            C = self.wires[: self.m] @ C
        else:
            B = B @ self.wires[:, : self.p]
            C = C[: self.p]
        shifted = np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A
        return np.eye(len(C)) + C @ np.linalg.solve(shifted, B)

    def disk_margin(self, side, units):
        """1 / max μ(S − I/2) on a grid. ``units`` holds the size of each signal of that side."""
        poles = np.linalg.eigvals(self.closed()[0])
        poles = poles[np.abs(poles) > 0.9]
        beside_poles = np.angle(poles) + np.outer(np.linspace(-2, 2, 21), 1 - np.abs(poles))
        angles = np.union1d(ANGLES, np.abs(beside_poles))
        M = (self.sensitivity(side, angles) - np.eye(len(units)) / 2) * units / units[:, None]
        least = np.full(len(M), np.inf)
        for step in 0.7 * 0.96 ** np.arange(150):
            # A gradient step on log σ̄ in the logarithms of the scaling, where σ̄ is still high.
            high = least >= np.sort(least)[-40]
            U, sigma, Vh = np.linalg.svd(M[high])
            least[high] = np.minimum(least[high], sigma[:, 0])
            slope = np.abs(U[:, :, 0]) ** 2 - np.abs(Vh[:, 0]) ** 2
            scale = np.exp(-step * slope / (np.linalg.norm(slope, axis=1, keepdims=True) + 1e-3))
            M[high] *= scale[:, :, None] / scale[:, None, :]
        return 1 / least.max()

    def outputs_after(self, load, **faults):
        """y(k) in each sample, under a ``load`` with a row for each."""
        A, B, C = self.closed(**faults)
        state = np.zeros(len(A))
        outputs = []
        for row in load:
            outputs.append(C[: self.p] @ state)
            state = A @ state + B[:, : self.m] @ row
        return np.array(outputs)


def _owners(counts):
    return np.repeat(np.arange(len(counts)), counts)
