"""The table of docs/problem.md that leads from the paper's equations to the code."""

import re
from functools import reduce
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[1]


def rows():
    section = (
        (ROOT / "docs/problem.md").read_text("utf-8").split("## From the paper to the code")[1]
    )
    _, _, *lines = [line for line in section.splitlines() if line.startswith("|")]
    return [line.split("|")[1:-1] for line in lines]


def test_each_name_is_defined_in_its_file():
    for _, names, file, _ in rows():
        (path,) = re.findall("`(.+?)`", file)
        module = import_module("topodsl." + path.removesuffix(".py").replace("/", "."))
        assert "`" in names
        for name in re.findall("`(.+?)`", names):
            first, *members = name.split(".")
            defined = getattr(module, first)
            assert defined.__module__ == module.__name__, name
            reduce(getattr, members, defined)  # It raises an error if a member is missing.


def test_every_equation_has_a_row():
    numbers = {int(n) for paper, *_ in rows() for n in re.findall(r"\((\d+)[ab]?\)", paper)}
    assert numbers == set(range(1, 22))
