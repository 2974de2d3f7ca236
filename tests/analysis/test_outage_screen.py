"""The screen of outages, against the eigenvalues of each outage's own loop."""

from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pytest

from topodsl import ClosedLoop, H2Bound, Plant, Problem, SurviveOutage, Topology
from topodsl.analysis.outage_screen import OutageScreen
from topodsl.analysis.outages import unstable_outages
from topodsl.numerics.zeros import zeros_inside

SEEDS = range(30)


@pytest.fixture
def screened(shrink):
    shrink(screened_outages_from=0, screened_terms_per_entry=1e6)


def coupled_loop(seed):
    """An unstable plant in mixed units, whose optimal gain leans on its links."""
    rng = np.random.default_rng(seed)
    inputs = [1, 1, 1 + seed % 2, int(seed % 5 > 0)]
    units = 10 ** rng.uniform(-2, 2, 8)
    A = rng.standard_normal((8, 8)) + rng.choice([0, 3]) * np.eye(8)
    A *= rng.choice([0.99, 1.05, 1.3]) / np.abs(np.linalg.eigvals(A)).max()
    B = units[:, None] * rng.standard_normal((8, sum(inputs)))
    plant = Plant.from_state_space(
        units[:, None] * A / units, B, inputs=inputs, outputs=[2] * 4, process_cov=np.diag(units**2)
    )
    cost = H2Bound.lqr(np.diag(units**-2), 10 ** rng.uniform(0, 2) * np.eye(sum(inputs)))
    topology = Topology.fixed(list(permutations(range(4), 2)))
    design = Problem(plant, topology=topology).add(cost).solve("descent")
    return ClosedLoop(design.certificate.uncertainty, design.K, design.delta)


@pytest.fixture(scope="module")
def loops():
    return [coupled_loop(seed) for seed in SEEDS]


def outages_of(loop):
    """Each link, two links to one receiver, and two links to different receivers."""
    return [[link] for link in loop.links] + [[(1, 0), (2, 0)], [(0, 1), (1, 0)]]


def test_the_screen_finds_exactly_the_poles_beyond_the_radius(loops, screened):
    verdicts = {"harmless": 0, "located": 0, "undecided": 0}
    for loop in loops:
        outages = outages_of(loop)
        for radius in 1, (1 + loop.radius) / 2:
            screen = OutageScreen(loop, outages, radius)
            suspects = {suspect.position: suspect for suspect in screen.suspects}
            for position, links in enumerate(outages):
                outage = loop.without(links)
                beyond = np.flatnonzero(np.abs(outage.poles) > radius)
                suspect = suspects.get(position)
                if suspect is None:
                    verdicts["harmless"] += 1
                    assert not len(beyond)
                elif suspect.poles is None:
                    verdicts["undecided"] += 1
                else:
                    verdicts["located"] += 1
                    nearest = np.abs(suspect.poles[:, None] - outage.poles).argmin(axis=1)
                    assert sorted(nearest) == beyond.tolist()
                    assert suspect.poles == pytest.approx(outage.poles[nearest], abs=1e-7)
                    for k, gradient in zip(nearest, screen.pole_gradients(suspect), strict=True):
                        assert gradient == pytest.approx(outage.pole_gradient(k), 1e-4, 1e-9)
    assert verdicts["harmless"] > 100
    assert verdicts["located"] > 30
    assert verdicts["undecided"] < sum(verdicts.values()) / 5


@pytest.mark.parametrize("excess", [1e-3, 1e-9])
def test_a_pole_just_beyond_the_radius_is_never_passed(loops, screened, excess):
    for loop in loops:
        for links in outages_of(loop):
            radius = loop.without(links).radius / (1 + excess)
            assert OutageScreen(loop, [links], radius).suspects


def test_the_screen_changes_no_term_and_no_verdict(loops, shrink):
    def figures(loop):
        terms = SurviveOutage().measure(loop)
        values = sorted(value for value, _ in terms)
        slope = sum((value * gradient for value, gradient in terms), 0 * loop.K)
        words = SurviveOutage().reached(loop)
        return values, slope, words, unstable_outages(loop, outages_of(loop))

    plain = [figures(loop) for loop in loops]
    shrink(screened_outages_from=0, screened_terms_per_entry=1e6)
    for loop, (values, slope, words, unstable) in zip(loops, plain, strict=True):
        new_values, new_slope, new_words, new_unstable = figures(loop)
        assert new_values == pytest.approx(values, abs=1e-5)
        assert new_slope == pytest.approx(slope, rel=1e-4, abs=1e-8)
        assert new_words == words
        assert new_unstable == unstable


def test_verify_refuses_exactly_the_loops_with_an_unstable_outage(loops, screened):
    verdicts = set()
    for loop in loops:
        proof = SimpleNamespace(
            layout=loop.layout, uncertainty=loop.region, K=loop.K, delta=loop.delta
        )
        survives = all(loop.without([link]).radius < 1 for link in loop.links)
        assert SurviveOutage().verify(proof) == survives
        verdicts.add(survives)
    assert verdicts == {True, False}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_zeros_inside_the_circle_are_those_of_the_polynomial(seed):
    rng = np.random.default_rng(seed)
    coefficients = np.append(1, rng.standard_normal(64) * 2 * 0.8 ** np.arange(64))
    roots = np.roots(coefficients[::-1])
    inside = roots[np.abs(roots) < 1]
    zeros = zeros_inside(coefficients, error=0)
    assert len(zeros) == len(inside)
    assert np.poly(zeros) == pytest.approx(np.poly(inside), abs=1e-9)
    assert zeros_inside(coefficients, error=np.abs(coefficients).sum()) is None
