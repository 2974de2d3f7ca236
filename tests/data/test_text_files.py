"""Text files as people save them give the numbers of a clean one, or a message with the cause."""

from pathlib import Path

import numpy as np
import pytest

from topodsl.data.data import Data
from topodsl.data.files import guards
from topodsl.errors import DataWarning, FileError

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = """time,Heater 1,Température,note
0,70.25,21.5,start
2,1200.5,-3.125,
4,0,22,ok
6,10,0.5,
8,20,23.75,end
"""
U = [[70.25], [1200.5], [0], [10], [20]]
Y = [[21.5], [-3.125], [22], [0.5], [23.75]]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
RECORDINGS = Path(__file__).parents[3] / "shared" / "recordings"


@pytest.fixture
def read(tmp_path):
    def read(content, inputs="Heater 1", outputs="Température", **options):
        path = tmp_path / "run.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Data.from_file(path, inputs, outputs, **options)

    return read


def listed(data):
    return [(u.tolist(), y.tolist()) for u, y in data.episodes]


SAME = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "stray byte": CLEAN.encode().replace(b"start", b"d\xe9but"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "tabs after commas": CLEAN.replace(",", ",\t"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": GERMAN.replace("1200,5", "1.200,5"),
    "thousands spaces": GERMAN.replace("1200,5", "1\u00a0200,5"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "fortran exponent": CLEAN.replace("70.25", "7.025D+01"),
    "sep line": "sep=;\n" + GERMAN,
    "titles": "Rig 2,,,\nRate,0.5\n# by Ann\n,,,\n" + CLEAN,
    "scope settings": "Points,5,1\n0,1,100\n\n" + CLEAN,
    "units": f"{HEADER}\ns,%,°C,\n{BODY}",
    "groups": ",Inputs,Outputs,\n" + CLEAN,
    "units in names": "Time (s),Heater 1 [%],Température （°C）,note\n" + BODY,
    "case and spaces": " TIME ,heater_1 , TEMPÉRATURE,Note\n" + BODY,
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("ok\n", "ok\n\n,,,\n  \n") + ",,,\n\n",
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "line break in a note": CLEAN.replace("ok", '"all,\nok"'),
    "omitted notes": CLEAN.replace(",\n", "\n"),
    "bad cell in an unused column": CLEAN.replace("ok", "#DIV/0!"),
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_gives_the_clean_numbers(read, form):
    data = read(SAME[form])
    assert listed(data) == [(U, Y)]
    assert str(data.sampling) == "even sampling: step 2"


@pytest.mark.parametrize(
    "text",
    [
        "u y\n1.5 2\n3 4.5\n",
        "Log of the rig\nBench two\nu y\n1.5 2\n3 4.5\n",
        "# u y\n  1.5 \t 2\t\n  3 \t 4.5\t\n",
        "u (V)  y (m)\n1,5 2\n3 4,5\n",
        "% u [V] y [m]\n1.5 2 # first\n3 4.5\n",
        "\tu\ty\n\t1.5\t2\n\t3\t4.5\n",
    ],
)
def test_whitespace_tables_by_name_and_position(read, text):
    for columns in (("u", "y"), (0, 1)):
        assert listed(read(text, *columns)) == [([[1.5], [3]], [[2], [4.5]])]


@pytest.mark.parametrize("seed", range(40))
def test_random_numbers_survive_a_random_dialect_bit_for_bit(read, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rng.integers(3, 30), 4)) * 10.0 ** rng.integers(-8, 8, 4)
    delimiter = rng.choice([",", ";", "\t", " ", "   ", "|"])
    mark = "." if delimiter == "," else rng.choice([".", ","])
    lines = [delimiter.join(repr(x).replace(".", mark) for x in row) for row in values.tolist()]
    above = ["Bench log", "", delimiter.join("abcd")][rng.integers(4) :]
    text = str(rng.choice(["\n", "\r\n"])).join(above + lines)
    order = rng.permutation(4)
    data = read(text.encode(rng.choice(["utf-8", "utf-16"])), order[:1], order[1:])
    assert np.array_equal(np.hstack(data.episodes[0]), values[:, order])


@pytest.mark.parametrize(
    "cell", ["", "NaN", "inf", "n/a", "#DIV/0!", "about 3", "(3)", "3-", "1_0", "5%", "1e999", "2²"]
)
@pytest.mark.parametrize("index", [0, 2, 5])
@pytest.mark.parametrize("header", ["u,y\n", ""])
@pytest.mark.parametrize("column", [0, 1])
def test_a_bad_cell_names_its_row_and_splits(read, cell, index, header, column):
    rows = [[f"{k}.5", f"{k + 10}"] for k in range(6)]
    rows[index][column] = cell
    text = header + "\n".join(map(",".join, rows))
    with pytest.raises(FileError, match=rf'row {index + 1 + bool(header)}: column .*gaps="split"'):
        read(text, 0, 1)
    runs = [run for run in (range(index), range(index + 1, 6)) if len(run) > 1]
    found = [y.ravel().tolist() for _, y in read(text, 0, 1, gaps="split").episodes]
    assert found == [[k + 10 for k in run] for run in runs]


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("", (0, 1), "is empty"),
        ("u,y\n", (0, 1), "no rows of numbers"),
        ("u,y\n1,2\n", (0, 1), "only row 2"),
        (CLEAN, ("Heatr 1", 2), "Did you mean 'Heater 1'"),
        (CLEAN, (1, 4), "no column 4: positions count from 0"),
        (CLEAN, (1, "heater 1"), "chosen twice"),
        (CLEAN, (1, "note"), "'start'.*no later row has a number"),
        (CLEAN, (1.0, 2), "`inputs` has 1.0"),
        (CLEAN, (1, []), "`outputs` is empty"),
        (BODY, ("u", "y"), "no header.*by position"),
        ("u,y (V),y (A)\n1,2,3\n4,5,7\n", ("u", "y"), r"positions \[1, 2\]"),
        ("u y\n1 5.5 6\n2 7.5 8\n", ("u", "y"), "has 2 cells and its rows have 3"),
        ("u,y\n1,5,2,5\n3,5,4,5\n", ("u", "y"), "has 2 cells and its rows have 4"),
        ("u,y\n1,2\n1,200,3\n4,5\n", ("u", "y"), "row 3: it has 3 cells"),
        ("1 2 3\n4 6\n7 8 9\n1 5 2\n", (0, 1), "row 2: it has 2 cells"),
        ("1,2,3\n4,5,6\n7,8,9\n1,2.", (0, 1), "row 4: it has 2 cells"),
        (CLEAN.replace("start", '"start'), (1, 2), "row 2: a cell does not end"),
        (CLEAN + CLEAN, (1, 2), "row 7: column 'Heater 1' holds 'Heater 1'"),
        ("u;y\n0,5;1\n0.5;2\n1,5;3\n", (0, 1), "row 3: .*needs decimal='.'"),
        (CLEAN.encode("utf-16")[:-1], (1, 2), "not valid utf-16"),
        (b"\x1f\x8b\x08" + bytes(20), (0, 1), "gzip"),
        (b"\xd0\xcf\x11\xe0" + bytes(20), (0, 1), r"old \.xls"),
        (bytes(range(256)), (0, 1), "is binary"),
    ],
)
def test_refusals_name_the_cause(read, text, columns, message):
    with pytest.raises(FileError, match=message):
        read(text, *columns)


@pytest.mark.parametrize(
    "option",
    [
        {"gaps": "fill"},
        {"decimal": ";"},
        {"delimiter": "tab"},
        {"encoding": "klingon"},
        {"sheet": 0},
        {"time": True},
        {"time": [0, 3]},
    ],
)
def test_a_bad_option_is_named(read, option):
    with pytest.raises(FileError, match=next(iter(option))):
        read(CLEAN, **option)


def test_a_path_that_is_no_file(tmp_path):
    for path, message in ((tmp_path / "no.csv", "no.csv"), (tmp_path, "Cannot read"), (3, "int")):
        with pytest.raises(FileError, match=message):
            Data.from_file(path, 0, 1)


@pytest.mark.parametrize("mark", ".,")
def test_three_digits_after_a_mark_need_evidence_or_the_option(read, mark):
    text = f"u;y\n1{mark}250;7\n2{mark}500;9\n"
    other = ".,".replace(mark, "")
    with pytest.raises(FileError, match="row 2.*decimal="):
        read(text, "u", "y")
    assert listed(read(text, "u", "y", decimal=mark))[0][0] == [[1.25], [2.5]]
    assert listed(read(text, "u", "y", decimal=other))[0][0] == [[1250], [2500]]
    assert listed(read(text.replace("7", f"7{mark}5"), "u", "y"))[0][0] == [[1.25], [2.5]]


def test_another_code_page_keeps_the_numbers_and_asks_for_the_encoding(read):
    content = CLEAN.replace("Température", "Температура").encode("cp1251")
    assert listed(read(content, 1, 2)) == [(U, Y)]
    with pytest.raises(FileError, match="encoding='cp1251'"):
        read(content, 1, "Температура")
    assert listed(read(content, 1, "Температура", encoding="cp1251")) == [(U, Y)]


def test_a_stated_delimiter(read):
    assert listed(read(CLEAN.replace(",", "~"), delimiter="~")) == [(U, Y)]


def test_an_empty_row_with_no_time_is_never_joined_in_silence(read):
    text = CLEAN.replace("ok\n", "ok\n\n")
    with pytest.warns(DataWarning, match='row 5 holds no sample.*gaps="split"') as caught:
        assert listed(read(text, time=False)) == [(U, Y)]
    assert caught[0].filename == __file__
    assert listed(read(text, time=False, gaps="split")) == [(U[:3], Y[:3]), (U[3:], Y[3:])]
    assert listed(read(CLEAN.replace("\n", "\n\n"), time=False, gaps="split")) == [(U, Y)]


@pytest.mark.parametrize("footer", ["Total,1300.75,64.625,", "End of log"])
def test_a_footer_is_left_out_with_a_warning(read, footer):
    with pytest.warns(DataWarning, match="row 7"):
        assert listed(read(CLEAN + footer, time=False)) == [(U, Y)]


@pytest.mark.parametrize("header", ["0,1,2,3", ",0,1,2", "time,1,2,3"])
def test_numbered_columns_are_not_a_sample(read, header):
    with pytest.warns(DataWarning, match="only counts the columns"):
        assert listed(read(f"{header}\n{BODY}", 1, 2)) == [(U, Y)]


def test_a_sample_above_a_row_of_text_is_not_lost_in_silence(read):
    with pytest.warns(DataWarning, match="row 2 looks like a damaged sample.*start at row 4"):
        read("u,y\n1,err\nerr,err\n3,1\n4,5\n", "u", "y")


def timed(times, name="time"):
    return f"{name};u;y\n" + "".join(f"{time};{k};{k * k}\n" for k, time in enumerate(times))


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ([0, 1, 2, 4, 5, 6], "jumps by 2"),
        ([0, 1, 2, 0, 1, 2], "goes back by 2"),
        ([0, 1, 2, 2, 3, 4], "repeats"),
    ],
)
def test_a_break_in_time_is_a_gap(read, times, cause):
    with pytest.raises(FileError, match=f'row 5: time .* {cause}.*gaps="split"'):
        read(timed(times), "u", "y")
    data = read(timed(times), "u", "y", gaps="split")
    assert [u.ravel().tolist() for u, _ in data.episodes] == [[0, 1, 2], [3, 4, 5]]
    assert (data.sampling.greatest, data.sampling.uneven) == (1, False)
    assert read(timed(times), "u", "y", time=False).sampling is None


def test_time_that_cannot_show_gaps(read):
    with pytest.raises(FileError, match="too coarse.*time=False"):
        read(timed([0, 0, 0, 1, 1, 1]), "u", "y")


def test_jitter_is_summarised_and_warned_of_when_large(read):
    sampling = read(timed([0, 10, 20.5, 30.5, 40.25]), "u", "y").sampling
    assert (sampling.least, sampling.median, sampling.greatest) == (9.75, 10, 10.5)
    assert sampling.uneven
    assert "from 9.75 to 10.5" in str(sampling)
    with pytest.warns(DataWarning, match="30.0 % off"):
        read(timed([0, 10, 23, 33, 43]), "u", "y")


def test_three_rows_are_time_only_where_plainly_named(read):
    assert read(timed([0, 3, 6], "clock"), "u", "y").sampling is None
    assert read(timed([0, 3, 6], "clock"), "u", "y", time="clock").sampling.median == 3
    assert read(timed([0, 3, 6], "t_ms"), "u", "y").sampling.median == 3
    assert read("u,y,T\n1,2,20\n3,5,19\n4,4,25\n", "u", "y").sampling is None


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (["2024-01-31T23:59:59Z", "2024-02-01T00:00:00Z", "2024-02-01T00:00:01Z"], 1),
        (["2024-03-31 01:59+01:00", "2024-03-31 03:00+02:00", "2024-03-31 03:01+02:00"], 60),
        (["01.02.2024 23:59:58", "02.02.2024 00:00:00", "02.02.2024 00:00:02"], 2),
        (["2/1/2024 11:59 PM", "2/2/2024 12:00 AM", "2/2/2024 12:01 AM"], 60),
        (["31 Jan 2024", "1 Feb 2024", "2 Feb 2024"], 86400),
        (["23:59:59,5", "00:00:00,0", "00:00:00,5"], 0.5),
        (["59:59.5", "00:00.0", "00:00.5"], 0.5),
        (["45293.4166666667", "45293.4166782407", "45293.4166898148"], 1),
    ],
)
def test_dates_and_clock_times_give_seconds(read, times, step):
    sampling = read(timed(times), "u", "y").sampling
    assert (sampling.least, sampling.greatest, sampling.unit) == (step, step, "s")


def test_size_limits(tmp_path, read, shrink):
    path = tmp_path / "huge.csv"
    with path.open("wb") as stream:
        stream.truncate(guards.MAX_BYTES + 1)
    with pytest.raises(FileError, match="limit is 200 MB"):
        Data.from_file(path, 0, 1)
    shrink(file_cells=100)
    for row in ("1,2\n", "1 2\n"):
        assert len(read(row * 50, 0, 1).episodes[0][0]) == 50
        with pytest.raises(FileError, match="cells, and the limit is 100"):
            read(row * 51, 0, 1)


@pytest.mark.parametrize("name", ["tclab_mimo_3s.csv", "tclab_mimo_1s.csv", "CD_player_arm.dat"])
def test_real_recordings_equal_numpy(name):
    path = RECORDINGS / name
    if not path.exists():
        pytest.skip("the recordings are not part of the repository")
    if name.endswith(".dat"):
        data, expected = Data.from_file(path, [0, 1], [2, 3]), np.loadtxt(path)
    else:
        data = Data.from_file(path, ["Heater 1", "Heater 2"], ["Temperature 1", "Temperature 2"])
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        expected = table[:, 1:5]
        assert data.sampling.greatest == np.diff(table[:, 0]).max()
    assert np.array_equal(np.hstack(data.episodes[0]), expected)


@pytest.mark.parametrize(
    ("name", "step", "seconds"),
    [
        ("time", 1, 1),
        ("Time (min)", 2, 120),
        ("Zeit [h]", 0.5, 1800),
        ("t_ms", 20, 0.02),
        ("t/µs", 50, 5e-5),
        ("min;%;K\ntime", 2, 120),
        ("", 3, 3),
        ("", 1, None),
        ("Sample", 2, None),
        ("Time (samples)", 1, None),
    ],
)
def test_the_step_in_seconds(read, name, step, seconds):
    sampling = read(timed(step * np.arange(6), name), "u", "y", time=0).sampling
    assert (sampling.median, sampling.seconds) == (step, pytest.approx(seconds))
