"""Rules on the links alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from topodsl.analysis.proof import Proof
from topodsl.checks import is_whole, keywords_checked, set_frozen_fields
from topodsl.errors import DeclarationError
from topodsl.lmi.context import Context
from topodsl.lmi.robust import constant


@keywords_checked
@dataclass(frozen=True)
class MaxIncoming:
    """Limit how many other agents each agent listens to: Σⱼ δᵢⱼ ≤ ``count`` over j ≠ i.

    Parameters
    ----------
    count : int
        The most links that may end at one agent.

    Examples
    --------
    >>> from topodsl import H2Bound, MaxIncoming, Plant, Problem, Topology
    >>> A, B = [[1.1, 0.0], [0.5, 0.9]], [[1, 0], [0, 1]]
    >>> plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1])
    >>> problem = Problem(plant, topology=Topology("all")).add(H2Bound(), MaxIncoming(0))
    >>> problem.solve("descent").links
    []
    """

    count: int

    def __post_init__(self) -> None:
        if not is_whole(self.count) or self.count < 0:
            raise DeclarationError(f"`count` must be a whole number from 0 up; got {self.count!r}.")
        set_frozen_fields(self, count=int(self.count))

    def lower(self, ctx: Context) -> None:
        """Limit each row sum of δ, less the one on its diagonal."""
        ones = constant("1", np.ones((ctx.layout.agents, 1)))
        incoming = (ctx.delta * ones - ones).renamed("links into each agent")
        ctx.require(incoming <= self.count)

    def verify(self, proof: Proof) -> bool:
        """Whether no agent has more incoming links than ``count``."""
        return bool(proof.delta.sum(axis=1).max() <= self.count)
