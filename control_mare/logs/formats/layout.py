"""From rows of cells, of a text file or a worksheet, to a table: its header and its body."""

import re
from collections import Counter, defaultdict
from decimal import Decimal
from itertools import dropwhile

import numpy as np

from ..._util import DataError, warn
from ..table import Rows, Table, Wanted, plain
from ..words import FLAGS, MISSING, NUMBER, PER_SECOND, QUANTITY, STAMP, time_unit
from .comments import is_comment, nearest_header, without_comments
from .header_and_footer import is_rule, without_margins
from .text import commonest, filled, spread

HEADER_ROWS = 1000  # the header is sought among this many


def tabulate(rows: Rows, wanted: Wanted, separator: str | None, word: str = "line") -> Table:
    """The table in these rows, each of which a message calls a ``word``."""
    rows = rows and _with_header_from_labels(rows, wanted)
    if (at := named_row(rows, wanted)) is not None:
        at = nearest_header(rows, at, wanted.names, word)
    suffixes = strip_units(rows if at is None else rows[at + 1 :])
    if at is None:
        at, start = _guess_header(rows, wanted, separator == " ", word)
    else:
        start = at + 1
    header = None if at is None else rows[at]
    body = without_comments(rows[start:], header, wanted, separator == " ", word)
    if header is None and _is_numbered_header(body, wanted, word):
        header, body = body[0], body[1:]
    names = None if header is None else _names(header[1])
    body, units = without_margins(body, header, wanted, word)
    if not body:
        raise DataError("the log has a header but no rows of data")
    body, short = _rectangle(body, names, separator, word)
    at, units = header[0] if header else None, units | suffixes
    return Table.of(body, names, line_word=word, header_line=at, short=short, units=units)


def named_row(rows: Rows, wanted: Wanted) -> int | None:
    """The first row that has every wanted name."""
    names = wanted.names
    top = enumerate(rows[:HEADER_ROWS] if names else [])
    return next((i for i, (_, cells) in top if names <= set(map(plain, cells))), None)


def _with_header_from_labels(rows: Rows, wanted: Wanted) -> Rows:
    """Where most rows have the wanted names, each names the cell after it, as in "x,2.1,u,0.5"."""
    names, sample = wanted.names, [cells for _, cells in spread(rows)]

    def labels(cells: list[str]) -> tuple[tuple[int, str], ...]:
        words = enumerate((plain(cell.rstrip(":= ")) for cell in cells[:-1]), 1)
        return tuple((i, word) for i, word in words if word in names)

    usual, times = Counter(map(labels, sample)).most_common(1)[0]
    if not names or names != set(dict(usual).values()) or times <= max(len(sample) / 2, 2):
        return rows
    width = commonest(map(len, sample))
    body = [(n, cells if set(usual) <= set(labels(cells)) else [""] * width) for n, cells in rows]
    body = list(dropwhile(lambda row: not any(row[1]), body))
    return [(body[0][0], [dict(usual).get(i, f"column {i}") for i in range(width)]), *body]


def strip_units(rows: Rows) -> dict[int, str]:
    """Take off, in place, the unit that follows most numbers of a column. Returns the units.

    Times in several units become seconds. A number in any other unit keeps it, and so is refused
    when it is read.
    """
    counts: defaultdict[int, Counter[str]] = defaultdict(Counter)
    for _, cells in spread(rows):
        for i, cell in enumerate(cells):
            if (match := QUANTITY.fullmatch(cell)) or NUMBER.fullmatch(cell):
                counts[i][match[2] if match else ""] += 1
    units = {i: unit for i in counts for unit, n in counts[i].most_common(1) if unit and n > 1}
    for i, unit in units.items():
        found = [(row, m) for _, row in rows if i < len(row) and (m := QUANTITY.fullmatch(row[i]))]
        scales = {written: time_unit(written) for written in {match[2] for _, match in found}}
        mixed = None not in scales.values() and len(set(scales.values())) > 1
        units[i] = "s" if mixed else unit
        for cells, match in found:
            if mixed and re.fullmatch(r"-?\d+(?:\.\d+)?", match[1]):
                cells[i] = f"{Decimal(match[1]) / PER_SECOND[str(scales[match[2]])]:f}"
            elif match[2] == units[i]:
                cells[i] = match[1]
    return units


def _names(cells: list[str]) -> list[str]:
    first = cells[0].lstrip("#% ")
    return [first if first and first not in cells[1:] else cells[0], *cells[1:]][: filled(cells)]


def _is_data(cells: list[str]) -> bool:
    values = (NUMBER.fullmatch(cell) or STAMP.fullmatch(cell) for cell in cells)
    return not is_comment(cells) and any(values)


def _is_void(cell: str, wanted: Wanted) -> bool:
    """Whether a cell stands in for a number: as a missing value, or as a lost packet."""
    return cell.casefold() in MISSING or bool(wanted.packets and wanted.loss.fullmatch(cell))


def _guess_header(rows: Rows, wanted: Wanted, spaced: bool, word: str) -> tuple[int | None, int]:
    """Where the header is, if there is one, and where the rows below it and the titles start."""

    def is_data(cells: list[str]) -> bool:
        if _is_data(cells) or not wanted.packets or is_rule(cells):
            return _is_data(cells)
        said = [cell for cell in cells if cell.casefold() not in MISSING]
        return not said or any(cell.casefold() in FLAGS or _is_void(cell, wanted) for cell in said)

    # The data start where rows first look like the rest of the file.
    tail = [cells for _, cells in rows[len(rows) // 2 :][:200] if is_data(cells)]
    tail = tail or [cells for _, cells in rows if is_data(cells)]
    if not tail:
        raise DataError("the log has no rows of data")
    width = commonest(map(filled, tail))
    numeric = {i for cells in tail for i, cell in enumerate(cells) if NUMBER.fullmatch(cell)}

    def regular(cells: list[str]) -> bool:
        used = [cell for i, cell in enumerate(cells) if i in numeric]
        readable = all(NUMBER.fullmatch(c) or _is_void(c, wanted) for c in used)
        return len(cells) >= width and readable and is_data(cells)

    first = next((i for i, (_, cells) in enumerate(rows) if regular(cells)), 0)
    names = sorted(wanted.names)
    top = enumerate(cells for _, cells in rows[: min(first, HEADER_ROWS)])
    above = [i for i, cells in top if filled(cells) >= width and not is_rule(cells)]
    # A comment with numbers in it is a remark. One with none may be the header.
    above = [i for i in above if not (is_comment(rows[i][1]) and _is_data(["", *rows[i][1][1:]]))]
    if spaced and not names:  # a line with more words than there are columns is a title
        above = [i for i in above if len(rows[i][1]) == width or regular(rows[i][1][:width])]
    if words := [i for i in above if not is_data(rows[i][1])]:
        at = words[-1] - (words[-1] - 1 in words)  # of two such rows, the lower has the units
        return at, at + 1
    if names and first:
        raise DataError(
            f"no header with the columns {names} was found: {word} {rows[first - 1][0]} has "
            f"{rows[first - 1][1]}, above rows of {width} cells. Check the names and the "
            "separator, or give positions"
        )
    return None, min([*above, first])


def _is_numbered_header(rows: Rows, wanted: Wanted, word: str) -> bool:
    """Whether the first row numbers the columns, as pandas and oscilloscopes do."""
    below = [cells for _, cells in rows[1:50] if _is_data(cells)]
    if len(below) < 2 or len(first := rows[0][1][: filled(rows[0][1])]) < 2:
        return False
    columns = [[cells[i] for cells in below if i < len(cells)] for i in range(len(first))]
    corner = not _is_data(first[:1]) and all(_is_data([cell]) for cell in columns[0])
    labels = first[corner:]
    if not all(label.isascii() and label.isdigit() and len(label) < 6 for label in labels):
        return False
    if corner and not _is_void(first[0], wanted):  # such as "time,101,102"
        return True
    if labels not in ([str(start + i) for i in range(len(labels))] for start in (0, 1)):
        return False
    if corner and not first[0] and (len(labels) > 1 or columns[0][:2] == ["0", "1"]):
        return True  # over the index of a DataFrame
    if wanted.guess and any(map(_stands_apart, labels, columns[corner:])):
        warn(
            f"{word} {rows[0][0]} counts {', '.join(labels[:3])}, unlike the rows below it, and is "
            "taken for a header. If it is a sample, put a header above it"
        )
        return True
    return False


def _stands_apart(label: str, column: list[str]) -> bool:
    """Whether a whole number is unlike the column below it, in how it is written or in size."""
    column = [cell for cell in column if NUMBER.fullmatch(cell)]
    if not all(re.fullmatch(r"-?\d{1,18}", cell) for cell in column):
        return not any(cell.lstrip("-").isdigit() for cell in column)
    if len(values := [int(cell) for cell in column]) < 3:
        return False
    if len(steps := set(np.diff(values))) == 1 and steps != {0}:  # a counter, which it must fit
        return int(label) >= values[0]
    return 0 < 2 * (max(values) - min(values)) < min(values) - int(label)


def _rectangle(
    body: Rows, names: list[str] | None, separator: str | None, word: str
) -> tuple[Rows, tuple[int, ...]]:
    """Rows of one width, and the lines that had too few cells."""
    usual_width = commonest([len(cells) for _, cells in body if any(cells)] or [len(body[0][1])])
    if names and separator is None:  # in a sheet, a note beside the table shifts nothing
        names += [""] * (usual_width - len(names))
    width = len(names) if names else usual_width
    for number, cells in body:
        if len(cells) > width and filled(cells) > width:
            hint = {",": "decimal commas", " ": "spaces in a name or a value"}.get(separator or "")
            raise DataError(
                f"{word} {number} has {filled(cells)} cells where {width} are expected, so its "
                f"columns are ambiguous{f', perhaps from {hint}' if hint else ''}. Correct the "
                "line, or save the log with another separator"
            )
    if separator == " " and usual_width < width:
        raise DataError(
            f"the header has {width} names but line {body[0][0]} has {len(body[0][1])} cells, so "
            "the columns are ambiguous. Quote names that contain spaces, or use commas or tabs"
        )
    # In a short row a value is cut off or left out, and nothing says which.
    blank, least = [""] * width, min(width, usual_width)
    full = [(n, blank if len(cells) < least else (cells + blank)[:width]) for n, cells in body]
    return full, tuple(number for number, cells in body if len(cells) < least and any(cells))
