"""From a file's bytes to numbered lines of text."""

import codecs
import re
from typing import TypeVar

from ..._util import DataError

Lines = list[tuple[int, str]]
_Item = TypeVar("_Item")

_OTHER_FORMATS = {
    b"\x89HDF": "an HDF5 file",
    b"PAR1\x15": "a Parquet file",
    b"ARROW1": "a Feather file",
    b"\x93NUMPY": "a numpy array file",
    b"TDSm": "a TDMS file",
    b"SQLite format": "an SQLite database",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!\x1a": "a RAR archive",
    b"\x1f\x8b": "compressed twice",
}
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")  # a terminal's escape sequence


def decode(raw: bytes) -> str:
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise DataError(
                f"the log is {kind}, which cannot be read. Pass a DataFrame, or save it as CSV"
            )
    for encoding in (encodings := _encodings(raw)):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise DataError(f"the log is not valid {encodings[0]} text; save it as UTF-8")


def _encodings(raw: bytes) -> list[str]:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    # In UTF-16 with no mark every other byte is zero. A run of zeros is padding, and says nothing.
    start = (len(raw) - len(raw.lstrip(b"\0"))) // 2 * 2
    probe = raw[start : start + 200].replace(b"\0\0", b"")
    if probe.count(0) > len(probe) / 3:
        return ["utf-16-le" if probe[1::2].count(0) > probe[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


def tidy_text(text: str) -> str:
    """With plain spaces and line ends, and without what memory cards and terminals add."""
    text = _COLOUR.sub("", text.replace("\ufeff", "")).strip("\0\x1a")
    text = text.replace("\u00a0", " ").replace("\u202f", " ")  # as pasted from a page or a mail
    return re.sub(r"\r+\n?", lambda end: "\n" * (1 if "\n" in end[0] else len(end[0])), text)


def numbered_lines(text: str) -> Lines:
    """The lines that are not blank."""
    lines = text.split("\n")
    if "\0" in text:
        lines = [_without_zeros(line) for line in lines]
    return [(number, line) for number, line in enumerate(lines, 1) if line.strip()]


def _without_zeros(line: str) -> str:
    """A single zero byte ends a C string. A run of them is a block that was never written."""
    if "\0\0" not in line:
        return line.strip("\0")
    after = line.rpartition("\0")[2]
    return after if re.match(r"[^\W\d][^\d:=]", after) else "?"  # a header, or a missing sample


def filled(cells: list[str]) -> int:
    """The number of cells, without the empty ones that trailing separators leave."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def spread(items: list[_Item]) -> list[_Item]:
    """Up to 200 items from all over a list: enough to show what is usual in it."""
    return items[:: len(items) // 200 + 1 | 1]  # an odd step meets both of two alternating kinds
