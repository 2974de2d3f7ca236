"""One gain for several operating points, scored on the exported controller."""

import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from cases import chain4, noisy_data
from scoring import control, cost, damping, disk_margin, machines, outage_radius, radius

from topodsl import (
    Damping,
    Data,
    DecayRate,
    DeclarationError,
    Design,
    DiskMargin,
    H2Bound,
    Plant,
    Problem,
    Structure,
    SurviveOutage,
    Topology,
    gross,
    record,
)

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.MarginWarning")

LQR, BAND, PRICE = H2Bound.lqr(1, 0.01), (0.1, 2.5), 0.002
POINTS = MAIN, WEAK, STRONG = machines(4), machines(2), machines(7)


def true_costs(design, plants):
    return [cost(design, plant, Q=1, R=0.01, load=1, sensor=1e-4) for plant in plants]


def scalar(a, b=1.0, **options):
    return Plant.from_state_space([[a]], [[b]], inputs=[1], outputs=[1], **options)


def lagged():
    """The main plant behind actuators with a lag, so that it has two more states."""
    system = control.ss(MAIN.model.A, MAIN.model.B, MAIN.model.C, 0, 0.25)
    actuators = control.ss(0.3 * np.eye(2), 0.7 * np.eye(2), np.eye(2), 0, 0.25)
    return Plant.from_control(system * actuators, inputs=[1, 1], outputs=[1, 1])


LAGGED = lagged()


@cache
def solved(method):
    problem = Problem(MAIN, topology=Topology("all", cost=PRICE), scenarios=[WEAK, STRONG])
    return problem.add(LQR, Structure(gross)).solve(method)


@pytest.mark.parametrize("method", ["descent", "codesign", "control_aware", "min_links"])
def test_the_costs_are_listed_in_order_and_their_mean_is_the_objective(method):
    design = solved(method)
    costs = true_costs(design, POINTS)
    assert design.verify() and design.scenario_costs == pytest.approx(costs, rel=1e-5)
    assert design.control_cost == pytest.approx(np.mean(costs), rel=1e-5)
    if method in ("descent", "codesign"):
        assert design.objective == pytest.approx(np.mean(costs) + PRICE * len(design.links))
        assert design.status == "feasible" and design.lower_bound <= np.mean(costs)


@pytest.mark.parametrize("method", ["descent", "codesign"])
def test_the_gain_is_the_least_mean_cost_of_a_scan(method):
    points, gains = [(1.2, 1.0), (0.5, 2.0), (0.9, 0.5)], np.linspace(-0.74, -0.21, 5000)
    mean = np.mean([(1 + 0.01 * gains**2) / (1 - (a + b * gains) ** 2) for a, b in points], axis=0)
    main, *others = (scalar(*point) for point in points)
    design = Problem(main, scenarios=others).add(LQR).solve(method)
    assert design.K.item() == pytest.approx(gains[mean.argmin()], abs=2e-3)
    assert design.lower_bound <= mean.min() == pytest.approx(design.objective, rel=1e-4)


@pytest.mark.parametrize(
    ("demand", "spare"),
    [
        (DiskMargin(0.8), lambda design, plant: disk_margin(design, plant) - 0.8),
        (Damping(0.5), lambda design, plant: damping(design, plant) - 0.5),
        (Damping(0.5, band=BAND), lambda design, plant: damping(design, plant, BAND) - 0.5),
        (DecayRate(0.55), lambda design, plant: 0.55 - radius(design, plant)),
    ],
    ids=["disk", "damping", "band", "decay"],
)
def test_a_constraint_holds_in_every_scenario(demand, spare):
    # State feedback on a ringing plant, whose input is stronger in the scenario.
    A = [[0.8, 0.6], [-0.6, 0.8]]
    main, other = (
        Plant.from_state_space(A, [[0], [b]], inputs=[1], outputs=[2], dt=0.25) for b in (1, 1.8)
    )
    alone = Problem(main).add(LQR, demand).solve("descent")
    design = Problem(main, scenarios=[other]).add(LQR, demand).solve("descent")
    assert spare(alone, other) < 0 < min(spare(design, plant) for plant in (main, other))
    assert design.verify().checks[f"{type(demand).__name__} in scenario 1"]
    assert f"{type(demand).__name__} in scenario 1" in replace(design, gain=alone.K).verify().failed


def test_only_the_main_plant_must_survive_an_outage():
    # Agent 1 acts on agent 0's state, which is stable in one plant and not in the other.
    stable, unstable = (
        Plant.from_state_space(np.diag([a, 0.5]), [[0, 1], [1, 0]], inputs=[1, 1], outputs=[1, 1])
        for a in (0.9, 1.2)
    )
    design = Problem(stable, scenarios=[unstable]).add(LQR, SurviveOutage()).solve("descent")
    assert design.verify() and outage_radius(design, stable) < 1 < outage_radius(design, unstable)
    assert Problem(unstable, scenarios=[stable]).add(LQR, SurviveOutage()).solve().gain is None


def test_a_scenario_may_have_more_states_and_takes_the_main_plants_noise():
    design = Problem(MAIN, scenarios=[LAGGED]).add(LQR).solve("descent")
    costs = true_costs(design, [MAIN, LAGGED])
    assert design.verify() and design.scenario_costs == pytest.approx(costs, rel=1e-5)
    design = Problem(machines(noise=False), scenarios=[LAGGED]).add(LQR).solve("descent")
    assert design.verify() and design.layout.lag == 2 and radius(design, LAGGED) < 1


@pytest.mark.parametrize("recorded", [(False, True), (True, False), (True, True)])
def test_a_noise_free_recording_serves_as_its_model(recorded):
    models = machines(4, noise=False), machines(6, noise=False)
    main, other = (record(model, 15, episodes=4, initial_state=1) for model in models)
    first = (Plant([1, 1], [1, 1], lag=2, dt=0.25), main) if recorded[0] else models[:1]
    problem = Problem(*first, scenarios=[other if recorded[1] else models[1]])
    design = problem.add(LQR, Damping(0.1, band=BAND)).solve("descent")
    expected = Problem(models[0], scenarios=models[1:]).add(LQR).solve("descent")
    assert design.verify()
    assert design.scenario_costs == pytest.approx(expected.scenario_costs, rel=1e-3)


def test_a_noisy_recording_as_a_scenario_says_what_its_margin_holds_for():
    other = machines(6, noise=False)
    problem = Problem(machines(noise=False), scenarios=[noisy_data(other, size=1e-3)])
    design = problem.add(LQR, DiskMargin(0.5)).solve("descent")
    assert design.verify() and design.true_cost(other) < design.scenario_costs[1]
    assert "In scenario 1: DiskMargin is checked on the centre" in " ".join(design.assumptions)


def test_scenarios_are_printed_saved_and_checked_again(tmp_path):
    assert "3 operating points" in str(Problem(MAIN, scenarios=[WEAK, STRONG]).add(LQR))
    solved("descent").save(tmp_path / "design.json")
    design = Design.load(tmp_path / "design.json")
    costs = design.scenario_costs
    assert design.verify() and costs == solved("descent").scenario_costs
    assert all(f"{each:.6g}" in str(design) for each in costs)
    cheaper = replace(design, scenario_costs=(*costs[:2], 0.9 * costs[2]))
    assert cheaper.verify().failed == ["control cost in scenario 2"]
    assert replace(design, control_cost=min(costs)).verify().failed == ["mean cost"]


@pytest.mark.parametrize("method", ["descent", "codesign"])
def test_points_that_no_gain_serves_together_give_none(method):
    design = Problem(scalar(1.5), scenarios=[scalar(1.5, -1.0)]).add(LQR).solve(method)
    assert design.status == "unknown" and design.gain is None
    assert "can settle it" not in design.reason
    design = Problem(scalar(1.5), scenarios=[scalar(1.2), scalar(1.5, 0.0)]).add(LQR).solve(method)
    assert design.status == "infeasible" and "In scenario 2" in design.reason


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        (WEAK, "must be a list"),
        ([WEAK, 3], "In scenario 2: It must be a Plant with a model"),
        ([Plant([1, 1], [1, 1], 2)], "In scenario 1: .* only sizes"),
        ([chain4()], r"In scenario 1: Its agents have \[1, 1, 1, 1\] inputs"),
        ([WEAK, replace(WEAK, dt=1)], "In scenario 2: It is sampled every 1 s"),
        ([Data(*np.hsplit(np.random.default_rng(0).random((50, 5)), [3]))], "In scenario 1: `u`"),
    ],
)
def test_a_bad_scenario_is_named(scenarios, message):
    with pytest.raises(DeclarationError, match=message):
        Problem(MAIN, scenarios=scenarios).add(LQR).solve("descent")


def test_the_grid_example_keeps_the_margins_that_a_naive_design_loses(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    ran = runpy.run_path(Path(__file__).parents[2] / "examples" / "grid_damping.py")
    naive, robust, points = ran["naive"], ran["robust"], ran["POINTS"].values()
    for score, wanted in (lambda *pair: damping(*pair, (0.1, 2)), 0.15), (disk_margin, 0.6):
        assert min(score(robust, plant) for plant in points) > wanted
        assert min(score(naive, plant) for plant in points) < wanted / 2
    assert (tmp_path / "grid_damping.png").exists()


def test_the_certificate_keeps_the_names_of_release_0_3():
    low, high = (Plant.from_state_space([[0.9]], [[b]], inputs=[1], outputs=[1]) for b in (1, 3))
    design = Problem(low, scenarios=[high]).add(H2Bound()).solve("descent")
    assert len(design.certificate.loops) == 2
    assert design.certificate.loop_costs == design.scenario_costs
