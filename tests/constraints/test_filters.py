"""Filters, washouts and frequency weights, against SciPy and loops that are closed in NumPy."""

import json
import math

import networkx as nx
import numpy as np
import pytest
from cases import chain4, zones
from plain_loops import closed_loop, covariance, noisy_truth, response
from scipy import linalg, signal

from topodsl import (
    Confidence,
    ControllerPoles,
    Damping,
    Data,
    DecayRate,
    DeclarationError,
    Design,
    FileError,
    Filter,
    H2Bound,
    HInfBound,
    HInfCost,
    InputVariance,
    Integral,
    Plant,
    Posterior,
    Problem,
    Structure,
    Topology,
    Washout,
    gross,
    record,
)
from topodsl.results.files.design import DESIGN

control = pytest.importorskip("control", "0.10.2")

DT = 0.1
A = np.array([[0.9, 0.3], [-0.2, 0.8]])
EYE = np.eye(2)
TWO = {"inputs": [1, 1], "outputs": [1, 1], "dt": DT}
ROLL_OFF = ([1], [0.2, 1])
NOTCH = ([1, 1, 100], [1, 10, 100])
HIGH_PASS = ([0.5, 1], [0.1, 1])
SAMPLED_HIGH_PASS = signal.bilinear(*HIGH_PASS, fs=1 / DT)
ANGLES = (np.arange(400) + 0.5) * np.pi / 400


def model(**options):
    return Plant.from_state_space(A, EYE, EYE, **TWO, **options)


def state_model(A=A):
    return Plant.from_state_space(A, EYE, **TWO)


def truth(at_once=False, sensor=0.0, A=A):
    return noisy_truth(A, EYE, EYE, 0 * EYE, EYE, EYE[:, :0], sensor * EYE, at_once)


def tustin(system):
    """SciPy's frequency response of a sampled pair of polynomials, with no zero added at −1."""
    sampled = signal.freqz(*signal.bilinear(*system, fs=1 / DT), worN=ANGLES)[1]
    return sampled * (2 / (1 + np.exp(-1j * ANGLES))) ** (len(system[1]) - len(system[0]))


def mean_square(loop, weight):
    """The variance of each output of a loop after a weight, which is a pair of polynomials in z."""
    A, B, C, D = loop
    Aw, Bw, Cw, Dw = (np.kron(np.eye(len(C)), M) for M in signal.tf2ss(*weight))
    whole = np.block([[A, np.zeros((len(A), len(Aw)))], [Bw @ C, Aw]])
    return np.diag(covariance((whole, np.vstack([B, Bw @ D]), np.hstack([Dw @ C, Cw]), Dw @ D)))


def tampered(design, path, change):
    """The design as loaded from a file that was changed and given a new checksum."""
    design.save(path)
    content = json.loads(path.read_text())
    for key in ("kind", "format", "sha256"):
        del content[key]
    change(content)
    DESIGN.write(path, content)
    return Design.load(path)


def test_the_weighted_chain_of_four_reaches_its_reference_cost():
    chain = chain4().model
    noise = {"process_cov": chain.B @ chain.B.T, "sensor_cov": 1e-4}
    sizes = {"inputs": [1] * 4, "outputs": [1] * 4}
    plant = Plant.from_state_space(chain.A, chain.B, chain.C, **sizes, **noise, lag=3)
    weight = control.tf([10, -9.5], [1, -0.5], True)
    problem = Problem(plant, topology=Topology.fixed(nx.path_graph(4)))
    design = problem.add(H2Bound.lqr(1, 0), H2Bound.lqr(0, 0.01, weight=weight)).solve("descent")

    matrices = chain.A, chain.B, chain.C, chain.D
    no_load = np.zeros((4, 0))
    loop = closed_loop(design, noisy_truth(*matrices, chain.B, no_load, 0.01 * np.eye(4), False))
    on_inputs = mean_square(loop, ([10, -9.5], [1, -0.5]))[4:]
    cost = np.trace(covariance(loop)[:4, :4]) + 0.01 * on_inputs.sum()
    assert design.verify()
    assert design.lower_bound <= cost <= design.control_cost <= cost * 1.0001
    assert cost == pytest.approx(0.5738, rel=0.002)


@pytest.mark.parametrize(
    ("plant", "loop_truth", "delay"),
    [
        (state_model(), truth(at_once=True), 0),
        (state_model(), truth(at_once=True), 2),
        (model(), truth(), 1),
        (model(compute_delay=0), truth(at_once=True), 0),
        (model(process_cov=1, sensor_cov=0.25, lag=2), truth(sensor=0.5), 0),
    ],
)
def test_costs_and_limits_are_at_the_plants_input(plant, loop_truth, delay, tmp_path):
    terms = H2Bound.lqr(1, 0.1), H2Bound.lqr(0.2, 0.1, weight=HIGH_PASS), InputVariance([0.1, 5])
    filters = Filter(ROLL_OFF), Filter(NOTCH, inputs=[0])
    problem = Problem(plant, topology=Topology.fixed([(0, 1)], delay=delay))
    design = problem.add(*terms, *filters).solve("descent")
    design.save(tmp_path / "design.json")
    loaded = Design.load(tmp_path / "design.json")

    loop = closed_loop(loaded, loop_truth)
    variances = np.diag(covariance(loop))
    weighted = mean_square(loop, SAMPLED_HIGH_PASS)
    cost = variances @ [1, 1, 0.1, 0.1] + weighted @ [0.2, 0.2, 0.1, 0.1]
    assert loaded.verify()
    assert loaded.true_cost(plant) == pytest.approx(cost, rel=1e-6)
    assert design.lower_bound <= cost <= design.control_cost <= cost * 1.001
    assert 0.095 < variances[2] <= 0.1


def test_filters_on_one_input_are_in_series_and_sampled_by_tustins_rule():
    notch = control.ss(*signal.tf2ss(*NOTCH))
    filters = Filter(ROLL_OFF), Filter(notch, inputs=[1]), Filter(control.tf(2, 1), inputs=[1])
    layout = Problem(model()).add(*filters).layout
    z = np.exp(1j * ANGLES)
    assert layout.filter_of(0).response(z) == pytest.approx(tustin(ROLL_OFF))
    assert layout.filter_of(1).response(z) == pytest.approx(2 * tustin(ROLL_OFF) * tustin(NOTCH))


def test_a_roll_off_leaves_no_barely_stable_pole():
    third_order = ([1000], [1, 20, 200, 1000])
    turn = linalg.expm([[0, 1, 2], [-1, 0, 3], [-2, -3, 0]])
    turned = control.similarity_transform(control.ss(*signal.tf2ss(*third_order)), turn)
    design = Problem(model()).add(H2Bound.lqr(1, 1), Filter(turned)).solve("descent")
    sampled = design.layout.filter_of(0).response(np.exp(1j * ANGLES))
    assert sampled == pytest.approx(tustin(third_order), abs=1e-6)
    assert np.abs(np.linalg.eigvals(closed_loop(design, truth())[0])).max() < 0.95


def test_a_delay_as_a_filter_costs_what_riccati_gives_for_that_dead_time():
    one_sample = control.tf(1, [1, 0], DT)
    design = Problem(model()).add(H2Bound.lqr(1, 1), Filter(one_sample)).solve("descent")
    # The input is decided from x(k − 2), so two samples of noise go unanswered.
    P = linalg.solve_discrete_are(A, EYE, EYE, EYE)
    least = np.trace(EYE + A.T @ A + A.T @ A.T @ P @ A @ A)
    assert design.lower_bound == pytest.approx(least, rel=1e-5)
    assert least <= design.control_cost


def test_the_norms_under_a_weight_bound_the_weighted_peak():
    Ce, De = np.vstack([EYE, 0 * EYE]), np.vstack([0 * EYE, EYE])
    problem = Problem(state_model()).add(Filter(HIGH_PASS, inputs=[0]))
    lag = ([0.05, 1], [0.2, 1])

    def peak(design):
        loop = closed_loop(design, truth(at_once=True))
        weighted = tustin(lag)[:, None, None] * response(loop, ANGLES)
        return np.linalg.norm(weighted, 2, axis=(1, 2)).max()

    best = problem.add(HInfCost(Ce, De, weight=lag)).solve("descent")
    assert best.verify()
    assert peak(best) ** 2 <= best.control_cost <= 1.02 * peak(best) ** 2
    gamma = 1.2 * peak(best)
    limited = problem.add(H2Bound.lqr(1, 100), HInfBound(Ce, De, gamma, weight=lag))
    assert 0.97 * gamma < peak(limited.solve("descent")) < gamma


def test_a_weight_on_past_inputs_is_on_those_that_the_plant_received():
    past_inputs = H2Bound(np.eye(2, 4), 0 * EYE)
    problem = Problem(model()).add(H2Bound.lqr(1, 0), Filter(HIGH_PASS))
    design = problem.add(past_inputs).solve("descent")
    assert design.nominal_cost == pytest.approx(np.trace(covariance(closed_loop(design, truth()))))
    Ce, De = design.weights()
    assert Ce.T @ Ce == pytest.approx(np.eye(4), abs=1e-9)
    assert De == pytest.approx(0 * De, abs=1e-9)


@pytest.mark.parametrize("demand", [DecayRate(0.3), Damping(0.8)])
def test_the_poles_of_a_weight_are_not_the_loops(demand):
    slow_and_ringing = ([1, 4, 25], [1, 1, 25])
    problem = Problem(state_model()).add(H2Bound.lqr(1, 30, weight=slow_and_ringing), demand)
    design = problem.solve("descent")
    poles = np.linalg.eigvals(A + design.K).astype(complex)
    assert design.verify()
    if isinstance(demand, DecayRate):
        assert 0.28 < np.abs(poles).max() < 0.3
    else:
        assert 0.8 < np.min(-np.cos(np.angle(np.log(poles)))) < 0.82


def test_a_washout_passes_no_constant_and_keeps_the_controllers_poles_fast():
    problem = Problem(model(process_cov=1, sensor_cov=1, lag=2)).add(H2Bound.lqr(1, 1), Washout(2))
    for radius, declared in (math.exp(-10 * DT / 2), ()), (0.9, [ControllerPoles(0.9)]):
        design = problem.add(*declared).solve("descent")
        law = design.to_control()
        assert np.abs(law.dcgain()).max() < 1e-9
        own_poles = [z for z in law.poles() if abs(z - 3.9 / 4.1) > 1e-6]
        assert np.abs(own_poles).max() < radius
        claims = [claim.constraint for claim in design.certificate.claims]
        assert [c for c in claims if isinstance(c, ControllerPoles)] == [ControllerPoles(radius)]
        # A controller with no filter does at least as well, which gives the bound.
        assert 0.8 * design.control_cost < design.lower_bound <= design.control_cost


def test_a_washout_leaves_integral_action_to_the_other_inputs():
    problem = Problem(model()).add(H2Bound.lqr(1, 1), Washout(5, inputs=[0]))
    with pytest.raises(DeclarationError, match=r"Integral contradicts.*inputs \[0\]"):
        problem.add(Integral(0.1)).solve("descent")
    design = problem.add(Integral(0.1, outputs=[1])).solve("descent")
    steady = response(closed_loop(design, truth()), np.zeros(1))[0]
    assert design.verify()
    assert np.abs(steady[1:3]).max() < 1e-9 < np.abs(steady[3]).max()


def test_a_washout_on_a_plant_that_integrates_is_proved_infeasible():
    integrating = np.array([[1.0, 0.0], [0.3, 0.5]])
    problem = Problem(state_model(integrating)).add(H2Bound.lqr(1, 1))
    blocked = problem.add(Washout(5, inputs=[0]))
    design = blocked.solve("descent")
    assert design.status == "infeasible"
    assert "mode at z = 1" in design.reason
    assert blocked.fixed_modes().classic == pytest.approx([1])
    passing = problem.add(Washout(5, inputs=[1]))
    assert not passing.fixed_modes().classic
    assert passing.solve("descent").verify()


@pytest.mark.parametrize("method", ["codesign", "control_aware", "min_links", "descent"])
def test_every_method_chooses_links_under_a_filter_and_a_weight(method):
    unstable = np.array([[1.1, 0.5], [0.0, 0.6]])
    plant = Plant.from_state_space(unstable, EYE, **TWO)
    problem = Problem(plant, topology=Topology("all", cost=0.05)).add(Structure(gross))
    problem = problem.add(H2Bound.lqr(1, 0), H2Bound.lqr(0, 0.1, weight=HIGH_PASS))
    problem = problem.add(Filter(ROLL_OFF))
    design = problem.solve(method, refine=True)
    loop = closed_loop(design, truth(at_once=True, A=unstable))
    cost = np.trace(covariance(loop)[:2, :2]) + 0.1 * mean_square(loop, SAMPLED_HIGH_PASS)[2:].sum()
    assert design.verify()
    assert design.control_cost == pytest.approx(cost, rel=1e-4)
    assert design.lower_bound <= design.objective
    if method in ("codesign", "descent"):
        assert design.status == "feasible"
        assert (1, 0) in design.links


def test_a_limit_that_only_the_filter_makes_too_tight_gives_no_gain():
    problem = Problem(state_model()).add(H2Bound.lqr(1, 0, gamma=1.5))
    assert problem.solve().verify()
    late = problem.add(Filter(control.tf(1, [1, 0], True)))
    assert late.solve().status == late.solve("descent").status == "infeasible"


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        (Confidence(0.95), {"lag": 1}),
        (Posterior(0.95), {"lag": 1}),
        (Posterior(0.95), {"lag": 3, "memory": 1, "compute_delay": 0}),
        (Confidence(0.95), {"lag": 2, "memory": 1}),
    ],
)
def test_a_design_from_data_holds_on_the_true_plant(noise, options, tmp_path):
    true_plant, data = zones(noise=noise)
    plant = Plant(**TWO, **options, disturbance_cov=4e-4)
    terms = H2Bound.lqr(1, 0), H2Bound.lqr(0, 0.05, weight=HIGH_PASS)
    design = Problem(plant, data).add(*terms, Washout(10), Filter(NOTCH)).solve("descent")
    design.save(tmp_path / "design.json")

    zone = true_plant.model
    noises = 0.02 * EYE, EYE[:, :0], 0 * EYE
    at_once = not plant.compute_delay
    loop = closed_loop(design, noisy_truth(zone.A, zone.B, zone.C, zone.D, *noises, at_once))
    weighted = mean_square(loop, SAMPLED_HIGH_PASS)
    cost = np.trace(covariance(loop)[:2, :2]) + 0.05 * weighted[2:].sum()
    assert Design.load(tmp_path / "design.json").verify()
    assert design.true_cost(true_plant) == pytest.approx(cost, rel=1e-6)
    assert cost <= design.control_cost < 2 * cost
    assert design.nominal_cost == pytest.approx(cost, rel=0.15)
    assert [check.cost for check in design.cross_checks] == pytest.approx([cost] * 3, rel=0.25)


def test_the_plants_of_a_shaped_set_are_those_of_the_set_behind_the_filter():
    _, data = zones(noise=Posterior(0.95))
    plant = Plant(**TWO, lag=3, memory=2, compute_delay=0)
    shaped = Problem(plant, data).add(Filter(NOTCH))._declared.plant_set
    plain = Problem(plant, data)._declared.plant_set

    def to_outputs(plant_set):
        A, B, _ = plant_set.layout.dynamics(plant_set.draw(np.random.default_rng(0)))
        return response((A, B, plant_set.layout.newest, 0), ANGLES[::10])

    expected = to_outputs(plain) * tustin(NOTCH)[::10, None, None]
    assert to_outputs(shaped) == pytest.approx(expected, abs=1e-10)


def scale_first(array, factor):
    array["data"][0] *= factor


@pytest.mark.parametrize(
    "change",
    [
        lambda file: scale_first(file["layout"]["filters"][0]["system"]["C"], 1 + 1e-7),
        lambda file: scale_first(file["layout"]["filters"][1]["system"]["A"], 0.5),
        lambda file: file["layout"]["filters"][1].update(input=0),
        lambda file: file["certificate"]["claims"][2]["arguments"].update(seconds=4.0),
    ],
)
def test_a_filter_that_was_changed_in_a_file_does_not_verify(change, tmp_path):
    problem = Problem(state_model()).add(H2Bound.lqr(1, 1, weight=HIGH_PASS), Washout(5))
    design = problem.solve("descent")
    assert tampered(design, tmp_path / "same.json", lambda file: None).verify()
    assert "Washout" in tampered(design, tmp_path / "design.json", change).verify().failed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda layout: scale_first(layout["weighted"][0]["system"]["D"], 0.5), "no weight"),
        (lambda layout: scale_first(layout["weighted"][0]["rows"], 0.5), "no weight"),
        (lambda layout: scale_first(layout["filters"][0]["system"]["A"], 2), "must be stable"),
        (lambda layout: layout["filters"][0].update(input=2), "from 0 to 1"),
        (lambda layout: layout["filters"].pop(), "has the shape"),
    ],
)
def test_a_file_whose_systems_do_not_fit_is_refused(change, message, tmp_path):
    problem = Problem(state_model()).add(H2Bound.lqr(1, 1, weight=HIGH_PASS), Washout(5))
    with pytest.raises(FileError, match=message):
        tampered(problem.solve("descent"), tmp_path / "d.json", lambda file: change(file["layout"]))


def test_a_problem_prints_its_filters_and_weights():
    problem = Problem(model()).add(H2Bound.lqr(1, 1, weight=HIGH_PASS), Washout(10, inputs=[1]))
    text = str(problem.add(Filter(NOTCH)))
    assert "weight=(5s + 10) / (s + 10)" in text
    assert "u = F·v on the inputs [1], where v = Kξ and F = s / (s + 0.1)" in text
    assert "F = (s² + s + 100) / (s² + 10s + 100)" in text
    assert "ControllerPoles" in text
    assert "The LMIs have no filter" in text
    assert problem.lower().variables


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Filter(([1], [1, 0])), "must be stable.*s = 0"),
        (lambda: Filter(control.tf(1, [1, 1], True)), "must be stable.*z = -1"),
        (lambda: Filter(([1, 0, 0], [1, 1])), "not proper"),
        (lambda: Filter(([0], [1, 1])), "zero at every frequency"),
        (lambda: Filter(([1], [0])), "denominator must not be zero"),
        (lambda: Filter(([1], [1, math.nan])), "NaN"),
        (lambda: Filter(0.5), "pair"),
        (lambda: Filter(control.ss(-EYE, EYE, EYE, 0)), "2 inputs and 2 outputs"),
        (lambda: Filter(control.tf(1, [1, 0.5], None)), "dt=None"),
        (lambda: Filter(control.tf(1, [1, -0.5], 1)), "every 1 s, and the plant every 0.1 s"),
        (lambda: Filter(ROLL_OFF, inputs=[2]), "input 2, and the plant has 2"),
        (lambda: Filter(ROLL_OFF, inputs=[0, 0]), "twice"),
        (lambda: Washout(0), "positive"),
        (lambda: Washout(0.01), "shorter than a sample"),
        (lambda: Washout(1e300), "must be stable"),
        (lambda: H2Bound(weight="fast"), "`weight` must come from"),
        (lambda: H2Bound.lqr(0, 0, weight=ROLL_OFF), "signal that is zero"),
    ],
)
def test_a_bad_system_is_refused(declare, message):
    with pytest.raises(DeclarationError, match=message):
        Problem(model()).add(H2Bound(), declare()).solve("descent")


def test_a_continuous_system_needs_a_sampling_time():
    data = record(model(), 40, seed=0)
    plant = Plant(inputs=[1, 1], outputs=[1, 1], lag=1)
    with pytest.raises(DeclarationError, match="Washout is in continuous time.*pass `dt`"):
        Problem(plant, Data(data.u, data.y)).add(H2Bound(), Washout(10)).solve("descent")
