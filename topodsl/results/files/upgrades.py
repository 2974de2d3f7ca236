"""Bring the content of a design file of an earlier format up to the newest."""

from __future__ import annotations

import numpy as np

from topodsl.analysis.certificate import Certificate
from topodsl.checks import LONGEST
from topodsl.data.json_files import Field
from topodsl.lmi.protocols import Constraint
from topodsl.lmi.task import Task
from topodsl.plant.layout import Layout
from topodsl.plant.topology import Topology, link_choices
from topodsl.results.files.layout import check_agents, packed_states


def upgrade_from_1(root: Field) -> None:
    """Add the keys of format 2, with the values that every design of format 1 had."""
    root.value.update(promise=None, cross_checks=[])
    root["layout"].of(dict).update(input_lag=0, integrators=[])
    if not root["certificate"].null:
        root["certificate"]["uncertainty"].of(dict).update(
            hidden=0, disturbance=None, plausible=None
        )


def upgrade_from_2(root: Field) -> None:
    """Format 2 gave the lags in place of the state table, and had one loop."""
    field, cost = root["layout"], root["control_cost"].value
    inputs, outputs = field["inputs"].tuple_of(int), field["outputs"].tuple_of(int)
    lags = None if field["lags"].null else field["lags"].tuple_of(int)
    reach = field["input_lag"].of(int)
    check_agents(field, 1 if lags is None else lags, input_lag=reach or None)
    integrators = field["integrators"].positions(sum(outputs)).tolist()
    layout = Layout(inputs, outputs, lags, None, reach, integrators)
    field.value.update(states=packed_states(layout.states), delays=None, dt=None)
    root.value.update(measured_offset=None, scenario_costs=[] if cost is None else [cost])
    if (certificate := root["certificate"]).null:
        return
    plant_set = certificate["uncertainty"]
    if hidden := plant_set["hidden"].whole(0, LONGEST):
        layout = layout.with_hidden(hidden - layout.p, true_outputs=True)
    plant_set.value.update(hidden=packed_states(layout.states[layout.visible :]))
    certificate.value.update(scenarios=[], promise=None, promised_cost=None)
    for fit in [] if plant_set["plausible"].null else plant_set["plausible"]["fits"].each():
        fit.of(dict).update(offsets=[0] * len(fit["columns"].each()))
    for claim in certificate["claims"].each():
        if claim["type"].value == "Damping":
            claim["arguments"].of(dict).update(band=None)


def weights_of_claims(certificate: Certificate) -> tuple[np.ndarray, np.ndarray] | None:
    """Format 1 left the weights of the cost in its claims."""
    plant_set = certificate.uncertainty
    choices = link_choices(Topology.fixed("all"), plant_set.layout)
    constraints = [claim.constraint for claim in certificate.claims]
    lowerable = tuple(item for item in constraints if isinstance(item, Constraint))
    if (weights := Task(plant_set, choices, lowerable, True).weights()) is None:
        return None
    return weights[:, : plant_set.layout.size], weights[:, plant_set.layout.size :]
