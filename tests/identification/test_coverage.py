"""A quick share of each study in the manual. The margins are three standard errors."""

import confidence_coverage as coverage
import feedback_logs
import numpy as np
import posterior_promise as promise
import pytest
from grids import chain, ieee


@pytest.mark.parametrize(
    ("make", "trials"),
    [(coverage.one_output, 250), (lambda: chain(4), 150), (lambda: ieee(14), 40)],
)
def test_the_true_plant_is_covered_as_often_as_the_level_says(make, trials):
    shares = coverage.measure(make(), 6, False, trials)
    assert shares.covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / trials))
    assert shares.warned <= 0.05


def test_sensor_noise_breaks_the_coverage_and_draws_the_warning():
    shares = coverage.measure(coverage.one_output(), 40, True, trials=20)
    assert shares.covered < 0.2 and shares.warned == 1


@pytest.mark.parametrize("make", [promise.thermal, promise.swing])
def test_the_true_plant_keeps_the_promise_and_comes_near_lqg(make):
    promised, best = np.array([promise.trial(make(), 2000, seed) for seed in range(2)]).T
    assert 0.7 < promised.min() <= promised.max() <= 1
    assert best.min() >= 1 and np.median(best) <= 1.05


def test_a_dead_band_breaks_the_promise():
    assert promise.dead_band(0)[0] > 1.2


def test_a_grid_comes_near_lqr_from_few_samples():
    ratio, verified = promise.grid(14, 5)
    assert verified and 1 <= ratio <= 1.05


@pytest.mark.parametrize("added", [0.001, 0.03])
def test_no_log_under_feedback_destabilises_silently(added):
    counts, warned = feedback_logs.closed_loop(added, 1)
    assert warned == 4 and not counts["unstable, silent"]


@pytest.mark.parametrize("shape", ["white", "steps", "smooth"])
def test_real_feedthrough_is_kept_in_open_loop(shape):
    fired, fitted = np.array([feedback_logs.open_loop(shape, 0.5, seed) for seed in range(8)]).T
    assert fired.sum() <= 1 and np.median(fitted) == pytest.approx(0.5, abs=0.01)
