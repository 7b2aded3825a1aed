"""The receiving end of a link: the packets in flight, and what it puts out between them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from control.exception import ControlNotImplemented

from .._util import Array
from ..links import LOST, Channel, Timetable
from . import watchdog
from .rules import HOLD, ZERO, Rule
from .signal import Value, either, mapped, stacked, zeros

MOST_ENTRIES = 400  # of a plan, times its signals; an analysis then takes a minute
_FEW_TIMERS = 32  # with more, a chain that holds the one timer is quicker than a plan of copies


class Arrivals(NamedTuple):
    """What a link does in some steps side by side: one for each kind of step, or for each trial."""

    kinds: Array  # of the receiver's timetable
    came: Array  # (event, step): flags for the events that bring a packet
    passed: Array | None = None  # (event, signal, step): the losses with no memory, if drawn


@dataclass(frozen=True, eq=False)
class Receiver:
    """A small linear system whose state is a plan. The first entry of that is its output.

    Its memory is the packets in flight, the newest first, and then what is left of the plan.
    """

    signals: Array  # those of the loop that travel on its link
    table: Timetable
    rule: Rule
    name: str = "link"

    @classmethod
    def of(
        cls,
        signals: Array,
        channel: Channel,
        rule: Rule,
        name: str,
        gate: "Gate | None" = None,
        growth: float = 1.0,
    ) -> Self:
        """With no more memory than this link needs. The plant's ``growth`` is that in an outage."""
        table = Timetable.of(channel)
        if channel.steady and gate is None and (rule.timeout or 1) >= 1:
            rule = ZERO._replace(planned=rule.planned)
        elif rule.timeout is not None:
            table, rule = _with_timers(table, rule.timeout, gate, growth)
        if (size := len(signals) * max(rule.entries, rule.planned)) > MOST_ENTRIES:
            raise ValueError(
                f"on_loss must need at most {MOST_ENTRIES} numbers in the actuator; got {size}. "
                "Use a shorter buffer or timeout, or a longer dt"
            )
        return cls(signals, table, rule, name)

    @cached_property
    def in_flight(self) -> int:
        return len(self.signals) * self.rule.width * max(int(self.table.events.places.max()), 0)

    @cached_property
    def order(self) -> int:
        return self.in_flight + len(self.signals) * self.rule.kept

    def packet(self, sent: Value) -> Value:
        """Its own signals, from each entry of what is sent."""
        entries = np.arange(0, len(sent), len(sent) // self.rule.width)
        return sent[(entries[:, None] + self.signals).ravel()]

    def arrivals(self, kinds: Array, passed: Array | None = None) -> Arrivals:
        return Arrivals(kinds, self.table.events.ages[kinds].T != LOST, passed)

    def receive(
        self, arrivals: Arrivals, memory: Value, sent: Value, less: Value = None
    ) -> list[Value]:
        """Its plan at the sample, and after each event. ``less`` is taken off every packet."""
        packets, expires = stacked([sent, memory[: self.in_flight]]), self.table.events.expires
        plans = [self._padded(memory[self.in_flight :])]
        for event in range(len(arrivals.came)):
            offer = self._offer(packets, arrivals.kinds, event)
            offer = offer if less is None else offer - less
            plan = plans[-1]
            if expires[:, event].any():
                plan = either(
                    expires[arrivals.kinds, event], self._padded(plan[len(self.signals) :]), plan
                )
            plans.append(self.take(arrivals, event, offer, plan))
        return plans

    def take(self, arrivals: Arrivals, event: int, offer: Value, old: Value) -> Value:
        """The offer if its packet comes and gets through, and otherwise the old value."""
        came, channel = arrivals.came[event], self.table.channel
        if (channel.gammas == 1).all() or not came.any():
            return either(came, offer, old)
        if arrivals.passed is not None:
            return either(
                came * np.tile(arrivals.passed[event], (len(old) // len(self.signals), 1)),
                offer,
                old,
            )
        return old + (either(came, offer, old) - old).through(channel, f"{self.name} {event}")

    def advance(self, arrivals: Arrivals, memory: Value, sent: Value, plan: Value) -> Value:
        """Its memory at the next step."""
        in_flight = stacked([sent, memory])[: self.in_flight]
        if self.table.queued is not None:
            joins, under_way = self.table.queued[arrivals.kinds].T
            in_flight = either(joins > 0, in_flight, memory[: self.in_flight])
            # A free place takes the present packet. A stale one would dwarf a state that dies out.
            places = np.arange(self.in_flight) // len(sent)
            fresh = sent[np.arange(self.in_flight) % len(sent)]
            in_flight = either(places[:, None] < under_way, in_flight, fresh)
        return stacked([in_flight, plan[len(self.signals) * self.rule.moves_on :]])

    def _padded(self, entries: Value) -> Value:
        """A whole plan, in which zero follows these entries."""
        missing = len(self.signals) * self.rule.entries - len(entries)
        return stacked([entries, zeros(missing, entries)]) if missing else entries

    def _offer(self, packets: Value, kinds: Array, event: int) -> Value:
        """The plan that the packet of this event would set."""
        rule, events, m = self.rule, self.table.events, len(self.signals)
        if len(packets) == m and rule.entries == 1 and not rule.planned:
            return packets
        entries = np.arange(rule.entries)[:, None]
        if rule.planned:
            own = entries + events.first[kinds, event]
            filled = own < rule.planned
        else:
            own = 0 * entries
            filled = entries < (
                rule.entries if rule.timeout is None else events.lives[kinds, event]
            )
        sources, each = (
            rule.width * events.places[kinds, event] + own * filled,
            np.arange(len(kinds)),
        )

        def pick(M: Array) -> Array:
            picked = M.reshape(-1, m, *M.shape[1:])[sources.clip(0), :, each]
            return picked.swapaxes(1, 2).reshape(-1, *M.shape[1:])

        offer = mapped(pick, packets)
        return (
            offer
            if np.all(filled)
            else either(np.repeat(filled, m, axis=0), offer, zeros(len(offer), offer))
        )


class Gate(NamedTuple):
    """The sensors' link, where a command exists only if its measurement came."""

    rate: float  # at which those come, or 0 for a chain
    timed: bool  # they come between the samples


def _with_timers(
    table: Timetable, timeout: float, gate: Gate | None, growth: float
) -> tuple[Timetable, Rule]:
    """A watchdog's timetable, and the rule that goes with it."""
    channel, between = table.channel, bool(table.events.offsets.any())
    rate = channel.gammas.min() * (1.0 if gate is None else gate.rate)
    if watchdog.never_runs_out(table, timeout, rate, growth):
        return table, HOLD
    if (gate and gate.timed) or (gate and between and table.schedule is None):
        raise ControlNotImplemented(
            "a watchdog cannot time commands that come between the samples on a chain, if the "
            "controller also waits for its measurements. Pass sensor_on_loss='hold' or "
            "timing='clock', or give the round trip to gamma alone"
        )
    if table.schedule is not None:
        table = watchdog.on_a_schedule(table, timeout, certain=rate == 1)
        return table, Rule(int(table.events.lives.max()), False, timeout=timeout)
    long = timeout > _FEW_TIMERS and channel.shared and not channel.split
    if gate is None and (len(table.chain) > 1 or between or long):
        return watchdog.in_the_chain(table, timeout), Rule(1, False, timeout=timeout)
    if timeout % 1:
        table = watchdog.in_every_step(table, timeout)
    return table, Rule(math.ceil(timeout), moves_on=not timeout % 1)
