"""A linear loop's responses from rest, to a disturbance and to a step, for as long as they last.

Both run the whole controller, which on a perfect network equals the agents and is far quicker.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from topodsl.checks import real_array, shape_of
from topodsl.errors import DeclarationError
from topodsl.plant.plant_set import UncertaintySet
from topodsl.results.simulated.loop import Trace, run_loop
from topodsl.results.simulated.plants import LinearPlant
from topodsl.results.simulated.signals import Rest

_SETTLED_SHARE = 0.01
"""A mode has settled once it has decayed to this share, and a signal once it stays within this
share of its range from where it ends."""

_LEAST_SETTLING_STEPS = 15
"""Even a deadbeat loop is drawn for so many samples, to show that it stays at rest."""

_MOST_SETTLING_STEPS = 2000
"""A slow loop is simulated for no more samples than this, which bounds the time."""

_UNSTABLE_STEPS = 50
"""An unstable loop never settles, and is drawn for so many samples."""

SLOWDOWN_BY_LIMITS = 8
"""Limits slow a loop by an amount that only a run can tell, so a step runs this many times longer.
"""

_SHOWN_PER_SETTLING_TIME = 1.2
"""A run is cut at this many times the samples that it took to settle."""


def response(
    step: Callable[..., np.ndarray],
    plant_set: UncertaintySet,
    rest: Rest,
    steps: int,
    *,
    disturbance: np.ndarray | None = None,
    setpoint: np.ndarray | None = None,
) -> Trace:
    """The response under a controller's ``step``, to rows of ``disturbance`` or a ``setpoint``."""

    def disturbance_at(k: int) -> np.ndarray | float:
        return disturbance[k] if disturbance is not None and k < len(disturbance) else 0.0

    trace = run_loop(
        step,
        LinearPlant(plant_set, rest, disturbance_at),
        steps=steps,
        compute_delay=plant_set.layout.compute_delay,
        rest=rest,
        setpoint=None if setpoint is None else np.broadcast_to(setpoint, (steps, len(setpoint))),
    )
    if isinstance(trace.ending.error, KeyboardInterrupt):  # Half a picture is of no use.
        raise trace.ending.error
    return trace


def disturbance_rows(disturbance: Any, plant_set: UncertaintySet) -> np.ndarray:
    """The argument ``disturbance`` as a row for each sample, with an entry for each row of Ψ.

    If the covariance of d is known, one number is a pulse of that many standard deviations.
    """
    d = real_array("disturbance", disturbance)
    layout = plant_set.layout
    outputs = layout.p
    if d.ndim == 0 and plant_set.disturbance is not None:
        deviations = np.linalg.norm(plant_set.disturbance, axis=1)
        return d * deviations[None]
    rows = np.full((1, outputs), d) if d.ndim == 0 else np.atleast_2d(d)
    if rows.ndim != 2 or rows.shape[1] not in (outputs, outputs + layout.q):
        message = (
            f"`disturbance` has the shape {shape_of(d)} and the plant has {outputs} outputs: pass "
            f"a number or {outputs} of them for a pulse, or one row of {outputs} for each sample."
        )
        if layout.q:
            message += f" Each may go on with the {layout.q} measured signals."
        raise DeclarationError(message)
    return np.pad(rows, [(0, 0), (0, layout.rows - rows.shape[1])])


def settling_steps(radius: float) -> int:
    """Enough samples for a loop of this spectral radius to settle once nothing drives it."""
    if radius >= 1:
        return _UNSTABLE_STEPS
    settling = math.log(_SETTLED_SHARE) / math.log(radius) if radius > 0 else 0
    return int(np.clip(settling, _LEAST_SETTLING_STEPS, _MOST_SETTLING_STEPS))


def until_settled(trace: Trace) -> Trace:
    """The first samples of a run, which show every signal settle, with some to spare."""
    signals = np.hstack([trace.u, trace.readings])
    is_moving = np.abs(signals - signals[-1]) > _SETTLED_SHARE * np.ptp(signals, axis=0)
    last_move = np.flatnonzero(is_moving.any(axis=1)).max(initial=0)
    shown = _LEAST_SETTLING_STEPS + int(_SHOWN_PER_SETTLING_TIME * last_move)
    return Trace(u=trace.u[:shown], readings=trace.readings[:shown], ending=trace.ending)
