"""Seeded problems whose status must not change, and whose objective must not rise.

Other tests ask whether a design is sound. These ask whether it is as good as it has been, which
catches the loss of a heuristic that is worth a percent. Each figure is what release 0.3.0 reached.
Lower a figure when a change improves on it, and never raise one.
"""

import math

import networkx as nx
import pytest
from cases import chain4, fixed_mode3, h2_problem, noisy_data, random_plant, zones

from topodsl import (
    Confidence,
    Damping,
    DecayRate,
    DiskMargin,
    H2Bound,
    HInfCost,
    Integral,
    MaxIncoming,
    Plant,
    Posterior,
    Problem,
    SampleBound,
    Structure,
    SurviveOutage,
    Topology,
    block_diagonal,
    gross,
    record,
    swing_plant,
)

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.MarginWarning")

ROUNDING = 2e-3
"""The share by which an objective may be higher on another machine, whose BLAS rounds otherwise."""


def chain(agents):
    return swing_plant(nx.path_graph(agents))


def ring(agents, seed=0):
    return swing_plant(nx.cycle_graph(agents), seed=seed)


def priced(cost, **options):
    return Topology("all", cost=cost, **options)


def noisy_chain(process_cov=1e-2, **options):
    """The chain of 3 with noise of its own, so that its state is hidden from the controller."""
    model = chain(3).model
    sizes = {"inputs": [1, 1, 1], "outputs": [1, 1, 1]}
    noise = {"process_cov": process_cov, "sensor_cov": 1e-3}
    return Plant.from_state_space(model.A, model.B, model.C, **sizes, **noise, dt=0.2, **options)


def two_zones(noise, cost):
    _, data = zones(noise=noise)
    problem = Problem(Plant([1, 1], [1, 1], lag=1), data, priced(cost))
    return problem.add(Structure(gross), H2Bound.lqr(1, 0.1))


def under_energy_bound(cost):
    plant = random_plant(1, inputs=(1, 1, 1), outputs=(1, 1, 1))
    return h2_problem(plant, priced(cost), noisy_data(plant))


def under_sample_bound(cost):
    plant = random_plant(2, inputs=(1, 1), outputs=(1, 1))
    data = record(plant, 20, process_noise=0.01, initial_state=1, noise=SampleBound(0.02))
    return h2_problem(plant, priced(cost), data)


def under_posterior(cost):
    data = record(chain(3), 500, process_noise=0.05, noise=Posterior(0.95))
    problem = Problem(Plant([1, 1, 1], [1, 1, 1], lag="auto"), data, priced(cost))
    return problem.add(Structure(gross), H2Bound.lqr(1, 1))


def on_a_long_fit():
    data = record(noisy_chain(), 3000, sensor_noise=0.3, noise=Posterior(0.9))
    problem = Problem(Plant([1, 1, 1], [1, 1, 1], lag="auto", memory=2), data, priced(0.02))
    return problem.add(H2Bound.lqr(1, 0.1))


def with_hidden_states(*constraints, scenarios=(), **options):
    problem = Problem(noisy_chain(lag=2), topology=priced(0.01, **options), scenarios=scenarios)
    return problem.add(Structure(gross), H2Bound.lqr(1, 0.1), *constraints)


PROBLEMS = {
    "chain of 4": lambda: h2_problem(chain4(), priced(60)),
    "chain of 4, block diagonal": lambda: h2_problem(chain4(), priced(60), None, block_diagonal),
    "chain of 4, coupling": lambda: h2_problem(chain4(), priced(0.01)),
    "chain of 4, one sender each": lambda: h2_problem(chain4(), priced(5)).add(MaxIncoming(1)),
    "chain of 4, budget": lambda: h2_problem(chain4(), priced(1, budget=3)),
    "chain of 3, decay rate": lambda: h2_problem(chain(3), priced(10)).add(DecayRate(0.9)),
    "chain of 5": lambda: h2_problem(chain(5), priced(100)),
    "ring of 6, no links": lambda: h2_problem(ring(6), Topology.fixed([])),
    "ring of 7": lambda: h2_problem(ring(7, seed=2), priced(50)),
    "mesh of 9": lambda: h2_problem(swing_plant(nx.grid_2d_graph(3, 3), seed=3), priced(20)),
    "fixed mode": lambda: h2_problem(fixed_mode3(), priced(1)),
    "fixed mode, no links": lambda: h2_problem(fixed_mode3(), Topology.fixed([])),
    "H-infinity cost": lambda: Problem(random_plant(3), topology=priced(0.5)).add(HInfCost()),
    "energy bound": lambda: under_energy_bound(0.2),
    "sample bound": lambda: under_sample_bound(0.2),
    "confidence": lambda: two_zones(Confidence(0.95), 1e-3),
    "integral action": lambda: two_zones(Posterior(0.95), 1e-4).add(Integral(0.1)),
    "posterior": lambda: under_posterior(1e-4),
    "long fit": on_a_long_fit,
    "hidden states": with_hidden_states,
    "late links": lambda: with_hidden_states(delay=1),
    "margins": lambda: with_hidden_states(DiskMargin(0.9), SurviveOutage()),
    "scenario": lambda: with_hidden_states(
        Damping(0.2, band=(0.05, 1)), scenarios=[noisy_chain(process_cov=0.1, lag=2)]
    ),
}

PINS = [
    ("chain of 4", "codesign", "optimal", 808.8922),
    ("chain of 4", "descent", "feasible", 645.5098),
    ("chain of 4, block diagonal", "codesign", "optimal", 1243.335),
    ("chain of 4, coupling", "control_aware", "optimal", 0),
    ("chain of 4, one sender each", "descent", "feasible", 519.3876),
    ("chain of 4, budget", "descent", "feasible", 480.6429),
    ("chain of 3, decay rate", "min_links", "optimal", 0),
    ("chain of 3, decay rate", "descent", "feasible", 364.3998),
    ("chain of 5", "descent", "feasible", 928.847),
    ("ring of 6, no links", "descent", "feasible", 10167.3),
    ("ring of 7", "descent", "feasible", 1332.136),
    ("mesh of 9", "descent", "feasible", 1382.954),
    ("fixed mode", "min_links", "optimal", 1),
    ("fixed mode", "descent", "feasible", 46.72891),
    ("fixed mode, no links", "codesign", "infeasible", math.inf),
    ("H-infinity cost", "descent", "feasible", 29.15394),
    ("energy bound", "codesign", "optimal", 14.67876),
    ("energy bound", "descent", "feasible", 14.17198),
    ("sample bound", "codesign", "optimal", 5.084555),
    ("confidence", "control_aware", "optimal", -0.003987609),
    ("confidence", "descent", "feasible", 7.009532),
    ("integral action", "descent", "feasible", 0.00755415),
    ("posterior", "codesign", "optimal", 0.0009334215),
    ("posterior", "descent", "feasible", 0.0006521785),
    ("long fit", "descent", "feasible", 0.4078726),
    ("hidden states", "codesign", "feasible", 0.2423811),
    ("late links", "descent", "feasible", 0.2312231),
    ("margins", "descent", "feasible", 0.2273334),
    ("scenario", "descent", "feasible", 1.069107),
]
"""The problem, the method, the status and the objective."""


@pytest.mark.parametrize(
    ("name", "method", "status", "objective"), PINS, ids=[f"{pin[0]}-{pin[1]}" for pin in PINS]
)
def test_a_design_keeps_its_status_and_is_no_worse(name, method, status, objective):
    design = PROBLEMS[name]().solve(method)
    assert design.status == status
    assert design.objective <= objective + ROUNDING * abs(objective)
    if status != "infeasible":
        assert design.verify()


@pytest.mark.parametrize(
    ("name", "method", "control_cost"),
    [("chain of 4", "codesign", 477.9320), ("chain of 4, coupling", "control_aware", 771.0287)],
)
def test_refinement_is_no_worse(name, method, control_cost):
    design = PROBLEMS[name]().solve(method, refine=True)
    assert design.status == "optimal"
    assert design.control_cost <= control_cost * (1 + ROUNDING)
    assert design.verify()
