"""A printed problem shows the robust LMI with its multipliers, and the relaxation's rule."""

import re

import numpy as np
import pytest
from cases import h2_problem, noisy_data, random_plant, task_of

from topodsl import Problem, Topology, block_diagonal, ferrante, gross

PLANT = random_plant(1, (1, 1), (1, 1), radius=0.9)


def test_the_printed_robust_lmi_is_the_one_that_is_solved():
    problem = h2_problem(PLANT, data=noisy_data(PLANT))
    lines = str(problem).splitlines()
    first = next(k for k, line in enumerate(lines) if "for every (A, B)" in line) + 1
    printed = [
        re.split(r" {3,}", line.split("[")[1].split("]")[0].strip())
        for line in lines[first : first + 3]
    ]
    assert printed == [
        ["X - E·Eᵀ - E·Π₂₂·Eᵀ", "A·G + B·L", "-E·Π₂₁"],
        ["·", "G + Gᵀ - X", "Vᵀ"],
        ["·", "·", "-Π₁₁"],
    ]

    misdp = task_of(problem).misdp()
    part = misdp.parts[0]
    coordinates = misdp.switches.coordinates
    x = np.append(np.random.default_rng(0).standard_normal(coordinates.size), 1)
    X, G, L = (coordinates.value(misdp.shared.get(name), x) for name in "XGL")
    plant_set = problem.uncertainty
    A, B, E = plant_set.dynamics
    tau = coordinates.value(part.variables["stability"], x).ravel()
    Pi = np.tensordot(tau, plant_set.forms, 1)
    V = plant_set.whitener @ np.vstack([G, L])
    r = len(V)
    AG = A @ G + B @ L
    border = -E @ Pi[r:, :r]
    expected = np.block(
        [
            [X - E @ E.T - E @ Pi[r:, r:] @ E.T, AG, border],
            [AG.T, G + G.T - X, V.T],
            [border.T, V, -Pi[:r, :r]],
        ]
    )
    solved = misdp.entries(part, part.inequalities[0]) @ x
    assert solved.reshape(expected.shape) == pytest.approx(expected)


def test_each_uncertain_block_column_has_its_own_multiplier():
    class Sector:
        def lower(self, ctx):
            M = ctx.G - ctx.AG
            ctx.lmi("sector", [[M + M.T, M - M.T], [None, M + M.T]])

    printed = str(Problem(PLANT, noisy_data(PLANT)).add(Sector()))
    assert "-Π'₁₁" in printed
    assert "Un is E times" in printed


def test_a_known_plant_has_no_multiplier():
    assert "Π" not in str(h2_problem(PLANT))


@pytest.mark.parametrize(
    ("relaxation", "rule"),
    [(gross, "δᵢₖ = 1 ⇒ Gₖⱼ = 0"), (block_diagonal, "k ≠ j ⇒ Gₖⱼ = 0"), (ferrante, "of Λi is 0")],
)
def test_the_relaxation_states_its_rule(relaxation, rule):
    problem = h2_problem(PLANT, Topology(), noisy_data(PLANT), relaxation)
    assert "δᵢⱼ = 0 ⇒ Lᵢⱼ = 0" in str(problem)
    assert rule in str(problem)
    assert problem._repr_latex_().isascii()
