"""The links, drawn over the physical coupling.

Agents are discs, links are curved arrows, and couplings are straight bands that widen with their
strength. Unless the user places the agents, they are placed in these steps.

1. Two agents are neighbours if they are coupled. Count the hops between any two.
2. Classical scaling gives points whose distances are close to those hops.
3. Unless the points lie on a line, the spring layout of Kamada and Kawai improves them.
4. Turn the drawing so that its long side lies along x, with the first agent at the lower left.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path

from topodsl.canvas import BLUE, GREY, INK, PLAIN_TEXT, axes, counted, legend
from topodsl.checks import real_array
from topodsl.errors import DataError, DeclarationError
from topodsl.identification.coupling import coupling
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEND = 0.22
"""How far a link curves, as a share of its length. More hides fewer bands, and takes more room."""

_MOST_THICK_ARROWS = 40
"""If there are more arrows than this, they are drawn thin, so that the bands stay visible."""

_ROUNDING_STRENGTH = 1e-8
"""A coupling √η below this is rounding, and must not be scaled up as the strongest."""

_FAINTEST_EXACT_COUPLING = 1e-6
"""A model's coupling below this share of the strongest counts as none."""

_FAINTEST_ESTIMATED_COUPLING = 0.01
"""An estimated coupling below this share of the strongest is taken for noise, and is not drawn."""

_NEIGHBOUR_SHARE = 0.5
"""A fit to noisy data couples every pair a little. So two agents are neighbours only if their
coupling is above this share of the strongest that one of them has."""

_LINE_TOLERANCE = 1e-9
"""The agents lie on a line if the second eigenvalue of the scaling is below this share of the
first."""

_SEPARATION = 0.05
"""A circle of this radius, in hops, is added to the start, to separate agents that coincide."""

_ROW_FLATNESS = 0.01
"""The agents stand in a row if their height is below this share of the drawing's width."""

_LEAST_WIDTH_PER_HEIGHT = 1.3
"""A taller drawing is padded at the sides, which leaves room for the title and the legend."""

_BAND_OPACITY = 0.75
"""The opacity of a band, so that crossing bands stay distinct. A weak estimated one is fainter."""


class Arc(NamedTuple):
    """Two agents with a link in one direction or both, in the order in which they are drawn."""

    left: int
    right: int


class Frame(NamedTuple):
    """The corners of the drawing, and the size of a new figure for it in inches."""

    lower_left: np.ndarray
    upper_right: np.ndarray
    figure_size: tuple[float, float]


def plot_links(
    layout: Layout,
    delta: np.ndarray,
    plant_set: UncertaintySet | None,
    cost: float | None,
    positions: Mapping[Any, Any] | None,
    ax: Axes | None,
) -> Axes:
    """Draw the links ``delta``, over the coupling of the centre of ``plant_set`` if it is given."""
    agents = layout.agents
    is_estimated = False
    strength = np.zeros((agents, agents))
    if plant_set is not None:
        is_estimated = plant_set.multipliers > 0 or plant_set.plausible is not None
        strength = _coupling_strength(layout, plant_set.centre)
    if positions is None:
        points = _points_by_coupling(strength, is_estimated)
    else:
        points = _points_of_user(layout, positions)
    arcs = _arcs(delta, points)
    frame = _frame(points, arcs, has_names=bool(layout.names))

    ax = axes(ax, frame.figure_size)
    diameter = float(np.clip(130 / np.sqrt(agents), 13, 24))  # Of a disc, in points of type.
    band_count = _draw_bands(ax, points, strength, is_estimated, diameter)
    _draw_arrows(ax, points, arcs, delta, diameter)
    _draw_agents(ax, points, layout, delta, diameter)
    _draw_legend(ax, has_links=bool(arcs), has_bands=band_count > 0, is_estimated=is_estimated)

    title = f"{counted(agents, 'agent')}, {counted(int(delta.sum()), 'link')}"
    if cost is not None:
        title += f", control cost at most {cost:.6g}"
    ax.set_title(title, **PLAIN_TEXT)
    left, bottom = frame.lower_left
    right, top = frame.upper_right
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()
    return ax


def _coupling_strength(layout: Layout, psi: np.ndarray) -> np.ndarray:
    """For each pair, √η in its stronger direction, relative to that of the strongest pair."""
    try:
        eta = coupling(layout, psi)
    except DataError:
        # Some agent does not depend on itself: compare each with all that it depends on.
        one_hot = np.eye(layout.agents)
        column_owner = np.append(layout.owner, layout.input_owner)
        eta = one_hot[layout.output_owner].T @ psi**2 @ one_hot[column_owner]
        eta /= np.maximum(eta.sum(axis=1, keepdims=True), 1e-300)
    strength = np.sqrt(np.maximum(eta, eta.T))
    np.fill_diagonal(strength, 0)
    strength[strength < _ROUNDING_STRENGTH] = 0
    if not strength.any():
        return strength
    return strength / strength.max()


def _points_by_coupling(strength: np.ndarray, is_estimated: bool) -> np.ndarray:
    """A point for each agent, by the steps in the module's docstring."""
    agents = len(strength)
    if agents == 1:
        return np.zeros((1, 2))
    hops = _hops(strength, is_estimated)
    circle = np.array(list(nx.circular_layout(range(agents)).values()), dtype=float)
    if agents > 2 and hops.max() == 1:  # All are equally far apart.
        return circle

    centring = np.eye(agents) - 1 / agents
    eigenvalues, eigenvectors = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = eigenvectors[:, -2:] * np.sqrt(np.abs(eigenvalues[-2:]))
    if eigenvalues[-2] > _LINE_TOLERANCE * eigenvalues[-1]:
        point_of_agent = nx.kamada_kawai_layout(
            nx.empty_graph(agents),
            dist={agent: dict(enumerate(row)) for agent, row in enumerate(hops)},
            pos=dict(enumerate(points + _SEPARATION * circle)),
        )
        points = centring @ np.array([point_of_agent[agent] for agent in range(agents)])

    _, _, principal_axes = np.linalg.svd(points, full_matrices=False)
    points = points @ principal_axes.T
    return points * np.where(points[0] > 0, -1, 1)


def _hops(strength: np.ndarray, is_estimated: bool) -> np.ndarray:
    """The hops between any two agents. Those with no path are one hop further than all others."""
    if is_estimated:
        strongest = strength.max(axis=1)
        neighbours = strength > _NEIGHBOUR_SHARE * np.minimum.outer(strongest, strongest)
    else:
        neighbours = strength > _FAINTEST_EXACT_COUPLING
    hops = shortest_path(neighbours, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    return hops


def _points_of_user(layout: Layout, positions: Mapping[Any, Any]) -> np.ndarray:
    advice = "Pass a dict from every agent to its point (x, y), as networkx's layouts return."
    if not isinstance(positions, Mapping):
        raise DeclarationError(f"`positions` is a {type(positions).__name__}. {advice}")
    points = {layout.index(agent): real_array("positions", xy) for agent, xy in positions.items()}
    for agent in range(layout.agents):
        if agent not in points or points[agent].shape != (2,):
            raise DeclarationError(
                f"`positions` has no point for agent {layout.label(agent)!r}. {advice}"
            )
    return np.array([points[agent] for agent in range(layout.agents)])


def _arcs(delta: np.ndarray, points: np.ndarray) -> list[Arc]:
    arcs = []
    for pair in np.argwhere(np.triu(delta | delta.T)):
        left, right = sorted(pair, key=lambda agent: points[agent, 0])
        arcs.append(Arc(left, right))
    return arcs


def _frame(points: np.ndarray, arcs: list[Arc], has_names: bool) -> Frame:
    """The frame around the agents and the arcs."""
    arc_middles = []
    for left, right in arcs:
        # An arc is drawn from left to right, so it sags below its chord, by half the bend.
        chord = points[right] - points[left]
        downwards = np.array([chord[1], -chord[0]])
        arc_middles.append((points[left] + points[right] + _BEND * downwards) / 2)
    drawn = np.vstack([points, *arc_middles])
    span = np.ptp(drawn, axis=0)
    span_x, span_y = span

    longer_side = span.max() if span.any() else 1
    margin_share = 0.11 if has_names else 0.08
    side_padding = max(_LEAST_WIDTH_PER_HEIGHT * span_y - span_x, 0) / 2
    margin = margin_share * longer_side + np.array([side_padding, 0])
    lower_left = drawn.min(axis=0) - margin
    upper_right = drawn.max(axis=0) + margin

    agents = len(points)
    is_row = np.ptp(points[:, 1]) < _ROW_FLATNESS * span_x
    wanted_width = 1.1 * agents if is_row else 1.9 * np.sqrt(agents)
    width = float(np.clip(wanted_width, 6.4, 12))
    frame_x, frame_y = upper_right - lower_left
    title_and_legend = 0.9
    height = width * frame_y / frame_x + title_and_legend
    return Frame(lower_left=lower_left, upper_right=upper_right, figure_size=(width, height))


def _draw_bands(
    ax: Axes, points: np.ndarray, strength: np.ndarray, is_estimated: bool, diameter: float
) -> int:
    """Draw a band for each coupling, and return how many there are."""
    from matplotlib.collections import LineCollection

    faintest = _FAINTEST_ESTIMATED_COUPLING if is_estimated else _FAINTEST_EXACT_COUPLING
    pairs = np.argwhere(np.triu(strength) > faintest)
    shares = strength[tuple(pairs.T)]
    widths = 0.45 * diameter * shares
    if is_estimated:  # A weak coupling may be noise, so it fades out.
        opacities = [float(min(0.05 + 2.5 * share, _BAND_OPACITY)) for share in shares]
    else:  # A weak coupling is real, so it keeps a visible width.
        opacities = [_BAND_OPACITY] * len(shares)
        widths = widths + 0.8
    colours = [(GREY, opacity) for opacity in opacities]
    bands = LineCollection(list(points[pairs]), linewidths=widths, colors=colours, zorder=1)
    ax.add_collection(bands)
    return len(pairs)


def _draw_arrows(
    ax: Axes, points: np.ndarray, arcs: list[Arc], delta: np.ndarray, diameter: float
) -> None:
    from matplotlib.patches import FancyArrowPatch

    clearance = diameter / 2 + 1
    for left, right in arcs:
        left_head = "<|" if delta[left, right] else ""
        right_head = "|>" if delta[right, left] else ""
        arrow = FancyArrowPatch(
            tuple(points[left]),
            tuple(points[right]),
            arrowstyle=f"{left_head}-{right_head}",
            connectionstyle=f"arc3,rad={_BEND}",
            shrinkA=clearance,
            shrinkB=clearance,
            mutation_scale=0.55 * diameter,
            linewidth=1.5 if len(arcs) <= _MOST_THICK_ARROWS else 0.7,
            color=BLUE,
            zorder=2,
        )
        ax.add_patch(arrow)


def _draw_agents(
    ax: Axes, points: np.ndarray, layout: Layout, delta: np.ndarray, diameter: float
) -> None:
    """Draw each agent's disc with its number, and its name where it hides the fewest arrows."""
    ax.scatter(points[:, 0], points[:, 1], s=diameter**2, c="white", edgecolors=INK, zorder=3)
    style = {"ha": "center", "color": INK, "zorder": 4, **PLAIN_TEXT}
    for agent, (x, y) in enumerate(points):
        ax.text(x, y, str(agent), va="center_baseline", fontsize=0.45 * diameter, **style)
        if layout.names:
            side = -1 if _links_lead_upwards(points, delta, agent) else 1
            ax.annotate(
                layout.names[agent],
                xy=(x, y),
                xytext=(0, side * (diameter / 2 + 4)),
                textcoords="offset points",
                va="bottom" if side > 0 else "top",
                fontsize=max(0.4 * diameter, 6),
                bbox={"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8},
                **style,
            )


def _links_lead_upwards(points: np.ndarray, delta: np.ndarray, agent: int) -> bool:
    """Whether more of an agent's links go steeply up than down. Level ones curve below it."""
    across, up = (points[delta[agent] | delta[:, agent]] - points[agent]).T
    return bool(np.sign(up[np.abs(up) >= np.abs(across) / 2]).sum() > 0)


def _draw_legend(ax: Axes, has_links: bool, has_bands: bool, is_estimated: bool) -> None:
    from matplotlib.lines import Line2D

    handles = []
    labels = []
    if has_links:
        handles.append(Line2D([], [], color=BLUE, marker=">", markersize=5))
        labels.append("link, sender to receiver")
    if has_bands:
        kind = "estimated" if is_estimated else "physical"
        handles.append(Line2D([], [], color=GREY, linewidth=5))
        labels.append(f"{kind} coupling, wider if stronger")
    legend(ax, handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), ncol=2)
