"""Where each entry of K sits in the mean loop of `lossy_loop`, whose docstring has the symbols.

An entry of K is *lossy* if its signal reaches its input over a link that loses messages. Its *tap*
counts the samples that have arrived since its own. The lossy entries of one input that share a p
form a *group*. A group keeps a sum q for each tap. With η for its rows of ν, and t = q + η,

    the input gains t₀,    q₀⁺ = p·t₀ + t₁,    q₁⁺ = t₂,    …

Here η₀ holds (1 − p) times the group's part of Kξ, and each ηₛ holds the gains of tap s on the loss
noise w. The first rows of ν are the inputs' other entries of K, times ξ.

A signal s that is sent has the *gap* g⁺ = p·g + s − s⁺, once for each p among its links. The state
is x = [ξ; q; gaps; 0]. Its last entry stands in where a sender has fewer signals than another.
"""

from __future__ import annotations

import numpy as np

from topodsl.numerics.memory import check_matrices
from topodsl.plant.layout import Dynamics, Layout

MATRICES_HELD = 25
"""About so many matrices over x are held at once, most of them the squares of F."""


class Wiring:
    """The matrices of the mean loop that depend on the gain and the ``loss``, and not on the plant.

    Its *links* are those lossy ones on which K is not zero. The others cause no loss noise.

    Attributes
    ----------
    L : ndarray
        The gain from x to ν.
    J : ndarray
        The gain from each link's loss noise to ν, indexed [link, row of ν, sender's signal].
    receivers, senders, link_loss, link_delay : ndarray
        The two agents of each link, its p and its d.
    gap_states : slice
        Where the gaps and the zero after them are in x.
    gaps : ndarray
        The place of each gap among those states, indexed [link, sender's signal].
    signals_on_state, signals_on_injection : ndarray
        The matrices that give [ξ; u] from x and from ν.
    """

    def __init__(self, layout: Layout, loss: np.ndarray, K: np.ndarray) -> None:
        m, n = K.shape
        self.layout = layout
        delays = np.zeros(loss.shape, dtype=int) if layout.delays is None else layout.delays
        newest, signal_of_entry = sent_signals(layout)

        # The lossy entries. Each array from here to the links has an element for each of them.
        self._inputs, self._entries = np.nonzero(lossy_entries(layout, loss))
        receivers = layout.input_owner[self._inputs]
        senders = layout.owner[self._entries]
        gains = K[self._inputs, self._entries]
        taps = layout.depth[self._entries] - delays[receivers, senders]
        levels, level = np.unique(loss[receivers, senders], return_inverse=True)
        self._delivered = 1 - levels[level]

        # The links.
        is_used = np.zeros(loss.shape, dtype=bool)
        is_used[receivers[gains != 0], senders[gains != 0]] = True
        self.receivers, self.senders = np.nonzero(is_used)
        self.link_loss = loss[is_used]
        self.link_delay = delays[is_used]
        link_numbers = np.cumsum(is_used).reshape(loss.shape) - 1
        self._on_link = is_used[receivers, senders]

        # The groups, with as many sums as their links have taps.
        group_keys, group = np.unique(self._inputs * len(levels) + level, return_inverse=True)
        group_inputs, group_levels = np.divmod(group_keys, max(len(levels), 1))
        lengths = np.ones(len(group_keys), dtype=int)
        np.maximum.at(lengths, group[self._on_link], taps[self._on_link] + 1)
        first_sums = np.cumsum(lengths) - lengths
        sums = int(lengths.sum())
        self._mean_rows = m + first_sums[group]

        # The gaps, one for each pair of a p and a signal.
        link_levels = np.searchsorted(levels, self.link_loss)
        link_signals = newest[self.senders]
        is_signal = link_signals >= 0
        keys = (link_levels[:, None] * n + link_signals)[is_signal]
        gap_keys, gap = np.unique(keys, return_inverse=True)
        self._gap_loss = levels[gap_keys // n]
        self._gap_entries = gap_keys % n
        size = n + sums + len(gap_keys) + 1
        check_matrices(MATRICES_HELD, size, "A loop with lossy links")
        self.gap_states = slice(n + sums, size)
        self.gaps = np.full(link_signals.shape, len(gap_keys))
        self.gaps[is_signal] = gap

        # How the sums move on, and how they reach the inputs.
        self._memory = np.eye(sums, k=1)
        self._memory[:, first_sums] = 0
        self._memory[first_sums, first_sums] = levels[group_levels]
        self.signals_on_state = np.zeros((n + m, size))
        self.signals_on_state[:n, :n] = np.eye(n)
        self.signals_on_state[n + group_inputs, n + first_sums] = 1
        self.signals_on_injection = np.zeros((n + m, m + sums))
        self.signals_on_injection[n:, :m] = np.eye(m)
        self.signals_on_injection[n + group_inputs, m + first_sums] = 1

        # The gains.
        self.L = np.zeros((m + sums, size))
        self.L[:m, :n] = K
        self.L[self._inputs, self._entries] = 0
        self.L[self._mean_rows, self._entries] = self._delivered * gains
        self._places_in_J = (
            link_numbers[receivers, senders][self._on_link],
            (self._mean_rows + taps)[self._on_link],
            signal_of_entry[self._entries][self._on_link],
        )
        self.J = np.zeros((len(self.link_loss), m + sums, newest.shape[1]))
        self.J[self._places_in_J] = gains[self._on_link]

    @property
    def has_links(self) -> bool:
        """Whether K uses a link that loses messages."""
        return len(self.link_loss) > 0

    def mean_plant(self, A: np.ndarray, B: np.ndarray, noise: np.ndarray) -> Dynamics:
        """A, B and E of x⁺ = Ax + Bν + Ed, for the plant ξ⁺ = Aξ + Bu + ``noise``·d."""
        n, m = B.shape
        injections, size = self.L.shape
        sums = slice(n, n + len(self._memory))
        gaps = np.arange(sums.stop, size - 1)

        # The columns of `rows` are x, ν and d.
        signals = np.hstack([self.signals_on_state, self.signals_on_injection])
        rows = np.zeros((size, size + injections + noise.shape[1]))
        rows[:n] = np.hstack([B @ signals[n:], noise])
        rows[:n, :n] += A
        rows[sums, sums] = self._memory
        rows[sums, size + m : size + injections] = self._memory
        rows[gaps] = -rows[self._gap_entries]
        rows[gaps, self._gap_entries] += 1
        rows[gaps, gaps] += self._gap_loss
        return Dynamics(*np.hsplit(rows, [size, size + injections]))

    def slope_in_K(self, slope_in_L: np.ndarray, slope_in_J: np.ndarray) -> np.ndarray:
        """The gradient in K of a function whose gradients in L and J are given."""
        lossy = self._delivered * slope_in_L[self._mean_rows, self._entries]
        lossy[self._on_link] += slope_in_J[self._places_in_J]
        slope = slope_in_L[: self.layout.m, : self.layout.size].copy()
        slope[self._inputs, self._entries] = lossy
        return slope


def lossy_entries(layout: Layout, loss: np.ndarray) -> np.ndarray:
    """Which entries of K act on a signal that comes over a link with a ``loss`` above zero."""
    return layout.pattern(loss > 0) & (layout.input_owner[:, None] != layout.owner)


def sent_signals(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The signals of each agent's messages.

    Returns
    -------
    newest : ndarray
        Each signal's newest entry of ξ, indexed [agent, signal]. A row is filled up with −1.
    signal_of_entry : ndarray
        For each visible entry of ξ, its signal's position among those of its agent.
    """
    visible = slice(layout.visible)
    entries = np.flatnonzero(layout.depth[visible] == 0)
    entries = entries[np.argsort(layout.owner[entries], kind="stable")]
    owners = layout.owner[entries]
    positions = np.arange(len(entries)) - np.searchsorted(owners, owners)
    newest = np.full((layout.agents, positions.max() + 1), -1)
    newest[owners, positions] = entries
    position_of_channel = np.zeros(layout.channel.max() + 1, dtype=int)
    position_of_channel[layout.channel[entries]] = positions
    return newest, position_of_channel[layout.channel[visible]]
