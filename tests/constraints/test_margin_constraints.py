"""ClosedLoop, and the measure and the check of each constraint that uses it."""

import dataclasses
import json

import numpy as np
import pytest
from loops import KINDS, broken_at_inputs, in_other_units, penalty, proof_of, random_loop, with_gain
from scipy import linalg

from topodsl import (
    ClosedLoop,
    Damping,
    DeclarationError,
    DiskMargin,
    KeywordError,
    Plant,
    Problem,
    SurviveOutage,
)
from topodsl.analysis.disk_margin import disk_margin
from topodsl.constraints.catalogue import CATALOGUE, described
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet


def state_loop(A, B, K, dt=None, states=None):
    """State feedback with all links, and an agent for each input."""
    A, B, K = (np.atleast_2d(np.array(M, dtype=float)) for M in (A, B, K))
    layout = Layout([1] * len(K), states or [len(A) // len(K)] * len(K), dt=dt)
    plant_set = UncertaintySet.point(layout, np.hstack([A, B]))
    return ClosedLoop(plant_set, K, ~np.eye(len(K), dtype=bool))


def rotation(radius, angle):
    return radius * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def oscillator(damping, hertz, dt=0.1):
    angle = 2 * np.pi * hertz * dt
    A = rotation(np.exp(-angle * damping / np.sqrt(1 - damping**2)), angle)
    return state_loop(A, [[0], [1]], [[0, 0]], dt)


def worst(constraint, loop):
    return max((term for term, _ in constraint.measure(loop)), default=-np.inf)


def assert_gradient(constraint, loop, step=1e-6, rel=2e-3):
    move = step * np.random.default_rng(0).standard_normal(loop.K.shape) * loop.K
    value, gradient = penalty(constraint, loop)
    up, down = (penalty(constraint, with_gain(loop, loop.K + s * move))[0] for s in (1, -1))
    assert value > 0
    assert np.sum(gradient * move) == pytest.approx((up - down) / 2, rel=rel)


@pytest.mark.parametrize("kind", KINDS)
def test_the_disk_margin_is_that_of_python_control(kind):
    control = pytest.importorskip("control", "0.10.2")
    pytest.importorskip("slycot")
    loop = random_loop(kind)
    A, B, C = broken_at_inputs(loop)
    L, coarse = control.ss(A, B, -C, 0, 1), np.linspace(1e-4, np.pi, 60)
    k = np.argmin(control.disk_margins(L, coarse, returnall=True)[0])
    fine = np.linspace(coarse[max(k - 1, 0)], coarse[min(k + 1, 59)], 30)
    assert disk_margin(loop) == pytest.approx(control.disk_margins(L, fine)[0], rel=2e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_measure_and_verify_agree_on_the_disk_margin_in_any_units(kind):
    loop = random_loop(kind, seed=1)
    margin = disk_margin(loop)
    for same in loop, in_other_units(loop):
        assert DiskMargin(0.999 * margin).verify(proof_of(same))
        assert not DiskMargin(1.001 * margin).verify(proof_of(same))
        assert -1e-5 < worst(DiskMargin(margin), same) < 0.02
        assert DiskMargin(0.9 * margin).measure(same) == []
        assert_gradient(DiskMargin(1.05 * margin), same)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7])
def test_a_resonance_too_narrow_for_any_grid_is_found(gap):
    """The closed loop's pole is 20 times nearer to the circle than the plant's."""
    loop = state_loop(rotation(1 - 20 * gap, 0.777), [[0], [1]], [[0, 0]])
    loop = with_gain(loop, 38 * gap * np.array([[-np.sin(0.777), np.cos(0.777)]]))
    pole, (A, B, _) = loop.poles[0], loop.region.dynamics
    z = np.exp(1j * (np.angle(pole) + (1 - abs(pole)) * np.linspace(-1, 1, 4001)))
    L = -(loop.K @ np.linalg.solve(z[:, None, None] * np.eye(2) - A, B))
    margin = 1 / np.abs(1 / (1 + L) - 0.5).max()
    assert margin < 0.07
    assert disk_margin(loop) == pytest.approx(margin, rel=1e-4)
    assert worst(DiskMargin(0.5), loop) == pytest.approx(np.log(0.5 / margin), abs=1e-4)
    assert DiskMargin(0.99 * margin).verify(proof_of(loop))
    assert not DiskMargin(1.01 * margin).verify(proof_of(loop))


def test_plants_with_poles_on_the_unit_circle():
    """x⁺ = ±x + u with u = ∓ax has its peak opposite the pole: (2 + a) / (4 − 2a)."""
    for sign in 1, -1:
        loop = state_loop(sign, 1, -0.5 * sign)
        assert worst(DiskMargin(1.5), loop) == pytest.approx(np.log(1.5 * 2.5 / 3))
    chain = np.eye(3) + 0.01 * np.eye(3, k=1), 0.01 * np.eye(3)[:, 2:]
    loop = state_loop(*chain, [[-1, -3, -3]])
    margin = disk_margin(loop)
    assert DiskMargin(0.999 * margin).verify(proof_of(loop))
    assert not DiskMargin(1.001 * margin).verify(proof_of(loop))
    assert_gradient(DiskMargin(1.9), loop)


def test_one_way_coupling_leaves_the_margin_of_the_worse_agent():
    loop = state_loop([[1, 0], [1e5, 1]], np.eye(2), np.diag([-0.5, -1.0]))
    assert disk_margin(loop) == pytest.approx(2 / 3, rel=1e-4)
    assert worst(DiskMargin(2 / 3), loop) == pytest.approx(0, abs=1e-4)
    assert DiskMargin(0.66).verify(proof_of(loop))


def test_the_penalty_of_a_disk_margin_does_not_jump():
    """Along a path on which peaks move and merge, each step matches the gradients at its ends."""
    loop = random_loop("integral")
    move = 0.004 * np.random.default_rng(1).standard_normal(loop.K.shape) * loop.K
    path = [penalty(DiskMargin(1.3), with_gain(loop, loop.K + k * move)) for k in range(60)]
    values, slopes = np.array([(value, np.sum(slope * move)) for value, slope in path]).T
    error = np.diff(values) - (slopes[1:] + slopes[:-1]) / 2
    assert np.abs(error).max() < 0.05 * np.abs(slopes).max()


@pytest.mark.parametrize("constraint", [DiskMargin(0.1), Damping(0.1, (0, 1)), SurviveOutage()])
def test_verify_is_false_on_an_unstable_or_marginal_loop(constraint):
    for pole in 1.0, 1.2:
        assert not constraint.verify(proof_of(state_loop(pole, 1, 0, dt=0.1)))
    assert constraint.verify(proof_of(state_loop(0.5, 1, 0, dt=0.1)))


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_of_damping_in_any_units(kind):
    loop = random_loop(kind, seed=0)
    for same in loop, in_other_units(loop):
        assert_gradient(Damping(0.77), same, rel=1e-4)
        assert_gradient(Damping(0.77, band=(0.2, 5)), same, rel=1e-4)


def test_identical_agents_have_the_gradient_of_their_repeated_poles():
    A, B = (linalg.block_diag(*[M] * 3) for M in (rotation(0.95, 0.5), [[0], [1]]))
    assert_gradient(Damping(0.5), state_loop(A, B, linalg.block_diag(*[[0.02, -0.05]] * 3)))


@pytest.mark.parametrize(
    ("damping", "hertz", "holds"),
    [(0.21, 1, True), (0.19, 1, False), (0.01, 0.49, True), (0.01, 0.51, False)]
    + [(0.01, 1.99, False), (0.01, 2.01, True)],
)
def test_only_the_poles_in_the_band_count(damping, hertz, holds):
    constraint, loop = Damping(0.2, band=(0.5, 2)), oscillator(damping, hertz)
    assert (worst(constraint, loop) <= 0) == constraint.verify(proof_of(loop)) == holds


def test_the_term_of_a_pole_is_continuous_at_the_edge_of_the_band():
    constraint = Damping(0.2, band=(0.5, 2))
    for edge in 0.5, 2:
        for side in 1 - 1e-6, 1 + 1e-6:
            assert abs(worst(constraint, oscillator(0.01, edge * side))) < 1e-4
        assert_gradient(constraint, with_gain(oscillator(0.01, edge), np.full((1, 2), 1e-4)), 1e-3)


def test_real_poles_and_poles_near_zero():
    negative = state_loop(-0.5, 1, 0, dt=0.1)
    ratio = np.log(2) / np.hypot(np.log(2), np.pi)
    assert worst(Damping(0.5), negative) == pytest.approx(1 - ratio / 0.5)
    assert Damping(0.5).reached(negative) == "a damping ratio of 0.215, where 0.5 is wanted"
    for band, holds in (None, False), ((1, 5), False), ((1, 4.9), True):
        assert Damping(0.5, band).verify(proof_of(negative)) == holds
        assert (worst(Damping(0.5, band), negative) <= 0) == holds
    deadbeat = state_loop(np.eye(3) + np.eye(3, k=1), np.eye(3)[:, 2:], [[-1, -3, -3]])
    for loop in deadbeat, state_loop(0.999, 1, 0):
        assert worst(Damping(0.9), loop) < 0 and Damping(0.9).verify(proof_of(loop))


def leaning(own, other=0.0):
    """Agent 1 is unstable alone at 1.2, and a feedback of ``other`` goes round both links."""
    return state_loop(np.diag([0.0, 1.2]), np.eye(2), [[0, 1], [-other, -own]])


def test_an_outage_zeroes_the_senders_columns_for_the_receiver():
    loop = random_loop("integral")
    broken, layout = loop.without([(0, 1)]), loop.layout
    lost = np.outer(layout.input_owner == 1, layout.owner == 0)
    assert np.array_equal(broken.K, loop.K * ~lost)
    assert set(loop.links) - set(broken.links) == {(0, 1)}
    assert not broken.pole_gradient(int(np.argmax(abs(broken.poles))))[lost].any()
    with pytest.raises(DeclarationError, match="pairs"):
        loop.without((0, 1))
    with pytest.raises(DeclarationError, match="Unknown agent 7"):
        loop.without([(7, 1)])


@pytest.mark.parametrize(("own", "holds"), [(0.1, False), (0.2, False), (0.21, True)])
def test_survive_outage_asks_for_real_decay(own, holds):
    loop = leaning(own, 0.4)
    assert loop.radius < 0.9
    assert (worst(SurviveOutage(), loop) <= 0) == SurviveOutage().verify(proof_of(loop)) == holds
    assert worst(SurviveOutage(), leaning(0.200001, 0.4)) > 0


def test_survive_outage_admits_a_slow_plant_and_has_its_gradient():
    slow = state_loop(np.diag([1 - 1e-6, 0.5]), np.eye(2), [[0, 0], [0.1, 0]])
    assert SurviveOutage().measure(slow) == [] and SurviveOutage().verify(proof_of(slow))
    for loop in leaning(0.1, 0.4), leaning(0.1, 0.104):
        assert_gradient(SurviveOutage(blackout=True), loop)
    assert "1.1 with the link 0 → 1 down" in SurviveOutage().reached(leaning(0.1, 0.4))


def test_a_blackout_is_more_than_any_one_outage():
    """Either of two neighbours stabilises agent 0."""
    K = [[0, 1, 1], [-0.3, 0, 0], [-0.3, 0, 0]]
    loop = state_loop(np.diag([1.1, 0, 0]), np.eye(3), K)
    assert worst(SurviveOutage(), loop) < 0 < worst(SurviveOutage(blackout=True), loop)
    assert SurviveOutage().verify(proof_of(loop))
    assert not SurviveOutage(blackout=True).verify(proof_of(loop))
    assert "all links down" in SurviveOutage(blackout=True).reached(loop)


def test_gain_and_phase_give_the_disk_that_holds_both():
    assert DiskMargin(gain=3).alpha == pytest.approx(1)
    assert DiskMargin(gain=3, phase=10).alpha == pytest.approx(1)
    rim = 0.5j * DiskMargin(gain=2, phase=45).alpha
    assert np.angle((1 + rim) / (1 - rim), deg=True) == pytest.approx(45)


@pytest.mark.parametrize(
    "constraint",
    [DiskMargin(np.float32(0.5)), DiskMargin(gain=2, phase=45), SurviveOutage(True)]
    + [Damping(0.1), Damping(0.1, band=np.array([0, 2]))],
)
def test_a_constraint_is_rebuilt_from_its_fields(constraint):
    name, fields = json.loads(json.dumps(described(constraint)))
    assert {CATALOGUE[name](**fields)} == {constraint} == {dataclasses.replace(constraint)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DiskMargin(), "how much margin"),
        (lambda: DiskMargin(0), "positive"),
        (lambda: DiskMargin(2), r"DiskMargin\(gain=2\)"),
        (lambda: DiskMargin(0.5, gain=2), "either"),
        (lambda: DiskMargin(gain=0.5), "above 1"),
        (lambda: DiskMargin(phase=90), "below 90"),
        (lambda: DiskMargin("0.5"), "finite number"),
        (lambda: Damping(0.1, band=2), r"\(low, high\)"),
        (lambda: Damping(0.1, band=(2, 1)), "low < high"),
        (lambda: Damping(0.1, band=(0, np.inf)), "finite"),
        (lambda: SurviveOutage(1), "True or False"),
        (lambda: with_gain(leaning(0.3), np.zeros((2, 3))), "must be 2 × 2"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(DeclarationError, match=message):
        make()


def test_a_mistyped_keyword_and_a_band_that_the_plant_cannot_have():
    with pytest.raises(KeywordError, match="phase"):
        DiskMargin(phase_margin=45)
    for dt, message in (None, "pass `dt`"), (0.5, "no pole is above 1 Hz"):
        plant = Plant.from_state_space([[0.5]], [[1]], inputs=[1], outputs=[1], dt=dt)
        with pytest.raises(DeclarationError, match=message):
            Problem(plant=plant).add(Damping(0.1, band=(2, 3))).lower()
