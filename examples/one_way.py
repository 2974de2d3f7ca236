"""A relaxation of one's own: G is block lower triangular, and otherwise as under `gross`."""

from dataclasses import dataclass
from itertools import permutations

import networkx as nx

from topodsl import Context, H2Bound, Problem, Structure, Topology, swing_plant


@dataclass(frozen=True)
class OneWay:
    """Between `block_diagonal` and `gross`, with half the off-diagonal variables of the latter."""

    def restrict(self, ctx: Context) -> None:
        agents = range(ctx.layout.agents)
        for z, j in permutations(agents, 2):
            block = ctx.G, ctx.states[z], ctx.states[j]
            if z < j:
                ctx.zero(*block)
            for i in agents:  # who hears z and not j must not get j's signals through G
                ctx.zero(*block, absent=[(j, i)], present=[(z, i)])


if __name__ == "__main__":
    problem = Problem(plant=swing_plant(nx.path_graph(3)), topology=Topology("all", cost=20))
    design = problem.add(Structure(OneWay()), H2Bound()).solve("codesign")
    print(design, design.verify(), sep="\n")
