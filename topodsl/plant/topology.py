"""Which links may be built, what they cost, how late they are, and how many messages they lose.

A `Topology` is declared before the agents are known, so it names links by (sender, receiver) pairs.
Given a layout, `link_choices`, `link_delays` and `link_losses` turn it into matrices. Like δ, the
matrix of the links that are built, these are indexed [receiver, sender].
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, TypeAlias

import networkx as nx
import numpy as np

from topodsl.checks import (
    MOST_STATES,
    flag,
    keywords_checked,
    real_array,
    real_number,
    set_frozen_fields,
    shape_of,
)
from topodsl.errors import DeclarationError, TooLargeError
from topodsl.plant.layout import Layout, Link

Links: TypeAlias = str | Iterable[Link] | nx.Graph


@keywords_checked
@dataclass(frozen=True, eq=False)
class Topology:
    """The candidate links between agents, what they cost, and how late and lossy they are.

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
    loss : float, matrix, dict or str
        The probability that a message is lost, from 0 to below 1, in any form that ``cost`` takes.
        Each is lost independently, and the receiver then holds its last values, as it does under
        ``on_missing="hold"``. Stability is in the mean square, and the H2 cost is the mean over
        the losses.

    Examples
    --------
    A cheap, slow link competes with a dear, fast one.

    >>> from topodsl import Topology
    >>> links = [(0, 2), (1, 2)]
    >>> topology = Topology(links, cost={(0, 2): 1, (1, 2): 5}, delay={(0, 2): 3, (1, 2): 0})

    So does a cheap radio that loses a fifth of its messages with a dear cable.

    >>> topology = Topology(links, cost={(0, 2): 1, (1, 2): 5}, loss={(0, 2): 0.2, (1, 2): 0})
    """

    links: Any = "all"
    cost: Any = 0
    _: KW_ONLY
    bidirectional: bool = False
    required: Any = ()
    budget: float | None = None
    delay: Any = 0
    loss: Any = 0

    def __post_init__(self) -> None:
        set_frozen_fields(
            self,
            links=link_pairs("links", self.links),
            cost=_per_link("cost", self.cost, self.links),
            delay=_whole_samples(_per_link("delay", self.delay, self.links)),
            loss=_probabilities(_per_link("loss", self.loss, self.links)),
            bidirectional=flag("bidirectional", self.bidirectional),
            required=link_pairs("required", self.required),
            budget=None if self.budget is None else real_number("budget", self.budget, zero=True),
        )

    @classmethod
    @keywords_checked
    def fixed(cls, links: Links, cost: Any = 0, *, delay: Any = 0, loss: Any = 0) -> Topology:
        """Exactly these links, with no choice left.

        Parameters
        ----------
        links, cost, delay, loss
            As in `Topology`.

        Returns
        -------
        Topology
        """
        pairs = link_pairs("links", links)
        delay = _per_link("delay", delay, links)
        cost = _per_link("cost", cost, links)
        loss = _per_link("loss", loss, links)
        return cls(links=pairs, cost=cost, required=pairs, delay=delay, loss=loss)


@dataclass(frozen=True, eq=False)
class LinkChoices:
    """A topology as matrices indexed [receiver, sender], with a False or zero diagonal."""

    candidates: np.ndarray
    required: np.ndarray
    cost: np.ndarray
    bidirectional: bool = False
    budget: float | None = None

    @cached_property
    def option(self) -> np.ndarray:
        """For each link, the number of the yes-or-no choice that builds it, or −1 if none does."""
        numbered = self.candidates & ~self.required
        if self.bidirectional:
            numbered = np.tril(numbered)  # The other direction takes the same number.
        numbers = np.cumsum(numbered).reshape(numbered.shape) - 1
        option = np.where(numbered, numbers, -1)
        return np.maximum(option, option.T) if self.bidirectional else option

    @cached_property
    def count(self) -> int:
        """The number of yes-or-no choices."""
        return int(self.option.max()) + 1

    def delta(self, chosen: np.ndarray) -> np.ndarray:
        """The links that a Boolean vector of choices builds, required ones included."""
        # A link that no choice builds has the option −1, which picks the False at the end.
        built = np.append(chosen, False).astype(bool)[self.option]
        return self.required | built

    def chosen(self, delta: np.ndarray) -> np.ndarray:
        """The Boolean vector of the choices that build some link of δ."""
        return self.per_option(delta * 1.0) > 0

    def per_option(self, matrix: np.ndarray) -> np.ndarray:
        """A value for each link, summed over the links of each choice."""
        free = self.option >= 0
        sums = np.bincount(self.option[free], weights=matrix[free], minlength=self.count)
        return sums.astype(float)


def link_choices(topology: Topology, layout: Layout) -> LinkChoices:
    """A topology as matrices over the agents of ``layout``."""
    required = link_matrix(topology.required, layout)
    candidates = link_matrix(topology.links, layout) | required
    if topology.bidirectional:
        required = required | required.T
        candidates = candidates | candidates.T
    return LinkChoices(
        candidates=candidates,
        required=required,
        cost=_value_matrix(topology, "cost", layout, candidates),
        bidirectional=topology.bidirectional,
        budget=topology.budget,
    )


def link_delays(topology: Topology, layout: Layout) -> np.ndarray:
    """The samples that a message takes, indexed [receiver, sender]."""
    return _property_of_links(topology, "delay", layout).astype(int)


def link_losses(topology: Topology, layout: Layout) -> np.ndarray | None:
    """The probability that a message is lost, by [receiver, sender]. ``None`` if none ever is."""
    losses = _property_of_links(topology, "loss", layout)
    return losses if losses.any() else None


def _property_of_links(topology: Topology, name: str, layout: Layout) -> np.ndarray:
    """The topology's ``"delay"`` or ``"loss"`` as a matrix.

    A value that is given as one number holds for every link, also for one that is no candidate.
    """
    if isinstance(getattr(topology, name), float):
        links = ~np.eye(layout.agents, dtype=bool)
    else:
        links = link_choices(topology, layout).candidates
    return _value_matrix(topology, name, layout, links)


def link_matrix(links: Links, layout: Layout) -> np.ndarray:
    """δ for ``"all"``, pairs or a graph. The diagonal is False: hearing oneself takes no link."""
    pairs = link_pairs("links", links)
    if isinstance(pairs, str):
        return ~np.eye(layout.agents, dtype=bool)
    delta = np.zeros((layout.agents, layout.agents), dtype=bool)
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


def _value_matrix(
    topology: Topology, name: str, layout: Layout, candidates: np.ndarray
) -> np.ndarray:
    """The topology's argument ``name`` for each of the ``candidates``, and else zero."""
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
    if topology.bidirectional:  # A direction that has no value takes that of the other.
        matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    missing = layout.links(candidates & np.isnan(matrix))
    if missing:
        raise DeclarationError(
            f"`{name}` has no entry for {len(missing)} candidate link(s), such as "
            f"{missing[0]}. Give every candidate one, or list fewer in `links`."
        )
    return np.where(candidates, matrix, 0.0)


def _per_link(name: str, given: Any, links: Any) -> float | np.ndarray | dict[Link, float]:
    """Check a value for each link: a number, a matrix or a dict, none of it negative.

    The name of an edge attribute of ``links`` becomes a dict.
    """
    if isinstance(given, str):
        given = _edge_values(name, given, links)
    if isinstance(given, Mapping):
        link_pairs(name, given)  # It refuses a key that is no pair.
        return {
            link: real_number(f"{name}[{link}]", value, zero=True) for link, value in given.items()
        }
    matrix = real_array(name, given)
    if matrix.ndim == 0:
        return real_number(name, matrix, zero=True)
    if (matrix < 0).any():
        where = np.argwhere(matrix < 0)[0].tolist()
        advice = " To force a link, list it in `required`." if name == "cost" else ""
        plural = "losses" if name == "loss" else f"{name}s"
        value = matrix[tuple(where)]
        raise DeclarationError(
            f"`{name}{where}` is {value:g}: link {plural} cannot be negative.{advice}"
        )
    return matrix


def _edge_values(name: str, attribute: str, links: Any) -> dict[Link, Any]:
    """The ``attribute`` of each directed edge of the graph ``links``, for the argument ``name``."""
    if not isinstance(links, nx.Graph):
        raise DeclarationError(
            f"{name}={attribute!r} names an edge attribute, so `links` must be a networkx graph."
        )
    values = {}
    for sender, receiver, value in links.to_directed(as_view=True).edges(data=attribute):
        if value is None:
            raise DeclarationError(f"The edge {(sender, receiver)} has no attribute {attribute!r}.")
        values[sender, receiver] = value
    return values


def _values(per_link: Any) -> np.ndarray:
    """The numbers in what `_per_link` returned."""
    return np.ravel(list(per_link.values()) if isinstance(per_link, dict) else per_link)


def _probabilities(loss: Any) -> Any:
    """``loss`` as it is, after a check that some messages arrive on each link."""
    largest = _values(loss).max(initial=0)
    if largest >= 1:
        raise DeclarationError(
            f"`loss` is the probability that a message is lost, and must be below 1; got "
            f"{largest:g}. Write 20 % as 0.2, and leave out a link that delivers nothing."
        )
    return loss


def _whole_samples(delay: Any) -> Any:
    """``delay`` as it is, after a check that its values are whole and not too long."""
    values = _values(delay)
    fractional = values[values % 1 != 0]
    if len(fractional):
        raise DeclarationError(
            f"`delay` counts whole samples, and {fractional[0]:g} is none. Divide the seconds by "
            "the sampling time, and round up."
        )
    if values.max(initial=0) > MOST_STATES:
        raise TooLargeError(
            f"At a delay of {values.max():g} samples ξ would have more than {MOST_STATES:,} "
            "entries. Shorten the delay, or sample more slowly."
        )
    return delay
