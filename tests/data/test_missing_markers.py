"""Markers such as -9999 and quality flags are never read as samples, and honest data passes."""

import contextlib

import numpy as np
import pytest

from topodsl import Data, DataWarning, FileError
from topodsl.data.files.missing import suspected_markers

pytestmark = pytest.mark.filterwarnings("error")

U = np.arange(12) % 3
Y = 20 + np.arange(12) / 4


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, signals=("u", "y"), **options):
        rows = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
        (tmp_path / "log.csv").write_text("\n".join([header, *rows]))
        return Data.from_file(tmp_path / "log.csv", *signals, **options)

    return read


def spoiled(column, value):
    return [value if at in (4, 5) else cell for at, cell in enumerate(column)]


def assert_split(data):
    assert [y.ravel().tolist() for _, y in data.episodes] == [Y[:4].tolist(), Y[6:].tolist()]


@pytest.mark.parametrize(
    "marker", ["-9999", "9999", "-999.25", "-99.9", "-127", "-32768", "65535", "9.9e+37", "-1e+30"]
)
def test_a_marker_is_named_with_the_option_that_makes_it_a_gap(read, marker):
    log = "u,y", U, spoiled(Y, marker)
    for gaps in "error", "split":
        with pytest.raises(FileError, match="row 6: column 'y' holds") as caught:
            read(*log, gaps=gaps)
        assert f"missing=[{marker}]" in str(caught.value)
    with pytest.raises(FileError, match="row 6.*`missing` marks as a gap.*gaps=.split"):
        read(*log, missing=[float(marker)])
    assert_split(read(*log, missing=float(marker), gaps="split"))
    is_overload = abs(float(marker)) >= 1e30
    with pytest.warns(DataWarning, match="spike") if is_overload else contextlib.nullcontext():
        assert read(*log, missing=[]).y[4, 0] == float(marker)


def test_any_value_can_be_listed_and_another_marker_then_warns(read):
    assert_split(read("t,u,y", range(-1, 11), U, spoiled(Y, -1), missing=[-1], gaps="split"))
    with pytest.warns(DataWarning, match=r"column 'u'.*missing=\[-1, -999\]"):
        read("u,y", spoiled(U, -999), Y, missing=[-1])


def test_a_marker_in_single_precision(tmp_path):
    np.savez(tmp_path / "log.npz", u=U, y=np.array(spoiled(Y, -999.9), np.float32))
    with pytest.raises(FileError, match=r"missing=\[-999.9\]"):
        Data.from_file(tmp_path / "log.npz", "u", "y")
    assert_split(Data.from_file(tmp_path / "log.npz", "u", "y", missing=[-999.9], gaps="split"))


def test_markers_are_found_in_wide_flat_and_dead_columns():
    assert suspected_markers(np.r_[-99, np.arange(0.0, 1000, 5)]) == [-99]
    assert (
        suspected_markers(np.array([2.5, -9999, 2.5]))
        == suspected_markers(np.full(3, -9999.0))
        == [-9999]
    )
    assert suspected_markers(np.r_[-9999, -999, Y, 9999]) == [-999, -9999, 9999]


def test_honest_columns_hold_no_suspect():
    rng = np.random.default_rng(0)
    levels = [0, 999], [-999, 999], [-999, 0], [0, 65535], [-32768, 0, 32767], [0, 500, 999], [999]
    honest = [*levels, [0, 1, 99], np.arange(1000), 2.0 ** np.arange(200), np.arange(-127, 128)]
    for _ in range(100):
        noise = rng.standard_normal(rng.integers(20, 500))
        honest += [np.clip(np.round(400 * noise), -999, 999), np.round(30 * noise.cumsum())]
        honest += [np.clip(np.round(2e4 * noise), -32768, 32767), 1e31 * noise]
    assert [column for column in honest if suspected_markers(np.array(column, float))] == []


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", "G", "B"),
        ("Quality.1", "Good", "Bad_NoCommunication"),
        ("Status", "", "Uncertain"),
        ("y quality", "192", "24"),
        ("y.Flag", "ok", "invalid"),
    ],
)
def test_a_flagged_sample_is_a_gap_whatever_it_holds(read, name, good, bad):
    log = f"u,y,{name},note", U, Y, spoiled([good] * 12, bad), ["-"] * 12
    with pytest.raises(FileError, match=f"row 6: column 'y' holds '21.0', flagged '{bad}'"):
        read(*log)
    assert_split(read(*log, gaps="split"))
    assert len(read(*log, missing=[]).y) == 12


def test_whose_flags_a_column_holds(read):
    good, flags, marked = ["G"] * 12, spoiled("G" * 12, "B"), spoiled(Y, "-9999.")
    assert_split(read("u,Quality,y,Quality", U, good, marked, flags, gaps="split"))
    assert_split(read("y_qc,u,y", flags, U, Y, gaps="split"))
    assert_split(read("u,y,spare,Quality", U, Y, U, flags, gaps="split"))
    assert_split(read("", U, Y, flags, signals=(0, 1), gaps="split"))
    for header in "u,y,Quality,spare,Quality", "u,y,note,spare,spare_quality":
        assert len(read(header, U, Y, good, U, flags).y) == 12


@pytest.mark.parametrize(
    ("name", "cells"),
    [("Batch", "GB" * 6), ("Status", "AB" * 6), ("Status", U), ("Quality", range(185, 197))],
)
def test_other_columns_are_no_flags(read, name, cells):
    assert len(read(f"u,y,{name}", U, Y, cells).y) == 12


@pytest.mark.parametrize("missing", ["n/a", [None], True])
def test_missing_takes_numbers(read, missing):
    with pytest.raises(FileError, match=r"as in missing=\[-9999\]"):
        read("u,y", U, Y, missing=missing)
