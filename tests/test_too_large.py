"""Work that cannot fit in memory is refused before anything large is allocated."""

import json
import tracemalloc
from functools import cache

import networkx as nx
import numpy as np
import pytest
from results.test_saving import FIXTURE, LONG_FIT, edited, signed
from scipy import sparse

from topodsl import (
    Data,
    Design,
    FileError,
    H2Bound,
    Plant,
    Problem,
    TooLargeError,
    Topology,
    record,
    swing_plant,
)

FREE = 40e6
"""The bytes that the machine seems to have free."""


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setattr("topodsl.numerics.memory.available_memory", lambda: FREE)


def refused(call, match):
    """The error of ``call``, which must come before a quarter of the free memory is taken."""
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError, match=match) as caught:
            call()
        assert tracemalloc.get_traced_memory()[1] < FREE / 4
    finally:
        tracemalloc.stop()
    return caught.value


def heater(**options):
    return Plant.from_state_space(0.9, 1, 1, inputs=[1], outputs=[1], sensor_cov=1, **options)


def zeros(*shape):
    return {"shape": shape, "symmetric": False, "index": [], "data": []}


@cache
def large_model():
    A, sizes = 0.5 * np.eye(900), {"inputs": [1, 1], "outputs": [1, 1]}
    return Plant.from_state_space(A, A[:, :2], A[:2], **sizes, process_cov=1)


STEPS = {
    "print": repr,
    "LaTeX": lambda problem: problem._repr_latex_(),
    "uncertainty": lambda problem: problem.uncertainty,
    "coupling": Problem.coupling,
    "fixed_modes": Problem.fixed_modes,
    "lower": Problem.lower,
    "solve": lambda problem: problem.solve("descent"),
    "sweep": lambda problem: problem.sweep([1, 2]),
}
PROBLEMS = {
    "lag": lambda: Problem(heater(lag=2000)),
    "delay": lambda: Problem(
        swing_plant(nx.path_graph(2)), topology=Topology.fixed("all", delay=1000)
    ),
    "memory": lambda: Problem(Plant([1], [1], "auto", memory=2000), record(heater(), 100)),
}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("cause", PROBLEMS)
def test_each_step_of_a_problem_with_a_long_state_is_refused(cause, step):
    problem = PROBLEMS[cause]().add(H2Bound())
    refused(lambda: STEPS[step](problem), r"with 4,0\d\d states in the loop, needs about .* GB")


def test_the_layout_is_refused_only_where_choosing_it_takes_the_memory():
    assert PROBLEMS["lag"]().layout.size == 4000
    plant = Plant.from_state_space(
        0.9, np.ones((1, 700)), np.ones((700, 1)), inputs=[700], outputs=[700], process_cov=1
    )
    refused(lambda: Problem(plant).layout, "2,101 states")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: swing_plant(nx.empty_graph(1000)), "1,000 machines needs about"),
        (lambda: swing_plant(nx.empty_graph(6000)), "24,000 entries in ξ"),
        (lambda: record(heater(), 10**7), "10,000,000 samples needs about 0.8 GB"),
        (lambda: record(heater(), 10**400), "samples needs about"),
        (lambda: record(heater(), np.int64(2**40), episodes=np.int64(2**40)), "needs about"),
        (lambda: record(heater(), 1, episodes=10**6), "1,000,000 episode"),
        (lambda: Plant([1] + [0] * 30_000, [1] + [0] * 30_000, 1), "30,001 agents"),
        (lambda: Plant([10**200], [1], "auto"), "inputs and outputs"),
        (lambda: Plant([1], [1], 10**200), "Shorten the lag"),
        (lambda: Plant([1], [1], 1, feedforward=[10**9]), "for feedforward"),
        (lambda: Topology("all", delay=1e30), "Shorten the delay"),
        (lambda: Topology("all", cost=sparse.coo_array((10**5, 10**5))), "takes 80 GB"),
        (
            lambda: Plant.from_state_space(sparse.eye(30_000), 1, inputs=[1], outputs=[1]),
            "30,000 states",
        ),
        (
            lambda: Problem(Plant([1] + [0] * 2999, [1] + [0] * 2999, 1), Data([1, 2], [1, 2])),
            "links of 3,000 agents",
        ),
    ],
)
def test_a_declaration_or_an_experiment_that_is_too_large_is_refused(call, message):
    refused(call, message)


@pytest.mark.parametrize("method", ["true_cost", "margins", "plot_response"])
def test_a_design_refuses_a_loop_with_a_model_that_is_too_large(method):
    design, plant = Design.load(LONG_FIT), large_model()
    refused(lambda: getattr(design, method)(plant), rf"design.{method}\(\), with 904 states")


@pytest.mark.parametrize("method", ["verify", "margins", "poles"])
def test_a_design_refuses_its_own_loop_when_the_memory_has_run_low(method, shrink, monkeypatch):
    design = Design.load(LONG_FIT)
    shrink(numbers_never_checked=0)
    monkeypatch.setattr("topodsl.numerics.memory.available_memory", lambda: 100)
    refused(getattr(design, method), rf"design.{method}\(\), with 8 states")


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("certificate.claims.0.values.more", zeros(10_000, 10_000)),
        ("certificate.uncertainty.whitener", zeros(5000, 10)),
        ("certificate.claims.1.arguments.Q", zeros(5000, 1)),
    ],
)
def test_a_small_file_cannot_ask_for_large_arrays(place, value, tmp_path):
    path = signed(edited(LONG_FIT, place, value), tmp_path)
    assert isinstance(refused(lambda: Design.load(path), "Reading `certificate"), FileError)


def test_a_large_file_is_refused_unread(tmp_path):
    with open(tmp_path / "d.json", "w") as file:
        json.dump(json.loads(FIXTURE.read_text()), file)
        file.truncate(20_000_000)
    refused(lambda: Design.load(tmp_path / "d.json"), "Reading .*d.json needs about 0.16 GB")


@pytest.mark.parametrize(
    ("inner", "call"),
    [
        ("plant.plant.read_model", lambda design: heater()),
        ("simulation._gaussian", lambda design: record(heater(), 10)),
        ("results.design.read_design", lambda design: Design.load(LONG_FIT)),
        ("results.robustness.margins_of", Design.margins),
        ("analysis.proof.s_procedure_matrix", Design.verify),
        ("results.design.mean_cost", repr),
    ],
)
def test_an_allocation_that_fails_unforeseen_gets_the_same_error(inner, call, monkeypatch):
    design = Design.load(LONG_FIT)
    monkeypatch.setattr(f"topodsl.{inner}", lambda *args, **options: bytearray(2**60))
    with pytest.raises(TooLargeError, match="ran out of memory"):
        call(design)
