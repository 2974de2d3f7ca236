"""A certificate and its uncertainty set as JSON, and back."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from topodsl.certificates.certificate import Certificate
from topodsl.certificates.promise import Promise
from topodsl.declarations.layout import Layout
from topodsl.storage.claims import packed_claim, portable_claims, read_claims
from topodsl.storage.document import (
    Field,
    packed_array,
    packed_number,
)
from topodsl.storage.layouts import (
    packed_states,
    with_states,
)
from topodsl.uncertainty.posterior import Plausible, RowFit
from topodsl.uncertainty.region import UncertaintySet

_MOST_DRAWS = 10**6


def packed_certificate(
    certificate: Certificate, K: np.ndarray, delta: np.ndarray
) -> dict[str, Any]:
    region = certificate.uncertainty
    scenarios, K = (
        [packed_certificate(loop, K, delta) for loop in certificate.scenarios],
        region.layout.padded(K),
    )
    return {
        "scenarios": scenarios,
        "promise": certificate.promise and asdict(certificate.promise),
        "promised_cost": packed_number(certificate.promised_cost),
        "uncertainty": {
            "assumptions": region.assumptions,
            "centre": packed_array(region.centre),
            "whitener": packed_array(region.whitener),
            "forms": list(map(packed_array, region.forms)),
            "samples": packed_array(region.samples),
            "radius": packed_number(region.radius),
            "hidden": packed_states(region.layout.states[region.layout.visible :]),
            "disturbance": packed_array(region.disturbance),
            "plausible": region.plausible and _packed_plausible(region.plausible),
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
    region = _region(field["uncertainty"], with_states(field["uncertainty"]["hidden"], layout))
    n = region.layout.size
    claims = read_claims(field["claims"], region)
    basis = None if field["basis"].null else field["basis"].array(None, layout.m, n)
    scenarios = tuple(read_certificate(loop, layout) for loop in field["scenarios"].each())
    promise, cost = read_promise(field["promise"]), field["promised_cost"]
    promised = None if cost.null else cost.number()
    return Certificate(region, field["X"].array(n, n), claims, basis, scenarios, promise, promised)


def read_promise(field: Field) -> Promise | None:
    if field.null:
        return None
    draws = field["draws"].whole(1, _MOST_DRAWS)
    return Promise(draws, *(field[key].number() for key in ("stable", "caution", "other_cost")))


def _region(field: Field, layout: Layout) -> UncertaintySet:
    rows, columns = layout.rows, layout.size + layout.m
    whitener = field["whitener"].array(None, columns)
    side = len(whitener) + rows
    forms = [form.array(side, side) for form in field["forms"].each()]
    samples = field["samples"].array(None, None)
    return UncertaintySet(
        layout,
        field["centre"].array(rows, columns),
        whitener,
        np.reshape(forms, (len(forms), side, side)),
        field["samples"].array(None, side) if len(samples) else samples,
        field["radius"].number(),
        field["assumptions"].tuple_of(str),
        None if field["disturbance"].null else field["disturbance"].array(rows, None),
        None if field["plausible"].null else _plausible(field["plausible"], layout),
    )


def _plausible(field: Field, layout: Layout) -> Plausible:
    if not 0 < (level := field["level"].number()) < 1:
        field["level"].fail(f"is {level}, and must lie between 0 and 1")
    fits = []
    for fit in field["fits"].each():
        rows = fit["rows"].positions(layout.p + layout.q)
        columns = np.array(
            [k.whole(0, layout.size + layout.m - 1) for k in fit["columns"].each()], dtype=int
        )
        most = layout.rows - layout.p - layout.q
        offsets = np.array([k.whole(0, most) for k in fit["offsets"].each(len(columns))], dtype=int)
        if len(set(zip(columns.tolist(), offsets.tolist(), strict=True))) < len(columns):
            fit["columns"].fail("lists a position twice")
        whitener = fit["whitener"].array(None, len(columns))
        scatter = fit["scatter"].array(len(rows), len(rows))
        fits.append(
            RowFit(
                rows, columns, whitener, scatter, fit["freedom"].whole(len(rows), 2**62), offsets
            )
        )
    return Plausible(level, tuple(fits), field["own_disturbance"].of(bool))
