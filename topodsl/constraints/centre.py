"""The factor S of a relaxation about a design, which is called its *centre*.

Let the centre have the gain K₀, and let Σ be or bound its closed-loop covariance:

    Σ ⪰ (A + BK₀) Σ (A + BK₀)ᵀ + EEᵀ.

The LMIs get G = ĜΣ and L = L̂Σ, with the relaxation's zeros on Ĝ and L̂. So K = L̂Ĝ⁻¹ has the same
zeros as before. Ĝ = I and L̂ = K₀ give G = Σ, for which the H2 bound is the centre's own cost.

1. Σ is the X of the centre's certificate. For descent on a known plant, that is the covariance.
2. That X does not serve if it lacks some entry of the problem's ξ. Nor does it on a known plant if
   it was made for another plant, or if no H2 cost kept it small. Σ is then the covariance of K₀ on
   the problem's plant, with a small disturbance added to each entry, which keeps Σ invertible.
3. Each row of Σ is divided by its diagonal entry. That changes no zero, and gives Ĝ and L̂ the
   units of G and L.
"""

from __future__ import annotations

from typing import Protocol, runtime_checkable

import numpy as np

from topodsl.analysis.certificate import Certificate
from topodsl.analysis.proof import positive_definite
from topodsl.errors import DeclarationError
from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.scales import typical_loop

_ADDED_DISTURBANCE = 1e-5
"""The share of its typical variance by which each entry of ξ is disturbed. More moves S from the
covariance. At 1e-6 the solver failed on a chain of two machines, where S was nearly singular."""


@runtime_checkable
class Centre(Protocol):
    """The members of a `Design` that a relaxation about it reads."""

    @property
    def layout(self) -> Layout: ...

    @property
    def delta(self) -> np.ndarray: ...

    @property
    def gain(self) -> np.ndarray | None: ...

    @property
    def cost_weights(self) -> tuple[np.ndarray, np.ndarray] | None: ...

    @property
    def certificate(self) -> Certificate | None: ...


def check_centre(centre: object) -> None:
    """Refuse anything but a design that has a gain."""
    if not isinstance(centre, Centre):
        raise DeclarationError(
            f"`centre` must be a Design; got a {type(centre).__name__}. For a gain of your own, "
            "pass problem.certify(K)."
        )
    if centre.gain is None:
        raise DeclarationError(
            '`centre` has no gain. Pass a design that has one, such as that of method="descent".'
        )


def gain_of(centre: Centre, layout: Layout) -> np.ndarray:
    """The centre's gain on the ξ of a problem, without the entries that this ξ lacks."""
    own = centre.layout
    if (own.inputs, own.outputs) != (layout.inputs, layout.outputs):
        raise DeclarationError(
            f"`centre` is a design for agents with the inputs {own.inputs} and the outputs "
            f"{own.outputs}, and this plant's have {layout.inputs} and {layout.outputs}. Pass a "
            "design for the same plant."
        )
    assert centre.gain is not None
    return own.moved(centre.gain, layout)


def factor_about(centre: Centre, plant_set: UncertaintySet) -> np.ndarray:
    """S for a problem on this set of plants."""
    K = gain_of(centre, plant_set.layout)
    covariance = _certified_covariance(centre, plant_set.layout)
    if covariance is None or not _serves(covariance, centre, plant_set, K):
        on_plant = _covariance(plant_set, K)
        if on_plant is not None:
            covariance = on_plant
    if covariance is None:
        raise DeclarationError(
            "The gain of `centre` does not stabilise this problem's plant, and its certificate is "
            "for another ξ. Pass a design with the same lag, memory, delays and integrators."
        )
    return covariance / np.diag(covariance)[:, None]


def _serves(X: np.ndarray, centre: Centre, plant_set: UncertaintySet, K: np.ndarray) -> bool:
    """Whether the X of the centre's certificate suits these plants, by step 2."""
    if plant_set.multipliers:
        return True
    if centre.cost_weights is None:
        return False
    A, B, _ = plant_set.dynamics
    F = A + B @ K
    return positive_definite(X - F @ X @ F.T)


def _covariance(plant_set: UncertaintySet, K: np.ndarray) -> np.ndarray | None:
    """Σ on the central plant of the set, or ``None`` if K does not stabilise that."""
    A, B, _ = plant_set.dynamics
    deviations = np.sqrt(np.diag(typical_loop(plant_set, weights=None, gain=K).X))
    # The equation is solved in units of those deviations.
    F = (A + B @ K) * deviations / deviations[:, None]
    noise = plant_set.noise / deviations[:, None]
    scaled = stationary_covariance(F, noise @ noise.T + _ADDED_DISTURBANCE * np.eye(len(F)))
    return None if scaled is None else scaled * np.outer(deviations, deviations)


def _certified_covariance(centre: Centre, layout: Layout) -> np.ndarray | None:
    """The X of the centre's certificate on this ξ, or ``None`` if it lacks some entry."""
    if centre.certificate is None:
        return None
    places = layout.places(centre.certificate.uncertainty.layout)
    if (places < 0).any():
        return None
    return centre.certificate.X[np.ix_(places, places)]
