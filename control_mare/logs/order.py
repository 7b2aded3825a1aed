"""Signs that a row does not follow the one above it: a broken index, or devices taking turns."""

import re
from collections.abc import Sequence

import numpy as np

from .._util import Array, DataError, warn
from .table import Table
from .words import LOSS, MISSING, SWITCHES

_WINDOW = 2000  # rows from the middle of a log, in which devices are sought
_FEWEST_TURNS = 3  # of each device, on average; fewer show no pattern
_MOSTLY = 0.8  # the share of rows that must fit a pattern, since a device may miss its turn
_NEARLY_ALL = 0.95  # the same, where only the pattern tells names from a relay's states
_FEWEST_SHARED = 15  # stamps; in fewer, such states may take turns by chance
_OFTEN = 0.4  # two devices in random order change on half the rows, and episodes on fewer
_APART = 5  # times its step over a whole turn, for a signal that jumps between devices
_DEVICE = re.compile(r"(?:.*[\W_])?(?:node|device|host|id|address)", re.IGNORECASE)


def is_shuffled(steps: Array) -> bool:
    """Whether a count or a time often falls, and has no usual step when it rises."""
    rises, falls = steps[steps > 0], (steps < 0).sum()
    if not rises.size or falls <= max(1, len(steps) / 4):
        return False
    return bool(np.mean(np.abs(rises / np.median(rises) - 1) < 0.25) <= 0.5)


def index_gaps(numbers: Array, starts: Array) -> Array:
    """Flags for the rows at which an index skips, repeats or falls within an episode."""
    steps, inside = np.diff(numbers), ~starts[1:]
    rises = steps[inside & (steps > 0)]
    usual = np.quantile(rises, 0.25, method="lower") if rises.size else 0
    return np.r_[False, inside & ~((steps > 0) & (steps <= 1.5 * usual))]


def index_breaks(numbers: Array | None, starts: Array) -> Array:
    """As `index_gaps`, for samples that must be in the order of time."""
    if numbers is None:
        return np.zeros_like(starts)
    steps = np.diff(numbers)[~starts[1:]]
    remedy = "Restore their order with sort_index(), or if it is right, reset_index(drop=True)"
    if is_shuffled(steps):
        raise DataError(
            f"the DataFrame's rows are shuffled, as by sort_values or sample: its index falls at "
            f"{(steps < 0).sum()} of {len(steps)} steps. {remedy}"
        )
    if steps.size and np.mean(steps < 0) > _MOSTLY:  # a file with its newest row first, turned over
        warn(f"the DataFrame's index falls, so its rows may be in reverse order. {remedy}")
        return index_gaps(-numbers, starts)
    return index_gaps(numbers, starts)


def check_one_device(
    table: Table, used: Sequence[int], times: Array | None = None, episode: int | None = None
) -> bool:
    """Refuse a log in which a column names devices that take turns, or warn if it only may.

    Returns whether it passed with no warning. The columns that are ``used`` hold no names.
    """
    start = max(len(table.cells) - _WINDOW, 0) // 2
    rows = slice(start, start + _WINDOW)
    for column in sorted(set(table.cells.columns) - set(used)):
        named = column == episode or _DEVICE.fullmatch(table.labels[column]) is not None
        if not named and table.cells[column].dtype.kind != "O":
            continue
        labels = np.array([str(cell)[:80] for cell in table.cells[column].iloc[rows]])
        names = [name for name in np.unique(labels).tolist() if _is_name(name, named)]
        changes = labels[1:] != labels[:-1]
        if not 2 <= len(names) <= len(labels) / _FEWEST_TURNS or changes.mean() <= _OFTEN:
            continue
        turns = f"from {table.place(start)} on, {names[:4]} take turns in {table.title(column)}"
        same = np.zeros_like(changes) if times is None else np.diff(times[rows]) == 0
        shared = same.sum() >= max(_FEWEST_TURNS if named else _FEWEST_SHARED, len(same) / 4)
        shared = shared and changes[same].mean() > _NEARLY_ALL  # each stamp, under several names
        if shared or (column == episode and changes.mean() > _MOSTLY):
            raise DataError(
                f"several devices are interleaved: {turns}. Keep the rows of one, or sort the "
                "rows by that column and then by time, and name it with episode="
            )
        cycles = np.mean(labels[len(names) :] == labels[: -len(names)])
        if min(changes.mean(), cycles) > _NEARLY_ALL or (named and column != episode):
            warn(f"several devices may be interleaved, but are read as one: {turns}. Keep one")
            return False
    return True


def _is_name(label: str, named: bool) -> bool:
    """A number names a device only in a column that is ``named`` for devices."""
    other = label.casefold() in {*MISSING, *SWITCHES} or LOSS.search(label)
    return not other and (named or re.match(r"\W*[^\W\d]", label) is not None)


@np.errstate(all="ignore")
def announce_zigzag(table: Table, times: Array, measured: Array) -> None:
    """Warn if rows share their stamps, and each is far nearer its like at the stamp before."""
    ticks = np.flatnonzero(np.diff(times) != 0)
    if len(ticks) < _FEWEST_TURNS or (turn := int(np.median(np.diff(ticks)))) < 2:
        return
    step, over_a_turn = (
        np.median(np.nan_to_num(np.abs(measured[lag:] - measured[:-lag])), axis=0)
        for lag in (1, turn)
    )
    # A smooth wave may repeat with each stamp too, but its steps are less than its spread.
    if ((step > _APART * over_a_turn) & (step > np.ma.masked_invalid(measured).std(axis=0))).any():
        warn(
            f"the rows are read as one record, but several devices may be interleaved: from "
            f"{table.place(0)} on, {turn} rows share each stamp, and the measurements jump to and "
            "fro between them. Keep the rows of one"
        )
