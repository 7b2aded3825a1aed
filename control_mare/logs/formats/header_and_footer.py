"""Rows that are no samples: units and settings under the header, and summaries at the end."""

import re
from collections import Counter
from collections.abc import Iterable
from enum import Enum, auto
from itertools import pairwise

from ..._util import warn
from ..table import Row, Rows, Wanted
from ..words import DASHES, MISSING, NUMBER, OVERLOAD, QUANTITY, STAMP, SWITCHES, time_unit
from .text import spread

_FEWEST = 4  # samples; fewer do not show what a sample looks like
_FAR = 3  # times a column's range: farther than the first step of all but the fastest decay
_RULE = re.compile(r"[-=_+*:| ]*[-=_*]{3}[-=_+*:| ]*")
_OTHER_VALUE = re.compile(r"\d:\d\d|^\d+ \d{3}\b")  # a date with a clock in it, or 1 000
_DECIMAL = r"[+-]?\d+\.\d+(?:[eE][+-]?\d+)?"
_STATISTIC = re.compile(
    r"(mean|average|avg|median|min(imum)?|max(imum)?|sum|totals?|count|rms|variance"
    r"|std?\.? ?(dev)?|standard deviation"
    r"|probe|gain|offset|scale|atten(uation)?|(sample )?rate)[.:]?",
    re.IGNORECASE,
)
# How a row that is no sample may start: as a comment, a rule or a statistic.
NO_SAMPLE = re.compile(rf"[#%]|(?:{_RULE.pattern}|{_STATISTIC.pattern})\s*$", re.IGNORECASE)


class _Kind(Enum):
    SAMPLE = auto()
    EMPTY = auto()  # which may be a sample that is missing
    RULE = auto()  # a line of dashes
    WORDS = auto()  # where the samples have numbers
    LABELLED = auto()  # numbers with a label, such as "Mean" or "Probe"


def is_rule(cells: list[str]) -> bool:
    return len(text := "".join(cells)) < 1000 and _RULE.fullmatch(text) is not None


def without_margins(
    body: Rows, header: Row | None, wanted: Wanted, word: str
) -> tuple[Rows, dict[int, str]]:
    """The rows from the first sample to the last, and the units that stood above them.

    Between those, a row that is no sample is left empty, so that it splits the episode.
    """
    shape = _Shape(body, wanted)
    top = shape.margin(range(len(body)))
    bottom = shape.margin(range(len(body) - 1, max(top, default=-1), -1))
    units: dict[int, str] = {}
    for i in reversed(top):
        if top[i] is _Kind.WORDS:
            units |= {c: cell for c, cell in enumerate(body[i][1]) if time_unit(cell)}
    if wanted.guess and not wanted.packets:
        first, last = max(top, default=-1) + 1, min(bottom, default=len(body)) - 1
        if last - first >= _FEWEST and _looks_like_settings(body[first : last + 1]):
            top[first] = _Kind.LABELLED
        if last - first >= _FEWEST and not shape.counted and _is_set_apart(body[first : last + 1]):
            bottom[last] = _Kind.LABELLED
    for margin, what in (top, "a setting"), (bottom, "a summary"):
        # In a packet table even a row of words may have been a loss, unless it gives units.
        losses = wanted.packets and (margin is bottom or (len(shape.columns) == 1 and not units))
        kinds = [_Kind.LABELLED, _Kind.WORDS] if losses else [_Kind.LABELLED]
        if doubtful := sorted(i for i, kind in margin.items() if kind in kinds):
            number, cells = body[doubtful[0]]
            more = f", with {len(doubtful) - 1} more like it" if len(doubtful) > 1 else ""
            warn(f"{word} {number} looks like {what}, not a sample, and is left out{more}: {cells}")

    repeated = [body[i][1] for i in top] + ([header[1]] if header else [])
    start, stop = max(top, default=-1) + 1, min(bottom, default=len(body))
    kept, suspects = body[start:stop], {cells[0] for cells in repeated}
    if wanted.packets and all(len(cells) == 1 for _, cells in kept):
        return kept, units  # there, an empty row would be a loss
    for i, (number, cells) in enumerate(kept):
        suspect = cells[0] in suspects or NO_SAMPLE.match(cells[0])
        if suspect and (cells in repeated or shape.kind(start + i) in (_Kind.RULE, _Kind.LABELLED)):
            kept[i] = number, [""] * len(cells)
    return kept, units


def _looks_like_settings(rows: Rows) -> bool:
    """Whether the first row has only whole numbers, two of them far from columns of decimals."""
    first, far = rows[0][1], 0
    if not all(re.fullmatch(r"[+-]?\d{0,18}", cell) for cell in first):
        return False
    for i, cell in enumerate(first):
        column = [cells[i].replace(",", ".") for _, cells in rows[1:200] if i < len(cells)]
        if cell.strip("+-0") and column and all(re.fullmatch(_DECIMAL, c) for c in column):
            low, high = min(map(float, column)), max(map(float, column))
            far += max(low - int(cell), int(cell) - high) > _FAR * (high - low)
    return far > 1


def _is_set_apart(rows: Rows) -> bool:
    """Whether the only blank line among the last 200 rows stands before the very last."""
    numbers = [number for number, _ in rows[-200:]]
    return numbers[-2] - numbers[0] == len(numbers) - 2 and numbers[-1] - numbers[-2] > 1


class _Shape:
    """Which columns hold values in most rows, and how one row compares with that."""

    def __init__(self, body: Rows, wanted: Wanted) -> None:
        self.body, self.packets, self.loss = body, bool(wanted.packets), wanted.loss
        sample = [cells for _, cells in spread(body)]
        values, words = Counter[int](), Counter[int]()
        for cells in sample:
            for i, cell in enumerate(cells):
                if cell.casefold() not in MISSING:
                    (values if self._is_value(cell) else words)[i] += 1
        # Margins can outnumber the samples of a short log, so a third of the rows will do.
        self.columns = [i for i in sorted(values) if 2 * values[i] >= words[i]]
        # A column that only a row or two have, such as an oscilloscope's "Start", is a setting.
        self.columns = [i for i in self.columns if values[i] > min(2, len(sample) / 4)]
        usual = [i for i, count in (values + words).items() if 2 * count > len(sample)]
        self.first = min(usual, default=0)
        self.numbered = min(set(usual) & set(self.columns), default=0)  # the first with values
        counts = [cell for cell in _column(sample, self.numbered) if self._is_value(cell)]
        self.counted = 2 * len(counts) > len(sample) and _rises(counts)
        # Names such as "s17" number the rows too.
        names = [cell for cell in _column(sample, self.first) if re.search(r"\d", cell)]
        self.labels_numbered = self.first in self.columns or 2 * len(set(names)) > len(sample)

    def _is_value(self, cell: str) -> bool:
        if NUMBER.fullmatch(cell) or STAMP.fullmatch(cell) or _OTHER_VALUE.search(cell):
            return True
        return cell.casefold() in {*SWITCHES, *OVERLOAD} or bool(self.loss.fullmatch(cell))

    def margin(self, inward: Iterable[int]) -> dict[int, _Kind]:
        """The rows that are no samples, from one end up to the first that is."""
        found: dict[int, _Kind] = {}
        for i in inward:
            if (kind := self.kind(i)) is _Kind.SAMPLE:
                break
            if kind is not _Kind.EMPTY:
                found[i] = kind
        return found

    def kind(self, row: int) -> _Kind:
        cells = self.body[row][1]
        if is_rule(cells):
            return _Kind.RULE
        used = [cells[i] for i in self.columns if i < len(cells)]
        said = [cell for cell in used if cell.casefold() not in MISSING]
        words = [cell for cell in said if not self._is_value(cell)]
        if len(words) < len(said):  # beside a sample's numbers, 900mV is no label, but 25% is
            words = [cell for cell in words if not QUANTITY.fullmatch(cell) or cell[-1] == "%"]
        if any(map(time_unit, words)):
            return _Kind.WORDS
        if not said:
            return _Kind.EMPTY
        if len(words) == len(said) or (said[0] in words and 2 * len(words) > len(said)):
            # In a packet table, an unknown word in a loss's place must be refused, not dropped.
            alone = self.packets and len(cells) == 1 == len(self.columns)
            return _Kind.SAMPLE if alone else _Kind.WORDS
        count = cells[self.numbered] if self.numbered < len(cells) else ""
        if (
            self.counted and not self.packets and count in ("", *DASHES)
        ):  # where all others have one
            return _Kind.LABELLED
        for i, cell in enumerate(cells):
            odd = cell in words if i in self.columns else cell and not re.search(r"\d", cell)
            named = i == self.first and self.labels_numbered and odd
            if (named or _STATISTIC.fullmatch(cell)) and not self._repeats(row, i):
                return _Kind.LABELLED
        return _Kind.SAMPLE

    def _repeats(self, row: int, column: int) -> bool:
        """Whether a neighbour has the same cell, as the rows of an episode do."""
        near = [cells[column : column + 1] for _, cells in self.body[max(row - 1, 0) : row + 2]]
        return near.count([self.body[row][1][column]]) > 1


def _column(rows: list[list[str]], column: int) -> list[str]:
    return [cells[column] for cells in rows if column < len(cells)]


def _rises(cells: list[str]) -> bool:
    """Whether these are stamps, or numbers that only go up."""
    try:
        values = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return all(STAMP.fullmatch(cell) for cell in cells)
    return len(values) > 2 and all(a < b for a, b in pairwise(values))
