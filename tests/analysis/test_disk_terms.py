"""The terms of the disk margin on a loop with many inputs, whose bands are narrow."""

import networkx as nx
import numpy as np
import pytest

from topodsl import ClosedLoop, DiskMargin, H2Bound, Problem, Topology, swing_plant
from topodsl.analysis import disk_margin, loop_response


@pytest.fixture(scope="module")
def mesh():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4))
    plant = swing_plant(graph, inertia=np.random.default_rng(0).uniform(1, 2, len(graph)))
    design = Problem(plant, topology=Topology.fixed(graph)).add(H2Bound()).solve("descent")
    return ClosedLoop(design.certificate.uncertainty, design.K, design.delta)


def penalty(constraint, loop, K):
    """The sum of the squares of the positive terms, and its gradient."""
    terms = constraint.measure(ClosedLoop(loop.region, K, loop.delta))
    active = [(value, gradient) for value, gradient in terms if value > 0]
    return sum(value**2 for value, _ in active), sum(2 * value * slope for value, slope in active)


@pytest.mark.parametrize("side", ["inputs", "outputs"])
def test_the_gradient_of_the_penalty_agrees_with_differences(mesh, side):
    constraint = DiskMargin(1.5 * disk_margin.disk_margin(mesh, 1e-2, side=side), at=side)
    direction = mesh.K * np.random.default_rng(1).standard_normal(mesh.K.shape)
    _, gradient = penalty(constraint, mesh, mesh.K)
    above, _ = penalty(constraint, mesh, mesh.K + 1e-5 * direction)
    below, _ = penalty(constraint, mesh, mesh.K - 1e-5 * direction)
    assert np.vdot(gradient, direction) == pytest.approx((above - below) / 2e-5, rel=5e-3)


def test_narrow_bands_add_terms_and_keep_the_worst(mesh, monkeypatch):
    constraint = DiskMargin(1.5 * disk_margin.disk_margin(mesh, 1e-2))
    narrow = [value for value, _ in constraint.measure(mesh)]
    monkeypatch.setattr(disk_margin, "FEW_CHANNELS", 100)
    wide = [value for value, _ in constraint.measure(mesh)]
    assert len(narrow) > len(wide)
    assert max(narrow) == pytest.approx(max(wide), abs=1e-6)


def test_the_size_of_a_batch_changes_no_term(mesh, monkeypatch):
    constraint = DiskMargin(1.5 * disk_margin.disk_margin(mesh, 1e-2))
    value, gradient = penalty(constraint, mesh, mesh.K)
    monkeypatch.setattr(loop_response, "NUMBERS_AT_ONCE", 1)
    value_one_by_one, gradient_one_by_one = penalty(constraint, mesh, mesh.K)
    assert value_one_by_one == pytest.approx(value, rel=1e-6)
    assert gradient_one_by_one == pytest.approx(gradient, rel=1e-4, abs=1e-8)
