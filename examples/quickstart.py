"""Links and a certified gain for a chain of four machines, from a simulated noisy recording."""

import networkx as nx

from topodsl import (
    DiskMargin,
    EnergyBound,
    H2Bound,
    Plant,
    Problem,
    Stabilize,
    Structure,
    Topology,
    gross,
    record,
    swing_plant,
)

true_plant = swing_plant(
    nx.path_graph(4),
    inertia=[1.4, 0.5, 0.6, 1.0],
    damping=[1.1, 0.8, 0.9, 1.4],
    coupling=[1.25, 2.25, 0.5],
)
data = record(true_plant, 300, process_noise=0.02, sensor_noise=0.001, noise=EnergyBound(0.002))

plant = Plant(inputs=[1, 1, 1, 1], outputs=[1, 1, 1, 1], lag=2)
design = (
    Problem(plant=plant, data=data, topology=Topology("all", cost=60))
    .add(Stabilize(extended=True), Structure(gross), H2Bound(), DiskMargin(0.5))
    .solve(method="codesign", refine=True)
)
print(design)
print(design.verify())
print(design.margins())
print(f"cost on the true plant: {design.true_cost(true_plant):.1f}")
