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
_FAR = 10  # times the range of the other values, for a code that could be a measurement

# SCPI's infinity and not-a-number, and the largest numbers of single and double precision.
_SURE_CODES = [9.9e37, 9.91e37, 9.99999e37, 3.402823e38, 1.797693e308]
_LIKELY_CODES = np.array(
    [-127, -999, -999.9, -999.25]  # the first is from an unplugged DS18B20 thermometer
    + [sign * code for code in (6999, 7999, 9999, 99999, 999999) for sign in (1, -1)]
    + [code / scale for code in (32767, -32767, -32768, 65535) for scale in (1, 10, 100)]
    + [2**31 - 1, -(2**31), 2**32 - 1]
)
_LEAST_LATENCY_CODE = 9999  # a packet may well take 6999 ms
_HUGE = 1e20  # from here up, any value that stands far above the rest is likely a code


def without_cut_lines(table: Table, first: Sequence[int], last: Sequence[int]) -> Table:
    """Drop the first row if the file starts inside a number, and the last if it ends in one.

    Only a cut in one of the columns ``first``, or ``last``, matters.
    """
    if table.lines is None or table.line_word != "line" or len(table.cells) <= _FEWEST:
        return table
    kept = np.ones(len(table.cells), dtype=bool)
    ends = [(0, slice(_NEIGHBOURS))] if table.names is None and 0 in first else []
    for row, inward in [*ends, (-1, slice(None, -_NEIGHBOURS, -1))]:
        cells = np.column_stack([table.written(c, inward) for c in range(table.own_width)])
        column = max(np.flatnonzero(cells[0] != "").tolist(), default=-1) if row else 0
        if (not row or column in last) and _is_cut(cells, column, bool(row), table.raw_end):
            kept[row] = False
            warn(
                f"{table.place(row)}, the {'last' if row else 'first'}, looks cut off and is left "
                f"out: {table.title(column)} has {cells[0, column]!r}, unlike the lines next to it"
            )
    return table.keep(kept)


def _is_cut(cells: Array, column: int, at_end: bool, raw_end: bool) -> bool:
    """Whether the first cell lacks digits that the others have, or is short and far from them."""
    cell, *others = (text.replace(",", ".").replace("\u2212", "-") for text in cells[:, column])
    others = [other for other in others if NUMBER.fullmatch(other) and other.count(".") < 2]
    if len(others) < _FEWEST or not NUMBER.fullmatch(cell) or cell.count(".") > 1:
        return at_end and raw_end and re.fullmatch(r"[+-]|[+-]?[\d.]+[eE][+-]?", cell) is not None
    # The length of what follows the whole part: the point, the decimals and the exponent.
    own, *usual = (len(text.lstrip("+-0123456789")) for text in (cell, *others))
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff([float(text) for text in (cell, *others)]))
    far = len(cell) < len(others[0]) and bool(steps[0] > _JUMP * steps[1:].max() > 0)
    # A writer that pads with zeros prints a fixed number of decimals, and 2.0 for 2.
    padded = any(re.search(r"^[^:]*[.,]\d+0(?:[eE]|$)", text) for text in cells[1:].ravel())
    narrower = padded and own < min(usual) == max(usual)
    bare = own == 0 < min(usual) and (padded or any(other.endswith(".0") for other in others))
    torn = re.compile(r".*\.$" if at_end else r"\.|0\d")  # as in 12. and .34 and 05.6
    bare = bare or bool(torn.match(cell) and not any(map(torn.match, others)))
    if not at_end:
        return far or (bare and cell != "0")
    if not raw_end:  # a line end may have been added later, so ask for both signs
        return narrower and far
    # Other writers leave out a zero or two at the end, and seldom more.
    lacking = min(usual) - max(own, 1) > (
        0 if own < 2 and len(others) >= _MANY else 4 if own else 1
    )
    return far or narrower or bare or (lacking and not cell.endswith(".0"))


def is_among(values: Array, codes: Sequence[float] | Array) -> Array:
    """Flags for the values that equal a code, in double precision or in single."""
    with np.errstate(over="ignore"):
        both = np.r_[codes, np.asarray(codes, dtype=np.float32)]
    return np.isin(values, both[np.abs(both) <= np.fmax.reduce(np.abs(values))])


@np.errstate(all="ignore")
def overload_codes(values: Array, *, latency: bool = False) -> Array:
    """Flags for the values of a signal that an instrument writes in place of a reading."""
    size, likely = np.abs(values), is_among(values, _LIKELY_CODES)
    if not (likely | (size >= _HUGE)).any():
        return likely
    # The sure codes are printed with six digits or more.
    sure = np.any([np.abs(size / code - 1) < 2e-6 for code in _SURE_CODES], axis=0)
    if (size[size < _HUGE] < np.sqrt(_HUGE)).all():  # a signal that diverges passes in between
        likely |= size >= _HUGE
    if latency:
        likely &= values >= _LEAST_LATENCY_CODE
    rest = values[np.isfinite(values) & ~sure & ~likely]
    # An input that switches between two levels may well use 65535 for a third.
    if len(np.unique(rest)) < (1 if latency else 3):
        return sure
    if latency:
        return sure | (likely & (values > _FAR * rest.max()))
    distance = np.maximum(values - rest.max(), rest.min() - values)
    # A signal of one sign does not reach -999 or -127 by chance, so less of a distance will do.
    far = np.where((values < 0) & (rest.min() >= 0), 1, _FAR)
    return sure | (likely & (distance > far * np.ptp(rest)))


def announce_overload(table: Table, column: int, flags: Array) -> None:
    if flags.any():
        more = f", as on {flags.sum() - 1} more row(s)" if flags.sum() > 1 else ""
        what = "an overload or error code, and so for a missing value"
        warn(f"{table.cell(column, flags)} is taken for {what}{more}")
