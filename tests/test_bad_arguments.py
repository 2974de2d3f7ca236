"""Numbers beyond floating point, and paths that cannot be written, are refused with no loss."""

import os
from fractions import Fraction

import numpy as np
import pytest

import topodsl
from topodsl import FileError, H2Bound, KeywordError, Plant, Problem, TopodslError

TWO = {"inputs": [1, 1], "outputs": [1, 1]}
PLANT = Plant.from_state_space([[0.9, 0.3], [0.2, 0.8]], np.eye(2), np.eye(2), **TWO)
PROBLEM = Problem(PLANT).add(H2Bound())
LOG = np.random.default_rng(0).standard_normal((2, 30, 2))

CALLS = """
Plant([1], [1], lag=2, dt=N)
Plant([1], [1], lag=N)
Plant([N], [1], lag=1)
Plant([1], [1], lag=2, memory=N)
Plant([1], [1], lag=2, disturbance_cov=N)
Plant.from_state_space([[N]], [[1]], inputs=[1], outputs=[1])
Plant.from_state_space([[1]], [[1]], inputs=[1], outputs=[1], load_cov=N)
Data([[N], [1]], [[1], [2]])
Data(*LOG, offset=(N, 0))
Topology("all", cost=N)
Topology("all", cost={(0, 1): N})
Topology("all", cost=[[0, N], [1, 0]])
Topology("all", budget=N)
Topology("all", delay=N)
H2Bound(gamma=N)
H2Bound.lqr([[N]], 1)
DiskMargin(N)
Damping(0.1, band=(0, N))
DecayRate(N)
EnergyBound(N)
Posterior(N)
NormBound(N)
swing_plant([(0, 1)], inertia=N)
record(PLANT, N)
record(PLANT, 10, process_noise=N)
PROBLEM.solve(time_limit=N)
PROBLEM.solve(gap=N)
PROBLEM.sweep([N])
PROBLEM.lower(big_m=N)
design.controller(limits=(-N, N))
design.controller().step([N, 0])
design.to_control(N)
design.plot_setpoint(N)
"""


@pytest.fixture(scope="module")
def design():
    return PROBLEM.solve("descent")


@pytest.mark.parametrize(
    "number", [10**400, -(10**5000), Fraction(10**400, 3)], ids=["huge", "vast", "fraction"]
)
@pytest.mark.parametrize("call", CALLS.strip().splitlines())
def test_a_number_beyond_floating_point_is_refused(call, number, design):
    names = vars(topodsl) | {"PLANT": PLANT, "PROBLEM": PROBLEM, "LOG": LOG}
    with pytest.raises(TopodslError):
        eval(call, names | {"design": design, "N": number})


def writers(design):
    return [
        design.save,
        PROBLEM.export,
        lambda path: PROBLEM.solve(checkpoint=path),
    ]


@pytest.mark.parametrize("path", ["a\0b", "\ud800"], ids=["NUL", "surrogate"])
def test_a_path_that_no_file_can_have_is_refused(design, path):
    for call in *writers(design), design.export_c, topodsl.Design.load:
        with pytest.raises(FileError):
            call(path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="The system has no named pipes.")
def test_a_named_pipe_is_left_as_it_is(design, tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    for call in writers(design):
        with pytest.raises(FileError, match="a pipe or a device"):
            call(pipe)
    assert pipe.is_fifo() and list(tmp_path.iterdir()) == [pipe]


def test_a_read_only_file_is_left_as_it_is(design, tmp_path):
    file = tmp_path / "approved.json"
    file.write_text("approved")
    file.chmod(0o444)
    (tmp_path / "link.json").symlink_to(file)
    for path in tmp_path.iterdir():
        for call in design.save, PROBLEM.export:
            with pytest.raises(FileError, match="read-only"):
                call(path)
    assert file.read_text() == "approved"


def test_a_bad_keyword_names_the_class_that_the_user_knows(design):
    with pytest.raises(KeywordError, match=r"^Design\.margins has no keyword 'plants'"):
        design.margins(plants=PLANT)
