"""The one description of a controller, from which its Python, python-control and C forms are made.

A controller keeps the recent samples of some signals, each as a deviation from its value at rest.
A signal is named by a letter and by its position in the plant:

    letter   signal              its newest sample comes from            at rest it is
    ------   -----------------   -------------------------------------   --------------------
    u        an input's command  what was applied in the last step       the input at rest
    y        an output           the reading that the step is given      the output at rest
    w        a measured signal   the reading that the step is given      its value at rest
    z        an integrator       its owner, who adds y − r each step     0
    r        a set point         the last one that was given             the output at rest

The letters u, y, w and z are the visible kinds of the state table. The set points are no part of
ξ. A controller has its own signals, and those of each sender from the sender's messages.

The samples form the array ``past``, with a row for each signal and the newest in slot 0. Before
filters, limits and anti-windup, the inputs are

    u = u at rest + Σ gain[:, c] · past[row[c], slot[c]],

summed over the columns c of the gain. `Law` turns the columns of K into those.

The integrators and the filters have dynamics of their own. Their states z follow one update,

    z ← Az + Bs,

where s holds the error y − r of each integrated output, and then the command of each input. Only
the owner updates them. A message carries the integrators, and nobody else needs a filter's state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from topodsl.controller.actuators import Actuators
from topodsl.controller.filters import filters_of
from topodsl.controller.settings import Levels, Range, Settings
from topodsl.plant.layout import Kind, Layout

SHORT_GAP = 3
"""A reading that was bad for more samples than this starts afresh when it returns.

After a shorter gap the controller catches up, so that scattered faults do not weaken its gain.
After a longer one, catching up would kick the input.
"""

LETTERS = {Kind.INPUT: "u", Kind.OUTPUT: "y", Kind.MEASURED: "w", Kind.INTEGRATOR: "z"}
"""The letter for each kind of state. The letter of a set point is r."""


class Signal(NamedTuple):
    """The signal ``letter[position]`` of the whole plant. z and r have their output's position."""

    letter: str
    position: int

    def __str__(self) -> str:
        return f"{self.letter}[{self.position}]"


class Source(NamedTuple):
    """Where some of a controller's signals come from: the controller itself, or one sender."""

    rows: slice
    """Their place among the controller's signals. They come in the order u, y, w, z, r."""
    delay: int
    """The samples that they take to arrive."""
    counts: dict[str, int]
    """How many there are of each letter."""
    valid: Range
    """The range in which its y, and then its w, count as readings."""

    @property
    def size(self) -> int:
        """How many signals it has."""
        return self.rows.stop - self.rows.start

    @property
    def packet_values(self) -> int:
        """How many values its bytes hold: its signals, and its y and w once more as read."""
        return self.size + self.counts["y"] + self.counts["w"]


class Law:
    """The part of u = Kξ that the whole controller, or one agent's, has to compute.

    A set point enters an integrated output's integrator and nothing else, so a step in it gives
    the input no kick. For any other output it is taken off all of that output's samples, which
    makes it one more signal under the gain. It reaches other agents as late as the output does.

    Parameters
    ----------
    settings : Settings
        The design and the user's options. The law keeps only its own part of them.
    agent : int or None
        The agent's position, or ``None`` for the whole controller.

    Attributes
    ----------
    identity, timeout
        As in `Settings`.
    compute_delay : int
        The age of the newest outputs when an input is computed from them.
    uses_inputs : bool
        Whether ξ holds past inputs. It does not under state feedback.
    is_heard : bool
        Whether another agent needs this one's messages.
    signals : list of Signal
        The controller's own signals, and then those of each sender.
    own : Source
        Where its own signals are among them.
    senders : dict of Source
        Where each sender's are, by the sender's position.
    owner, level : ndarray
        For each signal, its agent and its value at the operating point.
    integrated : ndarray
        For each of its own integrators, the place of its output among its own outputs.
    K : ndarray
        The rows and columns of the design's gain that the controller holds.
    states : list of (Signal, int)
        For each column of ``K``, its signal and its age.
    gain : ndarray
        The gain that is applied, with a column for each sample that it uses. Unlike ``K``, it has
        columns for set points, and no column of zeros.
    row, slot : ndarray
        For each column of ``gain``, its signal, and how many samples have arrived since its own.
    on_integrator : ndarray
        For each column of ``gain``, whether its signal is an integrator.
    actuators : Actuators
        The bounds and the filters of its inputs.
    A, B : ndarray
        The update of its own integrators and filters, whose states come in that order.
    sensors : ndarray
        Whether a signal is an output of an input's own agent, indexed [input, signal].
    """

    def __init__(self, settings: Settings, agent: int | None) -> None:
        layout = settings.layout
        delta = settings.delta
        self.identity = settings.identity
        self.timeout = settings.timeout
        self.compute_delay = layout.compute_delay
        self.uses_inputs = layout.lags is not None
        self._filtered_inputs = set(layout.filter_input.tolist())
        delays = np.zeros(delta.shape, int) if layout.delays is None else layout.delays
        if agent is None:
            own_agents = list(range(layout.agents))
            senders = []
            self.is_heard = False
        else:
            own_agents = [agent]
            senders = [j for j in np.flatnonzero(delta[agent]).tolist() if j != agent]
            self.is_heard = bool(np.delete(delta[:, agent], agent).any())

        # The signals that it keeps.
        self.signals: list[Signal] = []
        self.own = self._add_source(settings, own_agents, delay=0)
        self.senders: dict[int, Source] = {}
        for sender in senders:
            self.senders[sender] = self._add_source(settings, [sender], int(delays[agent, sender]))
        self.level = self._for_each_signal(_levels_by_letter(*settings.levels), float)
        self.owner = self._for_each_signal(_owners_by_letter(layout), int)
        self.integrated = np.searchsorted(self.positions("y"), self.positions("z"))

        # Its block of K: its own inputs, on the entries of ξ that it or a sender owns.
        inputs = self.positions("u")
        entries = np.flatnonzero(np.isin(layout.owner, own_agents + senders))
        self.K = settings.K[np.ix_(inputs, entries)]
        self.K.flags.writeable = False
        self.states: list[tuple[Signal, int]] = []
        for entry in entries:
            state = layout.states[entry]
            self.states.append((Signal(LETTERS[state.kind], state.signal), state.age))

        # That block as a gain on the signals' samples.
        input_delays = delays[layout.input_owner[inputs]]
        self._place_gain(self._gain_columns(layout, layout.depth[entries], input_delays))
        self.on_integrator = np.array([self.signals[row].letter == "z" for row in self.row], bool)

        # What follows the gain.
        on_integrators = np.abs(self.gain) @ self.on_integrator > 0
        # Only a filter asks for the commands' poles, which are dear to find.
        command_radius = settings.command_radius if layout.filters else 0.0
        filters = filters_of(layout, inputs, on_integrators, command_radius)
        self.actuators = Actuators(
            low=settings.limits.low[inputs],
            high=settings.limits.high[inputs],
            rate=settings.rate[inputs],
            integrating=on_integrators & (filters.inverse_gain != 0),
            filters=filters,
        )
        summing = np.eye(len(self.integrated))
        self.A = block_diag(summing, filters.A)
        self.B = block_diag(summing, filters.B)
        is_output = np.array([signal.letter == "y" for signal in self.signals], bool)
        self.sensors = (layout.input_owner[inputs, None] == self.owner) & is_output

    def positions(self, letter: str) -> np.ndarray:
        """Where the controller's own signals of this letter sit in the plant's u, y or w."""
        own_signals = self.signals[self.own.rows]
        return np.array([signal.position for signal in own_signals if signal.letter == letter], int)

    def as_command(self, signal: Signal) -> Signal:
        """The signal under the name that it has in ξ, which is v for an input with a filter."""
        if signal.letter == "u" and signal.position in self._filtered_inputs:
            return Signal("v", signal.position)
        return signal

    def operating_point(self, source: Source) -> Levels:
        """The u, y and w of a source at the design's operating point."""
        ends = np.cumsum([source.counts[letter] for letter in "uyw"])
        u, y, measured, _ = np.split(self.level[source.rows], ends)
        return Levels(u=u, y=y, measured=measured)

    @property
    def slots(self) -> int:
        """How many samples of each signal are kept: one more than the gain uses, to see changes."""
        slots_used = int(self.slot.max(initial=0)) + 1
        return slots_used + 1

    def _add_source(self, settings: Settings, agents: list[int], delay: int) -> Source:
        """Append the signals of these ``agents`` to ``signals``, and say where they are."""
        layout = settings.layout
        first_row = len(self.signals)
        counts = {}
        for letter, owners in _owners_by_letter(layout).items():
            # Only some outputs have an integrator. Every other signal exists at each position.
            positions = np.arange(len(owners))
            if letter == "z":
                positions = np.array(layout.integrators, int)
            theirs = positions[np.isin(owners[positions], agents)].tolist()
            self.signals += [Signal(letter, position) for position in theirs]
            counts[letter] = len(theirs)
        reading_owners = np.append(layout.output_owner, layout.measured_owner)
        return Source(
            rows=slice(first_row, len(self.signals)),
            delay=delay,
            counts=counts,
            valid=settings.valid.part(np.flatnonzero(np.isin(reading_owners, agents))),
        )

    def _for_each_signal(self, by_letter: dict[str, np.ndarray], dtype: type) -> np.ndarray:
        return np.array([by_letter[letter][position] for letter, position in self.signals], dtype)

    def _gain_columns(
        self, layout: Layout, depths: np.ndarray, input_delays: np.ndarray
    ) -> dict[tuple[int, int], np.ndarray]:
        """The columns of ``K`` and those for the set points, by their signal's row and their depth.

        ``depths`` has an entry for each column of ``K``. ``input_delays`` is by [input, sender].
        """
        row_of = {signal: row for row, signal in enumerate(self.signals)}
        columns: dict[tuple[int, int], np.ndarray] = {}
        for (signal, _), depth, column in zip(self.states, depths, self.K.T, strict=True):
            columns[row_of[signal], depth] = column
            if signal.letter != "y" or signal.position in layout.integrators:
                continue
            # The gain acts on y − r. Each input uses the newest set point that its link delivers.
            setpoint_row = row_of[Signal("r", signal.position)]
            delays = input_delays[:, self.owner[setpoint_row]]
            for delay in np.unique(delays):
                key = setpoint_row, delay
                columns[key] = columns.get(key, 0) - column * (delays == delay)
        return columns

    def _place_gain(self, columns: dict[tuple[int, int], np.ndarray]) -> None:
        """Set ``gain``, ``row`` and ``slot`` from the ``columns`` that are not zero.

        A sample that arrives over a link of delay d has depth d, so its slot is its depth less d.
        """
        delay_of_row = np.zeros(len(self.signals), int)
        for source in self.senders.values():
            delay_of_row[source.rows] = source.delay
        used = [
            (row, depth)
            for row, depth in sorted(columns)
            if depth >= delay_of_row[row] and columns[row, depth].any()
        ]
        self.gain = np.array([columns[key] for key in used]).reshape(len(used), len(self.K)).T
        self.row, depths = np.array(used, int).reshape(-1, 2).T
        self.slot = depths - delay_of_row[self.row]


def _owners_by_letter(layout: Layout) -> dict[str, np.ndarray]:
    """For each letter, the agent of each position. A source's signals come in this order."""
    return {
        "u": layout.input_owner,
        "y": layout.output_owner,
        "w": layout.measured_owner,
        "z": layout.output_owner,
        "r": layout.output_owner,
    }


def _levels_by_letter(u0: np.ndarray, y0: np.ndarray, w0: np.ndarray) -> dict[str, np.ndarray]:
    """For each letter, the value of each position at the operating point."""
    return {"u": u0, "y": y0, "w": w0, "z": 0 * y0, "r": y0}
