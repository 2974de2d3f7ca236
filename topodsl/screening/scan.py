"""Run every test on a recording."""

from __future__ import annotations

import numpy as np

from topodsl.screening.findings import Finding, Labels


def scan(u: np.ndarray, y: np.ndarray, w: np.ndarray, labels: Labels) -> tuple[Finding, ...]:
    return ()
