"""A long delimited file. Its two ends are read like any other file, and pandas reads the middle."""

import io
import re
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...data import import_pandas
from ..table import Table, Wanted, plain
from ..words import QUANTITY
from .delimited import as_plain_text, find_separator, read_delimited, split
from .header_and_footer import NO_SAMPLE
from .labview import is_labview
from .terminal import is_capture
from .text import numbered_lines

_END = 250  # lines at each end, which hold the header, the summaries, and the rows that judge them
_NAN = ["", "nan", "NaN", "NA"]
_NUMBER = re.compile(r"[+-]?\d*\.?\d*(?:[eE][+-]?\d+)?|nan|NaN|NA")


class _Slice(io.TextIOBase):
    """Part of a text as an open file. StringIO would copy it, at four bytes to a character."""

    def __init__(self, text: str, start: int, stop: int) -> None:
        self.text, self.start, self.stop = text, start, stop

    def read(self, size: int | None = None) -> str:
        start, self.start = self.start, min(self.start + (size or self.stop), self.stop)
        return self.text[start : self.start]


def read_long(text: str, wanted: Wanted) -> Table | None:
    """The table, or None unless the text is long and each line in its middle is a plain row."""
    count = text.count("\n") + 1 - 2 * _END  # of the lines in the middle
    if count < 2 * _END or "\0" in text:
        return None
    start, stop = 0, len(text)
    for _ in range(_END):
        start, stop = text.index("\n", start) + 1, text.rindex("\n", 0, stop)
    tail = numbered_lines(text[stop + 1 :], first=_END + count + 1)
    ends = numbered_lines(text[:start]) + tail
    delimited = not (is_labview(ends) or is_capture(ends, wanted)) and as_plain_text(ends) == ends
    if not delimited or len(tail) < _END / 2:
        return None
    separator = find_separator(ends, wanted)
    mark = "," if separator == ";" and "." not in text else "."
    sample = [split(line.replace(mark, "."), separator) for _, line in tail[: _END // 2]]
    middle = _read_middle(_Slice(text, start, stop), sample, separator, mark, wanted)
    if middle is None or len(middle) != count:
        return None
    # A gap in the last column may be a short row, which only the separators can show.
    last = middle.iloc[:, -1]
    gaps, due = last.hasnans or (last == "").any(), count * (middle.shape[1] - 1)
    if gaps and (separator == " " or text.count(separator, start, stop) != due):
        return None
    table = read_delimited(ends, wanted, separator)
    assert table.lines is not None
    if table.lines[-1] <= _END:  # another table follows
        return table

    pandas, above = import_pandas(), table.lines <= _END
    known = dict(zip(table.lines.tolist(), table.cells.to_numpy().tolist(), strict=True))
    all_lines = cache(lambda: text.split("\n"))

    def split_line(number: int) -> list[str]:
        return known.get(number) or split(all_lines()[number - 1], separator)

    columns = {}
    for i, cells in table.cells.items():
        inner = middle.pop(i) if i in middle else pandas.Series([""] * count)
        if inner.dtype.kind == "f":
            try:
                numbers = ["nan" if cell in _NAN else cell.replace(mark, ".") for cell in cells]
                cells = pandas.Series(np.array(numbers, dtype=float))
            except ValueError:  # such as a cut number, so the column stays text
                inner = pandas.Series([split_line(_END + k + 1)[i] for k in range(count)])
        columns[i] = pandas.concat([cells[above], inner, cells[~above]], ignore_index=True)
    lines = np.r_[table.lines[above], _END + 1 + np.arange(count), table.lines[~above]]
    frame = pandas.DataFrame(columns, copy=False)
    return replace(table, cells=frame, lines=lines, split_line=split_line)


def _read_middle(
    stream: io.TextIOBase, sample: list[list[str]], separator: str, mark: str, wanted: Wanted
) -> Any:
    """The lines of the middle, by pandas. None, unless they are all like the sample."""
    pandas, columns = import_pandas(), list(zip(*sample, strict=False))
    numeric = [i for i, cells in enumerate(columns) if all(map(_NUMBER.fullmatch, cells))]
    words = {cell for i, cells in enumerate(columns) if i not in numeric for cell in cells}
    labelled = any(QUANTITY.fullmatch(w) or plain(w.rstrip(":= ")) in wanted.names for w in words)
    if not numeric or labelled or (words and separator == " "):
        return None
    # From version 3.1 on, pandas rounds every number correctly unasked.
    exact = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    try:
        frame = pandas.read_csv(
            stream,
            sep=r"\s+" if separator == " " else separator,
            decimal=mark,
            header=None,
            dtype={i: np.dtype(float if i in numeric else object) for i in range(len(columns))},
            na_values=dict.fromkeys(numeric, _NAN),
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            **({} if exact else {"float_precision": "round_trip"}),
        )
    except ValueError:
        return None
    remarks = 0 not in numeric and frame[0].str.match(NO_SAMPLE).any()
    overhang = not any(columns[-1]) and frame.iloc[:, -1].notna().any()  # past a trailing separator
    return None if frame.shape[1] != len(sample[0]) or remarks or overhang else frame
