"""The text that a printed design shows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from topodsl.results.robustness import margin_summary

if TYPE_CHECKING:
    from topodsl.results.design import Design

Row = tuple[str, str]


def summary(design: Design) -> str:
    rows = [] if design.gain is None else [_links(design), *_costs(design)]
    rows += margin_summary(design)
    if design.reason:
        rows.append(("why", design.reason))
    rows += _listed("cross-check", list(_cross_checks(design)))
    rows += _listed("assumes", list(design.assumptions))
    count = "1 SDP" if design.sdp_solves == 1 else f"{design.sdp_solves} SDPs"
    head = f"Design: {design.status} ({design.method}, {count})"
    return "\n".join([head, *(f"  {name:<13} {text}" for name, text in rows)])


def _listed(name: str, lines: list[str]) -> list[Row]:
    return [("" if k else name, line) for k, line in enumerate(lines)]


def _links(design: Design) -> Row:
    shown = [f"{sender} → {receiver}" for sender, receiver in design.links]
    more = f", … ({len(shown)} in all)" if len(shown) > 12 else ""
    return "links", (", ".join(shown[:12]) or "none") + more


def _costs(design: Design) -> Iterator[Row]:
    before = design.unrefined_cost
    if design.control_cost is not None:
        refined = "" if before is None else f", refined from {before:.6g}"
        yield "control cost", f"at most {design.control_cost:.6g}{refined}"
    if design.cost_weights is not None and design.nominal_cost is not None:
        idle = design.open_loop_cost
        without = "unbounded" if idle is None or math.isinf(idle) else f"{idle:.6g}"
        yield "nominal cost", f"{design.nominal_cost:.6g}, and {without} with no control"
    if len(design.scenario_costs) > 1:
        yield "scenarios", ", ".join(f"{cost:.6g}" for cost in design.scenario_costs)
    yield from _promise(design)
    yield "link cost", f"{design.link_cost:.6g}"
    stage = "" if before is None else " before refinement"
    if design.promise is not None:
        stage += f" on the fit, with regularisation weight {design.promise.caution:g}"
    bound = f"lower bound {design.lower_bound:.6g}, gap {design.gap:.2%}"
    yield "objective", f"{design.objective:.6g}{stage} ({bound})"


def _promise(design: Design) -> Iterator[Row]:
    plausible = design.certificate and design.certificate.uncertainty.plausible
    if design.promise is None or not plausible:
        return
    promised = design.scenario_costs[0] if design.scenario_costs else design.control_cost
    cost = "" if design.cost_weights is None else f" and cost at most {promised:.6g}"
    yield (
        "promise",
        f"At least {100 * plausible.level:g} % of the plants that the data makes plausible are "
        f"stable{cost}. This is not a worst-case guarantee.",
    )
    yield "", f"{design.promise.stable:.1%} of {design.promise.draws} drawn plants were stable."
    idle = design.open_loop_cost
    if (
        cost
        and promised
        and idle is not None
        and design.K.any()
        and promised - design.promise.other_cost > idle
    ):
        yield (
            "",
            (
                f"This promise is worse than no control, which costs {idle:.6g} on the fit. The "
                "data does not show that this gain helps: record more, or with larger inputs."
            ),
        )


def _cross_checks(design: Design) -> Iterator[str]:
    for check in design.cross_checks:
        verdict = "UNSTABLE" if math.isinf(check.cost) else f"stable, cost {check.cost:.6g}"
        remark = "" if check.trusted else " (too poor a fit to judge by)"
        yield f"{check.fit}: {verdict}{remark}"
