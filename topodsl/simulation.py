"""Plants and recordings to experiment with.

A seed must keep giving the same plant and the same recording. So the draws are made in a fixed
order, and a default is drawn even where a value is given in its place.
"""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np

from topodsl.checks import (
    check_count,
    flag,
    is_whole,
    keywords_checked,
    real_array,
    real_number,
    semidefinite_root,
    shape_of,
)
from topodsl.data.data import Data, NoiseModels
from topodsl.errors import DataError, DeclarationError
from topodsl.numerics.memory import check_room
from topodsl.plant.model import Model
from topodsl.plant.plant import Plant, Priors, numeric_model
from topodsl.plant.symbols import exact_array, exact_value, has_symbols

Values = Any
"""A number or a SymPy expression, a list of them, or ``None``."""

_MODEL_COPIES = 16
"""Making a plant holds about so many matrices of the size of A at once, as `tracemalloc` shows."""

_RECORDING_COPIES = 5
"""Making a recording holds about so many copies of each signal at once, as `tracemalloc` shows."""

_NUMBERS_PER_EPISODE = 200
"""An episode takes the memory of about so many numbers beside its samples."""

_LARGEST_OUTPUT = 1e150
"""A larger output counts as an overflow. The square of a smaller one is still a finite float."""


def random_source(seed: Any) -> np.random.Generator:
    """The generator for the argument ``seed``."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise DeclarationError(
            f"`seed` must be a whole number from 0 up, a NumPy Generator or None; got {seed!r}."
        ) from None


@keywords_checked
def swing_plant(
    graph: nx.Graph,
    *,
    inertia: Values = None,
    damping: Values = None,
    coupling: Values = None,
    dt: Any = 0.2,
    prior: Priors = None,
    seed: int | np.random.Generator | None = 0,
) -> Plant:
    """Make a network of machines that obey the linearised swing equations.

    The equations are hᵢθ̈ᵢ + dᵢθ̇ᵢ = uᵢ + Σⱼ kᵢⱼ(θⱼ − θᵢ). Each machine is an agent that applies the
    torque uᵢ and measures its angle θᵢ.

    Any h, d, k and ``dt`` may be a sympy expression. The plant then serves `Problem.fixed_modes`,
    and `Plant.subs` puts numbers in.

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
    n = len(graph)
    if not has_symbols(dt):
        dt = real_number("dt", dt)
    rng = random_source(seed)
    check_count(4 * n, "entries in ξ, which is four for each machine")
    check_room(_MODEL_COPIES * (2 * n) ** 2, f"A model of {n:,} machines", "Use a smaller graph.")
    nodes = list(range(n)) if set(graph) == set(range(n)) else list(graph)
    if isinstance(coupling, str):
        coupling = _edge_attribute(graph, coupling)
    h = _given_or_drawn("inertia", inertia, rng.uniform(0.01, 2, n))
    d = _given_or_drawn("damping", damping, rng.uniform(0.5, 1, n))
    k = _given_or_drawn("coupling", coupling, rng.uniform(1, 1.5, graph.number_of_edges()))
    _check_inertia(h)
    step = dt
    if any(has_symbols(values) for values in (h, d, k, dt)):
        # Rounding would spoil the zero sum of each row of couplings, and so the mode at 1.
        h = exact_array("inertia", h)
        d = exact_array("damping", d)
        k = exact_array("coupling", k)
        step = exact_value("`dt`", dt)
    lines = _coupling_matrix(graph, nodes, k)

    # One Euler step of the swing equations, on the state [θ₀, θ̇₀, θ₁, θ̇₁, …].
    angles = slice(0, None, 2)
    speeds = slice(1, None, 2)
    A = np.eye(2 * n, dtype=h.dtype)
    A[angles, speeds] = step * np.eye(n, dtype=h.dtype)
    A[speeds, angles] = step * (lines - np.diag(lines.sum(axis=1))) / h[:, None]
    A[speeds, speeds] -= np.diag(step * d / h)
    B = np.zeros((2 * n, n), dtype=h.dtype)
    B[speeds] = np.diag(step / h)
    C = np.eye(2 * n)[angles]

    names = [str(node) for node in nodes] if all(isinstance(node, str) for node in nodes) else None
    return Plant.from_state_space(
        A, B, C, inputs=[1] * n, outputs=[1] * n, prior=prior, names=names, dt=dt
    )


def _edge_attribute(graph: nx.Graph, name: str) -> list[Any]:
    values = [value for *_, value in graph.edges(data=name)]
    if None in values:
        raise DeclarationError(f"Not every edge of `graph` has the attribute {name!r}.")
    return values


def _given_or_drawn(name: str, given: Any, drawn: np.ndarray) -> np.ndarray:
    """The argument ``name`` with an entry for each of ``drawn``, which is its default."""
    if has_symbols(given):
        values = exact_array(name, given)
    else:
        values = drawn if given is None else real_array(name, given)
    if values.shape not in ((), drawn.shape):
        raise DeclarationError(
            f"`{name}` has shape {shape_of(values)}: pass one number, or {len(drawn)} of them."
        )
    return np.broadcast_to(values, drawn.shape)


def _check_inertia(h: np.ndarray) -> None:
    """Refuse an inertia that is not positive, by its value or by the assumptions on its symbols."""
    for inertia in h:
        if has_symbols(inertia) and inertia.is_positive is False:
            raise DeclarationError(f"`inertia` must be positive, and {inertia} cannot be.")
    least = min((float(inertia) for inertia in h if not has_symbols(inertia)), default=1)
    if least <= 0:
        raise DeclarationError(f"`inertia` must be positive, but its least is {least:g}.")


def _coupling_matrix(graph: nx.Graph, nodes: list[Any], strengths: np.ndarray) -> np.ndarray:
    """The matrix of kᵢⱼ in the order of ``nodes``, from the strength of each edge."""
    position = {node: i for i, node in enumerate(nodes)}
    lines = np.zeros((len(nodes), len(nodes)), dtype=strengths.dtype)
    for (source, target), strength in zip(graph.edges(), strengths, strict=True):
        lines[position[target], position[source]] += strength
    if not graph.is_directed():
        lines += lines.T
    return lines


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
    noise: NoiseModels = None,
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
    model = numeric_model(plant, "record")
    rng = random_source(seed)
    for name, count in ("samples", samples), ("episodes", episodes):
        if not is_whole(count) or count < 1:
            raise DeclarationError(f"`{name}` must be a whole number from 1 up; got {count!r}.")

    def uniform(name: str, bound: float, *shape: int) -> np.ndarray:
        return real_number(name, bound, zero=True) * rng.uniform(-1, 1, shape)

    n, m = model.B.shape
    p = len(model.C)
    _check_room_to_record(model, samples, episodes)

    # Each signal is indexed [episode, sample, entry].
    u = rng.uniform(-1, 1, (episodes, samples, m))
    if flag("repeat_input", repeat_input):
        u[:] = u[0]
    loaded_u = u + uniform("process_noise", process_noise, *u.shape)
    y = u @ model.D.T + uniform("sensor_noise", sensor_noise, episodes, samples, p)
    x = uniform("initial_state", initial_state, episodes, n)
    y += _gaussian(rng, model.sensor_cov, y.shape)
    w = _gaussian(rng, model.process_cov, (episodes, samples, n))
    if model.load_cov is not None:
        load = _gaussian(rng, model.load_cov, u.shape)
        loaded_u = loaded_u + load
        y = y + load @ model.D.T

    # So far y holds the feedthrough and the noise. The simulation adds the state's part, Cx.
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(samples):
            y[:, step] += x @ model.C.T
            x = x @ model.A.T + loaded_u[:, step] @ model.B.T + w[:, step]
    if not np.all(np.abs(y) < _LARGEST_OUTPUT):
        raise DataError(
            f"The plant is unstable and overflows within {samples} samples: record more "
            "`episodes` of fewer `samples`."
        )
    return Data.from_episodes(list(zip(u, y, strict=True)), noise=noise)


def _check_room_to_record(model: Model, samples: int, episodes: int) -> None:
    n, m = model.B.shape
    per_sample = _RECORDING_COPIES * (m + len(model.C))
    if model.process_cov is not None:
        per_sample += 2 * n
    per_episode = int(samples) * per_sample + 4 * n + _NUMBERS_PER_EPISODE
    check_room(
        int(episodes) * per_episode,
        f"Recording {episodes:,} episode(s) of {samples:,} samples",
        "Record fewer samples or episodes.",
    )


def _gaussian(
    rng: np.random.Generator, cov: np.ndarray | None, shape: tuple[int, ...]
) -> np.ndarray:
    """Zero-mean noise of covariance ``cov`` along the last axis, or zeros that take no memory."""
    if cov is None:
        return np.broadcast_to(0.0, shape)
    factor = semidefinite_root(cov)
    return rng.standard_normal((*shape[:-1], factor.shape[1])) @ factor.T
