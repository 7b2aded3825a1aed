"""From a table with a row for each packet to a trace."""

import math
import re
from dataclasses import replace
from decimal import Decimal

import numpy as np
from control.exception import ControlArgument

from .._util import Array, DataError, warn
from ..data import import_pandas
from ..links import PacketTrace
from .damage import announce_overload, is_among, overload_codes, without_cut_lines
from .numbers import read_flags, read_labels, read_numbers, read_text
from .order import check_one_device, index_gaps
from .period import sending_period
from .sequence import places_by_number, places_by_time
from .table import Table, Wanted
from .times import holds_clock_times, read_durations, read_times
from .words import DASHES, PER_SECOND, time_unit, unit_in_name

_ZONE_STEP = 900  # seconds; time zones differ by multiples of it
_LONGEST_TRIP = 10  # seconds, for the quickest packet of a log
_LOSS_CODES = [0, -1, -99, -999, -9999]  # where they would make the latency negative
_UNIX_TIME = 1.2e9, 2.2e9  # seconds since 1970, from 2008 to 2039
_IN_FLIGHT = 5  # packets; with more under way at all times, the period is in doubt

_Columns = dict[str, int]  # the position of each column that was named, by its keyword


def read_packet_table(table: Table, wanted: Wanted, unit: str, period: float | None) -> PacketTrace:
    columns = {key: table.find(column) for key, column in wanted.packets.items()}
    if len(set(used := list(columns.values()))) < len(columns):
        raise ValueError(f"each keyword must have its own column; got {wanted.packets}")
    table = _packet_rows(without_cut_lines(table, used, used), columns, wanted.loss)
    sent, latency, written = _times(table, columns, unit, wanted.codes or [])
    timed = columns.get("latency", columns.get("received", 0))
    if "arrived" in columns:
        flags = read_flags(table, column := columns["arrived"], wanted.loss)
        table.refuse(column, np.isnan(flags), "must say if the packet arrived")
        table.refuse(column, (flags == 1) & np.isnan(latency), "says that it arrived, with no time")
        latency = np.where(flags == 1, latency, np.nan)
    elif wanted.codes is None and "latency" in columns:
        _announce_zeros(table, timed, written)
    if not (latency == 0).any():  # beside 0, a latency of -1 shows clocks that disagree
        latency = np.where((latency < 0) & np.isin(written, _LOSS_CODES), np.nan, latency)
    remedy = "If it stands for a loss, give it as lost=. If not, check that the two clocks agree"
    table.refuse(timed, latency < 0, f"makes the latency negative. {remedy}")

    if "sequence" in columns:
        numbers = read_numbers(table, [columns["sequence"]])[:, 0]
        wrong = ~(np.abs(numbers) < 2**53) | (numbers != np.round(numbers))
        table.refuse(columns["sequence"], wrong, "must be a whole number below 2**53")
        places = places_by_number(numbers.astype(np.int64), sent, table.place)
    else:
        places = places_by_time(sent, latency, table.place)
    _announce_doubts(table, columns, places)
    packets = np.full(places.max() + 1, np.inf)
    np.fmin.at(packets, places, latency)  # of two copies, the first to arrive counts
    numbers, rows = np.unique(places, return_index=True)
    if period is None and (period := sending_period(numbers, sent[rows])) and "latency" in columns:
        period = _checked_period(table, columns["sent"], unit, period, packets.min())
    return PacketTrace(packets, period=period)


def _announce_zeros(table: Table, column: int, latency: Array) -> None:
    """Warn of zeros that lie farther below the other latencies than rounding would put them."""
    levels = np.unique(latency[latency >= 0])
    if len(levels) > 1 and levels[0] == 0 and levels[1] > 2 * np.diff(levels).min(initial=1):
        warn(
            f"{table.cell(column, latency == 0)} is read as a latency, though no other is near it. "
            "Give lost=0 if it stands for a loss, or lost=[] if not"
        )


def _checked_period(table: Table, column: int, unit: str, period: float, least: float) -> float:
    """The period, checked for send times that are not in the unit of the latencies."""
    stated = column in table.units or unit_in_name(table.labels[column])
    if stated or holds_clock_times(table, column):
        return period
    first = np.nanmin(read_numbers(table, [column]))
    since_1970 = (u for u, per in PER_SECOND.items() if _UNIX_TIME[0] < first / per < _UNIX_TIME[1])
    crowded = unit != "s" and _IN_FLIGHT * period < least < np.inf
    if (likely := next(since_1970, "s" if crowded else unit)) == unit:
        return period
    other = float(f"{period * PER_SECOND[unit] / PER_SECOND[likely]:.12g}")
    taken = other if crowded and first > _UNIX_TIME[0] else period
    warn(
        f"the period is {period:g} s if {table.title(column)} is in {unit}, but it may be in "
        f"{likely}, which gives {other:g} s. It is taken to be {taken:g} s. Give period="
    )
    return taken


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


def _packet_rows(table: Table, columns: _Columns, loss: re.Pattern[str]) -> Table:
    """The table without rows that are no packets, and with words such as "lost" made empty."""
    if (lines := table.lines) is not None:
        if table.short not in ((), (lines[-1],)):
            raise DataError(
                f"line {table.short[0]} has too few cells, and nothing says which are missing. "
                "Write nan for the time of a lost packet"
            )
        empty = table.are_blank(range(table.own_width), ["", *DASHES])
        if table.own_width == 1 and not table.labelled:
            # An empty cell is a loss, but an empty line may be one or not.
            empty, doubtful = np.zeros_like(empty), lines[:-1][np.diff(lines) > 1] + 1
        else:
            identified = columns.keys() & {"sequence", "sent", "arrived"}
            doubtful = lines[:0] if identified else np.setdiff1d(lines[empty], table.short)
        if doubtful.size:
            raise DataError(
                f"{table.line_word} {doubtful[0]} is ambiguous: it has no data, and may be a "
                "lost packet or no packet. Write nan for a loss, or delete the line"
            )
        if table.short or _ends_in_a_separator(table, columns):
            why = "has too few cells" if table.short else "stops before its time"
            warn(f"line {lines[-1]}, the last, {why} and is left out, as cut off")
            empty = empty | (lines == lines[-1])
        table = table.keep(~empty)
    if table.cells.empty:
        raise DataError("the log has no rows of data")
    cells = table.cells.copy()
    for column in (columns[key] for key in ("latency", "received") if key in columns):
        if cells[column].dtype.kind == "O":
            cells[column] = cells[column].mask(read_labels(table, column).str.contains(loss))
    return replace(table, cells=cells)


def _ends_in_a_separator(table: Table, columns: _Columns) -> bool:
    """Whether the file stops where a time is due, and no loss above is an empty cell."""
    last = table.own_width - 1
    if not table.raw_end or last not in (columns.get("latency"), columns.get("received")):
        return False
    empty = table.are_blank([last])
    whole = "arrived" in columns or table.are_blank([0])[-1]
    return bool(empty[-1] and not empty[:-1].any() and not whole)


def _times(table: Table, columns: _Columns, unit: str, codes: list[float]) -> tuple[Array, ...]:
    """The send times and latencies in seconds, and the numbers written for the latter, or NaN."""
    timed = {key: columns[key] for key in ("sent", "received", "latency") if key in columns}
    for column in timed.values():
        is_flag = table.cells[column].dtype.kind == "b"
        table.refuse(column, is_flag, "is a flag, not a time. Name that column with arrived=")
    plain = {key: column for key, column in timed.items() if not holds_clock_times(table, column)}
    if unit != "s" and not plain:
        raise ControlArgument("unit has no effect unless a time is a plain number; leave it out")
    # They are read together, since they share a decimal mark.
    numbers = dict(zip(plain, read_numbers(table, list(plain.values())).T, strict=True))
    per_second = {key: PER_SECOND[_unit(table, column, unit)] for key, column in plain.items()}
    sent, latency = np.full(len(table.cells), np.nan), np.zeros(len(table.cells))
    written = numbers.get("latency", numbers.get("received", sent))
    written[is_among(written, codes)] = np.nan
    if ends := [key for key in timed if key != "latency"]:
        stamped = [timed[key] for key in ends]
        if "sent" in plain:
            unlike = per_second.get(ends[-1]) != per_second["sent"]
            table.refuse(stamped[-1], unlike, "is not a number in the unit of the send times")
            known = ~np.isnan(np.column_stack([numbers[key] for key in ends]))
            stamps = _counted_stamps(table, stamped, known) / per_second["sent"]
        else:
            stamps = _clock_stamps(table, stamped)
        sent = stamps[:, 0]
        if "received" in columns:
            unsent = np.isnan(sent) & ~np.isnan(stamps[:, 1])
            table.refuse(columns["sent"], unsent, "is no send time, yet the packet arrived")
            latency = np.round(stamps[:, 1] - sent, 9)  # what is below a nanosecond is rounding
    if "latency" in plain:
        announce_overload(table, plain["latency"], coded := overload_codes(written, latency=True))
        latency = np.where(coded, np.nan, written / per_second["latency"])
        if table.cells[plain["latency"]].dtype.name.lower() == "float32":
            latency = latency.astype(np.float32)  # so that the trace allows for its rounding
    elif (column := columns.get("latency", -1)) >= 0:
        if (durations := read_durations(table, column)) is None:
            table.refuse(column, read_text(table, column) != "", "must be a number, as a latency")
        latency = durations.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
    return sent, latency, written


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
    exact = [Decimal(re.sub("[.,](?=.*[.,])", "", word).replace(",", ".")) for word in words[known]]
    stamps = np.full(words.shape, np.nan)
    stamps[known] = [float(value - exact[0]) for value in exact]
    return stamps


def _clock_stamps(table: Table, columns: list[int]) -> Array:
    """Dates or clock times, as seconds from one origin."""
    alone = [read_times(table, column, []) for column in columns]  # refuses a cell by its line
    if len(columns) == 1 or np.isnan(alone[1]).all():
        return np.column_stack(alone)
    dated = {read_text(table, column).str.contains(r"\d[-/]\d|\.\d+\.").any() for column in columns}
    if len(dated) > 1 or not holds_clock_times(table, columns[1]):
        table.refuse(columns[1], ~np.isnan(alone[1]), "is not written as the send times are")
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
        reason = f"makes the least latency {least:g} s, as if the ends were in different time zones"
        table.refuse(columns[1], trips == least, f"{reason}. Write each zone's offset, as +01:00")
    return stamps
