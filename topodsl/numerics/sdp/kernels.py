"""The compiled loops of the native solver. He(M) stands for M + Mᵀ."""

from __future__ import annotations

from collections.abc import Callable

import numba
import numpy as np

MAX_TERMS = 4  # a coefficient that needs more terms is treated as dense
TILE = 96  # columns of the Schur complement whose gathered factors stay in cache


def compiled(function: Callable) -> Callable:
    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)  # type: ignore[call-overload]
    except RuntimeError:  # there is nowhere to write the cache
        return numba.njit(**options)(function)  # type: ignore[call-overload]


@compiled
def find_terms(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    start: int,
    words: np.ndarray,
    count: np.ndarray,
    word: np.ndarray,
    unit: np.ndarray,
    weight: np.ndarray,
) -> int:
    """Write each coefficient of a block as Σₛ weight[s] · He(words[word[s]] e_unit[s]ᵀ).

    The units are a greedy vertex cover of the coefficient's nonzeros. The dictionary ``words``
    arrives holding the unit vectors, and gains each vector that is no multiple of an earlier one.
    ``count`` gets the number of terms, or −1 for a dense coefficient. Returns the words in use.
    """
    room, n = words.shape
    known = n
    keys = np.zeros(room)
    degree = np.zeros(n)
    vector = np.zeros(n)
    row, column = np.zeros(2 * MAX_TERMS * n, np.int64), np.zeros(2 * MAX_TERMS * n, np.int64)
    value = np.zeros(2 * MAX_TERMS * n)
    for i in range(len(count)):
        left = 0
        for at in range(indptr[i], indptr[i + 1]):
            place = indices[at] - start
            if 0 <= place < n * n:
                if left == len(value):
                    count[i] = -1
                    break
                row[left], column[left], value[left] = place // n, place % n, data[at]
                left += 1
        known_before = known
        while left and count[i] >= 0:
            if count[i] == MAX_TERMS or known == room:
                count[i], known = -1, known_before
                break
            for j in range(n):
                degree[j] = vector[j] = 0.0
            hub = row[0]
            for e in range(left):
                degree[row[e]] += 1
                if degree[row[e]] >= degree[hub]:
                    hub = row[e]
            rest = 0
            for e in range(left):
                if row[e] == hub:
                    vector[column[e]] = value[e] / 2 if column[e] == hub else value[e]
                elif column[e] != hub:
                    row[rest], column[rest], value[rest] = row[e], column[e], value[e]
                    rest += 1
            left = rest

            found, scale, key, nonzeros = 0, 0.0, 0.0, 0
            for j in range(n):
                if vector[j] != 0:
                    if not nonzeros:
                        found, scale = j, vector[j]
                    nonzeros += 1
                    vector[j] /= scale
                    key += abs(vector[j]) * (j + 1)
            if nonzeros > 1:
                found = known
                for w in range(n, known):
                    if abs(keys[w] - key) <= 1e-13 * key:
                        same = True
                        for j in range(n):
                            same &= abs(words[w, j] - vector[j]) <= 2e-15 * abs(vector[j])
                        if same:
                            found = w
                            break
                if found == known:
                    keys[known] = key
                    for j in range(n):
                        words[known, j] = vector[j]
                    known += 1
            word[i, count[i]], unit[i, count[i]], weight[i, count[i]] = found, hub, scale
            count[i] += 1
    return known


@compiled
def add_terms(
    schur: np.ndarray,
    P: np.ndarray,
    Q: np.ndarray,
    factor: float,
    count: np.ndarray,
    word: np.ndarray,
    unit: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Add factor · (P[v, v′] Q[e, e′] + P[e, v′] Q[v, e′]) for each two terms He(v eᵀ), He(v′ e′ᵀ).

    With P = Q the Gram matrix of the words under W, and factor 2, that is tr(Fᵢ W Fⱼ W). Only the
    upper triangle is valid. Gathering a tile of columns first makes the inner loop contiguous.
    """
    first, second = np.zeros((len(P), TILE)), np.zeros((len(P), TILE))
    for low in range(0, len(count), TILE):
        width = min(TILE, len(count) - low)
        for layer in range(MAX_TERMS):
            begin, end = width, 0
            for j in range(width):
                if count[low + j] > layer:
                    begin, end = min(begin, j), j + 1
            if not end:
                break
            offset, length = low + begin, end - begin
            for j in range(length):
                t = offset + j
                v, e = word[t, layer], unit[t, layer]
                scale = factor * weight[t, layer]
                for w in range(len(P)):
                    first[w, j], second[w, j] = P[v, w], scale * Q[e, w]
            for i in range(low + end):
                out = schur[i, offset : offset + length]
                for s in range(count[i]):
                    v, e, scale = word[i, s], unit[i, s], weight[i, s]
                    for j in range(length):
                        out[j] += scale * (first[v, j] * second[e, j] + first[e, j] * second[v, j])


@compiled
def add_rows(
    schur: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    position: np.ndarray,
) -> None:
    """Add Σᵣ weights[r] aᵣ aᵣᵀ, leaving out the variables whose position is negative."""
    for r in range(len(weights)):
        for a in range(indptr[r], indptr[r + 1]):
            i = position[indices[a]]
            if i >= 0:
                for b in range(indptr[r], indptr[r + 1]):
                    j = position[indices[b]]
                    if j >= i:
                        schur[i, j] += weights[r] * data[a] * data[b]
