"""Seeded random constraints of a user, against the same rows in plain PICOS on each topology."""

import math
from dataclasses import dataclass

import numpy as np
import picos
import pytest
from cases import subsets

from topodsl import Design, H2Bound, Plant, Problem, Structure, Topology, block_diagonal

TOLERANCE = 2e-3
"""The share by which costs may differ. Descent stops about this far inside an SDP's constraints."""


def random_shape(rng, most):
    return tuple(rng.integers(1, most + 1, 2).tolist())


def variable(ctx, name, shape, rng):
    return ctx.variable(name, shape, symmetric=shape[0] == shape[1] and rng.random() < 0.5)


def window(matrix, shape, rng):
    top, left = (int(rng.integers(matrix.shape[k] - shape[k] + 1)) for k in (0, 1))
    return matrix[top : top + shape[0], left : left + shape[1]]


def weighted_sum(z, rng):
    weights = picos.Constant(rng.uniform(0.02, 0.2, z.shape))
    form = rng.integers(3)
    if form == 0:
        return picos.sum(weights ^ z)
    return weights | z if form == 1 else picos.trace(weights.T * z)


def box(ctx, name, rng):
    z = variable(ctx, name, random_shape(rng, 3), rng)
    ctx.require(z <= 1)
    if rng.random() < 0.7:
        ctx.require(z >= rng.uniform(-1, 1, z.shape))
        ctx.minimize(weighted_sum(z, rng))


def below_links(ctx, name, rng):
    z = variable(ctx, name, ctx.delta.shape, rng)
    ctx.require(z >= 0)
    ctx.require(z <= ctx.delta)
    ctx.require(picos.sum(z) >= z.shape[0] + rng.choice([0, 0.5, 1.5]))


def equal_to_links(ctx, name, rng):
    z = variable(ctx, name, random_shape(rng, 2), rng)
    ctx.require(z == 2 * window(ctx.delta, z.shape, rng))
    ctx.minimize(weighted_sum(z, rng))


def above_one_link(ctx, name, rng):
    z = variable(ctx, name, random_shape(rng, 3), rng)
    ctx.require(z >= ctx.delta[0, 1])
    ctx.require(z[[0, len(z) - 1]] >= 0.5)
    ctx.minimize(weighted_sum(z, rng))


def l1_of_L(ctx, name, rng):
    z = ctx.variable(name, random_shape(rng, 2))
    entries = window(ctx.L, z.shape, rng)
    ctx.require(z >= entries)
    ctx.require(z >= -entries)
    ctx.minimize(weighted_sum(z, rng))


def L_within_links(ctx, name, rng):
    reach = rng.uniform(0.05, 1) * ctx.delta[0, 1]
    ctx.require(ctx.L[0, 1] <= reach)
    ctx.require(ctx.L[0, 1] >= -reach)


def above_X(ctx, name, rng):
    z = variable(ctx, name, random_shape(rng, 2), rng)
    ctx.require(z >= window(ctx.X, z.shape, rng))
    ctx.require(z >= 0)
    ctx.minimize(weighted_sum(z, rng))


def input_variance(ctx, name, rng):
    count = int(rng.integers(1, 3))
    bound = ctx.variable(name, (count, count), symmetric=True)
    ctx.lmi(name, [[bound, ctx.L[:count, :]], [None, ctx.G + ctx.G.T - ctx.X]])
    ctx.minimize(rng.uniform(0.1, 1) * picos.trace(bound))
    if rng.random() < 0.5:
        ctx.require(bound[0, 0] <= rng.uniform(0.05, 0.5) + ctx.delta[1, 0])


def near_links(ctx, name, rng):
    z = variable(ctx, name, random_shape(rng, 2), rng)
    distance = ctx.variable(f"{name}_distance")
    ctx.require(z <= window(ctx.delta, z.shape, rng))
    ctx.require(abs(z - 0.7) <= distance)
    ctx.minimize(rng.uniform(0.1, 1) * distance)


def switched_off(ctx, name, rng):
    z = ctx.variable(name, random_shape(rng, 2))
    ctx.require(z <= 1)
    ctx.zero(z, [0], [0], absent=[(0, 1)])
    ctx.minimize(-weighted_sum(z, rng))


PIECES = (
    box,
    below_links,
    equal_to_links,
    above_one_link,
    l1_of_L,
    L_within_links,
    above_X,
    input_variance,
    near_links,
    switched_off,
)

SEEDS = (0, 2, 3, 4, 7)
"""Between them these draw every piece."""


@dataclass(frozen=True)
class Random:
    seed: int

    @property
    def pieces(self):
        rng = np.random.default_rng(self.seed)
        further = rng.choice(PIECES, rng.integers(3)).tolist()
        return [PIECES[self.seed % len(PIECES)], *further]

    def lower(self, ctx):
        for k, piece in enumerate(self.pieces):
            piece(ctx, f"z{k}", np.random.default_rng([self.seed, k]))


class Direct:
    """A context that writes straight into PICOS, on fixed links. With a K, G is X and L is KX."""

    def __init__(self, plant, links, K=None):
        A = picos.Constant(plant.model.A)
        B = picos.Constant(plant.model.B)
        n = A.shape[0]
        self.links = links
        self.problem = picos.Problem(max_iterations=100)
        self.cost = picos.Constant(0)
        heard = np.eye(n)
        for sender, receiver in links:
            heard[receiver, sender] = 1
        # It is a variable, so that a row on it alone is no constant to PICOS.
        self.delta = picos.RealVariable("delta", (n, n))
        self.require(self.delta == heard)
        self.X = picos.SymmetricVariable("X", n)
        if K is None:
            self.G = picos.diag(picos.RealVariable("g", n))
            self.L = picos.RealVariable("L", (n, n))
            for i, j in np.argwhere(heard == 0).tolist():
                self.require(self.L[i, j] == 0)
        else:
            self.G = self.X
            self.L = picos.Constant(K) * self.X
        corner = self.G + self.G.T - self.X
        self.lmi("stability", [[self.X - picos.I(n), A * self.G + B * self.L], [None, corner]])
        bound = picos.SymmetricVariable("bound", 2 * n)
        self.lmi("cost", [[bound, self.G // self.L], [None, corner]])
        self.minimize(picos.trace(bound))

    def variable(self, name, shape=(1, 1), symmetric=False):
        return (picos.SymmetricVariable if symmetric else picos.RealVariable)(name, shape)

    def require(self, constraint):
        is_row = isinstance(constraint, picos.constraints.AffineConstraint)
        if is_row and not constraint.is_equality():  # The solver needs an interior.
            constraint = constraint.greater - constraint.smaller >= -1e-6
        self.problem.add_constraint(constraint)

    def lmi(self, name, blocks):
        (top, side), (_, bottom) = blocks
        self.require(picos.block([[top, side], [side.T, bottom]]) >> 0)

    def minimize(self, term):
        self.cost += term

    def zero(self, matrix, rows, columns, absent):
        if not set(absent) & set(self.links):
            self.require(matrix[rows, columns] == 0)

    def least_cost(self, constraint):
        constraint.lower(self)
        self.problem.minimize = self.cost
        solution = self.problem.solve(solver="cvxopt", primals=None, cvxopt_kktsolver="ldl")
        if solution.problemStatus == "infeasible":
            return math.inf
        assert solution.claimedStatus == "optimal"
        return self.problem.value


def check_every_method(seed, folder, agents=2):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((agents, agents))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    B = np.eye(agents) + 0.3 * rng.standard_normal((agents, agents))
    plant = Plant.from_state_space(A, B, inputs=[1] * agents, outputs=[1] * agents)
    candidates = [(0, 1), (1, 0), (2, 1)][:agents]
    price = rng.choice([0.01, 0.1, 1])
    constraint = Random(seed)
    problem = Problem(plant, topology=Topology(candidates, cost=price))
    problem = problem.add(Structure(block_diagonal), H2Bound.lqr(1, 1), constraint)

    costs = {
        frozenset(links): Direct(plant, links).least_cost(constraint)
        for links in subsets(candidates)
    }
    allowed = [links for links in costs if costs[links] < math.inf]
    assert "cannot be lowered" not in repr(problem) and problem._repr_latex_()
    assert not problem.fixed_modes().obstructed
    assert "delta" in problem.lower(big_m=50).variables
    problem.export(folder / "problem.cbf", big_m=50)
    if not allowed:
        assert problem.solve("codesign").status == "infeasible"
        assert problem.solve("descent").status in ("infeasible", "unknown")
        return

    least = min(costs[links] + price * len(links) for links in allowed)
    designs = {
        method: problem.solve(method)
        for method in ("codesign", "min_links", "control_aware", "descent")
    }
    designs["refined"] = problem.solve("codesign", refine=True)
    for name, design in designs.items():
        assert design.verify(), name
        design.save(folder / "design.json")
        assert Design.load(folder / "design.json").verify(), name
        has_descended = name == "descent" and "than its start" not in design.reason
        if has_descended or "no point of the MISDP" in design.reason:
            at_gain = Direct(plant, design.links, design.K).least_cost(constraint)
            assert design.control_cost == pytest.approx(at_gain, rel=TOLERANCE), name
        elif name == "refined":
            assert design.control_cost <= costs[frozenset(design.links)] * (1 + TOLERANCE)
        else:
            on_links = costs[frozenset(design.links)]
            assert design.control_cost == pytest.approx(on_links, rel=TOLERANCE), name
    assert len(designs["min_links"].links) <= min(map(len, allowed))
    assert designs["codesign"].objective <= least * (1 + TOLERANCE)
    descended = designs["descent"]
    assert descended.lower_bound <= descended.objective
    if descended.links == designs["refined"].links:
        assert designs["refined"].control_cost <= descended.control_cost * (1 + TOLERANCE)
    # Rows on L mean something else where G is X, so the two costs cannot be compared.
    if not {l1_of_L, L_within_links} & set(constraint.pieces):
        assert descended.objective <= least * (1 + TOLERANCE)
        assert descended.lower_bound <= least * (1 + TOLERANCE)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_method_agrees_with_a_direct_solve(seed, tmp_path):
    check_every_method(seed, tmp_path)


def test_the_seeds_draw_every_piece():
    assert {piece for seed in SEEDS for piece in Random(seed).pieces} == set(PIECES)
