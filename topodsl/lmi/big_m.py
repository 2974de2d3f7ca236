"""Implications as Big-M rows, and the paper's whole MISDP as a PICOS problem.

An implication says that some entries of a matrix are zero under a condition on the links. Its
*reach* counts the links that contradict the condition, which is an affine function of δ. The rows

    −M · reach(δ) ≤ entries ≤ M · reach(δ)

then force the zeros exactly where the condition holds. For the paper's two implications they are

    δᵢⱼ = 0             ⟹  Lᵢⱼ = 0        |Lᵢⱼ| ≤ M δᵢⱼ
    δᵢⱼ = 0 ∧ δᵢz = 1   ⟹  G_zj = 0       |G_zj| ≤ M (δᵢⱼ − δᵢz + 1)

A search needs these rows only if the user passes ``big_m``. Otherwise it uses `switches` alone.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import picos
from scipy import sparse

from topodsl.errors import DeclarationError
from topodsl.lmi.affine import Coordinates
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.lowered import Implication, Inequality, LoweredConstraint
from topodsl.lmi.parametrisation import Parametrisation
from topodsl.plant.topology import LinkChoices

_MAX_SOLVER_ITERATIONS = 200
"""The limit that the PICOS problem carries. PICOS's million never ends on an infeasible SDP."""

_Reach = tuple[tuple[int, int], ...]
"""The nonzero terms of a reach, each as its position in [vec δ; 1] and its coefficient."""


class BigMRows(NamedTuple):
    """The rows |vec(``matrix``)[``entries``]| ≤ M · ``reach`` @ [vec δ; 1]."""

    matrix: Any
    entries: np.ndarray
    reach: sparse.csr_array


def big_m_rows(part: LoweredConstraint, agents: int) -> Iterator[BigMRows]:
    """The rows of one constraint's implications, for each matrix that they set to zero.

    As in the paper, a block that is never zero stays within M. Repeated rows are dropped, and so
    are rows that never reach zero beside one that does.
    """
    matrices = {id(implication.matrix): implication.matrix for implication in part.implications}
    blocks_of = _reaches_by_block(part.implications, agents)
    for matrix_id, matrix in matrices.items():
        blocks = []
        reaches = []
        for packed_entries, can_be_zero in blocks_of[matrix_id].items():
            needed = [reach for reach in can_be_zero if can_be_zero[reach]]
            if not needed:
                needed = [min(can_be_zero, key=len)]
            for reach in needed:
                blocks.append(np.frombuffer(packed_entries, dtype=int))
                reaches.append(reach)
        block_of_entry = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        yield BigMRows(
            matrix=matrix,
            entries=np.concatenate(blocks),
            reach=_reach_matrix(reaches, agents)[block_of_entry],
        )


def _reaches_by_block(
    implications: Sequence[Implication], agents: int
) -> dict[int, dict[bytes, dict[_Reach, bool]]]:
    """By a matrix's id and the bytes of a block's entries: each reach, and whether it can be 0."""
    one = agents**2  # the position of the 1 in [vec δ; 1]
    blocks_of: dict[int, dict[bytes, dict[_Reach, bool]]] = defaultdict(lambda: defaultdict(dict))
    for implication in implications:
        # A link that should be absent adds δ, and one that should be present adds 1 − δ.
        terms = Counter({one: len(implication.present)})
        for sign, links in (1, implication.absent), (-1, implication.present):
            for sender, receiver in links:
                position = one if sender == receiver else receiver + agents * sender
                terms[position] += sign
        least = terms[one] + sum(min(value, 0) for k, value in terms.items() if k != one)
        reach = tuple(sorted((k, value) for k, value in terms.items() if value))
        blocks_of[id(implication.matrix)][implication.entries.tobytes()][reach] = least <= 0
    return blocks_of


def _reach_matrix(reaches: Sequence[_Reach], agents: int) -> sparse.csr_array:
    """A row on [vec δ; 1] for each reach."""
    terms = [(i, k, value) for i, reach in enumerate(reaches) for k, value in reach]
    rows, columns, values = np.array(terms, dtype=int).reshape(-1, 3).T
    return sparse.csr_array((values * 1.0, (rows, columns)), (len(reaches), agents**2 + 1))


def big_m_problem(
    shared: SharedVariables,
    parts: Sequence[LoweredConstraint],
    big_m: float | None,
    prices: np.ndarray,
    control: bool,
) -> picos.Problem:
    """Minimise Σ prices·δ, plus the control cost if ``control`` is set."""
    choices = shared.choices
    if big_m is None and choices.count and any(part.implications for part in parts):
        raise DeclarationError(
            "A choice of links lowers to Big-M rows, and no M is safe for every problem. Pass "
            "big_m=, above every entry of the best G and L, or fix the topology."
        )
    problem = picos.Problem()
    problem.options["max_iterations"] = _MAX_SOLVER_ITERATIONS
    if not choices.count:
        problem.options["solver"] = "qics"  # PICOS would take MOSEK, even with no licence.
    delta = shared.get("delta")
    fixed_links = _add_topology(problem, delta, choices)
    parametrisation = Parametrisation(shared, parts)
    mixed = parametrisation.substituted
    # G and L stay variables of the problem, so that K can be read from its solution.
    for variable, expression in shared.expressions.items():
        problem.add_constraint(variable == expression)
    coordinates = Coordinates(shared.kinds)
    for part in parts:
        # These raise an error for what is not real, finite and symmetric, as a solve does.
        coordinates.stack([*part.rows, *part.equalities, *part.objective], part.name)
        for inequality in part.inequalities:
            coordinates.of_symmetric(inequality.matrix, inequality.name, part.name)
            matrix = mixed(_with_multipliers(inequality)).renamed(f"{part.name}: {inequality.name}")
            problem.add_constraint(matrix >> 0 if len(matrix) > 1 else matrix >= 0)
        problem.add_list_of_constraints([mixed(row) >= 0 for row in part.rows])
        equalities = part.equalities
        if parametrisation.multiplies_equalities_of(part):
            equalities = [mixed(row) for row in equalities]
        problem.add_list_of_constraints([row == 0 for row in equalities])
        for rows in big_m_rows(part, shared.layout.agents):
            name = f"{part.name}: entries of {rows.matrix.string}"
            if big_m is None:
                _add_fixed_zeros(problem, name, rows, fixed_links)
            else:
                _add_big_m_rows(problem, name, rows, big_m, delta)
    control_costs = [mixed(term) for part in parts for term in part.objective] if control else []
    link_cost = picos.Constant("c", prices) | delta
    problem.minimize = picos.sum([*control_costs, link_cost])
    return problem


def _add_topology(problem: picos.Problem, delta: Any, choices: LinkChoices) -> np.ndarray:
    """Tie δ to the topology, and return its fixed part."""
    fixed_links = choices.required | np.eye(len(choices.required), dtype=bool)
    settled = np.flatnonzero(choices.option.ravel(order="F") < 0)
    values = picos.Constant("fixed", fixed_links.ravel(order="F")[settled] * 1.0)
    problem.add_constraint(_pick(delta, settled).renamed("settled δ") == values)
    if choices.bidirectional and choices.count:
        pairs = np.flatnonzero(np.tril(choices.option >= 0).ravel(order="F"))
        problem.add_constraint(_pick(delta - delta.T, pairs).renamed("δ - δᵀ") == 0)
    if choices.budget is not None:
        problem.add_constraint((picos.Constant("c", choices.cost) | delta) <= choices.budget)
    return fixed_links


def _add_fixed_zeros(
    problem: picos.Problem, name: str, rows: BigMRows, fixed_links: np.ndarray
) -> None:
    """On a fixed topology the reach is a number, so the entries with no reach are set to zero."""
    reach = rows.reach @ np.append(fixed_links.ravel(order="F"), 1)
    zero_entries = np.unique(rows.entries[reach == 0])
    if zero_entries.size:
        problem.add_constraint(_pick(rows.matrix, zero_entries).renamed(name) == 0)


def _add_big_m_rows(
    problem: picos.Problem, name: str, rows: BigMRows, big_m: float, delta: Any
) -> None:
    # Some entries are zero on any links, as those for a late link's newest samples are.
    always_zero = rows.entries[np.diff(rows.reach.indptr) == 0]
    if always_zero.size:
        zeros = _pick(rows.matrix, np.unique(always_zero))
        problem.add_constraint(zeros.renamed(f"{name} that no link frees") == 0)
    switched = np.flatnonzero(~np.isin(rows.entries, always_zero))
    if not len(switched):
        return
    entries = _pick(rows.matrix, rows.entries[switched]).renamed(name)
    reach = rows.reach[switched]
    limit = _sparse(big_m * reach[:, :-1]) * delta.vec + _sparse(big_m * reach[:, -1:])
    problem.add_constraint(entries <= limit.renamed("M·reach(δ)"))
    problem.add_constraint(entries >= -limit.renamed("M·reach(δ)"))


def _with_multipliers(inequality: Inequality) -> Any:
    """The whole matrix of an LMI, with the terms in τ that a robust one keeps out of PICOS."""
    if inequality.terms is None:
        return inequality.matrix
    terms = _sparse(inequality.terms) * inequality.multipliers
    return inequality.matrix + terms.reshaped(inequality.matrix.shape)


def _pick(matrix: Any, entries: np.ndarray) -> Any:
    """The vector vec(matrix)[entries]."""
    return _sparse(sparse.eye_array(len(matrix), format="csr")[entries]) * matrix.vec


def _sparse(matrix: sparse.sparray) -> Any:
    return picos.Constant(sparse.csc_matrix(matrix))
