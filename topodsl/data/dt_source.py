"""Where a sampling time came from. Whatever prints a sampling time says this beside it."""

from __future__ import annotations

from typing import Literal

from topodsl.data.data import Data
from topodsl.data.sampling import ORIGINS, Basis

DtSource = Literal["declared", Basis]
"""It was declared with the plant, or it is the step of a recording whose unit is known so."""


def source_of(declared_dt: float | None, data: Data | None) -> DtSource | None:
    """The source of an operating point's sampling time, or ``None`` if it has none."""
    if declared_dt:
        return "declared"
    if data is None or data.sampling is None or data.sampling.seconds is None:
        return None
    return data.sampling.basis


def dt_in_words(dt: float, source: DtSource | None) -> str:
    """Such as "0.05 s, as declared with the plant". Older design files give no source."""
    if source is None:
        return f"{dt:.6g} s, from a source that was not recorded"
    if source == "declared":
        return f"{dt:.6g} s, as declared with the plant"
    return f"{dt:.6g} s, {ORIGINS[source]}"
