"""Running every test on a recording, and putting what they find into words.

The extreme samples of every signal are found first. They count as spikes, and the other tests see
the signals without them.

Each output is tested for dropouts, filled-in rows, spikes, clipping and a stuck sensor, in that
order. A sample gets the first kind that fits it. The inputs and the measured signals come last, and
are tested only for dropouts and spikes, since they may rightly be held or limited.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from topodsl.data.screening import frozen, outliers
from topodsl.data.screening.causes import Causes
from topodsl.data.screening.column import Column, no_rows
from topodsl.data.screening.extremes import without_extremes
from topodsl.data.screening.findings import Finding, Labels, left_out_samples
from topodsl.data.screening.resampling import Filling, find_filling

_MAX_RANGE = 1e300
"""An output with a wider range is not tested, since multiples of its moves could overflow."""

_LEFT_OUT_ADVICE = (
    "Under Posterior and Confidence, the fit leaves out the equations that touch these rows, "
    "unless you pass screen=False. Under any other noise model, cut the recording there and pass "
    "the pieces to Data.from_episodes. data.plot() shows them."
)
_EXTREME_PREDICATE = (
    "has a spike in {rows}, over a billion times as large as the signal, such as an instrument's "
    "code for an overload."
)
_EXTREME_ADVICE = (
    "Under Posterior and Confidence, the fit leaves out the equations that touch these rows. No "
    "fit can keep them, so with screen=False or any other noise model, cut the recording there and "
    "pass the pieces to Data.from_episodes."
)
_CLIPPED_ADVICE = (
    "The fit takes these samples as true, which biases it. Record again within the sensor's range, "
    "or pass only the stretches between them to Data.from_episodes."
)
_FILLED_RISK = (
    "A fit takes the rows between for the plant's dynamics, and its gain can be unstable."
)
_PREDICATES = {
    "dropout": "drops out to exactly 0 in {rows}.",
    "spike": "has a spike in {rows}: it jumps far from the samples around it, and straight back.",
    "stuck": "is stuck in {rows}: it keeps exactly one value, where it should be moving.",
}


class _Outcome(NamedTuple):
    """The result of one test on one column. It is a finding if it has any rows."""

    kind: str
    rows: np.ndarray
    predicate: str
    """What is said of the column, with "{rows}" in place of the rows."""
    advice: str = _LEFT_OUT_ADVICE
    period: int = 0


def scan(u: np.ndarray, y: np.ndarray, w: np.ndarray, labels: Labels) -> tuple[Finding, ...]:
    """The findings in the stacked inputs, outputs and measured signals of a recording."""
    m, p, _ = labels.widths
    edges = np.zeros(len(y) + 1, dtype=bool)
    edges[labels.episode_bounds] = True
    recorded = [*u.T, *y.T, *w.T]
    u = without_extremes(u)
    y = without_extremes(y)
    w = without_extremes(w)
    causes = Causes(u, w, edges)
    findings: list[Finding] = []
    with np.errstate(all="ignore"):
        for position, signal in enumerate(y.T, start=m):
            is_extreme = signal != recorded[position]
            findings += _findings([_extreme_outcome(is_extreme)], position, labels)
            outcomes = _test_output(Column(signal, edges), causes, known=is_extreme)
            findings += _findings(outcomes, position, labels)
        suspect_outputs = left_out_samples(findings, len(y))
        for position, signal in [*enumerate(u.T), *enumerate(w.T, start=m + p)]:
            is_extreme = signal != recorded[position]
            findings += _findings([_extreme_outcome(is_extreme)], position, labels)
            outcomes = _test_input(Column(signal, edges), y, causes, suspect_outputs)
            findings += _findings(outcomes, position, labels)
    return tuple(findings)


def _findings(outcomes: Iterable[_Outcome], position: int, labels: Labels) -> Iterator[Finding]:
    for outcome in outcomes:
        if not len(outcome.rows):
            continue
        outcome.rows.flags.writeable = False
        column = labels.column(position)
        subject = column[0].upper() + column[1:]
        predicate = outcome.predicate.format(rows=labels.where(outcome.rows))
        yield Finding(
            kind=outcome.kind,
            column=column,
            rows=outcome.rows,
            advice=outcome.advice,
            description=f"{subject} {predicate}",
            position=position,
            period=outcome.period,
        )


def _extreme_outcome(is_extreme: np.ndarray) -> _Outcome:
    return _Outcome("spike", np.flatnonzero(is_extreme), _EXTREME_PREDICATE, _EXTREME_ADVICE)


def _test_output(column: Column, causes: Causes, known: np.ndarray) -> Iterator[_Outcome]:
    """Test an output. ``known`` marks the rows that have a finding, and is kept up to date."""
    if not 0 < column.range < _MAX_RANGE:
        return

    # A logger that writes zeros often writes them in the inputs too, so the row's own are no cause.
    rows = outliers.without_cause(column, outliers.dropouts(column), causes, min_delay=1)
    known[rows] = True
    yield _Outcome("dropout", rows, _PREDICATES["dropout"])

    filling = find_filling(column, causes)
    if filling is not None:
        yield _filling_outcome(filling)
        return  # The other tests need true samples. They run on the result of `Data.every`.

    rows = outliers.without_cause(column, outliers.spikes(column), causes, min_delay=0)
    rows = rows[~known[rows]]
    known[rows] = True
    yield _Outcome("spike", rows, _PREDICATES["spike"])

    sound = column.x[~known] if known.any() else column.x
    for side, level in ("above", sound.max()), ("below", sound.min()):
        rows = frozen.clipped(column, level, causes, known)
        known[rows] = True
        predicate = (
            f"is clipped at {level:.6g}: it never goes {side} that level, and "
            f"{100 * len(rows) / len(known):.2g} % of its samples equal it ({{rows}})."
        )
        yield _Outcome("clipped", rows, predicate, advice=_CLIPPED_ADVICE)

    yield _Outcome("stuck", frozen.stuck(column, causes, known), _PREDICATES["stuck"])


def _test_input(
    column: Column, y: np.ndarray, causes: Causes, suspect_outputs: np.ndarray
) -> Iterator[_Outcome]:
    """Test an input or a measured signal."""
    known_rows = no_rows()
    for kind, find_stretches in ("dropout", outliers.dropouts), ("spike", outliers.spikes):
        first, end = find_stretches(column)
        if not len(first):
            continue
        rows = outliers.without_effect(column, (first, end), y, causes.random_rows, suspect_outputs)
        rows = np.setdiff1d(rows, known_rows)
        known_rows = rows
        yield _Outcome(kind, rows, f"{_PREDICATES[kind]} The outputs show no effect of that.")


def _filling_outcome(filling: Filling) -> _Outcome:
    how = "repeats its last sample" if filling.kind == "held" else "lies on straight lines"
    if filling.period:
        predicate = (
            f"has a true sample only every {filling.period} rows, and is {filling.kind} between "
            f"them: it {how} in {{rows}}."
        )
        remedy = (
            f"Design from {_every_call(filling)}, which keeps the true samples, and run the "
            "controller at that longer sampling time."
        )
    else:
        predicate = f"is {filling.kind} between samples at uneven intervals: it {how} in {{rows}}."
        remedy = (
            "Export the raw samples without compression, or use data.every(n) with an n no shorter "
            "than most of those intervals."
        )
    return _Outcome(
        kind=filling.kind,
        rows=filling.rows,
        predicate=predicate,
        advice=f"{_FILLED_RISK} {remedy}",
        period=filling.period,
    )


def _every_call(filling: Filling) -> str:
    """The call that keeps just the true samples on the grid."""
    if len(set(filling.starts)) > 1:
        return f"data.every({filling.period}, start={list(filling.starts)})"
    if filling.starts[0] > 0:
        return f"data.every({filling.period}, start={filling.starts[0]})"
    return f"data.every({filling.period})"
