"""A certificate and its uncertainty set as JSON, and back.

The set is saved unshaped, and is shaped again on reading. So a certificate is always checked on the
filters that the design's controller runs.
"""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from topodsl.analysis.certificate import Certificate
from topodsl.analysis.promise import Promise
from topodsl.data.json_files import Field, packed_array, packed_number
from topodsl.plant.layout import Layout
from topodsl.plant.model import NoiseRoots
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.posterior import Plausible, RowFit
from topodsl.results.files.claims import packed_claim, portable_claims, read_claims
from topodsl.results.files.layout import packed_hidden_states, with_hidden_states

LARGEST_COUNT = 2**62
"""A count with no limit of its own may be this large, which still fits NumPy's integers."""

_MOST_DRAWS = 10**6
"""A file may ask for no more draws than this, since verifying it repeats them all."""

_TRIAL_MATRICES = 10
"""About so many matrices over a loop's states are held at once while its claims are tried."""


def packed_certificate(
    certificate: Certificate, K: np.ndarray, delta: np.ndarray
) -> dict[str, Any]:
    """The certificate of the gain ``K`` on the links ``delta``, with those of its scenarios."""
    plant_set = certificate.uncertainty
    scenarios = [packed_certificate(scenario, K, delta) for scenario in certificate.scenarios]
    claims = portable_claims(certificate, plant_set.layout.padded(K), delta)
    return {
        "scenarios": scenarios,
        "promise": packed_promise(certificate.promise),
        "promised_cost": packed_number(certificate.promised_cost),
        "uncertainty": _packed_plant_set(plant_set.unshaped),
        "X": packed_array(certificate.X),
        "basis": packed_array(certificate.basis),
        "claims": [packed_claim(claim) for claim in claims],
    }


def packed_promise(promise: Promise | None) -> dict[str, Any] | None:
    return None if promise is None else asdict(promise)


def _packed_plant_set(plant_set: UncertaintySet) -> dict[str, Any]:
    return {
        "assumptions": plant_set.assumptions,
        "centre": packed_array(plant_set.centre),
        "whitener": packed_array(plant_set.whitener),
        "forms": [packed_array(form) for form in plant_set.forms],
        "samples": packed_array(plant_set.samples),
        "radius": packed_number(plant_set.radius),
        "hidden": packed_hidden_states(plant_set.layout),
        "disturbance": packed_array(plant_set.disturbance),
        "plausible": _packed_plausible(plant_set.plausible),
        "model_noise": _packed_model_noise(plant_set.model_noise),
    }


def _packed_model_noise(noise: NoiseRoots | None) -> dict[str, Any] | None:
    if noise is None:
        return None
    return {name: packed_array(root) for name, root in noise._asdict().items()}


def _packed_plausible(plausible: Plausible | None) -> dict[str, Any] | None:
    if plausible is None:
        return None
    return {
        "level": plausible.level,
        "own_disturbance": bool(plausible.own_disturbance),
        "fits": [_packed_fit(fit) for fit in plausible.fits],
    }


def _packed_fit(fit: RowFit) -> dict[str, Any]:
    return {
        "rows": fit.rows.tolist(),
        "columns": fit.columns.tolist(),
        "offsets": fit.offsets.tolist(),
        "whitener": packed_array(fit.whitener),
        "scatter": packed_array(fit.scatter),
        "freedom": int(fit.freedom),
    }


def read_certificate(field: Field, layout: Layout) -> Certificate:
    """The certificate of the main plant and of each scenario, for a controller of ``layout``."""
    scenario_fields = field["scenarios"].entries()
    for scenario in scenario_fields:
        scenario["scenarios"].entries(0)  # A scenario has no scenarios of its own.
    uncertainty = field["uncertainty"]
    plant_set = _read_plant_set(
        uncertainty, with_hidden_states(uncertainty["hidden"], layout)
    ).shaped()
    n = plant_set.layout.size
    claims = read_claims(field["claims"], plant_set)
    basis = None if field["basis"].is_null else field["basis"].array(None, layout.m, n)
    scenarios = tuple(read_certificate(scenario, layout) for scenario in scenario_fields)
    promise = read_promise(field["promise"])
    promised_cost = None if field["promised_cost"].is_null else field["promised_cost"].number()
    return Certificate(
        uncertainty=plant_set,
        X=field["X"].array(n, n),
        claims=claims,
        basis=basis,
        scenarios=scenarios,
        promise=promise,
        promised_cost=promised_cost,
    )


def read_promise(field: Field) -> Promise | None:
    if field.is_null:
        return None
    draws = field["draws"].whole_number(1, _MOST_DRAWS)
    stable = field["stable"].number()
    if not 0 <= stable <= 1:
        field["stable"].fail(f"is {stable}, and must be a share from 0 to 1")
    return Promise(
        draws=draws,
        stable=stable,
        caution=field["caution"].number(),
        other_cost=field["other_cost"].number(),
    )


def _read_plant_set(field: Field, layout: Layout) -> UncertaintySet:
    rows = layout.rows
    columns = layout.size + layout.m
    whitener = field["whitener"].array(None, columns)
    form_size = len(whitener) + rows
    forms = [form.array(form_size, form_size) for form in field["forms"].entries()]
    samples = field["samples"].array(None, None)
    disturbance = None if field["disturbance"].is_null else field["disturbance"].array(rows, None)

    square_entries = max(layout.shaped.size, form_size) ** 2
    noise_entries = 0 if disturbance is None else layout.size * disturbance.shape[1]
    field.check_room(_TRIAL_MATRICES * (square_entries + noise_entries + samples.size))

    centre = field["centre"].array(rows, columns)
    if len(samples):  # An empty array may have any width.
        samples = field["samples"].array(None, form_size)
    return UncertaintySet(
        layout=layout,
        centre=centre,
        whitener=whitener,
        forms=np.reshape(forms, (len(forms), form_size, form_size)),
        samples=samples,
        radius=field["radius"].number(),
        assumptions=field["assumptions"].tuple_of(str),
        disturbance=disturbance,
        plausible=_read_plausible(field["plausible"], layout),
        model_noise=_read_model_noise(field["model_noise"], layout),
    )


def _read_model_noise(field: Field, layout: Layout) -> NoiseRoots | None:
    if field.is_null:
        return None
    return NoiseRoots(
        sensor=field["sensor"].array(layout.p, None),
        process=field["process"].array(None, None),
        load=field["load"].array(layout.m, None),
    )


def _read_plausible(field: Field, layout: Layout) -> Plausible | None:
    if field.is_null:
        return None
    level = field["level"].number()
    if not 0 <= level < 1:  # A level of 0 promises nothing.
        field["level"].fail(f"is {level}, and must lie between 0 and 1")
    fits = tuple(_read_fit(fit, layout) for fit in field["fits"].entries())
    # The measured signals are not drawn, so their rows belong to no fit.
    fitted_outputs = [row for fit in fits for row in fit.rows if row < layout.p]
    if sorted(fitted_outputs) != list(range(layout.p)):
        field["fits"].fail("must hold each output once")
    return Plausible(level=level, fits=fits, own_disturbance=field["own_disturbance"].of_type(bool))


def _read_fit(field: Field, layout: Layout) -> RowFit:
    rows_per_sample = layout.p + layout.q
    last_column = layout.size + layout.m - 1
    last_offset = layout.rows - rows_per_sample
    rows = field["rows"].positions(rows_per_sample)
    columns = [entry.whole_number(0, last_column) for entry in field["columns"].entries()]
    offsets = [
        entry.whole_number(0, last_offset) for entry in field["offsets"].entries(len(columns))
    ]
    if len(set(zip(columns, offsets, strict=True))) < len(columns):
        field["columns"].fail("lists a position twice")
    if any(offset % rows_per_sample for offset in offsets):
        field["offsets"].fail(f"must be multiples of {rows_per_sample}, the rows of one sample")

    whitener = field["whitener"].array(None, len(columns))
    if len(whitener) > len(columns):
        field["whitener"].fail("has more rows than columns")
    scatter = field["scatter"].array(len(rows), len(rows))
    if not _may_be_covariance(scatter):
        field["scatter"].fail("is no covariance")
    return RowFit(
        rows=rows,
        columns=np.array(columns, int),
        whitener=whitener,
        scatter=scatter,
        freedom=field["freedom"].whole_number(len(rows), LARGEST_COUNT),
        offsets=np.array(offsets, int),
    )


def _may_be_covariance(matrix: np.ndarray) -> bool:
    """Whether no variance is negative, and no correlation is above 2, which forgives rounding."""
    if not matrix.size or matrix.diagonal().min() < 0:
        return False
    deviations = np.sqrt(matrix.diagonal())
    return not np.any(np.abs(matrix) / 2 > np.outer(deviations, deviations))
