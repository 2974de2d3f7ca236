"""The sampling time that a file gives is the true one, or None, and says how it is known."""

import contextlib
import datetime

import numpy as np
import pandas as pd
import pytest

from topodsl import Data, DataWarning, FileError

pytestmark = pytest.mark.filterwarnings("error")

N = 240
K = np.arange(N)
U, Y = np.random.default_rng(0).integers(-900, 900, (2, N)) / 16
START = datetime.datetime(2026, 10, 31, 23, 59, 54)
UNIX_START = int(START.replace(tzinfo=datetime.UTC).timestamp())
EXCEL_START = 25_569 + UNIX_START / 86_400


def stamps(step, form="%Y-%m-%d %H:%M:%S", counts=K):
    return [(START + datetime.timedelta(seconds=step * int(k))).strftime(form) for k in counts]


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, signals=("u", "y"), order=1, **options):
        rows = [";".join(map(str, row)) for row in zip(*columns, strict=True)]
        (tmp_path / "log.csv").write_text("\n".join([header, *rows[::order]]), "utf-8")
        return Data.from_file(tmp_path / "log.csv", *signals, **options)

    return read


def assert_read(data, seconds, basis=None, count=N, rel=1e-9):
    assert len(data.episodes) == 1
    assert np.array_equal(np.c_[data.u, data.y], np.c_[U, Y][:count])
    assert data.sampling.seconds == (seconds and pytest.approx(seconds, rel=rel))
    assert basis in (None, data.sampling.basis)


# The mean step.


@pytest.mark.parametrize("rate", [30, 60, 120])
def test_rounded_stamps_give_the_mean_step(read, rate):
    times = [stamp[:-3] for stamp in stamps(1 / rate, "%H:%M:%S.%f")]
    kept = np.r_[:100, 150:N]
    with pytest.warns(DataWarning) if rate == 120 else contextlib.nullcontext():
        data = read("Time;u;y", np.array(times)[kept], U[kept], Y[kept], gaps="split")
    # Each of the two episodes is as long as its stamps say, to within one millisecond.
    assert data.sampling.seconds == pytest.approx(1 / rate, abs=2e-3 / (len(kept) - 2))
    assert data.every(3).sampling.seconds == pytest.approx(3 * data.sampling.seconds)


def test_a_last_sample_out_of_turn_leaves_the_step_alone(read):
    with pytest.warns(DataWarning, match="uneven"):
        assert_read(read("t;u;y", np.append(K[:-1], N - 1.9), U, Y), 1)


@pytest.mark.parametrize(
    ("name", "times", "assumed", "words"),
    [
        ("time", stamps(2), False, "dates"),
        ("time (s)", 2 * K, False, "states"),
        ("time", UNIX_START + 2 * K, True, "assumed from their size"),
        ("time", 2 * K, True, "assumed to be seconds"),
        ("sample", K, False, "not known"),
    ],
)
def test_a_sampling_says_where_its_unit_came_from(read, name, times, assumed, words):
    sampling = read(f"{name};u;y", times, U, Y).sampling
    assert sampling.assumed is assumed
    assert words in sampling.origin


# Numbers.


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        pytest.param((UNIX_START + 11_644_473_600) * 10**7 + 10_001 * K, 1.0001e-3, id="Windows"),
        pytest.param((UNIX_START + 62_135_596_800) * 10**7 + 330_000 * K, 0.033, id=".NET"),
        pytest.param(UNIX_START * 10**9 + 125 * K, 125e-9, id="Unix ns"),
        pytest.param(UNIX_START + 604_800 * K, 604_800, id="Unix weeks"),
        pytest.param(EXCEL_START + 0.1 * K / 86_400, 0.1, id="Excel in tenths"),
        pytest.param(693_960 + EXCEL_START + 0.02 * K / 86_400, 0.02, id="MATLAB in 20 ms"),
        pytest.param(2_461_345.5 + K / 1440, 60, id="Julian"),
        pytest.param(stamps(86_400, "%Y%m%d"), 86_400, id="yyyymmdd"),
        pytest.param(stamps(3600, "%Y%m%d%H"), 3600, id="yyyymmddhh"),
        pytest.param(stamps(3600, "%Y%m%d%H%M"), 3600, id="yyyymmddhhmm"),
        pytest.param(stamps(5, "%Y%m%d%H%M%S"), 5, id="yyyymmddhhmmss"),
        pytest.param(stamps(0.5, "%H%M%S.%f"), 0.5, id="hhmmss"),
        pytest.param(36_000 + 0.0002 * K, 0.0002, id="seconds of the day"),
        pytest.param(2 * 10**9 + 10**7 * K, None, id="ns since a start"),
        pytest.param(7 * 10**11 + 10**7 * K, None, id="ns as large as Unix ms"),
        pytest.param(10**8 + 4000 * K, None, id="µs since a start"),
        pytest.param(10**6 * K, None, id="ns from zero"),
        pytest.param(10**6 * (EXCEL_START + K / 86_400), None, id="an unknown epoch"),
    ],
)
def test_numbers_give_the_true_step_or_none(read, times, seconds, order):
    assert_read(read("time;u;y", times, U, Y, order=order), seconds)


def test_rounded_days_are_not_taken_for_seconds(read):
    assert_read(read("time;u;y", np.round(EXCEL_START + K / 1440, 6), U, Y), None)


def test_a_gap_in_plain_seconds_is_not_taken_for_a_minute(read):
    with pytest.raises(FileError, match="jumps by 50"):
        read("time;u;y", [0, 10, 20, 30, 40, 50, 100, 110], U[:8], Y[:8])


# Stamps.


@pytest.mark.parametrize(
    "form",
    [
        "%Y%m%dT%H%M%S",
        "%Y%m%dT%H%M%S.250Z",
        "%Y%m%d_%H%M%S",
        "%Y%m%d %H:%M:%S",
        "%Y-%m-%d-%H:%M:%S",
        "DT#%Y-%m-%d-%H:%M:%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Y-%m-%d-%H.%M.%S.000000",
        "%H:%M:%S:000",
        "%d.%m.%Y %H:%M:%S:500",
        "%Y-%m-%d-%H:%M:%S:000",
        "%a %b %d %H:%M:%S %Y",
        "%a %b %e %H:%M:%S CET %Y",
        "%d/%b/%Y:%H:%M:%S +0100",
        "%d%b%Y:%H:%M:%S",
        "%Y-%b-%d %H:%M:%S",
        "%Y年%m月%d日 %H:%M:%S",
    ],
)
def test_stamps_in_rarer_forms(read, form):
    data = read("Logged;u;y", stamps(2, form, K[:20]), U[:20], Y[:20], order=-1)
    assert_read(data, 2, "stamps", count=20)


def test_milliseconds_after_a_colon(read):
    times = [stamp[:-3] for stamp in stamps(0.25, "%H:%M:%S:%f")]
    assert_read(read("Time;u;y", times, U, Y), 0.25)


@pytest.mark.parametrize(
    "written",
    [str, lambda span: span.to_pytimedelta(), lambda span: str(span).replace(" days ", ".")],
    ids=["pandas", "Python", ".NET"],
)
def test_durations_with_days(read, written):
    spans = pd.to_timedelta(1800.5 * K, unit="s")
    assert_read(read("Time;u;y", map(written, spans), U, Y), 1800.5, "stamps")


# Two clocks.


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("step", [1, 0.5, 0.8, 60])
def test_dates_outrank_a_heading_that_is_wrong_about_its_unit(read, step, order):
    millionths = 10**6 * (EXCEL_START + step * K / 86_400)
    with pytest.warns(DataWarning, match="two clocks that disagree.*'Time_ms'.*'Date'.*time=0"):
        data = read("Time_ms;Date;u;y", millionths, stamps(step), U, Y, order=order)
    assert_read(data, step, "stamps", rel=0.005)


@pytest.mark.parametrize("dates", [stamps(0.1), UNIX_START + 0.1 * K], ids=["coarse", "Unix"])
def test_dates_give_bare_numbers_their_unit(read, dates):
    with pytest.warns(DataWarning, match="100 s by column 't', and 0.1 s by column 'Date'"):
        assert_read(read("t;Date;u;y", 100 * K, dates, U, Y), 0.1, rel=1e-6)


def test_too_few_dates_to_tell_the_unit_leave_it_unknown(read):
    with pytest.warns(DataWarning, match="two clocks that disagree"):
        data = read("t;Date;u;y", 7 * K[:30], stamps(0.25)[:30], U[:30], Y[:30])
    assert_read(data, None, count=30)


@pytest.mark.parametrize("step", [0.05, 0.8, 1.4, 10])
def test_dates_that_agree_confirm_the_finer_numbers(read, step):
    assert_read(read("t;Date;u;y", step * K, stamps(step), U, Y), step, "stamps")


def test_a_simulations_time_in_a_stated_unit_is_kept(read):
    columns = 0.01 * K, stamps(2), U, Y
    with pytest.warns(DataWarning, match="two clocks that disagree.*first is taken.*time=1"):
        assert_read(read("Time (s);Saved;u;y", *columns), 0.01, "stated")
    assert_read(read("Time (s);Saved;u;y", *columns, time=0), 0.01)
    assert_read(read("Time (s);Saved;u;y", *columns, time=1), 2)


def test_a_gap_that_only_the_dates_show_is_named(read):
    with pytest.warns(DataWarning, match="row 102: column 'Date' jumps and column 't'"):
        read("t;Date;u;y", K, stamps(1, counts=K + (K >= 100)), U, Y)


@pytest.mark.parametrize(
    "header",
    [
        "Name;fast;Name;u;y",
        "Name;fast;Name.1;u;y",
        ";fast;;u;y",
        "t_fast;fast;t_slow;u;y",
        "Time;fast;u_time;u;y",
    ],
)
@pytest.mark.parametrize("count", [N, 150, 48])
def test_a_signal_keeps_its_own_clock(read, header, count):
    slow = [[*column[:count], *[""] * (N - count)] for column in (K, U, Y)]
    assert_read(read(header, np.round(0.2 * K, 1), -U, *slow), 1, count=count)


def test_signals_at_two_rates_are_not_paired_by_row(read):
    with pytest.raises(FileError, match="time step of 0.2, and column 'y' of 1"):
        read("Name;u;Name;y", np.round(0.2 * K, 1), U, K, Y)


def test_a_nearer_clock_of_unclear_use_is_named(read):
    with pytest.warns(DataWarning, match="'Time', which is taken, and column 'Zeit'.*time=2"):
        read("Time;fast;Zeit;u;y", 0.25 * K, -U, K, U, Y)
    assert_read(read("Time;fast;Run time (min);u;y", 30 * K, -U, K / 2, U, Y), 30)


def test_clocks_of_two_units_and_epochs_are_aligned(read):
    unix_ms = 1000 * (UNIX_START + 10 * K)
    excel = EXCEL_START + (K + 5) / 8640
    data = read("u_time;u;y_time;y", unix_ms, U, excel, Y)
    assert np.array_equal(np.c_[data.u, data.y], np.c_[U[5:], Y[:-5]])
    assert data.sampling.seconds == 10


def test_a_clock_without_a_date_is_aligned_with_one_that_has_it(read):
    data = read("u_time;u;y_time;y", stamps(2), U, stamps(2, "%H:%M:%S", K + 5), Y)
    assert np.array_equal(np.c_[data.u, data.y], np.c_[U[5:], Y[:-5]])


def test_a_spreadsheets_days_outrank_other_numbers_in_long_format(read):
    days = np.repeat(EXCEL_START + K / 86_400, 2)
    columns = ["u", "y"] * N, days, np.c_[U, Y].ravel(), 10**6 * days
    with pytest.warns(DataWarning, match="two clocks that disagree"):
        assert_read(read("VARNAME;Time string;VARVALUE;Time_ms", *columns), 1)


def test_one_time_in_two_units_draws_no_warning_of_pairing(read):
    assert_read(read("t_a (s);a;t_b (ms);u;y", K / 10, -U, 100 * K, U, Y), 0.1)
    assert_read(read("t_u (s);u;Clock (ms);y", K / 10, U, 100 * K, Y), 0.1)


# Headers with settings.


@pytest.mark.parametrize("empty_row", ["\n", ""])
@pytest.mark.parametrize("step", [1, 2])
def test_settings_with_numbers_above_each_channel(read, empty_row, step):
    header = f"Name;u;Name;y\nSampleTime[ms];{step};SampleTime[ms];{step}\nGain;1;Gain;1{empty_row}"
    columns = step * K, U, step * K, Y
    assert_read(read(header, *columns), step / 1000, "stated")
    assert read(header, *columns, time=False).u.ravel().tolist() == U.tolist()


def test_a_setting_in_another_unit_than_the_column_is_not_its_unit(read):
    header = "Sample time (ms);500;\nt;u;y"
    assert_read(read(header, K / 2, U, Y), 0.5, "assumed")


def test_a_nameless_time_after_a_column_of_labels(read):
    labels = ["values", *[""] * (N - 1)]
    assert_read(read("names;;u;y", labels, K / 500, U, Y), 0.002)
