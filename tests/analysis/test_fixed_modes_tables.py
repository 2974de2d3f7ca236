"""Fixed modes on every kind of state table, against closed loops with random gains."""

import numpy as np
import pytest
import sympy

from analysis.test_fixed_modes import assert_modes
from topodsl import Plant, Structure, Topology, gross
from topodsl.analysis.fixed_modes import Screen, fixed_modes, proved_classic_modes
from topodsl.lmi.link_rules import ForcedZeros
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import link_choices, link_matrix

# Agent 0 drives an unstable state that only agent 1 sees, which in turn drives agent 2.
A = np.array([[0.5, 0, 0, 0], [1, 1.2, 0, 0], [0, 0.3, 0.6, 0.2], [0, 0, -0.2, 0.7]])
B = np.array([[1.0, 0], [0, 0], [0, 0], [0, 1]])
DELAYS = np.array([[0, 2, 0], [0, 0, 0], [1, 0, 0]])
TABLES = {
    "delay": lambda layout: layout.with_delays(DELAYS),
    "delay and integrator": lambda layout: layout.with_delays(DELAYS).with_integrators([2]),
    "measured": lambda layout: layout.with_measured([1, 0, 1], 2),
    "no compute delay": lambda layout: layout.with_compute_delay(0),
    "all": lambda layout: (
        layout.with_compute_delay(0).with_measured([0, 1, 0], 1).with_delays(DELAYS)
    ),
}


def plant_of(A, state_feedback):
    C, outputs = (None, [1, 1, 2]) if state_feedback else (np.eye(4)[:3], [1, 1, 1])
    return Plant.from_state_space(A, B, C, inputs=[1, 0, 1], outputs=outputs)


def zeros_of(layout, extended=True):
    return ForcedZeros(layout, link_choices(Topology("all"), layout), [Structure(gross)], extended)


def report(layout, links, model=None, plant_set=None, structured=False, extended=True):
    return fixed_modes(
        layout,
        link_matrix(links, layout),
        model=model,
        uncertainty=plant_set,
        zeros=zeros_of(layout, extended) if structured else None,
        relaxation="gross",
        candidates=link_matrix("all", layout),
    )


def unmoved(plant_set, links):
    """The unstable eigenvalues of A that a random gain on the links leaves in place."""
    (A, B, _), layout = plant_set.dynamics, plant_set.layout
    pattern = layout.pattern(link_matrix(links, layout))
    closed = A + B @ (pattern * np.random.default_rng(0).normal(size=pattern.shape))
    unstable = [mode for mode in np.linalg.eigvals(A) if abs(mode) > 1 - 1e-9]
    return [mode for mode in unstable if abs(np.linalg.eigvals(closed) - mode).min() < 1e-8]


@pytest.mark.parametrize("state_feedback", [False, True])
@pytest.mark.parametrize("table", TABLES)
def test_the_classic_modes_are_those_that_a_random_gain_leaves(table, state_feedback):
    plant = plant_of(A, state_feedback)
    layout, symbolic = TABLES[table](plant.layout), sympy.Matrix(A)
    symbolic[1, 1] = a = sympy.Symbol("a")
    plant_set = UncertaintySet.point(layout, plant.model.predictor(layout))
    for links, expected in ([], [1.2]), ([(0, 2), (2, 0)], []), ([(0, 1)], [1.2]), ([(1, 0)], []):
        assert_modes(unmoved(plant_set, links), expected)
        assert_modes(report(layout, links, plant.model).classic, expected)
        assert_modes(report(layout, links, plant_set=plant_set).classic, expected)
        exact = report(layout, links, plant_of(symbolic, state_feedback).model)
        assert exact.classic == [a] * len(expected)
        causes = proved_classic_modes(plant_set, link_matrix(links, layout))
        assert all(mode == pytest.approx(*expected) for cause in causes for mode in cause.modes)


@pytest.mark.parametrize("symbolic", [False, True])
def test_without_the_extended_form_a_late_link_leaves_a_mode_fixed(symbolic):
    plant = plant_of(sympy.Matrix(A) + sympy.diag(sympy.Symbol("a"), 0, 0, 0), True)
    plant = plant if symbolic else plant_of(A, True)
    assert not report(plant.layout, "all", plant.model, structured=True, extended=False).obstructed
    layout = plant.layout.with_delays(DELAYS)
    assert not report(layout, [(1, 0)], plant.model, structured=True).obstructed
    found = report(layout, [(1, 0)], plant.model, structured=True, extended=False)
    assert found.classic == [] and float(found.design_dependent[0]) == pytest.approx(1.2)
    assert "too new to have crossed a late link" in found.causes[0].reason
    assert not found.remedies and "Faster links" in str(found)
    if not symbolic:
        plant_set = UncertaintySet.point(layout, plant.model.predictor(layout))
        delta = link_matrix([(1, 0)], layout)
        assert Screen(plant_set, zeros_of(layout, False))(delta)
        assert not Screen(plant_set, zeros_of(layout))(delta)


def test_samples_that_no_controller_holds_hide_no_mode_and_add_none():
    plant = plant_of(A, False)
    longer = Layout(plant.inputs, plant.outputs, (3, 3, 3))
    layout = Layout(plant.inputs, plant.outputs, (1, 1, 1)).with_samples_of(longer)
    plant_set = UncertaintySet.point(layout, longer.moved(plant.model.predictor(longer), layout))
    for links, expected in ([], [1.2]), ([(1, 0)], []):
        assert_modes(unmoved(plant_set, links), expected)
        found = report(layout, links, plant_set=plant_set, structured=True)
        assert_modes(found.classic, expected)
        assert set(found.agents) <= {0, 1, 2}


def test_an_unstable_hidden_state_is_no_classic_mode_if_an_output_shows_it():
    layout = Layout((1,), (1,), (1,)).with_hidden(1)
    plant_set = UncertaintySet.point(layout, np.array([[0, 0, 1.0, 0], [0, 0, 1.1, 1]]))
    found = report(layout, [], plant_set=plant_set, structured=True)
    assert unmoved(plant_set, []) == found.classic == []
    assert not proved_classic_modes(plant_set, link_matrix([], layout))
    assert "the states that no controller holds" in found.causes[0].reason


@pytest.mark.parametrize(("pole", "modes"), [(1.0, [1.0]), (0.9, [])])
def test_a_measured_signal_that_drifts_is_named(pole, modes):
    layout = Layout((1,), (1,), (1,)).with_measured([1], 1)
    centre = np.array([[1, 0.5, 0.3, 1e-4], [1e-4, 1e-4, pole, 1e-4]])
    exact = UncertaintySet.point(layout, centre * (abs(centre) > 1e-3))
    found = report(layout, [], plant_set=exact)
    assert found.classic == modes and ("`feedforward`" in str(found)) == bool(modes)
    noisy = UncertaintySet(layout, centre, 0.01 * np.eye(4), np.diag([-1.0] * 4 + [1, 1])[None])
    found = report(layout, [], plant_set=noisy)
    assert not found.obstructed and found.suspected == pytest.approx(modes)
