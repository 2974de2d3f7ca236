"""What the SDP that chooses K, with one slack G for all constraints, can tell a local method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from topodsl.constraints.structure import Structure
from topodsl.lmi.extract import extract
from topodsl.lmi.recognise.reading import Reading
from topodsl.lmi.task import Task
from topodsl.numerics import sdp
from topodsl.plant.topology import Choices
from topodsl.synthesis.descent.inner_sdp import InnerSdp
from topodsl.synthesis.result import Solution
from topodsl.synthesis.settings import Settings


def relaxed_design(task: Task, delta: np.ndarray, settings: Settings) -> Solution | None:
    """The SDP's own gain on these links, under `gross` if no constraint keeps K zero off them."""
    structure = () if any(item.zeros for item in task.readings) else (Structure(),)
    choices = Choices(delta, delta, task.choices.cost)
    misdp = replace(task, choices=choices, constraints=(*task.constraints, *structure)).misdp()
    node = misdp.restrict(0)
    outcome = sdp.solve(node.program, settings.solver, deadline=settings.deadline)
    if outcome.x is None:
        return None
    K, certificate = extract(misdp, node.point(outcome.x), delta)
    return Solution(delta, K, certificate) if certificate.check(K, delta) else None


def relaxed_bound(task: Task, readings: Sequence[Reading], settings: Settings) -> float:
    """A lower bound on the cost of these constraints, from letting each have its own gain."""
    misdp = InnerSdp(task, readings).misdp
    node = misdp.restrict(0, prices=np.zeros(misdp.count) if misdp.coupled else None)
    outcome = sdp.solve(node.program, settings.solver, deadline=settings.deadline)
    return node.unit * outcome.bound + node.offset if math.isfinite(outcome.bound) else -math.inf
