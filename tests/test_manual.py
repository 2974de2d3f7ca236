"""The manual's code and the examples run, and the manual matches the package."""

import re
import runpy
from pathlib import Path

import pytest

import topodsl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = sorted((ROOT / "tests" / "fixtures").glob("manual_*/*.txt"))


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs_with_its_assertions(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(code_of(page)), "utf-8")
    runpy.run_path("page.py")


@pytest.mark.parametrize("page", RELEASED, ids=lambda page: f"{page.parent.name}-{page.stem}")
def test_the_code_of_a_released_manual_runs_unchanged(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_bytes(page.read_bytes())
    runpy.run_path("page.py")


def test_links_between_pages_resolve_and_the_readme_lists_every_page():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    assert all(f"docs/{page.name}" in PAGES[0].read_text("utf-8") for page in PAGES[1:])


def test_ci_runs_the_readmes_test_command():
    command = re.search(r"^pip install .*pytest.*$", PAGES[0].read_text("utf-8"), re.MULTILINE)
    assert command[0].split("#")[0].strip() in (ROOT / ".ci" / "run").read_text()


@pytest.mark.parametrize("name", ["quickstart.py", "input_peak.py", "one_way.py"])
def test_an_example_ends_with_a_verified_optimum(name, capsys):
    runpy.run_path(ROOT / "examples" / name, run_name="__main__")
    printed = capsys.readouterr().out
    assert "Design: optimal" in printed and "\nverified: " in printed


def test_the_benchmarks_baseline_solves_the_same_sdp(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "measure")
    import benchmark_jobs as jobs

    for noisy in False, True:
        ours = jobs.solve("chain 3", "lines", noisy=noisy)()[0]
        assert jobs.plain("chain 3", noisy)()[0] == pytest.approx(ours, rel=1e-4)


def test_every_export_is_in_the_reference():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text("utf-8")))
    assert set(topodsl.__all__) <= words


def test_the_version_is_that_of_the_package():
    assert re.fullmatch(r"\d+\.\d+\.\d+", topodsl.__version__)
    assert "topodsl.__version__" in (ROOT / "pyproject.toml").read_text("utf-8")
