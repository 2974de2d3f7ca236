"""Bring the content of a design file of an earlier format up to the newest.

Each upgrade changes the parsed JSON in place, by one format. So the readers know only the newest.
"""

from __future__ import annotations

import numpy as np

from topodsl.analysis.certificate import Certificate
from topodsl.checks import MOST_STATES
from topodsl.data.json_files import Field
from topodsl.lmi.protocols import Constraint
from topodsl.lmi.task import Task
from topodsl.plant.layout import Layout
from topodsl.plant.topology import Topology, link_choices
from topodsl.results.files.layout import check_agents, packed_hidden_states, packed_states

_ARGUMENTS_OF_FORMAT_4: dict[str, dict[str, object]] = {
    "H2Bound": {"weight": None},
    "HInfBound": {"weight": None},
    "HInfCost": {"weight": None},
    "DiskMargin": {"at": "inputs"},
    "SurviveOutage": {"groups": [], "every_scenario": False},
}
"""By constraint, the arguments that format 4 added, with the values that earlier designs had."""


def upgrade_from_1(root: Field) -> None:
    """Add the keys of format 2, with the values that every design of format 1 had."""
    root.value.update(promise=None, cross_checks=[])
    root["layout"].of_type(dict).update(input_lag=0, integrators=[])
    if not root["certificate"].is_null:
        uncertainty = root["certificate"]["uncertainty"]
        uncertainty.of_type(dict).update(hidden=0, disturbance=None, plausible=None)


def upgrade_from_2(root: Field) -> None:
    """Format 2 gave the lags in place of the state table, and had one operating point."""
    layout_field = root["layout"]
    control_cost = root["control_cost"].value
    layout = _layout_from_lags(layout_field)
    layout_field.value.update(states=packed_states(layout.states), delays=None, dt=None)
    scenario_costs = [] if control_cost is None else [control_cost]
    root.value.update(measured_offset=None, scenario_costs=scenario_costs)
    if not root["certificate"].is_null:
        _upgrade_certificate_from_2(root["certificate"], layout)


def upgrade_from_3(root: Field) -> None:
    """Format 3 had no filter, weight or loss, and its constraints had fewer arguments."""
    root.value.update(bound_holds_under="", dt_source=None)
    root["layout"].of_type(dict).update(loss=None, filters=[], weighted=[])
    root.of_type(dict).update(recordings=None)
    if root["certificate"].is_null:
        return
    main = root["certificate"]
    for certificate in (main, *main["scenarios"].entries()):
        certificate["uncertainty"].of_type(dict).update(model_noise=None)
        for claim in certificate["claims"].entries():
            _add_default_arguments(claim)


def _add_default_arguments(claim: Field) -> None:
    """Give a claim the default of each argument that its constraint has gained in format 4."""
    arguments = claim["arguments"].of_type(dict)
    for name, default in _ARGUMENTS_OF_FORMAT_4.get(claim["type"].of_type(str), {}).items():
        arguments.setdefault(name, default)


def weights_of_claims(certificate: Certificate) -> tuple[np.ndarray, np.ndarray] | None:
    """The weights Ce and De of the cost, which format 1 left in its claims."""
    plant_set = certificate.uncertainty
    choices = link_choices(Topology.fixed("all"), plant_set.layout)
    constraints = tuple(
        claim.constraint for claim in certificate.claims if isinstance(claim.constraint, Constraint)
    )
    weights = Task(plant_set, choices, constraints, extended=True).weights()
    if weights is None:
        return None
    n = plant_set.layout.size
    return weights[:, :n], weights[:, n:]


def _layout_from_lags(field: Field) -> Layout:
    """The controller's layout in format 2. No lags mean state feedback."""
    inputs = field["inputs"].tuple_of(int)
    outputs = field["outputs"].tuple_of(int)
    lags = None if field["lags"].is_null else field["lags"].tuple_of(int)
    input_lag = field["input_lag"].of_type(int)
    check_agents(
        field, lag=1 if lags is None else lags, input_lag=None if input_lag == 0 else input_lag
    )
    integrators = field["integrators"].positions(sum(outputs)).tolist()
    return Layout(inputs, outputs, lags=lags, input_lag=input_lag, integrators=integrators)


def _upgrade_certificate_from_2(certificate: Field, layout: Layout) -> None:
    uncertainty = certificate["uncertainty"]
    # Format 2 only counted the hidden states, of which the last were the true outputs.
    hidden_count = uncertainty["hidden"].whole_number(0, MOST_STATES)
    if hidden_count:
        layout = layout.with_hidden(hidden_count - layout.p, true_outputs=True)
    uncertainty.value.update(hidden=packed_hidden_states(layout))
    certificate.value.update(scenarios=[], promise=None, promised_cost=None)

    if not uncertainty["plausible"].is_null:
        for fit in uncertainty["plausible"]["fits"].entries():
            fit.of_type(dict).update(offsets=[0] * len(fit["columns"].entries()))
    for claim in certificate["claims"].entries():
        if claim["type"].value == "Damping":
            claim["arguments"].of_type(dict).update(band=None)
