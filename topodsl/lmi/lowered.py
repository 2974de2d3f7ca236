"""The record of what one constraint added to the problem in its ``lower`` method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Inequality:
    """The LMI ``matrix + mat(terms @ multipliers) ≻ 0``, where mat undoes vec.

    Only an LMI that holds for a set of plants has ``multipliers``, which are the τ of `robustify`.
    For printing, ``text`` holds the blocks as the constraint wrote them, and ``robust_text`` those
    of the whole matrix with its multipliers.
    """

    name: str
    matrix: Any
    text: list[list[str]]
    multipliers: Any = None
    terms: sparse.csc_array | None = None
    robust_text: list[list[str]] | None = None


class Implication(NamedTuple):
    """A rule that makes some entries of a matrix zero, depending on the links.

    The entries are zero if no link of ``absent`` exists and every link of ``present`` does.
    ``entries`` counts down the columns, as PICOS does. Links are (sender, receiver) by position.
    """

    matrix: Any
    entries: np.ndarray
    absent: list[tuple[int, int]]
    present: list[tuple[int, int]]


@dataclass(eq=False)
class LoweredConstraint:
    """One constraint's variables, LMIs, rows (≥ 0), equalities (= 0), zeros and objective terms.

    It is that constraint's *part* of the problem, and code that holds one calls it ``part``.
    """

    name: str
    constraint: Any
    variables: dict[str, Any] = field(default_factory=dict)
    inequalities: list[Inequality] = field(default_factory=list)
    rows: list[Any] = field(default_factory=list)
    equalities: list[Any] = field(default_factory=list)
    implications: list[Implication] = field(default_factory=list)
    objective: list[Any] = field(default_factory=list)
    outputs: list[np.ndarray] = field(default_factory=list)
    """Each weight [Ce De] that the constraint used. They tell the scaling which signals matter."""
    G_and_L: Any = None
    """Where K is held fixed, as in descent, the constraint's own G and L if it has used L."""
    notes: list[str] = field(default_factory=list)
    """The rows and equalities as the constraint wrote them, for printing."""
    parametrises: bool = False
    """Whether it has called `Context.parametrise`."""

    @property
    def is_structure(self) -> bool:
        """Whether it gives G and L their zeros."""
        return bool(self.implications) or self.parametrises

    @property
    def only_shapes_zeros(self) -> bool:
        """Whether it is a structure with no LMI, whose equalities are then a relaxation's."""
        return self.is_structure and not self.inequalities


def cost_weights(parts: Sequence[LoweredConstraint]) -> np.ndarray | None:
    """Each [Ce De] of the objective, or failing that of any constraint, stacked."""
    outputs = [output for part in parts if part.objective for output in part.outputs]
    if not outputs:
        outputs = [output for part in parts for output in part.outputs]
    return np.vstack(outputs) if outputs else None
