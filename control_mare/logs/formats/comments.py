"""Comment lines, which may be remarks, the header, or the header of another table."""

import re
from itertools import groupby

from ..._util import DataError, warn
from ..table import Row, Rows, Wanted, plain
from .text import filled

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%.")  # a spreadsheet's "#N/A" is a cell
_VALUE = re.compile(r"[+-]?\.?\d")  # how a number, a quantity or a stamp starts
_NAME = re.compile(r"[^\W\d]\S*(?: [(\[].*)?")  # one word, and perhaps its unit


def is_comment(cells: list[str]) -> bool:
    return _COMMENT.match(cells[0]) is not None


def nearest_header(rows: Rows, at: int, names: set[str], word: str) -> int:
    """Of a commented header and the others with its names above the samples, the lowest."""
    if not is_comment(rows[at][1]):
        return at
    first = next((i for i in range(at, len(rows)) if _is_sample(rows[i])), at)
    fitting = [i for i in range(at, first) if len(_words(rows[i])) == len(_words(rows[first]))]
    found = [i for i in fitting if names <= set(_words(rows[i]))] or [at]
    if others := [k for k in found if _moves(names, rows[k], rows[found[-1]])]:
        warn(
            f"{word}s {rows[others[0]][0]} and {rows[found[-1]][0]} name the columns in different "
            "orders, and the lower is taken for the header. Delete the one that is wrong"
        )
    return found[-1]


def without_comments(
    rows: Rows, header: Row | None, wanted: Wanted, spaced: bool, word: str
) -> Rows:
    """The rows of the table. An empty one stands for each header among them, and splits it.

    Where the cells are ``spaced``, any remark of as many words looks like a header.
    """
    above = _words(header) if header else []
    names = wanted.names & set(above) or set(above)
    blocks = [list(block) for _, block in groupby(rows, lambda row: is_comment(row[1]))]
    body: Rows = []
    for block, below in zip(blocks, [*blocks[1:], []], strict=False):
        if not is_comment(block[0][1]):
            body += block
            continue
        if not below or not any(map(_is_sample, body[-2:])):
            continue
        fitting = [row for row in block if len(_words(row)) == len(_words(below[0])) > 1]
        again = [row for row in fitting if names and names <= set(_words(row))]
        if again and header and _moves(names, again[-1], header):
            moved = f"{word} {again[-1][0]} names the columns in another order than the header"
            if not spaced or set(_words(again[-1])) == set(above):
                raise DataError(f"{moved} on {word} {header[0]}. Save each table in its own file")
            warn(f"{moved}, and is taken for a remark. If it starts a table, save that on its own")
        elif again or any(_words(row) == above for row in block):
            body += [] if wanted.packets else [(block[0][0], [""] * len(below[0][1]))]
        elif block[-1] in fitting and all(map(_NAME.fullmatch, _words(block[-1]))):
            apart = block[0][0] > body[-1][0] + 1  # by a blank line
            place = f"{word} {block[-1][0]} looks like the header of another table"
            if apart and not spaced:
                warn(f"{place}, and all from there on is left out. If it is a remark, delete it")
                break
            if apart or not spaced:
                warn(f"{place}, but the rows below it are read. Delete them if they are no samples")
    return body


def _is_sample(row: Row) -> bool:
    return not is_comment(row[1]) and any(map(_VALUE.match, row[1]))


def _words(row: Row) -> list[str]:
    """The cells as plain names, without the empty ones that trailing separators leave."""
    words = list(map(plain, row[1]))
    return words[: filled(words)]


def _moves(names: set[str], one: Row, other: Row) -> bool:
    return any(_words(one).index(name) != _words(other).index(name) for name in names)
