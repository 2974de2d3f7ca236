"""Sort a task's constraints by the way in which a local method enforces them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from topodsl.lmi.link_rules import rules_on_choices
from topodsl.lmi.recognise.closed_form import Variance
from topodsl.lmi.recognise.forms import Contraction
from topodsl.lmi.recognise.reading import Reading
from topodsl.lmi.task import Task
from topodsl.plant.topology import Choices


@dataclass(eq=False)
class Demands:
    """What the constraints ask of one Lyapunov matrix.

    The matrix is the least one that satisfies ``contraction``, or the X of stability if that is
    ``None``. ``level_price`` is the objective's coefficient on the contraction's level, which
    bounds a
    squared H∞ norm. ``costs`` are the variances in the objective, and ``caps`` are the variances
    that only have an upper limit.
    """

    contraction: Contraction | None = None
    level_price: float = 0.0
    costs: list[Variance] = field(default_factory=list)
    caps: list[Variance] = field(default_factory=list)


class Goals:
    """A task's constraints in three groups.

    The ``closed`` constraints have a closed form, and need no SDP. The ``general`` are the general
    constraints, which share one SDP with K fixed. The ``measured`` ones are evaluated directly on
    the closed loop.

    ``homes`` maps a constraint's name and the name of its Lyapunov matrix to an index into
    ``demands`` and a factor. The constraint's matrix is that factor times the matrix of that entry.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.held_by_measure = task, task.held_by_measure
        readings = [item for item in task.readings if not item.held_by_measure]
        # Once the SDP has a say in X, that is no longer the least one.
        shared = any(item.form is None and item.needs_X for item in readings)
        self.general = [item for item in readings if item.form is None or (shared and item.needs_X)]
        self.closed = [item for item in readings if item not in self.general]
        self.demands = [Demands()]
        self.homes: dict[tuple[str, str], tuple[int, float]] = {}
        for reading in self.closed:
            self._house(reading)
        self.basis = next((item.basis for item in readings if item.basis is not None), None)
        self.link_prices: np.ndarray = np.zeros((task.layout.agents,) * 2) + sum(
            item.slopes.get("delta", 0) for item in self.closed
        )
        """What the objective of the closed constraints charges for each entry of δ."""
        switched = any(item.zeros or "delta" in item.symbols for item in self.general)
        self.depend_on_links = switched or any(item.gain_zeros for item in readings)

    def _house(self, reading: Reading) -> None:
        form, name = reading.form, reading.name
        assert form is not None
        self.homes[name, "X"] = 0, 1.0
        for loop in form.contractions:
            if loop.lyapunov == "X":
                continue
            if noise_level := loop.noise_level(self.task.uncertainty.noise):
                self.homes[name, loop.lyapunov] = 0, noise_level
            else:
                self.homes[name, loop.lyapunov] = len(self.demands), 1.0
                self.demands.append(Demands(loop, form.level_prices.get(loop.level or "", 0.0)))
        for item in (*form.costs, *form.caps):
            home, factor = self.homes[name, item.lyapunov]
            listed = self.demands[home].costs if item in form.costs else self.demands[home].caps
            listed.append(replace(item, root=item.root * factor**0.5))

    @property
    def limits(self) -> np.ndarray:
        """The most that each term may cost: the variances, the levels, and then the rest."""
        limits = [cost.limit for demands in self.demands for cost in demands.costs]
        others = sum(demands.level_price > 0 for demands in self.demands) + bool(self.general)
        return np.append(limits, np.full(others, np.inf))

    @property
    def one_lyapunov(self) -> bool:
        """Whether the objective is H2 terms, and all else follows from the X of stability."""
        own = any(symbol != "X" for _, symbol in self.homes)
        zeros = any(item.gain_zeros for item in self.closed)
        fixed = any(item.offset or "delta" in item.slopes for item in self.closed)
        others = self.general or self.held_by_measure or self.task.scenarios
        return bool(self.demands[0].costs) and not (own or zeros or fixed or others)

    def link_rows(self, choices: Choices) -> sparse.csr_array:
        """R with R @ [b; 1] ≥ 0 for the budget and every rule on the links."""
        return rules_on_choices(self.task.layout, choices, self.task.readings)

    def fixed_cost(self, delta: np.ndarray) -> float:
        """The part of the control cost that no gain changes."""
        on_links = np.vdot(self.link_prices, delta | np.eye(len(delta), dtype=bool))
        return float(on_links) + sum(item.form.offset for item in self.closed if item.form)

    @property
    def least_fixed_cost(self) -> float:
        return self.fixed_cost(self.link_prices < 0)

    def free_entries(self, delta: np.ndarray) -> np.ndarray | None:
        """Which entries of K no constraint zeroes under δ, or ``None`` if none does so at all."""
        zeros = [item for reading in self.task.readings for item in reading.gain_zeros]
        if not zeros:
            return None
        layout, on = self.task.layout, delta.T | np.eye(len(delta), dtype=bool)
        free = np.ones((layout.size, layout.m), dtype=bool)
        for item in zeros:
            if all(on[link] for link in item.present) and not any(on[link] for link in item.absent):
                free.flat[item.entries] = False
        return free.T

    @property
    def restrictions(self) -> list[Reading]:
        """The constraints that ask more of a gain than stability, short of a limit on a cost."""
        return [
            item
            for item in self.task.readings[1:]
            if item.held_by_measure
            or item.form is None
            or item.form.caps
            or item.gain_zeros
            or item.form.contractions
        ]


def names(readings: Iterable[Reading]) -> str:
    return ", ".join(reading.name for reading in readings)
