"""Text whose cells are set apart by commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections import Counter
from dataclasses import replace

from ..._util import DataError
from ..table import Rows, Table, Wanted, plain
from ..words import DURATION, NUMBER, QUANTITY, STAMP, UNIT
from .layout import named_row, tabulate
from .text import Lines, commonest, spread

_SEPARATORS = ("\t", ";", ",", "|", " ")  # a tie goes to the earlier
_WORDY_DATE = re.compile(r"\d\d?\.? [^\W\d]{3,}\.? \d\d(?::|\d\d\b)|[^\W\d].* \d+:\d\d")
_SPACED_TIME = re.compile(rf"({DURATION})|(\d+[-/.]\d+[-/.]\d+) +(\d+:\d+\S*(?: [AP]M)?)")
_TOKEN = re.compile(r'"([^"]*)"|(\S+)')
_TUPLE = re.compile(r"\s*(?:\([^()]*,[^()]*\)|\[[^\[\]]*,[^\[\]]*\])\s*")
_FORTRAN_EXPONENT = re.compile(r"(?<![\w.])(\d*\.\d+)[dD](?=[+-]\d{2,3}\b)")


def read_delimited(lines: Lines, wanted: Wanted, separator: str | None = None) -> Table:
    if sum(line.startswith("# name: ") for _, line in lines) > 1:
        raise DataError("the log is Octave's text format. Save it with save('-v7', ...)")
    lines = as_plain_text(lines)
    separator = separator or find_separator(lines, wanted)
    rows = [(number, split(line, separator, number)) for number, line in lines]
    if (at := named_row(rows, wanted)) is not None and _has_row_names(lines, rows, at):
        rows[at][1].insert(0, "")
    if separator == " ":
        rows = _with_units_joined(rows, wanted)
    return replace(tabulate(rows, wanted, separator), decimal_comma=separator == ";")


def as_plain_text(lines: Lines) -> Lines:
    """Without the brackets of Python's tuples and lists, and with E for Fortran's exponent D."""
    sample = [line for _, line in spread(lines)]
    if sum(_TUPLE.fullmatch(line) is not None for line in sample) > len(sample) / 2:
        lines = [(number, line.strip(" ()[]").replace("'", '"')) for number, line in lines]
    if any(map(_FORTRAN_EXPONENT.search, sample)):
        lines = [(number, _FORTRAN_EXPONENT.sub(r"\1E", line)) for number, line in lines]
    return lines


def _has_row_names(lines: Lines, rows: Rows, header: int) -> bool:
    """Whether each row starts with a name, which the header has no cell for.

    R quotes the rows' numbers and no others. pandas ends each value below the end of its name.
    """
    below = slice(header + 1, header + 20)
    if {len(cells) for _, cells in rows[below]} != {len(rows[header][1]) + 1}:
        return False

    def ends(line: str) -> list[int]:
        return [word.end() for word in re.finditer(r"\S+", line)]

    names = ends(lines[header][1])
    return all(
        (re.match(r'"\d+"', line) and line.count('"') < 2 * len(cells))
        or (len(names) == len(cells) - 1 and ends(line)[-len(names) :] == names)
        for (_, line), (_, cells) in zip(lines[below], rows[below], strict=True)
    )


def split(line: str, separator: str, number: int = 0) -> list[str]:
    if separator == " ":
        if '"' not in line and ":" in line:
            line = _SPACED_TIME.sub(lambda m: f'"{m[1] or m[2] + " " + m[3]}"', line)
        line = line.strip()
        mark = line[0] if line.startswith(("#", "%")) else ""  # it is no cell of its own
        cells = [quoted or bare for quoted, bare in _TOKEN.findall(line.lstrip("#%"))] or [""]
        return [mark + cells[0], *cells[1:]]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        return [cell.strip() for cell in cells]
    except csv.Error as error:
        raise DataError(f"line {number} cannot be split into cells: {error}") from None


def _with_units_joined(rows: Rows, wanted: Wanted) -> Rows:
    """Read "1.5 V" as one cell, where the header or the positions leave no room for the unit."""
    sample = [cells for _, cells in spread(rows)]
    counts = Counter(
        (i, cells[i])
        for cells in sample
        for i in range(1, len(cells))
        if UNIT.fullmatch(cells[i]) and NUMBER.fullmatch(cells[i - 1])
    )
    units = {i: unit for (i, unit), times in counts.items() if times > len(sample) / 2}
    if not units:
        return rows
    width = commonest(map(len, sample))
    if (at := named_row(rows, wanted)) is not None:
        join = len(rows[at][1]) == width - len(units)
    else:
        join = any(not isinstance(c, str) and c % width in units for c in wanted.columns)

    def joined(cells: list[str]) -> list[str]:
        if len(cells) < width:
            return cells if not NUMBER.fullmatch(cells[0]) else [""]  # a header, or a cut line
        kept = [i for i in range(len(cells)) if i not in units]
        return [cells[i] + cells[i + 1] if i + 1 in units else cells[i] for i in kept]

    return [(number, joined(cells)) for number, cells in rows] if join else rows


def find_separator(lines: Lines, wanted: Wanted) -> str:
    """The one that makes the most numbers out of the lines, and a space only if no other fits."""
    sample = [line for _, line in spread(lines) if not line.startswith("#")]
    rows = {s: [split(line, s) for line in sample if s == " " or s in line] for s in _SEPARATORS}
    cells = {s: [cell for row in rows[s] if len(row) > 1 for cell in row] for s in _SEPARATORS}
    score = {s: sum(map(_is_number, cells[s])) for s in _SEPARATORS}
    best = max(_SEPARATORS[:-1], key=score.__getitem__)
    crowded = sum(map(_has_two_values, cells[best]))
    fits = score[best] and len(rows[best]) > len(sample) / 2 and crowded < len(rows[best]) / 4
    if best == "," and wanted.names:  # under a header with no comma, commas mark decimals
        fits = fits and not any(
            wanted.names <= set(plain(s).split()) for s in sample if "," not in s
        )
    if not fits and score[" "] > score[best]:
        best = " "
    if wanted.packets and lines:
        with_units = sum(QUANTITY.fullmatch(line.strip()) is not None for line in sample)
        # At most a title has numbers apart, or else a space parts a number from its unit.
        if score[best] - with_units * (best == " ") <= len(sample) / 10:
            return next((s for s in _SEPARATORS[:-1] if s in lines[-1][1]), "\t")
    if score[best] == 0:
        raise DataError("the log has no rows of numbers with separators, such as commas, between")
    return best


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or QUANTITY.fullmatch(cell))


def _has_two_values(cell: str) -> bool:
    """Whether a cell that is no date starts and ends with a value, like "5 0" in "1,5 0,25"."""
    ends = [*cell.split()[:1], *cell.split()[1:][-1:]]
    values = sum(bool(NUMBER.fullmatch(word) or STAMP.fullmatch(word)) for word in ends)
    return values == 2 and any(map(NUMBER.fullmatch, ends)) and not _WORDY_DATE.search(cell)
