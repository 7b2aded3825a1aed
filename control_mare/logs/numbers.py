"""From a table's cells to numbers, times and flags. A missing value becomes NaN."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from .._util import Array, DataError, warn
from ..data import import_pandas
from .damage import announce_overload
from .table import Table
from .words import DURATION, FLAGS, MISSING, OVERLOAD, PREFIXES, QUANTITY, SWITCHES

_PLAIN = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)"
_YEAR_LAST = r"^(\d\d?)[-./](\d\d?)[-./](\d{4})"
_DURATION = rf"{DURATION}|-?\d+ days?|-?p(?:\d+d)?t(?:\d+h)?(?:\d+m)?(?:[\d.]+s)?"
_ZONE_NAME = r"(:\d\d(?:\.\d+)?(?: ?[AP]M)?) [A-Z]{3,5}( |$)"
# YYYYMMDDhhmm, with or without seconds and their fraction.
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)[Tt_ ]?([0-2]\d)([0-5]\d)"
    r"(?:([0-5]\d)(\d{3})?)?(?:[.,](\d+))?"
)
_HALF_DAY = r"^(\d\d?)(:\d\d)(:\d\d(?:\.\d+)?)? ?([AP])M$"
_CONTINUOUS = 10  # the most by which neighbours differ, as a factor; the other reading has 100


def _grouped(mark: str) -> str:
    """The pattern of a whole number with this mark between its thousands."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


def read_labels(table: Table, column: int) -> Any:
    """The cells as strings, just as they are written."""
    cells = table.cells[column]
    # A dtype given as a Python type would make pandas silence all UserWarnings for a moment.
    words = cells.astype(import_pandas().api.types.pandas_dtype(str))
    return words.where(cells.notna(), "").str.strip()


def read_text(table: Table, column: int) -> Any:
    """The cells as lower-case strings, with every missing value empty."""
    words = read_labels(table, column).str.lower()
    return words.where(~words.isin(MISSING), "").str.replace("\u2212", "-")


def refuse(table: Table, column: int, flags: Any, reason: str) -> NoReturn:
    row = int(np.argmax(np.asarray(flags)))
    value = str(table.cells[column].iloc[row])
    raise DataError(f"{table.place(row)}, {table.title(column)}: {value!r} {reason}")


def read_numbers(
    table: Table, columns: Sequence[int], *, beside: Sequence[int] = (), signals: bool = False
) -> Array:
    """The columns as (row, column). They share a decimal mark, also with those ``beside`` them.

    A column of ``signals`` may be a switch, such as true and false, and may say "overload".
    """
    written = [c for c in (*columns, *beside) if table.cells[c].dtype.kind not in "biuf"]
    words = {c: read_text(table, c) for c in written}
    if signals:
        words = {c: _signal_words(table, c, word) for c, word in words.items()}
    commas = {c: w.str.contains(",", regex=False) for c, w in words.items()}
    commas = {c: flags for c, flags in commas.items() if flags.any()}
    certain = any(
        (flags & ~words[c].str.fullmatch(_grouped(","))).any() for c, flags in commas.items()
    )
    for c, word in words.items() if commas else ():
        points = word.str.contains(".", regex=False)
        in_doubt = c in commas or word[points].str.fullmatch(_grouped(".")).all()
        if points.any() and in_doubt and (certain or c in commas):
            flags = commas[c] if c in commas and commas[c].sum() <= points.sum() else points
            refuse(
                table, c, flags,
                "is ambiguous, since the log has both points and commas in its numbers. Save it "
                "with one decimal mark and no thousands separator",
            )  # fmt: skip
    if commas and table.decimal_point:
        refuse(
            table, *next(iter(commas.items())),
            "is ambiguous: other numbers have decimal points, so the comma may part two values "
            "or mark thousands. Print one value after each label, with no comma in it",
        )  # fmt: skip
    if commas and not certain:
        points = any(word.str.contains(".", regex=False).any() for word in words.values())
        if points or not table.decimal_comma:
            refuse(
                table, *next(iter(commas.items())),
                "is ambiguous: the comma may mark decimals or thousands. Save the log with "
                "decimal points and no thousands separator",
            )  # fmt: skip

    values = np.empty((len(table.cells), len(columns)))
    for i, c in enumerate(columns):
        if c in words:
            values[:, i] = _floats(table, c, words[c].str.replace(",", ".", regex=False))
            _refuse_thousands(table, c, words[c], values[:, i])
            if table.units.get(c) in PREFIXES:
                warn(
                    f"{table.title(c)} has {table.units[c]!r} after its numbers, which is dropped "
                    "like any unit. If it is a multiplier, scale the values yourself"
                )
        else:
            values[:, i] = table.cells[c].to_numpy(dtype=float, na_value=np.nan)
    values[np.isinf(values)] = np.nan
    return values


@np.errstate(all="ignore")
def _refuse_thousands(table: Table, column: int, words: Any, values: Array) -> None:
    """Refuse a column such as 987, 996, 1.004, which is continuous only if the mark groups."""
    if not words[:100].str.fullmatch(form := rf"{_grouped('.,')}|[+-]?\d{{0,3}}").all():
        return
    marked = words.str.contains("[.,]").to_numpy(dtype=bool)
    used = np.abs(values) > 0
    jumps = np.abs(np.diff(np.log(np.abs(np.where(marked, 1000 * values, values)[used]))))
    jumps = jumps[np.diff(marked[used])]
    if not jumps.size or np.median(jumps) > np.log(_CONTINUOUS):
        return
    if words.str.fullmatch(form).all() and (np.abs(values[used & ~marked]) != 999).any():  # a code
        refuse(
            table, column, marked,
            "is ambiguous: beside whole numbers just below 1000, its mark seems to part thousands "
            "and not decimals. Save the log with no thousands separator",
        )  # fmt: skip


def _signal_words(table: Table, column: int, words: Any) -> Any:
    if (words.isin(SWITCHES) | (words == "")).all():
        return words.replace(SWITCHES)
    overloaded = words.isin(OVERLOAD)
    announce_overload(table, column, overloaded.to_numpy())
    return words.where(~overloaded, "")


def _floats(table: Table, column: int, words: Any) -> Array:
    wrong = ~(words.str.fullmatch(_PLAIN) | (words == ""))
    if wrong.any():
        if column in table.units and QUANTITY.fullmatch(words[wrong].iloc[0]):
            reason = f"is not in {table.units[column]}, as the rest are. Write them in one unit"
            refuse(table, column, wrong, reason)
        refuse(table, column, wrong, "is not a number. Correct it, or empty it to mark it missing")
    return words.where(words != "", "nan").to_numpy(dtype=object).astype(float)


def read_flags(table: Table, column: int) -> Array:
    words = read_text(table, column).replace(FLAGS).str.replace(",", ".", regex=False)
    wrong = ~words.str.fullmatch(r"(?:[01](?:\.0*)?)?")
    if wrong.any():
        refuse(table, column, wrong, "must be 1 or true (arrived), or 0 or false (lost)")
    return _floats(table, column, words)


def holds_clock_times(table: Table, column: int) -> bool:
    """Whether the column has dates, times of day or durations, and not plain numbers."""
    if _is_compact(table, column):
        return True
    if (kind := table.cells[column].dtype.kind) in "mMbiuf":
        return kind in "mM"
    words = read_text(table, column)
    marks = words[words != ""].str.contains(r":|\d[-/]\d|\.\d+\.|\d day|^-?p\d*d?t")
    return bool(marks.mean() >= 0.5)


def _is_compact(table: Table, column: int) -> bool:
    """Whether every cell is a date and a time with no separators."""
    cells = (str(cell).strip() for cell in table.cells[column].dropna())
    stamps = (_COMPACT.fullmatch(cell) for cell in cells if cell.lower() not in MISSING)
    return next(stamps, None) is not None and all(stamps)


def _with_separators(stamp: re.Match[str]) -> str:
    year, month, day, hour, minute, second, *fraction = stamp.groups("")
    return f"{year}-{month}-{day} {hour}:{minute}:{second or '00'}.{''.join(fraction) or 0}"


def _on_24_hours(time: re.Match[str]) -> str:
    return f"{int(time[1]) % 12 + 12 * (time[4] == 'P')}{time[2]}{time[3] or ':00'}"


def read_durations(table: Table, column: int) -> Any:
    """The column as timedeltas, if it has those or their text, and else None."""
    cells = table.cells[column]
    if cells.dtype.kind in "mMbiuf":
        return cells if cells.dtype.kind == "m" else None
    words = read_text(table, column)
    words = words.where(words != "nat", "")
    if not words.str.fullmatch(_DURATION).any():
        return None
    words = words.where(~words.str.contains("p", regex=False), words.str.upper())
    durations = import_pandas().to_timedelta(words, errors="coerce")
    readable = words.str.lower().str.fullmatch(rf"{_DURATION}|\d+:\d\d:\d\d(?:\.\d+)?")
    if (wrong := (words != "") & (durations.isna() | ~readable)).any():
        refuse(table, column, wrong, "is not a duration. Write it as 0 days 00:00:01.5")
    return durations


def read_times(table: Table, column: int, beside: Sequence[int]) -> Array:
    """Numbers as they are, and clock times, date-times or durations as seconds."""
    pandas, cells = import_pandas(), table.cells[column]
    if cells.dtype.kind in "mM":
        return _seconds(cells)
    compact = _is_compact(table, column)
    if cells.dtype.kind in "iuf" and not compact:
        # Large integers, such as nanoseconds since 1970, keep their digits only as differences.
        return (cells - cells.min()).to_numpy(dtype=float, na_value=np.nan)
    words = read_text(table, column).str.upper()
    words = words.where(words != "NAT", "")
    present = words != ""
    if not holds_clock_times(table, column):
        return read_numbers(table, [column], beside=beside)[:, 0]
    if (durations := read_durations(table, column)) is not None:
        return _seconds(durations)

    if compact:
        words = words.str.replace(_COMPACT, _with_separators, regex=True)
    words = words.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    words = words.str.replace(_HALF_DAY, _on_24_hours, regex=True)
    if words[present].str.fullmatch(r"\d+:\d\d(?::\d\d)?(?:\.\d+)?").all():
        short = words.str.count(":") == 1
        if short.any() and not words[short].str.contains(".", regex=False).any():
            refuse(table, column, short, "is ambiguous: hours or minutes. Write it as hh:mm:ss")
        seconds = _seconds(pandas.to_timedelta(words.where(~short, "0:" + words), errors="coerce"))
        known = ~np.isnan(seconds)
        seconds[known] = np.unwrap(seconds[known], period=3600 if short.any() else 86400)
        return seconds

    # pandas warns when it guesses a format or meets a zone's name, so it is left to do neither.
    words = words.str.replace(_ZONE_NAME, r"\1\2", regex=True)
    orders = r"\3-\2-\1", r"\3-\1-\2"  # the day first, or the month
    parse = partial(pandas.to_datetime, errors="coerce", utc=True)
    readings = [
        parse(words.str.replace(_YEAR_LAST, order, regex=True), format="ISO8601")
        for order in orders
    ]
    if all((reading.isna() & present).any() for reading in readings):
        readings += [parse(words, format="mixed", dayfirst=first) for first in (True, False)]
    complete = [_seconds(reading) for reading in readings if not (reading.isna() & present).any()]
    if not complete:
        unread = min((reading.isna() & present for reading in readings), key=sum)
        refuse(table, column, unread, "is not a time. Write stamps as 2024-12-31 23:59:59.5")
    # With day and month swapped, a midnight would look like a gap of a month.
    return min(complete, key=np.nanmax)


def _seconds(stamps: Any) -> Array:
    return (
        (stamps - stamps.min()).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan, copy=True)
    )
