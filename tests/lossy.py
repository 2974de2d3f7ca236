"""A loop with lossy links in plain NumPy, by listing every pattern of lost messages."""

import itertools

import numpy as np
from cases import chain4

from topodsl import Plant

NEIGHBOURS = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2)]


def noisy_chain():
    """The chain of four with a load on each input, noisy sensors and a lag of 3."""
    model = chain4().model
    noise = {"process_cov": model.B @ model.B.T, "sensor_cov": 1e-4}
    sizes = {"inputs": [1] * 4, "outputs": [1] * 4}
    return Plant.from_state_space(model.A, model.B, model.C, **sizes, **noise, lag=3)


def crossed(coupling=0.8, pole=0.6, **options):
    """Two agents, each of which measures the state that the other's input drives."""
    A = np.array([[pole, 0.2], [0.1, pole]])
    B = np.array([[0.2, coupling], [coupling, 0.1]])
    return Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1], **options)


def lossy_links(layout, K, loss):
    """The (receiver, sender) pairs that lose messages and that K uses."""
    owner = layout.owner[: K.shape[1]]
    pairs = map(tuple, np.argwhere(loss).tolist())
    return [(i, j) for i, j in pairs if K[np.ix_(layout.input_owner == i, owner == j)].any()]


def jump_system(plant_set, K, loss):
    """For each pattern of losses its probability, the next state, and [ξ; u].

    The state is ξ, and then each sample that a receiver used of a sender in the step before.
    """
    layout = plant_set.layout
    A, B, _ = plant_set.dynamics
    n = layout.size
    K = layout.padded(K[:, : layout.visible])
    delays = np.zeros(loss.shape, int) if layout.delays is None else layout.delays
    links = lossy_links(layout, K, loss)
    seen = [
        (i, j, entry)
        for i, j in links
        for entry in np.flatnonzero((layout.owner == j) & (layout.depth >= delays[i, j]))
    ]
    place = {
        (i, layout.channel[entry], layout.depth[entry]): n + k
        for k, (i, _, entry) in enumerate(seen)
    }
    identity = np.eye(n + len(seen))
    for pattern in itertools.product([False, True], repeat=len(links)):
        lost = dict(zip(links, pattern, strict=True))
        views = np.tile(identity[:n], (layout.agents, 1, 1))
        for i, j, entry in seen:
            channel, depth = layout.channel[entry], layout.depth[entry]
            if depth > delays[i, j]:
                views[i, entry] = identity[place[i, channel, depth - 1]]
            elif lost[i, j]:
                views[i, entry] = identity[place[i, channel, depth]]
        u = np.array([K[row] @ views[i] for row, i in enumerate(layout.input_owner)])
        step = np.vstack([A @ identity[:n] + B @ u, *(views[i, entry] for i, _, entry in seen)])
        probability = np.prod([loss[link] if lost[link] else 1 - loss[link] for link in links])
        yield probability, step, np.vstack([identity[:n], u])


def second_moment_operator(plant_set, K, loss):
    return sum(p * np.kron(step, step) for p, step, _ in jump_system(plant_set, K, loss))


def mean_square_radius(plant_set, K, loss):
    return np.abs(np.linalg.eigvals(second_moment_operator(plant_set, K, loss))).max()


def exact_covariance(plant_set, K, loss):
    """The covariance of [ξ; u] in a loop that is stable in the mean square."""
    operator = second_moment_operator(plant_set, K, loss)
    size = round(len(operator) ** 0.5)
    noise = np.pad(plant_set.noise, ((0, size - plant_set.layout.size), (0, 0)))
    X = np.linalg.solve(np.eye(size**2) - operator, (noise @ noise.T).ravel()).reshape(size, size)
    return sum(p * signals @ X @ signals.T for p, _, signals in jump_system(plant_set, K, loss))


def exact_cost(design, loss=None):
    """The mean H2 cost of a design on its own plant, under its declared loss or another."""
    loss = design.layout.loss if loss is None else loss
    weights = np.hstack(design.cost_weights)
    covariance = exact_covariance(design.certificate.uncertainty, design.K, loss)
    return np.vdot(weights @ covariance, weights)
