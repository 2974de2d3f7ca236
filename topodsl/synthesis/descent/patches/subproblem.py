"""The design problem of one patch, with every signal outside the patch held at rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.lossy_loop import LossyLoop
from topodsl.checks import semidefinite_root
from topodsl.constraints.performance import H2Bound
from topodsl.constraints.stability import Stabilize
from topodsl.lmi.task import Task
from topodsl.plant.layout import Kind, Layout
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import LinkChoices
from topodsl.synthesis.descent.patches.partition import Patch
from topodsl.synthesis.result import Solution

UNSEARCHED_HOPS = 2
"""The outer hops of a rim whose links are not searched. A third would cost a mesh 0.2 %."""


@dataclass(frozen=True, eq=False)
class CoreDesign:
    """What a patch contributes: the rows of K and of δ that belong to its core."""

    patch: Patch
    inputs: np.ndarray
    """The entries of the whole u that the rows of ``K`` give."""
    entries: np.ndarray
    """The entries of the whole ξ that its columns act on."""
    K: np.ndarray
    delta: np.ndarray
    cost: float
    """The core's share of the control cost, as the patch predicts it."""
    variances: np.ndarray
    """The variances of the core's entries of ξ, as the patch predicts them."""


@dataclass(frozen=True, eq=False)
class Subproblem:
    """A patch's plant and ``weights``, and where its ξ and its u stand in the whole plant's."""

    patch: Patch
    plant_set: UncertaintySet
    weights: np.ndarray
    entries: np.ndarray
    inputs: np.ndarray

    @classmethod
    def of(cls, patch: Patch, whole: UncertaintySet, weights: np.ndarray) -> Subproblem:
        """From the ``whole`` plant's set, and its cost ``weights`` on [ξ; u]."""

        def owned(owner: np.ndarray) -> np.ndarray:
            return np.flatnonzero(np.isin(owner, patch.agents))

        entries = owned(whole.layout.location)
        inputs = owned(whole.layout.input_owner)
        patch_weights = _compact_root(weights[:, np.append(entries, whole.layout.size + inputs)])

        # These are the patch's block of Ψ. Its own filters and weights are added to that.
        whole = whole.unshaped
        layout = whole.layout
        rows = owned(np.append(layout.output_owner, layout.measured_owner))
        columns = np.append(owned(layout.owner), layout.size + inputs)

        disturbance = None
        if whole.disturbance is not None:
            disturbance = _compact_root(whole.disturbance[rows].T).T
        plant_set = UncertaintySet.point(
            _layout_of(layout, patch.agents),
            whole.centre[np.ix_(rows, columns)],
            disturbance=disturbance,
        )
        if whole.multipliers:
            plant_set = _with_uncertainty(plant_set, whole, rows, columns)
        return cls(
            patch=patch,
            plant_set=plant_set.shaped(),
            weights=patch_weights,
            entries=entries,
            inputs=inputs,
        )

    def tasks(self, choices: Sequence[LinkChoices]) -> list[Task]:
        """A task for each of the ``choices``, which are of the patch's own agents."""
        Ce, De = np.hsplit(self.weights, [len(self.entries)])
        first = Task(
            uncertainty=self.plant_set,
            choices=choices[0],
            constraints=(Stabilize(), H2Bound(Ce, De)),
            extended=True,
        )
        return [replace(first, choices=task_choices) for task_choices in choices]

    def core_design(self, solution: Solution) -> CoreDesign:
        """The core's part of a ``solution`` of the patch."""
        layout = self.plant_set.layout
        in_core = self.patch.hops == 0
        core_entries = in_core[layout.location]
        core_inputs = in_core[layout.input_owner]

        # The cost is a trace over [ξ; u], so each signal's share is an entry of a diagonal.
        X = solution.certificate.X
        to_signals = np.vstack([np.eye(layout.size), solution.K])
        cross_covariance = to_signals @ X @ (self.weights @ to_signals).T
        if layout.loss is not None:
            cross_covariance += self._added_by(layout.loss, solution) @ self.weights.T
        shares = np.sum(cross_covariance * self.weights.T, axis=1)
        return CoreDesign(
            patch=self.patch,
            inputs=self.inputs[core_inputs],
            entries=self.entries,
            K=solution.K[core_inputs],
            delta=solution.delta[in_core],
            cost=float(shares[np.append(core_entries, core_inputs)].sum()),
            variances=np.diag(X)[core_entries],
        )

    def _added_by(self, loss: np.ndarray, solution: Solution) -> np.ndarray:
        """What lost messages add to the covariance of [ξ; u]."""
        loop = ClosedLoop(self.plant_set, solution.K, solution.delta)
        return LossyLoop.of(loop, loss).covariance - LossyLoop.of(loop, 0 * loss).covariance


def choices_within(patch: Patch, choices: LinkChoices, graph: np.ndarray) -> LinkChoices:
    """The links that a patch searches, and those that it takes as given.

    The outermost agents miss some of their own neighbours, so their signals are not as they will be
    in the whole loop. The core therefore does not hear them, unless it is required to. The agents
    far from the core search no links: they simply hear their neighbours in the ``graph``.
    """
    within = np.ix_(patch.agents, patch.agents)
    unreliable = np.outer(patch.hops == 0, patch.hops == patch.reach)
    is_far = patch.hops > patch.reach - UNSEARCHED_HOPS
    unsearched = np.broadcast_to(is_far[:, None], unreliable.shape)
    if choices.bidirectional:
        unreliable = unreliable | unreliable.T
        unsearched = unsearched & unsearched.T
    allowed = choices.candidates[within] & ~unreliable
    required = choices.required[within] | (allowed & unsearched & graph[within])
    searched = allowed & ~unsearched & ~required
    cost = choices.cost[within] * searched
    return LinkChoices(required | searched, required, cost, choices.bidirectional)


def neighbours_within(patch: Patch, choices: LinkChoices, graph: np.ndarray) -> LinkChoices:
    """The required links, and those that are allowed between neighbours, with no choice left."""
    links = choices.required | (choices.candidates & graph)
    links = links[np.ix_(patch.agents, patch.agents)]
    return LinkChoices(links, links, np.zeros(links.shape))


def restricts_to_patches(plant_set: UncertaintySet) -> bool:
    """Whether a patch has a set of its own: the plant is known, or an ellipsoid holds the set."""
    return not plant_set.multipliers or bool(_ellipsoids(plant_set))


def _layout_of(layout: Layout, agents: np.ndarray) -> Layout:
    """The state table of these agents alone. Their states keep their order."""
    kept = np.isin(np.arange(layout.agents), agents)

    def renumbered(is_kept: np.ndarray) -> list[int]:
        return (np.cumsum(is_kept) - 1).tolist()

    new_agent = renumbered(kept)
    new_output = renumbered(kept[layout.output_owner])
    new_signal_by_kind = {
        Kind.INPUT: renumbered(kept[layout.input_owner]),
        Kind.MEASURED: renumbered(kept[layout.measured_owner]),
    }
    states = []
    for state in layout.states:
        if kept[state.owner]:
            new_signal = new_signal_by_kind.get(state.kind, new_output)
            states.append(
                state._replace(signal=new_signal[state.signal], owner=new_agent[state.owner])
            )
    filters = [
        stage._replace(input=new_signal_by_kind[Kind.INPUT][stage.input])
        for stage in layout.filters
        if kept[layout.input_owner[stage.input]]
    ]
    weighted = []
    for signal in layout.weighted:
        rows = signal.rows[:, kept[layout.weighted_column_owner]]
        if rows.any():
            weighted.append(replace(signal, rows=rows[rows.any(axis=1)]))
    return Layout(
        [layout.inputs[agent] for agent in agents],
        [layout.outputs[agent] for agent in agents],
        states=states,
        delays=None if layout.delays is None else layout.delays[np.ix_(agents, agents)],
        loss=None if layout.loss is None else layout.loss[np.ix_(agents, agents)],
        dt=layout.dt,
        filters=filters,
        weighted=weighted,
    )


def _ellipsoids(plant_set: UncertaintySet) -> list[tuple[float, np.ndarray]]:
    """The pairs (c, S) of the set's bounds that read cΘΘᵀ ⪯ S."""
    rows = len(plant_set.whitener)
    ellipsoids = []
    for form in plant_set.forms:
        c = -form[0, 0]
        if c > 0 and np.array_equal(form[:rows], -c * np.eye(rows, len(form))):
            ellipsoids.append((c, form[rows:, rows:]))
    return ellipsoids


def _with_uncertainty(
    centre: UncertaintySet, whole: UncertaintySet, rows: np.ndarray, columns: np.ndarray
) -> UncertaintySet:
    """The patch's set. Its ellipsoids are the projections of the whole set's on its block of Ψ."""
    whitener = _compact_root(whole.whitener[:, columns])
    forms = [
        linalg.block_diag(-c * np.eye(len(whitener)), S[np.ix_(rows, rows)])
        for c, S in _ellipsoids(whole)
    ]
    return replace(centre, whitener=whitener, forms=np.array(forms))


def _compact_root(matrix: np.ndarray) -> np.ndarray:
    """An R with RᵀR = matrixᵀ·matrix that has no needless rows."""
    matrix = matrix[matrix.any(axis=1)] if matrix.any() else matrix[:1]
    if len(matrix) <= matrix.shape[1]:
        return matrix
    return semidefinite_root(matrix.T @ matrix).T
