"""The agents of a design, and the links that carry their messages.

In each sample k, every agent makes its message. On each link, that message is dropped if the link
is down in sample k, or by chance. Otherwise it arrives in sample k + latency + a drawn jitter. Then
every agent steps on what has arrived. What a late or missing message does is up to the agents.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from topodsl.checks import is_whole, real_array, shape_of
from topodsl.controller.controller import AgentController
from topodsl.errors import DeclarationError
from topodsl.plant.layout import Agent, Layout
from topodsl.results.simulated.signals import Rest

_MOST_JITTER = 10**9
"""A longer jitter is refused, so that its draws stay within NumPy's integers."""


@dataclass(frozen=True)
class Outage:
    """Some links, as a mask over those of `Links`, that are down from ``start`` until ``stop``."""

    is_down: np.ndarray
    start: int
    stop: float


class Links:
    """What happens to the messages on the links δ. Each array has an entry for each link."""

    def __init__(
        self,
        layout: Layout,
        delta: np.ndarray,
        *,
        loss: Any,
        latency: Any,
        jitter: Any,
        down: Any,
    ) -> None:
        self._layout = layout
        self.senders, self.receivers = np.nonzero(delta.T)

        self._loss = self._per_link("loss", loss, layout.loss)
        if np.any(self._loss > 1):
            raise DeclarationError(
                f"`loss` is a probability from 0 to 1, and it holds {self._loss.max():g}. For a "
                "percentage, divide by 100."
            )
        self._latency = self._per_link("latency", latency, layout.delays)
        if np.any(self._latency % 1):
            raise DeclarationError(
                "`latency` counts whole samples. Divide the seconds by the sampling time, and "
                "round up."
            )
        if not is_whole(jitter) or not 0 <= jitter <= _MOST_JITTER:
            raise DeclarationError(
                f"`jitter` counts whole samples, from 0 to {_MOST_JITTER:,}; got {jitter!r}."
            )
        self._jitter = int(jitter)
        self._outages = self._checked_outages(down)

    def arrivals(self, k: int, rng: np.random.Generator) -> np.ndarray:
        """The sample in which each link's message of sample k arrives. It is infinite if none."""
        count = len(self.senders)
        is_dropped = rng.random(count) < self._loss
        for outage in self._outages:
            if outage.start <= k < outage.stop:
                is_dropped |= outage.is_down
        jitter = rng.integers(self._jitter, size=count, endpoint=True)
        return np.where(is_dropped, np.inf, k + self._latency + jitter)

    def _per_link(self, name: str, given: Any, declared: np.ndarray | None) -> np.ndarray:
        """One number, a matrix or a dict by link. What it leaves out is as ``declared``."""
        values = np.zeros(len(self.senders))
        if declared is not None:
            values[:] = declared[self.receivers, self.senders]
        if isinstance(given, Mapping):
            for key, value in given.items():
                values[self._named_by(name, key)] = _one_number(f"{name}[{key!r}]", value)
        elif given is not None:
            values[:] = self._as_matrix(name, given)[self.receivers, self.senders]
        if np.any(values < 0):
            raise DeclarationError(f"`{name}` cannot be negative, and it holds {values.min():g}.")
        return values

    def _as_matrix(self, name: str, given: Any) -> np.ndarray:
        agents = self._layout.agents
        matrix = real_array(name, given)
        if matrix.shape not in ((), (agents, agents)):
            raise DeclarationError(
                f"`{name}` has the shape {shape_of(matrix)}: pass one number, a dict by link, or a "
                f"matrix of {agents} × {agents} that is indexed [receiver, sender]."
            )
        return np.broadcast_to(matrix, (agents, agents))

    def _named_by(self, name: str, key: Any) -> np.ndarray:
        """The mask of one link (sender, receiver), or of all the links of one agent."""
        layout = self._layout
        if not isinstance(key, tuple | list | np.ndarray):
            agent = layout.index(key)
            return (self.senders == agent) | (self.receivers == agent)
        if len(key) != 2:
            raise DeclarationError(
                f"`{name}` names {key!r}, which is neither a link (sender, receiver) nor an agent."
            )
        sender, receiver = map(layout.index, key)
        is_named = (self.senders == sender) & (self.receivers == receiver)
        if not is_named.any():
            raise DeclarationError(
                f"`{name}` names the link {layout.label(sender)!r} → {layout.label(receiver)!r}, "
                "which the design does not have. See `design.links`, whose pairs are (sender, "
                "receiver)."
            )
        return is_named

    def _checked_outages(self, down: Any) -> list[Outage]:
        if isinstance(down, Mapping):
            return [self._outage(key, when) for key, when in down.items()]
        # A bare pair could be one link or two agents.
        is_bare_pair = isinstance(down, tuple) and len(down) == 2 and np.isscalar(down[0])
        if is_bare_pair or isinstance(down, str) or not isinstance(down, Iterable):
            raise DeclarationError(
                "`down` is a list of links or agents, such as [(0, 1)], or a dict that gives each "
                f"the sample at which it fails, such as {{(0, 1): 20}}; got {down!r}."
            )
        return [self._outage(key, 0) for key in down]

    def _outage(self, key: Any, when: Any) -> Outage:
        """The outage of what ``key`` names, from one sample on or between two."""
        is_down = self._named_by("down", key)
        if isinstance(when, range) and when.step == 1:
            when = when.start, when.stop
        if is_whole(when) and when >= 0:
            return Outage(is_down, start=when, stop=math.inf)
        is_pair = isinstance(when, tuple | list) and len(when) == 2 and all(map(is_whole, when))
        if is_pair and 0 <= when[0] <= when[1]:
            return Outage(is_down, start=when[0], stop=when[1])
        raise DeclarationError(
            f"`down[{key!r}]` is {when!r}: pass the sample at which it fails, or a pair of that "
            "sample and the one at which it is back. Samples are whole numbers from 0 up."
        )


class Network:
    """The ``agents``, which exchange their messages over ``links``, as one controller.

    ``held`` has a row for each step, which says for each agent whether it had to hold a value.
    """

    def __init__(
        self, agents: Iterable[AgentController], links: Links, rng: np.random.Generator
    ) -> None:
        self.held: list[list[bool]] = []
        self._agents = list(agents)
        self._links = links
        self._rng = rng
        self._on_the_way: dict[float, list[tuple[int, Agent, Any]]] = defaultdict(list)
        """By the sample in which it arrives, each message after its receiver and its sender."""

    def reset(self, rest: Rest) -> None:
        """Tell each agent where the plant rests."""
        for agent in self._agents:
            agent.reset(
                u=rest.u[agent.inputs],
                y=rest.y[agent.outputs],
                measured=rest.measured[agent.measured],
            )

    def step(
        self, y: np.ndarray, setpoint: np.ndarray | None, *, measured: np.ndarray
    ) -> np.ndarray:
        """The inputs of all agents in one sample, for the arguments of `Controller.step`."""
        k = len(self.held)
        agents = self._agents
        links = self._links
        sent = [
            agent.message(y[agent.outputs], measured=measured[agent.measured]) for agent in agents
        ]
        arrivals = links.arrivals(k, self._rng)
        for link in np.flatnonzero(arrivals < math.inf):
            sender = links.senders[link]
            parcel = links.receivers[link], agents[sender].agent, sent[sender]
            self._on_the_way[arrivals[link]].append(parcel)

        arrived: list[dict[Agent, list[Any]]] = [{} for _ in agents]
        for receiver, name, message in self._on_the_way.pop(k, []):
            arrived[receiver].setdefault(name, []).append(message)
        inputs = []
        for agent, messages in zip(agents, arrived, strict=True):
            own_setpoint = None if setpoint is None else setpoint[agent.outputs]
            inputs.append(agent.step(y[agent.outputs], messages, own_setpoint))
        self.held.append([bool(agent.down) for agent in agents])
        return np.concatenate(inputs)


def _one_number(name: str, given: Any) -> float:
    value = real_array(name, given)
    if value.ndim:
        raise DeclarationError(f"`{name}` must be one number; got {given!r}.")
    return float(value)
