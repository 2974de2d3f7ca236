"""Whether u(k) acts on y(k), in a log where it may have been computed from y(k).

If it was, the fit takes the controller for feedthrough, and a design on it can destabilise.

Feedback is looked for only where u(k) helps to predict y(k). It shows if the last two residuals
help to predict u(k) beyond the past inputs, or if the fit looks like a controller run backwards. An
actuator with backlash leaves a residual that follows from its input's past in a nonlinear way, and
under a smooth input that looks the same. No linear test can tell the two apart, so the warnings
name both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from topodsl.errors import DataError
from topodsl.identification import regression
from topodsl.identification.equations import Equations, Group, once
from topodsl.identification.excitation import collinear_advice
from topodsl.identification.experiment import Experiment
from topodsl.identification.regression import basis
from topodsl.identification.significance import any_of, association
from topodsl.plant.layout import Layout
from topodsl.plant.plant import layout_at

DIRECT, FEEDBACK, PLAIN = 0.01, 0.005, 1e-6
"""Below these p-values a direct term is significant, feedback shows, and a thing is plain."""

OLDER = 8
"""How much further back than the lag the inputs' own past may explain them."""

FAINT = 30
"""Feedback can hide if the direct term leaves less than so many samples' worth of the noise."""

OTHER_CAUSE = (
    "In a log taken in open loop, smooth inputs through a nonlinear actuator, such as one with "
    "backlash, can look the same."
)


class Direct(NamedTuple):
    """Whether the fit keeps u(k), and a warning if feedback shows.

    It is ``undecided`` where feedback with a faint added signal would give the same recording.
    """

    kept: bool
    warning: str = ""
    undecided: bool = False


@once
def direct_term(experiment: Experiment, layout: Layout) -> Direct:
    """The declared `feedthrough`, or else what the data says."""
    plant, data = experiment.plant, experiment.data
    if layout.lags is None:
        return Direct(True)
    keep = plant.feedthrough is not False
    if regression.declared_noise_free(data):
        return Direct(keep)
    uniform = layout_at(plant, max(*layout.lags, 1), layout.input_lag)
    found = experiment.equations(uniform, constant=True)  # An offset would pass for feedback.
    groups = [group for group in found.groups if found.count > len(group.columns) + len(group.rows)]
    loops = [_Loop(found, group) for group in groups]
    for loop in loops:
        loop.check_added_signal(plant.feedthrough)
    # In a shifted log the direct term is the next output, from which no input was computed.
    if not keep or experiment.shifted or any_of([loop.direct for loop in loops]) >= DIRECT:
        return Direct(keep)
    if not any(loop.shows_feedback(len(loops)) for loop in loops):
        hidden = plant.feedthrough is None and any(loop.could_hide_feedback() for loop in loops)
        return Direct(True, undecided=hidden)
    if plant.feedthrough:
        return Direct(
            True,
            "The recording seems to be taken under feedback. If u(k) was computed from y(k), the "
            "fit takes the controller for `feedthrough`, and a design can destabilise the plant: "
            "keep feedthrough=True only if u(k) came from earlier samples. " + OTHER_CAUSE,
        )
    return Direct(
        False,
        "The recording seems to be taken under feedback, where a fit would take the controller for "
        "a direct term from u(k) to y(k), so that term is left out. Pass Plant(feedthrough=False) "
        "to confirm this, or feedthrough=True if u(k) does act on y(k). " + OTHER_CAUSE,
    )


class _Loop:
    """The tests on one group of outputs and the inputs that may act on it."""

    def __init__(self, found: Equations, group: Group) -> None:
        self.found, self.group, self.count = found, group, found.count
        Z, self.y = found.sides(group)
        self.both = np.hstack([Z, self.y])
        self.u, self.past, self.own_past = self._parts(Z)
        self.measured = basis(Z[:, found.is_measured[group.columns]])
        self.new = basis(self.u, self.past)
        self.residual = basis(self.y, np.hstack([self.past, self.new]))
        self.direct = association(self.y, self.u, self.past, self.count)

    def _parts(self, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """u(k), a basis of the other regressors, and one of those that are not outputs."""
        direct = self.found.is_direct[self.group.columns]
        outputs = self.found.is_output[self.group.columns]
        return Z[:, direct], basis(Z[:, ~direct]), basis(Z[:, ~direct & ~outputs])

    def check_added_signal(self, feedthrough: bool | None) -> None:
        """Refuse inputs that follow exactly from past outputs, or from y(k) under feedback."""
        found, group = self.found, self.group
        if advice := collinear_advice(found, group):
            raise DataError(advice)
        from_past = self.new.shape[1] < basis(self.u, self.own_past).shape[1]
        tied = self.residual.shape[1] < basis(self.y, self.past).shape[1]
        if tied and feedthrough is None:
            tied = self.could_hide_feedback() or self.shows_feedback(1)
        if from_past or (tied and not feedthrough):
            option = "" if from_past else " If u(k) does act on y(k), pass feedthrough=True."
            raise DataError(
                f"The input is too poor{found.place(group)}: it follows exactly from the outputs, "
                "as under feedback with no added signal, which identifies the controller and not "
                f"the plant. Add a random signal to every input or set point.{option}"
            )

    def shows_feedback(self, tests: int) -> bool:
        """In open loop, the plant's past noise tells nothing of u(k), whatever drives the inputs.

        A faint added signal hides that noise, as the fit is then the controller run backwards. That
        shows as an output with no dynamics, or as past outputs that stand in for all older inputs.
        """
        found, lag, count = self.found, self.found.layout.lag, self.count
        spare = count // 3 - self.past.shape[1]
        more = int(np.clip(spare // max(self.u.shape[1], 1), 0, OLDER))
        columns, width = found.columns(self.group), self.both.shape[1]
        wide = columns.beside(
            *(columns.delayed(age, found.first_step + age) for age in (1, 2)),
            found.inputs(found.heard(self.group), range(lag + 1, lag + 1 + more)),
        )
        now, last, before, older = np.hsplit(found.condensed(wide), width * np.arange(1, 4))
        sizes = np.maximum(np.linalg.norm(self.both, axis=0), 1e-300)
        to_residual = np.linalg.lstsq(self.both / sizes, self.residual)[0] / sizes[:, None]
        noise = np.hstack([last @ to_residual, before @ to_residual])
        u, past, own_past = self._parts(now[:, : len(self.group.columns)])
        known = np.hstack([own_past, basis(older, own_past)])
        if tests * association(u, noise, known, count) < FEEDBACK:
            return True
        stands_in = tests * association(u, past, own_past, count) < PLAIN
        if stands_in and more and association(u, older, past, count) > DIRECT:
            return True
        return self._static_output()

    def could_hide_feedback(self) -> bool:
        """Whether u(k) explains nearly all that is new in an output, and moves as a loop would.

        An input that is white, or that rests between steps, is no answer to noise.
        """
        overlap = np.linalg.svd(basis(self.y, self.past).T @ self.new, compute_uv=False)
        if self.count * (1 - overlap.max(initial=0) ** 2) > min(FAINT, self.count / 10):
            return False
        found = self.found
        inputs = found.inputs(found.heard(self.group), [0])
        steps = np.diff(found.windows.written_out(found.samples, inputs), axis=0)
        restless = self.u[:, np.mean(steps == 0, axis=0) < 0.5]
        return association(restless, self.past, self.measured, self.count) < PLAIN

    def _static_output(self) -> bool:
        """Whether an output follows from u(k) alone, though the past predicts it without u(k)."""
        now = np.hstack([self.measured, basis(self.u, self.measured)])
        static = [
            y
            for y in np.hsplit(self.y, self.y.shape[1])
            if association(y, self.u, self.past, self.count) < PLAIN
            and association(y, self.past, now, self.count) > PLAIN
        ]
        if len(static) == self.y.shape[1]:
            return True
        return any(association(y, self.past, self.measured, self.count) < PLAIN for y in static)
