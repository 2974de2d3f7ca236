"""Stability that survives errors of gain and phase and failing links, and a calm controller."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, get_args

import numpy as np

from topodsl.analysis.broken_loop import Side, stored_inputs
from topodsl.analysis.closed_loop import ClosedLoop, Followed, Term
from topodsl.analysis.controller_poles import controller_pole_terms, memory_loop, slowest_pole
from topodsl.analysis.disk_margin import disk_margin, disk_terms, followed_disk_terms
from topodsl.analysis.disk_proof import has_lyapunov_matrix, keeps_disk_margin
from topodsl.analysis.margins import distinct_digits, links_text
from topodsl.analysis.outage_screen import doubtful_outages
from topodsl.analysis.outages import near_outages, outage_terms, with_drawn_plants
from topodsl.analysis.proof import Proof
from topodsl.checks import flag, is_whole, keywords_checked, real_number, set_frozen_fields
from topodsl.errors import DeclarationError
from topodsl.lmi.context import Context
from topodsl.plant.layout import Layout, Link

_SHOWN_MARGIN_TOLERANCE = 1e-4
"""The relative error of the disk margin that a message shows. A smaller one takes longer."""


@keywords_checked
@dataclass(frozen=True)
class DiskMargin:
    """The loop has a balanced disk margin of ``alpha`` at all of the plant's inputs, or outputs.

    It stays stable when each input is multiplied by its own factor (1 + δ/2)/(1 − δ/2), for any
    complex δ with |δ| < α. The controller is not told: it remembers the inputs that it commanded.
    With the input sensitivity S, the margin is 1 / max μ(S − I/2) over frequency, where μ is
    bounded by diagonal scaling, as in ``control.disk_margins``. At the outputs, each reading is
    multiplied in that way, and S is the output sensitivity. Declare two for both sides.

    It holds on the model or the fit, and not over a whole uncertainty set. The MISDP cannot hold
    it, so descent and refinement meet it. They steer by Osborne's scaling, which can leave a design
    with a few percent more margin than was asked for.

    Parameters
    ----------
    alpha : float, optional
        The margin, between 0 and 2. A value of 0.5 allows gains from 0.6 to 1.67, or 28° of phase.
    gain : float, optional
        In place of ``alpha``, a factor above 1 by which each input's gain may rise or fall.
    phase : float, optional
        In place of ``alpha``, the degrees, below 90, by which each input's phase may change. With
        both ``gain`` and ``phase``, ``alpha`` becomes the least that allows either.
    at : {"inputs", "outputs"}, default "inputs"
        The side of the plant. The inputs are those that the plant receives, after any `Filter`.

    Examples
    --------
    >>> from topodsl import DiskMargin
    >>> round(DiskMargin(gain=2, phase=45).alpha, 3)
    0.828
    """

    alpha: float | None = None
    gain: float | None = None
    phase: float | None = None
    at: Side = "inputs"

    def __post_init__(self) -> None:
        if not isinstance(self.at, str) or self.at not in get_args(Side):
            raise DeclarationError(
                f'`at` must be "inputs" or "outputs"; got {self.at!r}. For both sides, declare two.'
            )
        numbers = {"alpha": self.alpha, "gain": self.gain, "phase": self.phase}
        given = {name: value for name, value in numbers.items() if value is not None}
        set_frozen_fields(self, **{name: real_number(name, value) for name, value in given.items()})
        if not given:
            raise DeclarationError(
                "Say how much margin is wanted, as in DiskMargin(0.5) or DiskMargin(gain=2, "
                "phase=45)."
            )
        implied = self._implied_alpha()
        if implied is not None:
            if self.alpha is not None and not math.isclose(self.alpha, implied):
                raise DeclarationError(
                    f"`alpha` is {self.alpha:g}, but `gain` and `phase` make it {implied:.4g}: "
                    "pass either `alpha` or those."
                )
            set_frozen_fields(self, alpha=implied)
        if self._alpha >= 2:
            raise DeclarationError(
                f"`alpha` must be below 2, which is the margin of a stable plant with no control; "
                f"got {self._alpha:g}. For a gain margin, write DiskMargin(gain={self._alpha:g})."
            )

    def __repr__(self) -> str:
        given = {"gain": self.gain, "phase": self.phase}
        shown = [f"{name}={value}" for name, value in given.items() if value is not None]
        arguments = ", ".join(shown) if shown else f"alpha={self.alpha}"
        side = "" if self.at == "inputs" else f", at={self.at!r}"
        return f"{type(self).__qualname__}({arguments}{side})"

    @property
    def sets_margin(self) -> bool:
        """Whether it sets the margin at the inputs, which is the one that `solve` warns of."""
        return self.at == "inputs"

    def _implied_alpha(self) -> float | None:
        """The least α that allows ``gain`` and ``phase``."""
        alphas = []
        if self.gain is not None:
            if self.gain <= 1:
                raise DeclarationError(
                    f"`gain` is the factor by which the gain may rise or fall, so it must be above "
                    f"1; got {self.gain:g}. For 6 dB, pass 2."
                )
            alphas.append(2 * (self.gain - 1) / (self.gain + 1))
        if self.phase is not None:
            if self.phase >= 90:
                raise DeclarationError(f"`phase` must be below 90 degrees; got {self.phase:g}.")
            alphas.append(2 * math.tan(math.radians(self.phase) / 2))
        return max(alphas, default=None)

    @property
    def _alpha(self) -> float:
        """``alpha``, which is never ``None`` once the constraint is made."""
        assert self.alpha is not None
        return self.alpha

    @property
    def maths(self) -> str:
        """The constraint as one line."""
        side = "input" if self.at == "inputs" else "output"
        return f"μ(S(z) − I/2) < 1/{self._alpha:.4g} for |z| = 1, with S the {side} sensitivity"

    def lower(self, ctx: Context) -> None:
        """Write nothing, since no LMI in the MISDP's variables holds this margin."""

    def measure(self, loop: ClosedLoop) -> list[Term]:
        """The terms log(wanted / reached) over frequency, each with its gradient in K."""
        return disk_terms(loop, self._alpha, self.at)

    def measure_near_limits(self, loop: ClosedLoop) -> Followed:
        """The terms of `measure`, and a measure of the frequencies that are near the limit."""
        return followed_disk_terms(loop, self._alpha, self.at)

    def reached(self, loop: ClosedLoop) -> str:
        """The margin of ``loop`` beside the one that is wanted."""
        margin = disk_margin(loop, _SHOWN_MARGIN_TOLERANCE, side=self.at)
        shown = distinct_digits(margin, self._alpha)
        side = "" if self.at == "inputs" else " at the outputs"
        return f"a disk margin of {shown}{side}, where {self._alpha:.4g} is wanted"

    def verify(self, proof: Proof) -> bool:
        """Whether the margin holds at every frequency, by a test that uses no grid."""
        return keeps_disk_margin(proof.uncertainty, proof.K, self._alpha, self.at)


@keywords_checked
@dataclass(frozen=True)
class ControllerPoles:
    """The controller's own poles, its integrators and filters aside, lie within ``radius``.

    They are the poles of the controller cut off from the plant. A slow one gives it a large steady
    gain, and holds its inputs at their limits long after a fault. Under state feedback the
    controller has no such poles.

    The poles depend on the gain alone, so this holds whatever the plant is. The MISDP cannot hold
    it, so descent and refinement meet it.

    Parameters
    ----------
    radius : float
        Above 0 and at most 1. For time constants of at most T seconds, pass exp(−dt / T). A radius
        of 1 only asks for a controller that is stable by itself.
    outages : bool, default False
        Whether this also holds with any one link down. Agents feed back each other's commands, so
        an outage moves the poles.

    Examples
    --------
    >>> from topodsl import ControllerPoles
    >>> ControllerPoles(0.9).maths
    "|z| < 0.9 for each of the controller's own poles z"
    """

    radius: float
    outages: bool = False

    every_scenario: ClassVar[bool] = False
    holds_on_any_plant: ClassVar[bool] = True
    limits_controller_poles: ClassVar[bool] = True

    def __post_init__(self) -> None:
        set_frozen_fields(
            self, radius=real_number("radius", self.radius), outages=flag("outages", self.outages)
        )
        if self.radius > 1:
            raise DeclarationError(
                f"`radius` bounds the magnitude of poles in discrete time, so it must be at most "
                f"1; got {self.radius:g}. For a time constant of T seconds, pass exp(-dt / T)."
            )

    @property
    def maths(self) -> str:
        """The constraint as one line."""
        outages = ", also with any one link down" if self.outages else ""
        return f"|z| < {self.radius:.6g} for each of the controller's own poles z{outages}"

    def _outages(self, links: list[Link]) -> list[list[Link]]:
        """The links that are down in each case that is covered. The first case has none."""
        return [[], *([link] for link in links if self.outages)]

    def lower(self, ctx: Context) -> None:
        """Write nothing, since no LMI in the MISDP's variables holds these poles."""

    def measure(self, loop: ClosedLoop) -> list[Term]:
        """A term for each of the controller's slow poles, with its gradient in K."""
        layout = loop.layout
        terms = []
        for links in self._outages(loop.links):
            kept = _kept_entries(layout, loop.delta, links)
            for term, gradient in controller_pole_terms(layout, loop.K * kept, self.radius):
                terms.append((term, gradient * kept))
        return terms

    def met_without(self, layout: Layout) -> np.ndarray:
        """The stored commands. A gain that uses none of them has all its own poles at 0."""
        return stored_inputs(layout)

    def reached(self, loop: ClosedLoop) -> str:
        """The magnitude of the controller's slowest pole beside the one that is wanted."""
        cases = [
            _Outage(loop, links, radius=abs(slowest_pole(loop.layout, loop.without(links).K)))
            for links in self._outages(loop.links)
        ]
        worst = max(cases, key=lambda case: case.radius)
        magnitude = distinct_digits(worst.radius, self.radius)
        down = f" with {_in_words(worst.links, loop.links)} down" if worst.links else ""
        return (
            f"a controller pole of magnitude {magnitude}{down}, where {self.radius:.6g} is the most"
        )

    def verify(self, proof: Proof) -> bool:
        """Whether the controller's memory, divided by the radius, has a Lyapunov matrix."""
        layout = proof.layout
        for links in self._outages(layout.links(proof.delta)):
            memory = memory_loop(layout, proof.K * _kept_entries(layout, proof.delta, links))
            if len(memory) and not has_lyapunov_matrix(memory / self.radius):
                return False
        return True


@keywords_checked
@dataclass(frozen=True)
class SurviveOutage:
    """The loop stays stable with any one link down.

    While a link is down, its receiver holds the last values that it got. This holds on the model
    or the fit, for outages that last: a link that comes and goes is not covered.
    The MISDP cannot hold it, so descent and refinement meet it. They ask each outage to decay at a
    tenth of the rate of the intact loop's slowest pole, or by 0.1 % a sample if that is less. With
    a `Washout` they ask for five times as much. Under `Posterior` they ask the same of up to eight
    plants that are drawn around the fit, which leaves room for the fit's error but promises nothing
    of those plants.

    Parameters
    ----------
    blackout : bool, default False
        Whether the loop must also be stable with all links down at once.
    groups : list of lists of (sender, receiver), optional
        Each group lists links that may fail together, such as all those of one site. A link of a
        group that the design does not build is ignored.
    every_scenario : bool, default False
        Whether this holds in every scenario, and not only for the main plant.

    Examples
    --------
    >>> from topodsl import SurviveOutage
    >>> SurviveOutage(blackout=True).maths
    'ρ(A + BK) < 1 with any one link down, and with all down'
    """

    blackout: bool = False
    groups: Sequence[Sequence[Link]] = ()
    every_scenario: bool = False

    def __post_init__(self) -> None:
        set_frozen_fields(
            self,
            blackout=flag("blackout", self.blackout),
            groups=tuple(_checked_group(group) for group in _entries_of_groups(self.groups)),
            every_scenario=flag("every_scenario", self.every_scenario),
        )

    def __repr__(self) -> str:
        arguments = [f"blackout={self.blackout}"]
        if self.groups:
            arguments.append(f"groups={[list(group) for group in self.groups]}")
        if self.every_scenario:
            arguments.append("every_scenario=True")
        return f"{type(self).__qualname__}({', '.join(arguments)})"

    @property
    def maths(self) -> str:
        """The constraint as one line."""
        blackout = ", and with all down" if self.blackout else ""
        what = "link or group" if self.groups else "link"
        scenarios = ", in every scenario" if self.every_scenario else ""
        return f"ρ(A + BK) < 1 with any one {what} down{blackout}{scenarios}"

    def failing_together(self, layout: Layout, delta: np.ndarray) -> list[list[Link]]:
        """Each set of two or more of the links δ that may be down at once."""
        links = layout.links(delta)
        groups = [[link for link in links if link in group] for group in self._labelled(layout)]
        if self.blackout:
            groups.append(links)
        distinct = dict.fromkeys(tuple(group) for group in groups if len(group) > 1)
        return [list(group) for group in distinct]

    def _outages(self, layout: Layout, delta: np.ndarray) -> list[list[Link]]:
        """Each set of the links δ that may be down at once."""
        return [[link] for link in layout.links(delta)] + self.failing_together(layout, delta)

    def _labelled(self, layout: Layout) -> list[list[Link]]:
        """The groups, with the agents as the table names them. An unknown agent is refused."""

        def labelled(link: Link) -> Link:
            sender, receiver = map(layout.index, link)
            if sender == receiver:
                raise DeclarationError(f"A link joins two agents, and `groups` has {link!r}.")
            return layout.label(sender), layout.label(receiver)

        return [list(map(labelled, group)) for group in self.groups]

    def lower(self, ctx: Context) -> None:
        """Only check the groups, since the outages depend on the links that are chosen."""
        self._labelled(ctx.layout)

    def measure(self, loop: ClosedLoop) -> list[Term]:
        """A term for each slow or unstable pole of each outage, with its gradient in K."""
        return _terms_of_outages(loop, self._outages(loop.layout, loop.delta))

    def measure_near_limits(self, loop: ClosedLoop) -> Followed:
        """The terms of `measure`, and a measure of the outages that are near to unstable."""
        far = self._outages(loop.layout, loop.delta)
        near: list[list[Link]] = []
        for closed_loop in with_drawn_plants(loop) if far else []:
            near += near_outages(closed_loop, far)
            far = [links for links in far if links not in near]
        measure = partial(_terms_of_outages, outages=near)
        return Followed(measure(loop), measure if near else None)

    def reached(self, loop: ClosedLoop) -> str:
        """The worst outage of ``loop``, and its spectral radius."""
        outages = self._outages(loop.layout, loop.delta)
        if not outages:
            outages = [[]]  # with no link to lose, the intact loop is the only case
        cases = [_worst_outage(closed_loop, outages) for closed_loop in with_drawn_plants(loop)]
        worst = max(cases, key=lambda case: case.radius)
        plant = "" if worst.loop is loop else " on a plant near the fit"
        wanted = "less than 1" if worst.radius >= 1 else "a faster decay"
        down = _in_words(worst.links, loop.links)
        return (
            f"a spectral radius of {worst.radius:.6g} with {down} down{plant}, "
            f"where {wanted} is wanted"
        )

    def verify(self, proof: Proof) -> bool:
        """Whether the loop and each outage that is not proved harmless have a Lyapunov matrix."""
        layout = proof.layout
        A, B, _ = proof.uncertainty.dynamics
        loop = ClosedLoop(proof.uncertainty, proof.K * layout.pattern(proof.delta), proof.delta)
        for links in [[], *doubtful_outages(loop, self._outages(layout, proof.delta))]:
            K = proof.K * _kept_entries(layout, proof.delta, links)
            if not has_lyapunov_matrix(A + B @ K):
                return False
        return True


def _terms_of_outages(loop: ClosedLoop, outages: list[list[Link]]) -> list[Term]:
    if not outages:
        return []
    terms: list[Term] = []
    for closed_loop in with_drawn_plants(loop):
        terms.extend(outage_terms(closed_loop, outages))
    return terms


class _Outage(NamedTuple):
    """The spectral ``radius`` of a ``loop`` or of its controller, with some ``links`` down."""

    loop: ClosedLoop
    links: list[Link]
    radius: float


def _worst_outage(loop: ClosedLoop, outages: list[list[Link]]) -> _Outage:
    """The outage of the largest spectral radius."""

    def worst_of(candidates: list[list[Link]]) -> _Outage:
        cases = [_Outage(loop, links, loop.without(links).radius) for links in candidates]
        return max(cases, key=lambda case: case.radius)

    # The radius of a likely outage rules out all those that are proved to stay within it.
    likely = worst_of(doubtful_outages(loop, outages) or outages[:1])
    rivals = doubtful_outages(loop, outages, likely.radius) if 0 < likely.radius < 1 else []
    return worst_of([*rivals, likely.links])


def _kept_entries(layout: Layout, delta: np.ndarray, down: list[Link]) -> np.ndarray:
    """Which entries of K act on the links δ while some of them are ``down``."""
    delta = delta.copy()
    for sender, receiver in down:
        delta[layout.index(receiver), layout.index(sender)] = False
    return layout.pattern(delta)


def _in_words(outage: list[Link], built: list[Link]) -> str:
    """The links of an outage, among those that were ``built``."""
    if not outage:
        return "no link"
    if len(outage) == 1:
        return f"the link {links_text(outage)}"
    return "all links" if outage == built else f"the links {links_text(outage)}"


def _entries_of_groups(value: Any) -> list[Any]:
    """The entries of ``groups``, of one group or of one link."""
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise _groups_error(value)
    return list(value)


def _checked_group(group: Any) -> tuple[Link, ...]:
    links = []
    for link in _entries_of_groups(group):
        is_ordered = isinstance(link, tuple | list | np.ndarray)
        if not is_ordered or len(link) != 2:
            raise _groups_error(link)
        if not all(isinstance(agent, str) or is_whole(agent) for agent in link):
            raise _groups_error(link)
        sender, receiver = (str(agent) if isinstance(agent, str) else int(agent) for agent in link)
        links.append((sender, receiver))
    return tuple(links)


def _groups_error(found: Any) -> DeclarationError:
    return DeclarationError(
        "`groups` must be a list of groups, each a list of (sender, receiver) pairs, as in "
        f"groups=[[(0, 1), (1, 0)]]; found {found!r}."
    )
