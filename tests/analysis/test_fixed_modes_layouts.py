"""Fixed modes with integrators and longer lags, and those that are proved with no tolerance."""

import numpy as np
import pytest
import sympy
from cases import fixed_mode3

from analysis.test_fixed_modes import TOPOLOGIES, assert_modes, sparse_plant
from topodsl import Plant, Problem, record
from topodsl.analysis.fixed_modes import Screen, fixed_modes, proved_classic_modes
from topodsl.analysis.fixed_modes.nearby import sparsest_member
from topodsl.plant.layout import Layout
from topodsl.plant.plant import layout_at
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import link_matrix

COUPLED = np.array([[0.5, 0.2], [0.1, 0.6]])


def report(plant, layout, links):
    delta, every = link_matrix(links, layout), link_matrix("all", layout)
    source = {"model": plant.model, "uncertainty": None}
    return fixed_modes(layout, delta, **source, zeros=None, relaxation="", candidates=every)


def point(plant, integrators=()):
    layout = plant.layout.with_integrators(integrators)
    return UncertaintySet.point(layout, plant.model.predictor(layout))


def proved(plant_set, links):
    causes = proved_classic_modes(plant_set, link_matrix(links, plant_set.layout))
    return [mode for cause in causes for mode in cause.modes]


@pytest.mark.parametrize("symbolic", [False, True])
@pytest.mark.parametrize(("C", "input_lag"), [(None, 0), (np.eye(2), 0), (np.eye(2), 3)])
def test_an_integrator_that_no_input_can_close_is_a_fixed_mode_at_one(symbolic, C, input_lag):
    A = sympy.Matrix([[0.5, sympy.Symbol("a")], [0.1, 0.6]]) if symbolic else COUPLED
    plant = Plant.from_state_space(A, [[1], [0]], C, inputs=[1, 0], outputs=[1, 1])
    layout = layout_at(plant, plant.layout.lags, input_lag).with_integrators((1,))
    found = report(plant, layout, [])
    assert found.classic == [1] and found.agents == [1] and found.remedies == [[(1, 0)]]
    assert not report(plant, layout, [(1, 0)]).obstructed

    found = report(plant, layout.with_integrators((0, 1)), "all")
    assert found.classic == [1] and not found.stabilizable
    assert "integrated output" in found.causes[0].reason


@pytest.mark.parametrize("change", [{"input_lag": 3}, {"lags": (2, 1, 3)}, {"integrators": (0,)}])
def test_a_longer_state_keeps_the_symbolic_modes(change):
    a, b = sympy.symbols("a b")
    A = sympy.Matrix([[0.5, 0, 0, 0], [1, a, 0, 0], [0, 0, 0.7, 0], [1, 0, 0, b]])
    plant = Plant.from_state_space(
        A, np.eye(4)[:, [0, 2]], np.eye(4)[:3], inputs=[1, 0, 1], outputs=[1, 1, 1]
    )
    layout = Layout(plant.inputs, plant.outputs, **({"lags": plant.layout.lags} | change))
    assert report(plant, layout, []).classic == [b, a]
    assert report(plant, layout, [(1, 0)]).classic == [b]


@pytest.mark.parametrize(
    ("block", "modes"),
    [
        ([[1.2, 0], [0, 0.5]], [1.2]),
        ([[1, 1], [0, 1]], [1, 1]),
        ([[1, 1], [-1, 1]], [1 + 1j, 1 - 1j]),
    ],
)
def test_an_unstable_mode_that_no_output_sees(block, modes):
    A, T = np.block([[np.array([0.5, 0, 0])], [np.ones((2, 1)), np.array(block)]]), np.eye(3) + 0.3
    turned = T @ A @ np.linalg.inv(T), T @ np.ones(3), np.linalg.inv(T)[:1]
    found = Problem(Plant.from_state_space(*turned, inputs=[1], outputs=[1])).fixed_modes()
    assert_modes(found.classic, modes)
    assert not found.stabilizable and "no output sees it" in str(found)


def test_the_proved_modes_are_those_of_the_report():
    plant = fixed_mode3()
    data = record(plant, 20, episodes=4, initial_state=1)
    expected = [report(plant, plant.layout, links).classic for links in TOPOLOGIES]
    assert expected.count([1]) == 16
    for plant_set in point(plant), Problem(plant, data).uncertainty:
        for links, modes in zip(TOPOLOGIES, expected, strict=True):
            assert_modes(proved(plant_set, links), modes)


def test_a_proved_mode_stays_under_random_gains():
    rng, count = np.random.default_rng(0), 0
    for seed in range(60):
        plant, links = sparse_plant(seed)
        plant_set = point(plant, tuple(rng.choice(5, seed % 4, replace=False).tolist()))
        (A, B, _), pattern = (
            plant_set.dynamics,
            plant_set.layout.pattern(link_matrix(links, plant.layout)),
        )
        closed = A + B @ (pattern * rng.normal(size=pattern.shape))
        for mode in proved(plant_set, links):
            count += 1
            assert abs(mode) >= 1
            assert np.linalg.svdvals(closed - mode * np.eye(len(A)))[-1] < 1e-9
    assert count > 30


def test_more_integrators_than_inputs_are_proved_fixed():
    plant = Plant.from_state_space(COUPLED, [[1], [0]], inputs=[1, 0], outputs=[1, 1])
    every = link_matrix("all", plant.layout)
    assert proved(point(plant, (0, 1)), "all") == [1] and Screen(point(plant, (0, 1)), None)(every)
    assert proved(point(plant, (1,)), "all") == [] and not Screen(point(plant, (1,)), None)(every)


def test_one_mode_among_300_agents():
    A = 0.5 * np.eye(300) + 0.1 * (np.eye(300, k=1) + np.eye(300, k=-1))
    A[-1, -1], A[-2, -1] = 1.25, 0
    layout = Layout((1,) * 299 + (0,), (1,) * 300, None)
    plant_set = UncertaintySet.point(layout, np.hstack([A, np.eye(300, 299)]))
    (cause,) = proved_classic_modes(plant_set, link_matrix([], layout))
    assert "mode: 1.25, at agent 299" in cause.sentence
    assert proved(plant_set, [(299, 0)]) == []


def test_a_hidden_state_that_no_sample_shows():
    layout = Layout((1,), (1,), (1,), names=("only",)).with_hidden(2)
    psi = np.array([[0, 0, 0, 0.5, 1], [0, 0, 1.5, 0, 1], [0, 0, 0, 0.5, 1]])
    (cause,) = proved_classic_modes(UncertaintySet.point(layout, psi), np.zeros((1, 1), bool))
    assert cause.modes == [1.5] and "no output sees it" in cause.reason


@pytest.mark.parametrize(
    ("T", "expected"),
    [
        ([[1, 0, 0], [0, 1, 0]], [0.9, 0, 0.001]),  # the last coefficient is known
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]], [0.9, 0, 0]),
        ([[0, 1, 1]], [0.9, 0.001, 0]),  # the last two move together
    ],
)
def test_the_sparsest_member_under_a_whitener_of_any_shape(T, expected):
    T = 0.01 * np.array(T)
    form = np.diag([-1.0] * len(T) + [1.0])
    centre = np.array([[0.9, 0.002, 0.001]])
    plant_set = UncertaintySet(Layout((2,), (1,), None), centre, T, form[None])
    assert sparsest_member(plant_set)[0][0] == pytest.approx(expected, abs=1e-12)
