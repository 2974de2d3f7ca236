"""Jobs that share a large object, which crosses to each worker once."""

import os
import pickle
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import partial

import pytest

from topodsl import TopodslWarning
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.shared_jobs import SharedJobs


class Table(list):
    """It counts how often this process has pickled it."""

    pickles = 0

    def __reduce__(self):
        Table.pickles += 1
        return list, (list(self),)


def look_up(index, table):
    return table[index], os.getpid()


JOBS = [partial(look_up, index) for index in range(5)]


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2) as executor:
        yield executor


def test_answers_come_in_order_and_the_object_travels_only_at_first(pool):
    Table.pickles = 0
    jobs = SharedJobs(Table("abcde"), pool, NO_DEADLINE)
    for _ in range(30):
        letters, processes = zip(*jobs.answers(JOBS), strict=True)
        assert letters == tuple("abcde") and os.getpid() not in processes
    assert 1 <= Table.pickles <= 3 * len(JOBS)


def test_runs_that_take_turns_and_drop_jobs_do_not_mix_their_objects(pool):
    words = ["abcde", "fghij", "klmno"]
    runs = [SharedJobs(list(word), pool, NO_DEADLINE) for word in words]
    for word, jobs in 2 * list(zip(words, runs, strict=True)):
        dropped = jobs.answers(JOBS[::-1])
        assert next(dropped)[0] == word[-1]
        dropped.close()
        assert [letter for letter, _ in jobs.answers(JOBS)] == list(word)


def test_an_object_that_cannot_travel_is_used_here_with_one_warning(pool):
    jobs = SharedJobs([*"abcde", lambda: None], pool, NO_DEADLINE)
    assert jobs.is_usable
    with pytest.warns(TopodslWarning, match="executor") as caught:
        assert [letter for letter, _ in jobs.answers(JOBS)] == list("abcde")
    assert len(caught) == 1 and not jobs.is_usable


def test_a_silent_executor_does_not_outlast_the_deadline():
    class Silent(Executor):
        def submit(self, *_):
            return Future()

    jobs = SharedJobs(list("abcde"), Silent(), Deadline.after(0.01))
    assert [letter for letter, _ in jobs.answers(JOBS)] == list("abcde")
    assert not jobs.is_usable


def test_the_workers_themselves_do_not_travel(pool):
    assert pickle.loads(pickle.dumps(SharedJobs([], pool, NO_DEADLINE))) is None
