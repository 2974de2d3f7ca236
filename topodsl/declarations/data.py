"""Recorded inputs and outputs."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Sequence
from dataclasses import FrozenInstanceError
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from topodsl.console import printable
from topodsl.declarations.episodes import (
    Signals,
    check_alike,
    check_distinct,
    checked_episode,
    level_of,
)
from topodsl.declarations.keywords import keywords_checked
from topodsl.declarations.noise import Noise, noise_models
from topodsl.errors import DataError, DataWarning, warn
from topodsl.tables.recording import read_recording
from topodsl.tables.sampling import Sampling

Episode = tuple[np.ndarray, np.ndarray]
Columns = str | int | Sequence[str | int]
Noises = Noise | Sequence[Noise] | None


@keywords_checked
class Data:
    """A recording: one row a sample, one column a signal, in agent order.

    ``u`` and ``y`` are arrays, or pandas frames or series.
    ``noise`` is one noise model, a list of them, or ``None`` for noise-free data. ``offset`` is
    the operating point to remove: ``"first"``, ``"mean"``, or a pair (u₀, y₀) whose entries are
    each one of those words, ``None``, a number or a vector. A design's controller puts it back.
    ``measured`` holds signals that are recorded but not commanded, such as the weather. Their
    level is their first row if the outputs' offset is ``"first"``, zero if no offset is declared
    at all, and otherwise their mean.
    """

    episodes: tuple[Episode, ...]
    """As recorded, with the operating point still in."""
    measured: tuple[np.ndarray, ...]
    """The measured signals of each episode, as recorded. With none, they have no columns."""
    noise: tuple[Noise, ...]
    offset: Episode
    offset_rule: tuple[str | None, str | None]
    """How the offsets of u and y were declared: "first", "mean", "given" or None."""
    sampling: Sampling | None = None
    """The steps of the time column, where the data came from a file that has one."""

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        noise: Noises = None,
        offset: Any = None,
        *,
        measured: ArrayLike | None = None,
    ) -> None:
        self._hold([checked_episode("", u, y, measured)], noise, offset)

    @classmethod
    @keywords_checked
    def from_episodes(
        cls, episodes: Iterable[Sequence[ArrayLike]], noise: Noises = None, offset: Any = None
    ) -> Data:
        """Several ``episodes`` of one plant. No sample spans two of them.

        Each is a pair (u, y), or each is (u, y, w) with measured signals w.
        ``noise`` and ``offset`` are as in `Data`.
        """
        if not isinstance(episodes, Iterable):
            raise DataError(f"`episodes` must be a list of pairs (u, y); got {episodes!r}.")
        runs = []
        for number, signals in enumerate(episodes):
            if not isinstance(signals, tuple | list) or len(signals) not in (2, 3):
                raise DataError(
                    f"Episode {number} is not a pair: pass [(u, y), (u, y), ...], or "
                    "[(u, y, w), ...] with measured signals w."
                )
            runs.append(checked_episode(f" of episode {number}", *signals))
            check_alike(runs[0], runs[-1], number)
        if not runs:
            raise DataError("`episodes` is empty: pass at least one pair (u, y).")
        data = object.__new__(cls)
        data._hold(runs, noise, offset)
        return data

    @classmethod
    @keywords_checked
    def from_file(
        cls,
        path: str | os.PathLike[str],
        inputs: Columns,
        outputs: Columns,
        noise: Noises = None,
        offset: Any = None,
        *,
        measured: Columns | None = None,
        time: str | int | Literal[False] | None = None,
        gaps: Literal["error", "split"] = "error",
        missing: float | Sequence[float] | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        delimiter: str | None = None,
        sheet: str | int | None = None,
    ) -> Data:
        """Read ``path``: CSV, TSV, a whitespace table, .lvm, .xlsx, .mat (up to -v7) or .npz.

        ``inputs`` and ``outputs`` list columns in agent order, by name or by position from 0.
        ``measured`` lists those that are recorded but not commanded.
        ``time`` is the time column, which shows gaps and fills ``sampling``: by default one that
        is plainly named so, and none if ``False``. A bad cell or a jump in time is an error that
        names its row; with ``gaps="split"`` it ends one episode and the next row starts another.
        ``missing`` lists numbers that mark a bad cell, such as -9999. A cell that the file flags as
        bad is one too, and an unlisted marker is an error; ``missing=[]`` reads both as samples.
        ``encoding``, ``decimal`` ("." or ","), ``delimiter`` (" " for any whitespace) and
        ``sheet`` (a name or position) are needed only where the file leaves them open.
        ``noise`` and ``offset`` are as in `Data`.
        """
        recording = read_recording(
            path,
            inputs,
            outputs,
            measured=measured,
            time=time,
            gaps=gaps,
            missing=missing,
            encoding=encoding,
            decimal=decimal,
            delimiter=delimiter,
            sheet=sheet,
        )
        data = cls.from_episodes(recording.episodes, noise, offset)
        object.__setattr__(data, "sampling", recording.sampling)
        for remark in recording.remarks:
            warn(remark, DataWarning)
        return data

    @keywords_checked
    def under(self, noise: Noises) -> Data:
        """The same recording under another ``noise``: one model, a list, or ``None``."""
        data = copy.copy(self)
        object.__setattr__(data, "noise", noise_models(noise))
        return data

    @property
    def u(self) -> np.ndarray:
        """The inputs less the offset, every episode stacked."""
        return np.vstack([u for u, _ in self.deviations])

    @property
    def y(self) -> np.ndarray:
        """The outputs less the offset, every episode stacked."""
        return np.vstack([y for _, y in self.deviations])

    @property
    def deviations(self) -> list[Episode]:
        """The episodes less the offset: what a design is made from."""
        return [(u - self.offset[0], y - self.offset[1]) for u, y in self.episodes]

    @property
    def measured_deviations(self) -> list[np.ndarray]:
        """The measured signals of each episode, less their level."""
        if self.offset_rule == (None, None):
            return list(self.measured)
        rule = "first" if self.offset_rule[1] == "first" else "mean"
        level = level_of("measured", rule, np.vstack(self.measured))
        return [w - level for w in self.measured]

    def __repr__(self) -> str:
        u, y = self.episodes[0]
        width = self.measured[0].shape[1]
        measured = f"{width} measured, " if width else ""
        return printable(
            f"Data({sum(len(u) for u, _ in self.episodes)} samples in {len(self.episodes)} "
            f"episode(s), {u.shape[1]} inputs, {y.shape[1]} outputs, {measured}"
            f"{', '.join(map(repr, self.noise)) or 'noise-free'})"
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(
            f"Data cannot be changed, so `{name}` cannot be set. Make a new one, or call "
            "data.under(noise) for another noise model."
        )

    def _hold(self, episodes: list[Signals], noise: Noises, offset: Any) -> None:
        if offset is None or isinstance(offset, str):
            offset = (offset, offset)
        if not isinstance(offset, tuple | list) or len(offset) != 2:
            raise DataError(f'`offset` takes "first", "mean" or a pair (u0, y0); got {offset!r}.')
        u, y, w = (np.vstack(signal) for signal in zip(*episodes, strict=True))
        check_distinct(u, y, w)
        point = level_of("u", offset[0], u), level_of("y", offset[1], y)
        rule = tuple(side if isinstance(side, str | None) else "given" for side in offset)
        object.__setattr__(self, "episodes", tuple(episode[:2] for episode in episodes))
        object.__setattr__(self, "measured", tuple(episode[2] for episode in episodes))
        object.__setattr__(self, "noise", noise_models(noise))
        object.__setattr__(self, "offset", point)
        object.__setattr__(self, "offset_rule", rule)
