"""The MISDP as a CBF file, read back and solved with none of the package's code."""

import re

import cbf_reader
import numpy as np
import picos
import pytest
from cases import h2_problem, noisy_data, random_plant

from topodsl import FileError, Plant, Topology, ferrante, gross
from topodsl.console import printable

PLANT = random_plant(2, (1, 1, 1), (1, 1, 1), radius=0.9)


def exported(problem, folder, **options):
    problem.export(folder / "misdp.cbf", **options)
    return cbf_reader.read(folder / "misdp.cbf")


def binaries(links, agents=3):
    delta = np.eye(agents)
    for sender, receiver in links:
        delta[receiver, sender] = 1
    return delta.ravel(order="F")


def matrix(instance, point, name):
    """A variable, found as the file's comments say."""
    pattern = rf"Variables (\d+) to (\d+): {name}, (\d+) x (\d+), (its upper triangle )?by columns"
    *numbers, triangle = re.search(pattern, "\n".join(instance.comments)).groups()
    first, last, rows, columns = map(int, numbers)
    if not triangle:
        return point[first : last + 1].reshape(columns, rows).T
    result = np.zeros((rows, rows))
    result[np.tril_indices(rows)] = point[first : last + 1]
    return result + np.tril(result, -1).T


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(
    ("relaxation", "links"), [(gross, []), (gross, [(0, 1), (1, 2)]), (ferrante, [(2, 0)])]
)
def test_the_file_has_the_value_of_each_topology(noisy, relaxation, links, tmp_path):
    data = noisy_data(PLANT) if noisy else None
    problem = h2_problem(PLANT, Topology("all", cost=3), data, relaxation)
    instance = exported(problem, tmp_path, big_m=100)
    assert instance.integers == list(range(9))
    value, point = cbf_reader.solve(instance, binaries(links))
    design = h2_problem(PLANT, Topology.fixed(links, cost=3), data, relaxation).solve()
    assert value == pytest.approx(design.objective, rel=2e-4)

    X, G, L = (matrix(instance, point, name) for name in "XGL")
    K, (A, B, E) = L @ np.linalg.inv(G), problem.uncertainty.dynamics
    assert abs(K[~problem.layout.pattern(design.delta)]).max() < 1e-6
    assert np.linalg.eigvalsh(X - (A + B @ K) @ X @ (A + B @ K).T - E @ E.T)[0] > -1e-4


def test_a_fixed_topology_needs_no_big_m(tmp_path):
    problem = h2_problem(PLANT, Topology.fixed([(0, 1)], cost=3))
    value, _ = cbf_reader.solve(exported(problem, tmp_path), binaries([(0, 1)]))
    assert value == pytest.approx(problem.solve().objective, rel=2e-4)


@pytest.mark.parametrize(
    ("topology", "delta"),
    [
        (Topology("all"), 2 * binaries([(0, 1)]) - binaries([])),
        (Topology("all"), 2 * binaries([]) - binaries([(0, 1)])),
        (Topology([(1, 0)]), binaries([(0, 1)])),
        (Topology("all", bidirectional=True), binaries([(0, 1)])),
        (Topology("all", cost=1, budget=1.5), binaries([(0, 1), (1, 0)])),
    ],
)
def test_the_file_rules_out_what_the_topology_does(topology, delta, tmp_path):
    instance = exported(h2_problem(PLANT, topology), tmp_path, big_m=100)
    assert cbf_reader.solve(instance, delta)[0] == np.inf


def test_any_names_stay_in_their_comments_and_a_bad_path_is_named(tmp_path):
    names = ["Kühler  VER", "炉" * 200]
    plant = Plant.from_state_space(np.eye(2), np.eye(2), inputs=[1, 1], outputs=[1, 1], names=names)
    problem = h2_problem(plant, Topology("all", 1))
    assert "# Agent 0: Kuhler VER" in exported(problem, tmp_path, big_m=10).comments
    with pytest.raises(FileError, match="Cannot write.*missing"):
        exported(problem, tmp_path / "missing", big_m=10)


@pytest.mark.parametrize("noisy", [False, True])
def test_mosek_reads_the_problem_that_was_lowered(noisy, tmp_path):
    """At a random point, what MOSEK read has the objective, rows and LMIs of `lower`."""
    mosek = pytest.importorskip("mosek")
    topology = Topology("all", cost=3, bidirectional=True)
    problem = h2_problem(PLANT, topology, noisy_data(PLANT) if noisy else None)
    legend, lowered = exported(problem, tmp_path, big_m=100), problem.lower(big_m=100)
    with mosek.Task() as task:
        task.readdata(str(tmp_path / "misdp.cbf"))
        size, count = task.getnumvar(), task.getnumafe()
        point = np.random.default_rng(0).normal(size=size)
        point[:9] = binaries([(0, 1), (2, 1)])
        integer = np.array(task.getvartypelist(range(size))) == mosek.variabletype.type_int
        assert np.flatnonzero(integer).tolist() == list(range(9))
        assert task.getobjsense() == mosek.objsense.minimize and not task.getnumcon()
        objective = np.dot(task.getc(), point) + task.getcfix()
        rows, columns, entries = map(np.array, task.getafeftrip())
        values = np.bincount(rows, entries * point[columns], count) + task.getafegslice(0, count)
        cones = [
            (task.getdomaintype(task.getaccdomain(k)), values[list(task.getaccafeidxlist(k))])
            for k in range(task.getnumacc())
        ]

    for name, variable in lowered.variables.items():
        variable.value = matrix(legend, point, re.escape(printable(name, "ascii")))
    delta, kinds = point[:9], mosek.domaintype
    greater, equal, lmis = [delta, 1 - delta], [], []
    for constraint in lowered.constraints.values():
        if isinstance(constraint, picos.constraints.LMIConstraint):
            lmi = constraint.psd.np2d
            upper = np.triu_indices(len(lmi))  # MOSEK holds a triangle, times √2 off the diagonal
            lmis.append((kinds.svec_psd_cone, lmi[upper] * np.where(np.equal(*upper), 1, 2**0.5)))
        elif constraint.is_equality():
            equal.append((constraint.lhs - constraint.rhs).np2d.ravel(order="F"))
        else:
            greater.append((constraint.greater - constraint.smaller).np2d.ravel(order="F"))
    expected = [(kinds.rplus, np.concatenate(greater)), (kinds.rzero, np.concatenate(equal)), *lmis]
    assert objective == pytest.approx(lowered.objective.function.value)
    assert len(lmis) == 2
    for (kind, read), (wanted, value) in zip(cones, expected, strict=True):
        assert kind == wanted and read == pytest.approx(value, abs=1e-9)
