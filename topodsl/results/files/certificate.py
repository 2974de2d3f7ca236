"""A certificate and its uncertainty set as JSON, and back."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from topodsl.analysis.certificate import Certificate
from topodsl.analysis.promise import Promise
from topodsl.data.json_files import Field, packed_array, packed_number
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.posterior import Plausible, RowFit
from topodsl.results.files.claims import packed_claim, portable_claims, read_claims
from topodsl.results.files.layout import packed_states, with_hidden_states

_MOST_DRAWS = 10**6
"""A file may ask for no more draws than this, since verifying it repeats them all."""

_TRIAL_MATRICES = 10
"""About so many matrices over a loop's states are held at once while its claims are tried."""


def packed_certificate(
    certificate: Certificate, K: np.ndarray, delta: np.ndarray
) -> dict[str, Any]:
    plant_set = certificate.uncertainty
    scenarios, K = (
        [packed_certificate(loop, K, delta) for loop in certificate.scenarios],
        plant_set.layout.padded(K),
    )
    return {
        "scenarios": scenarios,
        "promise": certificate.promise and asdict(certificate.promise),
        "promised_cost": packed_number(certificate.promised_cost),
        "uncertainty": {
            "assumptions": plant_set.assumptions,
            "centre": packed_array(plant_set.centre),
            "whitener": packed_array(plant_set.whitener),
            "forms": list(map(packed_array, plant_set.forms)),
            "samples": packed_array(plant_set.samples),
            "radius": packed_number(plant_set.radius),
            "hidden": packed_states(plant_set.layout.states[plant_set.layout.visible :]),
            "disturbance": packed_array(plant_set.disturbance),
            "plausible": plant_set.plausible and _packed_plausible(plant_set.plausible),
        },
        "X": packed_array(certificate.X),
        "basis": packed_array(certificate.basis),
        "claims": list(map(packed_claim, portable_claims(certificate, K, delta))),
    }


def _packed_plausible(plausible: Plausible) -> dict[str, Any]:
    return {
        "level": plausible.level,
        "own_disturbance": bool(plausible.own_disturbance),
        "fits": [
            {
                "rows": fit.rows.tolist(),
                "columns": fit.columns.tolist(),
                "offsets": fit.offsets.tolist(),
                "whitener": packed_array(fit.whitener),
                "scatter": packed_array(fit.scatter),
                "freedom": int(fit.freedom),
            }
            for fit in plausible.fits
        ],
    }


def read_certificate(field: Field, layout: Layout) -> Certificate:
    """The certificate of the main loop and of each scenario, for a controller of ``layout``."""
    for loop in field["scenarios"].each():
        loop["scenarios"].each(0)
    uncertainty = field["uncertainty"]
    plant_set = _plant_set(uncertainty, with_hidden_states(uncertainty["hidden"], layout))
    n = plant_set.layout.size
    claims = read_claims(field["claims"], plant_set)
    basis = None if field["basis"].null else field["basis"].array(None, layout.m, n)
    scenarios = tuple(read_certificate(loop, layout) for loop in field["scenarios"].each())
    promise, cost = read_promise(field["promise"]), field["promised_cost"]
    promised = None if cost.null else cost.number()
    return Certificate(
        plant_set, field["X"].array(n, n), claims, basis, scenarios, promise, promised
    )


def read_promise(field: Field) -> Promise | None:
    if field.null:
        return None
    draws = field["draws"].whole(1, _MOST_DRAWS)
    if not 0 <= (stable := field["stable"].number()) <= 1:
        field["stable"].fail(f"is {stable}, and must be a share from 0 to 1")
    return Promise(draws, stable, field["caution"].number(), field["other_cost"].number())


def _plant_set(field: Field, layout: Layout) -> UncertaintySet:
    rows, columns = layout.rows, layout.size + layout.m
    whitener = field["whitener"].array(None, columns)
    side = len(whitener) + rows
    forms = [form.array(side, side) for form in field["forms"].each()]
    samples = field["samples"].array(None, None)
    disturbance = None if field["disturbance"].null else field["disturbance"].array(rows, None)
    noise = 0 if disturbance is None else layout.size * disturbance.shape[1]
    field.check_room(_TRIAL_MATRICES * (max(layout.size, side) ** 2 + noise + samples.size))
    return UncertaintySet(
        layout,
        field["centre"].array(rows, columns),
        whitener,
        np.reshape(forms, (len(forms), side, side)),
        field["samples"].array(None, side) if len(samples) else samples,
        field["radius"].number(),
        field["assumptions"].tuple_of(str),
        disturbance,
        None if field["plausible"].null else _plausible(field["plausible"], layout),
    )


def _plausible(field: Field, layout: Layout) -> Plausible:
    if not 0 < (level := field["level"].number()) < 1:
        field["level"].fail(f"is {level}, and must lie between 0 and 1")
    fits = tuple(_fit(fit, layout) for fit in field["fits"].each())
    # The measured signals are not drawn, so their rows belong to no fit.
    if sorted(row for fit in fits for row in fit.rows if row < layout.p) != list(range(layout.p)):
        field["fits"].fail("must hold each output once")
    return Plausible(level, fits, field["own_disturbance"].of(bool))


def _fit(field: Field, layout: Layout) -> RowFit:
    sensed, width = layout.p + layout.q, layout.size + layout.m
    rows = field["rows"].positions(sensed)
    columns = [entry.whole(0, width - 1) for entry in field["columns"].each()]
    offsets = [
        entry.whole(0, layout.rows - sensed) for entry in field["offsets"].each(len(columns))
    ]
    if len(set(zip(columns, offsets, strict=True))) < len(columns):
        field["columns"].fail("lists a position twice")
    if any(offset % sensed for offset in offsets):
        field["offsets"].fail(f"must be multiples of {sensed}, the rows of one sample")
    whitener = field["whitener"].array(None, len(columns))
    if len(whitener) > len(columns):
        field["whitener"].fail("has more rows than columns")
    scatter = field["scatter"].array(len(rows), len(rows))
    spread = np.sqrt(np.abs(scatter.diagonal()))
    if (
        not len(rows)
        or np.any(np.abs(scatter) / 2 > np.outer(spread, spread))
        or scatter.diagonal().min() < 0
    ):
        field["scatter"].fail("is no covariance")
    freedom = field["freedom"].whole(len(rows), 2**62)
    return RowFit(rows, np.array(columns, int), whitener, scatter, freedom, np.array(offsets, int))
