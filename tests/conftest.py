import os
import sys
import time

import pytest
from fake_clock import FakeClock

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
