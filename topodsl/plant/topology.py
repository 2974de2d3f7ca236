"""Which links may be built, and what they cost."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, TypeAlias

import networkx as nx
import numpy as np

from topodsl.checks import (
    LONGEST,
    flag,
    keywords_checked,
    real_array,
    real_number,
    settle,
    shape_of,
)
from topodsl.errors import DeclarationError, TooLargeError
from topodsl.plant.layout import Layout, Link

Links: TypeAlias = str | Iterable[Link] | nx.Graph


@keywords_checked
@dataclass(frozen=True, eq=False)
class Topology:
    """The candidate links between agents, what they cost and how late they are.

    Parameters
    ----------
    links : "all", list of (sender, receiver), or networkx graph
        The links that may be built. An undirected edge offers both directions.
    cost : float, matrix, dict or str
        The cost of each directed link: one number for all, a matrix indexed [receiver, sender], a
        dict by link, or the name of an edge attribute of ``links``.
    bidirectional : bool
        Whether to build both directions of a link or neither. Both are paid for.
    required : "all", list of (sender, receiver), or networkx graph
        Links that are always built.
    budget : float, optional
        The most that the links may cost together. Their cost then leaves the objective.
    delay : int, matrix, dict or str
        The most samples that a message takes, in any form that ``cost`` takes. The receiver uses
        each message at exactly that age, and the controller's memory grows by the longest delay.

    Examples
    --------
    A cheap, slow link competes with a dear, fast one.

    >>> from topodsl import Topology
    >>> links = [(0, 2), (1, 2)]
    >>> topology = Topology(links, cost={(0, 2): 1, (1, 2): 5}, delay={(0, 2): 3, (1, 2): 0})
    """

    links: Any = "all"
    cost: Any = 0
    _: KW_ONLY
    bidirectional: bool = False
    required: Any = ()
    budget: float | None = None
    delay: Any = 0

    def __post_init__(self) -> None:
        settle(
            self,
            links=link_pairs("links", self.links),
            cost=_per_link("cost", self.cost, self.links),
            delay=_whole_samples(_per_link("delay", self.delay, self.links)),
            bidirectional=flag("bidirectional", self.bidirectional),
            required=link_pairs("required", self.required),
            budget=None if self.budget is None else real_number("budget", self.budget, zero=True),
        )

    @classmethod
    @keywords_checked
    def fixed(cls, links: Links, cost: Any = 0, *, delay: Any = 0) -> Topology:
        """Exactly these links, with no choice left.

        Parameters
        ----------
        links, cost, delay
            As in `Topology`.

        Returns
        -------
        Topology
        """
        pairs, late = link_pairs("links", links), _per_link("delay", delay, links)
        return cls(pairs, _per_link("cost", cost, links), required=pairs, delay=late)


@dataclass(frozen=True, eq=False)
class Choices:
    """A topology as matrices indexed [receiver, sender], with a False or zero diagonal."""

    candidates: np.ndarray
    required: np.ndarray
    cost: np.ndarray
    bidirectional: bool = False
    budget: float | None = None

    @cached_property
    def option(self) -> np.ndarray:
        """For each link, the number of the yes-or-no choice that builds it, or −1 if none does."""
        free = self.candidates & ~self.required
        first = np.tril(free) if self.bidirectional else free
        option = np.where(first, np.cumsum(first).reshape(first.shape) - 1, -1)
        return np.maximum(option, option.T) if self.bidirectional else option

    @cached_property
    def count(self) -> int:
        """The number of yes-or-no choices."""
        return int(self.option.max()) + 1

    def delta(self, chosen: np.ndarray) -> np.ndarray:
        """The links that a Boolean vector of choices builds, required ones included."""
        return self.required | np.append(chosen, False).astype(bool)[self.option]

    def per_option(self, matrix: np.ndarray) -> np.ndarray:
        """A value for each link, summed over the links of each choice."""
        option = self.option
        return np.bincount(option[option >= 0], matrix[option >= 0], self.count).astype(float)


def link_matrix(links: Links, layout: Layout) -> np.ndarray:
    """δ for ``"all"``, pairs or a graph. The diagonal is False: hearing oneself takes no link."""
    pairs = link_pairs("links", links)
    delta = np.full((layout.agents, layout.agents), isinstance(pairs, str))
    if not isinstance(pairs, str):
        for sender, receiver in pairs:
            delta[layout.index(receiver), layout.index(sender)] = True
    np.fill_diagonal(delta, False)
    return delta


def link_pairs(name: str, links: Any) -> str | tuple[Link, ...]:
    """Check the argument ``name``, and return ``"all"`` or the pairs of its list or graph."""
    if isinstance(links, nx.Graph):
        return tuple(links.to_directed(as_view=True).edges())
    forms = f'`{name}` takes "all", a list of (sender, receiver) pairs, or a networkx graph'
    if isinstance(links, str) and links == "all":
        return links
    if isinstance(links, str) or not isinstance(links, Iterable):
        raise DeclarationError(f"{forms}; got {links!r}.")
    pairs = []
    for link in links:
        pair = tuple(link) if isinstance(link, tuple | list | np.ndarray) else ()
        if len(pair) != 2:
            raise DeclarationError(f"{forms}, such as [(0, 1)]; its entry {link!r} is no pair.")
        pairs.append((pair[0], pair[1]))
    return tuple(pairs)


def _per_link(name: str, given: Any, links: Any) -> float | np.ndarray | dict[Link, float]:
    """Check a value for each link: a number, a matrix or a dict, none of it negative.

    The name of an edge attribute of ``links`` becomes a dict.
    """
    if isinstance(given, str):
        if not isinstance(links, nx.Graph):
            raise DeclarationError(
                f"{name}={given!r} names an edge attribute, so `links` must be a networkx graph."
            )
        edges = list(links.to_directed(as_view=True).edges(data=given))
        for sender, receiver, value in edges:
            if value is None:
                raise DeclarationError(f"The edge {(sender, receiver)} has no attribute {given!r}.")
        given = {(sender, receiver): value for sender, receiver, value in edges}
    if isinstance(given, Mapping):
        link_pairs(name, given)
        return {
            link: real_number(f"{name}[{link}]", value, zero=True) for link, value in given.items()
        }
    matrix = real_array(name, given)
    if matrix.ndim == 0:
        return real_number(name, matrix, zero=True)
    if (matrix < 0).any():
        where = np.argwhere(matrix < 0)[0].tolist()
        advice = " To force a link, list it in `required`." if name == "cost" else ""
        raise DeclarationError(
            f"`{name}{where}` is {matrix[tuple(where)]:g}: link {name}s cannot be negative.{advice}"
        )
    return matrix


def _whole_samples(delay: Any) -> Any:
    values = np.ravel(list(delay.values()) if isinstance(delay, dict) else delay)
    if len(broken := values[values % 1 != 0]):
        raise DeclarationError(
            f"`delay` counts whole samples, and {broken[0]:g} is none. Divide the seconds by the "
            "sampling time, and round up."
        )
    if values.max(initial=0) > LONGEST:
        raise TooLargeError(
            f"At a delay of {values.max():g} samples ξ would have more than {LONGEST:,} entries. "
            "Shorten the delay, or sample more slowly."
        )
    return delay


def link_choices(topology: Topology, layout: Layout) -> Choices:
    """This topology as matrices over the agents of ``layout``."""
    required = link_matrix(topology.required, layout)
    candidates = link_matrix(topology.links, layout) | required
    if topology.bidirectional:
        required, candidates = required | required.T, candidates | candidates.T
    cost = _matrix(topology, "cost", layout, candidates)
    return Choices(candidates, required, cost, topology.bidirectional, topology.budget)


def link_delays(topology: Topology, layout: Layout) -> np.ndarray:
    """The samples that a message takes, indexed [receiver, sender].

    One number holds for links that are no candidates too.
    """
    links = ~np.eye(layout.agents, dtype=bool)
    if not isinstance(topology.delay, float):
        links = link_choices(topology, layout).candidates
    return _matrix(topology, "delay", layout, links).astype(int)


def _matrix(topology: Topology, name: str, layout: Layout, candidates: np.ndarray) -> np.ndarray:
    """The field ``name`` for each of the ``candidates``, and zero elsewhere."""
    given = getattr(topology, name)
    if not isinstance(given, dict):
        if np.ndim(given) and given.shape != candidates.shape:
            raise DeclarationError(
                f"`{name}` is {shape_of(given)}, but the plant has {layout.agents} agents: "
                f"it must be {shape_of(candidates)}, indexed [receiver, sender]."
            )
        return np.where(candidates, given, 0.0)
    matrix = np.full(candidates.shape, np.nan)
    for (sender, receiver), value in given.items():
        matrix[layout.index(receiver), layout.index(sender)] = value
    if topology.bidirectional:
        matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if missing := layout.links(candidates & np.isnan(matrix)):
        raise DeclarationError(
            f"`{name}` has no entry for {len(missing)} candidate link(s), such as "
            f"{missing[0]}. Give every candidate one, or list fewer in `links`."
        )
    return np.where(candidates, matrix, 0.0)
