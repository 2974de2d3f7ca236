"""What a constraint asks for, read off what its ``lower`` writes.

1. ``lower`` is run on a context whose variables are `Formula` symbols. AG is a symbol too, so the
   plant's matrices are never multiplied out. If that fails, it is run again on PICOS variables.
2. Rows and equalities on δ alone are set apart as rules on the links. So are those on δ and on
   variables that never touch the gain, which `link_variables` finds.
3. An equality or a zero is passed over if it only restricts the certificate, as a relaxation's do.
   One that sets entries of L to zero becomes zeros of K.
4. If no other equality or zero is left, `closed_form` tries to write the rest as functions of K.
5. If the constraint has a ``measure``, `_Recorder._place_measure` decides what that stands for.
"""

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
from topodsl.lmi.affine import Coordinates, check_variables, stacked
from topodsl.lmi.context import Context, SharedVariables, checked_output
from topodsl.lmi.lowered import Implication, LoweredConstraint
from topodsl.lmi.protocols import Constraint, OptionalMembers, call_extension, labels
from topodsl.lmi.recognise.closed_form import ClosedForm, closed_form
from topodsl.lmi.recognise.forms import SLACK_AND_GAIN, Unrecognised, Written
from topodsl.lmi.recognise.formula import Formula
from topodsl.lmi.recognise.link_variables import Auxiliary, auxiliary_of, connected, symbols_of
from topodsl.lmi.robust import Uncertain, complete_blocks
from topodsl.plant.layout import Layout, Link
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import LinkChoices

_LONGEST_STATE_FOR_PICOS = 150
"""The longest ξ for a constraint that only PICOS can read, because a `Formula` cannot express it.
PICOS multiplies each expression out, so its time and memory grow quickly with ξ."""

_SHARED_SYMBOLS = SLACK_AND_GAIN | {"X", "delta"}
"""The variables that belong to no one constraint."""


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
    auxiliary: Auxiliary | None = None
    """Its variables that never touch the gain, with their rows and cost. ``form`` and ``slopes``
    leave them out."""
    form: ClosedForm | None = None
    symbols: set[str] = field(default_factory=set)
    """The variables of its other rows, its LMIs and its objective."""
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """The shape of each variable, by its symbol. X and L are there even if it uses neither."""
    names: dict[str, str] = field(default_factory=dict)
    """The symbol of each of its variables, by the name that `Proof.values` has."""
    in_objective: bool = False
    """Whether it adds to the objective, by ``offset`` plus its variables times ``slopes``."""
    offset: float = 0.0
    slopes: dict[str, np.ndarray] = field(default_factory=dict)
    forces_zeros: bool = False
    """Whether it calls `Context.zero`."""
    gain_zeros: list[Implication] = field(default_factory=list)
    """Its zeros of L beyond those off the links, which a local method keeps in K."""
    basis: np.ndarray | None = None
    """The matrices that span K, if it calls `Context.gain_subspace`."""
    scale_free: bool = False
    """Whether its variables can all be scaled together."""
    noise_level: float = 0.0
    """The size, beside E, of a disturbance that it writes into a contraction as a constant."""
    held_by_measure: bool = False
    """Whether every gain must meet its ``measure``, by which a local method steers."""
    measure_replaces_lmis: bool = False
    """Whether a local method then leaves out its LMIs, with the rows on their variables."""

    @property
    def in_misdp(self) -> bool:
        """Whether the MISDP holds it. It does not if it has a measure and lowers nothing."""
        if not self.measure_replaces_lmis:
            return True
        return bool(self.symbols or self.forces_zeros or self.link_rows.shape[0])

    @property
    def own_lyapunov(self) -> bool:
        """Whether G stands for the constraint's own Lyapunov matrix once K is fixed."""
        return "own X" in self.shapes or ("AG" in self.symbols and "X" not in self.symbols)

    @property
    def needs_X(self) -> bool:
        """Whether it depends on the shared X, by name or through the scale of G."""
        if "X" in self.symbols:
            return True
        return bool(self.symbols & SLACK_AND_GAIN) and not self.own_lyapunov


class Reader:
    """Reads each constraint once for each set of plants. A large one takes seconds."""

    def __init__(self) -> None:
        self._cache: dict[tuple[UncertaintySet, str, bytes], Reading] = {}

    def __reduce__(self) -> tuple[type[Reader], tuple[()]]:
        """A copy or a pickle starts with an empty cache."""
        return Reader, ()

    def __call__(
        self, plant_set: UncertaintySet, choices: LinkChoices, constraints: Sequence[Constraint]
    ) -> list[Reading]:
        # All that a constraint sees of the topology is `Context.fixed_links`.
        fixed_links = b"" if choices.count else choices.required.tobytes()
        readings = []
        for name, constraint in zip(labels(constraints), constraints, strict=True):
            key = (plant_set, name, fixed_links)
            if key not in self._cache or self._cache[key].constraint is not constraint:
                self._cache[key] = _read(plant_set, choices, name, constraint)
            readings.append(self._cache[key])
        return readings


def _read(
    plant_set: UncertaintySet, choices: LinkChoices, name: str, constraint: Constraint
) -> Reading:
    """Read a constraint with formulas, or else with PICOS, which does more and explains errors."""
    with contextlib.suppress(Exception):
        return _Recorder(plant_set, choices, name, constraint, use_formulas=True).read()
    return _Recorder(plant_set, choices, name, constraint, use_formulas=False).read()


class _Symbols(SharedVariables):
    """Variables that are only read. δ is small, so it is always PICOS's own."""

    def __init__(self, plant_set: UncertaintySet, choices: LinkChoices, use_formulas: bool) -> None:
        super().__init__(plant_set.layout, plant_set, choices, extended=True, local=True)
        self.use_formulas = use_formulas
        self.symmetric: set[str] = set()

    def make(self, name: str, kind: str, shape: Any, symmetric: bool = False) -> Any:
        if kind == "state" and name.startswith("X_"):
            name = "own X"  # the variable of `Context.lyapunov`
        elif kind == "free" and name == "AG":
            name = "own AG"  # a user's variable, which must not be taken for `Context.AG`
        if symmetric:
            self.symmetric.add(name)
        if self.use_formulas and kind != "links":
            variable = Formula.variable(name, shape)
            self.kinds[variable] = kind
            return variable
        if kind == "state" and self.layout.size > _LONGEST_STATE_FOR_PICOS:
            raise TooLargeError(
                "A constraint is written with operations that only PICOS can read, which it does "
                f"for a ξ of up to {_LONGEST_STATE_FOR_PICOS} entries; this one has "
                f"{self.layout.size}. Write it with ctx.lmi, sums, products with constants, slices "
                "and picos.trace."
            )
        return super().make(name, kind, shape, symmetric)


class _Recorder(Context):
    """A context in which AG is a variable, so that nothing is multiplied out."""

    def __init__(
        self,
        plant_set: UncertaintySet,
        choices: LinkChoices,
        name: str,
        constraint: Any,
        use_formulas: bool,
    ) -> None:
        self._symbols = _Symbols(plant_set, choices, use_formulas)
        super().__init__(self._symbols, LoweredConstraint(name, constraint))
        self._lmis: list[Written] = []
        self._calls_zero = False
        self._zeroed_symbols: set[str] = set()
        """The variables in the matrices other than G and L that were passed to `zero`."""
        self._agent_of = {
            id(positions): agent
            for by_agent in (self.inputs, self.states)
            for agent, positions in enumerate(by_agent)
        }
        """The agent of each array in `inputs` and `states`, by the array's id."""

    @cached_property
    def G(self) -> Any:
        return self._shared.get("G")

    @cached_property
    def L(self) -> Any:
        return self._shared.get("L")

    @cached_property
    def AG(self) -> Uncertain:
        n = self.layout.size
        symbol = self._shared.make("AG", "state", (n, n))
        _, _, E = self._uncertainty.dynamics
        return Uncertain(symbol, left=E)

    def output(self, Ce: ArrayLike, De: ArrayLike) -> Any:
        if not self._symbols.use_formulas:
            return super().output(Ce, De)
        C, D = checked_output(self.layout, Ce, De)
        return Formula.of(C) * self.G + Formula.of(D) * self.L

    def lmi(self, name: str, blocks: Sequence[Sequence[Any]]) -> None:
        formulas = [list(map(Formula.of, row)) for row in complete_blocks(blocks).blocks]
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
        """Record the zeros of L that K would not have anyway. Those of G do not restrict K."""
        self._calls_zero = True
        absent = list(absent)
        variables = self._shared.variables
        if matrix is variables.get("L"):
            if not self._is_block_of_absent_link(rows, columns, absent):
                super().zero(matrix, rows, columns, absent=absent, present=present)
        elif matrix is not variables.get("G"):
            self._zeroed_symbols |= symbols_of(matrix)

    def read(self) -> Reading:
        """Lower the constraint into this context, and sum up what it wrote."""
        part = self._part
        call_extension(f"{part.name}.lower", part.constraint.lower, self)
        blocks = [block for lmi in self._lmis for row in lmi.blocks for block in row]
        for written in (*blocks, *part.rows, *part.equalities, *part.objective):
            check_variables(written, self._symbols.kinds, part.name)
        auxiliary_symbols = self._auxiliary_symbols()
        auxiliary = self._auxiliary(auxiliary_symbols)
        rows, link_rows = self._without_link_rules(part.rows, auxiliary_symbols)
        equalities, link_equalities = self._without_link_rules(part.equalities, auxiliary_symbols)
        objective = reduce(Formula.__add__, part.objective, Formula.of(0))
        objective = objective.without(auxiliary_symbols)
        inequalities: list[Written | Formula] = [*self._lmis, *rows]
        reading = Reading(
            name=part.name,
            constraint=part.constraint,
            link_rows=stacked([link_rows, link_equalities, -link_equalities], link_rows.shape[1]),
            auxiliary=auxiliary,
            symbols=objective.symbols.union(*(written.symbols for written in inequalities)),
            shapes=self._shapes(),
            names={name: variable.name for name, variable in part.variables.items()},
            in_objective=bool(part.objective),
            offset=objective.offset.item(),
            slopes=objective.slopes(),
            forces_zeros=self._calls_zero,
            basis=self._symbols.basis,
        )

        tied_symbols = self._tied_symbols(equalities, reading.symbols)
        reading.symbols |= tied_symbols
        reading.gain_zeros = [zeros._replace(matrix=None) for zeros in part.implications]
        has_constants = any(written.offset.any() for written in (*inequalities, *equalities))
        has_constants = has_constants or "delta" in reading.symbols
        reading.scale_free = not (has_constants or reading.in_objective or reading.needs_X)
        reading.noise_level = max((self._noise_level(lmi) for lmi in self._lmis), default=0.0)
        if OptionalMembers(part.constraint).measure is not None:
            binding = [equality for equality in equalities if equality.symbols & tied_symbols]
            self._place_measure(reading, [*rows, *binding])
        reading.symbols |= auxiliary_symbols
        if auxiliary is not None and auxiliary.rules.B[:, :-1].nnz:
            reading.symbols.add("delta")
        if not tied_symbols:
            with contextlib.suppress(Unrecognised):
                reading.form = closed_form(
                    lmis=self._lmis,
                    rows=rows,
                    objective=objective,
                    shapes=reading.shapes,
                    symmetric=self._symbols.symmetric,
                    scale_free=reading.scale_free,
                    E=self.E,
                )
        return reading

    def _place_measure(self, reading: Reading, rows: Sequence[Formula]) -> None:
        """Decide whether a local method holds a constraint by its measure, by its LMIs or by both.

        A measure is the exact form of the LMIs, and of the rows on their own variables. A cost or
        any other row is something more, so such a constraint is held by all that it has.
        """
        of_lmis = set().union(*(lmi.symbols for lmi in self._lmis)) - _SHARED_SYMBOLS
        of_lmis = connected(of_lmis, (row.symbols - _SHARED_SYMBOLS for row in rows))
        if reading.in_objective or not all(row.symbols & of_lmis for row in rows):
            reading.held_by_measure = True
            return
        # A measure sees one plant, so LMIs that hold on a whole set take precedence.
        restricts_gain = reading.symbols & (_SHARED_SYMBOLS - {"delta"})
        has_robust_lmis = self._uncertainty.multipliers and restricts_gain
        reading.held_by_measure = not has_robust_lmis
        reading.measure_replaces_lmis = not has_robust_lmis

    def _auxiliary_symbols(self) -> set[str]:
        """The constraint's variables that are in a row or the objective, and never touch K."""
        part = self._part
        groups = [symbols_of(row) - {"delta"} for row in (*part.rows, *part.equalities)]
        used = set().union(*groups, *map(symbols_of, part.objective))
        in_lmis = [lmi.symbols for lmi in self._lmis]
        on_gain = _SHARED_SYMBOLS.union({"own X"}, self._zeroed_symbols, *in_lmis)
        return used - connected(on_gain, groups)

    def _auxiliary(self, symbols: set[str]) -> Auxiliary | None:
        if not symbols:
            return None
        if self._symbols.use_formulas:
            raise Unrecognised  # A linear program needs the sparse coefficients that PICOS has.
        return auxiliary_of(self._part, symbols, self.delta)

    def _is_block_of_absent_link(self, rows: object, columns: object, absent: list[Link]) -> bool:
        """Whether this is the block (``inputs[i]``, ``states[j]``), with the link j → i absent."""
        i = self._agent_of.get(id(rows), -1)
        j = self._agent_of.get(id(columns), -1)
        return (j, i) in absent and rows is self.inputs[i] and columns is self.states[j]

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        n = self.layout.size
        shapes = {variable.name: variable.shape for variable in self._symbols.kinds}
        return {"L": (self.layout.m, n), "X": (n, n)} | shapes

    def _without_link_rules(
        self, expressions: list[Any], auxiliary_symbols: set[str]
    ) -> tuple[list[Formula], sparse.csr_array]:
        """Return the expressions that touch the gain, and the coefficients of those on δ alone."""
        others = []
        rules = []
        for expression in expressions:
            symbols = symbols_of(expression)
            if symbols <= {"delta"}:
                rules.append(Coordinates([self.delta]).of(expression))
            elif not symbols & auxiliary_symbols:
                others.append(Formula.of(expression))
        return others, stacked(rules, self.layout.agents**2 + 1)

    def _tied_symbols(self, equalities: Sequence[Formula], used: set[str]) -> set[str]:
        """The variables of those equalities and zeros that restrict the gain.

        Those among G and variables that are not otherwise ``used`` only restrict the certificate.
        An equality that only sets entries of L to zero joins the constraint's zeros instead.
        """
        binding = (used | {"X", "own X", "L", "delta"}) - {"G"}
        if self._symbols.basis is not None:
            binding.remove("L")  # a local method keeps K in the subspace by itself
        tied = self._zeroed_symbols & binding
        for equality in equalities:
            if not equality.symbols & binding:
                continue
            entries = _zeroed_entries_of_L(equality)
            if entries is None:
                tied |= equality.symbols
            else:
                self._part.implications.append(Implication(self.L, entries, absent=[], present=[]))
        return tied

    def _noise_level(self, lmi: Written) -> float:
        """The size, beside E, of the disturbance in an LMI with AG: c for a block X − c²·EEᵀ.

        It is 0 if the LMI has no AG or no constant, and 1 if its constant is of another kind.
        """
        if "AG" not in lmi.symbols or not lmi.offset.any():
            return 0.0
        variance = max(np.trace(-row[k].offset) for k, row in enumerate(lmi.blocks))
        if variance > 0 and self.E.any():
            return float(np.sqrt(variance / np.vdot(self.E, self.E)))
        return 1.0


def _zeroed_entries_of_L(equality: Formula) -> np.ndarray | None:
    """The positions in vec L that an equality sets to zero, or ``None`` if it says more."""
    if equality.symbols != {"L"} or equality.offset.any():
        return None
    slopes = [equality.slopes((i, j)).get("L", np.zeros(1)) for i, j in np.ndindex(equality.shape)]
    if any(np.count_nonzero(slope) != 1 for slope in slopes):
        return None
    return np.flatnonzero(np.abs(slopes).sum(axis=0).T)


def read_without_dynamics(
    layout: Layout, constraints: Sequence[Constraint], links: np.ndarray
) -> list[Reading]:
    """Readings on a plant of zeros with these fixed ``links``, for what needs no dynamics."""
    choices = LinkChoices(candidates=links, required=links, cost=0.0 * links)
    return Reader()(blank_set(layout), choices, constraints)


def blank_set(layout: Layout) -> UncertaintySet:
    """A plant of zeros."""
    return UncertaintySet.point(layout, np.zeros((layout.rows, layout.size + layout.m)))


def h2_weights(readings: Sequence[Reading], E: np.ndarray) -> np.ndarray | None:
    """[Ce De] of the objective's terms that bound an H2 norm from the disturbance E, stacked."""
    roots = []
    for reading in readings:
        form = reading.form
        if form is None:
            continue
        noise_levels = form.noise_levels(E)
        for cost in form.costs:
            noise_level = noise_levels[cost.lyapunov]
            if noise_level and form.offset >= 0:
                roots.append(cost.root * noise_level**0.5)
    return np.vstack(roots) if roots else None
