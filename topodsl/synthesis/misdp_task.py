"""What the MISDP cannot hold is left out of it, and is met afterwards by refinement."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from topodsl.lmi.task import Task
from topodsl.plant.exact_loop import best_predictor
from topodsl.synthesis import descent
from topodsl.synthesis.methods import Run
from topodsl.synthesis.reduction import Reduction, Solve
from topodsl.synthesis.result import Result


def misdp_reductions(task: Task) -> list[Reduction]:
    """The reductions that leave of ``task`` what an MISDP can hold."""
    needed = (
        (WithoutMeasures(), not all(reading.in_misdp for reading in task.readings)),
        (InnerLmis(), any(reading.in_misdp for reading in task.held_by_measure)),
        (MainPlantAlone(), task.scenarios),
        (OnPredictor(task), task.layout.plant_states),
    )
    return [reduction for reduction, wanted in needed if wanted]


class WithoutMeasures(Reduction):
    """Leave out the constraints that have a measure and no LMI, such as a disk margin.

    That only enlarges the set of gains. So a proof of infeasibility stands, and so does an optimum
    that happens to meet those constraints.
    """

    stand_in = "the problem's LMIs alone"

    def apply(self, run: Run) -> Run:
        return run.of(run.tasks[0].keeping(lambda reading: reading.in_misdp))

    def invert(self, run: Run, results: list[Result], solve: Solve) -> list[Result]:
        inverted = []
        for task, found in zip(run.tasks, results, strict=True):
            if found.solution is not None and not found.stand_in:
                if solution := descent.with_measures(task, found.solution):
                    found = replace(found, solution=solution, unrefined=None)
                else:
                    found = replace(found, stand_in=self.stand_in)
            inverted.append(found)
        return inverted


class InnerLmis(Reduction):
    """Hold a constraint by LMIs that ask more than its exact measure, such as Damping's disc."""

    stand_in = "the problem's stricter LMIs"


class MainPlantAlone(Reduction):
    """Leave out the scenarios."""

    stand_in = "the main plant alone"

    def apply(self, run: Run) -> Run:
        return run.of(run.tasks[0].operating_points[0])


class OnPredictor(Reduction):
    """Replace a plant with hidden states by its best predictor from the controller's samples."""

    def __init__(self, task: Task) -> None:
        self.stand_in = f"the best predictor of lag {task.layout.lag}"

    def apply(self, run: Run) -> Run:
        task = run.tasks[0]
        loop, layout = task.uncertainty, task.layout
        if loop.plausible is not None:
            plant_set = loop.shortened()
        else:
            states = slice(layout.visible, layout.size - layout.p)
            spread = task.lqg.spread(states) if task.lqg else np.eye(layout.hidden - layout.p)
            plant_set = best_predictor(loop, spread)
        return run.of(replace(task, uncertainty=plant_set, start=None, lqg=None))
