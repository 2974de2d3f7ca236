"""The status that a result earns, and Ctrl-C while a result is being finished."""

import math

import numpy as np
import pytest

from topodsl import DiskMargin, H2Bound, Plant, Problem, Structure, Topology, gross
from topodsl.synthesis import descent
from topodsl.synthesis.finish import status_of
from topodsl.synthesis.result import Result, Solution

SOLUTION = Solution(delta=np.zeros((1, 1), bool), K=np.zeros((1, 1)), certificate=None)
SIZES = {"inputs": [1, 1], "outputs": [1, 1]}
A = np.array([[1.1, 0.0], [0.5, 0.9]])


def solved(lower_bound, may_be_optimal=True):
    return Result(
        solution=SOLUTION, objective=100.0, lower_bound=lower_bound, may_be_optimal=may_be_optimal
    )


@pytest.mark.parametrize(
    ("result", "status"),
    [
        (solved(99.5), "optimal"),
        (solved(98.5), "feasible"),
        (solved(-math.inf), "feasible"),
        (solved(100.0, may_be_optimal=False), "feasible"),
        (Result.infeasible("A proof."), "infeasible"),
        (Result(lower_bound=100.0), "unknown"),
        (Result(lower_bound=math.inf), "unknown"),
    ],
)
def test_optimal_and_infeasible_each_need_their_proof(result, status):
    assert status_of(result, gap=0.01) == status


def interrupt(*arguments, **options):
    raise KeyboardInterrupt


def problem(**options):
    plant = Plant.from_state_space(A, np.eye(2), **SIZES)
    declared = Problem(plant, topology=Topology("all", cost=0.1), **options)
    return declared.add(Structure(gross), H2Bound())


def test_a_gain_that_is_not_yet_checked_on_the_declared_problem_is_withheld(monkeypatch):
    scenario = Plant.from_state_space(A, 2 * np.eye(2), **SIZES)
    for step, declared in [
        ("certify_measures", problem().add(DiskMargin(0.1))),
        ("refine_gain", problem(scenarios=[scenario])),
    ]:
        assert declared.solve().verify()
        with monkeypatch.context() as patch:
            patch.setattr(descent, step, interrupt)
            design = declared.solve()
        assert design.status == "unknown" and design.gain is None
        assert design.reason == "Interrupted before any gain was certified."


def test_ctrl_c_during_refinement_keeps_the_proved_optimum(monkeypatch):
    unrefined = problem().solve()
    monkeypatch.setattr(descent, "refine_solution", interrupt)
    design = problem().solve(refine=True)
    assert design.status == "optimal" and design.verify()
    assert design.control_cost == unrefined.control_cost
