"""The exported C: it compiles clean, does what Python does, and takes no text for code."""

import ctypes
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from controller.test_network import networked_design
from controller.test_tracking import integrating
from topodsl import DeclarationError, FileError

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
STRICT = "-std=c99 -Wall -Wextra -pedantic -Wconversion -Wshadow -Werror -fPIC -shared"
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="there is no C compiler")
pytestmark = pytest.mark.filterwarnings("ignore:.*no integrator")
BAD_READING, LINK_DOWN, OVERFLOW = 1, 2, 4


def compiled(files, *flags):
    library = files[0].parent / "library.so"
    sources = [file for file in files if file.suffix == ".c"]
    command = [COMPILER, *STRICT.split(), *flags, *sources, "-o", library]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0 and not result.stderr, result.stderr
    return ctypes.CDLL(str(library))


class Unit:
    """One exported controller. Its state starts as rubbish, which `reset` must clear."""

    def __init__(self, library, name):
        self.library, self.name, self.state = library, name, np.full(20_000, np.nan)

    def __call__(self, function, *arrays):
        call = getattr(self.library, f"{self.name}_{function}")
        call.restype = ctypes.c_uint if function == "step" else ctypes.c_bool
        return call(*(None if x is None else x.ctypes for x in (self.state, *arrays)))


def readings(rng, k, u):
    """Outputs, measured signals, set points and applied inputs, with every kind of trouble."""
    y, w = 2 * rng.standard_normal(4), rng.standard_normal(3)
    y[rng.random(4) < 0.05], w[rng.random(3) < 0.05] = np.nan, np.inf
    if 20 <= k < 30:
        y[0] = np.nan
    applied = None
    if 40 <= k < 55:
        applied = np.append([0.25, -0.5 - 0.01 * max(k - 48, 0)], u[2:])
    elif 65 <= k < 85:
        applied = np.append(np.round(u[:3], 1), np.nan if k % 2 else u[3] + 0.001)
    return y, w, rng.standard_normal(4) if k % 25 == 3 else None, applied


@needs_compiler
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_c_equals_python_through_saturation_manual_bad_readings_and_lost_messages(seed, tmp_path):
    design, rng = networked_design(seed), np.random.default_rng(seed)
    if seed == 2:
        design = replace(design, gain=design.K * (design.layout.kind < 3))
    u0 = design.offset[0]
    bounds = {"limits": (u0 - 1.5, [*(u0[:3] + 1), None]), "rate": [0.7, 0.4, None, 1]}
    library = compiled(design.export_c(tmp_path, **bounds), "-O2" if seed == 1 else "-O0")
    whole = design.controller(on_missing="hold", **bounds)
    agents = list(design.controllers(on_missing="hold", **bounds).values())
    c_whole = Unit(library, "controller")
    c_agents = [Unit(library, f"controller_agent{i}") for i in range(5)]

    def parts(agent, *vectors):
        places = agent.outputs, agent.measured, agent.outputs, agent.inputs
        return [None if x is None else x[at] for x, at in zip(vectors, places, strict=True)]

    u, y, w = (u0 + 0.2, np.ones(4), np.ones(3)) if seed % 2 else (None, None, None)
    whole.reset(u, y, measured=w)
    assert c_whole("reset", u, y, w)
    for agent, unit in zip(agents, c_agents, strict=True):
        own_y, own_w, _, own_u = parts(agent, y, w, None, u)
        agent.reset(own_u, own_y, measured=own_w)
        assert unit("reset", own_u, own_y, own_w)

    u, found, post, saturated, down = u0, np.zeros(4), [], 0, 0
    for k in range(120):
        given = y, w, aim, applied = readings(rng, k, u)
        u = whole.step(y, aim, applied, measured=w)
        flags = c_whole("step", *given, found)
        np.testing.assert_allclose(found, u, rtol=0, atol=1e-9)
        assert flags == (bool(whole.down) or (applied is not None and np.isnan(applied).any()))
        saturated += np.isin(u, u0 - 1.5).sum() + np.isin(u, u0 + 1).sum()

        for agent, unit in zip(agents, c_agents, strict=True):
            (y, w, _, applied), wire = parts(agent, *given), np.zeros(50)
            unit("message", y, w, applied, wire)
            message = agent.message(y, applied, measured=w)
            if not 90 <= k < 100:
                copies = rng.choice([0, 0, 0, 1, 2, 5], rng.integers(4))
                post += [(k + travel, agent.agent, message, wire) for travel in copies]
        for agent, unit in zip(agents, c_agents, strict=True):
            heard = {sender: [] for sender in agent.senders}
            for _, sender, message, wire in (item for item in post if item[0] == k):
                taken = unit("receive", wire)
                assert sender in heard or not taken
                heard.get(sender, []).append(message)
            own = y, _, aim, _ = parts(agent, *given)
            expected, flags = agent.step(y, heard, aim), unit("step", *own, found)
            np.testing.assert_allclose(found[: len(expected)], expected, rtol=0, atol=1e-9)
            assert bool(flags & LINK_DOWN) == bool(set(agent.down) - {agent.agent})
            down += bool(flags & LINK_DOWN)
    assert saturated > 5 and down > 20


@needs_compiler
def test_c_refuses_what_it_cannot_use_and_keeps_its_inputs_in_range(tmp_path):
    files = integrating().export_c(tmp_path, "oven", (0, 100))
    library = compiled(files)
    whole, sender, receiver = (Unit(library, f"oven{end}") for end in ("", "_agent0", "_agent1"))
    assert not whole("reset", np.array([50, np.nan]), None, None)
    assert all(unit("reset", None, None, None) for unit in (whole, sender, receiver))
    twin, u, y = integrating().controller(limits=(0, 100)), np.zeros(2), np.array([21.0, 19])
    for reading, flags in (y, 0), (np.full(2, 1e308), OVERFLOW), (y, 0):
        expected = u.copy() if flags else twin.step(y)
        assert whole("step", reading, None, None, None, u) == flags
        np.testing.assert_allclose(u, expected, rtol=0, atol=1e-9)

    wire = np.zeros(50, np.uint32)
    sender("message", y, None, None, wire)
    assert receiver("receive", wire)
    # The fields are the export's checksum, the sender and the step.
    for field, value in (0, 1), (1, 1), (2, 9), (2, 2**32 - 1):
        changed = wire.copy()
        changed[field] = value
        assert not receiver("receive", changed)


@needs_compiler
def test_files_of_two_exports_do_not_compile_together(tmp_path):
    old = integrating().export_c(tmp_path, rate=1)[2].read_text()
    files = integrating().export_c(tmp_path, rate=2)
    files[2].write_text(old)
    with pytest.raises(AssertionError, match="different exports"):
        compiled(files[2:3], "-fsyntax-only")


@needs_compiler
@pytest.mark.parametrize(
    "names",
    [("*/ int x; /*", "a??/\nint y;"), ("../up\\\n#error", "$name \u202e\r$checksum" + "é" * 99)],
)
def test_the_names_of_agents_stay_in_their_comments(names, tmp_path):
    design = integrating()
    named = replace(design, layout=replace(design.layout, names=names))
    plain, files = design.export_c(tmp_path / "a"), named.export_c(tmp_path / "b")
    assert sorted((tmp_path / "b").iterdir()) == sorted(files)
    for ours, theirs in zip(files, plain, strict=True):
        text = ours.read_text("ascii")
        assert ours.name == theirs.name and "??" not in text and "\\" not in text
        code = [re.sub(r"(?s)/\*.*?\*/|0x\w+", "", x).split() for x in (text, theirs.read_text())]
        assert code[0] == code[1]
    compiled(files, "-O0")


@pytest.mark.parametrize(
    "name", ["../up", "a*/b", "a b", "1st", "", "é", "a\n", "Float", "a" * 33, 3]
)
def test_a_name_that_is_no_identifier_is_refused_before_anything_is_written(name, tmp_path):
    with pytest.raises(DeclarationError, match="`name` starts the names"):
        integrating().export_c(tmp_path / "new", name)
    assert not list(tmp_path.iterdir())


def test_no_name_can_collide_with_an_identifier_of_the_code(tmp_path):
    text = "".join(file.read_text() for file in integrating().export_c(tmp_path, "qq"))
    words = set(re.findall(r"\w+", re.sub(r"(?s)/\*.*?\*/", "", text)))
    endings = tuple(word[2:] for word in words if word[:3] in ("qq_", "QQ_"))
    fixed = [word for word in words if word[:3] not in ("qq_", "QQ_")]
    assert "_step" in endings and not [word for word in fixed if word.endswith(endings)]


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").write_text("kept")
    with pytest.raises(FileError, match="Cannot make the folder .*file"):
        integrating().export_c(tmp_path / "file")
    assert (tmp_path / "file").read_text() == "kept"
