"""Designs for links that lose messages, against every pattern of losses and the running agents."""

import json
from dataclasses import replace
from functools import cache

import networkx as nx
import numpy as np
import pytest
from cases import subsets
from lossy import (
    NEIGHBOURS,
    crossed,
    exact_cost,
    exact_covariance,
    jump_system,
    lossy_links,
    mean_square_radius,
    noisy_chain,
)

from topodsl import (
    Confidence,
    Data,
    DeclarationError,
    Design,
    DiskMargin,
    Filter,
    H2Bound,
    HInfCost,
    InputVariance,
    Integral,
    Plant,
    Posterior,
    Problem,
    Structure,
    Topology,
    gross,
    record,
)
from topodsl.analysis.lossy_loop import mean_cost
from topodsl.plant.layout import Kind
from topodsl.synthesis.descent import run as whole

pytestmark = [
    pytest.mark.filterwarnings("ignore::topodsl.MarginWarning"),
    pytest.mark.usefixtures("short_searches"),
]

COST = H2Bound.lqr(1, 0.1)
BOTH = [(0, 1), (1, 0)]
SIZES = {"inputs": [1, 1], "outputs": [1, 1]}


@pytest.fixture
def short_searches(shrink):
    shrink(descent_evaluations=100, refinement_evaluations=20)


def lossy_problem(plant=None, loss=0.4, *constraints, data=None, **options):
    topology = Topology.fixed(BOTH, loss=loss, **options)
    return Problem(plant or crossed(), data, topology).add(*(constraints or [COST]))


@cache
def plain_design():
    return lossy_problem().solve("descent")


def with_loss(design, loss):
    """The design's plant and gain, in a table that declares another loss."""
    plant_set = design.certificate.uncertainty
    layout = replace(plant_set.layout, loss=loss * (1 - np.eye(design.layout.agents)))
    return replace(plant_set, layout=layout), layout.padded(design.K)


def test_the_chain_of_four_costs_what_a_prototype_found():
    def solved(loss):
        topology = Topology.fixed(NEIGHBOURS, loss=loss)
        return Problem(noisy_chain(), topology=topology).add(H2Bound.lqr(1, 0.01)).solve("descent")

    unaware = solved(0)
    weights = np.hstack(unaware.cost_weights)
    costs = [mean_cost(*with_loss(unaware, loss), weights) for loss in (0.1, 0.3, 0.5, 0.7)]
    assert costs == pytest.approx([0.1769, 0.1904, 0.2205, 0.3208], rel=2e-3)
    design = solved(0.7)
    assert design.verify() and design.control_cost == pytest.approx(0.2283, rel=2e-3)


def test_every_cost_is_the_mean_over_the_losses():
    design = plain_design()
    exact = exact_cost(design)
    assert exact > 1.05 * exact_cost(design, np.zeros((2, 2)))
    assert exact <= design.control_cost == pytest.approx(exact, rel=1e-5)
    assert design.nominal_cost == design.true_cost(crossed()) == pytest.approx(exact, rel=1e-5)
    lossless = lossy_problem(loss=0).solve("descent")
    assert design.open_loop_cost == lossless.open_loop_cost
    assert design.lower_bound <= lossless.control_cost
    assert design.control_cost < 0.99 * exact_cost(lossless, design.layout.loss)
    assert f"{design.nominal_cost:.6g}" in repr(design) and "probability 0.4" in repr(design)
    assert "probability" not in repr(lossless)


def test_the_gain_is_a_minimum_of_the_exact_cost():
    design = plain_design()
    for step in 1e-2 * np.random.default_rng(0).standard_normal((10, 2, 2)):
        assert exact_cost(replace(design, gain=design.K + step)) > exact_cost(design)


def test_simulated_agents_cost_what_is_promised():
    """The same noise on a perfect network, whose mean is known, takes out most of the scatter."""
    design = plain_design()
    scatter = design.simulate(2500, loss=0).cost / exact_cost(design, np.zeros((2, 2)))
    assert design.simulate(2500).cost / scatter == pytest.approx(design.control_cost, rel=0.03)


def feedforward_problem():
    rng = np.random.default_rng(0)
    model = crossed().model
    u, y, w = rng.standard_normal((300, 2)), np.zeros((300, 2)), rng.standard_normal((300, 1))
    for k in range(299):
        y[k + 1] = model.A @ y[k] + model.B @ u[k] + 0.1 * rng.standard_normal(2)
        y[k + 1, 0] += 0.5 * w[k - 2, 0]
    plant = Plant(**SIZES, lag=2, feedforward=[1, 0])
    return lossy_problem(plant, data=Data(u, y, Posterior(0.8), measured=w))


def sensed(**options):
    return crossed(C=np.eye(2), process_cov=1, sensor_cov=0.1, lag=2, **options)


KINDS = {
    "state feedback": lambda: lossy_problem(loss={(0, 1): 0.6, (1, 0): 0.2}),
    "late links": lambda: lossy_problem(sensed(pole=0.8), delay={(0, 1): 2, (1, 0): 0}),
    "no compute delay": lambda: lossy_problem(sensed(compute_delay=0), 0.6),
    "integral": lambda: lossy_problem(None, 0.5, COST, Integral(0.1), delay=1),
    "filter": lambda: lossy_problem(sensed(dt=1), 0.5, COST, Filter(([1], [2, 1]))),
    "feedforward": feedforward_problem,
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_certified_loop_is_the_one_that_the_agents_run(kind):
    design = KINDS[kind]().solve("descent")
    assert design.verify()
    assert design.nominal_cost == pytest.approx(exact_cost(design), rel=1e-5)
    assert design.nominal_cost <= design.control_cost

    plant_set = design.certificate.uncertainty
    layout = plant_set.layout
    delays = np.zeros((2, 2), int) if layout.delays is None else layout.delays
    links = lossy_links(layout, design.K, layout.loss)
    modes = list(jump_system(plant_set, design.K, layout.loss))
    rng = np.random.default_rng(0)
    lost = rng.random((80, len(links))) < 0.6
    lost[:6] = False
    lost[4] = True  # On a link that has never lost a message, a long gap would be an outage.

    agents = design.controllers(on_missing="hold")
    state = np.zeros(len(modes[0][1]))
    sent = []
    for k, pattern in enumerate(lost):
        newest = layout.depth == 0
        y = state[: layout.size][newest & (layout.kind == Kind.OUTPUT)]
        w = state[: layout.size][newest & (layout.kind == Kind.MEASURED)]
        sent.append([a.message(y[a.outputs], measured=w[a.measured]) for a in agents.values()])
        heard = {
            i: {j: sent[k - delays[i, j]][j]} if k >= delays[i, j] and not is_lost else {}
            for (i, j), is_lost in zip(links, pattern, strict=True)
        }
        u = np.concatenate([a.step(y[a.outputs], heard[i]) for i, a in agents.items()])
        _, step, signals = modes[2 * pattern[0] + pattern[1]]
        assert u == pytest.approx(layout.plant_input @ signals @ state, abs=1e-8)
        state = step @ state
        state[: layout.size] += plant_set.noise @ rng.standard_normal(plant_set.noise.shape[1])
    assert np.abs(u).max() > 1e-3


def remote(pole):
    """Agent 1 drives the state that agent 0 reads, and has no other way to see it."""
    return Plant.from_state_space(np.diag([pole, 0.5]), [[1], [0]], inputs=[0, 1], outputs=[1, 1])


def test_descent_finds_its_way_from_a_gain_that_the_losses_destabilise():
    def solved(loss):
        topology = Topology.fixed([(0, 1)], loss=loss)
        return Problem(remote(1.5), topology=topology).add(H2Bound.lqr(1, 0.01)).solve("descent")

    unaware = solved(0)
    loss = 0.2
    assert unaware.margins().loss < loss
    assert mean_square_radius(*with_loss(unaware, loss), loss * (1 - np.eye(2))) > 1
    design = solved(loss)
    assert design.verify() and design.margins().loss > loss
    assert design.control_cost == pytest.approx(exact_cost(design), rel=1e-4)

    # At this loss the state grows in the mean square during the gaps alone: 0.5 · 1.5² > 1.
    hopeless = solved(0.5)
    assert hopeless.status == "unknown" and "mean square" in hopeless.reason


def test_the_loss_margin_is_where_simulated_agents_run_away():
    topology = Topology.fixed([(0, 1)])
    design = Problem(remote(1.5), topology=topology).add(H2Bound.lqr(1, 0.01)).solve("descent")
    margins = design.margins()
    link = np.array([[0, 0], [1, 0]])
    plant_set = design.certificate.uncertainty
    assert mean_square_radius(plant_set, design.K, margins.loss * link) < 1
    assert mean_square_radius(plant_set, design.K, (margins.loss + 0.002) * link) > 1
    assert "message loss  up to 16." in repr(margins)
    assert np.abs(design.simulate(400, loss=margins.loss / 2).y).max() < 100
    assert np.abs(design.simulate(400, loss=3 * margins.loss).y).max() > 1000
    alone = Problem(crossed(), topology=Topology.fixed([])).add(COST).solve("descent")
    assert alone.margins().loss == 1 and design.margins(remote(3)).loss == 0


def two_sensors():
    """Agents 0 and 1 each read a state that tells of the other, and agent 2 drives both."""
    A = np.array([[0.5, 0.45, 0], [0.45, 0.5, 0], [0, 0, 0.1]])
    noise = np.array([[1, 0.95, 0], [0.95, 1, 0], [0, 0, 1]])
    sizes = {"inputs": [0, 0, 1], "outputs": [1, 1, 1]}
    return Plant.from_state_space(A, [[1], [1], [0]], **sizes, disturbance_cov=noise)


def test_a_cheap_lossy_link_competes_with_a_dear_sound_one():
    loss = {(0, 2): 0.4, (1, 2): 0.0}
    price = {(0, 2): 1.0, (1, 2): 3.0}
    costs = {}
    for links in subsets(list(loss)):
        topology = Topology.fixed(links, loss=loss)
        costs[tuple(links)] = Problem(two_sensors(), None, topology).add(COST).solve("descent")
    problem = Problem(two_sensors(), topology=Topology(list(loss), price, loss=loss)).add(COST)
    scales = [0.001, 0.2, 3, 30]
    chosen = []
    for scale, design in zip(scales, problem.sweep(scales, "descent"), strict=True):
        totals = {
            links: fixed.control_cost + scale * sum(price[link] for link in links)
            for links, fixed in costs.items()
        }
        assert tuple(design.links) == min(totals, key=totals.get)
        assert design.verify() and design.objective == pytest.approx(min(totals.values()), 1e-4)
        chosen.append(design.links)
    assert chosen == [[(0, 2), (1, 2)], [(1, 2)], [(0, 2)], []]


@pytest.mark.parametrize("method", ["codesign", "control_aware", "min_links"])
def test_an_sdp_method_tunes_its_gain_for_the_loss(method):
    design = lossy_problem().add(Structure(gross)).solve(method, refine=method == "codesign")
    assert design.verify()
    assert design.control_cost == pytest.approx(plain_design().control_cost, rel=1e-5)
    assert design.lower_bound <= design.objective
    if method == "codesign":
        assert design.status == "feasible" and "without lost messages" in design.reason


def test_a_checkpoint_of_one_loss_gives_the_right_design_for_another(tmp_path):
    def solved(loss, **options):
        problem = Problem(crossed(), topology=Topology("all", 0.05, loss=loss))
        return problem.add(Structure(gross), COST).solve("codesign", **options)

    solved(0, checkpoint=tmp_path / "search.json")
    resumed = solved(0.4, checkpoint=tmp_path / "search.json")
    fresh = solved(0.4)
    assert resumed.sdp_solves < fresh.sdp_solves and resumed.verify()
    assert (resumed.links, resumed.status) == (fresh.links, "feasible")
    assert resumed.control_cost == pytest.approx(exact_cost(resumed), rel=1e-5)
    assert resumed.lower_bound == pytest.approx(fresh.lower_bound)


def test_a_limit_on_a_variance_holds_under_loss():
    free = plain_design()
    plant_set = free.certificate.uncertainty
    limit = 0.8 * exact_covariance(plant_set, free.K, free.layout.loss)[2, 2]
    design = lossy_problem(None, 0.4, COST, InputVariance(limit)).solve("descent")
    variances = np.diag(exact_covariance(plant_set, design.K, design.layout.loss))[2:]
    assert design.verify() and 0.98 * limit < variances.max() <= limit

    # This γ is within reach only if no message is lost.
    gamma = (0.99 * free.control_cost) ** 0.5
    assert lossy_problem(None, 0, H2Bound.lqr(1, 0.1, gamma)).solve("descent").verify()
    missed = lossy_problem(None, 0.4, H2Bound.lqr(1, 0.1, gamma)).solve("descent")
    assert missed.status == "unknown" and "under lost messages" in missed.reason


def test_each_scenario_has_its_own_mean_cost():
    problem = replace(lossy_problem(), scenarios=[crossed(coupling=1.2)])
    design = problem.solve("descent")
    assert design.verify().checks["MessageLoss in scenario 1"] and design.verify()
    for point, cost in zip(design.certificate.operating_points, design.scenario_costs, strict=True):
        assert cost == pytest.approx(exact_cost(replace(design, certificate=point)), rel=1e-5)


def test_the_promise_is_of_the_mean_cost_on_drawn_plants():
    data = record(crossed(), 150, process_noise=1, noise=Posterior(0.8))
    design = lossy_problem(Plant(**SIZES, lag=1), data=data).solve("descent")
    assert design.verify() and "each drawn plant" in " ".join(design.assumptions)
    fit = design.certificate.uncertainty
    rng = np.random.RandomState(7)
    psis, roots = fit.plausible.draw(fit.centre, fit.disturbance, rng, 100)
    costs = []
    for psi, root in zip(psis, roots, strict=True):
        drawn = replace(design.certificate, uncertainty=replace(fit, centre=psi, disturbance=root))
        costs.append(exact_cost(replace(design, certificate=drawn)))
    assert 0.72 <= np.mean(np.array(costs) <= design.control_cost) <= 0.95


def test_a_design_says_what_holds_only_without_loss():
    data = record(crossed(), 150, process_noise=0.1, noise=Confidence(0.9))
    problem = lossy_problem(Plant(**SIZES, lag=1), 0.4, COST, DiskMargin(0.3), data=data)
    design = problem.solve("descent")
    assert design.verify() and exact_cost(design) < design.control_cost
    assert "centre of the set alone. The other plants" in " ".join(design.assumptions)
    assert "the margins are those of the loop that loses nothing" in " ".join(design.assumptions)


@pytest.mark.parametrize("method", ["descent", "codesign", "min_links"])
def test_loss_without_an_h2_cost_is_refused(method):
    with pytest.raises(DeclarationError, match=r"`loss`.*Add an H2Bound"):
        lossy_problem(None, 0.4, HInfCost()).solve(method)


def test_a_problem_prints_its_loss():
    text = str(lossy_problem(None, 0.4, H2Bound(gamma=9)))
    assert "up to 40 % of their messages" in text and "+ MessageLoss(K)" in text
    assert "the limit of H2Bound also holds" in text


def test_a_saved_design_keeps_its_loss_and_is_checked_under_it(tmp_path):
    path = tmp_path / "design.json"
    design = lossy_problem(None, {(0, 1): 0.4, (1, 0): 0.1}, H2Bound(gamma=9)).solve("descent")
    design.save(path)
    types = [claim["type"] for claim in json.loads(path.read_text())["certificate"]["claims"]]
    assert "MessageLoss" in types and "LimitUnderLoss" in types
    loaded = Design.load(path)
    assert loaded.layout.loss.tolist() == [[0, 0.1], [0.4, 0]]
    assert loaded.verify().checks == design.verify().checks and loaded.verify()
    assert (loaded.nominal_cost, loaded.assumptions) == (design.nominal_cost, design.assumptions)


def test_verify_fails_for_more_loss_a_lower_cost_or_a_missing_claim():
    design = plain_design()
    certificate = design.certificate
    *others, claim = certificate.claims

    def failed(**changes):
        return replace(design, certificate=replace(certificate, **changes)).verify().failed

    assert "MessageLoss" in failed(uncertainty=with_loss(design, 0.45)[0])
    assert "MessageLoss" in failed(claims=(*others, replace(claim, cost=0.99 * claim.cost)))
    assert failed(claims=tuple(others)) == ["control cost"]


def test_patches_design_for_their_own_links_losses(shrink, monkeypatch):
    agents = 24
    chain = nx.path_graph(agents)
    ties = nx.to_numpy_array(chain)
    sizes = {"inputs": [1] * agents, "outputs": [1] * agents}
    plant = Plant.from_state_space(0.5 * np.eye(agents) + 0.3 * ties, np.eye(agents), **sizes)
    loss = ties * np.where(np.arange(agents) < 10, 0.6, 0.1)
    problem = Problem(plant, topology=Topology.fixed(chain, loss=loss)).add(COST)
    as_one = problem.solve("descent")

    solved = []
    descend = whole.descend

    def counted(tasks, *rest):
        solved.append(tasks[0].layout.agents)
        return descend(tasks, *rest)

    monkeypatch.setattr(whole, "descend", counted)
    shrink(patches_from_states=0, patch_work_share=0.6, core_states=6)
    design = problem.solve("descent")
    assert max(solved) < agents and design.verify().checks["MessageLoss"]
    assert design.control_cost == pytest.approx(as_one.control_cost, rel=1e-4)
    assert design.control_cost == pytest.approx(design.nominal_cost, rel=1e-4)
