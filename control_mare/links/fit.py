"""The Markov chain that has every delay and outage of a record, as often as it was measured.

A record has, for each step, the delay of the newest packet that comes, or LOST. It repeats.
"""

import numpy as np

from .._util import Array
from .arrivals import LOST, snapped

MOST_STATES = 5000  # the transition matrix is dense, and this many take 200 MB
PARTS = 4  # of a step, by which a fit tells arrivals apart


def ages(record: Array) -> Array:
    """At each step, the whole steps since the newest packet taken was sent."""
    step, taken = np.arange(len(record)), record != LOST
    sent = step - np.floor(record).astype(int)
    return step - np.maximum.accumulate(np.where(taken, sent, sent[taken][-1] - len(record)))


def counted(record: Array) -> tuple[Array, Array]:
    """The chain's transition matrix, and the delay in each of its states."""
    age, part = ages(record), (PARTS * (record % 1)).astype(int)
    codes = (age + (record == LOST) * (age.max() + 1)) * PARTS + part
    _, first, states = np.unique(codes, return_index=True, return_inverse=True)
    if len(first) > MOST_STATES:
        raise ValueError(
            f"trace must need at most {MOST_STATES} states; got {len(first)}, for packets up to "
            f"{age.max()} steps old. Use a longer dt, or the trace itself as the link"
        )
    counts = np.zeros((len(first), len(first)))
    np.add.at(counts, (states, np.roll(states, -1)), 1)
    visits, example = counts.sum(axis=1), record[first]
    # A mean of the departures from one example is exact where all the delays agree.
    means = example + np.bincount(states, record - example[states]) / visits
    return counts / visits[:, None], snapped(means)


def without_worst_outage(record: Array, moments: Array) -> Array | None:
    """The record with that cut out, if it is rare. Steps with the same moment go together."""
    age = ages(record)
    age, record, moments = (np.roll(each, -age.argmax()) for each in (age, record, moments))
    usual = np.flatnonzero((age <= np.median(age)) & (record != LOST))
    if usual.size < 2 or usual[0] == 0:
        return None
    kept = record[~np.isin(moments, np.r_[moments[: usual[0]], moments[usual[-1] + 1 :]])]
    return None if (kept == LOST).all() else kept
