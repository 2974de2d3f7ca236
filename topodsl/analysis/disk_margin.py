"""The disk margin at the plant's inputs or outputs, and the terms by which descent raises it.

Let S be the sensitivity on that side, and M = S − I/2. The balanced disk margin is

    α = 1 / max μ(M),    over the frequencies from 0 to π radians a sample,

where μ is taken as its upper bound: the least σ̄(DMD⁻¹) over diagonal scalings D. The best D is
costly to find. Osborne's scaling is quick and nearly as good, so the peaks are located with it.
Only the peaks above some level, the floor, matter.

1. M is sampled on a fixed grid, and around the poles that could hide between its frequencies.
2. Wherever σ̄ comes near the floor, it is sampled more finely.
3. Each local maximum is bracketed closely. Its frequency and height are those of the vertex of a
   parabola through 1/σ̄², which is exact for a lone resonance.

`disk_margin` goes on to the best scaling.

4. The best scaling is found at the samples, the highest first, until no other can be higher.
5. If it has lowered a peak, that peak may also have moved. So μ is maximised between the neighbours
   of each of the highest samples.

`disk_terms` stays with Osborne's scaling, which is smooth in K. For the margin α that is asked for,
a singular value σ has the term log(ασ). Local peaks come and go as K moves, so a term for each
would jump. The terms are instead the largest value in each of some fixed bands. Each singular value
at the bands' edges is a term too, which keeps the sum of squares smooth where several of them tie.
Two peaks that tie within one band leave a kink, so a loop with many signals has narrower bands.

`followed_disk_terms` also notes which samples of step 1 come near the floor. A gain near this one
is then sampled at those alone, and needs no poles of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from topodsl.analysis.broken_loop import Side
from topodsl.analysis.closed_loop import NEGLIGIBLE_TERM, ClosedLoop, Followed, Term
from topodsl.analysis.outages import is_stable
from topodsl.analysis.sensitivity import Sensitivity
from topodsl.numerics.frequency import dividing_angles, pole_distance
from topodsl.numerics.mu import (
    best_scaling,
    common_scaling,
    lower_bound,
    norm_bound,
    osborne_gradients,
    osborne_scaling,
    scaled,
)

COARSE_SHARE = 0.89
"""Samples that are a pole's distance apart see at least this share of the peak between them."""

FINE_SPACING = 0.3
"""Near the floor, samples are this share of the nearest pole's distance apart."""

FINE_SHARE = 0.98
"""Samples at the fine spacing see at least this share of the peak between them."""

COMMON_SCALING_SHARE = 0.95
"""Osborne's scaling can give a σ̄ a little above that of the scaling common to all frequencies. The
common one is taken to show at least this share of it."""

FOLLOWED_SHARE = 0.8
"""A sample above this share of the floor is followed. With a larger share, more of descent's checks
find a peak that it has missed."""

BRACKET_SPACING = 0.04
"""A peak is bracketed at this share of the nearest pole's distance on each side, which leaves an
error of about 1e-7 in its height."""

MOST_BRACKETING_ROUNDS = 8
"""The most rounds of bracketing. One or two are usual."""

LEVEL_DROP = 1e-9
"""A maximum whose neighbours are lower by less than about this share is on a level stretch, where
a parabola would only fit the rounding."""

ANGLE_DECIMALS = 14
"""Angles that agree to so many decimals are one sample."""

FEW_CHANNELS = 10
"""A loop that is broken at no more signals than this seldom has two peaks tie within a band."""

BAND_WIDTH_BY_CHANNELS = 1.0
"""With more, no band is wider than this angle over their number. Each signal brings about one peak,
and descent levels them, so it would stall where two tie within a band."""

NARROWEST_BAND = 0.02
"""No band is divided more finely than this angle, since each edge near the floor costs an SVD."""

NARROWEST_BAND_SHARE = 0.08
"""Nor more finely than this share of its lower edge, since peaks widen with their frequency."""

MOST_SINGULAR_VALUES = 12
"""At most so many singular values at an edge are terms. Each gradient is as large as K, and a tie
with a further one bends only a small share of the penalty."""

LOWEST_PEAK = 0.5
"""The peak of μ is never lower, since M tends to I/2 as z grows. So a margin is at most 2."""

ROUGH_TOLERANCE = 1e-3
"""At this tolerance or a looser one, μ is not maximised between the samples."""


def disk_margin(
    loop: ClosedLoop, tolerance: float = 1e-5, below: float = math.inf, side: Side = "inputs"
) -> float:
    """1 / max μ(S − I/2), with μ bounded by its best scaling. It is 0 for an unstable loop.

    ``tolerance`` is relative. A margin that is not ``below`` that level is returned as infinity,
    which is far quicker.
    """
    if not is_stable(loop):
        return 0.0
    least_peak = 1 / below
    curve = _Curve(loop, side, max(least_peak, LOWEST_PEAK), highest_only=True)
    peak_angles, peak_heights = curve.peaks()
    if not len(peak_angles) and curve.floor == least_peak:
        return math.inf
    highest = _highest_mu(curve, peak_angles, peak_heights, tolerance)
    return float(1 / highest) if highest > least_peak else math.inf


def _highest_mu(
    curve: _Curve, peak_angles: np.ndarray, peak_heights: np.ndarray, tolerance: float
) -> float:
    """Steps 4 and 5: the largest μ over frequency, or the curve's floor if that is larger."""
    all_angles = np.append(peak_angles, curve.angles).round(ANGLE_DECIMALS)
    angles, first = np.unique(all_angles, return_index=True)
    bounds = np.append(peak_heights, curve.values)[first]
    searches_between_samples = tolerance < ROUGH_TOLERANCE
    # A sample that is a little below the highest may have a higher peak beside it.
    share = FINE_SHARE if searches_between_samples else 1.0

    def mu(angle: float, enough: float) -> float:
        """μ at one angle, or any bound on it that is below ``enough``."""
        M = curve.response(np.array([angle]))
        start = osborne_scaling(M, curve.units)[0]
        return best_scaling(M[0], start, enough, tolerance)[0]

    highest = curve.floor
    for k in np.argsort(-bounds).tolist():
        settled = bounds.max() <= highest * (1 + tolerance)
        if settled or bounds[k] <= share * highest:
            break
        bounds[k] = mu(angles[k], share * highest)
        highest = max(highest, bounds[k])

    a_peak_was_lowered = peak_heights.max(initial=0) > highest * (1 + tolerance)
    if not (searches_between_samples and a_peak_was_lowered):
        return highest

    padded = np.pad(bounds, 1)
    is_maximum = (bounds >= padded[:-2]) & (bounds >= padded[2:])
    for k in np.flatnonzero(is_maximum & (bounds > share * highest)).tolist():
        low = angles[max(k - 1, 0)]
        high = angles[min(k + 1, len(angles) - 1)]
        # Near a peak, the error in the height is the square of that in the angle.
        angle_tolerance = math.sqrt(tolerance) * pole_distance(angles[k : k + 1], curve.poles)[0]
        search = minimize_scalar(
            lambda angle: -mu(angle, 0.0),
            bounds=(low, high),
            method="bounded",
            options={"xatol": angle_tolerance},
        )
        highest = max(highest, -search.fun)
    return highest


class _HighSamples(NamedTuple):
    """Where the curve of one gain comes near its floor, with that gain's poles and scaling."""

    angles: np.ndarray
    poles: np.ndarray
    units: np.ndarray


def disk_terms(
    loop: ClosedLoop, alpha: float, side: Side, only: _HighSamples | None = None
) -> list[Term]:
    """The terms log(α·σ) of a stable loop, for the singular values σ of the scaled S − I/2."""
    return _terms_of(_Curve(loop, side, _floor_of(alpha), only=only), alpha, loop.K.shape)


def followed_disk_terms(loop: ClosedLoop, alpha: float, side: Side) -> Followed:
    """The `disk_terms`, and their measure at the frequencies that are near the limit."""
    curve = _Curve(loop, side, _floor_of(alpha))
    high = curve.high_samples()
    measure = None if high is None else partial(disk_terms, alpha=alpha, side=side, only=high)
    return Followed(_terms_of(curve, alpha, loop.K.shape), measure)


def _floor_of(alpha: float) -> float:
    """The singular value whose term is negligible."""
    return math.exp(NEGLIGIBLE_TERM) / alpha


def _terms_of(curve: _Curve, alpha: float, shape: tuple[int, ...]) -> list[Term]:
    peak_angles, peak_heights = curve.peaks()
    peak_angles = peak_angles[peak_heights > curve.floor]
    edges = _band_edges(curve.response.grid, channels=len(curve.units))
    high_edges = np.flatnonzero(np.interp(edges, curve.angles, curve.values) > curve.floor)
    angles = np.append(edges[high_edges], peak_angles)
    if not len(angles):
        return []

    at_angles: list[list[Term]] = []
    for batch in curve.response.batches(angles):
        at_angles += _terms_at(batch, curve, alpha, shape, edges)

    # An edge belongs to the bands on both its sides, and a peak to the band that it lies in.
    at_edges = at_angles[: len(high_edges)]
    bands = np.concatenate([high_edges - 1, high_edges, np.searchsorted(edges[1:-1], peak_angles)])
    highest: dict[int, Term] = {}
    for band, (term, *_) in zip(bands.tolist(), at_edges + at_angles, strict=True):
        if 0 <= band < len(edges) - 1:
            highest[band] = max(term, highest.get(band, term), key=lambda term: term[0])
    edge_terms = [term for terms in at_edges for term in terms if term[0] > NEGLIGIBLE_TERM]
    return [*edge_terms, *highest.values()]


def _terms_at(
    angles: np.ndarray, curve: _Curve, alpha: float, shape: tuple[int, ...], edges: np.ndarray
) -> Iterator[list[Term]]:
    """For each angle the term of σ̄, and at one of the ``edges`` also those of the other high σ."""
    M, QT, X = curve.response.linearised(angles)
    scalings = osborne_scaling(M, curve.scalings(angles))
    N = scaled(M, scalings)
    U, sigma, Vh = np.linalg.svd(N)
    high_counts = np.count_nonzero(sigma > curve.floor, axis=1)
    counts = np.clip(high_counts * np.isin(angles, edges), 1, MOST_SINGULAR_VALUES)

    for k, count in enumerate(counts.tolist()):
        # d(log σ) = Re Σ weights ∘ dM, and dM = QT·dK·X.
        in_scaling = osborne_gradients(N[k], U[k, :, :count].T, Vh[k, :count].conj())
        on_rows = QT[k].T @ scaled(in_scaling.conj(), scalings[k])
        # As pairs of real numbers, a·conj(b) sums to its real part in half the work.
        columns = np.ascontiguousarray(X[k].conj())
        gradients = np.zeros((count, *shape))
        gradients[:, :, : len(columns)] = on_rows.view(float) @ columns.view(float).T
        yield list(zip(np.log(alpha * sigma[k, :count]).tolist(), gradients, strict=True))


def _band_edges(grid: np.ndarray, channels: int) -> np.ndarray:
    """Every other angle of the fixed grid, and with many channels more angles between those."""
    edges = np.append(grid[:-1:2], np.pi)
    if channels <= FEW_CHANNELS:
        return edges
    bands = []
    for low, high in pairwise(edges):
        widest = max(BAND_WIDTH_BY_CHANNELS / channels, NARROWEST_BAND, NARROWEST_BAND_SHARE * low)
        bands.append(np.linspace(low, high, math.ceil((high - low) / widest), endpoint=False))
    return np.concatenate([*bands, [np.pi]])


class _Vertices(NamedTuple):
    """The parabolas through the local maxima of a curve."""

    angles: np.ndarray
    heights: np.ndarray
    widths: np.ndarray
    """The distance between each maximum's two neighbours, or 0 on a level stretch."""


class _Curve:
    """Samples of σ̄(S − I/2) in Osborne's scaling. Far below ``floor`` they are upper bounds.

    With ``highest_only``, only the highest peak matters, and the floor rises to a lower bound on
    it. The curve of another gain may say at which angles ``only`` to begin.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        side: Side,
        floor: float,
        highest_only: bool = False,
        only: _HighSamples | None = None,
    ) -> None:
        self.response = Sensitivity(loop, side)
        self.floor = floor
        if only is None:
            self.poles = loop.poles[loop.poles.imag >= 0]
            self.units = common_scaling(self.response.on_grid)
            self.angles, M = self.response.with_resonances()
        else:
            self.angles, self.poles, self.units = only
            M = self.response(self.angles)

        # A cheap bound in the common scaling shows where Osborne's scaling is needed.
        N = scaled(M, self.units)
        self.values = norm_bound(N)
        if highest_only and self.values.max() > floor:
            self.floor = max(floor, lower_bound(N[np.argmax(self.values)]))
        self._scalings = np.zeros(N.shape[:2])
        near = self.values > COMMON_SCALING_SHARE * COARSE_SHARE * self.floor
        if near.any():
            self.values[near], self._scalings[near] = _osborne_norms(N[near], self._scalings[near])
        self._scalings += self.units

    def high_samples(self) -> _HighSamples | None:
        """The samples near the floor with their neighbours and both ends, if there are any."""
        is_high = self.values > FOLLOWED_SHARE * self.floor
        if not is_high.any():
            return None
        is_kept = is_high | np.append(is_high[1:], True) | np.append(True, is_high[:-1])
        return _HighSamples(angles=self.angles[is_kept], poles=self.poles, units=self.units)

    def scalings(self, angles: np.ndarray) -> np.ndarray:
        """Osborne's scalings at new angles, interpolated between those of the samples."""
        position = np.interp(angles, self.angles, np.arange(len(self.angles)))
        below = np.minimum(position.astype(int), len(self.angles) - 2)
        at_below = self._scalings[below]
        at_above = self._scalings[below + 1]
        return at_below + (position - below)[:, None] * (at_above - at_below)

    def peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """Steps 2 and 3: the angles and heights of the local peaks that come near the floor."""
        near = np.maximum(self.values[:-1], self.values[1:]) > COARSE_SHARE * self.floor
        if not near.any():
            return np.zeros(0), np.zeros(0)
        low = self.angles[:-1][near]
        high = self.angles[1:][near]
        new_angles = dividing_angles(low, high, self.poles, FINE_SPACING)
        for _ in range(MOST_BRACKETING_ROUNDS):
            if len(new_angles):
                self._add_samples(new_angles)
            vertices = self._vertices()
            spacing = BRACKET_SPACING * pole_distance(vertices.angles, self.poles)
            # A bracket that was placed here is two spacings wide.
            too_wide = vertices.widths > 3 * spacing
            if not too_wide.any():
                break
            brackets = vertices.angles[too_wide] + np.outer([-1, 0, 1], spacing[too_wide])
            # An angle beyond 0 or π is reflected back.
            new_angles = np.pi - np.abs(np.pi - np.abs(brackets.ravel()))
        return vertices.angles, vertices.heights

    def _add_samples(self, angles: np.ndarray) -> None:
        values, scalings = _osborne_norms(self.response(angles), self.scalings(angles))
        all_angles = np.concatenate([self.angles, angles]).round(ANGLE_DECIMALS)
        self.angles, first = np.unique(all_angles, return_index=True)
        self.values = np.concatenate([self.values, values])[first]
        self._scalings = np.concatenate([self._scalings, scalings])[first]

    def _vertices(self) -> _Vertices:
        """The vertex of a parabola through each high local maximum and its two neighbours."""
        # The response is even about 0 and π, which gives each end a second neighbour.
        x = np.concatenate([-self.angles[1:2], self.angles, 2 * np.pi - self.angles[-2:-1]])
        y = np.concatenate([self.values[1:2], self.values, self.values[-2:-1]]) + 1e-100
        inner = y[1:-1]
        is_maximum = (inner >= y[:-2]) & (inner >= y[2:])
        k = 1 + np.flatnonzero(is_maximum & (inner > FINE_SHARE * self.floor))

        # The parabola is that of (y[k] / y)² − 1, which is 0 at x[k] and rises on both sides.
        step_before = x[k] - x[k - 1]
        step_after = x[k + 1] - x[k]
        rise_before = (y[k] / y[k - 1]) ** 2 - 1
        rise_after = (y[k] / y[k + 1]) ** 2 - 1
        width = step_before + step_after
        curvature = (rise_before / step_before + rise_after / step_after) / width + 1e-300
        sloped = rise_before + rise_after > LEVEL_DROP
        offset = (step_after - rise_after / step_after / curvature) / 2 * sloped

        # The samples see at least `FINE_SHARE` of a peak, so no vertex is taken to be higher.
        squared_share = np.maximum(1 - curvature * offset**2, FINE_SHARE**2)
        return _Vertices(
            angles=np.clip(x[k] + offset, 0, np.pi),
            heights=y[k] / np.sqrt(squared_share),
            widths=width * sloped,
        )


def _osborne_norms(M: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """σ̄ of each matrix in Osborne's scaling, and those scalings."""
    scalings = osborne_scaling(M, starts)
    N = scaled(M, scalings)
    largest_eigenvalues = np.linalg.eigvalsh(N.conj().mT @ N)[:, -1]
    return np.sqrt(largest_eigenvalues), scalings
