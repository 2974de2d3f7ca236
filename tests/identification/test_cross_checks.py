"""The cross-check on other fits to a recording."""

import numpy as np
import pytest
from trials import run, with_warnings, zones

from topodsl import Data, DataWarning, H2Bound, Plant, Posterior, Problem
from topodsl.identification.identification import Identification

PLANT = Plant([1, 1], [1, 1], 1)


def designed(u, y, plant=PLANT):
    return Problem(plant, Data(u, y, Posterior(0.95))).add(H2Bound.lqr(1, 1e-3)).solve("descent")


def test_a_half_gives_the_cost_of_its_own_fit():
    rng = np.random.default_rng(0)
    u, y = run(zones(process_cov=4e-4), rng.standard_normal((401, 2)), rng)
    design = designed(u, y)
    first, second, longer = design.cross_checks
    assert (first.fit, second.fit, longer.fit) == ("first half", "second half", "lag 5")
    Z, Y = np.column_stack([y[:200], u[:200], u[1:201], np.ones(200)]), y[1:201]
    fit = np.linalg.lstsq(Z, Y)[0].T
    residual, (A, B, D, _) = Y - Z @ fit.T, np.hsplit(fit, [2, 4, 6])
    K, X = design.K, np.zeros((4, 4))
    loop = np.vstack([K, np.hstack([B, A]) + D @ K])
    for _ in range(500):
        X = loop @ X @ loop.T
        X[2:, 2:] += residual.T @ residual / (200 - 7)
    assert first.cost == pytest.approx(np.trace(X[2:, 2:]) + 1e-3 * np.trace(K @ X @ K.T))
    assert longer.cost == pytest.approx(design.nominal_cost, rel=0.1)


def test_a_plant_that_changed_halfway_draws_a_warning():
    rng = np.random.default_rng(0)
    u = rng.standard_normal((2000, 2))
    gains = iter(np.repeat([1, -0.3], 1000))
    u, y = run(zones(process_cov=4e-4), u, rng, valve=lambda u: next(gains) * u)
    with pytest.warns(DataWarning, match=r"unstable on another fit.*second half"):
        design = designed(u, y)
    assert design.verify() and "second half: UNSTABLE" in str(design)


def test_too_short_a_lag_draws_a_warning():
    """The heaters act faintly at once, and much more two samples later."""
    rng, past = np.random.default_rng(0), [np.zeros(2)] * 2

    def valve(u):
        past.append(u)
        return 0.5 * u + past.pop(0)

    u, y = run(zones(process_cov=4e-4), rng.standard_normal((1000, 2)), rng, valve=valve)
    design, warned = with_warnings(lambda: designed(u, y))
    assert "another fit to the same recording (lag 5)" in warned
    design, warned = with_warnings(lambda: designed(u, y, Plant([1, 1], [1, 1], "auto")))
    assert design.verify() and not warned


def test_halves_that_are_too_poor_raise_no_alarm():
    """A gain that suits the true plant, on recordings so short that their halves often fail it."""
    K, checks = np.hstack([-0.8 * np.eye(2), -7 * np.eye(2)]), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        u, y = run(zones(process_cov=0.1**2), rng.standard_normal((40, 2)), rng)
        fit = Identification(PLANT, Data(u, y, Posterior(0.95)))
        checks += with_warnings(lambda fit=fit: fit.cross_checks(PLANT.layout, K, np.eye(6)))[0]
    assert sum(check.cost == np.inf for check in checks) >= 20
    assert sum(check.alarming for check in checks) <= 2
