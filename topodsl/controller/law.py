"""The one description of a controller, from which its Python, python-control and C forms are made.

A controller keeps the recent samples of some signals, each as a deviation from its value at rest.
Its inputs are their values at rest plus a gain on those samples.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from topodsl.controller.actuators import Actuators
from topodsl.plant.layout import Kind, Layout

SHORT_GAP = 3
"""A signal that was missing for more samples than this starts afresh when it returns.

After a shorter gap the controller catches up, so that scattered losses do not weaken its gain.
After a longer one, catching up would kick the input.
"""

MOST_EARLY = 8
"""How many samples a sender may be ahead of its receiver. More costs memory in the C code."""

LETTERS = {Kind.INPUT: "u", Kind.OUTPUT: "y", Kind.MEASURED: "w", Kind.INTEGRATOR: "z"}
"""The letter for each kind of state. The letter of a set point is r."""


class Signal(NamedTuple):
    """The signal ``letter[position]`` of the whole plant. z and r have their output's position."""

    letter: str
    position: int

    def __str__(self) -> str:
        return f"{self.letter}[{self.position}]"


class OperatingPoint(NamedTuple):
    """Where some of a controller's signals come from: the controller itself, or one sender."""

    rows: slice
    """Their place among the controller's signals. They come in the order u, y, w, z, r."""
    delay: int
    """The samples that they take to arrive."""
    counts: dict[str, int]
    """How many there are of each letter."""


class Law:
    """The part of u = Kξ that the whole controller, or one agent's, has to compute.

    A set point enters an integrated output's integrator and nothing else, so a step in it gives
    the input no kick. For any other output it is taken off all of that output's samples, which
    makes it one more signal under the gain. It reaches other agents as late as the output does.

    Parameters
    ----------
    K, layout, delta
        The design's gain, state table and links.
    levels : sequence of ndarray
        The operating point of the whole plant's u, y and w.
    bounds : sequence of ndarray
        The least value, the greatest value and the greatest move of each of the plant's inputs.
    agent : int or None
        The agent's position, or ``None`` for the whole controller.

    Attributes
    ----------
    signals : list of Signal
        The controller's own signals, and then those of each sender.
    owner, level : ndarray
        For each signal, its agent and its operating point.
    K : ndarray
        The rows and columns of the design's gain that the controller holds.
    states : list of (Signal, int)
        For each column of ``K``, its signal and its age.
    gain : ndarray
        The gain that is applied, with a column for each sample that it uses.
    row, slot : ndarray
        For each column of ``gain``, its signal, and how many samples have arrived since its own.
    """

    def __init__(
        self,
        K: np.ndarray,
        layout: Layout,
        delta: np.ndarray,
        levels: Sequence[np.ndarray],
        bounds: Sequence[np.ndarray],
        agent: int | None,
    ) -> None:
        driven = list(range(layout.agents)) if agent is None else [agent]
        senders = [] if agent is None else np.flatnonzero(delta[agent]).tolist()
        senders = [j for j in senders if j != agent]
        late = np.zeros(delta.shape, int) if layout.delays is None else layout.delays
        self.compute_delay, self.uses_inputs = layout.compute_delay, layout.lags is not None
        self.is_heard = agent is not None and bool(np.delete(delta[:, agent], agent).any())
        """Whether another agent needs this one's messages."""

        self.signals: list[Signal] = []
        self.own = self._add_source(layout, driven, 0)
        self.senders = {j: self._add_source(layout, [j], int(late[agent, j])) for j in senders}
        u0, y0, w0 = levels
        level = {"u": u0, "y": y0, "w": w0, "z": 0 * y0, "r": y0}
        owner = _owners(layout)
        self.level = np.array([level[letter][k] for letter, k in self.signals], float)
        self.owner = np.array([owner[letter][k] for letter, k in self.signals], int)
        self.summed = np.searchsorted(self.positions("y"), self.positions("z"))
        """For each of its own integrators, the place of its output among the own outputs."""

        inputs = self.positions("u")
        held = np.flatnonzero(np.isin(layout.owner, driven + senders))
        self.K = K[np.ix_(inputs, held)]
        self.K.flags.writeable = False
        table = [layout.states[k] for k in held]
        self.states = [(Signal(LETTERS[s.kind], s.signal), s.age) for s in table]
        self._place_gain(layout, layout.depth[held], late[layout.input_owner[inputs]])
        self.on_integrator = np.array([self.signals[k].letter == "z" for k in self.row], bool)
        """For each column of ``gain``, whether its signal is an integrator."""
        low, high, rate = (bound[inputs] for bound in bounds)
        integrating = np.abs(self.gain) @ self.on_integrator > 0
        self.actuators = Actuators(low, high, rate, integrating)

    def positions(self, letter: str) -> np.ndarray:
        """Where the controller's own signals of this letter sit in the plant's u, y or w."""
        own = self.signals[self.own.rows]
        return np.array([signal.position for signal in own if signal.letter == letter], int)

    def operating_point(self, source: OperatingPoint) -> list[np.ndarray]:
        """The u, y and w of a source at the design's operating point."""
        ends = np.cumsum([source.counts[letter] for letter in "uyw"])
        return np.split(self.level[source.rows], ends)[:3]

    @property
    def slots(self) -> int:
        """How many samples of each signal are kept: one more than the gain uses, to see changes."""
        return int(self.slot.max(initial=0)) + 2

    def _add_source(self, layout: Layout, agents: list[int], delay: int) -> OperatingPoint:
        first, counts = len(self.signals), {}
        for letter, owner in _owners(layout).items():
            among = np.array(layout.integrators, int) if letter == "z" else np.arange(len(owner))
            theirs = among[np.isin(owner[among], agents)].tolist()
            self.signals += [Signal(letter, k) for k in theirs]
            counts[letter] = len(theirs)
        return OperatingPoint(slice(first, len(self.signals)), delay, counts)

    def _place_gain(self, layout: Layout, depths: np.ndarray, late: np.ndarray) -> None:
        """Set ``gain``, ``row`` and ``slot``. ``late`` holds the delays by [input, sender]."""
        row_of = {signal: k for k, signal in enumerate(self.signals)}
        columns: dict[tuple[int, int], np.ndarray] = {}
        for (signal, _), depth, column in zip(self.states, depths, self.K.T, strict=True):
            columns[row_of[signal], depth] = column
            if signal.letter == "y" and signal.position not in layout.integrators:
                aim = row_of[Signal("r", signal.position)]
                delays = late[:, self.owner[aim]]
                for delay in np.unique(delays):
                    columns[aim, delay] = columns.get((aim, delay), 0) - column * (delays == delay)
        travel = np.zeros(len(self.signals), int)
        for source in self.senders.values():
            travel[source.rows] = source.delay
        used = [(k, n) for k, n in sorted(columns) if n >= travel[k] and columns[k, n].any()]
        self.gain = np.array([columns[key] for key in used]).reshape(len(used), len(self.K)).T
        self.row, depth = np.array(used, int).reshape(-1, 2).T
        self.slot = depth - travel[self.row]


def _owners(layout: Layout) -> dict[str, np.ndarray]:
    """For each letter, the agent of each position."""
    on_y = layout.output_owner
    return {"u": layout.input_owner, "y": on_y, "w": layout.measured_owner, "z": on_y, "r": on_y}
