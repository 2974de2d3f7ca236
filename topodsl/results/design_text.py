"""The text that a printed design shows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from topodsl.data.dt_source import dt_in_words
from topodsl.results.robustness import margin_summary

if TYPE_CHECKING:
    from topodsl.results.design import Design

Row = tuple[str, str]
"""A name and its text. A row that goes on from the one above has no name."""

_MOST_LINKS_SHOWN = 12
"""A longer list of links is cut off, so that it stays on about one line."""


def summary(design: Design, disk_margin: float) -> str:
    """The printout of a design. Its ``disk_margin`` is infinite if it is not known."""
    sdps = "1 SDP" if design.sdp_solves == 1 else f"{design.sdp_solves} SDPs"
    lines = [f"Design: {design.status} ({design.method}, {sdps})"]
    lines += [f"  {name:<13} {text}" for name, text in summary_rows(design, disk_margin)]
    return "\n".join(lines)


def summary_rows(design: Design, disk_margin: float) -> list[Row]:
    """The rows below the printout's first line, which the HTML report shows too."""
    rows: list[Row] = []
    if design.gain is not None:
        rows.append(("links", _links(design)))
        rows += _control_costs(design)
        rows += _named("promise", _promise(design))
        rows.append(("link cost", f"{design.link_cost:.6g}"))
        rows.append(("objective", _objective(design)))
        if design.bound_holds_under:
            scope = f"The bound holds only under {design.bound_holds_under}."
            rows.append(("", f'{scope} method="descent" is free of that, and may do better.'))
    rows += margin_summary(design, disk_margin)
    if design.gain is not None and design.dt is not None:
        rows.append(("sampling time", dt_in_words(design.dt, design.dt_source)))
    if design.reason:
        rows.append(("why", design.reason))
    rows += _named("cross-check", _cross_checks(design))
    rows += _named("assumes", design.assumptions)
    return rows


def _named(name: str, lines: Iterable[str]) -> list[Row]:
    """A row for each line, with the name on the first."""
    return [(name if k == 0 else "", line) for k, line in enumerate(lines)]


def _links(design: Design) -> str:
    links = [f"{sender} → {receiver}" for sender, receiver in design.links]
    if not links:
        return "none"
    text = ", ".join(links[:_MOST_LINKS_SHOWN])
    if len(links) > _MOST_LINKS_SHOWN:
        text += f", … ({len(links)} in all)"
    return text


def _control_costs(design: Design) -> Iterator[Row]:
    if design.control_cost is not None:
        text = f"at most {design.control_cost:.6g}"
        if design.unrefined_cost is not None:
            text += f", refined from {design.unrefined_cost:.6g}"
        yield "control cost", text
    if design.cost_weights is not None and design.nominal_cost is not None:
        open_loop_cost = design.open_loop_cost
        is_unbounded = open_loop_cost is None or math.isinf(open_loop_cost)
        uncontrolled = "unbounded" if is_unbounded else f"{open_loop_cost:.6g}"
        yield "nominal cost", f"{design.nominal_cost:.6g}, and {uncontrolled} with no control"
    if len(design.scenario_costs) > 1:
        yield "scenarios", ", ".join(f"{cost:.6g}" for cost in design.scenario_costs)


def _promise(design: Design) -> Iterator[str]:
    """What a design under `Posterior` promises at the main operating point."""
    promise = design.promise
    if promise is None or design.certificate is None:
        return
    plausible = design.certificate.uncertainty.plausible
    if plausible is None:
        return

    promised_cost = design.scenario_costs[0] if design.scenario_costs else design.control_cost
    has_cost = design.cost_weights is not None
    and_cost = f" and cost at most {promised_cost:.6g}" if has_cost else ""
    yield (
        f"At least {100 * plausible.level:g} % of the plants that the data makes plausible are "
        f"stable{and_cost}. This is not a worst-case guarantee."
    )
    yield f"{promise.stable:.1%} of {promise.draws} drawn plants were stable."

    open_loop_cost = design.open_loop_cost
    if not has_cost or not promised_cost or open_loop_cost is None:
        return
    promised_h2_cost = promised_cost - promise.other_cost
    if design.K.any() and promised_h2_cost > open_loop_cost:
        yield (
            f"This promise is worse than no control, which costs {open_loop_cost:.6g} on the fit. "
            "The data does not show that this gain helps: record more, or with larger inputs."
        )


def _objective(design: Design) -> str:
    text = f"{design.objective:.6g}"
    if design.unrefined_cost is not None:
        text += " before refinement"
    if design.promise is not None:
        text += f" on the fit, with regularisation weight {design.promise.caution:g}"
    return f"{text} (lower bound {design.lower_bound:.6g}, gap {design.gap:.2%})"


def _cross_checks(design: Design) -> Iterator[str]:
    for check in design.cross_checks:
        verdict = "UNSTABLE" if math.isinf(check.cost) else f"stable, cost {check.cost:.6g}"
        remark = "" if check.trusted else " (too poor a fit to judge by)"
        yield f"{check.fit}: {verdict}{remark}"
