"""Simulated process plants, the PI controllers to beat, and the test that scores a controller.

Every plant has two inputs, two outputs and a load d. `read` gives the true y(k), `step` holds u and
d for one sample, and `linear` gives the discrete (A, B, C) about the operating point (u0, y0).
A control law is a function of y(k) and the set point r(k) that returns u(k).

The plants are those of Johansson (2000), of Wood and Berry (1973), and of Skogestad. Their
parameters were not checked against the papers. Nothing here uses topodsl.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

SAMPLES = 2000
"""The length of a log."""

INPUT_HOLD = 10
LOAD_HOLD = 50
"""The samples after which each input, and the load, draws a new level in a log."""


class Tank:
    """The nonlinear quadruple tank, in volts and seconds. The load is cm³/s into the first tank."""

    AREA = np.array([28, 32, 28, 32.0])
    HOLE = np.array([0.071, 0.057, 0.071, 0.057])
    GRAVITY = 981
    VOLTS_PER_CM = 0.5
    DRAINS = np.eye(4, k=2) - np.eye(4)
    limits = (0, 10)
    noise = 0.01

    def __init__(self, minimum_phase=True):
        if minimum_phase:
            pumps = (3.33, 3.35)
            lower = np.array([0.70, 0.60])
            volts = 3.0
            self.dt = 3
        else:
            pumps = (3.14, 3.29)
            lower = np.array([0.43, 0.34])
            volts = 3.15
            self.dt = 10
        self.feeds = np.vstack([np.diag(lower), np.diag(1 - lower)[::-1]]) * pumps
        self.u0 = np.full(2, volts)
        outflow = np.linalg.solve(-self.DRAINS, self.feeds @ self.u0)
        self.rest = self.level = (outflow / self.HOLE) ** 2 / (2 * self.GRAVITY)
        self.y0 = self.read()

    def read(self):
        return self.level[:2] * self.VOLTS_PER_CM

    def step(self, u, d=0.0):
        inflow = self.feeds @ u + [d, 0, 0, 0]
        parts = int(np.ceil(self.dt / 3))

        def rise(level):
            outflow = self.HOLE * np.sqrt(2 * self.GRAVITY * np.maximum(level, 0))
            return self.dt / parts * (self.DRAINS @ outflow + inflow) / self.AREA

        for _ in range(parts):  # The midpoint rule. No tank overflows.
            self.level = np.maximum(self.level + rise(self.level + rise(self.level) / 2), 0)

    def linear(self):
        slopes = self.HOLE * np.sqrt(self.GRAVITY / (2 * self.rest))
        rates = np.hstack([self.DRAINS * slopes, self.feeds]) / self.AREA[:, None]
        sampled = expm(np.vstack([rates, np.zeros((2, 6))]) * self.dt)
        return sampled[:4, :4], sampled[:4, 4:], np.eye(2, 4) * self.VOLTS_PER_CM


class Lags:
    """A matrix of gain·exp(−dead·s) / (tau·s + 1), in minutes. A third column is for the load."""

    u0 = y0 = np.zeros(2)
    dt = 1

    def __init__(self, gain, tau, dead, noise, limits):
        gain, tau, dead = np.broadcast_arrays(gain, tau, dead)
        self.noise = noise
        self.limits = limits
        # The states are one for each lag, and then the past samples of each input.
        pole = np.exp(-self.dt / tau)
        depth = dead.max(axis=0)
        self.A = block_diag(np.diag(pole.ravel()), *(np.eye(n, k=-1) for n in depth))
        self.B = np.zeros((len(self.A), 3))
        self.C = np.zeros((2, len(self.A)))
        newest = gain.size + np.cumsum(depth) - depth
        for state, (i, j) in enumerate(np.ndindex(gain.shape)):
            self.A[state, newest[j] + dead[i, j] - 1] = gain[i, j] * (1 - pole[i, j])
            self.B[newest[j], j] = self.C[i, state] = 1
        self.x = np.zeros(len(self.A))

    def read(self):
        return self.C @ self.x

    def step(self, u, d=0.0):
        self.x = self.A @ self.x + self.B @ [*u, d]

    def linear(self):
        return self.A, self.B[:, :2], self.C


def wood_berry():
    """Wood and Berry's column. The load is its feed, whose dead times are rounded to samples."""
    gain = [[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]]
    tau = [[16.7, 21, 14.9], [10.9, 14.4, 13.2]]
    return Lags(gain, tau, dead=[[1, 3, 8], [7, 3, 3]], noise=0.01, limits=(-1, 1))


def skogestad_column():
    """Skogestad's ill-conditioned column in the LV configuration. No load acts on it."""
    return Lags([[87.8, -86.4], [108.2, -109.6]], 75.0, dead=1, noise=0.001, limits=(-10, 10))


class PI(NamedTuple):
    """Two PI loops in velocity form, in which output ``pairing[j]`` drives input j."""

    gain: tuple
    integral_time: tuple
    pairing: tuple = (0, 1)

    def law(self, plant):
        u = plant.u0.copy()
        last = np.zeros(2)

        def law(y, r):
            error = (r - y)[list(self.pairing)]
            move = self.gain * (error - last + plant.dt * error / self.integral_time)
            u[:] = np.clip(u + move, *plant.limits)
            last[:] = error
            return u.copy()

        return law

    def disk_margin(self, plant):
        """The balanced disk margin at both inputs of the linearised plant, on a fine grid.

        It is 1 / max μ(S − I/2). For two loops, μ is the norm once the off-diagonal is balanced.
        """
        A, B, C = plant.linear()
        pick = np.eye(2)[list(self.pairing)]
        z = np.exp(1j * np.geomspace(1e-4, np.pi, 2000))[:, None, None]
        response = C @ np.linalg.solve(z * np.eye(len(A)) - A, B[None])
        controller = self.gain * (1 + plant.dt * z / (z - 1) / self.integral_time) * np.eye(2)
        M = np.linalg.inv(np.eye(2) + controller @ pick @ response) - np.eye(2) / 2
        balanced = M * np.sqrt(np.abs(M.transpose(0, 2, 1) / M))
        return 1 / np.linalg.norm(balanced, 2, axis=(1, 2)).max()


class Score(NamedTuple):
    """The integrals of the absolute error (IAE), and the sum of the inputs' absolute moves."""

    setpoint_iae: float
    load_iae: float
    travel: float

    @property
    def iae(self):
        return self.setpoint_iae + self.load_iae


@dataclass(frozen=True)
class Case:
    """A plant, the experiment that is logged on it, its test, and its PI controller."""

    plant: Callable
    swing: float
    """How far the experiment moves each input from the operating point."""
    phase: int
    """The samples in each of the test's three phases."""
    steps: tuple
    load: float
    pi: PI

    def record(self, seed, load_swing=0.0):
        """An open-loop log (u, y, d), in which the inputs and the load jump between two levels.

        Beside the sensors' noise, a white load of a tenth of the swing adds to the inputs unseen.
        """
        plant = self.plant()
        rng = np.random.default_rng(seed)

        def sides(hold, count):
            return rng.choice([-1.0, 1.0], (SAMPLES // hold, count)).repeat(hold, axis=0)

        u = plant.u0 + self.swing * sides(INPUT_HOLD, 2)
        y = []
        d = load_swing * sides(LOAD_HOLD, 1)[:, 0]
        for k in range(SAMPLES):
            y.append(plant.read() + plant.noise * rng.standard_normal(2))
            plant.step(u[k] + 0.1 * self.swing * rng.standard_normal(2), d[k])
        return u, np.array(y), d

    def score(self, law):
        """The score of a control law in the test."""
        trial = Trial(self)
        y = trial.plant.y0
        for r in trial.setpoints:
            y = trial.advance(law(y, r))
        return trial.score()


class Trial:
    """A case's test: a step of the first set point, then of the second, and then of the load."""

    def __init__(self, case, seed=1):
        self.plant = case.plant()
        self.rng = np.random.default_rng(seed)
        self.phase_of_sample = np.arange(3).repeat(case.phase)
        has_stepped = self.phase_of_sample[:, None] >= [0, 1]
        self.setpoints = self.plant.y0 + has_stepped * case.steps
        self.loads = case.load * (self.phase_of_sample == 2)
        self.inputs = []
        self.true_outputs = []

    def advance(self, u):
        """Hold u(k) for one sample, and return the measured y(k+1)."""
        plant = self.plant
        self.true_outputs.append(plant.read())
        plant.step(u, self.loads[len(self.inputs)])
        self.inputs.append(u)
        return plant.read() + plant.noise * self.rng.standard_normal(2)

    def score(self):
        errors = self.plant.dt * np.abs(self.setpoints - self.true_outputs).sum(axis=1)
        is_loaded = self.phase_of_sample == 2
        travel = np.abs(np.diff([self.plant.u0, *self.inputs], axis=0)).sum()
        return Score(errors[~is_loaded].sum(), errors[is_loaded].sum(), travel)


# The first PI has Johansson's settings, and the third those of Luyben's BLT rule. The other two are
# the best of a coarse grid. On the second plant that is four times better than Johansson's own.
CASES = {
    "tank, minimum phase": Case(Tank, 0.5, 150, (1, -1), -2, PI((3, 2.7), (30, 40))),
    "tank, non-minimum phase": Case(
        lambda: Tank(False), 0.5, 400, (0.5, 0.5), -1, PI((0.5, 0.5), (120, 120), (1, 0))
    ),
    "Wood-Berry": Case(wood_berry, 0.1, 150, (1, 1), 0.34, PI((0.375, -0.075), (8.29, 23.6))),
    "Skogestad's column": Case(
        skogestad_column, 0.05, 400, (0.1, 0.1), 0, PI((0.18, -0.18), (12, 12))
    ),
}
