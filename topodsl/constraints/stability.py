"""Stability, and stability with a margin."""

from __future__ import annotations

from dataclasses import dataclass

from topodsl.certificates.proof import Proof
from topodsl.declarations.arrays import flag, real_number
from topodsl.declarations.keywords import keywords_checked
from topodsl.errors import DeclarationError
from topodsl.lowering.context import Context
from topodsl.lowering.robust import constant


@keywords_checked
@dataclass(frozen=True)
class Stabilize:
    """(A + BK) X (A + BK)ᵀ − X + EEᵀ ≺ 0 for every plant of the set.

    The ``extended`` form puts the structure on a slack matrix G and leaves X free. Otherwise G = X.
    """

    extended: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "extended", flag("extended", self.extended))

    def lower(self, ctx: Context) -> None:
        X, G, E = ctx.X, ctx.G, constant("E", ctx.E)
        ctx.lmi(
            "stability",
            [
                [X - E * E.T, ctx.AG],
                [None, G + G.T - X],
            ],
        )

    def verify(self, proof: Proof) -> bool:
        return proof.contracts("stability", proof.X, proof.X - proof.E @ proof.E.T)


@keywords_checked
@dataclass(frozen=True)
class DecayRate:
    """The spectral radius of A + BK is below ``rho`` for every plant of the set."""

    rho: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "rho", real_number("rho", self.rho))
        if self.rho > 1:
            raise DeclarationError(
                f"`rho` bounds the spectral radius of a stable loop, so it is at most 1; got "
                f"{self.rho:g}."
            )

    def lower(self, ctx: Context) -> None:
        X, G = ctx.lyapunov(), ctx.G
        ctx.lmi(
            "decay",
            [
                [self.rho**2 * X, ctx.AG],
                [None, G + G.T - X],
            ],
        )

    def verify(self, proof: Proof) -> bool:
        X = proof.values["X"]
        return proof.contracts("decay", X, self.rho**2 * X)
