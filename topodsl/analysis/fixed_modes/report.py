"""The fixed-mode report and its text, which says why each mode is fixed."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from topodsl.analysis.fixed_modes.graph import Wiring
from topodsl.analysis.fixed_modes.scan import ComponentModes
from topodsl.console import printable
from topodsl.plant.layout import Agent, Kind, Layout, Link

UNNAMED_PREFIX = "unnamed_"
"""How the symbol of a mode begins if its expression is too long to work out."""

_MOST_CAUSES_SHOWN = 6
"""The most causes that the text lists, and the most exceptions."""

_MOST_LINKS_SHOWN = 4
"""The first line names up to so many links, and only counts more."""

_MOST_ITEMS_SHOWN = 9
"""The most items in a list within a sentence. The last of a longer list counts the others."""

_LONGEST_MODE = 160
"""The most characters that are printed of one mode's expression."""

_LINE_WIDTH = 100
"""The width at which the text is wrapped."""

_INTEGRATOR_TOLERANCE = 1e-6
"""A computed mode this near 1 is taken for an integrator's. It only chooses the explanation."""

_CLASSIC_OPENING = "The plant is to blame, not the relaxation"
_CANCELS = "feedback reaches it, but for every gain the effect cancels or is negligible"
UNSEEN_REASON = f"{_CLASSIC_OPENING}: no output sees it."
MEASURED_REASON = f"{_CLASSIC_OPENING}: it belongs to a measured signal, which no input moves."


@dataclass(frozen=True)
class Cause:
    """A group of fixed modes with one explanation.

    Parameters
    ----------
    modes : list
        The modes, with multiplicity.
    agents : list of int or str
        The agents in whose dynamics they lie.
    classic : bool
        Whether the plant and its links fix them, and not the relaxation.
    reason : str
        Why no gain moves them.
    """

    modes: list[Any]
    agents: list[Agent]
    classic: bool
    reason: str

    @property
    def sentence(self) -> str:
        """The modes, the agents and the reason, as the report prints them."""
        kind = "Classic fixed mode" if self.classic else "Design-dependent fixed mode"
        place = f", at {_agents_in_words(self.agents)}" if self.agents else ""
        return f"{_plural(kind, self.modes)}: {modes_in_words(self.modes)}{place}. {self.reason}"


@dataclass(frozen=True)
class ExceptionalMode:
    """A mode that is fixed only at special values of a model's symbols.

    Parameters
    ----------
    conditions : list of sympy relations
        The mode is fixed where all of them hold. Each is an ``Eq`` or an ``Ne``.
    mode : sympy expression
        Its value there. It obstructs where its magnitude is at least 1.
    classic : bool
        Whether the plant and its links fix it, and not the relaxation.
    """

    conditions: list[Any]
    mode: Any
    classic: bool


class Exceptions(NamedTuple):
    """What the search for exceptions found, and a sentence for each part that it left out."""

    modes: list[ExceptionalMode]
    gaps: list[str]


@dataclass(frozen=True, repr=False)
class FixedModes:
    """The modes on or outside the unit circle that no admissible gain moves on some links.

    `Problem.fixed_modes` returns it, and it prints as plain text. A design exists only if there is
    no such mode, but the absence of one does not show that a design exists.

    Parameters
    ----------
    links : list of tuple
        The (sender, receiver) links that were tested.
    classic : list
        The modes that every gain on the links leaves in place, with multiplicity. Each is a float
        if it is real and a complex number if not. For a model with symbols it is a sympy
        expression: a formula up to degree 2, beyond that a number or ``root(p, k)`` for root k of
        the polynomial p in z, or a symbol such as ``unnamed_1`` if it is too long to work out.
    design_dependent : list
        The classic modes, followed by those that the relaxation adds. Each is repeated as often as
        one closed set of G has it.
    conditional : list
        Those of the modes whose stability depends on the values of symbols.
    suspected : list
        Further modes that are fixed in a plant which noisy data cannot rule out. They may lie up to
        0.05 inside the circle, and do not count as obstructions.
    causes : list of Cause
        The modes in groups, each with its ``modes``, ``agents`` and ``reason``, whether it is
        ``classic``, and all of that as a ``sentence``.
    remedies : list of list of tuple
        Up to six sets of candidate links, smallest first. With any one set added, the test finds no
        mode.
    stabilizable : bool
        False if a mode stays fixed even with every link.
    tolerance : float
        A mode that gains move by less than this share counts as fixed. It is 1e-9 for a model, 1e-7
        for data, and 0 for a model with symbols.
    cut_short : bool
        Whether closed sets were left untested, on these links or with those of a remedy, so that a
        design-dependent mode may be missing.
    notes : list of str
        The closing sentences of the text: what would help, and what the test rests on.

    Examples
    --------
    Agent 0 drives an integrator that only agent 1 sees.

    >>> from topodsl import Plant, Problem
    >>> A, B = [[0.8, 0], [0.5, 1]], [[1], [0]]
    >>> plant = Plant.from_state_space(A, B, inputs=[1, 0], outputs=[1, 1])
    >>> report = Problem(plant).fixed_modes([])
    >>> report.obstructed, report.classic, report.agents
    (True, [1.0], [1])
    >>> report.remedies
    [[(1, 0)]]
    """

    links: list[Link]
    classic: list[Any]
    design_dependent: list[Any]
    conditional: list[Any]
    suspected: list[Any]
    causes: list[Cause]
    remedies: list[list[Link]]
    stabilizable: bool
    tolerance: float
    cut_short: bool
    notes: list[str]
    _search: Callable[[], Exceptions] | None = field(default=None, compare=False)

    @property
    def exceptions(self) -> list[ExceptionalMode]:
        """The conditions on a model's symbols under which a further mode is fixed.

        Each entry has its ``conditions`` as sympy relations, its ``mode``, and whether that is
        ``classic``. A mode that is known to be stable is left out. The search runs once, when this
        is first read or the report is printed, and gives up on a large plant.
        """
        return self._exceptions.modes

    @property
    def exceptions_cut_short(self) -> bool:
        """Whether the search for `exceptions` gave up on some values, so that more may exist."""
        return bool(self._exceptions.gaps)

    @cached_property
    def _exceptions(self) -> Exceptions:
        return Exceptions(modes=[], gaps=[]) if self._search is None else self._search()

    @property
    def obstructed(self) -> bool:
        """Whether any mode was found. A conditional one obstructs only where it is unstable."""
        return bool(self.design_dependent)

    @property
    def agents(self) -> list[Agent]:
        """The agents in whose dynamics the modes lie."""
        return list(dict.fromkeys(agent for cause in self.causes for agent in cause.agents))

    def _headline(self) -> str:
        if not self.links:
            links = "no links"
        elif len(self.links) > _MOST_LINKS_SHOWN:
            links = f"the {len(self.links)} links"
        else:
            links = noun_phrase("link", self.links)
        if not self.obstructed:
            return f"No fixed mode on or outside the unit circle was found with {links}."
        if len(self.conditional) == len(self.design_dependent):
            return f"Conditionally obstructed with {links}."
        return f"Obstructed with {links}."

    def __str__(self) -> str:
        paragraphs = [self._headline()]
        paragraphs += [f"- {cause.sentence}" for cause in self.causes[:_MOST_CAUSES_SHOWN]]
        if len(self.causes) > _MOST_CAUSES_SHOWN:
            paragraphs.append(f"- {len(self.causes) - _MOST_CAUSES_SHOWN} more are in `.causes`.")
        paragraphs += self.notes
        if self._search is not None:
            paragraphs += _exceptions_in_words(self._exceptions)
        return printable("\n".join(_wrapped(paragraph) for paragraph in paragraphs))

    __repr__ = __str__


# Why a mode is fixed.


def classic_cause(layout: Layout, wiring: Wiring, finding: ComponentModes) -> Cause:
    """Why every gain on the links leaves these modes in place."""
    states = finding.component.states
    if not finding.component.free.any():
        agents, reason = _cause_without_feedback(layout, wiring, states)
        return Cause(modes=finding.modes, agents=agents, classic=True, reason=reason)

    integrators = states[layout.kind[states] == Kind.INTEGRATOR]
    if len(integrators) and all(_is_one(mode) for mode in finding.modes):
        agents = _labels(layout, layout.owner[integrators])
        why = (
            "the inputs that hear the integrators cannot set each integrated output on its own in "
            "steady state"
        )
    else:
        agents = _labels(layout, layout.owner[states])
        why = _CANCELS
    reason = f"{_CLASSIC_OPENING}: {why}."
    return Cause(modes=finding.modes, agents=agents, classic=True, reason=reason)


def _cause_without_feedback(
    layout: Layout, wiring: Wiring, states: np.ndarray
) -> tuple[list[Agent], str]:
    """The agents of a component that no gain acts on, and the reason why none does."""
    agents = _labels(layout, layout.owner[states])
    upstream = np.union1d(_reached(wiring.A, states[0]), states)
    driving = _labels(layout, layout.input_owner[wiring.B[upstream].any(axis=0)])
    if not driving:
        if (layout.kind[states] == Kind.MEASURED).all():
            return agents, MEASURED_REASON
        return agents, f"{_CLASSIC_OPENING}: no input reaches it."

    downstream = np.union1d(_reached(wiring.A.T, states[0]), states)
    seeing = _labels(layout, layout.owner[downstream])
    if not seeing:
        return [], UNSEEN_REASON
    return agents, (
        f"{_CLASSIC_OPENING}: it is driven only by {_agents_in_words(driving)} and seen only by "
        f"{_agents_in_words(seeing)}, and the links close no loop between them."
    )


def relaxation_cause(layout: Layout, finding: ComponentModes, relaxation: str) -> Cause:
    """Why no gain that the ``relaxation`` can certify moves these modes."""
    if len(finding.within) == layout.size:
        why = "it admits fewer gains than the links do, and none of them moves this"
    else:
        inside = _CANCELS if finding.component.free.any() else "no feedback loop passes through it"
        why = (
            f"its zeros in G require {_states_in_words(layout, finding.within)} to be stable with "
            f"the rest of the plant cut away, and there {inside}"
        )
    return Cause(
        modes=finding.modes,
        agents=_labels(layout, layout.owner[finding.component.states]),
        classic=False,
        reason=f"The relaxation {relaxation} is to blame: {why}.",
    )


def _is_one(mode: object) -> bool:
    if isinstance(mode, float):
        return abs(mode - 1) < _INTEGRATOR_TOLERANCE
    return mode == 1


def _reached(edges: np.ndarray, start: int) -> np.ndarray:
    """The nodes that paths from ``start`` reach, with an edge i → j where edges[i, j] is true."""
    return sparse.csgraph.breadth_first_order(sparse.csr_array(edges), start)[0]


def _labels(layout: Layout, owners: np.ndarray) -> list[Agent]:
    """The names or positions of the agents among these owners. Hidden entries have no agent."""
    agents = set(owners.tolist()) - {layout.agents}
    return [layout.label(agent) for agent in sorted(agents)]


# Modes, agents and states in words.


def modes_in_words(modes: Sequence[Any]) -> str:
    """Modes in words, with each complex pair and each repeated mode written once."""
    words = []
    for mode, times in Counter(modes).items():
        text = _mode_in_words(mode)
        if text is None:
            continue
        text = textwrap.shorten(text, _LONGEST_MODE, placeholder=" …")
        words.append(f"{text} ({times} times)" if times > 1 else text)
    return _listed(words)


def _mode_in_words(mode: Any) -> str | None:
    """One mode's text, or None if the text of its conjugate or of root 0 stands for it too."""
    if type(mode).__name__ == "root":
        polynomial, index = mode.args
        return f"the roots in z of {polynomial}" if index == 0 else None
    if isinstance(mode, complex):
        return None if mode.imag < 0 else f"{mode.real:.6g} ± {mode.imag:.6g}j"
    if isinstance(mode, float):
        return f"{mode:.6g}"
    return str(mode)


def _exceptions_in_words(exceptions: Exceptions) -> list[str]:
    """The paragraphs on special values of the symbols, with one for the modes of each condition."""
    if not exceptions.modes and not exceptions.gaps:
        return ["No special values of the symbols fix a further mode that could be unstable."]
    if not exceptions.modes:
        return ["Special values of the symbols may fix a further mode.", *exceptions.gaps]
    groups: dict[tuple[bool, tuple[Any, ...]], list[Any]] = {}
    for entry in exceptions.modes:
        groups.setdefault((entry.classic, tuple(entry.conditions)), []).append(entry.mode)
    paragraphs = [
        "Special values of the symbols fix a further mode, which obstructs if its magnitude is at "
        "least 1:"
    ]
    for (classic, conditions), modes in list(groups.items())[:_MOST_CAUSES_SHOWN]:
        kind = _plural("the classic mode" if classic else "the design-dependent mode", modes)
        relations = [_relation_in_words(relation) for relation in conditions]
        where = f"Where {_listed(relations)}" if relations else "For all values"
        paragraphs.append(f"- {where}: {kind} {modes_in_words(modes)}.")
    if len(groups) > _MOST_CAUSES_SHOWN:
        paragraphs.append(f"- {len(groups) - _MOST_CAUSES_SHOWN} more are in `.exceptions`.")
    return paragraphs + exceptions.gaps


def _relation_in_words(relation: Any) -> str:
    sign = "=" if relation.rel_op == "==" else "≠"
    return textwrap.shorten(
        f"{relation.lhs} {sign} {relation.rhs}", _LONGEST_MODE, placeholder=" …"
    )


def _states_in_words(layout: Layout, states: np.ndarray) -> str:
    """A set of entries of ξ in words."""
    held = states[states < layout.visible]
    if not len(held):
        return "the states that no controller holds"
    owners = layout.owner[held]
    agents = _agents_in_words(_labels(layout, owners))
    all_of_those_agents = np.flatnonzero(np.isin(layout.owner, owners))
    left_out = np.setdiff1d(all_of_those_agents, held)
    if not len(left_out):
        return agents
    of_split_agents = held[np.isin(owners, layout.owner[left_out])]
    if layout.unavailable[:, of_split_agents].any(axis=0).all():
        return f"{agents}, with only the samples that are too new to have crossed a late link,"
    return f"the entries {_listed(held.tolist())} of ξ, from {agents}"


def _agents_in_words(agents: Sequence[Agent]) -> str:
    """A phrase such as "agents 0 and 1"."""
    return noun_phrase("agent", agents, article="")


def noun_phrase(noun: str, items: Sequence[object], article: str = "the ") -> str:
    """A phrase such as "the links (0, 1) and (1, 0)", or nothing if there are no items."""
    return f"{article}{_plural(noun, items)} {_listed(items)}" if items else ""


def _plural(noun: str, items: Sequence[object]) -> str:
    return f"{noun}s" if len(items) > 1 else noun


def _listed(items: Sequence[object]) -> str:
    """The items as in a sentence, abridged if they are many."""
    words = [str(item) for item in items]
    if len(words) > _MOST_ITEMS_SHOWN:
        kept = _MOST_ITEMS_SHOWN - 1
        words[kept:] = [f"{len(words) - kept} more"]
    if len(words) <= 1:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def _wrapped(paragraph: str) -> str:
    """The paragraph in lines, with those of a bullet indented under its text."""
    return textwrap.fill(
        paragraph,
        _LINE_WIDTH,
        subsequent_indent="  " if paragraph.startswith("- ") else "",
        break_long_words=False,
        break_on_hyphens=False,
    )
