"""Text whose cells are set apart by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import itertools
import re
from functools import cached_property
from statistics import mode
from typing import Any

import numpy as np

from ..._util import Array, DataError, warn
from ...data import import_pandas
from ..numbers import has_decimal_commas
from ..table import Table, Wanted
from ..words import DURATION, QUANTITY, plain
from .layout import COMMENT, FIRST_ROWS, find_header, is_data, is_number, spread

_SEPARATORS = ("\t", ";", ",", "|", " ")  # a tie goes to the earlier
_COMMA = r"(?<!\S)[+-]?\d+,\d+(?:[eE][+-]?\d+)?(?!\S)"
_SPACED_VALUES = re.compile(rf"{_COMMA} +[+-]?\d|^[\d:./+ -]+ {_COMMA}")  # as in "1,5 0,25"
_SPACED_TIME = re.compile(rf'(?<![\w"-])(?:{DURATION}|\d+[-/.]\d+[-/.]\d+ +\d+:\d+\S*(?: [AP]M)?)')
_BROKEN_CELL = re.compile(r'(?<![^,;\t|\n])"[^"\n]*\n[^"]*"(?![^,;\t|\n]).*')
_NAME = re.compile(r"[^\W\d][^\s=]*(?: [(\[].*)?")  # a word and its unit, but no setting: "kp=1"


def first_lines(text: str) -> list[str]:
    """Enough of the lines that are not blank to show how a file is laid out."""
    return [line[0] for line in itertools.islice(re.finditer(r"[^\S\n]*+\S.*", text), FIRST_ROWS)]


def read_delimited(text: str, wanted: Wanted) -> Table:
    """Find the separator and the header in the first lines, and let pandas read the rest."""
    separator = _find_separator(top := first_lines(text), wanted)
    if separator == " " and any(map(_SPACED_TIME.search, spread(top))):
        text = _SPACED_TIME.sub(r'"\g<0>"', text)  # a date and its time are one cell
    elif '"' in text:  # a quoted cell's line breaks move behind its row, which keeps the numbering
        text = _BROKEN_CELL.sub(lambda m: m[0].replace("\n", " ") + "\n" * m[0].count("\n"), text)
    lines = enumerate(re.finditer("(?m)^.*", text), 1)
    said = ((n, _split(line[0], separator)) for n, line in lines if line[0].strip())
    names, below = find_header(list(itertools.islice(said, FIRST_ROWS)), wanted, separator == " ")
    first, sample = below[0][0], [cells for _, cells in below if is_data(cells)] or [below[0][1]]
    names = names or [""] * mode(map(len, sample))
    width, least = len(names), min(len(names), mode(map(len, sample)))
    if separator == " " and least < width:
        raise DataError(
            f"the header has {width} names but line {first} has {least} cells, so the columns are "
            "ambiguous. Quote names that contain spaces, or use commas or tabs"
        )
    if "#" in text or "%" in text:
        text = _without_comments(text, first, names, least, separator)
    body = _Body(text, first, width + 1, separator)
    commas = has_decimal_commas([cell for row in spread(sample) for cell in row], separator)
    cells = body.parsed(commas, wanted)
    for number in cells.index[cells.pop(width).notna()]:
        raise DataError(
            f"line {number} has {len(body.split(number))} cells where {width} are expected, "
            "perhaps from decimal commas or spaces in a value. Correct it, or use another separator"
        )
    gapped = cells.index[cells[least - 1].isna()]
    blank = [number for number in gapped if not body.line(number).strip()]
    short = [number for number in gapped.difference(blank) if len(body.split(number)) < least]
    cells = cells.drop(blank) if blank else cells
    if wanted.packets:  # a line that is blank or short may be a lost packet
        amid = [number for number in blank if width == 1 and number < cells.index[-1]]
        for number in amid + [number for number in short if number < cells.index[-1]]:
            raise DataError(f"line {number} has too few cells. Write nan for a loss, or delete it")
        if short:
            warn(f"line {short[0]}, the last, has too few cells and is left out, as cut off")
    if short:  # a value is cut off or left out, and nothing says which
        cells = cells.drop(short) if wanted.packets else cells.drop(short).reindex(cells.index)
    return Table(cells, names, width, decimal_comma=commas, split_line=body.split)


def _without_comments(text: str, first: int, names: list[str], least: int, separator: str) -> str:
    """Blank the comments among the rows. One that looks like a header stays, as words."""
    lines = text.split("\n")
    for i in range(first - 1, len(lines)):
        if COMMENT.match(lines[i].lstrip()):
            words = [plain(cell) for cell in _split(lines[i], separator) if cell]
            # With spaces between the cells, many remarks have the shape of a header.
            likely = separator != " " or not lines[i - 1] or set(words) == set(map(plain, names))
            heading = likely and len(words) == least > 1 and all(map(_NAME.fullmatch, words))
            lines[i] = lines[i].lstrip("#% \t") if heading else ""
    return "\n".join(lines)


class _Body:
    """The lines from number ``first`` on, as bytes: a string for each takes far more memory."""

    def __init__(self, text: str, first: int, width: int, separator: str) -> None:
        self._first, self._width, self._separator = first, width, separator
        header = separator.join(map(str, range(width))).encode()
        rows = text.encode(errors="replace").split(b"\n", first - 1)[-1]
        self._bytes = b"".join([header, b"\n", rows, b"" if rows.endswith(b"\n") else b"\n"])

    @cached_property
    def _ends(self) -> Array:
        return np.flatnonzero(np.frombuffer(self._bytes, np.uint8) == ord("\n"))

    def line(self, number: int) -> str:
        row = number - self._first
        return self._bytes[self._ends[row] + 1 : self._ends[row + 1]].decode()

    def split(self, number: int) -> list[str]:
        return _split(self.line(number), self._separator)

    def parsed(self, commas: bool, wanted: Wanted) -> Any:
        """A row for each line. Every digit is kept, of stamps beside a loss too."""
        pandas, numbers = import_pandas(), range(self._first, self._first + len(self._ends) - 1)
        rounds = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
        try:
            cells = pandas.read_csv(
                io.BytesIO(self._bytes),
                sep=r"\s+" if self._separator == " " else self._separator,
                decimal="," if commas and self._separator != "," else ".",
                usecols=range(self._width),
                index_col=False,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                **({"float_precision": "round_trip"} if rounds else {}),
                **({"dtype_backend": "numpy_nullable"} if wanted.packets else {}),
            )
            return cells.set_axis(range(self._width), axis=1).set_axis(numbers)
        except ValueError:
            odd = next((n for n in numbers if self.line(n).count('"') % 2), self._first)
            raise DataError(f"line {odd} has a quote that is not closed") from None


def _split(line: str, separator: str) -> list[str]:
    """The cells of one line, as they are written."""
    if separator == " ":  # a comment's mark is no cell of its own
        line = re.sub(r"^([#%])[#% ]*", r"\1", " ".join(line.split()))
    cells = csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(cells)] or [""]


def _find_separator(lines: list[str], wanted: Wanted) -> str:
    """The one that makes the most numbers out of the lines, and a space only if no other fits."""
    sample = spread([line for line in lines if not line.startswith("#")])
    rows = {s: [_split(line, s) for line in sample if s == " " or s in line] for s in _SEPARATORS}
    cells = {s: [cell for row in rows[s] if len(row) > 1 for cell in row] for s in _SEPARATORS}
    score = {s: sum(map(is_number, cells[s])) for s in _SEPARATORS}
    best = max(_SEPARATORS[:-1], key=score.__getitem__)
    spaced = sum(bool(_SPACED_VALUES.search(line)) for line in sample)
    fits = score[best] and len(rows[best]) > len(sample) / 2 and spaced <= len(sample) / 4
    if not fits and score[" "] + spaced > score[best]:
        best = " "
    if wanted.packets and lines:
        with_units = sum(QUANTITY.fullmatch(line.strip()) is not None for line in sample)
        # At most a title has numbers apart, or else a space parts a number from its unit.
        if score[best] - with_units * (best == " ") <= len(sample) / 10:
            return next((s for s in _SEPARATORS[:-1] if s in lines[-1]), "\t")
    if score[best] == 0:
        raise DataError("the log has no rows of numbers with separators, such as commas, between")
    return best
