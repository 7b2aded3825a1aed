"""What happens at the receiving end of a channel, in each kind of step."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._util import Array
from ..jump import Chain
from .arrivals import LOST, distinct_rows
from .channel import Channel


class Events(NamedTuple):
    """Each array is (kind of step, event), in the order of time. Unused events come first."""

    offsets: Array  # the share of the step that has gone by
    ages: Array  # how many steps ago the packet that comes was sent, or LOST if none comes
    places: Array  # where the receiver finds it: 0 for this step's, and else in its queue
    spent: Array  # the entries of its plan that are used up by then
    expires: Array  # flags for the events in which a watchdog's timer runs out

    @classmethod
    def of(cls, delays: Array) -> Self:
        """The packets with these delays, in steps, if the queue holds one from every step."""
        ages = np.floor(delays).astype(int)
        return cls(delays - ages, ages, ages, 0 * ages, np.zeros_like(ages, dtype=bool))

    def pick(self, index: Any) -> Self:
        return type(self)(*(column[index] for column in self))

    def then(self, others: Self) -> Self:
        return type(self)(*map(np.hstack, zip(self, others, strict=True)))

    def in_order(self) -> Self:
        """With each unused event at the time of the one before it."""
        return self._replace(offsets=np.maximum.accumulate(self.offsets, axis=1))


@dataclass(frozen=True, eq=False)
class Timetable:
    """A chain draws the kinds of step, or a schedule lists them."""

    channel: Channel  # whose losses with no memory come on top
    events: Events
    chain: Chain
    schedule: Array | None
    # (kind, 2): whether the step's packet joins the queue, and how many are then under way in it.
    queued: Array | None = None  # unless all do
    past: Array | None = None  # (kind, age, ...): what it remembers of so many steps ago

    @classmethod
    def of(cls, channel: Channel, planned: bool = False) -> Self:
        """A packet that is a plan spends an entry in each step on its way."""
        table = cls(channel, Events.of(channel.arrivals), channel.chain, channel.schedule)
        if channel.schedule is not None and channel.longest_delay:
            return table._with_a_short_queue(channel.schedule, planned)
        spent = planned * (table.events.ages - np.min(channel.waits))
        return replace(table, events=table.events._replace(spent=spent))

    @property
    def arrives(self) -> Array:
        """Flags for the kinds of step that offer a packet."""
        return (self.events.ages != LOST).any(axis=1)

    def _with_a_short_queue(self, schedule: Array, planned: bool) -> Self:
        """In an outage a trace's packets can be hundreds of steps late, but few of them ever act.

        So only those that will act join the queue.
        """
        ages, now = self.events.ages[schedule], np.arange(len(schedule))
        laps, sent = np.divmod(now[:, None] - np.maximum(ages, 0), len(now))
        spent = planned * (ages - np.resize(self.channel.waits, len(now))[sent])
        joins = np.isin(now, sent[ages > 0])
        before: Array = np.cumsum(joins) - joins
        places = before[:, None] - before[sent] - laps * joins.sum()
        queue = np.column_stack([joins, np.cumsum(joins - (ages > 0).sum(axis=1)) - laps.sum()])
        if places.max() == ages.max():  # it would be no shorter
            places, queue = ages, queue[:, :0]
        table, examples = self.told_apart_by(places, spent, queue)
        events = table.events._replace(places=places[examples], spent=spent[examples])
        return replace(table, events=events, queued=queue[examples] if queue.size else None)

    def with_kinds(self, kinds: Array, **changes: Any) -> Self:
        """The timetable with new kinds of step, each of which is like an old one."""
        queued = None if self.queued is None else self.queued[kinds]
        return replace(self, events=self.events.pick(kinds), queued=queued, **changes)

    def told_apart_by(self, *columns: Array) -> tuple[Self, Array]:
        """A trace's timetable whose kinds also differ in these columns, and a step of each kind."""
        assert self.schedule is not None
        schedule = distinct_rows(np.column_stack([self.schedule, *columns]))[1]
        examples = np.unique(schedule, return_index=True)[1]
        return self.with_kinds(self.schedule[examples], schedule=schedule), examples

    def remembering(self, facts: Array, depth: int, purpose: str, remedy: str) -> Self:
        """With kinds whose ``past`` has a row of facts for this step, and for each of the last few.

        The purpose and the remedy are for the message, should that take too many states.
        """
        rows, labels = distinct_rows(facts)
        if self.schedule is not None:
            past = np.transpose([np.roll(labels[self.schedule], age) for age in range(depth + 1)])
            table, examples = self.told_apart_by(past)
            return replace(table, past=rows[past[examples]])
        chain, kinds, memories = self.chain.with_memory(
            lambda past, kind: (int(labels[kind]), *past[:depth]), (0,) * depth, purpose, remedy
        )
        return self.with_kinds(kinds, chain=chain, past=rows[np.array(memories)])

    def draw(self, starts: Array, steps: int, random: np.random.Generator) -> tuple[Array, Array]:
        """The kinds of step, as (trial, time), and which signals get through.

        Those flags are (event, signal, trial, time). A trace begins at each trial's start.
        """
        channel = self.channel
        shape = self.events.ages.shape[1], channel.packets, len(starts), steps
        if self.schedule is None:
            kinds = self.chain.sample(len(starts), steps, random)
        else:
            kinds = self.schedule[(starts[:, None] + np.arange(steps)) % len(self.schedule)]
        at_random = channel.memoryless or not channel.certain
        chances = random.random(shape) if at_random else np.zeros(shape)
        return kinds, chances[:, channel.groups] < channel.gammas[:, None, None]

    def sample(self, steps: int, random: np.random.Generator) -> Array:
        """Flags for the steps of one run that bring a new packet, as (signal, time)."""
        kinds, passed = self.draw(np.zeros(1, dtype=int), steps, random)
        return (passed[-1] & self.arrives[kinds])[:, 0]
