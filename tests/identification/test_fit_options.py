"""What the fit takes besides u and y: a graph, measured signals, feedthrough and a disturbance."""

import warnings

import networkx as nx
import numpy as np
import pytest
from feedback_logs import logged
from scipy import linalg, signal, stats
from trials import run, white_error, with_warnings, zones

from topodsl import (
    Confidence,
    Data,
    DataError,
    DataWarning,
    DeclarationError,
    EnergyBound,
    H2Bound,
    Neighbours,
    NormBound,
    Plant,
    Posterior,
    Problem,
    SampleBound,
    record,
    swing_plant,
)
from topodsl.identification.significance import association, largest_root

pytestmark = pytest.mark.filterwarnings("error::topodsl.DataWarning")
TRUTH = zones(process_cov=0.02**2)
PSI = np.array([[0.1, 0, 0.9, 0.05, 0, 0], [0, 0.1, 0.05, 0.9, 0, 0]])
MODELS = [Confidence(0.95), Posterior(0.95), EnergyBound(0.3), SampleBound(0.09)]


def sizes(lag=1, **options):
    return Plant([1, 1], [1, 1], lag, **options)


def log(samples=400, seed=0):
    rng = np.random.default_rng(seed)
    return run(TRUTH, rng.standard_normal((samples, 2)), rng)


def ring(agents):
    graph = nx.cycle_graph(agents)
    A = 0.95 * np.eye(agents) - 0.1 * nx.laplacian_matrix(graph).toarray()
    counts = {"inputs": [1] * agents, "outputs": [1] * agents}
    return graph, Plant.from_state_space(A, 0.1 * np.eye(agents), np.eye(agents), **counts)


def on_graph(truth, graph, data, lag="auto"):
    return Problem(Plant(truth.inputs, truth.outputs, lag, Neighbours(graph)), data)


@pytest.mark.parametrize(("p", "w", "freedom"), [(1, 5, 6), (2, 6, 4), (4, 20, 8), (6, 9, 300)])
def test_the_radius_is_the_quantile_of_the_largest_root(p, w, freedom):
    rng = np.random.default_rng(0)
    error, spare = rng.standard_normal((3000, p, w)), rng.standard_normal((3000, p, freedom))
    roots = np.linalg.eigvals(np.linalg.solve(spare @ spare.mT, error @ error.mT)).real.max(axis=1)
    assert 0.938 < np.mean(roots <= largest_root(0.95, p, w, freedom)) < 0.975


def test_the_test_of_association_has_uniform_p_values():
    rng, values = np.random.default_rng(0), []
    for _ in range(400):
        target, extra, known = np.hsplit(rng.standard_normal((20, 12)), [3, 8])
        values.append(association(target + known[:, :3], extra, np.linalg.qr(known)[0], 20))
    assert stats.kstest(values, "uniform").pvalue > 0.01


def test_plausible_plants_follow_the_matrix_normal_inverse_wishart():
    u, y = log(25)
    plant_set = Problem(sizes(), Data(u, y, Posterior(0.95))).uncertainty
    Z, Y = np.column_stack([u[:-1], y[:-1], u[1:], np.ones(24)]), y[1:]
    fit = np.linalg.lstsq(Z, Y)[0].T
    scatter, among = (Y - Z @ fit.T).T @ (Y - Z @ fit.T), np.linalg.inv(Z.T @ Z)[:6, :6]
    rng = np.random.RandomState(0)
    sigma = stats.invwishart(24 - 7, scatter).rvs(4000, rng)
    spread = np.linalg.cholesky(sigma) @ rng.standard_normal((4000, 2, 6))
    theirs = fit[:, :6] + spread @ np.linalg.cholesky(among).T
    ours, roots = plant_set.plausible.draw(plant_set.centre, plant_set.disturbance, rng, 4000)
    assert plant_set.centre == pytest.approx(fit[:, :6])

    def statistics(psi, sigma):
        """The last ties each plant to its own Σ."""
        error = psi - fit[:, :6]
        size = np.linalg.solve(sigma, error @ np.linalg.inv(among) @ error.mT)
        return psi[:, 0, 0], psi[:, 0, 2] - psi[:, 1, 3], sigma[:, 0, 1], size.trace(0, 1, 2)

    for pair in zip(statistics(ours, roots @ roots.mT), statistics(theirs, sigma), strict=True):
        assert stats.ks_2samp(*pair).pvalue > 0.001


def test_a_graph_needs_samples_by_its_degree():
    graph = nx.cycle_graph(30)
    truth = swing_plant(graph, inertia=1)
    data = record(truth, 30)
    plant_set = on_graph(truth, graph, data).uncertainty
    assert plant_set.layout.states == truth.layout.states
    assert plant_set.contains(truth.model.predictor(truth.layout))
    with pytest.raises(DataError, match="Too few samples.*Neighbours"):
        _ = Problem(truth, data).uncertainty
    with pytest.raises(DataError, match="Too few samples.*around agent 0 has 15 unknowns"):
        _ = on_graph(truth, graph, record(truth, 12), 2).uncertainty


@pytest.mark.parametrize("lag", [2, "auto"])
def test_a_graph_over_agents_of_different_orders(lag):
    """The load in the middle has one state, and the machines beside it feel its older sample."""
    C, B = np.eye(5)[[0, 2, 3]], np.eye(5)[:, [1, 2, 4]]
    inner = linalg.block_diag(np.eye(2, k=1), 0, np.eye(2, k=1))
    lines = nx.laplacian_matrix(nx.path_graph(3)).toarray()
    A = np.eye(5) + 0.2 * (inner - B @ B.T - B @ lines @ C)
    truth = Plant.from_state_space(A, 0.2 * B, C, inputs=[1] * 3, outputs=[1] * 3)
    problem = on_graph(truth, nx.path_graph(3), record(truth, 60), lag)
    ((u, y),) = record(truth, 20, initial_state=1, seed=1).episodes
    Z, Y = problem.layout.regressors(u, y)
    assert pytest.approx(Y, abs=1e-9) == Z @ problem.uncertainty.centre.T
    assert problem.coupling()[0, 2] == 0
    assert problem.add(H2Bound()).solve("descent").true_cost(truth) < np.inf


@pytest.mark.parametrize("kind", [Confidence, EnergyBound, SampleBound])
def test_a_worst_case_set_under_a_graph_holds_the_true_plant(kind):
    """There are fewer equations than entries in a row of Ψ, and the hard bounds are just true."""
    (graph, truth), held = ring(12), []
    psi = truth.model.predictor(truth.layout)
    for seed in range(20):
        ((u, y),) = white_error(truth, 1, 31, np.random.default_rng(seed))
        Z, Y = truth.layout.regressors(u, y)
        D = Y - Z @ psi.T
        bound = {
            Confidence: 0.95,
            EnergyBound: 1.001 * np.linalg.norm(D, 2) ** 2,
            SampleBound: 1.001 * np.linalg.norm(D, axis=1).max(),
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem = on_graph(truth, graph, Data(u, y, kind(bound[kind])), 1)
            held.append(problem.uncertainty.contains(psi))
    assert sum(held) >= (19 if kind is Confidence else 20)


@pytest.mark.parametrize("noise", [Confidence(0.95), Posterior(0.95), EnergyBound(0.02)])
def test_a_design_under_a_graph_stabilises_the_true_plant(noise):
    graph, truth = ring(5)
    data = Data.from_episodes(white_error(truth, 1, 100, np.random.default_rng(0)), noise)
    design = on_graph(truth, graph, data).add(H2Bound.lqr(1, 0.1)).solve("descent")
    assert design.verify() and design.true_cost(truth) <= design.control_cost
    assert "neighbours" in " ".join(design.assumptions)


@pytest.mark.parametrize("noise", [None, Posterior(0.95)])
def test_a_missing_edge_is_named(noise):
    graph, truth = ring(6)
    runs = white_error(truth, 1, 400, np.random.default_rng(0), 0.01 if noise else 0)
    data = Data.from_episodes(runs, noise)
    assert "contradicts" not in str(on_graph(truth, graph, data).report())
    graph.remove_edge(2, 3)
    found = on_graph(truth, graph, data, 1).report()
    assert "(2, 3)" in " ".join(found.notes) and "(3, 2)" in " ".join(found.notes)
    assert "Add these edges" in found.advice


def test_growth_that_hides_the_lag_is_named():
    graph = nx.path_graph(4)
    truth = swing_plant(graph, inertia=[1, 0.03, 1, 1])
    runs = white_error(truth, 12, 22, np.random.default_rng(0))
    with pytest.raises(DataError, match="No lag can be chosen.*shorter episodes"):
        _ = on_graph(truth, graph, Data.from_episodes(runs, Posterior(0.95))).layout


def test_a_graph_with_an_unknown_agent():
    with pytest.raises(DeclarationError, match="Neighbours.*Unknown agent 2"):
        sizes(prior=Neighbours(nx.path_graph(3)))


def with_weather(kind, deviation=0.02):
    rng = np.random.default_rng(0)
    u, y = run(zones(process_cov=deviation**2 or None), rng.standard_normal((400, 2)), rng)
    w = np.sin(np.arange(400) / 20) if kind == "sinusoid" else np.cumsum(rng.normal(0, 0.2, 400))
    return u, y + signal.lfilter([0, 0.2], [1, -0.95], w)[:, None], w


@pytest.mark.parametrize("kind", ["sinusoid", "walk"])
@pytest.mark.parametrize("noise", [None, *MODELS])
def test_measured_signals_enter_the_fit_and_are_not_commanded(noise, kind):
    u, y, w = with_weather(kind, 0.02 if noise else 0)
    plant_set = Problem(sizes(1 if noise else "auto"), Data(u, y, noise, measured=w)).uncertainty
    assert plant_set.layout.lags == (1, 1) and plant_set.centre == pytest.approx(PSI, abs=0.02)
    assert plant_set.plausible or isinstance(noise, SampleBound) or plant_set.contains(PSI)
    assert "Their effect is not in the cost" in " ".join(plant_set.assumptions)


@pytest.mark.parametrize("lag", [1, "auto"])
@pytest.mark.parametrize("noise", [None, Posterior(0.95)])
def test_a_measured_signal_that_is_collinear_with_an_input(noise, lag):
    u, y = log()
    with pytest.raises(DataError, match="`measured` signal is collinear with an input"):
        _ = Problem(sizes(lag), Data(u, y, noise, measured=2 * u[:, 0] - u[:, 1])).uncertainty


@pytest.mark.parametrize("noise", MODELS[:2])
def test_a_log_under_feedback_gives_a_stabilising_gain_and_a_warning(noise):
    data, cost = Data(*logged(0.03, 0, 0), noise), H2Bound.lqr(1, 0.01)
    with pytest.warns(DataWarning, match="feedback.*feedthrough=False"):
        design = Problem(sizes(), data).add(cost).solve()
    assert design.verify() and design.true_cost(TRUTH) < np.inf
    told = Problem(sizes(feedthrough=False), data)
    assert told.uncertainty.centre == pytest.approx(design.certificate.uncertainty.centre)
    assert not told.uncertainty.centre[:, -2:].any() and not told.report().problems
    with pytest.warns(DataWarning, match="keep feedthrough=True only if"):
        assert Problem(sizes(feedthrough=True), data).uncertainty.centre[0, -2] < -0.2


@pytest.mark.parametrize("lag", [1, 2, "auto"])
@pytest.mark.parametrize("law", ["P", "PI", "one loop", "delayed"])
def test_feedback_with_no_added_signal_is_refused(law, lag):
    rng, last = np.random.default_rng(0), [np.zeros(2)]
    if law == "one loop":
        u, y = run(TRUTH, rng.standard_normal((500, 2)) * [0, 1], rng, lambda y: y * [-3, 0])
    elif law == "delayed":
        u, y = run(TRUTH, np.zeros((500, 2)), rng, lambda y: last.append(-2 * y) or last.pop(0))
    else:
        u, y = logged(0, 0.5 * (law == "PI"), 0, 500)
    with pytest.raises(DataError, match="feedback with no added signal"):
        _ = Problem(sizes(lag), Data(u, y, Posterior(0.95))).uncertainty


@pytest.mark.parametrize("declared", [4, [[2, 1], [1, 3]], [[1, 1], [1, 1]], "residual"])
def test_the_cost_is_for_the_declared_disturbance(declared):
    u, y = log()
    plant = sizes(disturbance_cov=declared)
    design = Problem(plant, Data(u, y, Confidence(0.95))).add(H2Bound()).solve()
    Z, Y = plant.layout.regressors(u, y)
    fit = np.linalg.lstsq(Z, Y)[0].T
    if declared == "residual":
        covariance = (Y - Z @ fit.T).T @ (Y - Z @ fit.T) / (399 - 6)
    else:
        covariance = np.array(declared) if np.ndim(declared) else declared * np.eye(2)
    A, B, E = plant.layout.dynamics(fit)
    X = linalg.solve_discrete_lyapunov(A + B @ design.K, E @ covariance @ E.T)
    cost = np.trace(E.T @ X @ E) + np.trace(design.K @ X @ design.K.T)
    assert design.nominal_cost == pytest.approx(cost) and cost < design.control_cost < 1.5 * cost
    assert ("residual" if declared == "residual" else "disturbance_cov") in design.assumptions[1]


def test_a_residual_needs_noisy_data():
    exact = record(zones(), 50, noise=Posterior(0.95))
    for problem in (
        Problem(zones(disturbance_cov="residual")),
        Problem(sizes(disturbance_cov="residual"), exact),
    ):
        with pytest.raises(DeclarationError, match="leaves no residual"):
            _ = problem.uncertainty
    with pytest.warns(DataWarning, match="fits exactly.*unit disturbance"):
        design = Problem(sizes("auto"), exact).add(H2Bound()).solve()
    known = Problem(zones()).add(H2Bound()).solve()
    assert design.verify() and design.control_cost == pytest.approx(known.control_cost, rel=1e-4)
    assert "unit variance" in known.assumptions[1]


def test_what_posterior_refuses():
    u, y = log(11)
    with pytest.raises(DataError, match="Too few samples for Posterior.*at least 12 samples"):
        _ = Problem(sizes(), Data(u, y, Posterior(0.95))).uncertainty
    assert Problem(sizes(), Data(*log(12), Posterior(0.95))).uncertainty.plausible
    with pytest.raises(DeclarationError, match="Posterior takes no NormBound"):
        _ = Problem(sizes(prior=NormBound(2)), Data(*log(), Posterior(0.95))).uncertainty


def test_posterior_fits_the_same_plant_at_any_operating_point():
    u, y = log()
    plain = Problem(sizes(), Data(u, y, Posterior(0.95))).uncertainty
    with pytest.warns(DataWarning, match="no `offset` is declared.*no equilibrium"):
        raised = Problem(sizes(), Data(u, y + 20, Posterior(0.95))).uncertainty
    centred = Problem(sizes(), Data(u, y + 20, Posterior(0.95), "mean")).uncertainty
    for other in raised, centred:
        assert other.centre == pytest.approx(plain.centre)
        assert other.disturbance == pytest.approx(plain.disturbance)


@pytest.mark.parametrize("noise", [None, *MODELS[:2]])
def test_an_exact_offset_with_a_feed_that_rests_at_zero(noise):
    """The feed's mean is a third, which is the level that is assumed for it."""
    (u, y), feed = log(900), 1.0 * (np.arange(900) // 100 % 3 == 1)
    y = y if noise else run(zones(), u, None)[1]
    y = y + signal.lfilter([0, 0.2], [1, -0.95], feed)[:, None]
    for offset in (0, 0), (0, 0, 0):
        plant_set = Problem(sizes(), Data(u, y, noise, offset, measured=feed)).uncertainty
        assert plant_set.centre == pytest.approx(PSI, abs=0.02)
    for offset in (0, [1, -1]), (0, 20), *[(0, 0, 1)] * bool(noise):
        problem = Problem(sizes(), Data(u, y, noise, offset, measured=feed))
        assert "no equilibrium" in with_warnings(lambda p=problem: p.uncertainty)[1]


def test_backlash_in_open_loop_is_named_beside_feedback():
    rng, valve, k = np.random.default_rng(0), [np.zeros(2)], np.arange(2000)
    u = np.column_stack([np.interp(k, k[::100], rng.uniform(-1, 1, 20)) for _ in range(2)])

    def backlash(u):
        valve[0] = np.clip(valve[0], u - 0.2, u + 0.2)
        return valve[0]

    u, y = run(zones(process_cov=1e-5, sensor_cov=1e-5), u, rng, valve=backlash)
    warned = with_warnings(lambda: Problem(sizes(), Data(u, y, Posterior(0.95))).uncertainty)[1]
    assert "under feedback" in warned and "open loop" in warned and "backlash" in warned
