"""Whether u(k) acts on y(k), in a log where it may have been computed from y(k).

If it was, the fit takes the controller for feedthrough, and a design on it can destabilise. Each
test below asks whether some signals help to predict others, by `association`.

1. Refuse inputs that follow exactly from the outputs, as under feedback with no added signal.
2. Test whether u(k) helps to predict y(k) beyond the past. If it does not, the direct term is
   harmless and stays.
3. Look for feedback. It shows if the last two residuals help to predict u(k) beyond the past
   inputs, or if the fit looks like a controller run backwards.
4. If feedback shows, warn, and leave the direct term out unless the plant declares it. If none
   shows but some could hide, keep the term, and have the design cross-checked without it.

An actuator with backlash leaves a residual that follows from its input's past in a nonlinear way,
and under a smooth input that looks like feedback. No linear test can tell the two apart, so the
warnings name both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from topodsl.errors import DataError
from topodsl.identification import regression
from topodsl.identification.equations import Equations, Group, once
from topodsl.identification.excitation import collinear_advice
from topodsl.identification.experiment import Experiment
from topodsl.identification.regression import TINY, basis
from topodsl.identification.significance import association, bonferroni
from topodsl.plant.layout import Layout
from topodsl.plant.plant import layout_at

P_FEEDTHROUGH = 0.01
"""Below this p-value, u(k) helps to predict y(k)."""
P_OLDER_INPUTS = 0.01
"""Above this p-value, older inputs add nothing to the prediction of u(k)."""
P_FEEDBACK = 0.005
"""Below this p-value, past residuals help to predict u(k). A larger one gives more false alarms."""
P_BEYOND_DOUBT = 1e-6
"""The indirect signs of feedback rest only on associations with a p-value below this."""

MAX_OLDER_INPUTS = 8
"""How much further back than the lag the inputs' own past may explain them."""
FAINT_SIGNAL_SAMPLES = 30
"""Feedback can hide if the direct term leaves less than so many samples' worth of the noise."""

OTHER_CAUSE = (
    "In a log taken in open loop, smooth inputs through a nonlinear actuator, such as one with "
    "backlash, can look the same."
)
KEPT_DESPITE_FEEDBACK = (
    "The recording seems to be taken under feedback. If u(k) was computed from y(k), the "
    "fit takes the controller for `feedthrough`, and a design can destabilise the plant: "
    "keep feedthrough=True only if u(k) came from earlier samples. " + OTHER_CAUSE
)
DROPPED_FOR_FEEDBACK = (
    "The recording seems to be taken under feedback, where a fit would take the controller for "
    "a direct term from u(k) to y(k), so that term is left out. Pass Plant(feedthrough=False) "
    "to confirm this, or feedthrough=True if u(k) does act on y(k). " + OTHER_CAUSE
)


class DirectTerm(NamedTuple):
    """Whether the fit keeps u(k), and a warning if feedback shows.

    It is ``undecided`` where feedback with a faint added signal would give the same recording.
    """

    kept: bool
    warning: str = ""
    undecided: bool = False


@once
def direct_term(experiment: Experiment, layout: Layout) -> DirectTerm:
    """The declared `feedthrough`, or else what the data says."""
    plant = experiment.plant
    if layout.lags is None:
        return DirectTerm(kept=True)
    allowed = plant.feedthrough is not False
    if regression.declared_noise_free(experiment.data):
        return DirectTerm(kept=allowed)

    uniform = layout_at(plant, max(*layout.lags, 1), layout.input_lag)
    equations = experiment.equations(uniform, constant=True)  # An offset would pass for feedback.
    tests = [
        _GroupTests(equations, group)
        for group in equations.groups
        if equations.count > len(group.columns) + len(group.rows)
    ]
    for test in tests:
        test.check_added_signal(plant.feedthrough)
    # In a shifted log the direct term is the next output, from which no input was computed.
    if not allowed or experiment.shifted:
        return DirectTerm(kept=allowed)
    if bonferroni([test.p_direct for test in tests]) >= P_FEEDTHROUGH:
        return DirectTerm(kept=True)
    if not any(test.shows_feedback(len(tests)) for test in tests):
        undecided = plant.feedthrough is None and any(test.could_hide_feedback() for test in tests)
        return DirectTerm(kept=True, undecided=undecided)
    if plant.feedthrough:
        return DirectTerm(kept=True, warning=KEPT_DESPITE_FEEDBACK)
    return DirectTerm(kept=False, warning=DROPPED_FOR_FEEDBACK)


class _Regressors(NamedTuple):
    """A group's Z, taken apart."""

    u: np.ndarray
    """The columns of u(k)."""
    past: np.ndarray
    """A basis of all other columns."""
    past_without_outputs: np.ndarray
    """A basis of the past inputs and the measured signals."""


class _GroupTests:
    """The tests on one group of outputs and the inputs that may act on it."""

    def __init__(self, equations: Equations, group: Group) -> None:
        self.equations = equations
        self.group = group
        self.count = equations.count
        Z, self.y = equations.sides(group)
        self.ZY = np.hstack([Z, self.y])
        self.u, self.past, self.past_without_outputs = self._taken_apart(Z)
        self.measured = basis(Z[:, equations.is_measured[group.columns]])
        self.new_input = basis(self.u, self.past)
        """A basis of what the past does not predict of u(k)."""
        self.residual = basis(self.y, np.hstack([self.past, self.new_input]))
        """A basis of what neither the past nor u(k) predicts of y(k)."""
        self.p_direct = association(self.y, self.u, self.past, self.count)

    def _taken_apart(self, Z: np.ndarray) -> _Regressors:
        is_direct = self.equations.is_direct[self.group.columns]
        is_output = self.equations.is_output[self.group.columns]
        return _Regressors(
            u=Z[:, is_direct],
            past=basis(Z[:, ~is_direct]),
            past_without_outputs=basis(Z[:, ~is_direct & ~is_output]),
        )

    def check_added_signal(self, feedthrough: bool | None) -> None:
        """Refuse inputs that follow exactly from past outputs, or from y(k) under feedback."""
        advice = collinear_advice(self.equations, self.group)
        if advice:
            raise DataError(advice)
        free_inputs = basis(self.u, self.past_without_outputs).shape[1]
        follows_past_outputs = self.new_input.shape[1] < free_inputs
        # An exact tie of u(k) to y(k) is a controller, or else feedthrough to a noise-free output.
        tied_to_y = self.residual.shape[1] < basis(self.y, self.past).shape[1]
        if tied_to_y and feedthrough is None:
            tied_to_y = self.could_hide_feedback() or self.shows_feedback(group_count=1)
        if follows_past_outputs:
            option = ""
        elif tied_to_y and not feedthrough:
            option = " If u(k) does act on y(k), pass feedthrough=True."
        else:
            return
        where = self.equations.around_agent(self.group)
        raise DataError(
            f"The input is too poor{where}: it follows exactly from the outputs, "
            "as under feedback with no added signal, which identifies the controller and not "
            f"the plant. Add a random signal to every input or set point.{option}"
        )

    def shows_feedback(self, group_count: int) -> bool:
        """Whether feedback shows, when so many groups are tested.

        In open loop, the plant's past noise tells nothing of u(k), whatever drives the inputs. A
        faint added signal hides that noise, as the fit is then the controller run backwards. That
        shows as an output with no dynamics, or as past outputs that stand in for all older inputs.
        """
        equations = self.equations
        count = self.count
        # Older inputs are added while the regressors stay within a third of the equations.
        room = count // 3 - self.past.shape[1]
        extra_lags = int(np.clip(room // max(self.u.shape[1], 1), 0, MAX_OLDER_INPUTS))
        first_older = equations.layout.lag + 1
        older_ages = range(first_older, first_older + extra_lags)

        columns = equations.columns(self.group)
        all_columns = columns.beside(
            columns.delayed(1, equations.first_step + 1),
            columns.delayed(2, equations.first_step + 2),
            equations.input_columns(equations.acting_inputs(self.group), older_ages),
        )
        cuts = self.ZY.shape[1] * np.arange(1, 4)
        now, one_back, two_back, older_inputs = np.hsplit(equations.condensed(all_columns), cuts)

        # The map that takes [Z Y] to the residual takes its delayed copies to past residuals.
        sizes = np.maximum(np.linalg.norm(self.ZY, axis=0), TINY)
        to_residual = np.linalg.lstsq(self.ZY / sizes, self.residual)[0] / sizes[:, None]
        past_noise = np.hstack([one_back @ to_residual, two_back @ to_residual])
        u, past, past_without_outputs = self._taken_apart(now[:, : len(self.group.columns)])
        input_history = np.hstack([past_without_outputs, basis(older_inputs, past_without_outputs)])
        if group_count * association(u, past_noise, input_history, count) < P_FEEDBACK:
            return True

        p_past_outputs = group_count * association(u, past, past_without_outputs, count)
        if (
            p_past_outputs < P_BEYOND_DOUBT
            and extra_lags > 0
            and association(u, older_inputs, past, count) > P_OLDER_INPUTS
        ):
            return True
        return self._has_static_output()

    def could_hide_feedback(self) -> bool:
        """Whether u(k) explains nearly all that is new in an output, and moves as in a closed loop.

        An input that is white, or that rests between steps, is no answer to noise.
        """
        correlations = np.linalg.svd(basis(self.y, self.past).T @ self.new_input, compute_uv=False)
        unexplained_samples = self.count * (1 - correlations.max(initial=0) ** 2)
        if unexplained_samples > min(FAINT_SIGNAL_SAMPLES, self.count / 10):
            return False
        equations = self.equations
        inputs = equations.input_columns(equations.acting_inputs(self.group), [0])
        changes = np.diff(equations.windows.written_out(equations.samples, inputs), axis=0)
        share_at_rest = np.mean(changes == 0, axis=0)
        moving_inputs = self.u[:, share_at_rest < 0.5]
        return self._predicts(moving_inputs, by=self.past, beyond=self.measured)

    def _has_static_output(self) -> bool:
        """Whether an output follows from u(k) alone, though the past predicts it without u(k).

        It also counts if every output follows from u(k) alone.
        """
        present = np.hstack([self.measured, basis(self.u, self.measured)])
        outputs = np.hsplit(self.y, self.y.shape[1])
        static = [
            y
            for y in outputs
            if self._predicts(y, by=self.u, beyond=self.past)
            and association(y, self.past, present, self.count) > P_BEYOND_DOUBT
        ]
        if len(static) == len(outputs):
            return True
        return any(self._predicts(y, by=self.past, beyond=self.measured) for y in static)

    def _predicts(self, target: np.ndarray, by: np.ndarray, beyond: np.ndarray) -> bool:
        """Whether the columns ``by`` surely tell more of the target than the basis ``beyond``."""
        return association(target, by, beyond, self.count) < P_BEYOND_DOUBT
