"""A problem as the maths that it will solve, in text and in LaTeX."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from topodsl.errors import TopodslError
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.lmi.protocols import OptionalMembers, labels
from topodsl.synthesis.declared import MATRICES_TO_RESOLVE, Declared
from topodsl.synthesis.written_misdp import first_task_searched

LARGEST = 120
"""The longest ξ that is lowered merely to be printed. No SDP reaches that size."""

_REFINED = "It has no LMI: descent or refinement meets it on the closed loop."

_SYMBOLS = {
    "·": r" ",
    "⊗": r" \otimes ",
    "ᵀ": r"^{\top}",
    "²": "^{2}",
    "≤": r" \le ",
    "≥": r" \ge ",
    "⟨": r"\langle ",
    "⟩": r"\rangle ",
    "∑": r"\sum ",
    "Σ": r"\sum ",
    "ᵢⱼ": "_{ij}",
}
_GREEK = {"Γ": "Gamma", "Λ": "Lambda", "δ": "delta", "τ": "tau", "ξ": "xi", "Θ": "Theta"}
_ESCAPES = {
    "\\": r"}\backslash\text{",
    "^": r"}\hat{}\text{",
    "~": r"}\sim\text{",
    "×": r"}\times\text{",
    "∞": r"}\infty\text{",
    **{sign: rf"}}\{sign}\text{{" for sign in "{}$&#%_"},
    **{letter: rf"}}\{name}\text{{" for letter, name in _GREEK.items()},
}


@dataclass
class Section:
    """One constraint: its LMIs as (caption, blocks), its formulas, and its remarks in words."""

    title: str
    lmis: list[tuple[str, list[list[str]]]] = field(default_factory=list)
    formulas: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


@dataclass
class Summary:
    header: list[str]
    objective: str = ""
    variables: list[tuple[str, str]] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)


def summarise(problem: Declared) -> Summary:
    """Collect what a printed problem shows.

    A problem that cannot be lowered shows its declarations and the reason, and raises no error.
    """
    problem.check_room(MATRICES_TO_RESOLVE, "This problem")
    plant = problem.main.plant
    data = problem.main.data
    choices = problem.choices
    constraints = problem.constraints
    agents = ", ".join(plant.names) if plant.names else ""
    source = "from a model" if data is None else f"from {data!r}"
    summary = Summary([f"Problem: {len(plant.inputs)} agents{agents and f' ({agents})'}, {source}"])
    try:
        with _warnings_never_raised():
            declared = problem.task
            task = declared if problem.layout.size > LARGEST else first_task_searched(problem)
        layout = task.layout
        kind = "state feedback" if layout.lags is None else f"lag {layout.lag}"
        summary.header.append(f"u = Kξ with K = L inv(G), {layout.m} × {layout.size}, {kind}")
        if layout.delays is not None:
            summary.header.append(
                f"Links are up to {layout.longest_delay} sample(s) late: K is zero on a sender's "
                "samples that are newer than its link's delay."
            )
        if declared.scenarios:
            summary.header.append(
                f"One K serves {len(declared.operating_points)} operating points at their mean "
                "cost. The LMIs are the main plant's, and refinement meets the others."
            )
        afterwards = [
            Section(
                _title(item.name, item.constraint),
                remarks=[*filter(None, [OptionalMembers(item.constraint).maths]), _REFINED],
            )
            for item in (declared.held_by_measure if layout.size <= LARGEST else ())
            if not item.in_misdp
        ]
        if layout.size <= LARGEST:
            if task.uncertainty.plausible is not None:
                summary.header.append("The last H2Bound is the regularisation of Posterior.")
            _fill(summary, *task.lower())
            summary.sections += afterwards
            return summary
        summary.header.append('Too large to show as LMIs: it is one for method="descent".')
    except TopodslError as error:
        summary.header.append(f"It cannot be lowered: {error}")
    summary.variables = [("δ", f"{choices.count} binaries")]
    summary.sections = [
        Section(_title(*pair)) for pair in zip(labels(constraints), constraints, strict=True)
    ]
    return summary


@contextmanager
def _warnings_never_raised() -> Iterator[None]:
    """Apply the user's filters afterwards, and show a warning that they would make an error."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default")
            yield
    finally:
        for item in caught:
            try:
                warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
            except Warning:
                warnings.showwarning(item.message, item.category, item.filename, item.lineno)


def text(summary: Summary) -> str:
    lines = list(summary.header)
    if summary.objective:
        lines.append(f"minimise  {summary.objective}")
    lines.append("over")
    width = max(len(name) for name, _ in summary.variables)
    lines += [f"  {name:<{width}}  {size}" for name, size in summary.variables]
    if summary.sections:
        lines.append("subject to")
    for section in summary.sections:
        lines.append(f"  {section.title}")
        for caption, blocks in section.lmis:
            widths = [max(map(len, column)) for column in zip(*blocks, strict=True)]
            rows = ["   ".join(map(str.center, row, widths)) for row in blocks]
            lines += [f"    {caption}", *(f"      [ {row} ]" for row in rows)]
            lines[-1] += " ≻ 0"
        lines += [f"    {line}" for line in section.formulas + section.remarks]
    return "\n".join(lines)


def latex(summary: Summary) -> str:
    lines = [_words(line) for line in summary.header]
    if summary.objective:
        lines.append(rf"\text{{minimise}}\quad {_maths(summary.objective)}")
    lines.append(r"\text{over}")
    lines += [rf"\quad {_maths(name)}\quad {_words(size)}" for name, size in summary.variables]
    if summary.sections:
        lines.append(r"\text{subject to}")
    for section in summary.sections:
        lines.append(rf"\quad {_words(section.title)}")
        for caption, blocks in section.lmis:
            body = r" \\ ".join(
                " & ".join(r"\star" if block == "·" else _maths(block) for block in row)
                for row in blocks
            )
            matrix = rf"\begin{{bmatrix}} {body} \end{{bmatrix}} \succ 0"
            lines.append(rf"\qquad {matrix} \quad {_words(caption)}")
        lines += [rf"\qquad {_maths(formula)}" for formula in section.formulas]
        lines += [rf"\qquad {_words(remark)}" for remark in section.remarks]
    return "$$\\begin{array}{l}\n" + " \\\\\n".join(lines) + "\n\\end{array}$$"


def _fill(summary: Summary, shared: SharedVariables, parts: Sequence[LoweredConstraint]) -> None:
    choices = shared.choices
    terms = [term.string for part in parts for term in part.objective]
    if choices.budget is None or not terms:
        terms.append("Σ cᵢⱼ·δᵢⱼ")
    summary.objective = " + ".join(terms)
    for variable, kind in shared.kinds.items():
        rows, columns = variable.shape
        symmetric = ", symmetric" if variable.dim < rows * columns else ""
        if kind == "multiplier":
            summary.variables.append((variable.name, f"{rows} nonnegative multiplier(s)"))
        elif kind != "links":
            summary.variables.append((variable.name, f"{rows} × {columns}{symmetric}"))
    fixed = f", {choices.required.sum()} links fixed" if choices.required.any() else ""
    pairs = ", each a pair of links" if choices.bidirectional else ""
    summary.variables.append(("δ", f"{choices.count} binaries{pairs}{fixed}"))
    for part in parts:
        section = Section(_title(part.name, part.constraint), formulas=list(part.notes))
        for inequality in part.inequalities:
            size = inequality.matrix.shape[0]
            robust = ", for every (A, B) of the set" if inequality.multipliers is not None else ""
            section.lmis.append((f"{inequality.name}, {size} × {size}{robust}", inequality.text))
        if names := list(dict.fromkeys(item.matrix.string for item in part.implications)):
            section.remarks.append(f"blocks of {', '.join(names)} are zero as the links require")
        summary.sections.append(section)
    if choices.budget is not None:
        summary.sections.append(Section("budget", formulas=[f"Σ cᵢⱼ·δᵢⱼ ≤ {choices.budget:g}"]))


def _title(name: str, constraint: object) -> str:
    shown = repr(constraint)
    return shown if len(shown) <= 80 and "\n" not in shown and " at 0x" not in shown else name


def _words(plain: str) -> str:
    """LaTeX that shows ``plain`` as it was typed, whatever special characters it holds."""
    inner = "".join(_ESCAPES.get(sign, sign) for sign in " ".join(plain.split()))
    return rf"\text{{{inner}}}".replace(r"\text{}", "")


def _maths(formula: str) -> str:
    """A PICOS expression string in LaTeX."""

    def piece(match: re.Match[str]) -> str:
        word = match.group()
        if word in _SYMBOLS:
            return _SYMBOLS[word]
        if match.lastgroup != "name":
            return _words(word) if word in _ESCAPES else word
        head, _, tail = word.replace("delta", "δ").partition("_")
        if head[0] in _GREEK or head in ("Ce", "De"):
            head, tail = head[0], head[1:] + tail
        shown = rf"\{_GREEK[head]} " if head in _GREEK else head if len(head) == 1 else _words(head)
        return f"{{{shown}_{{{_words(tail)}}}}}" if tail else shown

    return re.sub(
        rf"ᵢⱼ|(?P<name>[A-Za-z{''.join(_GREEK)}][^\sᵀᵢ²·⊗,()\[\]⟨⟩|/+-]*)|.", piece, formula
    )
