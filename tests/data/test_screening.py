"""Suspect samples are named, and clean logs are left in peace."""

import warnings

import numpy as np
import pytest
from dirty_logs import FAULTS, detections, false_alarms, findings
from scipy import signal

from topodsl import Data, DataWarning

TIME = np.arange(2000)
SIX = [100, 433, 700, 702, 1250, 1999]


def log(seed=0, hold=10, pole=0.9, noise=1.0):
    """Two zones with held inputs, a load and noisy sensors."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, (2000, 2)), hold, axis=0)[:2000]
    load, error = noise * rng.standard_normal((2, 2000, 2))
    return u, signal.lfilter([0, 0.1], [1, -pole], u + 0.3 * load, axis=0) + 0.01 * error


def only(u, y, kind, *w):
    (finding,) = findings([(u, y, *w)])
    assert finding.kind == kind
    return finding


def printed(y, form):
    return np.char.mod(form, y).astype(float)


@pytest.mark.parametrize("form", ["%.17g", "%.6g", "%.3f"])
@pytest.mark.parametrize("n, start", [(2, 1), (5, 0), (5, 3), (10, 0), (60, 7)])
@pytest.mark.parametrize("kind", ["interpolated", "held"])
def test_filled_rows_are_named_with_the_call_that_drops_them(kind, n, start, form):
    u, y = log(n)
    true, kept = y[start::n, 1].copy(), TIME[start::n]
    held = true[np.maximum((TIME - start) // n, 0)]
    y[:, 1] = held if kind == "held" else np.interp(TIME, kept, true)
    finding = only(u, printed(y, form), kind)
    assert finding.column == "column 1 of `y`"
    assert np.array_equal(finding.rows, np.setdiff1d(TIME, kept))
    assert (f"data.every({n}, start={start})" if start else f"data.every({n})") in str(finding)


@pytest.mark.parametrize("kind", ["interpolated", "held"])
def test_compression_at_uneven_rows_is_named(kind):
    u, y = log()
    kept = np.flatnonzero((np.random.default_rng(0).random(2000) < 0.2) | (TIME == 0))
    held = y[kept[np.searchsorted(kept, TIME, side="right") - 1], 0]
    y[:, 0] = held if kind == "held" else np.interp(TIME, kept, y[kept, 0])
    finding = only(u, y, kind)
    assert "uneven" in str(finding) and not np.isin(finding.rows, kept).any()


def test_each_episode_gets_its_own_start():
    u, y = log()
    y = np.repeat(y[::5], 5, axis=0)
    found = findings([(u[:998], y[:998]), (u[1003:], y[1003:])])
    assert ["data.every(5, start=[0, 2])" in finding.advice for finding in found] == [True, True]


@pytest.mark.parametrize("rows", [SIX, [0], list(range(300, 450)), list(range(20, 2000, 9))])
def test_dropouts_are_found_exactly(rows):
    u, y = log()
    y += 50
    y[rows, 0] = 0
    assert only(u, y, "dropout").rows.tolist() == rows


def test_a_dropout_of_whole_rows_is_not_taken_for_the_effect_of_the_inputs():
    u, y = (signals + 50 for signals in log())
    u[SIX] = y[SIX] = 0
    found = [(f.kind, f.position, f.rows.tolist()) for f in findings([(u, y)])]
    assert found == [("dropout", 2, SIX), ("dropout", 3, SIX)]


@pytest.mark.parametrize("size", [20, -2, 1e9])
@pytest.mark.parametrize("rows", [SIX, [0], [1], [500, 501, 502], list(range(30, 2000, 40))])
def test_spikes_are_found_exactly(rows, size):
    u, y = log()
    y[rows, 1] += size
    assert only(u, y, "spike").rows.tolist() == rows


def test_a_zero_in_an_input_is_a_fault_only_if_the_outputs_ignore_it():
    u, y = log()
    u += 40
    pulses = np.zeros_like(u)
    pulses[[300, 900], 0] = -u[[300, 900], 0]
    effect = signal.lfilter([0, 0.1], [1, -0.9], pulses, axis=0)
    assert findings([(u + pulses, y + effect)]) == ()
    assert only(u + pulses, y, "dropout").rows.tolist() == [300, 900]
    assert only(u[:, 1], y, "dropout", (u + pulses)[:, 0]).column == "column 0 of `measured`"


@pytest.mark.parametrize("first, end", [(600, 1300), (0, 700), (1300, 2000), (905, 925)])
@pytest.mark.parametrize("reading", [None, -999.0])
def test_a_stuck_stretch_is_found_exactly(first, end, reading):
    u, y = log()
    y[first:end, 0] = reading or y[first, 0]
    assert only(u, y, "stuck").rows.tolist() == list(range(first, end))


def test_a_coarse_sensor_is_stuck_if_it_stands_still_under_busy_inputs():
    u, y = log()
    y = np.round(y, 1)
    y[600:1300, 0] = y[600, 0]
    rows = only(u, y, "stuck").rows
    assert 590 < rows[0] <= 600 and 1299 <= rows[-1] < 1310


@pytest.mark.parametrize("decimals", [15, 2])
@pytest.mark.parametrize("share, side", [(0.7, 1), (0.95, 1), (0.7, -1), (0.3, 1)])
def test_clipping_is_named_with_its_level(share, side, decimals):
    u, y = log()
    level = np.quantile(side * y[:, 0], share).round(2)
    y[:, 0] = side * np.minimum(side * y[:, 0], level)
    y = y.round(decimals)
    finding = only(u, y, "clipped")
    assert f"Column 0 of `y` is clipped at {side * level:g}:" in str(finding)
    assert np.array_equal(finding.rows, np.flatnonzero(y[:, 0] == side * level))


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_findings_do_not_depend_on_units(scale):
    u, y = log()
    y[SIX, 0] += 20
    y[600:1300, 1] = y[600, 1]
    found = [(f.kind, len(f.rows)) for f in findings([(u / scale, y * scale)])]
    assert found == [("spike", 6), ("stuck", 700)]


@pytest.mark.parametrize("pole", [0, 0.9, 0.999, 1])
def test_what_a_plant_without_noise_does_under_held_inputs_is_no_fault(pole):
    u, y = log(pole=pole, noise=0)
    assert findings([(u, y)]) == findings([(u, y.round(3))]) == ()


def test_at_most_one_clean_log_in_a_hundred_raises_an_alarm():
    assert len(false_alarms(range(5000, 5300))) <= 3


def test_most_faults_are_found_on_varied_plants():
    counts = detections(range(30))
    assert all(counts[fault] >= (18 if fault == "clipped" else 26) for fault in FAULTS), counts


@pytest.mark.parametrize("seed", range(60))
def test_no_odd_log_breaks_the_screening(seed):
    rng = np.random.default_rng(seed)
    values = rng.choice([0, 0, 1, -1, 3, 1e-300, 1e140, 50], rng.integers(1, 6))

    def signals(samples):
        drawn = rng.choice(values, (samples, 4)) + rng.choice([0, 0.01]) * rng.random((samples, 4))
        return np.hsplit(np.repeat(drawn, rng.choice([1, 3, 40]), axis=0)[:samples], 2)

    episodes = [signals(samples) for samples in rng.choice([1, 2, 3, 9, 60, 400], 3)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DataWarning)
        data = Data.from_episodes(episodes)
    assert all(0 <= f.rows[0] <= f.rows[-1] < len(data.y) for f in data.findings)
