"""The routines for large and sparse loops, against dense algebra and closed forms."""

import numpy as np
import pytest
from scipy import linalg

from topodsl.numerics import lyapunov, products, riccati
from topodsl.plant.past_outputs import Span, unit_rows


@pytest.fixture(autouse=True)
def small_is_large(shrink):
    shrink(sparse_products_from=50, compiled_products_from=0)


def scattered(rng, rows, columns):
    """Its rows have from no entries to a dozen."""
    return rng.normal(size=(rows, columns)) * (
        rng.random((rows, columns)) < rng.random((rows, 1)) ** 3 * 10 / columns
    )


@pytest.mark.parametrize("seed", range(3))
def test_sparse_products_are_the_dense_ones(seed):
    rng = np.random.default_rng(seed)
    F, X, weights = scattered(rng, 150, 200), rng.normal(size=(200, 200)), rng.random((350, 350))
    frame = np.vstack([np.eye(200), F])
    assert not isinstance(products.sparse_if_quicker(F), np.ndarray)
    assert np.allclose(products.product(F, X[:, :37]), F @ X[:, :37])
    assert np.allclose(products.congruence(F, X), F @ X @ F.T)
    assert np.allclose(riccati.closed_loop_weights(weights, F), frame.T @ weights @ frame)


def test_stepping_bounds_the_covariance_in_any_units_and_sees_an_unstable_mode():
    rng = np.random.default_rng(0)
    F, Q, unit = scattered(rng, 200, 200), np.diag(rng.random(200)), 10 ** rng.uniform(-4, 4, 200)
    F *= 0.8 / np.abs(np.linalg.eigvals(F)).max()
    units = np.outer(unit, unit)
    X = lyapunov.covariance_bound(F * unit[:, None] / unit, Q * units, 1e-7 * unit**2) / units
    assert np.linalg.eigvalsh(X - F @ X @ F.T - Q) == pytest.approx(1e-7, rel=0.5)
    for pole in (1.0, 1.001, 20):
        unreached = linalg.block_diag(F, pole), linalg.block_diag(Q, 0)
        assert lyapunov.covariance_bound(*unreached, np.full(201, 1e-7)) is None


@pytest.mark.parametrize("slowest", [0.3, 0.9, 0.97])
def test_the_estimated_tail_of_an_impulse_response_keeps_ten_digits(slowest):
    rng = np.random.default_rng(0)
    radii, angles = slowest * rng.uniform(0.8, 1, 200), rng.uniform(0, 0.5, 200)
    blocks = [[[2 * r * np.cos(a), -r * r], [1, 0]] for r, a in zip(radii, angles, strict=True)]
    a, b = 2 * radii * np.cos(angles), -(radii**2)
    variances = (1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2))
    E = np.eye(400)[:, ::2]
    cost = lyapunov._sparse_cost(linalg.block_diag(*blocks), E, E.T)
    assert cost == pytest.approx(variances.sum(), rel=1e-10)


def test_a_finite_horizon_rises_to_the_riccati_solution():
    A, B = 0.55 * (np.eye(80, k=1) + np.eye(80, k=-1)), np.eye(80)
    best = linalg.solve_discrete_are(A, B, B, B)
    short, long = (riccati.finite_horizon(A, B, np.eye(160), steps)[1] for steps in (2, 40))
    assert np.linalg.eigvalsh(best - short).min() > -1e-12 and not np.allclose(short, best)
    assert np.allclose(long, best)


@pytest.mark.parametrize("seed", range(3))
def test_a_span_takes_in_a_batch_as_it_does_single_rows(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(200, 160))
    for k in rng.choice(np.arange(2, 200), 80, replace=False):
        rows[k] = rng.normal(size=2) @ rows[k - 2 : k] + rng.choice([0, 1e-3]) * rows[k]
    rows = unit_rows(rows)
    singly, batched = Span(160), Span(160)
    assert batched.extend(rows).tolist() == [singly.add(row) for row in rows]
    assert np.abs(batched.basis @ batched.basis.T - np.eye(batched.rank)).max() < 1e-13


@pytest.mark.parametrize("leak", [0, 1e-7])
def test_a_network_with_no_anchor_has_no_finite_cost_and_a_slow_one_has(leak):
    ties = 0.3 * (np.eye(300, k=1) + np.eye(300, k=-1))
    F, E = ties + np.diag(1 - leak - ties.sum(axis=1)), np.full((300, 1), 300**-0.5)
    expected = 1 / (1 - (1 - leak) ** 2) if leak else np.inf
    assert lyapunov.stationary_cost(F, E, E.T) == pytest.approx(expected, rel=1e-6)
