"""A problem with everything resolved: what a method works on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from topodsl.analysis.certificate import Certificate
from topodsl.errors import DeclarationError
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.lmi.message_loss import loss_terms
from topodsl.lmi.misdp import Misdp
from topodsl.lmi.protocols import Constraint, OptionalMembers, lower_all
from topodsl.lmi.recognise.reading import Reader, Reading, h2_weights
from topodsl.plant.layout import Layout
from topodsl.plant.lqg import Lqg
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import LinkChoices


@dataclass(frozen=True, eq=False)
class Task:
    """The operating points that share one gain K, and the links that K may use.

    The task's own fields describe the main operating point: the plants of ``uncertainty`` under the
    ``constraints``. Each of the ``scenarios`` is one more, with plants and constraints of its own.
    The objective is the mean cost of them all.
    """

    uncertainty: UncertaintySet
    choices: LinkChoices
    constraints: tuple[Constraint, ...]
    """They open with the one `Stabilize`, whose form is ``extended``."""
    extended: bool
    regularisation: Constraint | None = None
    """Under `Posterior`, the H2 term that prices the fit's error. It is part of the objective."""
    start: np.ndarray | None = None
    """A good gain with all links, where hidden states put the Riccati gain out of reach."""
    lqg: Lqg | None = None
    """The LQG controller of a plant with hidden states, whose cost is a lower bound."""
    scenarios: tuple[Task, ...] = ()
    reader: Reader = field(default_factory=Reader, repr=False)
    """Shared by the tasks that `dataclasses.replace` makes of this one."""

    @property
    def layout(self) -> Layout:
        return self.uncertainty.layout

    @cached_property
    def terms(self) -> tuple[Constraint, ...]:
        """All that a method must lower or read.

        The constraints come first, then any regularisation, and then what lossy links add to the
        constraints.
        """
        terms = self.constraints
        if self.regularisation is not None:
            terms = (*terms, self.regularisation)
        if self.layout.loss is None:
            return terms
        readings = self.reader(self.uncertainty, self.choices, self.constraints)
        return (*terms, *loss_terms(readings, self.uncertainty.noise))

    @cached_property
    def readings(self) -> list[Reading]:
        """What each of the `terms` asks for. It needs no PICOS problem, so it is always quick."""
        return self.reader(self.uncertainty, self.choices, self.terms)

    @cached_property
    def operating_points(self) -> tuple[Task, ...]:
        """Each operating point as a task of its own, the main plant first."""
        if not self.scenarios:
            return (self,)
        return (replace(self, scenarios=()), *self.scenarios)

    def with_operating_points(self, points: Sequence[Task]) -> Task:
        """The task of other operating ``points`` on the same candidate links."""
        main, *scenarios = points
        return replace(main, choices=self.choices, scenarios=tuple(scenarios))

    def keeping(self, wanted: Callable[[Reading], object]) -> Task:
        """The task with only the ``wanted`` constraints in each point. Its regularisation stays."""
        points = []
        for point in self.operating_points:
            readings = point.readings[: len(point.constraints)]
            kept = tuple(reading.constraint for reading in readings if wanted(reading))
            points.append(replace(point, constraints=kept))
        return self.with_operating_points(points)

    def check_loss(self) -> None:
        """Refuse lossy links where no H2 cost would keep the loop from the edge of stability."""
        if self.layout.loss is None:
            return
        for point in self.operating_points:
            declared = point.readings[: len(point.constraints)]
            if h2_weights(declared, point.uncertainty.noise) is None:
                raise DeclarationError(
                    "A Topology with `loss` is designed on the mean H2 cost over the losses, and "
                    "the problem has no H2 cost. Add an H2Bound, such as H2Bound.lqr(1, 1)."
                )

    def without_loss(self) -> Task:
        """The task on links that lose no message."""
        if self.layout.loss is None:
            return self
        points = []
        for point in self.operating_points:
            plant_set = replace(point.uncertainty, layout=replace(point.layout, loss=None))
            points.append(replace(point, uncertainty=plant_set))
        return self.with_operating_points(points)

    @cached_property
    def loop_costs(self) -> list[Reading]:
        """The terms that have a ``loop_cost``, which is a cost that no LMI holds."""
        return [
            reading
            for reading in self.readings
            if OptionalMembers(reading.constraint).loop_cost is not None
        ]

    @property
    def held_by_measure(self) -> list[Reading]:
        """The constraints that descent holds by their exact measure."""
        return [reading for reading in self.readings if reading.held_by_measure]

    @property
    def structures(self) -> list[Constraint]:
        """The constraints that force zeros, such as `Structure`."""
        return [reading.constraint for reading in self.readings if reading.forces_zeros]

    @property
    def has_objective(self) -> bool:
        return bool(self.loop_costs) or any(reading.in_objective for reading in self.readings)

    def weights(self) -> np.ndarray | None:
        """[Ce De] of the objective's H2 terms, stacked, or ``None`` if it has none."""
        return h2_weights(self.readings, self.uncertainty.noise)

    def other_cost(self, certificate: Certificate) -> float:
        """The certified cost of the constraints that have no part in the `weights`."""
        noise = self.uncertainty.noise
        readings = self.without_loss().readings  # What losses add is part of the H2 cost.
        not_h2 = {reading.name for reading in readings if h2_weights([reading], noise) is None}
        return sum(claim.cost for claim in certificate.claims if claim.name in not_h2)

    def without_regularisation(self, certificate: Certificate) -> Certificate:
        """A certificate of this task, with only the claims that the user's constraints make."""
        claims = tuple(
            claim for claim in certificate.claims if claim.constraint is not self.regularisation
        )
        return replace(certificate, claims=claims)

    def lower(self) -> tuple[SharedVariables, list[LoweredConstraint]]:
        """Lower each of the `terms`, and return the shared variables and each term's part.

        The disturbance in the stability LMI normally sets the scale of G. If another constraint has
        a disturbance of its own, and no other depends on X, that disturbance sets the scale
        instead.
        """
        shared = SharedVariables(self.layout, self.uncertainty, self.choices, self.extended)
        besides_stability = self.readings[1:]
        if self.extended and not any(reading.needs_X for reading in besides_stability):
            noise_level = max((reading.noise_level for reading in besides_stability), default=0)
            shared.noise_level = noise_level if noise_level else None
        return shared, lower_all(shared, self.terms)

    def misdp(self, big_m: float | None = None) -> Misdp:
        shared, parts = self.lower()
        return Misdp(shared, parts, big_m)
