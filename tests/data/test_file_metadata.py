"""What a file says beside its numbers is heeded, and a format that is not read is named."""

import datetime
import inspect
import io
import json
import pickle
import sqlite3
import zipfile

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from topodsl import Data, DataWarning, FileError, TopodslError
from topodsl.data.files.recording import read_recording

pytestmark = pytest.mark.filterwarnings("error")

N = 30
K = np.arange(N)
U, Y = np.random.default_rng(0).integers(-900, 900, (2, N)) / 16
FRAME = pd.DataFrame({"u": U, "y": Y})


def summary(data):
    episodes = [np.hstack(episode).tolist() for episode in data.episodes]
    return episodes, data.sampling and data.sampling.seconds


WHOLE = [np.c_[U, Y].tolist()]
WITHOUT_ROW_10 = [np.c_[U, Y][:10].tolist(), np.c_[U, Y][11:].tolist()]


# Parquet.


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (FRAME, (WHOLE, None)),
        (FRAME[::-1], (WHOLE, None)),
        (FRAME.drop(10), (WITHOUT_ROW_10, None)),
        (FRAME.set_axis(pd.RangeIndex(0, 5 * N, 5, name="time"))[::-1], (WHOLE, 5)),
        (FRAME.set_axis(K / 2).drop(5.0), (WITHOUT_ROW_10, 0.5)),
    ],
)
def test_a_frames_index_counts_as_in_csv_and_shifts_no_position(tmp_path, frame, expected):
    frame.to_csv(tmp_path / "log.csv")
    frame.to_parquet(tmp_path / "log.parquet")
    assert summary(Data.from_file(tmp_path / "log.csv", "u", "y", gaps="split")) == expected
    assert summary(Data.from_file(tmp_path / "log.parquet", 0, 1, gaps="split")) == expected


@pytest.mark.parametrize(
    ("frequency", "seconds"), [("h", 3600), ("15min", 900), ("10ms", 0.01), ("W", 604_800)]
)
def test_periods(tmp_path, frequency, seconds):
    periods = pd.period_range("2026-03-01", periods=N, freq=frequency, name="time")
    FRAME.set_axis(periods).to_parquet(tmp_path / "log.parquet")
    assert summary(Data.from_file(tmp_path / "log.parquet", "u", "y")) == (WHOLE, seconds)


def test_clock_times_in_nanoseconds_across_midnight(tmp_path):
    nanoseconds = (86_399_990_000_000 + 1_000_500 * K) % (86_400 * 10**9)
    table = pa.table({"time": pa.array(nanoseconds, pa.time64("ns")), "u": U, "y": Y})
    pq.write_table(table, tmp_path / "log.parquet")
    data = Data.from_file(tmp_path / "log.parquet", "u", "y")
    assert summary(data) == (WHOLE, pytest.approx(1.0005e-3))


# HDF5.


@pytest.mark.parametrize("block", [None, 512, 4096])
def test_packed_values_with_units_and_a_fill_value(tmp_path, block):
    packed = np.where(K == 10, 7777, 16 * (Y - 20)).astype(np.int16)
    with h5py.File(tmp_path / "log.nc", "w", userblock_size=block) as file:
        file["rig/t"] = K / 2
        file["rig/t"].attrs["units"] = np.bytes_("minutes since 2026-03-01")
        file["rig/u"] = U
        file["rig/y"] = packed
        file["rig/y"].attrs.update(scale_factor=[1 / 16], add_offset=20, _FillValue=7777)
    data = Data.from_file(tmp_path / "log.nc", "u", "y", gaps="split")
    assert summary(data) == (WITHOUT_ROW_10, 30)


def test_a_unit_that_is_no_time_leaves_the_step_unknown(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.update(time=K, u=U, y=Y)
        file["time"].attrs["units"] = "months since 2026-01-01"
    assert summary(Data.from_file(tmp_path / "log.h5", "u", "y")) == (WHOLE, None)


@pytest.mark.parametrize("struct", ["", "log/"])
def test_a_matlab_datetime_is_not_skipped_in_silence(tmp_path, struct):
    with h5py.File(tmp_path / "log.mat", "w") as file:
        file.update({f"{struct}time": np.ones((1, 6), "u4"), f"{struct}u": U, f"{struct}y": Y})
        file[f"{struct}time"].attrs.update(MATLAB_class="datetime", MATLAB_object_decode=3)
    with pytest.warns(DataWarning, match="time' is a MATLAB.*Save it as seconds"):
        assert summary(Data.from_file(tmp_path / "log.mat", "u", "y")) == (WHOLE, None)
    assert summary(Data.from_file(tmp_path / "log.mat", "u", "y", time=False)) == (WHOLE, None)


def test_pickled_dates_are_not_skipped_in_silence(tmp_path):
    dates = [datetime.date(2026, 3, 1 + k) for k in range(N)]
    np.savez(tmp_path / "log.npz", date=dates, u=U, y=Y)
    with pytest.warns(DataWarning, match="'date' holds pickled objects"):
        Data.from_file(tmp_path / "log.npz", "u", "y")


# Text.


@pytest.mark.parametrize(
    ("name", "flags"), [("Validity", 1 * (K != 10)), ("y_valid", K != 10), ("IsValid", K != 10)]
)
def test_a_sample_that_is_not_valid_is_a_gap(tmp_path, name, flags):
    FRAME.assign(**{name: flags}).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(FileError, match="row 12: .*flagged"):
        Data.from_file(tmp_path / "log.csv", "u", "y")
    assert (
        summary(Data.from_file(tmp_path / "log.csv", "u", "y", gaps="split"))[0] == WITHOUT_ROW_10
    )
    assert summary(Data.from_file(tmp_path / "log.csv", "u", "y", missing=[]))[0] == WHOLE


def test_a_wide_table_may_be_transposed_unless_it_has_names(tmp_path):
    path = tmp_path / "log.csv"
    wide = pd.DataFrame(np.random.default_rng(1).normal(size=(12, 40)))
    wide.to_csv(path, index=False, header=False)
    with pytest.warns(DataWarning, match="12 rows and 40 columns, so it may be transposed"):
        Data.from_file(path, 0, 1)
    wide.rename(index="signal {}".format).to_csv(path)
    with pytest.raises(FileError, match="may be transposed"):
        Data.from_file(path, "signal 0", "signal 1")
    wide.add_prefix("tag ").to_csv(path, index=False)
    assert len(Data.from_file(path, 0, 1).u) == 12


# Refusals.


def archive(*members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as file:
        for member in members:
            file.writestr(member, "1,2\n3,4\n")
    return content.getvalue()


def database():
    connection = sqlite3.connect(":memory:")
    connection.execute("create table log (u, y)")
    content = connection.serialize()
    connection.close()
    return content


NUMBERS = np.arange(300.0).tobytes()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("log.dat", b"MDF     4.10    " + NUMBERS, "ASAM MDF file. Export"),
        ("log.db3", database(), "SQLite database. Export"),
        ("log.bag", b"#ROSBAG V2.0\n" + NUMBERS, "ROS bag. Export"),
        ("log", b"\x89MCAP0\r\n" + NUMBERS, "MCAP"),
        ("log.out", b"FuP_pHySPCD%" + NUMBERS, "PSS/E"),
        ("log.tdm", b'<?xml version="1.0"?>\n<usi:tdm version="1.0"></usi:tdm>', "TDM pair"),
        ("log.tdx", NUMBERS, "TDM pair"),
        ("log.tdms_index", b"TDSh\x0e\0\0\0" + NUMBERS, "index of a TDMS file"),
        ("log.nc", b"CDF\x01" + NUMBERS, "classic netCDF"),
        ("log.ods", archive("mimetype", "content.xml", "META-INF/manifest.xml"), "OpenDocument"),
        ("log.xlsb", archive("[Content_Types].xml", "xl/workbook.bin"), "binary Excel workbook"),
        ("log.csv", pickle.dumps([1.5] * 9, 4), "pickle"),
        ("log.xls", b"<html><table><tr><td>1</td></tr></table></html>", "XML or HTML"),
        ("log.json", json.dumps({"u": [1, 2], "y": [3, 4]}, indent=1).encode(), "JSON"),
        ("log.bin", NUMBERS, "binary, in no format"),
        ("log.bin", np.arange(600, dtype="<i2").tobytes(), "binary, in no format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FileError, match=message):
        Data.from_file(tmp_path / name, 0, 1)


@pytest.mark.parametrize("name", ["log.out", "log.raw", "log.mdf"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-32-be"])
def test_text_is_read_whatever_its_name(tmp_path, name, encoding):
    (tmp_path / name).write_text("LOGGER 7\n" + FRAME.to_csv(index=False), encoding)
    assert summary(Data.from_file(tmp_path / name, "u", "y", encoding=encoding))[0] == WHOLE


@pytest.mark.parametrize("value", [10**400, [-(10**400)], "a\0b", "~\0"], ids=range(4))
def test_a_huge_number_or_a_nul_in_any_argument(tmp_path, value):
    FRAME.to_csv(tmp_path / "log.csv")
    arguments = {"path": tmp_path / "log.csv", "inputs": "u", "outputs": "y"}
    for keyword in inspect.signature(read_recording).parameters:
        with pytest.raises(TopodslError):
            Data.from_file(**arguments | {keyword: value})
