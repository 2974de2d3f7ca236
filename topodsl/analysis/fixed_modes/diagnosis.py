"""Build the fixed-mode report of a plant on a topology: the modes, their causes and remedies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from topodsl.analysis.fixed_modes.causes import MEASURED, UNSEEN, classic_cause, relaxation_cause
from topodsl.analysis.fixed_modes.nearby import sparsest_member
from topodsl.analysis.fixed_modes.numeric import NumericPlant, unstable_modes
from topodsl.analysis.fixed_modes.remedies import Remedies
from topodsl.analysis.fixed_modes.report import UNNAMED, Cause, FixedModes, spelled, the
from topodsl.analysis.fixed_modes.scan import (
    CLOSED_SETS,
    ComponentModes,
    ForcedZeros,
    ModeFinder,
    Scanner,
)
from topodsl.errors import DeclarationError
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.plant.layout import Layout
from topodsl.plant.model import Model
from topodsl.plant.plant_set import UncertaintySet

MODEL_TOLERANCE = 1e-9
"""A mode of a model counts as fixed if gains move it by less than this share."""
DATA_TOLERANCE = 1e-7
"""The same for a plant that was fitted to data, whose coefficients carry more rounding."""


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
    limit: int = CLOSED_SETS,
    deadline: Deadline = NO_DEADLINE,
) -> FixedModes:
    """The fixed modes on the links ``delta`` of a plant with this ``layout``.

    The plant is the centre of ``uncertainty`` if there is one, or else the ``model``. ``zeros``
    holds what the ``relaxation`` of that name forces on G and L; without it only classic modes are
    sought. Remedies are drawn from ``candidates``, in pairs if ``bidirectional``. At most ``limit``
    closed sets are tested. After the ``deadline``, no further closed set or remedy is tried, but
    the classic modes are always complete.
    """
    plant, tolerance, ground = _plant(layout, model, uncertainty)
    scanner = Scanner(layout, plant, zeros, limit, deadline)
    classic, added = _modes(scanner, delta)
    cut_short = scanner.cut_short
    causes = [Cause(plant.unseen, [], True, UNSEEN)] if plant.unseen else []
    causes += [classic_cause(layout, plant.wiring, finding) for finding in classic]
    causes += [relaxation_cause(layout, finding, relaxation) for finding in added]
    modes = [mode for cause in causes for mode in cause.modes]
    conditional = [mode for mode in modes if plant.conditional(mode)]

    notes = []
    if conditional:
        which = "Each mode" if conditional == modes else f"Each of {spelled(conditional)}"
        notes.append(
            f"{which} is conditional on the symbols: it obstructs only where its magnitude is at "
            "least 1."
        )
    if any(mode.is_Symbol and mode.name.startswith(UNNAMED) for mode in conditional):
        notes.append("An unnamed mode is fixed, but its expression is too long to work out.")
    stuck = plant.unseen + _flat(scanner.classic(np.ones_like(delta)) if classic else [])
    remedies = []
    if stuck:
        proviso = " where that is unstable" if all(map(plant.conditional, stuck)) else ""
        if tolerance:
            proviso += ", to within the tolerance"
        remedy = "It needs another actuator or sensor."
        if all(cause.reason == MEASURED for cause in causes if cause.classic):
            remedy = "Leave that signal out of `feedforward`, or remove its drift."
        notes.append(
            f"No links can help: even with all of them {spelled(stuck)} stays fixed, so the plant "
            f"is not stabilisable{proviso}. {remedy}"
        )
    elif modes and zeros is not None and zeros.basis is not None:
        notes.append("A gain subspace fixes the links, so none are suggested: widen its basis.")
    elif modes:
        search = Remedies(scanner, delta, candidates, bidirectional, [f.within for f in added[:8]])
        remedies = [layout.links(links) for links in search.found]
        beyond = bool(scanner.classic(delta | candidates))
        notes.append(_advice(remedies, search.no_others, beyond, relaxation))
        if layout.delays is not None and not remedies and not classic:
            notes.append('Faster links may help too, and method="descent" needs no relaxation.')

    suspected: list[Any] = []
    nearby = None if uncertainty is None else sparsest_member(uncertainty, deadline)
    if nearby is not None:
        psi, margin = nearby
        other = NumericPlant(*layout.dynamics(psi)[:2], tolerance, margin)
        found = _modes(Scanner(layout, other, zeros, limit, deadline), delta)
        suspected = [
            mode
            for mode in _flat(found[0] + found[1])
            if not any(abs(mode - known) <= margin + tolerance for known in modes)
        ]
        if suspected:
            notes.append(
                "The data also admits a plant, with the coefficients that are lost in the noise "
                f"set to zero, that leaves {spelled(suspected)} fixed, give or take {margin:.2g}. "
                "A design must hold for every plant that the data admits."
            )
    if cut_short:
        notes.append(
            "The test was cut short after the smallest closed sets of states, so a larger one may "
            "hide a design-dependent mode. The classic modes are complete."
        )
    if zeros is None:
        notes.append("No Structure is declared, so only classic modes were sought.")
    if remedies or not modes:
        notes.append("Passing this test is necessary for a design to exist, but not sufficient.")
    return FixedModes(
        links=layout.links(delta),
        classic=plant.unseen + _flat(classic),
        design_dependent=modes,
        conditional=conditional,
        suspected=suspected,
        causes=causes,
        remedies=remedies,
        stabilizable=not stuck,
        tolerance=tolerance,
        cut_short=cut_short,
        notes=[*notes, ground],
    )


def _plant(
    layout: Layout, model: Model | None, uncertainty: UncertaintySet | None
) -> tuple[ModeFinder, float, str]:
    """The plant to test, the tolerance, and a sentence for the report that states both."""
    unseen: list[complex] = []
    if uncertainty is not None:
        source, psi = "the centre of the data's uncertainty set", uncertainty.centre
        tolerance = DATA_TOLERANCE
    elif model is None:
        raise DeclarationError(
            "Fixed modes need a model or data, and this plant has only sizes: make it with "
            "Plant.from_state_space, or give the problem data."
        )
    elif model.symbolic:
        from topodsl.analysis.fixed_modes.symbolic import SymbolicPlant

        ground = "Tested in exact arithmetic, for generic values of the symbols."
        return SymbolicPlant(model, layout), 0.0, ground
    else:
        source, psi, tolerance = "the model", model.predictor(layout), MODEL_TOLERANCE
        if layout.lags is not None:
            unseen = unstable_modes(model.unseen_modes(radius=0), tolerance, 1 - tolerance)
    A, B, _ = layout.dynamics(psi)
    ground = f"Tested on {source}, with a tolerance of {tolerance:g}."
    return NumericPlant(A, B, tolerance, unseen=unseen), tolerance, ground


def _modes(
    scanner: Scanner, delta: np.ndarray
) -> tuple[list[ComponentModes], list[ComponentModes]]:
    """The classic modes, and the further modes that the closed sets of G leave fixed.

    A mode that several closed sets have is listed only as often as one of them has it.
    """
    classic, added = scanner.classic(delta), list[ComponentModes]()
    known = _flat(classic)
    for findings in sorted(scanner.design_dependent(delta), key=lambda f: len(f[0].within)):
        unmatched = list(known)
        for finding in findings:
            fresh = []
            for mode in finding.modes:
                twins = (k for k, old in enumerate(unmatched) if scanner.plant.same(mode, old))
                if (twin := next(twins, None)) is None:
                    fresh.append(mode)
                else:
                    del unmatched[twin]
            if fresh:
                added.append(ComponentModes(fresh, finding.component, finding.within))
                known += fresh
    return classic, added


def _flat(findings: Sequence[ComponentModes]) -> list[Any]:
    return [mode for finding in findings for mode in finding.modes]


def _advice(remedies: list[list[Any]], no_others: bool, beyond: bool, relaxation: str) -> str:
    if remedies:
        options = "; or ".join(the("link", links) for links in remedies[:3])
        more = " More are in `.remedies`." if len(remedies) > 3 else ""
        return f"To remove the obstruction add, as (sender, receiver), {options}.{more}"
    if beyond:
        return "The candidate links cannot remove the classic modes, but others can: offer more."
    verdict = "removes" if no_others else "that was tried removes"
    return (
        f"No set of further candidate links {verdict} the obstruction under {relaxation}. Try "
        "another relaxation, or other links."
    )
