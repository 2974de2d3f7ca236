"""Controllers to python-control, and plants from it."""

import sys
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from cases import chain4, h2_problem

from controller.test_controller import random_design
from topodsl import DeclarationError, MissingExtraError, Plant, Topology, swing_plant

control = pytest.importorskip("control")
SIZES = {"inputs": [1, 1], "outputs": [1, 2]}


def system(plant, dt=True):
    return control.ss(plant.model.A, plant.model.B, plant.model.C, plant.model.D, dt)


def plant_of(kind):
    rng = np.random.default_rng(3)
    A, B, C, D = (rng.standard_normal(shape) for shape in [(5, 5), (5, 2), (3, 5), (3, 2)])
    A *= 1.05 / max(abs(np.linalg.eigvals(A)))
    if kind == "state":
        return Plant.from_state_space(A, B, inputs=[1, 1], outputs=[2, 3])
    return chain4() if kind == "chain" else Plant.from_state_space(A, B, C, D, **SIZES)


@pytest.fixture(scope="module", params=["chain", "feedthrough", "state"])
def solved(request):
    plant = plant_of(request.param)
    links = [(0, 1), (1, 0), (1, 2)] if request.param == "chain" else [(0, 1), (1, 0)]
    return plant, h2_problem(plant, Topology.fixed(links)).solve()


def test_the_loop_closed_in_python_control_follows_the_controller(solved):
    plant, design = solved
    model, exported = plant.model, design.to_control(0.2)
    loop = control.feedback(system(plant, 0.2), exported, sign=1)
    assert exported.dt == 0.2 and max(abs(loop.poles())) < 1
    controller, x, u, ys = design.controller(), np.ones(len(model.A)), np.zeros(design.layout.m), []
    start = np.append(x, np.zeros(exported.nstates))
    for _ in range(30):
        if plant.lag is None:
            u = controller.step(x)
        ys.append(model.C @ x + model.D @ u)
        x = model.A @ x + model.B @ u
        if plant.lag is not None:
            u = controller.step(ys[-1])
    response = control.initial_response(loop, 0.2 * np.arange(30), start)
    np.testing.assert_allclose(response.outputs.T, ys, atol=1e-8)


def test_the_agents_interconnect_by_their_signal_names(solved):
    plant, design = solved
    parts = [agent.to_control() for agent in design.controllers().values()]
    P = system(plant)
    loop = control.interconnect([P, *parts], inplist=P.input_labels, outlist=P.output_labels)
    whole = control.feedback(P, design.to_control(), sign=1)
    # The disturbance adds to u wherever u is heard, so compare the free responses.
    ours, theirs = (
        control.initial_response(s, np.arange(20), np.eye(s.nstates)[0]) for s in (loop, whole)
    )
    np.testing.assert_allclose(ours.outputs, theirs.outputs, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_export_and_its_agents_follow_a_set_point_as_the_controller_does(seed):
    design = replace(random_design(seed, integrators=(3, 0)), offset=None)
    y, r = np.random.default_rng(seed).standard_normal((2, 12, 4))
    r[:, 1:3] = 0
    controller = design.controller()
    u = np.array([controller.step(*given) for given in zip(y, r, strict=True)])
    if design.layout.lags is not None:
        u = np.vstack([np.zeros(4), u[:-1]])
    whole = design.to_control()
    assert whole.input_labels == ["y[0]", "y[1]", "y[2]", "y[3]", "r[3]", "r[0]"]
    parts = [agent.to_control() for agent in design.controllers().values() if agent.K.size]
    signals = dict(zip(whole.input_labels, [*y.T, r[:, 3], r[:, 0]], strict=True))
    taken = [name for name in signals if any(name in part.input_labels for part in parts)]
    made = [name for part in parts for name in part.output_labels if name.startswith("u")]
    joined = control.interconnect(parts, inputs=taken, outputs=made, check_unused=False)
    for exported in whole, joined:
        given = [signals[name] for name in exported.input_labels]
        response = control.forced_response(exported, np.arange(12), given, squeeze=False)
        rows = [whole.output_labels.index(name) for name in exported.output_labels]
        np.testing.assert_allclose(response.outputs.T, u[:, rows], atol=1e-10)


@pytest.mark.parametrize("dt", [0, False, None, -1, np.nan, "1"])
def test_the_export_is_in_discrete_time(solved, dt):
    with pytest.raises(DeclarationError, match="sampling time"):
        solved[1].to_control(dt)


@pytest.mark.parametrize("form", [control.ss, control.tf])
@pytest.mark.parametrize("kind", ["chain", "feedthrough", "long chain"])
def test_a_system_gives_the_predictor_of_its_matrices(kind, form):
    plant = swing_plant(nx.path_graph(6), inertia=1) if kind == "long chain" else plant_of(kind)
    taken = Plant.from_control(form(system(plant)), inputs=plant.inputs, outputs=plant.outputs)
    assert taken.layout == plant.layout and len(taken.model.A) == len(plant.model.A)
    found, wanted = (item.model.predictor(plant.layout) for item in (taken, plant))
    np.testing.assert_allclose(found, wanted, atol=1e-7)


def test_a_transfer_matrix_keeps_a_shared_pole_once():
    tops = [[[1], [0]], [[1], [2e-6, 1e-6]]]
    G = control.tf(tops, [[[1, -1.1], [1]], [[2, -2.2], [1, -0.5]]], 0.1)
    plant = Plant.from_control(G, inputs=[1, 1], outputs=[1, 1], names=["a", "b"])
    assert plant.names == ("a", "b")
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(plant.model.A)), [0.5, 1.1])
    np.testing.assert_allclose(system(plant)(0.3 + 1j), G(0.3 + 1j), rtol=1e-7, atol=1e-13)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (control.tf([1], [1, 1]), "Pass dt=sampling_time"),
        (control.ss(-1, 1, 1, 0), "Pass dt=sampling_time"),
        (control.tf([1, 0, 0], [1, 0.5], True), "not causal"),
        (control.tf([2], [1], True), "static gain"),
        (control.tf([np.nan], [1, 0.5], True), "NaN"),
        (np.eye(2), "from_state_space"),
        (control.ss(0.5, [[1, 1]], 1, [[0, 0]], True), "`inputs` adds up to 1"),
    ],
)
def test_unfit_systems_are_refused(given, message):
    with pytest.raises(DeclarationError, match=message):
        Plant.from_control(given, inputs=[1], outputs=[1])


def test_a_missing_extra_is_named(solved, monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    for call in solved[1].to_control, lambda: Plant.from_control(None, **SIZES):
        with pytest.raises(MissingExtraError, match=r"\[control\]"):
            call()
