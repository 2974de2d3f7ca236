"""A plant under a gain, as a constraint's ``measure`` method sees it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from topodsl.checks import shape_of
from topodsl.errors import DeclarationError
from topodsl.numerics.spectrum import Spectrum
from topodsl.plant.layout import Layout, Link
from topodsl.plant.plant_set import UncertaintySet

Term = tuple[float, np.ndarray]
"""A relative shortfall, which is at most 0 where a constraint holds, and its gradient in K."""

NEGLIGIBLE_TERM = -0.05
"""A measure may leave out the terms below this, since descent puts no penalty on them."""


class ClosedLoop:
    """The loop ξ(k+1) = Aξ(k) + Bv(k) + Ed(k) of a plant under u = Kξ, in the plant's units.

    A constraint's ``measure(self, loop)`` is given one. It returns pairs of a dimensionless term
    and that term's gradient in ``K``. The constraint holds when every term is at most 0. Terms
    below −0.05 may be left out, and the sum of the squares of the rest should be continuous in K.
    The poles are computed once, and all constraints share them.

    Parameters
    ----------
    region : UncertaintySet
        The set whose centre is the plant, such as ``design.certificate.uncertainty``.
    K : ndarray
        The gain, with a row for each input and a column for each entry of ξ. The columns of the
        plant's hidden states are zero, and may be left out.
    delta : ndarray
        The links, as a Boolean matrix indexed [receiver, sender].

    Attributes
    ----------
    A : ndarray
        The closed loop's matrix, which is the plant's plus BK.
    B, E : ndarray
        How a signal v that adds to u, and the disturbance d of unit covariance, enter ξ.
    K : ndarray
        The gain, with a column for each entry of ξ.
    layout : Layout
        What each entry of ξ holds.

    Examples
    --------
    >>> from topodsl import ClosedLoop, H2Bound, Plant, Problem
    >>> plant = Plant.from_state_space([[2.0]], [[1.0]], inputs=[1], outputs=[1])
    >>> design = Problem(plant=plant).add(H2Bound()).solve("descent")
    >>> loop = ClosedLoop(design.certificate.uncertainty, design.K, design.delta)
    >>> loop.poles.real.round(2), loop.pole_gradient(0).real.round(2)
    (array([0.38]), array([[1.]]))
    """

    def __init__(self, region: UncertaintySet, K: np.ndarray, delta: np.ndarray) -> None:
        layout = region.layout
        K = np.asarray(K, dtype=float)
        if K.shape not in ((layout.m, layout.size), (layout.m, layout.visible)):
            raise DeclarationError(
                f"`K` is {shape_of(K)}, and it must be {layout.m} × {layout.size}: a row for each "
                "input, and a column for each entry of ξ."
            )
        self.region = region
        self.delta = np.asarray(delta, dtype=bool)
        self.layout: Layout = layout
        self.K = K if K.shape[1] == layout.size else layout.padded(K)
        # The entries of K that no outage has cut. It is an array only in a loop from `without`.
        self._kept: np.ndarray | bool = True

    @cached_property
    def A(self) -> np.ndarray:
        """The closed loop's matrix, which is the plant's plus BK."""
        return self.region.dynamics[0] + self.B @ self.K

    @property
    def B(self) -> np.ndarray:
        """How a signal that adds to u enters ξ."""
        return self.region.dynamics[1]

    @property
    def E(self) -> np.ndarray:
        """How the disturbance of unit covariance enters ξ."""
        return self.region.noise

    @property
    def dt(self) -> float | None:
        """The seconds that a sample takes, or ``None`` if nothing declared them."""
        return self.layout.dt

    @property
    def links(self) -> list[Link]:
        """The (sender, receiver) pairs."""
        return self.layout.links(self.delta)

    def without(self, links: Iterable[Link]) -> ClosedLoop:
        """The loop with some links down, so that their receivers hold the last values they got.

        Parameters
        ----------
        links : iterable of (sender, receiver)
            The links that are down.

        Returns
        -------
        ClosedLoop
            Its gain is zero where a receiver used its sender's signals. Its `pole_gradient` is
            zero there too, so that it is a gradient in the gain of this loop.
        """
        layout = self.layout
        delta = self.delta.copy()
        kept = np.ones(self.K.shape, dtype=bool) & self._kept
        for link in links:
            if not isinstance(link, tuple | list) or len(link) != 2 or link[0] == link[1]:
                raise DeclarationError(
                    f"`links` must list (sender, receiver) pairs of two agents; got {link!r}."
                )
            sender, receiver = map(layout.index, link)
            delta[receiver, sender] = False
            kept[np.ix_(layout.input_owner == receiver, layout.owner == sender)] = False
        outage = ClosedLoop(self.region, self.K * kept, delta)
        outage._kept = kept
        return outage

    @cached_property
    def _spectrum(self) -> Spectrum:
        n = physical_size(self.layout)
        return Spectrum(self.A[:n, :n], self.B[:n])

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues z of ``A``, with both members of each complex pair.

        Those of frequency weights are left out, since a weight is no part of the loop.
        """
        return self._spectrum.poles

    @property
    def radius(self) -> float:
        """The largest magnitude of a pole. The loop is stable if it is below 1."""
        return float(np.abs(self.poles).max())

    def pole_gradient(self, index: int) -> np.ndarray:
        """How one pole moves with each entry of the gain.

        Parameters
        ----------
        index : int
            The pole's position in `poles`.

        Returns
        -------
        ndarray
            The complex matrix ∂z/∂K, shaped like ``K``. A repeated pole has that of the mean of
            its copies. It means nothing for the poles near 0 that come from stored samples.
        """
        gradient = self._spectrum.gradient(index)
        if self.layout.weight_states:
            gradient = np.pad(gradient, ((0, 0), (0, self.layout.weight_states)))
        return gradient * self._kept

    def __repr__(self) -> str:
        sizes = f"states={self.layout.size}, inputs={self.layout.m}, links={len(self.links)}"
        return f"ClosedLoop({sizes})"


Measure = Callable[[ClosedLoop], Iterable[Term]]


class Followed(NamedTuple):
    """What a constraint's ``measure_near_limits`` method returns for one closed loop."""

    terms: Iterable[Term]
    """Those of its ``measure``."""
    measure: Measure | None
    """A quicker measure for gains near this one, which leaves out what is far from its limit here.
    It is ``None`` if everything is."""


def physical_size(layout: Layout) -> int:
    """How many entries of ξ belong to the loop. The rest are the states of frequency weights."""
    return layout.size - layout.weight_states


def physical_dynamics(plant_set: UncertaintySet) -> tuple[np.ndarray, np.ndarray]:
    """A and B of the centre of the set, on the entries that belong to the loop."""
    A, B, _ = plant_set.dynamics
    n = physical_size(plant_set.layout)
    return A[:n, :n], B[:n]
