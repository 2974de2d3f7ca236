"""The MISDP as plain numbers. Each node of a search is a subset of its columns.

Three vectors of variables appear here and in the modules that this one calls.

- x holds all PICOS variables in the plant's units, and then a 1.
- [y; b; 1] is what the equalities leave of x. y is continuous, and b holds the yes-or-no choices of
  link.
- z is [y; b; 1] after a change of coordinates and a scaling of y. A solver sees only z.

`Misdp` is built in these steps.

1. `Switches` removes the equalities, and finds which entries of y each choice of links zeroes.
2. Each LMI, row and cost becomes a sparse matrix on x. Under a centre or late links, G·S and L·S
   take the place of G and L (`parametrisation`).
3. The coordinates of ξ change where its samples are nearly equal (`decorrelate`).
4. Variables and LMIs are scaled (`balance`) by each signal's deviation under the centralized LQR,
   which follows any change of units, weights or disturbance. So the plant's units never reach a
   solver.
5. Big-M rows are added if M is given, and the rows that bind b alone are set apart.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from topodsl.lmi.affine import side_of, stacked
from topodsl.lmi.balance import balance, known_scales, unit_rows
from topodsl.lmi.big_m import big_m_rows
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.decorrelate import (
    StateCoordinates,
    changed_lmis,
    coordinates_of,
    innovation_coordinates,
    variable_change,
)
from topodsl.lmi.lowered import Inequality, LoweredConstraint
from topodsl.lmi.switches import Switches, state_groups
from topodsl.numerics.bitsets import bits_of
from topodsl.numerics.sdp import Block, Program
from topodsl.plant.scales import TypicalLoop

_ROW_TOLERANCE = 1e-9
"""A row with largest coefficient 1 that is missed by no more than this counts as met."""
_BUDGET_ROUNDING = 1e-12
"""The share by which the budget is widened, so that links whose costs add up to it still fit."""
_BINDING_SHARE = 0.999
"""An entry at this share of its Big-M limit binds. A solver stops a little short of a limit."""


@dataclass(frozen=True, eq=False)
class Restriction:
    """One SDP over ``columns`` of z = [y; b; 1], the rest being as in ``base``.

    Its objective in the user's units is ``unit * cost + offset``.
    """

    program: Program
    columns: np.ndarray
    base: np.ndarray
    unit: float
    offset: float

    def point(self, x: np.ndarray) -> np.ndarray:
        """The whole z for a point ``x`` of the SDP."""
        z = self.base.copy()
        z[self.columns] = x
        return z


class Misdp:
    """The LMIs, the rows (≥ 0) and the control cost, all linear in the scaled z = [y; b; 1].

    Attributes
    ----------
    size, count : int
        The lengths of y and of b.
    lmis : list of sparse arrays
        The map from z to the entries of each LMI. Their ``names`` are in the same order.
    rows : sparse array
        The rows that hold a continuous variable.
    link_rows : sparse array
        The rows that bind [b; 1] alone.
    cost : ndarray
        The control cost, as a row on z.
    limited, limits : sparse array
        The Big-M rows are |``limited`` @ z| ≤ ``limits`` @ z. They are also among the ``rows``.
    coupled : bool
        Whether b also appears beside the continuous variables, as it does in Big-M rows.
    basis, T : sparse array
        They take z to the same variables in the plant's units, and to all PICOS variables.
    units : ndarray
        The sizes of [ξ; u]. Unless they are given, they are those of a typical closed loop.
    """

    def __init__(
        self,
        shared: SharedVariables,
        parts: Sequence[LoweredConstraint],
        big_m: float | None = None,
        units: np.ndarray | None = None,
    ) -> None:
        self.shared = shared
        self.parts = parts
        self.big_m = big_m
        if big_m is not None:
            shared.get("delta")  # Big-M rows need δ, even if no constraint has used it
        self.switches = Switches(shared, parts)
        if big_m is None:
            self.switches.require_exact()
        self.continuous_count = self.switches.size
        self.choice_count = shared.choices.count

        # The LMIs and the objective on x, and the rows on [y; b; 1].
        self.names: list[str] = []
        lmis = []
        for part in parts:
            for inequality in part.inequalities:
                self.names.append(f"{part.name}: {inequality.name}")
                lmis.append(self.entries(part, inequality))
        T = self.switches.T
        parametrisation = self.switches.parametrisation
        if parametrisation.has_factor:
            substitution = parametrisation.substitution(self.switches.coordinates)
            lmis = [lmi @ substitution for lmi in lmis]
            T = substitution @ T
        coordinates = self.switches.coordinates
        width = coordinates.size + 1
        rows = stacked([coordinates.stack(part.rows, part.name) for part in parts], width) @ T
        objective = stacked([coordinates.stack(part.objective, part.name) for part in parts], width)
        self.has_objective = bool(objective.shape[0])

        # The same on z.
        states, scales = self._choose_units(units)
        lmis, change = self._in_coordinates(lmis, states)
        lmis, scales = balance(lmis, sparse.csr_array(rows @ change), scales)
        self.basis = sparse.csr_array(change @ sparse.diags_array(scales))
        self.T = sparse.csr_array(T @ self.basis)
        self.lmis = [sparse.csc_array(lmi) for lmi in lmis]
        self.cost = objective.sum(axis=0) @ self.T
        self.limited, self.limits = self._big_m_sides()
        self.rows, self.link_rows = self._continuous_and_link_rows(rows @ self.basis)
        self.coupled = self._is_coupled()

    @property
    def typical_loop(self) -> TypicalLoop:
        """The closed loop under the centralized LQR, which gives the signals' typical sizes."""
        return self.switches.parametrisation.typical_loop

    def entries(self, part: LoweredConstraint, inequality: Inequality) -> sparse.csr_array:
        """The map from the PICOS variables to an LMI's entries."""
        coordinates = self.switches.coordinates
        entries = coordinates.of_symmetric(inequality.matrix, inequality.name, part.name)
        if inequality.terms is not None:
            entries = entries + inequality.terms @ coordinates.of(inequality.multipliers)
        return sparse.csr_array(entries)

    def restrict(
        self,
        zeros: int,
        on: int = 0,
        off: int = 0,
        prices: np.ndarray | None = None,
        control: bool = True,
    ) -> Restriction:
        """The SDP without the cells ``zeros``, with the choices ``on`` at 1 and ``off`` at 0.

        All three are bit masks. The other choices are relaxed to [0, 1] if ``prices`` gives their
        cost, and are 0 otherwise. The control cost counts only if ``control`` is set.
        """
        base = np.concatenate(
            [np.zeros(self.continuous_count), bits_of(on, self.choice_count), [1.0]]
        )
        cost = self.cost.copy() if control else np.zeros(len(base))
        relaxed = np.zeros(self.choice_count, dtype=bool)
        if prices is not None:
            relaxed = ~bits_of(on | off, self.choice_count)
            cost[self.continuous_count : -1] += prices
        columns = np.flatnonzero(np.append(self.switches.kept(zeros), relaxed))

        rows = self._rows_with_relaxed(relaxed) if relaxed.any() else self.rows
        offsets = rows @ base
        rows = sparse.csr_array(rows[:, columns])
        # A row with no variable left stays only if it is violated, to make the SDP infeasible.
        needed = (np.diff(rows.indptr) > 0) | (offsets < -_ROW_TOLERANCE)
        blocks = tuple(
            Block(name, (lmi @ base).reshape(side_of(lmi), -1), lmi[:, columns])
            for name, lmi in zip(self.names, self.lmis, strict=True)
        )
        largest_cost = float(np.abs(cost[columns]).max(initial=0))
        unit = largest_cost if largest_cost else 1.0
        return Restriction(
            program=Program(cost[columns] / unit, blocks, rows[needed], offsets[needed]),
            columns=columns,
            base=base,
            unit=unit,
            offset=float(cost @ base),
        )

    def scaled(self, y: np.ndarray) -> np.ndarray:
        """The z of a point [y; b; 1] in the plant's units."""
        scales = self.basis.diagonal()
        unit_basis = sparse.csc_array(self.basis / scales[:, None])
        return spsolve(unit_basis, y / scales, permc_spec="NATURAL")

    def binds(self, z: np.ndarray) -> bool:
        """Whether an entry comes within 0.1 % of a Big-M limit."""
        limits = self.limits @ z
        at_limit = np.abs(self.limited @ z) >= _BINDING_SHARE * limits
        return bool(np.any((limits > 0) & at_limit))

    def signature(self) -> tuple[str, np.ndarray]:
        """A hash of the structure, and sums that tell problems apart but forgive rounding.

        Checkpoints store both, so neither may change.
        """
        matrices = [*self.lmis, self.rows, self.link_rows, sparse.csr_array(self.cost[None])]
        cells = [(cell.conditions, cell.variables.tolist()) for cell in self.switches.cells]
        structure = repr((self.names, [matrix.shape for matrix in matrices], cells))
        rng = np.random.RandomState(0)  # the legacy stream is frozen across NumPy versions
        sums = []
        for matrix in matrices:
            left = rng.uniform(1, 2, matrix.shape[0])
            right = rng.uniform(1, 2, matrix.shape[1])
            sums.append(left @ (matrix @ right))
            sums.append(left @ (abs(matrix) @ right))
        return hashlib.sha256(structure.encode()).hexdigest(), np.array(sums)

    def _choose_units(self, units: np.ndarray | None) -> tuple[StateCoordinates, np.ndarray]:
        """Set ``units``, and return the coordinates of ξ and the `known_scales` in them.

        Units that are given leave the coordinates as they are.
        """
        shared = self.shared
        n = shared.layout.size
        if units is None:
            if self.switches.mixed:
                states = innovation_coordinates(self.typical_loop, shared.layout)
            else:
                states = coordinates_of(self.typical_loop, state_groups(shared.layout))
            disturbance_size = shared.noise_level if shared.noise_level else 1.0
            units = disturbance_size * np.append(states.deviations, self.typical_loop.input_scale)
            multiplier_size = disturbance_size**2 * self.typical_loop.noise_level
        else:
            identity = np.eye(n)
            states = StateCoordinates(U=identity, right_factor=identity, deviations=units[:n])
            multiplier_size = 1.0
        self.units = units
        return states, known_scales(shared, self.switches, units[:n], units[n:], multiplier_size)

    def _in_coordinates(
        self, lmis: Sequence[sparse.csr_array], states: StateCoordinates
    ) -> tuple[list[sparse.csr_array], sparse.csr_array]:
        """Take LMIs on x to the variables [ỹ; b; 1]. Also return the map of those to [y; b; 1]."""
        switches = self.switches
        is_identity = np.count_nonzero(states.U) == len(states.U)
        if is_identity:
            change = sparse.eye_array(switches.T.shape[1], format="csr")
            return [sparse.csr_array(lmi @ switches.T) for lmi in lmis], change
        change = variable_change(self.shared, switches, states)
        return changed_lmis(self.shared, switches, lmis, states.U, change), change

    def _big_m_sides(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The entries that Big-M rows limit, and their limits, as maps on z."""
        coordinates = self.switches.coordinates
        width = coordinates.size + 1
        limited = []
        limits = []
        if self.big_m is not None:
            one = sparse.eye_array(width, format="csr")[[-1]]
            delta_and_one = stacked([coordinates.of(self.shared.get("delta")), one], width)
            for part in self.parts:
                for matrix, entries, reach in big_m_rows(part, self.shared.layout.agents):
                    limited.append(coordinates.of(matrix, part.name)[entries])
                    limits.append(self.big_m * reach @ delta_and_one)
        # The zeros are those of G and L themselves, so S has no part in this map.
        z_to_x = self.switches.T @ self.basis
        return stacked(limited, width) @ z_to_x, stacked(limits, width) @ z_to_x

    def _continuous_and_link_rows(
        self, rows: sparse.csr_array
    ) -> tuple[sparse.csc_array, sparse.csr_array]:
        """Add the Big-M rows to these rows on z, and set apart those that bind b alone."""
        rows = stacked(
            [rows, self.limits - self.limited, self.limits + self.limited], rows.shape[1]
        )
        rows = unit_rows(rows)
        continuous = np.diff(rows[:, : self.continuous_count].indptr) > 0
        on_links = link_rows(self.switches, rows[~continuous][:, self.continuous_count :])
        return sparse.csc_array(rows[continuous]), on_links

    def _is_coupled(self) -> bool:
        b = slice(self.continuous_count, -1)
        if self.cost[b].any():
            return True
        return any(matrix[:, b].nnz for matrix in [self.rows, *self.lmis])

    def _rows_with_relaxed(self, relaxed: np.ndarray) -> sparse.csc_array:
        """The rows, with 0 ≤ b ≤ 1 for the ``relaxed`` choices and the rules on the links."""
        width = self.continuous_count + self.choice_count + 1
        identity = sparse.eye_array(width, format="csr")
        b = identity[self.continuous_count + np.flatnonzero(relaxed)]
        one = identity[[-1] * b.shape[0]]
        none_of_y = sparse.csr_array((self.link_rows.shape[0], self.continuous_count))
        rules = sparse.hstack([none_of_y, self.link_rows])
        return sparse.csc_array(stacked([self.rows, b, one - b, rules], width))


def link_rows(switches: Switches, rows: sparse.csr_array) -> sparse.csr_array:
    """Rows on [b; 1] with the budget and the equalities, less those that every choice meets."""
    choices = switches.choices
    groups = [rows, switches.link_equalities, -switches.link_equalities]
    if choices.budget is not None:
        unspent = choices.budget * (1 + _BUDGET_ROUNDING) - choices.cost[choices.required].sum()
        budget_row = np.append(-choices.per_option(choices.cost), unspent)
        groups.append(sparse.csr_array(budget_row[None]))
    rows = unit_rows(stacked(groups, choices.count + 1))
    least_values = rows[:, :-1].minimum(0).sum(axis=1) + rows[:, -1:].sum(axis=1)
    return rows[least_values < -_ROW_TOLERANCE]
