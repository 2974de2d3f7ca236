"""Co-design over late links, against enumeration, the exported file and the fixed-mode test."""

import cbf_reader
import networkx as nx
import numpy as np
import pytest
from cases import h2_problem, random_plant, subsets, task_of
from lmi.test_cbf_export import binaries, exported, matrix

from topodsl import FileError, H2Bound, Plant, Problem, Structure, Topology, gross, swing_plant
from topodsl.analysis.fixed_modes import Screen
from topodsl.lmi.switches import zero_cells
from topodsl.numerics import sdp
from topodsl.numerics.bitsets import mask_of
from topodsl.plant.topology import link_matrix
from topodsl.synthesis.search.estimate import CostEstimate

LINKS = [(0, 1), (1, 0), (1, 2), (2, 0)]
BY_LINK = np.array([[0, 2, 0], [0, 0, 0], [0, 1, 0]])
SIZES = {"inputs": [1, 1, 1], "outputs": [1, 1, 1]}
A = np.array([[0.7, 0.5, 0], [-0.4, 0.6, 0.5], [0.5, 0, 0.8]])
PLANT = Plant.from_state_space(A, np.diag([1, 0.3, 0.5]), **SIZES)
PAIR = random_plant(2, (1, 1), (1, 1), radius=0.9)


def lqr_problem(plant, topology):
    """Its cost is on the newest outputs, so it does not change with the controller's memory."""
    return Problem(plant, topology=topology).add(Structure(gross), H2Bound.lqr(1, 1))


@pytest.mark.parametrize("delay", [1, BY_LINK], ids=["uniform", "link by link"])
def test_codesign_equals_enumeration(delay):
    costs = {
        tuple(links): lqr_problem(PLANT, Topology.fixed(links, delay=delay)).solve().control_cost
        for links in subsets(LINKS)
    }
    chosen = set()
    for price in 0.003, 0.05, 1:
        problem = lqr_problem(PLANT, Topology(LINKS, price, delay=delay))
        design, layout = problem.solve(), problem.layout
        best = min(cost + price * len(links) for links, cost in costs.items())
        assert design.status == "optimal" and design.verify()
        # Fixed links that are all instant keep no older samples, whose limit in G costs 0.03 %.
        assert design.objective == pytest.approx(best, rel=5e-4 if np.ndim(delay) else 1e-4)
        late = np.broadcast_to(delay, (3, 3)) * (1 - np.eye(3))
        assert not design.K[layout.age < late[:, layout.owner]].any()
        chosen.add(tuple(design.links))
    assert len(chosen) > 1


@pytest.mark.parametrize(("delay", "dt"), [(1, 0.2), (3, 0.2), (1, 0.002)])
def test_late_links_between_machines_are_certified_near_their_true_worth(delay, dt):
    plant = swing_plant(nx.path_graph(2), seed=1, dt=dt)
    problem = lqr_problem(plant, Topology.fixed("all", delay=delay))
    design, layout = problem.solve(), problem.layout
    assert design.status == "optimal"
    assert not design.K[(layout.age <= delay) & (layout.input_owner[:, None] != layout.owner)].any()
    A, B, E = problem.uncertainty.dynamics
    weights = np.vstack([layout.newest, design.K])
    impulse, cost = E, 0.0
    for _ in range(round(40 / dt)):
        impulse, cost = (A + B @ design.K) @ impulse, cost + np.sum((weights @ impulse) ** 2)
    instant = lqr_problem(plant, Topology.fixed("all")).solve().control_cost
    assert instant < cost <= design.control_cost < (1 + 0.05 * delay) * instant


def test_the_estimate_weighs_the_newest_samples_apart_from_the_older_ones():
    """In state feedback only the newest ones matter to the plant, so they count most."""
    misdp = task_of(lqr_problem(PLANT, Topology("all", 1, delay=BY_LINK))).misdp()
    weights, (_, of_L) = CostEstimate(misdp).cell_weights(), misdp.switches.cells_of_entries()
    layout = misdp.shared.layout
    newest, oldest = (of_L[0, (layout.owner == 2) & (layout.age == age)][0] for age in (0, 2))
    assert newest == oldest >= 0 and weights[newest] > 0
    newest, oldest = (of_L[2, (layout.owner == 1) & (layout.age == age)][0] for age in (0, 2))
    assert newest < 0 <= oldest and weights[oldest] < weights.mean()


def test_lower_and_export_show_the_zeros_of_a_late_link(tmp_path):
    delay = {(0, 1): 1, (1, 0): 0}
    problem = h2_problem(PAIR, Topology("all", cost=3, delay=delay))
    assert "entries of L that no link frees" in str(problem.lower(big_m=100))
    instance = exported(problem, tmp_path, big_m=100)
    assert "# The link from agent 0 to agent 1 has a delay of 1." in instance.comments
    states = [line.split(": ")[1] for line in instance.comments if line.startswith("# State")]
    assert states[0] == "u0(k-2) of agent 0" and states[-1] == "y1(k-1) of agent 1"

    value, point = cbf_reader.solve(instance, binaries(list(delay), agents=2))
    design = h2_problem(PAIR, Topology.fixed("all", cost=3, delay=delay)).solve()
    assert value == pytest.approx(design.objective, rel=2e-4)
    G, L = (matrix(instance, point, name) for name in "GL")
    too_new = np.array([name.endswith("(k-1) of agent 0") for name in states])
    for gain in L, L @ np.linalg.inv(G):
        assert abs(gain[1, too_new]).max() < 1e-8 and abs(gain[0, too_new]).max() > 1e-2


@pytest.mark.parametrize("C", [None, np.eye(3)], ids=["state", "output"])
@pytest.mark.parametrize("delay", [1, BY_LINK], ids=["uniform", "link by link"])
def test_fixed_modes_agree_with_the_sdp(delay, C):
    """The state of agent 1 is unstable, and only the other two agents have inputs to move it."""
    A, B = np.array([[0.5, 0, 0], [1, 1.1, 0.5], [0, 0, 0.4]]), np.eye(3)[:, [0, 2]]
    plant, links = Plant.from_state_space(A, B, C, inputs=[1, 0, 1], outputs=[1, 1, 1]), LINKS[1:]
    delay = delay if np.ndim(delay) == 0 else np.array([[0, 0, 1], [0, 0, 0], [0, 1, 0]])
    problem = Problem(plant, topology=Topology(links, delay=delay)).add(Structure(gross))
    misdp, verdicts = task_of(problem).misdp(), []
    screen = Screen(problem.uncertainty, misdp.switches.forced_zeros)
    for subset in subsets(links):
        delta = link_matrix(subset, problem.layout)
        chosen = misdp.shared.choices.per_option(delta * 1.0) > 0
        zeros = zero_cells(misdp.switches.cells, mask_of(chosen), mask_of(~chosen))
        status = sdp.solve(misdp.restrict(zeros).program).status
        verdicts.append(problem.fixed_modes(subset).obstructed)
        # The test is only necessary. Here it misses the path through agent 2 in output feedback.
        missed = C is not None and subset == [(1, 2), (2, 0)]
        assert status == ("infeasible" if verdicts[-1] or missed else "optimal"), subset
        assert not screen(delta) or verdicts[-1]
    assert set(verdicts) == {False, True}


def test_slow_links_are_named_where_no_mode_is_fixed():
    A, B = np.array([[1.2, 2], [2, 1.2]]), np.eye(2)
    plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1])
    problem = Problem(plant, topology=Topology.fixed("all", delay=2)).add(Structure(gross))
    assert not problem.fixed_modes().obstructed
    design = problem.solve("min_links")
    assert design.status == "infeasible" and "links are too slow" in design.reason
    optional = Problem(plant, topology=Topology("all", delay=2)).add(Structure(gross))
    assert "faster links" in optional.solve("min_links").reason


@pytest.mark.filterwarnings("ignore::topodsl.MarginWarning")
def test_a_cost_is_not_blamed_for_what_slow_links_cause():
    """The relaxation follows the weights, and here has a solution only under the default ones."""
    A, B = [[1.7, 1.0], [1.1, -1.0]], [[0.7, -0.4], [-0.9, 0.8]]
    plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1])
    problem = Problem(plant, topology=Topology.fixed("all", delay=1)).add(Structure(gross))
    assert problem.solve("min_links").verify()
    assert "links are too slow" in problem.add(H2Bound.lqr(1, 100)).solve().reason


def test_a_checkpoint_tells_other_delays_apart(tmp_path):
    def solve(delay):
        problem = h2_problem(PAIR, Topology("all", cost=0.1, delay=delay))
        return problem.solve(checkpoint=tmp_path / "search.json")

    first, again = solve({(0, 1): 1, (1, 0): 0}), solve([[0, 0], [1, 0]])
    assert first.sdp_solves > again.sdp_solves == 0
    assert again.objective == pytest.approx(first.objective)
    for other in 0, 1, {(0, 1): 0, (1, 0): 1}:
        with pytest.raises(FileError, match="its link delays differ"):
            solve(other)
