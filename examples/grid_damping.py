"""Damp the inter-area mode of a two-area grid, over wide-area links that are late and may fail.

    G1 ─┐                     ┌─ G3
        ├── two tie lines ────┤
    G2 ─┘                     └─ G4

The areas swing against each other at about 0.5 Hz, and the machines within each at 1.2 Hz.
Each machine measures its speed. G1 and G3 have a stabiliser, whose signal changes the machine's
electrical power through the lag of its field. The script compares a design for one operating point
and perfect links with one that an engineer would commission. It runs both through a fault, draws
the poles in grid_damping.png and writes grid_damping.html. It needs the extras `control` and
`plot`.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

from topodsl import Damping, DiskMargin, H2Bound, Plant, Problem, SurviveOutage, Topology, Washout

DT = 0.1  # seconds a sample
INERTIA = np.array([6.0, 5.0, 7.0, 4.0])  # H, in seconds
REACTANCE = np.array([0.6, 0.45, 0.55, 0.5])  # from each machine to its area's bus, per unit
FIELD = 0.4  # the time constant from a stabiliser's signal to the power, in seconds


def grid(tie_lines, angle):
    """The swing equations at 50 Hz, with ``angle`` degrees between the ends of the tie lines."""
    # The synchronising power between the machines and the two buses, which are then eliminated.
    between = np.zeros((6, 6))
    between[range(4), [4, 4, 5, 5]] = 1 / REACTANCE
    between[4, 5] = tie_lines * 0.3 * np.cos(np.radians(angle))
    Y = np.diag((between + between.T).sum(axis=1)) - between - between.T
    synchronising = Y[:4, :4] - Y[:4, 4:] @ np.linalg.solve(Y[4:, 4:], Y[4:, :4])

    # The states are the angles in radians, the speeds in Hz and the stabilisers' powers.
    per_power = np.diag(50 / (2 * INERTIA))
    A = np.zeros((10, 10))
    A[:4, 4:8] = 2 * np.pi * np.eye(4)
    A[4:8] = per_power @ np.hstack([-synchronising, -0.04 * np.eye(4), np.eye(4)[:, [0, 2]]])
    A[8:, 8:] = -np.eye(2) / FIELD
    load = np.eye(10)[:, 4:8] @ per_power * DT
    return Plant.from_control(
        control.ss(A, np.eye(10)[:, 8:] / FIELD, np.eye(10)[4:8], 0),
        dt=DT,
        inputs=[1, 0, 1, 0],
        outputs=[1, 1, 1, 1],
        names=["G1", "G2", "G3", "G4"],
        lag=2,
        process_cov=0.01**2 * load @ load.T,
        sensor_cov=0.001**2,
    )


POINTS = {"normal": grid(2, 20), "heavy export": grid(2, 50), "one tie line out": grid(1, 50)}
normal, *others = POINTS.values()
cost = H2Bound.lqr(Q=1e4, R=1e3)
band = (0.1, 2.0)

# The naive design takes every link to be instant. In truth, a message between the areas takes
# two samples.
delay = {("G2", "G1"): 0, ("G4", "G3"): 0, ("G3", "G1"): 2, ("G1", "G3"): 2}
between_areas = [("G3", "G1"), ("G1", "G3")]  # these two share one router
naive = Problem(normal, topology=Topology.fixed(list(delay))).add(cost).solve("descent")
robust = (
    Problem(normal, topology=Topology.fixed(list(delay), delay=delay), scenarios=others)
    .add(cost, Damping(0.15, band=band))
    .add(Washout(10))  # a lasting change of frequency must not move the voltages
    .add(DiskMargin(0.6), DiskMargin(0.5, at="outputs"))
    .add(SurviveOutage(groups=[between_areas], every_scenario=True))
    .solve("descent")
)

print(robust, robust.margins(), sep="\n")
print(f"verified: {bool(robust.verify())}")

for title, design in ("Designed for the normal point alone", naive), ("With margins", robust):
    print(f"\n{title:36}  cost  least damping  disk margin  links that must not fail")
    for name, plant in POINTS.items():
        margins = design.margins(plant)
        least = design.poles(plant).damping[0]
        needed = ", ".join(f"{sender} to {receiver}" for sender, receiver in margins.outages)
        print(
            f"  {name:34}{design.true_cost(plant):6.2f}{least:15.1%}{margins.disk:13.2f}  "
            f"{needed or 'none'}"
        )


def fault(k):
    """G1 loses much of its electrical power for 0.2 s, as a load on its stabiliser's signal."""
    return [-2, 0] if k < 2 else [0, 0]


print("\nA fault under heavy export that also takes the router, with the stabilisers' limits")
for title, design in ("naive", naive), ("with margins", robust):
    run = design.simulate(
        300, POINTS["heavy export"], load=fault, limits=(-0.05, 0.05), down=between_areas
    )
    swing = np.ptp(run.y[-50:], axis=1).max()
    signal = np.abs(run.u[-50:]).max()
    print(f"  {title:14}after 25 s the speeds differ by {swing:.1e} Hz, and u is {signal:.1e}")

robust.write_report("grid_damping.html", title="Two-area grid", point_names=list(POINTS))
figure, axes = plt.subplots(1, len(POINTS), sharex=True, figsize=(15, 4.5), layout="constrained")
for ax, (name, plant) in zip(axes, POINTS.items(), strict=True):
    robust.plot_poles(plant, ax=ax).set_title(name)
figure.savefig("grid_damping.png", dpi=100)
