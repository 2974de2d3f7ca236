"""Decide feasibility through an auxiliary program that always has a solution."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from topodsl.numerics.sdp.check import Referee
from topodsl.numerics.sdp.program import Conic


class MarginReferee(Referee):
    """Poses: maximise t subject to s F₀ + A x ⪰ t I, t ≤ s ≤ 1 and |x| ≤ 1.

    Where t > 0, x / s is feasible for the parent's program. Where the maximum is 0, the dual is a
    certificate of infeasibility. Both go to the parent, which checks them like any other.
    """

    def __init__(self, parent: Referee) -> None:
        inner = parent.posed
        k = len(inner.cost)
        identity = np.zeros(len(inner.constant))
        identity[inner.diagonal] = identity[inner.rows] = 1
        box = sparse.eye_array(k)
        matrix = sparse.block_array(
            [
                [inner.matrix, sparse.csr_array(np.column_stack([inner.constant, -identity]))],
                [None, sparse.csr_array([[1.0, -1.0], [-1.0, 0.0]])],
                [box, None],
                [-box, None],
            ],
            format="csr",
        )
        constant = np.concatenate([np.zeros(len(identity) + 1), np.ones(2 * k + 1)])
        conic = Conic(np.append(np.zeros(k + 1), -1.0), matrix, constant, inner.sizes)
        super().__init__(conic, deadline=parent.deadline, tolerance=1e-12)
        self.posed, self.any_point = conic, True
        self.parent = parent

    def offer(self, x: np.ndarray | None = None, dual: np.ndarray | None = None) -> bool:
        point = x[:-2] / x[-2] if x is not None and x[-2] > 0 else None
        ray = None if dual is None else dual[: len(self.parent.conic.constant)]
        return self.parent.offer(point, ray) or self.parent.x is not None
