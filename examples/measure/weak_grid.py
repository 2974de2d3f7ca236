"""The weak Kundur grid under large disturbances, on the nonlinear simulator tops 0.3.0.

The inputs add to the four voltage references, and the outputs are the four speeds, in per unit.
Nothing here uses topodsl, so it scores a controller independently.
"""

from typing import NamedTuple

import numpy as np
from tops import dynamic
from tops.ps_models import k2a_val

STEP = 0.05  # seconds a sample
SAMPLES = 600  # the length of a run
START = 20  # the sample at which an event starts
FAULT_SAMPLES = 2  # how long a fault lasts
PARTS = 5  # steps of Heun's method in a sample
SENSOR = 1e-5  # the deviation of each speed's sensor
SETTLED = 5e-3 / 50  # 5 mHz, per unit
BASE_POWER = 900  # MW

EVENTS = "fault at B8", "fault at B5", "fault and trip", "trip", "load step", "generation loss"

STABILISERS = {
    "stock": [(50, 0.5)] * 4,
    "retuned": [(116.2, 0.306), (91.6, 0.375), (86.9, 0.379), (79.3, 0.408)],
}
"""Each stabiliser's gain and lead time. SciPy tuned the second set on five operating points."""


class Score(NamedTuple):
    settling: float
    """Seconds until every speed stays within 5 mHz of the mean. Infinite if synchronism is lost."""
    offset: float
    """The largest shift of a terminal voltage over the last 5 s, in percent."""


class Grid:
    """One run through an event. Call it with u(k), and it returns the measured speeds y(k + 1)."""

    def __init__(self, event: str, limit: float, stabilisers=None, seed: int = 0):
        model = k2a_val.load()
        if stabilisers is None:
            del model["pss"]
        else:
            for row, (gain, lead) in zip(model["pss"]["STAB1"][1:], stabilisers, strict=True):
                row[2] = float(gain)
                row[4] = row[5] = lead
                row[-1] = limit
        self.system = dynamic.PowerSystemModel(model=model)
        self.system.init_dyn_sim()
        self.machines = self.system.gen["GEN"]
        self.exciters = self.system.avr["SEXS"].int_par
        self.reference = self.exciters["bias"].copy()
        self.x = self.system.x0.copy()
        self.shunts = np.zeros(self.system.n_bus, complex)
        self.rewire()

        self.event = event
        self.limit = limit
        self.rng = np.random.default_rng(seed)
        self.speeds = []
        self.voltages = []
        self.in_synchronism = True
        self.measure()

    def __call__(self, u: np.ndarray) -> np.ndarray:
        if self.in_synchronism:
            self.advance(np.clip(u, -self.limit, self.limit))
        return self.measure()

    def measure(self) -> np.ndarray:
        self.disturb(len(self.speeds))
        self.speeds.append(self.machines.speed(self.x, None).copy())
        self.voltages.append(abs(self.bus_voltages(self.x)[:4]))
        if np.ptp(self.machines.angle(self.x, None)) > 2 * np.pi:
            self.in_synchronism = False
        return self.speeds[-1] + SENSOR * self.rng.standard_normal(4)

    def score(self) -> Score:
        if not self.in_synchronism:
            return Score(np.inf, np.inf)
        speeds = np.array(self.speeds[:SAMPLES])
        spread = abs(speeds - speeds.mean(axis=1, keepdims=True)).max(axis=1)
        last_unsettled = np.flatnonzero(spread > SETTLED).max(initial=START)
        shift = np.mean(self.voltages[SAMPLES - 100 : SAMPLES], axis=0) - self.voltages[0]
        return Score(settling=(last_unsettled - START) * STEP, offset=100 * abs(shift).max())

    def disturb(self, k: int) -> None:
        """The trip opens a tie line, the load is 200 MW, and G4 loses 300 MW."""
        is_fault = self.event.startswith("fault")
        cleared = START + FAULT_SAMPLES if is_fault else START
        if k not in (START, cleared):
            return
        if is_fault:
            bus = 4 if self.event.endswith("B5") else 7
            self.shunts[bus] = 1e6 if k == START else 0
        if self.event.endswith("trip") and k == cleared:
            self.system.lines["Line"].event(self.system, "L7-8-1", "disconnect")
        if self.event == "load step":
            self.shunts[8] = 200 / BASE_POWER
        if self.event == "generation loss":
            self.system.gov["TGOV1"].int_par["bias"][3] -= 0.05 * 300 / BASE_POWER
        self.rewire()

    def rewire(self) -> None:
        self.impedance = np.linalg.inv(self.system.y_bus_red.toarray() + np.diag(self.shunts))

    def bus_voltages(self, x: np.ndarray) -> np.ndarray:
        buses, currents = self.machines.current_injections(x, None)
        return self.impedance[:, buses] @ currents

    def advance(self, u: np.ndarray) -> None:
        self.exciters["bias"] = self.reference + u
        h = STEP / PARTS
        for _ in range(PARTS):
            first = self.system.state_derivatives(0, self.x, self.bus_voltages(self.x))
            guess = self.x + h * first
            second = self.system.state_derivatives(0, guess, self.bus_voltages(guess))
            self.x = self.x + h / 2 * (first + second)


def with_stabilisers(name: str, event: str, limit: float) -> Score:
    """The score of one of the `STABILISERS`, which run inside the simulator."""
    grid = Grid(event, limit, STABILISERS[name])
    for _ in range(SAMPLES):
        grid(np.zeros(4))
    return grid.score()
