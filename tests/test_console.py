"""Printing to a stream that is not UTF-8."""

import io
import sys

import pytest
from cases import fixed_mode3, h2_problem, noisy_data, random_plant

from topodsl import TopodslError, Topology
from topodsl.console import printable


def stream(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("utf-8", "Kξ ≤ Ψ̂ᵀ·δᵢⱼ, 2 × 3, Zürich → 炉"),
        ("cp1252", r"Kxi <= Psi'·deltaij, 2 × 3, Zürich -> \u7089"),
        ("ascii", r"Kxi <= Psi'*deltaij, 2 x 3, Zurich -> \u7089"),
    ],
)
def test_only_the_signs_that_the_stream_lacks_are_spelt_out(encoding, shown, monkeypatch):
    stream(encoding, monkeypatch)
    assert printable("Kξ ≤ Ψ̂ᵀ·δᵢⱼ, 2 × 3, Zürich → 炉") == shown


def test_every_sign_has_a_spelling(monkeypatch):
    stream("ascii", monkeypatch)
    assert printable("".join(map(chr, range(0xE000)))).isascii()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_what_a_user_prints_fits_the_stream(encoding, monkeypatch):
    plant = random_plant(2, (1, 1), (1, 1), 0.9)
    problem = h2_problem(plant, Topology("all", 1), noisy_data(plant))
    design, obstructed = problem.solve(), h2_problem(fixed_mode3(), Topology.fixed([]))
    shown = [plant, problem, problem.data, problem.report(), problem.sweep([1]), design]
    shown += [design.verify(), design.controller(), obstructed.fixed_modes(), obstructed.solve()]
    stream(encoding, monkeypatch)
    print(*shown, shown, TopodslError("ξ is too long"), flush=True)
    assert b"u = Kxi" in sys.stdout.buffer.getvalue()
