"""From a file's bytes to numbered lines of text."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import TypeVar

from charset_normalizer import CharsetMatch, from_bytes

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
    b"\xd4\xc3\xb2\xa1": "a packet capture (.pcap)",
}
# In order of preference. Latin-1 takes any byte, so the digits of other code pages survive.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")  # a terminal's escape sequence


def decode(raw: bytes) -> str:
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise DataError(
                f"the log is {kind}, which cannot be read. Pass a DataFrame, or save it as CSV"
            )
    readings = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf)
    return str(min(readings, key=_oddness))


def _oddness(reading: CharsetMatch) -> tuple[bool, int, int]:
    """Ranks the readings of a log, since the library's own ranking is misled by zero padding."""
    text = str(reading)
    rank = min(_ENCODINGS.index(encoding) for encoding in reading.could_be_from_charset)
    zeros = text.count("\0") if "\0" in text else 0
    return not re.search(r"[0-9].?[0-9\s]", text), zeros, rank


def tidy_text(text: str) -> str:
    """With plain spaces and line ends, and without what memory cards and terminals add."""
    text = _COLOUR.sub("", text) if "\x1b" in text else text
    text = text.replace("\ufeff", "").strip("\0\x1a")
    text = text.replace("\u00a0", " ").replace("\u202f", " ")  # as pasted from a page or a mail
    if "\r" in text:  # a file may have been given Windows' line ends twice
        text = text.replace("\r\n", "\n")
        text = re.sub("\r+\n", "\n", text) if "\r" in text else text
    return text.replace("\r", "\n")


def numbered_lines(text: str, first: int = 1) -> Lines:
    """The lines that are not blank."""
    lines = text.split("\n")
    if "\0" in text:
        lines = [_without_zeros(line) for line in lines]
    return [(number, line) for number, line in enumerate(lines, first) if line.strip()]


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


def commonest(items: Iterable[_Item]) -> _Item:
    return Counter(items).most_common(1)[0][0]
