"""`Structure(relaxation, centre=design)`."""

import networkx as nx
import numpy as np
import pytest
from cases import chain4, fixed_mode3, noisy_data, random_plant, subsets

from topodsl import (
    DeclarationError,
    Design,
    FileError,
    H2Bound,
    Integral,
    Plant,
    Problem,
    Stabilize,
    Structure,
    Topology,
    block_diagonal,
    ferrante,
    gross,
    swing_plant,
)

pytestmark = pytest.mark.filterwarnings("ignore::topodsl.MarginWarning")

PLANT = random_plant(2, (1, 1, 1), (1, 1, 1), radius=0.9)


def problem_on(plant, topology, data=None):
    return Problem(plant, data, topology).add(H2Bound())


def sdp_value(problem):
    """The optimum of a fixed topology's SDP by PICOS, in which the centre is no incumbent."""
    lowered = problem.lower()
    lowered.solve(solver="qics")
    return lowered.value


@pytest.mark.parametrize(
    ("links", "about_descent", "about_centralized"),
    [([(0, 1), (1, 2), (2, 1)], 480.6, 2327.8), ([(0, 2), (2, 1)], 525.5, None)],
)
def test_the_chain_of_four(links, about_descent, about_centralized):
    problem = problem_on(chain4(), Topology.fixed(links))
    about = problem.add(Structure(gross, centre=problem.solve("descent"))).solve()
    assert about.status == "optimal"
    assert about.lower_bound == pytest.approx(about_descent, rel=1e-3)

    centralized = problem_on(chain4(), None).solve()
    design = problem.add(Structure(gross, centre=centralized)).solve()
    if about_centralized is None:
        assert design.status == "infeasible"
    else:
        assert design.control_cost == pytest.approx(about_centralized, rel=1e-3)


def test_centring_again_lowers_the_cost_each_time():
    problem = problem_on(chain4(), Topology.fixed(nx.path_graph(4)))
    designs = [None]
    for _ in range(3):
        designs.append(problem.add(Structure(gross, centre=designs[-1])).solve())
    costs = [design.control_cost for design in designs[1:]]
    assert costs == pytest.approx([870.4, 575.5, 513.2], rel=1e-3)


@pytest.mark.parametrize(
    ("relaxation", "case"),
    [(ferrante, "model"), (block_diagonal, "model")]
    + [(gross, case) for case in ("model", "noisy", "late", "integral", "units")],
)
def test_the_centre_is_a_point_of_the_sdp(relaxation, case):
    plant = PLANT
    if case == "late":
        plant = swing_plant(nx.path_graph(2))
    if case == "units":
        B = PLANT.model.B * [1e-2, 1, 30]
        plant = Plant.from_state_space(PLANT.model.A, B, inputs=[1, 1, 1], outputs=[1, 1, 1])
    topology = Topology.fixed([(0, 1)], delay=int(case == "late"))
    problem = problem_on(plant, topology, noisy_data(plant) if case == "noisy" else None)
    if case == "integral":
        problem = problem.add(Integral(1, outputs=[0]))
    centre = problem.solve("descent")
    centred = problem.add(Structure(relaxation, centre=centre))
    assert sdp_value(centred) == pytest.approx(centre.control_cost, rel=1e-3)
    design = centred.solve()
    assert design.status == "optimal"
    assert design.verify()
    assert not design.K[~design.layout.pattern(design.delta)].any()
    assert not centred.fixed_modes().obstructed


def test_a_centre_with_a_shorter_state_serves_late_links():
    plant = swing_plant(nx.path_graph(2))
    centre = problem_on(plant, Topology.fixed([])).solve("descent")
    late = problem_on(plant, Topology.fixed("all", delay=1))
    design = late.add(Structure(gross, centre=centre)).solve()
    assert design.layout.size > centre.layout.size
    assert design.status == "optimal"
    assert design.verify()
    assert (
        design.control_cost <= late.certify(centre.layout.moved(centre.K, late.layout)).control_cost
    )


def test_the_search_finds_the_best_topology_about_the_centre(tmp_path):
    candidates = [(0, 1), (1, 2), (2, 0)]
    centre = problem_on(PLANT, Topology.fixed([(1, 2)])).solve("descent")
    structure = Structure(gross, centre=centre)
    values = [
        sdp_value(problem_on(PLANT, Topology.fixed(links, cost=0.02)).add(structure))
        for links in subsets(candidates)
    ]
    problem = problem_on(PLANT, Topology(candidates, cost=0.02))
    design = problem.add(structure).solve(checkpoint=tmp_path / "search.json")
    assert design.objective == pytest.approx(min(values), rel=2e-4)
    assert problem.add(structure).solve(big_m=100).objective == pytest.approx(min(values), rel=2e-4)

    design.save(tmp_path / "design.json")
    loaded = Design.load(tmp_path / "design.json")
    assert loaded.verify()
    assert "gross about a design with 1 link" in loaded.bound_holds_under

    centre.save(tmp_path / "centre.json")
    reloaded = Structure(gross, centre=Design.load(tmp_path / "centre.json"))
    resumed = problem.add(reloaded).solve(checkpoint=tmp_path / "search.json")
    assert resumed.objective == pytest.approx(design.objective, rel=1e-9)
    assert resumed.sdp_solves < design.sdp_solves
    with pytest.raises(FileError, match="centre"):
        problem.add(Structure(gross, centre=loaded)).solve(checkpoint=tmp_path / "search.json")


def test_the_centre_is_an_incumbent_that_needs_no_sdp(monkeypatch):
    problem = problem_on(chain4(), Topology("all", cost=60))
    centre = problem.solve("descent")

    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("topodsl.synthesis.search.tree.sdp_job", interrupt)
    design = problem.add(Structure(gross, centre=centre)).solve()
    assert (design.links, design.sdp_solves) == (centre.links, 0)
    assert design.objective == pytest.approx(645.5, rel=1e-3)
    assert design.verify()


def test_a_centre_leaves_only_the_classic_fixed_modes():
    plant = fixed_mode3()
    centre = problem_on(plant, Topology.fixed([(1, 0)])).solve("descent")
    structure = Structure(gross, centre=centre)
    links = [(1, 0), (0, 2)]
    problem = problem_on(plant, Topology.fixed(links))
    assert problem.add(Structure(gross)).fixed_modes().obstructed
    assert not problem.add(structure).fixed_modes().obstructed
    assert problem.add(structure).solve().status == "optimal"
    unlinked = problem_on(plant, Topology.fixed([])).add(structure).solve()
    assert unlinked.status == "infeasible"
    assert "fixed mode" in unlinked.reason


def test_a_bad_centre_is_refused():
    centre = problem_on(PLANT, None).solve()
    with pytest.raises(DeclarationError, match=r"problem\.certify"):
        Structure(gross, centre=np.eye(3))
    with pytest.raises(DeclarationError, match="no gain"):
        Structure(gross, centre=problem_on(fixed_mode3(), Topology.fixed([])).solve("descent"))
    structure = Structure(gross, centre=centre)
    with pytest.raises(DeclarationError, match="same plant"):
        problem_on(chain4(), Topology()).add(structure).solve()
    with pytest.raises(DeclarationError, match="extended=True"):
        problem_on(PLANT, Topology()).add(Stabilize(extended=False), structure).solve()
