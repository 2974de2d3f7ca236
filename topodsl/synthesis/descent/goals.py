"""Sort the constraints of one operating point by the way in which descent enforces them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from topodsl.lmi.affine import stacked
from topodsl.lmi.balance import unit_rows
from topodsl.lmi.link_program import ROW_TOLERANCE
from topodsl.lmi.link_rules import auxiliary_rules, rules_on_choices
from topodsl.lmi.recognise.closed_form import Variance
from topodsl.lmi.recognise.forms import Contraction
from topodsl.lmi.recognise.reading import Reading
from topodsl.lmi.task import Task
from topodsl.plant.topology import LinkChoices

STABILITY = 0
"""The index of the X of stability among `Goals.demands`."""


@dataclass(eq=False)
class Demands:
    """What the constraints ask of one Lyapunov matrix."""

    contraction: Contraction | None = None
    """The matrix is the least one that satisfies this. ``None`` stands for stability."""
    level_price: float = 0.0
    """The objective's coefficient on the contraction's level, which bounds a squared H∞ norm."""
    costs: list[Variance] = field(default_factory=list)
    """The variances in the objective."""
    caps: list[Variance] = field(default_factory=list)
    """The variances that only have an upper limit."""


class Multiple(NamedTuple):
    """A Lyapunov matrix that is ``factor`` times the matrix of one entry of `Goals.demands`."""

    demands_index: int
    factor: float


class Goals:
    """A task's constraints in three groups.

    Those in ``closed_form`` need no SDP. The ``general`` ones share the inner SDP, in which K is
    fixed. Those ``held_by_measure`` are evaluated directly on the closed loop, and are in one of
    the other groups too unless the measure replaces their LMIs.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.held_by_measure = task.held_by_measure
        readings = [reading for reading in task.readings if not reading.measure_replaces_lmis]
        # Once the SDP has a say in X, that is no longer the least one.
        sdp_holds_X = any(reading.form is None and reading.needs_X for reading in readings)
        self.general = [
            reading
            for reading in readings
            if reading.form is None or (sdp_holds_X and reading.needs_X)
        ]
        self.closed_form = [reading for reading in readings if reading not in self.general]

        self.demands = [Demands()]
        """One entry for each Lyapunov matrix that descent solves for."""
        self.lyapunov_matrices: dict[tuple[str, str], Multiple] = {}
        """Each matrix that a constraint wrote, by the constraint's name and the matrix's symbol."""
        for reading in self.closed_form:
            self._add_demands(reading)

        bases = (reading.basis for reading in task.readings if reading.basis is not None)
        self.basis = next(bases, None)
        """The matrices that span the allowed gains, if a constraint gives any."""

        agents = task.layout.agents
        slopes_in_delta = (reading.slopes.get("delta", 0) for reading in self.closed_form)
        self.link_prices: np.ndarray = np.zeros((agents, agents)) + sum(slopes_in_delta)
        """What the objective of the closed-form constraints charges for each entry of δ."""

        sdp_uses_links = any(
            reading.forces_zeros or "delta" in reading.symbols for reading in self.general
        )
        has_gain_zeros = any(reading.gain_zeros for reading in task.readings)
        self.depend_on_links = sdp_uses_links or has_gain_zeros

        self.auxiliary = auxiliary_rules(task.layout, task.choices, task.readings)
        """The rules on the choices b that have variables of their own."""

    def _add_demands(self, reading: Reading) -> None:
        """Find or add an entry of ``demands`` for each Lyapunov matrix, with what rests on it."""
        form = reading.form
        assert form is not None
        matrices = self.lyapunov_matrices
        matrices[reading.name, "X"] = Multiple(STABILITY, 1.0)
        for contraction in form.contractions:
            if contraction.lyapunov == "X":
                continue
            noise_level = contraction.noise_level(self.task.uncertainty.noise)
            if noise_level:
                # This is stability under a multiple of the disturbance.
                matrices[reading.name, contraction.lyapunov] = Multiple(STABILITY, noise_level)
                continue
            matrices[reading.name, contraction.lyapunov] = Multiple(len(self.demands), 1.0)
            price = form.level_prices.get(contraction.level, 0.0) if contraction.level else 0.0
            self.demands.append(Demands(contraction=contraction, level_price=price))

        for variance in (*form.costs, *form.caps):
            index, factor = matrices[reading.name, variance.lyapunov]
            rescaled = replace(variance, root=variance.root * factor**0.5)
            if variance in form.costs:
                self.demands[index].costs.append(rescaled)
            else:
                self.demands[index].caps.append(rescaled)

    @property
    def limits(self) -> np.ndarray:
        """The most that each term may cost: the variances, the levels, the SDP, the loop costs."""
        limits = [cost.limit for demands in self.demands for cost in demands.costs]
        unlimited = sum(demands.level_price > 0 for demands in self.demands)
        if self.general:
            unlimited += 1
        unlimited += len(self.task.loop_costs)
        return np.append(limits, np.full(unlimited, np.inf))

    @property
    def general_costs(self) -> list[Reading]:
        """The terms of the objective that have no closed form."""
        return [
            reading
            for reading in self.task.readings
            if reading.in_objective and reading.form is None
        ]

    @property
    def needs_one_lyapunov_matrix(self) -> bool:
        """Whether the objective is H2 terms, and all else follows from the X of stability."""
        if self.general or self.held_by_measure or self.task.loop_costs or self.task.scenarios:
            return False
        if any(symbol != "X" for _, symbol in self.lyapunov_matrices):
            return False
        for reading in self.closed_form:
            if reading.gain_zeros or reading.offset or "delta" in reading.slopes:
                return False
            if reading.auxiliary is not None:
                return False
        return bool(self.demands[STABILITY].costs)

    def link_rows(self, choices: LinkChoices) -> sparse.csr_array:
        """R with R @ [b; 1] ≥ 0 for the budget and every rule on the links."""
        return rules_on_choices(self.task.layout, choices, self.task.readings)

    def allows(self, delta: np.ndarray) -> bool:
        """Whether the links δ meet every constraint's rows on δ alone."""
        links = np.append((delta | np.eye(len(delta), dtype=bool)).T, 1.0)
        rows = stacked([reading.link_rows for reading in self.task.readings], len(links))
        return bool(np.all(unit_rows(rows) @ links >= -ROW_TOLERANCE))

    def fixed_cost(self, delta: np.ndarray) -> float:
        """The part of the control cost that no gain changes. It is ∞ if a rule forbids δ."""
        cost = self._linear_cost(delta)
        for reading in self.task.readings:
            if reading.auxiliary is not None:
                point = reading.auxiliary.at(delta)
                cost += math.inf if point is None else point.cost
        return cost

    def _linear_cost(self, delta: np.ndarray) -> float:
        on_links = np.vdot(self.link_prices, delta | np.eye(len(delta), dtype=bool))
        offsets = (reading.form.offset for reading in self.closed_form if reading.form)
        return float(on_links) + sum(offsets)

    @property
    def least_fixed_cost(self) -> float:
        least_auxiliary = 0.0 if self.auxiliary is None else self.auxiliary.least_cost
        return self._linear_cost(self.link_prices < 0) + least_auxiliary

    def free_entries(self, delta: np.ndarray) -> np.ndarray | None:
        """Which entries of K no constraint zeroes under δ, or ``None`` if none does so at all."""
        zeros = [zero for reading in self.task.readings for zero in reading.gain_zeros]
        if not zeros:
            return None
        layout = self.task.layout
        built = delta.T | np.eye(len(delta), dtype=bool)
        # The entries of a zero are numbered column by column.
        free_transposed = np.ones((layout.size, layout.m), dtype=bool)
        for zero in zeros:
            all_present = all(built[link] for link in zero.present)
            if all_present and not any(built[link] for link in zero.absent):
                free_transposed.flat[zero.entries] = False
        return free_transposed.T

    @property
    def restrictions(self) -> list[Reading]:
        """The constraints that ask more of a gain than stability, short of a limit on a cost."""
        besides_stability = self.task.readings[1:]
        return [reading for reading in besides_stability if _restricts_the_gain(reading)]


def names(readings: Iterable[Reading]) -> str:
    return ", ".join(reading.name for reading in readings)


def _restricts_the_gain(reading: Reading) -> bool:
    if reading.held_by_measure or reading.form is None:
        return True
    return bool(reading.form.caps or reading.gain_zeros or reading.form.contractions)
