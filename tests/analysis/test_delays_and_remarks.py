"""Delay margins where loci are hard to tell apart, and what the table says of the controller."""

import json
import math
import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
from loops import random_loop, with_gain

from topodsl import H2Bound, Plant, Problem
from topodsl.analysis import margins as margins_module
from topodsl.analysis.broken_loop import BrokenLoop
from topodsl.analysis.delay_margin import counted_margin, delay_margin
from topodsl.analysis.delayed_loops import DelayedLoops
from topodsl.analysis.margins import margins_of
from topodsl.numerics.mu import best_scaling
from topodsl.plant.layout import Kind

ANGLES = np.append(0, np.geomspace(1e-4, np.pi, 120))


def first_order_loops(poles, gains):
    """x(k+1) = pole·x(k) − gain·x(k − d) in each channel, with the channels mixed."""
    n = len(poles)
    mixing = np.eye(n) + 0.3 * np.cos(np.arange(n * n)).reshape(n, n)
    B = np.linalg.inv(mixing)
    C = -mixing @ np.diag(gains)
    return BrokenLoop(A=np.diag(poles) + B @ C, B=B, C=C)


def unstable_roots(poles, gains, delay):
    """The roots outside the unit circle of zᵈ(z − pole) + gain, over all channels."""
    polynomials = [
        [1, -pole, *[0] * (delay - 1), gain] for pole, gain in zip(poles, gains, strict=True)
    ]
    return sum(np.count_nonzero(np.abs(np.roots(row)) > 1) for row in polynomials)


def margin_by_roots(poles, gains):
    return next(d for d in range(1, 200) if unstable_roots(poles, gains, d)) - 1


@pytest.mark.parametrize("unstable_pole", [1.1, 1.2, 1.3])
def test_a_locus_that_lies_near_the_circle_lends_its_phase_to_no_other(unstable_pole):
    """The second locus stays just outside the circle, near +1, while the first crosses near −1."""
    poles = [unstable_pole, 0.5]
    gains = [1.02 * (unstable_pole - 1), 0.502]
    broken = first_order_loops(poles, gains)
    expected = margin_by_roots(poles, gains)
    assert counted_margin(DelayedLoops(broken), ANGLES) == delay_margin(broken, 0) == expected


def test_loci_of_one_modulus_keep_their_own_phases():
    """A ring of like agents has a conjugate pair of gains, which cross at one frequency."""
    turn = np.exp(0.7j)
    gain = 0.05 * np.array([[turn.real, turn.imag], [-turn.imag, turn.real]])
    broken = BrokenLoop(A=np.eye(2) - gain, B=np.eye(2), C=-gain)
    expected = margin_by_roots([1, 1], [0.05 * turn, 0.05 / turn])
    assert counted_margin(DelayedLoops(broken), ANGLES) == expected


def test_a_locus_that_only_just_leaves_the_circle_is_seen():
    """L = g / (z² − z + 0.6) peaks at 1.0001, between two samples."""
    z = np.exp(1j * np.linspace(0, np.pi, 10**5))
    gain = 1.0001 * np.abs(z**2 - z + 0.6).min()
    A = np.array([[1, -0.6 - gain], [1, 0]])
    broken = BrokenLoop(A=A, B=np.eye(2, 1), C=np.array([[0, -gain]]))
    radii = [np.abs(np.roots([1, -1, 0.6, *[0] * d, gain])).max() for d in range(20)]
    assert max(radii[:15]) < 1 < radii[15]
    assert counted_margin(DelayedLoops(broken), ANGLES) == 15


@pytest.mark.parametrize("claimed", [0, 5, 12, 115, 400, math.inf])
def test_the_poles_overrule_a_wrong_count(claimed):
    poles = [1.0, 0.9]
    gains = [0.2, 0.05]
    loops = DelayedLoops(first_order_loops(poles, gains))
    assert loops.confirmed(claimed, ANGLES) == margin_by_roots(poles, gains) == 7


def test_the_argument_principle_counts_the_poles_of_like_agents():
    poles = [1.0, 1.0, 0.95]
    gains = [0.02, 0.02, 0.07]
    loops = DelayedLoops(first_order_loops(poles, gains))
    for delay in 1, 45, 46, 47, 48, 77, 78, 79, 200:
        assert loops.unstable_poles(delay, ANGLES) == unstable_roots(poles, gains, delay)


def test_one_number_has_no_scaling_to_find():
    norm, _ = best_scaling(np.array([[0.3 + 0.4j]]), np.zeros(1), tolerance=-1)
    assert norm == pytest.approx(0.5)


def with_own_pole(pole):
    """A loop whose controller feeds back one stored command, which gives it this pole."""
    loop = random_loop("lagged")
    layout = loop.layout
    K = loop.K * (layout.kind != Kind.INPUT)
    K[0, (layout.channel == 0) & (layout.age == 1)] = pole
    return with_gain(loop, K)


@pytest.mark.parametrize(
    ("pole", "remark", "figure"),
    [
        (0.9, "stable by itself\n", "|z| = 0.9, a time constant of 0.949 s"),
        (0.9992, "but it all but integrates", "|z| = 0.9992, a time constant of 125 s"),
        (0.999999, "but it all but integrates", "|z| = 0.999999,"),
        (-0.995, "but it rings", "|z| = 0.995,"),
        (1.0, "UNSTABLE by itself", "steady gain   infinite"),
    ],
)
def test_a_slow_controller_is_remarked_on(pole, remark, figure):
    table = str(margins_of(with_own_pole(pole), int, 0.1))
    assert remark in table
    assert figure in table


def test_a_large_loop_computes_the_dear_figures_only_when_they_are_read(monkeypatch):
    monkeypatch.setattr(margins_module, "MOST_STATES_PRINTED_IN_FULL", 0)
    margins = margins_of(random_loop("lagged"), int, None)
    assert ".output_disk computes it" in str(margins)
    assert ".site_outages computes it" in str(margins)
    assert f"{margins.output_disk:.3g}, at all sensors" in str(margins)


def test_margins_are_plain_data():
    margins = margins_of(random_loop("lagged"), int, None)
    assert json.loads(json.dumps(asdict(margins)))["disk"] == margins.disk
    for same in replace(margins), pickle.loads(pickle.dumps(margins)):
        assert same == margins
        assert same.dc_gain == margins.dc_gain


def test_a_weight_adds_no_pole_to_the_loop():
    plant = Plant.from_state_space([[0.5]], [[1.0]], inputs=[1], outputs=[1], dt=0.1)
    resonance = ([1, 1, 4], [1, 0.1, 4])
    design = Problem(plant).add(H2Bound.lqr(1, 1, weight=resonance)).solve("descent")
    assert design.poles().closed.radius == pytest.approx(abs(0.5 + design.K[0, 0]))
    assert design.poles().open.radius == pytest.approx(0.5)


def test_the_tables_say_where_their_seconds_come_from():
    plant = Plant.from_state_space([[0.5]], [[1.0]], inputs=[1], outputs=[1])
    design = Problem(plant).add(H2Bound()).solve("descent")
    for table in design.margins, design.poles:
        assert "declared" not in str(table())
        assert "0.1 s, as declared with the plant" in str(table(replace(plant, dt=0.1)))
