"""One step between a declared problem and a method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from topodsl.synthesis.methods import Run
from topodsl.synthesis.result import Result

Solve = Callable[[Run], list[Result]]


class Reduction:
    """`apply` turns a run into a simpler one, and `invert` turns that one's results back.

    A reduction is exact if the simpler problem has the same optimum. If it is not, ``stand_in``
    names the simpler problem, and its status, objective and bound say nothing of the user's.
    """

    stand_in = ""

    @property
    def exact(self) -> bool:
        return not self.stand_in

    def apply(self, run: Run) -> Run:
        return run

    def invert(self, run: Run, results: list[Result], solve: Solve) -> list[Result]:
        """The results for ``run``. For another try, ``solve`` runs the rest of the chain again."""
        if self.exact:
            return results
        return [replace(found, stand_in=found.stand_in or self.stand_in) for found in results]
