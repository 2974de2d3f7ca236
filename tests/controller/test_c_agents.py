"""C agents among Python ones: over bytes, on a bad day, in 32 bits, and under other compilers."""

import ctypes
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from controller.test_c_export import COMPILER, Unit, compiled, needs_compiler, readings
from controller.test_filters import filtered, filtered_network
from controller.test_tracking import design_of, integrating
from topodsl import (
    Data,
    DeclarationError,
    FileError,
    Filter,
    H2Bound,
    Plant,
    Posterior,
    Problem,
    TopodslError,
    TopodslWarning,
    record,
)
from topodsl.plant.layout import Layout

pytestmark = pytest.mark.filterwarnings("ignore:.*no integrator")
STRICT = "-Wall -Wextra -pedantic -Wconversion -Wshadow -Wdouble-promotion -Werror"

FLAGS_OF = """
#include "controller_agent1.h"
unsigned controller_agent1_flags(const controller_agent1_state *state) { return state->flags; }
"""


class CAgent:
    """Agent 1 of an export, with the arguments of the Python one."""

    def __init__(self, files, dtype):
        folder = files[0].parent
        (folder / "flags.c").write_text(FLAGS_OF)
        self.library = compiled([folder / "controller_agent1.c", folder / "flags.c"])
        self.state = np.full(20_000, np.nan)
        self.dtype = dtype

    def call(self, function, arrays, *more):
        arrays = [None if array is None else np.array(array, self.dtype) for array in arrays]
        pointers = [None if array is None else array.ctypes for array in (self.state, *arrays)]
        return getattr(self.library, f"controller_agent1_{function}")(*pointers, *more)

    def pack(self, y, measured, applied):
        buffer = ctypes.create_string_buffer(500)
        size = self.call("pack", [y, measured, applied], buffer)
        return buffer.raw[:size]

    def step(self, packets, *arrays):
        for packet in packets:
            self.call("unpack", [], packet, ctypes.c_size_t(len(packet)))
        u = np.zeros(2, self.dtype)
        self.call("step", arrays, u.ctypes)
        return u, self.call("flags", [])


def troubled(seed):
    """A design whose agent 1 has two filters, an output, a measured signal, and hears 0 and 3."""
    rng = np.random.default_rng(seed)
    layout = Layout((1, 2, 0, 1), (1, 1, 1, 1), (2, 2, 1, 2), integrators=(0, 1) * (seed % 2))
    layout = layout.with_measured([1, 1, 1, 0], 1)
    layout = layout.with_delays(np.outer([0, 1, 0, 0], [2, 0, 0, 0]))
    design = design_of(layout, [], [(0, 1), (3, 1), (1, 0)], tuple(rng.standard_normal((2, 4))))
    K = 0.15 * rng.standard_normal((4, layout.size)) * layout.pattern(design.delta)
    return filtered(replace(design, gain=K), "lag", "notch", "washout")


def flags_of(agent):
    lost_sensor = agent._register.timed_out[2]
    link_down = bool(set(agent.down) - {1})
    is_set = link_down, False, agent.saturated.any(), agent.late, agent.timed_out, lost_sensor
    return sum(2 << bit for bit, flag in enumerate(is_set) if flag)


@needs_compiler
@pytest.mark.parametrize(
    ("seed", "dtype", "tolerance"),
    [(0, "float64", 1e-9), (1, "float64", 1e-9), (3, "float32", 1e-4)],
)
def test_a_c_agent_can_stand_in_for_a_python_one_on_a_bad_day(seed, dtype, tolerance, tmp_path):
    design = troubled(seed)
    rng = np.random.default_rng(seed)
    u0, y0 = design.offset
    options = {"limits": (u0 - 1, u0 + 1), "rate": 0.6, "timeout": 6, "valid": (-4.5, 4.5)}
    in_c = CAgent(design.export_c(tmp_path, **options, dtype=dtype), dtype)
    agents = design.controllers(**options, on_missing="hold")
    agents[3] = design.controller(3, on_missing="hold")  # It passes on what is not valid.
    hears_c = design.controller(0, **options, on_missing="hold")
    assert in_c.call("reset", [None, None, None]) & 1

    u = u0.copy()
    post = []
    seen = 0
    for k in range(190):
        if k == 130:
            agents[1].reset(u[1:3], y0[1], step=k)
            assert in_c.call("join", [u[1:3], y0[1:2], None], k) & 1
        if k == 150:
            agents[3].reset(step=k)
        y, w, setpoint, applied = readings(rng, k, np.roll(u, -1))
        applied = None if applied is None else np.roll(applied, 1)
        y[1] = 9.9e37 if 100 <= k < 112 else y[1]

        own = {}
        for i, agent in agents.items():
            places = agent.outputs, agent.measured, agent.outputs, agent.inputs
            given = zip((y, w, setpoint, applied), places, strict=True)
            own[i] = [None if vector is None else vector[place] for vector, place in given]
            sent = agent.message(own[i][0], own[i][3], measured=own[i][1]).to_bytes()
            travels = [] if 60 <= k < 65 or 160 <= k < 170 else [0] + [3] * (k < 90)
            if k > 65:
                travels = rng.choice([0, 0, 1, 3, 6], len(travels))
            post += [(k + travel, i, sent) for travel in travels]
            post.append((k, i, sent[:-1] + bytes([sent[-1] ^ 4])))
            post.append((k, i, sent[: k % len(sent)]))
            if i == 1:
                from_python = sent
        from_c = in_c.pack(own[1][0], own[1][1], own[1][3])
        assert from_c[2:16] == from_python[2:16]

        arrived = [packet for when, _, packet in post if when == k]
        u[1:3] = agents[1].step(own[1][0], {0: arrived, 3: arrived}, own[1][2])
        found, flags = in_c.step(arrived, *own[1])
        np.testing.assert_allclose(found, u[1:3], atol=tolerance)
        assert flags & ~1 == flags_of(agents[1])
        seen |= flags

        y_0, w_0, setpoint_0, applied_0 = own[0]
        u[0] = agents[0].step(y_0, {1: from_python}, setpoint_0)[0]
        hears_c.message(y_0, applied_0, measured=w_0)
        assert hears_c.step(y_0, {1: from_c}, setpoint_0) == pytest.approx(u[0], abs=tolerance)
        u[3] = agents[3].step(own[3][0], {}, own[3][2])[0]
    assert seen == 1 + 2 + 8 + 16 + 32 + 64


def self_test(source, compiler=COMPILER, *options):
    """The exit status of the self-test of the controller in this source."""
    program = source.with_suffix("")
    sources = source, source.with_name(f"{source.stem}_self_test.c")
    main = f"-D{source.stem.split('_agent')[0].upper()}_SELF_TEST_MAIN"
    command = [compiler, *options, main, *sources, "-o", program]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
    return subprocess.run([program], timeout=120).returncode


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    """The folder of each precision's export of one design with every option."""
    design = troubled(1)
    u0 = design.offset[0]
    options = {"limits": (u0 - 1, u0 + 1), "rate": 0.6, "timeout": 6, "valid": (-9, 9)}
    folders = {dtype: tmp_path_factory.mktemp(dtype) for dtype in ("float64", "float32")}
    for dtype, folder in folders.items():
        design.export_c(folder, **options, dtype=dtype)
    return folders


@pytest.mark.parametrize(
    ("command", "dtype", "unit"),
    [
        ("gcc -std=c99 -O2", "float32", "controller"),
        ("g++ -x c++ -std=c++11", "float32", "controller_agent1"),
        ("clang++ -x c++ -std=c++17", "float64", "controller_agent2"),
        ("clang -O2 -ffast-math -fhonor-infinities", "float64", "controller_agent1"),
    ],
)
def test_the_self_test_passes_as_cxx_and_where_the_compiler_assumes_no_nan(
    exports, command, dtype, unit
):
    compiler, *options = command.split()
    if shutil.which(compiler) is None:
        pytest.skip(f"there is no {compiler}")
    options += STRICT.split()
    if "-ffast-math" in options:  # A newer clang warns of that mixture of options.
        options.remove("-Werror")
    assert self_test(exports[dtype] / f"{unit}.c", compiler, *options) == 0


@needs_compiler
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (r"linear \+= TERM\[t\].gain", "linear += 1.001f * TERM[t].gain"),
        (r"next.command = clip\(next.command, a->low, a->high\);", ""),
        (r"applied \+ a->rate", "applied + 2 * a->rate"),
        (r"return \(bits & exponent\) != exponent", "return true"),
        (r"lost > longest_gap \|\| link->start\[0\] != link->last_start", "false"),
        (r"age >= link->last_age", "true"),
        (r"\{1, 6, 1, (?=[-\d])", "{0, 6, 1, "),
        (r"0xEDB88320u", "0xEDB88321u"),
        (r"return FADING \* memory", "return memory"),
    ],
)
def test_the_self_test_fails_when_the_code_is_wrong(exports, right, wrong, tmp_path):
    shutil.copytree(exports["float32"], tmp_path, dirs_exist_ok=True)
    source = tmp_path / "controller_agent1.c"
    text, changes = re.subn(right, wrong, source.read_text())
    assert changes == 1
    source.write_text(text)
    assert self_test(source) > 0


@needs_compiler
def test_a_reset_without_the_measured_signals_takes_their_first_good_reading(tmp_path):
    design = filtered_network(1)
    unit = Unit(compiled(design.export_c(tmp_path)[2:3]), "controller")
    rest = np.arange(4.0)
    assert unit("reset", rest, rest, None)
    u = np.zeros(4)
    for measured in [np.nan, 7, 8], [6.0, 7, 8], [6.0, 7, 8]:
        unit("step", rest, np.array(measured), None, None, u)
        np.testing.assert_array_equal(u, rest)


@pytest.mark.parametrize("name", ["time", "math", "features", "Signal"])
def test_the_name_of_a_standard_header_is_refused(name, tmp_path):
    with pytest.raises(DeclarationError, match="standard header"):
        integrating().export_c(tmp_path, name)


def test_the_name_of_another_system_header_exports_with_a_warning(tmp_path):
    with pytest.warns(TopodslWarning, match="link.h hides"):
        assert integrating().export_c(tmp_path, "link")[1].name == "link.h"


@needs_compiler
@pytest.mark.parametrize("length", [20, 21, 32])
def test_a_linker_tells_all_functions_apart_by_31_characters(length, tmp_path):
    name = "n" * length
    headers = [file for file in integrating().export_c(tmp_path, name) if file.suffix == ".h"]
    text = subprocess.check_output([COMPILER, "-E", "-P", *headers], text=True)
    functions = re.findall(r"^(?:bool|_Bool|void|int|unsigned|size_t) (\w+)\(", text, re.MULTILINE)
    assert len({function[:31] for function in functions}) == len(functions) == 3 + 2 * 8
    assert (f"{name}_agent1_step" in functions) == (length == 20)


def test_a_file_that_cannot_be_replaced_stops_the_export_before_any_is_written(tmp_path):
    (tmp_path / "controller_agent1.c").mkdir()
    with pytest.raises(FileError):
        integrating().export_c(tmp_path)
    assert len(list(tmp_path.iterdir())) == 1
    with pytest.raises(TopodslError):
        integrating().export_c(str(tmp_path / "a\0b"))


@pytest.mark.parametrize(
    ("dt", "source", "words"),
    [
        (None, None, "No sampling time was stated"),
        (0.5, "declared", "takes 0.5 s, as declared"),
        (0.5, "assumed", "are assumed to be seconds"),
    ],
)
def test_the_header_says_where_the_sampling_time_came_from(dt, source, words, tmp_path):
    design = integrating()
    design = replace(design, layout=replace(design.layout, dt=dt), dt_source=source)
    header = design.export_c(tmp_path)[1].read_text()
    assert words in " ".join(header.replace("\n *", "").split())


def heater_about(level):
    heater = Plant.from_state_space([[0.9]], [[0.1]], [[1]], inputs=[1], outputs=[1])
    log = record(heater, 300, process_noise=0.05)
    data = Data(log.u, log.y + level, Posterior(0.9), offset=(0, level))
    return Problem(Plant([1], [1], 1), data).add(H2Bound.lqr(1, 0.01)).solve("descent")


def test_32_bits_are_refused_where_a_reading_loses_the_digits_that_matter(tmp_path):
    # A float near 1e6 moves in steps of 0.06, and the output itself by about as much.
    with pytest.raises(DeclarationError, match=r"rounding breaks this design: the variance of"):
        heater_about(1e6).export_c(tmp_path / "new", dtype="float32")
    assert not list(tmp_path.iterdir())
    files = heater_about(1e3).export_c(tmp_path, dtype=np.float32)
    assert "double" not in "".join(file.read_text() for file in files)


def test_32_bits_are_refused_where_a_filter_loses_its_poles(tmp_path):
    plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1], dt=1e-7)
    design = Problem(plant).add(H2Bound(), Filter(([1], [10, 1]))).solve("descent")
    assert np.float32(design.layout.input_filter.A.item()) == 1
    with pytest.raises(DeclarationError, match="a filter is no longer stable"):
        design.export_c(tmp_path, dtype="float32")


def test_32_bits_are_refused_for_constants_beyond_their_range(tmp_path):
    for factor in 1e40, 1e-40:
        design = replace(integrating(), gain=factor * integrating().K)
        with pytest.raises(DeclarationError, match="the gain has entries of size"):
            design.export_c(tmp_path, dtype="float32")
    with pytest.raises(DeclarationError, match="`rate` of input 0 is below its last digit"):
        integrating().export_c(tmp_path, rate=1e-7, dtype="float32")
    with pytest.raises(DeclarationError, match='`dtype` must be "float64" or "float32"'):
        integrating().export_c(tmp_path, dtype="float16")
