"""A status line for long runs."""

from __future__ import annotations

import math
import sys
import time

from topodsl.synthesis.result import relative_gap


class Progress:
    """Writes the number of nodes, the best objective, the gap and the time to standard error.

    With ``shown=None`` the line appears in a terminal or a notebook once a run has lasted a second,
    and never in a pipe.
    """

    def __init__(self, shown: bool | None) -> None:
        live = _interactive()
        self._shown = live if shown is None else shown
        self._end, self._period = ("\r", 0.5) if live else ("\n", 5.0)
        self._start = time.monotonic()
        self._next = self._start + (shown is None)
        self._line = ""
        self._written = False

    def update(self, nodes: int, incumbent: float, bound: float) -> None:
        if not self._shown:
            return
        now = time.monotonic()
        best = f"{incumbent:.6g}" if math.isfinite(incumbent) else "none"
        gap = relative_gap(incumbent, bound)
        self._line = (
            f"nodes {nodes:>7}  incumbent {best:>10}  bound {bound:>10.6g}  "
            f"gap {f'{gap:.2%}' if math.isfinite(gap) else '-':>7}  time {now - self._start:6.1f} s"
        )
        if now >= self._next:
            self._next, self._written = now + self._period, True
            print(self._line, end=self._end, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._written:
            print(self._line, file=sys.stderr, flush=True)


def _interactive() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or all(
        stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr)
    )
