"""Plants and recordings to experiment with."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import networkx as nx
import numpy as np

from topodsl.checks import (
    check_count,
    flag,
    keywords_checked,
    real_array,
    real_number,
    root,
    shape_of,
)
from topodsl.data.data import Data, Noises
from topodsl.errors import DataError, DeclarationError
from topodsl.numerics.memory import check_room
from topodsl.plant.plant import Plant, Priors, numeric_model

Values = float | Sequence[float] | np.ndarray | None

_MODEL_COPIES = 16
"""Making a plant holds about so many matrices of the size of A at once, as `tracemalloc` shows."""

_RECORDING_COPIES, _NUMBERS_PER_EPISODE = 5, 200
"""Likewise the copies of each signal while a recording is made, and the overhead of an episode."""


@keywords_checked
def swing_plant(
    graph: nx.Graph,
    *,
    inertia: Values = None,
    damping: Values = None,
    coupling: Values | str = None,
    dt: float = 0.2,
    prior: Priors = None,
    seed: int | np.random.Generator | None = 0,
) -> Plant:
    """Make a network of machines that obey the linearised swing equations.

    The equations are hᵢθ̈ᵢ + dᵢθ̇ᵢ = uᵢ + Σⱼ kᵢⱼ(θⱼ − θᵢ). Each machine is an agent that applies the
    torque uᵢ and measures its angle θᵢ.

    Parameters
    ----------
    graph : networkx graph
        The machines and the lines between them. Nodes 0 to n − 1 keep their numbers. Other nodes
        are taken in the graph's order, and strings become the agents' names.
    inertia, damping : float or list of float, optional
        h and d, as one number or one for each agent. By default h is drawn from [0.01, 2], and d
        from [0.5, 1].
    coupling : float, list of float or str, optional
        k, as one number, one for each of ``graph.edges``, or the name of an edge attribute. By
        default it is drawn from [1, 1.5].
    dt : float, default 0.2
        The seconds of the Euler step that turns the equations into discrete time.
    prior : Neighbours, NormBound or a list of them, optional
        As in `Plant`.
    seed : int or numpy.random.Generator, default 0
        The source of the values that are drawn.

    Returns
    -------
    Plant
        A plant with a model, whose states are the angle and the speed of each machine.

    Examples
    --------
    >>> import networkx as nx
    >>> from topodsl import swing_plant
    >>> swing_plant(nx.path_graph(3), inertia=[1.4, 0.5, 0.6])
    Plant(inputs=[1, 1, 1], outputs=[1, 1, 1], lag=2, dt=0.2, model of 6 states)
    """
    if not isinstance(graph, nx.Graph) or not len(graph):
        raise DeclarationError(f"`graph` must be a networkx graph with nodes; got {graph!r}.")
    n, dt, rng = len(graph), real_number("dt", dt), np.random.default_rng(seed)
    check_count(4 * n, "entries in ξ, which is four for each machine")
    check_room(_MODEL_COPIES * (2 * n) ** 2, f"A model of {n:,} machines", "Use a smaller graph.")
    nodes = list(range(n)) if set(graph) == set(range(n)) else list(graph)
    position = {node: i for i, node in enumerate(nodes)}
    if isinstance(coupling, str):
        name, coupling = coupling, [value for *_, value in graph.edges(data=coupling)]
        if None in coupling:
            raise DeclarationError(f"Not every edge of `graph` has the attribute {name!r}.")
    h = _values("inertia", inertia, rng.uniform(0.01, 2, n))
    d = _values("damping", damping, rng.uniform(0.5, 1, n))
    k = _values("coupling", coupling, rng.uniform(1, 1.5, graph.number_of_edges()))
    if h.min() <= 0:
        raise DeclarationError(f"`inertia` must be positive, but its least is {h.min():g}.")
    lines = np.zeros((n, n))
    for (sender, receiver), strength in zip(graph.edges(), k, strict=True):
        lines[position[receiver], position[sender]] += strength
    if not graph.is_directed():
        lines += lines.T
    A, B = np.eye(2 * n), np.zeros((2 * n, n))
    A[::2, 1::2] = dt * np.eye(n)
    A[1::2, ::2] = dt * (lines - np.diag(lines.sum(axis=1))) / h[:, None]
    A[1::2, 1::2] -= np.diag(dt * d / h)
    B[1::2] = np.diag(dt / h)
    names = [str(node) for node in nodes] if all(isinstance(node, str) for node in nodes) else None
    return Plant.from_state_space(
        A, B, np.eye(2 * n)[::2], inputs=[1] * n, outputs=[1] * n, prior=prior, names=names, dt=dt
    )


@keywords_checked
def record(
    plant: Plant,
    samples: int,
    *,
    episodes: int = 1,
    process_noise: float = 0.0,
    sensor_noise: float = 0.0,
    initial_state: float = 0.0,
    repeat_input: bool = False,
    noise: Noises = None,
    seed: int | np.random.Generator | None = 0,
) -> Data:
    """Simulate an open-loop experiment on a model, with inputs drawn uniformly within ±1.

    If the model declares noise of its own, that is added too, as Gaussian noise.

    Parameters
    ----------
    plant : Plant
        A plant with a model.
    samples : int
        The length of each run.
    episodes : int, default 1
        How many runs to make. An unstable plant needs many short ones.
    process_noise : float, default 0
        The bound on a uniform disturbance that adds to the inputs.
    sensor_noise : float, default 0
        The bound on a uniform error of measurement.
    initial_state : float, default 0
        The bound on each entry of a run's first state, which is drawn uniformly.
    repeat_input : bool, default False
        Whether all runs share one input sequence.
    noise : noise model, optional
        The noise model that the returned data declares, as in `Data`. It does not change what is
        simulated.
    seed : int or numpy.random.Generator, default 0
        The source of everything that is drawn.

    Returns
    -------
    Data

    Examples
    --------
    >>> from topodsl import Plant, Posterior, record
    >>> plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
    >>> data = record(plant, 200, episodes=2, process_noise=0.1, noise=Posterior(0.95))
    >>> [y.shape for u, y in data.episodes]
    [(200, 1), (200, 1)]
    """
    if not isinstance(plant, Plant):
        raise DeclarationError(f"`plant` must be a Plant; got {plant!r}.")
    model, rng = numeric_model(plant, "record"), np.random.default_rng(seed)
    for name, count in ("samples", samples), ("episodes", episodes):
        if not isinstance(count, Integral) or count < 1:
            raise DeclarationError(f"`{name}` must be a whole number from 1 up; got {count!r}.")

    def uniform(name: str, size: float, *shape: int) -> np.ndarray:
        return real_number(name, size, zero=True) * rng.uniform(-1, 1, shape)

    (n, m), p = model.B.shape, len(model.C)
    each_sample = _RECORDING_COPIES * (m + p) + (0 if model.process_cov is None else 2 * n)
    check_room(
        int(episodes) * (int(samples) * each_sample + 4 * n + _NUMBERS_PER_EPISODE),
        f"Recording {episodes:,} episode(s) of {samples:,} samples",
        "Record fewer samples or episodes.",
    )
    u = rng.uniform(-1, 1, (episodes, samples, m))
    if flag("repeat_input", repeat_input):
        u[:] = u[0]
    drive = u + uniform("process_noise", process_noise, *u.shape)
    y = u @ model.D.T + uniform("sensor_noise", sensor_noise, episodes, samples, p)
    x = uniform("initial_state", initial_state, episodes, n)
    y += _gaussian(rng, model.sensor_cov, y.shape)
    w = _gaussian(rng, model.process_cov, (episodes, samples, n))
    if model.load_cov is not None:
        load = _gaussian(rng, model.load_cov, u.shape)
        drive, y = drive + load, y + load @ model.D.T
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(samples):
            y[:, step] += x @ model.C.T
            x = x @ model.A.T + drive[:, step] @ model.B.T + w[:, step]
    if not np.all(np.abs(y) < 1e150):
        raise DataError(
            f"The plant is unstable and overflows within {samples} samples: record more "
            "`episodes` of fewer `samples`."
        )
    return Data.from_episodes(list(zip(u, y, strict=True)), noise=noise)


def _gaussian(
    rng: np.random.Generator, cov: np.ndarray | None, shape: tuple[int, ...]
) -> np.ndarray:
    if cov is None:
        return np.broadcast_to(0.0, shape)
    factor = root(cov)
    return rng.standard_normal((*shape[:-1], factor.shape[1])) @ factor.T


def _values(name: str, given: Any, drawn: np.ndarray) -> np.ndarray:
    values = drawn if given is None else real_array(name, given)
    if values.shape not in ((), drawn.shape):
        raise DeclarationError(
            f"`{name}` has shape {shape_of(values)}: pass one number, or {len(drawn)} of them."
        )
    return np.broadcast_to(values, drawn.shape)
