"""Implications as Big-M rows, and the paper's whole MISDP as a PICOS problem."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import picos
from scipy import sparse

from topodsl.errors import DeclarationError
from topodsl.lmi.balance import cost_weights
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.innovations import mixing, uses_innovations
from topodsl.lmi.lowered import Inequality, LoweredConstraint
from topodsl.plant.scales import typical_loop
from topodsl.plant.topology import Choices


def big_m_rows(
    part: LoweredConstraint, agents: int
) -> Iterator[tuple[Any, np.ndarray, sparse.csr_array]]:
    """For each matrix, its ``entries`` and the ``reach`` in |entries| ≤ M · reach @ [vec δ; 1].

    The reach of an implication counts the links that contradict its condition, so that of
    δᵢⱼ = 0 ∧ δᵢz = 1 is δᵢⱼ − δᵢz + 1. As in the paper, a block that is never zero stays within M.
    Repeated rows are dropped, and so are rows that never reach zero beside one that does.
    """
    one = agents**2
    blocks: dict[tuple[int, bytes], dict[tuple[tuple[int, int], ...], bool]] = defaultdict(dict)
    matrices = {}
    for implication in part.implications:
        terms = Counter({one: len(implication.present)})
        for sign, links in (1, implication.absent), (-1, implication.present):
            for sender, receiver in links:
                terms[one if sender == receiver else receiver + agents * sender] += sign
        matrices[id(implication.matrix)] = implication.matrix
        least = terms[one] + sum(min(value, 0) for k, value in terms.items() if k != one)
        reach = tuple(sorted((k, value) for k, value in terms.items() if value))
        blocks[id(implication.matrix), implication.entries.tobytes()][reach] = least <= 0
    for key, matrix in matrices.items():
        entries, reaches = [], []
        for (owner, packed), bounds in blocks.items():
            if owner == key:
                for reach in [r for r, binds in bounds.items() if binds] or [min(bounds, key=len)]:
                    entries.append(np.frombuffer(packed, dtype=int))
                    reaches.append(reach)
        triples = np.array(
            [(i, k, v) for i, r in enumerate(reaches) for k, v in r], dtype=int
        ).reshape(-1, 3)
        table = sparse.csr_array(
            (triples[:, 2] * 1.0, tuple(triples[:, :2].T)), (len(reaches), one + 1)
        )
        repeats = np.repeat(np.arange(len(entries)), [len(block) for block in entries])
        yield matrix, np.concatenate(entries), table[repeats]


def big_m_problem(
    shared: SharedVariables,
    parts: Sequence[LoweredConstraint],
    big_m: float | None,
    prices: np.ndarray,
    control: bool,
) -> picos.Problem:
    """Minimise Σ prices·δ, plus the control cost if ``control`` is set."""
    choices, agents = shared.choices, shared.layout.agents
    if big_m is None and choices.count and any(part.implications for part in parts):
        raise DeclarationError(
            "A choice of links lowers to Big-M rows, and no M is safe for every problem. Pass "
            "big_m=, above every entry of the best G and L, or fix the topology."
        )
    problem, delta = picos.Problem(), shared.get("delta")
    problem.options["max_iterations"] = 200  # PICOS's million never ends on an infeasible SDP
    fixed, mixed = _add_topology(problem, delta, choices), _mixer(shared, parts)
    for part in parts:
        for inequality in part.inequalities:
            matrix = mixed(_whole(inequality)).renamed(f"{part.name}: {inequality.name}")
            problem.add_constraint(matrix >> 0 if len(matrix) > 1 else matrix >= 0)
        problem.add_list_of_constraints([mixed(row) >= 0 for row in part.rows])
        problem.add_list_of_constraints([row == 0 for row in part.equalities])
        for matrix, entries, reach in big_m_rows(part, agents):
            name = f"{part.name}: entries of {matrix.string}"
            if big_m is None:
                zero = np.unique(entries[reach @ np.append(fixed.ravel(order="F"), 1) == 0])
                if zero.size:
                    problem.add_constraint(_pick(matrix, zero).renamed(name) == 0)
                continue
            always = (
                np.diff(reach.indptr) == 0
            )  # zero on any links, as a late link's newest samples
            if always.any():
                zero = _pick(matrix, np.unique(entries[always]))
                problem.add_constraint(zero.renamed(f"{name} that no link frees") == 0)
            switched = np.flatnonzero(~np.isin(entries, entries[always]))
            if not len(switched):
                continue
            entries, reach = entries[switched], reach[switched]
            picked = _pick(matrix, entries).renamed(name)
            limit = _sparse(big_m * reach[:, :-1]) * delta.vec + _sparse(big_m * reach[:, -1:])
            problem.add_constraint(picked <= limit.renamed("M·reach(δ)"))
            problem.add_constraint(picked >= -limit.renamed("M·reach(δ)"))
    terms = [mixed(term) for part in parts for term in part.objective] if control else []
    problem.minimize = picos.sum([*terms, picos.Constant("c", prices) | delta])
    return problem


def _mixer(shared: SharedVariables, parts: Sequence[LoweredConstraint]) -> Callable[[Any], Any]:
    """The function that puts G·S and L·S for G and L in an expression, if links are late."""
    if not uses_innovations(shared, parts):
        return lambda expression: expression
    loop = typical_loop(shared.uncertainty, cost_weights(parts))
    S = picos.Constant("S", mixing(shared.layout, loop.X))
    products = {variable: variable * S for variable in map(shared.get, "GL")}

    def mixed(expression: Any) -> Any:
        used = {key: value for key, value in products.items() if key in expression.variables}
        return expression.replace_mutables(used) if used else expression

    return mixed


def _add_topology(problem: picos.Problem, delta: Any, choices: Choices) -> np.ndarray:
    """Tie δ to the topology, and return its fixed part."""
    fixed = choices.required | np.eye(len(choices.required), dtype=bool)
    settled = np.flatnonzero(choices.option.ravel(order="F") < 0)
    values = picos.Constant("fixed", fixed.ravel(order="F")[settled] * 1.0)
    problem.add_constraint(_pick(delta, settled).renamed("settled δ") == values)
    if choices.bidirectional and choices.count:
        pairs = np.flatnonzero(np.tril(choices.option >= 0).ravel(order="F"))
        problem.add_constraint(_pick(delta - delta.T, pairs).renamed("δ - δᵀ") == 0)
    if choices.budget is not None:
        problem.add_constraint((picos.Constant("c", choices.cost) | delta) <= choices.budget)
    return fixed


def _whole(inequality: Inequality) -> Any:
    if inequality.terms is None:
        return inequality.matrix
    terms = _sparse(inequality.terms) * inequality.multipliers
    return inequality.matrix + terms.reshaped(inequality.matrix.shape)


def _pick(matrix: Any, entries: np.ndarray) -> Any:
    return _sparse(sparse.eye_array(len(matrix), format="csr")[entries]) * matrix.vec


def _sparse(matrix: sparse.sparray) -> Any:
    return picos.Constant(sparse.csc_matrix(matrix))
