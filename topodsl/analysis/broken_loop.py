"""A loop broken at the plant's inputs or at its links, in state space.

Each function returns the closed loop's A, B and C from a signal that is added at the break to the
signal that arrives there. The sensitivity at the break is S = I + C(zI − A)⁻¹B.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from topodsl.plant.layout import Kind, Layout
from topodsl.plant.plant_set import UncertaintySet

System = tuple[np.ndarray, np.ndarray, np.ndarray]


def stored_inputs(layout: Layout) -> np.ndarray:
    """The positions in ξ of the controller's memory of u."""
    return np.flatnonzero(layout.kind[: layout.visible] == Kind.INPUT)


def at_inputs(plant_set: UncertaintySet, K: np.ndarray) -> System:
    """From a load on the plant's inputs to the controller's u.

    ξ holds the inputs that the plant received. The further states hold the past loads, which the
    controller's memory of u lacks.
    """
    (A, B, _), stored = plant_set.dynamics, stored_inputs(plant_set.layout)
    C = np.hstack([K, -K[:, stored]])
    loop = linalg.block_diag(A, A[np.ix_(stored, stored)])
    loop[: len(A)] += B @ C
    loop, (units, _) = linalg.matrix_balance(loop, permute=False, separate=True)
    return loop, np.vstack([B, B[stored]]) / units[:, None], C * units


def at_links(plant_set: UncertaintySet, K: np.ndarray) -> System:
    """From a signal added to the part of u that comes over links, to that part."""
    layout, (A, B, _) = plant_set.layout, plant_set.dynamics
    remote = K * (layout.input_owner[:, None] != layout.owner)
    used = remote.any(axis=1)
    return A + B @ K, B[:, used], remote[used]
