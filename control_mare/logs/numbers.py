"""From a table's cells to numbers and flags. A missing value becomes NaN."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._util import Array, warn
from ..data import import_pandas
from .damage import announce_overload
from .table import Table
from .words import ARRIVED, FLAGS, LOSS, MISSING, OVERLOAD, PREFIXES, QUANTITY, SWITCHES

_PLAIN = r"(?:[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity))?"
_GROUPED = {mark: rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in (",", ".", ".,")}
_BLANK_MARK = "[ \u00a0\u202f'\u2019]"  # between thousands, in French and in Swiss use
SAMPLE = slice(100)  # the rows that show how a column is written
_CONTINUOUS = 10  # the most by which neighbours differ, as a factor; the other reading has 100


def read_labels(table: Table, column: int, rows: slice = slice(None)) -> Any:
    """The cells as strings, just as they are written."""
    cells = table.written(column, rows)
    # A dtype given as a Python type would make pandas silence all UserWarnings for a moment.
    words = cells.astype(import_pandas().api.types.pandas_dtype(str))
    return words.where(cells.notna(), "").str.strip()


def read_text(table: Table, column: int, rows: slice = slice(None)) -> Any:
    """The cells as lower-case strings, with every missing value empty."""
    words = read_labels(table, column, rows).str.lower()
    return words.where(~words.isin(MISSING), "").str.replace("\u2212", "-")


def read_numbers(
    table: Table, columns: Sequence[int], *, beside: Sequence[int] = (), signals: bool = False
) -> Array:
    """The columns as (row, column). They share a decimal mark, also with those ``beside`` them.

    A column of ``signals`` may be a switch, such as true and false, and may say "overload".
    """
    parsed = [c for c in (*columns, *beside) if table.cells[c].dtype.kind in "biuf"]
    words = {c: read_text(table, c) for c in (*columns, *beside) if c not in parsed}
    words = {c: _without_thousands(word) for c, word in words.items()}
    if any(word.str.contains(",", regex=False).any() for word in words.values()):
        _check_commas(table, words | {c: read_text(table, c) for c in parsed if table.split_line})
    values = np.empty((len(table.cells), len(columns)), order="F")
    for i, c in enumerate(columns):
        if c in parsed:
            values[:, i] = table.cells[c].to_numpy(dtype=float, na_value=np.nan)
        else:
            values[:, i] = _floats(table, c, _signal(table, c, words[c]) if signals else words[c])
        if c in words or table.split_line:
            _refuse_thousands(table, c, values[:, i])
        if table.units.get(c) in PREFIXES:
            warn(
                f"{table.title(c)} has {table.units[c]!r} after its numbers, which is dropped "
                "like any unit. If it is a multiplier, scale the values yourself"
            )
    values[np.isinf(values)] = np.nan
    return values


def _without_thousands(words: Any) -> Any:
    """Take out the mark of thousands, if a cell such as 1,634.83 shows it and the rest agree."""
    spaced = words.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(?:{_BLANK_MARK}\d{{3}})+(?:[.,]\d*)?")
    if spaced.any():  # these never mark decimals
        words = words.mask(spaced, words.str.replace(_BLANK_MARK, "", regex=True))
    for group, decimal in ",.", ".,":
        grouped = words[words.str.contains(group, regex=False)]
        if grouped.empty or not grouped.str.fullmatch(rf"{_GROUPED[group]}([{decimal}]\d*)?").all():
            continue
        if grouped.str.contains("[.,].*[.,]").any():
            return words.str.replace(group, "", regex=False)
    return words


def _check_commas(table: Table, words: dict[int, Any]) -> None:
    """Refuse the commas in these columns, unless they surely mark decimals."""
    commas, points = ({c: w.str.contains(m, regex=False) for c, w in words.items()} for m in ",.")
    certain = any(
        (commas[c] & ~word.str.fullmatch(_GROUPED[","])).any() for c, word in words.items()
    )
    pointed = any(flags.any() for flags in points.values())
    for c, word in words.items():
        if commas[c].any() or (certain and word[points[c]].str.fullmatch(_GROUPED["."]).all()):
            rarer = commas[c] if 0 < commas[c].sum() <= points[c].sum() else points[c]
            reason = "is ambiguous, since the log has both points and commas in its numbers"
            table.refuse(c, rarer, f"{reason}. Save it with one decimal mark")
    for c, flags in commas.items():
        if table.decimal_point:
            reason = "is ambiguous: other numbers have points, so the comma may part two values"
            table.refuse(c, flags, f"{reason} or mark thousands. Print one value after each label")
        if not certain and (pointed or not table.decimal_comma):
            reason = "is ambiguous: the comma may mark decimals or thousands"
            table.refuse(c, flags, f"{reason}. Save the log with decimal points and no commas")


@np.errstate(all="ignore")
def _refuse_thousands(table: Table, column: int, values: Array) -> None:
    """Refuse a column such as 987, 996, 1.004, which is continuous only if the mark groups."""
    form, size = rf"{_GROUPED['.,']}|[+-]?\d{{0,3}}", np.abs(values)
    # It takes a whole number in the hundreds, and a fraction. Only then is the text worth reading.
    if (size >= 1000).any() or (size[size >= 1000 / _CONTINUOUS] % 1).all():
        return
    if table.split_line and not (size % 1 > 0).any():
        return
    if not read_text(table, column, SAMPLE).str.fullmatch(form).all():
        return
    marked = (words := read_text(table, column)).str.contains("[.,]").to_numpy(dtype=bool)
    used = size > 0
    jumps = np.abs(np.diff(np.log(np.where(marked, 1000 * size, size)[used])))
    jumps = jumps[np.diff(marked[used])]
    if jumps.size and np.median(jumps) <= np.log(_CONTINUOUS) and words.str.fullmatch(form).all():
        coded = (size[used & ~marked] == 999).all()  # which may mark a missing value
        reason = "is ambiguous: beside numbers just below 1000, its mark seems to part thousands"
        table.refuse(column, marked & ~coded, f"{reason}. Save the log with no such mark")


def _signal(table: Table, column: int, words: Any) -> Any:
    if (words.isin(SWITCHES) | (words == "")).all():
        return words.replace(SWITCHES)
    announce_overload(table, column, overloaded := words.isin(OVERLOAD).to_numpy())
    return words.where(~overloaded, "")


def _floats(table: Table, column: int, words: Any) -> Array:
    words = words.str.replace(",", ".", regex=False)
    wrong, unit = ~words.str.fullmatch(_PLAIN), table.units.get(column)
    if unit and wrong.any() and QUANTITY.fullmatch(words[wrong].iloc[0]):
        table.refuse(column, wrong, f"is not in {unit}, as the rest are. Write them in one unit")
    table.refuse(
        column, wrong, "is not a number. Correct it or empty it, or for a packet use lost="
    )
    return words.where(words != "", "nan").to_numpy(dtype=object).astype(float)


def read_flags(table: Table, column: int, loss: re.Pattern[str] = LOSS) -> Array:
    """1 for a packet that arrived, and 0 for one that was lost."""
    cells = table.cells[column]
    if cells.dtype.kind in "biuf" and cells.dropna().isin([0, 1]).all():
        return cells.to_numpy(dtype=float, na_value=np.nan)
    words = read_text(table, column).replace(FLAGS | dict.fromkeys(ARRIVED, "1"))
    words = words.mask(words.str.contains(loss), "0")
    wrong = ~words.str.fullmatch(r"(?:[01](?:[.,]0*)?)?")
    table.refuse(column, wrong, "must be 1, true or ok (arrived), or 0, false or lost")
    return _floats(table, column, words)
