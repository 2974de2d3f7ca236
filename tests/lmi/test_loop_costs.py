"""A user's cost that is no LMI, against a general-purpose minimiser."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from cases import subsets
from lossy import crossed, exact_cost
from scipy import linalg, optimize

from topodsl import (
    DecayRate,
    Design,
    ExtensionError,
    H2Bound,
    Plant,
    Posterior,
    Problem,
    Structure,
    Topology,
    gross,
    record,
)

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.MarginWarning")

COST = H2Bound.lqr(1, 0.1)
BOTH = [(0, 1), (1, 0)]


@dataclass(frozen=True)
class GainSize:
    price: float = 1.0
    maths = "price·‖K‖²"

    def lower(self, ctx):
        pass

    def loop_cost(self, loop):
        return self.price * np.sum(loop.K**2), 2 * self.price * loop.K


class Checked(GainSize):
    def verify(self, proof):
        return bool(self.price * np.linalg.norm(proof.K) ** 2 <= proof.cost * (1 + 1e-12))


def total(K, plant, price=1.0):
    F = plant.model.A + plant.model.B @ K
    if np.abs(np.linalg.eigvals(F)).max() >= 1:
        return 1e9
    X = linalg.solve_discrete_lyapunov(F, np.eye(2))
    return np.trace(X + 0.1 * K @ X @ K.T) + price * np.sum(K**2)


def least(plants, links=BOTH):
    free = np.eye(2)
    for sender, receiver in links:
        free[receiver, sender] = 1

    def mean(entries):
        return np.mean([total(entries.reshape(2, 2) * free, plant) for plant in plants])

    return optimize.minimize(mean, np.zeros(4)).fun


@pytest.mark.parametrize("cost", [GainSize(), Checked()])
@pytest.mark.parametrize("method", ["descent", "codesign", "control_aware", "min_links"])
def test_every_method_minimises_it_and_keeps_its_bound_true(method, cost):
    design = Problem(crossed()).add(COST, cost).solve(method, refine=method == "codesign")
    assert design.verify() and design.verify().checks[type(cost).__name__]
    assert design.control_cost == pytest.approx(total(design.K, crossed()), rel=1e-6)
    assert design.control_cost == pytest.approx(least([crossed()]), rel=1e-6)
    assert design.lower_bound <= design.objective
    if method == "codesign":
        assert design.status == "feasible" and ".loop_cost" in design.reason


def test_it_counts_in_every_scenario():
    plants = [crossed(), crossed(coupling=0.4, pole=0.7)]
    design = Problem(plants[0], scenarios=plants[1:]).add(COST, Checked()).solve("descent")
    assert design.verify() and design.control_cost == pytest.approx(least(plants), rel=1e-6)
    assert design.scenario_costs == pytest.approx([total(design.K, plant) for plant in plants])


def test_a_sweep_chooses_the_links_that_enumeration_does():
    costs = {tuple(links): least([crossed()], links) for links in subsets(BOTH)}
    prices = [0.01, 0.25, 2]
    sweep = (
        Problem(crossed(), topology=Topology("all")).add(COST, GainSize()).sweep(prices, "descent")
    )
    for price, design in zip(prices, sweep, strict=True):
        best = min(cost + price * len(links) for links, cost in costs.items())
        assert design.objective == pytest.approx(best, rel=1e-5)
    assert len({len(design.links) for design in sweep}) > 1


@pytest.mark.parametrize("method", ["descent", "codesign"])
def test_it_may_be_the_only_cost(method):
    """The least gain that moves a pole from 2 to within 0.5 is −1.5."""
    plant = Plant.from_state_space([[2.0]], [[1.0]], inputs=[1], outputs=[1])
    design = Problem(plant).add(GainSize(), DecayRate(0.5)).solve(method)
    assert design.verify() and design.control_cost == pytest.approx(1.5**2, rel=5e-3)
    assert design.lower_bound <= 1.5**2

    idle = Problem(crossed()).add(GainSize()).solve(method)
    assert idle.verify() and idle.control_cost == 0


def test_it_adds_to_what_the_constraint_lowers_and_measures():
    class AllThree(GainSize):
        def lower(self, ctx):
            COST.lower(ctx)

        def measure(self, loop):
            return [(-1.0, 0 * loop.K)]

        def verify(self, proof):
            lmi_cost = np.trace(proof.values["Γ"])
            is_whole = math.isclose(proof.cost, lmi_cost + np.sum(proof.K**2), rel_tol=1e-9)
            return is_whole

    for method in "descent", "codesign":
        design = Problem(crossed()).add(AllThree()).solve(method)
        assert design.verify() and design.control_cost == pytest.approx(least([crossed()]), 1e-5)


def test_it_adds_to_the_cost_under_loss_and_to_a_promise():
    problem = Problem(crossed(), topology=Topology.fixed(BOTH, loss=0.3)).add(COST, GainSize())
    design = problem.solve("descent")
    assert design.control_cost == pytest.approx(exact_cost(design) + np.sum(design.K**2), 1e-5)

    data = record(crossed(), 200, process_noise=1, noise=Posterior(0.8))
    design = Problem(Plant([1, 1], [1, 1], lag=1), data).add(COST, Checked()).solve("descent")
    assert design.verify() and design.promise.other_cost == pytest.approx(np.sum(design.K**2))


def test_descent_leaves_the_gains_that_it_rules_out():
    class FastDecay:
        """The H2 cost of the loop with its poles doubled."""

        def lower(self, ctx):
            pass

        def loop_cost(self, loop):
            pole = loop.A.item()
            if abs(pole) >= 0.5:
                return math.inf, 0 * loop.K
            return 1 / (1 - 4 * pole**2), 8 * pole * loop.B / (1 - 4 * pole**2) ** 2

    plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
    problem = Problem(plant).add(H2Bound.lqr(1, 100))
    assert 0.9 + problem.solve("descent").K.item() > 0.5
    design = problem.add(FastDecay()).solve("descent")
    poles = np.linspace(0, 0.499, 5000)
    costs = (1 + 100 * (poles - 0.9) ** 2) / (1 - poles**2) + 1 / (1 - 4 * poles**2)
    assert design.verify() and design.control_cost == pytest.approx(costs.min(), rel=1e-5)


def test_it_sees_the_links_that_are_built():
    class PerLink(GainSize):
        def loop_cost(self, loop):
            return self.price * len(loop.links), 0 * loop.K

    problem = Problem(crossed(), topology=Topology("all")).add(COST)
    assert problem.add(PerLink(1e-3)).solve("descent").links == BOTH
    design = problem.add(PerLink(1e-3)).solve("descent")
    assert design.control_cost == pytest.approx(design.nominal_cost + 2e-3)


def test_a_gain_that_fails_its_verify_is_not_returned():
    class Doubting(GainSize):
        def verify(self, proof):
            return False

    design = Problem(crossed()).add(COST, Doubting()).solve("descent")
    assert design.status == "unknown" and design.gain is None


@pytest.mark.parametrize("cost", [GainSize(), Checked()])
def test_a_saved_design_keeps_the_cost_and_is_tied_to_its_gain(cost, tmp_path):
    design = Problem(crossed()).add(COST, cost).solve("descent")
    design.save(tmp_path / "design.json")
    loaded = Design.load(tmp_path / "design.json")
    assert loaded.verify() and loaded.certificate.cost == design.certificate.cost
    assert type(cost).__name__ in replace(loaded, gain=0.999 * loaded.K).verify().failed
    assert "control cost" in replace(loaded, control_cost=loaded.nominal_cost).verify().failed


def test_a_problem_prints_it():
    text = str(Problem(crossed(), topology=Topology("all")).add(Structure(gross), COST, GainSize()))
    assert "+ GainSize(K) +" in text and "price·‖K‖²" in text
    assert text.count("GainSize(price=1.0)") == 1


def test_a_method_called_cost_is_no_loop_cost():
    class Priced:
        def lower(self, ctx):
            pass

        def cost(self, loop):
            raise AssertionError

    plain = Problem(crossed()).add(COST)
    assert plain.add(Priced()).solve("descent").control_cost == plain.solve("descent").control_cost


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        (lambda K: 1.0, "returned a float"),
        (lambda K: None, "returned a NoneType"),
        (lambda K: [(1.0, K)], r"1 item\(s\)"),
        (lambda K: (K, 1.0), "value that is no real number"),
        (lambda K: (1j, K), "value that is no real number"),
        (lambda K: (1.0, None), "gradient that is no real matrix"),
        (lambda K: (1.0, K.ravel()), r"shape \(4,\).*\(2, 2\)"),
        (lambda K: (1.0, K * np.nan), "gradient that is not finite"),
        (lambda K: (-1.0, K), "must not be negative"),
        (lambda K: (math.nan, K), "NaN"),
        (lambda K: K.size / 0, "raised ZeroDivisionError"),
    ],
)
def test_a_wrong_result_is_named(returned, words):
    class Faulty(GainSize):
        def loop_cost(self, loop):
            return returned(loop.K)

    with pytest.raises(ExtensionError, match=rf"Faulty\.loop_cost.*{words}"):
        Problem(crossed()).add(COST, Faulty()).solve("descent")
