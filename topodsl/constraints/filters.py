"""Fixed filters between the gain and the plant's inputs.

A filter is no inequality. It changes the loop that the other constraints are written on, so
``lower`` writes nothing, and ``verify`` checks that the loop has the filter that was declared.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from topodsl.analysis.proof import Proof
from topodsl.checks import keywords_checked, real_number, set_frozen_fields
from topodsl.console import printable
from topodsl.constraints.integral import check_positions_fit, listed_positions
from topodsl.constraints.margins import ControllerPoles
from topodsl.errors import DeclarationError
from topodsl.lmi.context import Context
from topodsl.lmi.protocols import Constraint, OptionalMembers
from topodsl.plant.layout import Layout
from topodsl.plant.systems import InputFilter, System, read_system

WASHOUT_SEPARATION = 10
"""The controller's own poles decay so many times faster than its washout. With no such limit, the
best gain puts a slow pole on the washout's zero, and so undoes it."""


class _OnInputs:
    """What `Filter` and `Washout` share: one ``system`` on each of some ``inputs``."""

    inputs: Sequence[int] | None

    @property
    def _system(self) -> System:
        raise NotImplementedError

    @property
    def maths(self) -> str:
        """The filter as one line."""
        inputs = "every input" if self.inputs is None else f"the inputs {list(self.inputs)}"
        return f"u = F·v on {inputs}, where v = Kξ and F = {self._system}"

    def filters(self, layout: Layout) -> list[InputFilter]:
        """The filter of each listed input, at the plant's sampling time."""
        name = type(self).__name__
        inputs = tuple(range(layout.m) if self.inputs is None else self.inputs)
        check_positions_fit(f"`inputs` of {name}", inputs, "input", layout.m)
        system = self._system.sampled(layout.dt, name)
        return [InputFilter(i, system) for i in inputs]

    def lower(self, ctx: Context) -> None:
        """Write nothing, since the filter is part of the loop in the `Context` ``ctx``."""

    def verify(self, proof: Proof) -> bool:
        """Whether the controller has this filter on each listed input."""
        return all(stage in proof.layout.filters for stage in self.filters(proof.layout))


@keywords_checked
@dataclass(frozen=True, repr=False)
class Filter(_OnInputs):
    """Put a fixed filter between the gain and each listed input, such as a roll-off or a notch.

    The gain gives the command v = Kξ, and the plant receives u = F·v. The filter is part of the
    controller, and K is designed for it but does not act on its states. Costs, margins and limits
    are for u. Several filters on one input are in series. K undoes a filter as far as that pays,
    which `ControllerPoles` limits.

    Parameters
    ----------
    system : system
        A stable python-control system with one input and one output, or a pair (numerator,
        denominator) of polynomials in s. A continuous one is sampled at the plant's ``dt`` by
        Tustin's rule, with any zero that this would add at z = −1 moved to 0.
    inputs : list of int, optional
        The positions in u of the inputs to filter. The default is all of them.

    Examples
    --------
    >>> from topodsl import Filter, H2Bound, Plant, Problem
    >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1], dt=0.1)
    >>> roll_off = Filter(([1], [0.2, 1]))
    >>> design = Problem(plant).add(H2Bound.lqr(1, 1), roll_off).solve("descent")
    >>> roll_off, design.layout.filter_of(0)
    (Filter(5 / (s + 5)), 0.4z / (z − 0.6))
    """

    system: Any
    inputs: Sequence[int] | None = None

    def __post_init__(self) -> None:
        set_frozen_fields(
            self,
            system=read_system("system", self.system),
            inputs=listed_positions("inputs", self.inputs, "u"),
        )

    @property
    def _system(self) -> System:
        return self.system

    def __repr__(self) -> str:
        inputs = "" if self.inputs is None else f", inputs={self.inputs}"
        return printable(f"Filter({self.system}{inputs})")


@keywords_checked
@dataclass(frozen=True)
class Washout(_OnInputs):
    """Put the filter sT / (1 + sT) before each listed input, so that nothing constant moves it.

    It is a `Filter` that also keeps the controller's own poles ten times faster than itself, unless
    `ControllerPoles` is declared. Under `SurviveOutage`, they stay five times faster with any one
    link down. An input with a washout cannot serve `Integral`.

    Parameters
    ----------
    seconds : float
        The time constant T. The plant must have a ``dt``.
    inputs : list of int, optional
        The positions in u of the inputs to filter. The default is all of them.

    Examples
    --------
    >>> from topodsl import H2Bound, Plant, Problem, Washout
    >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1], dt=0.1)
    >>> design = Problem(plant).add(H2Bound.lqr(1, 1), Washout(10)).solve("descent")
    >>> design.layout.filter_of(0).steady_gain
    0.0
    """

    seconds: float
    inputs: Sequence[int] | None = None

    def __post_init__(self) -> None:
        set_frozen_fields(
            self,
            seconds=real_number("seconds", self.seconds),
            inputs=listed_positions("inputs", self.inputs, "u"),
        )

    @property
    def _system(self) -> System:
        return read_system("seconds", ([self.seconds, 0], [self.seconds, 1]))

    def filters(self, layout: Layout) -> list[InputFilter]:
        """The washout of each listed input, at the plant's sampling time."""
        if layout.dt is not None and self.seconds < layout.dt:
            raise DeclarationError(
                f"Washout({self.seconds:g}) is shorter than a sample of {layout.dt:g} s, and would "
                "let almost nothing through. Give its time constant in seconds."
            )
        return super().filters(layout)

    def implied(self, layout: Layout, declared: Sequence[Constraint]) -> list[Constraint]:
        """The limit on the controller's own poles, unless a ``declared`` constraint sets one."""
        if any(OptionalMembers(constraint).limits_controller_poles for constraint in declared):
            return []
        assert layout.dt is not None
        radius = math.exp(-WASHOUT_SEPARATION * layout.dt / self.seconds)
        limits: list[Constraint] = [ControllerPoles(radius)]
        if any(OptionalMembers(constraint).failing_together for constraint in declared):
            # Links may fail, and the gain could otherwise undo the washout while one is down.
            limits.append(ControllerPoles(math.sqrt(radius), outages=True))
        return limits
