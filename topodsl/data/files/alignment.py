"""Pairing the samples of signals that each have their own times. Nothing is interpolated."""

import numpy as np

from topodsl.data.files.series import Series
from topodsl.data.sampling import WARNED, usual_step
from topodsl.errors import FileError

_SAME_INSTANT = 0.25
"""Samples are of one instant within this fraction of a step, since a logger scans tags in turn."""

_RESAMPLE = "Export all signals at the same instants, as a historian's sampled export does"


def common_times(series: list[Series]) -> list[np.ndarray]:
    """The times of each series, in the unit of the first and from its origin.

    Raises FileError unless all have the same step.
    """
    first, found = series[0], []
    if first.clock is None:
        return _counts(series)
    for other in series:
        assert other.clock is not None
        scale = (other.clock.unit_seconds or 1) / (first.clock.unit_seconds or 1)
        times = scale * other.clock.at(other.indices) + (other.clock.origin - first.clock.origin)
        found.append(times)
        if (period := first.clock.period) and other is not first:
            times -= period * np.nan_to_num(np.round((times[0] - found[0][0]) / period))
        step, own = usual_step(found[0]), usual_step(times)
        if step > 0 and abs(own - step) > WARNED * step:
            raise FileError(
                f"{_source(first)}: {first.label} has a time step of {step:.6g}, and "
                f"{other.label} of {own:.6g}. {_RESAMPLE}."
            )
    return found


def _counts(series: list[Series]) -> list[np.ndarray]:
    """The count of each series' samples, which stands in for their times."""
    counts = {one.label: len(one.indices) for one in series}
    if len(set(counts.values())) > 1:
        raise FileError(
            f"{_source(series[0])}: the tags differ in their number of samples, {counts}, and "
            f"no time column tells which belong together. Name one with `time`."
        )
    return [np.arange(len(one.indices), dtype=float) for one in series]


def paired(
    first: Series, other: Series, times: np.ndarray, own: np.ndarray, gaps: str
) -> np.ndarray:
    """For each of the first series' `times`, the other's sample at that instant, or −1.

    `own` holds the other's times. Both are NaN at samples that are left out.
    """
    if len(own) == len(times) and not np.nan_to_num(own - times).any():
        return np.where(np.isfinite(own), np.arange(len(own)), -1)
    apart = f"{_source(first)}: {first.label} and {other.label} each have their own times"
    for series, values in (first, times), (other, own):
        kept = np.flatnonzero(np.isfinite(values))
        if len(back := np.flatnonzero(np.diff(values[kept]) <= 0)):
            raise FileError(
                f"{apart}, which cannot be aligned, since time repeats or goes back in row "
                f"{series.row(kept[back[0] + 1])}. Save each run in a file of its own."
            )
    step, known = usual_step(times), own[kept]
    nearest = kept[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
    distance = np.abs(own[nearest] - times) / step
    same = distance <= _SAME_INSTANT
    between = ~same & (distance < 1 - _SAME_INSTANT) & (known[0] < times) & (times < known[-1])
    if between.sum() > (0 if gaps == "error" else same.sum()):
        sample = int(np.argmax(between))
        raise FileError(
            f"{apart}, which lie {distance[sample] * step:.6g} apart in row {first.row(sample)}, "
            f"where a step is {step:.6g}. {_RESAMPLE}, or pass time=False to pair the samples in "
            f"their order."
        )
    if same.sum() < 2:
        raise FileError(
            f"{apart}, and these do not overlap: they start {abs(known[0] - np.nanmin(times)):.6g} "
            f"apart. Export the same stretch of both, or pass time=False to pair the samples in "
            f"their order."
        )
    return np.where(same, nearest, -1)


def _source(series: Series) -> str:
    return series.table.source.removesuffix(f", {series.label}")
