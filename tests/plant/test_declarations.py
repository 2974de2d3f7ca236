"""What the declarations mean, and what they refuse."""

import dataclasses

import networkx as nx
import numpy as np
import pytest
from cases import chain4, h2_problem, random_plant

from topodsl import (
    Confidence,
    Data,
    DecayRate,
    EnergyBound,
    H2Bound,
    HInfBound,
    MaxIncoming,
    NormBound,
    Plant,
    Problem,
    SampleBound,
    Stabilize,
    Structure,
    TopodslError,
    Topology,
    gross,
    record,
    swing_plant,
)
from topodsl.plant.topology import link_choices

NAMED = Plant([1, 1, 1], [1, 1, 1], 1, names=["a", "b", "c"])
SMALL, I2 = random_plant(0), np.eye(2)


def choices(*arguments, **options):
    return link_choices(Topology(*arguments, **options), NAMED.layout)


def test_xi_is_past_inputs_then_past_outputs_oldest_first():
    u, y = np.arange(8.0).reshape(4, 2), 100 + np.arange(12.0).reshape(4, 3)
    Z, Y = Plant([2, 0], [1, 2], lag=2).layout.regressors(u, y)
    assert Z[0].tolist() == [*u[0], *u[1], *y[0], *y[1], *u[2]] and Y[0].tolist() == list(y[2])
    Z, _ = Plant([2, 0], [1, 2], lag=[2, 1, 2]).layout.regressors(u, y)
    assert Z[0].tolist() == [*u[0], *u[1], 100, 102, *y[1], *u[2]]


def test_links_are_sender_first_and_matrices_receiver_first():
    graph = nx.DiGraph([("a", "c", {"km": 7})])
    matrix = np.zeros((3, 3))
    matrix[2, 0] = 7
    for resolved in (
        choices(graph, "km"),
        choices([("a", 2)], {(0, "c"): 7}),
        choices([(0, 2)], matrix),
        choices(np.array([[0, 2]]), 7),
    ):
        assert np.array_equal(resolved.cost, matrix)
        assert NAMED.layout.links(resolved.candidates) == [("a", "c")]


def test_forms_of_a_topology():
    assert choices().count == 6 and choices(bidirectional=True).count == 3
    assert choices(nx.path_graph(3)).count == 4
    pair = choices([(0, 1)], {(0, 1): 2}, bidirectional=True)
    assert pair.per_option(pair.cost).tolist() == [4]
    forced = choices([(0, 1)], required=[(1, 2)])
    assert forced.count == 1 and NAMED.layout.links(forced.required) == [("b", "c")]
    fixed = link_choices(Topology.fixed(iter([(0, 1)]), cost=3), NAMED.layout)
    assert fixed.count == 0 and fixed.cost[fixed.required].tolist() == [3]


def test_a_design_speaks_in_names():
    plant = swing_plant(nx.Graph([("north", "south")]))
    design = h2_problem(plant, Topology.fixed([("north", "south")])).solve()
    assert design.links == list(design.graph.edges) == [("north", "south")]
    assert "north → south" in repr(design)
    assert not design.K[0, 1::2].any() and design.K[1, ::2].all()


def test_declarations_are_frozen_copies_and_add_returns_a_new_problem():
    u = np.ones((5, 1))
    data = Data(u, u)
    u[0] = 9
    assert data.u[0, 0] == 1
    for declaration in data, SMALL, Topology(), H2Bound(), Problem(SMALL):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(declaration, next(iter(vars(declaration))), None)
    problem = Problem(SMALL)
    assert len(problem.add(H2Bound()).constraints) == 1 and problem.constraints == ()


def test_data_overrules_a_model():
    other = random_plant(1)
    design = h2_problem(SMALL, data=record(other, 40)).solve()
    assert design.control_cost == pytest.approx(h2_problem(other).solve().control_cost, rel=1e-6)


def test_lqr_weighs_the_newest_output():
    layout, Q = chain4().layout, np.diag([1.0, 0, 3, 4]) + 0.1
    Ce, De = H2Bound.lqr(Q, 2).weights(layout)
    assert not Ce[:, :12].any() and not (Ce.T @ De).any()
    assert np.allclose(Ce[:, 12:].T @ Ce[:, 12:], Q) and np.allclose(De.T @ De, 2 * np.eye(4))


def test_the_swing_equations_and_the_recorder():
    plant = swing_plant(nx.path_graph(2), inertia=[2, 0.5], damping=1, coupling=1.5, dt=0.1)
    A = [[1, 0.1, 0, 0], [-0.075, 0.95, 0.075, 0], [0, 0, 1, 0.1], [0.3, 0, -0.3, 0.8]]
    assert np.allclose(plant.model.A, A) and plant.lag == 2
    assert np.allclose(plant.model.B, [[0, 0], [0.05, 0], [0, 0], [0, 0.2]])
    (u, y), (again, _) = record(plant, 5, episodes=2, repeat_input=True).episodes
    assert np.array_equal(u, again) and not y[:2].any()
    assert np.allclose(y[2], [0.005, 0.02] * u[0])
    noisy = record(plant, 5, episodes=2, sensor_noise=0.01).episodes[0][1]
    assert 0 < np.abs(noisy - y).max() <= 0.01


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Plant([1, 1], [1], 1), "2 agents and `outputs` lists 1"),
        (lambda: Plant(2, [1, 1], 1), "whole number for each agent"),
        (lambda: Plant([1, -1], [1, 1], 1), "none negative"),
        (lambda: Plant([1], [1], 0), "from 1 up"),
        (lambda: Plant([1], [2], [1]), "1 lags and the plant has 2 outputs"),
        (lambda: Plant([1], [1], 1, prior=EnergyBound(1)), r"Data\(noise"),
        (lambda: Plant([1, 1], [1, 1], 1, names=["a", "a"]), "2 different strings"),
        (lambda: Plant([1], [1], lags=1), "no keyword 'lags'. Did you mean 'lag'"),
        (lambda: Plant.from_state_space(I2, [[1, 0]], inputs=[1], outputs=[2]), "pass `B.T`"),
        (lambda: Plant.from_state_space(I2, I2, inputs=[1], outputs=[2]), "`B` has 2 columns"),
        (lambda: Plant.from_state_space(I2 * np.nan, I2, inputs=[2], outputs=[2]), "NaN"),
        (lambda: Data([1, 2], [1, 2], noise=0.1), "takes EnergyBound"),
        (lambda: EnergyBound(-1), "never negative"),
        (lambda: EnergyBound([[1, 2], [2, 1]]), "negative eigenvalue -1"),
        (lambda: SampleBound(np.inf), "finite"),
        (lambda: Confidence(95), "such as 0.95"),
        (lambda: NormBound(0), "positive"),
        (lambda: Topology(cost=-1), "never negative; got -1"),
        (lambda: Topology(cost=[[0, -2], [1, 0]]), r"cost\[0, 1\]` is -2"),
        (lambda: Topology(cost={(0, 1): -1}), "never negative"),
        (lambda: Topology(cost="km"), "networkx graph"),
        (lambda: Topology(nx.path_graph(2), cost="km"), "no attribute 'km'"),
        (lambda: Topology("every"), 'takes "all"'),
        (lambda: Topology((0, 1)), "is no pair"),
        (lambda: Topology(budget=-1), "budget"),
        (lambda: Topology(costs=1), "Did you mean 'cost'"),
        (lambda: choices([(0, 3)]), "Unknown agent 3. The plant has 3 agents"),
        (lambda: choices([(-1, 0)]), "Unknown agent -1"),
        (lambda: choices(required=[("a", "d")]), "Unknown agent 'd'.*a, b, c"),
        (lambda: choices(cost=I2), "must be 3 × 3"),
        (lambda: choices(cost={(0, 1): 1}), "no entry for 5 candidate"),
        (lambda: H2Bound(I2, np.eye(3)), "`Ce` is 2 × 2 and `De` is 3 × 3"),
        (lambda: H2Bound(gamma=0), "positive"),
        (lambda: H2Bound.lqr([[1, 2], [0, 1]], 1), "symmetric"),
        (lambda: HInfBound(I2, I2), "gamma"),
        (lambda: DecayRate(1.5), "at most 1"),
        (lambda: MaxIncoming(1.5), "whole number"),
        (lambda: Stabilize("no"), "True or False"),
        (lambda: Problem(NAMED), "must come from data"),
        (lambda: Problem(SMALL, topology="all"), "must be a Topology"),
        (lambda: Problem(NAMED, Data(np.ones((3, 30)), np.ones((3, 30)))), "pass `u.T`"),
        (lambda: Problem(SMALL).add(Stabilize(), Stabilize(False)), "keep one"),
        (
            lambda: Problem(SMALL).add(H2Bound(I2, I2)).solve(),
            "`Ce` is 2 × 2, but it must be 2 × 7",
        ),
        (lambda: Problem(SMALL).add(H2Bound.lqr(I2, 1)).solve(), "4 outputs: it must be 4 × 4"),
        (lambda: Problem(SMALL).solve("codesign"), "performance objective"),
        (lambda: Problem(SMALL).solve("min_links", refine=True), "add an H2Bound"),
        (lambda: Problem(SMALL, topology=Topology()).solve("min_links"), r"Structure\(gross\)"),
        (lambda: Problem(SMALL, topology=Topology.fixed([])).solve("min_links"), "Structure"),
        (lambda: h2_problem(SMALL).solve("co-design"), "Did you mean 'codesign'"),
        (lambda: h2_problem(SMALL).solve(timelimit=1), "Did you mean 'time_limit'"),
        (lambda: h2_problem(SMALL).solve(time_limit=-1), "time_limit"),
        (lambda: h2_problem(SMALL).solve(gap=np.nan), "gap"),
        (lambda: h2_problem(SMALL).solve(big_m=0), "big_m"),
        (lambda: h2_problem(SMALL).solve(solver="scs"), "Unknown solver"),
        (lambda: h2_problem(SMALL).solve(executor=4), "concurrent.futures.Executor"),
        (lambda: h2_problem(SMALL).solve("descent", checkpoint="a"), "leave `checkpoint` out"),
        (lambda: h2_problem(SMALL).sweep([]), "must list link costs"),
        (lambda: h2_problem(SMALL, Topology(budget=1)).sweep([1]), "nothing to sweep"),
        (lambda: h2_problem(SMALL).solve().true_cost(chain4()), "4 inputs"),
        (lambda: record(NAMED, 10), "needs a model"),
        (lambda: record(random_plant(0, radius=3), 1000), "overflows"),
        (lambda: swing_plant(nx.path_graph(3), inertia=[1, 2]), "3 of them"),
    ],
)
def test_bad_input_is_named(mistake, message):
    with pytest.raises(TopodslError, match=message) as caught:
        mistake()
    assert isinstance(caught.value, ValueError)


def test_a_problem_prints_its_maths():
    problem = h2_problem(chain4(), Topology("all", 1, budget=3)).add(DecayRate(0.9))
    text, latex = str(problem), problem._repr_latex_()
    for part in "X - E·Eᵀ", "A·G + B·L", "16 × 16, symmetric", "12 binaries", "tr(Γ)", "≤ 3":
        assert part in text
    order = ["Stabilize", "stability, 32 × 32", "Structure(gross)", "H2Bound", "H2, 28", "decay"]
    assert sorted(order, key=text.index) == order
    assert latex.count(r"\begin{bmatrix}") == latex.count(r"\succ 0") == 3
    assert latex.isascii() and latex.count("{") == latex.count("}")


def test_names_stay_plain_text_in_latex():
    plant = swing_plant(nx.Graph([("$a_1$", r"50% & \b")]))
    latex = Problem(plant).add(Structure(gross))._repr_latex_().strip("$")
    assert r"\$\text{a}\_\text{1}\$" in latex and r"\backslash\text{b" in latex
    assert latex.count("$") == latex.count(r"\$") and latex.count("%") == latex.count(r"\%")


def test_printing_a_faulty_problem_says_what_is_wrong():
    text = repr(Problem(NAMED, Data(np.ones((4, 3)), np.ones((4, 3)))).add(H2Bound()))
    assert "Too few samples" in text and "H2Bound" in text
