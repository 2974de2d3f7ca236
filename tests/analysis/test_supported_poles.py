"""On a long fit, `Damping` and `poles()` count the plant's poles and not the fit's false ones."""

import numpy as np
import pytest
from scipy import linalg, signal

from topodsl import (
    ClosedLoop,
    Damping,
    Data,
    Design,
    H2Bound,
    Neighbours,
    Plant,
    Posterior,
    Problem,
)
from topodsl.analysis.poles import damping_ratios
from topodsl.analysis.supported_poles import supported_poles
from topodsl.constraints.filters import Washout
from topodsl.plant.truncation import truncated

pytestmark = pytest.mark.filterwarnings(
    "ignore::topodsl.DataWarning", "ignore::topodsl.MarginWarning"
)

LAG = 24
POLE = np.exp(0.5 * (-0.03 + 1j))
"""The plant's one mode, which has 3 % damping at 0.8 Hz."""
DENOMINATOR = np.poly([POLE, POLE.conjugate()]).real
NUMERATOR = [0, 0.2, -0.2]
BAND = (0.3, 3.0)
DT = 0.1


def recorded(seed: int, colour: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The sensor is noisy, so the best predictor has a long memory."""
    probe, load, sensor = np.random.default_rng(seed).standard_normal((3, 3000))
    u = signal.lfilter([1], [1, -colour], probe)
    return u, signal.lfilter(NUMERATOR, DENOMINATOR, u + 0.5 * load) + 0.3 * sensor


def declared(u, y, **options) -> Problem:
    plant = Plant([1], [1], LAG, dt=DT, **{"memory": 2, "feedthrough": False, **options})
    return Problem(plant, Data(u, y, Posterior(0.9)))


def uncontrolled(problem: Problem) -> ClosedLoop:
    layout = problem.uncertainty.layout
    K = np.zeros((layout.m, layout.visible))
    return ClosedLoop(problem.uncertainty, K, np.eye(layout.agents, dtype=bool))


def lightly_damped(poles: np.ndarray) -> np.ndarray:
    upper = poles[(poles.imag > 0) & (np.abs(poles) > 0.02)]
    return upper[damping_ratios(upper) < 0.15]


def true_damping(design: Design) -> float:
    """The least in the band, from the exported controller around the true plant."""
    A, B, C, _ = signal.tf2ss(NUMERATOR[1:], DENOMINATOR)
    controller = design.to_control()
    loop = np.block(
        [[A + B @ controller.D @ C, B @ controller.C], [controller.B @ C, controller.A]]
    )
    poles = np.linalg.eigvals(loop).astype(complex)
    assert np.abs(poles).max() < 1
    s = np.log(poles[np.abs(poles) > 0.02]) / DT
    hertz = np.abs(s.imag) / (2 * np.pi)
    return float((-s.real / np.abs(s))[(BAND[0] <= hertz) & (hertz <= BAND[1])].min())


@pytest.mark.parametrize("seed", range(6))
def test_the_true_mode_is_kept_and_the_false_ones_go(seed):
    """The probe is white or coloured, in odd units, beside controllers of any memory."""
    u, y = recorded(seed, colour=0.8 * (seed % 2))
    memory = (1, 4, LAG)[seed % 3]
    loop = uncontrolled(declared(1e-6 * u, 1e5 * y, memory=memory))
    assert len(lightly_damped(loop.poles)) >= 5
    assert lightly_damped(supported_poles(loop)) == pytest.approx([POLE], abs=0.005)


def test_outputs_that_were_fitted_apart_each_keep_their_mode():
    first_u, first_y = recorded(0)
    second_u, second_y = recorded(1)
    mirror = (-1) ** np.arange(len(second_u))  # This turns each pole z into −z.
    u = np.column_stack([first_u, mirror * second_u])
    y = np.column_stack([first_y, mirror * second_y])
    plant = Plant([1, 1], [1, 1], LAG, Neighbours([(0, 1)]), memory=2)
    poles = lightly_damped(
        supported_poles(uncontrolled(Problem(plant, Data(u, y, Posterior(0.9)))))
    )
    assert np.sort(poles) == pytest.approx([-POLE.conjugate(), POLE], abs=0.005)


@pytest.mark.parametrize("options", [{}, {"compute_delay": 0}, {"feedthrough": True}])
def test_with_every_state_the_truncation_is_the_fit(options):
    whole = declared(*recorded(0), **options).add(Washout(5)).uncertainty
    K = np.random.default_rng(0).normal(0, 0.02, (1, whole.layout.visible))

    def visible_covariance(plant_set):
        loop = ClosedLoop(plant_set, K, np.eye(1, dtype=bool))
        X = linalg.solve_discrete_lyapunov(loop.A, loop.E @ loop.E.T)
        return X[: K.size, : K.size]

    assert visible_covariance(truncated(whole, LAG)) == pytest.approx(visible_covariance(whole))


def test_noise_alone_supports_no_state():
    u, y = np.random.default_rng(0).standard_normal((2, 1000))
    assert truncated(declared(u, y).uncertainty).layout.hidden == 0


def test_an_unstable_pole_of_the_whole_loop_always_counts():
    """An echo that is too weak to be supported is enough to destabilise a strong gain."""
    u, noise = np.random.default_rng(0).standard_normal((2, 1000))
    plant_set = declared(u, noise).uncertainty
    K = np.zeros((1, plant_set.layout.visible))
    K[0, -1] = 20
    loop = ClosedLoop(plant_set, K, np.eye(1, dtype=bool))
    assert np.abs(ClosedLoop(truncated(plant_set), K, loop.delta).poles).max() < 1
    assert np.abs(supported_poles(loop)).max() == loop.radius > 1


def test_the_gradient_is_that_of_the_terms():
    plant_set = declared(*recorded(0)).uncertainty
    K, step = np.random.default_rng(0).normal(0, 0.02, (2, 1, plant_set.layout.visible))

    def terms(gain):
        return Damping(0.2, band=BAND).measure(ClosedLoop(plant_set, gain, np.eye(1, dtype=bool)))

    term, gradient = max(terms(K), key=lambda pair: pair[0])
    moved = max(term for term, _ in terms(K + 1e-6 * step))
    predicted = np.vdot(gradient, plant_set.layout.padded(step))
    assert (moved - term) / 1e-6 == pytest.approx(predicted, rel=1e-3)


def test_damping_from_a_long_fit_reaches_the_true_plant(tmp_path):
    problem = declared(*recorded(0)).add(H2Bound.lqr(1, 10))
    free = problem.solve("descent")
    assert true_damping(free) < 0.1

    problem.add(Damping(0.15, band=BAND)).solve("descent").save(tmp_path / "design.json")
    design = Design.load(tmp_path / "design.json")
    assert design.verify()
    assert any("states that the data supports" in sentence for sentence in design.assumptions)
    assert true_damping(design) == pytest.approx(0.15, abs=0.02)
    assert design.poles().open.z[0] == pytest.approx(POLE, abs=0.005)
    assert design.poles().damping[0] == pytest.approx(true_damping(design), abs=0.02)

    weak_gain = design.certificate.uncertainty.layout.padded(free.K)
    assert not design.certificate.check(weak_gain, design.delta).checks["Damping"]
