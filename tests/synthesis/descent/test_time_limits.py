"""A time limit that ends at any reading of the clock leaves a sound design, and ends the run."""

import numpy as np
import pytest
from cases import zones

from topodsl import (
    DecayRate,
    DiskMargin,
    H2Bound,
    Plant,
    Posterior,
    Problem,
    Structure,
    Topology,
    gross,
)
from topodsl.synthesis.descent.objective import Objective

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.TopodslWarning")
METHODS = ["codesign", "control_aware", "min_links", "descent"]
A, B = np.array([[1.1, 0.5], [0.4, 0.9]]), np.array([[1, 0.2], [0.1, 1]])
TWO, COST = {"inputs": [1, 1], "outputs": [1, 1]}, H2Bound.lqr(1, 1)


@pytest.fixture
def late_evaluations(clock, monkeypatch):
    """A list that gains an entry whenever the objective is evaluated after the deadline."""
    evaluate = Objective.at
    late = []

    def counted(objective, *arguments, **options):
        if clock.has_jumped:
            late.append(objective)
        return evaluate(objective, *arguments, **options)

    monkeypatch.setattr(Objective, "at", counted)
    return late


def check(design, best, late_evaluations):
    assert len(late_evaluations) < 60
    late_evaluations.clear()
    assert design.status != "infeasible" and design.lower_bound <= best.objective + 1e-6
    if design.gain is None:
        assert design.status == "unknown" and design.reason
    else:
        assert design.verify() and design.lower_bound <= design.objective
        assert design.status == "feasible" or design.objective <= best.objective + 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_the_time_may_end_at_every_reading(method, clock, late_evaluations, shrink):
    plant = Plant.from_state_space(A, B, **TWO)
    topology = Topology([(0, 1)], cost=0.1)
    shrink(descent_evaluations=30)  # More restarts would only repeat the readings.
    problem = Problem(plant, topology=topology).add(Structure(gross), COST)
    best = problem.solve(method, time_limit=10, solver="native")
    readings, found = clock.readings, []
    for last in range(readings):
        clock.restart(jump_after=last + 1)
        check(
            design := problem.solve(method, time_limit=10, solver="native"), best, late_evaluations
        )
        found.append(design.gain is not None)
    assert readings > 10 and found[-1] and not found[0]


def unstable():
    return Problem(Plant.from_state_space(A, B, **TWO), topology=Topology("all", cost=0.1))


def noisy_model():
    plant = Plant.from_state_space(A, B, np.eye(2), **TWO, load_cov=1, sensor_cov=0.1)
    return Problem(plant, topology=Topology("all", cost=0.1))


def recorded():
    data = zones(0, 200, Posterior(0.8))[1]
    return Problem(Plant(**TWO, lag="auto"), data, Topology("all", cost=1e-5))


@pytest.mark.parametrize(
    "make, constraints, options",
    [
        (unstable, [DecayRate(0.3)], {"method": "descent"}),
        (unstable, [DiskMargin(0.72)], {"method": "descent"}),
        (unstable, [DecayRate(0.5)], {"refine": True}),
        (noisy_model, [], {"method": "codesign"}),
        (recorded, [], {"method": "descent"}),
    ],
)
def test_the_time_may_end_at_every_place_that_reads_the_clock(
    make, constraints, options, clock, late_evaluations
):
    """These runs read the clock thousands of times, so each place's first reading stands for it."""

    def solve():
        problem = make().add(Structure(gross), COST, *constraints)
        return problem.solve(**options, time_limit=10, solver="native")

    best = solve()
    assert best.verify()
    for first in sorted(numbers[0] for numbers in clock.places.values()):
        clock.restart(jump_after=max(first, 1))
        design = solve()
        # A lag or a regularisation that was cut short makes it another problem.
        same = design.layout == best.layout and design.promise is None
        check(design, best if same or design.gain is None else design, late_evaluations)


def double_integrator():
    model = [[1, 0.5], [0, 1]], [0.125, 0.5], [1, 0]
    return Problem(
        Plant.from_state_space(*model, inputs=[1], outputs=[1], load_cov=1, sensor_cov=1)
    )


def test_a_memory_that_a_time_limit_cut_short_is_not_kept():
    problem = double_integrator().add(COST)
    assert problem.solve("descent", time_limit=0).layout.lag == 1
    assert problem.solve("descent").layout.lag == double_integrator().add(COST).layout.lag > 1


@pytest.mark.parametrize("method", METHODS)
def test_a_stable_plant_has_a_certified_gain_from_the_start(method):
    problem = Problem(Plant.from_state_space(A / 2, B, **TWO), topology=Topology("all", cost=0.1))
    design = problem.add(Structure(gross), COST).solve(method, time_limit=0)
    assert design.verify() and not design.K.any() and design.links == []


def test_a_demand_that_is_still_unmet_at_the_limit_says_what_was_reached(clock):
    problem = Problem(Plant.from_state_space(A, B, **TWO)).add(COST, DiskMargin(1.9))
    problem.solve("descent", time_limit=100)
    clock.restart(jump_after=clock.readings // 2)
    reason = problem.solve("descent", time_limit=100).reason
    assert "time limit" in reason and "so far reached a disk margin of" in reason
