"""Which rows of a table are samples. A row of numbers is one, unless it has a label."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._util import Array, DataError, warn
from .numbers import SAMPLE, read_text
from .table import Table, Wanted
from .words import ARRIVED, LOSS, MISSING, OVERLOAD, RULE, STATISTIC, SWITCHES, plain, time_unit

_VALUE = re.compile(r"[+\-\u2212]? ?[.,]?\d|.*\d:\d\d|-?P\d*D?T")  # a number, a date or a duration
_DECIMAL = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_FEWEST = 4  # rows that show how a column is written; fewer show no pattern
_DIGIT_LOST = 5  # a whole number that has lost a digit is about ten times too small
_WINDOW = 2000  # rows from the middle of a log, in which devices are sought
_OFTEN = 0.4  # two devices in random order change on half the rows, and episodes on fewer
_NEARLY_ALL = 0.95  # of the rows, where only a strict rotation tells names from a relay's states
_DEVICE = re.compile(r"(?:.*[\W_])?(?:node|device|host|id|address)", re.IGNORECASE)


def only_samples(table: Table, wanted: Wanted) -> Table:
    """The table from its first sample to its last, with the units that stood above it.

    Between those, a row that is no sample is left empty, so that it splits the episode.
    """
    if all(table.cells[column].dtype.kind != "O" for column in range(table.width)):
        return table
    found = [_words(table.cells[column], wanted) for column in range(table.width)]
    words, values = (np.column_stack(part) for part in zip(*found, strict=True))
    worded, rows = words != "", np.arange(len(words))
    # Titles can outnumber the samples of a short log, and a setting has a row or two of its own.
    valued: Any = values.sum(axis=0) > np.maximum(min(2, len(rows) / 4), worded.sum(axis=0) / 2 - 1)
    if not valued.any() or (not worded.any() and values[0].any() and values[-1].any()):
        return table

    def where(test: Any) -> Any:
        return np.isin(words, [word for word in set(words[worded]) if test(word)])

    has_value, units = values[:, valued].any(axis=1), where(time_unit) & valued
    bare: Any = worded[:, valued].any(axis=1) & ~has_value
    # A word alone in a latency's place may be a loss, so it stays, and is refused when it is read.
    heading = bare & (valued.sum() > 1 or not wanted.packets)
    heading |= units.any(axis=1) | (where(RULE.fullmatch).any(axis=1) & ~has_value)
    # A label stands alone, unlike the name of a run.
    alone = (words != np.roll(words, 1, 0)) & (words != np.roll(words, -1, 0))
    labelled = (where(STATISTIC.fullmatch) & alone).any(axis=1) & ~bare
    leading = worded[:, 0] & valued[0] & has_value  # a label in any language
    samples = np.flatnonzero(~(heading | labelled | leading) & (values.any(axis=1) | bare))
    if not samples.size:
        raise DataError("the log has a header but no rows of data")
    amid = (samples[0] <= rows) & (rows <= samples[-1])
    title = heading | (worded.sum(axis=1) > values.sum(axis=1))
    if (summaries := (labelled | leading) & ~amid & ~title).any():
        warn(f"{table.place(summaries.argmax())} is labelled as no sample, and is left out")

    # The table's own header may come again, with its units, but not that of another table.
    own = [[plain(word) for word in row if word] for row in (table.names, *words[: samples[0]])]
    for row in np.flatnonzero(heading & (rows < samples[-1]) & (worded.sum(axis=1) > 1)):
        said = [plain(word) for word in words[row] if word]
        renames = wanted.names and wanted.names <= set(said) and said != own[0]
        if renames or (said not in own and not all(map(RULE.fullmatch, said))):
            raise DataError(
                f"{table.place(row)} looks like the header of another table, and rows follow it. "
                "Save each table in its own file, or delete the line if it is a remark"
            )
    # Beyond the samples, only a packet table has use for empty rows: they are losses.
    skipped = heading | labelled | leading | (not wanted.packets)
    outer = np.r_[np.flatnonzero(skipped & ~amid), -1, len(rows)]
    kept = (outer[outer < samples[0]].max() < rows) & (rows < outer[outer > samples[-1]].min())
    stated = {column: words[row, column] for row, column in np.argwhere(units[: samples[0]])}
    cells = table.cells[~(heading | labelled)].reindex(table.cells.index)
    return replace(table, cells=cells, units=stated).keep(kept)


def _words(cells: Any, wanted: Wanted) -> tuple[Array, Array]:
    """The text of each cell that is neither a value nor missing, and flags for the values."""
    words, values = np.full(len(cells), "", dtype=object), cells.notna().to_numpy(copy=True)
    if cells.dtype.kind == "O":
        unsure = values & ~cells.astype(str).str.match(r"\d[^%]*$").to_numpy(bool)
        which, texts = cells[unsure].astype(str).str.strip().factorize()
        known = texts.str.lower().isin([*SWITCHES, *OVERLOAD, *ARRIVED, "nat"])
        fitting = [_VALUE.match(text) or wanted.loss.fullmatch(text) for text in texts]
        valued = known | np.array(fitting, bool)
        valued &= ~(texts.isin(["25%", "50%", "75%"]) & ("std" in texts))  # from pandas' describe
        missing = texts.str.lower().isin(MISSING - {"---"})  # which is a line across the table
        words[unsure], values[unsure] = np.where(valued | missing, "", texts)[which], valued[which]
    return words, values


def require_whole_ends(table: Table, first: Sequence[int], last: Sequence[int], fix: str) -> None:
    """Refuse a first or last row on which one of these columns lacks digits that the others have.

    It may be cut off, or a setting or a summary with no label, and nothing can tell.
    """
    ends = (0, first, SAMPLE), (-1, last, slice(None, -SAMPLE.stop, -1))
    for row, columns, inward in ends if table.kind == "text" else ():
        for column in columns:
            cell, *others = (text.replace(",", ".") for text in table.written(column, inward))
            unended = row == -1 and table.raw_end and column == table.width - 1
            if _is_cut(cell, list(filter(_DECIMAL.fullmatch, others)), unended):
                raise DataError(
                    f"{table.place(row)} may be cut off, or no sample: {table.title(column)} has "
                    f"fewer digits than on the lines next to it. Delete it, or else pass {fix}"
                )


def _is_cut(cell: str, others: list[str], unended: bool) -> bool:
    if len(others) < _FEWEST or not _DECIMAL.fullmatch(cell) or float(cell) == 0:
        return False
    size, *sizes = (abs(float(text)) for text in (cell, *others))
    # The length of what follows the whole part: the point, the decimals and the exponent.
    own, *usual = (len(text.lstrip("+-0123456789")) for text in (cell, *others))
    # A writer that pads with zeros prints every number with as many decimals.
    fixed = len(set(usual)) == 1 and any(re.search(r"\.\d+0(?:[eE]|$)", text) for text in others)
    smaller = own == 0 and _DIGIT_LOST * size < min(sizes) > max(sizes) / 3
    return (own < min(usual) and (fixed or (unended and own <= 1))) or (unended and smaller)


def require_one_device(table: Table, used: Sequence[int | None], run: int | None = None) -> None:
    """Refuse a log in which a column that is not ``used`` names devices that take turns."""
    start = max(len(table.cells) - _WINDOW, 0) // 2
    for column in (column for column in table.cells if column not in used):
        named = column == run or _DEVICE.fullmatch(table.names[column])
        if not named and table.cells[column].dtype.kind != "O":
            continue
        labels = read_text(table, column, slice(start, start + _WINDOW)).to_numpy()
        names = {name for name in labels if name and name not in SWITCHES and not LOSS.search(name)}
        # A number names a device only in a column that is named for devices.
        turn = sum(bool(named or re.match(r"\W*[^\W\d]", name)) for name in names)
        if 2 <= turn <= len(labels) / 3:  # it takes three turns to show a pattern
            changes = np.mean(labels[1:] != labels[:-1])
            rotation = min(changes, np.mean(labels[turn:] == labels[:-turn]))
            if rotation > _NEARLY_ALL or (named and changes > _OFTEN):
                raise DataError(
                    f"several devices are interleaved in {table.title(column)}. Keep the rows of "
                    "one, or sort by device and then by time, and give episode="
                )
