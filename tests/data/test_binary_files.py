"""Workbooks, MAT files and NumPy archives."""

import datetime
import struct
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from topodsl.data.data import Data
from topodsl.errors import FileError, MissingExtraError

pytestmark = pytest.mark.filterwarnings("error")

U, Y = np.random.default_rng(0).integers(-999, 999, (2, 8, 2)) / 8
T = 0.5 * np.arange(8)
ROWS = [["time", "u1", "u2", "y1", "y2"], *np.column_stack([T, U, Y]).tolist()]
NAMES = (["u1", "u2"], ["y1", "y2"])


def workbook(folder, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(folder / "run.xlsx")
    return folder / "run.xlsx"


def mat(folder, **variables):
    scipy.io.savemat(folder / "run.mat", variables, do_compression=True)
    return folder / "run.mat"


def npz(folder, **variables):
    np.savez_compressed(folder / "run.npz", **variables)
    return folder / "run.npz"


def assert_read(data):
    ((u, y),) = data.episodes
    assert np.array_equal(u, U)
    assert np.array_equal(y, Y)


def test_a_workbook_with_notes_a_title_a_margin_and_numbers_as_text(tmp_path):
    rows = [["Rig 2"], [], ROWS[0], ["s", "V", "V", "m", "m"], *ROWS[1:]]
    rows[5] = [f"{value:.4f}".replace(".", ",") for value in rows[5]]
    path = workbook(tmp_path, Notes=[["Gain", 3]], Log=[[None, *row] for row in rows])
    assert_read(Data.from_file(path, *NAMES))
    assert_read(Data.from_file(path, [1, 2], [3, 4]))


def test_two_fitting_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path, Monday=ROWS[:4], Tuesday=ROWS)
    with pytest.raises(FileError, match="sheet='Monday'"):
        Data.from_file(path, *NAMES)
    with pytest.raises(FileError, match="no sheet 'Friday'.*Tuesday"):
        Data.from_file(path, *NAMES, sheet="Friday")
    for sheet in ("tuesday", 1):
        assert_read(Data.from_file(path, *NAMES, sheet=sheet))


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=B2*2", "formula"), ("#DIV/0!", "#DIV/0!"), (datetime.date(2024, 5, 1), "2024-05-01")],
)
def test_a_bad_cell_in_a_workbook(tmp_path, cell, message):
    rows = [list(row) for row in ROWS]
    rows[4][3] = cell
    path = workbook(tmp_path, Log=rows)
    with pytest.raises(FileError, match=f"sheet 'Log', row 5: column 'y1'.*{message}"):
        Data.from_file(path, *NAMES)
    assert [len(u) for u, _ in Data.from_file(path, *NAMES, gaps="split").episodes] == [3, 4]


def test_dates_in_a_workbook(tmp_path):
    start = datetime.datetime(2024, 1, 31, 23, 59, 58)
    rows = [ROWS[0]] + [[start + datetime.timedelta(seconds=t), *rest] for t, *rest in ROWS[1:]]
    sampling = Data.from_file(workbook(tmp_path, Log=rows), *NAMES).sampling
    assert str(sampling) == "even sampling: step 0.5 s"


def test_a_workbook_without_openpyxl_names_the_extra(tmp_path, monkeypatch):
    path = workbook(tmp_path, Log=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MissingExtraError, match=r"\[excel\]"):
        Data.from_file(path, *NAMES)


@pytest.mark.parametrize("save", [mat, npz])
def test_variables_by_name_column_and_position(tmp_path, save):
    path = save(tmp_path, t=T, gain=3.0, u=U, A=np.eye(3), y=Y.T, title="rig")
    for columns in (("u", "y"), (["u[0]", "u[1]"], ["Y"]), ([1, 2], [3, 4])):
        data = Data.from_file(path, *columns)
        assert_read(data)
        assert data.sampling.median == 0.5


def test_struct_fields_and_version_4(tmp_path):
    assert_read(Data.from_file(mat(tmp_path, log={"u": U, "out": {"y": Y}}), "log.u", "y"))
    scipy.io.savemat(tmp_path / "old.mat", {"u": U, "y": Y}, format="4")
    assert_read(Data.from_file(tmp_path / "old.mat", "u", "y"))
    records = np.rec.fromarrays(np.hstack([U, Y]).T, names="u1,u2,y1,y2")
    assert_read(Data.from_file(npz(tmp_path, log=records), *NAMES))


@pytest.mark.parametrize("save", [mat, npz])
@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"y": Y[:-1]}, "'u': 8, 'y': 7"),
        ({"y": 1j * Y}, "'y' is not a vector or matrix of real numbers"),
        ({"y": np.ones((8, 2, 2))}, "'y' is not a vector or matrix"),
        ({"z": Y}, r"no column 'y'.*variables are \['u', 'z'\]"),
        ({"y": np.where(T[:, None] == 1, np.nan, Y)}, r"row 3: column 'y\[0\]' holds 'nan'"),
    ],
)
def test_unusable_variables(tmp_path, save, variables, message):
    with pytest.raises(FileError, match=message):
        Data.from_file(save(tmp_path, u=U, **variables), "u", "y")


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_pickles_are_never_loaded(tmp_path):
    path = npz(tmp_path, u=U, y=Y, extra=np.array([Tripwire()]))
    assert_read(Data.from_file(path, "u", "y"))
    with pytest.raises(FileError, match="pickled"):
        Data.from_file(path, "u", "extra")


def test_an_uncompressed_mat_file_with_a_damaged_type_code(tmp_path):
    path = tmp_path / "run.mat"
    scipy.io.savemat(path, {"u": U, "y": Y, "about": {"rig": "two", "gain": 1j, "none": []}})
    assert_read(Data.from_file(path, "u", "y"))
    content = bytearray(path.read_bytes())
    content[content.index(U.tobytes("F")) - 8] = 99
    path.write_bytes(content)
    with pytest.raises(FileError, match="damaged"):
        Data.from_file(path, "u", "y")


def element(code, body):
    return struct.pack("<II", code, len(body)) + body + bytes(-len(body) % 8)


def test_a_matlab_table_is_named_only_if_it_is_asked_for(tmp_path):
    path = mat(tmp_path, log={"u": U, "y": Y})
    words = b"".join(element(1, word) for word in (b"runs", b"MCOS", b"table"))
    table = element(14, element(6, struct.pack("<II", 17, 0)) + words + element(14, b""))
    content = path.read_bytes()
    path.write_bytes(content[:128] + table + content[128:])
    for columns in ("log.u", "log.y"), ("u", "y"), ([0, 1], [2, 3]):
        assert_read(Data.from_file(path, *columns))
    with pytest.raises(FileError, match="'runs' is a MATLAB table"):
        Data.from_file(path, "runs.u", "y")


@pytest.mark.parametrize("form", ["4", "5"])
def test_an_unused_sparse_matrix_has_no_size(tmp_path, form):
    path, big = tmp_path / "run.mat", scipy.sparse.identity(4000, format="csc")
    scipy.io.savemat(path, {"A": big, "u": U, "y": Y}, format=form)
    assert_read(Data.from_file(path, "u", "y"))
    assert_read(Data.from_file(path, [0, 1], [2, 3]))
    with pytest.raises(FileError, match="'A' is not a vector or matrix"):
        Data.from_file(path, "u", "A")


@pytest.mark.parametrize("save", [mat, npz])
@pytest.mark.parametrize("limit", ["file_cells", "file_bytes"])
def test_a_huge_variable_counts_only_if_it_is_needed(tmp_path, shrink, save, limit):
    path = save(tmp_path, image=np.zeros((100, 100)), t=T, u=U, y=Y)
    shrink(**{limit: 5000})
    data = Data.from_file(path, "u", "y")
    assert_read(data)
    assert data.sampling.median == 0.5
    for columns in ("u", "image"), (1, 3):
        with pytest.raises(FileError, match="with 'image'.*the limit is"):
            Data.from_file(path, *columns)


def test_a_damaged_variable_counts_only_if_it_is_needed(tmp_path):
    path, spare = tmp_path / "run.mat", np.arange(8.0)
    scipy.io.savemat(path, {"spare": spare, "u": U, "y": Y})
    content = bytearray(path.read_bytes())
    content[content.index(spare.tobytes()) - 8] = 99
    path.write_bytes(content)
    assert_read(Data.from_file(path, "u", "y"))
    with pytest.raises(FileError, match="'spare' is damaged"):
        Data.from_file(path, [1, 2], [3, 4])


@pytest.fixture(params=["xlsx", "mat", "npz"])
def packed(request, tmp_path):
    if request.param == "xlsx":
        return workbook(tmp_path, Log=[["u", "y"]] + [[1, 2]] * 2000)
    return {"mat": mat, "npz": npz}[request.param](tmp_path, u=np.ones(2000), y=np.ones(2000))


def test_a_file_cut_short(packed):
    packed.write_bytes(packed.read_bytes()[:-30])
    with pytest.raises(FileError, match="save it again"):
        Data.from_file(packed, "u", "y")


def test_the_limit_on_bytes_counts_what_a_file_unpacks_to(packed, shrink):
    shrink(file_bytes=packed.stat().st_size)
    with pytest.raises(FileError, match="unpacks to"):
        Data.from_file(packed, "u", "y")


def test_the_limit_on_cells(packed, shrink):
    shrink(file_cells=3000)
    with pytest.raises(FileError, match="cells, and the limit is 3,000"):
        Data.from_file(packed, "u", "y")


def test_a_zip_archive_of_several_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "runs.zip", "w") as archive:
        archive.writestr("run.csv", "1,2\n3,4\n")
        archive.writestr("other.csv", "5,6\n7,8\n")
    with pytest.raises(FileError, match="zip archive of.*run.csv"):
        Data.from_file(tmp_path / "runs.zip", 0, 1)
