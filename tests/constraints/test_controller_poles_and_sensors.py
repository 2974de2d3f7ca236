"""`ControllerPoles`, the disk margin at the outputs, and outages in groups and in scenarios."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cases import all_links, chain4, noisy_data, zones
from loops import KINDS, in_other_units, penalty, proof_of, random_loop, with_gain
from wiring import Wiring

from topodsl import (
    ClosedLoop,
    ControllerPoles,
    DeclarationError,
    Design,
    DiskMargin,
    H2Bound,
    Plant,
    Posterior,
    Problem,
    Structure,
    SurviveOutage,
    Topology,
    Washout,
    gross,
)
from topodsl.analysis import loop_response, sensitivity
from topodsl.analysis.controller_poles import slowest_pole
from topodsl.analysis.disk_margin import disk_margin
from topodsl.plant.systems import InputFilter, read_system

pytest.importorskip("control")


@pytest.fixture(autouse=True)
def short_searches(shrink):
    shrink(descent_evaluations=60, refinement_evaluations=0)


NEIGHBOURS = [(i, j) for i, j in all_links(4) if abs(i - j) == 1]


def noisy_chain():
    model = chain4().model
    noise = {"process_cov": model.B @ model.B.T, "sensor_cov": 1e-4}
    sizes = {"inputs": [1] * 4, "outputs": [1] * 4, "lag": 3, "dt": 0.2}
    return Plant.from_state_space(model.A, model.B, model.C, **sizes, **noise)


def pair(gain=1.0, **options):
    """Two coupled agents of second order."""
    A = [[0.9, 0.3, 0.1, 0], [-0.3, 0.9, 0, 0], [0.2, 0, 0.8, 0.4], [0, 0, -0.4, 0.8]]
    B = gain * np.eye(4)[:, 1::2]
    return Plant.from_state_space(A, B, np.eye(4)[::2], inputs=[1, 1], outputs=[1, 1], **options)


def own_radius(design):
    """The controller's spectral radius, from its exported system."""
    return np.abs(np.linalg.eigvals(design.controller().to_control().A)).max()


def behind_a_filter(loop):
    """The same plant and gain, with a mild lag on the first input."""
    lag = read_system("system", ([0.1, 1], [0.12, 1])).sampled(loop.dt, "Filter")
    layout = replace(loop.layout, filters=(InputFilter(0, lag),))
    plant_set = replace(loop.region, layout=layout).shaped()
    return ClosedLoop(plant_set, loop.K[:, : layout.visible], loop.delta)


def assert_gradient(constraint, loop):
    move = 1e-6 * np.random.default_rng(0).standard_normal(loop.K.shape) * loop.K
    value, gradient = penalty(constraint, loop)
    up = penalty(constraint, with_gain(loop, loop.K + move))[0]
    down = penalty(constraint, with_gain(loop, loop.K - move))[0]
    assert value > 0
    assert np.sum(gradient * move) == pytest.approx((up - down) / 2, rel=3e-3)


def meets(constraint, loop):
    return all(term <= 0 for term, _ in constraint.measure(loop))


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_measure_and_the_check_of_controller_poles_turn_at_the_slowest_pole(kind):
    loop = in_other_units(random_loop(kind))
    radius = abs(slowest_pole(loop.layout, loop.K))
    for factor, holds in (0.999, False), (1.001, True):
        constraint = ControllerPoles(factor * radius)
        assert meets(constraint, loop) == constraint.verify(proof_of(loop)) == holds
    assert_gradient(ControllerPoles(0.6 * radius), loop)


def test_an_outage_can_uncover_a_slow_pole_of_the_controller():
    """Two agents feed back their last commands with gains that nearly cancel."""
    loop = random_loop("lagged", inputs=(1, 1))
    layout = loop.layout
    K = loop.K * layout.is_output
    K[:, ~layout.is_output & (layout.age == 1)] = [[0.95, 0.95], [-0.95, -0.95]]
    K[1] *= 0.9
    loop = with_gain(loop, K)
    for constraint, holds in [
        (ControllerPoles(0.2), True),
        (ControllerPoles(0.94, outages=True), False),
        (ControllerPoles(0.96, outages=True), True),
    ]:
        assert meets(constraint, loop) == constraint.verify(proof_of(loop)) == holds
    assert_gradient(ControllerPoles(0.9, outages=True), loop)
    assert "0.95 with the link 0 → 1 down" in ControllerPoles(0.9, outages=True).reached(loop)


def test_a_washout_is_not_undone_while_a_link_is_down():
    plant = pair(process_cov=1, sensor_cov=1e-3, lag=2, dt=0.1)
    problem = Problem(plant, topology=Topology.fixed("all")).add(H2Bound.lqr(1, 1e-3), Washout(5))

    def worst_radius(design):
        loop = ClosedLoop(design.certificate.uncertainty, design.K, design.delta)
        return max(abs(slowest_pole(loop.layout, loop.without([link]).K)) for link in design.links)

    design = problem.add(SurviveOutage()).solve("descent")
    assert design.verify()
    assert worst_radius(design) < np.exp(-0.1)
    claimed = [claim.constraint for claim in design.certificate.claims]
    assert claimed[-1].outages
    assert claimed[-1].radius == pytest.approx(np.exp(-0.1))


def test_state_feedback_has_no_poles_of_its_own():
    loop = random_loop("state")
    assert ControllerPoles(0.1).measure(loop) == []
    assert ControllerPoles(0.1).verify(proof_of(loop))


def test_a_tight_radius_is_met_and_costs_little():
    problem = Problem(noisy_chain(), topology=Topology.fixed(NEIGHBOURS)).add(H2Bound.lqr(1, 0.01))
    free = problem.solve("descent")
    assert own_radius(free) > 0.95
    for radius, most_excess in (0.9, 0.005), (0.05, 0.06):
        design = problem.add(ControllerPoles(radius)).solve("descent")
        assert design.verify()
        assert own_radius(design) < radius
        assert design.objective < (1 + most_excess) * free.objective


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("side", ["inputs", "outputs"])
def test_the_measure_and_the_proof_of_a_disk_margin_behind_a_filter(kind, side):
    loop = behind_a_filter(in_other_units(random_loop(kind), spread=1e4))
    margin = disk_margin(loop, side=side)
    assert DiskMargin(0.995 * margin, at=side).verify(proof_of(loop))
    too_much = DiskMargin(1.005 * margin, at=side)
    assert not too_much.verify(proof_of(loop))
    assert not meets(too_much, loop)
    assert_gradient(DiskMargin(1.1 * margin, at=side), loop)


@pytest.mark.parametrize("side", ["inputs", "outputs"])
def test_both_forms_of_the_sensitivity_have_one_linearisation(monkeypatch, side):
    loop = behind_a_filter(random_loop("integral"))
    angles = np.array([0, 1e-3, 0.5, np.pi])
    by_frequency = sensitivity.Sensitivity(loop, side).linearised(angles)
    monkeypatch.setattr(loop_response, "LARGEST_LOOP_GAIN", 1e-9)
    in_state_space = sensitivity.Sensitivity(loop, side).linearised(angles)
    for first, second in zip(by_frequency, in_state_space, strict=True):
        assert first == pytest.approx(second, abs=1e-8)


@pytest.mark.parametrize("method", ["codesign", "control_aware", "min_links", "descent"])
def test_each_method_holds_both_while_it_chooses_links(method, tmp_path):
    plant = pair()
    problem = Problem(plant, topology=Topology([(1, 0)], cost=0.3)).add(
        H2Bound.lqr(1, 1), Structure(gross)
    )
    free = problem.solve("descent")
    assert own_radius(free) > 0.4
    assert free.margins().output_disk < 0.8

    problem = problem.add(ControllerPoles(0.4), DiskMargin(0.8, at="outputs"))
    assert "own poles" in str(problem)
    assert "output sensitivity" in str(problem)
    problem.solve(method).save(tmp_path / "design.json")
    design = Design.load(tmp_path / "design.json")
    assert design.K.any()
    assert {"ControllerPoles", "DiskMargin"} <= set(design.verify().checks)
    assert design.verify()
    assert own_radius(design) < 0.4
    assert Wiring.of_agents(design, plant).disk_margin("outputs", np.ones(2)) > 0.8

    failed = replace(design, gain=free.K, delta=free.delta).verify().failed
    assert {"ControllerPoles", "DiskMargin"} <= set(failed)


def test_both_sides_hold_in_each_scenario_with_late_links_and_a_washout():
    plants = [pair(gain, process_cov=1, sensor_cov=0.1, lag=2, dt=0.1) for gain in (1, 1.5)]
    problem = Problem(plants[0], topology=Topology.fixed("all", delay=1), scenarios=plants[1:])
    margins = DiskMargin(0.7), DiskMargin(0.9, at="outputs")
    design = problem.add(H2Bound.lqr(1, 0.1), Washout(2), *margins).solve("descent")
    assert design.verify()
    wirings = [Wiring.of_agents(design, plant) for plant in plants]
    assert min(wiring.disk_margin("inputs", np.ones(2)) for wiring in wirings) > 0.7
    assert 0.9 < min(wiring.disk_margin("outputs", np.ones(2)) for wiring in wirings) < 0.95
    assert design.margins().controller_radius < np.exp(-0.5)
    assert design.margins().dc_gain == 0
    assert design.poles().open.z == pytest.approx(design.poles(plants[0]).open.z)


def test_both_hold_on_recorded_data_and_only_the_margin_depends_on_the_plant():
    plant, data = zones(noise=Posterior(0.9))
    for recording in data, noisy_data(replace(plant, lag=1), size=1e-4):
        problem = Problem(Plant(plant.inputs, plant.outputs, lag=1), recording, Topology.fixed([]))
        demands = ControllerPoles(0.1), DiskMargin(1.5, at="outputs")
        design = problem.add(H2Bound.lqr(1, 0.1), *demands).solve("descent")
        assert design.verify()
        assert design.K.any()
        assert own_radius(design) < 0.1
        assert design.margins(plant).output_disk > 1.45
    assert any(line.startswith("DiskMargin is checked on") for line in design.assumptions)


def helped_by_two(pole, **options):
    """Agent a has no input of its own, or a dear one, and either of the others can stabilise it."""
    A = [[pole, 1, 1], [0, 0, 0], [0, 0, 0]]
    sizes = {"inputs": [1, 1, 1], "outputs": [1, 1, 1], "names": ["a", "b", "c"]}
    return Plant.from_state_space(A, np.diag([0.05, 1, 1]), **sizes, **options)


def test_a_group_and_every_scenario_cure_the_outages_that_margins_shows(tmp_path):
    plants = [helped_by_two(1.1), helped_by_two(1.5)]
    group = [("a", "b"), ("a", "c")]
    problem = Problem(plants[0], topology=Topology.fixed(group), scenarios=plants[1:])
    problem = problem.add(H2Bound.lqr(1, 1))

    plain = problem.add(SurviveOutage()).solve("descent")
    assert plain.margins().outages == []
    assert plain.margins().site_outages == ["a"]
    assert plain.margins(scenario=1).outages == plain.margins(plants[1]).outages == group

    # A group may give positions, and links that are not built.
    grouped = problem.add(SurviveOutage(groups=[[(0, 1), ["a", 2], ("b", "a")]])).solve("descent")
    grouped.save(tmp_path / "design.json")
    grouped = Design.load(tmp_path / "design.json")
    assert grouped.verify()
    assert grouped.margins().site_outages == grouped.margins().group_outages == []
    assert grouped.margins(scenario=1).group_outages == [group]
    assert "UNSTABLE without all of a → b, a → c" in str(grouped.margins(plants[1]))
    assert "SurviveOutage" in replace(grouped, gain=plain.K).verify().failed

    sturdy = problem.add(SurviveOutage(groups=[group], every_scenario=True)).solve("descent")
    assert sturdy.verify()
    for plant, count in itertools.product(plants, range(3)):
        for down in itertools.combinations([(0, 1), (0, 2)], count):
            assert Wiring.of_agents(sturdy, plant).is_stable(down=down)


def test_the_reason_names_the_group_that_cannot_be_lost():
    loop = random_loop("state")
    K = 0 * loop.K
    K[1, 0] = K[3, 0] = 1
    A = np.array([[1.1, -0.3, -0.3], [0, 0, 0], [0, 0, 0]])
    B = np.array([[0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    loop = ClosedLoop(replace(loop.region, centre=np.hstack([A, B])), K, loop.delta)
    reached = SurviveOutage(groups=[[(0, 1), (0, 2)]]).reached(loop)
    assert "1.1 with the links 0 → 1, 0 → 2 down" in reached


def test_the_side_and_the_groups_print_only_where_they_are_given():
    assert repr(DiskMargin(0.5)) == "DiskMargin(alpha=0.5)"
    assert repr(DiskMargin(gain=2, at="outputs")) == "DiskMargin(gain=2.0, at='outputs')"
    assert repr(SurviveOutage()) == "SurviveOutage(blackout=False)"
    outage = SurviveOutage(groups=np.array([[[0, 1], [1, 0]]]), every_scenario=True)
    assert repr(outage).endswith("groups=[[(0, 1), (1, 0)]], every_scenario=True)")
    assert outage.maths == "ρ(A + BK) < 1 with any one link or group down, in every scenario"


def test_a_design_that_was_saved_without_a_side_or_groups_verifies():
    design = Design.load(Path(__file__).parents[1] / "fixtures" / "design_format3_margins.json")
    constraints = [claim.constraint for claim in design.certificate.claims]
    assert constraints[-2:] == [DiskMargin(gain=2), SurviveOutage(blackout=True)]
    assert design.verify()


def solve_with(constraint):
    return Problem(helped_by_two(0.5)).add(H2Bound(), constraint).solve("descent")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ControllerPoles(0), "positive"),
        (lambda: ControllerPoles(10), "at most 1"),
        (lambda: DiskMargin(0.5, at="both"), "declare two"),
        (lambda: SurviveOutage(groups=[(0, 1), (1, 0)]), "list of groups"),
        (lambda: SurviveOutage(groups=[("ab", "ba")]), "list of groups"),
        (lambda: SurviveOutage(groups=[[(0, 1.5)]]), "list of groups"),
        (lambda: SurviveOutage(groups=None), "list of groups"),
        (lambda: SurviveOutage(every_scenario="yes"), "True or False"),
        (lambda: solve_with(SurviveOutage(groups=[[("a", "d")]])), "Unknown agent 'd'"),
        (lambda: solve_with(SurviveOutage(groups=[[("a", 0)]])), "joins two agents"),
        (lambda: solve_with(SurviveOutage()).margins(scenario=1), "below 1"),
        (lambda: solve_with(SurviveOutage()).poles(helped_by_two(0.5), scenario=0), "not both"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(DeclarationError, match=message):
        make()
