"""Descent steers on a long fit's truncation, and all that a design claims is of the whole fit."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, signal

from topodsl import (
    Data,
    DiskMargin,
    H2Bound,
    Integral,
    Plant,
    Posterior,
    Problem,
    Topology,
    Washout,
)
from topodsl.plant.truncation import truncated
from topodsl.synthesis import descent, small_fit
from topodsl.synthesis.result import Result

pytestmark = pytest.mark.filterwarnings(
    "ignore::topodsl.DataWarning", "ignore::topodsl.MarginWarning"
)

LAG = 14
A = np.array([[0.85, 0.4, 0.0], [-0.4, 0.85, 0.1], [0.2, 0.0, 0.7]])
B = np.array([[0.0, 0.1], [0.5, 0.0], [0.0, 0.5]])
C = np.array([[1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
LOAD = 0.5
SENSOR = 0.4
COST = H2Bound.lqr(1, 0.1)
ON_SMALL_FIT = "Descending on a small fit"
LAST_STEPS = "Descending from the small fit's gain"
AFRESH = "fails on the whole fit"


@pytest.fixture(autouse=True)
def small_from_few_states(monkeypatch, caplog):
    monkeypatch.setattr(small_fit, "FEWEST_HIDDEN_STATES", 10)
    monkeypatch.setattr("topodsl.identification.regularisation.USUAL_DRAWS", 100)
    monkeypatch.setattr("topodsl.identification.regularisation.CHECKING_TAIL_DRAWS", 5)
    caplog.set_level(logging.INFO, logger=small_fit.__name__)


def recorded(seed: int = 0) -> Data:
    u, load, sensor = np.random.default_rng(seed).standard_normal((3, 4000, 2))
    _, y, _ = signal.dlsim((A, B, C, np.zeros((2, 2)), 1), u + LOAD * load)
    return Data(u, y + SENSOR * sensor, Posterior(0.9))


def declared(*constraints, **options) -> Problem:
    plant = Plant([1, 1], [1, 1], LAG, memory=2, feedthrough=False, dt=0.1)
    return Problem(plant, recorded(), **options).add(COST, *constraints)


def on_whole_fit(problem: Problem, monkeypatch):
    monkeypatch.setattr(small_fit, "FEWEST_HIDDEN_STATES", 10**6)
    return problem.solve("descent")


def true_cost(design) -> float:
    """That of the measured outputs, with the exported controller around the true plant."""
    law = design.to_control()
    from_outputs = law.B[:, :2]  # Any further inputs are set points.
    F = np.block([[A, B @ law.C], [from_outputs @ C, law.A]])
    assert np.abs(np.linalg.eigvals(F)).max() < 1
    noise = linalg.block_diag(LOAD**2 * B @ B.T, SENSOR**2 * from_outputs @ from_outputs.T)
    weights = linalg.block_diag(C.T @ C, 0.1 * law.C.T @ law.C)
    return np.vdot(weights, linalg.solve_discrete_lyapunov(F, noise)) + 2 * SENSOR**2


def test_the_design_is_as_good_on_the_plant_and_speaks_of_the_whole_fit(monkeypatch, caplog):
    problem = declared(topology=Topology("all", cost=0.002))
    design = problem.solve("descent")
    assert ON_SMALL_FIT in caplog.text
    assert LAST_STEPS not in caplog.text
    whole = on_whole_fit(problem, monkeypatch)

    assert design.verify()
    assert np.array_equal(design.certificate.uncertainty.centre, problem.uncertainty.centre)
    assert design.lower_bound == pytest.approx(whole.lower_bound)
    assert whole.objective * (1 - 1e-3) <= design.objective <= whole.objective * 1.02
    assert true_cost(design) <= min(design.control_cost, 1.01 * true_cost(whole))


@pytest.mark.parametrize(
    ("constraints", "options"),
    [
        ([Integral()], {}),
        ([Washout(2), H2Bound.lqr(0, 0.1, weight=([3, 1], [1, 1]))], {}),
        ([], {"topology": Topology.fixed("all", delay=1, loss=0.2)}),
        ([], {"scenarios": [recorded(1)]}),
    ],
    ids=["integral", "filter and weight", "delay and loss", "scenario"],
)
def test_it_combines_with(constraints, options, caplog):
    design = declared(*constraints, **options).solve("descent")
    assert ON_SMALL_FIT in caplog.text
    assert AFRESH not in caplog.text
    assert design.verify()
    assert design.lower_bound <= design.objective
    assert true_cost(design) < np.inf


def test_a_margin_that_the_small_fit_misjudges_is_met_on_the_whole_one(monkeypatch, caplog):
    def with_weak_inputs(plant_set):
        small = truncated(plant_set)
        centre = small.centre.copy()
        centre[:, small.layout.size :] *= 0.8
        return replace(small, centre=centre)

    monkeypatch.setattr(small_fit, "truncated", with_weak_inputs)
    design = declared(DiskMargin(1.4)).solve("descent")
    assert LAST_STEPS in caplog.text
    assert AFRESH not in caplog.text
    assert design.verify()
    assert 1.4 <= design.margins().disk < 1.5


def test_a_proof_about_the_small_fit_is_not_reported(monkeypatch):
    problem = declared()
    descend = descent.descend

    def infeasible_if_small(tasks, *arguments):
        if tasks[0].uncertainty.plausible is None:
            return [Result.infeasible("The small fit has a fixed mode.")]
        return descend(tasks, *arguments)

    monkeypatch.setattr(descent, "descend", infeasible_if_small)
    design = problem.solve("descent")
    assert design.status == "feasible"
    assert np.array_equal(design.K, on_whole_fit(problem, monkeypatch).K)


def test_descent_starts_afresh_if_the_gain_cannot_be_mended(monkeypatch, caplog):
    def with_reversed_inputs(plant_set):
        small = truncated(plant_set)
        centre = small.centre.copy()
        centre[:, small.layout.size :] *= -0.2
        return replace(small, centre=centre)

    monkeypatch.setattr(small_fit, "truncated", with_reversed_inputs)
    monkeypatch.setattr(descent, "refine_gain", lambda *_, **__: (None, 0))
    problem = declared()
    design = problem.solve("descent")
    assert AFRESH in caplog.text
    assert np.array_equal(design.K, on_whole_fit(problem, monkeypatch).K)


def test_ctrl_c_before_the_whole_certificate_gives_no_gain_of_the_small_fit(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(descent, "certify_gain", interrupted)
    design = declared().solve("descent")
    assert design.status == "unknown"
    assert "Interrupted" in design.reason


def test_feedforward_keeps_the_whole_fit(caplog):
    u, load, sensor = np.random.default_rng(0).standard_normal((3, 4000, 2))
    w = signal.lfilter([0.3], [1, -0.9], load[:, :1], axis=0)
    _, y, _ = signal.dlsim((A, B, C, np.zeros((2, 2)), 1), u + w)
    data = Data(u, y + SENSOR * sensor, Posterior(0.9), measured=w)
    plant = Plant([1, 1], [1, 1], LAG, memory=2, feedthrough=False, feedforward=[1, 0])
    assert Problem(plant, data).add(COST).solve("descent").verify()
    assert ON_SMALL_FIT not in caplog.text


def test_the_memory_is_the_one_that_the_whole_fit_chooses(monkeypatch, caplog):
    probe, load, sensor = np.random.default_rng(0).standard_normal((3, 4000))
    y = signal.lfilter([0, 0.2, -0.1], [1, -1.73, 0.97], probe + 0.2 * load) + 0.8 * sensor

    def problem() -> Problem:
        return Problem(Plant([1], [1], "auto"), Data(probe, y, Posterior(0.9))).add(COST)

    design = problem().solve("descent")
    assert ON_SMALL_FIT in caplog.text
    whole = on_whole_fit(problem(), monkeypatch)
    assert design.verify()
    assert design.layout.lag == whole.layout.lag
    assert design.lower_bound == pytest.approx(whole.lower_bound)
