"""What the benchmark measures. Each job prepares its input, then returns the work to be timed.

Run as a script, it measures one job on whichever topodsl it imports. So its jobs use the
public interface alone, and look up late what an older revision lacks.
"""

import contextlib
import json
import logging.handlers
import re
import resource
import statistics
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import networkx as nx
import numpy as np
import picos
from paper_study import grids
from scipy import sparse

import topodsl
from topodsl import Data, DecayRate, EnergyBound, H2Bound, Plant, Problem, Topology, record


def case(name, noisy=False, episodes=None):
    """The graph, a plant of sizes only, and a recording, for a name such as "chain 5" or "ieee 14".

    A third word is the seed of another draw. Noise is at the paper's levels, and its declared
    energy is 1.5 times the true one.
    """
    kind, *numbers = name.split()
    size, *seed = map(int, numbers)
    graph = nx.path_graph(size) if kind == "chain" else grids.ieee_graph(size)
    if kind == "chain":  # seed 0 draws a machine so light that no sparse topology is feasible
        seed = seed or [0 if size == 4 else 3]
    true = (grids.chain if kind == "chain" else grids.ieee)(size, *seed)
    levels = {"process_noise": 0.02, "sensor_noise": 0.001} if noisy else {}
    data = record(true, 8, episodes=episodes or 12 * size, initial_state=1, **levels)
    if noisy:
        psi = true.model.predictor(true.layout)
        rows = [true.layout.regressors(u, y) for u, y in data.episodes]
        energy = np.linalg.norm(np.vstack([Y - Z @ psi.T for Z, Y in rows]), 2) ** 2
        data = Data.from_episodes(data.episodes, noise=EnergyBound(1.5 * energy))
    return graph, Plant([1] * size, [1] * size, lag=2), data


def topology_of(graph, links, cost, **options):
    if links in ("lines", "none"):
        return Topology.fixed(graph if links == "lines" else [])
    return Topology(grids.within_hops(graph, 2) if links == "two hops" else "all", cost, **options)


def solving(problem, **options):
    """The work of solving ``problem()``, up to the checked design."""

    def work():
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            design = problem().solve(progress=False, **options)
        notes = [design.status]
        if design.status in ("optimal", "feasible"):
            notes += [
                f"{len(design.links)} links",
                "verified" if design.verify() else "NOT VERIFIED",
            ]
        if design.status == "feasible" and options.get("method") != "descent":
            notes.append(f"gap {design.gap:.1%}")
        if design.status == "unknown":
            notes += re.findall(r"reached [^,]+", design.reason)
        notes += sorted({warning.category.__name__ for warning in warned})
        value = design.total_cost if options.get("refine") else design.objective
        return np.nan if value is None else value, design.sdp_solves, ", ".join(notes)

    return work


def solve(name, links="all", cost=0, noisy=False, **options):
    """`Problem.solve`, from the recording to the checked design."""
    graph, plant, data = case(name, noisy)
    topology = topology_of(graph, links, cost)
    return solving(lambda: grids.paper_problem(plant, topology, data), **options)


def demanding(name, cost, margin=None, delay=None):
    """Descent with every link a candidate, for a disk ``margin`` or over links with a ``delay``."""
    graph, plant, data = case(name)
    topology = topology_of(graph, "all", cost, **({"delay": delay} if delay else {}))
    more = [topodsl.DiskMargin(margin)] if margin else []
    return solving(lambda: grids.paper_problem(plant, topology, data).add(*more), method="descent")


def mesh(side, workers=1):
    """Descent on the model of a square swing mesh, at link cost 20 within two hops.

    The work also returns the seconds that the patches took, which it reads off the log.
    """
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    inertia = np.random.default_rng(0).uniform(0.5, 2, len(graph))
    topology = topology_of(graph, "two hops", 20)
    log = logging.handlers.BufferingHandler(10_000)
    logger = logging.getLogger("topodsl")
    logger.addHandler(log)
    logger.setLevel(logging.INFO)
    solve = solving(
        lambda: grids.paper_problem(topodsl.swing_plant(graph, inertia=inertia), topology),
        method="descent",
        executor=ProcessPoolExecutor(workers) if workers > 1 else None,
    )

    def work():
        log.flush()
        return *solve(), sum(getattr(entry, "patch_seconds", 0) for entry in log.buffer)

    return work


def heavy_machines(size):
    """Inertias from 1 to 2, on an IEEE grid or a mesh of (rows, columns), at link cost 20."""
    if isinstance(size, int):
        graph = grids.ieee_graph(size)
    else:
        graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(*size))
    inertia = np.random.default_rng(0).uniform(1, 2, len(graph))
    plant = topodsl.swing_plant(graph, inertia=inertia)
    return grids.paper_problem(plant, topology_of(graph, "two hops", 20))


def sturdy(size, margin):
    """Descent for a disk ``margin`` and `SurviveOutage`, on a grid or on a mesh of that size."""
    problem = heavy_machines(size)
    demands = [topodsl.DiskMargin(margin), topodsl.SurviveOutage()]
    return solving(lambda: problem.add(*demands), method="descent")


def margins_of(name):
    """`margins()` and its printout, for descent's design. The value is the disk margin."""
    graph, plant, data = case(name)
    design = grids.paper_problem(plant, topology_of(graph, "two hops", 20), data).solve("descent")

    def work():
        margins = replace(design).margins()
        repr(margins)
        return margins.disk, 0, f"{len(design.links)} links, {len(margins.outages)} needed"

    return work


def ieee39(folder, with_candidates, workers=1):
    """Five operating points of the 39-bus grid under margins, in units of 1e-8."""
    import power_grids

    plants, _ = power_grids.operating_points(Path(folder) / "ieee39.json", lag=3)
    topology = Topology("all", 0.5e-8, delay=2) if with_candidates else Topology.fixed([])
    problem = Problem(plants[0], topology=topology, scenarios=plants[1:])
    demands = [*power_grids.DEMANDS_OF_IEEE39, topodsl.SurviveOutage()]
    solve = solving(
        lambda: problem.add(power_grids.COST, *demands),
        method="descent",
        executor=ProcessPoolExecutor(workers) if workers > 1 else None,
    )

    def work():
        value, count, note = solve()
        return 1e8 * value, count, note

    return work


def grid_logs(folder, name, samples, seeds):
    """A design from each of several logs. The value is the median true cost, in units of 1e-8."""
    import power_grids

    plants, E = power_grids.operating_points(Path(folder) / f"{name}.json")

    def work():
        rows = list(power_grids.log_rows(plants[0], E, samples, seeds))
        costs = np.array([[float(promised), float(true)] for _, _, promised, true, _ in rows])
        kept = np.count_nonzero(costs[:, 1] <= costs[:, 0])
        return np.median(costs[:, 1]), 0, f"the promise kept in {kept} of {seeds}"

    return work


def long_log(samples):
    """From one recording of three damped machines to a design under `Posterior`, at lag 2."""
    model = grids.chain(3, 3).model
    true = Plant.from_state_space(0.9 * model.A, model.B, model.C, inputs=[1] * 3, outputs=[1] * 3)
    ((u, y),) = record(true, samples, process_noise=0.1).episodes
    plant = Plant([1] * 3, [1] * 3, lag=2)
    solve = solving(
        lambda: Problem(plant, Data(u, y, noise=topodsl.Posterior(0.95))).add(H2Bound.lqr(1, 1))
    )

    def work():
        value, count, note = solve()
        return value, count, f"{note}, {(u.nbytes + y.nbytes) / 1e6:.2g} MB of data"

    return work


def masses_problem(topology, seed=None):
    A, B = grids.sampled(*grids.masses(50, seed), 0.01)
    plant = Plant.from_state_space(A, B, inputs=[1] * 50, outputs=[2] * 50)
    return Problem(plant, topology=topology).add(H2Bound.lqr(1, 10))


def masses(budget, seed=None):
    topology = Topology("all", 1, budget=budget)
    return solving(lambda: masses_problem(topology, seed), method="descent")


def masses_sweep(points):
    """Link costs over which the masses go from about 12 links each to none."""

    def work():
        costs = np.geomspace(0.01, 100, points)
        designs = masses_problem(Topology("all")).sweep(costs, "descent", progress=False).designs
        verified = sum(bool(design.verify()) for design in designs)
        note = f"{verified} verified, {len(designs[0].links)} to {len(designs[-1].links)} links"
        return statistics.mean(design.objective for design in designs), 0, note

    return work


def posterior(agents, episodes, cost):
    """Descent under `Posterior` and `Neighbours`, from episodes of 10 samples at the paper's noise.

    The graph is an IEEE grid, or else a small world.
    """
    if agents in grids.BRANCHES:
        graph = grids.ieee_graph(agents)
    else:
        graph = nx.connected_watts_strogatz_graph(agents, 4, 0.1, seed=0)
    true = topodsl.swing_plant(graph, inertia=np.random.default_rng(0).uniform(0.5, 2, agents))
    levels = {"process_noise": 0.02, "sensor_noise": 0.001, "noise": topodsl.Posterior(0.95)}
    data = record(true, 10, episodes=episodes, initial_state=1, **levels)
    plant = Plant([1] * agents, [1] * agents, lag=2, prior=topodsl.Neighbours(graph))
    topology = topology_of(graph, "two hops", cost)
    return solving(lambda: grids.paper_problem(plant, topology, data), method="descent")


@dataclass(frozen=True)
class Copy:
    """A user's constraint with the `lower` of one of ours, and nothing else."""

    original: object

    def lower(self, ctx):
        self.original.lower(ctx)


def decay_rate(name, copied, noisy=False, **options):
    graph, plant, data = case(name, noisy)
    rate = Copy(DecayRate(0.85)) if copied else DecayRate(0.85)
    topology = topology_of(graph, "all" if options.get("method") == "descent" else "lines", 20)
    return solving(lambda: grids.paper_problem(plant, topology, data).add(rate), **options)


def plain(name, noisy=False):
    """The same SDP along the lines, written straight into PICOS and solved by QICS.

    Zero blocks are left out and the set is whitened, as in topodsl, so only the solver differs.
    """
    graph, plant, data = case(name, noisy)
    region = grids.paper_problem(plant, Topology(), data).uncertainty
    layout = plant.layout
    hears = nx.to_numpy_array(graph, range(len(graph)), weight=None) + np.eye(len(graph)) > 0
    free = ~(hears[:, :, None] & ~hears[:, None, :]).any(axis=0)

    def patterned(label, mask):
        where = np.flatnonzero(mask.ravel(order="F"))
        place = sparse.csc_matrix(sparse.eye(mask.size, format="csc")[:, where])
        return (picos.Constant(place) * picos.RealVariable(label, len(where))).reshaped(mask.shape)

    def work():
        A, B, E, Ce, De = (
            picos.Constant(sparse.csc_matrix(matrix))
            for matrix in (*region.dynamics, *H2Bound().weights(layout))
        )
        X = picos.SymmetricVariable("X", layout.size)
        Gamma = picos.SymmetricVariable("Gamma", Ce.shape[0])
        G = patterned("G", free[np.ix_(layout.owner, layout.owner)])
        L = patterned("L", layout.pattern(hears))
        chi = G + G.T - X
        AG = A * G + B * L
        CG = Ce * G + De * L
        blocks = [[X - E * E.T, AG], [AG.T, chi]]
        if noisy:
            r = len(region.whitener)
            tau = picos.RealVariable("tau", lower=0)
            V = picos.Constant(region.whitener) * (G // L)
            form = region.forms[0]
            blocks[0][0] -= tau * (E * picos.Constant(form[r:, r:]) * E.T)
            blocks = [
                [*blocks[0], 0],
                [*blocks[1], V.T],
                [0, V, -tau * picos.Constant(form[:r, :r])],
            ]
        problem = picos.Problem()
        problem.add_constraint(picos.block(blocks) >> 0)
        problem.add_constraint(picos.block([[Gamma, CG], [CG.T, chi]]) >> 0)
        problem.minimize = picos.trace(Gamma)
        status = problem.solve(solver="qics", max_iterations=200, primals=None).claimedStatus
        return (problem.value if status == "optimal" else np.inf), 1, f"{status}, unchecked"

    return work


def fixed_modes(name, links):
    graph, plant, data = case(name)

    def work():
        report = grids.paper_problem(plant, Topology(), data).fixed_modes(graph if links else [])
        return np.nan, 0, "obstructed" if report.obstructed else "no fixed mode found"

    return work


def set_up(name, episodes):
    """From the recording to the uncertainty set, with the bytes that this allocates."""
    _, plant, data = case(name, True, episodes)

    def work():
        grids.paper_problem(plant, Topology(), data).uncertainty  # noqa: B018
        return np.nan, 0, note

    note = ""
    tracemalloc.start()
    work()
    note = f"allocates {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB"
    tracemalloc.stop()
    return work


def after_set_up(name, episodes):
    graph, plant, data = case(name, True, episodes)
    problem = grids.paper_problem(plant, Topology.fixed(graph), data)
    problem.uncertainty  # noqa: B018

    def work():
        design = problem.solve()
        return design.total_cost, design.sdp_solves, design.status

    return work


def measured(job, arguments, options):
    """Seconds, peak megabytes, and what the job returns."""
    solve("chain 2", "all", 1, noisy=True, refine=True)()
    if job == "fixed_modes":
        fixed_modes("chain 2", False)()
    if job in ("mesh", "posterior"):
        with contextlib.suppress(ImportError):  # An older revision has no such kernel to compile.
            from topodsl.numerics.products import congruence

            congruence(np.eye(500), np.eye(500))
    if job == "plain":
        plain("chain 2", **options)()
    if options.get("solver") == "qics":
        solve("chain 2", "all", 1, **options)()
    work = globals()[job](*arguments, **options)
    times = []
    while len(times) < 7 and sum(times) < 2:
        start = time.perf_counter()
        value, count, note, *rest = work()
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e6 if sys.platform == "darwin" else 1e3
    return statistics.median(times), peak, float(value), int(count), note, *rest


if __name__ == "__main__":
    print(json.dumps([topodsl.__file__, *measured(*json.loads(sys.argv[1]))]))
