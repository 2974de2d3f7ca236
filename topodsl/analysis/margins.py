"""What `Design.margins` returns, and how it prints.

`margins_of` gathers the margins of a loop. They are computed in `disk_margin`, `delay_margin`,
`loss_margin`, `outages`, `controller_poles` and `controller_response`.
"""

from __future__ import annotations

import cmath
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, field
from functools import cached_property

from topodsl.analysis.broken_loop import at_links, at_plant
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.controller_poles import slowest_pole
from topodsl.analysis.controller_response import steady_gain
from topodsl.analysis.delay_margin import delay_margin
from topodsl.analysis.disk_margin import disk_margin
from topodsl.analysis.loss_margin import loss_margin
from topodsl.analysis.outages import is_stable, links_of_site, unstable_outages
from topodsl.analysis.poles import VANISHING_RADIUS
from topodsl.checks import set_frozen_fields
from topodsl.console import printable
from topodsl.data.dt_source import DtSource, dt_in_words
from topodsl.plant.layout import Agent, Link

logger = logging.getLogger(__name__)

MOST_SHOWN = 12
"""The most links or agents that are printed."""

MOST_STATES_PRINTED_IN_FULL = 300
"""Printing a larger loop's margins computes none of the figures that wait until they are read,
since each would take seconds."""

MOST_STATES_PRINTED_WITH_LOSS = 120
"""The same for the loss that a loop bears, which takes some 200 Lyapunov equations."""

SLOW_RADIUS = 0.99
"""A controller with an own pole beyond this remembers for over a hundred samples, which the table
remarks on."""

NEGLIGIBLE_GAIN = 1e-9
"""If the gain may fall to this factor, the margin is 2 up to rounding, and it may rise freely."""


def gain_range(disk: float) -> tuple[float, float]:
    """The factors (2 − α)/(2 + α) and (2 + α)/(2 − α) on the gain that a disk margin α allows."""
    low = max(2 - disk, 0) / (2 + disk)
    high = 1 / low if low > NEGLIGIBLE_GAIN else math.inf
    return low, high


def phase_range(disk: float) -> float:
    """The phase 2·atan(α/2) that a disk margin α allows, in degrees."""
    return math.degrees(2 * math.atan(disk / 2))


def distinct_digits(reached: float, wanted: float, least: int = 3) -> str:
    """The value ``reached`` to the ``least`` digits, or to as many as tell it from ``wanted``."""
    for digits in range(least, 8):
        text = f"{reached:.{digits}g}"
        if text != f"{wanted:.{digits}g}":
            return text
    return f"{reached:.8g}"


@dataclass(frozen=True, repr=False)
class Margins:
    """What a loop can bear before it goes unstable. It prints as a table.

    ``output_disk``, ``loss`` and ``site_outages`` are computed when they are first read.

    Attributes
    ----------
    stable : bool
        Whether the loop is stable as it stands. If it is not, every margin is 0.
    disk : float
        The balanced disk margin α at all of the plant's inputs at once, as `DiskMargin` defines
        it, to about four digits. It is at most 2.
    gain : (float, float)
        The factors between which each input's gain may lie, each on its own, by the disk margin.
    phase : float
        The degrees by which each input's phase may change, each on its own, by the disk margin.
    output_disk : float
        The disk margin at all of the plant's outputs at once.
    input_delay : int or float
        The most further samples of delay on all inputs at once, unknown to the controller, up to
        which the loop stays stable. It is ``math.inf`` if no delay destabilises it.
    link_delay : int or float
        The same for all links at once, where each agent uses a late message as if it were on time.
        It is ``math.inf`` with no links.
    loss : float
        The share of their messages that all links may lose, each message independently, while the
        loop stays stable in the mean square under ``on_missing="hold"``. It is found to 0.001, or
        to 2 % if that is less, and is 1 if the loop bears any loss. The cost rises well before it.
    outages : list of (sender, receiver)
        The links whose loss, one at a time, leaves the loop unstable.
    site_outages : list of agents
        The agents whose loss of all their links, one agent at a time, leaves the loop unstable.
    group_outages : list of lists of (sender, receiver)
        The groups of links that the design declared to fail together, and whose loss leaves the
        loop unstable.
    controller_stable : bool
        Whether the controller is stable by itself, its integrators aside. One that is not runs
        away in manual mode or at a limit, unless it is told the input that was applied.
    controller_radius : float
        The magnitude of the controller's slowest own pole, which `ControllerPoles` limits.
    dc_gain : float
        The controller's largest steady gain from the outputs to the plant's inputs, in their own
        units. It is ``math.inf`` with integral action, and 0 if every input has a `Washout`.
    dt : float or None
        The seconds that a sample takes, if they are known.
    dt_source : str or None
        Where those seconds came from, as in ``Design.dt_source``.
    """

    stable: bool
    disk: float
    input_delay: float
    link_delay: float
    outages: list[Link]
    controller_stable: bool
    dt: float | None = None
    _: KW_ONLY
    dt_source: DtSource | None = field(compare=False)
    group_outages: list[list[Link]]
    _agents: list[Agent]
    # It is no field, so that `dataclasses.asdict` gives plain data.
    _closed_loop: InitVar[ClosedLoop | None] = None

    def __post_init__(self, _closed_loop: ClosedLoop | None) -> None:
        set_frozen_fields(self, _closed_loop=_closed_loop)

    @property
    def _loop(self) -> ClosedLoop:
        return vars(self)["_closed_loop"]

    @property
    def gain(self) -> tuple[float, float]:
        return gain_range(self.disk)

    @property
    def phase(self) -> float:
        return phase_range(self.disk)

    @cached_property
    def output_disk(self) -> float:
        return disk_margin(self._loop, side="outputs")

    @cached_property
    def loss(self) -> float:
        return loss_margin(self._loop) if self.stable else 0.0

    @cached_property
    def site_outages(self) -> list[Agent]:
        sites = [links_of_site(self._loop, position) for position in range(len(self._agents))]
        unstable = unstable_outages(self._loop, [links for links in sites if links])
        return [self._agents[position] for position, links in enumerate(sites) if links in unstable]

    @cached_property
    def dc_gain(self) -> float:
        return steady_gain(self._loop.layout, self._loop.K)

    @property
    def controller_radius(self) -> float:
        return abs(self._controller_pole)

    @cached_property
    def _controller_pole(self) -> complex:
        return slowest_pole(self._loop.layout, self._loop.K)

    def __repr__(self) -> str:
        head = "Margins" if self.stable else "Margins: none, since the loop is UNSTABLE"
        lines = [f"  {name:<13} {text}" for name, text in self._rows()]
        return printable("\n".join([head, *lines]))

    def _rows(self) -> list[tuple[str, str]]:
        """The name and the text of each row of the printed table."""
        last_rows = [
            ("controller", self._controller_text()),
            ("slowest pole", self._controller_pole_text()),
            ("steady gain", "infinite" if math.isinf(self.dc_gain) else f"{self.dc_gain:.4g}"),
        ]
        if self.dt is not None:
            last_rows.append(("a sample", dt_in_words(self.dt, self.dt_source)))
        if not self.stable:
            return last_rows
        low, high = self.gain
        most_states = MOST_STATES_PRINTED_IN_FULL
        rows = [
            ("disk margin", f"{self.disk:.3g}, at all inputs at once"),
            ("gain", f"{low:.3g} to {high:.3g} times"),
            ("phase", f"±{self.phase:.3g}°"),
            ("output disk", self._if_quick("output_disk", self._output_disk_text, most_states)),
            ("input delay", self._delay_text(self.input_delay)),
            ("link delay", self._delay_text(self.link_delay)),
            ("outages", self._outages_text()),
        ]
        if self._loop.links:
            rows.append(("sites", self._if_quick("site_outages", self._sites_text, most_states)))
            loss_text = self._if_quick("loss", self._loss_text, MOST_STATES_PRINTED_WITH_LOSS)
            rows.append(("message loss", loss_text))
        for group in self.group_outages:
            rows.append(("group", f"UNSTABLE without all of {links_text(group)}"))
        return rows + last_rows

    def _if_quick(self, name: str, text: Callable[[], str], most_states: int) -> str:
        """The ``text`` of a figure, unless the loop is large and nobody has asked for it yet."""
        if name in vars(self) or self._loop.layout.size <= most_states:
            return text()
        return f".{name} computes it, which takes a while here"

    def _output_disk_text(self) -> str:
        return f"{self.output_disk:.3g}, at all sensors at once"

    def _delay_text(self, samples: float) -> str:
        if math.isinf(samples):
            return "any"
        if not samples:
            return "none: one more sample destabilises the loop"
        noun = "samples" if samples > 1 else "sample"
        seconds = "" if self.dt is None else f" ({samples * self.dt:.4g} s)"
        return f"up to {samples} more {noun}{seconds}"

    def _loss_text(self) -> str:
        if self.loss == 1:
            return "any"
        return f"up to {100 * self.loss:.3g} % on all links, in the mean square"

    def _outages_text(self) -> str:
        if not self.outages:
            return "any one link may fail"
        return f"UNSTABLE without any one of {links_text(self.outages)}"

    def _sites_text(self) -> str:
        if not self.site_outages:
            return "any one agent may go off the network"
        agents = _listed([str(agent) for agent in self.site_outages])
        return f"UNSTABLE with any one of these agents off the network: {agents}"

    def _controller_text(self) -> str:
        if not self.controller_stable:
            return "UNSTABLE by itself"
        if self.controller_radius <= SLOW_RADIUS:
            return "stable by itself"
        is_near_one = abs(cmath.phase(self._controller_pole)) < 1 - SLOW_RADIUS
        habit = "all but integrates" if is_near_one else "rings for long"
        return f"stable by itself, but it {habit}: see ControllerPoles"

    def _controller_pole_text(self) -> str:
        radius = self.controller_radius
        magnitude = f"|z| = {distinct_digits(radius, 1, least=4)}"
        if not VANISHING_RADIUS < radius < 1:
            return magnitude
        samples = -1 / math.log(radius)
        time = f"{samples:.3g} samples" if self.dt is None else f"{samples * self.dt:.3g} s"
        return f"{magnitude}, a time constant of {time}"


def links_text(links: Sequence[Link]) -> str:
    """Links as arrows from the sender to the receiver."""
    return _listed([f"{sender} → {receiver}" for sender, receiver in links])


def _listed(words: list[str]) -> str:
    if len(words) > MOST_SHOWN:
        words = [*words[:MOST_SHOWN], f"… ({len(words)} in all)"]
    return ", ".join(words)


def margins_of(
    loop: ClosedLoop,
    label: Callable[[int], Agent],
    dt: float | None,
    groups: Sequence[list[Link]] = (),
    dt_source: DtSource | None = None,
) -> Margins:
    """The margins of ``loop``, with each agent named by ``label``.

    Each of the ``groups`` lists links that may be down together, with the agents by position.
    """
    layout = loop.layout

    def labelled(link: Link) -> Link:
        sender, receiver = map(layout.index, link)
        return label(sender), label(receiver)

    logger.info("Finding the outages that destabilise a loop of %d states.", len(loop.A))
    single_links = [[link] for link in loop.links]
    outages = [labelled(link) for (link,) in unstable_outages(loop, single_links)]
    group_outages = [list(map(labelled, group)) for group in unstable_outages(loop, groups)]

    stable = is_stable(loop)
    input_delay: float = 0
    link_delay: float = 0
    if stable:
        logger.info("Finding its disk margin and its delay margins.")
        input_delay = delay_margin(at_plant("inputs", loop.region, loop.K), layout.lag)
        link_delay = delay_margin(at_links(loop.region, loop.K), layout.lag)
    return Margins(
        stable=stable,
        disk=disk_margin(loop),
        input_delay=input_delay,
        link_delay=link_delay,
        outages=outages,
        controller_stable=abs(slowest_pole(layout, loop.K)) < 1,
        dt=dt,
        dt_source=dt_source,
        group_outages=group_outages,
        _agents=[label(agent) for agent in range(layout.agents)],
        # A fresh loop does not keep the frequency response of this one in memory.
        _closed_loop=ClosedLoop(loop.region, loop.K, loop.delta),
    )
