"""The fixed-mode report, and its text."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from topodsl.console import printable
from topodsl.plant.layout import Agent, Link

UNNAMED = "unnamed_"
"""How the symbol of a mode begins if its expression is too long to work out."""
_SHOWN = 6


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
        Whether the plant and its links are to blame, and not the relaxation.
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
        place = f", at {the('agent', self.agents, '')}" if self.agents else ""
        return f"{_counted(kind, self.modes)}: {spelled(self.modes)}{place}. {self.reason}"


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
        Whether closed sets were left untested, so that a design-dependent mode may be missing.
    notes : list of str
        The closing sentences of the text: what would help, and what the test rests on.

    Examples
    --------
    Agent 0 drives an integrator that only agent 1 measures.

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

    @property
    def obstructed(self) -> bool:
        """Whether any mode was found. A conditional one obstructs only where it is unstable."""
        return bool(self.design_dependent)

    @property
    def agents(self) -> list[Agent]:
        """The agents in whose dynamics the modes lie."""
        return list(dict.fromkeys(agent for cause in self.causes for agent in cause.agents))

    def __str__(self) -> str:
        count = len(self.links)
        where = f"the {count} links" if count > 4 else the("link", self.links) or "no links"
        if not self.obstructed:
            head = f"No fixed mode on or outside the unit circle was found with {where}."
        elif len(self.conditional) == len(self.design_dependent):
            head = f"Conditionally obstructed with {where}."
        else:
            head = f"Obstructed with {where}."
        lines = [head, *(f"- {cause.sentence}" for cause in self.causes[:_SHOWN])]
        if len(self.causes) > _SHOWN:
            lines.append(f"- {len(self.causes) - _SHOWN} more are in `.causes`.")
        text = "\n".join(
            textwrap.fill(
                line,
                100,
                subsequent_indent="  " if line.startswith("- ") else "",
                break_long_words=False,
                break_on_hyphens=False,
            )
            for line in lines + self.notes
        )
        return printable(text)

    __repr__ = __str__


def listed(items: Sequence[object], last: str = "and") -> str:
    """The items as in a sentence, abridged if they are many."""
    words = [str(item) for item in items]
    if len(words) > 9:
        words[8:] = [f"{len(words) - 8} more"]
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def the(noun: str, items: Sequence[object], article: str = "the ") -> str:
    """A phrase such as "the links (0, 1) and (1, 0)", or nothing if there are no items."""
    return f"{article}{_counted(noun, items)} {listed(items)}" if items else ""


def _counted(noun: str, items: Sequence[object]) -> str:
    return f"{noun}s" if len(items) > 1 else noun


def spelled(modes: Sequence[Any]) -> str:
    """Modes in words, with each complex pair and each repeated mode written once."""
    words = []
    for mode, times in Counter(modes).items():
        if type(mode).__name__ == "root":
            if mode.args[1] != 0:
                continue
            text = f"the roots in z of {mode.args[0]}"
        elif isinstance(mode, complex):
            if mode.imag < 0:
                continue
            text = f"{mode.real:.6g} ± {mode.imag:.6g}j"
        else:
            text = f"{mode:.6g}" if isinstance(mode, float) else str(mode)
        text = textwrap.shorten(text, 160, placeholder=" …")
        words.append(f"{text} ({times} times)" if times > 1 else text)
    return listed(words)
