"""The frequency picture against plain NumPy, and what the HTML report says, read back as text."""

import os
import re
import sys
from collections import defaultdict
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from topodsl import (
    Data,
    DataWarning,
    DeclarationError,
    Design,
    FileError,
    Filter,
    H2Bound,
    Integral,
    MissingExtraError,
    Plant,
    Posterior,
    Problem,
    SurviveOutage,
    Topology,
    record,
)

plt = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings("error", "ignore::topodsl.MarginWarning")

NAMES = ["</text><script>alert(1)</script> $\\frac$ & 'a' \"b\"", '中央  id="x" url(#y) שלום']
COLUMN = '<img src=x> it\'s "温度" \\n'


class Page(HTMLParser):
    """The text of each section and picture, the cells of each table, and every tag."""

    def __init__(self, path):
        super().__init__()
        self.html = Path(path).read_text("utf-8")
        self.tags = []
        self.text = defaultdict(str)
        self.rows = defaultdict(list)
        self.picture_texts = []
        self.section = "top"
        self.inside = set()
        self.feed(self.html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.inside.add(tag)
        if tag == "section":
            self.section = dict(attributes)["id"]
        elif tag == "tr":
            self.rows[self.section].append([])
        elif tag in ("td", "th"):
            self.rows[self.section][-1].append("")

    def handle_endtag(self, tag):
        self.inside.discard(tag)

    def handle_data(self, text):
        text = text.replace("\N{NO-BREAK SPACE}", " ")
        if "svg" in self.inside:
            self.picture_texts.append(text)
        elif "style" not in self.inside:
            self.text[self.section] += text
        if self.inside & {"td", "th"}:
            self.rows[self.section][-1][-1] += text

    def column(self, section, head):
        heads, *rows = self.rows[section]
        return [row[heads.index(head)] for row in rows]


def written(design, folder, **options):
    design.write_report(folder / "report.html", **options)
    return Page(folder / "report.html")


def needy(growth):
    """The first state is unstable, and only the second agent can act on it."""
    sizes = {"inputs": [0, 1], "outputs": [1, 1], "names": NAMES}
    return Plant.from_state_space([[growth, 0.5], [0, 0.5]], [[0], [1]], **sizes, dt=0.1)


@pytest.fixture(scope="module")
def design():
    """The link to the second agent is needed in the scenario alone."""
    links = Topology.fixed("all")
    outages = SurviveOutage(groups=[[(0, 1), (1, 0)]])
    problem = Problem(needy(0.9), topology=links, scenarios=[needy(1.1)])
    return problem.add(H2Bound.lqr(1, 1), outages).solve("descent")


@pytest.fixture(scope="module")
def page(design, tmp_path_factory):
    figures = plt.get_fignums()
    with plt.rc_context({"text.usetex": True, "svg.fonttype": "path"}):
        page = written(
            design, tmp_path_factory.mktemp("page"), title=NAMES[0], point_names=["calm", COLUMN]
        )
        assert plt.rcParams["text.usetex"]
    assert plt.get_fignums() == figures
    return page


@pytest.fixture(scope="module")
def heater():
    plant = Plant.from_state_space([[0.9]], [[1.0]], inputs=[1], outputs=[1])
    return Problem(plant).add(H2Bound.lqr(1, 1)).solve("descent")


def test_the_frequency_picture_is_that_of_the_loop_written_out():
    A = np.array([[0.9, 0.3], [-0.3, 0.9]])
    B = np.array([[1.0, 0], [0.5, 2]])
    plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1], dt=0.1)
    lag = Filter(([0.1, 1], [0.4, 1]))
    design = Problem(plant).add(H2Bound.lqr(1, 1), lag).solve("descent")
    ax = design.plot_frequency()
    hertz = ax.lines[0].get_xdata()
    z = np.exp(2j * np.pi * 0.1 * hertz)[:, None, None]
    s = 20 * (z - 1) / (z + 1)
    controller = design.K * (0.1 * s + 1) / (0.4 * s + 1)
    G = np.linalg.solve(z * np.eye(2) - A, B[None])
    sensitivities = np.linalg.inv([np.eye(2) - controller @ G, np.eye(2) - G @ controller])
    for line, response in zip(ax.lines, [controller, *sensitivities], strict=False):
        expected = np.linalg.norm(response, 2, axis=(1, 2))
        np.testing.assert_allclose(line.get_ydata(), expected, rtol=1e-8, atol=1e-12)
    assert hertz[-1] == pytest.approx(5) and ax.get_xlabel() == "frequency (Hz)"


def test_the_frequency_picture_of_other_loops(design, heater):
    assert "cycles a sample" in heater.plot_frequency().get_xlabel()
    idle = replace(design, gain=0 * design.K)
    ax = idle.plot_frequency(scenario=1)
    ax.figure.canvas.draw()
    assert "unstable" in ax.get_title() and "unstable" not in idle.plot_frequency().get_title()


def test_the_page_needs_nothing_from_outside(page):
    assert not {tag for tag, _ in page.tags} & {"script", "link", "img", "iframe", "object"}
    identifiers = [attributes["id"] for _, attributes in page.tags if "id" in attributes]
    assert len(set(identifiers)) == len(identifiers)
    targets = [
        value.removeprefix("url(").removesuffix(")")
        for _, attributes in page.tags
        for key, value in attributes.items()
        if key in ("href", "src", "clip-path")
    ]
    assert len(targets) > 50 and "://" not in page.html
    inside = {f"#{identifier}" for identifier in identifiers}
    assert all(target in inside or target.startswith("data:image/png") for target in targets)


def test_names_are_shown_as_written(page):
    assert page.column("links", "Agent") == NAMES
    assert page.column("links", "Hears") == NAMES[::-1]
    assert set(NAMES) <= set(page.picture_texts)
    assert all(name in page.text["time"] for name in [*NAMES, COLUMN])
    assert page.text["time"].count("Signals count from") == 1
    assert page.text["top"].count(NAMES[0]) == 2  # The window's title and the heading.


def test_each_operating_point_has_its_own_margins(design, page):
    assert page.column("margins", "Operating point") == ["calm", COLUMN]
    z = np.exp(1j * np.linspace(0, np.pi, 2001))[:, None, None]
    for growth, shown in zip([0.9, 1.1], page.column("margins", "Disk, inputs"), strict=True):
        model = needy(growth).model
        loop_gain = design.K @ np.linalg.solve(z * np.eye(2) - model.A, model.B[None])
        assert float(shown) == pytest.approx(1 / abs(1 / (1 - loop_gain) - 0.5).max(), abs=1e-3)
    costs = [float(cost) for cost in page.column("damping", "Cost, at most")]
    assert costs == pytest.approx([design.true_cost(needy(a)) for a in (0.9, 1.1)], rel=1e-3)


def test_an_outage_is_reported_where_it_destabilises(page):
    link = " → ".join(NAMES)
    assert page.column("outages", "Any one link down") == ["stable", f"unstable without {link}"]
    sites = page.column("outages", "Any one agent off the network")
    assert sites == ["stable", f"unstable without any one of {', '.join(NAMES)}"]
    groups = page.column("outages", "Any one declared group down")
    assert groups == ["stable", f"unstable without ({link}, {' → '.join(NAMES[::-1])})"]
    assert page.column("outages", "All links down") == ["stable", "unstable"]
    assert f"one link can make the loop unstable ({COLUMN})" in page.text["top"]


def test_the_promises_are_those_of_the_design(design, page):
    assert "The certificate verifies" in page.text["top"]
    assert "0.1 s, as declared" in page.text["top"]
    assert f"at most {design.control_cost:.6g}" in page.text["promises"]
    assert all(sentence in page.text["promises"] for sentence in design.assumptions)
    assert set(page.column("promises", "Check")) == {"holds"}
    assert "on no recording" in page.text["data"]


def test_a_gain_that_fails_its_certificate_is_not_passed(heater, tmp_path):
    page = written(replace(heater, gain=-heater.K, recordings=None), tmp_path)
    assert "does NOT verify" in page.text["top"] and "The loop is unstable" in page.text["top"]
    assert "FAILS" in page.column("promises", "Check")
    assert page.column("margins", "Disk, inputs") == ["UNSTABLE"]
    assert "does not hold the findings" in page.text["data"]


def test_a_loaded_design_still_tells_what_was_found_in_its_data(tmp_path):
    pandas = pytest.importorskip("pandas")
    plant = Plant.from_state_space([[0.8]], [[1.0]], [[1.0]], inputs=[1], outputs=[1])
    ((u, y),) = record(plant, 400, process_noise=0.1).episodes
    y = y + 50
    y[100:103] = 0
    with pytest.warns(DataWarning, match="drops out"):
        data = Data(u, pandas.DataFrame(y, columns=[COLUMN]), Posterior(0.9), offset="mean")
    design = (
        Problem(Plant([1], [1], 1), data).add(H2Bound.lqr(1, 1), Integral(0.1)).solve("descent")
    )
    design.save(tmp_path / "design.json")
    loaded = Design.load(tmp_path / "design.json")
    assert loaded.recordings == design.recordings

    page = written(loaded, tmp_path)
    assert page.rows["data"][1][:3] == ["dropout", COLUMN, "3"]
    assert re.search("400 samples.*rows 100 to 102.*first half", page.text["data"])
    assert "1 finding" in page.text["top"] and "At least 90 %" in page.text["promises"]
    assert "Set-point step: outputs" in page.picture_texts


def test_a_design_with_no_controller_says_why_and_needs_no_matplotlib(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    design = Problem(needy(1.1), topology=Topology.fixed([])).add(H2Bound()).solve("descent")
    page = written(design, tmp_path)
    assert design.gain is None and "There is no controller" in page.text["top"]
    assert design.reason in page.text["top"] and page.column("agents", "Agent") == NAMES


def test_a_gain_with_no_certificate_is_shown_without_margins(design, tmp_path):
    layout = replace(design.layout, names=("a\x00\ud800", "b\uffff"))
    page = written(replace(design, certificate=None, layout=layout), tmp_path)
    assert "not verified" in page.text["top"] and "margins" not in page.text
    assert {r"a\x00\ud800", r"b\uffff"} <= set(page.picture_texts)


def test_a_large_design_lists_its_agents_last_and_leaves_the_loss_out(tmp_path, monkeypatch):
    monkeypatch.setattr("topodsl.results.report.description.MOST_AGENTS_UP_FRONT", 1)
    monkeypatch.setattr("topodsl.results.report.robustness._MOST_STATES_WITH_LOSS", 1)
    links = Topology.fixed("all", delay={(0, 1): 1, (1, 0): 0}, loss=0.25)
    design = Problem(needy(0.9), topology=links).add(H2Bound.lqr(1, 1)).solve("descent")
    page = written(design, tmp_path)
    assert page.column("agents", "Hears") == [f"{NAMES[1]} (delay 0)", f"{NAMES[0]} (delay 1)"]
    assert "Every link loses 25.0 %" in page.text["links"] and not page.rows["links"]
    assert "Loss" not in page.rows["margins"][0] and "margins().loss" in page.text["margins"]


def test_a_report_that_fails_loses_no_file(heater, tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("old")
    for options in {"title": 5}, {"point_names": ["a", "b"]}, {"point_names": "a"}:
        with pytest.raises(DeclarationError, match=next(iter(options))):
            heater.write_report(path, **options)
    for bad_path in tmp_path, 5:
        with pytest.raises(FileError):
            heater.write_report(bad_path)

    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    for call in heater.plot_frequency, lambda: heater.write_report(path):
        with pytest.raises(MissingExtraError, match=r"\[plot\]"):
            call()

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(FileError, match="No space"):
        replace(heater, gain=None).write_report(path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["report.html"]
