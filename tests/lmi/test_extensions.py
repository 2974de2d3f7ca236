"""Constraints and relaxations written by a user, with public names only."""

import ast
import pickle
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import picos
import pytest
from cases import all_links, edge_loops, h2_problem, noisy_data, random_plant, subsets

import topodsl
from topodsl import (
    Constraint,
    DecayRate,
    ExtensionError,
    H2Bound,
    Problem,
    Relaxation,
    Structure,
    Topology,
    block_diagonal,
    ferrante,
    gross,
)
from topodsl.lmi.protocols import OptionalMembers

PLANT = random_plant(3, (1, 1, 1), (1, 1, 1), radius=0.95)


@dataclass(frozen=True)
class Disc:
    """Every pole within ``radius`` of ``centre``, for every plant."""

    centre: float
    radius: float

    def lower(self, ctx):
        X, G = ctx.lyapunov(), ctx.G
        ctx.lmi("disc", [[X, (ctx.AG - self.centre * G) / self.radius], [None, G + G.T - X]])


@dataclass(frozen=True)
class Effort:
    """Add ``weight`` times the variance of the first input to the objective."""

    weight: float

    def lower(self, ctx):
        bound = ctx.variable("t")
        ctx.lmi("effort", [[bound, ctx.L[0, :]], [ctx.L[0, :].T, ctx.G + ctx.G.T - ctx.X]])
        ctx.minimize(self.weight * bound)


class Custom:
    def __init__(self, lower):
        self.lower = lower


class Restriction:
    def __init__(self, restrict):
        self.restrict = restrict


def test_the_protocols_need_no_registration():
    assert all(isinstance(item, Constraint) for item in (Disc(0, 1), H2Bound(), Structure(gross)))
    assert all(isinstance(item, Relaxation) for item in (gross, ferrante, block_diagonal))
    assert not isinstance(gross, Constraint)


@pytest.mark.parametrize("refine", [False, True])
def test_a_users_lmi_holds_on_the_whole_set(refine):
    problem = h2_problem(PLANT, Topology("all", 0.1), noisy_data(PLANT, size=0.002))

    def reach(design):
        return max(max(abs(np.linalg.eigvals(loop) - 0.3)) for loop, _ in edge_loops(design))

    design = problem.add(Disc(0.3, 0.32)).solve(refine=refine)
    assert reach(design) < 0.32 < reach(problem.solve())
    assert design.verify().checks["Disc"]
    assert "Disc" in replace(design, gain=design.K * (1 + 1e-12)).verify().failed


def test_a_centred_disc_is_the_decay_rate():
    problem = h2_problem(PLANT, data=noisy_data(PLANT))
    built_in = problem.add(DecayRate(0.45)).solve().control_cost
    assert built_in > 1.001 * problem.solve().control_cost
    assert problem.add(Disc(0, 0.45)).solve().control_cost == pytest.approx(built_in, rel=1e-5)


def test_a_users_objective_term_counts():
    Ce, De = H2Bound().weights(PLANT.layout)
    same = H2Bound(Ce, De * [np.sqrt(1 + 4), 1, 1])
    design = h2_problem(PLANT).add(Effort(4)).solve()
    assert design.control_cost == pytest.approx(Problem(PLANT).add(same).solve().control_cost, 1e-5)
    assert design.verify()


@pytest.mark.parametrize("method", ["codesign", "min_links", "control_aware", "descent"])
def test_rows_on_the_links(method):
    def rule(ctx):
        ctx.require(ctx.delta[1, 0] + ctx.delta[2, 0] == 1)
        ctx.require(ctx.delta[0, 2] >= ctx.delta[1, 0] + ctx.delta[2, 0])

    design = h2_problem(PLANT, Topology("all", 100)).add(Custom(rule)).solve(method)
    assert design.links in ([(0, 1), (2, 0)], [(0, 2), (2, 0)]) and design.verify()


def test_rows_that_tie_links_to_the_gain_equal_enumeration():
    def rule(ctx):
        heard = ctx.delta[0, 1] + ctx.delta[0, 2]
        ctx.require(abs(ctx.L[0, :]) <= 0.05 + 0.2 * heard)
        ctx.minimize(0.01 * ctx.delta[1, 0])

    links = all_links(3)[::2] + [(1, 0)][: (1, 0) not in all_links(3)[::2]]
    designs = [
        h2_problem(PLANT, Topology.fixed(k, 0.05)).add(Custom(rule)).solve() for k in subsets(links)
    ]
    design = h2_problem(PLANT, Topology(links, 0.05)).add(Custom(rule)).solve()
    assert design.status == "optimal" and design.verify()
    assert design.objective == pytest.approx(min(item.objective for item in designs), rel=2e-4)
    assert designs[0].objective > 1.001 * h2_problem(PLANT, Topology.fixed([])).solve().objective


def test_problems_and_designs_pickle():
    problem = h2_problem(PLANT, Topology("all", 1), noisy_data(PLANT), ferrante).add(Disc(0, 0.9))
    design = problem.solve()
    assert pickle.loads(pickle.dumps(design)).verify()
    assert pickle.loads(pickle.dumps(problem)).solve().objective == pytest.approx(design.objective)


@pytest.mark.parametrize(
    ("lower", "message"),
    [
        (lambda: None, "Custom.lower raised TypeError"),
        (lambda ctx: ctx.nothing, "Custom.lower raised AttributeError"),
        (lambda ctx: [ctx.X >> 0], "Custom.lower returned"),
        (lambda ctx: ctx.lmi("a", [[ctx.G]]), "Custom.lower: the LMI 'a' is not symmetric"),
        (
            lambda ctx: ctx.lmi("a", [[ctx.X, ctx.L], [None, ctx.X]]),
            r"Custom.lower: block \(0, 1\)",
        ),
        (lambda ctx: ctx.lmi("a", [ctx.X]), "Custom.lower: an LMI takes a square list"),
        (lambda ctx: ctx.lmi("a", [[ctx.AG]]), "Custom.lower: ctx.AG goes off the diagonal"),
        (lambda ctx: ctx.lmi("a", [[ctx.X * np.nan]]), "Custom.lower.*not real and finite"),
        (lambda ctx: ctx.lmi("a", [[ctx.X * ctx.X]]), "Custom.lower"),
        (lambda ctx: ctx.lmi("a", [[ctx.X[0] * ctx.X[1]]]), "Custom.lower"),
        (lambda ctx: ctx.require(True), "Custom.lower: ctx.require takes"),
        (lambda ctx: ctx.minimize(ctx.X), "Custom.lower: ctx.minimize takes"),
        (lambda ctx: ctx.require(picos.RealVariable("w") >= 0), "Custom.lower uses the variable"),
        (lambda ctx: ctx.zero(ctx.G, [99], [0]), "Custom.lower raised IndexError"),
        (lambda ctx: ctx.zero(ctx.G + ctx.X, [0], [1], absent=[(0, 1)]), "Custom.lower.*big_m="),
    ],
)
def test_a_malformed_constraint_is_named_with_its_method(lower, message):
    with pytest.raises(ExtensionError, match=message):
        h2_problem(PLANT, Topology("all", 1)).add(Custom(lower)).solve()


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Problem(PLANT).add(object()), "object is not a constraint.*lower"),
        (lambda: Problem(PLANT).add(H2Bound), "H2Bound is a class"),
        (lambda: Problem(PLANT).add(gross), "Structure"),
        (lambda: Structure("gross"), "'gross' is not a relaxation.*restrict"),
    ],
)
def test_a_wrong_object_is_refused_at_once(declare, message):
    with pytest.raises(ExtensionError, match=message):
        declare()


@pytest.mark.parametrize(
    ("restrict", "message"),
    [
        (lambda ctx: 1 / 0, "Restriction.restrict raised"),
        (lambda ctx: None, "restrict is too weak"),
    ],
)
def test_a_faulty_relaxation_is_named(restrict, message):
    with pytest.raises(ExtensionError, match=message):
        h2_problem(PLANT, Topology.fixed([(0, 1)]), relaxation=Restriction(restrict)).solve()


def test_a_relaxation_that_depends_on_the_dynamics_is_diagnosed_too():
    def restrict(ctx):
        gross.restrict(ctx)
        ctx.lmi("decay", [[0.99 * ctx.X, ctx.AG], [None, ctx.G + ctx.G.T - ctx.X]])

    problem = h2_problem(PLANT, Topology.fixed([]), relaxation=Restriction(restrict))
    design = problem.add(H2Bound(gamma=0.1)).solve()
    assert design.status == "infeasible" and "needs gamma above" in design.reason


def test_a_users_verify_method_has_the_last_word():
    constraint = Custom(lambda ctx: None)
    constraint.verify = lambda proof: False
    assert h2_problem(PLANT).add(constraint).solve().status == "unknown"
    constraint.verify = lambda proof: None
    with pytest.raises(ExtensionError, match="Custom.verify must return True or False"):
        h2_problem(PLANT).add(constraint).solve()


def test_no_module_outside_constraints_asks_which_class_a_constraint_is():
    package = Path(topodsl.__file__).parent
    trees = {path: ast.parse(path.read_text("utf-8")) for path in package.rglob("*.py")}
    inside = [path for path in trees if path.parent.name == "constraints"]
    classes = {n.name for path in inside for n in trees[path].body if isinstance(n, ast.ClassDef)}
    assert {"H2Bound", "Structure", "Gross"} <= classes

    def questions(tree):
        imports = [n for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)]
        imported = [a for n in imports if n.module.startswith("topodsl") for a in n.names]
        known = {alias.asname or alias.name for alias in imported if alias.name in classes}
        for node in ast.walk(tree):
            call = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
            if call in ("isinstance", "issubclass") or isinstance(
                node, ast.Compare | ast.MatchClass
            ):
                if known & {getattr(part, "id", None) for part in ast.walk(node)}:
                    yield node.lineno
            elif call in ("hasattr", "getattr"):
                if getattr(node.args[1], "value", "") in ("Q", "gamma", "rho", "relaxation"):
                    yield node.lineno
            elif getattr(node, "attr", "") == "__module__":
                yield node.lineno

    assert list(questions(ast.parse("from topodsl import H2Bound; type(c) is H2Bound"))) == [1]
    found = {path.name: list(questions(tree)) for path, tree in trees.items() if path not in inside}
    assert not {name: lines for name, lines in found.items() if lines}


@pytest.mark.parametrize("member", [name for name in vars(OptionalMembers) if name[0] != "_"])
def test_an_optional_member_is_documented_and_is_read_in_one_place(member):
    manual = (Path(__file__).parents[2] / "docs" / "extending.md").read_text("utf-8")
    assert f"``{member}" in topodsl.Constraint.__doc__
    assert f"`{member}" in manual
    lookup = re.compile(rf'(getattr|hasattr)\(.*"{member}"')
    for path in Path(topodsl.__file__).parent.rglob("*.py"):
        assert path.name == "protocols.py" or not lookup.search(path.read_text("utf-8")), path
