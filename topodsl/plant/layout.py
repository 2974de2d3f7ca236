"""The state table: what each entry of the extended state ξ holds, and who may use it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from topodsl.checks import choose_from
from topodsl.errors import DeclarationError

Agent = int | str
Link = tuple[Agent, Agent]


class Kind(IntEnum):
    """What an entry of ξ holds."""

    INPUT = 0
    OUTPUT = 1
    MEASURED = 2
    """A sample of a measured signal that an agent reads for feedforward."""
    INTEGRATOR = 3
    HIDDEN = 4
    """A state of the plant."""
    TRUE_OUTPUT = 5
    """The newest sample of an output, without its sensor's noise."""


class State(NamedTuple):
    """One row of the state table.

    ``signal`` is a position in u, y or w. An integrator has that of the output that it sums.
    ``age`` counts samples back from the input that is being computed. A state that no controller
    holds has the ``owner`` after the last agent.
    """

    kind: Kind
    signal: int
    age: int
    owner: int


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Layout:
    """The table of the states in ξ. Masks, registers, printing and export are all read off it.

    ξ = [u(k−ℓ); …; u(k−1); y(k−ℓ); …; y(k−1); measured signals; integrators], with each sample in
    agent order. States that belong to the plant alone come last, and no gain acts on them.

    Parameters
    ----------
    inputs, outputs : tuple of int
        How many of them each agent has.
    lags : tuple of int or None
        How many samples of each output ξ holds. ``None`` is state feedback, with ξ = y = x.
    names : tuple of str, optional
        The agents' names.
    input_lag : int, optional
        The inputs reach back as far as the longest of the ``lags``, or this far if that is more.
    integrators : tuple of int, optional
        The outputs whose newest sample is summed.
    states : tuple of State, optional
        The table itself, with a row for each entry of ξ, in place of ``lags``.
    delays : ndarray, optional
        The samples that a message takes, indexed [receiver, sender], if any link is late.
    dt : float, optional
        The seconds that a sample takes, if they are known.
    """

    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    names: tuple[str, ...] | None
    states: tuple[State, ...]
    delays: np.ndarray | None
    dt: float | None

    def __init__(
        self,
        inputs: Sequence[int],
        outputs: Sequence[int],
        lags: Sequence[int] | None = None,
        names: Sequence[str] | None = None,
        input_lag: int = 0,
        integrators: Sequence[int] = (),
        *,
        states: Iterable[State] | None = None,
        delays: np.ndarray | None = None,
        dt: float | None = None,
    ) -> None:
        vars(self).update(inputs=tuple(inputs), outputs=tuple(outputs), delays=delays, dt=dt)
        vars(self).update(names=None if names is None else tuple(names))
        on_u, on_y = self.input_owner.tolist(), self.output_owner.tolist()
        if states is not None:
            table = list(states)
        elif lags is None:
            table = [State(Kind.OUTPUT, j, 0, owner) for j, owner in enumerate(on_y)]
        else:
            table = _samples(Kind.INPUT, on_u, [max(*lags, input_lag)] * len(on_u))
            table += _samples(Kind.OUTPUT, on_y, lags)
        table += [State(Kind.INTEGRATOR, int(j), 0, on_y[j]) for j in integrators]
        vars(self).update(states=tuple(sorted(table, key=self._place)))

    def _place(self, s: State) -> tuple[int, ...]:
        """The table's sort key. Samples go from old to new, and integrators the other way."""
        order = (s.age, 0) if s.kind == Kind.INTEGRATOR else (-s.age, s.signal)
        return s.owner == self.agents, s.kind, *order

    # Other tables, made from this one.

    def with_integrators(self, outputs: Sequence[int]) -> Layout:
        """A table with an integrator of each of these outputs.

        If links are late, it also keeps each integrator's past values, back to the longest delay.
        """
        ages, owner = range(self.longest_delay + 1), self.output_owner.tolist()
        sums = [State(Kind.INTEGRATOR, int(j), age, owner[j]) for age in ages for j in outputs]
        return self._with([s for s in self.states if s.kind != Kind.INTEGRATOR] + sums)

    def with_hidden(self, count: int, true_outputs: bool = False) -> Layout:
        """A table with ``count`` hidden states of the plant.

        With ``true_outputs``, the newest outputs without their sensor noise follow those.
        """
        hidden = [State(Kind.HIDDEN, k, 0, self.agents) for k in range(count)]
        if true_outputs:
            hidden += [State(Kind.TRUE_OUTPUT, j, 0, self.agents) for j in range(self.p)]
        return self._with([*self.states, *hidden])

    def with_measured(self, counts: Sequence[int], lag: int) -> Layout:
        """A table with ``lag`` samples of each measured signal. Agent i reads ``counts[i]``."""
        owners = np.repeat(np.arange(self.agents), counts).tolist()
        samples = _samples(Kind.MEASURED, owners, [lag] * len(owners), self.compute_delay)
        return self._with([*self.states, *samples])

    def with_compute_delay(self, delay: int) -> Layout:
        """A table whose newest outputs and measured signals are ``delay`` samples old."""
        change, sensed = delay - self.compute_delay, (Kind.OUTPUT, Kind.MEASURED)
        return self._with(s._replace(age=s.age + change * (s.kind in sensed)) for s in self.states)

    def with_delays(self, delays: np.ndarray) -> Layout:
        """A table for late links, in which every signal is kept longer by the longest delay.

        A receiver then has as many samples of a sender's signal as it had with no delay.
        """
        more = int(delays.max()) - self.longest_delay
        held = (s for s in self.states if s.owner < self.agents)
        oldest = {(s.kind, s.signal): s for s in sorted(held, key=lambda s: s.age)}
        older = [s._replace(age=s.age + k) for s in oldest.values() for k in range(1, more + 1)]
        return self._with([*self.states, *older], delays=delays.copy() if delays.any() else None)

    def with_memory(self, memory: int) -> Layout:
        """A table with at most ``memory`` samples of each signal."""
        kept = (self.depth < memory) | (self.kind >= Kind.INTEGRATOR)
        return self._with(s for s, keep in zip(self.states, kept, strict=True) if keep)

    def with_samples_of(self, longer: Layout) -> Layout:
        """A table that also has the further samples of a ``longer`` one, as hidden states."""
        lacking, more = longer.places(self) < 0, []
        for channel, depth in zip(longer.channel[lacking], longer.depth[lacking], strict=True):
            kind = Kind(np.searchsorted([self.m, self.m + self.p], channel, side="right"))
            signal = channel - (0, self.m, self.m + self.p)[kind]
            age = depth + (1 if kind == Kind.INPUT else self.compute_delay)
            more.append(State(kind, int(signal), int(age), self.agents))
        return self._with([*self.states, *more])

    @cached_property
    def controller(self) -> Layout:
        """The table of the states that the controller holds."""
        return self._with(self.states[: self.visible]) if self.hidden else self

    def _with(self, states: Iterable[State], **changes: Any) -> Layout:
        return replace(self, states=tuple(states), **changes)

    # Sizes.

    @property
    def agents(self) -> int:
        return len(self.inputs)

    @cached_property
    def m(self) -> int:
        """The number of inputs."""
        return sum(self.inputs)

    @cached_property
    def p(self) -> int:
        """The number of outputs."""
        return sum(self.outputs)

    @property
    def q(self) -> int:
        """The number of measured signals that agents read."""
        return len(self.measured_owner)

    @property
    def size(self) -> int:
        """The length of ξ."""
        return len(self.states)

    @cached_property
    def visible(self) -> int:
        """How many entries of ξ a gain can act on. They come first."""
        return int(np.count_nonzero(self.owner < self.agents))

    @property
    def hidden(self) -> int:
        """How many entries of ξ belong to the plant alone. They come last."""
        return self.size - self.visible

    @cached_property
    def recorded(self) -> int:
        """How many entries of ξ are samples that the controller holds. They come first."""
        return int(np.count_nonzero(self.kind[: self.visible] < Kind.INTEGRATOR))

    @property
    def rows(self) -> int:
        """The rows of Ψ: one for each output, each measured signal and each state of the plant."""
        return self.p + self.q + self.plant_states

    @cached_property
    def plant_states(self) -> int:
        """How many hidden entries are not past samples of a signal. A MISDP cannot hold those."""
        return int(np.count_nonzero(self.kind >= Kind.HIDDEN))

    @cached_property
    def lags(self) -> tuple[int, ...] | None:
        """How many samples of each output the controller holds; ``None`` under state feedback."""
        return tuple(self._counts(Kind.OUTPUT, self.p).tolist()) if self.lag else None

    @cached_property
    def lag(self) -> int:
        """ℓ, how many samples of each input the controller holds. It is 0 under state feedback."""
        return int(self._counts(Kind.INPUT, self.m).max(initial=0))

    @property
    def input_lag(self) -> int:
        """ℓ if the inputs reach further back than every output, and else 0."""
        return self.lag if self.lag > max(self.lags or (0,)) else 0

    @cached_property
    def integrators(self) -> tuple[int, ...]:
        """The outputs whose newest sample is summed, so that z(k+1) = z(k) + that sample."""
        return tuple(self.signal[(self.kind == Kind.INTEGRATOR) & (self.age == 0)].tolist())

    @cached_property
    def compute_delay(self) -> int:
        """The age of the newest outputs: 1, or 0 if u(k) is computed from y(k)."""
        return int(self.age[self.is_output].min(initial=1))

    @property
    def longest_delay(self) -> int:
        return 0 if self.delays is None else int(self.delays.max())

    def _counts(self, kind: Kind, signals: int) -> np.ndarray:
        held = slice(self.visible)
        return np.bincount(self.signal[held][self.kind[held] == kind], minlength=signals)

    # The columns of the table, each with an entry for each entry of ξ.

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.array(self.states, dtype=int).reshape(-1, 4).T.copy()

    @property
    def kind(self) -> np.ndarray:
        return self._columns[0]

    @property
    def signal(self) -> np.ndarray:
        return self._columns[1]

    @property
    def age(self) -> np.ndarray:
        """For each entry of ξ, how many samples old it is."""
        return self._columns[2]

    @property
    def owner(self) -> np.ndarray:
        """For each entry of ξ, its agent. A hidden entry has the number after the last agent's."""
        return self._columns[3]

    @cached_property
    def depth(self) -> np.ndarray:
        """For each entry of ξ, how many newer samples of its signal there are."""
        return self.age - np.array([1, *[self.compute_delay] * 2, 0, 0, 0])[self.kind]

    @cached_property
    def channel(self) -> np.ndarray:
        """For each entry of ξ, its signal's position in [u; y; w; integrators; plant states]."""
        states = np.count_nonzero(self.kind == Kind.HIDDEN)
        starts = np.cumsum([0, self.m, self.p, self.q, len(self.integrators), states])
        place, sums = self.signal.copy(), self.kind == Kind.INTEGRATOR
        place[sums] = [self.integrators.index(j) for j in self.signal[sums]]
        return starts[self.kind] + place

    @property
    def is_output(self) -> np.ndarray:
        """For each entry of ξ, whether it is a sample of an output."""
        return self.kind == Kind.OUTPUT

    @cached_property
    def input_owner(self) -> np.ndarray:
        return np.repeat(np.arange(self.agents), self.inputs)

    @cached_property
    def output_owner(self) -> np.ndarray:
        return np.repeat(np.arange(self.agents), self.outputs)

    @cached_property
    def measured_owner(self) -> np.ndarray:
        return self.owner[(self.kind == Kind.MEASURED) & (self.depth == 0)]

    # Matrices that follow from the table.

    @cached_property
    def shift(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The known A′, B′ and E in ξ(k+1) = A′ξ(k) + B′u(k) + E (Ψ [ξ(k); u(k)] + d(k))."""
        channel, depth, m = self.channel, self.depth, self.m
        A = (channel[:, None] == channel) & (depth[:, None] == depth + 1)
        driven = np.append(np.arange(m + self.p + self.q), channel[self.kind >= Kind.HIDDEN])
        newest = (channel[:, None] == driven) & (depth == 0)[:, None]
        sums = np.flatnonzero((self.kind == Kind.INTEGRATOR) & (depth == 0))
        A[sums] = newest[:, m + self.signal[sums]].T
        A[sums, sums] = True
        return A * 1.0, newest[:, :m] * 1.0, newest[:, m:] * 1.0

    @property
    def newest(self) -> np.ndarray:
        """The matrix that picks the newest outputs from ξ.

        It picks the outputs without sensor noise if the table has those. An output of lag 0 has a
        row of zeros.
        """
        kind = Kind.TRUE_OUTPUT if Kind.TRUE_OUTPUT in self.kind else Kind.OUTPUT
        fresh = (self.kind == kind) & (self.depth == 0)
        return ((np.arange(self.p)[:, None] == self.signal) & fresh) * 1.0

    def dynamics(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, B and E of ξ(k+1) = Aξ + Bu + Ed for the predictor Ψ."""
        A, B, E = self.shift
        A, B, (entries, rows) = A.copy(), B.copy(), np.nonzero(E)
        A[entries] += psi[rows, : self.size]
        B[entries] += psi[rows, self.size :]
        return A, B, E

    def padded(self, matrix: np.ndarray) -> np.ndarray:
        """A matrix, or a stack of them, with a zero column added for each hidden entry."""
        return np.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, self.hidden)])

    def places(self, other: Layout) -> np.ndarray:
        """For each entry of this ξ, its position in that of another table, or −1 if it has none."""
        there = {key: k for k, key in enumerate(other._keys)}
        return np.array([there.get(key, -1) for key in self._keys], dtype=int)

    def within(self, longer: Layout) -> np.ndarray:
        """The matrix that picks this ξ from that of another table, with zeros for what it lacks."""
        return self.moved(np.eye(self.size), longer)

    def moved(self, matrix: np.ndarray, other: Layout) -> np.ndarray:
        """A matrix on this ξ, or on [ξ; u], with its columns moved to the ξ of another table."""
        places, extra = self.places(other), matrix.shape[-1] - self.size
        places = np.append(places, other.size + np.arange(extra))
        wide = np.zeros((*matrix.shape[:-1], other.size + extra))
        wide[..., places[places >= 0]] = matrix[..., places >= 0]
        return wide

    @cached_property
    def _keys(self) -> list[tuple[int, int, int]]:
        """For each entry of ξ, the key by which it is found in another table.

        A sample's key is its channel and not its kind, because a fit holds a measured signal as one
        more output.
        """
        sample = self.kind < Kind.INTEGRATOR
        columns = self.kind * ~sample, np.where(sample, self.channel, self.signal), self.depth
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def regressors(self, u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One episode's rows [ξ(k), u(k)], and the rows y(k), or x(k+1), that they predict."""
        ahead = 1 - self.compute_delay
        steps = np.arange(self.lag, len(u) - ahead)
        xi = np.hstack([u, y])[steps[:, None] - self.age, self.channel]
        return np.hstack([xi, u[steps]]), y[steps + ahead]

    @cached_property
    def unavailable(self) -> np.ndarray:
        """Which entries of ξ an agent cannot use even over a link, indexed [agent, entry].

        They are the hidden ones, and a sender's samples that are newer than its link's delay.
        """
        late = np.zeros((self.agents,) * 2, dtype=int) if self.delays is None else self.delays
        return (self.depth < np.pad(late, ((0, 0), (0, 1)))[:, self.owner]) | (
            self.owner == self.agents
        )

    @property
    def fully_available(self) -> bool:
        """Whether, with every link, each input may act on all of ξ."""
        return not self.hidden and self.delays is None

    def pattern(self, delta: np.ndarray) -> np.ndarray:
        """Which entries of K may be nonzero under δ, indexed [receiver, sender]."""
        hears = np.asarray(delta, dtype=bool) | np.eye(self.agents, dtype=bool)
        free = np.pad(hears, ((0, 0), (0, 1)))[np.ix_(self.input_owner, self.owner)]
        return free if self.delays is None else free & ~self.unavailable[self.input_owner]

    # Agents and links by name.

    def index(self, agent: object) -> int:
        """The position of an agent given by position or by name."""
        if type(agent) is int and 0 <= agent < len(self.inputs):
            return agent
        if isinstance(agent, Integral) and not isinstance(agent, bool):
            if 0 <= int(agent) < self.agents:
                return int(agent)
        elif self.names is not None and agent in self.names:
            return self.names.index(str(agent))
        known = f"The plant has {self.agents} agents, counted from 0 to {self.agents - 1}."
        advice = choose_from(agent, self.names) if self.names else "Plant(names=...) names them."
        raise DeclarationError(f"Unknown agent {agent!r}. {known} {advice}")

    def label(self, agent: int) -> Agent:
        """An agent's name if it has one, or else its position."""
        return int(agent) if self.names is None else self.names[agent]

    def links(self, delta: np.ndarray) -> list[Link]:
        """The (sender, receiver) pairs of δ, in agent order."""
        return [(self.label(j), self.label(i)) for j, i in np.argwhere(delta.T) if i != j]

    @property
    def _value(self) -> tuple[Any, ...]:
        delays = None if self.delays is None else self.delays.tolist()
        return self.inputs, self.outputs, self.names, self.states, delays

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._value == other._value

    def __hash__(self) -> int:
        return hash(self.states)

    def __repr__(self) -> str:
        return (
            f"Layout(inputs={self.inputs}, outputs={self.outputs}, lags={self.lags}, "
            f"lag={self.lag}, integrators={self.integrators}, size={self.size})"
        )


def _samples(
    kind: Kind, owners: Sequence[int], counts: Sequence[int], newest: int = 1
) -> list[State]:
    """``counts[j]`` samples of each signal j, the oldest first."""
    return [
        State(kind, j, newest + depth, owner)
        for depth in reversed(range(max(counts, default=0)))
        for j, owner in enumerate(owners)
        if depth < counts[j]
    ]


def mixing_pattern(layout: Layout) -> np.ndarray:
    """Which entries of S may be nonzero, where late links give the LMIs G·S and L·S."""
    depth, late = (
        layout.depth,
        (layout.depth < layout.longest_delay) & (layout.owner < layout.agents),
    )
    older = (layout.owner[:, None] == layout.owner) & (depth[:, None] > depth)
    return older & late | np.eye(layout.size, dtype=bool)
