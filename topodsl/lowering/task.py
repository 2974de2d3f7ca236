"""A problem with everything resolved: what a method works on."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from topodsl.certificates.certificate import Certificate
from topodsl.declarations.layout import Layout
from topodsl.declarations.topology import Choices
from topodsl.lowering.context import SharedVariables
from topodsl.lowering.lowered import LoweredConstraint
from topodsl.lowering.master import Master
from topodsl.lowering.protocols import Constraint, lower_all
from topodsl.lowering.reading import Reader, Reading, h2_weights
from topodsl.uncertainty.region import UncertaintySet


@dataclass(frozen=True, eq=False)
class Task:
    """``constraints`` opens with the one `Stabilize`, whose form is ``extended``.

    Where ξ has hidden entries, the Riccati solution is out of reach of any gain. ``start`` is then
    a good gain with all links, and ``least_cost`` a control cost that no gain beats.
    """

    uncertainty: UncertaintySet
    choices: Choices
    constraints: tuple[Constraint, ...]
    extended: bool
    start: np.ndarray | None = None
    least_cost: float = 0.0
    reader: Reader = field(default_factory=Reader, repr=False)
    """Shared by the tasks that `dataclasses.replace` makes of this one."""

    @property
    def layout(self) -> Layout:
        return self.uncertainty.layout

    @cached_property
    def readings(self) -> list[Reading]:
        """What each constraint asks for. It needs no PICOS problem, so it is quick at any size."""
        return self.reader(self.uncertainty, self.choices, self.constraints)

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
        """Every constraint's part.

        The disturbance in the LMI of stability sets the scale of G. Where another constraint has
        one of its own, and none leans on X, that one sets it instead.
        """
        shared, others = (
            SharedVariables(self.layout, self.uncertainty, self.choices, self.extended),
            self.readings[1:],
        )
        if self.extended and not any(reading.needs_X for reading in others):
            shared.noise_level = max((reading.noise_level for reading in others), default=0) or None
        return shared, lower_all(shared, self.constraints)

    def master(self, big_m: float | None = None) -> Master:
        return Master(*self.lower(), big_m)
