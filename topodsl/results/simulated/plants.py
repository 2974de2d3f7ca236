"""The two plants that a simulation can run: a linear one, and a function of the user's.

In each sample k, the loop calls ``read`` once and then ``apply`` once. A *reading* holds the
outputs y(k) and then the measured signals w(k), in the recording's units.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from topodsl.errors import DataError
from topodsl.plant.plant_set import UncertaintySet
from topodsl.results.simulated.signals import Rest

Disturbance = Callable[[int], np.ndarray | float]
"""The disturbance d of sample k, with an entry for each row of Ψ."""


class NotFiniteError(DataError):
    """The user's simulator returned NaN or infinity."""


class LinearPlant:
    """The plant at the centre of a set, which starts from rest and acts on deviations from it:

        row(k) = Ψ [ξ; u] + d(k),    ξ ← A′ξ + B′u + E·row(k).

    A row starts with the reading of sample k. With a compute delay, the u in it is u(k). With none,
    Ψ looks one sample ahead, and it is u(k − 1). The plant's ξ is its own: it holds the inputs that
    reached the plant, of which the controller may know nothing.

    ``measured`` has a row for each sample, and takes the place of the fit's model of those signals.
    """

    def __init__(
        self,
        plant_set: UncertaintySet,
        rest: Rest,
        disturbance: Disturbance,
        measured: np.ndarray | None = None,
    ) -> None:
        plant_set = plant_set.unshaped  # The filters are the controller's, which runs them itself.
        self.layout = plant_set.layout
        self.rows: list[np.ndarray] = []
        self._psi = plant_set.centre
        self._shift = sparse.csr_array(np.hstack(self.layout.shift))
        self._rest = rest
        self._rest_reading = rest.reading
        self._disturbance = disturbance
        self._measured = measured
        self._xi = np.zeros(self.layout.size)

    def read(self, k: int, newest_input: np.ndarray) -> np.ndarray:
        """The reading of sample k, given the newest input that acts on it."""
        sensed = len(self._rest_reading)
        with np.errstate(over="ignore", invalid="ignore"):
            regressors = np.concatenate([self._xi, newest_input - self._rest.u])
            row = self._psi @ regressors + self._disturbance(k)
            if self._measured is not None:
                row[self.layout.p : sensed] = self._measured[k] - self._rest.measured
            self._xi = self._shift @ np.concatenate([regressors, row])
        self.rows.append(row)
        return self._rest_reading + row[:sensed]

    def apply(self, k: int, u: np.ndarray) -> None:
        """Nothing is left to do, since `read` is given each input as it acts."""


class UserPlant:
    """A function that holds u(k) for one sample, and returns the reading of sample k + 1.

    Nothing can be asked of it before the first input, so the reading of sample 0 is that at rest.
    If ``measured`` gives those signals, the function returns the outputs alone. With ``gaps``, it
    may return NaN for a bad reading.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], Any],
        rest: Rest,
        measured: np.ndarray | None,
        gaps: bool,
    ) -> None:
        self._function = function
        self._outputs = len(rest.y)
        self._measured = measured
        self._gaps = gaps
        self._returned = rest.reading if measured is None else rest.y

    def read(self, k: int, newest_input: np.ndarray) -> np.ndarray:
        """The reading of sample k, which the function returned for u(k − 1)."""
        if self._measured is None:
            return self._returned
        return np.concatenate([self._returned, self._measured[k]])

    def apply(self, k: int, u: np.ndarray) -> None:
        """Call the function with u(k), and check what it returns."""
        try:
            returned = self._function(u.copy())
        except Exception as error:
            raise DataError(f"The function `plant` raised {error!r}.") from error
        values = self._as_numbers(returned)
        is_bad = ~np.isfinite(values)
        if is_bad.any() and not self._gaps:
            raise NotFiniteError(
                f"The function `plant` returned {values[is_bad][0]} in entry {is_bad.argmax()}, so "
                'it may have diverged. If that stands for a bad reading, pass on_missing="hold".'
            )
        self._returned = np.where(is_bad, np.nan, values)

    def _as_numbers(self, returned: Any) -> np.ndarray:
        """What the function returned as a vector, from a vector, a row, a column or a pair."""
        count = len(self._returned)
        measured_count = count - self._outputs
        wanted = f"the {self._outputs} output(s) of the next sample"
        if measured_count:
            wanted += (
                f", and then its {measured_count} measured signal(s) unless you pass `measured`"
            )
        try:
            is_pair = measured_count > 0 and isinstance(returned, tuple)
            values = np.hstack(returned) if is_pair else np.asarray(returned)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "iuf":
            raise DataError(
                f"The function `plant` returned a {type(returned).__name__} that is no vector of "
                f"real numbers. It must return {wanted}."
            )
        if values.size != count or values.squeeze().ndim > 1:
            raise DataError(
                f"The function `plant` returned the shape {values.shape}. It must return {wanted}."
            )
        return values.ravel().astype(float)


def white_noise(plant_set: UncertaintySet, size: float, rng: np.random.Generator) -> Disturbance:
    """Gaussian noise of ``size`` times the deviation that the plant's costs are for."""
    root = plant_set.disturbance
    if root is None:
        root = np.eye(len(plant_set.centre))
    scaled_root = size * root
    return lambda k: scaled_root @ rng.standard_normal(scaled_root.shape[1])


def undisturbed(k: int) -> float:
    """No disturbance."""
    return 0.0
