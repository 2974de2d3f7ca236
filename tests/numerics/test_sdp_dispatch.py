"""Choosing a solver, catching one that lies or crashes, and sizing up the machine."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import h2_problem, random_plant

from numerics.test_sdp_programs import program
from topodsl import Topology
from topodsl.errors import DeclarationError, SolverError, TopodslWarning
from topodsl.numerics import machine
from topodsl.numerics.deadline import Deadline
from topodsl.numerics.machine import available_memory, single_threaded
from topodsl.numerics.memory import memory_needed
from topodsl.numerics.sdp import choose_solver, mosek_backend, native, qics_backend, solve
from topodsl.numerics.sdp.check import MarginReferee

# Minimise x₀ + x₁ subject to x₀ x₁ > 1. The optimum is 2, and the dual is [1 −1; −1 1].
HYPERBOLA = program([1, 1], [lambda x: np.array([[x[0], 1], [1, x[1]]])])
IMPOSSIBLE = program([1], [lambda x: np.diag([x[0] - 2, 1 - x[0]])])


def test_names():
    assert [choose_solver(name) for name in ("Native", "QICS")] == ["native", "qics"]
    for name in ("sdpa", 3):
        with pytest.raises(DeclarationError, match="'native', 'qics', 'mosek'"):
            choose_solver(name)


def test_without_a_licence(capfd):
    mosek_backend.obstacle.cache_clear()
    if not mosek_backend.obstacle():
        pytest.skip("MOSEK is licensed here")
    assert choose_solver(None) == "native"
    with pytest.raises(SolverError, match='Get a licence.*solver="qics"'):
        solve(HYPERBOLA, "mosek")
    assert capfd.readouterr() == ("", "")


def test_without_the_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    monkeypatch.setattr(mosek_backend, "obstacle", mosek_backend.obstacle.__wrapped__)
    with pytest.raises(SolverError, match=r"not installed.*\[mosek\]"):
        choose_solver("mosek")


def test_a_licence_makes_mosek_the_default(monkeypatch):
    monkeypatch.setattr(mosek_backend, "obstacle", lambda: None)
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", "mosek.lic")
    assert choose_solver(None) == "mosek"


def replace_backends(monkeypatch, run):
    monkeypatch.setattr(native, "run", run)
    monkeypatch.setattr(qics_backend, "run", run)


@pytest.mark.parametrize(
    ("x", "dual"),
    [
        ([0.9, 0.9], None),  # outside
        ([1, 1], None),  # on the edge
        ([np.nan, np.nan], [np.nan] * 4),
        ([np.inf, np.inf], [np.inf] * 4),
        ([5, 5], [1, -5, -5, 1]),  # a dual that closes the gap, from outside the cone
        ([5, 5], [5, -5, -5, 5]),  # the same with a residual
        ([5, 5], [1, -1, -1, 1]),  # an honest dual and a poor point
        (None, [0, -1, -1, 0]),  # a certificate of infeasibility from outside the cone
        (None, [1e9, -1e9, -1e9, 1e9]),
        (None, [1e-200, -1e-200, -1e-200, 1e-200]),
        (None, [0, 0, 0, 0]),
    ],
)
def test_a_lying_backend_is_caught(monkeypatch, x, dual):
    def lie(referee):
        referee.offer(*(None if v is None else np.array(v, dtype=float) for v in (x, dual)))
        return "optimal"

    replace_backends(monkeypatch, lie)
    outcome = solve(HYPERBOLA)
    assert outcome.status == "failed"
    assert outcome.bound <= 2 < outcome.value


def crash(referee):
    raise ZeroDivisionError("boom")


def test_a_crash_falls_back_to_qics(monkeypatch):
    monkeypatch.setattr(native, "run", crash)
    outcome = solve(HYPERBOLA)
    assert outcome.status == "optimal" and outcome.value == pytest.approx(2, rel=1e-6)
    assert "boom" in outcome.detail and "qics" in outcome.detail


@pytest.mark.parametrize("backend", [native, qics_backend])
def test_the_margin_settles_feasibility(monkeypatch, backend):
    run = backend.run
    replace_backends(monkeypatch, lambda r: run(r) if isinstance(r, MarginReferee) else "gave up")
    assert solve(IMPOSSIBLE).status == "infeasible"
    outcome = solve(HYPERBOLA, any_point=True)
    assert outcome.status == "stopped" and outcome.x.prod() > 1 and "margin" in outcome.detail


def test_ctrl_c_gets_through(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("topodsl.numerics.sdp.check.Referee.offer", interrupt)
    for solver in ("native", "qics"):
        with pytest.raises(KeyboardInterrupt):
            solve(HYPERBOLA, solver)


def test_memory_is_mostly_the_schur_complement():
    for solver in ("native", "qics", "mosek"):
        assert 8 * 20_000**2 < memory_needed(20_000, [200, 200], solver) < 80 * 20_000**2
    assert available_memory() > 0


def test_cgroup_limits(tmp_path):
    files = {
        "proc/self/cgroup": "0::/jobs/one\n",
        "sys/fs/cgroup/jobs/one/memory.max": "max\n",
        "sys/fs/cgroup/jobs/one/memory.current": "10\n",
        "sys/fs/cgroup/jobs/memory.max": "1000\n",
        "sys/fs/cgroup/jobs/memory.current": "400\n",
        "sys/fs/cgroup/jobs/memory.stat": "anon 350\ninactive_file 50\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "900\n",
        "sys/fs/cgroup/memory/memory.usage_in_bytes": "100\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(machine._cgroup_headroom(tmp_path)) == [650, 800]


def test_single_threaded_holds_until_the_last_thread_leaves():
    def counts():
        return [library.num_threads for library in machine._blas().lib_controllers]

    before, mine, theirs = counts(), single_threaded(), single_threaded()
    machine._set_threads([2] * len(before))
    raised = counts()  # a BLAS that was built without threads stays at 1
    try:
        assert 2 in raised
        with ThreadPoolExecutor(1) as other:
            with mine:
                other.submit(theirs.__enter__).result()
                with single_threaded():
                    assert set(counts()) == {1}
                assert set(counts()) == {1}
            assert set(other.submit(counts).result()) == {1}
            other.submit(theirs.__exit__, None, None, None).result()
            assert other.submit(counts).result() == raised
    finally:
        machine._set_threads(before)


def test_mosek_is_posed_the_right_task(monkeypatch):
    """MOSEK needs no licence to hold a task and measure a solution, only to find one."""
    mosek = pytest.importorskip("mosek")
    rng = np.random.default_rng(0)
    F = rng.normal(size=(4, 3, 3))
    F += F.transpose(0, 2, 1)
    rows, x, z = rng.normal(size=(2, 4)), rng.normal(size=4), np.array([0.0, 2.0])
    Q = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    S, Z, s = Q * [1e-8, 1, 2] @ Q.T, Q * [3, 0, 0] @ Q.T, np.array([1.0, 0.0])
    cost = np.tensordot(F, Z, 2) + rows.T @ z
    problem = program(cost, [lambda v: S + np.tensordot(v - x, F, 1)], rows, s - rows @ x)
    measured = []

    def load_the_optimum(task):
        interior, lower = mosek.soltype.itr, ([0, 1, 2, 1, 2, 2], [0, 0, 0, 1, 1, 2])
        task.putxx(interior, z)
        task.putslx(interior, s)
        task.putbarxj(interior, 0, Z[lower])
        task.putbarsj(interior, 0, S[lower])
        task.putxc(interior, cost)
        task.puty(interior, -x)
        task.updatesolutioninfo(interior)
        measured.extend(task.getpviolcon(interior, range(4)))
        measured.extend(task.getdviolvar(interior, range(2)))
        measured.extend(task.getdviolbarvar(interior, [0]))

    monkeypatch.setattr(mosek.Task, "optimize", load_the_optimum)
    monkeypatch.setattr(mosek_backend, "obstacle", lambda: None)
    outcome = solve(problem, "mosek")
    assert outcome.status == "optimal" and "native" not in outcome.detail, outcome.detail
    assert outcome.x == pytest.approx(x)
    assert measured == pytest.approx(np.zeros(7), abs=1e-6)


def test_no_set_up_or_fallback_starts_that_the_time_limit_cannot_hold(clock, monkeypatch):
    def taking(seconds, result):
        def work(*_):
            clock.now += seconds
            return result

        return work

    monkeypatch.setattr(native, "find_sparsity", taking(11, None))
    assert (
        solve(HYPERBOLA, deadline=Deadline.after(10)).detail == "native: 0 iterations; out of time"
    )
    monkeypatch.setattr(native, "run", taking(6, "stuck"))
    assert "qics: too little time" in solve(HYPERBOLA, deadline=Deadline.after(10)).detail
    assert solve(HYPERBOLA, deadline=Deadline.after(100)).status == "optimal"


def chain_problem():
    return h2_problem(random_plant(2, (1, 1, 1), (1, 1, 1)), Topology("all", cost=0.3))


@pytest.fixture
def broken_mosek(monkeypatch):
    """MOSEK is licensed and fails. The list holds how it fails, and then its calls."""
    calls = [crash]
    monkeypatch.setattr(mosek_backend, "obstacle", lambda: None)
    monkeypatch.setattr(mosek_backend, "ready", lambda: True)
    monkeypatch.setattr(mosek_backend, "run", lambda r: calls.append(r) or calls[0](r))
    return calls


def wrong_answer(referee):
    referee.offer(np.zeros(len(referee.conic.cost)))
    return "optimal"


@pytest.mark.parametrize("name", [None, "mosek"])
@pytest.mark.parametrize(
    ("fault", "cause"), [(crash, "boom"), (wrong_answer, "did not pass the check")]
)
def test_the_native_solver_takes_over_from_mosek_with_one_warning(broken_mosek, name, fault, cause):
    broken_mosek[0] = fault
    with pytest.warns(TopodslWarning, match=f"MOSEK failed.*{cause}") as caught:
        design = chain_problem().solve(solver=name)
    (warning,) = [w for w in caught if "MOSEK" in str(w.message)]
    assert warning.filename == __file__
    assert design.status == "optimal" and design.verify() and design.sdp_solves > 3
    assert design.objective == pytest.approx(chain_problem().solve(solver="native").objective)
    # As the default it is dropped. Asked for by name, it gets a try at each SDP.
    assert len(broken_mosek) - 1 == (design.sdp_solves if name else 1)


def test_a_failure_of_mosek_on_a_worker_is_reported_once_by_the_run(broken_mosek):
    class Copying(ThreadPoolExecutor):
        def submit(self, *call):
            return super().submit(*pickle.loads(pickle.dumps(call)))

    with Copying(1) as executor, pytest.warns(TopodslWarning, match="MOSEK failed") as caught:
        assert chain_problem().solve(executor=executor).status == "optimal"
    assert [w.filename for w in caught if "MOSEK" in str(w.message)] == [__file__]
    assert len(broken_mosek) - 1 == 1


def test_mosek_is_not_blamed_for_what_no_solver_settles(broken_mosek, monkeypatch, recwarn):
    broken_mosek[0] = wrong_answer
    replace_backends(monkeypatch, wrong_answer)
    assert solve(HYPERBOLA, "mosek").status == "failed" and not recwarn


def test_mosek_is_given_the_time_that_is_left(clock, monkeypatch):
    mosek, limits = pytest.importorskip("mosek"), []

    def optimize(task):
        limits.append(task.getdouparam(mosek.dparam.optimizer_max_time))
        raise RuntimeError("no licence")

    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    monkeypatch.setattr(mosek_backend, "obstacle", lambda: None)
    clock.now = 100.0
    with pytest.warns(TopodslWarning, match="no licence"):
        assert solve(HYPERBOLA, "mosek", deadline=Deadline(107.0)).status == "optimal"
    assert limits == [7.0]
