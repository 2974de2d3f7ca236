"""The steps of descent, against dense BFGS and SciPy's optimisers."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg, optimize

from topodsl import H2Bound, Plant, Problem
from topodsl.synthesis.descent.inverse_hessian import InverseHessian, Secant
from topodsl.synthesis.descent.penalties import MOST_ACTIVE_PLANES, chief_planes
from topodsl.synthesis.descent.point import Plane
from topodsl.synthesis.descent.step_model import StepModel

SHAPE = (2, 3)


def random_planes(rng, count):
    return [Plane(rng.normal(), 3 * rng.standard_normal(SHAPE)) for _ in range(count)]


def slope_of(planes):
    return sum(max(plane.excess, 0) * plane.normal for plane in planes)


@pytest.mark.parametrize("steps", [0, 1, 4, 12])
def test_the_inverse_hessian_is_that_of_the_bfgs_recursion(steps):
    rng = np.random.default_rng(steps)
    root = rng.standard_normal((8, 8))
    history = [Secant(move, move @ root @ root.T + move) for move in rng.normal(size=(steps, 8))]
    metric = rng.uniform(1, 2, SHAPE)
    point = SimpleNamespace(K=np.zeros(SHAPE), curvature=np.array([3.0, 5.0]))

    W = np.diag(1 / np.append(2 * metric, point.curvature))
    if history:
        s, y = history[-1]
        W *= s @ y / (y @ W @ y)
    for s, y in history:
        V = np.eye(8) - np.outer(y, s) / (s @ y)
        W = V.T @ W @ V + np.outer(s, s) / (s @ y)
    product = InverseHessian(point, lambda G: G / metric, history, scaling_steps=1)
    assert product(np.eye(8)) == pytest.approx(W, abs=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_a_step_minimises_its_model_and_descends(seed):
    rng = np.random.default_rng(seed)
    planes = random_planes(rng, 9)
    gradient = rng.standard_normal(6)
    point = SimpleNamespace(
        K=np.zeros(SHAPE), planes=planes, gradient=gradient + slope_of(planes).ravel()
    )
    curvatures = rng.uniform(0.1, 3, 6)
    model = StepModel(point, lambda vectors: vectors / curvatures)

    def value(d):
        excesses = [max(excess + normal.ravel() @ d, 0) for excess, normal in planes]
        return gradient @ d + curvatures @ d**2 / 2 + np.sum(np.square(excesses)) / 2

    step = model.step(1.0)
    assert step.move == pytest.approx(optimize.minimize(value, np.zeros(6)).x, abs=1e-4)

    # However the trials cut it, a step descends, and vanishes with its length.
    for length in 0.3, 0.1, 1e-6:
        model.cut_off(step, random_planes(rng, 5))
        step = model.step(length)
        assert step.predicted > 0
    assert np.linalg.norm(step.move) < 1e-3


def test_planes_that_are_left_over_keep_their_penalty_and_its_slope():
    planes = random_planes(np.random.default_rng(0), 4 * MOST_ACTIVE_PLANES)
    kept = chief_planes(planes)
    assert sum(plane.is_active for plane in kept) == MOST_ACTIVE_PLANES
    assert slope_of(kept) == pytest.approx(slope_of(planes))
    penalties = [sum(max(plane.excess, 0) ** 2 for plane in some) for some in (kept, planes)]
    assert penalties[0] == pytest.approx(penalties[1])


@dataclass(frozen=True)
class LeftOf:
    """Every pole has a real part below ``limit``. Its terms have a cusp where two poles meet."""

    limit: float

    def lower(self, ctx):
        pass

    def measure(self, loop):
        return [
            (pole.real / self.limit - 1, loop.pole_gradient(k).real / self.limit)
            for k, pole in enumerate(loop.poles)
        ]


@pytest.mark.parametrize("seed", range(6))
def test_descent_follows_a_limit_at_which_two_poles_meet(seed):
    """The reference writes the same limit on the characteristic polynomial, where it is smooth."""
    rng = np.random.default_rng(seed)
    A = np.diag([1.05, 0.85]) + 0.02 * rng.standard_normal((2, 2))
    B = np.array([[1.0], [rng.uniform(0.5, 2)]])
    limit = 0.8

    def cost(k):
        F = A + B * k
        if np.abs(np.linalg.eigvals(F)).max() >= 1:
            return 1e9
        return np.trace(
            (np.eye(2) + 50 * np.outer(k, k)) @ linalg.solve_discrete_lyapunov(F, np.eye(2))
        )

    def hurwitz(k):
        return np.poly(A + B * k - limit * np.eye(2))[1:]

    plant = Plant.from_state_space(A, B, inputs=[1], outputs=[2])
    design = Problem(plant).add(H2Bound.lqr(1, 50), LeftOf(limit)).solve("descent")
    assert design.verify() and np.linalg.eigvals(A + B @ design.K).real.max() < limit
    best = optimize.minimize(
        lambda k: np.log(cost(k)),
        design.K[0],
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda k: 100 * hurwitz(k)},
    )
    assert best.success and design.control_cost <= 1.005 * cost(best.x)


@dataclass(frozen=True)
class RoughlyLeftOf(LeftOf):
    """Its measure is a little kinder than its check, as one is that misses a peak."""

    def verify(self, proof):
        A, B, _ = proof.uncertainty.dynamics
        return np.linalg.eigvals(A + B @ proof.K).real.max() < 0.999 * self.limit


@pytest.mark.parametrize("options", [{"method": "descent"}, {"refine": True}])
def test_a_polished_gain_that_just_fails_its_check_is_drawn_back(options):
    plant = Plant.from_state_space([[0.95]], [[1.0]], inputs=[1], outputs=[1])
    design = Problem(plant).add(H2Bound.lqr(1, 50), RoughlyLeftOf(0.5)).solve(**options)
    assert design.verify() and 0.497 < 0.95 + design.K.item() < 0.4995
