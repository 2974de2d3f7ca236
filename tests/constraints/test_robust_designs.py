"""Margins, damping and outages through `solve`, scored on the exported controllers."""

import itertools
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from cases import chain4, noisy_data, subsets
from posterior_promise import outage
from scoring import control, cost, damping, disk_margin, machines, outage_radius, radius

from topodsl import (
    ClosedLoop,
    Damping,
    Design,
    DiskMargin,
    H2Bound,
    Integral,
    NoControllerError,
    Plant,
    Posterior,
    Problem,
    Structure,
    SurviveOutage,
    Topology,
    gross,
    record,
)

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.MarginWarning")

PLANT, LQR, BAND, PRICE = machines(), H2Bound.lqr(1, 0.01), (0.1, 1.0), 0.002
SIZES = Plant([1, 1], [1, 1], lag=2, dt=0.25)
PRICED = Problem(PLANT, topology=Topology("all", cost=PRICE)).add(LQR, Structure(gross))
METHODS = "descent", "codesign", "control_aware", "min_links"
DEMANDS = {
    "disk": DiskMargin(0.5),
    "outage": SurviveOutage(),
    "damping": Damping(0.45),
    "band": Damping(0.45, band=BAND),
}


def spare(name, design, plant=PLANT):
    """By how much the exported controller meets a demand. It is negative if it does not."""
    if name == "disk":
        return disk_margin(design, plant) - 0.5
    if name == "outage":
        return 1 - outage_radius(design, plant)
    return damping(design, plant, BAND if name == "band" else (0, np.inf)) - 0.45


def true_cost(design, plant=PLANT):
    return cost(design, plant, Q=1, R=0.01, load=1, sensor=1e-4)


@cache
def _solved(names, method):
    return PRICED.add(*(DEMANDS[name] for name in names)).solve(method)


def solved(*names, method="descent"):
    return _solved(names, method)


def test_the_best_gain_meets_none_of_the_demands():
    assert all(spare(name, solved()) < -0.02 for name in DEMANDS)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *itertools.product(["disk", "outage", "band"], METHODS),
        ("damping", "descent"),
    ],
)
def test_each_method_meets_each_demand(name, method):
    design = solved(name, method=method)
    assert design.verify().checks[type(DEMANDS[name]).__name__] and design.verify()
    assert spare(name, design) > 0
    assert design.control_cost == pytest.approx(true_cost(design), rel=1e-5)
    if method in ("descent", "codesign"):
        assert design.status == "feasible"
        assert design.objective == pytest.approx(true_cost(design) + PRICE * len(design.links))
        assert design.lower_bound <= solved().objective <= design.objective
        assert design.objective < 1.01 * solved().objective


def test_the_demands_hold_together():
    design = solved("disk", "outage", "band")
    assert design.verify() and all(spare(name, design) > 0 for name in ("disk", "outage", "band"))
    assert design.objective < 1.05 * solved().objective


@pytest.mark.parametrize("name", ["disk", "outage", "band"])
def test_a_demand_is_printed_saved_and_checked_again(name, tmp_path):
    demand, design = DEMANDS[name], solved(name)
    printed = str(PRICED.add(demand))
    assert demand.maths in printed and repr(demand) in printed and "None" not in repr(demand)
    design.save(tmp_path / "design.json")
    loaded = Design.load(tmp_path / "design.json")
    assert loaded.verify() and loaded.dt == 0.25
    assert demand in [claim.constraint for claim in loaded.certificate.claims]
    assert type(demand).__name__ in replace(loaded, gain=solved().K).verify().failed


def test_agents_that_hold_a_lost_link_settle_only_if_that_was_asked():
    def swing(design, lost):
        agents, model = design.controllers(on_missing="hold"), PLANT.model
        x, u, sizes = np.array([1.0, 0, 0, 0]), np.zeros(2), []
        for _ in range(250):
            y, x = model.C @ x, model.A @ x + model.B @ u
            sent = [agents[i].message(y[[i]]) for i in (0, 1)]
            heard = [{} if (1 - i, i) == lost else {1 - i: sent[1 - i]} for i in (0, 1)]
            u = np.concatenate([agents[i].step(y[[i]], heard[i]) for i in (0, 1)])
            sizes.append(np.abs(u).max())
        return max(sizes[-50:]) / max(sizes[50:100])

    assert solved().margins().outages == [(1, 0)]
    assert swing(solved("outage"), (1, 0)) < 0.9 and swing(solved(), (1, 0)) > 10


@pytest.mark.parametrize("name", ["disk", "outage", "band"])
def test_a_demand_holds_with_integral_action(name):
    design = Problem(PLANT).add(LQR, Integral(0.01), DEMANDS[name]).solve("descent")
    assert design.verify() and spare(name, design) > 0
    system = control.ss(PLANT.model.A, PLANT.model.B, PLANT.model.C, 0, dt=True)
    loop = control.interconnect(
        [system, design.to_control()], inputs=["r[0]", "r[1]"], outputs=["y[0]", "y[1]"]
    )
    assert control.dcgain(loop) == pytest.approx(np.eye(2), abs=1e-6)


def test_noise_free_data_gives_the_margins_of_its_plant():
    data = record(machines(noise=False), 15, episodes=4, initial_state=1)
    design = Problem(SIZES, data).add(LQR, DEMANDS["disk"], DEMANDS["band"]).solve("descent")
    assert design.verify() and spare("disk", design) > 0 and spare("band", design) > 0
    assert design.margins().disk == pytest.approx(disk_margin(design, PLANT), rel=1e-3)


@pytest.mark.filterwarnings("ignore::topodsl.DataWarning")
@pytest.mark.parametrize(
    ("scope", "method"),
    [("fitted plant alone", "codesign"), ("centre of the set alone", "descent")],
)
def test_noisy_data_says_what_a_margin_holds_for(scope, method):
    model = machines(noise=False)
    if scope.startswith("fitted"):
        data = record(model, 20, episodes=30, process_noise=0.05, noise=Posterior(0.95))
    else:
        data = noisy_data(model, size=1e-3)
    design = Problem(SIZES, data).add(LQR, DiskMargin(0.55)).solve(method)
    assert design.verify() and any(scope in line for line in design.assumptions)
    assert design.margins().disk >= 0.55
    assert disk_margin(design, PLANT) == pytest.approx(0.55, rel=0.05)


@pytest.mark.parametrize("seed", [4, 5, 22])
def test_an_outage_leaves_room_for_the_error_of_the_fit(seed):
    """A gain that only just survives each outage on these fits fails one on the true plant."""
    assert not outage(seed)[0]
    assert outage(seed, SurviveOutage())[0]


@pytest.mark.parametrize(("tie", "ratio"), [(5, 0.3), (9, 0.2)])
def test_a_descent_that_stalls_just_short_of_a_damping_tries_again(tie, ratio):
    asked = H2Bound.lqr(1, 0.1), Damping(ratio, band=(0.1, 1))
    design = Problem(PLANT, scenarios=[machines(tie)]).add(*asked).solve("descent")
    assert min(damping(design, plant, (0.1, 1)) for plant in (PLANT, machines(tie))) >= ratio


def test_a_demand_that_the_optimum_meets_leaves_it_proved():
    problem = Problem(machines(noise=False)).add(LQR)
    plain, asked = problem.solve(), problem.add(DiskMargin(0.4), SurviveOutage()).solve()
    assert asked.status == "optimal" and asked.objective == pytest.approx(plain.objective)
    assert {"DiskMargin", "SurviveOutage"} <= set(asked.verify().checks) and asked.verify()
    bound = problem.add(DiskMargin(0.55)).solve()
    assert bound.status == "feasible" and bound.lower_bound <= plain.objective < bound.objective


def test_the_disc_of_damping_bounds_nothing_on_a_known_plant():
    model = machines(noise=False)
    problem = Problem(model).add(LQR, DEMANDS["damping"])
    design, local = problem.solve("codesign", refine=True), problem.solve("descent")
    assert design.verify() and 0 < spare("damping", design, model) < 0.01
    assert design.lower_bound <= local.objective == pytest.approx(design.control_cost, rel=1e-3)


@pytest.mark.parametrize("method", ["descent", "codesign"])
def test_demands_hold_within_a_budget_and_along_a_sweep(method):
    demands = LQR, Structure(gross), DEMANDS["outage"], Damping(0.4, band=BAND)
    design = Problem(PLANT, topology=Topology("all", cost=1, budget=1)).add(*demands).solve(method)
    assert len(design.links) == 1 and design.verify()
    assert outage_radius(design, PLANT) < 1 and damping(design, PLANT, BAND) > 0.4
    cheap, dear = PRICED.add(DEMANDS["outage"]).sweep([1e-3, 1], method)
    assert (len(cheap.links), len(dear.links)) == (2, 0)
    assert all(each.verify() and spare("outage", each) > 0 for each in (cheap, dear))


def test_an_executor_gives_the_same_design():
    with ProcessPoolExecutor(1) as executor:
        design = PRICED.add(DEMANDS["band"]).solve("descent", executor=executor)
    assert design.links == solved("band").links
    assert design.objective == pytest.approx(solved("band").objective, rel=1e-6)


def state_feedback(A, B, outputs):
    return Plant.from_state_space(A, B, inputs=[1] * len(outputs), outputs=outputs, dt=0.1)


UNSTABLE = state_feedback([[2.0]], [[1.0]], [1])
CROSSED = state_feedback([[1.2, 0], [0, 0.5]], [[0, 1], [1, 0]], [1, 1])
RINGING = state_feedback([[0.8, 0.5, 0], [-0.5, 0.8, 0], [0, 0, 0.5]], [[0], [0], [1]], [3])


@pytest.mark.parametrize("method", ["descent", "codesign", "min_links"])
@pytest.mark.parametrize(
    ("plant", "demand", "reached"),
    [
        (UNSTABLE, DiskMargin(1.0), "a disk margin of 0.53"),
        (CROSSED, SurviveOutage(), "a spectral radius of 1.2 with the link 0 → 1 down"),
        (RINGING, Damping(0.5, band=(0.1, 2)), "a damping ratio of 0.104 from 0.1 to 2 Hz"),
    ],
    ids=["disk", "outage", "band"],
)
def test_a_demand_that_cannot_be_met_gives_what_was_reached(plant, demand, reached, method):
    design = Problem(plant).add(LQR, demand).solve(method)
    assert design.status == "unknown" and design.gain is None and reached in design.reason
    with pytest.raises(NoControllerError):
        design.controller()


def test_the_largest_margin_of_a_scalar_plant_is_nearly_reached():
    # Under u = −kx the peaks are at z = ±1. They tie at k = √3, with a margin of 0.536.
    design = Problem(UNSTABLE).add(LQR, DiskMargin(0.53)).solve("descent")
    k = -design.K.item()
    assert 0.53 <= 1 / max(1 / (k - 1) + 0.5, 3 / (3 - k) - 0.5) < 0.536


def test_descent_with_late_links_matches_enumeration():
    links, late = [(0, 1), (1, 0)], {(0, 1): 1, (1, 0): 2}

    def solve(topology):
        return Problem(PLANT, topology=topology).add(LQR).solve("descent")

    # The budget leaves the memory as long as the latest candidate makes it.
    each = [
        solve(Topology(links, cost=1, required=chosen, budget=len(chosen), delay=late))
        for chosen in subsets(links)
    ]
    assert [sorted(design.links) for design in each] == subsets(links)
    for price in 0.006, 0.001:
        best = each[np.argmin([true_cost(one) + price * len(one.links) for one in each])]
        design = solve(Topology(links, cost=price, delay=late))
        assert design.links == best.links
        assert true_cost(design) == pytest.approx(true_cost(best), rel=2e-3)
    assert design.links
    law = design.to_control()
    for sender, receiver in design.links:
        pulse = [law.C @ np.linalg.matrix_power(law.A, k) @ law.B for k in range(3)]
        first = np.flatnonzero([step[receiver, sender] for step in pulse])[0]
        assert first == late[sender, receiver]


@pytest.mark.parametrize(("fast_price", "sender"), [(0.002, 1), (0.2, 2)])
def test_a_cheap_slow_link_competes_with_a_dear_fast_one(fast_price, sender):
    # Two sensors read the same state, and the agent that acts on it has none.
    plant = Plant.from_state_space(
        [[0.95]], [[1.0]], [[1.0], [1.0]], inputs=[1, 0, 0], outputs=[0, 1, 1], lag=1,
        load_cov=0.01, sensor_cov=1e-4,
    )  # fmt: skip
    prices, late = {(1, 0): fast_price, (2, 0): 0.001}, {(1, 0): 0, (2, 0): 2}
    design = Problem(plant, topology=Topology(list(prices), prices, delay=late)).add(LQR)
    design = design.solve("descent")
    assert design.links == [(sender, 0)] and design.verify()
    # Each of the two outputs has at least the load that no input can answer in time.
    floor = 2 * 0.01 * sum(0.95 ** (2 * k) for k in range(2 + late[sender, 0]))
    assert floor < cost(design, plant, 1, 0.01, 0.01, 1e-4) < 1.02 * floor


@pytest.mark.parametrize(("margin", "delay", "designed"), [(0.8, 0, 0.1823), (None, 2, 0.2081)])
def test_the_chain_of_four_costs_what_a_direct_search_reached(margin, delay, designed):
    model = chain4().model
    sizes = {"inputs": [1] * 4, "outputs": [1] * 4, "lag": 3}
    plant = Plant.from_state_space(model.A, model.B, model.C, **sizes, load_cov=1, sensor_cov=1e-4)
    links = [(i, j) for i, j in itertools.permutations(range(4), 2) if abs(i - j) == 1]
    problem = Problem(plant, topology=Topology.fixed(links, delay=delay)).add(LQR)
    design = (problem.add(DiskMargin(margin)) if margin else problem).solve("descent")
    assert design.verify() and true_cost(design, plant) < 1.02 * designed
    assert not margin or disk_margin(design, plant) >= margin


@pytest.mark.parametrize("direct", [0.0, 0.5])
def test_load_cov_is_a_white_load_on_the_inputs(direct):
    rng, load = np.random.default_rng(0), np.array([[1.0, 0.3], [0.3, 0.5]])
    A, (B, C, D) = np.array([[0.9, 0.3], [-0.2, 1.05]]), rng.standard_normal((3, 2, 2))
    plant = Plant.from_state_space(
        A, B, C, direct * D, inputs=[1, 1], outputs=[1, 1], lag=2, load_cov=load, sensor_cov=0.01
    )
    design = Problem(plant).add(LQR).solve("descent")
    assert design.verify()
    assert design.control_cost == pytest.approx(cost(design, plant, 1, 0.01, load, 0.01), rel=1e-5)


def test_load_cov_of_a_transfer_function_does_not_depend_on_its_states():
    system = control.tf([1, 2], [1, 0.4, 1])
    options = {"inputs": [1], "outputs": [1], "lag": 3, "load_cov": 2, "sensor_cov": 0.01}
    design = Problem(Plant.from_control(system, dt=0.2, **options)).add(LQR).solve("descent")
    other = control.similarity_transform(control.ss(system).sample(0.2), [[3, 1], [0, 0.1]])
    plant = Plant.from_control(other, **options)
    assert design.dt == 0.2 and radius(design, plant) < 1
    assert design.control_cost == pytest.approx(cost(design, plant, 1, 0.01, 2, 0.01), rel=1e-5)


def test_a_near_miss_is_shown_with_the_digits_that_tell_it():
    design = solved("band")
    loop = ClosedLoop(design.certificate.uncertainty, design.K, design.delta)
    least = damping(design, PLANT, BAND)
    words = Damping(least + 1e-5, band=BAND).reached(loop).split()
    assert float(words[4]) == pytest.approx(least, abs=1e-4) and float(words[4]) < float(words[-3])
