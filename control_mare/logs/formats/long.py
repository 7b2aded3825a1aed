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
    if (
        len(tail) < _END / 2
        or is_labview(ends)
        or is_capture(ends, wanted)
        or as_plain_text(ends) != ends
    ):
        return None
    separator = find_separator(ends, wanted)
    mark = "," if separator == ";" and "." not in text else "."
    sample = [split(line.replace(mark, "."), separator) for _, line in tail[: _END // 2]]
    if separator != " " and text.count(separator, start, stop) != count * (len(sample[0]) - 1):
        return None
    if (middle := _read_middle(text, count, sample, separator, mark, wanted)) is None:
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
    return replace(
        table, cells=pandas.DataFrame(columns, copy=False), lines=lines, split_line=split_line
    )


def _read_middle(
    text: str, count: int, sample: list[list[str]], separator: str, mark: str, wanted: Wanted
) -> Any:
    """The lines below the first end, by pandas. None, unless they are all like the sample."""
    pandas, columns = import_pandas(), list(zip(*sample, strict=False))
    numeric = [i for i, cells in enumerate(columns) if all(map(_NUMBER.fullmatch, cells))]
    words = {cell for i, cells in enumerate(columns) if i not in numeric for cell in cells}
    labelled = any(QUANTITY.fullmatch(w) or plain(w.rstrip(":= ")) in wanted.names for w in words)
    if not numeric or labelled or (words and separator == " "):
        return None
    # From version 3.1 on, pandas rounds every number correctly unasked.
    exact = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    stream = io.BytesIO(text.encode(errors="replace"))
    for _ in range(_END):
        stream.readline()
    try:
        frame = pandas.read_csv(
            stream,
            sep=r"\s+" if separator == " " else separator,
            decimal=mark,
            header=None,
            nrows=count,
            dtype={i: np.dtype(float if i in numeric else object) for i in range(len(columns))},
            na_values=dict.fromkeys(numeric, _NAN),
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            **({} if exact else {"float_precision": "round_trip"}),
        )
    except ValueError:
        return None
    if frame.shape != (count, len(sample[0])) or (
        0 not in numeric and frame[0].str.match(NO_SAMPLE).any()
    ):
        return None
    # Among spaces, a gap in the last column is a short row. Else that column may be padding.
    last = frame.iloc[:, -1]
    odd = last.hasnans if separator == " " else not any(columns[-1]) and last.notna().any()
    return None if odd else frame
