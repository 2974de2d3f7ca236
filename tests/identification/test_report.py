"""The report on the data, against the designs that it predicts."""

import dataclasses
import re
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from cases import chain4, random_plant, task_of
from scipy import signal
from trials import run, white_error, zones

from topodsl import (
    Confidence,
    Data,
    DataError,
    DeclarationError,
    EnergyBound,
    H2Bound,
    Neighbours,
    NormBound,
    Plant,
    Posterior,
    Problem,
    SampleBound,
    record,
    swing_plant,
)
from topodsl.numerics import sdp

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.DataWarning")
CHAIN = Path(__file__).parents[3] / "shared" / "cases" / "chain4_noisy.csv"


def declared(plant, data, noise):
    return Problem(plant, Data.from_episodes(data.episodes, noise))


def certifiable(plant, data, noise):
    design = declared(plant, data, noise).solve("min_links")
    assert design.status == "infeasible" or design.verify()
    return design.status != "infeasible"


@pytest.mark.skipif(not CHAIN.exists(), reason="the reference data is absent")
def test_the_reference_chain():
    data = Data.from_file(CHAIN, [0, 1, 2, 3], [4, 5, 6, 7], EnergyBound(0.05))
    plant = Plant([1] * 4, [1] * 4, 2)
    found = Problem(plant, data).report()
    assert 0.02 < found.largest_energy < found.infeasible_energy < 0.05
    assert found.least_energy < 0.00082 and found.condition == pytest.approx(1e6, rel=0.5)
    assert "No controller can be certified under EnergyBound(0.05)" in found.problems[0]
    assert certifiable(plant, data, EnergyBound(0.98 * found.largest_energy))
    assert not certifiable(plant, data, EnergyBound(1.02 * found.infeasible_energy))


@pytest.mark.parametrize("seed", range(8))
def test_the_largest_energy_parts_feasible_from_infeasible(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers([2, 1], [5, 3])
    A, B, C = (rng.standard_normal(shape) for shape in [(n, n), (n, m), (2, n)])
    A *= rng.uniform(0.8, 1.15) / max(abs(np.linalg.eigvals(A)))
    sizes = {"inputs": [m], "outputs": [2 if seed % 4 else n]}
    plant = Plant.from_state_space(A, B, C if seed % 4 else None, **sizes)
    data = record(plant, 80, sensor_noise=1e-3 * (seed % 3), seed=seed)
    found = Problem(plant, data).report()
    assert found.infeasible_energy < 1.002 * (found.largest_energy or found.least_energy)
    if found.largest_energy is not None:
        assert certifiable(plant, data, EnergyBound(0.97 * found.largest_energy))
    assert not certifiable(plant, data, EnergyBound(1.03 * found.infeasible_energy))


def scalar_recording(noise, samples=40):
    """x(k+1) = 1.05x + 0.1u + d, in short episodes."""
    rng, runs = np.random.default_rng(0), []
    for _ in range(samples):
        u, x = rng.uniform(-1, 1, 2), rng.uniform(-1, 1)
        runs.append((u, [x, 1.05 * x + 0.1 * u[0] + noise * rng.standard_normal()]))
    return Data.from_episodes(runs, Confidence(0.95))


def scalar_plant(prior=None):
    return Plant.from_state_space([[1.05]], [[0.1]], inputs=[1], outputs=[1], prior=prior)


def test_the_largest_energy_in_closed_form():
    """Some k needs |a + bk| + √(S·[1 k](ZZᵀ)⁻¹[1 k]ᵀ) < 1."""
    data = scalar_recording(0.01)
    Z, Y = np.array([[x[0, 0], u[0, 0], x[1, 0]] for u, x in data.episodes]).T[:2].T, data.y[1::2]
    ((a,), (b,)), (spent,), *_ = np.linalg.lstsq(Z, Y)
    k = np.append(np.linspace(-30, 0, 30001), -a / b)
    rows = np.column_stack([np.ones_like(k), k])
    reach = np.sum(rows @ np.linalg.inv(Z.T @ Z) * rows, axis=1)
    best = spent + (np.maximum(1 - np.abs(a + b * k), 0) ** 2 / reach).max()
    found = Problem(scalar_plant(), data).report()
    assert found.largest_energy <= best * (1 + 1e-6) and best <= found.infeasible_energy
    assert found.least_energy == pytest.approx(spent)
    assert found.lag is None and found.suggested_lag is None


def test_the_largest_confidence_parts_feasible_from_infeasible():
    plant, data = scalar_plant(), scalar_recording(0.3)
    found = Problem(plant, data).report()
    assert 0.05 < found.largest_confidence < found.infeasible_confidence < 0.95
    assert certifiable(plant, data, Confidence(found.largest_confidence - 0.02))
    assert not certifiable(plant, data, Confidence(found.infeasible_confidence + 0.02))
    assert "Confidence(0.95)" in found.problems[0]


def test_a_prior_raises_the_limit():
    model, limits = {"A": [[0.5]], "B": [[0.1]], "inputs": [1], "outputs": [1]}, []
    data = record(Plant.from_state_space(**model), 30, sensor_noise=0.01)
    for prior in None, NormBound(1.05):
        plant = Plant.from_state_space(**model, prior=prior)
        found = Problem(plant, data).report()
        assert certifiable(plant, data, EnergyBound(0.95 * found.largest_energy))
        assert not certifiable(plant, data, EnergyBound(1.05 * found.infeasible_energy))
        limits.append(found.largest_energy)
    assert limits[1] > 1.02 * limits[0]


def test_a_prior_that_suffices_leaves_no_limit():
    plant = Plant.from_state_space([[0.5]], [[0.5]], inputs=[1], outputs=[1], prior=NormBound(0.8))
    data = record(plant, 30, sensor_noise=0.01)
    found = Problem(plant, data).report()
    assert found.infeasible_energy is None and found.largest_energy > 1e4 * np.sum(data.y**2)


def test_no_limit_where_even_the_least_bound_is_too_much():
    plant = random_plant(0, radius=0.99)
    data = record(plant, 60, episodes=5, sensor_noise=0.01, seed=1)
    weak = Data.from_episodes([(u, y * [1, 1, 1, 1e-4]) for u, y in data.episodes])
    found = Problem(plant, weak).report()
    assert found.largest_energy is None and found.infeasible_energy < 1.001 * found.least_energy
    assert "even at the least bound" in found.notes[0]
    assert not certifiable(plant, weak, EnergyBound(1.02 * found.least_energy))


def test_the_printed_bounds_can_be_copied():
    plant = random_plant(1, radius=0.9)
    data = record(plant, 60, sensor_noise=0.01)
    found = Problem(plant, data).report()
    assert "declared noise-free" in found.problems[0] and repr(found) == str(found)
    for kind in EnergyBound, SampleBound:
        least = float(re.search(rf"least {kind.__name__} +(\S+)", str(found))[1])
        assert not declared(plant, data, kind(least)).report().problems
        assert "is below" in declared(plant, data, kind(0.99 * least)).report().problems[0]
    largest = float(re.search(r"largest EnergyBound +([^,]+)", str(found))[1])
    assert 0.999 * found.largest_energy < largest <= found.largest_energy
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.rank = 0


def test_the_facts_do_not_depend_on_the_declared_noise_or_the_units_of_u():
    data = record(chain4(), 40, episodes=5, sensor_noise=1e-3)
    plain = Problem(chain4(), data).report()
    assert (plain.samples, plain.episodes, plain.equations) == (200, 5, 190)
    assert (plain.rank, plain.rank_needed) == (20, 20) and plain.whiteness < 0.01
    runs = [(u * [1e6, 1, 1e-6, 1], y) for u, y in data.episodes]
    for noise in Confidence(0.9), EnergyBound(1e-9), [SampleBound(1), EnergyBound(1)]:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            found = Problem(chain4(), Data.from_episodes(runs, noise)).report()
        for name in "condition", "least_energy", "least_sample_bound", "largest_energy":
            assert getattr(found, name) == pytest.approx(getattr(plain, name), rel=1e-3)


def test_exact_data():
    found = Problem(Plant([1] * 4, [1] * 4, "auto"), record(chain4(), 100)).report()
    assert found.exact and found.lag == found.suggested_lag == (2, 2, 2, 2)
    assert found.whiteness is None and not found.problems and "fits to rounding" in str(found)


@pytest.mark.parametrize("lag", [2, "auto"])
def test_bad_data_is_reported_as_it_would_be_refused(lag):
    good, noisy = record(chain4(), 60), record(chain4(), 1500, sensor_noise=1e-3)
    cases = [(good.u[:n], good.y[:n]) for n in (1, 2, 10, 21, 22, 60)]
    cases += [(0 * good.u, good.y), (good.u, 0 * good.y), (0 * good.u, 0 * good.y)]
    cases += [(good.u[:, [0, 0, 1, 2]], good.y), (good.u, good.u), (noisy.u, noisy.y)]
    for u, y in cases:
        for noise in None, Confidence(0.9), SampleBound(1e-9):
            problem = Problem(Plant([1] * 4, [1] * 4, lag), Data(u, y, noise))
            found = problem.report()
            assert str(found).startswith(f"Data report\n  samples              {len(u)} ")
            try:
                _ = problem.uncertainty
            except DataError:
                assert found.problems
            else:
                assert found.rank == found.rank_needed


def test_a_long_lag_is_reported_with_the_right_one():
    found = Problem(Plant([1] * 4, [1] * 4, 3), record(chain4(), 100)).report()
    assert (found.rank, found.rank_needed, found.suggested_lag) == (24, 28, (2, 2, 2, 2))
    assert "lag is too long" in found.problems[0] and found.largest_energy is None


def test_uneven_sampling(tmp_path):
    data, times = record(scalar_plant(), 30), np.arange(30) + 0.05 * (np.arange(30) % 3 == 0)
    table = np.column_stack([times, data.u, data.y])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="time,u,y", comments="")
    found = Problem(scalar_plant(), Data.from_file(tmp_path / "log.csv", "u", "y")).report()
    assert found.sampling.uneven and "uneven sampling" in str(found)


def test_a_large_plant_needs_no_sdp(monkeypatch):
    monkeypatch.setattr("topodsl.numerics.sdp.solve", None)
    plant = swing_plant(nx.cycle_graph(30), inertia=1, prior=NormBound(100))
    found = Problem(plant, record(plant, 20, episodes=20)).report()
    assert found.largest_energy > 0 and found.infeasible_energy is None
    assert "leave the prior out" in found.notes[0]


def test_a_report_needs_data_and_a_known_solver():
    with pytest.raises(DeclarationError, match="has none"):
        Problem(chain4()).report()
    with pytest.raises(DeclarationError, match="Unknown solver"):
        Problem(chain4(), record(chain4(), 60)).report(solver="simplex")


def faint(noise, offset=None, level=0):
    """Slow zones whose heaters show only faintly through the noise."""
    rng = np.random.default_rng(3)
    u, y = run(zones(process_cov=0.1**2, sensor_cov=0.1**2), rng.standard_normal((150, 2)), rng)
    return Problem(Plant([1, 1], [1, 1], 4), Data(u, y + level, noise, offset))


@pytest.mark.parametrize("method", ["codesign", "descent"])
@pytest.mark.parametrize("noise", [Confidence(0.999), EnergyBound(10)])
def test_what_the_report_rules_out_takes_no_sdp_and_its_advice_works(noise, method):
    problem = faint(noise).add(H2Bound())
    found, design = problem.report(), problem.solve(method)
    assert found.problems and design.status == "infeasible" and design.sdp_solves == 0
    assert "Posterior" in design.reason
    assert found.advice.startswith('Pass noise=Posterior(0.95) and lag="auto"')
    advised = Problem(Plant([1, 1], [1, 1], "auto"), problem.data.under(Posterior(0.95)))
    assert advised.add(H2Bound()).solve(method).verify()


def test_an_operating_point_that_is_no_equilibrium_is_named():
    rng = np.random.default_rng(1)
    u, y = run(zones(process_cov=0.02**2), rng.standard_normal((2000, 2)), rng)
    u, y, plant = u[100:], y[100:] + 20, Plant([1, 1], [1, 1], 1)
    problem = Problem(plant, Data(u, y, EnergyBound(30), "first"))
    assert 'offset="first"' in problem.solve("min_links").reason
    assert 'offset="mean"' in problem.report().advice and not problem.report().feedback
    assert not Problem(plant, Data(u, y, Confidence(0.95), "mean")).report().advice


@pytest.mark.parametrize(
    "options", [{"feedthrough": False}, {"prior": Neighbours([(0, 1)])}, {"measured": True}]
)
def test_the_limit_holds_for_every_kind_of_fit(options):
    """The SDPs are solved here with no help from the game."""
    truth = Plant.from_state_space(
        [[1.02, 0], [0.1, 0.9]], 0.1 * np.eye(2), np.eye(2), inputs=[1, 1], outputs=[1, 1]
    )
    rng, options = np.random.default_rng(0), dict(options)
    runs = white_error(truth, 4, 15, rng, 0.06 if "prior" in options else 0.17)
    if options.pop("measured", False):
        runs = [(u, y, rng.standard_normal(15)) for u, y in runs]
    plant, data = Plant([1, 1], [1, 1], 1, **options), Data.from_episodes(runs, Confidence(0.5))
    found = Problem(plant, data).report()
    odds = found.largest_confidence / (1 - found.largest_confidence)
    assert found.infeasible_confidence == pytest.approx(found.largest_confidence, abs=1e-3)
    for factor in 0.7, 1.4:
        task = task_of(Problem(plant, data.under(Confidence(factor * odds / (1 + factor * odds)))))
        outcome = sdp.solve(task.misdp().restrict(0).program, "native", any_point=True)
        assert (outcome.status == "infeasible") == (factor > 1)


def test_a_refused_prior_is_no_reason_to_record_more():
    plant = Plant([1, 1], [1, 1], "auto", NormBound(2))
    found = Problem(plant, faint(Posterior(0.95)).data).report()
    assert "Drop that prior" in found.problems[0] and not found.advice


def test_too_poor_a_recording_is_told_so():
    """The plant is unstable, and the input does nothing."""
    u, noise = np.random.default_rng(0).standard_normal((2, 40))
    data = Data(u, signal.lfilter([1], [1, -1.2], noise), Posterior(0.95))
    problem = Problem(Plant([1], [1], "auto"), data).add(H2Bound())
    found, design = problem.report(), problem.solve()
    assert found.largest_posterior < 0.95 and found.advice.startswith("Record more")
    assert design.status == "unknown" and "plausible plants" in design.reason
