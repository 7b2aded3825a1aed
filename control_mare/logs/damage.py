"""Cells that read as numbers and are no measurements: cut ones, and overload codes."""

import re
from collections.abc import Sequence

import numpy as np

from .._util import Array, warn
from .table import Table
from .words import NUMBER

_NEIGHBOURS = 200  # rows that show how a column is written, and how fast it moves
_FEWEST = 4  # of those; fewer show no pattern
_MANY = 30  # of those; among so many with one decimal, 96% of logs have a whole number
_JUMP = 5  # times the largest step of the neighbours, for a number that is only short
_ODD_JUMP = 1.5  # the same, for one that also lacks the decimal mark that they all have
_FAR = 10  # times the range of the other values, for a code that could be a measurement

# SCPI's infinity and not-a-number, and the largest numbers of single and double precision.
_SURE_CODES = np.array([9.9e37, 9.91e37, 9.99999e37, 3.402823e38, 1.797693e308])
_LIKELY_CODES = np.array(
    [10.0**digits - last for digits in range(3, 11) for last in (1, 0.1, 0.01, 0.001)]
    + [2.0**bits - last for bits in (15, 16, 31, 32) for last in (0, 1)]
    + [(2**bits - last) / scale for bits in (15, 16) for last in (0, 1) for scale in (10, 100)]
    + [1e9, 1e10, 999.25, 6999, 7999]  # the last three are from well logs and field loggers
)
_LEAST_LATENCY_CODE = 9999  # a packet may well take 999 ms
_HUGE = 1e20  # from here up, any value that stands far above the rest is likely a code
_NEGATIVE_CODES = [-99, -99.9, -99.99, -127]  # the last is from an unplugged DS18B20 thermometer


def without_cut_lines(table: Table, first: Sequence[int], last: Sequence[int]) -> Table:
    """Drop the first row if the file starts inside a number, and the last if it ends in one.

    Only a cut in one of the columns ``first``, or ``last``, matters.
    """
    if table.lines is None or table.line_word != "line" or len(table.cells) <= _FEWEST:
        return table
    kept = np.ones(len(table.cells), dtype=bool)
    head, tail = (
        table.cells.iloc[rows, : table.own_width].to_numpy()
        for rows in (slice(_NEIGHBOURS), slice(None, -_NEIGHBOURS, -1))
    )
    end = max(np.flatnonzero(tail[0] != "").tolist(), default=-1)
    if table.raw_start and 0 in first and _lost_its_start(head[0, 0], head[1:, 0], _padded(head)):
        kept[0] = False
        _announce(table, 0, 0, "first")
    if end in last and _lost_its_end(tail[0, end], tail[1:, end], _padded(tail), table.raw_end):
        kept[-1] = False
        _announce(table, len(kept) - 1, end, "last")
    return table if kept.all() else table.keep(kept)


def _announce(table: Table, row: int, column: int, which: str) -> None:
    warn(
        f"{table.place(row)}, the {which}, looks cut off and is left out: {table.title(column)} "
        f"has {table.cells[column].iloc[row]!r}, unlike the lines next to it"
    )


def _padded(cells: Array) -> bool:
    """Whether the writer pads decimals with zeros, and so prints a fixed number of them."""
    return any(re.search(r"^[^:]*[.,]\d+0(?:[eE]|$)", cell) for cell in cells[1:].ravel())


def _form(cell: str) -> tuple[int, int]:
    """The lengths of a number's decimals and of its exponent, each with its mark."""
    match = re.fullmatch(r"[^.,eE]*([.,]\d*)?([eE].*)?", cell)
    return (len(match[1] or ""), len(match[2] or "")) if match else (0, 0)


def _numbers(cells: Array) -> list[str]:
    return [cell for cell in cells if NUMBER.fullmatch(cell) and len(re.findall("[.,]", cell)) < 2]


def _lacks_mark(cell: str, forms: set[tuple[int, int]]) -> bool:
    return not _form(cell)[0] and all(decimals for decimals, _ in forms)


def _jumps(cell: str, others: list[str], forms: set[tuple[int, int]]) -> bool:
    """Whether a short number is too far from its neighbour for a sample."""
    if not _numbers(np.array([cell])):
        return False
    values = [float(c.replace(",", ".").replace("\u2212", "-")) for c in (cell, *others)]
    with np.errstate(all="ignore"):
        steps = np.abs(moves := np.diff(values))
        # From an initial state such as 0 or 10, the next step is the next largest.
        settles = cell == "0" or (moves[0] * moves[1] > 0 and steps[1] == steps[1:].max())
        if not settles and _lacks_mark(cell, forms):
            return bool(steps[0] > _ODD_JUMP * steps[1:].max())
        return len(cell) < len(others[0]) and bool(steps[0] > _JUMP * steps[1:].max() > 0)


def _lost_its_start(cell: str, column: Array, padded: bool) -> bool:
    if not cell or len(others := _numbers(column)) < _FEWEST or not NUMBER.fullmatch(cell):
        return False
    forms = set(map(_form, others))
    odd_start = re.compile(r"[+-]?(?:[.,]|0\d)")
    if odd_start.match(cell) and not any(map(odd_start.match, others)):
        return True
    # A writer that prints 2.0 would not print a bare 2.
    marked = padded or any(re.search(r"[.,]0$", other) for other in others)
    if marked and _lacks_mark(cell, forms) and cell != "0":
        return True
    return _jumps(cell, others, forms)


def _lost_its_end(cell: str, column: Array, padded: bool, raw_end: bool) -> bool:
    if len(others := _numbers(column)) < _FEWEST:
        return False
    forms = set(map(_form, others))
    if raw_end and re.fullmatch(r"[+-]|[+-]?[\d.,]+[eE][+-]?", cell):
        return True
    if not NUMBER.fullmatch(cell):
        return False
    narrower = padded and len(forms) == 1 and _form(cell) < min(forms)
    if not raw_end:  # a line end may have been added later, so ask for both signs
        return narrower and _jumps(cell, others, forms)
    if all(exponent for _, exponent in forms) and not _form(cell)[1] and cell.strip("0.,"):
        return True
    # A writer that drops the mark of a whole number would have done so before, in most logs.
    telling = len(others) >= _MANY or max(forms)[0] > 2 or any(o[-1] == "0" for o in others)
    if telling and _lacks_mark(cell, forms):
        return True
    bare_mark = cell.endswith(".") and not any(other.endswith(".") for other in others)
    # Numbers printed in full differ in length by a digit or two, and seldom by more.
    far_fewer = 1 < _form(cell)[0] < min(forms)[0] - 4 and not re.search(r"[.,]0$", cell)
    return narrower or bare_mark or far_fewer or _jumps(cell, others, forms)


@np.errstate(all="ignore")
def overload_codes(values: Array, *, latency: bool = False) -> Array:
    """Flags for the values of a signal that an instrument writes in place of a reading."""
    size = np.abs(values)
    codes = np.zeros(len(values), dtype=bool)
    for code in _SURE_CODES:
        codes |= np.abs(size / code - 1) < 2e-6  # they are printed with six digits or more
    likely = np.isin(size, [_LIKELY_CODES, _LIKELY_CODES.astype(np.float32)])
    likely |= np.isin(values, _NEGATIVE_CODES)
    if (size[size < _HUGE] < np.sqrt(_HUGE)).all():  # a signal that diverges passes in between
        likely |= size >= _HUGE
    if latency:
        likely &= values >= _LEAST_LATENCY_CODE
    if not likely.any():
        return codes
    rest = values[np.isfinite(values) & ~codes & ~likely]
    if latency:
        return codes | (likely & (values > _FAR * rest.max())) if rest.size else codes
    if len(np.unique(rest)) < 3:  # an input that switches between levels may well use 65535
        return codes
    distance = np.maximum(values - rest.max(), rest.min() - values)
    # A signal of one sign does not reach -999 or -127 by chance, so less of a distance will do.
    far = np.where((values < 0) & (rest.min() >= 0), 1, _FAR)
    return codes | (likely & (distance > far * np.ptp(rest)))


def announce_overload(table: Table, column: int, flags: Array) -> None:
    if flags.any():
        row = int(np.argmax(flags))
        more = f", as on {flags.sum() - 1} more row(s)" if flags.sum() > 1 else ""
        warn(
            f"{table.place(row)}, {table.title(column)}: {str(table.cells[column].iloc[row])!r} "
            f"is taken for an overload or error code, and so for a missing value{more}"
        )
