"""Change the coordinates of ξ, agent by agent, where its samples are nearly equal.

Fast sampling makes y(k−1) and y(k−2) so alike that the design lies in the last digits of X, which
no scaling of single entries brings out. With ξ = Uξ̃, the variables become X = UX̃Uᵀ, G = UG̃Uᵀ and
L = L̃Uᵀ. U mixes only entries that reach the same agents, so G and L keep their zeros.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from topodsl.lmi.context import SharedVariables
from topodsl.lmi.innovations import mixing
from topodsl.lmi.switches import Switches
from topodsl.plant.layout import Layout
from topodsl.plant.scales import TypicalLoop

_DEAR = 1e3
"""The coordinates may change once a margin on the variances costs this many times its size."""
_OWN_SHARE = 1e-7
"""The least share of its variance that an entry keeps, so that the margin survives rounding."""


def coordinates_of(loop: TypicalLoop, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A unit triangular U that mixes entries of one ``group`` alone, and the deviations of ξ̃.

    U is the identity where a change would gain nothing.
    """
    deviations = np.sqrt(np.diag(loop.X))
    both = np.outer(deviations, deviations)
    correlation = loop.X / both * (group[:, None] == group) + _OWN_SHARE * np.eye(len(group))
    prices = loop.prices * both
    root, failed = linalg.lapack.dpotrf(correlation, lower=True)
    if failed or np.trace(prices) <= max(_DEAR, 10 * np.vdot(prices, correlation)):
        return np.eye(len(group)), deviations
    root = deviations[:, None] * root
    return root / np.diag(root), np.diag(root)


def innovation_coordinates(
    loop: TypicalLoop, layout: Layout
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U where links are late, the part of it that remains after `innovations`, and the deviations.

    The newest samples become innovations first, and samples of like age are then decorrelated.
    """
    S, ages = mixing(layout, loop.X), layout.longest_delay + 1
    T = np.linalg.inv(S).T
    moved = replace(loop, X=T @ loop.X @ T.T, prices=S @ loop.prices @ S.T)
    rest, sizes = coordinates_of(moved, layout.owner * ages + np.minimum(layout.depth, ages - 1))
    return S.T @ rest, rest, sizes


def variable_change(
    shared: SharedVariables, switches: Switches, U: np.ndarray, columns: np.ndarray
) -> sparse.csr_array:
    """An invertible N, with [y; b; 1] = N [ỹ; b; 1], that mixes no two cells.

    ``columns`` takes the place of U to the right of G and L. It is U unless links are late.
    """
    coordinates, T = switches.coordinates, switches.T
    structured = shared.variables.get("G"), shared.variables.get("L")
    blocks = []
    for variable, kind in shared.kinds.items():
        if kind in ("state", "gain"):
            left = sparse.csr_array(U) if kind == "state" else sparse.eye_array(shared.layout.m)
            right = sparse.csr_array(columns if any(variable is v for v in structured) else U)
            entries = coordinates.of(variable)[:, coordinates.span(variable)]
            packing = sparse.diags_array(1 / entries.power(2).sum(axis=0)) @ entries.T
            blocks.append(packing @ sparse.kron(right, left) @ entries)
        else:
            blocks.append(sparse.eye_array(variable.dim))
    # Each entry of y is the first variable that equals it.
    plain = np.flatnonzero(np.diff(T.indptr) == 1)
    plain = plain[T.data[T.indptr[plain]] == 1]
    own = plain[np.unique(T.indices[T.indptr[plain]], return_index=True)[1][: switches.size]]
    change = sparse.coo_array(sparse.csr_array(sparse.block_diag(blocks))[own][:, own])
    change.data *= switches.homes[change.row] == switches.homes[change.col]
    rest = sparse.eye_array(T.shape[1] - switches.size)
    whole = sparse.csr_array(sparse.block_diag([change, rest]))
    whole.eliminate_zeros()
    return whole


def changed_lmis(
    shared: SharedVariables,
    switches: Switches,
    entries: Sequence[sparse.csr_array],
    U: np.ndarray,
    change: sparse.csr_array,
) -> list[sparse.csr_array]:
    """The LMIs in terms of ỹ, with U⁻¹ on both sides of each block row that stands for ξ."""
    n, coordinates = len(U), switches.coordinates
    order = np.arange(n)
    if switches.mixed:  # U is then triangular in the order of age
        order = np.argsort(
            -np.minimum(shared.layout.depth, shared.layout.longest_delay), stable=True
        )
    square, inverse = np.ix_(order, order), np.empty((n, n))
    inverse[square] = linalg.solve_triangular(U[square], np.eye(n), lower=True)
    variances = sparse.csr_array((n, coordinates.size + 1))
    for variable, kind in shared.kinds.items():
        if kind == "state":
            variances += abs(coordinates.of(variable)[:: n + 1])
    lmis = []
    for lmi in entries:
        size = round(lmi.shape[0] ** 0.5)
        holds, side, row = (abs(lmi[:: size + 1]) @ variances.T).toarray() > 0, np.eye(size), 0
        while row + n <= size:
            if is_state := holds[row : row + n].diagonal().all():
                side[row : row + n, row : row + n] = inverse
            row += n if is_state else 1
        congruence, lmi = sparse.kron(*[sparse.csr_array(side)] * 2, "csr"), lmi @ switches.T
        lmi, terms = congruence @ lmi @ change, abs(congruence) @ abs(lmi) @ abs(change)
        lmi = sparse.csr_array(lmi.multiply(abs(lmi) > 1e-14 * terms))
        lmis.append((lmi + lmi[np.arange(size**2).reshape(size, size).T.ravel()]) / 2)
    return lmis
