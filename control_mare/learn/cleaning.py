"""Leave out what is no measurement of the plant: copies, stale samples and spikes."""

import numpy as np

from .._util import TINY, Array
from ..data import TrajectoryData
from .least_squares import lengths, regress, size_weights, unexplained
from .regression import Regression

_DISTINCT = 0.7  # of the transitions must end at distinct values, or the sensor is a coarse one
_LEAST_STALE = 3  # repeats, beyond those that a coarse sensor would give
_FITTED = 5000  # the most transitions that the robust fit reads
_REFITS = 4
_INLYING = 3.0  # standard deviations, beyond which an error counts less in the robust fit
_OUTLYING = 6.0  # standard deviations, which normal noise passes once in 500 million samples
_EXTREME = 10.0  # times the 98th percentile of the errors, which heavy tails seldom reach
_MAD = 1.4826  # a normal standard deviation over the median size


def clean(record: TrajectoryData) -> tuple[Regression, tuple[str, ...]]:
    """The regression on the rest, and a note on each kind of transition that was left out."""
    regression = Regression(_without_copies(record))
    counts = {"copies of others": len(record) - len(regression.rows)}
    for cause, find in ("stale or saturated samples", _stale), ("spikes", _spikes):
        if regression.exact or regression.spare_samples <= regression.n + regression.m:
            break
        if (flags := find(regression)).any():
            counts[cause] = flags.sum()
            regression = Regression(_only(regression.given, regression.rows[~flags]))
    notes = (f"leaves out {k} transition(s): {cause}" for cause, k in counts.items() if k)
    return regression, tuple(notes)


def _only(record: TrajectoryData, rows: Array, joined: Array | None = None) -> TrajectoryData:
    """These transitions in this order. ``joined`` says which of them the next one continues."""
    joined = np.diff(rows) == 1 if joined is None else joined
    history, runs = np.arange(1 - record._depth, 0), np.split(rows, np.flatnonzero(~joined) + 1)
    episodes = [np.concatenate([*(run[:1, None] + history), run, run[-1:] + 1]) for run in runs]
    sizes = np.array([len(episode) for episode in episodes])
    return record._with(table=record._table[np.concatenate(episodes)], lengths=sizes)


def _without_copies(record: TrajectoryData) -> TrajectoryData:
    """Each transition once. Those of a shuffled buffer are put back in their episodes."""
    rows, p = record._transitions(), record._measured
    # A random sum stands for a measurement, and another for a transition.
    mix = np.random.default_rng(0).uniform(1, 2, record._table.shape[1])
    terms = record._table * (mix / np.nanmax(np.abs(record._table), axis=0).clip(TINY))
    keys = terms[:, :p].sum(axis=1)
    whole = keys[rows] + np.pi * keys[rows + 1] + terms[rows, p:].sum(axis=1)
    rows = rows[np.sort(np.unique(whole, return_index=True)[1])]
    if len(np.unique(keys[rows + 1])) < _DISTINCT * len(rows):
        return record
    if record.lags or len(record._lengths) <= len(record) / 2:
        return _only(record, rows) if len(rows) < len(record) else record
    starting_at = dict(zip(keys[rows].tolist(), rows.tolist(), strict=True))
    chained: dict[int, None] = {}
    for row in rows[np.argsort(np.isin(keys[rows], keys[rows + 1]), kind="stable")].tolist():
        while row is not None and row not in chained:
            chained[row], row = None, starting_at.get(keys[row + 1])
    rows = np.array(list(chained))
    return _only(record, rows, keys[rows[:-1] + 1] == keys[rows[1:]])


def _touching(regression: Regression, flags: Array) -> Array:
    """The transitions that use a sample at which a flagged transition ends."""
    ends = regression.rows[flags] + 1
    return np.isin(regression.rows, ends[:, None] + np.arange(-1, regression.depth))


def _stale(regression: Regression) -> Array:
    """A noisy signal does not repeat exactly, unless its sensor is coarse."""
    table, rows = regression.record._table[:, : regression.p], regression.rows
    steps, stale = np.abs(table[rows + 1] - table[rows]), np.zeros(len(rows), bool)
    for i in np.flatnonzero(steps.any(axis=0) & ~steps.all(axis=0)):
        moves = steps[steps[:, i] > 0, i]
        # A coarse sensor lands on its last level about as often as on any other, up or down.
        usual, repeats = np.median(moves), len(rows) - len(moves)
        by_chance = np.unique(np.round(moves / usual, 4), return_counts=True)[1].max() / 2
        if usual < 4 * moves.min() or repeats < _LEAST_STALE + 3 * by_chance:
            continue
        # With no noise, a lost command leaves an integrator where it was.
        data = regression.samples(rows[steps[:, i] > 0][:_FITTED])
        if np.std(unexplained(data.target[:, i], data.regressors)) > 1e-3 * usual:
            stale |= steps[:, i] == 0
    return _touching(regression, stale)


def _spikes(regression: Regression) -> Array:
    """A spike of a sensor, unlike a real shock, is undone in the next step."""
    some = regression.samples(regression.some_rows(_FITTED))
    # A fit that neither large samples nor large errors can tilt, by reweighted least squares.
    factors = weights = size_weights(some.regressors)
    for _ in range(_REFITS):
        fitted = regress(some.target * factors, some.regressors * factors)
        errors = np.abs(some.target - some.regressors @ fitted)
        scale = _MAD * np.median(errors, axis=0) + 1e-9 * lengths(some.target)
        factors = weights / np.maximum((errors / scale).max(axis=1, keepdims=True) / _INLYING, 1)

    blocks = map(regression.samples, regression.blocks)
    errors = np.concatenate([data.target - data.regressors @ fitted for data in blocks])
    sizes = np.abs(errors / scale).max(axis=1)
    outlying = sizes > _OUTLYING
    after = np.roll(errors, -1, axis=0) / scale
    echo = errors @ fitted[int(regression.fits_offset) :][: regression.p] / scale
    undone = np.sum((after + echo) ** 2 - after**2 / 2, axis=1) < 0
    spikes = _touching(regression, outlying & undone & (np.roll(regression.ages, -1) > 0))
    # Some shocks look undone by chance, and some spikes do not, so the majority decides for all.
    if np.sum(outlying & spikes) > np.sum(outlying & ~spikes):
        return spikes | outlying
    usual = np.maximum(np.quantile(sizes, 0.98), np.maximum(np.roll(sizes, 2), np.roll(sizes, -2)))
    # Rare losses are extreme too, and belong to a log that states them.
    return np.asarray(outlying & (sizes > _EXTREME * usual) & (regression.record._rates is None))
