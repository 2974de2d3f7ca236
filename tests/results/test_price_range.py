"""A sweep that finds its own link prices."""

import networkx as nx
import numpy as np
import pytest
from cases import all_links, fixed_mode3, h2_problem, zones

from topodsl import H2Bound, Plant, Posterior, Problem, Structure, Topology, gross, swing_plant


@pytest.mark.parametrize("method", ["codesign", "control_aware", "descent"])
def test_it_goes_from_many_links_to_none(method):
    sweep = h2_problem(swing_plant(nx.path_graph(3)), Topology("all")).sweep(method=method)
    counts = [len(design.links) for design in sweep]
    assert counts[0] >= (4 if method == "control_aware" else 6) and counts[-1] == 0
    assert len(sweep) >= 3 and counts == sorted(counts, reverse=True)
    assert list(sweep.costs) == sorted(sweep.costs) and all(design.verify() for design in sweep)
    assert len({tuple(design.links) for design in sweep}) == len(sweep)


def test_each_design_is_the_optimum_at_its_price_and_the_last_has_the_fewest_links():
    plant = fixed_mode3()
    sweep = h2_problem(plant, Topology(all_links(3)[:4])).sweep()
    fewest = h2_problem(plant, Topology(all_links(3)[:4])).solve("min_links")
    assert len(sweep[-1].links) == len(fewest.links) > 0
    for cost, design in zip(sweep.costs, sweep, strict=True):
        alone = h2_problem(plant, Topology(all_links(3)[:4], cost)).solve()
        assert design.objective == pytest.approx(alone.objective, rel=3e-4)


def test_the_prices_follow_the_units_of_the_cost():
    def sweep(weight):
        problem = Problem(Plant([1, 1], [1, 1], 1), zones(noise=Posterior(0.9))[1], Topology("all"))
        return problem.add(Structure(gross), H2Bound.lqr(weight, 0.01 * weight)).sweep()

    small, large = sweep(1e-3), sweep(1e5)
    assert [d.links for d in small] == [d.links for d in large] and len(small) >= 2
    assert np.array(large.costs) == pytest.approx(1e8 * np.array(small.costs), rel=0.02)


def test_with_no_choice_there_is_one_design():
    assert len(h2_problem(swing_plant(nx.path_graph(2))).sweep()) == 1
