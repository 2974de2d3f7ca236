"""The native solver's structure against plain dense algebra, and its answers against QICS."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse

from numerics.test_sdp_programs import h2_program, program, symmetric
from topodsl.numerics.sdp import Block, Program, solve
from topodsl.numerics.sdp.program import Conic
from topodsl.numerics.sdp.schur import Schur, SinglePrecisionCholesky
from topodsl.numerics.sdp.sparsity import find_sparsity


def synthesis(seed, multipliers=0, extended=True, n=4, m=2):
    """A sparse H2 design, robust where there are multipliers."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(n, n)) * 0.45, rng.normal(size=(n, m))
    free_G = (rng.random((n, n)) < 0.6) | np.eye(n, dtype=bool)
    samples = rng.normal(size=(multipliers, 1 + n + m)) * np.r_[0.3, np.ones(n + m)]
    shapes = [np.outer(v, v) - np.diag(np.eye(1 + n + m)[0]) for v in samples]
    if 0 < multipliers < 10:
        shapes = [shape + np.diag(np.r_[0, np.ones(n + m)]) for shape in shapes]
    T = rng.normal(size=(n + m, n + m)) * 0.03 if multipliers else None
    E = rng.normal(size=(n, 1)) if multipliers else np.eye(n)
    C, D = np.eye(n + m, n), np.eye(n + m, m, -n)
    return h2_program(A, B, E, C, D, free_G, rng.random((m, n)) < 0.7, extended, T, shapes)


def rescaled(problem, seed):
    """The same program, with every variable and every row of each LMI in other units."""
    rng = np.random.default_rng(seed)
    units = sparse.diags_array(rng.uniform(0.2, 5, len(problem.cost)))
    blocks = []
    for block in problem.blocks:
        d = rng.uniform(0.2, 5, block.size)
        coefficients = sparse.diags_array(np.kron(d, d)) @ block.coefficients @ units
        blocks.append(Block(block.name, block.constant * np.outer(d, d), coefficients.tocsc()))
    return Program(units @ problem.cost, tuple(blocks), problem.rows @ units, problem.offsets)


def unstructured(seed):
    """Random blocks and rows of mixed density, feasible and bounded by construction."""
    rng = np.random.default_rng(seed)
    k, sizes = rng.integers(2, 14), rng.integers(1, 9, rng.integers(1, 4))
    inside, lmis, cost = rng.normal(size=k), [], np.zeros(k)
    for n in sizes:
        F = rng.normal(size=(k, n, n)) * (rng.random((k, n, n)) < rng.random((k, 1, 1)) ** 2)
        F += F.transpose(0, 2, 1)
        lmis.append(lambda x, F=F: np.eye(F.shape[1]) + np.tensordot(x - inside, F, 1))
        root = rng.normal(size=(n, n))
        cost += np.tensordot(F, root @ root.T, 2)
    rows = rng.normal(size=(rng.integers(0, 6), k))
    rows *= rng.random(rows.shape) < 0.4
    cost += rows.T @ rng.random(len(rows))
    return program(cost, lmis, rows, rng.random(len(rows)) - rows @ inside)


def capped(problem, cap):
    """With a row on the cost, which ties the corner Γ to the rest."""
    rows = sparse.vstack([problem.rows, sparse.csr_array(-problem.cost[None])], format="csr")
    return replace(problem, rows=rows, offsets=np.append(problem.offsets, cap))


FAMILIES = {
    "nominal": synthesis,
    "G is X": lambda seed: synthesis(seed, extended=False),
    "rescaled": lambda seed: rescaled(synthesis(seed, 2), seed),
    "many multipliers": lambda seed: synthesis(seed, 90),
    "capped": lambda seed: capped(synthesis(seed), 9.0),
    "unstructured": unstructured,
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_schur_solve_inverts_the_plain_formula(family):
    rng = np.random.default_rng(0)
    conic = Conic.stack(FAMILIES[family](2))
    roots = [np.eye(n) + rng.normal(size=(n, n)) * 0.2 for n in conic.sizes]
    weights = 10 ** rng.uniform(-4, 2, conic.rows.stop - conic.rows.start)
    inner = linalg.block_diag(*(np.kron(R @ R.T, R @ R.T) for R in roots), np.diag(weights))
    A = conic.matrix.toarray()
    H = A.T @ inner @ A
    b = H @ rng.normal(size=len(H))
    schur = Schur(find_sparsity(conic))
    schur.factor(roots, weights)
    assert np.linalg.norm(H @ schur.solve(b) - b) < 1e-9 * np.linalg.norm(b)


def test_structure_is_found_in_any_units():
    problem = synthesis(0, 90)
    for version in (problem, rescaled(problem, 1)):
        structure = find_sparsity(Conic.stack(version))
        stability, performance = structure.blocks
        assert len(stability.vectors) <= 14 + 4 + 2  # unit vectors, and the columns of A and B
        assert stability.terms.number.max() == 2
        assert len(stability.dense.variables) == 90
        assert len(performance.corner.variables) == 21
        assert len(structure.main) == len(problem.cost) - 90 - 21


def test_a_program_that_is_all_corner():
    M = symmetric(np.arange(6.0), 3)
    outcome = solve(program(np.eye(3)[np.triu_indices(3)], [lambda x: symmetric(x, 3) - M]))
    assert outcome.value == pytest.approx(np.trace(M), rel=1e-6)
    assert "qics" not in outcome.detail


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("family", FAMILIES)
def test_agrees_with_qics(family, seed):
    problem = FAMILIES[family](seed)
    ours, theirs = solve(problem, "native"), solve(problem, "qics")
    assert "qics" not in ours.detail and "native" not in theirs.detail
    assert ours.status == theirs.status != "failed"
    assert ours.value == pytest.approx(theirs.value, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("seed", [8, 164, 239, 263])
def test_more_variables_than_entries(seed):
    outcome = solve(unstructured(seed))
    assert outcome.status == "optimal" and "qics" not in outcome.detail


def test_multipliers_are_never_negative():
    problem = synthesis(0, 90)
    assert (problem.rows @ solve(problem).x >= 0).all()


def test_a_cutoff_saves_iterations_and_its_bound_is_true():
    problem = synthesis(0)
    full = solve(problem)
    early = solve(problem, cutoff=full.value / 2)
    assert full.value / 2 <= early.bound <= full.value
    assert int(early.detail.split()[1]) < int(full.detail.split()[1]) - 2


def factorisations(monkeypatch):
    """A list that gains, for each factorisation, whether it was in single precision."""
    seen, factor = [], Schur.factor

    def watched(schur, *scaling):
        factor(schur, *scaling)
        seen.append(schur.single_precision is not None)

    monkeypatch.setattr(Schur, "factor", watched)
    return seen


@pytest.mark.parametrize("family", FAMILIES)
def test_single_precision_changes_no_answer(family, shrink, monkeypatch):
    problems = [FAMILIES[family](seed) for seed in (0, 1, 2, 3, 8, 164)]
    doubles, rounded = list(map(solve, problems)), factorisations(monkeypatch)
    shrink(single_precision_from=1)
    for problem, double in zip(problems, doubles, strict=True):
        single = solve(problem)
        assert single.status == double.status and "qics" not in single.detail
        assert single.value == pytest.approx(double.value, rel=1e-5, abs=1e-5)
        if double.status == "optimal":
            cutoff = double.value - 0.2 * abs(double.value) - 1e-3
            assert cutoff <= solve(problem, cutoff=cutoff).bound <= double.value + 1e-6
    assert any(rounded)


def test_single_precision_knows_when_it_is_off():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    for least, serves in (1e-2, True), (1e-9, False), (0, False), (-1, False):
        H = basis * np.r_[least, np.ones(59)] @ basis.T
        factors = SinglePrecisionCholesky(np.triu(H))
        assert (factors.error < 0.1) == serves
        if serves:
            assert factors.solve(H @ np.ones(60)) == pytest.approx(1, abs=1e-3)


def test_the_last_iterate_is_repaired_without_being_factored(monkeypatch):
    seen, outcome = factorisations(monkeypatch), solve(synthesis(0), rough=0.03)
    assert outcome.status == "stopped" and len(seen) == int(outcome.detail.split()[1])


def test_a_ray_along_the_step_proves_infeasibility_sooner(monkeypatch):
    problem = capped(synthesis(0), 0.9 * solve(synthesis(0)).value)
    along = solve(problem)
    monkeypatch.setattr("topodsl.numerics.sdp.native.RAY_SEARCH_RADIUS", np.inf)
    on_the_path = solve(problem)
    assert along.status == on_the_path.status == "infeasible"
    assert int(along.detail.split()[1]) < int(on_the_path.detail.split()[1])
