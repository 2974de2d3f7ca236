"""The parts of a measure that descent follows, against the whole measure and against the poles."""

from dataclasses import dataclass

import numpy as np
import pytest
from loops import KINDS, in_other_units, random_loop, with_gain

from analysis.test_outage_screen import coupled_loop, outages_of
from topodsl import Damping, DiskMargin, SurviveOutage
from topodsl.analysis import loop_response
from topodsl.analysis.disk_margin import disk_margin
from topodsl.analysis.outages import near_outages
from topodsl.analysis.poles import damping_ratios, in_band
from topodsl.lmi.protocols import OptionalMembers


def nudged(loop, share=1e-3):
    noise = np.random.default_rng(0).standard_normal(loop.K.shape)
    return with_gain(loop, loop.K * (1 + share * noise))


def penalty_of(terms):
    active = [(term + 0.02, slope) for term, slope in terms if term > -0.02]
    return sum(excess**2 for excess, _ in active), sum(excess * slope for excess, slope in active)


def assert_same_penalty(terms, others):
    value, slope = penalty_of(terms)
    other_value, other_slope = penalty_of(others)
    assert value == pytest.approx(other_value, rel=1e-4)
    assert np.linalg.norm(slope - other_slope) <= 1e-2 * np.linalg.norm(other_slope)


def test_every_outage_that_is_slow_or_unstable_is_near():
    loops = [coupled_loop(seed) for seed in range(30)]
    loops += [random_loop(kind, seed) for kind in KINDS for seed in range(3)]
    for loop in list(loops):  # With weaker gains of their own, the agents lean on their links.
        is_own = loop.layout.input_owner[:, None] == loop.layout.owner
        leaning = [with_gain(loop, loop.K * np.where(is_own, own, 1.5)) for own in (0, 0.3)]
        loops += [other for other in leaning if other.radius < 1]
    far = 0
    slow = 0
    for loop in loops:
        outages = [[link] for link in loop.links]
        if loop.layout.agents == 4:
            outages = outages_of(loop)
        near = near_outages(loop, outages)
        far += len(outages) - len(near)
        for links in outages:
            if loop.without(links).radius > loop.radius**0.15:
                slow += 1
                assert links in near
    assert slow > 20 and far > 100


@pytest.mark.parametrize("kind", KINDS)
def test_the_near_outages_do_not_depend_on_units(kind):
    loop = random_loop(kind, inputs=(1, 1, 1))
    loop = max(
        (with_gain(loop, gain * loop.K) for gain in (1, 1.5)), key=lambda one: one.radius < 1
    )
    outages = [[link] for link in loop.links]
    assert near_outages(in_other_units(loop, 1e4), outages) == near_outages(loop, outages)


@pytest.mark.parametrize("seed", range(3))
def test_the_near_outages_have_the_terms_of_all(seed):
    constraint = SurviveOutage(blackout=True)
    loops = map(coupled_loop, range(10 * seed, 10 * seed + 10))
    loop = next(loop for loop in loops if penalty_of(constraint.measure(loop))[0] > 0)
    terms, quick = constraint.measure_near_limits(loop)
    assert_same_penalty(terms, constraint.measure(loop))
    assert_same_penalty(quick(nudged(loop)), constraint.measure(nudged(loop)))


@pytest.mark.parametrize("side", ["inputs", "outputs"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_near_frequencies_have_the_terms_of_all_and_need_no_poles(kind, side, monkeypatch):
    loop = random_loop(kind)
    margin = disk_margin(loop, 1e-2, side=side)
    assert DiskMargin(margin / 2, at=side).measure_near_limits(loop) == ([], None)

    constraint = DiskMargin(1.05 * margin, at=side)
    terms, quick = constraint.measure_near_limits(loop)
    assert penalty_of(terms)[0] > 0
    assert_same_penalty(terms, constraint.measure(loop))
    expected = constraint.measure(nudged(loop))
    monkeypatch.delattr(np.linalg, "eigvals")
    assert_same_penalty(quick(nudged(loop)), expected)


def test_a_damping_is_followed_from_a_little_above_its_limit():
    loop = random_loop("lagged")
    least = damping_ratios(in_band(loop.poles, (0, np.inf))).min()
    assert Damping(least / 1.5).measure_near_limits(loop) == ([], None)
    terms, quick = Damping(least / 1.1).measure_near_limits(loop)
    assert not terms and quick is not None


def test_both_margins_and_the_outages_share_one_response(monkeypatch):
    loop = random_loop("lagged")
    DiskMargin(0.01).measure_near_limits(loop)
    monkeypatch.delattr(loop_response.LoopResponse, "_under_gain")
    assert DiskMargin(0.01, at="outputs").measure_near_limits(loop) == ([], None)
    assert len(near_outages(loop, [[link] for link in loop.links])) < len(loop.links)


def test_a_subclass_that_replaces_the_measure_is_steered_by_its_own():
    @dataclass(frozen=True)
    class Renamed(DiskMargin):
        pass

    @dataclass(frozen=True)
    class Stricter(DiskMargin):
        def measure(self, loop):
            return [(term + 0.01, slope) for term, slope in super().measure(loop)]

    assert OptionalMembers(Renamed(0.5)).measure_near_limits is not None
    assert OptionalMembers(Stricter(0.5)).measure_near_limits is None
