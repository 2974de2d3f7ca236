"""The physical coupling η of a declared problem, from the predictor that suits its plant."""

from __future__ import annotations

import numpy as np

from topodsl.identification.coupling import coupling
from topodsl.plant.plant import numeric_model
from topodsl.synthesis.declared import MATRICES_TO_RESOLVE, Declared
from topodsl.synthesis.misdp_task import misdp_task


def coupling_of(declared: Declared) -> np.ndarray:
    """η of the main plant's fit or model, indexed [receiver, sender]."""
    declared.check_room(MATRICES_TO_RESOLVE, "The coupling")
    main = declared.main
    if main.fit is not None:
        # The fit has one more agent if signals are read for feedforward.
        agents = len(main.plant.inputs)
        return coupling(main.fit.layout, main.fit.predictor)[:agents, :agents]
    if main.has_hidden_states:
        predictor = misdp_task(declared.task).task.uncertainty
        return coupling(predictor.layout, predictor.centre)
    layout = main.layout()
    return coupling(layout, numeric_model(main.plant, "coupling").predictor(layout))
