"""Run a controller and a plant in a loop, and keep what was run if anything goes wrong.

Sample k goes through these steps:

    with a compute delay                 with none, as under state feedback
    ---------------------------------    ----------------------------------
    u(k) from the reading of k − 1       the plant gives the reading of k
    the plant gives the reading of k     u(k) from that reading
    the plant takes u(k) + load(k)       the plant takes u(k) + load(k)

Before sample 0 the plant is at rest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from topodsl.errors import TopodslError
from topodsl.results.simulated.plants import LinearPlant, NotFiniteError, UserPlant
from topodsl.results.simulated.signals import Rest

_LARGEST_SIGNAL = 1e100
"""A run stops once a signal is larger than this, before an unstable loop overflows."""

_PARTS = 8
"""A run is cut into so many parts, whose peaks tell whether it grows."""

_LEAST_PART = 5
"""A part has at least so many samples. In a shorter run, the start of any response grows."""

_GROWING_PARTS = 5
"""The loop diverges if the peak grows through so many of the last parts. With fewer, a step late in
the run could pass for divergence."""

_LEAST_GROWTH = 2
"""Each of those peaks must be this many times the one before, which no ramp keeps up."""


class Ending(NamedTuple):
    """What went wrong in a run. Its ``reason`` is empty if nothing did."""

    reason: str = ""
    diverged: bool = False
    error: BaseException | None = None


@dataclass(frozen=True, eq=False)
class Trace:
    """The inputs that the controller returned, and the readings, with a row for each sample."""

    u: np.ndarray
    readings: np.ndarray
    ending: Ending


def run_loop(
    step: Callable[..., np.ndarray],
    plant: LinearPlant | UserPlant,
    *,
    steps: int,
    compute_delay: int,
    rest: Rest,
    setpoint: np.ndarray | None = None,
    load: np.ndarray | None = None,
) -> Trace:
    """Run ``steps`` samples of a controller's ``step``, which is called as `Controller.step` is.

    A failure in sample 0 is raised, since it is a fault of the call and there is nothing to keep.
    """
    p = len(rest.y)
    inputs = np.empty((steps, len(rest.u)))
    readings = np.empty((steps, len(rest.reading)))

    def control(k: int, reading: np.ndarray) -> np.ndarray:
        return step(reading[:p], None if setpoint is None else setpoint[k], measured=reading[p:])

    def loaded(k: int, u: np.ndarray) -> np.ndarray:
        return u if load is None else u + load[k]

    reading = rest.reading
    applied = rest.u
    kept = 0
    k = 0
    ending = Ending()
    try:
        for k in range(steps):
            if compute_delay:
                u = control(k, reading)
                applied = loaded(k, u)
                reading = plant.read(k, applied)
            else:
                reading = plant.read(k, applied)
                u = control(k, reading)
                applied = loaded(k, u)
            inputs[k] = u
            readings[k] = reading
            kept = k + 1
            if np.any(np.abs(np.append(u, reading)) > _LARGEST_SIGNAL):
                reason = f"The loop diverged: a signal passed {_LARGEST_SIGNAL:g} in sample {k}."
                ending = Ending(reason, diverged=True)
                break
            plant.apply(k, applied)
    except KeyboardInterrupt as interrupt:
        ending = Ending(f"The run was interrupted in sample {k}.", error=interrupt)
    except TopodslError as error:
        if k == 0:
            raise
        ending = Ending(
            f"The run stopped in sample {k}. {error}",
            diverged=isinstance(error, NotFiniteError),
            error=error.__cause__ or error,
        )
    if not ending.reason:
        ending = _ending_by_growth(readings - rest.reading)
    return Trace(u=inputs[:kept], readings=readings[:kept], ending=ending)


def _ending_by_growth(deviations: np.ndarray) -> Ending:
    """The ending of a whole run, which has diverged if its readings grow geometrically."""
    length = len(deviations) // _PARTS
    if length < _LEAST_PART:
        return Ending()
    last_parts = deviations[-_GROWING_PARTS * length :].reshape(_GROWING_PARTS, -1)
    peaks = np.nan_to_num(np.abs(last_parts)).max(axis=1)
    if peaks[0] == 0 or np.any(peaks[1:] < _LEAST_GROWTH * peaks[:-1]):
        return Ending()
    reason = (
        f"The loop diverges: its outputs grew {peaks[-1] / peaks[0]:.3g} times over the last "
        f"{(_GROWING_PARTS - 1) * length} samples."
    )
    return Ending(reason, diverged=True)
