"""Change the coordinates of ξ, agent by agent, where its samples are nearly equal.

Fast sampling makes y(k−1) and y(k−2) so alike that the design lies in the last digits of X, which
no scaling of single entries brings out. The solver keeps a margin on each diagonal entry of an LMI,
and that margin then acts as a disturbance far larger than the true one.

1. `coordinates_of` takes the covariance of ξ in a typical closed loop, and factors its blocks as
   UΣUᵀ, with U unit triangular and Σ diagonal. So ξ = Uξ̃, where the entries of ξ̃ in one block are
   uncorrelated. U is the identity if the margin costs little as it is.
2. `variable_change` substitutes X = UX̃Uᵀ, G = UG̃Uᵀ and L = L̃Uᵀ. U mixes only entries that reach
   the same agents, so G̃ and L̃ have the zeros of G and L.
3. `changed_lmis` multiplies each block row of an LMI that stands for ξ by U⁻¹, and its block column
   by U⁻ᵀ, so that the LMI is in the new coordinates too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from topodsl.lmi.affine import side_of, transposed
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.innovations import mixing
from topodsl.lmi.switches import Switches
from topodsl.plant.layout import Layout
from topodsl.plant.scales import TypicalLoop

_COSTLY_MARGIN = 1e3
"""The coordinates may change once a margin on the variances costs this many times its size. Below
that, the change would make the LMIs denser for little gain."""
_LEAST_SAVING = 10
"""They change only if that also makes the margin this many times cheaper."""
_LEAST_VARIANCE_SHARE = 1e-7
"""The least share of its variance that an entry keeps, so that the margin survives rounding."""
_CANCELLATION = 1e-14
"""A coefficient below this share of the terms that make it is rounding. Dropping it keeps the
changed LMIs sparse."""


class StateCoordinates(NamedTuple):
    """The change ξ = Uξ̃, and the standard deviation of each entry of ξ̃.

    ``right_factor`` takes the place of U to the right of G and L. It is U unless links are late.
    """

    U: np.ndarray
    right_factor: np.ndarray
    deviations: np.ndarray


def coordinates_of(loop: TypicalLoop, group: np.ndarray) -> StateCoordinates:
    """Coordinates with a unit triangular U that mixes entries of one ``group`` alone.

    U is the identity where a change would gain nothing.
    """
    size = len(group)
    deviations = np.sqrt(np.diag(loop.X))
    entry_sizes = np.outer(deviations, deviations)
    same_group = group[:, None] == group
    correlation = loop.X / entry_sizes * same_group + _LEAST_VARIANCE_SHARE * np.eye(size)
    root, failed = linalg.lapack.dpotrf(correlation, lower=True)
    if failed or _margin_is_cheap(loop.prices * entry_sizes, correlation):
        identity = np.eye(size)
        return StateCoordinates(U=identity, right_factor=identity, deviations=deviations)
    root = deviations[:, None] * root
    U = root / np.diag(root)
    return StateCoordinates(U=U, right_factor=U, deviations=np.diag(root))


def _margin_is_cheap(prices: np.ndarray, correlation: np.ndarray) -> bool:
    """Whether a margin on the variances of ξ costs too little to be worth new coordinates.

    With ξ in units of its deviations, a disturbance of covariance D adds the share ⟨prices, D⟩ to
    the cost. A margin is a multiple of D = I as ξ stands, and of D = ``correlation`` after.
    """
    cost_before = np.trace(prices)
    cost_after = np.vdot(prices, correlation)
    return cost_before <= max(_COSTLY_MARGIN, _LEAST_SAVING * cost_after)


def innovation_coordinates(loop: TypicalLoop, layout: Layout) -> StateCoordinates:
    """The coordinates where links are late.

    The newest samples become innovations first, and samples of like age are then decorrelated. G
    and L already have the first step to their right, as the S of `innovations`.
    """
    S = mixing(layout, loop.X)
    T = np.linalg.inv(S).T
    in_innovations = replace(loop, X=T @ loop.X @ T.T, prices=S @ loop.prices @ S.T)
    age_count = layout.longest_delay + 1
    owner_and_age = layout.owner * age_count + _capped_depth(layout)
    second_step = coordinates_of(in_innovations, owner_and_age)
    return second_step._replace(U=S.T @ second_step.U)


def _capped_depth(layout: Layout) -> np.ndarray:
    """Each entry's depth, where all samples that are old enough for every link count as one age."""
    return np.minimum(layout.depth, layout.longest_delay)


def variable_change(
    shared: SharedVariables, switches: Switches, states: StateCoordinates
) -> sparse.csr_array:
    """An invertible N, with [y; b; 1] = N [ỹ; b; 1], that mixes no two cells."""
    on_all_variables = _change_of_all_variables(shared, switches, states)
    representatives = _representatives(switches)
    on_y = sparse.coo_array(on_all_variables[representatives][:, representatives])
    on_y.data *= switches.cell_of[on_y.row] == switches.cell_of[on_y.col]
    on_choices_and_one = sparse.eye_array(switches.T.shape[1] - switches.size)
    change = sparse.csr_array(sparse.block_diag([on_y, on_choices_and_one]))
    change.eliminate_zeros()
    return change


def _change_of_all_variables(
    shared: SharedVariables, switches: Switches, states: StateCoordinates
) -> sparse.csr_array:
    """The map on the PICOS variables that takes each Ṽ to V = left·Ṽ·rightᵀ."""
    coordinates = switches.coordinates
    G = shared.variables.get("G")
    L = shared.variables.get("L")
    blocks = []
    for variable, kind in shared.kinds.items():
        if kind not in ("state", "gain"):
            blocks.append(sparse.eye_array(variable.dim))
            continue
        left = sparse.csr_array(states.U) if kind == "state" else sparse.eye_array(shared.layout.m)
        is_G_or_L = variable is G or variable is L
        right = sparse.csr_array(states.right_factor if is_G_or_L else states.U)
        # PICOS stores one triangle of a symmetric variable. These go to its entries and back.
        unpack = coordinates.of(variable)[:, coordinates.span(variable)]
        blocks.append(coordinates.packing(variable) @ sparse.kron(right, left) @ unpack)
    return sparse.csr_array(sparse.block_diag(blocks))


def _representatives(switches: Switches) -> np.ndarray:
    """For each entry of y, the first of the PICOS variables that equals it."""
    T = switches.T
    single_terms = np.flatnonzero(np.diff(T.indptr) == 1)
    copies = single_terms[T.data[T.indptr[single_terms]] == 1]
    _, first_copy = np.unique(T.indices[T.indptr[copies]], return_index=True)
    return copies[first_copy[: switches.size]]


def changed_lmis(
    shared: SharedVariables,
    switches: Switches,
    lmis: Sequence[sparse.csr_array],
    U: np.ndarray,
    change: sparse.csr_array,
) -> list[sparse.csr_array]:
    """The LMIs in terms of ỹ, with U⁻¹ on both sides of each block row that stands for ξ.

    ``lmis`` are in the PICOS variables, and ``change`` is the N of `variable_change`.
    """
    U_inverse = _inverse(U, shared.layout, switches.mixed)
    variances = _variance_variables(shared, switches)
    changed = []
    for lmi in lmis:
        factor = sparse.csr_array(_row_factor(lmi, variances, U_inverse))
        congruence = sparse.kron(factor, factor, "csr")
        in_y = lmi @ switches.T
        new = congruence @ in_y @ change
        term_sizes = abs(congruence) @ abs(in_y) @ abs(change)
        new = sparse.csr_array(new.multiply(abs(new) > _CANCELLATION * term_sizes))
        changed.append((new + transposed(new)) / 2)
    return changed


def _inverse(U: np.ndarray, layout: Layout, mixed: bool) -> np.ndarray:
    """U⁻¹, by substitution. If links are late, U is triangular with the oldest samples first."""
    n = len(U)
    order = np.argsort(-_capped_depth(layout), stable=True) if mixed else np.arange(n)
    reordered = np.ix_(order, order)
    inverse = np.empty((n, n))
    inverse[reordered] = linalg.solve_triangular(U[reordered], np.eye(n), lower=True)
    return inverse


def _variance_variables(shared: SharedVariables, switches: Switches) -> sparse.csr_array:
    """Row i is nonzero at the variables that are entry (i, i) of G or of a Lyapunov matrix."""
    n = shared.layout.size
    variances = sparse.csr_array((n, switches.coordinates.size + 1))
    for variable, kind in shared.kinds.items():
        if kind == "state":
            variances += abs(switches.coordinates.of(variable)[:: n + 1])
    return variances


def _row_factor(
    lmi: sparse.csr_array, variances: sparse.csr_array, U_inverse: np.ndarray
) -> np.ndarray:
    """A block-diagonal matrix with U⁻¹ for each block row that stands for ξ, and 1 elsewhere.

    n rows stand for ξ if their diagonal entries hold the n ``variances`` in order.
    """
    n = len(U_inverse)
    size = side_of(lmi)
    holds_variance = (abs(lmi[:: size + 1]) @ variances.T).toarray() > 0
    factor = np.eye(size)
    row = 0
    while row + n <= size:
        if holds_variance[row : row + n].diagonal().all():
            factor[row : row + n, row : row + n] = U_inverse
            row += n
        else:
            row += 1
    return factor
