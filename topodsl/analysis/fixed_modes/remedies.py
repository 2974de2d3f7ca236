"""Find sets of links whose addition leaves the test with no fixed mode.

More links never add a classic mode. But they can add a closed set, and with it a design-dependent
mode, so every set of links that is offered has been tested as a whole. On a large plant that test
may be cut short. Such a set is offered only if no other passes, and is marked as unconfirmed.

1. If a classic mode remains with all the candidate links, no set of them can help.
2. Sets are tried in order of size, leaving out those that contain a remedy.
3. If that ends early with no remedy, but all candidates together work, links are dropped from them
   for as long as the test still passes. That result need not be the smallest.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from topodsl.analysis.fixed_modes.scan import MOST_SCAN_WORK, Scanner

_MOST_TRIALS = 300
"""The most sets that are tried in order of size. More find larger remedies, and take longer."""

_MOST_REMEDIES = 6
"""The most remedies that are returned."""

_MOST_SUSPECTS = 8
"""How many closed sets that had a mode are tested first, since they will likely have it again."""

_MOST_TRIAL_WORK = MOST_SCAN_WORK // 2
"""The work that step 2 may take, as the scanner counts it."""

_MOST_PRUNING_WORK = 2 * MOST_SCAN_WORK
"""The work that step 3 may take. More would leave fewer needless links in its remedy."""


class Remedies(NamedTuple):
    """The sets of further links that work, each as a matrix like δ."""

    additions: list[np.ndarray]
    exhaustive: bool
    """Whether every set of candidates was tried or ruled out."""
    confirmed: bool = True
    """Whether the test of each addition went through all of its closed sets."""


def find_remedies(
    scanner: Scanner,
    delta: np.ndarray,
    candidates: np.ndarray,
    bidirectional: bool,
    suspects: Sequence[np.ndarray],
) -> Remedies:
    """Sets of ``candidates`` to add to δ. The closed sets ``suspects`` have modes on δ itself."""
    return _Search(scanner, delta, candidates, bidirectional, suspects).run()


class _Search:
    """One search. An option is a link that may be added, or a pair if links go both ways."""

    def __init__(
        self,
        scanner: Scanner,
        delta: np.ndarray,
        candidates: np.ndarray,
        bidirectional: bool,
        suspects: Sequence[np.ndarray],
    ) -> None:
        self._scanner = scanner
        self._delta = delta
        self._bidirectional = bidirectional
        self._suspects = list(suspects[:_MOST_SUSPECTS])
        self._exhaustive = True
        self._unconfirmed: set[tuple[int, ...]] = set()
        """The sets of options that passed a test which was cut short."""
        unused = candidates & ~delta
        if bidirectional:
            unused = np.triu(unused | unused.T, 1)
        self._options = [
            (receiver, sender)
            for sender, receiver in np.argwhere(unused.T).tolist()
            if receiver != sender
        ]

    def run(self) -> Remedies:
        all_options = list(range(len(self._options)))
        if self._scanner.classic(self._delta | self._links(all_options)):
            return Remedies(additions=[], exhaustive=True)
        chosen = self._smallest()
        if not chosen and not self._exhaustive and self._works(all_options):
            chosen = [self._pruned(all_options)]
        confirmed = [options for options in chosen if tuple(options) not in self._unconfirmed]
        offered = confirmed if confirmed else chosen
        return Remedies(
            additions=[self._links(options) & ~self._delta for options in offered],
            exhaustive=self._exhaustive,
            confirmed=offered == confirmed,
        )

    def _smallest(self) -> list[Sequence[int]]:
        """The sets that work, in order of size, leaving out those that contain an earlier one."""
        remedies: list[Sequence[int]] = []
        trials = 0
        work_limit = self._scanner.work + _MOST_TRIAL_WORK
        for size in range(1, len(self._options) + 1):
            for options in combinations(range(len(self._options)), size):
                trials += 1
                if (
                    trials > _MOST_TRIALS
                    or self._must_stop(work_limit)
                    or len(remedies) == _MOST_REMEDIES
                ):
                    self._exhaustive = False
                    return remedies
                contains_remedy = any(set(remedy) <= set(options) for remedy in remedies)
                if not contains_remedy and self._works(options):
                    remedies.append(options)
        return remedies

    def _pruned(self, options: list[int]) -> list[int]:
        """Drop links from a set that works, in ever shorter runs, for as long as it still works."""
        work_limit = self._scanner.work + _MOST_PRUNING_WORK
        run_length = len(options)
        while True:
            run_length = (run_length + 1) // 2
            count_before = len(options)
            start = 0
            while start < len(options) and not self._must_stop(work_limit):
                fewer = options[:start] + options[start + run_length :]
                if fewer and self._works(fewer):
                    options = fewer
                else:
                    start += run_length
            if run_length == 1 and len(options) == count_before:
                return options

    def _must_stop(self, work_limit: int) -> bool:
        return self._scanner.work > work_limit or self._scanner.deadline.passed

    def _links(self, options: Sequence[int]) -> np.ndarray:
        links = np.zeros_like(self._delta)
        for option in options:
            links[self._options[option]] = True
        return links | links.T if self._bidirectional else links

    def _works(self, options: Sequence[int]) -> bool:
        """Whether the test finds no mode with these links added."""
        delta = self._delta | self._links(options)
        if self._scanner.classic(delta):
            return False
        findings = next(self._scanner.design_dependent(delta, self._suspects), None)
        if findings is not None:
            closed_set = findings[0].within
            if not any(suspect is closed_set for suspect in self._suspects):
                self._suspects = [closed_set, *self._suspects][:_MOST_SUSPECTS]
            return False
        if self._scanner.deadline.passed:  # the scan may have ended before it came to a mode
            self._exhaustive = False
            return False
        if self._scanner.cut_short:
            self._unconfirmed.add(tuple(options))
        return True
