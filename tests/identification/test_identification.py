"""The long fit, its deadline, and the signals for feedforward."""

import networkx as nx
import numpy as np
import pytest
from scipy import linalg, signal
from trials import run, with_warnings, zones

from topodsl import (
    Confidence,
    Data,
    DataWarning,
    EnergyBound,
    Neighbours,
    NormBound,
    Plant,
    Posterior,
    SampleBound,
)
from topodsl.data.data import screening_note
from topodsl.identification.identification import Identification
from topodsl.numerics.deadline import Deadline
from topodsl.plant.plant import layout_at

pytestmark = pytest.mark.filterwarnings("error::topodsl.DataWarning")
AUTO, LEVEL = Plant([1], [1], "auto"), Posterior(0.95)
A, B = np.array([[0.9, 0.05], [0.05, 0.9]]), 0.1 * np.eye(2)


def slow(samples, seed=0, delay=0):
    """A slow plant behind a noisy sensor, whose Kalman filter has its pole at 0.92."""
    rng = np.random.default_rng(seed)
    u, load, noise = rng.standard_normal((3, samples))
    x = signal.lfilter([0] * delay + [0, 0.05], [1, -0.98], u)
    return u, x + signal.lfilter([0, 0.01], [1, -0.98], load) + 0.12 * noise


def steady_gain(plant_set):
    layout = plant_set.layout
    on_y = np.append(layout.is_output, [False] * layout.m)
    return plant_set.centre[0, ~on_y].sum() / (1 - plant_set.centre[0, on_y].sum())


def test_the_long_fit_finds_the_gain_that_the_short_one_misses():
    fit = Identification(AUTO, Data(*slow(20_000), LEVEL))
    assert fit.layout.lag <= 10 < 20 <= fit.long_plant_set.layout.lag
    errors = [
        abs(steady_gain(plant_set) / 2.5 - 1) for plant_set in (fit.plant_set, fit.long_plant_set)
    ]
    assert errors[1] < 0.08 and errors[0] > 2 * errors[1]
    assert "not white" in fit.plant_set.assumptions[-1]
    assert "not white" not in fit.long_plant_set.assumptions[-1]
    report = fit.report()
    assert report.long_lag == fit.long_plant_set.layout.lag and report.whiteness > 0.01


def test_the_long_lag_is_the_shortest_near_the_least_aic():
    u, y = slow(8000)
    lag = Identification(AUTO, Data(u, y, LEVEL)).long_plant_set.layout.lag
    scores = {}
    for other in range(10, 61):
        Z, Y = layout_at(AUTO, other).regressors(u[60 - other :, None], y[60 - other :, None])
        Z = np.column_stack([Z, np.ones(len(Z))])
        (N, n), spent = Z.shape, np.linalg.lstsq(Z, Y)[1][0]
        scores[other] = np.log(spent) + 2 * n / (N - n - 1)
    assert lag == min(k for k, score in scores.items() if score <= min(scores.values()) + 0.001)


@pytest.mark.parametrize("samples", [200, 2000, 10_000])
def test_a_plant_of_low_order_takes_no_long_fit(samples):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        truth = zones(process_cov=0.03**2, sensor_cov=0.01**2)
        data = Data(*run(truth, rng.standard_normal((samples, 2)), rng), LEVEL)
        assert Identification(Plant([1, 1], [1, 1], "auto"), data).long_plant_set is None


def test_a_long_fit_that_models_a_drift_is_only_a_cross_check():
    """A random walk behind sensor noise, which the long fit finds and no input can undo."""
    rng = np.random.default_rng(0)
    u, noise = rng.standard_normal(4000), 0.1 * rng.standard_normal((4000, 2))
    y = signal.lfilter([0, 0.3], [1, -0.7], u)[:, None] + noise
    y[:, 0] += np.cumsum(0.004 * rng.standard_normal(4000)) + 2e-4 * np.arange(4000)
    fit = Identification(Plant([1], [2], "auto"), Data(u, y, LEVEL, "mean"))
    assert fit.long_plant_set is None and "only as a cross-check" in fit.plant_set.assumptions[-1]
    size = fit.layout.size
    longer = fit.cross_checks(fit.layout, np.zeros((1, size)), np.eye(size + 1))[-1]
    assert f"fit of {longer.fit} predicts" in fit.plant_set.assumptions[-1]


def test_only_posterior_takes_a_long_fit():
    assert Identification(AUTO, Data(*slow(8000), Confidence(0.95))).long_plant_set is None


def test_the_long_fit_keeps_dead_time_measured_signals_and_episodes():
    (u, y), w = slow(12_000, delay=15), np.random.default_rng(1).standard_normal(12_000)
    y = y + signal.lfilter([0, 0.05], [1, -0.98], w)
    runs = zip(*(np.split(side, 20) for side in (u, y, w)), strict=True)
    plant_set = Identification(AUTO, Data.from_episodes(list(runs), LEVEL)).long_plant_set
    assert plant_set.layout.lags[0] >= 20 and plant_set.layout.lag >= plant_set.layout.lags[0] + 10
    assert steady_gain(plant_set) == pytest.approx(2.5, rel=0.15)


def test_the_long_fit_keeps_the_graph_and_the_lag_of_an_output_without_noise():
    u, y = map(np.column_stack, zip(*(slow(6000, seed) for seed in range(3)), strict=True))
    graph = Plant([1] * 3, [1] * 3, "auto", Neighbours(nx.path_graph(3)))
    plant_set = Identification(graph, Data(u, y, LEVEL)).long_plant_set
    assert (
        plant_set.layout.lag > 15
        and not plant_set.centre[0, :-3][plant_set.layout.owner == 2].any()
    )
    y = np.column_stack([y[:, 0], signal.lfilter([0, 1], [1, -0.5], u[:, 0])])
    plant_set = Identification(Plant([1], [2], "auto"), Data(u[:, 0], y, LEVEL)).long_plant_set
    assert plant_set.layout.lags[0] > 10 and plant_set.layout.lags[1] == 1


@pytest.mark.parametrize("noise", [LEVEL, Confidence(0.95)])
def test_a_declared_lag_that_is_too_short_is_told_one_that_would_do(noise):
    data = Data(*slow(8000), noise)
    with pytest.warns(DataWarning, match="too short to trust: lag="):
        claim = Identification(Plant([1], [1], 3), data).plant_set.assumptions[-1]
    lag = int(claim.split("lag=")[1].split()[0])
    assert lag > 15
    assert "too short" not in Identification(Plant([1], [1], lag), data).plant_set.assumptions[-1]


def test_a_choice_that_is_cut_short_is_not_kept(clock):
    clock.tick = 1
    data, lags = Data(*slow(5000), LEVEL), set()
    whole, fit = Identification(AUTO, data).long_plant_set.layout, Identification(AUTO, data)
    for deadline in (0, 4, 10, 16, 30, 1e6):
        clock.now = 0
        chosen, warned = with_warnings(lambda end=deadline: fit.choose_lag(Deadline(end)))
        plant_set = with_warnings(lambda chosen=chosen: chosen.long_plant_set or chosen.plant_set)[
            0
        ]
        assert (chosen is not fit) == ("time limit" in warned)
        assert (chosen is not fit) == ("time limit" in plant_set.assumptions[-1])
        lags.add(plant_set.layout.lag)
    assert chosen is fit and fit.long_plant_set.layout == whole
    assert min(lags) == 2 and len(lags) > 3


def test_cross_checks_rest_on_the_long_fit_for_a_short_controller():
    """The controller is u(k) = −2·y(k−2), and the cost is the variance of y."""
    fit, layout = Identification(AUTO, Data(*slow(20_000), LEVEL)), layout_at(AUTO, 2)
    K, weights = np.array([[0, 0, -2.0, 0]]), np.eye(5)[[3]]
    checks = fit.cross_checks(layout, K, weights)
    assert checks[-1].fit == f"lag {fit.long_plant_set.layout.lag + 10}" and len(checks) == 3
    loop = [[0.98, -0.1, 0], [0, 0, 1], [1, 0, 0]]
    truth = linalg.solve_discrete_lyapunov(loop, np.diag([0.01**2, 0, 0.12**2]))[2, 2]
    assert [check.cost for check in checks] == pytest.approx([truth] * 3, rel=0.04)
    assert [check.cost for check in fit.cross_checks(layout, -K, weights)] == [np.inf] * 3
    assert fit.cross_checks(layout, K, weights, Deadline.after(0)) == ()


def test_suspect_samples_are_left_out_and_listed():
    rng = np.random.default_rng(0)
    u, y = run(zones(process_cov=0.03**2), rng.standard_normal((1000, 2)), rng)
    plant, spiked = Plant([1, 1], [1, 1], 1), y.copy()
    spiked[[300, 700], 0] += 20
    fit = Identification(plant, with_warnings(lambda: Data(u, spiked, LEVEL))[0])
    clean = [(u[rows], y[rows]) for rows in (slice(300), slice(301, 700), slice(701, None))]
    expected = Identification(plant, Data.from_episodes(clean, LEVEL)).plant_set.centre
    assert fit.plant_set.centre == pytest.approx(expected)
    assert screening_note(fit.data, 1) in fit.plant_set.assumptions
    report = fit.report()
    assert (report.samples, report.episodes, report.equations) == (1000, 1, 995)
    assert report.findings and "suspect samples" in str(report)


def fed(kind, noise, samples=400):
    """Two zones and a feed that heats the first, which is appended to y."""
    rng, k = np.random.default_rng(0), np.arange(samples)
    feed = {
        "white": rng.standard_normal(samples),
        "smooth": signal.lfilter([1], [1, -0.8], rng.standard_normal(samples)),
        "sinusoid": np.sin(k / 7),
        "growing": 1.005**k + 0.01 * rng.standard_normal(samples),
        "ramp": k / samples,
        "cubic": (k / samples) ** 3,
        "zero": 0.0 * k,
    }[kind]
    u, y = rng.standard_normal((samples, 2)), np.zeros((samples, 2))
    for k in range(1, samples):
        error = rng.uniform(-0.01, 0.01, 2) if noise else 0
        y[k] = A @ y[k - 1] + B @ u[k - 1] + [0.3 * feed[k - 1], 0] + error
    return with_warnings(lambda: Data(u, np.column_stack([y, feed]), noise, screen=False))[0]


MODELS = [None, LEVEL, Confidence(0.95), EnergyBound(0.02), SampleBound(0.015)]


@pytest.mark.parametrize("graph", [None, Neighbours(nx.path_graph(2))])
@pytest.mark.parametrize("lag", [1, "auto"])
@pytest.mark.parametrize("noise", MODELS)
def test_a_feed_acts_on_the_plant_and_nothing_acts_on_it(noise, lag, graph):
    data = fed("smooth", noise)
    fit = Identification(Plant([1, 1], [1, 2], lag, graph), data, (2,))
    plant_set, feed = fit.plant_set, data.y[:, 2]
    truth = np.hstack([B, A, [[0.3], [0]], 0 * B])
    assert plant_set.layout.lags == (1, 1, 1)
    assert plant_set.centre[:2] == pytest.approx(truth, abs=0.005 if noise else 1e-12)
    past = np.column_stack([feed[:-1], np.ones(399)])[:, : 1 + (noise is LEVEL)]
    pole = np.linalg.lstsq(past, feed[1:])[0][0]
    assert plant_set.centre[2] == pytest.approx([0, 0, 0, 0, pole, 0, 0], abs=1e-9)
    assert plant_set.disturbance[2] @ plant_set.disturbance[2] == pytest.approx(1, rel=0.2)
    if plant_set.plausible or plant_set.multipliers == 1:
        drawn = plant_set.draw(np.random.default_rng(0))
        assert drawn[2] == pytest.approx(plant_set.centre[2]) and np.any(drawn != plant_set.centre)
    if plant_set.multipliers:
        psi = np.vstack([truth, plant_set.centre[2]])
        assert plant_set.contains(psi) and not plant_set.contains(
            psi + 0.001 * np.eye(3, 7, 2) * [[0], [0], [1]]
        )
    assert not fit.noise_obstacle() and not fit.report().problems
    assert fit.predictor == pytest.approx(plant_set.centre, abs=0.005)
    checks = fit.cross_checks(plant_set.layout, np.zeros((2, 5)), np.eye(7))
    assert len(checks) == 3 * bool(noise) and all(check.cost < np.inf for check in checks)


@pytest.mark.parametrize("kind", ["white", "sinusoid", "growing", "ramp", "cubic", "zero"])
@pytest.mark.parametrize(("noise", "lag"), [(None, "auto"), (LEVEL, 4), (Confidence(0.95), 3)])
def test_the_model_of_any_feed_is_stable_and_as_large_as_the_feed(kind, noise, lag):
    data = fed(kind, noise)
    fit = Identification(Plant([1, 1], [1, 2], lag), data, (2,))
    plant_set = with_warnings(lambda: fit.plant_set)[0]
    own = plant_set.layout.channel == 4
    loop, noise = plant_set.dynamics[0][np.ix_(own, own)], plant_set.noise[own]
    assert np.abs(np.linalg.eigvals(loop)).max() < 0.9995 and noise.any()
    if kind != "zero":
        variance = linalg.solve_discrete_lyapunov(loop, noise @ noise.T)[0, 0]
        assert 0.5 * data.y[:, 2].var() < variance < 10 * np.mean(data.y[:, 2] ** 2)


def test_a_feed_reaches_agents_beyond_its_own_neighbours_and_escapes_the_prior():
    data = fed("white", None)
    apart = Plant([1, 1, 0], [1, 1, 1], "auto", Neighbours(nx.Graph([(0, 1)])))
    assert Identification(apart, data, (2,)).plant_set.centre[0, 4] == pytest.approx(0.3)
    for noise in None, Confidence(0.95):
        data = fed("white", noise)
        small = Data(data.u, data.y * [1, 1, 0.01], noise)
        bounded = Plant([1, 1], [1, 2], 1, NormBound(1))
        centre = Identification(bounded, small, (2,)).plant_set.centre
        assert centre[0, 4] == pytest.approx(30, rel=0.01)
