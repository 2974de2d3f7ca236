"""The one change to a declaration that a report advises, tried before it is given."""

from __future__ import annotations

import math
from collections.abc import Sequence

from topodsl.errors import DataError
from topodsl.identification.equations import Equations
from topodsl.identification.experiment import Experiment
from topodsl.identification.regression import posterior_level
from topodsl.identification.residual_tests import FailedTest
from topodsl.identification.trial_design import posterior_limit, suggested
from topodsl.plant.noise import Confidence, NormBound

USUAL = 0.95
"""The level of `Posterior` that a report speaks of, unless another is declared."""
MORE = "Record more, with stronger and more varied inputs."


def advice(
    experiment: Experiment,
    fit: Equations,
    raised: Sequence[FailedTest],
    *,
    ruled_out: bool,
    coloured: bool,
    reached: float,
) -> str:
    """``reached`` is the largest level of `Posterior` that was borne out at the fit's lag."""
    plant, level = experiment.plant, posterior_level(fit.data)
    by_option = {failure.option: failure for failure in raised}
    if "prior" in by_option:
        return by_option["prior"].remedy
    fails = ruled_out if level is None else reached < level
    statistical = level or any(isinstance(model, Confidence) for model in fit.data.noise)
    in_doubt = fails or (coloured and statistical) or "input_lag" in by_option
    if in_doubt and (changes := _working(experiment, fit, reached)):
        if "offset" in by_option:  # It moves no coefficient of a fit under Posterior.
            changes.append('offset="mean"')
        bounded = any(isinstance(prior, NormBound) for prior in plant.prior)
        dropped = ", without the NormBound" if bounded else ""
        return f"Pass {' and '.join(changes)}{dropped}: with all links, that gives a controller."
    if not fails:
        return raised[0].remedy if raised else ""
    if reached < 0.6:
        return MORE
    lower = math.floor(20 * reached - 0.5) / 20
    return f"{MORE} Until then, noise=Posterior({lower:g}) gives a controller."


def _working(experiment: Experiment, fit: Equations, reached: float) -> list[str]:
    """What differs from `Posterior` with ``lag="auto"``, if that gives a controller."""
    plant, declared = experiment.plant, posterior_level(fit.data)
    level = declared or USUAL
    changes = [] if declared else [f"noise=Posterior({level:g})"]
    if plant.lag is None or (declared and plant.lag == "auto"):
        return changes if reached >= level else []
    try:
        layout = suggested(experiment.under_posterior(level))[0]
    except DataError:
        layout = fit.layout
    if layout != fit.layout:
        if (posterior_limit(experiment, layout, level) or 0) >= level:
            return changes if plant.lag == "auto" else [*changes, 'lag="auto"']
        if plant.lag == "auto":
            return []
    return changes if reached >= level else []
