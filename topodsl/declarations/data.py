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
from topodsl.declarations.arrays import real_array, shape_of
from topodsl.declarations.keywords import keywords_checked
from topodsl.declarations.noise import Noise, noise_models
from topodsl.errors import DataError, DataWarning, warn
from topodsl.tables.frames import frame_values, index_remark, is_frame
from topodsl.tables.recording import read_recording
from topodsl.tables.sampling import Sampling

Episode = tuple[np.ndarray, np.ndarray]
Signals = tuple[np.ndarray, np.ndarray, np.ndarray]
"""An episode with its measured signals: (u, y, w)."""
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
        self._hold([_episode("", u, y, measured)], noise, offset)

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
            runs.append(_episode(f" of episode {number}", *signals))
            _check_alike(runs[0], runs[-1], number)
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
        level = _level("measured", rule, np.vstack(self.measured))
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
        _check_distinct(u, y, w)
        point = _level("u", offset[0], u), _level("y", offset[1], y)
        rule = tuple(side if isinstance(side, str | None) else "given" for side in offset)
        object.__setattr__(self, "episodes", tuple(episode[:2] for episode in episodes))
        object.__setattr__(self, "measured", tuple(episode[2] for episode in episodes))
        object.__setattr__(self, "noise", noise_models(noise))
        object.__setattr__(self, "offset", point)
        object.__setattr__(self, "offset_rule", rule)


def _episode(where: str, u: ArrayLike, y: ArrayLike, w: ArrayLike | None = None) -> Signals:
    inputs, outputs = _signal("u", u, where), _signal("y", y, where)
    if len(inputs) != len(outputs):
        fix = "Both need one row for each sample."
        if inputs.shape[1] == outputs.shape[1] > max(len(inputs), len(outputs)):
            fix = "Samples go in rows, so pass `u.T` and `y.T`."
        elif inputs.shape[1] == len(outputs) > len(inputs):
            fix = "Samples go in rows, so pass `u.T`."
        elif outputs.shape[1] == len(inputs):
            fix = "Samples go in rows, so pass `y.T`."
        raise DataError(f"`u`{where} is {shape_of(inputs)} and `y` is {shape_of(outputs)}. {fix}")
    measured = _measured(w, len(inputs), where)
    if remark := index_remark({"u": u, "y": y, "measured": w}, where):
        warn(remark, DataWarning)
    return inputs, outputs, measured


def _measured(w: ArrayLike | None, samples: int, where: str) -> np.ndarray:
    if w is None or getattr(w, "shape", None) == (samples, 0):
        return np.zeros((samples, 0))
    measured = _signal("measured", w, where)
    if len(measured) != samples:
        fix = "It needs one row for each."
        if measured.shape[1] == samples:
            fix = "Samples go in rows, so pass its transpose, or np.column_stack of its signals."
        raise DataError(
            f"`measured`{where} is {shape_of(measured)}, but `u` and `y` have {samples} samples. "
            f"{fix}"
        )
    return measured


def _check_alike(first: Signals, later: Signals, number: int) -> None:
    if bool(first[2].size) != bool(later[2].size):
        having, lacking = (0, number) if first[2].size else (number, 0)
        raise DataError(
            f"Episode {having} has measured signals and episode {lacking} has none: pass "
            "(u, y, w) for every episode, or (u, y) for every episode."
        )
    for name, one, other in zip(("u", "y", "measured"), first, later, strict=True):
        if one.shape[1] != other.shape[1]:
            raise DataError(
                f"`{name}` is {shape_of(one)} in episode 0 and {shape_of(other)} in "
                f"episode {number}: all need the same columns, with samples in rows."
            )


def _check_distinct(u: np.ndarray, y: np.ndarray, w: np.ndarray) -> None:
    for at in np.flatnonzero(np.ptp(w, axis=0)):
        for name, signals in ("u", u), ("y", y):
            if len(same := np.flatnonzero((signals == w[:, [at]]).all(axis=0))):
                raise DataError(
                    f"Column {at} of `measured` is the same as column {same[0]} of `{name}`. A "
                    "signal is an input, an output or measured: leave it out of one of them."
                )


def _signal(name: str, value: ArrayLike, where: str) -> np.ndarray:
    if is_frame(value):
        value = frame_values(f"`{name}`{where}", value)
    try:
        array = real_array(name, value, DataError)
    except DataError as error:
        advice = ""
        if "not finite" in str(error):
            advice = " Cut the recording at the bad rows and pass the pieces to Data.from_episodes."
        raise DataError(str(error).replace(f"`{name}`", f"`{name}`{where}", 1) + advice) from None
    if array.ndim not in (1, 2) or array.size == 0:
        raise DataError(
            f"`{name}`{where} is {shape_of(array)}: it needs a row for each sample and a column "
            "for each signal. For several runs use Data.from_episodes."
        )
    return array.reshape(len(array), -1)


def _level(name: str, value: Any, samples: np.ndarray) -> np.ndarray:
    if isinstance(value, str):
        if value not in ("first", "mean"):
            raise DataError(f'An `offset` is "first", "mean", None or numbers; got {value!r}.')
        value = samples[0] if value == "first" else samples.mean(axis=0)
    level = real_array("offset", 0 if value is None else value, DataError)
    if level.shape not in ((), samples.shape[1:]):
        raise DataError(
            f"The offset of `{name}` has shape {shape_of(level)}, but `{name}` has "
            f"{samples.shape[1]} columns: pass one number, or one for each column."
        )
    return real_array("offset", np.broadcast_to(level, samples.shape[1:]))
