"""The one form in which every file format hands over a log: cells, with where they came from."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

from .._util import Array, DataError, warn

Column = str | int

# pandas saves and restores the warning filters inside its own calls. Two threads that do so at
# once can leave one of its filters in place, so logs take turns with it.
PANDAS_LOCK = threading.RLock()


@dataclass(frozen=True)
class Table:
    cells: Any  # a DataFrame whose columns are numbered
    names: list[str] | None
    lines: Array | None = None  # of the file, counted from 1
    line_word: str = "line"  # a workbook has rows
    header_line: int | None = None
    decimal_comma: bool = False  # the format says that a comma would mark decimals
    decimal_point: bool = False  # a capture has points, so a comma would part two values
    short: tuple[int, ...] = ()  # the lines with too few cells, whose rows are left empty
    units: dict[int, str] = field(default_factory=dict)  # under the header, or after each number
    added: tuple[str, ...] = ()  # the names of columns put after the log's own, such as an index
    clock: int | None = None  # the column that is the time unless another is named
    row_numbers: Array | None = None  # an index, which shows rows that were taken out or moved
    raw_start: bool = False  # text with no header, which may begin inside a number
    raw_end: bool = False  # text with no final line end, which may stop inside a number

    def place(self, row: int) -> str:
        if self.lines is None:
            return f"row {self.cells.index[row]}"
        return f"{self.line_word} {self.lines[row]}"

    def title(self, column: int) -> str:
        """How a message refers to a column."""
        name = self.labels[column]
        return f"column {name!r}" if name else f"column {column}"

    @property
    def own_width(self) -> int:
        return self.cells.shape[1] - len(self.added)

    @property
    def labels(self) -> list[str]:
        """A name for every column, which is empty where it has none."""
        return [*(self.names or [""] * self.own_width), *self.added]

    def keep(self, flags: Any) -> Self:
        """The table with only these rows."""
        lines = None if self.lines is None else self.lines[flags]
        numbers = None if self.row_numbers is None else self.row_numbers[flags]
        return replace(self, cells=self.cells[flags], lines=lines, row_numbers=numbers)

    def find(self, column: Column) -> int:
        """The position of a column that is given by name or by position."""
        if not isinstance(column, str):
            return self._at(column)
        labels = self.labels
        found = [i for i, name in enumerate(labels) if name.strip() == column.strip()]
        found = found or [i for i, name in enumerate(labels) if plain(name) == plain(column)]
        if len(found) > 1:
            raise DataError(
                f"the name {column!r} is ambiguous: the header has it at positions {found}. Give "
                "the position instead"
            )
        if not found:
            known = f"its columns are {labels}"
            known = known if self.names else "it has no header, so give positions"
            raise DataError(f"the log has no column {column!r}; {known}")
        return found[0]

    def _at(self, position: int) -> int:
        if not -self.own_width <= position < self.cells.shape[1]:
            raise DataError(
                f"the log has {self.own_width} columns, so none is at position {position}"
            )
        found, labels = position + self.own_width * (position < 0), self.labels
        if str(position) in labels and labels[found] != str(position):
            where = f" on {self.line_word} {self.header_line}" if self.header_line else ""
            warn(
                f"{position} is taken as a position, which is {self.title(found)}, but it is also "
                f"another column's label{where}. Give a label as a string, such as '{position}'"
            )
        return found


def plain(name: str) -> str:
    """A name without its letter case, its spacing, or a comment mark in front."""
    return " ".join((name.lstrip("#% ") or name).casefold().split())


def plain_names(wanted: Sequence[Column]) -> set[str]:
    """Those of the columns that are given by name."""
    return {plain(column) for column in wanted if isinstance(column, str)}


@contextmanager
def opening(kind: str) -> Iterator[None]:
    """Turns a failure of another package's reader into a `DataError`."""
    try:
        yield
    except (DataError, ImportError):
        raise
    except Exception as error:  # a damaged file can fail anywhere in a parser, with any type
        raise DataError(
            f"the {kind} is damaged or cut off, and cannot be read ({error}). Save it again"
        ) from None
