"""A watchdog's timers, as events in a timetable.

Where the timetable knows which packets are taken, only the timer of the newest can run out. Where
they are lost at random on top of it, each offer starts a timer. A packet then fills the plan with
one copy for each timer that runs out in its life, and each such event drops a copy.
"""

import math
from dataclasses import replace

import numpy as np

from .._util import Array
from ..jump import MOST_STATES
from ..links import LOST, SAME_MOMENT, Events, Timetable, distinct_rows, snapped

_NEVER = 1e-30  # an outage's chance, times its growth, that leaves no digit in any moment

_Timers = tuple[float | None, float | None, float | None]


def never_runs_out(table: Timetable, timeout: float, rate: float, growth: float) -> bool:
    """Whether an outage as long as the timeout is too rare to count.

    Offers are taken at this ``rate``. The plant's second moment has this ``growth`` in a step.
    """
    if table.schedule is not None:
        offers = table.arrives[table.schedule].sum() * (timeout // len(table.schedule))
        if table.schedule.size > timeout > 2:  # the fewest offers in any stretch of that length
            counts = np.cumsum(np.tile(table.arrives[table.schedule], 2))
            offers = (counts[int(timeout) - 1 :] - counts[: 1 - int(timeout)]).min()
        return bool(
            rate < 1 and offers * math.log(1 - rate) + timeout * math.log(growth) < math.log(_NEVER)
        )
    missed, weight = growth * (1 - rate * table.arrives), table.chain.stationary
    for _ in range(min(int(timeout) - 1, MOST_STATES)):
        weight = (weight * missed) @ table.chain.transition
        if not _NEVER < weight.sum() < 1 / _NEVER:  # if it grows, no rule keeps the loop stable
            return bool(weight.sum() <= _NEVER or timeout > MOST_STATES)
    return timeout > MOST_STATES


def on_a_schedule(table: Timetable, timeout: float, certain: bool) -> Timetable:
    """For a trace. Its offers are ``certain`` if none is lost at random."""
    assert table.schedule is not None
    events, length = (
        Events(*(column[table.schedule] for column in table.events)),
        len(table.schedule),
    )
    steps, slots = np.nonzero(events.ages != LOST)
    offsets = events.offsets[steps, slots]
    times, ends = steps + offsets, snapped(offsets + timeout)
    laps, earlier = np.divmod(times - timeout + SAME_MOMENT, length)
    lives = np.arange(1, len(times) + 1) - laps * len(times) - np.searchsorted(times, earlier)
    runs_out = np.ones(len(times), dtype=bool)
    if certain:
        runs_out = timeout < np.diff(times, append=times[0] + length) - SAME_MOMENT
        lives = np.ones_like(lives)
    offers = Events(*(column[steps, slots] for column in events))._replace(lives=lives.astype(int))
    timers = _timers(ends[runs_out] % 1)
    at = np.r_[steps, (steps + ends.astype(int))[runs_out] % length]
    listed = Events(*map(np.concatenate, zip(offers, timers, strict=True)))

    order = np.lexsort((listed.offsets - SAME_MOMENT * listed.expires, at))  # a timer comes first
    at, counts = at[order], np.bincount(at, minlength=length)
    from_the_end = np.cumsum(counts)[at] - np.arange(len(at))
    by_step = _unused((length, counts.max()))
    for column, values in zip(by_step, listed, strict=True):
        column[at, -from_the_end] = values[order]
    by_step = by_step._replace(offsets=np.maximum.accumulate(by_step.offsets, axis=1))
    schedule = distinct_rows(np.column_stack([table.schedule, *by_step]))[1]
    examples = np.unique(schedule, return_index=True)[1]
    events = Events(*(column[examples] for column in by_step))
    return table.with_kinds(table.schedule[examples], events=events, schedule=schedule)


def in_every_step(table: Timetable, timeout: float) -> Timetable:
    """For offers that come only at the samples, and a timeout that ends between two."""
    timers = _timers(np.full((len(table.arrives), 1), timeout % 1))
    return replace(table, events=Events(*map(np.hstack, zip(table.events, timers, strict=True))))


def in_the_chain(table: Timetable, timeout: float) -> Timetable:
    """For a chain that knows which packets are taken. Its state then holds the timer too."""
    table = table.with_losses_in_the_chain()
    arrives, offsets = table.arrives.tolist(), table.events.offsets[:, 0].tolist()

    def update(timers: _Timers, kind: int) -> _Timers:
        """When it runs out before this step's packet and after it, and what is then left."""
        left, until = timers[2], offsets[kind] if arrives[kind] else 1.0
        before = left if left is not None and left < until - SAME_MOMENT else None
        left = offsets[kind] + timeout if arrives[kind] else None if before is not None else left
        left = None if left is None else round(left, 10)
        if left is None or left >= 1:
            return before, None, None if left is None else left - 1
        return before, left, None

    chain, kinds, memories = table.chain.with_memory(
        update, (None, None, None), f"a timeout of {timeout:g} steps", "Use a longer dt, or 'hold'"
    )
    before, after, _ = (_timers(column[:, None]) for column in np.array(memories, dtype=float).T)
    table = table.with_kinds(kinds, chain=chain)
    events = Events(*map(np.hstack, zip(before, table.events, after, strict=True)))
    used = (events.expires | (events.ages != LOST)).any(axis=0)
    events = events._replace(offsets=np.maximum.accumulate(events.offsets, axis=1))
    return replace(table, events=Events(*(column[:, used] for column in events)))


def _unused(shape: tuple[int, ...]) -> Events:
    return Events(*map(np.copy, Events.of(np.full(shape, float(LOST)))))


def _timers(offsets: Array) -> Events:
    """Events in which a timer runs out, wherever the offset is not NaN."""
    return _unused(offsets.shape)._replace(
        offsets=np.nan_to_num(offsets), expires=~np.isnan(offsets)
    )
