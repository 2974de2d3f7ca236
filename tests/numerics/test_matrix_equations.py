"""Lyapunov, Riccati and bisection, against SciPy, closed forms and impulse responses."""

import math

import numpy as np
import pytest
from scipy import linalg, signal

from topodsl.numerics.bisection import bisect
from topodsl.numerics.lyapunov import stationary_cost, stationary_costs, stationary_covariance
from topodsl.numerics.riccati import lqr


def companion(poles):
    return linalg.companion(np.poly(poles)), np.eye(len(poles))[:, :1]


@pytest.mark.parametrize("seed", range(6))
def test_the_cost_is_scipys_in_any_units(seed):
    rng = np.random.default_rng(seed)
    F, E, C = rng.normal(size=(6, 6)), rng.normal(size=(6, 2)), rng.normal(size=(3, 6))
    F *= 0.999 / np.abs(np.linalg.eigvals(F)).max()
    cost = np.trace(C @ linalg.solve_discrete_lyapunov(F, E @ E.T) @ C.T)
    unit = 10 ** rng.uniform(-6, 6, 6)
    loops = np.array([F, 1.002 * F]) * unit[:, None] / unit
    assert stationary_costs(loops, E * unit[:, None], C / unit) == pytest.approx([cost, math.inf])


def test_each_loop_of_a_stack_settles_in_its_own_time():
    poles = [[0.5] * 4, [1.01, 0, 0, 0], [0.99] * 4, [0] * 4, [0.9999, 0.2, 0.1, 0]]
    loops, E = np.array([companion(each)[0] for each in poles]), np.eye(4)[:, :1]
    impulse = np.eye(1, 200_000)[0]
    stable = [np.sum(signal.lfilter([1], np.poly(each), impulse) ** 2) for each in poles[2:]]
    costs = stationary_costs(loops, E, E.T)
    assert costs[1] == math.inf
    assert costs[2:] == pytest.approx(stable, rel=1e-5)
    assert costs[0] == stationary_cost(loops[0], E, E.T)


@pytest.mark.parametrize("unreached", [0.5, 0.9999, 1.0, 1.5])
def test_a_long_sparse_loop_costs_what_its_modes_do(unreached):
    n = 300
    F = 0.4 * (np.eye(n, k=1) + np.eye(n, k=-1))
    E, C = np.eye(n)[:, ::30], np.eye(n)[::2]
    poles, modes = np.linalg.eigh(F)
    X = modes @ (modes.T @ E @ E.T @ modes / (1 - np.outer(poles, poles))) @ modes.T
    unit = 10 ** np.random.default_rng(0).uniform(-4, 4, n + 1)
    F, E, C = (
        linalg.block_diag(F, unreached),
        np.pad(E, ((0, 1), (0, 0))),
        np.pad(C, ((0, 0), (0, 1))),
    )
    cost = stationary_cost(F * unit[:, None] / unit, E * unit[:, None], C / unit)
    assert cost == pytest.approx(X.diagonal()[::2].sum() if unreached < 1 else math.inf, rel=1e-10)


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_the_cost_of_a_fast_sampled_recursion_is_its_impulse_energy(order):
    F, E = companion([0.99] * order)
    response = np.eye(1, 20000)[0]
    for _ in range(order):
        response = signal.lfilter([1], [1, -0.99], response)
    assert stationary_cost(F, E, E.T) == pytest.approx(response @ response, rel=1e-3)


@pytest.mark.parametrize(
    "F",
    [[[1.0, 0], [0, 0.5]], [[0.6, 0.8], [-0.8, 0.6]], [[1.0, 1], [0, 1]], [[np.nan, 0], [0, 0]]],
)
def test_a_marginal_loop_has_no_covariance(F):
    assert stationary_covariance(np.array(F), np.diag([0.0, 1.0])) is None


@pytest.mark.parametrize("seed", range(12))
def test_the_regulator_is_scipys_in_any_units(seed):
    rng = np.random.default_rng(seed)
    step = [1, 1e-3][seed % 2]
    A, B = linalg.expm(step * rng.normal(size=(5, 5)) / 2), step * rng.normal(size=(5, 2))
    root = rng.normal(size=(3 + seed % 5, 7))
    root[:, :2] *= seed % 3 > 0
    W = root.T @ root
    P = linalg.solve_discrete_are(A, B, W[:5, :5], W[5:, 5:], s=W[:5, 5:])
    unit = 10 ** rng.uniform(-4, 4, 7)
    x, u = unit[:5], unit[5:]
    found = lqr(A * x / x[:, None], B * u / x[:, None], W * unit * unit[:, None])
    assert found.optimal
    assert np.abs(found.P / x / x[:, None] - P).max() < 1e-6 * P.max()
    assert np.abs(np.linalg.eigvals(A + B @ (found.K * u[:, None] / x))).max() < 1


@pytest.mark.parametrize(
    "a, q, r, cost", [(2, 0, 1, 3), (2, 1, 0, 1), (1, 0, 1, 0), (0.5, 0, 0, 0), (1, 1, 2, 2)]
)
def test_singular_weights_give_the_best_stabilising_gain(a, q, r, cost):
    found = lqr(np.array([[a]]), np.array([[1.0]]), np.diag([q, r]))
    assert found.P[0, 0] == pytest.approx(cost, abs=1e-7)
    assert abs(a + found.K[0, 0]) < 1


@pytest.mark.parametrize("poles", [[1, 1, 1], [0.999] * 3, [1.001, 0.999, 0.99, 0.99]])
def test_the_regulator_of_a_fast_sampled_recursion(poles):
    A, B = companion(poles)
    B, weights = 1e-4 * B, np.diag([1.0] + [0] * (len(A) - 1) + [1])
    # The return difference: the closed loop's poles are the stable roots of a(z)a(1/z) + b².
    a = np.poly(poles)
    spectrum = np.convolve(a, a[::-1])
    spectrum[len(poles)] += 1e-8
    roots = np.roots(spectrum)
    found = np.poly(A + B @ lqr(A, B, weights).K)
    assert found == pytest.approx(np.poly(roots[np.abs(roots) < 1]), abs=1e-5)


def test_a_stable_plant_whose_state_is_free_costs_nothing():
    found = lqr(np.array([[0.5, 0.1], [0.1, 0.5]]), np.eye(2), np.diag([0.0, 0, 1, 1]))
    assert found.optimal and not found.K.any() and not found.P.any()


def test_no_regulator_for_a_mode_that_no_input_reaches():
    assert lqr(np.diag([1.0, 0.5]), np.array([[0.0], [1.0]]), np.eye(3)) is None


def test_bisection_brackets_the_edge_from_either_side():
    good, bad = bisect(lambda x: x * x < 2, 0, 2, 1e-6)
    assert bad - 1e-6 <= good < math.sqrt(2) <= bad
    good, bad = bisect(lambda x: x > 3e-9, 1e9, 1e-30, 1e-3, geometric=True)
    assert bad <= 3e-9 < good <= 1.001 * bad
