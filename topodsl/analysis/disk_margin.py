"""The peaks of μ(S − I/2) over frequency: the disk margin, and the terms that descent lowers.

The fixed frequencies are joined by those of the poles that could hide between them. Wherever the
response comes near the level that matters, it is then sampled more finely, and each local peak is
bracketed closely. The peak's frequency is the vertex of a parabola through 1/σ̄², which is exact for
a lone resonance.

Local peaks come and go as K moves, so a term for each would jump. The terms are instead the
largest value in each of some fixed bands. Each singular value at the bands' edges is a term too,
which keeps the sum of squares smooth where several of them tie.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import minimize_scalar

from topodsl.analysis.closed_loop import FAR, ClosedLoop, Term
from topodsl.analysis.outages import is_stable
from topodsl.analysis.sensitivity import Sensitivity
from topodsl.numerics.frequency import dividing_angles, reach, resonant_angles
from topodsl.numerics.mu import (
    best_scaling,
    lower_bound,
    norm_bound,
    osborne_gradients,
    osborne_scaling,
    scaled,
)

COARSE_SHARE = 0.89
"""Samples that are a pole's distance apart see at least this share of the peak between them."""

FINE, FINE_SHARE = 0.3, 0.98
"""Near the level that matters, samples are this share of the nearest pole's distance apart. They
then see at least the second share of a peak."""

BRACKET = 0.04
"""A peak is bracketed at this share of the nearest pole's distance on each side, which leaves an
error of about 1e-7 in its height."""

ROUNDS = 8
"""The most rounds of bracketing. One or two are usual."""


class _Curve:
    """Samples of σ̄(S − I/2) in Osborne's scaling. Far below ``floor`` they are upper bounds.

    With ``highest``, only the highest peak matters, and the floor rises to a lower bound on it.
    """

    def __init__(self, loop: ClosedLoop, floor: float, highest: bool = False) -> None:
        self.response = response = Sensitivity(loop)
        self.poles, self.floor = loop.poles[loop.poles.imag >= 0], floor
        angles, M = response.grid, response.on_grid
        if len(resonant := resonant_angles(angles, self.poles)):
            angles, M = np.append(angles, resonant), np.concatenate([M, response(resonant)])
        order = np.argsort(angles)
        N = scaled(M[order], response.units)
        self.angles, self.values = angles[order], norm_bound(N)
        if highest and self.values.max() > floor:
            self.floor = max(floor, lower_bound(N[np.argmax(self.values)]))
        self._scalings = np.zeros(N.shape[:2])
        # Osborne's scaling can give a σ̄ a little above that of the common one.
        if (near := self.values > 0.95 * COARSE_SHARE * self.floor).any():
            self.values[near], self._scalings[near] = _osborne_norms(N[near], self._scalings[near])
        self._scalings += response.units

    def scalings(self, angles: np.ndarray) -> np.ndarray:
        """Osborne's scalings at new angles, interpolated between those of the samples."""
        place = np.interp(angles, self.angles, np.arange(len(self.angles)))
        below = np.minimum(place.astype(int), len(self.angles) - 2)
        first, second = self._scalings[below], self._scalings[below + 1]
        return first + (place - below)[:, None] * (second - first)

    def _add(self, angles: np.ndarray) -> None:
        values, scalings = _osborne_norms(self.response(angles), self.scalings(angles))
        angles = np.concatenate([self.angles, angles]).round(14)
        self.angles, first = np.unique(angles, return_index=True)
        self.values = np.concatenate([self.values, values])[first]
        self._scalings = np.concatenate([self._scalings, scalings])[first]

    def peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """The angles and heights of the local peaks that come near the floor."""
        near = np.maximum(self.values[:-1], self.values[1:]) > COARSE_SHARE * self.floor
        if not near.any():
            return np.zeros(0), np.zeros(0)
        more = dividing_angles(self.angles[:-1][near], self.angles[1:][near], self.poles, FINE)
        for _ in range(ROUNDS):
            if len(more):
                self._add(more)
            angles, heights, spans = self._vertices()
            half = BRACKET * reach(angles, self.poles)
            if not (wide := spans > 3 * half).any():
                break
            more = (angles[wide] + np.outer([-1, 0, 1], half[wide])).ravel()
            more = np.pi - np.abs(np.pi - np.abs(more))
        return angles, heights

    def _vertices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each high local maximum: its parabola's angle and height, and its bracket's width.

        The response is even about 0 and π. A maximum on a level stretch has a width of 0.
        """
        x = np.concatenate([-self.angles[1:2], self.angles, 2 * np.pi - self.angles[-2:-1]])
        y = np.concatenate([self.values[1:2], self.values, self.values[-2:-1]]) + 1e-100
        k = 1 + np.flatnonzero(
            (y[1:-1] >= y[:-2]) & (y[1:-1] >= y[2:]) & (y[1:-1] > FINE_SHARE * self.floor)
        )
        before, after = x[k] - x[k - 1], x[k + 1] - x[k]
        left, right = (y[k] / y[k - 1]) ** 2 - 1, (y[k] / y[k + 1]) ** 2 - 1
        curvature = (left / before + right / after) / (before + after) + 1e-300
        move = (after - right / after / curvature) / 2 * (sloped := left + right > 1e-9)
        heights = y[k] / np.sqrt(np.maximum(1 - curvature * move**2, FINE_SHARE**2))
        return np.clip(x[k] + move, 0, np.pi), heights, (before + after) * sloped


def _osborne_norms(M: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """σ̄ of each matrix in Osborne's scaling, and those scalings."""
    N = scaled(M, d := osborne_scaling(M, starts))
    return np.sqrt(np.linalg.eigvalsh(N.conj().mT @ N)[:, -1]), d


def disk_terms(loop: ClosedLoop, alpha: float) -> list[Term]:
    """The terms log(α·σ) of a stable loop, for the singular values σ of the scaled S − I/2."""
    curve = _Curve(loop, math.exp(FAR) / alpha)
    peaks, heights = curve.peaks()
    grid = curve.response.grid
    edges = np.append(grid[:-1:2], np.pi)
    high = np.flatnonzero(np.interp(edges, curve.angles, curve.values) > curve.floor)
    peaks = peaks[heights > curve.floor]
    if not len(angles := np.append(edges[high], peaks)):
        return []
    M, T, X = curve.response.linearised(angles)
    d = osborne_scaling(M, curve.scalings(angles))
    U, sigma, Vh = np.linalg.svd(N := scaled(M, d))

    # An edge belongs to the bands on both its sides, and a peak to the band that it lies in.
    bands = np.concatenate([high - 1, high, np.searchsorted(edges[1:-1], peaks)])
    members = np.append(np.arange(len(high)), np.arange(len(angles)))
    rising = np.argsort(sigma[members, 0])
    tops = dict(zip(bands[rising].tolist(), members[rising].tolist(), strict=True))
    largest = [member for band, member in tops.items() if 0 <= band < len(edges) - 1]
    wanted = sigma > curve.floor
    wanted[len(high) :, 1:] = False
    counts = wanted * (np.arange(len(angles)) < len(high))[:, None] * 1
    counts[:, 0] += np.bincount(largest, minlength=len(angles))
    at, which = np.nonzero(counts)

    weights = scaled(osborne_gradients(N[at], U[at, :, which], Vh[at, which].conj()).conj(), d[at])
    gradients = np.zeros((len(at), *loop.K.shape))
    gradients[:, :, : X.shape[1]] = (T[at].mT @ weights @ X[at].mT).real
    values = np.log(alpha * sigma[at, which]).tolist()
    return [(values[k], gradients[k]) for k in np.repeat(np.arange(len(at)), counts[at, which])]


def disk_margin(loop: ClosedLoop, tolerance: float = 1e-5, below: float = math.inf) -> float:
    """1 / max μ(S − I/2), with μ bounded by its best scaling. It is 0 for an unstable loop.

    ``tolerance`` is relative. A margin that is not ``below`` that level is returned as infinity,
    which is far quicker. Osborne's scaling shows where the peak can be, and the best scaling is
    found only there.
    """
    if not is_stable(loop):
        return 0.0
    curve = _Curve(loop, max(1 / below, 0.5), highest=True)
    peaks, heights = curve.peaks()
    if not len(peaks) and curve.floor == 1 / below:
        return math.inf
    angles, first = np.unique(np.append(peaks, curve.angles).round(14), return_index=True)
    bounds, top = np.append(heights, curve.values)[first], curve.floor

    def mu(angle: float, enough: float) -> float:
        M = curve.response(np.array([angle]))
        start = osborne_scaling(M, curve.response.units)[0]
        return best_scaling(M[0], start, enough, tolerance)[0]

    ceiling, share = float(bounds.max()), FINE_SHARE if tolerance < 1e-3 else 1.0
    for k in np.argsort(-bounds).tolist():
        if ceiling <= top * (1 + tolerance) or bounds[k] <= share * top:
            break
        bounds[k] = mu(angles[k], share * top)
        top, ceiling = max(top, bounds[k]), float(bounds.max())
    padded = np.pad(bounds, 1)
    summits = (bounds >= padded[:-2]) & (bounds >= padded[2:]) & (bounds > share * top)
    if share < 1 and heights.max(initial=0) > top * (1 + tolerance):
        for k in np.flatnonzero(summits).tolist():
            span = angles[max(k - 1, 0)], angles[min(k + 1, len(angles) - 1)]
            step = math.sqrt(tolerance) * reach(angles[k : k + 1], curve.poles)[0]
            found = minimize_scalar(
                lambda angle: -mu(angle, 0.0),
                bounds=span,
                method="bounded",
                options={"xatol": step},
            )
            top = max(top, -found.fun)
    return float(1 / top) if top > 1 / below else math.inf
