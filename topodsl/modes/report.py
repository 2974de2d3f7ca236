"""The fixed-mode report, and how it reads."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from topodsl.console import printable
from topodsl.declarations.layout import Agent, Link

UNNAMED = "unnamed_"
"""How the symbol of a mode begins if its expression is too long to work out."""
_SHOWN = 6


@dataclass(frozen=True)
class Cause:
    """Fixed ``modes`` that share ``agents`` and a ``reason``."""

    modes: list[Any]
    agents: list[Agent]
    classic: bool
    """Whether the plant and its links are to blame, and not the relaxation."""
    reason: str

    @property
    def sentence(self) -> str:
        kind = "Classic fixed mode" if self.classic else "Design-dependent fixed mode"
        place = f", at {the('agent', self.agents, '')}" if self.agents else ""
        return f"{_counted(kind, self.modes)}: {spelled(self.modes)}{place}. {self.reason}"


@dataclass(frozen=True, repr=False)
class FixedModes:
    """The modes on or outside the unit circle that no admissible gain moves on these ``links``.

    ComponentModes none is necessary for a design to exist, and not sufficient.
    """

    links: list[Link]
    classic: list[Any]
    """Fixed under every gain on the links, with multiplicity."""
    design_dependent: list[Any]
    """The classic modes, then those that the relaxation adds."""
    conditional: list[Any]
    """Those of them whose stability depends on the values of symbols."""
    suspected: list[Any]
    """Further modes that are fixed in a plant which noisy data cannot tell from the centre."""
    causes: list[Cause]
    remedies: list[list[Link]]
    """Sets of links, smallest first. With any one of them added, the test finds no mode."""
    stabilizable: bool
    """False if a mode stays fixed even with every link."""
    tolerance: float
    """A mode that gains move by less than this share is fixed. It is 0 in exact arithmetic."""
    cut_short: bool
    """Whether closed sets were left untested, so that a design-dependent mode may be missing."""
    notes: list[str]
    """The sentences that follow the causes: what would help, and what the test rests on."""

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
    """Such as "the links (0, 1) and (1, 0)", or nothing if there are no items."""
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
