"""Descent and refinement steer by what a constraint writes, whoever wrote it and however."""

import json
import math
import pickle
import runpy
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import networkx as nx
import numpy as np
import picos
import pytest
from cases import (
    all_links,
    chain4,
    edge_loops,
    h2_problem,
    noisy_data,
    random_plant,
    subsets,
    task_of,
)
from scipy import linalg

from topodsl import (
    Damping,
    DecayRate,
    DeclarationError,
    Design,
    H2Bound,
    HInfBound,
    HInfCost,
    InputVariance,
    Integral,
    Plant,
    Problem,
    Structure,
    TooLargeError,
    Topology,
    ferrante,
    swing_plant,
)
from topodsl.numerics.deadline import NO_DEADLINE
from topodsl.results.files.design import DESIGN
from topodsl.synthesis.descent.centralized import centralized
from topodsl.synthesis.descent.objective import objective_of

EXAMPLES = Path(__file__).parents[3] / "examples"
PLANT = random_plant(3, (1, 1, 1), (1, 1, 1), radius=0.95)
PAIR = Plant.from_state_space(
    [[1.1, 0.5], [-0.6, 0.8]], np.diag([1, 0.3]), inputs=[1, 1], outputs=[1, 1]
)
ONE_WAY = Topology.fixed([(0, 1)])


@pytest.fixture(autouse=True)
def short_searches(shrink):
    shrink(descent_evaluations=100, refinement_evaluations=30)


@dataclass(frozen=True)
class Mine:
    """Nothing but ``lower``."""

    lower: object


def opaque(constraint):
    """The same, with an LMI that binds nothing and has no closed form."""

    def lower(ctx):
        constraint.lower(ctx)
        ctx.lmi("spare", [[ctx.variable("spare", (2, 2), symmetric=True)]])

    return Mine(lower)


def solved(problem, method):
    design = problem.solve("descent") if method == "descent" else problem.solve(refine=True)
    assert design.verify()
    return design


def loops(design):
    return list(edge_loops(design, 10 if design.certificate.uncertainty.multipliers else 1))


def variances(design):
    covariances = [linalg.solve_discrete_lyapunov(F, E @ E.T) for F, E in loops(design)]
    return np.max([np.diag(design.K @ X @ design.K.T) for X in covariances], axis=0)


def swept(design):
    """The largest squared gain over a grid of frequencies."""
    (Ce, De), z = H2Bound().weights(design.layout), np.exp(1j * np.linspace(0, np.pi, 1500))
    responses = [
        (Ce + De @ design.K) @ np.linalg.solve(z[:, None, None] * np.eye(len(F)) - F, E[None])
        for F, E in loops(design)
    ]
    return np.linalg.norm(responses, 2, axis=(2, 3)).max() ** 2


@pytest.mark.parametrize(
    ("constraint", "method", "noisy"),
    [
        (DecayRate(0.3), "descent", False),
        (DecayRate(0.4), "refine", False),
        (HInfBound(None, None, 2.6), "descent", True),
        (H2Bound.lqr(3, 1), "refine", True),
    ],
)
def test_a_class_with_the_same_lower_does_as_well_as_the_built_in(constraint, method, noisy):
    data = noisy_data(PLANT, size=0.005) if noisy else None
    problem = h2_problem(PLANT, Topology([(0, 1), (2, 1), (1, 0)], 0.1), data)
    ours, theirs = (solved(problem.add(c), method) for c in (constraint, Mine(constraint.lower)))
    assert theirs.total_cost == pytest.approx(ours.total_cost, rel=1e-6)
    assert theirs.sdp_solves == ours.sdp_solves


@pytest.mark.parametrize("method", ["refine", "descent"])
def test_a_subclass_is_as_its_parent(method):
    class Child(H2Bound):
        pass

    problem = Problem(PAIR, topology=ONE_WAY).add(Structure())
    ours, theirs = (solved(problem.add(kind.lqr(2, 1)), method) for kind in (H2Bound, Child))
    assert theirs.control_cost == ours.control_cost == pytest.approx(theirs.true_cost(PAIR))


def test_the_input_peak_reaches_the_minimum_that_slsqp_finds():
    peak = runpy.run_path(EXAMPLES / "input_peak.py")["InputPeak"](0, 5.1)
    design = solved(h2_problem(chain4(), Topology.fixed(nx.path_graph(4))).add(peak), "refine")
    assert design.control_cost == pytest.approx(473.94, rel=1e-4)
    assert 5.09**2 < variances(design)[0] < 5.1**2


def reordered(ctx):
    X, G = ctx.lyapunov(), ctx.G
    ctx.lmi("decay", [[G + G.T - X, ctx.AG.T], [None, 0.25 * X]])


def rescaled(ctx):
    G, X = ctx.G, ctx.lyapunov()
    ctx.lmi("decay", [[7 * X, -ctx.AG * 14], [None, 7 * (G + G.T - X)]])


def own_variable(ctx):
    P = ctx.variable("P", ctx.G.shape, symmetric=True)
    ctx.require(P >> 0)
    ctx.lmi("decay", [[P / 4, ctx.AG], [ctx.AG.T, ctx.G + ctx.G.T - P]])


def congruent(ctx):
    X, G, T = ctx.lyapunov(), ctx.G, np.array([[1.0, 2], [0, 3]])
    ctx.lmi("decay", [[0.25 * T * X * T.T, T @ ctx.AG], [None, G + G.T - X]])


def required(ctx):
    row, G = ctx.L[0, :], ctx.G
    ctx.require(picos.block([[0.5, row], [row.T, G + G.T - ctx.X]]) >> 0)


def bounded(ctx):
    t = ctx.variable("t")
    ctx.lmi("peak", [[ctx.G + ctx.G.T - ctx.X, ctx.L[0, :].T], [None, 3 * t]])
    ctx.require(6 * t <= 1)


@cache
def on_one_link(noisy, *constraints):
    problem = h2_problem(PAIR, ONE_WAY, noisy_data(PAIR, size=0.003) if noisy else None)
    return solved(problem.add(*constraints), "descent")


DECAY, CAP = DecayRate(0.5), InputVariance([0.5, 1e3])


@pytest.mark.parametrize(
    ("lower", "twin", "noisy", "closed"),
    [
        (reordered, DECAY, False, True),
        (rescaled, DECAY, True, True),
        (own_variable, DECAY, False, True),
        (congruent, DECAY, False, False),
        (required, CAP, True, True),
        (bounded, CAP, False, True),
        (opaque(Mine(bounded)).lower, CAP, True, False),
    ],
)
def test_the_way_of_writing_changes_nothing(lower, twin, noisy, closed):
    free, ours, theirs = (on_one_link(noisy, *c) for c in ([], [twin], [Mine(lower)]))
    assert ours.control_cost > 1.005 * free.control_cost
    assert theirs.control_cost == pytest.approx(ours.control_cost, rel=2e-3)
    assert (theirs.sdp_solves == 0) == closed


@pytest.mark.parametrize("constraint", [HInfCost(), InputVariance(0.3), opaque(Damping(0.6))])
def test_the_gradient_matches_finite_differences(constraint):
    task = task_of(h2_problem(PAIR, data=noisy_data(PAIR, size=0.003)).add(constraint))
    objective, root = centralized(objective_of(task, NO_DEADLINE))
    point = objective.at(root.K * [[1.02], [0.99]], root.logs)
    up, down = (
        objective.at(point.K + h * point.slope / abs(point.slope).max(), root.logs)
        for h in (1e-3, -1e-3)
    )
    expected = np.sum(point.slope**2) / abs(point.slope).max()
    assert (up.value - down.value) / 2e-3 == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("method", ["codesign", "descent"])
@pytest.mark.parametrize("size", [0.1, 1e3])
def test_an_objective_with_its_own_disturbance_is_free_of_the_scale_of_stability(method, size):
    def lower(ctx):
        X, G, E = ctx.lyapunov(), ctx.G, size * ctx.E
        CG = ctx.output(*H2Bound().weights(ctx.layout))
        W = ctx.variable("W", (CG.shape[0],) * 2, symmetric=True)
        ctx.lmi("covariance", [[X, ctx.AG, E], [None, G + G.T - X, None], [None, None, np.eye(3)]])
        ctx.lmi("cost", [[W, CG], [None, G + G.T - X]])
        ctx.minimize(picos.trace(W))

    problem = Problem(swing_plant(nx.path_graph(3)))
    design, plain = problem.add(Mine(lower)).solve(method), problem.add(H2Bound()).solve()
    assert design.control_cost == pytest.approx(size**2 * plain.control_cost, rel=1e-4)
    assert design.verify() and design.gap < 1e-3


@pytest.mark.parametrize(
    ("method", "noisy"), [("codesign", True), ("refine", False), ("descent", True)]
)
def test_a_sector_holds_on_the_whole_set(method, noisy):
    def lower(ctx):
        turned, real = ctx.AG - ctx.AG.T, 2 * ctx.G - (ctx.AG + ctx.AG.T)
        real = real + (ctx.G.T - ctx.G)
        ctx.lmi("sector", [[0.2 * real, turned], [None, 0.2 * real]])

    def slope(design):
        poles = np.ravel([np.linalg.eigvals(F) for F, _ in loops(design)])
        return np.max(np.abs(poles.imag) / (1 - poles.real))

    problem = h2_problem(PAIR, data=noisy_data(PAIR, size=0.003) if noisy else None)
    sector = problem.add(Mine(lower))
    design = sector.solve() if method == "codesign" else solved(sector, method)
    assert design.verify() and slope(design) < 0.2 < slope(problem.solve())
    assert noisy or method == "codesign" or slope(design) > 0.19


@pytest.mark.parametrize(
    "lower",
    [lambda ctx: ctx.require(ctx.L[1, :] == 0), lambda ctx: ctx.zero(ctx.L, [1], [0, 1])],
)
def test_an_input_that_a_constraint_switches_off_stays_off(lower):
    design = solved(Problem(PAIR).add(H2Bound(), Mine(lower)), "descent")
    P = linalg.solve_discrete_are(PAIR.model.A, PAIR.model.B[:, :1], np.eye(2), 1)
    assert not design.K[1].any() and design.control_cost == pytest.approx(np.trace(P), rel=1e-5)


def test_a_row_that_ties_a_variance_to_the_links_matches_enumeration():
    def lower(ctx):
        t = ctx.variable("t")
        ctx.lmi("peak", [[t, ctx.L[0, :]], [None, ctx.G + ctx.G.T - ctx.X]])
        ctx.require(t <= 0.3 + ctx.delta[1, 0])

    costs = {}
    for chosen in subsets(all_links(2)):
        cap = InputVariance([0.3 + ((0, 1) in chosen), 1e3])
        fixed = h2_problem(PAIR, Topology.fixed(chosen, 0.3)).add(cap).solve("descent")
        costs[tuple(chosen)] = fixed.total_cost
    design = solved(h2_problem(PAIR, Topology("all", 0.3)).add(Mine(lower)), "descent")
    assert design.total_cost == pytest.approx(min(costs.values()), rel=1e-3)


@pytest.mark.parametrize("method", ["codesign", "descent"])
def test_the_choice_of_actuators_matches_enumeration(method):
    example, prices = runpy.run_path(EXAMPLES / "actuators.py"), (2, 2.5, 2.1)
    problem, costs = example["rooms"](), {}
    A, B = problem.plant.model.A, problem.plant.model.B
    for bought in subsets([0, 1, 2])[1:]:
        P = linalg.solve_discrete_are(A, B[:, bought], np.eye(3), np.eye(len(bought)))
        costs[tuple(bought)] = np.trace(P) + sum(prices[k] for k in bought)
    design = problem.add(example["ActuatorPrices"](prices)).solve(method)
    assert tuple(np.flatnonzero(design.K.any(axis=1))) == min(costs, key=costs.get) == (0, 2)
    assert design.objective == pytest.approx(min(costs.values()), rel=1e-4) and design.verify()


def least_hinf(A, B):
    """By bisection on the game's Riccati equation, for e = [x; u] and a disturbance on x."""
    n, m = B.shape
    low, high = 1.0, 1e4
    while high > low * (1 + 1e-7):
        t = math.sqrt(low * high)
        R = linalg.block_diag(np.eye(m), -t * np.eye(n))
        try:
            P = linalg.solve_discrete_are(A, np.hstack([B, np.eye(n)]), np.eye(n), R)
            reached = np.linalg.eigvalsh(P)[0] > 0 and np.linalg.eigvalsh(P)[-1] < t
        except (ValueError, np.linalg.LinAlgError):
            reached = False
        low, high = (low, t) if reached else (t, high)
    return high


@pytest.mark.parametrize("method", ["codesign", "descent"])
@pytest.mark.parametrize("seed", range(2))
def test_the_hinf_objective_reaches_the_riccati_optimum(seed, method):
    model = random_plant(seed, (1, 1, 1), (1, 1, 1)).model
    plant = Plant.from_state_space(model.A, model.B, inputs=[1] * 3, outputs=[1] * 3)
    design = Problem(plant).add(HInfCost()).solve(method)
    assert design.control_cost == pytest.approx(least_hinf(model.A, model.B), rel=1e-3)
    assert design.control_cost * 0.999 < swept(design) <= design.control_cost
    assert design.verify() and 0 <= design.gap < 1e-3


@pytest.mark.parametrize(("method", "noisy"), [("refine", False), ("descent", True)])
def test_the_hinf_objective_matches_a_frequency_sweep_on_sparse_links(method, noisy):
    problem = Problem(PAIR, noisy_data(PAIR, size=0.003) if noisy else None, Topology.fixed([]))
    design = solved(problem.add(Structure(), HInfCost()), method)
    assert design.control_cost * (0.9 if noisy else 0.999) < swept(design) <= design.control_cost
    assert method == "descent" or design.control_cost < design.unrefined_cost


@pytest.mark.parametrize("ratio", [0.05, 0.3, 0.7, 0.95])
def test_the_disc_of_a_damping_ratio_lies_in_its_region_and_touches_it(ratio):
    centre, radius = Damping(ratio).disc()
    s = np.log(centre + radius * np.exp(1j * np.linspace(0, np.pi, 20001)))
    assert np.min(-s.real / np.abs(s)) == pytest.approx(ratio, abs=1e-6)


@pytest.mark.parametrize("method", ["codesign", "descent"])
def test_damping_and_input_variance_hold_on_the_whole_set_and_are_saved(method, tmp_path):
    def least_damping(design):
        s = np.log(np.ravel([np.linalg.eigvals(F) for F, _ in loops(design)]) + 0j)
        return np.min(-s.real / np.abs(s))

    problem = h2_problem(PAIR, data=noisy_data(PAIR, size=0.003))
    free = problem.solve()
    damped, capped = (problem.add(c).solve(method) for c in (Damping(0.9), InputVariance([0.5, 9])))
    assert least_damping(free) < 0.9 < least_damping(damped)
    assert 0.45 < variances(capped)[0] < 0.5 < variances(free)[0]
    for design in damped, capped, problem.add(HInfCost()).solve(method):
        design.save(tmp_path / "d.json")
        loaded = Design.load(tmp_path / "d.json")
        assert loaded.verify() and not replace(loaded, gain=free.K).verify()
        assert repr(loaded.certificate.claims[-1].constraint) == repr(
            design.certificate.claims[-1].constraint
        )


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Damping(1), "below 1"),
        (lambda: Damping(0), "positive"),
        (lambda: InputVariance([1, -1]), "`limit` must be a finite number"),
        (lambda: Problem(PAIR).add(H2Bound(), InputVariance([1] * 3)).solve(), "3 entries for 2"),
        (lambda: HInfCost(np.eye(2)), "both `Ce` and `De`"),
        (lambda: H2Bound(np.eye(2), np.eye(2), Q=1, R=1), "not both pairs"),
        (lambda: replace(H2Bound.lqr(1, 1), gamma=-1), "`gamma`"),
    ],
)
def test_bad_arguments_are_named(declare, message):
    with pytest.raises(DeclarationError, match=message):
        declare()


def test_replace_works_on_every_constraint():
    assert repr(replace(H2Bound.lqr(2, 1), gamma=3)) == repr(H2Bound.lqr(2, 1, gamma=3))
    assert replace(HInfBound([[1, 0]], [[0, 1]], 2), gamma=3).Ce.tolist() == [[1, 0]]
    assert replace(Integral([1, 2], [0, 1]), weight=3) == Integral(3, [0, 1])
    assert replace(InputVariance(1), limit=[1, 2]) == InputVariance((1, 2))


def edited(design, folder, change):
    """The design from a file that was changed, with its checksum redone."""
    design.save(path := folder / "d.json")
    change(content := json.loads(path.read_text()))
    body = {key: content[key] for key in content.keys() - {"kind", "format", "sha256"}}
    path.write_text(json.dumps(content | {"sha256": DESIGN.checksum(body)}))
    return Design.load(path)


@pytest.mark.parametrize("method", ["codesign", "descent"])
def test_a_file_without_its_cost_or_with_links_that_break_a_rule_fails(method, tmp_path):
    def without_cost(content):
        claims = content["certificate"]["claims"]
        claims[:] = [claim for claim in claims if claim["name"] != "H2Bound"]
        content["control_cost"] = 0

    rule = Mine(lambda ctx: ctx.require(picos.sum(ctx.delta) <= 3))
    design = h2_problem(PAIR, Topology("all", 0.01)).add(rule).solve(method)
    assert len(design.links) == 1 and edited(design, tmp_path, dict).verify()
    assert edited(design, tmp_path, without_cost).verify().failed == ["control cost"]
    both = edited(design, tmp_path, lambda content: content.update(links=[[0, 1], [1, 0]]))
    assert both.verify().failed == ["Mine"]


def test_no_control_is_optimal_where_only_the_input_costs():
    plant = Plant.from_state_space([[0.5]], [[1]], inputs=[1], outputs=[1])
    design = Problem(plant).add(H2Bound.lqr(0, 1)).solve("descent")
    assert design.control_cost == design.gap == 0 and design.verify()


def test_fast_sampling_keeps_the_certificate_tight():
    plant = swing_plant(nx.path_graph(2), inertia=1, dt=0.001)
    design = Problem(plant).add(H2Bound.lqr(1, 1)).solve("descent")
    assert design.verify() and design.gap < 1e-4


@pytest.mark.parametrize("method", ["codesign", "descent"])
def test_a_gain_subspace_holds_for_a_model_with_its_own_noise(method):
    sizes = {"inputs": [1, 1], "outputs": [1, 1], "lag": 1}
    A = [[0.9, 0.05], [0.05, 0.8]]
    plant = Plant.from_state_space(A, np.eye(2), np.eye(2), **sizes, process_cov=1, sensor_cov=0.1)
    tied = Structure(ferrante([np.eye(2, 4), np.eye(2, 4, 2)]))
    design = Problem(plant, topology=Topology.fixed([])).add(tied, H2Bound.lqr(1, 1)).solve(method)
    assert design.K[0, 2] == design.K[1, 3] < 0 and design.verify()


def test_where_the_sdp_is_dear_the_links_are_chosen_without_it(shrink):
    problem = h2_problem(PAIR, Topology("all", 0.01))
    best = solved(problem.add(InputVariance([0.5, 1e3])), "descent")
    shrink(cheap_sdp_work=0)
    design = solved(problem.add(opaque(Mine(bounded))), "descent")
    assert variances(design)[0] < 0.5
    assert design.total_cost == pytest.approx(best.total_cost, rel=0.02)
    slack = solved(problem.add(opaque(InputVariance(100))), "descent")
    assert slack.total_cost == pytest.approx(problem.solve("descent").total_cost, rel=1e-5)
    assert slack.sdp_solves < 12


def test_an_objective_below_zero_is_descended_on_and_bounded():
    def lower(ctx):
        reward = ctx.variable("reward")
        ctx.require(reward + picos.trace(ctx.X) + ctx.X[0, 1] <= 100)
        ctx.minimize(-reward)

    design = solved(Problem(PAIR).add(H2Bound.lqr(0, 1), Mine(lower)), "descent")
    P = linalg.solve_discrete_are(PAIR.model.A, PAIR.model.B, [[1, 0.5], [0.5, 1]], np.eye(2))
    assert design.control_cost == pytest.approx(np.trace(P) - 100, abs=0.01)
    assert design.lower_bound <= design.objective


def test_an_objective_with_an_sdp_can_be_sent_to_a_worker():
    task = task_of(h2_problem(PAIR).add(Mine(congruent)))
    objective, root = centralized(objective_of(task, NO_DEADLINE))
    sent = pickle.loads(pickle.dumps(objective))
    assert sent.at(root.K, root.logs).value == pytest.approx(root.value, rel=1e-3)


def test_three_hundred_entries_are_read_without_picos():
    sizes = {"inputs": [1] * 300, "outputs": [1] * 300}
    problem = Problem(Plant.from_state_space(np.eye(300), np.eye(300), **sizes))
    mine = Mine(reordered), Mine(bounded), Mine(HInfCost().lower)
    assert all(reading.form for reading in task_of(problem.add(Structure(), *mine)).readings)
    with pytest.raises(TooLargeError, match="only PICOS can read"):
        problem.add(H2Bound(), Mine(required)).solve("descent")
