"""Limits on the effort of each input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from topodsl.analysis.proof import Proof
from topodsl.checks import keywords_checked, set_frozen_fields
from topodsl.constraints.integral import one_or_each
from topodsl.errors import DeclarationError
from topodsl.lmi.context import Context
from topodsl.lmi.robust import constant


@keywords_checked
@dataclass(frozen=True)
class InputVariance:
    """Limit the variance of each input, for every plant of the set.

    Under a `Filter` or a `Washout`, the limit is on what the plant receives.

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
        KG = _inputs_times_G(ctx)
        ctx.lmi(
            "input variance",
            [
                [U, KG],
                [None, G + G.T - X],
            ],
        )
        for i, limit in enumerate(np.broadcast_to(self.limit, m)):
            ctx.lmi(f"input {i}", [[float(limit) - U[i, i]]])

    def verify(self, proof: Proof) -> bool:
        """Whether the diagonal of K X Kᵀ is within the limits."""
        on_states, on_commands = np.hsplit(proof.layout.plant_input, [proof.layout.size])
        K = on_states + on_commands @ proof.K
        variances = np.sum((K @ proof.X) * K, axis=1)
        return bool(np.all(variances <= self.limit))


def _inputs_times_G(ctx: Context) -> Any:
    """The block that stands for the plant's inputs. It is L unless filters follow the gain."""
    layout = ctx.layout
    if not layout.is_shaped:
        return ctx.L
    on_states, on_commands = np.hsplit(layout.plant_input, [layout.size])
    return constant("Cu", on_states) * ctx.G + constant("Du", on_commands) * ctx.L
