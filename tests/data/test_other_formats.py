"""Simulink's structures, cell arrays, HDF5, Parquet and compressed files, and long files."""

import bz2
import decimal
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io

from topodsl import Data, DataWarning, FileError, MissingExtraError, TooLargeError
from topodsl.data.files import recording

pytestmark = pytest.mark.filterwarnings("error")

U, Y = np.random.default_rng(0).integers(-900, 900, (2, 12, 2)) / 8
T = 0.5 * np.arange(12)
FRAME = pd.DataFrame(np.c_[T, U, Y], columns=["time", "u1", "u2", "y1", "y2"])
NAMES = ["u1", "u2"], ["y1", "y2"]


def assert_read(data, u=U, y=Y):
    assert [(a.tolist(), b.tolist()) for a, b in data.episodes] == [(u.tolist(), y.tolist())]
    assert data.sampling.seconds == 0.5


def cell(*items):
    return np.fromiter(items, object)


def save_7(path, variables):
    """A list of dicts stands for a struct array, and an array of objects for a cell array."""

    def converted(value):
        if isinstance(value, list):
            return np.array([tuple(v.values()) for v in value], [(k, object) for k in value[0]])
        return {k: converted(v) for k, v in value.items()} if isinstance(value, dict) else value

    scipy.io.savemat(path, converted(variables))


def save_7_3(path, variables):
    def references(group, name, items):
        hidden = group.file.require_group("#refs#")
        found = [write(hidden, str(len(hidden)), item).ref for item in items.flat]
        found = np.atleast_2d(np.array(found, h5py.ref_dtype).reshape(items.shape))
        return group.create_dataset(name, data=found.T)

    def write(group, name, value):
        if isinstance(value, dict | list):
            node, kind = group.create_group(name), "struct"
            for field in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    write(node, field, value[field])
                else:
                    references(node, field, cell(*(item[field] for item in value)))
        elif isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value], np.uint16)
            node, kind = group.create_dataset(name, data=codes), "char"
        elif np.asarray(value).dtype == object:
            node, kind = references(group, name, value), "cell"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=[save_7, save_7_3], ids=["v7", "v7.3"])
def mat(request, tmp_path):
    def mat(**variables):
        request.param(tmp_path / "run.mat", variables)
        return tmp_path / "run.mat"

    return mat


def signal(values, label):
    return {"values": values, "dimensions": 2.0, "label": label, "blockName": "rig/Scope"}


def test_matrices_with_tout_in_either_order(mat):
    for order in 1, -1:
        path = mat(tout=T[::order], u=U[::order], y=Y[::order].T, title="rig", gain=2.0)
        assert_read(Data.from_file(path, "u", ["y[0]", "y[1]"]))
        assert_read(Data.from_file(path, [1, 2], [3, 4]))


def test_simulinks_structure_with_time(mat):
    path = mat(out={"time": T, "signals": [signal(U, "valves"), signal(Y.T[:, None], "<levels>")]})
    second = "out.signals[1].values"
    for columns in (
        ("out.signals[0].values", second),
        ("valves", [f"{second}[0]", f"{second}[1]"]),
        (["valves[0]", "valves[1]"], "levels"),
        ([1, 2], [3, 4]),
    ):
        assert_read(Data.from_file(path, *columns))
    with pytest.raises(FileError, match=r"Did you mean 'out.signals\[1\].values"):
        Data.from_file(path, "valves", "out.signals(1).values")


def test_structures_of_one_signal_each_are_aligned_by_their_times(mat):
    a, b = {"time": T, "signals": signal(U, "in")}, {"time": T + 1, "signals": signal(Y, "out")}
    for index in "", "[0]":
        data = Data.from_file(mat(a=a, b=b), f"a.signals{index}.values", f"b.signals{index}.values")
        assert_read(data, U[2:], Y[:-2])


def test_cell_arrays(mat):
    path = mat(c=cell(U, Y), t=T, u=cell(*U.T))
    assert_read(Data.from_file(path, "c[0]", ["c[1][0]", "c[1][1]"]))
    assert_read(Data.from_file(path, "u", "c[1]"))
    sheet = np.array([FRAME.columns, *FRAME.to_numpy()], object)
    assert_read(Data.from_file(mat(raw=sheet), *NAMES))
    assert_read(Data.from_file(mat(log=FRAME.to_dict("records")), *NAMES))
    with pytest.raises(FileError, match="differ in their number of samples"):
        Data.from_file(mat(u=cell(U, U[:5]), y=Y), "u", "y")


def test_a_cell_array_shifts_no_position(mat):
    assert_read(Data.from_file(mat(a=cell(Y, np.ones(50)), t=T, u=U, y=Y), [1, 2], [3, 4]))


def test_plain_hdf5_and_what_it_cannot_give(tmp_path):
    path = tmp_path / "run.h5"
    with h5py.File(path, "w") as file:
        file["rig/u"], file["rig/y"], file["rig/time"], file["about"] = U, Y, T, "rig two"
        file["outside"] = h5py.ExternalLink("other.h5", "/u")
        file["runs"] = np.arange(6)
        file["runs"].attrs["MATLAB_object_decode"] = 3
        file.create_dataset("huge/image", (10**6, 10**6), float, chunks=(10, 10))
    assert_read(Data.from_file(path, "rig.u", "y"))
    for name, error, message in (
        ("outside", FileError, "no column 'outside'"),
        ("runs.y", FileError, "'runs' is a MATLAB table"),
        ("huge.image", TooLargeError, "1,000,000,000,000 cells"),
    ):
        with pytest.raises(error, match=message):
            Data.from_file(path, "u", name)


def test_parquet_as_pandas_writes_it(tmp_path):
    path = tmp_path / "run.parquet"
    stamps = pd.date_range("2026-03-29 01:59:58", periods=12, freq="500ms", tz="Europe/Berlin")
    stamped = FRAME.drop(columns="time").set_index(stamps)
    mixed = FRAME.astype({"u1": "float32", "u2": str, "y1": "Float64"}).assign(
        y2=FRAME.y2.map(decimal.Decimal), notes=[[1, 2]] * 12, ok=[True, None] * 6
    )
    long = FRAME.melt("time").astype({"variable": "category"})
    for frame in FRAME, stamped[::-1], mixed, long:
        frame.to_parquet(path, row_group_size=5)
        assert_read(Data.from_file(path, *NAMES))
    FRAME.assign(y1=FRAME.y1.where(T != 2)).to_parquet(path)
    with pytest.raises(FileError, match="row 5: column 'y1'"):
        Data.from_file(path, *NAMES)


def test_long_format_in_a_workbook(tmp_path):
    FRAME.melt("time").to_excel(tmp_path / "run.xlsx", index=False)
    assert_read(Data.from_file(tmp_path / "run.xlsx", *NAMES))


@pytest.mark.parametrize(("module", "extra"), [("h5py", "hdf5"), ("pyarrow", "parquet")])
def test_hdf5_and_parquet_when_too_large_cut_short_or_without_the_extra(
    tmp_path, shrink, monkeypatch, module, extra
):
    path = tmp_path / "run"
    save_7_3(path, dict(FRAME.items())) if extra == "hdf5" else FRAME.to_parquet(path)
    shrink(file_cells=40)
    with pytest.raises(TooLargeError, match="the limit is 40"):
        Data.from_file(path, *NAMES)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(FileError, match="damaged.*save it again"):
        Data.from_file(path, *NAMES)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=rf"\[{extra}\]"):
        Data.from_file(path, *NAMES)


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run.csv", content)
        archive.writestr("__MACOSX/._run.csv", "")
    return packed.getvalue()


def zstandard(content):
    return pa.compress(content, "zstd", asbytes=True)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped, zstandard])
def test_compressed_files(tmp_path, shrink, pack):
    path, content = tmp_path / "run.csv.packed", FRAME.to_csv(index=False).encode()
    path.write_bytes(pack(content))
    assert_read(Data.from_file(path, *NAMES))
    path.write_bytes(pack(content)[:-20])
    with pytest.raises(FileError, match="damaged"):
        Data.from_file(path, *NAMES)
    path.write_bytes(pack(content * 100))
    shrink(file_bytes=10_000)
    with pytest.raises(TooLargeError, match="unpacks to"):
        Data.from_file(path, *NAMES)


def test_a_lack_of_memory_is_a_too_large_error(tmp_path, monkeypatch):
    FRAME.to_csv(tmp_path / "run.csv")
    monkeypatch.setattr(recording, "column_numbers", lambda *_: np.empty(2**58))
    with pytest.raises(TooLargeError, match="run.csv does not fit in the free memory"):
        Data.from_file(tmp_path / "run.csv", *NAMES)


def test_a_long_file_is_never_held_as_a_string_for_each_cell(tmp_path, shrink):
    values = np.random.default_rng(0).integers(10, 99, (12_000, 8))
    np.savetxt(tmp_path / "long.csv", values, "%d", ",")
    shrink(batch_cells=2000)
    tracemalloc.start()
    read = recording.read_recording(tmp_path / "long.csv", 0, 7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(np.hstack(read.episodes[0]), values[:, [0, 7]])
    assert peak < values.size * sys.getsizeof("10")


@pytest.mark.parametrize("batch", [7, 200, 1000])
def test_rows_keep_their_numbers_across_batches(tmp_path, shrink, batch):
    lines = ["u,y", *(f"{k},{k % 7}" for k in range(700)), "Total,1", "End"]
    lines[600], lines[650] = "5", ""
    (tmp_path / "long.csv").write_text("\n".join(lines))
    shrink(batch_cells=batch)
    with pytest.raises(FileError, match="row 601: it has 1 cells"):
        Data.from_file(tmp_path / "long.csv", "u", "y")
    with pytest.warns(DataWarning, match="row 70[23] .* left out"):
        data = Data.from_file(tmp_path / "long.csv", "u", "y", gaps="split")
    assert [(u[0, 0], u[-1, 0]) for u, _ in data.episodes] == [(0, 598), (600, 648), (650, 699)]
