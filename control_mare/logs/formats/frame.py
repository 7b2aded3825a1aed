"""A pandas DataFrame, whose index may be the time."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..._util import Array
from ...data import import_pandas
from ..order import is_shuffled
from ..table import Table, Wanted, plain
from .header_and_footer import without_margins

_ENDS = 100  # rows at each end that are searched for settings and summaries
_TIME_NAME = re.compile(
    r"[\W_]*(t|(date)?time(stamp)?s?|stamps?|seconds|secs?|ms|millis)(?![^\W_])", re.IGNORECASE
)


def read_frame(frame: Any, wanted: Wanted) -> Table:
    """The columns, followed by each level of the index that has a name or is the time."""
    pandas, names = import_pandas(), [str(name) for name in frame.columns]
    cells = frame.set_axis(range(len(names)), axis=1).reset_index(drop=True).copy()
    added, clocks = list[str](), list[int]()
    for i, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(i)
        if isinstance(level, pandas.PeriodIndex):
            level = level.to_timestamp()
        is_time = _is_time(level, name)
        if is_time or (name is not None and str(name) not in names):
            clocks += [cells.shape[1]] * is_time
            cells[cells.shape[1]] = level
            added.append("" if name is None or str(name) in names else str(name))
    table = Table(
        cells,
        names,
        added=tuple(added),
        clock=clocks[-1] if clocks else None,
        row_numbers=None if clocks else _row_numbers(frame, wanted),
    )
    return _trimmed(table, frame, wanted) if len(names) and len(frame) else table


def _trimmed(table: Table, frame: Any, wanted: Wanted) -> Table:
    """Without rows such as "mean" at either end, which show as text in the index or column 0."""
    indexed = frame.index.nlevels == 1 and frame.index.dtype.kind == "O"
    if not indexed and table.cells[0].dtype.kind != "O":
        return table
    count = len(frame)
    ends = sorted({*range(min(count, _ENDS)), *range(max(count - _ENDS, 0), count)})
    part = frame.iloc[ends].astype(np.dtype(object))
    texts = part.where(part.notna(), "").itertuples(index=indexed, name=None)
    rows = [(k, [str(cell).strip() for cell in row]) for k, row in zip(ends, texts, strict=True)]
    kept, units = without_margins(rows, None, wanted, "row")
    if not kept:
        return table
    places = np.arange(count)
    table = replace(table, units={column - indexed: unit for column, unit in units.items()})
    return table.keep((kept[0][0] <= places) & (places <= kept[-1][0]))


def _is_time(level: Any, name: Any) -> bool:
    if level.dtype.kind in "mM" or level.inferred_type in ("datetime", "time", "timedelta"):
        return True
    if name is None:
        return level.dtype.kind == "f" and _changes(level) > 0.5
    # A capital T alone is as likely to be a temperature.
    return _TIME_NAME.match(str(name)) is not None and (name != "T" or _rises(level))


def _rises(values: Any) -> bool:
    known = values.dropna()
    return bool(known.is_monotonic_increasing and known.is_unique)


def _changes(level: Any) -> float:
    """The share of rows that differ from the one above. It is small for the labels of runs."""
    values = level.to_numpy(dtype=float, na_value=np.nan)
    return float(np.mean(values[1:] != values[:-1])) if level.notna().sum() > 1 else 0.0


def _row_numbers(frame: Any, wanted: Wanted) -> Array | None:
    """The level of the index that counts the rows, unless they were since sorted by time."""
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    counts = [level for level in levels if level.dtype.kind in "iu" and _changes(level) > 0.5]
    asked = wanted.names  # such as a signal
    counts = [level for level in counts if plain(str(level.name)) not in asked or _rises(level)]
    if not counts:
        return None
    numbers = max(reversed(counts), key=_changes).to_numpy(dtype=float, na_value=np.nan)
    times = (cells for name, cells in frame.items() if name != "T" and _TIME_NAME.match(str(name)))
    steps = np.diff(numbers)
    reordered = is_shuffled(steps) or (steps < 0).all()
    return None if reordered and any(map(_rises, times)) else numbers
