"""Programs for the solver tests, built with NumPy alone, and a test of that builder."""

import numpy as np
from scipy import linalg, sparse

from topodsl.numerics.sdp import Block, Program


def program(cost, lmis=(), rows=None, offsets=()):
    """Read the coefficients off affine functions of x that return symmetric matrices."""
    k = len(cost)
    blocks = []
    for number, lmi in enumerate(lmis):
        constant = np.array(lmi(np.zeros(k)), dtype=float)
        entries, places, starts = [np.zeros(0)], [np.zeros(0, dtype=int)], [0]
        for i in range(k):
            column = (lmi(np.eye(1, k, i)[0]) - constant).ravel()
            places.append(np.flatnonzero(column))
            entries.append(column[places[-1]])
            starts.append(starts[-1] + len(places[-1]))
        data = np.concatenate(entries), np.concatenate(places), starts
        coefficients = sparse.csc_array(data, shape=(constant.size, k))
        blocks.append(Block(f"lmi {number}", constant, coefficients))
    rows = sparse.csr_array((0, k)) if rows is None else sparse.csr_array(rows, dtype=float)
    return Program(np.array(cost, dtype=float), tuple(blocks), rows, np.array(offsets, dtype=float))


def symmetric(entries, n):
    matrix = np.zeros((n, n))
    matrix[np.triu_indices(n)] = entries
    return matrix + np.triu(matrix, 1).T


def h2_program(A, B, E, C, D, free_G=None, free_L=None, extended=True, T=None, shapes=()):
    """Least trace Γ. Each of ``shapes`` gets a multiplier, and covers the rows E and T [G; L]."""
    (n, m), e = B.shape, len(C)
    free_G = np.ones((n, n), bool) if free_G is None else free_G
    free_L = np.ones((m, n), bool) if free_L is None else free_L
    counts = [n * (n + 1) // 2, free_G.sum() * extended, free_L.sum(), e * (e + 1) // 2]
    ends = np.cumsum(counts)
    T = np.zeros((0, n + m)) if T is None else T
    lift = linalg.block_diag(E, np.eye(len(T)))
    shapes = np.reshape(shapes, (len(shapes), lift.shape[1], lift.shape[1]))

    def variables(x):
        parts = np.split(x, ends)
        X, G, L = symmetric(parts[0], n), np.zeros((n, n)), np.zeros((m, n))
        L[free_L] = parts[2]
        if extended:
            G[free_G] = parts[1]
        return X, G if extended else X, L, symmetric(parts[3], e), parts[4]

    def stability(x):
        X, G, L, _, tau = variables(x)
        top = lift @ np.tensordot(tau[tau != 0], shapes[tau != 0], 1) @ lift.T
        top[:n, :n] += X - E @ E.T
        side = np.vstack([A @ G + B @ L, T @ np.vstack([G, L])])
        return np.block([[top, side], [side.T, G + G.T - X]])

    def performance(x):
        X, G, L, Gamma, _ = variables(x)
        return np.block([[Gamma, C @ G + D @ L], [(C @ G + D @ L).T, G + G.T - X]])

    cost = np.concatenate([np.zeros(ends[2]), np.eye(e)[np.triu_indices(e)], np.zeros(len(shapes))])
    rows = sparse.eye_array(len(shapes), len(cost), k=ends[3])
    return program(cost, [stability, performance], rows, np.zeros(len(shapes)))


def test_the_builder_reproduces_its_function():
    def lmi(x):
        return symmetric(x, 2) + np.diag([1.0, 2.0])

    x = np.array([3.0, -1.0, 0.5])
    assert np.array_equal(program(np.zeros(3), [lmi]).blocks[0].at(x), lmi(x))
