"""A design, and all that it prints or exports, says where its sampling time came from."""

from pathlib import Path

import numpy as np
import pytest

from topodsl import Data, Design, H2Bound, Plant, Problem, record

TRUE = Plant.from_state_space([[0.9]], [[1.0]], [[1.0]], inputs=[1], outputs=[1])


def problem_from(folder, times, dt=None):
    ((u, y),) = record(TRUE, len(times)).episodes
    rows = [f"{time},{a:.17g},{b:.17g}" for time, a, b in zip(times, u[:, 0], y[:, 0], strict=True)]
    path = folder / "log.csv"
    path.write_text("\n".join(["time,u,y", *rows]))
    data = Data.from_file(path, ["u"], ["y"])
    return Problem(Plant([1], [1], lag=1, dt=dt), data).add(H2Bound())


STAMPS = [f"2026-03-01 00:00:{second:02}" for second in range(0, 60, 2)]
NUMBERS = 2.0 * np.arange(30)


@pytest.mark.parametrize(
    ("times", "dt", "source", "words"),
    [
        (STAMPS, None, "stamps", "2 s, from the file's dates"),
        (NUMBERS, None, "assumed", "2 s, from the file's times, which have no unit"),
        (NUMBERS, 2, "declared", "2 s, as declared"),
    ],
)
def test_the_source_is_printed_saved_and_exported(times, dt, source, words, tmp_path):
    problem = problem_from(tmp_path, times, dt)
    problem.solve("descent").save(tmp_path / "design.json")
    design = Design.load(tmp_path / "design.json")
    assert (design.dt, design.dt_source) == (2, source)
    for printed in problem, design, design.margins(), design.poles():
        assert words in repr(printed)
    design.export_c(tmp_path)
    header = tmp_path / "controller.h"
    assert words in " ".join(header.read_text().replace("*", " ").split())


def test_a_design_with_no_sampling_time_claims_no_source():
    design = Problem(TRUE).add(H2Bound()).solve("descent")
    assert design.dt_source is None and "sampling time" not in repr(design)


def test_an_older_file_says_that_it_kept_no_source():
    design = Design.load(Path(__file__).parents[1] / "fixtures" / "design_format3_scenarios.json")
    assert design.dt and design.dt_source is None
    assert "a source that was not recorded" in repr(design)
