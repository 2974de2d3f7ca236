"""Coefficients with full matrices on both sides of a variable are single terms."""

import numpy as np
import pytest
from scipy import sparse

from topodsl.numerics import sdp
from topodsl.numerics.sdp import native
from topodsl.numerics.sdp.outer_products import as_outer_product


def test_only_an_outer_product_is_taken_for_one():
    v, w = np.random.default_rng(0).standard_normal((2, 8))
    w[:3] = 0
    F = np.outer(v, w) + np.outer(w, v)
    product = as_outer_product(F)
    half = product.weight * np.outer(product.v, product.w)
    assert half + half.T == pytest.approx(F, abs=1e-12)
    F[7, 7] += 1e-9
    assert as_outer_product(F) is None
    assert as_outer_product(np.outer(v, v)) is None


def test_the_terms_give_back_every_coefficient(monkeypatch):
    """Minimise t with [t·I, C + A·G·S; ·, t·I] ≻ 0, where G is n × n and A is tall."""
    n = 6
    rng = np.random.default_rng(1)
    A, C = rng.standard_normal((2, n + 2, n))
    S = rng.standard_normal((n, n))
    size = 2 * n + 2

    def bordered(M):
        upper = np.zeros((size, size))
        upper[: n + 2, n + 2 :] = M
        return upper + upper.T

    one_entry = bordered(np.eye(n + 2, n) * (np.arange(n) == 0))
    coefficients = [np.eye(size), one_entry, *(bordered(np.outer(a, s)) for a in A.T for s in S)]
    block = sdp.Block(
        "norm", bordered(C), sparse.csc_array(np.reshape(coefficients, (-1, size**2)).T)
    )
    count = len(coefficients)
    program = sdp.Program(np.eye(count)[0], (block,), sparse.csr_array((0, count)), np.zeros(0))

    seen = []
    find_sparsity = native.find_sparsity
    monkeypatch.setattr(
        native, "find_sparsity", lambda conic: seen.append(conic) or find_sparsity(conic)
    )
    outcome = sdp.solve(program, "native")
    assert outcome.value == pytest.approx(sdp.solve(program, "qics").value, rel=1e-5)

    conic = seen[0]
    (found,) = find_sparsity(conic).blocks
    assert (found.terms.number[1:] == 1).all()
    assert len(found.vectors) == size + 2 * n
    for i in range(1, count):
        v = found.vectors[found.terms.vector[i, 0]]
        w = found.vectors[found.terms.unit[i, 0]]
        half = found.terms.weight[i, 0] * np.outer(v, w)
        expected = conic.adjoint[[i]].toarray()[0, conic.spans[0]]
        assert (half + half.T).ravel() == pytest.approx(expected, abs=1e-10)
