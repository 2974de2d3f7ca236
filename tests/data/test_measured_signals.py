"""Signals that are recorded but not commanded."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

from topodsl import Confidence, Data, DataError, DataWarning, FileError

U, Y, W = [0.0, 1, 1, 0], [5.0, 6, 8, 7], [10.0, 20, 30, 60]


@pytest.mark.parametrize(
    ("offset", "rule", "level"),
    [
        (None, (None, None), 0),
        ("first", ("first", "first"), 10),
        ((None, "first"), (None, "first"), 10),
        ("mean", ("mean", "mean"), 24),
        (("first", None), ("first", None), 24),
        ((0, [5]), ("given", "given"), 24),
    ],
)
def test_the_level_follows_the_offset(offset, rule, level):
    data = Data.from_episodes([(U, Y, W), ([1], [2], [0])], offset=offset)
    assert data.offset_rule == rule
    assert [w.ravel().tolist() for w in data.measured] == [W, [0]]
    assert np.vstack(data.measured_deviations).ravel().tolist() == [w - level for w in [*W, 0]]
    assert {len(pair) for pair in (*data.episodes, *data.deviations, data.offset)} == {2}


def test_with_none_there_are_no_columns():
    data = Data(U, Y, offset="mean")
    assert data.measured[0].shape == data.measured_deviations[0].shape == (4, 0)
    assert "measured" not in repr(Data(U, Y, measured=data.measured[0]))
    assert "1 measured" in repr(Data(U, Y, measured=W))


def test_a_file_under_another_noise_model_keeps_all_else(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("t,sun,u,y\n0,10,0,5\n2,20,1,6\n4,,1,8\n6,60,0,7\n8,50,0,6\n")
    data = Data.from_file(path, "u", "y", offset="first", measured=["sun"], gaps="split")
    other = pickle.loads(pickle.dumps(data.under(Confidence(0.9))))
    assert (data.noise, other.noise) == ((), (Confidence(0.9),))
    assert [w.ravel().tolist() for w in other.measured_deviations] == [[0, 10], [50, 40]]
    assert other.y.ravel().tolist() == [0, 1, 2, 1] and other.sampling.median == 2
    assert len(Data.from_file(path, "u", "y", measured=[]).u) == 5
    with pytest.raises(FileError, match="column 'u' is chosen twice.*measured"):
        Data.from_file(path, "u", "y", measured=2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Data(U, Y, measured=W[:3]), "`measured` is 3 × 1.*have 4 samples"),
        (lambda: Data(U, Y, measured=[W, W]), "Samples go in rows"),
        (lambda: Data(U, Y, measured=[1, np.nan, 2, 3]), "`measured` holds NaN at row 1"),
        (lambda: Data(U, Y, measured=np.c_[W, U]), "Column 1 of `measured`.*column 0 of `u`"),
        (lambda: Data(U, Y, measured=Y), "column 0 of `y`"),
        (lambda: Data.from_episodes([(U, Y), (U, Y, W)]), "Episode 1 has measured.*0 has none"),
        (lambda: Data.from_episodes([(U, Y, W), (U, Y, np.c_[W, W])]), "the same columns"),
    ],
)
def test_bad_measured_signals_are_named(make, message):
    with pytest.raises(DataError, match=message):
        make()


def test_a_frame_of_measured_signals_must_be_aligned():
    with pytest.warns(DataWarning, match="`y` and `measured` have different indices"):
        Data(U, pd.Series(Y), measured=pd.Series(W, index=range(1, 5)))


def test_data_is_frozen_and_does_not_pose_as_a_dataclass():
    assert not dataclasses.is_dataclass(Data)
    with pytest.raises(AttributeError, match=r"data.under\(noise\)"):
        Data(U, Y).noise = ()
