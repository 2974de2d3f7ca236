"""The designs of one problem over a range of link costs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, overload

from topodsl.checks import keywords_checked, set_frozen_fields
from topodsl.errors import DeclarationError, NoControllerError
from topodsl.plant.plant import Plant
from topodsl.results.design import Design
from topodsl.results.plots.sweep import SweepPoint, plot_sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@keywords_checked
@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Sequence[Design]):
    """The designs of `Problem.sweep`, as a read-only sequence that prints as a table.

    Parameters
    ----------
    costs : tuple of float
        The cost of one link in each solve.
    designs : tuple of Design
        The design for each of those costs.

    Examples
    --------
    >>> from topodsl import H2Bound, Plant, Problem, Topology
    >>> A, B = [[1.1, 0.0], [0.5, 0.9]], [[1, 0], [0, 1]]
    >>> plant = Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1])
    >>> problem = Problem(plant, topology=Topology("all")).add(H2Bound())
    >>> sweep = problem.sweep([0.1, 10], "descent")
    >>> sweep.costs[-1], sweep[-1].links
    (10.0, [])
    """

    costs: tuple[float, ...]
    designs: tuple[Design, ...]

    def __post_init__(self) -> None:
        set_frozen_fields(self, costs=tuple(map(float, self.costs)), designs=tuple(self.designs))
        if len(self.costs) != len(self.designs):
            raise DeclarationError(
                f"There are {len(self.costs)} costs and {len(self.designs)} designs: pass one "
                "design for each cost."
            )

    def __len__(self) -> int:
        return len(self.designs)

    @overload
    def __getitem__(self, index: int) -> Design: ...

    @overload
    def __getitem__(self, index: slice) -> Sweep: ...

    def __getitem__(self, index: int | slice) -> Design | Sweep:
        if isinstance(index, slice):
            return Sweep(self.costs[index], self.designs[index])
        return self.designs[index]

    @keywords_checked
    def plot(self, ax: Axes | None = None, *, plant: Plant | None = None) -> Axes:
        """Draw the control cost against the number of links.

        Designs with no controller are left out. If there is no control cost, it draws the number
        of links against their cost.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        plant : Plant, optional
            A plant with a model, on which each design's `Design.true_cost` is drawn too.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.
        """
        points = []
        for cost, design in zip(self.costs, self.designs, strict=True):
            if design.gain is None:
                continue
            point = SweepPoint(
                links=len(design.links),
                price=cost,
                control_cost=design.control_cost,
                true_cost=None if plant is None else design.true_cost(plant),
            )
            points.append(point)
        if not points:
            raise NoControllerError(
                f"None of the sweep's {len(self)} designs has a controller, so there is nothing to "
                "draw. The `reason` of each says why."
            )
        return plot_sweep(points, ax)

    def __repr__(self) -> str:
        rows = [["cost per link", "status", "links", "control cost", "objective", "gap", "SDPs"]]
        for cost, design in zip(self.costs, self.designs, strict=True):
            rows.append(_table_row(cost, design))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = []
        for row in rows:
            cells = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
            lines.append("  ".join(cells))
        return "\n".join(lines)


def _table_row(cost: float, design: Design) -> list[str]:
    if design.gain is None:
        figures = ["-", "-", "-", "-"]
    else:
        figures = [
            str(len(design.links)),
            "-" if design.control_cost is None else f"{design.control_cost:.6g}",
            f"{design.objective:.6g}",
            f"{design.gap:.2%}",
        ]
    return [f"{cost:.6g}", design.status, *figures, str(design.sdp_solves)]
