"""Fixed modes in floating point: the eigenvalues that closed loops with random gains share.

A mode that some gain moves is moved by almost every gain. So the fixed modes of a diagonal block of
A + BK are the eigenvalues that it has for several random K.

1. The signals are rescaled so that the nonzero entries of [A B] are near 1. Their units then do not
   matter, and a random gain of size 1 has a clear effect.
2. The block's eigenvalues are computed for one random gain after another. Each gets an error
   radius, which is larger where others lie close. An eigenvalue of the first draw stays a suspect
   while every later draw has one within the sum of their two radii. Most blocks have no suspect
   after two draws, and the test ends there.
3. The eigenvalues near the suspects are compared in groups. Rounding splits a defective eigenvalue
   of multiplicity k by ε^(1/k), but it moves the polynomial that has those k roots only by ε. So
   two groups a and b, taken relative to the mean of a, agree if their power sums do:

       |Σᵢ aᵢʲ − Σᵢ bᵢʲ| ≤ j · tolerance,    for j = 1, …, k.

   A group is fixed if enough draws have it.
4. Each group that rounding split off one eigenvalue is replaced by its mean, and the modes inside
   the unit circle are dropped.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from topodsl.analysis.fixed_modes.graph import Component, Wiring

_GAIN_SIZES = np.array([1.0, 2.0, 0.5, 4.0, 1.0, 8.0, 2.0, 4.0])
"""The size of each random gain. The sizes differ so that the moving eigenvalues differ."""

_SMALLEST_ENTRY = 0.3
"""No entry of a random gain is below this share of the gain's size, so that each has an effect."""

_AGREEING_DRAWS = 3
"""How many draws must agree. In the others a moving eigenvalue may lie close, and blur the mode."""

_REFERENCE_DRAWS = 4
"""How many draws are in turn compared with all others, since the mode may be blurred in any one."""

_WIDEST_SPLIT = 0.06
"""The farthest that rounding is taken to move a defective eigenvalue."""

_ERROR_RADIUS_FACTOR = 1e3
"""The error radius of a lone eigenvalue, in tolerances. It is wide because it only picks the
suspects: one too many costs time, and one too few loses a mode."""

_REJOINING_TOLERANCE = 1e-9
"""The loosest tolerance at which close eigenvalues are taken for one repeated eigenvalue."""

_EIGENVALUE_ROUNDING = 1e-11
"""A lone mode that falls short of the least radius by this much still counts."""

_MOST_EIGENVALUE_ROUNDING = 1e-5
"""A mode with others close by may fall short by more, but never by more than this."""

_MOST_UNIT_STEPS = 200
"""The most Newton steps that choose the units."""

_UNIT_PRECISION = 0.05
"""The units are settled once a step changes no entry by this share. Rough ones are enough."""

_UNIT_DAMPING = 0.05
"""This is added to each entry's curvature in a Newton step, since a tiny entry has almost none."""


class NumericPlant:
    """ξ(k+1) = Aξ + Bu. Modes count from the radius 1 − ``tolerance`` − ``margin`` outwards.

    It is a `scan.ModeFinder`.
    """

    def __init__(
        self,
        A: np.ndarray,
        B: np.ndarray,
        tolerance: float,
        margin: float = 0,
        unseen: Sequence[complex] = (),
    ) -> None:
        self.wiring = Wiring(A, B)
        self.tolerance = tolerance
        self.unseen = list(unseen)
        self._least_radius = 1 - tolerance - margin

        state_logs, input_logs = np.split(_log_units(A, B), [len(A)])
        self._A = _rescaled(A, state_logs - state_logs[:, None])
        self._B = _rescaled(B, input_logs - state_logs[:, None])
        self._gain_logs = state_logs - input_logs[:, None]

        rng = np.random.default_rng(0)
        shape = (len(_GAIN_SIZES), *B.T.shape)
        self._draws = _GAIN_SIZES[:, None, None] * rng.uniform(_SMALLEST_ENTRY, 1, shape)
        self._draws *= rng.choice([-1, 1], shape)

    def fixed(self, component: Component) -> list[complex]:
        """The modes on or outside the circle that no gain of the component moves."""
        A = self._A[component.states][:, component.states]
        if component.free.any():
            B = self._B[component.states]
            values = self._shared_eigenvalues(A + B @ self._random_gains(component))
        else:
            values = np.linalg.eigvals(A)
        return unstable_modes(values, self.tolerance, self._least_radius)

    def same(self, first: complex, second: complex) -> bool:
        """Whether two modes are equal, to within a few tolerances."""
        return abs(first - second) <= 10 * self.tolerance * abs(first)

    def conditional(self, mode: complex) -> bool:
        """A plant of numbers has no symbols for a mode to depend on."""
        return False

    def _random_gains(self, component: Component) -> np.ndarray:
        """A stack of the gains that act on the component, in the rescaled units."""
        if component.basis is None:
            return self._draws[:, :, component.states] * component.free
        basis = _rescaled(component.basis, self._gain_logs)
        basis = basis[:, :, component.states] * component.free
        peaks = abs(basis).max(axis=(1, 2))
        weights = self._draws.reshape(len(self._draws), -1)[:, : len(basis)]
        return np.tensordot(weights / np.where(peaks > 0, peaks, 1), basis, axes=1)

    def _shared_eigenvalues(self, closed_loops: np.ndarray) -> np.ndarray:
        """Steps 2 and 3: the eigenvalues that the matrices share, less the plainly stable ones."""
        first = np.linalg.eigvals(closed_loops[0])
        is_suspect = abs(first) > self._least_radius - _WIDEST_SPLIT
        if not is_suspect.any():
            return np.zeros(0)
        first_radii = self._error_radii(first)
        spectra = [first]
        for matrix in closed_loops[1:]:
            spectrum = np.linalg.eigvals(matrix)
            spectra.append(spectrum)
            gaps = abs(first[:, None] - spectrum)
            overlaps = gaps <= first_radii[:, None] + self._error_radii(spectrum)
            is_suspect &= overlaps.any(axis=1)
            if not is_suspect.any():
                return np.zeros(0)

        near = [_near(spectrum, first[is_suspect]) for spectrum in spectra]
        attempts = []
        for k in range(_REFERENCE_DRAWS):
            others = near[:k] + near[k + 1 :]
            attempts.append(_agreed_values(near[k], others, self.tolerance))
        return max(attempts, key=len)

    def _error_radii(self, spectrum: np.ndarray) -> np.ndarray:
        """How far each computed eigenvalue may lie from a fixed mode that it stands for."""
        relative = _ERROR_RADIUS_FACTOR * self.tolerance * _condition_numbers(spectrum)
        return np.minimum(relative, _WIDEST_SPLIT) * np.maximum(abs(spectrum), 1)


def unstable_modes(values: np.ndarray, tolerance: float, radius: float) -> list[complex]:
    """Step 4: the eigenvalues from ``radius`` outwards, largest first, cleaned of rounding."""
    values = values[abs(values) > radius - _WIDEST_SPLIT]
    if not len(values):
        return []
    values = _rejoined(values, min(tolerance / 10, _REJOINING_TOLERANCE))
    rounding = _EIGENVALUE_ROUNDING * _condition_numbers(values)
    counts = abs(values) >= radius - np.minimum(rounding, _MOST_EIGENVALUE_ROUNDING)
    modes = [_cleaned(value, tolerance) for value in values[counts].tolist()]
    return sorted(modes, key=lambda mode: (-round(abs(mode), 9), -mode.real, -mode.imag))


def _cleaned(mode: complex, tolerance: float) -> complex:
    """The mode without the digits that are only rounding, and as a float if it is real."""
    real = float(f"{mode.real:.12g}")
    imag = float(f"{mode.imag:.12g}")
    negligible = tolerance * abs(mode)
    if abs(imag) <= negligible:
        return real
    return complex(real if abs(real) > negligible else 0, imag)


def _log_units(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Logarithms of units for [ξ; u] that bring the nonzero entries of [A B] near 1.

    They minimise Σ (a − log a) over the magnitudes a of the rescaled entries. That is convex in
    the logarithms and blind to the units that came in, and an entry that is mere rounding pulls no
    harder than any other. Newton's method starts from the least squares of log a.
    """
    entries = np.hstack([A - np.diag(np.diag(A)), B])
    size = entries.shape[1]
    rows, columns = np.nonzero(entries)
    logs = np.log(abs(entries[rows, columns]))

    def newton_step(curvatures: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The step for a sum with these derivatives in each log a. Its Hessian is a Laplacian."""
        edges = np.zeros((size, size))
        edges[rows, columns] = curvatures
        edges += edges.T
        degrees = edges.sum(axis=0)
        # A Laplacian is singular, so its diagonal is raised slightly, and to 1 for a lone signal.
        laplacian = np.diag(degrees * (1 + 1e-11) + (degrees == 0)) - edges
        downhill = np.bincount(rows, slopes, size) - np.bincount(columns, slopes, size)
        return linalg.lu_solve(linalg.lu_factor(laplacian), downhill)

    units = newton_step(np.ones(len(logs)), logs)
    for _ in range(_MOST_UNIT_STEPS):
        rescaled_logs = logs + units[columns] - units[rows]
        magnitudes = np.exp(np.minimum(rescaled_logs, 200))  # capped so that no sum overflows
        curvatures = magnitudes + _UNIT_DAMPING + 1e-9 * magnitudes.max(initial=0)
        step = newton_step(curvatures, magnitudes - 1)
        largest_change = abs(step[columns] - step[rows]).max(initial=0)
        units += step / max(largest_change, 1)
        if largest_change < _UNIT_PRECISION:
            break
    return units


def _rescaled(matrix: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """matrix · exp(logs), where the factor alone may overflow."""
    powers = np.floor(logs / np.log(2))
    return np.ldexp(matrix * np.exp(logs - powers * np.log(2)), powers.astype(int))


def _condition_numbers(values: np.ndarray) -> np.ndarray:
    """Roughly how much each root of a polynomial amplifies errors, judged by the nearby roots.

    That is 1 over the product of its distances to them, in units of 1/4. Farther roots count as 1.
    """
    gaps = abs(values[:, None] - values)
    gaps[gaps == 0] = 1
    products = np.minimum(4 * gaps, 1).prod(axis=1)
    return 1 / np.maximum(products, 1e-100)


def _near(spectrum: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """The eigenvalues that rounding may have split off the same mode as one of the suspects."""
    farthest = 2 * _WIDEST_SPLIT * np.maximum(abs(suspects), 1)
    is_near = abs(spectrum[:, None] - suspects) <= farthest
    return spectrum[is_near.any(axis=1)]


def _agreed_values(reference: np.ndarray, others: list[np.ndarray], tolerance: float) -> np.ndarray:
    """The values of ``reference`` that enough of the ``others`` have too, with multiplicity."""
    # Each other draw has a row. Infinity pads it, and replaces each value once it is matched.
    longest = max(len(spectrum) for spectrum in [reference, *others])
    unmatched = np.full((len(others), longest), np.inf, dtype=complex)
    for row, spectrum in zip(unmatched, others, strict=True):
        row[: len(spectrum)] = spectrum

    pending = np.ones(len(reference), dtype=bool)
    for index in range(len(reference)):
        for group in _groups_around(reference, index, pending):
            centre = reference[group].mean()
            scale = max(abs(centre), 1)
            nearest = np.argsort(abs(unmatched - centre), axis=1)[:, : len(group)]
            offsets = np.take_along_axis(unmatched, nearest, axis=1) - centre
            close = np.flatnonzero(abs(offsets[:, -1]) < scale)
            roots = (reference[group] - centre) / scale
            agreeing = close[_same_polynomial(roots, offsets[close] / scale, tolerance)]
            if len(agreeing) + 1 >= _AGREEING_DRAWS:
                pending[group] = False
                unmatched[agreeing[:, None], nearest[agreeing]] = np.inf
                break
    return reference[~pending]


def _rejoined(values: np.ndarray, tolerance: float) -> np.ndarray:
    """The values, with each group that rounding split off one eigenvalue replaced by its mean."""
    values = values.astype(complex)
    pending = np.ones(len(values), dtype=bool)
    for index in range(len(values)):
        for group in _groups_around(values, index, pending):
            centre = values[group].mean()
            offsets = (values[group] - centre) / max(abs(centre), 1)
            repeated_root = np.zeros((1, len(group)))
            if _same_polynomial(offsets, repeated_root, tolerance)[0]:
                values[group] = centre
                pending[group] = False
                break
    return values


def _groups_around(values: np.ndarray, index: int, pending: np.ndarray) -> list[np.ndarray]:
    """Groups of one value with its nearest ``pending`` neighbours, the largest group first."""
    if not pending[index]:
        return []
    distances = np.where(pending, abs(values - values[index]), np.inf)
    order = np.argsort(distances)
    farthest = 2 * _WIDEST_SPLIT * max(abs(values[index]), 1)
    count = int((distances <= farthest).sum())
    return [order[:size] for size in range(count, 0, -1)]


def _same_polynomial(roots: np.ndarray, others: np.ndarray, tolerance: float) -> np.ndarray:
    """Which rows of ``others`` are the roots of the same polynomial, judged by power sums."""
    orders = np.arange(1, len(roots) + 1)
    sums = (np.vstack([roots, others])[:, :, None] ** orders).sum(axis=1)
    return (abs(sums[1:] - sums[0]) <= orders * tolerance).all(axis=1)
