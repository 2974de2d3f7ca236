"""Keep the zeros of a late link from making the relaxation useless.

A late link puts zeros in the columns of G and L that stand for the sender's newest samples. Taken
as they are, the zeros of G ask those samples to be stable by themselves, with the older ones cut
away. For y(k) = 1.9 y(k−1) − 0.95 y(k−2) that is a pole at 1.9, so the LMIs have no solution. Where
they have one, the late link is often worth nothing to them.

So the zeros stay on the variables G and L, but the LMIs are given G·S and L·S. The gain is still
K = LG⁻¹, for any invertible S, so it has the same zeros and every certificate holds as before.

S = T⁻ᵀ, where T replaces each of an agent's newest samples by its *innovation*: what is left after
the best prediction from that agent's older samples, under the centralized LQR. It is then only the
innovations that must be stable by themselves. S joins no two agents, so the zeros of an absent link
mean the same as without it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from topodsl.lmi.context import SharedVariables
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.plant.layout import Layout, mixing_pattern


def uses_innovations(shared: SharedVariables, parts: Sequence[LoweredConstraint]) -> bool:
    """Whether the LMIs get G·S and L·S.

    They do not if G is the symmetric X, or if an equality on G or L serves an LMI.
    """
    if shared.layout.delays is None or shared.local or not shared.extended:
        return False
    G_and_L = {shared.variables.get("G"), shared.variables.get("L")}
    if None in G_and_L:
        return False
    for part in parts:
        # The equalities of a constraint with zeros and no LMI are a relaxation's. They only shape
        # the zeros, so they may stay on G and L.
        only_shapes_zeros = bool(part.implications) and not part.inequalities
        if not only_shapes_zeros and any(G_and_L & set(row.variables) for row in part.equalities):
            return False
    return any(part.implications for part in parts)


def mixing(layout: Layout, covariance: np.ndarray) -> np.ndarray:
    """S, from the ``covariance`` of ξ.

    Each prediction reaches back as far as the controller's memory would with no delay. So a link's
    value does not depend on how late the other candidates are.
    """
    held_by_agent = layout.owner < layout.agents
    samples_of_signal = np.bincount(layout.channel, held_by_agent)
    memory = samples_of_signal[layout.channel] - layout.longest_delay
    pattern = mixing_pattern(layout)
    deviations = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviations, deviations)
    T = np.eye(layout.size)
    for state in np.flatnonzero(pattern.sum(axis=0) > 1):
        older_by = layout.depth - layout.depth[state]
        past = pattern[:, state] & (older_by > 0) & (older_by <= memory)
        predictor = np.linalg.lstsq(correlation[past][:, past], correlation[past, state])[0]
        T[state, past] = -predictor
    # T is in units of the deviations, and S is in the plant's.
    return np.linalg.inv(T).T * pattern * deviations / deviations[:, None]
