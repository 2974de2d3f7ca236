"""Run every test on a recording, and put what they find into words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from topodsl.data.screening import frozen, outliers
from topodsl.data.screening.causes import Causes
from topodsl.data.screening.column import Column
from topodsl.data.screening.findings import Finding, Labels, unusable
from topodsl.data.screening.resampling import Filling, filling

_LEFT_OUT = (
    "Under Posterior and Confidence, the fit leaves out the equations that touch these rows, "
    "unless you pass screen=False. Under any other noise model, cut the recording there and pass "
    "the pieces to Data.from_episodes. data.plot() shows them."
)
_CLIPPED = (
    "The fit takes these samples as true, which biases it. Record again within the sensor's range, "
    "or pass only the stretches between them to Data.from_episodes."
)
_FILLED = "A fit takes the rows between for the plant's dynamics, and its gain can be unstable."
_WORDS = {
    "dropout": "drops out to exactly 0 in {rows}.",
    "spike": "has a spike in {rows}: it jumps far from the samples around it, and straight back.",
    "stuck": "is stuck in {rows}: it keeps exactly one value, where it should be moving.",
}


class _Seen(NamedTuple):
    """A finding before its column is named. ``words`` has a place for the rows."""

    kind: str
    rows: np.ndarray
    words: str
    advice: str = _LEFT_OUT
    period: int = 0


def scan(u: np.ndarray, y: np.ndarray, w: np.ndarray, labels: Labels) -> tuple[Finding, ...]:
    """The findings in the stacked inputs, outputs and measured signals of a recording."""
    edges = np.zeros(len(y) + 1, dtype=bool)
    edges[np.cumsum([0, *map(len, labels.rows)])] = True
    causes, m, p = Causes(u, w, edges), u.shape[1], y.shape[1]
    findings = []

    def add(position: int, found: Iterator[_Seen]) -> None:
        for kind, rows, words, advice, period in found:
            if len(rows):
                rows.flags.writeable = False
                name = labels.column(position)
                text = f"C{name[1:]} {words.format(rows=labels.where(rows))}"
                findings.append(Finding(kind, name, rows, advice, text, position, period))

    with np.errstate(all="ignore"):
        for position, signal in enumerate(y.T, m):
            add(position, _in_output(Column(signal, edges), causes))
        bad = unusable(findings, len(y))
        for position, signal in (*enumerate(u.T), *enumerate(w.T, m + p)):
            add(position, _in_input(Column(signal, edges), y, causes, bad))
    return tuple(findings)


def _in_output(column: Column, causes: Causes) -> Iterator[_Seen]:
    """Each sample gets the first kind that fits it."""
    if not 0 < column.high - column.low < 1e300:
        return
    known = np.zeros(len(column.x), dtype=bool)
    rows = outliers.uncaused(column, outliers.dropouts(column), causes, delay=1)
    known[rows] = True
    yield _Seen("dropout", rows, _WORDS["dropout"])
    if filled := filling(column, causes):
        yield _Seen(filled.kind, filled.rows, *_filling_words(filled), filled.period)
        return  # The other tests need true samples. They run on the result of `every`.
    rows = outliers.uncaused(column, outliers.spikes(column), causes, delay=0)
    rows = rows[~known[rows]]
    known[rows] = True
    yield _Seen("spike", rows, _WORDS["spike"])
    sound = column.x[~known] if known.any() else column.x
    for side, level in ("above", sound.max()), ("below", sound.min()):
        if len(rows := frozen.clipped(column, level, causes, known)):
            known[rows] = True
            words = (
                f"is clipped at {level:.6g}: it never goes {side} that level, and "
                f"{100 * len(rows) / len(known):.2g} % of its samples equal it ({{rows}})."
            )
            yield _Seen("clipped", rows, words, _CLIPPED)
    yield _Seen("stuck", frozen.stuck(column, causes, known), _WORDS["stuck"])


def _in_input(column: Column, y: np.ndarray, causes: Causes, bad: np.ndarray) -> Iterator[_Seen]:
    known = np.zeros(0, int)
    for kind, shape in ("dropout", outliers.dropouts), ("spike", outliers.spikes):
        if len((suspects := shape(column))[0]):
            rows = outliers.without_effect(column, suspects, y, causes.sample, bad)
            known = np.setdiff1d(rows, known)
            yield _Seen(kind, known, f"{_WORDS[kind]} The outputs show no effect of that.")


def _filling_words(filled: Filling) -> tuple[str, str]:
    """What was seen, and the advice."""
    how = "repeats its last sample" if filled.kind == "held" else "lies on straight lines"
    if not filled.period:
        return (
            f"is {filled.kind} between samples at uneven intervals: it {how} in {{rows}}.",
            f"{_FILLED} Export the raw samples without compression, or use data.every(n) with an "
            "n no shorter than most of those intervals.",
        )
    n, starts = filled.period, filled.starts
    start = starts[0] if len(set(starts)) == 1 else list(starts)
    call = f"data.every({n}, start={start})" if start else f"data.every({n})"
    return (
        f"has a true sample only every {n} rows, and is {filled.kind} between them: it {how} in "
        "{rows}.",
        f"{_FILLED} Design from {call}, which keeps the true samples, and run the controller at "
        "that longer sampling time.",
    )
