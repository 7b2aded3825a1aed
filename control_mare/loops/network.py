"""A loop's links together: their receivers, the kinds of step that they make, and their order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np
from control.exception import ControlNotImplemented

from .._util import Array
from ..jump import Chain
from ..links import HOLD, ZERO, Bundle, Channel, Rule, Timetable, distinct_rows, snapped
from .receiver import Arrivals, Receiver
from .skipping import require_no_second_delay, with_both_latencies
from .timing import Timing
from .watchdog import with_timers

MOST_STEPS = 20_000_000  # in a repetition of the traces; their schedules alone take 500 MB
_LONG_RUN = 1_000_000  # steps, after which such traces then start again together
_MOST_ENTRIES = 400  # of a plan, times its signals; an analysis then takes a minute


class Steps(NamedTuple):
    """What the links do in some steps side by side."""

    arrivals: Sequence[Arrivals]  # at each receiver
    applied: Timing  # of the values that the actuators apply
    timing: Timing  # of those that reach the plant, which differs under a dead time
    timed: Array  # each step's row of both
    fluctuations: Array | None = None  # (noise, step): any multiplicative noise, if drawn


@dataclass(frozen=True, eq=False)
class Network:
    """The links to the actuators and from the sensors, with a receiver for each channel."""

    gamma: Bundle
    sensor_gamma: Bundle
    on_loss: Rule
    sensor_on_loss: str | None = None
    on_arrival: bool = False  # a command acts when it comes, and not at the next sample
    growth: float = 1.0  # of the plant's second moment in a step with no input, or else 1
    dead_time: float = 0.0  # the steps from the actuators to the plant

    @cached_property
    def skips(self) -> bool:
        """Whether there are steps in which the controller does not run, or runs late."""
        return self.sensor_on_loss == "skip" and not self.sensor_gamma.perfect

    @cached_property
    def gated(self) -> bool:
        """Whether a command exists only if its measurement came, which its link cannot show."""
        listed = all(one.schedule is not None or one.memoryless for one in self.gamma.channels)
        one_trace = self.sensor_gamma.packets == 1 and bool(self.sensor_gamma.traces)
        return self.skips and not (listed and one_trace)

    @cached_property
    def links(self) -> tuple[Bundle, Bundle]:
        """The actuators' link and the sensors', as the receivers see them."""
        actuators, sensors = self.gamma, self.sensor_gamma
        if self.gated:
            require_no_second_delay(actuators, sensors)
        elif self.skips:  # traces that repeat together too late for an analysis can be simulated
            span = max(_LONG_RUN, *(trace.length for trace in self.traces))
            length = self.length if self.length <= MOST_STEPS else span
            actuators, sensors = with_both_latencies(actuators, sensors, length)
        return self._rounded(actuators, sensors)

    def _rounded(self, actuators: Bundle, sensors: Bundle) -> tuple[Bundle, Bundle]:
        """The links with their delays rounded up, wherever the receiver waits for its clock."""
        return (
            actuators if self.on_arrival else actuators.changed(Channel.on_the_clock),
            sensors if self.on_arrival and self.skips else sensors.changed(Channel.on_the_clock),
        )

    @cached_property
    def steady(self) -> bool:
        """Whether every step starts with a new command."""
        return all(channel.steady for channel in self.links[0].channels) and not self.skips

    @cached_property
    def _timeout(self) -> float:
        """A watchdog's, in steps, or else 0. On the clock it is rounded up."""
        timeout = self.on_loss.timeout or 0
        return timeout if self.on_arrival else math.ceil(timeout)

    @cached_property
    def early(self) -> int:
        """The whole steps of the dead time that count as latency.

        The others are a delay line behind the actuators. If inputs change at varying moments, a
        long line would have to remember those too.
        """
        timed = any(channel.offsets.any() for channel in self.links[0].channels)
        return int(self.dead_time) if timed or self._timeout % 1 else 0

    @property
    def line(self) -> int:
        """For how many steps the delay line keeps the values that the actuators applied."""
        return math.ceil(self.dead_time) - self.early

    @cached_property
    def actuators(self) -> list[Receiver]:
        """Each has no more memory than its link needs."""
        (link, sensors), receivers = self.links, []
        gate = sensors.only if self.gated else None
        if gate and gate.offsets.any() and self.dead_time:
            raise ControlNotImplemented(
                "dead_time cannot follow a controller that waits for a chain of measurements "
                "between its samples. Pass sensor_on_loss='hold' or timing='clock', or give the "
                "round trip to gamma alone"
            )
        for i, channel in enumerate(link.channels):
            rule = self.on_loss
            table = Timetable.of(channel.later(self.early), rule.planned > 0)
            if channel.steady and gate is None and not 0 < self._timeout < 1:
                rule = ZERO._replace(planned=rule.planned)
            elif self._timeout:
                table, rule = with_timers(table, self._timeout, gate, self.growth)
            if (size := len(channel.gammas) * rule.length) > _MOST_ENTRIES:
                raise ValueError(
                    f"on_loss must need at most {_MOST_ENTRIES} numbers in the actuator; got "
                    f"{size}. Use a shorter buffer or timeout, or a longer dt"
                )
            if share := self.dead_time % 1:  # the last values of one step act in the next
                late = np.maximum(table.events.offsets, 1 - share)
                purpose = "to time an input across dead_time"
                table = table.remembering(late, 1, purpose, "Round dead_time to whole steps")
            receivers.append(Receiver(link.signals(i), table, rule, f"actuator {i}"))
        return receivers

    @cached_property
    def sensors(self) -> list[Receiver]:
        link, receivers = self.links[1], []
        for i, channel in enumerate(link.channels):
            if self.gated:  # it must remember which of the commands under way exist
                table = Timetable.of(channel.as_a_chain())
                depth = max(actuator.table.channel.longest_delay for actuator in self.actuators)
                purpose = f"to remember {depth} steps of lost measurements"
                remedy = "Use sensor_on_loss='hold', or shorter delays"
                table = table.remembering(table.arrives[:, None], depth, purpose, remedy)
            else:
                table = Timetable.of(channel)
            rule = HOLD if self.sensor_on_loss == "hold" and not channel.steady else ZERO
            receivers.append(Receiver(link.signals(i), table, rule, f"sensor {i}"))
        return receivers

    @property
    def receivers(self) -> list[Receiver]:
        return self.actuators + self.sensors

    def fits(self) -> Iterator[Self]:
        """Networks with a fitted chain for each trace, whose order a design would exploit.

        Under "skip" one chain must stand for two traces, and it may be on either side.
        """
        pairs = [(self.gamma, self.sensor_gamma)]
        if self.skips and not self.gated and self.gamma.traces:
            both = with_both_latencies(self.gamma, self.sensor_gamma, self.length)[0]
            pairs = [(both, self.sensor_gamma.lossless())]
            if len(both.channels) == 1:
                sensor = self.sensor_gamma.only.repeating(np.asarray(both.only.latencies))
                pairs.append((self.gamma.lossless(), Bundle.of(sensor)))
        for pair in pairs:
            actuators, sensors = (link.changed(Channel.fitted) for link in self._rounded(*pair))
            yield replace(self, gamma=actuators, sensor_gamma=sensors)

    @cached_property
    def _clocks(self) -> list[int]:
        """For each of the actuators' receivers, the receiver whose events time its output."""
        count = len(self.actuators)
        return [count] * count if self.sensors[0].table.events.offsets.any() else [*range(count)]

    @cached_property
    def values(self) -> int:
        """How many values each actuator applies in a step, in turn."""
        offsets = [self.receivers[i].table.events.offsets for i in self._clocks]
        return 1 + max(own.shape[1] for own in offsets) if any(map(np.any, offsets)) else 1

    @property
    def mid_step(self) -> bool:
        """Whether the plant's input can change between two samples."""
        return bool(self.values > 1 or self._timeout % 1 or self.dead_time % 1)

    @property
    def commands(self) -> int:
        """How many numbers the controller sends."""
        return self.on_loss.width * len(self.gamma.owners)

    @property
    def on_time(self) -> bool:
        """Whether a measurement can reach the plant's input at once."""
        both = all(any((one.arrivals == 0).any() for one in link.channels) for link in self.links)
        return both and not self.dead_time

    @property
    def traces(self) -> list[Channel]:
        return self.gamma.traces + self.sensor_gamma.traces

    @property
    def packets(self) -> Array:
        """For each step of the first trace, the number of its packet in the log."""
        return np.asarray(self.traces[0].logged)

    @cached_property
    def length(self) -> int:
        """The steps after which the traces repeat together."""
        return math.lcm(*(trace.length for trace in self.traces))

    @cached_property
    def states(self) -> int:
        """The size of the links' joint chain."""
        return math.prod(len(receiver.table.chain) for receiver in self.receivers)

    @cached_property
    def chain(self) -> Chain:
        return reduce(Chain.product, (receiver.table.chain for receiver in self.receivers))

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        """The sets of entries that the traces have in the same step, and their schedule."""
        schedules = [receiver.table.schedule for receiver in self.receivers]
        listed = [np.resize(0 if own is None else own, self.length) for own in schedules]
        return distinct_rows(np.column_stack(listed))

    @cached_property
    def kinds(self) -> Steps:
        """Every kind of step, by mode and then by state of the chain."""
        sizes = [len(receiver.table.chain) for receiver in self.receivers]
        pairs = zip(self.modes[0].T, np.unravel_index(np.arange(self.states), sizes), strict=True)
        return self.steps([(mode[:, None] + state).ravel() for mode, state in pairs])

    def steps(self, kinds: Sequence[Array]) -> Steps:
        """The steps in which each receiver's timetable is in these kinds of step."""
        arrivals = [one.arrivals(own) for one, own in zip(self.receivers, kinds, strict=True)]
        if (measured := self.sensors[0].table.past) is not None:
            for i, receiver in enumerate(self.actuators):
                exists = measured[kinds[-1], receiver.table.events.ages[kinds[i]].T, 0]
                arrivals[i] = arrivals[i]._replace(came=arrivals[i].came & exists)
        clocks = np.column_stack([kinds[i] * (self.values > 1) for i in self._clocks])
        rows, timed = distinct_rows(clocks)
        tables = list(zip((self.receivers[i].table for i in self._clocks), rows.T, strict=True))

        def starts(offsets: list[Array]) -> Array:
            padded = (np.pad(own, ((0, 0), (self.values, 0))) for own in offsets)
            return np.dstack([own[:, -self.values :] for own in padded])

        now = starts([table.events.offsets[row] for table, row in tables])
        applied = timing = Timing(now, self.gamma.owners)
        if share := self.dead_time % 1:
            before = starts([np.asarray(table.past)[row, 1] for table, row in tables]) - 1
            both = snapped(np.hstack([before, now]) + share + 1) - 1
            timing = Timing(both.clip(0, 1), self.gamma.owners)
        return Steps(arrivals, applied, timing, timed)
