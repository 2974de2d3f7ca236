"""Build the fixed-mode report of a plant on a topology: the modes, their causes and remedies.

1. The plant is taken from the data or from the model. Numbers are tested in floating point, and
   symbols in exact arithmetic.
2. The classic modes are found: the λ with |λ| ≥ 1 and det(λI − A − BK) = 0 for every K that the
   links allow.
3. The design-dependent modes are added: those of (A + BK)_SS for each closed set S of G, among the
   gains that the relaxation allows. `scan` says why.
4. If a classic mode stays with every link, the plant is not stabilisable. Otherwise `remedies`
   looks for candidate links that remove the modes.
5. For noisy data, steps 2 and 3 are repeated on a sparse plant that the data also admits, which
   `nearby` finds. Its further modes are reported as suspected.
6. For symbols, the report is given the search of `exceptions`, which it runs only when asked.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from topodsl.analysis.fixed_modes.nearby import sparsest_member
from topodsl.analysis.fixed_modes.numeric import NumericPlant, unstable_modes
from topodsl.analysis.fixed_modes.remedies import Remedies, find_remedies
from topodsl.analysis.fixed_modes.report import (
    MEASURED_REASON,
    UNNAMED_PREFIX,
    UNSEEN_REASON,
    Cause,
    FixedModes,
    classic_cause,
    modes_in_words,
    noun_phrase,
    relaxation_cause,
)
from topodsl.analysis.fixed_modes.scan import (
    MOST_CLOSED_SETS,
    ComponentModes,
    ForcedZeros,
    ModeFinder,
    Scanner,
)
from topodsl.errors import DeclarationError
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.plant.layout import Layout, Link
from topodsl.plant.model import Model
from topodsl.plant.plant_set import UncertaintySet

MODEL_TOLERANCE = 1e-9
"""A mode of a model counts as fixed if gains move it by less than this share."""

DATA_TOLERANCE = 1e-7
"""The same for a plant that was fitted to data, whose coefficients carry more rounding."""

MOST_REMEDIES_SHOWN = 3
"""The most remedies that the report's text lists."""

NOISE_NOTE = (
    "The data is noisy, and noise alone can still make these links infeasible, with no fixed mode. "
    "To find out, solve with Topology.fixed(links): if it finds no gain, its `reason` says why. "
    "Problem.report() says which noise models the recording supports."
)
"""What a report adds if the centre of a set of plants passes."""


def fixed_modes(
    layout: Layout,
    delta: np.ndarray,
    *,
    model: Model | None,
    uncertainty: UncertaintySet | None,
    zeros: ForcedZeros | None,
    relaxation: str,
    candidates: np.ndarray,
    bidirectional: bool = False,
    limit: int = MOST_CLOSED_SETS,
    deadline: Deadline = NO_DEADLINE,
) -> FixedModes:
    """The fixed modes on the links ``delta`` of a plant with this ``layout``.

    The plant is the centre of ``uncertainty`` if there is one, or else the ``model``. ``zeros``
    holds what the ``relaxation`` of that name forces on G and L; without it only classic modes are
    sought. Remedies are drawn from ``candidates``, in pairs if ``bidirectional``. At most ``limit``
    closed sets are tested. After the ``deadline``, no further closed set or remedy is tried, but
    the classic modes are always complete.
    """
    plant, tolerance, method_note = _tested_plant(layout, model, uncertainty)
    scanner = Scanner(layout, plant, zeros, limit, deadline)
    classic, added = _scan(scanner, delta)
    # These two are read here, since the search for remedies scans again.
    cut_short = scanner.cut_short
    added_components = None if zeros is None else list(scanner.closed_set_components)

    causes = []
    if plant.unseen:
        causes.append(Cause(modes=plant.unseen, agents=[], classic=True, reason=UNSEEN_REASON))
    causes += [classic_cause(layout, plant.wiring, finding) for finding in classic]
    causes += [relaxation_cause(layout, finding, relaxation) for finding in added]
    modes = [mode for cause in causes for mode in cause.modes]
    conditional = [mode for mode in modes if plant.conditional(mode)]
    notes = _notes_on_symbols(modes, conditional)

    unstabilisable = list(plant.unseen)
    if classic:
        unstabilisable += _all_modes(scanner.classic(np.ones_like(delta)))
    remedies: list[list[Link]] = []
    remedies_cut_short = False
    if unstabilisable:
        notes.append(_unstabilisable_note(plant, unstabilisable, causes, tolerance))
    elif modes and zeros is not None and zeros.basis is not None:
        notes.append("A gain subspace fixes the links, so none are suggested: widen its basis.")
    elif modes:
        suspects = [finding.within for finding in added]
        search = find_remedies(scanner, delta, candidates, bidirectional, suspects)
        remedies = [layout.links(links) for links in search.additions]
        remedies_cut_short = not search.confirmed
        needs_other_links = bool(scanner.classic(delta | candidates))
        notes.append(_remedy_note(remedies, search, needs_other_links, relaxation))
        if layout.delays is not None and not remedies and not classic:
            notes.append('Faster links may help too, and method="descent" needs no relaxation.')

    suspected: list[Any] = []
    if uncertainty is not None:
        suspected, suspicion_notes = _suspected_modes(scanner, delta, uncertainty, modes, tolerance)
        notes += suspicion_notes
    if cut_short:
        notes.append(
            "The test was cut short after the smallest closed sets of states, so a larger one may "
            "hide a design-dependent mode. The classic modes are complete."
        )
    if zeros is None:
        notes.append("No Structure is declared, so only classic modes were sought.")
    if remedies or not modes:
        notes.append("Passing this test is necessary for a design to exist, but not sufficient.")
    if _is_noisy(uncertainty) and not modes:
        notes.append(NOISE_NOTE)
    notes.append(method_note)

    search_exceptions = None
    if uncertainty is None and model is not None and model.symbolic:
        from topodsl.analysis.fixed_modes.exceptions import find_exceptions  # It imports SymPy.

        search_exceptions = partial(
            find_exceptions,
            model=model,
            layout=layout,
            delta=delta.copy(),
            components=added_components,
            known=tuple(modes),
            sets_left=cut_short,
        )
    return FixedModes(
        links=layout.links(delta),
        classic=plant.unseen + _all_modes(classic),
        design_dependent=modes,
        conditional=conditional,
        suspected=suspected,
        causes=causes,
        remedies=remedies,
        stabilizable=not unstabilisable,
        tolerance=tolerance,
        cut_short=cut_short or remedies_cut_short,
        notes=notes,
        _search=search_exceptions,
    )


class _TestedPlant(NamedTuple):
    plant: ModeFinder
    tolerance: float
    note: str
    """A sentence for the report that says what was tested, and how closely."""


def _tested_plant(
    layout: Layout, model: Model | None, plant_set: UncertaintySet | None
) -> _TestedPlant:
    """The centre of the set if there is one, and else the model."""
    unseen: list[complex] = []
    if plant_set is not None:
        source = "the centre of the data's uncertainty set"
        psi = plant_set.centre
        tolerance = DATA_TOLERANCE
    elif model is None:
        raise DeclarationError(
            "Fixed modes need a model or data, and this plant has only sizes: make it with "
            "Plant.from_state_space, or give the problem data."
        )
    elif model.symbolic:
        # Importing SymPy is slow, and only this branch needs it.
        from topodsl.analysis.fixed_modes.symbolic import SymbolicPlant

        return _TestedPlant(
            plant=SymbolicPlant(model, layout),
            tolerance=0.0,
            note="Tested in exact arithmetic, for generic values of the symbols.",
        )
    else:
        source = "the model"
        psi = model.predictor(layout)
        tolerance = MODEL_TOLERANCE
        if layout.lags is not None:
            unseen = unstable_modes(model.unseen_modes(radius=0), tolerance, 1 - tolerance)
    A, B, _ = layout.dynamics(psi)
    return _TestedPlant(
        plant=NumericPlant(A, B, tolerance, unseen=unseen),
        tolerance=tolerance,
        note=f"Tested on {source}, with a tolerance of {tolerance:g}.",
    )


def _scan(scanner: Scanner, delta: np.ndarray) -> tuple[list[ComponentModes], list[ComponentModes]]:
    """The classic modes, and the further modes that the closed sets of G leave fixed.

    A mode that several closed sets have is listed only as often as one of them has it, and with
    the smallest of them.
    """
    classic = scanner.classic(delta)
    known = _all_modes(classic)
    added = []
    by_size = sorted(scanner.design_dependent(delta), key=lambda findings: len(findings[0].within))
    for findings in by_size:
        unmatched = list(known)
        for finding in findings:
            new_modes = _strike_off(finding.modes, unmatched, scanner.plant)
            if new_modes:
                added.append(replace(finding, modes=new_modes))
                known += new_modes
    return classic, added


def _strike_off(modes: list[Any], unmatched: list[Any], plant: ModeFinder) -> list[Any]:
    """Remove one copy of each mode from ``unmatched``, and return the modes that it lacked."""
    lacking = []
    for mode in modes:
        for index, other in enumerate(unmatched):
            if plant.same(mode, other):
                del unmatched[index]
                break
        else:
            lacking.append(mode)
    return lacking


def _is_noisy(plant_set: UncertaintySet | None) -> bool:
    """Whether the data leaves other plants possible than the centre."""
    if plant_set is None:
        return False
    return bool(plant_set.multipliers) or plant_set.plausible is not None


def _all_modes(findings: Sequence[ComponentModes]) -> list[Any]:
    return [mode for finding in findings for mode in finding.modes]


def _suspected_modes(
    scanner: Scanner,
    delta: np.ndarray,
    plant_set: UncertaintySet,
    known: list[Any],
    tolerance: float,
) -> tuple[list[Any], list[str]]:
    """The fixed modes of a sparse member of the set that are not yet ``known``, and their note."""
    nearby = sparsest_member(plant_set, scanner.deadline)
    if nearby is None:
        return [], []
    psi, margin = nearby
    A, B, _ = scanner.layout.dynamics(psi)
    sparse_plant = NumericPlant(A, B, tolerance, margin)
    classic, added = _scan(scanner.with_plant(sparse_plant), delta)
    suspected = [
        mode
        for mode in _all_modes(classic + added)
        if not any(abs(mode - other) <= margin + tolerance for other in known)
    ]
    if not suspected:
        return [], []
    note = (
        "The data also admits a plant, with the coefficients that are lost in the noise set to "
        f"zero, that leaves {modes_in_words(suspected)} fixed, give or take {margin:.2g}. "
        "A design must hold for every plant that the data admits."
    )
    return suspected, [note]


def _notes_on_symbols(modes: list[Any], conditional: list[Any]) -> list[str]:
    """What the report says of the modes whose stability depends on symbols."""
    if not conditional:
        return []
    subject = "Each mode" if conditional == modes else f"Each of {modes_in_words(conditional)}"
    notes = [
        f"{subject} is conditional on the symbols: it obstructs only where its magnitude is at "
        "least 1."
    ]
    if any(mode.is_Symbol and mode.name.startswith(UNNAMED_PREFIX) for mode in conditional):
        notes.append("An unnamed mode is fixed, but its expression is too long to work out.")
    return notes


def _unstabilisable_note(
    plant: ModeFinder, modes: list[Any], causes: list[Cause], tolerance: float
) -> str:
    """What the report says of the ``modes`` that stay fixed even with every link."""
    proviso = ""
    if all(plant.conditional(mode) for mode in modes):
        proviso += " where that is unstable"
    if tolerance:
        proviso += ", to within the tolerance"
    if all(cause.reason == MEASURED_REASON for cause in causes if cause.classic):
        advice = "Leave that signal out of `feedforward`, or remove its drift."
    else:
        advice = "It needs another actuator or sensor."
    return (
        f"No links can help: even with all of them {modes_in_words(modes)} stays fixed, so the "
        f"plant is not stabilisable{proviso}. {advice}"
    )


def _remedy_note(
    remedies: list[list[Link]], search: Remedies, needs_other_links: bool, relaxation: str
) -> str:
    """What the report says of the search for links that remove the modes."""
    if remedies:
        shown = remedies[:MOST_REMEDIES_SHOWN]
        options = "; or ".join(noun_phrase("link", links) for links in shown)
        more = " More are in `.remedies`." if len(remedies) > len(shown) else ""
        if search.confirmed:
            return f"To remove the obstruction add, as (sender, receiver), {options}.{more}"
        return (
            f"The obstruction may be removed by adding, as (sender, receiver), {options}.{more} "
            "The test with those links was cut short after the smallest closed sets of states, so "
            "a design-dependent mode may remain."
        )
    if needs_other_links:
        return "The candidate links cannot remove the classic modes, but others can: offer more."
    verdict = "removes" if search.exhaustive else "that was tried removes"
    return (
        f"No set of further candidate links {verdict} the obstruction under {relaxation}. Try "
        "another relaxation, or other links."
    )
