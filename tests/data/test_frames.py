"""pandas frames and series in `Data`."""

import numpy as np
import pytest

from topodsl.data.data import Data
from topodsl.errors import DataError, DataWarning

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error")

Y = np.arange(4.0)


@pytest.mark.parametrize(
    "dtype", ["float32", "int64", "Int64", "Float64", "boolean", "string", "object", "category"]
)
def test_every_dtype_gives_the_numbers(dtype):
    frame = pd.DataFrame({"a": pd.Series([0, 1, 1, 0]).astype(dtype), "b": Y, "y": -Y})
    data = Data(frame[["a", "b"]], frame["y"])
    assert data.u.tolist() == [[0, 0], [1, 1], [1, 2], [0, 3]]
    assert np.array_equal(data.y[:, 0], -Y)


@pytest.mark.parametrize(
    ("cells", "dtype", "message"),
    [
        ([1, 2, None, 4], "Int64", r"'<NA>' at row 2 \(index 12\), column 'valve'.*from_episodes"),
        ([1, np.inf, 3, 4], float, "'inf' at row 1"),
        (["1", "2", "3", "stuck"], "string", "'stuck' at row 3"),
        ([1, None, 3, 4], object, "is empty at row 1"),
        (["1,250", "2", "3", "4"], object, "decimal=','"),
        (["2024-01-01"] * 4, "datetime64[ns]", "column 'valve' of type datetime64"),
    ],
)
def test_a_bad_cell_names_row_and_column(cells, dtype, message):
    frame = pd.DataFrame({"valve": pd.Series(cells, index=range(10, 14), dtype=dtype)})
    with pytest.raises(DataError, match=f"`u` of episode 1 .*{message}"):
        Data.from_episodes([(Y, Y), (frame, Y)])


@pytest.mark.parametrize("index", [None, pd.date_range("2024-01-01", periods=6, tz="UTC")])
def test_dropped_rows_are_not_joined_in_silence(index):
    frame = pd.DataFrame({"u": [1, 2, 3, None, 5, 6], "y": range(6)}, index=index).dropna()
    with pytest.warns(DataWarning, match="at row 3.*from_episodes") as caught:
        Data(frame.u, frame.y)
    assert caught[0].filename == __file__
    frame = frame.reset_index(drop=True)
    assert len(Data(frame.u, frame.y).u) == 5


def test_different_indices_draw_a_warning():
    with pytest.warns(DataWarning, match="paired by position"):
        Data(pd.Series(Y), pd.Series(Y, index=range(1, 5)))
