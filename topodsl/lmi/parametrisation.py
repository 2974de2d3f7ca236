"""What the LMIs get in place of G and L, so that a relaxation's zeros may lie elsewhere.

In the paper, G and L are variables and have the zeros themselves. In general the LMIs get

    G = Ĝ(v)·S    and    L = L̂(v)·S,    so that    K = LG⁻¹ = L̂Ĝ⁻¹.

Every certificate holds for any G and L, so the choice only decides which gains can be reached.

1. Ĝ and L̂ are the shared variables "G" and "L". A relaxation may give either as an affine
   expression in variables v of its own. `Switches` then removes that shared variable.
2. The *factor* S is an invertible matrix that the relaxation gives. `Structure` gives the
   covariance of its centre. If there is none and links are late, it is the S of `innovations`.
   Otherwise it is I.

The zeros of `Context.zero` are those of Ĝ, L̂ and v. So are the equalities of a relaxation, which
only shape its zeros. All other LMIs, rows, equalities and costs are about G and L.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import picos
from scipy import sparse

from topodsl.lmi.affine import Coordinates
from topodsl.lmi.context import SharedVariables, checked_factor
from topodsl.lmi.innovations import mixing
from topodsl.lmi.lowered import LoweredConstraint, cost_weights
from topodsl.plant.layout import mixing_pattern
from topodsl.plant.scales import TypicalLoop, typical_loop


class Parametrisation:
    """The factor S of one problem. Its numbers are found on first use, since they need the plant.

    Attributes
    ----------
    by_innovations : bool
        Whether S is that of `innovations`.
    has_factor : bool
        Whether there is any S other than I.
    """

    def __init__(self, shared: SharedVariables, parts: Sequence[LoweredConstraint]) -> None:
        self._shared = shared
        self._parts = parts
        self.by_innovations = shared.factor is None and _needs_innovations(shared, parts)
        self.has_factor = self.by_innovations or shared.factor is not None

    @cached_property
    def typical_loop(self) -> TypicalLoop:
        """The closed loop under the centralized LQR, which gives the signals' typical sizes."""
        return typical_loop(self._shared.uncertainty, cost_weights(self._parts))

    @cached_property
    def factor(self) -> np.ndarray:
        """S, if there is one."""
        shared = self._shared
        if self.by_innovations:
            return mixing(shared.layout, self.typical_loop.X)
        if callable(shared.factor):
            return checked_factor(shared.factor(shared.uncertainty), shared.layout.size)
        assert shared.factor is not None
        return shared.factor

    @property
    def pattern(self) -> np.ndarray:
        """Which entries of S may be nonzero, whatever the plant is."""
        layout = self._shared.layout
        if self.by_innovations:
            return mixing_pattern(layout)
        if callable(self._shared.factor):
            return np.ones((layout.size, layout.size), dtype=bool)
        return self.factor != 0

    def multiplies_equalities_of(self, part: LoweredConstraint) -> bool:
        """Whether a constraint's equalities are about G and L, where those differ from Ĝ and L̂."""
        return self._shared.factor is not None and not part.only_shapes_zeros

    def substitution(self, coordinates: Coordinates) -> sparse.csr_array:
        """The map on all variables that takes Ĝ and L̂ to Ĝ·S and L̂·S."""
        S = sparse.csr_array(self.factor)
        blocks = []
        for variable in coordinates.start:
            if variable is self._shared.get("G") or variable is self._shared.get("L"):
                blocks.append(sparse.kron(S.T, sparse.eye_array(variable.shape[0])))
            else:
                blocks.append(sparse.eye_array(variable.dim))
        return sparse.csr_array(sparse.block_diag([*blocks, sparse.eye_array(1)]))

    def substituted(self, expression: Any) -> Any:
        """A PICOS expression with Ĝ·S and L̂·S in place of Ĝ and L̂."""
        used = {old: new for old, new in self._products.items() if old in expression.variables}
        return expression.replace_mutables(used) if used else expression

    @cached_property
    def _products(self) -> dict[Any, Any]:
        if not self.has_factor:
            return {}
        S = picos.Constant("S", self.factor)
        return {variable: variable * S for variable in map(self._shared.get, ("G", "L"))}


def _needs_innovations(shared: SharedVariables, parts: Sequence[LoweredConstraint]) -> bool:
    """Whether links are late, unless G is X or an equality on G or L serves an LMI."""
    if shared.layout.delays is None or shared.local or not shared.extended:
        return False
    G_and_L = {shared.variables.get("G"), shared.variables.get("L")}
    if None in G_and_L:
        return False
    for part in parts:
        on_G_or_L = any(G_and_L & set(row.variables) for row in part.equalities)
        if on_G_or_L and not part.only_shapes_zeros:
            return False
    return any(part.is_structure for part in parts)
