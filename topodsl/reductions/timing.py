"""Share a time limit between the stages of a run."""

from __future__ import annotations

import time
from dataclasses import replace

from topodsl.running.settings import Settings


def within(settings: Settings, share: float) -> Settings:
    """The same settings, with only that ``share`` of the time that is left."""
    now = time.monotonic()
    return replace(settings, deadline=now + share * (settings.deadline - now))
