"""Every figure of `margins()` against plain NumPy, on seeded designs of every kind.

The second opinion closes the true model through ``to_control``, of the whole controller and of each
agent. The running agents are then held to those loops.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pytest
from cases import all_links
from wiring import Wiring

from topodsl import Data, Filter, H2Bound, Integral, Plant, Problem, Topology, Washout
from topodsl.analysis.controller_response import controller_response

pytest.importorskip("control")

SEEDS = range(12)
SOURCES = ("state", "noisy model", "exact model", "data")
AGENTS = [([1, 1], [1, 1]), ([1, 1], [1, 2]), ([0, 1, 1], [1, 1, 0]), ([2, 0], [1, 1]), ([1], [1])]
DT = 0.1
LONGEST_TRIED = 12


class Case(NamedTuple):
    design: Any
    plant: Plant
    input_units: np.ndarray
    output_units: np.ndarray
    filter_poles: list
    integrators: int


def exact_log(rng, A, B, C, reads):
    """A noise-free recording, with a measured disturbance if an agent ``reads`` one."""
    u = rng.standard_normal((200, B.shape[1])) / np.linalg.norm(B, axis=0)
    w = rng.standard_normal((200, 1))
    from_w = reads * rng.standard_normal(len(A))
    x = np.zeros(len(A))
    y = []
    for inputs, measured in zip(u, w, strict=True):
        y.append(C @ x)
        x = A @ x + B @ inputs + from_w * measured
    return Data(u, np.array(y), measured=w if reads else None)


def random_problem(rng, source):
    inputs, outputs = AGENTS[rng.integers(len(AGENTS))]
    m = sum(inputs)
    p = sum(outputs)
    order = 1 if source == "state" else 2
    n = order * p
    input_units = 10 ** rng.uniform(-3, 3, m)
    output_units = 10 ** rng.uniform(-3, 3, p)
    A = rng.standard_normal((n, n)) + rng.choice([0, 2, 6]) * np.eye(n)
    A *= rng.choice([0.8, 0.97, 1.03]) / np.abs(np.linalg.eigvals(A)).max()
    B = rng.standard_normal((n, m)) / input_units
    C = output_units[:, None] * rng.standard_normal((p, n))
    sizes = {"inputs": inputs, "outputs": outputs, "dt": DT}
    if rng.random() < 0.3:
        sizes["names"] = list("abc"[: len(inputs)])

    data = None
    timing = {"compute_delay": int(rng.integers(2))}
    if source == "state":
        A = output_units[:, None] * A / output_units
        B = output_units[:, None] * B
        plant = Plant.from_state_space(A, B, **sizes, process_cov=np.diag(output_units**2))
        declared = plant
    elif source == "noisy model":
        noise = {"process_cov": 1, "sensor_cov": np.diag(0.1 * output_units**2)}
        lag = int(rng.integers(1, 4))
        plant = Plant.from_state_space(A, B, C, **sizes, **timing, **noise, lag=lag)
        declared = plant
    else:
        noise = {"disturbance_cov": np.diag(output_units**2)}
        plant = Plant.from_state_space(A, B, C, **sizes, **timing, **noise)
        declared = plant
    if source == "data":
        reads = int(rng.integers(2))
        data = exact_log(rng, A, B, C, reads)
        feedforward = [1] + [0] * (len(inputs) - 1) if reads else None
        memory = int(rng.integers(1, 4))
        declared = Plant(
            **sizes, **timing, **noise, lag=order, memory=memory, feedforward=feedforward
        )

    links = [link for link in all_links(len(inputs)) if rng.random() < 0.85]
    delay = {link: int(rng.choice([0, 0, 1, 2])) for link in links}
    problem = Problem(declared, data, Topology.fixed(links, delay=delay or 0))
    Q = np.diag(output_units**-2)
    R = np.diag(10 ** rng.uniform(-1, 2) * input_units**-2)
    weight = ([1, 1], [0.2, 1]) if rng.random() < 0.25 else None
    problem = problem.add(H2Bound.lqr(Q, R, weight=weight))

    filter_poles = []
    integrators = 0
    extra = rng.choice(["none", "integral", "washout", "filter", "filter and integral"])
    if "integral" in extra:
        integrators = 1
        problem = problem.add(Integral(0.01 * Q[0, 0], outputs=[0]))
    if extra == "washout":
        filter_poles = [-1 / 5] * m
        problem = problem.add(Washout(5))
    if "filter" in extra:
        filter_poles = np.roots([1, 8, 64]).tolist()
        problem = problem.add(Filter(([1, 2, 64], [1, 8, 64]), inputs=[m - 1]))
    sampled_poles = [(2 + s * DT) / (2 - s * DT) for s in filter_poles]
    return problem, Case(None, plant, input_units, output_units, sampled_poles, integrators)


@cache
def random_case(seed):
    """A design, whose gain is then detuned so that its loop is no optimum."""
    rng = np.random.default_rng(seed)
    while True:
        problem, case = random_problem(rng, SOURCES[seed % len(SOURCES)])
        design = problem.solve("descent")
        if design.gain is not None and design.K.any():
            detuned = design.K * (1 + 0.05 * rng.standard_normal(design.K.shape))
            return case._replace(design=replace(design, gain=detuned))


def positions(design, links):
    return [tuple(map(design.layout.index, link)) for link in links]


def check_delay(reported, wiring, late):
    first_unstable = wiring.first_unstable_delay(late, LONGEST_TRIED)
    if reported < LONGEST_TRIED:
        assert first_unstable == reported + 1
        return
    assert first_unstable == math.inf
    assert wiring.is_stable(late=late, delay=min(reported, 40) * late.any())
    if reported < 100:
        assert not wiring.is_stable(late=late, delay=reported + 1)


@pytest.mark.parametrize("as_if_large", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_loops_figures_agree_with_the_wired_loops(seed, as_if_large, shrink):
    case = random_case(seed)
    if as_if_large:
        shrink(screened_outages_from=0, screened_terms_per_entry=1e6)
    design = replace(case.design)  # A copy has not cached its margins.
    whole = Wiring.of_whole_controller(design, case.plant)
    agents = Wiring.of_agents(design, case.plant)
    margins = design.margins()
    assert margins.stable == whole.is_stable() == agents.is_stable()

    def is_lost_without(links):
        return not agents.is_stable(down=positions(design, links))

    assert margins.outages == [link for link in design.links if is_lost_without([link])]
    sites = {
        agent: [link for link in design.links if agent in link] for agent in design.controllers()
    }
    lost_sites = [agent for agent, links in sites.items() if links and is_lost_without(links)]
    assert margins.site_outages == lost_sites

    on_model = design.margins(case.plant)
    for name in "stable", "input_delay", "link_delay", "outages", "site_outages":
        assert getattr(on_model, name) == getattr(margins, name)
    assert on_model.disk == pytest.approx(margins.disk, rel=1e-3)
    assert on_model.output_disk == pytest.approx(margins.output_disk, rel=1e-3)
    if not margins.stable:
        assert margins.disk == margins.output_disk == margins.input_delay == margins.link_delay == 0
        return

    check_delay(margins.input_delay, whole, whole.into_plant)
    check_delay(margins.link_delay, agents, agents.over_links)
    disk = whole.disk_margin("inputs", case.input_units)
    output_disk = agents.disk_margin("outputs", case.output_units)
    assert margins.disk == pytest.approx(disk, rel=0.01)
    assert margins.output_disk == pytest.approx(output_disk, rel=0.01)
    assert margins.gain[0] == pytest.approx((2 - disk) / (2 + disk), abs=0.01)
    assert margins.phase == pytest.approx(np.degrees(2 * np.arctan(disk / 2)), rel=0.01)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_controllers_figures_agree_with_its_system(seed):
    case = random_case(seed)
    design = case.design
    margins = design.margins()
    system = design.controller().to_control()

    poles = np.linalg.eigvals(system.A)
    for declared_pole in [1] * case.integrators + case.filter_poles:
        nearest = np.argmin(np.abs(poles - declared_pole))
        assert poles[nearest] == pytest.approx(declared_pole, abs=1e-6)
        poles = np.delete(poles, nearest)
    radius = np.abs(poles).max(initial=0)
    # Rounding scatters the poles that stored samples have at 0.
    assert margins.controller_radius == pytest.approx(radius, abs=1e-6 if radius > 0.05 else 0.05)
    assert margins.controller_stable == (radius < 1)

    def in_plain_units(response):
        return response * case.output_units / case.input_units[:, None]

    def response_at(z):
        state = np.linalg.solve(z * np.eye(len(system.A)) - system.A, system.B)
        return (system.C @ state + system.D)[: len(case.input_units), : len(case.output_units)]

    response = controller_response(design.layout, design.K, np.array([0.3]))[0]
    expected = in_plain_units(response_at(np.exp(0.3j)))
    assert in_plain_units(response) == pytest.approx(expected, abs=1e-8)
    if case.integrators:
        assert margins.dc_gain == math.inf
    else:
        rounding = 1e-9 * np.abs(response).max()
        assert margins.dc_gain == pytest.approx(np.linalg.norm(response_at(1), 2), abs=rounding)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_running_agents_follow_the_wired_loops(seed):
    """So the delays and outages that those loops bear are the ones that the agents bear."""
    case = random_case(seed)
    design = case.design
    agents = Wiring.of_agents(design, case.plant)
    load = np.zeros((50, len(case.input_units)))
    load[20] = case.input_units
    runs = [({}, {})]
    if design.links:
        declared = 0 if design.layout.delays is None else design.layout.delays
        extra = int(np.clip(design.margins().link_delay, 1, 6))
        down = design.links[:1]
        runs += [
            ({"latency": declared + extra}, {"late": agents.over_links, "delay": extra}),
            ({"down": down}, {"down": positions(design, down)}),
        ]
    for network, faults in runs:
        run = design.simulate(len(load), case.plant, load=load, **network)
        expected = agents.outputs_after(load, **faults) / case.output_units
        assert run.y / case.output_units == pytest.approx(expected, rel=1e-6, abs=1e-8)
