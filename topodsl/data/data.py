"""`Data`, a recording of a plant's inputs, outputs and measured signals.

However a recording is made, its episodes are checked, its offsets are found, and it is screened for
suspect samples. If a fit will leave some samples out, the offsets are found again without them.

Two functions follow the class. They serve the rest of the package and are not for users, but they
need a recording's private state: `with_episodes` derives one recording from another, and
`screening_note` tells a design which equations were left out.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Sequence
from dataclasses import FrozenInstanceError, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from topodsl.checks import flag, is_whole, keywords_checked
from topodsl.console import printable
from topodsl.data.episodes import (
    SIGNAL_NAMES,
    Signals,
    check_measured_are_distinct,
    checked_episodes,
    column_names,
)
from topodsl.data.files.recording import read_recording
from topodsl.data.offsets import declared_offsets, level_of
from topodsl.data.sampling import Sampling, slowed
from topodsl.data.screening.column import stretches
from topodsl.data.screening.extremes import extreme_rows, without_extremes
from topodsl.data.screening.findings import (
    LEFT_OUT_KINDS,
    Finding,
    Labels,
    assumption_note,
    first_sound_row,
    left_out_samples,
    missed_samples_warning,
    warning_texts,
)
from topodsl.data.screening.picture import plot_recording
from topodsl.data.screening.scan import scan
from topodsl.errors import DataError, DataWarning, warn
from topodsl.plant.noise import Confidence, Noise, Posterior, noise_models

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Episode = tuple[np.ndarray, np.ndarray]
Columns = str | int | Sequence[str | int]
NoiseModels = Noise | Sequence[Noise] | None


@keywords_checked
class Data:
    """A recording of a plant, with one row for each sample and one column for each signal.

    The recording is screened when it is made. Suspect samples are listed in ``findings`` and named
    in a `DataWarning`. The arrays that you pass are copied, and never altered.

    Parameters
    ----------
    u, y : array, or pandas frame or series
        The inputs and the outputs, with their columns in the order of the agents.
    noise : noise model or list of them, optional
        What is known of the noise, such as ``Posterior(0.95)``. Without it, the recording is
        taken to be free of noise.
    offset : "first", "mean", (u0, y0) or (u0, y0, w0), optional
        The steady levels, which are removed before the fit and which the controller puts back.
        Each entry is "first", "mean", None, a number or a vector. Where the fit leaves samples
        out, they do not spoil the two words. Without w0, the level of the measured signals is their
        first row if y0 is "first", zero if no offset is declared at all, and otherwise their mean.
    measured : array, or pandas frame or series, optional
        Signals that are recorded but not commanded, such as the weather.
    screen : bool, default True
        Whether a fit under `Posterior` or `Confidence` leaves out the equations that touch a
        dropout, a spike or a stuck sensor. The warnings are given either way.

    Examples
    --------
    >>> import numpy as np
    >>> from topodsl import Data, Posterior
    >>> u, y = np.random.default_rng(0).normal(size=(2, 200, 2))
    >>> Data(u, y + 50, Posterior(0.95), offset=(0, 50))
    Data(200 samples in 1 episode(s), 2 inputs, 2 outputs, Posterior(level=0.95))
    """

    episodes: tuple[Episode, ...]
    """The pairs (u, y) as recorded, with the offset still in."""
    measured: tuple[np.ndarray, ...]
    """The measured signals of each episode, as recorded. With none, they have no columns."""
    noise: tuple[Noise, ...]
    offset: Episode
    offset_rule: tuple[str | None, str | None]
    """How the offsets of u and y were declared: "first", "mean", "given" or None."""
    measured_offset: np.ndarray
    """The level of the measured signals."""
    measured_rule: str | None
    """How that level was declared, as in ``offset_rule``, or "assumed" if it was left out."""
    screen: bool
    findings: tuple[Finding, ...]
    """The suspect samples. Each finding has a ``kind``, a ``column``, ``rows`` and ``advice``."""
    sampling: Sampling | None = None
    """The steps of the time column, where the data came from a file that has one."""

    _labels: Labels
    _offset_values: tuple[str | np.ndarray | None, ...]
    """The offsets of u, y and w as they were declared, each a word, its numbers or None."""
    _uncut: Data | None = None
    """The recording that this one was cut from, if it is the result of `screened`."""

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        noise: NoiseModels = None,
        offset: Any = None,
        *,
        measured: ArrayLike | None = None,
        screen: bool = True,
    ) -> None:
        episode = (u, y, measured)
        self._store(checked_episodes([episode], numbered=False))
        self._relabel(names=column_names(episode, self._labels.widths))
        self._declare(noise, offset, screen)

    @classmethod
    @keywords_checked
    def from_episodes(
        cls,
        episodes: Iterable[Sequence[ArrayLike]],
        noise: NoiseModels = None,
        offset: Any = None,
        *,
        screen: bool = True,
    ) -> Data:
        """Several runs of one plant. No equation of a fit spans two of them.

        Parameters
        ----------
        episodes : list
            Each episode is a pair (u, y), or each is (u, y, w) with measured signals w.
        noise, offset, screen
            As in `Data`.

        Returns
        -------
        Data

        Examples
        --------
        >>> from topodsl import Data
        >>> Data.from_episodes([([1, 0, 0], [0, 1, 0.5]), ([0, 2], [4, 2])])
        Data(5 samples in 2 episode(s), 1 inputs, 1 outputs, noise-free)
        """
        if not isinstance(episodes, Iterable):
            raise DataError(f"`episodes` must be a list of pairs (u, y); got {episodes!r}.")
        given = list(episodes)
        data = object.__new__(cls)
        data._store(checked_episodes(given))
        data._relabel(names=column_names(given[0], data._labels.widths))
        data._declare(noise, offset, screen)
        return data

    @classmethod
    @keywords_checked
    def from_file(
        cls,
        path: str | os.PathLike[str],
        inputs: Columns,
        outputs: Columns,
        noise: NoiseModels = None,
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
        screen: bool = True,
    ) -> Data:
        """Read a recording from a file.

        Parameters
        ----------
        path : str or path
            A text table (CSV, TSV or columns apart by spaces), or a LabVIEW .lvm or .tdms, Excel
            .xlsx, MATLAB or Modelica .mat, HDF5, Parquet, NumPy .npz or COMTRADE file. It may be
            compressed, as in .csv.gz. Some formats need an extra, which the error names.
        inputs, outputs : list of str or int
            The columns in the order of the agents, each by its name or its position from 0. In a
            log with one row for each tag and instant, they are tags. In a MATLAB file they are
            variables, such as "u", "u[0]" or "out.signals[0].values".
        noise, offset, screen
            As in `Data`.
        measured : list of str or int, optional
            The columns that are recorded but not commanded.
        time : str, int or False, optional
            The time column. By default it is found by its name or its content. It puts the rows
            oldest first, aligns signals that each have their own time column, shows gaps and
            fills ``sampling``. With False, the rows are taken as they stand.
        gaps : "error" or "split", default "error"
            By default a bad cell or a jump in time is an error that names its row. With "split"
            it ends one episode, and the next whole row starts another.
        missing : float or list of float, optional
            The numbers that mark a bad cell, such as -9999. A cell that the file flags as bad
            counts as one too, and a marker that is not listed is an error. With ``missing=[]``
            both are read as samples.
        encoding, decimal, delimiter, sheet : optional
            These are needed only where the file leaves them open. ``decimal`` is "." or ",",
            a ``delimiter`` of " " means any whitespace, and ``sheet`` is a name or a position.

        Returns
        -------
        Data

        Raises
        ------
        FileError
            If the file cannot be read.
        MissingExtraError
            If its format needs an extra that is not installed.

        Examples
        --------
        >>> from pathlib import Path
        >>> from topodsl import Data
        >>> _ = Path("log.csv").write_text("time,valve,level\\n0,1,0.0\\n2,0,0.5\\n4,1,0.3\\n")
        >>> print(Data.from_file("log.csv", inputs=["valve"], outputs=["level"]).sampling)
        even sampling: step 2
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
        for remark in recording.remarks:
            warn(remark, DataWarning)
        data = object.__new__(cls)
        data._store(checked_episodes(recording.episodes))
        data._set(sampling=recording.sampling)
        data._relabel(names=recording.names)
        if recording.rows:
            data._relabel(rows=recording.rows, of_file=True)
        data._declare(noise, offset, screen)
        return data

    @keywords_checked
    def under(self, noise: NoiseModels) -> Data:
        """The same recording under another noise model.

        Parameters
        ----------
        noise : noise model, list of them, or None
            As in `Data`.

        Returns
        -------
        Data
        """
        data = self._copy(noise=noise_models(noise))
        if data._leaves_samples_out != self._leaves_samples_out:
            data._find_levels()
        return data

    @keywords_checked
    def every(self, n: int, start: int | Sequence[int] = 0) -> Data:
        """The recording at a sampling time that is ``n`` times as long.

        It keeps every n-th output sample, and averages the inputs and the measured signals from
        each kept sample up to the next. Use it where the outputs were really sampled only that
        often. A controller that is designed from the result must run at the longer sampling time.

        Parameters
        ----------
        n : int
            How many rows lie between the output samples that are kept.
        start : int or list of int, default 0
            The first sample to keep in each episode, counted from 0. A list has one entry for
            each episode.

        Returns
        -------
        Data
            It has the same noise models and offset, and is screened afresh.

        Examples
        --------
        >>> from topodsl import Data
        >>> slow = Data([1, 3, 5, 7, 9, 9], [10, 11, 13, 16, 20, 25]).every(2)
        >>> slow.u.ravel().tolist(), slow.y.ravel().tolist()
        ([2.0, 6.0, 9.0], [10.0, 13.0, 20.0])
        """
        starts = _checked_starts(n, start, [len(y) for _, y in self.episodes])
        episodes = []
        rows = []
        for signals, numbers, first in zip(self._signals, self._labels.rows, starts, strict=True):
            if first < len(signals.y):
                episodes.append(_downsampled(signals, n, first))
                rows.append(numbers[first::n])

        data = with_episodes(self, episodes, self.offset, self.measured_offset)
        data._set(_labels=replace(self._labels, rows=rows), _uncut=None)
        if self.sampling is not None:
            data._set(sampling=slowed(self.sampling, n))

        data._screen(known=self.findings)
        warning = missed_samples_warning(self.findings, self._labels, n, starts)
        if warning:
            warn(warning, DataWarning)
        if data._leaves_samples_out:
            # A "first" or a "mean" may have included samples that are only now seen to be suspect.
            data._set(_offset_values=self._offset_values)
            data._find_levels()
        return data

    @keywords_checked
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the signals as recorded, one above the other, with the suspect stretches marked.

        Each signal has its own scale, and its range stands beside it. Episodes follow one another,
        with a dotted line between them. Of more than 24 signals, the suspect ones are shown first.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. A new figure is made if this is left out.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_recording(self._stacked, self._labels, self.findings, ax)

    @cached_property
    def screened(self) -> Data:
        """The recording that a fit uses, with the same offset and noise models.

        Under `Posterior` or `Confidence` with ``screen=True``, it is cut into episodes at the
        dropouts, spikes and stuck stretches. If nothing is to be left out, it is this recording.
        """
        if not self._leaves_samples_out:
            self._refuse_extremes()
            return self
        lengths = [len(y) for _, y in self.episodes]
        usable = ~left_out_samples(self.findings, sum(lengths))
        usable_by_episode = np.split(usable, np.cumsum(lengths)[:-1])
        pieces = []
        for (u, y, w), mask in zip(self._signals, usable_by_episode, strict=True):
            for first, end in zip(*stretches(mask), strict=True):
                pieces.append(Signals(u=u[first:end], y=y[first:end], w=w[first:end]))
        if not pieces:
            raise DataError(
                "Every row of the recording has a suspect sample, so nothing is left to fit. "
                f"{self.findings[0].description} Mend the recording, or pass screen=False."
            )
        data = with_episodes(self, pieces, self.offset, self.measured_offset)
        data._set(_uncut=self._copy())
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
        u0, y0 = self.offset
        return [(u - u0, y - y0) for u, y in self.episodes]

    @property
    def measured_deviations(self) -> list[np.ndarray]:
        """The measured signals of each episode, less their level."""
        return [w - self.measured_offset for w in self.measured]

    def __repr__(self) -> str:
        u, y, w = self._signals[0]
        samples = sum(len(outputs) for _, outputs in self.episodes)
        measured = f"{w.shape[1]} measured, " if w.shape[1] else ""
        noise = ", ".join(map(repr, self.noise)) if self.noise else "noise-free"
        return printable(
            f"Data({samples} samples in {len(self.episodes)} episode(s), {u.shape[1]} inputs, "
            f"{y.shape[1]} outputs, {measured}{noise})"
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(
            f"Data cannot be changed, so `{name}` cannot be set. Make a new one, or call "
            "data.under(noise) for another noise model."
        )

    @property
    def _signals(self) -> list[Signals]:
        """The inputs, outputs and measured signals of each episode, as recorded."""
        return [Signals(u, y, w) for (u, y), w in zip(self.episodes, self.measured, strict=True)]

    @property
    def _stacked(self) -> Signals:
        """The signals as recorded, with the episodes stacked. A single episode is not copied."""
        episodes = self._signals
        if len(episodes) == 1:
            return episodes[0]
        return Signals(
            u=np.vstack([episode.u for episode in episodes]),
            y=np.vstack([episode.y for episode in episodes]),
            w=np.vstack([episode.w for episode in episodes]),
        )

    @property
    def _leaves_samples_out(self) -> bool:
        """Whether a fit skips some suspect samples of this recording."""
        statistical = any(isinstance(model, Confidence | Posterior) for model in self.noise)
        if not (self.screen and statistical):
            return False
        return any(finding.kind in LEFT_OUT_KINDS for finding in self.findings)

    def _set(self, **values: Any) -> None:
        """Set attributes, which `__setattr__` refuses to do."""
        vars(self).update(values)

    def _relabel(self, **changes: Any) -> None:
        self._set(_labels=replace(self._labels, **changes))

    def _copy(self, **changes: Any) -> Data:
        data = copy.copy(self)
        vars(data).pop("screened", None)  # The cached value may not hold after the changes.
        data._set(**changes)
        return data

    def _store(self, episodes: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> None:
        """Keep the episodes (u, y, w), with nameless columns and with rows counted from 0."""
        m, p, q = (signal.shape[1] for signal in episodes[0])
        labels = Labels(
            widths=(m, p, q),
            names=[""] * (m + p + q),
            rows=[range(len(u)) for u, _, _ in episodes],
        )
        self._set(
            episodes=tuple((_read_only(u), _read_only(y)) for u, y, _ in episodes),
            measured=tuple(_read_only(w) for _, _, w in episodes),
            _labels=labels,
        )

    def _declare(self, noise: NoiseModels, offset: Any, screen: bool) -> None:
        """Check the options, screen the stored episodes, and find the levels."""
        check_measured_are_distinct(self._stacked)
        of_u, of_y, of_w = declared_offsets(offset)
        self._set(
            noise=noise_models(noise),
            screen=flag("screen", screen),
            findings=(),
            offset_rule=(of_u.rule, of_y.rule),
            measured_rule=of_w.rule,
            _offset_values=(of_u.value, of_y.value, of_w.value),
        )
        self._find_levels()  # A wrong offset is refused before screening gives any warning.
        self._screen()
        if self._leaves_samples_out:
            self._find_levels()

    def _screen(self, known: Sequence[Finding] = ()) -> None:
        """Look for suspect samples, and warn of those that are not ``known`` already.

        A column that was filled in on a grid and still is draws its warning again.
        """
        u, y, w = self._stacked
        self._set(findings=scan(u, y, w, self._labels))
        reported = {(finding.kind, finding.position) for finding in known if not finding.period}
        new = [
            finding for finding in self.findings if (finding.kind, finding.position) not in reported
        ]
        for message in warning_texts(new):
            warn(message, DataWarning)

    def _refuse_extremes(self) -> None:
        """Refuse to fit samples that are so large that the rest would be lost in rounding."""
        if not self.findings:
            return
        columns = [column for signal in self._stacked for column in signal.T]
        for finding in self.findings:
            if np.isin(extreme_rows(columns[finding.position]), finding.rows).any():
                raise DataError(f"{finding.description} {finding.advice}")

    def _find_levels(self) -> None:
        """Set the offsets. A mean or a first row skips extreme samples, and those a fit skips."""
        levels = []
        position = 0
        for name, value, signal in zip(
            SIGNAL_NAMES, self._offset_values, self._stacked, strict=True
        ):
            if isinstance(value, str):
                signal = without_extremes(signal)
                if self._leaves_samples_out:
                    signal = self._sound_rows(signal, value, position)
            levels.append(level_of(name, value, signal))
            position += signal.shape[1]
        u0, y0, w0 = levels
        self._set(offset=(u0, y0), measured_offset=w0)

    def _sound_rows(self, signal: np.ndarray, word: str, position: int) -> np.ndarray:
        """The rows for the "first" or "mean" of a signal, whose columns start at ``position``."""
        if word == "first":
            return first_sound_row(self.findings, signal, position)[None]
        usable = ~left_out_samples(self.findings, len(signal))
        return signal[usable] if usable.any() else signal


def with_episodes(
    data: Data,
    episodes: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]],
    offset: Episode,
    measured_offset: np.ndarray,
) -> Data:
    """A recording like ``data``, but of other ``episodes`` (u, y, w) and with these offsets.

    The noise models, the offset's rule and the sampling stay. Nothing is checked or screened,
    and the columns may differ from those of ``data``.
    """
    derived = data._copy(findings=(), _offset_values=(*offset, measured_offset))
    derived._store(list(episodes))
    derived._find_levels()
    return derived


def screening_note(data: Data, lag: int) -> str:
    """The line of a design's ``assumptions`` about suspect samples, or "" if there are none.

    It counts the equations that a fit of this ``lag`` leaves out.
    """
    if data._uncut is not None:
        return screening_note(data._uncut, lag)
    if not data.findings:
        return ""
    equations = _equation_count(data, lag)
    left_out = equations - _equation_count(data.screened, lag)
    return assumption_note(data.findings, left_out, equations, cut=data._leaves_samples_out)


def _equation_count(data: Data, lag: int) -> int:
    return sum(max(len(y) - lag, 0) for _, y in data.episodes)


def _checked_starts(n: Any, start: Any, lengths: Sequence[int]) -> list[int]:
    """The arguments of `Data.every`, checked: the first sample to keep in each episode."""
    if not is_whole(n) or n < 1:
        raise DataError(f"`n` must be a whole number from 1 up; got {n!r}.")
    count = len(lengths)
    several = isinstance(start, list | tuple) or np.ndim(start) == 1
    starts = list(start) if several else [start] * count
    if len(starts) != count or not all(is_whole(first) and first >= 0 for first in starts):
        raise DataError(
            f"`start` must be a whole number from 0 up, or a list with one for each of the "
            f"{count} episode(s); got {start!r}."
        )
    if all(first + n >= length for first, length in zip(starts, lengths, strict=True)):
        raise DataError(
            f"every({n}, start={start}) leaves no episode with two samples: the longest has "
            f"{max(lengths)} rows. Take a smaller `n` or `start`."
        )
    return [int(first) for first in starts]


def _downsampled(episode: Signals, n: int, first: int) -> Signals:
    """Every n-th output from ``first``, with the means of u and w from each up to the next."""
    kept = np.arange(first, len(episode.y), n)
    counts = np.diff(kept, append=len(episode.y))[:, None]
    with np.errstate(over="ignore", invalid="ignore"):  # Extreme samples may overflow their sum.
        u = np.add.reduceat(episode.u, kept) / counts
        w = np.add.reduceat(episode.w, kept) / counts
    return Signals(u=np.nan_to_num(u), y=episode.y[kept], w=np.nan_to_num(w))


def _read_only(signal: np.ndarray) -> np.ndarray:
    view = signal.view()
    view.flags.writeable = False
    return view
