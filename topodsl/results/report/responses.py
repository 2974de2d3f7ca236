"""The sections that draw the loop's responses against frequency and against time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element

import numpy as np

from topodsl.canvas import INK, chart, legend
from topodsl.results.frequency_gains import frequency_gains
from topodsl.results.plots.frequency import FrequencyGains, frequency_chart, mark_unit_gain
from topodsl.results.plots.signals import draw_setpoints, draw_signals
from topodsl.results.report.analysis import Analysis, Point
from topodsl.results.report.markup import Content, name, section
from topodsl.results.report.pictures import WIDE, Gallery
from topodsl.results.simulated.loop import Trace
from topodsl.results.simulated.responses import (
    disturbance_rows,
    response,
    settling_steps,
    until_settled,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS_IN_LEGEND = 10
"""With more operating points than colours, their curves have no legend."""

_MOST_OPEN_LOOP_GROWTH = 4
"""The response with no control is drawn until it is this many times the largest with control."""

Curve = tuple[np.ndarray, np.ndarray]


def against_frequency(analysis: Analysis, gallery: Gallery) -> Element:
    """The controller's gain, and the sensitivities at each operating point."""
    design = analysis.design
    gains = [
        frequency_gains(point.loop, design.layout, design.K, design.dt) for point in analysis.points
    ]
    unit = gains[0].unit

    def draw_sensitivity(title: str, of: Callable[[FrequencyGains], np.ndarray], ax: Axes) -> None:
        _draw_each_point(analysis.points, [(each.frequency, of(each)) for each in gains], ax)
        peak = max(np.nanmax(of(each)) for each in gains)
        frequency_chart(ax, f"{title}: peak {peak:.3g}", unit)
        mark_unit_gain(ax)

    def draw_controller(ax: Axes) -> None:
        ax.plot(gains[0].frequency, gains[0].controller, color=INK)
        frequency_chart(ax, "Controller, from y to u", unit)

    figures = [
        gallery.figure(
            "The largest singular value of the sensitivity. Above 1, feedback amplifies a "
            "disturbance of that frequency in its worst direction.",
            partial(draw_sensitivity, "Sensitivity at the inputs", lambda each: each.at_inputs),
            partial(draw_sensitivity, "Sensitivity at the sensors", lambda each: each.at_outputs),
        )
    ]
    if gains[0].controller.any():
        caption = (
            "The largest singular value of the controller with its filters, in the signals' own "
            "units. Its right end tells how much sensor noise reaches the inputs."
        )
        figures.append(gallery.figure(caption, draw_controller, size=WIDE))
    return section("frequency", "Frequency response", figures)


def against_time(analysis: Analysis, gallery: Gallery) -> Element:
    """The response to a pulse, and with integrators that to a step in the set points."""
    figures = [_pulse(analysis, gallery)]
    if analysis.layout.integrators:
        figures.append(_step(analysis, gallery))
    return section("time", "Time response", figures)


def _pulse(analysis: Analysis, gallery: Gallery) -> Content:
    design = analysis.design
    rest = design._rest
    p = analysis.layout.p
    main, *scenarios = analysis.points

    def run(point: Point, step: Callable[..., np.ndarray], steps: int) -> Trace:
        plant_set = point.loop.region
        return response(step, plant_set, rest, steps, disturbance=disturbance_rows(1, plant_set))

    def outputs_of(trace: Trace) -> np.ndarray:
        return trace.readings[:, :p] - rest.y

    def no_control(*_: Any, **__: Any) -> np.ndarray:
        return rest.u

    controlled = until_settled(run(main, design.controller().step, _horizon(main)))
    steps = len(controlled.u)
    outputs = outputs_of(controlled)
    uncontrolled = outputs_of(run(main, no_control, steps))
    is_too_large = np.abs(uncontrolled).max(axis=1) > _MOST_OPEN_LOOP_GROWTH * np.abs(outputs).max()
    if is_too_large.any():
        uncontrolled = uncontrolled[: is_too_large.argmax() + 1]

    def draw_outputs(values: np.ndarray, title: str, ax: Axes) -> None:
        _draw(analysis, values, "y", title, ax)
        both = np.vstack([outputs, uncontrolled])  # The two pictures share their scales.
        ax.update_datalim([(0, both.min()), ((steps - 1) * (design.dt or 1), both.max())])
        ax.autoscale_view()

    def draw_sizes(ax: Axes) -> None:
        others = [outputs_of(run(point, design.controller().step, steps)) for point in scenarios]
        sizes = [np.linalg.norm(values, axis=1) for values in (outputs, *others)]
        curves = [(np.arange(len(size)) * (design.dt or 1), size) for size in sizes]
        _draw_each_point(analysis.points, curves, ax)
        chart(
            ax,
            "Outputs at each operating point",
            "time (s)" if design.dt else "sample",
            "length of y",
        )
        ax.margins(x=0.01)

    where: Content = [" (", name(main.name), ")"] if scenarios else ""
    of_pulse = "One pulse of one standard deviation in each disturbance that the cost is for"
    figures = [
        gallery.figure(
            [of_pulse, where, ". Signals count from the operating point."],
            partial(draw_outputs, outputs, "Outputs with control"),
            partial(draw_outputs, uncontrolled, "Outputs with no control"),
        )
    ]
    draw_inputs = partial(_draw, analysis, controlled.u - rest.u, "u", "Inputs")
    if not scenarios:
        return [*figures, gallery.figure("The inputs after that pulse.", draw_inputs, size=WIDE)]
    caption = ["The inputs after that pulse", where, ", and the length of the vector of outputs."]
    return [*figures, gallery.figure(caption, draw_inputs, draw_sizes)]


def _step(analysis: Analysis, gallery: Gallery) -> Content:
    design = analysis.design
    layout = analysis.layout
    rest = design._rest
    main = analysis.points[0]
    step = np.zeros(layout.p)
    step[list(layout.integrators)] = 1
    trace = response(
        design.controller().step, main.loop.region, rest, _horizon(main), setpoint=rest.y + step
    )
    trace = until_settled(trace)
    outputs = trace.readings[:, : layout.p] - rest.y

    def draw_outputs(ax: Axes) -> None:
        _draw(analysis, outputs, "y", "Set-point step: outputs", ax)
        draw_setpoints(ax, np.broadcast_to(step, outputs.shape))
        ax.set_ylabel("output")

    where: Content = [" (", name(main.name), ")"] if len(analysis.points) > 1 else ""
    of_step = "A step of 1 in the set point of every output that has an integrator"
    return gallery.figure(
        [of_step, where, ", with no limits. The set points are dotted."],
        draw_outputs,
        partial(_draw, analysis, trace.u - rest.u, "u", "Set-point step: inputs"),
    )


def _horizon(point: Point) -> int:
    """Twice the samples in which the slowest pole decays, of which `until_settled` keeps some."""
    return 2 * settling_steps(point.loop.radius)


def _draw(analysis: Analysis, values: np.ndarray, signal: str, title: str, ax: Axes) -> None:
    y_label = "output" if signal == "y" else "input"
    draw_signals(analysis.layout, values, signal, title, y_label, ax, analysis.design.dt)


def _draw_each_point(points: Sequence[Point], curves: Sequence[Curve], ax: Axes) -> None:
    """Draw a curve for each operating point, and name them if there are a few."""
    lines = [ax.plot(x, y, linewidth=1.3)[0] for x, y in curves]
    if 1 < len(points) <= _MOST_POINTS_IN_LEGEND:
        legend(ax, lines, [point.name for point in points])
