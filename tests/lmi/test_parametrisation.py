"""Relaxations that give G and L in variables of their own, or with a factor."""

import runpy
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import cbf_reader
import networkx as nx
import numpy as np
import picos
import pytest
from cases import all_links, chain4, fixed_mode3, h2_problem, noisy_data, random_plant, subsets

from lmi.test_cbf_export import binaries, exported, matrix
from lmi.test_misdp import value_at
from topodsl import (
    DeclarationError,
    Design,
    ExtensionError,
    H2Bound,
    Problem,
    Structure,
    Topology,
    gross,
    swing_plant,
)

ROOT = Path(__file__).parents[2]
SparsityInvariance = runpy.run_path(str(ROOT / "examples/sparsity_invariance.py"))[
    "SparsityInvariance"
]
PLANT = random_plant(2, (1, 1, 1), (1, 1, 1), radius=0.9)
S = np.array([[1.0, 0.3, -0.2], [0.1, 1.0, 0.2], [-0.3, 0.1, 1.0]])
CANDIDATES = [(0, 1), (1, 2), (2, 0)]


@dataclass(frozen=True, eq=False)
class OwnVariables:
    """G = ĜS and L = L̂S in full, with the zeros of `gross` on Ĝ and L̂."""

    S: np.ndarray

    def restrict(self, ctx):
        G_hat = ctx.variable("G_hat", ctx.G.shape)
        L_hat = ctx.variable("L_hat", ctx.L.shape)
        ctx.parametrise(G=G_hat * self.S, L=L_hat * self.S)
        for i, j in product(range(ctx.layout.agents), repeat=2):
            ctx.zero(L_hat, ctx.inputs[i], ctx.states[j], absent=[(j, i)])
            for z in range(ctx.layout.agents):
                ctx.zero(G_hat, ctx.states[z], ctx.states[j], absent=[(j, i)], present=[(z, i)])


@dataclass(frozen=True, eq=False)
class WithFactor:
    """The same relaxation, through ``factor``."""

    S: np.ndarray

    def restrict(self, ctx):
        ctx.parametrise(factor=self.S)
        gross.restrict(ctx)


@dataclass(frozen=True)
class Written:
    """A relaxation whose ``restrict`` is any function."""

    restrict: object


def by_picos(links):
    """The cost of G = ĜS and L = L̂S on these links, with no part of topodsl's lowering."""
    A, B, E = Problem(PLANT).uncertainty.dynamics
    Ce, De = H2Bound().weights(PLANT.layout)
    n = len(A)
    hears = binaries(links).reshape(3, 3, order="F") > 0
    free_in_G = ~(hears.T @ ~hears)
    owner = PLANT.layout.owner
    X = picos.SymmetricVariable("X", n)
    Gamma = picos.SymmetricVariable("Gamma", len(Ce))
    G_hat = picos.RealVariable("G", (n, n))
    L_hat = picos.RealVariable("L", (3, n))
    G = G_hat * whole(S)
    L = L_hat * whole(S)
    sdp = picos.Problem()
    for variable, free in (G_hat, free_in_G[np.ix_(owner, owner)]), (L_hat, hears[:, owner]):
        for row, column in np.argwhere(~free).tolist():
            sdp.add_constraint(variable[row, column] == 0)
    for corner, side in (X - E @ E.T, A * G + B * L), (Gamma, Ce * G + De * L):
        sdp.add_constraint(picos.block([[corner, side], [side.T, G + G.T - X]]) >> 0)
    sdp.minimize = picos.trace(Gamma)
    sdp.solve(solver="qics")
    return sdp.value


def whole(mixing):
    """A factor on ξ = [u; y] that mixes the outputs."""
    return np.block([[np.eye(3), np.zeros((3, 3))], [np.zeros((3, 3)), mixing]])


@pytest.fixture(scope="module")
def costs():
    return {tuple(links): by_picos(links) for links in subsets(CANDIDATES)}


@pytest.mark.parametrize("kind", [OwnVariables, WithFactor])
@pytest.mark.parametrize("big_m", [None, 100])
def test_free_links_give_the_best_of_all_topologies(costs, kind, big_m, tmp_path):
    problem = h2_problem(PLANT, Topology(CANDIDATES, cost=0.05), relaxation=kind(whole(S)))
    design = problem.solve(big_m=big_m, checkpoint=tmp_path / "search.json")
    best = min(cost + 0.05 * len(links) for links, cost in costs.items())
    assert design.status == "optimal"
    assert design.objective == pytest.approx(best, rel=2e-4)
    assert not design.K[~design.layout.pattern(design.delta)].any()

    design.save(tmp_path / "design.json")
    assert Design.load(tmp_path / "design.json").verify()
    resumed = problem.solve(big_m=big_m, checkpoint=tmp_path / "search.json")
    assert resumed.objective == pytest.approx(design.objective, rel=1e-9)
    assert resumed.sdp_solves < design.sdp_solves


@pytest.mark.parametrize("kind", [OwnVariables, WithFactor])
def test_lower_and_export_hold_the_parametrisation(costs, kind, tmp_path):
    links = [(0, 1)]
    problem = h2_problem(PLANT, Topology(CANDIDATES), relaxation=kind(whole(S)))
    assert value_at(problem.lower(big_m=100), links) == pytest.approx(costs[(0, 1),], rel=1e-4)
    legend = exported(problem, tmp_path, big_m=100)
    value, point = cbf_reader.solve(legend, binaries(links))
    assert value == pytest.approx(costs[(0, 1),], rel=1e-4)
    K = matrix(legend, point, "L") @ np.linalg.inv(matrix(legend, point, "G"))
    fixed = h2_problem(PLANT, Topology.fixed(links), relaxation=kind(whole(S))).solve()
    assert K[:, 3:] == pytest.approx(fixed.K[:, 3:], abs=5e-3)


@pytest.mark.parametrize("big_m", [None, 100])
def test_picos_solves_a_fixed_topology_as_it_is(big_m):
    problem = h2_problem(PLANT, Topology.fixed([(0, 1)], cost=3), noisy_data(PLANT))
    lowered = problem.lower(big_m)
    assert lowered.continuous
    lowered.solve()
    assert lowered.value == pytest.approx(problem.solve().objective, rel=1e-4)
    assert lowered.variables["delta"].np2d[1, 0] == pytest.approx(1)


@pytest.mark.parametrize(("extended", "delay"), [(True, 0), (False, 0), (True, 1)])
def test_sparsity_invariance_is_gross_on_its_own_pattern(extended, delay):
    plant = swing_plant(nx.path_graph(2)) if delay else PLANT
    T = [(0, 1)]
    everything = Topology.fixed("all", delay=delay)
    relaxation = SparsityInvariance(frozenset(T))
    design = h2_problem(plant, everything, relaxation=relaxation, extended=extended).solve()
    on_T = h2_problem(plant, Topology.fixed(T, delay=delay), extended=extended).solve()
    assert design.status == on_T.status == "optimal"
    assert design.control_cost == pytest.approx(on_T.control_cost, rel=1e-4)


def test_sparsity_invariance_on_the_chain():
    T = frozenset({(0, 1), (1, 2), (2, 1), (3, 2)})
    problem = h2_problem(chain4(), Topology.fixed(nx.path_graph(4)), None, SparsityInvariance(T))
    assert problem.solve().control_cost == pytest.approx(656.6, rel=1e-3)
    assert "K = Y inv(Z)" in str(problem)
    assert "G = Z" in str(problem)


def test_descent_needs_no_parametrisation():
    topology = Topology(CANDIDATES, cost=0.05)
    plain = h2_problem(PLANT, topology).solve("descent")
    own = h2_problem(PLANT, topology, relaxation=OwnVariables(whole(S))).solve("descent")
    assert own.objective == pytest.approx(plain.objective, rel=1e-6)


def test_fixed_modes_see_through_the_parametrisation():
    plant = fixed_mode3()
    n = plant.layout.size
    dense = np.eye(n) + 0.01
    own = SparsityInvariance(frozenset(all_links(3)))
    by_relaxation = 0
    for links in subsets([(1, 0), (0, 1), (2, 0)]):
        plain = h2_problem(plant, Topology()).fixed_modes(links)
        same = h2_problem(plant, Topology(), relaxation=own).fixed_modes(links)
        assert same.obstructed == plain.obstructed
        by_relaxation += plain.obstructed and not plain.classic
        for kind in OwnVariables, WithFactor:  # A dense G has no closed set.
            report = h2_problem(plant, Topology(), relaxation=kind(dense)).fixed_modes(links)
            assert report.obstructed == bool(plain.classic)
    assert by_relaxation


def test_an_equality_of_another_constraint_is_about_the_lmis_G():
    class SymmetricSlack:
        def lower(self, ctx):
            ctx.require(ctx.G == ctx.G.T)

    values = []
    for kind in OwnVariables, WithFactor:
        problem = h2_problem(
            PLANT, Topology.fixed([(0, 1), (1, 0), (2, 0), (2, 1)]), relaxation=kind(whole(S))
        )
        problem = problem.add(SymmetricSlack())
        values += [problem.solve().objective, value_at(problem.lower(), problem.solve().links)]
    assert values == pytest.approx([values[0]] * 4, rel=1e-4)


def test_zeros_may_be_built_into_the_expressions():
    def restrict(ctx):
        if ctx.local:
            return
        owner = ctx.layout.owner
        G = ctx.variable("Z", ctx.G.shape) ^ (1.0 * (owner[:, None] == owner))
        L = ctx.variable("Y", ctx.L.shape) ^ (1.0 * ctx.layout.pattern(np.eye(3)))
        ctx.parametrise(G=G, L=L)

    design = h2_problem(PLANT, Topology.fixed([]), relaxation=Written(restrict)).solve()
    expected = h2_problem(PLANT, Topology.fixed([])).solve()
    assert design.control_cost == pytest.approx(expected.control_cost, rel=1e-4)


@pytest.mark.parametrize("topology", [Topology.fixed([(0, 1)]), Topology("all", cost=1)])
def test_a_parametrisation_without_zeros_is_refused(topology):
    def restrict(ctx):
        ctx.parametrise(G=ctx.variable("Z", ctx.G.shape), L=ctx.variable("Y", ctx.L.shape))

    with pytest.raises(ExtensionError, match="too weak"):
        h2_problem(PLANT, topology, relaxation=Written(restrict)).solve()


@pytest.mark.parametrize(
    ("restrict", "message"),
    [
        (lambda ctx: ctx.parametrise(G=np.eye(6)), "affine expression"),
        (lambda ctx: ctx.parametrise(L=ctx.variable("Y", (2, 2))), r"must be \(3, 6\)"),
        (lambda ctx: ctx.parametrise(G=2 * ctx.G), "pass factor="),
        (lambda ctx: ctx.parametrise(factor=np.eye(2)), "must be 6 × 6"),
        (lambda ctx: ctx.parametrise(factor=np.ones((6, 6))), "singular"),
        (lambda ctx: ctx.parametrise(factor=lambda plants: np.eye(2)), "must be 6 × 6"),
    ],
)
def test_a_bad_parametrisation_is_named(restrict, message):
    problem = h2_problem(PLANT, Topology.fixed([]), relaxation=Written(restrict))
    with pytest.raises(DeclarationError, match=message):
        problem.solve()


def test_a_centre_and_a_factor_exclude_each_other():
    centre = Problem(PLANT).add(H2Bound()).solve()
    structure = Structure(WithFactor(whole(S)), centre=centre)
    with pytest.raises(DeclarationError, match="two factors"):
        Problem(PLANT, topology=Topology()).add(structure, H2Bound()).solve()


def test_an_old_checkpoint_with_delays_resumes(tmp_path):
    path = tmp_path / "search.json"
    path.write_bytes((ROOT / "tests/fixtures/checkpoint_format2_delays.json").read_bytes())
    problem = h2_problem(swing_plant(nx.path_graph(2)), Topology("all", cost=5, delay=1))
    design = problem.solve(checkpoint=path)
    assert (design.status, design.sdp_solves) == ("optimal", 0)
    assert design.objective == pytest.approx(542.48518, rel=1e-6)
