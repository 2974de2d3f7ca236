"""The cost and the stability of a mid-sized loop with few signals, against SciPy."""

import numpy as np
import pytest
from scipy import linalg

from topodsl.numerics import lyapunov
from topodsl.numerics.lyapunov import is_stable, stationary_cost, stationary_costs

STATES = 70


def random_loop(seed: int, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    F = rng.standard_normal((STATES, STATES))
    F *= radius / np.abs(np.linalg.eigvals(F)).max()
    return F, rng.standard_normal((STATES, 3)), rng.standard_normal((4, STATES))


@pytest.mark.parametrize("radius", [0.0, 0.5, 0.98, 0.997])
@pytest.mark.parametrize("seed", range(3))
def test_strides_give_the_cost_in_any_units(seed, radius, monkeypatch):
    F, noise, C = random_loop(seed, radius)
    expected = np.vdot(C @ linalg.solve_discrete_lyapunov(F, noise @ noise.T), C)
    units = 10.0 ** np.random.default_rng(seed).uniform(-3, 3, (STATES, 1))
    monkeypatch.delattr(lyapunov, "_dense_costs")
    (cost,) = stationary_costs((units * F / units.T)[None], units * noise, C / units.T)
    assert cost == pytest.approx(expected, rel=1e-10)


def test_a_loop_that_is_too_slow_for_strides_is_doubled():
    F, noise, C = random_loop(0, 0.99999)
    expected = np.vdot(C @ linalg.solve_discrete_lyapunov(F, noise @ noise.T), C)
    assert stationary_cost(F, noise, C) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("pole", [0.9, 0.99999, 1.00001, -1.01, 3.0])
def test_a_mode_that_no_signal_reaches_decides_stability(pole):
    F, noise, C = random_loop(0, 0.9)
    F = linalg.block_diag(F, pole)
    cost = stationary_cost(F, np.pad(noise, ((0, 1), (0, 0))), np.pad(C, ((0, 0), (0, 1))))
    assert np.isfinite(cost) == (abs(pole) < 1)
    assert is_stable(F) == (abs(pole) < 1)
