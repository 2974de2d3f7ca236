"""`Design.simulate`, against loops that are written out here and against the H2 cost."""

import functools
import inspect
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy.signal import bilinear, lfilter

from topodsl import (
    Data,
    DataError,
    DeclarationError,
    Design,
    Filter,
    H2Bound,
    Integral,
    NoControllerError,
    Plant,
    Posterior,
    Problem,
    TooLargeError,
    TopodslError,
    TopodslWarning,
    Topology,
    Washout,
    record,
    swing_plant,
)

pytestmark = pytest.mark.filterwarnings("error", "ignore::topodsl.MarginWarning")

A = np.array([[0.6, 0.3], [0.2, 0.5]])
B = np.array([[1.0, 0.2], [0.0, 1.0]])
SIZES = {"inputs": [1, 1], "outputs": [1, 1], "names": ["west", "east"]}
EASTWARD = "west", "east"
WESTWARD = "east", "west"
U0 = np.array([40.0, 30.0])
Y0 = np.array([180.0, 170.0])
FEED = np.array([0.0, 0.5])


def model(C=np.eye(2), A=A, **options):  # noqa: B008
    return Plant.from_state_space(A, B, C, **SIZES, **options)


def log_with_feed():
    rng = np.random.default_rng(0)
    u = rng.standard_normal((600, 2))
    feed = rng.standard_normal(600)
    y = np.zeros((600, 2))
    for k in range(599):
        y[k + 1] = A @ y[k] + B @ u[k] + FEED * feed[k] + 0.01 * rng.standard_normal(2)
    return Data(u + U0, y + Y0, Posterior(0.9), offset=(U0, Y0, 7), measured=feed + 7)


@functools.cache
def designed(kind, integral=False):
    """A design with both links, for one kind of plant."""
    data = None
    delay = 0
    noise = {"process_cov": np.diag([0.5, 2]), "sensor_cov": 0.5}
    if kind == "state":
        plant = model(None)
    elif kind == "noisy":
        plant = model(**noise, dt=0.5)
    elif kind == "noisy, at once":
        plant = model(**noise, compute_delay=0)
    elif kind == "late":
        plant = model()
        delay = 2
    else:
        compute_delay = 0 if kind == "feedforward, at once" else 1
        plant = Plant(**SIZES, lag=1, feedforward=[1, 0], compute_delay=compute_delay)
        data = log_with_feed()
    problem = Problem(plant, data, Topology.fixed("all", delay=delay)).add(H2Bound.lqr(1, 0.5))
    if integral:
        problem = problem.add(Integral(0.1))
    return problem.solve("descent")


KINDS = ["state", "noisy", "noisy, at once", "late", "feedforward", "feedforward, at once"]


def simulator(u0=0.0, y0=0.0):
    """The plant as a user writes it. It returns its own state, which it changes in place."""
    y = np.zeros(2) + y0

    def advance(u):
        y[:] = y0 + A @ (y - y0) + B @ (u - u0)
        u[:] = np.nan
        return y

    return advance


@pytest.mark.parametrize("kind", KINDS)
def test_a_long_run_costs_what_the_design_says(kind):
    design = designed(kind, integral=kind == "noisy")
    assert design.simulate(1500).cost == pytest.approx(design.nominal_cost, rel=0.12)


@pytest.mark.parametrize("kind", KINDS)
def test_the_run_is_that_of_a_loop_written_by_hand(kind):
    design = designed(kind, integral=True)
    u0, y0 = design.offset or (np.zeros(2), np.zeros(2))
    rng = np.random.default_rng(1)
    setpoint = y0 + rng.standard_normal((4, 2)).repeat(10, axis=0)
    load = 0.3 * rng.standard_normal((40, 2))
    limits = u0 - 0.3, u0 + 0.3
    feed = 7 + rng.standard_normal((40, design.layout.q))

    controller = design.controller(limits=limits, rate=0.2)
    plant = simulator(u0, y0)
    y = [y0, y0]  # y(−1) and y(0)
    w = np.vstack([np.full(design.layout.q, 7), feed])
    u = []
    for k in range(40):
        newest = k + 1 - design.layout.compute_delay
        u.append(controller.step(y[newest], setpoint[k], measured=w[newest]))
        y.append(plant(u[-1] + load[k]).copy())

    options = {"setpoint": setpoint, "load": load.__getitem__, "limits": limits, "rate": 0.2}
    options["measured"] = feed if design.layout.q else None
    for plant in simulator(u0, y0), model(None if kind == "state" else np.eye(2)):
        run = design.simulate(40, plant, **options)
        np.testing.assert_allclose(run.u, u, atol=1e-9)
        np.testing.assert_allclose(run.y, y[1:-1], atol=1e-9)
        assert not run.reason and not run.held.any()
    assert np.isclose(np.abs(run.u - u0), 0.3).any()


@pytest.mark.parametrize("kind", ["state", "noisy", "noisy, at once"])
def test_the_cost_of_a_function_is_the_mean_of_its_weighted_signals(kind):
    design = designed(kind)
    run = design.simulate(30, simulator(3, 5), rest=(3, 5), load=[1, -2])
    counted = 30 - design.layout.compute_delay  # ξ(k) holds y(k − 1) under a compute delay.
    total = np.sum((run.y[:counted] - 5) ** 2) + 0.5 * np.sum((run.u - 3) ** 2)
    assert run.y[0].tolist() == [5, 5] and run.cost == pytest.approx(total / 30)


def test_a_set_point_that_is_reached_costs_only_its_input_and_its_integrators():
    design = designed("noisy", integral=True)
    run = design.simulate(60, setpoint=[1, 2])
    errors = np.vstack([np.zeros(2), run.y[:-1] - [1, 2]])
    sums = np.cumsum(errors, axis=0) - errors
    total = np.sum(errors**2) + 0.5 * np.sum(run.u**2) + 0.1 * np.sum(sums**2)
    assert run.cost == pytest.approx(total / 60)
    np.testing.assert_allclose(run.y[-1], [1, 2], atol=1e-4)


@pytest.mark.parametrize("kind", ["feedforward", "feedforward, at once"])
def test_a_measured_signal_acts_on_the_fit_as_on_the_true_plant(kind):
    design = designed(kind)
    feed = 7 + (np.arange(31) >= 5)
    y = Y0.copy()
    samples = iter(range(30))

    def true_plant(u):
        k = next(samples)
        y[:] = Y0 + A @ (y - Y0) + B @ (u - U0) + FEED * (feed[k] - 7)
        return y, feed[k + 1]

    true = design.simulate(30, true_plant)
    fitted = design.simulate(30, measured=feed[:30])
    assert abs(true.y - Y0).max() > 0.1
    np.testing.assert_allclose(fitted.y, true.y, atol=0.01)
    np.testing.assert_allclose(fitted.measured, true.measured)


@functools.cache
def shaped(kind):
    """A design with a filter on each input, and a weight that charges more for fast inputs."""
    noise = {"process_cov": np.diag([0.5, 2]), "sensor_cov": 0.5}
    plant = model(None, dt=1) if kind == "state" else model(**noise, dt=1)
    costs = H2Bound.lqr(1, 0), H2Bound.lqr(0, 0.1, weight=([8, 1], [1, 1]))
    filters = Washout(20, inputs=[0]), Filter(([1], [2, 1]))
    return Problem(plant).add(*costs, *filters).solve("descent")


@pytest.mark.parametrize("kind", ["state", "noisy"])
def test_a_long_run_costs_what_the_design_says_under_filters_and_weights(kind):
    design = shaped(kind)
    assert design.simulate(1500).cost == pytest.approx(design.nominal_cost, rel=0.12)


@pytest.mark.parametrize("kind", ["state", "noisy"])
def test_under_filters_the_inputs_and_their_cost_are_those_at_the_plant(kind):
    design = shaped(kind)
    options = {"load": np.repeat([[1.0, -2], [0, 0]], 20, axis=0), "limits": (-0.3, 0.3)}
    run = design.simulate(40, **options)
    np.testing.assert_allclose(run.y[1:], run.y[:-1] @ A.T + (run.u + options["load"])[:-1] @ B.T)
    weighted = lfilter(*bilinear([8, 1], [1, 1]), run.u, axis=0)
    total = np.sum(run.y[: 40 - design.layout.compute_delay] ** 2) + 0.1 * np.sum(weighted**2)
    assert run.cost == pytest.approx(total / 40) and np.abs(run.u).max() == 0.3
    assert design.simulate(40, simulator(), **options).cost == pytest.approx(run.cost)


def test_the_pictures_of_a_filtered_design_show_the_inputs_of_the_plant():
    pytest.importorskip("matplotlib")
    design = shaped("state")

    def curves(ax):
        return np.array([line.get_ydata() for line in ax.lines[:2]]).T

    with pytest.warns(TopodslWarning, match="no integrator"):
        step = [curves(design.plot_setpoint([1, 2], signal=s, steps=30)) for s in "uy"]
    pulse = [curves(design.plot_response(signal=s, steps=30)) for s in "uy"]
    for u, y in step, pulse:
        np.testing.assert_allclose(y[1:], y[:-1] @ A.T + u[:-1] @ B.T, atol=1e-12)
        assert abs(u).max() > 0.1
    assert design.plot().has_data() and design.plot_gain().has_data()


def test_the_declared_loss_is_the_default():
    links = Topology.fixed("all", loss={EASTWARD: 0.5, WESTWARD: 0})
    design = Problem(model(None), topology=links).add(H2Bound.lqr(1, 0.5)).solve("descent")
    np.testing.assert_allclose(design.simulate(300).held.mean(axis=0), [0, 0.5], atol=0.1)
    assert not design.simulate(30, loss=0).held.any()


def test_a_timeout_and_a_valid_range_reach_the_agents():
    design = designed("late")
    options = {"load": lambda k: k < 20, "down": {EASTWARD: 15, WESTWARD: 15}}
    assert abs(design.simulate(150, **options).u[-1]).max() > 0.01
    assert abs(design.simulate(150, **options, timeout=5).u[-1]).max() < 1e-3
    overloaded = design.simulate(20, failing_at(7, lambda: [0, 1e30]), load=1, valid=(-99, 99))
    assert abs(overloaded.u).max() < 10 and overloaded.held[9, 1]


def test_every_option_of_the_controllers_can_be_given():
    options = set(inspect.signature(Design.controllers).parameters)
    assert options <= set(inspect.signature(Design.simulate).parameters)


def test_a_seed_gives_the_same_noise_on_any_network_and_at_any_size():
    design = designed("late")
    run = design.simulate(30, seed=4)
    np.testing.assert_allclose(design.simulate(20, seed=4, noise=3).y, 3 * run.y[:20])
    assert not np.allclose(design.simulate(30, seed=5).y, run.y)
    idle = replace(design, gain=0 * design.K)
    assert (idle.simulate(30, seed=4).y == idle.simulate(30, seed=4, loss=0.5).y).all()


def test_a_link_that_is_down_from_the_start_is_a_gain_without_it():
    design = designed("late")
    K = design.K.copy()
    K[1, design.layout.owner == 0] = 0
    expected = replace(design, gain=K).simulate(30).u
    assert not np.allclose(design.simulate(30).u, expected)
    for fault in (
        {"down": [EASTWARD]},
        {"loss": {(0, 1): 1}},
        {"loss": [[0, 0], [1, 0]]},
        {"latency": {EASTWARD: 1000}},
    ):
        np.testing.assert_allclose(design.simulate(30, **fault).u, expected, atol=1e-12)


def test_a_link_fails_and_returns_at_the_samples_that_are_given():
    def held(**faults):
        run = designed("late").simulate(20, **faults)
        return [np.flatnonzero(column).tolist() for column in run.held.T]

    # The message of sample k is used two samples later.
    assert held(down={EASTWARD: 15}) == [[], [17, 18, 19]]
    assert held(down={WESTWARD: (3, 5), EASTWARD: range(4, 5)}) == [[5, 6], [6]]
    assert held(down={"east": (3, 5)}) == [[5, 6], [5, 6]]


def test_messages_within_the_declared_delay_change_nothing():
    design = designed("late")
    on_time = design.simulate(40).u
    assert (design.simulate(40, latency=0, jitter=2).u == on_time).all()
    assert not np.allclose(design.simulate(40, jitter=1).u, on_time)


def test_each_link_loses_its_share_of_the_messages():
    held = designed("state").simulate(600, loss={EASTWARD: 0.3, WESTWARD: 0.6}).held
    np.testing.assert_allclose(held.mean(axis=0), [0.6, 0.3], atol=0.06)
    assert held.all(axis=1).mean() == pytest.approx(0.18, abs=0.05)


def failing_at(sample, fault):
    plant = simulator()
    samples = iter(range(1000))
    return lambda u: fault() if next(samples) == sample else plant(u)


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("fault", "words", "error"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError", ZeroDivisionError),
        (lambda: [1, 2, 3], r"the shape \(3,\)", DataError),
        (lambda: None, "NoneType", DataError),
        (lambda: [[1], [2, 3]], "no vector", DataError),
        (lambda: [0, np.nan], "nan in entry 1", DataError),
        (interrupt, "interrupted", KeyboardInterrupt),
    ],
)
def test_a_simulator_that_fails_loses_nothing(fault, words, error):
    design = designed("noisy")
    whole = design.simulate(20, simulator(), load=1)
    with pytest.warns(TopodslWarning, match=f"{words}.* 8 of the 20 samples"):
        run = design.simulate(20, failing_at(7, fault), load=1)
    assert (run.u == whole.u[:8]).all() and (run.y == whole.y[:8]).all()
    assert "sample 7" in run.reason and run.reason in repr(run) and isinstance(run.error, error)
    assert np.isinf(run.cost) == ("nan" in words)
    if error is not KeyboardInterrupt:
        with pytest.raises(DataError, match=words):
            design.simulate(20, failing_at(0, fault))


def test_an_interrupt_before_the_first_sample_or_after_the_last_loses_nothing(monkeypatch):
    design = designed("noisy")
    with monkeypatch.context() as patch, pytest.warns(TopodslWarning, match="0 of the 9"):
        patch.setattr("topodsl.results.simulated.network.Links.arrivals", lambda *_: interrupt())
        assert design.simulate(9, simulator(), setpoint=0).y.shape == (0, 2)
    monkeypatch.setattr("topodsl.results.simulating.cost_of_run", lambda *_: interrupt())
    with pytest.warns(TopodslWarning, match="cost was interrupted.* 9 of the 9"):
        assert np.isnan(design.simulate(9).cost)


def test_a_bad_reading_is_held_if_that_is_asked_for():
    plant = failing_at(7, lambda: [0, np.inf])
    run = designed("noisy").simulate(20, plant, load=1, on_missing="hold")
    assert np.argwhere(np.isnan(run.y)).tolist() == [[8, 1]] and run.held[9, 1]
    assert len(run.u) == 20 and np.isfinite(run.cost)


@pytest.mark.parametrize(("growth", "words"), [(2.5, "outputs grew"), (1e4, "diverged")])
def test_a_diverging_loop_says_so(growth, words):
    with pytest.warns(TopodslWarning, match=words):
        run = designed("late").simulate(80, model(A=growth * A), load=1)
    assert run.cost == np.inf and np.isfinite(run.y).all() and abs(run.y[-1]).max() > 1e3


def test_a_ramp_or_a_late_step_is_no_divergence():
    design = designed("noisy", integral=True)
    assert not design.simulate(80, setpoint=lambda k: k**2).reason
    assert not design.simulate(80, load=lambda k: 1e6 * (k > 65), noise=1).reason


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"steps": 0}, "`steps`"),
        ({"steps": True}, "`steps`"),
        ({"plant": np.eye(2)}, "function from u"),
        ({"plant": Plant([1, 1], [1, 1], 1)}, "needs a model"),
        ({"plant": model(dt=3)}, "dt = 3"),
        ({"plant": simulator(), "noise": 1}, "inside the function"),
        ({"setpoint": [1, 2, 3]}, "length 3"),
        ({"setpoint": np.ones((2, 10))}, r"setpoint\.T"),
        ({"load": lambda k: np.nan}, r"load\(0\)"),
        ({"measured": 1}, "reads no measured signal"),
        ({"rest": 5}, "pair"),
        ({"noise": -1}, "negative"),
        ({"loss": 30}, "divide by 100"),
        ({"loss": [0.1, 0.2]}, "receiver, sender"),
        ({"latency": 0.5}, "whole samples"),
        ({"latency": {EASTWARD: -1}}, "negative"),
        ({"jitter": 0.5}, "`jitter`"),
        ({"down": EASTWARD}, "list of links"),
        ({"down": [(0, 0)]}, "does not have"),
        ({"down": ["north"]}, "Unknown agent"),
        ({"down": {EASTWARD: (5, 2)}}, "the one at which it is back"),
        ({"seed": -1}, "`seed`"),
        ({"on_missing": "skip"}, "on_missing"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(DeclarationError, match=words):
        designed("noisy").simulate(**{"steps": 10, **options})


@pytest.mark.parametrize(
    "name", ["steps", "setpoint", "load", "noise", "loss", "latency", "jitter"]
)
def test_a_number_beyond_floating_point_is_refused(name):
    with pytest.raises(TopodslError):
        designed("noisy").simulate(**{"steps": 10, name: 10**400})


def test_a_run_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(TooLargeError, match="fewer samples"):
        designed("noisy").simulate(10**14)


def test_a_design_needs_a_gain_and_without_a_certificate_a_plant():
    design = designed("late")
    with pytest.raises(NoControllerError):
        replace(design, gain=None).simulate(10)
    bare = replace(design, certificate=None)
    for call in bare.plot_response, bare.plot_poles, lambda: bare.simulate(10):
        with pytest.raises(DeclarationError, match="no certificate"):
            call()
    assert bare.simulate(10, simulator(), load=1).cost == pytest.approx(
        design.simulate(10, load=1).cost
    )


def test_the_picture_has_the_signals_against_seconds():
    pytest.importorskip("matplotlib")
    run = designed("noisy", integral=True).simulate(20, setpoint=lambda k: [k > 5, 2])
    lines = run.plot().lines
    assert (
        np.hstack([run.y, run.setpoint]) == np.array([line.get_ydata() for line in lines]).T
    ).all()
    assert lines[0].get_xdata()[-1] == 9.5
    assert (run.plot(signal="u").lines[1].get_ydata() == run.u[:, 1]).all()


@pytest.mark.parametrize(
    "options", [{"samples": True}, {"episodes": True}, {"seed": "a"}, {"sensor_noise": 10**400}]
)
def test_a_recording_refuses_what_is_no_count_or_seed(options):
    with pytest.raises(DeclarationError, match=next(iter(options))):
        record(model(), **{"samples": 5, **options})


def test_a_swing_plant_refuses_a_bad_seed():
    with pytest.raises(DeclarationError, match="`seed`"):
        swing_plant(nx.path_graph(2), seed=0.5)
