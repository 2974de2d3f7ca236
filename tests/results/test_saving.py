"""Designs to files and back."""

import json
import subprocess
import sys
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import picos
import pytest
from cases import h2_problem, random_plant, zones

from topodsl import (
    Damping,
    DecayRate,
    Design,
    EnergyBound,
    FileError,
    H2Bound,
    HInfBound,
    HInfCost,
    InputVariance,
    Integral,
    MaxIncoming,
    Neighbours,
    NoControllerError,
    Plant,
    Posterior,
    Problem,
    SampleBound,
    Stabilize,
    Structure,
    Topology,
    ferrante,
    gross,
    record,
)
from topodsl.analysis.certificate import Certificate, Claim
from topodsl.data.json_files import Field, packed_array
from topodsl.results.files.design import DESIGN

FIXTURE = Path(__file__).parents[1] / "fixtures" / "design_format1.json"
FORMAT_2 = [FIXTURE.with_name(f"design_format2_{kind}.json") for kind in ("posterior", "loop")]
CLAIMS, LOOP_CLAIMS, LONG_FIT, SCENARIOS = (
    FIXTURE.with_name(f"design_format{name}.json")
    for name in ("2_claims", "2_loop_claims", "3_long_fit", "3_scenarios")
)
FILTERS = FIXTURE.with_name("design_format4_filters.json")
PAIR = Plant.from_state_space(
    [[1.1, 0.4], [0.3, 0.6]], np.eye(2), inputs=[1, 1], outputs=[1, 1], names=["Süd", '"$x$"']
)
BOTH = Topology.fixed([(0, 1), (1, 0)])


@dataclass(frozen=True)
class Variance:
    """A user's constraint that adds to the cost."""

    def lower(self, ctx):
        ctx.minimize(picos.trace(ctx.X))


class CheckedVariance(Variance):
    def verify(self, proof):
        return bool(np.trace(proof.X) <= proof.cost * (1 + 1e-9))


class OwnH2(H2Bound):
    pass


class Verdict:
    passes = True

    def lower(self, ctx):
        pass

    def verify(self, proof):
        return self.passes


def noisy(noise):
    data = record(PAIR, 10, episodes=3, process_noise=0.01, noise=noise)
    return h2_problem(PAIR, Topology("all", cost=0.1), data)


def from_a_log():
    """With a graph, older inputs, an integrator and a declared disturbance."""
    graph = Neighbours([(0, 1), (1, 0)])
    plant = Plant([1, 1], [1, 1], 1, graph, input_lag=2, feedthrough=False, disturbance_cov=1e-3)
    problem = Problem(plant, zones(noise=Posterior(0.9))[1], Topology.fixed([(0, 1)]))
    return problem.add(Structure(gross), H2Bound.lqr(1, 0.1), Integral(0.01, [1]))


def with_own_noise():
    model = zones()[0].model
    sizes, noise = {"inputs": [1, 1], "outputs": [1, 1]}, {"process_cov": 2, "sensor_cov": 1}
    plant = Plant.from_state_space(model.A, model.B, model.C, **sizes, **noise, lag=1)
    return Problem(plant).add(H2Bound.lqr(1, 0.1), DecayRate(0.9))


PROBLEMS = {
    "energy": lambda: noisy(EnergyBound(0.005)),
    "samples": lambda: noisy(SampleBound(0.02)),
    "uneven": lambda: h2_problem(random_plant(1), Topology.fixed([(2, 0), (2, 1)]), extended=False),
    "every built-in": lambda: noisy(EnergyBound(0.005)).add(
        H2Bound.lqr(2, np.diag([1, 3]), gamma=50),
        H2Bound(np.ones((1, 2)), np.zeros((1, 2))),
        HInfBound(None, None, 30),
        DecayRate(0.9),
        MaxIncoming(1),
    ),
    "further built-ins": lambda: Problem(PAIR, topology=BOTH).add(
        HInfCost(), Damping(0.3), InputVariance(50), Integral([0.1, 0.2])
    ),
    "posterior": lambda: from_a_log(),
    "exact loop": lambda: with_own_noise(),
    "tied": lambda: h2_problem(PAIR, BOTH, relaxation=ferrante([np.eye(2)])),
    "no objective": lambda: Problem(PAIR, topology=BOTH).add(Structure(gross)),
}


def assert_same(found, wanted):
    """Equal field by field, and arrays bit for bit."""
    if is_dataclass(wanted):
        assert type(found) is type(wanted)
        for field in fields(wanted):
            if field.compare:
                assert_same(getattr(found, field.name), getattr(wanted, field.name))
    elif isinstance(wanted, np.ndarray):
        assert (found.shape, found.tobytes()) == (wanted.shape, wanted.tobytes())
    elif isinstance(wanted, dict):
        assert_same(tuple(found.items()), tuple(wanted.items()))
    elif isinstance(wanted, tuple):
        for pair in zip(found, wanted, strict=True):
            assert_same(*pair)
    else:
        assert found == wanted


def reopened(design, folder):
    design.save(folder / "design.json")
    return Design.load(folder / "design.json")


def signed(content, folder):
    """The file of a program that writes the checksum right, whatever the content."""
    body = {key: content[key] for key in content.keys() - {"kind", "format", "sha256"}}
    path = folder / "edited.json"
    path.write_text(json.dumps(content | {"sha256": DESIGN.checksum(body)}))
    return path


def edited(path, place, value):
    """The content of a file, with ``value`` at a ``place`` such as "layout.states.0"."""
    node = content = json.loads(path.read_text())
    *parents, last = (int(key) if key.isdigit() else key for key in place.split("."))
    for key in parents:
        node = node[key]
    node[last] = value
    return content


def places(node):
    """Every (container, key), with two entries of each list."""
    for key in list(node) if isinstance(node, dict) else range(min(len(node), 2)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_field_survives_and_the_design_verifies(name, tmp_path):
    design = PROBLEMS[name]().solve("min_links" if name == "no objective" else "codesign")
    loaded = reopened(design, tmp_path)
    assert_same(loaded, design)
    assert loaded.verify() and loaded.verify().checks == design.verify().checks
    json.loads((tmp_path / "design.json").read_text(), parse_constant=pytest.fail)


def test_a_new_process_reads_the_same_gain_and_verifies_it(tmp_path):
    design = noisy(EnergyBound(0.005)).add(CheckedVariance()).solve()
    design.save(tmp_path / "d.json")
    code = (
        "from topodsl import Design; d = Design.load('d.json');"
        "print(d.K.tobytes().hex(), bool(d.verify()), d.controller().step([1, 2])[0])"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    gain, verified, u = run.stdout.split()
    assert (gain, verified) == (design.K.tobytes().hex(), "True")
    assert float(u) == design.controller().step([1, 2])[0]


@pytest.mark.parametrize("own", [Variance(), CheckedVariance(), OwnH2.lqr(7, 2), Verdict()])
def test_a_users_constraint_is_kept_as_one_snapshot_with_its_cost(own, tmp_path):
    design = h2_problem(PAIR, BOTH).add(own).solve()
    loaded = reopened(reopened(design, tmp_path), tmp_path)
    kept = [claim for claim in loaded.certificate.claims if claim.name == type(own).__name__]
    assert [type(claim.constraint).__name__ for claim in kept] == ["Snapshot"]
    assert loaded.verify() and loaded.certificate.cost == design.certificate.cost
    assert loaded.true_cost(PAIR) == pytest.approx(design.true_cost(PAIR), rel=1e-12)
    assert kept[0].name in replace(loaded, gain=np.nextafter(loaded.K, 0)).verify().failed


def test_saving_does_not_hide_a_failing_check(tmp_path):
    verdict = Verdict()
    design = h2_problem(PAIR, BOTH).add(verdict).solve()
    verdict.passes = False
    assert reopened(design, tmp_path).verify().failed == design.verify().failed == ["Verdict"]


def test_a_design_without_a_controller_keeps_its_reason(tmp_path):
    plant = Plant.from_state_space([[1.2, 0], [1, 0]], [0, 1], inputs=[1], outputs=[2])
    design = h2_problem(plant).solve()
    loaded = reopened(design, tmp_path)
    assert_same(loaded, design)
    json.loads((tmp_path / "design.json").read_text(), parse_constant=pytest.fail)
    with pytest.raises(NoControllerError, match="infeasible"):
        loaded.controller()


def test_a_file_of_format_1_still_verifies_and_runs():
    design = Design.load(FIXTURE)
    assert design.verify() and design.certificate.uncertainty.multipliers
    assert design.layout.names == ("boiler", "Kühler") and design.links == [("boiler", "Kühler")]
    plant = Plant.from_state_space(
        PAIR.model.A, np.eye(2), np.eye(2), inputs=[1, 1], outputs=[1, 1]
    )
    assert design.true_cost(plant) < design.control_cost
    u = design.controller().step([22, 18])
    np.testing.assert_allclose(u, design.K[:, 2] + [40, 25], rtol=1e-14)


def test_files_of_format_2_still_verify():
    drawn, loop = (Design.load(path) for path in FORMAT_2)
    assert drawn.verify() and drawn.layout.integrators == (1,) and drawn.layout.lag == 2
    assert drawn.promise.stable == 1 and len(drawn.cross_checks) == 3
    assert not replace(drawn, control_cost=drawn.control_cost * (1 - 1e-6)).verify()
    assert loop.verify() and loop.true_cost(with_own_noise().plant) == pytest.approx(
        loop.control_cost, rel=1e-5
    )


def third_input(design, y, **measured):
    controller = design.controller()
    return [controller.step(y, **measured) for _ in range(3)][-1]


def test_the_claims_of_format_2_verify_and_give_the_figures_of_the_release_that_wrote_them():
    robust, loop = Design.load(CLAIMS), Design.load(LOOP_CLAIMS)
    for design in robust, loop:
        checks = design.verify()
        assert checks and {"Damping", "HInfCost", "InputVariance", "Integral"} <= {*checks.checks}
        assert not replace(design, gain=1.2 * design.K).verify()
    assert robust.true_cost(PAIR) == pytest.approx(0.48610626110862143)
    assert third_input(robust, [1, 2]) == pytest.approx([-1.6933986124698786, -4.465624404338941])
    assert loop.true_cost(with_own_noise().plant) == pytest.approx(48.68633945609018)


def test_a_file_of_format_3_keeps_a_fit_that_is_longer_than_the_memory():
    design = Design.load(LONG_FIT)
    plant_set = design.certificate.uncertainty
    assert design.verify() and (design.layout.lag, plant_set.layout.hidden) == (1, 4)
    assert set(plant_set.plausible.fits[0].offsets) == {0, 2, 4}
    assert design.true_cost(zones()[0]) < design.control_cost
    assert not replace(design, control_cost=design.control_cost * (1 - 1e-6)).verify()


def test_a_file_of_format_3_keeps_delays_scenarios_a_margin_and_feedforward():
    design = Design.load(SCENARIOS)
    checks = design.verify()
    assert checks and {"DiskMargin", "DiskMargin in scenario 1"} <= {*checks.checks}
    assert (design.dt, design.layout.longest_delay, len(design.scenario_costs)) == (0.5, 1, 2)
    u = third_input(design, [21, 22], measured=6)
    assert u == pytest.approx([38.319157757162515, 36.64471992638494])


def test_a_file_of_format_4_keeps_filters_a_weight_loss_and_what_the_log_showed():
    design = Design.load(FILTERS)
    checks = design.verify()
    assert checks and {"Washout", "Filter", "SurviveOutage", "ControllerPoles_2"} <= {
        *checks.checks
    }
    assert design.layout.loss[1, 0] == 0.1 and design.dt_source is not None
    assert design.recordings[0].findings[0].kind == "spike"
    assert design.certificate.scenarios[0].uncertainty.model_noise.load.shape == (2, 2)
    assert third_input(design, [1, 2]) == pytest.approx([-0.819846338378825, -1.9889291337126176])
    assert design.true_cost(zones()[0]) == pytest.approx(0.003319366948553693)


@pytest.mark.parametrize(
    "path", sorted(FIXTURE.parent.glob("design_*")), ids=lambda path: path.stem
)
def test_a_file_of_any_format_is_saved_again_whole(path, tmp_path):
    assert_same(reopened(Design.load(path), tmp_path), Design.load(path))


def lagged(lag, **options):
    return Plant([1, 1], [1, 1], lag, **options), zones(noise=Posterior(0.9))[1]


def seen_twice():
    """A model whose second output repeats the first, and so has a lag of 0."""
    return (Plant.from_state_space(0.5, [[1, 1]], [[1], [1]], inputs=[1, 1], outputs=[1, 1]),)


@pytest.mark.parametrize(
    "declared",
    [
        lambda: (PAIR,),
        seen_twice,
        lambda: lagged([1, 2], input_lag=3),
        lambda: lagged(2, compute_delay=0, memory=1),
        lambda: lagged(2, prior=Neighbours([(0, 1)])),
        lambda: (Plant([1, 1], [1, 1], 2, memory=1), zones(noise=EnergyBound(0.3))[1]),
    ],
)
def test_the_reader_accepts_every_kind_of_state_table(declared, tmp_path):
    topology, cost = Topology.fixed("all", delay=2), Integral(0.01, [0])
    problem = Problem(*declared(), topology=topology).add(cost)
    plant_set = problem.uncertainty
    claim = Claim("Stabilize", Stabilize())
    design = Design(
        status="feasible",
        method="descent",
        layout=problem.layout,
        delta=np.zeros((2, 2), dtype=bool),
        gain=np.zeros((2, problem.layout.size)),
        certificate=Certificate(plant_set, np.eye(plant_set.layout.size), (claim,)),
    )
    assert_same(reopened(design, tmp_path), design)


@pytest.mark.parametrize("path", [FIXTURE, FORMAT_2[1]], ids=["1", "2"])
@pytest.mark.parametrize("keep_weights", [True, False])
def test_a_cost_whose_claim_was_deleted_does_not_verify(path, keep_weights, tmp_path):
    content = json.loads(path.read_text()) | {"control_cost": 0.0}
    claims = content["certificate"]["claims"]
    claims[:] = [claim for claim in claims if claim["type"] != "H2Bound"]
    content["cost_weights"] = content["cost_weights"] if keep_weights else None
    assert Design.load(signed(content, tmp_path)).verify().failed == ["control cost"]


@pytest.mark.parametrize("change", [{"promise": None}, {"control_cost": 0.0}, {"draws": 5}])
def test_a_promise_that_the_draws_do_not_bear_out_does_not_verify(change, tmp_path):
    content = json.loads(FORMAT_2[0].read_text())
    (content["promise"] if "draws" in change else content).update(change)
    assert not Design.load(signed(content, tmp_path)).verify()


@pytest.mark.parametrize("seed", range(8))
def test_arrays_are_exact(seed):
    rng = np.random.default_rng(seed)
    array = rng.choice([-0.0, 5e-324, 1.7976931348623157e308, 0.1 + 0.2, -1 / 3], (6, 6))
    array[rng.random((6, 6)) < 0.8 * (seed % 2)] = 0
    array = np.where(np.tri(6, dtype=bool), array, array.T) if seed % 4 > 1 else array.T
    assert_same(Field(json.loads(json.dumps(packed_array(array))), "").array(6, 6), array)


def test_zeros_and_mirrored_entries_take_no_room():
    assert len(packed_array(np.eye(472))["data"]) == 472
    assert len(packed_array(np.ones((472, 472)))["data"]) == 472 * 473 // 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_reformatting_does_no_harm(encoding, tmp_path):
    text = json.dumps(json.loads(FIXTURE.read_text()), indent=2, sort_keys=True, ensure_ascii=False)
    (tmp_path / "d.json").write_text(text, encoding=encoding, newline="\r\n")
    assert_same(Design.load(tmp_path / "d.json"), Design.load(FIXTURE))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: b"", "is empty"),
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text.replace(b'"format": 1', b'"format": 5'), "format 5.*Upgrade"),
        (lambda text: text.replace(b'"format": 1', b'"format": "1"'), "`format` is text"),
        (lambda text: text.replace(b'"sha256"', b'"sha"'), "checksum"),
        (lambda text: text.replace(b"40.0", b"NaN"), "checksum"),
        (lambda text: b"u,y\n1,2\n", "not a saved design"),
        (lambda text: b'{"format": 1}', "not a saved design"),
        (lambda text: b"[" * 100000, "not a saved design"),
        (lambda text: b"\x80\x04\x95\xff", "not a saved design"),
    ],
)
def test_newer_foreign_and_damaged_files_are_refused(change, message, tmp_path):
    (tmp_path / "d.json").write_bytes(change(FIXTURE.read_bytes()))
    with pytest.raises(FileError, match=f"d.json.*{message}"):
        Design.load(tmp_path / "d.json")


def test_any_changed_number_is_noticed(tmp_path):
    content, tried = json.loads(FIXTURE.read_text()), 0
    for node, key in places(content):
        if isinstance(before := node[key], float):
            node[key], tried = np.nextafter(before, np.inf), tried + 1
            (tmp_path / "d.json").write_text(json.dumps(content))
            with pytest.raises(FileError, match="checksum"):
                Design.load(tmp_path / "d.json")
            node[key] = before
    assert tried > 15


def test_a_wrong_gain_under_a_right_checksum_does_not_verify(tmp_path):
    content = json.loads(FIXTURE.read_text())
    K = Design.load(FIXTURE).K
    for wrong in 1.05 * K, np.where(K == 0, 1e-300, K):
        assert not Design.load(signed(content | {"K": packed_array(wrong)}, tmp_path)).verify()


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("K", packed_array(np.ones((4, 2))), r"`K` has the shape \[4, 2\], and must have \[2, 4\]"),
        ("K.data", [1.0], "`K.data` has 1 entries"),
        ("K.index", [0, 0], "must rise"),
        ("status", "great", "`status` is 'great'"),
        ("links", [[0, 2]], "two of the 2 agents"),
        ("layout.names", ["a", "a"], "`layout` is not valid"),
        ("certificate.claims", [], "no claim of stability"),
        ("certificate.claims.0.type", "Other", "must be one of Stabilize"),
    ],
)
def test_a_wrong_field_is_named(place, value, message, tmp_path):
    with pytest.raises(FileError, match=message):
        Design.load(signed(edited(FIXTURE, place, value), tmp_path))


FIT = "certificate.uncertainty.plausible.fits"


@pytest.mark.parametrize(
    ("path", "place", "value", "message"),
    [
        (SCENARIOS, "layout.states.0.3", 1, "not the agent of that signal"),
        (SCENARIOS, "layout.states.0.3", [0, 1], "is a list"),
        (SCENARIOS, "layout.states.0.2", 3, "a gap"),
        (SCENARIOS, "layout.states.8.3", 1, "one signal to two agents"),
        (SCENARIOS, "layout.states.9", ["hidden", 0, 0, 0], "must be one of input"),
        (SCENARIOS, "layout.delays", packed_array([[0, 2], [2, 0]]), "too few samples"),
        (SCENARIOS, "layout.delays", packed_array(np.eye(2)), "an agent's own signals"),
        (SCENARIOS, "layout.delays", packed_array([[0, 0.5], [1, 0]]), "whole numbers"),
        (SCENARIOS, "layout.dt", -1, "`dt` must be"),
        (SCENARIOS, "layout.inputs", [1, 10**200], "`layout` is not valid"),
        (SCENARIOS, "scenario_costs", [0.01], "has 1 entries, and must have 2"),
        (SCENARIOS, "certificate.scenarios.0.scenarios", [{}], "has 1 entries, and must have 0"),
        (SCENARIOS, "promise.stable", 2.0, "a share"),
        (LONG_FIT, "certificate.uncertainty.hidden.0.3", 0, "must be from 2 to 2"),
        (LONG_FIT, "certificate.uncertainty.hidden.0.2", 1, "must be from 0 to 0"),
        (LONG_FIT, f"{FIT}.0.offsets.0", 6, "must be from 0 to 4"),
        (LONG_FIT, f"{FIT}.0.offsets.0", 3, "multiples of 2"),
        (LONG_FIT, f"{FIT}.0.scatter", packed_array(-np.eye(2)), "no covariance"),
        (LONG_FIT, FIT, [], "each output"),
        (FILTERS, "layout.loss", packed_array([[0, 1], [0, 0]]), "probabilities below 1"),
        (FILTERS, "layout.loss", packed_array(0.1 * np.eye(2)), "an agent's own signals"),
        (FILTERS, "layout.filters.0.system.dt", 0.5, "a time of its own"),
        (FILTERS, "layout.weighted.0.rows", packed_array(np.eye(2)), "has the shape"),
        (FILTERS, "certificate.claims.3.arguments.inputs", [[[[0]]]], "is a list"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_field_of_formats_3_and_4_is_named(path, place, value, message, tmp_path):
    with pytest.raises(FileError, match=message):
        Design.load(signed(edited(path, place, value), tmp_path))


@pytest.mark.parametrize(
    ("path", "place", "value", "failed"),
    [
        (LONG_FIT, "scenario_costs.0", 0.002, ["control cost"]),
        (SCENARIOS, "scenario_costs.1", 0.005, ["control cost in scenario 1"]),
        (SCENARIOS, "control_cost", 0.01, ["mean cost"]),
        (SCENARIOS, "certificate.claims.2.arguments.alpha", 1.9, ["DiskMargin"]),
    ],
)
def test_a_claim_of_format_3_that_was_improved_does_not_verify(
    path, place, value, failed, tmp_path
):
    assert Design.load(signed(edited(path, place, value), tmp_path)).verify().failed == failed


def test_a_failing_claim_cannot_hide_behind_the_name_of_another_check(tmp_path):
    content = edited(LONG_FIT, "certificate.X", packed_array(np.zeros((8, 8))))
    content["certificate"]["claims"][0]["name"] = "plausible plants"
    assert Design.load(signed(content, tmp_path)).verify().failed == ["plausible plants"]


def test_a_snapshot_does_not_pass_for_the_stability_of_an_unstable_loop(tmp_path):
    zero = packed_array(np.zeros((2, 4)))
    content = edited(CLAIMS, "K", zero) | {"control_cost": None, "scenario_costs": []}
    arguments = {"K": zero, "matrices": [], "slacks": packed_array([])}
    claim = {"name": "Own", "type": "Snapshot", "arguments": arguments, "values": {}, "cost": 0}
    content["certificate"]["claims"] = [claim]
    assert Design.load(signed(content, tmp_path)).verify().failed == ["Own"]


def test_text_from_a_file_sends_no_commands_to_the_terminal(tmp_path):
    content = edited(SCENARIOS, "layout.names", ["\x1b[2J", "east"]) | {"reason": "a\rb\x00"}
    shown = repr(Design.load(signed(content, tmp_path)))
    assert r"\x1b[2J → east" in shown and r"a\x0db\x00" in shown


def test_a_changed_count_or_list_is_refused_or_leaves_a_design_that_works(tmp_path):
    content, outcomes = edited(LONG_FIT, "promise.draws", 50), set()
    for node, key in places(content):
        before = node[key]
        if type(before) not in (int, list) or key == "format":
            continue
        for wrong in (before + 1, before - 1) if type(before) is int else (before[1:], before * 2):
            node[key] = wrong
            try:
                design = Design.load(signed(content, tmp_path))
            except FileError:
                outcomes.add("refused")
            else:
                assert len(design.controllers()) == 2 and repr(design)
                outcomes.add(bool(design.verify()))
        node[key] = before
    assert outcomes == {"refused", True, False}


@pytest.mark.parametrize(
    "path", [FIXTURE, FORMAT_2[0], LONG_FIT, SCENARIOS], ids=["1", "2", "3 long", "3"]
)
def test_a_mistyped_or_missing_field_is_a_file_error(path, tmp_path):
    content = json.loads(path.read_text())
    assert Design.load(signed(content, tmp_path)).status != "unknown"
    for node, key in places(content):
        before = node[key]
        if key == "sha256":
            continue
        for wrong in [[True]], 7 if isinstance(before, str) else "seven":
            node[key] = wrong
            with pytest.raises(FileError):
                Design.load(signed(content, tmp_path))
        if isinstance(node, dict) and key not in ("stability", "Γ"):  # `values` has no fixed keys
            del node[key]
            with pytest.raises(FileError):
                Design.load(signed(content, tmp_path))
        node[key] = before


def test_a_failed_save_keeps_the_old_file(tmp_path):
    design = Design.load(FIXTURE)
    design.save(tmp_path / "d.json")
    with pytest.raises(FileError, match="NaN"):
        replace(design, gain=design.K * np.nan).save(tmp_path / "d.json")
    assert_same(Design.load(tmp_path / "d.json"), design)
    assert [path.name for path in tmp_path.iterdir()] == ["d.json"]


def test_bad_paths_are_file_errors(tmp_path):
    for path in tmp_path, tmp_path / "absent" / "d.json", None:
        for call in Design.load, Design.load(FIXTURE).save:
            with pytest.raises(FileError):
                call(path)
