"""The MISDP as plain numbers. Each node of a search is a subset of its columns.

Variables and LMIs are scaled by each signal's deviation under the centralized LQR, which follows
any change of units, weights or disturbance. So the plant's units never reach a solver.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from topodsl.errors import ExtensionError
from topodsl.lmi.affine import stacked
from topodsl.lmi.balance import balance, cost_weights, known_scales, unit_rows
from topodsl.lmi.big_m import big_m_rows
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.decorrelate import (
    changed_lmis,
    coordinates_of,
    innovation_coordinates,
    variable_change,
)
from topodsl.lmi.innovations import mixing
from topodsl.lmi.lowered import Inequality, LoweredConstraint
from topodsl.lmi.switches import Switches, state_groups
from topodsl.numerics.bitsets import bits_of
from topodsl.numerics.sdp import Block, Program
from topodsl.plant.scales import TypicalLoop, typical_loop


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
        z = self.base.copy()
        z[self.columns] = x
        return z


class Misdp:
    """The LMIs, the rows (≥ 0) and the control cost, all linear in the scaled z = [y; b; 1].

    y holds the continuous variables, and b the yes-or-no choices of link.

    Attributes
    ----------
    link_rows : sparse array
        The rows that bind [b; 1] alone.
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
        self.shared, self.parts, self.big_m = shared, parts, big_m
        if big_m is not None:
            shared.get("delta")
        self.switches = switches = Switches(shared, parts)
        if big_m is None:
            switches.require_exact()
        coordinates, T = switches.coordinates, switches.T
        self.size, self.count, width = switches.size, shared.choices.count, T.shape[0]

        named = [(part, inequality) for part in parts for inequality in part.inequalities]
        self.names = [f"{part.name}: {inequality.name}" for part, inequality in named]
        entries = [self.entries(*pair) for pair in named]
        if switches.mixed:
            substitution = self._substitution()
            entries, T = [lmi @ substitution for lmi in entries], substitution @ T
        rows = stacked([coordinates.stack(part.rows, part.name) for part in parts], width) @ T
        objective = stacked([coordinates.stack(p.objective, p.name) for p in parts], width)
        self.has_objective = bool(objective.shape[0])

        lmis, change, known = self._conditioned(entries, units)
        lmis, scales = balance(lmis, sparse.csr_array(rows @ change), known)
        self.basis = columns = sparse.csr_array(change @ sparse.diags_array(scales))
        self.T = sparse.csr_array(T @ columns)
        self.lmis = [sparse.csc_array(lmi) for lmi in lmis]
        self.cost = objective.sum(axis=0) @ self.T
        self.limited, self.limits = (part @ (switches.T @ columns) for part in self._big_m(width))
        rows = stacked(
            [rows @ columns, self.limits - self.limited, self.limits + self.limited], len(scales)
        )
        rows = unit_rows(rows)
        continuous = np.diff(rows[:, : self.size].indptr) > 0
        self.link_rows = link_rows(switches, rows[~continuous][:, self.size :])
        self.rows = sparse.csc_array(rows[continuous])
        links = slice(self.size, -1)
        self.coupled = bool(
            self.cost[links].any() or any(part[:, links].nnz for part in [self.rows, *self.lmis])
        )

    def _substitution(self) -> sparse.csr_array:
        """The map on all variables that takes G and L to G·S and L·S."""
        shared, S = self.shared, sparse.csr_array(mixing(self.shared.layout, self.loop.X))
        blocks = [
            sparse.kron(S.T, sparse.eye_array(variable.shape[0]))
            if variable is shared.get("G") or variable is shared.get("L")
            else sparse.eye_array(variable.dim)
            for variable in self.switches.coordinates.start
        ]
        return sparse.csr_array(sparse.block_diag([*blocks, sparse.eye_array(1)]))

    def _conditioned(
        self, entries: Sequence[sparse.csr_array], units: np.ndarray | None
    ) -> tuple[list[sparse.csr_array], sparse.csr_array, np.ndarray]:
        """The LMIs after a change of variables, that change, and the new variables' sizes."""
        shared, switches, n = self.shared, self.switches, self.shared.layout.size
        U = columns = np.eye(n)
        tau = 1.0
        if units is None:
            loop = self.loop
            if switches.mixed:
                U, columns, xi = innovation_coordinates(loop, shared.layout)
            else:
                U, xi = coordinates_of(loop, state_groups(shared.layout))
                columns = U
            factor = shared.noise_level or 1.0
            units, tau = factor * np.append(xi, loop.u), factor**2 * loop.noise_level
        self.units = units
        known = known_scales(shared, switches, units[:n], units[n:], tau)
        if np.count_nonzero(U) == n:
            lmis = [sparse.csr_array(lmi @ switches.T) for lmi in entries]
            return lmis, sparse.eye_array(len(known), format="csr"), known
        change = variable_change(shared, switches, U, columns)
        return changed_lmis(shared, switches, entries, U, change), change, known

    @cached_property
    def loop(self) -> TypicalLoop:
        return typical_loop(self.shared.uncertainty, cost_weights(self.parts))

    def entries(self, part: LoweredConstraint, inequality: Inequality) -> sparse.csr_array:
        """The map from the PICOS variables to an LMI's entries."""
        coordinates, n = self.switches.coordinates, inequality.matrix.shape[0]
        entries = coordinates.of(inequality.matrix, part.name)
        mirror = entries[np.arange(n * n).reshape(n, n).T.ravel()]
        if (abs(entries - mirror) - 1e-9 * (abs(entries) + abs(mirror))).max() > 1e-14 * abs(
            entries
        ).max():
            raise ExtensionError(
                f"In {part.name}.lower: the LMI {inequality.name!r} is not symmetric. Write None "
                "below the diagonal, and G + G.T on it."
            )
        entries = (entries + mirror) / 2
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
        """The SDP without the cells ``zeros``.

        Choices outside ``on`` and ``off`` are relaxed to [0, 1] if ``prices`` gives their cost.
        """
        relaxed = ~bits_of(on | off, self.count) & (prices is not None)
        columns = np.flatnonzero(np.append(self.switches.kept(zeros), relaxed))
        base = np.concatenate([np.zeros(self.size), bits_of(on, self.count), [1.0]])
        cost = self.cost.copy() if control else np.zeros(len(base))
        rows = self.rows
        if prices is not None:
            cost[self.size : -1] += prices
        if relaxed.any():
            box = sparse.eye_array(len(base), format="csr")[self.size + np.flatnonzero(relaxed)]
            one = sparse.eye_array(len(base), format="csr")[[-1] * box.shape[0]]
            padding = sparse.csr_array((self.link_rows.shape[0], self.size))
            extra = [box, one - box, sparse.hstack([padding, self.link_rows])]
            rows = sparse.csc_array(stacked([rows, *extra], len(base)))
        offsets, rows = rows @ base, sparse.csr_array(rows[:, columns])
        needed = (np.diff(rows.indptr) > 0) | (offsets < -1e-9)
        blocks = tuple(
            Block(name, (lmi @ base).reshape(round(lmi.shape[0] ** 0.5), -1), lmi[:, columns])
            for name, lmi in zip(self.names, self.lmis, strict=True)
        )
        sizes = np.abs(cost[columns])
        unit = float(sizes.max(initial=0)) or 1.0
        program = Program(cost[columns] / unit, blocks, rows[needed], offsets[needed])
        return Restriction(program, columns, base, unit, float(cost @ base))

    def scaled(self, y: np.ndarray) -> np.ndarray:
        """The z of a point [y; b; 1] in the plant's units."""
        sizes = self.basis.diagonal()
        unit = sparse.csc_array(self.basis / sizes[:, None])
        return spsolve(unit, y / sizes, permc_spec="NATURAL")

    def binds(self, z: np.ndarray) -> bool:
        """Whether an entry comes within 0.1 % of a Big-M limit."""
        limits = self.limits @ z
        return bool(np.any((limits > 0) & (np.abs(self.limited @ z) >= 0.999 * limits)))

    def signature(self) -> tuple[str, np.ndarray]:
        """A hash of the structure, and sums that tell problems apart but forgive rounding."""
        matrices = [*self.lmis, self.rows, self.link_rows, sparse.csr_array(self.cost[None])]
        cells = [(cell.conditions, cell.variables.tolist()) for cell in self.switches.cells]
        shape = repr((self.names, [matrix.shape for matrix in matrices], cells))
        rng = np.random.RandomState(0)  # the legacy stream is frozen across NumPy versions
        sums = []
        for matrix in matrices:
            left, right = (rng.uniform(1, 2, size) for size in matrix.shape)
            sums += [left @ (matrix @ right), left @ (abs(matrix) @ right)]
        return hashlib.sha256(shape.encode()).hexdigest(), np.array(sums)

    def _big_m(self, width: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The entries that Big-M rows limit, and their limits."""
        coordinates, limited, limits = self.switches.coordinates, [], []
        if self.big_m is None:
            return stacked([], width), stacked([], width)
        for part in self.parts:
            one = sparse.eye_array(width, format="csr")[[-1]]
            delta = stacked([coordinates.of(self.shared.get("delta")), one], width)
            for matrix, entries, reach in big_m_rows(part, self.shared.layout.agents):
                limited.append(coordinates.of(matrix, part.name)[entries])
                limits.append(self.big_m * reach @ delta)
        return stacked(limited, width), stacked(limits, width)


def link_rows(switches: Switches, rows: sparse.csr_array) -> sparse.csr_array:
    """Rows on [b; 1] with the budget and the equalities, less those that every choice meets."""
    choices, equalities = switches.choices, switches.link_equalities
    extra = [equalities, -equalities]
    if choices.budget is not None:
        left = choices.budget * (1 + 1e-12) - choices.cost[choices.required].sum()
        extra.append(sparse.csr_array(np.append(-choices.per_option(choices.cost), left)[None]))
    rows = unit_rows(stacked([rows, *extra], choices.count + 1))
    worst = rows[:, :-1].minimum(0).sum(axis=1) + rows[:, -1:].sum(axis=1)
    return rows[worst < -1e-9]
