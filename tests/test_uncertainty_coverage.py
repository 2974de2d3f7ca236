"""A quick run of the coverage study. The margins are three standard errors."""

import runpy
from pathlib import Path

import pytest

STUDY = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "confidence_coverage.py"))


def test_one_output_is_covered_as_often_as_the_level_says():
    shares = STUDY["measure"](STUDY["one_output"](), 4, False, trials=250)
    assert shares.covered == shares.ellipsoid == pytest.approx(0.95, abs=0.042)
    assert shares.warned <= 0.03


def test_several_outputs_are_covered_at_least_as_often():
    shares = STUDY["measure"](STUDY["chain"](), 10, False, trials=100)
    assert shares.covered >= shares.ellipsoid == pytest.approx(0.95, abs=0.066)


def test_sensor_noise_breaks_the_coverage_and_draws_the_warning():
    shares = STUDY["measure"](STUDY["one_output"](), 40, True, trials=30)
    assert shares.covered < 0.2 and shares.warned == 1
