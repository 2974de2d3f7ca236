"""Rules on the links alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from topodsl.certificates.proof import Proof
from topodsl.declarations.arrays import is_whole
from topodsl.declarations.keywords import keywords_checked
from topodsl.errors import DeclarationError
from topodsl.lowering.context import Context
from topodsl.lowering.robust import constant


@keywords_checked
@dataclass(frozen=True)
class MaxIncoming:
    """Σⱼ δᵢⱼ ≤ ``count`` over j ≠ i: no agent listens to more than ``count`` others."""

    count: int

    def __post_init__(self) -> None:
        if not is_whole(self.count) or self.count < 0:
            raise DeclarationError(f"`count` must be a whole number from 0 up; got {self.count!r}.")
        object.__setattr__(self, "count", int(self.count))

    def lower(self, ctx: Context) -> None:
        ones = constant("1", np.ones((ctx.layout.agents, 1)))
        ctx.require((ctx.delta * ones - ones).renamed("links into each agent") <= self.count)

    def verify(self, proof: Proof) -> bool:
        return bool(proof.delta.sum(axis=1).max() <= self.count)
