"""The receiving end of a link: the packets in flight, and what it puts out between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._util import Array
from ..links import LOST, Rule, Timetable
from .signal import Value, either, mapped, stacked, zeros


class Arrivals(NamedTuple):
    """What a link does in some steps side by side: one for each kind of step, or for each trial."""

    kinds: Array  # of the receiver's timetable
    came: Array  # (event, step): flags for the events that bring a packet
    passed: Array | None = None  # (event, signal, step): the losses with no memory, if drawn

    @property
    def taken(self) -> Array:
        """Once the losses are drawn, flags for the new packets, as (signal, step)."""
        return (self.came[:, None] & np.asarray(self.passed)).any(axis=0)


@dataclass(frozen=True, eq=False)
class Receiver:
    """A small linear system whose state is a plan. The first entry of that is its output.

    Its memory is the packets in flight, the newest first, and then what is left of the plan.
    """

    signals: Array  # those of the loop that travel on its link
    table: Timetable
    rule: Rule
    name: str

    @cached_property
    def in_flight(self) -> int:
        return len(self.signals) * self.rule.width * max(int(self.table.events.places.max()), 0)

    @cached_property
    def order(self) -> int:
        return self.in_flight + len(self.signals) * self.rule.kept

    def arrivals(self, kinds: Array, passed: Array | None = None) -> Arrivals:
        return Arrivals(kinds, self.table.events.ages[kinds].T != LOST, passed)

    def receive(
        self, arrivals: Arrivals, memory: Value, sent: Value, less: Value = None
    ) -> tuple[list[Value], Value]:
        """Its output at the sample and after each event, and its memory at the next step.

        ``less`` is taken off the output, unless that is the zero that stands for a lost packet.
        """
        m, expires = len(self.signals), self.table.events.expires
        entries = np.arange(0, len(sent), len(sent) // self.rule.width)
        packet, queue = sent[(entries[:, None] + self.signals).ravel()], memory[: self.in_flight]
        packets, plan = stacked([packet, queue]), self._padded(memory[self.in_flight :])
        outputs = [plan[:m]]
        for event in range(len(arrivals.came)):
            if expires[:, event].any():
                plan = either(expires[arrivals.kinds, event], self._padded(plan[m:]), plan)
            offer = self._offer(packets, arrivals.kinds, event)
            if less is not None and not self.rule.kept:
                offer = offer - less[self.signals]
            plan = self.take(arrivals, event, offer, plan)
            outputs.append(plan[:m])
        if less is not None and self.rule.kept:
            outputs = [output - less[self.signals] for output in outputs]

        moved = packets[: self.in_flight]
        if self.table.queued is not None:
            joins, under_way = self.table.queued[arrivals.kinds].T
            places, rows = np.divmod(np.arange(self.in_flight), len(packet))
            # A free place takes the present packet. A stale one would dwarf a state that dies out.
            moved = either(joins > 0, moved, queue)
            moved = either(places[:, None] < under_way, moved, packet[rows])
        return outputs, stacked([moved, plan[m * self.rule.moves_on :]])

    def take(self, arrivals: Arrivals, event: int, offer: Value, old: Value) -> Value:
        """The offer if its packet comes and gets through, and otherwise the old value."""
        came, channel = arrivals.came[event], self.table.channel
        if channel.certain or not came.any():
            return either(came, offer, old)
        if arrivals.passed is None:
            return old + (either(came, offer, old) - old).through(channel, f"{self.name} {event}")
        passed = np.tile(arrivals.passed[event], (len(old) // len(self.signals), 1))
        return either(came * passed, offer, old)

    def _padded(self, entries: Value) -> Value:
        """A whole plan, in which zero follows these entries."""
        missing = len(self.signals) * self.rule.entries - len(entries)
        return stacked([entries, zeros(missing, entries)]) if missing else entries

    def _offer(self, packets: Value, kinds: Array, event: int) -> Value:
        """The plan that the packet of this event would set."""
        rule, events, m = self.rule, self.table.events, len(self.signals)
        if len(packets) == m and rule.entries == 1 and not rule.planned:
            return packets
        entries = np.arange(rule.entries)[:, None] + events.spent[kinds, event]
        sources = rule.width * events.places[kinds, event] + np.minimum(entries, rule.width - 1)

        def pick(M: Array) -> Array:
            picked = M.reshape(-1, m, *M.shape[1:])[sources.clip(0), :, np.arange(len(kinds))]
            return picked.swapaxes(1, 2).reshape(-1, *M.shape[1:])

        offer, left = mapped(pick, packets), np.repeat(entries < rule.length, m, axis=0)
        return offer if left.all() else either(left, offer, zeros(len(offer), offer))


def joined(receivers: Sequence[Receiver], outputs: Sequence[Value]) -> Value:
    """An output of each receiver, as one vector in the order of the signals."""
    if len(outputs) == 1:
        return outputs[0]
    return stacked(outputs)[np.argsort(np.concatenate([one.signals for one in receivers]))]
