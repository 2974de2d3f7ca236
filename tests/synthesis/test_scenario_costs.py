"""Each scenario's cost, and ``true_cost``, against loops that are closed in plain NumPy."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from plain_loops import (
    arx_matrices,
    arx_truth,
    closed_loop,
    covariance,
    noisy_truth,
    pulse_responses,
)

from topodsl import (
    Data,
    DataWarning,
    DecayRate,
    DeclarationError,
    Design,
    Filter,
    H2Bound,
    Integral,
    Plant,
    Problem,
    Topology,
    record,
)

pytest.importorskip("control", "0.10.2")

PAIR = np.array([[0.9, 0.3], [0.2, 0.8]])
TWO = {"inputs": [1, 1], "outputs": [1, 1]}
SIZES = [([1, 1], [1, 1]), ([1, 0, 1], [1, 1, 0]), ([2, 0], [1, 1]), ([1, 1], [0, 2])]
INTEGRAL_WEIGHT = 0.05


def pair(**options):
    return Plant.from_state_space(PAIR, np.eye(2), np.eye(2), **TWO, **options)


def lqr_design(plant, data=None, scenarios=(), *further):
    problem = Problem(plant, data, scenarios=scenarios)
    return problem.add(H2Bound.lqr(1, 1), *further).solve("descent")


@dataclass
class Case:
    """A random problem, with the truth of each operating point and its weights on [y; u]."""

    problem: Problem
    models: list
    truths: list
    weights: np.ndarray
    integrated: int | None
    kind: str


def arx_log(rng, on_y, on_u, units, with_signal):
    """An exact recording of that plant, on which a coloured measured signal may act too."""
    A, B, C = arx_matrices(on_y, on_u)
    u = rng.standard_normal((120, 2)) * units[2:]
    w = np.convolve(rng.standard_normal(122), [1, 0.8, 0.4], "valid")[:, None]
    x, y = np.zeros(len(A)), []
    for k in range(len(u)):
        y.append(C @ x)
        x = A @ x + B @ u[k] + with_signal * C.T @ units[:2] * w[k]
    return Data(u, np.array(y), measured=w if with_signal else None)


def random_case(seed):
    """Two inputs and two outputs, with every other choice drawn."""
    rng = np.random.default_rng(seed)
    kind = ("noisy", "exact", "data", "feedforward", "state")[seed % 5]
    inputs, outputs = SIZES[rng.integers(len(SIZES))]
    order = 1 if kind == "state" else int(rng.integers(1, 3))
    memory = int(rng.integers(1, 4))
    at_once = kind == "state" or bool(rng.integers(2))
    units = 10.0 ** (rng.uniform(-3, 3, 4) * rng.integers(2))
    y_units, u_units = units[:2], units[2:]
    options = {"inputs": inputs, "outputs": outputs, "dt": 0.1}
    if kind != "state":
        options["compute_delay"] = int(not at_once)

    on_y = 0.25 * rng.uniform(-1, 1, (order, 2, 2))
    on_u = 0.3 * rng.uniform(-1, 1, (order, 2, 2))
    on_u[0] += np.eye(2)

    def coefficients(change):
        changed_y = on_y + change * rng.uniform(-1, 1, on_y.shape)
        changed_u = on_u + change * rng.uniform(-1, 1, on_u.shape)
        return y_units[:, None] * changed_y / y_units, y_units[:, None] * changed_u / u_units

    main, *others = [coefficients(change) for change in (0, 0.1, 0.1)]
    root = y_units[:, None] * np.array([[1, 0], [0.5, 0.7]])
    models, truths, data = [], [], None
    # The first scenario takes the main plant's noise, and the second has its own.
    for arx, size, declares in zip([main, *others], (1, 1, 3), (True, False, True), strict=True):
        A, B, C = arx_matrices(*arx)
        D = np.zeros((2, 2))
        if kind in ("noisy", "state"):
            process, load = size * C.T @ root, np.diag(size * u_units)
            sensor = np.diag(0.3 * y_units * (kind == "noisy"))
            noise = {"process_cov": process @ process.T, "load_cov": load**2}
            if kind == "noisy":
                noise["sensor_cov"] = sensor**2
                C = C * (1 + 0.1 * len(models))
                D = D if at_once else 0.2 * y_units[:, None] * rng.uniform(size=(2, 2)) / u_units
            truths.append(noisy_truth(A, B, C, D, process, load, sensor, at_once))
        else:
            noise = {"disturbance_cov": size**2 * root @ root.T}
            truths.append(arx_truth(*arx, size * root, at_once))
        matrices = (A, B) if kind == "state" else (A, B, C, D)
        lag = {"lag": memory} if kind == "noisy" and declares else {}
        models.append(
            Plant.from_state_space(*matrices, **options, **lag, **(noise if declares else {}))
        )

    plant = models[0]
    if kind in ("data", "feedforward"):
        data = arx_log(rng, *main, units, kind == "feedforward")
        reads = [1] + [0] * (len(inputs) - 1) if kind == "feedforward" else None
        options |= {"memory": memory, "feedforward": reads, "disturbance_cov": root @ root.T}
        plant = Plant(lag=order, **options)

    weights = np.diag(np.array([1, 2, 0.3, 0.5]) / units**2)
    topology = Topology.fixed("all", delay=int(rng.integers(3)))
    problem = Problem(plant, data, topology=topology, scenarios=models[1:])
    problem = problem.add(H2Bound.lqr(weights[:2, :2], weights[2:, 2:]))
    integrated = int(rng.integers(2)) if rng.random() < 0.4 else None
    if integrated is not None:
        problem = problem.add(Integral(INTEGRAL_WEIGHT / y_units[integrated] ** 2, [integrated]))
    if rng.random() < 0.3:
        problem = problem.add(Filter(([0.05, 1], [0.1, 1]), inputs=[1]))
    return Case(problem, models, truths, weights, integrated, kind)


def integrator_cost(case, truth, sensed):
    """The cost of the integrator, from the pulse responses of its output."""
    if case.integrated is None:
        return 0.0
    j = case.integrated
    sums = np.cumsum(sensed[:, :, j], axis=1) + truth.sensor[j][:, None]
    return INTEGRAL_WEIGHT * case.weights[j, j] / (1 + j) * np.sum(sums**2)


def linear_pulses(loop, steps):
    A, B, C, D = loop
    rows = [D.T]
    for _ in range(steps):
        rows.append((C @ B).T)
        B = A @ B
    return np.stack(rows, axis=1)


def check_costs(seed, path, with_agents):
    case = random_case(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design = case.problem.solve("descent")
    assert design.verify()
    design.save(path)
    loaded = Design.load(path)
    for number, (model, truth) in enumerate(zip(case.models, case.truths, strict=True)):
        loop = closed_loop(design, truth)
        cost = np.vdot(case.weights, covariance(loop))
        cost += integrator_cost(case, truth, linear_pulses(loop, 3000))
        assert loaded.true_cost(model) == pytest.approx(cost, rel=1e-6)
        # The main plant of a design with feedforward is also driven by its measured signal.
        if number or case.kind != "feedforward":
            assert cost * (1 - 1e-6) <= design.scenario_costs[number] <= cost * 1.001
    if with_agents:
        steps = 60
        pulses = np.array(list(pulse_responses(design, truth, steps)))
        expected = linear_pulses(loop, steps - 1)
        sizes = np.sqrt(np.diag(case.weights))
        assert pulses * sizes == pytest.approx(expected * sizes, abs=1e-7)


@pytest.mark.parametrize("seed", range(15))
def test_every_cost_is_that_of_the_loop_that_runs(seed, tmp_path):
    check_costs(seed, tmp_path / "design.json", with_agents=seed < 10)


@pytest.mark.parametrize("memory", [1, 2, 4])
def test_the_cost_of_a_model_does_not_depend_on_the_memory(memory):
    data = record(pair(), 60, seed=0)
    design = lqr_design(Plant(**TWO, lag=1, memory=memory), data, [pair()])
    assert design.true_cost(pair()) == pytest.approx(4.606, abs=1e-3)
    assert design.scenario_costs == pytest.approx([4.606] * 2, abs=1e-3)


def test_a_scenario_that_is_the_plant_itself_bears_the_same_decay_rate():
    data = record(pair(), 60, seed=0)
    design = lqr_design(Plant(**TWO, lag=1, memory=2), data, [pair()], DecayRate(0.3))
    assert design.verify()
    assert design.scenario_costs[1] == pytest.approx(design.scenario_costs[0], rel=1e-4)


def test_a_scenario_is_costed_under_its_own_disturbance():
    design = lqr_design(pair(), None, [pair(disturbance_cov=100)])
    assert design.scenario_costs == pytest.approx([4.606, 460.6], rel=2e-4)
    assert "In scenario 1: The cost is for the `disturbance_cov`" in design.assumptions[-1]
    with pytest.raises(DeclarationError, match="scenario 1.*leave `disturbance_cov` out"):
        lqr_design(pair(), None, [pair(disturbance_cov=100, load_cov=1)])


def test_a_load_enters_a_model_of_another_order_through_its_own_input():
    design = lqr_design(pair(load_cov=1, sensor_cov=0.1, lag=2))
    A, B, C = arx_matrices([PAIR, -0.1 * np.eye(2)], [0.8 * np.eye(2), 0.1 * np.eye(2)])
    truth = noisy_truth(A, B, C, 0 * PAIR, np.zeros((4, 0)), np.eye(2), 0.1**0.5 * np.eye(2), False)
    cost = np.trace(covariance(closed_loop(design, truth)))
    assert design.true_cost(Plant.from_state_space(A, B, C, **TWO)) == pytest.approx(cost)


def test_agents_in_another_order_are_refused():
    forwards, backwards = pair(names=["a", "b"]), pair(names=["b", "a"])
    with pytest.raises(DeclarationError, match=r"scenario 1.*\['b', 'a'\].*main plant"):
        Problem(forwards, scenarios=[backwards])
    with pytest.raises(DeclarationError, match="scenario 2.*those of scenario 1"):
        Problem(pair(), scenarios=[forwards, backwards])
    design = lqr_design(forwards, None, [pair(), pair(names=["a in winter", "b in winter"])])
    with pytest.raises(DeclarationError, match="those of the design"):
        design.true_cost(backwards)


def test_scenarios_must_share_a_sampling_time_that_the_main_plant_leaves_open():
    with pytest.raises(DeclarationError, match="scenario 3.*0.01 s, and scenario 2 every 1 s"):
        Problem(pair(), scenarios=[pair(), pair(dt=1), pair(dt=0.01)])


def log_with_times(path, times):
    ((u, y),) = record(pair(), len(times), seed=0).episodes
    rows = [
        ",".join([str(t), *map(repr, row)])
        for t, row in zip(times, np.hstack([u, y]).tolist(), strict=True)
    ]
    path.write_text("\n".join(["time,u0,u1,y0,y1", *rows]))
    return Data.from_file(path, inputs=["u0", "u1"], outputs=["y0", "y1"])


@pytest.mark.parametrize("dates", [False, True])
def test_a_declared_dt_that_the_log_contradicts_draws_a_warning(dates, tmp_path):
    times = 5 * np.arange(60)
    data = log_with_times(
        tmp_path / "log.csv", np.datetime64("2026-03-01T00:00:00") + times if dates else times
    )
    with pytest.warns(DataWarning, match="dt=1 s, but the recording's samples are 5 s apart"):
        assert Problem(Plant(**TWO, lag=1, dt=1), data).layout.dt == 1
    state_feedback = Plant.from_state_space(PAIR, np.eye(2), **TWO, dt=1)
    with pytest.raises(DeclarationError, match="scenario 1.*every 5 s"):
        Problem(state_feedback, scenarios=[data])


@pytest.mark.parametrize(("step", "dt"), [(5, 5.01), (5, 300), (1, 0.2)])
def test_bare_times_in_another_unit_or_a_count_contradict_no_dt(step, dt, tmp_path):
    data = log_with_times(tmp_path / "log.csv", step * np.arange(60))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Problem(Plant(**TWO, lag=1, dt=dt), data).layout.dt == dt
