"""The state table: what each entry of the extended state ξ holds, and who may use it.

The table has one row, a `State`, for each entry of ξ. The rows come in this order:

    kind          holds                                  its newest entry follows
    ------------  -------------------------------------  -------------------------------------
    INPUT         past inputs u                          u(k)
    OUTPUT        past outputs y                         a row of Ψ
    MEASURED      past measured signals w                a row of Ψ
    INTEGRATOR    the sum z of an output                 z(k+1) = z(k) + the output's newest entry
    ------------  -------------------------------------  -------------------------------------
    INPUT, OUTPUT, MEASURED: older samples that the plant needs and no controller keeps
    HIDDEN        a state of the plant                   a row of Ψ
    TRUE_OUTPUT   an output without its sensor's noise   a row of Ψ
    FILTER        a state of an input's filter           the filter, driven by that input's command
    WEIGHT        a state of a frequency weight          the weight, driven by the weighted signal

The entries above the middle line are *visible*: an agent holds them, and the gain may act on them.
Those below it are *hidden*: no gain acts on them.

Three words locate an entry.

- Its *channel* numbers its signal among all signals, [u; y; w; integrators; hidden states].
- Its *age* is how many samples old it is when an input is computed from it.
- Its *depth* is its age less that of the newest entry of its kind, so the newest has depth 0.

What differs from one kind to another is said in these places:

- `Kind`, `is_sample` and `is_plant_state`: its place in ξ, and its group;
- `StateTable._sort_key`: the order of its entries;
- `StateTable._newest_age` and `StateTable.channel`: its depths and its channels;
- `Layout.shift` and `Layout._blocks`, in `layout`: its dynamics.

`controller/law.py` says how a running controller keeps each visible kind.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from topodsl.checks import choose_from, set_frozen_fields
from topodsl.errors import DeclarationError
from topodsl.plant.systems import InputFilter, WeightedSignal

Agent = int | str
Link = tuple[Agent, Agent]


class Kind(IntEnum):
    """What an entry of ξ holds.

    The numbers sort the table, and they group the kinds: samples of signals come before
    ``INTEGRATOR``, and the kinds that are always hidden come after it.
    """

    INPUT = 0
    """A sample of an input."""
    OUTPUT = 1
    """A sample of an output, or under state feedback of a state."""
    MEASURED = 2
    """A sample of a measured signal that an agent reads for feedforward."""
    INTEGRATOR = 3
    """The sum of an output's samples."""
    HIDDEN = 4
    """A state of the plant."""
    TRUE_OUTPUT = 5
    """The newest sample of an output, without its sensor's noise."""
    FILTER = 6
    """A state of the filter on an input, as it was at the oldest visible sample of that input."""
    WEIGHT = 7
    """A state of a frequency weight. It feeds a cost or a bound, and is no part of the loop."""


def is_sample(kinds: np.ndarray) -> np.ndarray:
    """Which of these kinds are samples of u, y or w."""
    return kinds < Kind.INTEGRATOR


def is_plant_state(kinds: np.ndarray) -> np.ndarray:
    """Which of these kinds are states of the plant. Each such entry has its own row of Ψ."""
    return (kinds == Kind.HIDDEN) | (kinds == Kind.TRUE_OUTPUT)


class State(NamedTuple):
    """One row of the state table."""

    kind: Kind
    signal: int
    """Its position in u, y or w, or among its kind of state. An integrator has its output's."""
    age: int
    """The samples back from the input that is being computed."""
    owner: int
    """The agent that holds it. A hidden entry has the number after the last agent's."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class StateTable:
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
    loss : ndarray, optional
        The probability that a message is lost, indexed [receiver, sender], if any link loses some.
    dt : float, optional
        The seconds that a sample takes, if they are known.
    filters : tuple of InputFilter, optional
        The filters between the gain and the plant. Several on one input are in series.
    weighted : tuple of WeightedSignal, optional
        The signals that have a frequency weight.
    """

    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    names: tuple[str, ...] | None
    states: tuple[State, ...]
    delays: np.ndarray | None
    loss: np.ndarray | None
    dt: float | None
    filters: tuple[InputFilter, ...]
    weighted: tuple[WeightedSignal, ...]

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
        loss: np.ndarray | None = None,
        dt: float | None = None,
        filters: Iterable[InputFilter] = (),
        weighted: Iterable[WeightedSignal] = (),
    ) -> None:
        set_frozen_fields(
            self,
            inputs=tuple(inputs),
            outputs=tuple(outputs),
            delays=delays,
            loss=loss,
            dt=dt,
            filters=tuple(filters),
            weighted=tuple(weighted),
            names=None if names is None else tuple(names),
        )
        input_owners = self.input_owner.tolist()
        output_owners = self.output_owner.tolist()
        if states is not None:
            table = list(states)
        elif lags is None:
            table = [
                State(Kind.OUTPUT, signal=j, age=0, owner=owner)
                for j, owner in enumerate(output_owners)
            ]
        else:
            input_lags = [max(*lags, input_lag)] * len(input_owners)
            table = _samples(Kind.INPUT, input_owners, input_lags)
            table += _samples(Kind.OUTPUT, output_owners, lags)
        table += [
            State(Kind.INTEGRATOR, signal=int(j), age=0, owner=output_owners[j])
            for j in integrators
        ]
        set_frozen_fields(self, states=tuple(sorted(table, key=self._sort_key)))

    def _sort_key(self, state: State) -> tuple[int, ...]:
        """Hidden entries go last. Visible and hidden ones are each sorted by kind.

        Samples go from old to new, and by signal within one age. Integrators go from new to old,
        and within one age they keep the order in which they were given.
        """
        is_hidden = state.owner == self.agents
        if state.kind == Kind.INTEGRATOR:
            return is_hidden, state.kind, state.age, 0
        return is_hidden, state.kind, -state.age, state.signal

    # Other tables, made from this one.

    def with_integrators(self, outputs: Sequence[int]) -> Self:
        """A table with an integrator of each of these outputs.

        If links are late, it also keeps each integrator's past values, back to the longest delay.
        """
        owners = self.output_owner.tolist()
        others = [state for state in self.states if state.kind != Kind.INTEGRATOR]
        integrators = [
            State(Kind.INTEGRATOR, signal=int(j), age=age, owner=owners[j])
            for age in range(self.longest_delay + 1)
            for j in outputs
        ]
        return self._with(others + integrators)

    def with_hidden(self, count: int, true_outputs: bool = False) -> Self:
        """A table with ``count`` hidden states of the plant.

        With ``true_outputs``, the newest outputs without their sensor noise follow those.
        """
        hidden = [State(Kind.HIDDEN, signal=j, age=0, owner=self.agents) for j in range(count)]
        if true_outputs:
            hidden += [
                State(Kind.TRUE_OUTPUT, signal=j, age=0, owner=self.agents) for j in range(self.p)
            ]
        return self._with([*self.states, *hidden])

    def with_measured(self, counts: Sequence[int], lag: int) -> Self:
        """A table with ``lag`` samples of each measured signal. Agent i reads ``counts[i]``."""
        owners = np.repeat(np.arange(self.agents), counts).tolist()
        samples = _samples(
            Kind.MEASURED, owners, [lag] * len(owners), newest_age=self.compute_delay
        )
        return self._with([*self.states, *samples])

    def with_compute_delay(self, delay: int) -> Self:
        """A table whose newest outputs and measured signals are ``delay`` samples old."""
        change = delay - self.compute_delay
        table = []
        for state in self.states:
            if state.kind in (Kind.OUTPUT, Kind.MEASURED):
                state = state._replace(age=state.age + change)
            table.append(state)
        return self._with(table)

    def with_delays(self, delays: np.ndarray) -> Self:
        """A table for late links, in which every signal is kept longer by the longest delay.

        A receiver then has as many samples of a sender's signal as it had with no delay.
        """
        added_delay = int(delays.max()) - self.longest_delay
        oldest_of_signal = {}
        for state in sorted(self.states[: self.visible], key=lambda state: state.age):
            oldest_of_signal[state.kind, state.signal] = state
        older = [
            oldest._replace(age=oldest.age + step)
            for oldest in oldest_of_signal.values()
            for step in range(1, added_delay + 1)
        ]
        return self._with([*self.states, *older], delays=delays.copy() if delays.any() else None)

    def with_memory(self, memory: int) -> Self:
        """A table with at most ``memory`` samples of each signal."""
        kept = (self.depth < memory) | ~is_sample(self.kind)
        return self._with(state for state, keep in zip(self.states, kept, strict=True) if keep)

    def with_samples_of(self, longer: StateTable) -> Self:
        """A table that also has the further samples of a ``longer`` one, as hidden states."""
        lacking = longer.places(self) < 0
        further = []
        for channel, depth in zip(longer.channel[lacking], longer.depth[lacking], strict=True):
            kind, signal = self._signal_in(int(channel))
            age = self._newest_age[kind] + int(depth)
            further.append(State(kind, signal=signal, age=age, owner=self.agents))
        return self._with([*self.states, *further])

    def _signal_in(self, channel: int) -> tuple[Kind, int]:
        """The kind of a channel of [u; y; w], and its position in u, y or w."""
        if channel < self.m:
            return Kind.INPUT, channel
        if channel < self.m + self.p:
            return Kind.OUTPUT, channel - self.m
        return Kind.MEASURED, channel - self.m - self.p

    @cached_property
    def controller(self) -> Self:
        """The table of the states that the controller holds."""
        return self._with(self.states[: self.visible]) if self.hidden else self

    def _with(self, states: Iterable[State], **changes: Any) -> Self:
        return replace(self, states=tuple(states), **changes)

    # Sizes.

    @property
    def agents(self) -> int:
        """The number of agents."""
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
        return int(np.count_nonzero(is_sample(self.kind[: self.visible])))

    @property
    def rows(self) -> int:
        """The rows of Ψ: one for each output, each measured signal and each state of the plant."""
        return self.p + self.q + int(np.count_nonzero(is_plant_state(self.kind)))

    @cached_property
    def plant_states(self) -> int:
        """How many hidden entries are not past samples of a signal. A MISDP cannot hold those."""
        return int(np.count_nonzero(self.kind >= Kind.HIDDEN))

    @cached_property
    def weight_states(self) -> int:
        """How many entries of ξ are states of weights. They come last, and add no true pole."""
        return int(np.count_nonzero(self.kind == Kind.WEIGHT))

    @cached_property
    def is_shaped(self) -> bool:
        """Whether ξ holds states of filters or weights."""
        return bool(np.any(self.kind >= Kind.FILTER))

    @cached_property
    def lags(self) -> tuple[int, ...] | None:
        """How many samples of each output the controller holds; ``None`` under state feedback."""
        if not self.lag:
            return None
        return tuple(self._samples_held(Kind.OUTPUT, self.p).tolist())

    @cached_property
    def lag(self) -> int:
        """ℓ, how many samples of each input the controller holds. It is 0 under state feedback."""
        return int(self._samples_held(Kind.INPUT, self.m).max(initial=0))

    @property
    def input_lag(self) -> int:
        """ℓ if the inputs reach further back than every output, and else 0."""
        longest_output_lag = max(self.lags) if self.lags else 0
        return self.lag if self.lag > longest_output_lag else 0

    @cached_property
    def integrators(self) -> tuple[int, ...]:
        """The outputs whose newest sample is summed, so that z(k+1) = z(k) + that sample."""
        is_newest_sum = (self.kind == Kind.INTEGRATOR) & (self.age == 0)
        return tuple(self.signal[is_newest_sum].tolist())

    @cached_property
    def compute_delay(self) -> int:
        """The age of the newest outputs: 1, or 0 if u(k) is computed from y(k)."""
        return int(self.age[self.is_output].min(initial=1))

    @property
    def longest_delay(self) -> int:
        """The most samples that a message takes."""
        return 0 if self.delays is None else int(self.delays.max())

    def _samples_held(self, kind: Kind, signals: int) -> np.ndarray:
        """How many samples the controller holds of each of the ``signals`` of one kind."""
        visible = slice(self.visible)
        of_kind = self.kind[visible] == kind
        return np.bincount(self.signal[visible][of_kind], minlength=signals)

    # The columns of the table, each with an entry for each entry of ξ.

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.array(self.states, dtype=int).reshape(-1, len(State._fields)).T.copy()

    @property
    def kind(self) -> np.ndarray:
        """For each entry of ξ, its `Kind`."""
        return self._columns[0]

    @property
    def signal(self) -> np.ndarray:
        """For each entry of ξ, its signal's position among the signals of its kind."""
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
        newest_ages = np.array([self._newest_age[kind] for kind in Kind])
        return self.age - newest_ages[self.kind]

    @cached_property
    def _newest_age(self) -> dict[Kind, int]:
        """For each kind, the age of its newest entries."""
        return dict.fromkeys(Kind, 0) | {
            Kind.INPUT: 1,
            Kind.OUTPUT: self.compute_delay,
            Kind.MEASURED: self.compute_delay,
        }

    @cached_property
    def channel(self) -> np.ndarray:
        """For each entry of ξ, its signal's position in [u; y; w; integrators; hidden states]."""
        signals_of_kind = {kind: np.count_nonzero(self.kind == kind) for kind in Kind} | {
            Kind.INPUT: self.m,
            Kind.OUTPUT: self.p,
            Kind.MEASURED: self.q,
            Kind.INTEGRATOR: len(self.integrators),
        }
        first_channel = np.cumsum([0] + [signals_of_kind[kind] for kind in Kind])
        # An integrator's `signal` is its output's position, and only some outputs have one.
        within_kind = self.signal.copy()
        is_sum = self.kind == Kind.INTEGRATOR
        within_kind[is_sum] = [self.integrators.index(j) for j in self.signal[is_sum]]
        return first_channel[self.kind] + within_kind

    @property
    def is_output(self) -> np.ndarray:
        """For each entry of ξ, whether it is a sample of an output."""
        return self.kind == Kind.OUTPUT

    # The agent of each signal.

    @cached_property
    def input_owner(self) -> np.ndarray:
        """For each input, its agent."""
        return np.repeat(np.arange(self.agents), self.inputs)

    @cached_property
    def output_owner(self) -> np.ndarray:
        """For each output, its agent."""
        return np.repeat(np.arange(self.agents), self.outputs)

    @cached_property
    def measured_owner(self) -> np.ndarray:
        """For each measured signal, the agent that reads it."""
        return self.owner[(self.kind == Kind.MEASURED) & (self.depth == 0)]

    # Matrices on this ξ, and on the ξ of another table.

    def padded(self, matrix: np.ndarray) -> np.ndarray:
        """A matrix, or a stack of them, with a zero column added for each hidden entry."""
        return np.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, self.hidden)])

    def places(self, other: StateTable) -> np.ndarray:
        """For each entry of this ξ, its position in that of another table, or −1 if it has none."""
        place_in_other = {key: place for place, key in enumerate(other._keys)}
        return np.array([place_in_other.get(key, -1) for key in self._keys], dtype=int)

    def within(self, longer: StateTable) -> np.ndarray:
        """The matrix that picks this ξ from that of another table, with zeros for what it lacks."""
        return self.moved(np.eye(self.size), longer)

    def moved(self, matrix: np.ndarray, other: StateTable) -> np.ndarray:
        """A matrix on this ξ, or on [ξ; u], with its columns moved to the ξ of another table."""
        input_columns = matrix.shape[-1] - self.size
        places = np.append(self.places(other), other.size + np.arange(input_columns))
        has_place = places >= 0
        moved = np.zeros((*matrix.shape[:-1], other.size + input_columns))
        moved[..., places[has_place]] = matrix[..., has_place]
        return moved

    @cached_property
    def _keys(self) -> list[tuple[int, int, int]]:
        """For each entry of ξ, the key by which it is found in another table.

        A sample's key is its channel and not its kind, because a fit holds a measured signal as one
        more output.
        """
        sample = is_sample(self.kind)
        kinds = np.where(sample, 0, self.kind).tolist()
        signals = np.where(sample, self.channel, self.signal).tolist()
        return list(zip(kinds, signals, self.depth.tolist(), strict=True))

    # What the gain may act on.

    @cached_property
    def unavailable(self) -> np.ndarray:
        """Which entries of ξ an agent cannot use even over a link, indexed [agent, entry].

        They are the hidden ones, and a sender's samples that are newer than its link's delay.
        """
        delays = self.delays
        if delays is None:
            delays = np.zeros((self.agents, self.agents), dtype=int)
        too_new = self.depth < _with_hidden_sender(delays)[:, self.owner]
        is_hidden = self.owner == self.agents
        return too_new | is_hidden

    @property
    def fully_available(self) -> bool:
        """Whether, with every link, each input may act on all of ξ in every sample."""
        return not self.hidden and self.delays is None and self.loss is None

    def pattern(self, delta: np.ndarray) -> np.ndarray:
        """Which entries of K may be nonzero under δ, indexed [receiver, sender]."""
        hears = np.asarray(delta, dtype=bool) | np.eye(self.agents, dtype=bool)
        free = _with_hidden_sender(hears)[np.ix_(self.input_owner, self.owner)]
        if self.delays is None:
            return free
        return free & ~self.unavailable[self.input_owner]

    # Agents and links by name.

    def index(self, agent: object) -> int:
        """The position of an agent given by position or by name."""
        # The usual case comes first, because a test against `Integral` is slow.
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
        return [
            (self.label(sender), self.label(receiver))
            for sender, receiver in np.argwhere(delta.T)
            if sender != receiver
        ]

    # Comparing and printing.

    @property
    def _value(self) -> tuple[Any, ...]:
        """What two equal tables share. The sampling time is no part of it."""
        delays = None if self.delays is None else self.delays.tolist()
        loss = None if self.loss is None else self.loss.tolist()
        agents = self.inputs, self.outputs, self.names
        return agents, self.states, delays, loss, self.filters, self.weighted

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StateTable) and self._value == other._value

    def __hash__(self) -> int:
        return hash(self.states)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(inputs={self.inputs}, outputs={self.outputs}, "
            f"lags={self.lags}, lag={self.lag}, integrators={self.integrators}, size={self.size})"
        )


def _samples(
    kind: Kind, owners: Sequence[int], counts: Sequence[int], newest_age: int = 1
) -> list[State]:
    """``counts[j]`` samples of each signal j, the oldest first."""
    states = []
    for depth in reversed(range(max(counts, default=0))):
        for j, owner in enumerate(owners):
            if depth < counts[j]:
                states.append(State(kind, signal=j, age=newest_age + depth, owner=owner))
    return states


def _with_hidden_sender(links: np.ndarray) -> np.ndarray:
    """A [receiver, sender] matrix with one more column, of zeros, for the hidden entries' owner."""
    return np.pad(links, ((0, 0), (0, 1)))
