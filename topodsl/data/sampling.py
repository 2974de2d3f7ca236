"""The steps of a time column: their usual size, how even they are, and where they break."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

EVEN_TOLERANCE = 0.01
"""Sampling is called uneven if a step strays further than this fraction from the median."""
STEP_TOLERANCE = 0.1
"""Two steps that differ by at most this fraction count as the same. Jitter beyond it draws a
warning, and signals whose steps differ by more are not aligned."""
GAP_STEPS = 1.5
"""A step of more than this many medians is nearer to two samples than to one, so it is a gap."""
_MEAN_DIGITS = 12
"""The digits of a mean step that are kept. Further ones hold only the rounding of the times."""

Basis = Literal["stamps", "stated", "size", "assumed"]
"""How the unit of a time column is known."""
ORIGINS = {
    "stamps": "from the file's dates or clock times",
    "stated": "from the file's times, in the unit that it states",
    "size": "from the file's times, whose unit is assumed from their size",
    "assumed": "from the file's times, which have no unit and are assumed to be seconds",
}


@dataclass(frozen=True)
class Sampling:
    """The steps of a file's time column within episodes, as `data.sampling` gives them.

    Parameters
    ----------
    median, least, greatest : float
        The usual, shortest and longest step. They are in seconds for dates and clock times, and
        otherwise in the column's own unit.
    unit : str
        The unit to print: "s" for dates and clock times, or a unit other than seconds that the
        file states.
    unit_seconds : float or None
        The seconds in one unit, or None if that is not known, as for a count of samples.
    mean : float, optional
        The mean step, in the same unit as the median. Gaps do not count.
    basis : "stamps", "stated", "size" or "assumed"
        How the unit is known: from dates or clock times, from a unit that the file states, from
        numbers as large as a Unix time or a spreadsheet's days, or not at all, so that the numbers
        are taken for seconds.

    Examples
    --------
    >>> from topodsl.data.sampling import Sampling
    >>> Sampling(2, 2, 2, "min", 60).seconds
    120
    """

    median: float
    least: float
    greatest: float
    unit: str = ""
    unit_seconds: float | None = 1.0
    mean: float | None = None
    basis: Basis = "stated"

    @property
    def seconds(self) -> float | None:
        """The sampling time in seconds, or None if it is not known.

        It is the mean step, since rounded times would bias the median: at 60 Hz, most steps
        between stamps in whole milliseconds are 17 ms.
        """
        return None if self.unit_seconds is None else self._step * self.unit_seconds

    @property
    def assumed(self) -> bool:
        """Whether `seconds` rests on a unit that the file does not give."""
        return self.unit_seconds is not None and self.basis in ("size", "assumed")

    @property
    def origin(self) -> str:
        """Where `seconds` comes from, in words that can follow the number."""
        if self.unit_seconds is None:
            return "in an unknown unit, so the sampling time is not known"
        return ORIGINS[self.basis]

    @property
    def _step(self) -> float:
        return self.median if self.mean is None else self.mean

    @property
    def jitter(self) -> float:
        """The furthest that a step lies from the median, as a fraction of the median."""
        return max(self.greatest - self.median, self.median - self.least) / self.median

    @property
    def uneven(self) -> bool:
        """Whether some step is more than 1 % off the median."""
        return self.jitter > EVEN_TOLERANCE

    def __str__(self) -> str:
        step = f"{self._step:.4g} {self.unit}".strip()
        if not self.uneven:
            return f"even sampling: step {step}"
        median = f"{self.median:.4g} {self.unit}".strip()
        return (
            f"uneven sampling: median step {median}, from {self.least:.4g} to {self.greatest:.4g} "
            f"(up to {100 * self.jitter:.1f} % off), mean {step}"
        )


def slowed(sampling: Sampling, factor: int) -> Sampling:
    """The sampling that is left if one sample in `factor` is kept."""
    return replace(
        sampling,
        median=factor * sampling.median,
        least=factor * sampling.least,
        greatest=factor * sampling.greatest,
        mean=None if sampling.mean is None else factor * sampling.mean,
    )


def single_steps(steps: np.ndarray, step: float) -> np.ndarray:
    """Which of the `steps` are nearer to one usual `step` than to none or to two."""
    return np.abs(steps - step) <= (GAP_STEPS - 1) * abs(step)


def mean_step(steps: np.ndarray) -> float:
    """The mean of these positive steps, less those of gaps and of samples out of turn."""
    usual = np.quantile(steps, 0.5, method="lower")
    mean = steps[single_steps(steps, usual)].mean()
    return float(f"{mean:.{_MEAN_DIGITS}g}")


def usual_step(times: np.ndarray) -> float:
    """The median step, or the lower of two. It is NaN if no two neighbours both have a time."""
    steps = np.diff(times)
    steps = np.sort(steps[np.isfinite(steps)])
    if not len(steps):
        return np.nan
    return float(steps[(len(steps) - 1) // 2])


def jumps(times: np.ndarray, step: float) -> np.ndarray:
    """The indices of the samples that come too late, or no later than the one before."""
    steps = np.diff(times)
    return np.flatnonzero((steps > GAP_STEPS * step) | (steps <= 0)) + 1
