"""What a constraint asks for, read off what its ``lower`` writes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from topodsl.errors import TooLargeError
from topodsl.lmi.affine import Coordinates, stacked
from topodsl.lmi.context import Context, SharedVariables, checked_output
from topodsl.lmi.lowered import Implication, LoweredConstraint
from topodsl.lmi.protocols import Constraint, OptionalMembers, call, labels
from topodsl.lmi.recognise.closed_form import ClosedForm, closed_form
from topodsl.lmi.recognise.forms import SLACK_AND_GAIN, Unrecognised, Written
from topodsl.lmi.recognise.formula import Formula
from topodsl.lmi.robust import Uncertain, read_grid
from topodsl.plant.layout import Layout, Link
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import Choices

LONGEST = 150
"""The longest ξ for a constraint that only PICOS can read, because a `Formula` cannot express it.
"""


@dataclass(eq=False)
class Reading:
    """What one constraint asks for.

    Its variables are known by their names, and the one from `Context.lyapunov` is called "own X".
    ``form`` is its closed form, or ``None`` if it takes an SDP to tell whether a gain meets it.
    """

    name: str
    constraint: Any
    link_rows: sparse.csr_array
    """Its rules on the links alone, as rows ≥ 0 on [δ by columns; 1]."""
    form: ClosedForm | None = None
    symbols: set[str] = field(default_factory=set)
    """The variables of its other rows, its LMIs and its objective."""
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    """The symbol of each of its variables, by the name that `Proof.values` has."""
    priced: bool = False
    """Whether it adds to the objective, by ``offset`` plus its variables times ``slopes``."""
    offset: float = 0.0
    slopes: dict[str, np.ndarray] = field(default_factory=dict)
    zeros: bool = False
    """Whether it calls `Context.zero`."""
    gain_zeros: list[Implication] = field(default_factory=list)
    """Its zeros of L beyond those off the links, which a local method keeps in K."""
    basis: np.ndarray | None = None
    scale_free: bool = False
    """Whether its variables can all be scaled together."""
    noise_level: float = 0.0
    """The size, beside E, of a disturbance that it writes into a loop as a constant."""

    held_by_measure: bool = False
    """Whether a local method enforces it by its ``measure`` method, and not by its LMIs."""

    @property
    def in_misdp(self) -> bool:
        """Whether the MISDP holds it. It does not if it has a measure and lowers nothing."""
        return not self.held_by_measure or bool(
            self.symbols or self.zeros or self.link_rows.shape[0]
        )

    @property
    def own_lyapunov(self) -> bool:
        """Whether G stands for the constraint's own Lyapunov matrix once K is fixed."""
        return "own X" in self.shapes or ("AG" in self.symbols and "X" not in self.symbols)

    @property
    def needs_X(self) -> bool:
        """Whether it depends on the shared X, by name or through the scale of G."""
        return "X" in self.symbols or bool(self.symbols & SLACK_AND_GAIN and not self.own_lyapunov)


class Reader:
    """Reads each constraint once for each set of plants. A large one takes seconds."""

    def __init__(self) -> None:
        self._known: dict[tuple[UncertaintySet, str, bytes], Reading] = {}

    def __reduce__(self) -> tuple[type[Reader], tuple[()]]:
        return Reader, ()

    def __call__(
        self, plant_set: UncertaintySet, choices: Choices, constraints: Sequence[Constraint]
    ) -> list[Reading]:
        readings, fixed_links = [], b"" if choices.count else choices.required.tobytes()
        for name, constraint in zip(labels(constraints), constraints, strict=True):
            key = plant_set, name, fixed_links
            if key not in self._known or self._known[key].constraint is not constraint:
                self._known[key] = _read(plant_set, choices, name, constraint)
            readings.append(self._known[key])
        return readings


def _read(
    plant_set: UncertaintySet, choices: Choices, name: str, constraint: Constraint
) -> Reading:
    """Read a constraint with formulas, or else with PICOS, which does more and explains errors."""
    with contextlib.suppress(Exception):
        return _Recorder(plant_set, choices, name, constraint, light=True).read()
    return _Recorder(plant_set, choices, name, constraint, light=False).read()


class _Symbols(SharedVariables):
    """Variables that are only read. δ is small, so it is always PICOS's own."""

    def __init__(self, plant_set: UncertaintySet, choices: Choices, light: bool) -> None:
        super().__init__(plant_set.layout, plant_set, choices, extended=True, local=True)
        self.light, self.symmetric = light, set[str]()

    def make(self, name: str, kind: str, shape: Any, symmetric: bool = False) -> Any:
        name = "own X" if kind == "state" and name.startswith("X_") else name
        name = "own AG" if kind == "free" and name == "AG" else name
        if symmetric:
            self.symmetric.add(name)
        if self.light and kind != "links":
            self.kinds[variable := Formula.variable(name, shape)] = kind
            return variable
        if kind == "state" and self.layout.size > LONGEST:
            raise TooLargeError(
                f"A constraint is written with operations that only PICOS can read, which it does "
                f"for a ξ of up to {LONGEST} entries; this one has {self.layout.size}. Write it "
                "with ctx.lmi, sums, products with constants, slices and picos.trace."
            )
        return super().make(name, kind, shape, symmetric)


class _Recorder(Context):
    """A context in which AG is a variable, so that nothing is multiplied out."""

    def __init__(
        self, plant_set: UncertaintySet, choices: Choices, name: str, constraint: Any, light: bool
    ) -> None:
        self._symbols = _Symbols(plant_set, choices, light)
        super().__init__(self._symbols, LoweredConstraint(name, constraint))
        self._lmis: list[Written] = []
        self._zeros = False
        self._agents = {
            id(own): i for part in (self.inputs, self.states) for i, own in enumerate(part)
        }
        self._zeroed: set[str] = set()

    @cached_property
    def G(self) -> Any:
        return self._shared.get("G")

    @cached_property
    def L(self) -> Any:
        return self._shared.get("L")

    @cached_property
    def AG(self) -> Uncertain:
        symbol = self._shared.make("AG", "state", (self.layout.size,) * 2)
        return Uncertain(symbol, self._uncertainty.dynamics[2])

    def output(self, Ce: ArrayLike, De: ArrayLike) -> Any:
        if not self._symbols.light:
            return super().output(Ce, De)
        C, D = checked_output(self.layout, Ce, De)
        return Formula.of(C) * self.G + Formula.of(D) * self.L

    def lmi(self, name: str, blocks: Sequence[Sequence[Any]]) -> None:
        formulas = [list(map(Formula.of, row)) for row in read_grid(blocks).blocks]
        self._lmis.append(Written(name, formulas))

    def zero(
        self,
        matrix: Any,
        rows: Sequence[int] | np.ndarray,
        columns: Sequence[int] | np.ndarray,
        *,
        absent: Iterable[Link] = (),
        present: Iterable[Link] = (),
    ) -> None:
        self._zeros, absent, variables = True, list(absent), self._shared.variables
        if matrix is variables.get("L"):
            i, j = self._agents.get(id(rows), -1), self._agents.get(id(columns), -1)
            if (j, i) not in absent or rows is not self.inputs[i] or columns is not self.states[j]:
                super().zero(matrix, rows, columns, absent=absent, present=present)
        elif matrix is not variables.get("G"):
            self._zeroed |= Formula.of(matrix).symbols

    def read(self) -> Reading:
        part, shared, lmis = self._part, self._symbols, self._lmis
        call(f"{part.name}.lower", part.constraint.lower, self)
        rows, link_rows = self._apart(part.rows)
        equalities, link_equalities = self._apart(part.equalities)
        objective = reduce(Formula.__add__, part.objective, Formula.of(0))
        written: list[Written | Formula] = [*lmis, *rows]
        reading = Reading(
            part.name,
            part.constraint,
            stacked([link_rows, link_equalities, -link_equalities], link_rows.shape[1]),
            symbols=objective.symbols.union(*(item.symbols for item in written)),
            shapes={"L": (self.layout.m, self.layout.size), "X": (self.layout.size,) * 2}
            | {variable.name: variable.shape for variable in shared.kinds},
            names={name: variable.name for name, variable in part.variables.items()},
            priced=bool(part.objective),
            offset=objective.offset.item(),
            slopes=objective.slopes(),
            zeros=self._zeros,
            basis=shared.basis,
        )
        # Ties among G and variables that nothing else uses only restrict the certificate.
        binding = (reading.symbols | {"X", "own X", "L", "delta"}) - {"G"}
        binding -= set() if shared.basis is None else {"L"}
        ties = [item for item in equalities if item.symbols & binding and not self._pins(item)]
        reading.symbols |= set().union(*(item.symbols for item in ties), self._zeroed & binding)
        reading.gain_zeros = [item._replace(matrix=None) for item in part.implications]
        constants = any(item.offset.any() for item in (*written, *equalities))
        reading.scale_free = not (constants or reading.priced or reading.needs_X)
        reading.noise_level = max((self._noise_level(lmi) for lmi in lmis), default=0.0)
        # A measure sees one plant, so LMIs that hold on a whole set take precedence.
        if OptionalMembers(part.constraint).measure is not None and not reading.priced:
            reading.held_by_measure = not (self._uncertainty.multipliers and reading.symbols)
        if not ties and not self._zeroed & binding:
            with contextlib.suppress(Unrecognised):
                symmetric, E = shared.symmetric, self.E
                reading.form = closed_form(
                    lmis, rows, objective, reading.shapes, symmetric, reading.scale_free, E
                )
        return reading

    def _apart(self, expressions: list[Any]) -> tuple[list[Formula], sparse.csr_array]:
        """Return the expressions that hold more than δ, and the coefficients of the others."""
        delta = self._shared.variables.get("delta")
        formulas = list(map(Formula.of, expressions))
        rules = [item.symbols == {"delta"} for item in formulas]
        rows = [
            Coordinates([delta]).of(item)
            for item, rule in zip(expressions, rules, strict=True)
            if rule
        ]
        others = [item for item, rule in zip(formulas, rules, strict=True) if not rule]
        return others, stacked(rows, self.layout.agents**2 + 1)

    def _pins(self, equality: Formula) -> bool:
        """Whether an equality only sets entries of L to zero. If so, they join its zeros."""
        if equality.symbols != {"L"} or equality.offset.any():
            return False
        slopes = [
            equality.slopes((i, j)).get("L", np.zeros(1)) for i, j in np.ndindex(equality.shape)
        ]
        if any(np.count_nonzero(slope) != 1 for slope in slopes):
            return False
        entries = np.flatnonzero(np.abs(slopes).sum(axis=0).T)
        self._part.implications.append(Implication(self.L, entries, [], []))
        return True

    def _noise_level(self, lmi: Written) -> float:
        if "AG" not in lmi.symbols or not lmi.offset.any():
            return 0.0
        sizes = [np.trace(-row[k].offset) for k, row in enumerate(lmi.blocks)]
        return (
            float(np.sqrt(max(sizes) / np.vdot(self.E, self.E)))
            if max(sizes) > 0 and self.E.any()
            else 1.0
        )


def read_without_dynamics(layout: Layout, constraints: Sequence[Constraint]) -> list[Reading]:
    """For what does not depend on the plant or the topology."""
    every = ~np.eye(layout.agents, dtype=bool)
    return Reader()(blank_set(layout), Choices(every, every, 0.0 * every), constraints)


def blank_set(layout: Layout) -> UncertaintySet:
    """A plant of zeros."""
    return UncertaintySet.point(layout, np.zeros((layout.rows, layout.size + layout.m)))


def h2_weights(readings: Sequence[Reading], E: np.ndarray) -> np.ndarray | None:
    """[Ce De] of the objective's terms that bound an H2 norm from the disturbance E, stacked."""
    roots = []
    for form in (reading.form for reading in readings if reading.form):
        noise_level = {loop.lyapunov: loop.noise_level(E) for loop in form.contractions} | {
            "X": 1.0
        }
        roots += [
            cost.root * noise_level[cost.lyapunov] ** 0.5
            for cost in form.costs
            if noise_level[cost.lyapunov] and form.offset >= 0
        ]
    return np.vstack(roots) if roots else None
