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

The entries of one channel form a shift register: in each sample, the entry of depth i moves to
depth i + 1. With the last column of the table, that gives

    ξ(k+1) = A′ξ(k) + B′u(k) + E (Ψ [ξ(k); u(k)] + d(k)).

A′ and B′ hold all the dynamics that are known whatever the plant is. E puts each row of the
predictor Ψ into the entry that follows it. `Layout.shift` builds the three. The integrators, each
filter and each weight are a `Block` of states with known dynamics.

Under a filter F, the gain gives a *command* v = Kξ, and the plant's input is F(z) v. The u of the
equation above, and its visible samples, are then the command. The filter's entries hold its state
as it was at the oldest of those samples. So every input that the plant has received since then is
a linear function of ξ, and needs no entry of its own. `Layout.through_filters` rewrites a matrix on
the plant's inputs in that way. Older, hidden samples of an input come after the filter.

A table names its filters and weights whether or not it has their states. With them it is *shaped*.
Without them it stands for the same loop with no filter, and with a constant for each weight.

What differs from one kind to another is said in these places:

- `Kind`, `is_sample` and `is_plant_state`: its place in ξ, and its group;
- `Layout._sort_key`: the order of its entries;
- `Layout._newest_age` and `Layout.channel`: its depths and its channels;
- `Layout.shift` and `Layout._blocks`: its dynamics.

`controller/law.py` says how a running controller keeps each visible kind.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, reduce
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from topodsl.checks import choose_from, set_frozen_fields
from topodsl.errors import DeclarationError
from topodsl.plant.realisation import Matrices
from topodsl.plant.systems import INTEGRATOR, InputFilter, System, WeightedSignal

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


class Dynamics(NamedTuple):
    """The matrices of ξ(k+1) = Aξ(k) + Bu(k) + Ed(k). E has a column for each row of Ψ."""

    A: np.ndarray
    B: np.ndarray
    E: np.ndarray


class Block(NamedTuple):
    """Entries of ξ with known dynamics: a copy of ``system`` for each of some signals."""

    system: System
    entries: np.ndarray
    """Their positions in ξ, copy by copy."""
    signals: np.ndarray
    """The input of each copy, as a row on [ξ; u]."""

    @property
    def updates(self) -> np.ndarray:
        """The next value of each entry, as a row on [ξ; u]."""
        return self._rows(self.system.A, self.system.B)

    @property
    def outputs(self) -> np.ndarray:
        """The output of each copy, as a row on [ξ; u]."""
        return self._rows(self.system.C, self.system.D)

    def _rows(self, on_state: np.ndarray, on_signal: np.ndarray) -> np.ndarray:
        rows = np.kron(self.signals, on_signal)
        rows[:, self.entries] += np.kron(np.eye(len(self.signals)), on_state)
        return rows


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

    def with_integrators(self, outputs: Sequence[int]) -> Layout:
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

    def with_hidden(self, count: int, true_outputs: bool = False) -> Layout:
        """A table with ``count`` hidden states of the plant.

        With ``true_outputs``, the newest outputs without their sensor noise follow those.
        """
        hidden = [State(Kind.HIDDEN, signal=j, age=0, owner=self.agents) for j in range(count)]
        if true_outputs:
            hidden += [
                State(Kind.TRUE_OUTPUT, signal=j, age=0, owner=self.agents) for j in range(self.p)
            ]
        return self._with([*self.states, *hidden])

    def with_measured(self, counts: Sequence[int], lag: int) -> Layout:
        """A table with ``lag`` samples of each measured signal. Agent i reads ``counts[i]``."""
        owners = np.repeat(np.arange(self.agents), counts).tolist()
        samples = _samples(
            Kind.MEASURED, owners, [lag] * len(owners), newest_age=self.compute_delay
        )
        return self._with([*self.states, *samples])

    def with_compute_delay(self, delay: int) -> Layout:
        """A table whose newest outputs and measured signals are ``delay`` samples old."""
        change = delay - self.compute_delay
        table = []
        for state in self.states:
            if state.kind in (Kind.OUTPUT, Kind.MEASURED):
                state = state._replace(age=state.age + change)
            table.append(state)
        return self._with(table)

    def with_delays(self, delays: np.ndarray) -> Layout:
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

    def with_memory(self, memory: int) -> Layout:
        """A table with at most ``memory`` samples of each signal."""
        kept = (self.depth < memory) | ~is_sample(self.kind)
        return self._with(state for state, keep in zip(self.states, kept, strict=True) if keep)

    def with_samples_of(self, longer: Layout) -> Layout:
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
    def controller(self) -> Layout:
        """The table of the states that the controller holds."""
        return self._with(self.states[: self.visible]) if self.hidden else self

    @cached_property
    def shaped(self) -> Layout:
        """The table with the states of its filters and weights, which come last."""
        counts = {
            Kind.FILTER: sum(stage.system.order for stage in self.filters),
            Kind.WEIGHT: sum(signal.system.order * len(signal.rows) for signal in self.weighted),
        }
        if self.is_shaped or not any(counts.values()):
            return self
        added = [
            State(kind, signal=j, age=0, owner=self.agents)
            for kind, count in counts.items()
            for j in range(count)
        ]
        return self._with([*self.states, *added])

    @cached_property
    def unshaped(self) -> Layout:
        """The table without the states of its filters and weights."""
        if not self.is_shaped:
            return self
        return self._with(state for state in self.states if state.kind < Kind.FILTER)

    def without_filters(self) -> Layout:
        """The unshaped table of the same plant and weights, whose u is the plant's own input."""
        return replace(self.unshaped, filters=())

    @cached_property
    def without_weight_poles(self) -> Layout:
        """The table with each weight's poles moved to 0, for a demand on the loop's own poles."""
        weighted = [
            replace(signal, system=replace(signal.system, A=0 * signal.system.A))
            for signal in self.weighted
        ]
        return replace(self, weighted=tuple(weighted))

    def _with(self, states: Iterable[State], **changes: Any) -> Layout:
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

    # The dynamics that follow from the table.

    @cached_property
    def shift(self) -> Dynamics:
        """The known A′, B′ and E in ξ(k+1) = A′ξ(k) + B′u(k) + E (Ψ [ξ(k); u(k)] + d(k))."""
        # In every channel, an entry takes the value of the one that is a sample newer.
        A = (self.channel[:, None] == self.channel) & (self.depth[:, None] == self.depth + 1)

        # The newest entry of an input takes u(k).
        B = self._newest_entries(np.arange(self.m))

        # The newest entry of an output, a measured signal or a plant state takes its row of Ψ.
        sensed_channels = self.m + np.arange(self.p + self.q)
        plant_channels = self.channel[is_plant_state(self.kind)]
        E = self._newest_entries(np.append(sensed_channels, plant_channels))

        known = Dynamics(A=A.astype(float), B=B.astype(float), E=E.astype(float))

        def follow(entries: np.ndarray, rows: np.ndarray) -> None:
            known.A[entries] = rows[:, : self.size]
            known.B[entries] = rows[:, self.size :]

        for block in self._blocks:
            follow(block.entries, block.updates)

        # The newest hidden sample of an input takes the output of that input's filter.
        is_next_sample = (self.kind == Kind.INPUT) & (self.depth == self.lag)
        for i, block in self._filter_blocks.items():
            follow(np.flatnonzero(is_next_sample & (self.signal == i)), block.outputs)
        return known

    @property
    def _blocks(self) -> list[Block]:
        """The integrators, the filters and the weights."""
        sums = np.flatnonzero((self.kind == Kind.INTEGRATOR) & (self.depth == 0))
        summed = self._newest_entries(self.m + self.signal[sums]).T
        integrators = Block(INTEGRATOR, sums, np.pad(summed, ((0, 0), (0, self.m))))
        return [integrators, *self._filter_blocks.values(), *self._weight_blocks]

    @cached_property
    def _filter_blocks(self) -> dict[int, Block]:
        """By input, the filter that its oldest visible command drives, if ξ has its states."""
        if not self.is_shaped:
            return {}
        entries = np.flatnonzero(self.kind == Kind.FILTER)
        blocks = {}
        for i, system in self._filters_in_series.items():
            oldest_command = np.eye(1, self.size + self.m, k=self._commands(i)[0])
            blocks[i] = Block(system, entries[self.filter_input == i], oldest_command)
        return blocks

    @cached_property
    def _weight_blocks(self) -> list[Block]:
        """The weight of each weighted signal, if ξ has its states."""
        if not self.is_shaped:
            return []
        first = self.size - self.weight_states
        blocks = []
        for signal in self.weighted:
            entries = first + np.arange(signal.system.order * len(signal.rows))
            blocks.append(Block(signal.system, entries, self._before_weight(signal)))
            first += len(entries)
        return blocks

    def _commands(self, i: int) -> np.ndarray:
        """The positions in [ξ; u] of the visible samples of input i, from the oldest to u(k)."""
        of_input = (self.kind == Kind.INPUT) & (self.signal == i)
        return np.append(np.flatnonzero(of_input[: self.visible]), self.size + i)

    def _newest_entries(self, channels: np.ndarray) -> np.ndarray:
        """Whether an entry of ξ is the newest of one of ``channels``, indexed [entry, channel]."""
        return (self.channel[:, None] == channels) & (self.depth == 0)[:, None]

    @property
    def newest(self) -> np.ndarray:
        """The matrix that picks the newest outputs from ξ.

        It picks the outputs without sensor noise if the table has those. An output of lag 0 has a
        row of zeros.
        """
        kind = Kind.TRUE_OUTPUT if Kind.TRUE_OUTPUT in self.kind else Kind.OUTPUT
        is_newest = (self.kind == kind) & (self.depth == 0)
        of_output = np.arange(self.p)[:, None] == self.signal
        return (of_output & is_newest).astype(float)

    def dynamics(self, psi: np.ndarray) -> Dynamics:
        """A, B and E of ξ(k+1) = Aξ + Bu + Ed for the predictor Ψ: [A B] = [A′ B′] + EΨ."""
        known = self.shift
        A = known.A.copy()
        B = known.B.copy()
        entries, rows = np.nonzero(known.E)
        A[entries] += psi[rows, : self.size]
        B[entries] += psi[rows, self.size :]
        return Dynamics(A=A, B=B, E=known.E)

    def regressors(self, u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One episode's rows [ξ(k), u(k)], and the rows y(k), or x(k+1), that they predict."""
        ahead = 1 - self.compute_delay
        steps = np.arange(self.lag, len(u) - ahead)
        xi = np.hstack([u, y])[steps[:, None] - self.age, self.channel]
        return np.hstack([xi, u[steps]]), y[steps + ahead]

    # Filters and weights.

    def filter_of(self, i: int) -> System | None:
        """All the filters on input i in series, or ``None`` if it has none."""
        return self._filters_in_series.get(i)

    @cached_property
    def _filters_in_series(self) -> dict[int, System]:
        """By input, in the order of u."""
        stages: dict[int, list[System]] = {}
        for i, system in self.filters:
            stages.setdefault(i, []).append(system)
        return {i: reduce(System.then, stages[i]) for i in sorted(stages)}

    @cached_property
    def input_filter(self) -> Matrices:
        """The system from all the commands v to all the plant's inputs u, input by input."""
        no_filter = Matrices(
            A=np.zeros((0, 0)), B=np.zeros((0, 1)), C=np.zeros((1, 0)), D=np.ones((1, 1))
        )
        by_input = [no_filter] * self.m
        for i, system in self._filters_in_series.items():
            by_input[i] = system.matrices
        return Matrices(*(linalg.block_diag(*blocks) for blocks in zip(*by_input, strict=True)))

    @cached_property
    def filter_input(self) -> np.ndarray:
        """For each state of `input_filter`, its input."""
        filters = self._filters_in_series
        return np.array([i for i in filters for _ in range(filters[i].order)], dtype=int)

    @cached_property
    def location(self) -> np.ndarray:
        """For each entry of ξ, the agent that it is with. This is `owner`, but for two kinds.

        A filter's state is with its input's agent. So is a weight's with the agent of the signals
        that it weighs, if they are all one agent's.
        """
        location = self.owner.copy()
        if not self.is_shaped:
            return location
        location[self.kind == Kind.FILTER] = self.input_owner[self.filter_input]
        of_weights = []
        for signal in self.weighted:
            for row in signal.rows:
                agents = np.unique(self.weighted_column_owner[row != 0])
                agent = agents[0] if len(agents) == 1 else self.agents
                of_weights += [agent] * signal.system.order
        location[self.kind == Kind.WEIGHT] = of_weights
        return location

    @cached_property
    def weighted_column_owner(self) -> np.ndarray:
        """For each column of a weighted signal's rows, its agent."""
        return np.concatenate([self.owner[: self.visible], self.output_owner, self.input_owner])

    @cached_property
    def blocked_modes(self) -> np.ndarray:
        """The zeros of the filters that do not decay. No filtered input can move a mode there."""
        systems = {system for _, system in self.filters}
        return np.unique([zero for system in systems for zero in system.lasting_zeros])

    @cached_property
    def plant_input(self) -> np.ndarray:
        """The matrix that gives the plant's input from [ξ; v], where v = Kξ is the command."""
        n = self.unshaped.size
        return self.through_filters(np.eye(self.m, n + self.m, k=n))

    def through_filters(self, matrix: np.ndarray) -> np.ndarray:
        """Rewrite a matrix on the unshaped [ξ; u], whose inputs are the plant's, on this [ξ; v].

        It may be a stack of matrices.
        """
        if not self.is_shaped:
            return matrix
        rewritten = self.unshaped.moved(matrix, self)
        for i, block in self._filter_blocks.items():
            commands = self._commands(i)
            inputs = block.system.over_window(len(commands))
            rewritten[..., np.append(block.entries, commands)] = rewritten[..., commands] @ inputs
        return rewritten

    def on_plant_inputs(self, matrix: np.ndarray) -> np.ndarray:
        """Undo `through_filters`, by least squares. The columns of the filters' states become 0."""
        undone = matrix.copy()
        for i, block in self._filter_blocks.items():
            commands = self._commands(i)
            inputs = block.system.over_window(len(commands))
            sizes = np.linalg.norm(inputs, axis=0)
            sizes[sizes == 0] = 1
            on_commands = matrix[:, np.append(block.entries, commands)]
            undone[:, commands] = on_commands / sizes @ np.linalg.pinv(inputs / sizes)
            undone[:, block.entries] = 0
        return undone

    def after_weight(self, signal: WeightedSignal) -> np.ndarray:
        """A signal after its weight, as rows on [ξ; v].

        In an unshaped table, the weight's gain on white noise stands for the weight.
        """
        if signal not in self.weighted:
            raise DeclarationError(
                f"The state table has no weight {signal.system} on this signal. A constraint of "
                "your own must declare it through its member `weighted`."
            )
        if not self.is_shaped:
            return signal.system.white_noise_gain * self._before_weight(signal)
        return self._weight_blocks[self.weighted.index(signal)].outputs

    def _before_weight(self, signal: WeightedSignal) -> np.ndarray:
        """A signal before its weight, as rows on [ξ; v]."""
        table = self.unshaped
        on_visible, on_newest, on_inputs = np.hsplit(signal.rows, [table.visible, -self.m])
        on_states = table.padded(on_visible) + on_newest @ table.newest
        return self.through_filters(np.hstack([on_states, on_inputs]))

    # Matrices on this ξ, and on the ξ of another table.

    def padded(self, matrix: np.ndarray) -> np.ndarray:
        """A matrix, or a stack of them, with a zero column added for each hidden entry."""
        return np.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, self.hidden)])

    def places(self, other: Layout) -> np.ndarray:
        """For each entry of this ξ, its position in that of another table, or −1 if it has none."""
        place_in_other = {key: place for place, key in enumerate(other._keys)}
        return np.array([place_in_other.get(key, -1) for key in self._keys], dtype=int)

    def within(self, longer: Layout) -> np.ndarray:
        """The matrix that picks this ξ from that of another table, with zeros for what it lacks."""
        return self.moved(np.eye(self.size), longer)

    def moved(self, matrix: np.ndarray, other: Layout) -> np.ndarray:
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
        return isinstance(other, Layout) and self._value == other._value

    def __hash__(self) -> int:
        return hash(self.states)

    def __repr__(self) -> str:
        return (
            f"Layout(inputs={self.inputs}, outputs={self.outputs}, lags={self.lags}, "
            f"lag={self.lag}, integrators={self.integrators}, size={self.size})"
        )


def mixing_pattern(layout: Layout) -> np.ndarray:
    """Which entries of S may be nonzero, where late links give the LMIs G·S and L·S.

    Beside its diagonal, S mixes each entry that a late link can withhold, a column, with the older
    entries of the same agent, the rows. `lmi/innovations.py` says why.
    """
    depth = layout.depth
    can_be_late = (depth < layout.longest_delay) & (layout.owner < layout.agents)
    same_agent = layout.owner[:, None] == layout.owner
    is_older = depth[:, None] > depth
    return (same_agent & is_older & can_be_late) | np.eye(layout.size, dtype=bool)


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
