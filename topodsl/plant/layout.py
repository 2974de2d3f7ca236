"""The layout of the extended state ξ: its table, and the dynamics that follow from that.

`state_table` says what each entry holds. The entries of one channel form a shift register: in each
sample, the entry of depth i moves to depth i + 1. With the rule for each newest entry, that gives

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
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg

from topodsl.errors import DeclarationError
from topodsl.plant.realisation import Matrices
from topodsl.plant.state_table import (
    Agent,
    Kind,
    Link,
    State,
    StateTable,
    is_plant_state,
    is_sample,
)
from topodsl.plant.systems import INTEGRATOR, InputFilter, System, WeightedSignal

__all__ = [
    "Agent",
    "Dynamics",
    "InputFilter",
    "Kind",
    "Layout",
    "Link",
    "State",
    "is_sample",
    "mixing_pattern",
]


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


class Layout(StateTable):
    """Where each signal sits in ξ, and how ξ moves whatever the plant is.

    It is made as a `StateTable` is, and adds that table's dynamics, filters and weights.
    """

    # The table with and without the states of its filters and weights.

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
