"""Plants with symbols, and the plants that they give once numbers are put in."""

from dataclasses import fields

import networkx as nx
import numpy as np
import pytest
import sympy
from sympy.abc import a, b, c

from topodsl import DeclarationError, NormBound, Plant, Problem, record, swing_plant

SIZES = {"inputs": [1], "outputs": [1]}


def assert_same(plant, expected):
    for field in fields(Plant):
        if field.name != "model":
            np.testing.assert_equal(getattr(plant, field.name), getattr(expected, field.name))
    for field in fields(plant.model):
        value = getattr(plant.model, field.name)
        wanted = getattr(expected.model, field.name)
        if isinstance(wanted, np.ndarray):
            np.testing.assert_allclose(value, wanted, rtol=1e-13)
        else:
            assert value == wanted


def test_a_swing_plant_with_numbers_put_in_is_the_one_made_from_them():
    prior = NormBound(50)

    def made(inertia, coupling, dt):
        graph = nx.Graph([("north", "east", {"k": coupling}), ("east", "south", {"k": 1.1})])
        return swing_plant(
            graph, inertia=[inertia, 0.7, 2 * inertia], coupling="k", dt=dt, prior=prior
        )

    symbolic = made(a, b, c)
    assert symbolic.dt is None and symbolic.lag == 2
    assert_same(symbolic.subs({a: 1.3, "b": np.float64(0.9), c: 0.1}), made(1.3, 0.9, 0.1))
    partly = symbolic.subs({"c": 0.1})
    assert partly.model.symbolic and partly.dt == 0.1
    assert_same(partly.subs({b: a}).subs({a: 2}), made(2, 2, 0.1))
    with pytest.raises(DeclarationError, match=r"plant\.subs"):
        record(partly, 10)


def test_the_common_angle_of_a_symbolic_swing_plant_is_exactly_at_one():
    plant = swing_plant(nx.cycle_graph(3), damping=a).subs({a: b + 0.1})
    A = plant.model.exact[0]
    assert A * sympy.Matrix([1, 0] * 3) == sympy.Matrix([1, 0] * 3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compute_delay": 0, "names": ["tank"], "dt": 0.5, "disturbance_cov": 3},
        {"process_cov": 2, "sensor_cov": 0.1, "load_cov": 0.3},
        {"sensor_cov": 0.1, "lag": 4},
    ],
)
@pytest.mark.parametrize("coupling", [0, 0.4])
def test_what_was_declared_stays_and_an_open_lag_is_chosen_again(options, coupling):
    def made(pole, coupling):
        A = [[pole, coupling], [0, 0.5]]
        return Plant.from_state_space(A, [1, 1], [[1, 0]], **SIZES, **options)

    assert_same(made(a, b).subs({a: 1.2}).subs({b: coupling}), made(1.2, coupling))


def test_patterns_functions_and_decimals():
    pattern = Plant.from_state_space([[True]], [[True]], **SIZES)
    expected = Plant.from_state_space([[2]], [[3]], **SIZES)
    assert_same(pattern.subs({"a_0_0": 2, "b_0_0": 3}), expected)
    plant = Plant.from_state_space([[a**b + sympy.sin(c)]], [[a + b - 0.3]], **SIZES)
    numeric = plant.subs({a: 0.1, b: 0.2, c: 1})
    assert numeric.model.A[0, 0] == pytest.approx(0.1**0.2 + np.sin(1))
    assert not Problem(numeric).fixed_modes([]).stabilizable


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([(a, 1)], "must be a dict"),
        ({"x": 1}, "no symbol 'x'. It has a, b, up"),
        ({a: 1, "a": 2}, "twice"),
        ({a: "1"}, "value of a must be"),
        ({a: np.nan}, "value of a must be"),
        ({a: 1j}, "value of a must be"),
        ({a: [1, 2]}, "value of a must be"),
        ({a: True}, "value of a must be"),
        ({a: 0}, r"With a = 0, A\[0, 0\] = up/a"),
        ({b: -1}, r"B\[0, 0\] = sqrt\(b\) is no finite real"),
        ({"up": -1}, "declared positive"),
        ({a: 1e-200, b: 1, "up": 1e200}, "`A`"),
    ],
)
def test_bad_values_are_refused(values, message):
    up = sympy.Symbol("up", positive=True)
    plant = Plant.from_state_space([[up / a]], [[sympy.sqrt(b)]], **SIZES)
    with pytest.raises(DeclarationError, match=message):
        plant.subs(values)


def test_bad_plants_are_refused():
    graph = nx.path_graph(2)
    namesakes = Plant.from_state_space([[a]], [[sympy.Symbol("a", real=True)]], **SIZES)
    for make, message in (
        (lambda: swing_plant(graph).subs({a: 1}), "no symbols"),
        (lambda: Plant(lag=1, **SIZES).subs({a: 1}), "no symbols"),
        (lambda: namesakes.subs({"a": 1}), "2 different symbols"),
        (lambda: swing_plant(graph, inertia=[a, -1]), "positive"),
        (lambda: swing_plant(graph, inertia=sympy.Symbol("h", negative=True)), "positive"),
        (lambda: swing_plant(graph, inertia=[a, b, c]), "one number, or 2"),
        (lambda: swing_plant(graph, damping=[a, "b"]), "`damping` must be"),
        (lambda: swing_plant(graph, dt=a).subs({a: -1}), "`dt` must be"),
        (lambda: Plant.from_state_space([[a]], [[1]], dt=b, **SIZES), "`dt` must be"),
    ):
        with pytest.raises(DeclarationError, match=message):
            make()
