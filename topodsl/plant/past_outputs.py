"""Choose which past outputs ξ keeps. The same rule serves a model and data."""

from __future__ import annotations

import numpy as np
from scipy import linalg

Lags = tuple[int, ...]

TOLERANCE = 1e-9
"""A row of unit size that lies this close to a span adds no rank."""
CLEAR = 0.25
"""Agent order gives way only to a choice that leaves at most this share of the coupling."""
BATCH = 64
"""This many rows are projected on a span in one matrix product, which is quicker than singly."""


class Span:
    """A growing orthonormal basis of rows."""

    def __init__(self, size: int) -> None:
        self._rows, self.rank = np.zeros((size, size)), 0

    @property
    def basis(self) -> np.ndarray:
        return self._rows[: self.rank]

    def rest(self, rows: np.ndarray) -> np.ndarray:
        """What the span misses of each row."""
        if self.rank == len(self._rows):
            return np.zeros(rows.shape)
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

    def extend(self, rows: np.ndarray) -> np.ndarray:
        """Take in each row in turn as `add` does, and say which of them raised the rank."""
        added = np.zeros(len(rows), dtype=bool)
        for first in range(0, len(rows), BATCH):
            old = self.rank
            for k, row in enumerate(self.rest(rows[first : first + BATCH]), start=first):
                fresh, before = self._rows[old : self.rank], np.linalg.norm(row)
                rest = row - fresh @ row @ fresh
                if (size := np.linalg.norm(rest)) > max(0.7 * before, TOLERANCE):
                    self._rows[self.rank], added[k] = rest / size, True
                    self.rank += 1
                elif size > TOLERANCE:  # So much has cancelled that one projection is not enough.
                    added[k] = self.add(rest)
        return added


def unit_rows(rows: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(sizes > 0, sizes, 1)


def newest_first(
    rows: np.ndarray, lead: int | None = None, pivot: bool = True
) -> tuple[Lags, Span]:
    """Lags that take each output's samples, newest first, until one adds no rank.

    ``rows[age, j]`` is what the inputs u(k−ℓ) … u(k) leave open of yⱼ(k − age), as a share of it.
    The output ``lead`` takes all its samples before the others take any. The newest samples go in
    agent order, and with ``pivot`` the older ones go by how much they add.
    """
    lags, span = np.zeros(rows.shape[1], dtype=int), Span(rows.shape[2])
    while lead is not None and lags[lead] < len(rows) - 1 and span.add(rows[lags[lead] + 1, lead]):
        lags[lead] += 1
    for age in range(1, len(rows)):
        waiting = np.flatnonzero(lags == age - 1)
        rest = span.rest(rows[age, waiting])
        if pivot and age > 1 and rest.size:
            waiting = waiting[linalg.qr(rest.T, mode="r", pivoting=True)[1]]
        lags[waiting] += span.extend(rows[age, waiting])
    return tuple(lags.tolist()), span


def exact_lags(rows: np.ndarray, sizes: np.ndarray) -> Lags | None:
    """Lags, the largest of them ℓ, whose samples are independent and determine y(k).

    Inputs keep the largest lag, so a delay needs some output to reach back as far as it does. If
    newest first leaves none that does, each output in turn takes the lead.

    An agent's hidden state also shows faintly in its neighbour's past. Keeping that sample in place
    of the agent's own would tie the two together in Ψ, and so call for links. Agent order
    therefore gives way where another choice couples the outputs clearly less. ``sizes[age, j]``
    turns a row back into the output's units.
    """
    everything = Span(rows.shape[2])
    everything.extend(np.vstack(list(rows[1:])))
    if not everything.holds(rows[0]):
        return None

    def valid(lead: int | None, pivot: bool) -> Lags | None:
        lags, span = newest_first(rows, lead, pivot)
        return lags if max(lags) == len(rows) - 1 and span.holds(rows[0]) else None

    for lead in (None, *range(rows.shape[1])):
        plain, pivoted = valid(lead, False), valid(lead, True)
        if (start := pivoted or plain) is None:
            continue
        if len(set(start) - {0}) == 1:
            return start
        loose = _Choice(rows, sizes, start).loosened()
        if plain is None:
            return loose.lags
        ordered, differ = _Choice(rows, sizes, plain), np.not_equal(plain, loose.lags)
        clear = loose.loops[differ].sum() < CLEAR * ordered.loops[differ].sum() - 1e-6
        return loose.lags if clear or ordered.margin < 1e-4 * loose.margin else plain
    return None


class _Choice:
    """Some lags, with every row written in the samples that they keep."""

    def __init__(self, rows: np.ndarray, sizes: np.ndarray, lags: Lags) -> None:
        self.rows, self.sizes, self.lags = rows, sizes, lags
        ages, self.owner = np.nonzero(np.arange(1, len(rows))[:, None] <= lags)
        self.ages = ages + 1
        kept = rows[self.ages, self.owner]
        self.margin = linalg.svdvals(kept)[-1]
        """How far the kept samples are from being dependent."""
        self.weights = rows @ np.linalg.pinv(kept)
        self.spanned = np.linalg.norm(self.weights @ kept - rows, axis=2) <= 10 * TOLERANCE
        self.loops = self._loops(self.weights[0], self.ages, self.owner)

    def _loops(self, on_past: np.ndarray, ages: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """Σⱼ MᵢⱼMⱼᵢ over j ≠ i, with Mᵢⱼ the sum of |Ψ| from past yⱼ to yᵢ. No unit sways it."""
        psi = np.abs(on_past) * self.sizes[0, :, None] / self.sizes[ages, owner]
        M = psi @ (owner[:, None] == np.arange(len(psi)))
        np.fill_diagonal(M, 0)
        return np.sum(M * M.T, axis=1)

    def loosened(self) -> _Choice:
        """Offer each output, twice over, the oldest sample of one that has a longer lag."""
        choice = self
        for output in 2 * list(range(len(self.lags))):
            if (lags := choice._exchange(output)) is not None:
                choice = _Choice(self.rows, self.sizes, lags)
        return choice

    def _exchange(self, j: int) -> Lags | None:
        """The lags after the exchange that most lowers the loops, if one does."""
        lags, ages, owner = np.array(self.lags), self.ages, self.owner
        if not 0 < lags[j] < lags.max() or not self.spanned[lags[j] + 1, j]:
            return None
        older, on_past = self.weights[lags[j] + 1, j], self.weights[0]
        allowed = (ages == lags[owner]) & (ages > lags[j]) & (np.abs(older) > 1e-4)
        best, least = None, self.loops.sum() - 1e-6
        for slot in sorted(np.flatnonzero(allowed), key=lambda slot: -abs(older[slot]))[:8]:
            taken = np.arange(len(ages)) == slot
            moved = np.where(taken, lags[j] + 1, ages), np.where(taken, j, owner)
            psi = on_past - np.outer(on_past[:, slot], (older - taken) / older[slot])
            if moved[0].max() == lags.max() and (total := self._loops(psi, *moved).sum()) < least:
                best, least = tuple(np.bincount(moved[1], minlength=len(lags)).tolist()), total
        return best
