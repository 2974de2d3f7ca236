"""A status line for long runs."""

from __future__ import annotations

import math
import sys
import time

from topodsl.synthesis.result import relative_gap

QUIET_SECONDS = 1.0
"""A line that nobody asked for appears after this long, so that a quick solve prints nothing."""

TERMINAL_PERIOD = 0.5
"""The seconds between two lines in a terminal or a notebook, where each overwrites the last."""

PIPE_PERIOD = 5.0
"""The seconds between two lines in a pipe or a file, which keeps them all."""


class Progress:
    """Writes the number of nodes, the best objective, the gap and the time to standard error.

    With ``shown=None`` the line appears in a terminal or a notebook once a run has lasted a second,
    and never in a pipe.
    """

    def __init__(self, shown: bool | None) -> None:
        interactive = _is_interactive()
        self._shown = interactive if shown is None else shown
        self._line_end = "\r" if interactive else "\n"
        self._period = TERMINAL_PERIOD if interactive else PIPE_PERIOD
        self._start = time.monotonic()
        self._next_due = self._start + (QUIET_SECONDS if shown is None else 0.0)
        self._line = ""
        self._has_written = False

    def update(self, nodes: int, incumbent: float, bound: float) -> None:
        if not self._shown:
            return
        now = time.monotonic()
        gap = relative_gap(incumbent, bound)
        gap_text = f"{gap:.2%}" if math.isfinite(gap) else "-"
        incumbent_text = f"{incumbent:.6g}" if math.isfinite(incumbent) else "none"
        self._line = (
            f"nodes {nodes:>7}  incumbent {incumbent_text:>10}  bound {bound:>10.6g}  "
            f"gap {gap_text:>7}  time {now - self._start:6.1f} s"
        )
        if now >= self._next_due:
            self._next_due = now + self._period
            self._has_written = True
            print(self._line, end=self._line_end, file=sys.stderr, flush=True)

    def close(self) -> None:
        """Leave the last line standing, if any was written."""
        if self._has_written:
            print(self._line, file=sys.stderr, flush=True)


def _is_interactive() -> bool:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return all(stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr))
