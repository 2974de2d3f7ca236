"""A descent that gives back its start, or that Ctrl-C ends, says so."""

from dataclasses import replace

import numpy as np
import pytest
from cases import chain4, h2_problem, task_of

from topodsl import DecayRate, H2Bound, Plant, Problem, TopodslWarning, Topology
from topodsl.numerics.deadline import NO_DEADLINE
from topodsl.synthesis.descent import centralized, refinement, run
from topodsl.synthesis.descent.objective import Objective, objective_of
from topodsl.synthesis.descent.spaces import Pattern
from topodsl.synthesis.settings import Settings

LINKS = Topology.fixed([(0, 1), (1, 2), (2, 1), (2, 3)])


def scalar_plant(a, b):
    return Plant.from_state_space([[a]], [[b]], inputs=[1], outputs=[1])


def interrupt(*arguments, **keywords):
    raise KeyboardInterrupt


@pytest.mark.parametrize("options", [{"method": "descent"}, {"refine": True}])
def test_a_descent_that_can_take_no_step_says_so(options, monkeypatch):
    monkeypatch.setattr("topodsl.synthesis.descent.lbfgs._line_search", lambda *arguments: None)
    monkeypatch.setattr(refinement, "_better_minima", lambda *arguments: iter(()))
    with pytest.warns(TopodslWarning, match="could take no step"):
        design = h2_problem(chain4(), LINKS).solve(**options)
    assert design.verify() and design.control_cost > 479.1 and "start" in design.reason


@pytest.mark.parametrize("options", [{"method": "descent"}, {"refine": True}])
def test_a_descent_that_can_evaluate_nothing_says_so(options, monkeypatch):
    problem = h2_problem(chain4(), LINKS).add(DecayRate(0.999))
    relaxed = problem.solve()
    monkeypatch.setattr(Objective, "at", lambda *arguments, **keywords: None)
    with pytest.warns(TopodslWarning, match="could not evaluate"):
        design = problem.solve(**options)
    assert design.control_cost == pytest.approx(relaxed.control_cost, rel=1e-4)
    assert "start" in design.reason


def test_ctrl_c_while_descent_is_set_up_gives_a_design(monkeypatch):
    monkeypatch.setattr(run, "_fixed_modes", interrupt)
    design = h2_problem(chain4(), LINKS).solve("descent")
    assert design.status == "unknown" and "Interrupted" in design.reason


@pytest.mark.parametrize("step", ["objective_of", "_better_minima", "certify"])
def test_ctrl_c_in_a_refinement_is_told_even_of_an_optimal_design(step, monkeypatch):
    problem = h2_problem(chain4(), LINKS)
    monkeypatch.setattr("topodsl.synthesis.baselines.CentralizedGain.as_root", lambda *_: None)
    monkeypatch.setattr(refinement, step, interrupt)
    design = problem.solve(refine=True)
    assert design.verify() and "Refinement was cut short" in design.reason


def test_a_minimum_is_kept_if_the_next_barrier_cannot_be_evaluated(monkeypatch):
    task = task_of(Problem(scalar_plant(0.99, 1)).add(H2Bound.lqr(1, 1), DecayRate(0.999)))
    objective = objective_of(task, NO_DEADLINE)
    start = objective.at(np.zeros((1, 1)), centralized.initial_log_multipliers(objective))
    minimise = centralized.minimise

    def minimise_and_then_fail(*arguments, **keywords):
        minimum = minimise(*arguments, **keywords)
        monkeypatch.setattr(Objective, "at", lambda *arguments, **keywords: None)
        return minimum

    monkeypatch.setattr(centralized, "minimise", minimise_and_then_fail)
    space = Pattern(task.layout, np.zeros((1, 1), dtype=bool))
    _, minimum = centralized.minimise_with_barrier(
        objective, space, start, tolerance=1e-6, steps=50
    )
    assert minimum.costs.sum() < start.costs.sum() / 10


def test_the_uncertified_gain_must_serve_every_scenario():
    main = task_of(Problem(scalar_plant(1.2, 1)).add(H2Bound()))
    opposite = task_of(Problem(scalar_plant(1.2, -1)).add(H2Bound()))
    settings = Settings("native")
    assert refinement.uncertified_centralized_gain(main, settings) is not None
    both = replace(main, scenarios=(opposite,))
    assert refinement.uncertified_centralized_gain(both, settings) is None
