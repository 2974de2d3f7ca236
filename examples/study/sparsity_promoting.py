"""The chain of four on topologies from model-based sparsity-promoting control.

The topologies come from the method of Lin, Fardad and Jovanović (2013), here in discrete time. It
minimises the H2 cost plus γ times a weighted sum of the norms of K's blocks between agents, by the
alternating direction method of multipliers (ADMM). It knows the true model and needs no relaxation.
The controllers on those topologies are then designed from data, as in the paper.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from fronts import score, thresholds
from grids import chain, paper_problem
from output import parser, print_table
from scipy import linalg

from topodsl import Plant, Topology, record

Link = tuple[int, int]

RHO = 100.0
"""The weight of ADMM's penalty on the distance between the gain and its sparse copy."""
EPSILON = 1e-3
"""A block's weight is 1 / (its norm at the previous γ + EPSILON), so the sum counts links."""


class H2Cost:
    """The paper's cost of a gain on the true plant's ξ: unit weights on past outputs and on u."""

    def __init__(self, plant: Plant) -> None:
        layout = plant.layout
        self.A, self.B, self.E = layout.dynamics(plant.model.predictor(layout))
        self.Q = np.diag(layout.is_output * 1.0)
        self.R = np.eye(layout.m)

    def centralized(self) -> np.ndarray:
        P = linalg.solve_discrete_are(self.A, self.B, self.Q, self.R)
        return -np.linalg.solve(self.R + self.B.T @ P @ self.B, self.B.T @ P @ self.A)

    def proximal(self, K: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Lower the cost plus RHO / 2 · ‖K − target‖² by one step of Anderson and Moore's method.

        The step goes to where the gradient would vanish if both Gramians stayed as they are.
        """

        def penalised(K: np.ndarray, P: np.ndarray) -> float:
            return np.trace(self.E.T @ P @ self.E) + RHO / 2 * np.sum((K - target) ** 2)

        P = self._cost_to_go(K)
        X = linalg.solve_discrete_lyapunov(self.A + self.B @ K, self.E @ self.E.T)
        left, U = np.linalg.eigh(self.R + self.B.T @ P @ self.B)
        right, V = np.linalg.eigh(X)
        pull = RHO * target - 2 * self.B.T @ P @ self.A @ X
        step = U @ (U.T @ pull @ V / (2 * np.outer(left, right) + RHO)) @ V.T - K
        for halvings in range(20):
            trial = K + step / 2**halvings
            stable = np.abs(np.linalg.eigvals(self.A + self.B @ trial)).max() < 1
            if stable and penalised(trial, self._cost_to_go(trial)) <= penalised(K, P):
                return trial
        return K

    def _cost_to_go(self, K: np.ndarray) -> np.ndarray:
        return linalg.solve_discrete_lyapunov((self.A + self.B @ K).T, self.Q + K.T @ self.R @ K)


def sparse_topologies(plant: Plant, gammas: Iterable[float]) -> Iterator[list[Link]]:
    """The (sender, receiver) links for each of the rising ``gammas``. Each agent has one input."""
    cost = H2Cost(plant)
    owner = plant.layout.owner
    owned = owner[:, None] == np.arange(plant.layout.agents)
    between = 1 - np.eye(plant.layout.agents)

    def norms(K: np.ndarray) -> np.ndarray:
        return np.sqrt(K**2 @ owned)

    K = sparse = cost.centralized()
    multiplier = np.zeros_like(K)
    for gamma in gammas:
        levels = gamma / RHO * between / (norms(sparse) + EPSILON)
        for _ in range(100):
            K = cost.proximal(K, sparse - multiplier)
            before = sparse
            shrinkage = 1 - levels / np.maximum(norms(K + multiplier), 1e-300)
            sparse = (K + multiplier) * shrinkage.clip(0)[:, owner]
            multiplier = multiplier + K - sparse
            if max(np.linalg.norm(K - sparse), np.linalg.norm(sparse - before)) < 1e-3:
                break
        yield [(j, i) for j, i in np.argwhere((norms(sparse) * between).T).tolist()]


def main(quick: bool) -> None:
    truth = chain(4)
    unknown = Plant(inputs=[1] * 4, outputs=[1] * 4, lag=2)
    data = record(truth, 100)
    gammas = [1, 3, 6, 20, 1000] if quick else np.geomspace(1e-3, 1e3, 49)
    promoted = {len(links): links for links in sparse_topologies(truth, gammas)}
    problem = paper_problem(unknown, Topology("all"), data)
    levels = thresholds(problem)[3 if quick else 0 :]
    aware = {len(d.links): d for d in problem.sweep(levels, "control_aware")}

    rows = []
    for count in sorted(promoted.keys() | aware.keys()):
        row = [count, None, None, None, None]
        if count in promoted:
            fixed = paper_problem(unknown, Topology.fixed(promoted[count]), data)
            row[1:3] = score(fixed.solve(), truth), score(fixed.solve(refine=True), truth)
        if count in aware:
            row[3] = score(aware[count], truth)
        if count in promoted and count in aware:
            row[4] = "yes" if set(promoted[count]) == set(aware[count].links) else "no"
        rows.append(row)
    print_table(
        "Controllers from data (bound / realised cost)",
        ["links", "sparsity-promoting", "refined", "control-aware", "same links"],
        rows,
    )


if __name__ == "__main__":
    main(parser(__doc__).parse_args().quick)
