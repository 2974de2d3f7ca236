"""Relaxations and performance constraints."""

from dataclasses import replace

import numpy as np
import pytest
from cases import all_links, edge_loops, fixed_mode3, h2_problem, noisy_data, random_plant

from topodsl import (
    DecayRate,
    DeclarationError,
    EnergyBound,
    H2Bound,
    HInfBound,
    MaxIncoming,
    Plant,
    Problem,
    SampleBound,
    Stabilize,
    Structure,
    Topology,
    block_diagonal,
    ferrante,
    gross,
)
from topodsl.plant.topology import link_choices


def hinf(loop, E, C):
    circle = np.exp(1j * np.linspace(0, np.pi, 300))[:, None, None] * np.eye(len(loop))
    return np.linalg.norm(C @ np.linalg.solve(circle - loop, E), 2, axis=(1, 2)).max()


def worst(design, count=15):
    """The largest H∞ norm and spectral radius on the edge of the set."""
    Ce, De = H2Bound().weights(design.layout)
    loops = list(edge_loops(design, count))
    radius = max(max(abs(np.linalg.eigvals(loop))) for loop, _ in loops)
    return max(hinf(loop, E, Ce + De @ design.K) for loop, E in loops), radius


@pytest.mark.parametrize("seed", range(8))
def test_ferrante_equals_gross_on_patterns(seed):
    rng = np.random.default_rng(seed)
    plant = random_plant(seed, (1, 2, 0, 1), (1, 1, 1, 1), radius=0.95)
    links = [link for link in all_links(4) if rng.random() < 0.5]
    topology, extended = Topology.fixed(links), seed % 4 > 0
    pattern = plant.layout.pattern(link_choices(topology, plant.layout).required)
    units = np.eye(pattern.size)[pattern.ravel()].reshape(-1, *pattern.shape)
    costs = [
        h2_problem(plant, topology, None, relaxation, extended).solve().objective
        for relaxation in (gross, ferrante, ferrante(units))
    ]
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-5)


@pytest.mark.parametrize("refine", [False, True])
def test_ferrante_ties_gains_exactly(refine):
    A = [[1.1, 0.2, 0], [0.1, 0.9, 0.2], [0, 0.3, 1.05]]
    plant = Plant.from_state_space(A, np.diag([1, 0.7, 1.3]), inputs=[1] * 3, outputs=[1] * 3)
    problem = Problem(plant, topology=Topology.fixed([(0, 1), (1, 2)])).add(H2Bound.lqr(1, 1))
    basis = [np.eye(3), np.eye(3, k=-1)]
    tied = problem.add(Structure(ferrante(basis))).solve(refine=refine)
    K = tied.K
    assert K[0, 0] == K[1, 1] == K[2, 2] != 0 and K[1, 0] == K[2, 1] != 0
    assert np.count_nonzero(K) == 5 and tied.verify()
    assert tied.true_cost(plant) <= tied.control_cost
    assert tied.control_cost > problem.add(Structure(gross)).solve(refine=True).control_cost
    assert "gain subspace" in replace(tied, gain=K + np.diag([1e-9, 0, 0])).verify().failed


def test_a_subspace_must_fit_the_problem():
    plant = Plant.from_state_space(np.eye(2), np.eye(2), inputs=[1, 1], outputs=[1, 1])
    for topology, basis, message in [
        (Topology(), [np.eye(2)], "Topology.fixed"),
        (Topology.fixed([]), [np.ones((2, 2))], r"uses the link \(1, 0\)"),
        (Topology.fixed([]), [np.eye(3)], "K is 2 × 2"),
        (Topology.fixed([]), [np.eye(2), 2 * np.eye(2)], "rank 1"),
        (Topology.fixed([]), np.eye(2), "list of matrices"),
    ]:
        with pytest.raises(DeclarationError, match=message):
            h2_problem(plant, topology, relaxation=ferrante(basis)).solve()


@pytest.mark.parametrize("extended", [True, False])
@pytest.mark.parametrize("method", ["codesign", "control_aware", "min_links", "descent"])
def test_every_relaxation_works_with_every_method(method, extended):
    plant = random_plant(3, (1, 1, 1), (1, 1, 1), radius=0.95)
    objectives = []
    for relaxation in gross, ferrante, block_diagonal:
        design = h2_problem(plant, Topology("all", 0.1), None, relaxation, extended).solve(method)
        assert design.verify() and design.true_cost(plant) <= design.control_cost
        objectives.append(design.objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=2e-4)
    assert objectives[0] <= objectives[2] + 2e-4 * abs(objectives[2])


@pytest.mark.parametrize("extended", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_hinf_and_decay_bounds_hold_on_the_edge_of_the_set(seed, extended):
    plant = random_plant(seed, (1, 1, 1), (1, 1, 1))
    noise = SampleBound(0.06) if seed == 2 else None
    problem = Problem(plant, noisy_data(plant, seed, noise=noise)).add(Stabilize(extended))
    free = problem.add(H2Bound()).solve()
    norm, radius = worst(free)
    for factor in 0.9, 0.97, 1.05, 1.3, 2:
        bounds = HInfBound(None, None, factor * norm), DecayRate(min(factor * radius, 1))
        design = problem.add(H2Bound(), *bounds).solve()
        if design.status == "optimal":
            break
    assert design.verify() and {"HInfBound", "DecayRate"} <= set(design.verify().checks)
    assert np.all(np.less(worst(design), (bounds[0].gamma, bounds[1].rho)))
    assert design.control_cost >= free.control_cost * (1 - 1e-5)
    alone = [problem.add(bound).solve("min_links") for bound in bounds]
    assert worst(alone[0])[0] < bounds[0].gamma and worst(alone[1])[1] < bounds[1].rho


def test_the_hinf_bound_is_tight_on_a_known_plant():
    """For x⁺ = 2x + u + d and e = x, the deadbeat gain has norm 1, and no gain has less."""
    plant = Plant.from_state_space([[2.0]], [[1.0]], inputs=[1], outputs=[1])
    solve = lambda gamma: Problem(plant).add(HInfBound([[1]], [[0]], gamma)).solve("min_links")  # noqa: E731
    assert solve(1.001).K[0, 0] == pytest.approx(-2, abs=1e-3)
    assert solve(0.999).status == "infeasible" and "HInfBound" in solve(0.999).reason


def test_each_constraint_is_verified_by_its_own_method():
    plant = random_plant(0, (1, 1, 1), (1, 1, 1))
    design = h2_problem(plant).add(DecayRate(0.6), HInfBound(None, None, 50)).solve()
    for name, stricter in ("DecayRate", DecayRate(0.01)), ("HInfBound", HInfBound(None, None, 1)):
        claims = [
            replace(claim, constraint=stricter) if claim.name == name else claim
            for claim in design.certificate.claims
        ]
        forged = replace(design, certificate=replace(design.certificate, claims=tuple(claims)))
        assert forged.verify().failed == [name]


def test_the_extended_form_gives_each_constraint_its_own_lyapunov_matrix():
    plant = random_plant(0)
    for extended, names in (True, {"X", "X_DecayRate", "X_HInfBound"}), (False, {"X"}):
        problem = h2_problem(plant, extended=extended).add(
            DecayRate(0.9), HInfBound(None, None, 50)
        )
        assert {name for name in problem.lower().variables if name[0] == "X"} == names


def test_a_thousand_sample_bounds_beat_the_energy_that_they_imply():
    plant = random_plant(0, (1, 1), (1, 1), radius=0.9)
    costs = [
        h2_problem(plant, data=noisy_data(plant, samples=1200, noise=noise)).solve()
        for noise in (SampleBound(0.06), EnergyBound(1200 * 0.06**2))
    ]
    assert costs[0].verify() and costs[0].true_cost(plant) <= costs[0].control_cost
    assert costs[0].control_cost < costs[1].control_cost


@pytest.mark.parametrize(
    ("topology", "extra", "words"),
    [
        (Topology.fixed([]), [], "fixed mode"),
        (Topology([(0, 1), (2, 1)]), [], "fixed mode even with every candidate"),
        (Topology("all", 1, budget=0), [], "budget of 0.*fixed mode"),
        (Topology("all", 1), [MaxIncoming(0)], "MaxIncoming"),
        (Topology("all", 2, required=[(1, 0)], budget=1), [], "required links alone cost 2"),
        (Topology("all", 1), [H2Bound(gamma=5)], r"too tight.*gamma above 6\.656"),
        (Topology("all", 1), [DecayRate(0.99), HInfBound(None, None, 1)], "tight.*: HInfBound"),
    ],
)
def test_an_infeasible_design_says_why(topology, extra, words):
    design = (
        Problem(fixed_mode3(), topology=topology).add(Structure(gross), *extra).solve("min_links")
    )
    assert design.status == "infeasible" and design.links == []
    with pytest.raises(AttributeError, match=f"(?s){words}"):
        _ = design.K
    assert "infeasible" in repr(design) and design.reason in repr(design)


@pytest.mark.parametrize("bound", [EnergyBound(1e3), None])
def test_an_infeasible_worst_case_points_to_posterior(bound):
    plant = random_plant(0, (1, 1, 1), (1, 1, 1))
    problem = h2_problem(plant, data=noisy_data(plant, noise=bound))
    design = problem.add(*([] if bound else [HInfBound(None, None, 0.5)])).solve()
    assert design.status == "infeasible" and "Posterior" in design.reason
