"""What the pictures hold, read back from their axes, and the sweep that one of them draws."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from cases import chain4, h2_problem

from topodsl import (
    Data,
    DeclarationError,
    Design,
    EnergyBound,
    H2Bound,
    Integral,
    MissingExtraError,
    NoControllerError,
    Plant,
    Posterior,
    Problem,
    Sweep,
    Topology,
    record,
)

plt = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings("error", "ignore::topodsl.MarginWarning")
NAMES = ("$a_1$ & 50%", "_x", r"$\frac$", r"b\$")
PICTURES = "plot", "plot_gain", "plot_response"


@pytest.fixture(scope="module")
def design():
    return h2_problem(chain4(), Topology.fixed([(0, 1), (1, 0), (3, 1), (0, 2)])).solve()


@pytest.fixture(scope="module")
def sweep():
    return h2_problem(chain4(), Topology([(0, 1), (1, 2)], bidirectional=True)).sweep([900, 1, 2])


def bands(ax):
    """The width of each coupling, by the pair of agents that it joins."""
    lines, discs = ax.collections
    agent = {tuple(point): k for k, point in enumerate(discs.get_offsets().data)}
    pairs = [tuple(agent[tuple(end)] for end in ends) for ends in lines.get_segments()]
    return dict(zip(pairs, lines.get_linewidths(), strict=True))


@pytest.mark.parametrize("picture", PICTURES)
def test_pictures_take_and_return_axes(design, picture):
    ax = plt.subplots()[1]
    assert getattr(design, picture)(ax=ax) is ax and ax.has_data()
    assert len(plt.get_fignums()) == 1
    with pytest.raises(DeclarationError, match="one matplotlib Axes"):
        getattr(design, picture)(ax=ax.figure)


@pytest.mark.parametrize("picture", PICTURES)
def test_names_are_shown_as_typed(design, picture):
    ax = getattr(replace(design, layout=replace(design.layout, names=NAMES)), picture)()
    ax.figure.canvas.draw()
    shown = [text for text in ax.findobj(plt.Text) if text.get_text() in NAMES]
    assert {text.get_text() for text in shown} == set(NAMES)
    assert not any(text.get_parse_math() or text.get_usetex() for text in shown)


def test_arrows_point_from_sender_to_receiver(design):
    ax = design.plot(positions={k: (-k, 0) for k in range(4)})
    ax.figure.canvas.draw()
    drawn = []
    for arrow in ax.patches:
        first, last = np.rint(-arrow.get_path().vertices[[0, 2], 0]).astype(int).tolist()
        tail, head = arrow.get_arrowstyle().arrow.split("-")
        drawn += [link for link, tip in (((first, last), head), ((last, first), tail)) if tip]
    assert sorted(drawn) == sorted(design.links)
    with pytest.raises(DeclarationError, match="no point for agent 1"):
        design.plot(positions={0: (0, 0)})


def test_the_bands_are_the_physical_lines_by_strength(design):
    widths = bands(design.plot())
    assert sorted(widths, key=widths.get) == [(2, 3), (0, 1), (1, 2)]


def test_noise_leaves_the_lines_far_wider_than_the_rest():
    data = record(chain4(), 15, episodes=20, sensor_noise=1e-3, noise=EnergyBound(0.002))
    design = h2_problem(chain4(), data=data).solve()
    assert design.certificate.uncertainty.centre.all()
    widths = bands(design.plot())
    lines = [widths.pop(pair) for pair in [(0, 1), (1, 2), (2, 3)]]
    assert min(lines) > 5 * max(widths.values(), default=0)


@pytest.mark.parametrize(
    ("A", "C", "inputs", "outputs"),
    [
        ([[1.1]], None, [1], [1]),
        (np.diag([1.1, 0.5, 0.2]), None, [1, 1, 1], [1, 1, 1]),
        ([[1.1]], [[1], [2]], [1, 0], [1, 1]),
        ([[1.1]], [[1]], [1, 0], [0, 1]),
    ],
    ids=["one agent", "uncoupled", "lag 0", "no own signal"],
)
def test_odd_plants_are_drawn_with_their_agents_apart(A, C, inputs, outputs):
    plant = Plant.from_state_space(A, np.eye(len(A)), C, inputs=inputs, outputs=outputs)
    design = h2_problem(plant).solve()
    axes = [getattr(design, picture)() for picture in PICTURES]
    for ax in axes:
        ax.figure.canvas.draw()
    points = axes[0].collections[1].get_offsets().data
    assert len(np.unique(points.round(2), axis=0)) == len(inputs)


def test_the_gain_is_blank_exactly_off_the_links(design):
    image = design.plot_gain().images[0].get_array()
    hears = design.delta | np.eye(4, dtype=bool)
    np.testing.assert_array_equal(~image.mask, np.kron(hears, np.ones((1, 4))))
    np.testing.assert_array_equal(image[1, 4:8], abs(design.K[1, 1::4]))


def test_the_response_has_the_true_cost_and_follows_the_controller(design):
    def curves(**options):
        ax = plt.figure().add_subplot()
        return np.array([line.get_ydata() for line in design.plot_response(ax=ax, **options).lines])

    total = 0.0
    for pulse in np.eye(4):
        y, u = (curves(signal=signal, disturbance=pulse, steps=400) for signal in "yu")
        total += 2 * np.sum(y**2) + np.sum(u**2)
    assert total == pytest.approx(design.true_cost(chain4()), rel=1e-6)
    controller = design.controller()
    np.testing.assert_allclose([controller.step(row) for row in y.T[:-1]], u.T[1:], atol=1e-9)
    settled = curves()
    assert abs(settled[:, -1]).max() < 0.05 * abs(settled).max()


def test_a_plant_that_the_gain_destabilises_is_called_unstable(design):
    model = chain4().model
    wrong = Plant.from_state_space(model.A, -model.B, model.C, inputs=[1] * 4, outputs=[1] * 4)
    ax = design.plot_response(wrong, steps=100000)
    assert "unstable" in ax.get_title() and np.isfinite(ax.lines[0].get_ydata()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal": "x"}, "Unknown `signal`"),
        ({"steps": 2.5}, "`steps`"),
        ({"disturbance": [1, 2]}, "4 outputs"),
        ({"plant": Plant([1] * 4, [1] * 4, 2)}, "needs a model"),
        ({"step": 5}, "Did you mean 'steps'"),
    ],
)
def test_bad_options_open_no_figure(design, options, message):
    with pytest.raises(DeclarationError, match=message):
        design.plot_response(**options)
    assert not plt.get_fignums()


def zones(C=None, **noise):
    A = [[0.9, 0.05], [0.05, 0.9]]
    return Plant.from_state_space(A, 0.1 * np.eye(2), C, inputs=[1, 1], outputs=[1, 1], **noise)


@pytest.fixture(scope="module", params=["data", "state", "own noise"])
def integral(request):
    plant, data = zones(), None
    if request.param == "own noise":
        plant = zones(np.eye(2), process_cov=np.diag([0.04, 0.09]), sensor_cov=1e-4)
    elif request.param == "data":
        ((u, y),) = record(zones(np.eye(2)), 500, process_noise=0.02).episodes
        plant, data = Plant([1, 1], [1, 1], 1), Data(u + 40, y + 20, Posterior(0.95), (40, 20))
    return Problem(plant, data).add(H2Bound.lqr(1, 0.1), Integral(0.1)).solve("descent")


def test_a_set_point_step_ends_at_the_set_point_within_the_limits(integral):
    u0, y0 = integral.offset or (np.zeros(2), np.zeros(2))
    aim, limits = y0 + [2, 1], (u0 - 1, u0 + 1.7)
    ax = integral.plot_setpoint(aim, limits=limits)
    curves = [line.get_ydata() for line in ax.lines]
    assert [curve[0] for curve in curves] == [*y0, *aim] and len(curves[0]) < 300
    np.testing.assert_allclose([curve[-1] for curve in curves[:2]], aim, atol=0.03)
    ax = integral.plot_setpoint(
        aim,
        zones(np.eye(2) if integral.layout.lags else None),
        limits=limits,
        signal="u",
        steps=200,
    )
    first = ax.lines[0].get_ydata()
    assert len(first) == 200 and first.max() == pytest.approx(limits[1][0])
    assert first[-1] == pytest.approx(u0[0] + 1.5, abs=1e-3)


def test_a_bad_set_point_opens_no_figure(integral):
    with pytest.raises(DeclarationError, match="`setpoint` has length 3"):
        integral.plot_setpoint([1, 2, 3])
    assert not plt.get_fignums()


def test_the_other_pictures_know_of_integrators_and_the_disturbance(integral):
    (above,) = integral.plot_gain().child_axes
    assert [text.get_text() for text in above.get_xticklabels()][-1] == "Σy1"
    integral.plot().figure.canvas.draw()
    curves = np.array([line.get_ydata() for line in integral.plot_response(steps=400).lines])
    # The pulse is one deviation of the design's disturbance, and integrators undo its area.
    if integral.layout.lags is None:
        assert curves[:, 0].tolist() == [1, 1]
    elif integral.offset:
        np.testing.assert_allclose(curves[:, 0], 0.1 * 0.02 / np.sqrt(3), rtol=0.15)
    else:
        np.testing.assert_allclose(curves[:, :2], [[0.01, 0.2], [0.01, 0.3]])
    np.testing.assert_allclose(curves.sum(axis=1), 0, atol=1e-8)


def test_a_sweep_is_a_read_only_sequence_that_prints_as_a_table(sweep):
    assert list(sweep) == list(sweep.designs) and sweep[-1] is sweep.designs[2]
    assert sweep[1:].costs == (1, 2)
    rows = [line.split() for line in repr(sweep).splitlines()[1:]]
    assert [row[:3] for row in rows] == [
        [f"{cost:g}", "optimal", str(len(design.links))]
        for cost, design in zip(sweep.costs, sweep, strict=True)
    ]
    with pytest.raises(TypeError):
        sweep[0] = sweep[1]


def test_the_trade_off_has_a_point_for_each_design(sweep):
    ax = sweep.plot(plant=chain4())
    bounds, costs = ({tuple(point) for point in line.get_xydata()} for line in ax.lines)
    assert bounds == {(len(design.links), design.control_cost) for design in sweep}
    assert costs == {(len(design.links), design.true_cost(chain4())) for design in sweep}
    assert [text.get_text() for text in ax.texts] == ["900", "1 to 2"]


def test_without_a_control_cost_the_links_are_drawn_against_their_price(sweep):
    bare = Sweep(sweep.costs, [replace(design, control_cost=None) for design in sweep])
    assert bare.plot().lines[0].get_xydata().tolist() == sorted(
        [cost, len(design.links)] for cost, design in zip(sweep.costs, sweep, strict=True)
    )


def test_designs_without_a_controller_are_not_drawn(design):
    empty = Design(status="infeasible", method="", layout=design.layout, delta=design.delta)
    for draw in [getattr(empty, picture) for picture in PICTURES] + [Sweep([1], [empty]).plot]:
        with pytest.raises(NoControllerError):
            draw()
    mixed = Sweep([1, 2], [empty, design])
    assert len(mixed.plot().lines[0].get_xdata()) == 1 and "infeasible" in repr(mixed)


def test_a_missing_extra_is_named(design, sweep, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    for draw in [getattr(design, picture) for picture in PICTURES] + [sweep.plot]:
        with pytest.raises(MissingExtraError, match=r"\[plot\]"):
            draw()
