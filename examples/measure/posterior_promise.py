"""Whether the true plant keeps what Posterior(0.95) promises, and how near that is to the best.

python examples/measure/posterior_promise.py [--trials 200]
"""

import argparse

import networkx as nx
import numpy as np
from paper_study import grids
from scipy import linalg
from trials import run, table, white_error, with_warnings, zones

from topodsl import Data, H2Bound, Neighbours, Plant, Posterior, Problem, SurviveOutage, swing_plant

R = 0.1


def thermal() -> Plant:
    """Two ovens side by side. Each heats its element, and measures its air."""
    A = [[0.7, 0.1, 0, 0], [0.1, 0.83, 0, 0.05], [0, 0, 0.7, 0.1], [0, 0.05, 0.1, 0.83]]
    B = 0.3 * np.eye(4)[:, ::2]
    C = np.eye(4)[1::2]
    noise = {"process_cov": 0.02**2, "sensor_cov": 0.02**2}
    return Plant.from_state_space(A, B, C, inputs=[1, 1], outputs=[1, 1], **noise)


def swing() -> Plant:
    """Three machines in a row, whose loads vary."""
    model = swing_plant(nx.path_graph(3), inertia=1, damping=1, coupling=1).model
    noise = {"process_cov": 0.2**2 * model.B @ model.B.T, "sensor_cov": 0.02**2}
    return Plant.from_state_space(
        model.A, model.B, model.C, inputs=[1] * 3, outputs=[1] * 3, **noise
    )


def structure(seed: int, modes: int = 10) -> Plant:
    """A flexible structure of 20 states, pushed and measured at two places, with poor sensors.

    Each mode has 1 to 5 % damping. The sensors' noise is as large as the motion that the loads
    cause, so the best predictor has a long memory.
    """
    rng = np.random.default_rng([1, seed])
    turns = np.geomspace(0.1, 2, modes) * rng.uniform(0.9, 1.1)
    damping = rng.uniform(0.01, 0.05, modes)
    blocks = [[[0, w], [-w, -2 * zeta * w]] for w, zeta in zip(turns, damping, strict=True)]
    A = linalg.expm(linalg.block_diag(*blocks))
    shapes = rng.standard_normal((modes, 2))
    B = np.kron(shapes * np.sqrt(damping * turns)[:, None], [[0], [1]])
    C = np.kron(shapes, [[0], [1]]).T / modes
    W = 0.3**2 * B @ B.T
    motion = np.mean(np.diag(C @ linalg.solve_discrete_lyapunov(A, W) @ C.T))
    noise = {"process_cov": W, "sensor_cov": motion}
    return Plant.from_state_space(A, B, C, inputs=[1, 1], outputs=[1, 1], **noise)


def coupled(seed: int) -> Plant:
    """Two or three agents of a random stable plant, in which each input moves every output."""
    rng = np.random.default_rng([2, seed])
    agents = 2 + seed % 2
    states = agents * (1 + seed // 2 % 2)
    ones = [1] * agents
    A = rng.standard_normal((states, states))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    B = rng.standard_normal((states, agents))
    C = rng.standard_normal((agents, states))
    noise = {"process_cov": 0.2**2 * B @ B.T, "sensor_cov": 0.1**2}
    return Plant.from_state_space(A, B, C, inputs=ones, outputs=ones, **noise)


def lqg(plant: Plant) -> float:
    """The least mean of ‖y‖² + R‖u‖² on the measured outputs, with u(k) from y up to k − 1."""
    model = plant.model
    A = model.A
    B = model.B
    C = model.C
    W = model.process_cov
    V = model.sensor_cov
    weight = R * np.eye(B.shape[1])
    P = linalg.solve_discrete_are(A, B, C.T @ C, weight)
    error = linalg.solve_discrete_are(A.T, C.T, W, V)
    missed = A.T @ P @ B @ np.linalg.solve(weight + B.T @ P @ B, B.T @ P @ A)
    return np.trace(P @ W) + np.trace(missed @ error) + np.trace(V)


def designed(truth: Plant, episodes: list, prior: Neighbours | None = None, lag="auto", more=()):
    """With all links, from the recording alone. Also any warnings."""
    plant = Plant(truth.inputs, truth.outputs, lag, prior)
    problem = Problem(plant, Data.from_episodes(episodes, Posterior(0.95))).add(H2Bound.lqr(1, R))
    return with_warnings(lambda: problem.add(*more).solve("descent"))


def trial(plant: Plant, samples: int, seed: int, lag="auto") -> tuple[float, float]:
    """The true cost over the promised one, and over LQG's. Both are infinite with no design."""
    rng = np.random.default_rng(seed)
    log = run(plant, rng.uniform(-1, 1, (samples, len(plant.inputs))), rng)
    design, _ = designed(plant, [log], lag=lag)
    if design.gain is None:
        return np.inf, np.inf
    cost = design.true_cost(plant)
    return cost / design.control_cost, cost / lqg(plant)


def outage(seed: int, *more) -> tuple[bool, float]:
    """Whether the true plant survives the loss of any one link, and its cost with all of them."""
    rng = np.random.default_rng(seed)
    plant = coupled(seed)
    log = run(plant, rng.uniform(-1, 1, (1000, len(plant.inputs))), rng)
    design, _ = designed(plant, [log], more=more)
    if design.gain is None:
        return False, np.inf
    margins = design.margins(plant)
    return margins.stable and not margins.outages, design.true_cost(plant)


def dead_band(seed: int, band: float = 0.3) -> tuple[float, bool]:
    """Heaters that ignore commands within ±``band``: the simulated cost over the promised one."""
    rng = np.random.default_rng(seed)
    plant = zones(process_cov=0.02**2)

    def valve(u):
        return np.where(np.abs(u) > band, u, 0)

    design, warned = designed(plant, [run(plant, rng.uniform(-1, 1, (2000, 2)), rng, valve=valve)])
    controller = design.controller()
    waiting = [np.zeros(2)]

    def law(y):
        waiting.append(controller.step(y))
        return waiting.pop(0)

    u, y = run(plant, np.zeros((5000, 2)), rng, law, valve)
    return (np.sum(y**2) + R * np.sum(u**2)) / len(u) / design.control_cost, bool(warned)


def grid(buses: int, seed: int, length: int = 20) -> tuple[float, bool]:
    """From 240 samples in episodes of that ``length``: the true cost over LQR's, and `verify`."""
    truth = grids.ieee(buses, seed)
    episodes = white_error(truth, 240 // length, length, np.random.default_rng(seed))
    design, _ = designed(truth, episodes, Neighbours(grids.ieee_graph(buses)))
    if design.gain is None:
        return np.inf, False
    A, B, E = design.layout.dynamics(truth.model.predictor(design.layout))
    best = linalg.solve_discrete_are(A, B, E @ E.T, R * np.eye(buses))
    loop = A + B @ design.K
    stage = E @ E.T + R * design.K.T @ design.K
    if np.abs(np.linalg.eigvals(loop)).max() >= 1:
        return np.inf, bool(design.verify())
    reached = linalg.solve_discrete_lyapunov(loop.T, stage)
    return np.trace(E.T @ reached @ E) / np.trace(E.T @ best @ E), bool(design.verify())


def promise_rows(trials: int):
    for make in thermal, swing:
        for samples, count in (2000, trials), (300, trials // 2):
            promised, best = np.array([trial(make(), samples, k) for k in range(count)]).T
            medians = (f"{np.median(ratios):.3f}" for ratios in (promised, best))
            yield [make.__name__, samples, f"{np.sum(promised <= 1)} of {count}", *medians]


def structure_rows(trials: int):
    """Each trial draws another structure. A lag of 10 shows what a short fit would promise."""
    for lag in "auto", 10:
        promised, best = np.array([trial(structure(k), 6000, k, lag) for k in range(trials)]).T
        medians = (f"{np.median(ratios):.3f}" for ratios in (promised, best))
        yield [lag, f"{np.sum(promised <= 1)} of {trials}", *medians, f"{best.max():.3f}"]


def outage_rows(trials: int):
    plain, asked = (
        np.array([outage(k, *more) for k in range(trials)]) for more in ((), (SurviveOutage(),))
    )
    for name, (survived, cost) in ("nothing", plain.T), ("SurviveOutage", asked.T):
        ratios = np.quantile(cost / plain[:, 1], [0.5, 0.9, 1])
        yield [name, f"{survived.sum():.0f} of {trials}", *(f"{ratio:.2f}" for ratio in ratios)]


def grid_rows():
    """The last draw grows fivefold in a step, so its episodes must be short."""
    for seed, length in (1, 20), (2, 20), (5, 6):
        radius = np.abs(np.linalg.eigvals(grids.ieee(57, seed).model.A)).max()
        ratio, verified = grid(57, seed, length)
        yield [seed, f"{radius:.2f}", f"{240 // length} of {length}", f"{ratio:.3f}", verified]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=200)
    trials = parser.parse_args().trials
    table(
        "plant | samples | promise kept | true over promised | true over LQG", promise_rows(trials)
    )
    head = "lag | promise kept | true over promised | true over LQG | at worst"
    table(head, structure_rows(max(trials // 10, 1)))
    head = "declared | survives every outage | cost ratio: median | 90 % | at worst"
    table(head, outage_rows(trials // 2))
    ratios, warned = np.array([dead_band(seed) for seed in range(max(trials // 10, 1))]).T
    kept = f"{np.sum(ratios <= 1)} of {len(ratios)}"
    row = ["dead band", kept, f"{np.median(ratios):.2f}", int(warned.sum())]
    table("plant | promise kept | true over promised | warned", [row])
    table("draw | spectral radius | episodes | 57 buses: true over LQR | verified", grid_rows())


if __name__ == "__main__":
    main()
