"""Time limits, interrupts, checkpoints, executors, progress and memory."""

import itertools
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from cases import fixed_mode3, h2_problem, noisy_data

from topodsl import (
    Confidence,
    DecayRate,
    FileError,
    TooLargeError,
    TopodslWarning,
    Topology,
    swing_plant,
)
from topodsl.numerics import sdp

OPTIMUM = 46.652 + 4 * 2
FIXTURES = Path(__file__).parents[1] / "fixtures"


def problem(cost=2):
    return h2_problem(fixed_mode3(), Topology("all", cost))


def after(count, action, monkeypatch):
    """Run ``action`` in place of waiting, each time that an SDP starts after ``count`` others."""
    real, calls = sdp.solve, itertools.count()

    def solve(*arguments, **options):
        if next(calls) >= count:
            action()
        return real(*arguments, **options)

    monkeypatch.setattr(sdp, "solve", solve)


def interrupt():
    raise KeyboardInterrupt


def assert_optimal(design):
    assert design.status == "optimal" and design.verify()
    assert design.objective == pytest.approx(OPTIMUM, rel=1e-4)


@pytest.mark.parametrize("big_m", [None, 1e4])
@pytest.mark.parametrize("count", [2, 4, 6])
def test_an_interrupt_keeps_the_incumbent_and_a_true_gap(count, big_m, monkeypatch):
    after(count, interrupt, monkeypatch)
    design = problem().solve(big_m=big_m)
    assert design.status == "feasible" and "interrupted" in design.reason and design.verify()
    assert 44.3 < design.lower_bound < OPTIMUM < design.objective * (1 + 1e-4)
    assert design.gap == pytest.approx(1 - design.lower_bound / design.objective)


def test_a_time_limit_keeps_the_incumbent(clock, monkeypatch):
    after(3, lambda: clock.restart(jump_after=0), monkeypatch)
    design = problem().solve(time_limit=1e5)
    assert design.status == "feasible" and "time limit" in design.reason and design.verify()
    assert design.lower_bound < OPTIMUM < design.objective * (1 + 1e-4)


def test_a_few_sdps_find_a_design_near_the_optimum(monkeypatch):
    """The proof of the optimum, 1163.61, takes over a thousand SDPs. All links cost 1286.47."""
    after(8, interrupt, monkeypatch)
    design = h2_problem(swing_plant(nx.path_graph(6), seed=3), Topology("all", 20)).solve()
    assert design.status == "feasible" and design.verify()
    assert design.lower_bound < 1163.6 < design.objective < 1.04 * 1163.6


def test_no_time_at_all_is_unknown():
    design = problem().solve(time_limit=0)
    assert (design.status, design.sdp_solves, design.gap) == ("unknown", 0, np.inf)


def test_an_interrupted_sweep_keeps_what_it_has(monkeypatch):
    after(3, interrupt, monkeypatch)
    sweep = problem().sweep([2, 10])
    assert [design.status for design in sweep] == ["feasible"] * 2 and sweep[1].verify()


def test_a_wide_gap_stops_sooner():
    loose, tight = problem().solve(gap=0.2), problem().solve()
    assert loose.status == "optimal" and 1e-4 < loose.gap <= 0.2
    assert loose.sdp_solves < tight.sdp_solves and loose.lower_bound < OPTIMUM


@pytest.mark.parametrize("options", [{}, {"big_m": 1e4}, {"method": "min_links"}])
def test_a_checkpoint_resumes(options, tmp_path, monkeypatch):
    path, whole = tmp_path / "run.json", problem().solve(**options)
    with monkeypatch.context() as patch:
        after(whole.sdp_solves - 1, interrupt, patch)
        first = problem().solve(checkpoint=path, **options)
    kept = problem().solve(checkpoint=path, time_limit=0, **options)
    assert (kept.objective, kept.lower_bound) == pytest.approx(
        (first.objective, first.lower_bound), rel=1e-12
    )
    resumed = problem().solve(checkpoint=path, **options)
    assert resumed.status == "optimal" and resumed.verify()
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-5)  # the least gap
    assert resumed.sdp_solves < whole.sdp_solves
    assert [file.name for file in tmp_path.iterdir()] == ["run.json"]


def test_a_checkpoint_survives_a_kill(tmp_path):
    script = f"""
import itertools, os, time
from synthesis.test_long_runs import problem, sdp
real, calls, clock = sdp.solve, itertools.count(), itertools.count()
def solve(*arguments, **options):
    if next(calls) == 6:
        os.kill(os.getpid(), 9)
    time.monotonic = lambda now=1e9 + 1e3 * next(clock): now
    return real(*arguments, **options)
sdp.solve = solve
problem().solve(checkpoint={str(tmp_path / "run.json")!r})
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1]).returncode
    assert len(json.loads((tmp_path / "run.json").read_text())["records"]) >= 5
    resumed = problem().solve(checkpoint=tmp_path / "run.json")
    assert_optimal(resumed)
    assert resumed.sdp_solves < problem().solve().sdp_solves


@pytest.mark.parametrize(("version", "cost"), [(1, 2), (2, 10)])
def test_a_checkpoint_of_each_format_still_opens(version, cost, tmp_path):
    path, whole = (
        shutil.copy(FIXTURES / f"checkpoint_format{version}.json", tmp_path),
        problem(cost).solve(),
    )
    stored = json.loads(Path(path).read_text())
    kept, links = problem(cost).solve(checkpoint=path, time_limit=0), stored["incumbent"]["choices"]
    value = float(stored["incumbent"]["record"]["value"]) + cost * int(links, 16).bit_count()
    assert kept.verify() and kept.objective == pytest.approx(value)
    assert kept.lower_bound >= float(stored["bound"])
    resumed = problem(cost).solve(checkpoint=path)
    assert resumed.status == "optimal" and resumed.verify()
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-5)
    assert resumed.sdp_solves < whole.sdp_solves


def test_a_checkpoint_outlives_a_change_of_scaling(tmp_path, monkeypatch):
    """Format 1 scaled single entries, where this plant now gets other coordinates."""
    plant = swing_plant(nx.path_graph(2), inertia=1, dt=0.05)
    data = noisy_data(plant, samples=80, size=1e-4)
    fast = h2_problem(plant, Topology("all", 3000), data).add(DecayRate(0.999))
    path = shutil.copy(FIXTURES / "checkpoint_format1_noisy.json", tmp_path)
    for dear in 1e3, np.inf, 1e3:
        monkeypatch.setattr("topodsl.lmi.decorrelate._COSTLY_MARGIN", dear)
        kept = fast.solve(checkpoint=path, time_limit=0)
        assert (kept.objective, kept.lower_bound) == pytest.approx((54706.324, 48705.745))
        assert kept.verify() and json.loads(Path(path).read_text())["version"] == 2
    assert fast.solve(checkpoint=path).objective == pytest.approx(fast.solve().objective, rel=1e-4)


@pytest.mark.filterwarnings("ignore:The residual is not white")
def test_a_checkpoint_for_an_earlier_set_of_plants_lends_its_links(tmp_path, monkeypatch):
    plant, fixture = fixed_mode3(), FIXTURES / "checkpoint_format1_confidence.json"
    data = noisy_data(plant, samples=80, size=1e-4, noise=Confidence(0.95))
    noisy, path = h2_problem(plant, Topology("all", 10), data), shutil.copy(fixture, tmp_path)
    with pytest.raises(FileError, match="another problem"):
        h2_problem(plant, Topology("all", 11), data).solve(checkpoint=path)
    with monkeypatch.context() as patch, pytest.warns(TopodslWarning, match="no longer the one"):
        after(1, interrupt, patch)
        first = noisy.solve(checkpoint=path)
    assert first.links == [(0, 1), (1, 0)] and first.verify()
    assert Path(f"{path}.format1").read_bytes() == fixture.read_bytes()
    resumed = noisy.solve(checkpoint=path)
    assert resumed.status == "optimal"
    assert resumed.objective == pytest.approx(noisy.solve().objective, rel=1e-5)


def test_a_foreign_checkpoint_is_refused_and_left_alone(tmp_path):
    plant, path = fixed_mode3(), tmp_path / "run.json"
    data, all_links = noisy_data(plant, samples=80, size=1e-4), Topology("all", 2)
    h2_problem(plant, all_links, data).solve(checkpoint=path, time_limit=0)
    text = path.read_text()
    for other, method, message in [
        (h2_problem(plant, Topology("all", 3), data), "codesign", "link costs differ"),
        (h2_problem(plant, all_links, data), "min_links", "its method is 'codesign'"),
        (h2_problem(plant, Topology([(0, 1)], 2), data), "codesign", "candidate links"),
        (h2_problem(plant, all_links, noisy_data(plant, 1, 80, 1e-4)), "codesign", "data"),
    ]:
        with pytest.raises(FileError, match=f"another problem.*{message}"):
            other.solve(method, checkpoint=path)
        assert path.read_text() == text
    for damaged, message in [
        (text[:100], "damaged"),
        ("my notes", "not a topodsl checkpoint"),
        ("[1]", "not a topodsl checkpoint"),
        (text.replace('"-inf"', '"1e9"'), "checksum"),
        (text.replace('"version": 2', '"version": 3'), "version 3.*Upgrade"),
    ]:
        path.write_text(damaged)
        with pytest.raises(FileError, match=message):
            h2_problem(plant, all_links, data).solve(checkpoint=path)
        assert path.read_text() == damaged
    with pytest.raises(FileError, match="Cannot write"):
        problem().solve(checkpoint=tmp_path / "missing" / "run.json")


class Deadly(Executor):
    """Passes work on, but its third task kills the worker that first runs it."""

    def __init__(self, inner, mark):
        self.inner, self.mark, self.count = inner, mark, itertools.count()

    def submit(self, function, *arguments):
        if next(self.count) != 2:
            return self.inner.submit(function, *arguments)
        return self.inner.submit(die_once, self.mark, function, *arguments)


def die_once(mark, function, *arguments):
    if not os.path.exists(mark):
        Path(mark).touch()
        os._exit(1)
    return function(*arguments)


def test_threads_give_the_same_optimum():
    with ThreadPoolExecutor(4) as pool:
        assert_optimal(problem().solve(executor=pool))
        assert_optimal(problem().solve(executor=pool, big_m=1e4))
        assert problem().solve("min_links", executor=pool).links == [(1, 0)]


def test_a_process_pool_even_when_a_worker_dies(tmp_path, monkeypatch):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        with monkeypatch.context() as patch:
            after(0, lambda: pytest.fail("an SDP was solved in this process"), patch)
            assert_optimal(problem().solve(executor=pool))
        with pytest.warns(TopodslWarning, match="executor failed"):
            assert_optimal(problem().solve(executor=Deadly(pool, tmp_path / "died")))


def test_a_dask_cluster_even_when_a_worker_dies(tmp_path, monkeypatch):
    distributed = pytest.importorskip("dask.distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        after(0, lambda: pytest.fail("an SDP was solved in this process"), monkeypatch)
        assert_optimal(problem().solve(executor=client))
        assert_optimal(problem().solve(executor=Deadly(client.get_executor(), tmp_path / "died")))
    assert (tmp_path / "died").exists()


def test_an_executor_that_never_answers_does_not_hang_the_search(shrink):
    class Silent(Executor):
        def submit(self, *_):
            return Future()

    shrink(worker_silence_seconds=0)
    with pytest.warns(TopodslWarning, match="no answer"):
        assert_optimal(problem().solve(executor=Silent()))


def test_progress_is_silent_in_a_pipe_and_shown_in_a_terminal(capsys, clock, monkeypatch):
    clock.tick = 0.1
    problem().solve()
    assert capsys.readouterr() == ("", "")
    problem().solve(progress=True)
    last = capsys.readouterr().err.splitlines()[-1]
    assert all(word in last for word in ("nodes", "incumbent", "54.65", "gap", "0.00%", "time"))
    for stream in sys.stdout, sys.stderr:
        monkeypatch.setattr(stream, "isatty", lambda: True)
    problem().solve(progress=False)
    assert capsys.readouterr().err == ""
    problem().solve()
    assert "incumbent" in capsys.readouterr().err


def test_a_problem_too_large_for_an_sdp_is_refused_before_it_is_lowered(monkeypatch):
    monkeypatch.setattr("topodsl.lmi.task.lower_all", None)
    large = h2_problem(swing_plant(nx.path_graph(150)), Topology("all", 1))
    with pytest.raises(TooLargeError, match=r'variables and needs about .* GB.*"descent"'):
        large.solve("codesign")
