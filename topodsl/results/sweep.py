"""The designs of one problem over a range of link costs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

from topodsl.declarations.keywords import keywords_checked
from topodsl.errors import DeclarationError
from topodsl.results.design import Design


@keywords_checked
@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Sequence[Design]):
    """What `Problem.sweep` returns: ``designs[k]`` is the design at the link cost ``costs[k]``.

    It is a read-only sequence of the designs, and prints as a table.
    """

    costs: tuple[float, ...]
    designs: tuple[Design, ...]

    def __post_init__(self) -> None:
        vars(self).update(costs=tuple(map(float, self.costs)), designs=tuple(self.designs))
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

    def __repr__(self) -> str:
        rows = [("cost per link", "status", "links", "control cost", "objective", "gap", "SDPs")]
        for cost, design in zip(self.costs, self.designs, strict=True):
            rows.append((f"{cost:.6g}", design.status, *_figures(design), str(design.sdp_solves)))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def _figures(design: Design) -> tuple[str, str, str, str]:
    if design.gain is None:
        return "-", "-", "-", "-"
    control = "-" if design.control_cost is None else f"{design.control_cost:.6g}"
    return str(len(design.links)), control, f"{design.objective:.6g}", f"{design.gap:.2%}"
