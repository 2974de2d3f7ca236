"""A made-up run of one Python controller, which takes it through all that it can do.

The signals are random, and each is scaled so that together they move the inputs by about a tenth of
their range. The run has these parts:

1. From the operating point, small signals, until every entry of the gain has acted.
2. Large signals, and small ones again.
3. Starts beyond each limit, and inputs that are applied far off, so that every bound has to act.
4. From another point, at a step that soon wraps around, a few ordinary steps.
5. Messages that are damaged or not valid, for long enough to be an outage, and then late ones.
6. Readings that are bad or not valid, at the senders too, and then inputs in manual.
7. With a timeout, no reading and no message until it has run out, and then their return.

Every number that the controller is given is exact in the C's precision. So the two differ only by
the rounding of their arithmetic, and a result's tolerance is a share of the terms that it sums.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from topodsl.controller import wire
from topodsl.controller.c.precision import FLOAT32, FLOAT64, Precision
from topodsl.controller.controller import AgentController, Controller
from topodsl.controller.law import SHORT_GAP, Law, Source
from topodsl.controller.settings import Levels
from topodsl.errors import DataError, TopodslWarning
from topodsl.plant.layout import Layout

JOINED = wire.STEPS - 6
"""The step at which an agent joins."""

_SMALL = 0.1
"""Small signals move an input by about this share of its reach."""

_LARGE = 3.0
"""Large ones do so by this many times its reach."""

_FEW = 3
"""The steps of a part that needs no set number."""

_LONGEST_WAIT = 1000
"""A timeout of more samples is not waited for, since that would slow the export."""

_TOLERANCE = {4: 2e-5, 8: 1e-10}
"""A result may be off by this share of its terms, by the bytes of a number. That is over 100 times
the rounding, which leaves room for another order of the sums, and for fused multiplications."""

_HEADROOM = 1e6
"""The run ends when a number comes within this factor of overflow, as it may with no limits."""

_FLAGS = {"bad": 1, "down": 2, "saturated": 8, "late": 16, "timed out": 32, "sensor lost": 64}
"""As the shared header numbers them."""


class Record(NamedTuple):
    """One reset or step of the run, as the template of the self-test describes it."""

    kind: str
    given: np.ndarray
    expected: np.ndarray = np.zeros(0)
    tolerance: np.ndarray = np.zeros(0)
    repeats: int = 0
    flags: int = 0
    arrivals: tuple[bytes, ...] = ()
    sent: bytes | None = None


def records_of(law: Law, layout: Layout, agent: int | None, precision: Precision) -> list[Record]:
    """The run of an ``agent``, or of the whole controller."""
    records = []
    with warnings.catch_warnings(), suppress(DataError):  # Only an overflow raises.
        warnings.simplefilter("ignore", TopodslWarning)  # Set points move, integrated or not.
        for record in _Trial(law, layout, agent, precision).run():
            if np.any(
                record.tolerance * _HEADROOM > _TOLERANCE[precision.width] * precision.largest
            ):
                break
            records.append(record)
    return records


class _Trial:
    """A controller, and the dice that make up what it is given."""

    def __init__(self, law: Law, layout: Layout, agent: int | None, precision: Precision) -> None:
        self.law = law
        self.layout = layout
        self.precision = precision
        self.controller: Any
        if agent is None:
            self.controller = Controller(law, layout, "hold")
        else:
            self.controller = AgentController(law, layout, "hold", agent)
        self.is_agent = agent is not None
        self.rng = np.random.RandomState(0)
        self.scale = _signal_scales(law)
        self.sizes: Any = 0.0
        """The largest that the terms of each result have been since the last reset."""

    def run(self) -> Iterator[Record]:
        """The records, in the parts that the module lists."""
        law = self.law
        longest_delay = max((source.delay for source in law.senders.values()), default=0)
        filled = law.slots + longest_delay + 1
        yield self.reset("AT_LEVEL", law.operating_point(law.own), step=0)
        yield self.step()
        yield self.step(applied=self.last_input)
        for loudness in [_SMALL] * filled + [_LARGE, -_LARGE] * _FEW + [_SMALL] * _FEW:
            yield self.step(loudness)

        level = law.operating_point(law.own)
        for side in _LARGE, -_LARGE:
            beyond = level.u + side * self.scale[: len(level.u)]
            yield self.reset("AT_GIVEN", level._replace(u=beyond), step=JOINED)
            yield self.step()
            yield self.step(applied=self.precision.rounded(level.u))

        u, y, measured = np.split(self.readings(law.own, _SMALL), self.ends)
        yield self.reset("AT_GIVEN", Levels(u=u, y=y, measured=measured), step=JOINED)
        for network in ["sound"] * _FEW + ["faulty"] * (SHORT_GAP + 2) + ["late"] * _FEW:
            yield self.step(network=network)
        for _ in range(SHORT_GAP + 2):
            yield self.step(network="blind", sensors_fail=True)
        in_manual = self.readings(law.own, _SMALL)[: len(u)]
        for applied in [None, *[in_manual] * _FEW, None]:
            yield self.step(applied=applied)

        if law.timeout is not None and law.timeout <= _LONGEST_WAIT:
            yield self.step(network="dead", sensors_fail=True, applied=u, repeats=law.timeout)
            yield self.step(network="dead", sensors_fail=True)
            yield self.step(network="dead")
            for _ in range(_FEW):
                yield self.step()

    @property
    def ends(self) -> np.ndarray:
        """Where the own u and y end among the own signals."""
        return np.cumsum([self.law.own.counts["u"], self.law.own.counts["y"]])

    @property
    def last_input(self) -> np.ndarray:
        """The last command, rounded."""
        return self.precision.rounded(self.controller._register.command.u)

    def readings(self, source: Source, loudness: float) -> np.ndarray:
        """The u, y and w of a source about its operating point, with y and w valid."""
        level = np.concatenate(self.law.operating_point(source))
        scale = self.scale[source.rows][: len(level)]
        values = level + loudness * scale * self.rng.uniform(-1, 1, len(level))
        inputs = source.counts["u"]
        # They keep off the edges of their range, where rounding would decide.
        low, high = self.precision.rounded(source.valid)
        margin = np.minimum(_SMALL * scale[inputs:], (high - low) / 4)
        values[inputs:] = np.clip(values[inputs:], low + margin, high - margin)
        return self.precision.rounded(values)

    def spoilt(self, source: Source, readings: np.ndarray) -> np.ndarray:
        """The y and w of a source, each beyond its range, or by turns NaN."""
        low, high = source.valid
        beyond = np.where(np.isfinite(high), high + np.abs(high) + 1, low - np.abs(low) - 1)
        is_turn = self.controller._register.steps % 2 == 0
        is_held = is_turn & (np.abs(beyond) < self.precision.largest)
        return self.precision.rounded(np.where(is_held, beyond, np.nan * readings))

    def reset(self, kind: str, rest: Levels, step: int) -> Record:
        """Reset at ``rest``. At the operating point, the C is given nothing."""
        u, y, measured = map(self.precision.rounded, rest)
        given_measured = measured if kind == "AT_LEVEL" else None
        self.controller.reset(u, y, measured=given_measured, step=step)
        self.sizes = 0.0
        return Record(kind=kind, given=np.concatenate([y, measured, y, u]))

    def packets(self, network: str, loudness: float) -> dict[Any, list[bytes]]:
        """What arrives. The ``network`` is sound, late, faulty or dead, or its senders blind."""
        register = self.controller._register
        packets: dict[Any, list[bytes]] = {}
        for sender, source in self.law.senders.items():
            step = register.steps - source.delay - (network == "late")
            if network == "dead" or step < 0:
                continue
            values = loudness * self.scale[source.rows] * self.rng.uniform(-1, 1, source.size)
            as_read = self.readings(source, loudness)[source.counts["u"] :]
            spoilt = self.spoilt(source, as_read)
            is_invalid = network == "faulty" and np.isfinite(spoilt).any()
            if network == "blind":
                values[source.counts["u"] :][: len(as_read)] = np.nan
                as_read[:] = np.nan
            packet = wire.Packet(
                sender=sender,
                identity=self.law.identity,
                step=step,
                start=0,
                values=self.precision.rounded(np.append(values, spoilt if is_invalid else as_read)),
            )
            data = self.in_either_width(packet)
            if network == "faulty" and not is_invalid:
                data = data[:-1] if step % 3 == 0 else data[:-1] + bytes([data[-1] ^ 1])
            packets[self.layout.label(sender)] = [data]
        return packets

    def in_either_width(self, packet: wire.Packet) -> bytes:
        """Every other packet is as a 32-bit agent would send it, if its values fit."""
        fits = not np.any(np.abs(packet.values) >= FLOAT32.largest)
        sender = FLOAT32 if fits and packet.step % 2 else FLOAT64
        return wire.to_bytes(packet, sender.width)

    def step(
        self,
        loudness: float = _SMALL,
        network: str = "sound",
        sensors_fail: bool = False,
        applied: np.ndarray | None = None,
        repeats: int = 1,
    ) -> Record:
        """Step on new signals. With an ``applied`` input, there is a new set point too."""
        own = self.law.own
        u, y, measured = np.split(self.readings(own, loudness), self.ends)
        if sensors_fail:
            y, measured = np.split(self.spoilt(own, np.append(y, measured)), [len(y)])
        setpoint = np.split(self.readings(own, loudness), self.ends)[1]
        given = np.concatenate([y, measured, setpoint, u if applied is None else applied])
        arguments: dict[str, Any] = {"applied": applied, "measured": measured}

        register = self.controller._register
        values = np.zeros(0)
        sent = None
        packets = {}
        if self.is_agent:
            packet = wire.from_bytes(
                self.controller.message(y, **arguments).to_bytes(), own.packet_values
            )
            assert packet is not None
            values = packet.values[: own.size]
            if register.steps == register.start:  # No arithmetic has rounded anything yet.
                sent = wire.to_bytes(packet, self.precision.width)
            packets = self.packets(network, loudness)
            arguments["messages"] = packets
        for _ in range(repeats):
            u = self.controller.step(y, setpoint=None if applied is None else setpoint, **arguments)

        return Record(
            kind="GOING_ON" if applied is None else "TOLD",
            given=given,
            expected=np.append(u, values),
            tolerance=self.tolerance(values),
            repeats=repeats,
            flags=self.flags(),
            arrivals=tuple(data for listed in packets.values() for data in listed),
            sent=sent,
        )

    def tolerance(self, values: np.ndarray) -> np.ndarray:
        """How far the inputs of the last step, and the ``values`` of its message, may be off."""
        law = self.law
        register = self.controller._register
        filters = law.actuators.filters
        rest = np.abs(register.rest.u)
        signals = np.abs(register.past).max(axis=1)
        signals[: len(rest)] += rest  # The own inputs are rounded before rest is taken off.
        command = rest + np.abs(law.gain) @ signals[law.row] + np.abs(register.command.withheld)
        from_filter = np.abs(filters.C) @ np.abs(register.z[len(law.integrated) :])
        inputs = np.maximum(np.abs(filters.D), 1) * command + from_filter
        sent = np.nan_to_num(np.abs(values))
        sent[: len(rest)] += inputs[: len(sent)]
        self.sizes = np.maximum(self.sizes, np.append(inputs, sent))
        return _TOLERANCE[self.precision.width] * self.sizes

    def flags(self) -> int:
        """What the C's ``state.flags`` is after the last step."""
        controller = self.controller
        register = controller._register
        own = self.law.own.rows
        inputs, readings = self.ends
        is_set = {
            "bad": register.missed[own].any(),
            "down": self.is_agent and bool(set(controller.down) - {controller.agent}),
            "saturated": controller.saturated.any(),
            "late": bool(controller.late),
            "timed out": bool(controller.timed_out),
            "sensor lost": register.timed_out[inputs:readings].any(),
        }
        return sum(flag for name, flag in _FLAGS.items() if is_set[name])


def _signal_scales(law: Law) -> np.ndarray:
    """For each signal, a size at which all together move no input much further than its reach.

    An input's reach is the way to its furthest limit, or a few steps at its rate, or its level.
    """
    actuators = law.actuators
    level = law.operating_point(law.own).u
    ways = np.array([actuators.high - level, level - actuators.low, _FEW * actuators.rate])
    reach = np.where(np.isfinite(ways), ways, 0).max(axis=0)
    reach = np.where(reach > 0, reach, np.maximum(np.abs(level), 1))

    effect = np.zeros((len(law.signals), len(level)))
    np.add.at(effect, law.row, np.abs(law.gain.T) / reach)
    largest_effect = effect.max(axis=1, initial=0) * np.sqrt(len(law.signals))
    scale = np.maximum(np.abs(law.level), 1)
    np.divide(1, largest_effect, out=scale, where=largest_effect > 0)
    scale = np.minimum(scale, _HEADROOM * np.maximum(np.abs(law.level), 1))

    # An output also acts through its integrator, and an input stays within its own reach.
    for row, signal in enumerate(law.signals):
        if signal.letter == "z":
            output_row = law.signals.index(signal._replace(letter="y"))
            scale[output_row] = min(scale[output_row], scale[row])
    scale[: len(level)] = reach
    return scale
