"""Rules on the links that are written with variables of their own, against graph algorithms."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache

import networkx as nx
import numpy as np
import picos
import pytest
from cases import all_links, chain4, h2_problem, random_plant, subsets

from topodsl import Design, ExtensionError, H2Bound, Problem, Topology

PLANT = random_plant(3, (1, 1, 1), (1, 1, 1), radius=0.95)


@dataclass(frozen=True)
class Connected:
    """Each agent can send a flow of ``unit`` to each other one."""

    unit: float = 1.0

    def lower(self, ctx):
        agents = ctx.layout.agents
        ones = picos.Constant(np.ones(agents))
        for source in range(agents):
            flow = ctx.variable(f"flow{source}", (agents, agents))
            demand = np.ones(agents) - agents * np.eye(agents)[source]
            ctx.require(flow >= 0)
            ctx.require(flow <= agents * self.unit * ctx.delta)
            ctx.require((flow - flow.T) * ones == picos.Constant(self.unit * demand))

    def holds(self, graph):
        return nx.is_strongly_connected(graph)


class TwoHops:
    def lower(self, ctx):
        agents = ctx.layout.agents
        for sender, receiver in all_links(agents):
            via = ctx.variable(f"via{sender}_{receiver}", (agents, 1))
            ctx.require(via <= ctx.delta[:, sender])
            ctx.require(via <= ctx.delta[receiver, :].T)
            ctx.require(picos.sum(via) >= 1)

    def holds(self, graph):
        return nx.is_strongly_connected(graph) and nx.diameter(graph) <= 2


@dataclass(frozen=True)
class Radios:
    """An agent that hears any other pays for one receiver."""

    price: float

    def lower(self, ctx):
        agents = ctx.layout.agents
        bought = ctx.variable("bought", (agents, 1))
        for sender, receiver in all_links(agents):
            ctx.require(bought[receiver] >= ctx.delta[receiver, sender])
        ctx.minimize(self.price * picos.sum(bought))

    def verify(self, proof):
        return np.allclose(proof.values["bought"].ravel(), proof.delta.any(axis=1), atol=1e-5)


@dataclass(frozen=True)
class Written:
    write: object

    def lower(self, ctx):
        self.write(ctx)


def graph_of(links, agents):
    graph = nx.empty_graph(agents, nx.DiGraph)
    graph.add_edges_from(links)
    return graph


@cache
def cost_on(links):
    """What descent reaches on fixed links, with no rule."""
    problem = Problem(PLANT, topology=Topology.fixed(list(links))).add(H2Bound.lqr(1, 1))
    return problem.solve("descent").control_cost


def below_delta(ctx):
    z = ctx.variable("z", (4, 4))
    ctx.require(z >= 0)
    ctx.require(z <= ctx.delta)


def below_delta_and_in_an_lmi(ctx):
    z = ctx.variable("z", (4, 4))
    ctx.require(z >= 0)
    ctx.require(z <= ctx.delta)
    ctx.lmi("loose", [[picos.sum(z) + 1]])


@pytest.mark.parametrize("write", [below_delta, below_delta_and_in_an_lmi])
@pytest.mark.parametrize("options", [{"method": "descent"}, {"refine": True}])
def test_rows_with_no_room_do_not_hold_the_gain_back(write, options):
    problem = h2_problem(chain4(), Topology.fixed([(0, 1), (1, 2), (2, 1), (2, 3)]))
    design = problem.add(Written(write)).solve(**options)
    assert design.verify() and design.control_cost == pytest.approx(479.0, abs=0.1)


@pytest.mark.parametrize("rule", [Connected(), Connected(unit=1e-9), TwoHops()])
def test_descent_under_a_rule_equals_enumeration(rule):
    price = 2.0
    allowed = [links for links in subsets(all_links(3)) if rule.holds(graph_of(links, 3))]
    least = min(cost_on(tuple(links)) + price * len(links) for links in allowed)
    problem = Problem(PLANT, topology=Topology("all", cost=price)).add(H2Bound.lqr(1, 1))
    design = problem.add(rule).solve("descent")
    assert not rule.holds(graph_of(problem.solve("descent").links, 3))
    assert design.verify() and rule.holds(graph_of(design.links, 3))
    assert design.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(("rule", "fewest"), [(Connected(), 4), (TwoHops(), 6)])
def test_dear_links_leave_the_fewest_that_a_rule_allows(rule, fewest):
    problem = Problem(chain4(), topology=Topology("all", cost=500)).add(H2Bound(), rule)
    design = problem.solve("descent")
    assert len(design.links) == fewest and rule.holds(graph_of(design.links, 4))


def test_a_search_under_a_rule_repeats_exactly_on_an_executor():
    problem = Problem(PLANT, topology=Topology("all", cost=2)).add(H2Bound(), Connected())
    with ThreadPoolExecutor(2) as executor:
        in_parallel = problem.solve("descent", executor=executor)
    assert np.array_equal(in_parallel.K, problem.solve("descent").K)


@pytest.mark.parametrize("price", [0.05, 0.5])
def test_a_cost_on_auxiliary_variables_chooses_the_links(price, tmp_path):
    def total(links):
        receivers = {receiver for _, receiver in links}
        return cost_on(tuple(links)) + price * len(receivers)

    # A further link into an agent that has a receiver is free, and cannot hurt.
    full = [[link for link in all_links(3) if link[1] in agents] for agents in subsets(range(3))]
    problem = Problem(PLANT, topology=Topology("all")).add(H2Bound.lqr(1, 1), Radios(price))
    design = problem.solve("descent")
    assert design.objective == pytest.approx(min(map(total, full)), rel=1e-4)
    assert design.lower_bound <= design.objective and design.verify().checks["Radios"]
    design.save(tmp_path / "design.json")
    assert Design.load(tmp_path / "design.json").verify()


def test_a_rule_that_no_links_meet_is_proved_infeasible():
    problem = Problem(PLANT, topology=Topology([(0, 1), (1, 2), (2, 1)])).add(H2Bound())
    design = problem.add(Connected()).solve("descent")
    assert design.status == "infeasible" and "rules on the links" in design.reason


def test_a_cost_with_no_lower_bound_is_refused():
    unbounded = Written(lambda ctx: ctx.minimize(ctx.variable("t")))
    with pytest.raises(ExtensionError, match="Written can fall without limit"):
        Problem(PLANT).add(H2Bound(), unbounded).solve("descent")
