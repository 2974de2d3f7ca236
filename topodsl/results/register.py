"""The shift register behind every controller: the part of ξ that some agents' signals fill."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from topodsl.declarations.layout import Layout
from topodsl.errors import DataError, DeclarationError, MissingExtraError

Offset = tuple[np.ndarray, np.ndarray] | None


class Register:
    """u = u₀ + Kξ for the inputs of the ``driven`` agents, from the signals of the ``heard`` ones.

    It keeps only those rows and columns of K, and only those entries of ξ and the offset.
    """

    def __init__(
        self,
        K: np.ndarray,
        layout: Layout,
        offset: Offset,
        driven: Sequence[int],
        heard: Sequence[int],
    ) -> None:
        self.m, self.static = layout.m, layout.lags is None
        self.rows = np.flatnonzero(np.isin(layout.input_owner, driven))
        self.columns = np.flatnonzero(np.isin(layout.owner, heard))
        owners = np.append(layout.input_owner, layout.output_owner)
        self.signals = np.flatnonzero(np.isin(owners, heard))
        """Positions in [u; y] of the signals that one sample holds."""
        self.K = K[np.ix_(self.rows, self.columns)]
        self.K.flags.writeable = False
        level = np.zeros(len(owners)) if offset is None else np.concatenate(offset)
        self.level, self.rest = level[self.signals], level[self.rows]
        # The next ξ is a selection from [ξ; sample]: each entry takes its signal, one step newer.
        entries = list(zip(layout.channel[self.columns], layout.age[self.columns], strict=True))
        sources = entries + [(signal, -1 if self.static else 0) for signal in self.signals]
        place = {entry: k for k, entry in enumerate(sources)}
        self.source = np.array([place[signal, age - 1] for signal, age in entries], dtype=int)
        self.reset()

    def reset(self) -> None:
        self.xi, self.u, self.steps = np.zeros(len(self.columns)), self.rest, 0

    def advance(self, sample: np.ndarray) -> np.ndarray:
        """Shift one sample of ``signals`` in, and return the next input."""
        with np.errstate(over="ignore", invalid="ignore"):
            xi = np.concatenate([self.xi, sample - self.level])[self.source]
            u = self.rest + self.K @ xi
        if not np.all(np.isfinite(u)):
            raise DataError(
                f"The input overflows at step {self.steps}, with signals as large as "
                f"{np.abs(sample).max():.3g}. Check that the loop is closed on the plant that the "
                "design was made for, then call reset()."
            )
        self.xi, self.u, self.steps = xi, u, self.steps + 1
        return u.copy()

    def to_control(self, dt: Any) -> Any:
        """ξ(k+1) = (A′ + B′K) ξ(k) + E y(k) and u(k) = Kξ(k), or the static u(k) = Kx(k)."""
        if dt is not True and not (isinstance(dt, Real) and 0 < float(dt) < np.inf):
            raise DeclarationError(
                f"`dt` is the sampling time, a positive number, or True to leave it open; got "
                f"{dt!r}. The controller runs in discrete time."
            )
        if not self.K.size:
            raise DeclarationError(
                "This agent has no input, or no signal to act on, so it has no system to export. "
                "Leave it out of the interconnection."
            )
        try:
            import control
        except ImportError as error:
            raise MissingExtraError(
                'to_control needs python-control, the extra "control": pip install ".[control]".'
            ) from error
        size, own = len(self.columns), np.isin(self.signals, self.rows)
        given = self.signals >= self.m if self.static else ~own
        select = np.eye(size + len(self.signals))[self.source]
        A, B = select[:, :size], select[:, size:]
        A, B = A + B[:, own] @ self.K, B[:, given]
        parts = (A, B, self.K, np.zeros((len(self.K), B.shape[1])))
        if self.static:
            parts = (A[:0, :0], B[:0], self.K[:, :0], self.K @ B)
        names = [f"u[{k}]" if k < self.m else f"y[{k - self.m}]" for k in self.signals[given]]
        return control.ss(
            *parts,
            dt=dt if dt is True else float(dt),
            inputs=names,
            outputs=[f"u[{k}]" for k in self.rows],
        )
