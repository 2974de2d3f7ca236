"""The steps of a time column: their usual size, how even they are, and where they break."""

from dataclasses import dataclass

import numpy as np

EVEN_TOLERANCE = 0.01
"""Sampling is called uneven if a step strays further than this fraction from the median."""
STEP_TOLERANCE = 0.1
"""Two steps that differ by at most this fraction count as the same. Jitter beyond it draws a
warning, and signals whose steps differ by more are not aligned."""
GAP_STEPS = 1.5
"""A step of more than this many medians is nearer to two samples than to one, so it is a gap."""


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
        The seconds in one unit, or None if the column only counts samples.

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

    @property
    def seconds(self) -> float | None:
        """The usual step in seconds, or None if the column only counts samples."""
        return None if self.unit_seconds is None else self.median * self.unit_seconds

    @property
    def jitter(self) -> float:
        """The furthest that a step lies from the median, as a fraction of the median."""
        return max(self.greatest - self.median, self.median - self.least) / self.median

    @property
    def uneven(self) -> bool:
        """Whether some step is more than 1 % off the median."""
        return self.jitter > EVEN_TOLERANCE

    def __str__(self) -> str:
        step = f"{self.median:.4g} {self.unit}".strip()
        if not self.uneven:
            return f"even sampling: step {step}"
        return (
            f"uneven sampling: median step {step}, from {self.least:.4g} to {self.greatest:.4g} "
            f"(up to {100 * self.jitter:.1f} % off)"
        )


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
