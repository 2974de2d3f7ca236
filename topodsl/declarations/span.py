"""Which past outputs to keep in ξ, decided alike for a model and for data."""

from __future__ import annotations

import numpy as np

TOLERANCE = 1e-9
"""A row of unit size that lies this close to a span adds no rank."""


class Span:
    """A growing orthonormal basis of rows."""

    def __init__(self, size: int) -> None:
        self._rows, self.rank = np.zeros((size, size)), 0

    @property
    def basis(self) -> np.ndarray:
        return self._rows[: self.rank]

    def rest(self, rows: np.ndarray) -> np.ndarray:
        """What the span misses of each row."""
        for _ in range(2):
            rows = rows - rows @ self.basis.T @ self.basis
        return rows

    def holds(self, rows: np.ndarray) -> bool:
        return bool(np.all(np.linalg.norm(self.rest(rows), axis=-1) <= TOLERANCE))

    def add(self, row: np.ndarray) -> bool:
        """Take the row in, and say whether it raised the rank."""
        rest = self.rest(row)
        if (size := np.linalg.norm(rest)) <= TOLERANCE:
            return False
        self._rows[self.rank] = rest / size
        self.rank += 1
        return True


def unit_rows(rows: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(sizes > 0, sizes, 1)


def newest_first(rows: np.ndarray, lead: int | None = None) -> tuple[tuple[int, ...], Span]:
    """Lags that take each output's samples, newest first, until one adds no rank.

    ``rows[age, j]`` is what the inputs u(k−ℓ) … u(k) leave open of yⱼ(k − age), as a share of it.
    The output ``lead`` takes all its samples before the others take any.
    """
    ages, outputs = range(1, len(rows)), range(rows.shape[1])
    order = [(age, j) for age in ages for j in outputs]
    lags, span = [0] * len(outputs), Span(rows.shape[2])
    for age, j in sorted(order, key=lambda entry: entry[1] != lead):
        if lags[j] == age - 1 and span.add(rows[age, j]):
            lags[j] = age
    return tuple(lags), span


def exact_lags(rows: np.ndarray) -> tuple[int, ...] | None:
    """Lags, the largest of them ℓ, whose samples are independent and determine y(k).

    Inputs keep the largest lag, so a delay needs some output to reach back as far as it does. If
    newest first leaves none that does, each output in turn takes the lead.
    """
    everything = Span(rows.shape[2])
    for row in np.vstack(list(rows[1:])):
        everything.add(row)
    if not everything.holds(rows[0]):
        return None
    for lead in (None, *range(rows.shape[1])):
        lags, span = newest_first(rows, lead)
        if max(lags) == len(rows) - 1 and span.holds(rows[0]):
            return lags
    return None
