"""From a table with a row for each packet to a trace."""

import math
from dataclasses import replace
from decimal import Decimal

import numpy as np
from control.exception import ControlArgument

from .._util import Array, DataError, warn
from ..data import import_pandas
from ..links import PacketTrace
from .damage import announce_overload, overload_codes, without_cut_lines
from .numbers import (
    holds_clock_times,
    read_durations,
    read_flags,
    read_numbers,
    read_text,
    read_times,
    refuse,
)
from .order import check_one_device, index_gaps
from .sequence import places_by_number, places_by_time, sending_period
from .table import Table
from .words import DASHES, NEVER_CAME, PER_SECOND, time_unit, unit_in_name

_ZONE_STEP = 900  # seconds; time zones differ by multiples of it
_LONGEST_TRIP = 10  # seconds, for the quickest packet of a log

_Columns = dict[str, int]  # the position of each column that was named, by its keyword


def read_packet_table(
    table: Table, columns: _Columns, unit: str, period: float | None
) -> PacketTrace:
    used = list(columns.values())
    table = _packet_rows(without_cut_lines(table, used, used), columns)
    sent, latency = _times(table, columns, unit)
    if "arrived" in columns:
        flags = read_flags(table, columns["arrived"])
        if np.isnan(flags).any():
            refuse(table, columns["arrived"], np.isnan(flags), "must say if the packet arrived")
        if (untimed := (flags == 1) & np.isnan(latency)).any():
            refuse(table, columns["arrived"], untimed, "says that it arrived, but it has no time")
        latency = np.where(flags == 1, latency, np.nan)
    if (latency < 0).any():
        refuse(
            table, columns.get("latency", columns.get("received", 0)), latency < 0,
            "makes the latency negative. Empty the cell if the packet was lost, and check that the "
            "two ends' clocks agree",
        )  # fmt: skip

    if "sequence" in columns:
        places = places_by_number(_sequence(table, columns["sequence"]), sent, table.place)
    else:
        places = places_by_time(sent, latency, table.place)
    _announce_doubts(table, columns, places)
    packets = np.full(places.max() + 1, np.inf)
    np.fmin.at(packets, places, latency)  # of two copies, the first to arrive counts
    numbers, rows = np.unique(places, return_index=True)
    return PacketTrace(packets, period=period or sending_period(numbers, sent[rows]))


def _announce_doubts(table: Table, columns: _Columns, places: Array) -> None:
    """Warn if the rows may not be the packets of one link, all of them and in order."""
    copies = np.unique(places, return_counts=True)[1]
    if (copies > 1).sum() > max(2, len(copies) / 2):
        warn(
            f"most numbers in {table.title(columns['sequence'])} appear more than once, and the "
            "quickest copy counts, which hides losses. If the log holds several links, keep the "
            "rows of one"
        )
    else:
        check_one_device(table, list(columns.values()))
    if table.row_numbers is not None and "sequence" not in columns:
        order = np.argsort(table.row_numbers) if "sent" in columns else np.arange(len(places))
        if (gaps := index_gaps(table.row_numbers[order], np.arange(len(order)) == 0)).any():
            warn(
                f"the index skips or falls at {table.place(order[gaps][0])}, so rows were taken "
                "out or moved, and none of those counts as a loss. Keep the rows of lost packets, "
                "which dropna() removes, or if all is well, pass frame.reset_index(drop=True)"
            )


def _packet_rows(table: Table, columns: _Columns) -> Table:
    """The table without rows that are no packets, and with words such as "lost" made empty."""
    cells, lines = table.cells.copy(), table.lines
    if lines is not None:
        if table.short and table.short != (lines[-1],):
            raise DataError(
                f"line {table.short[0]} has too few cells, and nothing says which are missing. "
                "Write nan for the time of a lost packet"
            )
        if table.short:
            warn(f"line {lines[-1]}, the last, has too few cells and is left out")
        own = cells.iloc[:, : table.own_width].to_numpy()
        empty = np.isin(own, ["", *DASHES]).all(axis=1)
        if table.own_width == 1:  # an empty cell is a loss, but an empty line may be one or not
            empty, doubtful = np.zeros_like(empty), lines[:-1][np.diff(lines) > 1] + 1
        else:
            identified = columns.keys() & {"sequence", "sent", "arrived"}
            doubtful = lines[:0] if identified else np.setdiff1d(lines[empty], table.short)
        if _ends_in_a_separator(table, columns):
            warn(f"line {lines[-1]}, the last, stops before its time and is left out, as cut off")
            empty = empty | (lines == lines[-1])
        if doubtful.size:
            raise DataError(
                f"{table.line_word} {doubtful[0]} is ambiguous: it has no data, and may be a "
                "lost packet or no packet. Write nan for a loss, or delete the line"
            )
        cells, lines = cells[~empty].reset_index(drop=True), lines[~empty]
    if cells.empty:
        raise DataError("the log has no rows of data")
    table = replace(table, cells=cells, lines=lines)
    for column in (columns[key] for key in ("latency", "received") if key in columns):
        if cells[column].dtype.kind == "O":
            cells[column] = cells[column].mask(read_text(table, column).isin(NEVER_CAME))
    return table


def _ends_in_a_separator(table: Table, columns: _Columns) -> bool:
    """Whether the file stops where a time is due, and no loss above is an empty cell."""
    last = table.own_width - 1
    if not table.raw_end or last not in (columns.get("latency"), columns.get("received")):
        return False
    empty = (table.cells[last] == "").to_numpy()
    whole = table.short or "arrived" in columns or table.cells[0].iloc[-1] == ""
    return bool(empty[-1] and not empty[:-1].any() and not whole)


def _times(table: Table, columns: _Columns, unit: str) -> tuple[Array, Array]:
    """When each packet was sent and how long it took, in seconds. NaN is unknown, or lost."""
    timed = [columns[key] for key in ("latency", "sent", "received") if key in columns]
    plain = [column for column in timed if not holds_clock_times(table, column)]
    for column in timed:
        if table.cells[column].dtype.kind == "b":
            refuse(table, column, [True], "is a flag, not a time. Name that column with arrived=")
    if unit != "s" and not plain:
        raise ControlArgument("unit has no effect unless a time is a plain number; leave it out")
    numbers = read_numbers(table, plain)  # together, since they share a decimal mark
    units = {column: _unit(table, column, unit) for column in plain}
    sent, latency = np.full(len(table.cells), np.nan), np.zeros(len(table.cells))
    if "sent" in columns:
        stamped = [column for column in timed if column != columns.get("latency")]
        if stamped[0] in plain:
            if stamped[-1] not in plain:
                refuse(table, stamped[-1], [True], "is a date or a clock time, and sent a number")
            known = ~np.isnan(numbers[:, [plain.index(column) for column in stamped]])
            if units[stamped[0]] != units[stamped[-1]]:
                refuse(table, stamped[-1], [True], "is not in the unit of the send times")
            stamps = _counted_stamps(table, stamped, known) / PER_SECOND[units[stamped[0]]]
        else:
            stamps = _clock_stamps(table, stamped)
        sent = stamps[:, 0]
        if "received" in columns:
            if (unsent := np.isnan(sent) & ~np.isnan(stamps[:, 1])).any():
                refuse(table, columns["sent"], unsent, "is no send time, yet the packet arrived")
            latency = np.round(stamps[:, 1] - sent, 9)  # what is below a nanosecond is rounding
    if "latency" in columns:
        if (column := columns["latency"]) in plain:
            announce_overload(table, column, codes := overload_codes(numbers[:, 0], latency=True))
            latency = np.where(codes, np.nan, numbers[:, 0] / PER_SECOND[units[column]])
            if table.cells[column].dtype.name.lower() == "float32":
                latency = latency.astype(np.float32)  # so that the trace allows for its rounding
        elif (durations := read_durations(table, column)) is not None:
            latency = durations.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
        else:
            refuse(table, column, read_text(table, column) != "", "must be a number, as a latency")
    return sent, latency


def _unit(table: Table, column: int, given: str) -> str:
    """The unit that the table states for a column, or else the one that was given."""
    if column not in table.units:
        if (hinted := unit_in_name(table.labels[column])) not in (None, given):
            warn(
                f"{table.title(column)} is read in {given}, though its name says {hinted}. Give "
                f"unit={hinted!r} if the name is right"
            )
        return given
    stated = time_unit(table.units[column])
    if stated is None or given not in ("s", stated):
        raise DataError(
            f"the table gives {table.title(column)} in {table.units[column]!r}, which is not "
            + (f"unit={given!r}. Leave out unit=" if stated else f"one of {list(PER_SECOND)}")
        )
    return stated


def _counted_stamps(table: Table, columns: list[int], known: Array) -> Array:
    """Numbers less the first. They are subtracted as decimals, so that no digit is lost."""
    words = np.column_stack([read_text(table, column).to_numpy(dtype=object) for column in columns])
    exact = [Decimal(word.replace(",", ".")) for word in words[known]]
    stamps = np.full(words.shape, np.nan)
    stamps[known] = [float(value - exact[0]) for value in exact]
    return stamps


def _clock_stamps(table: Table, columns: list[int]) -> Array:
    """Dates or clock times, as seconds from one origin."""
    alone = [read_times(table, column, []) for column in columns]  # refuses a cell by its line
    if len(columns) == 1 or np.isnan(alone[1]).all():
        return np.column_stack(alone)
    forms = {
        (holds_clock_times(table, column), bool(words.str.contains(r"\d[-/]\d|\.\d+\.").any()))
        for column in columns
        for words in [read_text(table, column)]
    }
    if len(forms) > 1:
        refuse(table, columns[1], ~np.isnan(alone[1]), "is not written as the send times are")
    # Read as one column, row by row, they share their origin, their midnights and their format.
    durations = all(table.cells[column].dtype.kind == "m" for column in columns)
    parts = [table.cells[column] if durations else read_text(table, column) for column in columns]
    merged = import_pandas().concat(parts).sort_index(kind="stable").reset_index(drop=True)
    lines = None if table.lines is None else np.repeat(table.lines, 2)
    both = Table(merged.to_frame(0), ["sent or received"], lines, table.line_word)
    stamps = read_times(both, 0, []).reshape(-1, 2)
    trips = np.nan_to_num(stamps[:, 1] - stamps[:, 0], nan=np.inf)
    least = float(trips.min())
    if _LONGEST_TRIP < least < np.inf and abs(math.remainder(least, _ZONE_STEP)) < _LONGEST_TRIP:
        refuse(
            table, columns[1], trips == least,
            f"makes the least latency {least:g} s, so the two ends seem to be in different time "
            "zones. A zone's name is ignored: write its offset, such as +01:00",
        )  # fmt: skip
    return stamps


def _sequence(table: Table, column: int) -> Array:
    values = read_numbers(table, [column])[:, 0]
    wrong = ~(np.abs(values) < 2**53) | (values != np.round(values))
    if wrong.any():
        refuse(table, column, wrong, "must be a whole number below 2**53, as a sequence number")
    return values.astype(np.int64)
