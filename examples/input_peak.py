"""A performance constraint of one's own: a bound on the peak of an input."""

from dataclasses import dataclass

import networkx as nx
import numpy as np

from topodsl import Context, H2Bound, Problem, Proof, Structure, Topology, gross, swing_plant


@dataclass(frozen=True)
class InputPeak:
    """|u[index]| < peak at all times, for every disturbance of unit energy: KᵢXKᵢᵀ < peak²."""

    index: int
    peak: float

    def lower(self, ctx: Context) -> None:
        row = ctx.L[self.index, :]
        ctx.lmi("peak", [[self.peak**2, row], [None, ctx.G + ctx.G.T - ctx.X]])

    def verify(self, proof: Proof) -> bool:
        row = proof.K[self.index]
        return bool(np.sqrt(row @ proof.X @ row) < self.peak)


if __name__ == "__main__":
    problem = Problem(plant=swing_plant(nx.path_graph(3)), topology=Topology("all", cost=20))
    design = problem.add(Structure(gross), H2Bound(), InputPeak(0, peak=3.0)).solve("codesign")
    print(design, design.verify(), sep="\n")
