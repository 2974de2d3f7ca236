"""Time is known by its content, and signals with times of their own are aligned by them."""

import datetime

import numpy as np
import pandas as pd
import pytest

from topodsl import Data, DataWarning, FileError
from topodsl.data.files.recording import read_recording

pytestmark = pytest.mark.filterwarnings("error")

N = 30
U, Y = np.random.default_rng(0).integers(-900, 900, (2, N)) / 16
K = np.arange(N)


def stamps(form="%Y-%m-%d %H:%M:%S", step=10, late=0):
    start = datetime.datetime(2026, 2, 28, 23, 58)
    return [
        (start + datetime.timedelta(seconds=step * (k + late))).strftime(form) for k in range(N)
    ]


@pytest.fixture
def read(tmp_path):
    def read(header, rows, signals=("u", "y"), **options):
        lines = [",".join(map(str, row)) for row in rows]
        (tmp_path / "log.csv").write_text("\n".join([header, *lines]), "utf-8")
        return Data.from_file(tmp_path / "log.csv", *signals, **options)

    return read


def rows(*columns):
    return list(zip(*columns, strict=True))


def assert_read(data, seconds=10, u=U, y=Y):
    assert [(a.ravel().tolist(), b.ravel().tolist()) for a, b in data.episodes] == [([*u], [*y])]
    assert (data.sampling and data.sampling.seconds) == pytest.approx(seconds)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("name", ["Time", "Date/Time", "Date", "Zeit", "tout", "时间", ""])
@pytest.mark.parametrize(
    "times",
    [
        stamps(),
        stamps("%d.%m.%Y %H:%M:%S"),
        stamps("%H:%M:%S"),
        10 * K,
        1_772_000_000_000 + 10_000 * K,
        46_081 + K / 8640,
        740_000 + K / 8640,
    ],
    ids=["ISO", "day first", "clock", "seconds", "Unix ms", "Excel", "MATLAB"],
)
def test_rows_in_either_order_under_any_heading(read, name, times, order):
    assert_read(read(f"{name},u,y", rows(times, U, Y)[::order]))


@pytest.mark.parametrize("order", [1, -1])
def test_time_in_other_places(read, order):
    assert_read(read("u,y,Logged", rows(U, Y, stamps())[::order]))
    assert_read(read("", rows(10 * K, U, Y)[::order], (1, 2)))
    assert_read(read("", rows(K[::order], 10 * K, U, Y)[::order], (2, 3)))
    assert_read(read("No,Saved,Zeit,u,y", rows(K[::order], stamps(step=0), 10 * K, U, Y)[::order]))
    assert_read(read("Sample,u,y", rows(K, U, Y)[::order]), None)
    assert_read(read(",Date,u,y", rows(K[::order], stamps("%Y-%m-%d"), U, Y)[::order]), None)


@pytest.mark.parametrize("order", [1, -1])
def test_a_date_beside_a_clock_time(read, order):
    dates, clock = stamps("%d.%m.%Y", 8 * 3600), stamps("%H:%M", 8 * 3600)
    log = rows(dates, clock, U, Y)[::order]
    assert_read(read("Datum,Uhrzeit,u,y", log), 8 * 3600)
    with pytest.raises(FileError, match="jumps by 115200"):
        read("Date,Time,u,y", log[:9] + log[12:])


def test_a_gap_in_a_reversed_file_names_the_files_row(read):
    log = rows(stamps(), U, Y)
    log = (log[:20] + log[22:])[::-1]
    with pytest.raises(FileError, match="row 9: time .* jumps by 30.*sorted them oldest first"):
        read("Date,u,y", log)
    data = read("Date,u,y", log, gaps="split")
    assert [u.ravel().tolist() for u, _ in data.episodes] == [[*U[:20]], [*U[22:]]]
    assert read("Date,u,y", log, time=False).u[0] == U[-1]


@pytest.mark.parametrize("header", ["Level (m)", "Tout (°C)", "Flow (l/min)"])
def test_a_ramp_with_another_unit_is_no_time(read, header):
    assert_read(read(f"{header},u,y", rows(90 - 2 * K, U, Y)), None)


def test_a_guess_about_the_order_is_never_silent(read):
    with pytest.warns(DataWarning, match="'Set point' falls in even steps.*time=2"):
        assert_read(read("u,y,Set point", rows(U, Y, 90 - 2 * K)), None)
    with pytest.warns(DataWarning, match="'Idő' falls in even steps.*rows are reversed"):
        assert_read(read("Idő,u,y", rows(10 * K, U, Y)[::-1]))
    with pytest.warns(DataWarning, match="'Date' holds times in no order"):
        read("Date,u,y", rows(np.random.default_rng(0).permutation(stamps()), U, Y))
    with pytest.warns(DataWarning, match="'Datum' holds '28. März.*cannot be read as a time"):
        assert_read(read("Datum,u,y", rows(stamps("%d. März %Y %H:%M:%S"), U, Y)), None)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S EDT",
        "%Y-%m-%d %H:%M:%S.000 (CET)",
        "%m/%d/%Y %I:%M:%S %p PST",
        "%Y-%m-%d %H:%M:%S GMT+1",
        "%Y-%m-%d %H:%M:%S -0500 EST",
        "%Y-%m-%dT%H:%M:%S+01:00[Europe/Berlin]",
        "%Y-%m-%d %H:%M:%S America/New_York",
        '"%a, %d %b %Y %H:%M:%S GMT"',
    ],
)
def test_stamps_with_a_zone(read, form):
    assert_read(read("Time,u,y", rows(stamps(form), U, Y)))


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("America/New_York", "2026-03-08"),
        ("America/St_Johns", "2026-11-01"),
        ("Europe/Berlin", "2026-10-25"),
        ("Europe/London", "2026-03-29"),
        ("Australia/Adelaide", "2026-04-05"),
    ],
)
def test_the_change_to_or_from_summer_time_is_no_gap(read, zone, start):
    times = pd.date_range(start, periods=N, freq="10min", tz=zone)
    assert len(set(times.strftime("%Z"))) == 2
    assert_read(read("Time,u,y", rows(times.strftime("%Y-%m-%d %H:%M:%S %Z"), U, Y)), 600)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%H:%M:%S", None])
@pytest.mark.parametrize(
    ("header", "places"),
    [
        ("Time,u,Time,y", (0, 1, 2, 3)),
        ("Time,u,Time.1,y", (0, 1, 2, 3)),
        ("u,Time,y,Time", (1, 0, 3, 2)),
        ("u Time,u ValueY,y Time,y ValueY", (0, 1, 2, 3)),
        ("y_time,u_time,u,y", (2, 0, 1, 3)),
        (",u,,y", (0, 1, 2, 3)),
    ],
)
def test_each_tag_with_its_own_time_is_aligned(read, header, places, form, order):
    times = [stamps(form, late=late) if form else 10 * (K + late) for late in (0, 15)]
    columns = times[0], U, times[1], Y
    log = rows(*(columns[at] for at in places))[::order]
    assert_read(read(header, log, (places.index(1), places.index(3))), 10, U[15:], Y[:15])


def test_aligning_by_columns_of_unrelated_names_draws_a_warning(read):
    with pytest.warns(DataWarning, match="'y' is aligned by the times in column 'Saved'.*time=0"):
        data = read("Time,u,Saved,y", rows(stamps(), U, stamps(late=5), Y))
    assert_read(data, 10, U[5:], Y[:-5])
    assert_read(read("Time,u,Saved,y", rows(stamps(), U, stamps(), Y)))
    assert_read(read("", rows(K, U, K + 5, Y), (1, 3)), None, U[5:], Y[:-5])


def test_tags_of_different_lengths_and_units(read):
    padded = [*(K[3:] / 6), "", "", ""], [*Y[3:], "", "", ""]
    assert_read(read("Time (s),u,Time (min),y", rows(10 * K + 1, U, *padded)), 10, U[3:], Y[3:])


def test_a_second_clock_for_the_same_rows_shifts_nothing(read):
    assert_read(read("Time,Local time,u,y", rows(stamps(), stamps(late=6), U, Y)))
    assert_read(read("t,u,Date,y", rows(10 * K, U, stamps(late=6), Y)))
    assert_read(read("Time,u,Saved,y", rows(stamps(), U, stamps(late=6), Y), time="Time"))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (10 * K + 5, "own times, which lie 5 apart in row 3"),
        (20 * K, "'u' has a time step of 10, and column 'y' of 20"),
        (10 * K + 5000, "do not overlap: they start 5000 apart"),
        (10 * (K + (K > 9)), "row 12: time .* jumps by 20"),
    ],
)
def test_times_that_cannot_be_aligned(read, times, message):
    with pytest.raises(FileError, match=message):
        read("Time,u,Time,y", rows(10 * K, U, times, Y))
    assert_read(read("Time,u,Time,y", rows(10 * K, U, times, Y), time=False), None)


def long_rows(times=None, **tags):
    tags = {"u": U, "mode": ["AUTO"] * N, "y": Y} | tags
    return [(t, tag, tags[tag][k]) for k, t in enumerate(times or stamps()) for tag in tags]


@pytest.mark.parametrize(
    "arranged",
    [
        lambda log: log,
        lambda log: log[::-1],
        lambda log: sorted(log, key=lambda row: row[1]),
        lambda log: [log[k] for k in np.random.default_rng(1).permutation(len(log))],
    ],
    ids=["by time", "newest first", "by tag", "shuffled"],
)
@pytest.mark.parametrize("header", ["Time,Tag,Value", "Zeit,Messstelle,Zahl", "", "Tag,Value,Date"])
def test_long_format(read, header, arranged):
    log = arranged(long_rows())
    if header.startswith("Tag"):
        log = [(tag, value, time) for time, tag, value in log]
    assert_read(read(header, log, ("U", "y")))


def test_a_rare_spelling_is_the_same_tag_and_a_common_one_is_not(read):
    log = long_rows(Y=U)
    log[0] = log[0][0], "U.", log[0][2]
    assert_read(read("Time,Tag,Value", log))


def test_long_format_with_numbered_tags_and_a_sample_count(read):
    log = [(k, tag, values[k]) for k in K for tag, values in ((101, U), (102, Y))]
    assert_read(read("Sample,Sensor ID,Value", log, ("101", "102")), None)


def test_gaps_in_long_format_belong_to_their_tag(read):
    log = long_rows()
    flagged = [(*row, "Bad" if k in (31, 32) else "Good") for k, row in enumerate(log)]
    for header, damaged, options, message in (
        ("", log[:32] + log[33:], {}, "tag 'y', row 36: time .* jumps by 20"),
        (",Quality", flagged, {}, "tag 'y', row 34: .* flagged 'Bad'"),
        ("", long_rows(y=np.where(K == 10, -9999, Y)), {"missing": -9999}, "tag 'y', row 34"),
    ):
        with pytest.raises(FileError, match=message):
            read(f"Time,Tag,Value{header}", damaged)
        data = read(f"Time,Tag,Value{header}", damaged, gaps="split", **options)
        assert [len(u) for u, _ in data.episodes] == [10, 19]
        assert np.array_equal(np.c_[data.u, data.y], np.delete(np.c_[U, Y], 10, axis=0))


def test_refusals_of_long_format(read):
    log = long_rows(level=Y)
    for header, damaged, signals, message in (
        ("Time,Tag,Value", log, ("u", "levle"), "no tag 'levle'.*Did you mean 'level'"),
        ("Time,Tag,Value", log, ("a", "b"), r"Its tags are \['u', 'mode'"),
        ("Time,Tag,Value", log, ("u", "U"), "tag 'u' is chosen twice"),
        ("Time,Tag,Value", log, ("u", "mode"), "tag 'mode', row 3: .* holds 'AUTO'"),
        ("Time,Tag,Low,High", [(*row, 1) for row in log], ("u", "y"), "2 columns could hold"),
        ("Tag,Value", [row[1:] for row in log[1:]], ("u", "y"), "no time column tells"),
    ):
        with pytest.raises(FileError, match=message):
            read(header, damaged, signals)


@pytest.mark.parametrize("seed", range(20))
def test_random_holes_and_jitter_give_what_a_join_gives(read, seed):
    rng = np.random.default_rng(seed)
    has = rng.random((2, N)) > 0.1
    log = [
        (round(10 * k + rng.uniform(0, 0.4), 2), tag, values[k])
        for tag, values, present in zip("uy", (U, Y), has, strict=True)
        for k in K[present]
    ]
    both = K[has.all(axis=0)]
    runs = [run for run in np.split(both, np.flatnonzero(np.diff(both) > 1) + 1) if len(run) > 1]
    data = read("Time,Tag,Value", log[:: rng.choice([1, -1])], gaps="split")
    found = [np.hstack(episode).tolist() for episode in data.episodes]
    assert found == [np.c_[U, Y][run].tolist() for run in runs]


def test_a_recording_knows_its_names_and_the_files_rows(read, tmp_path):
    read("Date,u (V),y", rows(stamps(), U, Y)[::-1])
    recording = read_recording(tmp_path / "log.csv", "u", 2)
    assert (recording.names, recording.rows[0].tolist()) == (["u (V)", "y"], [*range(31, 1, -1)])
    read("Time,Tag,Value", long_rows())
    recording = read_recording(tmp_path / "log.csv", "U", "y")
    assert (recording.names, recording.rows) == (["u", "y"], [])


def test_a_frame_with_its_newest_row_first_draws_a_warning():
    frame = pd.DataFrame({"u": U, "y": Y}, index=pd.to_datetime(stamps()))[::-1]
    with pytest.warns(DataWarning, match="newest row is first, use .sort_index"):
        Data(frame.u, frame.y)
