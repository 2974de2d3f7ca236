"""The package is laid out as docs/architecture.md says."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "topodsl"
PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")
LAYERS = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", PAGE, re.MULTILINE)
FOLDERS = sorted(path.parent.relative_to(PACKAGE) for path in PACKAGE.glob("*/**/__init__.py"))


def layer_of(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


def layers_imported_by(file):
    layers = set()
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module == "topodsl":
            layers.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("topodsl."):
            layers.add(node.module.split(".")[1])
    return layers


def test_a_folder_imports_only_from_those_above_it_in_the_architecture():
    files = [file for file in PACKAGE.rglob("*.py") if file != PACKAGE / "__init__.py"]
    assert {layer_of(file) for file in files} == set(LAYERS)
    for file in files:
        allowed = LAYERS[: LAYERS.index(layer_of(file)) + 1]
        assert layers_imported_by(file) <= set(allowed), file


def test_branch_and_bound_knows_no_constraint():
    imported = set()
    for file in (PACKAGE / "synthesis" / "search").glob("*.py"):
        imported |= layers_imported_by(file)
    assert "lmi" in imported and "constraints" not in imported


@pytest.mark.parametrize("folder", FOLDERS, ids=str)
def test_a_folder_names_a_module_to_start_reading_at(folder):
    docstring = ast.get_docstring(ast.parse((PACKAGE / folder / "__init__.py").read_text("utf-8")))
    modules = {file.stem for file in (PACKAGE / folder).glob("*.py")}
    assert modules & set(re.findall(r"`(\w+)", docstring))


def test_the_tests_mirror_the_folders():
    for folder in FOLDERS:
        assert any((ROOT / "tests" / folder.parts[0]).glob("test_*.py")), folder


def test_every_file_that_the_page_names_exists():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", PAGE)
    assert named
    for name in named:
        assert (PACKAGE / name).exists() or (ROOT / name).exists(), name
