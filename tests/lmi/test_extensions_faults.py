"""Nothing that a user's constraint says is dropped, and what is wrong with it is named."""

import pickle
from dataclasses import dataclass

import numpy as np
import picos
import pytest
from cases import fixed_mode3
from scipy import linalg

from topodsl import (
    ExtensionError,
    H2Bound,
    Plant,
    Problem,
    Structure,
    Topology,
    block_diagonal,
    gross,
)

A = np.array([[0.9, 0.3], [0.2, 0.8]])
PAIR = Plant.from_state_space(A, np.eye(2), inputs=[1, 1], outputs=[1, 1])
METHODS = [{"method": "descent"}, {"method": "codesign"}, {"method": "min_links", "refine": True}]


@dataclass(frozen=True)
class Written:
    write: object

    def lower(self, ctx):
        self.write(ctx)


@dataclass(frozen=True)
class SmallEntry(Written):
    """Whatever it writes, its measure keeps K[0, 0] above −``limit``."""

    limit: float = 0.4

    def measure(self, loop):
        gradient = np.zeros(loop.K.shape)
        gradient[0, 0] = -1 / self.limit
        return [(-loop.K[0, 0] / self.limit - 1, gradient)]


class NeverMet(Written):
    def measure(self, loop):
        return [(1.0, np.zeros(loop.K.shape))]


def covariance(K):
    return linalg.solve_discrete_lyapunov(A + K, np.eye(2))


def pair(topology=None):
    return Problem(PAIR, topology=topology).add(Structure(gross), H2Bound.lqr(1, 1))


def a_cost(ctx):
    ctx.minimize(3 * ctx.X[1, 1])


def a_row(ctx):
    ctx.require(ctx.X[1, 1] <= 1.05)


def a_link(ctx):
    ctx.require(ctx.delta[0, 1] >= 1)


def a_zero(ctx):
    ctx.zero(ctx.L, [1], [0])
    ctx.zero(ctx.G, [1], [0])


def a_price(ctx):
    ctx.minimize(2 * ctx.delta[0, 0])


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("write", [a_cost, a_row, a_zero, a_price])
def test_a_measure_and_all_that_stands_beside_it_are_met(write, options):
    design = pair().add(SmallEntry(write)).solve(**options)
    K = design.K
    X = covariance(K)
    assert design.verify() and -0.4 <= K[0, 0] < -0.39
    further = {a_cost: 3 * X[1, 1], a_price: 2}.get(write, 0)
    assert design.control_cost == pytest.approx(np.trace(X + K @ X @ K.T) + further, rel=1e-4)
    assert write is not a_row or X[1, 1] <= 1.05
    assert write is not a_zero or K[1, 0] == 0


@pytest.mark.parametrize("method", ["descent", "codesign"])
@pytest.mark.parametrize("write", [a_cost, a_link])
def test_a_measure_that_is_never_met_gives_no_gain(write, method):
    design = pair().add(NeverMet(write)).solve(method)
    assert design.status == "unknown" and "a term of 1 in NeverMet" in design.reason


class CheckedSmallEntry(SmallEntry):
    def verify(self, proof):
        return bool(proof.K[0, 0] >= -self.limit)


def test_a_design_under_a_measure_pickles():
    design = pair().add(CheckedSmallEntry(a_link)).solve("descent")
    assert pickle.loads(pickle.dumps(design)).verify().checks["CheckedSmallEntry"]


def test_a_measure_keeps_the_subspace_that_its_constraint_declares():
    design = pair().add(SmallEntry(lambda ctx: ctx.gain_subspace([np.eye(2)]))).solve("descent")
    assert np.array_equal(design.K, design.K[0, 0] * np.eye(2)) and design.K[0, 0] >= -0.4


def test_equalities_that_tie_two_links_through_the_gain_are_kept():
    def write(ctx):
        z = ctx.variable("z")
        ctx.require(z == ctx.delta[0, 1])
        ctx.require(z == ctx.delta[1, 0])
        ctx.require(ctx.X[0, 0] <= 50 + z)

    one_free_link = Topology("all", cost=np.array([[0, 0], [50, 0]]))
    assert len(pair(one_free_link).solve("descent").links) == 1
    assert pair(one_free_link).add(Written(write)).solve("descent").links == []


def test_a_refinement_under_an_inner_sdp_is_certified_tightly():
    def write(ctx):
        z = ctx.variable("z", (2, 1))
        ctx.require(z >= ctx.X[:, 0])
        ctx.minimize(picos.sum(z))

    design = pair(Topology.fixed([(0, 1)])).add(Written(write)).solve(refine=True)
    K = design.K
    X = covariance(K)
    exact = np.trace(X + K @ X @ K.T) + X[:, 0].sum()
    assert design.control_cost == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("name", ["w", "X"])
def test_a_variable_of_the_users_own_making_is_named_everywhere(name):
    def write(ctx):
        ctx.lmi("own", [[picos.RealVariable(name), ctx.L[0, :]], [None, ctx.X]])

    problem = pair().add(Written(write))
    message = f"Written.lower uses the variable '{name}'"
    assert message in repr(problem)
    for call in problem.solve, problem.lower, problem.fixed_modes, lambda: problem.solve("descent"):
        with pytest.raises(ExtensionError, match=message):
            call()


def test_an_asymmetric_lmi_is_named_by_export(tmp_path):
    problem = pair().add(Written(lambda ctx: ctx.lmi("skew", [[ctx.G]])))
    with pytest.raises(ExtensionError, match="'skew' is not symmetric"):
        problem.export(tmp_path / "problem.cbf")


class GrossOnFixedLinks:
    """The zeros of `gross`, worked out from the links themselves."""

    def __init__(self, fallback):
        self.fallback = fallback

    def restrict(self, ctx):
        links = ctx.fixed_links
        if links is None:
            return self.fallback.restrict(ctx)
        for i, j, z in np.ndindex(3, 3, 3):
            if links[i, z] and not links[i, j]:
                ctx.zero(ctx.G, ctx.states[z], ctx.states[j])


@pytest.mark.parametrize("fallback", [None, block_diagonal])
@pytest.mark.parametrize("tested", [None, [], [(1, 0)], [(1, 0), (0, 1)]])
def test_fixed_modes_gives_a_relaxation_the_links_under_test(tested, fallback):
    problem = Problem(fixed_mode3(), topology=Topology.fixed([(1, 0), (0, 2), (1, 2)]))
    report = problem.add(Structure(GrossOnFixedLinks(fallback))).fixed_modes(tested)
    expected = problem.add(Structure(gross)).fixed_modes(tested)
    assert report.design_dependent == expected.design_dependent
    assert report.remedies == expected.remedies
