"""What a design says of its margins and poles, against simulation and closed forms."""

import math
import warnings
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from cases import all_links, chain4
from loops import KINDS, broken_at_inputs, in_other_units, random_loop, with_gain

from topodsl import (
    DeclarationError,
    Design,
    DiskMargin,
    H2Bound,
    MarginWarning,
    NoControllerError,
    Plant,
    Problem,
    Topology,
    swing_plant,
)
from topodsl.analysis import disk_probe
from topodsl.analysis.certificate import Claim
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.disk_margin import disk_margin
from topodsl.analysis.margins import margins_of
from topodsl.results.robustness import margin_summary, warn_of_thin_margin

NAMES = ["a", "b", "c", "d"]


def noisy_chain(gain=1.0):
    chain = chain4()
    A, B, C = chain.model.A, chain.model.B, chain.model.C
    sizes = {"inputs": chain.inputs, "outputs": chain.outputs, "names": NAMES, "lag": 3, "dt": 0.2}
    return Plant.from_state_space(A, gain * B, C, **sizes, process_cov=B @ B.T, sensor_cov=1e-4)


@pytest.fixture(scope="module")
def chain():
    links = [(i, j) for i, j in all_links(4) if abs(i - j) == 1]
    problem = Problem(plant=noisy_chain(), topology=Topology.fixed(links))
    return problem.add(H2Bound.lqr(1, 0.01)).solve("descent")


def scalar(a, b=1.0, r=1.0, **options):
    plant = Plant.from_state_space([[a]], [[b]], inputs=[1], outputs=[1], **options)
    return Problem(plant=plant).add(H2Bound.lqr(1, r)).solve("descent")


def settles(design, plant, gain=1.0, input_delay=0, link_delay=0, down=None, steps=1500):
    """Simulate the model, with each agent acting on the samples that it has got."""
    model, layout = plant.model, design.layout
    remote = layout.input_owner[:, None] != layout.owner
    K = design.K.copy()
    if down:
        sender, receiver = map(layout.index, down)
        K[np.outer(layout.input_owner == receiver, layout.owner == sender)] = 0
    x, log = np.cos(np.arange(len(model.A))), np.zeros((steps, layout.m + layout.p))
    for k in range(50, steps):
        now, late = (log[k - d - layout.age, layout.channel] for d in (0, link_delay))
        log[k] = np.append((K * ~remote) @ now + (K * remote) @ late, model.C @ x)
        x = model.A @ x + model.B @ (gain * log[k - input_delay, : layout.m])
    return np.abs(log[-100:]).max() < np.abs(log[steps // 2 :][:100]).max()


def test_the_margins_of_the_chain_hold_in_simulation(chain):
    margins, plant = chain.margins(), noisy_chain()
    assert margins.stable and margins.disk == pytest.approx(0.539, abs=0.003)
    for name in "input_delay", "link_delay":
        most = getattr(margins, name)
        assert settles(chain, plant, **{name: most}, steps=600)
        assert not settles(chain, plant, **{name: most + 1}, steps=600)
    low, high = margins.gain
    assert low * high == pytest.approx(1)
    for gain in low, high, np.array([low, high, high, low]):
        assert settles(chain, plant, gain, steps=400)
    assert margins.outages == []
    assert all(settles(chain, plant, down=link, steps=400) for link in chain.links)


def test_outages_and_an_unstable_loop_on_another_plant(chain):
    seen = set()
    for gain in 0.25, 1.0, 2.2, 6.0:
        margins = chain.margins(plant := noisy_chain(gain))
        assert margins.stable == settles(chain, plant, steps=400)
        lost = [link for link in chain.links if not settles(chain, plant, down=link, steps=400)]
        assert margins.outages == lost
        seen.add((margins.stable, bool(lost)))
    assert {(True, False), (False, True)} <= seen
    assert (margins.disk, margins.phase, margins.gain, margins.input_delay) == (0, 0, (1, 1), 0)
    assert "UNSTABLE" in str(margins)


def test_the_link_that_an_agent_cannot_do_without_is_named():
    """Only the second agent acts, and only the first sees the unstable state."""
    sizes = {"inputs": [0, 1], "outputs": [1, 1], "names": ["eye", "hand"]}
    plant = Plant.from_state_space([[1.1, 1], [0, 0]], [[0], [1]], **sizes)
    problem = Problem(plant=plant, topology=Topology.fixed(all_links(2)))
    design = problem.add(H2Bound.lqr(1, 10)).solve("descent")
    assert design.margins().outages == design.margins(plant).outages == [("eye", "hand")]
    assert "eye → hand" in str(design.margins())


def test_a_passed_plant_needs_no_noise_and_no_lag_of_the_design(chain):
    model = noisy_chain().model
    bare = Plant.from_state_space(model.A, model.B, model.C, inputs=[1] * 4, outputs=[1] * 4)
    assert chain.margins(bare).disk == pytest.approx(chain.margins().disk, rel=1e-4)
    A = np.block([[model.A, model.B], [np.zeros((4, 8)), 0.2 * np.eye(4)]])
    B, C = 0.8 * np.eye(12)[:, 8:], np.pad(model.C, ((0, 0), (0, 4)))
    lagging = Plant.from_state_space(A, B, C, inputs=[1] * 4, outputs=[1] * 4)
    assert chain.margins(lagging).disk < chain.margins().disk


def longest_delay(A, B, C, most=20):
    """By the poles of the loop with a shift register between C and B."""
    n, m = B.shape
    for d in range(1, most + 2):
        F = np.eye(n + d * m, k=-m)
        F[: n + m] = 0
        F[:n, :n], F[:n, -m:], F[n : n + m, :n] = A, B, C
        if np.abs(np.linalg.eigvals(F)).max() >= 1:
            return d - 1
    return math.inf


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_delay_margins_agree_with_the_poles_of_the_delayed_loop(kind, seed):
    loop = random_loop(kind, seed, inputs=(1, 1, 1))
    while seed % 2 and (harder := with_gain(loop, 1.25 * loop.K)).radius < 0.995:
        loop = harder
    remote = loop.K * (loop.layout.input_owner[:, None] != loop.layout.owner)
    margins = margins_of(in_other_units(loop), int, None)
    assert margins.input_delay == longest_delay(*broken_at_inputs(loop))
    assert margins.link_delay == longest_delay(loop.A - loop.B @ remote, loop.B, remote)


def test_a_delay_of_thousands_of_samples_and_one_without_limit():
    """x(k+1) = x(k) − a·x(k − d) is stable while a < 2·sin(π / (4d + 2))."""
    design = scalar(1.0, 1e-3, 10, dt=0.01)
    a, margins = -1e-3 * design.K[0, 0], design.margins()
    assert margins.input_delay == math.floor((math.pi / math.asin(a / 2) - 2) / 4) > 4000
    assert f"({margins.input_delay / 100:.4g} s)" in str(margins)
    assert margins.link_delay == scalar(0.5).margins().input_delay == math.inf


def test_whether_the_controller_is_stable_by_itself():
    loop = random_loop("integral")
    for weight, stable in (0.9, True), (1.1, False):
        K = loop.K * (loop.layout.kind != 0)
        K[0, np.flatnonzero((loop.layout.channel == 0) & (loop.layout.age == 2))] = weight
        assert margins_of(with_gain(loop, K), int, None).controller_stable == stable


@pytest.mark.parametrize("dt", [None, 0.05])
def test_poles_have_the_frequency_and_damping_of_the_continuous_mode(dt):
    s = np.array([-0.01 + 0.3j, -0.2 + 1.0j])
    blocks = [[[z.real, z.imag], [-z.imag, z.real]] for z in np.exp(s)]
    A = np.block([[np.array(blocks[0]), np.zeros((2, 2))], [np.zeros((2, 2)), np.array(blocks[1])]])
    plant = Plant.from_state_space(A, np.ones((4, 1)), inputs=[1], outputs=[4], dt=dt)
    design = Problem(plant=plant).add(H2Bound()).solve("descent")
    poles = design.poles()
    assert poles.open.frequency == pytest.approx(s.imag / (2 * np.pi * (dt or 1)))
    assert poles.open.damping == pytest.approx(-s.real / abs(s))
    closed = np.linalg.eigvals(A + np.ones((4, 1)) @ design.K)
    assert np.sort(poles.closed.z) == pytest.approx(np.sort(closed[closed.imag > 0]))
    assert ("Hz" if dt else "cycles a sample") in str(poles) and "3.3 %" in str(poles)
    pytest.importorskip("matplotlib")
    with_control, without = design.plot_poles().lines[:2]
    assert with_control.get_ydata() == pytest.approx(100 * poles.damping)
    assert without.get_xdata() == pytest.approx(poles.open.frequency)


def test_a_loop_that_does_not_oscillate():
    design = scalar(0.5)
    assert "none oscillates" in str(design.poles()) and not len(design.poles().frequency)
    pytest.importorskip("matplotlib")
    assert design.plot_poles().texts[0].get_text() == "No pole oscillates."


def test_a_thin_margin_is_printed_and_warned_of(tmp_path):
    """x⁺ = ax + u with a closed-loop pole p > 0 has its peak at z = 1 or at z = −1."""
    with pytest.warns(MarginWarning, match=r"margin of 0\.2.*DiskMargin\(0\.5\)") as caught:
        design = scalar(4.5)
    assert caught[0].filename == __file__
    pole = 4.5 + design.K[0, 0]
    margin = 1 / max(abs((z - 4.5) / (z - pole) - 0.5) for z in (1, -1))
    assert design.margins().disk == pytest.approx(margin, rel=1e-6)
    design.save(tmp_path / "design.json")
    assert f"disk margin   {margin:.2g} (gains" in str(Design.load(tmp_path / "design.json"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", MarginWarning)
        assert 0.3 < scalar(2.9).margins().disk < 0.33
        claims = (*design.certificate.claims, Claim("DiskMargin", DiskMargin(0.1)))
        warn_of_thin_margin(replace(design, certificate=replace(design.certificate, claims=claims)))


def test_a_large_design_only_looks_for_a_thin_margin(shrink):
    shrink(states_with_a_quick_margin=0)
    with pytest.warns(MarginWarning, match=r"at most 0\.2"):
        design = scalar(4.5)
    assert "design.margins() computes it" in str(design)
    assert f"{design.margins().disk:.2g} (gains" in str(design)


@pytest.mark.parametrize("dense", [0, 1])
def test_the_quick_look_finds_the_few_thin_inputs_among_many(shrink, monkeypatch, dense):
    monkeypatch.setattr(disk_probe, "DENSE_SHARE", dense)
    shrink(inputs_probed_at_once=4)
    problem = Problem(plant=swing_plant(nx.path_graph(10), inertia=1), topology=Topology.fixed([]))
    design = problem.add(H2Bound()).solve("descent")
    loop = ClosedLoop(design.certificate.uncertainty, design.K, design.delta)
    assert disk_probe.margin_at_most(loop, 0.3) == math.inf
    push = 1 + 0.02 * np.outer(np.arange(10) == 6, loop.layout.is_output)
    while (harder := with_gain(loop, loop.K * push)).radius < 0.98:
        loop = harder
    assert 0.999 * disk_margin(loop) < disk_probe.margin_at_most(in_other_units(loop), 0.3) < 0.3


def test_margins_need_a_controller_and_the_right_plant(chain):
    none = replace(chain, status="unknown", gain=None, certificate=None, reason="It failed.")
    assert margin_summary(none) == []
    for method in none.margins, none.poles, none.plot_poles:
        with pytest.raises(NoControllerError):
            method()
    with pytest.raises(DeclarationError, match="pass the plant that it was made for"):
        chain.margins(swing_plant(nx.path_graph(2)))
    with pytest.raises(DeclarationError, match="from_state_space"):
        chain.poles("plant")
    with pytest.raises(DeclarationError, match=r"dt = 0\.1 s, and the design runs at 0\.2 s"):
        chain.margins(replace(noisy_chain(), dt=0.1))
