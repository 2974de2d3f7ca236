"""Turn a point of the MISDP into a gain and its certificate.

The gain is K = LG⁻¹. Inverting G would leave rounding errors off the links, so each row of KG = L
is solved on the entries of ξ that its input hears. L is then replaced by KG, so that the
certificate is about the gain that is returned.
"""

from __future__ import annotations

import numpy as np

from topodsl.analysis.certificate import Certificate, project
from topodsl.errors import ExtensionError
from topodsl.lmi.claims import certificate_at
from topodsl.lmi.misdp import Misdp

_RESIDUAL_OFF_LINKS = 1e-6
"""Off the links, KG − L may be this share of its row of L. More than that is not rounding, and
shows that the relaxation does not keep the zeros of L in K."""


def extract(misdp: Misdp, z: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, Certificate]:
    """The gain at a point of the MISDP, with its certificate.

    Parameters
    ----------
    misdp : Misdp
        The MISDP.
    z : ndarray
        The point, in the MISDP's scaled variables.
    delta : ndarray
        The links, indexed [receiver, sender].

    Returns
    -------
    K : ndarray
        The gain, which is exactly zero off the links.
    certificate : Certificate
        What each constraint claims for K. The caller must still check it.
    """
    shared = misdp.shared
    coordinates = misdp.switches.coordinates
    x = misdp.T @ z
    G = coordinates.value(shared.get("G" if shared.extended else "X"), x)
    L = coordinates.value(shared.get("L"), x)
    K = _gain(misdp, G, L, delta)
    x[coordinates.span(shared.get("L"))] = (K @ G).ravel(order="F")
    return K, certificate_at(misdp, x, K, delta)


def _gain(misdp: Misdp, G: np.ndarray, L: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """Solve KG = L for each input on the signals that it hears, so that the zeros are exact."""
    layout = misdp.shared.layout
    # Work in units of ξ that give G a unit diagonal.
    scale = np.sqrt(np.abs(np.diag(G)))
    G = G / np.outer(scale, scale)
    L = L / scale
    K = np.zeros(L.shape)
    pattern = layout.pattern(delta)
    for row, heard in enumerate(pattern):
        K[row, heard] = np.linalg.solve(G[np.ix_(heard, heard)].T, L[row, heard])
    # On the links, KG − L is the rounding of that solve. Off them it is a fault of the zeros.
    off_links = (np.abs(K @ G - L) * ~pattern).max(axis=1)
    if np.any(off_links > _RESIDUAL_OFF_LINKS * np.abs(L).max(axis=1)):
        names = " and ".join(repr(part.constraint) for part in misdp.parts if part.implications)
        raise ExtensionError(
            f"In {names or 'the structure'}, restrict is too weak: on the links "
            f"{layout.links(delta)}, K = LG⁻¹ is not zero off the links. Where an "
            "agent hears z and not j, the block (z, j) of G must be zero."
        )
    K = K / scale
    basis = misdp.shared.basis
    return K if basis is None else project(K, basis)
