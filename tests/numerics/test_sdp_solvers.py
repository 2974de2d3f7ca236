"""One set of problems that every solver must pass, against answers found another way."""

import numpy as np
import pytest
from scipy import linalg, optimize

from numerics.test_sdp_programs import h2_program, program, symmetric
from topodsl.numerics.deadline import Deadline
from topodsl.numerics.sdp import mosek_backend, solve


@pytest.fixture(params=["native", "qics", "mosek"])
def solver(request):
    if request.param == "mosek" and mosek_backend.obstacle():
        pytest.skip("MOSEK is not licensed here")
    return request.param


def assert_point(problem, outcome):
    assert outcome.value == pytest.approx(problem.cost @ outcome.x)
    assert all(np.linalg.eigvalsh(block.at(outcome.x))[0] > 1e-9 for block in problem.blocks)
    assert (problem.rows @ outcome.x + problem.offsets >= -1e-7).all()


def assert_optimum(problem, solver, answer, rel=1e-5, alone=True):
    outcome = solve(problem, solver)
    assert outcome.status == "optimal", outcome.detail
    assert_point(problem, outcome)
    assert outcome.value == pytest.approx(answer, rel=rel, abs=rel)
    assert outcome.bound == pytest.approx(answer, rel=rel, abs=rel)
    assert outcome.bound <= answer + 1e-9 * abs(answer) + 1e-12
    assert not alone or ";" not in outcome.detail, "another backend had to step in"
    return outcome


def lqr(seed, n=4, m=2, **options):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(n, n)) * 0.6, rng.normal(size=(n, m))
    C, D = np.eye(n + m, n), np.eye(n + m, m, -n)
    answer = np.trace(linalg.solve_discrete_are(A, B, np.eye(n), np.eye(m)))
    return h2_program(A, B, np.eye(n), C, D, **options), answer


def lyapunov(A, cost=1.0):
    n = len(A)
    lmis = [
        lambda x: symmetric(x, n) - A @ symmetric(x, n) @ A.T - np.eye(n),
        lambda x: symmetric(x, n),
    ]
    return program(cost * np.eye(n)[np.triu_indices(n)], lmis)


def test_largest_eigenvalue(solver):
    M = symmetric(np.random.default_rng(0).normal(size=28), 7)
    assert_optimum(program([1], [lambda x: x[0] * np.eye(7) - M]), solver, linalg.eigvalsh(M)[-1])


def test_lyapunov_equation(solver):
    A = np.random.default_rng(1).normal(size=(5, 5)) / 4
    assert_optimum(lyapunov(A), solver, np.trace(linalg.solve_discrete_lyapunov(A, np.eye(5))))


@pytest.mark.parametrize("extended", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_riccati_equation(solver, seed, extended):
    problem, answer = lqr(seed, extended=extended)
    assert_optimum(problem, solver, answer)


def test_linear_program(solver):
    rng = np.random.default_rng(2)
    rows, offsets = rng.normal(size=(20, 5)), rng.uniform(1, 2, 20)
    cost = rows.T @ rng.uniform(size=20)
    answer = optimize.linprog(cost, -rows, offsets, bounds=(None, None)).fun
    assert_optimum(program(cost, [], rows, offsets), solver, answer)


def test_rows_that_pinch_to_an_equality(solver):
    lmi = lambda x: np.array([[x[0], x[1]], [x[1], 1]])  # noqa: E731
    assert_optimum(program([1, 0], [lmi], [[0, 1], [0, -1]], [-3, 3]), solver, 9)


@pytest.mark.parametrize("distance", [1e-2, 1e-4, 1e-6])
def test_a_huge_optimum_is_not_called_infeasible(solver, distance):
    A = np.array([[1 - distance, 0.3], [0, 0.5]])
    answer = np.trace(linalg.solve_discrete_lyapunov(A, np.eye(2)))
    assert_optimum(lyapunov(A), solver, answer, rel=1e-4, alone=False)


@pytest.mark.parametrize("cost", [0.0, 1.0])
@pytest.mark.parametrize("mode", [1.0, 1.001, 3.0])
def test_a_mode_on_or_outside_the_circle_is_infeasible(solver, mode, cost):
    outcome = solve(lyapunov(np.array([[mode, 0.3], [0, 0.5]]), cost), solver)
    assert (outcome.status, outcome.x, outcome.bound) == ("infeasible", None, np.inf)


def test_an_uncontrollable_integrator_is_infeasible(solver):
    A, B = np.array([[1.0, 0], [0.4, 1.3]]), np.array([[0.0], [1]])
    problem = h2_program(A, B, np.eye(2), np.eye(3, 2), np.eye(3, 1, -2))
    assert solve(problem, solver).status == "infeasible"


def test_strictness_alone_can_make_it_infeasible(solver):
    assert solve(program([0], [lambda x: np.diag([x[0], -x[0]])]), solver).status == "infeasible"


def test_contradicting_rows(solver):
    problem = program([1, 1], [], [[1, 1], [-1, 0], [0, -1]], [-3, 1, 1])
    assert solve(problem, solver).status == "infeasible"


def test_no_variables(solver):
    outcome = solve(program([], [lambda x: np.eye(2)]), solver)
    assert (outcome.status, outcome.value, outcome.bound, len(outcome.x)) == ("optimal", 0, 0, 0)
    assert solve(program([], [lambda x: np.array([[1, 2], [2, 1]])]), solver).status == "infeasible"
    assert solve(program([]), solver).status == "optimal"


def test_zero_diagonal_and_constant_rows(solver):
    lmi = lambda x: np.array([[x[0], x[1]], [x[1], 0]])  # noqa: E731
    assert solve(program([1, 0], [lmi]), solver).status == "infeasible"
    assert solve(program([1], [], [[1], [0]], [0, -1]), solver).status == "infeasible"
    assert_optimum(program([1], [], [[1], [0]], [-2, 0]), solver, 2)


def test_zero_and_dependent_columns(solver):
    M = symmetric([1.0, 2, 3], 2)
    problem = program([1, 0, 2, 1], [lambda x: (x[0] + 2 * x[2] + x[3]) * np.eye(2) - M])
    assert assert_optimum(problem, solver, linalg.eigvalsh(M)[-1]).x[1] == 0


@pytest.mark.parametrize("cost", [[-1, 0], [1, 1]])
def test_an_unbounded_program_has_no_bound(solver, cost):
    problem = program(cost, [lambda x: np.array([[x[0] - 1]])])
    outcome = solve(problem, solver)
    assert (outcome.status, outcome.bound) == ("failed", -np.inf)
    assert solve(problem, solver, any_point=True).status == "stopped"


def test_nan_fails(solver):
    assert solve(program([np.nan], [], [[1]], [0]), solver).status == "failed"


def early(solver):
    """Only the native solver repairs its iterates. The others' may not check before the end."""
    return ["stopped"] if solver == "native" else ["stopped", "optimal"]


def test_cutoff(solver):
    problem, answer = lqr(0)
    outcome = solve(problem, solver, cutoff=0.7 * answer)
    assert 0.7 * answer <= outcome.bound <= answer
    assert outcome.status in early(solver)
    assert solve(problem, solver, cutoff=1.001 * answer).status == "optimal"


def test_any_point(solver):
    problem, answer = lqr(1)
    outcome = solve(problem, solver, any_point=True)
    assert outcome.status in early(solver)
    assert outcome.bound <= answer <= outcome.value
    assert_point(problem, outcome)


def test_with_no_cost_any_point_is_optimal(solver):
    assert_optimum(lyapunov(np.array([[0.9, 5], [0, 0.5]]), cost=0), solver, 0)


def test_time_limit(solver, clock):
    problem, answer = lqr(2)
    assert solve(problem, solver, deadline=Deadline.after(0)).status == "failed"
    if solver != "mosek":  # which keeps its own clock
        clock.tick = 1
        outcome = solve(problem, solver, deadline=Deadline.after(6))
        assert outcome.status == "failed" and "out of time" in outcome.detail
        assert outcome.bound <= answer <= outcome.value
