"""A design says what its lower bound is for, and a search says when it is the wrong tool."""

import warnings

import networkx as nx
import pytest
from cases import chain4, h2_problem

from topodsl import Design, TopodslWarning, Topology, swing_plant
from topodsl.numerics import sdp

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.MarginWarning")


def test_a_bound_that_descent_beats_is_printed_with_its_relaxation(tmp_path):
    problem = h2_problem(chain4(), Topology.fixed([(0, 1), (1, 0)]))
    problem.solve("codesign").save(tmp_path / "design.json")
    searched = Design.load(tmp_path / "design.json")
    descended = problem.solve("descent")
    assert descended.objective < searched.lower_bound
    assert "The bound holds only under the relaxation gross." in repr(searched)
    assert descended.bound_holds_under == "" and "holds only" not in repr(descended)


def test_a_bound_that_rests_on_no_zeros_names_no_relaxation():
    assert h2_problem(chain4()).solve("codesign").bound_holds_under == ""


def test_big_m_limits_the_bound_too():
    design = h2_problem(chain4(), Topology([(0, 1)], cost=60)).solve("codesign", big_m=1000)
    assert design.bound_holds_under == "the relaxation gross and big_m=1000"


@pytest.fixture
def slow_sdps(clock, monkeypatch):
    """Make each SDP take 100 seconds."""
    solve = sdp.solve

    def slow(*arguments, **options):
        outcome = solve(*arguments, **options)
        clock.now += 100
        return outcome

    monkeypatch.setattr(sdp, "solve", slow)


def test_a_time_limit_that_leaves_a_wide_gap_names_the_quicker_ways(slow_sdps):
    design = h2_problem(chain4(), Topology("all", cost=60)).solve(time_limit=250, solver="native")
    assert design.gap > 0.1
    assert 'method="descent"' in design.reason and "centre=design" in design.reason


def test_a_search_that_will_not_end_is_warned_of(slow_sdps):
    problem = h2_problem(swing_plant(nx.path_graph(6), seed=3), Topology("all", cost=20))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "After", TopodslWarning)
        with pytest.raises(TopodslWarning, match="many hours.*descent.*centre="):
            problem.solve(solver="native")


def test_a_search_that_will_end_is_not_warned_of(slow_sdps):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "After", TopodslWarning)
        design = h2_problem(chain4(), Topology("all", cost=60)).solve(solver="native")
    assert design.status == "optimal"
