"""`Problem.lower` and the whitened LMI against the paper's formulation, written out literally."""

import numpy as np
import picos
import pytest
from cases import fixed_mode3, h2_problem, noisy_data, random_plant

from topodsl import (
    DeclarationError,
    EnergyBound,
    H2Bound,
    NormBound,
    Plant,
    SampleBound,
    Topology,
    block_diagonal,
    ferrante,
    gross,
)
from topodsl.plant.topology import link_choices


def value_at(misdp, links):
    """The optimum of a lowered problem with δ fixed, from PICOS and QICS alone."""
    relaxed = misdp.continuous_relaxation()
    delta = np.eye(relaxed.variables["delta"].shape[0])
    for sender, receiver in links:
        delta[receiver, sender] = 1
    relaxed.add_constraint(relaxed.variables["delta"] == delta)
    solution = relaxed.solve(solver="qics", primals=None)
    return relaxed.value if solution.claimedStatus == "optimal" else solution.claimedStatus


def slack(rule):
    excess = np.ravel((rule.lhs - rule.rhs).np2d)
    return -max(abs(excess) if rule.is_equality() else excess)


def literal_optimum(layout, data, multipliers):
    """Theorem 1 and Lemma 1 on the raw data matrices, with no centring and no whitening."""
    parts = [layout.regressors(u, y) for u, y in data.episodes]
    Z, Y = (np.vstack(side).T for side in zip(*parts, strict=True))
    (A, B, E), n, r = layout.shift, layout.size, len(Z)
    Ce, De = H2Bound().weights(layout)
    X, Gamma = picos.SymmetricVariable("X", n), picos.SymmetricVariable("Γ", len(Ce))
    G, L = picos.RealVariable("G", (n, n)), picos.RealVariable("L", (layout.m, n))
    forms = multipliers(Z, E @ Y, E)
    tau = picos.RealVariable("τ", len(forms), lower=0)
    P = picos.sum([tau[k] * picos.Constant(form) for k, form in enumerate(forms)])
    corner = picos.block([[E @ E.T - X + P[r:, r:], P[r:, :r]], [P[:r, r:], P[:r, :r]]])
    side = (picos.Constant(A) * G + picos.Constant(B) * L) // G // L
    output, chi = picos.Constant(Ce) * G + picos.Constant(De) * L, G + G.T - X
    problem = picos.Problem()
    problem.add_constraint(picos.block([[corner, side], [side.T, -chi]]) << 0)
    problem.add_constraint(picos.block([[Gamma, output], [output.T, chi]]) >> 0)
    problem.minimize = picos.trace(Gamma)
    problem.solve(solver="qics", max_iterations=200)
    return problem.value


def from_data(Z, W, E, bound):
    stack = np.vstack([-Z, W])
    form = -stack @ stack.T
    form[len(Z) :, len(Z) :] += bound * E @ E.T
    return form


def test_the_whitened_lmi_with_a_prior_is_the_papers():
    true = random_plant(1, (1, 1), (1, 1), radius=0.9)
    data = noisy_data(true, samples=40, size=0.1, noise=EnergyBound(2.0))
    psi = np.linalg.norm(true.model.predictor(true.layout), 2) ** 2

    def multipliers(Z, W, E):
        prior = np.diag(np.append(-np.ones(len(Z)), psi * np.diag(E @ E.T)))
        return [from_data(Z, W, E, 2.0), prior]

    ours = h2_problem(Plant((1, 1), (1, 1), 1, NormBound(psi)), data=data).solve()
    without = h2_problem(Plant((1, 1), (1, 1), 1), data=data).solve()
    assert ours.control_cost == pytest.approx(literal_optimum(true.layout, data, multipliers), 1e-4)
    assert ours.control_cost < 0.999 * without.control_cost and ours.verify()


def test_sample_bounds_are_the_papers_multipliers():
    true = random_plant(1, (1, 1), (1, 1), radius=0.9)
    data = noisy_data(true, samples=40, size=0.05, noise=SampleBound(0.15))

    def multipliers(Z, W, E):
        return [from_data(Z[:, [k]], W[:, [k]], E, 0.15**2) for k in range(Z.shape[1])]

    ours = h2_problem(true, data=data).solve()
    assert ours.control_cost == pytest.approx(literal_optimum(true.layout, data, multipliers), 1e-4)
    assert ours.verify()


@pytest.mark.parametrize("relaxation", [gross, ferrante, block_diagonal])
@pytest.mark.parametrize("links", [[(0, 1)], [(0, 1), (1, 2)]])
def test_the_misdp_has_the_value_of_each_topology(relaxation, links):
    plant = random_plant(2, (1, 1, 1), (1, 1, 1), radius=0.9)
    data = noisy_data(plant)
    misdp = h2_problem(plant, Topology("all", cost=3), data, relaxation).lower(big_m=100)
    fixed = h2_problem(plant, Topology.fixed(links, cost=3), data, relaxation)
    assert isinstance(misdp, picos.Problem)
    assert isinstance(misdp.variables["delta"], picos.BinaryVariable)
    assert value_at(misdp, links) == pytest.approx(fixed.solve().objective, rel=1e-4)
    assert value_at(fixed.lower(), links) == pytest.approx(fixed.solve().objective, rel=1e-4)


@pytest.mark.parametrize(
    "topology",
    [
        Topology([(1, 0)]),
        Topology("all", bidirectional=True),
        Topology("all", required=[(2, 1)]),
        Topology("all", cost=1, budget=0.5),
    ],
)
def test_the_misdp_carries_the_topology(topology):
    misdp = h2_problem(random_plant(2, (1, 1, 1), (1, 1, 1), 0.9), topology).lower(big_m=100)
    delta = misdp.variables["delta"]
    rules = [rule for rule in misdp.constraints.values() if set(rule.variables) == {delta}]
    delta.value = np.eye(3) + np.outer([0, 1, 0], [1, 0, 0])
    assert min(slack(rule) for rule in rules) < 0
    delta.value = np.eye(3) + link_choices(topology, fixed_mode3().layout).required
    assert min(slack(rule) for rule in rules) >= 0


def test_m_is_never_guessed():
    with pytest.raises(DeclarationError, match="big_m="):
        h2_problem(fixed_mode3(), Topology()).lower()
