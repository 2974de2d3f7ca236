"""The topologies next to a given one.

A block of G is free where everyone who hears one agent also hears the other. So the links that pay
are transitive: cliques, and cliques that listen to other cliques. Most moves keep them so.
"""

from __future__ import annotations

import numpy as np


def neighbours(delta: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """A stack of δ, indexed [receiver, sender], each one move from ``delta``. Some repeat.

    The moves that take two agents are made for each row of ``pairs``.
    """
    n = len(delta)
    alone = np.eye(n, dtype=bool)
    hears = delta | alone
    clique = hears & hears.T
    a, b = pairs.T

    def block(receivers: np.ndarray, senders: np.ndarray) -> np.ndarray:
        return receivers[:, :, None] & senders[:, None, :]

    def listening(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Whoever hears the first agent hears all that the second does."""
        return block(hears.T[first], hears[second])

    deaf, mute = hears & ~alone[:, :, None], hears & ~alone[:, None, :]
    without = (deaf & mute)[a]
    copies_b, copied_as_b = block(alone[a], hears[b]), block(hears.T[b], alone[a])
    parted = hears & ~block(clique[a], clique[b])
    return np.concatenate(
        [
            deaf,
            mute,
            deaf & mute,
            hears & ~block(alone, clique),  # an agent leaves its clique, but still sends to it
            hears & ~block(clique, alone),  # or still hears it
            hears ^ block(alone[a], alone[b]),  # one link
            hears | listening(a, b),
            hears | listening(a, b) | listening(b, a),  # two cliques merge
            parted,  # one clique stops hearing another
            parted | block(clique[b], clique[a]),  # and is heard by it instead
            without | copies_b | copied_as_b,  # an agent moves to another's clique
            without | copies_b,
            without | copied_as_b,
        ]
    )
