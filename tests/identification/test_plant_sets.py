"""The uncertainty set against its literal definitions, and the data that it refuses."""

import re
import tracemalloc
import warnings

import networkx as nx
import numpy as np
import pytest
from cases import chain4, random_plant
from scipy import optimize

from topodsl import (
    Confidence,
    Data,
    DataError,
    DataWarning,
    EnergyBound,
    NormBound,
    Plant,
    Problem,
    SampleBound,
    record,
    swing_plant,
)
from topodsl.identification import regression
from topodsl.identification.experiment import Experiment
from topodsl.identification.residual_tests import whiteness
from topodsl.identification.significance import largest_root
from topodsl.identification.worst_case import minimax_fit

PSI = np.array([[1.0, 0.2, 0.6, 0.2, 0, 0], [0, 0.8, -0.1, 0.7, 0, 0]])


def recording(samples=80, seed=0, size=0.05):
    """y(k) = Ψ [u(k−1); y(k−1); u(k)] + d(k), with each entry of d within ±size."""
    rng = np.random.default_rng(seed)
    u, y = rng.uniform(-1, 1, (samples, 2)), rng.uniform(-size, size, (samples, 2))
    for k in range(1, samples):
        y[k] += PSI @ np.concatenate([u[k - 1], y[k - 1], u[k]])
    return u, y


def plant_set(u, y, noise=None, prior=None, lag=1):
    return Problem(Plant([1, 1], [1, 1], lag, prior), Data(u, y, noise)).uncertainty


def slack(model, psi, u, y):
    """How far Ψ is inside one description, as a share of its bound, straight from the paper."""
    Z, Y = np.hstack([u[:-1], y[:-1], u[1:]]).T, y[1:].T
    D = Y - psi @ Z
    if isinstance(model, NormBound):
        return 1 - np.linalg.norm(psi, 2) ** 2 / model.psi
    if isinstance(model, SampleBound):
        return 1 - np.linalg.norm(D, axis=0).max() / model.d
    if isinstance(model, EnergyBound):
        left, right = D @ D.T, model.d if np.ndim(model.d) else model.d * np.eye(2)
    else:
        fit = Y @ np.linalg.pinv(Z)
        R, left = Y - fit @ Z, (psi - fit) @ Z @ Z.T @ (psi - fit).T
        right = largest_root(model.level, *psi.shape, Z.shape[1] - len(Z)) * R @ R.T
    return 1 - np.linalg.eigvals(np.linalg.solve(right, left)).real.max()


@pytest.mark.parametrize(
    ("noise", "prior"),
    [
        ([EnergyBound(0.1)], []),
        ([EnergyBound([[0.1, 0.02], [0.02, 0.2]])], []),
        ([Confidence(0.9)], []),
        ([SampleBound(0.08)], []),
        ([SampleBound(0.063)], []),
        ([EnergyBound(0.5)], [NormBound(1.6)]),
        ([EnergyBound(2)], [NormBound(1.3)]),
        ([EnergyBound(0.085), SampleBound(0.08), Confidence(0.99)], [NormBound(1.65)]),
    ],
)
def test_membership_is_that_of_the_literal_definitions(noise, prior):
    u, y = recording()
    found, rng = plant_set(u, y, noise, prior), np.random.default_rng(0)

    def least(psi):
        return min(slack(model, psi, u, y) for model in noise + prior)

    assert least(found.centre) >= 0
    each = [len(u) - 1 if isinstance(model, SampleBound) else 1 for model in noise + prior]
    assert found.multipliers == sum(each)
    for _ in range(8):
        step = found.draw(rng) - found.centre
        assert least(found.centre + step) == pytest.approx(0, abs=1e-7)
        for reach in 0.5, 0.99, 1.01, 2:
            psi = found.centre + reach * step
            assert found.contains(psi) == (least(psi) >= 0) == (reach < 1)


def test_noise_free_data_gives_the_plant_with_its_zeros():
    found = plant_set(*recording(size=0))
    assert found.multipliers == 0 and found.centre == pytest.approx(PSI, abs=1e-12)
    assert np.array_equal(found.centre == 0, PSI == 0)
    assert found.contains(PSI) and not found.contains(PSI + 1e-3)


def test_the_set_follows_a_change_of_units():
    (u, y), su, sy = recording(), np.array([1e6, 1e-6]), np.array([1e-4, 1e5])
    plain, scaled = plant_set(u, y, Confidence(0.9)), plant_set(u * su, y * sy, Confidence(0.9))
    rng = np.random.default_rng(0)
    for reach in 0.99, 1.01, 0.99, 1.01:
        psi = plain.centre + reach * (plain.draw(rng) - plain.centre)
        assert scaled.contains(sy[:, None] * psi / np.concatenate([su, sy, su])) == (reach < 1)


def named(pattern, *args, **options):
    """The number that a refusal names after the words ``pattern``."""
    with pytest.raises(DataError) as error:
        plant_set(*args, **options)
    return float(re.search(pattern + r" ?(\d[\d.]*\d(e[-+]\d+)?)", str(error.value))[1])


@pytest.mark.parametrize("kind", [EnergyBound, SampleBound])
@pytest.mark.parametrize("seed", range(3))
def test_the_least_bound_named_is_accepted_and_is_the_least(kind, seed):
    u, y = recording(seed=seed)
    least = named("least bound is", u, y, kind(1e-4))
    assert slack(kind(least), plant_set(u, y, kind(least)).centre, u, y) >= -1e-9
    assert named("least bound is", u, y, kind(0.995 * least)) == least


def test_the_least_sample_bound_is_that_of_a_linear_program():
    u, y = recording(200)
    Z, Y = np.hstack([u[:-1], y[:-1], u[1:]]), y[1:, :1]
    rows = np.block([[Z, -np.ones_like(Y)], [-Z, -np.ones_like(Y)]])
    best = optimize.linprog(np.eye(7)[-1], rows, np.vstack([Y, -Y]), bounds=(None, None)).fun
    least, psi = minimax_fit(regression.least_squares(Z, Y, len(Z)))
    assert best * (1 - 1e-9) <= least <= 1.002 * best
    assert np.abs(Y - Z @ psi.T).max() == pytest.approx(least)


def test_other_numbers_named_in_refusals_are_accepted():
    (u, y), matrix = recording(), np.diag([0.01, 0.03])
    assert plant_set(u, y, EnergyBound(named("has energy", u, y))).multipliers == 1
    assert plant_set(u, y, EnergyBound(matrix * named("times", u, y, EnergyBound(matrix))))
    with pytest.raises(DataError, match=r"least bound is [\d.]+: raise"):
        plant_set(u, y, EnergyBound(np.diag([1.0, 0])))
    exact = recording(size=0)
    least = named("it allows is", *exact, prior=NormBound(1))
    assert least == pytest.approx(np.linalg.norm(PSI, 2) ** 2, rel=1e-3)
    assert plant_set(*exact, prior=NormBound(least)).contains(PSI)


def test_an_empty_intersection_is_refused():
    u, y = recording()
    tight = [kind(named("least bound is", u, y, kind(1e-4))) for kind in (EnergyBound, SampleBound)]
    for noise, prior in ([EnergyBound(0.1)], NormBound(0.5)), (tight, None):
        assert all(plant_set(u, y, model).multipliers for model in noise)
        with pytest.raises(DataError, match="No plant was found that meets .* and .*vacuous"):
            plant_set(u, y, noise, prior)


def test_malformed_arrays():
    u, y = recording()
    with pytest.raises(DataError, match=r"`u` is 2 × 80.*`u.T`"):
        plant_set(u.T, y.T)
    with pytest.raises(DataError, match=r"`y.T`"):
        plant_set(u[:, 0], y.T)
    with pytest.raises(DataError, match=r"80 × 2 and `y` is 79 × 2"):
        plant_set(u, y[1:])
    with pytest.raises(DataError, match=r"`y` is 80 × 1 and the plant has 2 outputs"):
        plant_set(u, y[:, 0])
    with pytest.raises(DataError, match="3 × 3 and the plant has 2 outputs"):
        plant_set(u, y, EnergyBound(np.eye(3)))
    for bad in np.nan, np.inf:
        y[17, 1] = bad
        with pytest.raises(DataError, match=r"17.*from_episodes"):
            plant_set(u, y)


def test_too_few_samples():
    with pytest.raises(DataError, match="5 recorded give 4 equations.*at least 7 samples"):
        plant_set(*recording(5, size=0))
    with pytest.warns(DataWarning, match="only just determine"):
        assert plant_set(*recording(7, size=0)).contains(PSI)
    with pytest.raises(DataError, match="Too few samples for Confidence"):
        plant_set(*recording(7), Confidence(0.9))


def test_a_long_lag_is_told_from_a_poor_input():
    u, y = recording(size=0)
    with pytest.raises(DataError, match="rank 8 and needs 10.*lag is too long"):
        plant_set(u, y, lag=2)
    with pytest.raises(DataError, match="rank 4 and needs 6.*input is too poor.*rank 2 of 4"):
        plant_set(u[:, [0, 0]], recording()[1], EnergyBound(10))
    y = recording()[1]
    with pytest.raises(DataError, match="input is too poor.*feedback"):
        plant_set(np.roll(y, 1, axis=0) @ [[0.3, 0.1], [0, 0.2]], y, EnergyBound(10))


def test_growth_is_told_from_a_long_lag():
    plant = swing_plant(nx.cycle_graph(14), seed=1)
    with pytest.raises(DataError, match="grow by a factor.*shorter episodes"):
        _ = Problem(plant, record(plant, 850)).uncertainty
    found = Problem(plant, record(plant, 30, episodes=30)).uncertainty
    assert found.contains(plant.model.predictor(plant.layout))


@pytest.mark.parametrize("lag", [2, "auto"])
def test_noise_free_data_is_accurate_or_refused(lag):
    """A large initial state leaves the inputs' effect few digits."""
    truth, refused = chain4().model.predictor(chain4().layout), []
    for power in range(0, 19, 2):
        data = record(chain4(), 30, episodes=10, initial_state=10.0**power)
        try:
            centre = Problem(Plant([1] * 4, [1] * 4, lag), data).uncertainty.centre
        except DataError as error:
            assert "relative error" in str(error) or "above rounding" in str(error)
            refused.append(power)
        else:
            assert np.abs(centre - truth)[:, :8].max() < 1e-6 * np.abs(truth[:, :8]).max()
    assert 6 < min(refused) <= 10


def test_a_coloured_residual_warns_at_the_line_of_the_caller():
    plant = random_plant(0, radius=0.9)
    data = record(plant, 400, sensor_noise=0.1, noise=Confidence(0.95))
    with pytest.warns(DataWarning, match="not white") as caught:
        design = Problem(plant, data).solve("min_links")
    assert [warning.filename for warning in caught] == [__file__]
    assert "casts doubt" in design.assumptions[-1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "statistical" in plant_set(*recording(), Confidence(0.95)).assumptions[-1]


@pytest.mark.parametrize(
    ("outputs", "length", "episodes"), [(1, 200, 1), (3, 30, 1), (3, 5, 40), (14, 20, 8)]
)
def test_white_residuals_seldom_raise_an_alarm(outputs, length, episodes):
    rng, plant, values = np.random.default_rng(0), Plant([outputs], [outputs], 2), []
    for _ in range(100):
        data = Data.from_episodes(list(map(tuple, rng.normal(size=(episodes, 2, length, outputs)))))
        values.append(whiteness(Experiment(plant, data).equations(plant.layout)))
    assert np.mean(np.less(values, 0.01)) <= 0.03


def test_whiteness_pairs_samples_only_within_an_episode():
    """Each episode's first error repeats the last one of the episode before."""
    rng, plant = np.random.default_rng(0), Plant([1], [1], 1)
    u, y = rng.normal(size=(2, 200, 3))
    y[1:, 1] = y[:-1, 2]

    def p_value(y):
        data = Data.from_episodes(list(zip(u, y, strict=True)))
        return whiteness(Experiment(plant, data).equations(plant.layout))

    assert p_value(y) > 0.01
    long = np.convolve(rng.normal(size=602), [1, 0, 1], "valid")
    assert whiteness(Experiment(plant, Data(u.ravel(), long)).equations(plant.layout)) < 1e-9


def literal_coupling(plant, theta):
    layout, count = plant.layout, len(plant.inputs)
    columns = np.append(layout.owner, layout.input_owner)
    blocks = [
        [theta[layout.output_owner == i][:, columns == j] for j in range(count)]
        for i in range(count)
    ]
    norms = np.array([[np.linalg.norm(block, 2) ** 2 for block in row] for row in blocks])
    return norms / np.diag(norms)[:, None]


@pytest.mark.parametrize("repeat", [False, True])
def test_coupling_is_least_squares_or_the_robust_regression(repeat):
    plant = random_plant(0, radius=0.9)
    data = record(plant, 40, episodes=6, sensor_noise=0.3, process_noise=0.2, repeat_input=repeat)
    Pi = np.array([np.hstack([u[:-1], y[:-1], u[1:]]).T for u, y in data.episodes])
    Y = np.array([y[1:].T for _, y in data.episodes])
    plain = np.hstack(Y) @ np.linalg.pinv(np.hstack(Pi))
    mean = Pi.mean(axis=0)
    W = np.mean([(each - mean) @ (each - mean).T for each in Pi], axis=0)
    robust = Y.mean(axis=0) @ mean.T @ np.linalg.inv(mean @ mean.T + W)
    right, wrong = (robust, plain) if repeat else (plain, robust)
    eta = Problem(plant, data).coupling()
    assert eta == pytest.approx(literal_coupling(plant, right), rel=1e-8)
    assert eta != pytest.approx(literal_coupling(plant, wrong), rel=1e-3)


def test_coupling_from_exact_data_is_that_of_the_model():
    eta = Problem(chain4(), record(chain4(), 300)).coupling()
    assert eta == pytest.approx(Problem(chain4()).coupling(), abs=1e-12)
    assert np.array_equal(eta > 0, np.abs(np.subtract.outer(range(4), range(4))) <= 1)


@pytest.mark.parametrize("noise", [Confidence(0.9), EnergyBound(100), SampleBound(0.0706)])
def test_memory_is_linear_in_the_samples(noise):
    peaks = []
    for samples in 300, 3000:
        problem = Problem(Plant([1, 1], [1, 1], "auto"), Data(*recording(samples), noise))
        tracemalloc.start()
        _ = problem.uncertainty, problem.coupling(), problem.report()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < min(12 * peaks[0], 8 * 3000**2 / 5)
