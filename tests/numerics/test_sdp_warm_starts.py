"""Warm starts, rough answers, and the cheap parts of a step."""

import re

import numpy as np
import pytest

from numerics.test_sdp_native import FAMILIES, synthesis
from topodsl.numerics.sdp import Block, Program, solve
from topodsl.numerics.sdp.program import Conic
from topodsl.numerics.sdp.scaling import Scaling
from topodsl.synthesis.search.pool import Key, Pool, Query, Record


def iterations(outcome):
    return sum(map(int, re.findall(r"(\d+) iterations", outcome.detail)))


def without(problem, variable):
    kept = np.delete(np.arange(len(problem.cost)), variable)
    blocks = tuple(Block(b.name, b.constant, b.coefficients[:, kept]) for b in problem.blocks)
    return Program(problem.cost[kept], blocks, problem.rows[:, kept], problem.offsets)


@pytest.mark.parametrize("multipliers", [0, 2])
def test_a_warm_start_gives_the_same_answers_sooner(multipliers):
    problem = synthesis(0, multipliers)
    warm_start, saved = solve(problem).warm_start, 0
    for variable in range(0, len(problem.cost), 4):
        child = without(problem, variable)
        cold, warm = solve(child), solve(child, start=warm_start)
        assert warm.status == cold.status != "failed"
        assert warm.value == pytest.approx(cold.value, rel=1e-5)
        saved += iterations(cold) - iterations(warm)
    assert saved > len(problem.cost) / 4


@pytest.mark.parametrize("spoil", [np.negative, lambda w: w * np.nan, lambda w: w[:, 1:]])
def test_a_useless_start_changes_nothing(spoil):
    cold = solve(synthesis(0))
    warm = solve(synthesis(0), start=spoil(cold.warm_start))
    assert (warm.status, warm.value) == ("optimal", cold.value) and "qics" not in warm.detail


def test_a_rough_answer_brackets_the_optimum_and_respects_the_cutoff():
    full, rough = solve(synthesis(0)), solve(synthesis(0), rough=0.03)
    assert rough.status == "stopped" and iterations(rough) < iterations(full)
    assert 0.97 * rough.value <= rough.bound <= full.value <= rough.value
    cutoff = 0.9999 * full.value
    assert solve(synthesis(0), rough=0.03, cutoff=cutoff).bound >= cutoff


def test_a_rough_record_answers_only_rough_queries_that_it_cannot_prune():
    record = Record(Key(0), "stopped", bound=99.0, value=100.0)
    assert record.answers(Query(Key(0), 110, rough=0.03))
    assert not record.answers(Query(Key(0), 110))
    assert not record.answers(Query(Key(0), 99.5, rough=0.03))


def test_the_pool_starts_from_the_tightest_relaxation_and_drops_idle_warm_starts(shrink):
    shrink(warm_start_bytes=16)
    known = Pool(3)
    for zeros in 0b000, 0b001:
        known.add(Record(Key(zeros), "optimal", float(zeros)), np.full(1, float(zeros)))
    assert known.warm_start(0b011) == 0b001 and known.warm_start(0b010) == 0b000
    known.add(Record(Key(0b100), "optimal", 4.0), np.full(1, 4.0))
    assert known.warm_start(0b011) == 0b000 and known.warm_start(0b101) == 0b100


@pytest.mark.parametrize("family", FAMILIES)
def test_the_correctors_for_large_programs_reach_the_same_optimum(family, shrink):
    problem = FAMILIES[family](1)
    small = solve(problem)
    shrink(more_correctors_from=0)
    large = solve(problem)
    assert large.status == small.status and "qics" not in large.detail
    assert large.value == pytest.approx(small.value, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_rough_reach_is_near_the_least_eigenvalue(seed):
    conic = Conic.stack(synthesis(0))
    step = np.random.default_rng(seed).normal(size=len(conic.constant))
    for block in conic.blocks(step):
        block[:] = block + block.T
    least = min(np.linalg.eigvalsh(block)[0] for block in conic.blocks(step))
    assert Scaling(conic).estimated_max_step(step, 1.0) == pytest.approx(-1 / least, rel=0.02)
