"""Limits on the effort of each input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from topodsl.analysis.proof import Proof
from topodsl.checks import keywords_checked, set_frozen_fields
from topodsl.constraints.integral import one_or_each
from topodsl.errors import DeclarationError
from topodsl.lmi.context import Context


@keywords_checked
@dataclass(frozen=True)
class InputVariance:
    """Limit the variance of each input, for every plant of the set.

    Parameters
    ----------
    limit : float or list of float
        The largest variance, as one number for all inputs or one for each.

    Examples
    --------
    >>> from topodsl import H2Bound, InputVariance, Plant, Problem
    >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
    >>> problem = Problem(plant).add(H2Bound.lqr(1, 1), InputVariance(0.1))
    >>> problem.solve("descent").K.round(1)
    array([[-0.2]])
    """

    limit: float | Sequence[float]

    def __post_init__(self) -> None:
        set_frozen_fields(self, limit=one_or_each("limit", self.limit))

    def lower(self, ctx: Context) -> None:
        """Write U ≻ K X Kᵀ, which bounds the covariance of u, and limit the diagonal of U."""
        m = ctx.layout.m
        X = ctx.X
        G = ctx.G
        if np.ndim(self.limit) and np.size(self.limit) != m:
            raise DeclarationError(
                f"`limit` has {np.size(self.limit)} entries for {m} inputs: pass one for each, or "
                "a number."
            )
        U = ctx.variable("U", (m, m), symmetric=True)
        ctx.lmi(
            "input variance",
            [
                [U, ctx.L],
                [None, G + G.T - X],
            ],
        )
        for i, limit in enumerate(np.broadcast_to(self.limit, m)):
            ctx.lmi(f"input {i}", [[float(limit) - U[i, i]]])

    def verify(self, proof: Proof) -> bool:
        """Whether the diagonal of K X Kᵀ is within the limits."""
        variances = np.sum((proof.K @ proof.X) * proof.K, axis=1)
        return bool(np.all(variances <= self.limit))
