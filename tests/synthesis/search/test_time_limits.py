"""A clock that ends the run at each of its readings: solvers, search, fixed modes and diagnosis."""

import logging

import numpy as np
import pytest
from analysis.test_fixed_modes import forced_zeros
from cases import fixed_mode3, h2_problem, noisy_data, random_plant, task_of
from numerics.test_sdp_solvers import lqr

from topodsl import DecayRate, H2Bound, Problem, Structure, Topology, gross
from topodsl.analysis.fixed_modes import Screen, fixed_modes, proved_classic_modes
from topodsl.lmi.link_program import cheapest_choices
from topodsl.numerics import sdp
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.sdp.check import Referee
from topodsl.numerics.sdp.schur import Schur
from topodsl.plant.topology import link_matrix
from topodsl.synthesis.finish import status_of
from topodsl.synthesis.infeasibility import Diagnosis
from topodsl.synthesis.search.pool import Pool
from topodsl.synthesis.search.run import search
from topodsl.synthesis.search.state import SearchState
from topodsl.synthesis.settings import Settings

DEADLINE = Deadline(1.0)


@pytest.fixture
def runs(clock, monkeypatch):
    """Gives the result with all the time that it needs, then those that end at each reading."""
    factor = Schur.factor
    late_factorisations = []

    def counted(*arguments):
        late_factorisations.append(clock.has_jumped)
        return factor(*arguments)

    def whole_and_cut(work, step=1):
        whole = work()
        cut = []
        for readings in range(clock.readings)[::-step]:
            clock.restart(jump_after=readings)
            cut.append(work())
        assert not any(late_factorisations)
        return whole, cut

    monkeypatch.setattr(Schur, "factor", counted)
    return whole_and_cut


@pytest.mark.parametrize("solver", ["native", "qics"])
def test_an_sdp_ends_in_the_iteration_that_meets_the_deadline(solver, clock, runs, monkeypatch):
    program, late_offers, offer = lqr(0)[0], [], Referee.offer

    def counted(*arguments, **options):
        late_offers[-1] += clock.has_jumped
        return offer(*arguments, **options)

    def work():
        late_offers.append(0)
        return sdp.solve(program, solver, deadline=DEADLINE)

    monkeypatch.setattr(Referee, "offer", counted)
    whole, cut = runs(work)
    assert whole.status == "optimal" and max(late_offers) <= 3
    assert {outcome.status for outcome in cut} == {"failed", "optimal"}
    assert all(o.bound <= whole.value and o.value >= whole.bound for o in cut)
    assert any(o.status == "failed" and o.x is not None for o in cut)


@pytest.mark.parametrize(
    ("control", "budget", "big_m"), [(True, None, None), (False, 1, None), (True, None, 100)]
)
def test_a_search_claims_only_what_it_proved_by_the_deadline(control, budget, big_m, runs):
    plant = random_plant(2, (1, 1), (1, 1))
    task = task_of(h2_problem(plant, Topology("all", cost=0.3 if control else 1, budget=budget)))
    misdp, prices = task.misdp(big_m), task.choices.cost * (1 if control else -1)

    def work():
        state = SearchState(misdp, prices, control, 1e-4, Pool(len(misdp.switches.cells)))
        return search(state, Settings("native", DEADLINE, progress=False))

    whole, cut = runs(work, 17 if big_m else 1)  # Big-M takes many more iterations
    assert status_of(whole, 1e-4) == "optimal"
    assert {status_of(found, 1e-4) for found in cut} == {"unknown", "feasible", "optimal"}
    for found in cut:
        assert found.lower_bound <= whole.objective and found.objective >= whole.lower_bound
        if status_of(found, 1e-4) == "optimal":
            assert found.objective == pytest.approx(whole.objective, rel=2e-4)
        else:
            assert "time limit" in found.reason
        if (best := found.solution) is not None:
            assert best.certificate.check(best.K, best.delta)
            assert best.delta.sum() <= (budget or 2)


def test_an_integer_program_that_gets_no_time_proves_nothing(runs):
    prices, at_least_two = np.array([3.0, 1, 2]), np.array([[1.0, 1, 1, -2]])
    whole, (cut,) = runs(lambda: cheapest_choices(prices, at_least_two, deadline=DEADLINE))
    assert whole.chosen.tolist() == [False, True, True] and cut == (None, False)


def test_fixed_modes_that_run_out_of_time_offer_no_untested_remedy(clock, runs):
    plant = fixed_mode3()
    layout, zeros = plant.layout, forced_zeros(plant)
    delta, plant_set = link_matrix([(0, 2)], layout), Problem(plant, noisy_data(plant)).uncertainty
    options = {"zeros": zeros, "relaxation": "gross", "candidates": link_matrix("all", layout)}

    def report(delta, deadline=NO_DEADLINE, uncertainty=None):
        source = {"model": plant.model, "uncertainty": uncertainty}
        return fixed_modes(layout, delta, **source, **options, deadline=deadline)

    whole, cut = runs(lambda: report(delta, DEADLINE))
    assert whole.remedies and not whole.cut_short
    assert cut[-1].cut_short and not cut[-1].remedies
    assert all(found.classic == [1] for found in cut)
    for links in {tuple(links) for found in cut for links in found.remedies}:
        assert not report(delta | link_matrix(links, layout)).obstructed

    clock.restart(jump_after=0)
    assert report(delta, uncertainty=plant_set).suspected
    assert not report(delta, DEADLINE, plant_set).suspected
    exact = Problem(plant).uncertainty
    assert Screen(exact, zeros)(delta) and not Screen(exact, zeros, DEADLINE)(delta)
    assert proved_classic_modes(exact, delta) and not proved_classic_modes(exact, delta, DEADLINE)


def test_a_diagnosis_gives_the_true_cause_or_says_that_time_ran_out(runs):
    problem = Problem(random_plant(2, (1, 1), (1, 1)), topology=Topology.fixed([]))
    problem = problem.add(Structure(gross), DecayRate(0.999), H2Bound(gamma=0.01))
    task = task_of(problem)
    misdp = task.misdp()
    whole, cut = runs(
        lambda: Diagnosis(task, problem._declared, "native", DEADLINE).reason(misdp), 7
    )
    assert "needs gamma above" in whole and "DecayRate" not in whole
    assert set(cut) == {whole, "The time limit left no time to find the cause."}


def test_the_search_logs_its_steps(caplog):
    problem = h2_problem(random_plant(2, (1, 1), (1, 1)), Topology("all", cost=0.3))
    with caplog.at_level(logging.INFO, "topodsl.synthesis.search"):
        design = problem.solve()
    lines = [
        r.getMessage() for r in caplog.records if r.name.startswith("topodsl.synthesis.search")
    ]
    assert "2 choices of link" in lines[0] and any("Best so far" in line for line in lines)
    assert f"ended at objective {design.objective:.6g}" in lines[-1]
