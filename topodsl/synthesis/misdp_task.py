"""The task that the MISDP holds, which may be simpler than the declared one.

The MISDP has LMIs for one operating point, whose every state the controller knows. So:

1. A constraint that has a measure and no LMI, such as a disk margin, is left out. That only
   enlarges the set of gains. A proof of infeasibility still stands, and so does an optimum that
   happens to meet the constraint. The same goes for a measure beside a cost or a row.
2. A constraint that has both, such as `Damping`, is held by its LMI, which asks more.
3. The scenarios are left out.
4. The filters are left out, and each frequency weight becomes a constant.
5. A plant with hidden states is replaced by its best predictor from the controller's samples.
6. The links lose no message, and each ``loop_cost`` is left out. If no objective remains, the
   default `H2Bound` takes its place.

After any of steps 2 to 6 the MISDP is a *stand-in*: its status, objective and bound say nothing
of the declared problem. `finish` then keeps its links, and tunes the gain on the declared task.
A checkpoint holds only results of the stand-in, so it serves any loss and any ``loop_cost``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from topodsl.constraints.performance import H2Bound
from topodsl.lmi.task import Task
from topodsl.plant.exact_loop import best_predictor


@dataclass(frozen=True, eq=False)
class MisdpTask:
    """The ``task`` that the MISDP holds, and how it differs from the declared one."""

    task: Task
    omits_measures: bool
    """Whether a constraint has a measure, which the MISDP cannot hold."""
    stand_in: str
    """What the MISDP solves in place of the declared problem, in words, or "" if it is no stand-in.
    """

    @property
    def is_whole(self) -> bool:
        """Whether it is the declared task itself."""
        return not self.omits_measures and not self.stand_in


def misdp_task(declared: Task) -> MisdpTask:
    """Leave of a task what the MISDP can hold."""
    declared.check_loss()
    lossless = declared.without_loss()
    held = _on_known_states(lossless)
    lacking = [f"{reading.name}.loop_cost" for reading in lossless.loop_costs]
    if declared.layout.loss is not None:
        lacking.insert(0, "lost messages")
    if not lacking:
        return held
    task = held.task
    if not any(reading.in_objective for reading in task.readings):
        task = replace(task, constraints=(*task.constraints, H2Bound()))
    simpler = held.stand_in if held.stand_in else "the problem"
    return MisdpTask(task, held.omits_measures, f"{simpler} without {' or '.join(lacking)}")


def _on_known_states(declared: Task) -> MisdpTask:
    """Steps 1 to 5 of the module's docstring."""
    task = declared
    stand_in = ""
    omits_measures = bool(declared.held_by_measure)
    if not all(reading.in_misdp for reading in declared.readings):
        task = task.keeping(lambda reading: reading.in_misdp)
    if any(reading.in_misdp and reading.measure_replaces_lmis for reading in declared.readings):
        stand_in = "the problem's stricter LMIs"
    if declared.scenarios:
        task = task.operating_points[0]
        stand_in = "the main plant alone"
    if declared.layout.is_shaped:
        plant_set = task.uncertainty.unshaped
        # The LQG loop stays only to give the next step the spread of a model's states.
        lqg = task.lqg if plant_set.layout.plant_states else None
        task = replace(task, uncertainty=plant_set, start=None, lqg=lqg)
        stand_in = "the problem with no filter and with constant weights"
    if task.layout.plant_states:
        task = _on_predictor(task)
        predictor = f"the best predictor of lag {declared.layout.lag}"
        stand_in = f"{stand_in}, on {predictor}" if declared.layout.is_shaped else predictor
    return MisdpTask(task, omits_measures, stand_in)


def _on_predictor(task: Task) -> Task:
    """The task on the best predictor of the outputs from the samples that the controller keeps."""
    layout = task.layout
    if task.uncertainty.plausible is not None:
        predictor = task.uncertainty.shortened()
    else:
        if task.lqg is None:
            spread = np.eye(layout.hidden - layout.p)
        else:
            model_states = slice(layout.visible, layout.size - layout.p)
            spread = task.lqg.covariance_root(model_states)
        predictor = best_predictor(task.uncertainty, spread)
    return replace(task, uncertainty=predictor, start=None, lqg=None)
