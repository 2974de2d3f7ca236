"""Jobs on executors, and the settings of a run."""

import math
import threading
import warnings
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import pytest
import threadpoolctl

from topodsl.errors import DeclarationError, TopodslWarning
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.workers import run_all
from topodsl.synthesis.settings import Settings


def test_answers_keep_the_order_of_their_jobs():
    second_done = threading.Event()

    def square(job, deadline):
        assert deadline == NO_DEADLINE
        if job == 0:
            assert second_done.wait(60)
        if job == 2:
            second_done.set()
        return job**2

    with ThreadPoolExecutor(2) as pool:
        assert run_all(square, range(5), pool) == [0, 1, 4, 9, 16]
    assert run_all(square, range(5), None) == [0, 1, 4, 9, 16]
    assert run_all(square, [], None) == []


def test_blas_has_one_thread_with_or_without_an_executor():
    def threads(*_):
        return {
            b["num_threads"] for b in threadpoolctl.threadpool_info() if b["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        assert run_all(threads, [0], None) + run_all(threads, [0, 1], pool) == [{1}] * 3
        assert 2 in threads()


def test_lost_jobs_are_redone_here_with_one_warning():
    def only_here(job, _):
        assert threading.current_thread() is threading.main_thread()
        return job

    with ThreadPoolExecutor(2) as pool, pytest.warns(TopodslWarning, match="executor") as caught:
        assert run_all(only_here, range(5), pool) == [0, 1, 2, 3, 4]
    assert len(caught) == 1


def test_an_error_of_the_job_is_not_blamed_on_the_executor():
    with ThreadPoolExecutor(2) as pool, warnings.catch_warnings(action="error"):
        with pytest.raises(ZeroDivisionError):
            run_all(lambda job, _: 1 / job, [1, 0], pool)
        assert run_all(lambda job, _: None, [1], pool) == [None]


@pytest.mark.parametrize("threads", [0, 2])
def test_at_the_deadline_running_jobs_answer_and_no_more_start(threads, clock):
    all_started = threading.Barrier(max(threads, 1))

    def use_up_the_time(job, deadline):
        all_started.wait(60)
        clock.now = 1000.0
        return round(deadline.moment, -2)

    with ThreadPoolExecutor(2) as pool:
        answers = run_all(use_up_the_time, range(3), pool if threads else None, Deadline(1000.0))
    assert answers == [1000, 1000 if threads else None, None]


def test_a_silent_executor_does_not_outlast_the_deadline(shrink):
    class Silent(Executor):
        def submit(self, *_):
            return Future()

    shrink(worker_grace_seconds=0)
    assert run_all(pytest.fail, range(3), Silent(), Deadline.after(0.01)) == [None] * 3


def test_a_closed_dask_client_is_refused():
    distributed = pytest.importorskip("dask.distributed")
    local = {
        "processes": False,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "n_workers": 1,
        "dashboard_address": None,
    }
    with distributed.Client(**local) as client:
        executor = Settings.checked(None, "native", client, None, None).executor
        moments = run_all(lambda _, deadline: deadline.moment, [1, 2], executor)
        assert moments == [math.inf] * 2
    for closed in client, executor:
        with pytest.raises(DeclarationError, match="has been closed"):
            Settings.checked(None, "native", closed, None, None)
