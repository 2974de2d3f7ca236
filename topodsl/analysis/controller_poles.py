"""The controller's own poles, and the terms by which descent keeps them within a radius.

With its sensors held, all that feeds back inside the controller is its memory of what it commanded.
Let F be the block of A + BK on those stored samples. Its eigenvalues are the controller's own
poles. They depend on K alone. The stored outputs, and a receiver's copies of a sender's samples,
only add poles at 0. Integrators and filters have the poles that were declared for them.

A late link changes nothing in this, since the delay is already in which samples K uses. A link that
is down does change the poles, because agents feed back each other's commands.

For the radius r, a pole z has the term

    asinh(log(|z| / r) / rate),    where rate = −log r.

Near the circle of radius r, that is the share by which the pole decays too slowly. The asinh keeps
the term of a badly unstable controller from swamping all others.
"""

from __future__ import annotations

import math

import numpy as np

from topodsl.analysis.broken_loop import stored_inputs
from topodsl.analysis.closed_loop import NEGLIGIBLE_TERM, Term
from topodsl.numerics.spectrum import Spectrum
from topodsl.plant.layout import Layout

LEAST_RATE = 1e-3
"""The rate of the terms is at least this, since a radius of 1 has a rate of 0."""


def memory_loop(layout: Layout, K: np.ndarray) -> np.ndarray:
    """The matrix F by which the controller's stored commands evolve while its sensors are held."""
    stored = stored_inputs(layout)
    known = layout.shift
    return known.A[np.ix_(stored, stored)] + known.B[stored] @ K[:, stored]


def slowest_pole(layout: Layout, K: np.ndarray) -> complex:
    """The controller's own pole of largest magnitude, or 0 if it stores no command."""
    poles = np.linalg.eigvals(memory_loop(layout, K))
    pole = complex(max(poles, key=abs, default=0))
    return complex(pole.real, abs(pole.imag))


def controller_pole_terms(layout: Layout, K: np.ndarray, radius: float) -> list[Term]:
    """The term of each of the controller's own poles that is near to ``radius``, or beyond it."""
    stored = stored_inputs(layout)
    spectrum = Spectrum(memory_loop(layout, K), layout.shift.B[stored])
    rate = max(-math.log(radius), LEAST_RATE)
    harmless_radius = radius * math.exp(NEGLIGIBLE_TERM * rate)

    terms = []
    for k in np.flatnonzero(np.abs(spectrum.poles) > harmless_radius).tolist():
        pole = spectrum.poles[k]
        shortfall = math.log(abs(pole) / radius) / rate
        gradient = np.zeros(K.shape)
        gradient[:, stored] = (spectrum.gradient(k) / pole).real / rate
        terms.append((math.asinh(shortfall), gradient / math.hypot(1, shortfall)))
    return terms
