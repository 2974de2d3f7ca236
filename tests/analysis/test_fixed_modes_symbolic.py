"""Structurally fixed modes, of models with symbols and of zero patterns."""

from itertools import combinations, permutations

import numpy as np
import pytest
import sympy
from cases import fixed_mode3
from sympy.abc import a, b, c, z

from topodsl import Plant, Problem, Structure, Topology, block_diagonal, ferrante, gross
from topodsl.analysis.fixed_modes import modular

PAIRS = list(permutations(range(3), 2))


def report(A, B, C=None, D=None, *, inputs, outputs, links=(), relaxation=gross):
    plant = Plant.from_state_space(A, B, C, D, inputs=inputs, outputs=outputs)
    return Problem(plant).add(Structure(relaxation)).fixed_modes(links)


def uncontrolled(block):
    """The report on a block that no input reaches, beside one state that an input does."""
    A = sympy.diag(sympy.Matrix(block), c)
    return report(A, np.eye(A.rows)[-1], inputs=[1], outputs=[A.rows])


def test_modular_polynomials_match_sympy():
    rng = np.random.default_rng(0)
    for size in 1, 2, 5, 8:
        for density in 0.3, 1:
            A = rng.integers(modular.PRIME, size=(size, size))
            A *= rng.random((size, size)) < density
            expected = [
                int(term) % modular.PRIME for term in sympy.Matrix(A).charpoly().all_coeffs()
            ]
            assert modular.nonzero_spectrum(A) == np.trim_zeros(expected, "b")


def test_a_pattern_has_the_same_obstructions_as_its_numbers():
    model = fixed_mode3().model
    numeric = Problem(fixed_mode3()).add(Structure(gross))
    A = sympy.Matrix(model.A)
    A[2, 2] = a
    plant = Plant.from_state_space(A, model.B != 0, model.C, inputs=[1] * 3, outputs=[2] * 3)
    symbolic = Problem(plant).add(Structure(gross))
    for links in (links for size in range(4) for links in combinations(PAIRS, size)):
        found, expected = symbolic.fixed_modes(links), numeric.fixed_modes(links)
        assert (a in found.classic) == bool(expected.classic)
        assert found.obstructed == expected.obstructed
        assert found.remedies == expected.remedies
    found = symbolic.fixed_modes([])
    assert found.classic == found.conditional == [a] and found.tolerance == 0
    assert "Conditionally obstructed" in str(found)


def test_boolean_entries_become_named_symbols():
    found = report(
        np.ones((2, 2), dtype=bool),
        np.array([False, True]),
        inputs=[0, 1],
        outputs=[1, 1],
        links=[(0, 1)],
        relaxation=block_diagonal,
    )
    assert (found.classic, found.design_dependent) == ([], [sympy.Symbol("a_0_0")])


def test_stability_is_decided_where_values_or_assumptions_allow():
    up = sympy.Symbol("up", positive=True)
    found = uncontrolled(sympy.diag(0, 0.5, -1, 1.2, 1 + up, sympy.sqrt(2), sympy.exp(-1), a, a))
    assert found.classic == [-1, sympy.Rational(6, 5), 1 + up, sympy.sqrt(2), a, a]
    assert found.conditional == [a, a]
    assert not found.stabilizable and str(found).startswith("Obstructed")
    assert not uncontrolled([[0.5]]).obstructed


def test_roots_are_written_as_formulas_numbers_or_by_their_polynomial():
    pair = uncontrolled([[a, 1], [b, a]]).classic
    assert {sympy.expand(mode) for mode in pair} == {a + sympy.sqrt(b), a - sympy.sqrt(b)}
    assert set(uncontrolled([[0, 1], [-1, 0]]).classic) == {sympy.I, -sympy.I}
    (real,) = uncontrolled([[0, 1, 0], [0, 0, 1], [1, 1, 0]]).classic
    assert float(real) == pytest.approx(max(np.roots([1, 0, -1, -1]).real))
    cubic = uncontrolled([[0, 1, 0], [0, 0, 1], [a, b, 0]]).classic
    assert [sympy.expand(mode.args[0] ** 2) for mode in cubic] == [
        sympy.expand((z**3 - b * z - a) ** 2)
    ] * 3


def test_shared_symbols_cancel_where_free_ones_do_not():
    sizes = {"inputs": [1], "outputs": [2]}
    assert report([[a, b], [b, a]], [1, 1], **sizes).classic == [a - b]
    assert not report([[a, b], [c, a]], [1, 1], **sizes).obstructed


def test_a_mode_that_no_output_sees():
    found = report([[a, 0], [1, b]], [1, 1], [[1, 0]], inputs=[1], outputs=[1])
    assert found.classic == [b] and not found.stabilizable and "no output sees" in str(found)


def test_tied_gains_with_symbols():
    plant = Plant.from_state_space([[a, b], [b, a]], np.eye(2), inputs=[1, 1], outputs=[1, 1])
    links, tied = [(0, 1), (1, 0)], ferrante([[[0.1, -0.1], [-0.1, 0.1]]])
    found = Problem(plant, topology=Topology.fixed(links)).add(Structure(tied)).fixed_modes(links)
    assert (found.classic, found.design_dependent) == ([], [a + b])


def test_expressions_evaluate_to_the_numeric_modes():
    """With feedthrough, uneven lags and an agent that has no input."""
    total = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A = sympy.Matrix([[a, 1, 0], [b, 2, seed % 2], [seed % 3, 0, c]])
        B, D = np.eye(3)[:, [seed % 3]], [[0], [seed // 4]]
        C = sympy.Matrix([[1, 0, 0], [0, seed // 2 % 2, 1]])
        values = dict(zip((a, b, c), rng.uniform(2, 4, 3), strict=True))
        sizes = {"inputs": [0, 1], "outputs": [1, 1], "relaxation": block_diagonal}
        found = report(A, B, C, D, **sizes).design_dependent
        expected = report(
            np.array(A.subs(values), dtype=float), B, np.array(C, dtype=float), D, **sizes
        )
        numbers = [complex(mode.subs(values)) for mode in found]
        unstable = [number for number in numbers if abs(number) >= 1]
        assert np.poly(unstable) == pytest.approx(np.poly(expected.design_dependent)), seed
        total += len(unstable)
    assert total >= 8


def test_a_dense_block_is_counted_without_being_expanded():
    A = np.ones((24, 24), dtype=bool)
    A[:12, 12:] = False
    found = report(A, np.arange(24) == 23, inputs=[0, 1], outputs=[12, 12], links=[(0, 1)])
    assert len(set(found.classic)) == len(found.conditional) == 12
    assert not found.stabilizable and "unnamed" in str(found)


def test_a_constant_mode_is_found_inside_a_block_too_large_to_expand():
    size = 9
    flows = sympy.Matrix(size, size, lambda i, j: sympy.Symbol(f"k{i}{j}") if i != j else 0)
    A = 1.5 * sympy.eye(size) + flows - sympy.diag(*(sympy.ones(1, size) * flows))
    found = report(A, [1, -1] + [0] * (size - 2), inputs=[1], outputs=[size])
    assert found.classic == [sympy.Rational(3, 2)] and not found.conditional
