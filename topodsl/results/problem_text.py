"""A problem as the maths that it will solve, in text and in LaTeX.

`summarise` lowers the problem and collects its objective, variables and constraints as strings.
`text` and `latex` lay those out.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from topodsl.canvas import counted
from topodsl.data.dt_source import dt_in_words, source_of
from topodsl.errors import TopodslError
from topodsl.lmi.context import SharedVariables
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.lmi.protocols import OptionalMembers, labels
from topodsl.lmi.task import Task
from topodsl.plant.layout import Layout
from topodsl.synthesis.declared import MATRICES_TO_RESOLVE, Declared
from topodsl.synthesis.written_misdp import first_task_searched

_MOST_STATES_LOWERED = 120
"""The longest ξ that is lowered merely to be printed. No SDP reaches that size."""

_LONGEST_TITLE = 80
"""A constraint whose repr has more characters than this is shown by its name."""

_LINK_COST = "Σ cᵢⱼ·δᵢⱼ"

_LATEX_OF_SYMBOL = {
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
    "₁₁": "{}_{11}",
    "₂₁": "{}_{21}",
    "₂₂": "{}_{22}",
}
_GREEK = {
    "Γ": "Gamma",
    "Λ": "Lambda",
    "δ": "delta",
    "τ": "tau",
    "ξ": "xi",
    "Θ": "Theta",
    "Π": "Pi",
}
_SUBSCRIPTS = {"ᵢ": "i", "ⱼ": "j", "ₖ": "k", "₁": "1", "₂": "2"}
_TEXT_ESCAPES = {
    "\\": r"}\backslash\text{",
    "^": r"}\hat{}\text{",
    "~": r"}\sim\text{",
    "×": r"}\times\text{",
    "∞": r"}\infty\text{",
    "⇒": r"}\Rightarrow\text{",
    "≥": r"}\ge\text{",
    "≤": r"}\le\text{",
    "·": r"}\cdot\text{",
    "ᵀ": r"}{}^{\top}\text{",
    "Σ": r"}\Sigma\text{",
    "≠": r"}\ne\text{",
    "⪰": r"}\succeq\text{",
    **{sign: rf"}}{{}}_{letter}\text{{" for sign, letter in _SUBSCRIPTS.items()},
    **{sign: rf"}}\{sign}\text{{" for sign in "{}$&#%_"},
    **{letter: rf"}}\{name}\text{{" for letter, name in _GREEK.items()},
}
"""Each of these closes the text, shows its character as maths, and opens the text again."""

_NAME = rf"[A-Za-z{''.join(_GREEK)}][^\sᵀᵢ₁₂'²·⊗,()\[\]⟨⟩|/+-]*"
"""A name in a formula starts with a letter, and ends at a space, an operator or a bracket."""

_TOKEN = re.compile(rf"ᵢⱼ|[₁₂]{{2}}|(?P<name>{_NAME})|.")


class Lmi(NamedTuple):
    """A block matrix that must be positive definite, with a formula for each block."""

    caption: str
    blocks: list[list[str]]


class Variable(NamedTuple):
    """A variable, with its size in words."""

    name: str
    size: str


@dataclass
class Section:
    """One constraint: its LMIs, its formulas, and its remarks in words."""

    title: str
    lmis: list[Lmi] = field(default_factory=list)
    formulas: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


@dataclass
class ProblemSummary:
    """All that a printed problem shows."""

    header: list[str]
    variables: list[Variable]
    sections: list[Section]
    objective: str = ""


def summarise(declared: Declared) -> ProblemSummary:
    """Collect what a printed problem shows.

    A problem that cannot be lowered shows its declarations and the reason, and raises no error.
    """
    declared.check_room(MATRICES_TO_RESOLVE, "This problem")
    choices = declared.choices
    constraints = declared.constraints
    header = [_headline(declared)]
    main = declared.main
    if main.dt is not None:
        header.append(
            f"A sample takes {dt_in_words(main.dt, source_of(main.plant.dt, main.data))}."
        )
    try:
        with _warnings_never_raised():
            whole_task = declared.task
            is_too_large = declared.layout.size > _MOST_STATES_LOWERED
            misdp_task = whole_task if is_too_large else first_task_searched(declared)
        header += _lines_on_gain(misdp_task.layout)
        if declared.loss is not None:
            header.append(
                f"Links lose up to {100 * declared.loss.max():.3g} % of their messages. The LMIs "
                "are for links that lose none."
            )
        if whole_task.scenarios:
            header.append(
                f"One K serves {len(whole_task.operating_points)} operating points at their mean "
                "cost. The LMIs are the main plant's, and refinement meets the others."
            )
        if misdp_task.layout.size <= _MOST_STATES_LOWERED:
            without_lmis = _sections_without_lmis(whole_task)
            if misdp_task.uncertainty.plausible is not None:
                header.append("The last H2Bound is the regularisation of Posterior.")
            if whole_task.loop_costs and not any(r.in_objective for r in whole_task.readings):
                header.append("The default H2Bound stands in for the costs that are no LMI.")
            shared, parts = misdp_task.lower()
            header += _lines_on_multipliers(parts)
            return ProblemSummary(
                header=header,
                objective=_objective(shared, parts, whole_task),
                variables=_variables(shared),
                sections=_lowered_sections(shared, _with_lmis(parts, whole_task)) + without_lmis,
            )
        header.append('Too large to show as LMIs: it is one for method="descent".')
    except TopodslError as error:
        header.append(f"It cannot be lowered: {error}")

    named_constraints = zip(labels(constraints), constraints, strict=True)
    return ProblemSummary(
        header=header,
        variables=[Variable("δ", f"{choices.count} binaries")],
        sections=[Section(_title(name, constraint)) for name, constraint in named_constraints],
    )


def text(summary: ProblemSummary) -> str:
    """The summary as plain text."""
    lines = list(summary.header)
    if summary.objective:
        lines.append(f"minimise  {summary.objective}")
    lines.append("over")
    width = max(len(variable.name) for variable in summary.variables)
    lines += [f"  {name:<{width}}  {size}" for name, size in summary.variables]
    if summary.sections:
        lines.append("subject to")
    for section in summary.sections:
        lines.append(f"  {section.title}")
        for lmi in section.lmis:
            lines += _lmi_as_text(lmi)
        lines += [f"    {line}" for line in section.formulas + section.remarks]
    return "\n".join(lines)


def latex(summary: ProblemSummary) -> str:
    """The summary as displayed LaTeX, for a notebook."""
    lines = [_latex_text(line) for line in summary.header]
    if summary.objective:
        lines.append(rf"\text{{minimise}}\quad {_latex_maths(summary.objective)}")
    lines.append(r"\text{over}")
    for name, size in summary.variables:
        lines.append(rf"\quad {_latex_maths(name)}\quad {_latex_text(size)}")
    if summary.sections:
        lines.append(r"\text{subject to}")
    for section in summary.sections:
        lines.append(rf"\quad {_latex_text(section.title)}")
        lines += [rf"\qquad {_lmi_as_latex(lmi)}" for lmi in section.lmis]
        lines += [rf"\qquad {_latex_maths(formula)}" for formula in section.formulas]
        lines += [rf"\qquad {_latex_text(remark)}" for remark in section.remarks]
    return "$$\\begin{array}{l}\n" + " \\\\\n".join(lines) + "\n\\end{array}$$"


@contextmanager
def _warnings_never_raised() -> Iterator[None]:
    """Apply the user's filters afterwards, and show a warning that they would make an error."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default")
            yield
    finally:
        for warning in caught:
            message = warning.message
            try:
                warnings.warn_explicit(message, warning.category, warning.filename, warning.lineno)
            except Warning:
                warnings.showwarning(message, warning.category, warning.filename, warning.lineno)


def _headline(declared: Declared) -> str:
    plant = declared.main.plant
    data = declared.main.data
    agents = counted(len(plant.inputs), "agent")
    names = ", ".join(plant.names) if plant.names else ""
    if names:
        agents += f" ({names})"
    source = "a model" if data is None else repr(data)
    return f"Problem: {agents}, from {source}"


def _lines_on_gain(layout: Layout) -> list[str]:
    memory = "state feedback" if layout.lags is None else f"lag {layout.lag}"
    lines = [f"u = Kξ with K = L inv(G), {layout.m} × {layout.size}, {memory}"]
    if layout.filters or layout.weighted:
        lines.append(
            "The LMIs have no filter, and a constant for each frequency weight. Descent and "
            "refinement work on the loop that has them."
        )
    if layout.delays is not None:
        lines.append(
            f"Links are up to {layout.longest_delay} sample(s) late: K is zero on a sender's "
            "samples that are newer than its link's delay."
        )
    return lines


def _objective(shared: SharedVariables, parts: Sequence[LoweredConstraint], task: Task) -> str:
    terms = [term.string for part in parts for term in part.objective]
    terms += [f"{reading.name}(K)" for reading in task.loop_costs]
    if shared.choices.budget is None or not terms:
        terms.append(_LINK_COST)
    return " + ".join(terms)


def _variables(shared: SharedVariables) -> list[Variable]:
    variables = []
    for variable, kind in shared.kinds.items():
        rows, columns = variable.shape
        if kind == "multiplier":
            variables.append(Variable(variable.name, f"{rows} nonnegative multiplier(s)"))
        elif kind != "links":
            symmetric = ", symmetric" if variable.dim < rows * columns else ""
            variables.append(Variable(variable.name, f"{rows} × {columns}{symmetric}"))

    choices = shared.choices
    binaries = f"{choices.count} binaries"
    if choices.bidirectional:
        binaries += ", each a pair of links"
    if choices.required.any():
        binaries += f", {choices.required.sum()} links fixed"
    variables.append(Variable("δ", binaries))
    return variables


def _lowered_sections(shared: SharedVariables, parts: Sequence[LoweredConstraint]) -> list[Section]:
    """A section for each constraint of the MISDP, and one for the budget."""
    sections = [_lowered_section(shared, part) for part in parts]
    budget = shared.choices.budget
    if budget is not None:
        sections.append(Section("budget", formulas=[f"{_LINK_COST} ≤ {budget:g}"]))
    return sections


def _lowered_section(shared: SharedVariables, lowered: LoweredConstraint) -> Section:
    section = Section(_title(lowered.name, lowered.constraint), formulas=list(lowered.notes))
    for inequality in lowered.inequalities:
        size = inequality.matrix.shape[0]
        caption = f"{inequality.name}, {size} × {size}"
        if inequality.robust_text is None:
            section.lmis.append(Lmi(caption, inequality.text))
            continue
        caption += f", for every (A, B) of the set, with Π from {inequality.multipliers.name}"
        section.lmis.append(Lmi(caption, inequality.robust_text))
    maths = OptionalMembers(lowered.constraint).maths
    if lowered.is_structure:
        section.remarks += _rules_of_structure(shared, lowered, maths)
    elif maths and not section.lmis:
        section.remarks.append(maths)
    return section


def _rules_of_structure(
    shared: SharedVariables, lowered: LoweredConstraint, maths: str
) -> list[str]:
    """Its zeros, as its own ``maths`` if it has any, and what the LMIs get for G and L."""
    rules = maths.splitlines()
    zeroed = dict.fromkeys(implication.matrix.string for implication in lowered.implications)
    if zeroed and not maths:
        rules.append(f"blocks of {', '.join(zeroed)} are zero as the links require")
    if lowered.parametrises:
        for variable, expression in shared.expressions.items():
            rules.append(f"{variable.name} = {expression.string}")
    if lowered.parametrises and shared.factor is not None:
        rules.append("the LMIs have G·S and L·S in place of G and L, and S cancels in K")
    return rules


def _lines_on_multipliers(parts: Sequence[LoweredConstraint]) -> list[str]:
    """What the symbols of the robust LMIs stand for, if there are any."""
    inequalities = [inequality for part in parts for inequality in part.inequalities]
    texts = [inequality.robust_text for inequality in inequalities if inequality.robust_text]
    if not texts:
        return []
    lines = [
        "The set holds each [A B] + E·Θ·T with [Θ I]·Πₖ·[Θ I]ᵀ ⪰ 0 for all k, where A and B are "
        "its centre and T whitens the data.",
        "Each robust LMI has its own multiplier Π = Σ τₖ·Πₖ with τ ≥ 0, and V = T·[G; L].",
    ]
    if any(re.search(r"U\d·Π", block) for text in texts for row in text for block in row):
        lines.append("Un is E times the factor that A·G + B·L has in block row n.")
    return lines


def _with_lmis(parts: Sequence[LoweredConstraint], task: Task) -> list[LoweredConstraint]:
    """The ``parts`` but for those of constraints that have a loop cost and write nothing."""
    unwritten = {
        reading.name
        for reading in task.loop_costs
        if not (reading.symbols or reading.forces_zeros or reading.link_rows.shape[0])
    }
    return [part for part in parts if part.name not in unwritten]


def _sections_without_lmis(task: Task) -> list[Section]:
    """A section for each measure and each loop cost that the MISDP leaves out."""
    measure = "It has no LMI: descent or refinement meets it on the closed loop."
    cost = "Its cost is no LMI: descent or refinement lowers it on the closed loop."
    left_out = [(reading, cost) for reading in task.loop_costs]
    left_out += [(reading, measure) for reading in task.held_by_measure if not reading.in_misdp]
    sections = []
    for reading, remark in left_out:
        section = Section(_title(reading.name, reading.constraint))
        maths = OptionalMembers(reading.constraint).maths
        if maths:
            section.remarks.append(maths)
        section.remarks.append(remark)
        sections.append(section)
    return sections


def _title(name: str, constraint: object) -> str:
    """The constraint's repr if that is one short line with no address in it, or else its name."""
    shown = repr(constraint)
    is_readable = len(shown) <= _LONGEST_TITLE and "\n" not in shown and " at 0x" not in shown
    return shown if is_readable else name


def _lmi_as_text(lmi: Lmi) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*lmi.blocks, strict=True)]
    lines = [f"    {lmi.caption}"]
    for row in lmi.blocks:
        centred = [block.center(width) for block, width in zip(row, widths, strict=True)]
        lines.append(f"      [ {'   '.join(centred)} ]")
    lines[-1] += " ≻ 0"
    return lines


def _lmi_as_latex(lmi: Lmi) -> str:
    rows = []
    for row in lmi.blocks:
        # A dot stands for the transpose of the block across the diagonal.
        blocks = [r"\star" if block == "·" else _latex_maths(block) for block in row]
        rows.append(" & ".join(blocks))
    body = r" \\ ".join(rows)
    return rf"\begin{{bmatrix}} {body} \end{{bmatrix}} \succ 0 \quad {_latex_text(lmi.caption)}"


def _latex_text(plain: str) -> str:
    """LaTeX that shows ``plain`` as it was typed, whatever special characters it holds."""
    one_line = " ".join(plain.split())
    escaped = "".join(_TEXT_ESCAPES.get(character, character) for character in one_line)
    return rf"\text{{{escaped}}}".replace(r"\text{}", "")


def _latex_maths(formula: str) -> str:
    """A PICOS expression string in LaTeX."""
    return _TOKEN.sub(_latex_token, formula)


def _latex_token(match: re.Match[str]) -> str:
    token = match.group()
    if token in _LATEX_OF_SYMBOL:
        return _LATEX_OF_SYMBOL[token]
    if match.lastgroup == "name":
        return _latex_name(token)
    if token in _TEXT_ESCAPES:
        return _latex_text(token)
    return token


def _latex_name(name: str) -> str:
    """A name with its subscript, which follows an underscore, a Greek letter, or the C of Ce."""
    stem, _, subscript = name.replace("delta", "δ").partition("_")
    if stem[0] in _GREEK or stem in ("Ce", "De"):
        subscript = stem[1:] + subscript
        stem = stem[0]

    if stem in _GREEK:
        shown = rf"\{_GREEK[stem]} "
    elif len(stem) == 1:
        shown = stem
    else:
        shown = _latex_text(stem)
    if not subscript:
        return shown
    return "{" + shown + "_{" + _latex_text(subscript) + "}}"
