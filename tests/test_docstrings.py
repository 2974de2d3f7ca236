"""Every public name documents its arguments, and the examples in the docstrings run."""

import doctest
import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path

import pytest

import topodsl

PACKAGE = Path(topodsl.__file__).parent
MADE_BY_THE_PACKAGE = {"ClosedLoop", "Context", "Design", "Proof"}
"""Users receive these and never construct them, so their constructors are not documented."""

PROTOCOLS = {"Constraint", "Relaxation"}
HOOKS = {"lower", "verify", "measure", "reached", "restrict", "integrated", "maths"}
HOOKS |= {"filters", "weighted", "implied", "met_without", "failing_together"}
HOOKS |= {"measure_near_limits"}
"""The methods that the package calls on a constraint. The protocols document them once."""

MAIN_METHODS = [
    "Plant.from_state_space",
    "Plant.from_control",
    "Data.from_episodes",
    "Data.from_file",
    "H2Bound.lqr",
    "Problem.add",
    "Problem.solve",
    "Problem.sweep",
    "Problem.report",
    "Problem.fixed_modes",
    "Design.verify",
    "Design.true_cost",
    "Design.margins",
    "Design.controller",
    "Design.controllers",
    "Design.save",
]


def is_error(item):
    return inspect.isclass(item) and issubclass(item, Exception)


def public_names():
    """Each export, and each public method and property of an exported class."""
    for name in topodsl.__all__:
        yield name, (item := getattr(topodsl, name))
        if not inspect.isclass(item) or is_error(item):
            continue
        extension = name not in {"Problem", "Design", *PROTOCOLS}
        for key in dir(item):
            if key.startswith("_") or (extension and key in HOOKS):
                continue
            member = getattr(item, key)
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            ours = inspect.isroutine(function) and function.__module__.startswith("topodsl")
            if ours:
                yield f"{name}.{key}", member


PUBLIC = dict(public_names())
CALLABLE = [
    name
    for name, item in PUBLIC.items()
    if not isinstance(item, property | cached_property)
    and not is_error(item)
    and name not in MADE_BY_THE_PACKAGE | PROTOCOLS
]
MAIN = [
    name
    for name in topodsl.__all__
    if not is_error(PUBLIC[name]) and name not in MADE_BY_THE_PACKAGE - {"Design"}
]


def section(item, title):
    """The text under a heading of a NumPy-style docstring."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(item) or "", flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")


def arguments(item):
    if not (inspect.isclass(item) or inspect.isroutine(item)):
        return []
    return [name for name in inspect.signature(item).parameters if name != "self"]


def test_the_search_finds_exports_methods_properties_and_inherited_members():
    assert {"gross", "Plant.from_control", "Problem.layout", "Design.K", "Design.margins"} <= {
        *PUBLIC
    }
    assert not {"H2Bound.lower", "Sweep.index"} & {*PUBLIC}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_docstring(name):
    text = inspect.getdoc(PUBLIC[name])
    assert text and not text.startswith(f"{name}("), "A dataclass's signature is no docstring."


@pytest.mark.parametrize("name", CALLABLE)
def test_the_parameters_section_lists_exactly_the_arguments(name):
    heads = re.findall(r"^([^\s:][^:\n]*)", section(PUBLIC[name], "Parameters"), re.MULTILINE)
    listed = [word.strip(" *") for head in heads for word in head.split(",")]
    assert sorted(listed) == sorted(arguments(PUBLIC[name]))


@pytest.mark.parametrize("name", [name for name in CALLABLE if inspect.isroutine(PUBLIC[name])])
def test_a_function_that_returns_something_says_what(name):
    returns = inspect.signature(PUBLIC[name]).return_annotation not in (None, "None")
    assert bool(section(PUBLIC[name], "Returns")) == returns


@pytest.mark.parametrize("name", MAIN + MAIN_METHODS)
def test_a_main_name_has_an_example(name):
    assert ">>> " in section(PUBLIC[name], "Examples")


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in CALLABLE
        if arguments(PUBLIC[name])
        and name.split(".")[0] not in (MADE_BY_THE_PACKAGE | PROTOCOLS) - {"Design"}
    ],
)
def test_an_unknown_keyword_is_named(name):
    with pytest.raises(topodsl.KeywordError, match="no keyword 'colour'"):
        PUBLIC[name](colour=1)


@pytest.mark.parametrize(
    "module",
    [
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
        for file in sorted(PACKAGE.rglob("*.py"))
        if ">>> " in file.read_text("utf-8")
    ],
)
def test_the_examples_of_a_module_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(
        importlib.import_module(module), verbose=False, optionflags=doctest.ELLIPSIS
    )
    assert tried and not failed


def test_no_public_name_says_that_it_is_not_for_users():
    disclaimer = re.compile(r"stable\s+interface|not\s+public")
    assert [name for name, item in PUBLIC.items() if disclaimer.search(inspect.getdoc(item))] == []
