"""The design problem of one patch, with every signal outside the patch held at rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from topodsl.checks import root
from topodsl.constraints.performance import H2Bound
from topodsl.constraints.stability import Stabilize
from topodsl.lmi.task import Task
from topodsl.plant.layout import Kind, Layout
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import Choices
from topodsl.synthesis.descent.patches.partition import Patch
from topodsl.synthesis.result import Solution

UNSEARCHED = 2
"""The outer hops of a rim whose links are not searched. A third would cost a mesh 0.2 %."""


@dataclass(frozen=True, eq=False)
class Rows:
    """What a patch contributes: the rows of K and of δ that belong to its core.

    The gain's rows are those of the ``inputs``, and it acts on the ``entries`` of the whole ξ.
    The patch predicts the core's share of the control ``cost``, and the ``variances`` of the core's
    entries of ξ.
    """

    patch: Patch
    inputs: np.ndarray
    entries: np.ndarray
    K: np.ndarray
    delta: np.ndarray
    cost: float
    variances: np.ndarray


@dataclass(frozen=True, eq=False)
class Subproblem:
    """A patch's plant and ``weights``, and where its ξ and its u stand in the whole plant's."""

    patch: Patch
    plant_set: UncertaintySet
    weights: np.ndarray
    entries: np.ndarray
    inputs: np.ndarray

    @classmethod
    def of(cls, patch: Patch, plant_set: UncertaintySet, weights: np.ndarray) -> Subproblem:
        """From the whole plant's set, and its cost ``weights`` on [ξ; u]."""
        layout, agents = plant_set.layout, patch.agents
        entries, inputs, rows = (
            np.flatnonzero(np.isin(owner, agents))
            for owner in (
                layout.owner,
                layout.input_owner,
                np.append(layout.output_owner, layout.measured_owner),
            )
        )
        columns = np.append(entries, layout.size + inputs)
        noise = None if plant_set.disturbance is None else _root(plant_set.disturbance[rows].T).T
        own = UncertaintySet.point(
            _table(layout, agents), plant_set.centre[np.ix_(rows, columns)], disturbance=noise
        )
        if plant_set.multipliers:
            own = _uncertain(own, plant_set, rows, columns)
        return cls(patch, own, _root(weights[:, columns]), entries, inputs)

    def tasks(self, choices: Sequence[Choices]) -> list[Task]:
        """A task for each of the ``choices``, which are of the patch's own agents."""
        Ce, De = np.hsplit(self.weights, [len(self.entries)])
        first = Task(self.plant_set, choices[0], (Stabilize(), H2Bound(Ce, De)), True)
        return [replace(first, choices=each) for each in choices]

    def rows(self, solution: Solution) -> Rows:
        layout, in_core, K = self.plant_set.layout, self.patch.hops == 0, solution.K
        own = in_core[layout.input_owner]
        frame, X = np.vstack([np.eye(layout.size), K]), solution.certificate.X
        spread = frame @ X @ (self.weights @ frame).T
        shares = np.sum(spread * self.weights.T, axis=1)
        cost = float(shares[np.append(in_core[layout.owner], own)].sum())
        delta, variances = solution.delta[in_core], np.diag(X)[in_core[layout.owner]]
        return Rows(self.patch, self.inputs[own], self.entries, K[own], delta, cost, variances)


def choices_within(patch: Patch, choices: Choices, graph: np.ndarray) -> Choices:
    """The links that a patch searches, and those that it takes as given.

    The outermost agents miss some of their own neighbours, so their signals are not as they will be
    in the whole loop. The core therefore does not hear them, unless it is required to. The agents
    far from the core search no links: they simply hear their neighbours in the ``graph``.
    """
    among, hops = np.ix_(patch.agents, patch.agents), patch.hops
    unreliable = np.outer(hops == 0, hops == patch.reach)
    far = np.broadcast_to((hops > patch.reach - UNSEARCHED)[:, None], unreliable.shape)
    if choices.bidirectional:
        unreliable, far = unreliable | unreliable.T, far & far.T
    allowed = choices.candidates[among] & ~unreliable
    required = choices.required[among] | allowed & far & graph[among]
    free = allowed & ~far & ~required
    return Choices(required | free, required, choices.cost[among] * free, choices.bidirectional)


def neighbours_within(patch: Patch, choices: Choices, graph: np.ndarray) -> Choices:
    """The required links, and those that are allowed between neighbours, with no choice left."""
    links = (choices.required | choices.candidates & graph)[np.ix_(patch.agents, patch.agents)]
    return Choices(links, links, np.zeros(links.shape))


def restricts_to_patches(plant_set: UncertaintySet) -> bool:
    """Whether a patch has a set of its own: the plant is known, or an ellipsoid holds the set."""
    return not plant_set.multipliers or bool(_ellipsoids(plant_set))


def _table(layout: Layout, agents: np.ndarray) -> Layout:
    """The state table of these agents alone. Their states keep their order."""
    kept = np.isin(np.arange(layout.agents), agents)
    agent, inputs, outputs, measured = (
        (np.cumsum(flags) - 1).tolist()
        for flags in (
            kept,
            kept[layout.input_owner],
            kept[layout.output_owner],
            kept[layout.measured_owner],
        )
    )
    signals = {Kind.INPUT: inputs, Kind.MEASURED: measured}
    states = [
        s._replace(signal=signals.get(s.kind, outputs)[s.signal], owner=agent[s.owner])
        for s in layout.states
        if kept[s.owner]
    ]
    return Layout(
        [layout.inputs[i] for i in agents],
        [layout.outputs[i] for i in agents],
        states=states,
        delays=None if layout.delays is None else layout.delays[np.ix_(agents, agents)],
        dt=layout.dt,
    )


def _ellipsoids(plant_set: UncertaintySet) -> list[tuple[float, np.ndarray]]:
    """The pairs (c, S) of the set's bounds that read cΘΘᵀ ⪯ S."""
    r = len(plant_set.whitener)
    return [
        (-form[0, 0], form[r:, r:])
        for form in plant_set.forms
        if form[0, 0] < 0 and np.array_equal(form[:r], form[0, 0] * np.eye(r, len(form)))
    ]


def _uncertain(
    centre: UncertaintySet, whole: UncertaintySet, rows: np.ndarray, columns: np.ndarray
) -> UncertaintySet:
    """The patch's set. Its ellipsoids are the shadows of the whole set's on its block of Ψ."""
    whitener = _root(whole.whitener[:, columns])
    forms = [
        linalg.block_diag(-c * np.eye(len(whitener)), shape[np.ix_(rows, rows)])
        for c, shape in _ellipsoids(whole)
    ]
    return replace(centre, whitener=whitener, forms=np.array(forms))


def _root(tall: np.ndarray) -> np.ndarray:
    """A matrix R with no needless rows for which RᵀR is that of ``tall``."""
    tall = tall[tall.any(axis=1)] if tall.any() else tall[:1]
    return tall if len(tall) <= tall.shape[1] else root(tall.T @ tall).T
