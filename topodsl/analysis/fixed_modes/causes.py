"""Say in words why a mode is fixed, and whether the plant or the relaxation is to blame."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from topodsl.analysis.fixed_modes.graph import Wiring
from topodsl.analysis.fixed_modes.report import Cause, listed, the
from topodsl.analysis.fixed_modes.scan import ComponentModes
from topodsl.plant.layout import Agent, Kind, Layout

_PLANT = "The plant is to blame, not the relaxation"
_CANCELS = "feedback reaches it, but for every gain the effect cancels or is negligible"
UNSEEN = f"{_PLANT}: no output sees it."
MEASURED = f"{_PLANT}: it belongs to a measured signal, which no input moves."


def classic_cause(layout: Layout, wiring: Wiring, finding: ComponentModes) -> Cause:
    """Why every gain on the links leaves these modes in place."""
    states = finding.component.states
    before, after = (_reached(graph, states[0]) for graph in (wiring.A, wiring.A.T))
    before, after = np.union1d(before, states), np.union1d(after, states)
    drivers = _labels(layout, layout.input_owner[wiring.B[before].any(axis=0)])
    summed = states[layout.kind[states] == Kind.INTEGRATOR]
    if finding.component.free.any() and len(summed) and all(map(_is_one, finding.modes)):
        states = summed
        why = (
            "the inputs that hear the integrators cannot set each integrated output on its own in "
            "steady state"
        )
    elif finding.component.free.any():
        why = _CANCELS
    elif not drivers and (layout.kind[states] == Kind.MEASURED).all():
        return Cause(finding.modes, _labels(layout, layout.owner[states]), True, MEASURED)
    elif not drivers:
        why = "no input reaches it"
    elif seers := _labels(layout, layout.owner[after]):
        why = (
            f"it is driven only by {the('agent', drivers, '')} and seen only by "
            f"{the('agent', seers, '')}, and the links close no loop between them"
        )
    else:
        return Cause(finding.modes, [], True, UNSEEN)
    return Cause(finding.modes, _labels(layout, layout.owner[states]), True, f"{_PLANT}: {why}.")


def relaxation_cause(layout: Layout, finding: ComponentModes, relaxation: str) -> Cause:
    """Why no gain that the ``relaxation`` can certify moves these modes."""
    if len(finding.within) == layout.size:
        why = "it admits fewer gains than the links do, and none of them moves this"
    else:
        inside = _CANCELS if finding.component.free.any() else "no feedback loop passes through it"
        why = (
            f"its zeros in G require {_described(layout, finding.within)} to be stable with the "
            f"rest of the plant cut away, and there {inside}"
        )
    agents = _labels(layout, layout.owner[finding.component.states])
    return Cause(finding.modes, agents, False, f"The relaxation {relaxation} is to blame: {why}.")


def _described(layout: Layout, states: np.ndarray) -> str:
    """A set of entries of ξ in words."""
    held = states[states < layout.visible]
    if not len(held):
        return "the states that no controller holds"
    agents = the("agent", _labels(layout, layout.owner[held]), "")
    left_out = np.setdiff1d(np.flatnonzero(np.isin(layout.owner, layout.owner[held])), held)
    if not len(left_out):
        return agents
    cut = held[np.isin(layout.owner[held], layout.owner[left_out])]
    if layout.unavailable[:, cut].any(axis=0).all():
        return f"{agents}, with only the samples that are too new to have crossed a late link,"
    return f"the entries {listed(held.tolist())} of ξ, from {agents}"


def _is_one(mode: object) -> bool:
    return abs(mode - 1) < 1e-6 if isinstance(mode, float) else mode == 1


def _reached(edges: np.ndarray, start: int) -> np.ndarray:
    """The nodes that paths from ``start`` reach, with an edge i → j where edges[i, j] is true."""
    return sparse.csgraph.breadth_first_order(sparse.csr_array(edges), start)[0]


def _labels(layout: Layout, owners: np.ndarray) -> list[Agent]:
    """The names or positions of the agents among these owners. Hidden entries have no agent."""
    return [layout.label(agent) for agent in sorted(set(owners.tolist()) - {layout.agents})]
