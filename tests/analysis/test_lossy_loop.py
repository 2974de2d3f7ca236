"""The second moments of a loop with lossy links, against every pattern of losses listed out."""

from dataclasses import replace

import numpy as np
import pytest
from lossy import exact_covariance, mean_square_radius

from topodsl import ClosedLoop, Proof
from topodsl.analysis import covariance_map
from topodsl.analysis.loss_margin import loss_margin
from topodsl.analysis.loss_proof import proved_cost, proved_covariance
from topodsl.analysis.lossy_loop import LossyLoop, mean_cost
from topodsl.lmi.message_loss import MessageLoss
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet

LAYOUTS = {
    "state feedback": Layout([1, 2, 0], [1, 1, 2]),
    "uneven lags": Layout([1, 1], [2, 1], lags=[2, 1, 2]),
    "late links": Layout([1, 1], [1, 1], lags=[2, 2]).with_delays(np.array([[0, 2], [1, 0]])),
    "measured": Layout([1, 1], [1, 1], lags=[1, 1]).with_measured([1, 0], 2).with_hidden(1),
}


def random_loop(name, seed, gain=0.25):
    """A plant, a gain and a loss of its own for each link. One of three agents' links is sound."""
    rng = np.random.default_rng(seed)
    layout = LAYOUTS[name]
    loss = rng.uniform(0.1, 0.7, (layout.agents,) * 2) * (1 - np.eye(layout.agents))
    loss[0, 2:] = 0
    layout = replace(layout, loss=loss)
    psi = 0.2 * rng.standard_normal((layout.rows, layout.size + layout.m))
    free = layout.pattern(np.ones(loss.shape, bool))
    return UncertaintySet.point(layout, psi), gain * rng.standard_normal(free.shape) * free, loss


def lossy_loop(plant_set, K):
    loss = plant_set.layout.loss
    return LossyLoop.of(ClosedLoop(plant_set, K, loss > 0), loss)


@pytest.fixture(params=[0, np.inf], ids=["by equations", "by a matrix"])
def either_covariance_map(request, monkeypatch):
    monkeypatch.setattr(covariance_map, "TYPICAL_USES", request.param)


@pytest.mark.usefixtures("either_covariance_map")
@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("seed", range(2))
def test_both_models_give_the_exact_covariance(name, seed):
    plant_set, K, loss = random_loop(name, seed)
    exact = exact_covariance(plant_set, K, loss)
    lossless = exact_covariance(plant_set, K, 0 * loss)
    assert not np.allclose(exact, lossless, atol=1e-3)
    assert np.allclose(lossy_loop(plant_set, K).covariance, exact, atol=1e-5)
    proved = proved_covariance(plant_set, K)
    assert np.allclose(proved, exact, atol=1e-5)
    assert np.linalg.eigvalsh(proved - exact).min() > -1e-12


@pytest.mark.usefixtures("either_covariance_map")
@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("unused_link", [False, True])
def test_the_gradient_is_the_slope_of_the_cost(name, unused_link):
    plant_set, K, loss = random_loop(name, 0)
    layout = plant_set.layout
    if unused_link:
        K[np.ix_(layout.input_owner == 1, layout.owner == 0)] = 0
    rng = np.random.default_rng(0)
    weights = rng.standard_normal((3, layout.size + layout.m))
    step = 1e-6 * rng.standard_normal(K.shape) * layout.pattern(np.ones(loss.shape, bool))
    change = (mean_cost(plant_set, K + step, weights) - mean_cost(plant_set, K - step, weights)) / 2
    gradient = lossy_loop(plant_set, K).gradient(weights)
    assert np.vdot(gradient, step) == pytest.approx(change, rel=1e-5)


def test_stability_is_that_of_the_second_moment_operator():
    verdicts = []
    for seed in range(60):
        plant_set, K, loss = random_loop("state feedback", seed, gain=2.0)
        A, B, _ = plant_set.dynamics
        radius = mean_square_radius(plant_set, K, loss)
        assert lossy_loop(plant_set, K).is_stable == (radius < 1)
        assert (proved_covariance(plant_set, K) is not None) == (radius < 1)
        verdicts.append((np.abs(np.linalg.eigvals(A + B @ K)).max() < 1, radius < 1))
    assert {(True, True), (True, False), (False, False)} <= set(verdicts)


def two_agents(pole, gain, loss, disturbance=None):
    """Agent 0 reads x⁺ = pole·x + u, and agent 1 drives it. Agent 1 reads an idle state."""
    layout = Layout([0, 1], [1, 1], loss=np.array([[0, 0], [loss, 0]]))
    psi = np.array([[pole, 0, 1], [0, 0.5, 0]])
    return UncertaintySet.point(layout, psi, disturbance=disturbance), np.array([[gain, 0.0]])


@pytest.mark.parametrize("disturbance", [None, np.array([[0.0], [1.0]]), np.zeros((2, 1))])
def test_a_loop_whose_mean_is_stable_can_be_unstable_even_where_no_noise_reaches(disturbance):
    plant_set, K = two_agents(1.5, -1.2, 0.25, disturbance)
    mean = np.array([[1.5 - 0.75 * 1.2, -0.25 * 1.2], [0.75, 0.25]])
    assert np.abs(np.linalg.eigvals(mean)).max() < 1
    assert mean_square_radius(plant_set, K, plant_set.layout.loss) > 1
    assert mean_cost(plant_set, K, np.eye(3)) == proved_cost(plant_set, K, np.eye(3)) == np.inf

    plant_set, K = two_agents(1.5, -1.2, 0.05, disturbance)
    exact = np.trace(exact_covariance(plant_set, K, plant_set.layout.loss))
    assert mean_cost(plant_set, K, np.eye(3)) == pytest.approx(exact, rel=1e-5)
    assert proved_cost(plant_set, K, np.eye(3)) == pytest.approx(exact, rel=1e-5)


def test_the_proof_does_not_take_the_proposed_noise_on_trust(monkeypatch):
    plant_set, K, _ = random_loop("late links", 0)
    solve = LossyLoop._solve
    monkeypatch.setattr(LossyLoop, "_solve", lambda self: 0.999 * solve(self))
    assert proved_covariance(plant_set, K) is None


def test_units_do_not_matter():
    plant_set, K, _ = random_loop("uneven lags", 1)
    layout = plant_set.layout
    units = np.array([1e5, 1e-4, 1e-3, 1e4, 1.0])
    on_signals = np.append(units[layout.channel], units[:2])
    psi = units[2:, None] * plant_set.centre / on_signals
    rescaled = UncertaintySet.point(layout, psi, disturbance=np.diag(units[2:]))
    gain = units[:2, None] * K / on_signals[:-2]
    cost = mean_cost(plant_set, K, np.eye(len(on_signals)))
    assert mean_cost(rescaled, gain, np.diag(1 / on_signals)) == pytest.approx(cost, rel=1e-9)
    assert proved_cost(rescaled, gain, np.diag(1 / on_signals)) == pytest.approx(cost, rel=1e-9)


def test_the_margin_is_where_the_operator_reaches_the_unit_circle():
    every_link = 1 - np.eye(3)
    margins = []
    for seed in range(25):
        plant_set, K, _ = random_loop("state feedback", seed, gain=2.0)
        loop = ClosedLoop(plant_set, K, every_link)
        if loop.radius >= 1:
            continue
        margin = loss_margin(loop)
        margins.append(margin)
        for loss in np.linspace(0, min(margin, 0.99), 3):
            assert mean_square_radius(plant_set, K, loss * every_link) < 1
        if margin < 1:
            assert mean_square_radius(plant_set, K, (margin + 0.002) * every_link) > 1
    assert min(margins) < 0.5 and max(margins) == 1


def test_a_small_margin_is_found_to_two_percent():
    plant_set, K = two_agents(30, -30, 0.5)
    link = plant_set.layout.loss / 0.5
    margin = loss_margin(ClosedLoop(plant_set, K, link))
    assert 0 < margin < 1e-3
    assert mean_square_radius(plant_set, K, margin * link) < 1
    assert mean_square_radius(plant_set, K, 1.02 * margin * link) > 1


def test_losses_that_lower_the_cost_are_charged_nothing():
    """A gain of the wrong sign does less harm on old samples."""
    plant_set, K = two_agents(-0.5, -0.45, 0.5)
    loss = plant_set.layout.loss
    assert (
        np.trace(exact_covariance(plant_set, K, loss) - exact_covariance(plant_set, K, 0 * loss))
        < 0
    )
    term = MessageLoss(np.eye(3))
    value, gradient = term.loop_cost(ClosedLoop(plant_set, K, loss > 0))
    assert value == 0 and not gradient.any()
    assert term.verify(Proof(K, loss > 0, np.eye(2), {}, value, plant_set))
