"""A plant under a gain, as a constraint's ``measure`` method sees it.

The gradient of a pole z of A + BK follows from its right eigenvector v and its left eigenvector w:

    dz = wᵀ B dK v / (wᵀv).

Only a few poles are asked for, so their eigenvectors are found one pole at a time, by inverse
iteration on the balanced matrix. For a pole with c copies, V and W have c columns each, and the
mean of the copies moves by trace((WᵀV)⁻¹ Wᵀ B dK V) / c.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from topodsl.checks import shape_of
from topodsl.errors import DeclarationError
from topodsl.plant.layout import Layout, Link
from topodsl.plant.plant_set import UncertaintySet

Term = tuple[float, np.ndarray]
"""A relative shortfall, which is at most 0 where a constraint holds, and its gradient in K."""

NEGLIGIBLE_TERM = -0.05
"""A measure may leave out the terms below this, since descent puts no penalty on them."""

REPEATED_POLE_GAP = 1e-9
"""Poles that are closer than this count as one repeated pole."""

SIMPLE_POLE_OFFSET = 1e-13
"""Inverse iteration is shifted this far off a simple pole, so that its matrix is not singular."""

INVERSE_ITERATIONS = 2
"""The steps that find an eigenvector. Few are needed, since the shift is so near the pole."""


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
        self._gradients: dict[complex, np.ndarray] = {}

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
    def poles(self) -> np.ndarray:
        """The eigenvalues z of ``A``, with both members of each complex pair."""
        return np.linalg.eigvals(self.A).astype(complex)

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
        pole = complex(self.poles[index])
        # The two members of a complex pair have conjugate gradients, so only one is computed.
        upper = complex(pole.real, abs(pole.imag))
        if upper not in self._gradients:
            self._gradients[upper] = self._gradient(upper) * self._kept
        gradient = self._gradients[upper]
        return gradient if pole.imag >= 0 else gradient.conj()

    @cached_property
    def _balanced(self) -> tuple[np.ndarray, np.ndarray]:
        """A in units that make its rows and columns alike, and those units."""
        A, _, _, units, _ = lapack.dgebal(self.A, scale=1, permute=0)
        return A, units

    def _gradient(self, pole: complex) -> np.ndarray:
        """∂z/∂K by the formula of the module's docstring, or zero if no eigenvectors are found."""
        A, units = self._balanced
        copies = int(np.sum(np.abs(self.poles - pole) < REPEATED_POLE_GAP))
        with np.errstate(all="ignore"):
            left, right = _eigenvectors(A, pole, copies)
            overlap = left.T @ right
        if not (np.all(np.isfinite(overlap)) and overlap.any()):
            return np.zeros(self.K.shape, dtype=complex)
        inverse = 1 / overlap if copies == 1 else np.linalg.pinv(overlap) / copies
        return (self.B.T / units) @ left @ inverse.T @ (right.T * units)

    def __repr__(self) -> str:
        sizes = f"states={self.layout.size}, inputs={self.layout.m}, links={len(self.links)}"
        return f"ClosedLoop({sizes})"


def _eigenvectors(A: np.ndarray, pole: complex, copies: int) -> tuple[np.ndarray, np.ndarray]:
    """The left and the right eigenvectors of a pole, with a column for each of its ``copies``."""
    offset = SIMPLE_POLE_OFFSET if copies == 1 else REPEATED_POLE_GAP
    shifted = A.astype(complex)
    diagonal = np.einsum("ii->i", shifted)
    diagonal -= pole + (1 + 1j) * offset
    factors, pivots, _ = lapack.zgetrf(shifted, overwrite_a=True)

    # The start is irregular, so that it is unlikely to be orthogonal to an eigenvector.
    start = np.cos(np.outer(np.arange(1, len(A) + 1) ** 2, np.arange(1, copies + 1)))
    left = right = start
    for _ in range(INVERSE_ITERATIONS):
        right = lapack.zgetrs(factors, pivots, right / np.abs(right).max())[0]
        left = lapack.zgetrs(factors, pivots, left / np.abs(left).max(), trans=1)[0]
    return left, right
