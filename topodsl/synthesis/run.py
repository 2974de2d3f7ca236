"""One call of `Problem.solve` or `Problem.sweep`, and what each of the four methods minimises.

With link costs c, the physical coupling η and the control cost J, the objectives are:

- ``"codesign"`` and ``"descent"``: J + Σ cᵢⱼ δᵢⱼ
- ``"control_aware"``: Σ (cᵢⱼ − ηᵢⱼ) δᵢⱼ
- ``"min_links"``: Σ cᵢⱼ δᵢⱼ, or the number of links if none has a cost

The coefficient of δᵢⱼ is called the link's *price*. Under a budget, c is a limit and no part of the
first two objectives.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from topodsl.checks import choose_from, flag, real_matrix, real_number, shape_of
from topodsl.errors import DeclarationError
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.lmi.task import Task
from topodsl.plant.topology import LinkChoices
from topodsl.synthesis.declared import Declared
from topodsl.synthesis.result import Solution, total_objective
from topodsl.synthesis.settings import Settings

SDP_METHODS = ("codesign", "control_aware", "min_links")
METHODS = (*SDP_METHODS, "descent")

CERTIFY = "certify"
"""What `Problem.certify` runs in place of a method. It has the objective of co-design."""

LEAST_GAP = 1e-5
"""The SDPs are solved to a tenth of this, so no smaller gap can be proved."""


@dataclass(frozen=True)
class Method:
    """One of the `METHODS`, with the options of `Problem.solve` that say what it must find."""

    name: str
    refine: bool
    gap: float
    big_m: float | None

    @classmethod
    def checked(cls, name: Any, settings: Settings, refine: Any, gap: Any, big_m: Any) -> Method:
        """Check the options that a user passed."""
        if method_name(name, METHODS) == "descent":
            for option, value in ("big_m", big_m), ("checkpoint", settings.checkpoint):
                if value is not None:
                    raise DeclarationError(
                        f'"descent" has no branch and bound: leave `{option}` out.'
                    )
        return cls(
            name=name,
            refine=flag("refine", refine),
            big_m=checked_big_m(big_m),
            gap=max(real_number("gap", gap, zero=True), LEAST_GAP),
        )

    @property
    def searches(self) -> bool:
        """Whether it searches the MISDP by branch and bound."""
        return self.name in SDP_METHODS

    @property
    def refines(self) -> bool:
        """Whether its gains are refined afterwards. Those of descent already are."""
        return self.refine and self.searches

    @property
    def minimises_control_cost(self) -> bool:
        """Whether the control cost is part of the objective, beside the links."""
        return self.name in ("codesign", "descent", CERTIFY)

    def objective(self, link_price: float, control_cost: float) -> float:
        return total_objective(link_price, control_cost, self.minimises_control_cost)


@dataclass(frozen=True, eq=False)
class Run:
    """A method and the ``tasks`` that it must solve, which differ in their link costs alone."""

    declared: Declared
    tasks: Sequence[Task]
    method: Method
    settings: Settings
    coupling: np.ndarray | None = None
    """η, if the method needs it."""
    lacks_scenarios: bool = False
    """Whether time ran out before the scenarios were set up. Nothing is then solved."""

    def on(self, task: Task) -> Run:
        """The same run on another ``task``, at each of the link costs."""
        tasks = [replace(task, choices=priced.choices) for priced in self.tasks]
        return replace(self, tasks=tasks)

    def within(self, share: float) -> Run:
        """The same run, with only that ``share`` of the time that is left."""
        return replace(self, settings=self.settings.within(share))

    def prices(self, task: Task) -> np.ndarray:
        """The coefficient of each link in the method's objective."""
        return link_prices(self.method.name, task.choices, self.coupling)

    def price_of(self, task: Task, delta: np.ndarray) -> float:
        """What the links δ add to the method's objective."""
        return float(self.prices(task)[delta].sum())

    def objective_of(self, task: Task, solution: Solution) -> float:
        link_price = self.price_of(task, solution.delta)
        return self.method.objective(link_price, solution.certificate.cost)


def method_name(name: Any, known: Sequence[str]) -> str:
    if not isinstance(name, str) or name not in known:
        raise DeclarationError(f"Unknown method {name!r}. {choose_from(name, known)}")
    return name


def checked_big_m(big_m: Any) -> float | None:
    return None if big_m is None else real_number("big_m", big_m)


def checked_coupling(coupling: Any, method: Method, agents: int) -> np.ndarray | None:
    """The user's own η, which only ``"control_aware"`` uses."""
    if coupling is None:
        return None
    if method.name != "control_aware":
        raise DeclarationError(
            f'Only method="control_aware" weighs links against a coupling, and this is '
            f"{method.name!r}: leave `coupling` out."
        )
    matrix = real_matrix("coupling", coupling)
    if matrix.shape != (agents, agents):
        raise DeclarationError(
            f"`coupling` is {shape_of(matrix)}, and it must be {agents} × {agents}, indexed "
            "[receiver, sender] as problem.coupling() is."
        )
    return matrix


def link_prices(method: str, choices: LinkChoices, coupling: np.ndarray | None) -> np.ndarray:
    """The coefficient of each δᵢⱼ in a method's objective."""
    if method == "min_links":
        return choices.cost if choices.cost.any() else choices.candidates.astype(float)
    prices = choices.cost if choices.budget is None else np.zeros(choices.cost.shape)
    if method != "control_aware":
        return prices
    assert coupling is not None
    return prices - coupling * choices.candidates


def check_needs_of(method: str, task: Task, parts: Sequence[LoweredConstraint]) -> None:
    """Refuse a problem that lacks a constraint which this SDP method needs."""
    if method == "codesign" and not any(part.objective for part in parts):
        raise DeclarationError(
            '"codesign" weighs link cost against a performance objective, and there is none. Add '
            'an H2Bound, or use method="min_links" or "control_aware".'
        )
    gain_has_zeros = task.choices.count or not task.layout.pattern(task.choices.required).all()
    if gain_has_zeros and not any(part.is_structure for part in parts):
        raise DeclarationError(
            "The topology leaves links out or makes them late, or the memory is shorter than the "
            "lag, but no constraint keeps K zero off the links. Add Structure(gross)."
        )
