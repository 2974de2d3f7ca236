"""Turn a point of the MISDP into a gain and its certificate."""

from __future__ import annotations

import numpy as np

from topodsl.analysis.certificate import Certificate, project
from topodsl.errors import ExtensionError
from topodsl.lmi.claims import certificate_at
from topodsl.lmi.misdp import Misdp


def extract(misdp: Misdp, z: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, Certificate]:
    """The gain at a point of the MISDP, with its certificate.

    Parameters
    ----------
    misdp : Misdp
        The MISDP.
    z : ndarray
        The point, in the master's scaled variables.
    delta : ndarray
        The links, indexed [receiver, sender].

    Returns
    -------
    K : ndarray
        The gain, which is exactly zero off the links.
    certificate : Certificate
        What each constraint claims for K. The caller must still check it.
    """
    shared, coordinates = misdp.shared, misdp.switches.coordinates
    x = misdp.T @ z
    G = coordinates.value(shared.get("G" if shared.extended else "X"), x)
    K = _gain(misdp, G, coordinates.value(shared.get("L"), x), delta)
    x[coordinates.span(shared.get("L"))] = (K @ G).ravel(order="F")
    return K, certificate_at(misdp, x, K, delta)


def _gain(misdp: Misdp, G: np.ndarray, L: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """Solve KG = L for each input on the signals that it hears, so that the zeros are exact."""
    scale = np.sqrt(np.abs(np.diag(G)))
    G, L, K = G / np.outer(scale, scale), L / scale, np.zeros(L.shape)
    pattern = misdp.shared.layout.pattern(delta)
    for row, heard in enumerate(pattern):
        K[row, heard] = np.linalg.solve(G[np.ix_(heard, heard)].T, L[row, heard])
    # On the links, KG − L is the rounding of that solve. Off them it is a fault of the zeros.
    if np.any((np.abs(K @ G - L) * ~pattern).max(axis=1) > 1e-6 * np.abs(L).max(axis=1)):
        names = [repr(part.constraint) for part in misdp.parts if part.implications]
        raise ExtensionError(
            f"In {' and '.join(names) or 'the structure'}, restrict is too weak: on the links "
            f"{misdp.shared.layout.links(delta)}, K = LG⁻¹ is not zero off the links. Where an "
            "agent hears z and not j, the block (z, j) of G must be zero."
        )
    basis = misdp.shared.basis
    return K / scale if basis is None else project(K / scale, basis)
