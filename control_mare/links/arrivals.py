"""From each packet's latency, in steps, to what comes in each step of a trace that repeats."""

import math

import numpy as np

from .._util import EPS, Array, distinct

LOST = -1  # the delay of a packet that does not come
MOST_DELAY = 10**9  # steps; more is a wrong unit
SAME_MOMENT = 1e-9  # steps; sums of latencies that differ by less differ by rounding
_SAME_RATIO = 1e-6  # ratios of periods that differ by less, relatively, differ by rounding
_MOST_USES = 4  # of each packet, so that all count equally; the work grows by this factor


def packets_by_step(packets: int, stride: float) -> Array:
    """Which packet of a log each step sends, if a step lasts ``stride`` of the log's periods.

    A loop that starts a little later meets other packets. So the steps pass through the log once
    for each such phase, and every packet counts. Each pass takes as long as the log did.
    """
    for uses in range(1, _MOST_USES + 1):
        if math.isclose(uses * stride, phases := round(uses * stride), rel_tol=_SAME_RATIO):
            spacing = 1 / uses
            break
    else:  # no simple ratio: each packet counts once or twice
        phases = math.ceil(stride)
        spacing = stride / phases
    moments = np.arange(math.ceil(packets / spacing) + 1)
    sent = np.floor((moments + _SAME_RATIO) * spacing).astype(int)
    sent = sent[np.argsort(moments % min(phases, len(moments)), kind="stable")]
    return sent[sent < packets]


def overtaken(latencies: Array) -> Array:
    """Flags for the packets that come, but no earlier than a newer one."""
    times = np.arange(len(latencies)) + latencies
    first_after = np.minimum.accumulate(np.r_[times.min() + len(times), times[:0:-1]])[::-1]
    tie = SAME_MOMENT + 4 * EPS * len(times)
    return np.isfinite(times) & (times >= first_after - tie)


def snapped(latencies: Array) -> Array:
    """The latencies, made whole where only the rounding of a sum keeps them from it."""
    whole = np.rint(latencies)
    return np.where((whole > 0) & np.isclose(latencies, whole, 0, SAME_MOMENT), whole, latencies)


def by_step(steps: Array, ranks: Array, length: int) -> Array:
    """For each step, the numbers of its events in the order of their ranks, after -1 to fill up."""
    order, counts = np.lexsort((ranks, steps)), np.bincount(steps, minlength=length)
    rows = np.full((length, max(counts.max(), 1)), -1)
    rows[steps[order], np.arange(len(order)) - np.cumsum(counts)[steps[order]]] = order
    return rows


def kinds_of_step(latencies: Array, order: Array) -> tuple[Array, Array]:
    """The distinct rows of `Channel.arrivals`, and their schedule.

    The latencies in ``order`` decide which packets are overtaken, and so do not count. A packet
    that is under way at the end arrives in a later repetition.
    """
    sent, length = np.flatnonzero(np.isfinite(latencies) & ~overtaken(order)), len(latencies)
    laps, steps = np.divmod(sent + np.floor(latencies[sent]).astype(np.int64), length)
    return distinct_rows(np.r_[latencies[sent], LOST][by_step(steps, sent - laps * length, length)])


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The rows that occur, and the index of each row among them: a quicker `numpy.unique`."""
    which = np.zeros(len(rows), dtype=int)
    for column in rows.T:
        values = np.unique(column)
        _, which = distinct(which * len(values) + np.searchsorted(values, column))
    found = np.empty((which.max() + 1, rows.shape[1]), rows.dtype)
    found[which] = rows
    return found, which
