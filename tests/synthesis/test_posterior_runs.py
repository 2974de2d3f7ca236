"""`Posterior` with every method, relaxation and option of a run."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import zones

from topodsl import (
    DecayRate,
    H2Bound,
    HInfCost,
    Plant,
    Posterior,
    Problem,
    Stabilize,
    Structure,
    Topology,
    block_diagonal,
    ferrante,
    gross,
)

COST = H2Bound.lqr(1, 0.01)


def problem(samples=600, seed=0):
    data = zones(seed, samples, Posterior(0.9))[1]
    return Problem(Plant([1, 1], [1, 1], 1), data, Topology("all", cost=1e-5))


@pytest.mark.parametrize(
    "constraints, options",
    [
        ([Structure(gross)], {"big_m": 10}),
        ([Structure(ferrante)], {"refine": True}),
        ([Structure(block_diagonal), Stabilize(extended=False), DecayRate(0.8)], {}),
        ([Structure(gross)], {"method": "control_aware"}),
        ([Structure(gross)], {"method": "min_links"}),
        ([], {"method": "descent"}),
    ],
)
def test_the_true_plant_keeps_the_promise(constraints, options):
    design = problem().add(COST, *constraints).solve(**options)
    assert design.verify() and design.true_cost(zones()[0]) < design.control_cost
    assert design.nominal_cost < design.control_cost < design.open_loop_cost
    assert design.control_cost <= (design.unrefined_cost or np.inf)
    assert "not a worst-case guarantee" in str(design)


def test_a_term_that_is_not_h2_joins_the_promised_cost():
    design = problem().add(COST, HInfCost()).solve("descent")
    h2_part = design.control_cost - design.promise.other_cost
    assert design.verify() and design.nominal_cost < h2_part < 1.2 * design.nominal_cost
    assert not dataclasses.replace(design, control_cost=1.01 * h2_part).verify()


def test_an_executor_changes_nothing():
    alone = problem().add(COST).solve("descent")
    with ThreadPoolExecutor(2) as pool:
        shared = problem().add(COST).solve("descent", executor=pool)
    assert np.array_equal(alone.K, shared.K) and alone.control_cost == shared.control_cost


def test_a_checkpoint_resumes_whatever_time_the_first_call_had(tmp_path):
    short = problem(samples=16, seed=7).add(Structure(gross), COST)
    short.solve(checkpoint=tmp_path / "run.json", time_limit=0)
    design = short.solve(checkpoint=tmp_path / "run.json")
    assert design.promise.caution > 1 and design.verify()


def test_the_caution_is_no_objective_of_the_users():
    bare = problem().add(Structure(gross))
    assert bare.solve("min_links").control_cost is None
    assert [variable.name for variable in bare.lower(10).objective.function.variables] == ["delta"]
