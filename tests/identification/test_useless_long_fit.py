"""A long fit that only a useless gain keeps stable, and the report's word on a long fit."""

import numpy as np
import pytest
from scipy.signal import lfilter

from topodsl import Data, H2Bound, Plant, Posterior, Problem
from topodsl.identification import trial_design

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.DataWarning")

NUMERATOR = [0, 0.5, -0.45]
DENOMINATOR = [1, -1.4, 0.45]


def stable_plant_of_unknown_steady_gain() -> Problem:
    """The input has no slow part, and the load is slow and has an echo, which takes a long lag."""
    probe, fast, slow, _ = np.random.default_rng(0).standard_normal((4, 3000))
    u = lfilter([1, -1], [1, -0.5], probe)
    y = lfilter(NUMERATOR, DENOMINATOR, u) + lfilter([0.1], [1, -0.98], slow)
    y += lfilter([0.2, *[0] * 13, 0.1], [1, -0.5], fast)
    plant = Plant([1], [1], "auto", feedthrough=False)
    return Problem(plant, Data(u, y, Posterior(0.95))).add(H2Bound.lqr(1, 0.1))


def test_a_long_fit_that_bears_only_no_control_gives_way_to_the_short_one():
    problem = stable_plant_of_unknown_steady_gain()
    design = problem.solve("descent")
    assert design.verify()
    assert design.control_cost < design.open_loop_cost / 2
    assert any("The shorter lag is assumed" in sentence for sentence in design.assumptions)
    assert design.cross_checks[-1].fit == "lag 29"
    truth = Plant.from_state_space(
        [[1.4, 1], [-0.45, 0]], [[0.5], [-0.45]], [[1, 0]], inputs=[1], outputs=[1]
    )
    assert design.margins(truth).stable

    report = problem.report()
    assert report.long_lag is None and report.largest_posterior > 0.95


def test_the_largest_level_is_that_of_the_long_fit_where_a_design_rests_on_it(monkeypatch):
    monkeypatch.setattr(
        trial_design, "_helps", lambda *arguments: False
    )  # This keeps the long fit.
    report = stable_plant_of_unknown_steady_gain().report()
    assert report.long_lag == 29
    assert report.largest_posterior < 0.95
    assert "Record more" in report.advice
