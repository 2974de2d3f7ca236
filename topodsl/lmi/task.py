"""A problem with everything resolved: what a method works on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from topodsl.analysis.certificate import Certificate
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.lmi.misdp import Misdp
from topodsl.lmi.protocols import Constraint, lower_all
from topodsl.lmi.recognise.reading import Reader, Reading, h2_weights
from topodsl.plant.layout import Layout
from topodsl.plant.lqg import Lqg
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import Choices


@dataclass(frozen=True, eq=False)
class Task:
    """A list of loops that share one gain K, and the links that K may use.

    The first loop is the task's own: the plants of ``uncertainty`` under the ``constraints``. Those
    open with the one `Stabilize`, whose form is ``extended``. Each of the ``scenarios`` is one more
    loop, with plants and constraints of its own. The objective is the mean cost of all loops.

    Where ξ has hidden entries, the Riccati solution is out of reach of any gain. ``lqg`` then gives
    a floor, and ``start`` is a good gain with all links.
    """

    uncertainty: UncertaintySet
    choices: Choices
    constraints: tuple[Constraint, ...]
    extended: bool
    start: np.ndarray | None = None
    lqg: Lqg | None = None
    scenarios: tuple[Task, ...] = ()
    reader: Reader = field(default_factory=Reader, repr=False)
    """Shared by the tasks that `dataclasses.replace` makes of this one."""

    @property
    def layout(self) -> Layout:
        return self.uncertainty.layout

    @cached_property
    def readings(self) -> list[Reading]:
        """What each constraint asks for. It needs no PICOS problem, so it is quick at any size."""
        return self.reader(self.uncertainty, self.choices, self.constraints)

    @cached_property
    def operating_points(self) -> tuple[Task, ...]:
        """Each loop as a task of its own, the main plant's first."""
        return (replace(self, scenarios=()), *self.scenarios) if self.scenarios else (self,)

    def with_operating_points(self, loops: Sequence[Task]) -> Task:
        """The task of other ``loops`` on the same candidate links."""
        return replace(loops[0], choices=self.choices, scenarios=tuple(loops[1:]))

    def keeping(self, wanted: Callable[[Reading], object]) -> Task:
        """With only those constraints, in each loop, whose reading is ``wanted``."""
        return self.with_operating_points(
            [
                replace(loop, constraints=tuple(r.constraint for r in loop.readings if wanted(r)))
                for loop in self.operating_points
            ]
        )

    @property
    def held_by_measure(self) -> list[Reading]:
        """The constraints that a local method holds by their exact measure."""
        return [reading for reading in self.readings if reading.held_by_measure]

    @property
    def has_objective(self) -> bool:
        return any(reading.priced for reading in self.readings)

    def weights(self) -> np.ndarray | None:
        """[Ce De] of the objective's H2 terms, stacked, or ``None`` if it has none."""
        return h2_weights(self.readings, self.uncertainty.noise)

    def other_cost(self, certificate: Certificate) -> float:
        """The certified cost of the constraints that have no part in the `weights`."""
        noise = self.uncertainty.noise
        others = {item.name for item in self.readings if h2_weights([item], noise) is None}
        return sum(claim.cost for claim in certificate.claims if claim.name in others)

    def lower(self) -> tuple[SharedVariables, list[LoweredConstraint]]:
        """Lower every constraint, and return the shared variables and each constraint's part.

        The disturbance in the stability LMI normally sets the scale of G. If another constraint has
        a disturbance of its own, and no other depends on X, that disturbance sets the scale
        instead.
        """
        shared, others = (
            SharedVariables(self.layout, self.uncertainty, self.choices, self.extended),
            self.readings[1:],
        )
        if self.extended and not any(reading.needs_X for reading in others):
            shared.noise_level = max((reading.noise_level for reading in others), default=0) or None
        return shared, lower_all(shared, self.constraints)

    def misdp(self, big_m: float | None = None) -> Misdp:
        return Misdp(*self.lower(), big_m)
