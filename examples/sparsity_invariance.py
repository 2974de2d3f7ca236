"""A relaxation with variables of its own: the sparsity invariance of Furieri et al."""

from dataclasses import dataclass
from itertools import product

import networkx as nx

from topodsl import Context, H2Bound, Problem, Structure, Topology, swing_plant


@dataclass(frozen=True)
class SparsityInvariance:
    """K = YZ⁻¹, where Y has a pattern T within the links, and Z the fullest one that keeps T."""

    T: frozenset[tuple[int, int]]  # the links (sender, receiver) that Y may use, if they are built
    maths = "K = Y inv(Z) with Y in Sparse(T), Z in Sparse(R) and TR ≤ T"

    def restrict(self, ctx: Context) -> None:
        Y = ctx.variable("Y", ctx.L.shape)
        Z = ctx.variable("Z", ctx.G.shape)
        ctx.parametrise(G=Z, L=Y)
        agents = range(ctx.layout.agents)
        T = self.T | {(i, i) for i in agents}
        for i, j in product(agents, repeat=2):
            usable = ctx.heard(i, j) if (j, i) in T else []
            never = [entry for entry in ctx.states[j] if entry not in usable]
            for columns, absent in (never, []), (usable, [(j, i)]):
                ctx.zero(Y, ctx.inputs[i], columns, absent=absent)
                for k in agents:  # what i uses of k must not bring it these columns through Z
                    if (k, i) in T:
                        ctx.zero(Z, ctx.heard(i, k), columns, absent=absent, present=[(k, i)])


if __name__ == "__main__":
    line = nx.path_graph(4)
    problem = Problem(plant=swing_plant(line), topology=Topology.fixed(line)).add(H2Bound())
    pairs = frozenset({(0, 1), (1, 0), (2, 3), (3, 2)})
    design = problem.add(Structure(SparsityInvariance(pairs))).solve()
    print(design, design.verify(), sep="\n")
