"""The text of the exported C.

``$name`` and the like are filled in by `fill`. A line that starts with ``?agent`` or ``?whole`` is
kept only for that kind of controller. Start with `header`, which says what the code offers.

    module       holds                                       repeats this Python
    ----------   -----------------------------------------   ----------------------
    common       the header that all controllers share
    header       one controller's header
    design       the start of its source: the tables         `Law`
    numbers      bits, NaN and small arithmetic
    actuators    filters, limits, anti-windup and manual     `Actuators`
    register     the memory, and a step's arithmetic         `Register`
    links        an agent's messages, as structs and bytes   `Inbox` and `wire`
    calls        reset and step                              `Running`
    self_test    the replay of a recorded run
"""

from __future__ import annotations

from string import Template
from typing import Any


def fill(template: str, is_agent: bool, fields: dict[str, Any]) -> str:
    """The template's lines for an agent or for the whole controller, with the ``fields`` put in."""
    kept_mark = "?agent" if is_agent else "?whole"
    dropped_mark = "?whole" if is_agent else "?agent"
    lines = [
        line.removeprefix(kept_mark)
        for line in template.splitlines(keepends=True)
        if not line.startswith(dropped_mark)
    ]
    return Template("".join(lines)).substitute(fields)
