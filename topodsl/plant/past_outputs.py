"""Choose which past outputs ξ keeps. The same rule serves a model and exact data.

Each sample yⱼ(k − age) of a window of ℓ samples is given as a vector, ``rows[age, j]``. It is what
the inputs u(k − ℓ), …, u(k) leave open of that sample, as a share of it. A choice of lags is
*exact* if the rows of the samples that it keeps are independent and span ``rows[0]``, so that they
determine y(k), and if its largest lag is ℓ. `exact_lags` chooses one in three steps.

1. It takes the samples newest first, while they add rank. It does so once in agent order, and once
   with pivoting, which prefers the samples that add the most.
2. It exchanges samples between outputs, starting from the pivoted choice, where that lowers the
   coupling. With Mᵢⱼ the sum of |Ψ| from past yⱼ to yᵢ, output i's *coupling* is Σⱼ MᵢⱼMⱼᵢ over
   j ≠ i, which does not depend on the outputs' units.
3. It keeps agent order, unless the other choice is clearly less coupled or far better conditioned.

The reason for the last two steps is that an agent's hidden state also shows faintly in its
neighbour's past. Keeping that sample in place of the agent's own would tie the two together in Ψ,
and so call for links.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

Lags = tuple[int, ...]

RANK_TOLERANCE = 1e-9
"""A row of unit size that lies this close to a span adds no rank."""

_SPANNED_ERROR = 10 * RANK_TOLERANCE
"""A row that the kept samples rebuild to this error is spanned. It leaves room for rounding."""

_ROWS_PER_BATCH = 64
"""This many rows are projected on a span in one matrix product, which is quicker than singly."""

_ONE_PROJECTION_SHARE = 0.7
"""A row that keeps this share of its size in a projection is orthogonal to rounding. Of a row that
keeps less, so much has cancelled that it is projected again."""

_CLEARLY_LESS_COUPLING = 0.25
"""Agent order gives way to a choice that leaves less than this share of the coupling."""

_NEGLIGIBLE_COUPLING = 1e-6
"""A choice must lower the coupling by more than this, so that rounding decides nothing."""

_FAR_LESS_INDEPENDENT = 1e-4
"""Agent order also gives way if its least singular value is below this share of the other's."""

_SMALLEST_PIVOT = 1e-4
"""An exchange divides by the new sample's weight on the old one, which must exceed this."""

_EXCHANGES_TRIED = 8
"""An output tries the exchanges with so many of the largest pivots. More takes longer."""

_EXCHANGE_ROUNDS = 2
"""Each output is offered an exchange so many times, because one exchange can open another."""


class Span:
    """A growing orthonormal basis of rows, each with ``size`` entries."""

    def __init__(self, size: int) -> None:
        self._rows = np.zeros((size, size))
        self.rank = 0

    @property
    def basis(self) -> np.ndarray:
        return self._rows[: self.rank]

    def residual(self, rows: np.ndarray) -> np.ndarray:
        """What the span misses of each row."""
        if self.rank == len(self._rows):
            return np.zeros(rows.shape)
        for _ in range(2):  # The second projection removes the rounding of the first.
            rows = rows - rows @ self.basis.T @ self.basis
        return rows

    def holds(self, rows: np.ndarray) -> bool:
        """Whether every row lies in the span."""
        return bool(np.all(np.linalg.norm(self.residual(rows), axis=-1) <= RANK_TOLERANCE))

    def add(self, row: np.ndarray) -> bool:
        """Take the row in, and say whether it raised the rank."""
        residual = self.residual(row)
        size = np.linalg.norm(residual)
        if size <= RANK_TOLERANCE:
            return False
        self._rows[self.rank] = residual / size
        self.rank += 1
        return True

    def extend(self, rows: np.ndarray) -> np.ndarray:
        """Take in each row in turn as `add` does, and say which of them raised the rank."""
        added = np.zeros(len(rows), dtype=bool)
        for first in range(0, len(rows), _ROWS_PER_BATCH):
            # The batch is projected on the old basis at once, and row by row on what it adds.
            old_rank = self.rank
            batch = self.residual(rows[first : first + _ROWS_PER_BATCH])
            for k, row in enumerate(batch, start=first):
                new_basis = self._rows[old_rank : self.rank]
                residual = row - new_basis @ row @ new_basis
                size = np.linalg.norm(residual)
                if size > max(_ONE_PROJECTION_SHARE * np.linalg.norm(row), RANK_TOLERANCE):
                    self._rows[self.rank] = residual / size
                    self.rank += 1
                    added[k] = True
                elif size > RANK_TOLERANCE:
                    added[k] = self.add(residual)
        return added


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Each row divided by its norm. A row of zeros stays as it is."""
    sizes = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(sizes > 0, sizes, 1)


def newest_first(
    rows: np.ndarray, lead: int | None = None, pivot: bool = True
) -> tuple[Lags, Span]:
    """Lags that take each output's samples, newest first, until one adds no rank, and their span.

    The output ``lead`` takes all its samples before the others take any. The newest samples go in
    agent order, and with ``pivot`` the older ones go by how much they add.
    """
    oldest = len(rows) - 1
    lags = np.zeros(rows.shape[1], dtype=int)
    span = Span(rows.shape[2])
    if lead is not None:
        while lags[lead] < oldest and span.add(rows[lags[lead] + 1, lead]):
            lags[lead] += 1
    for age in range(1, oldest + 1):
        growing = np.flatnonzero(lags == age - 1)
        residuals = span.residual(rows[age, growing])
        if pivot and age > 1 and residuals.size:
            order = linalg.qr(residuals.T, mode="r", pivoting=True)[1]
            growing = growing[order]
        lags[growing] += span.extend(rows[age, growing])
    return tuple(lags.tolist()), span


def exact_lags(rows: np.ndarray, sizes: np.ndarray) -> Lags | None:
    """Lags, the largest of them ℓ, whose samples are independent and determine y(k), if any do.

    ``sizes[age, j]`` turns a row back into the output's units.

    Inputs keep the largest lag, so a delay needs some output to reach back as far as it does. If
    newest first leaves none that does, each output in turn takes the lead.
    """
    whole_past = Span(rows.shape[2])
    whole_past.extend(np.vstack(list(rows[1:])))
    if not whole_past.holds(rows[0]):
        return None

    for lead in (None, *range(rows.shape[1])):
        in_agent_order = _newest_first_if_exact(rows, lead, pivot=False)
        pivoted = _newest_first_if_exact(rows, lead, pivot=True)
        start = in_agent_order if pivoted is None else pivoted
        if start is None:
            continue
        if len(set(start) - {0}) == 1:  # An exchange needs a longer lag and a shorter one.
            return start
        decoupled = _Choice(rows, sizes, start).decoupled()
        if in_agent_order is None:
            return decoupled.lags
        if decoupled.is_clearly_better_than(_Choice(rows, sizes, in_agent_order)):
            return decoupled.lags
        return in_agent_order
    return None


def _newest_first_if_exact(rows: np.ndarray, lead: int | None, pivot: bool) -> Lags | None:
    lags, span = newest_first(rows, lead, pivot)
    if max(lags) == len(rows) - 1 and span.holds(rows[0]):
        return lags
    return None


class _Choice:
    """A choice of lags, with every row written in the samples that it keeps.

    Attributes
    ----------
    ages, outputs : ndarray
        For each kept sample, its age and its output.
    independence : float
        The least singular value of the kept rows: how far they are from being dependent.
    weights : ndarray
        Each row as a combination of the kept ones, indexed [age, output, kept sample].
    spanned : ndarray
        Whether that combination is exact, indexed [age, output].
    coupling : ndarray
        Each output's coupling.
    """

    def __init__(self, rows: np.ndarray, sizes: np.ndarray, lags: Lags) -> None:
        self.rows = rows
        self.sizes = sizes
        self.lags = lags
        depths, self.outputs = np.nonzero(np.arange(1, len(rows))[:, None] <= lags)
        self.ages = depths + 1
        kept = rows[self.ages, self.outputs]
        self.independence = linalg.svdvals(kept)[-1]
        self.weights = rows @ np.linalg.pinv(kept)
        self.spanned = np.linalg.norm(self.weights @ kept - rows, axis=2) <= _SPANNED_ERROR
        self.coupling = self._coupling(self.weights[0], self.ages, self.outputs)

    def is_clearly_better_than(self, other: _Choice) -> bool:
        """Whether it is far less coupled where the lags differ, or far better conditioned."""
        differ = np.not_equal(other.lags, self.lags)
        allowed = _CLEARLY_LESS_COUPLING * other.coupling[differ].sum() - _NEGLIGIBLE_COUPLING
        if self.coupling[differ].sum() < allowed:
            return True
        return other.independence < _FAR_LESS_INDEPENDENT * self.independence

    def decoupled(self) -> _Choice:
        """The choice after each output has been offered the oldest sample of a longer lag."""
        choice = self
        for _ in range(_EXCHANGE_ROUNDS):
            for output in range(len(self.lags)):
                lags = choice._best_exchange(output)
                if lags is not None:
                    choice = _Choice(self.rows, self.sizes, lags)
        return choice

    def _coupling(self, on_past: np.ndarray, ages: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Each output's coupling, if y(k) has the weights ``on_past`` on these samples."""
        psi = np.abs(on_past) * self.sizes[0, :, None] / self.sizes[ages, outputs]
        M = psi @ (outputs[:, None] == np.arange(len(psi)))
        np.fill_diagonal(M, 0)
        return np.sum(M * M.T, axis=1)

    def _best_exchange(self, output: int) -> Lags | None:
        """The lags after the exchange that most lowers the total coupling, if one lowers it.

        In an exchange, ``output`` keeps one more sample, and an output with a longer lag gives up
        its oldest.
        """
        lags = np.array(self.lags)
        new_age = lags[output] + 1
        if not 0 < lags[output] < lags.max() or not self.spanned[new_age, output]:
            return None
        new_sample = self.weights[new_age, output]
        on_past = self.weights[0]
        is_oldest = self.ages == lags[self.outputs]
        can_go = is_oldest & (self.ages >= new_age) & (np.abs(new_sample) > _SMALLEST_PIVOT)
        candidates = sorted(np.flatnonzero(can_go), key=lambda old: -abs(new_sample[old]))

        best = None
        least_coupling = self.coupling.sum() - _NEGLIGIBLE_COUPLING
        for old in candidates[:_EXCHANGES_TRIED]:
            replaced = np.arange(len(self.ages)) == old
            ages = np.where(replaced, new_age, self.ages)
            outputs = np.where(replaced, output, self.outputs)
            if ages.max() != lags.max():
                continue
            # A pivot step writes y(k) in the new sample, in place of the old one.
            weights = on_past - np.outer(on_past[:, old], (new_sample - replaced) / new_sample[old])
            coupling = self._coupling(weights, ages, outputs).sum()
            if coupling < least_coupling:
                best = tuple(np.bincount(outputs, minlength=len(lags)).tolist())
                least_coupling = coupling
        return best
