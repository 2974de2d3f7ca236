"""A lag for each output, from a model and from data."""

import networkx as nx
import numpy as np
import pytest
from cases import chain4
from scipy import linalg, signal
from trials import run, zones

from topodsl import (
    Confidence,
    Data,
    DataError,
    DataWarning,
    DeclarationError,
    EnergyBound,
    Plant,
    Posterior,
    Problem,
    record,
    swing_plant,
)
from topodsl.identification import lags
from topodsl.identification.experiment import Experiment
from topodsl.plant.layout import Layout


def suggest_lags(plant, data):
    return lags.suggest_lags(Experiment(plant, data))


def choose_layout(plant, data):
    return suggest_lags(plant, data).layout


def model(A, B, C, D=None):
    sizes = {"inputs": [np.shape(B)[1]], "outputs": [len(C)]}
    return Plant.from_state_space(A, B, C, D, **sizes)


def auto(data):
    plant = Plant([data.u.shape[1]], [data.y.shape[1]], "auto")
    return Problem(plant, data).layout.lags


def five_states():
    rng = np.random.default_rng(1)
    A = rng.standard_normal((5, 5))
    A *= 0.9 / max(abs(np.linalg.eigvals(A)))
    return model(A, rng.standard_normal((5, 2)), rng.standard_normal((3, 5)))


def equation_error(layout, psi, samples, deviation, seed):
    rng = np.random.default_rng(seed)
    (A, B, E), xi = layout.dynamics(psi), np.zeros(layout.size)
    u, y = rng.uniform(-1, 1, (samples, layout.m)), np.zeros((samples, layout.p))
    for k in range(samples):
        xi = A @ xi + B @ u[k] + E @ (deviation * rng.standard_normal(layout.p))
        y[k] = xi @ E
    return Data(u, y, Confidence(0.95))


def test_five_states_and_three_outputs_regain_full_rank():
    plant = five_states()
    data = record(plant, 60)
    assert plant.lag == auto(data) == (2, 2, 1)
    Z, Y = plant.layout.regressors(data.u, data.y)
    assert np.linalg.matrix_rank(Z) == Z.shape[1]
    assert np.abs(Z @ plant.model.predictor(plant.layout).T - Y).max() < 1e-9
    with pytest.raises(DataError, match=r"rank 11 and needs 12.*lag is too long"):
        _ = Problem(Plant([2], [3], 2), data).uncertainty


@pytest.mark.parametrize("density", [1, 0.5, 0.3])
def test_model_and_data_agree_in_any_units(density):
    """Sparse draws bring delays, a singular A, unseen states and outputs that repeat others."""
    compared, uneven = 0, 0
    for seed in range(50):
        rng = np.random.default_rng(seed)
        n, m, p = rng.integers(1, [8, 3, 4])
        A, B, C, D = (
            rng.standard_normal(shape) * (rng.random(shape) < density)
            for shape in [(n, n), (n, m), (p, n), (p, m)]
        )
        if (radius := max(abs(np.linalg.eigvals(A)))) > 1e-3:
            A *= rng.uniform(0.5, 0.99) / radius
        D *= seed % 2
        if not any((C @ np.linalg.matrix_power(A, k) @ B).any() for k in range(n)):
            continue
        su, sy = 10.0 ** rng.integers(-6, 7, m), 10.0 ** rng.integers(-6, 7, p)
        plant = model(A, B * su, C * sy[:, None], D * su * sy[:, None])
        runs = record(model(A, B, C, D), 20, episodes=10, initial_state=1, seed=seed).episodes
        data = Data.from_episodes([(u / su, y * sy) for u, y in runs])
        problem = Problem(Plant([m], [p], "auto"), data)
        assert problem.layout == plant.layout, seed
        Z, Y = plant.layout.regressors(*data.episodes[0])
        for psi in problem.uncertainty.centre, plant.model.predictor(plant.layout):
            assert Z @ psi.T / sy == pytest.approx(Y / sy, abs=1e-7), seed
        compared, uneven = compared + 1, uneven + (len(set(plant.layout.lags)) > 1)
    assert compared >= 30 and uneven >= 10


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("orders", [(1, 2), (1, 2, 1, 1, 2, 2), (1, 1, 2) * 8])
def test_each_agent_keeps_its_own_past(orders, held):
    """A chain of loads and generators. In agent order a load would take its neighbour's sample."""
    n, ends = sum(orders), np.cumsum(orders)
    C, B = np.eye(n)[ends - orders], np.eye(n)[:, ends - 1]
    lines = nx.laplacian_matrix(nx.path_graph(len(orders))).toarray()
    inner = linalg.block_diag(*[np.eye(k, k=1) for k in orders])
    A = inner - B @ B.T - B @ lines @ C
    step = linalg.expm(0.2 * np.block([[A, B], [0 * B.T, 0 * lines]]))[:n]
    A, B = np.hsplit(step, [n]) if held else (np.eye(n) + 0.2 * A, 0.2 * B)
    plant = model(A, B, C)
    assert plant.lag == auto(record(plant, 10, episodes=30, initial_state=1)) == orders


def test_a_delay_lengthens_the_lag():
    A = [[0.5, 1, 0], [0, 0, 1], [0, 0, 0]]
    plant = model(A, [[0], [0], [1]], [[1, 0, 0]])
    data = record(plant, 40)
    assert plant.layout.lags == auto(data) == (3,)
    assert Problem(plant, data).uncertainty.centre[0] == pytest.approx([1, 0, 0, 0, 0, 0.5, 0])


def test_outputs_that_follow_from_past_inputs_are_left_out():
    """y₀(k) = u(k−1) is in ξ already, and y₂ = 2y₁."""
    A, C = [[0, 0], [1, 0.5]], [[1, 0], [0, 1], [0, 2]]
    plant = model(A, [[1], [0]], C)
    assert plant.layout.lags == auto(record(plant, 40)) == (1, 1, 0)
    plant = model([[0, 0, 0], [0, 0.5, 1], [0, -0.3, 0.2]], [[1], [0], [1]], np.eye(3)[:2])
    assert plant.layout.lags == auto(record(plant, 40)) == (0, 2)


@pytest.mark.parametrize(
    "options",
    [
        {"samples": 3, "episodes": 40, "initial_state": 1},
        {"samples": 24},
        {"samples": 1500},
        {"samples": 30, "episodes": 5, "initial_state": 1e5},
    ],
)
def test_short_episodes_and_unstable_growth(options):
    assert auto(record(chain4(), **options)) == (2, 2, 2, 2)


def test_exact_data_gets_its_exact_lags_whatever_noise_is_declared():
    found = suggest_lags(five_states(), record(five_states(), 60, noise=EnergyBound(1)))
    assert found.exact and found.lags == (2, 2, 1)


def test_a_mode_that_never_moves_shortens_the_lag():
    plant = model(np.diag([0.5, 0.8]), [[1], [0]], [[1, 1]])
    assert auto(record(plant, 30)) == (1,)
    assert auto(record(plant, 30, initial_state=1)) == plant.layout.lags == (2,)


@pytest.mark.parametrize("lags", [(1, 1, 1), (2, 2, 1), (1, 3, 2), (4, 1, 1)])
def test_bic_finds_the_lags_under_white_equation_error(lags):
    layout, hits = Layout((2,), (3,), lags), 0
    for seed in range(5):
        rng = np.random.default_rng(seed)
        psi = rng.choice([-1, 1], (3, layout.size + 2)) * 0.5
        while max(abs(np.linalg.eigvals(layout.dynamics(psi)[0]))) > 0.97:
            psi *= 0.9
        data = equation_error(layout, psi, 500, 0.1, seed)
        scaled = Data(data.u * [1e6, 1e-6], data.y * [1e-5, 1, 1e5], Confidence(0.95))
        assert auto(scaled) == auto(data)
        hits += auto(data) == lags
    assert hits >= 4


def test_bic_is_the_stated_formula():
    """Weak older terms put the choice between lags, where a wrong penalty would show."""
    chosen = set()
    for seed in range(12):
        psi = np.array([[0.02, 0.04, 1, 0.05, -0.15, 0.5, 0]])
        data = equation_error(Layout((1,), (1,), (3,)), psi, 150, 0.2, seed)
        scores = []
        for lag in range(1, 11):
            Z, Y = Layout((1,), (1,), (lag,)).regressors(data.u[10 - lag :], data.y[10 - lag :])
            (N, w), spent = Z.shape, np.linalg.lstsq(Z, Y)[1][0]
            scores.append(N * np.log(spent / N) + w * np.log(N) * N / (N - w - 1))
        found = suggest_lags(Plant([1], [1], "auto"), data)
        assert found.lags == (np.argmin(scores) + 1,)
        assert found.criterion == "BIC over lags up to 10, on 140 common samples"
        chosen.add(found.lags)
    assert len(chosen) > 1


def test_noisy_data_with_a_repeated_and_a_dead_output():
    plant = five_states()
    data = equation_error(plant.layout, plant.model.predictor(plant.layout), 400, 0.05, 0)
    more = Data(data.u, np.hstack([data.y, 3 * data.y[:, :1], 0 * data.y[:, :1]]), data.noise)
    assert auto(more) == (*auto(data), 0, 0)
    assert Problem(Plant([2], [5], "auto"), more).uncertainty.multipliers == 1


def test_many_outputs():
    plant = swing_plant(nx.cycle_graph(30), inertia=1)
    data = record(plant, 12, episodes=80, sensor_noise=1e-5, noise=Confidence(0.95))
    assert choose_layout(plant, data).lags == (2,) * 30


def static_feedback():
    A, B, C = [[0.9, 0.5, 0], [0, 0.7, 0.4], [0.1, 0, -0.8]], [0.2, 0.3, 1], np.eye(3)[:2]
    x, u, y = np.ones(3), [0.0], []
    for _ in range(16):
        y.append(C @ x)
        x = A @ x + np.multiply(B, u[-1])
        u.append(y[-1] @ [-0.3, 0.2])
    return Data(u[1:-1], y[1:])


def rounded(data, digits):
    return Data(data.u, np.vectorize(lambda value: float(f"{value:.{digits}g}"))(data.y))


def second_order():
    return model([[0.8, 0.3], [-0.3, 0.8]], [[1], [0.5]], [[1, 0]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: record(chain4(), 8), "Too few samples: at lag 1"),
        (lambda: record(chain4(), 18), "Too few samples: at lag 2"),
        (lambda: record(chain4(), 200, sensor_noise=1e-3), "declared noise-free.*Confidence"),
        (lambda: rounded(record(chain4(), 300), 9), "declared noise-free"),
        (lambda: Data(np.ones(50), np.random.default_rng(0).random(50)), "rank 1 of 2"),
        (lambda: Data(u := np.random.default_rng(0).random(50), 2 * u), "no dynamics"),
        (static_feedback, "input"),
        (lambda: record(second_order(), 3, episodes=30), "3 samples from rest cannot show"),
        (lambda: record(swing_plant(nx.cycle_graph(14)), 30, episodes=30), "short"),
    ],
)
def test_no_lag_is_guessed_where_the_data_cannot_tell(make, message):
    with pytest.raises(DataError, match=message):
        auto(make())


def test_a_model_refuses_lags_that_do_not_suit_it():
    m = five_states().model
    with pytest.raises(DeclarationError, match=r"too short.*\[2, 2, 1\]"):
        Plant.from_state_space(m.A, m.B, m.C, inputs=[2], outputs=[3], lag=[2, 1, 1])
    with pytest.raises(DeclarationError, match=r"too long.*\[2, 2, 1\]"):
        Plant.from_state_space(m.A, m.B, m.C, inputs=[2], outputs=[3], lag=2)
    blind = Problem(model(np.diag([0.5, 1.5]), [[1], [1]], [[1, 0]])).solve("min_links")
    assert blind.status == "infeasible" and "miss a mode of magnitude 1.5" in blind.reason


def delayed(delays, noise, hold=1, samples=1000):
    """Two zones whose heaters act so many samples late."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.standard_normal((samples // hold, 2)), hold, axis=0)
    late = np.column_stack(
        [np.append(np.zeros(d), u[: samples - d, i]) for i, d in enumerate(delays)]
    )
    return Data(u, run(zones(process_cov=0.02**2), late, rng)[1], noise)


@pytest.mark.parametrize("noise", [Confidence(0.95), Posterior(0.95)])
@pytest.mark.parametrize(
    ("delays", "hold"), [((12, 12), 1), ((12, 12), 10), ((0, 25), 1), ((6, 6), 1), ((40, 3), 5)]
)
def test_dead_time_is_found(delays, hold, noise):
    layout = choose_layout(Plant([1, 1], [1, 1], "auto"), delayed(delays, noise, hold))
    if isinstance(noise, Posterior) and max(delays) < 10:
        assert layout.lag > max(delays)
    else:
        assert layout.lag == max(delays) + 1 and max(layout.lags) <= 2


def test_a_declared_lag_that_misses_the_dead_time_is_told_what_to_pass():
    data = delayed((12, 12), Posterior(0.95))
    with pytest.warns(DataWarning, match=r"dead time.*input_lag=13"):
        _ = Problem(Plant([1, 1], [1, 1], 1), data).uncertainty
    problem = Problem(Plant([1, 1], [1, 1], 1, input_lag=13), data)
    assert not problem.report().advice
    assert problem.uncertainty.centre[:, :2] == pytest.approx(0.1 * np.eye(2), abs=0.003)


@pytest.mark.filterwarnings("ignore::topodsl.DataWarning")
def test_a_lag_that_models_a_drift_is_cut_to_suit_a_controller():
    """Two outputs drift apart by a random walk, which their one input cannot undo."""
    rng, plant = np.random.default_rng(0), Plant([1], [2], "auto")
    u, noise = rng.standard_normal(400), 0.05 * rng.standard_normal((400, 2))
    y = signal.lfilter([0, 0.3], [1, -0.7], u)[:, None] + noise
    y[:, 0] += np.cumsum(0.02 * rng.standard_normal(400) + 0.001)
    data = Data(u[:, None], y, Posterior(0.95), "mean")
    best = choose_layout(plant, data)
    found = Problem(plant, data).report()
    assert max(found.lag) < max(best.lags) and "to suit a controller" in found.criterion
    assert found.largest_posterior >= 0.95


def test_posterior_takes_a_longer_lag_against_sensor_noise():
    plant, rng = zones(process_cov=0.01**2, sensor_cov=0.02**2), np.random.default_rng(0)
    data = Data(*run(plant, rng.standard_normal((1000, 2)), rng), Confidence(0.95))
    sparing, lavish = (suggest_lags(plant, each) for each in (data, data.under(Posterior(0.95))))
    assert lavish.layout.size > sparing.layout.size and lavish.criterion.startswith("AIC")
