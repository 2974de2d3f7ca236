"""LabVIEW measurement files, and other logs that write their header again for each run."""

import numpy as np
import pytest

from topodsl import Data, FileError

pytestmark = pytest.mark.filterwarnings("error")

U, Y = np.random.default_rng(0).integers(1000, 9000, (2, 12)) / 1000


def lvm(axes="One", starts=(0,), origins=None, mark=".", separator="\t", steps=(0.5, 0.5)):
    """A segment for each of ``starts``, in seconds by the clock, whose X begins at ``origins``."""

    def spread(values):
        return [cell for value in values for cell in ([value, ""] if axes == "Multi" else [value])]

    rows = [["LabVIEW Measurement", ""], ["Separator", "Tab" if separator == "\t" else "Comma"]]
    rows += [["Decimal_Separator", "."], ["X_Columns", axes], ["Time", "08:00:00.5"]]
    rows += [["***End_of_Header***", ""]]
    parts = np.split(np.c_[U, Y], len(starts))
    for start, origin, part in zip(starts, origins or starts, parts, strict=True):
        rows += [["", ""], ["Channels", 2], ["Samples", *spread([len(part)] * 2)]]
        rows += [["Date", *spread(["2024/02/03"] * 2)]]
        rows += [["Time", *spread([f"08:00:{start:05.2f}"] * 2)]]
        rows += [["X0", *spread([f"{origin:.4E}"] * 2)], ["Delta_X", *spread(steps)]]
        rows += [["***Start_Special***"], [1, 2, 3], ["***End_Special***"], ["***End_of_Header***"]]
        second = ["X_Value"] if axes == "Multi" else []
        rows += [["X_Value", "Valve", *second, "Level", "Comment"]]
        for k, (u, y) in enumerate(part):
            x = "" if axes == "No" else f"{origin + k / 2:.3f}"
            rows += [[x, f"{u:.3f}", *(x for _ in second), f"{y:.3f}"]]
    return "".join(separator.join(map(str, row)) + "\r\n" for row in rows).replace(".", mark)


@pytest.fixture
def read(tmp_path):
    def read(text, inputs="valve", outputs="level", **options):
        (tmp_path / "rig.lvm").write_bytes(text.encode())
        return Data.from_file(tmp_path / "rig.lvm", inputs, outputs, **options)

    return read


def assert_read(data, lengths):
    assert [len(u) for u, _ in data.episodes] == lengths
    assert np.array_equal(np.c_[data.u, data.y], np.c_[U, Y])


@pytest.mark.parametrize("axes", ["No", "One", "Multi"])
@pytest.mark.parametrize(
    "form",
    [
        {},
        {"mark": ","},
        {"separator": ","},
        {"starts": (0, 2, 4)},
        {"starts": (0, 2, 4), "origins": (0, 0, 0), "mark": ","},
        {"starts": np.arange(12) / 2, "origins": [0] * 12},
    ],
)
def test_segments_that_follow_each_other_are_one_episode(read, axes, form):
    for gaps in "error", "split":
        data = read(lvm(axes, **form), gaps=gaps)
        assert_read(data, [12])
        assert str(data.sampling) == "even sampling: step 0.5"
    assert_read(read(lvm(axes, **form), 1, 3 if axes == "Multi" else 2), [12])


@pytest.mark.parametrize("axes", ["No", "One"])
@pytest.mark.parametrize(
    ("starts", "origins", "how"),
    [((0, 30), None, "jumps"), ((0, 30), (0, 0), "jumps"), ((0, 0), (0, 0), "goes back")],
)
def test_a_pause_between_segments_is_a_gap(read, axes, starts, origins, how):
    with pytest.raises(FileError, match=f"row 37: time .* {how}"):
        read(lvm(axes, starts, origins))
    assert_read(read(lvm(axes, starts, origins), gaps="split"), [6, 6])


def test_samples_written_one_at_a_time_have_no_step(read):
    data = read(lvm("No").replace("Samples\t12\t12", "Samples\t1\t1"))
    assert_read(data, [12])
    assert data.sampling is None


def test_a_file_with_no_segment_header(read):
    head, _, body = lvm().split("***End_of_Header***")
    assert_read(read(f"{head}***End_of_Header***{body}"), [12])
    assert_read(read(f"{head}***End_of_Header***{body.partition('Comment')[2]}", 1, 2), [12])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lvm(steps=(0.5, 2)), "differ in their step.*'Level' 2"),
        (lvm(starts=(0, 3)).replace("Level", "Flow", 1), "row 37: this segment has the channels"),
        (lvm().partition("0.000\t")[0], "no samples"),
        (lvm().replace(f"\t{Y[3]:.3f}", ""), "row 22: column 'Level' is empty"),
        (lvm().replace("1.500\t", "oops\t"), "row 22: column 'X_Value'"),
        (lvm().replace("Level", "Levle"), "Did you mean 'Levle'"),
    ],
    ids=["rates", "channels", "empty", "short row", "damaged time", "name"],
)
def test_refusals_name_the_cause(read, text, message):
    with pytest.raises(FileError, match=message):
        read(text)


def test_settings_written_again_for_a_later_run_are_no_samples(read):
    header = "Gain,2,2\nRange,10,10\nNo,Valve,Level\n"
    runs = ["".join(f"{k},{U[k]},{Y[k]}\n" for k in range(at, at + 6)) for at in (0, 6)]
    text = header + header.join(runs)
    with pytest.raises(FileError, match="row 10: it starts with 'Gain', as row 1"):
        read(text)
    assert_read(read(text, gaps="split"), [6, 6])
