import os
import sys
import time

import pytest
from fake_clock import FakeClock
from small_cases import CONSTANTS

# The suite runs in two processes: BLAS threads would only fight over the same cores.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def no_figure_outlives_its_test():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def clock(monkeypatch):
    """The `FakeClock` that every time limit reads during the test."""
    fake = FakeClock()
    monkeypatch.setattr(time, "monotonic", fake.read)
    return fake


@pytest.fixture
def shrink(monkeypatch):
    """Sets the limits of `small_cases` for one test, as in ``shrink(descent_evaluations=40)``."""

    def set_limits(**limits):
        for name, value in limits.items():
            for constant in CONSTANTS[name]:
                monkeypatch.setattr(f"topodsl.{constant}", value)

    return set_limits
