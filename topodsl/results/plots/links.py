"""The links, drawn over the physical coupling."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path

from topodsl.canvas import BLUE, GREY, INK, PLAIN, axes, counted, legend
from topodsl.checks import real_array
from topodsl.errors import DataError, DeclarationError
from topodsl.identification.coupling import coupling
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEND = 0.22
"""How far a link curves, as a share of its length. More hides fewer bands, and takes more room."""

_FAINTEST = 0.01
"""An estimated coupling below this share of the strongest is taken for noise, and is not drawn."""


def plot_links(
    layout: Layout,
    delta: np.ndarray,
    plant_set: UncertaintySet | None,
    cost: float | None,
    positions: Mapping[Any, Any] | None,
    ax: Axes | None,
) -> Axes:
    """Draw agents as discs, links as arrows, and couplings as bands that widen with strength."""
    n = layout.agents
    noisy = plant_set is not None and (plant_set.multipliers > 0 or plant_set.plausible is not None)
    strength = np.zeros((n, n)) if plant_set is None else _strength(layout, plant_set.centre)
    points = _place(strength, noisy) if positions is None else _given(layout, positions)
    arcs = [
        sorted(pair, key=lambda k: points[k, 0]) for pair in np.argwhere(np.triu(delta | delta.T))
    ]
    # Each arc is drawn from left to right, so it sags below its chord, by half the bend.
    summits = [
        (points[j] + points[i] + _BEND * (points[i] - points[j])[::-1] * (1, -1)) / 2
        for j, i in arcs
    ]
    extent = np.vstack([points, *summits])
    span = np.ptp(extent, axis=0)
    # A tall drawing is padded at the sides, which leaves room for the title and the legend.
    sides = np.array([max(1.3 * span[1] - span[0], 0) / 2, 0])
    margin = (0.11 if layout.names else 0.08) * (span.max() or 1) + sides
    low, high = extent.min(axis=0) - margin, extent.max(axis=0) + margin
    in_a_row = np.ptp(points[:, 1]) < 0.01 * span[0]
    width = float(np.clip(1.1 * n if in_a_row else 1.9 * np.sqrt(n), 6.4, 12))
    ax = axes(ax, (width, width * (high - low)[1] / (high - low)[0] + 0.9))
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D
    from matplotlib.patches import FancyArrowPatch

    disc = float(np.clip(130 / np.sqrt(n), 13, 24))
    pairs = np.argwhere(np.triu(strength) > (_FAINTEST if noisy else 1e-6))
    share = strength[tuple(pairs.T)]
    bands = LineCollection(
        list(points[pairs]),
        linewidths=0.45 * disc * share + (0 if noisy else 0.8),
        colors=[(GREY, float(min(0.05 + 2.5 * part, 0.75)) if noisy else 0.75) for part in share],
        zorder=1,
    )
    ax.add_collection(bands)
    for j, i in arcs:
        arrow = FancyArrowPatch(
            tuple(points[j]),
            tuple(points[i]),
            arrowstyle=("<|" if delta[j, i] else "") + "-" + ("|>" if delta[i, j] else ""),
            connectionstyle=f"arc3,rad={_BEND}",
            shrinkA=disc / 2 + 1,
            shrinkB=disc / 2 + 1,
            mutation_scale=0.55 * disc,
            linewidth=1.5 if len(arcs) <= 40 else 0.7,
            color=BLUE,
            zorder=2,
        )
        ax.add_patch(arrow)
    ax.scatter(points[:, 0], points[:, 1], s=disc**2, c="white", edgecolors=INK, zorder=3)
    _label(ax, layout, points, disc)

    keys = {}
    if arcs:
        keys["link, sender to receiver"] = Line2D([], [], color=BLUE, marker=">", markersize=5)
    if len(pairs):
        kind = "estimated" if noisy else "physical"
        keys[f"{kind} coupling, wider if stronger"] = Line2D([], [], color=GREY, linewidth=5)
    legend(ax, list(keys.values()), list(keys), loc="upper center", bbox_to_anchor=(0.5, 0), ncol=2)
    title = f"{counted(n, 'agent')}, {counted(int(delta.sum()), 'link')}"
    ax.set_title(title + ("" if cost is None else f", control cost at most {cost:.6g}"), **PLAIN)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return ax


def _label(ax: Axes, layout: Layout, points: np.ndarray, disc: float) -> None:
    """Write each agent's number in its disc, and its name above it, since the links curve below."""
    style = {"ha": "center", "color": INK, "zorder": 4, **PLAIN}
    for agent, (x, y) in enumerate(points):
        ax.text(x, y, str(agent), va="center_baseline", fontsize=0.45 * disc, **style)
        if layout.names:
            ax.annotate(
                layout.names[agent],
                (x, y),
                (0, disc / 2 + 4),
                textcoords="offset points",
                va="bottom",
                fontsize=max(0.4 * disc, 6),
                bbox={"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8},
                **style,
            )


def _strength(layout: Layout, psi: np.ndarray) -> np.ndarray:
    """For each pair, √η in its stronger direction, relative to that of the strongest pair."""
    try:
        eta = coupling(layout, psi)
    except DataError:
        # Some agent does not depend on itself: measure each against all that it depends on.
        member = np.eye(layout.agents)
        columns = np.append(layout.owner, layout.input_owner)
        eta = member[layout.output_owner].T @ psi**2 @ member[columns]
        eta /= np.maximum(eta.sum(axis=1, keepdims=True), 1e-300)
    strength = np.sqrt(np.maximum(eta, eta.T))
    np.fill_diagonal(strength, 0)
    strength[strength < 1e-8] = 0
    return strength / (strength.max() or 1)


def _place(strength: np.ndarray, noisy: bool) -> np.ndarray:
    """Place the agents so that distances follow the hops between them, with the long side along x.

    A fit to noisy data couples every pair a little, so there only the stronger couplings count.
    """
    n, best = len(strength), strength.max(axis=1)
    if n == 1:
        return np.zeros((1, 2))
    near = strength > (0.5 * np.minimum.outer(best, best) if noisy else 1e-6)
    hops = shortest_path(near, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    circle = np.array(list(nx.circular_layout(range(n)).values()), dtype=float)
    if n > 2 and hops.max() == 1:
        return circle
    # Classical scaling gives the start. Adding a small circle separates agents that coincide.
    centred = np.eye(n) - 1 / n
    values, vectors = np.linalg.eigh(-centred @ hops**2 @ centred / 2)
    start = vectors[:, -2:] * np.sqrt(np.abs(values[-2:]))
    if values[-2] > 1e-9 * values[-1]:
        found = nx.kamada_kawai_layout(
            nx.empty_graph(n),
            dist={i: dict(enumerate(row)) for i, row in enumerate(hops)},
            pos=dict(enumerate(start + 0.05 * circle)),
        )
        start = centred @ np.array([found[agent] for agent in range(n)])
    points = start @ np.linalg.svd(start, full_matrices=False)[2].T
    return points * np.where(points[0] > 0, -1, 1)


def _given(layout: Layout, positions: Mapping[Any, Any]) -> np.ndarray:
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
