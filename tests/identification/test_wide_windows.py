"""A wide window's triangle has the inner products of the matrix that it stands for."""

import numpy as np
import pytest
from scipy import signal

from topodsl import Data
from topodsl.identification.windows import Columns, Windows

LAG = 80


def windows_of(sensor: float) -> Windows:
    """Three episodes in odd units. With no ``sensor`` noise, the samples are dependent."""
    rng = np.random.default_rng(0)
    inputs = [rng.standard_normal((length, 2)) for length in (6000, 60, 4000)]
    outputs = [
        signal.lfilter([0, 1e3], [1, -0.9], u, axis=0) + sensor * rng.standard_normal(u.shape)
        for u in inputs
    ]
    return Windows(Data.from_episodes(list(zip(inputs, outputs, strict=True))))


@pytest.mark.parametrize(("sensor", "unused"), [(300.0, "_by_qr"), (0.0, None)])
@pytest.mark.parametrize("part", [slice(None), slice(4900), slice(4900, None)])
def test_the_triangle_has_the_singular_values_of_the_matrix(sensor, unused, part, monkeypatch):
    if unused:
        monkeypatch.delattr(Windows, unused)
    windows = windows_of(sensor)
    ages = np.tile(np.arange(LAG), 4)
    columns = Columns(np.repeat(np.arange(4), LAG), ages, ages).beside(windows.constant_column())
    samples = np.flatnonzero(windows.step >= LAG)
    windows.prepare(samples, columns)

    matrix = windows.written_out(samples[part], columns)
    sizes = np.linalg.norm(matrix, axis=0)
    expected = np.linalg.qr(matrix / sizes, mode="r")
    R = windows.condensed(samples[part], columns) / sizes
    assert np.allclose(R.T @ R, expected.T @ expected, rtol=0, atol=1e-12)
    assert np.allclose(np.linalg.svdvals(R), np.linalg.svdvals(expected), rtol=1e-9, atol=1e-13)
