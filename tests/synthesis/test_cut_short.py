"""A design says when its search was cut short, and a solve ends near its time limit."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from topodsl import FileError, H2Bound, Plant, Problem, Structure, TopodslWarning, Topology, gross
from topodsl.numerics.deadline import NO_DEADLINE, POINTS_FINISHED_LATE, Deadline
from topodsl.numerics.riccati import lqr
from topodsl.numerics.sdp import Outcome
from topodsl.numerics.workers import Workers
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.search.checkpoint import Checkpoint

TWO = {"inputs": [1, 1], "outputs": [1, 1]}
STABLE = np.array([[0.6, 0.3], [0.2, 0.5]])
UNSTABLE = np.array([[1.1, 0.5], [0.4, 0.9]])


def problem_of(A, **options):
    plant = Plant.from_state_space(A, np.eye(2), **TWO)
    problem = Problem(plant, topology=Topology("all", cost=0.5), **options)
    return problem.add(Structure(gross), H2Bound.lqr(1, 1))


@pytest.mark.filterwarnings("ignore::topodsl.TopodslWarning")
@pytest.mark.parametrize("method", ["descent", "codesign"])
def test_a_design_that_time_made_worse_says_so(method, clock, shrink):
    shrink(descent_evaluations=30)
    problem = problem_of(UNSTABLE)
    whole = problem.solve(method, time_limit=10, solver="native")
    assert whole.reason == ""
    worse = 0
    for last in range(1, clock.readings, 2):
        clock.restart(jump_after=last)
        design = problem.solve(method, time_limit=10, solver="native")
        if design.objective > whole.objective * (1 + 1e-3):
            worse += 1
            assert design.reason.count("time limit") == 1
            assert design.reason in repr(design)
    assert worse > 2


def test_descent_that_ctrl_c_ends_says_so(monkeypatch):
    evaluate = Objective.at
    calls = []

    def interrupted_once(objective, *arguments, **options):
        calls.append(None)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return evaluate(objective, *arguments, **options)

    monkeypatch.setattr(Objective, "at", interrupted_once)
    design = problem_of(UNSTABLE).solve("descent")
    assert design.status == "feasible" and design.verify()
    assert design.reason.startswith("The search was interrupted.")
    assert "interrupted" in repr(design)


@pytest.mark.parametrize("method", ["descent", "codesign"])
def test_no_control_for_lack_of_time_is_warned_of(method):
    with pytest.warns(TopodslWarning, match="time limit was reached.*K = 0"):
        design = problem_of(STABLE).solve(method, time_limit=0)
    assert not design.K.any()


def test_no_control_that_is_the_best_design_is_not_warned_of():
    plant = Plant.from_state_space(STABLE, np.zeros((2, 2)), **TWO)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        design = Problem(plant).add(H2Bound.lqr(1, 1)).solve("descent", time_limit=1000)
    assert not design.K.any() and "time limit" not in design.reason


def test_a_part_of_a_deadline_tells_the_whole_and_no_other_part(clock):
    whole = Deadline.after(10)
    first, second = whole.share(0.1), whole.share(0.9)
    clock.now = 5
    assert first.passed and not second.passed and not whole.passed
    assert whole.has_stopped_work and not second.has_stopped_work
    assert not NO_DEADLINE.share(0.1).passed and not NO_DEADLINE.has_stopped_work


@pytest.mark.parametrize("method", ["descent", "codesign"])
def test_many_scenarios_are_not_all_set_up_after_the_time_limit(method, clock):
    scenario = Plant.from_state_space(STABLE, np.eye(2), **TWO)
    problem = problem_of(STABLE, scenarios=[scenario] * 10 * POINTS_FINISHED_LATE)
    clock.tick = 1
    design = problem.solve(method, time_limit=8)
    assert design.status == "unknown" and "Setting up the scenarios" in design.reason
    assert clock.readings < 2 * POINTS_FINISHED_LATE


def test_a_job_that_a_closing_executor_cancels_is_run_here():
    release = threading.Event()
    executor = ThreadPoolExecutor(1)
    executor.submit(release.wait)
    workers = Workers(executor, NO_DEADLINE)
    workers.submit("ticket", lambda deadline: 42)
    closing = threading.Timer(0.05, executor.shutdown, [False], {"cancel_futures": True})
    closing.start()
    try:
        with pytest.warns(TopodslWarning, match=r"executor failed \(CancelledError"):
            assert workers.collect() == ("ticket", 42)
    finally:
        release.set()


def test_a_search_that_gives_up_says_so(monkeypatch):
    monkeypatch.setattr("topodsl.numerics.sdp.solve", lambda *_, **__: Outcome("failed"))
    plant = Plant.from_state_space(
        1.1 * np.eye(4) + 0.1, np.eye(4), inputs=[1] * 4, outputs=[1] * 4
    )
    problem = Problem(plant, topology=Topology("all", cost=0.1)).add(Structure(gross), H2Bound())
    assert "gave up with links still to try" in problem.solve(solver="native").reason


def test_a_checkpoint_that_cannot_be_saved_is_warned_of_once(tmp_path, monkeypatch):

    save = Checkpoint.save

    def disk_fills(file, bound):
        if file._search.solves:
            raise FileError("The disk is full.")
        save(file, bound)

    monkeypatch.setattr(Checkpoint, "save", disk_fills)
    with pytest.warns(TopodslWarning, match="disk is full") as caught:
        design = problem_of(UNSTABLE).solve(checkpoint=tmp_path / "search.json", solver="native")
    assert design.status == "optimal"
    assert sum("disk is full" in str(warning.message) for warning in caught) == 1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("size", [1e160, 1.7e308, np.inf, np.nan])
def test_the_riccati_solver_gives_up_on_numbers_that_overflow(size):
    A = np.array([[size, 0.0], [1.0, 0.5]])
    assert lqr(A, np.eye(2), np.diag([0.0, 1, 0, 1])) is None
