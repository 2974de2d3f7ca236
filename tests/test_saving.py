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
    Structure,
    Topology,
    ferrante,
    gross,
    record,
)
from topodsl.storage.designs import DESIGN
from topodsl.storage.document import Field, packed_array

FIXTURE = Path(__file__).parent / "fixtures" / "design_format1.json"
FORMAT_2 = [FIXTURE.with_name(f"design_format2_{kind}.json") for kind in ("posterior", "loop")]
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


def test_a_file_of_format_1_is_saved_again_whole(tmp_path):
    assert_same(reopened(Design.load(FIXTURE), tmp_path), Design.load(FIXTURE))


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
        (lambda text: text.replace(b'"format": 1', b'"format": 4'), "format 4.*Upgrade"),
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
    node = content = json.loads(FIXTURE.read_text())
    *parents, last = place.split(".")
    for key in parents:
        node = node[int(key) if key.isdigit() else key]
    node[last] = value
    with pytest.raises(FileError, match=message):
        Design.load(signed(content, tmp_path))


@pytest.mark.parametrize("path", [FIXTURE, FORMAT_2[0]], ids=["1", "2"])
def test_a_mistyped_or_missing_field_is_a_file_error(path, tmp_path):
    content = json.loads(path.read_text())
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
