"""A user's constraint that gives an exact measure of itself on the closed loop."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pytest
from cases import edge_loops, noisy_data

from topodsl import Design, ExtensionError, H2Bound, Plant, Problem, Structure, Topology, gross

A, B = np.array([[1.1, 0.4], [0.3, 0.9]]), np.array([[1.0, 0.2], [0.0, 0.5]])
PLANT = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1])
PROBLEM = Problem(PLANT, topology=Topology("all", cost=0.01))
PROBLEM = PROBLEM.add(H2Bound.lqr(1, 1), Structure(gross))


@dataclass(frozen=True)
class Droop:
    """A constant disturbance of size 1 moves the outputs by at most ``limit``."""

    limit: float

    def lower(self, ctx):
        pass

    def measure(self, loop):
        assert loop.radius < 1
        R = np.linalg.inv(np.eye(len(loop.A)) - loop.A)
        left, right = loop.layout.newest @ R, R @ loop.E
        U, sizes, Vt = np.linalg.svd(left @ loop.E)
        return [
            (np.log(size / self.limit), np.outer(u @ left @ loop.B, right @ v) / size)
            for u, size, v in zip(U.T, sizes, Vt, strict=False)
        ]


def droop(design):
    return np.linalg.norm(np.linalg.inv(np.eye(2) - A - B @ design.K), 2)


@pytest.mark.parametrize("method", ["descent", "codesign", "control_aware", "min_links"])
def test_each_method_holds_a_measure(method):
    assert droop(PROBLEM.solve(method, refine=True)) > 1.6
    design = PROBLEM.add(Droop(1.5)).solve(method)
    assert design.verify().checks["Droop"] and 1.49 < droop(design) <= 1.5


def test_a_measure_is_saved_as_a_snapshot_of_its_gain(tmp_path):
    PROBLEM.add(Droop(1.5)).solve("descent").save(tmp_path / "design.json")
    design = Design.load(tmp_path / "design.json")
    assert design.verify() and design.verify().checks["Droop"]
    assert not any(isinstance(claim.constraint, Droop) for claim in design.certificate.claims)
    assert "Droop" in replace(design, gain=design.K * (1 - 1e-9)).verify().failed


def test_a_measure_that_cannot_be_met_gives_its_term_or_its_own_words():
    # With the pole z, the droop is 1/(1 − z), which no stable loop brings below 1/2.
    class Worded(Droop):
        def reached(self, loop):
            return f"a droop of {1 / (1 - loop.poles.real[0]):.1f}"

    problem = Problem(Plant.from_state_space([[1.1]], [[1.0]], inputs=[1], outputs=[1]))
    for demand, words in (Droop(0.4), " in Droop"), (Worded(0.4), "a droop of 0.[56]"):
        design = problem.add(H2Bound(), demand).solve("descent")
        assert design.gain is None and re.search(words, design.reason)


def test_on_a_worst_case_set_an_lmi_takes_precedence_over_a_measure():
    class Sector:
        def lower(self, ctx):
            M = ctx.G - ctx.AG
            S = 0.2 * (M + M.T)
            ctx.lmi("sector", [[S, M - M.T], [None, S]])

        def measure(self, loop):
            raise AssertionError("It sees one plant of the set alone.")

    def slope(design):
        poles = np.concatenate([np.linalg.eigvals(F) for F, _ in edge_loops(design)])
        return (np.abs(poles.imag) / (1 - poles.real)).max()

    ringing = replace(PLANT, model=replace(PLANT.model, A=np.array([[0.8, 0.5], [-0.6, 0.8]])))
    problem = Problem(ringing, noisy_data(ringing)).add(H2Bound.lqr(1, 10))
    assert slope(problem.add(Sector()).solve()) < 0.2 < slope(problem.solve())


@pytest.mark.parametrize("method", ["descent", "codesign"])
@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda self, loop: None, "must return pairs of a number and its gradient"),
        (lambda self, loop: [0.1], "must return pairs of a number and its gradient"),
        (lambda self, loop: (0.1, loop.K), "must return pairs of a number and its gradient"),
        (lambda self, loop: [(0.1, loop.K[0])], r"shape \(2,\), and it must have .*\(2, 2\)"),
        (lambda self, loop: loop.gain, "raised AttributeError"),
        (lambda self: [], "raised TypeError"),
    ],
)
def test_a_malformed_measure_is_named(measure, message, method):
    faulty = type("Faulty", (Droop,), {"measure": measure})(1.5)
    with pytest.raises(ExtensionError, match=f"Faulty.measure .*{message}"):
        PROBLEM.add(faulty).solve(method)
