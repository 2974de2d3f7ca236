"""Find sets of links whose addition leaves the test with no fixed mode.

More links never add a classic mode. But they can add a closed set, and with it a design-dependent
mode, so every set of links that is offered has been tested as a whole.

Sets are tried in order of size. If none of those works but all candidates together do, links are
dropped from them for as long as the test still passes. That result need not be the smallest.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from topodsl.analysis.fixed_modes.scan import WORK, Scanner

_TRIALS = 300
"""The most sets that are tried in order of size. More find larger remedies, and take longer."""
_ENOUGH = 6
"""The most remedies that are returned."""


class Remedies:
    """Searches the candidate links when it is made.

    ``found`` holds the sets that work. ``no_others`` says that every set was tried.
    """

    def __init__(
        self,
        scanner: Scanner,
        delta: np.ndarray,
        candidates: np.ndarray,
        bidirectional: bool,
        suspects: Sequence[np.ndarray],
    ) -> None:
        self._scanner, self._delta, self._both = scanner, delta, bidirectional
        self._suspects = list(suspects)
        spare = candidates & ~delta
        spare = np.triu(spare | spare.T, 1) if bidirectional else spare
        self._options = [(i, j) for j, i in np.argwhere(spare.T).tolist() if i != j]
        self.no_others = True
        chosen: list[Sequence[int]] = []
        everything = range(len(self._options))
        if not scanner.classic(delta | self._links(everything)):
            chosen = self._smallest()
            if not chosen and not self.no_others and self._clears(everything):
                chosen = [self._pruned(list(everything))]
        self.found = [self._links(options) & ~delta for options in chosen]

    def _smallest(self) -> list[Sequence[int]]:
        """Sets in order of size, leaving out those that contain an earlier one."""
        found: list[Sequence[int]] = []
        trials, stop = 0, self._scanner.work + WORK // 2
        for size in range(1, len(self._options) + 1):
            for options in combinations(range(len(self._options)), size):
                trials += 1
                if trials > _TRIALS or self._spent(stop) or len(found) == _ENOUGH:
                    self.no_others = False
                    return found
                if not any(set(known) <= set(options) for known in found) and self._clears(options):
                    found.append(options)
        return found

    def _pruned(self, options: list[int]) -> list[int]:
        """Drop links from a set that works, in ever shorter runs, for as long as it still works."""
        run, stop = len(options), self._scanner.work + 2 * WORK
        while True:
            run, before, start = (run + 1) // 2, len(options), 0
            while start < len(options) and not self._spent(stop):
                rest = options[:start] + options[start + run :]
                if rest and self._clears(rest):
                    options = rest
                else:
                    start += run
            if run == 1 and len(options) == before:
                return options

    def _spent(self, stop: int) -> bool:
        return self._scanner.work > stop or self._scanner.deadline.passed

    def _links(self, options: Sequence[int]) -> np.ndarray:
        links = np.zeros_like(self._delta)
        for option in options:
            links[self._options[option]] = True
        return links | links.T if self._both else links

    def _clears(self, options: Sequence[int]) -> bool:
        """Whether the test finds no mode with these links added."""
        delta = self._delta | self._links(options)
        if self._scanner.classic(delta):
            return False
        for findings in self._scanner.design_dependent(delta, self._suspects):
            if not any(states is findings[0].within for states in self._suspects):
                self._suspects = [findings[0].within, *self._suspects[:7]]
            return False
        if self._scanner.deadline.passed:  # the scan may have ended before it came to a mode
            self.no_others = False
            return False
        return True
