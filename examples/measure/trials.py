"""Simulated plants and recordings for the studies of noise."""

import warnings
from collections.abc import Callable, Iterable

import numpy as np

from topodsl import DataWarning, Plant


def zones(direct: float = 0.0, **noise) -> Plant:
    """Two coupled zones, each with a heater and a thermometer."""
    A = [[0.9, 0.05], [0.05, 0.9]]
    unit = np.eye(2)
    return Plant.from_state_space(
        A, 0.1 * unit, unit, direct * unit, inputs=[1, 1], outputs=[1, 1], **noise
    )


def white_error(plant: Plant, episodes: int, samples: int, rng, deviation: float = 0.01) -> list:
    """Episodes from rest, with inputs uniform in ±1 and Gaussian noise in the equation for y(k)."""
    layout = plant.layout
    A, B, E = layout.dynamics(plant.model.predictor(layout))
    u = rng.uniform(-1, 1, (episodes, samples, layout.m))
    y = deviation * rng.standard_normal((episodes, samples, layout.p))
    xi = np.zeros((episodes, layout.size))
    for k in range(samples):
        xi = xi @ A.T + u[:, k] @ B.T + y[:, k] @ E.T
        y[:, k] = xi @ E
    return list(zip(u, y, strict=True))


def run(plant: Plant, drive: np.ndarray, rng, law: Callable | None = None, valve=np.asarray):
    """One episode (u, y) from rest, under the model's own noise.

    ``law`` adds feedback from Cx(k) + v(k) to the ``drive``, and ``valve`` is what the plant gets.
    """
    model = plant.model
    u = np.array(drive, dtype=float)
    w, y = (
        np.zeros((len(u), size))
        if cov is None
        else rng.multivariate_normal(np.zeros(size), cov, len(u))
        for cov, size in ((model.process_cov, len(model.A)), (model.sensor_cov, len(model.C)))
    )
    x = np.zeros(len(model.A))
    for k in range(len(u)):
        y[k] += model.C @ x
        if law is not None:
            u[k] += law(y[k])
        x = model.A @ x + model.B @ valve(u[k]) + w[k]
    return u, y + u @ model.D.T


def with_warnings(action: Callable):
    """What ``action`` returns, and the text of the warnings on data that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        result = action()
    return result, " ".join(str(each.message) for each in caught if each.category is DataWarning)


def table(head: str, rows: Iterable[list]) -> None:
    print(f"\n| {head} |\n" + "|---" * (head.count("|") + 1) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
