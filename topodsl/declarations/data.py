"""Recorded inputs and outputs."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from topodsl.declarations.arrays import real_array, shape_of
from topodsl.declarations.keywords import keywords_checked
from topodsl.declarations.noise import Noise, noise_models
from topodsl.errors import DataError, DataWarning, warn
from topodsl.tables.frames import frame_values, index_remark, is_frame
from topodsl.tables.recording import read_recording
from topodsl.tables.sampling import Sampling

Episode = tuple[np.ndarray, np.ndarray]
Columns = str | int | Sequence[str | int]
Noises = Noise | Sequence[Noise] | None


@keywords_checked
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Data:
    """A recording: one row a sample, one column a signal, in agent order.

    ``u`` and ``y`` are arrays, or pandas frames or series.
    ``noise`` is one noise model, a list of them, or ``None`` for noise-free data. ``offset`` is
    the operating point to remove: ``"first"``, ``"mean"``, or a pair (u₀, y₀) whose entries are
    each one of those words, ``None``, a number or a vector. A design's controller puts it back.
    """

    episodes: tuple[Episode, ...]
    """As recorded, with the operating point still in."""
    noise: tuple[Noise, ...]
    offset: Episode
    sampling: Sampling | None = None
    """The steps of the time column, where the data came from a file that has one."""

    def __init__(
        self, u: ArrayLike, y: ArrayLike, noise: Noises = None, offset: Any = None
    ) -> None:
        self._hold([_episode(u, y, "")], noise, offset)

    @classmethod
    @keywords_checked
    def from_episodes(
        cls,
        episodes: Iterable[tuple[ArrayLike, ArrayLike]],
        noise: Noises = None,
        offset: Any = None,
    ) -> Data:
        """Several ``episodes`` of one plant, each a pair (u, y). No sample spans two of them.

        ``noise`` and ``offset`` are as in `Data`.
        """
        if not isinstance(episodes, Iterable):
            raise DataError(f"`episodes` must be a list of pairs (u, y); got {episodes!r}.")
        runs = []
        for number, pair in enumerate(episodes):
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise DataError(f"Episode {number} is not a pair: pass [(u, y), (u, y), ...].")
            runs.append(_episode(pair[0], pair[1], f" of episode {number}"))
            for name, first, last in zip("uy", runs[0], runs[-1], strict=True):
                if first.shape[1] != last.shape[1]:
                    raise DataError(
                        f"`{name}` is {shape_of(first)} in episode 0 and {shape_of(last)} in "
                        f"episode {number}: all need the same columns, with samples in rows."
                    )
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
        time: str | int | Literal[False] | None = None,
        gaps: Literal["error", "split"] = "error",
        encoding: str | None = None,
        decimal: str | None = None,
        delimiter: str | None = None,
        sheet: str | int | None = None,
    ) -> Data:
        """Read ``path``: CSV, TSV, a whitespace table, .xlsx, .mat (up to -v7) or .npz.

        ``inputs`` and ``outputs`` list columns in agent order, by name or by position from 0.
        ``time`` is the time column, which shows gaps and fills ``sampling``: by default one that
        is plainly named so, and none if ``False``. A bad cell or a jump in time is an error that
        names its row; with ``gaps="split"`` it ends one episode and the next row starts another.
        ``encoding``, ``decimal`` ("." or ","), ``delimiter`` (" " for any whitespace) and
        ``sheet`` (a name or position) are needed only where the file leaves them open.
        ``noise`` and ``offset`` are as in `Data`.
        """
        recording = read_recording(
            path,
            inputs,
            outputs,
            time=time,
            gaps=gaps,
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

    def __repr__(self) -> str:
        u, y = self.episodes[0]
        return (
            f"Data({sum(len(u) for u, _ in self.episodes)} samples in {len(self.episodes)} "
            f"episode(s), {u.shape[1]} inputs, {y.shape[1]} outputs, "
            f"{', '.join(map(repr, self.noise)) or 'noise-free'})"
        )

    def _hold(self, episodes: list[Episode], noise: Noises, offset: Any) -> None:
        if offset is None or isinstance(offset, str):
            offset = (offset, offset)
        if not isinstance(offset, tuple | list) or len(offset) != 2:
            raise DataError(f'`offset` takes "first", "mean" or a pair (u0, y0); got {offset!r}.')
        point = tuple(
            _level(name, offset[side], np.vstack([episode[side] for episode in episodes]))
            for side, name in enumerate("uy")
        )
        object.__setattr__(self, "episodes", tuple(episodes))
        object.__setattr__(self, "noise", noise_models(noise))
        object.__setattr__(self, "offset", point)


def _episode(u: ArrayLike, y: ArrayLike, where: str) -> Episode:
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
    if remark := index_remark(u, y, where):
        warn(remark, DataWarning)
    return inputs, outputs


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
