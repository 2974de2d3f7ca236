"""What `Data` does with its findings: warnings, the screened recording, `every` and the picture."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from trials import with_warnings

from data.test_screening import SIX, TIME, log
from topodsl import Confidence, Data, DataError, DataWarning, EnergyBound, Posterior
from topodsl.data.data import screening_note

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.DataWarning")


def with_dropouts(rows=SIX):
    u, y = log()
    y += 50
    y[rows, 0] = 0
    return u, y


def test_a_finding_is_warned_of_once_and_at_the_callers_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = Data(*with_dropouts(), Posterior(0.95))
        assert data.under(Confidence(0.9)).screened.findings == ()
        assert data.every(2).findings
    assert [(each.category, each.filename) for each in caught] == [(DataWarning, __file__)]
    assert str(caught[0].message) == str(data.findings[0])
    assert "rows 100, 433, 700, 702, 1250 and 1999" in str(data.findings[0])


def test_frames_and_episodes_give_their_names_and_rows():
    u, y = with_dropouts([1250])
    y = pd.DataFrame(y, columns=["T1", "T2"])
    _, text = with_warnings(lambda: Data.from_episodes([(u[:999], y[:999]), (u[999:], y[999:])]))
    assert text.startswith("Column 'T1' of `y` drops out to exactly 0 in row 251 of episode 1.")


def test_a_file_gives_its_headers_and_its_own_row_numbers(tmp_path):
    path = tmp_path / "log.csv"
    np.savetxt(
        path, np.hstack(with_dropouts([100])), delimiter=",", header="a,b,T1,T2", comments=""
    )
    assert path.read_text().splitlines()[102 - 1].split(",")[2].startswith("0.000")
    with pytest.warns(DataWarning, match="Column 'T1' of `y` .* in row 102 of the file"):
        data = Data.from_file(path, [0, 1], [2, 3], Posterior(0.95), screen=False)
    assert data.findings[0].rows.tolist() == [100] and data.screened is data


def test_many_columns_share_one_warning_that_names_them_all():
    u, y = with_dropouts()
    with pytest.warns(DataWarning, match="column 28 of `y` and column 29 of `y`") as caught:
        assert len(Data(u, np.repeat(y[:, :1], 30, axis=1)).findings) == 30
    assert len(caught) == 1


@pytest.mark.parametrize("noise", [Posterior(0.95), Confidence(0.95)])
def test_a_statistical_fit_gets_the_pieces_between_the_suspect_rows(noise):
    u, y = with_dropouts()
    before, w = y.copy(), np.sin(TIME)
    data = Data(u, y, noise, "mean", measured=w)
    cut = data.screened
    assert [len(y) for _, y in cut.episodes] == [100, 332, 266, 1, 547, 748]
    assert np.array_equal(cut.y, np.delete(data.y, SIX, axis=0))
    assert np.array_equal(np.vstack(cut.measured)[:, 0], np.delete(w, SIX))
    assert np.array_equal(y, before) and np.array_equal(data.episodes[0][1], before)
    assert cut.screened is cut and cut.noise == data.noise
    assert np.allclose(data.offset[1], np.delete(y, SIX, axis=0).mean(axis=0))
    assert np.allclose(cut.measured_offset, np.delete(w, SIX).mean())
    touching = sum(any(k - 2 <= row <= k for row in SIX) for k in range(2, 2000))
    assert screening_note(data, 2).startswith(f"{touching} of the 1998 equations are left out")
    assert screening_note(pickle.loads(pickle.dumps(cut)), 2) == screening_note(data, 2)


def test_bounds_and_screen_false_keep_everything_and_say_so():
    u, y = with_dropouts()
    screening = Data(u, y, Posterior(0.95), "mean")
    assert screening.screened is not screening
    for data in screening.under(EnergyBound(1)), Data(u, y, Posterior(0.95), "mean", screen=False):
        assert data.screened is data and len(data.findings) == 1
        assert np.array_equal(data.offset[1], y.mean(axis=0))
        assert "kept in the fit (a dropout in column 0" in screening_note(data, 2)
    clean = Data(*log(), Posterior(0.95))
    assert clean.screened is clean and screening_note(clean, 2) == ""


def test_a_dropout_in_the_first_row_is_not_the_operating_point():
    u, y = with_dropouts([0, 1])
    u0, y0 = Data(u, y, Posterior(0.95), "first").offset
    assert np.array_equal(u0, u[0]) and np.array_equal(y0, [y[2, 0], y[0, 1]])


def test_a_recording_with_no_sound_row_is_refused():
    u, y = log()
    y[:1100, 0], y[900:, 1] = y[0, 0], y[900, 1]
    with pytest.raises(DataError, match="nothing is left to fit.*screen=False"):
        _ = Data(u, y, Posterior(0.95), "mean").screened


@pytest.mark.parametrize(
    "offset, level",
    [((0, 0), 2), ((0, 0, 0), 0), ((0, 0, [5]), 5), ((0, 0, "first"), 1), ("first", 1), (None, 0)],
)
def test_the_third_offset_is_the_level_of_the_measured_signals(offset, level):
    data = Data([1, 0, 1], [4, 5, 7], offset=offset, measured=[1, 2, 3])
    assert data.measured_offset.tolist() == [level]
    assert data.measured_deviations[0].ravel().tolist() == [1 - level, 2 - level, 3 - level]


def test_every_keeps_outputs_and_averages_what_acts_between_them(tmp_path):
    u, y = log(hold=1)
    table = np.column_stack([0.5 * TIME, u, y])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="time,u,w,a,b", comments="")
    data = Data.from_file(tmp_path / "log.csv", "u", ["a", "b"], offset="mean", measured="w")
    slow = data.every(4, start=3)
    means = np.array([u[k : k + 4].mean(axis=0) for k in range(3, 2000, 4)])
    assert np.array_equal(slow.episodes[0][1], y[3::4])
    assert np.allclose(np.hstack([slow.episodes[0][0], slow.measured[0]]), means)
    assert np.array_equal(np.hstack(slow.offset), np.hstack(data.offset))
    assert slow.measured_offset == data.measured_offset
    assert (slow.sampling.median, slow.sampling.seconds) == (2, 2)


def test_every_finds_a_spike_that_interpolation_had_spread():
    u, y = log()
    y[500, 0] += 20
    data = Data(u, np.interp(TIME, TIME[::5], y[::5, 0]), Posterior(0.95), "mean")
    slow, text = with_warnings(lambda: data.every(5))
    assert "spike in row 500:" in text and slow.findings[0].rows.tolist() == [100]
    assert slow.offset[1] == pytest.approx(np.delete(y[::5, 0], 100).mean())
    assert "not its true samples" in with_warnings(lambda: data.every(5, start=1))[1]


@pytest.mark.parametrize(
    "n, start, cause",
    [
        (0, 0, "`n`"),
        (2.5, 0, "`n`"),
        (2, -1, "`start`"),
        (2, [0, 1], "1 episode"),
        (2000, 0, "two"),
    ],
)
def test_every_refuses_what_it_cannot_do(n, start, cause):
    with pytest.raises(DataError, match=cause):
        Data(*log()).every(n, start)


def test_the_picture_marks_the_suspect_rows():
    u, y = with_dropouts([100, 1500])
    y[600:1300, 1] = y[600, 1]
    ax = Data(u, pd.DataFrame(y, columns=["$T_{1$", "T2"])).plot()
    ax.figure.canvas.draw()
    names = [label.get_text().splitlines()[0] for label in ax.get_yticklabels()]
    assert names == ["u[0]", "u[1]", "$T_{1$", "T2"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["dropout", "stuck"]
    _, dots, stuck, _ = ax.collections
    assert dots.get_offsets()[:, 0].tolist() == [100, 1500]
    assert stuck.get_paths()[0].get_extents().intervalx.tolist() == [599.5, 1299.5]


def test_the_picture_of_many_signals_shows_the_suspect_ones():
    u, y = with_dropouts()
    ax = Data(u, y[:, [1] * 40 + [0]]).plot()
    assert "24 of 43" in ax.get_title() and "y[40]" in ax.get_yticklabels()[-1].get_text()
