"""The fixed-mode report on numeric models and on data."""

from itertools import combinations, permutations

import networkx as nx
import numpy as np
import pytest
from cases import chain4, fixed_mode3, task_of
from scipy import linalg

from topodsl import (
    DeclarationError,
    EnergyBound,
    Plant,
    Problem,
    Stabilize,
    Structure,
    Topology,
    block_diagonal,
    ferrante,
    gross,
    record,
    swing_plant,
)
from topodsl.analysis.fixed_modes import Screen, fixed_modes
from topodsl.analysis.fixed_modes.graph import closed_sets, reach
from topodsl.analysis.fixed_modes.proof import surely_unstable
from topodsl.lmi.link_rules import ForcedZeros
from topodsl.numerics.sdp import solve
from topodsl.plant.topology import link_choices, link_matrix

PAIRS = list(permutations(range(3), 2))
TOPOLOGIES = [list(links) for size in range(7) for links in combinations(PAIRS, size)]


def problem(plant, relaxation=gross, extended=True, **more):
    return Problem(plant, **more).add(Stabilize(extended=extended), Structure(relaxation))


def sdp_status(plant, links, relaxation=gross, extended=True, data=None):
    fixed = problem(plant, relaxation, extended, topology=Topology.fixed(links), data=data)
    return solve(task_of(fixed).misdp().restrict(0).program).status


def forced_zeros(plant, relaxation=gross, extended=True):
    choices = link_choices(Topology("all"), plant.layout)
    return ForcedZeros(plant.layout, choices, [Structure(relaxation)], extended)


def assert_modes(found, expected, tolerance=1e-6):
    assert len(found) == len(expected), (found, expected)
    if len(found):
        assert np.poly(found) == pytest.approx(np.poly(expected), rel=tolerance, abs=tolerance)


def sparse_plant(seed):
    """Three uneven agents and sparse dynamics, under state feedback or with lag 1."""
    rng = np.random.default_rng(seed)
    inputs, outputs = [([1, 1, 1], [2, 1, 2]), ([0, 2, 1], [2, 2, 1]), ([1, 1, 1], [3, 0, 2])][
        seed % 3
    ]
    A = rng.uniform(0.3, 1, (5, 5)) * rng.choice([-1, 0, 1], (5, 5), p=[0.15, 0.7, 0.15])
    np.fill_diagonal(A, rng.uniform(0.3, 1.4, 5))
    B = np.eye(5)[:, rng.choice(5, 3, replace=False)]
    C = np.eye(5) if seed % 2 else None
    links = [pair for pair in PAIRS if rng.random() < 0.6]
    return Plant.from_state_space(A, B, C, inputs=inputs, outputs=outputs), links


def left_in_place(A, B, pattern):
    rng = np.random.default_rng(1)
    values = [value for value in np.linalg.eigvals(A) if abs(value) >= 1]
    for _ in range(4):
        closed = np.linalg.eigvals(A + B @ (rng.standard_normal(pattern.shape) * pattern))
        values = [value for value in values if abs(closed - value).min() < 1e-9]
    return values


def two_states():
    return Plant.from_state_space([[1.2, 1], [1, 0]], [0, 1], inputs=[0, 1], outputs=[1, 1])


@pytest.mark.parametrize("from_data", [False, True])
def test_three_agents_agree_with_the_sdp_on_every_topology(from_data):
    plant = fixed_mode3()
    data = record(plant, 20, episodes=4, initial_state=1) if from_data else None
    declared = Plant([1, 1, 1], [2, 2, 2], lag=1) if from_data else plant
    whole = problem(declared, data=data)
    reports = [whole.fixed_modes(links) for links in TOPOLOGIES]
    assert sum(bool(report.classic) for report in reports) == 16
    assert sum(report.obstructed for report in reports) == 40
    for links, report in zip(TOPOLOGIES, reports, strict=True):
        expected = "infeasible" if report.obstructed else "optimal"
        assert sdp_status(declared, links, data=data) == expected, links
        assert not report.cut_short
        assert f"{report.tolerance:g}" in str(report)


def test_remedies_are_the_least_additions_that_clear_the_test():
    whole = problem(fixed_mode3())
    reports = {frozenset(links): whole.fixed_modes(links) for links in TOPOLOGIES}
    for links, report in reports.items():
        clear = [more - links for more, r in reports.items() if more >= links and not r.obstructed]
        least = {added for added in clear if added and not any(other < added for other in clear)}
        assert set(map(frozenset, report.remedies)) == least
        assert report.remedies == sorted(report.remedies, key=len)
    assert not reports[frozenset([(1, 0)])].obstructed
    assert reports[frozenset([(1, 0), (0, 2)])].obstructed


def test_report_explains_a_classic_mode_by_name():
    model = fixed_mode3().model
    plant = Plant.from_state_space(
        model.A, model.B, model.C, inputs=[1] * 3, outputs=[2] * 3, names=["pump", "tank", "fan"]
    )
    report = problem(plant).fixed_modes([])
    assert report.classic == report.design_dependent == [1.0]
    assert type(report.classic[0]) is float
    assert report.agents == ["tank"]
    assert report.remedies == [[("tank", "pump")]]
    text = " ".join(repr(report).split())
    assert "The plant is to blame" in text
    assert "driven only by agent pump and seen only by agent tank" in text
    assert "('tank', 'pump')" in text


def test_block_diagonal_is_blamed_for_the_mode_that_gross_moves():
    report = problem(two_states(), block_diagonal).fixed_modes([(0, 1)])
    assert (report.classic, report.design_dependent, report.agents) == ([], [1.2], [0])
    assert report.stabilizable and not report.remedies
    assert "1.2" in str(report) and "block_diagonal is to blame" in str(report)
    clear = problem(two_states()).fixed_modes([(0, 1)])
    assert not clear.obstructed
    assert "not sufficient" in str(clear) and "feasible" not in str(clear)


def test_without_a_structure_only_classic_modes_are_sought():
    report = Problem(fixed_mode3()).fixed_modes([(1, 0), (0, 2)])
    assert not report.obstructed and "only classic" in str(report)
    assert Problem(fixed_mode3()).fixed_modes([]).remedies[0] == [(1, 0)]


def test_sizes_alone_are_refused():
    layout, none = Plant([1], [1], lag=1).layout, np.zeros((1, 1), dtype=bool)
    with pytest.raises(DeclarationError, match="a model or data"):
        fixed_modes(
            layout, none, model=None, uncertainty=None, zeros=None, relaxation="", candidates=none
        )


def test_a_users_relaxation_may_split_an_agent():
    class Diagonal:
        def restrict(self, ctx):
            ctx.zero(ctx.G, [0], [1])
            ctx.zero(ctx.G, [1], [0])

    plant = Plant.from_state_space([[1.2, 1], [1, 0]], [0, 1], inputs=[1], outputs=[2])
    report = problem(plant, Diagonal()).fixed_modes([])
    assert report.design_dependent == [1.2]
    assert "Diagonal" in str(report) and "entries 0 of ξ" in " ".join(str(report).split())
    assert sdp_status(plant, [], Diagonal()) == "infeasible"


def test_tied_gains_can_fix_a_mode_that_the_links_do_not():
    plant = Plant.from_state_space(
        [[1.0, 0.2], [0.2, 1.0]], np.eye(2), inputs=[1, 1], outputs=[1, 1]
    )
    links = [(0, 1), (1, 0)]
    for sign, expected in (-1, [1.2]), (1, []):
        tied = ferrante([[[1, sign], [sign, 1]]])
        report = problem(plant, tied, topology=Topology.fixed(links)).fixed_modes(links)
        assert (report.classic, report.remedies) == ([], [])
        assert_modes(report.design_dependent, expected)
        assert sdp_status(plant, links, tied) == ("infeasible" if expected else "optimal")


def test_no_obstructed_topology_is_feasible():
    obstructed = by_relaxation = proved = 0
    for seed in range(60):
        plant, links = sparse_plant(seed)
        relaxation, extended = [gross, block_diagonal, ferrante, gross][seed // 2 % 4], seed % 5 > 0
        whole = problem(plant, relaxation, extended)
        report = whole.fixed_modes(links)
        zeros, delta = forced_zeros(plant, relaxation, extended), link_matrix(links, plant.layout)
        proof = Screen(whole.uncertainty, zeros)(delta)
        assert report.obstructed or not proof
        assert report.design_dependent[: len(report.classic)] == report.classic
        if report.obstructed:
            assert sdp_status(plant, links, relaxation, extended) == "infeasible", seed
        obstructed += report.obstructed
        by_relaxation += report.obstructed and not report.classic
        proved += proof
    assert 20 <= proved <= obstructed < 60 and by_relaxation >= 5


def test_classic_modes_are_what_random_gains_leave_in_place():
    total = 0
    for seed in range(60):
        plant, links = sparse_plant(seed)
        whole = Problem(plant)
        A, B, _ = whole.uncertainty.dynamics
        expected = left_in_place(A, B, plant.layout.pattern(link_matrix(links, plant.layout)))
        assert_modes(whole.fixed_modes(links).classic, expected)
        total += len(expected)
    assert total >= 15


def test_design_dependent_modes_match_a_walk_over_all_subsets():
    for seed in range(40):
        plant, links = sparse_plant(seed)
        relaxation, layout = [gross, block_diagonal][seed // 2 % 2], plant.layout
        whole, delta = problem(plant, relaxation), link_matrix(links, plant.layout)
        (A, B, _), (G, _) = whole.uncertainty.dynamics, forced_zeros(plant, relaxation)(delta)
        expected = []
        for agents in (c for size in (1, 2, 3) for c in combinations(range(3), size)):
            S = np.isin(layout.owner, agents)
            if S.any() and G[~S][:, S].all():
                expected += left_in_place(A[S][:, S], B[S], layout.pattern(delta)[:, S])
        found = whole.fixed_modes(links).design_dependent
        assert set(np.round(found, 7)) == set(np.round(expected, 7)), seed


def test_closed_sets_are_closed_distinct_and_smallest_first():
    G = np.eye(5, dtype=bool)
    G[1, 0] = G[2, 1] = True
    sets = [tuple(s) for s in closed_sets(reach(G), np.ones((5, 5), dtype=bool))]
    subsets = [s for size in range(1, 5) for s in combinations(range(5), size)]
    assert set(sets) == {s for s in subsets if not np.delete(G, s, axis=0)[:, s].any()}
    assert len(set(sets)) == len(sets) and sets == sorted(sets, key=len)


def jordan(value, size):
    return value * np.eye(size) + np.eye(size, k=1)


TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
HIDDEN = {
    "on the circle": (jordan(-1, 1), [-1]),
    "repeated": (1.1 * np.eye(2), [1.1, 1.1]),
    "defective": (jordan(1, 3), [1, 1, 1]),
    "defective and stable": (jordan(0.999, 3), []),
    "complex pair": (TURN, [0.6 + 0.8j, 0.6 - 0.8j]),
    "defective pair": (np.kron(np.eye(2), TURN) + np.eye(4, k=2), [0.6 + 0.8j, 0.6 - 0.8j] * 2),
    "astride the circle": (np.diag([0.9999, 1.0001]), [1.0001]),
}


@pytest.mark.parametrize("name", HIDDEN)
@pytest.mark.parametrize("feedback", ["state", "output", "data"])
def test_uncontrollable_modes_in_dense_coordinates_and_wild_units(name, feedback):
    block, expected = HIDDEN[name]
    for seed in range(3):
        rng, n = np.random.default_rng(seed), len(block) + 3
        A = linalg.block_diag(jordan(block[0, 0], 3) if seed else 1.3 * np.eye(3, k=1), block)
        A[:3, 3:] = rng.standard_normal((3, n - 3))
        B = np.vstack([rng.standard_normal((3, 2)), np.zeros((n - 3, 2))])
        T = np.linalg.qr(rng.standard_normal((n, n)))[0]
        units, drive = 10.0 ** rng.choice([-6, 0, 6], n), np.array([1e6, 1e-6])
        A, B = T @ A @ T.T, T @ B * drive
        if feedback == "output":
            C, D = rng.standard_normal((3, n)), rng.standard_normal((3, 2)) * drive
            sensed = units[:3, None]
            plant = Plant.from_state_space(
                A, B, sensed * C, sensed * D, inputs=[1, 1], outputs=[2, 1]
            )
        elif feedback == "state":
            A, B = units[:, None] * A / units, units[:, None] * B
            plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[2, n - 2])
        else:
            plant = Plant.from_state_space(A, B / drive, inputs=[1, 1], outputs=[2, n - 2])
        data = record(plant, 5, episodes=12, initial_state=1) if feedback == "data" else None
        report = Problem(plant, data=data).fixed_modes([])
        assert_modes(report.classic, expected)
        assert [type(mode) for mode in report.classic] == [type(mode * 1.0) for mode in expected]
        assert report.stabilizable == (not expected) and not report.remedies
        assert ("No links can help" in str(report)) == bool(expected)


@pytest.mark.parametrize("mismatch", [0, 1e-5])
def test_a_decentralized_mode_that_rests_on_cancellation(mismatch):
    # Agent 0 drives the mode 1.5 and agent 1 sees it, in coordinates that show no zero.
    A, B = np.diag([0.5, 1.5, 0.2]), np.array([[1.0, 0], [1, 0], [0, 1]])
    C = np.array([[1, mismatch, 0], [0, 1, 0], [0, 0, 1]])
    T, mix = np.random.default_rng(0).standard_normal((3, 3)), linalg.block_diag(1, TURN)
    inverse = np.linalg.inv(T)
    plant = Plant.from_state_space(
        T @ A @ inverse, T @ B, mix @ C @ inverse, inputs=[1, 1], outputs=[1, 2]
    )
    report = problem(plant).fixed_modes([])
    assert_modes(report.classic, [] if mismatch else [1.5])
    if not mismatch:
        assert report.remedies == [[(1, 0)]] and "cancels" in str(report)


def test_a_link_may_carry_inputs_that_relay_a_measurement():
    # Agent 1 acts on nothing, but its past input is part of ξ and passes on what agent 0 sees.
    plant = Plant.from_state_space([[2.0]], [[0, 1.0]], [[1]], inputs=[0, 1, 1], outputs=[1, 0, 0])
    relay = Topology([(0, 1), (1, 2)])
    assert Problem(plant, topology=relay).fixed_modes([]).remedies == [[(0, 1), (1, 2)]]


def test_fast_sampling_and_far_actuators_fix_nothing():
    for dt in 0.2, 1e-3:
        model = swing_plant(nx.path_graph(4), dt=dt, damping=0.0).model
        plant = Plant.from_state_space(
            model.A, model.B[:, :1], model.C, inputs=[1, 0, 0, 0], outputs=[1] * 4
        )
        assert not Problem(plant).fixed_modes("all").obstructed


@pytest.mark.parametrize("gain", [1e-200, 1e200])
def test_a_chain_of_extreme_units_is_controllable(gain):
    A = np.diag([1.1, 1.2, 1.3, 1.4]) + gain * np.eye(4, k=1)
    plant = Plant.from_state_space(A, [0, 0, 0, 1], inputs=[1], outputs=[4])
    assert not Problem(plant).fixed_modes([]).obstructed


def test_a_large_remedy_is_pruned_from_all_links():
    plant = Plant.from_state_space(
        1.5 * np.eye(4), np.eye(4), inputs=[0] * 4 + [1] * 4, outputs=[1] * 4 + [0] * 4
    )
    whole = Problem(plant)
    (remedy,) = whole.fixed_modes([]).remedies
    assert len(remedy) == 4 and not whole.fixed_modes(remedy).obstructed


def test_remedies_keep_to_the_candidates():
    plant = fixed_mode3()
    report = problem(plant, topology=Topology([(0, 1), (2, 1)])).fixed_modes([])
    assert report.stabilizable and not report.remedies and "offer more" in str(report)
    paired = fixed_modes(
        plant.layout,
        link_matrix([], plant.layout),
        model=plant.model,
        uncertainty=None,
        zeros=forced_zeros(plant),
        relaxation="gross",
        candidates=link_matrix("all", plant.layout),
        bidirectional=True,
    )
    assert paired.remedies[0] == [(0, 1), (1, 0)]
    assert all({link[::-1] for link in links} == set(links) for links in paired.remedies)


def test_many_closed_sets_cut_the_test_short():
    assert not problem(chain4()).fixed_modes([]).cut_short
    report = problem(swing_plant(nx.complete_graph(8))).fixed_modes([])
    assert report.cut_short and not report.obstructed and "cut short" in str(report)


def test_noise_hides_the_mode_from_the_centre_but_it_is_suspected():
    plant = fixed_mode3()
    data = record(
        plant, 15, episodes=8, initial_state=1, sensor_noise=1e-3, noise=EnergyBound(2e-4)
    )
    whole = problem(plant, data=data)
    report = whole.fixed_modes([])
    assert not report.classic
    assert_modes(report.suspected, [1.0], 1e-2)
    assert "lost in the noise" in " ".join(str(report).split())
    assert not whole.fixed_modes([(1, 0)]).suspected


def test_the_screen_proves_all_forty_obstructions():
    plant = fixed_mode3()
    whole = problem(plant)
    screen = Screen(whole.uncertainty, forced_zeros(plant))
    for links in TOPOLOGIES:
        assert screen(link_matrix(links, plant.layout)) == whole.fixed_modes(links).obstructed
    assert not Screen(whole.uncertainty, None)(link_matrix([], plant.layout))


@pytest.mark.parametrize(
    ("mode", "leak", "proved"), [(1.0, 0, True), (1 - 1e-15, 0, False), (1.5, 1e-200, False)]
)
def test_the_screen_has_no_tolerance(mode, leak, proved):
    plant = Plant.from_state_space(np.diag([mode, 0.5]), [leak, 1], inputs=[1], outputs=[2])
    delta = np.zeros((1, 1), dtype=bool)
    assert Screen(Problem(plant).uncertainty, forced_zeros(plant))(delta) == proved


def test_instability_is_decided_on_the_floats_as_stored():
    def companion(*coefficients):
        return linalg.companion([1, *coefficients])

    assert surely_unstable(companion(-0.3, 1))
    assert not surely_unstable(companion(-0.3, 1 - 2**-52))
    assert surely_unstable(companion(-3, 3, -1))
    almost = 1 - 2**-17
    assert not surely_unstable(companion(*np.poly([almost] * 3)[1:]))
    rng = np.random.default_rng(0)
    for size in 3, 8, 30:
        A = rng.standard_normal((size, size))
        A /= abs(np.linalg.eigvals(A)).max()
        assert surely_unstable(1.1 * A) and not surely_unstable((1 - 1e-9) * A)
