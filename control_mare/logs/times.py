"""From a table's clock times, dates and durations to seconds."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._util import Array
from ..data import import_pandas
from .numbers import SAMPLE, read_numbers, read_text
from .table import Table
from .words import DURATION

_YEAR_LAST = r"^(\d\d?)[-./](\d\d?)[-./](\d{4})"
_DURATION = rf"{DURATION}|-?\d+ days?|-?p(?:\d+d)?t(?:\d+h)?(?:\d+m)?(?:[\d.]+s)?"
_ZONE_NAME = r"(:\d\d(?:\.\d+)?(?: ?[AP]M)?) [A-Z]{3,5}( |$)"
_ENOUGH = 2000  # rows from all over a log, to tell its clock times from numbers
# YYYYMMDDhhmm, with or without seconds and their fraction.
_COMPACT = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)[Tt_ ]?([0-2]\d[0-5]\d)"
    r"(?:([0-5]\d)(\d{3})?)?(?:[.,](\d+))?"
)


def holds_clock_times(table: Table, column: int) -> bool:
    """Whether the column has dates, times of day or durations, and not plain numbers."""
    if (kind := table.cells[column].dtype.kind) != "O":
        return kind in "mM" or _is_compact(table, column)
    words = read_text(table, column, slice(None, None, len(table.cells) // _ENOUGH | 1))
    marks = words[words != ""].str.contains(r":|\d[-/]\d|\d\d?\.\d\d?\.\d|\d day|^-?p\d*d?t")
    return bool(marks.mean() >= 0.5) or _is_compact(table, column)


def _is_compact(table: Table, column: int) -> bool:
    """Whether every cell is a date and a time with no separators."""
    for rows in SAMPLE, slice(None):  # most columns fail at once
        words = read_text(table, column, rows)
        if not (stamps := words[words != ""].str.fullmatch(_COMPACT)).all():
            return False
    return not stamps.empty


def _as_iso(stamp: re.Match[str]) -> str:
    date, clock, second, *fraction = stamp.groups("")
    return f"{date}T{clock}{second or '00'}.{''.join(fraction) or 0}"


def read_durations(table: Table, column: int) -> Any:
    """The column as timedeltas, if it has those or their text, and else None."""
    if (cells := table.cells[column]).dtype.kind != "O":
        return cells if cells.dtype.kind == "m" else None
    words = read_text(table, column).replace("nat", "")
    if not words.str.fullmatch(_DURATION).any():
        return None
    iso = words.where(~words.str.contains("p", regex=False), words.str.upper())
    durations = import_pandas().to_timedelta(iso, errors="coerce")
    readable = durations.notna() & words.str.fullmatch(rf"{_DURATION}|\d+:\d\d:\d\d(?:\.\d+)?")
    table.refuse(column, (words != "") & ~readable, "is not a duration, as 0 days 00:00:01.5 is")
    return durations


def read_times(table: Table, column: int, beside: Sequence[int]) -> Array:
    """Numbers as they are, and clock times, date-times or durations as seconds."""
    pandas, cells = import_pandas(), table.cells[column]
    if not holds_clock_times(table, column):
        if cells.dtype.kind in "iuf" and table.lines is None:
            # Large integers, such as nanoseconds since 1970, keep their digits only as differences.
            return (cells - cells.min()).to_numpy(dtype=float, na_value=np.nan)
        return read_numbers(table, [column], beside=beside)[:, 0]
    parse = partial(pandas.to_datetime, errors="coerce", utc=True)
    # The usual form needs none of the tidying below, which is slow on a long log.
    is_iso = cells.dtype.kind == "O" and re.match(r"\d{4}-\d\d-\d\d", str(cells.iloc[0]))
    if is_iso and not (stamps := parse(cells, format="ISO8601")).hasnans:
        return _seconds(stamps)
    if (
        durations := cells if cells.dtype.kind == "M" else read_durations(table, column)
    ) is not None:
        return _seconds(durations)

    words = read_text(table, column).str.upper().replace("NAT", "")
    if _is_compact(table, column):
        words = words.str.replace(_COMPACT, _as_iso, regex=True)
    words, present = words.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True), words != ""
    if words[present].str.fullmatch(r"\d+:\d\d(?::\d\d)?(?:\.\d+)?").all():
        short = words.str.count(":") == 1
        if not words[short].str.contains(".", regex=False).any():
            table.refuse(column, short, "is ambiguous: hours or minutes. Write it as hh:mm:ss")
        clock = pandas.to_timedelta(words.where(~short, "0:" + words), errors="coerce")
        return _seconds(clock, wrap=3600 if short.any() else 86400)

    # pandas warns when it guesses a format or meets a zone's name, so it is left to do neither.
    words = words.str.replace(_ZONE_NAME, r"\1\2", regex=True)
    dated = (
        words.str.replace(_YEAR_LAST, order, regex=True) for order in (r"\3-\2-\1", r"\3-\1-\2")
    )
    readings = [parse(stamps, format="ISO8601") for stamps in dated]
    if all((reading.isna() & present).any() for reading in readings):
        readings += [parse(words, format="mixed", dayfirst=first) for first in (True, False)]
    # With day and month swapped, a midnight would look like a gap of a month.
    best = min(readings, key=lambda r: ((r.isna() & present).sum(), r.max() - r.min()))
    table.refuse(column, best.isna() & present, "is not a time, as 2024-12-31 23:59:59.5 is")
    undated = words[present].str.fullmatch(r"[\d:.]+ ?[AP]M").all()
    return _seconds(best, wrap=86400 if undated else None)


def _seconds(stamps: Any, wrap: int | None = None) -> Array:
    """The seconds since the earliest, on a clock that may start again after ``wrap`` of them."""
    since = (stamps - stamps.min()).dt.total_seconds()
    seconds = since.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if wrap:
        seconds[since.notna()] = np.unwrap(seconds[since.notna()], period=wrap)
    return seconds
