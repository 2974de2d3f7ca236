"""Samples as large as an overload code, or as floating point allows."""

import sys

import numpy as np
import pytest
from scipy.signal import lfilter

from topodsl import (
    Confidence,
    Data,
    DataError,
    DataWarning,
    EnergyBound,
    H2Bound,
    Plant,
    Posterior,
    Problem,
    TopodslError,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore::topodsl.DataWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

SIZES = [1e15, 9.9e37, -3.4e38, 1e160, sys.float_info.max]
PLANT = Plant([1], [1], 1)
POSTERIOR = Posterior(0.9)


def signals() -> np.ndarray:
    """The rows are u, y and w. The plant has a pole at 0.8, and y rests at 50."""
    u, w, noise = np.random.default_rng(0).standard_normal((3, 300))
    y = 50 + lfilter([0, 0.3], [1, -0.8], u + 0.2 * w + 0.1 * noise)
    return np.array([u, y, w])


def recording(position, rows, size, noise=POSTERIOR, offset="mean", **options) -> Data:
    spoilt = signals()
    spoilt[position, rows] = size
    u, y, w = spoilt
    return Data(u, y, noise, offset, measured=w, **options)


def levels(data: Data) -> np.ndarray:
    return np.concatenate([*data.offset, data.measured_offset])


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("position", range(3))
def test_an_extreme_sample_is_a_spike_and_moves_neither_the_level_nor_the_fit(position, size):
    stretches = [[0], [100], [299], [7, 200], list(range(50, 90))]
    offsets = ["first", "mean", None, ("mean", "first", "mean"), (0, 50)]
    for rows, offset in zip(stretches, offsets, strict=True):
        with pytest.warns(DataWarning, match="has a spike"):
            data = recording(position, rows, size, offset=offset)
        (finding,) = data.findings
        assert (finding.kind, finding.position, finding.rows.tolist()) == ("spike", position, rows)
        expected = [0, 0 if offset is None else 50, 0]
        assert levels(data) == pytest.approx(expected, abs=3)
        A, _, _ = Problem(PLANT, data).uncertainty.dynamics
        assert np.abs(np.linalg.eigvals(A)).max() == pytest.approx(0.8, abs=0.02)


def test_the_design_is_that_of_the_clean_log():
    def designed(data):
        return Problem(PLANT, data).add(H2Bound()).solve("descent")

    clean = designed(recording(1, [], 0))
    design = designed(recording(1, [100, 101], sys.float_info.max))
    assert design.verify()
    assert design.control_cost == pytest.approx(clean.control_cost, rel=0.05)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    "options",
    [{"noise": None}, {"noise": EnergyBound(9)}, {"noise": Confidence(0.9), "screen": False}],
)
def test_a_fit_that_would_keep_an_extreme_sample_is_refused(size, options):
    for position in range(3):
        problem = Problem(PLANT, recording(position, [100], size, **options))
        assert "row 100" in problem.report().problems[0]
        with pytest.raises(DataError, match=r"spike in row 100.*cut the recording"):
            problem.add(H2Bound()).solve("descent")


def test_a_slower_recording_keeps_a_sound_level():
    skipped = recording(1, [101], 9.9e37, EnergyBound(9)).every(2)
    averaged = recording(0, [100, 101], sys.float_info.max).every(2)
    assert not skipped.findings
    assert averaged.findings[0].rows.tolist() == [50]
    for data in skipped, averaged:
        assert levels(data) == pytest.approx([0, 50, 0], abs=0.3)


def test_an_extreme_sample_hides_no_other_fault_in_any_units():
    for unit in 1, 1e-20:
        u, y, _ = signals()
        y[[100, 200]] = [1e16, 80]
        findings = Data(u, unit * y, POSTERIOR).findings
        assert [finding.rows.tolist() for finding in findings] == [[100], [200]]


def test_growth_steps_and_pulses_are_not_extreme():
    time = np.arange(100)
    for u in 3.0**time, 1e13 * (time > 90), 1e13 * (time == 60), 1e-17 * (-1) ** time + (time > 70):
        data = Data(u, lfilter([0, 1], [1, -0.5], u))
        assert not data.findings


@pytest.mark.parametrize("unit", [1e160, 1e-160])
def test_units_whose_squares_overflow_are_refused(unit):
    u, y, _ = signals()
    with pytest.raises(DataError, match="Change its units"):
        Problem(PLANT, Data(u, unit * y, POSTERIOR)).add(H2Bound()).solve("descent")


@pytest.mark.parametrize(
    "declare",
    [
        lambda big: Data([big, *range(30)], range(31)),
        lambda big: Data([1, 2], [1, 2], measured=[[big], [1]]),
        lambda big: Data([1, 2], [1, 2], offset=([big], 0)),
        lambda big: Data.from_episodes([([1, 2], [big, 2])]),
        lambda big: Data([1, 2], [1, 2]).every(1, start=[big]),
        lambda big: EnergyBound([[big]]),
        EnergyBound,
        Posterior,
    ],
)
def test_an_integer_beyond_floating_point_is_refused(declare):
    with pytest.raises(TopodslError):
        declare(10**400)
