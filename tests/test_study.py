"""The study's scripts at their quick size, judged by the tables that they print."""

import runpy
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from pytest import approx
from scipy import linalg

EXAMPLES = Path(__file__).parents[1] / "examples" / "study"


@pytest.fixture
def grids(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    import grids

    return grids


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run a script, check that it draws `pictures` and no more, and return its tables."""
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name, pictures, *options):
        out = tmp_path / "figures"
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(out), *options])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        printed = capsys.readouterr().out
        if "matplotlib is missing" in printed:
            assert sys.modules.get("matplotlib.figure") is None
            pictures = []
        assert sorted(path.stem for path in out.glob("*.png")) == pictures
        return [table(block) for block in printed.split("\n\n") if block.startswith("|")]

    return run


def table(block):
    header, _, *rows = (line.strip("|").split("|") for line in block.splitlines())
    return [dict(zip(map(str.strip, header), map(cell, row), strict=True)) for row in rows]


def cell(text):
    try:
        values = tuple(map(float, text.split("/")))
    except ValueError:
        return None if text.strip() == "-" else text.strip()
    return values if len(values) > 1 else values[0]


def column(rows, name, key="links"):
    return {row[key]: row[name] for row in rows if row[name] is not None}


def bounds(rows, name):
    return {links: bound for links, (bound, _) in column(rows, name).items()}


def test_chain(run):
    every, designed = run("chain", ["chain"])
    assert [row["feasible"] for row in every] == [1, 3, 3, 1]
    least = bounds(every, "least")
    assert [least[0], least[2], least[4]] == approx([3417.044, 775.041, 763.829], rel=1e-3)
    codesign = bounds(designed, "co-design")
    assert codesign == approx({0: 3417.044, 2: 775.041}, rel=1e-3)
    aware = bounds(designed, "control-aware")
    assert list(aware) == list(range(7))
    assert aware[3] == approx(668.356, rel=1e-3)
    assert aware[6] == approx(least[6]) and aware[6] > 1.2 * aware[3]
    for bound, realised in column(designed, "control-aware").values():
        assert 461.974 < realised < bound
    bound, realised = column(designed, "descent")[0]
    assert 461.974 < bound < least[0] / 4 and realised == approx(bound, rel=1e-3)


def test_sparsity_promoting_topologies(run):
    (rows,) = run("sparsity_promoting", [])
    promoted, aware = bounds(rows, "sparsity-promoting"), bounds(rows, "control-aware")
    assert promoted[0] == approx(3417.044, rel=1e-3)
    assert promoted[3] == aware[3] < promoted[5] == aware[5] < aware[6]
    assert promoted[7] < promoted[3]
    # Free of the relaxation, each further link helps, and three come within 5 % of all twelve.
    refined = list(bounds(rows, "refined").values())
    assert refined == sorted(refined, reverse=True) and bounds(rows, "refined")[3] < 1.05 * 461.974


def test_the_admm_step_ends_where_its_objective_is_flat(grids):
    from sparsity_promoting import RHO, H2Cost

    cost = H2Cost(grids.chain(4))
    K, target = cost.centralized(), 0.5 * cost.centralized()

    def objective(K):
        X = linalg.solve_discrete_lyapunov(cost.A + cost.B @ K, cost.E @ cost.E.T)
        return np.trace((cost.Q + K.T @ K) @ X) + RHO / 2 * np.sum((K - target) ** 2)

    assert objective(K) - RHO / 8 * np.sum(K**2) == approx(461.974, rel=1e-5)
    for _ in range(100):
        K = cost.proximal(K, target)
    for change in 1e-4 * np.random.default_rng(0).normal(size=(10, *K.shape)):
        assert min(objective(K + change), objective(K - change)) > objective(K)


def test_relaxations(run, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (rows,) = run("relaxations", [])
    costs = column(rows, "2 links", key="relaxation")
    assert costs["block_diagonal"] > costs["gross"] >= costs["sparsity invariance"]
    assert costs["gross"] > costs["about itself, 6 times"] > costs["about descent's design"]
    assert costs["about the centralized gain"] == "infeasible"


def test_noisy_chain(run):
    every, designed = run("noisy_chain", ["noisy-chain"])
    assert every[0]["infeasible"] == 1 and every[-1]["feasible"] == 1
    assert all(row["feasible"] + row["infeasible"] == row["topologies"] for row in every)
    least, refined = bounds(every, "least"), bounds(every, "best, refined")
    assert all(refined[links] < least[links] / 2 for links in least)
    codesign, aware = bounds(designed, "co-design"), bounds(designed, "control-aware")
    assert min(codesign) == min(aware) == 1
    assert all(codesign[links] <= 1.001 * aware[links] for links in codesign)
    for method in "co-design", "control-aware", "descent":
        scores = column(designed, method).values()
        assert scores and all(461.974 < realised < bound for bound, realised in scores)


def test_fewest_links(run):
    stairs, (limits,) = run("fewest_links", ["fewest-links"])
    assert [row["status"] for row in stairs] == ["optimal", "optimal", "infeasible"]
    assert [row["links"] for row in stairs] == [0, 1, None]
    assert stairs[1]["links by descent"] <= 1
    assert limits["least consistent"] < 0.005 and 0.01 < limits["largest certified"] < 0.05


def test_fixed_modes_without_matplotlib(run, monkeypatch):
    for name in "matplotlib", "matplotlib.figure":
        monkeypatch.setitem(sys.modules, name, None)
    costs, kinds = run("fixed_modes", [])
    best = {6: 44.308, 4: 46.652, 2: 54.945, 1: 81.131}
    assert column(costs, "co-design") == approx(best, abs=0.06)
    assert column(costs, "co-design, model") == approx(best, abs=0.06)
    assert min(column(costs, "control-aware")) == min(column(costs, "descent")) == 1
    assert [tuple(row.values()) for row in kinds] == [
        ("classic", "infeasible", 4),
        ("none", "optimal", 4),
    ]


def test_scaling(run):
    solves, means = run("scaling", ["scaling"])
    assert [row["agents"] for row in means] == [2, 3]
    for exact, aware, descent in solves[:3], solves[3:]:
        assert exact["status"] == aware["status"] == "optimal"
        total = [row["bound"] + 200 * row["links"] for row in (descent, exact, aware)]
        assert total[0] < total[1] <= total[2] + 0.2


def test_scaling_shows_solves_that_were_stopped(run):
    solves, _ = run("scaling", ["scaling"], "--lengths", "4", "--time-limit", "0")
    assert solves[0]["method"] == "co-design" and solves[0]["status"] in ("feasible", "unknown")
    assert solves[0]["gap"] != "0.00%"


def test_grid_trade_off(run, grids):
    aware, descent = run("ieee14", ["ieee14", "links"])
    plant = grids.swing_plant(grids.ieee_graph(14).subgraph(range(5)), seed=grids.REFERENCE_SEED)
    A, B, E = plant.layout.dynamics(plant.model.predictor(plant.layout))
    P = linalg.solve_discrete_are(A, B, np.diag([0.0] * 10 + [1.0] * 10), np.eye(5))
    centralized = np.trace(E.T @ P @ E)
    assert [row["links"] for row in aware] == [0, 14]
    for row in aware:
        assert centralized < row["refined"][0] < row["as in the paper"][1]
    assert aware[1]["refined"][0] < 1.02 * centralized
    assert descent[1]["links"] == 0 < descent[0]["links"] < 14
    assert centralized < descent[0]["objective"] < aware[1]["refined"][0] + 20 * 14


@pytest.mark.parametrize(("buses", "lines"), [(14, 20), (57, 78), (118, 179)])
def test_ieee_graphs(grids, buses, lines):
    graph = grids.ieee_graph(buses)
    assert list(graph) == list(range(buses))
    assert graph.number_of_edges() == lines and nx.is_connected(graph)


def test_reference_draw(grids):
    A = grids.ieee(14).model.A
    assert max(abs(np.linalg.eigvals(A))) == approx(1.078, abs=1e-3)
    assert not np.allclose(A, grids.ieee(14, seed=0).model.A)


def test_within_hops(grids):
    counts = [grids.within_hops(nx.path_graph(5), hops).number_of_edges() for hops in range(5)]
    assert counts == [0, 4, 7, 9, 10]
