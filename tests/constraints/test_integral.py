"""Integral action, with every method and noise model."""

import numpy as np
import pytest
from cases import zones
from scipy import linalg

from topodsl import (
    Confidence,
    DeclarationError,
    Design,
    EnergyBound,
    H2Bound,
    Integral,
    Plant,
    Posterior,
    Problem,
    SampleBound,
    Structure,
    TopodslWarning,
    Topology,
    gross,
)

A, B, SIZES = np.array([[0.9, 0.05], [0.05, 0.9]]), 0.1 * np.eye(2), ([1, 1], [1, 1])


def model(A=A, B=B, C=None, inputs=(1, 1), **options):
    return Plant.from_state_space(A, B, C, inputs=inputs, outputs=[1, 1], **options)


def settled(design, setpoint, load=(0.05, -0.03)):
    controller, x, u = design.controller(), np.zeros(2), np.zeros(2)
    for _ in range(1500):
        following = controller.step(x, setpoint=setpoint)
        x, u = A @ x + B @ (following if design.layout.lags is None else u) + load, following
    return x


SOURCES = {
    "state": lambda: (model(), None),
    "output": lambda: (model(C=np.eye(2)), None),
    "own noise": lambda: (model(C=np.eye(2), process_cov=1e-3, sensor_cov=1e-3), None),
    "posterior": lambda: (Plant(*SIZES, 1), zones(noise=Posterior(0.95))[1]),
    "confidence": lambda: (Plant(*SIZES, 1), zones(noise=Confidence(0.95))[1]),
    "energy": lambda: (Plant(*SIZES, 1), zones(noise=EnergyBound(0.28))[1]),
    "sample": lambda: (Plant(*SIZES, 1), zones(samples=100, noise=SampleBound(0.065))[1]),
}


@pytest.mark.parametrize(
    "source, method",
    [(source, method) for source in SOURCES for method in ("codesign", "descent")]
    + [("own noise", "min_links"), ("posterior", "control_aware")],
)
def test_a_set_point_is_held_under_a_constant_load(source, method, tmp_path):
    problem = Problem(*SOURCES[source](), Topology("all", cost=10))
    design = problem.add(Structure(gross), H2Bound.lqr(1, 0.1), Integral(0.01)).solve(method)
    design.save(tmp_path / "d.json")
    again = Design.load(tmp_path / "d.json")
    assert design.verify() and again.verify() and again.layout == design.layout
    assert design.links == [] and design.K[0, -1] == design.K[1, -2] == 0
    assert settled(again, [1, -2]) == pytest.approx([1, -2], abs=1e-6)


def test_the_cost_is_riccatis_for_the_augmented_plant():
    design = Problem(model()).add(H2Bound.lqr(1, 0.1), Integral(0.3, outputs=[1])).solve()
    big = np.block([[A, np.zeros((2, 1))], [np.array([[0, 1, 1]])]])
    P = linalg.solve_discrete_are(big, np.eye(3, 2) @ B, np.diag([1, 1, 0.3]), 0.1 * np.eye(2))
    assert design.control_cost == pytest.approx(np.trace(P[:2, :2]), rel=1e-4)
    assert design.true_cost(model()) == pytest.approx(design.control_cost, rel=1e-4)
    with pytest.warns(TopodslWarning, match="no integrator"):
        error = settled(design, [1, 1]) - 1
    assert abs(error[1]) < 1e-9 and abs(error[0]) > 1e-2


def test_weights_that_were_written_without_integrators_still_fit():
    plain = Problem(model()).add(Integral(0.3))
    by_hand = plain.add(H2Bound(np.eye(4, 2), np.eye(4, 2, -2))).solve()
    assert by_hand.control_cost == pytest.approx(plain.add(H2Bound.lqr(1, 1)).solve().control_cost)


def test_an_integrator_needs_a_link_to_reach_another_agents_input():
    plant = model(B=B[:, :1], inputs=(1, 0))
    problem = Problem(plant, topology=Topology("all", cost=1e3))
    problem = problem.add(Structure(gross), H2Bound.lqr(1, 0.1), Integral(0.01, outputs=[1]))
    assert problem.fixed_modes([]).classic == pytest.approx([1])
    assert problem.solve().links == problem.solve("descent").links == [(1, 0)]


@pytest.mark.parametrize("method", ["codesign", "descent"])
@pytest.mark.parametrize(
    "plant, why",
    [
        (model(B=B[:, :1], inputs=(1, 0)), "2 outputs have an integrator, and 1 input"),
        (model(B=[[1e-4, 2e3], [3e-4, 6e3]]), "has rank 1 of 2"),
        (model(B=np.ones((2, 2)), C=np.eye(2), process_cov=1, lag=2), "has rank 1 of 2"),
    ],
)
def test_where_zero_error_is_impossible_the_reason_says_why(plant, why, method):
    design = Problem(plant).add(H2Bound.lqr(1, 1), Integral()).solve(method)
    assert design.status == "infeasible" and why in design.reason


def test_an_output_that_is_not_in_xi_cannot_be_integrated():
    twins = Plant.from_state_space(0.5, 1, [[1], [2]], inputs=[1], outputs=[2])
    with pytest.raises(DeclarationError, match="Output 1 has lag 0"):
        Problem(twins).add(Integral(outputs=[1])).solve()
