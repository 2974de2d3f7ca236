"""COMTRADE, TDMS and Modelica files give their scaled values at their own times."""

import struct
import sys

import numpy as np
import pytest
import scipy.io
from nptdms import ChannelObject, TdmsWriter

from topodsl import Data, DataWarning, FileError, MissingExtraError, TooLargeError

pytestmark = pytest.mark.filterwarnings("error")

N = 40
K = np.arange(N)
RAW = np.random.default_rng(0).integers(2, 900, (N, 2))
U = 0.1 * RAW[:, 0] - 3
Y = 1e-4 * RAW[:, 1] + 50_000  # Single precision could not tell these values apart.
BREAKER = K // 7 % 2


def assert_read(data, seconds, kept=slice(None)):
    np.testing.assert_allclose(np.c_[data.u, data.y], np.c_[U, Y][kept], rtol=1e-14)
    assert data.sampling.seconds == pytest.approx(seconds, rel=1e-9)
    assert not data.sampling.assumed


# COMTRADE.


def configuration(kind="ASCII", rates=f"1\n1200,{N}", name="probe"):
    return (
        f"Station,Relay,1999\n3,2A,1D\n1,{name},,,V,0.1,-3,0,-999,999,1,1,P\n"
        f"2,speed,,,rpm,0.0001,50000,0,-999,999,1,1,P\n1,breaker,,,0\n50\n{rates}\n"
        f"01/03/2026,10:00:00\n01/03/2026,10:00:00.100000\n{kind}\n1\n"
    ).replace("\n", "\r\n")


def samples(kind="ASCII"):
    rows = [(k + 1, 833 * k, *RAW[k], BREAKER[k]) for k in K]
    if kind == "ASCII":
        return "".join(", ".join(map(str, row)) + "\r\n" for row in rows).encode()
    code = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}[kind]
    return b"".join(struct.pack(f"<II2{code}H", *row) for row in rows)


@pytest.fixture
def record(tmp_path):
    def record(text, content, endings=("cfg", "dat"), encoding="utf-8"):
        (tmp_path / f"fault.{endings[0]}").write_bytes(text.encode(encoding))
        (tmp_path / f"fault.{endings[1]}").write_bytes(content)
        return tmp_path / f"fault.{endings[0]}"

    return record


@pytest.mark.parametrize("kind", ["ASCII", "BINARY", "BINARY32", "FLOAT32"])
def test_a_record_by_either_file_or_as_one(record, kind):
    path = record(configuration(kind), samples(kind), ("CFG", "DAT"))
    single = path.with_suffix(".cff")
    opening = f"--- file type: CFG ---\r\n{configuration(kind)}--- file type: INF ---\r\n"
    size = "" if kind == "ASCII" else f": {len(samples(kind))}"
    single.write_bytes(f"{opening}--- file type: DAT {kind}{size} ---\r\n".encode() + samples(kind))
    for file in (path, path.with_suffix(".DAT"), single):
        data = Data.from_file(file, "probe", 3, measured="breaker", screen=False)
        assert_read(data, 1 / 1200)
        assert data.measured[0].ravel().tolist() == BREAKER.tolist()


def test_a_record_without_a_rate_has_its_stamps(record):
    path = record(configuration(rates=f"0\n0,{N}"), samples())
    assert_read(Data.from_file(path, "probe", "speed"), 833e-6)


def test_a_record_at_two_rates_is_never_one_episode(record):
    path = record(configuration(rates=f"2\n4800,10\n1200,{N}"), samples())
    with pytest.raises(FileError, match="row 1: it is sampled at 4800 Hz.*at 1200 Hz"):
        Data.from_file(path, "probe", "speed")
    assert_read(Data.from_file(path, "probe", "speed", gaps="split"), 1 / 1200, slice(10, None))


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
def test_a_record_that_is_cut_short_is_not_filled_with_zeros(record, kind):
    path = record(configuration(kind), samples(kind)[:-5])
    with pytest.warns(DataWarning, match=f"{N - 1} of its {N} samples"):
        assert_read(Data.from_file(path, "probe", "speed"), 1 / 1200, slice(N - 1))


@pytest.mark.parametrize("mark", [b" 99999", b""])
def test_a_missing_value_is_a_gap(record, mark):
    content = samples().replace(b"11, 8330, %d" % RAW[10, 0], b"11, 8330," + mark)
    data = Data.from_file(record(configuration(), content), "probe", "speed", gaps="split")
    assert_read(data, 1 / 1200, K != 10)
    assert len(data.episodes) == 2


def test_names_in_a_code_page(record):
    path = record(configuration(name="Spät"), samples(), encoding="cp1252")
    assert_read(Data.from_file(path, "Spät", "speed"), 1 / 1200)
    path = record(configuration(name="Ток"), samples(), encoding="cp1251")
    assert_read(Data.from_file(path, "Ток", "speed", encoding="cp1251"), 1 / 1200)


def test_records_that_cannot_be_read(record, monkeypatch):
    for text, content, error, message in (
        (configuration(), b"1,0,5\n2,833,6\n", FileError, "3 fields where the configuration has 5"),
        (configuration(), b"", FileError, "fewer than two samples"),
        (configuration()[:60], samples(), FileError, "damaged COMTRADE record"),
        (configuration(rates="1\n50,999999999"), samples(), TooLargeError, "cells"),
    ):
        with pytest.raises(error, match=message):
            Data.from_file(record(text, content), "probe", "speed")
    path = record(configuration(), samples())
    path.with_suffix(".dat").unlink()
    with pytest.raises(FileError, match="Put its .dat file beside it"):
        Data.from_file(path, "probe", "speed")
    monkeypatch.setitem(sys.modules, "comtrade", None)
    with pytest.raises(MissingExtraError, match='the extra "comtrade"'):
        Data.from_file(path, "probe", "speed")


# TDMS.

START = np.datetime64("2026-03-01T10:00:00", "us")


def waveform(step=0.01, late=0):
    start = START + np.timedelta64(round(late * step * 1e6), "us")
    return {"wf_increment": step, "wf_start_offset": 0.0, "wf_start_time": start}


@pytest.fixture
def tdms(tmp_path):
    def tdms(*channels):
        """Each channel is (group, name, values, properties), and is written in two segments."""
        with TdmsWriter(tmp_path / "rig.tdms") as writer:
            for part in (slice(5), slice(5, None)):
                writer.write_segment(
                    [ChannelObject(g, name, v[part].copy(), p) for g, name, v, p in channels]
                )
        return tmp_path / "rig.tdms"

    return tdms


def linear_scale(kind="Linear"):
    return {
        "NI_Number_Of_Scales": 1,
        "NI_Scale[0]_Scale_Type": kind,
        "NI_Scale[0]_Linear_Slope": 0.1,
        "NI_Scale[0]_Linear_Y_Intercept": -3.0,
    }


def test_waveforms_are_scaled_and_keep_their_own_rate(tdms):
    path = tdms(
        ("Fast", "Time", np.arange(400) / 1000, {}),
        ("Fast", "hum", np.ones(400), waveform(0.001)),
        ("Rig", "u", RAW[:, 0].astype(np.int16), waveform() | linear_scale()),
        ("Rig", "y", Y, waveform()),
    )
    for signals in (("u", "y"), ("Rig.u", "Rig/y"), (2, 3)):
        assert_read(Data.from_file(path, *signals), 0.01)
    with pytest.raises(FileError, match="time step of 0.01, and column 'Fast.hum' of 0.001"):
        Data.from_file(path, "u", "hum")
    with pytest.raises(FileError, match="Did you mean 'Rig.y'"):
        Data.from_file(path, "u", "Rig.yy")


def test_waveforms_that_start_apart_are_aligned(tdms):
    path = tdms(("Out", "u", U, waveform()), ("In", "y", Y[6:], waveform(late=6)))
    assert_read(Data.from_file(path, "u", "y"), 0.01, slice(6, None))


@pytest.mark.parametrize(
    ("name", "times"), [("Logged", START + K * np.timedelta64(2, "s")), ("Time (ms)", 2000.0 * K)]
)
def test_a_channel_of_times_outranks_the_waveform(tdms, name, times):
    path = tdms(("G", name, times, {}), ("G", "u", U, waveform(1.0)), ("G", "y", Y, waveform(1.0)))
    assert_read(Data.from_file(path, "u", "y"), 2)


def test_labviews_default_increment_is_no_sampling_time(tdms):
    default = {"wf_increment": 1.0, "wf_start_time": np.datetime64("1904-01-01T00:00:00", "us")}
    path = tdms(("G", "u", U, default), ("G", "y", Y, default))
    assert Data.from_file(path, "u", "y").sampling is None


def test_tdms_files_with_faults(tdms, monkeypatch):
    path = tdms(("G", "u", RAW[:, 0], linear_scale("Secret")), ("G", "y", Y, {}))
    with pytest.raises(FileError, match="'G.u' cannot be scaled.*Secret"):
        Data.from_file(path, "u", "y")

    path = tdms(("G", "u", U, waveform()), ("G", "y", Y, waveform()))
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.warns(DataWarning, match="cut short"):
        assert_read(Data.from_file(path, "u", "y"), 0.01, slice(N - 2))

    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(MissingExtraError, match='the extra "tdms"'):
        Data.from_file(path, "u", "y")


# Dymola and OpenModelica.


@pytest.mark.parametrize("layout", ["binTrans", "binNormal"])
def test_a_modelica_result_is_read_by_name(tmp_path, layout):
    names = np.array([list(name.ljust(9)) for name in ("Time", "tank.area", "valve.u", "tank.h")])
    places = np.array([[0, 1, 0, -1], [1, 2, 0, 0], [2, -3, 0, -1], [2, 2, 0, -1]], np.int32)
    rows = np.c_[K / 4, Y, -U]
    before_event = [10 / 4, 0, 0]
    rows = np.vstack([rows[:10], before_event, rows[10:], rows[-1]])
    matrices = {"name": names, "dataInfo": places, "data_1": np.ones((2, 2)), "data_2": rows}
    if layout == "binTrans":
        matrices = {name: matrix.T for name, matrix in matrices.items()}
    matrices["name"] = ["".join(row) for row in matrices["name"]]
    path = tmp_path / "result.mat"
    scipy.io.savemat(path, {"Aclass": ["Atrajectory", "1.1", " ", layout]} | matrices, format="4")

    assert_read(Data.from_file(path, "valve.u", "tank.h"), 0.25)
    with pytest.raises(FileError, match="Dymola or OpenModelica.*by name.*'valve.u'"):
        Data.from_file(path, 1, 2)
    assert Data.from_file(path, "data_2[2]", "data_2[1]", time=False).u[0] == -U[0]
