"""Keep the zeros of a late link from making the relaxation useless.

A late link puts zeros in the columns of G and L that stand for the sender's newest samples. Taken
as they are, the zeros of G ask those samples to be stable by themselves, with the older ones cut
away. For y(k) = 1.9 y(k−1) − 0.95 y(k−2) that is a pole at 1.9, so the LMIs have no solution. Where
they have one, the late link is often worth nothing to them.

So the zeros stay on the variables G and L, but the LMIs are given G·S and L·S, as `parametrisation`
describes. This module gives that S, unless the relaxation gives one of its own.

S = T⁻ᵀ, where T replaces each of an agent's newest samples by its *innovation*: what is left after
the best prediction from that agent's older samples, under the centralized LQR. It is then only the
innovations that must be stable by themselves. S joins no two agents, so the zeros of an absent link
mean the same as without it.
"""

from __future__ import annotations

import numpy as np

from topodsl.plant.layout import Layout, mixing_pattern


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
