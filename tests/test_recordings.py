"""Real recordings end in a verified controller, or in the reason why none can be certified."""

import runpy
from pathlib import Path

import pytest

from topodsl import Data, EnergyBound, Problem

ROOT = Path(__file__).parents[1]
FOLDER = ROOT.parent / "shared" / "recordings"
EXAMPLE = runpy.run_path(str(ROOT / "examples" / "recordings.py"))
pytestmark = [
    pytest.mark.skipif(not FOLDER.is_dir(), reason="the recordings are absent"),
    pytest.mark.filterwarnings("ignore::topodsl.DataWarning"),
]


@pytest.mark.parametrize("name", EXAMPLE["RECORDINGS"])
def test_the_design_at_the_suggested_lag_bears_the_report_out(name):
    chosen = EXAMPLE["declare"](FOLDER / name, "auto")
    found = chosen.report()
    design = Problem(chosen.plant, chosen.data).solve("min_links")
    assert found.lag == found.suggested_lag == design.layout.lags
    if found.problems:
        assert design.status == "infeasible" and "noise" in design.reason
    else:
        assert design.verify() and found.largest_confidence >= 0.95


def test_the_example_falls_back_on_a_shorter_lag(capsys):
    first, last = EXAMPLE["study"](FOLDER / "tclab_mimo_3s.csv")
    assert first.status == "infeasible" and last.verify() and last.layout.lag < first.layout.lag
    assert "uneven sampling" in capsys.readouterr().out


@pytest.mark.parametrize("name", EXAMPLE["RECORDINGS"])
@pytest.mark.parametrize("lag", [1, 2])
def test_no_energy_bound_admits_a_controller(name, lag):
    problem = EXAMPLE["declare"](FOLDER / name, lag)
    found, data = problem.report(), problem.data
    assert found.largest_energy is None
    bounded = Data(data.u, data.y, EnergyBound(1.02 * found.least_energy))
    assert Problem(problem.plant, bounded).solve("min_links").status == "infeasible"
