"""A watchdog's timers, as events in a timetable.

Where the timetable knows which packets are taken, only the timer of the newest can run out. Where
they are lost at random on top of it, each offer starts a timer. A packet then fills the plan with
one copy for each timer that runs out in its life, and each such event drops a copy.
"""

import math
from dataclasses import replace

import numpy as np
from control.exception import ControlNotImplemented

from .._util import Array
from ..jump import MOST_STATES
from ..links import HOLD, LOST, SAME_MOMENT, Channel, Events, Rule, Timetable, by_step, snapped

_NEVER = 1e-30  # an outage's chance, times its growth, that leaves no digit in any moment
_FEW_TIMERS = 32  # with more, a chain that holds the one timer is quicker than a plan of copies

_Timers = tuple[float | None, float | None, float | None]


def with_timers(
    table: Timetable, timeout: float, gate: Channel | None, growth: float
) -> tuple[Timetable, Rule]:
    """A watchdog's timetable, and the rule that goes with it.

    If there is a ``gate``, a command exists only if its measurement came over that link. The
    plant's second moment has this ``growth`` in a step with no input.
    """
    channel, between = table.channel, bool(table.events.offsets.any())
    rate = channel.gammas.min() * (gate.gammas[0] * gate.memoryless if gate else 1.0)
    if _never_runs_out(table, timeout, rate, growth):
        return table, HOLD
    if gate and (gate.offsets.any() or (between and table.schedule is None)):
        raise ControlNotImplemented(
            "a watchdog cannot time commands that come between the samples on a chain, if the "
            "controller also waits for its measurements. Pass sensor_on_loss='hold' or "
            "timing='clock', or give the round trip to gamma alone"
        )
    if table.schedule is not None:
        return _on_a_schedule(table, table.schedule, timeout, certain=rate == 1)
    long = timeout > _FEW_TIMERS and channel.shared and not channel.split
    if gate is None and (len(table.chain) > 1 or between or long):
        return _in_the_chain(Timetable.of(channel.as_a_chain()), timeout), HOLD
    if share := timeout % 1:  # offers come only at the samples, so a timer ends in every step
        timers = _timers(np.full((len(table.arrives), 1), share))
        table = replace(table, events=table.events.then(timers))
    return table, Rule(math.ceil(timeout), moves_on=not share)


def _never_runs_out(table: Timetable, timeout: float, rate: float, growth: float) -> bool:
    """Whether an outage as long as the timeout is too rare to count, if offers pass at a rate."""
    if table.schedule is not None:
        offers = table.arrives[table.schedule].sum() * (timeout // len(table.schedule))
        if table.schedule.size > timeout > 2:  # the fewest offers in any stretch of that length
            counts = np.cumsum(np.tile(table.arrives[table.schedule], 2))
            offers = (counts[int(timeout) - 1 :] - counts[: 1 - int(timeout)]).min()
        return rate < 1 and offers * np.log(1 - rate) + timeout * np.log(growth) < np.log(_NEVER)
    missed, weight = growth * (1 - rate * table.arrives), table.chain.stationary
    for _ in range(min(int(timeout) - 1, MOST_STATES)):
        weight = (weight * missed) @ table.chain.transition
        if not _NEVER < weight.sum() < 1 / _NEVER:  # if it grows, no rule keeps the loop stable
            return bool(weight.sum() <= _NEVER or timeout > MOST_STATES)
    return timeout > MOST_STATES


def _on_a_schedule(
    table: Timetable, schedule: Array, timeout: float, certain: bool
) -> tuple[Timetable, Rule]:
    """For a trace. Its offers are ``certain`` if none is lost at random."""
    steps, slots = np.nonzero(table.events.ages[schedule] != LOST)
    offers, length = table.events.pick((schedule[steps], slots)), len(schedule)
    times, ends = steps + offers.offsets, snapped(offers.offsets + timeout)
    copies, runs_out = np.ones_like(steps), np.ones(len(steps), dtype=bool)
    if certain:
        runs_out = timeout < np.diff(times, append=times[0] + length) - SAME_MOMENT
    else:  # one for each offer in the last timeout
        laps, earlier = np.divmod(times - timeout + SAME_MOMENT, length)
        first = laps.astype(int) * len(times) + times.searchsorted(earlier)
        copies += np.arange(len(times)) - first
    listed = offers._replace(spent=copies.max() - copies).then(_timers(ends[runs_out] % 1))
    at = np.r_[steps, (steps + ends.astype(int))[runs_out] % length]
    rows = by_step(at, listed.offsets - SAME_MOMENT * listed.expires, length)  # a timer comes first
    events = listed.then(_timers(np.array([np.nan]))).pick(rows).in_order()
    table, examples = table.told_apart_by(*events)
    return replace(table, events=events.pick(examples)), Rule(int(copies.max()), moves_on=False)


def _in_the_chain(table: Timetable, timeout: float) -> Timetable:
    """For a chain that knows which packets are taken. Its state then holds the timer too."""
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
    events = before.then(table.events.pick(kinds)).then(after).in_order()
    used = (events.expires | (events.ages != LOST)).any(axis=0)
    return replace(table, chain=chain, events=events.pick((..., used)))


def _timers(offsets: Array) -> Events:
    """Events in which a timer runs out, wherever the offset is not NaN. The others are unused."""
    unused = Events.of(np.full(offsets.shape, float(LOST)))
    return unused._replace(offsets=np.nan_to_num(offsets), expires=~np.isnan(offsets))
