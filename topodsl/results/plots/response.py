"""The closed loop's response to a disturbance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from topodsl.canvas import axes, chart, legend
from topodsl.checks import choose_from, is_whole, real_array, shape_of
from topodsl.errors import DeclarationError
from topodsl.plant.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIGNALS = {"y": "output", "u": "input"}
_DASHES = "-", "--", ":"


def plot_response(
    layout: Layout,
    K: np.ndarray,
    psi: np.ndarray,
    signal: str,
    disturbance: Any,
    steps: int | None,
    ax: Axes | None,
    root: np.ndarray | None,
) -> Axes:
    """Draw each output or input of y(k) = Ψ [ξ(k); u(k)] + d(k) under u = Kξ, starting from rest.

    ``root`` is a square root of the covariance of d. If it is known, a disturbance that is given as
    one number is a pulse of that many standard deviations.
    """
    check_signal(signal)
    radius = spectral_radius(layout, K, psi)
    d = _disturbance(disturbance, layout, root)
    u, y = simulate(layout, psi, lambda xi, _: K @ xi, d, horizon(steps, radius, len(d)))
    verdict = f"{'' if radius < 1 else 'unstable, '}spectral radius {radius:.4g}"
    level = f"{_SIGNALS[signal]}, from the operating point"
    title = f"Closed-loop response ({verdict})"
    return draw(layout, y if signal == "y" else u, signal, title, level, ax)


def check_signal(signal: Any) -> None:
    if not isinstance(signal, str) or signal not in _SIGNALS:
        raise DeclarationError(f"Unknown `signal` {signal!r}. {choose_from(signal, _SIGNALS)}")


def spectral_radius(layout: Layout, K: np.ndarray, psi: np.ndarray) -> float:
    A, B, _ = layout.dynamics(psi)
    return float(np.abs(np.linalg.eigvals(A + B @ K)).max())


def horizon(steps: int | None, radius: float, driven: int) -> int:
    """``steps``, or enough for the loop to settle after it has been ``driven`` for so long."""
    if steps is None:
        settling = math.log(0.01) / math.log(radius) if 0 < radius < 1 else 0
        return driven + (int(np.clip(settling, 15, 2000)) if radius < 1 else 50)
    if not is_whole(steps) or steps < 2:
        raise DeclarationError(f"`steps` must be a whole number from 2 up; got {steps!r}.")
    return int(steps)


def draw(
    layout: Layout, values: np.ndarray, signal: str, title: str, level: str, ax: Axes | None
) -> Axes:
    """Draw a line for each column of ``values``, under its agent's name."""
    owner = layout.output_owner if signal == "y" else layout.input_owner
    ax = axes(ax, (7.0, 4.0))
    from matplotlib.ticker import MaxNLocator

    lines, labels = [], []
    for k, agent in enumerate(owner):
        lines += ax.plot(
            values[:, k],
            color=f"C{k % 10}",
            linestyle=_DASHES[k // 10 % len(_DASHES)],
            linewidth=1.4 if len(owner) <= 10 else 1.0,
            drawstyle="default" if signal == "y" else "steps-post",
        )
        name = layout.names[agent] if layout.names else f"agent {agent}"
        labels.append(f"{name}, {signal}{k}" if np.sum(owner == agent) > 1 else name)
    if len(lines) <= 10 * len(_DASHES):
        columns = 1 + len(lines) // 17
        legend(ax, lines, labels, loc="upper left", bbox_to_anchor=(1, 1), ncol=columns)
    chart(ax, title, "sample", level)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.margins(x=0.01)
    return ax


def simulate(
    layout: Layout,
    psi: np.ndarray,
    law: Callable[[np.ndarray, np.ndarray], np.ndarray],
    d: np.ndarray,
    steps: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows u(k) and y(k) of the loop in which ``law`` maps ξ and the newest y to the next u.

    The run stops early where an unstable loop would overflow. With no compute delay, as under state
    feedback, y(0) = d(0) already acts on u(0).
    """
    A, B, E = layout.shift
    xi, u, inputs, outputs = np.zeros(layout.size), np.zeros(layout.m), [], []
    for k in range(steps):
        y = psi @ np.append(xi, u) + (d[k] if k < len(d) else 0)
        xi = A @ xi + B @ u + E @ y
        before, u = u, law(xi, y[: layout.p])
        inputs.append(before if layout.compute_delay else u)
        outputs.append(y[: layout.p])
        if np.abs(xi).max() > 1e100:
            break
    return np.array(inputs), np.array(outputs)


def _disturbance(given: Any, layout: Layout, root: np.ndarray | None) -> np.ndarray:
    """The disturbance as a row for each sample, with an entry for each row of Ψ."""
    d, outputs = real_array("disturbance", given), layout.p
    if d.ndim == 0 and root is not None:
        return d * np.linalg.norm(root, axis=1)[None]
    rows = np.full((1, outputs), d) if d.ndim == 0 else np.atleast_2d(d)
    if rows.ndim != 2 or rows.shape[1] not in (outputs, outputs + layout.q):
        more = f" Each may go on with the {layout.q} measured signals." if layout.q else ""
        raise DeclarationError(
            f"`disturbance` has the shape {shape_of(d)} and the plant has {outputs} outputs: pass "
            f"a number or {outputs} of them for a pulse, or one row of {outputs} for each sample."
            + more
        )
    return np.pad(rows, [(0, 0), (0, layout.rows - rows.shape[1])])
