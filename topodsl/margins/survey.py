"""Every margin of a loop."""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np

from topodsl.declarations.layout import Agent
from topodsl.margins.closed_loop import ClosedLoop
from topodsl.margins.delays import delay_margin
from topodsl.margins.disk import disk_margin
from topodsl.margins.outages import is_stable, survives
from topodsl.margins.realisation import at_inputs, at_links, stored_inputs
from topodsl.margins.report import Margins

logger = logging.getLogger(__name__)


def margins_of(loop: ClosedLoop, label: Callable[[int], Agent], dt: float | None) -> Margins:
    """The margins of ``loop``, with each agent named by ``label``."""
    logger.info("Finding the outages that destabilise a loop of %d states.", len(loop.A))
    lost = [link for link in loop.links if not survives(loop, [link])]
    outages = [(label(loop.layout.index(a)), label(loop.layout.index(b))) for a, b in lost]
    # With its sensors held, all that feeds back in the controller is its memory of u.
    stored = stored_inputs(loop.layout)
    alone = bool(np.all(np.abs(np.linalg.eigvals(loop.A[np.ix_(stored, stored)])) < 1))
    if not is_stable(loop):
        return Margins(False, 0.0, 0, 0, outages, alone, dt)
    logger.info("Finding its disk margin and its delay margins.")
    inputs, links = (
        delay_margin(broken(loop.region, loop.K), loop.layout.lag)
        for broken in (at_inputs, at_links)
    )
    return Margins(True, disk_margin(loop), inputs, links, outages, alone, dt)
