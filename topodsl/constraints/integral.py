"""Integral action, which removes the steady error under a constant load."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from topodsl.analysis.proof import Proof
from topodsl.checks import is_whole, keywords_checked, real_number, set_frozen_fields
from topodsl.constraints.performance import H2Bound
from topodsl.errors import DeclarationError
from topodsl.lmi.context import Context
from topodsl.plant.layout import Layout


@keywords_checked
@dataclass(frozen=True)
class Integral:
    """Give the controller integral action, so that a constant load leaves no steady error.

    Each chosen output gets an integrator z of its error, which belongs to that output's agent.
    The control cost gains the mean of ``weight``·z².

    Parameters
    ----------
    weight : float or list of float, default 1
        A positive number, or one for each chosen output. A larger weight removes an error sooner.
    outputs : list of int, optional
        The positions in y of the outputs to integrate. The default is all of them.

    Examples
    --------
    >>> from topodsl import H2Bound, Integral, Plant, Problem
    >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
    >>> design = Problem(plant).add(H2Bound.lqr(1, 1), Integral(0.1)).solve("descent")
    >>> design.layout.integrators, design.K.shape
    ((0,), (1, 2))
    """

    weight: float | Sequence[float] = 1.0
    outputs: Sequence[int] | None = None

    def __post_init__(self) -> None:
        set_frozen_fields(self, weight=one_or_each("weight", self.weight))
        set_frozen_fields(self, outputs=listed_positions("outputs", self.outputs, "y"))

    def integrated(self, layout: Layout) -> tuple[int, ...]:
        """The positions in y of the outputs that ξ must sum."""
        outputs = tuple(range(layout.p) if self.outputs is None else self.outputs)
        check_positions_fit("`outputs` of Integral", outputs, "output", layout.p)
        if np.ndim(self.weight) and np.size(self.weight) != len(outputs):
            raise DeclarationError(
                f"`weight` of Integral has {np.size(self.weight)} entries for {len(outputs)} "
                "outputs: pass one for each, or a number."
            )
        return outputs

    def lower(self, ctx: Context) -> None:
        """Write the cost of the integrators as an `H2Bound` does."""
        self._cost(ctx.layout).lower(ctx)

    def verify(self, proof: Proof) -> bool:
        """Whether that cost is within the one that is claimed."""
        return self._cost(proof.layout).verify(proof)

    def _cost(self, layout: Layout) -> H2Bound:
        """The variance of e = √weight · z. The integrators follow the recorded samples in ξ."""
        entries = [layout.recorded + layout.integrators.index(j) for j in self.integrated(layout)]
        Ce = np.zeros((len(entries), layout.size))
        Ce[np.arange(len(entries)), entries] = np.sqrt(self.weight)
        De = np.zeros((len(entries), layout.m))
        return H2Bound(Ce, De)


def one_or_each(name: str, value: Any) -> float | tuple[float, ...]:
    """Check an argument that is one positive number, or a sequence of them."""
    if np.iterable(value) and not isinstance(value, str):
        return tuple(real_number(name, number) for number in value)
    return real_number(name, value)


def listed_positions(name: str, value: Any, vector: str) -> tuple[int, ...] | None:
    """Check an argument that lists different positions in u or y, or is ``None`` for all."""
    if value is None:
        return None
    listed = list(value) if np.iterable(value) else []
    if not listed or not all(is_whole(position) and position >= 0 for position in listed):
        raise DeclarationError(
            f"`{name}` must list positions in {vector}, such as [0, 2]; got {value!r}."
        )
    if len(set(listed)) < len(listed):
        raise DeclarationError(f"`{name}` lists an {name.removesuffix('s')} twice: {value!r}.")
    return tuple(map(int, listed))


def check_positions_fit(argument: str, positions: Sequence[int], signal: str, count: int) -> None:
    """Refuse an ``argument`` that lists a position beyond the plant's ``count`` signals."""
    if max(positions) >= count:
        raise DeclarationError(
            f"{argument} lists {signal} {max(positions)}, and the plant has {count}, counted "
            "from 0."
        )
