"""The poles of a loop's outages beyond a radius, all from the intact loop's impulse response.

An outage changes only the rows of K that belong to its receivers. Let C hold what those rows lose,
and let B have only their columns. For a radius r and F = (A + BK) / r, the poles of the outage that
lie beyond r are r times the zeros, outside the unit circle, of

    det(I + H(z)),    where H(z) = Σₖ hₖ z^−(k+1) and hₖ = CFᵏB / r.

If F is stable and the Hermitian part of I + H is positive definite on the unit circle, then it is
so outside the circle too, and there is no such zero. These steps show that.

1. The powers of F are formed once for all outages. They give the first N terms of each response,
   and a bound on the rest.
2. An FFT samples H at steps of Δ = π / N, and Gershgorin's discs bound the least eigenvalue of the
   Hermitian part at each sample.
3. Between two samples, H is within Δ²/8 · Σₖ (k + 1)²‖hₖ‖ of the straight line that joins them.

So the test holds at every frequency, and passes no outage that has a pole beyond r.

4. If an outage fails it and changes one row, 1 + H is a polynomial in w = 1/z. `zeros_inside`
   counts and locates its zeros. The eigenvectors of the pole r/w are (I − wF)⁻¹B and C(I − wF)⁻¹.

Any other outage is left undecided, and its loop must be solved on its own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from topodsl.analysis.closed_loop import ClosedLoop, physical_size
from topodsl.numerics.impulse import Powers
from topodsl.numerics.zeros import zeros_inside
from topodsl.plant.layout import Layout, Link

FEWEST_STATES = 40
"""The outages of a smaller loop are as quick to solve one at a time."""

MOST_ROWS = 8
"""An outage that changes more rows of K is not tested, since the work grows with their square."""

REMAINDER = 1e-7
"""The most that the norm of Fᴺ may be. It is also about the relative error of H."""

TERMS_PER_ENTRY = 1
"""A response with more terms than this for each entry of F costs more than an outage's squares."""

NUMBERS_AT_ONCE = 2**18
"""Outages are tested in batches of about so many numbers, and no response has more terms."""

ROUNDING = 1e-5
"""What is allowed for the rounding of H, as a share of the summed norms of its terms."""


class Suspect(NamedTuple):
    """An outage that is not proved harmless."""

    links: list[Link]
    poles: np.ndarray | None
    """All its poles beyond the radius, or ``None`` if they are not known."""
    position: int
    """Its place in the list of outages."""


class _Change(NamedTuple):
    """What the outage at a ``position`` of the list takes from K: the entries C of some rows."""

    position: int
    rows: list[int]
    C: np.ndarray


class _Responses(NamedTuple):
    """The impulse responses of a batch of outages that change equally many rows."""

    h: np.ndarray
    """By [outage, row, column, k]."""
    norms: np.ndarray
    """The Frobenius norms of the terms, by [outage, k]."""
    errors: np.ndarray
    """For each outage, a bound on what the later terms and rounding add to H."""


class OutageScreen:
    """The ``suspects`` among some outages: all that may have a pole beyond ``radius``, in order."""

    def __init__(self, loop: ClosedLoop, outages: Sequence[list[Link]], radius: float = 1) -> None:
        self._loop = loop
        self._radius = radius
        self._changes: dict[int, _Change] = {}
        poles = dict(self._decided(outages))
        suspects = [
            Suspect(links, poles.get(position), position) for position, links in enumerate(outages)
        ]
        self.suspects = [one for one in suspects if one.poles is None or len(one.poles)]

    def pole_gradients(self, suspect: Suspect) -> Iterator[np.ndarray]:
        """∂z/∂K for each of the known poles z of a ``suspect``."""
        assert suspect.poles is not None
        loop = self._loop
        layout = loop.layout
        _, (row,), (C,) = self._changes[suspect.position]
        w = self._radius / suspect.poles
        right = self._powers.solved(self._B[:, row], w)
        left = self._powers.solved(C, w, transposed=True)
        on_inputs = (self._B.T @ left) * self._input_units[:, None] / (left * right).sum(axis=0)
        on_entries = np.zeros((layout.size, len(w)), dtype=complex)
        on_entries[: len(right)] = self._radius * self._units[:, None] * right

        senders = [layout.index(sender) for sender, _ in suspect.links]
        is_lost = np.isin(layout.owner, senders)
        for k in range(len(w)):
            gradient = np.outer(on_inputs[:, k], on_entries[:, k])
            gradient[row, is_lost] = 0
            yield gradient

    def _decided(self, outages: Sequence[list[Link]]) -> Iterator[tuple[int, np.ndarray]]:
        """The position of each outage that can be decided, and its poles beyond the radius."""
        loop = self._loop
        n = physical_size(loop.layout)
        if n < FEWEST_STATES or not outages or not np.all(np.isfinite(loop.A)):
            return
        F, _, _, self._units, _ = lapack.dgebal(loop.A[:n, :n] / self._radius, scale=1, permute=0)
        powers = Powers.of(F, REMAINDER, longest=min(TERMS_PER_ENTRY * n**2, NUMBERS_AT_ONCE))
        if powers is None:
            return
        self._powers = powers

        # The inputs are taken in units that give the columns of B one size.
        B = loop.B[:n] / self._units[:, None] / self._radius
        self._input_units = np.linalg.norm(B, axis=0)
        self._input_units[self._input_units == 0] = 1
        self._B = B / self._input_units
        right = powers.right_factors(self._B)
        K = self._input_units[:, None] * loop.K[:, :n] * self._units

        for count, changes in _changes_by_row_count(loop, K, outages).items():
            if count == 0:  # The receivers have no inputs, so the loop is as it was.
                yield from ((change.position, np.zeros(0)) for change in changes)
                continue
            numbers_of_each = count * (count * powers.length + len(right) * n)
            batch_size = max(NUMBERS_AT_ONCE // numbers_of_each, 1)
            for start in range(0, len(changes), batch_size):
                batch = changes[start : start + batch_size]
                yield from self._decided_in(batch, _responses(powers, right, batch))

    def _decided_in(
        self, batch: list[_Change], responses: _Responses
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Steps 2 to 4 for one batch."""
        is_harmless = _least_eigenvalues(responses) > responses.errors
        for k, change in enumerate(batch):
            if is_harmless[k]:
                yield change.position, np.zeros(0)
            elif len(change.rows) == 1:
                zeros = zeros_inside(np.append(1, responses.h[k]), responses.errors[k])
                if zeros is not None:
                    self._changes[change.position] = change
                    yield change.position, self._radius / zeros


def doubtful_outages(
    loop: ClosedLoop, outages: Sequence[list[Link]], radius: float = 1
) -> list[list[Link]]:
    """The ``outages`` that are not proved to leave every pole within ``radius``."""
    return [suspect.links for suspect in OutageScreen(loop, outages, radius).suspects]


def lost_entries(
    layout: Layout, K: np.ndarray, outages: Sequence[list[Link]]
) -> Iterator[tuple[list[Link], list[int], np.ndarray]]:
    """Each outage, with the rows of K that it changes and the entries C that it takes from them."""
    owners = layout.owner[: K.shape[1]]
    rows_of = defaultdict(list)
    for row, agent in enumerate(layout.input_owner.tolist()):
        rows_of[agent].append(row)

    for links in outages:
        is_lost: dict[int, np.ndarray] = {}
        for sender, receiver in links:
            is_sent = owners == layout.index(sender)
            for row in rows_of[layout.index(receiver)]:
                is_lost[row] = is_lost.get(row, False) | is_sent
        C = np.array([K[row] * entries for row, entries in is_lost.items()])
        yield links, list(is_lost), C.reshape(len(is_lost), len(owners))


def least_hermitian_part(H: np.ndarray) -> np.ndarray:
    """Gershgorin's bound on the least eigenvalue of (H + Hᴴ)/2, for H by [..., row, column, k]."""
    hermitian = (H + H.swapaxes(-3, -2).conj()) / 2
    centres = np.einsum("...iik->...ik", hermitian).real
    radii = np.abs(hermitian).sum(axis=-2) - np.abs(centres)
    return (centres - radii).min(axis=-2, initial=np.inf)


def _changes_by_row_count(
    loop: ClosedLoop, K: np.ndarray, outages: Sequence[list[Link]]
) -> dict[int, list[_Change]]:
    """What each outage takes from K, if it changes few enough rows to be tested."""
    changes = defaultdict(list)
    for position, (_, rows, C) in enumerate(lost_entries(loop.layout, K, outages)):
        if len(rows) <= MOST_ROWS:
            changes[len(rows)].append(_Change(position, rows, C))
    return changes


def _responses(powers: Powers, right: np.ndarray, changes: list[_Change]) -> _Responses:
    """Step 1, from the ``right`` factors of all the inputs."""
    outages = len(changes)
    count, n = changes[0].C.shape
    length = powers.length

    # Both factors are by [outage, step, channel, state].
    left = powers.left_factors(np.concatenate([change.C for change in changes]))
    left = left.reshape(-1, outages, count, n).swapaxes(0, 1)
    right = right[:, [change.rows for change in changes]].swapaxes(0, 1)
    products = left.reshape(outages, -1, n) @ right.reshape(outages, -1, n).mT
    by_steps = products.reshape(outages, left.shape[1], count, right.shape[1], count)
    h = by_steps.transpose(0, 2, 4, 1, 3).reshape(outages, count, count, length)

    norms = np.sqrt(np.einsum("oijk,oijk->ok", h, h))
    factor = powers.remainder / (1 - powers.remainder)
    later_terms = factor * _summed_norms(left) * _summed_norms(right)
    return _Responses(h=h, norms=norms, errors=later_terms + ROUNDING * norms.sum(axis=1))


def _least_eigenvalues(responses: _Responses) -> np.ndarray:
    """For each outage, a lower bound on the Hermitian part of I + H over the whole unit circle."""
    # No value of H is larger than the summed norms of its terms, which settles the weak links.
    bounds = 1 - responses.norms.sum(axis=1)
    is_strong = ~(bounds > responses.errors)
    length = responses.h.shape[-1]
    angles = np.linspace(0, np.pi, length + 1)
    H = np.fft.rfft(responses.h[is_strong], 2 * length) * np.exp(-1j * angles)
    between_samples = responses.norms[is_strong] @ angles[1:] ** 2 / 8  # Δ(k + 1) is angle k + 1.
    bounds[is_strong] = 1 + least_hermitian_part(H).min(axis=1) - between_samples
    return bounds


def _summed_norms(factors: np.ndarray) -> np.ndarray:
    """For each outage, the sum over the steps of its factor's Frobenius norm."""
    return np.sqrt(np.einsum("oscn,oscn->os", factors, factors)).sum(axis=1)
