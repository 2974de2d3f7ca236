"""The values of a model's symbols at which a further mode is fixed, against the numeric test."""

import pickle
from collections import Counter
from itertools import combinations, permutations

import networkx as nx
import numpy as np
import pytest
import sympy
from sympy import Eq
from sympy.abc import a, b, c, d

from topodsl import (
    EnergyBound,
    Integral,
    Plant,
    Posterior,
    Problem,
    Structure,
    Topology,
    block_diagonal,
    ferrante,
    gross,
    record,
    swing_plant,
)
from topodsl.analysis.fixed_modes import exceptions, polynomials


def listed(report):
    return [(entry.conditions, entry.mode, entry.classic) for entry in report.exceptions]


def text(report):
    return " ".join(str(report).split())


def twins(first=a, second=b):
    """Two modes on one input, which cannot tell them apart if they are equal."""
    return Plant.from_state_space(sympy.diag(first, second), [1, 1], inputs=[1], outputs=[2])


def test_two_modes_on_one_input_must_differ():
    report = Problem(twins()).fixed_modes([])
    assert not report.obstructed and not report.exceptions_cut_short
    assert listed(report) == [([Eq(a, b)], b, True)]
    assert "Where a = b: the classic mode b." in text(report)
    assert Problem(twins().subs({a: b})).fixed_modes([]).classic == [b]


def test_what_is_stable_or_ruled_out_is_not_listed():
    up, more = sympy.symbols("up more", positive=True)
    for plant in twins(a, 0.5), twins(up, -more), twins(a**2 + 2, 1), twins(1 / a + 2, 2):
        report = Problem(plant).fixed_modes([])
        assert report.exceptions == [] and not report.exceptions_cut_short
        assert "No special values" in text(report)


def test_conditions_may_be_nonlinear_or_hold_other_functions():
    assert listed(Problem(twins(a**2 + b**2, 2)).fixed_modes([])) == [
        ([Eq(a**2 + b**2, 2)], 2, True)
    ]
    sine = sympy.sin(a)
    assert listed(Problem(twins(3 * sine, 2)).fixed_modes([])) == [
        ([Eq(sine, sympy.Rational(2, 3))], 2, True)
    ]


def test_a_mode_may_need_two_conditions():
    plant = Plant.from_state_space([[2]], [[a - b, c - 1]], inputs=[2], outputs=[1])
    (entry,) = Problem(plant).fixed_modes([]).exceptions
    assert set(entry.conditions) == {Eq(a, b), Eq(c, 1)} and entry.mode == 2


def test_a_second_copy_of_a_mode_that_is_always_fixed():
    T = sympy.Matrix([[1, 1, 0], [0, 1, 1], [1, 0, 1]])
    A = T * sympy.diag(2, 2, a) * T.inv()
    plant = Plant.from_state_space(A, T * sympy.ones(3, 1), inputs=[1], outputs=[3])
    report = Problem(plant).fixed_modes([])
    assert report.classic == [2] and listed(report) == [([Eq(a, 2)], 2, True)]
    assert Problem(plant.subs({a: 2})).fixed_modes([]).classic == pytest.approx([2, 2])


def test_a_zero_that_hides_a_pole_or_blocks_an_integrator():
    plant = Plant.from_state_space([[0, 1], [0, 2]], [0, 1], [[-a, 1]], inputs=[1], outputs=[1])
    assert listed(Problem(plant).fixed_modes([])) == [([Eq(a, 2)], 2, True)]
    problem = Problem(plant).add(Integral())
    assert ([Eq(a, 1)], 1, True) in listed(problem.fixed_modes([]))
    relaxed = Problem(plant).add(Structure(gross)).fixed_modes([])
    assert relaxed.exceptions_cut_short and "a - 2 = 0, the plant needs other lags" in text(relaxed)


def test_a_design_dependent_exception():
    A = [[a, 0, 1], [0, b, 0], [1, 0, 0]]
    plant = Plant.from_state_space(A, [[1, 0], [1, 0], [0, 1]], inputs=[1, 1], outputs=[2, 1])
    assert Problem(plant).fixed_modes("all").exceptions == []
    report = Problem(plant).add(Structure(block_diagonal)).fixed_modes("all")
    assert listed(report) == [([Eq(a, b)], b, False)]
    assert "the design-dependent mode b" in text(report)


def test_tied_gains():
    plant = Plant.from_state_space([[a, 1], [1, b]], np.eye(2), inputs=[1, 1], outputs=[1, 1])
    links = [(0, 1), (1, 0)]
    tied = Structure(ferrante([[[0.1, -0.1], [-0.1, 0.1]]]))
    report = Problem(plant, topology=Topology.fixed(links)).add(tied).fixed_modes(links)
    assert listed(report) == [([Eq(a, b)], b + 1, False)]


def test_a_swing_plant_loses_no_mode_at_any_values():
    h = sympy.symbols("h:3")
    plant = swing_plant(nx.path_graph(3), inertia=h, damping=d, coupling=[a, b])
    report = Problem(plant).add(Structure(gross)).fixed_modes([(0, 1)])
    assert not report.obstructed and report.exceptions == [] and not report.exceptions_cut_short


def test_the_search_runs_once_and_only_when_asked(monkeypatch):
    calls = []
    run = exceptions._Search.run
    monkeypatch.setattr(exceptions._Search, "run", lambda *args: calls.append(run(*args)))
    report = pickle.loads(pickle.dumps(Problem(twins()).fixed_modes([])))
    assert not report.obstructed and not calls
    assert report.exceptions and "a = b" in str(report) and len(calls) == 1
    numeric = Problem(twins().subs({a: 2, b: 3})).fixed_modes([])
    assert numeric.exceptions == [] and "symbols" not in str(numeric)


def test_the_search_gives_up_within_its_budget_and_keeps_what_it_found(monkeypatch):
    monkeypatch.setattr(polynomials, "MOST_WORK", 50_000)
    dense = sympy.Matrix(5, 5, sympy.symbols("x:25"))
    B = sympy.diag(sympy.ones(2, 1), sympy.ones(5, 1))
    plant = Plant.from_state_space(sympy.diag(a, b, dense), B, inputs=[1, 1], outputs=[2, 5])
    report = Problem(plant).fixed_modes([])
    assert report.exceptions_cut_short and "gave up" in text(report)
    assert ([Eq(a, b)], b, True) in listed(report)

    pattern = Plant.from_state_space(np.ones((7, 7), bool), np.ones(7), inputs=[1], outputs=[7])
    report = Problem(pattern).fixed_modes([])
    assert report.exceptions_cut_short and "gave up" in text(report)


def test_a_dense_plant_of_long_decimals():
    rng = np.random.default_rng(0)
    A = sympy.Matrix(rng.normal(size=(3, 3)))
    A[0, 0] = a
    A[1, 2] = b
    B = rng.normal(size=3)
    report = Problem(Plant.from_state_space(A, B, inputs=[1], outputs=[3])).fixed_modes([])
    entry = report.exceptions[0]
    equation = entry.conditions[0].subs(a, 1)
    value = sympy.real_roots(equation.lhs - equation.rhs)[0].evalf(30)
    mode = float(entry.mode.subs({a: 1, b: value}))
    pencil = np.array(A.subs({a: 1, b: value}), float) - mode * np.eye(3)
    assert np.linalg.svd(np.column_stack([pencil, B]))[1][-1] < 1e-9


def planted_problem(rng):
    """A plant of two agents, and values at which one mode of one agent's own part is out of reach.

    Three entries are moved by symbols, so that the planted values are not the only special ones.
    """
    order = int(rng.integers(3, 5))
    A = rng.integers(-2, 4, (order, order)) * (rng.random((order, order)) < 0.5)
    B = np.zeros((order, 2), dtype=int)
    B[:2, 0] = 1
    B[-1, 1] = 1
    A[:2, :2] = [[3, 1], [1, 3]]  # The mode 2 has the left eigenvector [1, −1], which B misses.
    if rng.random() < 0.5:
        A[1, 2:] = A[0, 2:]  # Nothing else reaches it either, so it is classic.
    A = sympy.Matrix(A)
    planted = {symbol: int(rng.integers(1, 4)) for symbol in (a, b, c)}
    A[0, 0] += a - planted[a]
    for symbol in b, c:
        A[int(rng.integers(order)), int(rng.integers(order))] += symbol - planted[symbol]
    if rng.random() < 0.5:
        plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[2, order - 2])
    else:
        C = np.eye(order)[[0, *range(2, order)]]
        plant = Plant.from_state_space(A, B, C, inputs=[1, 1], outputs=[1, order - 2])
    links = [link for link in permutations(range(2), 2) if rng.random() < 0.5]
    relaxation = gross if rng.random() < 0.5 else block_diagonal
    return (
        plant,
        planted,
        lambda plant: Problem(plant).add(Structure(relaxation)).fixed_modes(links),
    )


def unstable_at(modes, point):
    """The values of those modes that lie clearly outside the circle at a point."""
    values = []
    for mode in modes:
        if type(mode).__name__ == "root":
            polynomial, index = mode.args
            values.append(
                np.roots(np.array(polynomial.subs(point).as_poly().all_coeffs(), float))[index]
            )
        else:
            values.append(complex(mode.subs(point)))
    return [value for value in values if abs(value) > 1.01]


def holds(entry, point):
    return all(condition.subs(point) for condition in entry.conditions)


def point_that_meets(entry, rng):
    """Rational values that meet the conditions, or None if a draw finds none."""
    equations = [condition for condition in entry.conditions if isinstance(condition, Eq)]
    for free in combinations((a, b, c), 3 - len(equations)):
        point = {symbol: sympy.Rational(int(rng.integers(11, 40)), 7) for symbol in free}
        unknowns = [symbol for symbol in (a, b, c) if symbol not in free]
        residuals = [sympy.numer(sympy.together(eq.lhs - eq.rhs)).subs(point) for eq in equations]
        if any(sympy.total_degree(residual, *unknowns) != 1 for residual in residuals):
            continue
        for values in sympy.linsolve(residuals, unknowns):
            point |= dict(zip(unknowns, values, strict=True))
            if all(value.is_Rational for value in values) and holds(entry, point):
                return point
    return None


def is_among(value, others):
    return any(abs(value - other) < 1e-3 for other in others)


def check_against_numbers(seed):
    """Compare both ways on one plant, and count the modes that were compared."""
    rng = np.random.default_rng(seed)
    plant, planted, tested = planted_problem(rng)
    report = tested(plant)
    gave_up = "too long" in text(report)
    counts = Counter(gave_up=gave_up)
    points = [planted, {symbol: sympy.Rational(rng.uniform(1, 3)) for symbol in planted}]
    points += [{symbol: int(rng.integers(-1, 4)) for symbol in planted} for _ in range(3)]
    points += filter(None, (point_that_meets(entry, rng) for entry in report.exceptions))
    for point in points:
        numbers = plant.subs(point)
        numeric = tested(numbers)
        met = [entry for entry in report.exceptions if holds(entry, point)]
        kinds = [(True, report.classic, numeric.classic)]
        if numbers.lag == plant.lag:  # Other lags give other closed sets.
            kinds.append((False, report.design_dependent, numeric.design_dependent))
        for classic, general, found in kinds:
            further = [entry.mode for entry in met if entry.classic or not classic]
            expected = unstable_at(general + further, point)
            assert all(is_among(value, found) for value in expected)
            unexplained = [mode for mode in found if not is_among(mode, expected)]
            assert gave_up or all(abs(mode) < 1.02 for mode in unexplained)
            of_this_kind = [entry.mode for entry in met if entry.classic == classic]
            counts[classic, plant.lag is None] += len(unstable_at(of_this_kind, point))
    return counts


def test_the_numeric_test_finds_a_further_mode_exactly_where_a_condition_holds():
    counts = sum(map(check_against_numbers, range(24)), Counter())
    assert not counts["gave_up"]
    assert len(counts) == 4 and min(counts.values()) >= 3


def test_the_advice_on_noise_finds_links_that_noise_alone_rules_out():
    plant = Plant.from_state_space([[1.2]], [[0.1]], inputs=[1], outputs=[1])
    data = record(plant, 10, process_noise=0.1, noise=EnergyBound(1))
    problem = Problem(plant, data, topology=Topology.fixed([])).add(Structure(gross))
    assert not problem.fixed_modes().obstructed
    assert "Too much noise" in problem.solve().reason


@pytest.mark.parametrize("noise", [EnergyBound(2e-4), Posterior(0.95), None])
def test_noisy_data_is_said_to_be_a_further_obstacle(noise):
    plant = Plant.from_state_space(
        [[0.9, 0.3], [0.2, 0.8]], np.eye(2), inputs=[1, 1], outputs=[1, 1]
    )
    data = record(plant, 40, process_noise=1e-3 if noise else 0, noise=noise)
    printed = text(Problem(plant, data).fixed_modes([]))
    assert ("noise alone can still" in printed) == (noise is not None)
    assert ("Topology.fixed" in printed) == (noise is not None)
